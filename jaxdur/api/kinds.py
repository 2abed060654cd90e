"""The kinds of argument. Each checks a value from Python, a command line or a job file, and returns one plain form."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any

from jaxdur import limits
from jaxdur.engine import settings
from jaxdur.errors import DataError, suggest

Check = Callable[[Any, str], Any]


@dataclass(frozen=True)
class Kind:
    """`columns` lists the data's columns that a checked value names. `many` takes several command-line words."""

    check: Check
    many: bool = False
    columns: Callable[[Any], Iterable[str]] = lambda _: ()
    labels: bool = False
    may_be_empty: bool = False


def items(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping) else [value]


def text(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value:
        raise DataError(f"{name} must be text, not {_shown(value)}.")
    return value


def column(value: Any, name: str) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if not isinstance(value, str) or not value:
        raise DataError(f"{name} must be the name of a column, not {_shown(value)}.")
    return value


def columns(value: Any, name: str) -> list[str]:
    return list(dict.fromkeys(column(item, name) for item in items(value)))


def number(wanted: str = "a number", holds: Callable[[float], bool] = lambda _: True, whole: bool = False) -> Check:
    def check(value: Any, name: str) -> float:
        try:
            converted = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            converted = math.nan
        if not (math.isfinite(converted) and holds(converted)) or (whole and converted != int(converted)):
            raise DataError(f"{name} must be {wanted}, not {_shown(value)}.")
        return int(converted) if whole else converted

    return check


def several(each: Check, limit: int = limits.GRID_POINTS) -> Check:
    """One value or many. Text may list them with commas, or as first:last:count for an even grid."""

    def check(value: Any, name: str) -> list[Any]:
        listed = [part for item in items(value) for part in _expanded(item, name, limit)]
        if not listed:
            raise DataError(f"{name} is empty. Give at least one value.")
        limits.require(len(listed), limit, f"The length of {name}", "Use a coarser grid.")
        return [each(item, name) for item in listed]

    return check


def _expanded(item: Any, name: str, limit: int) -> list[Any]:
    if not isinstance(item, str):
        return [item]
    if item.count(":") != 2:
        return item.replace(",", " ").split()
    first, last, count = item.split(":")
    low, high = number()(first, name), number()(last, name)
    size = number("a whole number, 2 or more", lambda n: n >= 2, whole=True)(count, f"The count in {name}")
    limits.require(size, limit, f"The length of {name}", "Use a coarser grid.")
    return [low + (high - low) * i / (size - 1) for i in range(size - 1)] + [high]


def choice(*names: str, absent: str | None = None, **aliases: str) -> Kind:
    """`absent` is the name for None, which a command line or a job file cannot write."""

    def check(value: Any, name: str) -> str | None:
        spelled = str(value).lower().replace("_", "-").replace(" ", "-")
        spelled = aliases.get(spelled.replace("-", "_"), spelled)
        if spelled not in names:
            raise DataError(f"Unknown {name} {value!r}. {suggest(str(value), names)}")
        return None if spelled == absent else spelled

    return Kind(check)


def flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise DataError(f"{name} must be true or false, not {_shown(value)}.")
    return bool(value)


def labels(value: Any, name: str) -> list[Any]:
    plain = (item.item() if hasattr(item, "item") else item for item in items(value))
    if listed := [item if isinstance(item, int | float) else str(item) for item in plain]:
        return listed
    raise DataError(f"{name} is empty. Give at least one value.")


positive = number("a positive number", lambda x: x > 0)
duration = number("a number, zero or more", lambda x: x >= 0)
level = number("between 0 and 1, such as 0.95", lambda x: 0 < x < 1)
PRECISION = choice("float64", "float32")
DEVICE = choice("cpu", "gpu", "tpu", cuda="gpu")
_RULES = choice("local", "global", "cv")


def bandwidth(value: Any, name: str) -> str | list[float]:
    listed = items(value)
    if len(listed) == 1 and isinstance(listed[0], str) and listed[0][:1].isalpha():
        return _RULES.check(listed[0], name)
    return several(positive, limits.BANDWIDTHS)(listed, name)


def given(value: Any, name: str) -> dict[str, list[float] | None]:
    """Columns with their values: a mapping, or names such as "age" and "age=30,40"."""
    if not isinstance(value, Mapping):
        pairs = (column(item, name).partition("=") for item in items(value))
        value = {key: values if sign else None for key, sign, values in pairs}
    return {column(key, name): None if v is None else several(number())(v, f"{name} {key}") for key, v in value.items()}


def bootstrap(value: Any, name: str) -> settings.Bootstrap | None:
    if isinstance(value, Mapping):
        known = [each.name for each in fields(settings.Bootstrap)]
        for key in value.keys() - known:
            raise DataError(f"{name} has no setting {key!r}. {suggest(key, known)}")
        if "replicates" not in value:
            raise DataError(f"{name} needs a number of replicates.")
        return settings.Bootstrap(**value)
    if isinstance(value, settings.Bootstrap):
        return value
    return None if isinstance(value, int | str) and value in (0, "0") else settings.Bootstrap(value)


def whole_number(least: int, most: int) -> Check:
    return number(f"a whole number from {least} to {most:,}", lambda n: least <= n <= most, whole=True)


def _number_or_column(value: Any, name: str) -> float | str:
    try:
        float(value)
    except (TypeError, ValueError):
        return column(value, name)
    return positive(value, name)


def _column_if_text(value: float | str) -> list[str]:
    return [value] if isinstance(value, str) else []


def formula(value: Any, name: str) -> str:
    """A formula, or a list of its terms."""
    terms = [text(item, name) for item in items(value)] or ["1"]
    plain = " + ".join(f"`{t}`" if len(terms) > 1 and re.fullmatch(r"\w+( \w+)+", t) else t for t in terms)
    formula_columns(plain, name)
    return plain


def formula_columns(value: str, name: str = "formula") -> list[str]:
    from jaxdur.data.formulas import Covariates

    return Covariates(value, name).columns


def _propensity(value: Any, name: str) -> str:
    treatment, tilde, covariates = text(value, name).partition("~")
    if not tilde or not treatment.strip():
        raise DataError(f"{name} must name the treatment and its covariates, as in 'treated ~ age + male'.")
    formula(covariates.strip() or "1", name)
    return value


def _propensity_columns(value: str) -> list[str]:
    treatment, _, covariates = value.partition("~")
    return [treatment.strip().strip("`"), *formula_columns(covariates.strip() or "1")]


def date(value: Any, name: str) -> str | float:
    return value if isinstance(value, int | float) else text(str(value), name)


def _mass_points(value: Any, name: str) -> int | str:
    wanted = number("a whole number from 1 to 8, or 'auto'", lambda n: 1 <= n <= 8, whole=True)
    return "auto" if isinstance(value, str) and value == "auto" else wanted(value, name)


def _cuts(value: Any, name: str) -> list[float] | None:
    return several(positive, limits.CUTS)(listed, name) if (listed := items(value)) else None


def _design_columns(value: settings.Bootstrap) -> list[str]:
    return [text(getattr(value, key), key) for key in ("cluster", "strata") if getattr(value, key) is not None]


def _encoding(value: Any, name: str) -> str:
    try:
        b"a".decode(text(value, name), "ignore")
    except LookupError:
        raise DataError(f"Unknown encoding {value!r}. Common ones are utf-8, cp1252, cp1250 and latin-1.") from None
    return value


def _mark(allowed: Callable[[str], bool], wanted: str) -> Kind:
    def check(value: Any, name: str) -> str:
        mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text(value, name), value)
        if len(mark) != 1 or not allowed(mark):
            raise DataError(f"{name} must be {wanted}, not {value!r}.")
        return mark

    return Kind(check)


def _shown(value: Any) -> str:
    return repr(value) if isinstance(value, str | int | float | None) else f"a {type(value).__name__}"


Data = str | os.PathLike[str] | Any
Many = float | Iterable[float]
Text = Annotated[str, Kind(text)]
Flag = Annotated[bool, Kind(flag)]
Column = Annotated[str, Kind(column, columns=items)]
GroupColumns = Annotated[str | Sequence[str], Kind(columns, many=True, columns=items, labels=True)]
Columns = Annotated[str | Sequence[str], Kind(columns, many=True, columns=items)]
SparseColumn = Annotated[str, Kind(column, columns=items, may_be_empty=True)]
SparseColumns = Annotated[str | Sequence[str], Kind(columns, many=True, columns=items, may_be_empty=True)]
NumberOrColumn = Annotated[float | str, Kind(_number_or_column, columns=_column_if_text)]
EndOfTreatment = Annotated[float | str, Kind(_number_or_column, columns=_column_if_text, may_be_empty=True)]
Formula = Annotated[str | Sequence[str], Kind(formula, columns=formula_columns)]
Propensity = Annotated[str, Kind(_propensity, columns=_propensity_columns)]
Date = Annotated[Any, Kind(date)]
Cuts = Annotated[Many, Kind(_cuts, many=True)]
MassPoints = Annotated[int | str, Kind(_mass_points)]
Labels = Annotated[Any, Kind(labels, many=True)]
Level = Annotated[float, Kind(level)]
Fraction = Annotated[float, Kind(number("above 0 and at most 1", lambda x: 0 < x <= 1))]
Duration = Annotated[float, Kind(duration)]
Durations = Annotated[Many, Kind(several(duration), many=True)]
Positive = Annotated[float, Kind(positive)]
Bandwidths = Annotated[Many, Kind(several(positive, limits.BANDWIDTHS), many=True)]
Bandwidth = Annotated[Many | str, Kind(bandwidth, many=True)]
Given = Annotated[str | Sequence[str] | Mapping[str, Many | None], Kind(given, many=True, columns=list)]
Resampling = Annotated[int | settings.Bootstrap, Kind(bootstrap, columns=_design_columns, labels=True)]
KernelName = Annotated[str, choice("epanechnikov", "uniform", "biweight", "triweight")]
SmoothingMethod = Annotated[str, choice("muller-wang", "local-linear", boundary="muller-wang", kernel="muller-wang")]
Encoding = Annotated[str, Kind(_encoding)]
Delimiter = Annotated[str, _mark(lambda c: c.isascii() and c not in '"\r\n', "one character, 'tab' or 'space'")]
Decimal = Annotated[str, _mark(lambda c: c in ".,", "'.' or ','")]
