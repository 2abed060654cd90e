"""The exponential, expm1, logistic and logarithm in float64, at a lower cost than XLA's on a CPU.

With x = k log 2 + r, eˣ is 2ᵏ times the sixth Padé approximant at r, which is right to the last two bits. Exponents
are clipped to ±700, so the results are never zero or infinite.
"""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

_LARGEST = 700.0
# The first has so few bits that its product with k is exact.
_LOG_TWO = 0.693145751953125, 1.4286068203094173e-06
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def _parts(x: Array) -> tuple[Array, Array, Array]:
    """The approximant's even and odd terms, and 2ᵏ."""
    x = lax.clamp(-_LARGEST, x, _LARGEST)
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG_TWO[0] - k * _LOG_TWO[1]
    square = r * r
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = r * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    # Adding 2⁵² leaves the biased exponent in the lowest bits, from where it is shifted into place.
    return even, odd, ((k + (2.0**52 + 1023)).view(jnp.int64) << 52).view(jnp.float64)


def _as_fraction(x: Array) -> tuple[Array, Array]:
    even, odd, power = _parts(x)
    return (even + odd) * power, even - odd


@jax.custom_jvp
def exp(x: Array) -> Array:
    return jnp.divide(*_as_fraction(x)) if x.dtype == jnp.float64 else jnp.exp(x)


exp.defjvps(lambda tangent, value, _: tangent * value)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return jnp.expm1(x)
    even, odd, power = _parts(x)
    return (even * (power - 1) + odd * (power + 1)) / (even - odd)


expm1.defjvps(lambda tangent, value, _: tangent * (value + 1))


def logistic(x: Array) -> Array:
    above, below = _as_fraction(x) if x.dtype == jnp.float64 else (1.0, jnp.exp(-x))
    return above / (above + below)


@jax.custom_jvp
def log(x: Array) -> Array:
    """For x ≥ 0. With x = 2ᵏ m and m near one, it is k log 2 + 2 artanh((m − 1) / (m + 1)). Zero gives about −709."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jnp.abs(x).view(jnp.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = (bits - (k << 52)).view(jnp.float64)
    s = (m - 1) / (m + 1)
    series = reduce(lambda total, n: total * (s * s) + 2 / n, range(19, 0, -2), jnp.full_like(s, 2 / 21))
    return jnp.where(x < jnp.inf, k.astype(jnp.int32) * math.log(2) + s * series, x)


log.defjvps(lambda tangent, _, x: tangent / x)
