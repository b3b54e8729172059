"""Fit a single-compartment cell to two recorded cycles, by differential evolution on the fast engine."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from time import sleep
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from pnneuron.analysis.spikes import SMALLEST_MV
from pnneuron.dynamics.settling import until_settled
from pnneuron.engines import Solver, prepare, simulate
from pnneuron.errors import collected_warnings
from pnneuron.fitting.targets import Target, aligned_at_peak
from pnneuron.model import Cell, Network

POPULATION = 256
# Fixed batches keep a fit the same on any number of workers.
_BATCH = 64
_HEATS, _GENERATIONS_PER_HEAT = 3, 180
_SETTLE_CYCLES = 10
_STEPS_PER_CYCLE = 300
_MAX_DT_MS = 0.01
_UNSETTLED_WEIGHT = 2.0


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
