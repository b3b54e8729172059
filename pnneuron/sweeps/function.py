"""A user's function as a job: loading it from a file, calling it, and checking what it returns."""

import dataclasses
import inspect
import numbers
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from pnneuron.errors import InputError, unknown
from pnneuron.io.text import expanded
from pnneuron.sweeps.machine import is_users_file
from pnneuron.sweeps.study import BOOKKEEPING, Job

_MODULE = "pnneuron_job_file"


class FileFunction:
    """A function from a file. The file's text travels to each worker, so an edit during the run changes no job."""

    loading = False
    kinds: Any = Callable
    what = "function"

    def __init__(self, path: Path, text: bytes, name: str) -> None:
        self._made_of = path, text, name
        module = sys.modules[_MODULE] = ModuleType(_MODULE)
        module.__file__ = str(path)
        if str(path.parent) not in sys.path:
            sys.path.insert(0, str(path.parent))  # As for a script, so that it can import its neighbours.
        FileFunction.loading = True
        try:
            exec(compile(text, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"{path} cannot be loaded: {type(error).__name__}: {error} {where(error)}") from error
        finally:
            FileFunction.loading = False
        if not isinstance(vars(module).get(name), self.kinds):
            fitting = {key: x for key, x in vars(module).items() if isinstance(x, self.kinds) and key[0] != "_"}
            defined = [key for key, value in fitting.items() if getattr(value, "__module__", _MODULE) == _MODULE]
            raise unknown(f"{self.what} in {path.name}:", name, defined)
        self.__wrapped__ = vars(module)[name]

    @classmethod
    def named(cls, target: str) -> "FileFunction":
        """Run the file of ``FILE.py:FUNCTION``, and take the function."""
        file, _, name = target.rpartition(":")
        if not file or not name.isidentifier():
            raise InputError(
                f"{target!r} does not name a {cls.what}; write FILE.py:{cls.what.upper()}, as in jobs.py:job"
            )
        path = Path(expanded(file)).absolute()
        try:
            text = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {file}: {error.strerror}; check the path") from error
        return cls(path, text, name)

    def __call__(self, **arguments: Any) -> Any:
        return self.__wrapped__(**arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return FileFunction, self._made_of


def where(error: BaseException) -> str:
    """Name the last line of the user's own code that an error passed through."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users_file(frame.filename)]
    if not frames:
        return ""
    file = Path(frames[-1].filename)
    return f"(in {frames[-1].name}, line {frames[-1].lineno}" + (f" of {file.name})" if file.suffix == ".py" else ")")


def takes_seed(function: Callable[..., Any], names: Sequence[str]) -> bool:
    """Refuse a function that cannot be called with these axes and settings, and tell whether it takes a seed."""
    if not callable(function):
        raise InputError(f"a sweep runs a function, not a {type(function).__name__}; pass it without calling it")
    if taken := set(names) & set(BOOKKEEPING):
        raise InputError(f"a sweep gives every job its own {min(taken)!r}, so no axis or setting can have that name")
    try:
        signature = inspect.signature(function)
    except ValueError:
        raise InputError(f"{function!r} has no named arguments; wrap it in a function of your own") from None
    open_ended = any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values())
    for name in names:
        if name not in signature.parameters and not open_ended:
            hint = "" if name.isidentifier() else " A dotted name needs **parameters in the function."
            raise InputError(f"{unknown('argument of the function', name, signature.parameters)}{hint}")
    seeded = open_ended or "seed" in signature.parameters
    try:
        signature.bind(**dict.fromkeys([*names, "seed"] if seeded else names))
    except TypeError as error:
        raise InputError(f"the function cannot be called ({error}); give each argument an axis or a default") from None
    return seeded


def call(function: Callable[..., Any], seeded: bool, settings: Mapping[str, Any], job: Job) -> dict[str, Any]:
    """Run one job, and return its results by name."""
    given = {**settings, **job.parameters, **({"seed": job.seed} if seeded else {})}
    try:
        result = function(**given)
    except Exception as error:
        error.__notes__ = [where(error)]  # type: ignore[attr-defined, unused-ignore]
        raise
    if hasattr(result, "_asdict"):
        result = result._asdict()
    elif dataclasses.is_dataclass(result):
        names = getattr(result, "__dict__", None) or [field.name for field in dataclasses.fields(result)]
        result = {name: getattr(result, name) for name in names}
    elif isinstance(result, numbers.Real) or getattr(result, "ndim", None) == 0:
        result = {"value": result}
    elif getattr(result, "ndim", 0) == 1 and hasattr(result, "to_dict"):
        result = result.to_dict()
    if not isinstance(result, Mapping):
        raise TypeError(f'the function returned {type(result).__name__}, not a dict such as {{"cv": 0.1}}')
    results = {}
    for name, value in _flat(result, ""):
        if name in results:
            raise ValueError(f"two results have the name {name!r}; rename one")
        results[name] = value
    for name in results.keys() & {*job.parameters, *BOOKKEEPING}:
        if name not in given or results.pop(name) != given[name]:
            raise ValueError(f"the result {name!r} has the name of an axis or of a sweep's own column; rename it")
    return results


def _flat(results: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in results.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
