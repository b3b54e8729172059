"""`rhythm`: whether cells fire, how fast, with what shape of spike, and whether they are locked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pnneuron.analysis.locking import LOCKING_CYCLES, gated, is_driven, judge_locking, separate_parts
from pnneuron.analysis.spikes import SMALLEST_MV, Shape, Spikes, find_spikes, spike_shape
from pnneuron.analysis.trains import Window, as_trains, checked_window, rate_of, spikes_per_burst, warn_of_seconds
from pnneuron.display import html_table
from pnneuron.errors import InputError, check_number, warn
from pnneuron.model import Network, Result, VoltageClamp

if TYPE_CHECKING:
    import pandas as pd

# Under this, and under half of a coupled neighbour's swing, is only what the junction passes on.
PASSED_ON_MV = 15.0
# Noise with peaks this large could hide the smallest spikes.
_DOUBTFUL_MV = 8.0
_SAMPLES_PER_SPIKE = 2.0
_NO_SHAPE = Shape(*[np.nan] * len(Shape._fields))


@dataclass(frozen=True, repr=False, eq=False)
class Rhythm:
    """What `rhythm` found.

    Attributes
    ----------
    window : (float, float)
        The stretch that was examined, ms.
    spikes : tuple of arrays
        Each cell's spike times in it, ms.
    frequencies : array
        Each cell's frequency in Hz; 0 unless it is `firing`.
    locked_cells : array of bool
    reason : str
        Why the cells are not `locked`; empty if they are.
    shapes : mapping of str to array
        The last five columns of `cells`; empty without traces.
    populations, names : tuple of str
        Those of the network, if there is one.
    """

    window: Window
    spikes: tuple[np.ndarray, ...]
    frequencies: np.ndarray
    locked_cells: np.ndarray
    reason: str
    shapes: dict[str, np.ndarray]
    populations: tuple[str, ...] = ()
    names: tuple[str, ...] = ()

    @property
    def firing(self) -> np.ndarray:
        """Which cells fire at least twice, and have not stopped by the end of the window."""
        return self.frequencies > 0

    @property
    def frequency(self) -> float:
        """The median frequency of the cells that fire, Hz; 0 if none does."""
        return float(np.median(self.frequencies[self.firing])) if self.firing.any() else 0.0

    @property
    def locked(self) -> bool:
        """Whether every cell fires once a cycle throughout the window, and keeps its place in the cycle."""
        return not self.reason

    @property
    def cells(self) -> "pd.DataFrame":
        """A row per cell: ``firing``, ``frequency_hz``, ``locked`` and its number of ``spikes``.

        With traces, also ``trough_mv``, ``amplitude_mv``, ``width_ms`` at half height, and the steepest
        ``rise_mv_per_ms`` and ``fall_mv_per_ms``. These are NaN for a cell that does not fire or was not recorded.
        """
        import pandas as pd

        columns: dict[str, Any] = {"cell": range(len(self.spikes))}
        columns |= {name: labels for name, labels in (("name", self.names), ("population", self.populations)) if labels}
        columns |= {"firing": self.firing, "frequency_hz": self.frequencies, "locked": self.locked_cells}
        return pd.DataFrame(columns | {"spikes": [len(train) for train in self.spikes]} | self.shapes)

    def __repr__(self) -> str:
        firing = f"{self.firing.sum()} of {len(self.spikes)} cells fire"
        rate = f" at {self.frequency:.5g} Hz" if self.frequency else ""
        return f"<Rhythm: {firing}{rate}; {'locked' if self.locked else f'not locked: {self.reason}'}>"

    def _repr_html_(self) -> str:
        cells = self.cells
        return html_table(repr(self), list(cells), cells.itertuples(index=False))


class _Trace(NamedTuple):
    """Samples, the first at `start` ms and then one every `step`, with the spikes among them."""

    start: float
    step: float
    v: np.ndarray
    spikes: Spikes

    @property
    def times(self) -> np.ndarray:
        return self.start + self.step * self.spikes.onsets

    def within(self, window: Window) -> "_Trace":
        return self._replace(spikes=self.spikes.kept((self.times >= window[0]) & (self.times <= window[1])))


def rhythm(source: Any, window: Sequence[float | None] | None = None, *, smallest: float = SMALLEST_MV) -> Rhythm:
    """Find whether cells fire, how fast, with what shape of spike, and whether they are locked.

    Parameters
    ----------
    source : Result, Recording, sequence of Recording, or spike times
        Spikes are found in the traces, with no threshold, wherever there are traces: run with ``record=True``,
        or with probes of ``v``.
        Otherwise they are the run's own, or one array of times in ms for each cell.
    window : (float, float), optional
        The start and end in ms, either of which may be None. By default everything, the start of the run included.
    smallest : float
        The least height of a spike, mV.

    Returns
    -------
    Rhythm
        With ``frequency``, ``locked``, the ``reason`` if not, and the table ``cells``. A cell that stops within the
        window does not count as firing; one that starts within it does, but is not locked with the others.

    Examples
    --------
    >>> import pnneuron as pn
    >>> result = pn.simulate(pn.Network([pn.ilies.PACEMAKER]), "fast", record=True)
    >>> round(pn.rhythm(result, window=(50, 100)).frequency)
    783
    """
    smallest, network, calibrated = check_number("smallest", smallest, above=0), None, True
    traces: dict[int, _Trace] = {}
    if isinstance(source, Result):
        network, span = source.network, checked_window(window, (0.0, source.duration))
        trains, traces = _of_result(source, span, smallest)
    elif recordings := _recordings(source):
        span, traces = _of_recordings(recordings, window, smallest)
        trains = [trace.times for trace in traces.values()]
        calibrated = all(recording.calibrated for recording in recordings)
    else:
        trains = as_trains(source)
        span = _span_of_trains(trains, checked_window(window))
    _warn_of_window(trains, span)
    trains = [train[(train >= span[0]) & (train <= span[1])] for train in trains]
    rates = [rate_of(train, span[1]) for train in trains]
    frequencies = np.array([0.0 if rate.stopped else rate.frequency for rate in rates])
    if network is None:
        warn_of_seconds(frequencies.max())
    shapes = _shapes({cell: trace.within(span) for cell, trace in traces.items()}, frequencies)
    if not calibrated:
        shapes = {"width_ms": shapes["width_ms"]}
    labels = (network.populations, network.names) if network else ()
    return Rhythm(span, tuple(trains), frequencies, *_locking(trains, frequencies, span, network), shapes, *labels)


def _trace(start: float, step: float, v: np.ndarray, window: Window, smallest: float) -> _Trace:
    """Look beyond the window too, so that a spike on its edge is whole."""
    margin = window[1] - window[0]
    first, last = (max(round((time - start) / step), 0) for time in (window[0] - margin, window[1] + margin))
    v = v[first : last + 1]
    return _Trace(start + first * step, step, v, find_spikes(v, smallest))


def _recordings(source: Any) -> list[Any]:
    """Return the source as a list of `Recording`, or none. Analysis does not import the readers."""
    listed = list(source) if isinstance(source, list | tuple) else [source]
    return listed if all(hasattr(each, "voltage") and hasattr(each, "calibrated") for each in listed) else []


def _of_recordings(recordings: list[Any], window: Any, smallest: float) -> tuple[Window, dict[int, _Trace]]:
    ends = [(each.start, each.start + each.dt * (len(each.voltage) - 1)) for each in recordings]
    common = max(start for start, _ in ends), min(end for _, end in ends)
    if common[0] >= common[1]:
        raise InputError("these recordings have no time in common; pass each by itself")
    span, traces = checked_window(window, common), {}
    for cell, each in enumerate(recordings):
        if len(each.sweeps) > 1:
            warn("sweeps", f"{each.source} is an average, in which spikes that do not coincide shrink; read one sweep")
        # On an unknown scale, only their form tells spikes from ripple.
        least = smallest if each.calibrated else max(float(np.ptp(each.voltage)) / 1000, np.finfo(float).tiny)
        traces[cell] = _trace(each.start, each.dt, each.voltage, span, least)
    if all(each.calibrated for each in recordings):
        _warn_of_noise(traces)
    return span, traces


def _span_of_trains(trains: list[np.ndarray], window: Window) -> Window:
    """Plain spike times were watched from the first of them to the last, unless the window says otherwise."""
    times = np.concatenate(trains) if any(map(len, trains)) else np.zeros(1)
    start = window[0] if np.isfinite(window[0]) else min(times.min(), window[1])
    return float(start), float(window[1] if np.isfinite(window[1]) else max(times.max(), start))


def _of_result(result: Result, window: Window, smallest: float) -> tuple[list[np.ndarray], dict[int, _Trace]]:
    """Return each cell's spike times, and the traces that show them."""
    network, time = result.network, result.time
    active, traces = gated(network), {}
    signals = zip(result.probes, result.signals, strict=False)
    probed = [(network.select_one(probe.cell), v) for probe, v in signals if probe.variable == "v"]
    potentials = dict(reversed(probed)) | dict(zip(result.recorded, result.traces, strict=True))
    if len(time) > 2:
        for cell, v in potentials.items():
            traces[cell] = _trace(time[0], time[1] - time[0], v, window, smallest if active[cell] else np.inf)
    traces = {cell: _beyond_junctions(network, cell, traces) for cell in traces}
    trains, coarse = list(result.spikes), []
    for cell, trace in list(traces.items()):
        first, last = trace.start, trace.start + trace.step * (len(trace.v) - 1)
        crossed = trains[cell][(trains[cell] >= first) & (trains[cell] <= last)]
        surplus = len(crossed) - len(trace.times)
        if surplus > 2 and _is_coarse(trace, crossed):
            coarse.append(cell)
            del traces[cell]
        # The engine times its spikes better than samples can, and sees those that the trace's ends cut.
        elif not (len(trace.times) and 0 <= surplus <= 2):
            trains[cell] = trace.times
    if coarse:
        warn("sampling", f"the trace of cell {coarse[0]} misses spikes, so it has no shape; lower `record_step`")
    if len(traces) < len(network):
        for missed in (warning for warning in result.warnings if warning.kind == "threshold"):
            warn("threshold", f"{missed}; or pass `record=True`, and rhythm needs no threshold")
    _warn_of_noise(traces)
    _warn_of_drive(result, traces)
    return trains, traces


def _is_coarse(trace: _Trace, crossed: np.ndarray) -> bool:
    """Tell whether samples can have missed spikes. If not, the surplus is noise that crossed the threshold."""
    if len(trace.times):
        return bool(np.median(trace.spikes.widths) < _SAMPLES_PER_SPIKE)
    return bool(np.median(np.diff(crossed)) < 4 * trace.step and np.diff(crossed).std() < 0.2 * np.diff(crossed).mean())


def least_spike(neighbours: np.ndarray | float) -> np.ndarray:
    """Return the swing in mV up to which a cell may only echo coupled cells whose largest swing is `neighbours`."""
    return np.minimum(np.divide(neighbours, 2), PASSED_ON_MV)


def _beyond_junctions(network: Network, cell: int, traces: dict[int, _Trace]) -> _Trace:
    """Leave out the small swings that come with a neighbour's large ones."""
    trace = traces[cell]
    if not (trace.spikes.sizes < PASSED_ON_MV).any():
        return trace
    edges = np.flatnonzero((network.edge_array == cell).any(axis=1)).tolist()
    coupled = {other for i in edges if network.junctions[i].g_max for other in network.edges[i]} - {cell}
    largest = np.zeros(len(trace.times))
    for other in (traces[i] for i in coupled if i in traces and len(traces[i].times) > 1):
        period = np.median(np.diff(other.times))
        nearest = np.minimum(np.searchsorted(other.times, trace.times - period / 2), len(other.times) - 1)
        together = np.abs(other.times[nearest] - trace.times) <= period
        largest = np.maximum(largest, np.where(together, other.spikes.sizes[nearest], 0))
    return trace._replace(spikes=trace.spikes.kept(trace.spikes.sizes >= least_spike(largest)))


def _warn_of_noise(traces: dict[int, _Trace]) -> None:
    for cell, trace in traces.items():
        if trace.spikes.fluctuation >= _DOUBTFUL_MV:
            size = f"cell {cell} has peaks of about {trace.spikes.fluctuation:.0f} mV that vary in size and timing"
            warn("noise", f"{size}, and were taken for noise; if some are spikes, pass their times")
            return


def _warn_of_drive(result: Result, traces: dict[int, _Trace]) -> None:
    network = result.network
    clamped = {x.clamp.cell for x in network.targets.electrodes if isinstance(x.clamp, VoltageClamp)}
    for cell, trace in traces.items():
        if cell in clamped and len(trace.times) > 1:
            warn("threshold", f"cell {cell} is under voltage clamp, so its spikes may be the command")
            return
        small = len(trace.times) > 1 and np.median(trace.spikes.sizes) < PASSED_ON_MV
        if small and len(result.spikes[cell]) < len(trace.times) / 2 and (network.synapses or is_driven(network)):
            size = f"the swings of {np.median(trace.spikes.sizes):.0f} mV in cell {cell} were taken for spikes"
            warn("threshold", f"{size}, but may be its answer to a stimulus; if so, raise `smallest`")
            return


def _warn_of_window(trains: list[np.ndarray], window: Window) -> None:
    """Warn if a window falls between the spikes of a cell that goes on firing."""
    for cell, train in enumerate(trains):
        first, last = np.searchsorted(train, window)
        if last - first < 2 < len(train):
            period = float(np.median(np.diff(train)))
            gap = np.abs(train[max(first - 1, 0) : last + 1, None] - window).min()
            if window[1] - window[0] < 2 * period and gap < period:
                warn(
                    "duration",
                    f"cell {cell} fires every {period:.3g} ms, so the window holds under two of its spikes and it "
                    "counts as silent; lengthen the window",
                )
                return


def _shapes(traces: dict[int, _Trace], frequencies: np.ndarray) -> dict[str, np.ndarray]:
    if not traces:
        return {}
    shapes, coarse = [_NO_SHAPE] * len(frequencies), []
    for cell, trace in traces.items():
        if frequencies[cell] and len(trace.times) > 1:
            shapes[cell] = spike_shape(trace.v, trace.step, trace.spikes)
            if shapes[cell].width_ms < _SAMPLES_PER_SPIKE * trace.step:
                coarse.append(cell)
    if coarse:
        warn("sampling", f"a spike of cell {coarse[0]} spans under two samples, so its shape is rough; sample faster")
    return dict(zip(Shape._fields, np.array(shapes).T, strict=True))


def _locking(
    trains: list[np.ndarray], frequencies: np.ndarray, window: Window, network: Network | None
) -> tuple[np.ndarray, str]:
    """Return the cells that are locked, and why not all are. A cell without gates is only a load."""
    locked = np.zeros(len(trains), bool)
    wanted = gated(network) if network and gated(network).any() else np.ones(len(trains), bool)
    firing = np.flatnonzero(wanted & (frequencies > 0))
    reasons = _silence(trains, np.flatnonzero(wanted & (frequencies == 0)))
    if not len(firing):
        return locked, reasons[0]
    cycles = [trains[i] for i in firing]
    if burst := spikes_per_burst(sorted(cycles, key=len)[len(cycles) // 2]):
        cycles = [train[(np.argmax(np.diff(train[: burst + 1])) + 1) % burst :: burst] for train in cycles]
    found = judge_locking(cycles, window[1], len(trains))
    locked[firing] = found.locked_cells
    if found.reason:
        reasons.append(found.reason)
    elif network and not is_driven(network) and len(parts := separate_parts(network, window)) > 1:
        locked[:] = False
        reasons.append(f"no junction joins its {len(parts)} parts, such as those of cells {parts[0]} and {parts[1]}")
    elif len(firing) > 1 and not reasons and found.times.shape[1] < LOCKING_CYCLES:
        warn("duration", f"the cells keep in step, but under {LOCKING_CYCLES} cycles say little; lengthen the window")
    return locked, "; ".join(reasons)


def _silence(trains: list[np.ndarray], silent: np.ndarray) -> list[str]:
    """Say in a sentence, if any, which cells do not fire."""
    if not len(silent):
        return []
    stopped = [cell for cell in silent if len(trains[cell]) > 1]
    when = f", cell {stopped[0]} having stopped at {trains[stopped[0]][-1]:.4g} ms" if stopped else ""
    if len(silent) == len(trains):
        return [f"no cell fires{when}"]
    return [f"{len(silent)} of {len(trains)} cells do not fire{when}"]
