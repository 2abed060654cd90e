"""Spells like whom nobody is still waiting in a period, so that they have neither controls nor a score there."""

import numpy as np
from scipy.spatial import KDTree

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
    values = design.values
    far = (np.abs(values.dense) / design.reach[values.positions]).max(axis=1, initial=1)
    found = np.zeros((len(values), periods), bool)
    for period in range(periods - 1, 0, -1):
        waiting = used & histories.waiting_in(period)
        if not waiting.any():
            continue
        spanned = Curvature(values[waiting].gram(far[waiting] ** -2.0), design.reach)
        if len(spanned.held):
            moves = np.abs(_moves(design, spanned)).max(axis=0)
            found[:, period] = (moves > NOTICEABLE * far) & ~waiting
        elif histories.first is None:  # Earlier risk sets hold this one.
            break
    return found if found.any() else None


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
