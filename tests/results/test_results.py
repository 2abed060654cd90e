import json
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from jaxdur.files import replacing
from jaxdur.results.text import as_csv
from tests.conftest import ROOT

COLUMNS = {"time": "time", "event": "event"}


@pytest.fixture
def fit(spells):
    return jd.kaplan_meier(spells, by=["arm", "region"], median=True, bootstrap=jd.Bootstrap(40, seed=5), **COLUMNS)


def test_the_table_and_the_record(fit):
    names = "arm region term time estimate std_error conf_low conf_high band_low band_high"
    assert list(fit.tidy().columns) == names.split()
    assert (fit.metadata["seed"], fit.metadata["arguments"]["by"]) == (5, ["arm", "region"])
    assert fit.metadata["versions"]["jaxdur"] == jd.__version__
    text = str(fit)
    assert "40 bootstrap replicates" in text and "log-rank" in text and len(text.splitlines()) < 100


def test_a_saved_result_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxdur")
    again = jd.load(tmp_path / "fit.jaxdur")
    pd.testing.assert_frame_equal(again.tidy(), fit.tidy(), check_exact=True)
    np.testing.assert_array_equal(again.replicates, fit.replicates)
    assert (again.metadata, again.summary(), again.plots) == (fit.metadata, fit.summary(), fit.plots)


def test_a_file_of_format_version_one_opens():
    fit = jd.load(ROOT / "tests" / "stored" / "result-v1.jaxdur")
    assert fit.tidy().estimate[:2].tolist() == pytest.approx([0.75, 0.5])
    assert fit.replicates.shape == (5, 4)
    assert fit.plot().get_ylabel() == "Survival"


def test_damaged_foreign_and_newer_files_are_refused(fit, tmp_path):
    path = tmp_path / "fit.jaxdur"
    fit.save(path)
    whole = path.read_bytes()
    for content in (whole[:2000], whole[:-3000] + bytes(8) + whole[-2992:], b"time,event\n"):
        path.write_bytes(content)
        with pytest.raises(jd.DataError, match="damaged"):
            jd.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("result.json", json.dumps({"format": "jaxdur-result", "version": 99}))
    with pytest.raises(jd.DataError, match="newer jaxdur"):
        jd.load(path)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "kept") as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_plots_use_a_given_axis_and_keep_labels_as_text(spells, tmp_path, suffix, start):
    spells["arm"] = spells.arm.map({"a": "_low $\\oops$", "b": "b"})
    _, ax = plt.subplots()
    fit = jd.kaplan_meier(spells, by="arm", bootstrap=40, **COLUMNS)
    assert fit.plot(ax=ax, path=tmp_path / f"plot.{suffix}") is ax
    assert (tmp_path / f"plot.{suffix}").read_bytes().startswith(start)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["_low \\$\\oops\\$", "b", "95% interval", "95% simultaneous band"]
    assert (len(ax.lines), len(ax.collections)) == (6, 2)


def test_a_spreadsheet_runs_nothing_from_a_csv():
    table = pd.DataFrame({"=group": ["=1+1", "@x", "-2", "-2+3"], "estimate": [-1.0] * 4})
    assert as_csv(table).splitlines() == ["'=group,estimate", "'=1+1,-1.0", "'@x,-1.0", "-2,-1.0", "'-2+3,-1.0"]


def test_a_file_of_format_version_two_opens():
    fit = jd.load(ROOT / "tests" / "stored" / "result-v2.jaxdur")
    assert fit.covariance("survival").to_numpy().ravel() == pytest.approx([3 / 64, 1 / 32, 1 / 32, 1 / 16])
