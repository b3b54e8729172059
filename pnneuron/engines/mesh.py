"""Cut a cell into compartments: as NEURON would for a given segment length, or as few as will do."""

import bisect
import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pnneuron.engines.run import NEURON_SEGMENT_UM
from pnneuron.errors import InputError
from pnneuron.model import Cell, Network, Section, Site

MAX_SEGMENTS = 5_000_000
_MAX_NSEG = 32766
# The engine's own mesh keeps a compartment's axial resistance times its capacitance under this.
_AXIAL_TIME_MS = 0.001
# Or under this, where little can vary along the section, or it is a stub fed only at its tip: see _matched.
_EASY_AXIAL_TIME_MS = 0.012
# Along a section with less resistance than this, it does not matter where a current enters.
_NEGLIGIBLE_MOHM = 0.2
# Unless it is a voltage clamp's, which is large enough to tell on any resistance.
_HELD_COMPARTMENTS = 9


@dataclass(frozen=True)
class Grid:
    """The nodes of one section, as fractions of its length, and each one's share of the membrane."""

    nodes: list[float]
    shares: list[float]
    uniform: bool
    finest: int  # the number of segments that sites refer to

    def index(self, site: Site) -> int:
        """Return the compartment that stands for `site`."""
        if self.uniform:
            return site.segment(len(self.nodes))
        return int(np.argmin(np.abs(np.array(self.nodes) - segment_middle(site, self.finest))))


@dataclass(frozen=True)
class Cable:
    """A cell as nodes, each after its parent. A section's nodes are consecutive.

    Attributes
    ----------
    parent : tuple of int
        -1 for the first node.
    section : tuple of int
        The position of each node's section in the cell; -1 for a branch point, which has no membrane.
    share : tuple of float
        Each node's share of its section's membrane.
    axial : tuple of float
        The conductance to the parent, µS.
    """

    names: dict[str, int]
    grids: list[Grid]
    first: list[int]
    sealed: list[bool]
    parent: tuple[int, ...]
    section: tuple[int, ...]
    share: tuple[float, ...]
    axial: tuple[float, ...]

    def node(self, site: Site) -> int:
        """Return the node that stands for `site`."""
        section = self.names[site.section]
        return self.first[section] + self.grids[section].index(site)

    def between(self, site: Site) -> dict[int, float]:
        """Return the weights of the nodes from which a value at `site` is interpolated."""
        section = self.names[site.section]
        nodes, x = self.grids[section].nodes, segment_middle(site, self.grids[section].finest)
        # Towards a sealed end the potential levels off. The first section's far end is where spikes are read.
        level = (x >= nodes[-1] and (self.sealed[section] or not section)) or (x <= nodes[0] and not section)
        if level or len(nodes) in (1, self.grids[section].finest):
            return {self.node(site): 1.0}
        i = min(max(bisect.bisect(nodes, x) - 1, 0), len(nodes) - 2)
        share = (x - nodes[i]) / (nodes[i + 1] - nodes[i])
        return {self.first[section] + i: 1 - share, self.first[section] + i + 1: share}


def cable(
    cell: Cell,
    segment_length: float | None = None,
    inputs: Collection[Site] = (),
    held: Collection[Site] = (),
    finer: int = 1,
) -> Cable:
    """Mesh a cell into which currents enter at `inputs`, and voltage clamps at `held`; `finer` times as finely."""
    shapes = tuple((s.name, s.length, s.diameter, s.resistivity, s.capacitance, s.lumped) for s in cell.sections)
    biased = (Site(section.name) for section in cell.sections if section.bias)
    length = segment_length / finer if segment_length else None
    return _cable(shapes, cell.joints, length, frozenset((*inputs, *held, *biased)), frozenset(held), finer)


@lru_cache(maxsize=256)
def _cable(
    shapes: tuple[tuple[str, float, float, float, float, bool], ...],
    joints: tuple[Site | None, ...],
    segment_length: float | None,
    inputs: frozenset[Site],
    held: frozenset[Site],
    finer: int,
) -> Cable:
    sections = [
        Section(name, length, diameter, (), resistivity, capacitance, lumped=lumped)
        for name, length, diameter, resistivity, capacitance, lumped in shapes
    ]
    check_segments(sum(_compartments(section, segment_length) for section in sections))
    names = {section.name: i for i, section in enumerate(sections)}
    joined = [_true_joint(joint, joints, names) for joint in joints]
    children = Counter(joined)
    anchors = [*inputs, *(joint for joint in children if joint and 0 < joint.position < 1)]
    nodes: list[tuple[int, int, float, float]] = []  # parent, section, share, axial
    ends: dict[Site | None, tuple[int, float]] = {None: (-1, math.inf)}  # a node, and the resistance on from it
    grids: list[Grid] = []
    first: list[int] = []
    sealed = [Site(section.name, 1) not in children for section in sections]
    for i, (section, joint) in enumerate(zip(sections, joined, strict=True)):
        sites = [site for site in anchors if site.section == section.name]
        clamped = any(site.section == section.name for site in held)
        grids.append(grid := _grid(section, segment_length, sites, finer, root=not i, leaf=sealed[i], held=clamped))
        if joint is not None and joint not in ends:
            ends[joint] = first[names[joint.section]] + grids[names[joint.section]].index(joint), 0.0
        (parent, resistance), before = ends[joint], 0.0
        first.append(len(nodes))
        for position, share in zip(grid.nodes, grid.shares, strict=True):
            nodes.append((parent, i, share, 1 / (resistance + section.resistance * (position - before))))
            parent, resistance, before = len(nodes) - 1, 0.0, position
        for end, node, left in ((1, parent, 1 - before), (0, first[i], grid.nodes[0])):
            ends[site := Site(section.name, end)] = node, section.resistance * left
            if children[site] > 1:
                nodes.append((node, -1, 0.0, 1 / ends[site][1]))
                ends[site] = len(nodes) - 1, 0.0
    return Cable(names, grids, first, sealed, *zip(*nodes, strict=True))


def _true_joint(joint: Site | None, joints: tuple[Site | None, ...], names: dict[str, int]) -> Site | None:
    """A section's near end is the point at which it is itself joined."""
    while joint is not None and joint.position == 0 and names[joint.section]:
        joint = joints[names[joint.section]]
    return joint


def _compartments(section: Section, segment_length: float | None, limit: float = _AXIAL_TIME_MS) -> int:
    """Return the number of compartments that the section's own cable needs."""
    if segment_length is not None or section.lumped:
        return section.segments(segment_length or 1)
    axial_time = section.resistance * section.whole_capacitance
    return min(math.ceil(math.sqrt(axial_time / limit)), section.segments(NEURON_SEGMENT_UM))


def _grid(
    section: Section,
    segment_length: float | None,
    inputs: Collection[Site],
    finer: int,
    *,
    root: bool,
    leaf: bool,
    held: bool,
) -> Grid:
    """Place the nodes of a section.

    The engine's own mesh puts a node on each of the `inputs`. A current that entered at the middle of a long
    compartment would skip half its axial resistance, an error of first order in the mesh.
    """
    finest = section.segments(segment_length or NEURON_SEGMENT_UM)
    stub = not root and leaf and all(site.segment(finest) == finest - 1 for site in inputs)
    resistive = held or section.resistance > _NEGLIGIBLE_MOHM
    easy = (stub and not held) or not resistive
    count = _compartments(section, segment_length, _EASY_AXIAL_TIME_MS if easy else _AXIAL_TIME_MS)
    count = min(finer * max(count, _HELD_COMPARTMENTS if held else 1), finest)
    coarse = count < finest
    if coarse and inputs and resistive:
        anchors = sorted({segment_middle(site, finest) for site in inputs})
        for n in range(max(count, 2), finest):
            taken = [int(x * n) for x in anchors]
            if len(set(taken)) == len(taken):
                nodes = np.interp(range(n), [-0.5, *taken, n - 0.5], [0, *anchors, 1]).tolist()
                shares = np.diff([0, *np.add(nodes[:-1], nodes[1:]) / 2, 1]).tolist()
                return Grid(_matched(nodes, shares) if not root and taken[0] > 0 else nodes, shares, False, finest)
        count, coarse = finest, False
    middles, shares = [(i + 0.5) / count for i in range(count)], [1 / count] * count
    return Grid(_matched(middles, shares) if coarse and not root else middles, shares, True, finest)


def _matched(nodes: list[float], shares: list[float]) -> list[float]:
    """Move the first node so that the section loads the one before it as the continuous cable does.

    An even membrane current, fed from the near end, drops the mean potential by a third of the section's
    resistance. Lumping it overstates that, which is most of a coarse mesh's error.
    """
    beyond = np.cumsum(shares[::-1])[::-1]
    excess = float(np.diff([0, *nodes]) @ beyond**2) - 1 / 3
    return [nodes[0] - excess / (1 - (1 - shares[0]) ** 2), *nodes[1:]]


def segment_middle(site: Site, segments: int) -> float:
    """Return where NEURON has the site in a section of `segments`: at the middle of the one that holds it."""
    return (site.segment(segments) + 0.5) / segments


def check_segments(total: int) -> None:
    """Refuse a mesh that would not fit in memory."""
    if total > MAX_SEGMENTS:
        raise InputError(f"{total:,} segments exceed the limit of {MAX_SEGMENTS:,}; raise the segment length")


def check_neuron_mesh(network: Network, segment_length: float) -> None:
    """Refuse a mesh that NEURON cannot hold. Its hoc would go on with one segment in place of too many."""
    counts = [section.segments(segment_length) for cell in network.cells for section in cell.sections]
    check_segments(sum(counts))
    if max(counts) > _MAX_NSEG:
        raise InputError(f"NEURON allows {_MAX_NSEG} segments a section, not {max(counts)}; raise the segment length")
