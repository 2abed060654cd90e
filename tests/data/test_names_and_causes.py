"""Names as other languages write them, the order of categories, and messages that name a file's real fault."""

import operator
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd

TE = {"time": "time", "event": "event"}
LEVELS = ["low", "mid", "high"]


def used(data, where):
    return jd.kaplan_meier(data, **TE, where=where, at=5).diagnostics["rows_used"]


@pytest.mark.parametrize("name", ["ph.ecog", "income.2019", "in.work", "a..b", "class", "lambda", "from", "år.född"])
def test_a_dotted_name_or_a_keyword_needs_no_backticks(spells, name):
    formula = "C({0}, base=2) + np.log(age + {0}):arm + I({0}.isin([1]) * age)"
    where = "{0}.between(0, 3) and not {0}.isna() and age > 21.+{0} and arm != 'ph.ecog class'"
    plain, named = (
        jd.cox(spells.rename(columns={"region": n}), **TE, covariates=formula.format(n), where=where.format(n))
        for n in ("region", name)
    )
    assert_allclose(named.tidy().estimate, plain.tidy().estimate, rtol=1e-12)
    assert named.tidy().term.tolist() == [term.replace("region", name) for term in plain.tidy().term]
    profile = {"age": 30, "arm": "a"}
    assert named.predict(profile | {name: 1}, at=9).equals(plain.predict(profile | {"region": 1}, at=9))


@pytest.mark.parametrize("name", ["HLA-B27", "IL-1", "year of birth", "pre-1990 job"])
def test_a_listed_name_is_that_column(spells, name):
    data = spells.assign(**{name: spells.region, "IL": spells.firm})
    expected = jd.cox(data, **TE, covariates="age + region").tidy()
    fit = jd.cox(data, **TE, covariates=["age", name]).tidy()
    assert fit.term.tolist() == ["age", name] and fit.estimate.equals(expected.estimate)


@pytest.mark.parametrize("call", [{"covariates": "age + HLA-B27"}, {"covariates": "age", "where": "HLA-B27 > 0"}])
def test_a_hyphen_in_a_formula_or_a_filter_is_told_of_backticks(spells, call):
    with pytest.raises(jd.DataError, match="backticks"):
        jd.cox(spells.rename(columns={"region": "HLA-B27"}), **TE, **call)


def test_no_break_spaces_are_spaces_outside_quotation_marks(spells):
    data = spells.assign(arm=spells.arm.map({"a": "a\u00a0b", "b": "a b"}))
    fit = jd.cox(data, **TE, covariates="age\u00a0+\u202flog(\u00a0weight)", where="arm\u00a0== 'a\u00a0b'")
    assert fit.diagnostics["rows_used"] == (spells.arm == "a").sum() and len(fit.tidy()) == 2


@pytest.mark.parametrize("categories", [LEVELS, [30, 20, 10], ["9", "10", "11"]])
@pytest.mark.parametrize(("sign", "holds"), [("<", operator.lt), (">=", operator.ge)])
def test_ordered_categories_compare_by_their_order(spells, categories, sign, holds):
    now, before = spells.firm % 3, spells.index % 3
    kind, middle = pd.CategoricalDtype(categories, ordered=True), repr(categories[1])
    data = spells.assign(
        now=pd.Categorical.from_codes(now, dtype=kind), before=pd.Categorical.from_codes(before, dtype=kind)
    )
    data["plain"] = np.array(categories)[before]
    assert used(data, f"now {sign} before") == used(data, f"now {sign} plain") == holds(now, before).sum()
    assert (used(data, f"now {sign} {middle}"), used(data, f"{middle} {sign} now")) == (
        holds(now, 1).sum(),
        holds(1, now).sum(),
    )
    data.loc[:99, "before"] = np.nan
    assert used(data, f"not now {sign} before") == (~holds(now, before))[100:].sum()


def test_an_order_that_is_not_known_is_not_guessed(spells):
    level = np.array(LEVELS)[spells.firm % 3]
    data = spells.assign(
        up=pd.Categorical(level, LEVELS, True),
        down=pd.Categorical(level, LEVELS[::-1], True),
        loose=pd.Categorical(level, LEVELS),
    )
    for where, cause in [
        ("up > down", "different orders"),
        ("up > 'medium'", "no place"),
        ("loose > 'low'", "not marked"),
    ]:
        with pytest.raises(jd.DataError, match=cause):
            used(data, where)
    assert used(data, "up == down") == len(data)
    assert used(data.astype({"arm": "category"}), "arm > 'a'") == (data.arm == "b").sum()


def test_a_declared_kind_of_exit_may_have_no_rows(spells, tmp_path):
    reasons = ["open", "job", "retired", "died"]
    data = spells.assign(event=pd.Categorical.from_codes(spells.event * (1 + spells.region % 2), reasons))
    labels = {"event": dict(enumerate(reasons))}
    data[["time"]].assign(event=data.event.cat.codes).to_stata(tmp_path / "spells.dta", value_labels=labels)
    expected = jd.kaplan_meier(data, **TE, event_value="job", competing="retired", at=20).tidy()
    for source in (data, tmp_path / "spells.dta"):
        assert jd.kaplan_meier(source, **TE, event_value="job", competing=reasons[2:], at=20).tidy().equals(expected)
        with pytest.raises(jd.DataError, match="'dead' never occurs"):
            jd.kaplan_meier(source, **TE, event_value="job", competing=["retired", "dead"])


def test_clusters_and_ids_that_differ_in_case_are_pointed_out(spells):
    data = spells.assign(firm=[f"{'Ff'[k % 2]}irm {k // 2}" for k in range(len(spells))])
    for design in ({"cluster": "firm"}, {"bootstrap": jd.Bootstrap(2, cluster="firm")}):
        assert "has both 'Firm 0' and 'firm 0'" in " ".join(
            jd.kaplan_meier(data, **TE, at=5, **design).diagnostics["warnings"]
        )
    (warning,) = jd.kaplan_meier(data, **TE, id="firm", at=5).diagnostics["warnings"]
    assert "differ only in case" in warning and "irm 0" not in warning


@pytest.mark.parametrize("serial", ["began", "ended", "start", "one cell", "filter"])
def test_serial_dates_are_named_as_such(spells, serial):
    days = {"began": spells.firm, "ended": spells.firm + spells.time, "start": spells.firm + spells.time // 2}
    data = spells.assign(
        **{k: (pd.Timestamp("2020-01-01") + pd.to_timedelta(v, "D")).astype(str) for k, v in days.items()}
    )
    call = {"origin": "began", "time": "ended", "event": "event", "treated_at": "start"}
    assert jd.cox(data, **call).diagnostics["rows_used"] == len(data)
    if serial == "one cell":
        data.loc[7, "ended"] = "43900"
    elif serial == "filter":
        data["born"], call["where"] = 30_000 + spells.firm, "born > '1982-03-01'"
    else:
        data[serial] = 43_831 + days[serial]
    with pytest.raises(jd.DataError, match="probably a serial date"):
        jd.cox(data, **call)


def test_one_serial_date_for_all_rows_may_stand_for_never_and_is_pointed_out(spells):
    began = pd.Timestamp("2020-01-01")
    data = spells.assign(began=began, ended=began + pd.to_timedelta(spells.time, "D"), on=spells.arm == "a", off=43_840)
    with pytest.warns(jd.EstimationWarning, match="'off' is 43840 in every row.*serial date"):
        jd.cox(data, origin="began", time="ended", event="event", treated="on", treated_until="off")


@pytest.mark.parametrize("units", [["days", "0/1", "years"], ["(days)", None, None], [None, None, "years"]])
@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_excel])
def test_a_row_of_units_is_named_as_such(spells, tmp_path, units, write):
    data = spells[["time", "event", "age"]][:30]
    path = tmp_path / ("spells.csv" if write is pd.DataFrame.to_csv else "spells.xlsx")
    write(pd.concat([pd.DataFrame([units], columns=data.columns), data]), path, index=False)
    with pytest.raises(jd.DataError, match=r"(line|row) 2\b.*a row of units"):
        jd.cox(path, **TE, covariates="age")


@pytest.mark.parametrize("member", ["xl/worksheets/sheet1.xml", "xl/workbook.xml", "xl/styles.xml"])
def test_a_damaged_workbook_names_its_file(spells, tmp_path, member):
    spells[:200].to_excel(tmp_path / "whole.xlsx")
    with zipfile.ZipFile(tmp_path / "whole.xlsx") as whole, zipfile.ZipFile(tmp_path / "cut.xlsx", "w") as cut:
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: -99 if name == member else None])
    with pytest.raises(
        jd.DataError, match=r"Cannot read .*cut\.xlsx: (its sheet 'Sheet1' is damaged|it is not a workbook)"
    ):
        jd.kaplan_meier(tmp_path / "cut.xlsx", **TE)


@pytest.mark.parametrize("categories", [LEVELS, [30, 20, 10]])
def test_a_prediction_keeps_the_order_of_the_fits_categories(spells, categories, tmp_path):
    data = spells.assign(
        school=pd.Categorical.from_codes(spells.firm % 3, categories, ordered=True), rank=spells.firm % 3
    )
    jd.cox(data, **TE, covariates=f"I(school > {categories[0]!r}) * age").save(tmp_path / "fit")
    fit = jd.load(tmp_path / "fit")
    expected = jd.cox(data, **TE, covariates="I(rank > 0) * age").predict({"rank": [0, 1, 2], "age": 30}, at=9)
    for given in (categories, pd.Categorical(categories, categories[::-1], ordered=True)):
        assert_allclose(fit.predict({"school": given, "age": 30}, at=9).estimate, expected.estimate)
    with pytest.raises(jd.DataError, match="no category 'medium' of school"):
        fit.predict({"school": "medium", "age": 30})


def test_long_codes_compare_as_numbers_and_a_micro_sign_is_no_mu(spells):
    data = spells.assign(code=[str(10**19 * (2, 10, 30)[k]) for k in spells.firm % 3])
    assert used(data, f"code > '{2 * 10**19}'") == (spells.firm % 3 > 0).sum()
    data = spells.assign(**{"\u00b5": spells.firm, "\u03bc": 0})
    assert used(data, "\u00b5 < 30") == (spells.firm < 30).sum()
