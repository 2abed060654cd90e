"""From an analysis and its replicates to a result."""

from typing import Any

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxdur.api.uncertainty import from_influence, from_replicates
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Analysis, Labelled
from jaxdur.results.labels import labelled
from jaxdur.results.metadata import Metadata
from jaxdur.results.result import Result

_INDEX_ORDER = ("start", "time", "horizon", "bandwidth", "share")
_VALUES = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")


def assemble(analysis: Analysis, outputs: np.ndarray | None, metadata: Metadata, known: dict[str, Any]) -> Result:
    """`outputs` is [outputs, replicates], as the engine returns it."""
    blocks, arguments, replicates = analysis.blocks, metadata["arguments"], None
    sizes = [len(block.estimate) for _, block in blocks]
    estimate = np.concatenate([block.estimate for _, block in blocks]).astype(float)
    if outputs is None:
        uncertainty = from_influence(analysis, arguments["level"], arguments.get("bands", False))
    else:
        replicates = _rows_of(analysis, outputs)
        replicates[~np.isfinite(estimate)] = np.nan
        uncertainty = from_replicates(analysis, replicates, arguments["level"], arguments["bootstrap"]["interval"])
    values, corrected = uncertainty.values, np.repeat([block.centre is not None for _, block in blocks], sizes)
    values[1, corrected] = np.minimum(values[1], estimate)[corrected]
    values[2, corrected] = np.maximum(values[2], estimate)[corrected]
    if len(values) == 5:
        values[3:] = np.minimum(values[3], values[1]), np.maximum(values[4], values[2])
    lower, upper = np.repeat([block.bounds for _, block in blocks], sizes, axis=0).T
    values[1:] = np.clip(values[1:], lower, upper)
    table = pd.DataFrame(row_labels(blocks) | dict(zip(_VALUES, [estimate, *values], strict=False)))
    warnings = {"warnings": known["warnings"] + uncertainty.warnings} | (
        {"notes": analysis.notes} if analysis.notes else {}
    )
    return Result(
        _estimates=table,
        replicates=None if replicates is None else replicates.T,
        diagnostics=known | _diagnostics(analysis, replicates) | uncertainty.facts | warnings,
        metadata=metadata,
        _panels=analysis.panels,
        _covariance=uncertainty.covariance,
    )


def _rows_of(analysis: Analysis, outputs: np.ndarray) -> np.ndarray:
    rows = outputs
    if any(fit.combine for fit in analysis.fits):
        pieces = np.split(outputs, np.cumsum([fit.sample.outputs for fit in analysis.fits])[:-1])
        with np.errstate(all="ignore"):
            rows = np.concatenate(
                [f.combine(p) if f.combine else p for f, p in zip(analysis.fits, pieces, strict=True)]
            )
    with np.errstate(invalid="ignore"):  # Two medians beyond the data have no difference.
        differences = [
            rows[plus : plus + len(block.estimate)] - rows[minus : minus + len(block.estimate)]
            for _, block, plus, minus in analysis.contrasts
        ]
    return np.concatenate([rows, *differences]) if differences else rows


def row_labels(blocks: Labelled) -> dict[str, ArrayLike]:
    """The columns of the table that say what each estimate is."""
    sizes = [len(block.estimate) for _, block in blocks]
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
    models = {"models": [dict(fit.model) for fit in fits if fit.model]} if fits[0].model else {}
    return ({} if fits[0].label else fits[0].facts) | {"groups": groups} | stacked | analysis.tables | models
