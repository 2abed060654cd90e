"""Stored work is used for the same work alone, and is never lost."""

import dataclasses
import errno
import hashlib
import json
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import jaxdur as jd
from jaxdur.engine.checkpoints import Checkpoints
from jaxdur.jobs import running
from tests.jobs.test_jobs import CURVE, saved, unbroken

LEVELS = ["low", "mid", "high"]
SURVIVAL = {"estimator": "kaplan_meier", "time": "days", "event": "found_job"}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


class Project:
    """A job and its data, to be edited."""

    def __init__(self):
        rng, n = np.random.default_rng(0), 200
        self.data = pd.DataFrame({"days": rng.integers(1, 30, n), "found_job": rng.random(n) < 0.8})
        self.data["level"] = pd.Categorical.from_codes(rng.integers(0, 3, n), LEVELS, ordered=True)
        self.data = self.data.assign(x=rng.normal(size=n), z=rng.normal(size=n), firm=10**17 + np.arange(n) % 40)
        base = SURVIVAL | {"where": "days > 1"}
        self.tasks = {
            "curve": base | {"by": ["level"], "at": [5, 15], "cluster": "firm"},
            "model": base | {"estimator": "cox", "covariates": "level + x"},
            "above": base | {"estimator": "cox", "covariates": "I(level > 'mid') + x + z"},
            "hazard": base | {"estimator": "kernel_hazard", "bandwidth": 9, "at": [9], "given_bandwidth": [1, 2]},
        }
        self.tasks["hazard"]["given"] = {"x": [-0.5, 0.5], "z": [0, 0.3]}
        self.bootstrap, self.samples = {"replicates": 6, "seed": 1}, 3
        self.study = {"early": SURVIVAL | {"at": 30}, "late": SURVIVAL | {"at": 300}}

    def run(self, folder, out, **more):
        self.data.to_parquet(folder / "spells.parquet")
        analyses = [{"name": name, **task, "bootstrap": self.bootstrap} for name, task in self.tasks.items()]
        study = {"name": "study", "design": "register", "n": 100, "samples": self.samples, "estimators": self.study}
        tasks = f"analysis = [{', '.join(map(toml, analyses))}]\nstudy = [{toml(study)}]"
        (folder / "job.toml").write_text(f'version = 1\ndata = "spells.parquet"\n{tasks}')
        return jd.run_job(folder / "job.toml", folder / out, **more)


def backwards(mapping):
    for key in list(mapping)[::-1]:
        mapping[key] = mapping.pop(key)


def more_pieces(project):
    project.bootstrap["replicates"] += 3
    project.samples += 1


def fewer_pieces(project):
    project.bootstrap["replicates"], project.samples = 4, 2


def on_the_cpu(project):
    for each in [*project.tasks.values(), *project.study.values()]:
        each["device"] = "cpu"


def in_another_order(project):
    for each in [project.tasks, project.bootstrap, *project.tasks.values(), *project.study.values()]:
        backwards(each)
    project.data = project.data.iloc[:, ::-1]


def edited(**columns):
    return lambda project: setattr(project, "data", project.data.assign(**columns))


def with_a_row_that_is_filtered_out(project):
    project.data = pd.concat([project.data, project.data[:1].assign(days=1)], ignore_index=True)


HARMLESS = {
    "more pieces": more_pieces,
    "device": on_the_cpu,
    "order of keys": in_another_order,
    "unused column": edited(other=1),
    "filtered row": with_a_row_that_is_filtered_out,
}
EDITS = HARMLESS | {
    "fewer pieces": fewer_pieces,
    "seed": lambda project: project.bootstrap.update(seed=2),
    "times": lambda project: project.tasks["curve"].update(at=[5, 16]),
    "order of given": lambda project: backwards(project.tasks["hazard"]["given"]),
    "order of estimators": lambda project: backwards(project.study),
    "order of terms": lambda project: project.tasks["model"].update(covariates="x + level"),
    "order of categories": edited(level=lambda d: d.level.cat.reorder_categories(d.level.cat.categories[::-1])),
    "names of categories": edited(level=lambda d: d.level.cat.rename_categories({"low": "least"})),
    "order of rows": lambda project: setattr(project, "data", project.data[::-1]),
    "one value": edited(x=lambda d: d.x.mask(d.days == d.days.max(), 0.0)),
    "last digits of ids": edited(firm=lambda d: d.firm - d.firm % 2),
}


def contents(folder):
    files = (path for pattern in ("*.jaxdur", "*.npz", "*.csv") for path in folder.rglob(pattern))
    return {path.relative_to(folder): hashlib.sha256(path.read_bytes()).digest() for path in files}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert not Project().run(folder, "out").failures
    return folder


def each_edit_with_more_pieces(test):
    for name in sorted(EDITS.keys() - {"fewer pieces"}):
        test = example([name, "more pieces"], False, False)(test)
    return test


@settings(max_examples=12)
@each_edit_with_more_pieces
@given(st.lists(st.sampled_from(list(EDITS)), max_size=4), st.booleans(), st.booleans())
def test_an_edited_job_equals_a_fresh_run_or_is_refused_with_nothing_lost(finished, edits, killed, replace):
    project = Project()
    for name in edits:
        EDITS[name](project)
    with tempfile.TemporaryDirectory() as place:
        out = shutil.copytree(finished / "out", (folder := Path(place)) / "out")
        for path in out.glob("*.jaxdur") if killed else ():
            path.unlink()
        before = contents(out)
        again, fresh = project.run(folder, "out", replace=replace), project.run(folder, "fresh")
        after = contents(out)
        assert not fresh.failures and not (again.failures and (replace or set(edits) <= set(HARMLESS)))
        assert all("--replace" in message for message in again.failures.values())
        for name, path in again.results.items():
            ours, right = jd.load(path), jd.load(fresh.results[name])
            assert_frame_equal(ours.tidy(), right.tidy(), rtol=1e-9)
            assert ours.diagnostics.get("rows_read") == right.diagnostics.get("rows_read")
        if again.failures:
            assert after[Path("results.csv")] == before[Path("results.csv")]
        else:
            assert_frame_equal(again.table, fresh.table, rtol=1e-9)
        # A result may be extended in its place. Everything else is still there, if perhaps set aside.
        kept = {
            path: digest for path, digest in before.items() if path.suffix != ".jaxdur" or path.stem in again.failures
        }
        assert set(kept.values()) <= set(after.values())


@dataclass(frozen=True)
class Scaled:
    scale: float = field(repr=False)
    seeded: bool = True

    def sample(self, n, seed):
        seed = seed if self.seeded else int.from_bytes(os.urandom(4))
        return jd.simulate.Register(median=self.scale).sample(n, seed)


def test_a_design_that_draws_other_samples_under_the_same_repr_is_other_work(tmp_path):
    def run(design, samples, folder):
        return jd.monte_carlo(
            design, {"km": SURVIVAL | {"at": 50}}, n=50, samples=samples, checkpoint=tmp_path / folder
        )

    run(Scaled(100), 2, "seeded")
    with pytest.raises(jd.DataError, match="values that it reads from the data have changed"):
        run(Scaled(200), 3, "seeded")
    first, extended = (run(Scaled(100, seeded=False), samples, "unseeded") for samples in (2, 3))
    assert_array_equal(extended.replicates[:2], first.replicates)


@pytest.mark.parametrize("foreign", [None, 0, 1, 2])
def test_each_file_of_an_earlier_release_must_show_that_it_is_the_same_work(tmp_path, foreign):
    """Release 0.2 gave one fingerprint to rows in another order, so its folders can hold a mixture."""
    values, asked = np.arange(120.0).reshape(2, 60), []
    for number, first in enumerate(range(0, 60, 20)):
        own = values[:: -1 if number == foreign else 1, first : first + 20]
        np.savez(
            tmp_path / f"{first:09}-{first + 20:09}", version=2, revision=2, fingerprint="old", first=first, values=own
        )

    def compute(numbers):
        asked.append(numbers)
        return {number: values[:, number] for number in numbers}

    checkpoints = Checkpoints(tmp_path, "new", print)
    assert [len(checkpoints.load(compute)) for _ in range(2)] == [3 * (foreign is None)] * 2
    assert len(asked) == 1 and len(list(tmp_path.rglob("*.npz"))) == 3


def test_a_result_of_an_earlier_release_is_not_kept_under_labels_that_have_changed(cli, job, spells, tmp_path):
    command = job(CURVE.format(0) + 'by = "arm"\n')
    cli(*command)
    (fit := saved(tmp_path)).metadata["revision"] = 2
    fit.save(tmp_path / "out/curve.jaxdur")
    assert "already done" in cli(*command)[2]
    spells.assign(arm=spells.arm.str.upper()).to_csv(tmp_path / "spells.csv", index=False)
    assert "It is kept in" in cli(*command)[2] and "A" in set(saved(tmp_path).tidy().arm)


@pytest.mark.parametrize("differs", [False, True])
def test_an_earlier_releases_result_is_extended_only_if_its_replicates_are_the_same(cli, job, tmp_path, differs):
    cli(*job(CURVE.format(20)))
    (fit := saved(tmp_path)).metadata["revision"] = 2
    dataclasses.replace(fit, replicates=fit.replicates + 0.01 * differs).save(tmp_path / "out/curve.jaxdur")
    assert ("differs from what this one computes" in cli(*job(CURVE.format(30)))[2]) == differs
    assert len(list(tmp_path.glob("out/replaced/*/curve.jaxdur"))) == differs
    assert_array_equal(saved(tmp_path).replicates, unbroken(tmp_path, 30))


def test_an_error_in_reading_leaves_a_checkpoint_where_it_is(cli, job, tmp_path, monkeypatch):
    cli(*job(CURVE.format(20)))
    before, original = contents(tmp_path / "out"), Path.read_bytes

    def stale(path):
        if path.suffix == ".npz":
            raise OSError(errno.ESTALE, "Stale file handle", str(path))
        return original(path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", stale)
        status, _, error = cli(*job(CURVE.format(30)))
    assert status == 2 and "Stale file handle" in error and contents(tmp_path / "out") == before
    assert "20 of 30 come from checkpoints" in cli(*job(CURVE.format(30)))[2]
    assert_array_equal(saved(tmp_path).replicates, unbroken(tmp_path, 30))


@pytest.mark.parametrize(("moment", "failed"), [("tell", ["second"]), ("prepare", ["curve", "second"])])
def test_data_that_change_while_a_job_runs_are_an_error(job, spells, tmp_path, monkeypatch, moment, failed):
    job(CURVE.format(0) + CURVE.format(0).replace('"curve"', '"second"'))
    original = getattr(running, moment)

    def changing(*arguments):
        found = original(*arguments)
        if moment == "prepare" or arguments[0].startswith("second:"):
            spells[:99].to_csv(tmp_path / "spells.csv", index=False)
        return found

    monkeypatch.setattr(running, moment, changing)
    outcome = jd.run_job(tmp_path / "job.toml", tmp_path / "out")
    assert list(outcome.failures) == failed and "has changed since the job began" in outcome.failures["second"]
    assert "second" not in set(outcome.table.analysis) and not (tmp_path / "out/second.jaxdur").exists()


@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_private_files_stay_private(cli, job, tmp_path, mode):
    cli(*job(CURVE.format(4)))
    files = [tmp_path / "out" / name for name in ("curve.jaxdur", "results.csv", "run.json")]
    for path in files:
        path.chmod(mode)
    for more, flags in ((CURVE.format(6), []), (CURVE.format(6) + "level = 0.9\n", ["--replace"])):
        before = [path.read_bytes() for path in files]
        assert cli(*job(more), *flags)[0] == 0
        assert all(path.read_bytes() != old for path, old in zip(files, before, strict=True))
        assert {path.stat().st_mode & 0o777 for path in files} == {mode}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("level\u00a0= 0.9", "no-break space at column 6"),
        ("\u200blevel = 0.9", "zero width space"),
        ("by = “arm”", "curly quotation marks"),
        (r'sheet = "C:\Users"', "forward slashes"),
    ],
)
def test_what_was_pasted_into_a_job_file_is_named(cli, job, line, cause):
    status, _, error = cli(*job(CURVE.format(0) + line + "\n"))
    assert status == 2 and "line 12" in error and cause in error


def test_a_study_on_a_device_that_is_not_there_stores_nothing(tmp_path):
    with pytest.raises(jd.DataError, match="no tpu device"):
        jd.monte_carlo(
            jd.simulate.Register(), {"km": SURVIVAL | {"device": "tpu"}}, n=50, samples=2, checkpoint=tmp_path
        )
    assert not list(tmp_path.glob("*.npz"))


@dataclass(frozen=True)
class RareBase:
    def sample(self, n, seed):
        spells = jd.simulate.Register().sample(n, seed)
        return spells.assign(kind=np.where(np.arange(n) < 9 * self.has_it(spells), "a", spells.arm.astype(str)))

    @staticmethod
    def has_it(spells):
        return spells.days[0] > 100


def test_a_study_does_not_pool_coefficients_against_different_bases():
    model = {"time": "days", "event": "found_job"}
    both = {
        name: model | {"estimator": "cox", "covariates": each}
        for name, each in (("rare", "kind"), ("common", "C(kind, base='control')"))
    }
    with pytest.warns(jd.EstimationWarning, match="rare failed in .* The base of kind was"):
        table = jd.monte_carlo(RareBase(), both, n=200, samples=12).tidy()
    rare, common = (table[table.term.str.endswith("programme]") & (table.estimator == name)] for name in both)
    assert 0 < rare.samples.item() < common.samples.item() == 12


def test_a_study_says_that_it_does_not_call_a_function_that_only_has_an_estimators_name():
    def kaplan_meier(data, **keywords):
        return jd.kaplan_meier(data[data.days > 100], **keywords)

    for function in (kaplan_meier, jd.kaplan_meier):
        curve = {"estimator": function, "time": "days", "event": "found_job", "at": 180}
        study = jd.monte_carlo(jd.simulate.Register(), {"curve": curve}, n=99, samples=2)
        assert any("is not called" in each for each in study.diagnostics["warnings"]) == (function is kaplan_meier)


def test_an_edit_of_a_design_that_leaves_its_first_sample_alone_is_other_work(tmp_path):
    class Shocked:
        first, median = None, 100

        def __repr__(self):
            return "Shocked()"

        def sample(self, n, seed):
            self.first = self.first or seed
            return jd.simulate.Register(median=100 if seed == self.first else self.median).sample(n, seed)

    study = {"estimators": {"km": SURVIVAL | {"at": 50}}, "n": 50, "samples": 3, "checkpoint": tmp_path}
    jd.monte_carlo(design := Shocked(), **study)
    design.median = 200
    with pytest.raises(jd.DataError, match="from other data or settings"):
        jd.monte_carlo(design, **study)


def test_an_earlier_releases_result_that_lacks_a_warning_is_made_again(cli, job, tmp_path):
    cli(*(command := job(CURVE.format(0) + "where = \"arm > 'a'\"\n")))
    (fit := saved(tmp_path)).metadata["revision"] = 2
    fit.diagnostics["warnings"].clear()
    fit.save(tmp_path / "out/curve.jaxdur")
    assert "It is kept in" in cli(*command)[2] and "no order" in saved(tmp_path).diagnostics["warnings"][0]
