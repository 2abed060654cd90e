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
    """Estimate what a simulated reform does to unemployment, with a simultaneous band. Needs no data and no download.

    For example:
      jaxdur demo --plot demo.png

    Parameters
    ----------
    bootstrap
        Number of bootstrap replicates.
    seed
        Seed of the data and of the bootstrap.
    """
    output.check()
    settings = jaxdur.Bootstrap(bootstrap, seed)
    design = jaxdur.simulate.Reform(spacing=91, effect=0.25)
    spells, began = design.sample(_DEMO_SPELLS, seed), time.perf_counter()
    fit = jaxdur.policy_discontinuity(
        spells.rename(columns={"time": "days"}),
        t0=182,
        horizons=range(7, 92, 7),
        bandwidth=None,
        bootstrap=settings,
        time="days",
        event="event",
        exposed_at="exposed_at",
    )
    seconds = time.perf_counter() - began
    if output.format is None and output.out is None:
        print(
            "A simulated reform sends the unemployed to a programme. One cohort is 182 days into its spells\n"
            "when it comes. How many more of them find work in the next weeks?\n"
        )
    output.write(fit)
    sys.stdout.flush()
    print(f"{bootstrap:,} replicates of {_DEMO_SPELLS:,} spells took {seconds:.1f} s, with start-up.", file=sys.stderr)


def devices() -> None:
    """List the devices that replicates are spread over, and the memory that they may take.

    For example:
      jaxdur devices
    """
    from jaxdur.engine.devices import cores, local_devices, memory_budget, unused_gpu

    for warning in unused_gpu(None):
        print(f"Warning: {warning}", file=sys.stderr)
    for device in local_devices(None):
        kind = f"{cores()} cores" if device.platform == "cpu" else device.device_kind
        print(f"{device.platform}:{device.id}  {kind}  {memory_budget(device) / 2**30:.1f} GiB for chunks")


def compare(
    *files: Path,
    format: Literal["text", "markdown", "latex", "html"] = "text",
    terms: Annotated[list[str] | None, Parameter(consume_multiple=True, metavar="TERM...")] = None,
    intervals: bool = False,
    digits: int = 3,
    stars: bool = False,
    ratios: bool = False,
    labels: Annotated[list[str] | None, Parameter(consume_multiple=True, metavar="TERM=LABEL...")] = None,
    counts: Annotated[list[str] | None, Parameter(consume_multiple=True, metavar="NAME...")] = None,
    notes: Annotated[list[str] | None, Parameter(consume_multiple=True, metavar="TEXT...", json_list=False)] = None,
) -> None:
    """Print saved results side by side.

    For example:
      jaxdur compare first.jaxdur second.jaxdur --stars --format latex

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
    stars
        Mark p-values below 0.1, 0.05 and 0.01.
    ratios
        Show coefficients as hazard ratios or time ratios, with intervals.
    labels
        Names to show for terms. These terms come first, in this order.
    counts
        The last rows: any of rows, spells, exits, clusters and replicates. By default rows.
    notes
        Lines of text under the table.
    """
    distinct = len({file.stem for file in files}) == len(files)
    results = {file.stem if distinct else str(file): jaxdur.load(file) for file in files}
    names = {term: label for term, _, label in (each.partition("=") for each in labels or [])}
    sys.stdout.write(
        jaxdur.compare(
            results,
            format=format,
            terms=terms,
            intervals=intervals,
            digits=digits,
            stars=stars,
            ratios=ratios,
            labels=names,
            counts=counts or ["rows"],
            notes=notes or [],
        )
    )


def benchmark(
    *estimators: str,
    spells: int = 10_000,
    replicates: int = 1000,
    precision: Annotated[str, Parameter(metavar="NAME")] = "float64",
    device: Annotated[str | None, Parameter(metavar="NAME")] = None,
    format: Literal["table", "csv", "json"] = "table",
) -> None:
    """Measure each estimator's replicates per second on simulated data, with compile time apart.

    For example:
      jaxdur benchmark cox iv-rank --spells 100000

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
