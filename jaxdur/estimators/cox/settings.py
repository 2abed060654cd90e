"""The keywords of cox."""

from typing import Annotated

from jaxdur.estimators.common import kinds
from jaxdur.estimators.common.kinds import default, settings_class
from jaxdur.estimators.common.settings import BONUS_TRIAL, StartStop, Treatments, Workload


@settings_class
class Cox(Treatments, StartStop):
    """Cox's proportional hazards model, with a test of its assumption.

    Cox (1972). Coefficients are log hazard ratios. They are causal only if nothing unobserved is related to both the
    covariate and the exit. Errors come from the information, or with weights, clusters or recurrent events are robust.

    Parameters
    ----------
    covariates
        Formula of covariates, such as 'log(age) + male + C(region)'.
    ties
        How tied exits share their risk set: efron or breslow.
    stratify
        Column or columns within which risk sets are formed, so that each stratum has its own baseline.
    """

    title = "Cox regression"
    workload = Workload("bonus-experiment", {}, BONUS_TRIAL)
    recurrent = True

    covariates: kinds.Formula = default()
    ties: Annotated[kinds.Word, kinds.choice("efron", "breslow")] = default("efron")
    stratify: kinds.StratumColumns = default()
