"""Frailty that a person's rows share, and what mph predicts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.simulate import ClaimantTrial
from tests.support import at_weights, rows
from tests.twins import ranks as twin

ROWS = {"time": "time", "event": "event", "entry": "entry", "id": "id", "covariates": "x"}
WEEKS = {"time": "time", "event": "event", "covariates": "log(wage)", "grouped": 1}


@pytest.fixture(scope="module")
def changing():
    """x steps up by one at a random time, and a third enter late."""
    rng, n = np.random.default_rng(0), 300
    x, change, needed = rng.normal(size=n), rng.uniform(0.5, 2, n), rng.exponential(size=n) / rng.gamma(1.5, 1 / 1.5, n)
    first = needed / np.exp(x)
    duration = np.where(first < change, first, change + (first - change) / np.e)
    people = pd.DataFrame({"id": range(n), "entry": rng.random(n) * 0.4 * (rng.random(n) < 0.3), "x": x})
    time, event = np.minimum(duration, 4), duration < 4
    early = people.assign(time=np.minimum(time, change), event=event & (time <= change))
    return pd.concat([early, people.assign(entry=change, time=time, event=event, x=x + 1)]).query("entry < time")


def test_gamma_frailty_maximises_the_twins_likelihood(changing):
    fit = jd.mph(changing, frailty="gamma", **ROWS)
    best, error = fit.tidy().estimate.to_numpy(), fit.tidy().std_error.to_numpy()
    assert fit.diagnostics["log_likelihood"] == pytest.approx(twin.gamma_log_likelihood(changing, *best), abs=1e-3)
    for step in np.diag(error) / 20:
        higher, lower = (twin.gamma_log_likelihood(changing, *best + sign * step) for sign in (1, -1))
        assert abs(higher - lower) < 1e-3
    assert (abs(best - [1, 0, 2 / 3]) < 3 * error).all()
    drawn = np.random.default_rng(1).poisson(1, 300)[changing.id]
    exact = jd.mph(changing.assign(n=drawn), counts="n", frailty="gamma", **ROWS).tidy().estimate
    people = changing.reset_index(drop=True)
    assert_allclose(at_weights("mph", people, 1.0 * drawn, frailty="gamma", **ROWS), exact, atol=1e-3)


def test_mass_points_and_the_test_of_frailty_take_people_whole(changing):
    whole = changing.groupby("id").agg({"entry": "min", "time": "max", "event": "max", "x": "min"}).reset_index()
    middle = (whole.entry + whole.time) / 2
    # A change too small to matter keeps the rows apart.
    split = pd.concat([whole.assign(time=middle, event=False), whole.assign(entry=middle, x=whole.x + 1e-9)])
    one, two = (jd.mph(each, **ROWS).diagnostics["tests"].statistic[0] for each in (whole, split))
    assert one == pytest.approx(two, rel=1e-5)
    one, two = (jd.mph(each, mass_points=2, restarts=1, **ROWS).tidy() for each in (whole, split))
    assert_allclose(two[["estimate", "std_error"]], one[["estimate", "std_error"]], rtol=1e-3)


def test_gamma_frailty_on_weekly_data_and_its_predictions():
    data = ClaimantTrial().sample(20_000)
    fit = jd.mph(data.query("assigned == 0"), frailty="gamma", **WEEKS)
    assert (abs(fit.tidy().estimate - [0.4, np.log(0.07), 0.5]) < 3 * fit.tidy().std_error).all()
    table, rate = fit.predict({"wage": 2}, [5, 25]).set_index("term"), 0.07 * 2**0.4
    left = 1 / (1 + 0.5 * rate * np.array([5, 25]))
    for term, truth in (("survival", left**2), ("hazard", rate * left)):
        assert (abs(table.estimate[term] - truth) < 3 * table.std_error[term]).all()
        assert (table.std_error[term] < 0.05 * truth).all()
    effect = rows(jd.two_stage_rank(data, frailty="gamma", assigned="assigned", treated="treated", **WEEKS), "effect")
    assert abs(effect.estimate[0] - 0.25) < 3 * effect.std_error[0]


def test_without_frailty_the_plain_model_stands(spells):
    alike = spells.assign(time=30 + spells.time % 9, event=1)
    fit = jd.mph(alike, time="time", event="event", covariates="age", frailty="gamma")
    assert any("estimated at zero" in warning for warning in fit.diagnostics["warnings"])
    with pytest.raises(jd.DataError, match="Pass one of them"):
        jd.mph(alike, time="time", event="event", frailty="gamma", mass_points=2)


@pytest.mark.parametrize("baseline", [{"cuts": [10]}, {"baseline": "weibull"}], ids=str)
def test_predictions_and_the_baseline_follow_from_the_coefficients(spells, baseline):
    data = spells.assign(began=spells.entry.where(spells.entry > 0))
    fit = jd.mph(data, time="time", event="event", covariates="age", treated_at="began", **baseline)
    (effect, slope, first, second), at = fit.tidy().estimate, np.array([5.0, 20])
    integrated = np.exp(first) * at**second
    if "cuts" in baseline:
        integrated = np.exp(first) * np.minimum(at, 10) + np.exp(second) * np.maximum(at - 10, 0)
    expected = np.exp(40 * slope) * np.cumsum(np.diff(integrated, prepend=0) * [1, np.exp(effect)])
    assert_allclose(fit.predict({"age": 40, "began": 5}, at).query("term == 'survival'").estimate, np.exp(-expected))
    drawn = fit.diagnostics["baseline"].iloc[-1]
    hazard = fit.predict({"age": data.age.mean(), "began": None}, drawn.time).iloc[-1]
    assert_allclose(hazard[["estimate", "conf_low"]].astype(float), drawn[["estimate", "conf_low"]], rtol=1e-5)
    assert fit.plot("baseline").collections


@pytest.mark.parametrize(("n", "is_vague"), [(1000, True), (30_000, False)])
def test_vague_mass_points_say_that_the_errors_are_rough(n, is_vague):
    rng = np.random.default_rng(2)
    time = rng.exponential(1 / rng.choice([0.4, 1.6], n))
    fit = jd.mph(
        pd.DataFrame({"time": time.clip(max=1.5), "event": time < 1.5}), time="time", event="event", mass_points=2
    )
    assert fit.tidy().query("term.str.startswith('mass')").eval("std_error > estimate").any() == is_vague
    assert ("analytic errors are rough" in " ".join(fit.diagnostics.get("notes", []))) == is_vague
