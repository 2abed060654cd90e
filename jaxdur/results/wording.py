"""The words for a result's terms, groups and units, in print and in plots."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxdur.results.metadata import Metadata
from jaxdur.results.text import format_cell

_UNITS = ("days", "weeks", "months", "years")
_TERMS = {
    "effect": "Effect",
    "naive_effect": "Accepters less refusers",
    "hazard_treated": "Treated",
    "hazard_comparison": "Comparison",
    "survival_treated": "Treated",
    "survival_untreated": "Had they not been",
}


def unit(arguments: dict[str, Any]) -> str | None:
    """Of the durations, if dates or their column's name tell."""
    if arguments.get("origin") or arguments.get("unit", "days") != "days":
        return arguments["unit"]
    name = str(arguments.get("time", "")).lower()
    return next((each for each in _UNITS if each[:-1] in name), None)


def in_unit(label: str, arguments: dict[str, Any]) -> str:
    if known := unit(arguments):
        return f"{label} in {known}"
    return label if arguments.get("time") in ("time", "duration", None) else f"{label} ({arguments['time']})"


def per_unit(label: str, arguments: dict[str, Any]) -> str:
    return f"{label} per {known[:-1]}" if (known := unit(arguments)) else label


def periods(label: str, arguments: dict[str, Any]) -> str:
    if (width := arguments.get("period")) in (None, 1):
        return label.replace("Periods", (unit(arguments) or "periods").capitalize())
    return f"{label} ({width:g} {unit(arguments) or 'units'} each)"


def group_columns(diagnostics: dict[str, Any], metadata: Metadata) -> list[str]:
    """Those of `by`, and then any arm of a propensity score."""
    by = list(metadata["arguments"].get("by") or [])
    if (formula := metadata["arguments"].get("propensity")) is None:
        return by
    arm = formula.partition("~")[0].strip().strip("`")
    return [name for name in diagnostics["groups"] if name in (*by, arm)]


def series_label(keys: Sequence[str], values: Sequence[object], groups: Sequence[str] = ()) -> str:
    """A user's label is shown as it is. A number, or a yes or no, needs its column's name."""

    def part(key: str, value: object) -> str:
        if isinstance(value, str) and value.casefold() not in ("yes", "no", "true", "false"):
            return _TERMS.get(value, value.replace("_", " ")) if key == "term" else value
        word = {"start": "start", "horizon": "within"}.get(key) if key not in groups else None
        return f"{word or f'{key} ='} {_exactly(value)}"

    return format_cell(
        ", ".join(part(key, value) for key, value in zip(keys, values, strict=True) if not pd.isna(value))
    )


def _exactly(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def shortened(label: str, most: int) -> str:
    """In the middle, since long labels mostly differ at their ends."""
    return label if len(label) <= most else f"{label[: most // 2]}…{label[-(most - most // 2 - 1) :]}"
