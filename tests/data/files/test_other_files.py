import bz2
import gzip
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from tests.conftest import ROOT

COLUMNS = {"time": "weeks", "event": "found", "by": "city"}
CLEAN = pd.DataFrame(
    {"weeks": [0, 2, 3.25, 4], "found": [1, 0, 1, 1], "city": ["Zürich"] * 2 + ["Köln"] * 2, "other": 1}
)
CSV = CLEAN.to_csv(index=False).encode()


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("spells.csv", CSV)


def workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"read me": ["notes"]}).to_excel(writer, sheet_name="About")
        CLEAN.rename(columns=str.upper).reindex([0, 1, 9, 2, 3]).to_excel(
            writer, sheet_name="Spells", startrow=2, index=False
        )
        writer.sheets["Spells"]["A1"] = "A title"


WRITERS = {
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "a.tsv.bz2": lambda path: path.write_bytes(bz2.compress(CSV.replace(b",", b"\t"))),
    "a.csv.xz": lambda path: path.write_bytes(lzma.compress(CSV.decode().encode("utf-16"))),
    "a.csv.zst": lambda path: path.write_bytes(pa.compress(CSV, "zstd", asbytes=True)),
    "a.zip": zipped,
    "a.parquet": CLEAN.astype({"city": "category"}).to_parquet,
    "a.feather": CLEAN.to_feather,
    "old.dta": lambda path: CLEAN.to_stata(path, version=114),
    "new.dta.gz": lambda path: CLEAN.to_stata(path, version=118),
    "a.xpt": lambda path: pyreadstat.write_xport(CLEAN, path, file_format_version=5),
    "a.sas7bdat": lambda path: path.write_bytes(
        gzip.decompress((ROOT / "tests/stored/spells.sas7bdat.gz").read_bytes())
    ),
    "a.sav": lambda path: pyreadstat.write_sav(CLEAN, path),
    "a.xlsx": workbook,
}


def same_as_clean(data, **more):
    pd.testing.assert_frame_equal(
        jd.kaplan_meier(data, **COLUMNS | more).tidy(), jd.kaplan_meier(CLEAN, **COLUMNS).tidy()
    )


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_reads_like_the_clean_frame_and_names_its_damage(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    same_as_clean(path)
    with pytest.raises(jd.DataError, match=r"(?i)Did you mean 'weeks'"):
        jd.kaplan_meier(path, **COLUMNS | {"time": "week"})
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 5])
    with pytest.raises(jd.DataError):
        jd.kaplan_meier(path, **COLUMNS)


def test_frames_of_other_libraries():
    polars = pl.from_pandas(CLEAN).with_columns(pl.col("city").cast(pl.Categorical), pl.col("found").cast(pl.Boolean))
    for data in (
        polars,
        polars.lazy(),
        pa.table(CLEAN),
        CLEAN.convert_dtypes(),
        CLEAN.convert_dtypes(dtype_backend="pyarrow"),
        CLEAN.astype(str),
    ):
        same_as_clean(data)
    with pytest.raises(jd.DataError, match="must be a DataFrame"):
        jd.kaplan_meier([1, 2], **COLUMNS)


def test_the_illinois_transport_file_reads_directly(shared, illinois):
    raw = jd.kaplan_meier(shared("illinois.xpt"), time="wkpaid", event="male", by="control", where="avprearn > 0")
    prepared = jd.kaplan_meier(illinois.eval("control = 1 - assigned"), time="weeks_paid", event="male", by="control")
    pd.testing.assert_frame_equal(raw.tidy(), prepared.tidy(), check_dtype=False, check_exact=True)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_name_groups_and_leave_codes_as_numbers(spells, tmp_path, suffix):
    coded = spells.assign(arm=1 + (spells.arm == "b"), reason=2 - spells.event)
    labels = {"arm": {1: "a", 2: "b"}, "event": {0: "censored", 1: "exit"}, "reason": {1: "job", 2: "other"}}
    getattr(pyreadstat, f"write_{suffix}")(coded, path := tmp_path / f"a.{suffix}", variable_value_labels=labels)
    expected = jd.kaplan_meier(spells, time="time", event="event", by="arm", where="arm == 'b'").tidy()
    for more in ({"where": "arm == 'b'"}, {"where": "arm == 2", "event": "reason", "event_value": "job"}):
        pd.testing.assert_frame_equal(
            jd.kaplan_meier(path, **{"time": "time", "event": "event", "by": "arm"} | more).tidy(), expected
        )
    assert jd.mph(path, time="time", event="event", covariates="arm").tidy().term[0] == "arm[T.b]"
    with pytest.raises(jd.DataError, match=r"values are 1 \(job\), 2 \(other\)"):
        jd.kaplan_meier(path, time="time", event="reason")


def test_single_precision_times_are_the_decimals_that_were_typed(tmp_path):
    pd.DataFrame({"t": np.float32([0.1, 0.7]), "e": 1}).to_stata(tmp_path / "a.dta")
    assert jd.kaplan_meier(tmp_path / "a.dta", time="t", event="e", at=0.1).tidy().estimate[0] == 0.5


def test_sheets_and_missing_readers(tmp_path, monkeypatch):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as writer:
        CLEAN.to_excel(writer, sheet_name="now")
        CLEAN.assign(weeks=[1, -1, 1, 1]).to_excel(writer, sheet_name="then")
    with pytest.raises(jd.DataError, match="Name one with sheet"):
        jd.kaplan_meier(path, **COLUMNS)
    same_as_clean(path, sheet="now")
    with pytest.raises(jd.DataError, match="row 3 of sheet 'then'"):
        jd.kaplan_meier(path, sheet="then", **COLUMNS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(jd.DataError, match="pip install openpyxl"):
        jd.kaplan_meier(path, **COLUMNS)


def test_event_codes_are_never_guessed():
    with pytest.raises(jd.DataError, match=r"values are 1, 2.*event_value"):
        jd.kaplan_meier(CLEAN.assign(found=CLEAN.found + 1), **COLUMNS)
    same_as_clean(CLEAN.assign(found=CLEAN.found + 1), event_value=2)
    same_as_clean(CLEAN.assign(found=["job", "moved", "course", "job"]), event_value=["job", "course"])


BEGAN = pd.to_datetime(["2020-01-03", "2020-02-20", "2020-03-01", "2020-11-30"])
ENDED = pd.to_datetime(["2020-01-17", None, "2020-05-03", "2021-03-01"])
DATED = {"origin": "began", "time": "ended", "observed_until": "2020-12-31"}


@pytest.mark.parametrize(
    "spelling",
    [
        None,
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y-%m-%d %H:%M:%S",
    ],
)
def test_durations_from_dates(tmp_path, spelling):
    data = pd.DataFrame({"began": BEGAN, "ended": ENDED})
    data.to_csv(tmp_path / "a.csv", date_format=spelling) if spelling else data.to_stata(
        tmp_path / "a.dta", convert_dates={"began": "td", "ended": "td"}
    )
    table = jd.kaplan_meier(next(tmp_path.iterdir()), unit="weeks", **DATED).tidy()[:4]
    assert_allclose(table.time * 7, [14, 31, 63, 315])
    assert_allclose(table.estimate, [3 / 4, 3 / 4, 3 / 8, 3 / 8])


@pytest.mark.parametrize(
    ("began", "ended", "more", "message"),
    [
        ("01/02/2020", "03/04/2020", {}, "'01/02/2020' reads either way.*date_format"),
        ("13/02/2020", "03/14/2020", {}, "both '13/02/2020' and '03/14/2020'"),
        ("01/02/20", "03/04/20", {}, "'began' is not a date.*date_format"),
        ("2020-02-30", "2020-03-01", {}, "'began' is not a date"),
        ("2020-05-01", "2020-03-01", {}, "'ended' is before 'began'"),
        ("2020-01-01", "", {"observed_until": None}, "'ended' is missing"),
        ("2020-01-01", "", {"observed_until": "01/02/2021"}, "written as 2020-12-31"),
        (
            "2020-01-01",
            "2020-02-01",
            {"origin": None, "observed_until": None, "event": "exit"},
            "name the column of start dates in origin",
        ),
    ],
)
def test_dates_that_cannot_be_trusted_are_named(began, ended, more, message):
    with pytest.raises(jd.DataError, match=message):
        jd.kaplan_meier(pd.DataFrame({"began": [began], "ended": [ended], "exit": 1}), **DATED | more)


def test_a_format_settles_the_order_of_day_and_month():
    data = pd.DataFrame({"began": ["01/02/20"], "ended": ["03/02/20"]})
    assert [jd.kaplan_meier(data, date_format=f, **DATED).tidy().time[0] for f in ("%d/%m/%y", "%m/%d/%y")] == [2, 60]


def test_zero_durations_work_or_are_explained(spells):
    data, columns = spells.assign(time=spells.time - 1), {"time": "time", "event": "event"}
    for estimator in (jd.mph, jd.iv_rank):
        assert jd.kaplan_meier(data, at=0, **columns).tidy().estimate[0] < 1
        assert estimator(data, covariates="arm + age", **columns).tidy().estimate[0] == pytest.approx(0.3, abs=0.15)
    for more in ({"grouped": 1}, {"baseline": "weibull"}):
        with pytest.raises(jd.DataError, match="has an exit at zero"):
            jd.mph(data, **columns, **more)
