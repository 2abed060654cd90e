"""Survival curves and smoothed hazards."""

from typing import TYPE_CHECKING, Annotated, Unpack

from jaxdur.api import kinds
from jaxdur.api.options import Options
from jaxdur.api.registry import estimator, run

if TYPE_CHECKING:
    from jaxdur.results.result import Result

Boundary = Annotated[str, kinds.choice("both", "left", "right", "none", false="none", true="both")]
LogRankWeights = Annotated[str, kinds.choice("equal", "gehan", "tarone-ware", "peto")]
Target = Annotated[str, kinds.choice("population", "treated", ate="population", att="treated")]
Criterion = Annotated[str, kinds.choice("global", "cv", mise="global")]


@estimator("Kaplan–Meier")
def kaplan_meier(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    entry: kinds.Column | None = None,
    at: kinds.Durations | None = None,
    propensity: kinds.Propensity | None = None,
    target: Target = "population",
    median: kinds.Flag = False,
    restricted_mean: kinds.Positive | None = None,
    reference: kinds.Labels | None = None,
    logrank: LogRankWeights = "equal",
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = None,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """Survival and cumulative hazard curves (Kaplan–Meier and Nelson–Aalen).

    Assumes that censoring and entry say nothing about when a spell would end. With two or more groups, the
    diagnostics hold a log-rank test.

    Parameters
    ----------
    at
        Durations at which to report the curves. By default every distinct one.
    propensity
        A logit for a treatment fixed at the start, as in 'treated ~ age + male'. Gives a weighted curve for each arm.
    target
        Whom those curves describe: population or treated.
    median
        Add the median duration, with its interval.
    restricted_mean
        Add the mean duration up to this horizon, with its interval.
    reference
        The group (one value for each column in by) to subtract from each of the others.
    logrank
        How the log-rank test weights exit times: equal, gehan, tarone-ware or peto.
    """
    return run("kaplan_meier", locals())


@estimator("Kernel hazard")
def kernel_hazard(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    entry: kinds.Column | None = None,
    at: kinds.Durations | None = None,
    start: kinds.Duration | None = None,
    stop: kinds.Positive | None = None,
    bandwidth: kinds.Bandwidth = "local",
    bandwidths: kinds.Bandwidths | None = None,
    undersmooth: kinds.Fraction = 1.0,
    kernel: kinds.KernelName = "epanechnikov",
    method: kinds.SmoothingMethod = "muller-wang",
    boundary: Boundary = "both",
    given: kinds.Given | None = None,
    given_bandwidth: kinds.Bandwidths | None = None,
    time_step: kinds.Duration | None = None,
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = None,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """A smooth hazard that stays right at the ends of its range.

    Implements section 4.1 and appendix B of van den Berg, Bozio and Costa Dias (2020), and with given, equation (A.4)
    of van den Berg, Bonev and Mammen (2020). Assumes independent censoring and a smooth hazard between start and
    stop. Intervals ignore smoothing bias (see undersmooth), and only the bootstrap's allow for
    the choice of bandwidth.

    Parameters
    ----------
    at
        Durations at which to report the hazard. By default 101, from start to stop.
    bandwidth
        A number; several, for the whole surface; or a rule that every replicate applies anew: local, global or cv.
    """
    return run("kernel_hazard", locals())


@estimator("Bandwidth search")
def bandwidth_search(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    entry: kinds.Column | None = None,
    at: kinds.Durations | None = None,
    start: kinds.Duration | None = None,
    stop: kinds.Positive | None = None,
    bandwidths: kinds.Bandwidths | None = None,
    criterion: Criterion = "global",
    kernel: kinds.KernelName = "epanechnikov",
    method: kinds.SmoothingMethod = "muller-wang",
    boundary: Boundary = "both",
    given: kinds.Given | None = None,
    given_bandwidth: kinds.Bandwidths | None = None,
    time_step: kinds.Duration | None = None,
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = None,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """The criterion for a kernel hazard's bandwidth over a whole grid, and the best bandwidth.

    The diagnostics hold best_bandwidth and, with a bootstrap, the table choice: how often each one is the best.

    Parameters
    ----------
    at
        Durations whose range the criterion is averaged over. By default from start to stop.
    criterion
        global for the estimated mean squared error, or cv for least-squares cross-validation.
    """
    return run("bandwidth_search", locals())
