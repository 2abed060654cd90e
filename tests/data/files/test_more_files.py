import datetime
import gzip
import io
import struct
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from openpyxl import Workbook

import jaxdur as jd

DATED = {"origin": "began", "time": "ended"}
TE = {"time": "t", "event": "e"}
FIVE = pd.DataFrame({"t": [2, 4, 6, 8, 10], "e": 1})


def times(data, **arguments):
    table = jd.kaplan_meier(data, **arguments).tidy()
    return table.time[table.term == "survival"].tolist()


DAY, JANUARY_2020 = 86_400, 21_915


@pytest.mark.parametrize(
    ("suffix", "display", "began", "ended", "unit", "expected"),
    [
        ("dta", "%tdDD/NN/CCYY", JANUARY_2020, JANUARY_2020 + 14, "weeks", 2),
        ("dta", "%-td", JANUARY_2020, JANUARY_2020 + 14, "days", 14),
        ("dta", "%tw", 60 * 52, 61 * 52 + 1, "weeks", 53),
        ("dta", "%tmMon_CCYY", 720, 723, "months", 3),
        ("dta", "%tm", 720, 723, "days", 91),
        ("dta", "%tq", 240, 246, "years", 1.5),
        ("dta", "%tc", JANUARY_2020 * DAY * 1e3, (JANUARY_2020 + 1.5) * DAY * 1e3, "days", 1.5),
        ("dta", "%tC", (JANUARY_2020 * DAY + 27) * 1e3, ((JANUARY_2020 + 1) * DAY + 27) * 1e3, "days", 1),
        ("xpt", "MONYY7.", JANUARY_2020, JANUARY_2020 + 91, "months", 3),
        ("xpt", "MONYY7.", JANUARY_2020, JANUARY_2020 + 45, "days", 45),
        ("xpt", "YYMMDDN8.", JANUARY_2020, JANUARY_2020 + 45, "days", 45),
        ("xpt", "E8601DT19.", JANUARY_2020 * DAY, (JANUARY_2020 + 0.5) * DAY, "days", 0.5),
        ("sav", "EDATE10", 159_690 * DAY, 159_700 * DAY, "days", 10),
    ],
)
def test_the_packages_date_formats(tmp_path, suffix, display, began, ended, unit, expected):
    write = getattr(pyreadstat, {"dta": "write_dta", "xpt": "write_xport", "sav": "write_sav"}[suffix])
    data = pd.DataFrame({"began": [began, began, np.nan], "ended": ended}, dtype=float)
    write(data, path := tmp_path / f"a.{suffix}", variable_format=dict.fromkeys(data, display))
    assert times(path, unit=unit, where="began == '2020-01-01'", **DATED) == [expected]


def test_a_transport_file_in_latin_1(tmp_path):
    pyreadstat.write_xport(FIVE.assign(city="K@ln"), path := tmp_path / "a.xpt", file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"K@ln", "Köln".encode("latin-1")))
    guessed, named = (jd.kaplan_meier(path, by="city", encoding=encoding, **TE) for encoding in (None, "latin-1"))
    assert guessed.tidy().city[0] == named.tidy().city[0] == "Köln"
    assert "Windows-1252" in guessed.diagnostics["warnings"][0] and not named.diagnostics["warnings"]


def test_a_partitioned_parquet_folder(tmp_path):
    FIVE.assign(year=[9, 9, 10, 10, 10], office=["007"] * 4 + ["7"]).to_parquet(
        tmp_path, partition_cols=["year", "office"]
    )
    (tmp_path / "_SUCCESS").touch()
    assert times(tmp_path, where="year > 9", **TE) == [6, 8, 10]
    assert jd.kaplan_meier(tmp_path, by="office", **TE).tidy().office.unique().tolist() == ["007", "7"]
    (tmp_path / "empty").mkdir()
    with pytest.raises(jd.DataError, match="folder without Parquet files"):
        times(tmp_path / "empty", **TE)


@pytest.mark.parametrize(
    "content",
    [FIVE.to_csv().encode(), gzip.compress(FIVE.to_csv().encode()), FIVE.to_parquet()],
    ids=["csv", "gzip", "parquet"],
)
def test_standard_input(cli, monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    status, out, _ = cli("kaplan-meier", "-", "--time", "t", "--event", "e", "--at", 5, "--format", "csv")
    assert status == 0 and pd.read_csv(io.StringIO(out)).estimate[0] == pytest.approx(0.6)


def test_an_r_data_frame(tmp_path, monkeypatch):
    data = FIVE.assign(arm=pd.Categorical(list("bbaab"), ["b", "a"]), kids=pd.array([1, None, 2, 2, 0], dtype="Int32"))
    rdata.write_rds(path := tmp_path / "a.rds", data)
    rdata.write_rda(tmp_path / "a.RData", {"spells": data})
    expected = jd.kaplan_meier(data, by="arm", where="kids >= 0", **TE).tidy()
    for each in (path, tmp_path / "a.RData"):
        pd.testing.assert_frame_equal(jd.kaplan_meier(each, by="arm", where="kids >= 0", **TE).tidy(), expected)
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(jd.DataError, match="pip install rdata"):
        times(path, **TE)


def r_object(value, **attributes):
    """In R's serialisation format, version 2."""

    def text(string):
        return struct.pack(">ii", 9 | 64 << 12, len(string)) + string.encode()

    if isinstance(value[0], str):
        kind, body = 16, b"".join(map(text, value))
    elif isinstance(value[0], bytes):
        kind, body = 19, b"".join(value)
    else:
        kind, body = 14, struct.pack(f">{len(value)}d", *value)
    pairs = (
        struct.pack(">ii", 2 | 1 << 10, 1) + text(key.replace("_", ".").rstrip(".")) + r_object(each)
        for key, each in attributes.items()
    )
    flags = kind | bool(attributes) << 9 | ("class_" in attributes) << 8
    return struct.pack(">ii", flags, len(value)) + body + b"".join(pairs) + struct.pack(">i", 254) * bool(attributes)


def test_rs_dates_times_and_time_spans(tmp_path):
    columns = {
        "began": r_object([18262, 18262], class_=["Date"]),
        "ended": r_object([18272 * DAY + 3 * 3600, np.inf], class_=["POSIXct", "POSIXt"], tzone=["Asia/Tokyo"]),
        "t": r_object([1, 2], class_=["difftime"], units=["weeks"]),
        "e": r_object([1, 1]),
    }
    tibble = r_object(
        list(columns.values()), names=list(columns), row_names=["1", "2"], class_=["tbl_df", "tbl", "data.frame"]
    )
    (path := tmp_path / "a.rds").write_bytes(gzip.compress(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + tibble))
    assert times(path, observed_until="2020-01-20", **DATED) == [10.5, 20]
    assert times(path, **TE) == [7, 14]


def workbook(path, *rows):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("cell", "message"), [("#REF!", "'#REF!'"), ("#N/A", "'#N/A'"), ("=A3+5", "formula without a value")]
)
def test_a_spreadsheets_failed_cell_is_not_an_open_spell(tmp_path, cell, message):
    day = datetime.date(2020, 1, 1)
    path = workbook(tmp_path / "a.xlsx", ["began", "ended"], [day, day], [day, cell], [day, None])
    with pytest.raises(jd.DataError, match=f"'ended' .*{message} in row 3 of sheet"):
        times(path, observed_until="2020-12-31", **DATED)


def test_a_spreadsheets_cells_keep_their_types(tmp_path):
    assert times(workbook(tmp_path / "a.xlsx", ["t", "e"], [1.125, True], [2.375, 1], ["3,5", 0]), **TE) == [
        1.125,
        2.375,
        3.5,
    ]
    spans = [datetime.timedelta(hours=36), 1], [datetime.time(6), 1]
    assert times(workbook(tmp_path / "b.xlsx", ["t", "e"], *spans), **TE) == [0.25, 1.5]
    with pytest.raises(jd.DataError, match="Total row"):
        times(workbook(tmp_path / "c.xlsx", ["", "t", "e"], ["a", 2, 1], ["b", 3, 0], ["TOTAL", 5, 1]), **TE)
