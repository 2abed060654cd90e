import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxdur.engine.weights import poisson
from jaxdur.engine.weights.bits import Chunk, splitmix, stream_key
from jaxdur.engine.weights.schemes import make_sampler


def draw(scheme, sizes, strata=None, replicates=20_000, first=0, stream=0):
    chunk = Chunk(stream_key(3, stream), np.arange(first, first + replicates, dtype=np.uint32))
    sampler = make_sampler(scheme, np.array(sizes), None if strata is None else np.array(strata))
    return np.asarray(sampler.draw(chunk))[: len(sizes)]


def test_splitmix_gives_the_published_sequence(x64):
    assert splitmix(np.uint64(0), np.arange(3)).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


@given(st.lists(st.floats(0, 1e6) | st.integers(0, 40), min_size=1, max_size=6))
def test_alias_tables_hold_the_poisson_probabilities(means):
    tables = poisson.poisson_tables(np.array(means, float))
    for mean, offset, mask, lowest in zip(means, *(column[0].astype(int) for column in tables[1:]), strict=True):
        entries, width = tables.entries[offset : offset + mask + 1].astype(int), mask + 1
        own = entries // width
        mass = own + np.bincount(entries & mask, 2**32 // width - own, width)
        assert_allclose(mass / 2**32, stats.poisson.pmf(lowest + np.arange(width), mean), atol=2**-31)


def test_poisson_draws_have_the_right_law_and_are_independent():
    sizes = [1, 1, 2, 17, 900, 3_000_000_000]
    draws = draw("poisson", sizes).astype(float)
    assert stats.kstest((draws[-1] - 3e9) / 3e9**0.5, "norm").pvalue > 0.001
    assert_allclose(draws.var(axis=1), sizes, rtol=0.05)
    assert_allclose(np.bincount(draws[0].astype(int))[:4] / 20_000, stats.poisson.pmf(range(4), 1), atol=0.012)
    others = np.vstack([draws[:, 1:], draws[:, :-1], draw("poisson", sizes, stream=1)[:, 1:]])
    assert np.abs(np.corrcoef(others) - np.eye(18)).max() < 0.03


def test_many_huge_counts_are_split_into_layers():
    sizes = 10_000_000 + 997 * np.arange(256)
    assert len(poisson.poisson_tables(sizes.astype(float)).offset) > 1
    standardised = (draw("poisson", sizes, replicates=400) - sizes[:, None]) / np.sqrt(sizes[:, None])
    assert stats.kstest(standardised.ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize("scheme", ["multinomial", "bayesian", "poisson"])
def test_strata_keep_their_size_and_give_an_unbiased_variance(scheme):
    sizes, strata = np.array([1, 2, 3, 1, 700, 5000]), np.array([0, 0, 0, 1, 1, 1])
    draws = draw(scheme, sizes, strata)
    for stratum in (0, 1):
        own, total = draws[strata == stratum], sizes[strata == stratum].sum()
        share = sizes[strata == stratum] / total
        assert_allclose(own.sum(axis=0), total)
        assert_allclose(own.mean(axis=1), total * share, rtol=0.025)
        assert_allclose(own.var(axis=1), total / (total - 1) * total * share * (1 - share), rtol=0.06)


def test_bayesian_weights_are_dirichlet():
    draws = draw("bayesian", [1, 2, 30]) / 33
    for share, size in zip(draws, [1, 2, 30], strict=True):
        assert stats.kstest(share, stats.beta(size, 33 - size).cdf).pvalue > 0.001


@pytest.mark.parametrize("scheme", ["poisson", "multinomial", "bayesian"])
def test_a_draw_does_not_depend_on_its_neighbours(scheme):
    sizes = [1, 4, 800]
    assert_array_equal(draw(scheme, sizes, replicates=5, first=7), draw(scheme, sizes)[:, 7:12])
