"""Kuramoto's order parameter, and the time at which a network synchronizes, after Williams et al."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.analysis.trains import as_trains
from pnneuron.arrays import as_floats
from pnneuron.errors import InputError, check_number

SYNC_THRESHOLD = 0.975
_SAMPLES_PER_CYCLE = 12


def order_at(spikes: Sequence[np.ndarray], time: np.ndarray) -> np.ndarray:
    """Return r at times that lie between the first and last spike of every cell."""
    cycles = np.arange(max(map(len, spikes)), dtype=float)
    phases = np.array([np.interp(time, train, cycles[: len(train)]) for train in spikes])
    angles = (2 * np.pi * (phases - np.floor(phases))).astype(np.float32)
    return np.hypot(np.cos(angles).mean(axis=0, dtype=float), np.sin(angles).mean(axis=0, dtype=float))


def phase_span(spikes: Sequence[np.ndarray]) -> tuple[float, float] | None:
    """Return the times between which every cell has a phase, if there are any."""
    if min(map(len, spikes)) < 2:
        return None
    start, end = max(train[0] for train in spikes), min(train[-1] for train in spikes)
    return (start, end) if start < end else None


def kuramoto(spikes: Sequence[ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
    """Return times and Kuramoto's r at each, with every cell's phase running linearly from spike to spike.

    r is sampled twelve times a cycle, from the last cell's first spike to the first cell's last. Both arrays
    are empty if there is no such stretch.
    """
    trains = as_trains(spikes)
    span = phase_span(trains)
    if span is None:
        return np.empty(0), np.empty(0)
    # From the first cycles, so that stopping a run early moves no sample.
    step = np.median([train[1] - train[0] for train in trains]) / _SAMPLES_PER_CYCLE
    time = np.append(np.arange(*span, step), span[1])
    return time, order_at(trains, time)


def sync_time(time: Any, r: ArrayLike | None = None, threshold: float = SYNC_THRESHOLD) -> float | None:
    """Return the interpolated time at which r first reaches `threshold`; None if never.

    Give the `time` and `r` of `kuramoto`, or in place of both a `Result` or each cell's spike times.
    """
    if r is None:
        trains = as_trains(time)
        if len(trains) < 2:
            raise InputError("sync_time takes the spikes of two or more cells, or `time` with its `r`")
        time, r = kuramoto(trains)
    time, r = as_floats("`time`", time, "ms"), as_floats("`r`", r, None)
    if time.ndim != 1 or time.shape != r.shape:
        raise InputError(f"`time` and `r` must be two lists of one length, not of shapes {time.shape} and {r.shape}")
    if not (np.isfinite(time).all() and np.isfinite(r).all()):
        raise InputError("`time` and `r` must be finite; leave out the samples that have no value")
    reached = np.flatnonzero(r >= check_number("threshold", threshold, above=0, at_most=1))
    if not len(reached):
        return None
    last_two = slice(max(reached[0] - 1, 0), reached[0] + 1)
    return float(np.interp(threshold, r[last_two], time[last_two]))


def has_synchronized(spikes: Sequence[np.ndarray], threshold: float) -> bool:
    """Tell whether r has reached `threshold` at the latest time it is known: the rule for stopping a run."""
    span = phase_span(spikes)
    return span is not None and bool(order_at(spikes, np.array(span[1:]))[0] >= threshold)
