"""Sort the junctions into slots, and keep them stable at the time step."""

from typing import NamedTuple

import numpy as np

from pnneuron.engines.fast import LANES, WINDOW
from pnneuron.engines.fast.arrays import (
    LINEAR,
    RECTIFYING,
    SIGMOID,
    TANH,
    TANH_GAIN,
    Coupling,
    Reads,
    numbers,
    rows,
    starts,
    zeros,
)
from pnneuron.engines.fast.kernel.reads import HAS_PERMUTE
from pnneuron.engines.fast.layout import Layout
from pnneuron.engines.sites import largest_conductances
from pnneuron.errors import InputError
from pnneuron.model import Junction

# The most that a cell's junction conductance times the step may be of its capacitance.
MAX_COUPLING = 0.5
_SHAPES = {"sigmoid": SIGMOID, "rectifying": RECTIFYING, "ohmic": LINEAR, "one-way": LINEAR}
# A compartment with more partners is spread over several lanes, so that the lanes of a bundle are about equally long.
_LONGEST = 16
_TANH = np.array(TANH, np.float32)


class Edges(NamedTuple):
    """Every junction of a layout's networks. Conductances are in µS."""

    pre_cell: np.ndarray
    post_cell: np.ndarray
    pre: np.ndarray  # a place, like the next
    post: np.ndarray
    shape: np.ndarray
    mutual: np.ndarray  # whether the pre cell feels it
    slope: np.ndarray
    g_min: np.ndarray
    g_max: np.ndarray
    g_most: np.ndarray  # over the whole run


def edges(layout: Layout) -> Edges:
    """List the junctions."""
    wired = [(n, first) for n, first in zip(layout.networks, layout.offsets, strict=False) if n.edges]
    if not wired:
        return Edges(*np.zeros((10, 0), np.intp))
    junctions: list[Junction] = []
    parts = []
    for network, first in wired:
        kinds, which = network.distinct_junctions
        parts.append((network.edge_array + first, which + len(junctions), largest_conductances(network)))
        junctions += kinds
    ends, which, most = map(np.concatenate, zip(*parts, strict=True))
    table = [(_SHAPES[j.kind], j.kind != "one-way", j.slope, j.g_min / 1000, j.g_max / 1000) for j in junctions]
    (pre, post), (shape, mutual, slope, g_min, g_max) = ends.T, np.array(table)[which].T
    at_pre = layout.places(pre, [j.pre for j in junctions], which)
    at_post = layout.places(post, [j.post for j in junctions], which)
    shape, mutual = shape.astype(np.intp), mutual.astype(np.intp)
    return Edges(pre, post, at_pre, at_post, shape, mutual, slope, g_min, g_max, most / 1000)


def damping(layout: Layout, edges: Edges, dt: float) -> np.ndarray:
    """Return the conductance that keeps each compartment's junctions stable, or refuse the step.

    Junction currents use potentials extrapolated to the middle of the step. That is stable while twice a
    compartment's junction conductance is under C / dt. Any excess is made up by a conductance between the
    extrapolated potential and the solved one, which differ only at second order.
    """
    if not len(edges.pre):
        return np.zeros(len(layout.capacitance))
    felt = np.concatenate([edges.g_most, edges.g_most * edges.mutual])
    capacitance = np.array([sum(node[0] for node in meshed.nodes) for meshed in layout.meshed])[layout.kind]
    load = np.bincount(np.concatenate([edges.post_cell, edges.pre_cell]), felt, len(capacitance)) / capacitance
    worst = int(np.argmax(load))
    if load[worst] * dt > MAX_COUPLING:
        raise InputError(
            f"the junctions of {layout.name(worst)} are too strong for the fast engine's step of {dt:.3g} ms; "
            f"use a dt of {0.95 * MAX_COUPLING / load[worst]:.2g} ms or less, or the NEURON engine"
        )
    total = np.bincount(np.concatenate([edges.post, edges.pre]), felt, len(layout.capacitance))
    # A sigmoid junction's slope conductance peaks at 1.1 g_max.
    return np.maximum(2.2 * total - layout.capacitance / dt, 0)


class Halves(NamedTuple):
    """Each evaluation of a junction: its edge, its `side` (1 for post, -1 for pre), and its place in the slots."""

    edge: np.ndarray
    side: np.ndarray
    place: np.ndarray


def bundles(edges: Edges) -> tuple[Coupling, Halves]:
    """Give each junction a slot on its post side. Its pre side collects that current, or gets a slot of its own.

    A compartment's currents are added in an order that depends on its own network alone.
    """
    if not len(edges.pre):
        none, nothing = numbers([]), Reads(numbers([0]), numbers([]), numbers([]), zeros(0, np.int32))
        empty = zeros(0)
        return Coupling(none, nothing, nothing, empty, empty, empty, empty, none, nothing, _TANH), Halves(*edges[:3])
    live = np.flatnonzero(edges.g_most > 0)
    # A cheap junction is evaluated again as fast as it is collected, and faster where permutes fetch the partners.
    twice = (edges.shape == LINEAR) | ((edges.shape == RECTIFYING) & HAS_PERMUTE)
    again = live[(edges.mutual[live] > 0) & twice[live]]
    edge, side = np.concatenate([live, again]), np.repeat([1, -1], [len(live), len(again)])
    own, partner = (np.concatenate([a[live], b[again]]) for a, b in ((edges.post, edges.pre), (edges.pre, edges.post)))
    form = edges.shape[edge] * 2 + (side < 0) * (edges.shape[edge] != LINEAR)
    column, leaders, lanes = _columns(form, own)
    partners, place = _reads(lanes[column] // LANES, lanes[column] % LANES, partner)
    partners, count = partners._replace(windows=np.maximum(partners.windows, np.uint32(1))), len(partners.first_row)
    owners, _ = _reads(lanes // LANES, lanes % LANES, own[leaders])
    shape = np.zeros(count, np.uint32)
    shape[lanes // LANES] = form[leaders] // 2
    weight, swing, sharpness = (zeros(int(partners.slot_start[-1])) for _ in range(3))
    g_min, g_max, sigmoid = edges.g_min[edge], edges.g_max[edge], edges.shape[edge] == SIGMOID
    weight[place] = np.where(sigmoid, (g_max + g_min) / 2, g_max * np.where(form // 2 == RECTIFYING, side, 1))
    swing[place], sharpness[place] = (g_max - g_min) / (2 * TANH_GAIN), np.where(sigmoid, 0.5 / edges.slope[edge], side)
    back = (edges.mutual[edge] > 0) & ~twice[edge]
    target = np.concatenate([own[leaders], partner[back]])
    source = np.concatenate([lanes + LANES, place[back] + (count + 2) * LANES])
    keys, sets = np.unique(target // LANES * 2 + (np.arange(len(target)) >= len(lanes)), return_inverse=True)
    filled = np.bincount(np.concatenate([lanes + LANES, place + (count + 2) * LANES]) // LANES)
    collected, _ = _reads(sets, target % LANES, source, keys % 2 * (count + 1), filled)
    flow = zeros(count + 2 + int(partners.slot_start[-1]) + WINDOW)
    coupling = Coupling(shape, owners, partners, weight, swing, sharpness, flow, numbers(keys // 2), collected, _TANH)
    return coupling, Halves(edge, side, place)


def _ranks(keys: np.ndarray, count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return how many items with the same key come before each, and how many have each of `count` or more."""
    order, counts = keys.argsort(kind="stable"), np.bincount(keys, minlength=count)
    rank = np.empty(len(keys), np.intp)
    rank[order] = np.arange(len(keys)) - starts(counts)[keys[order]]
    return rank, counts


def _columns(form: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each compartment's halves of one form into columns, and deal those to the lanes of bundles.

    Dealt longest first they leave the fewest slots empty, but in their compartments' own lanes they need no gathers.
    Returns each half's column, and for each column its first half and its place among the bundles' lanes.
    """
    owner = np.unique(form * (own.max(initial=0) + 1) + own, return_inverse=True)[1]
    rank, degree = _ranks(owner)
    pieces = -(-degree // _LONGEST)
    piece = rank * pieces[owner] // degree[owner]
    column = starts(pieces)[owner] + piece
    _, leaders, sizes = np.unique(column, return_index=True, return_counts=True)
    order = np.lexsort((-sizes, form[leaders]))
    rank, counts = _ranks(form[leaders][order])
    lanes = np.empty(len(order), np.intp)
    lanes[order] = starts(-(-counts // LANES))[form[leaders][order]] * LANES + rank
    keys = ((form * (piece.max(initial=0) + 1) + piece) * (own.max(initial=0) + 1) + own // LANES)[leaders]
    in_place = np.unique(keys, return_inverse=True)[1] * LANES + own[leaders] % LANES

    def reads(places: np.ndarray, more: int) -> int:
        longest = np.zeros(places.max(initial=-1) // LANES + 1, np.intp)
        np.maximum.at(longest, places // LANES, sizes)
        return int((longest + more).sum())

    return column, leaders, in_place if reads(in_place, 0) <= reads(lanes, 2) else lanes


def _reads(
    sets: np.ndarray,
    lane: np.ndarray,
    source: np.ndarray,
    first_row: np.ndarray | None = None,
    filled: np.ndarray | None = None,
) -> tuple[Reads, np.ndarray]:
    """Give each read of `source` the next free slot of its set and lane. Empty slots read the set's first row."""
    count = sets.max(initial=-1) + 1
    rank, depth = _ranks(sets * LANES + lane, count * LANES)
    slot_start = starts(depth.reshape(-1, LANES).max(axis=1))
    last_row = np.zeros(count, np.intp)
    np.maximum.at(last_row, sets, source // LANES)
    if first_row is None:
        first_row = last_row.copy()
        np.minimum.at(first_row, sets, source // LANES)
    place, index = (slot_start[sets] + rank) * LANES + lane, np.zeros(int(slot_start[-1]) * LANES, np.int32)
    index[place] = source - first_row[sets] * LANES
    whole = np.bincount(sets, (source != last_row[sets] * LANES + lane) | (rank > 0), count) == 0
    # A whole row also brings its other lanes. Where those count, all that are `filled` must be wanted.
    whole &= filled is None or np.bincount(sets, minlength=count) == filled[last_row]
    windows = np.where(whole, 0, (last_row - first_row) // WINDOW + 1)
    return Reads(
        slot_start, numbers(np.where(whole, last_row, first_row)), numbers(windows), rows(index, np.int32)
    ), place
