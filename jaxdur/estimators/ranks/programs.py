"""Solving the rank equations again in a replicate."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core.ranks import scores as ranks
from jaxdur.core.regression.proportional import Model
from jaxdur.core.solvers import Solution, bisect, each_replicate, find_root
from jaxdur.core.switching import Arms, unswitched
from jaxdur.engine.compiling import program
from jaxdur.engine.plan import Links, cell_weights
from jaxdur.estimators.proportional.programs import Refit, refit, reported_where_finite
from jaxdur.estimators.ranks.compute import Equations, square_root

# With this few distinct spells, sorting is cheap, and ties are too heavy for bins.
_SORTED_UP_TO = 1024
_FAST_TOLERANCE = 0.05
_EXACT_TOLERANCE = 0.002
_MARGIN = 0.5
# Several equations can nearly hold along a ridge. A replicate that wanders this many errors along one has failed.
_FURTHEST_ERRORS = 20
_FIRST_STAGE_TOLERANCE = {True: 1e-5, False: 0.03}


class RankArrays(NamedTuple):
    """A replicate's parameters are `estimate` + `root` @ z, so that z is in standard errors."""

    paths: ranks.Paths
    weighting: ranks.Weighting
    estimate: np.ndarray
    root: np.ndarray
    step: np.ndarray  # from a score to the Newton step in z
    first_step: np.ndarray  # [z, cells]: the linear approximation, from a replicate's weights
    offset: np.ndarray  # what binning adds to the score at the estimate
    bin_range: np.ndarray
    exit_pieces: np.ndarray | None  # where recensoring could empty one of several pieces


@dataclass(frozen=True)
class RankSolver:
    """With no `bins`, the score is the exact one."""

    bins: int | None

    def score(self, arrays: RankArrays, parameters: Array, weights: Array) -> Array:
        """With a weight for each point."""
        spells = ranks.transform(arrays.paths, parameters)
        if self.bins is None:
            ranking = ranks.exact_ranking(spells.log_duration, spells.exited, weights)
        else:
            bins = ranks.Bins(arrays.bin_range[0], arrays.bin_range[1], self.bins)
            if arrays.weighting.baseline_loadings is None and arrays.paths.strata is None:
                return ranks.binned_log_rank(arrays.paths, spells, weights, bins) - arrays.offset
            ranking = ranks.binned_ranking(spells.log_duration, spells.exited, weights, bins)
        return ranks.score(arrays.paths, arrays.weighting, spells, ranking, weights) - arrays.offset

    def solve(self, arrays: RankArrays, weights: Array, start: Array, fixed: Array | None = None) -> Solution:
        """One replicate. `fixed` are parameters that follow the free ones."""
        weights = jnp.asarray(ranks.spread_weights(arrays.paths, weights))

        def step_from(z: Array) -> Array:
            free = arrays.estimate + arrays.root @ z
            return arrays.step @ self.score(arrays, free if fixed is None else jnp.concatenate([free, fixed]), weights)

        if self.bins is not None:
            z, converged = find_root(step_from, start, _FAST_TOLERANCE)
        else:
            z, converged = (bisect if len(start) == 1 else find_root)(step_from, start, _EXACT_TOLERANCE, 200)
        parameters = arrays.estimate + arrays.root @ z
        if len(start) > 1:
            converged &= jnp.abs(z).max() < _FURTHEST_ERRORS
        if arrays.exit_pieces is not None:
            exited = ranks.transform(arrays.paths, parameters).exited
            kept = jax.ops.segment_sum(weights * exited, arrays.paths.pattern, len(arrays.paths.exited))
            converged &= (arrays.exit_pieces @ kept > 0).all()
        # Far out, recensoring leaves no exits, and a score of zero there is no root.
        return Solution(parameters, converged & (jnp.abs(parameters - arrays.estimate).max() < 10))


def choose_solver(equations: Equations, exact: bool) -> RankSolver:
    cells = equations.data.points
    if exact or cells <= _SORTED_UP_TO:
        return RankSolver(None)
    # The instrument's score alone is as accurate with a quarter of the bins.
    return RankSolver((256 if equations.weighting.baseline_loadings is None else 1024) * (1 if cells < 50_000 else 4))


def rank_arrays(
    solver: RankSolver,
    equations: Equations,
    parameters: np.ndarray,
    slope: np.ndarray,
    covariance: np.ndarray,
    contributions: np.ndarray,
) -> RankArrays:
    """`slope` and `covariance` belong to the leading, free parameters."""
    data, root = equations.data, square_root(covariance)
    step = -np.linalg.pinv(slope @ root)
    spells = ranks.transform(data.paths, parameters)
    logs = spells.log_duration[spells.exited & (spells.log_duration > ranks.LOG_ZERO)]
    bin_range = np.quantile(logs, [0.002, 1]) + _MARGIN * np.array([-1, 1]) if len(logs) else np.array([-1.0, 1.0])
    offset = np.zeros(len(slope))
    watched = data.paths.potential is not None and len(data.exit_pieces) > 1 and len(slope) == len(parameters)
    arrays = RankArrays(
        paths=data.paths,
        weighting=equations.weighting,
        estimate=parameters[: len(slope)],
        root=root,
        step=step,
        first_step=step @ contributions,
        offset=offset,
        bin_range=bin_range,
        exit_pieces=data.exit_pieces if watched else None,
    )
    if solver.bins is None:
        return arrays
    return arrays._replace(
        offset=np.asarray(_score(solver, arrays, parameters, data.point_weights)) - equations.score(parameters)
    )


_score = program(0)(RankSolver.score)


def footprint(equations: Equations) -> int:
    thresholds = len(equations.weighting.before) * (1 if equations.weighting.shapes is None else 4)
    changes = equations.data.paths.changes
    return equations.data.points * (6 + 2 * thresholds) * (1 if changes is None else 1 + len(changes.gaps))


class InstrumentalArrays(NamedTuple):
    first: RankArrays
    efficient: RankArrays | None
    basis: np.ndarray
    arms: Arms | None = None


@dataclass(frozen=True)
class InstrumentalStatistic:
    solver: RankSolver

    def __call__(self, arrays: InstrumentalArrays, weights: Array) -> tuple[Array, Array]:
        def one(column: Array, start: Array) -> tuple[Array, Array]:
            parameters, converged = self.solver.solve(arrays.first, column, start)
            if (second := arrays.efficient) is not None:
                weights = jnp.asarray(ranks.spread_weights(second.paths, column))
                parameters = parameters + second.root @ second.step @ self.solver.score(second, parameters, weights)
            ratio = _hazard_ratio(arrays.first.paths, arrays.arms, parameters, column)
            return jnp.concatenate([arrays.basis @ parameters, ratio]), converged

        estimates, converged = each_replicate(one, weights, arrays.first.first_step @ weights)
        return estimates.T, converged


class TwoStageArrays(NamedTuple):
    first: Refit
    second: RankArrays
    controls: Links  # from the second stage's cells to the first's
    handover: np.ndarray  # from the first stage's parameters to those that the transformation holds fixed
    arms: Arms | None = None


@dataclass(frozen=True)
class TwoStageStatistic:
    model: Model
    solver: RankSolver
    heavy = True

    def __call__(self, arrays: TwoStageArrays, weights: Array) -> tuple[Array, Array]:
        controls = cell_weights(arrays.controls, len(arrays.first.sample.exited), weights)
        first = refit(self.model, arrays.first, controls, _FIRST_STAGE_TOLERANCE[self.solver.bins is None])

        def one(column: Array, start: Array, fixed: Array) -> tuple[Solution, Array]:
            solution = self.solver.solve(arrays.second, column, start, fixed)
            return solution, _hazard_ratio(
                arrays.second.paths, arrays.arms, jnp.append(solution.parameters, fixed), column
            )

        second, ratio = each_replicate(
            one, weights, arrays.second.first_step @ weights, arrays.handover @ first.parameters
        )
        reported, _ = reported_where_finite(self.model, arrays.first, first)
        return jnp.concatenate([second.parameters.T, reported, ratio.T]), first.converged & second.converged


def _hazard_ratio(paths: ranks.Paths, arms: Arms | None, parameters: Array, weights: Array) -> Array:
    """Empty without `arms`."""
    if arms is None:
        return parameters[:0]
    return jnp.exp(unswitched(paths, arms, parameters, ranks.spread_weights(paths, weights)).log_ratio)[None]
