"""A standard workload for each estimator, and its replicates per second on this machine."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxdur.api.driver import Prepared, prepare
from jaxdur.api.registry import ESTIMATORS, Estimator, find_estimator
from jaxdur.simulate.designs import SampleDesign, make_design


def _workload(estimator: Estimator) -> tuple[SampleDesign, Mapping[str, object]]:
    design, parameters, arguments = estimator.settings.workload
    return make_design(design, parameters), arguments


WORKLOADS = {name: _workload(estimator) for name, estimator in ESTIMATORS.items()}


class Throughput(NamedTuple):
    estimator: str
    spells: int
    replicates: int
    first_call_seconds: float  # the point estimate and one chunk, with compilation
    run_seconds: float
    replicates_per_second: float
    failed_replicates: int


def prepare_workload(name: str, spells: int, replicates: int, sample_seed: int = 0, **more: object) -> Prepared:
    design, arguments = WORKLOADS[name]
    return prepare(
        find_estimator(name), design.sample(spells, sample_seed), {**arguments, "bootstrap": replicates, **more}
    )


def measure(name: str, spells: int, replicates: int, **more: Any) -> Throughput:
    began = time.perf_counter()
    prepared = prepare_workload(name, spells, replicates, **more)
    runner = prepared.runner()
    runner.run(0, 1)
    compiled = time.perf_counter()
    outputs = runner.run(0, replicates)
    seconds = time.perf_counter() - compiled
    failed = prepared.finish(outputs).diagnostics["failed_replicates"]
    return Throughput(name, spells, replicates, compiled - began, seconds, replicates / seconds, failed)
