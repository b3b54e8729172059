import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from pnneuron.errors import WorkError
from pnneuron.sweeps.store import sweep_status


def test_failures_are_blamed_on_their_jobs_and_retried_on_request(toy):
    faults = ("crash-1", "hang-2", "raise-4", "exit-5")
    toy.set(*faults)
    sweep = toy.sweep(xs=8)
    outcome = toy.run(sweep, workers=2, timeout=3)
    failures = {r.job.parameters["x"]: (r.status, r.reason) for r in outcome.records if not r.ok}
    assert failures == {
        1: ("crashed", f"the worker died with signal 9 ({signal.strsignal(9)})"),
        2: ("timeout", "still running after 3 s"),
        4: ("error", "ArithmeticError: no solution"),
        5: ("crashed", "the worker died with exit code 7"),
    }
    assert not any(toy.alive(pid) for _, _, pid in toy.started())
    toy.clear(*faults)
    assert vars(toy.run(sweep)) == vars(outcome) | {"ran": 0}
    retried = toy.run(sweep, retry_failed=True)
    assert (retried.ran, retried.failed, toy.rows(retried)) == (4, 0, toy.expected(xs=8))


def test_results_must_be_finite_json(toy):
    def run(settings, job):
        import numpy as np

        fine = {"n": np.int64(3), "yes": np.True_, "v": np.array([0.1]), "none": None}
        return [fine, {"f": [np.nan]}, {"f": np.array([np.inf])}, {"f": {1}}, None][job.parameters["x"]]

    fine, *bad = toy.run(toy.sweep(xs=5, job=run)).records
    assert fine.data == {"n": 3, "yes": True, "v": [0.1], "none": None}
    for record, reason in zip(bad, ["'f' holds a NaN", "an infinity", "not JSON", "not a dict"], strict=True):
        assert (record.status, record.data) == ("error", {})
        assert reason in record.reason


def test_a_worker_that_cannot_start_fails_no_job(toy):
    class Unloadable:
        __call__ = dict

        def __reduce__(self):
            return __import__, ("no_such_module",)

    with pytest.raises(WorkError, match=r"could not start.*no_such_module"):
        toy.run(toy.sweep(job=Unloadable()))
    assert sweep_status(toy.out)["left"] == 6


def test_a_worker_killed_from_outside_costs_no_job(toy):
    toy.set("wait-2")
    process = toy.start(workers=1)
    os.kill(toy.pid_of(2), signal.SIGKILL)
    toy.clear("wait-2")
    assert toy.finish(process)[0] == 0
    assert toy.rows(toy.run()) == toy.expected()


def test_sigkill_at_seeded_moments_changes_no_row(toy):
    moments, sweep = random.Random(4), {"xs": 50, "replicates": 4}
    for round_ in range(8):
        process = toy.start({**sweep, "pause": 0.003}, workers=2)
        if round_ < 2:  # While the folder is being set up.
            toy.wait(toy.out.exists)
        else:
            target = min(len(toy.started()) + moments.randint(1, 25), 200)
            toy.wait(lambda target=target: len(toy.started()) >= target)
        time.sleep(moments.uniform(0, 0.005))
        for member in [*(toy.family(process) if round_ % 2 else []), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        toy.finish(process)
    resumed = toy.run(toy.sweep(**sweep))
    assert resumed.ran < 200
    assert toy.rows(resumed) == toy.expected(**sweep)


@pytest.mark.parametrize(
    ("number", "everyone", "code"),
    [(signal.SIGINT, False, 130), (signal.SIGTERM, False, 143), (signal.SIGTERM, True, 143), (9, False, -9)],
)
def test_a_signal_stops_the_run_and_every_worker(toy, number, everyone, code):
    toy.set("hang-2", "hang-3")
    process = toy.start(workers=2)
    workers = {toy.pid_of(2), toy.pid_of(3)}
    toy.wait(lambda: sweep_status(toy.out)["done"] == 2)
    family = toy.family(process)
    assert workers <= {member.pid for member in family}
    for member in [*(family if everyone else []), process]:
        member.send_signal(number)
    assert toy.finish(process) == (code, "", "")
    toy.wait(lambda: not any(toy.alive(member.pid) for member in family))
    status = sweep_status(toy.out)
    assert (status["done"], status["failed"], status["left"], status["running"]) == (2, 0, 4, False)


def test_a_script_needs_no_main_guard_and_workers_use_one_thread(tmp_path):
    (tmp_path / "script.py").write_text("""
import os, signal
from pnneuron.sweeps.jobs import RunOptions, run_jobs
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Study

def run(settings, job):
    print("chatter")
    return {"threads": os.environ["OPENBLAS_NUM_THREADS"] + os.environ["OMP_NUM_THREADS"]}

with run_jobs(Study("toy", run), Spec({"x": (1,)}), "out", RunOptions()) as (records, _):
    print(records[0].data)
assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
""")
    env = os.environ | {"OMP_NUM_THREADS": "8"}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout) == (0, "{'threads': '11'}\n")
    assert "chatter" in done.stderr and "1 of 1 jobs" in done.stderr
