"""Fit a single-compartment cell to two cycles of a noisy recording, by differential evolution."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import sleep
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from pnneuron.analysis.spikes import SMALLEST_MV, find_spikes
from pnneuron.dynamics.settling import until_settled
from pnneuron.engines import Solver, prepare, simulate
from pnneuron.errors import InputError, collected_warnings
from pnneuron.model import Cell, Network

_MIN_SAMPLES_PER_CYCLE = 8
# Samples searched at a time. Ten minutes at once would take gigabytes, and only two cycles are needed.
_WINDOW = 1 << 18
POPULATION = 256
# Fixed batches keep a fit the same on any number of workers.
_BATCH = 64
_HEATS, _GENERATIONS_PER_HEAT = 3, 180
_SETTLE_CYCLES = 10
_STEPS_PER_CYCLE = 300
_MAX_DT_MS = 0.01
_UNSETTLED_WEIGHT = 2.0


class Target(NamedTuple):
    """Two cycles of a recording. Time is in ms from the peak that begins them."""

    time: np.ndarray
    v: np.ndarray
    period: float
    start: float


def _period(v: np.ndarray) -> int:
    """Return the samples per cycle."""
    onsets = find_spikes(v).onsets
    if len(onsets) < 2:
        raise InputError("the trace has no rhythm: it does not repeat itself; choose a sweep in which the cell fires")
    period = round(np.median(np.diff(onsets)))
    if period < _MIN_SAMPLES_PER_CYCLE:
        raise InputError(f"the trace has only {period} samples a cycle; a fit needs {_MIN_SAMPLES_PER_CYCLE}")
    return period


def find_peaks(v: np.ndarray) -> np.ndarray:
    """Return the sample of each spike's peak, found on a copy smoothed over a twelfth of a cycle."""
    period = _period(v)
    width = period // 24 * 2 + 1
    smooth = scipy.signal.savgol_filter(v, width, 2) if width > 3 else v
    low, high = np.percentile(smooth, [1, 99.5])
    peaks = scipy.signal.find_peaks(smooth, distance=max(1, 0.6 * period), prominence=(high - low) / 2)[0]
    if len(peaks) < 3:
        raise InputError(f"the trace has {len(peaks)} whole spikes; a fit needs three, which enclose two cycles")
    return peaks


def _first_peaks(v: np.ndarray) -> np.ndarray:
    """Return the peaks in the first window that has a rhythm, trying quiet ones, which may hold only hum, last."""
    if len(v) < 2 * _WINDOW:
        return find_peaks(v)
    windows = np.array_split(v, len(v) // _WINDOW)
    starts, spreads = np.cumsum([0, *map(len, windows)]), np.array([window.std() for window in windows])
    errors = []
    for i in np.argsort(spreads < spreads.max() / 2, kind="stable"):
        try:
            return starts[i] + find_peaks(windows[i])
        except InputError as error:
            errors.append(str(error))
    raise InputError(errors[0])


def two_cycles(sweeps: Sequence[np.ndarray], dt: float) -> Target:
    """Cut two cycles from the third peak (or the last two), and average them if there are several sweeps."""
    cuts = []
    for v in sweeps:
        peaks = _first_peaks(v)[:5][-3:]
        if abs(np.log(np.divide(*np.diff(peaks)))) > 0.2:
            raise InputError("the trace has no steady rhythm: two successive cycles differ by more than 20%")
        cuts.append((peaks[0], v[peaks[0] : peaks[2] + 1]))
    lengths = [len(cut) for _, cut in cuts]
    if max(lengths) > 1.05 * min(lengths) + 1:
        raise InputError("the sweeps differ in frequency by more than 5%, so their average is no spike; pick a `sweep`")
    v = np.mean([cut[: min(lengths)] for _, cut in cuts], axis=0)
    return Target(np.arange(len(v)) * dt, v, (float(np.mean(lengths)) - 1) * dt / 2, cuts[0][0] * dt)


def aligned_at_peak(time: np.ndarray, v: np.ndarray, target: Target) -> np.ndarray:
    """Resample noise-free traces (rows) at the target's times, from their highest point that leaves room."""
    step, rows = time[1] - time[0], np.arange(len(v))[:, None]
    room = len(time) - int(target.time[-1] / step) - 3
    inner = v[:, 1:room]
    summits = np.where((inner >= v[:, : room - 1]) & (inner >= v[:, 2 : room + 1]), inner, -np.inf)
    top = summits.argmax(axis=1)[:, None] + 1
    before, peak, after = (v[rows, top + i] for i in (-1, 0, 1))
    offset = np.clip((after - before) / 2 / np.maximum(2 * peak - before - after, 1e-12), -0.5, 0.5)
    position = top + offset + target.time / step
    whole = position.astype(int)
    return v[rows, whole] + (position - whole) * (v[rows, whole + 1] - v[rows, whole])


@dataclass(frozen=True)
class Problem:
    """A target, the bounds of each parameter, and the function that makes a cell of their values."""

    target: Target
    bounds: Mapping[str, tuple[float, float]]
    make_cell: Callable[[Mapping[str, float]], Cell]

    def values(self, unit: np.ndarray) -> dict[str, float]:
        """Map a point of the unit cube to parameters."""
        low, high = np.array(list(self.bounds.values())).T
        return dict(zip(self.bounds, (low + unit * (high - low)).tolist(), strict=True))

    def _run(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        period = self.target.period
        dt = min(period / _STEPS_PER_CYCLE, _MAX_DT_MS)
        cells = tuple(self.make_cell(self.values(point)) for point in points)
        network = Network(cells, duration=(_SETTLE_CYCLES + 5) * period)
        with collected_warnings():  # most candidates are silent or absurd, and none is a result
            result = simulate(network, "fast", dt=dt, record=True, record_step=period / 100)
        return result.time, result.traces

    def errors(self, points: np.ndarray) -> np.ndarray:
        """Return each candidate's RMS error, plus a penalty for a rhythm that is still changing."""
        time, v = self._run(points)
        late = time >= _SETTLE_CYCLES * self.target.period
        early = ~late & (time >= _SETTLE_CYCLES / 2 * self.target.period)
        error = np.sqrt(np.mean((aligned_at_peak(time[late], v[:, late], self.target) - self.target.v) ** 2, axis=1))
        return error + _UNSETTLED_WEIGHT * np.abs(np.ptp(v[:, late], axis=1) - np.ptp(v[:, early], axis=1))

    def troughs(self, points: np.ndarray) -> np.ndarray:
        """Return the lowest potential of each candidate that oscillates, mV."""
        time, v = self._run(points)
        v = v[:, time >= _SETTLE_CYCLES * self.target.period]
        return v.min(axis=1)[np.ptp(v, axis=1) > SMALLEST_MV]


Mapper = Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray], np.ndarray]


@contextmanager
def batched(workers: int) -> Iterator[Mapper]:
    """Yield a function that applies another to batches of points, on `workers` processes."""
    prepare("fast")
    pool: Any = None
    if workers > 1:
        from loky import ProcessPoolExecutor

        pool = ProcessPoolExecutor(min(workers, POPULATION // _BATCH), initializer=_follow_parent)

    def apply(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        batches = np.split(points, range(_BATCH, len(points), _BATCH))
        return np.concatenate(list((pool.map if pool else map)(function, batches)))

    try:
        yield apply
    finally:
        if pool:
            pool.shutdown(kill_workers=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def sample(problem: Problem, count: int, seed: Any) -> np.ndarray:
    """Spread `count` points over the unit cube of the parameters."""
    return qmc.LatinHypercube(len(problem.bounds), seed=np.random.default_rng(seed)).random(count)


def search(
    problem: Problem, apply: Mapper, seed: Any, generations: int, report: Callable[[dict[str, float], float], None]
) -> dict[str, float]:
    """Return the best parameters found. `report` hears of the best so far, and its error, each generation.

    A population can settle on a poor kind of spike. So up to three run as heats, and the best one goes on.
    """
    rng = np.random.default_rng(seed)

    def evolve(population: np.ndarray, count: int) -> Any:
        return differential_evolution(
            lambda columns: apply(problem.errors, columns.T),
            [(0, 1)] * len(problem.bounds),
            strategy="currenttobest1bin",
            init=population,
            maxiter=count,
            mutation=(0.2, 0.7),
            recombination=0.95,
            tol=0,
            seed=rng,
            callback=lambda intermediate_result: report(problem.values(intermediate_result.x), intermediate_result.fun),
            polish=False,
            updating="deferred",
            vectorized=True,
        )

    heats = min(max(generations // _GENERATIONS_PER_HEAT, 1), _HEATS)
    length = generations * 3 // 4 // heats
    best = min((evolve(sample(problem, POPULATION, rng), length) for _ in range(heats)), key=lambda heat: heat.fun)
    return problem.values(evolve(best.population, generations - heats * length).x)


class Check(NamedTuple):
    """A cell's settled rhythm on NEURON, at the target's times."""

    v: np.ndarray
    rms_mv: float
    frequency_hz: float
    settled: bool


def check_on_neuron(cell: Cell, target: Target) -> Check:
    """Run the cell on NEURON until its rhythm has settled, and compare that with the target."""
    with collected_warnings():  # about thresholds and durations, which the comparison does not use
        found = until_settled(Network((cell,)), Solver("neuron"))
        network = found.result.continuation(duration=5 * target.period)
        result = simulate(network, atol=1e-6, record=True, record_step=target.period / 2000)
    v = aligned_at_peak(result.time, result.traces, target)[0]
    return Check(v, float(np.sqrt(np.mean((v - target.v) ** 2))), found.rhythm.frequency, found.settled)
