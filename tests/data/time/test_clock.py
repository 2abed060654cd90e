import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxdur as jd
from jaxdur.data.time.clock import Durations

TE = {"time": "t", "event": "e"}
STORED = {
    "exact": lambda t: t,
    "float32": lambda t: t.astype(np.float32).astype(float),
    "float32 arithmetic": lambda t: (t.astype(np.float32) * np.float32(0.1) * np.float32(10)).astype(float),
    "printed float32": lambda t: np.array([float(f"{v:.8g}") for v in t.astype(np.float32)]),
    "seven digits": lambda t: np.array([float(f"{v:.7g}") for v in t]),
    "six digits": lambda t: np.array([float(f"{v:.6g}") for v in t]),
    "three decimals": lambda t: t.round(3),
    "subtraction": lambda t: (t + (age := np.linspace(1990, 2020, len(t)))) - age,
    "subtraction of large numbers": lambda t: (t + (day := np.linspace(2.4e6, 2.5e6, len(t)))) - day,
    "float32 subtraction": lambda t: np.float32(t + (age := np.linspace(18, 65, len(t)))) - np.float32(age),
    "subtraction of decimals": lambda t: (t + (age := np.linspace(18, 65, len(t)))).round(4) - age.round(4),
    "appended files": lambda t: np.where(np.arange(len(t)) % 2, t.astype(np.float32), t),
}


def on_clock(values, stated=None, keywords=(), exited=None, **others):
    values = np.asarray(values, float)
    exited = np.ones(len(values), bool) if exited is None else exited
    durations = Durations(
        columns={"t": values, **others}, exited=exited, counts=np.ones(len(values)), keywords=keywords
    )
    return durations.on_clock(stated)


@pytest.mark.parametrize("storage", STORED)
@pytest.mark.parametrize("unit", [7, 30.4375, 365.25, 365, 12])
@pytest.mark.parametrize("n", [150, 5000])
def test_whole_steps_come_back_however_they_were_stored(storage, unit, n):
    steps = np.random.default_rng(n).geometric(0.01, n)
    found = on_clock(STORED[storage](steps / unit))
    assert_array_equal(found.columns["t"], steps / unit)
    assert found.facts["time_step"] == 1 / unit


@pytest.mark.parametrize(("unit", "decimals"), [(7, 1), (30.4375, 2), (30, 2), (12, 2), (52, 2), (17.3, 2)])
def test_coarse_rounding_still_shows_its_steps(unit, decimals):
    steps = np.random.default_rng(0).geometric(0.02, 3000)
    found = on_clock(np.append((steps / unit).round(decimals), 20.5 / unit))
    assert_allclose(found.columns["t"][:-1] / found.facts["time_step"], steps, rtol=1e-12)
    assert found.facts["durations_moved"] > 1000 and found.facts["durations_between_steps"] == 1


@given(st.integers(0, 10**6), st.sampled_from([3, 10, 40, 3000]), st.sampled_from([None, 1, 2, 4]))
def test_continuous_times_stay_as_they_are(seed, n, decimals):
    values = np.random.default_rng(seed).exponential(10, n)
    values = values if decimals is None else values.round(decimals)
    assert_array_equal(on_clock(values).columns["t"], values)


@pytest.mark.parametrize("apart", [1e-2, 1e-3, 1e-5, 1e-7, 1e-8])
@pytest.mark.parametrize("n", [4, 2000])
def test_ties_that_were_broken_on_purpose_stay_broken(apart, n):
    values = np.random.default_rng(0).geometric(0.05, n // 2).repeat(2) + apart * (np.arange(n) % 2)
    assert len(np.unique(on_clock(values).columns["t"])) == len(np.unique(values))


def test_a_heap_of_censoring_does_not_set_the_step():
    values = np.append(np.arange(1.0, 40), np.full(10_000, 365))
    assert on_clock(values, exited=values < 365).facts["time_step"] == 1


def test_exits_are_put_back_although_censoring_is_on_no_lattice():
    rng = np.random.default_rng(0)
    days, limit = rng.geometric(0.01, 4000), rng.uniform(0, 400, 4000)
    found = on_clock((np.minimum(days, limit) / 30.4375).round(2), exited=days <= limit)
    assert_array_equal(found.columns["t"][days <= limit], days[days <= limit] / 30.4375)


def test_keywords_mean_the_step_that_they_round():
    months = np.arange(1, 60) / 12
    places = on_clock(months, keywords=[0.0833, 0.1, 0.25, float(np.float32(1 / 6)), 0.1 + 0.2 + 0.2]).keywords
    assert list(places.values()) == [1 / 12, 0.1, 1 / 6, 0.25, 0.5]
    assert on_clock(np.arange(1, 60), keywords=[9.999]).keywords == {9.999: 9.999}


def test_a_stated_step_overrides_what_is_found():
    days = np.arange(1.0, 60)
    jittered = days + np.random.default_rng(0).uniform(-0.03, 0.03, 59)
    assert_array_equal(on_clock(jittered, stated=1).columns["t"], days)
    assert_array_equal(on_clock(jittered - 0.5, stated=1).columns["t"], days - 0.5)
    assert_array_equal(on_clock((days / 7).round(2), stated=0).columns["t"], (days / 7).round(2))
    assert_array_equal(on_clock((days / 7).round(2), stated=0.1429).columns["t"], days / 7)
    with pytest.raises(jd.DataError, match="whole steps apart"):
        on_clock([1, 2.5], stated=1)


def test_exits_may_have_coarser_steps_than_the_clock():
    clock, exits = on_clock(np.arange(1, 200) / 2).clock, np.arange(30) * 2 + 0.5
    lattice = clock.exit_lattice(np.append(exits, 7), np.append(np.full(30, 10), 1))
    assert lattice.step == 2 and lattice.position(exits).tolist() == list(range(30))
    assert clock.exit_lattice(np.array([2.0, 5, 9]), np.ones(3)).step == 1
    assert clock.exit_lattice(np.random.default_rng(0).random(50), np.full(50, 2)) is None


def test_ties_survive_a_subtraction_and_the_result_says_so():
    fit = jd.kaplan_meier(pd.DataFrame({"t": [30.3 - 30.0, 40.5 - 40.2, 1.0], "e": [1, 0, 0]}), at=0.3, **TE)
    assert fit.tidy().estimate[0] == pytest.approx(2 / 3)
    assert fit.diagnostics["durations_moved"] == 2 and "2 durations" in str(fit)


def test_rows_carry_a_keyword_as_it_was_written():
    data = pd.DataFrame({"t": (np.arange(1, 300) / 30.4375).round(2), "e": 1})
    table = jd.kaplan_meier(data, at=[0.46, 0.1 + 0.2], **TE).tidy()
    assert table.time[:2].tolist() == [0.46, 0.1 + 0.2]
    assert_allclose(table.estimate[:2], [1 - 14 / 299, 1 - 9 / 299])
    assert jd.mph(data, cuts=[0.46], **TE).tidy().term[0] == "baseline(0, 0.46]"


def test_a_few_rounded_values_take_their_step_from_grouped():
    exact = pd.DataFrame({"t": np.repeat([1, 2, 3], 5) / 12, "e": np.arange(15) < 12})
    fits = [jd.mph(data, grouped=1 / 12, **TE).tidy().estimate for data in (exact, exact.round(2))]
    assert_allclose(*fits)


def test_a_stray_exit_barely_moves_a_boundary_hazard_and_is_reported():
    data = pd.DataFrame({"t": np.random.default_rng(0).geometric(0.01, 50_000) * 1.0, "e": 1})
    model = {"start": 14, "stop": 126, "bandwidth": 7, "at": 14, **TE}
    clean, stray = (jd.kernel_hazard(d, **model) for d in (data, pd.concat([data, data[:1].assign(t=20.5)])))
    assert_allclose(stray.tidy().estimate, clean.tidy().estimate, rtol=2e-3)
    assert "but for 1" in stray.diagnostics["warnings"][0] and stray.diagnostics["durations_between_steps"] == 1


def test_a_float32_duration_may_equal_its_potential_censoring():
    trial = jd.simulate.BonusExperiment().sample(400)
    trial = trial.assign(limit=np.random.default_rng(0).uniform(10, 26, 400))
    trial = trial.assign(event=trial.time < trial.limit, time=np.minimum(trial.time, trial.limit).astype("float32"))
    fit = jd.iv_rank(trial, time="time", event="event", assigned="assigned", treated="treated", censor_at="limit")
    assert not [warning for warning in fit.diagnostics["warnings"] if "censor_at" in warning]


@pytest.mark.parametrize(("decimals", "shortest"), [(2, 20), (3, 20), (3, 15)])
def test_a_computed_week_means_the_step_of_months_that_were_stored_with_few_decimals(decimals, shortest):
    rng, week = np.random.default_rng(0), 7 / 30.4375
    weeks, limit = np.ceil(rng.exponential(8, 3000)), rng.uniform(shortest, 20, 3000)
    data = pd.DataFrame({"weeks": np.minimum(weeks, limit), "event": weeks <= limit})
    data["months"] = (data.weeks * week).round(decimals)
    fits = [
        (
            jd.kaplan_meier(data, time=time, event="event", at=[unit, 4 * unit, 13 * unit], bootstrap=0),
            jd.mph(data, time=time, event="event", grouped=unit),
        )
        for time, unit in (("weeks", 1), ("months", week))
    ]
    (curve, model), (curve_in_months, model_in_months) = ([fit.tidy().estimate for fit in pair] for pair in fits)
    np.testing.assert_allclose(curve_in_months[:3], curve[:3])
    np.testing.assert_allclose(model_in_months, model - np.log(week), atol=1e-3)
