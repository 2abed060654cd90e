"""Row filters and formula terms, limited to a short list of operations so that a colleague's cannot run code."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxdur.errors import DataError

FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name) for name in ("abs", "ceil", "exp", "floor", "log", "log10", "log1p", "log2", "sqrt")
} | {"minimum": np.minimum, "maximum": np.maximum}
_METHODS = ("between", "isin", "isna", "isnull", "notna", "notnull")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: operator.eq,
    ast.NotIn: operator.ne,
}
_TOKENS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]+)`|([&|])""")


class Expression:
    """An expression in the syntax of `DataFrame.query`. It is interpreted here, and never passed to `eval`."""

    def __init__(self, text: str, argument: str) -> None:
        self.text, self.argument = text, argument
        self._quoted: dict[str, str] = {}
        self.columns: list[str] = []
        self.tested_for_missing: set[str] = set()
        try:
            tree = ast.parse(_TOKENS.sub(self._rewrite, text).strip(), mode="eval").body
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
                "with == for equality and backticks around a name with spaces."
            ) from None

    def __call__(self, columns: Mapping[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._compute(columns)
        except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise DataError(
                f"{self.argument}: cannot compute {self.text!r} ({error}). Check that text is compared with text in "
                "quotation marks, and numbers with numbers."
            ) from None

    def _rewrite(self, match: re.Match[str]) -> str:
        """Backticks become plain names, and & and | bind as loosely as they do in `DataFrame.query`."""
        literal, quoted, symbol = match.groups()
        if quoted:
            self._quoted[name := f"_quoted_{len(self._quoted)}"] = quoted
            return name
        return literal or (" and " if symbol == "&" else " or ")

    def _translate(self, node: ast.expr) -> Callable[[Mapping[str, Any]], Any]:
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return lambda _: value
            case ast.Name(id=name):
                column = self._quoted.get(name, name)
                if column not in self.columns:
                    self.columns.append(column)
                return lambda columns: columns[column]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self._apply(lambda *values: list(values), items)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [operand])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._apply(lambda a, b: _OPERATORS[type(op)](_numeric(a), _numeric(b)), [left, right])
            case ast.BoolOp(op=op, values=values):
                return self._apply(lambda *parts: reduce(_OPERATORS[type(op)], parts), values)
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _OPERATORS for op in ops):
                return self._apply(lambda *v: reduce(np.logical_and, map(_compare, ops, v, v[1:])), [left, *rest])
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(ast.Name(id="np"), name), args=args, keywords=[]) if (
                name in FUNCTIONS and len(args) == FUNCTIONS[name].nin  # type: ignore[attr-defined]
            ):
                return self._apply(FUNCTIONS[name], args)
            case ast.Call(func=ast.Attribute(ast.Name() as target, name), args=args, keywords=[]) if name in _METHODS:
                if not args:
                    self.tested_for_missing.add(self._quoted.get(target.id, target.id))
                return self._apply(lambda column, *values: getattr(column, name)(*values), [target, *args])
        raise DataError(
            f"{self.argument}: {ast.unparse(node)!r} is not allowed. Use column names, numbers, quoted text, "
            f"arithmetic, comparisons, and/or/not, in, the functions {', '.join(FUNCTIONS)}, and the column methods "
            f"{', '.join(_METHODS)}."
        )

    def _apply(self, function: Callable[..., Any], nodes: list[ast.expr]) -> Callable[[Mapping[str, Any]], Any]:
        parts = [self._translate(node) for node in nodes]
        return lambda columns: function(*(part(columns) for part in parts))


def _mentions_text(node: ast.AST) -> bool:
    return any(isinstance(each, ast.Constant) and isinstance(each.value, str) for each in ast.walk(node))


def _numeric(value: Any) -> Any:
    """Arithmetic is on floats, so that neither text nor whole numbers can grow without bound."""
    if isinstance(value, str | list):
        raise TypeError("arithmetic needs numbers")
    return value.astype(float) if isinstance(value, pd.Series) else float(value)


def _compare(op: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(left, list):
        left, right = right, left
    if isinstance(right, list) and isinstance(op, ast.In | ast.Eq | ast.NotIn | ast.NotEq):
        return left.isin(right) == isinstance(op, ast.In | ast.Eq)
    for column, value in ((left, right), (right, left)):
        # Otherwise x != '1' on a column of numbers would quietly hold for every row.
        if isinstance(column, pd.Series) and isinstance(value, str) and column.dtype.kind in "iuf":
            raise TypeError(f"a column of numbers is compared with the text {value!r}")
    return _OPERATORS[type(op)](left, right)
