"""Digests that tell when a user's function, or any value or module of the user's that it uses, has changed.

A value is taken apart as pickle would take it, so a class needs no rule of its own. The rules here are for what pickle
refuses, and for states that differ from one process or one use to the next.
"""

import ast
import copyreg
import dataclasses
import dis
import enum
import glob
import hashlib
import importlib.util
import inspect
import linecache
import os
import pkgutil
import random
import sys
import textwrap
import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, MappingView
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType, WrapperDescriptorType
from typing import Any

import numpy as np
import pandas as pd

from pnneuron.errors import InputError, warn
from pnneuron.model import nmodl
from pnneuron.sweeps.engine import is_default
from pnneuron.sweeps.function import FileFunction
from pnneuron.sweeps.machine import find_module, is_users_file

_ATOMS = {type(None), type(...), bool, int, float, complex, str, bytes}
_STATELESS = (type(threading.Lock()), type(threading.RLock()), threading.Condition, weakref.WeakKeyDictionary)
# Python's own records in a class.
_CLASS_RECORDS = {"_abc_impl", "_member_map_", "_value2member_map_", "_member_names_", "_new_member_", "_fields"}
_LOADERS = {"import_module", "run_path", "spec_from_file_location"}
_BY_NAME = {
    "LOAD_GLOBAL": {"globals", "eval", "exec", "__import__", *_LOADERS},
    "LOAD_ATTR": _LOADERS,
    "LOAD_METHOD": _LOADERS,
}
_MAX_PARTS = 5_000_000
# By each module's file: the spec of the import that was first seen, and the text then.
_loaded: dict[str, tuple[Any, str]] = {}

Parts = tuple[str, Iterable[Any]]


def digests(function: Callable[..., Any], values: Any = ()) -> dict[str, str]:
    """Digest by name all that a function uses, and warn of what cannot be read. `values` may name mod files."""
    function = function.__wrapped__ if isinstance(function, FileFunction) else function
    importlib.invalidate_caches()  # A module may have been written a moment ago.
    reader = _Reader(function)
    reader.note("its arguments", function)
    reader.digest(values)
    while reader.waiting:
        reader.waiting.popleft()()
    for name, fingerprint in mod_files(reader.strings, function):
        if fingerprint not in reader.found[name]:
            reader.found[name].append(fingerprint)
    if reader.unread:
        unread = ", ".join(dict.fromkeys(reader.unread))
        warn("unread", f"The folder cannot notice a change in {unread}. After such a change, use a new folder.")
    return {name: short_digest(ascii(texts).encode()) for name, texts in sorted(reader.found.items())}


class _Reader:
    """Walks from a function through everything that it can reach. A user's code is noted under its own name."""

    def __init__(self, function: Any) -> None:
        self.found: defaultdict[str, list[str]] = defaultdict(list)
        self.strings: set[str] = set()
        self.unread: list[str] = []
        self.waiting: deque[Callable[[], None]] = deque()
        self._code: dict[int, tuple[Any, str]] = {}
        self._noted: set[Any] = set()
        # The function's own package counts as the user's even if it is installed.
        self._package = str(getattr(innermost(function), "__module__", "")).partition(".")[0]

    def note(self, name: str, value: Any) -> None:
        self.found[name].append(self.digest(value, name))

    def digest(self, value: Any, name: str = "") -> str:
        total, stack = hashlib.sha256(), [value]
        seen: dict[int, tuple[int, Any]] = {}  # Holding each value keeps its id from being reused.
        while stack and len(seen) < _MAX_PARTS:
            value = stack.pop()
            if id(value) in seen:
                label = f"as {seen[id(value)][0]}"
            else:
                if type(value) not in _ATOMS:
                    seen[id(value)] = len(seen), value
                try:
                    label, parts = self._parts(value)
                    parts = sorted(parts, key=self._outline) if isinstance(value, set | frozenset) else list(parts)
                except Exception:  # Whatever the object's own methods raise.
                    label, parts = type(value).__name__, []
                    self.unread.append(f"{name}, since it holds a {label}, which cannot be read")
                if isinstance(value, FunctionType | type) and self._is_users(value):
                    label = self._queued(value)
                label += f" of {len(parts)}"
                stack += reversed(parts)
            total.update(ascii(label).encode())
        if stack:
            self.unread.append(f"{name}, which has over {_MAX_PARTS:,} parts")
        return total.hexdigest()

    def _outline(self, value: Any, depth: int = 5) -> str:
        """Describe the top of a value, to put a set in an order that is the same in every process."""
        label, parts = self._parts(value)
        inner = [self._outline(part, depth - 1) for part in parts] if depth else []
        line = value.__code__.co_firstlineno if isinstance(value, FunctionType) else 0
        return str([label, line, sorted(inner) if isinstance(value, set | frozenset) else inner])

    def _parts(self, value: Any) -> Parts:
        """Return what a value is, and the values that it is made of."""
        kind = type(value)
        if isinstance(value, str | os.PathLike):
            self.strings.add(os.fsdecode(value))
        if kind in _ATOMS:
            return (short_digest(value) if kind is bytes else hex(value) if kind is int else repr(value)), ()
        if kind in (list, tuple) or isinstance(value, set | frozenset | MappingView):
            return kind.__name__, value
        if kind in (dict, MappingProxyType):
            return "dict", [part for item in value.items() for part in item]
        if isinstance(value, ModuleType) and self._is_users(value):
            self._check_loaded(vars(value))
            return value.__name__, [_attributes(value)]
        if isinstance(value, ModuleType):
            return value.__name__, ()
        if isinstance(value, FunctionType | type):
            return self._code_parts(value)
        if _is_of_the_process(value):
            return kind.__name__, ()
        if isinstance(value, property | staticmethod | classmethod | cached_property):
            return kind.__name__, [getattr(value, name, None) for name in ("fget", "fset", "__func__", "func")]
        if isinstance(value, weakref.ref):
            return "reference", [value()]
        if isinstance(value, enum.Enum):
            return "member", [kind, value.name, value.value]
        return self._instance_parts(value)

    def _instance_parts(self, value: Any) -> Parts:
        kind, state = type(value), _attributes(value)
        if not self._is_users(kind):
            if known := _library_parts(value):
                return known
            if "__wrapped__" in getattr(value, "__dict__", ()):  # A cache or a compiler, whose state grows with use.
                options = {name: x for name, x in state.items() if name[0] != "_" and type(x) in {*_ATOMS, set}}
                return kind.__name__, [value.__wrapped__, options]
        reduced = copyreg.dispatch_table[kind](value) if kind in copyreg.dispatch_table else value.__reduce_ex__(4)
        if isinstance(reduced, str):  # Known by its name, as NumPy's sin is.
            return reduced, [kind, state] if self._is_users(kind) else [kind]
        maker, arguments, saved, items, pairs = (*reduced, None, None, None)[:5]
        if isinstance(saved, dict) and saved.keys() == getattr(value, "__dict__", {}).keys():
            saved = state
        # A user's class may leave out of its pickle what its methods use.
        return "object", [
            kind,
            maker,
            arguments,
            saved,
            list(items or ()),
            list(pairs or ()),
            self._is_users(kind) and state,
        ]

    def _code_parts(self, thing: Any) -> Parts:
        if self._is_users(thing):
            return thing.__name__, ()
        name = f"{str(thing.__module__).partition('.')[0]}.{thing.__name__}"
        if isinstance(thing, type) or ("<" not in thing.__qualname__ and not self._wraps_users(thing)):
            return name, ()
        # A package made this function of values that the user gave it.
        return name, [closure(thing), thing.__defaults__, thing.__kwdefaults__]

    def _wraps_users(self, function: FunctionType) -> bool:
        inner = inspect.unwrap(function)
        return inner is not function and self._is_users(inner if isinstance(inner, FunctionType) else type(inner))

    def _is_users(self, thing: Any) -> bool:
        if isinstance(thing, type):
            if any(isinstance(x, WrapperDescriptorType) and x.__objclass__ is thing for x in vars(thing).values()):
                return False  # It is written in C, in a module that may have no file.
            module = getattr(sys.modules.get(str(thing.__module__)), "__dict__", {"__name__": thing.__module__})
        else:
            module = vars(thing) if isinstance(thing, ModuleType) else thing.__globals__
        return self._is_users_module(str(module.get("__name__")), module.get("__file__"))

    def _is_users_module(self, name: str, file: str | None) -> bool:
        package = name.partition(".")[0]
        if package in ("pnneuron", *sys.stdlib_module_names):
            return bool(file and is_users_file(file))
        return package in ("__main__", self._package) or not file or is_users_file(file)

    def _queued(self, thing: Any) -> str:
        """Have a function or class read once, and tell it from its namesakes, as one lambda from another."""
        if id(thing) not in self._code:
            namesakes = sum(other.__name__ == thing.__name__ for other, _ in self._code.values())
            self._code[id(thing)] = thing, f"{thing.__name__} {namesakes}"
            self.waiting.append(partial(self._read_class if isinstance(thing, type) else self._read_function, thing))
        return self._code[id(thing)][1]

    def _read_class(self, kind: type) -> None:
        self.note(kind.__name__, [type(kind), kind.__bases__])
        for name, member in list(vars(kind).items()):
            is_code = isinstance(member, FunctionType | staticmethod | classmethod | property)
            if is_code or not (name.startswith("__") or name in _CLASS_RECORDS):
                self.note(f"{kind.__name__}.{name}", member)

    def _read_function(self, function: FunctionType) -> None:
        name, scope, codes = function.__name__, function.__globals__, list(nested_code(function.__code__))
        constants = [[x for x in code.co_consts if not isinstance(x, CodeType)] for code in codes]
        self.digest(constants)  # For their strings.
        body = _source(function) or [[(x.co_code, x.co_names, x.co_varnames) for x in codes], constants]
        self.note(name, [body, function.__defaults__, function.__kwdefaults__, _attributes(function)])
        self._check_loaded(scope)
        for variable, value in closure(function).items():
            self.note(variable, value)
        for code in codes:
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for at, step in enumerate(steps):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in scope:
                    self._read_global(scope, step.argval, steps[at + 1 :])
                elif step.opname == "IMPORT_NAME":
                    module = "." * steps[at - 2].argval + step.argval
                    self._read_import(module, steps[at - 1].argval or (), scope.get("__package__"))
                if step.opname in _BY_NAME and step.argval in _BY_NAME[step.opname]:
                    self.unread.append(f"what {name} reaches through {step.argval}")

    def _read_global(self, scope: dict[str, Any], key: str, following: list[dis.Instruction]) -> None:
        """Note a global. Of a user's module only the attribute that is taken counts, or all if none is."""
        name = key
        for step in following:
            module = scope[key]
            taken = step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(module, ModuleType)
            if not (taken and self._is_users(module) and step.argval in vars(module)):
                break
            scope, key, name = vars(module), step.argval, f"{name}.{step.argval}"
            self._check_loaded(scope)
        if not (key.startswith("__") and key.endswith("__")) and (id(scope), key) not in self._noted:
            self._noted.add((id(scope), key))
            self.note(name, scope[key])

    def _read_import(self, module: str, members: Iterable[str], package: str | None) -> None:
        """Note, whole and without running them, the user's modules that an import would run, and those they import."""
        with suppress(ImportError):  # The job will say so.
            parts = importlib.util.resolve_name(module, package).split(".")
            names = [".".join(parts[: depth + 1]) for depth in range(len(parts))]
            if "*" in members and (spec := find_module(names[-1])):
                members = [each.name for each in pkgutil.iter_modules(spec.submodule_search_locations or ())]
            for name in [*names, *(f"{names[-1]}.{member}" for member in members)]:
                self._read_module(name)

    def _read_module(self, name: str) -> None:
        spec = None if name in self._noted else find_module(name)
        self._noted.add(name)
        if not (spec and spec.has_location and spec.origin and self._is_users_module(name, spec.origin)):
            return
        text, package = _file_text(spec.origin), name if spec.submodule_search_locations else name.rpartition(".")[0]
        self.found[f"{name}.py"].append(text)
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    self.strings.add(node.value)
                elif isinstance(node, ast.Import):
                    for alias in node.names:
                        self._read_import(alias.name, (), None)
                elif isinstance(node, ast.ImportFrom):
                    members = [alias.name for alias in node.names]
                    self._read_import("." * node.level + (node.module or ""), members, package)

    def _check_loaded(self, scope: dict[str, Any]) -> None:
        """Count an edit that this process has not loaded, since the workers import the module from disk."""
        spec: Any = scope.get("__spec__")
        name = scope.get("__name__")
        if not (spec and spec.has_location) or name == "__main__" or spec.origin in self._noted:
            return
        self._noted.add(spec.origin)
        text = _file_text(spec.origin)
        if spec.origin not in _loaded or _loaded[spec.origin][0] is not spec:
            _loaded[spec.origin] = spec, text
        elif _loaded[spec.origin][1] != text:
            self.found[f"{name}.py"].append(text)
            warn("unread", f"{spec.origin} was edited after it was imported; reload it, or restart Python.")


def _library_parts(value: Any) -> Parts | None:
    """Take apart the objects of packages whose pickles change with use, or from one version to the next."""
    kind = type(value)
    if kind is np.ndarray or isinstance(value, np.generic):
        # Records and long doubles are padded with bytes that mean nothing.
        plain = value.dtype.kind in "biufcmM" and value.dtype not in (np.longdouble, np.clongdouble)
        data = value.tobytes() if plain else value.astype(str).tolist() if value.dtype.kind in "fc" else value.tolist()
        return f"{value.dtype} {np.shape(value)}", [data]
    if isinstance(value, pd.DataFrame):
        return "table", [value.columns.names, value.attrs, *(column for _, column in value.items())]
    if isinstance(value, pd.Series):
        return "column", [value.name, value.index, value.attrs, pd.Index(value)]
    if isinstance(value, pd.Index):
        return str(value.dtype), [list(value.names), value.to_numpy(), getattr(value.dtype, "categories", None)]
    if kind.__module__.startswith("scipy.sparse.") and hasattr(value, "tocoo"):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        return kind.__name__, [value.shape, entries.row.astype(int), entries.col.astype(int), entries.data]
    if kind.__module__.startswith("scipy.interpolate.") and hasattr(value, "get_knots"):
        # FITPACK's splines keep work arrays that are never cleared.
        return "spline", [value.get_knots(), value.get_coeffs(), getattr(value, "ext", None)]
    if isinstance(value, os.PathLike):
        return "path", [os.fspath(value)]
    if kind.__module__.startswith("pnneuron.") and dataclasses.is_dataclass(value):
        # A field at its default is left out, so one that a later release adds refuses no older folder.
        pairs = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return kind.__name__, [{field.name: x for field, x in pairs if not is_default(field, x)}]
    return None


def _is_of_the_process(value: Any) -> bool:
    """Tell the objects of which each worker has its own, so that their state here means nothing."""
    neuron = getattr(sys.modules.get("neuron"), "h", None)
    shared = (neuron, os.environ, sys.stdout, sys.stderr, random.random.__self__, np.random.rand.__self__)  # type: ignore[attr-defined]
    return isinstance(value, _STATELESS) or any(value is each for each in shared)


def _attributes(value: Any) -> dict[str, Any]:
    """Return an object's attributes in order of name, without Python's own and those that are computed on demand."""
    found = getattr(value, "__dict__", {})
    cached = [name for name in found if isinstance(getattr(type(value), name, None), cached_property)]
    return {name: found[name] for name in sorted(found) if not name.startswith("__") and name not in cached}


def closure(function: FunctionType) -> dict[str, Any]:
    """Return the values that a function takes from those around it."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # Not assigned yet.
            found[name] = cell.cell_contents
    return found


def innermost(function: Any) -> Any:
    """Return the function inside a partial and its decorators."""
    return inspect.unwrap(function.func if isinstance(function, partial) else function)


def _source(function: FunctionType) -> str:
    """Return the source, or nothing if there is none or it has been edited since. A lambda's would be its line."""
    code = function.__code__
    if code.co_name != "<lambda>":
        with suppress(OSError, TypeError, SyntaxError):
            text = textwrap.dedent(inspect.getsource(code))
            compiled = compile("".join(linecache.getlines(code.co_filename)), "", "exec", dont_inherit=True)
            if any(
                _likeness(each) == _likeness(code) for each in nested_code(compiled) if each.co_name == code.co_name
            ):
                return normalized(text)
    return ""


def _likeness(code: CodeType) -> list[Any]:
    """Return what any way of compiling one text gives alike, be it as a file or as a notebook's cell."""
    constants = [_likeness(x) if isinstance(x, CodeType) else x for x in code.co_consts]
    return [code.co_firstlineno, code.co_names, constants]


def _file_text(file: str) -> str:
    """Return a module's code without its comments, or a digest of one that is compiled or broken."""
    try:
        data = Path(file).read_bytes()
    except OSError as error:
        return repr(error.strerror)
    try:
        return normalized(data)
    except (SyntaxError, ValueError):
        return repr(short_digest(data))


def mod_files(strings: set[str], function: Any) -> Iterator[tuple[str, str]]:
    """Yield the mod files that strings name, alone or joined (``folder / "k.mod"``), with their fingerprints."""
    file = getattr(innermost(function), "__globals__", {}).get("__file__")
    homes = [Path(), *([Path(file).parent] if file else [])]
    names = sorted(text for text in strings if text.endswith(".mod"))
    places = [home / text for text in sorted(strings) for home in homes] if names else []
    folders = [*homes, *filter(os.path.isdir, places)]
    for name in map(os.path.expanduser, names):
        whole = [folder / name for folder in folders if os.path.isfile(folder / name)]  # noqa: PTH113 - never raises
        ending = f"*{glob.escape(name.rpartition('/')[2])}"
        for path in whole[:1] or [path for folder in folders for path in sorted(folder.glob(ending))]:
            with suppress(InputError):
                yield path.name, nmodl.fingerprint(nmodl.read(path))[:12]


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a piece of code and all that are defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def normalized(source: str | bytes) -> str:
    """Return source without its comments, docstrings and layout."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def short_digest(data: bytes) -> str:
    """Return twelve hexadecimal digits."""
    return hashlib.sha256(data).hexdigest()[:12]
