"""Building blocks of the cohort estimators: probabilities, totals and hazards, each with its influence on every row."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdur.engine.problem import Cells, Part
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.cohorts.derived import Derived, Quantity
from jaxdur.estimators.cohorts.prepare import Cohort, Exposures, common_range
from jaxdur.estimators.cohorts.programs import total_weight
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.curves.programs import CurveArrays, CurveStatistic
from jaxdur.estimators.hazards.compute import Smoother
from jaxdur.estimators.hazards.prepare import Smoothing, smoothing_of
from jaxdur.estimators.hazards.ranges import HazardRange


def staying(cohort: Cohort, begin: float, ends: np.ndarray) -> Quantity:
    """P(T ≥ end | T ≥ begin), the ratio of two left limits of the Kaplan–Meier curve."""
    spells, begin, ends = cohort.spells, float(cohort.clock.settle(begin)), cohort.clock.settle(ends)
    counted = spells.exited & (spells.time >= begin) & (spells.time < ends.max())
    sets = RiskSets.of(
        replace(spells, exited=counted), replace(cohort.people, weight=cohort.people.weight * cohort.factor)
    )
    slot, survival, slopes = sets.slot(ends, "left"), sets.survival, sets.log_survival_slopes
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


def total(cohort: Cohort) -> Quantity:
    factor = np.broadcast_to(cohort.factor, cohort.rows.shape)
    cells = Cells(np.zeros((len(factor), 1), int), 1, 1.0 if cohort.closeness is None else factor[:, None])
    return Quantity(
        Part(total_weight, None, cohort.spread(cells), np.arange(1), 1),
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
        part=part,
        estimate=smoothed.hazard,
        rows=cohort.rows,
        influence=lambda k: smoother.influence(smoothed.part, k, smoothed.bandwidth[k]),
        bandwidth=smoothed.bandwidth,
    )


def leaving(cohort: Cohort, t0: float, horizons: np.ndarray) -> Derived:
    """The probability of an exit in [t0, t0 + horizon), for those who last until t0."""
    return Derived.of(lambda stays: 1 - stays, staying(cohort, t0, t0 + horizons))


def hazards(
    exposures: Exposures, cohorts: list[Cohort], t0: float, offsets: np.ndarray, span: HazardRange | None = None
) -> list[Quantity] | None:
    """Boundary estimates from the right of t0. Where the data are too few to choose a bandwidth, a warning and None."""
    study, args = exposures.study, exposures.study.args
    if args.bandwidth is None:
        return None
    if not isinstance(args.bandwidth, str) and len(args.bandwidth) > 1:
        raise DataError("bandwidth must be one number or a rule here.")
    smoothing = smoothing_of(args, "both", args.bandwidth, args.undersmooth)

    def warn(_: str) -> None:
        study.warn(
            "Some chosen bandwidths are at an edge of their grid. See the table bandwidths, and pass "
            "others to look further."
        )

    try:
        span = span or common_range(exposures, cohorts, t0, offsets)
        return [hazard(cohort, span, smoothing, study.clock.settle(t0 + offsets), warn) for cohort in cohorts]
    except DataError as error:
        if not isinstance(args.bandwidth, str):
            raise
        study.warn(f"No hazards are given for t0={t0:g}. {error}")
        return None


def survival_gap(cohorts: list[Cohort], times: np.ndarray) -> Derived:
    """The difference in P(T ≥ time)."""
    return Derived.of(lambda first, second: first - second, *(staying(cohort, 0, times) for cohort in cohorts))
