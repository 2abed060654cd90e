"""A bandwidth criterion over a whole grid, and how its minimum moves from replicate to replicate."""

from jaxdur.estimators.common.analysis import Analysis, Fit
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.rounding import warn_of_finer_times
from jaxdur.estimators.hazards.compute import compare_bandwidths
from jaxdur.estimators.hazards.conditioning import with_given_values
from jaxdur.estimators.hazards.prepare import prepare_hazard, smoothing_of
from jaxdur.estimators.hazards.report import criterion_panels, report_criteria
from jaxdur.estimators.hazards.settings import BandwidthSearch


def analyse(study: Study[BandwidthSearch]) -> Analysis:
    args, given = study.args, with_given_values(study)
    smoothing = smoothing_of(args, args.boundary, args.criterion)

    def fit(group: Study[BandwidthSearch]) -> Fit:
        problem = prepare_hazard(group, smoothing, given)
        return report_criteria(problem, compare_bandwidths(problem))

    warn_of_finer_times(study)
    return Analysis(fit_groups(study.groups(), fit), criterion_panels(args, list(given)))
