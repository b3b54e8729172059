"""Find the rhythms in a trace of a fish's discharge or of a pacemaker cell, and time each cycle of one.

A wave is found by its spectrum. Pulses are timed one by one: in a spectrum they are a comb of many harmonics, which
their changing rate smears into what seem other rhythms.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

# Below this is drift of the electrode, not a rhythm.
LOWEST_HZ = 20.0
_WINDOW_S, _WINDOWS = 2.0, 24
# White noise peaks at about 16 times its median.
_OVER_NOISE, _NOISE_BINS = 50.0, 81
# A twentieth of the amplitude: a weaker neighbour is not flagged, and a weaker fundamental not looked for.
FAINT = 0.05**2
_MAINS_HZ = (50.0, 60.0)
# Above this, a line on a harmonic of the mains is likelier a fish.
_HUM_HZ = 310.0
_FILTER_CYCLES, _HARMONICS = 16, 8
_BLOCK = 2**19
_DROPOUT = 0.1
# A large chirp doubles the frequency, for less than this many cycles.
_CHIRP_TOP, _CHIRP_CYCLES = 2.4, 300

_FEWEST_PULSES = 40
# Under this lie drift and most of the hum, and little of a pulse.
_HIGHPASS_HZ = 200.0
# Over the envelope's median. Gaussian noise gets there once in thirty million samples.
_PULSE_OVER_NOISE = 5.0
_LONGEST_PULSE_S = 0.01
_PULSE_BLOCK, _MARGIN_S = 2**18, 0.05
# Successive pulses of one fish differ by less than these factors, in size and in interval.
_LIKE_SIZE, _LIKE_INTERVAL = 1.3, 1.2
# No fish fires again this soon.
_SOONEST_MS = 5.0
# Trains are told apart among this many pulses at a time, so that their rates may drift.
_GROUP, _FEWEST_IN_TRAIN = 160, 8
# The share of a train's cycles that must have a pulse in step. The others may be hidden by another fish's.
_IN_STEP = 0.35


class Rhythms(NamedTuple):
    """The fundamental of the strongest rhythm and of any others beside it, in Hz."""

    frequency: float
    others: list[float]
    under_hum: bool


class Timing(NamedTuple):
    """Each cycle's time in ms, read in two ways.

    The phase of the fundamental has the least noise, but averages over a cycle or two, which smooths the intervals.
    The steepest edge does not.
    """

    phase: np.ndarray
    edge: np.ndarray


class Pulses(NamedTuple):
    """The times (ms) of a lone fish's pulses, and the rate (Hz) of the strongest fish if it can be told."""

    times: np.ndarray
    frequency: float | None
    regular: bool
    several: bool
    others: list[float]  # the rates of other pulse fish
    wave: float | None = None  # the frequency of a wave fish between the pulses


def find_rhythms(v: np.ndarray, rate: float, near: float | None = None) -> Rhythms | None:
    """Look for series of harmonics in short stretches, so that one drifting fish does not pass for two."""
    size = min(len(v), round(_WINDOW_S * rate))
    starts = np.linspace(0, len(v) - size, min(_WINDOWS, math.ceil(len(v) / size))).astype(int)
    found = [each for start in starts if (each := _window_rhythms(v[start : start + size], rate, near))]
    if not found:
        return None
    found.sort(key=lambda each: each.frequency)
    middle = found[len(found) // 2]
    # Fish that are never heard together count too.
    crowded = [[*x.others, x.frequency] if abs(x.frequency / middle.frequency - 1) > 0.15 else x.others for x in found]
    others = sorted(filter(None, crowded), key=len)
    return middle._replace(others=others[len(others) // 2] if 4 * len(others) >= len(found) else [])


def _window_rhythms(v: np.ndarray, rate: float, near: float | None) -> Rhythms | None:
    step = rate / len(v)
    frequencies, power = spectral_lines(v, rate)
    hum, hum_power = np.zeros(len(power), bool), 0.0
    for mains in _MAINS_HZ:
        if level := power[np.abs(frequencies - mains) < max(step, 0.5)].max(initial=0):
            loudest = level * np.where(frequencies < _HUM_HZ, 4, 0.25)
            hum |= on_harmonics(frequencies, mains, step / 2, 0.002) & (power < loudest)
            hum_power = max(hum_power, level)
    likely = ~(hum & (frequencies < _HUM_HZ)) if near is None else np.abs(frequencies / near - 1) < 0.02
    if not likely.any():
        return None
    top = int(np.argmax(power * likely))
    strongest = frequencies[top] if near else _fundamental(top, frequencies, power * likely, step)
    left = ~hum & (power >= FAINT * power[top]) & ~on_harmonics(frequencies, strongest, 2 * step, 0.001)
    if not _beats(v, rate, strongest):
        left &= ~on_harmonics(frequencies, strongest, 2 * step, 0.05)
    others = []
    while left.any():
        others.append(_fundamental(int(np.argmax(power * left)), frequencies, power * left, step))
        left &= ~on_harmonics(frequencies, others[-1], 2 * step, 0.001)
    return Rhythms(float(strongest), sorted(others), bool(power[top] < hum_power))


def spectral_lines(v: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequency and power of each line that stands out from the noise around it."""
    power = np.abs(np.fft.rfft((v - v.mean()) * signal.windows.hann(len(v), sym=False))) ** 2 + 1e-300
    noise = np.maximum(ndimage.median_filter(power, _NOISE_BINS), 1e-14 * power.max())
    peaks = signal.find_peaks(power, height=_OVER_NOISE * noise)[0]
    below, at, above = (np.log(power[peaks + shift]) for shift in (-1, 0, 1))
    frequencies = (peaks + (above - below) / (4 * at - 2 * above - 2 * below)) * rate / len(v)
    return frequencies[frequencies >= LOWEST_HZ], power[peaks][frequencies >= LOWEST_HZ]


def on_harmonics(frequencies: np.ndarray, base: float, slack: float, share: float) -> np.ndarray:
    """Mark the frequencies within `slack` Hz, plus a `share` of themselves, of a multiple of `base`."""
    return np.abs(frequencies - np.maximum(np.rint(frequencies / base), 1) * base) <= slack + share * frequencies


def _fundamental(top: int, frequencies: np.ndarray, power: np.ndarray, step: float) -> float:
    """Return the lowest line of which the line `top` is one of the first harmonics."""
    for order in (4, 3, 2):
        wanted = frequencies[top] / order
        if (power[np.abs(frequencies - wanted) <= step / 2 + 0.0005 * wanted] >= FAINT * power[top]).any():
            return float(wanted)
    return float(frequencies[top])


def _beats(v: np.ndarray, rate: float, frequency: float) -> bool:
    """Tell whether the amplitude beats. Close lines without a beat are one clock whose frequency moves."""
    taps = _narrow(rate, frequency)
    margin = len(taps) // 2
    envelope = np.abs(_filtered(v, taps, 0, len(v)))[margin:-margin]
    return bool(len(envelope) and envelope.std() > np.sqrt(FAINT) / 2 * envelope.mean())


def _band(rate: float, frequency: float, low: float, high: float) -> np.ndarray:
    """Return a filter without delay for the positive frequencies from `low` to `high` times `frequency`."""
    half = round(_FILTER_CYCLES * rate / frequency / 2)
    taps = signal.firwin(2 * half + 1, (high - low) / 2 * frequency, window=("kaiser", 10), fs=rate)
    return 2 * taps * np.exp(1j * np.pi * (low + high) * frequency / rate * np.arange(-half, half + 1))


def _narrow(rate: float, frequency: float) -> np.ndarray:
    return _band(rate, frequency, 0.55, 1.45)


def _filtered(v: np.ndarray, taps: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Filter a part of `v` as if all of it were filtered."""
    first = max(start - len(taps), 0)
    part = v[first : stop + len(taps)]
    return signal.oaconvolve(part - part.mean(), taps, mode="same")[start - first : stop - first]


def _blocks(length: int, margin: int) -> Iterator[tuple[int, int]]:
    """Cover all but the margins, where the filter has not filled, in parts that bound the memory used."""
    for start in range(margin, length - margin - 1, _BLOCK):
        yield start, min(start + _BLOCK, length - margin - 1)


def time_cycles(v: np.ndarray, rate: float, frequency: float) -> Timing:
    """Time each cycle of the rhythm near `frequency`, leaving out stretches where it fades."""
    taps, samples, amplitudes = _narrow(rate, frequency), [np.empty(0)], [np.empty(0)]
    for start, stop in _blocks(len(v), len(taps) // 2):
        at, amplitude = _turns(v, taps, start, stop)
        samples.append(at)
        amplitudes.append(amplitude)
    at, amplitude = np.concatenate(samples), np.concatenate(amplitudes)
    if len(at) < _FILTER_CYCLES:
        return Timing(*np.empty((2, 0)))
    faded = _DROPOUT * float(np.quantile(amplitude, 0.9))
    strong = ndimage.minimum_filter1d(amplitude, _FILTER_CYCLES + 1) > faded
    at, amplitude = at[strong], amplitude[strong]
    if not len(at):
        return Timing(at, at)
    edges = _edges(v, rate, frequency, at, amplitude)
    chirps = _large_chirps(v, rate, frequency, at, faded)
    phase, edge = np.sort(np.append(at, chirps)), np.unique(np.append(edges, chirps + np.median(edges - at)))
    return Timing(phase * 1000 / rate, edge * 1000 / rate)


def _turns(v: np.ndarray, taps: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples at which the phase of a filtered part of `v` passes 0, and its amplitude there."""
    wave = _filtered(v, taps, start, stop + 1)
    rising = np.flatnonzero((wave.imag[:-1] < 0) & (wave.imag[1:] >= 0))
    before, after = np.angle(wave[rising]), np.angle(wave[rising + 1])
    forward = after - before < np.pi
    # The phase is a straight line between two samples, which the wave is not.
    return (start + rising - before / (after - before))[forward], np.abs(wave[rising])[forward]


def _large_chirps(v: np.ndarray, rate: float, frequency: float, at: np.ndarray, faded: float) -> np.ndarray:
    """Time the cycles in those gaps of `at` where the rhythm has not faded, but risen out of the narrow filter."""
    period, found = rate / frequency, [np.empty(0)]
    taps, gaps = _band(rate, frequency, 0.55, min(_CHIRP_TOP, period / 2)), np.diff(at) / period
    for i in np.flatnonzero((gaps > 2) & (gaps < _CHIRP_CYCLES)):
        turns, amplitude = _turns(v, taps, int(at[i] + period / 4), int(at[i + 1] - period / 4))
        if len(turns) > gaps[i] and amplitude.min() > faded:
            found.append(turns)
    return np.concatenate(found)


def _edges(v: np.ndarray, rate: float, frequency: float, at: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """Return the sample at which each cycle passes its usual level on its steepest edge."""
    period = rate / frequency
    taps = _band(rate, frequency, 0.55, float(np.clip(0.3 * period, 1.45, _HARMONICS + 0.5))).real

    def values(where: np.ndarray) -> np.ndarray:
        start, stop = max(int(where.min()) - 32, 0), int(where.max()) + 32
        return ndimage.map_coordinates(_filtered(v, taps, start, stop), [where - start], order=5, mode="nearest")

    offsets = np.linspace(-0.5, 0.5, 101) * period
    some = at[np.abs(at - at[len(at) // 2]) < 100 * period]
    steepest = np.argmax(np.abs(np.diff(values(some[:, None] + offsets).mean(axis=0))))
    due = at + offsets[steepest : steepest + 2].mean()
    parts = np.split(due, np.flatnonzero(np.diff(due // _BLOCK)) + 1)
    around = np.concatenate([values(part[:, None] + np.array([-0.005, 0.005]) * period) for part in parts])
    around /= ndimage.median_filter(amplitude, 2 * _FILTER_CYCLES + 1)[:, None]
    level, slope = around.mean(axis=1), (around[:, 1] - around[:, 0]) / (0.01 * period)
    # The waveform changes as a fish moves, so the level and the slope are those of the cycles nearby.
    usual, steepness = (ndimage.median_filter(each, 201) for each in (level, slope))
    return due - np.clip((level - usual) / steepness, -0.1 * period, 0.1 * period)


def find_pulses(v: np.ndarray, rate: float, near: float | None = None) -> Pulses | None:
    """Find the strongest train of brief pulses, or the one within 2% of `near` Hz; None if there is none."""
    margin = round(_MARGIN_S * rate)
    starts = range(0, len(v), _PULSE_BLOCK)
    # A look at three blocks spares a long wave the rest.
    some = starts[:: max(math.ceil(len(starts) / 3), 1)]
    if not any(len(_pulse_peaks(v[i : i + _PULSE_BLOCK], rate)[0]) for i in some):
        return None
    found, waves = [], []
    for start in starts:
        first = max(start - margin, 0)
        samples, sizes, wave = _pulse_peaks(v[first : start + _PULSE_BLOCK + margin], rate)
        inside = (first + samples >= start) & (first + samples < start + _PULSE_BLOCK)
        found.append(np.array([(first + samples) * 1000 / rate, sizes])[:, inside])
        waves += [wave] if wave else []
    times, sizes = np.concatenate(found, axis=1)
    if len(times) < _FEWEST_PULSES:
        return None
    pulses = _sort_out(times, sizes, near)
    if near and not (pulses.frequency and abs(pulses.frequency / near - 1) < 0.02):
        return None
    return pulses._replace(wave=sorted(waves)[len(waves) // 2] if 2 * len(waves) >= len(starts) else None)


def _pulse_peaks(v: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return the middle and the height of each pulse's envelope, which hold as a fish turns, and any wave between."""
    nothing = np.empty(0), np.empty(0), None
    if len(v) < 100:
        return nothing
    highpass = signal.butter(2, min(_HIGHPASS_HZ, rate / 20), "highpass", fs=rate, output="sos")
    quick = signal.sosfiltfilt(highpass, v - v.mean())
    envelope = np.abs(signal.hilbert(quick, fft.next_fast_len(len(v)))[: len(v)])
    floor, reach = _PULSE_OVER_NOISE * np.median(envelope), max(round(_LONGEST_PULSE_S * rate), 2)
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
    return (around * weights).sum(axis=1) / weights.sum(axis=1), envelope[peaks], _wave_between(quick, rate, height)


def _wave_between(between: np.ndarray, rate: float, height: float) -> float | None:
    """Return the frequency of the strongest line between the pulses, unless it is faint or the mains'."""
    between = between[: round(2 * rate)]
    frequencies, power = spectral_lines(between, rate)
    hum = on_harmonics(frequencies, 50, 0.5, 0.002) | on_harmonics(frequencies, 60, 0.5, 0.002)
    power = np.where(hum & (frequencies < 400), 0, power)
    # Under a Hann window, a wave of amplitude 1 gives a line of a quarter of the samples.
    least = FAINT * (height * len(between) / 4) ** 2
    return float(frequencies[power.argmax()]) if power.max(initial=0) > least else None


def _sort_out(times: np.ndarray, sizes: np.ndarray, near: float | None) -> Pulses:
    """Tell one fish from several. One fish with a few stray pulses is still one."""
    if _alike(sizes, _LIKE_SIZE) > 0.97 and _is_spaced(times, sizes):
        return _one_fish(times)
    parts = np.array_split(np.arange(len(times)), math.ceil(len(times) / _GROUP))
    groups = sorted((_pulse_trains(times[part], sizes[part]) for part in parts), key=len)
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
    counted = intervals[np.rint(cycles) == 1] if regular else intervals
    return Pulses(times, 1000 / float(counted.mean()), regular, False, [])


def _pulse_trains(times: np.ndarray, sizes: np.ndarray) -> list[tuple[float, float]]:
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
