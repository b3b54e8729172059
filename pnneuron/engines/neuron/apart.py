"""Work where NEURON holds nothing of the user's, which may take a helper process.

NEURON has one simulation per process: it cannot initialize or advance some sections and leave others alone.
"""

import atexit
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from pnneuron import errors, progress
from pnneuron.engines.neuron.live.session import TURN, is_occupied
from pnneuron.errors import WorkError

T = TypeVar("T")
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"


class _Helper:
    def __init__(self) -> None:
        self.line, theirs = Pipe()
        self.owner = os.getpid()
        # On a cluster the helper must not take itself for one of the job's ranks.
        environment = os.environ | {"NEURON_INIT_MPI": "0", "NEURON_MODULE_OPTIONS": "-nogui"}
        command = [sys.executable, "-c", _START, str(theirs.fileno()), *map(os.path.abspath, sys.path)]
        with theirs:
            try:
                self.process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, env=environment, pass_fds=[theirs.fileno()]
                )
            except OSError as error:
                raise WorkError(
                    f"cannot start {sys.executable} to simulate apart from your sections: {error}"
                ) from error

    def stop(self) -> None:
        self.line.close()
        if self.owner == os.getpid():
            self.process.kill()
            self.process.wait()


_idle: list[_Helper] = []


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _idle.pop().stop()


def alone(function: Callable[..., T], *arguments: Any, **callbacks: Callable[..., Any]) -> T:
    """Return ``function(*arguments, **callbacks)``, called where NEURON is empty: here if it is, or else in a helper.

    The function, its arguments and its result must pickle. The callbacks run in this process.
    """
    with TURN:
        if not is_occupied():
            return function(*arguments, **callbacks)
        if _idle and (_idle[-1].owner != os.getpid() or _idle[-1].process.poll() is not None):
            _stop_idle()
        helper = _idle.pop() if _idle else _Helper()
        heard: dict[str, Any] = {"_compiling": progress.on_compiling, "_warn": errors.warn, **callbacks}
        try:
            _tell(helper, (function, arguments, list(callbacks)))
            while (message := _listen(helper))[0] in heard:
                _tell(helper, heard[message[0]](*message[1:]))
        except BaseException:
            helper.stop()
            raise
        _idle.append(helper)
    if message[0] == "_raised":
        raise message[1]
    return message[1]


def _tell(helper: _Helper, message: object) -> None:
    # If the helper has gone, listening says so.
    with suppress(ConnectionError):
        helper.line.send(message)


def _listen(helper: _Helper) -> Any:
    try:
        return helper.line.recv()
    except (EOFError, ConnectionError):
        status = helper.process.wait()
        raise WorkError(
            f"the process that simulates apart from your own sections ended with status {status}; "
            "see what it printed, and whether memory ran out"
        ) from None


def serve(descriptor: int) -> None:
    """Be the helper, until the other end of the line closes."""
    # Ctrl-C reaches both processes, and it is for the user's to stop this one.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    line = Connection(descriptor)

    def call_back(*message: object) -> Any:
        line.send(message)
        return line.recv()

    progress.on_compiling = partial(call_back, "_compiling")
    with suppress(EOFError, ConnectionError):
        while True:
            function, arguments, names = line.recv()
            with errors.collected_warnings() as found:
                try:
                    outcome = "_returned", function(*arguments, **{name: partial(call_back, name) for name in names})
                except Exception as error:
                    outcome = "_raised", error
            for warning in found:
                call_back("_warn", warning.kind, str(warning))
            line.send(outcome)
            del arguments, outcome
