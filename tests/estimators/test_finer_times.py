"""Exits that were rounded up to months, beside entries, new rows and censoring that are known to the day."""

import numpy as np
import pandas as pd
import pytest

import jaxdur as jd
from tests.support import rows

RATE, COLUMNS = 0.15, {"time": "time", "event": "event"}
COHORTS = {"t0": 2, "comparison": (9, 10), "horizons": 3, "bandwidth": None}
CALLS = {
    "kaplan_meier": {},
    "kernel_hazard": {"bandwidth": 3},
    "bandwidth_search": {"bandwidths": [3, 4]},
    "cox": {"covariates": "x"},
    "mph": {"covariates": "x"},
    "policy_discontinuity": {"exposed_at": "exposure", **COHORTS},
    "dynamic_iv": {"offered_at": "exposure", "treated": "x", **COHORTS},
    "dynamic_ipw": {"treated_at": "start", "period": 1, "starts": [2], "horizon": 2, "bootstrap": 0},
}


def said(fit):
    return " ".join(fit.diagnostics["warnings"] + fit.diagnostics.get("notes", []))


def register(late=False, drop_out=False, n=40_000, step=1):
    """Nothing has an effect."""
    rng = np.random.default_rng(0)
    duration, start = rng.exponential(1 / RATE, n), np.ceil(rng.exponential(8, n))
    entry = rng.uniform(-3, 6, n).clip(0) * late
    stop = np.minimum(entry + rng.exponential(4 if drop_out else 1e9, n), 12)
    time = np.where(duration <= stop, np.ceil(duration / step) * step, stop)
    data = pd.DataFrame({"entry": entry, "time": time, "event": duration <= stop, "x": rng.integers(0, 2, n)})
    data = data.assign(start=np.where((start <= time) & (start > entry), start, np.nan))
    return data.assign(exposure=rng.choice([2, 9.5], n))[duration > entry]


def survival_error(fit):
    row = rows(fit, "survival").iloc[0]
    return row.estimate - np.exp(-RATE * 6), row.std_error


@pytest.mark.parametrize("name", CALLS)
def test_every_estimator_that_takes_exits_as_exact_warns(name):
    fit = getattr(jd, name)(register(late=True, drop_out=True), **COLUMNS, entry="entry", **CALLS[name])
    assert "censored between those steps" in said(fit)
    # dynamic_ipw uses a row only from the next period on.
    assert ("rows enter between those steps" in said(fit)) == (name != "dynamic_ipw")


def test_rounding_the_entries_up_cures_their_bias():
    data, arguments = register(late=True), COLUMNS | {"entry": "entry", "at": 6}
    bias, error = survival_error(fit := jd.kaplan_meier(data, **arguments))
    assert bias > 4 * error and "Round the entries up" in said(fit) and "censored between" not in said(fit)
    cured = jd.kaplan_meier(data.assign(entry=np.ceil(data.entry)).query("entry < time"), **arguments)
    assert abs(survival_error(cured)[0]) < 3 * error and "between" not in said(cured)


def test_rounding_the_censoring_cures_its_bias():
    data = register(drop_out=True, n=100_000)
    bias, error = survival_error(fit := jd.kaplan_meier(data, **COLUMNS, at=6))
    assert bias < -4 * error and "to the nearest step" in said(fit)
    cured = jd.kaplan_meier(data.assign(time=data.time.round()), **COLUMNS, at=6)
    assert abs(survival_error(cured)[0]) < abs(bias) / 4 and "between" not in said(cured)


def test_a_treatment_in_rows_warns_like_one_in_a_column():
    rng, n = np.random.default_rng(1), 40_000
    duration, start = rng.exponential([[1 / RATE], [8]], (2, n))
    people = pd.DataFrame({"id": range(n), "time": np.ceil(duration), "entry": 0.0, "event": True, "on": 0})
    begun = start < duration
    before, after = people[begun].assign(time=start[begun], event=False), people[begun].assign(entry=start[begun], on=1)
    data, arguments = pd.concat([people[~begun], before, after]), COLUMNS | {"id": "id", "entry": "entry"}
    fit = jd.cox(data, treated="on", **arguments)
    assert rows(fit, "effect").estimate.iloc[0] < -0.1 and "rows enter between" in said(fit)
    assert "censored between" not in said(fit)
    assert "rows enter between" in said(jd.kaplan_meier(data, by="on", **arguments))
    rounded = data.assign(entry=np.ceil(data.entry), time=np.ceil(data.time)).query("entry < time")
    rounded = rounded.assign(event=rounded.time == rounded.id.map(people.time))
    for cured in (jd.cox(rounded, treated="on", **arguments), jd.mph(data, treated="on", grouped=1, **arguments)):
        effect = rows(cured, "effect").iloc[0]
        assert abs(effect.estimate) < 3 * effect.std_error and "between those" not in said(cured)


def test_starts_in_the_middle_of_each_step_warn_too():
    data = register()
    assert "lie between those steps" in said(jd.cox(data.eval("start = start - 0.5"), **COLUMNS, treated_at="start"))


def test_times_between_steps_that_do_no_harm_give_no_warning():
    arguments, data = COLUMNS | {"entry": "entry"}, register(late=True, drop_out=True)
    whole = data.assign(entry=np.ceil(data.entry), time=np.ceil(data.time)).query("entry < time")
    for harmless, more in [
        (data, {"time_step": 0}),
        (pd.concat([whole, data.head(30)]), {}),
        (register(late=True, drop_out=True, step=1 / 32), {}),
        (whole.assign(time=whole.time - 0.5 * whole.event), {}),
    ]:
        assert "between those" not in said(jd.kaplan_meier(harmless, **arguments, **more))


def test_a_step_that_observed_until_cuts_short_does_no_harm():
    rng, n = np.random.default_rng(2), 50_000
    began = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D")
    ended = began + pd.to_timedelta(30 * np.ceil(rng.exponential(1 / RATE, n)), "D")
    data = pd.DataFrame({"began": began, "ended": ended})
    fit = jd.kaplan_meier(data, origin="began", time="ended", observed_until="2020-12-31", at=180)
    bias, error = survival_error(fit)
    assert abs(bias) < 3 * error and "between those" not in said(fit)


def test_a_late_entry_is_not_called_a_planned_start():
    assert "only planned" not in said(jd.mph(register(late=True), **COLUMNS, entry="entry", grouped=1))


@pytest.mark.parametrize(("step", "is_said"), [(1, True), (1 / 30, False)])
def test_whole_periods_say_what_rounded_starts_would_do(step, is_said):
    rng, n = np.random.default_rng(3), 40_000
    duration, start = rng.exponential([[1 / RATE], [8]], (2, n)) / step
    data = pd.DataFrame({"time": np.ceil(duration), "event": 1, "start": np.where(start < duration, start, np.nan)})
    arguments = {"treated_at": "start", "starts": [1, 2, 3], "horizon": 2, "bootstrap": 0}
    fit = jd.dynamic_ipw(np.ceil(data), **COLUMNS, **arguments)
    assert ("too high by about 0.07" in said(fit)) == ("taken to start before" in said(fit)) == is_said
    assert rows(fit, "average_effect").estimate.iloc[0] == pytest.approx(RATE * step / 2, abs=0.012)


def test_whole_months_within_longer_periods_say_so_too():
    arguments = {"treated_at": "start", "period": 3, "starts": 1, "horizon": 2, "bootstrap": 0}
    assert "whole steps of 1, within which" in said(jd.dynamic_ipw(register(), **COLUMNS, **arguments))


@pytest.mark.parametrize(("estimator", "more"), [(jd.mph, {}), (jd.two_stage_rank, {"assigned": "z"})])
def test_the_first_calendar_month_needs_a_piece_of_its_own(estimator, more):
    rng, n = np.random.default_rng(4), 30_000
    x, z, began = rng.normal(size=n), rng.integers(0, 2, n), rng.uniform(0, 24, n)
    ended = began + rng.exponential(1 / (RATE * rng.gamma(2, 0.5, n) * np.exp(0.5 * x)))
    months = (np.datetime64("2018-01") + np.array([began, ended.clip(max=99) + 1], int)).astype(str)
    data = pd.DataFrame({"began": months[0], "ended": months[1], "x": x, "z": z})
    arguments = {"origin": "began", "time": "ended", "observed_until": "2021-01", "unit": "months", "grouped": 1}
    arguments |= {"covariates": "x", "treated": "z", "frailty": "gamma", **more}
    for cuts, is_biased in ((None, True), ([1], False)):
        row = rows(fit := estimator(data, cuts=cuts, **arguments), "x").iloc[0]
        assert (abs(row.estimate - 0.5) > 3 * row.std_error) == ("with 1 among its cuts" in said(fit)) == is_biased


def as_months(months):
    return pd.Series((np.datetime64("2018-01") + np.nan_to_num(months).astype(int)).astype(str)).mask(np.isnan(months))


def test_starts_that_name_only_a_month_belong_in_its_middle():
    rng, n = np.random.default_rng(5), 40_000
    began, (duration, start) = rng.uniform(0, 24, n), rng.exponential([[1 / RATE], [10]], (2, n))
    started = np.where(start < duration, began + start, np.nan)
    data = pd.DataFrame({"began": as_months(began), "ended": as_months(began + duration + 1), "on": as_months(started)})
    data["middle"] = np.floor(started) - np.floor(began) + 0.5
    arguments = {"origin": "began", "time": "ended", "unit": "months", "grouped": 1, "cuts": [1]}
    for column, is_biased in (("on", True), ("middle", False)):
        row = rows(fit := jd.mph(data, treated_at=column, **arguments), "effect").iloc[0]
        warned = "rounded down" in str(fit.diagnostics["warnings"])
        assert (abs(row.estimate) > 3.5 * row.std_error) == warned == is_biased


@pytest.mark.parametrize("unit", ["days", "weeks", "months"])
def test_dates_without_a_day_are_not_counted_in_days_in_silence(unit):
    data = pd.DataFrame({"began": as_months(np.arange(20.0)), "ended": as_months(2 * np.arange(20.0) + 1)})
    assert ("unit='months'" in said(jd.kaplan_meier(data, origin="began", time="ended", unit=unit))) == (
        unit != "months"
    )


def test_exposures_within_the_steps_of_exits_give_a_warning_whose_cure_works():
    rng, n = np.random.default_rng(6), 200_000
    exposure, untreated = np.where(rng.random(n) < 0.3, 3, rng.uniform(3, 6, n)), rng.exponential(1 / RATE, n)
    duration = np.minimum(untreated, (untreated + exposure) / 2)
    data = pd.DataFrame({"exposure": exposure, "time": np.floor(duration), "event": 1})
    cured = data[(exposure == 3) | (exposure >= 4)].assign(exposure=lambda d: np.floor(d.exposure))
    rounded_up = cured.assign(time=cured.time + 1)
    for each, words in ((data, "Round the exposures down"), (rounded_up, "subtract 1 from"), (cured, None)):
        fit = jd.policy_discontinuity(each, **COLUMNS, exposed_at="exposure", t0=3, horizons=2, bandwidth=None)
        row = rows(fit, "exit_difference").iloc[0]
        assert (abs(row.estimate - np.exp(-2 * RATE) + np.exp(-4 * RATE)) < 3 * row.std_error) == (words is None)
        assert words in said(fit) if words else "dilutes" not in said(fit)


def test_the_cure_for_completed_months_moves_the_starts_later():
    duration, start = np.random.default_rng(7).exponential([[1 / RATE], [10]], (2, 40_000))
    data = np.floor(pd.DataFrame({"time": duration, "event": 1, "start": np.where(start < duration, start, np.nan)}))
    words = said(jd.cox(data, **COLUMNS, treated_at="start"))
    assert "Add 1 to the exits" in words and "with 0.5 added" in words and "Subtract" not in words
    cured = jd.mph(data.assign(time=data.time + 1, start=data.start + 0.5), **COLUMNS, treated_at="start", grouped=1)
    effect = rows(cured, "effect").iloc[0]
    assert abs(effect.estimate) < 3 * effect.std_error and not cured.diagnostics["warnings"]
