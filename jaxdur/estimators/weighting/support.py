"""Spells like whom nobody is still waiting in a period, so that they have neither controls nor a score there."""

from collections.abc import Callable, Iterator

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
    found = np.zeros((len(used), periods), bool)
    for period, outside in _outside_span(design, histories, used, histories.waiting_in, range(1, periods)):
        found[:, period] = outside
    return found if found.any() else None


def without_controls(
    histories: Histories, times: StepTimes | None, design: ByPeriod, used: np.ndarray, followed: Followed
) -> np.ndarray:
    """[cells, periods]: whether a starter is at risk while nobody like it is waiting any more.

    Spells are alike by their covariates at the start, since the treatment may move later values. In exact time,
    controls can run out within a period, so its last step is looked at too.
    """
    closes = followed.opens[1:] - 1
    found = np.zeros((len(used), len(closes)), bool)

    def waiting_at_the_close(period: int) -> np.ndarray:
        assert times is not None
        return histories.seen_in(period) & (times.last >= closes[period]) & (times.start > closes[period])

    for starts in [followed.starts] if design.columns is None else followed.starts[:, None]:
        held, starters = design.held_at(starts[0]), np.isin(histories.start, starts)
        periods = range(starts[0], min(starts[-1] + followed.horizon, followed.versus + 1))
        for period, outside in _outside_span(held, histories, used, histories.waiting_in, periods[1:]):
            found[:, period] |= outside & starters & (histories.last >= period)
        if times is not None:
            # By the close of the period `versus`, no control is meant to wait.
            periods = range(periods.start, min(periods.stop, followed.versus))
            for period, outside in _outside_span(held, histories, used, waiting_at_the_close, periods):
                found[:, period] |= outside & starters & (times.last >= closes[period])
    return found


def _outside_span(
    design: ByPeriod, histories: Histories, used: np.ndarray, waiting_in: Callable[[int], np.ndarray], periods: range
) -> Iterator[tuple[int, np.ndarray]]:
    """The periods in which the columns of those who wait do not span all others, each with the cells outside."""
    values = design.values
    far = (np.abs(values.dense) / design.reach[values.positions]).max(axis=1, initial=1)
    for period in reversed(periods):
        if not (waiting := used & waiting_in(period)).any():
            continue
        spanned = Curvature(values[waiting].gram(far[waiting] ** -2.0), design.reach)
        if len(spanned.held):
            yield period, (np.abs(_moves(design, spanned)).max(axis=0) > NOTICEABLE * far) & ~waiting
        elif histories.first is None:  # Earlier risk sets hold this one.
            break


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
