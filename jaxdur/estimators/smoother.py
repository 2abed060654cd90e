"""One smoothed hazard: its statistic, its estimate and its analytic error. Every kernel estimator is built on this."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxdur import limits
from jaxdur.core.kernels import Kernel
from jaxdur.data.spells import Spells
from jaxdur.engine.problem import Cells, Part, People
from jaxdur.engine.runner import evaluate
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators import bandwidth_grids as grids
from jaxdur.estimators.hazard_programs import (
    CriterionStatistic,
    ErrorSearch,
    HazardArrays,
    HazardStatistic,
    ValidationSearch,
    binomial_variance,
    cell_gradient,
    weights_at,
)
from jaxdur.estimators.hazard_range import HazardRange
from jaxdur.estimators.risk_sets import RiskSets

_FEW_QUERIES = 8


class Smoothing(NamedTuple):
    """`bandwidth` is a rule's name or a list of numbers; `candidates` is the grid that a rule chooses from."""

    kernel: Kernel
    boundary: str
    bandwidth: str | list[float]
    candidates: list[float] | None = None
    undersmooth: float = 1.0


class Smoothed(NamedTuple):
    """One entry per bandwidth and time, with time varying fastest."""

    part: Part
    hazard: np.ndarray
    bandwidth: np.ndarray
    std_error: np.ndarray | None
    warnings: list[str]


@dataclass(frozen=True)
class Smoother:
    """`closeness` multiplies each row's weight; with it, the hazard is the conditional one of Nielsen and Linton."""

    spells: Spells
    people: People
    span: HazardRange
    smoothing: Smoothing
    closeness: np.ndarray | None = None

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
        warnings = [] if fixed is not None else self.edge_warnings(chosen)
        return Smoothed(part, np.where(known, hazard[:count], np.nan), bandwidth[:count], std_error, warnings)

    def criterion(self, over: tuple[float, float] | None) -> Part:
        """The criterion of the rule at each candidate."""
        statistic = self._statistic(self.candidates)
        arrays = self._arrays(np.zeros(0), np.zeros(0), self._search(str(self.smoothing.bandwidth), over, None))
        outputs = np.arange(len(self.candidates))
        return Part(CriterionStatistic(statistic), arrays, self.cells, outputs, self._footprint(statistic, arrays))

    def edge_warnings(self, chosen: np.ndarray) -> list[str]:
        warnings = []
        for name, edge, further in (("lower", self.candidates[0], "narrower"), ("upper", self.candidates[-1], "wider")):
            if len(self.candidates) > 1 and (count := np.isclose(chosen, edge, rtol=1e-9, atol=0).sum()):
                where = f" at {count} of {len(chosen)} times" if self.smoothing.bandwidth == "local" else ""
                cure = f"Pass {further} bandwidths to look further."
                if np.isclose(edge, 2 * self.span.step, rtol=1e-9, atol=0):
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
        if bandwidths.min() < 2 * self.span.step * (1 - 1e-9):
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
        span = 8 ** int(np.ceil(np.log(bandwidths.max() / bandwidths.min()) / np.log(8) - 1e-9))
        return HazardStatistic(self.smoothing.kernel, span, self.smoothing.bandwidth == "local", exposure)

    def _arrays(self, at: np.ndarray, bandwidth: np.ndarray, search: Any) -> HazardArrays:
        return HazardArrays(self.sets.padded_times, self.span.support(self.smoothing.boundary), at, bandwidth, search)

    def _search(self, rule: str, over: tuple[float, float] | None, at: np.ndarray | None) -> Any:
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
