"""Weekly start–stop rows with a covariate that changes, competing exits and delayed entry."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, cast, get_args

import numpy as np
import pandas as pd

from jaxdur.errors import DataError, suggest
from jaxdur.simulate.checks import require_positive, require_room

Assignment = Literal["trial", "dynamic", "cohorts"]

_BOOM_EFFECT = 0.5
_TAKE_UP = 0.7
_START_CHANCES = np.array([0.09, 0.03])
_EXPOSURES = (10, 30)


@dataclass(frozen=True)
class Episodes:
    """A local boom begins or ends with chance `turnover` each week, and adds 0.5 to the log rate of exit 1.

    Treatment adds `effect` to it. Exit 2 has the constant `rival_rate`. In a "trial", 70% of those assigned take the
    treatment at once. With "dynamic" assignment, it starts in any week, and more often without a boom. "cohorts" are
    offered it in week 10 or 30, which 70% accept, and have one row a spell. With `stock`, half are first seen up to
    that many weeks in, if they last. Columns: id, entry, time, event, boom, treated, and one of assigned, treated_at
    and exposed_at.
    """

    assignment: Assignment = "trial"
    effect: float = 0.3
    exit_rate: float = 0.025
    rival_rate: float = 0.0
    turnover: float = 0.03
    stock: int = 0
    follow_up: int = 40

    def __post_init__(self) -> None:
        require_positive(self, "exit_rate", "follow_up")
        if self.assignment not in (known := get_args(Assignment)):
            raise DataError(f"Unknown assignment {self.assignment!r}. {suggest(str(self.assignment), known)}")
        if not (self.rival_rate >= 0 and 0 <= self.turnover <= 1 and 0 <= self.stock < self.follow_up):
            raise DataError("rival_rate must be zero or more, turnover a chance, and stock from 0 to below follow_up.")

    def _chances(self, boom: np.ndarray, treated: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        """Of any exit in a week, and of exit 1."""
        rate = self.exit_rate * np.exp(_BOOM_EFFECT * boom + self.effect * treated)
        leaving = -np.expm1(-rate - self.rival_rate)
        return leaving, leaving * rate / (rate + self.rival_rate)

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        require_room(n, self.follow_up)
        rng, weeks = np.random.default_rng(seed), np.arange(1, self.follow_up + 1)
        boom = np.cumsum(rng.random((n, len(weeks))) < np.where(weeks == 1, 0.5, self.turnover), axis=1) % 2
        half, accepts = np.arange(n) % 2, rng.random(n) < _TAKE_UP
        if self.assignment == "dynamic":
            starting = rng.random(boom.shape) < _START_CHANCES[boom]
            start = np.where(starting.any(axis=1), 1 + starting.argmax(axis=1), np.inf)
        else:
            offer = np.where(half, 1, np.inf) if self.assignment == "trial" else np.take(_EXPOSURES, half)
            start = np.where(accepts, offer, np.inf)
        treated, draws = weeks >= start[:, None], rng.random(boom.shape)
        leaving, wanted = self._chances(boom, treated)
        exits = np.where(draws < wanted, 1, 2 * (draws < leaving))
        time = np.where(exits.any(axis=1), 1 + (exits > 0).argmax(axis=1), self.follow_up)
        entry = rng.integers(0, self.stock + 1, n) * (rng.random(n) < 0.5)
        changes = np.diff(boom + 2 * treated, append=-1, axis=1) != 0
        ends = (weeks == time[:, None]) | (changes & (weeks < time[:, None]) & (self.assignment != "cohorts"))
        person, week = np.nonzero(ends & (weeks > entry[:, None]))
        rows = pd.DataFrame({"id": person, "entry": entry[person], "time": week + 1, "event": exits[person, week]})
        rows["entry"] = rows.groupby("id").time.shift().fillna(rows.entry).astype(int)
        rows = rows.assign(boom=boom[person, week], treated=1 * treated[person, week])
        if self.assignment == "dynamic":
            return rows.assign(treated_at=np.where(start <= time, start, np.nan)[person])
        if self.assignment == "trial":
            return rows.assign(assigned=half[person])
        return rows.assign(exposed_at=offer[person], treated=1 * accepts[person])

    def _forward(self, shares: np.ndarray, staying: np.ndarray, weeks: int, turnover: float) -> np.ndarray:
        """[weeks, 2]: those left at the start of each week, without and with a boom."""
        step = staying[:, None] * np.array([[1 - turnover, turnover], [turnover, 1 - turnover]])
        return np.array([shares @ np.linalg.matrix_power(step, week) for week in range(weeks)])

    def _curves(self, shares: np.ndarray, treated: bool, turnover: float | None = None) -> np.ndarray:
        """[survival and incidence, weeks from zero], of people who begin in these states."""
        chances = np.array(self._chances(np.arange(2), treated))
        turnover = self.turnover if turnover is None else turnover
        left = self._forward(shares / shares.sum(), 1 - chances[0], self.follow_up, turnover)
        gone, incidence = np.pad(np.cumsum(chances @ left.T, axis=1), ((0, 0), (1, 0)))
        return np.array([1 - gone, incidence])

    def _effects(self, start: int) -> np.ndarray:
        """Treated less untreated `_curves`, for those who start in that week."""
        starting = _START_CHANCES if self.assignment == "dynamic" else np.ones(2)
        staying = (1 - self._chances(np.arange(2), False)[0]) * (1 - starting * (self.assignment == "dynamic"))
        shares = self._forward(np.full(2, 0.5), staying, start, self.turnover)[-1] * starting
        return self._curves(shares, True) - self._curves(shares, False)

    def truth(self, rows: pd.DataFrame, estimator: str, arguments: Mapping[str, object]) -> np.ndarray:
        """The true value for each row of an estimator's table, or NaN where the design does not know it.

        Curves are known in a trial by treated, and also by boom, for people whose state never changed.
        """
        if estimator in ("mph", "cox", "two_stage_rank", "iv_rank"):
            return rows["term"].map({"effect": self.effect, "boom": _BOOM_EFFECT}).to_numpy(float)
        values = np.full(len(rows), np.nan)
        if "horizon" in rows and "start" in rows and arguments.get("versus") is None:
            effects = {start: self._effects(int(start)) for start in rows["start"].dropna().unique()}
            for k, row in enumerate(rows.itertuples()):
                if row.start in effects and row.horizon >= 1:
                    survival, incidence = effects[row.start][:, int(row.horizon)]
                    known = {
                        "effect": survival if estimator == "dynamic_ipw" else -survival,
                        "incidence_effect": incidence,
                    }
                    known |= {"exit_difference": -_TAKE_UP * survival, "incidence_difference": _TAKE_UP * incidence}
                    values[k] = known.get(row.term, np.nan)
        elif "treated" in rows and "time" in rows and self.assignment == "trial":
            frozen, weeks = "boom" in cast(list[str], arguments["by"]), np.arange(self.follow_up + 1)
            for label, own in rows.groupby(["treated", "boom"] if frozen else ["treated"]).indices.items():
                treated, *boom = np.atleast_1d(label).astype(int)
                survival, incidence = self._curves(
                    np.eye(2)[boom[0]] if frozen else np.ones(2), treated, 0 if frozen else None
                )
                time, hazard = rows["time"].to_numpy()[own], 1 - survival[1:] / survival[:-1]
                curves = {
                    "survival": np.interp(np.floor(time), weeks, survival),
                    "hazard": np.interp(time, weeks[1:], hazard),
                }
                curves["incidence"] = np.interp(np.floor(time), weeks, incidence)
                values[own] = np.select(
                    [rows["term"].to_numpy()[own] == term for term in curves], [*curves.values()], np.nan
                )
        return values
