"""A fitted proportional hazards model as rows and facts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.data.design.matrix import as_array
from jaxdur.engine.influence.slopes import Influence, jacobian_of
from jaxdur.engine.influence.sums import unit_links
from jaxdur.engine.intervals import critical_value
from jaxdur.engine.problem import Sample
from jaxdur.estimators.common.analysis import POSITIVE, PROBABILITY, Block, Facts, Fit
from jaxdur.estimators.common.hypotheses import Test, test_table
from jaxdur.estimators.common.regression.cautions import report_left_out, warn_of_many_fixed_effects
from jaxdur.estimators.common.regression.reading import reading_of
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.treatments import Treatment
from jaxdur.estimators.proportional.compute import Proportional, frailty_test, likelihood_part
from jaxdur.results.panel import Panel
from jaxdur.results.prediction.mixed_model import MixedModel
from jaxdur.results.prediction.profiles import Relation

NOTABLE_MISFIT = 3.3
_CURVE_POINTS = 100
_FEW_INTERRUPTED = 0.01
_HARMLESS_NARROWING = 0.5
_FLEXIBLE_PIECES = 4


class Coefficients(NamedTuple):
    """`jacobian` leads from the fitted parameters to the blocks' rows.

    The `centred` estimates and their `covariance` are those of the standardised covariates, in which nothing cancels.
    """

    blocks: list[Block]
    jacobian: np.ndarray
    influence: Influence | np.ndarray
    centred: np.ndarray
    covariance: np.ndarray


def report_coefficients(fitted: Proportional) -> Coefficients:
    people, jacobian = fitted.study.people, fitted.jacobian
    estimate = fitted.in_units(fitted.maximum.parameters[:, None])[:, 0]
    influence: Influence | np.ndarray
    if fitted.study.clustered and fitted.study.robust:
        (links,) = unit_links(people, [fitted.cells])
        totals = fitted.maximum.scores.combined(links * fitted.weight_scale)
        inverse = fitted.maximum.curvature.inverse
        inner, influence = inverse @ as_array(totals.T @ totals) @ inverse, Influence(people, [fitted.slopes], jacobian)
    else:
        inner = fitted.covariance
        influence = jacobian @ inner @ jacobian.T
    error = np.sqrt(np.maximum((jacobian @ inner * jacobian).sum(axis=1), 0))
    points, blocks = range(1, fitted.model.mass_points + 1 if fitted.model.mass_points > 1 else 0), []
    listing = [(name, (-np.inf, np.inf)) for name in fitted.names]
    listing += [(f"mass_point[{k}]", POSITIVE) for k in points] + [(f"mass_share[{k}]", PROBABILITY) for k in points]
    listing += [("frailty_variance", POSITIVE)] * fitted.model.gamma
    if fitted.maximum.unsettled:
        error[len(fitted.names) :] = np.nan
    elif fitted.study.analytic and (error > estimate)[len(fitted.names) :][: 2 * len(points)].any():
        fitted.study.note(
            "Some mass points or their shares are smaller than their own errors. The likelihood is then far from "
            "quadratic, so analytic errors are rough: use a bootstrap, fewer points, or frailty='gamma'."
        )
    for row, (name, bounds) in enumerate(listing):
        has_error = row < len(fitted.names) or not fitted.maximum.unsettled
        blocks.append(Block(name, estimate[row : row + 1], error[row : row + 1], bounds=bounds, has_error=has_error))
    size = fitted.model.covariates
    centred = replace(fitted, units=fitted.units._replace(centre=np.zeros(size), basis=np.eye(size)))
    at_centre = centred.in_units(fitted.maximum.parameters[:, None])[:, 0]
    return Coefficients(blocks, jacobian, influence, at_centre, centred.jacobian @ inner @ centred.jacobian.T)


def likelihood_facts(fitted: Proportional) -> Facts:
    # Exact times enter through a density, which has the unit of one over time.
    exits = fitted.study.people.mass[fitted.study.spells.exited].sum() * fitted.weight_scale
    value = fitted.maximum.value - (0 if fitted.model.grouped else exits * np.log(fitted.units.time))
    return {
        "log_likelihood": float(value),
        "mass_points": fitted.model.mass_points,
        "converged": fitted.maximum.converged,
    }


def report_model(fitted: Proportional, treatments: list[Treatment], thin: bool) -> Fit:
    study, coefficients, facts = fitted.study, report_coefficients(fitted), likelihood_facts(fitted)
    blocks, model = coefficients.blocks, fitted.model
    for each in treatments:
        name = "take_up" if len(treatments) == 1 else f"take_up[{each.column}]"
        facts[name] = _take_up(study, each)
    gradient = fitted.data.weights @ fitted.maximum.scores
    facts["score_size"] = float(gradient @ fitted.maximum.curvature.inverse @ gradient)
    sample = Sample(study.people, [] if study.analytic else [likelihood_part(fitted, len(blocks))])
    found = fitted.regressors
    slopes = blocks[: model.treatments + model.covariates] + [each for each in blocks if each.term == "baseline_shape"]
    is_rigid = not model.weibull and model.pieces < _FLEXIBLE_PIECES
    timed = [block.term for block, each in zip(blocks, treatments, strict=False) if is_rigid and each.changes]
    warn_of_many_fixed_effects(study, found.design, slopes, timed)
    tables = _tests(fitted) | {"baseline": baseline_table(fitted, coefficients)}
    tables |= report_left_out(study, found.left_out, "covariates")
    stored = MixedModel(
        levels=found.whole.levels,
        columns=found.kept,
        relations=[vars(_relation(fitted))] if found.relation.any() else [],
        reading=reading_of(study),
        thin=thin and study.robust,
        last_time=float(study.spells.time.max()),
        parameters=coefficients.centred.tolist(),
        scaling={"places": found.values.positions, **found.scaling._asdict()},
        covariance=coefficients.covariance,
        cuts=None if model.weibull else fitted.cuts.tolist(),
        mass_points=model.mass_points,
        gamma=model.gamma,
    )
    return Fit(blocks, sample, facts, tables, influence=coefficients.influence, model=vars(stored))


def _relation(fitted: Proportional) -> Relation:
    """Profiles must keep to the value that it has among the exits of each piece."""
    found, spells, edges = fitted.regressors, fitted.study.spells, np.array([0, *fitted.cuts, np.inf])
    values = pd.Series(found.whole.values[spells.exited] @ found.relation)
    usual = values.groupby(np.searchsorted(fitted.cuts, spells.time[spells.exited])).quantile(0.5, "lower")
    known = {
        "stratum": 0,
        "value": usual,
        "low": np.nextafter(edges[usual.index], np.inf),
        "high": edges[usual.index + 1],
    }
    return Relation.of(np.pad(found.relation, (fitted.model.treatments, 0)), pd.DataFrame(known))


def _take_up(study: Study[Settings], treatment: Treatment) -> float:
    treated, mass, person = np.isfinite(treatment.start), study.people.mass, study.spells.person
    if person is not None:
        people, first = np.unique(person, return_index=True)
        treated, mass = np.bincount(person, treated)[people] > 0, mass[first]
    return float(np.average(treated, weights=mass))


def baseline_table(fitted: Proportional, coefficients: Coefficients) -> pd.DataFrame:
    """The hazard of an untreated spell with the mean covariates and a frailty of one."""
    model, last = fitted.model, float(fitted.study.spells.time.max())
    first = model.treatments + model.covariates
    times = np.linspace(0, last, _CURVE_POINTS + 1)[1:] if model.weibull else np.array([0, *fitted.cuts, last])

    def log_hazard(values: np.ndarray) -> np.ndarray:
        if model.weibull:
            return values[first] + np.log(values[first + 1]) + (values[first + 1] - 1) * np.log(times)[:, None]
        return values[first + np.minimum(np.arange(len(times)), model.pieces - 1)]

    slopes = jacobian_of(log_hazard, coefficients.centred)
    errors = np.sqrt(np.maximum((slopes @ coefficients.covariance * slopes).sum(axis=1), 0))
    return hazard_table(times, log_hazard(coefficients.centred[:, None])[:, 0], errors, fitted.study.args.level)


def hazard_table(times: np.ndarray, logs: np.ndarray, errors: np.ndarray, level: float) -> pd.DataFrame:
    reach = critical_value(level) * errors
    estimate, low, high = np.exp(np.minimum([logs, logs - reach, logs + reach], 700))
    return pd.DataFrame({"time": times, "estimate": estimate, "conf_low": low, "conf_high": high})


def baseline_panel(time: str, label: str = "Baseline hazard at the mean covariates", smooth: bool = False) -> Panel:
    return Panel("baseline", "time", time, label, style="line" if smooth else "step", table="baseline")


def note_negative_score(study: Study[Settings], test: Test) -> None:
    """Says what a small p-value of the test against frailty means where frailty cannot be its cause."""
    if test.statistic < 0 and test.p_value < 0.05:
        study.note(
            study.about(
                f"The test against frailty rejects with z = {test.statistic:.1f}, but frailty would give a positive z. "
                "So the baseline does not fit, or effects change over time: try other cuts, or the tests of cox."
            )
        )


def _is_interrupted(fitted: Proportional) -> bool:
    """Whether enough grouped exits came before unseen starts, censorings or new rows to move the frailty test."""
    if (interrupted := fitted.sample.interrupted) is None:
        return False
    exits = fitted.cells.totals(fitted.study.people.mass) * fitted.sample.exited
    return bool(exits @ (1 - interrupted.late[fitted.sample.pattern]) > _FEW_INTERRUPTED * exits.sum())


def _tests(fitted: Proportional) -> dict[str, pd.DataFrame]:
    model = fitted.model
    if model.has_frailty:
        return {}
    test, error = frailty_test(fitted)
    # Fitting narrows the residuals. Each coefficient lowers the score by up to one, and z by up to its `error`.
    # That overstates it where the pieces leave the test little information, so the number of exits bounds it too.
    narrowing = model.covariates * min(error, 2.5 / np.sqrt(fitted.study.people.count @ fitted.study.spells.exited))
    if narrowing > _HARMLESS_NARROWING and test.p_value < 0.05 and -NOTABLE_MISFIT - narrowing < test.statistic < 0:
        fitted.study.note("With so many coefficients, the test against frailty rejects even a model that is right.")
        return {"tests": test_table([test])}
    rough = test.p_value < 0.05 and _is_interrupted(fitted)
    if rough:
        fitted.study.note(
            "Where starts, censorings or new rows lie within the intervals of grouped, exits are placed only "
            "approximately. The test against frailty feels that, and may reject a model that is right."
        )
    if abs(test.statistic) > NOTABLE_MISFIT and model.treatments + model.covariates:
        cure = "a piecewise baseline with cuts" if model.weibull else "more cuts" if model.pieces > 1 else "cuts"
        # Frailty can only spread the residuals, so it does not explain a negative z.
        cause, other = (
            ("spells differ in frailty", ", mass_points or frailty='gamma'")
            if test.statistic > 0
            else ("effects change over time", ", or look at the test of proportional hazards in cox")
        )
        if rough:
            fitted.study.warn(
                f"The test against frailty rejects (z = {test.statistic:.1f}). The cause may be only that exits cannot "
                "be placed exactly in the intervals of grouped. But it may also be "
                f"that the hazard does not follow this baseline, or that {cause}. To tell, use narrower intervals, or "
                f"pass {cure}{other}."
            )
        else:
            fitted.study.warn(
                f"The hazard does not follow this baseline, or {cause} (z = {test.statistic:.1f}), so "
                f"coefficients are biased and their intervals may miss. Pass {cure}{other}."
            )
    elif not rough:
        note_negative_score(fitted.study, test)
    return {"tests": test_table([test])}
