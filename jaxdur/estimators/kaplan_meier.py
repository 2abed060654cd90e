"""Kaplan–Meier and Nelson–Aalen curves, their summaries, and differences between groups."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdur.data.table import same_label
from jaxdur.engine.problem import Part, Sample
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError, suggest
from jaxdur.estimators.analysis import DIFFERENCE, Analysis, Block, Contrast, Fit
from jaxdur.estimators.logrank import logrank_test
from jaxdur.estimators.propensity import Weighted, treatment_column
from jaxdur.estimators.risk_sets import RiskSets
from jaxdur.estimators.study import Study, fit_groups
from jaxdur.estimators.survival_curve import CurveArrays, CurveStatistic, SurvivalCurve
from jaxdur.results.panel import Panel

_MOST_BOOTSTRAPPED_TIMES = 2000
_THINNED_TIMES = 500


def analyse(study: Study) -> Analysis:
    args, column = study.args, study.args.propensity and treatment_column(study.args.propensity)
    scored = [Weighted(group) for group in study.groups(without=column)] if column else []
    groups = [arm for each in scored for arm in each.arms] or study.groups()
    reference = None if args.reference is None else _find_reference(groups, args.reference)
    shared = np.array(args.at) if args.at is not None else None if reference is None else _default_times(study)
    fits = fit_groups(groups, lambda group: _fit(group, _default_times(group) if shared is None else shared))
    # A step function drawn through a few chosen times would show steps that are not there.
    style = "step" if args.at is None else "points" if len(args.at) < 20 else "line"
    origin = (1.0, 0.0) if args.at is None else (None, None)
    curve = Panel("survival", "time", args.time, "Survival", ["survival"], style=style, origin=origin[0])  # type: ignore[arg-type]
    panels = [curve, _like(curve, "cumulative_hazard", "Cumulative hazard", origin[1])]
    tables = {"tests": logrank_test(study, groups)} if len(groups) > 1 else {}
    if column:
        fits = [fit for k, each in enumerate(scored) for fit in each.share_sample(fits[2 * k : 2 * k + 2])]
        tables |= {
            name: pd.concat([each.tables[name] for each in scored], ignore_index=True) for name in scored[0].tables
        }
        curve = replace(curve, series=[] if column in args.by else [column])
        panels = [replace(panel, series=curve.series) for panel in panels]
        panels.append(
            Panel("overlap", "score", "Propensity score", "Share of spells", [], ["side"], "line", "overlap", "share")
        )
    if reference is None:
        return Analysis(fits, panels, tables=tables)
    difference = _like(curve, "survival_difference", f"Survival less that of {args.reference}", origin[1])
    return Analysis(fits, [*panels, replace(difference, horizontal_lines=[0.0])], _contrasts(fits, reference), tables)


def _like(panel: Panel, term: str, label: str, origin: float | None) -> Panel:
    return replace(panel, kind=term, terms=[term], y_label=label, origin=origin)


def _default_times(study: Study) -> np.ndarray:
    times = np.unique(study.spells.time)
    if study.analytic or len(times) <= _MOST_BOOTSTRAPPED_TIMES:
        return times
    study.warn(
        f"There are {len(times):,} distinct durations. All are used, but the bootstrapped curve is reported at "
        f"{_THINNED_TIMES} of them; choose others with at."
    )
    return times[np.linspace(0, len(times) - 1, _THINNED_TIMES).round().astype(int)]


def _fit(study: Study, at: np.ndarray) -> Fit:
    args, sets = study.args, RiskSets.of(study.spells, study.people)
    curve = SurvivalCurve(sets, study.spells.time.max(), study.weighted, args.level)
    if curve.ends_early:
        study.warn(
            f"Everyone at risk exits at {sets.times[np.argmax(curve.survival == 0)]:g}, before later spells enter, so "
            "survival is zero from there on. Condition on a later duration by raising the early entry times."
        )
    horizon = curve.last_time if args.restricted_mean is None else args.restricted_mean
    if horizon > curve.known_until:
        raise DataError(
            f"restricted_mean={horizon:g} is beyond the last time at risk. Use {curve.last_time:g} or less."
        )
    median, mean = curve.median(), curve.restricted_mean(horizon)
    blocks = [curve.survival_at(at), curve.cumulative_hazard_at(at)]
    length = bucket(len(at))
    outputs = [np.arange(len(at)), length + np.arange(len(at))]
    for offset, (wanted, block) in enumerate([(args.median, median), (args.restricted_mean is not None, mean)]):
        if wanted:
            blocks.append(block)
            outputs.append(np.array([2 * length + offset]))
    arrays = CurveArrays(sets.padded_times, pad(sets.slot(at).astype(np.int32), length), np.array(float(horizon)))
    part = Part(
        CurveStatistic(len(blocks) > 2), arrays, sets.cells, np.concatenate(outputs), 5 * sets.size + 2 * length
    )
    facts = {"median": float(median.estimate[0]), "restricted_mean": float(mean.estimate[0]), "horizon": float(horizon)}
    return Fit(blocks, Sample(study.people, [part]), facts)


def _find_reference(groups: list[Study], wanted: list[str]) -> int:
    if len(groups) < 2:
        raise DataError("reference names the group that the others are compared with, so by must give two or more.")
    for number, group in enumerate(groups):
        if len(wanted) == len(group.label) and all(map(same_label, group.label.values(), wanted)):
            return number
    names = (" ".join(map(str, group.label.values())) for group in groups)
    name = " ".join(map(str, wanted))
    raise DataError(f"The reference group {name!r} is empty or unknown. {suggest(name, names)}")


def _contrasts(fits: list[Fit], reference: int) -> list[Contrast]:
    contrasts, rows = [], fits[reference].rows
    for number, fit in enumerate(fits):
        offset = 0
        for own, base in zip(fit.blocks, fits[reference].blocks, strict=True) if number != reference else ():
            block = Block(
                f"{own.term}_difference",
                own.estimate - base.estimate,
                np.hypot(np.asarray(own.std_error), np.asarray(base.std_error)),
                own.index,
                bounds=DIFFERENCE if own.term == "survival" else (-np.inf, np.inf),
                curve=own.curve,
            )
            contrasts.append(Contrast(fit.label, block, number * rows + offset, reference * rows + offset))
            offset += len(own.estimate)
    return contrasts
