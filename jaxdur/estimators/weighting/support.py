"""Spells that have no score in a period, or no controls, because nobody like them is left."""

import numpy as np
from scipy.spatial import KDTree

from jaxdur.core.exact.weighting import StepTimes
from jaxdur.core.weighting import Histories
from jaxdur.data.design.columns import NOTICEABLE
from jaxdur.estimators.common.regression.logits import Fitted
from jaxdur.estimators.common.regression.newton import Curvature
from jaxdur.estimators.common.regression.separation import CERTAIN
from jaxdur.estimators.weighting.covariates import ByPeriod
from jaxdur.estimators.weighting.drop_out.models import Followed

_MIXTURES = 3
_ROUNDING = 1e-7  # of an index


def unscored(histories: Histories, design: ByPeriod, used: np.ndarray, periods: int) -> np.ndarray | None:
    """[cells, periods]: whether a cell's columns lie outside the span of the risk set. None if no cell's do.

    The score that a period's own model gives such a cell is that of whichever category the formula made the base.
    """
    found, spans = np.zeros((len(used), periods), bool), _Spans(design)
    for period in range(periods - 1, 0, -1):
        if not (waiting := used & histories.waiting_in(period)).any():
            continue
        found[:, period] = spans.outside(spans.gram(waiting)) & ~waiting
        if histories.first is None and not found[:, period].any():  # Earlier risk sets hold this one.
            break
    return found if found.any() else None


def without_controls(
    histories: Histories, times: StepTimes | None, design: ByPeriod, used: np.ndarray, followed: Followed
) -> np.ndarray:
    """[cells, periods]: whether a starter is at risk while none of its controls is like it.

    Spells are compared by their covariates at the start, and by their current ones. Controls can run out within a
    period, so its last step counts as well as its first.
    """
    opens, versus, ends = followed.opens, followed.versus, times or StepTimes(histories.last, histories.start)
    found = np.zeros((len(used), len(opens) - 1), bool)

    def steps(period: int) -> list[int]:
        return sorted({opens[period], opens[period + 1] - 1})

    def alone(spans: _Spans, seen_in: int, period: int, step: int) -> np.ndarray | None:
        controls = used & controls_in(histories, ends, versus, seen_in, period, step)
        return spans.outside(spans.gram(controls)) if controls.any() else None

    # Starts share their controls unless covariates change or spells enter late.
    shared = design.columns is None and histories.first is None
    for starts in [followed.starts] if shared else followed.starts[:, None]:
        first, starters = int(starts[0]), np.isin(histories.start, starts)
        spans, periods = _Spans(design.held_at(first)), range(first, starts[-1] + followed.horizon)
        for period, step in reversed([(each, own) for each in periods for own in steps(each)]):
            if (outside := alone(spans, first, period, step)) is None:
                continue
            if not (outside & starters).any():  # Earlier controls include these.
                break
            found[:, period] |= outside & starters & (ends.last >= step)
    if design.columns is None:
        return found
    # Values that no waiting spell ever has are the treatment's own doing, and need no controls.
    periods = range(found.shape[1])
    ever = np.zeros((len(design.reach),) * 2)
    for period in periods:
        ever += _Spans(design.held_at(period)).gram(used & histories.waiting_in(period))
    for period in periods:
        spans = _Spans(design.held_at(period))
        for step in steps(period):
            if (outside := alone(spans, period, period, step)) is not None and outside.any():
                found[:, period] |= outside & ~spans.outside(ever) & (ends.last >= step)
    return found


def controls_in(histories: Histories, ends: StepTimes, versus: int, seen_in: int, period: int, step: int) -> np.ndarray:
    """The cells that are controls in a step of some period, among those that were seen in an earlier period."""
    at_risk = histories.seen_in(seen_in) & (ends.last >= step)
    return np.asarray(at_risk & (ends.start > step if period < versus else histories.start == versus))


class _Spans:
    """Which cells have columns that are no combination of those of some other cells."""

    def __init__(self, design: ByPeriod) -> None:
        self.design, values = design, design.values
        self.far = (np.abs(values.dense) / design.reach[values.positions]).max(axis=1, initial=1)

    def gram(self, cells: np.ndarray) -> np.ndarray:
        return self.design.values[cells].gram(self.far[cells] ** -2.0)

    def outside(self, gram: np.ndarray) -> np.ndarray:
        if not len((spanned := Curvature(gram, self.design.reach)).held):
            return np.zeros(len(self.far), bool)
        return np.abs(_moves(self.design, spanned)).max(axis=0) > NOTICEABLE * self.far


def beyond_separation(histories: Histories, design: ByPeriod, used: np.ndarray, fitted: Fitted) -> np.ndarray | None:
    """`histories.unscored`, and also the cells whose score depends on the way in which a logit runs to infinity.

    Only a cell that moves just as a certain starter does, such as another of its category, is known to have a score of
    one. The others are left to periods that can score them. This suits an upper bound alone.
    """
    values = design.values
    found = np.zeros((len(values), len(fitted.drifts)), bool) | (
        False if histories.unscored is None else histories.unscored
    )
    for period in (1 + np.flatnonzero(fitted.drifts[1:].any(axis=1))).tolist():
        waiting = used & histories.waiting_in(period)
        index = values[waiting] @ fitted.coefficients[period]
        flat = Curvature(values[waiting].gram(1.0 * (np.abs(index) < CERTAIN / 2)), design.reach)
        moves = _moves(design, flat).T
        moved = np.abs(moves).max(axis=1) > _ROUNDING
        if (certain := moved & waiting & (histories.start == period)).any():
            moved &= KDTree(moves[certain]).query(moves)[0] > _ROUNDING
        found[:, period] |= moved & ~waiting
    return found if found.any() else None


def _moves(design: ByPeriod, curvature: Curvature) -> np.ndarray:
    """[mixtures, cells]. What any of the flat directions moves, a few arbitrary mixtures of them move too."""
    mixtures = np.random.default_rng(0).normal(size=(_MIXTURES, len(curvature.held))) / design.reach[curvature.held]
    return design.values.indices(mixtures @ curvature.flat.T)
