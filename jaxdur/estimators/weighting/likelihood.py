"""The likelihood of `jaxdur.core.exact.rates` at the observed weights, over one window of steps or several."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdur.core.exact.rates import HIGHEST_INDEX, event_terms
from jaxdur.engine.problem import distinct_rows
from jaxdur.engine.threads import cached
from jaxdur.estimators.common.logits import inverse_where_curved
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.covariates import ByPeriod

_NEWTON_STEPS = 100
_BLOCK_ROWS = 2048


class Stays(NamedTuple):
    """A cell stays in the steps from `first` to before `stop`, and has the event in `stop` if it `happens`."""

    first: np.ndarray
    stop: np.ndarray
    happens: np.ndarray

    def within(self, opens: int, closes: int, cells: slice | np.ndarray) -> "Stays":
        """In one window, with steps counted from its opening."""
        first, stop, happens = (each[cells] for each in self)
        low = np.clip(first, opens, closes) - opens
        return Stays(
            low, np.maximum(np.minimum(stop, closes) - opens, low), happens & (stop >= opens) & (stop < closes)
        )


@dataclass(frozen=True)
class Weights:
    """Of the cells."""

    mass: np.ndarray
    squared: np.ndarray  # summed over a cell's people

    @cached
    def one_person(self) -> float:
        """The weight of a light cell. Unlike a count of people, it is the same for whole weights and for counts."""
        return float(np.quantile(self.mass[self.mass > 0], 0.1))


@dataclass(frozen=True)
class Window:
    """The cells that are at risk in a run of steps, with their covariates."""

    length: int
    stays: Stays
    covariates: np.ndarray
    weights: np.ndarray
    squared_weights: np.ndarray

    @classmethod
    def of(
        cls, stays: Stays, design: ByPeriod, weights: Weights, period: int, opens: int, closes: int
    ) -> tuple["Window", np.ndarray]:
        """Also which cells it holds. A window without events holds none."""
        own = stays.within(opens, closes, slice(None))
        cells = np.flatnonzero(((own.first < own.stop) | own.happens) & own.happens.any())
        own, covariates = Stays(*(each[cells] for each in own)), design.at(period, cells)[:, 1:]
        return cls(closes - opens, own, covariates, weights.mass[cells], weights.squared[cells]), cells

    def staying(self, amounts: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """For each step, the sum of `amounts`, or of `amounts` × `values` [rows, columns], over those who stay."""

        def totals(step: np.ndarray) -> np.ndarray:
            if values is None:
                return np.bincount(step, amounts, self.length + 1)
            return sparse.csc_array((amounts, step, np.arange(len(step) + 1)), (self.length + 1, len(step))) @ values

        changes = totals(self.stays.stop) - (totals(self.stays.first) if self.stays.first.any() else 0)
        return np.cumsum(changes[:0:-1], axis=0)[::-1]

    @cached
    def anyone_stays(self) -> np.ndarray:
        return self.staying(np.ones(len(self.weights))) > 0

    @cached
    def events(self) -> np.ndarray:
        """Their rows. A step in which everyone has the event says nothing of the slopes, and is left out."""
        rows = np.flatnonzero(self.stays.happens)
        return rows[self.anyone_stays[self.stays.stop[rows]]]

    @cached
    def has_few_patterns(self) -> bool:
        """Whether the covariates are a few categories. A heavy cell then holds many people, and not one large weight.

        Events that heap on a few steps fill few cells, so those at risk are looked at too.
        """
        samples = self.covariates[self.events], self.covariates[:: len(self.covariates) // _BLOCK_ROWS + 1]
        return any(4 * len(distinct_rows(each.T, len(each))[1]) <= len(each) for each in samples if len(each))

    @cached
    def centre(self) -> np.ndarray:
        """The events' mean covariates, at which the risk is set to one."""
        return self.covariates[self.events].sum(axis=0) / max(len(self.events), 1)

    def by_event_step(self, values: np.ndarray) -> np.ndarray:
        totals = np.zeros((self.length, *values.shape[1:]))
        np.add.at(totals, self.stays.stop[self.events], values)
        return totals


@dataclass(frozen=True)
class Profile:
    """A window's likelihood at some `slopes`, with the baseline that maximises it."""

    window: Window
    slopes: np.ndarray

    @cached
    def risk(self) -> np.ndarray:
        return np.exp(
            np.minimum(self.window.covariates @ self.slopes - self.window.centre @ self.slopes, HIGHEST_INDEX)
        )

    @cached
    def _staying(self) -> np.ndarray:
        return np.maximum(self.window.staying(self.window.weights * self.risk), 1e-300)

    @cached
    def baseline(self) -> np.ndarray:
        window, events = self.window, self.window.events
        mass, risk, baseline = window.weights[events], self.risk[events], np.zeros(window.length)
        for _ in range(_NEWTON_STEPS):
            score, slope = event_terms(baseline[window.stays.stop[events]] * risk)
            scores, slopes = window.by_event_step(mass * score), window.by_event_step(mass * risk * slope)
            before, baseline = baseline, (scores + baseline * slopes) / (self._staying + slopes)
            if (np.abs(baseline - before) <= 1e-12 * baseline).all():
                break
        return baseline

    @cached
    def _event_rates(self) -> np.ndarray:
        return self.baseline[self.window.stays.stop[self.window.events]] * self.risk[self.window.events]

    @cached
    def value(self) -> float:
        chances = np.maximum(-np.expm1(-self._event_rates), 1e-300)
        return float(self.window.weights[self.window.events] @ np.log(chances) - self.baseline @ self._staying)

    @cached
    def _expected(self) -> np.ndarray:
        """[steps, covariates]: λ · Σ w r x over those who stay."""
        window = self.window
        return self.baseline[:, None] * window.staying(window.weights * self.risk, window.covariates)

    @cached
    def scores(self) -> np.ndarray:
        """[steps, covariates]: each step's part of the gradient."""
        window, events = self.window, self.window.events
        amounts = window.weights[events] * event_terms(self._event_rates)[0]
        return window.by_event_step(amounts[:, None] * window.covariates[events]) - self._expected

    def residuals(self) -> np.ndarray:
        """[events, covariates]: times their weights, those of a step add up to its `scores`."""
        window, events = self.window, self.window.events
        means = ratio(self._expected, (self.baseline * self._staying)[:, None])[window.stays.stop[events]]
        return event_terms(self._event_rates)[0][:, None] * (window.covariates[events] - means)

    @cached
    def _event_curvature(self) -> np.ndarray:
        return self.window.weights[self.window.events] * self._event_rates * event_terms(self._event_rates)[1]

    @cached
    def baseline_information(self) -> np.ndarray:
        """Of the log of each step's baseline."""
        return self.baseline * self._staying + self.window.by_event_step(self._event_curvature)

    @cached
    def means(self) -> np.ndarray:
        """[steps, covariates]: by how much the log baseline falls as each slope rises."""
        window = self.window
        of_events = window.by_event_step(self._event_curvature[:, None] * window.covariates[window.events])
        return ratio(self._expected + of_events, self.baseline_information[:, None])

    @cached
    def information(self) -> np.ndarray:
        window, integrated = self.window, np.append(0, np.cumsum(self.baseline))
        curvature = window.weights * self.risk * (integrated[window.stays.stop] - integrated[window.stays.first])
        curvature[window.events] += self._event_curvature
        total = -(self.means.T * self.baseline_information) @ self.means
        for first in range(0, len(curvature), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            scaled = window.covariates[rows] * np.sqrt(np.maximum(curvature[rows], 0))[:, None]
            total += scaled.T @ scaled
        return total


class Maximum(NamedTuple):
    profiles: list[Profile]
    inverse_information: np.ndarray  # zero along directions in which a group's rate has gone to zero
    converged: bool


def maximum(windows: list[Window], ridge: float) -> Maximum:
    """Of windows that share their slopes, less the penalty `ridge` · |slopes|² / 2."""
    width = windows[0].covariates.shape[1]
    events = sum(window.weights[window.events].sum() for window in windows)

    def at(slopes: np.ndarray) -> tuple[list[Profile], float]:
        profiles = [Profile(window, slopes) for window in windows]
        return profiles, sum(each.value for each in profiles) - ridge * slopes @ slopes / 2

    profiles, value = at(np.zeros(width))
    if not events or not width:
        return Maximum(profiles, np.zeros((width, width)), True)
    for _ in range(_NEWTON_STEPS):
        slopes = profiles[0].slopes
        gradient = sum(each.scores.sum(axis=0) for each in profiles) - ridge * slopes
        information = sum(each.information for each in profiles) + ridge * np.eye(width)
        # Columns may be collinear within a window, and rounding must not make that direction look curved.
        step = inverse_where_curved(information, 1e-11 * events) @ gradient
        if step @ gradient < 1e-13 * events:
            return Maximum(at(slopes + step)[0], inverse_where_curved(information, 1e-9 * events), True)
        for _ in range(30):
            moved, gained = at(slopes + step)
            if gained >= value - 1e-12 * abs(value):
                break
            step = step / 2
        else:
            break
        profiles, value = moved, gained
    return Maximum(profiles, np.zeros((width, width)), False)
