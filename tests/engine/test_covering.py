import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxdur.core.accumulate import within_runs
from jaxdur.engine import devices
from jaxdur.engine.covering import Covering, Sums, running_sums


def random_rows(rng, slots, rows=30):
    entered, last = np.sort(rng.integers(0, slots, (2, rows)), axis=0)
    entered = np.maximum(entered * (rng.random(rows) < 0.8), last - rng.integers(1, slots + 1))
    return entered, last, (entered < np.c_[:slots]) & (np.c_[:slots] <= last)


@given(st.integers(0, 9999), st.integers(2, 70), st.sampled_from([1, 30, 3000]))
def test_both_sums_keep_their_digits_whatever_the_risks(seed, slots, spread):
    rng = np.random.default_rng(seed)
    entered, last, covers = random_rows(rng, slots)
    index, by_row, by_slot = rng.normal(0, spread, len(last)), rng.random(len(last)), rng.random(slots)
    sums, used = Sums(Covering.of(entered, last, slots), index), covers.any(axis=1)
    risks = np.exp(np.where(covers, index - sums.shift[:, None], -np.inf))
    assert_allclose(sums.over_rows(by_row)[1:], (risks @ by_row)[1:], rtol=1e-9)
    assert (risks.sum(axis=1)[used] > 1e-30).all()
    assert_allclose(sums.over_slots(by_slot * used), by_slot @ risks, rtol=1e-9, atol=1e-200)


@given(st.integers(0, 9999), st.integers(2, 70))
def test_sums_over_each_rows_earlier_slots(seed, slots):
    rng = np.random.default_rng(seed)
    entered, last, covers = random_rows(rng, slots)
    by_row, by_slot = rng.random(len(last)), np.append(0, rng.random(slots - 1))
    own = covers * by_slot[:, None]
    found = Sums(Covering.of(entered, last, slots)).over_rows_of_earlier(by_row, by_slot)
    assert_allclose(found, covers * (own.cumsum(axis=0) - own) @ by_row, atol=1e-12)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("reverse", [False, True])
def test_running_sums_within_runs(platform, reverse, x64):
    rng = np.random.default_rng(0)
    values, carried = rng.normal(size=(50, 3)), np.append(rng.choice([0, 0.5, 1], 49), 0)
    sums, largest = values.copy(), values.copy()
    for k in reversed(range(49)) if reverse else range(49):
        source, target = (k + 1, k) if reverse else (k, k + 1)
        sums[target] += carried[k] * sums[source]
        largest[target] = np.maximum(largest[target], largest[source] if carried[k] else -np.inf)
    assert_allclose(running_sums(values, carried, reverse), sums)
    with devices.shaped_for(platform):
        assert_allclose(within_runs(jnp.asarray(values), carried[:, None], reverse), sums)
        assert_allclose(within_runs(jnp.asarray(values), carried[:, None], reverse, largest=True), largest)
