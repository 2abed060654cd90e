"""Proportional hazards in discrete time with a free baseline, refitted for a chunk of replicates.

A row's chance of the event in step u is 1 − exp(−λ(u) r), with the risk r = exp(β′x). Each *window* of steps has its
own β, unless they are pooled. Given β, the likelihood's λ(u) solves

    Σ over the step's events of w z / (exp(z) − 1) = λ(u) · Σ over those who stay of w r,    with z = λ(u) r.
"""

from functools import partial
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core.arrays import AnyArray, namespace
from jaxdur.core.fast.exponential import exp, expm1
from jaxdur.core.fast.platforms import each
from jaxdur.core.regression.design import AnyMatrix, design_sums, linear_index
from jaxdur.core.regression.logits import BLOCK_ROWS, Cut, over_blocks
from jaxdur.core.regression.maximise import maximise, tolerance_for

HIGHEST_INDEX = 40.0
_TOLERANCE = 1e-3
# The equation for λ is nearly linear, and the full sample's solution is close.
_BASELINE_STEPS = 2


def event_terms(z: AnyArray) -> tuple[AnyArray, AnyArray]:
    """An event's score in log z, and minus the score's derivative in z."""
    xp = namespace(z)
    safe = xp.clip(z, 1e-30, 60)
    score = safe / (np.expm1(safe) if isinstance(safe, np.ndarray) else expm1(safe))
    return score, xp.where(z < 1e-2, 0.5 - z / 6 + z**3 / 180, score * (1 + (score - 1) / safe))


class RateModel(NamedTuple):
    """Row i stays without the event in the steps from `first[i]` to before `stop[i]`.

    Rows are sorted by `stop`, latest first. Those of a window are the first `reach`, and the first `whole` of them
    stay through all of it or none of it. Windows that are padding have no steps.
    """

    design: Annotated[AnyMatrix, "rows 1+covariates"]  # with ones first, and zeros for padding
    cell: Annotated[np.ndarray, "rows"]
    first: Annotated[np.ndarray, "rows"]
    stop: Annotated[np.ndarray, "rows"]
    opens: Annotated[np.ndarray, "windows+1"]
    whole: Annotated[np.ndarray, "windows"]
    reach: Annotated[np.ndarray, "windows"]
    events: Annotated[np.ndarray, "windows most"]  # rows, padded with −1
    columns: Annotated[np.ndarray, "windows covariates"]  # of the design
    centres: Annotated[np.ndarray, "windows covariates"]  # at which the risk is one
    baseline: Annotated[np.ndarray, "windows longest"]  # at the observed weights
    slopes: Annotated[np.ndarray, "fits covariates"]
    inverse_information: Annotated[np.ndarray, "fits covariates covariates"]
    ridge: Annotated[np.ndarray, "fits"]  # towards zero, as at the observed weights
    spread: Annotated[np.ndarray, "covariates covariates"]


def risks_from(design: AnyMatrix, coefficients: Array) -> Array:
    return exp(jnp.minimum(linear_index(design, coefficients), HIGHEST_INDEX))


def _widened(model: RateModel, window: Array, slopes: Array) -> Array:
    """The coefficients of all columns of the design."""
    wide = jnp.zeros((model.design.width, slopes.shape[1]), slopes.dtype)
    return wide.at[model.columns[window]].set(slopes).at[0].set(-model.centres[window] @ slopes)


def _profile(model: RateModel, weights: Array, window: Array, slopes: Array) -> tuple[Array, Array]:
    """One window's baseline [longest, replicates] at these slopes, and the likelihood's gradient in them."""
    coefficients, longest, replicates = _widened(model, window, slopes), model.baseline.shape[1], weights.shape[1]
    opens, closes, whole = model.opens[window], model.opens[window + 1], model.whole[window]
    rows, numbers = len(weights), jnp.arange(len(weights), dtype=whole.dtype)
    nothing = jnp.zeros((model.design.width, replicates), weights.dtype)

    def add_stayers(total: Array, cut: Cut) -> Array:
        design, first, number, block = cut((model.design, model.first, numbers, weights))
        staying = design.scaled((first <= opens) & (number < whole))
        return total + design_sums(staying, block * risks_from(design, coefficients))

    def partly(cut: Cut) -> tuple[AnyMatrix, Array, Array, Array]:
        """Of the rows that enter or leave within the window: the design, weight × risk, and the range of steps."""
        design, first, stop, number, block = cut((model.design, model.first, model.stop, numbers, weights))
        low = jnp.clip(first, opens, closes) - opens
        high = jnp.maximum(jnp.minimum(stop, closes) - opens, low)
        return design, block * risks_from(design, coefficients) * ((number >= whole) & (low < high))[:, None], low, high

    def add_changes(total: Array, cut: Cut) -> Array:
        _, risk, low, high = partly(cut)
        return total.at[high].add(risk).at[low].add(-risk * (low > 0)[:, None])

    over_others = partial(over_blocks, rows=rows, reach=model.reach[window], size=BLOCK_ROWS // 4, begin=whole)
    stayers = over_blocks(add_stayers, nothing, rows, whole, BLOCK_ROWS)
    changes = over_others(add_changes, jnp.zeros((longest + 1, replicates), weights.dtype))
    staying = stayers[0] + jnp.cumsum(changes[:0:-1], axis=0)[::-1]
    anyone = staying > 100 * jnp.finfo(weights.dtype).eps * jnp.abs(changes).max(axis=0)

    events = model.events[window]
    design, step = model.design[events], jnp.clip(model.stop[events] - opens, 0, longest - 1)
    mass, risk = weights[events] * (events >= 0)[:, None] * anyone[step], risks_from(design, coefficients)
    empty = jnp.zeros_like(staying)
    # An event's score lies between 1 − z / 2 and 1, which brackets the solution.
    total, divisor = empty.at[step].add(mass), jnp.where(anyone, staying, 1)
    lowest = total / (divisor + empty.at[step].add(mass * risk) / 2)
    baseline = jnp.clip(model.baseline[window][:, None], lowest, total / divisor)
    for _ in range(_BASELINE_STEPS):
        score, slope = event_terms(baseline[step] * risk)
        scores, slopes_sum = empty.at[step].add(mass * score), empty.at[step].add(mass * risk * slope)
        baseline = jnp.maximum((scores + baseline * slopes_sum) / (divisor + slopes_sum), lowest)
    integrated = jnp.cumsum(jnp.pad(baseline, ((1, 0), (0, 0))), axis=0)

    def add_expected(total: Array, cut: Cut) -> Array:
        design, risk, low, high = partly(cut)
        return total + design_sums(design, risk * (integrated[high] - integrated[low]))

    observed = design_sums(design, mass * event_terms(baseline[step] * risk)[0])
    gradient = observed - stayers * integrated[-1] - over_others(add_expected, nothing)
    return baseline, gradient[model.columns[window]]


def refit_rates(model: RateModel, cell_weights: Array, pooled: bool, strict: bool) -> tuple[Array, Array, Array]:
    """Coefficients [windows, 1 + covariates, replicates], the baseline [windows, longest, replicates], and convergence.

    `strict` is as in `refit_logits`.
    """
    weights, windows = cell_weights[model.cell] * model.design.dense[:, :1], jnp.arange(len(model.reach))
    profile, (_, width), replicates = partial(_profile, model, weights), model.slopes.shape, cell_weights.shape[1]
    tolerance = tolerance_for(0 if strict else len(weights), _TOLERANCE, 0.2 * width**0.5)

    def gradient(number: Array | int, slopes: Array) -> tuple[None, Array]:
        if pooled:
            total = each(lambda window: profile(window, slopes)[1], windows).sum(axis=0)
        else:
            total = profile(jnp.asarray(number), slopes)[1]
        return None, total - model.ridge[number] * (model.spread @ slopes)

    def fit(number: Array | int) -> tuple[Array, Array]:
        start = jnp.repeat(model.slopes[number][:, None], replicates, axis=1)
        if not width:
            return start, jnp.ones(replicates, bool)
        return maximise(partial(gradient, number), start, model.inverse_information[number], tolerance)[:2]

    if pooled:
        slopes, converged = (jnp.repeat(each_fit[None], len(windows), axis=0) for each_fit in fit(0))
    else:
        slopes, converged = each(fit, windows)
    coefficients, baseline = each(lambda own: (_widened(model, *own), profile(*own)[0]), (windows, slopes))
    return coefficients, baseline, converged.all(axis=0)
