"""Numbers for people: as many decimals as the error deserves, and round times."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

_MOST_DECIMALS = 7


def decimals(errors: Iterable[float], estimates: Iterable[float] = ()) -> int:
    """Two digits of a typical error, and one of the smallest. Without errors, three digits of the estimates."""
    for values, digits in ((errors, 2), (estimates, 3)):
        if sizes := sorted(abs(value) for value in values if 0 < abs(value) < math.inf):
            typical, smallest = (math.floor(math.log10(size)) for size in (sizes[len(sizes) // 2], sizes[0]))
            return max(digits - 1 - typical, -smallest, 0)
    return 3


def number(value: float, places: int) -> str:
    if math.isnan(value):
        return ""
    if places > _MOST_DECIMALS or 1e9 <= abs(value) < math.inf:
        return f"{value:.2e}"
    return f"{value:z.{places}f}"


def interval(low: float, high: float, places: int) -> str:
    return (
        "" if math.isnan(low) and math.isnan(high) else f"[{number(low, places) or '?'}, {number(high, places) or '?'}]"
    )


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, 3)


def on_the_point(cells: Sequence[str]) -> list[str]:
    """Padded so that, set flush right, their decimal points line up."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    return [cell and cell + " " * (max(tails) - tail) for cell, tail in zip(cells, tails, strict=True)]


def round_times(first: float, last: float, most: int = 7) -> np.ndarray:
    """Up to `most` steps of 1, 2, 2.5 or 5 times a power of ten."""
    if not last > first:
        return np.array([float(last)])
    power = 10.0 ** math.floor(math.log10((last - first) / most))
    for step in (size * power for size in (1, 2, 2.5, 5, 10, 20) if size != 2.5 or power >= 10):
        if len(multiples := np.arange(math.ceil(first / step - 1e-9), math.floor(last / step + 1e-9) + 1)) <= most + (
            first == 0
        ):
            break
    return np.array([float(f"{k * step:.12g}") for k in multiples])
