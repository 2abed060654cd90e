"""Mixed proportional hazards by maximum likelihood."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxdur.core.proportional import Model
from jaxdur.data.formulas import read_design
from jaxdur.engine.problem import Cells, Part, Sample
from jaxdur.errors import DataError
from jaxdur.estimators.analysis import Analysis, Fit, coefficient_panel
from jaxdur.estimators.proportional import Proportional, Refit, fit_proportional, refit, reported_where_estimable
from jaxdur.estimators.study import Study, fit_groups
from jaxdur.estimators.treatments import read_treatments

_TOLERANCE = 1e-5


@dataclass(frozen=True)
class LikelihoodStatistic:
    model: Model
    heavy = True

    def __call__(self, arrays: Refit, weights: Array) -> tuple[Array, Array]:
        parameters, converged = refit(self.model, arrays, weights, _TOLERANCE)
        return reported_where_estimable(self.model, arrays, weights, parameters), converged


def analyse(study: Study) -> Analysis:
    if study.args.baseline == "weibull" and study.args.cuts is not None:
        raise DataError("cuts belong to a piecewise baseline. Drop them, or baseline='weibull'.")
    fits = fit_groups(study.groups(), _fit)
    return Analysis(fits, [coefficient_panel(fits, "Log hazard ratio")])


def _fit(study: Study) -> Fit:
    design, treatments = read_design(study.table, study.args.covariates, "covariates"), read_treatments(study)
    fitted = fit_proportional(study, design, treatments, study.args.baseline == "weibull")
    blocks, facts = fitted.blocks(), fitted.facts()
    for each in treatments:
        name = "take_up" if len(treatments) == 1 else f"take_up[{each.column}]"
        facts[name] = float(np.average(np.isfinite(each.start), weights=study.people.mass))
    gradient = fitted.maximum.scores[:, fitted.cell] @ study.people.mass * fitted.weight_scale
    facts["score_size"] = float(gradient @ fitted.maximum.inverse_information @ gradient)
    return Fit(blocks, Sample(study.people, [] if study.analytic else [likelihood_part(fitted, len(blocks))]), facts)


def likelihood_part(fitted: Proportional, outputs: int) -> Part:
    cells = Cells(fitted.cell[:, None], len(fitted.sample.exited))
    return Part(LikelihoodStatistic(fitted.model), fitted.refit_arrays(), cells, np.arange(outputs), fitted.footprint)
