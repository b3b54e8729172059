"""The digests of a user's function as release 0.2.0 made them. Its folders need them unchanged."""

import dataclasses
import dis
import importlib.util
import inspect
import numbers
import os
import sys
import textwrap
from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from pnneuron.model import Network
from pnneuron.model.network import is_random
from pnneuron.sweeps.engine import is_default
from pnneuron.sweeps.machine import is_users_file
from pnneuron.sweeps.source import closure, innermost, mod_files, nested_code, normalized, short_digest


def released_digests(function: Callable[..., Any], values: Any = ()) -> list[dict[str, str]]:
    """Digest, by name, a function and what that release could read of all that it uses.

    Its builders left a network's seed at 0. So there are two readings: with the seeds, and without idle ones.
    """
    readings = []
    for unseeded in (False, True):
        reader = _Reader(function, unseeded)
        reader.note("its arguments", function)
        reader.describe(values)
        for name, fingerprint in mod_files(reader.strings, function):
            reader.add(name, fingerprint)
        readings.append({name: short_digest(ascii(texts).encode()) for name, texts in sorted(reader.found.items())})
    return readings


class _Reader:
    """Describes values as text that is the same in every process."""

    def __init__(self, function: Any, unseeded: bool) -> None:
        self._unseeded = unseeded
        self.found: dict[str, list[str]] = {}
        self._seen: dict[int, tuple[Any, str]] = {}
        # The function's own package counts as the user's even if it is installed.
        self._package = str(getattr(innermost(function), "__module__", "")).partition(".")[0]
        self.strings: set[str] = set()

    def note(self, name: str, value: Any) -> None:
        if text := self.describe(value):
            self.add(name, text)

    def add(self, name: str, text: str) -> None:
        if text not in self.found.setdefault(name, []):
            self.found[name].append(text)

    def describe(self, value: Any) -> str:
        """Describe data. Code is noted under its own name, and described as nothing."""
        if isinstance(value, str | os.PathLike):
            self.strings.add(os.fsdecode(value))
            return repr(os.fspath(value))
        if value is None or isinstance(value, numbers.Number | bytes | range):
            return str(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, ""  # Holding the value keeps its id from being reused.
            text = self._compound(value)
            self._seen[id(value)] = value, text and short_digest(text.encode(errors="replace"))
        return self._seen[id(value)][1]

    def _compound(self, value: Any) -> str:
        if isinstance(value, ModuleType):
            return ""
        if isinstance(value, FunctionType | type):
            return self._code(value)
        if isinstance(value, partial):
            return self.describe(value.func) + self.describe([value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.describe(value.__func__) + self.describe(value.__self__)
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):
            return self.describe(wrapped if callable(wrapped) else getattr(value, "__func__", None))
        if isinstance(value, Mapping):
            return str(sorted((self.describe(key), self._item(x)) for key, x in value.items()))
        if isinstance(value, list | tuple | Set):
            return str((sorted if isinstance(value, Set) else list)(map(self._item, value)))
        return self._instance(value)

    def _item(self, value: Any) -> str:
        return self.describe(value) or getattr(value, "__name__", "")

    def _instance(self, value: Any) -> str:
        kind, library = type(value), type(value).__module__.partition(".")[0]
        self.describe(kind)
        if self._unseeded and isinstance(value, Network) and not is_random(value):
            value = value.replace(seed=0)
        if dataclasses.is_dataclass(value):
            pairs = ((f.name, self._item(getattr(value, f.name)), f.default) for f in _fields(value))
            # Without the fields at their defaults, as in a model's identity.
            return str([(name, text) for name, text, default in pairs if text != self._item(default)])
        if library == "numpy" and hasattr(value, "dtype"):
            plain = self.describe(value.tolist()) if value.dtype == object else short_digest(value.tobytes())
            return f"{value.shape} {plain}"
        if library == "pandas" and hasattr(value, "to_csv"):
            return str(value.to_csv())
        if library == "networkx" and hasattr(value, "edges"):
            return self.describe([list(value.nodes(data=True)), list(value.edges(data=True))])
        return kind.__name__ + (self.describe(getattr(value, "__dict__", None)) if self._is_users(kind) else "")

    def _is_users(self, thing: Any) -> bool:
        name = thing.__name__ if isinstance(thing, ModuleType) else str(thing.__module__)
        if name.partition(".")[0] in ("pnneuron", *sys.stdlib_module_names):
            return False
        file = getattr(sys.modules.get(name), "__file__", None)
        return name.partition(".")[0] == self._package or not file or is_users_file(file)

    def _code(self, thing: Any) -> str:
        if not self._is_users(thing):
            return f"{thing.__module__.partition('.')[0]}.{thing.__name__}"
        if isinstance(thing, type):
            self.describe(thing.__bases__)
            for name, member in vars(thing).items():
                if not name.startswith("_") or isinstance(member, FunctionType):
                    self.note(f"{thing.__name__}.{name}", member.fget if isinstance(member, property) else member)
            return ""
        codes = list(nested_code(thing.__code__))
        self.add(thing.__name__, _source(thing) or str([(x.co_code, x.co_names, self._constants(x)) for x in codes]))
        if thing.__defaults__ or thing.__kwdefaults__:
            self.add(thing.__name__, self.describe([thing.__defaults__, thing.__kwdefaults__]))
        used = closure(thing)
        for code in codes:
            self._constants(code)
            for step in dis.get_instructions(code):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in thing.__globals__:
                    used[step.argval] = thing.__globals__[step.argval]
                elif step.opname == "IMPORT_NAME":
                    self._imported(step.argval)
        for name, value in used.items():
            self._used(name, value, sorted({name for code in codes for name in code.co_names}))
        return ""

    def _used(self, name: str, value: Any, attributes: list[str]) -> None:
        if isinstance(value, ModuleType):
            for key in attributes if self._is_users(value) else ():
                if key in vars(value):
                    self._used(f"{name}.{key}", vars(value)[key], [x for x in attributes if x != key])
        elif not name.startswith("__"):
            self.note(name, value)
            if isinstance(value, FunctionType) and value.__name__ != name.rpartition(".")[2]:
                self.add(name, value.__name__)

    def _constants(self, code: CodeType) -> str:
        return self.describe([x for x in code.co_consts if not isinstance(x, CodeType)])

    def _imported(self, name: str) -> None:
        """Note a module of the user's that is imported inside a function, whole and without running it."""
        with suppress(ImportError, ValueError, OSError, SyntaxError):
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec and spec.has_location and spec.origin and is_users_file(spec.origin):
                path = Path(spec.origin)
                if "." in name:
                    path = path.parent.joinpath(*name.split(".")[1:]).with_suffix(".py")
                self.add(f"{name}.py", normalized(path.read_bytes()))


def _fields(value: Any) -> list[dataclasses.Field[Any]]:
    """Return a dataclass's fields, but for those with a factory of defaults that later releases gave the model."""
    ours = type(value).__module__.startswith("pnneuron.model.")
    later = [f for f in dataclasses.fields(value) if ours and f.default_factory is not dataclasses.MISSING]
    return [f for f in dataclasses.fields(value) if not (f in later and is_default(f, getattr(value, f.name)))]


def _source(function: FunctionType) -> str:
    """Return the source, or nothing if there is none. A lambda's would be its whole line."""
    if function.__code__.co_name != "<lambda>":
        with suppress(OSError, TypeError, SyntaxError):
            return normalized(textwrap.dedent(inspect.getsource(function.__code__)))
    return ""
