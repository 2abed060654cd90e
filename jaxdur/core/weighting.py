"""The weights of Vikström (2014): equation (6), and appendices A.2 and A.3.

Arrays are [periods followed, rows, replicates], from the start period on. These functions take NumPy or JAX arrays.
"""

import operator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxdur.core import exponential
from jaxdur.core.logits import NEVER

_MOST_UNROLLED = 24


class Histories(NamedTuple):
    """Periods are counted from the first that is analysed. A spell that is never treated starts after all of them."""

    last: Any
    start: Any
    exited: Any


def arms_at_risk(histories: Histories, periods: Any, versus: Any) -> tuple[Any, Any]:
    """The treated and the controls at risk, each [periods followed, rows]."""
    period, present = periods[:, None], histories.last >= periods[:, None]
    controls = ((period < versus) & (histories.start > period)) | ((period >= versus) & (histories.start == versus))
    return present & (histories.start == periods[0]), present & controls


def trimmed(trim: Any, intercepts: Any) -> Any:
    """Fixed bounds on the index for each period. One in which nobody starts sets none."""
    xp = intercepts.__array_namespace__()
    return xp.stack(
        [xp.where(intercepts == NEVER, side * xp.inf, bound) for side, bound in zip((-1, 1), trim, strict=True)]
    )


def on_support(index: Any, bounds: Any, counted: Any) -> Any:
    """[rows, replicates]: whether the index is within `bounds` [2, periods, replicates] in each `counted` period."""
    # The same index from another matrix product may differ in its last bits.
    slack = 1e3 * np.finfo(index.dtype).eps
    xp = index.__array_namespace__()
    low, high = (xp.where(counted[:, None], bounds[k] + sign * slack, sign * xp.inf) for k, sign in enumerate((-1, 1)))
    inside = (index >= low[:, None]) & (index <= high[:, None])
    return reduce(operator.and_, list(inside)) if len(inside) <= _MOST_UNROLLED else inside.all(axis=0)


def weight_factors(start: Any, period: Any, versus: Any, index: Any, censoring: list[Any]) -> tuple[Any, Any]:
    """What `period` multiplies the weights by: of the treated (None without a model of censoring) and of the controls.

    `censoring` is the index of censoring at the end of the period before, for the treated and the not yet treated.
    """
    xp = index.__array_namespace__()
    exp: Any = np.exp if xp is np else exponential.exp
    # The odds in the start period, 1 / (1 − p) while waiting, 1 / p in the period `versus`, and 1 afterwards.
    later, sign, acts = (x.astype(index.dtype) for x in (period > start, 1 - 2 * (period == versus), period <= versus))
    factor = later + acts * exp(sign * acts * index)
    if not censoring:
        return None, factor
    treated, waiting = (1 + later * exp(each) for each in censoring)
    return treated, factor * xp.where(period > versus, treated, waiting)


def survival_from(exits: Any, at_risk: Any) -> Any:
    """The product limit over the first axis. It stays level where nobody is at risk."""
    xp = exits.__array_namespace__()
    return xp.cumprod(1 - exits / xp.where(at_risk > 0, at_risk, 1), axis=0)
