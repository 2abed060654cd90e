"""Checks that clusters and strata leave enough independent units to measure a variance by."""

import numpy as np

from jaxdur.engine.problem import People, distinct_rows
from jaxdur.errors import DataError, plural

FEW_CLUSTERS = 30


def straddling_rows(people: People) -> np.ndarray:
    """Rows whose stratum is not that of their cluster's first row."""
    if people.cluster is None or people.stratum is None:
        return np.zeros(len(people.weight), bool)
    _, first, cluster = np.unique(people.cluster, return_index=True, return_inverse=True)
    return people.stratum != people.stratum[first][cluster]


def _effective_number(sizes: np.ndarray) -> float:
    return sizes.sum() ** 2 / (sizes @ sizes) if sizes.any() else np.inf


def few_clusters(people: People) -> list[str]:
    if people.shared_cluster is None:
        return []
    sizes = np.bincount(people.shared_cluster, people.mass)
    count, effective = int((sizes > 0).sum()), _effective_number(sizes)
    if count < FEW_CLUSTERS:
        return [f"With only {plural(count, 'cluster')}, intervals are likely to be too narrow."]
    if effective < FEW_CLUSTERS * 2 / 3:
        return [
            f"The {count:,} clusters are so unequal that they count as {effective:.0f}, so intervals may be too narrow."
        ]
    return []


def clusters_holding(people: People, rows: np.ndarray) -> int | None:
    """The effective number of clusters that the marked rows lie in, if it is too few to measure their variance by."""
    assert people.cluster is not None
    effective = _effective_number(np.bincount(people.cluster, people.mass * rows))
    # A few scattered people are a small sample, but not a clustered one.
    return round(effective) if effective < min(FEW_CLUSTERS, people.count @ rows) / 2 else None


def design_warnings(people: People) -> list[str]:
    warnings, size, stratum, unit = [], people.count, people.stratum, "person"
    if people.cluster is not None:
        _, example = distinct_rows([people.cluster], len(size))
        size, unit = (np.ones(len(example)), "cluster") if people.copies is None else (size[example], unit)
        stratum = None if stratum is None else stratum[example]
        if size.sum() < 2:
            raise DataError("All rows are in one cluster, so there is nothing to resample. Use finer clusters.")
        warnings += few_clusters(people)
    if stratum is not None and (single := (np.bincount(stratum, size) == 1).sum()):
        warnings.append(
            f"{plural(single, 'stratum group')} with a single {unit} cannot vary, which understates the standard "
            "errors. Merge small strata."
        )
    return warnings
