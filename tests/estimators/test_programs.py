"""What can be checked about compilation and GPUs on a machine without one."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxdur as jd
from jaxdur.api.driver import prepare
from jaxdur.api.registry import ESTIMATORS
from jaxdur.engine import compiling, devices
from jaxdur.engine.runner import Runner
from jaxdur.jobs.throughput import WORKLOADS, prepare_workload
from tests.estimators.cox.samples import COLUMNS, claimants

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
    ("dynamic_ipw", {"period": 2, "starts": [1, 2], "horizon": 3, "versus": 3, "censoring": "x1", "support": "minmax"}),
]
OTHER_BRANCHES = [
    ("kaplan_meier", {"quantiles": [0.2, 0.5], "bootstrap": jd.Bootstrap(8, scheme="multinomial")}),
    (
        "dynamic_ipw",
        {"starts": [2, 3], "horizon": 4, "versus": 4, "censoring": "x1", "support": "minmax", "pooled": True},
    ),
]
BRANCH_OR_HOST = r"callback|stablehlo\.(send|recv|infeed|outfeed|case|if)\b"


def lowered(prepared, monkeypatch):
    """The text of each program of a chunk, as it is lowered for CUDA."""
    texts = []

    def lower(program, *arguments):
        with jax.enable_x64(True):
            exported = jax.export.export(program.jitted(arguments), platforms=["cuda"])(*arguments)
        texts.append(exported.mlir_module())
        return lambda _: jax.device_put(np.ones(exported.out_avals[0].shape, exported.out_avals[0].dtype))

    with monkeypatch.context() as patch, devices.shaped_for("gpu"):
        patch.setattr(compiling.Program, "bound", lower)
        Runner(replace(prepared.plan(), chunk_size=8)).run(0, 8)
    return "".join(texts)


@pytest.mark.parametrize(("name", "variant"), [(name, {}) for name in WORKLOADS] + VARIANTS, ids=str)
def test_every_program_lowers_for_cuda_without_a_branch_or_a_call_to_the_host(name, variant, monkeypatch):
    text = lowered(prepare_workload(name, SPELLS, 8, **variant), monkeypatch)
    assert "func.func public @main" in text
    assert not re.search(BRANCH_OR_HOST, text)
    if (name, variant) == ("dynamic_ipw", {}):  # The solver of all logits, and the periods followed.
        assert text.count("stablehlo.while") == 2


@pytest.mark.parametrize(("name", "variant"), [(name, {}) for name in WORKLOADS] + OTHER_BRANCHES, ids=str)
def test_the_gpu_branches_agree_with_the_cpu_ones(name, variant):
    expected = prepare_workload(name, SPELLS, 8, **variant).run()
    with devices.shaped_for("gpu"):
        found = prepare_workload(name, SPELLS, 8, **variant).run()
    assert_allclose(found.replicates, expected.replicates, rtol=1e-7, atol=1e-10)
    assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("name", "more"), [("cox", {"stratify": "region", "entry": "entry"}), ("mph", {})])
def test_many_categories_suit_a_gpu_and_float32(name, more, monkeypatch):
    data = claimants(n=SPELLS, towns=70).assign(entry=lambda d: np.floor(d.time * (d.w - 0.5) / 2))

    def prepared(**own):
        return prepare(ESTIMATORS[name], data, COLUMNS | more | own | {"covariates": "x + C(town)", "bootstrap": 8})

    assert not re.search(BRANCH_OR_HOST, lowered(prepared(), monkeypatch))
    expected = prepared().run()
    with devices.shaped_for("gpu"):
        found = prepared(precision="float32").run()
    assert (np.abs(found.replicates - expected.replicates) < 0.05 * expected.tidy().std_error.to_numpy()).all()


@pytest.mark.gpu
@pytest.mark.parametrize(("name", "variant"), [(name, {}) for name in WORKLOADS] + VARIANTS, ids=str)
def test_a_gpu_agrees_with_the_cpu(name, variant):
    if jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU here")
    found, expected = (prepare_workload(name, SPELLS, 99, device=kind, **variant).run() for kind in ("gpu", "cpu"))
    assert "gpu" in found.metadata["device"]
    error = expected.tidy().std_error.to_numpy()
    assert (np.abs(found.tidy().estimate - expected.tidy().estimate) <= 0.01 * error + 1e-12)[error > 0].all()
    assert (np.sqrt(np.nanmean((found.replicates - expected.replicates) ** 2, axis=0)) < 0.1 * error)[error > 0].all()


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


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_asking_for_a_gpu_that_is_not_there_is_an_error(cli):
    with pytest.raises(jd.DataError, match="finds no gpu"):
        prepare_workload("kaplan_meier", 500, 8, device="gpu")
    assert cli("benchmark", "--device", "gpu")[0] == 2


def test_the_benchmark_command(cli):
    status, out, _ = cli("benchmark", "kaplan-meier", "--spells", 1000, "--replicates", 50, "--format", "csv")
    assert status == 0 and out.splitlines()[1].startswith("kaplan_meier,1000,50,")
