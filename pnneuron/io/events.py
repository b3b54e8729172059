"""Read a list of cycle times."""

import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.errors import InputError, spelled
from pnneuron.io import formats
from pnneuron.io.arrays import as_numbers, read_npy, read_variables
from pnneuron.io.recordings import units
from pnneuron.io.tables import column_key, read_table
from pnneuron.io.text import PathLike

# Periods of 0.25 to 100 ms, which cannot be the same number in two units.
_USUAL_MS = (0.25, 100.0)


class Events(NamedTuple):
    """Trains of times in ms, one per sweep; the unit that they came in; and what was inferred."""

    trains: list[np.ndarray]
    unit: str
    assumed: list[str]


def read_events(
    source: PathLike | ArrayLike,
    channel: int | str | None,
    time_unit: str | None,
    checked: Callable[[ArrayLike], np.ndarray],
) -> Events:
    """Read times, each train `checked` as the caller needs. `channel` picks a column, or a cell of a spikes.csv."""
    name = str(source) if isinstance(source, str | os.PathLike) else "the list of times"
    columns = _columns(source, name)
    labels = {column_key(key): columns.pop(key) for key in list(columns) if column_key(key) in ("cell", "sweep")}
    label = _time_column(name, list(columns), None if "cell" in labels else channel)
    times, sweeps = columns[label], labels.get("sweep", np.zeros(len(columns[label])))
    if any(len(each) != len(times) for each in labels.values()):
        raise InputError(f"{name} needs a {' and a '.join(labels)} for each of its {len(times):,} times")
    kept = _one_cell(name, labels["cell"], channel) if "cell" in labels else np.ones(len(times), bool)
    # A column ends in blanks if its neighbours are longer.
    kept &= np.logical_or.accumulate(~np.isnan(times[::-1]))[::-1]
    try:
        trains = [checked(times[kept & (sweeps == sweep)]) for sweep in np.unique(sweeps[kept]) if kept.any()]
        step = float(np.median(np.diff(trains[0] if trains else checked([]))))
    except InputError as error:
        raise InputError(f"{name}: {error}; `events=True` takes the time of each cycle") from None
    unit, assumed = units.stated_unit(name, units.label_unit(label), time_unit, "`time_unit`", units.TO_MS), []
    if not unit:
        unit = next((each for each in ("s", "ms") if _USUAL_MS[0] < step * units.TO_MS[each] < _USUAL_MS[1]), "")
        if not unit:
            raise InputError(f"{name} has times {step:.4g} apart, in no stated unit; give `time_unit` as s, ms or us")
        assumed.append(spelled(f"times taken to be in {unit}; state it with `time_unit`"))
    return Events([train * units.TO_MS[unit] for train in trains], unit, assumed)


def _columns(source: PathLike | ArrayLike, name: str) -> dict[str, np.ndarray]:
    """Return each list of numbers in the source, by its name or its number."""
    if not isinstance(source, str | os.PathLike):
        return _split(name, "", source)
    kind = formats.identify(source)
    if kind == formats.NPY:
        return _split(name, "", read_npy(source))
    if kind in formats.VARIABLES:
        found = read_variables(source, kind).items()
        lists = ((key, x) for key, x in found if isinstance(x, np.ndarray) and x.dtype.kind in "iuf" and x.size > 1)
        return {label: column for key, x in lists for label, column in _split(name, key, x).items()}
    if kind not in (formats.TEXT, formats.XLSX):
        raise InputError(f"{name} is {kind}, not a list of times; for a recording, leave out `events=True`")
    table = read_table(source)
    numeric = [i for i in range(len(table.columns)) if table.is_numeric(i)]
    if len(table) == 1:
        return {"0": np.array([table.numbers(i)[0] for i in numeric])}
    labels = [label if table.columns.count(label) == 1 else "" for label in table.columns]
    return {labels[i] or str(i): table.numbers(i, missing=True) for i in numeric}


def _split(name: str, key: str, values: ArrayLike) -> dict[str, np.ndarray]:
    array = np.atleast_1d(np.squeeze(as_numbers(name, values)))
    if array.ndim == 1:
        return {key or "0": np.array(array, dtype=float)}
    if array.ndim > 2:
        raise InputError(f"{name} has the shape {array.shape}; `events=True` takes one list of times")
    return {
        f"{key}{i}": np.array(x, dtype=float) for i, x in enumerate(array if len(array) < len(array.T) else array.T)
    }


def _time_column(name: str, labels: list[str], channel: int | str | None) -> str:
    if not labels:
        raise InputError(f"{name} holds no list of times")
    if channel is None:
        chosen = labels if len(labels) == 1 else list(filter(units.is_time, labels))
    else:
        wanted = column_key(str(channel))
        chosen = [x for x in labels if column_key(x) == wanted] or [x for i, x in enumerate(labels) if str(i) == wanted]
    if len(chosen) != 1:
        raise InputError(f"choose the times in {name} with `channel`, one of: {', '.join(labels[:12])}")
    return chosen[0]


def _one_cell(name: str, cells: np.ndarray, channel: int | str | None) -> np.ndarray:
    names = [f"{cell:g}" for cell in np.unique(cells)]
    if channel is None and len(names) == 1:
        return np.ones(len(cells), bool)
    if str(channel) not in names:
        raise InputError(f"{name} has the spikes of cells {names[0]} to {names[-1]}; choose one with `channel`")
    return cells == float(str(channel))
