"""A folder of Parquet files gives each of its rows once, or says why it cannot."""

import json
import os
from decimal import Decimal

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as parquet
import pytest
from pandas.testing import assert_frame_equal

import jaxdur as jd
from jaxdur.data.files import readers
from jaxdur.data.files.stamps import Stamp

TE = {"time": "days", "event": "left"}


def part(path, rows=4, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"days": np.arange(rows) + 1, "left": 1, **columns}).to_parquet(path)


def rows(folder, **more):
    return jd.kaplan_meier(folder, **TE, **more).diagnostics["rows_used"]


def test_links_are_followed_and_never_counted_twice(tmp_path):
    part((table := tmp_path / "table") / "year=2019/a.parquet", 1)
    part(tmp_path / "archive/a.parquet", 2)
    part(tmp_path / "single.parquet", 4)
    (table / "year=2020").symlink_to(tmp_path / "archive")
    (table / "year=2019/b.parquet").symlink_to(tmp_path / "single.parquet")
    assert (rows(table), rows(table, where="year == 2020")) == (7, 2)
    for target, cause in [(table / "year=2019", "twice"), (table, "twice"), (tmp_path / "gone", "is not there")]:
        (link := table / "latest").symlink_to(target)
        with pytest.raises(jd.DataError, match=f"latest.*{cause}"):
            rows(table)
        link.unlink()


def log(table, version, *actions):
    (table / "_delta_log").mkdir(parents=True, exist_ok=True)
    (table / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


@pytest.fixture
def delta(tmp_path):
    """Its current files have 2 and 4 rows. One of 1 row is superseded, and one of 8 was never committed."""
    table = tmp_path / "table"
    for name, size in {"g=a b/old": 1, "g=a b/new": 2, "g=c/kept": 4, "g=c/aborted": 8}.items():
        part(table / f"{name}.parquet", size)
    log(table, 0, {"add": {"path": "g=a%20b/old.parquet"}}, {"add": {"path": "g=c/kept.parquet"}})
    log(table, 1, {"add": {"path": "g=a%20b/new.parquet"}}, {"remove": {"path": "g=a%20b/old.parquet"}})
    return table


def test_a_delta_table_is_its_current_files(delta):
    assert (rows(delta), rows(delta.parent), rows(delta / "g=a b"), rows(delta, where="g == 'c'")) == (6, 6, 2, 4)
    (delta / f"_delta_log/{0:020}.json").unlink()
    with pytest.raises(jd.DataError, match="Delta format, whose log lacks version 0"):
        rows(delta)
    added = pa.table({"add": [{"path": "g=a%20b/old.parquet"}, {"path": "g=c/kept.parquet"}, None]})
    parquet.write_table(added, delta / f"_delta_log/{0:020}.checkpoint.parquet")
    assert rows(delta) == 6


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ({"add": {"path": "g=c/kept.parquet", "deletionVector": {"cardinality": 1}}}, "marked as deleted"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "other names"),
        ({"add": {"path": "g=c/lost.parquet"}}, "not in the folder, g=c/lost.parquet"),
    ],
)
def test_a_delta_table_that_needs_more_is_refused(delta, action, cause):
    log(delta, 2, action)
    with pytest.raises(jd.DataError, match=cause):
        rows(delta)


@pytest.mark.parametrize(("marker", "kind"), [("metadata/v2.metadata.json", "Iceberg"), (".hoodie/commit", "Hudi")])
def test_other_tables_that_keep_old_files_are_refused(tmp_path, marker, kind):
    part(tmp_path / "data/a.parquet")
    (tmp_path / marker).parent.mkdir()
    (tmp_path / marker).touch()
    with pytest.raises(jd.DataError, match=kind):
        rows(tmp_path)


def test_each_part_may_spell_a_name_its_own_way_but_not_rename_it(tmp_path):
    part(tmp_path / "Year=1/a.parquet", start_day=[1, None, None, 2])
    part(tmp_path / "year=2/a.parquet", **{"Start day": [1, 1, 1, None]})
    assert rows(tmp_path, where="start_day.notna() and year > 0") == 5
    part(tmp_path / "year=3/a.parquet")
    with pytest.warns(jd.EstimationWarning, match=r"'start_day' is not in 1 part of the data, such as year=3/a"):
        assert rows(tmp_path, where="start_day.notna()") == 5
    part(tmp_path / "year=3/a.parquet", begin=1)
    with pytest.raises(jd.DataError, match=r"year=3/a.parquet has no column 'start_day'.* has 'begin'"):
        rows(tmp_path, where="start_day.notna()")
    assert rows(tmp_path) == 12


def test_a_fault_is_placed_in_its_part(tmp_path):
    part(tmp_path / "a.parquet", x=1, unused=1, empty=None)
    part(tmp_path / "b.parquet", x=[0.5, 1, None, 1], unused="text", empty=2.5)
    assert rows(tmp_path, where="empty > 0") == 4
    with pytest.raises(jd.DataError, match=r"is missing in 1 row: row 3 of b\.parquet"):
        rows(tmp_path, weights="x")
    with pytest.raises(jd.DataError, match=r"'unused' has types .* int64 in a.parquet, \w*string in b"):
        rows(tmp_path, by="unused")
    (tmp_path / "c.csv").write_text("days,left\n1,1\n")
    with pytest.warns(jd.EstimationWarning, match=r"leaves out 1 file of data, such as c\.csv"):
        rows(tmp_path)
    (tmp_path / "c.parquet").write_bytes(b"PAR1")
    with pytest.raises(jd.DataError, match=r"its part c\.parquet is damaged"):
        rows(tmp_path)


@pytest.mark.parametrize(
    ("first", "second", "ordered", "expected"),
    [
        (["low", "mid"], ["mid", "high"], True, ["low", "mid", "high"]),
        (["b", "c"], ["a", "b"], False, ["a", "b", "c"]),
        (["low", "high"], ["high", "low"], False, ["high", "low"]),
        (["low", "high"], ["high", "low"], True, None),
        (["low", "high"], ["mid", "high"], True, None),
    ],
)
def test_the_parts_categories_get_one_order(tmp_path, first, second, ordered, expected):
    for name, size, own in (("a", 2, first), ("b", 4, second)):
        part(tmp_path / f"{name}.parquet", size, level=pd.Categorical(own * (size // 2), own, ordered))
    if expected is None:
        with pytest.raises(jd.DataError, match="do not agree on one order"):
            rows(tmp_path, by="level")
        return
    assert jd.kaplan_meier(tmp_path, **TE, by="level").diagnostics["groups"].level.tolist() == expected
    assert rows(tmp_path, where=f"level == {second[0]!r}") == 2 + (second[0] in first)


def test_a_category_stays_one_when_it_names_the_folders(spells, tmp_path):
    data = spells.assign(region=pd.Categorical(spells.region * 4 + 1), code=spells.arm.map({"a": "01", "b": "a/b"}))
    data.to_parquet(tmp_path, partition_cols=["region", "code"])
    model = {"time": "time", "event": "event", "covariates": "region + code"}
    assert_frame_equal(jd.cox(tmp_path, **model).tidy(), jd.cox(data, **model).tidy())


def test_a_file_that_changes_while_it_is_read_is_an_error(tmp_path, monkeypatch):
    (path := tmp_path / "spells.csv").write_text("days,left\n1,1\n")
    original = readers.read_delimited
    monkeypatch.setattr(
        readers, "read_delimited", lambda *given: (original(*given), path.write_text("days,left\n1,1\n2,1\n"))[0]
    )
    with pytest.raises(jd.DataError, match="changed while it was read"):
        rows(path)


def test_a_link_to_a_delta_partition_leaves_out_its_old_files(delta, tmp_path):
    (tmp_path / "view").mkdir()
    (tmp_path / "view/k=1").symlink_to(delta / "g=a b")
    assert rows(tmp_path / "view") == 2


def test_parts_of_narrower_types_take_the_others_order_and_decimals(tmp_path):
    part(tmp_path / "a.parquet", dose=0.1, level=pd.Categorical(["low", "high"] * 2, ["low", "mid", "high"], True))
    part(tmp_path / "b.parquet", 1, dose=np.float32(0.1), level="mid")
    assert (rows(tmp_path, where="dose == 0.1"), rows(tmp_path, where="level > 'low'")) == (5, 3)
    part(tmp_path / "b.parquet", 1, dose=0.1, level="medium")
    with pytest.raises(jd.DataError, match="do not agree on one order"):
        rows(tmp_path, by="level")


def test_an_order_that_the_names_of_folders_have_lost_is_pointed_out(tmp_path):
    level = pd.Categorical(["low", "high"] * 2, ["low", "high"], True)
    frame = pd.DataFrame({"days": [1, 2, 3, 4], "left": 1, "level": level, "code": pd.Categorical([5, 7, 7, 5])})
    frame.to_parquet(tmp_path, partition_cols="level")
    dataset = pyarrow.dataset.dataset(tmp_path, partitioning="hive")
    for data in (tmp_path, dataset, parquet.read_table(tmp_path)):
        with pytest.warns(jd.EstimationWarning, match="were ordered, but the names of folders"):
            rows(data, by="level")
    assert jd.cox(dataset, **TE, covariates="code").tidy().term.tolist() == ["code[T.7]"]


def test_digits_in_the_names_of_folders_are_a_slope_in_silence_only_if_they_were_numbers(tmp_path):
    spells = pd.DataFrame({"days": np.arange(30) + 1, "left": 1, "town": np.arange(30) % 3 + 114})
    spells.to_parquet(tmp_path / "numbers", partition_cols=["town"])
    spells.astype({"town": str}).to_parquet(tmp_path / "text", partition_cols=["town"])
    parquet.write_to_dataset(pa.table(spells).replace_schema_metadata(None), tmp_path / "unknown", ["town"])
    for folder, doubted in {"numbers": False, "text": True, "unknown": True}.items():
        warnings = jd.cox(tmp_path / folder, **TE, covariates="town").diagnostics["warnings"]
        assert any("write C(town)" in each for each in warnings) == doubted
    assert rows(tmp_path / "text", where="town == '114'") == rows(tmp_path / "text", where="town == 114") == 10


def test_a_decimal_in_one_part_equals_the_double_in_another(tmp_path):
    part(tmp_path / "a.parquet", dose=[Decimal("0.3"), Decimal("0.7")] * 2)
    part(tmp_path / "b.parquet", dose=[0.3, 0.7] * 2)
    assert rows(tmp_path, where="dose == 0.3") == rows(tmp_path, where="dose == 0.7") == 4


def warned(folder, **more):
    return " ".join(jd.kaplan_meier(folder, **TE, **more).diagnostics["warnings"])


def test_parts_that_do_not_settle_an_order_are_not_sorted_in_silence(tmp_path):
    for name, own in (("a", ["mild", "severe"]), ("b", ["none", "severe"])):
        part(tmp_path / f"{name}.parquet", level=pd.Categorical(own * 2, own, True))
    assert "too few of them to settle the order" in warned(tmp_path, where="level >= 'mild'")
    with pytest.raises(jd.DataError, match="parts of column 'level'"):
        rows(dask.dataframe.read_parquet(tmp_path), by="level")
    part(tmp_path / "c.parquet", level=pd.Categorical(["none", "mild"] * 2, ["none", "mild"], True))
    assert "order" not in warned(tmp_path, where="level >= 'mild'") and rows(tmp_path, where="level >= 'mild'") == 8


@pytest.mark.parametrize(("name", "size"), [("a.parquet.bak", 3), ("a.parquet~", 4), ("copy of a.parquet", 4)])
def test_a_copy_of_a_part_is_pointed_out(tmp_path, name, size):
    for own in ("year=1/a.parquet", "year=2/a.parquet"):
        part(tmp_path / own)
    part(tmp_path / "year=1/b.parquet", left=[1, 0, 1, 1])
    assert "copy" not in warned(tmp_path)
    part(tmp_path / "year=1" / name, size)
    assert f"{name} looks like a copy of a.parquet" in warned(tmp_path)


def test_upkeep_is_no_change_of_the_data_but_a_copy_that_keeps_its_time_is(tmp_path):
    (path := tmp_path / "spells.csv").write_text("days,left\n1,1\n")
    stamp, status = Stamp.of(path), path.stat()
    path.chmod(0o610)
    (tmp_path / "snapshot").hardlink_to(path)
    assert not stamp.is_outdated()
    (other := tmp_path / "other").write_text("days,left\n2,1\n")
    while other.stat().st_ctime_ns == status.st_ctime_ns:  # The file system's clock is coarse.
        other.touch()
    os.utime(other, ns=(status.st_atime_ns, status.st_mtime_ns))
    other.replace(path)
    assert stamp.is_outdated()


def test_a_whole_number_and_its_float_name_one_group(tmp_path):
    for name in ("1", "1.0", "10", "10.0"):
        part(tmp_path / f"office={name}/a.parquet")
    assert jd.kaplan_meier(tmp_path, **TE, by="office").diagnostics["groups"].office.tolist() == [1, 10]
    part(tmp_path / "office=010/a.parquet")
    assert "If they are one group, recode them" in warned(tmp_path, cluster="office")


def test_a_dataset_whose_parts_arrow_would_convert_is_pointed_out(tmp_path):
    part(tmp_path / "a.parquet", dose=0.1)
    part(tmp_path / "b.parquet", dose=np.float32(0.1))
    assert "as double and float" in warned(pyarrow.dataset.dataset(tmp_path), where="dose <= 0.1")
    part(tmp_path / "a.parquet", left=True)
    assert "as bool and int64" in warned(pyarrow.dataset.dataset(tmp_path))


def test_parts_with_periods_of_different_lengths_are_refused(tmp_path):
    for frequency in "QM":
        part(tmp_path / f"{frequency}.parquet", began=pd.Period("2020-01", frequency))
    with pytest.raises(jd.DataError, match="hold periods of M and Q"):
        rows(tmp_path, where="began > '2019-01'")


def test_a_dataset_that_arrow_cannot_read_names_the_cure(tmp_path):
    part(tmp_path / "a.parquet", dose=None)
    part(tmp_path / "b.parquet", dose=0.5)
    with pytest.raises(jd.DataError, match="Pass the path of the folder"):
        rows(pyarrow.dataset.dataset(tmp_path), where="dose > 0")
