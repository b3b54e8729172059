"""Run networks on the kernel, in stretches short enough for Ctrl-C to be heard."""

import bisect
from collections.abc import Iterator, Sequence

import numpy as np

from pnneuron.engines.fast import LANES, cells, coupling, drives, kernel, noise, tables
from pnneuron.engines.fast.arrays import LOST, Model
from pnneuron.engines.fast.drives import SUBSTEPS
from pnneuron.engines.fast.kernel.jit import compiling
from pnneuron.engines.fast.layout import Layout
from pnneuron.engines.fast.recording import Spikes, Tapping
from pnneuron.engines.fast.synapses import synapses
from pnneuron.engines.run import Outcome, Run, Solver
from pnneuron.engines.watch import WINDOWS, Watch
from pnneuron.errors import InputError, WorkError
from pnneuron.model import Cell, Network, Result, Section, mechanisms
from pnneuron.progress import Progress

_ROWS_PER_STRETCH = 10_000_000
_VALUES_PER_STRETCH = 200_000
# Networks share lanes up to this many cells, beyond which there is nothing more to gain.
_SHARED_CELLS = 128


def prepare() -> None:
    """Compile the kernel, or load it from the cache."""
    network = Network((Cell("empty", (Section("soma", 1, 1),)),), duration=0.01, spike_time="peak")
    integrate(Run(network, Solver("fast")), Progress("", 0))


def integrate(run: Run, progress: Progress) -> Result:
    """Run one network."""
    return _together([run], progress)[0]


def integrate_all(runs: Sequence[Run], progress: Progress) -> Iterator[tuple[int, Outcome]]:
    """Yield each run's position and outcome. Those that take the same steps share lanes, which changes no digit."""
    groups: dict[object, list[list[int]]] = {}
    for i, run in enumerate(runs):
        fine = drives.fine_stretches(run.network, *run.steps())
        batches = groups.setdefault((run.solver, run.steps(), run.watch.peaks, fine, run.until and i), [[]])
        if batches[-1] and sum(len(runs[j].network) for j in batches[-1]) + len(run.network) > _SHARED_CELLS:
            batches.append([])
        batches[-1].append(i)
    for batch in (batch for batches in groups.values() for batch in batches):
        yield from zip(batch, _outcomes([runs[i] for i in batch], progress), strict=True)


def _outcomes(runs: Sequence[Run], progress: Progress) -> Sequence[Outcome]:
    """If a batch fails as a whole, halve it until the cause stands alone."""
    try:
        return _together(runs, progress)
    except (InputError, WorkError) as error:
        if len(runs) == 1:
            return [error]
    for run in runs:
        run.watch = Watch(run.network)
    return [*_outcomes(runs[: len(runs) // 2], progress), *_outcomes(runs[len(runs) // 2 :], progress)]


def _together(runs: Sequence[Run], progress: Progress) -> list[Result]:
    """If a potential leaves the tables, start again with wider ones."""
    mechanisms.refuse([cell for run in runs for cell in run.network.distinct_cells[0]], "the fast engine")
    layout = Layout([run.network for run in runs], runs[0].solver.segment_length, runs[0].steps()[1])
    span = tables.likely_span(layout.networks)
    while (results := (attempt := _Attempt(runs, layout, span)).run(progress)) is None:
        if span == span.widened():
            raise attempt.runaway()
        span = span.widened()
        for run in runs:
            run.watch = Watch(run.network)
    return results


class _Attempt:
    """One try at running some networks together."""

    def __init__(self, runs: Sequence[Run], layout: Layout, span: tables.Span) -> None:
        self._runs, self._layout, self._span = runs, layout, span
        self._steps, self._dt = runs[0].steps()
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
        # Steps count in substeps while those are taken. The gates are already half a step ahead at `_fresh`.
        self._split, self._step, self._fresh, self._sample = 1, 0, 0, 0
        work = (len(cables.v) + len(gates.x) + len(bundles.weight) + len(self._model.channel_noise.modes)) // LANES
        width = self._stimulation.width + self._tapping.width
        self._stretch = max(1, min(_ROWS_PER_STRETCH // work, _VALUES_PER_STRETCH // width if width else 2**62))

    def run(self, progress: Progress) -> list[Result] | None:
        """Return the results, or None if a potential left the tables."""
        first, steps = self._runs[0], self._steps
        with compiling(kernel.advance):
            kernel.relax(self._model.cables, self._model.gates, True)
            if not kernel.advance.overloads:
                kernel.advance(self._model, self._dt, 1, 0, 0, 0, 0)
        self._states.put_gates()
        self._tapping.start(self._model)
        kernel.relax(self._model.cables, self._model.gates, False)
        fine = [step for stretch in drives.fine_stretches(first.network, steps, self._dt) for step in stretch]
        windows = [round(share * steps) for share in WINDOWS[:-1]]
        asks = {round(time / self._dt) for time in first.checkpoints()} if first.until else set()
        done = 0
        for stop in sorted({*fine, *windows, *asks, steps} - {0}):
            self._switch(SUBSTEPS if bisect.bisect(fine, done) % 2 else 1)
            if not self._advance(stop * self._split, progress):
                return None
            done = stop
            for _ in range(windows.count(stop)):
                self._spikes.close_window()
            if first.until and stop in asks and stop < steps:
                self._spikes.potentials(stop * self._dt)
                if first.until(first.watch.spikes()):
                    break
        progress.advance((steps - done) * self._dt * len(self._runs))
        return self._results(done * self._dt)

    def _switch(self, split: int) -> None:
        """Change to whole steps or to substeps, with the gates brought level in between."""
        if split == self._split:
            return
        layout, old, dt = self._layout, self._model, self._dt / split
        if split not in self._models:
            axial = layout.axial.reshape(-1, LANES).copy()
            np.add.at(axial, layout.parent, layout.axial.reshape(-1, LANES))
            stepping = cells.stepping(layout, dt, self._damping, self._stimulation.held + axial.ravel())
            gates = old.gates._replace(table=cells.table(layout, dt, self._span))
            self._models[split] = old._replace(cables=old.cables._replace(**stepping), gates=gates)  # type: ignore
        self._model = self._models[split]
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

    def _advance(self, last: int, progress: Progress) -> bool:
        """Step up to `last`, and return whether all potentials stayed in the tables."""
        dt, tick = self._dt / self._split, SUBSTEPS // self._split
        while (first := self._step) < last:
            until = min(last, 2 if first < 2 and self._runs[0].watch.peaks else first + self._stretch)
            model = self._model
            if self._stimulation.width or self._tapping.width:
                driven = self._stimulation.drives(first, until, dt, model.cables.gain)
                model = model._replace(drives=driven, taps=self._tapping.taps(until - first))
            reached = kernel.advance(model, dt, tick, self._fresh, first, until, self._sample)
            self._step, self._sample, count, inside = reached
            if not inside:
                return False
            if not np.abs(model.cables.v).max() < tables.LIMIT_MV:
                raise self.runaway()
            if model.synapses.counts[LOST]:
                raise WorkError("a cell that drives synapses crosses its threshold over 10,000 times a second; move it")
            if self._step == 2 and not self._fresh:
                self._spikes.edge(dt, dt, -1)
            self._spikes.events(count)
            self._tapping.add(model.taps, first, self._step, dt)
            progress.advance((self._step - first) * dt * len(self._runs))
        return True

    def _results(self, end: float) -> list[Result]:
        dt, results = self._dt / self._split, []
        if self._step - self._fresh > 1:
            self._spikes.edge(end - dt, dt, 1)
        self._spikes.potentials(end)
        self._spikes.close_window()
        self._spikes.finish()
        self._tapping.finish()
        kernel.relax(self._model.cables, self._model.gates, False)
        for i, (run, first) in enumerate(zip(self._runs, self._layout.offsets, strict=False)):
            state = self._states.get(range(first, first + len(run.network))) if run.keep_state else ()
            tapped, probed = self._tapping.tapped(i), len(run.signals.taps)
            traces = tapped[probed:] if len(tapped) > probed else self._spikes.traces(i)
            traces = traces if run.recorded else np.empty((0, len(run.time)))
            results.append(run.result(end, traces, state, tapped[:probed]))
        return results

    def runaway(self) -> WorkError:
        """Return the error for a potential that no table can hold."""
        v = np.abs(self._model.cables.v).reshape(-1, LANES)
        row, lane = np.unravel_index(np.argmax(np.nan_to_num(v, nan=np.inf)), v.shape)
        cell = self._layout.filled[self._layout.node_block[row], lane]
        return WorkError(
            f"the potential of {self._layout.name(cell)} left ±{tables.LIMIT_MV} mV, the range of the fast engine's "
            "tables; check its currents and conductances"
        )
