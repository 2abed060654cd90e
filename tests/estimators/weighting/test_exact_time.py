"""Days that are grouped into periods: against the day-by-day recursion, and against known effects."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.engine import devices
from jaxdur.estimators.weighting.exact import rates, segments
from tests.support import at_weights, rows
from tests.twins.exact_time import exact_time

COLUMNS = {"time": "time", "event": "event", "treated_at": "treated_at"}
WINDOW = {"period": 5, "starts": [1, 2], "horizon": 3}
ROWS = {"id": "id", "entry": "entry", "competing": 2, "covariates": "x + boom"}
VARIANTS = {
    "plain": {},
    "minmax": {"support": "minmax"},
    "trim": {"trim": (0.1, 0.4), "censoring": "x"},
    "minmax-fixed": {"support": "minmax", "covariates": "x"},
    "trim-fixed": {"trim": (0.1, 0.4), "covariates": "x"},
    "later": {"versus": 3, "censoring": "x + boom"},
    "waiting": {"versus": "waiting", "censoring": "x", "pooled": True, "support": None},
}


def observed(duration, start, limit, **columns):
    time = np.minimum(duration, limit)
    return pd.DataFrame(
        {
            "time": time,
            "event": 1 * (duration <= limit),
            "treated_at": np.where(start <= time, start, np.nan),
            **columns,
        }
    )


@pytest.fixture(scope="module")
def people():
    """Selective starts and drop-out, two kinds of exit, late entry, and a covariate that changes on day 10."""
    rng, n = np.random.default_rng(0), 2500
    x, early, late = rng.normal(size=n), *rng.integers(0, 2, (2, n))
    start, untreated, limit = (
        np.ceil(rng.exponential(size=n) / np.exp(k * x) / rate) for k, rate in ((0.4, 0.05), (0.3, 0.03), (0.4, 0.025))
    )
    duration = np.where(start <= untreated, start + (untreated - start) * 2, untreated)
    data = observed(duration, start, limit, x=x, early=early, late=late, id=np.arange(n))
    data = data.assign(event=data.event * rng.integers(1, 3, n), entry=rng.choice([0, 0, 0, 3, 5], n))
    return data.query("entry < time").reset_index(drop=True)


def as_rows(people):
    first = people.assign(boom=people.early, time=np.minimum(people.time, 10), event=people.event * (people.time <= 10))
    return pd.concat([first, people.query("time > 10").assign(boom=people.late, entry=10)]).sort_values(["id", "entry"])


def expected(people, weights, variant):
    def covariates(period):
        return np.column_stack([people.x, np.where((period > 2) & (people.time > 10), people.late, people.early)])

    models = {"x": lambda _: people[["x"]].to_numpy(), "x + boom": covariates, None: None}
    variant = variant | {"censoring": models[variant.get("censoring")]}
    selection = models[variant.pop("covariates", "x + boom")]
    return exact_time(people, selection, weights, **WINDOW, **variant, competing=2)


@pytest.fixture
def one_model_a_period(monkeypatch):
    monkeypatch.setattr(rates, "_MOST_SPLITS", 0)


@pytest.fixture
def node_at_every_step(monkeypatch, one_model_a_period):
    monkeypatch.setattr(segments, "LARGEST_MOVE", 1e-9)
    monkeypatch.setattr(segments, "MOST_SEGMENTS", 10**9)


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_estimates_and_replicates_are_those_of_the_daily_recursion(people, variant, node_at_every_step):
    data, arguments = as_rows(people), COLUMNS | WINDOW | ROWS | variant
    fit, drawn = (
        jd.dynamic_ipw(data, bootstrap=0, **arguments),
        np.random.default_rng(1).poisson(1.0, len(people)) * 1.0,
    )
    assert_allclose(fit.tidy().estimate, expected(people, np.ones(len(people)), variant), atol=1e-6)
    assert_allclose(at_weights("dynamic_ipw", data, drawn, **arguments), expected(people, drawn, variant), atol=5e-5)


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_interpolating_the_weights_moves_no_estimate_by_a_twentieth_of_its_error(people, variant):
    table = jd.dynamic_ipw(as_rows(people), bootstrap=0, **COLUMNS | WINDOW | ROWS | variant).tidy()
    assert 0 < (abs(table.estimate - expected(people, np.ones(len(people)), variant)) / table.std_error).max() < 0.05


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_the_errors_are_those_of_the_derivatives(people, variant, node_at_every_step):
    data = as_rows(people).eval("firm = id % 4")

    def fit(weights, **more):
        return jd.dynamic_ipw(
            data.assign(w=weights), weights="w", bootstrap=0, **COLUMNS | WINDOW | ROWS | variant, **more
        ).tidy()

    slopes = [
        (fit(1 + 1e-6 * (data.firm == k)).estimate - fit(1 - 1e-6 * (data.firm == k)).estimate) / 2e-6 for k in range(4)
    ]
    assert_allclose(fit(1.0, cluster="firm").std_error, np.linalg.norm(slopes, axis=0), rtol=1e-4)


def test_a_gpus_branches_and_float32_give_the_same_replicates(people):
    def replicates(**more):
        arguments = COLUMNS | WINDOW | ROWS | VARIANTS["later"] | {"support": "minmax"}
        return jd.dynamic_ipw(as_rows(people), bootstrap=8, **arguments, **more).replicates

    on_cpu = replicates()
    with devices.shaped_for("gpu"):
        assert_allclose(replicates(), on_cpu, rtol=1e-7, atol=1e-10)
    assert (abs(replicates(precision="float32") - on_cpu) < 0.05 * on_cpu.std(axis=0)).all()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([2, 7, 10.5]), st.booleans())
def test_without_covariates_the_controls_are_the_kaplan_meier_curve_of_those_who_wait(seed, period, whole):
    rng, n = np.random.default_rng(seed), 400
    start, duration, limit = (np.ceil(each) if whole else each for each in rng.exponential([[15], [30], [60]], (3, n)))
    data = observed(duration, start, limit)
    waited, starts = np.fmin(data.time, data.treated_at - 1e-9), data.treated_at[data.treated_at <= period]
    times = np.unique(data.time[(data.event == 1) & data.treated_at.isna() & (data.time <= 2 * period)])
    staying = np.array([1 - ((waited == t) & (data.event == 1)).sum() / (waited >= t).sum() for t in times])
    fit = jd.dynamic_ipw(data, period=period, starts=1, horizon=2, bootstrap=0, **COLUMNS)
    assert rows(fit, "survival_untreated").estimate[1] == pytest.approx(
        np.mean([staying[times >= s].prod() for s in starts])
    )


def is_near(fit, term, truth, largest_error):
    table = rows(fit, term)
    return (abs(table.estimate - truth) < 3.5 * table.std_error).all() and table.std_error.max() < largest_error


def test_drop_out_within_long_periods_and_the_days_added():
    rng, n = np.random.default_rng(1), 120_000
    skilled = rng.integers(0, 2, n)
    rate, start = np.where(skilled, 0.015, 0.002), rng.geometric(0.004, n)
    untreated = rng.geometric(rate)
    treated = np.where(start <= untreated, start - 1 + rng.geometric(rate * 0.4), untreated)
    data = observed(treated, start, rng.geometric(np.where(skilled, 0.012, 0.001)), skilled=skilled)
    fit = jd.dynamic_ipw(
        data, covariates="skilled", censoring="skilled", period=91, starts=1, horizon=2, bootstrap=0, **COLUMNS
    )
    treated, untreated = (each[data.treated_at <= 91] for each in (treated, untreated))
    assert is_near(fit, "effect", [(treated > day).mean() - (untreated > day).mean() for day in (91, 182)], 0.005)
    assert is_near(fit, "restricted_mean_effect", (np.minimum(treated, 182) - np.minimum(untreated, 182)).mean(), 0.5)


@pytest.fixture(scope="module")
def called_in_by_age():
    """No effect. The young leave fast, and start in the first or the last days of the month."""
    rng, n = np.random.default_rng(2), 60_000
    young = rng.integers(0, 2, n)
    start = np.where(young, rng.choice([1, 2, 3, 4, 5, 6, 30], n), rng.integers(18, 27, n))
    return observed(
        rng.geometric(np.where(young, 0.02, 0.002)), np.where(rng.random(n) < 0.3, start, np.inf), 100, young=young
    )


def test_one_early_start_in_a_rare_category_does_not_split_the_period():
    rng, n = np.random.default_rng(3), 20_000
    start = np.append([1] + [np.inf] * 99, rng.geometric(0.002, n - 100))
    data = observed(
        np.append(50, rng.geometric(0.004, n - 1)), start, 100, x=rng.normal(size=n), rare=np.arange(n) < 100
    )
    fit = jd.dynamic_ipw(data, **COLUMNS, covariates="x + rare", period=30, starts=1, horizon=2, bootstrap=0)
    assert len(fit.diagnostics["start_windows"]) == 2 and not fit.diagnostics["warnings"]


def test_a_covariate_that_shifts_the_starts_gets_shorter_windows(called_in_by_age):
    arguments = COLUMNS | {"covariates": "young", "period": 30, "starts": 1, "horizon": 2}
    fit = jd.dynamic_ipw(called_in_by_age, bootstrap=100, **arguments)
    assert is_near(fit, "effect", 0, 0.006) and len(fit.diagnostics["start_windows"]) == 3
    assert not fit.diagnostics["warnings"] and fit.diagnostics["balance"].after.abs().max() < 0.02
    assert_allclose(
        fit.tidy().std_error, jd.dynamic_ipw(called_in_by_age, bootstrap=0, **arguments).tidy().std_error, rtol=0.25
    )
    with pytest.warns(jd.EstimationWarning, match="shift when starting happens.*pooled=False"):
        jd.dynamic_ipw(called_in_by_age, bootstrap=0, pooled=True, **arguments)


def test_a_period_that_is_seen_only_in_part_has_no_effect_and_is_no_default(called_in_by_age):
    arguments = COLUMNS | {"period": 30, "starts": 1, "bootstrap": 0}
    assert rows(jd.dynamic_ipw(called_in_by_age, **arguments), "effect").horizon.max() == 3
    with pytest.warns(jd.EstimationWarning, match="missing from there"):
        fit = jd.dynamic_ipw(called_in_by_age, horizon=4, **arguments)
    assert rows(fit, "effect").estimate.isna().tolist() == [False, False, False, True]
    assert rows(fit, "restricted_mean_effect").estimate.isna().all()


def test_days_without_period_say_that_each_is_a_start(called_in_by_age):
    began = pd.Timestamp("2020-01-01")
    dates = called_in_by_age.assign(
        began=began, **{name: began + pd.to_timedelta(called_in_by_age[name], "D") for name in ("time", "treated_at")}
    )
    arguments = COLUMNS | {"origin": "began", "starts": 1, "bootstrap": 0}
    with pytest.warns(jd.EstimationWarning, match="each day is a period.*period=30"):
        daily = jd.dynamic_ipw(dates, **arguments)
    meant = jd.dynamic_ipw(dates, period=1, **arguments)
    assert not meant.diagnostics["warnings"] and meant.tidy().equals(daily.tidy())
    with pytest.warns(jd.EstimationWarning, match="different durations, and without period"):
        jd.dynamic_ipw(jd.simulate.Programme("days").sample(3000), bootstrap=0, **COLUMNS)


def test_a_change_within_a_period_is_said_to_be_read_late(people):
    with pytest.warns(jd.EstimationWarning, match="read at the start of each period"):
        jd.dynamic_ipw(as_rows(people), bootstrap=0, **COLUMNS | WINDOW | ROWS | {"period": 4})


def test_a_continuous_covariate_that_sets_the_day_gives_a_warning():
    rng, n = np.random.default_rng(3), 20_000
    x = rng.normal(size=n)
    start = np.where(rng.random(n) < 0.3, np.clip(np.round(15 - 4 * x + rng.normal(0, 6, n)), 1, 30), np.inf)
    data = observed(rng.geometric(0.01, n), start, 100, x=x)
    with pytest.warns(jd.EstimationWarning, match=r"rarely log-linear.*square"):
        jd.dynamic_ipw(data, covariates="x", period=30, starts=1, horizon=2, bootstrap=0, **COLUMNS)


@pytest.mark.parametrize("period", [None, 4])
@pytest.mark.parametrize("later_slope", [0.5, -0.5])
def test_pooling_warns_if_the_slopes_change(period, later_slope):
    rng, n = np.random.default_rng(4), 10_000
    x = rng.normal(size=n)
    early, late = (rng.geometric(0.03 * np.exp(slope * x)) for slope in (0.5, later_slope))
    data = observed(rng.geometric(0.03, n), np.where(early <= 4, early, 4 + late), 30, x=x)
    horizon = 12 // (period or 1)
    fit = jd.dynamic_ipw(
        data, covariates="x", period=period, starts=1, horizon=horizon, pooled=True, bootstrap=0, **COLUMNS
    )
    assert ("Pass pooled=False" in " ".join(fit.diagnostics["warnings"])) == (later_slope < 0)
