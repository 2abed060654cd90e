import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur import core
from tests.twins import ranks as twin

pytestmark = pytest.mark.usefixtures("x64")


def trial(seed, n=80, tied=False):
    rng = np.random.default_rng(seed)
    assigned, x, limit = rng.integers(0, 2, n), rng.normal(size=n), rng.uniform(5, 30, n)
    start = np.where(rng.random(n) < 0.1 + 0.7 * assigned, rng.uniform(0, 3, n), np.inf)
    untreated = rng.exponential(10, n) * np.exp(-0.3 * x)
    duration = np.minimum(untreated, start) + np.maximum(untreated - start, 0) * np.exp(-0.4)
    if tied:
        duration, limit, start, x = np.ceil(duration), np.ceil(limit), np.floor(start), np.sign(x)
    columns = {"time": np.minimum(duration, limit), "event": 1 * (duration <= limit), "assigned": assigned, "x": x}
    return pd.DataFrame(columns | {"censor_at": limit, "treated_at": np.where(start < columns["time"], start, np.nan)})


def score_of(data, weights=None, bins=None):
    waited = np.fmin(data.time, data.treated_at).to_numpy()
    spells = waited, data.time.to_numpy() - waited, data.event.to_numpy(), data.censor_at.to_numpy()

    def score(parameters):
        logs, exited = core.transformed_durations(parameters[0], *spells, index=parameters[1] * data.x.to_numpy())
        return core.log_rank_score(logs, exited, data[["assigned", "x"]].to_numpy(), weights, bins)

    return score


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([-0.7, 0.0, 0.3]), st.sampled_from([-0.2, 0.0, 0.5]))
def test_the_exact_score_is_its_twins(seed, tied, effect, slope):
    data, weights = trial(seed, tied=tied), np.random.default_rng(seed).poisson(1.0, 80) * 1.0
    expected = twin.score(data, data[["x"]].to_numpy(), [effect], [slope], weight=weights)
    assert_allclose(score_of(data, weights)(np.array([effect, slope])), expected, atol=1e-9)


def test_the_binned_score_approaches_the_exact_one():
    data, point = trial(0, 3000), np.array([0.2, 0.1])
    exact = score_of(data)(point)
    coarse, fine = (np.abs(score_of(data, bins=bins)(point) - exact).max() for bins in (16, 4096))
    assert fine < 0.2 < coarse


@pytest.mark.parametrize("bins", [None, 1024])
def test_the_root_under_jit_and_vmap_is_iv_ranks(bins):
    data = trial(1, 3000)
    draws = np.vstack([np.ones(3000), np.random.default_rng(0).poisson(1.0, 3000)])
    joint = jax.jit(jax.vmap(lambda weights: core.solve_score(score_of(data, weights, bins), np.zeros(2))))(draws)
    assert joint.converged.all()
    model = {"time": "time", "event": "event", "assigned": "assigned", "treated_at": "treated_at", "covariates": "x"}
    for weights, root in zip(draws, joint.parameters, strict=True):
        fit = jd.iv_rank(data.assign(w=weights), censor_at="censor_at", counts="w", **model).tidy()
        assert (np.abs(root - fit.estimate.to_numpy()) < 0.1 * fit.std_error.to_numpy()).all()


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_single_root_is_bracketed_whichever_way_the_score_runs(sign):
    root, found = core.solve_score(lambda effect: sign * jnp.floor(10 * (effect - 2.34)) + sign / 2)
    assert found and root == pytest.approx(2.34, abs=1e-4)


def test_no_root_is_a_status():
    assert not core.solve_score(lambda effect: jnp.maximum(3 - effect, 0)).converged
