"""What an expression computes with, and its arithmetic."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxdur.data.cells import are_long
from jaxdur.data.schema import Type
from jaxdur.data.table import Table
from jaxdur.errors import DataError

_SUMS, _PRODUCTS = (np.add, np.subtract), (np.multiply, np.divide, np.floor_divide, np.mod)
_OF_CODES = (*_SUMS, np.multiply, np.negative, np.positive, np.abs, np.minimum, np.maximum)


@dataclass(frozen=True)
class Named:
    """A column. Which of its forms is read depends on what it is compared with."""

    table: Table
    name: str

    @property
    def type(self) -> Type:
        return self.table.type_of(self.name)

    @property
    def has_text(self) -> bool:
        return self.table.columns[self.name].has_text

    @property
    def has_labelled_codes(self) -> bool:
        """Whether all of its numbers have value labels, and so are no amounts."""
        column = self.table.columns[self.name]
        labels = column.value_labels if self.type is Type.NUMBER else {}
        return bool(labels) and bool(column.values.dropna().isin(list(labels)).all())

    @property
    def categories(self) -> pd.CategoricalDtype | None:
        """Those that the source declares."""
        column = self.table.columns[self.name]
        kind = column.values.dtype
        return kind if isinstance(kind, pd.CategoricalDtype) and column.written is None else None

    @property
    def lacks_numbers(self) -> bool:
        return self.type in (Type.LABEL, Type.DATE) and self.table.columns[self.name].numbers is None

    def refuse(self, other: str) -> NoReturn:
        raise TypeError(f"column {self.name!r} holds {self.type.value}, and is compared with {other}")


Value: TypeAlias = "Named | str | float | pd.Series | list[Value]"


def numbers_of(value: Value) -> pd.Series | float:
    if isinstance(value, str | list):
        raise TypeError(f"{value!r} is no number" if isinstance(value, str) else "a list is no number")
    if not isinstance(value, Named):
        return value
    numbers = value.table.exact_numbers(value.name)
    return value.refuse("a number") if numbers is None else numbers


def exact_numbers_of(value: Value) -> pd.Series | float:
    """As `numbers_of`, for a use in which every digit of a long code counts."""
    numbers = numbers_of(value)
    if not isinstance(value, Named) or not isinstance(numbers, pd.Series) or numbers.dtype.kind != "f":
        return numbers
    text = value.table.columns[value.name].written
    if text is not None and text.matches(r"^[\d.,'\pZ]{17,}$").any() and are_long(numbers):
        raise DataError(
            f"Column {value.name!r} holds codes that are too long to be read as numbers. Compare it with a code in "
            "quotation marks, or add a column that holds what you need of it."
        )
    return numbers


def floats_of(value: Value) -> np.ndarray | float:
    numbers = numbers_of(value)
    return numbers.to_numpy(float, na_value=np.nan) if hasattr(numbers, "to_numpy") else float(numbers)


def calculate(function: np.ufunc, *values: Value) -> Value:
    """On floats, so that nothing can grow without bound. Long codes keep their digits where that is sure."""
    for each in values:
        if isinstance(each, Named) and each.lacks_numbers:
            raise DataError(
                f"Column {each.name!r} holds {each.type.value}, but arithmetic needs numbers. Add a column to the data "
                "that holds the number you mean, such as an age in years, and use that."
            )
    if function in (np.mod, np.floor_divide) and isinstance(divisor := values[1], int | float):
        codes, is_whole = exact_numbers_of(values[0]), 0 < divisor < 2**63 and divisor == int(divisor)
        if is_whole and isinstance(codes, pd.Series) and codes.dtype.kind == "i" and are_long(codes):
            return function(codes, int(divisor))
    result = function(*map(floats_of, values))
    sides = list(map(numbers_of, values))
    if function in _OF_CODES and all(map(_is_code, sides)) and any(map(are_long, [*sides, result])) and _fits(result):
        whole: list[Any] = [each.astype("Int64") if isinstance(each, pd.Series) else each for each in sides]
        return function(*whole)
    return pd.Series(result) if np.ndim(result) else float(result)


def _is_code(numbers: pd.Series | float) -> bool:
    is_whole = numbers.dtype.kind in "iu" if isinstance(numbers, pd.Series) else isinstance(numbers, int)
    return is_whole and _fits(floats_of(numbers))


def _fits(numbers: np.ndarray | float) -> bool:
    """In 64 bits, with room for the rounding of this test."""
    return not np.any(np.abs(numbers) >= 2.0**62)


class DigitsLost(Exception):
    """A long code has gone through a float."""


def calculate_on_paper(function: np.ufunc, *values: Value) -> Value:
    """As `calculate`, but short decimals give a short decimal, so that 1.15 * 100 is 115."""
    result, operands = calculate(function, *values), list(map(floats_of, values))
    codes = (each for each in map(numbers_of, values) if isinstance(each, pd.Series) and each.dtype.kind in "iu")
    if any(map(are_long, codes)) and not _is_code(numbers_of(result)):
        raise DigitsLost
    if function not in _SUMS + _PRODUCTS or all(np.all(each % 1 == 0) for each in operands):
        return result
    if function in (np.floor_divide, np.mod):
        one, other = operands
        whole = np.floor(_short(np.divide(one, other), np.abs(np.divide(one, other))))
        short = whole if function is np.floor_divide else _short(one - whole * other, np.abs(one))
    else:
        size = np.maximum(*map(np.abs, operands)) if function in _SUMS else np.abs(floats_of(result))
        short = _short(floats_of(result), size)
    return pd.Series(short) if np.ndim(short) else float(short)


def _short(numbers: np.ndarray | float, size: np.ndarray) -> np.ndarray:
    """Those that are within rounding of eleven digits of `size` become those digits."""
    shift = 10.0 ** np.clip(10 - np.floor(np.log10(size)), 0, 22)
    rounded = np.round(numbers * shift) / shift
    return np.where(np.abs(rounded - numbers) <= 4 * np.finfo(float).eps * size, rounded, numbers)


def unknown_where(truths: ArrayLike, *operands: object) -> pd.Series:
    unknown = reduce(np.logical_or, (np.asarray(pd.isna(each)) for each in operands))
    known = pd.Series(truths).to_numpy(bool, na_value=False)
    return pd.Series(pd.arrays.BooleanArray(known, np.broadcast_to(unknown, known.shape).copy()))


def truths_of(value: Value) -> pd.Series:
    if not np.ndim(numbers := floats_of(value)):
        raise DataError(f"{value!r} alone is no condition. For several values, write a list, as in region in [1, 2].")
    return unknown_where(np.not_equal(numbers, 0), numbers)
