"""The checkout against another commit, in turns within one run."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, Workload, data_file

ROOT = Path(__file__).parent.parent
APPLICATION = "dynamic_ipw, 335,000 spells, 45 covariates, 6 starts × 15 periods"
NO_SLIP = 0.9
# Seconds, and the process's peak in gigabytes.
Round = Callable[[], tuple[float, float]]


@contextmanager
def started(package: Path, setup: str, cache: str = "off") -> Iterator[Round]:
    environment = {key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key}
    environment |= {"PYTHONPATH": str(package), "JAXDUR_CACHE": cache}
    command = [sys.executable, "-P", str(ROOT / "benchmarks" / "timed.py"), setup]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as child:

        def one_round() -> tuple[float, float]:
            print(file=child.stdin, flush=True)
            seconds, peak = map(float, child.stdout.readline().split())
            return seconds, peak

        if child.stdout.readline() != "ready\n":
            raise RuntimeError(f"{setup} could not be set up with {package}.")
        yield one_round


def once(package: Path, setup: str, cache: str = "off") -> tuple[float, float]:
    with started(package, setup, cache) as one_round:
        return one_round()


def workloads_against(commit: str, stack: ExitStack) -> dict[str, Workload]:
    """The commit's package is unpacked into a folder that lasts as long as `stack`."""
    other = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", commit, "jaxdur"], stdout=subprocess.PIPE, check=True
    ).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(other, filter="data")

    def row(name: str, ours: float, theirs: float, target: float) -> Row:
        return Row(
            name,
            f"× faster than {commit}",
            theirs / ours,
            target,
            details={"seconds": ours, "baseline_seconds": theirs},
        )

    def in_turns(name: str, setup: str, target: float, rounds: int = 5) -> Row:
        with started(ROOT, setup) as ours, started(other, setup) as theirs:
            return row(name, *np.median([(ours()[0], theirs()[0]) for _ in range(rounds)], axis=0), target)

    def replicates() -> Iterator[Row]:
        yield in_turns("Kaplan–Meier, 100,000 spells in days, one replicate", "days", NO_SLIP)
        yield in_turns("Kaplan–Meier, 100,000 distinct times, one replicate", "distinct times", 2)
        yield in_turns("mph, exponential, 10,000 spells, one replicate", "mph", 2.5)
        yield in_turns("Kernel hazard, local bandwidths, one replicate", "local bandwidths", NO_SLIP)
        yield in_turns("200 bandwidths × 101 points, one replicate", "bandwidth grid", NO_SLIP)
        yield in_turns("dynamic_ipw, 10,000 spells, 9 covariates, one replicate", "small weighting", NO_SLIP)
        yield in_turns("Anticipation curve, 50 values of t0, one replicate", "anticipation", NO_SLIP)

    def rank_replicates() -> Iterator[Row]:
        data_file("illinois.csv")
        for name in ("iv_rank", "two_stage_rank"):
            yield in_turns(f"{name}, Illinois claimants, one replicate", name, 2)
        yield in_turns("two_stage_rank, the same with weekly pieces", "weekly pieces", NO_SLIP)

    def ranks_at_a_million() -> Iterator[Row]:
        for name in ("iv_rank", "two_stage_rank"):
            yield in_turns(f"{name}, a million spells, estimate and interval", f"{name}, million", 4, 1)

    def first_calls() -> Iterator[Row]:
        listing = [sys.executable, "-c", "from jaxdur.api import ESTIMATORS; print(*ESTIMATORS)"]
        for name in subprocess.run(listing, cwd=other, stdout=subprocess.PIPE, text=True, check=True).stdout.split():
            with tempfile.TemporaryDirectory() as cache:
                empty, theirs, warm = (once(package, f"first {name}", cache)[0] for package in (ROOT, other, ROOT))
            yield row(f"{name}, first call, empty cache", empty, theirs, 2)
            yield row(f"{name}, first call, next process", warm, theirs, 3)

    def application_refit() -> Iterator[Row]:
        yield in_turns(f"{APPLICATION}, one refit", "application, refit", 3, 1)

    def application() -> Iterator[Row]:
        seconds, peak = once(ROOT, "application, analytic")
        yield Row(f"{APPLICATION}, analytic errors and bands", "GB at the peak", peak, 2, False, {"seconds": seconds})
        yield row(
            f"{APPLICATION}, analytic against 999 replicates", seconds, once(other, "application, default")[0], 40
        )

    def application_growth() -> Iterator[Row]:
        small, large = (once(ROOT, f"application, analytic{size}") for size in ("", ", tenfold"))
        for measure, before, after in zip(("time", "memory"), small, large, strict=True):
            yield Row(f"{APPLICATION}, at ten times the spells", f"× the {measure}", after / before, 12, False)

    def towns() -> Iterator[Row]:
        for name, rounds, target, gigabytes in (("cox", 3, 15, 0.8), ("dynamic_ipw", 1, 4, 1.5)):
            with started(ROOT, f"{name}, towns") as ours, started(other, f"{name}, towns") as theirs:
                turns = np.array([(*ours(), *theirs()) for _ in range(rounds)])
            title = f"{name}, 300,000 spells, 10 covariates, 290 towns, whole call"
            yield row(title, *np.median(turns[:, ::2], axis=0), target)
            yield Row(title, "GB at the peak", turns[-1, 1], gigabytes, False, {"baseline_gigabytes": turns[-1, 3]})

    listed = (
        towns,
        replicates,
        rank_replicates,
        ranks_at_a_million,
        first_calls,
        application_refit,
        application,
        application_growth,
    )
    return {each.__name__: each for each in listed}
