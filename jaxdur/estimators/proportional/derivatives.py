"""The likelihood without frailty and its first two derivatives, written out in NumPy so that nothing is compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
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
            index = self._index(parameters)
            survived = self._integral(self.sample.survived, self._spent[0], parameters, np.exp(index))
            leaving = (
                self._grouped_exit(parameters, index) if self.model.grouped else self._log_hazard(parameters, index)
            )
            return (
                np.where(exited, leaving.value, 0) - survived.value,
                leaving.slopes * exited - survived.slopes,
                leaving.curvature(weights * exited) - survived.curvature(weights),
            )

    def exit_scores(self, parameters: np.ndarray) -> np.ndarray:
        """Of exact exits."""
        return self._log_hazard(parameters, self._index(parameters)).slopes * np.asarray(self.sample.exited)

    def frailty_terms(self, parameters: np.ndarray) -> np.ndarray:
        """[3, cells]: the hazard survived, and the two derivatives of an exit's chance in a factor on the hazard."""
        index, exited = self._index(parameters), np.asarray(self.sample.exited)
        survived = self._integral(self.sample.survived, self._spent[0], parameters, np.exp(index)).value
        if not self.model.grouped:
            return np.array([survived, exited, 0 * survived])
        _, stretches = self._exit_chance(parameters, index)
        first = sum(hazard.value * slope for hazard, slope in stretches)
        second = -sum(hazard.value**2 * slope for hazard, slope in stretches)
        return np.array([survived, first, second])

    def _index(self, parameters: np.ndarray) -> np.ndarray:
        return np.asarray(self.sample.covariates @ self.model.unpack(parameters).coefficients)

    def _exit_chance(
        self, parameters: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[_Term, np.ndarray]]]:
        """Also each stretch's integrated hazard, with the slope of the log chance in it. Only exits have a slope."""
        exited, risk = np.asarray(self.sample.exited), np.exp(index)
        stretches = [
            (self._integral(stretch, spent, parameters, risk), 1.0 if share is None else np.asarray(share))
            for (stretch, share), spent in zip(self.sample.exit_stretches, self._spent[1:], strict=True)
        ]
        chance = np.where(exited, sum(share * -np.expm1(-hazard.value) for hazard, share in stretches), 1)
        return chance, [(hazard, exited * share * np.exp(-hazard.value) / chance) for hazard, share in stretches]

    def _grouped_exit(self, parameters: np.ndarray, index: np.ndarray) -> _Term:
        """The log of its chance."""
        chance, stretches = self._exit_chance(parameters, index)
        slopes = reduce(np.add, (hazard.slopes * slope for hazard, slope in stretches))

        def curvature(weights: np.ndarray) -> np.ndarray:
            hessian = -slopes * weights @ slopes.T
            for hazard, slope in stretches:
                hessian += hazard.curvature(weights * slope) - hazard.slopes * (weights * slope) @ hazard.slopes.T
            return hessian

        return _Term(np.log(chance), slopes, curvature)

    def _log_hazard(self, parameters: np.ndarray, index: np.ndarray) -> _Term:
        sample, parts = self.sample, self.model.unpack(parameters)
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
        return _Term(value, slopes, lambda weights: np.pad([[weights @ bend]], (len(parameters) - 1, 0)))

    @cached_property
    def _spent(self) -> list[np.ndarray]:
        """[pieces, episodes, patterns]: the time in each piece, for the stretch survived and then the exit's."""
        pieces, widths = np.arange(self.model.pieces)[:, None, None], np.append(self.sample.widths, 0)[:, None, None]
        edges = [self.sample.survived.edges, *(stretch.edges for stretch, _ in self.sample.exit_stretches)]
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
