"""Logits by period at the observed weights, and the periods in which their covariates predict the event exactly."""

from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxdur import limits
from jaxdur.core.regression.logits import NEVER, Logits, Risks
from jaxdur.core.regression.maximise import Status
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.shapes import bucket, pad
from jaxdur.engine.threads import cached, in_parallel
from jaxdur.errors import DataError
from jaxdur.estimators.common.hypotheses import SlopeChange
from jaxdur.estimators.common.regression.newton import Curvature, Maximum, newton
from jaxdur.estimators.common.regression.separation import Separation, separation_in_logit

# Beyond this many rows, Newton's method starts from a fit on all events and some of the rest.
_MANY_ROWS = 30_000
_THINNING = 16
_BLOCK_VALUES = 2**17
# The design, the events and the weights.
_Rows = tuple[Matrix, np.ndarray, np.ndarray]
# One period's rows, and which parameters are its coefficients.
_Piece = tuple[_Rows, np.ndarray]


class Fitted(NamedTuple):
    logits: Logits
    coefficients: np.ndarray  # [periods, 1 + covariates]
    pooled: bool
    drifts: np.ndarray  # as the coefficients: their parts that lead to infinity
    separations: list[Separation]  # for the caller to report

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

    def pooled_scores(self, design: Matrix, residuals: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """[outputs, rows]: each row's scores, times the `factors` [period effects + covariates, outputs]."""
        of_periods, of_slopes = np.split(factors, [len(residuals)])
        total, columns = of_periods.T @ residuals, self.logits.risks.columns
        if columns is None:
            return total + design.indices(np.pad(of_slopes.T, ((0, 0), (1, 0)))) * residuals.sum(axis=0)
        for own, each in zip(columns, residuals, strict=True):
            total += design.select(own[1:]).indices(of_slopes.T) * each
        return total

    def slopes_differ(self, cell_weights: np.ndarray, squared_weights: np.ndarray) -> bool:
        """Whether the periods of a pooled logit should not share their slopes."""
        risks, periods = self.logits.risks, len(self.coefficients)
        weights, squared = (each[risks.cell] * risks.design.dense[:, 0] for each in (cell_weights, squared_weights))
        scores, totals = [], []
        for period, coefficients in enumerate(self.coefficients):
            design, event, mass = _rows(risks, weights, period)
            scores.append((mass * (event - expit(matrix_of(risks)[: len(mass)] @ coefficients)) @ design)[1:])
            totals.append((mass @ event, squared[: len(mass)] @ event, event.sum()))
        inverse = np.asarray(self.logits.inverse_information)[0, periods:, periods:]
        return SlopeChange.between_periods(np.array(scores), np.array(totals), inverse)

    def residuals(self, rows: np.ndarray, design: Matrix, chosen: slice) -> np.ndarray:
        """[periods, rows]: the event less its expectation, which times `design` is a row's score."""
        risks, periods = self.logits.risks, np.arange(len(self.coefficients))[chosen, None]
        index, last = design.indices(self.coefficients[chosen]), risks.last[rows] == periods
        at_risk = (risks.first[rows] <= periods) & (rows < risks.reach[chosen, None])
        return at_risk * ((last & risks.happens[rows]) - expit(index))


def _places(risks: Risks, periods: slice) -> tuple[np.ndarray, np.ndarray] | slice:
    """Where these periods' own coefficients lie in an array [periods, columns of the design]."""
    return slice(None) if risks.columns is None else (np.arange(len(own := risks.columns[periods]))[:, None], own)


def matrix_of(risks: Risks) -> Matrix:
    assert isinstance(risks.design, Matrix)
    return risks.design


def risks_of(
    design: Matrix,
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
        design=design[cell].padded(length),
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
    reach: np.ndarray,
    pooled: bool,
    central: Container[int] | None = None,
) -> Fitted:
    """`reach` is that of one logit's columns. Outside the `central` periods, more separated spells count as few."""
    weights, periods, width = cell_weights[risks.cell] * risks.design.dense[:, 0], len(risks.reach), len(reach)
    require_room(1 if pooled else periods, width)
    events = np.bincount(np.where(risks.happens, np.minimum(risks.last, periods), periods), weights, periods + 1)[:-1]
    reach = np.append(np.ones(periods), reach[1:]) if pooled else reach
    places = [np.append(k, periods + np.arange(width - 1)) if pooled else np.arange(width) for k in range(periods)]
    coefficients, drifts = np.zeros((2, periods, width))
    coefficients[:, 0] = NEVER
    groups = [range(periods)] if pooled else [range(period, period + 1) for period in range(periods)]
    lives = [[period for period in group if events[period] > 0] for group in groups]

    def fit(live: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found = _maximum([(_rows(risks, weights, k), places[k]) for k in live], reach)
        if found.status is Status.FAILED:
            raise DataError("A logit did not converge. Use fewer covariates, or transform those with extreme values.")
        return found.parameters, found.drift, found.curvature.inverse

    fits, separations = list(in_parallel(fit, lives, len(weights))), []
    for live, (parameters, drift, _) in zip(lives, fits, strict=True):
        for period in live:
            coefficients[period], drifts[period] = parameters[places[period]], drift[places[period]]
            design, _, mass = _rows(risks, weights, period)
            separation = separation_in_logit(
                period,
                design,
                coefficients[period],
                drifts[period],
                cells=risks.cell[: len(mass)],
                mass=mass,
                events=events[period],
                at_risk=None if central is None or period in central else mass.sum(),
            )
            if separation is not None:
                separations.append(separation)
    wide = np.zeros((2, periods, risks.design.width))
    wide[0][_places(risks, slice(None))], wide[1][_places(risks, slice(None))] = coefficients, drifts
    starts, _, inverses = map(np.array, zip(*fits, strict=True))
    return Fitted(Logits(risks, starts, inverses), wide[0], pooled, wide[1], separations)


def require_room(models: int, width: int) -> None:
    """Each model keeps its inverse information."""
    cure = "Use fewer categories, wider periods, or pooled=True."
    limits.require(models * width**2, limits.WORKING_VALUES, "Periods × the square of the number of columns", cure)


def _rows(risks: Risks, weights: np.ndarray, period: int) -> _Rows:
    rows = slice(risks.reach[period])
    design = matrix_of(risks)[rows]
    return (
        design if risks.columns is None else design.select(risks.columns[period]),
        risks.happens[rows] & (risks.last[rows] == period),
        weights[rows] * (risks.first[rows] <= period),
    )


def _maximum(pieces: list[_Piece], reach: np.ndarray) -> Maximum["_Likelihood"]:
    large = sum(len(rows[1]) for rows, _ in pieces) > _MANY_ROWS
    start, rough = _start(pieces, reach, large)
    tolerance = 1e-7 if large else 1e-10
    return newton(lambda at: _Likelihood(pieces, at), start, reach, tolerance=tolerance, dear=large, rough=rough)


def _start(pieces: list[_Piece], reach: np.ndarray, large: bool) -> tuple[np.ndarray, Curvature | None]:
    parameters, thinned = np.zeros(len(reach)), list[_Piece]()
    for (design, event, mass), place in pieces:
        parameters[place[0]] = np.log(mass @ event / max(mass @ ~event, 1e-9))
        if large and event.mean() < 0.2:
            rows = np.flatnonzero(event | (np.arange(len(event)) % _THINNING == 0))
            weights = mass[rows] * np.where(event[rows], 1, _THINNING)
            thinned.append(((design[rows], event[rows], weights), place))
    if thinned and len(thinned) == len(pieces):
        rough = _maximum(thinned, reach)
        if rough.status is Status.MAXIMUM and np.abs(rough.parameters - parameters).max() < 3:
            return rough.parameters, rough.curvature
    return parameters, None


@dataclass(frozen=True)
class _Likelihood:
    pieces: list[_Piece]
    parameters: np.ndarray

    @cached
    def _one_pass(self) -> tuple[float, np.ndarray, list[np.ndarray]]:
        """The value, the gradient, and the curvature in each row's index."""
        value, gradient, curvatures = 0.0, np.zeros(len(self.parameters)), []
        for (whole, events, masses), place in self.pieces:
            own, size = self.parameters[place], max(_BLOCK_VALUES // len(whole.places), 2048)
            curvatures.append(np.empty(len(events)))
            for rows in (slice(first, first + size) for first in range(0, len(events), size)):
                design, event, mass = whole[rows], events[rows], masses[rows]
                index = design @ own
                small = np.exp(-np.abs(index))
                value -= mass @ (np.log1p(small) + np.maximum(np.where(event, -index, index), 0))
                # The chance of what did not happen, which keeps its digits where it is tiny.
                otherwise = np.where((index > 0) == event, small, 1) / (1 + small)
                gradient[place] += mass * np.where(event, otherwise, -otherwise) @ design
                curvatures[-1][rows] = mass * small / (1 + small) ** 2
        return value, gradient, curvatures

    @property
    def value(self) -> float:
        return self._one_pass[0]

    @property
    def gradient(self) -> np.ndarray:
        return self._one_pass[1]

    @cached
    def information(self) -> np.ndarray:
        information = np.zeros((len(self.parameters),) * 2)
        for ((design, _, _), place), curvature in zip(self.pieces, self._one_pass[2], strict=True):
            information[np.ix_(place, place)] += design.gram(curvature)
        return information
