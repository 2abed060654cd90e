import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
# For the parallel test workers, whose idle BLAS threads would otherwise spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Every core is busy, so splitting a program to compile it in parallel only adds work, and so does polishing one
# that runs for a moment.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1")
ROOT = Path(__file__).parent.parent

settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The path of a reference data set, which is kept outside the repository."""

    def find(name):
        path = Path(os.environ.get("JAXDUR_DATA", ROOT.parent / "shared" / "data")) / name
        if not path.exists():
            pytest.skip(f"{name} is not here; set JAXDUR_DATA to the folder that holds it")
        return path

    return find


@pytest.fixture(scope="session")
def illinois(shared):
    return pd.read_csv(shared("illinois.csv"))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One cache of compiled programs for all the workers and subprocesses of this run."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAXDUR_CACHE"] = folder


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def spells():
    """Whole-day spells with two arms, weights, delayed entry, clusters and strata."""
    rng, n = np.random.default_rng(1), 1500
    arm, firm = rng.integers(0, 2, n), rng.integers(0, 100, n)
    duration, censoring = np.ceil(rng.exponential(30 - 8 * arm)), rng.integers(1, 100, n)
    time = np.minimum(duration, censoring)
    return pd.DataFrame(
        {
            "time": time,
            "event": (duration <= censoring).astype(int),
            "arm": np.array(["a", "b"])[arm],
            "weight": rng.uniform(0.3, 3, n) * (1 + (duration > 20)),
            "entry": np.floor(time * rng.random(n) * (rng.random(n) < 0.4)),
            "firm": firm,
            "region": firm % 4,
            "age": rng.uniform(20, 60, n),
        }
    )


@pytest.fixture
def python():
    """Run Python in a new process."""

    def run(*arguments, cwd=None, **environment):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, capture_output=True, text=True, cwd=cwd, env=os.environ | environment, timeout=600
        )

    return run


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: (status, standard output, standard error)."""
    from jaxdur.cli import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def bonus(illinois):
    """The Illinois data with what was taken up, and the papers' covariates."""
    arms = {name: 1 * (illinois.arm == name) for name in ("claimant", "employer")}
    taken = {f"took_{name}": flag * illinois.agreed for name, flag in arms.items()}
    data = illinois.assign(treated=illinois.assigned * illinois.agreed, **arms, **taken)
    covariates = "log(age) + log(earnings) + black + male + log(benefit)"
    return data, {"time": "weeks", "event": "found_job", "covariates": covariates}
