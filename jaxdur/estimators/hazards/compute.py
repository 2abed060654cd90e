"""One smoothed hazard: its statistic, its estimate and its analytic error. Every kernel estimator is built on this."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from jaxdur import limits
from jaxdur.data.spells import Spells
from jaxdur.engine.problem import Cells, Part, People
from jaxdur.engine.runner import evaluate
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.hazards import grids
from jaxdur.estimators.hazards.prepare import HazardProblem, Smoothing
from jaxdur.estimators.hazards.programs import (
    CriterionStatistic,
    ErrorSearch,
    HazardArrays,
    HazardStatistic,
    Search,
    ValidationSearch,
    binomial_variance,
    cell_gradient,
    weights_at,
)
from jaxdur.estimators.hazards.ranges import HazardRange

_FEW_QUERIES = 8


class Smoothed(NamedTuple):
    """One entry per bandwidth and time, with time varying fastest."""

    part: Part
    hazard: np.ndarray
    bandwidth: np.ndarray
    std_error: np.ndarray | None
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
    def candidates(self) -> np.ndarray:
        if self.smoothing.candidates is not None:
            return self._checked(np.unique(self.smoothing.candidates))
        return grids.default_candidates(self.span, grids.pilot_bandwidth(self.span, self.sets))

    def smooth(self, at: np.ndarray, analytic: bool) -> Smoothed:
        rule, inside = self.smoothing.bandwidth, (at >= self.span.start) & (at <= self.span.stop)
        fixed = None if isinstance(rule, str) else self._checked(np.array(rule))
        factors = np.array([self.smoothing.undersmooth]) if fixed is None else fixed
        count = len(factors) * len(at)
        limits.require(count, limits.GRID_POINTS, "Bandwidths × times", "Ask for fewer of either.")
        length = _FEW_QUERIES if count <= _FEW_QUERIES else bucket(count)
        queries = pad(np.tile(np.clip(at, self.span.start, self.span.stop), len(factors)), length)
        search = None if fixed is not None else self._search(str(rule), None, queries if rule == "local" else None)
        statistic = self._statistic(self.candidates if fixed is None else fixed)
        arrays = self._arrays(queries, pad(np.repeat(factors, len(at)), length), search)
        part = Part(statistic, arrays, self.cells, np.arange(count), self._footprint(statistic, arrays))
        hazard, bandwidth = evaluate(replace(part, outputs=np.arange(2 * length)), self.people.mass).reshape(2, -1)
        known = np.tile(inside, len(factors)) & np.isfinite(hazard[:count])
        std_error = np.where(known, np.sqrt(self._variance(part, bandwidth)[:count]), np.nan) if analytic else None
        chosen = bandwidth[:count][known] / self.smoothing.undersmooth
        warnings = [] if fixed is not None else self._edge_warnings(chosen)
        return Smoothed(
            part=part,
            hazard=np.where(known, hazard[:count], np.nan),
            bandwidth=bandwidth[:count],
            std_error=std_error,
            warnings=warnings,
        )

    def criterion(self, over: tuple[float, float] | None) -> Criterion:
        """The criterion of the rule at each candidate."""
        statistic = self._statistic(self.candidates)
        arrays = self._arrays(np.zeros(0), np.zeros(0), self._search(str(self.smoothing.bandwidth), over, None))
        outputs = np.arange(len(self.candidates))
        part = Part(CriterionStatistic(statistic), arrays, self.cells, outputs, self._footprint(statistic, arrays))
        values = evaluate(part, self.people.mass)
        best = float(self.candidates[np.argmin(values)])
        warnings = self._edge_warnings(np.array([best]))
        return Criterion(part=part, candidates=self.candidates, values=values, best=best, warnings=warnings)

    def _edge_warnings(self, chosen: np.ndarray) -> list[str]:
        warnings = []
        for name, edge, further in (("lower", self.candidates[0], "narrower"), ("upper", self.candidates[-1], "wider")):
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

    def influence(self, part: Part, query: int, bandwidth: float) -> np.ndarray:
        """The derivative of one hazard with respect to each row's weight, at a fixed bandwidth."""
        if self.closeness is None:
            slopes = weights_at(
                self.smoothing.kernel, part.arrays.support, part.arrays.times, part.arrays.at[query], bandwidth
            )
            return self.sets.influence(np.asarray(slopes)[: len(self.sets.times)])
        arrays = part.arrays._replace(at=None, bandwidth=None, search=None)
        slopes = np.asarray(cell_gradient(part.statistic, arrays, self._totals, part.arrays.at[query], bandwidth))
        return (slopes[self.cells.index] * self.cells.share * (self.cells.index >= 0)).sum(axis=1)

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.cells.totals(self.people.mass)

    def _variance(self, part: Part, bandwidth: np.ndarray) -> np.ndarray:
        weight = self.people.weight
        if self.closeness is None and np.ptp(weight[weight > 0]) == 0:
            variances = pad(self.sets.increment_variance * weight.max(), self.sets.size, 0)
            arrays = part.arrays._replace(search=None)
            return np.asarray(binomial_variance(part.statistic, arrays, bandwidth, variances))
        return np.array([self.people.squared_mass @ self.influence(part, k, bandwidth[k]) ** 2 for k in part.outputs])

    def _checked(self, bandwidths: np.ndarray) -> np.ndarray:
        if self.span.is_too_narrow(bandwidths.min()):
            raise DataError(
                f"Exits lie whole steps of {self.span.step:g} apart, so a bandwidth of {bandwidths.min():g} is too "
                f"narrow. Use {2 * self.span.step:g} or more, or time_step=0 to treat time as continuous."
            )
        return bandwidths

    def _statistic(self, bandwidths: np.ndarray) -> HazardStatistic:
        exposure: Literal["lattice", "continuous"] | None = None
        if self.closeness is not None:
            exposure = "continuous" if self.span.lattice is None else "lattice"
        # Spans are rounded up to powers of eight, so that similar grids share a program.
        span = 8 ** int(np.ceil(np.log2(np.float32(bandwidths.max() / bandwidths.min())) / 3))
        return HazardStatistic(self.smoothing.kernel, span, self.smoothing.bandwidth == "local", exposure)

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
        return grids.error_search(kernel, support, self.span, self.sets, self.spells, self.candidates, over, at)

    def _footprint(self, statistic: HazardStatistic, arrays: HazardArrays) -> int:
        moments = 4 if statistic.kernel.name in ("uniform", "epanechnikov") else 8 * int(np.log2(2 * statistic.span))
        queries, search = len(arrays.at), arrays.search
        if isinstance(search, ValidationSearch):
            queries += len(search.candidates) * len(search.bin_times)
        errors = 3 * len(search.candidates) * len(search.averaging) if isinstance(search, ErrorSearch) else 0
        return self.sets.size * (4 + moments * (1 if self.closeness is None else 3)) + 12 * queries + errors


def smooth_hazards(problem: HazardProblem) -> list[Smoothed]:
    hazards = []
    for smoother in Smoother.each_of(problem):
        smoothed = smoother.smooth(problem.at, problem.study.analytic)
        hazards.append(
            smoothed if smoother.sets.exited.any() else smoothed._replace(warnings=["There are no exits to smooth."])
        )
    return hazards


def compare_bandwidths(problem: HazardProblem) -> list[Criterion]:
    return [smoother.criterion(problem.over) for smoother in Smoother.each_of(problem)]
