"""The dynamic Wald estimator and the effect on the hazard (van den Berg, Bonev and Mammen 2020)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdur.core.kernels import POWERS
from jaxdur.errors import DataError
from jaxdur.estimators.cohorts.compute import hazards, leaving, survival_gap, total, warn_if_few
from jaxdur.estimators.cohorts.derived import Derived
from jaxdur.estimators.cohorts.likeness import Before, compare_cohorts
from jaxdur.estimators.cohorts.prepare import Cohort, Exposures, horizons_for, offsets_for, survivors
from jaxdur.estimators.cohorts.report import CohortTables, Report, effect_panel, with_rows
from jaxdur.estimators.cohorts.settings import DynamicIv
from jaxdur.estimators.common.analysis import DIFFERENCE, PROBABILITY, Analysis, Block, Fit
from jaxdur.estimators.common.hypotheses import chi_squared_test
from jaxdur.estimators.common.study import Study, describe, fit_groups
from jaxdur.estimators.hazards.conditioning import bandwidth_facts, neighbourhoods, with_given_values
from jaxdur.results.panel import Panel

_LOW_COMPLIANCE = 0.1
_TESTED = {"selection_bias": "no selection bias", "cohort_difference": "no cohort effect"}


def analyse(study: Study[DynamicIv]) -> Analysis:
    args, given = study.args, with_given_values(study)
    if args.comparison == "before":
        raise DataError("comparison='before' belongs to policy_discontinuity. Give a range of offer times here.")
    fits = fit_groups(study.groups(), lambda group: _fit(group, given))
    return Analysis(fits, with_rows(_panels(args, list(given)), fits))


def _panels(args: DynamicIv, given: list[str]) -> list[Panel]:
    series, horizon, time = [*given, *["start"] * (len(args.t0) > 1)], ("horizon", "Horizon"), ("time", args.time)
    effect = effect_panel("effect", "effect", horizon, "Effect on the exit probability", series)
    return [
        effect,
        replace(effect, kind="naive", terms=["naive_effect", "effect"], series=["term", *series]),
        effect_panel("selection_bias", "selection_bias", horizon, "Effect less naive effect", series),
        effect_panel("hazard_effect", "hazard_effect", time, "Effect on the hazard", series),
        effect_panel("before", "survival_difference", time, "Offered less comparison survival", series),
    ]


def _fit(study: Study[DynamicIv], given: dict[str, list[float]]) -> Fit:
    args, report, tables = study.args, Report(study), CohortTables()
    assert args.comparison != "before"
    balance = study.design(args.balance, "balance")
    exposures = Exposures(study, study.table.numbers(args.offered_at, never=True), repr(args.offered_at))
    for t0 in args.t0:
        cohorts = [exposures.treated(t0), exposures.comparison(t0, args.comparison)]
        before = Before.of(exposures, cohorts, t0)
        tables.add(**compare_cohorts(study, before, balance))
        for point, closeness in neighbourhoods(study, given):
            try:
                _add_effects(study, report, tables, exposures, before, closeness, point | {"start": t0})
            except DataError as error:
                raise DataError(f"Near {describe(point)}: {error}" if point else str(error)) from None
    fit, known = report.finish(), tables.finish()

    def tests(errors: np.ndarray) -> dict[str, pd.DataFrame]:
        stack = [table for table in (known["tests"], _zero_tests(report.blocks, errors)) if len(table)]
        return {"tests": pd.concat(stack or [known["tests"]], ignore_index=True)}

    def from_replicates(values: np.ndarray) -> dict[str, pd.DataFrame]:
        return tests(pd.DataFrame(np.where(np.isfinite(values), values, np.nan).T).std().to_numpy())

    analytic = tests(np.concatenate([np.asarray(block.std_error) for block in report.blocks])) if study.analytic else {}
    return replace(fit, facts=bandwidth_facts(study, given), tables=known | analytic, from_replicates=from_replicates)


def _zero_tests(blocks: list[Block], errors: np.ndarray) -> pd.DataFrame:
    rows, first = [], 0
    for block in blocks:
        for k, estimate in (
            enumerate(block.estimate if block.centre is None else block.centre) if block.term in _TESTED else ()
        ):
            index = {name: np.broadcast_to(values, block.estimate.shape)[k] for name, values in block.index.items()}
            if np.isfinite(estimate + errors[first + k]):
                rows.append(
                    index
                    | chi_squared_test(
                        _TESTED[block.term], np.array([estimate]), errors[first + k].reshape(1, 1) ** 2
                    )._asdict()
                )
        first += len(block.estimate)
    return pd.DataFrame(rows)


def _compliers(study: Study[DynamicIv], offered: Cohort, t0: float) -> np.ndarray:
    table, column = study.table.take(offered.rows), study.args.treated
    cure = f"It is needed for everyone in the offered cohort who lasts until t0={t0:g}: fill it in."
    table.reject(column, table.is_missing(column), "is missing", cure)
    complies = table.flags(column)
    rate = np.average(complies, weights=offered.people.mass * offered.factor)
    if rate == 0:
        raise DataError(
            f"Compliance is zero: {column!r} is 0 for all {len(complies):,} rows that are offered treatment at "
            f"t0={t0:g} and last until then. Use a wider cohort, or policy_discontinuity for the effect of the "
            "offer itself."
        )
    if rate < _LOW_COMPLIANCE:
        study.warn(
            f"Compliance at t0={t0:g} is only {rate:.1%}, so the effect is imprecise and its intervals are unreliable."
        )
    return complies


def _wald(offered: np.ndarray, comparison: np.ndarray, compliance: np.ndarray) -> np.ndarray:
    return (offered - comparison) / compliance


def _add_effects(
    study: Study[DynamicIv],
    report: Report,
    tables: CohortTables,
    exposures: Exposures,
    before: Before,
    closeness: np.ndarray | None,
    index: dict[str, float],
) -> None:
    t0, whole = index["start"], [cohort.near(closeness) for cohort in before.whole]
    offered, comparison = (survivors(cohort, t0) for cohort in whole)
    complies, horizons = _compliers(study, offered, t0), horizons_for(exposures, [offered, comparison], t0)
    warn_if_few(study, [offered, comparison], t0, horizons)
    compliance = Derived.of(lambda some, everyone: some / everyone, total(offered.take(complies)), total(offered))
    effect = Derived.of(_wald, leaving(offered, t0, horizons), leaving(comparison, t0, horizons), compliance)
    report.add("effect", effect, index | {"horizon": horizons})
    if complies.all():
        study.warn(f"Everyone complies at t0={t0:g}, so there is no naive effect and no selection bias to estimate.")
    else:
        sides = [offered.take(rows) for rows in (complies, ~complies)]
        naive = Derived.of(
            lambda takers, refusers: takers - refusers,
            *(_leaving_while_observed(exposures, side, t0, horizons) for side in sides),
        )
        report.add("naive_effect", naive, index | {"horizon": horizons}, DIFFERENCE)
        report.add("selection_bias", Derived.of(lambda a, b: a - b, effect, naive), index | {"horizon": horizons})
    report.add("compliance", compliance, index, PROBABILITY)
    offsets = offsets_for(study, [offered, comparison], t0, horizons)
    if found := hazards(exposures, [offered, comparison], t0, offsets):
        times = study.clock.settle(t0 + offsets)
        report.add("hazard_effect", Derived.of(_wald, *found, compliance), index | {"time": times, "horizon": offsets})
        tables.bandwidths(index | {"time": times}, found)
    if study.args.rd_bandwidth is not None:
        _add_discontinuity(
            report, exposures, [offered, comparison], closeness, compliance, index, study.args.rd_bandwidth
        )
    if before.until > 0:
        gap = survival_gap([cohort.near(closeness) for cohort in before.cohorts], before.times)
        report.add("survival_difference", gap, index | {"time": before.times}, DIFFERENCE)


def _leaving_while_observed(exposures: Exposures, cohort: Cohort, t0: float, horizons: np.ndarray) -> Derived:
    (stays,) = (each := leaving(cohort, t0, horizons)).inputs
    known = cohort.clock.settle(t0 + horizons) <= exposures.reach(cohort)
    return replace(each, inputs=[replace(stays, estimate=np.where(known, stays.estimate, np.nan))])


def _add_discontinuity(
    report: Report,
    exposures: Exposures,
    cohorts: list[Cohort],
    closeness: np.ndarray | None,
    compliance: Derived,
    index: dict[str, float],
    reach: float,
) -> None:
    """Equations (3.13) and (5.3), with the cohorts just after t0 weighted by a kernel in their distance from it."""
    args, t0, now = exposures.study.args, index["start"], np.zeros(1)
    if args.bandwidth is None:
        raise DataError("rd_bandwidth gives an effect on the hazard, so it needs a bandwidth too.")
    furthest = exposures.study.clock.add(t0, reach)
    distance = np.clip((exposures.exposure - t0) / reach, -1, 1)
    weight = np.where(exposures.exposure < furthest, (1 - distance**2) ** POWERS[args.kernel], 0)
    nearby = replace(exposures.comparison(t0, [t0, furthest]), name="comparison cohort within rd_bandwidth")
    nearby = survivors(nearby.near(weight).near(closeness), t0)
    found = [hazards(exposures, [cohort], t0, now) for cohort in (*cohorts, nearby)]
    if all(found):
        offered, comparison, limit = (each[0] for each in found if each)
        report.add("rd_effect", Derived.of(_wald, offered, limit, compliance), index | {"time": t0 + now})
        report.add("cohort_difference", Derived.of(lambda a, b: a - b, limit, comparison), index | {"time": t0 + now})
