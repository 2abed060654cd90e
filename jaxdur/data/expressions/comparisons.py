"""Comparisons between columns and constants, each in the type that both sides share."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.data.cells import are_long, flag_value, spelled
from jaxdur.data.expressions.operands import (
    Named,
    Value,
    exact_numbers_of,
    numbers_of,
    unknown_where,
)
from jaxdur.data.schema import Type
from jaxdur.data.table import places_of_labels
from jaxdur.data.time.dates import exact_span, in_unit, looks_like_date, needs_day_order, read_date
from jaxdur.errors import DataError, plural, suggest

_ORDERS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
EQUAL, UNEQUAL = (ast.Eq, ast.In), (ast.NotEq, ast.NotIn)
_LABELS_SHOWN = 12
# Codes of diagnoses and drugs, such as C50.9 and N02BE01, and periods such as 2019Q1.
_MADE_TO_BE_SORTED = re.compile(r"[A-Z]\d\d(\.?\d\d?|[A-Z][A-Z\d]*)?")
_YEAR_LAST = re.compile(r"([0-3]\d)?[0-5]\d\.?(19|20)\d\d")
_YEAR_FIRST = re.compile(r"(19|20)\d\d\D")


def compare(op: type, left: Value, right: Value) -> pd.Series:
    if op in UNEQUAL:
        return ~compare(ast.Eq, left, right)
    if isinstance(left, list) and op in EQUAL:
        left, right = right, left
    if isinstance(right, list) and op in EQUAL:
        if not right:
            return compare(op, left, left) & False
        return reduce(operator.or_, (compare(op, left, item) for item in right))
    first, second = _comparable(left, right, op in EQUAL)
    if not np.ndim(first) and not np.ndim(second):
        raise TypeError("a comparison needs a column")
    return unknown_where(_ORDERS.get(op, operator.eq)(first, second), first, second)


def order_doubt(op: type, left: Value, right: Value) -> str | None:
    """The end of a sentence, if the comparison rests on an order that nobody chose."""
    columns = [each for each in (left, right) if isinstance(each, Named)]
    for column in (each for each in columns if each.table.columns[each.name].lost == "order"):
        return _taken_as(column, list(map(spelled, column.table.levels(column.name)[1])))
    texts = [each for each in columns if each.type is Type.LABEL and each.lacks_numbers]
    if not texts or _ranks(left, right) is not None:
        return None
    sides, holds = _comparable(left, right, False), _ORDERS[op]
    labels = sorted(map(spelled, texts[0].table.levels(texts[0].name)[1]))
    are_dates = all(map(_YEAR_LAST.fullmatch, labels))
    if not are_dates and (one := _as_numbers(sides[0])) is not None and (other := _as_numbers(sides[1])) is not None:
        by_alphabet = pd.Series(holds(*sides)).to_numpy(bool, na_value=False)
        rows = int(((by_alphabet != holds(one, other)) & (np.abs(one - other) > 0)).sum())
        cure = "If they are amounts, store the column as numbers."
        found = f"{texts[0].name!r} as text, in which '10' comes before '9'. As numbers, {plural(rows, 'row')}"
        return f"{found} would compare otherwise. {cure}" if rows else None
    shape, *others = {re.sub(r"\d", "0", each) for each in labels} or [""]
    bounds = (re.sub(r"\d", "0", each) for each in (left, right) if isinstance(each, str))
    is_period = not others and all(map(_YEAR_FIRST.match, labels)) and all(map(shape.startswith, bounds))
    are_codes = is_period or all(map(_MADE_TO_BE_SORTED.fullmatch, labels))
    return None if are_codes or len(labels) < 2 else _taken_as(texts[0], labels)


def _taken_as(column: Named, labels: list[str]) -> str:
    listed = " < ".join(labels[:_LABELS_SHOWN]) + " < ..." * (len(labels) > _LABELS_SHOWN)
    return (
        f"{column.name!r} by size, but the data keep no order for its labels. They are taken as {listed}. If that is "
        "not their order, list those that you mean with in."
    )


def _as_numbers(texts: pd.Series | str) -> np.ndarray | None:
    """None unless most of them are numbers."""
    codes, labels = pd.factorize(pd.Series(texts))
    numbers = pd.to_numeric(np.asarray(labels, object), errors="coerce").astype(float)
    return np.append(numbers, np.nan)[codes] if 2 * np.isnan(numbers).sum() < len(numbers) else None


def _comparable(left: Value, right: Value, equality: bool) -> tuple[Any, Any]:
    """Both sides in the type that they share."""
    if not equality and (ranked := _ranks(left, right)) is not None:
        return ranked
    if isinstance(left, Named) and isinstance(right, Named):
        if left.type is right.type is Type.DATE:
            return exact_span(right.table.dates(right.name), left.table.dates(left.name)), np.timedelta64(0)
        if Type.LABEL in (left.type, right.type) and left.has_text and right.has_text:
            return left.table.labelled(left.name).astype("string"), right.table.labelled(right.name).astype("string")
        if len({left.type, right.type} - {Type.FLAG, Type.NUMBER}) > (left.type is right.type):
            left.refuse(f"{right.name!r}, which holds {right.type.value}")
    elif isinstance(left, Named):
        return _against(left, right, equality)
    elif isinstance(right, Named):
        return _against(right, left, equality)[::-1]
    return _both_numbers(left, right, equality)


def _ranks(*sides: Value) -> tuple[Any, Any] | None:
    """The places of both sides in the order of their categories. None if they compare as plain values do."""
    listed = [(each, each.categories) for each in sides if isinstance(each, Named) and each.categories is not None]
    if not listed:
        return None
    column, kind = max(listed, key=lambda each: each[1].ordered)
    names = [spelled(each) for each in kind.categories]
    if not kind.ordered:
        for each, own in listed:
            if each.lacks_numbers and not own.categories.is_monotonic_increasing:
                raise DataError(
                    f"The categories of column {each.name!r} are not marked as ordered, so none is above another. "
                    "Mark them as ordered, or list those that you mean with in."
                )
        return None
    if column.table.columns[column.name].order is None:
        return None
    if any(own.ordered and own != kind for _, own in listed):
        raise DataError(
            f"Columns {' and '.join(repr(each.name) for each, _ in listed)} have different categories, or different "
            "orders of them. Give both the same."
        )

    def places(side: Value) -> pd.Series | float:
        if isinstance(side, Named):
            codes, labels = side.table.levels(side.name)
        elif isinstance(side, pd.Series | list):
            return column.refuse("a list" if isinstance(side, list) else "a computed number")
        else:
            codes, labels = None, [side]
        found = places_of_labels(names, labels)
        for label in (label for label, place in zip(labels, found, strict=True) if place is None):
            raise DataError(
                f"Column {column.name!r} has ordered categories, and {label!r} has no place among them. "
                f"{suggest(str(label), names)}"
            )
        own = np.array([*found, np.nan], float)
        return float(own[0]) if codes is None else pd.Series(own[codes])

    return places(sides[0]), places(sides[1])


def _against(column: Named, other: Value, equality: bool) -> tuple[Any, Any]:
    table, name = column.table, column.name
    if not isinstance(other, str):
        if column.type is Type.SPAN:
            column.refuse("a number instead of a span such as '30 days'")
        return _both_numbers(column, other, equality)
    if column.type is Type.DATE:
        frequency = table.columns[name].frequency or ""
        if re.fullmatch({"Q": r"\d{4}-?[Qq][1-4]", "Y": r"\d{4}"}.get(frequency[:1], "(?!)"), other):
            other = str(pd.Period(other, frequency).start_time.date())  # A fiscal year need not begin in January.
        spelt = equality and column.has_text and bool((table.labelled(name) == other).any())
        if not spelt or not (needs_day_order(other) or table.columns[name].complaints):
            return exact_span(read_date(other, f"What {name!r} is compared with"), table.dates(name)), np.timedelta64(0)
    elif column.type is Type.SPAN:
        return numbers_of(column), float(in_unit(np.array(pd.Timedelta(other).to_timedelta64()), table.unit))
    elif column.type is Type.FLAG and (flag := flag_value(other)) is not None:
        flags = table.values(name)
        return flags.where(flags.notna() | table.is_missing(name), -1), flag
    elif equality and (code := _as_code(column, other)) is not None:
        return numbers_of(column), code
    elif not column.has_text or (column.type is not Type.LABEL and not equality):
        if looks_like_date(other) and table.holds_serial_dates(name):
            table.dates(name)
        column.refuse(f"the text {other!r}")
    labels, value_labels = table.labelled(name), table.columns[name].value_labels
    if equality and list(value_labels.values()).count(other) > 1:  # Each of its codes has a longer name of its own.
        return table.values(name).map(lambda code: value_labels.get(code, ""), na_action="ignore"), other
    if isinstance(labels.dtype, pd.CategoricalDtype) and equality:
        # Categories that are numbers or dates may be named by their spelling, as in a file.
        other = next((each for each in labels.cat.categories if str(each) == other), other)
    elif not equality and other.isdigit() and (width := _width_of_long_codes(labels, other)):
        return labels.astype("string").str.zfill(width), other.zfill(width)
    elif isinstance(labels.dtype, pd.CategoricalDtype):
        labels = labels.astype("string")
    return labels, other


def _width_of_long_codes(labels: pd.Series, other: str) -> int:
    """Zero unless all are whole numbers, and some too long to be held as such. Padded to it, they sort as numbers."""
    texts = [*map(str, labels.dropna().unique()), other]
    width = max(map(len, texts))
    return width if width > 18 and all(map(str.isdigit, texts)) else 0


def _as_code(column: Named, text: str) -> int | None:
    """The number that quoted digits stand for, in a column of codes that was read as whole numbers.

    Those are codes if they are long, or were text or the names of folders. Zeros before the digits must not decide the
    comparison.
    """
    if column.has_text or column.type is not Type.NUMBER or not re.fullmatch("[0-9]{1,20}", text):
        return None
    numbers = column.table.values(column.name)
    own = column.table.columns[column.name]
    are_codes = numbers.dtype.kind in "iu" and (own.stored_as == "text" or own.lost == "type" or are_long(numbers))
    return int(text) if are_codes and (text == str(int(text)) or not (numbers == int(text)).any()) else None


def _both_numbers(left: Value, right: Value, equality: bool) -> tuple[Any, Any]:
    sides = numbers_of(left), numbers_of(right)
    # A float such as 1e20 is no code, and was not meant to the last digit.
    are_codes = equality and not any(isinstance(each, float) for each in sides) and all(map(are_long, sides[::-1]))
    return (exact_numbers_of(left), exact_numbers_of(right)) if are_codes else sides
