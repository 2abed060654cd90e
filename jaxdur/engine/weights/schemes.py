"""Bootstrap weights for units of many interchangeable people, drawn on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdur.core.accumulate import computed_once, positions, safe_ratio
from jaxdur.engine.compiling import program
from jaxdur.engine.shapes import bucket, pad
from jaxdur.engine.weights.bits import Chunk, halves, random_bits, uniform
from jaxdur.engine.weights.poisson import PoissonTables, poisson_counts, poisson_tables

_TAIL_DEVIATIONS = 6.5
_LEAST_CONCENTRATION = 0.08


class Poisson(NamedTuple):
    """A sum of k Poisson(1) weights is Poisson(k)."""

    tables: PoissonTables

    def draw(self, chunk: Chunk) -> Array:
        return _poisson(self.tables, chunk)


class Multinomial(NamedTuple):
    """Poisson counts that fall just short of each stratum's size, topped up with people drawn one by one.

    Given their total, Poisson counts are multinomial, so this is exact, and the top-up grows only as √people.
    """

    short: Poisson
    stratum: np.ndarray  # [units]
    people_through: np.ndarray  # [units]: people in this unit and those before it
    stratum_size: np.ndarray  # [strata]
    slot_stratum: np.ndarray  # [slots]: one slot for each person who may have to be added
    slot_rank: np.ndarray  # [slots]
    stratum_draws: np.ndarray  # [strata]: how many are drawn; their weights are scaled up to the stratum's size

    def draw(self, chunk: Chunk) -> Array:
        return _top_up(self, chunk, self.short.draw(chunk))


class Bayesian(NamedTuple):
    """A sum of k exponential weights is Gamma(k), which is a unit's `size`. Each stratum is rescaled to its people."""

    size: np.ndarray
    stratum: np.ndarray
    stratum_size: np.ndarray

    def draw(self, chunk: Chunk) -> Array:
        return _dirichlet(self, chunk)


Sampler = Poisson | Multinomial | Bayesian


def make_sampler(scheme: str, size: np.ndarray, stratum: np.ndarray | None, clusters: bool = False) -> Sampler:
    """`size` is the number of people in each unit; `stratum` numbers the units' strata, in ascending order.

    Drawing n of n understates a variance by (n − 1)/n, which matters in strata and among `clusters`. There, n − 1 are
    drawn and scaled up (Rao and Wu 1988), and Dirichlet weights get the concentration that gives the same variance.
    """
    length, rescaled = bucket(len(size)), clusters or stratum is not None
    size = pad(size.astype(float), length, 0)
    # Poisson weights with fixed stratum totals are the multinomial ones.
    if scheme == "poisson" and stratum is None:
        return Poisson(poisson_tables(size))
    stratum = np.zeros(length, np.int32) if stratum is None else pad(stratum.astype(np.int32), length)
    totals = np.bincount(stratum, size, bucket(int(stratum.max()) + 2, least=2))
    if scheme == "bayesian":
        concentration = np.maximum(totals - 2, _LEAST_CONCENTRATION) / np.maximum(totals, 1) if rescaled else totals**0
        return Bayesian(size * np.where(totals > 1, concentration, 1)[stratum], stratum, totals)
    margin, draws = _TAIL_DEVIATIONS * np.sqrt(totals), totals - (rescaled & (totals > 1))
    slots = np.minimum(draws, np.ceil(2 * margin)).astype(np.int64)
    share = np.where(slots < draws, (draws - margin) / np.maximum(totals, 1), 0)
    slot_stratum = np.repeat(np.arange(len(totals)), slots)
    slot_rank = np.arange(len(slot_stratum)) - (np.cumsum(slots) - slots)[slot_stratum]
    padded = bucket(len(slot_rank))
    return Multinomial(
        short=Poisson(poisson_tables(size * share[stratum])),
        stratum=stratum,
        people_through=np.cumsum(size),
        stratum_size=totals,
        slot_stratum=pad(slot_stratum, padded, len(totals) - 1),
        slot_rank=pad(slot_rank, padded, 0),
        stratum_draws=draws,
    )


@program()
def _poisson(tables: PoissonTables, chunk: Chunk) -> Array:
    # Fused with the look-up, the bits could not use vector instructions.
    bits = computed_once(random_bits(chunk, tables.offset.size // 2), tables.mask[0, 0] > 0)
    return poisson_counts(tables, halves(bits))


@program(heavy=True)
def _top_up(sampler: Multinomial, chunk: Chunk, counts: Array) -> Array:
    sizes, slots = jnp.asarray(sampler.stratum_size), sampler.slot_stratum
    missing = sampler.stratum_draws[:, None] - jax.ops.segment_sum(
        counts.astype(sizes.dtype), sampler.stratum, len(sizes)
    )
    fraction = uniform(chunk, len(slots), 1)
    person = (jnp.cumsum(sizes) - sizes)[slots, None] + jnp.floor(fraction * sizes[slots, None])
    unit = positions(sampler.people_through, person, "right")
    needed = sampler.slot_rank[:, None] < missing[slots]
    counts = counts.at[unit, jnp.arange(counts.shape[1])].add(needed.astype(counts.dtype), mode="drop")
    return counts * safe_ratio(sizes, sampler.stratum_draws)[sampler.stratum, None]


@program(heavy=True)
def _dirichlet(sampler: Bayesian, chunk: Chunk) -> Array:
    shape = jnp.where(sampler.size > 0, sampler.size, 1)[:, None]
    # Below a shape of one, Gamma(a) is Gamma(a + 1) times a uniform to the power 1/a.
    small = jnp.where(shape < 1, jnp.maximum(uniform(chunk, len(shape), 2**20) ** (1 / shape), 1e-30), 1)
    gamma = jnp.where(sampler.size[:, None] > 0, _gamma(shape + (shape < 1), chunk) * small, 0)
    totals = jax.ops.segment_sum(gamma, sampler.stratum, len(sampler.stratum_size))
    return gamma * safe_ratio(jnp.asarray(sampler.stratum_size)[:, None], totals)[sampler.stratum]


def _gamma(shape: Array, chunk: Chunk) -> Array:
    """Marsaglia and Tsang (2000) on the whole array at once; `jax.random.gamma` loops over elements on a CPU."""
    centre = shape - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        purpose, drawn = state
        normal = np.sqrt(2) * lax.erf_inv(2 * uniform(chunk, len(shape), purpose) - 1)
        cube = (1 + normal / jnp.sqrt(9 * centre)) ** 3
        bound = normal**2 / 2 + centre * (1 - cube + jnp.log(cube))
        accepted = (cube > 0) & (jnp.log(uniform(chunk, len(shape), purpose + 1)) < bound)
        return purpose + 2, jnp.where((drawn == 0) & accepted, centre * cube, drawn)

    exponential = jnp.where(shape == 1, -jnp.log(uniform(chunk, len(shape), 0)), 0)
    return lax.while_loop(lambda state: (state[1] == 0).any(), attempt, (jnp.uint32(1), exponential))[1]
