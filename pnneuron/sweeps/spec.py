"""What a sweep varies: read from TOML or a mapping, merged with flags, and checked."""

import itertools
import math
import numbers
import os
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from pnneuron.encoding import UNDECODABLE, decode
from pnneuron.errors import InputError, check_count, check_number, unknown
from pnneuron.io.text import PathLike, expanded

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

SPEC_VERSION = 1
MAX_STEPS = 100_000
_MAX_DEPTH = 32
_TOO_DEEP = f"has lists or tables nested over {_MAX_DEPTH} deep; see docs/batch-jobs.md"
_RANGE_KEYS = ("start", "stop", "steps", "scale")
_COUNTS = {"replicates": int, "seed": int}


@dataclass(frozen=True)
class Spec:
    """Every combination of the axes' values, `replicates` times each, with the `settings` that hold for every job."""

    axes: Mapping[str, tuple[Any, ...]]
    replicates: int = 1
    seed: int = 0
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", {name: tuple(values) for name, values in self.axes.items()})
        object.__setattr__(self, "replicates", check_count("replicates", self.replicates, at_least=1))
        object.__setattr__(self, "seed", check_count("seed", self.seed))
        object.__setattr__(self, "settings", dict(self.settings))
        for name, values in self.axes.items():
            if not values:
                raise InputError(f"axis {name!r} is empty; give it at least one value")
            value, times = Counter(values).most_common(1)[0]
            if times > 1:
                raise InputError(f"axis {name!r} has the value {value!r} more than once; give each once")


def resolve_spec(
    defaults: Spec,
    source: PathLike | Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    axis_names: Mapping[str, type],
    setting_names: Mapping[str, type],
) -> Spec:
    """Lay a spec, as a TOML file or a mapping, over a study's defaults, and the `overrides` that are not None on top.

    The names allowed come with their types. The axes are put in that order, and their numbers ascending.
    """
    top_names = {**_COUNTS, **setting_names}
    axes: dict[str, Any] = dict(defaults.axes)
    top = {"replicates": defaults.replicates, "seed": defaults.seed, **defaults.settings}
    if source is not None:
        document = read_spec(source)
        version = document.pop("version", SPEC_VERSION)
        if version != SPEC_VERSION:
            raise InputError(f"the spec has version {version!r}; this pnneuron reads version {SPEC_VERSION}")
        for name, value in document.items():
            if isinstance(value, Mapping) and name != "axes" and str(name).lower() in ("axes", "axis"):
                raise unknown("table", name, ["axes"])
        table = document.pop("axes", {})
        if not isinstance(table, Mapping):
            raise InputError("axes must be a table: write [axes], then one `name = values` a line")
        axes |= _entries(table, "axis", axis_names, misplaced=top_names)
        top |= _entries(document, "setting", [*top_names, "axes", "version"], misplaced=axis_names)
    for name, value in (overrides or {}).items():
        if value is None:
            continue
        if name not in axis_names and name not in top_names:
            raise unknown("axis or setting", name, [*axis_names, *top_names])
        (axes if name in axis_names else top)[name] = value
    for name, kind in top_names.items():
        if top.get(name) is not None:
            top[name] = _typed(name, top[name], kind)
    resolved = {name: _axis(name, axes[name], kind) for name, kind in axis_names.items() if name in axes}
    return Spec(resolved, top.pop("replicates"), top.pop("seed"), top)


def inferred_types(document: Mapping[str, Any]) -> tuple[dict[str, type], dict[str, type]]:
    """Return the types of a spec's axes and settings, for `resolve_spec`, where no study declares them."""
    table = document.get("axes")
    rest = {name: value for name, value in document.items() if name not in ("axes", "version", *_COUNTS)}
    axes = {name: _type_of(name, given) for name, given in _dotted(table if isinstance(table, Mapping) else {}, ())}
    for name, given in _dotted(rest, ()):
        if not isinstance(given, str | numbers.Real):
            raise InputError(f"the setting {name!r} must be one number, text or boolean; to vary it, make it an axis")
    return axes, {name: _type_of(name, given) for name, given in _dotted(rest, ())}


def _type_of(name: str, given: Any) -> type:
    if isinstance(given, Mapping):
        whole = all(isinstance(given.get(end), numbers.Integral) for end in ("start", "stop"))
        return int if whole and all(value.is_integer() for value in _range(name, given, float)) else float
    kinds = set()
    for value in _listed(name, given):
        for kind, family in ((bool, bool), (str, str), (int, numbers.Integral), (float, numbers.Real)):
            if isinstance(value, family):
                kinds.add(kind)
                break
        else:
            raise InputError(
                f"axis {name!r} holds a {type(value).__name__}; axes take numbers, strings or booleans, "
                "so give each value a name and look it up in the function"
            )
    if len(kinds) > 1 and kinds != {int, float}:
        raise InputError(f"axis {name!r} mixes numbers, strings or booleans; give it values of one kind")
    return kinds.pop() if len(kinds) == 1 else float


def parse_values(text: str) -> tuple[int | float | str, ...]:
    """Split a flag's value, such as ``"3,4,6"``, into numbers and words for `resolve_spec`."""
    words = [word.strip() for word in text.split(",")]
    if not all(words):
        raise InputError(f"{text!r} has an empty value; separate values by single commas, as in 3,4,6")
    return tuple(_parse_word(word) for word in words)


def _parse_word(word: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return word


def read_spec(source: object) -> dict[str, Any]:
    """Return a copy of a mapping, or the contents of a TOML file."""
    if isinstance(source, Mapping):
        check_depth("the spec", source)
        return dict(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a spec is the path of a TOML file or a mapping, not {type(source).__name__}")
    path = Path(expanded(source))
    try:
        document = tomllib.loads(decode(path.read_bytes()))
    except OSError as error:
        raise InputError(f"cannot read the spec {path}: {error.strerror}; check the path") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}; see docs/batch-jobs.md") from error
    except RecursionError:
        raise InputError(f"{path} {_TOO_DEEP}") from None
    check_depth(str(path), document)
    if UNDECODABLE in str(document):  # In a comment it does no harm.
        raise InputError(f"{path} has text in an unknown encoding; save it as UTF-8")
    if all(entry in (("axes", {}), ("version", SPEC_VERSION)) for entry in document.items()):
        raise InputError(f"the spec {path} is empty; give it axes or settings, as in docs/batch-jobs.md")
    return document


def check_depth(name: str, document: Any) -> None:
    """Refuse lists and tables that are nested too deeply to be walked or shown."""
    level = [document]
    for _ in range(_MAX_DEPTH):
        nested = {id(part): part for part in level if isinstance(part, Mapping | list | tuple)}.values()
        level = [inner for part in nested for inner in (part.values() if isinstance(part, Mapping) else part)]
    if level:
        raise InputError(f"{name} {_TOO_DEEP}")


def _entries(table: Mapping[str, Any], what: str, names: Collection[str], misplaced: Collection[str]) -> dict[str, Any]:
    """Key the table's values by dotted name, refusing any name that does not belong in it."""
    entries = {}
    for name, value in _dotted(table, {*names, *misplaced}):
        if name in entries:
            raise InputError(f"the spec gives {name!r} twice; remove one")
        if name not in names:
            if name in misplaced:
                place = "above" if what == "axis" else "under"
                raise InputError(f"{name!r} is in the wrong part of the spec; move it {place} [axes]")
            raise unknown(what, name, [*names, *misplaced])
        entries[name] = value
    return entries


def _dotted(table: Mapping[str, Any], names: Collection[str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Undo TOML's nesting of unquoted dotted keys, leaving ranges whole."""
    for key, value in table.items():
        name = f"{prefix}{key}"
        nested = isinstance(value, Mapping) and value and not any(part in value for part in _RANGE_KEYS)
        if nested and (name not in names or any(known.startswith(f"{name}.") for known in names)):
            yield from _dotted(value, names, f"{name}.")
        else:
            yield name, value


def _axis(name: str, given: Any, kind: type) -> tuple[Any, ...]:
    listed = _range(name, given, kind) if isinstance(given, Mapping) else _listed(name, given)
    values = [_typed(name, value, kind) for value in listed]
    return tuple(values if kind is str else sorted(values))


def _listed(name: str, given: Any) -> list[Any]:
    """Return one value or many as a list of Python's own types, in place of NumPy's."""
    many = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    values = list(itertools.islice(given, MAX_STEPS + 1)) if many else [given]
    if len(values) > MAX_STEPS:
        raise InputError(f"axis {name!r} has more than {MAX_STEPS:,} values; give fewer")
    if any(getattr(value, "dtype", None) is not None or hasattr(value, "units") for value in values):
        from pnneuron.stats import refuse_units  # Only here, since a sweep need not load NumPy.

        refuse_units(f"axis {name!r}", given if hasattr(given, "dtype") else values)
    if isinstance(given, Set):
        values.sort(key=str)
    return [value.tolist() if hasattr(value, "tolist") else value for value in values]


def _typed(name: str, value: Any, kind: type) -> Any:
    if kind is float:
        return check_number(name, value) + 0.0  # Adding zero turns -0.0 into 0.0.
    if kind is int:
        if isinstance(value, float) and value.is_integer():
            return int(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise InputError(f"{name} must be a whole number, not {value!r}")
    elif not isinstance(value, kind):
        raise InputError(f"{name} must be {'true or false' if kind is bool else 'text'}, not {value!r}")
    return kind(value)


def _range(name: str, table: Mapping[str, Any], kind: type) -> list[float]:
    if kind in (str, bool):
        raise InputError(f"axis {name!r} takes words, so it cannot be a range; list them")
    for key in table:
        if key not in _RANGE_KEYS:
            raise unknown(f"key in the range of {name}:", key, _RANGE_KEYS)
    for key in _RANGE_KEYS[:3]:
        if key not in table:
            raise InputError(f"the range of {name} has no {key}; give start, stop and steps")
    start, stop = (_typed(f"the {key} of {name}", table[key], float) for key in ("start", "stop"))
    steps = check_count(f"the steps of {name}", table["steps"], at_least=2, at_most=MAX_STEPS)
    values = _spaced(name, start, stop, steps, table.get("scale", "linear"))
    if kind is int:
        values = [math.floor(value + 0.5) for value in values]
    if len(set(values)) < steps:
        raise InputError(f"the range of {name} repeats values; give fewer steps or a wider range")
    return values


def _spaced(name: str, start: float, stop: float, steps: int, scale: object) -> list[float]:
    if scale == "linear":
        # Exact decimals, so that a range through zero hits zero.
        first, last = Fraction(str(start)), Fraction(str(stop))
        inner = [float(first + (last - first) * step / (steps - 1)) for step in range(1, steps - 1)]
    elif scale == "geometric":
        if start == 0 or stop == 0 or (start < 0) != (stop < 0):
            raise InputError(f"the geometric range of {name} includes zero; use a linear one, or a list")
        shares = (step / (steps - 1) for step in range(1, steps - 1))
        inner = [math.copysign(abs(start) ** (1 - share) * abs(stop) ** share, start) for share in shares]
    else:
        raise unknown(f"scale of {name}:", scale, ("linear", "geometric"))
    # Rounded so that another machine, a list or a finer range names the same jobs.
    return [start, *(float(f"{value:.12g}") for value in inner), stop]
