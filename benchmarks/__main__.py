"""Run the workloads and write a table, a plot and JSON."""

import argparse
import importlib
import json
import os
import platform
import resource
import sys
import traceback
import warnings
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from benchmarks import gpu
from benchmarks.against import workloads_against
from benchmarks.harness import WORKLOADS, Row, Skipped
from jaxdur.api.driver import versions
from jaxdur.engine import devices

MODULES = ["curves", "ranks", "dynamic", "cohorts", "peers", "cox", "jobs", "scaling", "kernels"]


def duration(taken: float | None) -> str:
    if taken is None:
        return ""
    unit, scale = ("µs", 1e6) if taken < 1e-3 else ("ms", 1e3) if taken < 1 else ("s", 1)
    return f"{taken * scale:.3g} {unit}"


def line(row: Row) -> str:
    target = (
        "" if row.target is None else f"{'≥' if row.at_least else '≤'} {row.target:g}, {'met' if row.met else 'MISSED'}"
    )
    ours = duration(row.details.get("seconds_per_replicate", row.details.get("seconds")))
    others = (duration(row.details.get(key)) for key in ("baseline_seconds", "start_up_seconds"))
    value = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
    return "| " + " | ".join([row.name, f"{value} {row.measure}", target, ours, *others]) + " |"


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for row in rows if row.measure.startswith("× faster")]
    ax = Figure(figsize=(10, 1.2 + 0.32 * len(rows)), layout="constrained").subplots()
    ax.barh([f"{row.name} ({row.measure[14:]})" for row in rows], [row.value for row in rows], log=bool(rows))
    targets = [(row.target, position) for position, row in enumerate(rows) if row.target]
    ax.plot([t for t, _ in targets], [position for _, position in targets], "k|", markersize=14, label="target")
    ax.set_xlabel("Times faster per replicate")
    ax.invert_yaxis()
    ax.legend()
    ax.figure.savefig(path, dpi=130)


def main(stack: ExitStack) -> None:
    for module in MODULES:
        importlib.import_module(f"benchmarks.{module}")
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all by default: {', '.join(WORKLOADS)}; or gpu, and estimators")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--against", metavar="COMMIT", help="time that commit beside the checkout instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.names[:1] == ["gpu"]:
        return gpu.report(options.names[1:])
    workloads = workloads_against(options.against, stack) if options.against else WORKLOADS
    if unknown := set(options.names) - set(workloads):
        parser.error(f"unknown workloads: {', '.join(unknown)}. There are: {', '.join(workloads)}")
    os.environ.setdefault("JAXDUR_CACHE", "off")  # Otherwise start-up would depend on earlier runs.
    rows: list[Row] = []
    skipped, failed = {}, []
    lines = ["| Workload | Result | Target | jaxdur | Baseline | Start-up |", "|---|---|---|---|---|---|"]
    print(*lines, sep="\n")
    for name in options.names or workloads:
        try:
            for row in workloads[name]():
                if isinstance(row, Skipped):
                    skipped[f"{name}: {row}"] = str(row)
                    print(f"Skipped in {name}: {row}", file=sys.stderr)
                    continue
                rows.append(row)
                lines.append(line(row))
                print(lines[-1], flush=True)
        except Skipped as reason:
            skipped[name] = str(reason)
            print(f"Skipped {name}: {reason}", file=sys.stderr)
        except Exception:
            traceback.print_exc()
            failed.append(name)
    record = {
        "format": "jaxdur-benchmarks",
        "version": 1,
        "device": devices.describe(devices.local_devices(None)),
        "cores": devices.cores(),
        "machine": platform.machine(),
        "versions": versions(),
        "skipped": skipped,
        "failed": failed,
        "peak_gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        "rows": [asdict(row) | {"met": row.met} for row in rows],
    }
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "benchmarks.json").write_text(json.dumps(record, indent=1))
    (options.out / "benchmarks.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    plot(rows, options.out / "benchmarks.png")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


with ExitStack() as cleanup:
    main(cleanup)
