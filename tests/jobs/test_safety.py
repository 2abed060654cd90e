"""Nothing that a command reads or has finished is lost, and a request past a limit costs no memory."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from tests.conftest import ROOT
from tests.jobs.test_jobs import CURVE, HEAD, saved

GRID = '[[analysis]]\nname = "km"\nestimator = "kaplan_meier"\ngrid.at = {}\n'


@pytest.mark.parametrize("name", ["results.csv", "run.json", "curve.jaxdur", "checkpoints/curve/a.csv"])
def test_a_job_never_writes_over_its_data(cli, job, tmp_path, name):
    command = job(CURVE.format(0), HEAD.replace("spells.csv", "link.csv"))
    (data := tmp_path / "out" / name).parent.mkdir(parents=True)
    (tmp_path / "spells.csv").rename(data)
    (tmp_path / "link.csv").symlink_to(data)
    before = data.read_bytes()
    for flags in ([], ["--replace"], ["--dry-run"]):
        status, _, error = cli(*command, *flags)
        assert status == 2 and "its own data" in error and data.read_bytes() == before


def test_simulate_and_report_replace_only_their_own_kind(cli, job, tmp_path):
    cli(*job(CURVE.format(0)))
    for command, own in ((["report", tmp_path / "out"], "a.html"), (["simulate", "register", "--n", 9], "a.csv")):
        for name in ("spells.csv", "job.toml", "out/curve.jaxdur", "out/results.csv"):
            before = (tmp_path / name).read_bytes()
            assert cli(*command, "--out", tmp_path / name)[0] == 2 and (tmp_path / name).read_bytes() == before
        assert [cli(*command, "--out", tmp_path / own)[0] for _ in range(2)] == [0, 0]
    assert cli("simulate", "claims", "--n", 9, "--out", tmp_path / "a.csv")[0] == 0


def test_a_grids_points_keep_their_work_and_their_names(cli, job, tmp_path):
    for values, done in (([5, 20], 0), ([2, 5.0, 20, 30], 2), ([30], 1), ([20, 7, 2], 2)):
        status, _, error = cli(*job(GRID.format(values)))
        assert status == 0 and error.count("already done") == done
        table = pd.read_csv(tmp_path / "out/results.csv")
        assert table.time.unique().tolist() == table["grid.at"].unique().tolist() == values
    assert [saved(tmp_path, f"km-{k}").tidy().time[0] for k in range(1, 6)] == [5, 20, 2, 30, 7]


def test_a_grid_that_the_first_release_ran_is_extended(cli, tmp_path):
    shutil.copytree(ROOT / "tests/stored/grid-v1", folder := tmp_path / "job")
    (path := folder / "job.toml").write_text(path.read_text().replace("[1, 2]", "[0.5, 1, 2]"))
    before = (folder / "out/curve-1.jaxdur").read_bytes()
    status, _, error = cli("run", path, "--out", folder / "out")
    assert status == 0 and error.count("already done") == 2 and (folder / "out/curve-1.jaxdur").read_bytes() == before


def test_a_refusal_says_what_changed_and_leaves_the_table(cli, job, spells, tmp_path):
    cli(*job(CURVE.format(20)))
    before = (tmp_path / "out/results.csv").read_bytes()
    for body, reason in (
        (CURVE.format(20).replace("[5, 20]", "[5, 30]"), "at was [5, 20] and is now [5, 30]"),
        (CURVE.format("{ replicates = 20, seed = 3 }"), "bootstrap.seed was 0 and is now 3"),
        (CURVE.format(10), "more replicates, 20, than the 10"),
    ):
        assert reason in cli(*job(body))[2] and (tmp_path / "out/results.csv").read_bytes() == before
    (tmp_path / "out/curve.jaxdur").unlink()
    spells[1:].to_csv(tmp_path / "spells.csv")
    error = cli(*job(CURVE.format(20) + "level = 0.9"))[2]
    assert "level was 0.95 and is now 0.9; the values that it reads from the data have changed" in error


def test_a_dry_run_checks_a_studys_columns(cli, job):
    study = "[[study]]\ndesign = 'register'\nn = 50\nsamples = 2\nestimators.km = { estimator = 'kaplan_meier' }\n"
    status, _, error = cli(*job(study), "--dry-run")
    assert status == 2 and "estimators.km: time: There is no column 'time'" in error


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("kaplan_meier", {"by": "firm", "at": np.arange(1, 200_000)}),
        ("kaplan_meier", {"at": range(10**12)}),
        ("kaplan_meier", {"at": itertools.count()}),
        ("kaplan_meier", {"at": ["1:9:900000"] * 1000}),
        ("mph", {"cuts": range(1, 10**10)}),
        ("mph", {"covariates": "*".join(f"x{k}" for k in range(40))}),
        ("mph", {"covariates": "(" + "+".join(f"x{k}" for k in range(200)) + ")**3"}),
        ("dynamic_ipw", {"treated_at": "entry", "starts": range(1, 10**10)}),
        ("kernel_hazard", {"bandwidth": range(1, 10**10)}),
    ],
    ids=lambda value: value if isinstance(value, str) else next(iter(value)),
)
def test_a_request_past_a_limit_is_refused_at_once(spells, name, arguments):
    with pytest.raises(jd.DataError, match="above the limit"):
        getattr(jd, name)(spells, time="time", event="event", **arguments)


def test_a_huge_chunk_or_cluster(spells, cli, job):
    columns = {"time": "time", "event": "event", "at": 5}
    assert len(jd.kaplan_meier(spells, bootstrap=jd.Bootstrap(9, chunk_size=10**9), **columns).replicates) == 9
    with pytest.raises(jd.DataError, match="chunk_size is 10,000,000, above"):
        jd.kaplan_meier(spells, weights="weight", bootstrap=jd.Bootstrap(10**7, chunk_size=10**9), **columns)
    assert "number of workers" in cli(*job(CURVE.format(9)), "--workers", 10**5)[2]
