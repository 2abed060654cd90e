"""Formulas. Formulaic parses them and codes the categories; the factors are computed here, so that none runs code."""

import ast
import re
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from jaxdur import limits
from jaxdur.data.expressions import Expression
from jaxdur.data.table import Table, same_label
from jaxdur.errors import DataError

_MOSTLY_NUMBERS = 0.5
_POWER = re.compile(r"(\)|[\w`])\s*(?:\*\*|\^)\s*(\d+)")


class Design(NamedTuple):
    """Columns without an intercept."""

    names: list[str]
    values: np.ndarray


@dataclass(frozen=True)
class _Variable:
    label: str
    expression: Expression
    categorical: bool = False
    base: Any = None


class Covariates:
    """The right-hand side of a formula."""

    def __init__(self, text: str, argument: str) -> None:
        self.argument = argument
        text = text.strip().removeprefix("~")
        _check_powers(text, argument)
        try:
            parsed = Formula(text)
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
        self.columns = list(dict.fromkeys(c for v in self._variables.values() for c in v.expression.columns))

    def design(self, table: Table) -> Design:
        if not self._terms:
            return Design([], np.empty((len(table), 0)))
        frame = pd.DataFrame({label: self._values(variable, table) for label, variable in self._variables.items()})
        widths = {name: len(v.cat.categories) if v.dtype == "category" else 1 for name, v in frame.items()}
        width = sum(prod(widths[factor.expr] for factor in term) for term in self._terms)
        limits.require(width, limits.COVARIATES, f"The number of columns in {self.argument}", "Use fewer interactions.")
        cure = "Use fewer categories or interactions."
        limits.require(width * len(table), limits.WORKING_VALUES, f"Rows × columns in {self.argument}", cure)
        terms = [Term([Factor("1", eval_method="literal")])]
        terms += [Term([Factor(factor.expr, eval_method="lookup") for factor in term]) for term in self._terms]
        matrix = SimpleFormula(terms).get_model_matrix(frame, output="numpy", na_action="ignore", context={})
        return Design(list(matrix.model_spec.column_names[1:]), np.asarray(matrix, float)[:, 1:])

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

    def _values(self, variable: _Variable, table: Table) -> Any:
        expression = variable.expression
        if not expression.columns:
            raise DataError(f"{self.argument}: {variable.label!r} uses no column. Leave it out.")
        first = expression.columns[0]
        if expression.is_column and (
            variable.categorical or _holds_labels(table, first) or _all_labelled(table, first)
        ):
            return self._categories(variable, table.labelled(first))
        columns = {
            name: values
            if values.dtype == "category" or _holds_labels(table, name)
            else pd.Series(table.numbers(name), table.frame.index)
            for name, values in table.columns_for(expression).items()
        }
        values = expression(columns)
        if variable.categorical:
            return self._categories(variable, values)
        numbers = np.asarray(values, float)
        cure = "Change the formula, or leave such rows out with where."
        table.reject(expression.columns[0], ~np.isfinite(numbers), f"gives no finite {variable.label}", cure)
        return numbers

    def _categories(self, variable: _Variable, values: pd.Series) -> pd.Categorical:
        codes, levels = pd.factorize(values.astype(str) if values.dtype == object else values, sort=True)
        cure = "Is it an identifier or a continuous variable? Leave it out, or group it."
        limits.require(len(levels), limits.CATEGORIES, f"The number of categories in {variable.label}", cure)
        if len(levels) < 2:
            raise DataError(f"{self.argument}: {variable.label!r} is constant. Leave it out.")
        names = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
        coded = pd.Categorical.from_codes(codes, names)
        if variable.base is None:
            return coded
        if not any(same_label(name, variable.base) for name in names):
            raise DataError(f"{self.argument}: the base of {variable.label} is none of {', '.join(names)}.")
        return coded.reorder_categories(sorted(names, key=lambda name: not same_label(name, variable.base)))


def _holds_labels(table: Table, column: str) -> bool:
    """Text is a category, unless it is mostly numbers: then the rest are slips, which `Table.numbers` names."""
    values = table.frame[column]
    if values.dtype.kind != "O":
        return False
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    return bool(pd.to_numeric(values.head(1000).astype(object), errors="coerce").notna().mean() < _MOSTLY_NUMBERS)


def _all_labelled(table: Table, column: str) -> bool:
    """Codes that all have labels are categories, unless they are a dummy's."""
    codes = set(table.frame[column].unique()) if column in table.value_labels else {0}
    return not codes <= {0, 1} and codes <= table.value_labels[column].keys()


def _check_powers(text: str, argument: str) -> None:
    """Outside a function a power crosses terms, so that age**2 would silently mean age."""
    bare = re.sub(r"`[^`]*`|\{[^}]*\}", "x", text)
    while (shorter := re.sub(r"\w\([^()]*\)|(?<=\w\()\([^()]*\)", "x", bare)) != bare:
        bare = shorter
    for match in _POWER.finditer(bare):
        if match[1] != ")" or int(match[2]) > 3:
            raise DataError(f"{argument}: write a power as I(age**2). Only (a + b)**2 and **3 cross terms.")


def standardised(design: Design, argument: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centred and scaled columns, with their centres and scales. Constant and collinear columns are an error."""
    values, names = design.values, design.names
    centre, scale = values.mean(axis=0), values.std(axis=0)
    for position in np.flatnonzero(scale <= 1e-12 * np.abs(centre)):
        raise DataError(f"{argument}: {names[position]!r} is constant in the rows used. Leave it out.")
    scaled = (values - centre) / scale
    products = scaled.T @ scaled / len(scaled)
    if len(names) > 1 and np.linalg.eigvalsh(products)[0] < 1e-10:
        last = next(k for k in range(1, len(names)) if np.linalg.eigvalsh(products[: k + 1, : k + 1])[0] < 1e-10)
        slopes = np.linalg.solve(products[:last, :last], products[:last, last])
        others = ", ".join(repr(name) for name, slope in zip(names, slopes, strict=False) if abs(slope) > 1e-4)
        raise DataError(f"{argument}: {names[last]!r} is collinear with {others}. Leave one of them out.")
    return scaled, centre, scale


def read_design(table: Table, text: str | None, argument: str) -> Design:
    return Covariates(text or "1", argument).design(table)
