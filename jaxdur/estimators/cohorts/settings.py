"""The keywords of policy_discontinuity and dynamic_iv."""

from collections.abc import Iterable
from dataclasses import field, replace
from typing import TYPE_CHECKING, Annotated, Literal, Self

from jaxdur import limits
from jaxdur.data.roles import Role
from jaxdur.errors import DataError
from jaxdur.estimators.common import checks, kinds
from jaxdur.estimators.common.kinds import Keyword, Kind, default, settings_class
from jaxdur.estimators.common.settings import CompetingExits, DelayedEntry, Workload
from jaxdur.estimators.hazards.settings import (
    ConditionalSettings,
    HazardInterval,
    Undersmooth,
    rule_or_bandwidths,
)

if TYPE_CHECKING:
    from jaxdur.data.table import Table


def _range(value: object, name: str) -> list[float]:
    words = [
        part
        for item in checks.items(value)
        for part in (item.replace(":", " ").replace(",", " ").split() if isinstance(item, str) else [item])
    ]
    ends = [
        float("inf") if end is None or end in ("inf", float("inf")) else checks.duration(end, name) for end in words
    ]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise DataError(f"{name} must be one duration, or a lower and then an upper one, not {value!r}.")
    return [ends[0], ends[-1]]


def _comparison(value: object, name: str) -> list[float] | str:
    return "before" if checks.items(value) == ["before"] else _range(value, name)


def _candidates(value: object, name: str) -> list[list[float]]:
    return [_range(item, name) for item in checks.items(value)]


def _dates(value: object, name: str) -> list[str | float]:
    return [checks.date(item, name) for item in checks.items(value)]


def _bandwidth(value: object, name: str) -> str | list[float] | None:
    return None if checks.items(value) == ["none"] else rule_or_bandwidths(value, name)


_STARTS = Kind(checks.several(checks.duration, limits.PERIODS), many=True, timed=True)
_EXPOSURE = kinds.column_kind(Role.EXPOSURE, may_be_empty=True)
# The column that inflow and reform give.
EXPOSURE = "(time until the reform)"
Horizons = Annotated[
    kinds.MaybeNumbers, Kind(checks.several(checks.positive, limits.BANDWIDTHS), many=True, timed=True)
]
ComparisonRange = Annotated[
    Keyword[kinds.Many | str | None, list[float] | Literal["before"] | None], Kind(_comparison, many=True, timed=True)
]
Candidates = Annotated[
    Keyword[Iterable[kinds.Many | str] | None, list[list[float]] | None], Kind(_candidates, many=True, timed=True)
]
Dates = Annotated[
    Keyword[kinds.DateLike | Iterable[kinds.DateLike] | None, list[str | float] | None],
    Kind(_dates, many=True, timed=True),
]
OneBandwidth = Annotated[Keyword[float | str | None, list[float] | str | None], Kind(_bandwidth, timed=True)]


@settings_class
class CohortSettings(ConditionalSettings, DelayedEntry, CompetingExits):
    """
    Parameters
    ----------
    t0
        The elapsed duration at which the treated cohort is exposed. With several, each has its own cohorts.
    cohort_width
        The treated cohort is exposed at t0 or less than this before it. By default exactly at t0.
    comparison_width
        Instead of comparison, compare with the cohorts exposed up to this long after each t0.
    horizons
        Lengths a of the intervals [t0, t0 + a) for exit probabilities. By default ten.
    after
        How long after t0 hazards are reported. By default at t0, and with a single t0 at the horizons too.
    bandwidth
        A number; local, global or cv; or none to leave the hazards out.
    hazard_interval
        bias-corrected, the default for a chosen bandwidth; or plain, the default for a fixed one.
    undersmooth
        Factor on the chosen bandwidth. Below 1 it cuts the smoothing bias.
    balance
        Formula of covariates to compare between the cohorts, at inflow and among their survivors.
    candidates
        Ranges of exposure durations, such as 183:212, to rank as comparison cohorts.
    average_over
        Column of strata: effects are estimated within each and averaged over the treated cohort's survivors.
    hazards_before
        Add the difference between the cohorts' hazards before t0, where there should be none.
    """

    t0: Annotated[Keyword[kinds.Many, list[float]], _STARTS] = field()
    cohort_width: kinds.Length = default()
    comparison: ComparisonRange = default()
    comparison_width: kinds.Length = default()
    horizons: Horizons = default()
    after: Annotated[kinds.MaybeNumbers, _STARTS] = default()
    bandwidth: OneBandwidth = default("local")
    undersmooth: Undersmooth = default(1.0)
    hazard_interval: HazardInterval = default()
    balance: kinds.Formula = default()
    candidates: Candidates = default()
    average_over: Annotated[kinds.MaybeWord, kinds.column_kind(Role.LABEL)] = default()
    hazards_before: kinds.Flag = default(False)


@settings_class
class PolicyDiscontinuity(CohortSettings):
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
    placebo
        Dates before the reform at which nothing happened; or with exposed_at, how long before the reform they are.
    enrolled_at
        Number or column: the duration at which to censor the treated cohort, for the effect of the news alone.
    proportional
        Add the log hazard ratio of a Weibull proportional hazards model of the two cohorts.
    covariates
        Formula of that model's covariates.
    """

    title = "Policy discontinuity"
    workload = Workload(
        "reform",
        {"spacing": 91},
        {"time": "time", "event": "event", "exposed_at": "exposed_at", "t0": 182, "horizons": [15, 30, 60]},
    )

    exposed_at: Annotated[kinds.MaybeWord, _EXPOSURE] = default()
    inflow: Annotated[kinds.MaybeWord, kinds.column_kind(Role.CALENDAR)] = default()
    reform: kinds.Date = default()
    ratio_interval: Annotated[kinds.Word, kinds.choice("delta", "fieller")] = default("delta")
    placebo: Dates = default()
    enrolled_at: kinds.Moment = default()
    proportional: kinds.Flag = default(False)
    covariates: kinds.Formula = default()

    def with_derived_durations(self, table: "Table") -> tuple[Self, "Table"]:
        """Afterwards `exposed_at` is set, and `placebo` says how long before the reform each one is."""
        from jaxdur.data.elapsed import until_moments

        if (self.exposed_at is None) == (self.inflow is None) or (self.inflow is None) != (self.reform is None):
            raise DataError("Say when spells are exposed: either exposed_at, or inflow together with reform.")
        if self.inflow is None or self.reform is None:
            shift = checks.number("a number with exposed_at, as dates need a column of dates in inflow")
            return replace(self, placebo=[shift(each, "placebo") for each in self.placebo or []]), table
        exposure, shifts = until_moments(table, self.inflow, [self.reform, *(self.placebo or [])], "reform and placebo")
        settings = replace(self, exposed_at=EXPOSURE, inflow=None, reform=None, placebo=list(shifts))
        return settings, table.with_numbers(**{EXPOSURE: exposure})


@settings_class
class DynamicIv(CohortSettings):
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
    placebo
        How long before the real offer to pretend one. Gives its effects, which should be zero.
    rd_bandwidth
        Add the regression discontinuity effect and the cohort test, from the cohorts within this distance after t0.
    """

    title = "Dynamic instrumental variables"
    workload = Workload(
        "offer",
        {"whole_days": True},
        {
            "time": "time",
            "event": "event",
            "offered_at": "offered_at",
            "treated": "treated",
            "t0": 20,
            "horizons": [5, 10, 20],
        },
    )

    offered_at: Annotated[kinds.Word, _EXPOSURE] = field()
    treated: Annotated[kinds.Word, kinds.column_kind(Role.FLAG, may_be_empty=True)] = field()
    placebo: Annotated[kinds.MaybeNumbers, Kind(checks.several(checks.positive), many=True, timed=True)] = default()
    rd_bandwidth: kinds.Length = default()
