"""The baseline of a Cox model at every exit time of every stratum, with all that the errors of predictions need."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from jaxdur.data.design.matrix import grouping
from jaxdur.engine.covering import Covering, Sums, running_sums
from jaxdur.engine.threads import cached
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.cox.compute import CoxFit
from jaxdur.estimators.cox.likelihood import Partial, by_columns, mixed
from jaxdur.results.prediction.cox_model import Baseline, level_of

# Beyond this many steps × columns, neighbouring steps share their mean covariates.
MOST_STORED_MEANS = 2**22
# A risk beyond e to this power is all or nothing of a risk set already, and its square must not overflow.
_LARGEST_INDEX = 100.0


def baseline_of(fit: CoxFit, strata: int) -> Baseline:
    partial, data = fit.partial, fit.partial.data
    found, places = data.regressors, data.design.positions
    # Each stratum takes the centre of the block that holds its middle exit time.
    block = np.maximum(data.covering.block - 1, 0)
    ends = 1 + np.searchsorted(data.stratum[1:], np.arange(strata + 1))
    centres = found.centres[block[np.minimum((ends[:-1] + ends[1:] - 1) // 2, len(block) - 1)]]
    of_block = np.zeros(len(found.centres), int)
    of_block[block[1:]] = data.stratum[1:]
    offsets = (found.centres - centres[of_block]) @ found.basis[np.ix_(places, places)]
    offset = (offsets @ partial.parameters[places])[block]
    logs = -offset - partial.sums.shift
    level, scale = level_of(logs), np.exp(np.clip(logs, -2 * _LARGEST_INDEX, 2 * _LARGEST_INDEX))
    hazard = partial.first[0] * scale
    run, width = _runs(partial), len(partial.parameters)
    averaging = grouping(run, ratio(scale, np.bincount(run, hazard)[run]), run[-1] + 1)
    none, once, _ = partial.second[..., None]

    def means_of(columns: slice) -> np.ndarray:
        at_risk, exiting = partial.moments.of(columns)
        return averaging @ mixed(none, at_risk, once, exiting)

    means = by_columns(means_of, width, len(partial.sums.layout.slot))
    means[:, places] += averaging @ (partial.first[0][:, None] * offsets[block])
    growth, covariances = np.ones(len(hazard)), None
    if fit.links is not None and (residuals := fit.residuals) is not None:
        exits, at_risk = fit.links @ _jumps(partial).T, fit.links @ partial.sums.entries.T

        def covariances_of(columns: slice) -> np.ndarray:
            scores = residuals.times(columns)
            return averaging @ (exits.T @ scores - none * partial.sums.from_positions(at_risk.T @ scores))

        covariances = by_columns(covariances_of, width, residuals.height) @ fit.curvature.inverse
        growth = _growth(partial, fit.links, -offset)
    steps = {"stratum": data.stratum, "time": data.times, "level": level, "growth": growth, "run": run}
    steps |= {"hazard": partial.first[0] * (rest := np.exp(logs - level)), "variance": partial.second[0] * rest**2}
    table = pd.DataFrame(steps)[1:].reset_index(drop=True)
    return Baseline(steps=table, centres=centres, means=means, covariances=covariances)


def _runs(partial: Partial) -> np.ndarray:
    """Each slot's run of steps. Runs are shorter where few are at risk, since the means move faster there."""
    data, most = partial.data, MOST_STORED_MEANS // len(partial.parameters)
    if (slots := len(data.times)) <= most:
        return np.arange(slots)
    at_risk = Sums(data.covering).over_rows(data.people)
    importance = np.cumsum(ratio(np.ones(slots), np.sqrt(np.maximum(at_risk, 0))))
    opens = (np.diff(np.floor(importance / importance[-1] * most)) > 0) | (np.diff(data.stratum) != 0)
    return np.append(0, np.cumsum(opens | (np.arange(slots - 1) == 0)))


def _jumps(partial: Partial) -> sparse.csr_array:
    """[slots, cells]: what an exit's weight adds to its slot's increment, apart from its being at risk."""
    exits = partial.at_exits(np.ones(len(partial.ties.exit_cells)))
    per_exit = sparse.diags_array(ratio(partial.first[0], partial.ties.exits))
    return per_exit @ exits + sparse.diags_array(partial.second[1]) @ partial.exit_risks


@dataclass(frozen=True)
class _Clipped(Partial):
    """With all slots on one scale, which the squares of sums over time need."""

    @cached
    def index(self) -> np.ndarray:
        return np.clip(self.data.design @ self.parameters, -_LARGEST_INDEX, _LARGEST_INDEX)

    @cached
    def sums(self) -> Sums:
        return Sums(self.data.covering.exact, self.index, rescale=False)


def _growth(partial: Partial, links: sparse.csr_array, logs: np.ndarray) -> np.ndarray:
    """The robust variance of each cumulative hazard over the plain one, if each step is multiplied by exp(`logs`)."""
    clipped, stratum = _Clipped(partial.data, partial.ties, partial.parameters), partial.data.stratum
    within, growth = np.append(False, np.diff(stratum[1:], append=-1) == 0), np.zeros(len(logs))
    # Each sum is taken relative to its largest steps. Nearly always, one level serves all.
    highest = np.append(0, pd.Series(level_of(logs[1:])).groupby(stratum[1:]).cummax())
    for level in np.unique(highest[1:]):
        scale = np.exp(np.minimum(logs - level, _LARGEST_INDEX))
        robust = np.maximum(running_sums(_robust_increments(clipped, links, scale), within), 0)
        own = highest == level
        growth[own] = ratio(robust[own], running_sums(clipped.second[0] * scale**2, within)[own])
    return growth


def _robust_increments(clipped: _Clipped, links: sparse.csr_array, scale: np.ndarray) -> np.ndarray:
    """How much each slot adds to the sum of the units' squared influences on the cumulative hazard.

    A unit's time is cut into *stretches*, wherever one of its cells enters or leaves. Within one its risk b is fixed,
    so its influence falls by b · n in each slot, where n is the slot's variance, and may jump at an exit in the last.
    """
    data, link = clipped.data, links.tocoo()
    live, slots = data.last[link.col] > 0, len(data.times)
    unit, cell, amount = link.row[live].astype(np.int64), link.col[live], link.data[live]
    keys = unit * slots + np.array([data.entered[cell], data.last[cell]])
    points, (opens, closes) = (found := np.unique(keys, return_inverse=True))[0], found[1].reshape(2, -1)
    # Stretch k ends at point k. One that no cell covers is a gap, or lies between two units.
    risk = Sums(Covering.of(opens, closes, len(points))).over_rows(amount * np.exp(clipped.index[cell]))
    jump = np.bincount(closes, amount * (scale @ _jumps(clipped))[cell], len(points))
    covered = np.flatnonzero(risk[1:] > 0) + 1
    risk, jump, last = risk[covered], jump[covered], points[covered] % slots
    stretches, variance = Sums(Covering.of(points[covered - 1] % slots, last, slots)), clipped.second[0] * scale
    change = jump - risk * stretches.over_slots(variance)
    goes_on = (np.diff(points[covered] // slots, append=-1) == 0) & (np.diff(data.stratum[last], append=-1) == 0)
    after = running_sums(change, goes_on)
    before = np.append(0, (after * goes_on)[:-1])
    with_influence = stretches.over_rows(risk * before) - stretches.over_rows_of_earlier(risk**2, variance)
    falling = variance * (variance * stretches.over_rows(risk**2) - 2 * with_influence)
    return falling + np.bincount(last, jump * (2 * after - jump), slots)
