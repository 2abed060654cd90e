"""The workloads that are timed against another commit. Each runs in a process of its own, with either commit's package.

    python benchmarks/timed.py NAME

It sets the workload up, says so, and then prints the seconds of one round for each line that it reads. It may use only
what every release has.
"""

import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from jaxdur.api.driver import prepare
from jaxdur.jobs.throughput import WORKLOADS

SPELLS = {"time": "time", "event": "event"}
BONUS = {"covariates": "x", "treated": "treated", **SPELLS}
ILLINOIS = {"time": "weeks", "event": "found_job", "assigned": "assigned", "treated": "treated", "censor_at": 26}
APPLICATION = {"treated_at": "treated_at", "starts": range(4, 10), "horizon": 15, **SPELLS}
TOWNS = " + ".join([*(f"x{k}" for k in range(10)), "C(town)"])

Round = Callable[[], float]


def timed(function: Callable[[], object], count: int = 1) -> float:
    began = time.perf_counter()
    function()
    return (time.perf_counter() - began) / count


def replicate(name: str, data: pd.DataFrame, count: int, **arguments: object) -> Round:
    runner = prepare(ESTIMATORS[name], data, {"bootstrap": count, **arguments}).runner()
    runner.run(0, 1)
    return partial(timed, partial(runner.run, 0, count), count)


def with_covariates(data: pd.DataFrame, count: int) -> tuple[pd.DataFrame, str]:
    """The design's own two, and noise for the rest."""
    names, rng = [f"x{k}" for k in range(1, count + 1)], np.random.default_rng(1)
    return data.assign(**{name: rng.normal(size=len(data)) for name in names[2:]}), " + ".join(names)


def application(spells: int = 335_000) -> tuple[pd.DataFrame, dict[str, object]]:
    """The size of Vikström's."""
    data, formula = with_covariates(
        jd.simulate.DynamicAssignment(treatment_intercept=-5, periods=24).sample(spells), 45
    )
    return data, {"covariates": formula, **APPLICATION}


def small_weighting() -> Round:
    data, formula = with_covariates(jd.simulate.DynamicAssignment("full").sample(10_000), 9)
    arguments = {"treated_at": "treated_at", "starts": 1, "horizon": 10, "support": "minmax", **SPELLS}
    return replicate("dynamic_ipw", data, 512, covariates=formula, **arguments)


def anticipation() -> Round:
    data = jd.simulate.Reform(anticipation=-0.3).sample(100_000)
    arguments = {"exposed_at": "exposed_at", "t0": range(123, 173), "cohort_width": 30, "horizons": 10, **SPELLS}
    return replicate("policy_discontinuity", data, 1000, bandwidth=40, **arguments)


def application_call(spells: int = 335_000, **more: object) -> Round:
    data, arguments = application(spells)
    return partial(timed, partial(jd.dynamic_ipw, data, **arguments, **more))


def application_refit() -> Round:
    data, arguments = application()
    return replicate("dynamic_ipw", data, 64, **arguments)


def on_illinois(name: str, **more: object) -> Round:
    folder = Path(os.environ.get("JAXDUR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    data = pd.read_csv(folder / "illinois.csv").query("arm != 'employer'").eval("treated = assigned * agreed")
    covariates = "log(age) + log(earnings) + black + male + log(benefit)"
    return replicate(name, data, 2048, covariates=covariates, **ILLINOIS, **more)


def at_a_million(name: str, **more: object) -> Round:
    call = partial(getattr(jd, name), assigned="assigned", treated_until=11, **BONUS, **more)
    call(jd.simulate.BonusExperiment().sample(1000))
    return partial(timed, partial(call, jd.simulate.BonusExperiment().sample(10**6)))


def register(spells: int, towns: int = 290) -> pd.DataFrame:
    """Whole days over two years, ten continuous covariates, towns of unequal size, and a later programme."""
    rng = np.random.default_rng(0)
    x, sizes = rng.normal(size=(spells, 10)), rng.lognormal(0, 0.5, towns)
    town = rng.choice(towns, spells, p=sizes / sizes.sum())
    index = x @ np.linspace(-0.3, 0.3, 10) + rng.normal(0, 0.2, towns)[town]
    exits, limit = np.ceil(rng.exponential(250 * np.exp(-index))), rng.integers(365, 731, spells)
    time, start = np.minimum(exits, limit), np.ceil(rng.exponential(600 * np.exp(-0.3 * x[:, 0])))
    columns = {
        "time": time,
        "event": 1 * (exits <= limit),
        "town": town,
        "start": np.where(start < time, start, np.nan),
    }
    return pd.DataFrame(columns | {f"x{k}": values for k, values in enumerate(x.T)})


def with_towns(name: str, **more: object) -> Round:
    call = partial(getattr(jd, name), **SPELLS, covariates=TOWNS, bootstrap=0, **more)
    call(register(5000, 2))
    return partial(timed, partial(call, register(300_000)))


def curve(count: int, at: np.ndarray | None, **design: float) -> Round:
    data = jd.simulate.Register(**design).sample(100_000)
    return replicate("kaplan_meier", data, count, time="days", event="found_job", at=at)


def hazard(count: int, data: pd.DataFrame, **arguments: object) -> Round:
    return replicate("kernel_hazard", data, count, time="days", event="found_job", **arguments)


def bandwidth_grid() -> Round:
    data = jd.simulate.Register(whole_days=False, follow_up=1e4).sample(100_000)
    return hazard(128, data, at=np.linspace(0, 700, 101), bandwidth=np.linspace(2, 70, 200), start=0, stop=700)


def first_call(name: str) -> Round:
    """Imports are left out."""
    design, arguments = WORKLOADS[name]
    for module in sorted(Path(jd.__file__).parent.glob("estimators/**/*.py")):
        __import__(".".join(module.relative_to(Path(jd.__file__).parents[1]).with_suffix("").parts))
    return partial(timed, partial(getattr(jd, name), design.sample(10_000, 0), bootstrap=999, **arguments))


SETUPS: dict[str, Callable[[], Round]] = {
    "application, analytic": partial(application_call, bootstrap=0, bands=True),
    "application, analytic, tenfold": partial(application_call, 3_350_000, bootstrap=0, bands=True),
    "application, default": application_call,
    "application, refit": application_refit,
    "iv_rank": partial(on_illinois, "iv_rank"),
    "two_stage_rank": partial(on_illinois, "two_stage_rank"),
    "weekly pieces": partial(on_illinois, "two_stage_rank", cuts=range(1, 26), grouped=1),
    "small weighting": small_weighting,
    "anticipation": anticipation,
    "local bandwidths": lambda: hazard(8192, jd.simulate.Register().sample(10_000), bandwidth="local"),
    "bandwidth grid": bandwidth_grid,
    "mph": lambda: replicate("mph", jd.simulate.BonusExperiment().sample(10_000), 2048, **BONUS),
    "distinct times": partial(curve, 1024, np.linspace(5, 700, 100), whole_days=False, follow_up=1e4),
    "days": partial(curve, 50_000, None),
    "iv_rank, million": partial(at_a_million, "iv_rank"),
    "two_stage_rank, million": partial(at_a_million, "two_stage_rank", cuts=[4, 11, 24]),
    "cox, towns": partial(with_towns, "cox"),
    "dynamic_ipw, towns": partial(with_towns, "dynamic_ipw", treated_at="start", period=30),
    **{f"first {name}": partial(first_call, name) for name in ESTIMATORS},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    one_round = SETUPS[sys.argv[1]]()
    print("ready", flush=True)
    for _ in sys.stdin:
        seconds, peak = one_round(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), flush=True)
