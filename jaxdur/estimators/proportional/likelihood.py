"""Maximum likelihood at the observed weights, for the proportional hazards model."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from jaxdur.core.regression.maximise import Status
from jaxdur.core.regression.proportional import LikelihoodSample, Model
from jaxdur.data.design.matrix import Matrix
from jaxdur.estimators.common.regression.newton import Curvature, newton
from jaxdur.estimators.proportional.derivatives import Derivatives, PlainLikelihood, covariates_of, through_index
from jaxdur.estimators.proportional.programs import cell_derivatives, search_from


class Weighted(NamedTuple):
    """A sample with its cells' weights. `reach` is that of the covariates."""

    sample: LikelihoodSample
    weights: np.ndarray
    reach: np.ndarray

    def reach_in(self, model: Model) -> np.ndarray:
        return np.pad(self.reach, (model.treatments, sum(model.sizes[2:])), constant_values=1)


class Maximum(NamedTuple):
    parameters: np.ndarray
    value: float
    curvature: Curvature
    values: np.ndarray  # [cells]
    scores: Matrix  # [cells, parameters]
    drift: np.ndarray
    status: Status

    @property
    def unsettled(self) -> bool:
        """Whether the likelihood is flat in some direction, or curves upwards."""
        return len(self.curvature.held) > 0 or not self.curvature.is_concave

    @property
    def converged(self) -> bool:
        return self.status is Status.MAXIMUM and not self.unsettled


@dataclass(frozen=True)
class _Point:
    parameters: np.ndarray
    weights: np.ndarray
    by_cell: Derivatives

    @cached_property
    def value(self) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            value = float(self.weights @ self.by_cell.values)
            return value if np.isfinite(self.gradient).all() else -np.inf

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.weights @ self.by_cell.scores

    @cached_property
    def information(self) -> np.ndarray:
        return self.by_cell.information()


def _with_frailty(model: Model, sample: LikelihoodSample, weights: np.ndarray, parameters: np.ndarray) -> Derivatives:
    values, slopes, hessian, curvature = jax.device_get(cell_derivatives(model, sample, weights, parameters))
    if curvature is not None:
        hessian, own = hessian.copy(), slice(model.treatments, model.treatments + model.covariates)
        with np.errstate(all="ignore"):
            hessian[own, own] = covariates_of(sample).gram(curvature)
    values = values if np.isfinite(hessian).all() else values * np.nan
    return Derivatives(values, through_index(model, sample, slopes), lambda: -hessian)


def maximum(model: Model, data: Weighted, start: np.ndarray) -> Maximum:
    sample, weights, _ = data
    derivatives = partial(_with_frailty, model, sample) if model.has_frailty else PlainLikelihood(model, sample)
    found = newton(
        lambda parameters: _Point(parameters, weights, derivatives(weights, parameters)),
        start,
        data.reach_in(model),
        tolerance=1e-14 if model.mass_points == 1 else 1e-8,
        concave=False,
    )
    point = found.point
    return Maximum(point.parameters, point.value, found.curvature, *point.by_cell[:2], found.drift, found.status)


def mixture_maximum(model: Model, data: Weighted, plain: Maximum, starts: int) -> Maximum:
    """The best of several starts around the fit without heterogeneity, finished with Newton steps."""
    sample, weights, _ = data
    rng, extra, size = np.random.default_rng(0), model.mass_points - 1, len(plain.parameters)
    scaling = np.eye(size + 2 * extra) * 4 / np.sqrt(weights @ sample.exited)
    scaling[:size, :size] = np.linalg.cholesky(plain.curvature.inverse)
    ends = []
    for spread in np.geomspace(1.5, 4, starts):
        log_points = np.linspace(0, spread, extra + 1) + rng.normal(0, 0.2, extra + 1)
        log_points, log_odds = log_points - log_points[0], np.append(0, rng.normal(-0.5, 1, extra))
        start = np.concatenate([plain.parameters, log_points[1:], log_odds[1:]])
        level = model.unpack(start).baseline[: 1 if model.weibull else None]
        level -= np.average(log_points, weights=np.exp(log_odds))
        ends.append(jax.device_get(search_from(model, sample, weights, start, scaling)))
    best, _ = max(ends, key=lambda end: end[1] if np.isfinite(end[0]).all() and np.isfinite(end[1]) else -np.inf)
    return maximum(model, data, best)
