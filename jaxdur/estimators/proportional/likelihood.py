"""Maximum likelihood at the observed weights, for the proportional hazards model."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxdur.core.proportional import LikelihoodSample, Model
from jaxdur.estimators.proportional.derivatives import PlainLikelihood
from jaxdur.estimators.proportional.programs import cell_derivatives, search_from

_NEWTON_STEPS = 100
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


def newton(model: Model, sample: LikelihoodSample, weights: np.ndarray, start: np.ndarray) -> Maximum:
    """Damped Newton steps. Curvature of the wrong sign is reversed, so that they also climb where it is not concave."""
    parameters, step, value, iteration, converged = start, np.zeros_like(start), -np.inf, 0, False
    derivatives = partial(cell_derivatives, model, sample) if model.has_frailty else PlainLikelihood(model, sample)
    while iteration < _NEWTON_STEPS and not converged:
        iteration += 1
        *by_cell, hessian = jax.device_get(derivatives(weights, parameters + step))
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
    return Maximum(
        parameters=parameters,
        value=value,
        inverse_information=inverse,
        values=values,
        scores=scores,
        converged=converged,
        iterations=iteration,
        unsettled=unsettled,
    )


def mixture_maximum(
    model: Model, sample: LikelihoodSample, weights: np.ndarray, plain: Maximum, starts: int
) -> Maximum:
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
        ends.append(jax.device_get(search_from(model, sample, weights, start, scaling)))
    best, _ = max(ends, key=lambda end: end[1] if np.isfinite(end[0]).all() and np.isfinite(end[1]) else -np.inf)
    return newton(model, sample, weights, best)
