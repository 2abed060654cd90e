"""Unemployment spells as a register records them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdur.simulate.checks import require_positive, require_room


@dataclass(frozen=True)
class Register:
    """Log-logistic durations in a control and a programme arm, censored uniformly and at the end of `follow_up`.

    The programme multiplies durations by exp(−`effect`). With `whole_days`, times are rounded up to whole days.
    Columns: arm, days, found_job.
    """

    effect: float = 0.2
    median: float = 180.0
    shape: float = 1.4
    follow_up: float = 730.0
    whole_days: bool = True

    def __post_init__(self) -> None:
        require_positive(self, "median", "shape", "follow_up")

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        require_room(n)
        rng = np.random.default_rng(seed)
        programme = rng.random(n) < 0.5
        duration = self.median * np.exp(rng.logistic(size=n) / self.shape - self.effect * programme)
        censoring = np.minimum(rng.uniform(0, 2.5 * self.follow_up, n), self.follow_up)
        if self.whole_days:
            duration, censoring = np.ceil(duration), np.ceil(censoring)
        return pd.DataFrame(
            {
                "arm": pd.Categorical.from_codes(programme.astype(int), ["control", "programme"]),
                "days": np.minimum(duration, censoring),
                "found_job": (duration <= censoring).astype(int),
            }
        )

    def survival(self, time: ArrayLike, programme: bool | np.ndarray = False) -> np.ndarray:
        """The true P(T > time)."""
        return 1 / (1 + (np.asarray(time) * np.exp(self.effect * programme) / self.median) ** self.shape)

    def hazard(self, time: ArrayLike, programme: bool | np.ndarray = False) -> np.ndarray:
        """The true hazard in continuous time, at positive times."""
        return self.shape * (1 - self.survival(time, programme)) / np.asarray(time)

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, object]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it."""
        if "time" not in rows or ("arm" not in rows and self.effect != 0):
            return np.full(len(rows), np.nan)
        time, programme = rows["time"].to_numpy(), np.asarray(rows.get("arm", "") == "programme")
        survival = self.survival(np.floor(time) if self.whole_days else time, programme)
        with np.errstate(all="ignore"):
            daily = 1 - self.survival(time, programme) / self.survival(time - 1, programme)
            values = {"survival": survival, "hazard": daily if self.whole_days else self.hazard(time, programme)}
        values |= {} if self.whole_days else {"cumulative_hazard": -np.log(survival)}
        return np.select([rows["term"] == term for term in values], list(values.values()), np.nan)
