"""Cox's proportional hazards model."""

from jaxdur.estimators.common.analysis import Analysis, Fit, coefficient_panel
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.rounding import warn_of_finer_times
from jaxdur.estimators.cox.compute import fit_cox
from jaxdur.estimators.cox.prepare import cox_data
from jaxdur.estimators.cox.report import report_cox
from jaxdur.estimators.cox.settings import Cox


def analyse(study: Study[Cox]) -> Analysis:
    warn_of_finer_times(study)
    fits = fit_groups(study.groups(), _fit)
    return Analysis(fits, [coefficient_panel(fits, "Log hazard ratio")])


def _fit(study: Study[Cox]) -> Fit:
    return report_cox(study, fit_cox(study, cox_data(study)))
