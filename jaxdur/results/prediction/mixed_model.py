"""A fitted mixed proportional hazards model as plain data, and its curves for any number of profiles."""

from dataclasses import dataclass

import numpy as np

from jaxdur.data.design.matrix import Matrix
from jaxdur.data.design.regressors import Scaling
from jaxdur.engine.influence.slopes import IMAGINARY_STEP, slopes_of
from jaxdur.results.prediction.profiles import Curves, Fitted, Profiles

_BLOCK_VALUES = 2**18


@dataclass(frozen=True, kw_only=True)
class MixedModel(Fitted):
    """`parameters` are as in the tidy table, but for the columns that `scaling` standardises. Format 2 has none.

    Without `cuts`, the baseline is Weibull's.
    """

    last_time: float
    parameters: list[float]
    covariance: np.ndarray | list[list[float]]
    cuts: list[float] | None
    mass_points: int
    gamma: bool
    scaling: dict[str, np.ndarray] | None = None

    @property
    def times(self) -> np.ndarray:
        """At which it changes or ends."""
        return np.array([*(self.cuts or []), self.last_time])

    def curves(self, profiles: Profiles, at: np.ndarray) -> Curves:
        """Averaged over frailty, so that they describe those with a profile and not one person.

        The covariates act through their index, which stands in for them among the parameters of the derivatives.
        """
        values = profiles.columns if self.columns is None else profiles.columns.select(self.columns)
        if self.scaling is not None:
            values = Matrix.of(values.expanded()) if len(self.scaling["places"]) == values.width else values
            values = Scaling(self.scaling["centre"], self.scaling["basis"]).applied(values)
        parameters, covariance, paths = np.array(self.parameters), np.array(self.covariance), profiles.paths
        effects = paths.treated.shape[2]
        slopes = np.arange(effects, effects + values.width)
        others = np.delete(np.arange(len(parameters)), slopes)
        index, spread = values @ parameters[slopes], values.quadratic(covariance[np.ix_(slopes, slopes)])
        stepped = np.append(parameters[others], 0)[:, None] + IMAGINARY_STEP * 1j * np.eye(len(others) + 1)
        results, size = np.empty((2, 2, len(values), len(at))), max(_BLOCK_VALUES // (len(at) * len(stepped)), 1)
        for rows in (slice(first, first + size) for first in range(0, len(values), size)):
            used, which = np.unique(profiles.path[rows], return_inverse=True)
            with np.errstate(all="ignore"):
                total, rate = self._given_frailty(paths.edges[used], paths.treated[used], at, stepped[:-1])
                risk = np.exp(index[rows])[:, None, None] * np.exp(stepped[-1])
                moved = self._averaged(total[which] * risk, rate[which] * risk, stepped[:-1])
                of_others, of_index = (jacobian := slopes_of(moved))[..., :-1], jacobian[..., -1]
                crossed = values[rows] @ covariance[np.ix_(slopes, others)]
                with_others = (
                    of_others @ covariance[np.ix_(others, others)] + 2 * of_index[..., None] * crossed[:, None]
                )
                variance = (with_others * of_others).sum(axis=-1) + of_index**2 * spread[rows, None]
            results[:, 0, rows], results[:, 1, rows] = moved[..., 0].real, np.sqrt(np.maximum(variance, 0))
        return Curves(*results)

    def _given_frailty(
        self, edges: np.ndarray, treated: np.ndarray, at: np.ndarray, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The integrated hazard and the hazard at an index of zero: [paths, times, columns of the parameters]."""
        effects, baseline = np.split(parameters, [treated.shape[2]])
        gain = np.exp(treated @ effects)
        episodes = np.diff(self._integrated(baseline, np.minimum(at, edges[..., None])), axis=1)
        episode = np.maximum((edges[..., None] < at).sum(axis=1) - 1, 0)
        current = np.take_along_axis(gain, episode[..., None], axis=1)
        return (episodes * gain[:, :, None]).sum(axis=1), current * self._rate(baseline, at)

    def _averaged(self, total: np.ndarray, rate: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        if self.gamma:
            return np.array([np.log(1 + parameters[-1] * total) / parameters[-1], rate / (1 + parameters[-1] * total)])
        if self.mass_points == 1:
            return np.array([total, rate])
        points, shares = np.split(parameters[-2 * self.mass_points :, None, None], 2)
        left = shares * np.exp(-points * total)
        return np.array([np.log(shares.sum(axis=0) / left.sum(axis=0)), rate * (points * left).sum(0) / left.sum(0)])

    def _integrated(self, baseline: np.ndarray, times: np.ndarray) -> np.ndarray:
        times = times[..., None]
        if self.cuts is None:
            return (times > 0) * np.exp(baseline[0] + baseline[1] * np.log(np.where(times > 0, times, 1)))
        spent = np.diff(np.minimum([0, *self.cuts, np.inf], times), axis=-1)
        return spent @ np.exp(baseline[: len(self.cuts) + 1])

    def _rate(self, baseline: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.cuts is None:
            return baseline[1] * np.exp(baseline[0] + (baseline[1] - 1) * np.log(times)[:, None])
        return np.exp(baseline[np.searchsorted(self.cuts, times)])
