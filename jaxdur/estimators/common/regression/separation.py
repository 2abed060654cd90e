"""Spells whose chance of an event is fitted as one or zero, so that weights cannot find them any counterparts."""

from typing import NamedTuple

import numpy as np

from jaxdur.data.design.culprits import Culprits
from jaxdur.data.design.matrix import Matrix
from jaxdur.data.design.regressors import Terms
from jaxdur.errors import plural

# Beyond this logit or integrated rate a chance is one to seven digits, which no finite maximum gives in practice.
CERTAIN = 16.0
_FEW_CERTAIN = 2
_FEW_OF_ALL = 0.02
_BLAMED_SINGLY = 12  # Each takes a pass over the data.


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


def blamed(certain: Matrix, coefficients: np.ndarray, drift: np.ndarray) -> list[Blame]:
    """The first column is the constant. Rows that are merely far out may each be so for a reason of their own."""

    def mean(rows: np.ndarray) -> np.ndarray:
        return np.full(len(rows), 1 / len(rows)) @ certain[rows]

    drifts = certain @ drift > 1
    lifted, far = np.flatnonzero(drifts), np.flatnonzero(~drifts)
    groups = list(far[:, None]) if len(far) <= _BLAMED_SINGLY else [far]
    blames = [Blame(coefficients[1:], mean(rows)[1:], None) for rows in groups]
    return [Blame(drift[1:], mean(lifted)[1:], float(mean(lifted) @ drift)), *blames] if len(lifted) else blames


class Separation(NamedTuple):
    """A period in which some spells were bound to have an event. The fit may go on if they are `few`."""

    period: int
    blames: list[Blame]
    cells: np.ndarray
    spells: float
    few: bool

    def culprits(self, terms: Terms) -> list[Culprits]:
        return [terms.culprits(*each) for each in self.blames]


def are_few(certain: float, events: float, at_risk: float | None) -> bool:
    """One or two of several `events` are few, as when the last of a rare category has the event.

    In a period that is only followed, pass the number `at_risk`: all events may then be certain, if they are a small
    share of that.
    """
    return certain <= max(min(_FEW_CERTAIN, events / 2), _FEW_OF_ALL * (at_risk or 0))


def separation_in_logit(
    period: int,
    design: Matrix,
    coefficients: np.ndarray,
    drift: np.ndarray,
    *,
    cells: np.ndarray,
    mass: np.ndarray,
    events: float,
    at_risk: float | None = None,
) -> Separation | None:
    """The rows that a logit makes certain, if any of them has weight. `cells` and `mass` go with the design's rows."""
    certain = certain_rows(design, coefficients, drift) & (mass > 0)
    if not certain.any():
        return None
    blames, spells = blamed(design[certain], coefficients, drift), float(mass @ certain)
    return Separation(period, blames, cells[certain], spells, are_few(spells, events, at_risk))


def fit_goes_on(separations: list[Separation]) -> str:
    """To end the warning where all are few."""
    return (
        f" It concerns only {plural(sum(each.spells for each in separations), 'spell')}, so the fit goes on, but the "
        "comparison says nothing about spells like those from then on."
    )
