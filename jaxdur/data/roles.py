"""What a call uses a column for. Where a file does not give a column's type, its roles decide."""

from collections.abc import Iterable
from enum import Enum, auto


class Role(Enum):
    NUMBER = auto()
    FLAG = auto()
    LABEL = auto()
    CODE = auto()  # a label, or a flag if it is yes or no throughout
    COVARIATE = auto()  # a number, a flag or a label, whichever most of it is
    DURATION = auto()  # a number, a time span or, with an origin, a date
    EXPOSURE = auto()  # a duration that may be negative
    CENSORING = auto()  # a duration at which observation would have ended
    ORIGIN = auto()  # a date
    CALENDAR = auto()  # a date or a number
    FILTER = auto()
    BESIDE_TEXT = auto()  # compared with quoted text


DURATIONS = frozenset({Role.DURATION, Role.EXPOSURE, Role.CENSORING})
Uses = Iterable[tuple[str, Role]]


def roles_by_column(uses: Uses) -> dict[str, set[Role]]:
    roles: dict[str, set[Role]] = {}
    for column, role in uses:
        roles.setdefault(column, set()).add(role)
    return roles
