"""The arrays that the kernel works on.

A block is up to sixteen cells of one structure, one to a lane. A node is one compartment of a block, and a
row is the sixteen values of a node, a channel or a gate. A place is ``row * LANES + lane``. An array named
``..._start`` holds the first item of each owner, and one past the last. Units are mV, ms, nA and µS.
"""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pnneuron.engines.fast import LANES

LINEAR, RECTIFYING, SIGMOID = range(3)
# The rows of a pool of receptors: its state, its kinetics, and the shares by which one step changes its state.
SYNAPSE_ROWS = 9
OPEN, RISING, RISE, DECAY, REVERSAL, MAGNESIUM, OPEN_LOST, RISING_LOST, FED = range(SYNAPSE_ROWS)
# What `Synapses.counts` counts: active rows, events delivered, spikes in flight, and spikes that found no room.
ACTIVE, DELIVERED, FLYING, LOST = range(4)
# Samples are gathered in rows and then copied out this many at a time, since the traces lie far apart in memory.
RECENT = 124
# Ends each channel's `Channels.factors`.
END = 2**32 - 1
# Added to a position in the tables, so that cutting off its fraction rounds it down.
POSITIVE = 8192
# Two limits, between which x ((x² + a) x² + b) / ((x² + c) x² + d) is TANH_GAIN × tanh x to 6e-5; then a to d.
TANH = (-5.2, 5.2, 158.92405, 1572.29472, 34.858048, 80.368834)
TANH_GAIN = 19.56806


class Cables(NamedTuple):
    """The nodes. Each block's first comes first, and every node after its parent."""

    v: np.ndarray
    residual: np.ndarray  # what rounding to float32 has taken from v, so that slow potentials do not stall
    v_ahead: np.ndarray  # extrapolated half a step ahead
    shunt: np.ndarray  # gain × C / dt + leak + damping
    gain: np.ndarray  # from the change in the mean over a step to the change at its end: 2, or less where stiff
    leak: np.ndarray
    drive: np.ndarray  # bias + leak × its reversal + `Drives.currents`
    damping: np.ndarray  # see coupling.damping
    axial: np.ndarray  # to the parent
    parent: np.ndarray
    blocks: int
    diagonal: np.ndarray  # scratch, like the next
    current: np.ndarray


class Gates(NamedTuple):
    """The gates, in groups of up to `GROUP` that share a node and a table. Group g has the rows from g × GROUP."""

    node: np.ndarray  # of each group
    size: np.ndarray
    careful: np.ndarray  # whether it keeps its residuals and shares: slow gates need the one, and noise the other
    x: np.ndarray
    residual: np.ndarray
    share: np.ndarray  # of the way to the steady state that the last step took
    power: np.ndarray
    table: np.ndarray  # entries: steady states, shares, and the slopes of both
    table_start: np.ndarray  # a row per group: the entry that position 0 would have
    low: float  # the positions that the tables cover
    high: float
    entry: np.ndarray  # scratch, like the next
    fraction: np.ndarray


class Channels(NamedTuple):
    """The channels. The first `classic` nodes have m³h and n⁴ alone, each with one group, and take a shorter path."""

    node: np.ndarray
    classic: int
    channel_start: np.ndarray
    values: np.ndarray  # two rows a channel: g_max and reversal
    first_gate: np.ndarray
    last_gate: np.ndarray  # one past it
    factors: np.ndarray  # for the channels of the other nodes in turn: each gate as often as its power, and `END`


class Reads(NamedTuple):
    """Sets of slots. A slot names, for each lane, one element of some array."""

    slot_start: np.ndarray
    first_row: np.ndarray  # of that array, from which a set's indices count
    windows: np.ndarray  # how many windows they span; 0 for a set of own or collected that is one row, as it lies
    indices: np.ndarray


class Coupling(NamedTuple):
    """Junctions, in bundles of one shape. A lane of a bundle is one compartment with up to sixteen of its partners."""

    shape: np.ndarray
    own: Reads  # a slot per bundle, in v_ahead
    partner: Reads  # likewise
    weight: np.ndarray  # a row per slot of partners: g_max, or the mean of g_min and g_max
    swing: np.ndarray  # half their difference, over TANH_GAIN
    sharpness: np.ndarray  # 1 / (2 slope), or ±1: positive where the conductance rises with the partner's potential
    flow: np.ndarray  # outward currents: zeros, a row per bundle, zeros, and for the partners a row per slot
    node: np.ndarray  # of each set of `collected`
    collected: Reads  # in flow
    tanh: np.ndarray  # TANH; read from here, its numbers stay in registers


class Synapses(NamedTuple):
    """Rows of pools of receptors, the events that are known beforehand, and the links from cells' spikes."""

    node: np.ndarray
    values: np.ndarray  # `SYNAPSE_ROWS` rows each
    blocked: np.ndarray  # whether any lane has magnesium
    step: np.ndarray  # the one for which its shares hold
    until: np.ndarray  # when it has died out
    active: np.ndarray  # the rows that have not, in order
    time: np.ndarray  # of each event, in order
    place: np.ndarray  # of each event's pool, like the next
    size: np.ndarray  # what it adds to `RISING`
    link_start: np.ndarray  # of each cell
    delay: np.ndarray  # of each link, like the next two
    link_place: np.ndarray
    link_size: np.ndarray
    due: np.ndarray  # a heap of the spikes in flight, like the next
    due_link: np.ndarray
    counts: np.ndarray  # see `ACTIVE`
    clock: np.ndarray  # the time of the values


class Driven(NamedTuple):
    """Things that follow ``offset + scale × signal``."""

    place: np.ndarray
    signal: np.ndarray
    offset: np.ndarray
    scale: np.ndarray


class Drives(NamedTuple):
    """All that waveforms drive."""

    signals: np.ndarray  # a row per step of the stretch
    currents: Driven
    undriven: np.ndarray  # `Cables.drive` at each, without any of them
    commands: Driven  # of voltage clamps. The signal after each is its lead: see drives.Stimulation
    conductance: np.ndarray  # of each voltage clamp
    inertia: np.ndarray  # C / dt at each
    parameters: Driven  # in Channels.values
    junctions: Driven  # in Coupling.weight
    g_min: np.ndarray  # of each of these; negative unless it is sigmoid


class CurrentNoise(NamedTuple):
    """Rows of Ornstein-Uhlenbeck currents, by source. A source's rows are sampled at the same times."""

    spacing: np.ndarray
    elapsed: np.ndarray
    sample: np.ndarray  # the number of the one that `values` starts with
    row_start: np.ndarray
    shared: np.ndarray  # whether any lane has a common part
    node: np.ndarray
    keys: np.ndarray  # two rows each: the cells' own, and the common ones
    kicks: np.ndarray  # likewise
    values: np.ndarray  # two rows each: consecutive samples


class ChannelNoise(NamedTuple):
    """The noisy channels. An outer mode counts the subunits that fluctuate in all gates but the channel's first."""

    node: np.ndarray
    channel: np.ndarray
    unitary: np.ndarray
    keys: np.ndarray
    outer_start: np.ndarray
    outer: np.ndarray  # a bit for each subunit, set if it fluctuates
    mode_start: np.ndarray
    modes: np.ndarray
    weights: np.ndarray  # the root of each mode's multiplicity
    variance: np.ndarray  # x (1 - x) of each gate
    kept: np.ndarray  # scratch: how much of that the step keeps
    excess: np.ndarray  # each channel's open fraction, less its mean


class Readout(NamedTuple):
    """What is read at each block's spike site, and where it goes."""

    node: np.ndarray
    history: np.ndarray  # three rows a block: now, one step ago and two steps ago
    ranges: np.ndarray  # three rows a block: the lowest, the highest, and the largest change in a step
    threshold: np.ndarray
    cell: np.ndarray
    peaks: bool
    rising: np.ndarray  # a bit for each lane
    event_cell: np.ndarray  # crossings, or for peaks every turning point
    event_time: np.ndarray
    event_value: np.ndarray
    traced: np.ndarray  # the blocks that have traces
    recent: np.ndarray  # `RECENT` rows for each of them: the samples that are not yet in the traces
    place: np.ndarray  # in recent, of each trace's first
    time: np.ndarray
    traces: np.ndarray  # a column per sample


class Taps(NamedTuple):
    """Places that are copied out after every step: a column for each, and then one for each voltage clamp."""

    v: np.ndarray
    gate: np.ndarray
    excess: np.ndarray
    values: np.ndarray


class Model(NamedTuple):
    """Everything that the kernel takes."""

    cables: Cables
    gates: Gates
    channels: Channels
    coupling: Coupling
    synapses: Synapses
    drives: Drives
    current_noise: CurrentNoise
    channel_noise: ChannelNoise
    readout: Readout
    taps: Taps


def rows(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Copy values into a flat array that starts on a cache line, so that no row straddles two."""
    aligned = zeros(values.size // LANES, dtype)
    aligned[:] = values.ravel()
    return aligned


def zeros(count: int, dtype: type = np.float32) -> np.ndarray:
    """Return `count` rows of zeros, aligned as by `rows`."""
    if not count:
        return np.zeros(0, dtype)
    spare: np.ndarray = np.zeros((count + 1) * LANES, dtype)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) % 64 // spare.itemsize
    return spare[offset : offset + count * LANES]


def numbers(values: np.ndarray | Sequence[int]) -> np.ndarray:
    """Return indices as the kernel takes them: unsigned, which spares it the test for a negative one."""
    return np.array(values, np.uint32)


def starts(counts: np.ndarray | Sequence[int]) -> np.ndarray:
    """Return where each of consecutive runs of `counts` items starts, and where the last ends."""
    found = np.zeros(len(counts) + 1, np.uint32)
    found[1:] = counts
    return np.add.accumulate(found, dtype=np.uint32)
