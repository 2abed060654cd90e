"""Row filters and formula terms, limited to a short list of operations so that a colleague's cannot run code.

A comparison with a missing value is unknown, and `and`, `or` and `not` treat that as SQL does.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxdur import limits
from jaxdur.data.expressions.comparisons import EQUAL, UNEQUAL, compare, order_doubt
from jaxdur.data.expressions.operands import (
    DigitsLost,
    Named,
    Value,
    calculate,
    calculate_on_paper,
    floats_of,
    truths_of,
)
from jaxdur.data.roles import Role
from jaxdur.data.schema import Type
from jaxdur.data.spelling import BARE_NAME, QUOTED_TEXT, column_in, with_plain_spaces
from jaxdur.data.table import Table
from jaxdur.errors import DataError, did_you_mean, plural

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
_Compute = Callable[[Table], Value]


class Expression:
    """An expression in the syntax of `DataFrame.query`. It is interpreted here, and never passed to `eval`."""

    def __init__(self, text: str, argument: str, arithmetic: Callable[..., Value] = calculate) -> None:
        self.text, self.argument = text, argument
        self._quoted: dict[str, str] = {}
        self.columns: list[str] = []
        self.equated: dict[tuple[str, str | int], None] = {}  # columns, each with a label that it is compared with
        self.ranked: list[str] = []  # columns that are compared by < or >
        self._rankings: list[tuple[type, _Compute, _Compute]] = []  # those comparisons, with their sides
        self._is_in_column, self._calculate = False, arithmetic
        try:
            tree = ast.parse(_TOKENS.sub(self._rewrite, with_plain_spaces(text)).strip(), mode="eval").body
            self.beside_text = {
                self._quoted.get(name.id, name.id)
                for node in ast.walk(tree)
                if isinstance(node, ast.Compare | ast.Call) and _mentions_text(node)
                for name in ast.walk(node)
                if isinstance(name, ast.Name)
            }
            self._has_steps = _has_steps(tree)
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
            if not (table.columns[name].has_labels if isinstance(text, str) else Named(table, name).has_labelled_codes):
                continue
            if not self._occurs(text, name, table) and not self._occurs(text, name, whole := table.readable_rows(name)):
                labels = whole.labelled(name).dropna().unique()[: limits.CATEGORIES]
                yield (
                    f"{self.argument} compares column {name!r} with {text!r}, which no row has. "
                    f"{did_you_mean(text, labels) if isinstance(text, str) else ''}Correct it, or take it out."
                )

    def order_doubts(self, table: Table, as_categories: bool = False) -> Iterator[str]:
        """Of comparisons that may be meant otherwise, or are decided by rounding."""
        with self._computing():
            found = [order_doubt(kind, left(table), right(table)) for kind, left, right in self._rankings]
        yield from (f"{self.argument} compares column {each}" for each in dict.fromkeys(found) if each)
        if self._is_in_column:
            yield (
                f"{self.argument}: between two columns, in compares the values of one row, as == does. To look among "
                "all values of a column, as pandas does, add a column that holds the answer."
            )
        yield from self.rounding_doubts(table, as_categories)

    def rounding_doubts(self, table: Table, as_categories: bool = False) -> Iterator[str]:
        try:
            rows = self._decided_by_rounding(table, as_categories)
        except DigitsLost:
            rows = 0
            yield (
                f"{self.argument}: {self.text!r} computes with whole numbers so long that their last digits are lost. "
                "For a part of a long code, use // and % with whole numbers, as in id // 10 % 2."
            )
        if rows:
            yield (
                f"{self.argument}: in {plural(rows, 'row')}, rounding in the last digits decides {self.text!r}, as "
                "0.1 + 0.2 is just above 0.3 on a computer. Move a threshold or a step a little, such as by half a "
                "cent. For categories, round, as in floor(10 * x + 0.5)."
            )

    def _decided_by_rounding(self, table: Table, as_categories: bool) -> int:
        if self.is_column or not (self._has_steps or as_categories):
            return 0
        on_paper = Expression(self.text, self.argument, calculate_on_paper)
        with self._computing():
            one, other = (floats_of(each._compute(table)) for each in (self, on_paper))
            if as_categories and len(np.unique(one)) > len(np.unique(other)):
                return int(np.sum(one != other))
            return int((~np.isclose(one, other, rtol=1e-9, atol=1e-9, equal_nan=True)).sum())

    def _occurs(self, text: str | int, name: str, table: Table) -> bool:
        with self._computing():
            return bool(compare(ast.Eq, Named(table, name), text).any())

    def numbers(self, table: Table) -> np.ndarray:
        with self._computing():
            return np.asarray(floats_of(self._compute(table)))

    def truths(self, table: Table) -> pd.Series:
        """True, false or missing for each row."""
        with self._computing():
            value = self._compute(table)
            if isinstance(value, Named) and value.type is Type.FLAG:
                value = truths_of(value)
        if not isinstance(value, pd.Series) or value.dtype != "boolean":
            raise DataError(f"{self.argument}: {self.text!r} is not true or false for each row. Write a comparison.")
        return value

    def values(self, table: Table) -> pd.Series:
        with self._computing():
            value = self._compute(table)
            return value if isinstance(value, pd.Series) else pd.Series(floats_of(value))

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
                return lambda table: Named(table, column)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self._apply(lambda *values: list(values), items)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return self._apply(lambda value: ~truths_of(value), [operand])
            case ast.UnaryOp(op=op, operand=operand):
                return self._apply(partial(self._calculate, _ARITHMETIC[type(op)]), [operand])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return self._apply(partial(self._calculate, _ARITHMETIC[type(op)]), [left, right])
            case ast.BoolOp(op=op, values=values):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return self._apply(lambda *parts: reduce(join, map(truths_of, parts)), values)
            case ast.Compare(left=left, ops=ops, comparators=rest) if not {*map(type, ops)} & {ast.Is, ast.IsNot}:
                return self._chain(list(map(type, ops)), [left, *rest])
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(ast.Name(id="np"), name), args=args, keywords=[]) if (
                name in FUNCTIONS and len(args) == FUNCTIONS[name].nin
            ):
                return self._apply(partial(self._calculate, FUNCTIONS[name]), args)
            case ast.Call(func=ast.Attribute(ast.Name() as target, name), args=args, keywords=[]) if name in _METHODS:
                if name == "isin" and args:
                    self._note_labels(target, args[0])
                elif name == "between" and len(args) == 2:
                    return self._chain([ast.LtE, ast.LtE], [args[0], target, args[1]])
                return self._apply(partial(_call_method, name), [target, *args])
        written = re.sub(r"_quoted_\d+_", lambda name: self._quoted.get(name[0], name[0]), ast.unparse(node))
        raise DataError(
            f"{self.argument}: {written!r} is not allowed. Use column names, numbers, quoted text, "
            f"arithmetic, comparisons, and/or/not, in, the functions {', '.join(FUNCTIONS)}, and the column methods "
            f"{', '.join(_METHODS)}."
        )

    def _chain(self, kinds: list[type], nodes: list[ast.expr]) -> _Compute:
        """As in a < b <= c."""
        parts = [self._translate(node) for node in nodes]
        for kind, (one, other), (left, right) in zip(kinds, pairwise(nodes), pairwise(parts), strict=True):
            if kind not in (*EQUAL, *UNEQUAL):
                self.ranked += [
                    self._quoted.get(each.id, each.id) for each in (one, other) if isinstance(each, ast.Name)
                ]
                self._rankings.append((kind, left, right))
                continue
            self._note_labels(one, other)
            self._note_labels(other, one)
            if kind in (ast.In, ast.NotIn) and isinstance(one, ast.Name) and isinstance(other, ast.Name):
                self._is_in_column = True

        def compute(table: Table) -> Value:
            sides = [part(table) for part in parts]
            return reduce(operator.and_, map(compare, kinds, sides, sides[1:]))

        return compute

    def _note_labels(self, column: ast.expr, other: ast.expr) -> None:
        if isinstance(column, ast.Name):
            for each in other.elts if isinstance(other, ast.List | ast.Tuple) else [other]:
                if isinstance(each, ast.Constant) and isinstance(each.value, str | int):
                    self.equated[self._quoted.get(column.id, column.id), each.value] = None

    def _apply(self, function: Callable[..., Value], nodes: list[ast.expr]) -> _Compute:
        parts = [self._translate(node) for node in nodes]
        return lambda table: function(*(part(table) for part in parts))


def _has_steps(tree: ast.expr) -> bool:
    """Whether it computes, and can turn a change in the last digit into a whole step."""
    nodes = list(ast.walk(tree))
    steps = any(isinstance(each, ast.Compare | ast.FloorDiv | ast.Mod) for each in nodes)
    steps = steps or bool(re.search(r"\b(floor|ceil|between|isin)\(", ast.unparse(tree)))
    return steps and any(isinstance(each, ast.BinOp | ast.Call) for each in nodes)


def _mentions_text(node: ast.AST) -> bool:
    return any(isinstance(each, ast.Constant) and isinstance(each.value, str) for each in ast.walk(node))


def _call_method(name: str, column: Named, *values: Value) -> pd.Series:
    match name, values:
        case "isin", (list() as listed,):
            return compare(ast.In, column, listed)
        case "isna" | "isnull" | "notna" | "notnull", ():
            return pd.Series(column.table.is_missing(column.name) == name.startswith("is"), dtype="boolean")
    raise TypeError(f"{name} has the wrong arguments")
