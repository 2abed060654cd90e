"""Dynamic effects as rows, warnings and plots."""

from functools import partial
from itertools import product

import numpy as np
from scipy import sparse

from jaxdur.engine.influence.slopes import Influence
from jaxdur.engine.problem import Sample
from jaxdur.estimators.common.analysis import DIFFERENCE, FEW, PROBABILITY, Block, Fit
from jaxdur.estimators.common.balance import balance_panel, overlap_panel
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.arms import Curves
from jaxdur.estimators.weighting.overlap.unmatched import warn_of_starters_without_controls
from jaxdur.estimators.weighting.prepare import ENOUGH_SPELLS, PeriodData
from jaxdur.estimators.weighting.settings import DynamicIpw
from jaxdur.results.panel import Panel

_HEAVY_SHARE = 0.2


def report_effects(study: Study[DynamicIpw], data: PeriodData, curves: Curves) -> Fit:
    _warn(study, data, curves)
    support = curves.tables["support"]
    combine = partial(_rows, curves=data.curves, horizon=data.horizon, area=curves.area)
    jacobian = _row_slopes(np.nan_to_num(curves.observed), data.curves, data.horizon, curves.area) @ curves.jacobian
    return Fit(
        blocks=_blocks(data, combine(curves.observed.reshape(-1, 1))[:, 0]),
        sample=Sample(study.people, [] if curves.part is None else [curves.part]),
        facts={"treated": int(support.treated.sum()), "removed_by_support": int(support.removed.sum())} | data.facts,
        tables=curves.tables,
        combine=combine,
        influence=Influence(study.people, [curves.slopes], jacobian),
    )


def thin_beginnings(fits: list[Fit]) -> list[str]:
    """A note on the first periods after a start, in which few of its starters have left."""
    longest = 0
    for fit in fits:
        curves = [block.estimate for block in fit.blocks if block.term == "survival_treated"]
        exits = (1 - np.array(curves)) * fit.tables["support"].eval("treated - treated_removed").to_numpy()[:, None]
        longest = max(longest, (exits < FEW - 0.5).sum(axis=1).max())
    where = f"up to horizon {longest} for starts with under {FEW} exits so far"
    return [f"Intervals and bands cover too rarely {where}."] if longest else []


def effect_panels(args: DynamicIpw) -> list[Panel]:
    effect = partial(Panel, horizontal_lines=[0.0])
    incidence = effect(
        "incidence", "time", "Period", "Effect on incidence", terms=["incidence_effect"], series=["start"]
    )
    return [
        effect("effect", "time", "Period", "Effect on survival", terms=["effect"], series=["start"]),
        effect("average", "horizon", "Periods followed", "Average effect on survival", terms=["average_effect"]),
        Panel(
            "survival",
            "time",
            "Period",
            "Survival",
            terms=["survival_treated", "survival_untreated"],
            series=["term", "start"],
        ),
        overlap_panel("Propensity score at the start", ["side", "start"]),
        *[incidence] * (args.competing is not None),
        *[balance_panel(["start"])] * (args.covariates is not None),
    ]


def _rows(outputs: np.ndarray, curves: int, horizon: int, area: np.ndarray) -> np.ndarray:
    """From the outputs of each start, as in `Curves.observed`, to the tidy table's rows."""
    by_start, rows = outputs.reshape(-1, len(area), outputs.shape[-1]), []
    pairs, size = (
        by_start[:, : curves * horizon].reshape(len(by_start), -1, 2, horizon, outputs.shape[-1]),
        by_start[:, -1:],
    )

    def average(effects: np.ndarray) -> np.ndarray:
        return np.where(size > 0, effects * size, 0).sum(axis=0) / size.sum(axis=0)

    for treated, untreated in np.moveaxis(pairs, 0, 2):
        rows += [*(treated - untreated), *treated, *untreated, average(treated - untreated)]
    means = area[area != 0] @ by_start[:, area != 0]
    return np.concatenate([*rows, means, average(means[:, None])])


def _row_slopes(observed: np.ndarray, curves: int, horizon: int, area: np.ndarray) -> sparse.csr_array:
    """The derivative of `_rows`, which is sparse where starts are many."""
    basis, shares, rows = np.eye(observed.shape[1]), observed[:, -1] / observed[:, -1].sum(), []

    def each_start(part: np.ndarray) -> sparse.csr_array:
        return sparse.kron(sparse.eye_array(len(observed)), sparse.csr_array(part), format="csr")

    def average(part: np.ndarray) -> sparse.csr_array:
        effects = observed @ part.T
        gaps = (effects - shares @ effects) / observed[:, -1].sum()
        pieces = [share * part + gap[:, None] * basis[-1] for share, gap in zip(shares, gaps, strict=True)]
        return sparse.csr_array(np.hstack(pieces))

    for treated, untreated in basis[: curves * horizon].reshape(-1, 2, horizon, len(basis)):
        rows += [*map(each_start, (treated - untreated, treated, untreated)), average(treated - untreated)]
    return sparse.csr_array(sparse.vstack([*rows, each_start(area[None]), average(area[None])]))


def _blocks(data: PeriodData, rows: np.ndarray) -> list[Block]:
    starts, followed, blocks = data.starts + data.first, 1 + np.arange(data.horizon), []
    curves, means = np.split(rows, [-len(starts) - 1])
    estimates = iter(curves.reshape(-1, data.horizon))
    for effect, curve in (("effect", "survival"), ("incidence_effect", "incidence"))[: data.curves // 2]:
        for term, start in product((effect, f"{curve}_treated", f"{curve}_untreated"), starts):
            index = {"start": start, "time": start + followed - 1, "horizon": followed}
            bounds = DIFFERENCE if term == effect else PROBABILITY
            blocks.append(Block(term, next(estimates), None, index, bounds=bounds, curve=True))
        blocks.append(
            Block(f"average_{effect}", next(estimates), None, {"horizon": followed}, bounds=DIFFERENCE, curve=True)
        )
    return [
        *blocks,
        Block("restricted_mean_effect", means[:-1], None, {"start": starts, "horizon": data.horizon}),
        Block("average_restricted_mean_effect", means[-1:], None, {"horizon": data.horizon}),
    ]


def _warn(study: Study[DynamicIpw], data: PeriodData, curves: Curves) -> None:
    support, weights = curves.tables["support"], curves.tables["weights"]
    if lost := support.treated_removed.sum():
        worst = support.loc[(support.treated_removed / support.treated).idxmax()]
        cure = " Periods with few starters cause this: use support='trim'." * (study.args.support == "minmax")
        study.warn(
            f"Common support removes {lost:,} of the {support.treated.sum():,} treated, among them "
            f"{worst.treated_removed:,} of the {worst.treated:,} who start in period {worst.start}, so the effect is "
            f"for the rest alone. The table removed describes them.{cure}"
        )
    if len(
        few := weights[
            (weights.effective_size < ENOUGH_SPELLS / 3)
            | weights.start.isin(support.start[support.treated < ENOUGH_SPELLS])
        ]
    ):
        study.warn(
            f"The start in period {few.start.iloc[0]} has few starters or few controls left, so its intervals may be "
            "too narrow. Use wider periods or a shorter horizon, or read average_effect."
        )
    if len(heavy := weights[weights.largest_share > _HEAVY_SHARE]):
        row = heavy.iloc[0]
        study.warn(
            f"One control carries {row.largest_share:.0%} of the weight in period {row.time:g}, for the start in "
            f"period {row.start:g}. No weight is clipped: see the table weights."
        )
    warn_of_starters_without_controls(study, data, weights, curves.treated)
    if np.isnan(curves.observed).any():
        study.warn(
            "Some starts have no treated spell or no control left at the end of the horizon. Their effects are "
            "missing from there. Use a shorter horizon, or earlier starts."
        )
