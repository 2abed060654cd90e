"""Chunks on an accelerator, running out of memory, and GPUs that do not start. A CPU stands in for the device."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from jaxdur.api.driver import prepare
from jaxdur.engine import compiling, devices
from jaxdur.engine.influence.bands import band_critical_value
from jaxdur.engine.intervals import summarise
from jaxdur.engine.runner import Runner

KM = {"time": "time", "event": "event", "at": [5, 20], "weights": "weight"}
OUT_OF_MEMORY = [
    jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes."),
    ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes."),
    jax.errors.JaxRuntimeError("INTERNAL: Failed to launch CUDA kernel: CUDA_ERROR_OUT_OF_MEMORY"),
    jax.errors.JaxRuntimeError("INTERNAL: Failed to allocate 1024 bytes for new constant"),
]


def prepared(spells, bootstrap=600):
    return prepare(ESTIMATORS["kaplan_meier"], spells, {**KM, "bootstrap": bootstrap})


@given(st.integers(2, 100_000), st.integers(1, 8), st.integers(0, 10_000))
def test_even_chunks_fit_and_waste_little(replicates, count, fitting):
    size = devices.even_chunk_size(replicates, count, fitting)
    rounds = -(-replicates // (size * count))
    assert 1 <= size <= max(min(fitting, 4096), 1) and rounds * count * size - replicates < 32 * rounds * count


def test_a_gpus_chunk_follows_the_replicates_and_the_compilers_memory(spells, monkeypatch):
    assert [devices.even_chunk_size(999, count, 10**6) for count in (1, 2)] == [1024, 512]
    with devices.shaped_for("gpu"):
        roomy = prepared(spells, 999).runner()
        monkeypatch.setattr(devices, "memory_budget", lambda _: roomy.compiled_bytes() // 2)
        monkeypatch.setattr(Runner, "_even_size", guess_too_high(Runner._even_size))
        cramped = prepared(spells, 999).runner()
        assert roomy.chunk_size == 1024 and 128 < cramped.chunk_size <= 256
        assert 2 * cramped.compiled_bytes() <= devices.memory_budget(None)


def guess_too_high(original):
    return lambda runner: original(runner) if hasattr(runner, "chunk_size") else 1024


@pytest.mark.parametrize("error", OUT_OF_MEMORY, ids=str)
def test_chunks_halve_when_the_device_runs_out(spells, monkeypatch, error):
    expected, original = prepared(spells).runner().run(0, 600), Runner._chunk

    def cramped(self, streams, replicates, apply):
        if len(replicates) > 128:
            raise error
        return original(self, streams, replicates, apply)

    def full(*arguments):
        raise error

    monkeypatch.setattr(Runner, "_chunk", cramped)
    runner = prepared(spells).runner()
    assert_allclose(runner.run(0, 600), expected, rtol=1e-13)
    assert runner.chunk_size == 128
    monkeypatch.setattr(jax, "device_put", full)
    with pytest.raises(MemoryError, match="no room for the data"):
        prepared(spells).runner()


def test_other_errors_are_not_taken_for_a_lack_of_memory():
    assert not devices.is_out_of_memory(jax.errors.JaxRuntimeError("INTERNAL: an illegal memory access"))
    with pytest.raises(Exception) as raised:
        jax.numpy.ones(2**50).block_until_ready()
    assert devices.is_out_of_memory(raised.value)


@pytest.mark.parametrize("interval", ["percentile", "basic", "normal", "bias-corrected"])
def test_intervals_and_bands_on_the_device_are_the_hosts(interval):
    replicates = np.random.default_rng(0).gamma(3, size=(7, 200)).round(1)
    replicates[1, :5], replicates[2, :50], replicates[3], replicates[4, 7] = np.nan, np.nan, 3, np.inf
    arguments = np.full(7, 3.0), replicates, np.array([0, 0, 0, 0, 1, 1, -1]), 0.9, interval
    expected, critical = summarise(*arguments), band_critical_value(np.eye(3) + 1, 0.9)
    with devices.shaped_for("gpu"):
        for ours, theirs in zip(summarise(*arguments), expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-12)
        assert band_critical_value(np.eye(3) + 1, 0.9) == pytest.approx(critical, rel=1e-12)


def test_a_gpu_that_fails_to_start_gives_jaxs_reason_and_a_warning(spells, monkeypatch, tmp_path, cli):
    cpu = jax.local_devices(backend="cpu")

    def local_devices(backend=None):
        if backend in ("gpu", "cuda"):
            raise RuntimeError("Backend 'cuda' failed to initialize: the driver is too old")
        return cpu

    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with pytest.raises(jd.DataError, match=r"the driver is too old.*cuda12"):
        jd.kaplan_meier(spells, device="gpu", **KM)
    monkeypatch.setattr(devices, "_DRIVER_FILES", [tmp_path])
    assert "NVIDIA driver, but JAX runs on the CPU" in prepared(spells).diagnostics["warnings"][0]
    assert "too old" in cli("devices")[2] and not devices.unused_gpu("cpu")
    monkeypatch.setattr(devices, "_DRIVER_FILES", [tmp_path / "none"])
    assert not prepared(spells).diagnostics["warnings"]


def test_a_retired_compiler_option_does_not_take_the_other_with_it(monkeypatch):
    monkeypatch.setattr(compiling, "_NO_LIBRARY_FUSIONS", ("xla_no_such_option", True))
    monkeypatch.setattr(compiling, "_OLDER_GENERATOR", ("xla_cpu_enable_fast_math", False))
    assert compiling._accepted(*compiling._OLDER_GENERATOR) and not compiling._accepted("xla_no_such_option", True)
    monkeypatch.setattr(jax, "jit", lambda function, **options: options)
    assert compiling.program()(abs).jitted((1,))["compiler_options"] == {"xla_cpu_enable_fast_math": False}
