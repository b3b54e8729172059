"""What every reader of recordings gives: channels of sweeps with their clocks, in the file's units and not loaded."""

import math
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

    @classmethod
    def unreadable(cls, error: InputError) -> "Sweep":
        """Stand for values that cannot be read, which matters only if they are chosen."""

        def load() -> NDArray[Any]:
            raise error

        return cls(load, 1)


@dataclass
class RecordedChannel:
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
    channels: list[RecordedChannel]
    assumed: list[str] = field(default_factory=list)
    has_scale: bool = True


class Signal(NamedTuple):
    """A sweep that has only its label to tell which channel it belongs to."""

    label: str
    unit: str
    sweep: Sweep
    factor: str = ""


def grouped(signals: Iterable[Signal]) -> list[RecordedChannel]:
    """Gather the signals whose labels differ only in a number, unless that is the number of a channel."""
    channels: dict[tuple[str, str], RecordedChannel] = {}
    for label, unit, sweep, factor in signals:
        stem, certain = _stem(label)
        channel = channels.setdefault((stem, unit), RecordedChannel(label, unit, factor=factor))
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


def cube_channels(
    source: str, label: str, unit: str, array: NDArray[Any], clock: Clock, **more: Any
) -> list[RecordedChannel]:
    """Split an array of samples × channels × sweeps."""
    if array.shape[1] * array.shape[2] > MAX_SWEEPS:
        raise InputError(f"{source} has the shape {array.shape}; give up to {MAX_SWEEPS:,} traces")
    return [
        RecordedChannel(f"{label}[{i}]", unit, [Sweep.of(values, clock, **more) for values in array[:, i].T])
        for i in range(array.shape[1])
    ]


def add_sweep(channels: dict[Any, RecordedChannel], key: Any, name: str, unit: str, sweep: Sweep) -> None:
    """Add a sweep to the channel `key`. A change from V to mV is converted; one to pA makes another channel."""
    unit = units.standard_unit(unit)
    channel = channels.setdefault((key, "V" if unit in units.TO_MV else unit), RecordedChannel(name, unit))
    ratio = units.TO_MV[unit] / units.TO_MV[channel.unit] if unit in units.TO_MV else 1.0
    channel.sweeps.append(replace(sweep, gain=sweep.gain * ratio, offset=sweep.offset * ratio))


def apart(channels: Iterable[RecordedChannel]) -> list[RecordedChannel]:
    """Make a channel of each column that might have been either a sweep or a channel."""
    found = []
    for channel in channels:
        if not 1 < len(channel.columns) == len(channel.sweeps):
            found.append(channel)
        else:
            pairs = zip(channel.columns, channel.sweeps, strict=True)
            found += [replace(channel, name=name, sweeps=[sweep], columns=[]) for name, sweep in pairs]
    return found


def sample_error(source: str, sweep: Sweep, sample: int, message: str) -> InputError:
    """Build the error for one sample, naming its line if it has one."""
    place = f"line {sweep.line(sample)}" if sweep.line else f"sample {sample}"
    return InputError(f"{source}, {place}: {message}")


def time_base(
    source: str, sweep: Sweep, length: int, option: str | None, rate: float | None, assumed: list[str]
) -> tuple[float, float]:
    """Return the time of the first of `length` samples, and their interval, in ms."""
    clock = sweep.clock
    unit = units.stated_unit(source, clock.unit, option, "`time_unit`", units.TO_MS)
    for value in (clock.rate, clock.step):
        if value is not None and not 1e-12 < value < 1e12:
            raise InputError(f"{source} states a sampling rate or interval of {value:g}; export it again")
    known = clock.rate or rate
    if clock.time is not None:
        start, step = _uniform(source, sweep, clock.time, length)
    elif clock.step is not None:
        start, step = clock.start, clock.step
    elif known is not None:
        start, step, unit = 1000 * clock.delay, 1000 / known, "ms"
    else:
        raise InputError(f"{source} has no times; give the sampling rate in Hz with `rate`")
    scale = units.TO_MS[unit] if unit else _unstated_scale(source, step, known, assumed)
    start, dt = start * scale, step * scale
    if not (math.isfinite(start) and 1e-9 < dt < 1e15):
        raise InputError(f"{source} has samples {dt:g} ms apart from {start:g} ms; check its times and their unit")
    if rate is not None and not math.isclose(rate * dt, 1000, rel_tol=0.01):
        raise InputError(f"{source} is sampled at {1000 / dt:g} Hz but `rate` says {rate:g}; drop `rate`")
    if clock.rate is not None and not math.isclose(clock.rate * dt, 1000, rel_tol=0.01):
        raise InputError(f"{source} states {clock.rate:g} Hz but its times say {1000 / dt:g} Hz; correct one")
    return start, dt


def _unstated_scale(source: str, step: float, rate: float | None, assumed: list[str]) -> float:
    """Return the ms in one unit of times that state none."""
    if rate:
        # They may also be sample numbers, which step by 1.
        scales = [*([1000 / rate] if step == 1 else []), *(units.TO_MS[unit] for unit in ("s", "ms", "us"))]
        return min(scales, key=lambda scale: abs(math.log(step) + math.log(scale) + math.log(rate / 1000)))
    if not (unit := units.evident_time_unit(step)):
        raise InputError(f"{source}: time steps of {step:g} have no unit; give `time_unit` as s, ms or us")
    assumed.append(f"time taken to be in {unit}; state it with `time_unit`")
    return units.TO_MS[unit]


def _uniform(source: str, sweep: Sweep, time: NDArray[Any], length: int) -> tuple[float, float]:
    """Return the start and the step of evenly spaced times."""
    if len(time) < length:
        raise InputError(f"{source} has {len(time):,} times for {length:,} samples; make them match")
    time = np.asarray(time[:length], dtype=float)
    if not (known := np.abs(time) < 1e100).all():
        raise sample_error(source, sweep, int(known.argmin()), "the time is missing; fill it in")
    steps = np.diff(time)
    if steps.min() <= 0:
        mend = "write more decimals, or give each sweep its own column"
        raise sample_error(source, sweep, int((steps <= 0).argmax()) + 1, f"time does not increase; {mend}")
    step = float(time[-1] - time[0]) / (length - 1)
    widest = steps.max()
    steps -= step
    worst = int(max(steps.argmax(), steps.argmin(), key=lambda i: abs(steps[i])))
    drift = np.cumsum(steps, out=steps)
    # Rounded time stamps stray less than this from the grid; one lost sample strays more.
    if max(drift.max(), -drift.min()) > 0.3 * step or widest > 1.45 * step:
        mend = "resample them or cut out the gap"
        raise sample_error(source, sweep, worst + 1, f"the samples are not evenly spaced; {mend}")
    return float(time[0]), step
