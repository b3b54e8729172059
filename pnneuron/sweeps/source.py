"""Digests that tell when a user's function, or anything of the user's that it uses, has changed."""

import ast
import dataclasses
import dis
import glob
import hashlib
import importlib.util
import inspect
import numbers
import os
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from pnneuron.errors import InputError
from pnneuron.model import nmodl
from pnneuron.sweeps.machine import is_users_file


def digests(function: Callable[..., Any], values: Any = ()) -> dict[str, str]:
    """Digest, by name, a function, the user's own functions and data that it refers to, and the mod files it names.

    Comments, docstrings and layout do not count. `values` are the arguments, which are searched for mod files.
    """
    reader = _Reader(function)
    reader.note("its arguments", function)
    reader.describe(values)
    reader.note_mod_files()
    return {name: _digest(ascii(texts).encode()) for name, texts in sorted(reader.found.items())}


class _Reader:
    """Describes values as text that is the same in every process."""

    def __init__(self, function: Any) -> None:
        self.found: dict[str, list[str]] = {}
        self._seen: dict[int, tuple[Any, str]] = {}
        inner = inspect.unwrap(function.func if isinstance(function, partial) else function)
        # The function's own package counts as the user's even if it is installed.
        self._package = str(getattr(inner, "__module__", "")).partition(".")[0]
        file = getattr(inner, "__globals__", {}).get("__file__")
        self._strings: set[str] = set()
        self._homes = [Path(), *([Path(file).parent] if file else [])]

    def note(self, name: str, value: Any) -> None:
        if text := self.describe(value):
            self._add(name, text)

    def _add(self, name: str, text: str) -> None:
        if text not in self.found.setdefault(name, []):
            self.found[name].append(text)

    def describe(self, value: Any) -> str:
        """Describe data. Code is noted under its own name, and described as nothing."""
        if isinstance(value, str | os.PathLike):
            self._strings.add(os.fsdecode(value))
            return repr(os.fspath(value))
        if value is None or isinstance(value, numbers.Number | bytes | range):
            return str(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, ""  # Holding the value keeps its id from being reused.
            text = self._compound(value)
            self._seen[id(value)] = value, text and _digest(text.encode(errors="replace"))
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
        if dataclasses.is_dataclass(value):
            pairs = ((f.name, self._item(getattr(value, f.name)), f.default) for f in dataclasses.fields(value))
            # Without the fields at their defaults, as in a model's identity.
            return str([(name, text) for name, text, default in pairs if text != self._item(default)])
        if library == "numpy" and hasattr(value, "dtype"):
            plain = self.describe(value.tolist()) if value.dtype == object else _digest(value.tobytes())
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
        codes = list(_nested(thing.__code__))
        self._add(thing.__name__, _source(thing) or str([(x.co_code, x.co_names, self._constants(x)) for x in codes]))
        if thing.__defaults__ or thing.__kwdefaults__:
            self._add(thing.__name__, self.describe([thing.__defaults__, thing.__kwdefaults__]))
        used = {}
        for name, cell in zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True):
            with suppress(ValueError):  # Not assigned yet.
                used[name] = cell.cell_contents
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
                self._add(name, value.__name__)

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
                self._add(f"{name}.py", _normalized(path.read_bytes()))

    def note_mod_files(self) -> None:
        """Note the mod files that the strings seen name, alone or joined: ``folder / "k.mod"``, ``f"{name}.mod"``."""
        names = sorted(text for text in self._strings if text.endswith(".mod"))
        places = [home / text for text in sorted(self._strings) for home in self._homes] if names else []
        folders = [*self._homes, *filter(os.path.isdir, places)]
        for name in map(os.path.expanduser, names):
            whole = [folder / name for folder in folders if os.path.isfile(folder / name)]  # noqa: PTH113 - never raises
            ending = f"*{glob.escape(name.rpartition('/')[2])}"
            for path in whole[:1] or [path for folder in folders for path in sorted(folder.glob(ending))]:
                with suppress(InputError):
                    self._add(path.name, nmodl.fingerprint(nmodl.read(path))[:12])


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _source(function: FunctionType) -> str:
    """Return the source, or nothing if there is none. A lambda's would be its whole line."""
    if function.__code__.co_name != "<lambda>":
        with suppress(OSError, TypeError, SyntaxError):
            return _normalized(textwrap.dedent(inspect.getsource(function.__code__)))
    return ""


def _normalized(source: str | bytes) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
