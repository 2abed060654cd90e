"""From rows to units: the compact form of a bootstrap that is sent to devices and workers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdur.core.accumulate import take_rows
from jaxdur.engine.problem import Cells, Sample, Statistic, distinct_rows
from jaxdur.engine.settings import Bootstrap
from jaxdur.engine.shapes import bucket, pad
from jaxdur.engine.weights.schemes import Sampler, make_sampler


class Links(NamedTuple):
    """Cell `cell[k]` gets `amount[k]` times the draw of `unit[k]`. Without `cell`, link k feeds cell k."""

    unit: np.ndarray
    amount: np.ndarray
    cell: np.ndarray | None


class Task(NamedTuple):
    statistic: Statistic
    arrays: Any
    links: Links
    cells: int
    outputs: np.ndarray


class Stream(NamedTuple):
    """One independent source of weights and the tasks that share it."""

    sampler: Sampler
    units: int
    tasks: list[Task]


@dataclass(frozen=True)
class Plan:
    streams: list[Stream]
    seed: int
    chunk_size: int | None
    footprint: int
    widest: int
    least_chunk: int
    replicates: int  # that one process is expected to compute

    @property
    def outputs(self) -> int:
        return sum(len(task.outputs) for stream in self.streams for task in stream.tasks)


def make_plan(samples: Sequence[Sample], settings: Bootstrap) -> Plan:
    """Samples are resampled independently, unless they have clusters, which may reach across them."""
    if samples[0].people.cluster is not None:
        streams = [_by_cluster(samples, settings.scheme)]
    else:
        streams = [_by_person(sample, settings.scheme) for sample in samples]
    widest = max(max(stream.units, len(task.links.unit)) for stream in streams for task in stream.tasks)
    footprint = max(part.footprint for sample in samples for part in sample.parts)
    least_chunk = max(part.least_chunk for sample in samples for part in sample.parts)
    return Plan(
        streams=streams,
        seed=settings.seed,
        chunk_size=settings.chunk_size,
        footprint=footprint + 2 * widest,
        widest=widest,
        least_chunk=least_chunk,
        replicates=settings.replicates,
    )


def cell_weights(links: Links, cells: int, draws: Array) -> Array:
    amount = jnp.asarray(links.amount)
    weights = take_rows(draws, jnp.asarray(links.unit)).astype(amount.dtype) * amount[:, None]
    if links.cell is None:
        return weights
    return jax.ops.segment_sum(weights, links.cell, cells, indices_are_sorted=True, mode="promise_in_bounds")


def _by_person(sample: Sample, scheme: str) -> Stream:
    people = sample.people
    unit, example = distinct_rows(_traits(sample), len(people.weight))
    stratum = None if people.stratum is None else np.unique(people.stratum[example], return_inverse=True)[1]
    sampler = make_sampler(scheme, np.bincount(unit, people.count), stratum)
    return Stream(sampler, len(example), _tasks(sample, example, np.arange(len(example)), people.weight[example]))


def _traits(sample: Sample) -> Iterator[np.ndarray]:
    """All that tells one row from another. The stratum comes first, so that units are sorted by it."""
    if sample.people.stratum is not None:
        yield sample.people.stratum
    for part in sample.parts:
        yield from part.cells.index.T
        yield from np.broadcast_to(part.cells.share, part.cells.index.shape).T
    yield sample.people.weight


def _by_cluster(samples: Sequence[Sample], scheme: str) -> Stream:
    cluster = np.concatenate([np.asarray(sample.people.cluster) for sample in samples])
    strata = [sample.people.stratum for sample in samples if sample.people.stratum is not None]
    stratum = np.concatenate(strata) if strata else np.zeros_like(cluster)
    unit, example = distinct_rows([stratum, cluster], len(cluster))
    unit_stratum = np.unique(stratum[example], return_inverse=True)[1] if strata else None
    by_sample = np.split(unit, np.cumsum([len(sample.people.weight) for sample in samples])[:-1])
    copies = [sample.people.copies for sample in samples if sample.people.copies is not None]
    tasks = [
        task
        for sample, units in zip(samples, by_sample, strict=True)
        for task in _tasks(sample, np.arange(len(units)), units, sample.people.weight if copies else sample.people.mass)
    ]
    sizes = np.concatenate(copies)[example] if copies else np.ones(len(example))
    return Stream(make_sampler(scheme, sizes, unit_stratum, clusters=not copies), len(example), tasks)


def _tasks(sample: Sample, rows: np.ndarray, unit: np.ndarray, mass: np.ndarray) -> list[Task]:
    return [
        Task(part.statistic, part.arrays, make_links(part.cells, rows, unit, mass), part.cells.size, part.outputs)
        for part in sample.parts
    ]


def make_links(cells: Cells, rows: np.ndarray, unit: np.ndarray, mass: np.ndarray) -> Links:
    index = cells.index[rows]
    amount = np.broadcast_to(cells.share, cells.index.shape)[rows] * mass[:, None]
    used = (index >= 0) & (amount != 0)
    cell, unit = index[used], np.broadcast_to(unit[:, None], index.shape)[used]
    link, example = distinct_rows([cell, unit], len(cell))
    cell, unit, amount = cell[example], unit[example].astype(np.int32), np.bincount(link, amount[used]).astype(float)
    if (np.diff(cell) > 0).all():
        source, scale = np.zeros(cells.size, np.int32), np.zeros(cells.size)
        source[cell], scale[cell] = unit, amount
        return Links(source, scale, None)
    length = bucket(len(cell))
    return Links(pad(unit, length), pad(amount, length, 0), pad(cell.astype(np.int32), length))
