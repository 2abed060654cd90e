"""Treatments and reforms that arrive during a spell."""

from typing import TYPE_CHECKING, Annotated, Unpack

from jaxdur import limits
from jaxdur.api import kinds
from jaxdur.api.options import Options
from jaxdur.api.registry import estimator, run

if TYPE_CHECKING:
    from jaxdur.results.result import Result

_period = kinds.whole_number(1, 1_000_000)
Period = Annotated[int, kinds.Kind(_period)]
Periods = Annotated[kinds.Many, kinds.Kind(kinds.several(_period, limits.PERIODS), many=True)]
DynamicMethod = Annotated[str, kinds.choice("ipw", "matching", "blocking")]
Support = Annotated[str, kinds.choice("minmax", "trim", "none", absent="none", trimming="trim", min_max="minmax")]
Trim = Annotated[
    kinds.Many, kinds.Kind(kinds.several(kinds.number("from 0 to 1", lambda x: 0 <= x <= 1), 2), many=True)
]
Blocks = Annotated[int, kinds.Kind(kinds.whole_number(2, 100))]


@estimator("Dynamic treatment effects")
def dynamic_ipw(
    data: kinds.Data,
    *,
    time: kinds.Column,
    event: kinds.Column | None = None,
    treated_at: kinds.SparseColumn,
    covariates: kinds.Formula | None = None,
    starts: Periods | None = None,
    horizon: Period | None = None,
    period: kinds.Positive | None = None,
    method: DynamicMethod = "ipw",
    versus: Period | None = None,
    censoring: kinds.Formula | None = None,
    pooled: kinds.Flag = False,
    support: Support | None = "minmax",
    trim: Trim | None = None,
    blocks: Blocks = 10,
    weights: kinds.Column | None = None,
    counts: kinds.Column | None = None,
    by: kinds.GroupColumns | None = None,
    where: kinds.Text | None = None,
    bootstrap: kinds.Resampling | None = 999,
    level: kinds.Level = 0.95,
    **options: Unpack[Options],
) -> "Result":
    """The effect on survival of starting a treatment in a given period, for those who do.

    Vikström (2014). Assumes that, given the covariates, who starts when is unrelated to their prospects, and that
    nobody anticipates a start. Time is in whole periods from 1; within one, treatment starts first and exit follows.

    Parameters
    ----------
    treated_at
        Column of periods in which treatment starts. Empty means never seen.
    starts
        Start periods to estimate the effect for. By default those with ten or more starters and a full horizon.
    horizon
        Number of periods followed, the start period included. By default up to 12.
    period
        Width of a period, to group durations with: with 30, days 0 to 30 are period 1.
    method
        ipw; or for comparison matching (Fredriksson and Johansson) or blocking (Crépon and others), which are biased.
    versus
        Compare with starting in this later period, instead of with no treatment.
    censoring
        Formula of covariates that censoring depends on.
    pooled
        Fit one logit with period effects instead of one per period.
    support
        Common support over the periods followed: minmax, trim or none.
    trim
        With support trim, the highest score to keep (0.9 by default), or the lowest and the highest.
    blocks
        Number of blocks for blocking.
    bootstrap
        Number of bootstrap replicates, or in Python a Bootstrap. With 0 there are no errors.
    """
    return run("dynamic_ipw", locals())
