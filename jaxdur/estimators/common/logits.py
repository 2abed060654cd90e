"""Logits by period at the observed weights, with messages that name the period in which one cannot be fitted."""

from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxdur.core.logits import NEVER, Logits, Risks
from jaxdur.engine.shapes import bucket, pad
from jaxdur.engine.threads import in_parallel
from jaxdur.errors import DataError, plural
from jaxdur.estimators.common.hypotheses import SlopeChange

_NEWTON_STEPS = 100
# Beyond this logit or integrated rate a chance is one to seven digits, which no finite maximum gives in practice.
CERTAIN = 16.0
_FEW_CERTAIN = 2
_FEW_OF_ALL = 0.02
_THIN_PER_COEFFICIENT = 3
_RIDGE = 0.02
# Beyond this many rows, Newton's method starts from a fit on all events and some of the rest.
_MANY_ROWS = 30_000
_THINNING = 16
_BLOCK_ROWS = 2048
# The design, the events and the weights.
_Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


class Fitted(NamedTuple):
    logits: Logits
    coefficients: np.ndarray  # [periods, 1 + covariates]
    pooled: bool

    def solved(self, first: int, moves: np.ndarray) -> np.ndarray:
        """From derivatives in the coefficients of the periods from `first` on to those in the scores.

        `moves` is [periods, 1 + covariates, outputs]. A pooled logit gives [period effects + covariates, outputs].
        """
        inverse, periods = np.asarray(self.logits.inverse_information), slice(first, first + len(moves))
        own = _places(self.logits.risks, periods)
        if not self.pooled:
            solved = np.zeros_like(moves)
            solved[own] = inverse[periods] @ moves[own]
            return solved
        moves = moves[own]
        return inverse[0][:, periods] @ moves[:, 0] + inverse[0][:, len(self.coefficients) :] @ moves[:, 1:].sum(axis=0)

    def pooled_scores(self, design: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """[period effects + covariates, rows]"""
        if (columns := self.logits.risks.columns) is None:
            return np.vstack([residuals, design[:, 1:].T * residuals.sum(axis=0)])
        return np.vstack(
            [residuals, sum(design[:, own[1:]].T * each for own, each in zip(columns, residuals, strict=True))]
        )

    def slopes_differ(self, cell_weights: np.ndarray, squared_weights: np.ndarray) -> bool:
        """Whether the periods of a pooled logit should not share their slopes."""
        risks, periods = self.logits.risks, len(self.coefficients)
        weights, squared = (each[risks.cell] * risks.design[:, 0] for each in (cell_weights, squared_weights))
        scores, totals = [], []
        for period, coefficients in enumerate(self.coefficients):
            design, event, mass = _rows(risks, weights, period)
            scores.append(mass * (event - expit(risks.design[: len(mass)] @ coefficients)) @ design[:, 1:])
            totals.append((mass @ event, squared[: len(mass)] @ event, event.sum()))
        inverse = np.asarray(self.logits.inverse_information)[0, periods:, periods:]
        return SlopeChange.between_periods(np.array(scores), np.array(totals), inverse)

    def residuals(self, rows: np.ndarray, design: np.ndarray, chosen: slice) -> np.ndarray:
        """[periods, rows]: the event less its expectation, which times `design` is a row's score."""
        risks, periods = self.logits.risks, np.arange(len(self.coefficients))[chosen, None]
        index, last = self.coefficients[chosen] @ design.T, risks.last[rows] == periods
        at_risk = (risks.first[rows] <= periods) & (rows < risks.reach[chosen, None])
        return at_risk * ((last & risks.happens[rows]) - expit(index))


def _places(risks: Risks, periods: slice) -> tuple[np.ndarray, np.ndarray] | slice:
    """Where these periods' own coefficients lie in an array [periods, columns of the design]."""
    return slice(None) if risks.columns is None else (np.arange(len(own := risks.columns[periods]))[:, None], own)


def risks_of(
    design: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    happens: np.ndarray,
    periods: int,
    columns: np.ndarray | None = None,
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
        columns=columns,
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

    Outside the `central` periods, `check_separation` tolerates more of that.
    """
    weights, periods = cell_weights[risks.cell] * risks.design[:, 0], len(risks.reach)
    width = (risks.design if risks.columns is None else risks.columns).shape[1]
    events = np.bincount(np.where(risks.happens, np.minimum(risks.last, periods), periods), weights, periods + 1)[:-1]
    size = periods + width - 1 if pooled else width
    places = [np.append(k, periods + np.arange(width - 1)) if pooled else np.arange(width) for k in range(periods)]
    coefficients, starts, inverses = np.zeros((periods, width)), [], []
    coefficients[:, 0] = NEVER
    groups = [range(periods)] if pooled else [range(period, period + 1) for period in range(periods)]
    lives = [[period for period in group if events[period] > 0] for group in groups]
    fits = in_parallel(
        lambda live: _newton([(_rows(risks, weights, k), places[k]) for k in live], size), lives, len(weights)
    )
    for live, (parameters, inverse) in zip(lives, list(fits), strict=True):
        for period in live:
            coefficients[period] = parameters[places[period]]
            design, _, mass = _rows(risks, weights, period)
            if not np.isfinite(parameters).all():
                raise DataError(separated(period))
            certain = mass @ (design @ coefficients[period] > CERTAIN)
            at_risk = None if central is None or period in central else mass.sum()
            check_separation(certain, events[period], at_risk, separated(period), warn)
        starts.append(parameters)
        inverses.append(inverse)
    thin = np.array([not pooled and central is not None and k not in central for k in range(len(starts))])
    ridge = _RIDGE * (thin & (events[: len(starts)] < _THIN_PER_COEFFICIENT * width))
    wide = np.zeros((periods, risks.design.shape[1]))
    wide[_places(risks, slice(None))] = coefficients
    return Fitted(Logits(risks, np.array(starts), np.array(inverses), ridge), wide, pooled)


def _rows(risks: Risks, weights: np.ndarray, period: int) -> _Rows:
    rows = slice(risks.reach[period])
    return (
        risks.design[rows] if risks.columns is None else risks.design[rows, risks.columns[period]],
        risks.happens[rows] & (risks.last[rows] == period),
        weights[rows] * (risks.first[rows] <= period),
    )


def _newton(pieces: list[tuple[_Rows, np.ndarray]], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The maximum, or the limit in which a group without events has a probability of zero. NaN if neither is found."""
    large = sum(len(rows[1]) for rows, _ in pieces) > _MANY_ROWS
    (parameters, inverse), step, value = _start(pieces, size, large), np.zeros(size), -np.inf
    gains, enough = [np.inf, np.inf], 1e-7 if large else 1e-10
    for _ in range(_NEWTON_STEPS):
        # In a large sample the information is the dear part, and an old one serves while the steps shrink quickly.
        afresh = not large or not inverse.any() or gains[-1] < 30 * enough or gains[-1] > gains[-2] / 10
        trial, gradient, information = _derivatives(pieces, parameters + step, afresh)
        if trial < value - 1e-10 * abs(value):
            step = step / 2
            continue
        parameters, value = parameters + step, trial
        if afresh:
            inverse = inverse_where_curved(information, max(1e-14 * np.trace(information), 1e-13))
        step = inverse @ gradient
        gains.append(step @ gradient)
        if afresh and gains[-1] < enough:
            return parameters + step, inverse_where_curved(information, 1e-6)
    return parameters * np.nan, np.zeros((size, size))


def _start(pieces: list[tuple[_Rows, np.ndarray]], size: int, large: bool) -> tuple[np.ndarray, np.ndarray]:
    """Parameters, and an inverse information that is zero if none is known."""
    parameters, thinned = np.zeros(size), list[tuple[_Rows, np.ndarray]]()
    for (design, event, mass), place in pieces:
        parameters[place[0]] = np.log(mass @ event / max(mass @ ~event, 1e-9))
        if large and event.mean() < 0.2:
            rows = np.flatnonzero(event | (np.arange(len(event)) % _THINNING == 0))
            weights = mass[rows] * np.where(event[rows], 1, _THINNING)
            thinned.append(((design[rows], event[rows], weights), place))
    if thinned and len(thinned) == len(pieces):
        rough, inverse = _newton(thinned, size)
        if np.abs(rough - parameters).max() < 3:
            return rough, inverse
    return parameters, np.zeros((size, size))


def _derivatives(
    pieces: list[tuple[_Rows, np.ndarray]], parameters: np.ndarray, second: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log likelihood, its gradient, and if `second` the information."""
    value, gradient, information = 0.0, np.zeros(len(parameters)), np.zeros((len(parameters),) * 2)
    for (whole, events, masses), place in pieces:
        own, products = parameters[place], np.zeros((len(place),) * 2)
        for rows in (slice(first, first + _BLOCK_ROWS) for first in range(0, len(events), _BLOCK_ROWS)):
            design, event, mass = whole[rows], events[rows], masses[rows]
            index = design @ own
            small = np.exp(-np.abs(index))
            chance, spread = np.where(index > 0, 1, small) / (1 + small), small / (1 + small) ** 2
            loss = np.log1p(small) + np.maximum(np.where(event, -index, index), 0)
            value -= mass @ loss
            gradient[place] += (mass * (event - chance)) @ design
            if second:
                scaled = design * np.sqrt(mass * spread)[:, None]
                products += scaled.T @ scaled
        information[np.ix_(place, place)] += products
    return value, gradient, information


def check_separation(
    certain: float, events: float, at_risk: float | None, message: str, warn: Callable[[str], None]
) -> None:
    """`certain` of a period's `events` were bound to happen, which is an error unless they are few.

    One or two of several are few, as when the last of a rare category has the event. In a period that is only
    followed, pass the number `at_risk`: all events may then be certain, if they are a small share of that.
    """
    if certain > max(min(_FEW_CERTAIN, events / 2), _FEW_OF_ALL * (at_risk or 0)):
        raise DataError(message)
    if certain > 0:
        warn(
            f"{message} It concerns only {plural(certain, 'spell')} in that period, so the fit goes on, but later "
            "periods say nothing about spells like those."
        )


def inverse_where_curved(information: np.ndarray, flat: float) -> np.ndarray:
    """Zero along directions whose curvature is at most `flat`, in which a group's chance has gone to zero."""
    curvature, directions = np.linalg.eigh(information)
    kept = curvature > flat
    return directions[:, kept] / curvature[kept] @ directions[:, kept].T
