"""The cohorts that an exposure, true or placebo, sets against each other at each elapsed duration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from jaxdur import limits
from jaxdur.data.design.columns import Design
from jaxdur.errors import DataError
from jaxdur.estimators.cohorts.prepare import (
    Cohort,
    Exposures,
    horizons_for,
    offsets_for,
    present,
    survivors,
    unbroken_since,
)
from jaxdur.estimators.cohorts.settings import CohortSettings
from jaxdur.estimators.common.study import Study, describe
from jaxdur.estimators.common.timing.rounding import warn_of_exposures_within_steps
from jaxdur.estimators.hazards.conditioning import Neighbourhood, neighbourhoods
from jaxdur.estimators.hazards.covariate_bias import warn_of_covariate_bias


@dataclass(frozen=True, kw_only=True)
class Contest:
    """The survivors to `t0` of a treated cohort and of its comparison: one pair, or one in each stratum.

    `within` a cohort, the comparison is its own past, and holds all its spells. `placebo` is how much earlier than the
    reform a placebo is. The cohorts are weighted by their `closeness` to the covariates' values `point`.
    """

    exposures: Exposures
    t0: float
    pairs: list[list[Cohort]]
    stratified: bool
    within: bool
    horizons: np.ndarray
    offsets: np.ndarray
    placebo: float | None
    point: dict[str, float]
    closeness: np.ndarray | None

    @property
    def index(self) -> dict[str, float]:
        return self.point | ({} if self.placebo is None else {"placebo": self.placebo}) | {"start": self.t0}


@dataclass(frozen=True, kw_only=True)
class Start:
    """All that is estimated at one t0. `cohorts` hold all their spells, and are missing if there is only one."""

    t0: float
    contests: list[Contest]
    cohorts: list[Cohort] | None
    candidates: dict[tuple[float, float], Cohort]
    balance: Design


def prepare_starts(
    study: Study[CohortSettings], exposures: Exposures, placebos: list[float], given: dict[str, list[float]]
) -> list[Start]:
    balance = study.design(study.args.balance, "balance").expanded("balance", "Use fewer categories.")
    args, nearby = study.args, list(neighbourhoods(study, given))
    strata = None if args.average_over is None else study.table.codes(args.average_over)
    size = (
        len(args.t0)
        * len(nearby)
        * (1 + len(placebos))
        * (1 if strata is None else strata.max() + 1)
        * len(study.table)
    )
    limits.require(
        size, limits.WORKING_VALUES // 4, "Rows × values of t0 × strata", "Use fewer values of t0, or coarser strata."
    )
    _explain_cohorts(study)
    warn_of_exposures_within_steps(study, exposures.exposure)
    starts = []
    for t0 in args.t0:
        contests = []
        for near, shift in product(nearby, [None, *placebos]):
            own = exposures if shift is None else _placebo(exposures, shift)
            with near_point(near.point), _of_placebo(shift):
                contests.append(_contest(study, own, t0, strata, shift, near))
        cohorts = None
        if args.comparison != "before":
            cohorts = [exposures.treated(t0), exposures.comparison(t0, args.comparison)]
        study.warn_of_few_clusters(
            (f"the {each.name} at t0={t0:g}", each.members) for each in cohorts or [exposures.treated(t0)]
        )
        others = {(low, high): _candidate(exposures, t0, low, high) for low, high in args.candidates or []}
        starts.append(Start(t0=t0, contests=contests, cohorts=cohorts, candidates=others, balance=balance))
    return starts


def _candidate(exposures: Exposures, t0: float, low: float, high: float) -> Cohort:
    return replace(exposures.comparison(t0, [low, high]), name=f"range from {low:g} to {high:g} in candidates")


def _explain_cohorts(study: Study[CohortSettings]) -> None:
    args = study.args
    if args.comparison is not None and args.comparison_width is not None:
        study.warn("comparison_width is not used, since comparison already names the comparison. Pass one of them.")
    if args.given and args.comparison != "before":
        study.note(
            "The tests before t0 are of whole cohorts, which can fail them although they are alike at the values in "
            "given. For those values, read survival_difference."
        )
    if args.average_over is not None and args.comparison != "before":
        study.note(
            "The checks before t0 pool the strata of average_over, so cohorts that differ only in their mix of strata "
            "can fail them. To check within the strata, pass that column in by."
        )
    if args.comparison == "before" and args.balance is not None:
        study.warn("balance is not used, since comparison='before' has no second cohort to compare with. Leave it out.")
    if args.comparison == "before":
        study.note(
            "The exit probabilities compare the time after t0 with the time before it, so they mix the effect with "
            "duration dependence. Only the effect on the hazard at t0 is causal."
        )


@contextmanager
def near_point(point: dict[str, float]) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Near {describe(point)}: {error}" if point else str(error)) from None


@contextmanager
def _of_placebo(shift: float | None) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if shift is None:
            raise
        raise DataError(
            f"{error} This concerns only the placebo that is {shift:g} earlier: the real effect does not need it."
        ) from None


def _placebo(exposures: Exposures, shift: float) -> Exposures:
    if shift <= 0:
        raise DataError(
            f"placebo must lie before the reform, but one is {-shift:g} after it, where it would show the real effect. "
            "For spells that all began after the reform, pass that date as reform and keep only those."
        )
    earlier = exposures.study.clock.settle(exposures.exposure - shift)
    return replace(exposures, exposure=earlier, name="the placebo reform", actual=exposures.exposure)


def _contest(
    study: Study[CohortSettings],
    exposures: Exposures,
    t0: float,
    strata: np.ndarray | None,
    placebo: float | None,
    near: Neighbourhood,
) -> Contest:
    comparison, whole = study.args.comparison, [exposures.treated(t0)]
    treated = whole[0].near(near.closeness)
    within = comparison == "before"
    if not within and (exposures.exposure[treated.rows] < t0).any():
        study.note(
            "With cohort_width, a part of the treated cohort is exposed before t0, which has already selected its "
            "survivors. The effects therefore only approximate those of an exposure at t0: try a narrower width."
        )
    if comparison == "before":
        cohorts = [_aligned(exposures, treated, t0)] * 2
    else:
        whole.append(exposures.comparison(t0, comparison))
        cohorts = [treated, whole[1].near(near.closeness)]
    pairs = [cohorts]
    if strata is not None:
        if treated.spells.entry is not None and (treated.spells.entry >= t0).any():
            study.note(
                "average_over weights each stratum by its treated survivors who are already seen at t0. A stratum in "
                "which more of them enter later therefore counts for less than its share of the whole cohort."
            )
        pairs = [
            _stratum(study, cohorts, strata, code)
            for code in np.unique(strata[present(survivors(cohorts[0], t0), t0).rows])
        ]
    pairs = [[survivors(first, t0), second if within else survivors(second, t0)] for first, second in pairs]
    followed = [cohort for pair in pairs for cohort in pair[: 1 if within else 2]]
    back = _time_seen_before(exposures, [past for _, past in pairs], t0) if within else np.inf
    horizons = horizons_for(exposures, followed, t0, back)
    if within and not 0 < horizons.max() <= back:
        raise DataError(
            f"comparison='before' looks back from t0={t0:g}, and the cohort's exits are seen for {back:g} before "
            "that, so horizons can be at most that."
        )
    between = t0, study.clock.add(t0, horizons.max())
    for cohort in whole if placebo is None else ():
        warn_of_covariate_bias(study, near, cohort.spells, cohort.rows, between, f" of the {cohort.name}")
    return Contest(
        exposures=exposures,
        t0=t0,
        pairs=pairs,
        stratified=strata is not None,
        within=within,
        horizons=horizons,
        offsets=offsets_for(study, followed, t0, horizons),
        placebo=placebo,
        point=near.point,
        closeness=near.closeness,
    )


def _time_seen_before(exposures: Exposures, cohorts: list[Cohort], t0: float) -> float:
    """On a lattice, the first exit that late entrants can show is at the point after their entry."""
    since, lattice = max(unbroken_since(cohort, t0) for cohort in cohorts), exposures.lattice
    if since > 0 and lattice is not None:
        since = float(lattice.time(np.floor(lattice.position(since)) + 1))
    return exposures.study.clock.add(t0, -since)


def _stratum(study: Study[CohortSettings], cohorts: list[Cohort], strata: np.ndarray, code: int) -> list[Cohort]:
    column = str(study.args.average_over)
    label = study.table.labelled(column).iloc[int(np.argmax(strata == code))]
    return [cohort.take(strata[cohort.rows] == code, f"{cohort.name} with {column} = {label}") for cohort in cohorts]


def _aligned(exposures: Exposures, cohort: Cohort, t0: float) -> Cohort:
    """Each spell on a clock that shows t0 at its own exposure, so that the jump is in one place for all."""
    shift = np.maximum(t0 - exposures.exposure[cohort.rows], 0)
    if (lattice := exposures.lattice) is not None:
        shift = (np.ceil(lattice.position(t0)) - np.ceil(lattice.position(t0 - shift))) * lattice.step
    if not shift.any():
        return cohort
    own = np.zeros(len(shift)) if cohort.spells.entry is None else cohort.spells.entry
    entry = cohort.clock.settle(own + shift)
    if (cohort.spells.time == 0).any():
        # A spell that is seen from its start is at risk there, so it enters just before.
        earlier = np.nextafter(entry, 0) if lattice is None else np.maximum(entry - lattice.step / 2, 0)
        entry = np.where(own == 0, earlier, entry)
    return replace(
        cohort, spells=replace(cohort.spells, time=cohort.clock.settle(cohort.spells.time + shift), entry=entry)
    )
