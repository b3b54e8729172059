"""Recordings of membrane potential, in ms and mV whatever their format: list the channels, choose one, load it."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.errors import InputError, check_count, check_number, spelled
from pnneuron.io import formats
from pnneuron.io.arrays import Floats, as_numbers, read_npy, read_variables, with_unit
from pnneuron.io.recordings import binary, signals, tabular, units
from pnneuron.io.recordings.signals import Clock, Contents, RecordedChannel, Sweep, sample_error, time_base
from pnneuron.io.recordings.variables import as_cube, from_variables
from pnneuron.io.text import PathLike, expanded, parsing
from pnneuron.limits import MAX_SAMPLES

_LISTED = "CSV or other text, ATF, xlsx, ABF, NWB, NIX, Spike2 (smr), WinWCP, Igor, WAV, FLAC, MAT, npy and npz"
_LIBRARY_READERS: dict[str, Callable[[PathLike], Contents]] = {
    formats.ABF: binary.from_abf,
    formats.SPIKE2: binary.from_spike2,
    formats.WINWCP: binary.from_winwcp,
    formats.IGOR_WAVE: partial(binary.from_igor, kind=formats.IGOR_WAVE),
    formats.IGOR_EXPERIMENT: partial(binary.from_igor, kind=formats.IGOR_EXPERIMENT),
    formats.SOUND: binary.from_sound,
    formats.NWB: binary.from_nwb,
    formats.NIX: binary.from_nix,
}


class NoSignalError(InputError):
    """A file holds nothing that could be a trace."""


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A uniformly sampled trace.

    Attributes
    ----------
    source : str
        The file, as messages name it.
    voltage : ndarray
        The chosen sweep or the average, in mV if `calibrated`.
    sweeps : tuple of ndarray
        What `voltage` was made of: all sweeps for an average, else one. Their lengths may differ.
    dt, start : float
        The sampling interval and the time of the first sample, in ms.
    calibrated : bool
    assumed : tuple of str
        A sentence for each thing that was inferred and not stated, such as a unit, for showing to the user.
    channel : str
        Its name in the file.
    unit : str
        The unit that the file's values were taken to be in; empty if they have none.
    """

    source: str
    voltage: Floats
    sweeps: tuple[Floats, ...]
    dt: float
    start: float = 0.0
    calibrated: bool = True
    assumed: tuple[str, ...] = ()
    channel: str = ""
    unit: str = ""

    @property
    def time(self) -> Floats:
        """The time of each sample of `voltage`, in ms."""
        time = np.arange(len(self.voltage), dtype=float)
        time *= self.dt  # in place, since a long recording has room for few copies
        time += self.start
        return time

    @property
    def rate(self) -> float:
        """The sampling rate in Hz."""
        return 1000 / self.dt

    def summary(self) -> dict[str, Any]:
        """Return what was taken from the file: its channel, sweeps, samples, rate and unit, and what was assumed."""
        return {
            "channel": self.channel,
            "sweeps": len(self.sweeps),
            "samples": len(self.voltage),
            "rate_hz": self.rate,
            "unit": self.unit or None,
            "assumed": list(self.assumed),
        }

    def __repr__(self) -> str:
        return f"<Recording {self.source!r}: {len(self.voltage):,} samples at {self.rate:g} Hz>"


@dataclass(frozen=True)
class Options:
    """What the user says of a file."""

    time_unit: str | None
    rate: float | None
    scale: float | None
    voltage_unit: str | None = None
    calibrated: bool = False

    def __post_init__(self) -> None:
        if self.rate is not None:
            check_number("`rate`", self.rate, above=0)
        if self.scale is not None and check_number("`scale`", self.scale) == 0:
            raise InputError("`scale` is the mV in one unit of the file, so it cannot be 0")
        if self.scale is not None and self.voltage_unit is not None:
            raise InputError("`scale` and `voltage_unit` both give the unit; keep one")


def read_recording(
    source: PathLike | ArrayLike,
    *,
    sweep: int | None = None,
    channel: int | str | None = None,
    average: bool = False,
    time_unit: str | None = None,
    voltage_unit: str | None = None,
    rate: float | None = None,
    calibrated: bool = True,
    scale: float | None = None,
) -> Recording:
    """Read one channel from text, xlsx, ABF, NWB, NIX, Spike2, WinWCP, Igor, WAV, MAT, NumPy or an array.

    Parameters
    ----------
    source : path or array
    sweep : int, optional
        Counted from 0. Several sweeps need either this or `average`.
    channel : int or str, optional
        A number from 0, or a name. Needed only if several channels could be the potential.
        Columns that may be either sweeps or channels, such as ``v1`` and ``v2``, are what these options call them.
    average : bool
        Average the sweeps sample by sample, over the length of the shortest. For a free-running rhythm,
        align `Recording.sweeps` first instead of using that plain average.
    time_unit : {"s", "ms", "us"}, optional
    voltage_unit : {"V", "mV", "uV"}, optional
    rate : float, optional
        The sampling rate in Hz. Like the units, it supplies what the file omits and may not contradict it.
    calibrated : bool
        With False, the values may be on any scale, as those of a WAV file are, and stay in the file's unit.
    scale : float, optional
        The mV in one unit of the file. It overrides whatever the file calls that unit.

    Returns
    -------
    Recording
    """
    options = Options(time_unit, rate, scale, voltage_unit, calibrated)
    contents = list_contents(source)
    chosen = _choose_channel(contents, channel, rescaled=scale is not None, sweeps=sweep is not None, average=average)
    return _load(contents, chosen, _choose_sweeps(contents, chosen, sweep, average), options)


def each_sweep(
    contents: Contents, channel: int | str | None, options: Options, *, as_sweeps: bool, mend: str
) -> Iterator[Recording]:
    """Load one channel's sweeps in turn. Columns in doubt need `as_sweeps`, which the user gets by `mend`."""
    chosen = _choose_channel(contents, channel, rescaled=options.scale is not None, sweeps=as_sweeps, average=False)
    if len(chosen.columns) > 1 and not as_sweeps:
        raise InputError(f"{_in_doubt(contents, chosen)}; choose one with `channel`, or {mend}")
    if len(chosen.columns) > 1:
        contents = replace(contents, assumed=[*contents.assumed, _taken_as_sweeps(chosen)])
    for sweep in chosen.sweeps:
        yield _load(contents, chosen, [sweep], options)


def _load(contents: Contents, channel: RecordedChannel, chosen: list[Sweep], options: Options) -> Recording:
    source, assumed = contents.source, list(contents.assumed)
    if (total := sum(sweep.length for sweep in chosen)) > MAX_SAMPLES:
        raise InputError(f"{source} has {total:,} samples, past the limit of {MAX_SAMPLES:,}; save a shorter part")
    sweeps = [_values(source, sweep) for sweep in chosen]
    # Sweeps that share their times are checked once, over the longest.
    by_length = sorted(zip(chosen, map(len, sweeps), strict=True), key=lambda pair: pair[1])
    longest = {sweep.clock: (sweep, length) for sweep, length in by_length}
    bases = {key: time_base(source, *each, options.time_unit, options.rate, assumed) for key, each in longest.items()}
    start, dt = bases[chosen[0].clock]
    if not all(math.isclose(other, dt, rel_tol=1e-3) for _, other in bases.values()):
        raise InputError(f"the sweeps of {source} differ in their sampling rate; choose one with `sweep`")
    if len(chosen) > 1 and len(channel.columns) > 1:
        # Among many, one odd sweep is no sign of a second channel.
        spans, odd = sorted(np.ptp(values) for values in sweeps), (len(sweeps) - 1) // 4
        if spans[-1 - odd] > 4 * spans[odd]:
            raise InputError(f"{_in_doubt(contents, channel)}, and their ranges are unlike; choose with `channel`")
        assumed.append(_taken_as_sweeps(channel))
    unit = channel.unit if options.scale is None else ""
    if options.calibrated:
        low, high = float(min(map(np.min, sweeps))), float(max(map(np.max, sweeps)))
        unit, factor = _to_millivolts(contents, channel, low, high, options, assumed)
        for values in sweeps:
            values *= factor
    shortest = min(map(len, sweeps))
    voltage = sweeps[0] if len(sweeps) == 1 else sum(values[:shortest] for values in sweeps) / len(sweeps)
    notes = tuple(dict.fromkeys(map(spelled, assumed)))
    name = channel.name
    if len(chosen) == 1 and len(channel.columns) == len(channel.sweeps):
        name = channel.columns[channel.sweeps.index(chosen[0])]
    return Recording(source, np.asarray(voltage), tuple(sweeps), dt, start, options.calibrated, notes, name, unit)


def _values(source: str, sweep: Sweep) -> Floats:
    """Copy a sweep in the file's unit, drop the padding that ends a short one, and refuse gaps."""
    with parsing(source, "a recording"):
        values = np.array(sweep.load() if sweep.length else [], dtype=float).ravel()
        values *= sweep.gain
        values += sweep.offset
    present = ~np.isnan(values)
    values = values[: len(values) - int(present[::-1].argmax()) if present.any() else 0]
    if len(values) < 2:
        raise InputError(f"{source} has fewer than two samples; check that it is the right file")
    if not (finite := np.isfinite(values)).all():
        problem = "the potential is missing or infinite; keep a stretch without gaps"
        raise sample_error(source, sweep, int(finite.argmin()), problem)
    return values


def _to_millivolts(
    contents: Contents, channel: RecordedChannel, low: float, high: float, options: Options, assumed: list[str]
) -> tuple[str, float]:
    """Return the unit of values from `low` to `high`, and the factor that turns them into mV."""
    source, span = contents.source, f"{contents.source}: values from {low:.4g} to {high:.4g}"
    if options.scale is not None:
        low, high = sorted([low * options.scale, high * options.scale])
        if units.evident_voltage_unit(low, high) == "V" or max(-low, high) > 500:
            raise InputError(f"{span}, times {options.scale:g} mV, are no membrane potential; check `scale`")
        return f"{options.scale:g} mV", options.scale
    unit = units.stated_unit(source, channel.unit, options.voltage_unit, "`voltage_unit`", units.TO_MV)
    if not unit and not contents.has_scale:
        raise InputError(
            f"{source} is a sound file, which has no scale of potential; give the mV at full scale with `scale`, "
            "or in Python pass `calibrated=False`"
        )
    evident = units.evident_voltage_unit(low, high)
    if channel.factor and not evident:
        raise InputError(f"{span} come with {channel.factor}, which may or may not apply; give their mV with `scale`")
    if channel.factor:
        assumed.append(f"{channel.factor} taken to be applied already; if not, give `scale`")
    if not unit:
        if not evident:
            raise InputError(
                f"{span} have no unit; if they are a potential, give `voltage_unit` as V, mV or uV, or `scale`"
            )
        unit = evident
        assumed.append(f"potential taken to be in {unit}; state it with `voltage_unit`")
    if evident not in ("", unit) or max(-low, high) * units.TO_MV[unit] > 500:
        raise InputError(f"{span} {unit} are no membrane potential; check the amplifier's gain, and give `scale`")
    return unit, units.TO_MV[unit]


def list_contents(source: PathLike | ArrayLike) -> Contents:
    """List the channels of an array, or of a file in any format."""
    if not isinstance(source, str | os.PathLike):
        return _from_array(source)
    kind = formats.identify(path := expanded(source))
    if kind == formats.TEXT:
        return tabular.from_text(path)
    if kind == formats.XLSX:
        return tabular.from_workbook(path)
    if kind == formats.NPY:
        return _from_array(read_npy(path), str(path))
    if kind in formats.VARIABLES:
        return from_variables(str(path), read_variables(path, kind))
    if kind not in _LIBRARY_READERS:
        raise formats.not_read(path, kind, "a recording", _LISTED)
    with parsing(path, kind):
        return _LIBRARY_READERS[kind](path)


def _from_array(values: Any, source: str = "the recording") -> Contents:
    """Take samples to run along the longest axis. Names, units and times count where the array has them."""
    fields = getattr(getattr(values, "dtype", None), "names", None)
    if fields or hasattr(values, "columns"):
        columns = [(name, values[name].ravel()) for name in fields] if fields else values.items()
        return tabular.from_frame(source, [_column(source, str(name), x) for name, x in columns])
    (array, unit), clock, contents = with_unit(source, values, "mV"), _neo_clock(source, values), Contents(source, [])
    unit = units.standard_unit(unit)
    if hasattr(values, "t_start") and array.ndim == 2:  # one of Neo's signals, whose columns are channels
        contents.channels = [RecordedChannel(f"channel {i}", unit, [Sweep.of(x, clock)]) for i, x in enumerate(array.T)]
    elif np.squeeze(array).ndim == 3:
        contents.channels = signals.cube_channels(source, "channel", unit, as_cube(contents, array.squeeze()), clock)
    else:
        contents.channels = signals.grouped(signals.array_signals(source, "", unit, array, clock))
    return contents


def _column(source: str, name: str, values: Any) -> tabular.Column:
    """Return a column, with any unit that its values carry in place of the one in its name."""
    array, unit = with_unit(f"{source}, column {name}", values, "mV", "ms", "nA")
    return (f"{name.partition('(')[0].partition('[')[0].strip()} ({unit})" if unit else name), array


def _neo_clock(source: str, values: Any) -> Clock:
    """Return the times of one of Neo's signals, or of the first in a list of them; any other array has none."""
    listed = values if isinstance(values, list | tuple) and values and hasattr(values[0], "t_start") else [values]
    rates = [getattr(each, "sampling_rate", None) for each in listed]
    if any(hasattr(each, "waveforms") for each in listed) or not hasattr(listed[0], "t_start"):
        return Clock()
    if len(listed) == 1 and rates[0] is None:
        return Clock(time=as_numbers(source, listed[0].times, "ms"), unit="ms")
    if any(rate is None for rate in rates) or np.ptp(as_numbers(source, rates, "Hz")) > 0:
        raise InputError(f"{source} lists signals that are not sampled at one rate; give one at a time")
    return Clock.at(as_numbers(source, rates, "Hz")[0], as_numbers(source, listed[0].t_start, "s").item())


def _choose_channel(
    contents: Contents, wanted: int | str | None, *, rescaled: bool, sweeps: bool, average: bool
) -> RecordedChannel:
    """Return the channel that is wanted, or else the only potential. A `rescaled` one may have any label."""
    source, channels = contents.source, contents.channels
    if not channels:
        raise NoSignalError(f"{source} holds no signal; it needs a column or an array of potentials")
    if wanted is not None and not sweeps:
        channels = _as_channels(channels, str(wanted).casefold(), average)
    shown = [f"{i} = {each.name!r}" + (f" in {each.unit}" if each.unit else "") for i, each in enumerate(channels[:8])]
    listed = ", ".join(shown) + (f" and {len(channels) - 8} more" if len(channels) > 8 else "")
    if wanted is not None:
        numbered = [each for i, each in enumerate(channels) if str(i) == str(wanted)]
        channels = numbered or [each for each in channels if _is_named(each.name, str(wanted).casefold())]
        if not channels:
            raise InputError(f"{source} has no channel {wanted!r}; give `channel` one of: {listed}")
    possible = [each for each in channels if units.may_be_voltage(each.name, each.unit)]
    if not possible and not rescaled:
        what = f"is in {channels[0].unit}" if channels[0].unit else "is named as a current"
        mend = "choose another `channel`" if len(contents.channels) > 1 else "use a current-clamp recording"
        raise InputError(
            f"{source}: {channels[0].name!r} {what}, so it is not a membrane potential; {mend}, "
            "or if that label is wrong give the mV in one of its units: `scale=1` for mV, `scale=0.001` for µV"
        )
    likely = [each for each in possible if units.is_voltage(each.name, each.unit)] or possible or channels
    if len(likely) > 1:
        raise InputError(f"{source} has several channels; choose the potential with `channel`: {listed}")
    return likely[0]


def _is_named(label: str, wanted: str) -> bool:
    """Tell whether `wanted` is the label, with or without the unit in brackets."""
    return wanted in (label.casefold(), label.casefold().partition(" (")[0].partition(" [")[0])


def _as_channels(channels: list[RecordedChannel], wanted: str, average: bool) -> list[RecordedChannel]:
    """Take columns in doubt for channels, if `channel` can mean nothing else."""
    possible = [each for each in channels if units.may_be_voltage(each.name, each.unit)]
    named = any(_is_named(name, wanted) for each in channels for name in each.columns)
    return signals.apart(channels) if named or len(channels if average else possible) == 1 else channels


def _in_doubt(contents: Contents, channel: RecordedChannel) -> str:
    """Say that columns may be either."""
    first, last = channel.columns[0], channel.columns[-1]
    return f"{contents.source} does not say whether {first!r} to {last!r} are sweeps or channels"


def _taken_as_sweeps(channel: RecordedChannel) -> str:
    """Say what was assumed of such columns."""
    return f"{channel.columns[0]!r} to {channel.columns[-1]!r} taken to be sweeps of one channel"


def _choose_sweeps(contents: Contents, channel: RecordedChannel, sweep: int | None, average: bool) -> list[Sweep]:
    """Return the one sweep that is wanted, or all of them to average."""
    count = len(channel.sweeps)
    if sweep is not None and average:
        raise InputError("`sweep` picks one sweep, which leaves nothing to average; give one of the two")
    if sweep is None and (average or count == 1):
        return channel.sweeps
    mend = f"choose with `sweep`, from 0 to {count - 1}, or `average=True`"
    if sweep is None and len(channel.columns) > 1:
        raise InputError(f"{_in_doubt(contents, channel)}; {mend}, or with `channel`")
    if sweep is None or check_count("`sweep`", sweep) >= count:
        raise InputError(f"{contents.source} has {count} sweep(s); {mend}")
    return [channel.sweeps[sweep]]
