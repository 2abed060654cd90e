"""Rows cut where a treatment starts or ends, and sorted into the risk sets of a Cox model."""

from dataclasses import dataclass, replace

import numpy as np

from jaxdur.data.design.columns import Design, Origin, listing
from jaxdur.data.design.matrix import Matrix
from jaxdur.data.design.regressors import Regressors, regressors
from jaxdur.data.spells import Spells
from jaxdur.engine.covering import Covering
from jaxdur.engine.problem import Cells, People, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.regression.cautions import (
    warn_of_other_bases,
    warn_of_split_strata,
    warn_of_treatments_in_formula,
)
from jaxdur.estimators.common.risk_sets import RiskSets, Stacked
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.rounded_censoring import warn_of_rounded_censoring
from jaxdur.estimators.common.timing.treatments import Treatment, effect_terms, regression_treatments
from jaxdur.estimators.cox.settings import Cox


@dataclass(frozen=True, kw_only=True)
class CoxData:
    """Distinct episodes by their last slot, the censored first. Weights are rescaled by `scale` to sum to the people.

    A cell is at risk in the slots after `entered`, through `last`. Slot 0 has no exits, and holds the cells that are
    at risk at none. The `regressors` are centred in each block of `covering`, which changes no risk set.
    """

    regressors: Regressors
    treatments: list[Treatment]  # the first columns
    of_rows: Design  # the other columns, in the study's rows
    cells: Cells
    covering: Covering
    last: np.ndarray
    entered: np.ndarray
    exited: np.ndarray
    weights: np.ndarray
    people: np.ndarray
    scale: float
    times: np.ndarray  # of each slot
    stratum: np.ndarray  # of each slot

    @property
    def design(self) -> Matrix:
        return self.regressors.values

    @property
    def names(self) -> list[str]:
        return self.regressors.design.names


def cox_data(study: Study[Cox]) -> CoxData:
    args, people, strata = study.args, study.people, study.strata(study.args.stratify)
    if not study.spells.exited.any():
        raise DataError(f"There are no exits in column {args.event!r}, so there is nothing to estimate from.")
    treatments = regression_treatments(study, None)
    of_rows = study.design(args.covariates, "covariates", taken=effect_terms(treatments))
    row, number, spells = _episodes(study.spells, treatments)
    if not of_rows.names and not treatments:
        raise DataError("cox needs covariates or a treatment. For the baseline alone, use kaplan_meier.")
    design = of_rows = replace(of_rows, strata=strata)
    if treatments:
        acting = [Treatment("", each.start[row], each.until[row]).acts_at(spells.time) for each in treatments]
        origins = [Origin(name, each.column) for name, each in zip(effect_terms(treatments), treatments, strict=True)]
        design = of_rows.take(row).after(origins, np.column_stack(acting))
    stacked = None if strata is None else Stacked.of(spells, strata[row])
    sets = RiskSets.of(spells if stacked is None else stacked.spells, People(people.weight[row], people.count[row]))
    stratum, times = (
        (np.zeros(len(sets.times), int), sets.times) if stacked is None else stacked.stratum_and_time(sets.times)
    )
    entered = np.zeros(len(row), int) if sets.entered is None else sets.entered
    last, entered = sets.last * (entered < sets.last), entered * (entered < sets.last)
    cell, episode = distinct_rows([last, sets.exited, entered, sets.people.weight, *design.values.keys()], len(row))
    episode, index = pad(episode, bucket(len(episode))), np.full((len(people.weight), number.max() + 1), -1)
    index[row, number] = cell
    cells, scale = Cells(index, len(episode)), float(people.count.sum() / people.mass.sum())
    last, entered, counts = last[episode], entered[episode], cells.totals(people.count)
    covering = Covering.subtracting(entered, last, len(times))
    found = _regressors(replace(design.take(episode), counts=counts * (last > 0)), covering.block[last])
    if found.left_out:
        of_rows = of_rows.select(found.kept[len(treatments) :] - len(treatments))
    warn_of_other_bases(study, of_rows)
    warn_of_split_strata(study, strata)
    warn_of_treatments_in_formula(study, args.covariates, treatments)
    warn_of_rounded_censoring(study, of_rows, treatments, None)
    return CoxData(
        regressors=found,
        treatments=treatments,
        of_rows=of_rows,
        cells=cells,
        covering=covering,
        last=last,
        entered=entered,
        exited=sets.exited[episode],
        weights=cells.totals(people.mass) * scale,
        people=counts,
        scale=scale,
        times=times,
        stratum=stratum,
    )


def _regressors(design: Design, block: np.ndarray) -> Regressors:
    """The partial likelihood ignores exactly what is constant within each block. Block 0 is never at risk."""
    groups = np.maximum(block - 1, 0) if block.max() > 1 else None
    within = "among the spells that are at risk together" + ", as in a stratum or a period" * (groups is not None)
    found = regressors(design, "covariates", groups, within)
    if not len(found.kept):
        listed = listing([repr(each.origin.name) for each in found.left_out])
        raise DataError(f"The model does not depend on {listed}: each is constant {within}. Add other covariates.")
    found.values.dense[block == 0] = 0
    return replace(found, values=replace(found.values, amounts=found.values.amounts * (block > 0)[:, None]))


def _episodes(spells: Spells, treatments: list[Treatment]) -> tuple[np.ndarray, np.ndarray, Spells]:
    """For each stretch over which no treatment changes: its row, its number in that row, and its times."""
    changes = [time for each in treatments for time in each.changes]
    if not changes:
        return np.arange(len(spells.time)), np.zeros(len(spells.time), int), spells
    low = spells.at_risk_after
    inner = (np.where(time > 0, time, low) for time in changes)
    edges = np.sort(np.clip([low, *inner, spells.time], low, spells.time), axis=0).T
    row, number = np.nonzero(np.diff(edges, axis=1) > 0)
    time = edges[row, number + 1]
    return row, number, Spells(time, spells.exited[row] & (time == spells.time[row]), edges[row, number])
