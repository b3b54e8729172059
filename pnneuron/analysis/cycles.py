"""Cycles in a sampled trace."""

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.analysis.spikes import find_spikes
from pnneuron.analysis.trains import as_train
from pnneuron.arrays import ANY_UNIT, as_floats
from pnneuron.errors import InputError, check_number, warn

# As shares of a trace's level, since it may be in any unit: rounding, and the least swing that may be a spike.
_ROUNDING, _RIPPLE = 1e-4, 0.02


def checked_trace(time: ArrayLike, v: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return times and values as arrays, if they are finite, equally long and in order."""
    time, v = as_floats("a trace's times", time, "ms"), as_floats("a trace's values", v, ANY_UNIT)
    if time.ndim != 1 or time.shape != v.shape or len(time) < 2:
        raise InputError(f"a trace needs one value per time, at least two; got shapes {time.shape} and {v.shape}")
    if not (np.isfinite(v).all() and np.isfinite(time).all() and (np.diff(time) > 0).all()):
        raise InputError("a trace needs finite values at increasing times")
    return time, v


def crossings(time: np.ndarray, v: np.ndarray, level: float, hysteresis: float = 0.0) -> np.ndarray:
    """Return the interpolated times at which `v` rises through `level`, on its way through ±`hysteresis`."""
    rising = np.flatnonzero((v[:-1] < level) & (v[1:] >= level))
    if hysteresis:
        outside = np.flatnonzero(np.abs(v - level) > hysteresis)
        high = v[outside] > level
        rising = rising[np.searchsorted(rising, outside[1:][high[1:] & ~high[:-1]]) - 1]
    share = (level - v[rising]) / (v[rising + 1] - v[rising])
    return time[rising] + share * (time[rising + 1] - time[rising])


def cycle_mean(time: np.ndarray, v: np.ndarray) -> float:
    """Return the mean of an evenly sampled trace over its whole cycles, or over all of it if it has none."""
    onsets = crossings(time, v, v.mean())
    whole = (time >= onsets[0]) & (time < onsets[-1]) if len(onsets) > 1 else slice(None)
    return float(v[whole].mean())


def cycle_onsets(time: ArrayLike, v: ArrayLike, *, before: float | None = None, hysteresis: float = 0.1) -> np.ndarray:
    """Find the onset of each cycle as an upward crossing of the mean, as Lucas et al. (2019) do.

    A cell at rest has none. Where the crossings are not the spikes that `rhythm` finds, a warning says so.

    Parameters
    ----------
    time, v : array
        An evenly sampled trace. Times with a unit are converted to ms.
    before : float, optional
        Take the mean from the trace before this time, such as that of a stimulus.
    hysteresis : float
        A crossing counts if the trace passes from this many standard deviations below the mean to as many
        above, so that noise does not count twice. Raise it for a noisy recording.
    """
    time, v = checked_trace(time, v)
    baseline = time < (np.inf if before is None else check_number("before", before, above=time[1]))
    band = check_number("hysteresis", hysteresis, at_least=0) * v[baseline].std()
    level = cycle_mean(time[baseline], v[baseline])
    if np.ptp(v) <= _ROUNDING * abs(level):
        return np.empty(0)
    onsets, spikes = crossings(time, v, level, band), len(find_spikes(v, _RIPPLE * abs(level)).onsets)
    if abs(len(onsets) - spikes) > 2 + 0.05 * spikes:
        warn(
            "threshold",
            f"the trace crosses its mean {len(onsets):,} times but has {spikes:,} spikes, so these onsets are not its "
            "cycles; if it is noisy raise `hysteresis`, or take the spikes from rhythm",
        )
    return onsets


def period_cv(onsets: ArrayLike) -> float:
    """Return the coefficient of variation, SD over mean, of the intervals between `onsets`."""
    periods = np.diff(np.atleast_1d(as_floats("onsets", as_train(onsets, "period_cv"), "ms")))
    if periods.ndim != 1 or len(periods) < 2 or not (np.isfinite(periods) & (periods > 0)).all():
        raise InputError("the CV of the period needs at least three onsets, in increasing order")
    return float(periods.std(ddof=1) / periods.mean())
