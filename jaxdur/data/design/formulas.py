"""Formulas. Formulaic parses them and chooses the contrasts. The values are computed here, so that none runs code."""

import ast
import keyword
import re
from collections import Counter
from collections.abc import Collection, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, product
from math import prod

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from jaxdur import limits
from jaxdur.data.cells import spelled
from jaxdur.data.design.columns import Category, Design, Levels, Origin, listing
from jaxdur.data.design.formula_terms import parse_terms
from jaxdur.data.design.matrix import Matrix
from jaxdur.data.expressions import Expression
from jaxdur.data.roles import Role
from jaxdur.data.schema import Type
from jaxdur.data.table import Table, matching_labels, places_of_labels
from jaxdur.errors import DataError, suggest

# Up to this many, a term's dummies are written out, because their product with coefficients beats a look-up.
MOST_WRITTEN_OUT = 8
# Beyond this many categories, a variable with only one or two rows in each is taken for an identifier.
_MANY_CATEGORIES = 500
# Narrower than `looks_like_date`, since months such as 2020-03 are often meant as categories.
_DAY = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})\b"
# A term's variables, each with whether its base category is left out.
_Coding = list[tuple[str, bool]]


@dataclass(frozen=True)
class _Variable:
    label: str
    expression: Expression
    categorical: bool = False
    base: str | float | None = None


class Covariates:
    """The right-hand side of a formula."""

    def __init__(self, text: str, argument: str) -> None:
        self.argument = argument
        self._terms, self._nestings = parse_terms(text, argument)
        self._variables = {f.expr: self._variable(f) for term in self._terms for f in term}
        self.uses = [
            use
            for each in self._variables.values()
            for use in each.expression.uses(
                Role.CODE if each.categorical and each.expression.is_column else Role.COVARIATE
            )
        ]

    def categories(self, table: Table) -> dict[str, Category]:
        """Those that occur in the table."""
        coded = (each for each in self._variables.values() if self._is_coded(each, table))
        return {each.label: self._found(each, table, None)[1] for each in coded}

    def flags(self, table: Table, categories: Container[str]) -> dict[str, Category]:
        """The other variables that are 0 or 1 in all of the table."""
        others = (
            (each, each.expression.numbers(table)) for each in self._variables.values() if each.label not in categories
        )
        return {each.label: _flag(each, own, np.ones(len(own))) for each, own in others if _is_flag(own)}

    def doubts(self, table: Table) -> Iterator[str]:
        """Of the variables that may be meant otherwise than they are read."""
        for variable in self._variables.values():
            yield from variable.expression.order_doubts(table, variable.categorical)
            column = table.columns.get(variable.label)
            if column is None or (text := column.written) is None or (~text.missing).sum() <= 2:
                continue
            name = _in_where(variable)
            if (column.stored_as == "text" or column.lost == "type") and (text.matches(r"^\d+$") | text.missing).all():
                held = "in the names of folders" if column.lost else "as text"
                yield (
                    f"The data hold {name} {held}, but its digits are read as a number, which gets one slope. If they "
                    f"are codes, as of towns, write C({name}). For a number, write I({name}), or store it as one."
                )
            elif column.type is Type.LABEL and (text.matches(_DAY) | text.missing).all():
                yield (
                    f"Column {name} holds dates, and each gets a coefficient of its own. If that is meant, write "
                    f"C({name}). For a trend, add a column that holds the date as a number."
                )

    def comparison_doubts(self, table: Table, with_order: bool) -> Iterator[str]:
        for expression in (each.expression for each in self._variables.values()):
            yield from expression.order_doubts(table) if with_order else expression.rounding_doubts(table)

    def typos(self, table: Table) -> dict[str, str]:
        """A message for each variable that compares a column with labels that no row has."""
        found = {label: " ".join(each.expression.doubts(table)) for label, each in self._variables.items()}
        return {label: message for label, message in found.items() if message}

    @property
    def equated(self) -> list[str]:
        """The columns that are compared with labels."""
        pairs = (pair for each in self._variables.values() for pair in each.expression.equated)
        return list(dict.fromkeys(name for name, label in pairs if isinstance(label, str)))

    @property
    def ranked(self) -> list[str]:
        """The columns that are compared by < or >."""
        return list(dict.fromkeys(name for each in self._variables.values() for name in each.expression.ranked))

    def design(
        self, table: Table, counts: np.ndarray, usual: Levels | None = None, exited: np.ndarray | bool = True
    ) -> Design:
        """If the table is one group of a sample, `usual` are the `levels` of the whole."""
        values, categories, exits = dict[str, np.ndarray](), dict[str, Category](), counts * exited
        for label, variable in self._variables.items():
            if self._is_coded(variable, table) if usual is None else label in usual:
                values[label], category = self._found(variable, table, None if usual is None else usual[label])
                self._check_number_of_categories(label, len(category.levels), len(table))
                categories[label] = category._replace(exits=exits)
            else:
                values[label] = self._numbers(variable, table)
        for outer, inner in self._nestings:
            if outer in values and outer not in categories and len(pd.unique(values[outer])) > 2:
                raise DataError(
                    f"{self.argument}: '/' nests {inner} in {outer}. For their ratio, write I({outer} / {inner})."
                )
        levels = {label: each.levels for label, each in categories.items()}
        flags = {
            label: _flag(variable, own, exits)
            for label, variable in self._variables.items()
            if label not in categories and _is_flag(own := values[label])
        }
        return Design(*self._columns(values, levels, len(table)), counts, categories, flags)

    def matrix(self, table: Table, known: Levels) -> Matrix:
        """New rows in the columns of a fitted model, whose categories are `known`."""
        values = {
            label: self._among(variable, table, known[label]) if label in known else self._numbers(variable, table)
            for label, variable in self._variables.items()
        }
        return self._columns(values, known, len(table))[1]

    def _check_number_of_categories(self, label: str, categories: int, rows: int) -> None:
        cure = "Is it an identifier or a continuous variable? Leave it out, or group it."
        limits.require(categories, limits.CATEGORIES, f"The number of categories in {label}", cure)
        if categories > max(_MANY_CATEGORIES, rows / 2):
            raise DataError(f"The number of categories in {label} is {categories:,}, in only {rows:,} rows. {cure}")

    def _codings(self, levels: Levels) -> list[tuple[str, _Coding]]:
        """Each block of columns with its term. Formulaic decides which bases to leave out, from two made-up rows."""
        if not levels:
            return [(":".join(f.expr for f in term), [(f.expr, False) for f in term]) for term in self._terms]
        # The underscore keeps a column that is named 1 apart from the constant.
        terms = [Term([Factor(f"_{factor.expr}", eval_method="lookup") for factor in term]) for term in self._terms]
        frame = pd.DataFrame({f"_{n}": pd.Categorical([0, 1]) if n in levels else [0, 1] for n in self._variables})
        formula = SimpleFormula([Term([Factor("1", eval_method="literal")]), *terms])
        structure = formula.get_model_matrix(frame, output="numpy", context={}).model_spec.structure
        return [
            (":".join(f.expr[1:] for f in each.term.factors), [(f.factor.expr[1:], f.reduced) for f in scoped.factors])
            for each in structure[1:]
            for scoped in each.scoped_terms
        ]

    def _columns(self, values: dict[str, np.ndarray], levels: Levels, rows: int) -> tuple[list[Origin], Matrix]:
        codings = self._codings(levels)
        widths = [prod(len(levels[name]) - base for name, base in own if name in levels) for _, own in codings]
        cure = "Use fewer categories or interactions."
        limits.require(sum(widths), limits.COLUMNS, f"The number of columns in {self.argument}", cure)
        held = sum(width if width <= MOST_WRITTEN_OUT else 2 for width in widths)
        limits.require(held * rows, limits.WORKING_VALUES, f"Rows × terms in {self.argument}", cure)
        origins, blocks = list[Origin](), [Matrix.of(np.empty((rows, 0)))]
        for (term, coding), width in zip(codings, widths, strict=True):
            if width:
                origins += _origins(term, coding, levels)
                blocks.append(_block(coding, values, levels, width))
            elif len(coding) == 1:  # A single category is a column of zeros, so that it is listed as left out.
                origins.append(Origin(term, term, generated=True))
                blocks.append(Matrix.of(np.zeros((rows, 1))))
        return self._told_apart(origins), Matrix.beside(*blocks)

    def _told_apart(self, origins: list[Origin]) -> list[Origin]:
        """A column such as `x:age` gets the formula's other spelling of it, where a term would share its name."""
        uses = Counter(each.name for each in origins)

        def respelled(origin: Origin) -> Origin:
            for label in origin.numbers:
                if re.search(r"[:\[]", label) and label in self._variables[label].expression.columns:
                    origin = origin._replace(name=origin.name.replace(label, f"I(`{label}`)", 1))
            return origin

        return [respelled(each) if uses[each.name] > 1 else each for each in origins]

    def _variable(self, factor: Factor) -> _Variable:
        text = factor.expr
        if factor.eval_method == Factor.EvalMethod.LOOKUP:
            return _Variable(text, Expression(f"`{text}`", self.argument))
        if text.startswith("I(") and text.endswith(")"):
            return _Variable(text, Expression(text[1:], self.argument))
        if match := re.fullmatch(r"C\((.+?)(?:, *base=('[^']*'|\"[^\"]*\"|-?[\d.]+|True|False))?\)", text):
            base = match[2] and ast.literal_eval(match[2])
            return _Variable(text, Expression(match[1], self.argument), True, base)
        return _Variable(text, Expression(text, self.argument))

    def _is_coded(self, variable: _Variable, table: Table) -> bool:
        expression = variable.expression
        if not expression.columns:
            raise DataError(f"{self.argument}: {variable.label!r} uses no column. Leave it out.")
        return variable.categorical or (expression.is_column and _holds_categories(table, expression.columns[0]))

    def _numbers(self, variable: _Variable, table: Table) -> np.ndarray:
        expression, first = variable.expression, variable.expression.columns[0]
        if expression.is_column:
            return table.numbers(first)
        numbers = expression.numbers(table)
        cure = "Change the formula, or leave such rows out with where."
        table.reject(first, ~np.isfinite(numbers), f"gives no finite {variable.label}", cure)
        return numbers

    def _codes(self, variable: _Variable, table: Table) -> tuple[np.ndarray, Sequence[object]]:
        expression = variable.expression
        if expression.is_column:
            codes, levels = table.levels(expression.columns[0])
        else:
            codes, levels = pd.factorize(expression.values(table), sort=True)
        if (codes < 0).any():
            raise DataError(f"{self.argument}: {variable.label} is undefined in some rows. Leave them out with where.")
        return codes, levels

    def _among(self, variable: _Variable, table: Table, known: list[str]) -> np.ndarray:
        codes, levels = self._codes(variable, table)
        places = places_of_labels(known, _names(levels, known))
        for level in (level for level, place in zip(levels, places, strict=True) if place is None):
            raise DataError(f"The model has no category {level!r} of {variable.label}. {suggest(str(level), known)}")
        return np.array(places)[codes]

    def _found(self, variable: _Variable, table: Table, usual: list[str] | None) -> tuple[np.ndarray, Category]:
        """Each row's number among the categories that occur, with the base first."""
        codes, levels = self._codes(variable, table)
        names = _names(levels, usual)
        if usual is not None:
            base = names.index(usual[0]) if usual[0] in names else 0
        elif len(levels) < 2:
            constant = f"{self.argument}: {variable.label!r} is constant. Leave it out."
            raise DataError(self.typos(table).get(variable.label, constant))
        else:
            base = 0 if variable.base is None else self._base(variable, table, codes, names)
        order = np.append(base, np.delete(np.arange(len(names)), base))
        names = [names[k] for k in order]
        category = Category(
            levels=names,
            codes=np.argsort(order)[codes],
            exits=np.ones(len(codes)),
            expression=f"(+{_in_where(variable)})" if _holds_spans(variable, table) else _in_where(variable),
            literals=[_literal(levels[k]) for k in order],
            usual=usual or names,
        )
        return category.codes, category

    def _base(self, variable: _Variable, table: Table, codes: np.ndarray, names: list[str]) -> int:
        """It may be given by its label or by its code."""
        assert variable.base is not None
        if spelled := matching_labels(names, variable.base):
            return spelled[0]
        expression = variable.expression
        if expression.is_column and (rows := table.equals_any(expression.columns[0], [variable.base])).any():
            return int(codes[rows][0])
        raise DataError(f"{self.argument}: the base of {variable.label} is none of {listing(names)}.")


def _names(levels: Sequence[object], known: Collection[str] | None) -> list[str]:
    """A float keeps 15 digits, which hides the noise of arithmetic, unless it is a whole number or needs all of them.

    With `known` names, which are those of a model or of the whole sample, a float is spelt as it is there.
    """
    names = set(known or ())
    uses = Counter(f"{level:.15g}" for level in levels if isinstance(level, float) and known is None)

    def name(level: float) -> str:
        exact, rounded = spelled(level), f"{level:.15g}"
        needs_all = (level.is_integer() and abs(level) < 2**53) or uses[rounded] > 1
        return exact if exact in names or (needs_all and rounded not in names) else rounded

    return [name(level) if isinstance(level, float) else str(level) for level in levels]


def _is_flag(values: np.ndarray) -> bool:
    return all(((some == 0) | (some == 1)).all() for some in (values[:100], values))


def _flag(variable: _Variable, values: np.ndarray, exits: np.ndarray) -> Category:
    levels = ["0", "1"]
    return Category(levels, values.astype(np.int8), exits, _in_where(variable), levels, levels)


def _in_where(variable: _Variable) -> str:
    expression, column = variable.expression, variable.expression.columns[0]
    if not expression.is_column:
        return f"({expression.text})"
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`"


def _holds_spans(variable: _Variable, table: Table) -> bool:
    """Their categories are numbers, to which `where` compares them only after arithmetic."""
    return variable.expression.is_column and table.type_of(variable.expression.columns[0]) is Type.SPAN


def _literal(level: object) -> str:
    """What equals it in `where`."""
    if isinstance(level, float | np.floating):
        return repr(float(level)).removesuffix(".0")
    return str(level) if isinstance(level, int | np.integer | np.bool_) else repr(str(level))


def _origins(term: str, coding: _Coding, levels: Levels) -> list[Origin]:
    """Named and ordered as by Formulaic, in which the first variable changes fastest."""
    parts: list[list[tuple[str, list[tuple[str, int]]]]] = [
        [(f"{name}[{'T.' * base}{level}]", [(name, k)]) for k, level in enumerate(levels[name][base:], base)]
        if name in levels
        else [(name, [])]
        for name, base in coding
    ]
    generated, origins = any(name in levels for name, _ in coding), []
    numbers = tuple(name for name, _ in coding if name not in levels)
    term = coding[0][0] if generated and len(coding) == 1 else term
    for each in product(*reversed(parts)):
        names, cells = zip(*reversed(each), strict=True)
        origins.append(Origin(":".join(names), term, len(coding), generated, tuple(sorted(chain(*cells))), numbers))
    return origins


def _block(coding: _Coding, values: dict[str, np.ndarray], levels: Levels, width: int) -> Matrix:
    if len(coding) == 1 and coding[0][0] not in levels:
        return Matrix.of(values[coding[0][0]][:, None])
    rows = len(values[coding[0][0]])
    codes, amounts, stride = np.zeros(rows, np.intp), np.ones(rows), 1
    for name, base in coding:
        if name in levels:
            codes = np.where((codes < 0) | (values[name] < base), -1, codes + stride * (values[name] - base))
            stride *= len(levels[name]) - base
        else:
            amounts = amounts * values[name]
    block = Matrix.coded(codes, amounts, width)
    return Matrix.of(block.expanded()) if width <= MOST_WRITTEN_OUT else block


def _holds_categories(table: Table, name: str) -> bool:
    """Codes that all have value labels are categories too, unless they are a dummy's."""
    column = table.columns[name]
    if column.type is Type.NUMBER and column.value_labels:
        codes = set(table.values(name).unique())
        return not codes <= {0, 1} and codes <= column.value_labels.keys()
    return column.type is Type.LABEL or (column.type in (Type.FLAG, Type.DATE) and column.labels is not None)
