"""The two-stage linear rank estimator (Bijwaard and Ridder 1998, section 2.3)."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from jaxdur.data.design.columns import NOTICEABLE
from jaxdur.data.design.culprits import culprits
from jaxdur.data.design.regressors import RELATION_TOLERANCE
from jaxdur.data.spells import Spells
from jaxdur.engine.influence.slopes import Influence, Slopes
from jaxdur.engine.problem import Cells, Sample
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Analysis, Block, Fit, coefficient_panel
from jaxdur.estimators.common.hypotheses import Test, test_table
from jaxdur.estimators.common.regression.cautions import report_left_out
from jaxdur.estimators.common.study import Episodes, Study, fit_groups, select_rows
from jaxdur.estimators.common.timing.ends import Ends
from jaxdur.estimators.proportional.compute import Proportional, fit_proportional, frailty_test
from jaxdur.estimators.proportional.prepare import Specification
from jaxdur.estimators.proportional.report import (
    baseline_panel,
    baseline_table,
    likelihood_facts,
    note_negative_score,
    report_coefficients,
)
from jaxdur.estimators.ranks.inversion import inversion
from jaxdur.estimators.ranks.report import (
    counterfactual_panels,
    score_panel,
    take_up_facts,
    warn_of_events_within_intervals,
    warn_of_thin_arms_and_covariates,
    warn_of_unequal_assignment,
    warn_of_wide_intervals,
)
from jaxdur.estimators.ranks.second_stage import SecondStage
from jaxdur.estimators.ranks.settings import TwoStageRank
from jaxdur.estimators.ranks.switching import report_switching
from jaxdur.estimators.ranks.trial import Trial, read_trial, with_grouping

_FRAILTY_LEVEL = 0.05  # one-sided
# An error of frailty's variance at which even a variance of one would usually go unnoticed.
_UNINFORMATIVE = 1.0


def analyse(study: Study[TwoStageRank]) -> Analysis:
    fits = fit_groups(study.groups(), lambda group: _fit(with_grouping(group)))
    panels = [
        baseline_panel(study.args.time),
        coefficient_panel(fits, "Log hazard ratio"),
        score_panel(study.args.level),
    ]
    return Analysis(fits, panels + counterfactual_panels(fits, study.args))


def _first_stage(study: Study[TwoStageRank], trial: Trial) -> tuple[Proportional, Cells, np.ndarray]:
    """The model of the controls, each spell's cells in it, and everyone's covariates on its scale."""
    control = trial.assigned == 0
    if trial.treatment is None:
        raise DataError("two_stage_rank needs a treatment: name a column in treated or treated_at.")
    cure = "The first stage needs untreated controls. Use iv_rank, which allows treatment in both arms."
    study.table.reject(trial.treatment.column, control & (trial.treated_share > 0), "shows a treated control", cure)
    design, rows, episodes = trial.design(), study, trial.episodes
    warn_of_thin_arms_and_covariates(trial, design)
    warn_of_unequal_assignment(trial, design)
    warn_of_events_within_intervals(trial, design, ranks_covariates=False)
    if episodes is not None:
        rows, control = _as_rows(study, episodes), control[episodes.spell]
    exit_share = design.counts[control] @ rows.spells.exited[control] / design.counts[control].sum()
    own = replace(design.take(control), expected_exits=exit_share * design.counts * control)
    ends = Ends.of(rows.table, study.args.censor_at, None)
    try:
        first = fit_proportional(rows.take(control), Specification.of(study.args, own, [], ends))
    except DataError as error:
        raise DataError(f"In the first stage, on the controls: {error}") from None
    cell = np.full(len(control), -1)
    cell[control] = first.cell
    cells = replace(first.cells, index=cell[:, None] if episodes is None else episodes.by_number(cell, -1).T)
    found = first.regressors
    if np.ptp(design.values @ found.relation) > RELATION_TOLERANCE:
        moves = np.abs(found.relation) * design.values.largest()
        blamed = culprits(design, found.relation, moves > NOTICEABLE**2 * moves.max())
        raise DataError(
            f"In the first stage, the controls cannot give a coefficient for {blamed.named}, which those assigned "
            f"need. {blamed.cure} If whole categories were assigned, move their variable from the formula to cluster "
            "instead."
        )
    return first, cells, found.scaling.applied(design.values.select(found.kept)).dense


def _as_rows(study: Study[TwoStageRank], episodes: Episodes) -> Study[TwoStageRank]:
    people, continued = select_rows(study.people, episodes.spell), np.arange(len(episodes.spell)) >= episodes.spells
    spells = Spells(
        time=np.append(study.spells.time, episodes.until),
        exited=study.spells.exited[episodes.spell] & ~continued,
        entry=episodes.entry,
        person=episodes.spell,
        continued=continued,
    )
    if people.cluster is None:
        people = replace(people, cluster=episodes.spell, copies=people.count)
    return replace(study, table=episodes.table, spells=spells, people=people, earlier=None)


def _frailty_test(study: Study[TwoStageRank], first: Proportional) -> Test:
    test, error = frailty_test(first)
    cure = "Leaving frailty out biases the effect towards zero. Pass mass_points=2 or frailty='gamma', or use iv_rank."
    if (
        test.statistic > 0
        and test.p_value < 2 * _FRAILTY_LEVEL
        and study.args.mass_points == 1
        and study.args.frailty is None
    ):
        study.warn(f"The controls show frailty, or a hazard that cuts do not follow (p = {test.p_value:.2g}). {cure}")
    elif error > _UNINFORMATIVE:
        study.warn(f"With these covariates and cuts, the controls cannot show whether there is frailty. {cure}")
    note_negative_score(study, test)
    return test


def _fit(study: Study[TwoStageRank]) -> Fit:
    trial = read_trial(study)
    first, first_cells, covariates = _first_stage(study, trial)
    facts, second = take_up_facts(trial), SecondStage(trial, first, first_cells, covariates)
    data, effect, error, reported = second.data, second.root(study), np.nan, np.nan
    if np.isfinite(effect):
        error = second.linearise(effect, 3 / np.sqrt(study.people.count[study.spells.exited].sum()))
        effect, reported = second.exact_root(effect), float(np.sqrt(data.covariance(second.influence).item()))
        facts["exits_recensored"] = data.exits_recensored(study, second.point(effect))
        warn_of_wide_intervals(trial, effect, reported)
    curve = second.curve()
    facts |= {"score_size": curve(effect) ** 2} if np.isfinite(effect) else {}
    interval, inverted, tables = inversion(
        curve, study, effect, reported, partial(data.keeps_treated_exits, second.point(effect)[1:])
    )
    first_row = Block("effect", np.array([effect]), np.array([reported]), interval=interval)
    switching = report_switching(trial, second.equations, second.point(effect), second.influence, first_row)
    tests = [] if first.model.has_frailty else [_frailty_test(study, first)]
    facts |= inverted | likelihood_facts(first) | {"converged": first.maximum.converged and bool(np.isfinite(effect))}
    coefficients = report_coefficients(first)
    blocks = [first_row, *coefficients.blocks, *switching.blocks]
    tables |= report_left_out(study, first.regressors.left_out, "covariates")
    tables |= switching.tables | {
        "tests": test_table([*tests, switching.test]),
        "baseline": baseline_table(first, coefficients),
    }
    slopes = (
        Slopes.held(data.cells, second.influence),
        first.slopes._replace(cells=first_cells),
        Slopes.held(data.cells, switching.influence),
    )
    influence = Influence(study.people, slopes, block_diag(1, coefficients.jacobian, np.eye(len(switching.blocks))))
    parts = [] if study.analytic else [second.part(study.args.exact, effect, error, len(blocks), switching.arms)]
    return Fit(blocks, Sample(study.people, parts), facts | switching.facts, tables, influence=influence)
