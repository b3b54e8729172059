"""Work where NEURON holds nothing of the user's, which may take a helper process.

NEURON has one simulation per process: it cannot initialize or advance some sections and leave others alone.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from pnneuron import errors, progress
from pnneuron.child import Child
from pnneuron.engines.neuron.live.session import TURN, is_occupied
from pnneuron.errors import WorkError

T = TypeVar("T")
_idle: list[Child] = []


def alone(function: Callable[..., T], *arguments: Any, **callbacks: Callable[..., Any]) -> T:
    """Return ``function(*arguments, **callbacks)``, called where NEURON is empty: here if it is, or else in a helper.

    The function, its arguments and its result must pickle. The callbacks run in this process.
    """
    with TURN:
        if not is_occupied():
            return function(*arguments, **callbacks)
        helper = _helper()
        heard: dict[str, Any] = {"_compiling": progress.on_compiling, "_warn": errors.warn, **callbacks}
        try:
            _tell(helper, (function, arguments, list(callbacks)))
            while (message := _listen(helper))[0] in heard:
                _tell(helper, heard[message[0]](*message[1:]))
        except BaseException:
            helper.kill()
            raise
        _idle.append(helper)
    if message[0] == "_raised":
        raise message[1]
    return message[1]


def _helper() -> Child:
    if _idle and (idle := _idle.pop()).alive:
        return idle
    try:
        return Child(_serve, {"NEURON_MODULE_OPTIONS": "-nogui"})
    except OSError as error:
        raise WorkError(f"cannot start {sys.executable} to simulate apart from your sections: {error}") from error


def _tell(helper: Child, message: object) -> None:
    # If the helper has gone, listening says so.
    with suppress(ConnectionError):
        helper.pipe.send(message)


def _listen(helper: Child) -> Any:
    try:
        return helper.pipe.recv()
    except (EOFError, ConnectionError):
        raise WorkError(
            f"the process that simulates apart from your own sections ended with {helper.cause_of_death()}; "
            "see what it printed, and whether memory ran out"
        ) from None


def _serve(pipe: Connection) -> None:
    """Be the helper, until the other end of the pipe closes."""

    def call_back(*message: object) -> Any:
        pipe.send(message)
        return pipe.recv()

    progress.on_compiling = partial(call_back, "_compiling")
    while True:
        function, arguments, names = pipe.recv()
        with errors.collected_warnings() as found:
            try:
                outcome = "_returned", function(*arguments, **{name: partial(call_back, name) for name in names})
            except Exception as error:
                outcome = "_raised", error
        for warning in found:
            call_back("_warn", warning.kind, str(warning))
        pipe.send(outcome)
        del arguments, outcome
