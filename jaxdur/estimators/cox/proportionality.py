"""Score tests of effects that change with the Kaplan–Meier share that has left (Grambsch and Therneau 1994)."""

import numpy as np

from jaxdur.engine.problem import People
from jaxdur.estimators.common.hypotheses import Test, chi_squared_test
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.cox.compute import CoxFit
from jaxdur.estimators.cox.likelihood import by_columns
from jaxdur.estimators.cox.residuals import Residuals
from jaxdur.estimators.cox.settings import Cox


def proportionality_tests(study: Study[Cox], fit: CoxFit) -> list[Test]:
    """For each coefficient, and then for all."""
    partial, data = fit.partial, fit.partial.data
    sets = RiskSets.of(study.spells, People(np.ones(len(study.table)), study.people.count))
    trend = 1 - sets.survival[sets.slot(data.times, "left")]
    trend -= np.average(trend, weights=partial.ties.exits)
    crossed = partial.information_by(trend)
    explained = fit.curvature.inverse @ crossed
    if fit.links is None or (plain := fit.residuals) is None:
        variance = partial.information_by(trend**2) - crossed @ explained
    else:
        trending = Residuals(partial, trend, fit.links)

        def of_columns(columns: slice) -> np.ndarray:
            left = trending.times(columns) - plain.times(explained[:, columns])
            if left.shape[1] == len(crossed):
                return left.T @ left
            return trending.transposed(left) - explained.T @ plain.transposed(left)

        variance = by_columns(of_columns, len(crossed), plain.height)
    score = data.weights * partial.martingale(trend) @ data.design
    back = np.linalg.inv(data.regressors.basis).T
    own_scores, own_variances = back @ score, (back @ variance * back).sum(axis=1)
    tests = [
        chi_squared_test(f"proportional hazards: {name}", own_scores[k : k + 1], own_variances[k : k + 1, None])
        for k, name in enumerate(data.names)
    ]
    return [*tests, chi_squared_test("proportional hazards", score, (variance + variance.T) / 2)]
