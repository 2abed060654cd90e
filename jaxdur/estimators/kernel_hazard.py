"""Kernel hazards (van den Berg, Bozio and Costa Dias 2020, section 4.1 and appendix B)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdur.core.kernels import Kernel
from jaxdur.engine.problem import Sample
from jaxdur.errors import DataError
from jaxdur.estimators.analysis import POSITIVE, Analysis, Block, Fit
from jaxdur.estimators.conditioning import bandwidth_facts, neighbourhoods, with_given_values
from jaxdur.estimators.hazard_range import HazardRange, exit_lattice, hazard_range
from jaxdur.estimators.smoother import Smoother, Smoothing
from jaxdur.estimators.study import Study, describe, fit_groups
from jaxdur.results.panel import Panel

_POINTS = 101


def analyse(study: Study) -> Analysis:
    args, given = study.args, with_given_values(study)
    smoothing = smoothing_of(args)
    fits = fit_groups(study.groups(), lambda group: _fit(group, smoothing, given))
    surface = not isinstance(args.bandwidth, str) and len(args.bandwidth) > 1
    series = [*given, "bandwidth"] if surface else list(given)
    panels = [Panel("hazard", "time", args.time, "Hazard", series=series)]
    return Analysis(fits, panels)


def smoothing_of(args: Any) -> Smoothing:
    if not isinstance(args.bandwidth, str) and (args.bandwidths is not None or args.undersmooth != 1):
        raise DataError("bandwidths and undersmooth apply to a chosen bandwidth: 'local', 'global' or 'cv'.")
    return Smoothing(kernel_of(args), args.boundary, args.bandwidth, args.bandwidths, args.undersmooth)


def kernel_of(args: Any) -> Kernel:
    return Kernel(args.kernel, local_linear=args.method == "local-linear")


def range_of(study: Study) -> HazardRange:
    args, lattice = study.args, exit_lattice(study.spells, study.people, study.args.time_step)
    at = None if args.at is None else np.array(args.at)
    return hazard_range(study.spells, study.people, lattice, args.start, args.stop, at)


def smoothers(
    study: Study, span: HazardRange, smoothing: Smoothing, given: dict[str, list[float]]
) -> Iterator[tuple[dict[str, float], Smoother]]:
    for point, closeness in neighbourhoods(study, given):
        yield point, Smoother(study.spells, study.people, span, smoothing, closeness)


def range_facts(study: Study, span: HazardRange, given: dict[str, list[float]]) -> dict[str, float]:
    return {"start": span.start, "stop": span.stop, "time_step": span.step} | bandwidth_facts(study, given)


def warn_at(study: Study, point: dict[str, float], warnings: list[str]) -> None:
    for warning in warnings:
        study.warn(f"At {describe(point)}: {warning}" if point else warning)


def _fit(study: Study, smoothing: Smoothing, given: dict[str, list[float]]) -> Fit:
    span = range_of(study)
    at = np.linspace(span.start, span.stop, _POINTS) if study.args.at is None else np.array(study.args.at)
    blocks, parts = [], []
    for point, smoother in smoothers(study, span, smoothing, given):
        smoothed = smoother.smooth(at, study.analytic)
        warn_at(study, point, smoothed.warnings if smoother.sets.exited.any() else ["There are no exits to smooth."])
        parts.append(smoothed.part)
        for rows in np.arange(len(smoothed.hazard)).reshape(-1, len(at)):
            error = None if smoothed.std_error is None else smoothed.std_error[rows]
            index = {**point, "time": at, "bandwidth": smoothed.bandwidth[rows]}
            blocks.append(Block("hazard", smoothed.hazard[rows], error, index, bounds=POSITIVE, curve=True))
    return Fit(blocks, Sample(study.people, parts), range_facts(study, span, given))
