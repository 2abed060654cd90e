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
    with pytest.raises(jd.DataError, match="was at risk for 30 before that"):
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
