"""The keywords of mph, and those that all models with a baseline share."""

from typing import Annotated, Literal

from jaxdur.estimators.common import checks, kinds
from jaxdur.estimators.common.kinds import Keyword, Kind, default, settings_class
from jaxdur.estimators.common.settings import BONUS_TRIAL, StartStop, Treatments, Workload

MOST_MASS_POINTS = 8
_MASS_POINTS = checks.whole_number(1, MOST_MASS_POINTS, f"a whole number from 1 to {MOST_MASS_POINTS}, or 'auto'")


def _mass_points(value: object, name: str) -> int | str:
    return "auto" if isinstance(value, str) and value == "auto" else _MASS_POINTS(value, name)


@settings_class
class ModelSettings(StartStop):
    """
    Parameters
    ----------
    covariates
        Formula of covariates, such as 'log(age) + male + C(region)'.
    cuts
        Inner edges of a piecewise constant baseline.
    merge_empty
        Join a piece without exits to the one before it, instead of refusing.
    grouped
        Width of the interval in which exits are recorded: with 1, an exit at 3 or 2.5 lies in (2, 3].
    """

    covariates: kinds.Formula = default()
    cuts: kinds.Cuts = default()
    merge_empty: kinds.Flag = default(False)
    grouped: kinds.Width = default()


@settings_class
class MixtureSettings(ModelSettings):
    """
    Parameters
    ----------
    mass_points
        Number of mass points of unobserved heterogeneity, or auto to choose it by BIC.
    restarts
        Number of starting points for a likelihood with mass points.
    frailty
        gamma, for unobserved heterogeneity with a gamma distribution instead of mass points.
    """

    mass_points: Annotated[Keyword[int | str, int | Literal["auto"]], Kind(_mass_points)] = default(1)
    restarts: Annotated[kinds.Whole, Kind(checks.whole_number(1, 1000))] = default(5)
    frailty: Annotated[kinds.MaybeWord, kinds.choice("gamma")] = default()

    @property
    def has_frailty(self) -> bool:
        return self.frailty is not None or self.mass_points != 1


@settings_class
class Mph(Treatments, MixtureSettings):
    """Mixed proportional hazards by maximum likelihood.

    Equation (2.4) of Bijwaard and Ridder (1998). An effect is causal only if treatment is unrelated to unobserved
    heterogeneity, given the covariates; where people choose it, use two_stage_rank or iv_rank.

    Parameters
    ----------
    baseline
        piecewise (constant between the cuts, so exponential without any) or weibull.
    """

    title = "Mixed proportional hazards"
    workload = Workload("bonus-experiment", {}, {**BONUS_TRIAL, "cuts": [4, 11, 24]})

    baseline: Annotated[kinds.Word, kinds.choice("piecewise", "weibull")] = default("piecewise")
