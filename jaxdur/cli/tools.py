"""The commands that are not estimators."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import jaxdur
from jaxdur import limits
from jaxdur.api.registry import find_estimator
from jaxdur.cli.output import Output
from jaxdur.estimators.common import checks

_DEMO_SPELLS = 100_000


def demo(*, bootstrap: int = 10_000, seed: int = 0, output: Output = Output()) -> None:
    """Bootstrap survival curves for 100,000 simulated unemployment spells. Needs no data and no download.

    Parameters
    ----------
    bootstrap
        Number of bootstrap replicates.
    seed
        Seed of the data and of the bootstrap.
    """
    output.check()
    settings = jaxdur.Bootstrap(bootstrap, seed)
    spells = jaxdur.simulate.Register().sample(_DEMO_SPELLS, seed)
    began = time.perf_counter()
    at = range(0, 721, 30)
    fit = jaxdur.kaplan_meier(spells, time="days", event="found_job", by="arm", at=at, bootstrap=settings)
    seconds = time.perf_counter() - began
    output.write(fit)
    print(f"{bootstrap:,} replicates of {_DEMO_SPELLS:,} spells took {seconds:.1f} s, with start-up.", file=sys.stderr)


def devices() -> None:
    """List the devices that replicates are spread over, and the memory that they may take."""
    from jaxdur.engine.devices import cores, local_devices, memory_budget, unused_gpu

    for warning in unused_gpu(None):
        print(f"Warning: {warning}", file=sys.stderr)
    for device in local_devices(None):
        kind = f"{cores()} cores" if device.platform == "cpu" else device.device_kind
        print(f"{device.platform}:{device.id}  {kind}  {memory_budget(device) / 2**30:.1f} GiB for chunks")


def compare(
    *files: Path,
    format: Literal["text", "markdown", "latex"] = "text",
    terms: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    intervals: bool = False,
    digits: int = 3,
) -> None:
    """Print saved results side by side.

    Parameters
    ----------
    files
        Saved results. Their names head the columns.
    format
        The kind of table.
    terms
        The terms to show. By default all.
    intervals
        Show intervals instead of standard errors.
    digits
        Number of decimals.
    """
    distinct = len({file.stem for file in files}) == len(files)
    results = {file.stem if distinct else str(file): jaxdur.load(file) for file in files}
    sys.stdout.write(jaxdur.compare(results, format=format, terms=terms, intervals=intervals, digits=digits))


def benchmark(
    *estimators: str,
    spells: int = 10_000,
    replicates: int = 1000,
    precision: str = "float64",
    device: str | None = None,
    format: Literal["table", "csv", "json"] = "table",
) -> None:
    """Measure each estimator's replicates per second on simulated data, with compile time apart.

    Parameters
    ----------
    estimators
        Which to measure. By default all.
    spells
        Size of the simulated sample.
    replicates
        Number of bootstrap replicates.
    precision
        float64 or float32.
    device
        cpu, gpu or tpu. By default JAX's own choice.
    format
        How to write the table.
    """
    import pandas as pd

    from jaxdur.engine.devices import describe, local_devices
    from jaxdur.jobs.throughput import WORKLOADS, measure
    from jaxdur.results import text

    names = [find_estimator(name).name for name in estimators] or list(WORKLOADS)
    checks.whole_number(500, limits.SIMULATED_ROWS)(spells, "spells")
    used, rows = describe(local_devices(device and checks.device(device, "device"))), []
    for name in names:
        print(f"Measuring {name} on {used}", file=sys.stderr)
        rows.append(measure(name, spells, jaxdur.Bootstrap(replicates).replicates, precision=precision, device=device))
    table = pd.DataFrame(rows).assign(device=used, precision=precision)
    print({"table": text.as_text, "csv": text.as_csv, "json": text.as_json}[format](table).rstrip())


COMMANDS: list[Callable[..., int | None]] = [demo, compare, benchmark, devices]
