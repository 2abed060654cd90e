"""Many categories, of which some are small or have no exits."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.data.design import cells
from jaxdur.estimators.cox import robust_baseline
from tests.estimators.cox.samples import COLUMNS, VALUES, claimants, cumulative, said

BOTH = pytest.mark.parametrize("estimator", [jd.cox, jd.mph], ids=["cox", "mph"])


def in_groups(size, groups, seed=0):
    """Without ties, with a coefficient of 0.7 and a level for each group."""
    rng, group = np.random.default_rng(seed), np.arange(size * groups) // size
    x = rng.normal(size=len(group))
    time = rng.exponential(np.exp(-0.7 * x + rng.normal(size=groups)[group]))
    return pd.DataFrame({"group": group, "x": x, "time": time, "event": 1})


def complaint(estimator, data, **model):
    try:
        return said(estimator(data, **COLUMNS, **model))
    except jd.DataError as error:
        return str(error)


@pytest.mark.parametrize("seed", range(6))
def test_what_is_constant_in_each_town_is_collinear_with_the_towns(seed):
    data = claimants(seed, 2000, 50).assign(mean=lambda d: d.groupby("town").x.transform("mean"))
    with pytest.raises(jd.DataError, match="'mean' is collinear with"):
        jd.cox(data, **COLUMNS, covariates="x + mean + C(town)")


@BOTH
@pytest.mark.parametrize("kind", [int, str, "category"])
def test_the_cure_keeps_the_categories_with_exits_and_the_filter(estimator, kind):
    data = claimants(n=1200).assign(event=lambda d: d.event * d.town.between(3, 6))
    model, kept = {"covariates": "x + C(town)"}, data.town.between(3, 6) & ((data.x > -1) | (data.w > 1))
    data = data.astype({"town": kind})
    (where,) = re.findall(r'where="(.*?)"', complaint(estimator, data, **model, where="x > -1 or w > 1"))
    assert estimator(data, **COLUMNS, **model, where=where).diagnostics["rows_used"] == kept.sum()


def test_the_cure_names_what_the_user_wrote():
    data = claimants().assign(z=lambda d: d.person % 2, took=lambda d: 1 - d.event)
    assert "Check 'took'," in complaint(jd.cox, data, covariates="x", treated="took")
    data["event"] *= (data.z == 0) | (data.kind != "new")
    assert "not (kind == 'new' and z == 1)" in complaint(jd.cox, data, covariates="z * kind")
    assert "Leave out 'z:kind'." in complaint(jd.cox, data.assign(z=2 * data.z), covariates="z * kind")


@BOTH
def test_fractional_durations_without_any_exit(estimator):
    assert "no exits" in complaint(estimator, in_groups(10, 300).assign(event=0), covariates="x").lower()


@pytest.mark.parametrize(("size", "cluster"), [(2, "group"), (20, None)])
def test_replicates_of_small_strata_are_centred_on_the_estimate(size, cluster):
    data, model = in_groups(size, 4000 // size), {"covariates": "x", "stratify": "group", "cluster": cluster}
    analytic, drawn = jd.cox(data, **COLUMNS, **model).tidy(), jd.cox(data, **COLUMNS, **model, bootstrap=400)
    assert abs(drawn.replicates.mean() - analytic.estimate[0]) < 0.25 * analytic.std_error[0]
    assert_allclose(drawn.tidy().std_error, analytic.std_error, rtol=0.12)


def test_errors_that_split_small_strata_say_so():
    tied = in_groups(25, 800).assign(time=lambda d: np.ceil(d.time * 8))
    pairs, model = in_groups(2, 500).assign(w=1.0), {"covariates": "x", "stratify": "group"}
    for data, more in ((tied, {"bootstrap": 8}), (pairs, {"weights": "w"})):
        assert "cluster='group'" in complaint(jd.cox, data, **model, **more)
        assert "cluster='group'" not in complaint(jd.cox, data, **model, **more, cluster="group")


@BOTH
def test_one_cell_without_exits_is_named_with_a_cure(estimator):
    data = claimants(n=2000, towns=4).assign(event=lambda d: d.event * ((d.town > 0) | (d.kind != "old")))
    model = {"covariates": "kind * C(town)"}
    (where,) = re.findall(r'where="(.*?)"', complaint(estimator, data, **model))
    fit = estimator(data, **COLUMNS, **model, where=where)
    assert (
        fit.diagnostics["converged"] and fit.diagnostics["rows_used"] == ((data.town > 0) | (data.kind != "old")).sum()
    )


@BOTH
@pytest.mark.parametrize("towns", [4, 14])
def test_trends_of_towns_do_not_depend_on_the_origin_of_the_year(estimator, towns):
    data = claimants(n=4000, towns=towns).assign(t=lambda d: d.person // towns % 7 - 3, year=lambda d: d.t + 2017)
    centred, plain = (estimator(data, **COLUMNS, covariates=f"x + C(town) * ({t} + I({t}**2))") for t in ("t", "year"))
    for terms in ("^x$", r"\*\* ?2"):
        found, expected = (fit.tidy().set_index("term").filter(regex=terms, axis=0) for fit in (plain, centred))
        assert_allclose(found[VALUES], expected[VALUES], rtol=1e-4, atol=1e-7)
    assert_allclose(cumulative(plain, data[:60], 9), cumulative(centred, data[:60], 9), rtol=1e-5)


@pytest.mark.parametrize(("stratify", "origin"), [("town", 2017), ("county", 2017), ("county", 201906)])
def test_trends_of_towns_within_strata(stratify, origin, monkeypatch):
    data = claimants(n=4000, towns=14).assign(t=lambda d: d.person // 14 % 7 - 3, county=lambda d: d.town // 4)
    data, model = data.assign(year=data.t + origin), COLUMNS | {"stratify": stratify}
    formula = "x + C(town) * ({0} + I({0}**2))" if origin < 3000 else "x + C(town) * {0}"
    centred, plain = (jd.cox(data, **model, covariates=formula.format(t)) for t in ("t", "year"))
    assert_allclose(plain.tidy()[VALUES][:1], centred.tidy()[VALUES][:1], rtol=1e-6)
    assert_allclose(cumulative(plain, data[:60], 9), cumulative(centred, data[:60], 9), rtol=1e-5)
    monkeypatch.setattr(cells, "_AFFORDABLE", 1000)
    with pytest.raises(jd.DataError, match="Subtract a typical value"):
        jd.cox(data, **model, covariates=formula.format("year"))


@pytest.mark.parametrize("towns", [4, 14])
def test_a_power_whose_digits_are_lost_is_not_taken_for_aliased(towns):
    data = claimants(n=3000, towns=towns).assign(year=lambda d: 2020 + d.person // towns % 12 / 12)
    formula = "C(town) + C(town):(year + I(year**2) + I(year**3) + I(year**4))"
    assert "Subtract a typical value" in complaint(jd.cox, data, covariates=formula)
    data["year"] = np.where(data.town == 1, data.year.round(), 2000 + data.office)
    fit = jd.cox(data, **COLUMNS, covariates="C(town) * (year + I(year**2))")
    assert fit.diagnostics["aliased"].term.tolist() == ["C(town)[T.1]:I(year ** 2)"]


@pytest.mark.parametrize("town", [0, 5, 11])
def test_the_town_without_exits_is_named_within_its_stratum(town):
    data = claimants(n=2000).assign(county=lambda d: d.town % 3, event=lambda d: d.event * (d.town != town))
    assert f'where="town not in [{town}]"' in complaint(jd.cox, data, covariates="x + C(town)", stratify="county")


def test_robust_errors_of_predictions_at_any_level_of_the_index(monkeypatch):
    """Without exits in the base, all other indices run to infinity together."""
    monkeypatch.setattr(robust_baseline, "LARGEST_INDEX", 10.0)
    data = claimants(n=2000).assign(event=lambda d: d.event * (d.town > 0))
    model, others = COLUMNS | {"covariates": "x + C(town)", "cluster": "office"}, data[data.town > 0]
    assert_allclose(*(cumulative(jd.cox(each, **model), others[:9], [4, 9]) for each in (data, others)), rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_two_tiny_towns_without_exits_change_no_robust_prediction(seed):
    data = claimants(seed, 1500, 13).assign(
        sex=lambda d: np.where(d.person // 13 % 2, "f", "m"), county=lambda d: d.town % 3
    )
    tiny = data.town.isin([0, 4])
    data = data.assign(event=data.event * ~tiny)[~tiny | (data.person < 26) & ((data.sex == "f") == (data.town == 4))]
    model, others = (
        COLUMNS | {"covariates": "x + C(town):sex", "stratify": "county", "weights": "w"},
        data[~tiny[data.index]],
    )
    assert_allclose(*(cumulative(jd.cox(each, **model), others[:9], 9) for each in (data, others)), rtol=1e-3)


@BOTH
@pytest.mark.parametrize("towns", [5, 14])
def test_two_years_of_a_town_fix_no_parabola(estimator, towns):
    data = claimants(n=3000, towns=towns).assign(
        year=lambda d: np.where(d.town == 2, 2018 + d.person % 2, 1990 + d.office)
    )
    fit = estimator(data, **COLUMNS, covariates="C(town) * (year + I(year**2))")
    with pytest.warns(jd.EstimationWarning, match="aliased"):
        found = cumulative(fit, {"town": [2, 2, 2, 2, 3], "year": [2010, 2018, 2019, 2020, 2020]}, 9)[:, 0]
    assert np.isfinite(found).tolist() == [False, True, True, False, True]


def test_an_infinite_trend_is_infinite_at_any_origin():
    data = claimants(n=3000).assign(
        t=lambda d: np.where(d.town == 2, d.person % 2, d.office), z=lambda d: 1 * (d.w > 1)
    )
    data = data.assign(event=data.event * ((data.town != 2) | (data.t == 1)), year=data.t + 2018)
    for t in ("t", "year"):
        fit = jd.cox(data, **COLUMNS, covariates=f"C(town) * {t} + z * ({t} + I({t}**2))")
        assert fit.tidy().query("estimate.abs() == inf").term.tolist() == ["C(town)[T.2]", f"C(town)[T.2]:{t}"]
        assert f"Leave out 'C(town):{t}'" in said(fit)


def test_an_infinite_trend_predicts_only_the_year_with_exits():
    data = claimants(n=3000).assign(year=lambda d: 2010 + d.person // 12 % 11)
    data["event"] *= (data.town != 2) | (data.year == 2020)
    fit = jd.cox(data, **COLUMNS, covariates="x + C(town) * year")
    with pytest.warns(jd.EstimationWarning, match="infinite"):
        found = cumulative(fit, {"x": 0, "town": [2, 2, 2, 3], "year": [2019.9, 2020, 2021, 2021]}, 9)[:, 0]
    assert np.isfinite(found).tolist() == [False, True, False, True]


@BOTH
@pytest.mark.parametrize("town", [0, 2])
def test_a_category_without_exits_is_named_beside_its_trend(estimator, town):
    data = claimants(n=3000).assign(
        year=lambda d: 2010 + d.person // 12 % 11, event=lambda d: d.event * (d.town != town)
    )
    message = complaint(estimator, data, covariates="x + C(town) * year")
    assert f'where="town not in [{town}]"' in message and "Leave out" not in message


@BOTH
def test_rounding_noise_does_not_hide_a_repeated_dummy(estimator):
    data = claimants(n=2000).assign(again=lambda d: (d.town == 1) + 1e-12 * d.w)
    assert "'again' is collinear with" in complaint(estimator, data, covariates="x + C(town) + again")


@pytest.mark.parametrize(("estimator", "more"), [(jd.cox, {}), (jd.mph, {"cuts": [10]})], ids=["cox", "mph"])
def test_a_category_that_time_determines_is_known_only_in_its_time(estimator, more):
    data = claimants(n=1500).query("kind != 'old' or time > 10")
    early = data.kind != "old"
    data = data.assign(entry=10.0 * ~early, event=data.event * ~(early & (data.time > 10)))
    fit = estimator(
        data.assign(time=data.time.mask(early, data.time.clip(upper=10))),
        **COLUMNS,
        **more,
        entry="entry",
        covariates="kind",
    )
    with pytest.warns(jd.EstimationWarning, match="aliased"):
        found = cumulative(fit, {"kind": ["new", "old"]}, [10, 20])[:, 0]
    assert np.isfinite(found).tolist() == [True, False, False, False]


def test_a_stratum_within_one_cluster_keeps_the_error_of_its_baseline():
    data, model = in_groups(50, 60), {**COLUMNS, "covariates": "x", "stratify": "group"}
    profile = {"x": 0, "group": 3}
    at = data.time[data.group == 3].median()
    plain, clustered = (cumulative(jd.cox(data, **model, cluster=each), profile, at) for each in (None, "group"))
    assert_allclose(clustered, plain, rtol=0.01)
    with pytest.warns(jd.EstimationWarning, match="only a few clusters"):
        jd.cox(data.assign(ward=data.index // 25), **model, cluster="ward").predict(profile, at)


@BOTH
def test_small_groups_warn_of_their_bias_and_not_of_a_misfit(estimator):
    assert "away from zero" not in complaint(estimator, in_groups(100, 30), covariates="x + C(group)")
    fit = estimator(in_groups(6, 400), **COLUMNS, covariates="x + C(group)")
    (warning,) = fit.diagnostics["warnings"]
    assert "away from zero" in warning and "stratify" in warning


def test_small_groups_warn_of_a_false_effect_under_a_constant_baseline():
    rng, group = np.random.default_rng(0), np.arange(3000) // 10
    time, start = rng.exponential(size=(2, 3000))
    data = pd.DataFrame({"group": group, "time": time, "event": 1, "start": np.where(start < time, start, np.nan)})
    model = {"covariates": "C(group)", "treated_at": "start"}
    assert "even if it is truly zero" in complaint(jd.mph, data, **model)
    assert "truly zero" not in complaint(jd.mph, data, **model, cuts=[0.3, 0.7, 1.2, 2])


@BOTH
def test_an_interaction_does_not_end_with_its_treatment(estimator):
    data, model = claimants().assign(took=lambda d: d.person % 2), {"treated": "took", "covariates": "x + took:x"}
    assert "acts throughout" in complaint(estimator, data, **model, treated_until=8)
    assert "acts throughout" not in complaint(estimator, data, **model)


def test_year_effects_beside_trends_are_told_how_to_keep_the_trends():
    data = claimants(n=2000).assign(year=lambda d: 2015 + d.person // 12 % 5)
    assert "write them with :" in complaint(jd.cox, data, covariates="C(year) + C(town) * year")
    assert jd.cox(data, **COLUMNS, covariates="C(year) + C(town) + C(town):year").diagnostics["converged"]


def test_a_far_value_that_makes_a_grouped_exit_certain_changes_nothing():
    data, model = claimants(n=1000), COLUMNS | {"covariates": "x", "grouped": 1}
    far = pd.concat([data, data[:1].assign(x=1e5, time=1, event=1)], ignore_index=True)
    assert_allclose(*(jd.mph(each, **model).tidy()[VALUES] for each in (far, data)), rtol=1e-5)


def test_crossing_hazards_show_beside_as_many_fixed_effects_as_clusters():
    data = in_groups(60, 50).assign(z=lambda d: d.index % 2)
    data["time"] **= np.where(data.z, 2, 1)
    fit = jd.cox(data, **COLUMNS, covariates="x + z + C(group)", cluster="group")
    assert "not proportional" in said(fit) and "apart from fixed effects, p < 0.001" in str(fit)
    assert np.isnan(fit.diagnostics["tests"].set_index("test").p_value["proportional hazards"])


def test_a_plot_shows_infinite_coefficients_and_as_many_terms_as_fit(tmp_path):
    data = in_groups(20, 160).assign(event=lambda d: 1 * (d.group != 3))
    ax = jd.cox(data, **COLUMNS, covariates="C(group) + x").plot(path=tmp_path / "plot.svg")
    assert "150 of 160" in ax.get_title(loc="center") + ax.get_title(loc="left")
    assert "x" in [each.get_text() for each in ax.get_yticklabels()]
    assert [line.get_marker() for line in ax.lines].count("<") == 1
