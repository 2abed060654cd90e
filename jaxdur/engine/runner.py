"""Runs statistics: once at the observed weights, and in chunks over drawn ones."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.typing import ArrayLike

from jaxdur.core.arrays import on_host, xp
from jaxdur.engine import devices
from jaxdur.engine.compiling import Program, program
from jaxdur.engine.plan import Links, Plan, Stream, Task, cell_weights
from jaxdur.engine.problem import Part, Statistic
from jaxdur.engine.weights.bits import Chunk, stream_key

_OfDraws = Callable[[Array], Array]
_Map = Callable[..., Iterator[_OfDraws]]
_MOST_RESIZINGS = 16


def _estimates(statistic: Statistic, arrays: Any, weights: Array) -> Array:
    estimates, ok = statistic(arrays, weights)
    return jnp.where(ok, estimates, jnp.nan)


_at_weights = program(0)(_estimates)


_cell_weights = program(1, heavy=True)(cell_weights)


@program(0, 1)
def _at_units(statistic: Statistic, cells: int, arrays: Any, links: Links, draws: Array) -> Array:
    return _estimates(statistic, arrays, cell_weights(links, cells, draws))


def _call_for(task: Task, draws: Array, alone: bool) -> tuple[Program, tuple[Any, ...]]:
    """Links are a program apart unless they are trivial, so that their shapes do not make a statistic compile anew."""
    if alone and task.links.cell is None:
        return _at_units, (task.statistic, task.cells, task.arrays, task.links, draws)
    return _at_weights, (task.statistic, task.arrays, _cell_weights(task.links, task.cells, draws))


def _of_draws(task: Task, draws: Array, alone: bool) -> _OfDraws:
    """The task's estimates, as a function of any draws like these."""
    with devices.computing_on(draws.device):
        statistic, arguments = _call_for(task, draws, alone)
        estimates = statistic.bound(*arguments)
        if arguments[-1] is draws:
            return estimates
        weights = _cell_weights.bound(task.links, task.cells, draws)
        return lambda drawn: estimates(weights(drawn))


def evaluate(part: Part, mass: np.ndarray) -> np.ndarray:
    """The statistic with row i weighted by `mass[i]`; missing if it reports failure."""
    return np.asarray(_at_weights(part.statistic, part.arrays, part.cells.totals(mass)[:, None]))[part.outputs, 0]


def evaluate_on_host(part: Part, mass: np.ndarray) -> np.ndarray:
    """`evaluate` without compiling, for a statistic that is written with `xp`."""
    with on_host():
        estimates, ok = part.statistic(part.arrays, xp.asarray(part.cells.totals(mass)[:, None]))
    return np.where(ok, estimates, np.nan)[part.outputs, 0]


class Runner:
    """Computes any range of a plan's replicates on the local devices. Failed estimates are NaN."""

    def __init__(self, plan: Plan, precision: str = "float64", device: str | None = None) -> None:
        self.plan = plan
        self.devices = devices.local_devices(device)
        self._keys = [stream_key(plan.seed, number) for number in range(len(plan.streams))]
        self._functions: dict[tuple[int, int], list[_OfDraws]] = {}
        self._compiled, self._bytes_each = False, 8 * plan.footprint
        first, on_cpu = self.devices[0], devices.platform(self.devices[0]) == "cpu"
        if plan.chunk_size is not None:
            self.chunk_size = devices.stated_chunk_size(first, plan.chunk_size, plan.replicates, plan.footprint)
        elif on_cpu:
            self.chunk_size = devices.cpu_chunk_size(first, plan.footprint, plan.widest, plan.least_chunk)
        else:
            self.chunk_size = self._even_size()
        with devices.own_settings(), devices.memory_needed_for("the data"):
            placed = [[_place(s, device, precision) for s in plan.streams] for device in self.devices]
            self._placed = jax.block_until_ready(placed)
        if plan.chunk_size is None and not on_cpu:
            self._fit_to_compiled_memory()
        devices.reuse_freed_memory()

    def _even_size(self) -> int:
        """Two chunks are in flight on a device."""
        fitting = devices.memory_budget(self.devices[0]) // (2 * self._bytes_each)
        return devices.even_chunk_size(self.plan.replicates, len(self.devices), fitting)

    def _fit_to_compiled_memory(self) -> None:
        """The footprint is a guess. The compiler knows, but only for a size that it has compiled."""
        for attempt in range(_MOST_RESIZINGS):
            try:
                self._bytes_each = -(-self.compiled_bytes() // self.chunk_size)
            except Exception as error:
                self._halve(error)
                continue
            # Another compilation is worth it to make the chunk fit, or once to make it much larger.
            if self.chunk_size <= (size := self._even_size()) and (attempt or size < 2 * self.chunk_size):
                return
            self.chunk_size = size

    def compiled_bytes(self) -> int:
        """The most that a chunk holds at once, besides the data."""
        most, replicates = 1, np.arange(self.chunk_size, dtype=np.uint32)
        with devices.computing_on(self.devices[0]):
            for key, stream in zip(self._keys, self._placed[0], strict=True):
                draws = stream.sampler.draw(Chunk(key, replicates))
                for task in stream.tasks:
                    statistic, arguments = _call_for(task, draws, len(stream.tasks) == 1)
                    memory: Any = statistic.compiled(*arguments).memory_analysis()
                    own = 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes
                    weights = 0 if arguments[-1] is draws else arguments[-1].nbytes
                    most = max(most, own + weights + draws.nbytes)
        return most

    def _halve(self, error: Exception) -> None:
        if not devices.is_out_of_memory(error):
            raise error
        if self.chunk_size == 1:
            raise MemoryError("One replicate does not fit in the device's memory.") from error
        self.chunk_size, self._compiled = self.chunk_size // 2, False

    def run(self, first: int, last: int, advance: Callable[[int], None] = lambda _: None) -> np.ndarray:
        """Replicates `first` to `last` − 1, as [outputs, replicates]."""
        values = np.empty((self.plan.outputs, last - first))
        done = first
        while done < last:
            try:
                for reached in self._fill(values, first, done, last):
                    advance(reached - done)
                    done = reached
            except Exception as error:
                self._halve(error)
        return values

    def _fill(self, values: np.ndarray, first: int, done: int, last: int) -> Iterator[int]:
        """Yields the replicate up to which `values` is complete."""
        size = self.chunk_size

        def one_chunk(begin: int, apply: _Map = map) -> int:
            # Chunks are aligned, so that a replicate is always computed in the same lane of the same program.
            low, high = max(begin, done), min(begin + size, last)
            streams = self._placed[begin // size % len(self.devices)]
            row = 0
            for block in self._chunk(streams, np.arange(begin, begin + size, dtype=np.uint32), apply):
                values[row : row + len(block), low - first : high - first] = block[:, low - begin : high - begin]
                row += len(block)
            return high

        beginnings = range(done - done % size, last, size)
        # Several devices compile side by side in any case, and would otherwise wait for the first one's chunk.
        if not self._compiled and len(self.devices) == 1:
            with ThreadPoolExecutor(devices.cores()) as compilers:
                reached = one_chunk(beginnings[0], compilers.map)
            yield reached
            beginnings, self._compiled = beginnings[1:], True
        pool = ThreadPoolExecutor(devices.chunks_in_flight(self.devices, self._bytes_each * size))
        try:
            yield from pool.map(one_chunk, beginnings)
        finally:
            pool.shutdown(cancel_futures=True)

    def _chunk(self, streams: list[Stream], replicates: np.ndarray, apply: _Map) -> Iterator[np.ndarray]:
        """Yields the estimates in order, as blocks of rows."""
        for key, stream in zip(self._keys, streams, strict=True):
            with devices.computing_on(jax.tree.leaves(stream.sampler)[0].device):
                draws = stream.sampler.draw(Chunk(key, replicates))
                if (shape := (id(stream), len(replicates))) not in self._functions:
                    alone = len(stream.tasks) == 1
                    self._functions[shape] = list(apply(_of_draws, stream.tasks, repeat(draws), repeat(alone)))
                results = [function(draws) for function in self._functions[shape]]
                fetched = list(map(np.asarray, results))
            for task, estimates in zip(stream.tasks, fetched, strict=True):
                breaks = np.flatnonzero(np.diff(task.outputs) != 1) + 1
                yield from (estimates[run[0] : run[-1] + 1] for run in np.split(task.outputs, breaks) if len(run))


def _place(stream: Stream, device: Device, precision: str) -> Stream:
    def put(values: ArrayLike) -> Array:
        values = np.asarray(values)
        return jax.device_put(values.astype(precision, copy=False) if values.dtype.kind == "f" else values, device)

    tasks = [t._replace(arrays=jax.tree.map(put, t.arrays), links=jax.tree.map(put, t.links)) for t in stream.tasks]
    return Stream(jax.device_put(stream.sampler, device), stream.units, tasks)
