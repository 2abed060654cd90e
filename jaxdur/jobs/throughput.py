"""A standard workload for each estimator, and its replicates per second on this machine."""

import time
from typing import Any, NamedTuple

from jaxdur.api.driver import Prepared, prepare
from jaxdur.api.registry import find_estimator
from jaxdur.simulate import BonusExperiment, DynamicAssignment, Offer, Reform, Register

_DAYS = {"time": "days", "event": "found_job"}
_TIME = {"time": "time", "event": "event"}
_TRIAL = {"covariates": "x", "treated": "treated", "treated_until": 11, **_TIME}

WORKLOADS: dict[str, tuple[Any, dict[str, Any]]] = {
    "kaplan_meier": (Register(), _DAYS),
    "kernel_hazard": (Register(), _DAYS),
    "bandwidth_search": (Register(), _DAYS),
    "mph": (BonusExperiment(), {"cuts": [4, 11, 24], **_TRIAL}),
    "two_stage_rank": (BonusExperiment(), {"cuts": [4, 11, 24], "assigned": "assigned", **_TRIAL}),
    "iv_rank": (BonusExperiment(), {"assigned": "assigned", **_TRIAL}),
    "dynamic_ipw": (
        DynamicAssignment(),
        {"treated_at": "treated_at", "covariates": "x1 + x2", "starts": 1, "horizon": 10, **_TIME},
    ),
    "policy_discontinuity": (
        Reform(spacing=91),
        {"exposed_at": "exposed_at", "t0": 182, "horizons": [15, 30, 60], **_TIME},
    ),
    "dynamic_iv": (
        Offer(whole_days=True),
        {"offered_at": "offered_at", "treated": "treated", "t0": 20, "horizons": [5, 10, 20], **_TIME},
    ),
}


class Throughput(NamedTuple):
    estimator: str
    spells: int
    replicates: int
    first_call_seconds: float  # the point estimate and one chunk, with compilation
    run_seconds: float
    replicates_per_second: float
    failed_replicates: int


def prepare_workload(name: str, spells: int, replicates: int, sample_seed: int = 0, **more: Any) -> Prepared:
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
