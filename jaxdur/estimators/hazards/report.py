"""Smoothed hazards and bandwidth criteria as rows, tables and plots."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxdur.engine.influence.derivatives import differentiated
from jaxdur.engine.influence.slopes import Influence
from jaxdur.engine.problem import Sample
from jaxdur.estimators.common.analysis import POSITIVE, Block, Fit, Index
from jaxdur.estimators.common.study import describe
from jaxdur.estimators.hazards.compute import Criterion, Smoothed
from jaxdur.estimators.hazards.influence import Spread, skewed_limits
from jaxdur.estimators.hazards.prepare import HazardProblem
from jaxdur.estimators.hazards.programs import is_least
from jaxdur.estimators.hazards.settings import BandwidthSearch, KernelHazard
from jaxdur.results.panel import Panel


def report_hazards(problem: HazardProblem, hazards: list[Smoothed]) -> Fit:
    study, at, blocks = problem.study, problem.at, []
    binomial = np.ptp(study.people.weight) == 0 and not study.clustered
    for (point, *_), smoothed in zip(problem.neighbourhoods, hazards, strict=True):
        _warn_at(problem, point, smoothed.warnings)
        for rows in np.arange(len(smoothed.hazard)).reshape(-1, len(at)):
            hazard, spread = smoothed.hazard[rows], Spread(*(each[rows] for each in smoothed.spread))
            error = np.sqrt(spread.variance) + 0 * hazard if binomial and not point else None
            index: Index = {**point, "time": at, "bandwidth": smoothed.bandwidth[rows]}
            block = Block("hazard", hazard, error, index, bounds=POSITIVE, curve=True)
            if smoothed.centre is not None:
                centre = smoothed.centre[rows]
                block = replace(block, centre=centre, limits=skewed_limits(centre, [(1.0, spread)]))
            blocks.append(block)
    influence = Influence(study.people, [each.slopes for each in hazards])
    return Fit(blocks, Sample(study.people, [each.part for each in hazards]), problem.facts, influence=influence)


def hazard_panels(args: KernelHazard, given: list[str], times: list[float]) -> list[Panel]:
    surface = not isinstance(args.bandwidth, str) and len(args.bandwidth) > 1
    return [
        Panel(
            "hazard", "time", args.time, "Hazard", series=[*given, "bandwidth"] if surface else given, round_times=times
        )
    ]


def report_criteria(problem: HazardProblem, criteria: list[Criterion]) -> Fit:
    study, blocks, facts = problem.study, [], dict(problem.facts)
    bounds = (-np.inf, np.inf) if problem.smoothing.bandwidth == "cv" else POSITIVE
    for (point, *_), criterion in zip(problem.neighbourhoods, criteria, strict=True):
        _warn_at(problem, point, criterion.warnings)
        facts[f"best_bandwidth ({describe(point)})" if point else "best_bandwidth"] = criterion.best
        index: Index = {**point, "bandwidth": criterion.candidates}
        # Errors take a compilation, and the search is of use without them.
        error = None if study.clustered or study.args.bands else np.nan * criterion.values
        blocks.append(
            Block("criterion", criterion.values, error, index, bounds=bounds, curve=True, has_error=error is None)
        )
    if study.analytic and blocks[0].has_error and problem.smoothing.bandwidth != "cv":
        study.note(
            "The criterion holds a squared bias. Where that bias is near zero, its analytic errors are too small and "
            "a bootstrap's are too large, so take both as rough."
        )
    sample = Sample(study.people, [each.part for each in criteria])
    influence = Influence(study.people, [differentiated(part, study.people.mass) for part in sample.parts])
    return Fit(blocks, sample, facts, from_replicates=partial(_choices, blocks), influence=influence)


def _choices(blocks: list[Block], replicates: np.ndarray) -> dict[str, pd.DataFrame]:
    tables, pieces = [], np.split(replicates, np.cumsum([len(block.estimate) for block in blocks]))
    for block, values in zip(blocks, pieces, strict=False):
        chosen = np.argmax(is_least(values[:, np.isfinite(values).all(axis=0)]), axis=0)
        share = np.bincount(chosen, minlength=len(values)) / max(len(chosen), 1)
        tables.append(pd.DataFrame({**block.index, "share": share}))
    return {"choice": pd.concat(tables, ignore_index=True)}


def criterion_panels(args: BandwidthSearch, given: list[str]) -> list[Panel]:
    label = "Cross-validation score" if args.criterion == "cv" else "Mean squared error, averaged over time"
    criterion = Panel("criterion", "bandwidth", "Bandwidth", label, series=given)
    if args.bootstrap is None:
        return [criterion]
    label = "Share of replicates that choose it"
    return [criterion, replace(criterion, kind="choice", y_label=label, style="points", table="choice", y="share")]


def _warn_at(problem: HazardProblem, point: dict[str, float], warnings: list[str]) -> None:
    for warning in warnings:
        problem.study.warn(f"At {describe(point)}: {warning}" if point else warning)
