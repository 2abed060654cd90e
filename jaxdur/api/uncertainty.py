"""Errors, intervals and bands for an analysis: from its replicates, or from its influence functions."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdur.data.design.columns import listing
from jaxdur.engine.influence.bands import band_critical_value, band_points
from jaxdur.engine.influence.sums import Linearisation
from jaxdur.engine.intervals import NO_INTERVAL_ABOVE, WARN_ABOVE, Summary, critical_value, summarise
from jaxdur.errors import plural
from jaxdur.estimators.common.analysis import Analysis, Block
from jaxdur.results.covariance import MOST_STORED, Analytic, Deferred


class Uncertainty(NamedTuple):
    """`values` has the errors, the intervals' two ends, and the bands' if there are any."""

    values: np.ndarray
    warnings: list[str]
    facts: dict[str, int]
    covariance: Analytic = None


def band_numbers(analysis: Analysis) -> np.ndarray:
    """For each row of the tidy table, a number for the band that it belongs to, or −1."""
    blocks = analysis.blocks
    first: dict[tuple[int, str | int], int] = {}
    numbers = [first.setdefault((id(label), b.band or k), k) if b.curve else -1 for k, (label, b) in enumerate(blocks)]
    return np.repeat(numbers, [len(block.estimate) for _, block in blocks])


def _with_rows(analysis: Analysis) -> list[tuple[Block, slice]]:
    ends = np.cumsum([len(block.estimate) for _, block in analysis.blocks]).tolist()
    return [(b, slice(end - len(b.estimate), end)) for (_, b), end in zip(analysis.blocks, ends, strict=True)]


def _centre(block: Block) -> np.ndarray:
    return block.estimate if block.centre is None else np.where(np.isnan(block.estimate), np.nan, block.centre)


def _limits(block: Block, error: np.ndarray, critical: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    if block.limits is None:
        return _centre(block) - critical * error, _centre(block) + critical * error
    low, high = np.where(np.isnan(error + critical + block.estimate), np.nan, block.limits(error, critical))
    return low, high


def from_replicates(analysis: Analysis, replicates: np.ndarray, level: float, interval: str) -> Uncertainty:
    blocks, curve, z = _with_rows(analysis), band_numbers(analysis), critical_value(level)
    sizes, centre = [len(b.estimate) for b, _ in blocks], np.concatenate([_centre(b) for b, _ in blocks]).astype(float)
    summary = summarise(centre, replicates, curve, level, interval, np.repeat([b.open_ended for b, _ in blocks], sizes))
    values = np.array(summary[:5])
    for block, rows in blocks:
        if block.centre is not None and block.limits is not None:  # Replicates cannot show exits that did not happen.
            if interval == "percentile":
                values[1:3, rows] = _limits(block, values[0, rows], z)
            values[3:, rows] = _limits(block, values[0, rows], summary.band_critical[rows])
    warnings = _failure_warnings(summary, replicates.shape[1], np.repeat([block.term for block, _ in blocks], sizes))
    return Uncertainty(
        values[: 5 if (curve >= 0).any() else 3], warnings, {"failed_replicates": summary.failed_replicates}
    )


def _failure_warnings(summary: Summary, replicates: int, terms: np.ndarray) -> list[str]:
    warnings = []
    if summary.failed_replicates > WARN_ABOVE * replicates:
        failing = list(dict.fromkeys(terms[summary.failures > 0]))
        which = f"for {listing(failing)}, but for no other term" if {*terms} - {*failing} else "wholly or in part"
        warnings.append(
            f"{summary.failed_replicates:,} of {replicates:,} replicates failed, {which}. What failed is left out, "
            "and as failures are not a random subset those intervals may mislead. Sparse data are the usual cause; "
            "scheme='bayesian' gives no spell a weight of zero. With precision='float32', try float64 first."
        )
    if (lost := summary.failures > NO_INTERVAL_ABOVE * replicates).any():
        warnings.append(
            f"No interval is given for {plural(lost.sum(), 'estimate')} ({', '.join(dict.fromkeys(terms[lost]))}), "
            f"because more than {NO_INTERVAL_ABOVE:.0%} of their replicates failed."
        )
    return warnings


def from_influence(analysis: Analysis, level: float, bands: bool) -> Uncertainty:
    blocks, curve = _with_rows(analysis), band_numbers(analysis)
    joint = _Joint(analysis, whole=bands)
    errors, z = joint.errors, critical_value(level)
    critical = np.full(len(errors), np.nan)
    for number in np.unique(curve[curve >= 0]) if bands else ():
        points = band_points(np.flatnonzero((curve == number) & (errors > 0)))
        critical[curve == number] = band_critical_value(joint.covariance(points), level)
    values = np.concatenate(
        [
            [
                errors[rows],
                *(block.interval or _limits(block, errors[rows], z)),
                *_limits(block, errors[rows], critical[rows]),
            ]
            for block, rows in blocks
        ],
        axis=1,
    )
    covariance = Deferred(joint.covariance, len(errors))
    stored = covariance.stored() if joint.whole else covariance
    return Uncertainty(values[: 5 if bands else 3], _missing_error_warnings(blocks, errors), {}, stored)


def _missing_error_warnings(blocks: list[tuple[Block, slice]], errors: np.ndarray) -> list[str]:
    lost = [
        (block.term, count)
        for block, rows in blocks
        if block.has_error and (count := (np.isfinite(block.estimate) & np.isnan(errors[rows])).sum())
    ]
    if not lost:
        return []
    terms, counts = zip(*lost, strict=True)
    return [
        f"No standard error is given for {plural(sum(counts), 'estimate')} ({', '.join(dict.fromkeys(terms))}), "
        "because the influence of some spells is not finite. A bootstrap does not need it."
    ]


class _Joint:
    """The estimates' joint normal law. An error that an estimator states by a convention of its own is kept."""

    def __init__(self, analysis: Analysis, whole: bool) -> None:
        self._samples = [fit.influence for fit in analysis.fits if fit.influence is not None]
        self._contrasts = [(len(each.block.estimate), each.plus, each.minus) for each in analysis.contrasts]
        blocks = [block for _, block in analysis.blocks]
        known = np.isfinite(np.concatenate([block.estimate for block in blocks]))
        open_rows = known & np.repeat([b.std_error is None for b in blocks], [len(b.estimate) for b in blocks])
        self.errors = np.concatenate([b.estimate * np.nan if b.std_error is None else b.std_error for b in blocks])
        # One pass over the units then serves errors, bands and the covariance.
        self.whole = (whole or bool(open_rows.any())) and len(known) <= MOST_STORED
        self._matrix = self._linear.covariance(np.arange(len(known))) if self.whole else None
        if self._matrix is not None:
            self.errors[open_rows] = np.sqrt(np.maximum(np.diag(self._matrix)[open_rows], 0))
        elif open_rows.any():
            self.errors[open_rows] = self._linear.errors(np.flatnonzero(open_rows))

    @cached_property
    def _linear(self) -> Linearisation:
        size = len(self.errors) - sum(count for count, _, _ in self._contrasts)
        contrasts = [
            sparse.eye_array(n, size, k=plus) - sparse.eye_array(n, size, k=minus) for n, plus, minus in self._contrasts
        ]
        return Linearisation(self._samples, sparse.csr_array(sparse.vstack(contrasts)) if contrasts else None)

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        matrix = self._linear.covariance(rows) if self._matrix is None else self._matrix[np.ix_(rows, rows)]
        own = np.sqrt(np.maximum(np.diag(matrix), 0))
        factor = self.errors[rows] / np.where(own > 0, own, 1)
        scaled = matrix * np.outer(factor, factor)
        np.fill_diagonal(scaled, self.errors[rows] ** 2)
        return scaled
