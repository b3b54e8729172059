"""What tells one model from another in a sweep's manifest, and stays the same when a release adds a field."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

# Release 0.1.0 listed these at their defaults too.
_ALWAYS_LISTED = {"rate_factor", "resistivity", "capacitance", "bias", "g_min", "slope"}


def model_identity(model: Any) -> dict[str, Any]:
    """Return a model's numbers by dotted name, and under ``form`` a digest of the rest: powers, kinds, tables.

    A field at its default is left out, so one that a later release adds refuses no older folder.
    """
    fields = dict(_fields(model, ""))
    numbers = {name: x for name, x in fields.items() if isinstance(x, float) and not name.endswith(".position")}
    form = sorted((name, repr(value)) for name, value in fields.items() if name not in numbers)
    return numbers | {"form": hashlib.sha256(repr(form).encode()).hexdigest()[:12]}


def _fields(part: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    if isinstance(part, Mapping):
        own = dict(part)
    else:
        own = {
            field.name: getattr(part, field.name)
            for field in dataclasses.fields(part)
            if field.name != "name" and (field.name in _ALWAYS_LISTED or getattr(part, field.name) != _default(field))
        }
    for name, value in own.items():
        if dataclasses.is_dataclass(value):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, tuple) and value and all(hasattr(child, "name") for child in value):
            yield prefix + name, [child.name for child in value]
            for child in value:
                yield from _fields(child, f"{prefix}{child.name}.")
        else:
            yield prefix + name, value


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
