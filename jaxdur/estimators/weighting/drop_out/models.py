"""The models of censoring, and drop-out of the treated that depends on how long ago they started.

A treated spell's *lag* is the number of periods since its start. People often leave a course early, at low lags.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxdur.core.exact.weighting import StepTimes
from jaxdur.core.weighting import WAITING, Histories
from jaxdur.data.design.matrix import Matrix
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.covariates import ByPeriod
from jaxdur.estimators.weighting.drop_out.score_tests import LagTests, ModelTests
from jaxdur.estimators.weighting.likelihood import Stays, Weights
from jaxdur.estimators.weighting.settings import DynamicIpw

# Those who started longer ago than this many periods count as alike.
_MOST_LAGS = 60
IF_INFLOW_DECIDES = (
    "If a covariate decides when observation ends, as the date of inflow does, no weights can make up for that: keep "
    "only the spells that began early enough to be followed to the last horizon."
)


class Censoring(NamedTuple):
    """Who is at risk of it in which steps, and the design of its model."""

    whose: str
    stays: Stays
    design: ByPeriod


class Followed(NamedTuple):
    """Which starts are compared with which, in periods counted from the first. `opens` has each one's first step."""

    starts: np.ndarray
    horizon: int
    versus: int
    opens: np.ndarray

    def weighted_until(self, start: np.ndarray) -> np.ndarray:
        """The last step in which a treated spell with that start is in some curve, or −1."""
        compared = start[:, None] > self.starts if self.versus == WAITING else start[:, None] == self.versus
        used = compared | (start[:, None] == self.starts)
        return (used * self.opens[self.starts + self.horizon]).max(axis=1) - 1


def censoring_models(
    study: Study[DynamicIpw],
    histories: Histories,
    times: StepTimes | None,
    design: ByPeriod,
    weights: Weights,
    followed: Followed,
    still_open: np.ndarray | None,
) -> list[Censoring]:
    """Of the treated, and of those not yet treated. Without `times`, the steps are the periods.

    All the treated share one model in each period, unless their drop-out depends on the lag. It then gets a level for
    each lag, and leaves out those who are in no curve. `still_open` marks the cells that observed_until censors.
    """
    opens, lags = followed.opens, min(followed.horizon, _MOST_LAGS)
    treated, waiting = _until_censored(histories, times or StepTimes(histories.last, histories.start), opens)
    groups = [ModelTests(each, design, weights, opens) for each in (treated, waiting)]
    # Sianesi's controls mix both groups, so their curve needs every difference between the groups' censoring.
    if still_open is not None and followed.versus != WAITING and _only_drop_out_needs_a_model(still_open, groups):
        treated, waiting = _drop_out(treated, still_open), _drop_out(waiting, still_open)
        study.note(
            "Drop-out depends on the columns of censoring, but reaching observed_until does not. So the model of "
            "censoring describes drop-out alone, and the end of observation needs no weights."
        )
    tests, designs = LagTests(treated, design, weights, opens, histories.start, lags), (design, design)
    if tests.levels_differ() or tests.slopes_differ():
        until = followed.weighted_until(histories.start)
        treated = Stays(treated.first, treated.stop.clip(max=until.clip(0)), treated.happens & (treated.stop < until))
        designs = _with_lags(design, histories.start, len(opens) - 1, lags)
        tests = replace(tests, stays=treated, design=designs[0])
        note = (
            "The treated are censored at rates that differ by the time since their start. So their model has an "
            "indicator for each period since then, and is fitted only on those whom the curves need."
        )
        if lags < followed.horizon:
            note += f" All who started over {lags} periods ago share one, so later effects are only approximate."
        if times is not None:
            note += " If the rate changes within a period, that is only approximate: try a shorter period."
        study.note(note)
        if tests.slopes_differ(design):
            cure = "Estimate one start at a time, which gives each its own model"
            study.warn(
                "How the columns of censoring affect the drop-out of the treated changes with the time since their "
                "start. Those who started in different periods share these slopes, so the effects are only "
                f"approximate. {cure}{', and leave out versus' * (study.args.versus is not None)}."
            )
    if times is not None and tests.day_of_start_matters(times.start):
        study.warn(
            "Within a period, the drop-out of the treated depends on the time since their start, which its model "
            "cannot follow. The effects are therefore only approximate: use a shorter period."
        )
    width = len(design.slope_columns(0))
    if tests.is_curved(width) or ModelTests(waiting, design, weights, opens).is_curved(width):
        study.warn(
            "The log rate of censoring is not linear in the columns of censoring, as when it has several causes that "
            "depend on them in different ways. The curves are therefore only approximate. Add squares and "
            "interactions to censoring, or use categories."
        )
    return [Censoring("treated", treated, designs[0]), Censoring("not yet treated", waiting, designs[1])]


def warn_of_unmodelled_censoring(
    study: Study[DynamicIpw],
    histories: Histories,
    times: StepTimes | None,
    selection: ByPeriod,
    modelled: ByPeriod | None,
    weights: Weights,
    opens: np.ndarray,
) -> None:
    """Confounders affect exits, so censoring must not depend on any that its model leaves out."""
    treated, waiting = _until_censored(histories, times or StepTimes(histories.last, histories.start), opens)
    if modelled is None:
        depends = any(ModelTests(each, selection, weights, opens).covariates_matter() for each in (waiting, treated))
    else:  # The treated may differ by their lags, which their own tests look at.
        depends = ModelTests(waiting, modelled, weights, opens).needs(selection)
    if depends:
        study.warn(
            "Censoring depends on columns of covariates that are not in censoring, which biases the curves if they "
            f"affect exits. Add them to censoring. {IF_INFLOW_DECIDES}"
        )


def _only_drop_out_needs_a_model(still_open: np.ndarray, groups: list[ModelTests]) -> bool:
    """The sum of a constant rate and a log-linear one is not log-linear, so one model of both would bias the curves."""
    reaching = [replace(each, stays=each.stays._replace(happens=each.stays.happens & still_open)) for each in groups]
    dropping = (replace(each, stays=_drop_out(each.stays, still_open)) for each in groups)
    return (
        any(each.stays.happens.any() for each in reaching)
        and any(each.covariates_matter() for each in dropping)
        and not any(each.covariates_matter() for each in reaching)
    )


def _drop_out(stays: Stays, still_open: np.ndarray) -> Stays:
    """A spell that is open at observed_until could have dropped out in that last step, and did not."""
    return Stays(stays.first, stays.stop + (stays.happens & still_open), stays.happens & ~still_open)


def _until_censored(histories: Histories, times: StepTimes, opens: np.ndarray) -> tuple[Stays, Stays]:
    """Of the treated, and of those not yet treated. Censoring in the very last step changes no curve."""
    seen, steps = histories.first_step(opens), opens[-1]
    censored = ~histories.exited & (times.last >= seen) & (times.last < steps - 1)
    treated = times.start <= times.last
    return (
        Stays(np.maximum(times.start, seen), np.clip(times.last, 0, steps), censored & treated),
        Stays(seen, np.clip(np.minimum(times.last, times.start), 0, steps), censored & ~treated),
    )


def _with_lags(design: ByPeriod, start: np.ndarray, periods: int, lags: int) -> tuple[ByPeriod, ByPeriod]:
    """The designs of the treated, with an indicator for each lag, and of the rest. They share their `values`."""
    width = design.values.width
    columns = np.tile(np.arange(width), (periods, 1)) if design.columns is None else design.columns
    # A column for each start, and a last one of zeros for the lags that reach back before the first.
    values = Matrix.beside(design.values, start[:, None] == np.arange(periods), np.zeros(len(start)))
    started = np.arange(periods)[:, None] - np.arange(lags)
    of_lags = width + np.where(started >= 0, started, periods)
    sizes = np.append(design.reach, np.ones(lags)), block_diag(design.spread, np.eye(lags))
    treated = ByPeriod(values, np.hstack([columns, of_lags]).astype(np.int32), *sizes)
    return treated, ByPeriod(values, columns.astype(np.int32), design.reach, design.spread)
