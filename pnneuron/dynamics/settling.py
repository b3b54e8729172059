"""Run a network until it shows its rhythm. `stretches` is the one loop; the rest ask more or less of what it finds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pnneuron.analysis.chirp import BASELINE_CYCLES, ChirpResponse, Locking, chirp_response, lucas_locking
from pnneuron.analysis.cycles import cycle_mean, period_cv
from pnneuron.analysis.locking import gated
from pnneuron.analysis.rhythm import PASSED_ON_MV, Rhythm, rhythm
from pnneuron.analysis.spikes import SMALLEST_MV
from pnneuron.analysis.trains import REPEATS, rate_of, spikes_per_burst
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, check_number, collected_warnings
from pnneuron.model import Cell, Network, Result, Site, Synapse
from pnneuron.model.fields import Cells
from pnneuron.model.network import as_network

# A potential that moves by less is at rest. Where every oscillation counts, as near a Hopf point, it is the least one.
REST_MV = 0.05
WATCH_MS = 20.0
# A silent cell's threshold stays this far above its ripple.
_CLEAR_MV = 10.0
# Five cycles of the slowest rhythm that is looked for, and the time after which a rhythm counts as unsettled.
_LONGEST_WATCH_MS, _LONGEST_MS = 1100.0, 20_000.0
_CYCLES, _LONGEST_WAIT, _TOLERANCE = 5, 32, 1e-3
_MAX_SAMPLES, _COARSEST_STEP_MS = 4_000_000, 0.05
# At the default, CVode's own error would hide how slowly a rhythm settles near a bifurcation.
_ATOL = 1e-6
# A protocol chooses its own thresholds and durations, so warnings about those would mislead.
_MISLEADING = ("threshold", "duration")
# For a periodic state: the least first wait, the cycles to watch, the stretches to try, and the hopeless ones to bear.
_FIRST_MS, _PERIODIC_CYCLES, _ROUNDS, _PATIENCE = 100.0, 30, 6, 3
# A cycle that is too small for a spike, as near a Hopf point, has a phase all the same.
_PERIODIC_MV = 1.0
# For stimulation: the least baseline, and the cycles to run before and after a stimulus.
_BASELINE_MS, _LEAD_CYCLES, _FOLLOWED_CYCLES = 45.0, 4, 20


class Stretch(NamedTuple):
    """A recorded run with its final state, its rhythm, and the ms that have gone by in all.

    It is `settled` if the cells rest, or if no frequency or amplitude is 0.1% from that of the stretch before.
    """

    result: Result
    rhythm: Rhythm
    elapsed: float
    settled: bool = False

    @property
    def at_rest(self) -> bool:
        """Whether no potential moves."""
        return bool(np.ptp(self.result.traces, axis=1).max() <= REST_MV)

    @property
    def amplitudes(self) -> np.ndarray:
        """The height of each cell's spike, mV; 0 unless it fires."""
        return np.nan_to_num(self.rhythm.shapes.get("amplitude_mv", np.zeros(len(self.result.spikes))))

    def thresholds(self) -> np.ndarray:
        """Return a level half way up each cell's spike, or for a silent one out of reach of its ripple."""
        low, high = self.result.traces.min(axis=1), self.result.traces.max(axis=1)
        network = self.result.network
        levels = np.where(self.rhythm.firing, (low + high) / 2, np.maximum(network.thresholds, high + _CLEAR_MV))
        return _sparing_sources(network, levels)


def _sparing_sources(network: Network, levels: np.ndarray) -> np.ndarray:
    """Keep the threshold of a cell that drives synapses, since it is part of the model."""
    return np.where(np.isin(range(len(network)), network.targets.sources), network.thresholds, levels)


def watch(
    network: Network, solver: Solver, cycles: float = _CYCLES, *, smallest: float = SMALLEST_MV, step: float = 0.01
) -> Stretch:
    """Record a network for its duration, and then longer, until it has shown `cycles` cycles or that it has none."""
    elapsed, length = 0.0, network.duration
    while True:
        spacing = max(step, min(length * len(network) / _MAX_SAMPLES, _COARSEST_STEP_MS))
        with collected_warnings("first", ignore=_MISLEADING):
            result = simulate(network, solver, duration=length, record=True, record_step=spacing, keep_state=True)
        elapsed += length
        with collected_warnings():
            found = Stretch(result, rhythm(result, smallest=smallest), elapsed)
        if frequency := found.rhythm.frequency:
            if length * frequency >= 1000 * cycles:
                return found
            length = 1000 * (cycles + 1) / frequency
        elif found.at_rest or length >= _LONGEST_WATCH_MS:
            return found
        else:
            length = min(4 * length, _LONGEST_WATCH_MS)
        if elapsed >= _LONGEST_MS:
            return found
        network = result.continuation()


def stretches(
    network: Network,
    solver: Solver,
    length: float = WATCH_MS,
    cycles: float = _CYCLES,
    *,
    smallest: float = SMALLEST_MV,
    step: float = 0.01,
    progress: bool = False,
) -> Iterator[Stretch]:
    """Run a network for its duration, `watch` it for `length` ms or more, and so on with waits that double."""
    wait, longest = network.duration, _LONGEST_WAIT * network.duration
    elapsed, before = 0.0, np.inf
    while True:
        with collected_warnings("first", ignore=_MISLEADING):
            start = simulate(network, solver, duration=wait, keep_state=True, progress=progress)
        found = watch(start.continuation(duration=length), solver, cycles, smallest=smallest, step=step)
        elapsed, measures = elapsed + wait + found.elapsed, np.r_[found.rhythm.frequencies, found.amplitudes]
        alike = np.allclose(measures, before, rtol=_TOLERANCE, atol=0)
        yield found._replace(elapsed=elapsed, settled=bool(alike and (found.rhythm.frequency or found.at_rest)))
        if found.rhythm.frequency:
            length = found.result.duration
        # With thresholds that the spikes cross, the engine can tell whether its step is too coarse for them.
        levels = np.where(found.amplitudes >= SMALLEST_MV, found.thresholds(), network.thresholds)
        network = found.result.continuation(threshold=levels.tolist(), spike_time="crossing")
        wait, before = min(2 * wait, longest), measures  # type: ignore[assignment]


def tightened(solver: Solver) -> Solver:
    """Return the solver that `until_settled` uses: CVode gets a tighter tolerance, unless one was chosen."""
    at_default_tolerance = solver.engine == "neuron" and solver.dt is None and solver.atol is None
    return solver.replace(atol=_ATOL) if at_default_tolerance else solver


@collected_warnings("first")
def until_settled(network: Network, solver: Solver, *, smallest: float = SMALLEST_MV, step: float = 0.01) -> Stretch:
    """Return the first stretch that is settled or, after 20 s, one that is not. The network's duration is ignored."""
    found = stretches(network.replace(duration=WATCH_MS), tightened(solver), smallest=smallest, step=step)
    return next(stretch for stretch in found if stretch.settled or stretch.elapsed >= _LONGEST_MS)


class Steady(NamedTuple):
    """A network that starts in its rhythm of `period` ms, in which each cell of `firing` has `spikes` spikes."""

    network: Network
    period: float
    spikes: int
    firing: np.ndarray


def named(network: Network, cells: Sequence[int] | np.ndarray) -> str:
    """Name the first of some cells, and count the others."""
    if len(network) == 1:
        return f"the cell {network.cells[0].name!r}"
    cell = int(cells[0])
    name = f"{network.names[cell]!r}, " if network.names else ""
    others = f", like {len(cells) - 1} more," if len(cells) > 1 else ""
    return f"cell {cell} ({name}{network.populations[cell]}){others}"


def periodic_states(network: Network, solver: Solver, progress: bool) -> Iterator[Steady]:
    """Yield each stretch in which all cells repeat one cycle. Raise, with the reason, once there is no hope of one."""
    start, failures = network.replace(duration=max(network.duration, _FIRST_MS), spike_time="crossing"), 0
    # The fast engine is done before a bar could be read.
    shown = progress and solver.engine != "fast"
    found = stretches(start, solver, 2 * WATCH_MS, _PERIODIC_CYCLES, smallest=_PERIODIC_MV, progress=shown)
    for left, stretch in zip(reversed(range(_ROUNDS)), found, strict=False):
        reason, lasting = _not_periodic(stretch, network)
        failures = failures + 1 if lasting else 0
        if not reason:
            firing = np.flatnonzero(stretch.rhythm.firing)
            spikes = spikes_per_burst(stretch.rhythm.spikes[firing[0]]) or 1
            period = 1000 * spikes / stretch.rhythm.frequencies[firing[0]]
            yield Steady(stretch.result.continuation(threshold=network.threshold), float(period), spikes, firing)
        elif failures >= _PATIENCE or not left:
            raise InputError(reason)


def _not_periodic(stretch: Stretch, network: Network) -> tuple[str, bool]:
    """Return why a stretch is not periodic, if it is not, and whether more time is unlikely to cure that."""
    found, when = stretch.rhythm, f"after {stretch.elapsed:,.0f} ms"
    subject, remedy = "the network does not lock: ", "; strengthen its junctions, or allow it a longer duration"
    if len(network) == 1:
        subject = remedy = ""
    active = gated(network)
    should_fire = active if active.any() else np.ones(len(network), bool)
    if len(silent := np.flatnonzero(~found.firing & should_fire)):
        low, high = stretch.result.traces[silent[0]].min(), stretch.result.traces[silent[0]].max()
        level = f"at {low:.1f}" if high - low < 0.1 else f"between {low:.1f} and {high:.1f}"
        state = f"{named(network, silent)} does not fire at {network.temperature:g} °C: {when} it stays {level} mV"
        if subject:
            return f"{subject}{state}; a phase response needs every cell with gates to fire", True
        return f"{state}, so it has no phase; check the temperature, or give it a bias current", True
    firing = np.flatnonzero(found.firing)
    rates = found.frequencies[firing]
    usual = int(np.argsort(rates)[len(rates) // 2])
    if np.ptp(rates) * stretch.result.duration > 2000:
        odd = int(np.argmax(np.abs(rates - rates[usual])))
        first, second = (f"{named(network, firing[[i]])} fires at {rates[i]:.1f} Hz" for i in (odd, usual))
        return f"{subject}{when}, {first} while {second}{remedy}", True
    train = found.spikes[firing[0]]
    intervals = np.diff(train)
    if not spikes_per_burst(train) and np.ptp(intervals) > REPEATS * intervals.mean():
        spread = f"its intervals run from {intervals.min():.4g} to {intervals.max():.4g} ms"
        return f"{subject}{when}, {named(network, firing[:1])} does not fire regularly: {spread}{remedy}", False
    return f"{subject}{when}, {found.reason}{remedy}" if found.reason else "", False


@dataclass(frozen=True)
class Trial:
    """One stimulus: the run, in which it comes at ``response.stimulus`` ms, and what it did."""

    result: Result
    response: ChirpResponse


@dataclass(frozen=True, repr=False)
class Settled:
    """A network in its settled rhythm. Made by `settle`."""

    baseline: Result
    solver: Solver
    rhythm: Locking

    @property
    def locked(self) -> bool:
        """Whether every cell fires once a cycle, at a steady phase."""
        return not self.rhythm.reason

    @property
    def frequency(self) -> float | None:
        """The median frequency of the cells that fire, Hz."""
        return None if np.isnan(self.rhythm.period) else 1000 / self.rhythm.period

    def describe(self) -> dict[str, Any]:
        """Return the rhythm, and each population's median frequency and median CV of the period."""
        summary: dict[str, Any] = {
            "locked": self.locked,
            "not_locked_because": self.rhythm.reason or None,
            "locked_cells": int(self.rhythm.locked_cells.sum()),
            "frequency_hz": self.frequency,
        }
        network, end = self.baseline.network, self.baseline.duration
        for name in dict.fromkeys(network.populations):
            trains = [self.baseline.spikes[i][-BASELINE_CYCLES - 1 :] for i in network.members(name)]
            rates = [0.0 if rate.stopped else rate.frequency for rate in (rate_of(x, end) for x in trains)]
            cvs = [period_cv(train) for train in trains if len(train) > 2]
            summary[f"{name}_frequency_hz"] = float(np.median(rates))
            summary[f"{name}_cv"] = float(np.median(cvs)) if cvs else None
        return summary

    def stimulate(
        self,
        cells: Cells,
        g_max: float = 90.0,
        *,
        phase: float | None = None,
        time: float | None = None,
        record: bool | Cells = False,
    ) -> Trial:
        """Run from the settled state with an alpha synapse on each of `cells`, for 20 cycles after it.

        Parameters
        ----------
        cells : int, str or a sequence of them
            Numbers, names or populations.
        g_max : float
            nS.
        phase : float, optional
            From 0 to 1, after the network's mean onset. Four undisturbed cycles come first.
        time : float, optional
            In place of `phase`: ms after the settled state.
        record : bool, or cells
            As in `simulate`.
        """
        period, offset, network = self.rhythm.period, self.baseline.duration, self.baseline.network
        if (phase is None) == (time is None):
            raise InputError("give the stimulus either a phase or a time")
        if np.isnan(period) or (phase is not None and not self.locked):
            raise InputError(f"the network is not locked ({self.rhythm.reason}), so it has no phase to stimulate at")
        if phase is not None:
            cycles = _LEAD_CYCLES + 1 + check_number("phase", phase, at_least=0, at_most=1)
            time = self.rhythm.centre - offset + cycles * period
        onset = check_number("time", time, at_least=0)
        targets = network.select(cells, repeats=True)
        added = [Synapse(i, onset, g_max, site=Site(network.cells[i].sections[0].name)) for i in targets]
        start = self.baseline.continuation()
        start = start.replace(synapses=(*start.synapses, *added), duration=onset + (_FOLLOWED_CYCLES + 1) * period)
        # A stimulus may silence a cell or shrink its spikes; the response counts those as skipped.
        with collected_warnings("first", ignore=_MISLEADING):
            result = simulate(start, self.solver, record=record)
        # A cell caught on its threshold at the restart could be seen crossing it twice.
        onsets = [
            np.concatenate([before - offset, after[after > (before[-1] - offset if len(before) else -1) + 1e-3]])
            for before, after in zip(self.baseline.spikes, result.spikes, strict=True)
        ]
        return Trial(result, chirp_response(onsets, onset, network.populations, end=result.duration))

    def __repr__(self) -> str:
        return f"<Settled: {f'locked at {self.frequency:.1f} Hz' if self.locked else self.rhythm.reason}>"


def mean_thresholds(result: Result, window: float = WATCH_MS) -> list[float]:
    """Return each cell's mean potential over the last ms, as Lucas et al. do, or if it is silent a level above it."""
    with collected_warnings():
        found = rhythm(result, (max(result.duration - window, 0), None))
    return _mean_levels(result, found)


def _mean_levels(result: Result, found: Rhythm) -> list[float]:
    """In an unlocked network a cell may swing widely and yet too unevenly for a rhythm. It keeps its mean too."""
    late = result.time >= found.window[0]
    levels = [
        cycle_mean(result.time[late], v) if len(train) > 1 or np.ptp(v) >= PASSED_ON_MV else v.mean() + PASSED_ON_MV
        for v, train in zip(result.traces[:, late], found.spikes, strict=True)
    ]
    return _sparing_sources(result.network, np.array(levels)).tolist()


@collected_warnings("first", ignore=_MISLEADING)
def settle(network: Cell | Network, engine: str | Solver = "neuron", *, progress: bool = False) -> Settled:
    """Run any network for its duration, then measure its rhythm over 22 cycles or more.

    From then on a spike is a crossing of the cell's mean potential, since a stimulus can shrink it below any threshold.

    Parameters
    ----------
    network : Cell or Network
    engine : {"neuron", "fast"}
    progress : bool
    """
    network = as_network(network, "settle")
    solver = Solver.of(engine)
    sample = next(stretches(network, solver, progress=progress))
    length = max(_BASELINE_MS, 1000 * (BASELINE_CYCLES + 2) / (sample.rhythm.frequency or np.inf))
    levels = _mean_levels(sample.result, sample.rhythm)
    start = sample.result.continuation(threshold=levels, spike_time="crossing", duration=length)
    baseline = simulate(start, solver, keep_state=True, progress=progress)
    # A stimulus is judged against each cell's phase, which must also hold still by the criterion of Lucas et al.
    steady = lucas_locking(baseline.spikes, baseline.duration)
    if not steady.reason:
        found = rhythm(baseline, (max(length - (BASELINE_CYCLES + 2) * steady.period, 0), None))
        steady = steady._replace(reason=found.reason, locked_cells=found.locked_cells)
    return Settled(baseline, solver, steady)
