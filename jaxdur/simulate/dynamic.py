"""The simulations of Vikström (2014, section 6), with the signs of their intercepts corrected."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxdur.errors import DataError, suggest
from jaxdur.simulate.checks import require_positive, require_room

Heterogeneity = Literal["none", "observed", "full", "time-varying"]
_EXIT_INTERCEPT = -3.0
_NODES = 16


@dataclass(frozen=True)
class DynamicAssignment:
    """Logit hazards of exit and of starting treatment, in covariates and unobservables that are uniform on [−1, 1].

    Treatment adds `effect` to the exit logit. With `censoring`, a spell drops out after a period with a logit of
    −3 + `censoring` · x1. Spells are followed for `periods`. Columns: x1, x2, treated_at, time, event.
    """

    heterogeneity: Heterogeneity = "full"
    effect: float = 0.0
    treatment_intercept: float = -3.0
    censoring: float | None = None
    periods: int = 20

    def __post_init__(self) -> None:
        require_positive(self, "periods")
        if self.heterogeneity not in get_args(Heterogeneity):
            raise DataError(
                f"Unknown heterogeneity {self.heterogeneity!r}. "
                f"{suggest(str(self.heterogeneity), get_args(Heterogeneity))}"
            )

    def _exit(self, traits: np.ndarray, treated: np.ndarray | bool) -> np.ndarray:
        slopes = {"none": [0, 0, 0], "observed": [1, 0, 0], "full": [1, 0, 1], "time-varying": [1, 1, 1]}
        return expit(_EXIT_INTERCEPT + np.array(slopes[self.heterogeneity]) @ traits[:3] + self.effect * treated)

    def _start(self, traits: np.ndarray, period: int) -> np.ndarray:
        observed = traits[1 if self.heterogeneity == "time-varying" and period > 1 else 0] * (
            self.heterogeneity != "none"
        )
        return expit(self.treatment_intercept + observed + traits[3] * (self.heterogeneity in ("full", "time-varying")))

    def _drop_out(self, traits: np.ndarray) -> np.ndarray:
        return 0 * traits[0] if self.censoring is None else expit(-3 + self.censoring * traits[0])

    def sample(self, n: int = 10_000, seed: int = 0) -> pd.DataFrame:
        require_room(n)
        rng = np.random.default_rng(seed)
        traits = rng.uniform(-1, 1, (4, n))
        start, time, event, going = np.full(n, np.nan), np.zeros(n, int), np.zeros(n, int), np.ones(n, bool)
        for period in range(1, self.periods + 1):
            time[going] = period
            start[going & np.isnan(start) & (rng.random(n) < self._start(traits, period))] = period
            event[going & (rng.random(n) < self._exit(traits, start <= period))] = 1
            going &= (event == 0) & (rng.random(n) >= self._drop_out(traits))
        return pd.DataFrame({"x1": traits[0], "x2": traits[1], "treated_at": start, "time": time, "event": event})

    def true_effect(self, start: int, horizon: int, versus: int | None = None) -> float:
        """On survival through `horizon` periods, for those who start in period `start`, by Gaussian quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        traits = np.reshape(np.meshgrid(*[nodes] * 4), (4, -1))
        mass = np.prod(np.meshgrid(*[weights] * 4), axis=0).ravel() * self._start(traits, start)
        stay = [1 - self._exit(traits, treated) for treated in (False, True)]
        for period in range(1, start):
            mass *= (1 - self._start(traits, period)) * stay[0] * (1 - self._drop_out(traits))
        waiting = horizon if versus is None else min(versus - start, horizon)
        return float(np.average(stay[1] ** horizon - stay[0] ** waiting * stay[1] ** (horizon - waiting), weights=mass))

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, Any]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it."""
        values = np.full(len(rows), np.nan)
        for row in (
            np.flatnonzero(rows["term"] == "effect")
            if estimator == "dynamic_ipw" and arguments["versus"] != "waiting"
            else ()
        ):
            values[row] = self.true_effect(
                int(rows["start"].iloc[row]), int(rows["horizon"].iloc[row]), arguments["versus"]
            )
        return np.where(rows["term"] == "average_effect", 0 if self.effect == 0 else np.nan, values)
