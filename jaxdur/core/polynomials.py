"""Polynomials as lists of coefficient arrays, lowest power first, so that each query has its own."""

from math import comb

from jax import Array

from jaxdur.core.arrays import AnyArray, xp

Polynomial = list[Array | float]

# The Bernoulli polynomials of even order at one half; those of odd order vanish there.
_BERNOULLI_AT_HALF = {0: 1.0, 2: -1 / 12, 4: 7 / 240, 6: -31 / 1344, 8: 127 / 3840, 10: -2555 / 33792}


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = [0.0] * (len(first) + len(second) - 1)
    for i, a in enumerate(first):
        for j, b in enumerate(second):
            product[i + j] = product[i + j] + a * b
    return product


def power(base: Polynomial, exponent: int) -> Polynomial:
    return [1.0] if exponent <= 0 else multiply(base, power(base, exponent - 1))


def evaluate(polynomial: Polynomial, z: Array) -> Array:
    value = xp.zeros_like(z) + polynomial[-1]
    for coefficient in polynomial[-2::-1]:
        value = value * z + coefficient
    return value


def substitute(polynomial: Polynomial, offset: Array, slope: Array) -> Polynomial:
    """The polynomial in u, where z = offset + slope · u."""
    result = [polynomial[-1]]
    for coefficient in polynomial[-2::-1]:
        result = multiply(result, [offset, slope])
        result[0] = result[0] + coefficient
    return result


def antiderivative(polynomial: Polynomial) -> Polynomial:
    return [0.0] + [coefficient / (k + 1) for k, coefficient in enumerate(polynomial)]


def power_sums(low: Array, high: Array, spacing: AnyArray, count: int) -> list[Array]:
    """Σ spacing · zᵏ over the midpoints of equal steps from `low` to `high`, for k below `count` (at most 11).

    This is the Euler–Maclaurin formula, which is exact for powers. At zero spacing it is the integral.
    """
    gaps = [high**k - low**k for k in range(count + 1)]
    terms = (
        [
            comb(k + 1, order) * number / (k + 1) * spacing**order * gaps[k + 1 - order]
            for order, number in _BERNOULLI_AT_HALF.items()
            if order <= k
        ]
        for k in range(count)
    )
    return [sum(each[1:], each[0]) for each in terms]
