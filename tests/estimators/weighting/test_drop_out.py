"""People who drop out of a programme soon after they start it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from tests.support import rows

ARGUMENTS = {"time": "time", "event": "event", "treated_at": "start", "covariates": "x", "censoring": "x"}
IN_MONTHS = {"period": 30, "starts": 1, "horizon": 3, "bootstrap": 0}


def observed(time, start, leaves, **covariates):
    seen = np.minimum(time, leaves)
    return pd.DataFrame(
        {**covariates, "time": seen, "event": time <= leaves, "start": np.where(start <= seen, start, np.nan)}
    )


def largest_z(fit):
    effects = rows(fit, "effect")
    return (effects.estimate / effects.std_error).abs().max(skipna=False)


def spells(n, steps, early):
    """The programme has no effect. With `early`, drop-out happens only in the first two periods after its start."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, n)
    time, start, stay = (
        rng.geometric(1 - (1 - chance) ** (1 / steps), n) for chance in (0.03 + 0.25 * x, 0.15, 0.03 + 0.4 * x)
    )
    last_step = (np.ceil(start / steps) + 1) * steps
    leaves = np.where((start + stay - 1 <= last_step) | (not early), start + stay - 1, np.inf)
    return observed(time, start, leaves, x=x)


@pytest.mark.parametrize(("steps", "pooled"), [(1, False), (1, True), (4, False)])
def test_drop_out_may_depend_on_the_time_since_the_start(steps, pooled):
    arguments = ARGUMENTS | {"period": steps, "starts": [1, 2], "horizon": 5, "pooled": pooled}
    fit, drawn = (jd.dynamic_ipw(spells(100_000, steps, True), bootstrap=b, **arguments) for b in (0, 300))
    effects = rows(fit, "effect")
    assert (abs(effects.estimate) < 3.5 * effects.std_error).all() and effects.std_error.max() < 0.01
    assert "differ by the time since their start" in " ".join(fit.diagnostics["notes"])
    assert_allclose(rows(drawn, "effect").std_error, effects.std_error, rtol=0.15)
    assert drawn.diagnostics["failed_replicates"] == 0


@pytest.mark.parametrize("steps", [1, 4])
def test_drop_out_that_does_not_keeps_the_plain_model(steps):
    data = spells(20_000, steps, False).query("x == 1").assign(x=lambda d: d.index % 2)
    fit = jd.dynamic_ipw(data, period=steps, starts=[1, 2], horizon=3, bootstrap=0, **ARGUMENTS)
    assert "since their start" not in " ".join(fit.diagnostics.get("notes", []))


def test_lags_that_span_the_constant_are_no_separation():
    """All the treated of the second period started in the first or the second."""
    rng, n = np.random.default_rng(5), 200_000
    x, time = rng.integers(0, 2, n), np.ceil(rng.exponential(170, n))
    start = np.ceil(rng.exponential(300 - 170 * x))
    leaves = np.where(rng.random(n) < 0.15 + 0.5 * x, start + rng.integers(0, 5, n), 999)
    data = observed(time, start, leaves, x=x, z=rng.random(n))
    assert largest_z(jd.dynamic_ipw(data, **ARGUMENTS | IN_MONTHS | {"covariates": "x + z"})) < 3


def test_drop_out_on_a_day_of_its_own_for_each_category():
    """Such censoring fills one cell for each category, however many people it holds."""
    rng, n = np.random.default_rng(0), 60_000
    x = rng.integers(0, 3, n)
    time, start = rng.geometric([0.002 * 3.0**x, 0.003 + 0.002 * x])
    leaves = np.where(rng.random(n) < 0.6, np.array([55, 45, 35])[x], 999)
    arguments = ARGUMENTS | IN_MONTHS | {"covariates": "C(x)", "censoring": "C(x)"}
    assert largest_z(jd.dynamic_ipw(observed(time, start, leaves, x=x), **arguments)) < 2.5


def test_waiting_says_that_the_drop_out_of_later_starters_matters():
    rng, n = np.random.default_rng(0), 40_000
    untreated, start, stays, extra = rng.geometric([[0.1], [0.2], [0.4], [0.5]], (4, n))
    time = np.where(start <= untreated, start + extra - 1, untreated)
    data = pd.DataFrame({"time": np.minimum(time, start + stays - 1), "event": time < start + stays})
    data["start"] = np.where(start <= data.time, start, np.nan)
    arguments = {"time": "time", "event": "event", "treated_at": "start", "starts": 1, "horizon": 5, "bootstrap": 0}
    plain, cured = (jd.dynamic_ipw(data, versus="waiting", censoring=each, **arguments) for each in (None, "1"))
    assert "Pass censoring='1'" in " ".join(plain.diagnostics["notes"])
    for fit, is_right in ((plain, False), (cured, True)):
        last = fit.tidy().query("term == 'survival_untreated'").iloc[-1]
        assert (abs(last.estimate - (time[start > 1] > 5).mean()) < 3 * last.std_error) == is_right


@pytest.mark.parametrize("steps", [1, 4])
def test_drop_out_by_a_covariate_is_not_taken_for_drop_out_by_lag(steps):
    """Those who drop out most also leave soonest, so they are rarer at every further lag."""
    fit = jd.dynamic_ipw(
        spells(100_000, steps, False), period=steps, starts=[1, 2], horizon=5, bootstrap=0, **ARGUMENTS
    )
    assert "since their start" not in " ".join(fit.diagnostics.get("notes", []))


def test_those_who_started_before_the_first_start_of_interest_do_not_dilute_its_drop_out():
    """The lags within the horizon have the same drop-out, and the longer ones none."""
    fit = jd.dynamic_ipw(spells(300_000, 1, True), starts=4, horizon=2, bootstrap=0, **ARGUMENTS)
    assert "since their start" in " ".join(fit.diagnostics["notes"])
    effects = rows(fit, "effect")
    assert (abs(effects.estimate) < 3 * effects.std_error).all()


def leaving_by_lag(chance, n=300_000):
    """No effect. `chance` gives that of dropping out from x and the number of periods since the start."""
    rng = np.random.default_rng(1)
    x = rng.integers(0, 2, n)
    time, start = rng.geometric(0.02 + 0.15 * x), rng.geometric(0.15, n)
    drops = rng.random((n, 12)) < chance(x[:, None], np.arange(12))
    leaves = np.where(drops.any(axis=1), start + drops.argmax(axis=1), 999)
    return observed(time, start, leaves, x=x)


def test_slopes_that_change_with_the_lag_give_a_warning_whose_cure_works():
    data = leaving_by_lag(lambda x, lag: np.where(lag < 2, 0.05 + 0.3 * x, 0.15 - 0.13 * x))
    both, alone = (jd.dynamic_ipw(data, starts=each, horizon=8, bootstrap=0, **ARGUMENTS) for each in ([1, 3], 1))
    assert largest_z(both) > 5 and "one start at a time" in both.diagnostics["warnings"][0]
    assert largest_z(alone) < 3 and not alone.diagnostics["warnings"]


@pytest.mark.parametrize(("starts", "horizon"), [([1, 3], 6), ([5, 6, 7], 4)])
def test_follow_up_that_ends_some_periods_after_the_start_changes_no_earlier_effect(starts, horizon):
    data = leaving_by_lag(lambda x, lag: np.where(lag == 5, 1, 0.04 + 0.2 * x))
    fit, drawn = (jd.dynamic_ipw(data, starts=starts, horizon=horizon, bootstrap=b, **ARGUMENTS) for b in (0, 300))
    assert largest_z(fit) < 3 and not fit.diagnostics["warnings"]
    assert_allclose(rows(drawn, "effect").std_error, rows(fit, "effect").std_error, rtol=0.15)


@pytest.mark.parametrize("versus", [3, "waiting"])
def test_later_starters_keep_their_model_while_they_are_controls(versus):
    data = leaving_by_lag(lambda x, lag: np.where(lag < 2, 0.1 + 0.3 * x, 0))
    fit = jd.dynamic_ipw(data, starts=[1, 2], horizon=6, versus=versus, bootstrap=0, **ARGUMENTS)
    assert largest_z(fit) < 3 and "since their start" in " ".join(fit.diagnostics["notes"])


def test_drop_out_in_the_first_days_of_a_long_period_gives_a_warning():
    data = leaving_by_lag(lambda x, lag: np.where(lag < 2, 0.05 + 0.3 * x, 0), 40_000)
    with pytest.warns(jd.EstimationWarning, match="Within a period, the drop-out.*shorter period"):
        jd.dynamic_ipw(data, period=10, starts=1, horizon=1, bootstrap=0, **ARGUMENTS)


def register_that_ends(n, step, inflow_follows_x=False):
    """No effect. Drop-out depends on x, and the register ends while many spells are open. Also the true curve."""
    rng = np.random.default_rng(7)
    x = rng.uniform(-2, 2, n)
    hazard = 0.004 * np.exp(0.8 * x)
    rates = hazard, 0.004, 0.0015 * np.exp(x)
    time, start, leaves = (step * np.ceil(rng.exponential(1 / rate, n) / step) for rate in rates)
    inflow = step * np.floor(360 * rng.random(n) ** np.exp(0.5 * x * inflow_follows_x) / step)
    data = observed(time, start, leaves, x=x, began=0)
    first = (data.start <= 30).to_numpy()
    truth = np.exp(-hazard * (240 - start + step))[first].mean()
    days = {name: pd.to_timedelta(inflow + data[name], "D") for name in ("began", "time", "start")}
    return data.assign(**{name: pd.Timestamp("2020-01-01") + each for name, each in days.items()}), truth


UNTIL_THE_END = ARGUMENTS | IN_MONTHS | {"horizon": 8, "origin": "began", "observed_until": "2020-12-26"}


@pytest.mark.parametrize("step", [1, 30])
def test_the_end_of_a_register_does_not_dilute_the_model_of_drop_out(step):
    data, truth = register_that_ends(200_000, step)
    fit = jd.dynamic_ipw(data, **UNTIL_THE_END)
    last = rows(fit, "survival_untreated").iloc[-1]
    assert abs(last.estimate - truth) < 2.5 * last.std_error < 0.01
    assert "describes drop-out alone" in " ".join(fit.diagnostics["notes"]) and not fit.diagnostics["warnings"]


@pytest.mark.parametrize("step", [1, 30])
def test_errors_agree_when_the_model_describes_drop_out_alone(step):
    data, arguments = register_that_ends(10_000, step)[0], UNTIL_THE_END | {"horizon": 4}
    fit, drawn = (jd.dynamic_ipw(data, **arguments | {"bootstrap": b}) for b in (0, 300))
    assert "describes drop-out alone" in " ".join(fit.diagnostics["notes"])
    assert_allclose(drawn.tidy().std_error, fit.tidy().std_error, rtol=0.15)


@pytest.mark.parametrize("cause", ["inflow", "durations", "waiting"])
def test_causes_of_censoring_that_must_share_a_model_give_a_warning(cause):
    data, arguments = register_that_ends(60_000, 1, inflow_follows_x=cause == "inflow")[0], dict(UNTIL_THE_END)
    if cause == "waiting":
        arguments["versus"] = "waiting"
    elif cause == "durations":
        limit = (pd.Timestamp(arguments.pop("observed_until")) - data[arguments.pop("origin")]).dt.days
        time, start = ((data[name] - data.began).dt.days for name in ("time", "start"))
        data = data.assign(time=time.clip(upper=limit), event=data.event & (time <= limit), start=start[start <= limit])
    plain, cured = (jd.dynamic_ipw(data, **arguments | {"censoring": each}) for each in ("x", "x + I(x**2) + I(x**3)"))
    assert "not linear in the columns" in " ".join(plain.diagnostics["warnings"])
    assert "not linear" not in " ".join(cured.diagnostics["warnings"])


@pytest.mark.parametrize("censoring", [None, "1", "x"])
def test_censoring_that_depends_on_a_confounder_outside_its_model_gives_a_warning(censoring):
    data = register_that_ends(20_000, 1)[0].assign(inflow=lambda d: d.began.dt.day_of_year)
    arguments = UNTIL_THE_END | {"censoring": censoring, "covariates": "x + inflow"}
    assert "began early enough" in " ".join(jd.dynamic_ipw(data, **arguments).diagnostics["warnings"])
    cured = jd.dynamic_ipw(data.query("inflow < 115"), **arguments)
    assert ("are not in censoring" in " ".join(cured.diagnostics["warnings"])) == (censoring != "x")
