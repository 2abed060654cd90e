"""From what the user passed to the rows that will be analysed, with an account of any that were left out."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur import limits
from jaxdur.data.expressions import Expression
from jaxdur.data.files.names import simplified
from jaxdur.data.files.readers import read
from jaxdur.data.roles import DURATIONS, Role, roles_by_column
from jaxdur.data.schema import Schema, Type
from jaxdur.data.source import FOOT_ROWS, Request
from jaxdur.data.table import Table
from jaxdur.errors import DataError, plural

_FEW_ROWS = 10


class Loaded(NamedTuple):
    table: Table
    rows: dict[str, int]
    warnings: list[str]


def read_table(data: object, request: Request, schema: Schema | None = None) -> tuple[Table, Mapping[int, str]]:
    """The typed columns, by default as covariates would be, and the rows that are named as totals."""
    schema = schema or Schema(roles={name: {Role.COVARIATE} for name in request.columns})
    source = read(data, replace(request, columns=list(schema.roles), plain=schema.plain))
    return Table(schema.apply(source), source.locate, unit=schema.unit), source.totals


def load_table(
    data: object, request: Request, schema: Schema, where: str | None, missing: str, cautions: Mapping[str, str]
) -> Loaded:
    """`cautions` are as in `complete_rows`."""
    required = [column for column in schema.roles if column not in schema.may_be_empty]
    condition = Expression(where, "where") if where else None
    uses = [(column, role) for column, roles in schema.roles.items() for role in roles]
    schema = replace(schema, roles=roles_by_column(uses + (condition.uses(Role.FILTER) if condition else [])))
    whole, totals = read_table(data, request, schema)
    table, warnings = whole, request.warnings
    if not len(table):
        raise DataError("The data have no rows. Give a row for each spell.")
    rows = {"rows_read": len(table)}
    warnings.extend(_shifted_midnights(table))
    if condition:
        table = _filter(table, condition, warnings)
        rows["rows_filtered_out"] = rows["rows_read"] - len(table)
    empty = {column: table.is_missing(column) for column in required}
    kept = table.take(~_in_any(table, empty)) if missing == "drop" else table
    _refuse_second_header(kept)
    _refuse_totals(kept, {**_sums(whole, schema), **totals})
    return complete_rows(Loaded(table, rows, warnings), empty, missing, cautions)


def complete_rows(loaded: Loaded, empty: Mapping[str, np.ndarray], missing: str, cautions: Mapping[str, str]) -> Loaded:
    """Refuse or drop the rows that are `empty` in some column.

    `cautions` has a sentence for each column whose empty cells may mean something, so that dropping them is no cure.
    """
    table, rows, warnings = loaded
    if missing == "error":
        for column, cells in empty.items():
            cure = cautions.get(column, "Fill it in, or drop such rows with missing='drop'.")
            if table.type_of(column) is Type.LABEL:
                cure += " In a text file, a label such as NA needs quotation marks, and beside numbers another name."
            table.reject(column, cells, "is missing", cure)
        return loaded
    incomplete = _in_any(table, empty)
    if incomplete.all():
        raise DataError(f"Every row has a missing value in one of {', '.join(empty)}, so none is left.")
    if incomplete.any():
        warnings.append(f"Dropped {plural(incomplete.sum(), 'row')} with missing values.")
    for column in cautions:
        if column in empty and (count := empty[column].sum()):
            warnings.append(f"Column {column!r} is missing in {plural(count, 'dropped row')}. {cautions[column]}")
    dropped = rows.get("rows_dropped_as_missing", 0) + int(incomplete.sum())
    return Loaded(table.take(~incomplete), rows | {"rows_dropped_as_missing": dropped}, warnings)


def _shifted_midnights(table: Table) -> Iterator[str]:
    """Databases hand over moments in UTC, where a day that began at midnight in Europe begins on the day before."""
    for name, column in table.columns.items():
        if column.dates is not None and (hours := column.dates.hours_of_foreign_midnights()):
            yield (
                f"Column {name!r} is in UTC, and all its times are {' or '.join(hours)}, as midnights of another zone "
                "are. Its days are taken as those of UTC. If they are local days, convert it to its own zone; in "
                "DuckDB, use SET TimeZone."
            )


def _in_any(table: Table, empty: Mapping[str, np.ndarray]) -> np.ndarray:
    return reduce(np.logical_or, empty.values(), np.zeros(len(table), bool))


def _sums(table: Table, schema: Schema) -> dict[int, str]:
    """A last row without a name is a total too if it adds up the durations of many others."""
    for name, column in table.columns.items():
        if schema.roles[name] & DURATIONS and column.type is Type.NUMBER and len(table) > _FEW_ROWS:
            *others, last = values = column.values.iloc[-_FEW_ROWS:].to_numpy(float, na_value=np.nan)
            if np.count_nonzero(values) > 3 and np.nansum(others) < last < np.inf:
                whole = column.values.to_numpy(float, na_value=np.nan)[:-1]
                if math.isclose(np.nansum(whole), last, rel_tol=1e-7):
                    return {len(table) - 1: f"the sum of {name!r}"}
    return {}


def _refuse_second_header(table: Table) -> None:
    """A first row with words where only numbers or dates follow, and with no number or date of its own."""
    if len(table) < 2 or table.positions[0] != 0:
        return
    measured = {name: each for name, each in table.columns.items() if each.type is not Type.LABEL}
    if not all(pd.isna(each.values.iloc[0]) for each in measured.values()):
        return
    for name, column in measured.items():
        unread = [each.rows for each in column.complaints]
        if column.written is not None and any(rows[0] for rows in unread) and not any(r[1:].any() for r in unread):
            cell = column.written.trimmed[column.written.codes[0]].as_py()
            if not re.match(r"[#\d]", cell):
                raise DataError(
                    f"Column {name!r} has {cell!r} in {table.locate(0)}, right under the header, and values only "
                    "below it. That looks like a row of units or descriptions. It is no spell, so remove it."
                )


def _refuse_totals(table: Table, totals: Mapping[int, str]) -> None:
    for row in np.intersect1d(list(totals), table.positions[-FOOT_ROWS:]).tolist():
        raise DataError(
            f"The data end in a Total row: {totals[row]} stands in {table.locate(row)}. It is no spell, so remove it."
        )


def _filter(table: Table, condition: Expression, warnings: list[str]) -> Table:
    truths = condition.truths(table)
    chosen, unknown = truths.to_numpy(bool, na_value=False), truths.isna().to_numpy()
    if not chosen.any():
        found = "; ".join(f"{column} has {table.values_found(column)}" for column in condition.columns)
        empty = f"No rows meet where={condition.text!r}, so the sample is empty. Check it: {found}."
        raise DataError(" ".join([empty, *condition.order_doubts(table)]))
    warnings.extend([*condition.doubts(table), *condition.order_doubts(table)])
    undefined = unknown.copy()
    for column in condition.columns:
        if count := (unknown & (missing := table.is_missing(column))).sum():
            warnings.append(f"where left out {plural(count, 'row')} in which {column!r} is missing.")
        undefined &= ~missing
    if undefined.any():
        warnings.append(f"where left out {plural(undefined.sum(), 'row')} in which its arithmetic is undefined.")
    return table.take(chosen)


def lookalikes(table: Table, column: str) -> list[str]:
    """Two labels that differ only in letter case, spacing, a full stop, how their accents are encoded, or zeros."""
    seen: dict[str, str] = {}
    for label in table.labelled(column).unique()[: limits.GROUPS] if table.type_of(column) is Type.LABEL else ():
        if isinstance(label, str) and (other := seen.setdefault(_essence(label), label)) != label:
            return [other, label]
    return []


def _essence(label: str) -> str:
    whole = re.fullmatch(r"0*(\d+)(\.0+)?", label)
    return whole[1] if whole else simplified(label).rstrip(".")


def unused_categories(table: Table, column: str) -> list[object]:
    values = table.columns[column].values
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return []
    return list(values.cat.categories.difference(list(table.labelled(column).unique())))
