"""Two cycles of a noisy recording, and a model's free rhythm laid over them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal

from pnneuron.analysis.spikes import find_spikes
from pnneuron.errors import InputError

_MIN_SAMPLES_PER_CYCLE = 8
# Samples searched at a time. Ten minutes at once would take gigabytes, and only two cycles are needed.
_WINDOW = 1 << 18
_SHIFTS = 2


class Cycles(NamedTuple):
    """Two cycles of a recording. Time is in ms from the peak that begins them, which is at `start`."""

    time: np.ndarray
    v: np.ndarray
    period: float
    start: float


def _period(v: np.ndarray) -> int:
    """Return the samples per cycle."""
    onsets = find_spikes(v).onsets
    if len(onsets) < 2:
        raise InputError("the trace has no rhythm: it does not repeat itself; choose a sweep in which the cell fires")
    period = round(np.median(np.diff(onsets)))
    if period < _MIN_SAMPLES_PER_CYCLE:
        raise InputError(f"the trace has only {period} samples a cycle; a fit needs {_MIN_SAMPLES_PER_CYCLE}")
    return period


def find_peaks(v: np.ndarray) -> np.ndarray:
    """Return the sample of each spike's peak, found on a copy smoothed over a twelfth of a cycle."""
    period = _period(v)
    width = period // 24 * 2 + 1
    smooth = scipy.signal.savgol_filter(v, width, 2) if width > 3 else v
    low, high = np.percentile(smooth, [1, 99.5])
    peaks = scipy.signal.find_peaks(smooth, distance=max(1, 0.6 * period), prominence=(high - low) / 2)[0]
    if len(peaks) < 3:
        raise InputError(f"the trace has {len(peaks)} whole spikes; a fit needs three, which enclose two cycles")
    return peaks


def _first_peaks(v: np.ndarray) -> np.ndarray:
    """Return the peaks in the first window that has a rhythm, trying quiet ones, which may hold only hum, last."""
    if len(v) < 2 * _WINDOW:
        return find_peaks(v)
    windows = np.array_split(v, len(v) // _WINDOW)
    starts, spreads = np.cumsum([0, *map(len, windows)]), np.array([window.std() for window in windows])
    errors = []
    for i in np.argsort(spreads < spreads.max() / 2, kind="stable"):
        try:
            return starts[i] + find_peaks(windows[i])
        except InputError as error:
            errors.append(str(error))
    raise InputError(errors[0])


def two_cycles(sweeps: Sequence[np.ndarray], dt: float) -> Cycles:
    """Cut two cycles from the third peak (or the last two), and average them if there are several sweeps."""
    cuts = []
    for v in sweeps:
        peaks = _first_peaks(v)[:5][-3:]
        if abs(np.log(np.divide(*np.diff(peaks)))) > 0.2:
            raise InputError("the trace has no steady rhythm: two successive cycles differ by more than 20%")
        cuts.append((peaks[0], v[peaks[0] : peaks[2] + 1]))
    lengths = [len(cut) for _, cut in cuts]
    if max(lengths) > 1.05 * min(lengths) + 1:
        raise InputError("the sweeps differ in frequency by more than 5%, so their average is no spike; pick a `sweep`")
    v = np.mean([cut[: min(lengths)] for _, cut in cuts], axis=0)
    return Cycles(np.arange(len(v)) * dt, v, (float(np.mean(lengths)) - 1) * dt / 2, cuts[0][0] * dt)


def aligned(time: np.ndarray, v: np.ndarray, cycles: Cycles, *, shift: bool = False) -> np.ndarray:
    """Resample a noise-free trace at the times of `cycles`, from its highest peak that leaves room.

    A recorded peak is known only to a sample or so, and `shift` then moves the trace to where it matches best.
    """
    step = time[1] - time[0]
    room = len(time) - int(cycles.time[-1] / step) - 3
    margin = 1 + int(cycles.period / 10 / step) if shift else 1
    before, inner, after = (v[margin + i : room - margin + 1 + i] for i in (-1, 0, 1))
    top = int(np.where((inner >= before) & (inner >= after), inner, -np.inf).argmax())
    bend = max(2 * inner[top] - before[top] - after[top], 1e-12)
    start = time[margin + top] + step * min(max((after[top] - before[top]) / 2 / bend, -0.5), 0.5)
    most = (margin - 1) * step / _SHIFTS
    for _ in range(_SHIFTS if shift else 0):
        model, slope = (np.interp(start + cycles.time, time, x) for x in (v, np.gradient(v, step)))
        _, scale, moved = np.linalg.lstsq(np.c_[np.ones(len(model)), model, slope], cycles.v, rcond=None)[0]
        start += np.clip(moved / scale, -most, most) if scale > 0 else 0
    return np.interp(start + cycles.time, time, v)
