"""Completing a run of work: from checkpoints where they exist, and otherwise here or on a cluster."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxdur.engine.checkpoints import Checkpoints
from jaxdur.engine.cluster.dispatch import on_cluster
from jaxdur.engine.progress import progress_bar
from jaxdur.engine.ranges import Advance, Gaps, Work, timed

if TYPE_CHECKING:
    from distributed import Client


def complete(
    work: Work,
    total: int,
    checkpoints: Checkpoints | None = None,
    client: "Client | None" = None,
    label: str = "Replicates",
    advice: str | None = None,
) -> np.ndarray:
    """Pieces 0 to `total` − 1, as [rows, total]."""
    if checkpoints is None and client is None:
        with progress_bar(total, label, advice) as advance:
            return work.compute(0, total, advance)
    values, missing = np.empty((work.rows, total)), np.ones(total, bool)
    for first, stored in checkpoints.load(partial(_pieces, work, client)) if checkpoints else ():
        last = max(min(first + stored.shape[1], total), first)
        values[:, first:last], missing[first:last] = stored[:, : last - first], False
    if checkpoints and not missing.all():
        checkpoints.tell(f"{label}: {total - missing.sum():,} of {total:,} come from checkpoints.")
    if not missing.any():
        return values
    with progress_bar(int(missing.sum()), label, advice) as advance:
        for first, computed in _computed(work, client, missing, advance):
            values[:, first : first + computed.shape[1]] = computed
            if checkpoints:
                checkpoints.save(first, computed)
    return values


def _pieces(work: Work, client: "Client | None", numbers: list[int]) -> dict[int, np.ndarray]:
    wanted = np.isin(np.arange(max(numbers) + 1), numbers)
    ranges = _computed(work, client, wanted, lambda _: None)
    return {number: piece for first, values in ranges for number, piece in enumerate(values.T, first)}


def _computed(
    work: Work, client: "Client | None", missing: np.ndarray, advance: Advance
) -> Iterator[tuple[int, np.ndarray]]:
    if client is None:
        return _here(work, Gaps(missing, work.grain), advance)
    return on_cluster(client, work, missing, advance)


def _here(work: Work, gaps: Gaps, advance: Advance) -> Iterator[tuple[int, np.ndarray]]:
    while span := gaps.take():
        values, seconds = timed(work, *span, advance)
        gaps.learn(values.shape[1], seconds)
        yield span[0], values
