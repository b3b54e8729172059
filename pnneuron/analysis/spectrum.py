"""The dominant frequency of a sweep, with the noise rules of Shifman et al. (2020), and the fainter lines beside it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pnneuron.analysis.discharge import LOWEST_HZ, on_harmonics, spectral_lines
from pnneuron.errors import InputError

# A ratio of amplitudes, as in the authors' code; their text says power.
MIN_SNR = 1.5
MAINS_BAND_HZ = 5.0
# White noise over 50,000 bins peaks at about 16 times its median power, and far above a mains line that is absent.
_MIN_OVER_NOISE = 50.0
# A line at 1/k of the strongest is its fundamental if it has this share of its amplitude, over k.
_MIN_FUNDAMENTAL = 0.3
_MAX_HARMONIC = 8
_MAX_PIECE = 1 << 21
# The factor by which a rhythm may change from one sweep in which it shows to the next.
_MAX_CHANGE = 1.4


class Dominant(NamedTuple):
    """The rhythm's frequency (Hz), its strongest line's amplitude over that of the mains, and the rules' verdicts."""

    frequency: float
    snr: float
    weak: bool
    near_mains: bool


class Lines(NamedTuple):
    """Frequencies in Hz, the strongest first, and the spacing of the spectrum in which they were found."""

    frequencies: np.ndarray
    spacing: float


def dominant(v: np.ndarray, rate: float, mains: float) -> Dominant:
    """Find the strongest frequency in a sweep sampled at `rate` Hz, or the one whose harmonic that is."""
    if rate / len(v) > 2 * MAINS_BAND_HZ or rate < 4 * mains:
        raise InputError(f"{len(v)} samples at {rate:g} Hz cannot resolve the mains; a sweep needs 0.1 s; check `rate`")
    # One transform of a long sweep would take many times its memory.
    length = len(v) // math.ceil(len(v) / _MAX_PIECE)
    pieces = v[: len(v) // length * length].reshape(-1, length)
    power = np.sum([np.abs(np.fft.rfft(piece - piece.mean())) ** 2 for piece in pieces], axis=0)
    spacing = rate / length
    lowest = int(np.ceil(LOWEST_HZ / spacing))
    top = lowest + int(np.argmax(power[lowest:]))
    hum = power[round(mains / spacing)]
    snr = float(np.sqrt(power[top] / max(hum, 1e-30 * power[top], np.finfo(float).tiny)))
    weak = snr < MIN_SNR or not _stands_out(power, top)
    frequency = top * spacing / (1 if weak else _harmonic_number(power, top, spacing, mains))
    return Dominant(float(frequency), snr, bool(weak), _off_mains(frequency, mains) <= MAINS_BAND_HZ)


def other_lines(v: np.ndarray, rate: float, mains: float) -> Lines:
    """Find the frequencies that stand out from the noise and are not the mains', however faint they are."""
    v = v[:_MAX_PIECE]
    frequencies, power = spectral_lines(v, rate)
    spacing = rate / len(v)
    actual = frequencies[np.abs(frequencies - mains) < max(spacing / 2, 0.5)]
    kept = ~on_harmonics(frequencies, actual[0] if len(actual) else mains, spacing / 2, 0.002)
    return Lines(frequencies[kept][np.argsort(-power[kept])], spacing)


def follow_rhythm(sweeps: Sequence[Lines], known: Sequence[float]) -> np.ndarray:
    """Fill in each frequency that is not `known` (NaN), where a line of that sweep goes on from the last one found."""
    found, last = np.array(known, float), np.nan
    # A line that was there while the rhythm was elsewhere is the rig's.
    beside = [
        x.frequencies[~on_harmonics(x.frequencies, f, 2 * x.spacing, 0.01)]
        for x, f in zip(sweeps, found, strict=True)
        if f > 0
    ]
    for i, (frequencies, spacing) in enumerate(sweeps):
        close = frequencies[np.abs(np.log(frequencies / last)) < np.log(_MAX_CHANGE)] if np.isnan(found[i]) else ()
        for line in close:
            if 2 * sum(bool((np.abs(each - line) < spacing / 2).any()) for each in beside) < len(beside):
                found[i] = line / next((k for k in (3, 2) if (np.abs(frequencies - line / k) < spacing / 2).any()), 1)
                break
        last = found[i] if found[i] > 0 else last
    return found


def _off_mains(frequency: float, mains: float) -> float:
    return float(abs(frequency - max(round(frequency / mains), 1) * mains))


def _stands_out(power: np.ndarray, line: int) -> bool:
    return bool(power[line] > _MIN_OVER_NOISE * np.median(power[line // 2 : 2 * line]))


def _harmonic_number(power: np.ndarray, top: int, spacing: float, mains: float) -> int:
    """Return k if the line `top` is the k-th harmonic of a line that is neither noise nor the mains."""

    def line_power(near: float) -> float:
        reach = max(1.0, 0.005 * near)
        first = int(np.ceil(near - reach))
        line = first + int(np.argmax(power[first : int(near + reach) + 1]))
        is_peak = power[line] >= power[max(line - 2, 0) : line + 3].max() and _stands_out(power, line)
        return power[line] if is_peak and _off_mains(line * spacing, mains) > max(0.6 * spacing, 0.5) else 0.0

    for k in range(min(_MAX_HARMONIC, int(top * spacing / LOWEST_HZ)), 1, -1):
        strong = line_power(top / k) >= (_MIN_FUNDAMENTAL / k) ** 2 * power[top]
        # Far below the strongest line, one more of the series must bear it out.
        if strong and (k <= 3 or any(line_power(top * j / k) for j in (2, k - 1))):
            return k
    return 1
