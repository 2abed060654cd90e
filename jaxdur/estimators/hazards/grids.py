"""The grids on which bandwidths are compared. They are fixed by the observed data and shared by all replicates."""

from dataclasses import dataclass

import numpy as np

from jaxdur import limits
from jaxdur.core.arrays import on_host
from jaxdur.core.bandwidths import error_operators
from jaxdur.core.kernels import Kernel, Support
from jaxdur.data.spells import Spells
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.hazards.programs import ErrorSearch, Steadying, ValidationSearch
from jaxdur.estimators.hazards.ranges import HazardRange
from jaxdur.estimators.hazards.roughness import heavier_exits

CANDIDATES = 25
_BINS_PER_BANDWIDTH = 8
_BINS = (256, 16_384)
# For a local choice, in pilot bandwidths of appendix B: its own pilot, and the neighbourhood whose errors it pools.
_LOCAL_PILOT = 2
_POOLED_PILOTS = 8
_MOST_LOST = 0.2  # of the number at risk, by smoothing it
_operators = on_host()(error_operators)


@dataclass(frozen=True)
class Ruler:
    """Equal steps along the range that lengthen in a long tail, so that a few long spells do not set the first weeks'.

    It is straight, as in appendix B, if the first quarter of the range holds under half of the exits.
    """

    span: HazardRange
    bend: float
    exits: float

    @classmethod
    def of(cls, span: HazardRange, sets: RiskSets) -> "Ruler":
        running = np.cumsum(sets.exit_totals(sets.people.count * (sets.people.weight > 0)))
        if running[-1] == 0:
            raise DataError(
                f"There are no exits from {span.start:g} to {span.stop:g}, so no bandwidth can be chosen. Widen the "
                "range or give a bandwidth."
            )
        typical = max(sets.times[np.searchsorted(running, running[-1] / 2)] - span.start, span.step, span.length / 1e4)
        # On a lattice the ratio can be exactly one, and the unit's rounding must not bend the ruler then.
        return cls(span, 2 * max(round(span.length / (4 * typical), 9) - 1, 0), float(running[-1]))

    def share(self, times: np.ndarray) -> np.ndarray:
        along = (times - self.span.start) / self.span.length
        return np.log1p(self.bend * along) / np.log1p(self.bend) if self.bend else along

    def points(self, low: float, high: float, count: int) -> np.ndarray:
        first, last = self.share(np.array([low, high]))
        shares = np.linspace(first, last, count)
        along = np.expm1(shares * np.log1p(self.bend)) / self.bend if self.bend else shares
        return np.clip(self.span.clock.settle(self.span.start + along * self.span.length), low, high)

    @property
    def pilot_share(self) -> float:
        return 1 / (8 * self.exits**0.2)

    def pilot(self, times: np.ndarray, factor: float = 1.0) -> np.ndarray:
        stretch = np.ones(len(times))
        if self.bend:
            stretch = (1 / self.bend + (times - self.span.start) / self.span.length) * np.log1p(self.bend)
        return np.maximum(factor * self.pilot_share * self.span.length * stretch, 2 * self.span.step)

    def candidates(self, local: bool) -> np.ndarray:
        first, last = self.pilot(np.array([self.span.start, self.span.stop]))
        least = max(first / (3 if local else 6), 2 * self.span.step)
        if local:
            return np.geomspace(least, max(self.span.length, 2 * least), CANDIDATES)
        return (np.geomspace if self.bend else np.linspace)(least, 6 * last, CANDIDATES)


def padded_candidates(candidates: np.ndarray) -> np.ndarray:
    return pad(candidates, -(-len(candidates) // CANDIDATES) * CANDIDATES)


def error_search(
    kernel: Kernel,
    support: Support,
    ruler: Ruler,
    sets: RiskSets,
    spells: Spells,
    candidates: np.ndarray,
    over: tuple[float, float],
    at: np.ndarray | None,
    conditional: bool,
) -> ErrorSearch:
    """Errors are estimated at the ruler's steps across `over`. With `at`, the choice is a local one for those times."""
    span, factor = ruler.span, 1 if at is None else _LOCAL_PILOT
    reach = max(factor * ruler.pilot_share, 0 if ruler.bend else 2 * span.step / span.length)
    count = next((n for n in (51, 101, 201)[at is None :] if 1 / (n - 1) <= 0.8 * reach), 401)
    points, grid = ruler.points(*over, count), ruler.points(span.start, span.stop, 2 * count - 1)
    candidates, pilot = padded_candidates(candidates), ruler.pilot(grid, factor)
    size = 3 * len(candidates) * count * len(grid)
    limits.require(size, limits.WORKING_VALUES, "The size of the bandwidth search", "Use fewer bandwidths.")
    slot = np.minimum(sets.slot(grid, "left") + 1, len(sets.times) - 1)
    on_grid = RiskSets.of(spells, sets.people, np.maximum(grid, np.nextafter(span.start, np.inf)))
    people = ratio(on_grid.at_risk**2, on_grid.risk_totals(sets.people.squared_mass))[1:]
    people /= heavier_exits(sets, span.clock.settle(np.column_stack([grid - pilot, grid + pilot])))[:, 0]
    at_risk = on_grid.at_risk[1:] if conditional else None
    operators = _operators(kernel, support, points, candidates, grid, at_risk)
    local = None
    if at is not None:
        widths = np.maximum(np.gradient(grid), 2 / 3 * span.step)
        shares = ruler.share(points)
        smoothing = _operators(kernel, support, grid, pilot[None], grid).bias[0] + np.eye(len(grid))
        widest = np.full(len(at), np.inf)
        if at_risk is not None:
            widest = np.interp(at, points, _widest_for_a_ratio(kernel, support, points, candidates, grid, at_risk))
        local = Steadying(
            widest=widest,
            noise=(operators.bias @ smoothing) ** 2 / widths,
            nearby=_gaussian_weights(shares, shares, _LOCAL_PILOT * ruler.pilot_share),
            pooling=_gaussian_weights(shares, shares, _POOLED_PILOTS * ruler.pilot_share),
            blending=_gaussian_weights(ruler.share(at), shares, ruler.pilot_share),
        )
    return ErrorSearch(
        candidates=candidates,
        pilot_bandwidth=pilot,
        grid=grid,
        slot=slot.astype(np.int32),
        scale=ratio(people, sets.at_risk[slot]),
        operators=operators,
        averaging=np.concatenate([[0.5], np.ones(count - 2), [0.5]]) / (count - 1),
        local=local,
    )


def _widest_for_a_ratio(
    kernel: Kernel, support: Support, points: np.ndarray, candidates: np.ndarray, grid: np.ndarray, at_risk: np.ndarray
) -> np.ndarray:
    """At each point. A wide boundary kernel extends the number at risk along a line, which can reach zero.

    A local choice pools its errors with those of other times, so it would not see that by itself.
    """
    lost = -_operators(kernel, support, points, candidates, grid).bias @ at_risk
    # Where nobody is at risk both sides are zero, and rounding must not decide.
    allowed = _MOST_LOST * np.interp(points, grid, at_risk) + 1e-9 * at_risk.max()
    fits = np.logical_and.accumulate(lost <= allowed, axis=0)
    return candidates[np.maximum(fits.sum(axis=0) - 1, 0)]


def _gaussian_weights(at: np.ndarray, points: np.ndarray, spread: float) -> np.ndarray:
    weights = np.exp(-0.5 * ((at[:, None] - points) / spread) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


def validation_search(
    support: Support, span: HazardRange, sets: RiskSets, candidates: np.ndarray, over: tuple[float, float]
) -> ValidationSearch:
    """Bins are the lattice's own points, unless bins of an eighth of the narrowest bandwidth are fewer."""
    low, high = span.edges
    count = int(np.clip(np.ceil(_BINS_PER_BANDWIDTH * (high - low) / candidates[0]), *_BINS))
    width = (high - low) / count
    if span.lattice is not None:
        # An odd number of steps keeps each bin's centre on the lattice.
        steps = 2 * max(0, (len(span.points) // count - 1) // 2) + 1
        width, count = span.step * steps, -(-len(span.points) // steps)
    if span.clock.interval_number(2 * width, candidates[0]) > 1:
        raise DataError(f"Cross-validation over this range needs bandwidths of {2 * width:.3g} or more.")
    centres = low + (np.arange(count) + 0.5) * width
    edges = span.clock.settle(low + np.arange(count + 1) * width)
    counted = (edges[1:] >= over[0]) & (edges[:-1] <= over[1])
    counted[np.abs(centres - over[0]).argmin()] = True
    ends = np.where(np.isfinite(np.array([support.start, support.stop])), [low, low + count * width], [-np.inf, np.inf])
    length = bucket(count)
    return ValidationSearch(
        candidates=padded_candidates(candidates),
        support=Support(*(np.array(value) for value in (*ends, width, centres[0]))),
        bin_times=pad(centres, length),
        bin_of_slot=np.clip((sets.padded_times - low) // width, 0, count - 1).astype(np.int32),
        counted=pad(counted / (counted.sum() * width), length, 0),
        exits=pad(sets.exit_totals(sets.people.mass), sets.size, 0),
        squared_exits=pad(sets.exit_totals(sets.people.squared_mass), sets.size, 0),
    )
