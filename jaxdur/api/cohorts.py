"""Comparisons of cohorts that meet a reform or an offer at different elapsed durations."""

from typing import TYPE_CHECKING, Annotated, Any, Unpack

from jaxdur import limits
from jaxdur.api import kinds
from jaxdur.api.options import Options
from jaxdur.api.registry import estimator, run
from jaxdur.errors import DataError

if TYPE_CHECKING:
    from jaxdur.results.result import Result


def _range(value: Any, name: str) -> list[float]:
    words = [
        part
        for item in kinds.items(value)
        for part in (item.replace(":", " ").replace(",", " ").split() if isinstance(item, str) else [item])
    ]
    ends = [float("inf") if end is None or end in ("inf", float("inf")) else kinds.duration(end, name) for end in words]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise DataError(f"{name} must be one duration, or a lower and then an upper one, not {value!r}.")
    return [ends[0], ends[-1]]


def _comparison(value: Any, name: str) -> list[float] | str:
    return "before" if kinds.items(value) == ["before"] else _range(value, name)


def _bandwidth(value: Any, name: str) -> Any:
    return None if kinds.items(value) == ["none"] else kinds.bandwidth(value, name)


Starts = Annotated[kinds.Many, kinds.Kind(kinds.several(kinds.duration, limits.PERIODS), many=True)]
Horizons = Annotated[kinds.Many, kinds.Kind(kinds.several(kinds.positive, limits.BANDWIDTHS), many=True)]
Comparison = Annotated[kinds.Many | str, kinds.Kind(_comparison, many=True)]
Candidates = Annotated[
    Any, kinds.Kind(lambda value, name: [_range(item, name) for item in kinds.items(value)], many=True)
]
Dates = Annotated[
    Any, kinds.Kind(lambda value, name: [kinds.date(item, name) for item in kinds.items(value)], many=True)
]
OneBandwidth = Annotated[float | str, kinds.Kind(_bandwidth)]
RatioInterval = Annotated[str, kinds.choice("delta", "fieller")]
Strata = Annotated[str, kinds.Kind(kinds.column, columns=kinds.items, labels=True)]


@estimator("Policy discontinuity")
def policy_discontinuity(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    t0: Starts,
    exposed_at: kinds.SparseColumn | None = None,
    inflow: kinds.Column | None = None,
    reform: kinds.Date | None = None,
    cohort_width: kinds.Positive | None = None,
    comparison: Comparison | None = None,
    comparison_width: kinds.Positive | None = None,
    horizons: Horizons | None = None,
    after: Starts | None = None,
    bandwidth: OneBandwidth | None = "local",
    bandwidths: kinds.Bandwidths | None = None,
    undersmooth: kinds.Fraction = 1.0,
    kernel: kinds.KernelName = "epanechnikov",
    method: kinds.SmoothingMethod = "muller-wang",
    stop: kinds.Positive | None = None,
    time_step: kinds.Duration | None = None,
    ratio_interval: RatioInterval = "delta",
    balance: kinds.Formula | None = None,
    candidates: Candidates | None = None,
    placebo: Dates | None = None,
    average_over: Strata | None = None,
    proportional: kinds.Flag = False,
    covariates: kinds.Formula | None = None,
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = None,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """The effect of a reform on those who have been in the state for t0 when it arrives.

    Van den Berg, Bozio and Costa Dias (2020). Assumes that cohorts are alike at inflow and that nobody anticipates
    the reform. Of the effects on the hazard, only that at t0 is causal: later ones mix in selection.

    Parameters
    ----------
    exposed_at
        Column of durations at which the reform arrives, also for spells that end before it. Empty means never.
    inflow
        Instead of exposed_at, the column of dates (or calendar times) at which spells begin.
    reform
        With inflow, the date of the reform.
    comparison
        The range of exposure durations to compare with, ends included; by default all after t0. Or before, for the
        treated cohort's own past.
    ratio_interval
        The hazard ratio's interval without a bootstrap: delta or fieller.
    candidates
        Ranges of exposure durations, such as 183:212, to rank as comparison cohorts.
    placebo
        Dates at which nothing happened; or with exposed_at, how long before the reform they are.
    average_over
        Column of strata: effects are estimated within each and averaged over the treated cohort's survivors.
    proportional
        Add the log hazard ratio of a Weibull proportional hazards model of the two cohorts.
    covariates
        Formula of that model's covariates.
    """
    return run("policy_discontinuity", locals())


@estimator("Dynamic instrumental variables")
def dynamic_iv(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    offered_at: kinds.SparseColumn,
    treated: kinds.SparseColumn,
    t0: Starts,
    cohort_width: kinds.Positive | None = None,
    comparison: Comparison | None = None,
    comparison_width: kinds.Positive | None = None,
    horizons: Horizons | None = None,
    after: Starts | None = None,
    bandwidth: OneBandwidth | None = "local",
    bandwidths: kinds.Bandwidths | None = None,
    undersmooth: kinds.Fraction = 1.0,
    kernel: kinds.KernelName = "epanechnikov",
    method: kinds.SmoothingMethod = "muller-wang",
    stop: kinds.Positive | None = None,
    time_step: kinds.Duration | None = None,
    given: kinds.Given | None = None,
    given_bandwidth: kinds.Bandwidths | None = None,
    rd_bandwidth: kinds.Positive | None = None,
    balance: kinds.Formula | None = None,
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = None,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """The effect of a treatment that is offered at t0, on those who last until then and accept it.

    Van den Berg, Bonev and Mammen (2020). Assumes that the time of the offer is as good as random and not
    anticipated, that it acts only through treatment, and that censoring is unrelated to duration and to acceptance.

    Parameters
    ----------
    offered_at
        Column of durations at which treatment is offered, also for spells that end before it. Empty means never.
    treated
        0/1 column: the offer was accepted. It is read only for those offered at t0 who last until then.
    comparison
        The range of offer durations to compare with, ends included. By default all after t0.
    rd_bandwidth
        Add the regression discontinuity effect and the cohort test, from the cohorts within this distance after t0.
    """
    return run("dynamic_iv", locals())
