"""The mixed proportional hazards likelihood (Bijwaard and Ridder 1998, equation 2.4).

Spells with the same times and treatment path share a *pattern*. All that involves the baseline is computed once per
pattern, which on weekly data is a few dozen times, not once per spell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdur.core.accumulate import computed_once, look_up
from jaxdur.core.arrays import AnyArray
from jaxdur.core.fast.exponential import exp, expm1, log
from jaxdur.core.fast.products import design_sums, linear_index
from jaxdur.core.regression import design as coded

# Up to here, a product with the time spent in each piece is faster than looking the pieces up.
_MOST_DENSE_PIECES = 12


class Points(NamedTuple):
    """Durations, each with its baseline piece and the time since that piece began."""

    piece: Annotated[AnyArray, "... patterns"]
    within: Annotated[AnyArray, "... patterns"]


class Stretch(NamedTuple):
    """A stretch of each pattern's time, cut into episodes over which its treatments do not change."""

    edges: Annotated[Points, "episodes+1 patterns"]
    treated: Annotated[AnyArray, "episodes patterns treatments"]


class Interrupted(NamedTuple):
    """A grouped exit came before whatever it would have shown later in its interval, such as a start of treatment.

    So it more likely lies in the `first_half`. One in the second half has only the chance `late` of looking as it does.
    """

    first_half: Stretch
    late: Annotated[AnyArray, "patterns"]


class LikelihoodSample(NamedTuple):
    covariates: Annotated[coded.AnyMatrix, "spells covariates"]
    pattern: Annotated[AnyArray, "spells"]
    exited: Annotated[AnyArray, "spells"]
    widths: Annotated[AnyArray, "pieces-1"]
    survived: Stretch
    last: Stretch  # the recording interval of a grouped exit; for an exact one, its instant
    before_entry: Stretch | None
    # Where adjoining rows share a frailty, the first of them. It gets their whole likelihood, and the others none.
    leader: Annotated[AnyArray, "spells"] | None = None
    interrupted: Interrupted | None = None

    @property
    def exit_stretches(self) -> list[tuple[Stretch, AnyArray | None]]:
        """The chance of a grouped exit is that of leaving in each of these, averaged with a share for each spell."""
        if self.interrupted is None:
            return [(self.last, None)]
        late = self.interrupted.late[self.pattern]
        return [(self.last, late), (self.interrupted.first_half, 1 - late)]


class Parameters(NamedTuple):
    """The first mass point is 1, with a log odds of 0."""

    effects: Annotated[AnyArray, "treatments replicates"]
    coefficients: Annotated[AnyArray, "covariates replicates"]
    baseline: Annotated[AnyArray, "pieces replicates"]  # log hazards, or a Weibull's log scale and log shape
    log_points: Annotated[AnyArray, "mass_points-1 replicates"]  # or the variance of gamma frailty
    log_odds: Annotated[AnyArray, "mass_points-1 replicates"]


@dataclass(frozen=True)
class Model:
    treatments: int
    covariates: int
    pieces: int
    weibull: bool
    grouped: bool
    mass_points: int = 1
    gamma: bool = False

    @property
    def has_frailty(self) -> bool:
        return self.gamma or self.mass_points > 1

    @property
    def sizes(self) -> tuple[int, ...]:
        extra = self.mass_points - 1
        return self.treatments, self.covariates, 2 if self.weibull else self.pieces, extra + self.gamma, extra

    def unpack(self, parameters: AnyArray) -> Parameters:
        ends = [sum(self.sizes[: k + 1]) for k in range(5)]
        return Parameters(*(parameters[end - size : end] for end, size in zip(ends, self.sizes, strict=True)))


@jax.custom_vjp
def _linear(design: Array, coefficients: Array) -> Array:
    """A product whose derivative transposes the design. JAX's own would transpose an array of all replicates."""
    return linear_index(design, coefficients)


def _pulled_back(design: Array, change: Array) -> tuple[None, Array]:
    rows = change[..., 0].size
    return None, design.reshape(rows, design.shape[-1]).T @ change.reshape(rows, -1)


_linear.defvjp(lambda design, coefficients: (linear_index(design, coefficients), design), _pulled_back)


def _index(covariates: coded.AnyMatrix, coefficients: AnyArray) -> Array:
    if covariates.is_dense:
        return _linear(covariates.dense, coefficients)
    return coded.linear_index(covariates, jnp.asarray(coefficients))


def log_likelihoods(
    model: Model,
    sample: LikelihoodSample,
    parameters: Annotated[Array, "parameters replicates"],
    offset: Annotated[Array, "spells 1"] | None = None,
) -> Annotated[Array, "spells replicates"]:
    """An `offset` is added to the index of the covariates, so that a caller can differentiate in it."""
    parts, exited = model.unpack(parameters), sample.exited[:, None]
    index = _index(sample.covariates, parts.coefficients)
    index = index if offset is None else index + offset
    risk = exp(index)

    def integrated(stretch: Stretch) -> Array:
        return risk * look_up(_integrated(model, sample, parts, stretch), sample.pattern)

    def of_person(values: AnyArray) -> Array:
        if not model.has_frailty or sample.leader is None:
            return jnp.asarray(values)
        return jax.ops.segment_sum(values, sample.leader, len(values))

    survived, exits = of_person(integrated(sample.survived)), of_person(1 * exited) > 0

    def of_exit(values: AnyArray) -> Array:
        return jnp.where(exits, of_person(jnp.where(exited, values, 0)), 1)

    if model.grouped:
        stretches = [
            (of_exit(integrated(stretch)), 1.0 if share is None else of_exit(share[:, None]))
            for stretch, share in sample.exit_stretches
        ]
    else:
        log_hazard = of_exit(index + look_up(_log_hazard(model, parts, sample.last), sample.pattern))

    def chance(leaves_within: Callable[[Array], Array]) -> Array:
        return reduce(jnp.add, (share * leaves_within(hazard) for hazard, share in stretches))

    if model.gamma:
        variance = parts.log_points[0]
        # Those who last until a delayed entry have a gamma frailty with a lower mean.
        mean = 1.0 if sample.before_entry is None else 1 / (1 + variance * integrated(sample.before_entry))
        left = mean / (1 + variance * mean * survived)
        if model.grouped:
            leaving = jnp.log(chance(lambda hazard: -jnp.expm1(-_averaged(variance, left * hazard))))
        else:
            leaving = jnp.log(left) + log_hazard
        return jnp.where(exits, leaving, 0) - _averaged(variance, mean * survived)

    def given(log_point: Array | float) -> Array:
        point = jnp.exp(log_point).astype(parameters.dtype)
        leaving = log(chance(lambda hazard: -expm1(-point * hazard))) if model.grouped else log_point + log_hazard
        return jnp.where(exits, leaving, 0) - point * survived

    if model.mass_points == 1:
        return given(0.0)
    log_points, log_odds = (jnp.pad(values, ((1, 0), (0, 0)))[:, None] for values in (parts.log_points, parts.log_odds))
    # Those who last until a delayed entry are mostly of the slow types.
    if sample.before_entry is not None:
        log_odds = log_odds - jnp.exp(log_points) * integrated(sample.before_entry)
    return _log_sum(log_odds + given(log_points)) - _log_sum(log_odds)


def _averaged(variance: Array, integrated: Array) -> Array:
    """Minus the log of survival under gamma frailty. It runs smoothly through a variance of zero."""
    product = variance * integrated
    small = jnp.abs(product) < 1e-4
    safe = jnp.where(small, 1, product)
    return integrated * jnp.where(small, 1 - product / 2 + product**2 / 3, jnp.log1p(safe) / safe)


def _log_sum(logs: Array) -> Array:
    """Over a short first axis. Written out, it fuses into one pass where a reduction would not."""
    largest = jax.lax.stop_gradient(reduce(jnp.maximum, logs))
    return largest + jnp.log(sum(jnp.exp(row - largest) for row in logs))


def _integrated(model: Model, sample: LikelihoodSample, parts: Parameters, stretch: Stretch) -> Array:
    episodes = _untreated_episodes(model, sample.widths, parts.baseline, stretch.edges)
    return reduce(jnp.add, episodes * exp(_linear(stretch.treated, parts.effects)) if model.treatments else episodes)


def _untreated_episodes(model: Model, widths: AnyArray, baseline: AnyArray, edges: Points) -> Array:
    """The integrated baseline hazard between each edge and the next."""
    within = edges.within[..., None]
    if model.weibull:
        power = exp(baseline[0] + jnp.exp(baseline[1]) * jnp.log(jnp.where(within > 0, within, 1)))
        return jnp.diff(jnp.where(within > 0, power, 0), axis=0)
    rates = jnp.exp(baseline)
    if model.pieces <= _MOST_DENSE_PIECES:
        return _linear(_time_in_pieces(model, widths, edges), rates)
    earlier = jnp.tri(model.pieces, model.pieces - 1, -1, rates.dtype) * widths @ rates[:-1]
    return jnp.diff(look_up(earlier, edges.piece) + look_up(rates, edges.piece) * within, axis=0)


def _log_hazard(model: Model, parts: Parameters, instant: Stretch) -> Array:
    effect = _linear(instant.treated[0], parts.effects)
    if not model.weibull:
        return effect + look_up(parts.baseline, instant.edges.piece[0])
    time = instant.edges.within[0][:, None]
    return effect + parts.baseline.sum(axis=0) + jnp.expm1(parts.baseline[1]) * jnp.log(jnp.where(time > 0, time, 1))


def value_and_gradient(
    model: Model, sample: LikelihoodSample, weights: Array, parameters: Array
) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(lambda p: log_likelihoods(model, sample, p), parameters)
    return (weights * values).sum(axis=0), pull_back(weights)[0]


def is_log_linear(model: Model) -> bool:
    """Whether `expected_scores` applies: the likelihood is then that of a Poisson regression."""
    return not (model.has_frailty or model.weibull or model.grouped) and model.pieces <= _MOST_DENSE_PIECES


def expected_scores(model: Model, sample: LikelihoodSample, weights: Array, parameters: Array) -> Array:
    """The gradient of the weighted integrated hazards. The likelihood's is the exits' own sums less this."""
    stretch, slopes = sample.survived, model.treatments + model.covariates
    rates, total = jnp.exp(parameters[slopes:]), jnp.zeros_like(parameters)
    for spent, treated in zip(_time_in_pieces(model, sample.widths, stretch.edges), stretch.treated, strict=True):
        spent = spent[sample.pattern]
        nothing = spent[:, :0]
        design = coded.between(treated[sample.pattern], sample.covariates, nothing)
        risk = weights * exp(coded.linear_index(design, parameters[:slopes])) if slopes else weights
        if model.pieces == 1:
            total += rates * coded.design_sums(coded.between(nothing, design.scaled(spent[:, 0]), spent), risk)
        else:
            risk = computed_once(risk, sample.pattern[0] >= 0)
            total += jnp.vstack(
                [coded.design_sums(design, risk * linear_index(spent, rates)), rates * design_sums(spent, risk)]
            )
    return total


def _time_in_pieces(model: Model, widths: AnyArray, edges: Points) -> Annotated[Array, "episodes patterns pieces"]:
    ahead = edges.piece[..., None] - jnp.arange(model.pieces)
    spent = jnp.where(ahead > 0, jnp.pad(widths, (0, 1)), jnp.where(ahead == 0, edges.within[..., None], 0))
    return jnp.diff(spent, axis=0)
