"""Estimates that are formulas in other quantities. One formula gives the estimate, the replicates and the error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxdur.engine.problem import Part

_IMAGINARY_STEP = 1e-30


@dataclass(frozen=True, eq=False)
class Quantity:
    """`influence(k)` is the derivative of estimate k with respect to the weight of each of `rows`."""

    part: Part
    estimate: np.ndarray
    rows: np.ndarray
    influence: Callable[[int], np.ndarray]
    bandwidth: np.ndarray | None = None


@dataclass(frozen=True)
class Derived:
    """`formula` is plain arithmetic on its inputs, which have one estimate each or all the same number."""

    formula: Callable[..., np.ndarray]
    inputs: Sequence[Quantity]

    @classmethod
    def of(cls, formula: Callable[..., np.ndarray], *terms: "Derived | Quantity") -> "Derived":
        parts = [term if isinstance(term, Derived) else Derived(lambda value: value, [term]) for term in terms]
        inputs = list(dict.fromkeys(quantity for part in parts for quantity in part.inputs))
        places = [[inputs.index(quantity) for quantity in part.inputs] for part in parts]

        def composed(*values: np.ndarray) -> np.ndarray:
            return formula(
                *(part.formula(*(values[k] for k in place)) for part, place in zip(parts, places, strict=True))
            )

        return cls(composed, inputs)

    @property
    def estimate(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.asarray(self.formula(*(quantity.estimate for quantity in self.inputs)), float)
        return np.where(np.isfinite(values), values, np.nan)

    def std_error(self, squared_mass: np.ndarray) -> np.ndarray:
        """The delta method on the rows' influences, so that parts which share rows get their covariance."""
        errors = np.full(len(self.estimate), np.nan)
        for k in map(int, np.flatnonzero(np.isfinite(self.estimate))):
            own = [min(k, len(quantity.estimate) - 1) for quantity in self.inputs]
            point = np.array([quantity.estimate[j] for quantity, j in zip(self.inputs, own, strict=True)])
            slopes = (
                np.imag(self.formula(*(point[:, None] + 1j * _IMAGINARY_STEP * np.eye(len(point))))) / _IMAGINARY_STEP
            )
            influence = np.zeros(len(squared_mass))
            for quantity, j, slope in zip(self.inputs, own, slopes, strict=True):
                influence[quantity.rows] += slope * quantity.influence(j)
            errors[k] = np.sqrt(squared_mass @ influence**2)
        return errors
