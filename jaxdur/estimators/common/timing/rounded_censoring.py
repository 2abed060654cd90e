"""Censoring at the end of a step, which may be another kind of exit that lay within it.

Such a spell counts for half a step too long. If that happens at the rate μ for each step, the time at risk is too
long by the share μ / 2, and a coefficient is off by half the slope of μ in its covariate.
"""

import numpy as np

from jaxdur.data.design.columns import Design
from jaxdur.data.time.lattice import Lattice, as_fraction
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.ends import Ends, end_of_observation
from jaxdur.estimators.common.timing.rounding import grouped_model
from jaxdur.estimators.common.timing.treatments import Treatment, effect_terms

_NOTABLE_ERRORS = 0.5


def warn_of_rounded_censoring(
    study: Study[Settings],
    design: Design,
    treatments: list[Treatment],
    grouped: float | None,
    censor_at: str | float | None = None,
) -> None:
    """A warning if the column of events shows several ways of being censored, and otherwise a note.

    Without `grouped` the steps are those of the exits, and there is no baseline to be biased.
    """
    spells = study.spells
    stops = spells.censored
    limit = np.minimum(end_of_observation(study, Ends.of(study.table, censor_at, None).observation), spells.time.max())
    if not (doubtful := stops & (spells.time < limit)).any():
        return
    if (steps := study.exit_lattice if grouped is None else Lattice(as_fraction(grouped))) is None:
        return
    doubtful[doubtful] = steps.position(spells.time[doubtful]) % 1 == 0
    if not doubtful.any():
        return
    column, several = study.args.event, False
    if column is not None and study.args.event_value is not None:
        several = study.table.labelled(column)[stops].nunique(dropna=False) > 1
    biases = _biases(study, design, treatments, steps, doubtful)
    names = [*effect_terms(treatments), *design.names]
    moved = [repr(name) for name, bias in zip(names, biases[1:], strict=True) if bias > _NOTABLE_ERRORS]
    moved += ["the baseline"] * bool(grouped and several and biases[0] > _NOTABLE_ERRORS)
    if not moved:
        return
    listed = ", ".join(moved[:3]) + " and other terms" * (len(moved) > 3)
    model = "" if grouped else f", and use {grouped_model(study, steps.step)}"
    if spells.entry is not None or any(np.isfinite(each.start[each.start > 0]).any() for each in treatments):
        model += ". Then leave out the rows that enter at or after their new end, and empty any start that is after it"
    (study.warn if several else study.note)(
        "A censored spell counts as at risk until its recorded duration. If some of them are other exits that were "
        f"rounded up to whole steps of {steps.step:g}, that biases {listed}. To remove most of that bias, subtract "
        f"{steps.step / 2:g} from the durations of those spells{model}."
    )


def _biases(
    study: Study[Settings], design: Design, treatments: list[Treatment], steps: Lattice, doubtful: np.ndarray
) -> np.ndarray:
    """In standard errors, and each term by itself: of the baseline, the effects and the coefficients."""
    spells, people, mass = study.spells, study.people, study.people.mass
    # From here on, durations are counted in steps.
    time = steps.position(spells.time)
    entry = steps.position(0 if spells.entry is None else spells.entry) + np.zeros(len(time))
    first, last = time[doubtful].min(), time[doubtful].max()
    # Whoever exits in a step cannot be censored at its end.
    time = np.where(spells.exited, np.maximum(np.ceil(time) - 0.5, entry), time)

    def slot(position: np.ndarray) -> np.ndarray:
        return (np.clip(position, first - 1, last) - (first - 1)).astype(np.intp)

    expected = np.cumsum(RiskSets(np.arange(first - 1, last + 1), slot(time), slot(entry), doubtful, people).increments)

    def excess(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The doubtful censorings on (low, high], less those expected of a spell at those durations."""
        seen = doubtful & (low < high) & (high == time)
        return mass * (seen - np.maximum(expected[slot(high)] - expected[slot(low)], 0))

    exposure = mass * (time - entry)
    total, scores, spreads = exposure.sum(), [mass @ doubtful], [1.0]
    for each in treatments:
        low, high = (np.clip(steps.position(end), entry, time) for end in (each.start, each.until))
        share = mass @ np.maximum(high - low, 0) / total
        scores.append(excess(low, high).sum())
        spreads.append(share * (1 - share))
    scores += list(excess(entry, time) @ design.values)
    means = exposure @ design.values / total
    spreads += list(exposure @ design.values.squared() / total - means**2)
    exits = (mass @ spells.exited) ** 2 / (people.squared_mass @ spells.exited)
    return ratio(np.abs(scores) * np.sqrt(exits) / (2 * total), np.sqrt(np.maximum(spreads, 0)))
