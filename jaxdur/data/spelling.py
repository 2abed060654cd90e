"""Names of columns within an expression, where Python's own grammar would not take them for one name."""

import keyword
import re
import unicodedata

QUOTED_TEXT = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
# A word, perhaps with dots as in R's ph.ecog or income.2019, and whether it is then called.
BARE_NAME = r"(?<![\w.])(?P<bare>[^\W\d](?:\w|\.(?=[\w.]))*)(?P<called>\s*\()?"
_GRAMMAR = {"and", "or", "not", "in", "is", "True", "False", "None"}


def column_in(match: re.Match[str]) -> tuple[str, str] | None:
    """Of a match of BARE_NAME that Python would misread: the column, and what follows it, such as a method."""
    name, rest = match["bare"], match["called"] or ""
    if rest:
        name, dot, method = name.rpartition(".")
        rest = dot + method + rest
    is_dotted = "." in name and ".__" not in name  # That is Python's, and is refused as such.
    is_changed = not unicodedata.is_normalized("NFKC", name)  # Python takes the micro sign for a Greek mu.
    return (name, rest) if is_dotted or is_changed or (keyword.iskeyword(name) and name not in _GRAMMAR) else None


def with_plain_spaces(text: str) -> str:
    """Text that is pasted from a page or a paper may have no-break spaces. Those in quotation marks are meant."""
    return re.sub(rf"({QUOTED_TEXT}|`[^`]*`)|[^\S\n]", lambda match: match[1] or " ", text)
