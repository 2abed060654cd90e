"""Logits by period at the observed weights, with messages that name the period in which one cannot be fitted."""

from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxdur.core.logits import NEVER, Logits, Risks
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError, plural

_NEWTON_STEPS = 100
# Probabilities beyond this index are one to seven digits, which no finite maximum gives in practice.
_CERTAIN = 16.0
_FEW_CERTAIN = 2
_FEW_OF_ALL = 0.02
# The design, the events, the weights, and for a rate the exposure.
_Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]


class Fitted(NamedTuple):
    logits: Logits
    coefficients: np.ndarray  # [periods, 1 + covariates]
    pooled: bool

    def solved(self, moves: np.ndarray) -> np.ndarray:
        """From derivatives in the coefficients, [periods, 1 + covariates, outputs], to those in the scores."""
        inverse = np.asarray(self.logits.inverse_information)
        if not self.pooled:
            return inverse @ moves
        effects, slopes = np.split(inverse[0] @ np.vstack([moves[:, 0], moves[:, 1:].sum(axis=0)]), [len(moves)])
        return np.concatenate([effects[:, None], np.broadcast_to(slopes, moves[:, 1:].shape)], axis=1)

    def residuals(self, rows: np.ndarray, design: np.ndarray) -> np.ndarray:
        """[periods, rows]: the event less its expectation, which times `design` is a row's score."""
        risks, periods = self.logits.risks, np.arange(len(self.coefficients))[:, None]
        index, last = self.coefficients @ design.T, risks.last[rows] == periods
        expected = (
            expit(index)
            if risks.exposure is None
            else np.exp(np.minimum(index, 100)) * np.where(last, risks.exposure[rows], 1)
        )
        at_risk = (risks.first[rows] <= periods) & (rows < risks.reach[:, None])
        return at_risk * ((last & risks.happens[rows]) - expected)


def risks_of(
    design: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    happens: np.ndarray,
    periods: int,
    exposure: np.ndarray | None = None,
) -> Risks:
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
        exposure=None if exposure is None else pad(exposure[cell], length, 0),
    )


def fit_logits(
    risks: Risks,
    cell_weights: np.ndarray,
    pooled: bool,
    separated: Callable[[int], str],
    warn: Callable[[str], None],
    central: Container[int] | None = None,
) -> Fitted:
    """`separated` gives the message for a period in which the covariates predict the event perfectly.

    That is only a warning if it concerns one or two of several events, as when the last of a rare category has one.
    Outside the `central` periods it may concern all events, if they are few among those at risk.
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
            design, _, mass, _ = _rows(risks, weights, period)
            certain = mass @ (design @ coefficients[period] > _CERTAIN)
            allowed = min(_FEW_CERTAIN, events[period] / 2)
            if central is not None and period not in central:
                allowed = max(allowed, _FEW_OF_ALL * mass.sum())
            if not np.isfinite(parameters).all() or certain > allowed:
                raise DataError(separated(period))
            if certain > 0:
                warn(f"{separated(period)} It concerns only {plural(certain, 'spell')}, so the fit goes on.")
        starts.append(parameters)
        inverses.append(inverse)
    return Fitted(Logits(risks, np.array(starts), np.array(inverses)), coefficients, pooled)


def _rows(risks: Risks, weights: np.ndarray, period: int) -> _Rows:
    rows = slice(risks.reach[period])
    return (
        risks.design[rows],
        risks.happens[rows] & (risks.last[rows] == period),
        weights[rows] * (risks.first[rows] <= period),
        None if risks.exposure is None else np.where(risks.last[rows] == period, risks.exposure[rows], 1),
    )


def _newton(pieces: list[tuple[_Rows, np.ndarray]], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The maximum, or the limit in which a group without events has a probability of zero. NaN if neither is found."""
    parameters, step, value = np.zeros(size), np.zeros(size), -np.inf
    for (_, event, mass, exposure), place in pieces:
        parameters[place[0]] = np.log(mass @ event / max(mass @ (~event if exposure is None else exposure), 1e-9))
    for _ in range(_NEWTON_STEPS):
        trial, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for (design, event, mass, exposure), place in pieces:
            index = design @ (parameters + step)[place]
            if exposure is None:
                chance = expit(index)
                spread, loss = chance * (1 - chance), np.logaddexp(0, np.where(event, -index, index))
            else:
                spread = chance = exposure * np.exp(np.minimum(index, 100))
                loss = chance - event * index
            trial -= mass @ loss
            gradient[place] += (mass * (event - chance)) @ design
            scaled = design * np.sqrt(mass * spread)[:, None]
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
