"""The weights of Vikström (2014): equation (6), and appendices A.2 and A.3.

Arrays are [periods followed, rows, replicates], from the start period on. These functions take NumPy or JAX arrays.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Annotated, NamedTuple

import numpy as np

from jaxdur.core.arrays import AnyArray, namespace
from jaxdur.core.fast import exponential
from jaxdur.core.regression.logits import NEVER

_MOST_UNROLLED = 24
_HIGHEST_INDEX = 80.0
# In the place of a period `versus`: the controls are all who wait at the start, whatever they do later.
WAITING = -2


class Histories(NamedTuple):
    """Periods are counted from the first that is analysed. A spell that is never treated starts after all of them.

    With delayed entry, a spell is seen from the period `first` on. With competing exits, some are `wanted`.
    Common support does not judge a spell in a period in which it is `unscored`.
    """

    last: Annotated[np.ndarray, "rows"]
    start: Annotated[np.ndarray, "rows"]
    exited: Annotated[np.ndarray, "rows"]
    first: Annotated[np.ndarray, "rows"] | None = None
    wanted: Annotated[np.ndarray, "rows"] | None = None
    unscored: Annotated[np.ndarray, "rows periods"] | None = None

    def unscored_in(self, periods: AnyArray | slice) -> AnyArray | bool:
        """[periods, rows, 1]"""
        return False if self.unscored is None else self.unscored.T[periods][..., None]

    def exits(self, periods: AnyArray) -> list[AnyArray]:
        """[periods, rows]: of any kind, and then any wanted ones."""
        return [each & (self.last == periods[:, None]) for each in (self.exited, self.wanted) if each is not None]

    def seen_in(self, period: AnyArray | int) -> AnyArray | bool:
        return True if self.first is None else self.first <= period

    def waiting_in(self, period: int) -> np.ndarray:
        """Who could start treatment then."""
        return (np.minimum(self.last, self.start) >= period) & self.seen_in(period)

    def first_step(self, opens: np.ndarray) -> np.ndarray:
        """The first step in which each spell is seen, where `opens` has each period's first step and then the end."""
        return np.zeros_like(self.last) if self.first is None else opens[np.clip(self.first, 0, len(opens) - 1)]

    def controls_start(self, versus: AnyArray | int) -> AnyArray:
        """The period in which a control's own treatment starts."""
        return (versus == WAITING) * (self.start - versus) + versus


def arms_at_risk(histories: Histories, periods: AnyArray, versus: AnyArray | int) -> tuple[AnyArray, AnyArray]:
    """Whether each row is at risk among the treated, and among the controls: [periods followed, rows]."""
    period, present = periods[:, None], (histories.last >= periods[:, None]) & histories.seen_in(periods[0])
    controls = ((period < versus) & (histories.start > period)) | ((period >= versus) & (histories.start == versus))
    controls = controls | ((versus == WAITING) & (histories.start > periods[0]))
    return present & (histories.start == periods[0]), present & controls


def trimmed(trim: AnyArray, anyone_starts: AnyArray) -> AnyArray:
    """Fixed bounds for each period. One in which nobody starts sets none."""
    xp = namespace(anyone_starts)
    return xp.stack([xp.where(anyone_starts, bound, side * xp.inf) for side, bound in zip((-1, 1), trim, strict=True)])


def on_support(index: AnyArray, bounds: AnyArray, counted: AnyArray, unscored: AnyArray | bool = False) -> AnyArray:
    """[rows, replicates]: whether the index is within `bounds` [2, periods, replicates] in each `counted` period."""
    # The same index from another matrix product may differ in its last bits.
    slack = 1e3 * np.finfo(index.dtype).eps
    xp = namespace(index)
    low, high = (xp.where(counted[:, None], bounds[k] + sign * slack, sign * xp.inf) for k, sign in enumerate((-1, 1)))
    inside = ((index >= low[:, None]) & (index <= high[:, None])) | unscored
    return reduce(operator.and_, list(inside)) if len(inside) <= _MOST_UNROLLED else inside.all(axis=0)


def odds_from(index: AnyArray) -> AnyArray:
    """Finite even in float32. A model may extrapolate wildly to a spell outside it, and zero times infinity is NaN."""
    exp: Callable[..., AnyArray] = np.exp if (xp := namespace(index)) is np else exponential.exp
    return exp(xp.minimum(index, _HIGHEST_INDEX))


def weight_factors(
    start: AnyArray | int,
    period: AnyArray,
    versus: AnyArray | int,
    index: AnyArray,
    censoring: Sequence[AnyArray],
    own_start: AnyArray,
) -> tuple[AnyArray | None, AnyArray]:
    """What `period` multiplies the weights by: of the treated (None without a model of censoring) and of the controls.

    `censoring` is the index of censoring at the end of the period before, for the treated and the not yet treated.
    A control is one of the first after its `own_start`."""
    xp = namespace(index)
    # The odds in the start period, 1 / (1 − p) while waiting, 1 / p in the period `versus`, and 1 afterwards.
    modelled = (period <= versus) | (period == start)
    later, sign, acts = (x.astype(index.dtype) for x in (period > start, 1 - 2 * (period == versus), modelled))
    factor = later + acts * odds_from(sign * acts * index)
    if not censoring:
        return None, factor
    treated, waiting = (1 + later * odds_from(each) for each in censoring)
    return treated, factor * xp.where(period > own_start, treated, waiting)


def log_weight_slopes(start: int, period: np.ndarray, versus: int, index: np.ndarray) -> np.ndarray:
    """The derivative of the log of the controls' factor in the index of treatment."""
    moves = (period > start) & (period <= versus)
    return moves / (1 + np.exp(-np.maximum(index, NEVER))) + (1.0 * (period == start) - (period == versus))


def survival_from(exits: AnyArray, at_risk: AnyArray) -> AnyArray:
    """The product limit over the first axis. It stays level where nobody is at risk."""
    xp = namespace(exits)
    return xp.cumprod(1 - exits / xp.where(at_risk > 0, at_risk, 1), axis=0)


def incidence_from(survival: AnyArray, rates: AnyArray) -> AnyArray:
    """Over the first axis, from the `survival` from all exits and the `rates` of the wanted ones."""
    xp = namespace(survival)
    return xp.cumsum(xp.concatenate([xp.ones_like(survival[:1]), survival[:-1]]) * rates, axis=0)
