import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from pnneuron.errors import InputError
from pnneuron.sweeps import store
from pnneuron.sweeps.jobs import RunOptions, run_jobs
from pnneuron.sweeps.store import Stint, read_manifest, sweep_status, wall_seconds
from pnneuron.sweeps.study import sample_jobs

SAMPLE = Path(__file__).parent / "data" / "format-1"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.json*")}


def test_a_wider_grid_runs_only_new_jobs_and_a_narrower_one_loses_nothing(toy):
    first = toy.run(toy.sweep(xs=2, pause=0.05))
    wide = toy.run(toy.sweep(xs=3, replicates=2, pause=0.05))
    assert (first.ran, wide.ran, wide.done, len(toy.started())) == (2, 4, 6, 6)
    assert wide.wall_seconds > first.wall_seconds > 0
    assert toy.rows(wide) == toy.expected(xs=3, replicates=2)
    assert toy.run(toy.sweep(xs=1)).records == first.records[:1]
    assert (sweep_status(toy.out)["jobs"], sweep_status(toy.out)["done"]) == (1, 1)
    assert vars(toy.run(toy.sweep(xs=3, replicates=2))) == vars(wide) | {"ran": 0}


def test_prepare_runs_here_and_in_each_worker_and_only_when_there_is_work(toy):
    log = toy.control / "prepared"

    def prepare(settings):
        with log.open("a") as lines:
            print(settings["engine"], os.getpid(), (log.parent / "started").exists(), file=lines)

    for _ in range(2):
        toy.run(toy.sweep(prepare=prepare))
    assert log.read_text().splitlines() == [f"fast {pid} False" for pid in (os.getpid(), toy.pid_of(0))]


def test_a_changed_sweep_is_refused_by_name_and_changes_nothing(toy, monkeypatch):
    toy.run()
    before = contents(toy.out)
    for changes, message in [
        ({"seed": 2}, "seed was 1, is now 2"),
        ({"engine": "neuron"}, "engine was fast, is now neuron"),
        ({"name": "other"}, "study was toy, is now other"),
        ({"identity": lambda _: {"cell": {"g": (1, 3.0)}}}, r"cell.g\[1\] was 2.0, is now 3.0"),
        ({"axes": {"k.reversal": (-77.0,)}}, "axis k.reversal was absent"),
    ]:
        with pytest.raises(InputError, match=message):
            toy.run(toy.sweep(**changes))
    monkeypatch.setattr(store, "installed_versions", lambda: {"numpy": "99"})
    assert toy.run(toy.sweep(identity=lambda _: {"cell": {"g": (1, 2)}})).ran == 0
    assert contents(toy.out) == before


def test_a_run_that_never_began_does_not_bar_the_corrected_one(toy):
    with pytest.raises(ZeroDivisionError):
        toy.run(toy.sweep(engine="broken", prepare=lambda _: 1 / 0))
    assert (sweep_status(toy.out)["left"], sweep_status(toy.out)["eta_seconds"]) == (6, None)
    assert toy.run().done == 6
    assert read_manifest(toy.out).spec.settings == {"engine": "fast"}


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json"])
def test_someone_elses_folder_is_left_alone(toy, name):
    toy.out.mkdir()
    (toy.out / name).write_text("{}")
    for call in (toy.run, lambda: sweep_status(toy.out)):
        with pytest.raises(InputError, match="not a sweep"):
            call()
    assert [(path.name, path.read_text()) for path in toy.out.iterdir()] == [(name, "{}")]
    with pytest.raises(InputError, match="cannot write"):
        toy.run(out=toy.out / name)


@pytest.mark.parametrize("tail", [b"", b"\0\0\0\0\n", b"\xff\n[1]\n"])
def test_a_torn_record_is_run_again(toy, tail):
    whole = toy.rows(toy.run())
    (path,) = (toy.out / "records").iterdir()
    path.write_bytes(path.read_bytes()[:-20] + tail)
    assert sweep_status(toy.out)["left"] == 1
    again = toy.run()
    assert (again.ran, toy.rows(again)) == (1, whole)


@pytest.mark.parametrize("limit", [100, 1500])
def test_a_full_disk_is_named_and_loses_nothing(toy, limit, monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # The limit would leave truncated .pyc files.
    code = (
        f"import resource, runpy, sys; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}));"
        "del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')"
    )
    status, _, error = toy.finish(toy.start({"xs": 20}, (sys.executable, "-c", code), workers=1))
    assert (status, error.count("\n")) == (1, 1)
    assert "cannot write" in error and "File too large" in error
    saved = sum(path.read_text().count("\n") - 1 for path in toy.out.glob("records/*"))
    assert (saved > 0) == (limit == 1500)
    resumed = toy.run(toy.sweep(xs=20))
    assert resumed.ran <= 20 - saved
    assert toy.rows(resumed) == toy.expected(xs=20)


def test_status_and_locks_during_a_run(toy):
    toy.set("raise-0", "wait-3")
    process = toy.start(workers=1)
    toy.pid_of(3)
    toy.wait(lambda: sweep_status(toy.out)["left"] == 3)
    status = sweep_status(toy.out)
    assert (status["study"], status["jobs"], status["done"], status["failed"], status["running"]) == (
        "toy",
        6,
        2,
        1,
        True,
    )
    assert status["eta_seconds"] == pytest.approx(status["wall_seconds"] * (97 + 96 + 95) / (100 + 99 + 98))
    for shard in (None, (1, 2)):
        with pytest.raises(InputError, match="another run is writing"):
            toy.run(shard=shard)
    toy.clear("wait-3")
    assert toy.finish(process)[0] == 0
    status = sweep_status(toy.out)
    assert (status["done"], status["left"], status["running"], status["eta_seconds"]) == (5, 0, False, 0)


def test_shards_share_a_folder_and_a_last_run_collects(toy):
    toy.set("wait-0")
    first = toy.start(workers=1, shard=(1, 2))
    toy.pid_of(0)
    for shard in [(1, 2), (2, 3), None]:
        with pytest.raises(InputError, match="as shard 1 of 2"):
            toy.run(shard=shard)
    with pytest.raises(InputError, match="another grid"):
        toy.run(toy.sweep(xs=7), shard=(2, 2))
    second = toy.run(shard=(2, 2))
    assert (second.ran, second.done, second.left) == (3, 3, 3)
    toy.clear("wait-0")
    assert toy.finish(first)[0] == 0
    collected = toy.run()
    assert (collected.ran, len(toy.started()), toy.rows(collected)) == (0, 6, toy.expected())


def test_shards_may_all_start_at_once_in_a_new_folder(toy):
    shards = [toy.start({"xs": 3}, workers=1, shard=(index, 4)) for index in (1, 2, 3, 4)]
    assert [toy.finish(shard)[0] for shard in shards] == [0, 0, 0, 0]
    assert sorted(x for x, _, _ in toy.started()) == [0, 1, 2]


def test_an_audit_grows_in_a_subfolder_while_the_sweep_is_locked(toy):
    with run_jobs(*toy.sweep(), toy.out, RunOptions(workers=1, progress=False)) as (records, _):
        with pytest.raises(InputError, match="another run"):
            toy.run()
        for count, new in [(2, 2), (5, 3), (1, 0)]:
            jobs = sample_jobs([record.job for record in records], count)
            audited = toy.run(toy.sweep(job=lambda _, job: {"seed": job.seed}, only=jobs), toy.out / "audit")
            assert [record.data["seed"] for record in audited.records] == [job.seed for job in jobs]
            assert (audited.ran, sweep_status(toy.out / "audit")["done"]) == (new, count)
    assert toy.run().records == records


def test_wall_time_counts_overlapping_runs_once():
    assert wall_seconds([Stint("a", 0, 10), Stint("b", 5, 12), Stint("c", 100, 101), Stint("empty")]) == 13


def test_a_folder_of_format_1_opens_and_resumes(toy):
    shutil.copytree(SAMPLE, toy.out)
    status = sweep_status(toy.out)
    assert (status["done"], status["failed"], status["left"], status["running"]) == (4, 1, 1, False)
    resumed = toy.run(retry_failed=True)
    # Equal draws also show that the seeds have not changed since the sample was written.
    assert (resumed.ran, toy.rows(resumed)) == (2, toy.expected())


def test_a_newer_format_is_refused_by_name(toy):
    toy.out.mkdir()
    (toy.out / "manifest.json").write_text(json.dumps({"format": "pnneuron-sweep", "format_version": 3}))
    for call in (toy.run, lambda: sweep_status(toy.out)):
        with pytest.raises(InputError, match=r"format version 3.*upgrade"):
            call()
