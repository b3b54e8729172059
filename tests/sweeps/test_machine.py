"""Machines unlike the author's: no locks, nested cgroups, MPI beside NEURON, slow compilers, other versions."""

import errno
import fcntl
import os
import subprocess
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import pytest

from pnneuron.errors import ModelWarning, WorkError, warn
from pnneuron.progress import untimed
from pnneuron.sweeps import store
from pnneuron.sweeps.machine import cgroup_quotas
from pnneuron.sweeps.store import sweep_status


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, None])
def test_a_folder_that_cannot_be_locked_still_runs_and_resumes(toy, monkeypatch, capsys, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    if code:
        monkeypatch.setattr(fcntl, "flock", refuse)
    else:
        toy.out.mkdir()
        (toy.out / ".locks").touch()
    assert (toy.run().ran, toy.run().ran, sweep_status(toy.out)["running"]) == (6, 0, None)
    assert "cannot be locked" in capsys.readouterr().err


def test_a_lock_that_is_never_released_is_named(toy, monkeypatch):
    toy.run(toy.sweep(xs=1))
    for name in ("_GATE_WAIT_S", "_STATUS_WAIT_S"):
        monkeypatch.setattr(store, name, 0.05)
    with (toy.out / ".locks/gate").open() as gate:
        fcntl.flock(gate, fcntl.LOCK_EX)
        assert sweep_status(toy.out)["running"] is None
        with pytest.raises(WorkError, match=r"keeps .*out dir.* locked"):
            toy.run()


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/cpu.max": "250000 100000", "slurm/job/step/cpu.max": "max 100000"}),
        (
            "5:memory:/x\n4:cpu,cpuacct:/a/b",
            {
                **{f"cpu,cpuacct/{group}/cpu.cfs_period_us": "1000" for group in ("a", "a/b")},
                **{"cpu,cpuacct/a/cpu.cfs_quota_us": "3000", "cpu,cpuacct/a/b/cpu.cfs_quota_us": "-1"},
            },
        ),
    ],
)
def test_a_quota_on_an_enclosing_cgroup_is_found(tmp_path, line, files):
    assert not list(cgroup_quotas(tmp_path))
    for name, text in {"proc/self/cgroup": line, **{f"sys/fs/cgroup/{k}": x for k, x in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cgroup_quotas(tmp_path)) == [3]


def test_compiling_is_not_timed_but_the_rest_of_the_job_is(toy):
    def run(settings, job):
        with untimed(), untimed():
            time.sleep(1.2 * (job.parameters["x"] == 0))
        for _ in range(10 * job.parameters["x"]):
            with untimed():
                pass
            time.sleep(0.3)
        return {}

    outcome = toy.run(toy.sweep(xs=2, job=run), timeout=1)
    assert [record.status for record in outcome.records] == ["ok", "timeout"]


def test_each_job_keeps_its_warnings_and_the_versions_of_its_worker(toy, monkeypatch):
    def run(settings, job):
        if job.parameters["x"]:
            warn("step", "too coarse")
            warnings.warn(ModelWarning("mine"), stacklevel=1)
        return {}

    monkeypatch.setattr(store, "installed_versions", lambda: {"numpy": "as on the login node", "function": "abc"})
    sweep = toy.sweep(xs=3, job=run)
    toy.run(sweep)
    records = toy.run(sweep).records
    assert [record.warnings for record in records] == [{}, *[{"step": "too coarse", "other": "mine"}] * 2]
    assert (records[0].versions["numpy"], records[0].versions["function"]) == (version("numpy"), "abc")


def test_a_grid_on_neuron_runs_under_mpi_where_neuron_finds_the_library(tmp_path):
    mpiexec, libraries = Path(sys.executable).with_name("mpiexec"), sorted(Path(sys.prefix).glob("lib/libmpi.so.*"))
    if not (mpiexec.exists() and libraries):
        pytest.skip("needs the mpich package")
    (tmp_path / "libmpi.so").symlink_to(libraries[0])
    line = "-m mpi4py.futures -m pnneuron.grid --np 3 --nr 2 --npp 1 --npr 1 --duration 5 --segment-length 40"
    command = [mpiexec, "-n", "2", sys.executable, *line.split(), "--mpi", "--shard", "1/1", "--out", "out"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"LD_LIBRARY_PATH": str(tmp_path)}, check=True, timeout=240)
    assert sweep_status(tmp_path / "out")["done"] == 1
