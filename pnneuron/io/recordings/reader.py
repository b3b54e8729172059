"""Recordings of membrane potential, in ms and mV whatever their format."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.errors import InputError, check_number
from pnneuron.io.arrays import Floats
from pnneuron.io.recordings import units
from pnneuron.io.recordings.choosing import choose_channel, choose_sweeps, in_doubt, taken_as_sweeps
from pnneuron.io.recordings.recording_formats import from_array, from_file
from pnneuron.io.recordings.sampling import sample_error, time_base
from pnneuron.io.recordings.signals import Channel, Contents, Sweep
from pnneuron.io.text import PathLike, expanded, parsing
from pnneuron.limits import MAX_SAMPLES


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
    options = _Options(time_unit, voltage_unit, rate, calibrated, scale)
    contents = from_file(expanded(source)) if isinstance(source, str | os.PathLike) else from_array(source)
    chosen = choose_channel(contents, channel, rescaled=scale is not None, sweeps=sweep is not None, average=average)
    return _load(contents, chosen, choose_sweeps(contents, chosen, sweep, average), options)


def each_sweep(
    contents: Contents,
    channel: int | str | None,
    rate: float | None,
    time_unit: str | None,
    scale: float | None,
    *,
    as_sweeps: bool,
) -> Iterator[Recording]:
    """Load the sweeps of one channel in turn, on any scale. Columns in doubt are sweeps only with `as_sweeps`."""
    options = _Options(time_unit, None, rate, False, scale)
    chosen = choose_channel(contents, channel, rescaled=scale is not None, sweeps=as_sweeps, average=False)
    if len(chosen.columns) > 1 and not as_sweeps:
        raise InputError(f"{in_doubt(contents, chosen)}; choose one with --channel, or take all with --as-sweeps")
    if len(chosen.columns) > 1:
        contents = replace(contents, assumed=[*contents.assumed, taken_as_sweeps(chosen)])
    for sweep in chosen.sweeps:
        yield _load(contents, chosen, [sweep], options)


@dataclass(frozen=True)
class _Options:
    """What the user says of a file."""

    time_unit: str | None
    voltage_unit: str | None
    rate: float | None
    calibrated: bool
    scale: float | None

    def __post_init__(self) -> None:
        if self.rate is not None:
            check_number("--rate", self.rate, above=0)
        if self.scale is not None and check_number("--scale", self.scale) == 0:
            raise InputError("--scale is the mV in one unit of the file, so it cannot be 0")
        if self.scale is not None and self.voltage_unit is not None:
            raise InputError("--scale and --voltage-unit both give the unit; keep one")


def _load(contents: Contents, channel: Channel, chosen: list[Sweep], options: _Options) -> Recording:
    source, assumed = contents.source, list(contents.assumed)
    if (total := sum(sweep.length for sweep in chosen)) > MAX_SAMPLES:
        raise InputError(f"{source} has {total:,} samples, past the limit of {MAX_SAMPLES:,}; save a shorter part")
    sweeps = [_values(source, sweep) for sweep in chosen]
    # Sweeps that share their times are checked once, over the longest.
    longest = {
        id(sweep.clock): (sweep, len(v))
        for sweep, v in sorted(zip(chosen, sweeps, strict=True), key=lambda x: len(x[1]))
    }
    bases = {key: time_base(source, *each, options.time_unit, options.rate, assumed) for key, each in longest.items()}
    start, dt = bases[id(chosen[0].clock)]
    if not all(math.isclose(other, dt, rel_tol=1e-3) for _, other in bases.values()):
        raise InputError(f"the sweeps of {source} differ in their sampling rate; choose one with --sweep")
    if len(chosen) > 1 and len(channel.columns) > 1:
        # Among many, one odd sweep is no sign of a second channel.
        spans, odd = sorted(np.ptp(values) for values in sweeps), (len(sweeps) - 1) // 4
        if spans[-1 - odd] > 4 * spans[odd]:
            raise InputError(f"{in_doubt(contents, channel)}, and their ranges are unlike; choose with --channel")
        assumed.append(taken_as_sweeps(channel))
    unit = channel.unit if options.scale is None else ""
    if options.calibrated:
        low, high = float(min(map(np.min, sweeps))), float(max(map(np.max, sweeps)))
        unit, factor = _to_millivolts(contents, channel, low, high, options, assumed)
        for values in sweeps:
            values *= factor
    shortest = min(map(len, sweeps))
    voltage = sweeps[0] if len(sweeps) == 1 else sum(values[:shortest] for values in sweeps) / len(sweeps)
    notes = tuple(dict.fromkeys(assumed))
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
    contents: Contents, channel: Channel, low: float, high: float, options: _Options, assumed: list[str]
) -> tuple[str, float]:
    """Return the unit of values from `low` to `high`, and the factor that turns them into mV."""
    source, span = contents.source, f"{contents.source}: values from {low:.4g} to {high:.4g}"
    if options.scale is not None:
        low, high = sorted([low * options.scale, high * options.scale])
        if units.evident_voltage_unit(low, high) == "V" or max(-low, high) > 500:
            raise InputError(f"{span}, times {options.scale:g} mV, are no membrane potential; check --scale")
        return f"{options.scale:g} mV", options.scale
    unit = units.stated_unit(source, channel.unit, options.voltage_unit, "--voltage-unit", units.TO_MV)
    if not unit and not contents.has_scale:
        raise InputError(
            f"{source} is a sound file, which has no scale of potential; give the mV at full scale with --scale, "
            "or in Python pass calibrated=False"
        )
    evident = units.evident_voltage_unit(low, high)
    if channel.factor and not evident:
        raise InputError(f"{span} come with {channel.factor}, which may or may not apply; give their mV with --scale")
    if channel.factor:
        assumed.append(f"{channel.factor} taken to be applied already; if not, give --scale")
    if not unit:
        if not evident:
            raise InputError(
                f"{span} have no unit; if they are a potential, give --voltage-unit V, mV or uV, or --scale"
            )
        unit = evident
        assumed.append(f"potential taken to be in {unit}; state it with --voltage-unit")
    if evident not in ("", unit) or max(-low, high) * units.TO_MV[unit] > 500:
        raise InputError(f"{span} {unit} are no membrane potential; check the amplifier's gain, and give --scale")
    return unit, units.TO_MV[unit]
