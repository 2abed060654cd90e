"""The instrumental variable linear rank estimator for AFT and GAFT models (Bijwaard 2008)."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxdur.core.switching import Arms
from jaxdur.data.design.regressors import Regressors, dependent_within, priority, regressors
from jaxdur.engine.influence.slopes import Influence, Slopes
from jaxdur.engine.problem import Part, Sample
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import Analysis, Fit
from jaxdur.estimators.common.hypotheses import test_table
from jaxdur.estimators.common.regression.cautions import report_left_out
from jaxdur.estimators.common.study import Study, fit_groups
from jaxdur.estimators.common.timing.pieces import baseline_terms, checked_cuts
from jaxdur.estimators.proportional.report import hazard_table
from jaxdur.estimators.ranks.compute import MANY_POINTS, Equations, Linearised, exact_root, linearise, solve
from jaxdur.estimators.ranks.efficient import efficient_stage
from jaxdur.estimators.ranks.inversion import ProfiledScore, ScoreCurve, inversion, principal_root
from jaxdur.estimators.ranks.prepare import RankData, rank_data
from jaxdur.estimators.ranks.programs import (
    InstrumentalArrays,
    InstrumentalStatistic,
    RankArrays,
    choose_solver,
    footprint,
    rank_arrays,
)
from jaxdur.estimators.ranks.quantile_effects import quantile_effects, reference_person
from jaxdur.estimators.ranks.report import (
    instrumental_panels,
    parameter_blocks,
    take_up_facts,
    warn_of_events_within_intervals,
    warn_of_thin_arms_and_covariates,
    warn_of_unequal_assignment,
    warn_of_wide_intervals,
)
from jaxdur.estimators.ranks.settings import IvRank
from jaxdur.estimators.ranks.switching import report_switching
from jaxdur.estimators.ranks.trial import Trial, checked_effect_cuts, read_trial, time_in_pieces, with_grouping

# The least share of the exits after a change of the covariates that must outlast recensoring.
_FEW_AFTER_CHANGES = 0.1
_WIDEST_BASELINE = 3.0
# Of a changing covariate's variance, the share between spells that are ranked together.
_LEAST_OWN_VARIATION = 0.01


def analyse(study: Study[IvRank]) -> Analysis:
    fits = fit_groups(study.groups(), lambda group: _fit(with_grouping(group)))
    return Analysis(fits, instrumental_panels(fits, study.args))


def _fit(study: Study[IvRank]) -> Fit:
    args, trial = study.args, read_trial(study)
    columns, tables = _regressors(trial)
    design, covariates, spells = columns.design, columns.values.dense, len(trial.time)
    centre, mixing = columns.scaling
    cuts = checked_cuts(study, args.cuts, "cuts", args.grouped, args.merge_empty)
    effect_cuts = checked_effect_cuts(trial, args.effect_cuts)
    if not design.names and (len(cuts) or trial.treatment is None):
        raise DataError(
            "iv_rank needs covariates to identify a baseline with cuts, and a treatment or covariates at all."
        )
    _warn_of_common_changes(trial, design.names, design.values.dense)
    _warn_of_missing_exits(study, columns)
    warn_of_thin_arms_and_covariates(trial, design)
    warn_of_unequal_assignment(trial, design)
    warn_of_events_within_intervals(trial, design, ranks_covariates=True)
    facts, data = take_up_facts(trial), rank_data(trial, covariates, cuts, effect_cuts)
    effects, equations = len(data.paths.effect_pieces), Equations(data, data.weighting())
    first, curve = _first_stage(trial, equations, covariates, cuts, effect_cuts)
    found = bool(np.isfinite(first.parameters).all())
    basis = block_diag(np.eye(effects), mixing, np.eye(len(cuts)))
    terms = ["effect"] * effects + design.names + baseline_terms(study, cuts)[:-1]
    estimate, final = first.parameters, first
    interval = None
    facts |= {
        "score_size": first.size,
        "converged": found and (len(terms) == 1 or first.is_root),
    }
    if found and not facts["converged"]:
        study.warn(
            f"The rank equations have no root that could be found: S′Ω⁻¹S is still {first.size:.2f} at the best point. "
            "Heavy ties or a weakly identified model cause this, and so does an infinite coefficient, as of a category "
            "whose spells all exit first. cox with the same covariates names any such category."
            + " Otherwise try fewer cuts."
            * bool(len(cuts))
        )
    if len(cuts) and np.ptp(np.append(first.parameters[-len(cuts) :], 0)) > _WIDEST_BASELINE:
        study.warn(
            f"The baseline's pieces differ by a factor above {np.exp(_WIDEST_BASELINE):.0f}. Unless that is plausible, "
            "the baseline is barely identified and neither estimates nor errors can be trusted: try fewer cuts."
        )
    if (
        found
        and data.paths.changes is not None
        and data.exits_after_changes(first.parameters).min() < _FEW_AFTER_CHANGES
    ):
        study.warn(
            "Recensoring removes nearly all the exits that follow a change of the covariates. Their coefficients are "
            "then barely identified and the root may be a false one, so trust no estimate or error. Leave the changing "
            "covariates out, which the effect does not need, or use two_stage_rank."
        )
    if curve is not None:
        interval, inverted, of_inversion = inversion(
            curve,
            study,
            float(estimate[0]),
            float(_errors(basis, data, first)[0]),
            partial(data.keeps_treated_exits, estimate[1:]),
        )
        facts |= inverted
        tables |= of_inversion
    second = None
    if args.efficient and found:
        second, facts["series_degree"] = efficient_stage(trial, data, first, terms, args.degree)
        tables["first_stage"] = pd.DataFrame(
            {"term": terms, "estimate": basis @ estimate, "std_error": _errors(basis, data, first)}
        )
        estimate = first.parameters - second[1].inverse_slope @ second[1].score
        final, interval = second[1], None
    if effects and found:
        facts["exits_recensored"] = data.exits_recensored(study, estimate)
        person = (reference_person(design.take(slice(spells)), study.people.mass, args.profile) - centre) @ mixing
        tables["quantile_effects"] = quantile_effects(study, equations, estimate, final, person)
    blocks = parameter_blocks(terms, basis @ estimate, errors := _errors(basis, data, final), effect_cuts, interval)
    coefficients = effects + len(design.names)
    warn_of_wide_intervals(trial, (basis @ estimate)[:coefficients], errors[:coefficients])
    if len(cuts):
        logs, spread = (np.append(each[-len(cuts) :], [0, 0]) for each in (estimate, errors))
        tables["baseline"] = hazard_table(np.array([0, *cuts, trial.time.max()]), logs, spread, args.level)
    slopes, arms = final.influence, None
    if effects:
        switching = report_switching(trial, equations, estimate, slopes, blocks[0] if effects == 1 else None)
        facts, tables = facts | switching.facts, tables | switching.tables | {"tests": test_table([switching.test])}
        blocks, slopes, arms = blocks + switching.blocks, np.vstack([slopes, switching.influence]), switching.arms
    sample = Sample(study.people, [] if study.analytic else [_part(study, equations, first, second, basis, arms)])
    influence: Influence | np.ndarray = basis @ final.covariance @ basis.T
    if study.clustered or arms is not None:
        jacobian = block_diag(basis, np.eye(len(blocks) - len(basis)))
        influence = Influence(study.people, [Slopes.held(data.cells, slopes)], jacobian)
    return Fit(blocks, sample, facts, tables, influence=influence)


def _regressors(trial: Trial) -> tuple[Regressors, dict[str, pd.DataFrame]]:
    """Spells are ranked within their stratum, so a covariate that the strata determine moves no rank."""
    study, design = trial.study, trial.design()
    if (stratum := study.strata(study.args.stratify)) is None:
        found = own = regressors(design, "covariates")
    else:
        stratum = stratum if trial.episodes is None else stratum[trial.episodes.spell]
        own = regressors(replace(design, strata=stratum), "covariates", stratum, "within the strata of stratify")
        found = regressors(own.design, "covariates")
    if trial.treatment is not None:
        assigned = trial.assigned if trial.episodes is None else trial.assigned[trial.episodes.spell]
        regressors(found.design.followed_by(str(study.args.assigned), assigned), "covariates and assigned")
    return found, report_left_out(study, own.left_out, "covariates")


def _warn_of_missing_exits(study: Study[IvRank], found: Regressors) -> None:
    """The rank equations have a root all the same, far out, where such spells have left every risk set."""
    exits = np.flatnonzero(study.spells.exited)
    values, order = found.values[exits], priority(found.design.origins)
    stratum = np.zeros(len(exits), int) if found.design.strata is None else found.design.strata[exits]
    if values.width and (flat := dependent_within(values, np.ones(len(exits)), stratum, order)):
        culprits = found.terms.culprits(np.sqrt(2 + np.arange(len(flat))) @ np.array(list(flat.values())))
        # Spells that pass through such a state carry its coefficient into all of their transformed durations.
        spoilt = " If spells pass through that state, neither does any other estimate." * found.design.keeps_histories
        study.warn(
            f"No exit bears on {culprits.named}, so all coefficients and errors that compare with that mean nothing."
            f"{spoilt} {culprits.cure}{culprits.if_spells_pause}"
        )


def _warn_of_common_changes(trial: Trial, names: list[str], values: np.ndarray) -> None:
    """A covariate that changes alike for all who are ranked together only stretches their common time."""
    if (episodes := trial.episodes) is None or not (changing := (values != values[episodes.spell]).any(axis=0)).any():
        return
    stratum = trial.study.strata(trial.study.args.stratify)
    stratum = np.zeros(len(values), int) if stratum is None else stratum[episodes.spell]
    until, durations = np.append(trial.time, episodes.until), np.quantile(trial.time, np.linspace(0.1, 0.9, 9))
    probe, rows = np.nonzero((episodes.entry < durations[:, None]) & (durations[:, None] <= until))
    seen = pd.DataFrame(values[np.ix_(rows, changing)], columns=np.array(names)[changing])
    within = seen - seen.groupby([probe, stratum[rows]]).transform("mean")
    if common := seen.columns[within.var() < _LEAST_OWN_VARIATION * seen.var()].tolist():
        trial.study.warn(
            f"At each duration, {', '.join(map(repr, common))} is nearly the same for all the spells"
            f"{' of a stratum' if stratum.any() else ''}. Its coefficient is then barely identified and the root may "
            "be a false one, so trust no estimate or error. Leave it out of covariates, which the effect does not need."
        )


def _errors(basis: np.ndarray, data: RankData, state: Linearised) -> np.ndarray:
    covariance = state.covariance if data.clusters is None else data.covariance(state.influence) + 0 * state.covariance
    return np.sqrt(np.maximum(((basis @ covariance) * basis).sum(axis=1), 0))


def _first_stage(
    trial: Trial, equations: Equations, covariates: np.ndarray, cuts: np.ndarray, effect_cuts: np.ndarray
) -> tuple[Linearised, ScoreCurve | None]:
    data, study = equations.data, trial.study
    effects, baseline = len(data.paths.effect_pieces), len(data.paths.baseline_pieces)
    size = effects + covariates.shape[1]
    start, covariance = np.zeros(size), np.eye(size) * 4 / study.people.count[study.spells.exited].sum()
    if effects == size == 1:
        curve = ScoreCurve(ProfiledScore(equations, None), data.points)
        start[0] = principal_root(curve, study)
        for _ in range(3):
            state = linearise(equations, np.nan_to_num(start), covariance)
            covariance = state.covariance if state.slope.any() else np.eye(1)
        if data.points >= MANY_POINTS and np.isfinite(start[0]):
            start = exact_root(equations, state).parameters
        return state._replace(parameters=start, covariance=covariance + 0 * start), curve
    if baseline:
        # The AFT model is the GAFT model with a flat baseline, and a safe place to start from.
        flat = rank_data(trial, covariates, np.empty(0), effect_cuts)
        simpler = solve(Equations(flat, flat.weighting()), start, covariance)
        start, covariance = np.pad(simpler.parameters, (0, baseline)), np.eye(size + baseline) * 16 * covariance[0, 0]
        covariance[:size, :size] = simpler.covariance
        if equations.admissible_score(start) is None:
            start[:effects] = 0  # Without an effect, nothing is recensored.
    state = solve(equations, start, covariance)
    if baseline and not state.is_root:
        # At a flat baseline, the score may barely move with the level of a short piece, and lead the search astray.
        start[size:] = _crude_baseline(trial, cuts)
        state = second if (second := solve(equations, start, covariance)).is_root else state
    return state, ScoreCurve(ProfiledScore(equations, state), data.points) if effects == 1 else None


def _crude_baseline(trial: Trial, cuts: np.ndarray) -> np.ndarray:
    """The log of each piece's exit rate, against that of the last."""
    mass, exited = trial.study.people.mass, trial.study.spells.exited
    exits = np.bincount(np.searchsorted(cuts, trial.time), mass * exited, len(cuts) + 1)
    rates = exits / (mass @ time_in_pieces(np.append(0, cuts), 0, trial.time))
    return np.log(rates[:-1] / rates[-1])


def _part(
    study: Study[IvRank],
    equations: Equations,
    first: Linearised,
    second: tuple[Equations, Linearised] | None,
    basis: np.ndarray,
    arms: Arms | None,
) -> Part:
    solver = choose_solver(equations, study.args.exact)

    def arrays(system: Equations, state: Linearised) -> RankArrays:
        parameters, covariance = np.nan_to_num(state.parameters), np.nan_to_num(state.covariance, nan=1)
        return rank_arrays(solver, system, parameters, state.slope, covariance, state.contributions)

    both = InstrumentalArrays(arrays(equations, first), second and arrays(*second), basis, arms)
    size = footprint(second[0] if second else equations)
    return Part(
        InstrumentalStatistic(solver), both, equations.data.cells, np.arange(len(basis) + (arms is not None)), size
    )
