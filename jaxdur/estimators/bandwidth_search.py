"""A bandwidth criterion over a whole grid, and how its minimum moves from replicate to replicate."""

import numpy as np
import pandas as pd

from jaxdur.engine.problem import Sample
from jaxdur.engine.runner import evaluate
from jaxdur.estimators.analysis import POSITIVE, Analysis, Block, Fit
from jaxdur.estimators.conditioning import with_given_values
from jaxdur.estimators.kernel_hazard import kernel_of, range_facts, range_of, smoothers, warn_at
from jaxdur.estimators.smoother import Smoothing
from jaxdur.estimators.study import Study, describe, fit_groups
from jaxdur.results.panel import Panel


def analyse(study: Study) -> Analysis:
    args, given = study.args, with_given_values(study)
    smoothing = Smoothing(kernel_of(args), args.boundary, args.criterion, args.bandwidths)
    fits = fit_groups(study.groups(), lambda group: _fit(group, smoothing, given))
    label = "Cross-validation score" if args.criterion == "cv" else "Mean squared error, averaged over time"
    panels = [Panel("criterion", "bandwidth", "Bandwidth", label, series=list(given))]
    if not study.analytic:
        label = "Share of replicates that choose it"
        panels.append(Panel("choice", "bandwidth", "Bandwidth", label, [], list(given), "points", "choice", "share"))
    return Analysis(fits, panels)


def _fit(study: Study, smoothing: Smoothing, given: dict[str, list[float]]) -> Fit:
    span, at = range_of(study), study.args.at
    over = None if at is None else (max(min(at), span.start), min(max(at), span.stop))
    blocks, parts, facts = [], [], range_facts(study, span, given)
    for point, smoother in smoothers(study, span, smoothing, given):
        parts.append(smoother.criterion(over))
        criterion = evaluate(parts[-1], study.people.mass)
        best = smoother.candidates[np.argmin(criterion)]
        facts[f"best_bandwidth ({describe(point)})" if point else "best_bandwidth"] = float(best)
        warn_at(study, point, smoother.edge_warnings(np.array([best])))
        bounds = (-np.inf, np.inf) if smoothing.bandwidth == "cv" else POSITIVE
        index = {**point, "bandwidth": smoother.candidates}
        blocks.append(Block("criterion", criterion, None, index, bounds=bounds, curve=True))

    def choices(replicates: np.ndarray) -> dict[str, pd.DataFrame]:
        tables = []
        for block, values in zip(
            blocks, np.split(replicates, np.cumsum([len(b.estimate) for b in blocks])), strict=False
        ):
            chosen = np.argmin(values[:, np.isfinite(values).all(axis=0)], axis=0)
            share = np.bincount(chosen, minlength=len(values)) / max(len(chosen), 1)
            tables.append(pd.DataFrame({**block.index, "share": share}))
        return {"choice": pd.concat(tables, ignore_index=True)}

    return Fit(blocks, Sample(study.people, parts), facts, from_replicates=choices)
