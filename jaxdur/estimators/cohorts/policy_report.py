"""A reform's effects as rows, tables and plots."""

import operator

import numpy as np
import pandas as pd

from jaxdur.engine.intervals import critical_value
from jaxdur.estimators.cohorts.derived import Derived
from jaxdur.estimators.cohorts.policy_compute import Effects, Findings, Pair
from jaxdur.estimators.cohorts.report import CohortTables, Report, effect_panel
from jaxdur.estimators.cohorts.settings import PolicyDiscontinuity
from jaxdur.estimators.common.analysis import DIFFERENCE, POSITIVE, PROBABILITY, Block, Bounds, Fit, Index
from jaxdur.estimators.common.study import Study
from jaxdur.results.panel import Panel


def report_starts(study: Study[PolicyDiscontinuity], starts: list[Findings]) -> Fit:
    report, tables = Report(study), CohortTables()
    for findings in starts:
        for effects in findings.effects:
            _add_effects(study.args, report, tables, effects)
        tables.add(**findings.tables)
        if findings.before is not None:
            times, gap = findings.before
            report.add("survival_difference", gap, {"start": findings.t0, "time": times}, DIFFERENCE)
        if findings.proportional is not None:
            report.add_part(*findings.proportional)
    sample, combine = report.finish()
    return Fit(report.blocks, sample, tables=tables.finish(), combine=combine)


def _add_effects(args: PolicyDiscontinuity, report: Report, tables: CohortTables, effects: Effects) -> None:
    contest, real = effects.contest, effects.contest.placebo is None
    prefix = "" if real else "placebo_"
    place = ({} if contest.placebo is None else {"placebo": contest.placebo}) | {"start": contest.t0}

    def add_pair(name: str, pair: Pair, index: Index, limits: Bounds, bounds: Bounds) -> list[Block]:
        blocks = [report.add(f"{prefix}{name}_difference", Derived.of(operator.sub, *pair), index, limits)]
        for side, value in zip(("treated", "comparison"), pair, strict=True) if real else ():
            # The hazard just before t0 is one number, which stands beside each later one.
            repeated = Derived.of(lambda own, other: own + 0 * other, value, pair[0]) if contest.within else value
            blocks.append(report.add(f"{name}_{side}", repeated, index, bounds))
        return blocks

    add_pair("exit", effects.exits, {**place, "horizon": contest.horizons}, DIFFERENCE, PROBABILITY)
    if effects.hazards is None:
        return
    times = contest.exposures.study.clock.settle(contest.t0 + contest.offsets)
    index: Index = {**place, "time": times, "horizon": contest.offsets}
    for pair in effects.hazards_by_stratum if real else ():
        tables.bandwidths(index, pair)
    blocks = add_pair("hazard", effects.hazards, index, (-np.inf, np.inf), POSITIVE)
    ratio = report.add(f"{prefix}hazard_ratio", Derived.of(operator.truediv, *effects.hazards), index, POSITIVE)
    if args.bootstrap is None and real:
        low, high = fieller(blocks, critical_value(args.level))
        tables.add(fieller=pd.DataFrame({**index, "estimate": ratio.estimate, "conf_low": low, "conf_high": high}))
        if args.ratio_interval == "fieller":
            report.set_interval(ratio, (low, high))


def fieller(blocks: list[Block], z: float) -> tuple[np.ndarray, np.ndarray]:
    """The ratios r for which top − r · bottom is within z errors of zero (appendix A.2), among r ≥ 0."""
    difference, top, bottom = blocks
    v_top, v_bottom, v_difference = (np.square(np.asarray(block.std_error)) for block in (top, bottom, difference))
    a = bottom.estimate**2 - z**2 * v_bottom
    b = top.estimate * bottom.estimate - z**2 * (v_top + v_bottom - v_difference) / 2
    c = top.estimate**2 - z**2 * v_top
    with np.errstate(all="ignore"):
        root = np.sqrt(b**2 - a * c)
        return np.where(c <= 0, 0, c / (b + root)), np.where(a <= 0, np.inf, (b + root) / a)


def policy_panels(args: PolicyDiscontinuity) -> list[Panel]:
    time, exits, series = ("time", args.time), ("horizon", "Horizon"), []
    if len(args.t0) > 1:
        time, exits, series = ("start", "t0"), ("start", "t0"), ["horizon"]
    return [
        effect_panel("hazard_difference", "hazard_difference", time, "Effect on the hazard", series),
        effect_panel("hazard_ratio", "hazard_ratio", time, "Hazard ratio", series, null=1.0),
        effect_panel("exit_difference", "exit_difference", exits, "Effect on the exit probability", series),
        Panel("hazards", *time, "Hazard", terms=["hazard_treated", "hazard_comparison"], series=["term", *series]),
        effect_panel(
            "placebo", "placebo_exit_difference", exits, "Placebo effect on the exit probability", ["placebo", *series]
        ),
        effect_panel("before", "survival_difference", ("time", args.time), "Treated less comparison survival", []),
    ]
