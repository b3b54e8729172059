"""A cell or network as one system of equations, ``mass * dy/dt = force(y)``, with its derivatives.

The state is every compartment's potential (mV) and then every gate, along the last axis. A potential's mass is its
capacitance (nF) and its force a current (nA); a gate's mass is 1. Time is in ms.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pnneuron.engines.mesh import cable
from pnneuron.errors import InputError
from pnneuron.model import Cell, Channel, CurrentClamp, Gate, HHGate, Junction, Network, Probe, Site
from pnneuron.model.mechanisms import refuse

_SWING_MV = 50.0
_LEAST_MV = 1e-3


class Conductance(NamedTuple):
    """One channel in one compartment. `gates` count among the gates, and `place` is (cell, section, channel)."""

    node: int
    g_max: float
    reversal: float
    gates: range
    powers: tuple[int, ...]
    place: tuple[int, int, int]


class Channels(NamedTuple):
    """All the conductances (µS) whose gates have these powers; `gates` has a row for each power."""

    powers: tuple[int, ...]
    node: np.ndarray
    g_max: np.ndarray
    reversal: np.ndarray
    gates: np.ndarray
    places: list[tuple[int, int, int]]


class Links(NamedTuple):
    """All the junctions of one kind and slope, between nodes, as `junction` of 1 nS times `gated`, plus `fixed`."""

    junction: Junction
    pre: np.ndarray
    post: np.ndarray
    gated: np.ndarray
    fixed: np.ndarray

    def current(self, difference: np.ndarray) -> np.ndarray:
        """Return the current into each post cell, nA."""
        return (self.fixed + self.gated * self.junction.conductance(difference)) * difference / 1000


class Slopes(NamedTuple):
    """The derivatives of the force, a row per time."""

    v_on_v: np.ndarray  # the entries at `Compartments.pattern`
    gate_on_v: np.ndarray
    v_on_gate: np.ndarray
    rate: np.ndarray  # minus that of a gate on itself


def slope(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Return the slope of `function` along a periodic `x`, a row per time, averaged over what each step covers.

    Tabulated rates and rectifying junctions have corners, and their slopes at single points would be noise. Two
    widths together leave no error of second order where the function is smooth.
    """
    half = np.maximum(np.abs(np.roll(x, -1, axis=0) - np.roll(x, 1, axis=0)) / 4, _LEAST_MV)
    near, far = (function(x + width) - function(x - width) for width in (half, 2 * half))
    return (8 * near - far) / (12 * half)


def total(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """Return `size` columns, each the sum of the columns of `values` that have its `index`."""
    flat = index + size * np.arange(len(values))[:, None]
    return np.bincount(flat.ravel(), values.ravel(), size * len(values)).reshape(-1, size)


def smooth(cell: Cell) -> Cell:
    """Return a cell with exact rates in place of tables, as derivatives need. A lone section is one compartment."""
    if not isinstance(cell, Cell):
        raise InputError(f"this analysis takes a Cell, not a {type(cell).__name__}")
    refuse([cell], "this analysis")

    def exact(channel: Channel) -> Channel:
        gates = [replace(gate, tabulated=False) if isinstance(gate, HHGate) else gate for gate in channel.gates]
        return replace(channel, gates=tuple(gates))

    lone = len(cell.sections) == 1
    sections = [replace(s, channels=tuple(map(exact, s.channels)), lumped=s.lumped or lone) for s in cell.sections]
    return Cell(cell.name, tuple(sections))


class Compartments:
    """The equations of a network on the fast engine's mesh, with a node at each of `sites` in every cell that has it.

    It must be `autonomous`, so that its only stimuli are constant clamps. `probes` read each variable on an engine.
    """

    def __init__(
        self, network: Network, segment_length: float | None = None, sites: Collection[Site] = (), finer: int = 1
    ) -> None:
        self.network = network
        cells, kinds = network.distinct_cells
        inputs = [{site for site in sites if site.section in {s.name for s in cell.sections}} for cell in cells]
        for kind, site in network.junction_sites:
            inputs[kind].add(site)
        held: list[set[Site]] = [set() for _ in cells]
        for _, clamp, site in network.targets.electrodes:
            (inputs if isinstance(clamp, CurrentClamp) else held)[kinds[clamp.cell]].add(site)
        meshes = [cable(cell, segment_length, inputs[i], held[i], finer) for i, cell in enumerate(cells)]
        self.cables = [meshes[kind] for kind in kinds]
        self.first = np.cumsum([0, *(len(mesh.parent) for mesh in self.cables)])
        self.nodes = int(self.first[-1])
        self._add_membranes()
        self._add_links()
        cell = np.repeat(np.arange(len(network)), np.diff(self.first))
        self.cell = np.r_[cell, cell[self.gate_node]]
        self.mass = np.r_[self._capacitance, np.ones(len(self.gate_node))]
        self.size = max(len(self.mass), len(network.edges))
        # How far each variable ranges, for comparing changes.
        self.scale = np.r_[np.full(self.nodes, _SWING_MV), np.ones(len(self.gate_node))]

    def node(self, cell: int, site: Site) -> int:
        """Return the node that stands for `site` on `cell`."""
        return int(self.first[cell]) + self.cables[cell].node(site)

    def _add_membranes(self) -> None:
        self._capacitance, self._drive = np.zeros((2, self.nodes))
        found: list[Conductance] = []
        gates: list[tuple[Gate, int, Probe]] = []
        self.probes: list[Probe] = []
        for i, (cell, mesh) in enumerate(zip(self.network.cells, self.cables, strict=True)):
            for local, (j, share) in enumerate(zip(mesh.section, mesh.share, strict=True)):
                if j < 0:  # a bare branch point
                    self.probes.append(self.probes[self.first[i] + mesh.parent[local]])
                    continue
                node, section = int(self.first[i]) + local, cell.sections[j]
                site = Site(section.name, min(max(mesh.grids[j].nodes[local - mesh.first[j]], 0), 1))
                self.probes.append(Probe(i, "v", site))
                self._capacitance[node] = section.whole_capacitance * share
                for k, channel in enumerate(section.channels):
                    numbers = range(len(gates), len(gates) + len(channel.gates))
                    powers = tuple(gate.power for gate in channel.gates)
                    g_max = section.conductance(channel.g_max) * share
                    found.append(Conductance(node, g_max, channel.reversal, numbers, powers, (i, j, k)))
                    gates += [(gate, node, Probe(i, f"{channel.name}.{gate.name}", site)) for gate in channel.gates]
            for section in cell.sections:
                self._drive[self.node(i, Site(section.name))] += section.bias
        for _, clamp, site in self.network.targets.electrodes:
            node, value = self.node(clamp.cell, site), clamp.waveform.values[-1]
            if isinstance(clamp, CurrentClamp):
                self._drive[node] += value
            else:
                found.append(Conductance(node, 1 / clamp.resistance, value, range(0), (), (clamp.cell, -1, -1)))
        self.channels = [_gathered(powers, [found[i] for i in at]) for powers, at in _groups(c.powers for c in found)]
        self.gate_node = np.array([node for _, node, _ in gates], np.intp)
        self._gates = _groups(gate for gate, _, _ in gates)
        self.probes += [probe for _, _, probe in gates]

    def _add_links(self) -> None:
        """Gather the junctions. The cytoplasm between two nodes is an ohmic one."""
        rows = [
            ((j.kind, j.slope), self.node(pre, j.pre), self.node(post, j.post), j.g_max - j.g_min, j.g_min)
            for (pre, post), j in zip(self.network.edges, self.network.junctions, strict=True)
        ]
        for first, mesh in zip(self.first, self.cables, strict=False):
            joined = list(enumerate(zip(mesh.parent, mesh.axial, strict=True)))[1:]
            rows += [(("ohmic", 1.0), first + parent, first + i, 1000 * g, 0.0) for i, (parent, g) in joined]
        self.links = [
            Links(Junction(kind, 1, slope=width), *(np.array([rows[i][n] for i in at]) for n in range(1, 5)))
            for (kind, width), at in _groups(row[0] for row in rows)
        ]
        pairs = [(np.arange(self.nodes),) * 2]
        for junction, pre, post, _, _ in self.links:
            pairs += [(post, pre), (post, post)]
            if junction.kind != "one-way":
                pairs += [(pre, pre), (pre, post)]
        row, column = (np.concatenate(x) for x in zip(*pairs, strict=True))
        entries, self._entry = np.unique(column * self.nodes + row, return_inverse=True)
        # The rows and columns at which one potential acts on another, column by column.
        self.pattern = entries % self.nodes, entries // self.nodes

    def _gating(self, gate: Gate, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        steady, tau = gate.kinetics(v, self.network.temperature)
        return (steady - x) / np.maximum(tau, 1e-9)

    def steady(self, v: np.ndarray) -> np.ndarray:
        """Return the states at these potentials, a row each, with the gates at their steady values."""
        x = np.empty((len(v), len(self.gate_node)))
        for gate, at in self._gates:
            x[:, at] = gate.kinetics(v[:, self.gate_node[at]], self.network.temperature)[0]
        return np.hstack([v, x])

    def clamped(self, time: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the states along recorded potentials, with the gates starting from their steady values."""
        y, between = self.steady(v), self.steady((v[1:] + v[:-1]) / 2)
        left = np.exp(-np.diff(time)[:, None] * self.rates(between))
        x, target = y[:, self.nodes :], between[:, self.nodes :]
        for i in range(len(left)):
            x[i + 1] = target[i] + (x[i] - target[i]) * left[i]
        return y

    def inward(self, y: np.ndarray, group: Channels) -> np.ndarray:
        """Return the current into the cell through each conductance of a group, nA."""
        return (
            group.g_max * opening(y[:, self.nodes :], group.gates, group.powers) * (group.reversal - y[:, group.node])
        )

    def membrane(self, y: np.ndarray) -> np.ndarray:
        """Return the current into each node through its channels and electrodes, nA."""
        current = np.tile(self._drive, (len(y), 1))
        for group in self.channels:
            current += total(self.inward(y, group), group.node, self.nodes)
        return current

    def linked(self, v: np.ndarray) -> np.ndarray:
        """Return the current into each node through the cytoplasm and the junctions, nA."""
        current = np.zeros((len(v), self.nodes))
        for links in self.links:
            flow = links.current(v[:, links.pre] - v[:, links.post])
            current += total(flow, links.post, self.nodes)
            if links.junction.kind != "one-way":
                current -= total(flow, links.pre, self.nodes)
        return current

    def force(self, y: np.ndarray) -> np.ndarray:
        """Return the force at states, a row per time."""
        v, x = y[:, : self.nodes], y[:, self.nodes :]
        gating = np.empty_like(x)
        for gate, at in self._gates:
            gating[:, at] = self._gating(gate, x[:, at], v[:, self.gate_node[at]])
        return np.hstack([self.membrane(y) + self.linked(v), gating])

    def rates(self, y: np.ndarray) -> np.ndarray:
        """Return the inverse of each gate's time constant."""
        rate = np.empty((len(y), len(self.gate_node)))
        for gate, at in self._gates:
            rate[:, at] = 1 / np.maximum(gate.kinetics(y[:, self.gate_node[at]], self.network.temperature)[1], 1e-9)
        return rate

    def slopes(self, y: np.ndarray) -> Slopes:
        """Return the derivatives of the force along one cycle."""
        v, x = np.hsplit(y, [self.nodes])
        gate_on_v, v_on_gate, entries = np.empty_like(x), np.empty_like(x), [np.zeros_like(v)]
        for group in self.channels:
            entries[0] -= total(group.g_max * opening(x, group.gates, group.powers), group.node, self.nodes)
            full = group.g_max * (group.reversal - v[:, group.node])
            for i, (at, power) in enumerate(zip(group.gates, group.powers, strict=True)):
                lowered = [p - 1 if j == i else p for j, p in enumerate(group.powers)]
                gate_on_v[:, at] = full * power * opening(x, group.gates, lowered)
        for links in self.links:
            g = slope(links.current, v[:, links.pre] - v[:, links.post])
            entries += [g, -g] if links.junction.kind == "one-way" else [g, -g, -g, g]
        for gate, at in self._gates:
            v_on_gate[:, at] = slope(partial(self._gating, gate, x[:, at]), v[:, self.gate_node[at]])
        return Slopes(total(np.hstack(entries), self._entry, len(self.pattern[0])), gate_on_v, v_on_gate, self.rates(y))


def opening(x: np.ndarray, gates: np.ndarray, powers: Iterable[int]) -> np.ndarray:
    """Return the product of some gates, each to its power."""
    product = np.ones((len(x), gates.shape[1]))
    for at, power in zip(gates, powers, strict=True):
        gate = x[:, at]
        for _ in range(power):
            product *= gate
    return product


def _groups(keys: Iterable) -> list[tuple]:
    """Return each distinct key with the positions at which it stands."""
    found = defaultdict(list)
    for i, key in enumerate(keys):
        found[key].append(i)
    return [(key, np.array(at)) for key, at in found.items()]


def _gathered(powers: tuple[int, ...], alike: list[Conductance]) -> Channels:
    node, g_max, reversal, gates, _, places = zip(*alike, strict=True)
    return Channels(
        powers, np.array(node), np.array(g_max), np.array(reversal), np.array(gates, np.intp).T, list(places)
    )
