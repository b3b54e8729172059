"""Find the rhythms in a trace of a wave-type discharge or a pacemaker cell, and time each cycle of one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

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


def find_rhythms(v: np.ndarray, rate: float, near: float | None = None) -> Rhythms | None:
    """Look for series of harmonics in short stretches, so that one drifting fish does not pass for two."""
    size = min(len(v), round(_WINDOW_S * rate))
    starts = np.linspace(0, len(v) - size, min(_WINDOWS, -(-len(v) // size))).astype(int)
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
    envelope = np.abs(_filtered(v, _narrow(rate, frequency), 0, len(v)))[round(_FILTER_CYCLES * rate / frequency / 2) :]
    envelope = envelope[: -round(_FILTER_CYCLES * rate / frequency / 2)]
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
