"""Jobs run in child processes, one at a time each, so that a crash or a timeout has one culprit."""

import json
import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from pnneuron import progress
from pnneuron._version import __version__
from pnneuron.child import Child
from pnneuron.encoding import json_default
from pnneuron.errors import ModelWarning, WorkError
from pnneuron.sweeps.machine import installed_versions
from pnneuron.sweeps.study import Job, Record

# A cluster outlives the sweep and may never hear that it ended, so idle children leave by themselves.
_IDLE_S = 20.0
_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in _THREAD_LIMITS} | {"VECLIB_MAXIMUM_THREADS": "1"}


@dataclass(frozen=True)
class Task:
    """What every batch of one run shares. `functions` is the pickle of a study's `job` and `prepare`."""

    token: str
    functions: bytes
    timeout: float | None
    paths: tuple[str, ...] = ()
    version: str = __version__


_children: dict[Child, str] = {}
_stopped: set[str] = set()
_starting = threading.Lock()
_thread = threading.local()


def run_batch(task: Task, jobs: Sequence[Job]) -> list[Record]:
    """Run the jobs in this thread's child, replacing it whenever it dies. Every executor only calls this."""
    if task.version != __version__:
        raise WorkError(f"a worker has pnneuron {__version__}, not {task.version}; install the same one")
    records = []
    for job in jobs:
        record = _attempt(task, job)
        # The cause may be an earlier job or a kill from outside. Only a crash that repeats is this job's.
        records.append(_attempt(task, job) if record.status == "crashed" else record)
    return records


def stop_children(token: str) -> None:
    """Kill the children that this process has for one task, and start no more."""
    with _starting:
        _stopped.add(token)
        ours = [child for child, its in _children.items() if its == token]
    for child in ours:
        child.kill()


def _attempt(task: Task, job: Job) -> Record:
    child = _child_for(task)
    started = time.monotonic()
    try:
        child.pipe.send(job)
        if answer := _await_answer(child.pipe, task.timeout):
            status, reason, seconds, data, warned = answer
            return Record(job, status, reason, seconds, json.loads(data), warned, _thread.versions)
        child.kill()
        status, reason = "timeout", f"still running after {task.timeout:g} s"
    except (EOFError, OSError):
        status, reason = "crashed", f"the worker died with {child.cause_of_death()}"
    except BaseException:
        child.kill()
        raise
    if task.token in _stopped:
        raise CancelledError
    return Record(job, status, reason, time.monotonic() - started, {})


def _await_answer(pipe: Connection, seconds: float | None) -> Any:
    """Return a job's answer, or None once its time is up. The clock stops while the child says that it compiles."""
    compiling = 0
    while True:
        since = time.monotonic()
        if not pipe.poll(None if compiling else seconds):
            return None
        message = pipe.recv()
        if not isinstance(message, bool):
            return message
        if seconds is not None and not compiling:
            seconds = max(0.0, seconds - (time.monotonic() - since))
        compiling += 1 if message else -1


def _child_for(task: Task) -> Child:
    child: Child | None = getattr(_thread, "child", None)
    if child is not None and child.alive and _children.get(child) == task.token:
        return child
    with _starting:
        if task.token in _stopped:
            raise CancelledError
        for dead in [each for each in _children if not each.alive]:
            del _children[dead]
        # Standard output belongs to the command's summary.
        child = _thread.child = Child(serve, _ONE_THREAD, task.paths, stdout=2)
        _children[child] = task.token
    try:
        child.pipe.send(task.functions)
        # Waiting here keeps the imports and the compiling out of the first job's time limit.
        problem, _thread.versions = child.pipe.recv()
    except (EOFError, OSError):
        problem = f"it died with {child.cause_of_death()}"
    if problem:
        child.kill()
        raise WorkError(f"a worker could not start: {problem}; check its memory and its installation")
    return child


def serve(pipe: Connection) -> None:
    """Be the child: load the job function, then answer each job."""
    try:
        run, prepare = pickle.loads(pipe.recv())
        if prepare is not None:
            prepare()
    except Exception as error:
        pipe.send((_one_line(error), {}))
        return
    pipe.send(("", installed_versions()))
    serving = os.getpid()
    # A process that the job forks shares the pipe, and must not speak on it.
    progress.on_compiling = lambda compiling: pipe.send(compiling) if os.getpid() == serving else None
    while pipe.poll(_IDLE_S):
        pipe.send(_answer(run, pipe.recv()))


def _answer(run: Callable[[Job], Mapping[str, Any]], job: Job) -> tuple[str, str, float, str, dict[str, str]]:
    started, show = time.perf_counter(), warnings.showwarning
    warned: dict[str, str] = {}

    def keep(message: Any, *where: Any, **more: Any) -> None:
        if isinstance(message, ModelWarning):
            warned.setdefault(message.kind, str(message))
        else:
            show(message, *where, **more)

    warnings.showwarning = keep
    warnings.simplefilter("always", ModelWarning)
    try:
        status, reason, data = "ok", "", _encode(run(job))
    except Exception as error:
        status, reason, data = "error", _one_line(error), "{}"
    warnings.showwarning = show
    sys.stdout.flush()  # Children end by SIGKILL, which would drop what the job printed.
    return status, reason, time.perf_counter() - started, data, warned


def _encode(data: Mapping[str, Any]) -> str:
    if not isinstance(data, Mapping):
        raise TypeError(f"the job returned {type(data).__name__}, not a dict")
    try:
        return json.dumps(dict(data), allow_nan=False, default=json_default)
    except ValueError:
        for name, value in data.items():
            with suppress(ValueError):
                json.dumps(value, allow_nan=False, default=json_default)
                continue
            raise ValueError(f"the result {name!r} holds a NaN or an infinity; None marks an undefined value") from None
        raise


def _one_line(error: BaseException) -> str:
    return " ".join([" ".join(f"{type(error).__name__}: {error}".split())[:500], *getattr(error, "__notes__", ())])
