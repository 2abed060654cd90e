"""Noticing that exits fall on whole days, weeks or some other equal steps."""

from typing import NamedTuple

import numpy as np

from jaxdur.errors import DataError

_MOST_POINTS = 200_000
# Days divided by 365.25 and rounded to a few decimals miss their lattice by a few hundredths of a step.
_ROUNDED = 0.05
_EXACT = 1e-6
_ENOUGH_FOR_ROUNDED = 12


class Lattice(NamedTuple):
    origin: float
    step: float

    def position(self, times: np.ndarray | float) -> np.ndarray:
        """In steps from the origin, and whole for times that lie on the lattice but for rounding."""
        steps = (np.asarray(times) - self.origin) / self.step
        return np.where(np.abs(steps - np.round(steps)) <= _ROUNDED, np.round(steps), steps)

    def time(self, position: np.ndarray | float) -> np.ndarray:
        return self.origin + np.asarray(position) * self.step

    def snap(self, times: np.ndarray) -> np.ndarray:
        return self.time(self.position(times))


def find_lattice(exit_times: np.ndarray, tied: bool, step: float | None) -> Lattice | None:
    """`exit_times` are distinct and sorted. A `step` of zero says that time is continuous, and None asks."""
    if step == 0 or not len(exit_times):
        return None
    if step is not None:
        return _stated(exit_times, step)
    gaps = np.diff(exit_times)
    gaps = gaps[gaps > 1e-12 * exit_times[-1]]
    if len(gaps) < (1 if tied else 2):
        return None
    for divisor in range(1, 9):
        guess = gaps[gaps < 1.25 * gaps.min()].mean() / divisor
        if (exit_times[-1] - exit_times[0]) / guess > _MOST_POINTS:
            return None
        short = gaps[gaps < 10 * gaps.min()]
        position = np.round((exit_times - exit_times[0]) / (short.sum() / np.round(short / guess).sum()))
        lattice = Lattice(float(exit_times[0]), float((exit_times[-1] - exit_times[0]) / position[-1]))
        tolerance = _ROUNDED if tied and divisor == 1 and len(gaps) >= _ENOUGH_FOR_ROUNDED else _EXACT
        if np.abs(lattice.time(position) - exit_times).max() <= tolerance * lattice.step:
            return lattice
    return None


def _stated(exit_times: np.ndarray, step: float) -> Lattice | None:
    lattice = Lattice(float(exit_times[0]), step)
    position = lattice.position(exit_times)
    if (stray := exit_times[position != np.round(position)]).size:
        raise DataError(
            f"With time_step={step:g}, exits must lie whole steps apart, but there is one at {exit_times[0]:g} and one "
            f"at {stray[0]:g}. Round the durations, or pass time_step=0 to treat time as continuous."
        )
    return lattice if position[-1] <= _MOST_POINTS else None
