"""Cox's model beside R and the Rust package `survival`, on a million start–stop rows, and its predictions."""

import importlib
import json
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxdur as jd
from benchmarks.harness import ROUNDS, Job, Row, Skipped, process, seconds, workload
from benchmarks.peers import has_r
from benchmarks.timed import TOWNS, register

NAMES = [f"x{k}" for k in range(10)]
# The bare fitting routine, on rows that were resampled beforehand, from the full sample's coefficients.
R_FIT = """
library(survival); d <- read.csv(commandArgs(TRUE)[1]); x <- as.matrix(d[, -(1:2)]); y <- Surv(d$time, d$event)
fit <- function(x, y, start) coxph.fit(x, y, NULL, NULL, start, coxph.control(), NULL, "efron", NULL, resid = FALSE)
start <- fit(x, y, NULL)$coefficients
once <- function(k) { a <- x[k, ]; b <- y[k]; system.time(fit(a, b, start))[[3]] }
took <- replicate(5, once(sample(nrow(x), replace = TRUE)))
cat('[', paste(format(c(median(took), start), digits = 12), collapse = ','), ']')
"""


def spells(n: int) -> pd.DataFrame:
    """In whole days, so that Efron's ties matter."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, len(NAMES)))
    time, limit = np.ceil(rng.exponential(200 * np.exp(-x @ np.linspace(-0.3, 0.3, 10)))), rng.integers(1, 730, n)
    return pd.DataFrame(
        {"time": np.minimum(time, limit), "event": 1 * (time <= limit)} | dict(zip(NAMES, x.T, strict=True))
    )


def against_r(job: Job, name: str, data: pd.DataFrame) -> Row:
    ours, theirs = [], []
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        for _ in range(ROUNDS // 2 + 1):
            printed = subprocess.run(
                ["Rscript", "-e", R_FIT.strip().replace("\n", ";"), file.name], capture_output=True, check=True
            )
            taken, *estimates = json.loads(printed.stdout)
            theirs.append(taken)
            ours.append(seconds(job) / job.replicates)
    assert_allclose(estimates, job.estimate, atol=1e-6)
    details = {"seconds_per_replicate": np.median(ours), "baseline_seconds": np.median(theirs)}
    return Row(name, "× faster than R's coxph.fit", np.median(theirs) / np.median(ours), 8, details=details)


@workload
def cox_peers() -> Iterator[Row | Skipped]:
    data, formula, name = spells(100_000), " + ".join(NAMES), "cox, 100,000 spells, 10 covariates, Efron's ties"
    job, rng = Job("cox", data, 256, time="time", event="event", covariates=formula), np.random.default_rng(0)
    yield against_r(job, name, data) if has_r() else Skipped("R with survival and boot is not installed")
    try:
        rust = importlib.import_module("survival")
    except ImportError:
        raise Skipped("survival is not installed") from None

    def fit(rows: pd.DataFrame) -> np.ndarray:
        return rust.coef(rust.coxph(f"Surv(time, event) ~ {formula}", rows, ties="efron", init=list(job.estimate)))

    assert_allclose(fit(data), job.estimate, atol=1e-6)
    yield job.against(name, lambda: fit(data.iloc[rng.integers(0, len(data), len(data))]), 40, "survival", 3)


@workload
def predictions() -> Iterator[Row]:
    data = register(100_000)
    for name in ("cox", "mph"):
        for kind, formula in (("", " + ".join(NAMES)), (", 290 towns", TOWNS)):
            fit = partial(getattr(jd, name), data, time="time", event="event", covariates=formula)
            predict = partial(fit().predict, data, at=180)
            ours, theirs = np.median([(seconds(predict), seconds(fit)) for _ in range(ROUNDS)], axis=0)
            title, details = f"predict, {name}, 100,000 people{kind}", {"seconds": ours, "baseline_seconds": theirs}
            yield Row(title, "× the time of the fit", ours / theirs, 2, False, details)


@workload
def cox_start_stop() -> Iterator[Row]:
    script = (
        "import jaxdur as jd, numpy as np, pandas as pd; rows = jd.simulate.Episodes(); rng = np.random.default_rng(0);"
        "d = pd.concat([rows.sample(60_000, k).eval(f'id = id + {k}e5') for k in range(11)])[:10**6];"
        "d = d.assign(**{f'x{k}': rng.normal(size=len(d)) for k in range(20)}); assert len(d) == 10**6;"
        "jd.cox(d, time='time', event='event', entry='entry', id='id', bootstrap=999,"
        " covariates=' + '.join(f'x{k}' for k in range(20)))"
    )
    taken, peak = process("-c", script)
    name = "cox, a million start–stop rows, 20 covariates, 999 replicates"
    yield Row(name, "GB at the peak", peak, 2, False, {"seconds": taken})
