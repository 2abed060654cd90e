"""How alike two arms are: in their covariates before and after weighting, and in their scores."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdur.data.design.matrix import Matrix
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.results.panel import Panel

_SCORE_BINS = 30
_BLOCK_ROWS = 4096


def balance_table(names: list[str], values: Matrix, before: list[np.ndarray], after: list[np.ndarray]) -> pd.DataFrame:
    """Differences in means between two weightings of the rows, in pooled standard deviations before weighting."""
    shares = np.array([weights / weights.sum() for weights in (*before, *after)])
    means, squares = shares @ values, np.zeros((2, len(names)))
    # Dense columns are centred first, so that a large mean takes no digits from a small spread.
    centre = np.zeros(len(names))
    centre[values.positions] = means[1, values.positions]
    for first in range(0, len(values), _BLOCK_ROWS):
        block = values[first : first + _BLOCK_ROWS]
        centred = replace(block, dense=block.dense - centre[values.positions])
        squares += shares[:2, first : first + _BLOCK_ROWS] @ centred.squared()
    spread = np.sqrt(np.maximum((squares - (means[:2] - centre) ** 2).sum(axis=0), 0) / 2)
    return pd.DataFrame(
        {
            "covariate": pd.Series(names, dtype=object),
            "before": ratio(means[0] - means[1], spread),
            "after": ratio(means[2] - means[3], spread),
        }
    )


def overlap_table(score: np.ndarray, arms: list[np.ndarray]) -> pd.DataFrame:
    edges = np.linspace(0, score.max() * (1 + 1e-9), _SCORE_BINS + 1)
    shares = [np.histogram(score, edges, weights=weights / weights.sum())[0] for weights in arms]
    centres = np.tile((edges[1:] + edges[:-1]) / 2, 2)
    return pd.DataFrame(
        {"side": np.repeat(["treated", "controls"], _SCORE_BINS), "score": centres, "share": np.concatenate(shares)}
    )


def overlap_panel(label: str, series: list[str]) -> Panel:
    return Panel("overlap", "score", label, "Share of spells", series=series, table="overlap", y="share")


def balance_panel(series: list[str]) -> Panel:
    label = "Treated less controls, in standard deviations"
    return Panel(
        "balance",
        "covariate",
        label,
        "",
        series=series,
        style="balance",
        table="balance",
        y="after",
        horizontal_lines=[0.0],
    )
