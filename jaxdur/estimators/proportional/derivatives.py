"""The likelihood without frailty and its first two derivatives, written out in NumPy so that nothing is compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdur.core.proportional import LikelihoodSample, Model, Stretch


class _Term(NamedTuple):
    """A function of the parameters for each cell. `curvature` sums its Hessians with a weight for each cell."""

    value: np.ndarray
    slopes: np.ndarray  # [parameters, cells]
    curvature: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class PlainLikelihood:
    model: Model
    sample: LikelihoodSample

    def __call__(self, weights: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's log likelihood and scores, and the Hessian."""
        exited = np.asarray(self.sample.exited)
        with np.errstate(all="ignore"):
            survived, last = self._terms(parameters)
            leaving, slope, hessian = np.where(exited, last.value, 0), 1.0 * exited, -survived.curvature(weights)
            if self.model.grouped:
                leaving, slope = (np.where(exited, x, 0) for x in (np.log(-np.expm1(-leaving)), 1 / np.expm1(leaving)))
                hessian -= last.slopes * (weights * slope * (1 + slope)) @ last.slopes.T
            return (
                leaving - survived.value,
                last.slopes * slope - survived.slopes,
                hessian + last.curvature(weights * slope),
            )

    def exit_scores(self, parameters: np.ndarray) -> np.ndarray:
        return self._terms(parameters)[1].slopes * np.asarray(self.sample.exited)

    def frailty_terms(self, parameters: np.ndarray) -> np.ndarray:
        """[3, cells]: the hazard survived, and the two derivatives of an exit's chance in a factor on the hazard."""
        survived, last = (term.value for term in self._terms(parameters))
        first, second = 1.0 * self.sample.exited, 0 * survived
        if self.model.grouped:
            last = np.where(self.sample.exited, np.minimum(last, 500), 1)
            first = first * last / np.expm1(last)
            second = -first * last
        return np.array([survived, first, second])

    def _terms(self, parameters: np.ndarray) -> tuple[_Term, _Term]:
        """The integrated hazard that was survived; and that of a grouped exit's interval, or an exit's log hazard."""
        sample, parts = self.sample, self.model.unpack(parameters)
        index = np.asarray(sample.covariates @ parts.coefficients)
        survived = self._integral(sample.survived, self._spent[0], parameters, np.exp(index))
        if self.model.grouped:
            return survived, self._integral(sample.last, self._spent[1], parameters, np.exp(index))
        edges, treated = sample.last.edges, np.asarray(sample.last.treated[0]).T
        bend = np.zeros(len(sample.pattern))
        if self.model.weibull:
            logs = np.log(np.where(edges.within[0] > 0, edges.within[0], 1))
            level, bend = (
                parts.baseline.sum() + np.expm1(parts.baseline[1]) * logs,
                np.exp(float(parts.baseline[1])) * logs[sample.pattern],
            )
            slopes = np.array([np.ones(len(bend)), 1 + bend])
        else:
            level = parts.baseline[edges.piece[0]]
            slopes = np.asarray(edges.piece[0][sample.pattern] == np.arange(self.model.pieces)[:, None])
        value = index + (level + parts.effects @ treated)[sample.pattern]
        slopes = np.vstack([treated[:, sample.pattern], sample.covariates.T, slopes])
        return survived, _Term(value, slopes, lambda weights: np.pad([[weights @ bend]], (len(parameters) - 1, 0)))

    @cached_property
    def _spent(self) -> list[np.ndarray]:
        """For both stretches, [pieces, episodes, patterns]: the time spent in each piece."""
        pieces, widths = np.arange(self.model.pieces)[:, None, None], np.append(self.sample.widths, 0)[:, None, None]
        edges = self.sample.survived.edges, self.sample.last.edges
        return [np.diff(np.where(e.piece > pieces, widths, (e.piece == pieces) * e.within), axis=1) for e in edges]

    def _integral(self, stretch: Stretch, spent: np.ndarray, parameters: np.ndarray, risk: np.ndarray) -> _Term:
        parts, pattern, covariates = (
            self.model.unpack(parameters),
            self.sample.pattern,
            np.asarray(self.sample.covariates).T,
        )
        treated, bend = np.moveaxis(np.asarray(stretch.treated), -1, 0), None
        gain = np.exp(np.tensordot(parts.effects, treated, 1))
        if self.model.weibull:
            within = np.asarray(stretch.edges.within)
            logs = np.exp(parts.baseline[1]) * np.log(np.where(within > 0, within, 1))
            power = np.where(within > 0, np.exp(parts.baseline[0] + logs), 0)
            stacked = gain * np.diff([power, power * logs, power * logs * (1 + logs)], axis=1)
            by_baseline, episodes, bend = stacked[:2], stacked[0], stacked[2].sum(axis=0)
        else:
            by_baseline = spent * np.exp(parts.baseline)[:, None, None] * gain
            episodes = by_baseline.sum(axis=0)
        value, by_effect = risk * episodes.sum(axis=0)[pattern], treated * episodes
        outer = [risk * each.sum(axis=1)[:, pattern] for each in (by_effect, by_baseline)]
        slopes, (effects, both) = np.vstack([outer[0], value * covariates, outer[1]]), np.cumsum(self.model.sizes[:2])

        def curvature(weights: np.ndarray) -> np.ndarray:
            hessian, totals = np.zeros((len(parameters),) * 2), np.bincount(pattern, weights * risk, episodes.shape[1])
            hessian[effects:both] = covariates * weights @ slopes.T
            hessian[:effects, :effects] = np.tensordot(by_effect, treated * totals, ((1, 2), (1, 2)))
            hessian[both:, :effects] = np.tensordot(by_baseline, treated * totals, ((1, 2), (1, 2)))
            level = outer[1] @ weights
            hessian[both:, both:] = np.diag(level) if bend is None else [level, [level[1], bend @ totals]]
            hessian[both:, effects:both] = hessian[effects:both, both:].T
            return np.tril(hessian) + np.tril(hessian, -1).T

        return _Term(value, slopes, curvature)
