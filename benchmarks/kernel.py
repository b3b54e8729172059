"""The fast engine's growth with size, its share of a sweep, and the profile of a step.

python benchmarks/kernel.py
"""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numba
import numpy as np
from common import reference, timed

import pnneuron as pn
from pnneuron.engines.fast import kernel
from pnneuron.engines.fast.arrays import Model
from pnneuron.engines.fast.kernel import junctions, membrane
from pnneuron.studies.ilies.grid import GRID
from pnneuron.sweeps.store import RecordWriter
from pnneuron.sweeps.study import Record, sample_jobs


def scaling() -> None:
    for cells in (100, 300, 1000, 3000, 10_000):
        network = pn.ilies_network(cells * 4 // 5, cells // 5, 7, 7, duration=50, calibration_engine="fast")
        run = partial(pn.simulate, network, "fast")
        seconds, _ = timed(run, 3)
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{cells:6} cells: {seconds / cells * 1e6:6.0f} µs and {peak / cells / 1000:.1f} kB a cell, for 50 ms")


def sweep_share() -> None:
    spec = GRID.spec(None, "paper", {"engine": "fast"})
    jobs, advance, inside = sample_jobs(GRID.jobs(spec), 300), kernel.advance, []

    def counted(*args: object) -> object:
        seconds, result = timed(lambda: advance(*args))
        inside.append(seconds)
        return result

    counted.overloads = advance.overloads
    GRID.job(spec.settings, jobs[0])
    kernel.advance = counted
    with tempfile.TemporaryDirectory() as folder:
        writer, start = RecordWriter(Path(folder), "all", {"versions": {}}), time.process_time()
        for job in jobs:
            writer.append(Record(job, "ok", "", 0.0, GRID.job(spec.settings, job)), 1.0)
            writer.sync()
        total = time.process_time() - start
        writer.close()
    kernel.advance = advance
    print(f"{len(jobs)} jobs of the paper's grid: {1 - sum(inside) / total:.0%} of the work is outside the kernel")


@numba.njit(_nrt=False, error_model="numpy")
def repeat(m: Model, part: int, rounds: int) -> None:
    for i in range(rounds):
        if part == 1:
            membrane.locate(m.cables, m.gates)
        elif part == 2:
            junctions.flow(m.cables, m.coupling, m.drives, i)
        elif part == 3:
            junctions.collect(m.cables, m.coupling)
        elif part >= 4:
            membrane.currents(m.cables, m.gates, m.channels, 1.0)
            if part == 5:
                membrane.solve(m.cables)


def profile() -> None:
    """Time each part of a step alone, on the arrays that a run leaves, and take the least of many tries."""
    network, advance, models = reference("86-20-7-7")[0], kernel.advance, []

    def kept(model: Model, *args: object) -> object:
        models.append(model)
        return advance(model, *args)

    kept.overloads, kernel.advance = advance.overloads, kept
    pn.simulate(network, "fast")
    kernel.advance, least = advance, np.full(6, np.inf)
    for _, part in np.ndindex(300, len(least)):
        start = time.perf_counter()
        repeat(models[-1], part, 100)
        least[part] = min(least[part], time.perf_counter() - start)
    ns = np.r_[least[1:5] - least[0], least[5] - least[4]] * 1e7
    names = "finding table entries", "junction currents", "collecting them", "gates and channels", "the cables"
    print(", ".join(f"{name} {x:.0f} ns" for name, x in zip(names, ns, strict=True)))
    print(f"{len(network.edges) / len(models[-1].coupling.weight):.0%} of the junction lanes are filled")


if __name__ == "__main__":
    pn.simulate(reference("3-2-1-1")[0], "fast")
    for part in (scaling, sweep_share, profile):
        part()
