"""A toy study, and its command line: ``toy.py CONTROL OUT JSON``.

Files in the CONTROL folder make jobs misbehave, and each job logs its start there.
"""

import ctypes
import json
import os
import random
import signal
import sys
import time
from functools import partial
from pathlib import Path

from pnneuron.errors import InputError, WorkError
from pnneuron.sweeps import Plan, RunOptions, Spec, Terminated, run_sweep


def run(control, pause, job):
    x = job.parameters["x"]
    with (control / "started").open("a") as log:
        log.write(f"{x} {job.replicate} {os.getpid()}\n")
    if (control / f"hang-{x}").exists():
        # C code that holds the GIL and answers no signal.
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        ctypes.PyDLL(None).sleep(300)
    if (control / f"crash-{x}").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    if (control / f"exit-{x}").exists():
        sys.exit(7)
    if (control / f"raise-{x}").exists():
        raise ArithmeticError("no\nsolution")
    while (control / f"wait-{x}").exists():
        time.sleep(0.01)
    time.sleep(pause)
    return {"draw": random.Random(job.seed).random(), "rows": [{"x": x, "undefined": None}]}


def plan(control, xs=6, replicates=1, seed=1, pause=0.0, engine="fast"):
    spec = Spec({"x": tuple(range(xs)), "kind": ("ring",)}, replicates, seed, {"engine": engine})
    job = partial(run, Path(control), pause)
    return Plan("toy", spec, job, cost=lambda p: 100.0 - p["x"], identity={"cell": {"g": [1.0, 2.0]}})


def rows(outcome):
    """Everything but the timings."""
    return [[r.job.parameters, r.job.replicate, r.job.seed, r.status, r.data] for r in outcome.records]


def main(control, out, text):
    # A shell starts background commands with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    options = json.loads(text)
    study = plan(control, **options.pop("plan"))
    if "shard" in options:
        options["shard"] = tuple(options["shard"])
    try:
        outcome = run_sweep(study, out, RunOptions(progress=False, **options))
    except KeyboardInterrupt as error:
        return 143 if isinstance(error, Terminated) else 130
    except (InputError, WorkError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    print(json.dumps(rows(outcome)))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
