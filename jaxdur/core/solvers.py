"""Roots of rank scores in replicates, which start at the full-sample solution and reuse its slope.

A replicate stops by its own criterion, so its answer does not depend on the others in its chunk. Failure is a status.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core.fast.platforms import each

_LONGEST_STEP = 2.0
_PATIENCE = 40
_LARGEST_JUMP = 3.0
Results = TypeVar("Results")
_State = tuple[Array, Array, Array, Array, Array]


class Solution(NamedTuple):
    """Parameters, and whether the solver found them. Under `jit`, failure cannot be an exception."""

    parameters: Array
    converged: Array


def find_root(step_from: Callable[[Array], Array], start: Array, tolerance: float, iterations: int = 100) -> Solution:
    """The root of a step function that is close to linear, with parameters in standard errors.

    `step_from` gives the Newton step under a fixed slope. A step function may jump across zero instead of meeting it,
    so a parameter's step is halved whenever it turns back, and all shrink if they are still circling after many steps.
    """

    def iterate(state: _State) -> _State:
        parameters, previous, damping, _, iteration = state
        full = step_from(parameters)
        damping = jnp.where(full * previous < 0, damping / 2, damping * 1.1)
        damping = jnp.minimum(damping, jnp.minimum(0.9 ** (iteration - _PATIENCE), 1).astype(damping.dtype))
        size = jnp.abs(damping * full).max()
        return parameters + damping * full / jnp.maximum(size / _LONGEST_STEP, 1), full, damping, size, iteration + 1

    first = (start, jnp.zeros_like(start), jnp.ones_like(start), jnp.array(jnp.inf, start.dtype), jnp.int32(0))
    parameters, full, _, size, _ = lax.while_loop(lambda s: (s[3] > tolerance) & (s[4] < iterations), iterate, first)
    return Solution(parameters, (size <= tolerance) & (jnp.abs(full).max() < _LARGEST_JUMP))


def bisect(step_from: Callable[[Array], Array], start: Array, tolerance: float, iterations: int = 60) -> Solution:
    """`find_root` for one parameter: widen until the sign changes, then halve."""

    def iterate(state: _State) -> _State:
        point, low, high, reach, iteration = state
        step = step_from(point)
        low, high = jnp.where(step > 0, point, low), jnp.where(step <= 0, point, high)
        point = jnp.where(jnp.isfinite(high - low), (low + high) / 2, point + jnp.where(step > 0, reach, -reach))
        return point, low, high, reach * 1.5, iteration + 1

    def unfinished(state: _State) -> Array:
        return (jnp.abs(state[2] - state[1])[0] > tolerance) & (state[4] < iterations)

    far = jnp.full_like(start, jnp.inf)
    point, low, high, _, _ = lax.while_loop(
        unfinished, iterate, (start, -far, far, jnp.full_like(start, 0.25), jnp.int32(0))
    )
    return Solution(point, jnp.abs(high - low)[0] <= tolerance)


def each_replicate(function: Callable[..., Results], *columns: Array) -> Results:
    """Apply `function` to each column of the arrays, and stack its results on the first axis.

    A CPU takes them one at a time, so that each stays in the cache and iterates only as long as it needs.
    """
    return each(lambda row: function(*row), [column.T for column in columns])
