import io
import json
import shlex

import pandas as pd
import pytest

import jaxdur as jd
from jaxdur.api import ESTIMATORS

COLUMNS = ["--time", "time", "--event", "event"]


@pytest.fixture
def path(spells, tmp_path):
    spells.to_csv(tmp_path / "spells.csv", index=False)
    return tmp_path / "spells.csv"


def test_flags_give_what_python_gives(cli, path):
    flags = "--by arm --at 5 10,20 --bandwidth 4:8:3 --given age=30,40"
    flags += " --bootstrap 30 --seed 2 --cluster firm --interval basic"
    settings = jd.Bootstrap(30, seed=2, cluster="firm", interval="basic")
    arguments = {"by": "arm", "at": [5, 10, 20], "bandwidth": [4, 6, 8], "given": {"age": [30, 40]}}
    expected = jd.kernel_hazard(path, time="time", event="event", bootstrap=settings, **arguments).tidy()
    status, out, _ = cli("kernel-hazard", path, *COLUMNS, *flags.split(), "--format", "csv")
    assert status == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(out), float_precision="round_trip"), expected, check_exact=True
    )
    _, out, _ = cli("kernel-hazard", path, *COLUMNS, *flags.split(), "--format", "json")
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(out)), expected, check_exact=True)


def test_backticks_keep_a_comma_in_a_name(cli, spells, tmp_path):
    spells.assign(**{"arm, again": spells.arm}).to_csv(path := tmp_path / "spells.csv", index=False)
    _, out, _ = cli("kaplan-meier", path, *COLUMNS, "--by", "arm,`arm, again`", "--at", "5", "--format", "csv")
    assert list(pd.read_csv(io.StringIO(out)).columns[:2]) == ["arm", "arm, again"]


def test_out_and_plot(cli, path, tmp_path):
    for name in ("fit.jaxdur", "fit.csv"):
        assert cli("kaplan-meier", path, *COLUMNS, "--out", tmp_path / name, "--plot", tmp_path / "fit.png") == (
            0,
            "",
            "",
        )
    pd.testing.assert_frame_equal(jd.load(tmp_path / "fit.jaxdur").tidy(), pd.read_csv(tmp_path / "fit.csv"))
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--by arn", "Did you mean 'arm'"),
        ("--bandwidth -1", "positive number"),
        ("--seed 3", "Add --bootstrap"),
        ("--bootstrap many", "whole number"),
        ("--bootstrap 9 --scheme wild", "Unknown scheme"),
        ("--format xml", "xml"),
        ("--bandwith 3", "--bandwith"),
        ("--plot plot.doc", "must end in"),
        ("--plot a.png --plot-kind no --bandwidth 5", "no plot 'no'"),
        ("--out nowhere/fit.csv", "does not exist"),
        ("--out fit.xlsx", "cannot write .xlsx"),
        ("--out spells.csv", "is the data file"),
        ("--device tpu", "finds no tpu"),
    ],
)
def test_a_mistake_exits_with_two_and_one_message(cli, path, monkeypatch, flags, message):
    monkeypatch.chdir(path.parent)
    status, out, error = cli("kernel-hazard", path, *COLUMNS, *flags.split())
    assert (status, out, error.count("Error")) == (2, "", 1)
    assert message in error


def test_a_missing_file_in_a_real_process(python):
    done = python("-m", "jaxdur", "kaplan-meier", "absent.csv", *COLUMNS)
    assert (done.returncode, done.stderr) == (
        2,
        "Error: Cannot read absent.csv: No such file or directory. Check the path and the file.\n",
    )


def test_help_loads_neither_jax_nor_pandas(python):
    script = "import sys; from jaxdur.cli import run; run(['--help']); run(['kaplan-meier', '--help'])"
    script += "; print({'jax', 'pandas'} & set(sys.modules))"
    out = python("-c", script).stdout
    assert "--bootstrap" in out and out.endswith("set()\n")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_keyword_is_a_documented_flag(cli, name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    _, out, _ = cli(name.replace("_", "-"), "--help")
    for keyword, details in ESTIMATORS[name].keywords.items():
        assert details.help and f"--{keyword.replace('_', '-')}" in out


def test_demo_and_devices(cli):
    status, out, error = cli("demo", "--bootstrap", 100)
    assert status == 0 and "programme" in out and "100 replicates" in error
    assert ":0" in cli("devices")[1]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_help_starts_with_an_example_that_runs(cli, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, text, _ = cli(name.replace("_", "-"), "--help")
    assert "What to estimate" in text and "--level NUMBER" in text and " STR" not in text
    simulate, estimate = text.split("For example:\n")[1].split("\n\n")[0].replace("\\\n", "").splitlines()
    assert cli(*shlex.split(simulate)[1:])[0] == 0
    status, out, error = cli(*shlex.split(estimate)[1:], "--bootstrap", 0)
    assert status == 0 and "--format table, csv or json" in out, error
