"""What a trial with treatment switching reports besides the effect: its arms as assigned, and had nobody switched."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.core.arrays import AnyArray
from jaxdur.core.ranks import scores as ranks
from jaxdur.core.switching import Arms, assigned_share, duration_at, unswitched
from jaxdur.engine.intervals import critical_value
from jaxdur.errors import DataError
from jaxdur.estimators.common.analysis import POSITIVE, Block, Facts
from jaxdur.estimators.common.hypotheses import Test
from jaxdur.estimators.common.logrank import Hazards
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.common.study import select_rows
from jaxdur.estimators.ranks.compute import Equations, regress
from jaxdur.estimators.ranks.prepare import RankData
from jaxdur.estimators.ranks.trial import Trial

_CURVE_POINTS = 500


class Switching(NamedTuple):
    """If the call asks for the hazard ratio, `blocks` has it, with its `influence` [blocks, cells] and the `arms`."""

    facts: Facts
    test: Test
    tables: dict[str, pd.DataFrame]
    blocks: list[Block]
    influence: np.ndarray
    arms: Arms | None


def report_switching(
    trial: Trial, equations: Equations, parameters: np.ndarray, influence: np.ndarray, effect: Block | None
) -> Switching:
    """`influence` [parameters, cells] is that on the leading parameters. The others are taken as known.

    `effect` is the reported effect, if there is only one.
    """
    data, args, test = equations.data, trial.study.args, _intention_to_treat(trial)
    if args.hazard_ratio and data.paths.changes is not None:
        raise DataError("hazard_ratio needs covariates that are fixed over a spell. Give their first values.")
    share, assigned = trial.treated_share, trial.assigned > 0
    arms = Arms(np.diff(data.starts) / data.unit, np.array([share[~assigned].any(), (share[assigned] < 1).any()]))
    facts, tables, found = {"itt_p_value": test.p_value}, {}, bool(np.isfinite(parameters).all())
    estimate, error, slopes = np.nan, np.nan, np.zeros((1, len(data.weights)))
    if found:
        tables["counterfactual"] = _untreated_curves(equations, arms, parameters)
    if found and (args.hazard_ratio or (arms.switches[0] and data.paths.changes is None)):
        logs, slopes = _log_hazard_ratio(data, arms, parameters, influence)
        error, z = float(np.sqrt(data.covariance(slopes).item())), critical_value(args.level)
        ends = (logs - z * error, logs + z * error) if effect is None else _limits_like(effect, logs, error, z)
        estimate, low, high = np.exp(np.minimum([logs, *ends], 700)).tolist()
        facts |= {"hazard_ratio": estimate, "hazard_ratio_low": low, "hazard_ratio_high": high}
    if not args.hazard_ratio:
        return Switching(facts, test, tables, [], slopes[:0], None)
    low, high = (facts.get(f"hazard_ratio_{end}", np.nan) for end in ("low", "high"))
    interval = np.array([low]), np.array([high])
    block = Block(
        "hazard_ratio", np.array([estimate]), np.array([estimate * error]), interval=interval, bounds=POSITIVE
    )
    return Switching(facts, test, tables, [block], slopes * estimate, arms)


def _limits_like(effect: Block, log_ratio: float, error: float, z: float) -> tuple[float, float]:
    """Limits of the log hazard ratio that hold zero exactly if the effect's interval does.

    The ratio is one where the effect is zero, so both intervals answer the same test. Each side reaches as many of its
    own errors as the effect's does. On the side of zero, that reach is bent so that both limits meet zero together.
    """
    estimate, own_error = effect.estimate.item(), np.asarray(effect.std_error).item()
    ends = np.ravel(effect.interval or (estimate - z * own_error, estimate + z * own_error))
    if not own_error > 0 or np.isnan(ends).any():
        return log_ratio - z * error, log_ratio + z * error
    sign, stretch = np.copysign(1, log_ratio), error / own_error
    # Mirrored, so that the ratio is above one.
    (inner, outer), centre, size = np.sort(sign * ends), sign * estimate, abs(log_ratio)
    far = size + stretch * (outer - centre)
    if inner > 0:
        kept = size * inner / max(centre, inner)
        near = size * kept / (kept + stretch * max(centre - inner, 0))
    else:
        near = stretch * inner
    low, high = sorted((sign * near, sign * far))
    return low, high


def _intention_to_treat(trial: Trial) -> Test:
    study, arms = trial.study, [np.flatnonzero(trial.assigned == arm) for arm in (0, 1)]
    spells, people = (
        [select_rows(study.spells, rows) for rows in arms],
        [select_rows(study.people, rows) for rows in arms],
    )
    strata = study.strata(study.args.stratify)
    hazards = Hazards.of(
        spells, people, study.weighted, "equal", None if strata is None else strata[np.concatenate(arms)]
    )
    return hazards.test("intention to treat (log-rank)")


def _untreated_curves(equations: Equations, arms: Arms, parameters: np.ndarray) -> pd.DataFrame:
    """Kaplan–Meier by arm, of the recensored durations without treatment. Under the model, the two are alike.

    Covariates that change are set to their means.
    """
    data, tables = equations.data, []
    spells = ranks.transform(data.paths, parameters)
    if data.paths.changes is None:
        spells = spells._replace(log_duration=np.maximum(spells.log_duration - spells.linear_index, ranks.LOG_ZERO))
    ranking = equations.ranking(spells)
    for name, arm in (("control", 0), ("assigned", 1)):
        weights = data.point_weights * (data.paths.assigned == arm)
        increments = np.asarray(ranks.reweighted(ranking, spells.exited, weights).increments)
        slots = np.append(np.flatnonzero(increments), ranking.slot[weights > 0].max())
        slots = np.unique(slots[np.linspace(0, len(slots) - 1, min(len(slots), _CURVE_POINTS)).round().astype(int)])
        times = data.unit * duration_at(np.exp(ranking.log_times[slots]), spells.untreated_rate, arms.widths)
        tables.append(pd.DataFrame({"arm": name, "time": times, "survival": np.cumprod(1 - increments)[slots].clip(0)}))
    return pd.concat(tables, ignore_index=True)


def _log_hazard_ratio(
    data: RankData, arms: Arms, parameters: np.ndarray, influence: np.ndarray
) -> tuple[float, np.ndarray]:
    """Also each cell's influence on it: on the Cox model, and through the parameters."""
    paths, weights, free = data.paths, data.point_weights, len(influence)
    log_ratio, ranking, exited, at_risk = unswitched(paths, arms, parameters, weights)
    share, risk = assigned_share(at_risk, log_ratio), np.exp(log_ratio * paths.assigned)
    increments = ratio(weights * exited, np.asarray(at_risk[0] + at_risk[1] * np.exp(log_ratio)))

    def expected(member: AnyArray) -> np.ndarray:
        whole, assigned = (
            np.bincount(ranking.slot, increments * member * each).cumsum()[ranking.slot] for each in (1, share)
        )
        return risk * (paths.assigned * whole - assigned) * member

    drift = expected(np.ones(len(weights))) if paths.strata is None else ranks.over_strata(paths.strata, expected)
    own = np.asarray(exited * (paths.assigned - share) - drift) / max(
        float(weights * exited @ (share * (1 - share))), 1e-30
    )

    def moved(point: np.ndarray) -> np.ndarray:
        return np.array([unswitched(paths, arms, np.append(point, parameters[free:]), weights).log_ratio])

    # An error away, recensoring may leave an arm without exits. The slope then comes from nearer points.
    for shrinkage in (1, 4, 16, 64):
        slope = regress(moved, parameters[:free], data.covariance(influence) / shrinkage, data.points, 4)[1]
        if np.isfinite(slope).all():
            break
    return float(log_ratio), data.by_cell(own[None]) + slope @ influence
