"""What every reader of recordings gives: channels of sweeps, in the file's own units and not yet loaded."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError
from pnneuron.io.arrays import as_numbers
from pnneuron.io.recordings import units
from pnneuron.limits import MAX_SWEEPS

_WORD = r"(?<![a-z])"
_NUMBERED = r"s?[\s_#.:{(\[-]*"
_SWEEP_WORD = rf"{_WORD}(?:sweep|swp|trial|episode|rep|repeat|repetition|segment|section|block|frame|trace(?= ?#))"
_CHANNEL_WORD = (
    rf"{_WORD}(?:ch|chan|channel|in|input|ai|ad|adc|analog|amp|cell|neuron|unit|electrode|elec|pipette|headstage|hs"
    r"|probe|pacemaker|pm|relay|fish)"
)


@dataclass(frozen=True, eq=False)
class Clock:
    """What a file says of a sweep's times. Any part may be absent."""

    rate: float | None = None  # Hz
    delay: float = 0.0  # of the first sample, s, where the rate is all else that is known
    time: NDArray[Any] | None = None  # of each sample
    step: float | None = None
    start: float = 0.0
    unit: str = ""  # of time, step and start

    @classmethod
    def at(cls, rate: float, start_s: float = 0.0) -> "Clock":
        """Describe samples at `rate` Hz."""
        return cls(rate=float(rate), delay=float(start_s))


@dataclass(frozen=True, eq=False)
class Sweep:
    """One stretch of one channel. Its values are ``load() * gain + offset``."""

    load: Callable[[], NDArray[Any]]
    length: int
    clock: Clock = Clock()
    gain: float = 1.0
    offset: float = 0.0
    line: Callable[[int], int] | None = None  # of a sample, in a table

    @classmethod
    def of(cls, values: NDArray[Any], clock: Clock | None = None, **more: Any) -> "Sweep":
        """Wrap values that are at hand."""
        return cls(lambda: values, len(values), clock or Clock(), **more)


@dataclass
class Channel:
    """One recorded quantity; `unit` is empty where the file states none."""

    name: str
    unit: str
    sweeps: list[Sweep] = field(default_factory=list)
    # The name of each sweep, where nothing says that they are sweeps and not channels.
    columns: list[str] = field(default_factory=list)
    # A factor that the file mentions without saying whether, or how, it applies.
    factor: str = ""


@dataclass
class Contents:
    """What a file holds. `assumed` has a sentence for each thing that its reader had to infer."""

    source: str
    channels: list[Channel]
    assumed: list[str] = field(default_factory=list)
    has_scale: bool = True


class Signal(NamedTuple):
    """A sweep that has only its label to tell which channel it belongs to."""

    label: str
    unit: str
    sweep: Sweep
    factor: str = ""


def grouped(signals: Iterable[Signal]) -> list[Channel]:
    """Gather the signals whose labels differ only in a number, unless that is the number of a channel."""
    channels: dict[tuple[str, str], Channel] = {}
    for label, unit, sweep, factor in signals:
        stem, certain = _stem(label)
        channel = channels.setdefault((stem, unit), Channel(label, unit, factor=factor))
        channel.sweeps.append(sweep)
        if not certain:
            channel.columns.append(label)
    return list(channels.values())


def _stem(label: str) -> tuple[str, bool]:
    """Return the label without the number that may count sweeps, and whether it says that it does."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", label).lower()
    stem, found = re.subn(rf"({_SWEEP_WORD}{_NUMBERED})\d+(?![\d,])", r"\1", words)
    # Of two numbers side by side, as in Trace_3_1, either may count channels. Spike2 puts a channel's number first.
    if found or re.search(r"(?<![a-z\d])\d+[_,]\d|^\d+ [a-z]", words):
        return stem, bool(found)
    return re.sub(rf"({_CHANNEL_WORD}{_NUMBERED}\d+)|\d+", lambda match: match[1] or "", words), False


def looks_like_time(values: NDArray[Any]) -> bool:
    """Tell whether values rise as a time axis does."""
    start = values[:100_000]
    return len(start) > 1 and bool((start[1:] > start[:-1]).mean() > 0.9)


def array_signals(source: str, label: str, unit: str, values: Any, clock: Clock, **more: Any) -> list[Signal]:
    """Take samples to run along the longer axis of a vector or matrix, whose first column may be their times."""
    array = as_numbers(source, values).squeeze()
    if array.ndim not in (1, 2) or (array.ndim == 2 and min(array.shape) > MAX_SWEEPS) or not array.size:
        raise InputError(f"{source} has the shape {array.shape}; give one trace, or up to {MAX_SWEEPS:,} as columns")
    rows = list(np.atleast_2d(array.T if len(array) > array.shape[-1] else array))
    if len(rows) > 1 and clock.time is None and looks_like_time(rows[0]):
        clock = replace(clock, time=rows.pop(0))
    labels = [label] if len(rows) == 1 else [f"{label}[{i}]" if label else f"column {i}" for i in range(len(rows))]
    return [Signal(name, unit, Sweep.of(row, clock, **more)) for name, row in zip(labels, rows, strict=True)]


def cube_channels(source: str, label: str, unit: str, array: NDArray[Any], clock: Clock, **more: Any) -> list[Channel]:
    """Split an array of samples × channels × sweeps."""
    if array.shape[1] * array.shape[2] > MAX_SWEEPS:
        raise InputError(f"{source} has the shape {array.shape}; give up to {MAX_SWEEPS:,} traces")
    return [
        Channel(f"{label}[{i}]", unit, [Sweep.of(values, clock, **more) for values in array[:, i].T])
        for i in range(array.shape[1])
    ]


def add_sweep(channels: dict[Any, Channel], key: Any, name: str, unit: str, sweep: Sweep) -> None:
    """Add a sweep to the channel `key`. A change from V to mV is converted; one to pA makes another channel."""
    unit = units.standard_unit(unit)
    channel = channels.setdefault((key, "V" if unit in units.TO_MV else unit), Channel(name, unit))
    ratio = units.TO_MV[unit] / units.TO_MV[channel.unit] if unit in units.TO_MV else 1.0
    channel.sweeps.append(replace(sweep, gain=sweep.gain * ratio, offset=sweep.offset * ratio))


def apart(channels: Iterable[Channel]) -> list[Channel]:
    """Make a channel of each column that might have been either a sweep or a channel."""
    found = []
    for channel in channels:
        if not 1 < len(channel.columns) == len(channel.sweeps):
            found.append(channel)
        else:
            pairs = zip(channel.columns, channel.sweeps, strict=True)
            found += [replace(channel, name=name, sweeps=[sweep], columns=[]) for name, sweep in pairs]
    return found
