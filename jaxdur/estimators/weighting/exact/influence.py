"""Each spell's influence on the curves in exact time: directly, and through the rates of starting and censoring.

Common support, the windows and the segments are taken as fixed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdur.core.exact.rates import HIGHEST_INDEX, event_terms
from jaxdur.core.exact.weighting import ENDINGS, Rates, Span
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.influence.running import restarted
from jaxdur.engine.influence.slopes import AtCells
from jaxdur.engine.threads import cached, in_parallel
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.weighting.exact.rates import Rate
from jaxdur.estimators.weighting.exact.walk import Setting, Walk
from jaxdur.estimators.weighting.likelihood import Stays

_BLOCK_ROWS = 16_384


def walks(setting: Setting, start: int, treated: bool, cells: np.ndarray | None = None) -> Iterator[Walk]:
    """Over the cells that are in an arm, or over those among some sorted `cells`, in blocks that fit the cache."""
    data = setting.data
    cells = np.arange(data.reach(start)) if cells is None else cells[cells < data.reach(start)]
    if treated:
        cells = cells[data.histories.start[cells] == start]
    return (Walk(setting, start, cells[k : k + _BLOCK_ROWS], treated) for k in range(0, len(cells), _BLOCK_ROWS))


class Arm(NamedTuple):
    """One arm of one start at the observed weights. Arrays by step have a last axis of one."""

    span: Span
    rates: Rates
    starters: np.ndarray
    remaining: np.ndarray
    outputs: np.ndarray  # survival at each period's end, then any incidence, then the area

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The outputs' derivatives in the arm's sums [2, outputs, places], and in each step's starters."""
        span, size, steps = self.span, self.starters.sum(), np.arange(self.span.length)
        at_risk, exits, wanted, remaining, starters = (
            np.asarray(each)[:, 0] for each in (*self.rates, self.remaining, self.starters)
        )
        ends, before = np.asarray(span.period_ends)[:, None], np.append(0, remaining[:-1]) + starters
        # Each output is a sum over steps of N after the step, or of the wanted exits in it.
        of_remaining, of_wanted = np.zeros((2, len(self.outputs), span.length))
        of_remaining[: span.horizon], of_remaining[-1, :-1] = steps == ends, span.grid.width[span.steps][:-1]
        if len(self.outputs) > span.horizon + 1:
            of_wanted[span.horizon : -1] = steps <= ends
        of_before = np.zeros((len(self.outputs), span.length + 1))
        for step in steps[::-1]:
            of_remaining[:, step] += of_before[:, step + 1]
            of_before[:, step] = of_remaining[:, step] * (1 - exits[step]) + of_wanted[:, step] * wanted[step]
        per_weight = ratio(before, at_risk) / size
        of_exit, of_wanted_exit = -of_remaining * per_weight, of_wanted * per_weight
        drift = of_exit * exits + of_wanted_exit * wanted
        progress, segment = span.grid.progress[span.steps], span.grid.segment[span.steps]
        slopes = np.zeros((2, len(self.outputs), ENDINGS * span.length + 1))
        for own, share in zip(slopes, (1 - progress, progress), strict=True):
            stayed = -np.array([restarted(np.cumsum(row * share), segment) for row in drift])
            own[:, :-1] = np.hstack([stayed, stayed + of_exit * share, stayed + (of_exit + of_wanted_exit) * share])
        return slopes, (of_before[:, :-1] - self.outputs[:, None]) / size


class _Through(NamedTuple):
    """How one window's scores move some outputs."""

    outputs: np.ndarray
    by_slope: np.ndarray  # [outputs, covariates]
    by_step: np.ndarray  # [outputs, steps]


@dataclass(frozen=True)
class ExactSlopes:
    """A start's outputs are each of its arms' outputs in turn, and then the weight of its starters."""

    setting: Setting
    arms: list[list[Arm]]

    @property
    def width(self) -> int:
        return 2 * len(self.arms[0][0].outputs) + 1

    def _rows(self, arm: int) -> slice:
        return slice(arm * (self.width // 2), (arm + 1) * (self.width // 2))

    @cached
    def _slopes(self) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        return [[arm.slopes() for arm in pair] for pair in self.arms]

    def _in_rates(self, number: int) -> list[np.ndarray]:
        """For each model, [segments, outputs, 1 + covariates]: derivatives in a segment's log baseline and slopes."""
        setting, grid = self.setting, self.setting.segments.grid
        moves = [
            np.zeros((len(grid.period), self.width, 1 + len(rate.design.slope_columns(0)))) for rate in setting.rates
        ]
        for arm, (slopes, _) in enumerate(self._slopes[number]):
            for walk in walks(setting, int(setting.data.starts[number]), arm == 0):
                mass, designs = setting.data.weights[walk.cells], dict[tuple[int, int], Matrix]()
                for model, segment, values in walk.rate_slopes(slopes):
                    design = setting.rates[model].design
                    key = model, 0 if design.columns is None else grid.period[segment]
                    if key not in designs:
                        designs[key] = design.at(key[1], walk.cells).scaled(mass)
                    moves[model][segment, self._rows(arm)][-len(values) :] += values @ designs[key]
        return moves

    def _in_scores(self, number: int) -> list[list[_Through]]:
        """For each model and window, by the implicit function theorem."""
        segments, found = self.setting.segments, list[list[_Through]]()
        for model, (rate, moves) in enumerate(zip(self.setting.rates, self._in_rates(number), strict=True)):
            of_step, totals = segments.of_step[model], segments.baseline[model]
            by_step = moves[of_step, :, 0].T * ratio(rate.baseline, totals[of_step])
            parts = np.split(by_step, rate.opens[1:-1], axis=1)
            by_slope = [
                moves[:-1][segments.window[model] == k, :, 1:].sum(axis=0) - own @ window.means
                for k, (window, own) in enumerate(zip(rate.windows, parts, strict=True))
            ]
            if rate.pooled:
                by_slope = [np.sum(by_slope, axis=0)] * len(by_slope)
            found.append([])
            for window, slope, own in zip(rate.windows, by_slope, parts, strict=True):
                solved = slope @ window.inverse_information
                step = ratio(own, window.baseline_information) - solved @ window.means.T
                moved = np.flatnonzero(solved.any(axis=1) | step.any(axis=1))
                found[-1].append(_Through(number * self.width + moved, solved[moved], step[moved]))
        return found

    @cached
    def _through(self) -> list[list[_Through]]:
        """For each model and window, with the outputs of all starts."""
        _ = self._slopes  # before the threads, which would each compute them
        by_start = list(in_parallel(self._in_scores, range(len(self.arms)), self.setting.data.cells.size))
        return [
            [_Through(*map(np.concatenate, zip(*window, strict=True))) for window in zip(*model, strict=True)]
            for model in zip(*by_start, strict=True)
        ]

    def select(self, outputs: np.ndarray) -> AtCells:
        setting, numbers = self.setting, np.unique(outputs // self.width)
        row = np.searchsorted(numbers, outputs // self.width) * self.width + outputs % self.width
        column = np.full(len(self.arms) * self.width, -1)
        column[outputs] = np.arange(len(outputs))
        models = [_Scores(rate, through, column) for rate, through in zip(setting.rates, self._through, strict=True)]

        def at_cells(cells: np.ndarray) -> np.ndarray:
            direct = np.zeros((len(numbers) * self.width, len(cells)))
            for own, number in zip(np.split(direct, len(numbers)), numbers, strict=True):
                self._add_direct(own, number, cells)
            total = direct[row]
            for model in models:
                model.add(total, cells)
            total *= setting.data.scale
            return total.T

        return at_cells

    def _add_direct(self, slopes: np.ndarray, number: int, cells: np.ndarray) -> None:
        for arm, (of_sums, _) in enumerate(self._slopes[number]):
            for walk in walks(self.setting, int(self.setting.data.starts[number]), arm == 0, cells):
                places = np.searchsorted(cells, walk.cells)
                slopes[self._rows(arm), places] += walk.direct_slopes(of_sums)
                if walk.treated:
                    step = walk.times.start - walk.span.first_step
                    as_starters = [of_starters[:, step] for _, of_starters in self._slopes[number]]
                    slopes[:, places] += np.vstack([*as_starters, np.ones(len(step))]) * walk.counted


class _Scores:
    """The influence on some outputs through all windows of one model, as two products for a block of cells.

    `column` is each output's place among those that are wanted, or −1.
    """

    def __init__(self, rate: Rate, through: list[_Through], column: np.ndarray) -> None:
        self.rate, wanted = rate, [column[each.outputs] >= 0 for each in through]
        self.windows = [number for number, own in enumerate(wanted) if own.any()]
        self.moved = np.setdiff1d(column[np.concatenate([each.outputs for each in through])], -1)
        by_slope, by_step = list[np.ndarray](), list[np.ndarray]()
        for number in self.windows:
            outputs, slopes, steps = (each[wanted[number]] for each in through[number])
            drift = np.cumsum(np.pad(steps * rate.windows[number].baseline, ((0, 0), (1, 0))), axis=1)
            # Most cells stay through the whole window, and their drift takes the place of the constant.
            for tables, parts in ((by_slope, [drift[:, -1:], slopes]), (by_step, [drift, steps])):
                tables.append(np.zeros((sum(each.shape[1] for each in parts), len(self.moved))))
                tables[-1][:, np.searchsorted(self.moved, column[outputs])] = np.hstack(parts).T
        self._tables = [np.vstack(each) for each in (by_slope, by_step) if each]

    def add(self, total: np.ndarray, cells: np.ndarray) -> None:
        """To `total` [outputs, cells]."""
        rate, features, entries, offset = self.rate, list[Matrix](), list[tuple[np.ndarray, ...]](), 0
        design, stays = rate.design._replace(values=rate.design.values[cells]), Stays(*(x[cells] for x in rate.stays))
        last = stays.stop.max(initial=0)
        for number in (number for number in self.windows if rate.windows[number].opens <= last):
            window = rate.windows[number]
            first, stop, happens = stays.within(window.opens, window.closes, slice(None))
            risk = np.exp(np.minimum(design.values.indices(rate.coefficients[number, None])[0], HIGHEST_INDEX))
            integrated, length = np.append(0, np.cumsum(window.baseline)), len(window.baseline)
            events = np.flatnonzero(happens)
            events = events[window.baseline[stop[events]] > 0]
            scores = np.asarray(event_terms(window.baseline[stop[events]] * risk[events])[0])
            residuals = -risk * (integrated[stop] - integrated[first])
            residuals[events] += scores
            whole = stop - first == length
            features.append(design.at(window.period, slice(None)).scaled(residuals))
            features[-1].dense[:, 0] = -risk * whole
            partly = np.flatnonzero(~whole & (first < stop))
            entries += [
                (partly, offset + stop[partly], -risk[partly]),
                (partly, offset + first[partly], risk[partly]),
                (events, offset + length + 1 + stop[events], scores),
            ]
            offset += 2 * length + 1
        if features:
            (by_slope, by_step), joined = self._tables, Matrix.beside(*features)
            rows, steps, amounts = map(np.concatenate, zip(*entries, strict=True))
            product = joined @ by_slope[: joined.width]
            product += sparse.csr_array((amounts, (rows, steps)), (len(cells), len(by_step))) @ by_step
            total[self.moved] += product.T
