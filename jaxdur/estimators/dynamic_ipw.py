"""Dynamic inverse probability weighting (Vikström 2014), and the two estimators that it is compared with."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxdur.core.weighting import trimmed
from jaxdur.engine.problem import Part, Sample
from jaxdur.engine.runner import evaluate
from jaxdur.engine.shapes import bucket, pad
from jaxdur.errors import DataError
from jaxdur.estimators.analysis import DIFFERENCE, PROBABILITY, Analysis, Block, Fit
from jaxdur.estimators.ipw_observed import Comparison, common_range
from jaxdur.estimators.ipw_programs import BLOCK_ROWS, DynamicArrays, DynamicStatistic
from jaxdur.estimators.logits import Fitted, fit_logits, risks_of
from jaxdur.estimators.periods import PeriodData, period_data
from jaxdur.estimators.study import Study, fit_groups
from jaxdur.results.panel import Panel

# The products with the design are bound by memory unless they serve this many replicates at once.
_CHUNK = 32
_MUCH_REMOVED = 0.2
_HEAVY_SHARE = 0.2


def analyse(study: Study) -> Analysis:
    args = study.args
    if args.method != "ipw" and (args.versus is not None or args.censoring is not None):
        raise DataError(f"versus and censoring belong to method='ipw', not to {args.method}.")
    if args.trim is not None and args.support != "trim":
        raise DataError("trim gives the bounds for support='trim'. Pass that too.")
    if args.method == "matching" and not study.analytic:
        study.warn(
            "Matching has Greenwood-type errors, which take the matches as given: the bootstrap is not valid for "
            "nearest neighbours (Abadie and Imbens 2008)."
        )
    zero = [0.0]
    panels = [
        Panel("effect", "time", "Period", "Effect on survival", ["effect"], ["start"], horizontal_lines=zero),
        Panel(
            "average",
            "horizon",
            "Periods followed",
            "Average effect on survival",
            ["average_effect"],
            horizontal_lines=zero,
        ),
        Panel("survival", "time", "Period", "Survival", ["survival_treated", "survival_untreated"], ["term", "start"]),
        Panel(
            "overlap",
            "score",
            "Propensity score at the start",
            "Share of spells",
            [],
            ["side", "start"],
            "line",
            "overlap",
            "share",
        ),
    ]
    return Analysis(fit_groups(study.groups(), _fit), panels, resampled=args.method != "matching")


def _treatment_model(study: Study, data: PeriodData) -> Fitted:
    histories, until = data.histories, data.waiting_until
    # Later periods play no part in matching and blocking, nor after the comparison group's own start.
    needed = (
        np.arange(data.periods) <= data.versus
        if study.args.method == "ipw"
        else np.isin(np.arange(data.periods), data.starts)
    )
    needed &= np.isin(np.arange(data.periods), [data.followed(start) for start in data.starts])
    starting = (histories.start <= histories.last) & np.isin(until, np.flatnonzero(needed))
    risks = risks_of(data.design, np.zeros_like(until), until, starting, data.periods)
    risks = risks._replace(reach=risks.reach * needed)

    def separated(period: int) -> str:
        number, waiting = period + data.first, until >= period
        if (histories.start[waiting] == period).all():
            return (
                f"The control group is exhausted in period {number}: all who are at risk start treatment. Stop "
                "before it."
            )
        return (
            f"Perfect separation in period {number}: the covariates predict exactly who starts treatment, among "
            "some or all of those at risk. Use pooled=True, wider periods or fewer covariates."
        )

    return fit_logits(risks, data.weights, study.args.pooled, separated, study.warn)


def _censoring_models(study: Study, data: PeriodData) -> list[Fitted]:
    """Censoring comes last in a period, so its risk set is those who did not exit in it."""
    if data.censoring_design is None:
        return []
    histories, models = data.histories, []
    stayed, censored = histories.last - histories.exited, ~histories.exited & (histories.last < data.periods - 1)
    waiting = np.minimum(stayed, histories.start - 1)
    for name, first, last, happens in (
        ("treated", histories.start, stayed, censored),
        ("not yet treated", np.zeros_like(stayed), waiting, censored & (histories.start > histories.last)),
    ):

        def separated(period: int, name: str = name) -> str:
            return (
                f"Perfect separation in period {period + data.first}: censoring of the {name} is certain for some or "
                "all of them. Use pooled=True, a shorter horizon or fewer covariates in censoring."
            )

        risks = risks_of(data.censoring_design, first, last, happens, data.periods)
        models.append(fit_logits(risks, data.weights, study.args.pooled, separated, study.warn))
    return models


def _trim(study: Study) -> np.ndarray:
    bounds = [0, *(study.args.trim or [0.9])][-2:] if study.args.support == "trim" else [0, 1]
    if bounds[0] >= bounds[1] or len(study.args.trim or []) > 2:
        raise DataError("trim must be an upper bound on the score, or a lower and then an upper one.")
    return logit(np.array(bounds, float))


def _rows(outputs: np.ndarray, starts: int) -> np.ndarray:
    """From [treated curve, untreated curve, size] for each start to the tidy table's rows."""
    by_start = outputs.reshape(starts, -1, outputs.shape[-1])
    (treated, untreated), size = np.split(by_start[:, :-1], 2, axis=1), by_start[:, -1:]
    average = np.where(size > 0, (treated - untreated) * size, 0).sum(axis=0) / size.sum(axis=0)
    return np.concatenate([*(treated - untreated), *treated, *untreated, average])


def _fit(study: Study) -> Fit:
    args, data = study.args, period_data(study)
    treatment, censoring, trim = _treatment_model(study, data), _censoring_models(study, data), _trim(study)
    bounds = (
        common_range(data, treatment.coefficients)
        if args.support == "minmax"
        else trimmed(trim, treatment.coefficients[:, 0])
    )
    squared = data.cells.totals(study.people.squared_mass) * data.scale**2
    outputs, variances, stacks = [], [], []
    for start in data.starts:
        each = Comparison(
            data, int(start), args.method, treatment.coefficients, [c.coefficients for c in censoring], bounds
        )
        outputs.append(np.append(each.curves(), each.weights[0][0] @ data.weights[each.rows]))
        variances.append(
            each.greenwood_variances(study.people) if args.method == "matching" else np.full((2, data.horizon), np.nan)
        )
        stacks.append(each.tables(squared))
    observed, part = np.array(outputs), _part(study, data, treatment, censoring, trim)
    if args.method == "blocking":
        blocked = evaluate(part, study.people.mass).reshape(observed.shape)
        for start, period in np.argwhere(np.isnan(blocked[:, data.horizon : -1])):
            raise DataError(
                f"The controls of a block are exhausted in period {data.starts[start] + period + data.first}, for the "
                f"start in period {data.starts[start] + data.first}. Use fewer blocks or a shorter horizon."
            )
        observed = np.where(np.isnan(observed), np.nan, blocked)
    tables = {name: pd.concat([stack[name] for stack in stacks], ignore_index=True) for name in stacks[0]}
    _warn(study, tables, observed)
    facts = {
        "treated": int(tables["support"].treated.sum()),
        "removed_by_support": int(tables["support"].removed.sum()),
    }
    blocks = _blocks(data, observed, np.array(variances))
    return Fit(blocks, Sample(study.people, [part]), facts, tables, partial(_rows, starts=len(data.starts)))


def _blocks(data: PeriodData, observed: np.ndarray, variances: np.ndarray) -> list[Block]:
    estimates = iter(_rows(observed.reshape(-1, 1), len(data.starts)).reshape(-1, data.horizon))
    followed, blocks = 1 + np.arange(data.horizon), []
    for term, variance in (
        ("effect", variances.sum(axis=1)),
        ("survival_treated", variances[:, 0]),
        ("survival_untreated", variances[:, 1]),
    ):
        for start, each in zip(data.starts + data.first, variance, strict=True):
            index = {"start": start, "time": start + followed - 1, "horizon": followed}
            blocks.append(Block(term, next(estimates), np.sqrt(each), index, bounds=PROBABILITY, curve=True))
    shares = observed[:, -1] / observed[:, -1].sum()
    blocks.append(
        Block(
            "average_effect",
            next(estimates),
            np.sqrt(shares**2 @ variances.sum(axis=1)),
            {"horizon": followed},
            curve=True,
        )
    )
    return [replace(block, bounds=DIFFERENCE) if "effect" in block.term else block for block in blocks]


def _warn(study: Study, tables: dict[str, pd.DataFrame], observed: np.ndarray) -> None:
    support, weights = tables["support"], tables["weights"]
    if len(lost := support[support.treated_removed > _MUCH_REMOVED * support.treated]):
        study.warn(
            f"Common support removes {lost.treated_removed.iloc[0]:,} of the {lost.treated.iloc[0]:,} who start "
            f"in period {lost.start.iloc[0]}, so the effect is for the rest alone. Periods with few starters "
            "cause this: use wider periods, support='trim' or support=None."
        )
    if len(heavy := weights[weights.largest_share > _HEAVY_SHARE]):
        row = heavy.iloc[0]
        study.warn(
            f"One control carries {row.largest_share:.0%} of the weight in period {row.time:g}, for the start in "
            f"period {row.start:g}. No weight is clipped: see the table weights."
        )
    if np.isnan(observed).any():
        study.warn(
            "Some starts have no treated spell left before the horizon ends. Their effects are missing from there."
        )


def _part(study: Study, data: PeriodData, treatment: Fitted, censoring: list[Fitted], trim: np.ndarray) -> Part:
    args, blocking = study.args, study.args.method == "blocking"
    starters = [np.flatnonzero(data.histories.start == start) for start in data.starts] if blocking else []
    arrays = DynamicArrays(
        data.histories,
        data.design,
        data.censoring_design,
        treatment.logits,
        (censoring[0].logits, censoring[1].logits) if censoring else None,
        data.starts,
        np.array([data.reach(start) for start in data.starts], np.int32),
        np.array([pad(each, bucket(max(map(len, starters))), -1) for each in starters]),
        np.array(data.versus, np.int32),
        trim,
        np.array(data.scale),
    )
    statistic = DynamicStatistic(data.horizon, args.pooled, args.support, args.blocks if blocking else None)
    parameters = treatment.logits.start.shape[1]
    footprint = (
        data.cells.size * (6 if blocking else 2 + len(censoring)) + 2 * BLOCK_ROWS * data.horizon + 6 * parameters**2
    )
    return Part(statistic, arrays, data.cells, np.arange(len(data.starts) * (2 * data.horizon + 1)), footprint, _CHUNK)
