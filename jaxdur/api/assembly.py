"""From an analysis and its replicates to a result."""

from typing import Any

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxdur.engine.intervals import NO_INTERVAL_ABOVE, WARN_ABOVE, Summary, critical_value, summarise
from jaxdur.errors import DataError, plural
from jaxdur.estimators.common.analysis import Analysis, Block
from jaxdur.results.labels import labelled
from jaxdur.results.result import Result

_INDEX_ORDER = ("start", "time", "horizon", "bandwidth")
_VALUES = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")

Labelled = list[tuple[dict[str, object], Block]]


def assemble(analysis: Analysis, outputs: np.ndarray | None, metadata: dict[str, Any], known: dict[str, Any]) -> Result:
    """`outputs` is [outputs, replicates], as the engine returns it."""
    blocks = _blocks(analysis)
    sizes = [len(block.estimate) for _, block in blocks]
    estimate = np.concatenate([block.estimate for _, block in blocks]).astype(float)
    level, warnings = metadata["arguments"]["level"], list(known["warnings"])
    replicates, failures = None, {}
    if outputs is None:
        values = np.concatenate([_analytic(block, level) for _, block in blocks], axis=1)
    else:
        replicates = _rows_of(analysis, outputs)
        replicates[~np.isfinite(estimate)] = np.nan
        curve = band_numbers(analysis)
        summary = summarise(estimate, replicates, curve, level, metadata["arguments"]["bootstrap"]["interval"])
        values = np.array(summary[: 5 if (curve >= 0).any() else 3])
        failures = {"failed_replicates": summary.failed_replicates}
        warnings += _failure_warnings(summary, replicates.shape[1], np.repeat([b.term for _, b in blocks], sizes))
    lower, upper = np.repeat([block.bounds for _, block in blocks], sizes, axis=0).T
    values[1:] = np.clip(values[1:], lower, upper)
    table = pd.DataFrame(_keys(blocks, sizes) | dict(zip(_VALUES, [estimate, *values], strict=False)))
    diagnostics = known | _diagnostics(analysis, replicates) | failures | {"warnings": warnings}
    return Result(table, None if replicates is None else replicates.T, diagnostics, metadata, analysis.panels)


def _blocks(analysis: Analysis) -> Labelled:
    return [(fit.label, block) for fit in analysis.fits for block in fit.blocks] + [c[:2] for c in analysis.contrasts]


def band_numbers(analysis: Analysis) -> np.ndarray:
    """For each row of the tidy table, a number for the band that it belongs to, or −1."""
    blocks = _blocks(analysis)
    first: dict[tuple[int, str | int], int] = {}
    numbers = [first.setdefault((id(label), b.band or k), k) if b.curve else -1 for k, (label, b) in enumerate(blocks)]
    return np.repeat(numbers, [len(block.estimate) for _, block in blocks])


def _analytic(block: Block, level: float) -> np.ndarray:
    error = np.full(len(block.estimate), np.nan) if block.std_error is None else block.std_error
    reach = critical_value(level) * error
    return np.array([error, *(block.interval or (block.estimate - reach, block.estimate + reach))], float)


def _rows_of(analysis: Analysis, outputs: np.ndarray) -> np.ndarray:
    rows = outputs
    if any(fit.combine for fit in analysis.fits):
        pieces = np.split(outputs, np.cumsum([fit.sample.outputs for fit in analysis.fits])[:-1])
        with np.errstate(all="ignore"):
            rows = np.concatenate(
                [f.combine(p) if f.combine else p for f, p in zip(analysis.fits, pieces, strict=True)]
            )
    differences = [
        rows[plus : plus + len(block.estimate)] - rows[minus : minus + len(block.estimate)]
        for _, block, plus, minus in analysis.contrasts
    ]
    return np.concatenate([rows, *differences]) if differences else rows


def _keys(blocks: Labelled, sizes: list[int]) -> dict[str, ArrayLike]:
    names = list(dict.fromkeys(name for _, block in blocks for name in block.index))
    names.sort(key=lambda name: _INDEX_ORDER.index(name) if name in _INDEX_ORDER else -1)
    by = list(blocks[0][0])
    for name in {*by, "term", *_VALUES} & set(names) | {"term", *_VALUES} & set(by):
        raise DataError(f"The result has its own column {name!r}, so the data's cannot index it. Rename the data's.")
    which = np.repeat(np.arange(len(blocks)), sizes)
    keys = {name: pd.Series([label[name] for label, _ in blocks]).array[which] for name in by}
    keys["term"] = pd.Series([block.term for _, block in blocks]).array[which]
    for name in names:
        parts = [np.broadcast_to(b.index.get(name, np.nan), n) for (_, b), n in zip(blocks, sizes, strict=True)]
        keys[name] = np.concatenate(parts)
    return keys


def _failure_warnings(summary: Summary, replicates: int, terms: np.ndarray) -> list[str]:
    warnings = []
    if summary.failed_replicates > WARN_ABOVE * replicates:
        warnings.append(
            f"{summary.failed_replicates:,} of {replicates:,} replicates failed, wholly or in part. They are left out, "
            "and as failures are not a random subset the intervals may mislead. Sparse data are the usual cause; "
            "scheme='bayesian' gives no spell a weight of zero."
        )
    if (lost := summary.failures > NO_INTERVAL_ABOVE * replicates).any():
        warnings.append(
            f"No interval is given for {plural(lost.sum(), 'estimate')} ({', '.join(dict.fromkeys(terms[lost]))}), "
            f"because more than {NO_INTERVAL_ABOVE:.0%} of their replicates failed."
        )
    return warnings


def _diagnostics(analysis: Analysis, replicates: np.ndarray | None) -> dict[str, Any]:
    """Facts become the table `groups`, and also stand alone when there is one group. Tables are stacked."""
    fits, row = analysis.fits, 0
    stacks: dict[str, list[pd.DataFrame]] = {}
    for fit in fits:
        tables = dict(fit.tables)
        if replicates is not None and fit.from_replicates:
            tables |= fit.from_replicates(replicates[row : row + fit.rows])
        for name, table in tables.items():
            stacks.setdefault(name, []).append(labelled(fit.label, table))
        row += fit.rows
    labels = {name: [fit.label[name] for fit in fits] for name in fits[0].label}
    groups = labelled(labels, pd.DataFrame([fit.facts for fit in fits]))
    stacked = {
        name: pd.concat([t for t in tables if len(t)] or tables, ignore_index=True) for name, tables in stacks.items()
    }
    return ({} if fits[0].label else fits[0].facts) | {"groups": groups} | stacked | analysis.tables
