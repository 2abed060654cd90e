"""The partial likelihood at the observed weights: its maximum, its information and each cell's score."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdur.engine.influence.slopes import blocks
from jaxdur.errors import DataError
from jaxdur.estimators.common.risk_sets import ratio
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.proportional.cox_prepare import CoxData
from jaxdur.estimators.proportional.settings import Cox

_NEWTON_STEPS = 50
# Efron's sums have a term for each exit. Where counts make that more than this, neighbouring terms are taken together.
_MOST_TERMS = 2_000_000


class Ties(NamedTuple):
    """Terms of the likelihood: each has its slot, a weight, and the share of the slot's exits that have `gone`."""

    slot: np.ndarray
    weight: np.ndarray
    gone: np.ndarray
    exits: np.ndarray  # their weight in each slot

    @classmethod
    def of(cls, data: CoxData, efron: bool) -> "Ties":
        exits, tied = (
            np.bincount(data.last, each * data.exited, len(data.times)) for each in (data.weights, data.people)
        )
        terms = np.minimum(tied, max(64, _MOST_TERMS // len(tied)) if efron else 1).astype(int)
        slot = np.repeat(np.arange(len(terms)), terms)
        gone = (np.arange(len(slot)) - (np.cumsum(terms) - terms)[slot] + 0.5) / terms[slot] - 0.5 / tied[slot]
        return cls(slot, exits[slot] / terms[slot], gone * efron, exits)


@dataclass(frozen=True)
class Partial:
    """The partial likelihood at `parameters`. A `factor` weights each slot's part in a score or in the information."""

    data: CoxData
    ties: Ties
    parameters: np.ndarray

    @cached_property
    def index(self) -> np.ndarray:
        return self.parameters @ self.data.design

    @cached_property
    def risk(self) -> np.ndarray:
        return np.exp(np.minimum(self.index, 300))

    def _totals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over those at risk in each slot, and over its exits."""
        data, size = self.data, len(self.data.times)
        leaving, exiting = np.bincount(self._place, values, 2 * size).reshape(-1, 2).T
        leaving = leaving + exiting - (0 if data.entered is None else np.bincount(data.entered, values, size))
        return np.cumsum(leaving[::-1])[::-1], exiting

    @cached_property
    def _place(self) -> np.ndarray:
        return 2 * self.data.last + self.data.exited

    @cached_property
    def _denominators(self) -> np.ndarray:
        at_risk, exiting = self._totals(self.data.weights * self.risk)
        return np.maximum(
            np.maximum(at_risk, exiting)[self.ties.slot] - self.ties.gone * exiting[self.ties.slot], 1e-150
        )

    def _sums(self, power: int) -> np.ndarray:
        """For each slot, Σ weight · goneᵏ / denominator ** power, with k from zero to `power`."""
        ties, terms = self.ties, self.ties.weight / self._denominators**power
        return np.array([np.bincount(ties.slot, terms * ties.gone**k, len(ties.exits)) for k in range(power + 1)])

    @cached_property
    def first(self) -> np.ndarray:
        """The hazard's increments, and how much of them an exit is spared."""
        return self._sums(1)

    @cached_property
    def second(self) -> np.ndarray:
        return self._sums(2)

    @cached_property
    def moments(self) -> np.ndarray:
        """[covariates, at risk and exits, slots]: the totals of risk times each covariate."""
        totals, weighted = np.empty((len(self.parameters), 2, len(self.data.times))), self.data.weights * self.risk
        for own, column in zip(totals, self.data.design, strict=True):
            own[0], own[1] = self._totals(weighted * column)
        return totals

    def while_at_risk(self, increments: np.ndarray, spared: np.ndarray) -> np.ndarray:
        """For each cell, the sum of `increments` over its slots, less what it is `spared` as an exit."""
        running = np.cumsum(increments)
        whole = np.column_stack([running, running - spared]).ravel()[self._place]
        return whole if self.data.entered is None else whole - running[self.data.entered]

    @cached_property
    def value(self) -> float:
        return float(self.data.weights * self.data.exited @ self.index - self.ties.weight @ np.log(self._denominators))

    def _martingale(self, factor: np.ndarray) -> np.ndarray:
        return self.data.exited * factor[self.data.last] - self.risk * self.while_at_risk(*(factor * self.first))

    def gradient(self, factor: np.ndarray) -> np.ndarray:
        return self.data.design @ (self.data.weights * self._martingale(factor))

    def information(self, factor: np.ndarray) -> np.ndarray:
        design, total = self.data.design, np.zeros((len(self.parameters),) * 2)
        exposure = self.data.weights * self.risk * self.while_at_risk(*(factor * self.first))
        for rows in _slices(len(exposure), len(design)):
            total += design[:, rows] * exposure[rows] @ design[:, rows].T
        for rows in _slices(len(factor), len(design)):
            (at_risk, exiting), (none, once, twice) = (
                self.moments[..., rows].swapaxes(0, 1),
                factor[rows] * self.second[:, rows],
            )
            total -= (none * at_risk - once * exiting) @ at_risk.T + (twice * exiting - once * at_risk) @ exiting.T
        return (total + total.T) / 2

    def residuals(self, factor: np.ndarray) -> np.ndarray:
        """[covariates, cells]: each cell's score per unit of weight (Lin and Wei 1989)."""
        data, (none, once, twice) = self.data, factor * self.second
        scores = data.design * self._martingale(factor)
        for own, (at_risk, exiting) in zip(scores, self.moments, strict=True):
            mean = ratio(factor * (self.first[0] * at_risk - self.first[1] * exiting), self.ties.exits)
            drift = self.while_at_risk(none * at_risk - once * exiting, once * at_risk - twice * exiting)
            own += self.risk * drift - data.exited * mean[data.last]
        return scores


def _slices(length: int, width: int) -> list[slice]:
    return [slice(rows[0], rows[-1] + 1) for rows in blocks(np.arange(length), 8 * width)]


class CoxFit(NamedTuple):
    partial: Partial
    inverse_information: np.ndarray
    null_value: float
    converged: bool


def fit_cox(study: Study[Cox], data: CoxData) -> CoxFit:
    state = Partial(data, Ties.of(data, study.args.ties == "efron"), np.zeros(len(data.names)))
    ones, null_value, converged = np.ones(len(data.times)), state.value, False
    for iteration in range(_NEWTON_STEPS):
        gradient, (curvature, directions) = state.gradient(ones), np.linalg.eigh(state.information(ones))
        if iteration == 0 and (flat := curvature < 1e-9 * state.ties.exits.sum()).any():
            idle = _named(data, np.abs(directions[:, flat]).max(axis=1) > 0.1)
            raise DataError(
                f"The partial likelihood does not depend on {idle}, "
                "alone or together: it is the same for everyone at risk at each exit, as within strata or where it "
                "changes with time alone. Leave it out."
            )
        inverse = directions / np.maximum(curvature, 1e-14) @ directions.T
        step = inverse @ gradient
        # Towards infinity, a step stays as long while it gains ever less.
        drifting = np.abs(step) * np.abs(data.design).max(axis=1) > 0.1 if gradient @ step < 1e-7 else None
        if converged := drifting is not None and (bool(drifting.any()) or gradient @ step < 1e-14):
            break
        state = _climbed(state, step / max(np.abs(step).max() / 2, 1))
    if not converged or drifting is None:
        study.warn(f"The partial likelihood did not converge in {_NEWTON_STEPS} Newton steps. Try a simpler model.")
    elif drifting.any():
        converged = False
        study.warn(
            f"The coefficient of {_named(data, drifting)} runs to infinity, so its estimate and error mean nothing. It "
            "marks spells that all exit before the others, or never. Merge categories, or leave it out."
        )
    return CoxFit(state, inverse, null_value, converged)


def _climbed(state: Partial, step: np.ndarray) -> Partial:
    vars(state).pop("moments", None)  # A large sample has no room for two of them.
    for _ in range(30):
        moved = Partial(state.data, state.ties, state.parameters + step)
        if moved.value >= state.value - 1e-12 * abs(state.value):
            return moved
        step = step / 2
    return state


def _named(data: CoxData, chosen: np.ndarray) -> str:
    return ", ".join(repr(name) for name, own in zip(data.names, chosen, strict=True) if own)
