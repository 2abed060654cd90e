"""One start's weights in a chunk of replicates, walked from node to node and summed by step.

`jaxdur.estimators.weighting.exact.walk` does the same at the observed weights.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core.accumulate import cumulative_sum
from jaxdur.core.arrays import AnyArray
from jaxdur.core.exact import weighting as exact
from jaxdur.core.exact.rates import risks_from
from jaxdur.core.exact.weighting import HIGHEST_RATE, Grid, Span, StepTimes, Stint
from jaxdur.core.fast.platforms import by_platform
from jaxdur.core.fast.products import design_sums
from jaxdur.core.regression.design import AnyMatrix
from jaxdur.core.weighting import Histories
from jaxdur.estimators.weighting.exact.rates import CENSORED_TREATED, CENSORED_WAITING, STARTING

State = TypeVar("State")


class Rows(NamedTuple):
    histories: Histories
    times: StepTimes
    designs: list[AnyMatrix]  # of each model
    weights: Array


class Refitted(NamedTuple):
    """One model in a chunk of replicates."""

    coefficients: Array  # [windows, 1 + covariates, replicates]
    window: AnyArray  # of each segment
    baseline: Array  # [segments, replicates]
    window_period: AnyArray
    window_baseline: Array  # [windows, replicates]

    def over_periods(self, risks: Array, periods: int) -> Array:
        """[periods, rows, replicates]: the rate integrated over each."""
        return jax.ops.segment_sum(risks * self.window_baseline[:, None], self.window_period, periods)


class Shapes(NamedTuple):
    """What a program is compiled for. `steps` and `segments` are the most that any start is followed for."""

    horizon: int
    steps: int
    segments: int
    comparison: str  # "untreated", "waiting" or "later"


def _loop(
    low: AnyArray | int, high: AnyArray | int, most: int, step: Callable[[Array, State], State], state: State
) -> State:
    """An accelerator runs a loop whose length it knows, and discards what lies outside the range."""

    def guarded(number: Array, state: State) -> State:
        inside = (number >= low) & (number < high)
        return jax.tree.map(lambda new, old: jnp.where(inside, new, old), step(number, state), state)

    return by_platform(
        state,
        cpu=lambda state: lax.fori_loop(low, high, step, state),
        default=lambda state: lax.fori_loop(0, most, guarded, state),
    )


class Models(NamedTuple):
    """What all blocks of rows share. Without common support there are no `bounds`."""

    shapes: Shapes
    grid: Grid
    rates: list[Refitted]
    versus: AnyArray
    bounds: Array | None
    supported_until: AnyArray


class Block:
    """Some rows in the arm of the treated or of the controls, with the work that all starts share."""

    def __init__(self, models: Models, rows: Rows, treated: bool) -> None:
        self.shapes, self.grid, self.models, self.versus, bounds, self.supported_until = models
        self.rows = rows
        self.treated = treated
        self.follows = not treated and self.shapes.comparison != "untreated"
        self.risks = [risks_from(x, model.coefficients) for x, model in zip(rows.designs, self.models, strict=True)]
        histories = rows.histories
        last = histories.last if treated or self.follows else jnp.minimum(histories.last, histories.start)
        # How many periods and segments any of these rows lasts into.
        self.periods = jnp.clip(last.max() + 1, 0, len(self.grid.first_step) - 1)
        self.segments = self.grid.first_segment[self.periods]
        self.outside = None if bounds is None else self._periods_outside(bounds)
        self.growth = self._by_segment(self._growth)
        self.left = self._left_of_versus() if self.shapes.comparison == "later" and not treated else None

    def _periods_outside(self, bounds: Array) -> Array:
        """[periods + 1, rows, replicates]: in how many earlier periods a row was outside the common support."""
        rate = self.models[STARTING].over_periods(self.risks[STARTING], len(bounds[0]))
        slack = 1 + 1e3 * jnp.finfo(rate.dtype).eps
        outside = (rate * slack < bounds[0][:, None]) | (rate > bounds[1][:, None] * slack)
        outside &= jnp.logical_not(self.rows.histories.unscored_in(slice(None)))
        return cumulative_sum(jnp.pad(outside.astype(jnp.int16), ((1, 0), (0, 0), (0, 0))))

    def _left_of_versus(self) -> Array:
        """At each node, the rate of starting integrated over the rest of the period `versus`."""
        inside = self.grid.period == self.versus
        rates = self._by_segment(lambda segment: jnp.where(inside[segment], self._rate(STARTING, segment), 0))
        return cumulative_sum(rates, reverse=True)

    def _by_segment(self, function: Callable[[Array], Array]) -> Array:
        """[segments, rows, replicates]. A CPU leaves out the segments after the last of these rows has gone."""
        count, weights = len(self.grid.period), self.rows.weights

        def in_turn() -> Array:
            empty = jnp.zeros((count, *weights.shape), weights.dtype)
            return lax.fori_loop(0, self.segments, lambda k, done: done.at[k].set(function(k)), empty)

        return by_platform(cpu=in_turn, default=lambda: jax.vmap(function)(jnp.arange(count)))

    def _rate(self, model: int, segment: AnyArray) -> Array:
        own = self.models[model]
        return jnp.minimum(self.risks[model][own.window[segment]] * own.baseline[segment], HIGHEST_RATE)

    def _censoring(self, segment: AnyArray) -> Array:
        weights = self.rows.weights
        if len(self.models) == 1:
            return jnp.zeros_like(weights)
        if not self.treated and not self.follows:
            return self._rate(CENSORED_WAITING, segment)
        waiting = jnp.asarray(exact.share_waiting(self.grid, self.rows.times, segment), weights.dtype)[:, None]
        return self._rate(CENSORED_TREATED, segment) * (1 - waiting) + (
            0 if self.treated else self._rate(CENSORED_WAITING, segment) * waiting
        )

    def _growth(self, segment: Array) -> Array:
        starting = jnp.zeros_like(self.rows.weights) if self.treated else self._rate(STARTING, segment)
        return jnp.asarray(
            exact.growth_later(starting, self._censoring(segment), self.grid.period[segment], self.versus)
        )

    def counted(self, start: Array) -> Array:
        """The rows' weights, if they are seen at the start and on the common support."""
        weights = self.rows.weights * jnp.reshape(self.rows.histories.seen_in(start), (-1, 1))
        if self.outside is None:
            return weights
        end = jnp.clip(self.supported_until + 1, start + 1, start + self.shapes.horizon)
        return weights * (self.outside[end] == self.outside[start])

    def empty_nodes(self) -> Array:
        return jnp.zeros((self.shapes.segments + 1, *self.rows.weights.shape), self.rows.weights.dtype)

    def add_sums(self, sums: Array, nodes: Array, start: Array) -> tuple[Array, Array]:
        """To `sums` [places, 2, replicates]. `nodes` is room for the weights, which the next start may use again."""
        grid, shapes, weights = self.grid, self.shapes, self.counted(start)
        span = Span(grid, start, shapes.horizon, shapes.steps)
        first, largest = span.first_segment, jnp.sqrt(jnp.finfo(weights.dtype).max)
        opening = 0 if self.treated else grid.first_segment[start + 1] - first
        end = jnp.minimum(grid.first_segment[start + shapes.horizon], self.segments) - first

        def while_starting(k: Array, nodes: Array) -> Array:
            segment = first + k
            moves = exact.while_starting(
                self._rate(STARTING, segment), self._censoring(segment), grid.censored_after_start[segment]
            )
            return nodes.at[k + 1].set(jnp.minimum(nodes[k] * moves[0] + weights * moves[1], largest))

        def later(k: Array, nodes: Array) -> Array:
            return nodes.at[k + 1].set(jnp.minimum(nodes[k] * self.growth[first + k], largest))

        nodes = nodes.at[0].set(weights * self.treated)
        if not self.treated:
            nodes = _loop(0, opening, shapes.segments, while_starting, nodes)
        nodes = _loop(opening, end, shapes.segments, later, nodes)
        for started in [self.treated, *[True] * self.follows]:
            sums = self._add_stint(sums, span, nodes, end, started)
        return sums, nodes

    def _add_stint(self, sums: Array, span: Span, nodes: Array, end: Array, started: bool) -> Array:
        stint, first = Stint.of(span, self.rows.histories, self.rows.times, started), span.first_segment
        rows, count = jnp.arange(len(self.rows.weights)), self.shapes.segments

        def weights_at(node: Array) -> Array:
            """At one node, or at each row's own."""
            own = nodes[node] if node.ndim == 0 else nodes[node, rows]
            if not self.follows:
                return own
            if started:
                whole = jnp.zeros_like(own) if self.left is None else self.left[0]
                return own * exact.factor_once_started(
                    self.rows.histories.start[:, None], span.start, self.versus, whole
                )
            if self.left is None:
                return own
            node = jnp.minimum(first + node, len(self.left) - 1)
            over = jnp.reshape(self.grid.period[node] > self.versus, (-1, 1))
            left = self.left[node] if node.ndim == 0 else self.left[node, rows]
            return jnp.where(over, 0, own * exact.still_to_start(left, self.left[0]))

        def through(k: Array, totals: Array) -> Array:
            """A node closes one segment and opens the next."""
            masks = jnp.stack([stint.stays_through(first + k - side) for side in (0, 1)], axis=1)
            return totals.at[k].set(design_sums(masks.astype(sums.dtype), weights_at(k)))

        totals = _loop(0, end + 1, count + 1, through, jnp.zeros((count + 1, *sums.shape[1:]), sums.dtype))
        segments = jnp.minimum(first + jnp.arange(count), len(self.grid.period) - 1)
        sums = sums.at[span.place_of_segment(segments)].add(jnp.stack([totals[:-1, 0], totals[1:, 1]], axis=1))
        for segment, place, sign in [(stint.last, stint.leaves, 1), *[(stint.first, stint.enters, -1)] * started]:
            node = jnp.clip(segment - first, 0, count - 1)
            sums = sums.at[place].add(sign * jnp.stack([weights_at(node), weights_at(node + 1)], axis=1))
        return sums

    def add_all_starts(self, sums: Array, starts: AnyArray) -> Array:
        """To `sums` [starts, places, 2, replicates]."""

        def one_start(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            own, nodes = self.add_sums(state[0][number], state[1], jnp.asarray(starts)[number])
            return state[0].at[number].set(own), nodes

        return _loop(0, (starts < self.periods).sum(), len(starts), one_start, (sums, self.empty_nodes()))[0]
