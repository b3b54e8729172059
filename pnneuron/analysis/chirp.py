"""Phase resetting, desynchronization and recovery after a stimulus, after Lucas et al. (2019).

Each cell's onsets are assigned to the network's cycles, so that a skipped or extra spike shifts no count.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.analysis.locking import judge_locking
from pnneuron.analysis.trains import as_trains, padded, populations_of
from pnneuron.errors import InputError, check_count, check_number, unknown, warn

if TYPE_CHECKING:
    import pandas as pd

BASELINE_CYCLES = 20
RECOVERED_PHASE = 0.01
RECOVERY_CYCLES = 10
FM_CYCLES = 5
_MIN_BASELINE_CYCLES = 3


class Aligned(NamedTuple):
    """A row per cell and a column per cycle of the network."""

    onsets: np.ndarray  # the one nearest to where the cell is due, or NaN
    counts: np.ndarray  # 0 for a skipped spike, 2 or more for extra ones
    centres: np.ndarray  # the network's own onset in each cycle


def volley(times: np.ndarray, period: float, before: float) -> tuple[float, np.ndarray]:
    """Return the network's last onset up to `before`, and each cell's lag behind it, from one onset per cell."""
    centre = np.angle(np.exp(2j * np.pi * (times - before) / period).mean()) / (2 * np.pi) * period
    centre = before - (-centre % period)
    return float(centre), (times - centre + period / 2) % period - period / 2


def align(trains: Sequence[np.ndarray], period: float, centre: float, lags: np.ndarray, cycles: range) -> Aligned:
    """Follow the network from its cycle 0 at `centre`, backwards and forwards over `cycles`.

    Each cycle is expected a period after its neighbour, and moved by the median of what the cells then did.
    """
    times = np.nan_to_num(padded(trains) - lags[:, None], nan=np.inf)
    cells, found = np.arange(len(trains)), {0: centre}
    for k in [*range(1, cycles.stop + 1), *range(-1, cycles.start - 2, -1)]:
        step = 1 if k > 0 else -1
        expected = found[k - step] + step * period
        misses = times[cells, np.abs(times - expected).argmin(axis=1)] - expected
        near = misses[np.abs(misses) < period / 2]
        found[k] = expected + (float(np.median(near)) if len(near) else 0.0)
    centres = np.array([found[k] for k in sorted(found)])
    borders = (centres[:-1] + centres[1:]) / 2
    inside = (times[:, :, None] >= borders[:-1]) & (times[:, :, None] < borders[1:])
    nearest = np.where(inside, np.abs(times[:, :, None] - centres[1:-1]), np.inf).argmin(axis=1)
    counts = inside.sum(axis=1)
    onsets = np.where(counts > 0, times[cells[:, None], nearest] + lags[:, None], np.nan)
    return Aligned(onsets, counts, centres[1:-1])


class Locking(NamedTuple):
    """A rhythm before some moment."""

    period: float  # the median over the cells that fire, or NaN
    centre: float  # the network's last onset
    lags: np.ndarray  # of each cell behind the network
    cycles: int  # how many were examined
    locked_cells: np.ndarray
    reason: str  # empty if all are locked


def lucas_locking(trains: Sequence[np.ndarray], before: float, tolerance: float = 0.02) -> Locking:
    """Apply this study's criterion: once a cycle at a steady phase, over up to 20 cycles before a moment."""
    early = [train[train < before][-BASELINE_CYCLES - 2 :] for train in trains]
    firing = np.array([len(train) >= _MIN_BASELINE_CYCLES + 2 for train in early])
    lags, nobody = np.zeros(len(trains)), np.zeros(len(trains), bool)
    if not firing.any():
        return Locking(math.nan, before, lags, 0, nobody, f"no cell has {_MIN_BASELINE_CYCLES + 2} onsets")
    active = list(itertools.compress(early, firing))
    period = float(np.median([np.median(np.diff(train)) for train in active]))
    centre, lags[firing] = volley(np.array([train[-1] for train in active]), period, before)
    span = round((centre - np.median([train[0] for train in active])) / period) - 1
    cycles = int(np.clip(span, _MIN_BASELINE_CYCLES, BASELINE_CYCLES))
    aligned = align(early, period, centre, lags, range(-cycles, 0))
    once = firing & (aligned.counts == 1).all(axis=1)
    phases = (aligned.onsets - aligned.centres) / period
    # Against the median, each of two cells shows only half of their drift.
    steady = once & (np.ptp(phases, axis=1) * (2 if len(trains) == 2 else 1) <= tolerance)
    faults = ((~once, "do not fire once a cycle"), (once & ~steady, f"drift by more than {tolerance:g} cycle"))
    reason = "; ".join(f"{cells.sum()} of {len(trains)} cells {fault}" for cells, fault in faults if cells.any())
    return Locking(period, centre, lags, cycles, steady, reason)


@dataclass(frozen=True, repr=False, eq=False)
class ChirpResponse:
    """The response of a group of cells to one stimulus. Made by `chirp_response`.

    Cycle 0 is the network's last before the stimulus. If the cells were not `locked`, `reason` says why, and
    every measure refuses.
    """

    stimulus: float
    populations: tuple[str, ...]
    baseline: Locking
    _aligned: Aligned | None

    @property
    def locked(self) -> bool:
        """Whether every cell fired once a cycle, at a steady phase, before the stimulus."""
        return not self.reason

    @property
    def reason(self) -> str:
        """Why the cells count as not locked."""
        return self.baseline.reason

    @property
    def period(self) -> float:
        """T0, the period before the stimulus."""
        return self.baseline.period

    def _cycles(self, first: int) -> Aligned:
        if self._aligned is None:
            raise InputError(f"the cells were not locked before the stimulus ({self.reason}); leave this trial out")
        return Aligned(*(values[..., self.baseline.cycles + first :] for values in self._aligned))

    def resetting(self) -> "pd.DataFrame":
        """Return each cell's stimulus ``phase``, ``t1`` to ``t3``, and its ``skipped`` and ``extra`` spikes.

        Tk runs from the cell's last onset before the stimulus to its k-th after, over T0: an undisturbed
        cell has 1, 2 and 3. It is NaN where the cell skipped that cycle.
        """
        import pandas as pd

        onsets, counts, _ = self._cycles(-1)
        last = np.where(onsets[:, :3] < self.stimulus, range(3), 0).max(axis=1)
        own = np.take_along_axis(onsets, last[:, None] + np.arange(4), axis=1)
        columns = {"phase": (self.stimulus - own[:, 0]) / self.period}
        columns |= {f"t{k}": (own[:, k] - own[:, 0]) / self.period for k in (1, 2, 3)}
        columns |= {"skipped": (counts == 0).sum(axis=1), "extra": np.maximum(counts - 1, 0).sum(axis=1)}
        return pd.DataFrame({"cell": range(len(own)), "population": self.populations, **columns})

    def _pairs(self) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]:
        names = dict.fromkeys(self.populations)
        members = {name: np.flatnonzero(np.array(self.populations) == name) for name in names}
        pairs = {}
        for a, b in itertools.combinations_with_replacement(names, 2):
            i, j = np.triu_indices(len(members[a]), 1) if a == b else np.indices((len(members[a]), len(members[b])))
            if i.size:
                pairs[a, b] = members[a][i.ravel()], members[b][j.ravel()]
        return pairs

    def phase_differences(self) -> dict[tuple[str, str], np.ndarray]:
        """Return, by pair of populations, each pair's φ before the stimulus: how far its second cell lags."""
        return {kind: _wrapped(self._lags()[j] - self._lags()[i]) for kind, (i, j) in self._pairs().items()}

    def _lags(self) -> np.ndarray:
        onsets, _, centres = self._cycles(-self.baseline.cycles)
        return (onsets - centres)[:, : self.baseline.cycles].mean(axis=1) / self.period

    def phase_changes(self) -> dict[tuple[str, str], np.ndarray]:
        """Return, by pair of populations, Δφ: a row per pair and a column per cycle from 1. A skip gives NaN."""
        onsets, _, centres = self._cycles(1)
        shifts = (onsets - centres) / self.period - self._lags()[:, None]
        return {kind: _wrapped(shifts[j] - shifts[i]) for kind, (i, j) in self._pairs().items()}

    def desynchrony(self) -> dict[tuple[str, str], np.ndarray]:
        """Return, by pair of populations, the median |Δφ| in each cycle from 1. A skip counts as half a cycle."""
        changes = self.phase_changes()
        return {kind: np.median(np.nan_to_num(np.abs(x), nan=0.5), axis=0) for kind, x in changes.items()}

    @property
    def recovered(self) -> bool:
        """Whether the median |Δφ| of every type of pair is under 0.01 from the tenth cycle on."""
        self._cycles(0)
        return all((median[RECOVERY_CYCLES - 1 :] < RECOVERED_PHASE).all() for median in self.desynchrony().values())

    def metrics(self, population: str) -> dict[str, float | None]:
        """Return the three chirp metrics of a population. Those of pairs are None for a single cell.

        ``fm`` is the shortest of a cell's first five cycles over T0, averaged over cells. ``am`` is the peak
        span of Δφ between fences 1.5 IQR beyond its quartiles. ``duration_cycles`` is the cycle from which
        the median |Δφ| stays under 0.01: 0 if it never rose, None if it never came back.
        """
        if population not in self.populations:
            raise unknown("population", population, dict.fromkeys(self.populations))
        onsets = self._cycles(0).onsets[np.array(self.populations) == population, : FM_CYCLES + 1]
        shortest = np.fmin.reduce(np.diff(onsets), axis=1)
        fm = None if np.isnan(shortest).all() else float(np.nanmean(shortest) / self.period)
        median = self.desynchrony().get((population, population))
        if median is None:
            return {"fm": fm, "am": None, "duration_cycles": None}
        apart = np.flatnonzero(median >= RECOVERED_PHASE) + 1
        duration = 0 if not len(apart) else None if apart[-1] == len(median) else int(apart[-1]) + 1
        # A pair has no first cell, so Δφ is symmetric: its quartiles are ± the median of |Δφ|.
        return {"fm": fm, "am": 8 * float(median.max()), "duration_cycles": duration}

    def __repr__(self) -> str:
        state = f"T0 {self.period:.5g}" if self.locked else f"not locked: {self.reason}"
        return f"<ChirpResponse: {len(self.populations)} cells, {state}>"


def _wrapped(cycles: np.ndarray) -> np.ndarray:
    """Bring differences of phase within half a cycle of 0."""
    return cycles - np.round(cycles)


def chirp_response(
    onsets: Sequence[ArrayLike],
    stimulus: float,
    populations: Sequence[str] | None = None,
    *,
    cycles: int = 20,
    end: float | None = None,
    tolerance: float = 0.02,
) -> ChirpResponse:
    """Measure how simulated or recorded cells answer one stimulus.

    Parameters
    ----------
    onsets : Result, or sequence of arrays
        Each cell's spike times or `cycle_onsets`, at least five before the stimulus.
    stimulus : float
        Its time, in the same unit.
    populations : sequence of str, optional
        Each cell's type.
    cycles : int
        How many cycles to follow after the stimulus, if the data last; at least 10 are needed.
    end : float, optional
        The end of the recording; by default the last onset.
    tolerance : float
        How far, in cycles, a locked cell's phase may wander over the 20 cycles before the stimulus.
    """
    trains = as_trains(onsets)
    names = populations_of(onsets, populations, len(trains))
    stimulus, cycles = check_number("stimulus", stimulus), check_count("cycles", cycles, at_least=RECOVERY_CYCLES)
    baseline = lucas_locking(trains, stimulus, check_number("tolerance", tolerance, above=0))
    if baseline.reason:
        return ChirpResponse(stimulus, names, baseline, None)
    recent = [train[(train < stimulus) & (train > stimulus - BASELINE_CYCLES * baseline.period)] for train in trains]
    if doubt := judge_locking(recent, stimulus, len(recent)).reason:
        warn("locking", f"the cells keep their phases within {tolerance:g} cycle, but are not locked: {doubt}")
    end = max(train[-1] for train in trains) if end is None else check_number("end", end)
    cycles = min(cycles, math.floor((end - baseline.centre) / baseline.period - 0.5))
    if cycles < RECOVERY_CYCLES:
        raise InputError(f"the data end {max(cycles, 0)} cycles after the stimulus; recovery needs {RECOVERY_CYCLES}")
    aligned = align(trains, baseline.period, baseline.centre, baseline.lags, range(-baseline.cycles, cycles + 1))
    return ChirpResponse(stimulus, names, baseline, aligned)
