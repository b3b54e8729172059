"""The kernel's arrays for the cells of a layout: their cables, gates and channels, and their states in and out."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pnneuron.engines.fast import DENSITY, GROUP, LANES, WINDOW, kernel
from pnneuron.engines.fast.arrays import END, POSITIVE, Cables, Channels, Gates, numbers, rows, starts, zeros
from pnneuron.engines.fast.kernel.jit import compiling
from pnneuron.engines.fast.layout import Layout
from pnneuron.errors import InputError
from pnneuron.model import Gate, Network, SectionState, VoltageClamp
from pnneuron.model.cells import CellState
from pnneuron.model.waveform import centroid

LIMIT_MV = 1000
_MAX_ENTRIES = 2**26
_MARGIN_MV = 10
# The most that a steady state may change between entries: a sigmoid of 0.6 mV.
_STEEPEST = 0.1


class Span(NamedTuple):
    """The potentials that the tables cover, mV."""

    low: int
    high: int

    @property
    def entries(self) -> int:
        """The number of entries in each table."""
        return (self.high - self.low) * DENSITY + 1

    def widened(self) -> "Span":
        """Return a span three times as wide, within the limit."""
        width = self.high - self.low
        return Span(max(self.low - width, -LIMIT_MV), min(self.high + width, LIMIT_MV))


def likely_span(networks: Iterable[Network]) -> Span:
    """Return the span of the reversal, command and starting potentials, which only a current can leave."""
    levels: list[float] = []
    for network in networks:
        levels += [c.reversal for cell in network.distinct_cells[0] for s in cell.sections for c in s.channels]
        levels += [contact.receptor.reversal for contact in network.targets.synapses]
        levels += [v for states in network.initial_state for state in states for v in state.v] or [network.v_init]
        for clamp in network.stimuli:
            if isinstance(clamp, VoltageClamp):
                levels += [clamp.waveform.values.min(), clamp.waveform.values.max()]
    low, high = math.floor(min(levels) / 10) * 10 - _MARGIN_MV, math.ceil(max(levels) / 10) * 10 + _MARGIN_MV
    if low < -LIMIT_MV or high > LIMIT_MV:
        raise InputError(f"the fast engine takes reversal, command and starting potentials within ±{LIMIT_MV - 10} mV")
    return Span(low, high)


def cables(layout: Layout, dt: float, damping: np.ndarray, stiff: np.ndarray) -> Cables:
    """Return the nodes at their networks' starting potentials. See `stepping` for `stiff`."""
    used, count = layout.used(layout.node_rows), len(layout.parent)
    v_init = np.repeat([network.v_init for network in layout.networks], np.diff(layout.offsets))
    v = v_init[layout.filled[layout.node_block]]
    return Cables(
        v=rows(v),
        residual=zeros(count),
        v_ahead=zeros(count + WINDOW),
        **stepping(layout, dt, damping, stiff),
        leak=rows(layout.leak * used),
        drive=rows(layout.drive * used),
        damping=rows(damping),
        axial=rows(layout.axial),
        parent=numbers(layout.parent),
        blocks=len(layout.models),
        diagonal=zeros(count),
        current=zeros(count),
    )


def stepping(layout: Layout, dt: float, damping: np.ndarray, stiff: np.ndarray) -> dict[str, np.ndarray]:
    """Return the fields of `Cables` that depend on the step.

    Crank-Nicolson rings where a conductance relaxes a node within a step. So each node's rule is fitted to be exact
    for its `stiff` conductance: Crank-Nicolson without one, and backward Euler for a large one or with no membrane.
    """
    bare = layout.capacitance == 0
    gain = np.where(bare, 1.0, 1 / centroid(stiff * dt / (layout.capacitance + bare)) if stiff.any() else 2.0)
    return {"shunt": rows(gain * layout.capacitance / dt + layout.leak + damping), "gain": rows(gain)}


def gates(layout: Layout, dt: float, span: Span) -> Gates:
    """Return the gates, still to be set."""
    node, size, power = [], [], []
    for row in layout.order:
        powers = [power for channel in layout.membranes[row].powers for power in channel]
        node += [row] * layout.membranes[row].groups
        size += [min(GROUP, len(powers) - i) for i in range(0, len(powers), GROUP)]
        power += powers + [0] * (-len(powers) % GROUP)
    (number,) = layout.stacked("tables", layout.group_rows, 1)
    return Gates(
        numbers(node),
        numbers(size),
        np.array([layout.membranes[row].careful for row in node], bool),
        x=zeros(len(power)),
        residual=zeros(len(power)),
        share=zeros(len(power)),
        power=numbers(power),
        table=table(layout, dt, span),
        table_start=rows(number * span.entries - POSITIVE - span.low * DENSITY, np.int32),
        low=float(span.low * DENSITY),
        high=float(span.high * DENSITY),
        entry=zeros(len(node), np.int32),
        fraction=zeros(len(node)),
    )


def table(layout: Layout, dt: float, span: Span) -> np.ndarray:
    """Return all groups' tables, end to end."""
    if len(layout.tables) * span.entries > _MAX_ENTRIES:
        raise InputError(f"{len(layout.tables):,} different sets of gates are too many for the fast engine's tables")
    found = zeros(len(layout.tables) * span.entries)
    for own, (group, temperature) in zip(found.reshape(-1, span.entries, LANES), layout.tables, strict=True):
        with compiling(kernel.tabulate):
            for i, gate in enumerate(group):
                kernel.tabulate(own, i, *_kinetics(gate, temperature, span), dt)
    return found


@lru_cache(maxsize=256)
def _kinetics(gate: Gate, temperature: float, span: Span) -> tuple[np.ndarray, np.ndarray]:
    """Return a gate's steady state and time constant at each entry of the tables."""
    steady, tau = gate.kinetics(_potentials(span), temperature)
    if not np.abs(steady[1:] - steady[:-1]).max() <= _STEEPEST:
        raise InputError(f"gate {gate.name!r} is too steep for the fast engine's {1 / DENSITY} mV tables; use NEURON")
    return steady, tau


@lru_cache(maxsize=4)
def _potentials(span: Span) -> np.ndarray:
    return np.arange(span.entries) / DENSITY + span.low


def channels(layout: Layout) -> Channels:
    """Return the channels."""
    g_max, reversal, _ = layout.stacked("channels", layout.channel_rows, 3)
    values = np.hstack([x.reshape(-1, LANES) for x in (g_max * layout.used(layout.channel_rows), reversal)])
    membranes = [layout.membranes[row] for row in layout.order]
    first = [layout.channel(row, i)[1] for row in layout.order for i in layout.membranes[row].channels]
    counts = [len(powers) for membrane in membranes for powers in membrane.powers]
    factors = []
    for gate, (membrane, powers) in zip(first, ((x, powers) for x in membranes for powers in x.powers), strict=True):
        if not membrane.classic:
            factors += [*(gate + i for i, power in enumerate(powers) for _ in range(power)), END]
    return Channels(
        node=numbers(layout.order),
        classic=sum(membrane.classic for membrane in membranes),
        channel_start=starts([len(membrane.channels) for membrane in membranes]),
        values=rows(values),
        first_gate=numbers(first),
        last_gate=numbers(first) + numbers(counts),
        factors=numbers(factors),
    )


class States:
    """Moves cells' states into and out of the kernel's arrays."""

    def __init__(self, layout: Layout, cables: Cables, gates: Gates) -> None:
        self._layout, self._cables, self._gates = layout, cables, gates
        self._given: list[tuple[np.ndarray, np.ndarray]] = []
        self._known: dict[tuple[int, int], list[np.ndarray]] = {}

    def _places(self, cell: int) -> list[np.ndarray]:
        """Return each section's places in the first lane: a row for its potentials, and then one for each gate."""
        layout, block, cable = self._layout, self._layout.block[cell], self._layout.cable(cell)
        key = int(block), id(cable)
        if key not in self._known:
            self._known[key] = []
            for first, grid in zip(cable.first, cable.grids, strict=True):
                nodes = layout.node_rows[block][first : first + len(grid.nodes)]
                count = sum(map(len, layout.membranes[nodes[0]].powers))
                gates = np.add.outer(np.arange(count), [GROUP * layout.first_group[row] for row in nodes])
                self._known[key].append(np.concatenate([[nodes], gates]) * LANES)
        return self._known[key]

    def put_potentials(self) -> None:
        """Copy in the potentials of the networks' initial states."""
        for network, first in zip(self._layout.networks, self._layout.offsets, strict=False):
            if network.initial_state:
                self._put_potentials(network, first)
        v = self._cables.v.reshape(-1, LANES)
        if self._given:
            # Empty lanes and branch points have no state of their own.
            v[:] = np.take_along_axis(v, self._layout.lane[self._layout.filled[self._layout.node_block]], axis=1)
            for row in np.flatnonzero(self._layout.capacitance[::LANES] == 0):
                v[row] = v[self._layout.parent[row]]
        self._cables.v_ahead[: v.size] = self._cables.v

    def _put_potentials(self, network: Network, first: int) -> None:
        layout, alike, numbers = self._layout, defaultdict(list), slice(first, first + len(network))
        for i, kind in enumerate(zip(layout.block[numbers].tolist(), layout.kind[numbers].tolist(), strict=True)):
            alike[kind].append(i)
        for cells in alike.values():
            sections, lanes = network.cells[cells[0]].sections, layout.lane[numbers][cells, None, None]
            for j, (section, places) in enumerate(zip(sections, self._places(first + cells[0]), strict=True)):
                states, at = [network.initial_state[i][j] for i in cells], places + lanes
                values = np.array([state.on_mesh(section, len(places[0]), network.temperature) for state in states])
                self._cables.v[at[:, 0]] = values[:, 0]
                self._cables.residual[at[:, 0]] = values[:, 0] - self._cables.v[at[:, 0]]
                self._given.append((at[:, 1:], values[:, 1:]))

    def put_gates(self) -> None:
        """Copy in the gates that `put_potentials` found."""
        for places, values in self._given:
            self._gates.x[places] = values
            self._gates.residual[places] = values - self._gates.x[places]

    def get(self, cells: range) -> tuple[CellState, ...]:
        """Copy out the state of some cells."""
        v, x = self._cables.v.astype(float) + self._cables.residual, self._gates.x.astype(float) + self._gates.residual
        found = []
        for cell in cells:
            sections = (places + self._layout.lane[cell] for places in self._places(cell))
            found.append(tuple(SectionState.from_mesh(np.vstack([v[at[0]], x[at[1:]]])) for at in sections))
        return tuple(found)
