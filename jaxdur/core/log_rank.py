"""The log-rank score of transformed durations, and its root, on plain arrays.

These are the estimating functions of Bijwaard and Ridder (1998, equation 2.21) and Bijwaard (2008, equation 8) with
a flat baseline. They take one set of weights; `vmap` them over replicates.
"""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdur.core.accumulate import cumulative_sum
from jaxdur.core.arrays import usual_promotion
from jaxdur.core.ranks import scores as ranks
from jaxdur.core.solvers import Solution, bisect, find_root

PerSpell = Annotated[ArrayLike, "spells"]
_MARGIN = 0.5
_LINEARISATIONS = 3


@usual_promotion()
def transformed_durations(
    effect: ArrayLike,
    untreated: PerSpell,
    treated: PerSpell,
    exited: PerSpell,
    censor_at: ArrayLike | None = None,
    index: ArrayLike = 0.0,
) -> tuple[Annotated[Array, "spells"], Annotated[Array, "spells"]]:
    """The log of exp(index) · (untreated + exp(effect) · treated), and whether each spell still counts as an exit.

    `untreated` and `treated` are the times spent so. With `censor_at`, the duration at which a spell would have been
    censored, it is recensored at the least that any path of treatment could have given.
    """
    rate = jnp.exp(effect)
    duration, counted = jnp.asarray(untreated) + rate * jnp.asarray(treated), jnp.asarray(exited, bool)
    if censor_at is not None:
        limit = jnp.asarray(censor_at) * jnp.minimum(rate, 1)
        counted = counted & (duration <= limit * (1 + 100 * jnp.finfo(limit.dtype).eps))
        duration = jnp.minimum(duration, limit)
    return jnp.maximum(index + jnp.log(duration), ranks.LOG_ZERO), counted


@usual_promotion()
def log_rank_score(
    log_durations: PerSpell,
    exited: PerSpell,
    instruments: Annotated[ArrayLike, "spells ..."],
    weights: PerSpell | None = None,
    bins: int | None = None,
) -> Annotated[Array, "..."]:
    """Σ weight · (instrument − its mean among those at risk) over the exits, for each column of `instruments`.

    The exact score sorts the durations. With a static number of `bins`, they are grouped into that many equal
    steps of the log instead, which is faster on large samples.
    """
    logs, counted = jnp.maximum(jnp.asarray(log_durations, float), ranks.LOG_ZERO), jnp.asarray(exited, bool)
    mass = jnp.ones_like(logs) if weights is None else jnp.asarray(weights, logs.dtype)
    if bins is None:
        ranking = ranks.exact_ranking(logs, counted, mass)
    else:
        seen = counted & (logs > ranks.LOG_ZERO)
        low, high = logs.min(where=seen, initial=logs.max()), logs.max(where=seen, initial=logs.min())
        ranking = ranks.binned_ranking(logs, counted, mass, ranks.Bins(low - _MARGIN, high + _MARGIN, bins))
    exposure = cumulative_sum(ranking.increments) - (1 - ranking.share) * ranking.increments
    return jnp.tensordot(mass * (counted - exposure[ranking.slot]), jnp.asarray(instruments, logs.dtype), axes=1)


@usual_promotion()
def solve_score(
    score: Callable[[Array], Array], start: ArrayLike = 0.0, reach: float = 0.1, tolerance: float = 1e-4
) -> Solution:
    """Where a rank score changes sign, to within `tolerance`. The score has the shape of `start`: a number or a vector.

    A rank score is a step function, so its slope is taken over ± `reach`, which should be a few standard errors.
    """
    # XLA would otherwise sort the durations at a constant start while compiling, which takes seconds.
    point = lax.optimization_barrier(jnp.asarray(start, float))
    if point.ndim == 0:
        falling = jnp.where(score(point + reach) > score(point - reach), -1, 1)
        (root,), found = bisect(lambda trial: falling * score(trial[0])[None], point[None], tolerance)
        # Far out, recensoring leaves no exits, and a score of zero there is no root.
        return Solution(root, found & (score(root - reach) * score(root + reach) < 0))

    def linearised(_: Array, last: Solution) -> Solution:
        steps = reach * jnp.eye(len(point), dtype=point.dtype)
        slope = jax.vmap(lambda step: score(last.parameters + step) - score(last.parameters - step))(steps).T / 2
        inverse = jnp.linalg.inv(slope)
        root, found = find_root(lambda z: -inverse @ score(reach * z), last.parameters / reach, tolerance / reach, 200)
        return Solution(reach * root, found)

    return lax.fori_loop(0, _LINEARISATIONS, linearised, Solution(point, jnp.array(False)))
