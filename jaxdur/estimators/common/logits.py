"""Logits by period at the observed weights, with messages that name the period in which one cannot be fitted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxdur.core.logits import NEVER, Logits, Risks
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError

_NEWTON_STEPS = 100
# Probabilities beyond this index are one to seven digits, which no finite maximum gives in practice.
_CERTAIN = 16.0
_FEW_CERTAIN = 2


class Fitted(NamedTuple):
    logits: Logits
    coefficients: np.ndarray  # [periods, 1 + covariates]


def risks_of(design: np.ndarray, first: np.ndarray, last: np.ndarray, happens: np.ndarray, periods: int) -> Risks:
    """Cells that are never at risk are left out, and padding has a design of zeros."""
    cell = np.flatnonzero((first <= last) & (first < periods) & (last >= 0))
    cell = cell[np.argsort(-last[cell], kind="stable")]
    length, reach = bucket(len(cell)), np.searchsorted(-last[cell], -np.arange(periods), side="right")
    return Risks(
        design=pad(design[cell], length, 0),
        cell=pad(cell.astype(np.int32), length, 0),
        first=pad(first[cell].astype(np.int32), length, 0),
        last=pad(last[cell].astype(np.int32), length, -1),
        happens=pad(happens[cell], length, False),
        reach=reach.astype(np.int32),
    )


def fit_logits(
    risks: Risks, cell_weights: np.ndarray, pooled: bool, separated: Callable[[int], str], warn: Callable[[str], None]
) -> Fitted:
    """`separated` gives the message for a period in which the covariates predict the event perfectly.

    That is only a warning if it concerns one or two of several events, as when the last of a rare category has one.
    """
    weights, periods, width = cell_weights[risks.cell] * risks.design[:, 0], len(risks.reach), risks.design.shape[1]
    events = np.bincount(np.where(risks.happens, np.minimum(risks.last, periods), periods), weights, periods + 1)[:-1]
    size = periods + width - 1 if pooled else width
    places = [np.append(k, periods + np.arange(width - 1)) if pooled else np.arange(width) for k in range(periods)]
    coefficients, starts, inverses = np.zeros((periods, width)), [], []
    coefficients[:, 0] = NEVER
    for group in [range(periods)] if pooled else [[period] for period in range(periods)]:
        live = [period for period in group if events[period] > 0]
        parameters, inverse = _newton([(_rows(risks, weights, period), places[period]) for period in live], size)
        for period in live:
            coefficients[period] = parameters[places[period]]
            design, _, mass = _rows(risks, weights, period)
            certain = mass @ (design @ coefficients[period] > _CERTAIN)
            if not np.isfinite(parameters).all() or certain > min(_FEW_CERTAIN, events[period] / 2):
                raise DataError(separated(period))
            if certain > 0:
                warn(f"{separated(period)} It concerns at most {_FEW_CERTAIN} spells, so the fit goes on.")
        starts.append(parameters)
        inverses.append(inverse)
    return Fitted(Logits(risks, np.array(starts), np.array(inverses)), coefficients)


def _rows(risks: Risks, weights: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = slice(risks.reach[period])
    return (
        risks.design[rows],
        risks.happens[rows] & (risks.last[rows] == period),
        weights[rows] * (risks.first[rows] <= period),
    )


def _newton(pieces: list[tuple[tuple[np.ndarray, ...], np.ndarray]], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The maximum, or the limit in which a group without events has a probability of zero. NaN if neither is found."""
    parameters, step, value = np.zeros(size), np.zeros(size), -np.inf
    for (_, event, mass), place in pieces:
        parameters[place[0]] = np.log(mass @ event / max(mass @ ~event, 1e-9))
    for _ in range(_NEWTON_STEPS):
        trial, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for (design, event, mass), place in pieces:
            index = design @ (parameters + step)[place]
            chance = expit(index)
            trial -= mass @ np.logaddexp(0, np.where(event, -index, index))
            gradient[place] += (mass * (event - chance)) @ design
            scaled = design * np.sqrt(mass * chance * (1 - chance))[:, None]
            information[np.ix_(place, place)] += scaled.T @ scaled
        if trial < value - 1e-10 * abs(value):
            step = step / 2
            continue
        parameters, value = parameters + step, trial
        curvature, directions = np.linalg.eigh(information)
        inverse = _inverse(curvature, directions, max(1e-14 * curvature.max(), 1e-13))
        step = inverse @ gradient
        if step @ gradient < 1e-10:
            return parameters + step, _inverse(curvature, directions, 1e-6)
    return parameters * np.nan, np.zeros((size, size))


def _inverse(curvature: np.ndarray, directions: np.ndarray, flat: float) -> np.ndarray:
    kept = curvature > flat
    return directions[:, kept] / curvature[kept] @ directions[:, kept].T
