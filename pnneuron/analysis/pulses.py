"""The pulses of a pulse-type fish, timed one by one, and whether they come from one fish.

In a spectrum such a discharge is a comb of many harmonics, which its changing rate smears into what seem other rhythms.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from pnneuron.analysis.discharge import FAINT, on_harmonics, spectral_lines

_FEWEST = 40
# Under this lie drift and most of the hum, and little of a pulse.
_HIGHPASS_HZ = 200.0
# Over the envelope's median. Gaussian noise gets there once in thirty million samples.
_OVER_NOISE = 5.0
_LONGEST_S = 0.01
_BLOCK, _MARGIN_S = 2**18, 0.05
# Successive pulses of one fish differ by less than these factors, in size and in interval.
_LIKE_SIZE, _LIKE_INTERVAL = 1.3, 1.2
# No fish fires again this soon.
_SOONEST_MS = 5.0
# Trains are told apart among this many pulses at a time, so that their rates may drift.
_GROUP, _FEWEST_IN_TRAIN = 160, 8
# The share of a train's cycles that must have a pulse in step. The others may be hidden by another fish's.
_IN_STEP = 0.35


class Pulses(NamedTuple):
    """The times (ms) of a lone fish's pulses, and the rate (Hz) of the strongest fish if it can be told."""

    times: np.ndarray
    frequency: float | None
    regular: bool
    several: bool
    others: list[float]  # the rates of other pulse fish
    wave: float | None = None  # the frequency of a wave fish between the pulses


def find_pulses(v: np.ndarray, rate: float, near: float | None = None) -> Pulses | None:
    """Find the strongest train of brief pulses, or the one within 2% of `near` Hz; None if there is none."""
    margin = round(_MARGIN_S * rate)
    starts = range(0, len(v), _BLOCK)
    # A look at three blocks spares a long wave the rest.
    if len(v) < 100 or not any(len(_peaks(v[i : i + _BLOCK], rate)[0]) for i in starts[:: -(-len(starts) // 3)]):
        return None
    found, waves = [], []
    for start in starts:
        first = max(start - margin, 0)
        samples, sizes, wave = _peaks(v[first : start + _BLOCK + margin], rate)
        inside = (first + samples >= start) & (first + samples < start + _BLOCK)
        found.append(np.array([(first + samples) * 1000 / rate, sizes])[:, inside])
        waves += [wave] if wave else []
    times, sizes = np.concatenate(found, axis=1)
    if len(times) < _FEWEST:
        return None
    pulses = _sort_out(times, sizes, near)
    if near and not (pulses.frequency and abs(pulses.frequency / near - 1) < 0.02):
        return None
    return pulses._replace(wave=sorted(waves)[len(waves) // 2] if 2 * len(waves) >= len(starts) else None)


def _peaks(v: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return the middle and the height of each pulse's envelope, which hold as a fish turns, and any wave between."""
    nothing = np.empty(0), np.empty(0), None
    if len(v) < 100:
        return nothing
    highpass = signal.butter(2, min(_HIGHPASS_HZ, rate / 20), "highpass", fs=rate, output="sos")
    quick = signal.sosfiltfilt(highpass, v - v.mean())
    envelope = np.abs(signal.hilbert(quick, fft.next_fast_len(len(v)))[: len(v)])
    floor, reach = _OVER_NOISE * np.median(envelope), max(round(_LONGEST_S * rate), 2)
    peaks, about = signal.find_peaks(envelope, height=floor, prominence=floor / 2, wlen=4 * reach)
    peaks = peaks[(about["prominences"] > about["peak_heights"] / 2) & (peaks >= reach) & (peaks < len(v) - reach)]
    if not len(peaks):
        return nothing
    height = np.quantile(envelope[peaks], 0.9)
    width = np.median(signal.peak_widths(envelope, peaks[envelope[peaks] >= height / 2], wlen=4 * reach)[0])
    if width > reach:
        return nothing
    # The phases of one pulse may each have a summit.
    summits, half = np.zeros(len(v)), int(min(np.ceil(1.5 * width), reach))
    summits[peaks] = envelope[peaks]
    # A much smaller summit just beside a pulse is its tail.
    summits[summits < 0.15 * ndimage.maximum_filter1d(summits, reach // 2 + 1)] = 0
    peaks = signal.find_peaks(summits, height=np.sqrt(FAINT) * height, distance=2 * width + 1)[0]
    around = peaks[:, None] + np.arange(-half, half + 1)
    weights = np.maximum(envelope[around] - 0.3 * envelope[peaks, None], 0) ** 2
    quick[around] = 0
    return (around * weights).sum(axis=1) / weights.sum(axis=1), envelope[peaks], _wave(quick, rate, height)


def _wave(between: np.ndarray, rate: float, height: float) -> float | None:
    """Return the frequency of the strongest line between the pulses, unless it is faint or the mains'."""
    between = between[: round(2 * rate)]
    frequencies, power = spectral_lines(between, rate)
    hum = on_harmonics(frequencies, 50, 0.5, 0.002) | on_harmonics(frequencies, 60, 0.5, 0.002)
    power = np.where(hum & (frequencies < 400), 0, power)
    # Under a Hann window, a wave of amplitude 1 gives a line of a quarter of the samples.
    return (
        float(frequencies[power.argmax()]) if power.max(initial=0) > FAINT * (height * len(between) / 4) ** 2 else None
    )


def _sort_out(times: np.ndarray, sizes: np.ndarray, near: float | None) -> Pulses:
    """Tell one fish from several. One fish with a few stray pulses is still one."""
    if _alike(sizes, _LIKE_SIZE) > 0.97 and _is_spaced(times, sizes):
        return _one_fish(times)
    parts = np.array_split(np.arange(len(times)), -(-len(times) // _GROUP))
    groups = sorted((_trains(times[part], sizes[part]) for part in parts), key=len)
    crowded = [group for group in groups if len(group) > 1]
    if 4 * len(crowded) < len(groups):
        usual = np.abs(np.log(sizes / ndimage.median_filter(sizes, 9, mode="mirror"))) < np.log(_LIKE_SIZE)
        if _alike(np.diff(times), _LIKE_INTERVAL) > 0.9 and _is_spaced(times, sizes):
            return _one_fish(times)
        if usual.mean() > 0.8 and np.mean(np.diff(times[usual]) < _SOONEST_MS) < 0.02 and not _alternate(times, sizes):
            return _one_fish(times[usual])
        crowded = groups
    trains = crowded[len(crowded) // 2]
    rates = [rate for rate, _ in sorted(trains, key=lambda train: abs(train[0] - near) if near else -train[1])]
    return Pulses(np.empty(0), rates[0] if rates else None, len(rates) > 1, True, sorted(rates[1:]))


def _alike(values: np.ndarray, factor: float) -> float:
    """Return the share of the values that are within `factor` of the one before."""
    return float(np.mean(np.abs(np.diff(np.log(values))) < np.log(factor)))


def _is_spaced(times: np.ndarray, sizes: np.ndarray) -> bool:
    """Tell whether the pulses keep their distance, as those of two independent fish do not."""
    intervals = np.diff(times)
    return np.mean(intervals < np.median(intervals) / 2) < 0.05 and not _alternate(times, sizes)


def _alternate(times: np.ndarray, sizes: np.ndarray) -> bool:
    """Tell whether two fish take turns, so that each size or interval is like the last but one."""
    logs = np.log(np.diff(times)), np.log(sizes)
    return any(np.median(np.abs(np.diff(x))) > max(3 * np.median(np.abs(x[2:] - x[:-2])), 0.1) for x in logs)


def _one_fish(times: np.ndarray) -> Pulses:
    """Give a regular fish the rate of its cycles, whatever pulses are missing, and any other its mean rate."""
    intervals = np.diff(times)
    cycles = intervals / ndimage.percentile_filter(intervals, 30, 21, mode="mirror")
    regular = bool(np.mean(np.abs(cycles - np.rint(cycles).clip(min=1)) < _LIKE_INTERVAL - 1) > 0.9)
    return Pulses(times, 1000 / float(intervals[np.rint(cycles) == 1 if regular else ...].mean()), regular, False, [])


def _trains(times: np.ndarray, sizes: np.ndarray) -> list[tuple[float, float]]:
    """Take one regular train after another out of some pulses, and return the rate and the size of each.

    In the spectrum of the times, a train's lines are as high as it has pulses.
    """
    seconds, found = (times - times[0]) / 1000, []
    cycles = np.arange(_FEWEST_IN_TRAIN, 1.2 * len(times), 0.125)
    rates = cycles / seconds[-1]
    while len(seconds) >= _FEWEST_IN_TRAIN:
        sums = np.exp(2j * np.pi * np.outer(rates, seconds)).sum(axis=1)
        heights = np.abs(sums)
        lines = signal.find_peaks(heights, height=np.maximum(_IN_STEP * cycles, 3.5 * np.median(heights)))[0]
        if not len(lines):
            break
        line = lines[heights[lines] > 0.8 * heights[lines].max()][0]
        phases = rates[line] * seconds - np.angle(sums[line]) / (2 * np.pi)
        closest = np.argsort(np.abs(phases - np.rint(phases)))
        members = closest[np.unique(np.rint(phases[closest]), return_index=True)[1]]
        found.append((float(rates[line]), float(np.median(sizes[members]))))
        members = members[np.abs(phases - np.rint(phases))[members] < 0.25]
        seconds, sizes = np.delete(seconds, members), np.delete(sizes, members)
    return found
