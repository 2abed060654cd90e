"""The two-stage linear rank estimator (Bijwaard and Ridder 1998, section 2.3)."""

import numpy as np

from jaxdur.core.proportional import Model
from jaxdur.core.ranks import Weighting
from jaxdur.data.formulas import Design
from jaxdur.engine.plan import make_links
from jaxdur.engine.problem import Cells, Part, Sample
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Analysis, Block, Fit, coefficient_panel
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.proportional.compute import Proportional, fit_proportional
from jaxdur.estimators.proportional.prepare import Specification
from jaxdur.estimators.proportional.report import coefficient_blocks, likelihood_facts
from jaxdur.estimators.ranks.compute import Equations, regress
from jaxdur.estimators.ranks.inversion import ScoreCurve, inversion, principal_root
from jaxdur.estimators.ranks.prepare import Trial, rank_data, read_trial
from jaxdur.estimators.ranks.programs import (
    TwoStageArrays,
    TwoStageStatistic,
    choose_solver,
    footprint,
    rank_arrays,
)
from jaxdur.estimators.ranks.report import score_panel, take_up_facts
from jaxdur.estimators.ranks.settings import TwoStageRank


def analyse(study: Study[TwoStageRank]) -> Analysis:
    fits = fit_groups(study.groups(), _fit)
    return Analysis(fits, [score_panel(study.args.level), coefficient_panel(fits, "Log hazard ratio")])


def _first_stage(study: Study[TwoStageRank], trial: Trial) -> tuple[Proportional, np.ndarray]:
    """The model of the controls, and everyone's covariates on its scale."""
    control = trial.assigned == 0
    if trial.treatment is None:
        raise DataError("two_stage_rank needs a treatment: name a column in treated or treated_at.")
    cure = "The first stage needs untreated controls. Use iv_rank, which allows treatment in both arms."
    study.table.reject(trial.treatment.column, control & (trial.treated_share > 0), "shows a treated control", cure)
    design = study.design(study.args.covariates, "covariates")
    try:
        first = fit_proportional(
            study.take(control),
            Specification.of(study.args, Design(design.names, design.values[control], design.counts[control]), []),
        )
    except DataError as error:
        raise DataError(f"In the first stage, on the controls: {error}") from None
    return first, (design.values - first.units.centre) / first.units.scale


def _handover(model: Model) -> np.ndarray:
    """The coefficients, and each baseline piece against the last."""
    parts = model.unpack(np.eye(sum(model.sizes)))
    return np.vstack([parts.coefficients, parts.baseline[:-1] - parts.baseline[-1]])


def _fit(study: Study[TwoStageRank]) -> Fit:
    trial = read_trial(study)
    first, covariates = _first_stage(study, trial)
    facts = take_up_facts(trial)
    data, handover = rank_data(trial, covariates, first.cuts, np.empty(0)), _handover(first.model)
    equations = Equations(data, Weighting(np.zeros((1, 0)), np.ones((1, 1)), None))
    fixed = handover @ first.maximum.parameters
    row_cell, size = data.cells.index[:, 0], len(data.weights)
    through_first_stage = np.zeros(size)

    def contributions(effect: float) -> np.ndarray:
        return equations.contributions(np.append(effect, fixed)) + through_first_stage

    def standardised(effect: float) -> float:
        each = contributions(effect)
        variance = equations.variance(each).item()
        return float(each[0] @ data.weights / np.sqrt(variance)) if variance > 1e-20 else 0.0

    curve = ScoreCurve(standardised, size)
    effect, error, derivative = principal_root(curve, study), np.nan, np.ones((1, 1))
    if np.isfinite(effect):
        point, error = np.append(effect, fixed), 3 / np.sqrt(study.people.count[study.spells.exited].sum())
        own, spread = equations.contributions(point), np.pad(handover @ first.covariance @ handover.T, (1, 0))
        for _ in range(3):
            spread[0, 0], last = error**2, error
            derivative, sensitivity = np.split(regress(equations.score, point, spread, size)[1], [1], axis=1)
            through_first_stage[row_cell[trial.assigned == 0]] = (sensitivity @ handover @ first.influence)[
                0, first.cell
            ]
            error = np.sqrt(equations.variance(own + through_first_stage).item()) / max(abs(derivative.item()), 1e-100)
            if 0.7 < error / last < 1.4:
                break
        curve = ScoreCurve(standardised, size)
        curve.scan_widely()
        facts["exits_recensored"] = data.exits_recensored(study, np.append(effect, fixed))
        facts["score_size"] = curve(effect) ** 2
    interval, inverted, tables = inversion(curve, study, effect, error)
    facts |= inverted | likelihood_facts(first) | {"converged": first.maximum.converged and bool(np.isfinite(effect))}
    blocks = [Block("effect", np.array([effect]), np.array([error]), interval=interval), *coefficient_blocks(first)]
    if study.analytic:
        return Fit(blocks, Sample(study.people, []), facts, tables)
    solver, start = choose_solver(equations, study.args.exact), float(np.nan_to_num(effect))
    spread = np.array([[min(error, 1) ** 2 if np.isfinite(effect) else 1.0]])
    second = rank_arrays(solver, equations, np.append(start, fixed), derivative, spread, contributions(start))
    cells, rows = np.unique(row_cell[trial.assigned == 0], return_index=True)
    controls = make_links(Cells(first.cell[:, None], len(first.sample.exited)), rows, cells, np.ones(len(rows)))
    arrays = TwoStageArrays(first.refit_arrays(), second, controls, handover)
    statistic = TwoStageStatistic(first.model, solver)
    part = Part(statistic, arrays, data.cells, np.arange(len(blocks)), first.footprint + footprint(equations))
    return Fit(blocks, Sample(study.people, [part]), facts, tables)
