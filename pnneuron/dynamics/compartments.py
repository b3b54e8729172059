"""A network as one system of equations, ``mass * dy/dt = force(y)``, with its derivatives.

The state is every compartment's potential (mV) and then every gate, along the last axis. A potential's mass is its
capacitance (nF) and its force a current (nA); a gate's mass is 1. Time is in ms.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pnneuron.engines.mesh import NF_PER_UM2, US_PER_UM2, cable
from pnneuron.model import CurrentClamp, Gate, Junction, Network, Probe, Site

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
    return values @ sparse.csr_array((np.ones(len(index)), (np.arange(len(index)), index)), (len(index), size))


class Compartments:
    """The equations of a network on the fast engine's mesh, with a node at each of `sites` in every cell that has it.

    It must be `autonomous`, so that its only stimuli are constant clamps. `probes` read each variable on an engine.
    """

    def __init__(self, network: Network, segment_length: float | None, sites: Iterable[Site]) -> None:
        self.network = network
        cells, kinds = network.distinct_cells
        inputs = [{site for site in sites if site.section in {s.name for s in cell.sections}} for cell in cells]
        for kind, site in network.junction_sites:
            inputs[kind].add(site)
        held: list[set[Site]] = [set() for _ in cells]
        for _, clamp, site in network.targets.electrodes:
            (inputs if isinstance(clamp, CurrentClamp) else held)[kinds[clamp.cell]].add(site)
        meshes = [cable(cell, segment_length, *own) for cell, *own in zip(cells, inputs, held, strict=True)]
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
                self._capacitance[node] = section.area * share * section.capacitance * NF_PER_UM2
                for k, channel in enumerate(section.channels):
                    own, powers = range(len(gates), len(gates) + len(channel.gates)), [g.power for g in channel.gates]
                    g_max = channel.g_max * section.area * share * US_PER_UM2
                    found.append(Conductance(node, g_max, channel.reversal, own, tuple(powers), (i, j, k)))
                    gates += [(gate, node, Probe(i, f"{channel.name}.{gate.name}", site)) for gate in channel.gates]
            for section in cell.sections:
                self._drive[self.node(i, Site(section.name))] += section.bias
        for _, clamp, site in self.network.targets.electrodes:
            node, value = self.node(clamp.cell, site), clamp.waveform.values[-1]
            if isinstance(clamp, CurrentClamp):
                self._drive[node] += value
            else:
                found.append(Conductance(node, 1 / clamp.resistance, value, range(0), (), (clamp.cell, -1, -1)))
        self.channels = [_gathered(powers, [found[i] for i in own]) for powers, own in _groups(c.powers for c in found)]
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
            Links(Junction(kind, 1, slope=width), *(np.array([rows[i][n] for i in own]) for n in range(1, 5)))
            for (kind, width), own in _groups(row[0] for row in rows)
        ]
        pairs = [(np.arange(self.nodes),) * 2]
        for junction, pre, post, _, _ in self.links:
            pairs += [(post, pre), (post, post)] + [(pre, pre), (pre, post)] * (junction.kind != "one-way")
        row, column = (np.concatenate(x) for x in zip(*pairs, strict=True))
        entries, self._entry = np.unique(column * self.nodes + row, return_inverse=True)
        # The rows and columns at which one potential acts on another, column by column.
        self.pattern = entries % self.nodes, entries // self.nodes

    def _gating(self, gate: Gate, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        steady, tau = gate.kinetics(v, self.network.temperature)
        return (steady - x) / np.maximum(tau, 1e-9)

    def force(self, y: np.ndarray) -> np.ndarray:
        """Return the force at states, a row per time."""
        (v, x), force = np.hsplit(y, [self.nodes]), np.empty_like(y)
        current, gating = np.hsplit(force, [self.nodes])
        current[:] = self._drive
        for group in self.channels:
            g = group.g_max * opening(x, group.gates, group.powers)
            current += total(g * (group.reversal - v[:, group.node]), group.node, self.nodes)
        for links in self.links:
            flow = links.current(v[:, links.pre] - v[:, links.post])
            current += total(flow, links.post, self.nodes)
            if links.junction.kind != "one-way":
                current -= total(flow, links.pre, self.nodes)
        for gate, own in self._gates:
            gating[:, own] = self._gating(gate, x[:, own], v[:, self.gate_node[own]])
        return force

    def rates(self, y: np.ndarray) -> np.ndarray:
        """Return the inverse of each gate's time constant."""
        rate = np.empty((len(y), len(self.gate_node)))
        for gate, own in self._gates:
            rate[:, own] = 1 / np.maximum(gate.kinetics(y[:, self.gate_node[own]], self.network.temperature)[1], 1e-9)
        return rate

    def slopes(self, y: np.ndarray) -> Slopes:
        """Return the derivatives of the force along one cycle."""
        v, x = np.hsplit(y, [self.nodes])
        gate_on_v, v_on_gate, entries = np.empty_like(x), np.empty_like(x), [np.zeros_like(v)]
        for group in self.channels:
            entries[0] -= total(group.g_max * opening(x, group.gates, group.powers), group.node, self.nodes)
            full = group.g_max * (group.reversal - v[:, group.node])
            for i, (own, power) in enumerate(zip(group.gates, group.powers, strict=True)):
                lowered = [p - (j == i) for j, p in enumerate(group.powers)]
                gate_on_v[:, own] = full * power * opening(x, group.gates, lowered)
        for links in self.links:
            g = slope(links.current, v[:, links.pre] - v[:, links.post])
            entries += [g, -g] + [-g, g] * (links.junction.kind != "one-way")
        for gate, own in self._gates:
            v_on_gate[:, own] = slope(partial(self._gating, gate, x[:, own]), v[:, self.gate_node[own]])
        return Slopes(total(np.hstack(entries), self._entry, len(self.pattern[0])), gate_on_v, v_on_gate, self.rates(y))


def opening(x: np.ndarray, gates: np.ndarray, powers: Iterable[int]) -> np.ndarray:
    """Return the product of some gates, each to its power."""
    product = np.ones((len(x), gates.shape[1]))
    for own, power in zip(gates, powers, strict=True):
        gate = x[:, own]
        for _ in range(power):
            product *= gate
    return product


def _groups(keys: Iterable) -> list[tuple]:
    """Return each distinct key with the positions at which it stands."""
    found = defaultdict(list)
    for i, key in enumerate(keys):
        found[key].append(i)
    return [(key, np.array(own)) for key, own in found.items()]


def _gathered(powers: tuple[int, ...], alike: list[Conductance]) -> Channels:
    node, g_max, reversal, gates, _, places = zip(*alike, strict=True)
    return Channels(
        powers, np.array(node), np.array(g_max), np.array(reversal), np.array(gates, np.intp).T, list(places)
    )
