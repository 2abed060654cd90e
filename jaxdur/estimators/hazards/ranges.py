"""The range of durations over which a hazard is smoothed, and where in it exits can lie."""

from dataclasses import dataclass

import numpy as np

from jaxdur.core.kernels import Support
from jaxdur.data.spells import Spells
from jaxdur.data.time.clock import Clock
from jaxdur.data.time.lattice import Lattice
from jaxdur.engine.problem import People
from jaxdur.errors import DataError
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study

_FEWEST_AT_RISK = 10


@dataclass(frozen=True)
class HazardRange:
    """[start, stop] lies within the time at risk. `points` are the lattice's points in it at which exits can occur."""

    start: float
    stop: float
    lattice: Lattice | None
    points: np.ndarray
    clock: Clock

    @property
    def step(self) -> float:
        return 0.0 if self.lattice is None else self.lattice.step

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def edges(self) -> tuple[float, float]:
        if self.lattice is None:
            return self.start, self.stop
        return self.points[0] - self.step / 2, self.points[-1] + self.step / 2

    def is_too_narrow(self, bandwidth: float) -> bool:
        return self.lattice is not None and bool(self.lattice.steps(bandwidth) < 2)

    def support(self, boundary: str) -> Support:
        start = self.edges[0] if boundary in ("both", "left") else -np.inf
        stop = self.edges[1] if boundary in ("both", "right") else np.inf
        origin = 0.0 if self.lattice is None else self.points[0]
        return Support(*(np.array(value, float) for value in (start, stop, self.step, origin)))

    def risk_sets(self, spells: Spells, people: People, exposure: bool = False) -> RiskSets:
        """Exits outside the range count as censored. With `exposure`, slots mark every change in the risk set."""
        time, entry, low, high = spells.time, spells.entry, self.start, self.stop
        if self.lattice is not None:
            following = self.lattice.time(np.ceil(self.lattice.position(time)))
            time = np.where(spells.exited, following, self.lattice.snap(time))
            entry = None if entry is None else self.lattice.snap(entry)
            low, high = self.edges
        clipped = Spells(time, spells.exited & (time >= low) & (time <= high), entry)
        slots = None
        if exposure and self.lattice is not None:
            slots = self.points
        elif exposure:
            changes = np.concatenate([time, [high], [] if entry is None else entry])
            slots = np.unique(changes[(changes >= low) & (changes <= high)])
        return RiskSets.of(clipped, people, slots, origin=low)


def exit_lattice(study: Study[Settings]) -> Lattice | None:
    exits, counts = study.spells.time[study.spells.exited], study.people.count[study.spells.exited]
    lattice = study.exit_lattice
    if lattice is not None and (strays := counts[lattice.position(exits) % 1 != 0].sum()):
        study.warn(
            f"Exits lie whole steps of {lattice.step:g} apart, but for {strays:,.0f}. In hazards, those count at the "
            "next step. Pass time_step for other steps."
        )
    return lattice


def hazard_range(
    spells: Spells,
    people: People,
    clock: Clock,
    lattice: Lattice | None,
    start: float | None,
    stop: float | None,
    at: np.ndarray | None,
    thin: bool = False,
) -> HazardRange:
    """An end that is not given is where few people are at risk, moved outwards if `at` reaches further.

    With `thin`, the range goes on for as long as there are ten.
    """
    if start is not None and stop is not None and start >= stop:
        raise DataError(f"start={start:g} must be below stop={stop:g}.")
    if at is not None and (outside := at[(at < (start or 0)) | (at > (np.inf if stop is None else stop))]).size:
        raise DataError(f"at={outside[0]:g} lies outside the range from start to stop. Widen the range or drop it.")
    first, last = 0.0 if spells.entry is None else float(spells.entry.min()), float(spells.time.max())
    if start is None or stop is None:
        low, high = well_observed(spells, people.count, thin) or (first, last)
        if at is not None:
            low, high = min(low, at.min()), max(high, at.max())
        start = (low if stop is None or low < stop else first) if start is None else start
        stop = (high if high > start else last) if stop is None else stop
    start, stop = max(start, first), min(stop, last)
    if start >= stop:
        raise DataError(f"Nobody is at risk between start and stop. Spells are at risk from {first:g} to {last:g}.")
    if lattice is None:
        return HazardRange(start=start, stop=stop, lattice=None, points=np.empty(0), clock=clock)
    position = np.arange(np.ceil(lattice.position(start)), np.floor(lattice.position(stop)) + 1)
    # A point at which spells only begin can hold no exit, unless there are spells of zero length.
    if not (spells.exited & (spells.time == first)).any():
        position = position[position > lattice.position(first)]
    if len(position) < 2:
        raise DataError(
            f"Exits lie {lattice.step:g} apart, and fewer than two such times are at risk from {start:g} to {stop:g}. "
            "Widen the range, or use kaplan_meier for exit probabilities."
        )
    return HazardRange(start=start, stop=stop, lattice=lattice, points=lattice.time(position), clock=clock)


def well_observed(spells: Spells, count: np.ndarray, thin: bool = False) -> tuple[float, float] | None:
    """From when to when twice the root of the largest risk set are at risk, and ten at least."""
    times = np.unique(spells.time if spells.entry is None else np.concatenate([spells.time, spells.entry]))
    sets = RiskSets.of(spells, People(np.ones(len(count)), count), times)
    fewest = max(_FEWEST_AT_RISK, 0 if thin else 2 * np.sqrt(sets.people_at_risk.max()))
    enough = np.flatnonzero(sets.people_at_risk[1:] >= fewest) + 1
    if not len(enough) or sets.times[enough[0] - 1] >= sets.times[enough[-1]]:
        return None
    return float(sets.times[enough[0] - 1]), float(sets.times[enough[-1]])
