"""Rows cut where a treatment starts or ends, and sorted into the risk sets of a Cox model."""

from dataclasses import dataclass

import numpy as np

from jaxdur.data.formulas import Design, Levels, standardised
from jaxdur.data.spells import Spells
from jaxdur.engine.problem import Cells, People, distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.leverage import warn_of_thin_support
from jaxdur.estimators.common.risk_sets import RiskSets, Stacked
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.treatments import Treatment, effect_terms, read_treatments
from jaxdur.estimators.proportional.rounded_censoring import warn_of_rounded_censoring
from jaxdur.estimators.proportional.settings import Cox

_LISTED_EXITS = 32


@dataclass(frozen=True, kw_only=True)
class CoxData:
    """Distinct episodes by their last slot, the censored first. Weights are rescaled by `scale` to sum to the people.

    `design` [covariates, cells] is (values − `centre`) @ `basis`. Slot 0 has no exits.
    """

    names: list[str]
    levels: Levels
    design: np.ndarray
    centre: np.ndarray
    basis: np.ndarray
    cells: Cells
    last: np.ndarray
    entered: np.ndarray | None
    exited: np.ndarray
    weights: np.ndarray
    people: np.ndarray
    scale: float
    times: np.ndarray  # of each slot
    stratum: np.ndarray  # of each slot
    rare_exits: np.ndarray  # [covariates, few]: the cells of all exits at a dummy's rare value, if they are few, or −1


def cox_data(study: Study[Cox]) -> CoxData:
    args, people, strata = study.args, study.people, study.strata(study.args.stratify)
    if not study.spells.exited.any():
        raise DataError(f"There are no exits in column {args.event!r}, so there is nothing to estimate from.")
    treatments = read_treatments(study, args.treated or [], args.treated_at or [], args.treated_until, None)
    design, (row, number, spells) = study.design(args.covariates, "covariates"), _episodes(study.spells, treatments)
    warn_of_thin_support(study, design, treatments)
    warn_of_rounded_censoring(study, design, treatments, None)
    if treatments:
        values = np.column_stack(
            [*(Treatment("", t.start[row], t.until[row]).acts_at(spells.time) for t in treatments), design.values[row]]
        )
        design = Design(effect_terms(treatments) + design.names, values, people.count[row], design.levels)
    if not design.names:
        raise DataError("cox needs covariates or a treatment. For the baseline alone, use kaplan_meier.")
    stacked = None if strata is None else Stacked.of(spells, strata[row])
    sets = RiskSets.of(spells if stacked is None else stacked.spells, People(people.weight[row], people.count[row]))
    stratum, times = (
        (np.zeros(len(sets.times), int), sets.times) if stacked is None else stacked.stratum_and_time(sets.times)
    )
    entered = np.zeros(len(row), int) if sets.entered is None else sets.entered
    cell, episode = distinct_rows([sets.last, sets.exited, entered, sets.people.weight, *design.values.T], len(row))
    episode, index = pad(episode, bucket(len(episode))), np.full((len(people.weight), number.max() + 1), -1)
    index[row, number] = cell
    cells, scale = Cells(index, len(episode)), float(people.count.sum() / people.mass.sum())
    names, levels, rare = design.names, dict(design.levels), _rare_exits(design.values, sets.exited, cell)
    values, centre, basis = standardised(design, "covariates")
    del design
    return CoxData(
        names=names,
        levels=levels,
        design=np.take(values.T, episode, axis=1),
        centre=centre,
        basis=basis,
        cells=cells,
        last=sets.last[episode],
        entered=entered[episode] if entered.any() else None,
        exited=sets.exited[episode],
        weights=cells.totals(people.mass) * scale,
        people=cells.totals(people.count),
        scale=scale,
        times=times,
        stratum=stratum,
        rare_exits=rare,
    )


def _episodes(spells: Spells, treatments: list[Treatment]) -> tuple[np.ndarray, np.ndarray, Spells]:
    """For each stretch over which no treatment changes: its row, its number in that row, and its times."""
    changes = [time for each in treatments for time in (each.start, each.until) if ((time > 0) & (time < np.inf)).any()]
    if not changes:
        return np.arange(len(spells.time)), np.zeros(len(spells.time), int), spells
    low = spells.at_risk_after
    inner = (np.where(time > 0, time, low) for time in changes)
    edges = np.sort(np.clip([low, *inner, spells.time], low, spells.time), axis=0).T
    row, number = np.nonzero(np.diff(edges, axis=1) > 0)
    time = edges[row, number + 1]
    return row, number, Spells(time, spells.exited[row] & (time == spells.time[row]), edges[row, number])


def _rare_exits(values: np.ndarray, exited: np.ndarray, cell: np.ndarray) -> np.ndarray:
    listed = np.full((values.shape[1], _LISTED_EXITS), -1, np.int32)
    for own, column in zip(listed, values.T, strict=True):
        if np.isin(column[:1000], (0, 1)).all() and ((column == 0) | (column == 1)).all():
            cells = min((cell[exited & (column == value)] for value in (0, 1)), key=len)
            if len(cells) <= _LISTED_EXITS:
                own[: len(cells)] = cells
    return listed
