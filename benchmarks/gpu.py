"""Every estimator's replicates, compiled for NVIDIA cards by XLA's own GPU compiler. Nothing is run on one.

It needs jaxdur's cuda extra, and no GPU.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.hlo import counts
from benchmarks.timed import SPELLS, TOWNS, register
from jaxdur.api.driver import Prepared, prepare
from jaxdur.api.registry import ESTIMATORS
from jaxdur.engine import devices
from jaxdur.engine.compiling import Program
from jaxdur.engine.devices import own_settings
from jaxdur.engine.plan import Plan
from jaxdur.engine.runner import Runner
from jaxdur.jobs.throughput import WORKLOADS, prepare_workload

SIZES = (10_000, 1_000_000)
HOST_SPELLS = 100_000
REPLICATES = 999
WITH_TOWNS = {"cox": {}, "mph": {}}
# JAX takes three quarters of a card's memory, and chunks may have half of that.
CHUNKS_SHARE = 0.75 * 0.5


class Card(NamedTuple):
    """The figures are NVIDIA's."""

    name: str
    capability: tuple[int, int]
    cores: int
    lanes: int
    gigahertz: float
    gibibytes: int
    gigabytes_a_second: int
    cache_mebibytes: int
    threads: int
    shared_kibibytes: int

    def device(self) -> jax.Device:
        limits = {
            "core_count": self.cores,
            "fpus_per_core": self.lanes,
            "clock_rate_ghz": self.gigahertz,
            "device_memory_size": self.gibibytes * 2**30,
            "memory_bandwidth": self.gigabytes_a_second * 10**9,
            "l2_cache_size": self.cache_mebibytes * 2**20,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": (self.shared_kibibytes - 1) * 1024,
            "shared_memory_per_core": self.shared_kibibytes * 1024,
            **{f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")},
            **{f"thread_dim_limit_{axis}": most for axis, most in zip("xyz", (1024, 1024, 64), strict=True)},
            **{f"block_dim_limit_{axis}": most for axis, most in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
        }
        listed = " ".join(f"{key}: {value}" for key, value in limits.items())
        capability = "cuda_compute_capability {{ major: {} minor: {} }}".format(*self.capability)
        text = (
            f'platform_name: "CUDA" device_description_str: "{self.name}" gpu_device_info {{ {capability} {listed} }}'
        )
        return topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1").devices[0]


CARDS = [
    Card("A100", (8, 0), 108, 64, 1.41, 40, 1555, 40, 2048, 164),
    Card("RTX 4090", (8, 9), 128, 128, 2.52, 24, 1008, 72, 1536, 100),
]


@contextmanager
def compiling_for(card: Card) -> Iterator[list[Any]]:
    """Programs are compiled for the card and listed as they are called. They return zeros that take no memory."""
    sharding, known, called = jax.sharding.SingleDeviceSharding(card.device()), {}, []

    def shape_of(values: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(values), np.result_type(values), sharding=sharding)

    def compiled(program: Program, *arguments: Any) -> Any:
        with own_settings():
            shapes = [each if k in program.static else jax.tree.map(shape_of, each) for k, each in enumerate(arguments)]
            if (key := (program, repr(shapes))) not in known:
                known[key] = program.jitted(arguments).lower(*shapes).compile()
        return known[key]

    def bound(program: Program, *arguments: Any) -> Callable[[Any], np.ndarray]:
        def call(_: Any) -> np.ndarray:
            called.append(own)
            return np.broadcast_to(np.zeros((), own.out_info.dtype), own.out_info.shape)

        own = compiled(program, *arguments)
        return call

    budget = int(card.gibibytes * 2**30 * CHUNKS_SHARE)
    with (
        devices.shaped_for("gpu"),
        patch.multiple(Program, compiled=compiled, bound=bound),
        patch.object(devices, "memory_budget", lambda _: budget),
    ):
        yield called


def one_chunk(plan: Plan, card: Card) -> list[object]:
    with compiling_for(card) as called:
        runner = Runner(plan)
        working = runner.compiled_bytes()
        runner.run(0, 1)  # The first chunk also sets the programs up.
        called.clear()
        runner.run(0, 1)
    total = sum((counts(each.as_text()) for each in called), Counter[str]())
    memories = [each.memory_analysis() for each in called]
    peak = max(each.argument_size_in_bytes + each.temp_size_in_bytes + each.output_size_in_bytes for each in memories)
    measures = [total[key] for key in ("launches", "conditionals", "solvers", "step launches", "step waits")]
    return [
        runner.chunk_size,
        *measures,
        f"{peak / 1e9:.2f}",
        f"{8 * plan.footprint * runner.chunk_size / working:.1f}",
    ]


def host_and_whole(name: str) -> tuple[float, float]:
    """The host's seconds in a call that is shaped for a GPU, and those of the whole call on this CPU."""
    design, arguments = WORKLOADS[name]
    data, original, on_device = design.sample(HOST_SPELLS, 0), Program.__call__, []

    def call(outputs: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        began, _ = time.perf_counter(), on_device.clear()
        prepared = prepare(ESTIMATORS[name], data, {**arguments, "bootstrap": REPLICATES})
        runner = Runner(prepared.plan()) if outputs is None else prepared.plan()
        outputs = runner.run(0, REPLICATES) if outputs is None else outputs.copy()
        prepared.finish(outputs)
        return time.perf_counter() - began - sum(on_device), outputs

    def timed(program: Program, *given: Any) -> Any:
        began = time.perf_counter()
        result = jax.block_until_ready(original(program, *given))
        on_device.append(time.perf_counter() - began)
        return result

    prepare_workload(name, HOST_SPELLS, REPLICATES).runner().run(0, 1)
    whole, outputs = call()
    # With one thread, the programs' times do not overlap.
    with (
        devices.shaped_for("gpu"),
        patch.object(Program, "__call__", timed),
        patch("jaxdur.engine.threads.cores", lambda: 1),
    ):
        return min(call(outputs)[0] for _ in range(2)), whole


def _workloads(name: str) -> dict[str, Callable[[int], Prepared]]:
    def with_towns(spells: int) -> Prepared:
        arguments = {**SPELLS, "covariates": TOWNS, "bootstrap": REPLICATES, **WITH_TOWNS[name]}
        return prepare(ESTIMATORS[name], register(spells), arguments)

    plain = {f"`{name}`": lambda spells: prepare_workload(name, spells, REPLICATES)}
    return plain | ({f"`{name}`, 290 towns": with_towns} if name in WITH_TOWNS else {})


def report(names: list[str]) -> None:
    jax.config.update("jax_platforms", "cpu")
    try:
        CARDS[0].device()
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"XLA's GPU compiler is not here ({error}). Install jaxdur's cuda extra.") from None
    header = "Estimator, Spells, Card, Chunk, Launches, Conditionals, Solvers, Launches a step, Waits a step, Peak GB"
    print(f"| {header.replace(', ', ' | ')} | Guess ÷ compiler |\n" + "|---" * 11 + "|")
    for name in names or WORKLOADS:
        for title, prepared in _workloads(name).items():
            for spells in SIZES:
                plan = prepared(spells).plan()
                for card in CARDS:
                    cells = [title, f"{spells:,}", card.name, *one_chunk(plan, card)]
                    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print(f"\n| Estimator | On the host | Whole call on this CPU | Share |\n{'|---' * 4}|")
    for name in names or WORKLOADS:
        host, whole = host_and_whole(name)
        print(f"| `{name}` | {host:.2f} s | {whole:.2f} s | {host / whole:.0%} |", flush=True)
