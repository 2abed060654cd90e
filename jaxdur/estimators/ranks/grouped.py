"""Grouped exits as several points in their intervals, over which a rank score is averaged."""

import numpy as np

from jaxdur.engine.problem import distinct_rows
from jaxdur.engine.shapes import bucket, pad
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.proportional.exit_intervals import time_in_intervals
from jaxdur.estimators.ranks.trial import Trial

_LEAST_PAIRS = 2048
_GOLDEN = (5**0.5 - 1) / 2
# A higher rate comes from an interval in which nearly all leave, and that says little of when they do.
_HIGHEST_RATE = 2.0


def spread_points(trial: Trial, cell: np.ndarray, spell: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point its cell, its share of that cell's weight, and by what share of the interval it precedes the end.

    `cell` is that of each spell, and `spell` one of each cell. Points come in pairs about the interval's middle, and a
    cell gets them in proportion to its weight. Light cells have one pair, so those of an interval and arm are
    staggered to fill it together. Points that coincided would be recensored at once, and make the score jump.
    """
    people, grouped = trial.study.people, (trial.opening < trial.time)[spell]
    mass, exits = np.bincount(cell, people.mass), people.count @ grouped[cell]
    wanted = mass / mass[grouped].sum() * max(_LEAST_PAIRS, 8 * np.sqrt(exits))
    pairs = np.ceil(wanted * (1 - 1e-12)).astype(int)  # The scale of the weights must not tip a whole number.
    count = np.where(grouped, 2 * pairs, 1)
    owner = np.repeat(np.arange(len(count)), count)
    number = np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
    group = distinct_rows([grouped, trial.opening[spell], trial.assigned[spell]], len(spell))[0]
    stagger = (0.5 + _GOLDEN * _places_within(group)) % 1
    from_middle = (number // 2 + stagger[owner]) / count[owner]
    earlier = np.where(grouped[owner], 0.5 + from_middle * (-1) ** number, 0)
    density = np.exp(_integrated_rates(trial)[spell][owner] * earlier)
    share = density / np.bincount(owner, density)[owner]
    length = bucket(len(owner), steps=8)  # Every step of every replicate pays for idle points.
    return pad(owner.astype(np.int32), length), pad(share, length, 0), pad(earlier, length)


def _places_within(group: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same group."""
    order, places = np.argsort(group, kind="stable"), np.empty(len(group), int)
    places[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return places


def _integrated_rates(trial: Trial) -> np.ndarray:
    """Over each exit's interval: the exit rate of its arm there, among those treated or untreated as it was.

    Fewer are left at the end of an interval, so more of its exits lie early. Recensoring cuts through the last interval
    of follow-up, where spreading them evenly would bias the effect by a share of the order of half this rate.
    """
    width, mass = trial.study.args.grouped, trial.study.people.mass
    assert width is not None
    middle = (trial.opening + trial.time) / 2
    end, size = middle / width, int(middle.max() / width) + 2
    number, exited = end.astype(int), trial.opening < trial.time
    spans, treated = np.zeros((0, 2, len(end))), np.zeros(len(end), bool)
    if trial.treatment is not None:
        start = np.where(trial.treated_share > 0, trial.treatment.start, np.inf)
        until = np.clip(np.minimum(trial.treatment.until, trial.until), start, None)
        treated = ((start < middle) & (middle <= until)).any(axis=0)
        spans = np.minimum(np.stack([start, until], axis=1) / width, end)
    rates = np.zeros(len(end))
    for arm in (trial.assigned == 0, trial.assigned == 1):
        in_all = time_in_intervals(mass * arm, 0 * end, end, size)
        in_treatment = sum((time_in_intervals(mass * arm, low, high, size) for low, high in spans), np.zeros(size))
        for rows, time in ((arm & treated, in_treatment), (arm & ~treated, in_all - in_treatment)):
            rates[rows] = ratio(np.bincount(number, mass * (rows & exited), size), time)[number[rows]]
    return np.minimum(rates, _HIGHEST_RATE) * (trial.time - trial.opening) / width
