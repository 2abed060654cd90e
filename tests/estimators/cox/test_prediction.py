import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.estimators.cox import baseline, robust_baseline
from tests.conftest import ROOT
from tests.estimators.cox.samples import COLUMNS, VALUES, claimants, cumulative, in_periods
from tests.twins import cox as twin

BOTH = pytest.mark.parametrize("estimator", [jd.cox, jd.mph], ids=["cox", "mph"])


def test_every_step_of_every_stratum_counts():
    data = claimants(n=6000, towns=300).assign(time=lambda d: d.time - d.w / 2.1)
    fit, people = jd.cox(data, **COLUMNS, covariates="x", stratify="town", ties="breslow"), data[:50]
    slope, arrays = (
        fit.tidy().estimate.to_numpy(),
        (data[k].to_numpy() for k in ("time", "event", ["x"], "entry", "town")),
    )
    town, time, step = twin.breslow(slope, *arrays)[2].T
    expected = [np.exp(step + slope * each.x)[(town == each.town) & (time <= 7)].sum() for each in people.itertuples()]
    assert_allclose(cumulative(fit, people, 7)[:, 0], expected)


@pytest.mark.parametrize("more", [{}, {"cluster": "office"}], ids=str)
def test_means_that_steps_share_change_no_estimate_and_errors_hardly(monkeypatch, more):
    data = claimants(n=3000).assign(time=lambda d: d.time - d.w / 2.1)
    model = {**COLUMNS, "covariates": "x + C(town)", "stratify": "region", **more}
    exact = cumulative(jd.cox(data, **model), data[:40], [1, 9, 30])
    monkeypatch.setattr(baseline, "MOST_STORED_MEANS", 12 * 1000)
    found = cumulative(jd.cox(data, **model), data[:40], [1, 9, 30])
    assert_allclose(found[:, 0], exact[:, 0])
    # A run that a time cuts in two misplaces a step or two, which shows only among the first few dozen.
    misses = np.abs(found[:, 1] / exact[:, 1] - 1).reshape(-1, 3).max(axis=0)
    assert 0 < misses[0] < 0.03 and misses[1:].max() < 0.01


def test_times_are_read_on_the_clock_of_the_fit():
    data = claimants()
    weeks, years = (
        jd.cox(each, **COLUMNS, covariates="x") for each in (data, data.assign(time=(data.time / 52).round(3)))
    )
    at = np.array([1, 2, 5, 11, data.time.max()])
    for asked in (at / 52, (at / 52).round(3)):
        assert_allclose(cumulative(years, {"x": 0}, asked), cumulative(weeks, {"x": 0}, at))


@BOTH
def test_profiles_may_be_the_dated_rows_of_the_fit(estimator):
    data = claimants().assign(start=lambda d: np.ceil(d.w * 4).where(lambda start: (start < d.time) & (d.town < 8)))
    began = pd.Timestamp("2019-05-06") + pd.to_timedelta(data.office, "D")
    dated = data.assign(began=began, **{name: began + pd.to_timedelta(data[name], "D") for name in ("time", "start")})
    model = {**COLUMNS, "covariates": "x", "treated_at": "start"}
    fit, expected = estimator(dated, origin="began", **model), cumulative(estimator(data, **model), data[:30], [5, 20])
    for profiles in (dated, data):
        assert_allclose(cumulative(fit, profiles[:30], [5, 20]), expected)


@BOTH
def test_a_labelled_category_is_known_by_its_label_and_its_code(estimator, tmp_path):
    data, path = claimants().astype({"region": float}), tmp_path / "claims.sav"
    pyreadstat.write_sav(data, path, variable_value_labels={"region": {0: "west", 1: "east", 2: "north"}})
    plain = estimator(data, **COLUMNS, covariates="C(region, base=1)")
    for base in ("1", "'east'"):
        fit = estimator(path, **COLUMNS, covariates=f"C(region, base={base})")
        assert_allclose(fit.tidy()[VALUES], plain.tidy()[VALUES])
    for region in (2, "north"):
        assert_allclose(cumulative(fit, {"region": region}, 9), cumulative(plain, {"region": 2}, 9))
    assert_allclose(cumulative(fit, path, 9), cumulative(plain, data, 9))


def test_a_file_of_profiles_has_the_encoding_of_the_data(tmp_path):
    data, path = (
        claimants().assign(kind=lambda d: d.region.map({0: "Plzeň", 1: "Třebíč", 2: "Brno"})),
        tmp_path / "a.csv",
    )
    data.to_csv(path, index=False, encoding="cp1250")
    fit = jd.cox(path, **COLUMNS, covariates="kind", encoding="cp1250")
    assert_allclose(cumulative(fit, path, 9), cumulative(fit, data, 9))


@pytest.mark.parametrize(
    ("profiles", "at", "message"),
    [({"x": [0, None]}, 5, "fill it in, or leave the row out"), ({"x": 0}, range(10**12), "coarser grid")],
)
def test_what_cannot_be_predicted(profiles, at, message):
    with pytest.raises(jd.DataError, match=message):
        jd.cox(claimants(), **COLUMNS, covariates="x").predict(profiles, at)


def test_the_order_of_day_and_month_is_that_of_the_data():
    data = claimants().assign(start=lambda d: np.where((d.time > 3) & (d.town < 6), 3, np.nan), began=0)
    first = pd.Timestamp("2019-05-06")
    spelt = {k: (first + pd.to_timedelta(data[k], "D")).dt.strftime("%d/%m/%Y") for k in ("began", "time", "start")}
    fit = jd.cox(data.assign(**spelt), **COLUMNS, origin="began", treated_at="start")
    assert_allclose(
        cumulative(fit, {"began": "01/02/2020", "start": "05/02/2020"}, 9), cumulative(fit, {"start": 4}, 9)
    )


@pytest.mark.parametrize(("stored", "tolerance"), [(2**20, 1e-3), (3 * 12**2, 0.06)])
def test_clustered_errors_of_any_stretch_of_the_baseline(stored, tolerance, monkeypatch):
    """Against numerical derivatives. They are exact if each step is a span, and close if spans have several steps."""
    monkeypatch.setattr(robust_baseline, "MOST_STORED", stored)
    data = claimants(n=3000).assign(firm=lambda d: d.office % 10)
    data["time"] = np.ceil((data.time - data.person % 7 / 7) * (1 + data.firm / 4))
    data = in_periods(
        data.assign(start=(data.person % 9 * 4.0).where(lambda start: (start > 0) & (start < data.time))), 12
    )
    model = {**COLUMNS, "covariates": "x", "treated_at": "start", "stratify": "region", "id": "person"}
    model |= {"entry": "entry", "weights": "w", "ties": "breslow"}

    def predicted(frame, **more):
        return jd.cox(frame, **model, **more).predict({"x": 0, "region": [0, 2], "start": [None, 7]}, [4, 10, 11, 25])

    def changed(firm, step):
        return predicted(data.assign(w=data.w * (1 + step * (data.firm == firm)))).estimate

    slopes = [(changed(firm, 1e-4) - changed(firm, -1e-4)) / 2e-4 for firm in range(10)]
    found = predicted(data, cluster="firm")
    wide = (found.time != 11) | (found.term != "hazard") | (tolerance < 0.01)
    assert_allclose(found.std_error[wide], np.linalg.norm(slopes, axis=0)[wide], rtol=tolerance)


@BOTH
def test_a_profile_that_cannot_be_meant(estimator):
    data = claimants().assign(
        start=lambda d: np.where((d.time > 3) & (d.town < 6), 3, np.nan), end=lambda d: d.start + 5
    )
    fit = estimator(data, **COLUMNS, covariates="x", treated_at="start", treated_until="end")
    with pytest.raises(jd.DataError, match="before the treatment starts"):
        fit.predict({"x": 0, "start": 9, "end": 4}, 12)
    with pytest.warns(jd.EstimationWarning, match="too large to compute"):
        found = fit.predict({"x": 5000, "start": 3, "end": 4}, 12)
    assert found.std_error.isna().all() and not np.isfinite(found.estimate[1:]).any()


@BOTH
def test_dates_as_categories(estimator, tmp_path):
    data = claimants().assign(wave=lambda d: pd.to_datetime((2010 + d.region).astype(str)))
    fit = estimator(data, **COLUMNS, covariates="C(wave, base='2011-01-01')")
    data.head(3).to_csv(tmp_path / "profiles.csv")
    expected = cumulative(estimator(data, **COLUMNS, covariates="C(region)"), data.head(3), 4)
    assert_allclose(cumulative(fit, tmp_path / "profiles.csv", 4), expected, rtol=1e-6)


@pytest.mark.parametrize(("region", "at", "message"), [(0, 99, "Nobody is followed beyond"), (2, 5, "has no exits")])
def test_what_the_baseline_cannot_say_gives_a_warning(region, at, message):
    fit = jd.cox(
        claimants().assign(event=lambda d: d.event * (d.region < 2)), **COLUMNS, covariates="x", stratify="region"
    )
    with pytest.warns(jd.EstimationWarning, match=message):
        fit.predict({"x": 0, "region": region}, at)


@pytest.mark.parametrize("stored", ["models-v2/cox", "models-v2/mph", "result-v3"])
def test_stored_models_predict_what_they_did(stored, tmp_path):
    """They have categories, a treatment and clusters, and either strata or groups."""
    folder, profiles = ROOT / "tests" / "stored", {"x": [0.5, -1], "town": [0, 7], "began": [np.nan, 1.5]}
    jd.load(folder / f"{stored}.jaxdur").save(tmp_path / "again.jaxdur")
    for path in (folder / f"{stored}.jaxdur", tmp_path / "again.jaxdur"):
        found = jd.load(path).predict(profiles | {"assigned": [0, 1]}, [2, 6])
        pd.testing.assert_frame_equal(found, pd.read_csv(folder / f"{stored}.csv"), check_dtype=False)
