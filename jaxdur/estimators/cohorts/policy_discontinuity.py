"""The effect of a reform on spells that are under way (van den Berg, Bozio and Costa Dias 2020)."""

from dataclasses import replace

import numpy as np

from jaxdur.errors import DataError
from jaxdur.estimators.cohorts.contests import prepare_starts
from jaxdur.estimators.cohorts.effects import compute_start
from jaxdur.estimators.cohorts.policy_proportional import proportional_effect
from jaxdur.estimators.cohorts.policy_report import policy_panels, report_starts
from jaxdur.estimators.cohorts.prepare import Exposures
from jaxdur.estimators.cohorts.report import with_rows
from jaxdur.estimators.cohorts.settings import EXPOSURE, PolicyDiscontinuity
from jaxdur.estimators.common.analysis import Analysis, Fit
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.rounding import warn_of_finer_times
from jaxdur.estimators.hazards.conditioning import bandwidth_facts, with_given_values


def analyse(study: Study[PolicyDiscontinuity]) -> Analysis:
    args, given = study.args, with_given_values(study)
    if args.comparison == "before" and (args.proportional or args.candidates or args.competing or args.hazards_before):
        raise DataError(
            "competing, hazards_before, proportional and candidates need a comparison cohort, not comparison='before'. "
            "Leave them out, or compare with the cohorts that are exposed later."
        )
    if (args.proportional or args.covariates) and not (args.proportional and len(args.t0) == 1):
        raise DataError(
            "The proportional hazards comparison needs proportional=True and a single t0. Pass both, or leave out "
            "proportional and covariates."
        )
    adjusted = [column for column, _ in args.uses().get("covariates", [])]
    if args.proportional and args.average_over is not None and args.average_over not in adjusted:
        study.warn(
            "proportional_effect is not estimated within the strata of average_over, so it is biased if they differ "
            f"in their hazards. Add C({args.average_over}) to covariates."
        )
    warn_of_finer_times(study)
    fits = fit_groups(study.groups(), lambda group: _fit(group, given))
    return Analysis(fits, with_rows(policy_panels(args, list(given)), fits))


def _fit(study: Study[PolicyDiscontinuity], given: dict[str, list[float]]) -> Fit:
    args, exposures, proportional = study.args, _exposures(study), None
    starts = prepare_starts(study, exposures, list(map(float, args.placebo or [])), given)
    findings = [compute_start(study, start, with_checks=len(starts) == 1) for start in starts]
    if args.proportional and starts[0].cohorts is not None:
        proportional = proportional_effect(exposures, starts[0].cohorts, starts[0].t0, args.covariates)
    return replace(report_starts(study, findings, proportional), facts=bandwidth_facts(study, given))


def _exposures(study: Study[PolicyDiscontinuity]) -> Exposures:
    args, table, stated = study.args, study.table, study.args.enrolled_at
    assert args.exposed_at is not None
    name = "the reform" if args.exposed_at == EXPOSURE else repr(args.exposed_at)
    exposures = Exposures(study, table.numbers(args.exposed_at, never=True), name)
    if stated is None:
        return exposures
    enrolment = table.durations(stated, never=True) if isinstance(stated, str) else np.full(len(table), stated)
    if enrolment.max() <= max(args.t0):
        raise DataError(f"enrolled_at censors the treated cohort, so it must be later than t0={max(args.t0):g}.")
    return replace(exposures, enrolment=enrolment)
