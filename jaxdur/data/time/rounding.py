"""How far the way a column was stored can have moved its values: float arithmetic, float32, or rounded decimals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

# Relative to a typical duration. It covers a subtraction of calendar years, and is far below any recorded resolution.
NOISE = 1e-11
_MOST_DECIMALS = 10
_SAMPLE = 2000
_FINE = 2.0**-10


def shortest_decimals(values: np.ndarray) -> np.ndarray:
    """The decimals that these float32 values print as."""
    if not (broken := np.flatnonzero(values != np.round(values))).size:
        return values
    codes, levels = pd.factorize(values[broken].astype(np.float32), use_na_sentinel=False)
    values = values.copy()
    values[broken] = pa.array(levels).cast(pa.string()).cast(pa.float64()).to_numpy()[codes]
    return values


def as_single(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float)


def _magnitude(values: np.ndarray) -> np.ndarray:
    return 10 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-200)))


def _on_grid(values: np.ndarray, unit: np.ndarray | float, noise: np.ndarray | float) -> np.ndarray:
    return np.abs(values - np.round(values / unit) * unit) <= noise


def significant_digits(values: np.ndarray) -> np.ndarray:
    """As many as each value needs, or more than eleven."""
    digits, magnitude = np.full(len(values), 17), _magnitude(values)
    for count in range(11, 0, -1):
        digits[_on_grid(values, magnitude * 10.0 ** (1 - count), 1e-14 * magnitude)] = count
    return digits


def could_be_single(values: np.ndarray) -> np.ndarray:
    """Whether each value is a float32, or a correct print of one."""
    last_digit = _magnitude(values) * 10.0 ** (1 - significant_digits(values))
    return np.abs(values - as_single(values)) <= 0.501 * last_digit


@dataclass(frozen=True, kw_only=True)
class Storage:
    """`decimal` is the unit of the last decimal that was kept, and `digits` the number of significant ones.

    `single` says that the values were computed in float32. `binary` is the error left by a subtraction.
    Values that are not `rounded` in any of these ways are whole numbers, or have all the digits of a float64.
    """

    scale: float
    decimal: float = 0.0
    digits: int | None = None
    single: bool = False
    binary: float = 0.0
    rounded: bool = False

    @classmethod
    def of(cls, distinct: np.ndarray) -> "Storage":
        values = np.abs(distinct[:: len(distinct) // _SAMPLE + 1])
        exact = cls(scale=float(np.median(values)) if len(values) else 0.0)
        if (values == np.round(values)).all():
            return exact
        digits, singles = significant_digits(values), could_be_single(values)
        printed = bool(singles.all())
        kept = (d for d in range(_MOST_DECIMALS + 1) if _on_grid(values, 10.0**-d, exact.noise(values)).mean() >= 0.98)
        decimals, longest = next(kept, 0), int(digits.max())
        binary = (
            _left_by_subtraction(as_single(values), 24)
            if printed and longest >= 7
            else _left_by_subtraction(values, 53)
        )
        return cls(
            scale=exact.scale,
            decimal=10.0**-decimals if decimals else 0.0,
            digits=longest if 3 <= longest <= 11 else None,
            single=printed and bool((digits >= 7).sum() >= 8),
            binary=binary,
            rounded=bool(decimals or binary or longest <= 11 or singles[values != np.round(values)].mean() > 0.05),
        )

    def noise(self, values: np.ndarray) -> np.ndarray:
        return NOISE * np.maximum(np.abs(values), self.scale)

    def rounding(self, values: np.ndarray) -> np.ndarray:
        """Half a unit of the last digit."""
        by_digits = 0 * values if self.digits is None else _magnitude(values) * 10.0 ** (1 - self.digits)
        return np.maximum(self.decimal, by_digits) / 2

    def tolerance(self, values: np.ndarray, roundings: int) -> np.ndarray:
        """With no `roundings`, that of float64 arithmetic alone. A difference of rounded numbers has two."""
        if not roundings:
            return self.noise(values)
        rounded = self.rounding(values)
        if roundings == 2:  # short of a whole digit, so that 3.01 is never taken for 3
            return np.maximum(2 * rounded - self.noise(values), self.noise(values))
        # Seven digits are what programs print of a float32.
        in_single = self.single * 2.0**-22 + (self.digits == 7) * 2.0**-24
        return self.noise(values) + self.binary + rounded + in_single * np.abs(values)


def _left_by_subtraction(values: np.ndarray, bits: int) -> float:
    """A difference of large numbers ends in zero bits, and is only as exact as the lowest bit that is set."""
    mantissa, exponent = np.frexp(np.sort(values[values > 0]))
    whole = np.ldexp(mantissa, bits).astype(np.int64)
    zeros = np.log2(whole & -whole)
    lowest = 2.0 ** (zeros + exponent - bits)
    fine = np.flatnonzero(lowest <= _FINE)
    smallest = zeros[fine[: max(len(fine) // 4, 8)]]
    return 8 * float(np.median(lowest[fine])) if smallest.sum() >= 3 + 2 * len(smallest) else 0.0
