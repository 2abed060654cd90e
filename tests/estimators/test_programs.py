"""What can be checked about compilation and GPUs on a machine without one."""

import re

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.engine import compiling, devices
from jaxdur.jobs.throughput import WORKLOADS, prepare_workload

SPELLS = 3600
VARIANTS = [
    ("kaplan_meier", {"median": True, "bootstrap": jd.Bootstrap(8, scheme="multinomial")}),
    ("kaplan_meier", {"propensity": "found_job ~ arm", "bootstrap": jd.Bootstrap(8, scheme="bayesian")}),
    ("kernel_hazard", {"bandwidth": "cv", "hazard_interval": "plain"}),
    ("kernel_hazard", {"hazard_interval": "plain"}),
    ("dynamic_iv", {"bandwidth": 5, "given": {"time": 30}, "given_bandwidth": 50}),
    ("mph", {"mass_points": 2, "restarts": 1}),
    ("iv_rank", {"exact": True, "cuts": [11], "efficient": True, "degree": 0}),
    ("two_stage_rank", {"exact": True}),
    ("dynamic_ipw", {"pooled": True, "censoring": "x1"}),
    ("dynamic_ipw", {"method": "blocking", "blocks": 3}),
]


@pytest.mark.parametrize(("name", "variant"), [(name, {}) for name in WORKLOADS] + VARIANTS, ids=str)
def test_every_program_lowers_for_cuda_without_calling_the_host(name, variant, monkeypatch):
    calls, original = {}, compiling.Program.__call__

    def record(program, *arguments):
        calls[program, *(arguments[k] for k in program.static)] = arguments
        if prepared is None:
            return original(program, *arguments)
        with jax.enable_x64(True):  # The replicates' values are not needed, so their programs are not compiled.
            shape = jax.jit(program.function, static_argnums=program.static).eval_shape(*arguments)
        return np.ones(shape.shape, shape.dtype)

    monkeypatch.setattr(compiling.Program, "__call__", record)
    prepared = None
    prepared = prepare_workload(name, SPELLS, 8, **variant)
    prepared.run()
    assert calls
    for (program, *_), arguments in calls.items():
        with jax.enable_x64(True):
            text = jax.export.export(jax.jit(program.function, static_argnums=program.static), platforms=["cuda"])(
                *arguments
            ).mlir_module()
        assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", text)


@pytest.mark.parametrize(
    ("name", "variant"),
    [(name, {}) for name in ("kaplan_meier", "kernel_hazard", "iv_rank", "two_stage_rank")]
    + [("dynamic_ipw", {"method": "blocking", "blocks": 3})],  # Weighting itself has one program for all devices.
    ids=str,
)
def test_the_gpu_branches_agree_with_the_cpu_ones(name, variant, monkeypatch):
    expected, taken = prepare_workload(name, SPELLS, 8, **variant).run().replicates, []

    def as_on_a_gpu(*arguments, cpu, default):
        taken.append(default)
        return default(*arguments)

    # Static arguments select programs, so new programs are needed for the other branch.
    def traced_afresh(program, *arguments):
        with jax.enable_x64(True):
            return jax.jit(lambda *given: program.function(*given), static_argnums=program.static)(*arguments)

    prepared = prepare_workload(name, SPELLS, 8, bootstrap=jd.Bootstrap(8, chunk_size=8), **variant)
    monkeypatch.setattr(lax, "platform_dependent", as_on_a_gpu)
    monkeypatch.setattr(compiling.Program, "__call__", traced_afresh)
    assert_allclose(prepared.run().replicates, expected, rtol=1e-7, atol=1e-10)
    assert taken


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("name", WORKLOADS)
def test_similar_data_another_seed_or_more_groups_compile_nothing(name, compilations):
    design, arguments = WORKLOADS[name]
    prepare_workload(name, SPELLS, 8).run()
    compilations.clear()
    prepare_workload(name, SPELLS + 100, 8, sample_seed=1, bootstrap=jd.Bootstrap(20, seed=5)).run()
    getattr(jd, name)(
        design.sample(2 * SPELLS, 2).assign(half=np.arange(2 * SPELLS) % 2), by="half", bootstrap=8, **arguments
    )
    assert compilations == []
    jax.jit(lambda x: x + 1)(1)
    assert len(compilations) == 1


@pytest.mark.parametrize("name", WORKLOADS)
def test_float32_replicates_are_within_a_small_part_of_a_standard_error(name):
    single, double = (prepare_workload(name, SPELLS, 32, precision=p).run() for p in ("float32", "float64"))
    error = double.tidy().std_error.to_numpy()
    distance = np.sqrt(np.mean((single.replicates - double.replicates) ** 2, axis=0))[error > 0] / error[error > 0]
    assert 0 < distance.max() < 0.05


def test_chunks_are_sized_from_a_gpus_memory():
    class Gpu:
        platform = "gpu"

        def __init__(self, gigabytes):
            self.memory_stats = lambda: {"bytes_limit": gigabytes * 2**30}

    assert [devices.chunk_size(Gpu(size), 2**22, 2**20) for size in (4, 16)] == [32, 128]


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_asking_for_a_gpu_that_is_not_there_is_an_error(cli):
    with pytest.raises(jd.DataError, match="finds no gpu"):
        prepare_workload("kaplan_meier", 500, 8, device="gpu")
    assert cli("benchmark", "--device", "gpu")[0] == 2


def test_the_benchmark_command(cli):
    status, out, _ = cli("benchmark", "kaplan-meier", "--spells", 1000, "--replicates", 50, "--format", "csv")
    assert status == 0 and out.splitlines()[1].startswith("kaplan_meier,1000,50,")
