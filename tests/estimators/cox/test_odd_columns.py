"""Names, labels and single rows that must change neither a result nor the cure in a message."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from tests.estimators.cox.samples import COLUMNS, VALUES, claimants, said

BOTH = pytest.mark.parametrize("estimator", [jd.cox, jd.mph], ids=["cox", "mph"])
ARMS = {"assigned": "arm", "treated": "arm", "recensor": False}


@pytest.mark.parametrize(
    ("estimator", "name", "more"),
    [
        (jd.cox, "effect", {"treated": "arm"}),
        (jd.mph, "effect", {"treated": "arm"}),
        (jd.mph, "baseline_shape", {"baseline": "weibull"}),
        (jd.iv_rank, "effect", ARMS),
        (jd.two_stage_rank, "hazard_ratio", ARMS | {"hazard_ratio": True}),
    ],
)
def test_a_covariate_named_like_a_term_of_the_result(estimator, name, more):
    data = claimants().assign(arm=lambda d: d.person % 2, **{name: lambda d: d.x})
    found, expected = (estimator(data, **COLUMNS, covariates=each, **more).tidy() for each in (name, "x"))
    assert found.term.tolist() == expected.term.replace("x", f"I({name})").tolist()
    assert_allclose(found[VALUES], expected[VALUES])


@BOTH
def test_a_name_that_is_not_taken_stays(estimator):
    assert (
        estimator(claimants().assign(effect=lambda d: d.x), **COLUMNS, covariates="effect").tidy().term[0] == "effect"
    )


@pytest.mark.parametrize("more", [{}, {"weights": "w", "cluster": "person"}, {"stratify": "region"}])
@pytest.mark.parametrize("towns", [4, 12])
@pytest.mark.parametrize("rare", [[-1], [99], [-1, 99]], ids=["base", "last", "both"])
def test_categories_without_exits_leave_the_tests_of_proportionality(rare, towns, more):
    data = claimants(towns=towns).assign(time=lambda d: np.where(d.x > 0, 8 + d.time / 8, d.time))
    # They leave before any other spell is censored, so that they do not move the Kaplan–Meier share much.
    odd = data.head(len(rare)).assign(town=rare, event=0, time=1, person=np.add(rare, 1000))
    fits = [jd.cox(each, **COLUMNS, covariates="x + C(town)", **more) for each in (pd.concat([data, odd]), data)]
    found, expected = (each.diagnostics["tests"].set_index("test") for each in fits)
    shared = expected.index[~expected.index.str.contains("town")]
    assert_allclose(found.loc[shared, ["statistic", "df"]], expected.loc[shared, ["statistic", "df"]], rtol=1e-3)
    infinite = fits[0].tidy().query("abs(estimate) == inf").term
    assert len(infinite) and found.loc["proportional hazards: " + infinite].statistic.isna().all()
    assert ("not proportional" in said(fits[0])) == ("not proportional" in said(fits[1]))


@BOTH
@pytest.mark.parametrize(("value", "warned"), [(-9999, False), (9999, True)])
def test_an_outlier_carries_a_coefficient_only_if_it_bears_risk(estimator, value, warned):
    data = claimants()
    data.loc[data.query("event == 0").index[0], "x"] = value
    assert ("rest on few" in said(estimator(data, **COLUMNS, covariates="x", cluster="person"))) == warned


@pytest.mark.parametrize(
    ("rare", "usual"),
    [
        ("yes", "no"),
        ("L'Aquila", "Roma"),
        ('the "old" town', "new"),
        (0.1 + 0.2, 1.0),
        (np.float32(0.1), np.float32(1)),
        (True, False),
        ("007", "010"),
        (pd.Timestamp("2020-02-01"), pd.Timestamp("2020-01-01")),
    ],
    ids=str,
)
@pytest.mark.parametrize("from_file", [False, True])
def test_the_filter_in_a_cure_can_be_pasted(rare, usual, from_file, tmp_path):
    data = claimants().assign(event=lambda d: d.event * (d.person > 8), label=[rare] * 9 + [usual] * 391)
    if from_file:
        data.to_csv(data := tmp_path / "spells.csv")
    cure = re.search(
        r'where=(".*"), and take C\(label\) out', said(jd.cox(data, **COLUMNS, covariates="x + C(label)"))
    )[1]
    assert jd.cox(data, **COLUMNS, covariates="x", where=ast.literal_eval(cure)).diagnostics["spells"] == 391


def test_a_cure_says_what_else_it_changes():
    data = claimants().assign(event=lambda d: d.event * ((d.kind != "old") | (d.region > 0)))
    message = said(jd.cox(data, **COLUMNS, covariates="C(kind, base='old')", by="region"))
    assert "out of all groups" in message and "Without its base, C(kind, base='old') needs another" in message


@BOTH
def test_a_group_without_treated(estimator):
    data = claimants().assign(arm=lambda d: d.person % 2 * (d.region > 0))
    with pytest.raises(jd.DataError, match="region = 0: Column 'arm' shows nobody in treatment"):
        estimator(data, **COLUMNS, treated="arm", by="region")


@BOTH
@pytest.mark.parametrize(
    ("formula", "rows", "cure"),
    [
        ("x + ill", "ill == 1", 'where="ill not in [1]", and take ill out of the formula.'),
        ("x * ill", "ill == 0", 'where="ill not in [0]", and take ill out of the formula, with all interactions'),
        ("kind * ill", "kind == 'old' and ill == 0", """where="not (ill == 0 and kind == 'old')"."""),
    ],
)
def test_a_dummy_without_exits_is_cured_like_a_category(estimator, formula, rows, cure):
    data = claimants().assign(ill=lambda d: d.person % 2, event=lambda d: d.event * ~d.eval(rows))
    try:
        message = said(estimator(data, **COLUMNS, covariates=formula))
    except jd.DataError as error:
        message = str(error)
    assert cure in message and "Leave out '" not in message


@pytest.mark.parametrize("more", [{}, {"cluster": "office"}])
@pytest.mark.parametrize("seed", range(4))
def test_joint_tests_ignore_the_coding_of_tiny_categories(seed, more):
    data, rng = claimants(seed, 150), np.random.default_rng(seed)
    town = np.append(np.arange(14), rng.geometric(0.4, 136).clip(max=14) - 1)
    data = data.assign(town=town, year=rng.integers(2005, 2021, 150))
    formulas = "x + year * C(town)", "x + I(year - 2012) * C(town, base=13)"
    tests = [jd.cox(data, **COLUMNS, covariates=each, **more).diagnostics["tests"].tail(2) for each in formulas]
    assert_allclose(*(each[["statistic", "df"]] for each in tests), rtol=1e-3)
    assert tests[0].df.iloc[-1] == 2 and not (tests[0].statistic > 100).any()


@BOTH
def test_predictions_warn_where_a_fixed_effect_is_a_cluster(estimator, tmp_path, recwarn):
    data, profile = claimants(n=2000, towns=40), {"x": 0, "town": 5}
    estimator(data, **COLUMNS, covariates="x + C(town)", cluster="town").save(tmp_path / "fit.jaxdur")
    with pytest.warns(jd.EstimationWarning, match="far too narrow"):
        jd.load(tmp_path / "fit.jaxdur").predict(profile, 5)
    for more in {"covariates": "x + C(town)"}, {"covariates": "x", "cluster": "town"}:
        estimator(data, **COLUMNS, **more).predict(profile, 5)
    assert not [each for each in recwarn if "far too narrow" in str(each.message)]


def test_an_outlier_that_exits_first_carries_no_coefficient():
    data = claimants()
    data.loc[0, ["x", "time", "event"]] = 9999, 0.5, 1
    assert "rest on few" not in said(jd.cox(data, **COLUMNS, covariates="x", cluster="person"))


@pytest.mark.parametrize("origin", [0, 2018])
def test_a_slope_rests_on_those_who_differ_within_their_stratum(origin):
    data = claimants(n=900).assign(year=lambda d: origin + np.where(d.kind == "old", 0, d.person % 5))
    data.loc[data.query("kind == 'old' and event == 1").index[:3], "year"] += 1
    fit = jd.cox(data, **COLUMNS, covariates="year:kind", stratify="kind", cluster="person")
    assert re.search(r"in effect: 'year:kind\[old\]' on [1-3]\.", said(fit))


def test_unequal_weights_leave_fewer_exits_for_each_fixed_effect():
    data = claimants(n=3000, towns=100).assign(w=lambda d: np.where(d.person % 5, 1, 10))
    exits = data.query("event == 1").w
    message = said(jd.cox(data, **COLUMNS, covariates="x + C(town)", weights="w"))
    assert f"only {exits.sum() ** 2 / (exits**2).sum() / 99:.0f} exits, in effect," in message


@BOTH
@pytest.mark.parametrize("never", [None, np.nan, ""], ids=repr)
def test_a_profile_that_is_never_treated_needs_no_dates(estimator, never):
    data, origin = claimants(), pd.Timestamp("2020-01-01")
    began = pd.Series(origin + pd.Timedelta(days=2), data.index).where((data.time > 2) & (data.town < 6))
    data = data.assign(origin=origin, time=origin + pd.to_timedelta(data.time, "D"), began=began)
    fit = estimator(data, **COLUMNS, origin="origin", covariates="x", treated_at="began")
    expected = fit.predict({"x": 0, "began": [99, 2]}, 9).query("profile == 0")
    assert_allclose(fit.predict({"x": 0, "began": never}, 9)[VALUES], expected[VALUES])


def test_the_cure_for_a_cell_of_two_dummies_drops_their_interaction():
    data = claimants().assign(a=lambda d: d.person % 2, b=lambda d: 1 * (d.town > 5))
    message = said(jd.cox(data.assign(event=data.event * (1 - data.a * data.b)), **COLUMNS, covariates="a * b"))
    assert 'where="not (a == 1 and b == 1)", and take the interaction a:b out' in message


@pytest.mark.parametrize("estimator", [jd.iv_rank, jd.two_stage_rank], ids=["iv_rank", "two_stage_rank"])
def test_a_covariate_keeps_the_name_of_a_term_that_was_not_asked_for(estimator):
    data = claimants().assign(arm=lambda d: d.person % 2, hazard_ratio=lambda d: d.x)
    found, expected = (estimator(data, **COLUMNS, **ARMS, covariates=each).tidy() for each in ("hazard_ratio", "x"))
    assert found.term.is_unique and found.term.tolist() == expected.term.replace("x", "hazard_ratio").tolist()
