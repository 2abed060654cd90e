"""The maximum of a likelihood in a chunk of replicates, which start at the full sample's and reuse its curvature.

This is the batched form of `jaxdur.estimators.common.regression.newton`. A Hessian for each replicate would cost more
than all its gradients, so BFGS corrects the full sample's. A replicate stops by its own criterion, so its answer does
not depend on the others in its chunk.

A replicate may lack the few exits that keep some direction finite. To find out, a *probe* searches again from another
point. What has a single finite maximum comes back to it, and what has not stays away.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.platforms import by_platform

LONGEST_STEP = 2.0
_FEW_ROWS = 4096
# Beyond this many parameters, BFGS keeps its corrections as vectors instead of adding them to a matrix.
_MOST_HELD_WHOLE = 64
# In standard errors: how closely both searches of a probe converge, and how far apart they may end.
_PROBE_TOLERANCE = 1e-3
_SAME_MAXIMUM = 0.05

# From parameters to the log likelihood and its gradient. A concave one may give None, to be integrated from gradients.
Objective = Callable[[Array], tuple[Array | None, Array]]


class Status(IntEnum):
    """Under `jit`, failure cannot be an exception."""

    MAXIMUM = 0
    INFINITE = 1  # in some direction, while the others have their maximum
    FAILED = 2


class Probe(NamedTuple):
    """The second search moves in the span of `root`, whose square is the inverse information there."""

    root: Annotated[AnyArray, "parameters parameters"]
    errors: Annotated[AnyArray, "estimates"]  # of what is reported


class Refitted(NamedTuple):
    parameters: Annotated[Array, "parameters replicates"]
    converged: Annotated[Array, "replicates"]
    probed: Annotated[Array, "parameters replicates"] | None = None  # where a probe ended

    def estimates(self, report: Callable[[Array], Array], probe: Probe | None) -> tuple[Array, Array]:
        """What `report` makes of the parameters, and the status. An estimate without a finite maximum is missing."""
        values, status = report(self.parameters), jnp.where(self.converged, Status.MAXIMUM, Status.FAILED)
        if probe is None or self.probed is None:
            return values, status
        lost = jnp.abs(report(self.probed) - values) > _SAME_MAXIMUM * probe.errors[:, None]
        return jnp.where(lost, jnp.nan, values), jnp.where(self.converged & lost.any(axis=0), Status.INFINITE, status)


def tolerance_for(rows: int, strict: float, loose: float = 0.1) -> float:
    """In standard errors, for a step that is still taken. What it leaves falls as 1/√rows, and a pass costs more."""
    return strict if rows <= _FEW_ROWS else loose


def maximise(
    objective: Objective,
    start: Annotated[Array, "parameters replicates"],
    inverse_information: AnyArray,
    tolerance: float,
    iterations: int = 200,
    at_start: tuple[Array | None, Array] | None = None,
    probe: Probe | None = None,
) -> Refitted:
    """Climb from each column of `start`, until its next step is under `tolerance` standard errors.

    `at_start` spares the first call, for a caller with a cheaper way to its result.
    """
    if probe is None:
        return Refitted(*_climb(objective, start, inverse_information, tolerance, iterations, at_start))
    root, tolerance = jnp.asarray(probe.root), min(tolerance, _PROBE_TOLERANCE)

    def search(point: Array, inverse: Array) -> tuple[Array, Refitted]:
        found, converged = _climb(objective, point, inverse, tolerance, iterations, None)
        # Going as far again leads further out along an infinite direction. One that no drawn row informs has not
        # moved at all, so every direction also gets a push of about a standard error, which differs by replicate.
        moved = jnp.where(root.any(axis=1)[:, None], found - start, 0)
        phase = 1 + jnp.abs(moved).sum(axis=0)
        push = 2**0.5 * jnp.cos(jnp.arange(1, len(found) + 1, dtype=found.dtype)[:, None] * phase)
        return found + moved + root @ push, Refitted(found, converged)

    # As a loop, both searches share one compiled likelihood.
    _, ends = lax.scan(search, start, jnp.stack([inverse_information, root @ root.T]))
    return Refitted(ends.parameters[0], ends.converged.all(axis=0), ends.parameters[1])


class _Whole(NamedTuple):
    """Each replicate's inverse information."""

    matrices: Annotated[Array, "parameters parameters replicates"]

    def times(self, vectors: Array) -> Array:
        return (self.matrices * vectors).sum(axis=1)

    def plus(self, left: Array, right: Array, _: Array) -> "_Whole":
        outer = left[:, None] * right
        return _Whole(self.matrices + outer + outer.swapaxes(0, 1))


class _Corrected(NamedTuple):
    """The same, as the full sample's plus left · right′ + right · left′ for each step so far."""

    shared: Annotated[AnyArray, "parameters parameters"]
    left: Annotated[Array, "steps parameters replicates"]
    right: Annotated[Array, "steps parameters replicates"]
    steps: Array

    def times(self, vectors: Array) -> Array:
        def add(product: Array, left: Array, right: Array) -> Array:
            of_left, of_right = ((each * vectors).sum(axis=1, keepdims=True) for each in (left, right))
            return product + (left * of_right + right * of_left).sum(axis=0)

        def steps_so_far(product: Array) -> Array:
            def one(k: Array, total: Array) -> Array:
                return add(total, self.left[k][None], self.right[k][None])

            return lax.fori_loop(0, self.steps, one, product)

        return by_platform(self.shared @ vectors, cpu=steps_so_far, default=lambda x: add(x, self.left, self.right))

    def plus(self, left: Array, right: Array, step: Array) -> "_Corrected":
        return _Corrected(self.shared, self.left.at[step].set(left), self.right.at[step].set(right), step + 1)


class _Ascent(NamedTuple):
    parameters: Annotated[Array, "parameters replicates"]
    value: Array
    gradient: Array
    step: Array
    converged: Array


_State = tuple[_Ascent, _Whole | _Corrected, Array]


def footprint(parameters: int, iterations: int = 200) -> int:
    """Roughly how many numbers the search holds for each replicate."""
    return 6 * parameters**2 if parameters <= _MOST_HELD_WHOLE else 3 * parameters * iterations


def _climb(
    objective: Objective,
    start: Array,
    inverse_information: AnyArray,
    tolerance: float,
    iterations: int,
    at_start: tuple[Array | None, Array] | None,
) -> tuple[Array, Array]:
    """BFGS. A step that does not gain is cut to a quarter."""
    eps, (size, replicates) = float(jnp.finfo(start.dtype).eps), start.shape
    tolerance = max(tolerance, 1e4 * eps)

    def advance(state: _State, value: Array | None, gradient: Array) -> _State:
        old, inverse, iteration = state
        if value is None:
            value = jnp.where(iteration > 0, old.value, 0) + ((gradient + old.gradient) * old.step).sum(axis=0) / 2
        improved = (value >= old.value - 100 * eps * jnp.abs(value)) & jnp.isfinite(value + gradient.sum(axis=0))
        accepted = improved & ~old.converged
        change = jnp.where(accepted, old.gradient - gradient, 0)
        inverse = inverse.plus(jnp.where(accepted, old.step, 0), _correction(inverse, old.step, change), iteration)
        step = inverse.times(gradient)
        converged = (step * gradient).sum(axis=0) < tolerance**2
        # Where events are separated by a narrow margin, the way is long. So a step may double the distance so far.
        reached = old.parameters + old.step
        longest = jnp.maximum(jnp.abs(reached - start).max(axis=0), LONGEST_STEP)
        forward = _Ascent(
            reached, value, gradient, step / jnp.maximum(jnp.abs(step).max(axis=0) / longest, 1), converged
        )
        stays = old._replace(step=jnp.where(old.converged, old.step, old.step / 4))
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), forward, stays), inverse, iteration + 1

    def climb(state: _State, evaluate: Callable[[_State], tuple[Array | None, Array]]) -> _State:
        return lax.while_loop(
            lambda state: ~state[0].converged.all() & (state[2] < iterations),
            lambda state: advance(state, *evaluate(state)),
            state,
        )

    def at_next(state: _State) -> tuple[Array | None, Array]:
        return objective(state[0].parameters + state[0].step)

    nothing, lowest = jnp.zeros_like(start), jnp.full(replicates, -jnp.inf, start.dtype)
    inverse: _Whole | _Corrected
    if size <= _MOST_HELD_WHOLE:
        inverse = _Whole(jnp.repeat(inverse_information[..., None], replicates, axis=-1))
    else:
        room = jnp.zeros((iterations, size, replicates), start.dtype)
        inverse = _Corrected(inverse_information, room, room, jnp.int32(0))
    first = _Ascent(start, lowest, nothing, nothing, jnp.zeros(replicates, bool)), inverse, jnp.int32(0)
    if at_start is None:
        last, _, _ = climb(first, at_next)
    else:  # A branch in the loop spares a CPU compiling `advance` twice.
        last, _, _ = by_platform(
            cpu=lambda: climb(first, lambda state: lax.cond(state[2], at_next, lambda _: at_start, state)),
            default=lambda: climb(advance(first, *at_start), at_next),
        )
    return last.parameters + last.step, last.converged


def _correction(inverse: _Whole | _Corrected, step: Array, change: Array) -> Array:
    """BFGS adds step · correction′ and its transpose, after which the inverse maps the `change` to the step."""
    curvature = (step * change).sum(axis=0)
    share = jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)
    mapped = inverse.times(change)
    return jnp.where(curvature > 0, share * ((1 + share * (change * mapped).sum(axis=0)) * step / 2 - mapped), 0)
