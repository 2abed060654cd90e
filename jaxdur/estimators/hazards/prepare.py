"""What is to be smoothed: over which range, with which kernel, and near which values of the covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdur.core.kernels import Kernel
from jaxdur.estimators.common.analysis import Facts
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.hazards.conditioning import Neighbourhood, bandwidth_facts, neighbourhoods
from jaxdur.estimators.hazards.ranges import HazardRange, exit_lattice, hazard_range
from jaxdur.estimators.hazards.settings import HazardSettings, SmoothingSettings

_POINTS = 101


class Smoothing(NamedTuple):
    """`bandwidth` is a rule's name or a list of numbers; `candidates` is the grid that a rule chooses from."""

    kernel: Kernel
    boundary: str
    bandwidth: str | list[float]
    candidates: list[float] | None = None
    undersmooth: float = 1.0


@dataclass(frozen=True, kw_only=True)
class HazardProblem:
    study: Study[HazardSettings]
    smoothing: Smoothing
    span: HazardRange
    neighbourhoods: list[Neighbourhood]
    facts: Facts

    @property
    def at(self) -> np.ndarray:
        stated = self.study.args.at
        return self.study.clock.grid(self.span.start, self.span.stop, _POINTS) if stated is None else np.array(stated)

    @property
    def over(self) -> tuple[float, float] | None:
        """The part of the range that a criterion is averaged over, if it is not all."""
        stated = self.study.args.at
        return None if stated is None else (max(min(stated), self.span.start), min(max(stated), self.span.stop))


def smoothing_of(
    args: SmoothingSettings, boundary: str, bandwidth: str | list[float], undersmooth: float = 1.0
) -> Smoothing:
    return Smoothing(
        kernel=Kernel(args.kernel, local_linear=args.method == "local-linear"),
        boundary=boundary,
        bandwidth=bandwidth,
        candidates=args.bandwidths,
        undersmooth=undersmooth,
    )


def prepare_hazard(study: Study[HazardSettings], smoothing: Smoothing, given: dict[str, list[float]]) -> HazardProblem:
    args, lattice = study.args, exit_lattice(study)
    at = None if args.at is None else np.array(args.at)
    span = hazard_range(study.spells, study.people, study.clock, lattice, args.start, args.stop, at)
    return HazardProblem(
        study=study,
        smoothing=smoothing,
        span=span,
        neighbourhoods=list(neighbourhoods(study, given)),
        facts={"start": span.start, "stop": span.stop, "time_step": span.step} | bandwidth_facts(study, given),
    )
