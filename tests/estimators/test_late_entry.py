"""Samples from a stock: stretches with nobody at risk, and spells that end on their first day."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.data.spells import Spells
from tests.support import rows

COLUMNS = {"time": "time", "event": "event", "entry": "entry"}


def said(fit):
    return " ".join(fit.diagnostics["warnings"] + fit.diagnostics.get("notes", []))


def stock(exposures, opens_before, n=30_000):
    """The reform has no effect. The register opens some days before it."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"exposed_at": rng.choice(exposures, n), "time": np.ceil(rng.exponential(200, n)), "event": 1})
    data = data.assign(entry=(data.exposed_at - opens_before).clip(lower=0), accepts=rng.integers(0, 2, n))
    return data.query("entry < time")


@given(st.lists(st.tuples(st.integers(0, 12), st.integers(1, 4)), min_size=1, max_size=6))
def test_gaps_hold_exactly_the_times_with_nobody_at_risk(spells):
    entry, length = np.array(spells, float).T
    gaps, times = Spells(entry + length, entry > 0, entry).gaps(), np.arange(1, entry.max() + 1)[:, None]
    empty = ~((entry < times) & (times <= entry + length)).any(axis=1)
    assert (((gaps[:, 0] < times) & (times <= gaps[:, 1])).any(axis=1) == empty).all()


@pytest.mark.parametrize(
    ("estimator", "more"),
    [
        (jd.policy_discontinuity, {"exposed_at": "exposed_at"}),
        (jd.dynamic_iv, {"offered_at": "exposed_at", "treated": "accepts"}),
    ],
)
def test_cohorts_are_followed_only_until_one_has_nobody_at_risk(estimator, more):
    data, arguments = stock([91, 150, 456], 180), COLUMNS | more | {"t0": 91, "bandwidth": None}
    table = estimator(data, **arguments).tidy().query("term in ['exit_difference', 'effect']")
    assert table.horizon.max() == 59 and (abs(table.estimate) < 3.5 * table.std_error).all()
    with pytest.raises(jd.DataError, match="not at risk from 149 until later spells enter at 276"):
        estimator(data, horizons=60, **arguments)


def test_cohorts_are_compared_before_t0_only_since_their_last_gap():
    data = stock([200, 260], 100)
    early = data.query("exposed_at == 260").assign(entry=0, event=0, time=20)
    early = pd.concat([early, data.query("exposed_at == 200").assign(entry=0, event=0, time=20)])
    fits = [
        jd.policy_discontinuity(each, **COLUMNS, exposed_at="exposed_at", t0=200, bandwidth=None)
        for each in (data, pd.concat([data, early]))
    ]
    assert_allclose(*(fit.diagnostics["tests"].p_value for fit in fits))


def test_looking_back_stops_where_the_register_opens():
    arguments = COLUMNS | {"exposed_at": "exposed_at", "t0": 200, "comparison": "before", "bandwidth": None}
    table = rows(jd.policy_discontinuity(stock([200], 30), **arguments), "exit_difference")
    assert table.horizon.max() <= 30 and (abs(table.estimate) < 3.5 * table.std_error).all()
    with pytest.raises(jd.DataError, match="are seen for 29 before that"):
        jd.policy_discontinuity(stock([200], 30), horizons=60, **arguments)


def test_curves_and_hazards_say_where_nobody_is_at_risk():
    data = stock([150, 456], 130).eval("event = time < exposed_at")
    data = data.assign(time=np.minimum(data.time, data.exposed_at))
    gap = "Nobody is at risk from 150 until later spells enter at 326"
    assert gap in said(fit := jd.kaplan_meier(data, **COLUMNS)) and "Nobody enters before 20" in said(fit)
    assert gap in said(jd.kernel_hazard(data, **COLUMNS, bandwidth=20))
    assert gap not in said(jd.kernel_hazard(data, **COLUMNS, bandwidth=20, stop=150))
    assert "Nobody" not in said(jd.kaplan_meier(stock([100, 150], 130), **COLUMNS))


def test_an_average_over_strata_says_whose_shares_it_uses():
    data = stock([91, 150], 180).assign(entry=lambda d: 120 * d.accepts * (d.index % 2)).query("entry < time")
    arguments = COLUMNS | {"exposed_at": "exposed_at", "t0": 91, "bandwidth": None, "average_over": "accepts"}
    assert "already seen at t0" in said(jd.policy_discontinuity(data, **arguments))
    assert "already seen at t0" not in said(jd.policy_discontinuity(data.query("entry == 0"), **arguments))


@pytest.mark.parametrize(
    ("estimator", "more", "durations"),
    [
        (jd.kaplan_meier, {"by": "arm", "stratify": "x"}, {"at": [0, 5]}),
        (jd.kernel_hazard, {"bandwidth": 4}, {"at": [0, 5]}),
        (jd.cox, {"covariates": "arm", "treated_at": "start", "stratify": "x"}, {}),
        (jd.policy_discontinuity, {"exposed_at": "exposure", "horizons": 3, "bandwidth": None}, {"t0": 4}),
        (
            jd.policy_discontinuity,
            {"exposed_at": "exposure", "horizons": 4, "bandwidth": None, "comparison": "before"},
            {"t0": 4},
        ),
    ],
)
def test_an_exit_on_the_first_day_counts_as_if_days_were_numbered_from_one(estimator, more, durations):
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame({"time": rng.geometric(0.1, n) - 1, "event": 1, "entry": rng.choice([0, 2], n)})
    data = data.assign(arm=rng.integers(0, 2, n), x=rng.integers(0, 2, n), exposure=rng.choice([4, 12], n))
    data = data.assign(start=np.where((data.time > 3) & (rng.random(n) < 0.5), 3, np.nan))
    data = data.query("entry == 0 or entry < time")
    later = data.assign(**(data[["time", "start", "exposure"]] + 1), entry=data.entry + (data.entry > 0))
    fit = estimator(data, **COLUMNS, **more, **durations)
    expected = estimator(later, **COLUMNS, **more, **{name: np.add(own, 1).tolist() for name, own in durations.items()})
    # The curve before t0 is reported on a grid from zero, which does not shift.
    tables = (each.tidy().query("term != 'survival_difference'") for each in (fit, expected))
    assert_allclose(*(each[["estimate", "std_error"]] for each in tables), rtol=1e-8)
    if "tests" in fit.diagnostics and estimator is not jd.cox:
        assert_allclose(*(each.diagnostics["tests"].p_value for each in (fit, expected)), rtol=1e-8)


def monthly_stock(n=60_000):
    """Identical cohorts in whole months, with a hazard of 0.1. The register opens six months before the reform."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"exposed_at": rng.choice([8, 10, 11], n), "time": np.ceil(rng.exponential(10, n)), "event": 1})
    return data.assign(entry=data.exposed_at - 6, accepts=rng.integers(0, 2, n)).query("entry < time")


MONTHLY = COLUMNS | {"t0": 8, "horizons": [1, 2], "bandwidth": None}


def test_the_checks_before_t0_leave_out_the_step_at_which_a_cohort_enters():
    arguments = MONTHLY | {"bandwidth": 2, "hazards_before": True, "offered_at": "exposed_at", "treated": "accepts"}
    fit = jd.dynamic_iv(monthly_stock(), **arguments)
    for term in ("survival_difference", "hazard_difference_before"):
        gap = rows(fit, term)
        assert gap.std_error.max() > 0 and (gap.estimate.abs() <= 3 * gap.std_error).all()
    tests = fit.diagnostics["tests"].query("test.str.contains('to t0')")
    assert len(tests) == 2 and tests.p_value.min() > 0.01


def test_a_candidate_is_judged_as_it_would_be_as_the_comparison():
    data, arguments = monthly_stock(), MONTHLY | {"exposed_at": "exposed_at"}
    ranked = jd.policy_discontinuity(data, candidates=[(9, 10), (10.5, 11)], **arguments).diagnostics["candidates"]
    for row in ranked.itertuples():
        own = jd.policy_discontinuity(data, comparison=(row.low, row.high), **arguments)
        assert_allclose([row.p_survival, row.p_hazards], own.diagnostics["tests"].p_value)
        assert_allclose(row.survival_gap, rows(own, "survival_difference").estimate.iloc[-1])


def test_a_cohort_looks_back_only_to_its_first_possible_exit():
    data, arguments = monthly_stock(), MONTHLY | {"exposed_at": "exposed_at", "comparison": "before"}
    past = rows(jd.policy_discontinuity(data, **arguments | {"horizons": None}), "exit_comparison")
    assert past.horizon.max() == 5
    assert (abs(past.estimate + np.expm1(-past.horizon / 10)) < 3 * past.std_error).all()
    with pytest.raises(jd.DataError, match="are seen for 5 before that"):
        jd.policy_discontinuity(data, **arguments | {"horizons": 6})


def with_gap(people, low, high):
    """Every other person is unobserved on (low, high], and is never seen again if they leave then."""
    people = people.assign(id=np.arange(len(people)), entry=0)
    broken = people[people.id % 2 == 1]
    early = broken.assign(time=broken.time.clip(upper=low), event=broken.event * (broken.time <= low))
    return pd.concat([people[people.id % 2 == 0], early, broken[broken.time > high].assign(entry=high)])


@pytest.mark.parametrize("frailty", [{"frailty": "gamma"}, {"mass_points": 2}])
def test_those_who_come_back_after_a_gap_have_less_frailty(frailty):
    rng, n = np.random.default_rng(0), 20_000
    x, own = rng.normal(size=n), rng.gamma(1.25, 0.8, n) if "frailty" in frailty else rng.choice([0.3, 1.7], n)
    time = rng.exponential(1 / (0.06 * own * np.exp(0.5 * x)))
    data = with_gap(pd.DataFrame({"x": x, "time": time.clip(max=48), "event": 1 * (time < 48)}), 6, 14)
    fit = jd.mph(data, id="id", covariates="x", **COLUMNS, **frailty)
    table = fit.tidy().set_index("term")
    truth = {"x": 0.5} | ({"frailty_variance": 0.8} if "frailty" in frailty else {"mass_point[1]": 0.3})
    for term, value in truth.items():
        assert abs(table.estimate[term] - value) < 2.5 * table.std_error[term]
    assert_allclose(table.estimate, jd.mph(data, covariates="x", **COLUMNS, **frailty).tidy().estimate, atol=1e-4)
    assert "A gap between" in said(fit) and not fit.diagnostics["warnings"]


def test_frailty_warns_of_a_history_that_the_rows_do_not_show():
    data = jd.simulate.Episodes().sample(2000)
    arguments = COLUMNS | {"id": "id", "covariates": "boom", "frailty": "gamma"}
    assert "always been as at that entry" not in said(jd.mph(data, **arguments))
    assert "always been as at that entry" in said(jd.mph(data[(data.entry > 0) | (data.id % 2 == 0)], **arguments))


def test_a_treatment_may_start_after_a_gap():
    rng, n = np.random.default_rng(0), 4000
    people = pd.DataFrame({"time": rng.geometric(0.1, n), "start": rng.geometric(0.1, n), "event": 1})
    data = with_gap(people.assign(start=people.start.where(people.start <= people.time)), 3, 5)
    last = data.groupby("id").time.transform("max")
    data = data.assign(start=data.start.where(data.start <= last))
    arguments = COLUMNS | {"treated_at": "start", "starts": [2, 7], "horizon": 4}
    apart = data.assign(start=data.start.where(data.start <= data.time))
    assert data.start.count() > apart.start.count()
    together, expected = jd.dynamic_ipw(data, id="id", **arguments), jd.dynamic_ipw(apart, cluster="id", **arguments)
    assert_allclose(together.tidy().estimate, expected.tidy().estimate)


@pytest.mark.parametrize("period", [None, 3])
def test_those_who_come_back_do_not_dilute_the_drop_out(period):
    """Each person has one gap at most, which comes sooner for those with good prospects."""
    rng, n = np.random.default_rng(0), 60_000
    x = rng.integers(0, 2, n)
    time, start, low = rng.geometric([0.03 + 0.12 * x, np.full(n, 0.1), 0.01 + 0.15 * x])
    people = pd.DataFrame({"id": range(n), "x": x, "time": time, "event": 1, "entry": 0})
    people["start"] = np.where(start <= time, start, np.nan)
    early = people.assign(time=np.minimum(time, low), event=1 * (time <= low))
    data = pd.concat([early, people.assign(entry=low + 1).query("entry < time")])
    data["start"] = data.start.where(data.start <= data.groupby("id").time.transform("max"))
    arguments = {"id": "id", "treated_at": "start", "covariates": "x", "censoring": "x", "starts": 1, "bootstrap": 0}
    fit = jd.dynamic_ipw(data, period=period, horizon=12 // (period or 1), **COLUMNS, **arguments)
    starters = (start <= (period or 1)) & (start <= np.minimum(time, low))
    for term in ("survival_treated", "survival_untreated"):
        last = rows(fit, term).iloc[-1]
        assert abs(last.estimate - (time[starters] > 12).mean()) < 2.5 * last.std_error
    assert "A gap between" in said(fit)
