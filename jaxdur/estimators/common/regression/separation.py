"""Spells whose chance of an event is fitted as one or zero, so that weights cannot find them any counterparts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdur.data.design.matrix import Matrix
from jaxdur.errors import DataError, plural

# Beyond this logit or integrated rate a chance is one to seven digits, which no finite maximum gives in practice.
CERTAIN = 16.0
_FEW_CERTAIN = 2
_FEW_OF_ALL = 0.02


def certain_rows(design: Matrix, coefficients: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Of a logit: those whose index is huge, or on its way to infinity. Negate both vectors for a chance of zero.

    Where only a narrow gap separates the rows, the search stops while their index is still small.
    """
    index = design @ coefficients
    return index > (np.where(design @ drift > 1, 0, CERTAIN) if drift.any() else CERTAIN)


class Blame(NamedTuple):
    """The direction of the slopes that makes some rows certain, and their mean.

    The direction lifts them by `rise` above the rows that it leaves alone. That is None if they are merely far out.
    """

    direction: np.ndarray
    rising: np.ndarray
    rise: float | None


def blamed(certain: Matrix, coefficients: np.ndarray, drift: np.ndarray) -> Blame:
    """The first column is the constant."""
    mean = np.full(len(certain), 1 / len(certain)) @ certain
    if (certain @ drift).max() > 1:
        return Blame(drift[1:], mean[1:], float(mean @ drift))
    return Blame(coefficients[1:], mean[1:], None)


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
            f"{message} It concerns only {plural(certain, 'spell')}, so the fit goes on, but the comparison says "
            "nothing about spells like those from then on."
        )
