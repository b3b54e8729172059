"""The precision of a clock, from the times of its cycles.

The spectrum of its intervals is split into accumulating noise, jitter and drift, by maximum likelihood. The sine
transform makes all three independent from one frequency f (per cycle) to the next. With ``w = 4 sin²(π f)``, its
coefficients have the variance ``c² + j² w + drift / w``. Each run of intervals also has its own mean and slope, which
the likelihood allows for (REML). Real jitter has a memory, so that only the lower frequencies follow this form: the
band is halved until the form fits, and then once more.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dst
from scipy.ndimage import median_filter
from scipy.optimize import brentq, nnls
from scipy.special import chdtrc, stdtrit

from pnneuron.analysis.modulations import (
    LONGEST_BRIDGE,
    MIN_CYCLES,
    OFF_SHARE,
    Excursion,
    excursions,
    has_excursion,
    least_shift,
    sampling_grid,
)
from pnneuron.analysis.trains import as_train
from pnneuron.arrays import as_floats
from pnneuron.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

# An interval is no single cycle if it is off by `OFF_SHARE` of the period, and by this many SDs of the others.
_OFF_SDS = 6.0
_RARE_SHARE, _RARE_SDS = 0.01, 10.0
_NEIGHBOURS = 101
_WARN_SHARE = 0.05
_BATCHES = 20
# Twice the fall in log likelihood at the ends of a 95% interval, and the rise that shows drift.
_CHI2_95, _CHI2_DRIFT = 3.84, 6.0
_MISFIT_P = 0.02
_MIN_COEFFICIENTS = 30
_BINS_PER_OCTAVE = 12
# Rounding leaves at least this variance in intervals of about 1.
_TINY = 1e-32

Interval = tuple[float, float]


@dataclass(frozen=True, repr=False, eq=False)
class Precision:
    """What `precision` found. All but `period` are shares of the period.

    Attributes
    ----------
    period : float
        The mean interval, in the unit of the times; in ms if they carry a unit.
    cv : float
        The SD of the intervals, about their `drift`.
    jitter : float
        The SD of the part of each time that does not add up. It is 0 where long intervals tend to follow long ones.
    accumulating_cv : float
        The part that adds up: after n cycles the clock is off by this times √n.
    cv_interval, jitter_interval, accumulating_cv_interval : (float, float)
        95% confidence intervals.
    resolved : bool
        Whether the accumulating part stands out from jitter, drift and sampling, and no `excursion` remains. If not,
        quote the top of its interval.
    drift : float
        The SD of the slow changes of the period; 0 if none shows.
    cycles, missed, extra, breaks : int
        The intervals used; the cycles without a time; the times without a cycle; and the pauses, modulations or jumps
        of phase across which nothing was compared.
    allan : DataFrame
        The overlapping Allan ``deviation`` of the frequency, averaged over 1, 2, 4, ... ``cycles``, drift included.
    modulations, falls : int
        The chirps and rises, as `modulations` lists them, and the like falls of frequency. All are left out.
    excursion : bool
        Whether the frequency has a step or a slow excursion that could not be left out. The measures are then bounds.
    """

    MEASURES = tuple(f"{name}{end}" for name in ("cv", "jitter", "accumulating_cv") for end in ("", "_interval"))

    period: float
    cv: float
    jitter: float
    accumulating_cv: float
    cv_interval: Interval
    jitter_interval: Interval
    accumulating_cv_interval: Interval
    resolved: bool
    drift: float
    cycles: int
    missed: int
    extra: int
    breaks: int
    allan: "pd.DataFrame"
    modulations: int = 0
    falls: int = 0
    excursion: bool = False

    def summary(self, prefix: str = "") -> dict[str, Any]:
        """Return the three measures and their intervals by name."""
        return {prefix + name: getattr(self, name) for name in self.MEASURES}

    def __repr__(self) -> str:
        accumulating = f"{self.accumulating_cv:.3g}" if self.resolved else f"< {self.accumulating_cv_interval[1]:.3g}"
        measures = f"cv {self.cv:.3g}, jitter {self.jitter:.3g}, accumulating_cv {accumulating}"
        left_out = f"; modulations left out: {self.modulations:,}" if self.modulations else ""
        return f"<Precision of {self.cycles:,} cycles: {measures}{left_out}>"


class Cycles(NamedTuple):
    """A train as unbroken runs of one interval per cycle, with short gaps filled in evenly."""

    runs: list[np.ndarray]
    measured: list[np.ndarray]  # False where filled in
    missed: int
    extra: int
    breaks: int

    @property
    def used(self) -> int:
        """The number of intervals that were measured."""
        return sum(int(mask.sum()) for mask in self.measured)


def precision(times: ArrayLike) -> Precision:
    """Measure a clock's precision from the time of each cycle, simulated or recorded.

    A time is taken to be the clock's own plus a jitter that does not add up. With the period T, the variance of
    ``(t[k + 2n] - 2 t[k + n] + t[k]) / T`` then tends to ``2 n accumulating_cv² + 6 jitter²``. Missed and extra
    cycles, pauses, chirps, rises, falls and slow drift are found, counted and kept out of the three measures.

    Parameters
    ----------
    times : array, or the Result of one cell
        At least 21 increasing times, in any unit. The accumulating CV is good to about 5% from 1,000 cycles, and
        needs more where jitter is the larger.

    Returns
    -------
    Precision
        With ``cv``, ``jitter`` and ``accumulating_cv``, their 95% intervals, and the ``allan`` deviation.
    """
    return pooled_precision([as_train(times, "precision")])


def pooled_precision(trains: Sequence[ArrayLike]) -> Precision:
    """Measure one clock from several trains, such as sweeps or copies of a cell, each at its own frequency."""
    checked = [checked_times(train) for train in trains]
    events, steps = zip(*map(excursions, checked), strict=True)
    cycles = _regular_cycles(checked, events)
    measured, used = cycles.measured, cycles.used
    runs = [run / run.mean() for run in cycles.runs]
    fit = _fit_spectrum(_spectrum_of(runs))
    slow = [_slow_course(run, fit) for run in runs]
    steady = [run - course for run, course in zip(runs, slow, strict=True)]
    squares = np.concatenate([run[mask] for run, mask in zip(steady, measured, strict=True)]) ** 2
    cv, cv_interval = _root_mean(squares * used / (used - len(runs)), skewed=True)
    jitter, jitter_interval = _jitter(steady, measured, fit.band)
    shift = max(least_shift(np.diff(times)) for times in checked)
    excursion = any(steps) or has_excursion(np.concatenate(steady), shift)
    if excursion:
        warn(
            "excursion",
            "the frequency has a step or a slow excursion that could not be left out, so the measures are upper "
            "bounds; measure a steady stretch",
        )
    accumulating, accumulating_interval, resolved = _accumulating(fit, excursion or _may_be_rounding(fit, runs))
    sizes = np.array([each.size for train in events for each in train])
    return Precision(
        period=float(np.concatenate(cycles.runs).mean()),
        cv=cv,
        jitter=jitter,
        accumulating_cv=accumulating,
        cv_interval=cv_interval,
        jitter_interval=jitter_interval,
        accumulating_cv_interval=accumulating_interval,
        resolved=resolved,
        drift=float(np.concatenate(slow).std()) if any(map(np.ptp, slow)) else 0.0,
        cycles=used,
        missed=cycles.missed,
        extra=cycles.extra,
        breaks=cycles.breaks,
        allan=allan_deviation(runs),
        modulations=int((sizes > 0).sum()),
        falls=int((sizes < 0).sum()),
        excursion=excursion,
    )


def _regular_cycles(trains: list[np.ndarray], events: Sequence[list[Excursion]]) -> Cycles:
    """Pool the cycles that lie outside each train's `events`. Refuse if there are none, and warn if many are lost."""
    masks = [_within(times, each) for times, each in zip(trains, events, strict=True)]
    found = [cycles_of(times, mask) for times, mask in zip(trains, masks, strict=True)]
    runs, measured = [run for each in found for run in each.runs], [mask for each in found for mask in each.measured]
    missed, extra, breaks = (sum(getattr(each, name) for each in found) for name in ("missed", "extra", "breaks"))
    if not runs:
        why = " between their chirps, rises and falls" if any(events) else ", so they are not those of a clock"
        raise InputError(f"these times hold no {MIN_CYCLES} regular cycles in a row{why}")
    pooled, given = Cycles(runs, measured, missed, extra, breaks), sum(int((~mask).sum()) for mask in masks)
    if (used := pooled.used) < (1 - _WARN_SHARE) * given:
        counts = f"{missed:,} missed, {extra:,} extra, {breaks:,} breaks"
        warn("cycles", f"only {used:,} of {given:,} intervals are regular cycles ({counts}); check their detection")
    return pooled


def _within(times: np.ndarray, events: list[Excursion]) -> np.ndarray:
    """Mark the intervals within chirps, rises and falls."""
    mask = np.zeros(len(times) - 1, bool)
    for each in events:
        start, end = np.searchsorted(times, [each.start, each.end])
        mask[max(start - 1, 0) : end + 1] = True
    return mask


def checked_times(times: ArrayLike) -> np.ndarray:
    """Return the times of enough cycles as an array."""
    try:
        values = as_floats("the times", times, "ms")
    except InputError as error:
        raise InputError(f"precision takes one list of times, such as result.spikes[0]: {error}") from None
    if values.ndim != 1:
        raise InputError(f"precision takes one list of times, such as result.spikes[0], not the shape {values.shape}")
    if len(values) <= MIN_CYCLES:
        raise InputError(f"precision needs the times of at least {MIN_CYCLES + 1} cycles, not {len(values)}")
    if not np.isfinite(values).all():
        raise InputError(f"time {np.argmin(np.isfinite(values)) + 1} is not a number; leave out a missed cycle")
    if not (np.diff(values) > 0).all():
        late = np.argmin(np.diff(values) > 0) + 2
        raise InputError(f"the times must increase, but time {late} does not; if these are intervals, add them up")
    return values


def cycles_of(times: np.ndarray, left_out: np.ndarray) -> Cycles:
    """Drop the times at both ends of each irregular interval. Bridge the gap if the clock kept its phase across it."""
    intervals = np.diff(times)
    period = median_filter(intervals, min(_NEIGHBOURS, len(intervals)), mode="reflect")
    off = np.abs(intervals / period - 1)
    if left_out.all() or (irregular := _irregular(off[~left_out])).mean() > 0.5:
        return Cycles([], [], 0, 0, 0)
    odd = left_out.copy()
    odd[~left_out] = irregular
    kept = np.flatnonzero(~(np.append(odd, False) | np.append(False, odd)))
    spans, given = np.diff(times[kept]), np.diff(kept)
    single = given == 1
    if not single.any():
        return Cycles([], [], 0, 0, 0)
    period, scatter = period[kept[:-1]], float(np.sqrt(np.mean(off[kept[:-1][single]] ** 2)))
    counts = np.where(single, 1, np.maximum(np.rint(spans / period), 1)).astype(int)
    in_phase = np.abs(spans / period - counts) <= 4 * scatter * np.sqrt(counts) + 1e-9
    modulation = np.diff(np.append(0, np.cumsum(left_out))[kept]) > 0
    broken = modulation | (~single & ~(in_phase & (counts <= LONGEST_BRIDGE)))
    surplus = (given - counts)[~broken]
    counts[broken] = 1
    filled, measured = np.repeat(spans / counts, counts), np.repeat(single, counts)
    ends = [-1, *np.flatnonzero(np.repeat(broken, counts)), len(filled)]
    pieces = [slice(a + 1, b) for a, b in itertools.pairwise(ends) if b - a > MIN_CYCLES]
    missed, extra = int(-surplus[surplus < 0].sum()), int(surplus[surplus > 0].sum())
    return Cycles([filled[p] for p in pieces], [measured[p] for p in pieces], missed, extra, int(broken.sum()))


def _irregular(off: np.ndarray) -> np.ndarray:
    """Mark the intervals that are no single cycle, and rare ones far beyond the rest, as at a jump of phase."""
    half, most = np.quantile(off, [0.5, 0.9])
    odd = off > max(OFF_SHARE, _OFF_SDS * half / 0.674)
    rare = off > max(_RARE_SHARE, _RARE_SDS * most / 1.645)
    # Times on a coarse grid also give a few intervals unlike the rest, which are then all equal.
    return odd | rare if most > 1e-9 and (rare & ~odd).mean() < _WARN_SHARE else odd


def _second_differences(intervals: np.ndarray, lag: int) -> np.ndarray:
    """Return ``t[k + 2 lag] - 2 t[k + lag] + t[k]``."""
    times = np.append(0, np.cumsum(intervals - intervals.mean()))
    return times[2 * lag :] - 2 * times[lag:-lag] + times[: -2 * lag] if len(times) > 2 * lag else np.empty(0)


def _jitter(runs: Sequence[np.ndarray], measured: Sequence[np.ndarray], band: float) -> tuple[float, Interval]:
    """Extend the variance of the second differences back to lag 0, from two lags beyond the jitter's memory."""
    shortest = 1 if band >= 0.25 else min(0.5 / band, max(map(len, runs)) / 12)
    # Several, since a periodic jitter, as from sampling, cancels at some lags.
    lags = np.unique(np.linspace(shortest, 1.5 * shortest, 7).astype(int))
    terms, whole = [], []
    for run, mask in zip(runs, measured, strict=True):
        n = max(len(run) + 1 - 4 * lags[-1], 0)
        pairs = (
            (_second_differences(run, lag)[lag:][:n], _second_differences(run, 2 * lag)[:n]) for lag in lags.tolist()
        )
        terms.append(sum((2 * near**2 - far**2 for near, far in pairs), np.zeros(n)) / (6 * len(lags)))
        real = np.append(mask, False) | np.append(False, mask)
        whole.append(np.all([real[k * lag :][:n] for k in range(5) for lag in lags], axis=0))
    values, real = np.concatenate(terms), np.concatenate(whole)
    return _root_mean(values[real] if real.sum() >= _BATCHES else values)


def _root_mean(terms: np.ndarray, *, skewed: bool = False) -> tuple[float, Interval]:
    """Return the root of the mean of correlated terms, with a 95% interval from the scatter of batches of them."""
    batches = [part.mean() for part in np.array_split(terms, int(np.clip(len(terms) // 10, 4, _BATCHES)))]
    mean, margin = terms.mean(), stdtrit(len(batches) - 1, 0.975) * np.std(batches, ddof=1) / np.sqrt(len(batches))
    ends = mean * np.exp(np.array([-1, 1]) * margin / mean) if skewed and mean else (mean - margin, mean + margin)
    value, low, high = np.sqrt(np.maximum([mean, *ends], 0)).tolist()
    return value, (low, high)


def allan_deviation(runs: Sequence[np.ndarray]) -> "pd.DataFrame":
    """Tabulate the overlapping Allan deviation of runs of intervals, up to a quarter of the longest."""
    import pandas as pd

    lags = 2 ** np.arange(int(np.log2(max(map(len, runs)) / 4)) + 1)
    squares = (np.concatenate([_second_differences(run, lag) for run in runs]) ** 2 for lag in lags.tolist())
    return pd.DataFrame({"cycles": lags, "deviation": np.sqrt([each.mean() / 2 for each in squares]) / lags})


class _Spectrum(NamedTuple):
    """Sums over narrow bins of the coefficients y, and of those of the mean or the slope, x."""

    frequency: np.ndarray
    group: np.ndarray  # the mean of a run shows in its odd coefficients and the slope in its even ones
    size: np.ndarray
    xx: np.ndarray
    xy: np.ndarray
    yy: np.ndarray

    def below(self, band: float) -> "_Spectrum":
        """Return the bins up to a frequency."""
        kept = _Spectrum(*(column[self.frequency <= band] for column in self))
        return kept._replace(group=np.unique(kept.group, return_inverse=True)[1])

    @property
    def freedom(self) -> float:
        """The coefficients that the means and slopes leave."""
        return float(self.size.sum() - len(np.unique(self.group)))

    def residuals(self, variance: np.ndarray) -> tuple[np.ndarray, float]:
        """Return each bin's power about the best means and slopes, and -2 log likelihood."""
        information = np.bincount(self.group, self.xx / variance)
        line = (np.bincount(self.group, self.xy / variance) / information)[self.group]
        squares = np.maximum(self.yy - 2 * line * self.xy + line**2 * self.xx, 0) + _TINY * self.size
        deviance = (self.size * np.log(variance) + squares / variance).sum() + np.log(information).sum()
        return (squares + self.xx / information[self.group]) / self.size, float(deviance)


class _Fit(NamedTuple):
    """The form fitted up to the frequency `band`. The first of the `weights` is c², and any past the second drift."""

    spectrum: _Spectrum
    band: float
    weights: np.ndarray
    deviance: float

    @property
    def drifts(self) -> bool:
        """Whether the frequency wanders, beyond a straight line."""
        return len(self.weights) > 2

    def parts(self, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance at these frequencies, and the share of it that is drift."""
        terms = _shapes(np.minimum(frequency, self.band), self.band, self.drifts) * self.weights
        total = terms.sum(axis=1) + _TINY
        return total, terms[:, 2:].sum(axis=1) / total * (frequency <= self.band)


def _slow_course(run: np.ndarray, fit: _Fit) -> np.ndarray:
    """Return the drift of a run's intervals: just their mean, unless more shows."""
    variance, share = fit.parts(_frequencies(len(run)))
    line = _straight_line(run)
    if not fit.drifts:
        # A slope counts at four standard errors, and if it adds a hundredth to the variance.
        slopes = line.var() > max(16 * variance[:4].max() / len(run), run.var() / 100)
        return line if slopes else np.full(len(run), run.mean())
    y, x, parity = _sine_transform(run - line), _sine_transform(np.linspace(0, 2, len(run))), np.arange(len(run)) % 2
    ends = x * (np.bincount(parity, x * y / variance) / np.bincount(parity, x * x / variance))[parity]
    return line + _sine_transform(ends + share * (y - ends))


def _frequencies(n: int) -> np.ndarray:
    """Return the frequency of each coefficient of `n` intervals, per cycle."""
    return np.arange(1, n + 1) / (2 * n + 2)


def _sine_transform(values: np.ndarray) -> np.ndarray:
    """Return the orthonormal sine transform, which is its own inverse."""
    return dst(values, type=1, norm="ortho")


def _straight_line(values: np.ndarray) -> np.ndarray:
    """Return the least-squares line through evenly spaced values."""
    ramp = np.linspace(-1, 1, len(values))
    return values.mean() + ramp * (ramp @ values) / (ramp @ ramp)


def _spectrum_of(runs: Sequence[np.ndarray]) -> _Spectrum:
    """Transform runs of consecutive intervals, given as shares of the period."""
    columns = []
    for i, run in enumerate(runs):
        f, parity = _frequencies(len(run)), np.arange(len(run)) % 2
        y, x = _sine_transform(run - _straight_line(run)), _sine_transform(np.linspace(0, 2, len(run)))
        bins, index = np.unique(np.floor(-_BINS_PER_OCTAVE * np.log2(f)) * 2 + parity, return_inverse=True)
        count, *sums = (np.bincount(index, each) for each in (np.ones(len(f)), f, x * x, x * y, y * y))
        columns.append((sums[0] / count, 2 * i + (bins % 2).astype(int), count, *sums[1:]))
    return _Spectrum(*map(np.concatenate, zip(*columns, strict=True)))


def _shapes(frequency: np.ndarray, band: float, drifts: bool) -> np.ndarray:
    """Return a column per term. Weighting the band's two ends lets j² be negative, as when intervals persist."""
    w = (np.sin(np.pi * frequency) / np.sin(np.pi * band)) ** 2
    # The steeper drift stands for smooth changes, such as of temperature.
    return np.column_stack([1 - w, w, 1 / w, 1 / w**3] if drifts else [1 - w, w])


def _fitted(spectrum: _Spectrum, band: float, start: np.ndarray, *, hold: bool = False) -> _Fit:
    """Maximize the likelihood by Fisher scoring. With `hold`, c² stays as it starts."""
    shapes, weights = _shapes(spectrum.frequency, band, len(start) > 2), start
    power, deviance = spectrum.residuals(shapes @ weights + _TINY)
    held = start[:1] if hold else start[:0]
    for _ in range(100):
        trust = np.sqrt(spectrum.size) / (shapes @ weights + _TINY)
        design = shapes[:, len(held) :] * trust[:, None]
        scale = np.linalg.norm(design, axis=0)
        wanted = (power - shapes[:, : len(held)] @ held) * trust
        step = np.append(held, nnls(design / scale, wanted, maxiter=100)[0] / scale) - weights
        for share in (0.9, 0.5, 0.1, 0.01):
            new_power, new = spectrum.residuals(shapes @ (weights + share * step) + _TINY)
            if new < deviance:
                break
        else:
            break
        weights, power, gain, deviance = weights + share * step, new_power, deviance - new, new
        if gain < 0.005:
            break
    return _Fit(spectrum, band, weights, deviance)


def _best(whole: _Spectrum, band: float, *, may_drift: bool = True) -> _Fit:
    """Fit a band, with drift only if it shows."""
    spectrum = whole.below(band)
    level = spectrum.yy.sum() / spectrum.size.sum() + _TINY
    steady = _fitted(spectrum, band, np.full(2, level))
    if not may_drift:
        return steady
    drift = level / _shapes(spectrum.frequency, band, True)[:, 2:].max(axis=0)
    drifting = _fitted(spectrum, band, np.append(np.full(2, level), drift * spectrum.size.sum()))
    return drifting if steady.deviance - drifting.deviance > _CHI2_DRIFT else steady


def _fits(fit: _Fit) -> bool:
    """Compare the power with the form, octave by octave, but not where drift rules, which may have any form."""
    variance, drift = fit.parts(fit.spectrum.frequency)
    ratio, count = fit.spectrum.residuals(variance)[0] / variance, fit.spectrum.size * (drift < 0.5)
    octave = np.floor(np.log2(fit.band / fit.spectrum.frequency)).astype(int)
    # The top octave holds half of the coefficients, and is split in two.
    group = octave + (fit.spectrum.frequency < 0.75 * fit.band)
    group = np.minimum(group, max(int(np.log2(fit.spectrum.size.sum() / 8)), 2))
    n, total = np.bincount(group, count), np.bincount(group, count * ratio)
    n, mean = n[n > 0], total[n > 0] / n[n > 0]
    return len(n) <= 2 or chdtrc(len(n) - 2, (n * (mean - 1 - np.log(mean))).sum()) > _MISFIT_P


def _fit_spectrum(spectrum: _Spectrum) -> _Fit:
    """Fit half of the widest band that follows the form, so that a misfit too small to detect does no harm."""
    bands = [0.5]
    while spectrum.below(bands[-1] / 2).freedom >= _MIN_COEFFICIENTS * np.sqrt(spectrum.group.max() // 2 + 1):
        bands.append(bands[-1] / 2)
    # Intervals that persist for some cycles also raise the lower frequencies, but only drift rises to the very lowest.
    drifts = any(_best(spectrum, band).drifts for band in bands[-2:])
    fit = _best(spectrum, bands[0], may_drift=drifts)
    for band in bands[1:]:
        fitted, fit = _fits(fit), _best(spectrum, band, may_drift=drifts)
        if fitted:
            break
    return fit


def _accumulating_interval(fit: _Fit) -> tuple[float, float]:
    """Return the 95% interval of c, from the profile of the likelihood."""
    best = float(np.sqrt(fit.weights[0]))

    def excess(c: float) -> float:
        start = np.append(c * c, fit.weights[1:])
        return _fitted(fit.spectrum, fit.band, start, hold=True).deviance - fit.deviance - _CHI2_95

    high = 2 * float(np.sqrt(fit.parts(fit.spectrum.frequency)[0].min()))
    high = max(high, 2 * best)
    while excess(high) < 0:
        high *= 2
    low = 0.0 if excess(best / 30) < 0 else brentq(excess, best / 30, best, xtol=best / 1000)
    return low, brentq(excess, best, high, xtol=high / 2000)


def _may_be_rounding(fit: _Fit, runs: list[np.ndarray]) -> bool:
    """Tell whether a perfect clock, rounded to the same samples, would show half of the accumulating CV.

    Where the period nearly fits the samples, the times slip by one now and then, which looks like a random walk.
    """
    grids = [sampling_grid(run) for run in runs]
    if not all(grids):
        return False
    periods = [np.rint(run / grid).mean() for run, grid in zip(runs, grids, strict=True)]
    perfect = [np.diff(np.rint(np.arange(len(run) + 1) * x)) / x for run, x in zip(runs, periods, strict=True)]
    return bool(_fit_spectrum(_spectrum_of(perfect)).weights[0] > fit.weights[0] / 4)


def _accumulating(fit: _Fit, doubtful: bool) -> tuple[float, Interval, bool]:
    """Return the accumulating CV, its interval, and whether it is resolved."""
    value, (low, high) = float(np.sqrt(fit.weights[0])), _accumulating_interval(fit)
    # Somewhere it must be half of the power, and nearly all if drift closes in too: any valley is level at its foot.
    lowest = float(fit.parts(fit.spectrum.frequency)[0].min())
    if not doubtful and low > value / 2 and value**2 >= (0.85 if fit.drifts else 0.5) * lowest:
        return value, (low, high), True
    return value, (0.0, max(high, lowest**0.5)), False
