"""Checks of arguments. Each takes a value from Python, a command line or a job file, and returns one plain form."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from itertools import islice
from typing import Any, TypeVar, cast

from jaxdur import limits
from jaxdur.data.roles import Uses
from jaxdur.engine.settings import Bootstrap
from jaxdur.errors import DataError, suggest

Plain = TypeVar("Plain")
# From a value and its keyword's name.
Check = Callable[[object, str], Plain]
Label = str | float


def items(value: Any, name: str = "a list", limit: int = limits.GRID_POINTS) -> list[Any]:
    """A range or a generator is refused before it is spelled out."""
    if not isinstance(value, Iterable) or isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0:
        return [value.item() if hasattr(value, "item") and not _is_temporal(value) else value]
    size = (value.stop - value.start) // value.step if isinstance(value, range) else getattr(value, "size", 0)
    limits.require(size, limit, f"The length of {name}", "Use a coarser grid.")
    # As a list, NumPy's nanoseconds would be bare numbers.
    listed = list(islice(value.tolist() if hasattr(value, "tolist") and not _is_temporal(value) else value, limit + 1))
    if len(listed) > limit:
        raise DataError(f"The length of {name} is above the limit of {limit:,}. Use a coarser grid.")
    return listed


def _is_temporal(value: object) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")


def text(value: object, name: str) -> str:
    if not isinstance(value, str) or not value:
        raise DataError(f"{name} must be text, not {_shown(value)}.")
    return value


def column(value: object, name: str) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if not isinstance(value, str) or not value:
        raise DataError(f"{name} must be the name of a column, not {_shown(value)}.")
    return value


def columns(value: object, name: str) -> list[str]:
    return list(dict.fromkeys(column(item, name) for item in items(value)))


def _as_float(value: Any) -> float | None:
    try:
        return None if _is_temporal(value) else float(value)
    except (TypeError, ValueError):
        return None


def number(wanted: str = "a number", holds: Callable[[float], bool] = lambda _: True) -> Check[float]:
    def check(value: object, name: str) -> float:
        converted = None if isinstance(value, bool) else _as_float(value)
        if converted is None or not (math.isfinite(converted) and holds(converted)):
            raise DataError(f"{name} must be {wanted}, not {_shown(value)}.")
        return converted

    return check


def whole_number(least: int, most: int, wanted: str | None = None) -> Check[int]:
    check = number(wanted or f"a whole number from {least} to {most:,}", lambda n: least <= n <= most and n == int(n))
    return lambda value, name: int(check(value, name))


def several(each: Check[Plain], limit: int = limits.GRID_POINTS) -> Check[list[Plain]]:
    """One value or many. Text may list them with commas, or as first:last:count for an even grid."""

    def check(value: object, name: str) -> list[Plain]:
        parts = (part for item in items(value, name, limit) for part in _expanded(item, name, limit))
        listed = items(parts, name, limit)
        if not listed:
            raise DataError(f"{name} is empty. Give at least one value.")
        return [each(item, name) for item in listed]

    return check


def _expanded(item: object, name: str, limit: int) -> Sequence[object]:
    if not isinstance(item, str):
        return [item]
    if item.count(":") != 2:
        return item.replace(",", " ").split()
    first, last, count = item.split(":")
    low, high = number()(first, name), number()(last, name)
    size = whole_number(2, sys.maxsize, "a whole number, 2 or more")(count, f"The count in {name}")
    limits.require(size, limit, f"The length of {name}", "Use a coarser grid.")
    return [low + (high - low) * i / (size - 1) for i in range(size - 1)] + [high]


def choice(*names: str, **aliases: str) -> Check[str]:
    def check(value: object, name: str) -> str:
        spelled = str(value).lower().replace("_", "-").replace(" ", "-")
        spelled = aliases.get(spelled.replace("-", "_"), spelled)
        if spelled not in names:
            raise DataError(f"Unknown {name} {value!r}. {suggest(str(value), names)}")
        return spelled

    return check


def flag(value: object, name: str) -> bool:
    if value not in (True, False):
        raise DataError(f"{name} must be true or false, not {_shown(value)}.")
    return bool(value)


def labels(value: object, name: str) -> list[Label]:
    plain = (item.item() if hasattr(item, "item") else item for item in items(value))
    if listed := [item if isinstance(item, int | float) else str(item) for item in plain]:
        return listed
    raise DataError(f"{name} is empty. Give at least one value.")


positive = number("a positive number", lambda x: x > 0)
duration = number("a number, zero or more", lambda x: x >= 0)
level = number("between 0 and 1, such as 0.95", lambda x: 0 < x < 1)
precision = choice("float64", "float32")
device = choice("cpu", "gpu", "tpu", cuda="gpu")


def given(value: object, name: str) -> dict[str, list[float] | None]:
    """Columns with their values: a mapping, or names such as "age" and "age=30,40"."""
    if not isinstance(value, Mapping):
        pairs = (column(item, name).partition("=") for item in items(value))
        value = {key: values if sign else None for key, sign, values in pairs}
    return {column(key, name): None if v is None else several(number())(v, f"{name} {key}") for key, v in value.items()}


def bootstrap(value: object, name: str) -> Bootstrap | None:
    if isinstance(value, Mapping):
        known = [each.name for each in fields(Bootstrap)]
        for key in value.keys() - known:
            raise DataError(f"{name} has no setting {key!r}. {suggest(key, known)}")
        if "replicates" not in value:
            raise DataError(f"{name} needs a number of replicates.")
        return Bootstrap(**value)
    if isinstance(value, Bootstrap):
        return value
    return None if isinstance(value, int | str) and value in (0, "0") else Bootstrap(cast(int, value))


def number_or_column(value: object, name: str) -> float | str:
    return column(value, name) if _as_float(value) is None else positive(value, name)


def formula(value: object, name: str) -> str:
    """A formula, or a list of its terms."""
    terms = [text(item, name) for item in items(value)] or ["1"]
    # In a list, words that only spaces or hyphens join are a column's name. A lone x-1 is a formula, as in R.
    are_names = not isinstance(value, str) and (len(terms) > 1 or not terms[0].endswith(("-0", "-1")))
    plain = " + ".join(f"`{t}`" if are_names and re.fullmatch(r"\w[\w.]*([ -][\w.]+)+", t) else t for t in terms)
    formula_uses(plain, name)
    return plain


def formula_uses(value: str, name: str = "formula") -> Uses:
    from jaxdur.data.design.formulas import Covariates

    return Covariates(value, name).uses


def date(value: object, name: str) -> str | float:
    return value if isinstance(value, int | float) else text(str(value), name)


def cuts(value: object, name: str) -> list[float] | None:
    return several(positive, limits.CUTS)(listed, name) if (listed := items(value, name, limits.CUTS)) else None


def encoding(value: object, name: str) -> str:
    try:
        b"a".decode(spelled := text(value, name), "ignore")
    except LookupError:
        raise DataError(f"Unknown encoding {value!r}. Common ones are utf-8, cp1252, cp1250 and latin-1.") from None
    return spelled


def character(allowed: Callable[[str], bool], wanted: str) -> Check[str]:
    def check(value: object, name: str) -> str:
        mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text(value, name), str(value))
        if len(mark) != 1 or not allowed(mark):
            raise DataError(f"{name} must be {wanted}, not {value!r}.")
        return mark

    return check


def _shown(value: object) -> str:
    return repr(value) if isinstance(value, str | int | float | None) else f"a {type(value).__name__}"
