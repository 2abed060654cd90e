import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdur as jd
from tests.support import at_weights
from tests.twins import curves as twin

COLUMNS = {"time": "time", "event": "event"}
RANGE = {"start": 0, "stop": 30, **COLUMNS}
AT = [0, 1, 3, 5, 10, 20, 28, 30]


@pytest.fixture(scope="module")
def smooth_spells():
    rng = np.random.default_rng(4)
    duration, censoring = 20 * rng.weibull(1.4, 1500), rng.uniform(0, 90, 1500)
    time = np.minimum(duration, censoring)
    return pd.DataFrame(
        {
            "time": time,
            "event": 1 * (duration <= censoring),
            "weight": rng.uniform(0.5, 2, 1500),
            "entry": time * rng.random(1500) * (rng.random(1500) < 0.3),
            "age": rng.uniform(20, 60, 1500),
        }
    )


def arrays(data, *more):
    return [data[name].to_numpy() for name in ("time", "event", *more)]


def test_a_fixed_bandwidth_matches_muhaz(shared):
    fixed = jd.kernel_hazard(shared("tie_free.csv"), at=AT, bandwidth=4, **RANGE).tidy()
    expected = [0.008428360912, 0.03829045215, 0.08174342837, 0.1070446714]
    expected += [0.1116158268, 0.07911052147, 0.08833712397, 0.1286493865]
    assert_allclose(fixed.estimate, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("kernel", twin.POWERS)
def test_a_surface_matches_the_twin(smooth_spells, kernel):
    time, event, weight, entry = arrays(smooth_spells, "weight", "entry")
    arguments = {"entry": "entry", "kernel": kernel, "at": [2, 3, 10, 24, 25], "start": 2, "stop": 25, **COLUMNS}
    replicate = at_weights("kernel_hazard", smooth_spells, weight, bandwidth=[0.5, 3, 11], **arguments)
    expected = [twin.hazard(time, event, arguments["at"], b, 2, 25, kernel, weight, entry) for b in (0.5, 3, 11)]
    assert_allclose(replicate, np.ravel(expected), atol=1e-10)


def test_local_linear_is_a_weighted_least_squares_line(smooth_spells):
    times, steps, _ = twin.increments(*arrays(smooth_spells))
    fine, expected = (np.arange(300_000) + 0.5) / 10_000, []
    for t in AT:
        on_fine, on_exits = (np.maximum(1 - ((s - t) / 4) ** 2, 0) * (s <= 30) for s in (fine, times))
        normal = [[(on_fine * (fine - t) ** (i + j)).sum() / 10_000 for i in (0, 1)] for j in (0, 1)]
        expected.append(np.linalg.solve(normal, [on_exits @ steps, on_exits * (times - t) @ steps])[0])
    fit = jd.kernel_hazard(smooth_spells, at=AT, bandwidth=4, method="local_linear", **RANGE)
    assert_allclose(fit.tidy().estimate, np.maximum(expected, 0), atol=1e-8)


@pytest.mark.parametrize(("boundary", "start", "stop"), [("none", -99, 99), ("left", 0, 99), ("right", -99, 30)])
def test_uncorrected_ends(smooth_spells, boundary, start, stop):
    time, event = arrays(smooth_spells)
    fit = jd.kernel_hazard(smooth_spells, at=AT, bandwidth=4, boundary=boundary, **RANGE)
    assert_allclose(fit.tidy().estimate, twin.hazard(time, event * (time <= 30), AT, 4, start, stop), atol=1e-10)


def test_the_error_criterion_follows_appendix_b(smooth_spells):
    time, event = arrays(smooth_spells)
    points, search = np.linspace(0, 30, 101), jd.bandwidth_search(smooth_spells, **RANGE)
    bandwidths = search.tidy().bandwidth.to_numpy()
    errors, pilot = twin.mean_squared_error(time, event, points, bandwidths, 0, 30)
    assert_allclose(bandwidths[[0, -1]], [pilot / 6, 6 * pilot])
    assert_allclose(search.tidy().estimate, np.trapezoid(errors, points) / 30, rtol=0.03)
    chosen = jd.kernel_hazard(smooth_spells, bandwidth="global", **RANGE).tidy()
    assert_allclose(chosen.bandwidth, search.diagnostics["best_bandwidth"])
    local = jd.kernel_hazard(smooth_spells, bandwidth="local", bandwidths=bandwidths, **RANGE).tidy()
    assert_allclose(local.estimate, twin.hazard(time, event, points, local.bandwidth, 0, 30), atol=1e-10)


def test_cross_validation_leaves_out_every_copy_of_a_spell(smooth_spells):
    bandwidths = [0.4, 1, 3, 8]
    for weight in (np.ones(1500), np.random.default_rng(0).poisson(1, 1500).astype(float)):
        ours = at_weights("bandwidth_search", smooth_spells, weight, bandwidths=bandwidths, criterion="cv", **RANGE)
        expected = np.array([twin.cross_validation(*arrays(smooth_spells), b, 0, 30, weight) for b in bandwidths])
        assert_allclose(ours, expected, atol=0.06 * np.ptp(expected))


@pytest.mark.parametrize("rule", ["local", "global", "cv"])
def test_for_a_plain_interval_bandwidths_are_chosen_again_in_a_replicate(smooth_spells, rule):
    time, event = arrays(smooth_spells)
    bumpy = 1 + 8.0 * (event == 1) * (np.sin(2 * time) > 0.8)
    chosen = jd.kernel_hazard(smooth_spells, at=AT, bandwidth=rule, **RANGE).tidy().bandwidth
    replicate = at_weights(
        "kernel_hazard", smooth_spells, bumpy, at=AT, bandwidth=rule, hazard_interval="plain", **RANGE
    )
    assert abs(replicate - twin.hazard(time, event, AT, chosen, 0, 30, weight=bumpy)).max() > 0.01


@pytest.mark.parametrize("criterion", ["global", "cv"])
def test_the_bootstrap_distribution_of_the_choice(smooth_spells, criterion):
    fit = jd.bandwidth_search(smooth_spells, criterion=criterion, bootstrap=200, **RANGE)
    assert_allclose(fit.diagnostics["choice"].share, np.bincount(fit.replicates.argmin(axis=1), minlength=25) / 200)
    assert (fit.diagnostics["choice"].share > 0).sum() > 2
    assert fit.plot("choice").get_ylabel().startswith("Share")


@pytest.mark.parametrize("first", [0, 0.5, 1])
@pytest.mark.parametrize("step", [1, 7, 1 / 365.25])
@pytest.mark.parametrize(
    "more", [{"bandwidth": 2}, {"bandwidth": 10, "kernel": "biweight"}, {"bandwidth": 10, "method": "local-linear"}]
)
def test_a_linear_hazard_on_a_lattice_is_recovered_exactly(first, step, more):
    times, hazard = (first + np.arange(30)) * step, 0.02 + 0.001 * np.arange(30)
    alive = np.append(1, np.cumprod(1 - hazard))
    data = pd.DataFrame({"time": [*times, times[-1]], "event": [1] * 30 + [0], "w": [*alive[:-1] * hazard, alive[-1]]})
    fit = jd.kernel_hazard(data, weights="w", at=times, **COLUMNS, **more | {"bandwidth": more["bandwidth"] * step})
    assert_allclose(fit.tidy().estimate, hazard / step, rtol=1e-8)
    assert fit.diagnostics["time_step"] == pytest.approx(step)


def test_no_bandwidth_is_below_two_steps(spells):
    with pytest.raises(jd.DataError, match="Use 2 or more"):
        jd.kernel_hazard(spells, bandwidth=1.5, **COLUMNS)
    assert jd.kernel_hazard(spells, undersmooth=0.01, **COLUMNS).tidy().bandwidth.min() == 2


@pytest.mark.parametrize(
    "more", [{}, {"weights": "weight", "entry": "entry"}, {"given": {"age": [30, 50]}, "weights": "weight"}]
)
def test_bootstrap_errors_agree_with_analytic_ones(spells, smooth_spells, more):
    for data in (spells, smooth_spells):
        fits = [
            jd.kernel_hazard(data, at=[3, 10, 20], bandwidth=[4, 9], bootstrap=b, **more, **RANGE) for b in (None, 4000)
        ]
        assert_allclose(fits[1].tidy().std_error, fits[0].tidy().std_error, rtol=0.06)


def test_weighted_errors_are_the_infinitesimal_jackknife(smooth_spells):
    data = smooth_spells[:100]
    time, event, weight, entry = arrays(data, "weight", "entry")
    expected = twin.jackknife_error(
        lambda w: twin.hazard(time, event, [5, 20], 8, 0, 30, weight=w, entry=entry), weight
    )
    fit = jd.kernel_hazard(data, weights="weight", entry="entry", at=[5, 20], bandwidth=8, **RANGE)
    assert_allclose(fit.tidy().std_error, expected, rtol=1e-6)


def test_the_conditional_hazard_is_equation_a4(smooth_spells):
    time, event, entry, age = arrays(smooth_spells, "entry", "age")
    near, fine = np.maximum(1 - ((age - 35) / 6) ** 2, 0), 2 + (np.arange(28_000) + 0.5) / 1000
    exposure = np.array([near[(entry < s) & (time >= s)].sum() for s in fine])
    counted = near * event * (time >= 2) * (time <= 30)
    expected = [
        twin.kernel("epanechnikov", t, time, 5, 2, 30)
        @ counted
        / (twin.kernel("epanechnikov", t, fine, 5, 2, 30) @ exposure / 1000)
        for t in (2, 4, 15, 30)
    ]
    arguments = {"at": [2, 4, 15, 30], "start": 2, "stop": 30, "bandwidth": 5, "entry": "entry", **COLUMNS}
    table = jd.kernel_hazard(smooth_spells, given={"age": 35}, given_bandwidth=6, **arguments).tidy()
    assert_allclose(table.estimate, expected, rtol=1e-4)
    assert list(table.columns[:4]) == ["term", "age", "time", "bandwidth"]


@pytest.mark.parametrize("whole_days", [False, True])
def test_conditional_hazards_recover_a_known_effect(whole_days):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 60_000)
    rate = 0.03 * np.exp(0.8 * x)
    duration = rng.geometric(rate) if whole_days else rng.exponential(1 / rate)
    data = pd.DataFrame({"time": np.minimum(duration, 40), "event": duration <= 40, "x": x})
    table = jd.kernel_hazard(data, given="x", at=[1, 15], bandwidth="global", **RANGE).tidy()
    assert_allclose(table.x.unique(), [-0.5, 0, 0.5], atol=0.02)
    assert (abs(table.estimate - 0.03 * np.exp(0.8 * table.x)) < 3.5 * table.std_error).all()


@pytest.mark.parametrize("rule", ["local", "global", "cv"])
def test_rules_recover_the_true_hazard_whatever_the_scale_of_the_weights(rule):
    design = jd.simulate.Register(effect=0)
    data, at = design.sample(50_000).assign(w=1000.0), np.arange(30, 700, 30)
    plain, scaled = (
        jd.kernel_hazard(data, time="days", event="found_job", at=at, bandwidth=rule, weights=w) for w in (None, "w")
    )
    assert_allclose(plain.tidy().estimate, design.hazard(at), rtol=0.15)
    pd.testing.assert_frame_equal(plain.tidy(), scaled.tidy())


def test_the_hazard_is_missing_beyond_the_data_and_edges_warn(spells):
    table = jd.kernel_hazard(spells, at=[10, 500], bandwidth=5, **COLUMNS).tidy()
    assert table.estimate.isna().tolist() == [False, True]
    with pytest.warns(jd.EstimationWarning, match="upper edge of the grid"):
        jd.kernel_hazard(spells, bandwidth="global", bandwidths=[2, 2.2], **COLUMNS)
