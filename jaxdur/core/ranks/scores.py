"""Rank scores on transformed durations (Bijwaard and Ridder 1998, equation 2.21; Bijwaard 2008, equation 8).

A score is Σ wᵢ ∫ Wᵢ(u) dM̂ᵢ(u), where M̂ is the residual from the cumulative hazard of the transformed durations U.
Each weight function is a sum of terms amount · g(u) · 1(u > threshold), so the integral is a difference of two
running sums. These functions take one replicate, and work on NumPy arrays as well as on JAX's.
"""

from collections.abc import Callable
from functools import reduce
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdur.core.accumulate import cumulative_sum, look_up, positions
from jaxdur.core.arrays import AnyArray, Scalar, namespace
from jaxdur.core.fast.exponential import log
from jaxdur.core.fast.products import MOST_UNROLLED
from jaxdur.core.ranks.changing import Changes, drops, foreseen, lowest_risk_ahead, over_stretches

_TINY = 1e-30
LOG_ZERO = -100.0


class Spread(NamedTuple):
    """Grouped exits, each as several points in its interval that share its weight. Other spells are one point."""

    cell: Annotated[AnyArray, "spells"]
    share: Annotated[AnyArray, "spells"]
    earlier: Annotated[AnyArray, "spells"]  # than the interval's end, as a share of it
    untreated: Annotated[AnyArray, "patterns pieces"]  # time spent so within the interval
    treated: Annotated[AnyArray, "patterns pieces"]


class Strata(NamedTuple):
    numbers: Annotated[AnyArray, "strata"]
    of_spell: Annotated[AnyArray, "spells"]


class Paths(NamedTuple):
    """Spells on a grid of pieces, within which neither the baseline nor the effect changes.

    Parameters are the effects, then the covariates' coefficients, then the baseline's logs. `covariates` are a spell's
    last values.
    """

    covariates: Annotated[AnyArray, "covariates spells"]
    assigned: Annotated[AnyArray, "spells"]
    pattern: Annotated[AnyArray, "spells"]
    untreated: Annotated[AnyArray, "patterns pieces"]  # time spent so
    treated: Annotated[AnyArray, "patterns pieces"]
    potential: Annotated[AnyArray, "patterns pieces"] | None  # until the censoring that would have come, if recensored
    exited: Annotated[AnyArray, "patterns"]
    effect_pieces: Annotated[AnyArray, "effects pieces"]  # 0 or 1
    baseline_pieces: Annotated[AnyArray, "baseline pieces"]
    typical: Annotated[AnyArray, "pieces"]  # the shares of a typical duration, which pin the scale of U
    spread: Spread | None = None
    changes: Changes | None = None
    strata: Strata | None = None


class Weighting(NamedTuple):
    """Which weight functions to use. Each row of `loadings` makes one score from the terms of all thresholds."""

    before: Annotated[AnyArray, "thresholds pieces"]  # time in each piece up to a threshold; the first is zero
    effect_loadings: Annotated[AnyArray, "effects thresholds"]
    baseline_loadings: Annotated[AnyArray, "baseline thresholds"] | None  # None for the effects' scores alone
    log_grid: Annotated[AnyArray, "points"] | None = None
    shapes: Annotated[AnyArray, "2 2 2 points"] | None = None  # efficient g(u), by treatment, level or slope, and arm
    assigned_share: Scalar = 0.0


class Transformed(NamedTuple):
    log_duration: Annotated[AnyArray, "spells"]
    exited: Annotated[AnyArray, "spells"]
    linear_index: Annotated[AnyArray, "spells"]
    untreated_rate: Annotated[AnyArray, "pieces"]
    treated_rate: Annotated[AnyArray, "pieces"]
    before_changes: Annotated[AnyArray, "changes spells"] | None = None  # the risk, as a multiple of the last


class Ranking(NamedTuple):
    """The transformed durations in ordered slots, and the hazard increment in each."""

    slot: Annotated[AnyArray, "spells"]
    increments: Annotated[AnyArray, "slots"]
    log_times: Annotated[AnyArray, "slots"]
    slot_of: Callable[[AnyArray], AnyArray]
    share: float  # of its own slot's increment that a spell is exposed to


class Term(NamedTuple):
    loadings: Annotated[AnyArray, "scores rows"]
    amount: Annotated[AnyArray, "rows spells"]
    log_threshold: Annotated[AnyArray, "rows spells"] | None
    shape: Annotated[AnyArray, "arms points"] | None


class RankedTerm(NamedTuple):
    """A term in the slots of a ranking. It does not depend on the weights, so all strata share it."""

    loadings: Annotated[AnyArray, "scores rows"]
    amount: Annotated[AnyArray, "rows spells"]
    shape: Annotated[AnyArray, "arms slots"]  # g(u), with one row if it is the same for both arms
    passed: Annotated[AnyArray, "rows spells"] | None  # whether the spell outlasts its threshold
    opening: Annotated[AnyArray, "rows spells"] | None  # if so the threshold's slot, and otherwise the spell's own


def _running(values: AnyArray, reverse: bool = False) -> AnyArray:
    if not isinstance(values, np.ndarray):
        return cumulative_sum(values, reverse)
    return values[::-1].cumsum(axis=0)[::-1] if reverse else values.cumsum(axis=0)


def _take(values: AnyArray, index: AnyArray) -> AnyArray:
    return values.take(index, mode="clip") if isinstance(values, np.ndarray) else look_up(values, index)


def transform(paths: Paths, parameters: AnyArray) -> Transformed:
    """Equation (4) of Bijwaard (2008), recensored at the least that any path of treatment could have given."""
    xp, effects, covariates = namespace(parameters), len(paths.effect_pieces), len(paths.covariates)
    untreated = xp.exp(parameters[effects + covariates :] @ paths.baseline_pieces)
    untreated = untreated / (paths.typical @ untreated)
    treated = untreated * xp.exp(parameters[:effects] @ paths.effect_pieces)
    duration, exited = paths.untreated @ untreated + paths.treated @ treated, paths.exited
    limit = None if paths.potential is None else paths.potential @ xp.minimum(untreated, treated)
    coefficients, spread, changes = parameters[effects : effects + covariates], paths.spread, paths.changes
    by_pattern, risks = spread is None and changes is None, None
    if not by_pattern:
        duration, exited = _take(duration, paths.pattern), _take(exited, paths.pattern)
        limit = None if limit is None else _take(limit, paths.pattern)
    if spread is not None:
        duration -= spread.earlier * _take(spread.untreated @ untreated + spread.treated @ treated, paths.pattern)
    if changes is not None:
        risks = xp.exp(xp.einsum("k,cks->cs", coefficients @ changes.columns, changes.gaps))
        duration += (drops(risks) * (changes.lived @ untreated + changes.treated @ (treated - untreated))).sum(axis=0)
        if limit is not None:
            rates = xp.minimum(untreated, treated), xp.maximum(untreated, treated)
            worst = lowest_risk_ahead(changes, paths.covariates, coefficients)
            limit = xp.where(changes.treatable, foreseen(changes, risks, *rates, limit[None], worst)[0], xp.inf)
    if limit is not None:
        exited = exited & (duration <= limit * (1 + 100 * xp.finfo(limit.dtype).eps))
        duration = xp.minimum(duration, limit)
    with np.errstate(divide="ignore"):  # A duration of zero is zero on every scale.
        logs = (np.log if xp is np else log)(duration if by_pattern else xp.maximum(duration, 0))
    if by_pattern:
        logs, exited = _take(logs, paths.pattern), _take(exited, paths.pattern)
    # Written out, a short product fuses with what follows.
    unrolled = xp is jnp and 0 < covariates <= MOST_UNROLLED
    index: Any = sum(map(jnp.multiply, coefficients, paths.covariates)) if unrolled else coefficients @ paths.covariates
    return Transformed(
        log_duration=xp.maximum(index + logs, LOG_ZERO),
        exited=exited,
        linear_index=index,
        untreated_rate=untreated,
        treated_rate=treated,
        before_changes=risks,
    )


def _reached(paths: Paths, spells: Transformed, spent: AnyArray, rate: AnyArray) -> AnyArray:
    """[thresholds, spells]: log U at the times that `spent` [thresholds, pieces] gives, had `rate` held throughout."""
    xp, plain = namespace(spells.log_duration), (spent @ rate)[:, None]
    if paths.changes is not None and spells.before_changes is not None:
        fastest = xp.maximum(spells.untreated_rate, spells.treated_rate)
        plain = foreseen(paths.changes, spells.before_changes, rate, fastest, plain, 1.0)
    return xp.log(plain) + spells.linear_index


def changes_seen(changes: Changes, spells: Transformed) -> AnyArray:
    """[changes, spells]: the latest log U at which any path of treatment in the spell's arm would have reached each."""
    xp, untreated = namespace(spells.log_duration), spells.untreated_rate
    fastest = xp.where(
        changes.treatable, changes.spent @ xp.maximum(untreated, spells.treated_rate), changes.spent @ untreated
    )
    stretches = xp.diff(fastest, axis=0, prepend=xp.zeros_like(fastest[:1])) * spells.before_changes
    return xp.log(xp.maximum(over_stretches(stretches), _TINY)) + spells.linear_index


def _covariate_terms(paths: Paths, spells: Transformed, loadings: AnyArray, shape: AnyArray | None) -> list[Term]:
    if (changes := paths.changes) is None:
        return [Term(loadings, paths.covariates, None, shape)]
    xp, threshold = namespace(spells.log_duration), changes_seen(changes, spells)
    steps = [
        Term(
            xp.repeat(loadings @ column[:, None], len(threshold), axis=1),
            -drops(1 + changes.gaps[:, k]),
            threshold,
            shape,
        )
        for k, column in enumerate(changes.columns.T)
    ]
    return [Term(loadings, paths.covariates + changes.columns @ changes.gaps[0], None, shape), *steps]


def spread_weights(paths: Paths, weights: AnyArray) -> AnyArray:
    """From a weight for each cell to one for each of its points."""
    return weights if paths.spread is None else weights[paths.spread.cell] * paths.spread.share


def exact_ranking(log_duration: AnyArray, exited: AnyArray, weights: AnyArray) -> Ranking:
    """By sorting. Durations that are equal but for rounding share the slot of the first of them."""
    xp, count = namespace(log_duration), len(weights)
    order = xp.argsort(log_duration, stable=False)
    ordered = log_duration[order]
    slack = 1e-11 if ordered.dtype == np.float64 else 2e-6
    opens = xp.where(xp.diff(ordered, prepend=ordered[:1]) > slack, xp.arange(count), 0)
    slot: AnyArray
    if xp is np:
        slot = np.empty(count, int)
        slot[order] = np.maximum.accumulate(opens)
    else:
        slot = jnp.zeros_like(order).at[order].set(lax.cummax(opens).astype(order.dtype))
    return Ranking(
        slot=slot,
        increments=_increments(slot, exited, weights, count, 1.0),
        log_times=ordered,
        slot_of=lambda x: _positions(ordered, x + slack) - 1,
        share=1.0,
    )


def _positions(ordered: AnyArray, values: AnyArray) -> AnyArray:
    if not isinstance(values, np.ndarray):
        return positions(ordered, values)
    order, found = np.argsort(values), np.empty(len(values), int)  # Sorted queries stay in the cache.
    found[order] = np.searchsorted(ordered, values[order])
    return found


class Bins(NamedTuple):
    """Equal bins of log U, which spare the sort. A spell is taken to stay for half of its own bin."""

    low: Scalar
    high: Scalar
    size: int

    def slot_of(self, log_time: AnyArray) -> AnyArray:
        return jnp.clip((log_time - self.low) * (self.size / (self.high - self.low)), 0, self.size - 1).astype(
            jnp.int32
        )


def binned_ranking(log_duration: AnyArray, exited: AnyArray, weights: AnyArray, bins: Bins) -> Ranking:
    slot = bins.slot_of(log_duration)
    centres = bins.low + (jnp.arange(bins.size, dtype=weights.dtype) + 0.5) * ((bins.high - bins.low) / bins.size)
    increments = _increments(slot, exited, weights, bins.size, 0.5)
    return Ranking(slot=slot, increments=increments, log_times=centres, slot_of=bins.slot_of, share=0.5)


def rounded_ranking(log_duration: np.ndarray, exited: AnyArray, weights: np.ndarray, size: int) -> Ranking:
    """On the host, with log U rounded to `size` equal steps that count as ties."""
    low, high = log_duration.min(), log_duration.max()
    low = low if low > LOG_ZERO else log_duration.min(where=log_duration > LOG_ZERO, initial=high)
    step = max(high - low, 1e-9) / (size - 2)

    def slot_of(log_time: AnyArray) -> np.ndarray:
        position = np.subtract(log_time, low - step)
        position *= 1 / step
        return np.clip(position, 0, size - 1, out=position).astype(int)

    increments = _increments(slot := slot_of(log_duration), exited, weights, size, 1.0)
    return Ranking(slot=slot, increments=increments, log_times=low + step * np.arange(size), slot_of=slot_of, share=1.0)


def reweighted(ranking: Ranking, exited: AnyArray, weights: AnyArray) -> Ranking:
    return ranking._replace(
        increments=_increments(ranking.slot, exited, weights, len(ranking.increments), ranking.share)
    )


def weight_at_risk(ranking: Ranking, exited: AnyArray, weights: AnyArray) -> AnyArray:
    """At each spell's own slot."""
    leaving = _exits_and_leaving(ranking.slot, exited, weights, len(ranking.increments))[1]
    return _take(_running(leaving, reverse=True) - (1 - ranking.share) * leaving, ranking.slot)


def binned_log_rank(paths: Paths, spells: Transformed, weights: AnyArray, bins: Bins) -> AnyArray:
    """The score of the instrument alone. Totals by arm give it without going back to the spells."""
    slot = 2 * bins.slot_of(spells.log_duration) + (paths.assigned > 0)
    exits, leaving = (each.reshape(-1, 2) for each in _exits_and_leaving(slot, spells.exited, weights, 2 * bins.size))
    at_risk = _running(leaving, reverse=True) - leaving / 2
    expected = (exits[:, 0] + exits[:, 1]) * at_risk[:, 1] / jnp.maximum(at_risk[:, 0] + at_risk[:, 1], _TINY)
    return (exits[:, 1] - expected).sum()


def _exits_and_leaving(slot: AnyArray, exited: AnyArray, weights: AnyArray, size: int) -> tuple[AnyArray, AnyArray]:
    totals: AnyArray
    if isinstance(slot, np.ndarray):
        totals = np.bincount(2 * slot + exited, weights, 2 * size)
    else:
        places = jnp.zeros(2 * size, weights.dtype).at[2 * slot + exited]
        totals = places.add(weights, mode="promise_in_bounds", wrap_negative_indices=False)
    return totals[1::2], totals[0::2] + totals[1::2]


def _increments(slot: AnyArray, exited: AnyArray, weights: AnyArray, size: int, share: float) -> AnyArray:
    exits, leaving = _exits_and_leaving(slot, exited, weights, size)
    return exits / namespace(slot).maximum(_running(leaving, reverse=True) - (1 - share) * leaving, _TINY)


def terms(paths: Paths, weighting: Weighting, spells: Transformed) -> list[Term]:
    """The weight functions. They depend on the instrument and never on a spell's own treatment.

    The instrument is centred, so that an effect's score is zero wherever the arms are alike.
    """
    xp = namespace(spells.log_duration)
    one = xp.ones_like(paths.assigned)[None]
    effects, covariates = len(paths.effect_pieces), len(paths.covariates)
    if weighting.baseline_loadings is None:
        return [Term(weighting.effect_loadings, paths.assigned[None], None, None)]
    total = effects + covariates + len(weighting.baseline_loadings)
    basis = xp.eye(total, dtype=one.dtype)
    on_effects = basis[:, :effects] @ weighting.effect_loadings
    on_baseline = basis[:, effects + covariates :] @ weighting.baseline_loadings
    on_covariates = basis[:, effects : effects + covariates]
    reach = [
        _reached(paths, spells, weighting.before[1:], rate) for rate in (spells.untreated_rate, spells.treated_rate)
    ]
    if weighting.shapes is None:
        listed = [
            *_covariate_terms(paths, spells, on_covariates, None),
            Term(on_effects[:, :1], paths.assigned[None], None, None),
        ]
        threshold = xp.where(paths.assigned > 0, reach[1], reach[0])
        listed += [
            Term(on_effects[:, 1:], paths.assigned[None] - weighting.assigned_share, threshold, None),
            Term(on_baseline[:, 1:], one, threshold, None),
        ]
    else:
        listed = _covariate_terms(paths, spells, on_covariates, weighting.shapes[:, 0].sum(axis=0))
        untreated, treated = weighting.shapes
        average = treated[:, :1] + weighting.assigned_share * (treated[:, 1:] - treated[:, :1])
        states = [(on_effects, reach[1], treated - average)] * bool(effects)
        if len(weighting.baseline_loadings):
            states += [(on_baseline, reach[0], untreated), (on_baseline, reach[1], treated)]
        for loadings, threshold, (level, slope) in states:
            listed += [Term(loadings[:, :1], one, None, level), Term(loadings[:, 1:], one, threshold, level)]
            listed.append(Term(loadings[:, 1:], -xp.exp(threshold), threshold, slope))
    return [term for term in listed if term.loadings.size]


def ranked_terms(paths: Paths, weighting: Weighting, spells: Transformed, ranking: Ranking) -> list[RankedTerm]:
    """Terms often share a shape or a threshold, and each of those is placed once."""
    listed = terms(paths, weighting, spells)
    shapes = {id(term.shape): term.shape for term in listed}
    thresholds = {id(term.log_threshold): term.log_threshold for term in listed}
    on_slots = {key: _shape_on(ranking, weighting, shape) for key, shape in shapes.items()}
    openings = {key: _openings(spells, ranking, threshold) for key, threshold in thresholds.items()}
    return [
        RankedTerm(term.loadings, term.amount, on_slots[id(term.shape)], *openings[id(term.log_threshold)])
        for term in listed
    ]


def _shape_on(ranking: Ranking, weighting: Weighting, shape: AnyArray | None) -> AnyArray:
    xp = namespace(ranking.slot)
    if shape is None:
        return xp.ones_like(ranking.increments)[None]
    return xp.stack([xp.interp(ranking.log_times, weighting.log_grid, arm) for arm in shape])


def _openings(
    spells: Transformed, ranking: Ranking, log_threshold: AnyArray | None
) -> tuple[AnyArray | None, AnyArray | None]:
    if log_threshold is None:
        return None, None
    passed = spells.log_duration > log_threshold + 1e-11
    if not isinstance(passed, np.ndarray):
        return passed, jnp.where(passed, ranking.slot_of(log_threshold), ranking.slot)
    # The search takes most of a score's time on the host, which can skip the thresholds that were never reached.
    opening, reached = np.tile(ranking.slot, (len(passed), 1)), np.flatnonzero(passed)
    opening.ravel()[reached] = ranking.slot_of(log_threshold.ravel()[reached])
    return passed, opening


def residuals(paths: Paths, spells: Transformed, ranking: Ranking, term: RankedTerm) -> AnyArray:
    """∫ g(u) 1(u > threshold) dM̂ᵢ(u): [spells], or [rows, spells] with thresholds."""
    xp, (arms, slots) = namespace(ranking.slot), term.shape.shape
    weighted = term.shape * ranking.increments
    running = _running(weighted.T).T - (1 - ranking.share) * weighted
    arm = 0 if arms == 1 else paths.assigned > 0
    table = xp.concatenate([-running, term.shape - running], axis=1).ravel()
    whole = _take(table, ranking.slot + slots * (2 * arm + spells.exited))
    if term.passed is None or term.opening is None:
        return whole
    # A threshold before the first slot has the opening −1, and nothing before it.
    before = xp.concatenate([xp.zeros_like(running[:, :1]), running], axis=1).ravel()
    return term.passed * (whole + _take(before, term.opening + (1 + arm * (slots + 1))))


def score(paths: Paths, weighting: Weighting, spells: Transformed, ranking: Ranking, weights: AnyArray) -> AnyArray:
    listed = ranked_terms(paths, weighting, spells, ranking)

    def within(member: AnyArray) -> AnyArray:
        own = weights * member
        return _score(paths, listed, spells, reweighted(ranking, spells.exited, own), own)

    return (
        _score(paths, listed, spells, ranking, weights) if paths.strata is None else over_strata(paths.strata, within)
    )


def over_strata(strata: Strata, function: Callable[[AnyArray], AnyArray]) -> AnyArray:
    """The sum of a function of which spells are in a stratum."""
    if isinstance(strata.of_spell, np.ndarray):
        return reduce(np.add, (function(strata.of_spell == number) for number in strata.numbers))
    return lax.map(lambda number: function(strata.of_spell == number), strata.numbers).sum(axis=0)


def _score(
    paths: Paths, listed: list[RankedTerm], spells: Transformed, ranking: Ranking, weights: AnyArray
) -> AnyArray:
    total, known = namespace(weights).zeros((), weights.dtype), {}
    for term in listed:
        key = id(term.opening), id(term.shape)
        if key not in known:
            known[key] = residuals(paths, spells, ranking, term) * weights
        weighted = known[key]
        sums = term.amount @ weighted if weighted.ndim == 1 else (term.amount * weighted).sum(axis=1)
        total = total + term.loadings @ sums
    return total
