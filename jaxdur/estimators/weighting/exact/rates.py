"""The rate of starting, or of being censored, in every period: with shorter windows where it is not proportional."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdur.core.exact.rates import HIGHEST_INDEX, RateModel
from jaxdur.engine.shapes import bucket, pad
from jaxdur.engine.threads import cached, in_parallel
from jaxdur.estimators.common.hypotheses import EVENTS_PER_SLOPE, SlopeChange
from jaxdur.estimators.common.regression.logits import require_room
from jaxdur.estimators.common.regression.newton import Curvature
from jaxdur.estimators.weighting.covariates import ByPeriod
from jaxdur.estimators.weighting.likelihood import Maximum, Profile, Stays, Weights, Window, maximum

# The order in which an analysis lists its models.
STARTING, CENSORED_TREATED, CENSORED_WAITING = range(3)
_MOST_SPLITS = 4  # in depth, so that a period has at most 16 windows


class Fitted(NamedTuple):
    """One window at the maximum. Arrays by step are its own."""

    period: int
    opens: int
    closes: int
    centre: np.ndarray
    slopes: np.ndarray
    baseline: np.ndarray
    baseline_information: np.ndarray
    means: np.ndarray
    inverse_information: np.ndarray
    ridge: float
    drift: np.ndarray
    converged: bool
    proportional: bool
    everyone_leaves: bool  # by the event, in some step


@dataclass(frozen=True, kw_only=True)
class Rate:
    stays: Stays
    design: ByPeriod
    windows: list[Fitted]
    pooled: bool
    wrongly_pooled: bool = False

    @cached
    def opens(self) -> np.ndarray:
        return np.array([each.opens for each in self.windows] + [self.windows[-1].closes])

    @cached
    def baseline(self) -> np.ndarray:
        return np.concatenate([each.baseline for each in self.windows])

    @cached
    def coefficients(self) -> np.ndarray:
        """[windows, columns of the design]"""
        wide = np.zeros((len(self.windows), self.design.values.width))
        for own, each in zip(wide, self.windows, strict=True):
            own[0], own[self.design.slope_columns(each.period)] = -each.centre @ each.slopes, each.slopes
        return wide

    def window_of(self, steps: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.opens, steps, "right") - 1

    def risks(self, cells: slice | np.ndarray, windows: slice | np.ndarray) -> np.ndarray:
        """[windows, cells]"""
        index = self.design.values[cells].indices(self.coefficients[windows])
        return np.exp(np.minimum(index, HIGHEST_INDEX, out=index), out=index)

    def over_periods(self, cells: slice | np.ndarray, periods: np.ndarray) -> np.ndarray:
        """[periods, cells]: the rate integrated over each."""
        windows, totals = self.totals(periods)
        return totals @ self.risks(cells, windows)

    def totals(self, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The windows of these periods, and their integrated baselines in each, [periods, windows]."""
        own = np.array([each.period for each in self.windows])
        windows = np.flatnonzero(np.isin(own, periods))
        return windows, (own[windows] == periods[:, None]) * np.add.reduceat(self.baseline, self.opens[:-1])[windows]

    def for_replicates(self) -> RateModel:
        first, stop, happens = self.stays
        cell = np.flatnonzero((first < stop) | happens)
        cell = cell[np.argsort(-stop[cell], kind="stable")]
        first, stop, happens = first[cell], stop[cell], happens[cell]
        length, count, opens = bucket(len(cell)), -(-len(self.windows) // 4) * 4, self.opens
        active = np.array([each.baseline.any() for each in self.windows])
        # Where rows enter within a window, they lie anywhere among those that stay to its end.
        aligned = np.isin(first, opens).all()
        events = [np.flatnonzero(happens & (stop >= each.opens) & (stop < each.closes)) for each in self.windows]
        most, longest = bucket(max(map(len, events))), bucket(int(np.diff(opens).max()), least=32)
        fits = self.windows[:1] if self.pooled else self.windows

        def by_window(values: object, fill: float | None = 0, dtype: type = np.int32) -> np.ndarray:
            return pad(np.array(values, dtype), count, fill)

        def by_fit(values: object) -> np.ndarray:
            return np.array(values) if self.pooled else by_window(values, dtype=float)

        return RateModel(
            design=self.design.values[cell].padded(length),
            cell=pad(cell.astype(np.int32), length, 0),
            first=pad(first.astype(np.int32), length, 0),
            stop=pad(stop.astype(np.int32), length, 0),
            opens=pad(opens.astype(np.int32), count + 1),
            whole=by_window(np.searchsorted(-stop, -opens[1:], "right") * active * aligned),
            reach=by_window(np.searchsorted(-stop, -opens[:-1], "right") * active),
            events=by_window([pad(each, most, -1) for each in events], -1),
            columns=by_window([self.design.slope_columns(each.period) for each in self.windows], None),
            centres=by_window([each.centre for each in self.windows], dtype=float),
            baseline=by_window([pad(each.baseline, longest, 0) for each in self.windows], dtype=float),
            slopes=by_fit([each.slopes for each in fits]),
            inverse_information=by_fit([each.inverse_information for each in fits]),
            ridge=by_fit([each.ridge for each in fits]),
            spread=self.design.spread,
        )


def fit_rate(stays: Stays, design: ByPeriod, weights: Weights, opens: np.ndarray, pooled: bool) -> Rate:
    """`opens` has each period's first step.

    Splitting and shrinking read the cells' weights only in relation to each other, and take a light cell for one
    person. So neither the scale of the weights nor grouping the rows into counts can change an estimate.
    """
    one_person = weights.one_person
    require_room(len(opens) - 1, len(design.reach))

    def window(period: int, first: int, last: int) -> Window:
        return Window.of(stays, design, weights, period, first, last)[0]

    def fit(windows: list[Window]) -> tuple[Maximum, float]:
        """The slopes of a thin window are shrunk, so that they stay finite."""
        events = sum(each.weights[each.events].sum() for each in windows)
        thin = events < EVENTS_PER_SLOPE * windows[0].covariates.width * one_person * (1 - 1e-9)
        return maximum(windows, ridge := one_person * thin), ridge

    def in_parts(period: int, first: int, last: int, splits: int) -> list[Fitted]:
        found, ridge = fit([whole := window(period, first, last)])
        change = _change_within(found.profiles[0], found.inverse_information, one_person)
        if not splits or not change.shows_in(_apparent_events(whole, one_person)):
            return [_fitted(period, first, found, 0, ridge, change)]
        middle = first + change.step
        return in_parts(period, first, middle, splits - 1) + in_parts(period, middle, last, splits - 1)

    spans = [(period, int(opens[period]), int(opens[period + 1])) for period in range(len(opens) - 1)]
    if pooled:
        found, ridge = fit([window(*span) for span in spans])
        changes = (
            _change_within(own, Curvature(own.information, own.window.reach).inverse, one_person)
            for own in found.profiles
        )
        windows = [_fitted(k, int(opens[k]), found, k, ridge, change) for k, change in enumerate(changes)]
        return Rate(stays=stays, design=design, windows=windows, pooled=True, wrongly_pooled=_differs_between(found))
    windows = [
        each
        for own in in_parallel(lambda span: in_parts(*span, _MOST_SPLITS), spans, len(weights.mass))
        for each in own
    ]
    return Rate(stays=stays, design=design, windows=windows, pooled=False)


def _change_within(profile: Profile, inverse_information: np.ndarray, one_person: float) -> SlopeChange:
    window = profile.window
    mass = window.weights[window.events]
    people = np.maximum(mass / (2 * one_person) * window.has_few_patterns, 1)
    by_step, rows = window.by_event_step(mass), window.by_event_step(people)
    change = SlopeChange.of(profile.scores, by_step, rows, inverse_information)
    if not change.shows_in(np.inf):
        return change
    return change.confirmed(profile.scores, by_step, profile.score_variance)


def _differs_between(found: Maximum) -> bool:
    """Whether periods that share their slopes should not."""
    windows, scores = [own.window for own in found.profiles], [own.scores.sum(axis=0) for own in found.profiles]
    events = [
        (own.weights[own.events].sum(), own.squared_weights[own.events].sum(), len(own.events)) for own in windows
    ]
    return SlopeChange.between_periods(np.array(scores), np.array(events), found.inverse_information)


def _apparent_events(window: Window, one_person: float) -> float:
    """Their effective number, as far as the cells' weights show it."""
    mass = window.weights[window.events]
    if not len(mass):
        return 0
    return max(mass.sum() ** 2 / (mass @ mass), mass.sum() / (2 * one_person) * window.has_few_patterns)


def _fitted(period: int, opens: int, found: Maximum, number: int, ridge: float, change: SlopeChange) -> Fitted:
    profile = found.profiles[number]
    window = profile.window
    mass, squared = (each[window.events].sum() for each in (window.weights, window.squared_weights))
    return Fitted(
        period=period,
        opens=opens,
        closes=opens + window.length,
        centre=window.centre,
        slopes=profile.slopes,
        baseline=profile.baseline,
        baseline_information=profile.baseline_information,
        means=profile.means,
        inverse_information=found.inverse_information,
        ridge=ridge,
        drift=found.drift,
        converged=found.converged,
        # With half of the events, so that a window which only just escaped splitting gives no warning.
        proportional=not (mass and change.shows_in(mass**2 / squared / 2)),
        everyone_leaves=len(window.events) < window.stays.happens.sum(),
    )
