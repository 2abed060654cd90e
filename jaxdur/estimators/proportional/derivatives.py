"""The likelihood without frailty and its first two derivatives, written out in NumPy so that nothing is compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from jaxdur.core.regression.proportional import LikelihoodSample, Model, Stretch
from jaxdur.data.design.matrix import Matrix

_CERTAIN_INDEX = 200.0


class _Term(NamedTuple):
    """A function of the parameters for each cell, in which all covariates act as one: through their index.

    `curvature` sums its Hessians with a weight for each cell, but for the index's own row. That is in `by_index`.
    """

    value: np.ndarray
    slopes: np.ndarray  # [effects + index + baseline, cells]
    by_index: np.ndarray  # the derivative of the slopes
    curvature: Callable[[np.ndarray], np.ndarray]


class Derivatives(NamedTuple):
    values: np.ndarray  # each cell's log likelihood
    scores: Matrix  # [cells, parameters]
    information: Callable[[], np.ndarray]


def covariates_of(sample: LikelihoodSample) -> Matrix:
    assert isinstance(sample.covariates, Matrix)
    return sample.covariates


def through_index(model: Model, sample: LikelihoodSample, slopes: np.ndarray) -> Matrix:
    """From slopes in the effects, the index and the rest, to those in all parameters: [cells, parameters]."""
    effects, (index,), rest = np.split(slopes, [model.treatments, model.treatments + 1])
    return Matrix.beside(effects.T, covariates_of(sample).scaled(index), rest.T)


@dataclass(frozen=True)
class PlainLikelihood:
    model: Model
    sample: LikelihoodSample

    def __call__(self, weights: np.ndarray, parameters: np.ndarray) -> Derivatives:
        exited, own = np.asarray(self.sample.exited), self.model.treatments
        with np.errstate(all="ignore"):
            index = self._index(parameters)
            survived = self._integral(self.sample.survived, self._spent[0], parameters, np.exp(index))
            leaving = (
                self._grouped_exit(parameters, index) if self.model.grouped else self._log_hazard(parameters, index)
            )
            values = np.where(exited, leaving.value, 0) - survived.value
            scores = through_index(self.model, self.sample, leaving.slopes * exited - survived.slopes)

        def information() -> np.ndarray:
            covariates, by_index = covariates_of(self.sample), (survived.by_index - leaving.by_index * exited) * weights
            slopes = np.arange(own, own + covariates.width)
            others, in_terms = np.delete(np.arange(len(parameters)), slopes), np.delete(np.arange(len(by_index)), own)
            of_others = survived.curvature(weights) - leaving.curvature(weights * exited)
            whole = np.zeros((len(parameters),) * 2)
            whole[np.ix_(others, others)] = of_others[np.ix_(in_terms, in_terms)]
            whole[np.ix_(others, slopes)] = (by_index @ covariates)[in_terms]
            whole[np.ix_(slopes, others)] = whole[np.ix_(others, slopes)].T
            whole[np.ix_(slopes, slopes)] = covariates.gram(by_index[own])
            return whole

        return Derivatives(values, scores, information)

    def exit_scores(self, parameters: np.ndarray) -> Matrix:
        """Of exact exits."""
        slopes = self._log_hazard(parameters, self._index(parameters)).slopes * np.asarray(self.sample.exited)
        return through_index(self.model, self.sample, slopes)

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
        index = covariates_of(self.sample) @ np.asarray(self.model.unpack(parameters).coefficients)
        # An exit in the first interval may be certain at any index, but the square of its risk must not overflow.
        return np.minimum(index, _CERTAIN_INDEX) if self.model.grouped else index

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

        by_index = sum(hazard.slopes * (slope * (1 - hazard.value)) for hazard, slope in stretches)
        return _Term(np.log(chance), slopes, by_index - slopes * slopes[self.model.treatments], curvature)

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
        slopes = np.vstack([treated[:, sample.pattern], np.ones(len(index)), slopes])
        return _Term(value, slopes, np.zeros(1), lambda weights: np.pad([[weights @ bend]], (len(slopes) - 1, 0)))

    @cached_property
    def _spent(self) -> list[np.ndarray]:
        """[pieces, episodes, patterns]: the time in each piece, for the stretch survived and then the exit's."""
        pieces, widths = np.arange(self.model.pieces)[:, None, None], np.append(self.sample.widths, 0)[:, None, None]
        edges = [self.sample.survived.edges, *(stretch.edges for stretch, _ in self.sample.exit_stretches)]
        return [np.diff(np.where(e.piece > pieces, widths, (e.piece == pieces) * e.within), axis=1) for e in edges]

    def _integral(self, stretch: Stretch, spent: np.ndarray, parameters: np.ndarray, risk: np.ndarray) -> _Term:
        parts, pattern = self.model.unpack(parameters), self.sample.pattern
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
        slopes, effects = np.vstack([outer[0], value, outer[1]]), self.model.treatments
        both = effects + 1

        def curvature(weights: np.ndarray) -> np.ndarray:
            hessian, totals = np.zeros((len(slopes),) * 2), np.bincount(pattern, weights * risk, episodes.shape[1])
            hessian[:effects, :effects] = np.tensordot(by_effect, treated * totals, ((1, 2), (1, 2)))
            hessian[both:, :effects] = np.tensordot(by_baseline, treated * totals, ((1, 2), (1, 2)))
            level = outer[1] @ weights
            hessian[both:, both:] = np.diag(level) if bend is None else [level, [level[1], bend @ totals]]
            return np.tril(hessian) + np.tril(hessian, -1).T

        return _Term(value, slopes, slopes, curvature)
