"""A fitted proportional hazards model as rows and facts."""

import jax
import numpy as np

from jaxdur.engine.problem import Sample
from jaxdur.estimators.common.analysis import POSITIVE, PROBABILITY, Block, Facts, Fit
from jaxdur.estimators.common.treatments import Treatment
from jaxdur.estimators.proportional.compute import Proportional, likelihood_part
from jaxdur.estimators.proportional.programs import reported_with_jacobian


def coefficient_blocks(fitted: Proportional) -> list[Block]:
    estimate, jacobian = jax.device_get(reported_with_jacobian(fitted.model, fitted.units, fitted.maximum.parameters))
    error = np.sqrt(np.maximum(((jacobian @ fitted.covariance) * jacobian).sum(axis=1), 0))
    points, blocks = range(1, fitted.model.mass_points + 1 if fitted.model.mass_points > 1 else 0), []
    listing = [(name, (-np.inf, np.inf)) for name in fitted.names]
    listing += [(f"mass_point[{k}]", POSITIVE) for k in points] + [(f"mass_share[{k}]", PROBABILITY) for k in points]
    if fitted.maximum.unsettled.any():
        error[len(fitted.names) :] = np.nan
    for row, (name, bounds) in enumerate(listing):
        blocks.append(Block(name, estimate[row : row + 1], error[row : row + 1], bounds=bounds))
    return blocks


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
    study, blocks, facts = fitted.study, coefficient_blocks(fitted), likelihood_facts(fitted)
    for each in treatments:
        name = "take_up" if len(treatments) == 1 else f"take_up[{each.column}]"
        facts[name] = float(np.average(np.isfinite(each.start), weights=study.people.mass))
    gradient = fitted.maximum.scores[:, fitted.cell] @ study.people.mass * fitted.weight_scale
    facts["score_size"] = float(gradient @ fitted.maximum.inverse_information @ gradient)
    return Fit(blocks, Sample(study.people, [] if study.analytic else [likelihood_part(fitted, len(blocks))]), facts)
