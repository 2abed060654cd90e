"""Two cohorts at one elapsed duration: those who are exposed there, and those who will be later."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxdur.data.spells import Spells
from jaxdur.data.time.clock import Clock
from jaxdur.data.time.lattice import Lattice
from jaxdur.engine.problem import Cells, People
from jaxdur.errors import DataError
from jaxdur.estimators.cohorts.settings import CohortSettings
from jaxdur.estimators.common.study import Study, select_rows
from jaxdur.estimators.hazards.ranges import HazardRange, exit_lattice, hazard_range, well_observed

_DEFAULT_HORIZONS = 10


@dataclass(frozen=True)
class Cohort:
    """Some of a study's `size` rows, with their spells as this comparison sees them."""

    name: str
    rows: np.ndarray
    size: int
    spells: Spells
    people: People
    clock: Clock
    closeness: np.ndarray | None = None
    untreated_until: np.ndarray | None = None

    def take(self, chosen: np.ndarray, name: str | None = None) -> "Cohort":
        return replace(select_rows(self, chosen), name=name or self.name)

    def near(self, closeness: np.ndarray | None) -> "Cohort":
        """With each row's weight multiplied by its `closeness`, given for all the study's rows."""
        if closeness is None:
            return self
        product = closeness[self.rows] * self.factor
        return replace(self, closeness=product).take(product > 0)

    @property
    def members(self) -> np.ndarray:
        """For each of the study's rows, whether it is in the cohort."""
        return np.bincount(self.rows, minlength=self.size) > 0

    @property
    def factor(self) -> np.ndarray | float:
        return 1.0 if self.closeness is None else self.closeness

    def spread(self, cells: Cells) -> Cells:
        """The same cells, indexed by all the study's rows."""
        index = np.full((self.size, cells.index.shape[1]), -1, np.int32)
        index[self.rows] = cells.index
        if np.ndim(cells.share) < 2:
            return replace(cells, index=index)
        share = np.zeros(index.shape)
        share[self.rows] = cells.share
        return Cells(index, cells.size, share)


@dataclass(frozen=True)
class Exposures:
    """When each spell is exposed, or would have been. For a placebo, `actual` is when it really was.

    The treated cohort is censored at any `enrolment`.
    """

    study: Study[CohortSettings]
    exposure: np.ndarray
    name: str
    actual: np.ndarray | None = None
    enrolment: np.ndarray | None = None

    @cached_property
    def lattice(self) -> Lattice | None:
        return exit_lattice(self.study)

    def cohort(self, chosen: np.ndarray, name: str, censored_at: np.ndarray | None) -> Cohort:
        """An exit at the very time of exposure is a treated one, so a spell is censored just before that time."""
        study = self.study
        whole = Cohort(
            name=name,
            rows=np.arange(len(chosen)),
            size=len(chosen),
            spells=study.spells,
            people=study.people,
            clock=study.clock,
            untreated_until=censored_at,
        )
        cohort = whole.take(chosen)
        if cohort.untreated_until is None:
            return cohort
        limit, time = cohort.untreated_until, cohort.spells.time
        cut = time >= limit
        time = np.where(cut, self.just_before(np.where(cut, limit, 0)), time)
        cohort = replace(cohort, spells=replace(cohort.spells, time=time, exited=cohort.spells.exited & ~cut))
        return cohort if cohort.spells.entry is None else cohort.take(cohort.spells.at_risk_after < time)

    def just_before(self, times: np.ndarray) -> np.ndarray:
        if self.lattice is None:
            return np.nextafter(times, 0)
        return np.maximum(self.lattice.time(np.ceil(self.lattice.position(times)) - 1), 0)

    def treated(self, t0: float) -> Cohort:
        width, exposure = self.study.args.cohort_width, self.exposure
        chosen = exposure == t0
        if width is not None:
            chosen = (exposure <= t0) & (exposure >= 0) & (exposure > self.study.clock.add(t0, -width))
        if not chosen.any():
            earlier = exposure[(exposure <= t0) & (exposure >= 0)]
            cure = (
                f"The nearest before it is {earlier.max():g}: use that t0, or a cohort_width above "
                f"{t0 - earlier.max():g}."
                if len(earlier)
                else self._range_seen()
            )
            if self.actual is not None:
                later = self.actual[np.isfinite(self.actual) & (self.actual > t0)]
                cure = "A placebo needs a cohort that is exposed that much later than t0. " + (
                    f"The first is exposed {later.min() - t0:g} later: move the placebo to match one."
                    if len(later)
                    else "There is none, so leave out placebo."
                )
            raise DataError(
                f"The treated cohort is empty: no spell has {self.name} at "
                f"{t0:g}{'' if width is None else f' or less than {width:g} before'}. {cure}"
            )
        limits = [each for each in (self.actual, self.enrolment) if each is not None]
        return self.cohort(chosen, "treated cohort", np.min(limits, axis=0) if limits else None)

    def comparison(self, t0: float, bounds: list[float] | None) -> Cohort:
        low, high = bounds or (t0, self.study.clock.add(t0, self.study.args.comparison_width or np.inf))
        chosen = (self.exposure > t0) & (self.exposure >= low) & (self.exposure <= high)
        if not chosen.any():
            raise DataError(
                f"The comparison cohort is empty: no spell has {self.name} after t0={t0:g}"
                f"{'' if high == np.inf else f' and from {low:g} to {high:g}'}. {self._range_seen()}"
            )
        return self.cohort(chosen, "comparison cohort", self.exposure)

    def _range_seen(self) -> str:
        seen = self.exposure[np.isfinite(self.exposure)]
        return (
            f"Its values run from {seen.min():g} to {seen.max():g}: choose within them."
            if len(seen)
            else "It is empty throughout."
        )

    def reach(self, cohort: Cohort, since: float) -> float:
        """The duration before which the cohort's survival is known, for those who last until `since`."""
        time, last = cohort.spells.time, cohort.spells.time.max()
        limit = np.inf if cohort.untreated_until is None else cohort.untreated_until.max()
        if len(gaps := gaps_after(cohort, since)):
            last = gaps[0, 0]
        elif cohort.spells.exited[time == last].all():
            return float(limit)
        if self.lattice is None:
            return float(min(np.nextafter(last, np.inf), limit))
        return float(min(self.study.clock.settle(self.lattice.time(np.floor(self.lattice.position(last)) + 1)), limit))


def gaps_after(cohort: Cohort, time: float) -> np.ndarray:
    return (gaps := cohort.spells.gaps())[gaps[:, 0] >= time]


def unbroken_since(cohort: Cohort, time: float) -> float:
    """From when the cohort has had someone at risk throughout, up to `time`."""
    return float((gaps := cohort.spells.gaps())[gaps[:, 0] < time, 1].max(initial=0))


def survivors(cohort: Cohort, t0: float) -> Cohort:
    chosen = cohort.spells.time >= t0
    if not chosen.any():
        longest = f"Its longest spell lasts {cohort.spells.time.max():g}" if len(chosen) else "It has no spells here"
        raise DataError(f"The {cohort.name} is empty at t0={t0:g}. {longest}: use an earlier t0 or wider cohorts.")
    if not cohort.spells.at_risk_at(t0).any():
        raise DataError(
            f"Nobody in the {cohort.name} is at risk at t0={t0:g}: those who last that long enter later. A sample from "
            "a stock must be drawn before each cohort reaches t0, and the comparison cohort reaches it first. Use a "
            "later t0, or a sample that was drawn earlier."
        )
    return cohort.take(chosen)


def present(cohort: Cohort, time: float) -> Cohort:
    """Without those who enter later, who are no fair sample of the survivors."""
    return cohort.take(cohort.spells.at_risk_at(time))


def while_untreated(exposures: Exposures, treated: Cohort, t0: float) -> tuple[Cohort, float]:
    """The treated cohort censored at each spell's own exposure, and up to when it is well observed so."""
    if (exposures.exposure[treated.rows] == t0).all():
        return treated, t0
    early = exposures.cohort(treated.members, treated.name, exposures.exposure)
    if not len(early.rows):
        return early, 0.0
    crowded = well_observed(early.spells, early.people.count)
    return early, min(t0, exposures.reach(early, unbroken_since(early, t0)), *([crowded[1]] if crowded else []))


def horizons_for(exposures: Exposures, cohorts: list[Cohort], t0: float, longest: float = np.inf) -> np.ndarray:
    """The stated horizons if every cohort is observed that long. By default ten, up to where they all are."""
    stated, clock = exposures.study.args.horizons, exposures.study.clock
    ends = [exposures.reach(cohort, t0) for cohort in cohorts]
    reaches = [end - t0 for end in ends]
    if stated is not None:
        if clock.add(t0, max(stated)) > min(ends):
            cohort = cohorts[int(np.argmin(reaches))]
            state = "observed" if cohort.untreated_until is None else "observed untreated"
            if len(gaps := gaps_after(cohort, t0)):
                state = f"not at risk from {gaps[0, 0]:g} until later spells enter at {gaps[0, 1]:g}, and so {state}"
            cure = "Use horizons up to that, or a comparison cohort that is exposed later."
            if exposures.actual is not None:
                cure = (
                    "A placebo is followed only until the real reform. Use horizons up to that, or an earlier placebo."
                )
            raise DataError(
                f"The horizon {max(stated):g} is too long: the {cohort.name} is {state} for only "
                f"{min(reaches):.6g} after t0={t0:g}. {cure}"
            )
        return np.array(stated)
    longest = min(
        *reaches,
        longest,
        max(cohort.spells.time.max() for cohort in cohorts) - t0 + (exposures.lattice.step if exposures.lattice else 0),
    )
    # At the very end, the few who are still untreated would give wild estimates and false intervals.
    crowded = [well_observed(cohort.spells, cohort.people.count) for cohort in cohorts]
    step = exposures.lattice.step if exposures.lattice else 0
    longest = min([longest, *(each[1] - t0 + step for each in crowded if each and each[1] > t0)])
    horizons = clock.grid(0, longest, _DEFAULT_HORIZONS + 1)[1:]
    if exposures.lattice is not None:
        horizons = clock.settle(np.unique(np.floor(exposures.lattice.steps(horizons))) * exposures.lattice.step)
    return horizons[horizons > 0] if (horizons > 0).any() else np.array([longest])


def offsets_for(study: Study[CohortSettings], cohorts: list[Cohort], t0: float, horizons: np.ndarray) -> np.ndarray:
    """How long after t0 hazards are reported. By default, no later than every cohort has spells."""
    if study.args.after is not None:
        return np.array(study.args.after)
    last = min(study.args.stop or np.inf, *(cohort.spells.time.max() for cohort in cohorts))
    return np.append(0, horizons[study.clock.settle(t0 + horizons) <= last] if len(study.args.t0) == 1 else [])


def common_range(exposures: Exposures, cohorts: list[Cohort], t0: float, offsets: np.ndarray) -> HazardRange:
    """From t0 for as long as all cohorts are well observed, so that their kernels are corrected alike."""
    stop, fixed = exposures.study.args.stop, not isinstance(exposures.study.args.bandwidth, str)
    ranges = [hazard_range(c.spells, c.people, c.clock, exposures.lattice, t0, stop, None, fixed) for c in cohorts]
    shortest = min(ranges, key=lambda each: each.stop)
    wanted = min(exposures.study.clock.add(t0, offsets.max()), *(c.spells.time.max() for c in cohorts), stop or np.inf)
    return (
        shortest
        if wanted <= shortest.stop
        else hazard_range(cohorts[0].spells, cohorts[0].people, cohorts[0].clock, exposures.lattice, t0, wanted, None)
    )
