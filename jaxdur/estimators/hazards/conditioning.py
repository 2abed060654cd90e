"""Kernel weights in continuous covariates, for estimates conditional on their values."""

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from jaxdur import limits
from jaxdur.core.kernels import POWERS
from jaxdur.errors import DataError
from jaxdur.estimators.common.study import Study, describe
from jaxdur.estimators.hazards.settings import ConditionalSettings

_QUARTILES = (0.25, 0.5, 0.75)


class Neighbourhood(NamedTuple):
    """Values of the covariates, and every row's product-kernel weight there."""

    point: dict[str, float]
    closeness: np.ndarray | None
    bandwidths: dict[str, float]


def with_given_values(study: Study[ConditionalSettings]) -> dict[str, list[float]]:
    """The values to condition on. Those not given are the quartiles of the whole sample, so that groups compare."""
    given = {}
    for column, values in (study.args.given or {}).items():
        if values is None:
            numbers = study.table.numbers(column)
            values = np.unique(
                np.quantile(numbers, _QUARTILES, method="inverted_cdf", weights=study.people.mass)
            ).tolist()
        given[column] = values
    size = prod(map(len, given.values())) * len(study.table)
    limits.require(size, limits.WORKING_VALUES // 5, "Rows × combinations of given values", "Give fewer values.")
    return given


def covariate_bandwidths(study: Study[ConditionalSettings], given: dict[str, list[float]]) -> dict[str, float]:
    """By default the normal reference rule, at the rate for smoothing over time and the covariates together."""
    stated = study.args.given_bandwidth
    if stated is not None:
        if len(stated) not in (1, len(given)):
            raise DataError(f"given_bandwidth needs one number for each of the {len(given)} columns in given.")
        return dict(zip(given, stated * len(given), strict=False))
    bandwidths = {}
    for column in given:
        values, mass = study.table.numbers(column), study.people.mass
        if np.ptp(values) == 0:
            raise DataError(f"Column {column!r} in given is constant. Leave it out.")
        spread = np.sqrt(np.average((values - np.average(values, weights=mass)) ** 2, weights=mass))
        kernel_spread = (2 * POWERS[study.args.kernel] + 3) ** -0.5
        bandwidths[column] = float(1.06 * spread / kernel_spread * study.people.count.sum() ** (-1 / (len(given) + 5)))
    return bandwidths


def kernel_weight(study: Study[ConditionalSettings], distance: np.ndarray) -> np.ndarray:
    """Of a `distance` in bandwidths, up to a constant factor."""
    return np.where(np.abs(distance) <= 1, (1 - distance**2) ** POWERS[study.args.kernel], 0)


def neighbourhoods(study: Study[ConditionalSettings], given: dict[str, list[float]]) -> Iterator[Neighbourhood]:
    """One for each combination of values. Without `given`, a single one that is everywhere."""
    if not given:
        yield Neighbourhood({}, None, {})
        return
    bandwidths, columns = covariate_bandwidths(study, given), {name: study.table.numbers(name) for name in given}
    for values in product(*given.values()):
        point, closeness = dict(zip(given, values, strict=True)), np.ones(len(study.table))
        for name, value in point.items():
            closeness *= kernel_weight(study, (columns[name] - value) / bandwidths[name])
        if not closeness.any():
            ranges = "; ".join(f"{name} runs from {v.min():g} to {v.max():g}" for name, v in columns.items())
            raise DataError(f"No spell is near {describe(point)} ({ranges}). Change given, or widen given_bandwidth.")
        yield Neighbourhood(point, closeness, bandwidths)


def bandwidth_facts(study: Study[ConditionalSettings], given: dict[str, list[float]]) -> dict[str, float]:
    return {f"bandwidth_{name}": value for name, value in covariate_bandwidths(study, given).items()} if given else {}
