"""Kernel hazards (van den Berg, Bozio and Costa Dias 2020, section 4.1 and appendix B)."""

from dataclasses import replace

import numpy as np

from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Analysis, Fit
from jaxdur.estimators.common.at_risk import at_risk_table, round_durations
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.rounding import warn_of_finer_times
from jaxdur.estimators.hazards.compute import smooth_hazards
from jaxdur.estimators.hazards.conditioning import with_given_values
from jaxdur.estimators.hazards.covariate_bias import warn_of_covariate_bias
from jaxdur.estimators.hazards.prepare import note_plain_intervals, prepare_hazard, smoothing_of
from jaxdur.estimators.hazards.report import hazard_panels, report_hazards
from jaxdur.estimators.hazards.settings import KernelHazard


def analyse(study: Study[KernelHazard]) -> Analysis:
    args, given = study.args, with_given_values(study)
    if not isinstance(args.bandwidth, str) and (args.bandwidths is not None or args.undersmooth != 1):
        raise DataError(
            "bandwidths and undersmooth apply to a chosen bandwidth, and not to a fixed one. Leave them out, or pass "
            "bandwidth='local', 'global' or 'cv'."
        )
    smoothing = smoothing_of(args, args.boundary, args.bandwidth, args.undersmooth, args.hazard_interval)
    note_plain_intervals(study, smoothing)
    times = round_durations(study)[1]

    def fit(group: Study[KernelHazard]) -> Fit:
        problem = prepare_hazard(group, smoothing, given)
        rows, between = np.arange(len(group.table)), (problem.span.start, problem.span.stop)
        for near in problem.neighbourhoods:
            warn_of_covariate_bias(group, near, group.spells, rows, between)
        counts = at_risk_table(group, np.union1d(problem.at, times))
        return replace(report_hazards(problem, smooth_hazards(problem)), tables={"at_risk": counts})

    warn_of_finer_times(study)
    return Analysis(fit_groups(study.groups(), fit), hazard_panels(args, list(given), times))
