"""The paper's preliminary run, which sets the start potential, the threshold and the duration."""

import contextlib
import hashlib
import json
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pnneuron.analysis.cycles import crossings
from pnneuron.analysis.rhythm import rhythm
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, WorkError, collected_warnings
from pnneuron.io.models import to_bytes
from pnneuron.io.output import OutputFolder
from pnneuron.model import Cell, Junction, Network
from pnneuron.paths import cache_dir

_SOLVERS = {"neuron": Solver("neuron", atol=1e-5), "fast": Solver("fast", dt=0.001)}
_PERIODS = 100
# A threshold stays this far above cells that are silent.
_CLEAR_MV = 10.0
# Cells too slow to fire a few times in the paper's run get a longer one.
_PAPER_MS, _LONGEST_MS, _FEWEST_SPIKES = 100.0, 1000.0, 4


class Calibration(NamedTuple):
    """The fields of a `Network` that the calibration run sets, in mV and ms."""

    v_init: float
    threshold: float
    duration: float
    relay_threshold: float  # the same, unless the two cells' spikes have little in common


@lru_cache(maxsize=1024)
def calibrate(pacemaker: Cell, relay: Cell, junction: Junction, temperature: float, engine: str) -> Calibration:
    """Run one pacemaker driving one relay for 100 ms, unless the per-user cache has the answer."""
    pair = Network((pacemaker, relay), ((0, 1),), (junction,), temperature=temperature, duration=_PAPER_MS, v_init=-60)
    solver = _SOLVERS[Solver(engine).engine]
    key = hashlib.sha256(to_bytes(pair) + json.dumps(solver.describe()).encode()).hexdigest()[:24]
    path = cache_dir() / "calibrations" / f"{key}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return Calibration(*map(float, json.loads(path.read_text("utf-8"))))
    try:
        # What is doubtful about these cells is said when their network runs.
        with collected_warnings():
            calibration = _measure(pair, solver)
    except WorkError as error:
        if solver.engine != "neuron":
            raise
        raise WorkError(
            f"{error}. This was the calibration of ilies_network, which runs on NEURON; on the fast engine only that "
            'needs a compiler and a writable cache, and calibration_engine="fast" does without both'
        ) from error
    # Without a cache it is only slower.
    with contextlib.suppress(InputError, WorkError):
        OutputFolder(path.parent, overwrite=True).write_json(path.name, calibration)
    return calibration


def _measure(pair: Network, solver: Solver) -> Calibration:
    """Apply the paper's rules to the cells that fire. It has none for silent cells, which sweeps can reach."""
    result = simulate(pair, solver, record=True, record_step=pair.duration / 100_000)
    settled = result.traces[:, result.time > pair.duration / 3]
    low, high = settled.min(axis=1), settled.max(axis=1)
    found = rhythm(result, (pair.duration / 3, None))
    firing = found.firing
    threshold = (low + high)[firing].mean() / 2 if firing.any() else high.max() + _CLEAR_MV
    # The paper's one threshold can miss the spikes of cells that are not the paper's.
    margin, levels = (high - low) / 20, np.full(2, threshold)
    if (firing & ((threshold < low + margin) | (threshold > high - margin))).any():
        levels = (low + high) / 2
    trains = [crossings(result.time, v, level) for v, level in zip(result.traces[firing], levels[firing], strict=True)]
    slow = np.array([len(train) == 1 for train in found.spikes])
    if pair.duration < _LONGEST_MS and (slow.any() or any(len(train) < _FEWEST_SPIKES for train in trains)):
        return _measure(pair.replace(duration=_LONGEST_MS), solver)
    periods = [1 / np.median(1 / np.diff(train)) for train in trains if len(train) > 1]
    duration = _PERIODS * max(periods) if periods else _PAPER_MS
    return Calibration(*(round(float(x), 4) for x in (low.mean(), levels[0], duration, levels[1])))
