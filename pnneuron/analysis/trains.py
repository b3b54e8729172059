"""Spike trains as users give them, and what one train says of its cell: whether it fires, and how fast."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pnneuron.arrays import as_floats
from pnneuron.errors import InputError, check_number, warn
from pnneuron.model import Result

Window = tuple[float, float]
_FASTEST_HZ = 5000
# In usual intervals: a pause, and the silence after which a cell has stopped.
_PAUSE, _STOPPED = 5.0, 3.0
# In cycles: how closely intervals must repeat to be those of a burst, and by how much those must differ.
REPEATS, _UNEVEN = 0.005, 0.05
_RECENT_SPIKES = 40


def holds_spikes(source: Any) -> bool:
    """Tell whether this is a `Result` or a `Rhythm`, whose module imports this one."""
    return isinstance(source, Result) or (hasattr(source, "locked_cells") and hasattr(source, "spikes"))


def as_trains(source: Any) -> list[np.ndarray]:
    """Return each cell's spike times in ms, from a `Result`, a `Rhythm`, one train, or a sequence of trains."""
    if holds_spikes(source):
        return list(source.spikes)
    try:
        one = getattr(source, "ndim", 0) == 1 and source.dtype != object
        listed = [source] if one else list(source)
        if all(not hasattr(item, "__len__") or getattr(item, "ndim", 1) == 0 for item in listed):
            listed = [listed]
    except TypeError:
        listed = None
    if listed is None or isinstance(source, str | bytes | Mapping) or hasattr(source, "edges"):
        mend = "; rhythm(recording) finds its spikes" if hasattr(source, "voltage") else ""
        raise InputError(f"give a Result, or each cell's spike times in ms, not a {type(source).__name__}{mend}")
    # Masked entries are how trains of unequal length come in one array.
    trains = [as_floats("spike times", x.compressed() if _is_padded(x) else x, "ms") for x in listed]
    for cell, train in enumerate(trains):
        if train.ndim != 1 or not (np.isfinite(train).all() and (np.diff(train) > 0).all()):
            raise InputError(f"the spike times of cell {cell} must be one list of finite, increasing times")
    return trains


def as_train(source: Any, caller: str) -> Any:
    """Return the times of one clock: those of a `Result`'s or a list's only cell, and any others as they are."""
    listed = isinstance(source, list | tuple) and len(source) > 0 and all(np.ndim(x) == 1 for x in source[:2])
    if not (listed or holds_spikes(source) or hasattr(source, "edges") or hasattr(source, "voltage")):
        return source
    trains = as_trains(source)
    if len(trains) > 1:
        raise InputError(f"{caller} takes one cell's times, and these are of {len(trains)}; pass result.spikes[0]")
    return trains[0]


def own_populations(source: Any) -> tuple[str, ...]:
    """Return the population of each cell of a `Result` or a `Rhythm`; none if it has no network."""
    if isinstance(source, Result):
        return source.network.populations
    return source.populations if holds_spikes(source) else ()


def populations_of(source: Any, populations: Any, cells: int) -> tuple[Any, ...]:
    """Return the population of each of the `cells`: as given, or else the source's own, or else ``cell``."""
    if populations is None:
        return own_populations(source) or ("cell",) * cells
    if isinstance(populations, str | bytes | Mapping) or not isinstance(populations, Iterable):
        raise InputError(f"`populations` must list a name for each cell, not be {populations!r}")
    names = tuple(populations)
    if len(names) != cells:
        raise InputError(f"there are {len(names)} populations for {cells} cells")
    return names


def _is_padded(train: Any) -> bool:
    """Tell whether a train is masked at its end alone. A mask within it would leave a gap that passes for a pause."""
    if not (np.ma.isMaskedArray(train) and train.ndim == 1):
        return False
    return not np.ma.getmaskarray(train)[: train.count()].any()


def checked_window(window: Any, whole: Window | None = None) -> Window:
    """Return a start and an end in ms. They must lie within `whole`, whose ends stand for any that is None."""
    first, last = whole or (-np.inf, np.inf)
    try:
        start, end = (None, None) if window is None else window
    except (TypeError, ValueError):
        raise InputError(f"`window` takes a start and an end in ms, such as (50, 100), not {window!r}") from None
    start = first if start is None else _time("the start of `window`", start)
    end = last if end is None else _time("the end of `window`", end)
    # The last sample of a trace falls a little short of its nominal end.
    slack = 0.01 * (end - start)
    if start >= end or start < first - slack or end > last + slack:
        span = f" within the data, which span {first:g} to {last:g} ms" if whole else ""
        raise InputError(f"`window` must run forwards{span}, not from {start:g} to {end:g} ms")
    return max(start, first), min(end, last)


def _time(name: str, value: Any) -> float:
    return check_number(name, as_floats(name, value, "ms").tolist())


def warn_of_seconds(frequency: float) -> None:
    """Warn if a frequency in Hz is one that times in seconds would give."""
    if frequency > _FASTEST_HZ:
        warn("units", f"spikes at {frequency:,.0f} Hz look like times in seconds; give them in ms")


def padded(trains: Sequence[np.ndarray]) -> np.ndarray:
    """Return the trains as the rows of an array at least two wide, filled up with NaN."""
    counts = np.array([len(train) for train in trains])
    times = np.full((len(trains), max(counts.max(), 2)), np.nan)
    times[np.arange(times.shape[1]) < counts[:, None]] = np.concatenate(trains)
    return times


class Rate(NamedTuple):
    """A train's frequency (Hz) while it fired, or 0 with under two spikes, and whether it has stopped since."""

    frequency: float
    stopped: bool


def rate_of(train: np.ndarray, end: float) -> Rate:
    """Measure a train that was watched until `end` ms.

    The frequency is the inverse of the mean interval. Two or more pauses count, as between bursts; after a single one
    the cell has started anew. First intervals that are unlike all others are left out, as the start of the rhythm.
    """
    if len(train) < 2:
        return Rate(0.0, False)
    intervals = np.diff(train)
    usual = np.median(intervals)
    pauses = np.flatnonzero(intervals > _PAUSE * usual)
    if len(pauses) == 1:
        # One spike long after the rest is no new start.
        intervals = intervals[pauses[0] + 1 :] if pauses[0] + 1 < len(intervals) else intervals
    off = np.abs(intervals - usual)
    intervals = intervals[np.argmax(off <= 4 * np.sort(off)[len(off) * 9 // 10]) :]
    period = float(intervals.mean())
    if spikes := spikes_per_burst(train):
        period = float(intervals[len(intervals) % spikes :].mean()) if len(intervals) >= spikes else period
    return Rate(1000 / period, bool(end - train[-1] > max(_STOPPED * period, 1.5 * intervals.max())))


def spikes_per_burst(train: np.ndarray) -> int:
    """Return the number of spikes after which uneven intervals repeat; 0 if they are even, or never repeat."""
    intervals = np.diff(train[-_RECENT_SPIKES:])
    if len(intervals) and np.ptp(intervals) > _UNEVEN * intervals.mean():
        for count in range(2, len(intervals) // 3 + 1):
            if np.abs(intervals[count:] - intervals[:-count]).max() <= REPEATS * intervals.mean():
                return count
    return 0
