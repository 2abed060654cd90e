"""From what the user passed to the rows that will be analysed, with an account of any that were left out."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdur.data.expressions import Expression
from jaxdur.data.files.names import simplified
from jaxdur.data.files.readers import read
from jaxdur.data.source import Request
from jaxdur.data.table import Table
from jaxdur.errors import DataError, plural


class Loaded(NamedTuple):
    table: Table
    rows: dict[str, int]
    warnings: list[str]


def load_table(data: Any, request: Request, where: str | None, may_be_empty: Collection[str], missing: str) -> Loaded:
    condition = Expression(where, "where") if where else None
    wanted = list(dict.fromkeys([*request.columns, *(condition.columns if condition else [])]))
    source = read(data, Request(**{**vars(request), "columns": wanted}))
    table, warnings = Table(*source), request.warnings
    if not len(table):
        raise DataError("The data have no rows. Give a row for each spell.")
    rows = {"rows_read": len(table)}
    if condition:
        table = _filter(table, condition, warnings)
        rows["rows_filtered_out"] = rows["rows_read"] - len(table)
    required = [column for column in request.columns if column not in may_be_empty]
    incomplete = np.zeros(len(table), bool)
    for column in required:
        empty = table.is_missing(column)
        if missing == "error":
            table.reject(column, empty, "is missing", "Fill it in, or drop such rows with missing='drop'.")
        incomplete |= empty
    if missing == "drop":
        rows["rows_dropped_as_missing"] = int(incomplete.sum())
    if incomplete.all():
        raise DataError(f"Every row has a missing value in one of {', '.join(required)}, so none is left.")
    if incomplete.any():
        warnings.append(f"Dropped {plural(incomplete.sum(), 'row')} with missing values.")
    return Loaded(table.take(~incomplete), rows, warnings)


def _filter(table: Table, condition: Expression, warnings: list[str]) -> Table:
    chosen = table.matching(condition)
    if not chosen.any():
        found = "; ".join(f"{column} has {table.values_found(column)}" for column in condition.columns)
        raise DataError(f"No rows meet where={condition.text!r}, so the sample is empty. Check it: {found}.")
    for column in condition.columns:
        unknown = (table.is_missing(column) & ~chosen).sum()
        if unknown and column not in condition.tested_for_missing:
            warnings.append(f"where left out {plural(unknown, 'row')} in which {column!r} is missing.")
    return table.take(chosen)


def lookalikes(table: Table, column: str) -> list[str]:
    """Two labels that differ only in letter case, spacing, a full stop or how their accents are encoded."""
    seen: dict[str, str] = {}
    for label in table.frame[column].unique() if table.frame[column].dtype.kind == "O" else ():
        if isinstance(label, str) and (other := seen.setdefault(simplified(label).rstrip("."), label)) != label:
            return [other, label]
    return []


def unused_categories(table: Table, column: str) -> list[Any]:
    values = table.frame[column]
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return []
    return list(values.cat.categories.difference(list(values.unique())))
