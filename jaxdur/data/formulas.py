"""Formulas. Formulaic parses them and codes the categories; the factors are computed here, so that none runs code."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from jaxdur import limits
from jaxdur.data.expressions import Expression
from jaxdur.data.formula_terms import check_terms
from jaxdur.data.roles import Role
from jaxdur.data.schema import Type
from jaxdur.data.table import Table, matching_labels
from jaxdur.data.time.rounding import as_single
from jaxdur.errors import DataError, suggest

_NEARLY_EXPLAINED = 1e-3


# The categories of each variable that has any, the base first.
Levels = Mapping[str, list[str]]


class Design(NamedTuple):
    """Columns without an intercept, and the number of people in each row."""

    names: list[str]
    values: np.ndarray
    counts: np.ndarray
    levels: Levels = MappingProxyType({})


@dataclass(frozen=True)
class _Variable:
    label: str
    expression: Expression
    categorical: bool = False
    base: str | float | None = None


class Covariates:
    """The right-hand side of a formula."""

    def __init__(self, text: str, argument: str, known: Levels | None = None) -> None:
        """With the `known` categories of a fitted model, new rows get that model's columns."""
        self.argument, self._known = argument, known
        # Formulaic would reprint a function's argument as Python, in which ^ binds loosely, and drop its brackets.
        text = re.sub(r"""(`[^`]*`|'[^']*'|"[^"]*")|\^""", lambda m: m[1] or "**", text.strip().removeprefix("~"))
        try:
            self._nestings = check_terms(text, argument)
            parsed = Formula(text)
        except DataError:
            raise
        except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise DataError(
                f"{argument}: cannot read {text!r} ({reason}). Write it as in 'log(age) + C(region)'."
            ) from None
        if not isinstance(parsed, SimpleFormula):
            raise DataError(f"{argument}: {text!r} must be a right-hand side only, as in 'log(age) + C(region)'.")
        self._terms = [[f for f in term.factors if f.eval_method != Factor.EvalMethod.LITERAL] for term in parsed]
        self._terms = [term for term in self._terms if term]
        self._variables = {f.expr: self._variable(f) for term in self._terms for f in term}
        self.uses = [
            use
            for each in self._variables.values()
            for use in each.expression.uses(
                Role.CODE if each.categorical and each.expression.is_column else Role.COVARIATE
            )
        ]

    def design(self, table: Table, counts: np.ndarray) -> Design:
        if not self._terms:
            return Design([], np.empty((len(table), 0)), counts)
        frame = pd.DataFrame({label: self._values(variable, table) for label, variable in self._variables.items()})
        for outer, inner in self._nestings:
            if outer in frame and frame[outer].dtype != "category" and frame[outer].nunique() > 2:
                raise DataError(
                    f"{self.argument}: '/' nests {inner} in {outer}. For their ratio, write I({outer} / {inner})."
                )
        levels = {name: list(v.cat.categories) for name, v in frame.items() if v.dtype == "category"}
        widths = {name: len(levels[name]) if name in levels else 1 for name in frame}
        width = sum(prod(widths[factor.expr] for factor in term) for term in self._terms)
        limits.require(width, limits.COVARIATES, f"The number of columns in {self.argument}", "Use fewer interactions.")
        cure = "Use fewer categories or interactions."
        limits.require(width * len(table), limits.WORKING_VALUES, f"Rows × columns in {self.argument}", cure)
        terms = [Term([Factor("1", eval_method="literal")])]
        terms += [Term([Factor(factor.expr, eval_method="lookup") for factor in term]) for term in self._terms]
        matrix = SimpleFormula(terms).get_model_matrix(frame, output="numpy", na_action="ignore", context={})
        return Design(list(matrix.model_spec.column_names[1:]), np.asarray(matrix, float)[:, 1:], counts, levels)

    def _variable(self, factor: Factor) -> _Variable:
        text = factor.expr
        if factor.eval_method == Factor.EvalMethod.LOOKUP:
            return _Variable(text, Expression(f"`{text}`", self.argument))
        if text.startswith("I(") and text.endswith(")"):
            return _Variable(text, Expression(text[1:], self.argument))
        if match := re.fullmatch(r"C\((.+?)(?:, *base=('[^']*'|-?[\d.]+))?\)", text):
            base = match[2] and ast.literal_eval(match[2])
            return _Variable(text, Expression(match[1], self.argument), True, base)
        return _Variable(text, Expression(text, self.argument))

    def _values(self, variable: _Variable, table: Table) -> np.ndarray | pd.Categorical:
        expression = variable.expression
        if not expression.columns:
            raise DataError(f"{self.argument}: {variable.label!r} uses no column. Leave it out.")
        first = expression.columns[0]
        labelled = _holds_categories(table, first) if self._known is None else variable.label in self._known
        if expression.is_column and (variable.categorical or labelled):
            return self._categories(variable, *table.levels(first))
        if expression.is_column:
            return table.numbers(first)
        if variable.categorical:
            return self._categories(variable, *pd.factorize(expression.values(table), sort=True))
        numbers = expression.numbers(table)
        cure = "Change the formula, or leave such rows out with where."
        table.reject(first, ~np.isfinite(numbers), f"gives no finite {variable.label}", cure)
        return numbers

    def _categories(self, variable: _Variable, codes: np.ndarray, levels: Sequence[object]) -> pd.Categorical:
        if self._known is not None:
            known = self._known[variable.label]
            places = [matching_labels(known, level) for level in levels]
            for level in (level for level, place in zip(levels, places, strict=True) if not place):
                raise DataError(
                    f"The model has no category {level!r} of {variable.label}. {suggest(str(level), known)}"
                )
            return pd.Categorical.from_codes(np.array([place[0] for place in places])[codes], known)
        cure = "Is it an identifier or a continuous variable? Leave it out, or group it."
        limits.require(len(levels), limits.CATEGORIES, f"The number of categories in {variable.label}", cure)
        if len(levels) < 2:
            raise DataError(f"{self.argument}: {variable.label!r} is constant. Leave it out.")
        names = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
        if (codes < 0).any():
            raise DataError(f"{self.argument}: {variable.label} is undefined in some rows. Leave them out with where.")
        coded = pd.Categorical.from_codes(codes, names)
        if variable.base is None:
            return coded
        if not (base := matching_labels(names, variable.base)):
            raise DataError(f"{self.argument}: the base of {variable.label} is none of {', '.join(names)}.")
        return coded.reorder_categories(sorted(names, key=lambda name: name != names[base[0]]))


def _holds_categories(table: Table, name: str) -> bool:
    """Codes that all have value labels are categories too, unless they are a dummy's."""
    column = table.columns[name]
    if column.type is Type.NUMBER and column.value_labels:
        codes = set(table.values(name).unique())
        return not codes <= {0, 1} and codes <= column.value_labels.keys()
    return column.type is Type.LABEL or (column.type in (Type.FLAG, Type.DATE) and column.labels is not None)


class Standardised(NamedTuple):
    """`values` are (design − `centre`) @ `basis`, so `basis` also maps their coefficients to the design's."""

    values: np.ndarray
    centre: np.ndarray
    basis: np.ndarray


def standardised(design: Design, argument: str) -> Standardised:
    """Centred and scaled columns. One that earlier ones nearly explain, such as year³, keeps only what they do not.

    Constant and collinear columns are an error.
    """
    values, names, shares = design.values, design.names, design.counts / design.counts.sum()
    centre = shares @ values
    scaled = values - centre
    scale = np.sqrt(np.einsum("i,ij,ij->j", shares, scaled, scaled))
    for position in np.flatnonzero(scale <= 1e-12 * np.abs(centre)):
        raise DataError(f"{argument}: {names[position]!r} is constant in the rows used. Leave it out.")
    scaled /= scale
    mixing = np.eye(len(names))
    if len(names) > 1 and np.linalg.eigvalsh(scaled.T * shares @ scaled)[0] < _NEARLY_EXPLAINED:
        mixing = _residual_basis(design, scaled * np.sqrt(shares)[:, None], np.hypot(centre, scale) / scale, argument)
    if (mixing != np.eye(len(names))).any():
        return Standardised(scaled @ mixing, centre, mixing / scale[:, None])
    # Rounded, so that the order of the rows changes no bit of what a search on a step function sees.
    scale = as_single(scale)
    centre = np.round(centre / scale * 2**20) / 2**20 * scale
    np.divide(np.subtract(values, centre, out=scaled), scale, out=scaled)
    return Standardised(scaled, centre, np.diag(1 / scale))


def _residual_basis(design: Design, weighted: np.ndarray, size: np.ndarray, argument: str) -> np.ndarray:
    """`size` is each column's magnitude over its spread, by which its rounding errors are magnified."""
    names, mixing = design.names, np.eye(len(design.names))
    padded = np.pad(weighted, ((0, max(len(names) - len(weighted), 0)), (0, 0)))
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    for k in np.flatnonzero(np.diag(triangle) ** 2 < _NEARLY_EXPLAINED):
        slopes, left = np.linalg.solve(triangle[:k, :k], triangle[:k, k]), abs(triangle[k, k])
        # Columns that were rounded for a file miss an exact relation by a little, unless they are powers of one.
        if left < (1e-11 * size[k] if size[k] > 30 else 1e-5):
            others = ", ".join(repr(name) for name, slope in zip(names, slopes, strict=False) if abs(slope) > 1e-4)
            raise DataError(f"{argument}: {names[k]!r} is collinear with {others}. Leave one of them out.")
        mixing[: k + 1, k] = np.append(-slopes, 1) / left
    return mixing
