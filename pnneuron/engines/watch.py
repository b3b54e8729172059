"""What both engines follow at each cell's spike site: its spikes, and how its potential ranges."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from pnneuron.model import Network
from pnneuron.model.cells import PeakState

# A peak stands this far above the potential on both sides, which a solver's ripple does not.
PROMINENCE_MV = 0.1
# At the end of a run, a maximum that bends down this sharply is on its way to being one.
_BEND_MV_PER_MS2 = 0.1
# The ends of the stretches over which ranges are kept, as shares of the run.
WINDOWS = (0.5, 0.75, 1.0)
_NO_CELLS, _NO_TIMES = np.empty(0, np.intp), np.empty(0)


def sift(cells: Any, times: Any, values: Any, rising: Any, extreme: Any, when: Any, floor: Any, depth: float) -> int:
    """Follow each cell through its turning points. Move the peaks to the front of `cells` and `times`; count them.

    Extra points do no harm. This is plain enough for the fast engine to compile.
    """
    count = 0
    for i in range(len(cells)):
        cell, time, v = cells[i], times[i], values[i]
        gain = v - extreme[cell] if rising[cell] else extreme[cell] - v
        if gain < -depth:
            if rising[cell] and extreme[cell] > floor[cell]:
                cells[count], times[count] = cell, when[cell]
                count += 1
            rising[cell] = not rising[cell]
        if gain < -depth or gain > 0:
            extreme[cell], when[cell] = v, time
    return count


class Watch:
    """Gathers a run's spikes. Engines add crossings, or for a network whose spikes are peaks, turning points."""

    def __init__(self, network: Network, atol: float | None = None) -> None:
        self._count, self.peaks = len(network), network.spike_time == "peak"
        self._cells, self._times = [_NO_CELLS], [_NO_TIMES]
        if self.peaks:
            # A run starts as if after a trough, unless it continues another.
            known = [states[0].peak for states in network.initial_state] or [None] * self._count
            self._rising = np.array([bool(peak and peak.rising) for peak in known])
            self._extreme = np.array([peak.extreme if peak else np.inf for peak in known])
            self._when, self._floor = np.zeros(self._count), np.array(network.thresholds)
            self._depth = max(PROMINENCE_MV, 30 * (atol or 0))

    # The fast engine sets these three whole, so they are made only for an engine that fills them in.
    @cached_property
    def low(self) -> np.ndarray:
        """Each cell's least potential in each of `WINDOWS`, mV."""
        return np.full((len(WINDOWS), self._count), np.inf)

    @cached_property
    def high(self) -> np.ndarray:
        """Each cell's highest."""
        return np.full((len(WINDOWS), self._count), -np.inf)

    @cached_property
    def steepest(self) -> np.ndarray:
        """Each cell's largest change in one step, mV."""
        return np.zeros(self._count)

    def add_spikes(self, cells: np.ndarray, times: np.ndarray) -> None:
        """Take spikes, each cell's in order of time."""
        self._cells.append(cells)
        self._times.append(times)

    def add_turns(
        self, cells: np.ndarray, times: np.ndarray, values: np.ndarray, sift: Callable[..., int] = sift
    ) -> None:
        """Take the maxima and minima of the potentials, each cell's in order of time."""
        cells, times = cells.astype(np.intp), times.astype(float)
        count = sift(
            cells, times, values.astype(float), self._rising, self._extreme, self._when, self._floor, self._depth
        )
        self.add_spikes(cells[:count], times[:count])

    def add_potentials(self, time: float, v: np.ndarray, sift: Callable[..., int] = sift) -> None:
        """Take all cells' potentials at the start of the run, and whenever the spikes are wanted."""
        if self.peaks:
            self.add_turns(np.arange(self._count), np.full(self._count, time), v, sift)
            self._last = time, v.copy()

    def close(self) -> Iterable[PeakState]:
        """Count the peaks that the run's end cut short, and return where each cell's search stands."""
        if not self.peaks:
            return []
        end, v = self._last
        ended = self._rising & (self._extreme - v > _BEND_MV_PER_MS2 * (end - self._when) ** 2) & (self._when < end)
        cells = np.flatnonzero(ended & (self._extreme > self._floor))
        self.add_spikes(cells, self._when[cells])
        self._rising[ended], self._extreme[ended] = False, v[ended]
        return map(PeakState, self._rising.tolist(), self._extreme.tolist())

    def spikes(self) -> list[np.ndarray]:
        """Return each cell's spike times so far."""
        cells, times = np.concatenate(self._cells), np.concatenate(self._times)
        self._cells, self._times = [cells], [times]
        if self._count == 1:
            return [times]
        # Sorting sixteen bits is a radix sort.
        ordered = times[np.argsort(cells.astype(np.uint16) if self._count < 2**16 else cells, kind="stable")]
        ends = np.cumsum(np.bincount(cells, minlength=self._count)).tolist()
        return [ordered[start:end] for start, end in zip([0, *ends], ends, strict=False)]
