"""Outside a function, a formula's operators combine terms. Arithmetic written with them would silently lose one."""

from itertools import product
from typing import NoReturn

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from jaxdur import limits
from jaxdur.errors import DataError

_Terms = set[frozenset[str]]


def check_terms(text: str, argument: str) -> list[tuple[str, str]]:
    """Refuses what can only have been meant as arithmetic. Returns each a / b, which was if a is a number."""
    nestings = []

    def refuse(node: ASTNode | Token, cure: str = "") -> NoReturn:
        written = _written(node)
        raise DataError(
            f"{argument}: outside a function, {written!r} combines terms instead of computing, and one would be lost. "
            f"For arithmetic, write I({written}).{cure}"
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
            refuse(node)
        sides = [set() if any(each is n for n in numbers) else terms(each, outermost and adding) for each in args]
        if symbol == "-":
            if not sides[-1] <= (sides[0] if len(sides) == 2 else set()):
                refuse(node)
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
