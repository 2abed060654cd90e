"""How many independent units each coefficient of a regression rests on.

A coefficient fits the few units that decide it, so their residuals vanish. Robust and bootstrap errors are made of
those residuals, and are then far too small.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from jaxdur.data.formulas import Design
from jaxdur.engine.design import few_clusters
from jaxdur.engine.problem import People
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.treatments import Treatment, compared_rows

_FEW_UNITS = 10
_BLOCK = 2**20  # values


def warn_of_thin_support(
    study: Study[Settings], design: Design, treatments: Sequence[Treatment], robust: bool | None = None
) -> None:
    """`robust` says whether the analytic errors are made of residuals. By default that depends on the sampling."""
    if study.warn_of_few_clusters(compared_rows(design, treatments)) or few_clusters(study.people):
        return
    if study.analytic and not (study.robust if robust is None else robust):
        return
    names = [each.column for each in treatments] + design.names
    if not names or not study.spells.exited.any():
        return
    expected, treated = _expected_exits(study, treatments)
    units = effective_units(lambda rows: np.column_stack([treated[rows], design.values[rows]]), expected, study.people)
    if len(thin := [k for k in np.argsort(units.round(6), kind="stable") if units[k] < _FEW_UNITS]):
        listed = ", ".join(f"{names[k]!r} on {units[k]:.0f}" for k in thin[:3])
        unit = "clusters" if study.clustered and study.people.copies is None else "people"
        study.warn(
            f"Some coefficients rest on few {unit}, in effect: {listed}{f' and {len(thin) - 3} more' * (len(thin) > 3)}"
            f". Their {'robust' if study.analytic else 'bootstrap'} errors are too small, and with one or two {unit} "
            "they mean nothing. If you need these coefficients, merge rare categories, take a common category as the "
            "reference, or transform a covariate with outliers."
        )


def _expected_exits(study: Study[Settings], treatments: Sequence[Treatment]) -> tuple[np.ndarray, np.ndarray]:
    """Of each row if all had one hazard, and [rows, treatments]: the share of them under each treatment."""
    sets = RiskSets.of(study.spells, study.people)
    cumulative = np.cumsum(sets.increments)
    low, high = 0.0 if sets.entered is None else cumulative[sets.entered], cumulative[sets.last]
    treated = np.zeros((len(high), len(treatments)))
    for share, each in zip(treated.T, treatments, strict=True):
        begins, ends = (cumulative[sets.slot(edge)] for edge in (np.where(each.start > 0, each.start, -1), each.until))
        np.divide(np.clip(ends, low, high) - np.clip(begins, low, high), high - low, out=share, where=high > low)
    return high - low, treated.clip(0)


def effective_units(columns: Callable[[slice], np.ndarray], information: np.ndarray, people: People) -> np.ndarray:
    """For each coefficient of a weighted linear model with a constant: one over the sum of the units' squared shares in
    its variance. `columns` gives the design of some rows, and `information` is that of one person in each row.
    """
    width, mass = columns(slice(1)).shape[1], people.mass * information

    def blocks() -> Iterator[slice]:
        step = max(_BLOCK // width, 1)
        return (slice(first, first + step) for first in range(0, len(mass), step))

    mean = sum(mass[rows] @ columns(rows) for rows in blocks()) / mass.sum()
    gram = np.zeros((width, width))
    for rows in blocks():
        scaled = (columns(rows) - mean) * np.sqrt(mass[rows, None])
        gram += scaled.T @ scaled
    scale = np.where(np.diag(gram) > 0, np.sqrt(np.diag(gram)), np.inf)
    solve = np.linalg.pinv(gram / np.outer(scale, scale), hermitian=True) / scale[:, None]
    variance = people.squared_mass * information
    total, squares = np.zeros((2, width))
    unit = people.cluster
    by_unit = np.zeros((0 if unit is None else unit.max() + 1, width))
    for rows in blocks():
        parts = ((columns(rows) - mean) @ solve) ** 2 * variance[rows, None]
        total += parts.sum(axis=0)
        if unit is None:
            squares += (1 / people.count[rows]) @ parts**2
        else:
            # A person's rows stand for as many independent people as their count.
            alone = np.ones(len(parts)) if people.copies is None else 1 / np.sqrt(people.count[rows])
            units, place = np.unique(unit[rows], return_inverse=True)
            by_unit[units] += sparse.csr_array((alone, (place, np.arange(len(parts))))) @ parts
    squares += (by_unit**2).sum(axis=0)
    return np.divide(total**2, squares, out=np.full(width, np.inf), where=squares > 0)
