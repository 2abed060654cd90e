"""A programme that people start during their spells, ever more rarely."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from jaxdur.simulate.checks import require_positive, require_room
from jaxdur.simulate.population import (
    DAYS_IN,
    OFFICE_SPREAD,
    WAGE_SPREAD,
    Recorded,
    check_recording,
    combined,
    draw_offices,
    normal_nodes,
)

_AGES = (20, 60)


@dataclass(frozen=True)
class Programme:
    """Those with poor prospects start most, at a daily `start_rate` that halves every `half_life` days.

    Treatment adds `effect` to the log exit rate. Within a recorded step, a start comes before an exit. Spells are
    censored at `follow_up` days, or from half of it on by the end of observation. With `offices`, each has an effect
    of its own on exits. Columns: office, age, wage, female, treated_at, time, event.
    """

    recorded: Recorded = "months"
    effect: float = 0.3
    exit_rate: float = 0.003
    start_rate: float = 0.002
    half_life: float = 240.0
    follow_up: int = 1440
    offices: int = 0

    def __post_init__(self) -> None:
        require_positive(self, "exit_rate", "start_rate", "half_life", "follow_up")
        check_recording(self.recorded, self.offices)

    @staticmethod
    def _prospects(age: np.ndarray, log_wage: np.ndarray, female: np.ndarray) -> np.ndarray:
        return -0.02 * (age - 40) + 0.4 * log_wage + 0.2 * female

    @property
    def _decay(self) -> float:
        return float(np.log(2) / self.half_life)

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        require_room(n)
        rng, step = np.random.default_rng(seed), DAYS_IN[self.recorded]
        office, shift = draw_offices(rng, n, self.offices)
        age, log_wage, female = rng.uniform(*_AGES, n), rng.normal(0, WAGE_SPREAD, n), rng.integers(0, 2, n)
        prospects = self._prospects(age, log_wage, female)
        left = 1 - rng.exponential(size=n) * self._decay / self.start_rate * np.exp(prospects)
        with np.errstate(divide="ignore"):
            start = np.ceil(-np.log(np.maximum(left, 0)) / self._decay / step)
        untreated = rng.exponential(size=n) / (step * self.exit_rate * np.exp(prospects + shift))
        waited = np.minimum(untreated, start - 1)
        duration = np.ceil(waited + (untreated - waited) * np.exp(-self.effect))
        limit = np.ceil(np.minimum(rng.uniform(0.5, 1.5, n), 1) * self.follow_up / step)
        time = np.minimum(duration, limit)
        columns = {"office": office, "age": age, "wage": np.exp(log_wage), "female": female}
        spells = {"treated_at": np.where(start <= time, start, np.nan), "time": time.astype(int)}
        return pd.DataFrame(columns | spells | {"event": 1 * (duration <= limit)})

    @cached_property
    def _types(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each type of person, the exit rate in a step, the factor on the rate of starts, and its share."""
        ages, weights = np.polynomial.legendre.leggauss(6)
        (age, log_wage, female, shift), shares = combined(
            (np.mean(_AGES) + ages * np.ptp(_AGES) / 2, weights / 2),
            normal_nodes(WAGE_SPREAD, 8),
            (np.arange(2), np.full(2, 0.5)),
            normal_nodes(OFFICE_SPREAD * bool(self.offices), 5),
        )
        prospects = self._prospects(age, log_wage, female)
        return DAYS_IN[self.recorded] * self.exit_rate * np.exp(prospects + shift), np.exp(-prospects), shares

    def true_survival(self, start: int, horizons: np.ndarray, period: int = 1) -> tuple[np.ndarray, np.ndarray, float]:
        """Of those who start in a period of `period` steps: treated, untreated, and their share of all spells."""
        rate, eagerness, shares = self._types
        edges = (start - 1) * period + np.arange(period + 1)[:, None]
        integrated = -self.start_rate / self._decay * np.expm1(-self._decay * DAYS_IN[self.recorded] * edges)
        mass = -np.diff(np.exp(-integrated * eagerness), axis=0) * np.exp(-rate * edges[:-1]) * shares
        followed = (start - 1 + np.asarray(horizons))[:, None, None] * period - edges[:-1]
        treated, untreated = ((np.exp(-rate * np.exp(k) * followed) * mass).sum(axis=(1, 2)) for k in (self.effect, 0))
        return treated / mass.sum(), untreated / mass.sum(), float(mass.sum())

    def _time_added(self, start: int, horizons: np.ndarray, period: int) -> np.ndarray:
        """In whole periods the sum of the effects, and in finer steps the area between the curves."""
        if period == 1:
            return np.cumsum(np.subtract(*self.true_survival(start, horizons)[:2]))
        steps, areas, sizes = (start - 1) * period + np.arange(1, period + 1), [], []
        for step in steps:
            treated, untreated, size = self.true_survival(int(step), np.arange(1, horizons.max() * period + 1))
            areas.append(np.append(0, np.cumsum(treated - untreated))[(start - 1 + horizons) * period - step])
            sizes.append(size)
        return np.average(areas, axis=0, weights=sizes)

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, object]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it."""
        values = np.full(len(rows), np.nan)
        if estimator != "dynamic_ipw" or arguments["versus"] is not None:
            return values
        horizons, effects, sizes = np.arange(1, int(rows["horizon"].max()) + 1), [], []
        place, period = rows["horizon"].to_numpy(int) - 1, int(cast(float, arguments["period"] or 1))
        for start in rows["start"].dropna().unique():
            treated, untreated, size = self.true_survival(int(start), horizons, period)
            known = {"effect": treated - untreated, "survival_treated": treated, "survival_untreated": untreated}
            known["restricted_mean_effect"] = self._time_added(int(start), horizons, period)
            for term, curve in known.items():
                values = np.where((rows["start"] == start) & (rows["term"] == term), curve[place], values)
            effects.append([known["effect"], known["restricted_mean_effect"]])
            sizes.append(size)
        average, terms = (
            np.average(effects, axis=0, weights=sizes),
            ("average_effect", "average_restricted_mean_effect"),
        )
        return np.select([rows["term"] == term for term in terms], list(average[:, place]), values)
