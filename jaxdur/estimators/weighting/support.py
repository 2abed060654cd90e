"""Spells that have no score in a period, or no controls, because nobody like them is left."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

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

_When = TypeVar("_When")
_MIXTURES = 3
_ROUNDING = 1e-7  # of an index


def unscored(histories: Histories, design: ByPeriod, used: np.ndarray, periods: int) -> np.ndarray | None:
    """[cells, periods]: whether a cell's columns lie outside the span of the risk set. None if no cell's do.

    The score that a period's own model gives such a cell is that of whichever category the formula made the base.
    """
    found = np.zeros((len(used), periods), bool)
    risk_sets = ((period, used & histories.waiting_in(period)) for period in range(periods - 1, 0, -1))
    for period, outside in _outside_span(design, risk_sets, growing=histories.first is None):
        found[:, period] = outside
    return found if found.any() else None


def without_controls(
    histories: Histories, times: StepTimes | None, design: ByPeriod, used: np.ndarray, followed: Followed
) -> np.ndarray:
    """[cells, periods]: whether a starter is at risk while none of its controls is like it.

    Spells are alike by their covariates at the start, since the treatment may move later values. Controls can run out
    within a period, so its last step counts as well as its first.
    """
    opens, versus, ends = followed.opens, followed.versus, times or StepTimes(histories.last, histories.start)
    found = np.zeros((len(used), len(opens) - 1), bool)

    def controls(start: int, period: int, step: int) -> np.ndarray:
        waiting = ends.start > step if period < versus else histories.start == versus
        return used & histories.seen_in(start) & (ends.last >= step) & waiting

    # Starts share their controls unless covariates change or spells enter late.
    shared = design.columns is None and histories.first is None
    for starts in [followed.starts] if shared else followed.starts[:, None]:
        first, starters = int(starts[0]), np.isin(histories.start, starts)
        periods = range(first, starts[-1] + followed.horizon)
        moments = {(period, step) for period in periods for step in (opens[period], opens[period + 1] - 1)}
        risk_sets = ((each, controls(first, *each)) for each in sorted(moments, reverse=True))
        for (period, step), outside in _outside_span(design.held_at(first), risk_sets, growing=True):
            found[:, period] |= outside & starters & (ends.last >= step)
    return found


def _outside_span(
    design: ByPeriod, risk_sets: Iterable[tuple[_When, np.ndarray]], growing: bool
) -> Iterator[tuple[_When, np.ndarray]]:
    """The cells whose columns a risk set does not span, if any. Of `growing` sets, each holds those before it."""
    values = design.values
    far = (np.abs(values.dense) / design.reach[values.positions]).max(axis=1, initial=1)
    for when, members in risk_sets:
        if not members.any():
            continue
        spanned = Curvature(values[members].gram(far[members] ** -2.0), design.reach)
        if len(spanned.held):
            yield when, (np.abs(_moves(design, spanned)).max(axis=0) > NOTICEABLE * far) & ~members
        elif growing:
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
