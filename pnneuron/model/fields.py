"""What frozen dataclasses declare of their fields, and the checks that store each in its one canonical type."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from pnneuron.errors import InputError, check_count, check_known, check_number
from pnneuron.limits import MAX_JUNCTIONS

# What `Network.select` takes: numbers, cells' names and populations' names.
Cells = int | np.integer | str | Iterable[int | np.integer | str]

T = TypeVar("T")

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


Scale = Literal["level", "linear", "log"]


class Quantity(NamedTuple):
    """What a number stands for, and the values that it may have.

    The `scale` is ``level`` where zero means nothing, as for a potential, so that changes are shifts; ``log`` for a
    size, whose changes are factors; and ``linear`` for an amount of either sign, such as a current.
    """

    unit: str
    scale: Scale
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound, which may be infinite."""
        low = self.above if self.at_least is None else self.at_least
        return -math.inf if low is None else low, math.inf if self.at_most is None else self.at_most


class Part:
    """What all the frozen parts of a model can do."""

    def replace(self: T, **changes: Any) -> T:
        """Return a copy with some fields changed."""
        part: Any = self
        check_names(type(part), changes)
        return dataclasses.replace(part, **changes)


def check_names(kind: Any, names: Iterable[str]) -> None:
    """Refuse a name that is no field of the dataclass `kind`."""
    check_known(f"{kind.__name__} field", names, [field.name for field in dataclasses.fields(kind)])


def quantity(unit: str, scale: Scale, default: Any = dataclasses.MISSING, **bounds: float) -> Any:
    """Declare a dataclass's field as a parameter, which `check` then checks and dotted names reach."""
    return dataclasses.field(default=default, metadata={"quantity": Quantity(unit, scale, **bounds)})


def declared(part: Any) -> dict[str, Quantity]:
    """Return the fields of a dataclass's instance that `quantity` declared."""
    return _declared(part.__class__)


@cache
def _declared(kind: Any) -> dict[str, Quantity]:
    return {
        field.name: field.metadata["quantity"] for field in dataclasses.fields(kind) if "quantity" in field.metadata
    }


def check(owner: Any) -> None:
    """Store each declared field as a finite float within its bounds."""
    for field, (_, _, above, at_least, at_most) in declared(owner).items():
        value = owner.__dict__[field]
        owner.__dict__[field] = check_number(field, value, above=above, at_least=at_least, at_most=at_most)


def renumbered(owner: T, changes: Mapping[str, Any]) -> T:
    """Return a copy with other declared numbers, or with sequences of parts that differ only in their numbers.

    It checks the new numbers against their bounds and nothing else, which is far quicker than making the whole anew.
    """
    copy, quantities = object.__new__(type(owner)), declared(owner)
    values = copy.__dict__
    values.update(owner.__dict__)
    for field, value in changes.items():
        if field in quantities:
            _, _, above, at_least, at_most = quantities[field]
            values[field] = check_number(field, value, above=above, at_least=at_least, at_most=at_most)
        else:
            values[field] = tuple(value)
    return copy


def number(owner: Any, field: str, **bounds: float) -> None:
    """Store the field as a finite float within the bounds."""
    owner.__dict__[field] = check_number(field, owner.__dict__[field], **bounds)


def count(owner: Any, field: str, **bounds: int) -> None:
    """Store the field as an int within the bounds."""
    owner.__dict__[field] = check_count(field, owner.__dict__[field], **bounds)


def numbers(owner: Any, field: str, **bounds: float) -> None:
    """Store the field as a tuple of finite floats within the bounds."""
    # A mapping would give its keys, a set an order of its own, and bytes their codes.
    if isinstance(owner.__dict__[field], Mapping | set | frozenset | bytes):
        raise InputError(f"{field} must be a sequence of numbers, not a {type(owner.__dict__[field]).__name__}")
    owner.__dict__[field] = tuple(check_number(field, x, **bounds) for x in _sequence(owner, field))


def items(owner: Any, field: str, *types: type) -> None:
    """Store the field as a tuple whose items all have one of `types`."""
    values = _sequence(owner, field)
    for kind in set(map(type, values)):
        if not issubclass(kind, types):
            wanted = " or ".join(t.__name__ for t in types)
            raise InputError(f"{field} must hold {wanted} items, not {kind.__name__}")
    owner.__dict__[field] = values


def instance(owner: Any, field: str, kind: type) -> None:
    """Require the field to be a `kind`."""
    if not isinstance(owner.__dict__[field], kind):
        raise InputError(f"{field} must be a {kind.__name__}, not {owner.__dict__[field]!r}")


def optional(owner: Any, field: str, kind: type) -> None:
    """Require the field to be a `kind` or None."""
    if owner.__dict__[field] is not None:
        instance(owner, field, kind)


def identifier(owner: Any, field: str) -> None:
    """Require a name that can be part of a dotted parameter name."""
    value = owner.__dict__[field]
    if not (isinstance(value, str) and _IDENTIFIER.fullmatch(value)):
        raise InputError(f"{field} must be a letter followed by letters, digits or underscores, not {value!r}")


def distinct_names(owner: Any, field: str) -> None:
    """Require the field's items to differ in name."""
    names = [item.name for item in owner.__dict__[field]]
    if len(set(names)) < len(names):
        raise InputError(f"the {field} of {owner.name!r} need distinct names, not {names}")


def cell_words(cells: Cells) -> tuple[int | str, ...]:
    """Return a choice of cells as a tuple of numbers and names, which only a network can tell the meaning of."""
    given: Any = cells.tolist() if type(cells) is np.ndarray and cells.dtype.kind not in "mM" else cells
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        given = [given]
    words: list[int | str] = []
    for word in _bounded("cells", given):
        if isinstance(word, bool | np.bool_):
            raise InputError(f"{word} is no cell; give numbers or names, and for a mask numpy.flatnonzero(mask)")
        if not isinstance(word, str | int | np.integer) or isinstance(word, np.timedelta64):
            raise InputError(f"a cell is given by a whole number, its name or its population, not by {word!r}")
        words.append(str(word) if isinstance(word, str) else check_count("a cell's number", word))
    return tuple(words)


def cells(owner: Any, field: str, *, bare: bool = False) -> None:
    """Store the field as a tuple of `cell_words`; with `bare`, a single one as it is."""
    words = cell_words(owner.__dict__[field])
    if not words or len(set(words)) < len(words):
        raise InputError(f"{field} must list at least one cell, each once")
    owner.__dict__[field] = words[0] if bare and len(words) == 1 else words


def _sequence(owner: Any, field: str) -> tuple[Any, ...]:
    value = owner.__dict__[field]
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        raise InputError(f"{field} must be a sequence, not {value!r}")
    return _bounded(field, value)


def _bounded(name: str, values: Iterable[Any]) -> tuple[Any, ...]:
    # A range takes no memory until it is listed.
    if isinstance(values, range) and values[MAX_JUNCTIONS:]:
        raise InputError(f"{name} cannot be a range of over {MAX_JUNCTIONS:,} numbers")
    return tuple(values)
