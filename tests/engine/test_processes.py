"""jaxdur in a process that is not its own: forked, with threads, or with the user's settings of JAX."""

import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import jaxdur as jd
from jaxdur import core
from jaxdur.engine import threads
from jaxdur.jobs.throughput import WORKLOADS
from jaxdur.simulate.designs import DESIGNS

START = """
import warnings, jaxdur as jd
warnings.simplefilter("ignore")
spells, columns = jd.simulate.Register().sample(300), {"time": "days", "event": "found_job", "at": 100}
def resampled(_=None):
    try:
        return len(jd.kaplan_meier(spells, **columns, bootstrap=5).replicates)
    except jd.DataError as error:
        return error
"""


def test_analytic_calls_do_not_start_jax_so_they_work_where_it_cannot(python):
    script = """
from jaxdur.api import ESTIMATORS
from jaxdur.jobs.throughput import WORKLOADS
for name, (design, arguments) in WORKLOADS.items():
    on_host = name != "bandwidth_search"  # JAX differentiates its criterion, for bands and the covariance.
    bands = {"bands": on_host} if "bands" in ESTIMATORS[name].keywords else {}
    fit = getattr(jd, name)(design.sample(1500, 0), **arguments | bands | {"bootstrap": 0})
    assert fit.metadata["device"] == "cpu" and str(fit) and (not on_host or len(fit.covariance()))
jd.monte_carlo(jd.simulate.Register(), {"kaplan_meier": columns}, n=99, samples=2)
print(resampled())
"""
    done = python("-c", START + script, JAX_PLATFORMS="cuda", CUDA_VISIBLE_DEVICES="")
    assert "JAX_PLATFORMS allows only 'cuda'" in done.stdout, done.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_fork_works_until_jax_has_started_and_is_then_told_the_cure(python):
    script = """
import multiprocessing, jax.numpy, polars
def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(resampled).get(200), pool.apply_async(analytic).get(200))
def analytic(frame=polars.from_pandas(spells)):  # Polars has threads too, which a query would wait for.
    return len(jd.kaplan_meier(frame, **columns).tidy())
analytic()
in_a_fork()
jax.numpy.ones(3).sum()
in_a_fork()
"""
    before, after = python("-c", START + script).stdout.splitlines()
    assert before == "5 2" and "fork" in after and "get_context('spawn')" in after and after.endswith(" 2")


def test_the_users_own_settings_change_no_number(python):
    script = """
import jax
from jaxdur.engine.devices import shaped_for
for scheme in ("multinomial", "bayesian"):
    print(jd.kaplan_meier(spells, **columns, bootstrap=jd.Bootstrap(9, scheme=scheme)).replicates.tolist())
with shaped_for("gpu"):
    print(jd.kaplan_meier(spells, **columns, bootstrap=9).tidy().std_error.tolist())
print(jd.influence(lambda x, w: w @ x / w.sum(), spells.days).tidy().std_error.tolist())
"""
    strict = {"NUMPY_RANK_PROMOTION": "raise", "NUMPY_DTYPE_PROMOTION": "strict", "TRANSFER_GUARD": "disallow"}
    strict |= {"DEBUG_NANS": "1", "DEBUG_INFS": "1", "DEFAULT_MATMUL_PRECISION": "bfloat16", "ENABLE_X64": "0"}
    theirs = python("-c", START + script, JAXDUR_CACHE="off", **{f"JAX_{name}": v for name, v in strict.items()})
    assert theirs.returncode == 0, theirs.stderr
    assert theirs.stdout == python("-c", START + script).stdout


def test_the_public_array_programs_work_under_strict_promotion():
    def everything(weights):
        times, exited = jnp.arange(1.0, 9), jnp.arange(8) % 3 > 0
        exits = jnp.where(exited[:, None], weights, 0)
        steps = core.hazard_increments(exits, core.at_risk(exits, weights - exits))
        survival = core.product_limit(steps)
        window = core.kernel_window(core.Kernel(), core.Support(0.0, 8.0), times[2:5, None], jnp.array(3.0))

        def score(effect, bins=None):
            spells = core.transformed_durations(effect, times, times % 3, exited, 20.0)
            return core.log_rank_score(*spells, jnp.arange(8) % 2, weights[:, 0], bins)

        curves = (
            core.nelson_aalen(steps),
            core.median_duration(times, survival),
            core.restricted_mean(times, survival, 5),
        )
        kernels = core.smooth(times, steps, window), core.kernel_weights(window, times)
        return *curves, *kernels, score(0.1, 16), core.solve_score(score)[0]

    weights = np.linspace(1, 2, 16, dtype=np.float32).reshape(8, 2)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(everything)(weights)
        assert jax.config.jax_numpy_rank_promotion == "raise"
    for ours, expected in zip(found, jax.jit(everything)(weights), strict=True):
        assert_array_equal(ours, expected)


def test_calls_from_several_threads_give_what_they_give_in_turn():
    def fit(task):
        name, replicates = task
        design, arguments = WORKLOADS[name]
        return getattr(jd, name)(design.sample(1500, 0), **arguments, bootstrap=replicates).tidy().std_error

    tasks = [(name, replicates) for name in ("kaplan_meier", "cox", "kernel_hazard") for replicates in (0, 8, 8)]
    with ThreadPoolExecutor(len(tasks)) as pool:
        together = list(pool.map(fit, tasks))
    for task, errors in zip(tasks, together, strict=True):
        assert_allclose(errors, fit(task), rtol=1e-12)
    assert not jax.config.jax_enable_x64


def test_calls_that_overlap_give_numpy_its_threads_back(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        first, second = (threads.in_parallel(abs, range(3), 10**6) for _ in range(2))
        assert [next(first), next(second), *first, *second] == [0, 0, 1, 2, 1, 2]
        assert threadpool_info() == before


def peak_of_refusal(call):
    tracemalloc.start()
    try:
        with pytest.raises(jd.DataError, match="above the limit"):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_simulation_or_a_prediction_past_a_limit_takes_no_memory(spells):
    fit = jd.cox(spells, time="time", event="event", covariates="age")
    fit.predict({"age": 30})
    calls = [lambda design=design: design().sample(10**12, 0) for design in DESIGNS.values()]
    calls += [lambda: jd.simulate.Episodes(follow_up=10**9).sample(1000), lambda: jd.simulate.Claims(offices=10**12)]
    calls += [lambda ages=ages: fit.predict({"age": ages}) for ages in (range(10**12), np.broadcast_to(30.0, 10**12))]
    assert max(map(peak_of_refusal, calls)) < 2**20
