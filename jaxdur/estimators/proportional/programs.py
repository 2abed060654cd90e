"""The likelihood's derivatives and its search at the observed weights, and its refit in replicates."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdur.core.accumulate import safe_ratio
from jaxdur.core.arrays import AnyArray, xp
from jaxdur.core.regression.design import AnyMatrix, design_sums
from jaxdur.core.regression.maximise import Probe, Refitted, Status, maximise, tolerance_for
from jaxdur.core.regression.proportional import (
    LikelihoodSample,
    Model,
    expected_scores,
    is_log_linear,
    log_likelihoods,
    value_and_gradient,
)
from jaxdur.engine.compiling import program

_TOLERANCE = 1e-5
_SEARCH_STEPS = 150
# The point, the optimiser's state, the loss, the squared gradient and the number of steps.
_Search = tuple[Array, object, Array, Array, Array]


class Units(NamedTuple):
    """The model is fitted on standardised covariates and a rescaled time."""

    centre: np.ndarray
    basis: np.ndarray
    time: np.ndarray


class Refit(NamedTuple):
    sample: LikelihoodSample
    units: Units
    start: np.ndarray
    at_start: AnyMatrix  # each cell's log likelihood and scores; if log-linear, its scores and its exit's part in them
    inverse_information: np.ndarray
    weight_scale: np.ndarray
    probe: Probe | None


@dataclass(frozen=True)
class LikelihoodStatistic:
    model: Model
    heavy = True

    def __call__(self, arrays: Refit, weights: Array) -> tuple[Array, Array]:
        tolerance = _TOLERANCE if self.model.has_frailty else tolerance_for(len(weights), _TOLERANCE)
        estimates, status = reported_where_finite(self.model, arrays, refit(self.model, arrays, weights, tolerance))
        return estimates, status != Status.FAILED


def most_steps(model: Model) -> int:
    return max(200, 100 * model.mass_points**2)


def refit(model: Model, arrays: Refit, weights: Array, tolerance: float) -> Refitted:
    sample, weights = arrays.sample, weights * arrays.weight_scale
    start, sums = jnp.repeat(arrays.start[:, None], weights.shape[1], axis=1), design_sums(arrays.at_start, weights)
    if is_log_linear(model):
        gradient, of_exits = jnp.split(sums, 2)
        return maximise(
            lambda point: (None, of_exits - expected_scores(model, sample, weights, point)),
            start,
            arrays.inverse_information,
            tolerance,
            most_steps(model),
            (None, gradient),
            arrays.probe,
        )
    objective = partial(value_and_gradient, model, sample, weights)
    return maximise(
        objective, start, arrays.inverse_information, tolerance, most_steps(model), (sums[0], sums[1:]), arrays.probe
    )


def reported(model: Model, units: Units, parameters: AnyArray) -> Array:
    """In the user's units, with the baseline at covariates of zero, and mass points in order with a mean of one."""
    parts = model.unpack(parameters)
    coefficients = xp.matmul(units.basis, parts.coefficients)
    mixture = parts.log_points[: model.mass_points - 1], parts.log_odds
    log_points, log_odds = (xp.pad(values, ((1, 0), (0, 0))) for values in mixture)
    log_shares = log_odds - _log_sum(log_odds)
    log_mean = _log_sum(log_shares + log_points)
    shift = log_mean - units.centre @ coefficients
    baseline = parts.baseline + shift - xp.log(units.time)
    if model.weibull:
        shape = xp.exp(parts.baseline[1])
        baseline = xp.stack([parts.baseline[0] + shift - shape * xp.log(units.time), shape])
    rows = [parts.effects, coefficients, baseline, parts.log_points[: model.gamma]]
    if model.mass_points > 1:
        order = xp.argsort(log_points, axis=0)
        rows += [xp.exp(xp.take_along_axis(values, order, axis=0)) for values in (log_points - log_mean, log_shares)]
    return xp.concatenate(rows)


def _log_sum(logs: Array) -> Array:
    largest = logs.real.max(axis=0)
    return largest + xp.log(xp.exp(logs - largest).sum(axis=0))


def reported_where_finite(model: Model, arrays: Refit, found: Refitted) -> tuple[Array, Array]:
    return found.estimates(partial(reported, model, arrays.units), arrays.probe)


class CellDerivatives(NamedTuple):
    """If each cell has a frailty of its own, the Hessian's block of the covariates is X′ diag(`curvature`) X.

    That block is then left to the host, and `hessian` holds zeros there.
    """

    values: Array
    slopes: Array  # as `through_index` takes them
    hessian: Array
    curvature: Array | None


@program(0)
def cell_derivatives(model: Model, sample: LikelihoodSample, weights: Array, parameters: Array) -> CellDerivatives:
    """It goes one direction at a time and keeps no slope in a single covariate, so that memory stays linear."""
    size, cells = len(parameters), len(weights)

    def values_and_gradients(point: Array, offset: Array) -> tuple[tuple[Array, Array, Array], Array]:
        values, pull_back = jax.vjp(
            lambda p, moved: log_likelihoods(model, sample, p[:, None], moved[:, None])[:, 0], point, offset
        )
        gradient, by_index = pull_back(weights)
        return (values, gradient, by_index), safe_ratio(by_index, weights)

    (values, _, _), along, by_index = jax.linearize(values_and_gradients, parameters, jnp.zeros(cells), has_aux=True)

    def add(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        own, second, curvature = along(step[0][:size], jnp.full(cells, step[0][size]))
        return (state[0].at[step[1]].set(own), curvature), second

    first, rest = model.treatments, sum(model.sizes[2:])
    rows = np.concatenate([np.arange(first), np.full(model.covariates, first), first + 1 + np.arange(rest), [first]])
    # The last direction moves the index of all cells alike.
    chosen = np.arange(size) if sample.leader is not None else np.append(np.flatnonzero(rows != first), size)
    steps = jax.nn.one_hot(chosen, size + 1), jnp.asarray(rows[chosen])
    (slopes, curvature), hessian = lax.scan(add, (jnp.zeros((first + 1 + rest, cells)), jnp.zeros(cells)), steps)
    slopes = slopes.at[first].set(by_index)
    if sample.leader is not None:
        return CellDerivatives(values, slopes, hessian, None)
    whole = jnp.zeros((size, size)).at[chosen[:-1]].set(hessian[:-1]).at[:, chosen[:-1]].set(hessian[:-1].T)
    return CellDerivatives(values, slopes, whole, curvature)


@program(0)
def search_from(
    model: Model, sample: LikelihoodSample, weights: Array, start: Array, scaling: Array
) -> tuple[Array, Array]:
    """L-BFGS from one start, in coordinates scaled by `scaling`: where it ends, and the log likelihood there."""
    import optax

    def loss(point: Array) -> Array:
        return -weights @ log_likelihoods(model, sample, (start + scaling @ point)[:, None])[:, 0]

    solver = optax.lbfgs(memory_size=20, linesearch=optax.scale_by_backtracking_linesearch(20, slope_rtol=1e-4))

    def iterate(carry: _Search) -> _Search:
        point, state, _, _, count = carry
        value, gradient = jax.value_and_grad(loss)(point)
        update, state = solver.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
        return point + update, state, value, gradient @ gradient, count + 1

    origin = jnp.zeros_like(start)
    first = (origin, solver.init(origin), jnp.array(jnp.inf), jnp.array(jnp.inf), jnp.array(0))
    point, _, value, _, _ = lax.while_loop(lambda c: (c[3] > 1e-4) & (c[4] < _SEARCH_STEPS), iterate, first)
    return start + scaling @ point, -value
