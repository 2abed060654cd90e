"""Spells like whom nobody is still waiting in a period, so that they have neither controls nor a score there."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from jaxdur.core.exact.weighting import StepTimes
from jaxdur.core.weighting import Histories
from jaxdur.data.design.columns import NOTICEABLE
from jaxdur.estimators.common.regression.logits import Fitted
from jaxdur.estimators.common.regression.newton import Curvature
from jaxdur.estimators.common.regression.separation import CERTAIN
from jaxdur.estimators.weighting.covariates import ByPeriod

_MIXTURES = 3
_ROUNDING = 1e-7  # of an index


def unscored(histories: Histories, design: ByPeriod, used: np.ndarray, periods: int) -> np.ndarray | None:
    """[cells, periods]: whether a cell's columns lie outside the span of the risk set. None if no cell's do.

    The score that a period's own model gives such a cell is that of whichever category the formula made the base.
    """

    def waiting(period: int) -> np.ndarray:
        # No cell needs a score for the first period unless it waits in it, so that one is passed over.
        return used & histories.waiting_in(period) & (period > 0)

    found = _outside_span(design, waiting, periods, histories.first is None)
    return found if found.any() else None


def without_controls_at_the_end(
    histories: Histories, times: StepTimes, opens: np.ndarray, design: ByPeriod, used: np.ndarray
) -> np.ndarray:
    """[cells, periods]: whether a cell is at risk in a period's last step, when nobody like it is waiting any more.

    In exact time, controls can run out within a period. `opens` has each period's first step, and then the end.
    """
    closes = opens[1:] - 1

    def waiting(period: int) -> np.ndarray:
        return used & histories.seen_in(period) & (times.last >= closes[period]) & (times.start > closes[period])

    return _outside_span(design, waiting, len(closes), histories.first is None) & (times.last[:, None] >= closes)


def _outside_span(design: ByPeriod, waiting_in: Callable[[int], np.ndarray], periods: int, nested: bool) -> np.ndarray:
    """[cells, periods]. The risk sets are `nested` if each holds all later ones."""
    values = design.values
    far = (np.abs(values.dense) / design.reach[values.positions]).max(axis=1, initial=1)
    found = np.zeros((len(values), periods), bool)
    for period in reversed(range(periods)):
        if not (waiting := waiting_in(period)).any():
            continue
        spanned = Curvature(values[waiting].gram(far[waiting] ** -2.0), design.reach)
        if len(spanned.held):
            moves = np.abs(_moves(design, spanned)).max(axis=0)
            found[:, period] = (moves > NOTICEABLE * far) & ~waiting
        elif nested:
            break
    return found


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
