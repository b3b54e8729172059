"""Whether cells keep in step, however noisy each one's intervals are, and whether anything could keep them so."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pnneuron.analysis.trains import Window, as_trains
from pnneuron.errors import check_number
from pnneuron.model import CurrentNoise, Network

_MIN_SPIKES, LOCKING_CYCLES = 4, 6
_SLIP_CYCLES = 0.5
# A lag that stays within this is held, unless it moves by the second along a straight line, with no sign of stopping.
_HELD_CYCLES, _CREEP_CYCLES, _STRAIGHT = 0.02, 0.002, 0.004
# The variance of a lag over that of its steps, per cycle watched. It tends to 0 for a cell that is pulled back. For a
# free random walk its median is 0.12 and it hardly ever passes 2, as that of a cell with its own frequency does.
_DRIFTING, _FREE_CELL, _FREE_NETWORK = 2.0, 0.3, 0.06
# In a shorter run, a lag that is pulled back slowly looks like a random walk.
_CYCLES_TO_SEE_DIFFUSION = 500


class PhaseLocking(NamedTuple):
    """What `phase_locking` found.

    Attributes
    ----------
    locked_cells : array of bool
    reason : str
        Why the cells count as not locked; empty if they are.
    times : array
        A row per cell and a column per cycle. NaN for a cell that does not fire once a cycle.
    """

    locked_cells: np.ndarray
    reason: str
    times: np.ndarray

    @property
    def locked(self) -> bool:
        """Whether every cell fires once a cycle and keeps its place in it."""
        return not self.reason

    def __bool__(self) -> bool:
        return self.locked

    def __repr__(self) -> str:
        cells, cycles = self.times.shape
        return f"<PhaseLocking of {cells} cells over {cycles} cycles: {self.reason or 'locked'}>"


def phase_locking(spikes: Sequence[ArrayLike], start: float = 0.0, end: float | None = None) -> PhaseLocking:
    """Test whether every cell fires once a cycle and keeps its place in it. Unlike a span of 1 Hz, this bears noise.

    A cell is not locked if it skips or adds a spike, slips by half a cycle, or drifts steadily against the others.
    From 500 cycles on, cells whose lags wander like free random walks are not locked either.

    Parameters
    ----------
    spikes : sequence of arrays
        Each cell's spike times, such as ``result.spikes``. `rhythm` applies this test to a run or a recording.
    start, end : float, optional
        The stretch to examine. Leave out the time that the network takes to settle. With an `end`, the cells must
        fire up to it.

    Returns
    -------
    PhaseLocking
        With ``locked``, ``reason``, ``locked_cells``, and the spike ``times`` by cell and cycle.
    """
    check_number("start", start)
    last = np.inf if end is None else check_number("end", end, above=start)
    trains = [train[(train >= start) & (train <= last)] for train in as_trains(spikes)]
    return judge_locking(trains, end, len(trains))


def judge_locking(trains: Sequence[np.ndarray], end: float | None, total: int) -> PhaseLocking:
    """Do what `phase_locking` does, on checked trains. Its reason counts them among `total` cells."""
    firing = sorted((train for train in trains if len(train) >= _MIN_SPIKES), key=len)
    if not firing:
        nobody = np.zeros(len(trains), bool)
        return PhaseLocking(nobody, f"no cell fires {_MIN_SPIKES} times", np.empty((len(trains), 0)))
    typical = firing[len(firing) // 2]
    period = float(np.median(np.diff(typical)))
    finish = max(train[-1] for train in firing) if end is None else end
    times = np.array([_by_cycle(train, typical[1:-1], period, finish) for train in trains])
    once = ~np.isnan(times[:, 0])
    held = once.copy()
    held[once] = _held(times[once] / period)
    faults = ((~once, "do not fire once a cycle"), (once & ~held, "drift against the others"))
    reason = "; ".join(f"{cells.sum()} of {total} cells {fault}" for cells, fault in faults if cells.any())
    return PhaseLocking(held, reason, times)


def _by_cycle(train: np.ndarray, cycles: np.ndarray, period: float, end: float) -> np.ndarray:
    """Return the cell's spike in each of the `cycles`, or NaNs unless it has just one in each."""
    mine = train[np.searchsorted(train, cycles[0] - period / 2) :][: len(cycles)]
    regular = len(mine) == len(cycles) and np.abs(np.diff(train) / period - 1).max() < _SLIP_CYCLES
    if regular and np.ptp(mine - cycles) < _SLIP_CYCLES * period and end - train[-1] < (1 + _SLIP_CYCLES) * period:
        return mine
    return np.full(len(cycles), np.nan)


def _held(phases: np.ndarray) -> np.ndarray:
    """Tell which rows are pulled back to their place among the others."""
    cells, cycles = phases.shape
    if cells < 2:
        return np.ones(cells, bool)
    centred = phases - phases.mean(axis=1, keepdims=True)
    # Against the median, each of two cells shows only half of their drift.
    lags = (centred - np.median(centred, axis=0)) * (2 if cells == 2 else 1)
    moves = np.ptp(lags, axis=1) > _HELD_CYCLES
    wander = np.where(moves, lags.var(axis=1), 0) / np.maximum(np.diff(lags).var(axis=1) * cycles, 1e-30)
    limit = _DRIFTING
    if cycles >= _CYCLES_TO_SEE_DIFFUSION:
        limit = _FREE_NETWORK if np.median(wander) > _FREE_NETWORK else _FREE_CELL
    return (wander <= limit) & ~_creeping(lags)


def _creeping(lags: np.ndarray) -> np.ndarray:
    """Tell which rows move along a straight line, as the lag of a noiseless cell with its own frequency does."""
    if lags.shape[1] < LOCKING_CYCLES:
        return np.zeros(len(lags), bool)
    ramp = np.linspace(-0.5, 0.5, lags.shape[1])
    moved = lags @ ramp / (ramp @ ramp)
    scatter = (lags - moved[:, None] * ramp).std(axis=1)
    return (np.abs(moved) > _CREEP_CYCLES) & (scatter < _STRAIGHT * np.abs(moved))


def gated(network: Network) -> np.ndarray:
    """Return which cells have gates or mechanisms. The others are only a load, and cannot fire."""
    cells, kinds = network.distinct_cells
    return np.array([any(section.gates or section.mechanisms for section in cell.sections) for cell in cells])[kinds]


def is_driven(network: Network) -> bool:
    """Tell whether cells get an input that keeps changing, which can hold them in step without any junction."""
    waveforms = [electrode.clamp.waveform for electrode in network.targets.electrodes]
    waveforms += [target.waveform for target in network.targets.scheduled]
    # A step, a ramp or one pulse sets no rhythm.
    repeating = any(np.count_nonzero(np.diff(waveform.values)) > 4 for waveform in waveforms)
    shared = any(isinstance(stimulus, CurrentNoise) and stimulus.shared for stimulus in network.stimuli)
    timed = {time for contact in network.targets.synapses for time in contact.times[-3:]}
    return repeating or shared or len(timed) > 2


def separate_parts(network: Network, window: Window | None = None) -> list[int]:
    """Return a cell of each part of a network that goes its own way: no other part acts on it, in the window.

    Like parts keep time with each other, but only by chance.
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components

    junctions, which = network.distinct_junctions
    conducts = np.array([junction.g_max > 0 for junction in junctions], bool)[which]
    mutual = np.array([junction.kind != "one-way" for junction in junctions], bool)[which]
    for scheduled in network.targets.scheduled:
        if scheduled.edge is not None:
            mean = scheduled.waveform.mean(window or (0, network.duration))[0]
            conducts[scheduled.edge] = scheduled.offset + scheduled.scale * mean > 0
    chemical = [(cell, x.cell) for x in network.targets.synapses if x.weight for cell in x.sources]
    pairs = [network.edge_array[conducts], network.edge_array[conducts & mutual, ::-1], np.reshape(chemical, (-1, 2))]
    source, target = np.vstack(pairs).astype(np.intp).T
    graph = csr_matrix((np.ones(len(source)), (source, target)), (len(network),) * 2)
    part, active = connected_components(graph, connection="strong")[1], gated(network)
    driven = part[target[(part[source] != part[target]) & np.isin(part[source], part[active])]]
    free = np.flatnonzero(active & ~np.isin(part, driven))
    return sorted(free[np.unique(part[free], return_index=True)[1]].tolist())
