"""The keywords of kaplan_meier."""

import re
from typing import Annotated

from jaxdur.data.roles import Role, Uses
from jaxdur.errors import DataError
from jaxdur.estimators.common import checks, kinds
from jaxdur.estimators.common.kinds import Kind, default, settings_class
from jaxdur.estimators.common.settings import CompetingExits, CurveSettings, StartStop, Workload


def propensity_parts(formula: str) -> tuple[str, str]:
    """The treatment's column, and the formula of its covariates."""
    outside_backticks = re.sub("`[^`]*`", lambda name: "_" * len(name[0]), formula)
    end = len(outside_backticks.partition("~")[0])
    treatment, covariates = formula[:end], formula[end + 1 :]
    return treatment.strip().strip("`"), covariates.strip() or "1"


def _propensity(value: object, name: str) -> str:
    treatment, covariates = propensity_parts(formula := checks.text(value, name))
    if "~" not in formula or not treatment:
        raise DataError(f"{name} must name the treatment and its covariates, as in 'treated ~ age + male'.")
    checks.formula(covariates, name)
    return formula


def _propensity_columns(formula: str) -> Uses:
    treatment, covariates = propensity_parts(formula)
    return [(treatment, Role.FLAG), *checks.formula_uses(covariates)]


_SHARE = checks.number("between 0 and 1, such as 0.25", lambda x: 0 < x < 1)
Target = Annotated[kinds.Word, kinds.choice("population", "treated", ate="population", att="treated")]


@settings_class
class KaplanMeier(StartStop, CompetingExits, CurveSettings):
    """Survival and cumulative hazard curves (Kaplan–Meier and Nelson–Aalen).

    Assumes that censoring and entry say nothing about when a spell would end. With two or more groups, the
    diagnostics hold log-rank tests. With recurrent events, there is the cumulative hazard alone.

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
    quantiles
        Shares that have left, such as 0.25: add the durations by which they have.
    restricted_mean
        Add the mean duration up to this horizon, with its interval.
    reference
        The group (one value for each column in by) to subtract from each of the others.
    logrank
        How the log-rank test weights exit times: equal, gehan, tarone-ware or peto.
    stratify
        Column or columns within which the log-rank tests compare the groups.
    """

    title = "Kaplan–Meier"
    workload = Workload("register", {}, {"time": "days", "event": "found_job"})
    recurrent = True

    at: kinds.Durations = default()
    propensity: Annotated[kinds.MaybeWord, Kind(_propensity, uses=_propensity_columns)] = default()
    target: Target = default("population")
    median: kinds.Flag = default(False)
    quantiles: Annotated[kinds.MaybeNumbers, Kind(checks.several(_SHARE, 1000), many=True)] = default()
    restricted_mean: kinds.Length = default()
    reference: kinds.Labels = default()
    logrank: Annotated[kinds.Word, kinds.choice("equal", "gehan", "tarone-ware", "peto")] = default("equal")
    stratify: kinds.StratumColumns = default()

    @property
    def weighted(self) -> bool:
        return self.weights is not None or self.propensity is not None
