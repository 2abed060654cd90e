"""Hypothesis tests, most of them as rows of the `tests` table in the diagnostics."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

# Each side of a change in the slopes must have this many events for each slope.
EVENTS_PER_SLOPE = 5
_LEVEL = 1e-4
# A misfit that a sample of this many events would not show moves no curve in its third decimal.
_MANY_EVENTS = 10_000


class Test(NamedTuple):
    test: str
    statistic: float
    df: int
    p_value: float


def chi_squared_test(name: str, score: np.ndarray, variance: np.ndarray) -> Test:
    """score′ variance⁻ score, on as many degrees of freedom as the variance has rank."""
    independent = score @ whitening(variance)
    if not len(independent):
        return Test(name, np.nan, 0, np.nan)
    statistic = float(independent @ independent)
    return Test(name, statistic, len(independent), float(chdtrc(len(independent), statistic)))


def whitening(variance: np.ndarray) -> np.ndarray:
    """[scores, rank]: combinations of the scores that are uncorrelated and have a variance of one."""
    scale = np.sqrt(np.maximum(np.diag(variance), 0))
    varies = scale > 0
    values, vectors = np.linalg.eigh(variance[varies][:, varies] / np.outer(scale[varies], scale[varies]))
    kept = values > 1e-10
    combinations = np.zeros((len(scale), kept.sum()))
    combinations[varies] = vectors[:, kept] / np.outer(scale[varies], np.sqrt(values[kept]))
    return combinations


def test_table(tests: list[Test]) -> pd.DataFrame:
    return pd.DataFrame(tests, columns=list(Test._fields))


class SlopeChange(NamedTuple):
    """A score test that a model's slopes change over time: the likeliest step, and the statistic there per event."""

    step: int
    misfit: float
    slopes: int

    @classmethod
    def of(
        cls, scores: np.ndarray, mass: np.ndarray, rows: np.ndarray, inverse_information: np.ndarray
    ) -> "SlopeChange":
        """For each step: the slopes' `scores`, and the weight and the number of the rows with an event."""
        slopes, before = len(inverse_information), np.cumsum(rows)
        steps = np.flatnonzero(np.minimum(before, before[-1] - before) >= EVENTS_PER_SLOPE * slopes)
        if not slopes or not len(steps):
            return cls(0, 0.0, slopes)
        share, running = np.cumsum(mass)[steps] / mass.sum(), np.cumsum(scores, axis=0)
        gap = running[steps] - share[:, None] * running[-1]
        misfit = (gap @ inverse_information * gap).sum(axis=1) / (share * (1 - share) * mass.sum())
        # Steps without events tie, whatever the rounding.
        return cls(int(steps[np.argmax(misfit >= misfit.max() * (1 - 1e-6))]) + 1, float(misfit.max()), slopes)

    @classmethod
    def between_periods(cls, scores: np.ndarray, events: np.ndarray, inverse_information: np.ndarray) -> bool:
        """Whether periods should not share their slopes. `events` has each one's weight, squared weight and rows."""
        mass, squared, rows = events.T
        change = cls.of(scores, mass, rows, inverse_information)
        return bool(mass.any()) and change.shows_in(mass.sum() ** 2 / squared.sum())

    def confirmed(
        self, scores: np.ndarray, mass: np.ndarray, variance: Callable[[np.ndarray], np.ndarray]
    ) -> "SlopeChange":
        """No larger than the events' own `variance` allows, which is that of the scores times a factor for each step.

        By the information, a single event of a rare category looks like a change where it comes early or late.
        """
        side = (early := np.arange(len(mass)) < self.step) - np.average(early, weights=mass)
        independent = side @ scores @ whitening(variance(side))
        return self._replace(misfit=min(self.misfit, float(independent @ independent / mass.sum())))

    def shows_in(self, events: float) -> bool:
        return misfit_shows(self.misfit, self.slopes, events)


def misfit_shows(misfit: float, df: int, events: float) -> bool:
    """Whether a χ² statistic per event is significant with that effective number of events, and is not tiny."""
    return misfit > 0 and misfit * min(events, _MANY_EVENTS) > chdtri(df, _LEVEL)
