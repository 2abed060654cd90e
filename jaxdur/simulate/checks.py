"""What the designs ask of their parameters."""

import math

from jaxdur import limits
from jaxdur.errors import DataError


def require_room(n: int, periods: int = 1) -> None:
    """Before a sample is drawn. `periods` is for a design that holds a value for each person in each."""
    if not hasattr(n, "__index__") or n < 0:
        raise DataError(f"n must be a whole number, zero or more, not {n!r}.")
    limits.require(n, limits.SIMULATED_ROWS, "The number of simulated spells", "Ask for fewer.")
    limits.require(max(n, 1) * periods, limits.WORKING_VALUES, "Simulated spells × follow_up", "Ask for fewer.")


def require_positive(design: object, *names: str) -> None:
    for name, value in vars(design).items():
        if isinstance(value, float) and not math.isfinite(value):
            raise DataError(f"The parameter {name} must be finite, not {value}.")
        if name in names and not value > 0:
            raise DataError(f"The parameter {name} must be positive, not {value}.")
