"""Other packages, each refitted on resampled rows. Their answers are checked against ours before they are timed."""

import importlib
import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from benchmarks.harness import Job, Row, Skipped, seconds, workload
from jaxdur.simulate import BonusExperiment, Register

COLUMNS = {"time": "days", "event": "found_job"}
AT = np.linspace(7, 700, 100)
RNG = np.random.default_rng(0)

Fit = Callable[[Any, pd.DataFrame], np.ndarray]


def at_times(times: np.ndarray, survival: np.ndarray) -> np.ndarray:
    return survival[np.searchsorted(times, AT, side="right") - 1]


def statsmodels_curve(api: Any, data: pd.DataFrame) -> np.ndarray:
    curve = api.SurvfuncRight(data.days.to_numpy(), data.found_job.to_numpy())
    return at_times(curve.surv_times, curve.surv_prob)


def rust_curve(package: Any, data: pd.DataFrame) -> np.ndarray:
    curve = package.survfit(package.Surv(data.days.to_numpy(), data.found_job.to_numpy()), se_fit=False)
    return at_times(np.asarray(curve.time), np.asarray(curve.surv))


def rust_exponential(package: Any, data: pd.DataFrame) -> np.ndarray:
    fitted = package.survreg("Surv(time, event) ~ treated + x", data, dist="exponential")
    return -np.roll(package.coef(fitted), -1)


KAPLAN_MEIER: dict[str, Fit] = {
    "lifelines": lambda m, d: m.KaplanMeierFitter().fit(d.days, d.found_job).survival_function_at_times(AT).to_numpy(),
    "sksurv.nonparametric": lambda m, d: at_times(
        *m.kaplan_meier_estimator(d.found_job.to_numpy(bool), d.days.to_numpy())
    ),
    "statsmodels.api": statsmodels_curve,
    "survival": rust_curve,
}


def python_peers(
    job: Job, name: str, data: pd.DataFrame, ours: np.ndarray, peers: dict[str, Fit]
) -> Iterator[Row | Skipped]:
    for module_name, fit in peers.items():
        package = module_name.partition(".")[0]
        try:
            module = importlib.import_module(module_name)
        except ImportError:
            yield Skipped(f"{package} is not installed")
            continue
        assert_allclose(fit(module, data), ours, rtol=1e-6)
        yield job.against(
            name, lambda f=fit, m=module: f(m, data.iloc[RNG.integers(0, len(data), len(data))]), None, package, 3
        )


def has_r() -> bool:
    probe = ["Rscript", "-e", "library(survival); library(boot)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode


def r_peer(job: Job, name: str, data: pd.DataFrame, ours: np.ndarray, statistic: str) -> Row | Skipped:
    """`statistic` is R code in the resampled frame d."""
    if not has_r():
        return Skipped("R with survival and boot is not installed")
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        script = (
            "library(survival); data <- read.csv(commandArgs(TRUE)[1]);"
            f"statistic <- function(data, rows) {{ d <- data[rows, ]; {statistic} }};"
            "took <- system.time(fit <- boot::boot(data, statistic, R = 9))[['elapsed']] / 10;"
            "cat('[', paste(format(c(took, fit$t0), digits = 12), collapse = ','), ']')"
        )
        theirs, *estimates = json.loads(
            subprocess.run(["Rscript", "-e", script, file.name], capture_output=True, check=True).stdout
        )
    assert_allclose(estimates, ours, rtol=1e-4)
    each = seconds(job, 2) / job.replicates
    return Row(
        name,
        "× faster than R's survival",
        theirs / each,
        details={"seconds_per_replicate": each, "baseline_seconds": theirs},
    )


@workload
def kaplan_meier_peers() -> Iterator[Row | Skipped]:
    curve = "summary(survfit(Surv(days, found_job) ~ 1, d, se.fit = FALSE), times = seq(7, 700, length = 100))$surv"
    for name, design, replicates in (
        ("spells in days", Register(), 10_000),
        ("distinct times", Register(whole_days=False, follow_up=1e4), 256),
    ):
        data = design.sample(100_000)[list(COLUMNS.values())]
        job, title = (
            Job("kaplan_meier", data, replicates, at=AT, **COLUMNS),
            f"Kaplan–Meier at 100 times, 100,000 {name}",
        )
        yield from python_peers(job, title, data, job.estimate[:100], KAPLAN_MEIER)
        yield r_peer(job, title, data, job.estimate[:100], curve)


@workload
def kernel_hazard_peers() -> Iterator[Row | Skipped]:
    """No peer corrects for boundaries or chooses local bandwidths, so this is a fixed bandwidth in the interior."""
    data, at = Register().sample(10_000), np.arange(40.0, 680, 7)

    def smoothed(lifelines: Any, rows: pd.DataFrame) -> np.ndarray:
        fitter = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(
            rows.days, rows.found_job, timeline=np.arange(731.0)
        )
        # Its weights on whole days sum to 1 − 1 / (4b²), where ours sum to one.
        return fitter.smoothed_hazard_(30).loc[at].to_numpy()[:, 0] / (1 - 1 / 3600)

    job = Job("kernel_hazard", data, 4096, bandwidth=30, at=at, **COLUMNS)
    yield from python_peers(
        job, "Kernel hazard, fixed bandwidth, 10,000 spells in days", data, job.estimate, {"lifelines": smoothed}
    )


@workload
def mph_peers() -> Iterator[Row | Skipped]:
    data, name = BonusExperiment().sample(10_000), "mph, exponential, 10,000 spells"
    job = Job("mph", data, 512, time="time", event="event", treated="treated", covariates="x")

    def poisson(api: Any, rows: pd.DataFrame) -> np.ndarray:
        design = np.column_stack([rows.treated, rows.x, np.ones(len(rows))])
        return (
            api.GLM(rows.event.to_numpy(), design, api.families.Poisson(), exposure=rows.time.to_numpy())
            .fit(job.estimate)
            .params
        )

    yield from python_peers(job, name, data, job.estimate, {"statsmodels.api": poisson, "survival": rust_exponential})
    yield r_peer(
        job,
        name,
        data,
        job.estimate,
        "-coef(survreg(Surv(time, event) ~ treated + x, d, dist = 'exponential'))[c(2, 3, 1)]",
    )
