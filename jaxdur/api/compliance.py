"""Models for experiments in which people do not all take the treatment that they are assigned."""

from typing import TYPE_CHECKING, Annotated, Unpack

from jaxdur.api import kinds
from jaxdur.api.options import Options
from jaxdur.api.registry import estimator, run

if TYPE_CHECKING:
    from jaxdur.results.result import Result

Baseline = Annotated[str, kinds.choice("piecewise", "weibull")]
Degree = Annotated[int, kinds.Kind(kinds.whole_number(0, 10))]
Restarts = Annotated[int, kinds.Kind(kinds.whole_number(1, 1000))]
Profile = Annotated[dict[str, float], kinds.Kind(kinds.given, many=True)]


@estimator("Mixed proportional hazards")
def mph(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    covariates: kinds.Formula | None = None,
    treated: kinds.Columns | None = None,
    treated_at: kinds.SparseColumns | None = None,
    treated_until: kinds.EndOfTreatment | None = None,
    entry: kinds.Column | None = None,
    baseline: Baseline = "piecewise",
    cuts: kinds.Cuts | None = None,
    grouped: kinds.Positive | None = None,
    mass_points: kinds.MassPoints = 1,
    restarts: Restarts = 5,
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = None,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """Mixed proportional hazards by maximum likelihood.

    Equation (2.4) of Bijwaard and Ridder (1998). An effect is causal only if treatment is unrelated to unobserved
    heterogeneity, given the covariates; where people choose it, use two_stage_rank or iv_rank.

    Parameters
    ----------
    treated
        One or more 0/1 columns of treatments that act from the start.
    treated_at
        One or more columns of durations at which a treatment starts. Empty means never.
    treated_until
        Duration at which the treatments stop acting: a number, or a column in which empty means never.
    baseline
        piecewise (constant between the cuts, so exponential without any) or weibull.
    """
    return run("mph", locals())


@estimator("Two-stage rank estimator")
def two_stage_rank(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    assigned: kinds.Column,
    treated: kinds.Column | None = None,
    treated_at: kinds.SparseColumn | None = None,
    treated_until: kinds.Positive | None = None,
    covariates: kinds.Formula | None = None,
    censor_at: kinds.NumberOrColumn | None = None,
    cuts: kinds.Cuts | None = None,
    grouped: kinds.Positive | None = None,
    mass_points: kinds.MassPoints = 1,
    restarts: Restarts = 5,
    exact: kinds.Flag = False,
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = None,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """The effect of a treatment that only those assigned to it can take, and some refuse.

    Section 2.3 of Bijwaard and Ridder (1998). Assumes random assignment, a mixed proportional hazard, and that
    assignment acts only through treatment. Unobserved heterogeneity needs mass_points. A positive effect is a higher
    log hazard. Without a bootstrap, the effect's interval inverts the rank test.
    """
    return run("two_stage_rank", locals())


@estimator("Instrumental variable rank estimator")
def iv_rank(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    assigned: kinds.Column | None = None,
    treated: kinds.Column | None = None,
    treated_at: kinds.SparseColumn | None = None,
    treated_until: kinds.Positive | None = None,
    covariates: kinds.Formula | None = None,
    censor_at: kinds.NumberOrColumn | None = None,
    cuts: kinds.Cuts | None = None,
    effect_cuts: kinds.Cuts | None = None,
    grouped: kinds.Positive | None = None,
    efficient: kinds.Flag = False,
    degree: Degree = 3,
    profile: Profile | None = None,
    exact: kinds.Flag = False,
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = None,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """Accelerated failure time models with non-compliance or switching in either arm.

    Bijwaard (2008): the AFT model, or with cuts the generalised one. Assumes random assignment that acts only through
    treatment. A positive coefficient means shorter spells. Without a treatment this is log-rank regression. Without a
    bootstrap, the interval of a single first-stage effect inverts the rank test.

    Parameters
    ----------
    effect_cuts
        Durations at which the effect may change.
    efficient
        Take one step towards the efficient estimator, with weights from a Laguerre series.
    degree
        The highest degree of that series.
    profile
        Covariate values for the quantile effects, as in black=1. By default zero for dummies, and otherwise the mean.
    """
    return run("iv_rank", locals())
