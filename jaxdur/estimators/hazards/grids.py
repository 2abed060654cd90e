"""The grids on which bandwidths are compared. They are fixed by the observed data and shared by all replicates."""

import jax
import numpy as np

from jaxdur import limits
from jaxdur.core.bandwidths import error_operators
from jaxdur.core.kernels import Kernel, Support, kernel_weights, kernel_window
from jaxdur.data.spells import Spells
from jaxdur.engine.compiling import program
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.hazards.programs import ErrorSearch, ValidationSearch
from jaxdur.estimators.hazards.ranges import HazardRange

CANDIDATES = 25
_FEW_POINTS = 8
_BINS_PER_BANDWIDTH = 8
_BINS = (256, 16_384)

_error_operators = program(0)(error_operators)


def pilot_bandwidth(span: HazardRange, sets: RiskSets) -> float:
    exits = sets.people.count @ (sets.exited & (sets.people.weight > 0))
    if exits == 0:
        raise DataError(
            f"There are no exits from {span.start:g} to {span.stop:g}, so no bandwidth can be chosen. Widen the range "
            "or give a bandwidth."
        )
    return max((span.stop - span.start) / (8 * exits**0.2), 2 * span.step)


def default_candidates(span: HazardRange, pilot: float) -> np.ndarray:
    return np.linspace(max(pilot / 6, 2 * span.step), 6 * pilot, CANDIDATES)


def padded_candidates(candidates: np.ndarray) -> np.ndarray:
    return pad(candidates, -(-len(candidates) // CANDIDATES) * CANDIDATES)


def error_search(
    kernel: Kernel,
    support: Support,
    span: HazardRange,
    sets: RiskSets,
    spells: Spells,
    candidates: np.ndarray,
    over: tuple[float, float],
    at: np.ndarray | None,
) -> ErrorSearch:
    """Errors are estimated at equally spaced points across `over`; local choices are smoothed onto `at`."""
    pilot = pilot_bandwidth(span, sets)
    count = next((n for n in (101, 201) if (span.stop - span.start) / (n - 1) <= 0.8 * pilot), 401)
    points, grid = span.clock.grid(*over, count), span.clock.grid(span.start, span.stop, 2 * count - 1)
    candidates = padded_candidates(candidates)
    size = 2 * len(candidates) * count * len(grid)
    limits.require(size, limits.WORKING_VALUES, "The size of the bandwidth search", "Use fewer bandwidths.")
    slot = np.minimum(sets.slot(grid, "left") + 1, len(sets.times) - 1)
    on_grid = RiskSets.of(spells, sets.people, np.maximum(grid, np.nextafter(span.start, np.inf)))
    people = ratio(on_grid.at_risk**2, on_grid.risk_totals(sets.people.squared_mass))[1:]
    averaging = np.concatenate([[0.5], np.ones(count - 2), [0.5]]) / (count - 1)
    blending = np.zeros((0, count)) if at is None else np.asarray(_blending(kernel, points, at, pilot))
    # A hazard at one boundary needs the local choices near there alone.
    if at is not None and len(near := np.flatnonzero(blending.any(axis=0))) <= _FEW_POINTS:
        blending = pad(blending.T[near], _FEW_POINTS, 0).T
        points, averaging = pad(points[near], _FEW_POINTS), np.zeros(_FEW_POINTS)
    operators = jax.device_get(_error_operators(kernel, support, points, candidates, grid))
    scale = ratio(people, sets.at_risk[slot])
    return ErrorSearch(
        candidates=candidates,
        pilot_bandwidth=np.array(pilot),
        grid=grid,
        slot=slot.astype(np.int32),
        scale=scale,
        operators=operators,
        averaging=averaging,
        blending=blending,
    )


@program(0)
def _blending(kernel: Kernel, points: jax.Array, at: jax.Array, pilot: jax.Array) -> jax.Array:
    """Step 4 of appendix B: a boundary kernel at the pilot bandwidth, with weights that sum to one."""
    step = points[1] - points[0]
    support = Support(points[0] - step / 2, points[-1] + step / 2, step, points[0])
    return step * kernel_weights(kernel_window(kernel, support, at[:, None], pilot), points)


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
