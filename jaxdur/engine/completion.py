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
    for first, stored in checkpoints.load(partial(_one_piece, work, client)) if checkpoints else ():
        last = max(min(first + stored.shape[1], total), first)
        values[:, first:last], missing[first:last] = stored[:, : last - first], False
    if checkpoints and not missing.all():
        checkpoints.tell(f"{label}: {total - missing.sum():,} of {total:,} come from checkpoints.")
    if not missing.any():
        return values
    with progress_bar(int(missing.sum()), label, advice) as advance:
        if client is None:
            finished = _here(work, Gaps(missing, work.grain), advance)
        else:
            finished = on_cluster(client, work, missing, advance)
        for first, computed in finished:
            values[:, first : first + computed.shape[1]] = computed
            if checkpoints:
                checkpoints.save(first, computed)
    return values


def _one_piece(work: Work, client: "Client | None", number: int) -> np.ndarray:
    if client is None:
        return timed(work, number, number + 1)[0][:, 0]
    ((_, values),) = on_cluster(client, work, np.arange(number + 1) == number, lambda _: None)
    return values[:, 0]


def _here(work: Work, gaps: Gaps, advance: Advance) -> Iterator[tuple[int, np.ndarray]]:
    while span := gaps.take():
        values, seconds = timed(work, *span, advance)
        gaps.learn(values.shape[1], seconds)
        yield span[0], values
