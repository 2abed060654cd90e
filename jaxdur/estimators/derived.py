"""Estimates that are formulas in other quantities. One formula gives the estimate, the replicates and the error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxdur.engine.problem import Part, Sample
from jaxdur.estimators.analysis import Block
from jaxdur.estimators.quantities import Quantity
from jaxdur.estimators.study import Study

_IMAGINARY_STEP = 1e-30


@dataclass(frozen=True)
class Derived:
    """`formula` is plain arithmetic on its inputs, which have one estimate each or all the same number."""

    formula: Callable[..., Any]
    inputs: Sequence[Quantity]

    @classmethod
    def of(cls, formula: Callable[..., Any], *terms: "Derived | Quantity") -> "Derived":
        parts = [term if isinstance(term, Derived) else Derived(lambda value: value, [term]) for term in terms]
        inputs = list(dict.fromkeys(quantity for part in parts for quantity in part.inputs))
        places = [[inputs.index(quantity) for quantity in part.inputs] for part in parts]

        def composed(*values: Any) -> Any:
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


class Report:
    """Collects the rows of one group's table, and how to get each from the statistics' outputs."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.blocks: list[Block] = []
        self._derived: list[Derived] = []

    def add(
        self,
        term: str,
        value: Derived | Quantity,
        index: dict[str, Any],
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> Block:
        """All rows of a term share one simultaneous band."""
        derived = Derived.of(lambda same: same, value)
        error = derived.std_error(self.study.people.squared_mass) if self.study.analytic else None
        self._derived.append(derived)
        self.blocks.append(Block(term, derived.estimate, error, index, bounds=bounds, curve=True, band=term))
        return self.blocks[-1]

    def add_part(self, block: Block, part: Part) -> None:
        """An estimate that comes with its own statistic and error."""
        self._derived.append(Derived(lambda same: same, [Quantity(part, block.estimate, np.empty(0), np.zeros)]))
        self.blocks.append(block)

    def set_interval(self, block: Block, interval: tuple[np.ndarray, np.ndarray]) -> None:
        self.blocks = [replace(each, interval=interval) if each is block else each for each in self.blocks]

    def finish(self) -> tuple[Sample, Callable[[np.ndarray], np.ndarray]]:
        """Puts the blocks in the order of their terms."""
        terms = list(dict.fromkeys(block.term for block in self.blocks))
        order = sorted(range(len(self.blocks)), key=lambda k: terms.index(self.blocks[k].term))
        self.blocks, derived = [self.blocks[k] for k in order], [self._derived[k] for k in order]
        quantities = list(dict.fromkeys(quantity for each in derived for quantity in each.inputs))

        def combine(outputs: np.ndarray) -> np.ndarray:
            pieces = np.split(outputs, np.cumsum([len(quantity.estimate) for quantity in quantities]))
            values = dict(zip(quantities, pieces, strict=False))
            return np.concatenate([each.formula(*(values[quantity] for quantity in each.inputs)) for each in derived])

        return Sample(self.study.people, [quantity.part for quantity in quantities]), combine
