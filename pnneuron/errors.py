"""The errors and warnings that pnneuron raises on purpose, and the checks that raise them.

A message names an argument as Python spells it, between backticks: `rate`, `time_unit="ms"`, `trust=True`. A command
respells those as its own flags.
"""

import difflib
import math
import numbers
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, Literal

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]*))?`")


class InputError(ValueError):
    """The input cannot be used. The message is one line with the cause and the mend; commands exit 2."""

    @property
    def arguments(self) -> tuple[str, ...]:
        """The arguments that the message names, as Python spells them."""
        return tuple(dict.fromkeys(found[1] for found in _ARGUMENT.finditer(str(self))))


class WorkError(RuntimeError):
    """The input was valid but the work failed: a solver, a compiler, a disk. Commands exit 1."""


class ModelWarning(UserWarning):
    """A result is probably not the model's. The message names the likely cause and a remedy.

    Attributes
    ----------
    kind : str
        The cause in a word, by which sweeps count warnings: ``step``, ``threshold``, ``duration``, ``units``, ...
    """

    def __init__(self, message: str, kind: str = "other") -> None:
        super().__init__(message)
        self.kind = kind

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelWarning) and (self.kind, self.args) == (other.kind, other.args)

    def __hash__(self) -> int:
        return hash((self.kind, self.args))


_collected: ContextVar[list[ModelWarning] | None] = ContextVar("collected", default=None)
_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


@contextmanager
def spelled_as(flags: Mapping[str, str]) -> Iterator[None]:
    """Have `spelled`, and so every warning, put these flags for the arguments that they stand for."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def spelled(message: str) -> str:
    """Return a message with its arguments as the caller spells them: as they are, or as a command's flags."""

    def respell(found: re.Match[str]) -> str:
        flag, value = (_flags.get() or {}).get(found[1]), found[2]
        if flag is None:
            return found[0]
        return flag if value in (None, "True") else flag + " " + value.strip("'\"")

    return _ARGUMENT.sub(respell, message)


def warn(kind: str, message: str) -> ModelWarning:
    """Raise a `ModelWarning` at the user's line, or hand it to the innermost `collected_warnings`."""
    warning, found = ModelWarning(spelled(message), kind), _collected.get()
    if found is None:
        frame: FrameType | None = sys._getframe()
        level = 1
        while frame and frame.f_globals.get("__name__", "").startswith(("pnneuron.", "contextlib")):
            frame, level = frame.f_back, level + 1
        warnings.warn(warning, stacklevel=level)
    elif warning not in found:
        found.append(warning)
    return warning


@contextmanager
def collected_warnings(
    pass_on: Literal["none", "all", "first"] = "none", *, ignore: Collection[str] = ()
) -> Iterator[list[ModelWarning]]:
    """Gather this thread's warnings in a list, each once, and afterwards raise `pass_on` of them.

    Many runs give one warning in many wordings, so ``first`` raises only the first of each kind, and every slip of
    units, since each is about another value. The kinds to `ignore` are those that would mislead, such as about a
    threshold that a protocol chose itself.
    """
    found: list[ModelWarning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)
    if pass_on == "none":
        return
    seen = set(ignore)
    for warning in found:
        if warning.kind not in seen:
            warn(warning.kind, str(warning))
        if pass_on == "first" and warning.kind != "units":
            seen.add(warning.kind)


def warnings_so_far() -> list[str]:
    """Return the messages that the innermost `collected_warnings` holds, as ``summary.json`` lists them."""
    return [str(warning) for warning in _collected.get() or ()]


def unknown(what: str, name: object, choices: Iterable[object]) -> InputError:
    """Build the error for a name that is not among `choices`, offering the nearest."""
    known = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    listed = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from: {listed}"
    return InputError(f"unknown {what} {name!r}; {hint}")


def check_known(what: str, names: Iterable[object], choices: Collection[str]) -> None:
    """Refuse the first of `names` that is not among `choices`."""
    for name in names:
        if name not in choices:
            raise unknown(what, name, choices)


def _only_poses(number: object) -> bool:
    """Tell whether an Integral is a truth value, or one of NumPy's time spans, whose unit would be lost."""
    return isinstance(number, bool) or type(number).__name__ == "timedelta64"


def check_number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a float if it is a finite number within the bounds."""
    # The first test spares plain floats the slow abstract-class check.
    if type(value) is not float:
        if not isinstance(value, numbers.Real) or _only_poses(value):
            raise InputError(f"{name} must be a number, not {value!r}")
        try:
            value = float(value)
        except OverflowError:
            raise InputError(f"{name} is too large a number") from None
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    if above is not None and value <= above:
        raise InputError(f"{name} must be above {above:g}, not {value:g}")
    if at_least is not None and value < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {value:g}")
    if at_most is not None and value > at_most:
        raise InputError(f"{name} must be at most {at_most:g}, not {value:g}")
    return value


def check_count(name: str, value: object, *, at_least: int = 0, at_most: int | None = None) -> int:
    """Return `value` as an int if it is a whole number within the bounds."""
    if not isinstance(value, numbers.Integral) or _only_poses(value):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    count = int(value)
    if count < at_least:
        raise InputError(f"{name} must be at least {at_least:,}, not {count:,}")
    if at_most is not None and count > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, not {count:,}")
    return count


def check_type(name: str, value: object, kind: Any, what: str) -> None:
    """Refuse a value that is not of `kind`, which is `what` in words."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {what}, not of the type {type(value).__name__}")
