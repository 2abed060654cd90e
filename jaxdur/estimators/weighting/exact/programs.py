"""The statistic of dynamic weighting in exact time. Its outputs are those of `Curves.observed`, start by start."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdur.core.exact.rates import RateModel, refit_rates, risks_from
from jaxdur.core.exact.weighting import ENDINGS, Grid, Rates, Span, StepTimes, arm_outputs
from jaxdur.core.fast.platforms import by_platform, each
from jaxdur.core.regression import maximise
from jaxdur.core.regression.design import AnyMatrix
from jaxdur.core.regression.logits import BLOCK_ROWS, Cut, over_blocks
from jaxdur.core.weighting import WAITING, Histories, trimmed
from jaxdur.engine.problem import Part
from jaxdur.engine.shapes import bucket, pad
from jaxdur.estimators.weighting.exact.sums import Block, Models, Refitted, Rows, Shapes
from jaxdur.estimators.weighting.exact.walk import Setting
from jaxdur.estimators.weighting.programs import CHUNK, LEAST_OVERLAP

_WALKED_ROWS = BLOCK_ROWS // 4


class Placed(NamedTuple):
    """A model, and where its windows and steps lie among the periods and segments."""

    model: RateModel
    design: AnyMatrix  # of all cells
    window: np.ndarray  # of each segment
    window_period: np.ndarray
    segment: np.ndarray  # [windows, longest]


class ExactArrays(NamedTuple):
    histories: Histories
    times: StepTimes
    grid: Grid
    models: list[Placed]
    starts: np.ndarray
    starters: np.ndarray  # [starts, rows]: the cells of the treated, padded with −1
    reach: np.ndarray  # the leading rows that are at risk at the first start
    versus: np.ndarray
    supported_until: np.ndarray
    trim: np.ndarray  # bounds on the integrated rate of starting
    scale: np.ndarray


@dataclass(frozen=True)
class ExactStatistic:
    shapes: Shapes
    pooled: bool
    support: str | None
    heavy = True

    def __call__(self, arrays: ExactArrays, weights: Array) -> tuple[Array, Array]:
        weights, shapes, grid = weights * arrays.scale, self.shapes, arrays.grid
        models, ok = list[Refitted](), jnp.ones(weights.shape[1], bool)
        for own in arrays.models:
            coefficients, baseline, converged = refit_rates(own.model, weights, self.pooled, self.support == "minmax")
            by_segment = jax.ops.segment_sum(baseline.reshape(-1, len(ok)), own.segment.ravel(), len(grid.period))
            models.append(Refitted(coefficients, own.window, by_segment, own.window_period, baseline.sum(axis=1)))
            ok &= converged
        rows = Rows(arrays.histories, arrays.times, [own.design for own in arrays.models], weights)
        shared = Models(
            shapes, grid, models, arrays.versus, self._bounds(arrays, models[0], rows), arrays.supported_until
        )
        empty = jnp.zeros((len(arrays.starts), ENDINGS * shapes.steps + 1, 2, len(ok)), weights.dtype)

        def of_treated(start: tuple[Array, Array]) -> tuple[Array, Array]:
            period, cells = start
            own = jax.tree.map(lambda values: values[cells], rows)
            own = own._replace(weights=own.weights * (cells >= 0)[:, None])

            def add(totals: tuple[Array, Array], cut: Cut) -> tuple[Array, Array]:
                block = Block(shared, cut(own), True)
                step = jnp.clip(block.rows.times.start - grid.first_step[period], 0, shapes.steps - 1)
                sums, _ = block.add_sums(totals[0], block.empty_nodes(), period)
                return sums, totals[1].at[step].add(block.counted(period))

            nothing = empty[0], jnp.zeros((shapes.steps, len(ok)), weights.dtype)
            return over_blocks(add, nothing, len(cells), (cells >= 0).sum(), _WALKED_ROWS)

        def add_controls(sums: Array, cut: Cut) -> Array:
            return Block(shared, cut(rows), False).add_all_starts(sums, arrays.starts)

        treated, starters = each(of_treated, (arrays.starts, arrays.starters))
        controls = over_blocks(add_controls, empty, len(weights), arrays.reach, _WALKED_ROWS)
        outputs = jax.vmap(lambda *own: self._outputs(arrays, *own))(arrays.starts, treated, controls, starters)
        return outputs.reshape(-1, len(ok)), ok

    def _bounds(self, arrays: ExactArrays, model: Refitted, rows: Rows) -> Array | None:
        """[2, periods, replicates]. A period in which nobody starts sets none."""
        if self.support is None:
            return None
        periods = len(arrays.grid.first_step) - 1
        anyone = jax.ops.segment_sum(model.window_baseline, model.window_period, periods) > 0
        if self.support == "trim":
            return jnp.asarray(trimmed(arrays.trim, anyone))

        def widen(highest: Array, cut: Cut) -> Array:
            own, period = cut(rows), jnp.arange(periods)[:, None]
            rate = model.over_periods(risks_from(own.designs[0], model.coefficients), periods)
            histories = own.histories
            waits = (histories.last >= period) & (histories.start > period)
            groups = jnp.stack([histories.start == period, waits]) & histories.seen_in(period)
            present = groups[:, None, :, :, None] & (own.weights > 0)
            return jnp.maximum(highest, jnp.where(present, jnp.stack([-rate, rate]), -jnp.inf).max(axis=3))

        lowest = jnp.full((2, 2, *anyone.shape), -jnp.inf, rows.weights.dtype)
        shared = over_blocks(widen, lowest, len(rows.weights), arrays.reach, _WALKED_ROWS).min(axis=0)
        return jnp.asarray(trimmed(jnp.stack([-shared[0], shared[1]]), anyone))

    def _outputs(self, arrays: ExactArrays, start: Array, treated: Array, controls: Array, starters: Array) -> Array:
        span, size = Span(arrays.grid, start, self.shapes.horizon, self.shapes.steps), starters.sum(axis=0)
        rates = [Rates.of(span, sums) for sums in (treated, controls)]
        arms = [list(arm_outputs(span, own, starters, _remaining(starters, jnp.asarray(own.exits)))) for own in rates]
        # The controls are missing once they have run out for a whole period without all exiting.
        seen = jnp.cumsum(rates[1].at_risk > 0, axis=0)[span.period_ends]
        exhausted = (jnp.cumsum(jnp.diff(seen, axis=0, prepend=0) == 0, axis=0) > 0) & (arms[1][0] > 1e-6)
        arms[1] = [jnp.where(exhausted[-len(own) :], jnp.nan, own) for own in arms[1]]
        kinds = (0, 2) if arrays.histories.wanted is None else (0, 1, 2)
        curves = jnp.concatenate([arm[kind] for kind in kinds for arm in arms])
        overlap = (size > 0) & (rates[1].at_risk.max(axis=0) > LEAST_OVERLAP * size)
        return jnp.concatenate([jnp.where(overlap, curves, jnp.nan), size[None]])


def _remaining(starters: Array, exit_rates: Array) -> Array:
    """N ← (N + starters) · (1 − exit rate), after each step."""

    def in_turn(staying: Array, added: Array) -> Array:
        return lax.scan(lambda count, own: (count * own[0] + own[1],) * 2, jnp.zeros_like(added[0]), (staying, added))[
            1
        ]

    def at_once(staying: Array, added: Array) -> Array:
        return lax.associative_scan(lambda a, b: (a[0] * b[0], a[1] * b[0] + b[1]), (staying, added))[1]

    return by_platform(1 - exit_rates, starters * (1 - exit_rates), cpu=in_turn, default=at_once)


def exact_part(setting: Setting, pooled: bool, support: str | None, trim: np.ndarray) -> Part:
    data, segments, grid = setting.data, setting.segments, setting.segments.grid
    steps, count = bucket(len(grid.segment)), bucket(len(grid.period), least=16)
    by_step = {name: pad(getattr(grid, name), steps) for name in ("segment", "progress", "censored_before", "width")}
    by_segment = {name: pad(getattr(grid, name), count) for name in ("period", "last_step", "censored_after_start")}
    models = []
    for rate, of_step, window in zip(setting.rates, segments.of_step, segments.window, strict=True):
        model = rate.for_replicates()
        windows, longest = model.baseline.shape
        step = np.minimum(model.opens[:-1, None] + np.arange(longest), len(of_step) - 1)
        period = pad(np.array([each.period for each in rate.windows], np.int32), windows)
        models.append(
            Placed(
                model, rate.design.values, pad(window.astype(np.int32), count), period, of_step[step].astype(np.int32)
            )
        )
    followed = [
        int((edges[data.starts + data.horizon] - edges[data.starts]).max())
        for edges in (grid.first_step, grid.first_segment)
    ]
    comparison = "waiting" if data.versus == WAITING else "later" if setting.follows_starters else "untreated"
    shapes = Shapes(data.horizon, bucket(followed[0]), bucket(followed[1], least=16), comparison)
    arrays = ExactArrays(
        histories=data.histories,
        times=setting.times,
        grid=grid._replace(**by_step, **by_segment),
        models=models,
        starts=data.starts,
        starters=data.starters,
        reach=np.array(data.reach(data.starts[0]), np.int32),
        versus=np.array(data.versus, np.int32),
        supported_until=np.array(data.supported_until, np.int32),
        trim=trim,
        scale=np.array(data.scale),
    )
    footprint = (
        data.cells.size * (1 + len(models))
        + _WALKED_ROWS * (count + shapes.segments + sum(len(each.window_period) for each in models))
        + max(maximise.footprint(each.model.slopes.shape[1]) for each in models)
        + 24 * len(data.starts) * shapes.steps
        + 8 * max(each.model.events.shape[1] for each in models)
    )
    outputs = np.arange(len(data.starts) * (data.curves * data.horizon + 3))
    return Part(ExactStatistic(shapes, pooled, support), arrays, data.cells, outputs, footprint, CHUNK)
