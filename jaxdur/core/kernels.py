"""Boundary kernels, in continuous time and on a lattice of whole days or weeks.

Every kernel here is a fixed shape times a straight line, with the line chosen so that the weights sum to one and
have a zero first moment over the part of the window that holds data. With the shapes of Müller and Wang (1994) that
gives their boundary kernels (van den Berg, Bozio and Costa Dias 2020, section 4.1); with the symmetric shape it gives
the local linear estimator.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from jax import Array

from jaxdur.core import polynomials
from jaxdur.core.arrays import AnyArray, Scalar, usual_promotion, xp
from jaxdur.core.polynomials import Polynomial

POWERS = {"uniform": 0, "epanechnikov": 1, "biweight": 2, "triweight": 3}


@dataclass(frozen=True)
class Kernel:
    """`name` is uniform, epanechnikov, biweight or triweight. Hashable, for use as a static argument.

    A `quadratic` kernel is that of a local parabola, whose bias is of a higher order.
    """

    name: str = "epanechnikov"
    local_linear: bool = False
    quadratic: bool = False


class Support(NamedTuple):
    """Where exits can lie.

    The kernel is corrected at `start` and `stop`; an infinite one is left uncorrected. With a positive `step`, exits
    lie at `origin` plus whole steps, and finite ends lie half a step beyond the first and last such point.
    """

    start: Scalar
    stop: Scalar
    step: Scalar = 0.0
    origin: Scalar = 0.0


class Window(NamedTuple):
    """The weight of an exit at s in [left, right] is `polynomial` at z = (at − s) / bandwidth."""

    at: Annotated[Array, "queries ..."]
    bandwidth: Annotated[Array, "queries ..."]
    left: Annotated[Array, "queries ..."]
    right: Annotated[Array, "queries ..."]
    polynomial: Polynomial


def window_edges(support: Support, at: Array, bandwidth: Array) -> tuple[Array, Array]:
    """The ends of the window. On a lattice they fall between points, so rounding cannot move a point in or out."""
    on_lattice = support.step > 0
    step = xp.where(on_lattice, support.step, 1)
    left, right = at - bandwidth, at + bandwidth
    slack = max(1e-7, 1000 * float(xp.finfo(left.dtype).eps))
    first = xp.ceil((left - support.origin) / step - slack)
    last = xp.floor((right - support.origin) / step + slack)
    left = xp.where(on_lattice, support.origin + (first - 0.5) * step, left)
    right = xp.where(on_lattice, support.origin + (last + 0.5) * step, right)
    return xp.maximum(left, support.start), xp.minimum(right, support.stop)


@usual_promotion()
def kernel_window(
    kernel: Kernel, support: Support, at: AnyArray, bandwidth: AnyArray, step: Scalar | None = None
) -> Window:
    """The kernel at each pair of `at` and `bandwidth`. `step` overrides the spacing that its moments are summed on."""
    at, bandwidth = xp.broadcast_arrays(at, bandwidth)
    left, right = window_edges(support, at, bandwidth)
    shape, orders = _shape(kernel, support, at, bandwidth), 5 if kernel.quadratic else 3
    spacing = (support.step if step is None else step) / bandwidth
    sums = polynomials.power_sums((at - right) / bandwidth, (at - left) / bandwidth, spacing, len(shape) + orders - 1)
    mass, first, second, *higher = (sum(c * sums[k + order] for k, c in enumerate(shape)) for order in range(orders))
    mean = first / mass
    variance = second / mass - mean**2
    # A window with a single lattice point cannot carry a line, so it gets that point's value.
    has_slope = variance > xp.sqrt(xp.finfo(at.dtype).eps)
    slope = xp.where(has_slope, -mean / xp.where(has_slope, variance, 1), 0)
    scale = mass * bandwidth
    factor: Polynomial = [(1 - slope * mean) / scale, slope / scale]
    if kernel.quadratic:
        # Add the part of z² that no line explains, unless the window has too few lattice points for that.
        third, fourth = (moment / mass for moment in higher)
        tilt = (third - mean * second / mass) / xp.where(has_slope, variance, 1)
        level = second / mass - tilt * mean
        spread = fourth - tilt * third - level * second / mass
        bends = has_slope & (spread > 10 * xp.sqrt(xp.finfo(at.dtype).eps) * fourth)
        amount = xp.where(bends, -level / xp.where(bends, spread, 1), 0) / scale
        factor = [factor[0] - amount * level, factor[1] - amount * tilt, amount]
    return Window(at=at, bandwidth=bandwidth, left=left, right=right, polynomial=polynomials.multiply(shape, factor))


def _shape(kernel: Kernel, support: Support, at: Array, bandwidth: Array) -> Polynomial:
    power = POWERS[kernel.name]
    if kernel.local_linear or kernel.quadratic:
        return polynomials.power([1.0, 0.0, -1.0], power)
    to_start, to_stop = at - support.start, support.stop - at
    # The very middle of the range counts as near its start, whatever the rounding in this unit of time.
    side = xp.where(to_start <= to_stop + 1000 * xp.finfo(at.dtype).eps * bandwidth, 1, -1).astype(at.dtype)
    reach = xp.minimum(xp.minimum(to_start, to_stop) / bandwidth, 1)
    return polynomials.multiply(polynomials.power([1.0, side], power), polynomials.power([reach, -side], power - 1))


@usual_promotion()
def kernel_weights(window: Window, times: Array) -> Array:
    """The weight of an exit at each of `times`, which broadcast against the window's arrays."""
    inside = (times >= window.left) & (times <= window.right)
    return xp.where(inside, polynomials.evaluate(window.polynomial, (window.at - times) / window.bandwidth), 0)


def squared(window: Window) -> Window:
    return window._replace(polynomial=polynomials.multiply(window.polynomial, window.polynomial))
