"""What is to be smoothed: over which range, with which kernel, and near which values of the covariates."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdur.core.kernels import Kernel
from jaxdur.estimators.common.analysis import Facts
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.hazards.conditioning import Neighbourhood, bandwidth_facts, neighbourhoods
from jaxdur.estimators.hazards.ranges import HazardRange, exit_lattice, hazard_range, well_observed
from jaxdur.estimators.hazards.settings import HazardSettings, SmoothingSettings
from jaxdur.results.inference import is_bias_corrected

_POINTS = 101


class Smoothing(NamedTuple):
    """`bandwidth` is a rule's name or a list of numbers; `candidates` is the grid that a rule chooses from."""

    kernel: Kernel
    boundary: str
    bandwidth: str | list[float]
    candidates: list[float] | None = None
    undersmooth: float = 1.0
    corrected: bool = False


@dataclass(frozen=True, kw_only=True)
class HazardProblem:
    study: Study[HazardSettings]
    smoothing: Smoothing
    span: HazardRange
    neighbourhoods: list[Neighbourhood]
    facts: Facts

    @cached_property
    def at(self) -> np.ndarray:
        stated = self.study.args.at
        if stated is not None:
            return np.array(stated)
        times, spells = self.study.clock.grid(self.span.start, self.span.stop, _POINTS), self.study.spells
        if spells.entry is None:
            return times
        # Between waves of entry, nobody may be at risk.
        present = np.searchsorted(np.sort(spells.entry), times, "right") > np.searchsorted(np.sort(spells.time), times)
        return times[present]

    @property
    def over(self) -> tuple[float, float] | None:
        """The part of the range that a criterion is averaged over, if it is not all."""
        stated = self.study.args.at
        return None if stated is None else (max(min(stated), self.span.start), min(max(stated), self.span.stop))


def smoothing_of(
    args: SmoothingSettings,
    boundary: str,
    bandwidth: str | list[float],
    undersmooth: float = 1.0,
    interval: str | None = None,
) -> Smoothing:
    return Smoothing(
        kernel=Kernel(args.kernel, local_linear=args.method == "local-linear"),
        boundary=boundary,
        bandwidth=bandwidth,
        candidates=args.bandwidths,
        undersmooth=undersmooth,
        corrected=is_bias_corrected(bandwidth, interval),
    )


def note_plain_intervals(study: Study[SmoothingSettings], smoothing: Smoothing) -> None:
    if isinstance(smoothing.bandwidth, str) and not smoothing.corrected:
        study.note(
            "Plain intervals at a chosen bandwidth ignore the smoothing bias, and their analytic errors also ignore "
            "the choice, so they are too narrow. The default, hazard_interval='bias-corrected', is safer."
        )
    elif not smoothing.corrected:
        study.note("Intervals at a fixed bandwidth ignore the smoothing bias, unless hazard_interval='bias-corrected'.")


def prepare_hazard(study: Study[HazardSettings], smoothing: Smoothing, given: dict[str, list[float]]) -> HazardProblem:
    args, lattice = study.args, exit_lattice(study)
    at = None if args.at is None else np.array(args.at)
    nearby, thin = list(neighbourhoods(study, given)), at is not None and not isinstance(smoothing.bandwidth, str)
    start, stop = args.start, args.stop
    if given and at is None:  # The range is one in which every neighbourhood has spells at risk.
        ranges = [well_observed(study.spells, study.people.count * (np.asarray(each.closeness) > 0)) for each in nearby]
        low, high = np.array([each or (0, np.inf) for each in ranges]).T
        if max(low.max(), start or 0) < min(high.min(), stop or np.inf) < np.inf:
            start, stop = float(low.max()) if start is None else start, stop or float(high.min())
    span = hazard_range(study.spells, study.people, study.clock, lattice, start, stop, at, thin)
    return HazardProblem(
        study=study,
        smoothing=smoothing,
        span=span,
        neighbourhoods=nearby,
        facts={"start": span.start, "stop": span.stop, "time_step": span.step} | bandwidth_facts(study, given),
    )
