"""Both forms of the solver on Poisson regressions, where a linear program says which maxima are infinite."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from jaxdur.core.regression.maximise import Probe, Status, maximise
from jaxdur.estimators.common.regression.newton import newton


def sample(rng, width, rows_each=4):
    """Rare categories, in columns that are mixed so that no infinite direction is one parameter's."""
    dummies = np.repeat(np.eye(width), rows_each, axis=0)
    mixing = np.linalg.qr(rng.normal(size=(width, width)))[0]
    return dummies @ mixing, rng.poisson(0.6, len(dummies))


def fitted(x, y, weights=1.0):
    def at(b):
        mean = np.exp(np.minimum(x @ b, 300))
        value = (weights * (y * (x @ b) - mean)).sum()
        return SimpleNamespace(value=value, gradient=weights * (y - mean) @ x, information=x.T * (weights * mean) @ x)

    return newton(at, np.zeros(x.shape[1]), np.abs(x).max(axis=0))


def is_infinite(x, y):
    """Whether some direction lowers the index of rows without events, and moves no other."""
    none, some = x[y == 0], x[y > 0]
    return linprog(none.sum(axis=0), none, np.zeros(len(none)), some, np.zeros(len(some)), (-1, 1)).fun < -1e-6


@given(st.integers(0, 9999), st.integers(2, 9))
def test_it_tells_a_maximum_from_an_infinite_direction(seed, width):
    x, y = sample(np.random.default_rng(seed), width)
    found = fitted(x, y)
    assert found.status is (Status.INFINITE if is_infinite(x, y) else Status.MAXIMUM)
    assert_allclose(np.exp(x @ found.parameters), np.repeat(y.reshape(width, -1).mean(axis=1), 4), atol=1e-6)


def test_a_likelihood_that_cannot_be_climbed_is_a_failure():
    def at(b):
        return SimpleNamespace(value=-np.inf if b.any() else 0.0, gradient=np.ones(1), information=np.eye(1))

    assert newton(at, np.zeros(1), np.ones(1)).status is Status.FAILED


def test_the_maximum_is_statsmodels():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.lognormal(0, 1, (500, 2)))
    y = rng.poisson(np.exp(x @ [1, -0.5, -0.01]))
    found, expected = fitted(x, y), sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-13)
    assert_allclose(found.parameters, expected.params)
    assert_allclose(found.curvature.inverse, expected.cov_params(), rtol=1e-5)


@pytest.mark.parametrize(("width", "rows_each"), [(5, 5), (70, 10)])
def test_each_replicate_gets_the_status_and_the_estimates_of_its_own_fit(width, rows_each, x64):
    rng = np.random.default_rng(1)
    x, y = sample(rng, width, rows_each)
    y[::rows_each] += 1
    whole, weights = fitted(x, y), rng.poisson(1.0, (len(y), 40))
    rates = x[::rows_each]
    probe = Probe(whole.curvature.root, np.linalg.norm(rates @ whole.curvature.root, axis=1))
    start = jnp.repeat(whole.parameters[:, None], 40, axis=1)
    found = maximise(
        lambda b: (None, x.T @ (weights * (y[:, None] - jnp.exp(x @ b)))),
        start,
        whole.curvature.inverse,
        1e-5,
        probe=probe,
    )
    estimates, status = found.estimates(lambda b: rates @ b, probe)
    events, exposure = (each.reshape(width, rows_each, -1).sum(axis=1) for each in (weights * y[:, None], weights))
    assert 3 < (events == 0).any(axis=0).sum() < 37
    assert_allclose(status, np.where((events == 0).any(axis=0), Status.INFINITE, Status.MAXIMUM))
    assert_allclose(estimates, np.log(np.where(events > 0, events, np.nan) / np.maximum(exposure, 1)), atol=2e-3)


@pytest.mark.parametrize(("slope", "flat", "failed"), [(1e-4, True, False), (1e-4, False, True), (2e-3, True, True)])
def test_a_search_that_creeps_beside_a_flat_direction_has_arrived(slope, flat, failed):
    point = SimpleNamespace(value=-1e4, gradient=np.array([slope, 0]), information=np.diag([1.0, 1 - flat]))
    assert (newton(lambda _: point, np.zeros(2), np.ones(2)).status is Status.FAILED) == failed
