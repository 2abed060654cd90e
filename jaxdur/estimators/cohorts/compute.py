"""Building blocks of the cohort estimators: probabilities, totals and hazards, each with its influence on every row."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdur.engine.influence.slopes import Slopes
from jaxdur.engine.problem import Cells, Part
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError, plural
from jaxdur.estimators.cohorts.derived import Derived, Quantity
from jaxdur.estimators.cohorts.prepare import Cohort, Exposures, common_range
from jaxdur.estimators.cohorts.programs import total_weight
from jaxdur.estimators.common.incidence import Incidence
from jaxdur.estimators.common.risk_sets import RiskSets, Running
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.curves.programs import CurveArrays, CurveStatistic
from jaxdur.estimators.hazards.compute import Smoother
from jaxdur.estimators.hazards.prepare import Smoothing, note_plain_intervals, smoothing_of
from jaxdur.estimators.hazards.ranges import HazardRange

_FEW_EXITS = 10


def staying(cohort: Cohort, begin: float, ends: np.ndarray) -> Quantity:
    """P(T ≥ end | T ≥ begin), the ratio of two left limits of the Kaplan–Meier curve."""
    sets, slot, part = _curve(cohort, begin, ends, False)
    survival = sets.survival[slot]
    return Quantity(part, survival, Running(sets, sets.log_survival_slopes, slot, -survival).on(part.cells))


def incidence(cohort: Cohort, t0: float, horizons: np.ndarray) -> Quantity:
    """The probability of a wanted exit in [t0, t0 + horizon), for those who last until t0."""
    sets, slot, part = _curve(cohort, t0, t0 + horizons, True)
    return Quantity(part, (own := Incidence(sets)).curve[slot], own.running(slot).on(part.cells))


def _curve(cohort: Cohort, begin: float, ends: np.ndarray, competing: bool) -> tuple[RiskSets, np.ndarray, Part]:
    """The risk sets of the exits from `begin` on, the last slot before each end, and the statistic there."""
    spells, begin, ends = cohort.spells, float(cohort.clock.settle(begin)), cohort.clock.settle(ends)
    counted = spells.exited & (spells.time >= begin) & (spells.time < ends.max())
    people = replace(cohort.people, weight=cohort.people.weight * cohort.factor)
    sets = replace(RiskSets.of(replace(spells, exited=counted), people), wanted=spells.wanted if competing else None)
    slot, cells, length = sets.slot(ends, "left"), sets.cells, bucket(len(ends), least=16)
    if cohort.closeness is not None:
        cells = replace(cells, share=cohort.closeness[:, None] * cells.share)
    arrays, outputs = (
        CurveArrays(sets.padded_times, pad(slot.astype(np.int32), length), np.array(0.0)),
        np.arange(len(slot)),
    )
    part = Part(
        CurveStatistic(competing), arrays, cohort.spread(cells), outputs + 2 * length * competing, 5 * sets.size
    )
    return sets, slot, part


def total(cohort: Cohort) -> Quantity:
    factor = np.broadcast_to(cohort.factor, cohort.rows.shape)
    cells = Cells(np.zeros((len(factor), 1), int), 1, 1.0 if cohort.closeness is None else factor[:, None])
    part = Part(total_weight, None, cohort.spread(cells), np.arange(1), 1)
    return Quantity(part, np.array([cohort.people.mass @ factor]), Slopes.held(part.cells, np.ones((1, 1))))


def hazard(
    cohort: Cohort, span: HazardRange, smoothing: Smoothing, at: np.ndarray, warn: Callable[[str], None]
) -> Quantity:
    try:
        smoothed = Smoother(cohort.spells, cohort.people, span, smoothing, cohort.closeness).smooth(at)
    except DataError as error:
        raise DataError(f"In the {cohort.name}: {error}") from None
    for warning in smoothed.warnings:
        warn(warning)
    part = replace(smoothed.part, cells=cohort.spread(smoothed.part.cells))
    return Quantity(
        part=part,
        estimate=smoothed.hazard,
        slopes=smoothed.slopes._replace(cells=part.cells),
        bandwidth=smoothed.bandwidth,
        centre=smoothed.centre,
        spread=smoothed.spread,
    )


def leaving(cohort: Cohort, t0: float, horizons: np.ndarray) -> Derived:
    """The probability of an exit in [t0, t0 + horizon), for those who last until t0."""
    return Derived.of(lambda stays: 1 - stays, staying(cohort, t0, t0 + horizons))


def warn_if_few(study: Study[Settings], cohorts: list[Cohort], t0: float, horizons: np.ndarray) -> None:
    end = study.clock.add(t0, horizons.min())
    for cohort in cohorts:
        time, count = cohort.spells.time, cohort.people.count
        if (exits := count[cohort.spells.exited & (time >= t0) & (time < end)].sum()) < _FEW_EXITS:
            study.warn(
                f"The {cohort.name} has only {plural(exits, 'exit')} within {horizons.min():.4g} of t0={t0:g}, so "
                "intervals there may be too narrow. Use wider cohorts or longer horizons."
            )
            return


def hazards(
    exposures: Exposures, cohorts: list[Cohort], t0: float, offsets: np.ndarray, span: HazardRange | None = None
) -> list[Quantity] | None:
    """Boundary estimates from the right of t0. Where the data are too few to choose a bandwidth, a warning and None."""
    study, args = exposures.study, exposures.study.args
    if args.bandwidth is None:
        return None
    if not isinstance(args.bandwidth, str) and len(args.bandwidth) > 1:
        raise DataError("bandwidth must be one number or a rule here.")
    smoothing = smoothing_of(args, "both", args.bandwidth, args.undersmooth, args.hazard_interval)
    note_plain_intervals(study, smoothing)

    def warn(message: str) -> None:
        edge = "Some chosen bandwidths are at an edge of their grid: see the table bandwidths, and pass others."
        study.warn(edge if "edge of the grid" in message else message)

    try:
        span = span or common_range(exposures, cohorts, t0, offsets)
        return [hazard(cohort, span, smoothing, study.clock.settle(t0 + offsets), warn) for cohort in cohorts]
    except DataError as error:
        if not isinstance(args.bandwidth, str):
            raise
        study.warn(f"No hazards are given for t0={t0:g}. {error}")
        return None
