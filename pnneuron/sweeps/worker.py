"""Jobs run in child processes, one at a time each, so that a crash or a timeout has one culprit.

Every executor, local or remote, only calls `run_batch`. The children are plain subprocesses: a pool cannot
kill one job and survive, and multiprocessing may not start children inside Dask's daemonic workers.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, Pipe
from typing import Any

from pnneuron import progress
from pnneuron._version import __version__
from pnneuron.encoding import json_default
from pnneuron.errors import ModelWarning, WorkError
from pnneuron.sweeps.machine import installed_versions
from pnneuron.sweeps.plan import Job
from pnneuron.sweeps.records import Record

# A cluster outlives the sweep and may never hear that it ended, so idle children leave by themselves.
_IDLE_S = 20.0
_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in _THREAD_LIMITS} | {"VECLIB_MAXIMUM_THREADS": "1"}
_SERVE = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"
# A child deep in C code cannot notice that its parent was killed. This shell does: its input ends.
_GUARD = "trap '' INT TERM HUP; read line; kill -s KILL -- -$0"


@dataclass(frozen=True)
class Task:
    """What every batch of one run shares. `functions` is the pickle of a plan's `run` and `warm_up`."""

    token: str
    functions: bytes
    timeout: float | None
    versions: Mapping[str, str] = field(default_factory=dict)
    paths: tuple[str, ...] = ()
    version: str = __version__


class _Child:
    """A process that runs the jobs of one task."""

    def __init__(self, task: Task) -> None:
        self.token = task.token
        self.versions: Mapping[str, str] = {}
        self.pipe, theirs = Pipe()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _SERVE, str(theirs.fileno()), *map(str, sys.path), *task.paths],
                stdin=subprocess.DEVNULL,
                stdout=2,  # Standard output belongs to the command's summary.
                pass_fds=[theirs.fileno()],
                env=os.environ | _ONE_THREAD | {"NEURON_INIT_MPI": "0"},  # A child is no MPI rank.
                start_new_session=True,
            )
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, str(self.process.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        _children.add(self)
        self._reaper = threading.Thread(target=self._reap, daemon=True)
        self._reaper.start()

    def _reap(self) -> None:
        self.process.wait()
        self._guard.communicate(b"\n")  # The guard then kills whatever the jobs started.
        _children.discard(self)

    def kill(self) -> str:
        """End the process, wait for it, and say what it died of."""
        self.process.kill()
        self._reaper.join()
        code = self.process.wait()
        return f"exit code {code}" if code >= 0 else f"signal {-code} ({signal.strsignal(-code)})"


_children: set[_Child] = set()
_stopped: set[str] = set()
_starting = threading.Lock()
_thread = threading.local()


def run_batch(task: Task, jobs: Sequence[Job]) -> list[Record]:
    """Run the jobs in this thread's child, replacing it whenever it dies."""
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
    for child in list(_children):
        if child.token == token:
            child.kill()


def _attempt(task: Task, job: Job) -> Record:
    child = _child_for(task)
    started = time.monotonic()
    try:
        child.pipe.send(job)
        if answer := _await_answer(child.pipe, task.timeout):
            status, reason, seconds, data, warned = answer
            return Record(job, status, reason, seconds, json.loads(data), warned, child.versions)
        child.kill()
        status, reason = "timeout", f"still running after {task.timeout:g} s"
    except (EOFError, OSError):
        status, reason = "crashed", f"the worker died with {_cause_of_death(child)}"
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


def _child_for(task: Task) -> _Child:
    child: _Child | None = getattr(_thread, "child", None)
    if child is not None and child.token == task.token and child.process.returncode is None:
        return child
    with _starting:
        if task.token in _stopped:
            raise CancelledError
        child = _thread.child = _Child(task)
    try:
        child.pipe.send(task)
        # Waiting here keeps the imports and the compiling out of the first job's time limit.
        problem, child.versions = child.pipe.recv()
    except (EOFError, OSError):
        problem = f"it died with {_cause_of_death(child)}"
    if problem:
        child.kill()
        raise WorkError(f"a worker could not start: {problem}; check its memory and its installation")
    return child


def _cause_of_death(child: _Child) -> str:
    # Its pipe closes a moment before it exits, and a kill in that moment would hide the exit code.
    with suppress(subprocess.TimeoutExpired):
        child.process.wait(5)
    return child.kill()


def serve(descriptor: int) -> None:
    """Be the child: load the job function, then answer each job."""
    # Schedulers signal every process of a job. The parent decides; a death here would look like a crash.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    with suppress(EOFError, OSError), Connection(descriptor) as pipe:
        task = pipe.recv()
        try:
            run, warm_up = pickle.loads(task.functions)
            if warm_up is not None:
                warm_up()
        except Exception as error:
            pipe.send((_one_line(error), {}))
            return
        pipe.send(("", installed_versions(task.versions)))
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
