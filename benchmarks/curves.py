"""Kaplan–Meier and kernel hazards."""

import tempfile
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from benchmarks.harness import Job, Row, alternate, data_file, process, workload
from jaxdur.simulate import Register

COLUMNS = {"time": "days", "event": "found_job"}
RNG = np.random.default_rng(0)


def numpy_days(data: pd.DataFrame) -> Callable[..., np.ndarray]:
    days, event = data.days.to_numpy(int), data.found_job.to_numpy(float)

    def replicate(rows: np.ndarray | None = None) -> np.ndarray:
        rows = RNG.integers(0, len(days), len(days)) if rows is None else rows
        drawn = days[rows]
        at_risk = np.bincount(drawn)[::-1].cumsum()[::-1]
        return np.cumprod(1 - np.bincount(drawn, event[rows]) / at_risk)

    return replicate


def numpy_increments(data: pd.DataFrame) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
    """Sorted times, and a function that gives the hazard increment at each under drawn weights."""
    ordered = data.sort_values(["days", "found_job"], ascending=[True, False])
    event = ordered.found_job.to_numpy(float)

    def increments(weights: np.ndarray | None = None) -> np.ndarray:
        weights = RNG.poisson(1, len(event)) if weights is None else weights
        return weights * event / np.maximum(weights[::-1].cumsum()[::-1], 1)

    return ordered.days.to_numpy(), increments


@workload
def kaplan_meier_days() -> Iterator[Row]:
    data = Register().sample(100_000)
    job, baseline = Job("kaplan_meier", data, 10_000, **COLUMNS), numpy_days(data)
    assert_allclose(job.estimate[:730], baseline(np.arange(len(data)))[1:])
    yield job.against("Kaplan–Meier, 100,000 spells in days", baseline, 150)
    small, large = alternate(job, Job("kaplan_meier", Register().sample(1_000_000), 10_000, **COLUMNS))
    yield Row("Kaplan–Meier, a million spells in days", "× the cost at 100,000", large / small, 1.3, at_least=False)


@workload
def kaplan_meier_distinct() -> Iterator[Row]:
    data, at = Register(whole_days=False, follow_up=1e4).sample(100_000), np.linspace(5, 700, 100)
    times, increments = numpy_increments(data)
    reported = np.searchsorted(times, at, side="right") - 1
    job = Job("kaplan_meier", data, 512, at=at, **COLUMNS)
    assert_allclose(job.estimate[:100], np.cumprod(1 - increments(np.ones(len(data))))[reported])
    yield job.against("Kaplan–Meier, 100,000 distinct times", lambda: np.cumprod(1 - increments())[reported], 3)


@workload
def local_bandwidths() -> Iterator[Row]:
    data = Register().sample(10_000)
    job = Job("kernel_hazard", data, 4096, bandwidth="local", **COLUMNS)
    row = job.against("Kernel hazard, local bandwidths, 10,000 spells in days", numpy_days(data), None)
    yield Row(row.name, "× a NumPy Kaplan–Meier replicate", 1 / row.value, 2, False, row.details)


@workload
def bandwidth_grid() -> Iterator[Row]:
    data = Register(whole_days=False, follow_up=1e4).sample(100_000)
    at, bandwidths, stop = np.linspace(0, 700, 101), np.linspace(2, 70, 200), 700
    times, increments = numpy_increments(data)

    def surface(weights: np.ndarray | None = None) -> np.ndarray:
        """One bandwidth at a time, and at each point only the exits inside its window."""
        steps = increments(weights)
        counted = (steps > 0) & (times <= stop)
        exits, steps, hazard = times[counted], steps[counted], np.empty((len(bandwidths), len(at)))
        for i, b in enumerate(bandwidths):
            first, last = np.searchsorted(exits, at - b), np.searchsorted(exits, at + b)
            for j, t in enumerate(at):
                z = (t - exits[first[j] : last[j]]) / (b if t <= stop / 2 else -b)
                q = min(t / b, (stop - t) / b, 1)
                kernel = (z + 1) * (z * (1 - 2 * q) + (3 * q * q - 2 * q + 1) / 2)
                hazard[i, j] = 12 / (1 + q) ** 4 / b * (kernel @ steps[first[j] : last[j]])
        return np.maximum(hazard, 0)

    job = Job("kernel_hazard", data, 64, at=at, bandwidth=bandwidths, start=0, stop=stop, **COLUMNS)
    assert_allclose(job.estimate, surface(np.ones(len(data))).ravel(), atol=1e-10)
    yield job.against("200 bandwidths × 101 points, 100,000 distinct times", surface, 30)


@workload
def whole_process() -> Iterator[Row]:
    flags = ["--time", "weeks", "--event", "found_job", "--by", "arm", "--bootstrap", "10000"]
    command = ["-m", "jaxdur", "kaplan-meier", str(data_file("illinois.csv")), *flags]
    with tempfile.TemporaryDirectory() as cache:
        cold, _ = process(*command, JAXDUR_CACHE=cache)
        pairs = [(process(*command, JAXDUR_CACHE=cache)[0], process("-c", "import jax, pandas")[0]) for _ in range(5)]
    ours, imports = np.median(pairs, axis=0)
    name, measure = "Command line, Illinois, 10,000 replicates", "× importing JAX and pandas"
    yield Row(name, measure, ours / imports, 4, False, {"seconds": ours})
    yield Row(f"{name}, first run", measure, cold / imports, 4, False, {"seconds": cold})


@workload
def memory() -> Iterator[Row]:
    script = "import jaxdur as jd; jd.kaplan_meier(jd.simulate.Register().sample(10**6), time='days', event='found_job', by='arm', bootstrap=10_000)"  # noqa: E501
    taken, peak = process("-c", script)
    yield Row("Kaplan–Meier, a million spells, 10,000 replicates", "GB at the peak", peak, 2, False, {"seconds": taken})
