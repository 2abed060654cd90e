"""Work that is a numbered run of independent pieces, and how it is cut into ranges."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from jaxdur.engine.plan import Plan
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
    """Each process that computes some first calls `check`, which raises if they would be of another statistic there."""

    plan: Plan
    precision: str
    device: str | None
    check: Callable[[], None] | None = None

    @cached_property
    def runner(self) -> Runner:
        if self.check is not None:
            self.check()
        return Runner(self.plan, self.precision, self.device)

    @property
    def rows(self) -> int:
        return self.plan.outputs

    @property
    def grain(self) -> int:
        return self.runner.chunk_size

    def compute(self, first: int, last: int, advance: Advance) -> np.ndarray:
        return self.runner.run(first, last, advance)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Replicates, (self.plan, self.precision, self.device, self.check)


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
