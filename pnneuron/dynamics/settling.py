"""Settle a network once, then stimulate it from that state at any time or phase."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnneuron.analysis.chirp import BASELINE_CYCLES, ChirpResponse, Locking, chirp_response, locking
from pnneuron.analysis.cycles import cycle_mean, period_cv
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, check_count, check_number, collected_warnings
from pnneuron.model import Network, Result, Site, Synapse

MEAN_WINDOW_MS = 20.0
# Less than this is ripple on a silent or blocked cell, whose crossings of the mean are no cycles.
_MIN_SPIKE_MV = 15.0
_BASELINE_MS = 45.0
_LEAD_CYCLES = 4
_FOLLOWED_CYCLES = 20


@dataclass(frozen=True)
class Trial:
    """One stimulus: the run, in which it comes at ``response.stimulus`` ms, and what it did."""

    result: Result
    response: ChirpResponse


@dataclass(frozen=True, repr=False)
class Settled:
    """A network in its settled rhythm. Made by `settle`."""

    baseline: Result
    solver: Solver
    rhythm: Locking

    @property
    def locked(self) -> bool:
        """Whether every cell fires once a cycle, at a steady phase."""
        return not self.rhythm.reason

    @property
    def frequency(self) -> float | None:
        """The median frequency of the cells that fire, Hz."""
        return None if np.isnan(self.rhythm.period) else 1000 / self.rhythm.period

    def describe(self) -> dict[str, Any]:
        """Return the rhythm, and each population's median frequency and median CV of the period."""
        summary: dict[str, Any] = {
            "locked": self.locked,
            "not_locked_because": self.rhythm.reason or None,
            "locked_cells": int(self.rhythm.locked_cells.sum()),
            "frequency_hz": self.frequency,
        }
        network = self.baseline.network
        for name in dict.fromkeys(network.populations):
            trains = [self.baseline.spikes[i][-BASELINE_CYCLES - 1 :] for i in network.members(name)]
            rates = [1000 / np.diff(train).mean() if len(train) > 1 else 0.0 for train in trains]
            cvs = [period_cv(train) for train in trains if len(train) > 2]
            summary[f"{name}_frequency_hz"] = float(np.median(rates))
            summary[f"{name}_cv"] = float(np.median(cvs)) if cvs else None
        return summary

    def stimulate(
        self,
        cells: Iterable[int],
        g_max: float = 90.0,
        *,
        phase: float | None = None,
        time: float | None = None,
        record: bool | Iterable[int] = False,
    ) -> Trial:
        """Run from the settled state with an alpha synapse on each of `cells`, for 20 cycles after it.

        Parameters
        ----------
        cells : iterable of int
        g_max : float
            nS.
        phase : float, optional
            From 0 to 1, after the network's mean onset. Four undisturbed cycles come first.
        time : float, optional
            In place of `phase`: ms after the settled state.
        record : bool or iterable of int
            As in `simulate`.
        """
        period, offset, network = self.rhythm.period, self.baseline.duration, self.baseline.network
        if (phase is None) == (time is None):
            raise InputError("give the stimulus either a phase or a time")
        if np.isnan(period) or (phase is not None and not self.locked):
            raise InputError(f"the network is not locked ({self.rhythm.reason}), so it has no phase to stimulate at")
        if phase is not None:
            cycles = _LEAD_CYCLES + 1 + check_number("phase", phase, at_least=0, at_most=1)
            time = self.rhythm.centre - offset + cycles * period
        onset = check_number("time", time, at_least=0)
        targets = [check_count("a stimulated cell", cell, at_most=len(network) - 1) for cell in cells]
        added = [Synapse(i, onset, g_max, site=Site(network.cells[i].sections[0].name)) for i in targets]
        start = self.baseline.continuation()
        start = start.replace(synapses=(*start.synapses, *added), duration=onset + (_FOLLOWED_CYCLES + 1) * period)
        # A stimulus may silence a cell or shrink its spikes; the response counts those as skipped.
        with collected_warnings("first", ignore=["threshold", "duration"]):
            result = simulate(start, self.solver, record=record)
        # A cell caught on its threshold at the restart could be seen crossing it twice.
        onsets = [
            np.concatenate([before - offset, after[after > (before[-1] - offset if len(before) else -1) + 1e-3]])
            for before, after in zip(self.baseline.spikes, result.spikes, strict=True)
        ]
        return Trial(result, chirp_response(onsets, onset, network.populations, end=result.duration))

    def __repr__(self) -> str:
        return f"<Settled: {f'locked at {self.frequency:.1f} Hz' if self.locked else self.rhythm.reason}>"


def mean_thresholds(result: Result) -> list[float]:
    """Return each cell's mean potential over its last cycles, or a level above its trace if it is silent."""
    late = result.time >= result.duration - MEAN_WINDOW_MS
    return [
        cycle_mean(result.time[late], v) if np.ptp(v) >= _MIN_SPIKE_MV else float(v.mean()) + _MIN_SPIKE_MV
        for v in result.traces[:, late]
    ]


def settle(network: Network, engine: str | Solver = "neuron", *, progress: bool = False) -> Settled:
    """Run any network for its duration, then measure its rhythm by crossings of each cell's mean potential.

    Parameters
    ----------
    network : Network
    engine : {"neuron", "fast"}
    progress : bool
    """
    solver = Solver.of(engine)
    with collected_warnings("first", ignore=["threshold", "duration"]):
        rested = simulate(network, solver, keep_state=True, progress=progress).continuation(duration=MEAN_WINDOW_MS)
        sample = simulate(rested, solver, record=True, keep_state=True)
        start = sample.continuation(threshold=mean_thresholds(sample), spike_time="crossing", duration=_BASELINE_MS)
        baseline = simulate(start, solver, keep_state=True, progress=progress)
    return Settled(baseline, solver, locking(baseline.spikes, baseline.duration))
