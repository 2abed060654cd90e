"""The dynamic Wald estimator and the effect on the hazard (van den Berg, Bonev and Mammen 2020)."""

import operator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdur.core.kernels import POWERS
from jaxdur.errors import DataError
from jaxdur.estimators.cohorts.compute import hazards, leaving, total
from jaxdur.estimators.cohorts.contests import Contest, near_point, prepare_starts
from jaxdur.estimators.cohorts.derived import Derived, Quantity, std_error
from jaxdur.estimators.cohorts.effects import Effects, Pair, averaged, compute_start
from jaxdur.estimators.cohorts.likeness import Before
from jaxdur.estimators.cohorts.prepare import Cohort, Exposures, present, survivors
from jaxdur.estimators.cohorts.report import CohortTables, Report, check_panels, effect_panel, with_rows
from jaxdur.estimators.cohorts.settings import DynamicIv
from jaxdur.estimators.common.analysis import DIFFERENCE, PROBABILITY, Analysis, Fit, Index
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test, test_table
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.rounding import warn_of_finer_times
from jaxdur.estimators.hazards.conditioning import bandwidth_facts, with_given_values
from jaxdur.results.labels import labelled
from jaxdur.results.panel import Panel

_LOW_COMPLIANCE = 0.1
_FEW_EXPECTED = 5
_INSIDE = 1e-9  # the arcsine has no slope at a chance of zero or one


def analyse(study: Study[DynamicIv]) -> Analysis:
    args, given = study.args, with_given_values(study)
    if args.comparison == "before":
        raise DataError("comparison='before' belongs to policy_discontinuity. Give a range of offer times here.")
    if args.average_over is not None and args.rd_bandwidth is not None:
        raise DataError("rd_bandwidth cannot be averaged over strata. Pass by instead of average_over.")
    warn_of_finer_times(study)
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
        *check_panels(args.time, "Offered", series),
        effect_panel("incidence", "incidence_effect", horizon, "Effect on incidence", series),
        effect_panel(
            "placebo", "placebo_exit_difference", horizon, "Placebo effect of the offer", ["placebo", *series]
        ),
    ]


def _fit(study: Study[DynamicIv], given: dict[str, list[float]]) -> Fit:
    args, report, tables = study.args, Report(study), CohortTables()
    exposures = Exposures(study, study.table.numbers(args.offered_at, never=True), repr(args.offered_at))
    for start in prepare_starts(study, exposures, args.placebo or [], given):
        findings = compute_start(study, start, with_checks=True)
        tables.add(**findings.tables)
        if findings.before is not None and findings.before.until > 0:
            tables.add(tests=labelled({"start": start.t0}, test_table(_refuser_tests(study, findings.before))))
        for effects in findings.effects:
            with near_point(effects.contest.point):
                if effects.contest.placebo is None:
                    _add_effects(study, report, tables, effects)
                else:
                    _add_placebo(report, effects)
        report.add_checks(findings.checks)
    fit, known = report.finish(), tables.finish()

    def tests(errors: np.ndarray) -> dict[str, pd.DataFrame]:
        own = np.split(errors, np.cumsum([len(block.estimate) for block in report.blocks]))
        cohorts = [
            _zero_tests(
                "no cohort effect", block.index, block.estimate if block.centre is None else block.centre, error
            )
            for block, error in zip(report.blocks, own, strict=False)
            if block.term == "cohort_difference"
        ]
        stack = [table for table in (known["tests"], *cohorts) if len(table)]
        return {"tests": pd.concat(stack or [known["tests"]], ignore_index=True)}

    def from_replicates(values: np.ndarray) -> dict[str, pd.DataFrame]:
        return tests(pd.DataFrame(np.where(np.isfinite(values), values, np.nan).T).std().to_numpy())

    analytic = tests(np.concatenate([np.asarray(block.std_error) for block in report.blocks])) if study.analytic else {}
    return replace(fit, facts=bandwidth_facts(study, given), tables=known | analytic, from_replicates=from_replicates)


def _zero_tests(name: str, index: Index, estimates: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
    tests = [chi_squared_test(name, np.array([a]), np.array([[b**2]])) for a, b in np.nan_to_num([estimates, errors]).T]
    table = pd.DataFrame({key: np.broadcast_to(own, estimates.shape) for key, own in index.items()})
    return table.join(test_table(tests))[np.isfinite(estimates + errors)]


def _refuser_tests(study: Study[DynamicIv], before: Before) -> list[Test]:
    """Equation (5.5). It needs to know who would have refused, also among those who left before the offer."""
    (offered, comparison), column = before.cohorts, study.args.treated
    table = study.table.take(offered.rows)
    complies = table.flags(column)
    never_offered = study.spells.time[offered.rows] < table.numbers(study.args.offered_at, never=True)
    if table.is_missing(column).any() or complies.all() or not complies[never_offered].any():
        return []
    refusers = before._replace(cohorts=[offered.take(~complies), comparison])
    return [refusers.survival_test("refusers' survival to t0", study.people)]


def _complies(study: Study[DynamicIv], offered: Cohort, t0: float) -> np.ndarray:
    table, column = study.table.take(offered.rows), study.args.treated
    cure = f"It is needed for everyone in the offered cohort who lasts until t0={t0:g}: fill it in."
    table.reject(column, table.is_missing(column), "is missing", cure)
    return table.flags(column)


def _compliance(study: Study[DynamicIv], offered: Cohort, t0: float) -> Derived:
    complies = _complies(study, offered, t0)
    rate = np.average(complies, weights=offered.people.mass * offered.factor)
    if rate == 0:
        raise DataError(
            f"Compliance is zero: {study.args.treated!r} is 0 for all {len(complies):,} rows that are offered "
            f"treatment at t0={t0:g} and last until then. Use a wider cohort, or policy_discontinuity for the effect "
            "of the offer itself."
        )
    if rate < _LOW_COMPLIANCE:
        study.warn(
            f"Compliance at t0={t0:g} is only {rate:.1%}, so the effect is imprecise and its intervals are unreliable."
        )
    return Derived.of(operator.truediv, total(offered.take(complies)), total(offered))


def _wald(offered: np.ndarray, comparison: np.ndarray, compliance: np.ndarray) -> np.ndarray:
    return (offered - comparison) / compliance


def _accepters_and_refusers(study: Study[DynamicIv], contest: Contest) -> Pair | None:
    """Their chances of an exit. Strata count by their compliers, as they do in the effect."""
    t0, pairs, sizes = contest.t0, [], []
    for offered, _ in contest.pairs:
        if (complies := _complies(study, offered, t0)).all():
            where = f" in the {offered.name}" * contest.stratified
            study.warn(
                f"Everyone complies at t0={t0:g}{where}, so there is no naive effect and no selection bias to estimate."
            )
            return None
        if complies.any():
            sides = [offered.take(rows) for rows in (complies, ~complies)]
            pairs.append([_leaving_while_observed(contest.exposures, side, t0, contest.horizons) for side in sides])
            sizes += [total(present(sides[0], t0))] if contest.stratified else []
    return averaged(pairs, sizes)


def _selection_tests(
    study: Study[DynamicIv], contest: Contest, bias: Derived, refusers: Derived | Quantity, compliance: Derived
) -> pd.DataFrame:
    """The bias is zero if refusers leave as the comparison cohort does.

    On the arcsine scale their variance does not shrink with their exits, but that too needs a handful of them.
    """

    def gap(bias: np.ndarray, own: np.ndarray, compliance: np.ndarray) -> np.ndarray:
        first, second = (
            np.arcsin(np.sqrt(_INSIDE + (1 - 2 * _INSIDE) * each)) for each in (own, own - compliance * bias)
        )
        return first - second

    scaled = Derived.of(gap, bias, refusers, compliance)
    chance = np.clip(refusers.estimate - compliance.estimate * bias.estimate, 0, 1)
    if (few := _effective_refusers(study, contest) * np.minimum(chance, 1 - chance) < _FEW_EXPECTED).any():
        study.note(
            f"Where fewer than {_FEW_EXPECTED} refusers would be expected to leave within a horizon, or to stay, there "
            "is no test of selection bias, and the intervals of naive_effect and selection_bias are too narrow."
        )
    index, errors = contest.index | {"horizon": contest.horizons}, std_error(study.people, scaled)
    return _zero_tests("no selection bias", index, scaled.estimate, np.where(few, np.nan, errors))


def _effective_refusers(study: Study[DynamicIv], contest: Contest) -> float:
    """The number of equally weighted refusers whose mean would be as precise, over any strata."""
    sizes, variances = [], []
    for offered in (present(pair[0], contest.t0) for pair in contest.pairs):
        complies, mass = _complies(study, offered, contest.t0), offered.people.mass * offered.factor
        sizes.append(mass @ complies)
        variances.append(ratio((offered.people.squared_mass * offered.factor**2) @ ~complies, (mass @ ~complies) ** 2))
    return float(ratio(np.sum(sizes) ** 2, np.square(sizes) @ variances))


def _add_effects(study: Study[DynamicIv], report: Report, tables: CohortTables, effects: Effects) -> None:
    contest, t0, index = effects.contest, effects.contest.t0, effects.contest.index
    compliance = _compliance(study, present(contest.exposures.treated(t0).near(contest.closeness), t0), t0)
    effect, by_horizon = Derived.of(_wald, *effects.exits, compliance), index | {"horizon": contest.horizons}
    report.add("effect", effect, by_horizon)
    if (sides := _accepters_and_refusers(study, contest)) is not None:
        report.add("naive_effect", naive := Derived.of(operator.sub, *sides), by_horizon, DIFFERENCE)
        report.add("selection_bias", bias := Derived.of(operator.sub, effect, naive), by_horizon)
        tables.add(tests=_selection_tests(study, contest, bias, sides[1], compliance))
    report.add("compliance", compliance, index, PROBABILITY)
    if effects.hazards is not None:
        times = study.clock.settle(t0 + contest.offsets)
        by_time = index | {"time": times, "horizon": contest.offsets}
        report.add("hazard_effect", Derived.of(_wald, *effects.hazards, compliance), by_time)
        for pair in effects.hazards_by_stratum:
            tables.bandwidths(index | {"time": times}, pair)
    if study.args.rd_bandwidth is not None:
        _add_discontinuity(report, contest, compliance, study.args.rd_bandwidth)
    if effects.incidence is not None:
        report.add("incidence_effect", Derived.of(_wald, *effects.incidence, compliance), by_horizon)


def _add_placebo(report: Report, effects: Effects) -> None:
    """Nobody can accept an offer that was not made, so these are differences between the cohorts."""
    contest = effects.contest
    for name, pair in (("exit", effects.exits), ("incidence", effects.incidence)):
        if pair is not None:
            report.add_pair(name, pair, contest, contest.index | {"horizon": contest.horizons})
    if effects.hazards is not None:
        times = contest.exposures.study.clock.settle(contest.t0 + contest.offsets)
        report.add_pair("hazard", effects.hazards, contest, contest.index | {"time": times, "horizon": contest.offsets})


def _leaving_while_observed(exposures: Exposures, cohort: Cohort, t0: float, horizons: np.ndarray) -> Derived:
    (stays,) = (each := leaving(cohort, t0, horizons)).inputs
    known = cohort.clock.settle(t0 + horizons) <= exposures.reach(cohort, t0)
    if not known.all():
        exposures.study.note(
            "naive_effect and selection_bias are missing at horizons up to which no accepter or no refuser is observed"
            f"{', in some stratum of average_over' * (exposures.study.args.average_over is not None)}."
        )
    return replace(each, inputs=[replace(stays, estimate=np.where(known, stays.estimate, np.nan))])


def _add_discontinuity(report: Report, contest: Contest, compliance: Derived, reach: float) -> None:
    """Equations (3.13) and (5.3), with the cohorts just after t0 weighted by a kernel in their distance from it."""
    exposures, cohorts, closeness, index = contest.exposures, contest.pairs[0], contest.closeness, contest.index
    args, t0, now = exposures.study.args, contest.t0, np.zeros(1)
    if args.bandwidth is None:
        raise DataError("rd_bandwidth gives an effect on the hazard, so it needs a bandwidth too. Pass one.")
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
