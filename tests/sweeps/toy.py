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
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from pnneuron.errors import InputError, WorkError
from pnneuron.sweeps import Terminated
from pnneuron.sweeps.jobs import RunOptions, run_jobs
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Study


def run(control, pause, settings, job):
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


def sweep(control, xs=6, replicates=1, seed=1, pause=0.0, engine="fast", axes=(), **fields):
    """Return the study, with any other `fields`, and its spec."""
    spec = Spec({"x": tuple(range(xs)), "kind": ("ring",), **dict(axes)}, replicates, seed, {"engine": engine})
    job, model = partial(run, Path(control), pause), {"cell": {"g": [1.0, 2.0]}}
    return replace(Study("toy", job, cost=lambda _, p: 100.0 - p["x"], identity=lambda _: model), **fields), spec


def finish(sweep, out, **options):
    with run_jobs(*sweep, out, RunOptions(progress=False, **options)) as (records, counts):
        return SimpleNamespace(records=records, **counts)


def rows(outcome):
    """Everything but the timings."""
    return [[r.job.parameters, r.job.replicate, r.job.seed, r.status, r.data] for r in outcome.records]


def main(control, out, text):
    # A shell starts background commands with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    options = json.loads(text)
    described = sweep(control, **options.pop("sweep"))
    if "shard" in options:
        options["shard"] = tuple(options["shard"])
    try:
        outcome = finish(described, out, **options)
    except KeyboardInterrupt as error:
        return 143 if isinstance(error, Terminated) else 130
    except (InputError, WorkError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    print(json.dumps(rows(outcome)))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
