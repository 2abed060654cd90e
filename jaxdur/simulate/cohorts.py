"""Cohorts that meet a reform or an offer at different elapsed durations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxdur.errors import DataError, suggest
from jaxdur.simulate.checks import require_positive, require_room
from jaxdur.simulate.compliance import piecewise_durations

_REFUSERS_RATE = 1.5


@dataclass(frozen=True)
class Reform:
    """A programme for those past `enrolment` days arrives on the date `reform`, in spells with gamma frailty.

    It adds `effect` to the log hazard. Those who know of it but are not yet enrolled have `anticipation` added.
    Cohorts flow in every `spacing` days during the `inflow_days` before the reform, and are followed for `follow_up`.
    With `whole_days`, a duration is the number of days completed. Columns: inflow, exposed_at, x, time, event, where
    x is related to frailty. With a `take_up` below one the programme is an offer, and the column treated says who would
    accept it; the others leave half as fast again.
    """

    effect: float = 0.5
    anticipation: float = 0.0
    enrolment: float = 182.0
    base_hazard: float = 0.01
    frailty_variance: float = 1.0
    reform: str = "1998-04-01"
    inflow_days: int = 365
    spacing: int = 1
    follow_up: float = 540.0
    whole_days: bool = True
    take_up: float = 1.0

    def __post_init__(self) -> None:
        require_positive(self, "base_hazard", "frailty_variance", "inflow_days", "spacing", "follow_up", "take_up")
        if self.spacing > self.inflow_days or pd.isna(pd.to_datetime(self.reform, format="ISO8601", errors="coerce")):
            raise DataError("reform must be a date such as 1998-04-01, and spacing at most inflow_days.")

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        require_room(n)
        rng = np.random.default_rng(seed)
        exposure = self.spacing * rng.integers(1, self.inflow_days // self.spacing + 1, n)
        frailty = rng.gamma(1 / self.frailty_variance, self.frailty_variance, n)
        starts = np.column_stack([np.zeros(n), exposure, np.maximum(exposure, self.enrolment)])
        rates = np.outer(frailty + 1e-12, self.base_hazard * np.exp([0, self.anticipation, self.effect]))
        accepts = np.random.default_rng([seed, 1]).random(n) < self.take_up
        rates = np.where(accepts[:, None], rates, _REFUSERS_RATE * rates[:, :1])
        duration = piecewise_durations(starts, rates, rng.exponential(size=n))
        duration = np.floor(duration) if self.whole_days else duration
        inflow = pd.Timestamp(self.reform) - pd.to_timedelta(exposure, unit="D")
        columns = {"inflow": inflow, "exposed_at": exposure, "x": np.sqrt(frailty) + rng.normal(size=n)}
        columns |= {"treated": 1 * accepts} if self.take_up < 1 else {}
        return pd.DataFrame(
            columns | {"time": np.minimum(duration, self.follow_up), "event": 1 * (duration <= self.follow_up)}
        )

    def _leaving(self, t0: float, horizon: np.ndarray, exposed: bool) -> np.ndarray:
        waiting = np.clip(self.enrolment - t0, 0, horizon)
        time = np.exp(self.anticipation) * waiting + np.exp(self.effect) * (horizon - waiting) if exposed else horizon
        scale = self.frailty_variance * self.base_hazard
        return 1 - (1 + scale * time / (1 + scale * t0)) ** (-1 / self.frailty_variance)

    def true_exit_difference(self, t0: float, horizons: ArrayLike) -> np.ndarray:
        """For the cohort that is exposed at exactly `t0`."""
        return self._leaving(t0, np.asarray(horizons), True) - self._leaving(t0, np.asarray(horizons), False)

    def true_hazards(self, t0: float) -> tuple[float, float]:
        """At `t0`, exposed and not. On whole days they are the probabilities of leaving that day."""
        step = np.array(1.0 if self.whole_days else 1e-6)
        return float(self._leaving(t0, step, True) / step), float(self._leaving(t0, step, False) / step)

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, object]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it."""
        values = np.full(len(rows), np.nan)
        if estimator != "dynamic_iv" and (estimator != "policy_discontinuity" or self.take_up < 1):
            return values
        for k, row in enumerate(rows.itertuples()):
            alike = arguments["cohort_width"] is None or (self.anticipation == 0 and row.start <= self.enrolment)
            if row.term.startswith("placebo"):
                values[k] = 1.0 * row.term.endswith("ratio")
            elif alike and arguments["comparison"] != "before":
                values[k] = self._known(row.start, row.horizon).get(row.term, np.nan)
        return values

    def _known(self, t0: float, horizon: float) -> dict[str, float]:
        step = 1.0 if self.whole_days else 1e-6
        ends = np.array([horizon, horizon + step])
        (treated, later), (untreated, other) = (self._leaving(t0, ends, exposed) for exposed in (True, False))
        exposed, unexposed = (later - treated) / (1 - treated) / step, (other - untreated) / (1 - untreated) / step
        lasting = (1 + self.frailty_variance * self.base_hazard * t0 * np.array([1, _REFUSERS_RATE])) ** (
            -1 / self.frailty_variance
        ) * [self.take_up, max(1 - self.take_up, 0)]
        return {
            "survival_difference": 0.0,
            "exit_treated": treated,
            "exit_comparison": untreated,
            "exit_difference": treated - untreated,
            "exit_ratio": treated / untreated if untreated else np.nan,
            "hazard_difference_before": 0.0,
            "hazard_treated": exposed,
            "hazard_comparison": unexposed,
            "hazard_difference": exposed - unexposed,
            "hazard_ratio": exposed / unexposed,
            "effect": treated - untreated,
            "hazard_effect": exposed - unexposed if horizon == 0 else np.nan,
            "compliance": lasting[0] / lasting.sum(),
        }


# The mean of the censoring time: for compliers with a short and a long spell, then for the others. Then the duration
# up to which a spell is short, and the standard deviation.
_CENSORING = {
    "independent": (40, 40, 40, 40, 0, 10),
    "compliance-1": (30, 30, 50, 50, 0, 15),
    "compliance-2": (30, 30, 40, 40, 0, 15),
    "compliance-3": (40, 40, 30, 30, 0, 15),
    "compliance-4": (50, 50, 30, 30, 0, 15),
    "time-1": (40, 30, 40, 30, 40, 20),
    "time-2": (40, 25, 40, 25, 40, 20),
    "time-3": (40, 20, 40, 20, 40, 20),
    "both-1": (50, 30, 30, 20, 30, 20),
    "both-2": (40, 30, 30, 20, 30, 20),
    "both-3": (30, 20, 40, 30, 30, 20),
    "both-4": (30, 20, 50, 30, 30, 20),
}
_OFFER, _COMPLIANCE = 20, 0.8
_WAITING, _TREATED, _REFUSING = (60, 15), (30, 10), (45, 15)


@dataclass(frozen=True)
class Offer:
    """Appendix B.3.3 of van den Berg, Bonev and Mammen (2020): half are offered treatment on day 20, and 80% comply.

    Untreated compliers' durations are N(60, 15) and the others' N(45, 15). Compliers who last until the offer go on
    as N(30, 10) given that they reach it. `censoring` is "independent", "none", or a row of the paper's tables 1 to 3:
    "compliance-1" to "-4", "time-1" to "-3" or "both-1" to "-4". Columns: offered_at, treated, time, event.
    """

    censoring: str = "independent"
    whole_days: bool = False

    def __post_init__(self) -> None:
        if self.censoring not in (known := [*_CENSORING, "none"]):
            raise DataError(f"Unknown censoring {self.censoring!r}. {suggest(str(self.censoring), known)}")

    def sample(self, n: int = 20_000, seed: int = 0) -> pd.DataFrame:
        require_room(n)
        rng = np.random.default_rng(seed)
        offered, complier = rng.permutation(n) < n / 2, rng.random(n) < _COMPLIANCE
        duration = np.abs(np.where(complier, rng.normal(*_WAITING, n), rng.normal(*_REFUSING, n)))
        treated = offered & complier & (duration >= _OFFER)
        duration = np.where(
            treated, _TREATED[0] - _TREATED[1] * ndtri((1 - rng.random(n)) * _staying(_TREATED, _OFFER)), duration
        )
        censoring = np.full(n, np.inf)
        if self.censoring != "none":
            *means, short, spread = _CENSORING[self.censoring]
            censoring = np.abs(rng.normal(np.array(means)[2 * ~complier + (duration > short)], spread))
        if self.whole_days:
            duration, censoring = np.floor(duration), np.floor(censoring)
        time = np.minimum(duration, censoring)
        columns = {
            "offered_at": np.where(offered, _OFFER, np.nan),
            "treated": np.where(offered & (time >= _OFFER), treated, np.nan),
        }
        return pd.DataFrame(columns | {"time": time, "event": 1 * (duration <= censoring)})

    def true_effect(self, horizons: ArrayLike) -> np.ndarray:
        ends = _OFFER + np.asarray(horizons)
        return _staying(_WAITING, ends) / _staying(_WAITING, _OFFER) - _staying(_TREATED, ends) / _staying(
            _TREATED, _OFFER
        )

    def true_hazard_effect(self) -> float:
        """At the offer. On whole days it is the effect on the probability of leaving that day."""
        step = 1.0 if self.whole_days else 1e-6
        return float(self.true_effect(step) / step)

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, object]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it."""
        if estimator != "dynamic_iv":
            return np.full(len(rows), np.nan)
        lasting = _COMPLIANCE * _staying(_WAITING, _OFFER), (1 - _COMPLIANCE) * _staying(_REFUSING, _OFFER)
        values = {
            "effect": self.true_effect(rows["horizon"]),
            "hazard_effect": np.where(rows["horizon"] == 0, self.true_hazard_effect(), np.nan),
            "compliance": lasting[0] / sum(lasting),
            "survival_difference": 0.0,
        }
        return np.select([rows["term"] == term for term in values], list(values.values()), np.nan)


def _staying(normal: tuple[int, int], time: np.ndarray | float) -> np.ndarray:
    return ndtr((normal[0] - time) / normal[1]) + (0 if normal == _TREATED else ndtr((-normal[0] - time) / normal[1]))
