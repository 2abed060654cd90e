"""A column keeps its type, whichever library or typed file it comes from."""

import decimal

import dask.dataframe
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as parquet
import pytest
from pandas.testing import assert_frame_equal

import jaxdur as jd

TE = {"time": "days", "event": "left"}
SCHOOLING, REGIONS = ["low", "mid", "high"], ["north", "east", "south"]
N = 400


@pytest.fixture(scope="module")
def typed():
    rng = np.random.default_rng(0)
    days, began = rng.integers(1, 60, N), pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, N), "D")

    def drawn(categories, ordered=False):
        return pd.Categorical.from_codes(rng.integers(0, len(categories), N), categories, ordered)

    return pd.DataFrame(
        {
            "days": days,
            "left": rng.random(N) < 0.8,
            "span": pd.to_timedelta(days, "D"),
            "began": began,
            "day": began.date,
            "ended": began + pd.to_timedelta(days, "D"),
            "zoned": (began + pd.Timedelta(hours=9)).tz_localize("UTC"),
            "small": rng.integers(0, 5, N).astype(np.int8),
            "unsigned": rng.integers(0, 5, N).astype(np.uint64),
            "single": rng.integers(0, 9, N).astype(np.float32) / 10,
            "double": rng.normal(size=N),
            "money": [decimal.Decimal(int(k)) / 100 for k in rng.integers(101, 199, N) | 1],
            "start": pd.Series(rng.integers(0, days), dtype="Int64").where(rng.random(N) < 0.5),
            "person": 10**17 + rng.integers(0, 50, N),
            "text": rng.choice(["b", "a", "å"], N),
            "industry": drawn(["011", "25", "42"]),
            "region": drawn(REGIONS),
            "school": drawn(SCHOOLING, True),
            "parents": drawn(SCHOOLING, True),
            "ph.ecog": rng.integers(0, 3, N),
            "female": pd.Series(rng.random(N) < 0.5, dtype="boolean").where(rng.random(N) < 0.9),
        }
    )


def in_polars(frame):
    """Its Categorical has no order, so a declared one needs an Enum."""
    orders = {"region": REGIONS, "school": SCHOOLING, "parents": SCHOOLING}
    return pl.from_pandas(frame).with_columns(pl.col(k).cast(pl.String).cast(pl.Enum(v)) for k, v in orders.items())


def written(write, path):
    write(path)
    return path


def in_parts(frame, path):
    path.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(N), 3)):
        frame.iloc[rows].to_parquet(path / f"{number}.parquet")
    return path


SOURCES = {
    "polars": lambda d, _: in_polars(d),
    "lazy polars": lambda d, _: in_polars(d).lazy(),
    "arrow": lambda d, _: pa.table(d),
    "pandas backed by arrow": lambda d, _: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    "duckdb": lambda d, _: duckdb.connect().from_df(d),
    "dask": lambda d, _: dask.dataframe.from_pandas(d, npartitions=3),
    "parquet": lambda d, path: written(lambda to: d.to_parquet(to, row_group_size=150), path),
    "parquet of polars": lambda d, path: written(lambda to: in_polars(d).write_parquet(to, row_group_size=2), path),
    "feather": lambda d, path: written(d.to_feather, path),
    "feather of polars": lambda d, path: written(in_polars(d).write_ipc, path),
    "folder": in_parts,
    "dataset": lambda d, path: pyarrow.dataset.dataset(in_parts(d, path)),
}
CALLS = [
    (jd.cox, TE | {"covariates": "industry + region + school + text + C(ph.ecog)", "cluster": "person"}),
    (jd.cox, TE | {"time": "span", "covariates": "small + unsigned + single + money", "treated_at": "start"}),
    (jd.cox, TE | {"covariates": "double + I(school > 'low')", "where": "school >= parents and single != 0.3"}),
    (jd.cox, TE | {"covariates": "female + female:double", "missing": "drop"}),
    (jd.kaplan_meier, TE | {"origin": "day", "time": "ended", "by": ["region", "industry"], "at": 20}),
    (jd.kaplan_meier, TE | {"where": "began > '2020-03-01' and zoned < '2020-09-01'", "by": "school", "at": 20}),
]


@pytest.fixture(scope="module")
def from_pandas(typed):
    return [estimator(typed, **arguments).tidy() for estimator, arguments in CALLS]


def test_pandas_has_the_declared_categories(from_pandas):
    assert from_pandas[0].term[:6].tolist() == [
        *("industry[T.25]", "industry[T.42]", "region[T.east]", "region[T.south]", "school[T.mid]", "school[T.high]")
    ]


@pytest.mark.parametrize("source", SOURCES)
def test_a_frame_with_every_type_gives_one_result_from_every_source(typed, from_pandas, source, tmp_path):
    data = SOURCES[source](typed, tmp_path / "spells")
    for (estimator, arguments), expected in zip(CALLS, from_pandas, strict=True):
        assert_frame_equal(estimator(data, **arguments).tidy(), expected, rtol=1e-12)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_categories_of_numbers_stay_categories(typed, write, tmp_path):
    write(data := typed.assign(code=pd.Categorical(typed.small * 10)), tmp_path / "spells")
    got, expected = (jd.cox(each, **TE, covariates="code").tidy() for each in (tmp_path / "spells", data))
    assert_frame_equal(got, expected)
    assert got.term[0] == "code[T.10]"


def test_labels_that_were_encoded_as_they_were_met_are_sorted_and_stay_labels(typed):
    codes = np.array(["30", "10", "20"])[np.arange(N) % 3]
    table = pa.table({"days": typed.days, "left": typed.left, "code": pa.array(codes).dictionary_encode()})
    for data in (table, pl.from_arrow(table)):
        assert jd.cox(data, **TE, covariates="code").tidy().term.tolist() == ["code[T.20]", "code[T.30]"]


def test_categories_of_dates_are_filtered_as_dates(typed):
    data = typed.assign(began=typed.began.dt.strftime("%d/%m/%Y").astype("category"))
    fit = jd.kaplan_meier(pa.table(data), **TE, where="began >= '2020-06-15'")
    assert fit.diagnostics["rows_used"] == (typed.began >= "2020-06-15").sum()


def test_pandas_own_types_are_known_in_a_process_that_has_not_met_them(python, tmp_path):
    months = pd.period_range("2020-01", periods=3, freq="M")
    columns = {"began": months, "ended": months + np.array([1, 2, 4]), "band": pd.cut([1, 1, 7], [0, 5, 10])}
    pd.DataFrame(columns).to_feather(path := tmp_path / "spells")
    script = """
import sys, jaxdur as jd
table = jd.kaplan_meier(sys.argv[1], origin="began", time="ended", unit="months", by="band").tidy()
print(table.time.unique().tolist(), *table.band.unique())
"""
    assert python("-c", script, path).stdout == "[1.0, 2.0, 4.0] (0, 5] (5, 10]\n"
    frame, call = pd.DataFrame(columns), {"origin": "began", "time": "ended", "unit": "months", "by": "band"}
    assert_frame_equal(*(jd.kaplan_meier(each, **call).tidy() for each in (pa.table(frame), frame)))


def test_sql_intervals_are_time_spans_unless_they_have_months(typed, tmp_path):
    table = duckdb.connect().from_df(typed)
    spans = table.select('"left", ended - began + interval 12 hour as days, to_days(start::int) as start')
    spans.write_parquet(str(tmp_path / "spells"))
    expected = jd.cox(typed.assign(days=typed.days + 0.5), **TE, treated_at="start").tidy()
    for data in (spans, tmp_path / "spells", pa.table(spans)):
        assert_frame_equal(jd.cox(data, **TE, treated_at="start").tidy(), expected)
    calendar, said = table.select('"left", age(ended, began) as days'), r"'days' holds an interval of months.*age\(\)"
    with pytest.raises(jd.DataError, match=said):
        jd.kaplan_meier(pa.table(calendar), **TE)
    with pytest.warns(jd.EstimationWarning, match=said):
        jd.kaplan_meier(calendar, **TE)


def test_integers_of_128_bits_keep_their_digits(typed, tmp_path):
    plain = typed[["days", "left", "small"]].assign(person=typed.person % 50)
    wide = pl.from_pandas(plain).with_columns(pl.col("days", "small", "person").cast(pl.Int128))
    wide = wide.with_columns(pl.col("person") + pl.lit(2**100, pl.Int128))
    columns = f'days::hugeint as days, "left", small::hugeint as small, person::uhugeint + {2**127}::uhugeint as person'
    relation = duckdb.connect().from_df(plain).select(columns)
    files = written(wide.write_parquet, tmp_path / "a"), written(wide.write_ipc, tmp_path / "b")
    model = TE | {"covariates": "small", "cluster": "person"}
    for data in (wide, relation, pa.table(relation), *files):
        fit = jd.cox(data, **model)
        assert fit.diagnostics["clusters"] == 50
        assert_frame_equal(fit.tidy(), jd.cox(plain, **model).tidy())


def test_a_lazy_frame_computes_only_the_columns_that_are_used(typed):
    relation = duckdb.connect().from_df(typed).select("days, \"left\", error('computed') as other")
    assert jd.kaplan_meier(relation, **TE).diagnostics["rows_used"] == N


def test_what_is_no_table_or_no_single_value_is_named(typed):
    with pytest.raises(jd.DataError, match=r"not polars\.Series"):
        jd.kaplan_meier(pl.Series([1, 2]), **TE)
    nested = typed[[*TE.values()]].assign(codes=[[1, 2]] * N)
    for data in (nested, pa.table(nested)):
        with pytest.raises(jd.DataError, match="'codes' holds lists or records"):
            jd.cox(data, **TE, covariates="codes")


@pytest.mark.parametrize("wrap", [lambda columns: pd.DataFrame(columns, copy=False), pa.table, pl.DataFrame])
def test_a_result_does_not_change_with_the_arrays_that_it_came_from(typed, wrap):
    columns = {
        "days": typed.days.to_numpy(float),
        "left": typed.left.to_numpy(float),
        "w": 1 + typed.double.to_numpy() ** 2,
    }
    fit, twin = (jd.kaplan_meier(wrap(columns), **TE, weights="w", at=[10, 30]) for _ in range(2))
    expected = twin.covariance()
    columns["w"][::2], columns["days"][::2] = 50, 1
    assert_frame_equal(fit.covariance(), expected)


def test_a_dataset_does_not_take_a_renamed_column_as_empty(typed, tmp_path):
    typed.to_parquet(tmp_path / "2019.parquet")
    parquet.write_table(pa.table(typed.rename(columns={"start": "Start"})), tmp_path / "2020.parquet")
    with pytest.raises(jd.DataError, match=r"2020.parquet has no column 'start'.* has 'Start'"):
        jd.cox(pyarrow.dataset.dataset(tmp_path), **TE, treated_at="start")


def warnings_of(data, **arguments):
    return " ".join(jd.cox(data, **TE | {"covariates": "double"} | arguments).diagnostics["warnings"])


def test_truths_with_gaps_are_one_flag_also_as_objects(typed):
    data = typed.assign(female=typed.female.astype(object).where(typed.female.notna(), None))
    assert jd.cox(data, **TE, covariates="female", missing="drop").tidy().term[0] == "female"


def test_an_order_that_a_file_has_lost_is_shown_when_it_is_used(typed, tmp_path):
    data = typed.assign(grade=pd.Categorical.from_codes(typed.school.cat.codes, [3, 2, 1], ordered=True))
    data.to_parquet(file := tmp_path / "a.parquet")
    assert "taken as 1 < 2 < 3" in warnings_of(file, where="grade > 1")
    assert "order" not in warnings_of(data, where="grade > 2") + warnings_of(file, where="grade != 1")
    duckdb.connect().from_df(typed[["days", "left", "double", "school"]]).write_parquet(str(file))
    assert "taken as high < low < mid" in warnings_of(file, where="school > 'low'")
    assert "taken as high < low < mid" in warnings_of(file, covariates="I(school > 'low')")
    codes = typed.assign(code=typed.small.map("C{}0".format))
    assert "order" not in warnings_of(codes, where="code >= 'C10' and school > 'low'")


@pytest.mark.parametrize(
    ("zone", "hours"), [("Europe/Stockholm", "22:00 or 23:00"), ("Europe/London", "00:00 or 23:00"), ("Japan", "15:00")]
)
def test_local_midnights_that_arrive_in_utc_are_pointed_out(typed, zone, hours):
    local, where = typed.began.dt.tz_localize(zone), "began >= '2020-03-01'"
    assert f"its times are {hours}," in warnings_of(typed.assign(began=local.dt.tz_convert("UTC")), where=where)
    for began in (local, typed.began.dt.tz_localize("UTC"), typed.began + pd.Timedelta(hours=23)):
        assert "UTC" not in warnings_of(typed.assign(began=began), where=where)


@pytest.mark.parametrize("where", ["a * 100 >= 115", "b + 0.2 > 0.3", "b + 0.2 - 0.3 <= 0", "115 != a * 100"])
def test_a_comparison_that_rounding_decides_is_pointed_out(typed, where):
    on_threshold = typed.index < 7
    a, b = np.where(on_threshold, 1.15, 1 + typed.small), np.where(on_threshold, 0.1, typed.small - 2)
    assert "in 7 rows, rounding" in warnings_of(typed.assign(a=a, b=b), where=where)
    assert "rounding" not in warnings_of(typed.assign(a=a + 0.001, b=b + 0.001), where=where)


@pytest.mark.parametrize(
    ("where", "on_paper"),
    [
        ("share * 100 in [7, 14, 50]", lambda k: np.isin(k, [7, 14, 50])),
        ("floor(share * 100) >= 58", lambda k: k >= 58),
        ("np.ceil(share * 100) <= 7", lambda k: k <= 7),
        ("share // 0.01 >= 3", lambda k: k >= 3),
        ("share % 0.02 < 0.005", lambda k: k % 2 == 0),
        ("share.between(0.1 + 0.2, 1)", lambda k: k >= 30),
    ],
)
def test_the_rows_that_rounding_decides_are_those_that_differ_from_whole_cents(typed, where, on_paper):
    data = typed.assign(share=(cents := np.arange(N) % 100) / 100)
    computed = data.eval(where.replace("np.", "").replace("0.1 + 0.2", repr(0.1 + 0.2)), engine="python")
    assert f"in {(computed != on_paper(cents)).sum()} rows, rounding" in warnings_of(data, where=where)


def test_numbers_that_are_text_are_not_compared_by_the_alphabet_in_silence(typed):
    data = typed.assign(weeks=typed.days.astype(str), padded=typed.days.map("{:02}".format))
    rows = ((data.weeks >= "3") != (data.days >= 3)).sum()
    for where in ("weeks >= '3'", "weeks.between('3', '99')"):
        assert f"As numbers, {rows} rows would compare otherwise" in warnings_of(data, where=where)
    assert "compare" not in warnings_of(
        data.assign(words=data.parents.astype(str)), where="padded >= '03' and school > words"
    )
    assert "as == does" in warnings_of(data, where="small in unsigned")


def test_numbers_that_pandas_noted_as_categories_are_numbers_with_a_warning(typed, tmp_path):
    typed.assign(code=pd.Categorical(typed.small * 10)).to_parquet(tmp_path / "a")
    table = parquet.read_table(tmp_path / "a")
    assert "was a category in pandas" in warnings_of(table, covariates="code")
    recoded = table.set_column(table.column_names.index("school"), "school", pa.array(typed.small + 0.5))
    parquet.write_table(recoded, tmp_path / "b")
    for data in (recoded, tmp_path / "b", pyarrow.dataset.dataset(tmp_path / "b")):
        assert jd.cox(data, **TE, covariates="school").tidy().term.tolist() == ["school"]


@pytest.mark.parametrize(("frequency", "label"), [("Q-MAR", "2021Q1"), ("Q", "2020Q2"), ("Y-JUN", "2021")])
def test_a_fiscal_period_is_named_as_pandas_names_it(typed, frequency, label):
    data = typed.assign(period=typed.began.dt.to_period(frequency))
    for where in (f"period == '{label}'", f"period >= '{label}'"):
        by_label = data.astype({"period": str}).query(where)
        assert jd.kaplan_meier(data, **TE, where=where).diagnostics["rows_used"] == len(by_label)


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda frame: dask.dataframe.from_pandas(frame, 2)])
def test_a_named_index_is_a_column(typed, kind):
    got, expected = (jd.kaplan_meier(each, **TE, by="text").tidy() for each in (kind(typed.set_index("text")), typed))
    assert_frame_equal(got, expected)


@pytest.mark.parametrize("zone", ["Europe/Stockholm", "dateutil/Europe/Stockholm", "+01:00"])
def test_a_profiles_moments_are_placed_in_the_zone_of_the_fit(typed, zone, tmp_path):
    data = typed.assign(began=typed.began.dt.tz_localize(zone))
    jd.cox(data, **TE, covariates="I(began >= '2020-03-01')").save(tmp_path / "fit")
    fit, local = jd.load(tmp_path / "fit"), pd.DatetimeIndex(["2020-02-29 23:30", "2020-03-01 00:30"])
    expected = fit.predict({"began": ["2020-01-01", "2020-12-01"]}, at=20).estimate.tolist()
    placed = local.tz_localize(zone)
    for moments in (local, placed, placed.tz_convert("UTC"), placed.tz_convert("Japan").astype(str)):
        assert fit.predict(pd.DataFrame({"began": moments}), at=20).estimate.tolist() == expected


def test_many_labels_that_the_alphabet_misorders_are_pointed_out(typed):
    data = typed.assign(week=typed.days.map("week {}".format), quarter=typed.began.dt.to_period("Q").astype(str))
    assert "week 1 < week 10" in warnings_of(data, where="week >= 'week 10'")
    assert "H < L < M" in warnings_of(
        data.assign(level=data.school.astype(str).str[0].str.upper()), where="level > 'L'"
    )
    assert "order" not in warnings_of(data, where="quarter >= '2020Q2'")
    assert "order" in warnings_of(data.assign(quarter=data.quarter.str[4:] + " 2020"), where="quarter >= 'Q2 2020'")


def test_sums_of_long_codes_keep_their_digits(typed):
    data = typed.assign(other=typed.person + typed.small, wide=np.uint64(2**63) + typed.unsigned)
    expected = {"other - person == 1": typed.small == 1, "person + 2 == other": typed.small == 2}
    expected |= {"person // 10 * 10 == person": typed.person % 10 == 0, "abs(-person) % 2 == 0": typed.person % 2 == 0}
    expected |= {"maximum(person, other) == person": typed.small == 0}
    assert "digits" not in warnings_of(data, where=" or ".join(expected))
    assert "last digits are lost" in warnings_of(data, where="floor(person / 10) % 2 == 0")
    for where, rows in (expected | {f"wide == '{2**63 + 1}'": typed.unsigned == 1}).items():
        assert jd.kaplan_meier(data, **TE, where=where).diagnostics["rows_used"] == rows.sum()


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_a_file_keeps_an_index_of_which_pandas_stores_only_the_ends(typed, write, tmp_path):
    write(typed.set_axis(pd.RangeIndex(1, N + 1, name="id")), tmp_path / "spells")
    assert_frame_equal(
        jd.kaplan_meier(tmp_path / "spells", **TE, where="id <= 50").tidy(), jd.kaplan_meier(typed[:50], **TE).tidy()
    )


def test_periods_are_made_to_be_sorted_only_if_they_and_the_bound_have_one_shape(typed):
    for spelling, bound in {"%Y-%b": "2020-Jul", "%G-W%V": "2020-07-01"}.items():
        assert "no order" in warnings_of(typed.assign(s=typed.began.dt.strftime(spelling)), where=f"s >= '{bound}'")


def test_rounding_is_pointed_out_in_a_profile_and_in_computed_categories(typed):
    fit = jd.cox(typed, **TE, covariates="I(double - small >= 0.5)")
    with pytest.warns(jd.EstimationWarning, match="in the profiles: in 1 row, rounding"):
        fit.predict({"double": [8.2, 8.0], "small": [7.7, 7.5]}, at=5)
    data = typed.assign(before=typed.days / 10, after=(typed.days + typed.small) / 10)
    assert "rounding" in warnings_of(data, covariates="C(after - before)")
    assert "rounding" not in warnings_of(data, covariates="C(floor(10 * (after - before) + 0.5)) + C(small > 1)")


def test_an_enum_that_duckdb_sorted_is_no_order_of_the_users(typed):
    data = duckdb.connect().from_df(typed.assign(school=typed.school.astype(str).astype("category")))
    assert "high < low < mid" in warnings_of(data, where="school > 'low'")
    assert "order" not in warnings_of(data, where="parents > 'low'")


def test_a_sparse_column_is_its_values(typed):
    sparse = typed.astype({"double": pd.SparseDtype(float)})
    assert_frame_equal(*(jd.cox(each, **TE, covariates="double").tidy() for each in (sparse, typed)))


@pytest.mark.parametrize(("term", "values"), [("small >= 3", [1, 2, 3]), ("code >= 'C30'", ["C10", "C20", "C30"])])
def test_a_profiles_own_order_does_not_change_a_fitted_comparison(typed, term, values):
    fit, name = (
        jd.cox(typed.assign(code=typed.small.map("C{}0".format)), **TE, covariates=f"I({term})"),
        term.split()[0],
    )
    backwards = pd.DataFrame({name: pd.Categorical(values, values[::-1], ordered=True)})
    assert_frame_equal(fit.predict(backwards, at=20), expected := fit.predict({name: values}, at=20))
    if name == "small":  # Release 0.2 stored neither, and compared numbers by their size.
        del fit.diagnostics["models"][0]["reading"]["ordered"], fit.diagnostics["models"][0]["reading"]["numeric"]
        assert_frame_equal(fit.predict(backwards, at=20), expected)


@pytest.mark.parametrize("labels", [["self employed", "not employed"], ["employed", "self employed", "not employed"]])
def test_a_file_of_one_column_keeps_the_spaces_in_its_values(typed, labels, tmp_path):
    status = np.array(["employed", "self employed", "not employed"])[typed.small % 3]
    fit = jd.cox(typed.assign(status=status), **TE, covariates="status")
    (path := tmp_path / "profiles.csv").write_text("\n".join(["status", *labels, ""]))
    assert_frame_equal(fit.predict(path, at=20), expected := fit.predict({"status": labels}, at=20))
    path.write_text("\n".join(['"status"', *(f'"{k}" "{each}"' for k, each in enumerate(labels, 1)), ""]))  # as R does
    assert_frame_equal(fit.predict(path, at=20), expected)


@pytest.mark.parametrize("spelling", ["%d%m%Y", "%m.%Y", "%m%Y"])
def test_digits_that_end_in_a_year_are_not_made_to_be_sorted(typed, spelling):
    where = f"month >= '{pd.Timestamp('2020-07-01'):{spelling}}'"
    assert "no order" in warnings_of(typed.assign(month=typed.began.dt.strftime(spelling)), where=where)


def test_truths_stay_a_flag_when_they_name_the_folders(typed, tmp_path):
    data = typed.assign(female=typed.female.fillna(False).astype(bool))
    parquet.write_to_dataset(pa.table(data).replace_schema_metadata(None), tmp_path, ["female"])
    assert_frame_equal(*(jd.cox(each, **TE, covariates="female:double").tidy() for each in (tmp_path, data)))


def test_a_model_that_does_not_know_its_order_takes_that_of_the_profiles_or_warns(typed):
    fit, profiles = jd.cox(typed, **TE, covariates="I(school > 'low')"), typed[["school"]].drop_duplicates()
    expected = fit.predict(profiles, at=20)
    del fit.diagnostics["models"][0]["reading"]["ordered"]  # as release 0.2 stored it
    assert_frame_equal(fit.predict(profiles, at=20), expected)
    with pytest.warns(jd.EstimationWarning, match="high < low < mid"):
        fit.predict(profiles.astype(str), at=20)


def test_a_profiles_points_are_not_marks_of_thousands_in_silence(typed, tmp_path):
    (path := tmp_path / "profiles.csv").write_text("double,small\n1.125,1\n")
    with pytest.warns(jd.EstimationWarning, match="a point is read as a mark of thousands"):
        jd.cox(typed, **TE, covariates="I(double / 1000) + small", decimal=",").predict(path, at=20)


def test_a_bare_number_is_no_condition(typed):
    with pytest.raises(jd.DataError, match="2 alone is no condition"):
        warnings_of(typed, where="small == 1 or 2")
