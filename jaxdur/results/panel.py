"""A plot described as data, so that a saved result can draw itself without its estimator."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Panel:
    """Column `y` against column `x` of a table: the estimates, or one in the diagnostics.

    There is one series for each `by` group and each value of the `series` columns. `terms` picks rows, and `origin`
    is the height at which a step function begins at zero. The diagnostics have the numbers at risk at its `ticks`, and
    at the `round_times` that cover most spells.
    """

    kind: str
    x: str
    x_label: str
    y_label: str
    terms: list[str] = field(default_factory=list)
    series: list[str] = field(default_factory=list)
    style: Literal["line", "step", "points", "forest", "balance"] = "line"
    table: str = "estimates"
    y: str = "estimate"
    origin: float | None = None
    horizontal_lines: list[float] = field(default_factory=list)
    ticks: list[float] = field(default_factory=list)
    round_times: list[float] = field(default_factory=list)
