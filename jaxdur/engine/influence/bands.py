"""The critical value of a simultaneous band, from normal draws with the estimates' correlation."""

from functools import lru_cache

import numpy as np

from jaxdur.core.arrays import AnyArray, namespace
from jaxdur.engine import devices
from jaxdur.engine.compiling import program
from jaxdur.engine.intervals import critical_value
from jaxdur.engine.shapes import bucket

# Along a curve, more points than these add nothing to the largest |t|.
_MOST_POINTS = 500
_DRAWS = (10_000, 40_000)


def band_points(rows: np.ndarray) -> np.ndarray:
    return rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_POINTS)).round().astype(int))]


def band_critical_value(covariance: np.ndarray, level: float) -> float:
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    if (moves := spread > 1e-12 * spread.max(initial=0)).sum() < 2:
        return critical_value(level)
    variances, axes = np.linalg.eigh(covariance[np.ix_(moves, moves)] / np.outer(spread[moves], spread[moves]))
    # The symmetric root does not depend on the order or signs of the axes.
    root = axes * np.sqrt(np.where(variances > 1e-10, variances, 0)) @ axes.T
    normal = _normal_draws(bucket(len(root)))
    draws = normal[: min(len(normal) // len(root), _DRAWS[1]) * len(root)].reshape(len(root), -1)
    quantile = _quantile_of_largest if devices.accelerator() is None else _quantile_on_device
    return max(float(quantile(root, draws, level)), critical_value(level))


def _quantile_of_largest(root: AnyArray, draws: AnyArray, level: float) -> AnyArray:
    xp = namespace(root)
    return xp.quantile(xp.abs(root @ draws).max(axis=0), level)


_quantile_on_device = program()(_quantile_of_largest)


@lru_cache(1)
def _normal_draws(rows: int) -> np.ndarray:
    """Always the same ones, so that a band depends on the data alone."""
    return np.random.default_rng(0).standard_normal(rows * _DRAWS[0])
