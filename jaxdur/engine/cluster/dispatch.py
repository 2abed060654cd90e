"""Handing ranges of work to a cluster's workers, as they come and go."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxdur._version import REVISION, __version__
from jaxdur.engine import devices
from jaxdur.engine.progress import tell
from jaxdur.engine.ranges import Advance, Gaps, Work, timed
from jaxdur.errors import ClusterError, DataError

if TYPE_CHECKING:
    from distributed import Client

_MOST_TRIES = 6
_POLL_SECONDS = 0.01
_ROLL_CALL_SECONDS = 0.5
_PATIENCE_SECONDS = 2.0
_SCHEDULER_SECONDS = 20


class _Running(NamedTuple):
    worker: str
    data: Any
    span: tuple[int, int]


@contextmanager
def _scheduler_needed(client: "Client") -> Iterator[None]:
    """Dask reports a lost scheduler with errors of many kinds."""
    try:
        yield
    except (DataError, MemoryError, ClusterError):
        raise
    except (Exception, CancelledError) as error:
        if client.status == "running" and not isinstance(error, OSError):
            raise
        raise ClusterError("The connection to the Dask scheduler was lost.") from None


def _threads(client: "Client") -> dict[str, int]:
    if client.status != "running":
        raise ConnectionError
    return client.sync(client.scheduler.ncores, workers=None, callback_timeout=_SCHEDULER_SECONDS)


def worker_count(client: "Client") -> int:
    with _scheduler_needed(client):
        return max(len(_threads(client)), 1)


class _Crew:
    """The workers that are there now, each checked and with its own copy of the data."""

    def __init__(self, client: "Client", work: object) -> None:
        self.client, self.work, self.called = client, work, -np.inf
        self.data: dict[str, Any] = {}
        self.failures = Counter[object]()

    def roll_call(self) -> None:
        """Waits until there is a worker."""
        began, told = time.monotonic(), False
        while not self.data or time.monotonic() - self.called > _ROLL_CALL_SECONDS or self.client.status != "running":
            present = _threads(self.client)
            self.data = {
                name: data for name, data in self.data.items() if name in present and data.status == "finished"
            }
            for name in present.keys() - self.data.keys():
                self._enlist(name)
            self.called = time.monotonic()
            if not self.data:
                if not told and self.called - began > _PATIENCE_SECONDS:
                    told = True
                    tell(f"The scheduler at {self.client.scheduler.address} has no workers. Waiting for one.")
                time.sleep(_ROLL_CALL_SECONDS / 5)

    def _enlist(self, worker: str) -> None:
        def installed() -> tuple[str, int] | None:
            """Sent whole, so that it runs with any version of jaxdur, or none."""
            try:
                from jaxdur import _version
            except ImportError:
                return None
            return _version.__version__, getattr(_version, "REVISION", 1)

        try:
            if (found := self.client.run(installed, workers=[worker])[worker]) != (__version__, REVISION):
                has = "no jaxdur" if found is None else "jaxdur {} (revision {})".format(*found)
                raise ClusterError(
                    f"The worker at {worker} has {has}, and this is {__version__} (revision {REVISION}). Their "
                    "replicates could differ: install the same version on every worker."
                )
            (self.data[worker],) = self.client.scatter([self.work], [worker], hash=False, timeout=_PATIENCE_SECONDS)
        except ClusterError:
            raise
        except (Exception, CancelledError) as error:
            self.failed("the data", error)

    def submit(self, worker: str, function: Callable[..., object], *arguments: object) -> Any:
        return self.client.submit(function, self.data[worker], *arguments, workers=[worker], pure=False)

    def is_over(self, future: Any, worker: str, data: Any) -> bool:
        """A task that is tied to a lost worker would wait for ever."""
        if not future.done() and self.data.get(worker) is not data:
            future.cancel()
            return True
        return future.done()

    def outcome(self, future: Any, task: object) -> Any:
        """None if the task is to be tried again."""
        try:
            if not future.done():
                raise CancelledError
            return future.result(_SCHEDULER_SECONDS * 30)
        except (DataError, MemoryError):
            raise
        except (Exception, CancelledError) as error:
            self.failed(task, error, in_task=future.status == "error" and type(error).__name__ != "KilledWorker")
            return None

    def failed(self, task: object, error: BaseException, in_task: bool = False) -> None:
        """The error is either the work's own, raised `in_task`, or Dask's about a worker."""
        _threads(self.client)
        self.failures[task] += 1
        self.called = -np.inf
        if self.failures[task] < _MOST_TRIES:
            return time.sleep(_ROLL_CALL_SECONDS / 5 * self.failures[task])
        if in_task and isinstance(error, OSError):  # It would pass for one of this machine, or of the connection.
            raise DataError(
                f"A worker met {type(error).__name__}: {error}. Check that every worker can reach what the work "
                "reads, under the same path."
            ) from error
        if not in_task and (isinstance(error, CancelledError | OSError) or type(error).__name__ == "KilledWorker"):
            raise MemoryError(
                "Workers keep dying on this job. The usual cause is too little memory, and their logs show any other."
            ) from error
        raise error

    def ask(self, function: Callable[[Any], object]) -> Any:
        while True:
            self.roll_call()
            worker, data = next(iter(self.data.items()))
            future = self.submit(worker, function)
            while not self.is_over(future, worker, data):
                time.sleep(_POLL_SECONDS)
                self.roll_call()
            if (answer := self.outcome(future, function)) is not None:
                return answer


def workers_device(client: "Client", kind: str | None) -> str:
    with _scheduler_needed(client):
        return _Crew(client, [kind]).ask(_described)


def _described(kind: list[str | None]) -> str:
    return devices.describe(devices.local_devices(kind[0]))


def on_cluster(client: "Client", work: Work, missing: np.ndarray, advance: Advance) -> Iterator[tuple[int, np.ndarray]]:
    """Each worker has a range to compute and one waiting."""
    crew, running = _Crew(client, work), dict[Any, _Running]()
    try:
        with _scheduler_needed(client):
            gaps = Gaps(missing, crew.ask(attrgetter("grain")))
        while running or gaps.missing.any():
            with _scheduler_needed(client):
                finished = _next_round(crew, gaps, running)
            for first, values in finished:
                advance(values.shape[1])
                yield first, values
    finally:
        if running and client.status == "running":
            with suppress(Exception):
                client.cancel(list(running))


def _next_round(crew: _Crew, gaps: Gaps, running: dict[Any, _Running]) -> list[tuple[int, np.ndarray]]:
    crew.roll_call()
    load, finished = Counter(each.worker for each in running.values()), []
    for depth in (1, 2):
        for worker, data in crew.data.items():
            if load[worker] < depth and (span := gaps.take(len(crew.data) + 1)):
                running[crew.submit(worker, timed, *span)] = _Running(worker, data, span)
                load[worker] += 1
    time.sleep(_POLL_SECONDS)
    for future in [future for future, each in running.items() if crew.is_over(future, each.worker, each.data)]:
        first, last = running.pop(future).span
        if (outcome := crew.outcome(future, first)) is None:
            gaps.put_back(first, last)
            continue
        gaps.learn(last - first, outcome[1])
        finished.append((first, outcome[0]))
    return finished
