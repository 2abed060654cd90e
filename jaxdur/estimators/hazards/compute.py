"""One smoothed hazard: its statistic, its estimate and its analytic error. Every kernel estimator is built on this."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, cast

import numpy as np

from jaxdur import limits
from jaxdur.core.kernels import Kernel
from jaxdur.data.spells import Spells
from jaxdur.engine.influence.slopes import Slopes
from jaxdur.engine.problem import Cells, Part, People
from jaxdur.engine.runner import evaluate_on_host
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.hazards import grids
from jaxdur.estimators.hazards.influence import KernelSums, Spread
from jaxdur.estimators.hazards.prepare import HazardProblem, Smoothing
from jaxdur.estimators.hazards.programs import (
    CriterionStatistic,
    ErrorSearch,
    HazardArrays,
    HazardStatistic,
    Search,
    ValidationSearch,
    is_least,
)
from jaxdur.estimators.hazards.ranges import HazardRange
from jaxdur.estimators.hazards.roughness import abrupt_changes, narrowed

_FEW_QUERIES = 8


class Smoothed(NamedTuple):
    """One entry per bandwidth and time, with time varying fastest.

    With a bias correction, `part`, `slopes` and `spread` are those of `centre`.
    """

    part: Part
    hazard: np.ndarray
    bandwidth: np.ndarray
    centre: np.ndarray | None
    slopes: Slopes
    spread: Spread
    warnings: list[str]


class Criterion(NamedTuple):
    part: Part
    candidates: np.ndarray
    values: np.ndarray
    best: float
    warnings: list[str]


@dataclass(frozen=True)
class Smoother:
    """`closeness` multiplies each row's weight; with it, the hazard is the conditional one of Nielsen and Linton."""

    spells: Spells
    people: People
    span: HazardRange
    smoothing: Smoothing
    closeness: np.ndarray | None = None

    @classmethod
    def each_of(cls, problem: HazardProblem) -> list["Smoother"]:
        """One for each of the problem's neighbourhoods."""
        plain = cls(problem.study.spells, problem.study.people, problem.span, problem.smoothing)
        return [replace(plain, closeness=each.closeness) for each in problem.neighbourhoods]

    @cached_property
    def sets(self) -> RiskSets:
        if self.closeness is None:
            return self.span.risk_sets(self.spells, self.people)
        return self.span.risk_sets(self.spells, replace(self.people, weight=self.people.weight * self.closeness), True)

    @cached_property
    def cells(self) -> Cells:
        cells = self.sets.cells
        if self.closeness is None:
            return cells
        near = self.closeness[:, None]
        return replace(cells, index=np.where(near > 0, cells.index, -1), share=near * cells.share)

    @cached_property
    def ruler(self) -> grids.Ruler:
        return grids.Ruler.of(self.span, self.sets)

    @cached_property
    def candidates(self) -> np.ndarray:
        if self.smoothing.candidates is not None:
            return self._checked(np.unique(self.smoothing.candidates))
        return self.ruler.candidates(self.smoothing.bandwidth == "local")

    def smooth(self, at: np.ndarray) -> Smoothed:
        rule, inside = self.smoothing.bandwidth, (at >= self.span.start) & (at <= self.span.stop)
        fixed = None if isinstance(rule, str) else self._checked(np.array(rule))
        factors = np.array([self.smoothing.undersmooth]) if fixed is None else fixed
        count = len(factors) * len(at)
        limits.require(count, limits.GRID_POINTS, "Bandwidths × times", "Ask for fewer of either.")
        length = _FEW_QUERIES if count <= _FEW_QUERIES else bucket(count)
        queries = pad(np.tile(np.clip(at, self.span.start, self.span.stop), len(factors)), length)
        search = None if fixed is not None else self._search(str(rule), None, queries if rule == "local" else None)
        statistic = self._statistic(self.smoothing.kernel, self._searched(search) if fixed is None else fixed)
        part = self._part(statistic, self._arrays(queries, pad(np.repeat(factors, len(at)), length), search), count)
        outputs = evaluate_on_host(replace(part, outputs=np.arange(3 * length)), self.people.mass)
        hazard, bandwidth, cautious = outputs.reshape(3, -1)
        known = np.tile(inside, len(factors)) & np.isfinite(hazard[:count])
        warnings = [] if fixed is not None else self._edge_warnings(bandwidth[:count][known] / factors[0])
        warnings += self._gap_warnings(queries[:count][known], bandwidth[:count][known])
        if (lost := np.tile(inside, len(factors)) & ~known).any():
            warnings.append(
                f"There is no estimate at {queries[:count][lost][0]:g}, where the smoothed time at risk is not above "
                "zero. Nobody may be at risk there, or a wide kernel reaches back to far larger numbers at risk. In "
                "that case, pass a narrower fixed bandwidth."
            )
        arrays, centre = self._arrays(queries, bandwidth, None), None
        if self.smoothing.corrected and known.any():
            warnings += abrupt_changes(self.span, self.sets, queries[:count][known], cautious[:count][known])
            part = self._corrected(
                queries, cautious if fixed is not None else narrowed(self.span, self.sets, queries, cautious), count
            )
            arrays, centre = part.arrays, evaluate_on_host(part, self.people.mass)
        sums = KernelSums(self.sets, cast(HazardStatistic, part.statistic), arrays)
        return Smoothed(
            part=part,
            hazard=np.where(known, hazard[:count], np.nan),
            bandwidth=bandwidth[:count],
            centre=centre,
            slopes=Slopes(self.cells, count, sums.select),
            spread=sums.spread(count),
            warnings=warnings,
        )

    def _corrected(self, queries: np.ndarray, bandwidth: np.ndarray, count: int) -> Part:
        """A local parabola's estimate, as in Calonico, Cattaneo and Farrell (2018). Its bandwidth is taken as fixed."""
        # One program then serves most samples, whose bandwidths differ by less than this.
        statistic = self._statistic(
            replace(self.smoothing.kernel, quadratic=True), np.append(bandwidth, 9 * bandwidth.min())
        )
        return self._part(statistic, self._arrays(queries, bandwidth, None), count)

    def _part(self, statistic: HazardStatistic, arrays: HazardArrays, outputs: int) -> Part:
        return Part(statistic, arrays, self.cells, np.arange(outputs), self._footprint(statistic, arrays))

    def _searched(self, search: Search | None) -> np.ndarray:
        """All the bandwidths that a search smooths with."""
        return (
            np.append(self.candidates, search.pilot_bandwidth) if isinstance(search, ErrorSearch) else self.candidates
        )

    def criterion(self, over: tuple[float, float] | None) -> Criterion:
        """The criterion of the rule at each candidate."""
        search = self._search(str(self.smoothing.bandwidth), over, None)
        statistic = self._statistic(self.smoothing.kernel, self._searched(search))
        arrays = self._arrays(np.zeros(0), np.zeros(0), search)
        outputs = np.arange(len(self.candidates))
        part = Part(CriterionStatistic(statistic), arrays, self.cells, outputs, self._footprint(statistic, arrays))
        values = evaluate_on_host(part, self.people.mass)
        best = float(self.candidates[np.argmax(is_least(values))])
        warnings = self._edge_warnings(np.array([best]))
        return Criterion(part=part, candidates=self.candidates, values=values, best=best, warnings=warnings)

    def _gap_warnings(self, at: np.ndarray, bandwidth: np.ndarray) -> list[str]:
        """A conditional hazard divides by the smoothed exposure, so a gap does it no harm."""
        for low, high in self.spells.gaps() if self.closeness is None else ():
            if (
                self.span.start < high
                and low < self.span.stop
                and ((at + bandwidth > low) & (at - bandwidth < high)).any()
            ):
                return [
                    f"Nobody is at risk from {low:g} until later spells enter at {high:g}, so hazards within a "
                    "bandwidth of that stretch are too low. Smooth each side of it, with start and stop."
                ]
        return []

    def _edge_warnings(self, chosen: np.ndarray) -> list[str]:
        warnings = []
        # A local choice as wide as the whole range only says that the hazard is close to a line.
        unbounded = self.smoothing.candidates is None and self.smoothing.bandwidth == "local"
        for name, edge, further in (("lower", self.candidates[0], "narrower"), ("upper", self.candidates[-1], "wider"))[
            : 2 - unbounded
        ]:
            # A blend of local choices may miss the edge by a little.
            if len(self.candidates) > 1 and (
                count := (abs(chosen - edge) < np.diff(self.candidates).min() / 1000).sum()
            ):
                where = f" at {count} of {len(chosen)} times" if self.smoothing.bandwidth == "local" else ""
                cure = f"Pass {further} bandwidths to look further."
                if self.span.lattice is not None and self.span.lattice.steps(edge) == 2:
                    cure = "That is two time steps, the least that these durations allow."
                warnings.append(f"The chosen bandwidth is at the {name} edge of the grid, {edge:.4g}{where}. {cure}")
        return warnings

    def _checked(self, bandwidths: np.ndarray) -> np.ndarray:
        if self.span.is_too_narrow(bandwidths.min()):
            raise DataError(
                f"Exits lie whole steps of {self.span.step:g} apart, so a bandwidth of {bandwidths.min():g} is too "
                f"narrow. Use {2 * self.span.step:g} or more, or time_step=0 to treat time as continuous."
            )
        return bandwidths

    def _statistic(self, kernel: Kernel, bandwidths: np.ndarray) -> HazardStatistic:
        exposure: Literal["lattice", "continuous"] | None = None
        if self.closeness is not None:
            exposure = "continuous" if self.span.lattice is None else "lattice"
        # Spans are rounded up to powers of eight, so that similar grids share a program.
        span = 8 ** int(np.ceil(np.log2(np.float32(bandwidths.max() / bandwidths.min())) / 3))
        return HazardStatistic(kernel, span, exposure)

    def _arrays(self, at: np.ndarray, bandwidth: np.ndarray, search: Search | None) -> HazardArrays:
        return HazardArrays(
            times=self.sets.padded_times,
            support=self.span.support(self.smoothing.boundary),
            at=at,
            bandwidth=bandwidth,
            search=search,
        )

    def _search(self, rule: str, over: tuple[float, float] | None, at: np.ndarray | None) -> Search:
        support, over = self.span.support(self.smoothing.boundary), over or (self.span.start, self.span.stop)
        if rule == "cv":
            return grids.validation_search(support, self.span, self.sets, self.candidates, over)
        kernel = self.smoothing.kernel
        return grids.error_search(
            kernel, support, self.ruler, self.sets, self.spells, self.candidates, over, at, self.closeness is not None
        )

    def _footprint(self, statistic: HazardStatistic, arrays: HazardArrays) -> int:
        low_degree = statistic.kernel.name in ("uniform", "epanechnikov") and not statistic.kernel.quadratic
        moments = 4 if low_degree else 8 * int(np.log2(2 * statistic.span))
        queries, search = len(arrays.at), arrays.search
        if isinstance(search, ValidationSearch):
            queries += len(search.candidates) * len(search.bin_times)
        errors = 5 * len(search.candidates) * len(search.averaging) if isinstance(search, ErrorSearch) else 0
        return self.sets.size * (4 + moments * (1 if self.closeness is None else 3)) + 12 * queries + errors


def smooth_hazards(problem: HazardProblem) -> list[Smoothed]:
    hazards = []
    for smoother in Smoother.each_of(problem):
        smoothed = smoother.smooth(problem.at)
        hazards.append(
            smoothed if smoother.sets.exited.any() else smoothed._replace(warnings=["There are no exits to smooth."])
        )
    return hazards


def compare_bandwidths(problem: HazardProblem) -> list[Criterion]:
    return [smoother.criterion(problem.over) for smoother in Smoother.each_of(problem)]
