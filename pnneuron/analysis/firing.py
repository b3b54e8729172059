"""Frequency, precision, stability and frequency synchronization, after Ilieş and Zupanc (2022).

These are that paper's criteria. They warn where their numbers are not those of a `rhythm`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from pnneuron.analysis.locking import is_driven, phase_locking, separate_parts
from pnneuron.analysis.trains import as_trains, checked_window, padded, populations_of, rate_of, warn_of_seconds
from pnneuron.errors import InputError, check_count, check_number, unknown, warn
from pnneuron.model import Result
from pnneuron.model.network import is_noisy

if TYPE_CHECKING:
    import pandas as pd

Source = Result | Sequence[ArrayLike]
READINGS = ("resolved", "as_published")
METRICS = ("frequency", "between_iqr", "within_iqr", "stable")
LOCKED_HZ = 1.0
_TREND_P = 0.01
# The paper stamped each spike with the end of its CVode step.
_LATENESS_MS = 0.003
_FEWEST_CYCLES = 10
# In periods: cells that all begin later than this were not firing, or not watched, before.
_LATE_START = 3


class Firing(NamedTuple):
    """Per cell: the median and the IQR of 1/ISI in Hz, and whether it is stable."""

    frequency: np.ndarray
    iqr: np.ndarray
    stable: np.ndarray

    @property
    def locked(self) -> bool:
        """Whether all cells fire, within 1 Hz of each other."""
        return bool(self.frequency.min() > 0 and np.ptp(self.frequency) <= LOCKED_HZ)

    @property
    def synchronized(self) -> bool:
        """Whether the cells are locked and every one is stable."""
        return self.locked and bool(self.stable.all())


def firing(spikes: Sequence[np.ndarray], duration: float, reading: str = "resolved", seed: int = 0) -> Firing:
    """Measure each train. One with under two spikes has frequency 0; one too short for a trend is not stable."""
    if reading not in READINGS:
        raise unknown("reading", reading, READINGS)
    counts = np.array([len(train) for train in spikes])
    times = padded(spikes)
    if reading == "as_published":
        # A stream of its own, since the same seed draws the graph.
        times += np.random.default_rng([check_count("seed", seed), 1]).uniform(0, _LATENESS_MS, times.shape)
    rates = 1000 / np.diff(times)
    low, frequency, high = _quartiles(rates, counts - 1)
    late = np.where(times[:, :-1] >= duration / 3, rates, np.nan)
    (slope, p), testable = _trend(times[:, 1:], late), np.isfinite(late).sum(axis=1) >= 3
    silence = (duration - times[np.arange(len(times)), counts - 1]) / 1000
    if reading == "as_published":
        floor = frequency - 2 * (high - low)
        steady = ~(p < _TREND_P) & (floor > 0) & (silence * floor <= 1)
    else:
        drifts = (p < _TREND_P) & (np.abs(slope) * duration * 2 / 3 >= LOCKED_HZ)
        steady = ~drifts & (silence * frequency <= 1.5)
    return Firing(frequency, high - low, steady & testable)


def _quartiles(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the quartiles of each row's first `counts` values, or 0. nanquantile is a hundred times slower."""
    ordered, each = np.nan_to_num(np.sort(rows)), np.arange(len(rows))
    position = np.maximum(counts - 1, 0) * np.array([[0.25], [0.5], [0.75]])
    below, above = ordered[each, np.floor(position).astype(int)], ordered[each, np.ceil(position).astype(int)]
    return below + position % 1 * (above - below)


def _trend(times: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress each row of rates on time. Return the slope and its p, which is NaN if there are too few."""
    used = ~np.isnan(rates)
    n = used.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        x, y = (np.where(used, a - a.sum(1, where=used, keepdims=True) / n[:, None], 0) for a in (times, rates))
        spread = (x * x).sum(1)
        slope = (x * y).sum(1) / spread
        error = np.sqrt(((y - slope[:, None] * x) ** 2).sum(1) / (n - 2) / spread)
        return slope, 2 * stdtr(n - 2, -np.abs(slope / error))


class _Trains(NamedTuple):
    """Spike times, counted from the start of the `duration` that is judged."""

    spikes: Sequence[np.ndarray]
    duration: float
    populations: Sequence[str]
    names: Sequence[str] = ()


def _trains(source: Source, duration: float | None, populations: Sequence[str] | None, window: Any) -> _Trains:
    spikes = as_trains(source)
    names: Sequence[str] = ()
    first = min((train[0] for train in spikes if len(train)), default=0.0)
    last = max((train[-1] for train in spikes if len(train)), default=0.0)
    if isinstance(source, Result):
        if duration is not None or populations is not None:
            raise InputError("a Result knows its duration and populations; give those only with plain spike times")
        duration, names = source.duration, source.network.names
    elif first < 0:
        raise InputError("spike times must be counted from 0 on")
    elif duration is not None:
        duration = check_number("duration", duration, at_least=last)
    populations = [str(name) for name in populations_of(source, populations, len(spikes))]
    start, end = (first, last) if duration is None else (0.0, duration)
    if window is not None:
        asked = checked_window(window, None if duration is None else (start, end))
        start, end = (x if np.isfinite(x) else default for x, default in zip(asked, (start, end), strict=True))
        spikes = [train[(train >= start) & (train <= end)] for train in spikes]
    longest = max(spikes, key=len)
    if len(longest) > 2 and first - start > _LATE_START * np.median(np.diff(longest)):
        start = first
    return _Trains([train - start for train in spikes] if start else spikes, end - start, populations, names)


def _measured(source: Source, trains: _Trains, reading: str, seed: int) -> Firing:
    cells = firing(trains.spikes, trains.duration, reading, seed)
    if not isinstance(source, Result):
        warn_of_seconds(cells.frequency.max())
    said = isinstance(source, Result) and any(warning.kind == "duration" for warning in source.warnings)
    fastest = cells.frequency.max() * trains.duration / 1000
    if 0 < fastest < _FEWEST_CYCLES and not said:
        warn(
            "duration",
            f"{trains.duration:.4g} ms holds only {fastest:.1f} cycles, too short to judge frequency or stability; "
            f"run for {1000 * _FEWEST_CYCLES / cells.frequency.max():.3g} ms at least, and better ten times that",
        )
    _warn_of_stopped(trains, cells)
    return cells


def _warn_of_stopped(trains: _Trains, cells: Firing) -> None:
    """Warn if a cell's median frequency is that of spikes that have ended."""
    spikes, end = trains.spikes, trains.duration
    quiet = [i for i in np.flatnonzero(cells.frequency).tolist() if (end - spikes[i][-1]) * cells.frequency[i] > 1500]
    if stopped := [i for i in quiet if rate_of(spikes[i], end).stopped]:
        cell = stopped[0]
        warn(
            "stopped",
            f"{len(stopped)} of {len(spikes)} cells stop giving spikes: the {cells.frequency[cell]:.0f} Hz of cell "
            f"{cell} is the median over {len(spikes[cell])} that end {end - spikes[cell][-1]:.3g} ms before the data "
            "do; rhythm tells whether cells still fire",
        )


def firing_summary(
    result: Source,
    reading: str = "resolved",
    seed: int = 0,
    *,
    duration: float | None = None,
    populations: Sequence[str] | None = None,
    window: Sequence[float | None] | None = None,
) -> "pd.DataFrame":
    """Tabulate each cell's firing by the rules of Ilieş and Zupanc. For whether and how cells fire, see `rhythm`.

    Parameters
    ----------
    result : Result, or sequence of arrays
        A run, or each cell's spike times in ms, counted from the start of the recording.
    reading : {"resolved", "as_published"}
        ``resolved`` takes the spike times as they are. ``as_published`` makes each 0 to 3 µs late, as the
        detector of Ilieş and Zupanc did, and applies their rules to the letter.
    seed : int
        For the lateness.
    duration, populations : optional
        For plain spike times: how long they were watched, by default from the first to the last, and each cell's
        population.
    window : (float, float), optional
        Judge only this stretch, ms.

    Returns
    -------
    DataFrame
        The columns cell, population, frequency_hz, iqr_hz and stable, and name if the cells have names.
    """
    import pandas as pd

    trains = _trains(result, duration, populations, window)
    cells = _measured(result, trains, reading, seed)
    columns = {"frequency_hz": cells.frequency, "iqr_hz": cells.iqr, "stable": cells.stable}
    named = {"name": trains.names} if trains.names else {}
    return pd.DataFrame({"cell": range(len(trains.spikes)), "population": trains.populations, **columns, **named})


def network_summary(
    result: Source,
    reading: str = "resolved",
    seed: int = 0,
    *,
    duration: float | None = None,
    populations: Sequence[str] | None = None,
    window: Sequence[float | None] | None = None,
) -> dict[str, float | bool]:
    """Return ``synchronized`` and the four metrics of each population and of the whole ``network``.

    The metrics are the median ``frequency``, its ``between_iqr`` over cells, the median ``within_iqr`` (all
    in Hz) and the ``stable`` fraction. The arguments are those of `firing_summary`. A network with noise counts
    as ``synchronized`` if it passes `phase_locking` after the first third.
    """
    trains = _trains(result, duration, populations, window)
    cells, labels = _measured(result, trains, reading, seed), np.array(trains.populations)
    groups = {name: np.flatnonzero(labels == name) for name in dict.fromkeys(trains.populations)}
    summary: dict[str, float | bool] = {"synchronized": cells.synchronized}
    if reading == "resolved" and isinstance(result, Result) and is_noisy(result.network):
        # Noise scatters the cells' median frequencies by more than 1 Hz, and fails the test of trend by chance.
        summary["synchronized"] = phase_locking(trains.spikes, trains.duration / 3, trains.duration).locked
    if summary["synchronized"] and isinstance(result, Result) and not is_driven(result.network):
        _warn_of_parts(separate_parts(result.network))
    for name, members in (groups | {"network": np.arange(len(labels))}).items():
        both = np.array([cells.frequency[members], cells.iqr[members]])
        low, middle, high = _quartiles(both, np.full(2, len(members)))
        values = (middle[0], high[0] - low[0], middle[1], cells.stable[members].mean())
        summary |= {f"{name}_{metric}": float(x) for metric, x in zip(METRICS, values, strict=True)}
    return summary


def _warn_of_parts(parts: list[int]) -> None:
    if len(parts) > 1:
        warn(
            "locking",
            f"the cells count as synchronized, since their frequencies agree, but they are not locked: no chain of "
            f"junctions joins cells {parts[0]} and {parts[1]}",
        )
