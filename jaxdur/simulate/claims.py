"""Benefit claims with a long tail and a spike, and a trial among claimants."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from jaxdur.errors import DataError
from jaxdur.simulate.checks import require_positive, require_room
from jaxdur.simulate.population import (
    DAYS_IN,
    OFFICE_SPREAD,
    WAGE_SPREAD,
    Recorded,
    check_recording,
    draw_offices,
    normal_nodes,
)

_WAGE_EFFECT = 0.4
_LAST_DAY = pd.Timestamp("2023-12-31")
_SHORTEST_FOLLOW_UP = 30


@dataclass(frozen=True)
class Claims:
    """Spells that begin on each of `inflow_days` and are censored on one date, in whole days, weeks or months.

    The baseline is log-normal, with a `median` in days and a `tail` that is its sigma. On day `exhaustion`, benefits
    run out and `spike` is added to the integrated hazard. The log of a skewed wage adds 0.4 times itself to the log
    hazard, and with `offices` each has an effect of its own. Columns: inflow, office, wage, time, event.
    """

    recorded: Recorded = "days"
    median: float = 120.0
    tail: float = 1.3
    exhaustion: float = 364.0
    spike: float = 0.0
    inflow_days: int = 1825
    offices: int = 0

    def __post_init__(self) -> None:
        require_positive(self, "median", "tail", "exhaustion", "inflow_days")
        check_recording(self.recorded, self.offices)
        if self.spike < 0:
            raise DataError(f"The parameter spike must be zero or more, not {self.spike}.")

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        require_room(n)
        rng, step = np.random.default_rng(seed), DAYS_IN[self.recorded]
        (office, shift), log_wage = draw_offices(rng, n, self.offices), rng.normal(0, WAGE_SPREAD, n)
        needed = rng.exponential(size=n) * np.exp(-_WAGE_EFFECT * log_wage - shift)
        before = self._baseline(np.array(self.exhaustion))
        needed = np.where(needed < before, needed, np.maximum(needed - self.spike, before))
        days = np.where(needed == before, self.exhaustion, self.median * np.exp(-self.tail * ndtri_exp(-needed)))
        followed = _SHORTEST_FOLLOW_UP + rng.integers(0, self.inflow_days, n)
        duration, limit = np.ceil(days / step), followed // step
        columns = {
            "inflow": _LAST_DAY - pd.to_timedelta(followed, unit="D"),
            "office": office,
            "wage": np.exp(log_wage),
        }
        return pd.DataFrame(
            columns | {"time": np.minimum(duration, limit).astype(int), "event": 1 * (duration <= limit)}
        )

    def _baseline(self, days: np.ndarray) -> np.ndarray:
        return -log_ndtr(np.log(self.median / np.maximum(days, 1e-300)) / self.tail)

    def survival(self, time: ArrayLike) -> np.ndarray:
        """The true P(T > time), with time in the recorded unit."""
        days = np.asarray(time, float) * DAYS_IN[self.recorded]
        shifts, weights = normal_nodes(np.hypot(_WAGE_EFFECT * WAGE_SPREAD, OFFICE_SPREAD * bool(self.offices)))
        integrated = self._baseline(days) + self.spike * (days >= self.exhaustion)
        return np.exp(-integrated[..., None] * np.exp(shifts)) @ weights

    def hazard(self, time: ArrayLike) -> np.ndarray:
        """The true probability of an exit in the step up to `time`, for those at risk. It begins at one."""
        time = np.asarray(time, float)
        return np.where(time >= 1, 1 - self.survival(time) / self.survival(time - 1), np.nan)

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, object]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it."""
        if "time" not in rows:
            return np.where((rows["term"] == "log(wage)") & (estimator in ("mph", "cox")), _WAGE_EFFECT, np.nan)
        time = rows["time"].fillna(0).to_numpy()
        steps = np.arange(1 + max(int(time.max()), int(10 * self.median)))
        values = {
            "survival": self.survival(np.floor(time)),
            "cumulative_hazard": np.nancumsum(self.hazard(steps))[time.astype(int)],
            "hazard": self.hazard(time),
            "median": np.argmax(self.survival(steps) <= 0.5),
        }
        return np.select([rows["term"] == term for term in values], list(values.values()), np.nan)


@dataclass(frozen=True)
class ClaimantTrial:
    """Half are offered a treatment that adds `effect` to the log hazard, and are followed for `follow_up` days.

    The hazard is constant but for gamma frailty, so the model is both a proportional and an accelerated one. Those
    with high wages and low frailty take the offer most. With `offices`, whole offices are assigned, and each has an
    effect of its own. Columns: office, wage, assigned, treated, time, event.
    """

    recorded: Recorded = "weeks"
    effect: float = 0.25
    frailty_variance: float = 0.5
    base_hazard: float = 0.01
    follow_up: int = 210
    offices: int = 0

    def __post_init__(self) -> None:
        require_positive(self, "base_hazard", "follow_up")
        check_recording(self.recorded, self.offices)
        if self.frailty_variance < 0 or self.follow_up < DAYS_IN[self.recorded]:
            raise DataError("frailty_variance must be zero or more, and follow_up at least one recorded step.")

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        require_room(n)
        rng, step, variance = np.random.default_rng(seed), DAYS_IN[self.recorded], self.frailty_variance
        (office, shift), log_wage = draw_offices(rng, n, self.offices), rng.normal(0, WAGE_SPREAD, n)
        frailty = rng.gamma(1 / variance, variance, n) + 1e-12 if variance else np.ones(n)
        assigned = office % 2
        treated = assigned * (frailty - 0.5 * log_wage + rng.normal(0, 0.5, n) < 1.4)
        rate = self.base_hazard * frailty * np.exp(_WAGE_EFFECT * log_wage + shift + self.effect * treated)
        duration, limit = np.ceil(rng.exponential(1 / rate) / step), self.follow_up // step
        columns = {"office": office, "wage": np.exp(log_wage), "assigned": assigned, "treated": treated}
        return pd.DataFrame(
            columns | {"time": np.minimum(duration, limit).astype(int), "event": 1 * (duration <= limit)}
        )

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, object]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it."""
        return rows["term"].map({"effect": self.effect, "log(wage)": _WAGE_EFFECT}).to_numpy(float)
