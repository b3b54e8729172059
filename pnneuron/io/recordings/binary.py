"""Recordings that a library reads: ABF, Spike2 and WinWCP (Neo), Igor (igor2), sound (soundfile), NWB and NIX."""

import re
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError
from pnneuron.extras import require
from pnneuron.io import formats
from pnneuron.io.arrays import stored_bytes
from pnneuron.io.recordings import signals, units
from pnneuron.io.recordings.signals import Clock, Contents, RecordedChannel, Signal, Sweep
from pnneuron.io.tables.table import as_number
from pnneuron.io.text import PathLike, check_size, natural_key, read_bytes
from pnneuron.limits import MAX_ARRAY_BYTES, MAX_SAMPLES, MAX_SWEEPS

_ABF_BLOCK = 512
_ABF_TELEGRAPHS_END = 4640  # in the header of version 1
_ABF_FIXED_LENGTH_MODES = (2, 5)
_SOUND_BLOCK = 1 << 18


def _neo_channels(reader: Any) -> list[RecordedChannel]:
    """List the channels of one of Neo's raw readers; each segment is a sweep."""
    reader.parse_header()
    streams, listed = list(reader.header["signal_streams"]["id"]), reader.header["signal_channels"]
    channels = []
    for i, about in enumerate(listed):
        stream, column = streams.index(about["stream_id"]), int((listed["stream_id"][:i] == about["stream_id"]).sum())
        channels.append(RecordedChannel(str(about["name"]), units.standard_unit(str(about["units"]))))
        for segment in range(reader.segment_count(0)):
            load = partial(reader.get_analogsignal_chunk, 0, segment, stream_index=stream, channel_indexes=[column])
            clock = Clock.at(about["sampling_rate"], reader.get_signal_t_start(0, segment, stream))
            length = int(reader.get_signal_size(0, segment, stream))
            channels[-1].sweeps.append(Sweep(load, length, clock, float(about["gain"]), float(about["offset"])))
    return channels


def from_abf(path: PathLike) -> Contents:
    """Read pClamp's file. As in Clampfit, the time of each sweep starts from 0."""
    reader = require("neo.rawio", "recordings").AxonRawIO(str(path))
    channels = _neo_channels(reader)
    info = reader._axon_info  # Neo offers the header in no other way
    episodes = int(info["lActualEpisodes"])
    joined = info.get("protocol", info)["nOperationMode"] in _ABF_FIXED_LENGTH_MODES and episodes > 1
    short_header = info["fFileVersionNumber"] < 2 and info["lDataSectionPtr"] * _ABF_BLOCK < _ABF_TELEGRAPHS_END
    for channel, about in zip(channels, reader.header["signal_channels"], strict=True):
        channel.sweeps = [replace(sweep, clock=Clock(sweep.clock.rate)) for sweep in channel.sweeps]
        if short_header and info["nDataFormat"] == 0:  # Neo would take samples for the amplifier's telegraphed gain
            stages = [
                info[n][int(about["id"])] for n in ("fInstrumentScaleFactor", "fSignalGain", "fADCProgrammableGain")
            ]
            gain = info["fADCRange"] / info["lADCResolution"] / float(np.prod(stages))
            channel.sweeps = [replace(sweep, gain=gain) for sweep in channel.sweeps]
        if joined and len(channel.sweeps) == 1:  # Neo joins the sweeps of a file that has no table of them
            channel.sweeps = _cut(path, channel.sweeps[0], episodes)
    return Contents(str(path), channels)


def _cut(path: PathLike, whole: Sweep, count: int) -> list[Sweep]:
    length, rest = divmod(whole.length, count)
    if rest or count > MAX_SWEEPS:
        raise InputError(f"{path} states {count:,} sweeps for {whole.length:,} samples; save it again from Clampfit")
    chunk: Callable[..., NDArray[Any]] = whole.load
    loads = [partial(chunk, i_start=i * length, i_stop=(i + 1) * length) for i in range(count)]
    return [replace(whole, load=load, length=length) for load in loads]


def from_spike2(path: PathLike) -> Contents:
    """Read the waveform channels of a .smr file. A pause in the recording starts another sweep."""
    reader = require("neo.rawio", "recordings").Spike2RawIO(str(path), try_signal_grouping=False)
    return Contents(str(path), _neo_channels(reader))


def from_winwcp(path: PathLike) -> Contents:
    """Read each record with its own interval and input range, where Neo takes one of each for all."""
    header = dict(re.findall(r"(\w+)=(.*?)\r\n", read_bytes(path, first=1024).decode("latin-1")))
    if int(header["NBA"]) != 2 and int(header["NR"]) > 1:
        raise InputError(f"{path} has a layout of WinWCP (NBA={header['NBA']}) that Neo misreads; export it as ABF")
    channels = _neo_channels(require("neo.rawio", "recordings").WinWcpRawIO(str(path)))
    contents, stored = Contents(str(path), channels), [list(channel.sweeps) for channel in channels]
    with Path(path).open("rb") as stream:
        for record in range(int(header["NR"])):
            stream.seek(1024 + record * (1024 + 512 * int(header["NBD"])))
            status, interval, *ranges = struct.unpack("<8s12x9f", stream.read(56))
            if status.upper() == b"REJECTED":
                contents.assumed.append(f"sweep {record} is marked as rejected in WinWCP, and is counted all the same")
            for i, channel in enumerate(channels):
                gain = ranges[i] / int(header["ADCMAX"]) / as_number(header[f"YG{i}"])
                sweep = stored[int(header[f"YO{i}"])][record]  # its place among the interleaved samples
                channel.sweeps[record] = replace(sweep, gain=gain, clock=Clock.at(1 / float(f"{interval:.7g}")))
    return contents


def from_igor(path: PathLike, kind: str) -> Contents:
    """Read a wave, or every numeric wave of an experiment. Neo's wrapper fails on a time unit such as ms."""
    check_size(path, Path(path).stat().st_size, MAX_ARRAY_BYTES)
    if kind == formats.IGOR_WAVE:
        waves = [("", require("igor2.binarywave", "recordings").load(str(path))["wave"])]
    else:
        waves = list(_waves("", require("igor2.packed", "recordings").load(str(path))[1]["root"]))
    found = [signal for folder, wave in waves for signal in _wave_signals(str(path), folder, wave)]
    return Contents(str(path), signals.grouped(sorted(found, key=lambda signal: natural_key(signal.label))))


def _waves(folder: str, contents: dict[Any, Any]) -> Iterator[tuple[str, Any]]:
    for name, item in contents.items():
        if isinstance(item, dict):
            yield from _waves(f"{folder}{_igor_text(name)}:", item)
        elif hasattr(item, "wave"):
            yield folder, item.wave["wave"]


def _igor_text(value: Any) -> str:
    if isinstance(value, str):
        value = value.encode()
    data = value if isinstance(value, bytes) else b"".join(np.ravel(value))
    return data.partition(b"\0")[0].replace(b"\xc2\xb5", b"\xb5").decode("latin-1")


def _wave_signals(source: str, folder: str, wave: dict[str, Any]) -> list[Signal]:
    header, data = wave["wave_header"], wave["wData"]
    if data.dtype.kind not in "iuf" or data.size < 2 or (folder and data.ndim > 2):
        return []
    if "sfA" in header:
        step, start = header["sfA"][0], header["sfB"][0]
        size = wave["bin_header"]["dimEUnitsSize"][0]  # units of over three letters are kept apart
        time_unit = _igor_text(wave["dimension_units"][:size] if size else header["dimUnits"][0])
    else:
        step, start, time_unit = header["hsA"], header["hsB"], _igor_text(header["xUnits"])
    unit = units.standard_unit(_igor_text(wave.get("data_units") or header["dataUnits"]))
    # Until it is scaled, a wave counts its points.
    clock = Clock(step=float(step), start=float(start), unit=units.standard_unit(time_unit))
    clock = Clock() if step == 1 and not time_unit else clock
    return signals.array_signals(source, folder + _igor_text(header["bname"]), unit, data, clock)


def from_sound(path: PathLike) -> Contents:
    """Read WAV, FLAC or AIFF. Its values run from -1 to 1, on no scale of potential."""
    info = require("soundfile", "recordings").info(str(path))
    load: Callable[[int], NDArray[Any]] = partial(_sound_channel, path, info.frames)
    clock = Clock.at(info.samplerate)
    channels = [
        RecordedChannel(f"channel {i}", "", [Sweep(partial(load, i), info.frames, clock)]) for i in range(info.channels)
    ]
    return Contents(str(path), channels, has_scale=False)


def _sound_channel(path: PathLike, frames: int, channel: int) -> NDArray[Any]:
    """Read one channel in blocks, so that the others take no memory."""
    values, done = np.empty(frames), 0
    with require("soundfile", "recordings").SoundFile(str(path)) as sound:
        while len(block := sound.read(min(_SOUND_BLOCK, frames - done), always_2d=True)):
            values[done : done + len(block)] = block[:, channel]
            done += len(block)
    return values[:done]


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
    electrodes: dict[Any, RecordedChannel] = {}
    others: list[Signal] = []
    with pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as reader:
        file = reader.read()
        holders = [*file.acquisition.values(), *file.processing.values()]
        found = [each for holder in holders for each in holder.all_children() if isinstance(each, pynwb.TimeSeries)]
        found, assumed = _in_acquisition_order(list(filter(_is_trace, found)))
        for series in found:
            sweeps = list(_nwb_sweeps(path, series))
            if isinstance(series, pynwb.icephys.PatchClampSeries) and "/acquisition/" in series.data.name:
                signals.add_sweep(electrodes, series.electrode.name, series.electrode.name, series.unit, sweeps[0])
                continue
            for i, sweep in enumerate(sweeps):
                label = series.name if len(sweeps) == 1 else f"{series.name} channel {i}"
                others.append(Signal(label, units.standard_unit(series.unit), sweep))
    channels = sorted(electrodes.values(), key=lambda channel: natural_key(channel.name))
    # Series that were stored apart are channels unless their names say otherwise.
    return Contents(str(path), channels + signals.apart(signals.grouped(others)), assumed)


def _is_trace(series: Any) -> bool:
    kind, data = type(series).__name__, series.data
    numeric = hasattr(data, "name") and data.dtype.kind in "iuf" and _columns(data.shape)
    return bool(numeric) and "Stimulus" not in kind and "SpikeEvent" not in kind


def _in_acquisition_order(found: list[Any]) -> tuple[list[Any], list[str]]:
    """Order sweeps by their numbers if all have one, then by their starts; and say if their names had to decide."""
    sweeps = [series for series in found if hasattr(series, "electrode")]
    numbered = all(getattr(series, "sweep_number", None) is not None for series in sweeps)

    def place(series: Any) -> tuple[int, float]:
        if not hasattr(series, "electrode"):
            return -1, 0.0
        stamped = series.rate is None and len(series.timestamps)
        start = series.timestamps[0] if stamped else series.starting_time or 0
        return int(series.sweep_number) if numbered else 0, float(start)

    tied = len({(series.electrode.name, series.unit, place(series)) for series in sweeps}) < len(sweeps)
    assumed = (
        ["sweeps that have no number or start of their own were taken in the order of their names"] if tied else []
    )
    return sorted(found, key=lambda series: (place(series), natural_key(series.name))), assumed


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
    channels: dict[Any, RecordedChannel] = {}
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
