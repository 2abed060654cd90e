"""The likelihood of `jaxdur.core.exact.rates` at the observed weights, over one window of steps or several."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdur.core.exact.rates import HIGHEST_INDEX, event_terms
from jaxdur.core.regression.maximise import Status
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.problem import distinct_rows
from jaxdur.engine.threads import cached
from jaxdur.estimators.common.regression.newton import newton
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.covariates import ByPeriod

_BASELINE_STEPS = 100
_SAMPLED_ROWS = 2048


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
    covariates: Matrix
    reach: np.ndarray
    spread: np.ndarray
    weights: np.ndarray
    squared_weights: np.ndarray

    @classmethod
    def of(
        cls, stays: Stays, design: ByPeriod, weights: Weights, period: int, opens: int, closes: int
    ) -> tuple["Window", np.ndarray]:
        """Also which cells it holds. A window without events holds none."""
        own = stays.within(opens, closes, slice(None))
        cells = np.flatnonzero(((own.first < own.stop) | own.happens) & own.happens.any())
        own, covariates = Stays(*(each[cells] for each in own)), design.without_constant(period, cells)
        return cls(
            closes - opens,
            own,
            covariates,
            design.reach[1:],
            design.spread,
            weights.mass[cells],
            weights.squared[cells],
        ), cells

    def staying(self, amounts: np.ndarray, values: Matrix | None = None) -> np.ndarray:
        """For each step, the sum of `amounts`, or of `amounts` × `values` [rows, columns], over those who stay."""

        def totals(step: np.ndarray) -> np.ndarray:
            if values is None:
                return np.bincount(step, amounts, self.length + 1)
            return values.totals(step, amounts, self.length + 1)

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
        samples = self.of_events, self.covariates[:: len(self.covariates) // _SAMPLED_ROWS + 1]
        return any(4 * len(distinct_rows(each.keys(), len(each))[1]) <= len(each) for each in samples if len(each))

    @cached
    def centre(self) -> np.ndarray:
        """The events' mean covariates, at which the risk is set to one."""
        return np.ones(len(self.events)) @ self.of_events / max(len(self.events), 1)

    @cached
    def of_events(self) -> Matrix:
        return self.covariates[self.events]

    def by_event_step(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.stays.stop[self.events], amounts, self.length).astype(float, copy=False)

    def covariates_by_event_step(self, amounts: np.ndarray) -> np.ndarray:
        return self.of_events.totals(self.stays.stop[self.events], amounts, self.length)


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
        for _ in range(_BASELINE_STEPS):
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
        return window.covariates_by_event_step(amounts) - self._expected

    def score_variance(self, by_step: np.ndarray) -> np.ndarray:
        """Of the sum of the `scores` times a factor for each step, from the events' own residuals."""
        window = self.window
        means = ratio(self._expected, (self.baseline * self._staying)[:, None])
        factors = event_terms(self._event_rates)[0] * by_step[window.stays.stop[window.events]]
        squares = window.weights[window.events] * factors**2
        crossed = window.covariates_by_event_step(squares).T @ means
        return window.of_events.gram(squares) - crossed - crossed.T + means.T * window.by_event_step(squares) @ means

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
        of_events = window.covariates_by_event_step(self._event_curvature)
        return ratio(self._expected + of_events, self.baseline_information[:, None])

    @cached
    def information(self) -> np.ndarray:
        window, integrated = self.window, np.append(0, np.cumsum(self.baseline))
        curvature = window.weights * self.risk * (integrated[window.stays.stop] - integrated[window.stays.first])
        curvature[window.events] += self._event_curvature
        return window.covariates.gram(np.maximum(curvature, 0)) - self.means.T * self.baseline_information @ self.means


@dataclass(frozen=True)
class _Shared:
    """Windows that share their slopes, less half of their quadratic form in the `penalty`."""

    profiles: list[Profile]
    slopes: np.ndarray
    penalty: np.ndarray

    @cached
    def value(self) -> float:
        return sum(each.value for each in self.profiles) - float(self.slopes @ self.penalty @ self.slopes) / 2

    @cached
    def gradient(self) -> np.ndarray:
        return sum((each.scores.sum(axis=0) for each in self.profiles), -(self.penalty @ self.slopes))

    @cached
    def information(self) -> np.ndarray:
        return sum((each.information for each in self.profiles), self.penalty)


class Maximum(NamedTuple):
    profiles: list[Profile]
    inverse_information: np.ndarray
    drift: np.ndarray
    converged: bool  # perhaps with a category's rate at zero


def maximum(windows: list[Window], ridge: float) -> Maximum:
    """Of windows that share their slopes, less `ridge` times half the variance of the index in the whole sample.

    That penalty is the same however the formula writes its columns.
    """
    reach, zero, penalty = windows[0].reach, np.zeros(len(windows[0].reach)), ridge * windows[0].spread
    events = sum(window.weights[window.events].sum() for window in windows)

    def at(slopes: np.ndarray) -> _Shared:
        return _Shared([Profile(window, slopes) for window in windows], slopes, penalty)

    if not events or not len(reach):
        return Maximum(at(zero).profiles, np.zeros((len(reach),) * 2), zero, True)
    found = newton(at, zero, reach, tolerance=1e-13 * events)
    return Maximum(at(found.parameters).profiles, found.curvature.inverse, found.drift, found.status != Status.FAILED)
