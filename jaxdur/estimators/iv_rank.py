"""The instrumental variable linear rank estimator for AFT and GAFT models (Bijwaard 2008)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxdur.core.solvers import each_replicate
from jaxdur.data.formulas import read_design, standardised
from jaxdur.engine.problem import Part, Sample
from jaxdur.errors import DataError
from jaxdur.estimators.analysis import Analysis, Block, Fit, coefficient_panel
from jaxdur.estimators.laguerre import efficient_weightings
from jaxdur.estimators.quantile_effects import quantile_effects, reference_person
from jaxdur.estimators.rank_data import RankData, Trial, rank_data, read_trial, take_up_facts
from jaxdur.estimators.rank_equations import Equations, Linearised, linearise, solve
from jaxdur.estimators.rank_inversion import ScoreCurve, inversion, principal_root, score_panel
from jaxdur.estimators.rank_programs import RankArrays, RankSolver, choose_solver, footprint, rank_arrays
from jaxdur.estimators.risk_sets import ratio
from jaxdur.estimators.study import Study, fit_groups
from jaxdur.estimators.treatments import baseline_terms, checked_cuts, piece_names
from jaxdur.results.panel import Panel

# S′Ω⁻¹S per equation above which a minimum is not taken for a root.
_ROOT_SIZE = 0.1
_WIDEST_BASELINE = 3.0
_NOTABLE_LOSS = 1.1
_NOTABLE_GAP = 3.5
# Errors are estimated with noise, so a higher degree must shrink them by this share to be preferred.
_GAIN_PER_DEGREE = 0.01


class InstrumentalArrays(NamedTuple):
    first: RankArrays
    efficient: RankArrays | None
    scale: Any


@dataclass(frozen=True)
class InstrumentalStatistic:
    solver: RankSolver

    def __call__(self, arrays: InstrumentalArrays, weights: Array) -> tuple[Array, Array]:
        def one(column: Array, start: Array) -> tuple[Array, Array]:
            parameters, converged = self.solver.solve(arrays.first, column, start)
            if (second := arrays.efficient) is not None:
                parameters = parameters + second.root @ second.step @ self.solver.score(second, parameters, column)
            return parameters / arrays.scale, converged

        estimates, converged = each_replicate(one, weights, arrays.first.first_step @ weights)
        return estimates.T, converged


def analyse(study: Study) -> Analysis:
    fits = fit_groups(study.groups(), _fit)
    panels = [coefficient_panel(fits, "Log acceleration (positive: shorter spells)")]
    if all("score" in fit.tables for fit in fits):
        panels.insert(0, score_panel(study.args.level))
    if all("quantile_effects" in fit.tables for fit in fits):
        label = "Change in the treated quantile per change in the untreated"
        panels.append(
            Panel(
                "quantiles", "survival", "Survival", label, table="quantile_effects", y="effect", horizontal_lines=[1.0]
            )
        )
    return Analysis(fits, panels)


def _effect_cuts(trial: Trial) -> np.ndarray:
    study = trial.study
    if study.args.effect_cuts is None:
        return np.empty(0)
    if trial.treatment is None:
        raise DataError("effect_cuts divide a treatment's effect, so they need treated or treated_at.")
    cuts = checked_cuts(study, study.args.effect_cuts, "effect_cuts")
    treated_exits = trial.time[study.spells.exited & trial.treatment.acts_at(trial.time)]
    for name, count in zip(
        piece_names(cuts), np.bincount(np.searchsorted(cuts, treated_exits), minlength=len(cuts) + 1), strict=True
    ):
        if count == 0:
            raise DataError(f"effect_cuts: nobody exits while in treatment in {name}. Remove a cut to merge the piece.")
    return cuts


def _fit(study: Study) -> Fit:
    args, trial = study.args, read_trial(study)
    design = read_design(study.table, args.covariates, "covariates")
    covariates, centre, spread = standardised(design, "covariates")
    cuts, effect_cuts = checked_cuts(study, args.cuts, "cuts"), _effect_cuts(trial)
    if not design.names and (len(cuts) or trial.treatment is None):
        raise DataError(
            "iv_rank needs covariates to identify a baseline with cuts, and a treatment or covariates at all."
        )
    if trial.treatment is not None:
        standardised(
            design._replace(names=[*design.names, args.assigned], values=np.column_stack([covariates, trial.assigned])),
            "covariates and assigned",
        )
    facts, data = take_up_facts(trial), rank_data(trial, covariates, cuts, effect_cuts)
    effects, equations = len(data.paths.effect_pieces), Equations(data, data.weighting())
    first, curve = _first_stage(trial, equations, covariates, effect_cuts)
    found = bool(np.isfinite(first.parameters).all())
    scale = np.concatenate([np.ones(effects), spread, np.ones(len(cuts))])
    terms = ["effect"] * effects + design.names + baseline_terms(cuts)[:-1]
    estimate, error, tables, interval = (
        first.parameters,
        np.sqrt(np.diag(first.covariance)),
        dict[str, pd.DataFrame](),
        None,
    )
    facts |= {
        "score_size": first.size,
        "converged": found and (len(terms) == 1 or first.size < _ROOT_SIZE * len(terms)),
    }
    if found and not facts["converged"]:
        study.warn(
            f"The rank equations have no root that could be found: S′Ω⁻¹S is still {first.size:.2f} at the best point. "
            "Heavy ties or a weakly identified model cause this; try fewer cuts."
        )
    if len(cuts) and np.ptp(np.append(first.parameters[-len(cuts) :], 0)) > _WIDEST_BASELINE:
        study.warn(
            f"The baseline's pieces differ by a factor above {np.exp(_WIDEST_BASELINE):.0f}. Unless that is plausible, "
            "the baseline is barely identified and neither estimates nor errors can be trusted: try fewer cuts."
        )
    if curve is not None:
        interval, inverted, tables = inversion(curve, study, float(estimate[0]), float(error[0]))
        facts |= inverted
    second = None
    if args.efficient and found:
        second, facts["series_degree"] = _second_stage(trial, data, first, terms)
        tables["first_stage"] = pd.DataFrame({"term": terms, "estimate": estimate / scale, "std_error": error / scale})
        estimate = first.parameters - second[1].inverse_slope @ second[1].score
        error, interval = np.sqrt(np.diag(second[1].covariance)), None
    if effects and found:
        facts["exits_recensored"] = data.exits_recensored(study, estimate)
        person = (reference_person(design, args.profile) - centre) / spread
        tables["quantile_effects"] = quantile_effects(data, estimate, person)
    starts = [{"start": start} for start in (0.0, *effect_cuts)] if effects > 1 else []
    blocks = [
        Block(
            term,
            estimate[k : k + 1] / scale[k],
            error[k : k + 1] / scale[k],
            starts[k] if k < len(starts) else {},
            interval if k == 0 else None,
        )
        for k, term in enumerate(terms)
    ]
    return Fit(
        blocks,
        Sample(study.people, [] if study.analytic else [_part(study, equations, first, second, scale)]),
        facts,
        tables,
    )


def _first_stage(
    trial: Trial, equations: Equations, covariates: np.ndarray, effect_cuts: np.ndarray
) -> tuple[Linearised, ScoreCurve | None]:
    data, study = equations.data, trial.study
    effects, baseline = len(data.paths.effect_pieces), len(data.paths.baseline_pieces)
    size = effects + covariates.shape[1]
    start, covariance = np.zeros(size), np.eye(size) * 4 / study.people.count[study.spells.exited].sum()
    if effects == size == 1:
        curve = ScoreCurve(_Profile(equations, None), len(data.weights))
        start[0] = principal_root(curve, study)
        for _ in range(3):
            state = linearise(equations, np.nan_to_num(start), covariance)
            covariance = state.covariance if state.slope.any() else np.eye(1)
        return state._replace(parameters=start, covariance=covariance + 0 * start), curve
    if baseline:
        # The AFT model is the GAFT model with a flat baseline, and a safe place to start from.
        flat = rank_data(trial, covariates, np.empty(0), effect_cuts)
        simpler = solve(Equations(flat, flat.weighting()), start, covariance)
        start, covariance = np.pad(simpler.parameters, (0, baseline)), np.eye(size + baseline) * 16 * covariance[0, 0]
        covariance[:size, :size] = simpler.covariance
    state = solve(equations, start, covariance)
    return state, ScoreCurve(_Profile(equations, state), len(data.weights)) if effects == 1 else None


def _second_stage(
    trial: Trial, data: RankData, first: Linearised, terms: list[str]
) -> tuple[tuple[Equations, Linearised], int]:
    """The efficient equations, and their degree. A series can fit the density well and its slope badly."""
    stages, losses = {}, {}
    for degree, weighting in efficient_weightings(trial, data, first.parameters, trial.study.args.degree).items():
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
    """Hausman's (1978) comparison, for each parameter. Under the model, both stages estimate the same."""
    influence = second.inverse_slope @ second.contributions - first.inverse_slope @ first.contributions
    return ratio(np.abs(influence @ equations.data.weights), np.sqrt(np.diag(equations.variance(influence))))


class _Profile:
    """The standardised score of the effect, with the other parameters solved for at each of its values."""

    def __init__(self, equations: Equations, around: Linearised | None) -> None:
        self.equations, self.contrast, self.solved = equations, np.ones(1), {0.0: np.zeros(1)}
        self.inverse, self.drift = np.zeros((0, 0)), np.ones(1)
        # A baseline bends the equations, so it takes more steps to follow them.
        self.dampings = () if around is None else (0.7, 0.7, 0.5) if len(equations.data.paths.baseline_pieces) else (1,)
        if around is not None:
            self.inverse, self.solved = np.linalg.pinv(around.slope[1:, 1:]), {around.parameters[0]: around.parameters}
            self.contrast = np.append(1, -around.slope[0, 1:] @ self.inverse)
            self.drift = np.append(1, -self.inverse @ around.slope[1:, 0])

    def __call__(self, effect: float) -> float:
        nearest = min(self.solved, key=lambda value: abs(value - effect))
        parameters = self.solved[nearest] + self.drift * (effect - nearest)
        for damping in self.dampings if effect != nearest else ():
            parameters[1:] -= damping * np.clip(self.inverse @ self.equations.score(parameters)[1:], -0.5, 0.5)
        self.solved[effect] = parameters
        each = self.contrast @ self.equations.contributions(parameters)
        variance = float(self.equations.variance(each))
        return float(each @ self.equations.data.weights / np.sqrt(variance)) if variance > 1e-20 else 0.0


def _part(
    study: Study,
    equations: Equations,
    first: Linearised,
    second: tuple[Equations, Linearised] | None,
    scale: np.ndarray,
) -> Part:
    solver = choose_solver(equations, study.args.exact)

    def arrays(system: Equations, state: Linearised) -> RankArrays:
        parameters, covariance = np.nan_to_num(state.parameters), np.nan_to_num(state.covariance, nan=1)
        return rank_arrays(solver, system, parameters, state.slope, covariance, state.contributions)

    both = InstrumentalArrays(arrays(equations, first), second and arrays(*second), scale)
    size = footprint(second[0] if second else equations)
    return Part(InstrumentalStatistic(solver), both, equations.data.cells, np.arange(len(scale)), size)
