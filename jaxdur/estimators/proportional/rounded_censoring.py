"""Censoring at the end of a step, which may be another kind of exit that lay within it.

Such a spell counts for half a step too long. If that happens at the rate μ for each step, the time at risk is too
long by the share μ / 2, and a coefficient is off by half the slope of μ in its covariate.
"""

import numpy as np

from jaxdur.data.formulas import Design
from jaxdur.data.spells import Spells
from jaxdur.data.time.lattice import Lattice, as_fraction
from jaxdur.estimators.common.risk_sets import RiskSets, ratio
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.treatments import Treatment, effect_terms
from jaxdur.estimators.proportional.exit_intervals import Ends, end_of_observation

_NOTABLE_ERRORS = 0.5


def warn_of_rounded_censoring(
    study: Study[Settings], design: Design, treatments: list[Treatment], grouped: float | None
) -> None:
    """A warning if the column of events shows several ways of being censored, and otherwise a note.

    Without `grouped` the steps are those of the exits, and there is no baseline to be biased.
    """
    spells = study.spells
    stops = ~spells.exited if spells.continued is None else ~(spells.exited | spells.continued)
    limit = np.minimum(end_of_observation(study, Ends.of(study.table, None, None).observation), spells.time.max())
    if not (doubtful := stops & (spells.time < limit)).any():
        return
    if grouped is not None:
        steps = Lattice(as_fraction(grouped))
    elif found := study.clock.exit_lattice(spells.time[spells.exited], study.people.count[spells.exited]):
        steps = found
    else:
        return
    doubtful[doubtful] = steps.position(spells.time[doubtful]) % 1 == 0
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
    (study.warn if several else study.note)(
        "A censored spell counts as at risk until its recorded duration. If some of them are other exits that were "
        f"rounded up to whole steps of {steps.step:g}, that biases {listed}. To remove most of that bias, subtract "
        f"{steps.step / 2:g} from the durations of those spells, and use mph with grouped={steps.step:g}."
    )


def _biases(
    study: Study[Settings], design: Design, treatments: list[Treatment], steps: Lattice, doubtful: np.ndarray
) -> np.ndarray:
    """In standard errors, and each term by itself: of the baseline, the effects and the coefficients."""
    spells, people, step = study.spells, study.people, steps.step
    mass, entry = people.mass, np.zeros(len(doubtful)) if spells.entry is None else spells.entry
    # Whoever exits in a step cannot be censored at its end.
    middle = steps.time(np.ceil(steps.position(spells.time)) - 0.5)
    time = np.where(spells.exited, np.maximum(middle, entry), spells.time)
    sets = RiskSets.of(Spells(time, doubtful, spells.entry), people)
    expected = np.cumsum(sets.increments)

    def excess(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The doubtful censorings on (low, high], less those expected of a spell at those durations."""
        low, high = np.clip(low, entry, time), np.clip(high, entry, time)
        seen = doubtful & (low < high) & (high == time)
        return mass * (seen - np.maximum(expected[sets.slot(high)] - expected[sets.slot(low)], 0))

    exposure = mass * (time - entry) / step
    total, scores, spreads = exposure.sum(), [mass @ doubtful], [1.0]
    for each in treatments:
        share = mass @ np.maximum(np.minimum(each.until, time) - np.maximum(each.start, entry), 0) / step / total
        scores.append(excess(each.start, each.until).sum())
        spreads.append(share * (1 - share))
    scores += list(excess(entry, time) @ design.values)
    spreads += [exposure @ (own - exposure @ own / total) ** 2 / total for own in design.values.T]
    exits = (mass @ spells.exited) ** 2 / (people.squared_mass @ spells.exited)
    return ratio(np.abs(scores) * np.sqrt(exits) / (2 * total), np.sqrt(np.maximum(spreads, 0)))
