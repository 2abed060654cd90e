"""Row filters and formula terms, limited to a short list of operations so that a colleague's cannot run code.

A comparison with a missing value is unknown, and `and`, `or` and `not` treat that as SQL does.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxdur import limits
from jaxdur.data.cells import are_long, flag_value, spelled
from jaxdur.data.roles import Role
from jaxdur.data.schema import Type
from jaxdur.data.spelling import BARE_NAME, QUOTED_TEXT, column_in, with_plain_spaces
from jaxdur.data.table import Table, places_of_labels
from jaxdur.data.time.dates import exact_span, in_unit, looks_like_date, needs_day_order, read_date
from jaxdur.errors import DataError, did_you_mean, suggest

FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name) for name in ("abs", "ceil", "exp", "floor", "log", "log10", "log1p", "log2", "sqrt")
} | {"minimum": np.minimum, "maximum": np.maximum}
_METHODS = ("between", "isin", "isna", "isnull", "notna", "notnull")
_TOKENS = re.compile(rf"({QUOTED_TEXT})|`([^`]+)`|([&|^])|{BARE_NAME}")

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_ORDERS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_EQUAL, _UNEQUAL = (ast.Eq, ast.In), (ast.NotEq, ast.NotIn)


@dataclass(frozen=True)
class _Named:
    """A column. Which of its forms is read depends on what it is compared with."""

    table: Table
    name: str

    @property
    def type(self) -> Type:
        return self.table.type_of(self.name)

    @property
    def has_text(self) -> bool:
        return self.table.columns[self.name].has_text

    @property
    def has_labelled_codes(self) -> bool:
        """Whether all of its numbers have value labels, and so are no amounts."""
        column = self.table.columns[self.name]
        labels = column.value_labels if self.type is Type.NUMBER else {}
        return bool(labels) and bool(column.values.dropna().isin(list(labels)).all())

    @property
    def categories(self) -> pd.CategoricalDtype | None:
        """Those that the source declares."""
        column = self.table.columns[self.name]
        kind = column.values.dtype
        return kind if isinstance(kind, pd.CategoricalDtype) and column.written is None else None

    @property
    def lacks_numbers(self) -> bool:
        return self.type in (Type.LABEL, Type.DATE) and self.table.columns[self.name].numbers is None

    def refuse(self, other: str) -> NoReturn:
        raise TypeError(f"column {self.name!r} holds {self.type.value}, and is compared with {other}")


_Value: TypeAlias = "_Named | str | float | pd.Series | list[_Value]"
_Compute = Callable[[Table], _Value]


class Expression:
    """An expression in the syntax of `DataFrame.query`. It is interpreted here, and never passed to `eval`."""

    def __init__(self, text: str, argument: str) -> None:
        self.text, self.argument = text, argument
        self._quoted: dict[str, str] = {}
        self.columns: list[str] = []
        self.equated: dict[tuple[str, str | int], None] = {}  # columns, each with a label that it is compared with
        self.ranked: list[str] = []  # columns that are compared by < or >
        try:
            tree = ast.parse(_TOKENS.sub(self._rewrite, with_plain_spaces(text)).strip(), mode="eval").body
            self.beside_text = {
                self._quoted.get(name.id, name.id)
                for node in ast.walk(tree)
                if isinstance(node, ast.Compare | ast.Call) and _mentions_text(node)
                for name in ast.walk(node)
                if isinstance(name, ast.Name)
            }
            self._compute, self.is_column = self._translate(tree), isinstance(tree, ast.Name)
        except (SyntaxError, RecursionError, MemoryError):
            raise DataError(
                f"{argument}: cannot read {text!r}. Write a condition such as \"age >= 25 and arm != 'control'\", "
                "with == for equality and backticks around a name that has spaces or hyphens."
            ) from None

    def uses(self, role: Role) -> list[tuple[str, Role]]:
        return [(column, Role.BESIDE_TEXT if column in self.beside_text else role) for column in self.columns]

    def doubts(self, table: Table) -> Iterator[str]:
        """Of labels that no row of the source has, since a mistyped one is simply unequal to all."""
        for name, text in self.equated:
            if not (
                table.columns[name].has_labels if isinstance(text, str) else _Named(table, name).has_labelled_codes
            ):
                continue
            if not self._occurs(text, name, table) and not self._occurs(text, name, whole := table.readable_rows(name)):
                labels = whole.labelled(name).dropna().unique()[: limits.CATEGORIES]
                yield (
                    f"{self.argument} compares column {name!r} with {text!r}, which no row has. "
                    f"{did_you_mean(text, labels) if isinstance(text, str) else ''}Correct it, or take it out."
                )

    def _occurs(self, text: str | int, name: str, table: Table) -> bool:
        with self._computing():
            return bool(_compare(ast.Eq, _Named(table, name), text).any())

    def numbers(self, table: Table) -> np.ndarray:
        with self._computing():
            return np.asarray(_floats(self._compute(table)))

    def truths(self, table: Table) -> pd.Series:
        """True, false or missing for each row."""
        with self._computing():
            value = self._compute(table)
            if isinstance(value, _Named) and value.type is Type.FLAG:
                value = _truths(value)
        if not isinstance(value, pd.Series) or value.dtype != "boolean":
            raise DataError(f"{self.argument}: {self.text!r} is not true or false for each row. Write a comparison.")
        return value

    def values(self, table: Table) -> pd.Series:
        with self._computing():
            value = self._compute(table)
            return value if isinstance(value, pd.Series) else pd.Series(_floats(value))

    @contextmanager
    def _computing(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except DataError as error:
            raise DataError(f"{self.argument}: {error}") from None
        except (TypeError, ValueError, ArithmeticError) as error:
            raise DataError(
                f"{self.argument}: cannot compute {self.text!r}: {error}. Compare numbers with numbers, text with text "
                "in quotation marks, and dates with dates such as '2020-12-31'."
            ) from None

    def _rewrite(self, match: re.Match[str]) -> str:
        """Other names become plain ones, & and | bind as loosely as in `DataFrame.query`, and ^ is a power."""
        column, rest = (column_in(match) if match["bare"] else None) or (match[2], "")
        if column:
            self._quoted[name := f"_quoted_{len(self._quoted)}_"] = column
            return name + rest
        return {"&": " and ", "|": " or ", "^": "**"}.get(match[0], match[0])

    def _translate(self, node: ast.expr) -> _Compute:
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return lambda _: value
            case ast.Name(id=name):
                column = self._quoted.get(name, name)
                if column not in self.columns:
                    self.columns.append(column)
                return lambda table: _Named(table, column)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self._apply(lambda *values: list(values), items)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return self._apply(lambda value: ~_truths(value), [operand])
            case ast.UnaryOp(op=op, operand=operand):
                return self._apply(partial(_calculate, _ARITHMETIC[type(op)]), [operand])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return self._apply(partial(_calculate, _ARITHMETIC[type(op)]), [left, right])
            case ast.BoolOp(op=op, values=values):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return self._apply(lambda *parts: reduce(join, map(_truths, parts)), values)
            case ast.Compare(left=left, ops=ops, comparators=rest) if not {*map(type, ops)} & {ast.Is, ast.IsNot}:
                kinds = list(map(type, ops))
                for kind, one, other in zip(kinds, [left, *rest], rest, strict=False):
                    if kind in (*_EQUAL, *_UNEQUAL):
                        self._note_labels(one, other)
                        self._note_labels(other, one)
                    else:
                        self._note_ranks(one, other)
                return self._apply(lambda *v: reduce(operator.and_, map(_compare, kinds, v, v[1:])), [left, *rest])
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(ast.Name(id="np"), name), args=args, keywords=[]) if (
                name in FUNCTIONS and len(args) == FUNCTIONS[name].nin
            ):
                return self._apply(partial(_calculate, FUNCTIONS[name]), args)
            case ast.Call(func=ast.Attribute(ast.Name() as target, name), args=args, keywords=[]) if name in _METHODS:
                if name == "isin" and args:
                    self._note_labels(target, args[0])
                elif name == "between":
                    self._note_ranks(target, *args)
                return self._apply(partial(_call_method, name), [target, *args])
        written = re.sub(r"_quoted_\d+_", lambda name: self._quoted.get(name[0], name[0]), ast.unparse(node))
        raise DataError(
            f"{self.argument}: {written!r} is not allowed. Use column names, numbers, quoted text, "
            f"arithmetic, comparisons, and/or/not, in, the functions {', '.join(FUNCTIONS)}, and the column methods "
            f"{', '.join(_METHODS)}."
        )

    def _note_labels(self, column: ast.expr, other: ast.expr) -> None:
        if isinstance(column, ast.Name):
            for each in other.elts if isinstance(other, ast.List | ast.Tuple) else [other]:
                if isinstance(each, ast.Constant) and isinstance(each.value, str | int):
                    self.equated[self._quoted.get(column.id, column.id), each.value] = None

    def _note_ranks(self, *sides: ast.expr) -> None:
        self.ranked += [self._quoted.get(each.id, each.id) for each in sides if isinstance(each, ast.Name)]

    def _apply(self, function: Callable[..., _Value], nodes: list[ast.expr]) -> _Compute:
        parts = [self._translate(node) for node in nodes]
        return lambda table: function(*(part(table) for part in parts))


def _mentions_text(node: ast.AST) -> bool:
    return any(isinstance(each, ast.Constant) and isinstance(each.value, str) for each in ast.walk(node))


def _numbers(value: _Value) -> pd.Series | float:
    if isinstance(value, str | list):
        raise TypeError(f"{value!r} is no number" if isinstance(value, str) else "a list is no number")
    if not isinstance(value, _Named):
        return value
    numbers = value.table.exact_numbers(value.name)
    return value.refuse("a number") if numbers is None else numbers


def _exact(value: _Value) -> pd.Series | float:
    """As `_numbers`, for a use in which every digit of a long code counts."""
    numbers = _numbers(value)
    if not isinstance(value, _Named) or not isinstance(numbers, pd.Series) or numbers.dtype.kind != "f":
        return numbers
    text = value.table.columns[value.name].written
    if text is not None and text.matches(r"^[\d.,'\pZ]{17,}$").any() and are_long(numbers):
        raise DataError(
            f"Column {value.name!r} holds codes that are too long to be read as numbers. Compare it with a code in "
            "quotation marks, or add a column that holds what you need of it."
        )
    return numbers


def _both_numbers(left: _Value, right: _Value, equality: bool) -> tuple[Any, Any]:
    sides = _numbers(left), _numbers(right)
    # A float such as 1e20 is no code, and was not meant to the last digit.
    are_codes = equality and not any(isinstance(each, float) for each in sides) and all(map(are_long, sides[::-1]))
    return (_exact(left), _exact(right)) if are_codes else sides


def _floats(value: _Value) -> np.ndarray | float:
    numbers = _numbers(value)
    return numbers.to_numpy(float, na_value=np.nan) if hasattr(numbers, "to_numpy") else float(numbers)


def _calculate(function: np.ufunc, *values: _Value) -> _Value:
    """On floats, so that nothing can grow without bound. Only a part of a long code is taken from all of its digits."""
    for each in values:
        if isinstance(each, _Named) and each.lacks_numbers:
            raise DataError(
                f"Column {each.name!r} holds {each.type.value}, but arithmetic needs numbers. Add a column to the data "
                "that holds the number you mean, such as an age in years, and use that."
            )
    if function in (np.mod, np.floor_divide) and isinstance(divisor := values[1], int | float):
        codes, is_whole = _exact(values[0]), 0 < divisor < 2**63 and divisor == int(divisor)
        if is_whole and isinstance(codes, pd.Series) and codes.dtype.kind == "i" and are_long(codes):
            return function(codes, int(divisor))
    result = function(*map(_floats, values))
    return pd.Series(result) if np.ndim(result) else float(result)


def _unknown_where(truths: ArrayLike, *operands: object) -> pd.Series:
    unknown = reduce(np.logical_or, (np.asarray(pd.isna(each)) for each in operands))
    known = pd.Series(truths).to_numpy(bool, na_value=False)
    return pd.Series(pd.arrays.BooleanArray(known, np.broadcast_to(unknown, known.shape).copy()))


def _truths(value: _Value) -> pd.Series:
    numbers = _floats(value)
    return _unknown_where(np.not_equal(numbers, 0), numbers)


def _call_method(name: str, column: _Named, *values: _Value) -> pd.Series:
    match name, values:
        case "between", (low, high):
            return _compare(ast.GtE, column, low) & _compare(ast.LtE, column, high)
        case "isin", (list() as listed,):
            return _compare(ast.In, column, listed)
        case "isna" | "isnull" | "notna" | "notnull", ():
            return pd.Series(column.table.is_missing(column.name) == name.startswith("is"), dtype="boolean")
    raise TypeError(f"{name} has the wrong arguments")


def _compare(op: type, left: _Value, right: _Value) -> pd.Series:
    if op in _UNEQUAL:
        return ~_compare(ast.Eq, left, right)
    if isinstance(left, list) and op in _EQUAL:
        left, right = right, left
    if isinstance(right, list) and op in _EQUAL:
        if not right:
            return _compare(op, left, left) & False
        return reduce(operator.or_, (_compare(op, left, item) for item in right))
    first, second = _comparable(left, right, op in _EQUAL)
    if not np.ndim(first) and not np.ndim(second):
        raise TypeError("a comparison needs a column")
    return _unknown_where(_ORDERS.get(op, operator.eq)(first, second), first, second)


def _comparable(left: _Value, right: _Value, equality: bool) -> tuple[Any, Any]:
    """Both sides in the type that they share."""
    if not equality and (ranked := _ranks(left, right)) is not None:
        return ranked
    if isinstance(left, _Named) and isinstance(right, _Named):
        if left.type is right.type is Type.DATE:
            return exact_span(right.table.dates(right.name), left.table.dates(left.name)), np.timedelta64(0)
        if Type.LABEL in (left.type, right.type) and left.has_text and right.has_text:
            return left.table.labelled(left.name).astype("string"), right.table.labelled(right.name).astype("string")
        if len({left.type, right.type} - {Type.FLAG, Type.NUMBER}) > (left.type is right.type):
            left.refuse(f"{right.name!r}, which holds {right.type.value}")
    elif isinstance(left, _Named):
        return _against(left, right, equality)
    elif isinstance(right, _Named):
        return _against(right, left, equality)[::-1]
    return _both_numbers(left, right, equality)


def _ranks(*sides: _Value) -> tuple[Any, Any] | None:
    """The places of both sides in the order of their categories. None if they compare as plain values do."""
    listed = [(each, each.categories) for each in sides if isinstance(each, _Named) and each.categories is not None]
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

    def places(side: _Value) -> pd.Series | float:
        if isinstance(side, _Named):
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


def _against(column: _Named, other: _Value, equality: bool) -> tuple[Any, Any]:
    table, name = column.table, column.name
    if not isinstance(other, str):
        return column.refuse("a number") if column.type is Type.SPAN else _both_numbers(column, other, equality)
    if column.type is Type.DATE:
        spelt = equality and column.has_text and bool((table.labelled(name) == other).any())
        if not spelt or not (needs_day_order(other) or table.columns[name].complaints):
            return exact_span(read_date(other, f"What {name!r} is compared with"), table.dates(name)), np.timedelta64(0)
    elif column.type is Type.SPAN:
        return _numbers(column), float(in_unit(np.array(pd.Timedelta(other).to_timedelta64()), table.unit))
    elif column.type is Type.FLAG and (flag := flag_value(other)) is not None:
        flags = table.values(name)
        return flags.where(flags.notna() | table.is_missing(name), -1), flag
    elif equality and (code := _as_code(column, other)) is not None:
        return _numbers(column), code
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


def _as_code(column: _Named, text: str) -> int | None:
    """The number that quoted digits stand for, in a column of codes that was read as whole numbers.

    Those are codes if they are long or were stored as text. Zeros before the digits must not decide the comparison.
    """
    if column.has_text or column.type is not Type.NUMBER or not re.fullmatch("[0-9]{1,19}", text):
        return None
    numbers = column.table.values(column.name)
    are_codes = numbers.dtype.kind == "i" and (
        column.table.columns[column.name].stored_as == "text" or are_long(numbers)
    )
    return int(text) if are_codes and (text == str(int(text)) or not (numbers == int(text)).any()) else None
