"""Run networks on the kernel, in stretches short enough for Ctrl-C to be heard."""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pnneuron.engines.fast import LANES, cells, coupling, drives, kernel, noise
from pnneuron.engines.fast.arrays import LOST, Model
from pnneuron.engines.fast.cells import LIMIT_MV, Span
from pnneuron.engines.fast.drives import SUBSTEPS
from pnneuron.engines.fast.kernel.jit import compiling
from pnneuron.engines.fast.layout import Layout
from pnneuron.engines.fast.recording import Spikes, Tapping
from pnneuron.engines.fast.synapses import synapses
from pnneuron.engines.run import Outcome, Run, Solver, succeeded
from pnneuron.engines.watch import WINDOWS, Watch
from pnneuron.errors import InputError, WorkError
from pnneuron.model import Cell, Network, Section, mechanisms
from pnneuron.model.channels import hh_channels
from pnneuron.progress import Progress

_ROWS_PER_STRETCH = 10_000_000
_VALUES_PER_STRETCH = 200_000
# Networks share lanes up to this many cells, beyond which there is nothing more to gain.
_SHARED_CELLS = 256


def prepare() -> None:
    """Compile the kernel, or load it from the cache."""
    network = Network((Cell("hh", (Section("soma", 1, 1, hh_channels()),)),), duration=0.01, spike_time="peak")
    run = Run(network, Solver("fast"))
    succeeded(_together([run], Progress("", 0))[run])


def integrate_all(runs: Sequence[Run], progress: Progress) -> Iterator[tuple[Run, Outcome]]:
    """Yield each run with its outcome. Those that take the same steps share lanes, which changes no digit of theirs."""
    groups: dict[object, list[Run]] = defaultdict(list)
    known = {}
    for run in runs:
        # Candidates mostly share their stimuli.
        if (stimuli := (run.steps(), *map(id, run.network.stimuli))) not in known:
            known[stimuli] = drives.fine_stretches(run.network, *run.steps())
        # None goes on for twice as long as it needs to.
        octave = math.floor(math.log2(run.network.duration / run.needed))
        # A run that may be stopped early shares with none.
        alone = run if run.until else None
        groups[run.solver, run.steps(), known[stimuli], octave, run.watch.peaks, alone].append(run)
    for group in groups.values():
        for batch in _batches(group):
            yield from _together(batch, progress).items()


def _batches(runs: Sequence[Run]) -> Iterator[list[Run]]:
    batch: list[Run] = []
    count = 0
    for run in sorted(runs, key=lambda run: run.needed):
        if batch and count + len(run.network) > _SHARED_CELLS:
            yield batch
            batch, count = [], 0
        batch.append(run)
        count += len(run.network)
    yield batch


def _together(runs: Sequence[Run], progress: Progress, span: Span | None = None) -> dict[Run, Outcome]:
    """Run a batch. Those whose potentials leave the tables start again with wider ones."""
    try:
        attempt = _Attempt(runs, span)
        found = attempt.run(progress)
    except (InputError, WorkError) as error:
        if len(runs) == 1:
            return {runs[0]: error}
        # Without those that are refused, or failing that in halves, until the cause stands alone.
        found = _refusals(runs, span)
        again = [[run for run in runs if run not in found]] if found else _halves(runs)
    else:
        again, span = [[run for run in runs if run not in found]], attempt.span.widened()
    for batch in filter(None, again):
        for run in batch:
            run.watch = Watch(run.network)
        found |= _together(batch, progress, span)
    return found


def _halves(runs: Sequence[Run]) -> list[list[Run]]:
    return [list(runs[: len(runs) // 2]), list(runs[len(runs) // 2 :])]


def _refusals(runs: Sequence[Run], span: Span | None) -> dict[Run, Outcome]:
    """Find the runs that are refused before their first step."""
    found: dict[Run, Outcome] = {}
    for half in _halves(runs):
        try:
            _Attempt(half, span)
        except InputError as error:
            found |= {half[0]: error} if len(half) == 1 else _refusals(half, span)
    return found


class _Attempt:
    """One try at running some networks together, with tables over a `span`; by default the likely one."""

    def __init__(self, runs: Sequence[Run], span: Span | None) -> None:
        networks = [run.network for run in runs]
        mechanisms.refuse([cell for network in networks for cell in network.distinct_cells[0]], "the fast engine")
        self._runs, (self._steps, self._dt) = runs, runs[0].steps()
        self._layout = layout = Layout(networks, runs[0].solver.segment_length, self._dt)
        self.span = span = span or cells.likely_span(networks)
        edges = coupling.edges(layout)
        self._damping = coupling.damping(layout, edges, self._dt)
        bundles, halves = coupling.bundles(edges)
        self._stimulation = drives.Stimulation(layout, edges, halves)
        cables = cells.cables(layout, self._dt, self._damping, self._stimulation.held)
        gates = cells.gates(layout, self._dt, span)
        self._states = cells.States(layout, cables, gates)
        self._states.put_potentials()
        self._spikes, self._tapping = Spikes(runs, layout, cables.v), Tapping(runs, layout, self._stimulation.clamps)
        self._model = Model(
            cables,
            gates,
            cells.channels(layout),
            bundles,
            synapses(layout),
            self._stimulation.drives(0, 0, self._dt, cables.gain),
            noise.current_noise(layout),
            noise.channel_noise(layout, gates, self._dt),
            self._spikes.readout,
            self._tapping.taps(0),
        )
        self._models = {1: self._model}
        # The runs that have left the tables, each with its error if no table would hold it, and their places.
        self._strays: dict[Run, WorkError | None] = {}
        self._halted = np.zeros(len(cables.v), bool)
        # Steps count in substeps while those are taken. The gates are already half a step ahead at `_fresh`.
        self._split, self._step, self._fresh, self._sample = 1, 0, 0, 0
        work = (len(cables.v) + len(gates.x) + len(bundles.weight) + len(self._model.channel_noise.modes)) // LANES
        width = self._stimulation.width + self._tapping.width
        self._stretch = max(1, min(_ROWS_PER_STRETCH // work, _VALUES_PER_STRETCH // width if width else 2**62))

    def run(self, progress: Progress) -> dict[Run, Outcome]:
        """Return the outcome of each run, but for those that need wider tables."""
        first, steps = self._runs[0], self._steps
        with compiling(kernel.advance):
            kernel.relax(self._model.cables, self._model.gates, True)
            if not kernel.advance.overloads:
                kernel.advance(self._model, self._dt, 1, 0, 0, 0, 0)
        self._states.put_gates()
        self._spikes.potentials(0.0)
        self._tapping.start(self._model)
        kernel.relax(self._model.cables, self._model.gates, False)
        fine = [step for stretch in drives.fine_stretches(first.network, steps, self._dt) for step in stretch]
        windows = [round(share * steps) for share in WINDOWS[:-1]]
        asks = {round(time / self._dt) for time in first.checkpoints()} if first.until else set()
        done, last = 0, min(steps, math.ceil(max(run.needed for run in self._runs) / self._dt) + 1)
        for stop in sorted({step for step in (*fine, *windows, *asks, last) if 0 < step <= last}):
            self._switch(SUBSTEPS if bisect.bisect(fine, done) % 2 else 1)
            self._advance(stop * self._split, progress)
            if len(self._strays) == len(self._runs):
                return {run: error for run, error in self._strays.items() if error}
            done = stop
            for _ in range(windows.count(stop)):
                self._spikes.close_window()
            if first.until and stop in asks and stop < steps:
                self._spikes.potentials(stop * self._dt)
                if first.until(first.watch.spikes()):
                    break
        progress.advance((steps - done) * self._dt * len(self._runs))
        return self._results(done * self._dt) | {run: error for run, error in self._strays.items() if error}

    def _switch(self, split: int) -> None:
        """Change to whole steps or to substeps, with the gates brought level in between."""
        if split == self._split:
            return
        layout, old, dt = self._layout, self._model, self._dt / split
        if split not in self._models:
            axial = layout.axial.reshape(-1, LANES).copy()
            np.add.at(axial, layout.parent, layout.axial.reshape(-1, LANES))
            stepping = cells.stepping(layout, dt, self._damping, self._stimulation.held + axial.ravel())
            gates = old.gates._replace(table=cells.table(layout, dt, self.span))
            self._models[split] = old._replace(cables=old.cables._replace(**stepping), gates=gates)  # type: ignore
        self._model = self._models[split]
        self._model.cables.gain[self._halted] = 0
        if self._step:
            kernel.relax(old.cables, old.gates, False)
        else:
            kernel.relax(old.cables, old.gates, True)
            self._states.put_gates()
        kernel.relax(self._model.cables, self._model.gates, False)
        v, ahead = old.cables.v, old.cables.v_ahead[: len(old.cables.v)]
        ahead[:] = v + (ahead - v) * (self._split / split)
        self._fresh = self._step = self._step * split // self._split
        self._split = split

    def _advance(self, last: int, progress: Progress) -> None:
        """Step up to `last`, or until no run is left in the tables."""
        dt, tick = self._dt / self._split, SUBSTEPS // self._split
        while (first := self._step) < last and len(self._strays) < len(self._runs):
            until = min(last, 2 if first < 2 and self._runs[0].watch.peaks else first + self._stretch)
            model = self._model
            if self._stimulation.width or self._tapping.width:
                driven = self._stimulation.drives(first, until, dt, model.cables.gain)
                model = model._replace(drives=driven, taps=self._tapping.taps(until - first))
            self._step, self._sample, count = kernel.advance(model, dt, tick, self._fresh, first, until, self._sample)
            self._halt_strays()
            if model.synapses.counts[LOST]:
                raise WorkError("a cell that drives synapses crosses its threshold over 10,000 times a second; move it")
            if self._step == 2 and not self._fresh:
                self._spikes.edge(dt, dt, -1)
            self._spikes.events(count)
            self._tapping.add(model.taps, first, self._step, dt)
            progress.advance((self._step - first) * dt * len(self._runs))

    def _halt_strays(self) -> None:
        """Hold still every network of which a potential has left the tables, so that the others can go on."""
        layout, cables = self._layout, self._model.cables
        v = cables.v.reshape(-1, LANES)
        if self.span.low < cables.v.min() and cables.v.max() < self.span.high:
            return
        outside, gated = ~(np.abs(v) < LIMIT_MV), self._model.gates.node
        outside[gated] |= (v[gated] < self.span.low) | (v[gated] > self.span.high)
        if not outside.any():
            return
        cell, size = layout.filled[layout.node_block].ravel(), np.nan_to_num(np.abs(cables.v), nan=np.inf)
        if not np.isfinite(v).all():
            # That spreads to other lanes.
            raise self._runaway(cell[size.argmax()])
        owner = np.searchsorted(layout.offsets, cell, side="right") - 1
        for i in np.unique(owner[outside.ravel()]):
            worst = np.argmax(size * (owner == i))
            self._strays[self._runs[i]] = self._runaway(cell[worst]) if size[worst] >= LIMIT_MV else None
            self._halted |= owner == i
        halted = np.flatnonzero(self._halted)
        cables.v[halted] = cables.v_ahead[halted] = self.span.low
        cables.gain[halted] = cables.residual[halted] = 0

    def _runaway(self, cell: int) -> WorkError:
        return WorkError(
            f"the potential of {self._layout.name(cell)} left ±{LIMIT_MV} mV, the range of the fast engine's "
            "tables; check its currents and conductances"
        )

    def _results(self, end: float) -> dict[Run, Outcome]:
        dt = self._dt / self._split
        results: dict[Run, Outcome] = {}
        if self._step - self._fresh > 1:
            self._spikes.edge(end - dt, dt, 1)
        self._spikes.potentials(end)
        self._spikes.close_window()
        self._spikes.finish()
        self._tapping.finish()
        kernel.relax(self._model.cables, self._model.gates, False)
        for i, (run, first) in enumerate(zip(self._runs, self._layout.offsets, strict=False)):
            if run in self._strays:
                continue
            state = self._states.get(range(first, first + len(run.network))) if run.keep_state else ()
            tapped, probed = self._tapping.tapped(i), len(run.signals.taps)
            traces = tapped[probed:] if len(tapped) > probed else self._spikes.traces(i)
            traces = traces if run.recorded else np.empty((0, run.samples))
            results[run] = run.result(end, traces, state, tapped[:probed])
        return results
