"""Clamps and schedules as the kernel takes them, and their waveforms step by step."""

from collections import defaultdict

import numpy as np

from pnneuron.engines.fast import LANES
from pnneuron.engines.fast.arrays import RECTIFYING, SIGMOID, Driven, Drives, numbers
from pnneuron.engines.fast.coupling import Edges, Halves
from pnneuron.engines.fast.layout import Layout
from pnneuron.engines.sites import sudden_changes
from pnneuron.model import Network, Site, VoltageClamp, Waveform
from pnneuron.model.targets import Scheduled
from pnneuron.model.waveform import centroid

# Around a jump or a sharp corner, each step is taken as this many.
SUBSTEPS = 16
_BEFORE, _AFTER = 1, 4
# Stretches of substeps that are closer than this many steps are joined.
_NEAR = 20
Entry = tuple[int, int, float, float]


def fine_stretches(network: Network, steps: int, dt: float) -> tuple[tuple[int, int], ...]:
    """Return the ranges of steps to take in substeps, which resolve the fast transient after a sudden change.

    A current or a schedule that jumps every few steps has no transients to tell apart, and its means serve.
    """
    found = []
    for stimulus in network.stimuli:
        times = np.unique(sudden_changes(stimulus, dt)[0])
        times = times[(times >= 0) & (times <= network.duration)]
        if isinstance(stimulus, VoltageClamp):
            found += [np.zeros(1), times]
        elif len(times) < 100 or len(times) * 2 * _NEAR < steps:
            found.append(times)
    if not sum(map(len, found)):
        return ()
    at = np.unique(np.floor(np.concatenate(found) / dt + 1e-6).astype(np.intp))
    apart = np.diff(at) > _NEAR
    first, last = np.maximum(at[np.r_[True, apart]] - _BEFORE, 0), np.minimum(at[np.r_[apart, True]] + _AFTER, steps)
    return tuple(zip(first.tolist(), last.tolist(), strict=True))


class Stimulation:
    """What the waveforms of a layout's networks drive.

    Attributes
    ----------
    held : array
        The conductance of the voltage clamps at each place, µS.
    clamps : dict
        Each voltage clamp's number here, by its network's position and its own among that network's electrodes.
    """

    def __init__(self, layout: Layout, edges: Edges, halves: Halves) -> None:
        self._layout, self._edges = layout, edges
        self._signals: list[Waveform] = []
        self._columns: dict[int, int] = {}
        self._entries: dict[str, list[Entry]] = defaultdict(list)
        self._conductance: list[float] = []
        self._g_min: list[float] = []
        self.held, self.clamps = np.zeros(len(layout.capacitance)), {}
        self._halves = defaultdict(list)
        if any(network.targets.scheduled for network in layout.networks):
            for edge, side, place in zip(*(x.tolist() for x in halves), strict=True):
                self._halves[edge].append((side, place))
        first_edge = 0
        for i, (network, first) in enumerate(zip(layout.networks, layout.offsets, strict=False)):
            for j, (_, clamp, site) in enumerate(network.targets.electrodes):
                place = layout.place(first + clamp.cell, site)
                if isinstance(clamp, VoltageClamp):
                    self.clamps[i, j] = len(self._conductance)
                    self._add_command(place, clamp)
                else:
                    self._entries["currents"].append((place, self._column(clamp.waveform), 0.0, 1.0))
            for target in network.targets.scheduled:
                self._add_scheduled(network, target, first, first_edge)
            first_edge += len(network.edges)
        self._driven = {
            name: _driven(self._entries[name]) for name in ("currents", "commands", "parameters", "junctions")
        }

    def _column(self, waveform: Waveform) -> int:
        if id(waveform) not in self._columns:
            self._columns[id(waveform)] = len(self._signals)
            self._signals.append(waveform)
        return self._columns[id(waveform)]

    def _add_command(self, place: int, clamp: VoltageClamp) -> None:
        self._entries["commands"].append((place, len(self._signals), 0.0, 1.0))
        self._signals += [clamp.waveform] * 2
        self._conductance.append(1 / clamp.resistance)
        self.held[place] += 1 / clamp.resistance

    def _add_scheduled(self, network: Network, target: Scheduled, first: int, first_edge: int) -> None:
        layout, column = self._layout, self._column(target.waveform)
        if target.edge is not None:
            edge = first_edge + target.edge
            shape = self._edges.shape[edge]
            for side, place in self._halves[edge]:
                self._entries["junctions"].append(
                    (place, column, 0.0, target.scale / 1000 * (side if shape == RECTIFYING else 1))
                )
                self._g_min.append(self._edges.g_min[edge] if shape == SIGMOID else -1.0)
            return
        assert target.cell is not None and target.section is not None
        cell, section = first + target.cell, network.cells[target.cell].sections[target.section]
        if target.channel is None:
            place = layout.place(cell, Site(section.name))
            self._entries["currents"].append((place, column, target.offset - section.bias, target.scale))
            return
        cable, reversal = layout.cable(cell), target.field == "reversal"
        for node, share in enumerate(cable.grids[target.section].shares, cable.first[target.section]):
            row = 2 * layout.channel(layout.row(cell, node), target.channel)[0] + (1 if reversal else 0)
            unit = 1.0 if reversal else section.conductance(share)
            place = row * LANES + layout.lane[cell]
            self._entries["parameters"].append((place, column, target.offset * unit, target.scale * unit))

    @property
    def width(self) -> int:
        """The number of signals."""
        return len(self._signals)

    def drives(self, first: int, last: int, dt: float, gain: np.ndarray) -> Drives:
        """Return the drives for the steps from `first` up to `last`, with each waveform's mean over each step.

        A stiff clamp ends a step nearer to its command's latest values than to their mean. Its lead makes that up,
        exactly for a node that has nothing else.
        """
        signals = np.empty((last - first if self._signals else 0, len(self._signals)))
        commands, capacitance = self._driven["commands"], self._layout.capacitance
        if signals.size:
            leads = set((commands.signal + 1).tolist())
            for i, waveform in enumerate(self._signals):
                if i not in leads:
                    signals[:, i] = _means(waveform, first, last, dt, 0.0)
            for place, i, g in zip(commands.place, commands.signal, self._conductance, strict=True):
                late = _means(self._signals[i], first, last, dt, self.held[place] / capacitance[place])
                signals[:, i + 1] = (late - signals[:, i]) * gain[place] * g / self.held[place]
        inertia = capacitance[commands.place] / dt
        return Drives(
            signals,
            undriven=self._layout.drive[self._driven["currents"].place],
            conductance=np.array(self._conductance),
            inertia=inertia,
            g_min=np.array(self._g_min, float),
            **self._driven,
        )


def _driven(entries: list[Entry]) -> Driven:
    place, signal, offset, scale = np.ascontiguousarray(np.array(entries, float).reshape(-1, 4).T)
    return Driven(numbers(place), numbers(signal), offset, scale)


def _means(waveform: Waveform, start: int, stop: int, dt: float, rate: float) -> np.ndarray | float:
    """Return `Waveform.mean` over each of some steps. In a step that holds no sample it is the value at one point."""
    first, last = waveform.times.searchsorted([start * dt, stop * dt], side="right").tolist()
    near = slice(max(first - 1, 0), last + 1)
    if first == last and waveform.values[near][0] == waveform.values[near][-1]:
        return float(waveform.values[near][0])
    edges = np.arange(start, stop + 1) * dt
    width = edges[1:] - edges[:-1]
    found = np.interp(
        edges[:-1] + width * (centroid(rate * width) if rate else 0.5), waveform.times[near], waveform.values[near]
    )
    if last > first:
        bent = np.unique(np.searchsorted(edges, waveform.times[first:last]) - 1)
        cuts = np.union1d(bent, bent + 1)
        found[bent] = waveform.mean(edges[cuts], rate)[np.searchsorted(cuts, bent)]
    return found
