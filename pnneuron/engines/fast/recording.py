"""What the kernel reads out, and how that reaches each run: spikes, traces, and the taps of its probes."""

import itertools
from collections.abc import Sequence

import numpy as np

from pnneuron.engines.fast import LANES, kernel
from pnneuron.engines.fast.arrays import RECENT, Model, Readout, Taps, numbers, rows, zeros
from pnneuron.engines.fast.layout import Layout
from pnneuron.engines.fast.noise import noisy_channels
from pnneuron.engines.run import Run
from pnneuron.engines.signals import Tap
from pnneuron.engines.watch import WINDOWS

# The series that are tapped, in the order of their columns in `Taps.values`.
_POTENTIAL, _GATE, _EXCESS, _CLAMP = range(4)
_EVENTS_PER_LANE = 64
_MIN_EVENTS = 8192


class Spikes:
    """Passes what the kernel sees at the spike sites on to each run's watch."""

    def __init__(self, runs: Sequence[Run], layout: Layout, v: np.ndarray) -> None:
        self._runs, self._ends = runs, list(zip(layout.offsets, layout.offsets[1:], strict=False))
        self._owner = np.repeat(np.arange(len(runs), dtype=np.uint16), np.diff(layout.offsets))
        self._in_run = np.arange(len(self._owner)) - np.array(layout.offsets)[self._owner]
        self._place = layout.block * 3 * LANES + layout.lane
        node = [own[model.spike_node] for own, model in zip(layout.node_rows, layout.models, strict=True)]
        thresholds = np.concatenate([run.network.thresholds for run in runs])
        traced = [
            [first + i for i in run.recorded] if run.at_spike_sites else []
            for run, (first, _) in zip(runs, self._ends, strict=True)
        ]
        self._columns = [0, *itertools.accumulate(map(len, traced))]
        time = max(runs, key=lambda run: run.samples).time if self._columns[-1] else np.empty(0)
        cells = list(itertools.chain(*traced))
        blocks = sorted(set(layout.block[cells].tolist()))
        room = max(layout.cell.size * _EVENTS_PER_LANE, _MIN_EVENTS)
        self.readout = Readout(
            node=numbers(node),
            history=rows(np.repeat(v.reshape(-1, LANES)[node], 3, axis=0)),
            ranges=zeros(3 * len(node)),
            threshold=rows(np.where(layout.cell >= 0, thresholds[layout.cell], np.inf)),
            cell=rows(layout.cell, np.int32),
            peaks=runs[0].watch.peaks,
            rising=np.zeros(len(node), np.int64),
            event_cell=np.empty(room, np.int32),
            event_time=np.empty(room),
            event_value=np.empty(room),
            traced=numbers(blocks),
            recent=np.empty(len(blocks) * RECENT * LANES),
            place=numbers(np.searchsorted(blocks, layout.block[cells]) * RECENT * LANES + layout.lane[cells]),
            time=np.require(time, requirements="W"),
            traces=np.empty((self._columns[-1], len(time))),
        )
        self._ranges: list[np.ndarray] = []
        self._open_window()

    def _history(self, age: int) -> np.ndarray:
        return self.readout.history[self._place + age * LANES].astype(float)

    def _open_window(self) -> None:
        ranges = self.readout.ranges.reshape(-1, 3, LANES)
        ranges[:, :2] = self.readout.history.reshape(-1, 3, LANES)[:, :1]

    def close_window(self) -> None:
        """End one of the watches' windows."""
        self._ranges.append(self.readout.ranges[self._place + np.arange(3)[:, None] * LANES])
        self._open_window()

    def finish(self) -> None:
        """Hand over the ranges."""
        low, high = (np.full((len(WINDOWS), len(self._place)), x) for x in (np.inf, -np.inf))
        reached = len(self._ranges)
        low[:reached], high[:reached], steepest = np.swapaxes(self._ranges, 0, 1)
        for run, (first, last) in zip(self._runs, self._ends, strict=True):
            run.watch.low, run.watch.high = low[:, first:last], high[:, first:last]
            run.watch.steepest = steepest[-1, first:last]

    def events(self, count: int) -> None:
        """Take the first `count` events from the kernel's buffer."""
        if count:
            readout = self.readout
            self._deal(*(x[:count].copy() for x in (readout.event_cell, readout.event_time, readout.event_value)))

    def _deal(self, cells: np.ndarray, times: np.ndarray, values: np.ndarray) -> None:
        ends = [len(cells)]
        if len(self._runs) > 1:
            order = np.argsort(self._owner[cells], kind="stable")
            ends = np.cumsum(np.bincount(self._owner[cells], minlength=len(self._runs))).tolist()
            cells, times, values = self._in_run[cells[order]], times[order], values[order]
        for run, start, end in zip(self._runs, [0, *ends], ends, strict=False):
            if run.watch.peaks:
                run.watch.add_turns(cells[start:end], times[start:end], values[start:end], kernel.sift)
            elif end > start:
                run.watch.add_spikes(cells[start:end], times[start:end])

    def edge(self, centre: float, dt: float, side: int) -> None:
        """Find the turns that no step shows: those in the run's first (`side` -1) or last (1) half step."""
        if self.readout.peaks:
            v, before, earlier = map(self._history, range(3))
            slope, curvature = (v - earlier) / 2, (v + earlier) / 2 - before
            offset = np.divide(-slope, 2 * curvature, out=np.zeros(len(v)), where=curvature != 0)
            cells = np.flatnonzero((side * offset >= 0.5) & (side * offset < 1))
            self._deal(cells, (centre + offset * dt)[cells], (before + slope * offset / 2)[cells])

    def potentials(self, time: float) -> None:
        """Show the watches the present potentials."""
        if self.readout.peaks:
            v = self._history(0)
            for run, (first, last) in zip(self._runs, self._ends, strict=True):
                run.watch.add_potentials(time, v[first:last], kernel.sift)

    def traces(self, number: int) -> np.ndarray:
        """Return a run's traces, if they are from the spike sites."""
        return self.readout.traces[self._columns[number] : self._columns[number + 1], : self._runs[number].samples]


class _Series:
    """Values at the steps' own times, brought to the sample times as they come: by a parabola, a line, or held."""

    def __init__(self, time: np.ndarray, width: int, points: int) -> None:
        self._time, self._points, self._done = time, points, 0
        self._t, self._values = np.empty(0), np.empty((0, width))
        self.samples = np.empty((len(time), width))

    def add(self, t: np.ndarray, values: np.ndarray, *, last: bool = False) -> None:
        if not self.samples.size:
            return
        t, values = np.concatenate([self._t, t]), np.concatenate([self._values, values])
        self._t, self._values = t[-self._points :], values[-self._points :]
        if len(t) < self._points and not last:
            return
        due = self._time[self._done : len(self._time) if last else np.searchsorted(self._time, t[-1] + 1e-9)]
        points = min(self._points, len(t))
        used = np.clip(np.searchsorted(t, due - 1e-9), points - 1, len(t) - 1) - np.arange(points)[:, None]
        found = self.samples[self._done : self._done + len(due)]
        found[:] = 0
        for i, own in enumerate(used):
            others = t[np.delete(used, i, axis=0)]
            found += ((due - others) / (t[own] - others)).prod(axis=0)[:, None] * values[own]
        self._done += len(due)


class Tapping:
    """The raw quantities behind the runs' probes, and traces from anywhere but the spike sites."""

    def __init__(self, runs: Sequence[Run], layout: Layout, clamps: dict[tuple[int, int], int]) -> None:
        self._runs, self._layout, self._clamps = runs, layout, clamps
        self._places: list[dict[int, int]] = [{}, {}, {}]  # potentials, gates and excesses, each with its column
        self._noisy: dict[tuple[int, int], int] | None = None
        self._wanted = [
            run.signals.taps
            + ([] if run.at_spike_sites else [Tap("v", *x) for x in zip(run.recorded, run.sites, strict=True)])
            for run in runs
        ]
        self._terms = [[self._terms_of(i, tap) for tap in taps] for i, taps in enumerate(self._wanted)]
        time = max(runs, key=lambda run: run.samples).time if any(self._wanted) else np.empty(0)
        widths = [*map(len, self._places), len(clamps)]
        # Noise is held: between two draws it would lose variance.
        self._series = [_Series(time, width, points) for width, points in zip(widths, (3, 3, 1, 2), strict=True)]
        self._columns, self.width = np.cumsum(widths)[:-1], sum(widths)
        self._arrays = [numbers(list(places)) for places in self._places]

    def _term(self, series: int, row: int, cell: int, weight: float) -> tuple[int, int, float]:
        columns = self._places[series]
        return series, columns.setdefault(row * LANES + int(self._layout.lane[cell]), len(columns)), weight

    def _terms_of(self, run: int, tap: Tap) -> list[tuple[int, int, float]]:
        """Return the series, the column and the weight of each part of a tap. An open fraction's weights are powers."""
        layout, cell = self._layout, self._layout.offsets[run] + tap.cell
        if tap.kind == "clamp":
            return [(_CLAMP, self._clamps[run, tap.number or 0], 1.0)]
        weights = {layout.row(cell, node): x for node, x in layout.cable(cell).between(tap.site).items()}
        if tap.channel is None:
            return [self._term(_POTENTIAL, row, cell, x) for row, x in weights.items()]
        if tap.number is not None:
            gates = {layout.channel(row, tap.channel)[1] + tap.number: x for row, x in weights.items()}
            return [self._term(_GATE, row, cell, x) for row, x in gates.items()]
        row = max(weights, key=weights.__getitem__)
        membrane, first = layout.membranes[row], layout.channel(row, tap.channel)[1]
        position = membrane.channels.index(tap.channel)
        self._noisy = self._noisy or {key: i for i, key in enumerate(noisy_channels(layout))}
        powers = [self._term(_GATE, first + i, cell, float(x)) for i, x in enumerate(membrane.powers[position])]
        return [*powers, self._term(_EXCESS, self._noisy[row, position], cell, 1.0)]

    def taps(self, steps: int) -> Taps:
        """Return room for a stretch of steps."""
        v, gate, excess = self._arrays
        return Taps(v, gate, excess, np.empty((steps if self.width else 0, self.width)))

    def start(self, model: Model) -> None:
        """Take the starting potentials and gates."""
        self._series[_POTENTIAL].add(np.zeros(1), model.cables.v[None, self._arrays[_POTENTIAL]])
        self._series[_GATE].add(np.zeros(1), model.gates.x[None, self._arrays[_GATE]])

    def add(self, taps: Taps, first: int, last: int, dt: float) -> None:
        """Take a stretch. Potentials belong to the ends of steps, and the rest to their middles."""
        if self.width and last > first:
            parts = np.split(taps.values[: last - first], self._columns, axis=1)
            for series, values, share in zip(self._series, parts, (1, 0.5, 1, 0.5), strict=True):
                series.add((np.arange(first, last) + share) * dt, values)

    def finish(self) -> None:
        """Reach the last samples."""
        for series in self._series:
            series.add(np.empty(0), np.empty((0, series.samples.shape[1])), last=True)

    def tapped(self, number: int) -> np.ndarray:
        """Return a row for each tap of a run, and then for each of its traces that `Spikes` does not have."""
        found = np.empty((len(self._wanted[number]), self._runs[number].samples))
        for tap, terms, row in zip(self._wanted[number], self._terms[number], found, strict=False):
            parts = [(self._series[series].samples[: len(row), column], weight) for series, column, weight in terms]
            if tap.kind == "open":
                row[:] = np.prod([x**power for x, power in parts[:-1]], axis=0) + parts[-1][0]
            else:
                row[:] = sum(x * weight for x, weight in parts)
            if tap.kind == "gate":
                row.clip(0, 1, out=row)
        return found
