"""A job that release 0.2 ran, with a result and a checkpoint of every estimator."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from tests.conftest import ROOT

STORED = ROOT / "tests" / "stored" / "job-v2"
# Its numbers were biased, and have been corrected.
CORRECTED = "dynamic_ipw_in_days"


@pytest.mark.parametrize("name", [*ESTIMATORS, CORRECTED])
def test_each_result_opens_whole(name):
    fit, written = jd.load(STORED / "out" / f"{name}.jaxdur"), pd.read_csv(STORED / "out" / "results.csv")
    table, columns = fit.tidy(), ["estimate", "std_error", "conf_low", "conf_high"]
    assert fit.metadata["versions"]["jaxdur"] == "0.2.0" and fit.replicates.shape == (6, len(table))
    assert_allclose(table[columns], written[written.analysis == name][columns], rtol=1e-12)
    assert_allclose(np.sqrt(np.diag(fit.covariance())), table.std_error, rtol=1e-9)
    if name in ("cox", "mph"):
        profile = {"x": 0} | ({"began": 0} if name == "cox" else {})
        assert 0.4 < fit.predict(profile, at=30).query("term == 'survival'").estimate.item() < 0.9


def test_an_unfinished_job_resumes_or_says_what_it_computes_again(cli, tmp_path):
    shutil.copytree(STORED, job := tmp_path / "job", ignore=shutil.ignore_patterns("*.jaxdur", "results.csv"))
    (path := job / "job.toml").write_text(path.read_text().replace("bootstrap = 6", "bootstrap = 8"))
    status, _, error = cli("run", path, "--out", job / "out")
    assert status == 0 and error.count("6 of 8 come from checkpoints") == len(ESTIMATORS) - 1
    for name in ESTIMATORS:
        then, now = (jd.load(folder / "out" / f"{name}.jaxdur") for folder in (STORED, job))
        if name == "cox":  # Its replicates tied a spell with its own copies, which matters little without strata.
            assert 0 < np.abs((now.replicates[:6] - then.replicates) / then.tidy().std_error.to_numpy()).max() < 0.05
        else:
            assert_allclose(now.replicates[:6], then.replicates, rtol=1e-13)
        assert_allclose(now.tidy().estimate, then.tidy().estimate, rtol=1e-9)
    assert error.count("from another version of jaxdur") == 2
    assert {each.parent.name for each in job.glob("out/checkpoints/*/replaced-*")} == {CORRECTED, "cox"}
    arguments = {"time": "days", "event": "left", "treated_at": "began", "covariates": "x", "period": 30}
    fresh = jd.dynamic_ipw(job / "spells.csv", starts=1, horizon=3, bootstrap=8, **arguments)
    assert_array_equal(jd.load(job / "out" / f"{CORRECTED}.jaxdur").replicates, fresh.replicates)
