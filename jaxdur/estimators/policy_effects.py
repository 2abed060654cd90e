"""A reform's effects on exit probabilities and hazards, at one elapsed duration."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.data.spells import Spells
from jaxdur.engine.intervals import critical_value
from jaxdur.errors import DataError
from jaxdur.estimators import quantities
from jaxdur.estimators.analysis import DIFFERENCE, POSITIVE, PROBABILITY, Block
from jaxdur.estimators.cohort_tables import CohortTables
from jaxdur.estimators.cohorts import Exposures, hazards, horizons_for, leaving, offsets_for, survivors
from jaxdur.estimators.derived import Derived, Report
from jaxdur.estimators.hazard_range import hazard_range
from jaxdur.estimators.quantities import Cohort, Quantity

Pair = list[Derived | Quantity]


class Effects:
    """The rows for one t0 and one reform, true or placebo."""

    def __init__(
        self,
        report: Report,
        tables: CohortTables,
        exposures: Exposures,
        t0: float,
        strata: np.ndarray | None,
        prefix: str,
        index: dict[str, float],
    ) -> None:
        self.report, self.tables, self.exposures, self.t0, self.prefix = report, tables, exposures, t0, prefix
        self.args, self.index = exposures.study.args, index | {"start": t0}
        self.within = self.args.comparison == "before"
        treated = exposures.treated(t0)
        cohorts = (
            [self._aligned(treated)] * 2 if self.within else [treated, exposures.comparison(t0, self.args.comparison)]
        )
        self.pairs = (
            [cohorts]
            if strata is None
            else [self._stratum(cohorts, strata, code) for code in np.unique(strata[survivors(cohorts[0], t0).rows])]
        )
        self.pairs = [
            [survivors(first, t0), second if self.within else survivors(second, t0)] for first, second in self.pairs
        ]
        self.sizes = [quantities.total(first) for first, _ in self.pairs] if strata is not None else []

    def _stratum(self, cohorts: list[Cohort], strata: np.ndarray, code: int) -> list[Cohort]:
        label = self.exposures.study.table.frame[self.args.average_over].iloc[int(np.argmax(strata == code))]
        return [
            cohort.take(strata[cohort.rows] == code, f"{cohort.name} with {self.args.average_over} = {label}")
            for cohort in cohorts
        ]

    def _aligned(self, cohort: Cohort) -> Cohort:
        """Each spell on a clock that shows t0 at its own exposure, so that the jump is in one place for all."""
        shift = np.maximum(self.t0 - self.exposures.exposure[cohort.rows], 0)
        if (lattice := self.exposures.lattice) is not None:
            shift = (np.ceil(lattice.position(self.t0)) - np.ceil(lattice.position(self.t0 - shift))) * lattice.step
        if not shift.any():
            return cohort
        # An exit at zero is at risk there, so entry is just before.
        entry = shift - (1e-9 * self.t0 if lattice is None else lattice.step * (cohort.spells.time == 0).any())
        return replace(cohort, spells=Spells(cohort.spells.time + shift, cohort.spells.exited, entry))

    def _averaged(self, pairs: list[Pair]) -> Pair:
        """Over the strata, by their shares among the treated cohort's survivors."""
        if not self.sizes:
            return pairs[0]

        def mean(*values: Any) -> Any:
            sizes = values[: len(pairs)]
            return sum(size * value for size, value in zip(sizes, values[len(pairs) :], strict=True)) / sum(sizes)

        return [Derived.of(mean, *self.sizes, *side) for side in zip(*pairs, strict=True)]

    def add(self) -> None:
        t0, followed = self.t0, [cohort for pair in self.pairs for cohort in pair[: 1 if self.within else 2]]
        horizons = horizons_for(self.exposures, followed, t0, t0 if self.within else np.inf)
        if self.within and not 0 < horizons.max() <= t0:
            raise DataError(f"comparison='before' looks back from t0={t0:g}, so horizons can be at most that.")
        exits = self._averaged(
            [
                [
                    leaving(first, t0, horizons),
                    self._before(second, horizons) if self.within else leaving(second, t0, horizons),
                ]
                for first, second in self.pairs
            ]
        )
        self._add_pair("exit", exits, {"horizon": horizons}, DIFFERENCE, PROBABILITY)
        offsets = offsets_for(self.exposures.study, horizons)
        found = [self._hazards(pair, offsets) for pair in self.pairs]
        if any(pair is None for pair in found):
            return
        index = {"time": t0 + offsets, "horizon": offsets}
        for pair in found if not self.prefix else ():
            self.tables.bandwidths(self.index | index, pair)
        both = self._averaged(found)
        blocks = self._add_pair("hazard", both, index, (-np.inf, np.inf), POSITIVE)
        ratio = self.report.add(
            f"{self.prefix}hazard_ratio", Derived.of(lambda a, b: a / b, *both), self.index | index, POSITIVE
        )
        if self.exposures.study.analytic and not self.prefix:
            interval = fieller(blocks, critical_value(self.args.level))
            self.tables.add(
                "fieller",
                pd.DataFrame(
                    self.index | index | {"estimate": ratio.estimate, "conf_low": interval[0], "conf_high": interval[1]}
                ),
            )
            if self.args.ratio_interval == "fieller":
                self.report.set_interval(ratio, interval)

    def _add_pair(
        self, name: str, pair: Pair, index: dict[str, Any], limits: tuple[float, float], bounds: tuple[float, float]
    ) -> list[Block]:
        blocks = [
            self.report.add(
                f"{self.prefix}{name}_difference", Derived.of(lambda a, b: a - b, *pair), self.index | index, limits
            )
        ]
        for side, value in zip(("treated", "comparison"), pair, strict=True) if not self.prefix else ():
            # The hazard just before t0 is one number, which stands beside each later one.
            repeated = Derived.of(lambda own, other: own + 0 * other, value, pair[0]) if self.within else value
            blocks.append(self.report.add(f"{name}_{side}", repeated, self.index | index, bounds))
        return blocks

    def _before(self, cohort: Cohort, horizons: np.ndarray) -> Derived:
        earliest = self.t0 - horizons.max()
        to_start, to_t0 = (
            quantities.staying(cohort, earliest, ends) for ends in (self.t0 - horizons, np.array([self.t0]))
        )
        return Derived.of(lambda first, last: 1 - last / first, to_start, to_t0)

    def _hazards(self, pair: list[Cohort], offsets: np.ndarray) -> Any:
        if not self.within:
            return hazards(self.exposures, pair, self.t0, offsets)
        if (after := hazards(self.exposures, pair[:1], self.t0, offsets)) is None:
            return None
        spells, lattice = pair[1].spells, self.exposures.lattice
        span = hazard_range(spells, pair[1].people, lattice, None, self.t0, None)
        span = replace(span, points=span.points[span.points < self.t0 * (1 - 1e-9)])
        early = replace(pair[1], spells=replace(spells, exited=spells.exited & (spells.time < self.t0 * (1 - 1e-9))))
        before = hazards(self.exposures, [early], self.t0, np.zeros(1), span)
        return before and after + before


def fieller(blocks: list[Block], z: float) -> tuple[np.ndarray, np.ndarray]:
    """The ratios r for which top − r · bottom is within z errors of zero (appendix A.2), among r ≥ 0."""
    difference, top, bottom = blocks
    v_top, v_bottom, v_difference = (np.square(np.asarray(block.std_error)) for block in (top, bottom, difference))
    a = bottom.estimate**2 - z**2 * v_bottom
    b = top.estimate * bottom.estimate - z**2 * (v_top + v_bottom - v_difference) / 2
    c = top.estimate**2 - z**2 * v_top
    with np.errstate(all="ignore"):
        root = np.sqrt(b**2 - a * c)
        return np.where(c <= 0, 0, c / (b + root)), np.where(a <= 0, np.inf, (b + root) / a)
