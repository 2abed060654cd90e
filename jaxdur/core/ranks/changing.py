"""Covariates that change during a spell, as they enter the transformed duration U of the rank estimators.

A spell shows its covariates only until it ends. Whatever decides its weight or its recensoring at the transformed time
u may therefore use only the changes that it would have seen by u under every path of treatment. Anything more would
depend on when it ends, and bias the score.
"""

from itertools import accumulate
from typing import Annotated, NamedTuple

import numpy as np

from jaxdur.core.arrays import AnyArray, namespace


class Changes(NamedTuple):
    """A spell with fewer changes than the most has idle ones at its end. Its *stretches* lie between the changes."""

    columns: Annotated[AnyArray, "covariates changing"]  # 0 or 1
    gaps: Annotated[AnyArray, "changes changing spells"]  # the values before each change, less the last ones
    spent: Annotated[AnyArray, "changes spells pieces"]  # the time up to each change
    lived: Annotated[AnyArray, "changes spells pieces"]  # the same, less the part of a grouped exit's interval after it
    treated: Annotated[AnyArray, "changes spells pieces"]  # the part of `lived` that was in treatment
    treatable: Annotated[AnyArray, "spells"]  # whether anyone in the spell's arm is ever treated
    extremes: Annotated[AnyArray, "2 changing"]  # the lowest and the highest value
    moves: Annotated[AnyArray, "2 changing"]  # how far a value may fall within a spell, which is negative, and rise


def drops(values: AnyArray) -> AnyArray:
    """By how much something that ends at one falls at each change."""
    xp = namespace(values)
    return values - xp.concatenate([values[1:], xp.ones_like(values[:1])])


def over_stretches(values: AnyArray) -> AnyArray:
    """Running sums along the short first axis, for which NumPy's own `cumsum` is several times slower."""
    return np.array(list(accumulate(values))) if isinstance(values, np.ndarray) else values.cumsum(axis=0)


def lowest_risk_ahead(changes: Changes, last_values: AnyArray, coefficients: AnyArray) -> AnyArray:
    """[stretches, spells]: the least that later changes could make of the risk, as a share of the present one."""
    xp, slopes = namespace(coefficients), coefficients @ changes.columns
    values = changes.columns.T @ last_values + xp.concatenate([changes.gaps, xp.zeros_like(changes.gaps[:1])])
    extreme, move = ((slopes * each).min(axis=0)[:, None] for each in (changes.extremes, changes.moves))
    return xp.exp(xp.maximum(extreme - slopes[:, None] * values, move).sum(axis=1))


def foreseen(
    changes: Changes, risks: AnyArray, rate: AnyArray, fastest: AnyArray, ends: AnyArray, ahead: AnyArray | float
) -> AnyArray:
    """[ends, spells]: U at some times had `rate` held, as far as a spell can foresee it, in units of its last risk.

    `ends` [ends, spells or 1] are `rate` integrated up to those times, and `risks` those before each change.

    Let S(s) be U at the time s under `rate`. No treatment makes U exceed ρ S(s), where ρ is the largest ratio of
    `fastest` to `rate`, so a spell that reaches ρ S(s) has seen the changes up to s. Its forecast is then S(s) plus the
    rest of the time at `ahead` times its present risk. The result is where ρ S(s) first reaches that forecast.
    """
    xp, speed = namespace(risks), (fastest / rate).max()
    times, ones = changes.spent @ rate, xp.ones_like(risks[:1])
    opens, closes = xp.concatenate([0 * ones, times]), xp.concatenate([times, xp.inf * ones])
    passed = xp.concatenate([0 * ones, over_stretches(risks * (times - opens[:-1]))])
    risks = xp.concatenate([risks, ones])
    closing_speed = speed - 1 + ahead
    head_start = (ahead * opens + (speed - 1) * passed / risks) / closing_speed
    wait = xp.maximum(ahead / closing_speed * ends[:, None] - head_start, 0)
    return speed * xp.where(wait <= closes - opens, passed + risks * wait, xp.inf).min(axis=1)
