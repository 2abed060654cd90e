"""What the designs ask of their parameters."""

import math

from jaxdur.errors import DataError


def require_positive(design: object, *names: str) -> None:
    for name, value in vars(design).items():
        if isinstance(value, float) and not math.isfinite(value):
            raise DataError(f"The parameter {name} must be finite, not {value}.")
        if name in names and not value > 0:
            raise DataError(f"The parameter {name} must be positive, not {value}.")
