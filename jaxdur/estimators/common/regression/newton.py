"""Newton's method with a line search, for every likelihood that is maximised at the observed weights.

Towards an infinite coefficient a likelihood goes on rising, by ever less, and its curvature in that direction dies out.
So the search stops only when the next step is both short and gains nothing. A direction whose curvature has gone is
*flat*: the solver holds it still, and finishes the others.

`jaxdur.core.regression.maximise` is the batched form, which refits replicates from the maximum that is found here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack, solve_triangular

from jaxdur.core.regression.maximise import Status

_MOST_STEPS = 200
_MOST_TRIALS = 60
# These three are in units of the linear index. Where a unit step has this curvature, its standard error is 3,000.
_FLAT = 1e-7
_LONGEST_STEP = 5.0
_SHORT_STEP = 1e-2
# The share of a long sum that rounding may account for.
_ROUNDING = 1e-13


class Point(Protocol):
    """A log likelihood at some parameters. The derivatives are read only where they are needed."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> np.ndarray: ...
    @property
    def information(self) -> np.ndarray: ...


P = TypeVar("P", bound=Point)


class Curvature:
    """An information matrix, split into its flat directions and the rest.

    `reach` is how far a unit of each parameter moves the index. If the likelihood need not be `concave`, curvature of
    the wrong sign is reversed, so that steps still climb.
    """

    def __init__(self, information: np.ndarray, reach: np.ndarray, concave: bool = True) -> None:
        self.information, self._reach = information, reach
        # In these units, a direction is flat if its curvature is below one.
        self._unit = 1 / np.sqrt(_FLAT * reach**2 + _ROUNDING * np.abs(np.diag(information)))
        scaled = information * np.outer(self._unit, self._unit)
        self._factor, order, rank = _pivoted_cholesky(scaled)
        self.is_concave = True
        if rank < len(scaled) and not concave:
            values, vectors = np.linalg.eigh(scaled)
            self.is_concave = bool(values[0] > -1)
            self._factor, order, rank = _pivoted_cholesky(vectors * np.abs(values) @ vectors.T)
        self._curved, self.held = order[:rank], order[rank:]

    @cached_property
    def _triangle(self) -> np.ndarray:
        return np.triu(self._factor[: len(self._curved), : len(self._curved)])

    @cached_property
    def flat(self) -> np.ndarray:
        """[parameters, directions]. Each direction moves one of the `held` parameters by one, and no other of them."""
        directions = np.zeros((len(self._unit), len(self.held)))
        directions[self.held, np.arange(len(self.held))] = 1
        if len(self._curved) and len(self.held):
            rank = len(self._curved)
            directions[self._curved] = -solve_triangular(self._triangle, self._factor[:rank, rank:])
        return directions * self._unit[:, None] / self._unit[self.held]

    def step(self, gradient: np.ndarray) -> np.ndarray:
        step = np.zeros(len(gradient))
        if len(curved := self._curved):
            step[curved] = lapack.dpotrs(self._triangle, (gradient * self._unit)[curved])[0] * self._unit[curved]
        # A flat direction that still slopes has been overshot, and the way back is far.
        slopes = gradient @ self.flat * self._unit[self.held] ** 2
        return step + self.flat @ np.where(np.abs(slopes * self._reach[self.held]) > 1e3, slopes, 0)

    @cached_property
    def root(self) -> np.ndarray:
        """A square matrix whose product with its transpose is the `inverse`."""
        root = np.zeros((len(self._unit),) * 2)
        if rank := len(self._curved):
            root[self._curved, :rank] = lapack.dtrtri(self._triangle)[0]
        return root * self._unit[:, None]

    @cached_property
    def inverse(self) -> np.ndarray:
        """Zero for the `held` parameters. It gives the right variance of whatever no flat direction moves."""
        return self.root @ self.root.T


def _pivoted_cholesky(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """It takes the most curved parameter first, and stops when those that are left have a curvature below one."""
    if not len(matrix) or np.diag(matrix).max() <= 1:
        return matrix, np.arange(len(matrix)), 0
    factor, order, rank, _ = lapack.dpstrf(matrix, tol=1.0)
    return factor, order - 1, rank


@dataclass(frozen=True)
class Maximum(Generic[P]):
    """`point` is the last that was evaluated, and `parameters` are one short step beyond it.

    `drift` is the part of the way from the start that lies in flat directions, and so leads to infinity.
    """

    point: P
    parameters: np.ndarray
    curvature: Curvature
    drift: np.ndarray
    status: Status


def newton(
    at: Callable[[np.ndarray], P],
    start: np.ndarray,
    reach: np.ndarray,
    *,
    tolerance: float = 1e-14,
    concave: bool = True,
    dear: bool = False,
    rough: Curvature | None = None,
) -> Maximum[P]:
    """Climb until a step would gain less than `tolerance`. `reach` and `concave` are as in `Curvature`.

    If the information is `dear`, an old one serves while the gains shrink quickly. The first may be a `rough` one.
    """
    parameters, point, curvature = start, at(start), rough
    previous, gains, found = np.zeros(len(start)), [np.inf, np.inf], False
    for _ in range(_MOST_STEPS):
        afresh = not dear or gains[-1] < 30 * tolerance or gains[-1] > gains[-2] / 10
        if afresh := afresh or curvature is None:
            if not np.isfinite(point.information).all():
                break
            curvature = Curvature(point.information, reach, concave)
        assert curvature is not None
        step = curvature.step(point.gradient)
        gains.append(float(step @ point.gradient))
        at_rounding = gains[-2] / 2 < gains[-1] < 1e-10
        if afresh and (gains[-1] < tolerance or at_rounding) and np.abs(step * reach).max(initial=0) < _SHORT_STEP:
            parameters, found = parameters + step, True
            break
        step = _shortened(step, point.gradient, curvature.information, reach)
        if (moved := _line_search(at, parameters, point, step, previous)) is None:
            break
        (parameters, point), previous = moved, step
    else:
        # Where the held parameters take turns, the search creeps on along a flat direction without gaining.
        found = curvature is not None and len(curvature.held) > 0 and max(gains[-2:]) < _FLAT
    curvature = curvature or Curvature(np.zeros((len(start),) * 2), reach)
    drift = curvature.flat @ (parameters - start)[curvature.held]
    status = Status.INFINITE if np.abs(drift * reach).max(initial=0) > _SHORT_STEP else Status.MAXIMUM
    return Maximum(point, parameters, curvature, drift, status if found else Status.FAILED)


def _shortened(step: np.ndarray, gradient: np.ndarray, information: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A rare category may ask for a huge step. Clipping it spares the others, unless they must move together."""
    if (longest := np.abs(step * reach).max(initial=0)) <= _LONGEST_STEP:
        return step
    clipped, scaled = np.clip(step * reach, -_LONGEST_STEP, _LONGEST_STEP) / reach, step * _LONGEST_STEP / longest
    gains = [gradient @ each - abs(each @ information @ each) / 2 for each in (clipped, scaled)]
    return clipped if gains[0] > max(gains[1], 0) else scaled


def _line_search(
    at: Callable[[np.ndarray], P], parameters: np.ndarray, point: P, step: np.ndarray, previous: np.ndarray
) -> tuple[np.ndarray, P] | None:
    """Halve the step until it gains. If it gains at once, go on along the part that repeats the `previous` step.

    Steps repeat on the way to infinity, and while a far value that will bear no risk still decides the curvature.
    """
    rounding, slope = _ROUNDING * (1 + abs(point.value)), step @ point.gradient
    for halvings in range(_MOST_TRIALS):
        length = 0.5**halvings
        if (trial := at(parameters + length * step)).value >= point.value + 1e-4 * length * slope - rounding:
            break
    else:
        return None
    parameters, further = parameters + length * step, np.where(step * previous > previous**2 / 2, step, 0)
    if length == 1 and further @ point.gradient > slope / 5:
        for _ in range(_MOST_TRIALS):
            if not (beyond := at(parameters + further)).value > trial.value + rounding:
                break
            parameters, trial, further = parameters + further, beyond, 2 * further
    return parameters, trial
