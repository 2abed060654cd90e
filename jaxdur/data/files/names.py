"""Finding the columns that the user named."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from jaxdur.errors import DataError, suggest


def simplified(name: object) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", str(name)).strip("\ufeff").strip().casefold())


def find_columns(wanted: Iterable[str], header: Sequence[object], source: str) -> dict[str, int]:
    """The position of each wanted column: by its exact name, or else ignoring letter case and spaces."""
    exact, loose = [str(name) for name in header], [simplified(name) for name in header]
    positions = {}
    for name in wanted:
        matches = [i for i, other in enumerate(exact) if other == name]
        matches = matches or [i for i, other in enumerate(loose) if other == simplified(name)]
        if not matches:
            raise DataError(f"There is no column {name!r} in {source}. {suggest(name, filter(None, exact))}")
        if len(matches) > 1:
            numbers = " and ".join(str(i + 1) for i in matches)
            raise DataError(f"Columns {numbers} of {source} are all named {name!r}. Rename all but one of them.")
        positions[name] = matches[0]
    return positions
