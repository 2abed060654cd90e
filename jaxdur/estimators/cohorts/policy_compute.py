"""A reform's effects on exit probabilities and hazards, and the checks that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.estimators.cohorts.compute import hazards, leaving, staying, survival_gap, total, warn_if_few
from jaxdur.estimators.cohorts.derived import Derived, Quantity
from jaxdur.estimators.cohorts.likeness import Before, compare_cohorts, rank_candidates
from jaxdur.estimators.cohorts.policy_prepare import Contest, Start
from jaxdur.estimators.cohorts.policy_proportional import proportional_effect
from jaxdur.estimators.cohorts.prepare import Cohort
from jaxdur.estimators.cohorts.settings import PolicyDiscontinuity
from jaxdur.estimators.common.analysis import Block
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.hazards.ranges import hazard_range

Pair = Sequence[Derived | Quantity]


class Effects(NamedTuple):
    """Each pair is the treated side and the comparison. `hazards` are missing where the data are too few."""

    contest: Contest
    exits: Pair
    hazards: Pair | None
    hazards_by_stratum: list[list[Quantity]]


@dataclass(frozen=True, kw_only=True)
class Findings:
    """At one t0. `before` holds some earlier durations, and the gap in survival at them."""

    t0: float
    effects: list[Effects]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    before: tuple[np.ndarray, Derived] | None = None
    proportional: tuple[Block, Quantity] | None = None


def compute_start(study: Study[PolicyDiscontinuity], start: Start) -> Findings:
    args, t0, cohorts = study.args, start.t0, start.cohorts
    findings = Findings(t0=t0, effects=[_effects(contest) for contest in start.contests])
    if cohorts is None:
        return findings
    before = Before.of(start.contests[0].exposures, cohorts, t0)
    tables = compare_cohorts(study, before, start.balance)
    if start.candidates:
        tables["candidates"] = rank_candidates(study, before, start.candidates, start.balance)
    if len(args.t0) == 1 and before.until > 0:
        findings = replace(findings, before=(before.times, survival_gap(before.cohorts, before.times)))
    if args.proportional:
        effect = proportional_effect(start.contests[0].exposures, cohorts, t0, args.covariates)
        findings = replace(findings, proportional=effect)
    return replace(findings, tables=tables)


def _effects(contest: Contest) -> Effects:
    t0, horizons, compared = contest.t0, contest.horizons, _leaving_before if contest.within else leaving
    if not contest.stratified:
        warn_if_few(contest.exposures.study, contest.pairs[0][: 1 if contest.within else 2], t0, horizons)
    sizes = [total(treated) for treated, _ in contest.pairs] if contest.stratified else []
    exits = [[leaving(treated, t0, horizons), compared(other, t0, horizons)] for treated, other in contest.pairs]
    found = [hazard for pair in contest.pairs if (hazard := _hazards(contest, pair)) is not None]
    if len(found) < len(contest.pairs):
        return Effects(contest, _averaged(exits, sizes), None, [])
    return Effects(contest, _averaged(exits, sizes), _averaged(found, sizes), found)


def _averaged(pairs: Sequence[Pair], sizes: list[Quantity]) -> Pair:
    """Over the strata, by their shares among the treated cohort's survivors."""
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
