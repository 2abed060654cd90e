"""Unemployment spells as a register records them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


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

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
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

    def survival(self, time: ArrayLike, programme: bool = False) -> np.ndarray:
        """The true P(T > time)."""
        return 1 / (1 + (np.asarray(time) * np.exp(self.effect * programme) / self.median) ** self.shape)

    def hazard(self, time: ArrayLike, programme: bool = False) -> np.ndarray:
        """The true hazard in continuous time, at positive times."""
        return self.shape * (1 - self.survival(time, programme)) / np.asarray(time)
