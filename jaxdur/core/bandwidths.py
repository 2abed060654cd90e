"""Bandwidth criteria: the estimated mean squared error, and cross-validation."""

from typing import Annotated, NamedTuple

from jax import Array

from jaxdur.core.accumulate import safe_ratio, totals_by
from jaxdur.core.arrays import AnyArray, xp
from jaxdur.core.kernels import Kernel, Support, kernel_weights, kernel_window, window_edges
from jaxdur.core.smoothing import smooth

_NODES = 64


class ErrorOperators(NamedTuple):
    """Linear maps from functions on the pilot's grid to bias and variance."""

    bias: Annotated[Array, "bandwidths points grid"]
    variance: Annotated[Array, "bandwidths points grid"]


def error_operators(
    kernel: Kernel,
    support: Support,
    points: AnyArray,
    bandwidths: AnyArray,
    grid: AnyArray,
    at_risk: AnyArray | None = None,
) -> ErrorOperators:
    """The integrals of appendix B, step 3, of van den Berg, Bozio and Costa Dias (2020), with the missing 1/b restored.

    They use the midpoint rule on each window (its own points, on a coarse lattice), and straight lines between the
    points of `grid`. `bandwidths` are [bandwidths], or [bandwidths, points]. With `at_risk` on the grid, they are those
    of smoothed exits over smoothed time at risk, which weighs each duration by the number at risk.
    """
    at, bandwidth = xp.broadcast_arrays(points[None, :, None], bandwidths.reshape(len(bandwidths), -1, 1))
    left, right = window_edges(support, at, bandwidth)
    lattice_points = xp.round(safe_ratio(right - left, support.step))
    count = xp.where(support.step > 0, xp.clip(lattice_points, 1, _NODES), _NODES)
    spacing = (right - left) / count
    nodes = left + (xp.arange(_NODES) + 0.5) * spacing
    weights = kernel_weights(kernel_window(kernel, support, at, bandwidth, spacing), nodes)
    weights = xp.where((nodes >= grid[0] - spacing / 2) & (nodes <= grid[-1] + spacing / 2), weights, 0)
    if at_risk is not None:
        weights = weights * xp.interp(nodes, grid, at_risk)
        # Where the smoothed time at risk vanishes there is no estimate, which counts as a very large error.
        exposure = xp.maximum(weights.sum(axis=-1), 1e-3 * abs(weights).sum(axis=-1))
        weights = safe_ratio(weights, exposure[..., None] * spacing + 1e-9 * at_risk.max())
    bias = _onto_grid(weights * spacing, nodes, grid) - _onto_grid(xp.ones_like(at), at, grid)
    return ErrorOperators(bias, _onto_grid(weights**2 * spacing, nodes, grid))


def _onto_grid(values: Array, nodes: Array, grid: AnyArray) -> Array:
    position = xp.interp(nodes, grid, xp.arange(len(grid), dtype=grid.dtype))
    below = xp.minimum(position.astype(xp.int32), len(grid) - 2)
    share, windows = position - below, values.shape[0] * values.shape[1]
    place = below + len(grid) * xp.arange(windows).reshape(*values.shape[:2], 1)
    amounts, places = xp.stack([values * (1 - share), values * share]), xp.stack([place, place + 1])
    return totals_by(amounts.reshape(-1, 1), places.ravel(), windows * len(grid)).reshape(*values.shape[:2], -1)


def mean_squared_error(operators: ErrorOperators, pilot: Array, at_risk: Array) -> Array:
    """[bandwidths, points, replicates], from the pilot hazard and the number at risk, both [grid, replicates]."""
    return (operators.bias @ pilot) ** 2 + operators.variance @ safe_ratio(pilot, at_risk)


def cross_validation(
    kernel: Kernel,
    support: Support,
    times: AnyArray,
    increments: Array,
    own_products: Array,
    counted: AnyArray,
    bandwidths: AnyArray,
    span: int,
) -> Array:
    """Least-squares cross-validation, ∫ĥ² − 2 Σ ĥ₋ᵢ dΛ̂ᵢ, on the lattice `times`: [bandwidths, replicates].

    `own_products` is the part of each squared increment that pairs a spell with itself, which is what leaving that
    spell out removes. `counted` weights the lattice points.
    """
    at, bandwidth = (x.reshape(-1, 1) for x in xp.broadcast_arrays(times[None, :], bandwidths[:, None]))
    window = kernel_window(kernel, support, at, bandwidth)
    hazard = smooth(times, increments, window, span).reshape(len(bandwidths), len(times), -1)
    own_weight = kernel_weights(window, at).reshape(len(bandwidths), len(times))
    fit = counted @ (hazard * (support.step * hazard - 2 * increments))
    return fit + 2 * (own_weight * counted) @ own_products
