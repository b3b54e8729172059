"""Run one cell until its rhythm has settled, or died."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pnneuron.analysis.cycles import crossings
from pnneuron.engines import Solver, simulate
from pnneuron.errors import collected_warnings
from pnneuron.model import Cell, Network, SectionState

SILENT_MV = 0.05
_SPIKE_MV = 5.0
_WINDOW_MS, _MAX_WINDOW_MS = 40.0, 640.0
_MAX_MS = 20_000.0
_SAMPLES = 20_000
_TOLERANCE = 1e-3
# At the default, CVode's own error would hide how slowly a rhythm settles near a bifurcation.
_ATOL = 1e-6


class Rhythm(NamedTuple):
    """The last stretch of a run. The frequency (Hz) is 0 for a cell at rest."""

    time: np.ndarray
    v: np.ndarray
    frequency: float
    settled: bool
    state: SectionState

    @property
    def amplitude(self) -> float:
        """Peak to peak, mV; 0 at rest."""
        return float(np.ptp(self.v)) if self.frequency else 0.0

    def kicked(self, millivolts: float) -> SectionState:
        """Return the final state, displaced if at rest, so that an unstable equilibrium is left."""
        return self.state if self.frequency else replace(self.state, v=(self.state.v[0] + millivolts,))


def tightened(solver: Solver) -> Solver:
    """Return the solver that `settled_rhythm` uses: CVode gets a tighter tolerance, unless one was chosen."""
    return Solver("neuron", atol=_ATOL) if solver == Solver("neuron") else solver


@collected_warnings("first", ignore=["threshold", "duration"])
def settled_rhythm(cell: Cell, solver: Solver, start: SectionState | None = None, temperature: float = 27.0) -> Rhythm:
    """Run in ever longer windows until amplitude and frequency change by under 0.1% from one to the next."""
    solver = tightened(solver)
    network = Network((cell,), temperature=temperature, duration=_WINDOW_MS, initial_state=((start,),) if start else ())
    elapsed, before = 0.0, (np.inf, np.inf)
    while True:
        result = simulate(network, solver, record=True, record_step=network.duration / _SAMPLES, keep_state=True)
        time, v = result.time[_SAMPLES // 2 :], result.traces[0, _SAMPLES // 2 :]
        onsets, amplitude = crossings(time, v, (v.min() + v.max()) / 2), float(np.ptp(v))
        frequency = 1000 / float(np.diff(onsets).mean()) if len(onsets) > 1 and amplitude > SILENT_MV else 0.0
        if frequency:
            settled = np.allclose((amplitude, frequency), before, rtol=_TOLERANCE, atol=0)
        else:
            settled = amplitude <= SILENT_MV and network.duration > _WINDOW_MS
        elapsed, before = elapsed + network.duration, (amplitude, frequency)
        if settled or elapsed >= _MAX_MS:
            return Rhythm(time, v, frequency, bool(settled), result.final_state[0][0])
        # With a threshold that the spikes cross, the engine can tell whether its step is too coarse for them.
        middle = float(v.min() + v.max()) / 2 if amplitude > _SPIKE_MV else network.threshold
        network = result.continuation(duration=min(2 * network.duration, _MAX_WINDOW_MS), threshold=middle)
