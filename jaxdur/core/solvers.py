"""Solvers for replicates, which start at the full-sample solution and reuse its curvature.

A replicate stops by its own criterion, so its answer does not depend on the others in its chunk. Failure is a status.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.platforms import by_platform, each

_LONGEST_STEP = 2.0
_PATIENCE = 40
_LARGEST_JUMP = 3.0
_FEW_ROWS = 4096
Results = TypeVar("Results")
_State = tuple[Array, Array, Array, Array, Array]


class Solution(NamedTuple):
    """Parameters, and whether the solver found them. Under `jit`, failure cannot be an exception."""

    parameters: Array
    converged: Array


class _Ascent(NamedTuple):
    parameters: Annotated[Array, "parameters replicates"]
    value: Array
    gradient: Array
    inverse: Annotated[Array, "parameters parameters replicates"]
    step: Array
    converged: Array
    iteration: Array


def tolerance_for(rows: int, strict: float, loose: float = 0.1) -> float:
    """In standard errors, for a step that is still taken. What it leaves falls as 1/√rows, and a pass costs more."""
    return strict if rows <= _FEW_ROWS else loose


def maximise(
    value_and_gradient: Callable[[Array], tuple[Array | None, Array]],
    start: Array,
    inverse_information: AnyArray,
    tolerance: float,
    iterations: int = 200,
    at_start: tuple[Array | None, Array] | None = None,
) -> Solution:
    """BFGS on each column of `start`, until its next step is under `tolerance` standard errors.

    A concave function may give None for its value, which is then integrated from the gradients. `at_start`
    spares the first call, for a caller with a cheaper way to its result.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance, replicates = max(tolerance, 1e4 * eps), start.shape[1]

    def advance(state: _Ascent, value: Array | None, gradient: Array) -> _Ascent:
        if value is None:
            value = (
                jnp.where(state.iteration > 0, state.value, 0)
                + ((gradient + state.gradient) * state.step).sum(axis=0) / 2
            )
        improved = (value >= state.value - 100 * eps * jnp.abs(value)) & jnp.isfinite(value + gradient.sum(axis=0))
        inverse = _updated(state.inverse, state.step, state.gradient - gradient)
        step = (inverse * gradient).sum(axis=1)
        converged = (step * gradient).sum(axis=0) < tolerance**2
        step = step / jnp.maximum(jnp.abs(step).max(axis=0) / _LONGEST_STEP, 1)
        forward = _Ascent(
            parameters=state.parameters + state.step,
            value=value,
            gradient=gradient,
            inverse=inverse,
            step=step,
            converged=converged,
            iteration=state.iteration,
        )
        chosen = _select(state.converged, state, _select(improved, forward, state._replace(step=state.step / 4)))
        return chosen._replace(iteration=state.iteration + 1)

    first = _Ascent(
        parameters=start,
        value=jnp.full(replicates, -jnp.inf, start.dtype),
        gradient=jnp.zeros_like(start),
        inverse=jnp.repeat(inverse_information[..., None], replicates, axis=-1),
        step=jnp.zeros_like(start),
        converged=jnp.zeros(replicates, bool),
        iteration=jnp.zeros(replicates, jnp.int32),
    )

    def climb(state: _Ascent, evaluate: Callable[[_Ascent], tuple[Array | None, Array]]) -> _Ascent:
        return lax.while_loop(
            lambda state: ~state.converged.all() & (state.iteration[0] < iterations),
            lambda state: advance(state, *evaluate(state)),
            state,
        )

    def at_next(state: _Ascent) -> tuple[Array | None, Array]:
        return value_and_gradient(state.parameters + state.step)

    if at_start is None:
        last = climb(first, at_next)
    else:  # A branch in the loop spares a CPU compiling `advance` twice.
        last = by_platform(
            cpu=lambda: climb(first, lambda state: lax.cond(state.iteration[0], at_next, lambda _: at_start, state)),
            default=lambda: climb(advance(first, *at_start), at_next),
        )
    return Solution(last.parameters + last.step, last.converged)


def _select(condition: Array, chosen: _Ascent, other: _Ascent) -> _Ascent:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    curvature = (step * change).sum(axis=0)
    share = jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)
    mapped = (inverse * change).sum(axis=1)
    outer = step[:, None] * mapped
    stretch = share * (1 + share * (change * mapped).sum(axis=0))
    return inverse - share * (outer + outer.swapaxes(0, 1)) + stretch * step[:, None] * step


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
