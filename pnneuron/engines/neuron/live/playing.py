"""Play a network's stimuli into its live sections."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pnneuron.engines.neuron import stimuli
from pnneuron.engines.neuron.compiling.loading import load_mechanisms, require
from pnneuron.engines.neuron.live.cells import LiveCell, point
from pnneuron.engines.neuron.live.session import Handler, on_coreneuron, weakly
from pnneuron.engines.neuron.mechanisms import CellKind
from pnneuron.engines.neuron.stimuli import Drive, Grid, Table, Target
from pnneuron.model import Network, noise
from pnneuron.model.targets import NoisyCell

# Noise is played from a window of this many samples, which moves on, so that memory does not grow with the run.
_WINDOW = 2048


class Player:
    """The `points` of `stimuli.points`, None for those on another rank, and the Vectors that play into them.

    What is played depends on the solver and the segments, so it is laid out at every ``finitialize``.
    """

    def __init__(
        self, network: Network, cells: list[LiveCell | None], junctions: list[Any], kinds: list[CellKind], end: float
    ) -> None:
        self._h, self._network, self._end = load_mechanisms(), network, end
        self._cells, self._junctions, self._kinds = cells, junctions, kinds
        self.points: list[Any] = []
        for kind, number, site, values in stimuli.points(network):
            require(kind)
            cell = cells[number]
            self.points.append(point(kind, cell.segment(site), values) if cell else None)
        # Set by whoever takes uneven steps.
        self.grid: Grid | None = None
        self._vectors: list[Any] = []
        self._windows: list[_NoiseWindow] = []
        self._handlers = [Handler(Handler.FIRST, self._lay_out), Handler(Handler.AFTER_INITIAL, self._start)]

    def damp(self, damped: bool) -> None:
        """Take the next fixed steps by backward Euler, or else by Crank-Nicolson."""
        self._h.secondorder = 0 if damped else 2
        for clamp in self._h.List("pn_vclamp"):
            clamp.weight = 0.5 if damped else 1.0

    def _lay_out(self) -> None:
        h, network = self._h, self._network
        dt = None if h.CVode().active() else h.dt
        stimuli.require_fixed_step(network, dt)
        self._vectors.clear()
        self._windows.clear()
        for number, cell in enumerate(self._cells):
            if cell:
                cell.seed(network, number)
        centred_dt, grid = dt if h.secondorder else None, self.grid or (Grid(dt) if dt else None)
        for drive, targets in stimuli.drives(network, self._kinds, centred_dt).items():
            self._play(stimuli.table(drive, grid, self._end), targets)
            for target in targets:
                if drive.rate is not None and self.points[target.number] is not None:
                    self.points[target.number].gain = stimuli.gain(drive, centred_dt)
        for number, noisy in enumerate(network.targets.noisy, len(network.targets.electrodes)):
            if on_coreneuron():
                # It calls no Python during a run.
                self._play(stimuli.table(Drive(noise.current(network, noisy)), grid), [Target("point", number, "amp")])
            elif self.points[number] is not None:
                self._windows.append(_NoiseWindow(network, noisy, self.points[number], dt))

    def _start(self) -> None:
        for window in self._windows:
            window.move()

    def _play(self, table: Table, targets: list[Target]) -> None:
        times, values, stops, jumps = vectors = [self._h.Vector(np.asarray(column, float)) for column in table]
        self._vectors.append(vectors)
        places = (place for target in targets for place in self._places(target))
        for i, (reference, section) in enumerate(places):
            # One play's events stop the solver for all. CoreNEURON takes no list of them.
            events = stops if i == 0 else jumps
            values.play(reference, times, True if on_coreneuron() else events, sec=section)

    def _places(self, target: Target) -> Iterator[tuple[Any, Any]]:
        name = f"_ref_{target.variable}"
        if target.owner == "cell":
            if cell := self._cells[target.number]:
                section = cell.sections[target.section]
                yield from ((getattr(segment, name), section) for segment in section)
            return
        for process in self._junctions[target.number] if target.owner == "edge" else [self.points[target.number]]:
            if process is not None and process.has_loc():
                yield getattr(process, name), process.get_segment().sec


class _NoiseWindow:
    """One cell's current noise around the present time."""

    def __init__(self, network: Network, noisy: NoisyCell, electrode: Any, dt: float | None) -> None:
        self._h, self._network, self._noisy, self._dt = load_mechanisms(), network, noisy, dt
        self._spacing = dt or noisy.noise.tau / noise.SAMPLES_PER_TAU
        self._times, self._values, self._stops = self._h.Vector(_WINDOW), self._h.Vector(_WINDOW), self._h.Vector()
        self._fill(0.0)
        self._values.play(electrode._ref_amp, self._times, self._stops, sec=electrode.get_segment().sec)

    def _fill(self, now: float) -> None:
        origin = 0.0 if self._dt else -self._network.elapsed
        grid = origin + (math.floor((now - origin) / self._spacing) - 1 + np.arange(_WINDOW + 1)) * self._spacing
        current = noise.current(self._network, self._noisy, grid[0], grid[-1])
        self._times.as_numpy()[:] = grid[:-1] + (self._dt or 0) / 2
        self._values.as_numpy()[:] = current.mean(grid) if self._dt else current(grid[:-1])

    def move(self) -> None:
        """Refill from the present time on, and again well before the window's end."""
        if self._h.t:
            self._fill(self._h.t)
        self._h.CVode().event(self._h.t + 0.9 * _WINDOW * self._spacing, weakly(self.move))
