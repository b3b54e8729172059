"""Lay the cells of one or more networks out in lanes. Cells are numbered on from one network to the next."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pnneuron.engines import mesh
from pnneuron.engines.fast import GROUP, LANES
from pnneuron.model import Cell, Gate, Network, Section, Site, VoltageClamp
from pnneuron.model.cells import NF_PER_UM2, US_PER_UM2
from pnneuron.model.channels import slowest
from pnneuron.model.network import distinct

# Without a residual, a gate stalls within 3e-8 × its tau / dt of its target. Slower ones than this keep theirs.
_SLOW_STEPS = 2000


class Extras(NamedTuple):
    """What stimuli ask of one cell. Channels are given by the position of their section, and their own in it."""

    inputs: frozenset[Site] = frozenset()
    held: frozenset[Site] = frozenset()
    moved: frozenset[tuple[int, int]] = frozenset()
    unitary: frozenset[tuple[tuple[int, int], float]] = frozenset()


class Membrane(NamedTuple):
    """The structure of one compartment: for each channel, its position in the section, its powers, and its noise."""

    channels: tuple[int, ...] = ()
    powers: tuple[tuple[int, ...], ...] = ()
    noisy: tuple[bool, ...] = ()
    careful: bool = False

    @property
    def classic(self) -> bool:
        """Whether it can take the kernel's short path."""
        return self.powers == ((3, 1), (4,)) and not self.careful

    @property
    def groups(self) -> int:
        """The number of groups that its gates fill."""
        return -(-sum(map(len, self.powers)) // GROUP)


_PLAIN, _BARE = Extras(), Membrane()


class Meshed(NamedTuple):
    """One kind of cell, cut into compartments."""

    cable: mesh.Cable
    membranes: tuple[Membrane, ...]
    nodes: list[tuple[float, float, float, float]]  # capacitance (nF), leak, drive and axial conductance
    channels: list[tuple[float, float, float]]  # g_max, reversal and unitary conductance
    tables: list[int]  # of each group

    @property
    def spike_node(self) -> int:
        """The last node of the first section."""
        return len(self.cable.grids[0].nodes) - 1


def _extras(network: Network) -> dict[int, Extras]:
    """Return the extras of each cell that has any."""
    targets = network.targets
    found: dict[int, dict[str, set]] = defaultdict(lambda: defaultdict(set))
    for _, clamp, site in targets.electrodes:
        found[clamp.cell]["held" if isinstance(clamp, VoltageClamp) else "inputs"].add(site)
    for noisy in targets.noisy:
        found[noisy.cell]["inputs"].add(noisy.site)
    for x in targets.scheduled:
        if x.cell is not None and x.section is not None and x.channel is None:
            found[x.cell]["inputs"].add(Site(network.cells[x.cell].sections[x.section].name))
        elif x.cell is not None:
            found[x.cell]["moved"].add((x.section, x.channel))
    for cell, unitary in targets.unitary.items():
        found[cell]["unitary"].update(unitary.items())
    return {cell: Extras(**{field: frozenset(x) for field, x in sets.items()}) for cell, sets in found.items()}


class Layout:
    """Where each cell lies in the kernel's arrays.

    Attributes
    ----------
    cell : array
        The cell in each lane of each block, or -1.
    node_rows : list of array
        For each block, the row of each of its nodes.
    membranes, first_channel, first_group : list
        Of each row of nodes.
    order : list
        Those rows in the order of their channels and groups: the classic ones first.
    """

    def __init__(self, networks: Sequence[Network], segment_length: float | None, dt: float) -> None:
        self.networks, self._segment_length, self._dt = networks, segment_length, dt
        self.offsets = np.cumsum([0, *map(len, networks)]).tolist()
        self.tables: dict[tuple[tuple[Gate, ...], float], int] = {}
        self.meshed: list[Meshed] = []
        self._kinds: dict[object, int] = {}
        self._membranes: dict[object, tuple[Membrane, list[int]]] = {}
        self.kind = np.array([kind for network in networks for kind in self._add_kinds(network)])
        mesh.check_segments(int(np.array([len(meshed.nodes) for meshed in self.meshed])[self.kind].sum()))
        self.cell = self._fill_blocks()
        position = np.empty(len(self.kind), np.intp)
        position[self.cell[self.cell >= 0]] = np.flatnonzero(self.cell >= 0)
        self.block, self.lane = np.divmod(position, LANES)
        # An empty lane repeats the block's first cell, but with no channels, so that it stays where it starts.
        self.filled = np.where(self.cell < 0, self.cell[:, :1], self.cell)
        self.models = [self.meshed[kind] for kind in self.kind[self.cell[:, 0]].tolist()]
        self._number_rows()
        self.capacitance, self.leak, self.drive, self.axial = self.stacked("nodes", self.node_rows, 4)

    def _add_kinds(self, network: Network) -> list[int]:
        """Mesh each cell of a network that has no like so far, and return each cell's index in `meshed`."""
        cells, which = network.distinct_cells
        inputs = defaultdict(set)
        if network.edges:
            for kind, site in network.junction_sites:
                inputs[kind].add(site)
        for synapse in network.targets.synapses:
            inputs[int(which[synapse.cell])].add(synapse.site)
        extras, found = _extras(network) if network.stimuli else {}, []
        settings = [(id(cell), network.temperature, frozenset(inputs[kind])) for kind, cell in enumerate(cells)]
        for i, kind in enumerate(which.tolist()):
            extra = extras.get(i, _PLAIN)
            found.append(self._kinds.setdefault((settings[kind], extra), len(self.meshed)))
            if found[-1] == len(self.meshed):
                self.meshed.append(self._mesh(cells[kind], network.temperature, inputs[kind], extra))
        return found

    def _mesh(self, cell: Cell, temperature: float, inputs: set[Site], extras: Extras) -> Meshed:
        cable = mesh.cable(cell, self._segment_length, extras.inputs.union(inputs), extras.held)
        unitary, membranes = dict(extras.unitary), [_BARE] * len(cable.parent)
        nodes, channels, tables = [(0.0, 0.0, 0.0, axial) for axial in cable.axial], [], []
        for i, (section, grid) in enumerate(zip(cell.sections, cable.grids, strict=True)):
            membrane, numbers = self._membrane(section, i, temperature, extras)
            kept, leak, drive = [], 0.0, 0.0
            for j, channel in enumerate(section.channels):
                if j in membrane.channels:
                    kept.append((channel.g_max, channel.reversal, unitary.get((i, j), 0)))
                else:
                    leak, drive = leak + channel.g_max, drive + channel.g_max * channel.reversal
            biased = cable.node(Site(section.name)) if section.bias else None
            for node, share in enumerate(grid.shares, cable.first[i]):
                area = section.area * share
                scale, bias = area * US_PER_UM2, section.bias if node == biased else 0.0
                capacitance = area * NF_PER_UM2 * section.capacitance
                nodes[node] = capacitance, scale * leak, scale * drive + bias, cable.axial[node]
                channels += [(scale * g_max, reversal, single) for g_max, reversal, single in kept]
                tables += numbers
                membranes[node] = membrane
        return Meshed(cable, tuple(membranes), nodes, channels, tables)

    def _membrane(self, section: Section, i: int, temperature: float, extras: Extras) -> tuple[Membrane, list[int]]:
        """Return the structure of a cell's section `i`, and its tables. Cells that share their gates share these."""
        key = i, temperature, extras.moved, extras.unitary, *[id(channel.gates) for channel in section.channels]
        if key not in self._membranes:
            # Leaks that no schedule moves are merged.
            kept = {j: c for j, c in enumerate(section.channels) if c.gates or (i, j) in extras.moved}
            powers = tuple(tuple(gate.power for gate in c.gates) for c in kept.values())
            unitary, gates = dict(extras.unitary), section.gates
            noisy = tuple((i, j) in unitary for j in kept)
            careful = any(noisy) or any(slowest(x, temperature) > _SLOW_STEPS * self._dt for x in gates)
            groups = [(gates[k : k + GROUP], temperature) for k in range(0, len(gates), GROUP)]
            numbers = [self.tables.setdefault(group, len(self.tables)) for group in groups]
            self._membranes[key] = Membrane(tuple(kept), powers, noisy, careful), numbers
        return self._membranes[key]

    def _fill_blocks(self) -> np.ndarray:
        """Return the cell in each lane of each block. Like degrees share a block, to fill its slots."""
        numbers: dict[object, int] = {}
        keys = [(meshed.membranes, meshed.cable.parent, meshed.spike_node) for meshed in self.meshed]
        group = np.array([numbers.setdefault(key, len(numbers)) for key in keys])[self.kind]
        degree = np.zeros(len(group), np.intp)
        for network, first in zip(self.networks, self.offsets, strict=False):
            if network.edges:
                junctions, which = network.distinct_junctions
                # The slots of the other ends are packed apart from the blocks.
                ends = np.array([(j.kind != "one-way", j.kind in ("ohmic", "one-way")) for j in junctions])[which]
                degree[first : first + len(network)] = np.bincount(network.edge_array[ends], minlength=len(network))
        order, counts = np.lexsort((-degree, group)), np.bincount(group)
        empty = -counts % LANES
        lanes = np.full(len(group) + empty.sum(), -1)
        lanes[np.arange(len(group)) + (empty.cumsum() - empty)[group[order]]] = order
        return lanes.reshape(-1, LANES)

    def _number_rows(self) -> None:
        """Like nodes of all blocks are adjacent, so that the processor overlaps them, and junctions read few rows."""
        nodes = sorted((i, block) for block, model in enumerate(self.models) for i in range(len(model.nodes)))
        self.node_rows: list[list[int]] = [[] for _ in self.models]
        for row, (_, block) in enumerate(nodes):
            self.node_rows[block].append(row)
        self.node_block = [block for _, block in nodes]
        self.parent = [self.node_rows[block][self.models[block].cable.parent[i]] for i, block in nodes]
        self.membranes = [self.models[block].membranes[i] for i, block in nodes]
        self.order = sorted(range(len(nodes)), key=lambda row: not self.membranes[row].classic)
        self.first_channel, self.channel_rows = self._rows_of([len(x.channels) for x in self.membranes])
        self.first_group, self.group_rows = self._rows_of([x.groups for x in self.membranes])

    def _rows_of(self, counts: list[int]) -> tuple[list[int], list[list[int]]]:
        """Number channels or groups, given their `counts` by node. Return each node's first, and each block's rows."""
        first, taken = [0] * len(counts), 0
        for row in self.order:
            first[row] = taken
            taken += counts[row]
        return first, [[first[row] + i for row in rows for i in range(counts[row])] for rows in self.node_rows]

    def stacked(self, field: str, rows: list[list[int]], width: int) -> np.ndarray:
        """Gather a field of the meshed cells into `width` flat arrays, given each block's `rows` in them."""
        found = np.empty((width, sum(map(len, rows)), LANES))
        for own, kinds in zip(rows, self.kind[self.filled].tolist(), strict=True):
            lanes = kinds[:1] if len(set(kinds)) == 1 else kinds
            values = np.array([getattr(self.meshed[kind], field) for kind in lanes], float)
            found[:, own] = values.reshape(len(lanes), len(own), width).T
        return found.reshape(width, -1)

    def used(self, rows: list[list[int]]) -> np.ndarray:
        """Return whether each place holds a cell, given each block's `rows`."""
        found = np.empty((sum(map(len, rows)), LANES), bool)
        for own, cells in zip(rows, self.cell >= 0, strict=True):
            found[own] = cells
        return found.ravel()

    def cable(self, cell: int) -> mesh.Cable:
        """Return a cell's mesh."""
        return self.meshed[self.kind[cell]].cable

    def row(self, cell: int, node: int) -> int:
        """Return the row of one node of a cell."""
        return self.node_rows[self.block[cell]][node]

    def place(self, cell: int, site: Site) -> int:
        """Return the place of a site."""
        return self.row(cell, self.cable(cell).node(site)) * LANES + int(self.lane[cell])

    def places(self, cells: np.ndarray, sites: list[Site], which: np.ndarray) -> np.ndarray:
        """Return the place of ``sites[which]`` on each of `cells`."""
        sites, again = distinct(sites)
        keys, inverse = np.unique(cells * len(sites) + again[which], return_inverse=True)
        nodes: dict[tuple[int, int], int] = {}
        found = []
        each, site = np.divmod(keys, max(len(sites), 1))
        for kind, block, i in zip(self.kind[each].tolist(), self.block[each].tolist(), site.tolist(), strict=True):
            if (kind, i) not in nodes:
                nodes[kind, i] = self.meshed[kind].cable.node(sites[i])
            found.append(self.node_rows[block][nodes[kind, i]])
        return np.array(found, np.intp)[inverse] * LANES + self.lane[cells]

    def channel(self, row: int, channel: int) -> tuple[int, int]:
        """Return the row of a node's channel, given by its position in the section, and that of its first gate."""
        membrane = self.membranes[row]
        i = membrane.channels.index(channel)
        return self.first_channel[row] + i, GROUP * self.first_group[row] + sum(map(len, membrane.powers[:i]))

    def name(self, cell: int) -> str:
        """Name a cell as its own network numbers it."""
        return f"cell {cell - max(first for first in self.offsets if first <= cell)}"
