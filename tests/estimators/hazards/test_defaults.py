"""Chosen bandwidths, their intervals and the default range, against known hazards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import lognorm

import jaxdur as jd
from jaxdur.engine.runner import evaluate, evaluate_on_host
from jaxdur.jobs.throughput import prepare_workload
from jaxdur.simulate import Claims, Register
from tests.support import at_weights
from tests.twins import curves as twin

COLUMNS = {"time": "time", "event": "event"}
DAYS = np.arange(1, 731)
BUMP = 0.004 * (1 + 0.8 * np.exp(-0.5 * ((DAYS - 150) / 30) ** 2))


def with_bump(seed, n=8000):
    time = 1 + np.searchsorted(-np.cumprod(1 - BUMP), -np.random.default_rng(seed).random(n))
    return pd.DataFrame({"time": np.minimum(time, 730), "event": time <= 730})


def log_logistic(seed):
    data = Register(0, 8, 1 / 0.55, 30, whole_days=False).sample(2000, seed)
    return data.rename(columns={"days": "time", "found_job": "event"})


@pytest.mark.parametrize(
    ("sample", "at", "truth"),
    [
        (with_bump, DAYS[::9], BUMP[::9]),
        (log_logistic, np.linspace(0.1, 30, 80), Register(0, 8, 1 / 0.55).hazard(np.linspace(0.1, 30, 80))),
        (lambda seed: Claims().sample(4000, seed), DAYS[::9], Claims().hazard(DAYS[::9])),
    ],
    ids=["bump", "log-logistic", "long tail"],
)
def test_local_bandwidths_are_about_as_good_as_the_best_fixed_one(sample, at, truth):
    fixed, errors = np.geomspace(at[-1] / 80, at[-1], 20), []
    for seed in range(25):
        data = sample(seed)
        fits = [jd.kernel_hazard(data, at=at, stop=at[-1], bandwidth=b, **COLUMNS).tidy() for b in ("local", fixed)]
        errors.append(((pd.concat(fits).estimate.to_numpy().reshape(-1, len(at)) - truth) ** 2).sum(axis=1))
    local, *others = np.mean(errors, axis=0)
    assert local < 1.25 * min(others)


def test_corrected_intervals_cover_where_plain_ones_do_not():
    at, covered = np.array([1, 60, 100, 150, 200, 240, 400]), {"plain": [], None: []}
    for seed in range(60):
        fits = [jd.kernel_hazard(with_bump(seed), at=at, hazard_interval=k, **COLUMNS).tidy() for k in covered]
        assert_allclose(fits[0].estimate, fits[1].estimate)
        for each, fit in zip(covered.values(), fits, strict=True):
            each.append((fit.conf_low <= BUMP[at - 1]) & (BUMP[at - 1] <= fit.conf_high))
    assert np.mean(covered["plain"]) < 0.9 < 0.92 < np.mean(covered[None]) < 0.98


def test_the_correction_is_a_weighted_least_squares_parabola():
    data, weights, at = with_bump(0, 2000), np.random.default_rng(0).exponential(size=2000), [1, 7, 150, 400]
    times, steps, _ = twin.increments(data.time.to_numpy(), data.event.to_numpy(), weights)
    daily, expected = np.bincount(times, steps, 731)[1:401], []
    for t in at:
        kernel = np.maximum(1 - ((DAYS[:400] - t) / 30) ** 2, 0)
        expected.append(np.polyfit(DAYS[:400] - t, daily, 2, w=np.sqrt(kernel))[-1])
    arguments = {"at": at, "stop": 400, "bandwidth": 30, "hazard_interval": "bias-corrected", **COLUMNS}
    assert_allclose(at_weights("kernel_hazard", data, weights, **arguments), expected, atol=1e-10)


@pytest.mark.parametrize("rule", ["local", "global", "cv"])
def test_the_host_and_the_compiled_program_agree(rule):
    sample = prepare_workload("kernel_hazard", 3600, 8, bandwidth=rule, hazard_interval="plain").analysis.fits[0].sample
    assert_allclose(*(f(sample.parts[0], sample.people.mass) for f in (evaluate, evaluate_on_host)), rtol=1e-8)


def test_the_default_curve_ends_without_a_spike_or_a_gap():
    ends = []
    for seed in range(10):
        time = np.random.default_rng(seed).geometric(0.02, 10_000)
        table = jd.kernel_hazard(pd.DataFrame({"time": time, "event": 1}), **COLUMNS).tidy()
        assert table.notna().all(axis=None)
        ends.append(table.estimate.iloc[-1])
    assert np.mean(ends) == pytest.approx(0.02, rel=0.1)


def test_a_long_tail_does_not_set_the_bandwidth_of_the_first_weeks():
    law, at = lognorm(1.7, scale=70), np.array([15, 45, 150, 400])
    fit = jd.kernel_hazard(pd.DataFrame({"time": law.rvs(80_000, random_state=1), "event": 1}), at=at, **COLUMNS).tidy()
    assert_allclose(fit.estimate, law.pdf(at) / law.sf(at), rtol=0.06)
    assert fit.bandwidth.is_monotonic_increasing


@pytest.mark.parametrize("spike", [0, 0.15])
def test_a_spike_where_benefits_run_out_is_named(spike):
    warnings = jd.kernel_hazard(Claims("weeks", spike=spike).sample(4000), **COLUMNS).diagnostics["warnings"]
    assert any("spike or a jump near 52" in warning for warning in warnings) == bool(spike)


def test_a_spike_under_the_least_bandwidth_is_not_told_to_narrow_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": np.where(rng.random(20_000) < 0.2, 5, rng.geometric(0.1, 20_000)), "event": 1})
    (warning,) = (each for each in jd.kernel_hazard(data, at=[5], **COLUMNS).diagnostics["warnings"] if "spike" in each)
    assert "intervals at 5 may" in warning and "kaplan_meier" in warning and "narrow" not in warning


def test_a_bootstraps_corrected_limits_are_the_analytic_ones_where_exits_are_few():
    """A handful of exits lie in each window. The lower percentile is then too low, and covers too often."""
    data = with_bump(0, 150)
    arguments = {"at": [300, 400, 500], "bandwidth": 20, "hazard_interval": "bias-corrected", **COLUMNS}
    analytic, resampled = (jd.kernel_hazard(data, bootstrap=b, **arguments).tidy() for b in (None, 4000))
    for end in ("conf_low", "conf_high"):
        assert ((resampled[end] - analytic[end]).abs() < 0.2 * analytic.std_error).all()
    normal = jd.kernel_hazard(data, bootstrap=jd.Bootstrap(4000, interval="normal"), **arguments).tidy()
    assert (normal.conf_high < resampled.conf_high).all()


@pytest.mark.parametrize("unit", [3.7, 7, 30.4375, 0.7])
def test_the_candidates_keep_to_the_unit_where_the_ruler_begins_to_bend(unit):
    """Half of the exits lie in exactly the first quarter of the range."""
    data = pd.DataFrame({"time": np.append(np.arange(16, 29), 40), "n": [40, 30, 30, 30, *[10] * 9, 50]})
    data["event"] = data.time < 40

    def candidates(unit):
        fit = jd.bandwidth_search(
            data.assign(time=data.time / unit), counts="n", start=16 / unit, stop=28 / unit, **COLUMNS
        )
        return fit.tidy().bandwidth.dropna() * unit

    assert_allclose(candidates(unit), candidates(1))


def test_a_conditional_hazard_that_is_missing_says_why_and_its_cure_works():
    rng, n = np.random.default_rng(1), 20_000
    data = pd.DataFrame({"time": np.ceil(rng.exponential(10, n)), "event": 1, "age": rng.uniform(20, 60, n)})
    arguments = COLUMNS | {"at": 45, "stop": 50, "given": {"age": 40}}
    with pytest.warns(jd.EstimationWarning, match="no estimate at 45.*narrower fixed bandwidth"):
        assert jd.kernel_hazard(data, bandwidth=50, **arguments).tidy().estimate.isna().all()
    cured = jd.kernel_hazard(data, bandwidth=5, **arguments).tidy()
    assert cured.conf_low[0] < -np.expm1(-0.1) < cured.conf_high[0]


def sampled_by_length(seed):
    """Short spells are sampled thinly, so those who leave weigh ten times as much as those who stay."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"time": rng.geometric(0.005, 30_000), "event": 1}).eval("w = 1 + 9 * (time < 230)")
    return data[rng.random(len(data)) * data.w < 1]


def test_sampling_by_length_does_not_look_like_a_spike():
    arguments = {"weights": "w", "start": 182, "at": 182, "bandwidth": 60, "hazard_interval": "bias-corrected"}
    for seed in range(12):
        fit = jd.kernel_hazard(sampled_by_length(seed), **arguments, **COLUMNS)
        assert "spike" not in " ".join(fit.diagnostics["warnings"])


def test_sampling_by_length_does_not_make_the_bandwidth_follow_noise():
    """The hazard is flat, so the widest bandwidth is the best."""
    arguments = {"weights": "w", "start": 182, "stop": 400, "at": 182, **COLUMNS}
    chosen, widest = (
        [jd.kernel_hazard(sampled_by_length(seed), **arguments, **more).tidy().estimate[0] for seed in range(30)]
        for more in ({}, {"bandwidth": 218})
    )
    assert np.std(chosen) < 1.7 * np.std(widest)


@pytest.mark.parametrize("rule", ["local", "global", "cv"])
@pytest.mark.parametrize("shape", [1, 1.5])
def test_a_conditional_hazard_stays_right_up_to_the_end_of_its_range(rule, shape):
    """A kernel as wide as the range would extend the falling number at risk to zero there."""
    rng, n = np.random.default_rng(1), 100_000
    age = rng.uniform(20, 60, n)
    time = np.ceil(150 * (rng.exponential(size=n) * np.exp(0.02 * (age - 40))) ** (1 / shape))
    data = pd.DataFrame({"time": time, "event": 1, "age": age})
    table = jd.kernel_hazard(data, given={"age": [40]}, bandwidth=rule, stop=300, **COLUMNS).tidy().query("time > 100")
    truth = shape / 150 * (table.time / 150) ** (shape - 1)
    assert (abs(table.estimate - truth) < 4 * table.std_error).all() and (table.std_error < 0.4 * truth).all()
