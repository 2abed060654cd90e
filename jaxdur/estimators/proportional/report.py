"""A fitted proportional hazards model as rows and facts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.core.arrays import on_host
from jaxdur.engine.influence.slopes import Influence, Slopes, jacobian_of
from jaxdur.engine.influence.sums import Linearisation
from jaxdur.engine.problem import Sample
from jaxdur.estimators.common.analysis import POSITIVE, PROBABILITY, Block, Facts, Fit
from jaxdur.estimators.common.hypotheses import test_table
from jaxdur.estimators.common.treatments import Treatment
from jaxdur.estimators.proportional.compute import Proportional, frailty_test, likelihood_part
from jaxdur.estimators.proportional.programs import reported

_NOTABLE_MISFIT = 3.3


class Coefficients(NamedTuple):
    """`jacobian` leads from the fitted parameters to the blocks' rows."""

    blocks: list[Block]
    jacobian: np.ndarray
    influence: Influence | np.ndarray


def report_coefficients(fitted: Proportional) -> Coefficients:
    people, parameters = fitted.study.people, fitted.maximum.parameters

    @on_host()
    def in_units(points: np.ndarray) -> np.ndarray:
        return np.asarray(reported(fitted.model, fitted.units, points))

    estimate, jacobian = in_units(parameters[:, None])[:, 0], jacobian_of(in_units, parameters)
    influence: Influence | np.ndarray = jacobian @ fitted.covariance @ jacobian.T
    if fitted.study.clustered:
        influence = Influence(people, [Slopes.held(fitted.cells, fitted.influence)], jacobian)
    error = Linearisation([influence]).errors(np.arange(len(estimate)))
    points, blocks = range(1, fitted.model.mass_points + 1 if fitted.model.mass_points > 1 else 0), []
    listing = [(name, (-np.inf, np.inf)) for name in fitted.names]
    listing += [(f"mass_point[{k}]", POSITIVE) for k in points] + [(f"mass_share[{k}]", PROBABILITY) for k in points]
    if fitted.maximum.unsettled.any():
        error[len(fitted.names) :] = np.nan
    for row, (name, bounds) in enumerate(listing):
        blocks.append(Block(name, estimate[row : row + 1], error[row : row + 1], bounds=bounds))
    return Coefficients(blocks, jacobian, influence)


def likelihood_facts(fitted: Proportional) -> Facts:
    # Exact times enter through a density, which has the unit of one over time.
    exits = fitted.study.people.mass[fitted.study.spells.exited].sum() * fitted.weight_scale
    value = fitted.maximum.value - (0 if fitted.model.grouped else exits * np.log(fitted.units.time))
    return {
        "log_likelihood": float(value),
        "mass_points": fitted.model.mass_points,
        "converged": fitted.maximum.converged,
    }


def report_model(fitted: Proportional, treatments: list[Treatment]) -> Fit:
    study, (blocks, _, influence), facts = fitted.study, report_coefficients(fitted), likelihood_facts(fitted)
    for each in treatments:
        name = "take_up" if len(treatments) == 1 else f"take_up[{each.column}]"
        facts[name] = float(np.average(np.isfinite(each.start), weights=study.people.mass))
    gradient = fitted.maximum.scores[:, fitted.cell] @ study.people.mass * fitted.weight_scale
    facts["score_size"] = float(gradient @ fitted.maximum.inverse_information @ gradient)
    sample = Sample(study.people, [] if study.analytic else [likelihood_part(fitted, len(blocks))])
    return Fit(blocks, sample, facts, _tests(fitted), influence=influence)


def _tests(fitted: Proportional) -> dict[str, pd.DataFrame]:
    model = fitted.model
    if model.mass_points > 1:
        return {}
    test, _ = frailty_test(fitted)
    if abs(test.statistic) > _NOTABLE_MISFIT and model.treatments + model.covariates:
        cure = "a piecewise baseline with cuts" if model.weibull else "more cuts" if model.pieces > 1 else "cuts"
        fitted.study.warn(
            f"The hazard does not follow this baseline, or spells differ in frailty (z = {test.statistic:.1f}), so "
            f"coefficients are biased and their intervals may miss. Pass {cure}, or mass_points."
        )
    return {"tests": test_table([test])}
