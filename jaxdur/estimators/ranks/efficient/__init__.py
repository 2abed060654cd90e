"""One step from the first stage towards the efficient estimator (Bijwaard 2008)."""

import numpy as np

from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.ranks.compute import Equations, Linearised, linearise
from jaxdur.estimators.ranks.efficient.laguerre import efficient_weightings
from jaxdur.estimators.ranks.prepare import RankData
from jaxdur.estimators.ranks.trial import Trial

_NOTABLE_LOSS = 1.1
_NOTABLE_GAP = 3.5
_ROUGHNESS = 0.05  # of the first stage's error
# Errors are estimated with noise, so a higher degree must shrink them by this share to be preferred.
_GAIN_PER_DEGREE = 0.01


def efficient_stage(
    trial: Trial, data: RankData, first: Linearised, terms: list[str], highest: int
) -> tuple[tuple[Equations, Linearised], int]:
    """The efficient equations, and their degree. A series can fit the density well and its slope badly."""
    stages, losses = {}, {}
    for degree, weighting in efficient_weightings(trial, data, first.parameters, highest).items():
        equations = Equations(data, weighting)
        stages[degree] = equations, linearise(equations, first.parameters, first.covariance)
        losses[degree] = np.sqrt(np.diag(stages[degree][1].covariance) / np.diag(first.covariance))
    best = min(losses, key=lambda degree: np.log(losses[degree]).mean() + _GAIN_PER_DEGREE * degree)
    if (loss := losses[best]).max() > _NOTABLE_LOSS:
        trial.study.warn(
            f"The one-step estimate of {terms[loss.argmax()]} has {loss.max():.1f} times the first stage's standard "
            "error, so the series or the model fits badly. Raise degree, or use the table first_stage."
        )
    if (gaps := _disagreement(first, *stages[best])).max() > _NOTABLE_GAP:
        trial.study.warn(
            f"The two stages' estimates of {terms[gaps.argmax()]} differ by {gaps.max():.1f} standard errors of their "
            "difference, so the model does not fit, and the one-step estimates may be biased. Add cuts, or use the "
            "table first_stage, which depends less on the model."
        )
    return stages[best], best


def _disagreement(first: Linearised, equations: Equations, second: Linearised) -> np.ndarray:
    """Hausman's (1978) comparison, for each parameter. Under the model, both stages estimate the same.

    Where they all but coincide, their difference is the roughness of the scores, which no error allows for.
    """
    influence = first.influence - second.influence
    variance = np.diag(equations.data.covariance(influence))
    least = _ROUGHNESS**2 * np.diag(equations.data.covariance(first.influence))
    return ratio(np.abs(influence @ equations.data.weights), np.sqrt(np.maximum(variance, least)))
