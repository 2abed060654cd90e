"""Ranges of work on dask.distributed. Dask is imported only when a cluster is asked for."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from operator import attrgetter
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdur.engine.ranges import Advance, Gaps, Work, timed
from jaxdur.errors import DataError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 15
_MOST_RESENDS = 5


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise DataError(
            "A cluster needs Dask. Install jaxdur's cluster extra, or: pip install 'dask[distributed]'"
        ) from None
    return distributed


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator["Client | None"]:
    """A client of a new cluster on loopback, or of the scheduler at an address; None if neither is asked for."""
    if workers is not None and (scheduler is not None or workers < 1):
        raise DataError("Give either a positive number of workers, or the address of a scheduler.")
    with ExitStack() as stack:
        if workers is not None:
            yield _local_client(stack, workers)
        elif scheduler is not None:
            dask = _distributed()
            try:
                client = dask.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError):
                raise DataError(
                    f"No Dask scheduler answers at {scheduler}. Check the address, and that it runs."
                ) from None
            yield stack.enter_context(client)
        else:
            yield None


def _local_client(stack: ExitStack, workers: int) -> "Client":
    dask = _distributed()
    from dask import config

    # Dask's default makes malloc hand every large array back to the system, at a page fault per 4 kB.
    stack.enter_context(config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}))
    cluster = dask.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    client = stack.enter_context(dask.Client(stack.enter_context(cluster), set_as_default=False))
    if hasattr(os, "sched_setaffinity"):
        client.run(_pin, sorted(os.sched_getaffinity(0)), workers)
    return client


def _pin(cores: list[int], workers: int, dask_worker: Any) -> None:
    """Give a worker its share of the cores before JAX starts a thread for each that it sees."""
    share = cores[int(dask_worker.name) % min(workers, len(cores)) :: workers]
    for thread in os.listdir("/proc/self/task"):
        try:
            os.sched_setaffinity(int(thread), share)
        except ProcessLookupError:
            continue


def on_cluster(client: "Client", work: Work, missing: np.ndarray, advance: Advance) -> Iterator[tuple[int, np.ndarray]]:
    """The data go to each worker once. They are sent again only if every worker that held them is lost."""
    dask = _distributed()
    client.wait_for_workers(1)
    (shared,) = client.scatter([work], broadcast=True, hash=False)
    gaps, resends = Gaps(missing, client.submit(attrgetter("grain"), shared).result()), 0
    running: dict[Any, tuple[int, int, Any]] = {}
    try:
        while True:
            workers = max(len(client.nthreads()), 1)
            while len(running) < 2 * workers and (span := gaps.take(workers + 1)):
                running[client.submit(timed, shared, *span, pure=False)] = (*span, shared)
            if not running:
                return
            future = next(dask.as_completed(list(running), loop=client.loop))
            first, last, source = running.pop(future)
            try:
                values, seconds = future.result()
            except (CancelledError, dask.KilledWorker):
                gaps.put_back(first, last)
                if source is shared:
                    if (resends := resends + 1) > _MOST_RESENDS:
                        raise MemoryError("Workers keep dying on this job. Give them more memory.") from None
                    client.wait_for_workers(1)
                    (shared,) = client.scatter([work], broadcast=True, hash=False)
                continue
            gaps.learn(last - first, seconds)
            advance(last - first)
            yield first, values
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
