"""The rank estimators' rows, plots and facts about take-up and grouping."""

import numpy as np
import pandas as pd

from jaxdur.data.design.columns import Design
from jaxdur.engine.influence.sums import covariance_by_row
from jaxdur.engine.intervals import critical_value
from jaxdur.estimators.common.analysis import Block, Facts, Fit, coefficient_panel
from jaxdur.estimators.common.regression.leverage import warn_of_thin_support
from jaxdur.estimators.common.timing.rounded_censoring import warn_of_rounded_censoring
from jaxdur.estimators.common.timing.treatments import Treatment
from jaxdur.estimators.proportional.report import baseline_panel
from jaxdur.estimators.ranks.settings import RankSettings
from jaxdur.estimators.ranks.trial import Trial
from jaxdur.results.panel import Panel

_WEAK_BELOW = 10
_UNEQUAL_LEVEL = 1e-3
# Shares of the exits.
_MANY_STARTS_WITHIN, _MANY_CHANGES_WITHIN = 0.05, 0.002
# In standard errors. A bias of 0.4 takes coverage to 93%, and the bias is only known roughly.
_HARMLESS_BIAS = 0.25


def take_up_facts(trial: Trial) -> Facts:
    if trial.treatment is None:
        return {}
    people, share, facts, difference = trial.study.people, trial.treated_share, {}, 0.0
    influence = np.zeros(len(share))
    for name, arm, sign in (("assigned", trial.assigned == 1, 1), ("control", trial.assigned == 0, -1)):
        mass, own = people.mass[arm], share[arm]
        facts[f"take_up_{name}"] = float(np.average(own > 0, weights=mass))
        difference += sign * (mean := np.average(own, weights=mass))
        influence[arm] = sign * (own - mean) / mass.sum()
    variance = covariance_by_row(people, influence[None])[0, 0]
    strength = float(difference**2 / variance) if variance > 0 else np.inf if difference else 0.0
    if strength < _WEAK_BELOW:
        trial.study.warn(
            f"The instrument is weak: assignment barely moves treatment (F = {strength:.1f}, below {_WEAK_BELOW}). "
            "Trust the interval that inverts the rank test rather than the standard error."
        )
    return facts | {"instrument_f": strength}


def warn_of_thin_arms_and_covariates(trial: Trial, design: Design) -> None:
    last_rows = design.take(slice(len(trial.time)))
    warn_of_thin_support(trial.study, last_rows, _arm(trial), robust=True)


def _arm(trial: Trial) -> list[Treatment]:
    """Assignment as a treatment that acts throughout, if there is any."""
    if trial.treatment is None:
        return []
    never = np.full(len(trial.time), np.inf)
    return [Treatment(str(trial.study.args.assigned), np.where(trial.assigned > 0, 0, never), never)]


def warn_of_unequal_assignment(trial: Trial, design: Design) -> None:
    """The effect allows for covariates that assignment depends on, but the plain comparisons of the arms do not."""
    # The last value of a covariate that changes depends on how long the spell lasted.
    study, spells, fixed = trial.study, len(trial.time), trial.fixed_part(design)
    if trial.treatment is None or not fixed.names:
        return
    mass, stratum = study.people.mass, study.strata(study.args.stratify)
    stratum = np.zeros(spells, int) if stratum is None else stratum

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(stratum, mass * values) / np.bincount(stratum, mass))[stratum]

    columns = dict(zip(fixed.names, fixed.values.dense.T, strict=True))
    for term in dict.fromkeys(each.term for each in fixed.origins if each.is_dummy and each.degree == 1):
        if len((category := design.categories[term]).levels) > 2:
            columns[f"{term}[{category.levels[0]}]"] = 1.0 * (category.codes[:spells] == 0)
    scores = np.array([centred(column) for column in columns.values()]) * centred(trial.assigned)
    spread = np.sqrt(np.diag(covariance_by_row(study.people, scores)))
    unequal = np.abs(scores @ mass) > critical_value(1 - _UNEQUAL_LEVEL / len(scores)) * spread + 1e-9 * mass.sum()
    if unequal.any():
        listed = ", ".join(map(repr, np.array(list(columns))[unequal][:3].tolist()))
        study.warn(
            f"The share assigned depends on {listed}. The effect allows for that, but the test of intention to treat, "
            "the counterfactual curves and the hazard ratio do not. If assignment was random within groups, name "
            "their column in stratify."
        )


def warn_of_events_within_intervals(trial: Trial, design: Design, ranks_covariates: bool) -> None:
    """Other exits, starts and changes of covariates that lie within an interval of `grouped`."""
    study = trial.study
    if study.args.grouped is None:
        return
    warn_of_rounded_censoring(study, trial.fixed_part(design), _arm(trial), study.args.grouped, study.args.censor_at)
    exits = study.people.mass * study.spells.exited

    def share_with(times: np.ndarray) -> float:
        """Of the exits, with any of `times` [any number, spells] inside their interval."""
        return float(exits @ ((trial.opening < times) & (times < trial.time)).any(axis=0) / exits.sum())

    if trial.treatment is not None and (share := share_with(trial.treatment.start)) > _MANY_STARTS_WITHIN:
        study.note(
            f"For {share:.0%} of the exits, treatment starts within the same interval of grouped. How long they were "
            "treated is known only roughly, so the effect is approximate, and may be biased even where it is zero."
        )
    if ranks_covariates and (episodes := trial.episodes) is not None:
        values = episodes.by_number(design.values.dense, np.nan)
        changes = (np.abs(np.diff(values, axis=0)) > 0).any(axis=2)
        if (share := share_with(changes * episodes.by_number(episodes.entry, 0)[1:])) > _MANY_CHANGES_WITHIN:
            study.warn(
                f"For {share:.1%} of the exits, a covariate changes within the same interval of grouped. Ranks cannot "
                "allow for their having lasted until then, which biases its coefficient, and the effect a little. Use "
                "two_stage_rank or mph, or leave the changing covariates out, which the effect does not need."
            )


def warn_of_wide_intervals(trial: Trial, estimate: np.ndarray | float, error: np.ndarray | float) -> None:
    """If a share p of the exits lies in one interval, the hazard's shape there moves coefficients by up to p² / 4."""
    study = trial.study
    if study.args.grouped is None:
        return
    exits = study.people.mass * study.spells.exited
    share = np.bincount(pd.factorize(trial.opening)[0], exits).max() / exits.sum()
    bias = share**2 / 4
    if np.any(bias * np.abs(estimate) > _HARMLESS_BIAS * error):
        study.warn(
            f"Of the spells with an exit, {share:.0%} end in one interval, which hides their order. That can bias the "
            f"rank estimates by roughly {100 * bias:.2g}%, mostly towards zero, so their intervals may miss the truth. "
            "Use finer durations if you have them. The test of intention to treat is not affected."
        )


def parameter_blocks(
    terms: list[str],
    estimate: np.ndarray,
    error: np.ndarray,
    effect_cuts: np.ndarray,
    interval: tuple[np.ndarray, np.ndarray] | None,
) -> list[Block]:
    """`interval` is that of the first. Several effects are told apart by the durations from which they act."""
    starts = [{"start": start} for start in (0.0, *effect_cuts)] if len(effect_cuts) else []
    starts += [{}] * (len(terms) - len(starts))
    return [
        Block(term, estimate[k : k + 1], error[k : k + 1], starts[k], interval if k == 0 else None)
        for k, term in enumerate(terms)
    ]


def score_panel(level: float) -> Panel:
    z = critical_value(level)
    return Panel(
        "score", "effect", "Effect", "Standardised rank score", table="score", y="z", horizontal_lines=[-z, 0, z]
    )


def instrumental_panels(fits: list[Fit], args: RankSettings) -> list[Panel]:
    panels = [coefficient_panel(fits, "Log acceleration (positive: shorter spells)")]
    if all("score" in fit.tables for fit in fits):
        panels.insert(0, score_panel(args.level))
    if all("quantile_effects" in fit.tables for fit in fits):
        label = "Time with treatment per unit of time without"
        panels.insert(
            0 if all(len(fit.tables["quantile_effects"]) for fit in fits) else len(panels),
            Panel(
                "quantiles",
                "survival",
                "Share still in the state",
                label,
                table="quantile_effects",
                y="effect",
                horizontal_lines=[1.0],
            ),
        )
    if all("baseline" in fit.tables for fit in fits):
        panels.append(baseline_panel(args.time, "Baseline hazard, relative to the last piece"))
    return panels + counterfactual_panels(fits, args)


def counterfactual_panels(fits: list[Fit], args: RankSettings) -> list[Panel]:
    panel = Panel(
        kind="counterfactual",
        x="time",
        x_label=args.time,
        y_label="Survival without treatment",
        series=["arm"],
        style="step",
        table="counterfactual",
        y="survival",
        origin=1.0,
    )
    return [panel] * all("counterfactual" in fit.tables for fit in fits)
