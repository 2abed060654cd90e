"""Two cohorts at one elapsed duration: those who are exposed there, and those who will be later."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxdur.data.spells import Spells
from jaxdur.engine.problem import Cells, People
from jaxdur.errors import DataError
from jaxdur.estimators.cohorts.settings import CohortSettings
from jaxdur.estimators.common.study import Study, select_rows
from jaxdur.estimators.hazards.lattice import Lattice
from jaxdur.estimators.hazards.ranges import HazardRange, exit_lattice, hazard_range

_DEFAULT_HORIZONS = 10


@dataclass(frozen=True)
class Cohort:
    """Some of a study's `size` rows, with their spells as this comparison sees them."""

    name: str
    rows: np.ndarray
    size: int
    spells: Spells
    people: People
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
    """When each spell is exposed, or would have been. For a placebo, `actual` is when it really was."""

    study: Study[CohortSettings]
    exposure: np.ndarray
    name: str
    actual: np.ndarray | None = None

    @cached_property
    def lattice(self) -> Lattice | None:
        return exit_lattice(self.study.spells, self.study.people, self.study.args.time_step)

    def cohort(self, chosen: np.ndarray, name: str, censored_at: np.ndarray | None) -> Cohort:
        """An exit at the very time of exposure is a treated one, so a spell is censored just before that time."""
        study = self.study
        whole = Cohort(
            name=name,
            rows=np.arange(len(chosen)),
            size=len(chosen),
            spells=study.spells,
            people=study.people,
            untreated_until=censored_at,
        )
        cohort = whole.take(chosen)
        if cohort.untreated_until is None:
            return cohort
        limit, time = cohort.untreated_until, cohort.spells.time
        cut = time >= limit * (1 - 1e-12)
        return replace(
            cohort,
            spells=Spells(np.where(cut, self.just_before(np.where(cut, limit, 0)), time), cohort.spells.exited & ~cut),
        )

    def just_before(self, times: np.ndarray) -> np.ndarray:
        if self.lattice is None:
            return times * (1 - 1e-10)
        return np.maximum(self.lattice.time(np.ceil(self.lattice.position(times)) - 1), 0)

    def treated(self, t0: float) -> Cohort:
        width, exposure, slack = self.study.args.cohort_width, self.exposure, 1e-9 * max(t0, 1e-3)
        chosen = (
            (exposure <= t0 + slack)
            & (exposure >= 0)
            & (exposure > t0 - (2 * slack if width is None else width) + slack)
        )
        if not chosen.any():
            earlier = exposure[(exposure <= t0) & (exposure >= 0)]
            cure = (
                f"The nearest before it is {earlier.max():g}: use that t0, or a cohort_width above "
                f"{t0 - earlier.max():g}."
                if len(earlier)
                else self._range_seen()
            )
            raise DataError(
                f"The treated cohort is empty: no spell has {self.name} at "
                f"{t0:g}{'' if width is None else f' or less than {width:g} before'}. {cure}"
            )
        return self.cohort(chosen, "treated cohort", self.actual)

    def comparison(self, t0: float, bounds: list[float] | None) -> Cohort:
        low, high = (
            (t0, t0 + (self.study.args.comparison_width or np.inf)) if bounds is None else (bounds[0], bounds[-1])
        )
        chosen = (
            (self.exposure > t0 + 1e-9 * max(t0, 1e-3))
            & (self.exposure >= low * (1 - 1e-9))
            & (self.exposure <= high * (1 + 1e-9))
        )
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

    def reach(self, cohort: Cohort, t0: float) -> float:
        """The duration before which the cohort's survival is known."""
        time, last = cohort.spells.time, cohort.spells.time.max()
        limit = np.inf if cohort.untreated_until is None else cohort.untreated_until.max()
        if cohort.spells.exited[time == last].all():
            return float(limit)
        following = (
            last * (1 + 2e-10) if self.lattice is None else self.lattice.time(np.floor(self.lattice.position(last)) + 1)
        )
        return float(min(following, limit))


def survivors(cohort: Cohort, t0: float) -> Cohort:
    chosen = cohort.spells.time >= t0 * (1 - 1e-9)
    if not chosen.any():
        longest = f"Its longest spell lasts {cohort.spells.time.max():g}" if len(chosen) else "It has no spells here"
        raise DataError(f"The {cohort.name} is empty at t0={t0:g}. {longest}: use an earlier t0 or wider cohorts.")
    return cohort.take(chosen)


def horizons_for(exposures: Exposures, cohorts: list[Cohort], t0: float, longest: float = np.inf) -> np.ndarray:
    """The stated horizons if every cohort is observed that long. By default ten, up to where they all are."""
    stated, reaches = exposures.study.args.horizons, [exposures.reach(cohort, t0) - t0 for cohort in cohorts]
    if stated is not None:
        if max(stated) > min(reaches) + 1e-9 * (t0 + max(stated)):
            cohort = cohorts[int(np.argmin(reaches))]
            state = "observed" if cohort.untreated_until is None else "observed untreated"
            raise DataError(
                f"The horizon {max(stated):g} is too long: the {cohort.name} is {state} for only "
                f"{min(reaches):.6g} after t0={t0:g}. Use horizons up to that, or a comparison cohort that is "
                "exposed later."
            )
        return np.array(stated)
    longest = min(
        *reaches,
        longest,
        max(cohort.spells.time.max() for cohort in cohorts) - t0 + (exposures.lattice.step if exposures.lattice else 0),
    )
    horizons = np.linspace(0, longest, _DEFAULT_HORIZONS + 1)[1:]
    if exposures.lattice is not None:
        horizons = np.unique(np.floor(horizons / exposures.lattice.step + 1e-9)) * exposures.lattice.step
    return horizons[horizons > 0] if (horizons > 0).any() else np.array([longest])


def offsets_for(study: Study[CohortSettings], horizons: np.ndarray) -> np.ndarray:
    """How long after t0 hazards are reported."""
    if study.args.after is not None:
        return np.array(study.args.after)
    return np.append(0, horizons) if len(study.args.t0) == 1 else np.zeros(1)


def common_range(exposures: Exposures, cohorts: list[Cohort], t0: float, offsets: np.ndarray) -> HazardRange:
    """From t0 for as long as all cohorts are well observed, so that their kernels are corrected alike."""
    stop = exposures.study.args.stop
    ranges = [hazard_range(c.spells, c.people, exposures.lattice, t0, stop, None) for c in cohorts]
    shortest = min(ranges, key=lambda each: each.stop)
    wanted = min(t0 + offsets.max(), *(c.spells.time.max() for c in cohorts), stop or np.inf)
    return (
        shortest
        if wanted <= shortest.stop
        else hazard_range(cohorts[0].spells, cohorts[0].people, exposures.lattice, t0, wanted, None)
    )
