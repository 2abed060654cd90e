"""Measure the coverage of the studies in coverage.toml, and print the table. A broken run resumes.

Defaults choose other rows in each sample, so every sample is held against its own truths.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdur as jd
from jaxdur.api.registry import find_estimator
from jaxdur.jobs.job_file import Task, read_job

# Along a term's rows.
PLACES = np.linspace(0, 1, 5)


def one_sample(task: Task, name: str, number: int) -> list[dict[str, object]]:
    """For each term, whether its intervals at `PLACES` and its band hold the truth."""
    experiment, arguments = task.experiment, dict(task.experiment.estimators[name])
    estimator = getattr(jd, find_estimator(arguments.pop("estimator")).name)
    if arguments.get("bootstrap"):
        arguments["bootstrap"] = {"replicates": arguments["bootstrap"], "seed": number}
    try:
        with warnings.catch_warnings(action="ignore", category=jd.EstimationWarning):
            fit = estimator(experiment.design.sample(experiment.n, number), **arguments)
    except jd.DataError as error:
        return [{"sample": number, "term": "(refused)", "warning": str(error)}]
    table = fit.tidy()
    table["truth"] = experiment.design.truth(table, fit.metadata["estimator"], fit.metadata["arguments"])
    found = []
    for term, rows in table.dropna(subset="truth").groupby("term", sort=False):
        holds = rows.truth.between(rows.conf_low, rows.conf_high).to_numpy(float)
        record = {str(place): holds[round(place * (len(rows) - 1))] for place in PLACES}
        if "band_low" in rows and len(rows) > 1 and (banded := rows.dropna(subset="band_low")).size:
            # Each group, and each start of dynamic weighting, has a band of its own.
            for key in [*table.columns[: table.columns.get_loc("term")], "start"]:
                if key in banded and banded[key].notna().all():
                    banded = banded[banded[key] == banded[key].min()]
            record["band"] = float(banded.truth.between(banded.band_low, banded.band_high).all())
        said = {kind: " ".join(fit.diagnostics.get(f"{kind}s", [])) for kind in ("warning", "note")}
        found.append({"sample": number, "term": term, **said, **record})
    return found


def measure(out: Path, samples: int | None, task: Task, name: str) -> pd.DataFrame:
    path, count = out / f"{task.name} {name}.parquet", samples or task.experiment.samples
    if not path.exists():
        pd.DataFrame([row for k in range(count) for row in one_sample(task, name, k)]).to_parquet(path)
    return pd.read_parquet(path)


def percent(holds: pd.Series, cautioned: pd.Series) -> str:
    """Outside 93–97 by more than two Monte Carlo errors, it gets a star, or a dagger if uncautioned samples are not."""

    def outside(each: pd.Series) -> bool:
        return bool(each.count() and abs(each.mean() - 0.95) > 0.02 + 2 * np.sqrt(0.95 * 0.05 / each.count()))

    mark = "" if not outside(holds) else "*" if outside(holds[~cautioned]) else "†"
    return f"{100 * holds.mean():.1f}{mark}" if holds.count() else ""


def show(task: Task, name: str, records: pd.DataFrame) -> None:
    for term, rows in records.groupby("term", sort=False):
        warned, places = rows.warning != "", rows.reindex(columns=list(map(str, PLACES)))
        cautioned = warned | (rows.note != "")
        order = places.mean().sort_values().index
        ends = [percent(places[place], cautioned) for place in (order[0], order[-1])]
        band = percent(rows.band, cautioned) if "band" in rows else ""
        cells = task.name, name, f"`{term}`", len(rows), *ends, band, f"{100 * warned.mean():.0f}"
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="folder for each sample's record")
    parser.add_argument("only", nargs="*", help="words that a study's or an estimator's name must hold")
    parser.add_argument("--samples", type=int, help="instead of the studies' own number")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    tasks = read_job(Path(__file__).with_name("coverage.toml")).tasks
    runs = [(task, name) for task in tasks for name in task.experiment.estimators]
    runs = [(task, name) for task, name in runs if all(word in f"{task.name} {name}" for word in options.only)]
    print("| Design | Estimator | Term | Samples | Lowest | Highest | Band | Warned |\n" + "|---" * 8 + "|")
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        measured = pool.map(partial(measure, options.out, options.samples), *zip(*runs, strict=True))
        for run, records in zip(runs, measured, strict=True):
            show(*run, records)
