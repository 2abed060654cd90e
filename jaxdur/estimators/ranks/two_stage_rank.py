"""The two-stage linear rank estimator (Bijwaard and Ridder 1998, section 2.3)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxdur.data.formulas import Design
from jaxdur.engine.influence.slopes import Influence, Slopes
from jaxdur.engine.problem import Sample
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Analysis, Block, Fit, coefficient_panel
from jaxdur.estimators.common.hypotheses import test_table
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.proportional.compute import Proportional, fit_proportional, frailty_test
from jaxdur.estimators.proportional.prepare import Specification
from jaxdur.estimators.proportional.report import likelihood_facts, report_coefficients
from jaxdur.estimators.ranks.inversion import inversion
from jaxdur.estimators.ranks.prepare import Trial, read_trial, with_grouping
from jaxdur.estimators.ranks.report import score_panel, take_up_facts
from jaxdur.estimators.ranks.second_stage import SecondStage
from jaxdur.estimators.ranks.settings import TwoStageRank

_FRAILTY_LEVEL = 0.05
# An error of frailty's variance at which even a variance of one would usually go unnoticed.
_UNINFORMATIVE = 1.0


def analyse(study: Study[TwoStageRank]) -> Analysis:
    fits = fit_groups(study.groups(), lambda group: _fit(with_grouping(group)))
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
    return first, (design.values - first.units.centre) @ first.units.basis


def _frailty_tests(study: Study[TwoStageRank], first: Proportional) -> pd.DataFrame:
    test, error = frailty_test(first)
    cure = "Leaving frailty out biases the effect towards zero. Pass mass_points=2 or 'auto', or use iv_rank."
    if test.p_value < _FRAILTY_LEVEL and study.args.mass_points == 1:
        study.warn(f"The controls show frailty, or a hazard that cuts do not follow (p = {test.p_value:.2g}). {cure}")
    elif error > _UNINFORMATIVE:
        study.warn(f"With these covariates and cuts, the controls cannot show whether there is frailty. {cure}")
    return test_table([test])


def _fit(study: Study[TwoStageRank]) -> Fit:
    trial = read_trial(study)
    first, covariates = _first_stage(study, trial)
    facts, second = take_up_facts(trial), SecondStage(trial, first, covariates)
    data, effect, error, reported = second.data, second.root(study), np.nan, np.nan
    if np.isfinite(effect):
        error = second.linearise(effect, 3 / np.sqrt(study.people.count[study.spells.exited].sum()))
        effect, reported = second.exact_root(effect), float(np.sqrt(data.covariance(second.influence).item()))
        facts["exits_recensored"] = data.exits_recensored(study, second.point(effect))
    curve = second.curve()
    facts |= {"score_size": curve(effect) ** 2} if np.isfinite(effect) else {}
    interval, inverted, tables = inversion(curve, study, effect, reported)
    tables |= {"tests": _frailty_tests(study, first)} if first.model.mass_points == 1 else {}
    facts |= inverted | likelihood_facts(first) | {"converged": first.maximum.converged and bool(np.isfinite(effect))}
    coefficients = report_coefficients(first)
    blocks = [Block("effect", np.array([effect]), np.array([reported]), interval=interval), *coefficients.blocks]
    controls = np.full((len(second.control), 1), -1)
    controls[second.control, 0] = first.cell
    slopes = (
        Slopes.held(data.cells, second.influence),
        Slopes.held(replace(first.cells, index=controls), first.influence),
    )
    sample = Sample(study.people, [] if study.analytic else [second.part(study.args.exact, effect, error, len(blocks))])
    return Fit(
        blocks, sample, facts, tables, influence=Influence(study.people, slopes, block_diag(1, coefficients.jacobian))
    )
