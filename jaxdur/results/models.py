"""Fitted proportional hazards models as plain data, and the curves that they give for one covariate profile."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdur.data.formulas import Levels
from jaxdur.engine.influence.slopes import jacobian_of


class Path(NamedTuple):
    """A profile's treatments and covariates [episodes, columns], in the episodes between `edges`."""

    edges: np.ndarray
    values: np.ndarray
    stratum: int


class Curves(NamedTuple):
    """Each is [estimates and errors, times]."""

    cumulative_hazard: np.ndarray
    hazard: np.ndarray


@dataclass(frozen=True, kw_only=True)
class MixedModel:
    """`parameters` are the rows of the tidy table. Without `cuts`, the baseline is Weibull's."""

    levels: Levels
    last_time: float
    parameters: list[float]
    covariance: list[list[float]]
    cuts: list[float] | None
    mass_points: int
    gamma: bool

    def curves(self, path: Path, at: np.ndarray) -> Curves:
        """Averaged over frailty, so that they describe those with this profile and not one person."""
        parameters, slopes = np.array(self.parameters), path.values.shape[1]
        episode = np.maximum(np.searchsorted(path.edges, at) - 1, 0)

        def both(values: np.ndarray) -> np.ndarray:
            risk, baseline = np.exp(path.values @ values[:slopes]), values[slopes:]
            steps = np.diff([self._integrated(baseline, np.minimum(at, edge)) for edge in path.edges], axis=0)
            total, rate = (steps * risk[:, None]).sum(axis=0), risk[episode] * self._rate(baseline, at)
            if self.gamma:
                return np.vstack([np.log(1 + values[-1] * total) / values[-1], rate / (1 + values[-1] * total)])
            if self.mass_points == 1:
                return np.vstack([total, rate])
            points, shares = np.split(values[-2 * self.mass_points :, None], 2)
            left = shares * np.exp(-points * total)
            return np.vstack(
                [np.log(shares.sum(axis=0) / left.sum(axis=0)), rate * (points * left).sum(0) / left.sum(0)]
            )

        with np.errstate(all="ignore"):
            estimate, jacobian = both(parameters[:, None])[:, 0], jacobian_of(both, parameters)
        error = np.sqrt(np.maximum((jacobian @ np.array(self.covariance) * jacobian).sum(axis=1), 0))
        return Curves(*np.split(np.array([estimate, error]), 2, axis=1))

    def _integrated(self, baseline: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.cuts is None:
            logs = np.log(np.where(times > 0, times, 1))[:, None]
            return (times > 0)[:, None] * np.exp(baseline[0] + baseline[1] * logs)
        spent = np.diff(np.minimum([0, *self.cuts, np.inf], times[:, None]), axis=1)
        return spent @ np.exp(baseline[: len(self.cuts) + 1])

    def _rate(self, baseline: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.cuts is None:
            return baseline[1] * np.exp(baseline[0] + (baseline[1] - 1) * np.log(times)[:, None])
        return np.exp(baseline[np.searchsorted(self.cuts, times)])


@dataclass(frozen=True, kw_only=True)
class CoxModel:
    """`parameters` belong to (values − `centre`) @ `basis`. `strata` has each one's labels and `last_time` at risk.

    `baseline` has running sums at the exit times of each `stratum`: the `hazard`; with the coefficients as known, its
    `variance`, also as if spells were `independent`; and for each coefficient the hazard's `drift` in it, and their
    `covariance`.
    """

    levels: Levels
    last_time: list[float]
    parameters: list[float]
    covariance: list[list[float]]
    centre: list[float]
    basis: list[list[float]]
    strata: list[list[str]]
    baseline: pd.DataFrame

    def curves(self, path: Path, at: np.ndarray) -> Curves:
        """The hazard is the average since the time before, of the ascending times `at`."""
        cumulative, since = self._between(path, np.full(len(at), -1.0), at), np.append(-1, at[:-1])
        widths = np.diff(at, prepend=0)
        known = np.where(at <= self.last_time[path.stratum], 1, np.nan)
        return Curves(cumulative * known, self._between(path, since, at) * known / np.where(widths > 0, widths, np.nan))

    def recent_hazard(self, path: Path, at: np.ndarray) -> np.ndarray:
        """As that of `curves`, but over about the last quarter of each stretch, from an exit time on."""
        exits, since = self.baseline.time[self.baseline.stratum == path.stratum].to_numpy(), np.append(0, at[:-1])
        low = np.maximum(np.append(0, exits)[np.searchsorted(exits, at - (at - since) / 4, "right")], since)
        return self._between(path, low, at) / np.where((low > since) & (low < at), at - low, np.nan)

    def _between(self, path: Path, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        table, size = self.baseline[self.baseline.stratum == path.stratum], len(self.parameters)
        sums = np.pad(table.drop(columns=["stratum", "time"]).to_numpy(), ((1, 0), (0, 0)))
        edges = np.clip(np.append(-1, path.edges[1:])[:, None], low, high)
        reached = sums[np.searchsorted(table.time, edges * (1 + 1e-12), "right")]
        hazard, _, independent, drift, covariance = np.split(np.diff(reached, axis=0), [1, 2, 3, 3 + size], axis=-1)
        values = ((path.values - self.centre) @ np.array(self.basis))[:, None]
        risk = np.exp(np.minimum(values @ self.parameters, 300))[..., None]
        slopes = (risk * (values * hazard - drift)).sum(axis=0)
        # The robust variance is known from zero on. A part of it is taken to grow as much.
        growth = reached[-1, :, 1] / np.where(reached[-1, :, 2] > 0, reached[-1, :, 2], 1)
        variance = growth * (risk**2 * independent).sum(axis=(0, 2))
        variance += (slopes * (2 * (risk * covariance).sum(axis=0) + slopes @ np.array(self.covariance))).sum(axis=1)
        return np.array([(risk * hazard).sum(axis=(0, 2)), np.sqrt(np.maximum(variance, 0))])
