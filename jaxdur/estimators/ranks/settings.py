"""The keywords of two_stage_rank and iv_rank."""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import TYPE_CHECKING, Annotated, Self

from jaxdur.data.roles import Role
from jaxdur.estimators.common import checks, kinds
from jaxdur.estimators.common.kinds import Keyword, Kind, default, settings_class
from jaxdur.estimators.common.settings import BONUS_TRIAL, Workload
from jaxdur.estimators.proportional.settings import MixtureSettings, ModelSettings

if TYPE_CHECKING:
    from jaxdur.data.table import Table

Profile = Annotated[
    Keyword[Mapping[str, float] | None, dict[str, list[float] | None] | None], Kind(checks.given, many=True)
]


@settings_class
class RankSettings(ModelSettings):
    """
    Parameters
    ----------
    assigned
        0/1 column of random assignment, the instrument.
    treated
        0/1 column of the treatment taken, from the start of the spell or throughout a start–stop row.
    treated_at
        Column of durations at which treatment starts. Empty means never seen.
    treated_until
        Duration at which the treatment stops acting: a number, or a column in which empty means never.
    treated_share
        Instead of treated or treated_at, the column of each spell's share of time on treatment.
    stratify
        Column or columns within which the rank test forms its risk sets, such as the strata of randomisation.
    hazard_ratio
        Add the hazard ratio between the arms had nobody switched, with errors that allow for every step.
    censor_at
        Number or column: the duration at which each spell would have been censored, had it lasted. It is cut to
        observed_until, which is also its default.
    recensor
        Censor spells again on the transformed scale. Leaving that out needs no censor_at, but biases the effect.
    exact
        Refit every replicate on the sorted score instead of the binned one. Much slower.
    """

    changing = ("covariates", "treated")

    assigned: kinds.FlagColumn = default()
    treated: kinds.FlagColumn = default()
    treated_at: Annotated[kinds.MaybeWord, kinds.STARTS] = default()
    treated_until: kinds.Moment = default()
    treated_share: kinds.NumberColumn = default()
    stratify: kinds.StratumColumns = default()
    hazard_ratio: kinds.Flag = default(False)
    censor_at: Annotated[kinds.MaybeEither, kinds.column_kind(Role.CENSORING, checks.number_or_column)] = default()
    recensor: kinds.Flag = default(True)
    exact: kinds.Flag = default(False)

    def with_derived_durations(self, table: "Table") -> tuple[Self, "Table"]:
        """With observed_until, `censor_at` becomes a column. One that the call names has been cut to it already."""
        from jaxdur.data.elapsed import ENDED, OBSERVED_FOR

        if self.observed_until is None or isinstance(self.censor_at, str) or not self.recensor or not self.assigned:
            return self, table
        if self.censor_at is None and table.flags(ENDED).all():
            return self, table
        limit = table.numbers(OBSERVED_FOR).clip(max=float("inf") if self.censor_at is None else self.censor_at)
        return replace(self, censor_at=OBSERVED_FOR), table.with_numbers(**{OBSERVED_FOR: limit})


@settings_class
class TwoStageRank(RankSettings, MixtureSettings):
    """The effect of a treatment that only those assigned to it can take, and some refuse.

    Section 2.3 of Bijwaard and Ridder (1998). Assumes random assignment, a mixed proportional hazard, and that
    assignment acts only through treatment. Unobserved heterogeneity needs mass_points. A positive effect is a higher
    log hazard. Without a bootstrap, the effect's interval inverts the rank test.
    """

    title = "Two-stage rank estimator"
    workload = Workload("bonus-experiment", {}, {**BONUS_TRIAL, "assigned": "assigned", "cuts": [4, 11, 24]})

    assigned: Annotated[kinds.Word, kinds.column_kind(Role.FLAG)] = field()


@settings_class
class IvRank(RankSettings):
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

    title = "Instrumental variable rank estimator"
    workload = Workload("bonus-experiment", {}, {**BONUS_TRIAL, "assigned": "assigned"})

    effect_cuts: kinds.Cuts = default()
    efficient: kinds.Flag = default(False)
    degree: Annotated[kinds.Whole, Kind(checks.whole_number(0, 10))] = default(3)
    profile: Profile = default()
