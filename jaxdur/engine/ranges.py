"""Work that is a numbered run of independent pieces, done range by range: here or on a cluster, with checkpoints."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from jaxdur.engine.checkpoints import Checkpoints
from jaxdur.engine.plan import Plan
from jaxdur.engine.progress import progress_bar
from jaxdur.engine.runner import Runner

# Long enough that saving or sending a range costs little, and short enough that losing one does too.
_RANGE_SECONDS = 4.0

Advance = Callable[[int], None]


class Work(Protocol):
    """It is pickled to reach a worker. Ranges are best cut at multiples of `grain`."""

    @property
    def rows(self) -> int: ...
    @property
    def grain(self) -> int: ...
    def compute(self, first: int, last: int, advance: Advance) -> np.ndarray: ...


@dataclass(frozen=True)
class Replicates:
    plan: Plan
    precision: str
    device: str | None

    @cached_property
    def runner(self) -> Runner:
        return Runner(self.plan, self.precision, self.device)

    @property
    def rows(self) -> int:
        return self.plan.outputs

    @property
    def grain(self) -> int:
        return self.runner.chunk_size

    def compute(self, first: int, last: int, advance: Advance) -> np.ndarray:
        return self.runner.run(first, last, advance)

    def __reduce__(self) -> tuple[Any, ...]:
        return Replicates, (self.plan, self.precision, self.device)


class Gaps:
    """Hands out the ranges that are still missing, sized by how long the last one took."""

    def __init__(self, missing: np.ndarray, grain: int) -> None:
        self.missing, self.grain, self.size = missing, grain, grain

    def take(self, takers: int = 1) -> tuple[int, int] | None:
        if not (left := int(self.missing.sum())):
            return None
        first = int(np.argmax(self.missing))
        # Ranges shrink towards the end, so that workers finish together.
        size = self.size if takers == 1 else min(self.size, max(left // (2 * takers), 1))
        end = min(-(-(first + size) // self.grain) * self.grain, len(self.missing))
        last = end if self.missing[first:end].all() else first + int(np.argmin(self.missing[first:end]))
        self.missing[first:last] = False
        return first, last

    def put_back(self, first: int, last: int) -> None:
        self.missing[first:last] = True

    def learn(self, count: int, seconds: float) -> None:
        self.size = max(self.grain, min(int(count * _RANGE_SECONDS / max(seconds, 1e-6)), 4 * max(count, self.size)))


def timed(work: Work, first: int, last: int, advance: Advance = lambda _: None) -> tuple[np.ndarray, float]:
    began = time.monotonic()
    return work.compute(first, last, advance), time.monotonic() - began


def complete(
    work: Work, total: int, checkpoints: Checkpoints | None = None, client: Any = None, label: str = "Replicates"
) -> np.ndarray:
    """Pieces 0 to `total` − 1, as [rows, total]."""
    if checkpoints is None and client is None:
        with progress_bar(total, label) as advance:
            return work.compute(0, total, advance)
    values, missing = np.empty((work.rows, total)), np.ones(total, bool)
    for first, stored in checkpoints.load() if checkpoints else ():
        last = max(min(first + stored.shape[1], total), first)
        values[:, first:last], missing[first:last] = stored[:, : last - first], False
    if checkpoints and not missing.all():
        checkpoints.tell(f"{label}: {total - missing.sum():,} of {total:,} come from checkpoints.")
    if not missing.any():
        return values
    with progress_bar(int(missing.sum()), label) as advance:
        if client is None:
            finished = _here(work, Gaps(missing, work.grain), advance)
        else:
            from jaxdur.engine.cluster import on_cluster

            finished = on_cluster(client, work, missing, advance)
        for first, computed in finished:
            values[:, first : first + computed.shape[1]] = computed
            if checkpoints:
                checkpoints.save(first, computed)
    return values


def _here(work: Work, gaps: Gaps, advance: Advance) -> Iterator[tuple[int, np.ndarray]]:
    while span := gaps.take():
        values, seconds = timed(work, *span, advance)
        gaps.learn(values.shape[1], seconds)
        yield span[0], values
