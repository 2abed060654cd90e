"""Finding the columns that the user named."""

import re
import unicodedata
from collections.abc import Sequence

from jaxdur.data.source import Request
from jaxdur.errors import DataError, suggest


def simplified(name: object) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", str(name)).strip("\ufeff").strip().casefold())


def _if_cut(name: str, header: list[str]) -> str:
    """A filter or a formula ends a name at a sign such as a hyphen."""
    cut = (other for other in header if re.match(rf"{re.escape(name)} ?[^\w. ]", other))
    return next((f" In a filter or a formula, put a name such as `{other}` in backticks." for other in cut), "")


def find_columns(request: Request, header: Sequence[object], source: str) -> dict[str, int]:
    """The position of each requested column: by its exact name, or else ignoring letter case and spaces."""
    exact, loose = [str(name) for name in header], [simplified(name) for name in header]
    positions, first_names = {}, dict[int, str]()
    for name in request.columns:
        matches = [i for i, other in enumerate(exact) if other == name]
        matches = matches or [i for i, other in enumerate(loose) if other == simplified(name)]
        if not matches:
            raise DataError(
                f"There is no column {name!r} in {source}. {suggest(name, filter(None, exact))}{_if_cut(name, exact)}"
            )
        if len(matches) > 1:
            numbers = " and ".join(str(i + 1) for i in matches)
            raise DataError(f"Columns {numbers} of {source} are all named {name!r}. Rename all but one of them.")
        positions[name] = matches[0]
        if (other := first_names.setdefault(matches[0], name)) != name:
            warning = (
                f"The names {other!r} and {name!r} both stand for the column {exact[matches[0]]!r} of {source}, since "
                "names match whatever their letter case and spacing. If they are meant to be different columns, add "
                "the one that is missing. Otherwise spell them alike."
            )
            request.warnings.extend({warning} - set(request.warnings))
    return positions
