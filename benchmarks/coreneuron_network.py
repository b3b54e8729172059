"""A Network on CoreNEURON, which needs its mechanisms built for it and so a process of its own.

python benchmarks/coreneuron_network.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

import pnneuron as pn
from pnneuron.engines.neuron.compiling.shipped import mechanism_sources


def coreneuron_run(network: pn.Network, dt: float, segment_length: float = 1.0) -> tuple[float, np.ndarray]:
    """Return the processor time of the run, s, and each cell's frequency, Hz. Compiling is not timed."""
    folder = Path(_compiled().name)
    pn.save(network, folder / "network.json", overwrite=True)
    command = [sys.executable, str(Path(__file__).resolve()), str(dt), str(segment_length)]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    with np.load(folder / "spikes.npz") as saved:
        trains = [saved["times"][saved["cells"] == cell] for cell in range(len(network))]
        return float(saved["seconds"]), _late_frequencies(trains)


def _late_frequencies(trains: Sequence[np.ndarray]) -> np.ndarray:
    """The mean over each train's second half. CoreNEURON's intervals are whole steps, too coarse for a median."""
    return np.array([1000 / np.diff(train[len(train) // 2 :]).mean() if len(train) > 2 else 0.0 for train in trains])


@cache
def _compiled() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory(prefix="pnneuron-")
    for name, text in mechanism_sources(coreneuron=True).items():
        Path(folder.name, name).write_text(text, encoding="utf-8")
    nrnivmodl = shutil.which("nrnivmodl", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    subprocess.run([nrnivmodl, "-coreneuron"], cwd=folder.name, check=True, capture_output=True)
    return folder


def _run_here(dt: float, segment_length: float) -> None:
    h = pn.load_mechanisms()
    from neuron import coreneuron

    network, context, start = pn.load("network.json"), h.ParallelContext(), time.process_time()
    h.dt, h.secondorder, coreneuron.enable, coreneuron.verbose = dt, 2, True, 0
    h.CVode().cache_efficient(1)
    with pn.build(network, segment_length, parallel=True) as live:
        for cell, threshold in enumerate(network.thresholds):
            segment = live.segment(cell)
            detector = h.NetCon(segment._ref_v, None, sec=segment.sec)
            detector.threshold = threshold
            context.set_gid2node(cell, context.id())
            context.cell(cell, detector)
        times, cells = h.Vector(), h.Vector()
        context.spike_record(-1, times, cells)
        context.set_maxstep(10)
        live.initialize()
        context.psolve(network.duration)
        np.savez("spikes.npz", times=times.as_numpy(), cells=cells.as_numpy(), seconds=time.process_time() - start)


def main() -> None:
    from common import reference, timed

    network = reference("16-5-7-3")[0].replace(duration=20)
    with pn.build(network, parallel=True) as live:
        seconds, result = timed(lambda: live.run(dt=0.001))
    core_seconds, found = coreneuron_run(network, 0.001)
    difference = np.abs(found - _late_frequencies(result.spikes)).max()
    print(f"at 1 µs: NEURON {seconds:.2f} s, CoreNEURON {core_seconds:.2f} s; within {difference:.2f} Hz")


if __name__ == "__main__":
    _run_here(*map(float, sys.argv[1:])) if sys.argv[1:] else main()
