"""Starting a cluster on this machine, or joining one."""

import json
import logging
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxdur import limits
from jaxdur.engine.progress import tell
from jaxdur.errors import DataError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 15
_FILE_SECONDS = 60
# What JAX takes of a GPU's memory when it is alone there.
_GPU_SHARE = 0.75


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise DataError(
            "A cluster needs Dask. Install jaxdur's cluster extra, or: pip install 'dask[distributed]'"
        ) from None
    return distributed


@contextmanager
def connect(
    workers: int | None, scheduler: str | None, scheduler_file: Path | None = None
) -> Iterator["Client | None"]:
    """A client of a new cluster on loopback, or of a scheduler that runs; None if neither is asked for."""
    asked = [each for each in (workers, scheduler, scheduler_file) if each is not None]
    if len(asked) > 1 or (workers is not None and workers < 1):
        raise DataError("Give either a positive number of workers, or the address of a scheduler, or its file.")
    limits.require(workers or 0, max(limits.WORKERS, os.cpu_count() or 1), "The number of workers", "Use one a core.")
    if not asked:
        yield None
        return
    stack, dask = ExitStack(), _distributed()
    try:
        stack.enter_context(_quiet())
        if workers is None:
            address = str(scheduler) if scheduler_file is None else _address_in(scheduler_file.expanduser())
            yield stack.enter_context(_joined(dask, address, scheduler_file))
        else:
            stack.enter_context(_environment_kept())
            with _uninterrupted(), _environment_kept():
                client = _local_client(stack, dask, workers)
            yield client
    finally:
        with _uninterrupted():
            stack.close()


def _address_in(path: Path) -> str:
    """A batch script starts the scheduler in the background, so its file may take a while. Dask would wait for ever."""
    began, told = time.monotonic(), False
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() - began > _FILE_SECONDS or not isinstance(error, FileNotFoundError | ValueError):
                problem = "does not exist" if isinstance(error, FileNotFoundError) else "holds no scheduler's address"
                raise DataError(
                    f"The scheduler file {path} {problem}. Give the path that 'dask scheduler --scheduler-file' got."
                ) from None
        if not told:
            told = True
            tell(f"Waiting up to {_FILE_SECONDS} seconds for a scheduler to write {path}.")
        time.sleep(0.2)


def _joined(dask: ModuleType, address: str, named_in: Path | None) -> "Client":
    try:
        return dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        cure = f"{named_in} may be left from an earlier one." if named_in else "Check the address, and that it runs."
        raise DataError(f"No Dask scheduler answers at {address}. {cure}") from None


def _local_client(stack: ExitStack, dask: ModuleType, workers: int) -> "Client":
    from dask import config

    # Dask's default makes malloc hand every large array back to the system, at a page fault per 4 kB.
    stack.enter_context(config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}))
    cluster = dask.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",  # Otherwise older versions of Dask listen on every interface.
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    client = stack.enter_context(dask.Client(stack.enter_context(cluster), set_as_default=False))
    cores, gpus = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [], _gpus()

    class Shares(dask.WorkerPlugin):  # type: ignore[name-defined]
        """It is set up on a restarted worker too, before JAX has looked at the machine."""

        def setup(self, worker: Any) -> None:
            _pin(_share(cores, int(worker.name), workers))
            os.environ.update(gpu_environment(gpus, int(worker.name), workers))

    client.register_plugin(Shares())
    return client


def _gpus() -> list[str]:
    """Without asking JAX, which would take memory on each of them."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        try:
            query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
            listed = subprocess.run(query, capture_output=True, text=True, check=True, timeout=30).stdout
        except (OSError, subprocess.SubprocessError):
            return []
    return listed.replace(",", " ").split()


def _share(items: list[Any], worker: int, workers: int) -> list[Any]:
    return items[worker % min(workers, len(items)) :: workers] if items else []


def gpu_environment(gpus: list[str], worker: int, workers: int) -> dict[str, str]:
    """Workers that have to share a GPU also share its memory."""
    if not gpus:
        return {}
    own = _share(gpus, worker, workers)
    sharers = sum(_share(gpus, other, workers) == own for other in range(workers))
    name = "XLA_CLIENT_MEM_FRACTION" if "XLA_CLIENT_MEM_FRACTION" in os.environ else "XLA_PYTHON_CLIENT_MEM_FRACTION"
    memory = {name: f"{float(os.environ.get(name) or _GPU_SHARE) / sharers:.3g}"} if sharers > 1 else {}
    return {"CUDA_VISIBLE_DEVICES": ",".join(own)} | memory


def _pin(cores: list[int]) -> None:
    """JAX starts a thread for each core that it sees."""
    for thread in os.listdir("/proc/self/task") if cores else ():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets its workers' variables in the process that starts them."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask would log tracebacks about what jaxdur reports in one message."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado.application")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the end. Threads and processes that start meanwhile inherit the mask, and never see it."""
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # It would lift the mask as it starts.
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if caught:
        signal.raise_signal(signal.SIGINT)
