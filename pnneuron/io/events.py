"""Read a list of cycle times."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.errors import InputError, spelled
from pnneuron.io import formats
from pnneuron.io.arrays import Variables, read_npy, read_variables, texts, with_unit
from pnneuron.io.recordings import units
from pnneuron.io.tables.reader import Head, Header, find_table, header_above_numbers, headers, read_sheets
from pnneuron.io.tables.table import MISSING, NUMBER, Table, column_key, rows_table
from pnneuron.io.text import PathLike, expanded, read_text

_KEYS = ("cell", "sweep")
_WITH_UNIT = re.compile(rf"({NUMBER.pattern})\s?([^\W\d]+)")
# Periods of 0.25 to 100 ms, which cannot be the same number in two units.
_USUAL_MS = (0.25, 100.0)


class Events(NamedTuple):
    """Trains of times in ms, one per sweep; the unit that they came in; and what was inferred."""

    trains: list[np.ndarray]
    unit: str
    assumed: list[str]


class _Column(NamedTuple):
    """Numbers with the unit that they carry, or text; or why they cannot be read, which matters if they are chosen."""

    values: np.ndarray
    unit: str = ""
    error: InputError | None = None


def read_events(
    source: PathLike | ArrayLike,
    channel: int | str | None,
    time_unit: str | None,
    checked: Callable[[ArrayLike], np.ndarray],
) -> Events:
    """Read times, each train `checked` as the caller needs. `channel` picks a column, or a cell of a spikes.csv."""
    name = str(source) if isinstance(source, str | os.PathLike) else "the list of times"
    columns = _file_columns(expanded(source)) if isinstance(source, str | os.PathLike) else _array_columns(name, source)
    keys = {column_key(key): columns.pop(key).values for key in list(columns) if column_key(key) in _KEYS}
    label = _time_column(name, columns, None if "cell" in keys else channel)
    times, carried, problem = columns[label]
    if problem:
        raise problem
    if any(len(each) != len(times) for each in keys.values()):
        raise InputError(f"{name} needs a {' and a '.join(keys)} for each of its {len(times):,} times")
    sweeps = keys.get("sweep", np.zeros(len(times)))
    kept = _one_cell(name, keys["cell"], channel) if "cell" in keys else np.ones(len(times), bool)
    # A column ends in blanks if its neighbours are longer.
    kept &= np.logical_or.accumulate(~np.isnan(times[::-1]))[::-1]
    try:
        trains = [checked(times[kept & (sweeps == sweep)]) for sweep in np.unique(sweeps[kept])]
        step = float(np.median(np.diff(trains[0] if trains else checked([]))))
    except InputError as error:
        raise InputError(f"{name}: {error}; `events=True` takes the time of each cycle") from None
    stated = carried or units.label_unit(label)
    unit, assumed = units.stated_unit(name, stated, time_unit, "`time_unit`", units.TO_MS), []
    if not unit:
        unit = next((each for each in ("s", "ms") if _USUAL_MS[0] < step * units.TO_MS[each] < _USUAL_MS[1]), "")
        if not unit:
            raise InputError(f"{name} has times {step:.4g} apart, in no stated unit; give `time_unit` as s, ms or us")
        assumed.append(spelled(f"times taken to be in {unit}; state it with `time_unit`"))
    return Events([train * units.TO_MS[unit] for train in trains], unit, assumed)


def _file_columns(path: str) -> dict[str, _Column]:
    """Return each list in a file that could be the times, by its name or its number."""
    kind = formats.identify(path)
    if kind == formats.NPY:
        return _array_columns(path, read_npy(path))
    if kind in formats.VARIABLES:
        return _variable_columns(path, read_variables(path, kind))
    if kind not in (formats.TEXT, formats.XLSX):
        raise InputError(f"{path} is {kind}, not a list of times; for a recording, leave out `events=True`")
    text = read_text(path, strict=False) if kind == formats.TEXT else read_sheets(path)
    return _table_columns(find_table(path, text, [_header]))


def _header(head: Head, delimiter: str) -> Header | None:
    """Find the header above numbers that may each be followed by a unit, or one that names the times."""
    bare = [[found[1] if (found := _WITH_UNIT.fullmatch(cell)) else cell for cell in row] for row in head]
    # A lone column of times with their units is not two columns.
    if delimiter == " " and any(units.standard_unit(cell) in units.TO_MS for row in head[-1:] for cell in row[1:]):
        return None if len(head[-1]) == 2 else header_above_numbers(bare, delimiter)
    for start, names in headers(bare, delimiter):
        rows = bare[start : start + 2]
        timed = len(names) > 1 and any(map(units.is_time, names)) and not any(map(NUMBER.fullmatch, names))
        if timed and len(rows) == 2 and all(len(x) == len(names) and any(map(NUMBER.fullmatch, x)) for x in rows):
            return start, names
    return header_above_numbers(bare, delimiter)


def _table_columns(table: Table) -> dict[str, _Column]:
    if len(table) == 1:
        row = [table.numbers(i, missing=True)[0] for i in range(len(table.columns)) if table.is_numeric(i)]
        return {"0": _Column(np.array(row))}
    if len(table.columns) > 1 and table.is_numeric(0):
        table.numbers(0, missing=True)  # a row that starts with a word, such as Total, is no cycle
    found: dict[str, _Column] = {}
    for i, label in enumerate(table.columns):
        label = label if label and table.columns.count(label) == 1 else str(i)
        cells = set() if table.is_numeric(i) else {row[i].strip() for row in table} - {""}
        stated = {units.standard_unit(cell) for cell in cells}
        if found and len(stated) == 1 and stated <= units.TO_MS.keys():
            before = list(found)[-1]
            found[before] = _in_unit(table.source, before, found[before], stated.pop())
        elif column_key(label) in _KEYS:
            found[label] = _Column(np.array(table.text(i)) if cells else table.numbers(i, missing=True))
        # Text with changing digits may be times that are written otherwise, such as 00:01.330.
        elif table.is_numeric(i) or sum(bool(re.search(r"\d", cell)) for cell in cells) > len(table) / 2:
            found[label] = _table_column(table, i)
    return found


def _in_unit(source: str, label: str, column: _Column, unit: str) -> _Column:
    """Give a column the unit that the next one holds. If it states another, that next one may mean something else."""
    own = column.unit or units.label_unit(label)
    if own in ("", unit):
        return column._replace(unit=unit)
    problem = f"{source}: the column {label} is in {own}, but the next one says {unit}; correct or delete that one"
    return column._replace(error=InputError(problem))


def _table_column(table: Table, column: int) -> _Column:
    """Read numbers, of which all or none are followed by a unit of time."""
    try:
        if table.is_numeric(column):
            return _Column(table.numbers(column, missing=True))
        cells = table.text(column, missing=True)
        found = [_WITH_UNIT.fullmatch(cell) for cell in cells]
        stated = [units.standard_unit(each[2]) if each else "" for each in found]
        for row, cell in enumerate(cells):
            if stated[row] not in units.TO_MS and cell.lower() not in MISSING:
                raise table.error(row, f"{cell[:40]!r} is no time; write it like 1.33, or all of them like 1.33 ms")
        rows = zip(table.lines, ([each[1] if each else "NA"] for each in found), strict=True)
        values = rows_table(table.source, [table.columns[column]], rows, table.delimiter).numbers(0, missing=True)
    except InputError as error:
        return _Column(np.empty(0), error=error)
    unit = next(filter(None, stated))
    return _Column(values * [units.TO_MS[each or unit] / units.TO_MS[unit] for each in stated], unit)


def _variable_columns(path: str, variables: Variables) -> dict[str, _Column]:
    found: dict[str, _Column] = {}
    for key, value in variables.items():
        if isinstance(value, InputError):
            found[key] = _Column(np.empty(0), error=value)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size > 1:
            found |= _array_columns(path, value, key)
    _add_keys(path, found, variables)
    named = (texts(value) for key, value in variables.items() if re.fullmatch(r"(time_?|t_)?units?", key, re.I))
    unit = next((units.standard_unit(each[0]) for each in named if len(each) == 1), "")
    if unit not in units.TO_MS:
        return found
    return {key: column if units.label_unit(key) else column._replace(unit=unit) for key, column in found.items()}


def _add_keys(path: str, found: dict[str, _Column], variables: Variables) -> None:
    """Add each time's cell and sweep where they are text, or fields of the one struct that holds all the lists."""
    structs = {key.rpartition(".")[0] for key in found}
    for key, value in variables.items():
        struct, _, field = key.rpartition(".")
        if column_key(field) not in _KEYS:
            continue
        labels = found[key].values if key in found else np.array(texts(value))
        labelled = [other for other, x in found.items() if other != key and len(x.values) == len(labels) > 1]
        if labelled and (not struct or structs == {struct}):
            found.pop(key, None)
            found[field] = _Column(labels)
        elif len(np.unique(labels)) > 1:
            # `channel` cannot choose both a struct and a cell.
            error = InputError(f"{path}: {key} is read only in a file of one struct; save {struct} by itself")
            found |= {other: found[other]._replace(error=error) for other in labelled if other.startswith(f"{struct}.")}


def _array_columns(name: str, values: Any, key: str = "") -> dict[str, _Column]:
    if hasattr(values, "columns"):
        found = {}
        for label, column in values.items():
            if column_key(str(label)) in _KEYS and column.dtype.kind not in "iuf":
                found[str(label)] = _Column(np.array(column, str))
                continue
            with suppress(InputError):  # text, such as each cell's population
                found |= _array_columns(name, column, str(label))
        return found
    array, unit = with_unit(name, values, "ms")
    array, unit = np.atleast_1d(np.squeeze(array)).astype(float), units.standard_unit(unit)
    if array.ndim == 1:
        return {key or "0": _Column(array, unit)}
    if array.ndim > 2:
        error = InputError(f"{name} has the shape {array.shape}; `events=True` takes one list of times")
        return {key or "0": _Column(np.empty(0), error=error)}
    return {f"{key}{i}": _Column(x, unit) for i, x in enumerate(array if len(array) < len(array.T) else array.T)}


def _time_column(name: str, columns: dict[str, _Column], channel: int | str | None) -> str:
    labels = list(columns)
    if not labels:
        raise InputError(f"{name} holds no list of times")
    if channel is None:
        chosen = list(filter(units.is_time, labels)) or [x for x in labels if columns[x].unit] or labels
    else:
        wanted = column_key(str(channel))
        chosen = [x for x in labels if column_key(x) == wanted] or [x for i, x in enumerate(labels) if str(i) == wanted]
    if len(chosen) != 1:
        raise InputError(f"choose the times in {name} with `channel`, one of: {', '.join(labels[:12])}")
    values, unit, _ = columns[chosen[0]]
    counts = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    if counts and channel is None and not (unit or units.is_time(chosen[0])):
        raise InputError(
            f"{name}: its only list of numbers counts 1, 2, 3; if those are times, choose it with `channel`"
        )
    return chosen[0]


def _one_cell(name: str, cells: np.ndarray, channel: int | str | None) -> np.ndarray:
    distinct = np.unique(cells)
    names = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in distinct.tolist()]
    if not names or (channel is None and len(names) == 1):
        return np.ones(len(cells), bool)
    if str(channel) not in names:
        raise InputError(f"{name} has the spikes of cells {names[0]} to {names[-1]}; choose one with `channel`")
    return cells == distinct[names.index(str(channel))]
