"""A reform's effects as rows, tables and plots."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxdur.engine.intervals import critical_value
from jaxdur.estimators.cohorts.derived import Derived, Quantity
from jaxdur.estimators.cohorts.effects import Effects, Findings
from jaxdur.estimators.cohorts.report import CohortTables, Report, check_panels, effect_panel
from jaxdur.estimators.cohorts.settings import PolicyDiscontinuity
from jaxdur.estimators.common.analysis import POSITIVE, Block, Fit, Index
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.compute import log_limits
from jaxdur.results.panel import Panel


def report_starts(
    study: Study[PolicyDiscontinuity], starts: list[Findings], proportional: tuple[Block, Quantity] | None
) -> Fit:
    report, tables = Report(study), CohortTables()
    for findings in starts:
        for effects in findings.effects:
            _add_effects(study.args, report, tables, effects)
        tables.add(**findings.tables)
        report.add_checks(findings.checks)
    if proportional is not None:
        report.add_part(*proportional)
    for effects in (effects for findings in starts for effects in findings.effects):
        index: Index = {**effects.contest.index, "horizon": effects.contest.horizons}
        if effects.contest.placebo is None:
            block = report.add("exit_ratio", Derived.of(operator.truediv, *effects.exits), index, POSITIVE)
            report.exchange(block, replace(block, limits=partial(log_limits, block.estimate), open_ended=True))
        if effects.incidence is not None:
            report.add_pair("incidence", effects.incidence, effects.contest, index)
    return replace(report.finish(), tables=tables.finish())


def _add_effects(args: PolicyDiscontinuity, report: Report, tables: CohortTables, effects: Effects) -> None:
    contest, real = effects.contest, effects.contest.placebo is None
    prefix, place = "" if real else "placebo_", contest.index
    report.add_pair("exit", effects.exits, contest, {**place, "horizon": contest.horizons})
    if effects.hazards is None:
        return
    times = contest.exposures.study.clock.settle(contest.t0 + contest.offsets)
    index: Index = {**place, "time": times, "horizon": contest.offsets}
    for pair in effects.hazards_by_stratum if real else ():
        tables.bandwidths(index, pair)
    blocks = report.add_pair("hazard", effects.hazards, contest, index)
    quotient = report.add(f"{prefix}hazard_ratio", Derived.of(operator.truediv, *effects.hazards), index, POSITIVE)
    if args.bootstrap is not None:
        report.exchange(quotient, replace(quotient, limits=None))
        return
    if real:
        low, high = fieller(blocks, critical_value(args.level))
        tables.add(fieller=pd.DataFrame({**index, "estimate": quotient.estimate, "conf_low": low, "conf_high": high}))
    if quotient.centre is not None or (real and args.ratio_interval == "fieller"):
        report.exchange(quotient, replace(quotient, limits=lambda _, z: fieller(blocks, z)))


def fieller(blocks: list[Block], z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The ratios r for which top − r · bottom is within z errors of zero (appendix A.2), among r ≥ 0.

    Where the hazards' own limits are skewed, each side takes its error from them (Donner and Zou 2012).
    """
    v_difference, *variances = (np.square(np.asarray(block.std_error)) for block in blocks)
    (top, *top_sides), (bottom, *bottom_sides) = (_centre_and_reaches(block, z) for block in blocks[1:])
    correlation, ends = ratio(sum(variances) - v_difference, 2 * np.sqrt(np.prod(variances, axis=0))), []
    for top_reach, bottom_reach in zip(top_sides, bottom_sides[::-1], strict=True):
        a, c = bottom**2 - bottom_reach**2, top**2 - top_reach**2
        b = top * bottom - correlation * top_reach * bottom_reach
        with np.errstate(all="ignore"):
            far = b + np.sqrt(b**2 - a * c)
            ends.append((np.where(c <= 0, 0, c / far), np.where(a <= 0, np.inf, far / a)))
    return ends[0][0], ends[1][1]


def _centre_and_reaches(block: Block, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    error = np.asarray(block.std_error)
    if block.centre is None or block.limits is None:
        return block.estimate, z * error, z * error
    (low, high), centre = block.limits(error, z), np.maximum(block.centre, 0)
    return centre, centre - low, np.maximum(high, block.estimate) - centre


def policy_panels(args: PolicyDiscontinuity, given: list[str]) -> list[Panel]:
    time, exits, series = ("time", args.time), ("horizon", "Horizon"), given
    if len(args.t0) > 1:
        time, exits, series = ("start", "t0"), ("start", "t0"), [*given, "horizon"]
    return [
        effect_panel("hazard_difference", "hazard_difference", time, "Effect on the hazard", series),
        effect_panel("hazard_ratio", "hazard_ratio", time, "Hazard ratio", series, null=1.0),
        effect_panel("exit_difference", "exit_difference", exits, "Effect on the exit probability", series),
        Panel("hazards", *time, "Hazard", terms=["hazard_treated", "hazard_comparison"], series=["term", *series]),
        effect_panel(
            "placebo", "placebo_exit_difference", exits, "Placebo effect on the exit probability", ["placebo", *series]
        ),
        *check_panels(args.time, "Treated", given),
        effect_panel("exit_ratio", "exit_ratio", exits, "Ratio of exit probabilities", series, null=1.0),
        effect_panel("incidence", "incidence_difference", exits, "Effect on incidence", series),
    ]
