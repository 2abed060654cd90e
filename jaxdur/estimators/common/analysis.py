"""What an estimator returns: point estimates, and the statistics from which the engine gets their replicates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdur.data.time.clock import Clock
from jaxdur.engine.influence.slopes import Influence
from jaxdur.engine.problem import Sample
from jaxdur.results.panel import Panel

# Columns that say what a block's rows are about, each one value or one for each row.
Index = Mapping[str, np.ndarray | float]
Facts = dict[str, float]
Bounds = tuple[float, float]
# From standard errors and a critical value to the lower and upper limits.
Limits = Callable[[np.ndarray, np.ndarray | float], tuple[np.ndarray, np.ndarray]]

PROBABILITY = (0.0, 1.0)
POSITIVE = (0.0, np.inf)
DIFFERENCE = (-1.0, 1.0)
# With fewer exits so far, or fewer at risk, a curve's intervals cover too rarely.
FEW = 10
_DURATIONS = ("start", "time", "horizon", "bandwidth", "placebo", "low", "high")


@dataclass(frozen=True)
class Block:
    """Rows of the tidy table with one term.

    Without a `std_error`, the engine gets it from the fit's influence function. The analytic interval is `interval`,
    or else from `limits`, or else symmetric. A `curve` gets a simultaneous band, which it shares with the group's other
    blocks of the same `band`. With a `centre`, errors, intervals and replicates are those of that bias-corrected
    estimate. An `open_ended` estimate may be infinite in a sound replicate. A missing error gives a warning, unless
    `has_error` is false because the estimator leaves it out on purpose.
    """

    term: str
    estimate: np.ndarray
    std_error: np.ndarray | None = None
    index: Index = field(default_factory=dict)
    interval: tuple[np.ndarray, np.ndarray] | None = None
    bounds: Bounds = (-np.inf, np.inf)
    curve: bool = False
    band: str | None = None
    centre: np.ndarray | None = None
    open_ended: bool = False
    limits: Limits | None = None
    has_error: bool = True


@dataclass(frozen=True)
class Fit:
    """One group's estimates.

    `combine` maps the sample's outputs [outputs, replicates] to the blocks' rows, if they are not the same.
    `from_replicates` makes diagnostic tables from those rows. `influence` is that on the same rows, or without
    clusters just their covariance.
    """

    blocks: list[Block]
    sample: Sample
    facts: Facts = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    combine: Callable[[np.ndarray], np.ndarray] | None = None
    from_replicates: Callable[[np.ndarray], dict[str, pd.DataFrame]] | None = None
    label: dict[str, object] = field(default_factory=dict)
    influence: Influence | np.ndarray | None = None
    model: Mapping[str, object] | None = None  # what `Result.predict` needs

    @property
    def rows(self) -> int:
        return sum(len(block.estimate) for block in self.blocks)


Labelled = list[tuple[dict[str, object], Block]]


class Contrast(NamedTuple):
    """The difference between two runs of rows of the tidy table, given by where each begins."""

    label: dict[str, object]
    block: Block
    plus: int
    minus: int


@dataclass(frozen=True)
class Analysis:
    fits: list[Fit]
    panels: list[Panel]
    contrasts: list[Contrast] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    resampled: bool = True  # False where the bootstrap is not valid, so that analytic errors stand in
    notes: list[str] = field(default_factory=list)  # the driver copies them from the study
    bases: dict[tuple[str, str], str] = field(default_factory=dict)  # and these
    if_slow: str | None = None  # what to tell the user once a bootstrap proves long

    @property
    def blocks(self) -> Labelled:
        """In the order of the tidy table, each with its group's label."""
        own = [(fit.label, block) for fit in self.fits for block in fit.blocks]
        return own + [(each.label, each.block) for each in self.contrasts]


def coefficient_panel(fits: list[Fit], label: str) -> Panel:
    """Effects and covariates, without the baseline and the mass points, whose scales are different."""
    terms = list(dict.fromkeys(block.term for fit in fits for block in fit.blocks))
    terms = [
        term for term in terms if not term.startswith(("baseline", "mass_", "frailty_variance", "hazard_ratio"))
    ] or terms
    return Panel("coefficients", "term", label, "", terms, style="forest", horizontal_lines=[0.0])


def as_spelled(analysis: Analysis, clock: Clock) -> Analysis:
    """With the durations that the call named as it wrote them, so that their rows can be found by them."""
    if not clock.spellings:
        return analysis

    def spelled(columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {
            k: clock.shown(columns[k]) for k in _DURATIONS if k in columns and np.asarray(columns[k]).dtype == float
        }

    def block(each: Block) -> Block:
        return replace(each, index={**each.index, **spelled(each.index)})

    def fit(each: Fit) -> Fit:
        tables = {name: table.assign(**spelled(table)) for name, table in each.tables.items()}
        return replace(each, blocks=list(map(block, each.blocks)), tables=tables)

    contrasts = [each._replace(block=block(each.block)) for each in analysis.contrasts]
    return replace(analysis, fits=list(map(fit, analysis.fits)), contrasts=contrasts)
