"""Dynamic inverse probability weighting (Vikström 2014), and the two estimators that it is compared with."""

from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Analysis, Fit
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.rounding import warn_of_finer_times
from jaxdur.estimators.weighting.compute import weighted_curves
from jaxdur.estimators.weighting.exact.compute import exact_curves
from jaxdur.estimators.weighting.prepare import period_data
from jaxdur.estimators.weighting.report import effect_panels, report_effects, thin_beginnings
from jaxdur.estimators.weighting.settings import DynamicIpw


def analyse(study: Study[DynamicIpw]) -> Analysis:
    args = study.args
    if args.method != "ipw" and (args.versus or args.censoring or args.competing):
        raise DataError(
            f"competing, versus and censoring belong to method='ipw', not to {args.method}. Leave them out, or use "
            "that method."
        )
    if args.trim is not None and args.support != "trim":
        raise DataError("trim gives the bounds for support='trim'. Pass that too.")
    if args.method == "matching" and not study.analytic:
        study.warn(
            "Matching has Greenwood-type errors, which take the matches as given: the bootstrap is not valid for "
            "nearest neighbours (Abadie and Imbens 2008)."
        )
    advice = "With bootstrap=0 (--bootstrap 0), analytic errors take seconds, and bands=True adds bands."
    warn_of_finer_times(study, entries=False)
    fits, resampled = fit_groups(study.groups(), _fit), args.method != "matching"
    if args.method != "ipw":
        study.note(
            f"method={args.method!r} is for comparison and is biased by design, since it does not reweight the "
            "controls as some of them start later. Use method='ipw' for the effect."
        )
    study.note(*thin_beginnings(fits))
    return Analysis(fits, effect_panels(args), resampled=resampled, if_slow=advice)


def _fit(study: Study[DynamicIpw]) -> Fit:
    data = period_data(study)
    curves = weighted_curves if data.steps is None else exact_curves
    return report_effects(study, data, curves(study, data))
