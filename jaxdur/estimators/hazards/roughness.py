"""Whether a hazard is smooth enough for its intervals, as it is not at a spike where benefits run out."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.hazards.ranges import HazardRange

_CELLS = 9
_WARN_BELOW = 1e-4
_NARROW_BELOW = 0.003
_NARROWINGS = 2
_FEWEST_EXITS = 3
_FEWEST_STEPS = 2  # in a bandwidth


def effective_people(sets: RiskSets, times: np.ndarray) -> np.ndarray:
    """At risk at each time, counted so that the variance of an increment is the hazard over this."""
    slot = np.clip(sets.slot(times, "left") + 1, min(1, len(sets.times) - 1), len(sets.times) - 1)
    return np.maximum(ratio(sets.at_risk**2, sets.risk_totals(sets.people.squared_mass))[slot], 1)


class Misfit(NamedTuple):
    """Of a parabola in each window: the p-value, and where in the window it is worst and by how many errors."""

    p_value: np.ndarray
    place: np.ndarray
    size: np.ndarray


def misfit(span: HazardRange, sets: RiskSets, at: np.ndarray, bandwidth: np.ndarray) -> Misfit:
    """Against the hazard's averages over nine equal cells."""
    low, high = np.maximum(at - bandwidth, span.edges[0]), np.minimum(at + bandwidth, span.edges[1])
    edges = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, _CELLS + 1)
    if span.lattice is not None:
        edges = span.lattice.time(np.floor(span.lattice.position(edges)) + 0.5)
    widths, centres = np.diff(edges), (edges[:, 1:] + edges[:, :-1]) / 2
    hazard = ratio(np.diff(np.cumsum(sets.increments)[sets.slot(edges)]), widths)
    exposure = effective_people(sets, centres) * widths / heavier_exits(sets, edges)
    typical = ratio((hazard * exposure).sum(axis=1), exposure.sum(axis=1))[:, None]
    precision = ratio(exposure, np.maximum(hazard, typical)) * (exposure * typical >= _FEWEST_EXITS)
    powers = ((centres - at[:, None]) / bandwidth[:, None])[..., None] ** np.arange(3) * np.sqrt(precision)[..., None]
    scaled = (hazard * np.sqrt(precision))[..., None]
    residuals = (scaled - powers @ (np.linalg.pinv(powers) @ scaled))[..., 0]
    freedom, worst = (precision > 0).sum(axis=1) - 3, (np.arange(len(at)), np.abs(residuals).argmax(axis=1))
    p_value = np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), (residuals**2).sum(axis=1)), 1)
    return Misfit(p_value, centres[worst], np.abs(residuals[worst]))


def heavier_exits(sets: RiskSets, edges: np.ndarray) -> np.ndarray:
    """In each cell, the variance that the exits' own weights give, over that which the weights of all at risk give.

    It is one, up to chance, unless spells were sampled by their length.
    """
    squared = sets.people.squared_mass
    own, usual = (
        np.diff(np.cumsum(ratio(each, sets.at_risk**2))[sets.slot(edges)])
        for each in (sets.exit_totals(squared), sets.increments * sets.risk_totals(squared))
    )
    return np.where((own > 0) & (usual > 0), ratio(own, usual), 1)


def narrowed(span: HazardRange, sets: RiskSets, at: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
    """Bandwidths for intervals, cut where a parabola does not fit."""
    for _ in range(_NARROWINGS):
        if not (rough := misfit(span, sets, at, bandwidth).p_value < _NARROW_BELOW).any():
            break
        bandwidth = np.where(rough, np.maximum(0.6 * bandwidth, _FEWEST_STEPS * span.step), bandwidth)
    return bandwidth


def abrupt_changes(span: HazardRange, sets: RiskSets, at: np.ndarray, bandwidth: np.ndarray) -> list[str]:
    found = misfit(span, sets, at, bandwidth)
    if not (rough := found.p_value < _WARN_BELOW).any():
        return []
    first, last = at[rough].min(), at[rough].max()
    where = f"at {first:.4g}" if first == last else f"from {first:.4g} to {last:.4g}"
    cure = "pass a narrow bandwidth"
    if bandwidth[rough].max() <= _FEWEST_STEPS * span.step * (1 + 1e-9):
        cure = "compare survival from kaplan_meier, which does not smooth"
    together = ""
    if sets.people.shared_cluster is not None:
        together = " If those in a cluster tend to leave together, that alone can cause this warning."
    return [
        f"The hazard has a spike or a jump near {found.place[np.argmax(found.size * rough)]:.4g} that the bandwidth "
        f"smooths over, so estimates and intervals {where} may miss it. Estimate each side apart, or {cure}."
        f"{together}"
    ]
