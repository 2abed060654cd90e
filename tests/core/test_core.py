import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from jaxdur import core
from jaxdur.core.fast import exponential, products
from jaxdur.core.smoothing import smooth_exposure
from jaxdur.core.survival import curves_at
from tests.twins import curves as twin

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("shape", [(1,), (7,), (40, 3), (9, 2, 4)])
def test_running_sums_and_products(shape):
    values = np.random.default_rng(0).random(shape)
    assert_allclose(core.cumulative_sum(values), values.cumsum(axis=0))
    assert_allclose(core.cumulative_sum(values, reverse=True), values[::-1].cumsum(axis=0)[::-1])
    assert_allclose(core.cumulative_product(values), values.cumprod(axis=0))


@pytest.mark.parametrize("width", [0, 1, products.MOST_UNROLLED, products.MOST_UNROLLED + 1])
def test_narrow_and_wide_products_are_matrix_products(width):
    rng = np.random.default_rng(0)
    design, stack, values = rng.random((20, width)), rng.random((3, width, 4)), rng.random((20, 4))
    for left, right in ((design, stack[0]), (design, stack), (design.reshape(2, 10, width), stack[0])):
        assert_allclose(jax.jit(products.linear_index)(left, right), left @ right, rtol=1e-14, strict=True)
    assert_allclose(jax.jit(products.design_sums)(design, values), design.T @ values, rtol=1e-14, strict=True)


@pytest.mark.parametrize(("dtype", "reach"), [("float64", 700), ("float32", 80)])
def test_the_exponential_and_logistic_are_right_to_the_last_bits(dtype, reach):
    x = np.concatenate([np.linspace(-reach, reach, 100_001), np.linspace(-1, 1, 10_001), [np.nan]]).astype(dtype)
    bits = 4 * np.finfo(dtype).eps
    assert_allclose(jax.jit(exponential.exp)(x), np.exp(x), rtol=bits)
    assert_allclose(jax.jit(exponential.logistic)(x), expit(x), rtol=bits)
    assert_allclose(jax.jit(jax.vmap(jax.grad(exponential.exp)))(x), np.exp(x), rtol=bits)
    assert_allclose(exponential.logistic(jnp.array([-np.inf, -1e30, 1e30, np.inf], dtype)), [0, 0, 1, 1], atol=1e-300)


def test_the_exponential_less_one_keeps_its_digits_near_zero():
    sizes = np.concatenate([np.geomspace(1e-300, 700, 10_001), np.linspace(0, 2, 10_001)])
    x = np.concatenate([sizes, -sizes, [-np.inf, np.nan]])
    assert_allclose(jax.jit(exponential.expm1)(x), np.expm1(x), rtol=4 * np.finfo(float).eps)
    assert_allclose(jax.jit(jax.vmap(jax.grad(exponential.expm1)))(x), np.exp(x), rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize(("dtype", "reach"), [("float64", 700), ("float32", 80)])
def test_the_logarithm_is_right_to_the_last_bits(dtype, reach):
    x = np.exp(np.concatenate([np.linspace(-reach, reach, 100_001), np.linspace(-1, 1, 10_001)])).astype(dtype)
    bits = 4 * np.finfo(dtype).eps
    assert_allclose(jax.jit(exponential.log)(x), np.log(x), rtol=bits)
    assert_allclose(jax.jit(jax.vmap(jax.grad(exponential.log)))(x), 1 / x, rtol=bits)
    zero, *others = exponential.log(jnp.array([0, 1, np.inf, np.nan], dtype))
    assert zero < -700
    assert_allclose(others, [0, np.inf, np.nan])


def test_the_product_limit_can_be_jitted_mapped_and_differentiated():
    def last(exits):
        return core.product_limit(core.hazard_increments(exits, core.at_risk(exits, jnp.array([0.0, 0, 4]))))[-1]

    exits = jnp.array([[1.0, 2, 3], [0, 0, 4]])
    assert_allclose(jax.jit(jax.vmap(last))(exits), [0.4, 0.5])
    assert_allclose(jax.grad(last)(exits[0]), [-0.04] * 3)


@pytest.mark.parametrize("name", twin.POWERS)
def test_kernels_are_muller_and_wangs(name):
    at, times = np.array([0, 0.3, 1.9, 5, 8.5, 10]), np.linspace(0.001, 9.999, 500)
    window = core.kernel_window(core.Kernel(name), core.Support(0.0, 10.0), at[:, None], 2.0)
    assert_allclose(core.kernel_weights(window, times), [twin.kernel(name, t, times, 2, 0, 10) for t in at], atol=1e-10)


@pytest.mark.parametrize("local_linear", [False, True])
@pytest.mark.parametrize("name", twin.POWERS)
@given(at=st.floats(0.5, 20.5), bandwidth=st.floats(2, 40))
def test_lattice_weights_sum_to_one_with_no_first_moment(name, local_linear, at, bandwidth):
    points, support = np.arange(1.0, 21), core.Support(0.5, 20.5, 1.0, 1.0)
    weights = core.kernel_weights(core.kernel_window(core.Kernel(name, local_linear), support, at, bandwidth), points)
    assert weights.sum() == pytest.approx(1, abs=1e-8)
    assert weights @ (points - at) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("name", twin.POWERS)
@pytest.mark.parametrize("columns", [1, 3])
def test_running_moments_do_not_cancel_far_from_zero_or_over_a_wide_grid(name, columns):
    rng = np.random.default_rng(2)
    times, mass = np.sort(rng.uniform(5000, 6000, 3000)), rng.random((3000, 3))
    at, bandwidth = rng.uniform(5000, 6000, (60, 1)), np.exp(rng.uniform(np.log(0.8), np.log(400), (60, columns)))
    window = core.kernel_window(core.Kernel(name), core.Support(5000.0, 6000.0), at, bandwidth)
    bandwidth = np.broadcast_to(bandwidth, (60, 3))
    expected = [
        [twin.kernel(name, at[q, 0], times, bandwidth[q, r], 5000, 6000) @ mass[:, r] for r in range(3)]
        for q in range(60)
    ]
    assert_allclose(jax.jit(core.smooth, static_argnums=3)(times, mass, window, 512), expected, rtol=1e-7, atol=1e-8)


def test_smoothed_exposure_is_the_integral():
    times, at_risk = np.array([0, 1.2, 2.5, 4.4, 6]), np.array([[5.0], [5], [7], [3], [2]])
    at, fine = np.array([0, 1, 3.3, 6]), (np.arange(60_000) + 0.5) / 10_000
    window = core.kernel_window(core.Kernel(), core.Support(0.0, 6.0), at[:, None], 2.0)
    expected = [
        twin.kernel("epanechnikov", t, fine, 2, 0, 6) @ at_risk[np.searchsorted(times, fine), 0] / 1e4 for t in at
    ]
    assert_allclose(smooth_exposure(times, at_risk, 0.0, window)[:, 0], expected, rtol=1e-6)


compiled_curves_at = jax.jit(curves_at)


@given(st.integers(0, 99), st.lists(st.integers(0, 63), min_size=4, max_size=4))
def test_curves_at_a_few_slots_are_those_of_the_whole_curves(seed, slots):
    exits, withdrawals = np.random.default_rng(seed).poisson(0.3, (2, 64, 3)) * np.array([1, 0.37, 0])
    present = (exits + withdrawals)[::-1].cumsum(axis=0)[::-1]
    increments = exits / np.where(present > 0, present, 1)
    with jax.enable_x64(True):
        survival, hazard, seen = compiled_curves_at(exits, withdrawals, np.array(slots))
    assert_allclose(survival, np.cumprod(1 - increments, axis=0)[slots], atol=1e-12)
    assert_allclose(hazard, np.cumsum(increments, axis=0)[slots], atol=1e-12)
    assert seen.tolist() == [True, True, False]
