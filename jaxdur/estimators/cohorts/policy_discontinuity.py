"""The effect of a reform on spells that are under way (van den Berg, Bozio and Costa Dias 2020)."""

from jaxdur.errors import DataError
from jaxdur.estimators.cohorts.policy_compute import compute_start
from jaxdur.estimators.cohorts.policy_prepare import prepare_starts
from jaxdur.estimators.cohorts.policy_report import policy_panels, report_starts
from jaxdur.estimators.cohorts.report import with_rows
from jaxdur.estimators.cohorts.settings import PolicyDiscontinuity
from jaxdur.estimators.common.analysis import Analysis, Fit
from jaxdur.estimators.common.study import Study, fit_groups


def analyse(study: Study[PolicyDiscontinuity]) -> Analysis:
    args = study.args
    if args.comparison == "before" and (args.proportional or args.candidates):
        raise DataError("proportional and candidates need a comparison cohort, not comparison='before'.")
    if (args.proportional or args.covariates) and not (args.proportional and len(args.t0) == 1):
        raise DataError("The proportional hazards comparison needs proportional=True and a single t0.")
    fits = fit_groups(study.groups(), _fit)
    return Analysis(fits, with_rows(policy_panels(args), fits))


def _fit(study: Study[PolicyDiscontinuity]) -> Fit:
    starts = prepare_starts(study)
    findings = [compute_start(study, start) for start in starts]
    return report_starts(study, findings)
