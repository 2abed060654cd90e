"""The sorted rank score and each spell's part in it, in NumPy or on an accelerator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device

from jaxdur.core.arrays import AnyArray, namespace
from jaxdur.core.ranks import scores as ranks
from jaxdur.engine.compiling import program
from jaxdur.engine.devices import computing_on


def contributions(
    paths: ranks.Paths, weighting: ranks.Weighting, spells: ranks.Transformed, ranking: ranks.Ranking, weights: AnyArray
) -> AnyArray:
    """[scores, points]: the score's derivative with respect to each weight, ∫ (W − W̄) dM̂. They sum to the score."""
    terms = ranks.ranked_terms(paths, weighting, spells, ranking)

    def within(member: AnyArray) -> AnyArray:
        own = weights * member
        return _centred(paths, terms, spells, ranks.reweighted(ranking, spells.exited, own), own) * member

    if paths.strata is None:
        return _centred(paths, terms, spells, ranking, weights)
    return ranks.over_strata(paths.strata, within)


def _centred(
    paths: ranks.Paths,
    terms: list[ranks.RankedTerm],
    spells: ranks.Transformed,
    ranking: ranks.Ranking,
    weights: AnyArray,
) -> AnyArray:
    xp, size, place = namespace(weights), len(ranking.increments), 2 * ranking.slot + spells.exited
    at_risk, total = _risk_sums(ranking.slot, None, weights, size), xp.zeros(())
    per_risk = (at_risk > 0) / xp.where(at_risk > 0, at_risk, 1)
    for term in terms:
        rows, shape = (term.loadings.shape[1], len(weights)), term.shape
        own = xp.broadcast_to(term.amount * ranks.residuals(paths, spells, ranking, term), rows)
        arms = [weights] if len(shape) == 1 else [weights * (1 - paths.assigned), weights * paths.assigned]
        centred = []
        for row, amount in enumerate(xp.broadcast_to(term.amount, rows)):
            opening = None if term.opening is None else term.opening[row]
            sums = [_risk_sums(ranking.slot, opening, amount * arm, size) * shape[k] for k, arm in enumerate(arms)]
            mean = sum(sums[1:], sums[0]) * per_risk
            expected = xp.cumsum(mean * ranking.increments)
            centred.append(own[row] + xp.column_stack([expected, expected - mean]).ravel()[place])
        total = total + term.loadings @ xp.stack(centred)
    return total


def _risk_sums(slot: AnyArray, opening: AnyArray | None, amounts: AnyArray, size: int) -> AnyArray:
    """For each slot, the sum over spells whose threshold lies before it and that are still at risk in it."""
    leaving = _totals(slot, amounts, size)
    if opening is not None:
        leaving = leaving - _totals(namespace(slot).minimum(opening, slot) + 1, amounts, size + 1)[1:]
    return leaving[::-1].cumsum()[::-1]


def _totals(slot: AnyArray, amounts: AnyArray, size: int) -> AnyArray:
    return (
        np.bincount(slot, amounts, size) if isinstance(slot, np.ndarray) else jnp.bincount(slot, amounts, length=size)
    )


class Placed(NamedTuple):
    """The spells on an accelerator, which sorts faster than the host can."""

    device: Device
    paths: ranks.Paths
    weights: Array

    @classmethod
    def on(cls, device: Device, paths: ranks.Paths, weights: np.ndarray) -> "Placed":
        with computing_on(device):
            return cls(device, *jax.device_put((paths, weights), device))

    def score(self, weighting: ranks.Weighting, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also which points are still exits after recensoring."""
        with computing_on(self.device):
            return jax.device_get(_score(self.paths, weighting, parameters, self.weights))

    def contributions(self, weighting: ranks.Weighting, parameters: np.ndarray) -> np.ndarray:
        with computing_on(self.device):
            return np.asarray(_contributions(self.paths, weighting, parameters, self.weights))


@program()
def _score(paths: ranks.Paths, weighting: ranks.Weighting, parameters: Array, weights: Array) -> tuple[AnyArray, ...]:
    spells = ranks.transform(paths, parameters)
    ranking = ranks.exact_ranking(spells.log_duration, spells.exited, weights)
    return ranks.score(paths, weighting, spells, ranking, weights), spells.exited


@program()
def _contributions(paths: ranks.Paths, weighting: ranks.Weighting, parameters: Array, weights: Array) -> AnyArray:
    spells = ranks.transform(paths, parameters)
    ranking = ranks.exact_ranking(spells.log_duration, spells.exited, weights)
    return contributions(paths, weighting, spells, ranking, weights)
