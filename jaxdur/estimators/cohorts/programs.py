"""The one statistic that the cohort estimators add to those of curves and hazards."""

from jax import Array


def total_weight(_: None, weights: Array) -> tuple[Array, Array]:
    return weights, weights[0] >= 0
