"""The baseline of a Cox model at every exit time of every stratum, with all that the errors of predictions need."""

import numpy as np
import pandas as pd

from jaxdur.data.design.matrix import grouping
from jaxdur.engine.covering import Sums
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.cox.compute import CoxFit
from jaxdur.estimators.cox.likelihood import Partial, by_columns, mixed
from jaxdur.estimators.cox.robust_baseline import LARGEST_INDEX, jumps, robust_variances
from jaxdur.results.prediction.cox_model import Baseline, level_of

# Beyond this many steps × columns, neighbouring steps share their mean covariates.
MOST_STORED_MEANS = 2**22


def baseline_of(fit: CoxFit, strata: int) -> Baseline:
    partial, data = fit.partial, fit.partial.data
    found, places = data.regressors, data.design.positions
    # Each stratum takes the centre of the block that holds its middle exit time.
    block = np.maximum(data.covering.block - 1, 0)
    ends = 1 + np.searchsorted(data.stratum[1:], np.arange(strata + 1))
    centres = found.centres[block[np.minimum((ends[:-1] + ends[1:] - 1) // 2, len(block) - 1)]]
    of_block = np.zeros(len(found.centres), int)
    of_block[block[1:]] = data.stratum[1:]
    offsets = (found.centres - centres[of_block]) @ found.basis[np.ix_(places, places)]
    offset = (offsets @ partial.parameters[places])[block]
    logs = -offset - partial.sums.shift
    level, scale = level_of(logs), np.exp(np.clip(logs, -2 * LARGEST_INDEX, 2 * LARGEST_INDEX))
    hazard = partial.first[0] * scale
    run, width = _runs(partial), len(partial.parameters)
    averaging = grouping(run, ratio(scale, np.bincount(run, hazard)[run]), run[-1] + 1)
    none, once, _ = partial.second[..., None]

    def means_of(columns: slice) -> np.ndarray:
        at_risk, exiting = partial.moments.of(columns)
        return averaging @ mixed(none, at_risk, once, exiting)

    means = by_columns(means_of, width, len(partial.sums.layout.slot))
    means[:, places] += averaging @ (partial.first[0][:, None] * offsets[block])
    robust, covariances, dependence = {"growth": np.ones(len(hazard))}, None, None
    if fit.links is not None and (residuals := fit.residuals) is not None:
        exits, at_risk = fit.links @ jumps(partial).T, fit.links @ partial.sums.entries.T

        def covariances_of(columns: slice) -> np.ndarray:
            scores = residuals.times(columns)
            return averaging @ (exits.T @ scores - none * partial.sums.from_positions(at_risk.T @ scores))

        covariances = by_columns(covariances_of, width, residuals.height) @ fit.curvature.inverse
        robust, dependence = robust_variances(partial, fit.links, -offset, strata)
    steps = {"stratum": data.stratum, "time": data.times, "level": level, "run": run, **robust}
    steps |= {"hazard": partial.first[0] * (rest := np.exp(logs - level)), "variance": partial.second[0] * rest**2}
    table = pd.DataFrame(steps)[1:].reset_index(drop=True)
    return Baseline(steps=table, centres=centres, means=means, covariances=covariances, dependence=dependence)


def _runs(partial: Partial) -> np.ndarray:
    """Each slot's run of steps. Runs are shorter where few are at risk, since the means move faster there."""
    data, most = partial.data, MOST_STORED_MEANS // len(partial.parameters)
    if (slots := len(data.times)) <= most:
        return np.arange(slots)
    at_risk = Sums(data.covering).over_rows(data.people)
    importance = np.cumsum(ratio(np.ones(slots), np.sqrt(np.maximum(at_risk, 0))))
    opens = (np.diff(np.floor(importance / importance[-1] * most)) > 0) | (np.diff(data.stratum) != 0)
    return np.append(0, np.cumsum(opens | (np.arange(slots - 1) == 0)))
