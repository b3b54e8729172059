"""What the benchmarks share: the reference networks, and timing on one core."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import pnneuron as pn

T = TypeVar("T")
NETWORKS = Path(__file__).resolve().parents[1] / "tests" / "data" / "networks"


def reference(name: str) -> tuple[pn.Network, np.ndarray]:
    """Return a reference network and its cells' true frequencies."""
    cells = pd.read_csv(NETWORKS / f"{name}.cells.csv")
    graph = pn.read_graph(NETWORKS / f"{name}.edges.csv")
    graph.add_nodes_from((i, {"population": population}) for i, population in enumerate(cells["population"]))
    network = pn.ilies_network(graph=graph).replace(duration=143.0296, v_init=-60.6886, threshold=-10.2303)
    return network, cells["frequency_hz"].to_numpy()


def frequencies(result: pn.Result) -> np.ndarray:
    """Return each cell's frequency, Hz."""
    return pn.firing_summary(result)["frequency_hz"].to_numpy()


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the median processor time of `work`, s, and its result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return float(np.median(times)), result


def one_core() -> None:
    """Keep this process and its children on one core where the system allows, since cores differ in their load."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def fast(networks: Any) -> None:
    """Run on the fast engine."""
    pn.simulate(networks, "fast")


def ratio(label: str, changed: object, plain: object, turns: int = 15, run: Callable[[Any], None] = fast) -> None:
    """Print the median ratio of two runs' times, which are taken in turn after one round that is not counted."""
    times = np.array([[timed(partial(run, each))[0] for each in (changed, plain)] for _ in range(turns + 1)])[1:]
    print(f"{label:76} {np.median(times[:, 0] / times[:, 1]):5.2f} ×  ({np.median(times[:, 0]) * 1000:.0f} ms)")
