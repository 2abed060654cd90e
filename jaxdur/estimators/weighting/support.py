"""Spells like whom nobody is still waiting in a period, so that they have neither controls nor a score there."""

import numpy as np

from jaxdur.core.weighting import Histories
from jaxdur.data.design.columns import NOTICEABLE
from jaxdur.estimators.common.regression.newton import Curvature
from jaxdur.estimators.weighting.covariates import ByPeriod

_MIXTURES = 3


def unscored(histories: Histories, design: ByPeriod, used: np.ndarray, periods: int) -> np.ndarray | None:
    """[cells, periods]: whether a cell's columns lie outside the span of the risk set. None if no cell's do.

    The score that a period's own model gives such a cell is that of whichever category the formula made the base.
    """
    values, until = design.values, np.minimum(histories.last, histories.start)
    far = (np.abs(values.dense) / design.reach[values.positions]).max(axis=1, initial=1)
    found = np.zeros((len(values), periods), bool)
    for period in range(periods - 1, 0, -1):
        waiting = used & (until >= period) & histories.seen_in(period)
        if not waiting.any():
            continue
        spanned = Curvature(values[waiting].gram(far[waiting] ** -2.0), design.reach)
        if len(held := spanned.held):
            # What any of the missing directions moves, a few arbitrary mixtures of them move too.
            mixtures = np.random.default_rng(0).normal(size=(_MIXTURES, len(held))) / design.reach[held]
            moves = np.abs(values.indices(mixtures @ spanned.flat.T)).max(axis=0)
            found[:, period] = (moves > NOTICEABLE * far) & ~waiting
        elif histories.first is None:  # Earlier risk sets hold this one.
            break
    return found if found.any() else None
