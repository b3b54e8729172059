"""The one way by which a user's numbers become an array. `numpy.asarray` alone would strip their units and masks."""

import datetime
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError

_PREFIXES = {"": 1.0, "k": 1e-3, "m": 1e3, "u": 1e6, "n": 1e9, "p": 1e12}
# The powers of m, kg, s and A, by which Brian 2 tells its units.
_POWERS = {
    "s": (0, 0, 1, 0),
    "Hz": (0, 0, -1, 0),
    "V": (2, 1, -3, -1),
    "A": (0, 0, 0, 1),
    "S": (-2, -1, 3, 2),
    "m": (1, 0, 0, 0),
}
# Each unit with those powers, and how many of it make the SI unit.
_UNITS = {prefix + base: (powers, count) for base, powers in _POWERS.items() for prefix, count in _PREFIXES.items()}
_UNITS[""] = (0, 0, 0, 0), 1.0
ANY_UNIT = "any"


class UnitError(InputError):
    """A quantity cannot be expressed in the unit that is needed."""


def as_floats(name: str, value: Any, unit: str | None, *, masked_as_nan: bool = False) -> NDArray[np.float64]:
    """Return numbers as a plain array of floats, of the same shape, which may share the memory of `value`.

    Parameters
    ----------
    name : str
        What messages call them.
    value : number, array or nested sequences
        Plain numbers are in `unit` already. Time spans, and the quantities of Neo, pint, astropy, unyt and Brian 2,
        are converted.
    unit : str or None
        Such as ``ms``, ``s``, ``Hz``, ``mV``, ``nA``, ``nS`` or ``µm``. With None, whatever has a unit is refused.
        With `ANY_UNIT`, for a measure that no scale affects, an array gives its magnitude.
    masked_as_nan : bool
        Give NaN for masked values, which are otherwise refused. A NaN in `value` is left to the caller either way.
    """
    if type(value) is np.ndarray and value.dtype == float:
        return value
    try:
        array = _converted(name, value, (unit or "").replace("µ", "u"))
    except RecursionError:
        raise InputError(f"{name} must be numbers, not lists nested without end") from None
    if np.ma.is_masked(array) and not masked_as_nan:
        raise InputError(f"{name} must have no masked values; fill them in, or leave them out with .compressed()")
    return np.asarray(np.ma.filled(array, np.nan))


def _converted(name: str, value: Any, unit: str) -> np.ndarray:
    """Return an array of floats in `unit`, which is a masked one if anything in `value` is masked."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if isinstance(value, list | tuple | Iterator):
        return _stacked(name, list(value), unit)
    if isinstance(value, datetime.timedelta):
        return _spans(name, np.asarray(getattr(value, "asm8", value), "m8"), unit)
    if "pandas" in libraries:
        # A column's unit is in its type, while any label of its index passes for an attribute.
        quantity = getattr(getattr(value, "array", None), "quantity", None)
        return _plain(name, value, unit) if quantity is None else _converted(name, quantity, unit)
    if "xarray" in libraries and "units" not in value.attrs:
        return _converted(name, value.data, unit)
    array = _plain(name, _magnitude(name, value, unit, libraries), unit)
    mask = getattr(value, "mask", None)
    return np.ma.array(array, mask=mask) if isinstance(mask, np.ndarray | np.bool_) and mask.any() else array


def _stacked(name: str, items: list[Any], unit: str) -> np.ndarray:
    try:
        if all(map(_is_plain, set(map(type, items)))):
            return np.array(items, float)
        # Items may differ in their units.
        rows = [_converted(name, item, "" if unit == ANY_UNIT else unit) for item in items]
    except OverflowError:
        raise InputError(f"{name} must be numbers that a float can hold") from None
    if len({row.shape for row in rows}) > 1:
        raise InputError(f"{name} must have rows of one length")
    return np.ma.stack(rows) if any(map(np.ma.is_masked, rows)) else np.stack(rows)


def _is_plain(kind: type) -> bool:
    # NumPy counts its time spans among the integers.
    return issubclass(kind, numbers.Real | np.bool_) and not issubclass(kind, np.timedelta64)


def _plain(name: str, value: Any, unit: str) -> np.ndarray:
    """Convert what carries no unit itself, though its items may."""
    array = np.asarray(value)
    if array.dtype.kind == "m":
        return _spans(name, array, unit)
    if array.dtype.kind == "O" and (array.ndim or _is_plain(type(value))):
        items = _stacked(name, list(array.flat), unit)
        return items.reshape(array.shape + items.shape[1:])
    if array.dtype.kind not in "biuf":
        kind = type(value).__name__ if array.dtype.kind == "O" or not array.ndim else array.dtype
        raise InputError(f"{name} must be real numbers, not of the type {kind}")
    return array.astype(float, copy=False)


def _spans(name: str, array: np.ndarray, unit: str) -> np.ndarray:
    powers, count = _UNITS.get(unit, (None, 1.0))
    if powers != _POWERS["s"] or np.datetime_data(array.dtype)[0] in ("generic", "Y", "M"):
        raise _refusal(name, array.dtype, unit)
    return np.asarray(array / np.timedelta64(1, "ms") * (count / 1e3))


def _magnitude(name: str, value: Any, unit: str, libraries: set[str]) -> Any:
    """Return the bare numbers of a quantity, in `unit`, and anything else as it is."""
    stated = getattr(value, "units", None)
    stated = getattr(value, "unit", None) if stated is None else stated
    if "brian2" in libraries:
        stated = getattr(value, "dim", None)
    if stated is None or (isinstance(stated, str) and stated.replace("µ", "u") == unit):
        return value
    if unit == ANY_UNIT:
        return getattr(value, "magnitude", value)
    if unit in _UNITS:
        try:
            if "quantities" in libraries:
                return value.magnitude * float(stated.rescale(unit or "dimensionless"))
            if "pint" in libraries:
                return value.m_as(unit)
            if "astropy" in libraries:
                return np.asarray(value) * stated.to(unit)
            if "unyt" in libraries:
                return value.to_value(unit or "dimensionless")
            if "brian2" in libraries and tuple(stated._dims) == (*_UNITS[unit][0], 0, 0, 0):
                return np.asarray(value) * _UNITS[unit][1]
        # Each library has errors of its own, on no common base.
        except Exception as error:
            raise _refusal(name, stated, unit) from error
    raise _refusal(name, stated, unit)


def _refusal(name: str, stated: object, unit: str) -> UnitError:
    stated = getattr(stated, "dimensionality", stated) if isinstance(stated, np.ndarray) else stated
    if unit:
        return UnitError(f"{name} must be in {unit}, to which {stated} cannot be converted; give plain numbers")
    return UnitError(f"{name} must be plain numbers, not in {stated}; convert them, and pass their magnitude")
