import os
import sys
from functools import wraps

import jax
import numpy as np
import pytest

import jaxdur as jd
from jaxdur.engine import progress
from jaxdur.engine.compiling import Program, disk_cache, memory_maps
from jaxdur.jobs.throughput import WORKLOADS


def scaled(factor, values):
    traced.append(factor)
    return factor * values


traced = []


def in_a_new_process(factor=2):
    """A new Program remembers as little as one."""
    traced.clear()
    return Program(wraps(scaled)(lambda *given: scaled(*given)), (0,), False)(factor, np.arange(3.0)).tolist(), bool(
        traced
    )


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDUR_CACHE", str(tmp_path))
    return tmp_path / "programs"


def test_a_program_is_traced_once_and_jaxs_settings_are_left_alone(folder):
    assert [in_a_new_process(k) for k in (2, 2, 3)] == [([0, 2, 4], True), ([0, 2, 4], False), ([0, 3, 6], True)]
    assert len(list(folder.iterdir())) == 2 and jax.config.jax_compilation_cache_dir is None


@pytest.mark.skipif(not memory_maps.share_in_use(), reason="this system does not list a process's memory maps")
@pytest.mark.parametrize("foreign", [False, True])
def test_a_long_run_of_new_programs_does_not_use_up_the_memory_maps(folder, monkeypatch, foreign):
    factor = type("Factor", (int,), {"foreign": foreign})
    program = Program(lambda factor, values: jax.numpy.sort(int(factor) * values).cumsum(), (0,), False)

    def growth(factors):
        before = memory_maps.share_in_use()
        assert [program(factor(k), np.arange(3.0)).tolist()[-1] for k in factors] == [3 * k for k in factors]
        return memory_maps.share_in_use() - before

    growth([1])
    monkeypatch.setattr("jaxdur.engine.compiling._MOST_MAPS", 1)
    assert growth(range(2, 12)) > 0
    monkeypatch.setattr("jaxdur.engine.compiling._MOST_MAPS", 0)
    assert growth(range(12, 22)) < 0


@pytest.mark.parametrize("damage", [lambda stored: b"", lambda stored: stored[:-9] + b"123456789"])
def test_a_damaged_program_is_compiled_again(folder, damage):
    in_a_new_process()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [in_a_new_process() for _ in range(2)] == [([0, 2, 4], True), ([0, 2, 4], False)]


@pytest.mark.parametrize("place", ["off", "a file", "writable by all"])
def test_a_cache_that_is_off_or_unusable_costs_only_time(folder, monkeypatch, place):
    if place == "off":
        monkeypatch.setenv("JAXDUR_CACHE", "off")
    elif place == "a file":
        folder.write_text("")
    else:
        folder.mkdir()
        folder.chmod(0o777)
    assert [in_a_new_process() for _ in range(2)] == [([0, 2, 4], True)] * 2


@pytest.mark.parametrize("mishap", ["upgrade", "no serialiser", "no owners", "writable file"])
def test_a_cache_that_cannot_be_trusted_is_neither_read_nor_a_cause_of_errors(folder, monkeypatch, mishap):
    in_a_new_process()
    monkeypatch.setattr(disk_cache.pickle, "loads", lambda *_: pytest.fail("A program was unpickled"))
    if mishap == "upgrade":
        monkeypatch.setattr(disk_cache, "source_files", lambda: disk_cache.IMPORTED_SOURCE[1:])
    elif mishap == "no serialiser":
        monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    elif mishap == "no owners":
        monkeypatch.delattr(os, "getuid")
    else:
        next(folder.iterdir()).chmod(0o666)
    assert [in_a_new_process(k) for k in (2, 3)] == [([0, 2, 4], True), ([0, 3, 6], True)]
    assert len(list(folder.iterdir())) == 1 + (mishap == "writable file")


def test_the_programs_used_longest_ago_make_room(folder, monkeypatch):
    def compiled_a_day_later(factor):
        """File times advance in steps, so two uses in quick succession could tie."""
        for path in folder.iterdir():
            earlier = path.stat().st_mtime - 86_400
            os.utime(path, (earlier, earlier))
        return in_a_new_process(factor)[1]

    in_a_new_process(2)
    monkeypatch.setattr(disk_cache, "LARGEST_BYTES", 2.5 * next(folder.iterdir()).stat().st_size)
    assert [compiled_a_day_later(k) for k in (3, 2, 4, 2, 3)] == [True, False, True, False, True]


def test_a_users_function_is_not_kept(folder):
    for factor in (1.0, 2.0):
        fit = jd.bootstrap(lambda x, weights, factor=factor: factor * weights @ x / weights.sum(), np.ones(50), 8)
        assert np.allclose(fit.replicates, factor)


@pytest.mark.parametrize("name", WORKLOADS)
def test_an_analytic_call_compiles_nothing(name, monkeypatch):
    design, arguments = WORKLOADS[name]
    data, seen = design.sample(1500, 0), []
    monkeypatch.setattr(Program, "bound", lambda *arguments: pytest.fail("A program was called"))

    def listen(event, duration, **details):
        seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        getattr(jd, name)(data, **arguments, bootstrap=0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not seen


@pytest.mark.parametrize(("seconds", "told"), [(0.5, 0), (5, 1)])
def test_a_long_run_gives_its_advice_once_and_early(seconds, told, monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.progress_bar(999, advice="Try bootstrap=0.") as advance:
        for taken in (30, *[seconds] * 5):
            now[0] += taken
            advance(32)
    assert capsys.readouterr().err.count("Try bootstrap=0.") == told
