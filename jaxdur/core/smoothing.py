"""Kernel sums from running moments: the cost is times + queries, not their product.

A polynomial kernel's sum over a window is a combination of a few moments of the mass in it, and each of those is a
difference of two running sums. Moments about a far-away origin would cancel, so they are taken about the centres of
blocks not much wider than the window, with blocks of several widths when the bandwidths differ widely.
"""

import math
from typing import Annotated, NamedTuple

from jax import Array
from jax.lax import stop_gradient

from jaxdur.core import polynomials
from jaxdur.core.accumulate import cumulative_sum, safe_ratio, take_rows
from jaxdur.core.arrays import AnyArray, is_on_host, usual_promotion, xp
from jaxdur.core.kernels import Window
from jaxdur.core.polynomials import Polynomial

# How many bits of a sum may be lost to cancellation, by the bytes in a float.
_SPARE_BITS = {8: 17, 4: 6}


class Moments(NamedTuple):
    times: Annotated[AnyArray, "times"]  # ascending
    running: Annotated[Array, "times+1 levels powers replicates"]
    widths: Annotated[Array, "levels"]  # descending powers of two


def running_moments(times: AnyArray, mass: Array, degree: int, widest: Array, span: int = 1) -> Moments:
    """Prepare `mass` [times, replicates] for kernels up to `degree`, with bandwidths in [widest / span, widest]."""
    octaves = max(1, int(_SPARE_BITS[mass.dtype.itemsize] / max(degree, 1) - 0.6))
    levels = math.ceil(math.log2(2 * span) / octaves)
    # A window is at most three bandwidths wide, so it meets at most two blocks. Powers of two divide exactly.
    _, exponent = xp.frexp(3 * widest)
    widths = xp.ldexp(xp.ones(levels, mass.dtype), exponent - octaves * xp.arange(levels))
    position = xp.concatenate([times[:1], times])[:, None] / widths
    centred = position - xp.floor(position) - 0.5
    powers = xp.stack([centred**k for k in range(degree + 1)], axis=-1)
    padded = xp.pad(mass, ((1, 0), (0, 0)))
    return Moments(times, cumulative_sum(powers[..., None] * padded[:, None, None, :]), widths)


def window_sums(moments: Moments, window: Window) -> Array:
    """Σ weight · mass for each window: [queries, replicates]. Windows are [queries, 1] or [queries, replicates]."""
    level = xp.maximum((moments.widths >= 3 * window.bandwidth[..., None]).sum(axis=-1) - 1, 0)
    width = moments.widths[level]
    border = (xp.floor(window.left / width) + 1) * width
    # One search and one look-up serve all three edges, which keeps the program small and quick to compile.
    end = xp.maximum(xp.nextafter(window.right if is_on_host() else stop_gradient(window.right), xp.inf), window.left)
    edges = xp.stack([window.left, xp.minimum(border, end), end])
    before, between, after = _running_at(moments.running, xp.searchsorted(moments.times, edges), level)
    total = xp.zeros((), moments.running.dtype)
    for centre, sums in ((border - width / 2, between - before), (border + width / 2, after - between)):
        offset, slope = (window.at - centre) / window.bandwidth, -width / window.bandwidth
        for k, coefficient in enumerate(polynomials.substitute(window.polynomial, offset, slope)):
            total = total + coefficient * sums[:, k]
    return total


def _running_at(running: Array, index: Array, level: Array) -> Array:
    _, levels, powers, replicates = running.shape
    rows = running.reshape(-1, powers, replicates)
    row = index * levels + level.astype(index.dtype)
    if row.shape[-1] == 1:
        return take_rows(rows, row[..., 0])
    return xp.take_along_axis(rows[None], row[:, :, None, :], axis=1, mode="promise_in_bounds")


@usual_promotion()
def smooth(
    times: Annotated[AnyArray, "times"], mass: Annotated[Array, "times replicates"], window: Window, span: int = 1
) -> Annotated[Array, "queries replicates"]:
    """Σ weight · mass for windows whose bandwidths differ by a factor of at most `span`."""
    degree = len(window.polynomial) - 1
    return window_sums(running_moments(times, mass, degree, window.bandwidth.max(), span), window)


def smooth_exposure(times: AnyArray, at_risk: Array, start: Array, window: Window, span: int = 1) -> Array:
    """∫ weight(s) Y(s) ds from `start`, where Y is `at_risk[j]` on (times[j − 1], times[j]] and zero afterwards."""
    integral: Polynomial = [-window.bandwidth * c for c in polynomials.antiderivative(window.polynomial)]
    opening = (window.at - xp.maximum(window.left, start)) / window.bandwidth
    integral[0] = -polynomials.evaluate(integral, opening)
    whole = polynomials.evaluate(integral, (window.at - window.right) / window.bandwidth)
    padded = xp.pad(at_risk, ((0, 1), (0, 0)))
    staying = xp.take_along_axis(padded, xp.searchsorted(times, window.right, side="right"), axis=0)
    return smooth(times, at_risk - padded[1:], window._replace(polynomial=integral), span) + whole * staying


def occurrence_over_exposure(occurrence: Array, exposure: Array) -> Array:
    """The ratio of Nielsen and Linton (1995), missing where the smoothed exposure is not positive."""
    return xp.where(exposure > 0, safe_ratio(occurrence, exposure), xp.nan)
