"""Messages as an estimator's command prints them."""

import json
import re
import shlex

_FILTER = re.compile(r'\bwith where=("(?:[^"\\\x00-\x1f]|\\["\\bfnrt]|\\u[0-9a-f]{4})*")')
_ACTS_IN_DOUBLE_QUOTES = re.compile(r'[$`\\"]|!(?!=)')


def for_the_shell(message: str) -> str:
    """A filter that is offered becomes a flag, quoted so that a shell runs nothing in a column's name or a label."""

    def flag(match: re.Match[str]) -> str:
        where = json.loads(match[1])
        return "with --where " + (shlex.quote(where) if _ACTS_IN_DOUBLE_QUOTES.search(where) else f'"{where}"')

    return _FILTER.sub(flag, message)
