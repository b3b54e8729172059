import json
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from pnneuron.errors import InputError, WorkError
from pnneuron.sweeps import jobs as running
from pnneuron.sweeps import worker
from pnneuron.sweeps.store import sweep_status
from pnneuron.sweeps.study import Job

MPIEXEC = Path(sys.executable).with_name("mpiexec")
MPI = (MPIEXEC, "-n", "3", sys.executable, "-m", "mpi4py.futures")
needs_mpi = pytest.mark.skipif(not MPIEXEC.exists(), reason="needs the mpich package")
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def test_two_workers_give_the_rows_of_one(toy):
    assert toy.rows(toy.run(toy.sweep(xs=40, replicates=3), workers=2)) == toy.expected(xs=40, replicates=3)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_a_foreign_executor_survives_a_crash_within_a_batch(toy, kind):
    toy.set("crash-2")
    sweep = toy.sweep(cost=lambda settings, parameters: 0.001)
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn) as executor:
        assert [r.status for r in toy.run(sweep, executor=executor).records] == ["ok", "ok", "crashed"] + ["ok"] * 3
        toy.clear("crash-2")
        assert toy.rows(toy.run(sweep, executor=executor, retry_failed=True)) == toy.expected()
    toy.wait(lambda: not any(toy.alive(pid) for _, _, pid in toy.started()))


def test_a_broken_executor_fails_no_job(toy):
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    with pytest.raises(WorkError, match="the executor failed"):
        toy.run(executor=executor)
    assert sweep_status(toy.out)["left"] == 6


def test_a_worker_of_another_version_is_refused():
    with pytest.raises(WorkError, match="install the same one"):
        worker.run_batch(worker.Task("token", b"", None, version="0.0.0"), [])


def test_an_idle_worker_leaves_and_is_replaced_unnoticed(toy):
    def run(job):
        sys.modules["pnneuron.sweeps.worker"]._IDLE_S = 0
        return {"pid": os.getpid()}

    task = worker.Task("idle", running.pickled(run, None), None)
    for _ in range(2):
        (record,) = worker.run_batch(task, [Job({}, 0, 0)])
        toy.wait(lambda record=record: not psutil.pid_exists(record.data["pid"]))
        assert record.ok


def test_dask_with_a_killed_worker_a_timeout_and_an_interrupt(toy, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    contact = tmp_path / "scheduler.json"
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", contact]
    scheduler = toy.spawn([*dask, "scheduler", "--port", "0", *local], **QUIET)
    toy.wait(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    local += ["--nthreads", "1", "--local-directory", tmp_path]
    doomed = toy.spawn([*dask, "worker", "--no-nanny", *local], **QUIET)

    toy.set("wait-3")
    process = toy.start({"xs": 12}, scheduler=address)
    victim = toy.pid_of(3)
    assert psutil.Process(victim).ppid() == doomed.pid
    # Under a nanny, Dask's default, a worker is a daemonic process.
    survivor = toy.spawn([*dask, "worker", *local], **QUIET)
    doomed.kill()
    toy.wait(lambda: not toy.alive(victim))
    toy.clear("wait-3")
    code, out, _ = toy.finish(process)
    assert (code, json.loads(out)) == (0, toy.expected(xs=12))

    toy.set("hang-12")
    outcome = toy.run(toy.sweep(xs=13), scheduler=address, timeout=0.2)
    assert (outcome.done, outcome.records[12].status) == (12, "timeout")

    toy.set("hang-13")
    process = toy.start({"xs": 14}, scheduler=address)
    stuck = toy.pid_of(13)
    process.terminate()
    assert toy.finish(process)[0] == 143
    toy.wait(lambda: not toy.alive(stuck))
    assert survivor.poll() is None

    scheduler.kill()
    scheduler.wait()
    monkeypatch.setattr(running, "_CONNECT_S", 0.2)
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        toy.run(toy.sweep(xs=14), scheduler=address)


@needs_mpi
def test_mpi_ranks_give_the_same_rows_and_outlive_a_crash_and_a_timeout(toy):
    toy.set("crash-1", "hang-2")
    code, out, error = toy.finish(toy.start({"xs": 10}, MPI, mpi=True, timeout=3))
    assert code == 0, error
    expected = toy.expected(xs=10)
    expected[1][3:], expected[2][3:] = ["crashed", {}], ["timeout", {}]
    assert json.loads(out) == expected


@needs_mpi
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_mpiexec_stops_every_rank_and_worker(toy, number):
    toy.set(*(f"hang-{x}" for x in range(6)))
    process = toy.start(None, MPI, mpi=True)
    assert toy.pid_of(0) != toy.pid_of(1)
    family = toy.family(process)
    os.kill(process.pid, number)
    toy.finish(process)
    toy.wait(lambda: not any(toy.alive(member.pid) for member in family))
    assert (sweep_status(toy.out)["failed"], sweep_status(toy.out)["left"]) == (0, 6)
