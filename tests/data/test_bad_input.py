import numpy as np
import pandas as pd
import pytest

import jaxdur as jd

COLUMNS = {"time": "time", "event": "event"}


@pytest.mark.parametrize("estimator", [jd.kaplan_meier, jd.kernel_hazard])
@pytest.mark.parametrize(
    ("column", "value", "arguments", "message"),
    [
        ("time", -1, {}, "'time' is negative in 1 row: -1 in the row with index 7. A duration is zero or more"),
        ("time", np.nan, {}, "'time' is missing in 1 row: the row with index 7. .*missing='drop'"),
        ("time", np.inf, {}, "'time' is infinite"),
        ("time", "soon", {}, "'time' is not a number in 1 row: 'soon' in the row with index 7"),
        ("event", 2, {}, "'event' is neither 0 nor 1 in 1 row: 2 in .* values are 0, 1, 2.*event_value"),
        ("weight", -0.5, {"weights": "weight"}, "'weight' is negative in 1 row: -0.5 in the row with index 7"),
        ("firm", 1.5, {"counts": "firm"}, "'firm' is not a whole number"),
        ("arm", None, {"by": "arm"}, "'arm' is missing in 1 row"),
        ("entry", 500, {"entry": "entry"}, "'entry' is not before 'time' in 1 row"),
    ],
)
def test_a_bad_cell_is_named(spells, estimator, column, value, arguments, message):
    spells[column] = [value if row == 7 else cell for row, cell in enumerate(spells[column])]
    with pytest.raises(jd.DataError, match=message):
        estimator(spells, **arguments, **COLUMNS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "tmie"}, "no column 'tmie' in the data. Did you mean 'time'"),
        ({"where": "arm == 'c'"}, "No rows meet .* arm has 'a', 'b'"),
        ({"where": "arn == 'a'"}, "Did you mean 'arm'"),
        ({"where": "arm = 'a'"}, "== for equality"),
        ({"where": "arm > 3"}, "cannot compute"),
        ({"where": "age + 1"}, "not true or false"),
        ({"weights": "in_a", "by": "arm"}, "Group arm = b is empty"),
        ({"bandwidth": 0}, "bandwidth must be a positive number, not 0"),
        ({"bandwidth": [3, -1]}, "bandwidth must be a positive number, not -1"),
        ({"bandwidth": np.nan}, "positive number"),
        ({"bandwidth": "locl"}, "Did you mean 'local'"),
        ({"bandwith": 3}, "no argument 'bandwith'. Did you mean 'bandwidth'"),
        ({"bandwidth": 3, "undersmooth": 0.5}, "apply to a chosen bandwidth"),
        ({"kernel": "gaussian"}, "Unknown kernel"),
        ({"level": 95}, "such as 0.95"),
        ({"bootstrap": -5}, "whole number, 2 or more"),
        ({"bootstrap": True}, "whole number, 2 or more"),
        ({"start": 20, "stop": 10}, "must be below"),
        ({"start": 500, "stop": 600}, "Nobody is at risk"),
        ({"at": [1, 50], "stop": 30}, "at=50 lies outside"),
        ({"at": []}, "at is empty"),
        ({"given": {"age": 200}}, "No spell is near age = 200"),
        ({"event": "in_a", "by": "arm"}, "In group arm = b: There are no exits"),
        ({"event_value": 3}, "never occurs"),
        ({"bootstrap": 10**7, "bandwidth": 5}, "Replicates × estimates is 1,010,000,000, above the limit"),
        ({"at": "0:30:99999999"}, "above the limit"),
    ],
)
def test_a_bad_argument_is_named(spells, arguments, message):
    with pytest.raises(jd.DataError, match=message):
        jd.kernel_hazard(spells.assign(in_a=spells.arm == "a"), **COLUMNS | arguments)


def test_dropped_rows_are_recorded_and_the_frame_is_untouched(spells):
    spells.loc[[3, 4], "time"] = np.nan
    spells.loc[5, "weight"] = 0
    before = spells.copy()
    with pytest.warns(jd.EstimationWarning, match="Dropped 2 rows"):
        fit = jd.kaplan_meier(spells, weights="weight", missing="drop", **COLUMNS)
    counts = [fit.diagnostics[f"rows_{key}"] for key in ("read", "dropped_as_missing", "of_zero_weight", "used")]
    assert counts == [1500, 2, 1, 1497]
    pd.testing.assert_frame_equal(spells, before)


@pytest.mark.parametrize(
    "where",
    [
        "age > 30 & arm == 'a' | region == 1",
        "25 < age <= 40 and not region in [1, 2]",
        "`the firm` % 2 == 0",
        "~(arm != 'b')",
        "arm.isin(['a']) and age.between(30, 50)",
        "region == [0, 3] or log(age) * 2 ** 2 > 15",
        "arm != 'a&b|`c`'",
    ],
)
def test_where_agrees_with_pandas(spells, where):
    spells["the firm"] = spells.firm
    ours, theirs = jd.kaplan_meier(spells, where=where, **COLUMNS), jd.kaplan_meier(spells.query(where), **COLUMNS)
    pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy())


@pytest.mark.parametrize(
    "where",
    [
        "__import__('os').getcwd()",
        "age.to_csv('written.csv')",
        "age.__class__",
        "[x for x in age]",
        "age[0] > 1",
        "@pd",
        "log(age, age) > 1",
    ],
)
def test_where_runs_no_code(spells, where):
    with pytest.raises(jd.DataError, match=r"not allowed|cannot read"):
        jd.kaplan_meier(spells, where=where, **COLUMNS)


def test_rows_that_a_filter_cannot_judge_are_reported(spells):
    spells.loc[:2, "age"] = np.nan
    with pytest.warns(jd.EstimationWarning, match="left out 3 rows in which 'age' is missing"):
        jd.kaplan_meier(spells, where="age > 30", **COLUMNS)
    assert not jd.kaplan_meier(spells, where="age.notna()", **COLUMNS).diagnostics["warnings"]


def test_a_group_column_cannot_shadow_one_of_the_result(spells):
    with pytest.raises(jd.DataError, match="its own column 'term'"):
        jd.kaplan_meier(spells.assign(term=spells.arm), by="term", **COLUMNS)


def test_labels_that_look_alike_are_pointed_out(spells):
    spells.loc[3, "arm"] = "A."
    with pytest.warns(jd.EstimationWarning, match="has both .*'A.'"):
        jd.kaplan_meier(spells, by="arm", **COLUMNS)
