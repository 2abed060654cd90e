"""What checkpoints, clusters and reading cost."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Row, Skipped, alternate, process, seconds, workload
from jaxdur.data.loading import read_table
from jaxdur.data.source import Request
from jaxdur.engine.checkpoints import Checkpoints
from jaxdur.engine.cluster.connection import connect
from jaxdur.engine.completion import complete
from jaxdur.errors import DataError
from jaxdur.jobs.throughput import prepare_workload
from jaxdur.simulate import Reform


@workload
def checkpoints() -> Iterator[Row]:
    """Two runs of a minute differ by more than 5% on a shared machine, so all time outside computing is counted."""
    work, computing = prepare_workload("kernel_hazard", 10_000, 2).work(), []
    compute = work.runner.run
    compute(0, 1)
    replicates = int(60 * 8192 / seconds(lambda: compute(0, 8192)))

    def timed_compute(*arguments: object) -> np.ndarray:
        began = time.perf_counter()
        values = compute(*arguments)  # type: ignore[arg-type]
        computing.append(time.perf_counter() - began)
        return values

    work.runner.run = timed_compute  # type: ignore[method-assign, assignment]
    with tempfile.TemporaryDirectory() as folder:
        whole = seconds(lambda: complete(work, replicates, Checkpoints(Path(folder), "", print)))
    name = f"Checkpoints, {replicates:,} kernel hazard replicates"
    yield Row(name, "% on top of computing", 100 * (whole / sum(computing) - 1), 5, False, {"seconds": whole})


@workload
def cluster() -> Iterator[Row]:
    if not hasattr(os, "sched_getaffinity") or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        raise Skipped("pinning workers needs Linux and two cores")
    work, taken = prepare_workload("kernel_hazard", 10_000, 2).work(), []
    for workers in (1, 2):
        os.sched_setaffinity(0, cores[:workers])
        try:
            with connect(workers, None) as client:
                complete(work, 8192, client=client)
                taken.append(seconds(lambda: complete(work, 100_000, client=client)))
        except DataError as error:
            raise Skipped(str(error)) from None
        finally:
            os.sched_setaffinity(0, cores)
    details = {"seconds": taken[1], "baseline_seconds": taken[0]}
    yield Row(
        "Two one-core workers against one, 100,000 replicates",
        "% efficiency",
        50 * taken[0] / taken[1],
        85,
        True,
        details,
    )


@workload
def reading() -> Iterator[Row]:
    columns = ["exposed_at", "x", "time", "event"]
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        Reform().sample(10**6)[columns].round(4).to_csv(small, index=False)
        table, _ = read_table(small, Request(columns))
        frame = pd.DataFrame({name: table.values(name) for name in columns})
        pd.testing.assert_frame_equal(frame, pd.read_csv(small), check_dtype=False)
        ours, theirs = alternate(lambda: read_table(small, Request(columns)), lambda: pd.read_csv(small))
        details = {"seconds": ours, "baseline_seconds": theirs}
        yield Row("Reading a million-row CSV", "× pandas.read_csv", ours / theirs, 1.5, False, details)
        header, _, body = small.read_bytes().partition(b"\n")
        large.write_bytes(header + b"\n" + body * 10)
        script = (
            "import sys, jaxdur as jd; jd.kaplan_meier(sys.argv[1], time='time', event='event', weights='exposed_at')"
        )
        (time_1, peak_1), (time_10, peak_10) = (process("-c", script, str(path)) for path in (small, large))
        reading_10 = min(seconds(lambda: read_table(large, Request(columns))) for _ in range(2))
    yield Row(
        "Reading ten million rows", "× the time of a million", reading_10 / ours, 10, False, {"seconds": reading_10}
    )
    name = "Ten million rows from file to curve, whole process"
    yield Row(name, "× the time of a million", time_10 / time_1, 10, False, {"seconds": time_10})
    yield Row(name, f"× the memory of a million ({peak_10:.1f} GB)", peak_10 / peak_1, 10, False)
