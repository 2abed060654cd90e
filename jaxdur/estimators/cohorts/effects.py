"""The effects of an exposure on exit probabilities and hazards, and the checks that go with them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.estimators.cohorts.compute import hazards, incidence, leaving, staying, total, warn_if_few
from jaxdur.estimators.cohorts.contests import Contest, Start, near_point
from jaxdur.estimators.cohorts.derived import Derived, Quantity
from jaxdur.estimators.cohorts.likeness import Before, compare_cohorts
from jaxdur.estimators.cohorts.prepare import Cohort, present
from jaxdur.estimators.cohorts.settings import CohortSettings
from jaxdur.estimators.common.analysis import Index
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.hazards.ranges import hazard_range

Pair = Sequence[Derived | Quantity]


class Effects(NamedTuple):
    """Each pair is the treated side and the comparison. `hazards` are missing where the data are too few."""

    contest: Contest
    exits: Pair
    incidence: Pair | None
    hazards: Pair | None
    hazards_by_stratum: list[list[Quantity]]


class Check(NamedTuple):
    """A difference between the cohorts before t0."""

    term: str
    value: Derived
    place: Index


class Findings(NamedTuple):
    """At one t0."""

    effects: list[Effects]
    before: Before | None
    tables: dict[str, pd.DataFrame]
    checks: list[Check]


def compute_start(study: Study[CohortSettings], start: Start, with_checks: bool) -> Findings:
    effects, checks, exposures = [], [], start.contests[0].exposures
    for contest in start.contests:
        with near_point(contest.point):
            effects.append(_effects(contest))
    if start.cohorts is None:
        return Findings(effects, None, {}, [])
    before = Before.of(exposures, start.cohorts, start.t0)
    for contest in (each for each in start.contests if each.placebo is None and before.until > 0):
        index: Index = {**contest.index, "time": before.times}
        near = before.near(contest.closeness)
        if with_checks:
            checks.append(Check("survival_difference", near.survival_gap(before.times), index))
        if study.args.hazards_before and (gap := near.hazard_gap()) is not None:
            checks.append(Check("hazard_difference_before", gap, index))
    return Findings(effects, before, compare_cohorts(study, before, start.candidates, start.balance), checks)


def _effects(contest: Contest) -> Effects:
    t0, horizons, compared = contest.t0, contest.horizons, _leaving_before if contest.within else leaving
    if not contest.stratified:
        warn_if_few(contest.exposures.study, contest.pairs[0][: 1 if contest.within else 2], t0, horizons)
    sizes = [total(present(treated, t0)) for treated, _ in contest.pairs] if contest.stratified else []
    exits = [[leaving(treated, t0, horizons), compared(other, t0, horizons)] for treated, other in contest.pairs]
    # One stratum without hazards leaves no average, so the others need not be tried.
    found = list(takewhile(bool, (_hazards(contest, pair) or [] for pair in contest.pairs)))
    complete, shares = len(found) == len(contest.pairs), None
    if contest.exposures.study.args.competing is not None:
        shares = averaged([[incidence(cohort, t0, horizons) for cohort in pair] for pair in contest.pairs], sizes)
    return Effects(
        contest=contest,
        exits=averaged(exits, sizes),
        incidence=shares,
        hazards=averaged(found, sizes) if complete else None,
        hazards_by_stratum=found if complete else [],
    )


def averaged(pairs: Sequence[Pair], sizes: list[Quantity]) -> Pair:
    """Over the strata, in proportion to their `sizes`."""
    if not sizes:
        return pairs[0]

    def mean(*values: np.ndarray) -> np.ndarray:
        shares, estimates = values[: len(pairs)], values[len(pairs) :]
        return reduce(np.add, map(np.multiply, shares, estimates)) / reduce(np.add, shares)

    return [Derived.of(mean, *sizes, *side) for side in zip(*pairs, strict=True)]


def _leaving_before(cohort: Cohort, t0: float, horizons: np.ndarray) -> Derived:
    to_start, to_t0 = (staying(cohort, t0 - horizons.max(), ends) for ends in (t0 - horizons, np.array([t0])))
    return Derived.of(lambda first, last: 1 - last / first, to_start, to_t0)


def _hazards(contest: Contest, pair: list[Cohort]) -> list[Quantity] | None:
    exposures, t0 = contest.exposures, contest.t0
    if not contest.within:
        return hazards(exposures, pair, t0, contest.offsets)
    if (after := hazards(exposures, pair[:1], t0, contest.offsets)) is None:
        return None
    spells = pair[1].spells
    span = hazard_range(spells, pair[1].people, pair[1].clock, exposures.lattice, None, t0, None, thin=True)
    span = replace(span, points=span.points[span.clock.settle(span.points) < t0])
    early = replace(pair[1], spells=replace(spells, exited=spells.exited & (spells.time < t0)))
    before = hazards(exposures, [early], t0, np.zeros(1), span)
    return before and after + before
