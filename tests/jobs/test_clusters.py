"""Real Dask workers on loopback, which die, join late or lose their scheduler."""

import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import jaxdur as jd
from jaxdur.api import ESTIMATORS
from jaxdur.api.driver import prepare
from jaxdur.engine import checkpoints
from jaxdur.engine.cluster import connection, dispatch
from jaxdur.engine.cluster.connection import connect, gpu_environment
from jaxdur.errors import ClusterError
from tests.jobs.test_jobs import ARGUMENTS, CURVE, saved, unbroken

MANY = 20_000


def after_each_range(tmp_path, action):
    class Watched(checkpoints.Checkpoints):
        def save(self, first, values):
            action()

    return Watched(tmp_path / "none", "", print)


def prepared(tmp_path):
    return prepare(ESTIMATORS["kaplan_meier"], tmp_path / "spells.csv", {"bootstrap": MANY, **ARGUMENTS}, True)


@pytest.fixture
def bare():
    """A scheduler without workers. Those that are added run in threads, which start at once."""
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "silence_logs": 50}
    settings |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with (
        LocalCluster(n_workers=0, processes=False, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False, timeout=2) as client,
    ):
        yield cluster, client


def test_local_workers_have_their_own_gpus_and_give_the_same_replicates_also_when_one_dies(
    cli, job, tmp_path, monkeypatch
):
    command, expected = job(CURVE.format(3000)), unbroken(tmp_path, MANY)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    before = dict(os.environ)
    with connect(2, None) as client:
        assert dict(os.environ) == before
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["4", "7"]
        pids = list(client.run(os.getpid).values())
        sockets = [c for pid in (os.getpid(), *pids) for c in psutil.Process(pid).net_connections()]
        assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}
        assert cli(*command, "--scheduler", client.scheduler.address)[0] == 0
        assert_array_equal(saved(tmp_path).replicates, expected[:3000])
        saboteur = after_each_range(tmp_path, lambda: len(pids) == 2 and os.kill(pids.pop(), signal.SIGKILL))
        assert_array_equal(prepared(tmp_path).run(saboteur, client).replicates, expected)
        assert len(pids) == 1
    assert dict(os.environ) == before


def test_gpus_are_shared_out():
    assert gpu_environment(list("0123"), 1, 2) == {"CUDA_VISIBLE_DEVICES": "1,3"}
    assert [gpu_environment(list("01"), k, 3).get("XLA_PYTHON_CLIENT_MEM_FRACTION") for k in range(3)] == [
        "0.375",
        None,
        "0.375",
    ]


def test_workers_that_come_late_are_waited_for_and_get_work(bare, job, tmp_path, capsys, monkeypatch):
    (cluster, client), _ = bare, job("")
    monkeypatch.setattr(dispatch, "_ROLL_CALL_SECONDS", 0.05)
    threading.Timer(2.6, cluster.scale, [1]).start()
    fit = prepared(tmp_path).run(
        after_each_range(tmp_path, lambda: (cluster.scale(2), client.wait_for_workers(2))), client
    )
    assert "has no workers" in capsys.readouterr().err
    assert_array_equal(fit.replicates, unbroken(tmp_path, MANY))
    assert all(worker.state.executed_count for worker in cluster.workers.values())
    study = {"estimators": {"kaplan_meier": {"time": "days", "event": "found_job", "at": 100}}, "n": 200, "samples": 9}
    here, there = (jd.monte_carlo(jd.simulate.Register(effect=0), client=c, **study) for c in (None, client))
    assert_array_equal(there.replicates, here.replicates)


def test_the_first_task_is_retried_the_device_is_the_workers_and_their_version_is_checked(bare, spells, monkeypatch):
    (cluster, client), tries = bare, []
    cluster.scale(1)

    def flaky(kind):
        tries.append(kind)
        if len(tries) == 1:
            raise OSError("A hiccup")
        return original(None)

    def on_workers_alone(kind):
        return original(kind) if threading.current_thread() is threading.main_thread() or kind != "gpu" else flaky(kind)

    original = dispatch.devices.local_devices
    monkeypatch.setattr(dispatch.devices, "local_devices", on_workers_alone)
    fit = jd.kaplan_meier(spells, bootstrap=50, device="gpu", client=client, **ARGUMENTS)
    assert len(tries) > 2 and fit.replicates.shape == (50, 4)
    monkeypatch.setattr(dispatch, "__version__", "9.9")
    with pytest.raises(ClusterError, match=rf"has jaxdur {jd.__version__} .* this is 9\.9"):
        jd.kaplan_meier(spells, bootstrap=50, client=client, **ARGUMENTS)


class Unreachable:
    """Its file is on this machine alone."""

    def sample(self, n, seed):
        if threading.current_thread() is not threading.main_thread():
            raise FileNotFoundError(2, "No such file or directory", "register.csv")
        return jd.simulate.Register().sample(n, seed)


def test_a_workers_own_error_is_reported_as_it_is(bare, monkeypatch):
    (cluster, client), curve = bare, {"time": "days", "event": "found_job", "at": 100}
    cluster.scale(1)
    monkeypatch.setattr(dispatch, "_MOST_TRIES", 2)
    with pytest.raises(jd.DataError, match=r"A worker met FileNotFoundError: .*register\.csv"):
        jd.monte_carlo(Unreachable(), {"kaplan_meier": curve}, n=50, samples=2, client=client)
    with pytest.raises(jd.DataError, match="no tpu device"):
        jd.monte_carlo(
            jd.simulate.Register(), {"kaplan_meier": curve | {"device": "tpu"}}, n=50, samples=2, client=client
        )


def test_a_scheduler_file_is_waited_for_and_the_login_node_needs_no_device(
    bare, python, cli, job, tmp_path, monkeypatch
):
    (cluster, _), path, command = bare, tmp_path / "scheduler.json", job(CURVE.format(30))
    cluster.scale(1)
    with monkeypatch.context() as patch:
        patch.setattr(connection, "_FILE_SECONDS", 0)
        status, _, error = cli(*command, "--scheduler-file", path)
    assert status == 2 and "scheduler.json does not exist" in error
    assert "Give either" in cli(*command, "--scheduler-file", path, "--workers", 1)[2]
    with monkeypatch.context() as patch:
        patch.setattr(connection, "tell", lambda _: path.write_text(json.dumps({"address": cluster.scheduler_address})))
        with connect(None, None, path) as client:
            assert client.scheduler.address == cluster.scheduler_address
    done = python("-m", "jaxdur", *command, "--scheduler-file", path, JAX_PLATFORMS="cuda", CUDA_VISIBLE_DEVICES="")
    assert done.returncode == 0, done.stderr
    assert_array_equal(saved(tmp_path).replicates, unbroken(tmp_path, 30))


def test_a_lost_scheduler_ends_in_one_message_and_the_run_resumes(bare, cli, job, tmp_path, monkeypatch):
    (cluster, _), command, original = bare, job(CURVE.format(MANY)), checkpoints.Checkpoints.save
    cluster.scale(1)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoints, "save", lambda *arguments: (original(*arguments), cluster.close()))
        status, _, error = cli(*command, "--scheduler", cluster.scheduler_address)
    assert status == 2 and len(error.splitlines()) == 2 and "scheduler was lost. What was finished is kept" in error
    assert "come from checkpoints" in cli(*command)[2]
    assert_array_equal(saved(tmp_path).replicates, unbroken(tmp_path, MANY))


def test_ctrl_c_while_workers_start_ends_in_one_message(job):
    # A shell makes its background commands ignore Ctrl-C, and the tests may be one.
    start = (
        "import runpy, signal; signal.signal(2, signal.default_int_handler); runpy.run_module('jaxdur', {}, '__main__')"
    )
    command = [sys.executable, "-c", start, *job(CURVE.format(10**6)), "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        while len(children := psutil.Process(process.pid).children()) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGINT)
        error = process.communicate(timeout=120)[1]
    assert process.returncode == 130 and error.startswith("Error: Interrupted.") and len(error.splitlines()) == 1
    assert all(child.status() == "zombie" for child in psutil.wait_procs(children, 1)[1])


MODULE = """
SCALE = 1
def total(values, weights):
    return SCALE * weights @ values
def capped(values, weights):
    return weights.clip(max=SCALE) @ values
class Design:
    def sample(self, n, seed):
        import jaxdur
        return jaxdur.simulate.Register(median=180 * SCALE).sample(n, seed)
"""


def test_a_statistic_or_a_design_that_reads_another_value_on_the_workers_is_refused(tmp_path, monkeypatch):
    (tmp_path / "own_statistic.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    module, values = importlib.import_module("own_statistic"), np.arange(9.0)
    with connect(1, None) as client:
        here, there = (jd.bootstrap(module.total, values, 8, client=each) for each in (None, client))
        assert_array_equal(there.replicates, here.replicates)
        module.SCALE = 2
        for statistic in (module.total, module.capped):
            with pytest.raises(jd.DataError, match="another estimate on a worker"):
                jd.bootstrap(statistic, values, 8, client=client)
        curve = {"kaplan_meier": {"time": "days", "event": "found_job", "at": 100}}
        with pytest.raises(jd.DataError, match="other samples on a worker"):
            jd.monte_carlo(module.Design(), curve, n=50, samples=2, client=client, checkpoint=tmp_path / "samples")
    assert not list(tmp_path.rglob("*.npz"))
