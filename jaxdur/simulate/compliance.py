"""The sampling experiments of Bijwaard and Ridder (1998, section 3)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from jaxdur.errors import DataError
from jaxdur.simulate.checks import require_positive, require_room

_STARTS = np.array([0.0, 4, 11, 24])
_BASELINE = np.array([0.09072, 0.06721, 0.06721, 0.1003])
_FRAILTY, _FRAILTY_SHARES = (0.25, 2.5, 5.5), (0.8, 0.1, 0.1)


@dataclass(frozen=True)
class BonusExperiment:
    """Half are assigned to a treatment that raises the log hazard by `effect` for 11 weeks; spells are censored at 26.

    About 65% of them take it: those with a high x if `compliance` is exogenous, and those with x high against their
    frailty if it is endogenous. The paper omits these rules; ours reproduce its take-up.
    Columns: assigned, treated, x, time, event.
    """

    effect: float = 0.25
    compliance: Literal["endogenous", "exogenous"] = "endogenous"

    def __post_init__(self) -> None:
        require_positive(self)
        if self.compliance not in ("endogenous", "exogenous"):
            raise DataError(f"compliance must be 'endogenous' or 'exogenous', not {self.compliance!r}.")

    def sample(self, n: int = 8000, seed: int = 0) -> pd.DataFrame:
        require_room(n)
        rng = np.random.default_rng(seed)
        assigned, x = rng.permutation(n) < n / 2, rng.normal(0, np.sqrt(8), n)
        frailty = rng.choice(_FRAILTY, n, p=_FRAILTY_SHARES)
        treated = assigned & (x > -1.09 if self.compliance == "exogenous" else x - frailty > -2.09)
        rates = (frailty * np.exp(0.2 * x))[:, None] * _BASELINE * np.exp(self.effect * np.outer(treated, _STARTS < 11))
        duration = piecewise_durations(_STARTS, rates, rng.exponential(size=n))
        columns = {"assigned": 1 * assigned, "treated": 1 * treated, "x": x}
        return pd.DataFrame(columns | {"time": np.minimum(duration, 26), "event": 1 * (duration <= 26)})

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, object]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it."""
        # Only a model with mass points has the design's own coefficient of x.
        known = {"effect": self.effect} | ({"x": 0.2} if arguments.get("mass_points", 1) != 1 else {})
        return rows["term"].map(known).to_numpy(float)


def piecewise_durations(starts: np.ndarray, rates: np.ndarray, exponentials: np.ndarray) -> np.ndarray:
    """When each row's integrated hazard reaches its exponential. `rates` is [rows, pieces]; `starts` may be too."""
    starts = np.broadcast_to(starts, rates.shape)
    reached = np.pad(np.cumsum(rates[:, :-1] * np.diff(starts, axis=1), axis=1), ((0, 0), (1, 0)))
    place = np.arange(len(rates)), (reached <= exponentials[:, None]).sum(axis=1) - 1
    return starts[place] + (exponentials - reached[place]) / rates[place]
