"""The spikes in a sampled trace, found without a threshold, and their shape.

A spike is a rise and a fall that are both a large share of the trace's largest swing. Noise has such peaks too, but
they come in every size and at any time. So peaks count only if their number hardly depends on that share, or if they
are regular. A noisy trace is smoothed ever more until they are.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

# Less than this, from trough to peak, is ripple. Spikes of 5 mV must count also where samples miss their tips.
SMALLEST_MV = 4.0
# No membrane's noise swings this far, so these are spikes however irregular.
_UNMISTAKABLE_MV = 30.0
# Shares of the largest swing: the one that makes a spike, and those between which a clean trace has no peaks.
_SHARE, _GAP = 0.4, (0.3, 0.6)
# The share of the peaks that must be distinct or regular: to smooth no further, and to count at all.
_CLEAN, _CREDIBLE = 0.98, 0.7
# Fewer peaks than this may be distinct or regular by chance.
_ENOUGH, _FEWEST_SMOOTHED = 8, 5
_ALIKE = 1.25
_ROUNDING = 0.002
_SMOOTHING_LEAVES = 0.75
_AVERAGED = 200
_SAMPLES_PER_WIDTH = 40


class Spikes(NamedTuple):
    """The spikes of one trace, with times in samples.

    Attributes
    ----------
    onsets, widths : array
        When each spike rises through half its height, and how long it stays above that.
    sizes : array
        The lesser of its rise and its fall.
    noisy : bool
        Whether the trace has many more maxima than spikes.
    fluctuation : float
        The usual size of peaks that were large enough, but were taken for noise; otherwise 0.
    """

    onsets: np.ndarray
    widths: np.ndarray
    sizes: np.ndarray
    noisy: bool = False
    fluctuation: float = 0.0

    def kept(self, mask: np.ndarray) -> "Spikes":
        """Return some of the spikes."""
        return self._replace(onsets=self.onsets[mask], widths=self.widths[mask], sizes=self.sizes[mask])


class Shape(NamedTuple):
    """A spike's lowest potential and height, its width at half height, and its steepest rise and fall (positive)."""

    trough_mv: float
    amplitude_mv: float
    width_ms: float
    rise_mv_per_ms: float
    fall_mv_per_ms: float


class _Peaks(NamedTuple):
    """The samples of some peaks in `v`, their sizes, and the share of them that look like spikes."""

    v: np.ndarray
    samples: np.ndarray
    sizes: np.ndarray
    score: float
    noisy: bool


def find_spikes(v: np.ndarray, smallest: float = SMALLEST_MV) -> Spikes:
    """Find the spikes of at least `smallest` mV in an evenly sampled trace."""
    nothing = Spikes(*np.empty((3, 0)))
    if len(v) < 3 or np.ptp(v) <= smallest:
        return nothing
    best = found = _peaks(v, smallest)
    size = float(np.median(found.sizes)) if len(found.sizes) else 0.0
    noisy, width = found.noisy, 1.0
    while best.score < _CLEAN and found.noisy and width < len(v) / 50:
        smooth = ndimage.gaussian_filter1d(v, width, mode="nearest")
        if np.ptp(smooth) <= _SMOOTHING_LEAVES * smallest:
            break
        found, width = _peaks(smooth, _SMOOTHING_LEAVES * smallest), 2 * width
        if found.score > best.score and len(found.samples) >= _FEWEST_SMOOTHED:
            best = found
    if not len(best.samples):
        return nothing
    credible = best.score >= (_CREDIBLE if len(best.samples) >= _ENOUGH else _CLEAN)
    if not (credible or min(size, np.median(best.sizes)) >= _UNMISTAKABLE_MV):
        return nothing._replace(noisy=noisy, fluctuation=size)
    return Spikes(*_half_height(best.v, best.samples), best.sizes, noisy)


def _peaks(v: np.ndarray, smallest: float) -> _Peaks:
    turns = _zigzag(v, _turning_points(v), _ROUNDING * np.ptp(v))
    # Ripple on a flank would cut a swing in two.
    coarse = _zigzag(v, turns, min(smallest, np.ptp(v) / 10))
    samples, sizes, score = _among(v, coarse, smallest)
    return _Peaks(v, samples, sizes, score, len(turns) > 4 * len(samples) + 8)


def _among(v: np.ndarray, turns: np.ndarray, smallest: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the large peaks among some turning points, with any lasting rhythm of smaller ones between them."""
    swings = np.abs(np.diff(v[turns]))
    if not len(swings):
        return turns[:0], swings, 0.0
    largest = _largest_swing(v, turns)
    samples, sizes = _summits(v, _zigzag(v, turns, _SHARE * largest))
    loose, strict = (len(_summits(v, _zigzag(v, turns, share * largest))[0]) for share in _GAP)
    distinct = strict / loose if loose else 0.0
    ends = [-1, *np.flatnonzero(swings >= _SHARE * largest).tolist(), len(swings)]
    for start, stop in itertools.pairwise(ends):
        if _SHARE * largest > smallest and 2 * _ENOUGH < stop - start < len(turns):
            more, more_sizes, _ = _among(v, turns[start + 1 : stop + 1], smallest)
            if len(more) >= _ENOUGH and _regularity(more, more_sizes) >= _CLEAN - 2 / len(more):
                samples, first = np.unique(np.r_[more, samples], return_index=True)
                sizes = np.r_[more_sizes, sizes][first]
    score = max(distinct, _regularity(samples, sizes))
    return samples[sizes >= smallest], sizes[sizes >= smallest], score


def _largest_swing(v: np.ndarray, turns: np.ndarray) -> float:
    """Return the largest rise or fall, undivided by wiggles of under a fifth of it. Slow drift adds nothing."""
    largest = float(np.abs(np.diff(v[turns])).max())
    return float(np.abs(np.diff(v[_zigzag(v, turns, largest / 5)])).max(initial=largest))


def _regularity(samples: np.ndarray, sizes: np.ndarray) -> float:
    """Return the share of the peaks whose interval and size are like those before."""
    if len(samples) < 3:
        return 0.0
    timing, height = (np.abs(np.diff(np.log(x))) for x in (np.diff(samples), sizes[1:]))
    return float(np.mean(np.maximum(timing, height) <= np.log(_ALIKE)))


def _turning_points(v: np.ndarray) -> np.ndarray:
    """Return the samples of the maxima and minima, and of both ends."""
    steps = np.diff(v)
    moving = np.flatnonzero(steps)
    rising = steps[moving] > 0
    return np.r_[0, moving[1:][rising[1:] != rising[:-1]], len(v) - 1]


def _zigzag(v: np.ndarray, turns: np.ndarray, least: float) -> np.ndarray:
    """Keep the turning points between which the trace moves by `least` or more."""
    # Whole arrays at a time, drop each wiggle that both its neighbours exceed. That leaves the loop little to do.
    while len(turns) > 200:
        swings = np.abs(np.diff(v[turns]))
        inner = swings[1:-1]
        wiggles = np.flatnonzero((inner < least) & (inner < swings[:-2]) & (inner <= swings[2:])) + 1
        turns = np.delete(turns, np.r_[wiggles, wiggles + 1])
        if len(wiggles) < len(turns) / 20:
            break
    values, kept = v[turns].tolist(), []
    low = high = direction = 0
    for i, value in enumerate(values):
        if value > values[high]:
            high = i
        if value < values[low]:
            low = i
        if direction <= 0 and value - values[low] >= least:
            kept.append(low)
            direction, high = 1, i
        elif direction >= 0 and values[high] - value >= least:
            kept.append(high)
            direction, low = -1, i
    return turns[[*kept, high if direction > 0 else low]]


def _summits(v: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the maxima that have a minimum on both sides, and the lesser of their rise and fall."""
    swings = np.diff(v[turns])
    tops = np.flatnonzero((swings[:-1] > 0) & (swings[1:] < 0))
    return turns[tops + 1], np.minimum(swings[tops], -swings[tops + 1])


def _half_height(v: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return when each peak is entered at half its height, and for how long."""
    # After a pause, what the potential did long before says nothing of this spike.
    reach = int(np.median(np.diff(peaks))) if len(peaks) > 1 else len(v)
    onsets, widths = np.empty((2, len(peaks)))
    for i, (last, peak, following) in enumerate(zip([0, *peaks], peaks, [*peaks[1:], len(v)], strict=False)):
        before, after = v[last : peak + 1][::-1], v[peak:following]
        trough = before[: reach + 1].min()
        level = (v[peak] + max(trough, after.min())) / 2
        rise, fall = _descent(before, level), _descent(after, level)
        onsets[i], widths[i] = peak - rise, rise + fall
    return onsets, widths


def _descent(v: np.ndarray, level: float) -> float:
    """Return after how many samples a trace that starts at a peak is first under `level`."""
    i = int(np.argmax(v < level))
    return i - float((level - v[i]) / (v[i - 1] - v[i])) if i else 0.5


def spike_shape(v: np.ndarray, step: float, spikes: Spikes) -> Shape:
    """Measure the usual one of two or more spikes in a trace that was sampled every `step` ms.

    Spikes are aligned at their onsets and averaged first, since the extremes of a noisy one are those of the noise.
    """
    period, width = float(np.median(np.diff(spikes.onsets))), float(np.median(spikes.widths))
    spacing = min(1.0, max(width / _SAMPLES_PER_WIDTH, 1 / 8))
    offsets = np.arange(-0.6 * period, 0.6 * period + width, spacing)
    positions = spikes.onsets[:: math.ceil(len(spikes.onsets) / _AVERAGED), None] + offsets
    cycles = ndimage.map_coordinates(v, [positions], order=3, mode="nearest")
    if spikes.noisy:
        # Onsets move with the noise, and would line it up on the rise. The whole spike says better where it is.
        slope = ndimage.gaussian_filter1d(cycles.mean(axis=0), width / spacing / 4, order=1)
        shifts = (cycles - cycles.mean(axis=0)) @ slope / (np.gradient(cycles.mean(axis=0)) @ slope)
        cycles = ndimage.map_coordinates(v, [positions - spacing * shifts[:, None]], order=3, mode="nearest")
        typical, floor = _denoised(cycles, width / spacing)
    else:
        typical = floor = np.median(cycles, axis=0)
    near = np.flatnonzero((offsets >= 0) & (offsets <= 1.5 * width))
    peak = int(near[np.argmax(typical[near])])
    trough = max(typical.min(), floor.min())
    half = (typical[peak] + trough) / 2
    above = _descent(typical[peak::-1], half) + _descent(typical[peak:], half)
    rate = np.gradient(typical, spacing * step)
    values = (trough, typical[peak] - trough, above * spacing * step, rate.max(), -rate.min())
    return Shape(*map(float, values))


def _denoised(cycles: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of aligned cycles, smoothed as far as its noise needs: for the spike, and more for the trough."""
    from scipy.signal import savgol_filter

    mean = cycles.mean(axis=0)
    noise = np.median(cycles.std(axis=0)) / np.sqrt(len(cycles)) / np.ptp(mean)
    points = int(min(1.0, 8 * np.sqrt(noise)) * width) // 2 * 2 + 1
    if points < 5:
        return mean, mean
    return savgol_filter(mean, points, 3), savgol_filter(mean, min(2 * points + 1, len(mean)), 2)


def cycle_shapes(v: np.ndarray, step: float, peaks: np.ndarray) -> np.ndarray:
    """Return a row of `Shape` for each cycle of a noise-free trace, from one of the `peaks` (ms) to the next.

    Where `spike_shape` gives the usual spike, this follows one that changes.
    """
    starts = np.ceil(peaks / step).astype(int)
    v, starts = v[starts[0] - 1 : starts[-1] + 1], starts - starts[0]
    rate, inner = np.diff(v) / step, v[1:-1]
    low, high = (extreme.reduceat(inner, starts[:-1]) for extreme in (np.minimum, np.maximum))
    # Each step counts by the share of it that is above half height.
    half, after = np.repeat((low + high) / 2, np.diff(starts)), v[2:]
    above = ((np.maximum(inner, after) - half) / (np.abs(after - inner) + 1e-12)).clip(0, 1)
    rise, fall = (np.maximum.reduceat(x[1:], starts[:-1]) for x in (rate, -rate))
    return np.c_[low, high - low, step * np.add.reduceat(above, starts[:-1]), rise, fall]
