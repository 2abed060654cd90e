"""Timing, and the registry of workloads."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxdur.api import ESTIMATORS
from jaxdur.api.driver import prepare

ROUNDS = 5
# Long enough that BLAS threads, which spin on after their turn, take little from the next function's.
_ROUND_SECONDS = 1.0


@dataclass
class Row:
    """One line of the report. `value` is compared with `target` in the direction of `at_least`."""

    name: str
    measure: str
    value: float
    target: float | None = None
    at_least: bool = True
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return bool(self.value >= self.target if self.at_least else self.value <= self.target)


class Skipped(Exception):
    """Something that a workload needs is not here."""


Workload = Callable[[], Iterator[Row | Skipped]]
WORKLOADS: dict[str, Workload] = {}


def workload(function: Workload) -> Workload:
    WORKLOADS[function.__name__] = function
    return function


def data_file(name: str) -> Path:
    path = Path(os.environ.get("JAXDUR_DATA", Path(__file__).parents[2] / "shared" / "data")) / name
    if not path.exists():
        raise Skipped(f"{name} is not here; set JAXDUR_DATA to its folder")
    return path


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        function()
    return (time.perf_counter() - began) / repeats


def alternate(*functions: Callable[[], Any], rounds: int = ROUNDS) -> list[float]:
    """Median seconds per call. The functions take turns, so that a busy machine slows them all alike."""
    first = [seconds(function) for function in functions]
    repeats = [max(1, int(_ROUND_SECONDS / max(taken, 1e-6))) for taken in first]
    times = [[seconds(f, n) for f, n in zip(functions, repeats, strict=True)] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


class Job:
    """A bootstrap that is compiled and ready. Calling it draws, computes and copies back `replicates` replicates."""

    def __init__(self, estimator: str, data: Any, replicates: int, **arguments: Any) -> None:
        began = time.perf_counter()
        self.replicates = replicates
        self.prepared = prepare(ESTIMATORS[estimator], data, {"bootstrap": replicates, **arguments})
        self.runner = self.prepared.runner()
        self.runner.run(0, 1)
        self.start_up = time.perf_counter() - began
        outputs = self()
        began = time.perf_counter()
        self.result = self.prepared.finish(outputs)
        self.intervals = time.perf_counter() - began
        self.estimate = self.result.tidy()["estimate"].to_numpy()

    def __call__(self) -> np.ndarray:
        return self.runner.run(0, self.replicates)

    def against(
        self, name: str, baseline: Callable[[], Any], target: float | None, label: str = "NumPy", rounds: int = ROUNDS
    ) -> Row:
        """`baseline` computes one replicate."""
        ours, theirs = alternate(self, baseline, rounds=rounds)
        ours /= self.replicates
        details = {
            "seconds_per_replicate": ours,
            "replicates_per_second": 1 / ours,
            "baseline_seconds": theirs,
            "start_up_seconds": self.start_up,
            "interval_seconds_per_replicate": self.intervals / self.replicates,
            "failed_replicates": self.result.diagnostics["failed_replicates"],
        }
        return Row(name, f"× faster than {label}", theirs / ours, target, details=details)


def process(*arguments: str, **environment: str) -> tuple[float, float]:
    """Seconds and peak gigabytes of a new Python process."""
    # A child inherits its parent's peak, so it is started from a small process in between.
    script = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", script, sys.executable, "-W", "ignore", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(done.stderr)
    taken, peak = map(float, done.stdout.split())
    return taken, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
