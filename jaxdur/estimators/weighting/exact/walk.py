"""One start's weights at the observed data, walked from node to node, and their derivatives.

`jaxdur.estimators.weighting.exact.sums` does the same walk for replicates.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxdur.core.exact import weighting as exact
from jaxdur.core.exact.weighting import ENDINGS, HIGHEST_RATE, Span, StepTimes, Stint
from jaxdur.core.weighting import WAITING, Histories, on_support
from jaxdur.engine.threads import cached
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.exact.rates import CENSORED_TREATED, CENSORED_WAITING, STARTING, Rate
from jaxdur.estimators.weighting.exact.segments import Segments
from jaxdur.estimators.weighting.prepare import PeriodData

_LARGEST_WEIGHT = 1e100


class Setting(NamedTuple):
    """All that the starts share."""

    data: PeriodData
    times: StepTimes
    rates: list[Rate]
    segments: Segments
    bounds: np.ndarray  # [2, periods]: on the rate of starting, integrated over a period

    def span(self, start: int) -> Span:
        opens = self.segments.grid.first_step
        return Span(self.segments.grid, start, self.data.horizon, int(opens[start + self.data.horizon] - opens[start]))

    @property
    def follows_starters(self) -> bool:
        """Whether controls stay in their arm after a start of their own."""
        return self.data.versus < self.data.periods


class Mark(NamedTuple):
    """Some rows whose stint ends, or with a `sign` of −1 begins, within a segment."""

    rows: np.ndarray
    node: np.ndarray  # before that segment
    place: np.ndarray
    sign: int


class Stay(NamedTuple):
    """A stint in an arm. Its weight is the arm's times `factor`, [nodes, rows] or [1, rows]."""

    through: np.ndarray  # [segments, rows]
    marks: list[Mark]
    factor: np.ndarray


@dataclass(frozen=True)
class Walk:
    """Some cells in one arm of one start. Arrays are [segments or nodes, cells], for as long as any cell is present."""

    setting: Setting
    start: int
    cells: np.ndarray
    treated: bool

    @cached
    def span(self) -> Span:
        return self.setting.span(self.start)

    @cached
    def histories(self) -> Histories:
        return jax.tree.map(lambda values: values[self.cells], self.setting.data.histories)

    @cached
    def times(self) -> StepTimes:
        return StepTimes(*(each[self.cells] for each in self.setting.times))

    @cached
    def segments(self) -> np.ndarray:
        histories, first = self.histories, self.span.grid.first_segment
        last = (
            histories.last
            if self.treated or self.setting.follows_starters
            else np.minimum(histories.last, histories.start)
        )
        end = np.clip(last.max(initial=0) + 1, self.start + 1, self.start + self.span.horizon)
        return np.arange(first[self.start], first[end])

    @cached
    def periods(self) -> np.ndarray:
        """Of each segment, as a column."""
        return self.span.grid.period[self.segments, None]

    @cached
    def _starting_risks(self) -> np.ndarray:
        """[windows of the periods followed, cells]"""
        rate = self.setting.rates[STARTING]
        return rate.risks(self.cells, rate.totals(self.setting.data.followed(self.start))[0])

    @cached
    def rate_by_period(self) -> np.ndarray:
        """[periods followed, cells], of starting."""
        return self.setting.rates[STARTING].totals(self.setting.data.followed(self.start))[1] @ self._starting_risks

    @cached
    def kept(self) -> np.ndarray:
        periods = self.setting.data.followed(self.start)
        counted = periods <= max(self.setting.data.supported_until, self.start)
        bounds, unscored = self.setting.bounds[:, periods, None], self.histories.unscored_in(periods)
        return np.asarray(on_support(self.rate_by_period[..., None], bounds, counted, unscored))[:, 0]

    @cached
    def counted(self) -> np.ndarray:
        return self.kept & self.histories.seen_in(self.start)

    def _integrated(self, model: int) -> np.ndarray:
        segments = self.setting.segments
        windows = segments.window[model][self.segments]
        if model == STARTING:
            risks = self._starting_risks
        else:
            risks = self.setting.rates[model].risks(self.cells, slice(windows[0], windows[-1] + 1))
        return np.minimum(risks[windows - windows[0]] * segments.baseline[model][self.segments, None], HIGHEST_RATE)

    @cached
    def rates(self) -> dict[int, np.ndarray]:
        """Of each model that moves this arm's weights, integrated over each segment as far as it applies."""
        rates = {} if self.treated else {STARTING: self._integrated(STARTING)}
        if len(self.setting.rates) == 1:
            return rates
        if not self.treated and not self.setting.follows_starters:
            return rates | {CENSORED_WAITING: self._integrated(CENSORED_WAITING)}
        waiting = exact.share_waiting(self.span.grid, self.times, self.segments[:, None])
        rates[CENSORED_TREATED] = self._integrated(CENSORED_TREATED) * (1 - waiting)
        return rates if self.treated else rates | {CENSORED_WAITING: self._integrated(CENSORED_WAITING) * waiting}

    @cached
    def _opening(self) -> slice:
        """The segments of the start period, in which controls come to stand for starters."""
        return slice(0 if self.treated else int((self.periods == self.start).sum()))

    @cached
    def _after_start(self) -> np.ndarray:
        return self.span.grid.censored_after_start[self.segments[self._opening], None]

    @cached
    def _moves(self) -> tuple[np.ndarray, np.ndarray]:
        """The growth in every segment, and what is added in those of the start period."""
        nothing, first = np.zeros((len(self.segments), len(self.cells))), self._opening
        starting = self.rates.get(STARTING, nothing)
        censoring = sum((rate for model, rate in self.rates.items() if model != STARTING), nothing)
        growth = np.asarray(exact.growth_later(starting, censoring, self.periods, self.setting.data.versus))
        growth[first], added = exact.while_starting(starting[first], censoring[first], self._after_start)
        return growth, np.asarray(added)

    @cached
    def nodes(self) -> np.ndarray:
        growth, added = self._moves
        nodes = np.empty((len(growth) + 1, len(self.cells)))
        nodes[0] = self.counted * self.treated
        for k, own in enumerate(growth):
            np.minimum(nodes[k] * own, _LARGEST_WEIGHT, out=nodes[k + 1])
            if k < len(added):
                nodes[k + 1] += added[k] * self.counted
        return nodes

    @cached
    def _in_versus(self) -> np.ndarray:
        """The rate of starting in the segments of the period `versus`, and zero in the others."""
        return self.rates[STARTING] * (self.periods == self.setting.data.versus)

    @cached
    def _left_of_versus(self) -> np.ndarray:
        """At each node."""
        return np.vstack([np.cumsum(self._in_versus[::-1], axis=0)[::-1], np.zeros(len(self.cells))])

    @cached
    def stays(self) -> list[Stay]:
        """Before their own start and then after it, as far as the arm has them."""
        ones, versus = np.ones((1, len(self.cells))), self.setting.data.versus
        if self.treated or not self.setting.follows_starters:
            return [self._stay(self.treated, ones)]
        whole, waiting = self._left_of_versus[:1], ones
        if versus != WAITING:
            # From the node that closes that period on, nobody is meant to wait.
            over = np.vstack([self.periods > versus, self.periods[-1:] >= versus])
            waiting = np.where(over, 0, exact.still_to_start(self._left_of_versus, whole))
        started = exact.factor_once_started(self.histories.start, self.start, versus, whole)
        return [self._stay(False, waiting), self._stay(True, np.asarray(started))]

    def _stay(self, treated: bool, factor: np.ndarray) -> Stay:
        stint, marks = Stint.of(self.span, self.histories, self.times, treated), []
        for segment, place, sign in ((stint.last, stint.leaves, 1), (stint.first, stint.enters, -1)):
            if len(rows := np.flatnonzero(place < ENDINGS * self.span.length)):
                marks.append(Mark(rows, np.asarray(segment[rows]) - self.segments[0], np.asarray(place[rows]), sign))
        return Stay(np.asarray(stint.stays_through(self.segments[:, None])), marks, factor)

    @cached
    def _segment_places(self) -> np.ndarray:
        return np.asarray(self.span.place_of_segment(self.segments))

    def _weights(self, stay: Stay) -> list[np.ndarray]:
        """At the node before each segment, and at the node after it."""
        weights = self.nodes * stay.factor
        return [weights[:-1], weights[1:]]

    def sums(self) -> np.ndarray:
        """[places, 2], as `Rates.of` reads them."""
        mass, sums = self.setting.data.weights[self.cells], np.zeros((ENDINGS * self.span.length + 1, 2))
        for stay in self.stays:
            for own, weights in zip(sums.T, self._weights(stay), strict=True):
                own += np.bincount(self._segment_places, weights * stay.through @ mass, len(sums))
                for rows, node, place, sign in stay.marks:
                    own += sign * np.bincount(place, weights[node, rows] * mass[rows], len(sums))
        return sums

    def direct_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """[outputs, cells], with the models as fixed. `slopes` [2, outputs, places] are the outputs' in the sums."""
        total = np.zeros((slopes.shape[1], len(self.cells)))
        for stay in self.stays:
            for own, weights in zip(slopes, self._weights(stay), strict=True):
                total += own[:, self._segment_places] @ (weights * stay.through)
                for rows, node, place, sign in stay.marks:
                    total[:, rows] += own[:, place] * (sign * weights[node, rows])
        return total

    def _at_node(self, stay: Stay, slopes: np.ndarray, node: int) -> np.ndarray:
        """[outputs, cells]: the outputs' derivative in the stint's weight at one node."""
        sides = [side for side in (0, 1) if 0 <= node - side < len(self.segments)]
        segments = [node - side for side in sides]
        total = slopes[sides, :, self._segment_places[segments]].T @ stay.through[segments].astype(float)
        for side in sides:
            for rows, own, place, sign in stay.marks:
                chosen = np.flatnonzero(own == node - side)
                total[:, rows[chosen]] += sign * slopes[side][:, place[chosen]]
        return total

    def _node_slopes(self) -> dict[int, np.ndarray]:
        """The derivative of the weight after each segment, in the log of each model's rate in it."""
        (growth, added), first = self._moves, self._opening
        slopes = {model: rate * self.nodes[1:] for model, rate in self.rates.items()}
        grown, added = self.nodes[first] * growth[first], added * self.counted
        for model, rate in self.rates.items():
            if model == STARTING:
                slopes[model] *= self.periods < self.setting.data.versus
                slopes[model][first] = rate[first] * (grown + added) + added * _odds_slope(rate[first])
            else:
                slopes[model][first] = rate[first] * (grown + added * self._after_start)
        return slopes

    def rate_slopes(self, slopes: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
        """For each model and segment, the outputs' derivative [outputs, cells] in the log of each cell's rate.

        The first outputs, survival before the segment's period, do not move and are left out.
        """
        if not self.rates:
            return
        growth, node_slopes = self._moves[0], self._node_slopes()
        of_all = np.zeros((slopes.shape[1], len(self.cells)))
        for k in reversed(range(len(self.segments))):
            onward = of_all[(moved := slice(self.periods[k, 0] - self.start, None))]
            for stay in self.stays:
                at_node = self._at_node(stay, slopes[:, moved], k + 1)
                onward += np.multiply(at_node, stay.factor[min(k + 1, len(stay.factor) - 1)], out=at_node)
            for model, own in node_slopes.items():
                yield model, int(self.segments[k]), onward * own[k]
            onward *= growth[k]
        if not self.treated and (self.periods == self.setting.data.versus).any():
            yield from self._handover_slopes(slopes)

    def _handover_slopes(self, slopes: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
        """Through the factors of the controls before and after their start in the period `versus`."""

        def term(stay: Stay, node: int) -> np.ndarray:
            return self._at_node(stay, slopes, node) * (self.nodes[node] * stay.factor[min(node, len(stay.factor) - 1)])

        (waiting, started), inside = self.stays, np.flatnonzero(self.periods == self.setting.data.versus).tolist()
        terms = [term(waiting, node) for node in inside]
        everyone = np.sum(terms, axis=0) + sum(term(started, node) for node in range(inside[0], len(self.nodes)))
        total = -ratio(everyone, np.expm1(self._left_of_versus[0]))
        for node, own in zip(inside, terms, strict=True):
            total = total + ratio(own, np.expm1(self._left_of_versus[node]))
            yield STARTING, int(self.segments[node]), total * self._in_versus[node]

    def by_period(self) -> np.ndarray:
        """[periods followed, cells]: the weight of all who are in the arm in that period, at its end or at theirs."""
        histories, periods = self.histories, self.setting.data.followed(self.start)[:, None]
        node = np.minimum(self.span.grid.first_segment[periods[:, 0] + 1] - self.segments[0], len(self.segments))
        waits = histories.start > periods
        present = [~waits] if self.treated else [waits, ~waits]
        left = self.span.grid.segment[np.minimum(self.times.last, len(self.span.grid.segment) - 1)] + 1
        nodes = np.clip(left - self.segments[0], 0, node[:, None])
        weights = sum(
            np.take_along_axis(self.nodes * stay.factor, nodes, axis=0) * own
            for stay, own in zip(self.stays, present, strict=False)
        )
        return weights * (histories.last >= periods)


def _odds_slope(rate: np.ndarray) -> np.ndarray:
    """The derivative of log(exp(rate) − 1) in log(rate), less the rate."""
    return ratio(rate, np.expm1(rate))
