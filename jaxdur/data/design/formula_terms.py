"""A formula's terms. Outside a function its operators combine them, so arithmetic there would silently lose one."""

import re
from itertools import product
from typing import NoReturn

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Token

from jaxdur import limits
from jaxdur.data.spelling import BARE_NAME, column_in, with_plain_spaces
from jaxdur.errors import DataError

_Terms = set[frozenset[str]]
_TOKENS = re.compile(rf"""'[^']*'|"[^"]*"|(`[^`]*`)|\^|{BARE_NAME}""")
_EXAMPLE = "as in 'log(age) + C(region)'"
_IF_HYPHEN = " If a column's name has a hyphen, put it in backticks, as in `HLA-B27`."


class _Shield:
    """Keeps from Formulaic what it would spoil, since it reprints a function's call as Python.

    There ^ binds loosely. It cannot read a column that is named class. A name in backticks is put back
    wherever its letters occur, even within quoted text.
    Outside a call, a column that is named 1 is taken for the constant.
    """

    def __init__(self) -> None:
        self._aliases: dict[str, str] = {}

    def applied(self, text: str) -> str:
        calls = [(each.source_start, each.source_end) for each in tokenize(text) if each.kind is Token.Kind.PYTHON]

        def shielded(match: re.Match[str]) -> str:
            name, rest = (column_in(match) if match["bare"] else None) or (match[1], "")
            if name and (name == "`1`" or any(start <= match.start() <= end for start, end in calls)):
                alias = self._aliases.setdefault(name, f"_column_{len(self._aliases)}_")
                return alias + rest if match["bare"] else f" {alias} "
            return "**" if match[0] == "^" else match[0]

        return _TOKENS.sub(shielded, text)

    def restored(self, text: str) -> str:
        for name, alias in self._aliases.items():
            text = text.replace(alias, name)
        return text

    def restored_factor(self, factor: Factor) -> Factor:
        text, is_column = self.restored(factor.expr), factor.eval_method == Factor.EvalMethod.LOOKUP
        return Factor(text.strip("`") if is_column else text, eval_method=factor.eval_method)


def parse_terms(text: str, argument: str) -> tuple[list[list[Factor]], list[tuple[str, str]]]:
    """The variables of each term. Also each a / b, which was meant as arithmetic if a is a number."""
    text, shield = with_plain_spaces(text).strip().removeprefix("~"), _Shield()
    try:
        nestings = _check_terms(shielded := shield.applied(text), argument)
        _refuse_namesakes(shielded, argument)
        parsed = Formula(shielded)
    except DataError as error:
        raise DataError(shield.restored(str(error))) from None
    except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError) as error:
        reason = shield.restored(str(error).splitlines()[0].rstrip("."))
        raise DataError(
            f"{argument}: cannot read {text!r} ({reason}). Write it {_EXAMPLE}, with backticks around a name that has "
            "spaces or hyphens, and quotation marks around a code such as '007'."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"{argument}: {text!r} must be a right-hand side only, {_EXAMPLE}.")
    variables = ([f for f in term.factors if f.eval_method != Factor.EvalMethod.LITERAL] for term in parsed)
    terms = [list(map(shield.restored_factor, each)) for each in variables if each]
    return terms, [(shield.restored(outer), shield.restored(inner)) for outer, inner in nestings]


def _refuse_namesakes(text: str, argument: str) -> None:
    """Formulaic takes a column that is named like a function's call for that call."""
    tokens = list(DefaultFormulaParser().get_tokens(text))
    columns, calls = (
        {each.token for each in tokens if each.kind is kind} for kind in (Token.Kind.NAME, Token.Kind.PYTHON)
    )
    for name in sorted(columns & calls):
        raise DataError(f"{argument}: {name} is both computed and a column's name. For the column, write I(`{name}`).")


def _check_terms(text: str, argument: str) -> list[tuple[str, str]]:
    """Refuses what can only have been meant as arithmetic. Returns each a / b."""
    nestings = []

    def refuse(node: ASTNode | Token, cure: str = "", likelier: str = "") -> NoReturn:
        written = _written(node)
        raise DataError(
            f"{argument}: outside a function, {written!r} combines terms instead of computing, and one would be lost."
            f"{likelier} For arithmetic, write I({written}).{cure}"
        )

    def cross(left: _Terms, right: _Terms) -> _Terms:
        crossed = set()
        for a, b in product(left, right):
            crossed.add(a | b)
            if len(crossed) > limits.TERMS:
                raise DataError(
                    f"The number of terms in {argument} is above the limit of {limits.TERMS:,}. Use fewer "
                    "interactions: a * b * c has all of them, and (a + b + c)**2 only the pairs."
                )
        return crossed

    def terms(node: ASTNode | Token, outermost: bool) -> _Terms:
        if isinstance(node, Token):
            return {frozenset([node.token])}
        symbol, args = node.operator.symbol, node.args
        numbers = [each for each in args if isinstance(each, Token) and each.kind is Token.Kind.VALUE]
        if symbol == "**":
            base = terms(args[0], False) if args[0] not in numbers else set()
            if len(base) < 2 or _written(args[1]) not in ("2", "3"):
                refuse(node, " Only (a + b)**2 and **3 cross terms.")
            pairs = base | cross(base, base)
            return pairs | cross(pairs, base) if _written(args[1]) == "3" else pairs
        adding = symbol in ("+", "-")
        # An outermost 0 or 1 stands for the intercept, which every model here has in its own way.
        if numbers and not (adding and outermost and all(each.token in ("0", "1") for each in numbers)):
            refuse(node, likelier=_IF_HYPHEN if symbol == "-" else "")
        sides = [set() if any(each is n for n in numbers) else terms(each, outermost and adding) for each in args]
        if symbol == "-":
            if not sides[-1] <= (sides[0] if len(sides) == 2 else set()):
                refuse(node, likelier=_IF_HYPHEN)
            return sides[0] - sides[-1]
        if symbol not in (":", "*", "/"):
            return set().union(*sides)
        if set().union(*sides[0]) & set().union(*sides[1]):
            refuse(node, " Otherwise list the interactions one by one.")
        crossed = cross(*sides)
        if symbol == "/":
            nestings.append((_written(args[0]), _written(args[1])))
        return crossed | {":": set(), "*": sides[0] | sides[1], "/": sides[0]}[symbol]

    if (tree := DefaultFormulaParser(include_intercept=False).get_ast(text)) is not None:
        terms(tree, True)
    return nestings


def _written(node: ASTNode | Token, inner: bool = False) -> str:
    if isinstance(node, Token):
        return node.token
    symbol = node.operator.symbol.replace(":", "*")
    parts = [_written(each, True) for each in node.args]
    text = f"{symbol}{parts[0]}" if len(parts) == 1 else (symbol if symbol == "**" else f" {symbol} ").join(parts)
    return f"({text})" if inner else text
