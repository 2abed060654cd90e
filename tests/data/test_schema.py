import csv

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from jaxdur.data.design.formulas import Covariates
from jaxdur.data.loading import read_table
from jaxdur.data.source import Request

TE = {"time": "t", "event": "e"}


@pytest.fixture
def file(tmp_path):
    def write(column, quoting=csv.QUOTE_MINIMAL, name="x"):
        """Row k lasts for k + 1."""
        data = pd.DataFrame({"t": np.arange(len(column)) + 1, "e": 1, name: column})
        data.to_csv(tmp_path / "s.csv", index=False, quoting=quoting)
        return tmp_path / "s.csv"

    return write


def kept(data, where, **more):
    table = jd.kaplan_meier(data, where=where, **TE | more).tidy()
    return sorted(table.time[table.term == "survival"].astype(int))


def frame(column):
    return pd.DataFrame({"t": np.arange(len(column)) + 1, "e": 1, "x": column})


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        (["4.10", "4.1", "10.2"], ["4.1", "4.10", "10.2"]),
        (["10.50", "2.00"], ["2.00", "10.50"]),
        (["007", "7", "012"], ["007", "7", "012"]),
        (["1e3", "1000"], ["1000", "1e3"]),
        (["90000000000000000001", "90000000000000000002"], ["90000000000000000001", "90000000000000000002"]),
        (["900000000000000001", "900000000000000002"], [900000000000000001, 900000000000000002]),
        (["10", "2"], [2, 10]),
        (["1.0", ".5"], [0.5, 1.0]),
        (["yes", "no"], ["no", "yes"]),
    ],
)
def test_labels_keep_their_spelling(file, written, labels):
    assert jd.kaplan_meier(file(written), by="x", **TE).tidy().x.unique().tolist() == labels


def test_labels_are_found_by_their_spelling(file):
    path = file(["4.1", "4.10"] * 5)
    table = jd.kaplan_meier(path, by="x", reference="4.10", at=3, **TE).tidy()
    assert table.x[table.term == "survival_difference"].tolist() == ["4.1"]
    assert jd.mph(path, covariates="C(x)", **TE).tidy().term[0] == "C(x)[T.4.10]"
    assert jd.kaplan_meier(path, time="t", event="x", event_value="4.10").diagnostics["exits"] == 5


@pytest.mark.parametrize("label", ["NA", "NULL", "N/A"])
def test_a_quoted_or_typed_na_is_a_label(file, label):
    quoted = file(["EU", label], csv.QUOTE_NONNUMERIC)
    spaced = quoted.with_name("spaced.csv")
    spaced.write_text(quoted.read_text().replace(",", " "))
    for data in (quoted, spaced, frame(["EU", label])):
        assert jd.kaplan_meier(data, by="x", **TE).tidy().x.unique().tolist() == ["EU", label]
    with pytest.raises(jd.DataError, match="needs quotation marks"):
        jd.kaplan_meier(file(["EU", label]), by="x", **TE)
    with pytest.raises(jd.DataError, match="'x' is missing"):
        jd.kaplan_meier(file(["1", label], csv.QUOTE_ALL), by="x", **TE)


@pytest.mark.parametrize(
    ("column", "where", "rows"),
    [
        (["15/01/2019", "28/12/2019", "14/03/2020"], "x >= '2020-01-01'", [3]),
        (["15jan2019", "28dec2019", "14mar2020"], "x.between('2019-06-01', '2020-12-31')", [2, 3]),
        (["2019-1-15", "2019-10-02", None], "x < '2019-02-01' or x.isna()", [1, 3]),
        ([20190115, 20200314], "x > '2019-12-31'", [2]),
        ([20190115, 20200314], "x // 10000 == 2019", [1]),
        (["01/02/2020", "03/04/2020"], "x == '03/04/2020'", [2]),
        (["7", "7", "8B"], "x != '7'", [3]),
        (["007", "012"], "x == '007'", [1]),
        (["007", "012"], "x == 12", [2]),
        (["90000000000000000001", "90000000000000000002"], "x == '90000000000000000002'", [2]),
        (["Yes", "yes", "NO"], "x == 'yes'", [1, 2]),
        (["TRUE", "FALSE", None], "not x", [2]),
        ([1, None, 3], "x != 1", [3]),
        ([1, None, 3], "not (x > 2)", [1]),
        ([1, None, 3], "x not in [1, 2]", [3]),
        ([1, None, 3], "x > 2 or t == 2", [2, 3]),
        ([1, None, 3], "not (x > 2 and t != 2)", [1, 2]),
        (["a", None, "b"], "x != 'a'", [3]),
        (["1", ".a", "3"], "x.isna() or x > 2", [2, 3]),
    ],
)
def test_filters_compare_by_type_and_know_what_is_unknown(file, column, where, rows):
    assert kept(file(column), where) == rows


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "int64[pyarrow]", "category", object])
def test_filters_on_nullable_columns(dtype):
    assert kept(frame(pd.Series([None, 1, 3, None, 2], dtype=dtype)), "x.isna() or x > 2") == [1, 3, 4]


@pytest.mark.parametrize(
    ("column", "where", "message"),
    [
        (["7", "7", "8B"], "x != 7", "'x' is not a number in 1 row: '8B'"),
        (["a", "b"], "x != 1", "'x' holds text, and is compared with a number"),
        (["a", "b"], "x not in ['a', 1]", "'x' holds text"),
        (["a", "b"], "x != t", "'x' holds text"),
        ([1, 2], "x != '1'", "'x' holds numbers, and is compared with the text '1'"),
        ([1, 2], "x.isin(['1'])", "'x' holds numbers"),
        (["2020-01-01", "2020-02-01"], "x > 2020", "'x' holds dates"),
        (["2020-01-01", "2020-02-01"], "x > 'spring'", "must be a date"),
        (["2020-01-01", "2020-02-01", "soon"], "x > '2020-01-15'", "'x' is not a date"),
        (["01/02/2020", "03/04/2020"], "x > '2020-01-15'", "day or the month comes first"),
        (["90000000000000000001", "90000000000000000002"], "x == 90000000000000000001", "'x' holds text"),
    ],
)
def test_a_comparison_across_types_is_refused(file, column, where, message):
    with pytest.raises(jd.DataError, match=message):
        kept(file(column), where)


def test_a_filter_may_leave_out_what_cannot_be_read_and_all_the_exits(file):
    assert kept(file(["1", "unknown", "3"]), "x != 'unknown'", weights="x") == [1, 3]
    fit = jd.kaplan_meier(file(["job", "open", "open"]), time="t", event="x", event_value="job", where="t > 1", at=2)
    assert fit.tidy().estimate[0] == 1


WAGES = np.random.default_rng(0).integers(800, 3000, 60)


@pytest.mark.parametrize(
    "written",
    [
        [f"${wage:,}" for wage in WAGES],
        [f"{wage:,} €".replace(",", "\u202f") for wage in WAGES],
        [*map(str, WAGES), "n/a"],
        [*map(str, WAGES), ".a"],
    ],
)
def test_amounts_are_numbers(file, written):
    expected = jd.mph(frame(WAGES), covariates="x", **TE).tidy()
    for data in (file(written), frame(written)):
        pd.testing.assert_frame_equal(jd.mph(data, covariates="x", missing="drop", **TE).tidy(), expected)


@pytest.mark.parametrize(
    "written",
    [
        [*map(str, WAGES), "refused"],
        [*map(str, WAGES), *["refused"] * 100],
        [f"{wage / 100}%" for wage in WAGES],
        [f"{wage} kr" for wage in WAGES],
        [f"{'$€'[wage % 2]}{wage}" for wage in WAGES],
        ["1.125", "2.375", "3,5"],
    ],
)
def test_amounts_that_cannot_be_read_are_never_categories(file, written):
    for data in (file(written), frame(written)):
        with pytest.raises(jd.DataError, match=r"Column 'x' (is not a number|has a mark)"):
            jd.mph(data, covariates="x", **TE)


def test_spellings_of_a_flag_are_one_level(file):
    table = jd.mph(file(["yes", "No", "Yes", "no", "yes", "no", "Y"]), covariates="x", **TE).tidy()
    assert table.term[0] == "x[T.yes]" and len(table) == 2
    assert table.estimate[0] == jd.mph(frame([1, 0, 1, 0, 1, 0, 1]), covariates="x", **TE).tidy().estimate[0]
    assert len(jd.mph(file(["F", "N", "T"] * 3), covariates="x", **TE).tidy()) == 3
    assert jd.kaplan_meier(file(["Yes", "yes", "no"]), time="t", event="x", event_value="yes").diagnostics["exits"] == 2
    with pytest.warns(jd.EstimationWarning, match="both 'Job' and 'job'"):
        jd.kaplan_meier(file(["Job", "job", "open"]), time="t", event="x", event_value="job")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,t,e\na,2,1\nb,4,0\nTotal,6,1\n", r"Total row: Total stands in row 3 \(line 4"),
        ("name;t;e\na;2;1\nb;4;0\n;;\nSumme:;6;\n;;\n", "Total row: Summe:"),
        ("t,e\n" + "".join(f"{k},0\n" for k in range(1, 20)) + "190,0\n", "the sum of 't'"),
        ('t,e,note\n1,1,"a\n2,1,b\n3,1,c"\n4,1,d\n', "Line 2 .* only line 4 closes"),
        ('note,t,e\n"a,1,1\n"b,2,1\nc,3,1\n', "Line 2 .* only line 3 closes"),
        ("t,e\n1,1\n#DIV/0!,1\n", "'t' has a spreadsheet error in 1 row: '#DIV/0!'"),
        ('t,e\n1,1\n2",1\n', "'t' is not a number"),
    ],
)
def test_what_is_no_data_is_named(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(jd.DataError, match=message):
        jd.kaplan_meier(tmp_path / "s.csv", **TE)


def test_totals_and_slips_among_labels(file):
    data = frame(["a", "b", "Total"])
    with pytest.raises(jd.DataError, match="Total row"):
        jd.kaplan_meier(data, **TE)
    assert kept(data, "x != 'Total'") == [1, 2] and kept(frame(["Total", "partial"] * 3 + ["Total"]), "t > 6") == [7]
    for cell, message in (('north"', "stray quotation mark"), ("#REF!", "spreadsheet error")):
        with pytest.raises(jd.DataError, match=message):
            jd.kaplan_meier(file(["north", "south", cell]), by="x", **TE)


@pytest.mark.parametrize(
    "formula",
    [
        *("age + (age - 40)**2", "age + (age - 1)^2", "age**2", "log(age)**2", "(age)**2", "(age + firm)**4"),
        *("age + 40", "age - 40", "2*age", "age/10", "age - firm", "-age", "age*age", "age:firm:age", "age/firm"),
    ],
)
def test_arithmetic_outside_a_function_is_refused_with_its_cure(spells, formula):
    with pytest.raises(jd.DataError, match=r"write I\("):
        jd.mph(spells, time="time", event="event", covariates=formula)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("0 + age", ["age"]),
        ("age - 1", ["age"]),
        ("age + I((age - 40)^2)", ["age", "I((age - 40) ** 2)"]),
        ("(age + firm)**2 - firm", ["age", "age:firm"]),
        ("arm/age", ["arm[T.b]", "arm[a]:age", "arm[b]:age"]),
        ("I(arm == 'a' and age > 30)", ["I(arm == 'a' and age > 30)"]),
    ],
)
def test_formulas_that_combine_terms(spells, formula, terms):
    table, _ = read_table(spells, Request(["age", "firm", "arm"]))
    assert [
        name.replace("(age > 30)", "age > 30")
        for name in Covariates(formula, "covariates").design(table, np.ones(len(table))).names
    ] == terms
