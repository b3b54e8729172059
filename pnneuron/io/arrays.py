"""Arrays and named variables from NumPy, MAT and HDF5 files. Nothing is unpickled.

A MAT file's variables have dotted names: `struct.field`, and `cells{2}` for an element, counted from 1. Numbers keep
MATLAB's shape, text is an array of its rows, and a sparse matrix stays sparse.
"""

import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from pnneuron.arrays import UnitError, as_floats
from pnneuron.errors import InputError
from pnneuron.extras import require
from pnneuron.io import formats
from pnneuron.io.text import PathLike, check_size, parsing
from pnneuron.limits import MAX_ARRAY_BYTES

Floats = NDArray[np.float64]
Variables = dict[str, Any]
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset([1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18])


def as_numbers(source: str, values: Any, unit: str | None = None) -> NDArray[Any]:
    """Return real numbers as an array, in `unit` if they carry one; masked ones become NaN."""
    if type(values) in (np.ndarray, np.memmap) and values.dtype.kind in "biuf":
        return np.asarray(values)  # of their own type, since floats may take several times the memory
    return as_floats(source, values, unit, masked_as_nan=True)


def with_unit(source: str, values: Any, *units: str) -> tuple[NDArray[Any], str]:
    """Return numbers with their unit: none, that of a Neo quantity, or the first of `units` that they convert to."""
    if hasattr(values, "dimensionality") and hasattr(values, "rescale") and not np.ma.isMaskedArray(values):
        return as_numbers(source, values.magnitude), values.dimensionality.string
    for unit in (None, *units[:-1]):
        with suppress(UnitError):
            return as_numbers(source, values, unit), unit or ""
    return as_numbers(source, values, units[-1]), units[-1]


def read_npy(path: PathLike) -> NDArray[Any]:
    """Map a .npy file, so that only what is used takes memory."""
    check_size(path, Path(path).stat().st_size, MAX_ARRAY_BYTES)
    with parsing(path, "a NumPy array of numbers"):
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def _read_npz(path: PathLike) -> Variables:
    found: Variables = {}
    with parsing(path, "NumPy arrays of numbers"):
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()), MAX_ARRAY_BYTES)
        with np.load(path, allow_pickle=False) as arrays:
            for name in arrays:
                with _kept_as_error(path, name, found):
                    found[name] = np.asarray(arrays[name])
    return found


@contextmanager
def _kept_as_error(path: PathLike, name: str, found: Variables) -> Iterator[None]:
    """Put its error in the place of a variable that cannot be read, which matters only if it is wanted."""
    try:
        with parsing(f"{path}: {name}", "an array of numbers or text"):
            yield
    except InputError as error:
        found[name] = error


def stored_bytes(path: PathLike, file: Any) -> int:
    """Return the unpacked size of an open HDF5 file, and refuse one that would lead a reader to other files."""
    h5py = require("h5py", "recordings")
    total, seen, waiting = 0, {file.id}, [file]
    while waiting:
        group = waiting.pop()
        for name in group:
            link = group.get(name, getlink=True)
            item: Any = group[name] if isinstance(link, h5py.HardLink) else None
            is_data = isinstance(item, h5py.Dataset)
            if isinstance(link, h5py.ExternalLink) or (is_data and (item.external or item.is_virtual)):
                raise InputError(f"{path} keeps {name!r} in another file; save it again with all its data inside")
            if is_data:
                total += (item.size or 0) * item.dtype.itemsize
            elif isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                waiting.append(item)
    return total


def read_variables(path: PathLike, kind: str) -> Variables:
    """Read a MAT file of any version, or a NumPy archive. A variable that cannot be read is an `InputError`."""
    return {formats.NPZ: _read_npz, formats.MAT: _read_mat, formats.MAT73: _read_mat73}[kind](path)


def texts(value: Any) -> list[str]:
    """Return the strings in a variable, or none if it is not text."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "US":
        return []
    return [
        (each.decode(errors="replace") if isinstance(each, bytes) else each).strip() for each in value.ravel().tolist()
    ]


def _read_mat(path: PathLike) -> Variables:
    from scipy.io import loadmat  # slow to import, and seldom needed

    found: Variables = {}

    def collect(name: str, value: Any) -> None:
        if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):  # a table, a string, a digraph
            return
        if not isinstance(value, np.ndarray) or not (value.dtype.names or value.dtype.kind == "O"):
            found[name] = value
        elif value.dtype.names:
            for label, record in _elements(name, value):
                for field in value.dtype.names:
                    collect(f"{label}.{field}", record[field])
        elif value.size and all(isinstance(x, np.ndarray) and x.dtype.kind == "U" and x.size < 2 for x in value.flat):
            found[name] = np.array(["".join(texts(each)) for each in value.ravel("F")])
        else:
            for label, element in _elements(name, value):
                collect(label, element)

    with parsing(path, formats.MAT):
        check_size(path, _unpacked_size(path), MAX_ARRAY_BYTES)
        for name, value in loadmat(str(path), appendmat=False).items():
            if not name.startswith("__"):
                collect(name, value)
    return found


def _elements(name: str, array: np.ndarray) -> list[tuple[str, Any]]:
    """Name each element of a cell or struct array; only a vector's can be the sweeps of one channel."""
    array = array.squeeze()
    places = [",".join(str(i + 1) for i in index) for index in np.ndindex(array.shape)]
    return [(f"{name}{{{place}}}" if place else name, each) for place, each in zip(places, array.flat, strict=True)]


def _unpacked_size(path: PathLike) -> int:
    """Add up the lengths that the variables state, which covers those inside structs and cells."""
    size = Path(path).stat().st_size
    with Path(path).open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(128)[126:])
        while order and len(tag := stream.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end = stream.tell() + length
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(stream.read(min(length, 1024)), 8)
                size += struct.unpack(f"{order}II", inner)[1] - length
            elif kind == _MATRIX:
                _check_types(stream, order, end)
            stream.seek(end)
    return size


def _check_types(stream: BinaryIO, order: str, end: int) -> None:
    """Walk the parts of an uncompressed variable: SciPy crashes on a damaged code for their type."""
    while stream.tell() < end:
        kind, length = struct.unpack(f"{order}II", stream.read(8))
        if kind >> 16:  # a part of up to four bytes lies within its tag
            kind, length = kind & 0xFFFF, 0
        if kind != _MATRIX and kind not in _DATA_TYPES:
            raise ValueError(f"a variable has the unknown type {kind}")
        stream.seek(0 if kind == _MATRIX else length + -length % 8, os.SEEK_CUR)


def _read_mat73(path: PathLike) -> Variables:
    h5py = require("h5py", "recordings")
    found: Variables = {}

    def collect(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if item.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in item.attrs:
            return
        if "MATLAB_sparse" in item.attrs:
            found[name] = _sparse(item)
        elif isinstance(item, h5py.Group):
            for field in item:
                with _kept_as_error(path, f"{name}.{field}", found):
                    collect(f"{name}.{field}", item[field])
        elif h5py.check_dtype(ref=item.dtype):
            collect_cells(name, item, kind)
        elif kind == "char":
            rows = np.moveaxis(np.atleast_2d(item[()].T), 1, -1)
            found[name] = np.array(["".join(map(chr, row)) for row in rows.reshape(-1, rows.shape[-1]).tolist()])
        elif item.dtype.kind in "biuf":
            found[name] = np.asarray(item).T  # MATLAB stores columns first

    def collect_cells(name: str, item: Any, kind: str) -> None:
        # A field of a struct array has no class, and its elements belong to the struct.
        owner, _, field = (name, "", "") if kind else name.rpartition(".")
        labels = []
        for label, reference in _elements(owner, item[()].T):
            labels.append(f"{label}.{field}" if field else label)
            collect(labels[-1], file[reference])
        if kind and all(len(texts(found.get(label))) == 1 for label in labels):
            found[name] = np.array([texts(found.pop(label))[0] for label in labels])

    with parsing(path, formats.MAT73), h5py.File(path, "r") as file:
        check_size(path, stored_bytes(path, file), MAX_ARRAY_BYTES)
        for name in file:
            if not name.startswith("#"):
                with _kept_as_error(path, name, found):
                    collect(name, file[name])
    return found


def _sparse(group: Any) -> Any:
    from scipy.sparse import csc_matrix

    starts = group["jc"][()].astype(np.int64)
    data, rows = (group[name][()] if name in group else np.zeros(0) for name in ("data", "ir"))
    return csc_matrix((data, rows.astype(np.int64), starts), (int(group.attrs["MATLAB_sparse"]), len(starts) - 1))
