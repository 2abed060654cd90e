"""Kaplan–Meier and Nelson–Aalen curves, their summaries, and differences between groups."""

from jaxdur.estimators.common.analysis import Analysis, Fit
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.rounding import warn_of_finer_times
from jaxdur.estimators.curves.compute import Curve, fit_curve
from jaxdur.estimators.curves.group_tests import logrank_tables
from jaxdur.estimators.curves.prepare import Shared, is_recurrent, prepare_arms
from jaxdur.estimators.curves.report import curve_panels, differences, score_tables, thin_ends
from jaxdur.estimators.curves.settings import KaplanMeier


def analyse(study: Study[KaplanMeier]) -> Analysis:
    recurrent, arms, curves = is_recurrent(study), prepare_arms(study), list[Curve]()
    shared = Shared.of(study, arms, recurrent)

    def fit(group: Study[KaplanMeier]) -> Fit:
        curves.append(fit_curve(group, arms.times(group), arms.score_of(len(curves)), shared))
        return curves[-1].fit

    warn_of_finer_times(study)
    fits = fit_groups(arms.groups, fit)
    tests = logrank_tables(study, arms.groups) if len(arms.groups) > 1 else {}
    if arms.scored:
        fits = [fit for k, each in enumerate(arms.scored) for fit in each.share_sample(fits[2 * k : 2 * k + 2])]
    study.note(*thin_ends(arms, curves))
    return Analysis(
        fits, curve_panels(study.args, shared), differences(arms, curves), tests | score_tables(arms.scored)
    )
