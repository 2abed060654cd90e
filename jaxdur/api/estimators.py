"""The list of estimators. Each imports its code when it first runs, so that this module needs no JAX."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxdur.api.functions import estimator
from jaxdur.estimators.cohorts.settings import DynamicIv, PolicyDiscontinuity
from jaxdur.estimators.cox.settings import Cox
from jaxdur.estimators.curves.settings import KaplanMeier
from jaxdur.estimators.hazards.settings import BandwidthSearch, KernelHazard
from jaxdur.estimators.proportional.settings import Mph
from jaxdur.estimators.ranks.settings import IvRank, TwoStageRank
from jaxdur.estimators.weighting.settings import DynamicIpw

if TYPE_CHECKING:
    from jaxdur.estimators.common.analysis import Analysis
    from jaxdur.estimators.common.study import Study

__all__ = [
    "bandwidth_search",
    "cox",
    "dynamic_ipw",
    "dynamic_iv",
    "iv_rank",
    "kaplan_meier",
    "kernel_hazard",
    "mph",
    "policy_discontinuity",
    "two_stage_rank",
]


@estimator(KaplanMeier)
def kaplan_meier(study: Study[KaplanMeier]) -> Analysis:
    from jaxdur.estimators.curves.kaplan_meier import analyse

    return analyse(study)


@estimator(KernelHazard)
def kernel_hazard(study: Study[KernelHazard]) -> Analysis:
    from jaxdur.estimators.hazards.kernel_hazard import analyse

    return analyse(study)


@estimator(BandwidthSearch)
def bandwidth_search(study: Study[BandwidthSearch]) -> Analysis:
    from jaxdur.estimators.hazards.bandwidth_search import analyse

    return analyse(study)


@estimator(Mph)
def mph(study: Study[Mph]) -> Analysis:
    from jaxdur.estimators.proportional.mph import analyse

    return analyse(study)


@estimator(Cox)
def cox(study: Study[Cox]) -> Analysis:
    from jaxdur.estimators.cox.cox import analyse

    return analyse(study)


@estimator(TwoStageRank)
def two_stage_rank(study: Study[TwoStageRank]) -> Analysis:
    from jaxdur.estimators.ranks.two_stage_rank import analyse

    return analyse(study)


@estimator(IvRank)
def iv_rank(study: Study[IvRank]) -> Analysis:
    from jaxdur.estimators.ranks.iv_rank import analyse

    return analyse(study)


@estimator(DynamicIpw)
def dynamic_ipw(study: Study[DynamicIpw]) -> Analysis:
    from jaxdur.estimators.weighting.dynamic_ipw import analyse

    return analyse(study)


@estimator(PolicyDiscontinuity)
def policy_discontinuity(study: Study[PolicyDiscontinuity]) -> Analysis:
    from jaxdur.estimators.cohorts.policy_discontinuity import analyse

    return analyse(study)


@estimator(DynamicIv)
def dynamic_iv(study: Study[DynamicIv]) -> Analysis:
    from jaxdur.estimators.cohorts.dynamic_iv import analyse

    return analyse(study)
