"""The formats of recordings, and which reader each goes to."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pnneuron.io import formats
from pnneuron.io.arrays import as_numbers, read_npy
from pnneuron.io.matlab import read_variables
from pnneuron.io.recordings import recording_hdf5, recording_tables, recording_vendors, signals, units
from pnneuron.io.recordings.recording_variables import as_cube, from_variables
from pnneuron.io.recordings.signals import Channel, Clock, Contents, Sweep
from pnneuron.io.text import PathLike, parsing

LISTED = "CSV or other text, ATF, xlsx, ABF, NWB, NIX, Spike2 (smr), WinWCP, Igor, WAV, FLAC, MAT, npy and npz"
_LIBRARY_READERS: dict[str, Callable[[PathLike], Contents]] = {
    formats.ABF: recording_vendors.from_abf,
    formats.SPIKE2: recording_vendors.from_spike2,
    formats.WINWCP: recording_vendors.from_winwcp,
    formats.IGOR_WAVE: partial(recording_vendors.from_igor, kind=formats.IGOR_WAVE),
    formats.IGOR_EXPERIMENT: partial(recording_vendors.from_igor, kind=formats.IGOR_EXPERIMENT),
    formats.SOUND: recording_vendors.from_sound,
    formats.NWB: recording_hdf5.from_nwb,
    formats.NIX: recording_hdf5.from_nix,
}
_VARIABLES = (formats.NPZ, formats.MAT, formats.MAT73)
READ = frozenset([formats.TEXT, formats.XLSX, formats.NPY, *_VARIABLES, *_LIBRARY_READERS])


def from_file(path: PathLike) -> Contents:
    """List the channels of a file in any format."""
    kind = formats.identify(path)
    if kind not in READ:
        raise formats.not_read(path, kind, "a recording", LISTED)
    if kind == formats.TEXT:
        return recording_tables.from_text(path)
    if kind == formats.XLSX:
        return recording_tables.from_workbook(path)
    if kind == formats.NPY:
        return from_array(read_npy(path), str(path))
    if kind in _VARIABLES:
        return from_variables(str(path), read_variables(path, kind))
    with parsing(path, kind):
        return _LIBRARY_READERS[kind](path)


def from_array(values: Any, source: str = "the recording") -> Contents:
    """Take samples to run along the longest axis. Names, units and a rate count where the array has them."""
    fields = getattr(getattr(values, "dtype", None), "names", None)
    if fields or hasattr(values, "columns"):
        columns = [(name, values[name].ravel()) for name in fields] if fields else values.items()
        return recording_tables.from_frame(source, [(str(name), as_numbers(source, x)) for name, x in columns])
    unit = units.standard_unit(values.dimensionality.string) if hasattr(values, "dimensionality") else ""
    array, contents = as_numbers(source, values), Contents(source, [])
    if hasattr(values, "sampling_rate"):  # Neo's AnalogSignal, whose columns are channels
        clock = Clock.at(values.sampling_rate.rescale("Hz").item(), values.t_start.rescale("s").item())
        contents.channels = [Channel(f"channel {i}", unit, [Sweep.of(x, clock)]) for i, x in enumerate(array.T)]
    elif np.squeeze(array).ndim == 3:
        contents.channels = signals.cube_channels(source, "channel", unit, as_cube(contents, array.squeeze()), Clock())
    else:
        contents.channels = signals.grouped(signals.array_signals(source, "", unit, array, Clock()))
    return contents
