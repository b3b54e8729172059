"""Recordings in the two standard layouts of HDF5: NWB through pynwb, and NIX through nixio."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnneuron.extras import require
from pnneuron.io.arrays import stored_bytes
from pnneuron.io.recordings import signals, units
from pnneuron.io.recordings.signals import Channel, Clock, Contents, Signal, Sweep
from pnneuron.io.text import PathLike, natural_key
from pnneuron.limits import MAX_SAMPLES, MAX_SWEEPS


def _refuse_links(path: PathLike) -> None:
    with require("h5py", "recordings").File(path, "r") as file:
        stored_bytes(path, file)


def _columns(shape: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Index each trace of a series of samples, or of samples × channels; any other shape has none."""
    if len(shape) == 2 and shape[1] <= MAX_SWEEPS:
        return [(slice(None), i) for i in range(shape[1])]
    return [(slice(None),)] if len(shape) == 1 else []


def _dataset(path: PathLike, name: str, index: tuple[Any, ...]) -> NDArray[Any]:
    with require("h5py", "recordings").File(path, "r") as file:
        return file[name][index]


def from_nwb(path: PathLike) -> Contents:
    """Read what was acquired or derived from it, but no stimulus. The series of one electrode are its sweeps."""
    pynwb = require("pynwb", "recordings")
    _refuse_links(path)
    electrodes: dict[Any, Channel] = {}
    others: list[Signal] = []
    with pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as reader:
        file = reader.read()
        holders = [*file.acquisition.values(), *file.processing.values()]
        found = [each for holder in holders for each in holder.all_children() if isinstance(each, pynwb.TimeSeries)]
        for series in sorted(filter(_is_trace, found), key=_acquisition_order):
            sweeps = list(_nwb_sweeps(path, series))
            if isinstance(series, pynwb.icephys.PatchClampSeries) and "/acquisition/" in series.data.name:
                signals.add_sweep(electrodes, series.electrode.name, series.electrode.name, series.unit, sweeps[0])
                continue
            for i, sweep in enumerate(sweeps):
                label = series.name if len(sweeps) == 1 else f"{series.name} channel {i}"
                others.append(Signal(label, units.standard_unit(series.unit), sweep))
    channels = sorted(electrodes.values(), key=lambda channel: natural_key(channel.name))
    # Series that were stored apart are channels unless their names say otherwise.
    return Contents(str(path), channels + signals.apart(signals.grouped(others)))


def _is_trace(series: Any) -> bool:
    kind, data = type(series).__name__, series.data
    numeric = hasattr(data, "name") and data.dtype.kind in "iuf" and _columns(data.shape)
    return bool(numeric) and "Stimulus" not in kind and "SpikeEvent" not in kind


def _acquisition_order(series: Any) -> tuple[Any, ...]:
    number = getattr(series, "sweep_number", None)
    start = series.starting_time if hasattr(series, "electrode") else None
    return -1 if number is None else int(number), start or 0.0, natural_key(series.name)


def _nwb_sweeps(path: PathLike, series: Any) -> Iterator[Sweep]:
    data = series.data
    if series.rate is not None:
        clock = Clock.at(series.rate, series.starting_time or 0.0)
    else:
        clock = Clock(time=series.timestamps[:] if len(data) <= MAX_SAMPLES else None, unit="s")
    factors = getattr(series, "channel_conversion", None)
    for i, index in enumerate(_columns(data.shape)):
        gain = float(series.conversion) * (1.0 if factors is None else float(factors[i]))
        yield Sweep(partial(_dataset, path, data.name, index), len(data), clock, gain, float(series.offset or 0.0))


def from_nix(path: PathLike) -> Contents:
    """Read the arrays that run over time. In a file that Neo wrote, each segment is a sweep."""
    nixio = require("nixio", "recordings")
    _refuse_links(path)
    channels: dict[Any, Channel] = {}
    with nixio.File.open(str(path), nixio.FileMode.ReadOnly) as file:
        for number, block in enumerate(file.blocks):
            segments = [group.data_arrays for group in block.groups if group.type == "neo.segment"]
            for arrays in segments or [block.data_arrays]:
                seen: Counter[str] = Counter()
                for name, unit, sweep in (each for array in arrays for each in _nix_sweeps(path, block.id, array)):
                    seen[name] += 1  # two signals of one name in one segment are two channels
                    shown = f"{name} (block {number})" if len(file.blocks) > 1 else name
                    signals.add_sweep(channels, (number, name, seen[name]), shown, unit, sweep)
    return Contents(str(path), list(channels.values()))


def _nix_sweeps(path: PathLike, block: str, array: Any) -> Iterator[tuple[str, str, Sweep]]:
    from_neo = array.type.startswith("neo.")
    if not array.dimensions or (from_neo and "signal" not in array.type) or np.dtype(array.dtype).kind not in "iuf":
        return
    axis = next(
        (i for i, each in enumerate(array.dimensions) if each.dimension_type.value in ("sample", "range")), None
    )
    if axis is None or getattr(array.dimensions[axis], "is_alias", False):  # the times of events
        return
    time, length = array.dimensions[axis], array.shape[axis]
    unit = units.standard_unit(time.unit or "")
    if time.dimension_type.value == "sample":
        clock = Clock(step=float(time.sampling_interval), start=float(time.offset or 0.0), unit=unit)
    else:
        clock = Clock(time=np.asarray(time.ticks) if length <= MAX_SAMPLES else None, unit=unit)
    name, indexes = _neo_name(array) if from_neo else array.name, _columns(array.shape[:: -1 if axis else 1])
    for i, index in enumerate(indexes):
        load = partial(_nix_values, path, block, array.id, index[:: -1 if axis else 1])
        yield name if len(indexes) == 1 else f"{name}[{i}]", array.unit or "", Sweep(load, length, clock)


def _neo_name(array: Any) -> str:
    """Name one column of a signal, which Neo stores as an array of its own with the column's number."""
    notes, column = array.metadata, int(array.name.rpartition(".")[2])
    if "channel_names" in notes and len(names := notes.props["channel_names"].values) > column:
        return str(names[column])
    name = str(notes["neo_name"] or "signal") if "neo_name" in notes else "signal"
    return f"{name}[{column}]" if column else name


def _nix_values(path: PathLike, block: str, array: str, index: tuple[Any, ...]) -> NDArray[Any]:
    """Read through nixio, which applies the array's calibration polynomial."""
    nixio = require("nixio", "recordings")
    with nixio.File.open(str(path), nixio.FileMode.ReadOnly) as file:
        return file.blocks[block].data_arrays[array][index]
