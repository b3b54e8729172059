"""The precision of a clock, from the times of its cycles."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter
from scipy.special import stdtrit

from pnneuron.analysis import interval_spectrum as spectra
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
    masks = [_within(times, each) for times, each in zip(checked, events, strict=True)]
    found = [cycles_of(times, mask) for times, mask in zip(checked, masks, strict=True)]
    signs = np.sign([each.size for train in events for each in train])
    intervals = [run for each in found for run in each.runs]
    measured = [mask for each in found for mask in each.measured]
    missed, extra, breaks = (sum(getattr(each, name) for each in found) for name in ("missed", "extra", "breaks"))
    if not intervals:
        why = " between their chirps, rises and falls" if len(signs) else ", so they are not those of a clock"
        raise InputError(f"these times hold no {MIN_CYCLES} regular cycles in a row{why}")
    used, given = sum(int(mask.sum()) for mask in measured), sum(int((~mask).sum()) for mask in masks)
    if used < (1 - _WARN_SHARE) * given:
        counts = f"{missed:,} missed, {extra:,} extra, {breaks:,} breaks"
        warn("cycles", f"only {used:,} of {given:,} intervals are regular cycles ({counts}); check their detection")
    runs = [run / run.mean() for run in intervals]
    fit = spectra.fit_spectrum(spectra.spectrum_of(runs))
    slow = [spectra.slow_course(run, fit) for run in runs]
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
    return Precision(
        float(np.concatenate(intervals).mean()),
        *(cv, jitter, accumulating),
        *(cv_interval, jitter_interval, accumulating_interval),
        resolved,
        float(np.concatenate(slow).std()) if any(map(np.ptp, slow)) else 0.0,
        *(used, missed, extra, breaks),
        allan_deviation(runs),
        *(int((signs > 0).sum()), int((signs < 0).sum()), excursion),
    )


def _may_be_rounding(fit: spectra.Fit, runs: list[np.ndarray]) -> bool:
    """Tell whether a perfect clock, rounded to the same samples, would show half of the accumulating CV.

    Where the period nearly fits the samples, the times slip by one now and then, which looks like a random walk.
    """
    grids = [sampling_grid(run) for run in runs]
    if not all(grids):
        return False
    periods = [np.rint(run / grid).mean() for run, grid in zip(runs, grids, strict=True)]
    perfect = [np.diff(np.rint(np.arange(len(run) + 1) * x)) / x for run, x in zip(runs, periods, strict=True)]
    return bool(spectra.fit_spectrum(spectra.spectrum_of(perfect)).weights[0] > fit.weights[0] / 4)


def _accumulating(fit: spectra.Fit, doubtful: bool) -> tuple[float, Interval, bool]:
    """Return the accumulating CV, its interval, and whether it is resolved."""
    value, (low, high) = float(np.sqrt(fit.weights[0])), spectra.accumulating_interval(fit)
    # Somewhere it must be half of the power, and nearly all if drift closes in too: any valley is level at its foot.
    lowest = float(fit.parts(fit.spectrum.frequency)[0].min())
    if not doubtful and low > value / 2 and value**2 >= (0.85 if fit.drifts else 0.5) * lowest:
        return value, (low, high), True
    return value, (0.0, max(high, lowest**0.5)), False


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
