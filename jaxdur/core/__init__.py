"""Array programs: pure JAX functions that you can `jit`, `vmap` and `grad` in your own code.

The names exported here are public. They compute in the precision of their arguments, so call them inside
`jax.enable_x64(True)` for float64.
"""

from jaxdur.core.accumulate import cumulative_product, cumulative_sum
from jaxdur.core.kernels import Kernel, Support, kernel_weights, kernel_window
from jaxdur.core.log_rank import log_rank_score, solve_score, transformed_durations
from jaxdur.core.smoothing import smooth
from jaxdur.core.solvers import Solution
from jaxdur.core.survival import (
    at_risk,
    hazard_increments,
    median_duration,
    nelson_aalen,
    product_limit,
    restricted_mean,
)

__all__ = [
    "Kernel",
    "Solution",
    "Support",
    "at_risk",
    "cumulative_product",
    "cumulative_sum",
    "hazard_increments",
    "kernel_weights",
    "kernel_window",
    "log_rank_score",
    "median_duration",
    "nelson_aalen",
    "product_limit",
    "restricted_mean",
    "smooth",
    "solve_score",
    "transformed_durations",
]
