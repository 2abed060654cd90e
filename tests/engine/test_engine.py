import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from jaxdur.api.driver import prepare
from jaxdur.engine import devices, progress
from jaxdur.engine.intervals import summarise

KM = {"time": "time", "event": "event", "at": [5, 20, 50]}


def mean(arrays, weights):
    return weights @ arrays["x"] / weights.sum(), weights.sum() > 0


@pytest.mark.parametrize(
    "design", [{}, {"scheme": "multinomial", "strata": "region"}, {"scheme": "bayesian", "cluster": "firm"}]
)
def test_a_replicate_depends_only_on_the_data_the_seed_and_its_number(spells, design):
    def replicates(data, count, **more):
        return jd.kaplan_meier(data, by="arm", bootstrap=jd.Bootstrap(count, **design, **more), **KM).replicates

    many = replicates(spells, 700)
    assert_array_equal(replicates(spells, 30), many[:30])
    assert_allclose(replicates(spells, 30, chunk_size=7), many[:30], rtol=1e-13)
    assert_allclose(replicates(spells.sample(frac=1, random_state=0), 30), many[:30], rtol=1e-13)
    assert (replicates(spells, 30, seed=1) != many[:30]).all()


def test_two_devices_give_the_same_replicates_and_both_work(spells, python, tmp_path):
    spells.to_parquet(tmp_path / "spells.parquet")
    script = f"""
import jaxdur as jd
from jaxdur.engine import runner
used, original = set(), runner._of_draws
def spy(*arguments):
    def at_draws(draws, function=original(*arguments)):
        used.add((result := function(draws)).device.id)
        return result
    return at_draws
runner._of_draws = spy
jd.kaplan_meier("spells.parquet", bootstrap=1500, **{KM}).save("two.jaxdur")
assert used == {{0, 1}}
"""
    done = python("-c", script, cwd=tmp_path, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert done.returncode == 0, done.stderr
    two = jd.load(tmp_path / "two.jaxdur")
    assert two.metadata["device"] == "2 × cpu"
    assert_array_equal(two.replicates, jd.kaplan_meier(spells, bootstrap=1500, device="cpu", **KM).replicates)


def test_spells_collapse_to_cells():
    data = jd.simulate.Register().sample(200_000)
    plan = prepare(ESTIMATORS["kaplan_meier"], data, {"time": "days", "event": "found_job", "bootstrap": 10}).plan()
    assert plan.streams[0].units <= 2 * 730


def test_chunks_fit_the_memory_budget():
    cpu = jax.devices("cpu")[0]
    for footprint in (10**3, 10**6, 10**7, 6 * 10**7):
        size = devices.cpu_chunk_size(cpu, footprint, footprint // 10)
        chunk_bytes = 8 * footprint * size
        assert chunk_bytes * devices.chunks_in_flight([cpu], chunk_bytes) <= devices.memory_budget(cpu)


@pytest.mark.parametrize("scheme", ["poisson", "multinomial", "bayesian"])
def test_clusters_are_drawn_whole_also_across_groups(spells, scheme):
    once = spells.assign(person=range(len(spells)))
    copies = pd.concat([once.assign(arm="a"), once.assign(arm="a"), once.assign(arm="b")])
    fit = jd.kaplan_meier(copies, by="arm", bootstrap=jd.Bootstrap(3000, scheme=scheme, cluster="person"), **KM)
    assert_allclose(fit.replicates[:, :6], fit.replicates[:, 6:])
    assert_allclose(fit.tidy().std_error[:3], jd.kaplan_meier(once, **KM).tidy().std_error[:3], rtol=0.06)


@pytest.mark.parametrize("scheme", ["poisson", "multinomial", "bayesian"])
def test_strata_remove_the_variance_between_them(scheme):
    stratum = np.arange(400) % 2
    x = 100 * stratum + np.random.default_rng(0).normal(size=400)
    fit = jd.bootstrap(mean, {"x": x}, jd.Bootstrap(4000, scheme=scheme, strata=stratum))
    assert fit.tidy().std_error[0] == pytest.approx((x - 100 * stratum).std() / 20, rel=0.05)


def test_designs_that_cannot_be_resampled_are_named(spells):
    with pytest.raises(jd.DataError, match="'firm' spans several strata"):
        jd.kaplan_meier(spells, bootstrap=jd.Bootstrap(10, cluster="firm", strata="arm"), **KM)
    with pytest.raises(jd.DataError, match="one cluster"):
        jd.kaplan_meier(spells.assign(firm=1), bootstrap=jd.Bootstrap(10, cluster="firm"), **KM)
    with pytest.warns(jd.EstimationWarning, match="only 4 clusters"):
        jd.kaplan_meier(spells, bootstrap=jd.Bootstrap(10, cluster="region"), **KM)
    with pytest.warns(jd.EstimationWarning, match="single cluster"):
        jd.kaplan_meier(spells, bootstrap=jd.Bootstrap(10, cluster="firm", strata="firm"), **KM)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_intervals_follow_their_definitions(level):
    values = np.random.default_rng(0).gamma(3, size=(4, 999))
    values[1, :50] = np.nan
    estimate, tails, z = np.full(4, 2.5), [(1 - level) / 2, (1 + level) / 2], stats.norm.ppf((1 + level) / 2)
    for i, row in enumerate(values):
        row = row[np.isfinite(row)]
        shift = 2 * stats.norm.ppf((row < 2.5).mean())
        expected = {
            "percentile": np.quantile(row, tails),
            "basic": 5 - np.quantile(row, tails)[::-1],
            "normal": 2.5 + np.array([-z, z]) * row.std(ddof=1),
            "bias-corrected": np.quantile(row, stats.norm.cdf([shift - z, shift + z])),
        }
        for name, ends in expected.items():
            summary = summarise(estimate, values, np.full(4, -1), level, name)
            assert_allclose([summary.conf_low[i], summary.conf_high[i]], ends)


def test_a_band_holds_the_stated_share_of_whole_curves():
    curves = np.random.default_rng(0).normal(size=(60, 8000)).cumsum(axis=0)
    curves[0] = 0
    summary = summarise(np.zeros(60), curves, np.repeat([0, 1], 30), 0.9, "percentile")
    inside = (curves >= summary.band_low[:, None]) & (curves <= summary.band_high[:, None])
    assert inside[:30].all(axis=0).mean() == pytest.approx(0.9, abs=0.002)
    assert inside[30:].all(axis=0).mean() == pytest.approx(0.9, abs=0.002)


@pytest.mark.parametrize(("watched", "share", "has_interval"), [(3, np.exp(-3), True), (1, np.exp(-1), False)])
def test_failed_replicates_are_counted_and_reported(watched, share, has_interval):
    def fragile(x, weights):
        return weights @ x / weights.sum(), weights[:watched].sum() > 0

    with pytest.warns(jd.EstimationWarning) as caught:
        fit = jd.bootstrap(fragile, np.arange(50.0), 4000)
    assert "of 4,000 replicates failed" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert (
        fit.diagnostics["failed_replicates"] == np.isnan(fit.replicates).sum() == pytest.approx(4000 * share, rel=0.2)
    )
    assert np.isfinite(fit.tidy().conf_low[0]) == has_interval


def test_a_users_statistic_matches_the_textbook():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=2000), "firm": rng.choice(list("abcdefghijklmnopqrstuvwxyz"), 2000)})
    frame["y"] = 1 + 2 * frame.x + rng.normal(size=2000)

    def least_squares(columns, weights):
        design = jnp.stack([jnp.ones_like(weights), columns["x"]])
        return jnp.linalg.solve(design * weights @ design.T, design * weights @ columns["y"])

    table = jd.bootstrap(least_squares, frame, 2000, terms=["intercept", "slope"]).tidy().set_index("term")
    assert_allclose(table.estimate, np.polyfit(frame.x, frame.y, 1)[::-1], rtol=1e-12)
    assert_allclose(table.std_error, 2000**-0.5, rtol=0.08)
    assert jd.bootstrap(least_squares, frame, jd.Bootstrap(20, cluster="firm")).replicates.shape == (20, 2)
    with pytest.raises(jd.DataError, match="Pass it as units"):
        jd.bootstrap(mean, {"x": np.ones(3), "y": np.ones(4)})


def test_float32_replicates_are_close_and_no_global_setting_changes(spells):
    single, double = (jd.kaplan_meier(spells, bootstrap=50, precision=p, **KM) for p in ("float32", "float64"))
    assert 0 < np.abs(single.replicates - double.replicates).max() < 1e-5
    assert_array_equal(single.tidy().estimate, double.tidy().estimate)
    assert jnp.zeros(1).dtype == np.float32


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_in_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_DELAY_SECONDS", -1)
    with progress.progress_bar(10) as advance:
        advance(4)
    assert ("4/10" in stream.getvalue() and "left" in stream.getvalue()) if terminal else not stream.getvalue()
