"""The bias of a conditional estimate that comes from averaging over nearby values of the covariates.

It arises where the hazard bends in a covariate, or slopes while the neighbours lie mostly on one side, as in the tail
of a skewed covariate. A quadratic regression of the exit rate, over a wider neighbourhood, measures both.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdur.data.spells import Spells
from jaxdur.engine.problem import People
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.common.study import Study, describe, select_rows
from jaxdur.estimators.hazards.conditioning import Neighbourhood, kernel_weight
from jaxdur.estimators.hazards.settings import ConditionalSettings

_PILOT_WIDTH = 2  # in bandwidths
_SIGNIFICANT = 3
_FEWEST_EXITS = 50


class Bias(NamedTuple):
    """All are shares of the neighbourhood's exit rate."""

    estimate: float
    std_error: float
    noise: float  # the standard error of that rate itself


def warn_of_covariate_bias(
    study: Study[ConditionalSettings],
    near: Neighbourhood,
    spells: Spells,
    rows: np.ndarray,
    between: tuple[float, float],
    whose: str = "",
) -> None:
    """`spells` are those `rows` of the study. Their exits count `between` two durations, both included."""
    if not near.point:
        return
    study.note(
        "An estimate at a value in given is an average over the spells within given_bandwidth of it. Its interval does "
        "not allow for the bias of that averaging."
    )
    distances = np.array(
        [(study.table.numbers(name)[rows] - value) / near.bandwidths[name] for name, value in near.point.items()]
    )
    kept = (np.abs(distances) < _PILOT_WIDTH).all(axis=0)
    counted = spells.exited & (spells.time >= between[0]) & (spells.time <= between[1])
    spells, people = select_rows(replace(spells, exited=counted), kept), select_rows(study.people, rows[kept])
    bias = _exit_rate_bias(study, spells, people, distances[:, kept])
    if bias is None or abs(bias.estimate) <= max(bias.noise, _SIGNIFICANT * bias.std_error):
        return
    # The bias falls as the square of the bandwidth and the error rises as its root. Aim at half an error.
    factor = min((bias.noise / abs(bias.estimate) / 2) ** 0.4, 0.5)
    narrower = ", ".join(
        np.format_float_positional(factor * width, 2, fractional=False, trim="-") for width in near.bandwidths.values()
    )
    study.warn(
        f"Near {describe(near.point)}, averaging over given_bandwidth makes the exit rate{whose} about "
        f"{abs(bias.estimate):.0%} too {'high' if bias.estimate > 0 else 'low'}, so the intervals may miss. Pass a "
        f"smaller given_bandwidth, such as {narrower}. If a covariate is skewed, condition on its logarithm."
    )


def _exit_rate_bias(
    study: Study[ConditionalSettings], spells: Spells, people: People, distances: np.ndarray
) -> Bias | None:
    """None if there are too few exits to tell. `distances` [covariates, rows] are in bandwidths."""
    own, wide = (kernel_weight(study, distances / width).prod(axis=0) for width in (1, _PILOT_WIDTH))
    if people.count @ (spells.exited & (own > 0)) < _FEWEST_EXITS:
        return None
    sets = RiskSets.of(spells, replace(people, weight=people.weight * own))
    cumulative = np.cumsum(sets.increments)
    expected = cumulative[sets.last] - (0 if sets.entered is None else cumulative[sets.entered])
    terms = np.vstack([np.ones(len(own)), distances, distances**2])
    inverse = np.linalg.pinv(terms * (people.mass * wide * expected) @ terms.T, 1e-10, hermitian=True)
    coefficients = inverse @ terms @ (people.mass * wide * spells.exited)
    exits = people.mass @ (own * spells.exited)
    # The neighbourhood's mean of each term, less its value at the centre.
    offset = np.append(0, terms[1:] @ (people.mass * own * expected) / exits)
    influence = offset @ inverse @ terms * wide * (spells.exited - expected * (coefficients @ terms))
    return Bias(
        estimate=float(offset @ coefficients),
        std_error=float(np.sqrt(people.squared_mass @ influence**2)),
        noise=float(np.sqrt(people.squared_mass @ (own**2 * spells.exited)) / exits),
    )
