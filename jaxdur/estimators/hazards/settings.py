"""The keywords of kernel_hazard and bandwidth_search, and those that all smoothing estimators share."""

from collections.abc import Mapping
from typing import Annotated

from jaxdur import limits
from jaxdur.data.roles import Role
from jaxdur.estimators.common import checks, kinds
from jaxdur.estimators.common.kinds import Keyword, Kind, default, settings_class
from jaxdur.estimators.common.settings import CurveSettings, StartStop, Workload

_RULE = checks.choice("local", "global", "cv")
_WIDTHS = checks.several(checks.positive, limits.BANDWIDTHS)
_WORKLOAD = Workload("register", {}, {"time": "days", "event": "found_job"})


def rule_or_bandwidths(value: object, name: str) -> str | list[float]:
    listed = checks.items(value)
    if len(listed) == 1 and isinstance(listed[0], str) and listed[0][:1].isalpha():
        return _RULE(listed[0], name)
    return _WIDTHS(listed, name)


Bandwidth = Annotated[Keyword[kinds.Many | str, list[float] | str], Kind(rule_or_bandwidths, many=True, timed=True)]
Bandwidths = Annotated[kinds.MaybeNumbers, Kind(_WIDTHS, many=True, timed=True)]
Undersmooth = Annotated[kinds.Number, Kind(checks.number("above 0 and at most 1", lambda x: 0 < x <= 1))]
KernelName = Annotated[kinds.Word, kinds.choice("epanechnikov", "uniform", "biweight", "triweight")]
Method = Annotated[
    kinds.Word, kinds.choice("muller-wang", "local-linear", boundary="muller-wang", kernel="muller-wang")
]
Boundary = Annotated[kinds.Word, kinds.choice("both", "left", "right", "none", false="none", true="both")]
HazardInterval = Annotated[kinds.MaybeWord, kinds.choice("bias-corrected", "plain")]
GivenValues = Annotated[
    Keyword[kinds.Names | Mapping[str, kinds.Many | None] | None, dict[str, list[float] | None] | None],
    Kind(checks.given, many=True, uses=lambda given: [(name, Role.NUMBER) for name in given]),
]


@settings_class
class SmoothingSettings(CurveSettings):
    """
    Parameters
    ----------
    stop
        End of that range. By default where few are left at risk.
    bandwidths
        Candidates to choose from. By default 25, scaled by where exits are dense.
    kernel
        epanechnikov, uniform, biweight or triweight.
    method
        muller-wang for boundary kernels, or local-linear.
    """

    stop: kinds.Length = default()
    bandwidths: Bandwidths = default()
    kernel: KernelName = default("epanechnikov")
    method: Method = default("muller-wang")


@settings_class
class ConditionalSettings(SmoothingSettings):
    """
    Parameters
    ----------
    given
        Continuous covariates to condition on: names (at their quartiles), or with values as in age=30,40.
    given_bandwidth
        Bandwidth for each column in given, in its own units. By default a normal reference rule.
    """

    given: GivenValues = default()
    given_bandwidth: Annotated[kinds.MaybeNumbers, Kind(_WIDTHS, many=True)] = default()


@settings_class
class HazardSettings(ConditionalSettings, StartStop):
    """
    Parameters
    ----------
    start
        Start of the range whose exits are smoothed. By default zero, or with entry when enough are at risk.
    boundary
        Which ends of the range the kernel is corrected at: both, left, right or none.
    at
        Durations at which to report the hazard. By default 101, from start to stop.
    """

    at: kinds.Durations = default()
    start: kinds.Duration = default()
    boundary: Boundary = default("both")


@settings_class
class KernelHazard(HazardSettings):
    """A smooth hazard that stays right at the ends of its range.

    Implements section 4.1 and appendix B of van den Berg, Bozio and Costa Dias (2020), and with given, equation (A.4)
    of van den Berg, Bonev and Mammen (2020). Assumes independent censoring and a smooth hazard between start and
    stop. Intervals at a chosen bandwidth allow for smoothing bias.

    Parameters
    ----------
    bandwidth
        A number; several, for the whole surface; or a rule to choose by: local, global or cv.
    hazard_interval
        bias-corrected, the default for a chosen bandwidth; or plain, the default for a fixed one.
    undersmooth
        Factor on the chosen bandwidth. Below 1 it cuts the smoothing bias.
    """

    title = "Kernel hazard"
    workload = _WORKLOAD

    bandwidth: Bandwidth = default("local")
    undersmooth: Undersmooth = default(1.0)
    hazard_interval: HazardInterval = default()


@settings_class
class BandwidthSearch(HazardSettings):
    """The criterion for a kernel hazard's bandwidth over a whole grid, and the best bandwidth.

    The diagnostics hold best_bandwidth and, with a bootstrap, the table choice: how often each one is the best.

    Parameters
    ----------
    at
        Durations whose range the criterion is averaged over. By default from start to stop.
    criterion
        global for the estimated mean squared error, or cv for least-squares cross-validation.
    """

    title = "Bandwidth search"
    workload = _WORKLOAD

    criterion: Annotated[kinds.Word, kinds.choice("global", "cv", mise="global")] = default("global")
