"""Dynamic effects as rows, warnings and plots."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxdur.engine.problem import Sample
from jaxdur.estimators.common.analysis import DIFFERENCE, PROBABILITY, Block, Fit
from jaxdur.estimators.common.balance import overlap_panel
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.compute import Curves
from jaxdur.estimators.weighting.prepare import PeriodData
from jaxdur.estimators.weighting.settings import DynamicIpw
from jaxdur.results.panel import Panel

_MUCH_REMOVED = 0.2
_HEAVY_SHARE = 0.2


def report_effects(study: Study[DynamicIpw], data: PeriodData, curves: Curves) -> Fit:
    _warn(study, curves.tables, curves.observed)
    support = curves.tables["support"]
    return Fit(
        blocks=_blocks(data, curves.observed, curves.variances),
        sample=Sample(study.people, [curves.part]),
        facts={"treated": int(support.treated.sum()), "removed_by_support": int(support.removed.sum())},
        tables=curves.tables,
        combine=partial(_rows, starts=len(data.starts)),
    )


def effect_panels() -> list[Panel]:
    effect = partial(Panel, horizontal_lines=[0.0])
    return [
        effect("effect", "time", "Period", "Effect on survival", terms=["effect"], series=["start"]),
        effect("average", "horizon", "Periods followed", "Average effect on survival", terms=["average_effect"]),
        Panel(
            "survival",
            "time",
            "Period",
            "Survival",
            terms=["survival_treated", "survival_untreated"],
            series=["term", "start"],
        ),
        overlap_panel("Propensity score at the start", ["side", "start"]),
    ]


def _rows(outputs: np.ndarray, starts: int) -> np.ndarray:
    """From [treated curve, untreated curve, size] for each start to the tidy table's rows."""
    by_start = outputs.reshape(starts, -1, outputs.shape[-1])
    (treated, untreated), size = np.split(by_start[:, :-1], 2, axis=1), by_start[:, -1:]
    average = np.where(size > 0, (treated - untreated) * size, 0).sum(axis=0) / size.sum(axis=0)
    return np.concatenate([*(treated - untreated), *treated, *untreated, average])


def _blocks(data: PeriodData, observed: np.ndarray, variances: np.ndarray) -> list[Block]:
    estimates = iter(_rows(observed.reshape(-1, 1), len(data.starts)).reshape(-1, data.horizon))
    followed, blocks = 1 + np.arange(data.horizon), []
    for term, variance in (
        ("effect", variances.sum(axis=1)),
        ("survival_treated", variances[:, 0]),
        ("survival_untreated", variances[:, 1]),
    ):
        for start, each in zip(data.starts + data.first, variance, strict=True):
            index = {"start": start, "time": start + followed - 1, "horizon": followed}
            blocks.append(Block(term, next(estimates), np.sqrt(each), index, bounds=PROBABILITY, curve=True))
    shares = observed[:, -1] / observed[:, -1].sum()
    blocks.append(
        Block(
            "average_effect",
            next(estimates),
            np.sqrt(shares**2 @ variances.sum(axis=1)),
            {"horizon": followed},
            curve=True,
        )
    )
    return [replace(block, bounds=DIFFERENCE) if "effect" in block.term else block for block in blocks]


def _warn(study: Study[DynamicIpw], tables: dict[str, pd.DataFrame], observed: np.ndarray) -> None:
    support, weights = tables["support"], tables["weights"]
    if len(lost := support[support.treated_removed > _MUCH_REMOVED * support.treated]):
        study.warn(
            f"Common support removes {lost.treated_removed.iloc[0]:,} of the {lost.treated.iloc[0]:,} who start "
            f"in period {lost.start.iloc[0]}, so the effect is for the rest alone. Periods with few starters "
            "cause this: use wider periods, support='trim' or support=None."
        )
    if len(heavy := weights[weights.largest_share > _HEAVY_SHARE]):
        row = heavy.iloc[0]
        study.warn(
            f"One control carries {row.largest_share:.0%} of the weight in period {row.time:g}, for the start in "
            f"period {row.start:g}. No weight is clipped: see the table weights."
        )
    if np.isnan(observed).any():
        study.warn(
            "Some starts have no treated spell left before the horizon ends. Their effects are missing from there."
        )
