"""Building blocks of the cohort estimators: probabilities, totals and hazards, each with its influence on every row."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from jaxdur.data.spells import Spells
from jaxdur.engine.problem import Cells, Part, People
from jaxdur.engine.shapes import bucket, pad
from jaxdur.estimators.hazard_range import HazardRange
from jaxdur.estimators.risk_sets import RiskSets
from jaxdur.estimators.smoother import Smoother, Smoothing
from jaxdur.estimators.study import select_rows
from jaxdur.estimators.survival_curve import CurveArrays, CurveStatistic


@dataclass(frozen=True, eq=False)
class Quantity:
    """`influence(k)` is the derivative of estimate k with respect to the weight of each of `rows`."""

    part: Part
    estimate: np.ndarray
    rows: np.ndarray
    influence: Callable[[int], np.ndarray]
    bandwidth: np.ndarray | None = None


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


def staying(cohort: Cohort, begin: float, ends: np.ndarray) -> Quantity:
    """P(T ≥ end | T ≥ begin), the ratio of two left limits of the Kaplan–Meier curve."""
    spells, slack = cohort.spells, 1e-9 * max(ends.max(), 1e-3)
    counted = spells.exited & (spells.time >= begin - slack) & (spells.time < ends.max() - slack)
    sets = RiskSets.of(
        replace(spells, exited=counted), replace(cohort.people, weight=cohort.people.weight * cohort.factor)
    )
    slot, survival, slopes = sets.slot(ends - slack, "left"), sets.survival, sets.log_survival_slopes
    cells = (
        sets.cells
        if cohort.closeness is None
        else replace(sets.cells, share=cohort.closeness[:, None] * sets.cells.share)
    )
    arrays = CurveArrays(sets.padded_times, pad(slot.astype(np.int32), bucket(len(slot), least=16)), np.array(0.0))
    part = Part(CurveStatistic(False), arrays, cohort.spread(cells), np.arange(len(slot)), 5 * sets.size)

    def influence(k: int) -> np.ndarray:
        return -survival[slot[k]] * cohort.factor * sets.influence(slopes * (np.arange(len(slopes)) <= slot[k]))

    return Quantity(part, survival[slot], cohort.rows, influence)


def _total(_: None, weights: Array) -> tuple[Array, Array]:
    return weights, weights[0] >= 0


def total(cohort: Cohort) -> Quantity:
    factor = np.broadcast_to(cohort.factor, cohort.rows.shape)
    cells = Cells(np.zeros((len(factor), 1), int), 1, 1.0 if cohort.closeness is None else factor[:, None])
    return Quantity(
        Part(_total, None, cohort.spread(cells), np.arange(1), 1),
        np.array([cohort.people.mass @ factor]),
        cohort.rows,
        lambda _: factor,
    )


def hazard(
    cohort: Cohort, span: HazardRange, smoothing: Smoothing, at: np.ndarray, warn: Callable[[str], None]
) -> Quantity:
    smoother = Smoother(cohort.spells, cohort.people, span, smoothing, cohort.closeness)
    smoothed = smoother.smooth(at, analytic=False)
    for warning in smoothed.warnings:
        warn(warning)
    part = replace(smoothed.part, cells=cohort.spread(smoothed.part.cells))
    return Quantity(
        part,
        smoothed.hazard,
        cohort.rows,
        lambda k: smoother.influence(smoothed.part, k, smoothed.bandwidth[k]),
        smoothed.bandwidth,
    )
