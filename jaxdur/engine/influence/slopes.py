"""What an estimator says of its influence function: the derivative of its outputs in each cell's weight."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdur.engine.problem import Cells, People

# How many derivatives are held at once.
BLOCK_VALUES = 2**21
IMAGINARY_STEP = 1e-30

# From cells in ascending order to the derivatives [cells, outputs].
AtCells = Callable[[np.ndarray], np.ndarray]


class Slopes(NamedTuple):
    """`select` takes the numbers of some outputs, in ascending order. Nothing is computed for all cells at once."""

    cells: Cells
    outputs: int
    select: Callable[[np.ndarray], AtCells]

    @classmethod
    def held(cls, cells: Cells, values: np.ndarray) -> "Slopes":
        """From `values` [outputs, cells]."""
        return cls(cells, len(values), lambda outputs: lambda chosen: values[np.ix_(outputs, chosen)].T)


@dataclass(frozen=True)
class Influence:
    """One sample. `jacobian` maps the outputs of all `parts` to its estimates, if they are not the same."""

    people: People
    parts: Sequence[Slopes]
    jacobian: np.ndarray | sparse.csr_array | None = None

    @property
    def mapping(self) -> sparse.csr_array:
        if self.jacobian is None:
            return sparse.eye_array(sum(part.outputs for part in self.parts), format="csr")
        return sparse.csr_array(self.jacobian)


def blocks(items: np.ndarray, width: int) -> Iterator[np.ndarray]:
    size = max(BLOCK_VALUES // max(width, 1), 16)
    return (items[first : first + size] for first in range(0, len(items), size))


def jacobian_of(formula: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    """Of plain arithmetic on the columns of [inputs, columns], by a complex step."""
    with np.errstate(all="ignore"):
        return slopes_of(formula(point[:, None] + IMAGINARY_STEP * 1j * np.eye(len(point))))


def slopes_of(moved: np.ndarray) -> np.ndarray:
    """From values after a complex step. A value that is not finite is no estimate, and gets a slope of zero."""
    slopes = np.imag(moved) / IMAGINARY_STEP
    return np.where(np.isfinite(np.real(moved)), np.where(np.isfinite(slopes), slopes, np.nan), 0)
