"""A child process that talks over a pipe, and never outlives its parent.

It is a plain subprocess: a pool cannot kill one job and survive, and multiprocessing may not start children inside
Dask's daemonic workers.
"""

import os
import pkgutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe

_START = f"import sys; sys.path[:] = sys.argv[3:]; from {__name__} import _main; _main(*sys.argv[1:3])"
# A child deep in C code cannot notice that its parent was killed. This shell does: its input ends.
_GUARD = "trap '' INT TERM HUP; read line; kill -s KILL -- -$0"


class Child:
    """A process that calls ``serve(pipe)``, a function of a module, with `paths` added to Python's."""

    def __init__(
        self,
        serve: Callable[[Connection], None],
        environment: Mapping[str, str],
        paths: Iterable[str] = (),
        stdout: int | None = None,
    ) -> None:
        self.pipe, theirs = Pipe()
        self._parent = os.getpid()
        arguments = [f"{serve.__module__}:{serve.__name__}", str(theirs.fileno()), *map(os.path.abspath, sys.path)]
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, *arguments, *paths],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                pass_fds=[theirs.fileno()],
                env={**os.environ, **environment, "NEURON_INIT_MPI": "0"},  # A child is no MPI rank.
                start_new_session=True,
            )
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, str(self._process.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._reaper = threading.Thread(target=self._reap, daemon=True)
        self._reaper.start()

    def _reap(self) -> None:
        self._process.wait()
        self._guard.communicate(b"\n")  # The guard then kills whatever the child started.

    @property
    def alive(self) -> bool:
        """Whether it runs and is ours. A fork of its parent may not talk to it."""
        return self._parent == os.getpid() and self._process.returncode is None

    def kill(self) -> None:
        """End the process, if it is ours, and wait for it."""
        if self._parent == os.getpid():
            self._process.kill()
            self._reaper.join()

    def cause_of_death(self) -> str:
        """Say what a child whose pipe has closed died of."""
        # Its pipe closes a moment before it exits, and a kill in that moment would hide the exit code.
        self._reaper.join(5)
        self.kill()
        code = self._process.wait()
        return f"exit code {code}" if code >= 0 else f"signal {-code} ({signal.strsignal(-code)})"


def _main(serve: str, descriptor: str) -> None:
    # Schedulers signal every process of a job. The parent decides; a death here would look like a crash.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    with suppress(EOFError, OSError), Connection(int(descriptor)) as pipe:
        pkgutil.resolve_name(serve)(pipe)
