"""How near each kernel comes to the limit of the machine that bounds it, with both measured in this run."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Row, alternate, workload
from jaxdur import core
from jaxdur.core import bandwidths
from jaxdur.core.regression import logits
from jaxdur.data.design.matrix import Matrix
from jaxdur.engine.compiling import program
from jaxdur.engine.weights.bits import Chunk, random_bits
from jaxdur.engine.weights.schemes import make_sampler
from jaxdur.estimators.common.regression.logits import risks_of
from jaxdur.jobs.throughput import prepare_workload

RNG = np.random.default_rng(0)


def ready(function: Callable[..., Any], *arguments: Any, heavy: bool = False) -> Callable[[], Any]:
    with jax.enable_x64(True):
        placed, compiled = jax.device_put(arguments), program(heavy=heavy)(function)
    return lambda: jax.block_until_ready(compiled(*placed))


@workload
def kernels() -> Iterator[Row]:
    cells, weights = 1536, RNG.random((1536, 512))
    chunk, square = Chunk(np.uint64(1), np.arange(512, dtype=np.uint32)), RNG.random((1024, 1024))
    # Each limit is the simplest program of its kind, with the amount that it does in a call.
    limits = {
        "matrix products": (ready(jnp.matmul, square, square), 2 * 1024**3 / 1e9, "GFLOP/s"),
        "memory bandwidth": (ready(lambda x: x + 1, weights), 2 * weights.nbytes / 1e9, "GB/s"),
        "random bits": (ready(lambda c: random_bits(c, cells // 2), chunk), 4 * weights.size / 1e9, "GB/s"),
    }
    with jax.enable_x64(True):
        sampler = jax.device_put(make_sampler("poisson", RNG.integers(1, 200, cells), None))
    operators = bandwidths.ErrorOperators(*RNG.random((2, 25, 101, 201)))
    risks = risks_of(
        Matrix.of(RNG.random((65_536, 46))), np.zeros(65_536, int), np.zeros(65_536, int), RNG.random(65_536) < 0.1, 1
    )
    times, at = np.arange(cells, dtype=float), np.linspace(0, cells, 128)[:, None]
    part = prepare_workload("iv_rank", 8192, 2).analysis.fits[0].sample.parts[0]

    def smooth(times: Any, mass: Any, at: Any) -> Any:
        return core.smooth(times, mass, core.kernel_window(core.Kernel(), core.Support(0.0, 1536.0), at, 40.0))

    def gradient(risks: Any, weights: Any, coefficients: Any) -> Any:
        return logits.expected_sums(risks, weights, 0, coefficients, 2048)

    def rank_score(arrays: Any, weights: Any) -> Any:
        return part.statistic.solver.score(arrays, arrays.estimate, weights)

    # The amounts are the least that each must do: inputs read once and outputs written once, or the products' flops.
    for name, call, amount, limit in (
        ("Poisson weights", lambda: sampler.draw(chunk).block_until_ready(), 4 * weights.size, "random bits"),
        ("Running sums", ready(core.cumulative_sum, weights), 2 * weights.nbytes, "memory bandwidth"),
        ("Kernel sums", ready(smooth, times, weights, at), 8 * 512 * (cells + 128), "memory bandwidth"),
        (
            "Bandwidth errors",
            ready(bandwidths.mean_squared_error, operators, *RNG.random((2, 201, 256))),
            4 * 25 * 101 * 201 * 256,
            "matrix products",
        ),
        (
            "Logit gradients, 45 covariates",
            ready(gradient, risks, RNG.random((65_536, 32)), RNG.random((46, 32)) / 46, heavy=True),
            4 * 65_536 * 46 * 32,
            "matrix products",
        ),
        (
            "Binned rank score",
            ready(rank_score, part.arrays.first, np.ones(8192)),
            8192 * (4 * 8 + 3 * 8),
            "memory bandwidth",
        ),
    ):
        simplest, most, unit = limits[limit]
        ours, theirs = alternate(call, simplest, rounds=3)
        yield Row(
            name,
            f"% of the limit for {limit} ({most / theirs:.0f} {unit})",
            100 * amount / 1e9 / ours / (most / theirs),
        )
