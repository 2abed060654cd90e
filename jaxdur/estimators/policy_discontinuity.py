"""The effect of a reform on spells that are under way (van den Berg, Bozio and Costa Dias 2020)."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxdur import limits
from jaxdur.data.dates import DAYS_IN, holds_dates, read_date, read_dates
from jaxdur.errors import DataError
from jaxdur.estimators.analysis import DIFFERENCE, Analysis, Fit
from jaxdur.estimators.cohort_checks import rank_candidates, survival_gap
from jaxdur.estimators.cohort_tables import CohortTables
from jaxdur.estimators.cohorts import Exposures
from jaxdur.estimators.derived import Report
from jaxdur.estimators.policy_effects import Effects
from jaxdur.estimators.policy_proportional import add_proportional
from jaxdur.estimators.study import Study, fit_groups
from jaxdur.results.panel import Panel


def analyse(study: Study) -> Analysis:
    args = study.args
    if (args.exposed_at is None) == (args.inflow is None) or (args.inflow is None) != (args.reform is None):
        raise DataError("Say when spells are exposed: either exposed_at, or inflow together with reform.")
    if args.comparison == "before" and (args.proportional or args.candidates):
        raise DataError("proportional and candidates need a comparison cohort, not comparison='before'.")
    if (args.proportional or args.covariates) and not (args.proportional and len(args.t0) == 1):
        raise DataError("The proportional hazards comparison needs proportional=True and a single t0.")
    fits = fit_groups(study.groups(), _fit)
    return Analysis(fits, _panels(args, {block.term for fit in fits for block in fit.blocks}))


def _panels(args: Any, terms: set[str]) -> list[Panel]:
    x, series = ("time", []) if len(args.t0) == 1 else ("start", ["horizon"])
    label = args.time if len(args.t0) == 1 else "t0"
    exits = ("horizon", "Horizon") if len(args.t0) == 1 else (x, label)
    panels = [
        Panel(
            "hazard_difference", x, label, "Effect on the hazard", ["hazard_difference"], series, horizontal_lines=[0.0]
        ),
        Panel("hazard_ratio", x, label, "Hazard ratio", ["hazard_ratio"], series, horizontal_lines=[1.0]),
        Panel(
            "exit_difference",
            *exits,
            "Effect on the exit probability",
            ["exit_difference"],
            series,
            horizontal_lines=[0.0],
        ),
        Panel("hazards", x, label, "Hazard", ["hazard_treated", "hazard_comparison"], ["term", *series]),
        Panel(
            "placebo",
            *exits,
            "Placebo effect on the exit probability",
            ["placebo_exit_difference"],
            ["placebo", *series],
            horizontal_lines=[0.0],
        ),
        Panel(
            "before",
            "time",
            args.time,
            "Treated less comparison survival",
            ["survival_difference"],
            horizontal_lines=[0.0],
        ),
    ]
    return [panel for panel in panels if panel.terms[0] in terms]


def _exposures(study: Study) -> tuple[Exposures, list[float]]:
    """And how much earlier than the reform each placebo is."""
    args, table, placebos = study.args, study.table, study.args.placebo or []
    if args.exposed_at is not None:
        return Exposures(study, table.numbers(args.exposed_at, never=True), repr(args.exposed_at)), [
            _number(p, "placebo") for p in placebos
        ]
    if holds_dates(table, args.inflow):
        inflow, unit = read_dates(table, [args.inflow], args.date_format)[args.inflow], DAYS_IN[args.unit]
        reform, *others = (read_date(date, "reform and placebo") for date in [args.reform, *placebos])
    else:
        inflow, unit = table.numbers(args.inflow), 1.0
        reform, *others = (_number(date, "reform and placebo") for date in [args.reform, *placebos])
    return Exposures(study, (reform - inflow) / unit, "the reform"), [(reform - other) / unit for other in others]


def _number(value: Any, argument: str) -> float:
    try:
        return float(value)
    except ValueError:
        raise DataError(
            f"{argument} must be a number here, not {value!r}: dates need a column of dates in inflow."
        ) from None


def _fit(study: Study) -> Fit:
    args, report, tables = study.args, Report(study), CohortTables(study)
    exposures, placebos = _exposures(study)
    strata = None if args.average_over is None else study.table.codes(args.average_over)
    size = len(args.t0) * (1 + len(placebos)) * (1 if strata is None else strata.max() + 1) * len(study.table)
    limits.require(
        size, limits.WORKING_VALUES // 4, "Rows × values of t0 × strata", "Use fewer values of t0, or coarser strata."
    )
    for t0 in args.t0:
        Effects(report, tables, exposures, t0, strata, "", {}).add()
        for shift in placebos:
            placebo = replace(
                exposures,
                exposure=exposures.exposure - shift,
                name="the placebo reform",
                actual=exposures.exposure if shift > 0 else None,
            )
            Effects(report, tables, placebo, t0, strata, "placebo_", {"placebo": shift}).add()
        if args.comparison != "before":
            cohorts = [exposures.treated(t0), exposures.comparison(t0, args.comparison)]
            tables.compare(cohorts, t0)
            if args.candidates:
                others = {(low, high): exposures.comparison(t0, [low, high]) for low, high in args.candidates}
                tables.add("candidates", rank_candidates(study, cohorts[0], others, t0, tables.balance))
            if len(args.t0) == 1 and t0 > 0:
                times = np.linspace(0, t0, 21)[1:]
                report.add(
                    "survival_difference", survival_gap(cohorts, times), {"start": t0, "time": times}, DIFFERENCE
                )
            if args.proportional:
                add_proportional(report, exposures, cohorts, t0)
    sample, combine = report.finish()
    return Fit(report.blocks, sample, {}, tables.finish(), combine)
