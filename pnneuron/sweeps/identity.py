"""What tells one model from another in a sweep's manifest, and stays the same when a release adds a field."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

# Release 0.1.0 listed these at their defaults too.
_ALWAYS_LISTED = {"rate_factor", "resistivity", "capacitance", "bias", "g_min", "slope"}
# Release 0.2.0 knew the precision sweep's models by a digest of their repr. They keep it while they are those models.
_RELEASED = {"15d36565b60c": {"form": "47e7334c096f"}}


def model_identity(model: Any) -> dict[str, Any]:
    """Return a model's numbers by dotted name, and under ``form`` a digest of the rest: powers, kinds, tables.

    A field at its default is left out, so one that a later release adds refuses no older folder.
    """
    fields = dict(_fields(model, ""))
    numbers = {name: x for name, x in fields.items() if isinstance(x, float) and not name.endswith(".position")}
    form = {name: x for name, x in fields.items() if name not in numbers}
    return _RELEASED.get(_digest(fields), numbers | {"form": _digest(form)})


def _digest(fields: Mapping[str, Any]) -> str:
    texts = sorted((name, repr(value)) for name, value in fields.items())
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:12]


def _fields(part: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Take a model apart, down to plain data."""
    members: Mapping[Any, Any]
    if dataclasses.is_dataclass(part):
        members = {field.name: getattr(part, field.name) for field in dataclasses.fields(part) if _counts(part, field)}
    elif isinstance(part, Mapping | tuple):
        members = part if isinstance(part, Mapping) else dict(enumerate(part))
    else:
        raise TypeError(f"a model's identity cannot hold {prefix[:-1]}, which is a {type(part).__name__}")
    for name, value in members.items():
        if _is_plain(value):
            yield f"{prefix}{name}", value
        elif isinstance(value, tuple) and all(hasattr(child, "name") for child in value):
            yield f"{prefix}{name}", [child.name for child in value]
            yield from _fields({child.name: child for child in value}, prefix)
        else:
            yield from _fields(value, f"{prefix}{name}.")


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, str | int | float | None)


def _counts(part: Any, field: dataclasses.Field[Any]) -> bool:
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    return field.name != "name" and (field.name in _ALWAYS_LISTED or getattr(part, field.name) != default)
