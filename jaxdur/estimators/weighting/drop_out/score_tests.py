"""Score tests of what a model of censoring needs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.threads import in_parallel
from jaxdur.estimators.common.hypotheses import misfit_shows, whitening
from jaxdur.estimators.common.regression.newton import Curvature
from jaxdur.estimators.weighting.covariates import ByPeriod
from jaxdur.estimators.weighting.likelihood import Profile, Stays, Weights, Window, maximum

# With many covariates, their slopes are compared between fewer lags.
_MOST_INTERACTIONS, _FEWEST_LAGS = 60, 3
_LEAST_EXPECTED = 5
# With its variance.
Score = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class ModelTests:
    """Of a model with its own slopes in each period. `opens` has each period's first step."""

    stays: Stays
    design: ByPeriod
    weights: Weights
    opens: np.ndarray

    def covariates_matter(self) -> bool:
        """In all periods alike, or in each in its own way, as when the inflow changes with the seasons."""

        def at_zero(window: Window) -> Score:
            profile = Profile(window, np.zeros(window.covariates.width))
            return profile.scores.sum(axis=0), _variance(profile)

        parts = list(in_parallel(at_zero, (window for _, window, _ in self._windows()), len(self.weights.mass)))
        units = whitening(self.design.spread)
        return bool(parts) and (self._rejects([_summed(parts)], units) or self._rejects(parts, units))

    def needs(self, other: ByPeriod) -> bool:
        """Whether the covariates of another design add to the model."""
        return self._improves(other.without_constant, whitening(other.spread))

    def is_curved(self, width: int) -> bool:
        """Whether the square of the index of the first `width` covariates adds to it."""

        def square(period: int, cells: np.ndarray) -> np.ndarray:
            slopes = self._slopes[period]
            index = self.design.without_constant(period, cells) @ np.where(np.arange(len(slopes)) < width, slopes, 0)
            return index[:, None] ** 2

        return self._improves(square)

    def _windows(self) -> Iterator[tuple[int, Window, np.ndarray]]:
        """Of the periods with events, and their cells."""
        for period, (first, last) in enumerate(pairwise(self.opens.tolist())):
            window, cells = Window.of(self.stays, self.design, self.weights, period, first, last)
            if len(window.events):
                yield period, window, cells

    @cached_property
    def _slopes(self) -> dict[int, np.ndarray]:
        # The weights add up to the number of people, so this is a standard normal prior, which keeps slopes finite.
        return {period: maximum([window], ridge=1.0).profiles[0].slopes for period, window, _ in self._windows()}

    def _improves(
        self, columns: Callable[[int, np.ndarray], Matrix | np.ndarray], units: np.ndarray | None = None
    ) -> bool:
        """`columns` gives the further ones, for a period and its cells. All periods share their coefficients."""
        parts = []
        for period, plain, cells in self._windows():
            wider = replace(plain, covariates=Matrix.beside(plain.covariates, columns(period, cells)))
            old, added = plain.covariates.width, wider.covariates.width - plain.covariates.width
            profile = Profile(wider, np.pad(self._slopes[period], (0, added)))
            inverse = Curvature(profile.information[:old, :old], plain.reach).inverse
            partialled = np.hstack([-profile.information[old:, :old] @ inverse, np.eye(added)])
            parts.append((partialled @ profile.scores.sum(axis=0), partialled @ _variance(profile) @ partialled.T))
        return bool(parts) and self._rejects([_summed(parts)], units)

    def _rejects(self, parts: list[Score], units: np.ndarray | None) -> bool:
        """The parts are independent of each other. Directions in which few events are expected play no part.

        `units` are uncorrelated combinations of the columns, so that those directions do not depend on the coding.
        """
        total, squared = self.weights.mass @ self.stays.happens, self.weights.squared @ self.stays.happens
        whitened = []
        for score, variance in parts:
            if units is not None:
                score, variance = score @ units, units.T @ variance @ units
            sizes, directions = np.linalg.eigh(variance)
            compared = sizes * total / squared >= _LEAST_EXPECTED
            whitened.append(score @ directions[:, compared] / np.sqrt(sizes[compared]))
        independent = np.concatenate(whitened)
        return misfit_shows(independent @ independent / total, len(independent), total**2 / squared)


def _variance(profile: Profile) -> np.ndarray:
    """Of the score. By the information alone, one event with a far value would reject; its own square prevents that."""
    return (profile.information + profile.score_variance(np.ones(profile.window.length))) / 2


def _summed(parts: list[Score]) -> Score:
    scores, variances = zip(*parts, strict=True)
    return np.sum(scores, axis=0), np.sum(variances, axis=0)


@dataclass(frozen=True)
class LagTests(ModelTests):
    """Of the model of the treated. Lags differ in their covariates too, whose slopes are fitted first."""

    start: np.ndarray
    lags: int

    def levels_differ(self) -> bool:
        return self._improves(lambda period, cells: self._indicators(period, cells, self.lags))

    def slopes_differ(self, covariates: ByPeriod | None = None) -> bool:
        """Of these `covariates`, or of all in the design."""
        design = covariates or self.design
        lags = min(self.lags, max(_MOST_INTERACTIONS // max(len(design.spread), 1), _FEWEST_LAGS))

        def interactions(period: int, cells: np.ndarray) -> Matrix:
            values = design.without_constant(period, cells)
            return Matrix.beside(*map(values.scaled, self._indicators(period, cells, lags).T))

        return self._improves(interactions, block_diag(*[whitening(design.spread)] * lags))

    def day_of_start_matters(self, step: np.ndarray) -> bool:
        """In the period of the start or the next. `step` is that of each cell's start."""
        place = np.interp(step, self.opens, np.arange(len(self.opens))) % 1 - 0.5
        return self._improves(lambda period, cells: self._indicators(period, cells, 2) * place[cells, None])

    def _indicators(self, period: int, cells: np.ndarray, lags: int) -> np.ndarray:
        """The lag is not known for those who started before the first period."""
        start = self.start[cells, None]
        return (start >= 0) & (period - start == np.arange(lags))
