"""Maximum likelihood at the observed weights, for the proportional hazards model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdur.core.proportional import Model, Sample, log_likelihoods
from jaxdur.engine.compiling import program

_NEWTON_STEPS = 100
_SEARCH_STEPS = 150
_FLAT = 1e-9


class Maximum(NamedTuple):
    parameters: np.ndarray
    value: float
    inverse_information: np.ndarray  # zero along directions in which the likelihood is flat
    values: np.ndarray  # [cells]
    scores: np.ndarray  # [parameters, cells]
    converged: bool
    iterations: int
    unsettled: np.ndarray  # parameters that are flat, or still on their way to infinity


@program(0)
def _derivatives(model: Model, sample: Sample, weights: Array, parameters: Array) -> tuple[Array, Array, Array]:
    """Each cell's value and scores, and the Hessian, one parameter at a time so that memory stays linear."""

    def values_and_gradient(point: Array) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(lambda p: log_likelihoods(model, sample, p[:, None])[:, 0], point)
        return values, pull_back(weights)[0]

    (values, _), along = jax.linearize(values_and_gradient, parameters)
    scores, hessian = lax.map(along, jnp.eye(len(parameters)))
    return values, scores, hessian


def newton(model: Model, sample: Sample, weights: np.ndarray, start: np.ndarray) -> Maximum:
    """Damped Newton steps. Curvature of the wrong sign is reversed, so that they also climb where it is not concave."""
    parameters, step, value, iteration, converged = start, np.zeros_like(start), -np.inf, 0, False
    while iteration < _NEWTON_STEPS and not converged:
        iteration += 1
        *by_cell, hessian = jax.device_get(_derivatives(model, sample, weights, parameters + step))
        with np.errstate(invalid="ignore", over="ignore"):
            trial = weights @ by_cell[0]
        if iteration > 1 and not (trial >= value - 1e-12 * abs(value) and np.isfinite(hessian).all()):
            step = step / 4
            continue
        parameters, value, (values, scores) = parameters + step, float(trial), by_cell
        curvature, directions = np.linalg.eigh(-hessian)
        curved = np.abs(curvature) > _FLAT
        inverse = directions[:, curved] / np.abs(curvature[curved]) @ directions[:, curved].T
        gradient = scores @ weights
        step = inverse @ gradient
        converged = bool(gradient @ step < (1e-14 if model.mass_points == 1 else 1e-8))
        step = step / max(np.abs(step).max() / 2, 1)
    unsettled = (np.abs(step) > 0.05) | (np.abs(directions[:, curvature < 1e-6]) > 0.1).any(axis=1)
    return Maximum(parameters, value, inverse, values, scores, converged, iteration, unsettled)


@program(0)
def _search(model: Model, sample: Sample, weights: Array, start: Array, scaling: Array) -> tuple[Array, Array]:
    """L-BFGS from one start, in coordinates scaled by `scaling`: where it ends, and the log likelihood there."""
    import optax

    def loss(point: Array) -> Array:
        return -weights @ log_likelihoods(model, sample, (start + scaling @ point)[:, None])[:, 0]

    solver = optax.lbfgs(memory_size=20, linesearch=optax.scale_by_backtracking_linesearch(20, slope_rtol=1e-4))

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, state, _, _, count = carry
        value, gradient = jax.value_and_grad(loss)(point)
        update, state = solver.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
        return point + update, state, value, gradient @ gradient, count + 1

    origin = jnp.zeros_like(start)
    first = (origin, solver.init(origin), jnp.array(jnp.inf), jnp.array(jnp.inf), 0)
    point, _, value, _, _ = lax.while_loop(lambda c: (c[3] > 1e-4) & (c[4] < _SEARCH_STEPS), iterate, first)
    return start + scaling @ point, -value


def mixture_maximum(model: Model, sample: Sample, weights: np.ndarray, plain: Maximum, starts: int) -> Maximum:
    """The best of several starts around the fit without heterogeneity, finished with Newton steps."""
    rng, extra, size = np.random.default_rng(0), model.mass_points - 1, len(plain.parameters)
    scaling = np.eye(size + 2 * extra) * 4 / np.sqrt(weights @ sample.exited)
    scaling[:size, :size] = np.linalg.cholesky(plain.inverse_information)
    ends = []
    for spread in np.geomspace(1.5, 4, starts):
        log_points = np.linspace(0, spread, extra + 1) + rng.normal(0, 0.2, extra + 1)
        log_points, log_odds = log_points - log_points[0], np.append(0, rng.normal(-0.5, 1, extra))
        start = np.concatenate([plain.parameters, log_points[1:], log_odds[1:]])
        level = model.unpack(start).baseline[: 1 if model.weibull else None]
        level -= np.average(log_points, weights=np.exp(log_odds))
        ends.append(jax.device_get(_search(model, sample, weights, start, scaling)))
    best, _ = max(ends, key=lambda end: end[1] if np.isfinite(end[0]).all() and np.isfinite(end[1]) else -np.inf)
    return newton(model, sample, weights, best)
