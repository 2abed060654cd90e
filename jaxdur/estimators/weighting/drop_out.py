"""The models of censoring, and drop-out of the treated that depends on how long ago they started.

A treated spell's *lag* is the number of periods since its start. People often leave a course early, at low lags.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxdur.core.exact.weighting import StepTimes
from jaxdur.core.weighting import WAITING, Histories
from jaxdur.estimators.common.hypotheses import misfit_shows, whitening
from jaxdur.estimators.common.logits import inverse_where_curved
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.weighting.covariates import ByPeriod
from jaxdur.estimators.weighting.likelihood import Profile, Stays, Weights, Window, maximum
from jaxdur.estimators.weighting.settings import DynamicIpw

# Those who started longer ago than this many periods count as alike.
_MOST_LAGS = 60
# With many covariates, their slopes are compared between fewer lags.
_MOST_INTERACTIONS, _FEWEST_LAGS = 60, 3
_LEAST_EXPECTED = 5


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
) -> list[Censoring]:
    """Of the treated, and of those not yet treated. Without `times`, the steps are the periods.

    All the treated share one model in each period, unless their drop-out depends on the lag. It then gets a level for
    each lag, and leaves out those who are in no curve.
    """
    opens, lags = followed.opens, min(followed.horizon, _MOST_LAGS)
    treated, waiting = _until_censored(histories, times or StepTimes(histories.last, histories.start), opens)
    tests, designs = _LagTests(treated, histories.start, design, weights, opens, lags), (design, design)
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
    return [Censoring("treated", treated, designs[0]), Censoring("not yet treated", waiting, designs[1])]


def _until_censored(histories: Histories, times: StepTimes, opens: np.ndarray) -> tuple[Stays, Stays]:
    """Of the treated, and of those not yet treated. Censoring in the very last step changes no curve."""
    seen, steps = histories.first_step(opens), opens[-1]
    censored = ~histories.exited & (times.last >= seen) & (times.last < steps - 1)
    treated = times.start <= times.last
    return (
        Stays(np.maximum(times.start, seen), np.clip(times.last, 0, steps), censored & treated),
        Stays(seen, np.clip(np.minimum(times.last, times.start), 0, steps), censored & ~treated),
    )


@dataclass(frozen=True)
class _LagTests:
    """Score tests of adding columns to the model of the treated.

    Those of different lags differ in their covariates too, so each period's slopes are fitted first.
    """

    stays: Stays
    start: np.ndarray
    design: ByPeriod
    weights: Weights
    opens: np.ndarray
    lags: int

    def levels_differ(self) -> bool:
        return self._improves(lambda period, cells: self._indicators(period, cells, self.lags))

    def slopes_differ(self, covariates: ByPeriod | None = None) -> bool:
        """Of these `covariates`, or of all in the design."""

        def interactions(period: int, cells: np.ndarray) -> np.ndarray:
            values = (covariates or self.design).at(period, cells)[:, 1:]
            lags = min(self.lags, max(_MOST_INTERACTIONS // max(values.shape[1], 1), _FEWEST_LAGS))
            return (self._indicators(period, cells, lags)[:, :, None] * values[:, None]).reshape(len(cells), -1)

        return self._improves(interactions)

    def day_of_start_matters(self, step: np.ndarray) -> bool:
        """In the period of the start or the next. `step` is that of each cell's start."""
        place = np.interp(step, self.opens, np.arange(len(self.opens))) % 1 - 0.5
        return self._improves(lambda period, cells: self._indicators(period, cells, 2) * place[cells, None])

    def _indicators(self, period: int, cells: np.ndarray, lags: int) -> np.ndarray:
        """The lag is not known for those who started before the first period."""
        start = self.start[cells, None]
        return (start >= 0) & (period - start == np.arange(lags))

    def _improves(self, columns: Callable[[int, np.ndarray], np.ndarray]) -> bool:
        """`columns` gives the further ones, for a period and its cells. All periods share their coefficients."""
        total, squared = self.weights.mass @ self.stays.happens, self.weights.squared @ self.stays.happens
        scores, variances = [], []
        for period, (first, last) in enumerate(pairwise(self.opens.tolist())):
            plain, cells = Window.of(self.stays, self.design, self.weights, period, first, last)
            if not len(plain.events):
                continue
            # The weights add up to the number of people, so this is a standard normal prior, which keeps slopes finite.
            slopes, added = maximum([plain], ridge=1.0).profiles[0].slopes, columns(period, cells)
            wider = replace(plain, covariates=np.column_stack([plain.covariates, added]))
            profile, old = Profile(wider, np.pad(slopes, (0, added.shape[1]))), len(slopes)
            inverse = inverse_where_curved(profile.information[:old, :old], 1e-9 * total)
            partialled = np.hstack([-profile.information[old:, :old] @ inverse, np.eye(added.shape[1])])
            scores.append(partialled @ profile.scores.sum(axis=0))
            variances.append(partialled @ profile.information @ partialled.T)
        if not scores:
            return False
        score, variance = np.sum(scores, axis=0), np.sum(variances, axis=0)
        compared = np.diag(variance) * total / squared >= _LEAST_EXPECTED
        independent = score[compared] @ whitening(variance[np.ix_(compared, compared)])
        return misfit_shows(independent @ independent / total, len(independent), total**2 / squared)


def _with_lags(design: ByPeriod, start: np.ndarray, periods: int, lags: int) -> tuple[ByPeriod, ByPeriod]:
    """The designs of the treated, with an indicator for each lag, and of the rest. They share their `values`."""
    width = design.values.shape[1]
    columns = np.tile(np.arange(width), (periods, 1)) if design.columns is None else design.columns
    # A column for each start, and a last one of zeros for the lags that reach back before the first.
    values = np.column_stack([design.values, start[:, None] == np.arange(periods), np.zeros(len(start))])
    started = np.arange(periods)[:, None] - np.arange(lags)
    of_lags = width + np.where(started >= 0, started, periods)
    return ByPeriod(values, np.hstack([columns, of_lags]).astype(np.int32)), ByPeriod(values, columns.astype(np.int32))
