"""Mixed proportional hazards by maximum likelihood."""

from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Analysis, Fit, coefficient_panel
from jaxdur.estimators.common.regression.cautions import warn_of_other_bases, warn_of_treatments_in_formula
from jaxdur.estimators.common.regression.leverage import warn_of_thin_support
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.ends import Ends
from jaxdur.estimators.common.timing.rounded_censoring import warn_of_rounded_censoring
from jaxdur.estimators.common.timing.rounding import (
    coarse_lattice,
    moves_log_durations,
    warn_of_a_short_first_interval,
    warn_of_finer_times,
)
from jaxdur.estimators.common.timing.treatments import effect_terms, regression_treatments
from jaxdur.estimators.proportional.compute import WEIBULL_TERMS, fit_proportional
from jaxdur.estimators.proportional.prepare import Specification
from jaxdur.estimators.proportional.report import baseline_panel, report_model
from jaxdur.estimators.proportional.settings import Mph


def analyse(study: Study[Mph]) -> Analysis:
    if study.args.baseline == "weibull" and study.args.cuts is not None:
        raise DataError("cuts belong to a piecewise baseline. Drop them, or baseline='weibull'.")
    if study.args.grouped is None:
        warn_of_finer_times(study)
    fits = fit_groups(study.groups(), _fit)
    baseline = baseline_panel(study.args.time, smooth=study.args.baseline == "weibull")
    return Analysis(fits, [coefficient_panel(fits, "Log hazard ratio"), baseline])


def _fit(study: Study[Mph]) -> Fit:
    args = study.args
    if args.grouped is None:
        _warn_of_whole_steps(study)
    warn_of_a_short_first_interval(study, args.grouped, args.cuts)
    treatments = regression_treatments(study, args.grouped)
    weibull = args.baseline == "weibull"
    taken = effect_terms(treatments) + WEIBULL_TERMS * weibull + ["frailty_variance"] * (args.frailty is not None)
    design = study.design(args.covariates, "covariates", taken=taken)
    warn_of_other_bases(study, design)
    warn_of_treatments_in_formula(study, args.covariates, treatments)
    ends = Ends.of(study.table, None, args.treated_until)
    fitted = fit_proportional(study, Specification.of(args, design, treatments, ends, weibull))
    thin = warn_of_thin_support(
        study,
        fitted.regressors.design,
        treatments,
        uncertainty=lambda: fitted.frailty_terms[0][fitted.cell] + study.spells.exited,
    )
    if args.grouped is not None:
        warn_of_rounded_censoring(study, fitted.regressors.design, treatments, args.grouped)
    return report_model(fitted, treatments, thin)


def _warn_of_whole_steps(study: Study[Mph]) -> None:
    if (lattice := study.exit_lattice) is None:
        return
    if coarse_lattice(study) is not None:
        problem = "are heavily tied, but are taken as exact times, which biases the effects, the baseline and frailty"
    elif study.args.baseline == "weibull" and moves_log_durations(study, lattice):
        problem = "are taken as exact times. Rounding the shortest ones biases a Weibull's shape, and frailty even more"
    else:
        return
    study.warn(
        f"Exits lie whole steps of {lattice.step:g} apart and {problem}. If they were recorded in intervals, pass "
        f"grouped={lattice.step:g}."
    )
