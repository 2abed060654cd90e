"""How many independent units each coefficient of a regression rests on.

A coefficient fits the few units that decide it, so their residuals vanish. Robust and bootstrap errors are made of
those residuals, and are then far too small.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxdur.data.design.columns import Design
from jaxdur.data.design.matrix import Matrix, as_array, grouping
from jaxdur.engine.design import FEW_CLUSTERS, few_clusters
from jaxdur.engine.problem import People
from jaxdur.engine.threads import in_parallel
from jaxdur.estimators.common.regression.newton import Curvature
from jaxdur.estimators.common.risk_sets import RiskSets
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.treatments import Treatment

_FEW_UNITS = 10
_NAMED = 4
_CERTAIN = 0.01  # as a share of the exits that a common hazard gives
_BLOCK = 2**22  # values


def warn_of_thin_support(
    study: Study[Settings],
    design: Design,
    treatments: Sequence[Treatment],
    robust: bool | None = None,
    uncertainty: Callable[[], np.ndarray] | None = None,
    infinite: Container[str] = (),
) -> bool:
    """Returns whether it warned of some coefficients. The `infinite` ones have no errors to warn of.

    `robust` says whether the analytic errors are made of residuals. By default that depends on the sampling.
    A likelihood ignores a row whose outcome it takes for certain. The `uncertainty` is nearly zero for those alone.
    """
    warned = study.warn_of_few_clusters(_compared_rows(study.people, design, treatments))
    if few_clusters(study.people) or (study.analytic and not (study.robust if robust is None else robust)):
        return warned
    names = [each.column for each in treatments] + design.names
    # Slopes are named first, so that categories cannot hide them.
    slopes = [False] * len(treatments) + [
        not each.generated and not {*each.numbers} <= design.flags.keys() for each in design.origins
    ]
    judged = [k for k, name in enumerate(names) if name not in infinite]
    if not judged or not study.spells.exited.any():
        return warned
    expected, treated = _expected_exits(study, treatments)
    if uncertainty is not None:
        expected = np.minimum(expected, uncertainty() / _CERTAIN)
    units = effective_units(Matrix.beside(treated, design.values), expected, study.people, design.strata)
    if thin := sorted((k for k in judged if units[k] < _FEW_UNITS), key=lambda k: (not slopes[k], units[k].round(6))):
        listed = ", ".join(f"{names[k]!r} on {min(units[k], _FEW_UNITS - 1):.0f}" for k in thin[:3])
        unit = "people" if study.people.shared_cluster is None else "clusters"
        study.warn(
            f"Some coefficients rest on few {unit}, in effect: {listed}{f' and {len(thin) - 3} more' * (len(thin) > 3)}"
            f". Their {'robust' if study.analytic else 'bootstrap'} errors are too small, and with one or two {unit} "
            "they mean nothing. If you need these coefficients, merge rare categories, take a common category as the "
            "reference, or transform a covariate with outliers."
        )
    return warned or bool(thin)


def _compared_rows(people: People, design: Design, treatments: Sequence[Treatment]) -> Iterator[tuple[str, np.ndarray]]:
    """The rows on either side of each treatment and each dummy. Of many categories, those in the fewest clusters."""
    assert people.cluster is not None
    values, sides = design.values, [(each.column, np.isfinite(each.start)) for each in treatments]
    for place, column in zip(values.places, map(np.ascontiguousarray, values.dense.T), strict=True):
        if ((high := column == column.max()) | (column == column.min())).all():
            sides.append((design.names[place], high))
    for name, rows in sides:
        yield f"those with {name!r}", rows
        yield f"those without {name!r}", ~rows
    for codes, present in zip(values.codes.T, values.amounts.T != 0, strict=True):
        mass = people.mass * present
        squares = sparse.csr_array((mass, (codes, people.cluster)), (values.width, people.cluster.max() + 1)) ** 2
        totals, sizes = (np.bincount(codes, each, values.width) for each in (mass, people.count * present))
        columns = np.flatnonzero(totals)
        # Clusters for each person, up to the number of people beyond which only the clusters count.
        spread = totals[columns] ** 2 / squares.sum(axis=1)[columns] / np.minimum(sizes[columns], FEW_CLUSTERS)
        for column in columns[np.argsort(spread, kind="stable")[:_NAMED]]:
            yield f"those with {design.names[column]!r}", present & (codes == column)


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


def effective_units(
    values: Matrix, information: np.ndarray, people: People, strata: np.ndarray | None = None
) -> np.ndarray:
    """For each coefficient of a weighted linear model with a constant in each stratum: one over the sum of the units'
    squared shares in its variance. `information` is that of one person in each row.
    """
    shares = people.mass * information / (people.mass @ information)
    stratum = np.zeros(len(shares), int) if strata is None else strata[: len(shares)]
    sizes = np.maximum(np.bincount(stratum, shares), 1e-300)
    averaging, own = grouping(stratum, shares / sizes[stratum], len(sizes)), 0 if strata is None else stratum
    values = replace(values, dense=values.dense - (averaging @ values.dense)[own])
    means, gram = values.combined(averaging), values.gram(shares)
    between = as_array(means.T @ (sparse.diags_array(sizes) @ means))
    solve = Curvature(gram - between, np.sqrt(np.maximum(np.diag(gram), 1e-100)) / 100).inverse
    variance = people.squared_mass * information
    # A row, or a person's rows, stand for as many independent people as their count.
    alone = 1 / np.sqrt(people.count) if people.shared_cluster is None else np.ones(len(shares))
    unit = np.arange(len(shares)) if people.cluster is None else people.cluster
    to_units = grouping(unit, alone * variance, unit.max() + 1)

    def of_columns(columns: slice) -> np.ndarray:
        parts = values @ solve[:, columns]
        parts -= (means @ solve[:, columns])[own]
        parts *= parts
        by_unit = to_units @ parts
        squares = np.einsum("ij,ij->j", by_unit, by_unit)
        return np.divide((variance @ parts) ** 2, squares, out=np.full(len(squares), np.inf), where=squares > 0)

    step = max(_BLOCK // len(values), 4)
    runs = (slice(first, first + step) for first in range(0, values.width, step))
    return np.concatenate(list(in_parallel(of_columns, runs, len(values))))
