"""The dynamic Wald estimator and the effect on the hazard (van den Berg, Bonev and Mammen 2020)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.core.kernels import POWERS
from jaxdur.errors import DataError
from jaxdur.estimators import quantities
from jaxdur.estimators.analysis import DIFFERENCE, PROBABILITY, Analysis, Block, Fit
from jaxdur.estimators.cohort_checks import survival_gap
from jaxdur.estimators.cohort_tables import CohortTables
from jaxdur.estimators.cohorts import Exposures, hazards, horizons_for, leaving, offsets_for, survivors
from jaxdur.estimators.conditioning import bandwidth_facts, neighbourhoods, with_given_values
from jaxdur.estimators.derived import Derived, Report
from jaxdur.estimators.hypotheses import chi_squared_test
from jaxdur.estimators.quantities import Cohort
from jaxdur.estimators.study import Study, describe, fit_groups
from jaxdur.results.panel import Panel

_LOW_COMPLIANCE = 0.1
_TESTED = {"selection_bias": "no selection bias", "cohort_difference": "no cohort effect"}


def analyse(study: Study) -> Analysis:
    args, given = study.args, with_given_values(study)
    if args.comparison == "before":
        raise DataError("comparison='before' belongs to policy_discontinuity. Give a range of offer times here.")
    fits = fit_groups(study.groups(), lambda group: _fit(group, given))
    series, zero = [*given, *["start"] * (len(args.t0) > 1)], [0.0]
    panels = [
        Panel(
            "effect", "horizon", "Horizon", "Effect on the exit probability", ["effect"], series, horizontal_lines=zero
        ),
        Panel(
            "naive",
            "horizon",
            "Horizon",
            "Effect on the exit probability",
            ["naive_effect", "effect"],
            ["term", *series],
            horizontal_lines=zero,
        ),
        Panel(
            "selection_bias",
            "horizon",
            "Horizon",
            "Effect less naive effect",
            ["selection_bias"],
            series,
            horizontal_lines=zero,
        ),
        Panel(
            "hazard_effect", "time", args.time, "Effect on the hazard", ["hazard_effect"], series, horizontal_lines=zero
        ),
        Panel(
            "before",
            "time",
            args.time,
            "Offered less comparison survival",
            ["survival_difference"],
            series,
            horizontal_lines=zero,
        ),
    ]
    terms = {block.term for fit in fits for block in fit.blocks}
    return Analysis(fits, [panel for panel in panels if panel.terms[0] in terms])


def _fit(study: Study, given: dict[str, list[float]]) -> Fit:
    args, report, tables = study.args, Report(study), CohortTables(study)
    exposures = Exposures(study, study.table.numbers(args.offered_at, never=True), repr(args.offered_at))
    for t0 in args.t0:
        cohorts = [exposures.treated(t0), exposures.comparison(t0, args.comparison)]
        tables.compare(cohorts, t0)
        for point, closeness in neighbourhoods(study, given):
            try:
                _add_effects(report, tables, exposures, cohorts, closeness, point | {"start": t0})
            except DataError as error:
                raise DataError(f"Near {describe(point)}: {error}" if point else str(error)) from None
    sample, combine = report.finish()
    known = tables.finish()

    def tests(errors: np.ndarray) -> dict[str, pd.DataFrame]:
        stack = [table for table in (known["tests"], _zero_tests(report.blocks, errors)) if len(table)]
        return {"tests": pd.concat(stack or [known["tests"]], ignore_index=True)}

    def from_replicates(values: np.ndarray) -> dict[str, pd.DataFrame]:
        return tests(pd.DataFrame(np.where(np.isfinite(values), values, np.nan).T).std().to_numpy())

    analytic = tests(np.concatenate([np.asarray(block.std_error) for block in report.blocks])) if study.analytic else {}
    return Fit(report.blocks, sample, bandwidth_facts(study, given), known | analytic, combine, from_replicates)


def _zero_tests(blocks: list[Block], errors: np.ndarray) -> pd.DataFrame:
    rows, first = [], 0
    for block in blocks:
        for k, estimate in enumerate(block.estimate) if block.term in _TESTED else ():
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


def _compliers(study: Study, offered: Cohort, t0: float) -> np.ndarray:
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


def _wald(offered: Any, comparison: Any, compliance: Any) -> Any:
    return (offered - comparison) / compliance


def _add_effects(
    report: Report,
    tables: CohortTables,
    exposures: Exposures,
    cohorts: list[Cohort],
    closeness: np.ndarray | None,
    index: dict[str, Any],
) -> None:
    study, t0, whole = exposures.study, index["start"], [cohort.near(closeness) for cohort in cohorts]
    offered, comparison = (survivors(cohort, t0) for cohort in whole)
    complies, horizons = _compliers(study, offered, t0), horizons_for(exposures, [offered, comparison], t0)
    compliance = Derived.of(
        lambda some, everyone: some / everyone, quantities.total(offered.take(complies)), quantities.total(offered)
    )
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
    offsets = offsets_for(study, horizons)
    if found := hazards(exposures, [offered, comparison], t0, offsets):
        report.add(
            "hazard_effect", Derived.of(_wald, *found, compliance), index | {"time": t0 + offsets, "horizon": offsets}
        )
        tables.bandwidths(index | {"time": t0 + offsets}, found)
    if study.args.rd_bandwidth is not None:
        _add_discontinuity(report, exposures, [offered, comparison], closeness, compliance, index)
    if t0 > 0:
        times = np.linspace(0, t0, 21)[1:]
        report.add("survival_difference", survival_gap(whole, times), index | {"time": times}, DIFFERENCE)


def _leaving_while_observed(exposures: Exposures, cohort: Cohort, t0: float, horizons: np.ndarray) -> Derived:
    (stays,) = (each := leaving(cohort, t0, horizons)).inputs
    known = t0 + horizons <= exposures.reach(cohort, t0) * (1 + 1e-9)
    return replace(each, inputs=[replace(stays, estimate=np.where(known, stays.estimate, np.nan))])


def _add_discontinuity(
    report: Report,
    exposures: Exposures,
    cohorts: list[Cohort],
    closeness: np.ndarray | None,
    compliance: Derived,
    index: dict[str, Any],
) -> None:
    """Equations (3.13) and (5.3), with the cohorts just after t0 weighted by a kernel in their distance from it."""
    args, t0, now = exposures.study.args, index["start"], np.zeros(1)
    if args.bandwidth is None:
        raise DataError("rd_bandwidth gives an effect on the hazard, so it needs a bandwidth too.")
    distance = np.clip((exposures.exposure - t0) / args.rd_bandwidth, -2, 2)
    weight = np.where(np.abs(distance) < 1, (1 - distance**2) ** POWERS[args.kernel], 0)
    nearby = replace(
        exposures.comparison(t0, [t0, t0 + args.rd_bandwidth]), name="comparison cohort within rd_bandwidth"
    )
    nearby = survivors(nearby.near(weight).near(closeness), t0)
    found = [hazards(exposures, [cohort], t0, now) for cohort in (*cohorts, nearby)]
    if all(found):
        offered, comparison, limit = (each[0] for each in found if each)
        report.add("rd_effect", Derived.of(_wald, offered, limit, compliance), index | {"time": t0 + now})
        report.add("cohort_difference", Derived.of(lambda a, b: a - b, limit, comparison), index | {"time": t0 + now})
