"""First calls, growth with the size of the job, and precision."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxdur as jd
from benchmarks.harness import Row, process, seconds, workload
from jaxdur.jobs.throughput import WORKLOADS, prepare_workload

COLUMNS = {"time": "days", "event": "found_job"}


@workload
def first_calls() -> Iterator[Row]:
    """Each in a new process with no compilation cache."""
    script = (
        "import json, sys; from jaxdur.jobs.throughput import measure;"
        "json.dump(measure(sys.argv[1], 10_000, 512)._asdict(), open(sys.argv[2], 'w'))"
    )
    for name in WORKLOADS:
        with tempfile.TemporaryDirectory() as folder:
            _, peak = process("-c", script, name, f"{folder}/measured", JAXDUR_CACHE="off")
            found = json.loads(Path(folder, "measured").read_text())
        rate = found["replicates_per_second"]
        details = {
            "seconds_per_replicate": 1 / rate,
            "start_up_seconds": found["first_call_seconds"],
            "peak_gigabytes": peak,
        }
        yield Row(f"{name}, 10,000 spells", f"replicates a second, {peak:.1f} GB", rate, details=details)


@workload
def growth() -> Iterator[Row]:
    """Whole calls after compilation. Each is compared with the size before it, so 10 would be proportional."""
    days, distinct = jd.simulate.Register(), jd.simulate.Register(whole_days=False).sample(100_000)
    at = np.linspace(7, 700, 100)

    def spells(n: int) -> tuple[str, object, dict[str, object]]:
        return "kaplan_meier", days.sample(n), {"bootstrap": 1000}

    def replicates(count: int) -> tuple[str, object, dict[str, object]]:
        return "kaplan_meier", days.sample(10_000), {"bootstrap": count, "at": at}

    def bandwidths(count: int) -> tuple[str, object, dict[str, object]]:
        return "kernel_hazard", distinct, {"bootstrap": 32, "bandwidth": np.linspace(5, 100, count)}

    for case, powers in ((spells, range(4, 8)), (replicates, range(2, 6)), (bandwidths, range(1, 4))):
        before = None
        for size in (10**power for power in powers):
            name, data, arguments = case(size)
            taken = min(seconds(lambda: getattr(jd, name)(data, **COLUMNS, **arguments)) for _ in range(3))  # noqa: B023
            if before is not None:
                yield Row(
                    f"{name}, {size:,} {case.__name__}",
                    "× the time of a tenth",
                    taken / before,
                    10,
                    False,
                    {"seconds": taken},
                )
            before = taken
    base = "import jaxdur as jd, numpy as np; c = dict(time='days', event='found_job'); r = jd.simulate.Register;"
    for name, call in (
        ("10,000,000 spells", "jd.kaplan_meier(r().sample(10**7), bootstrap=1000, **c)"),
        ("100,000 replicates", "jd.kaplan_meier(r().sample(10**4), at=np.linspace(7, 700, 100), bootstrap=10**5, **c)"),
        (
            "1,000 bandwidths",
            "jd.kernel_hazard(r(whole_days=False).sample(10**5), bandwidth='5:100:1000', bootstrap=32, **c)",
        ),
    ):
        yield Row(name, "GB at the peak", process("-c", base + call)[1])


@workload
def float32() -> Iterator[Row]:
    for spells, replicates in ((10_000, 32), (1_000_000, 8)):
        for name in WORKLOADS:
            settings = jd.Bootstrap(replicates, chunk_size=8)
            prepared = prepare_workload(name, spells, replicates, bootstrap=settings)
            double = prepared.run()
            prepared.metadata["arguments"]["precision"] = "float32"
            single, error = prepared.run(), double.tidy().std_error.to_numpy()
            gaps = np.sqrt(np.mean((single.replicates - double.replicates) ** 2, axis=0))[error > 0] / error[error > 0]
            failed = {"failed_replicates": single.diagnostics["failed_replicates"]}
            yield Row(
                f"float32, {name}, {spells:,} spells", "standard errors from float64", float(gaps.max()), details=failed
            )
