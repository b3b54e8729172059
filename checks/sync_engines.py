"""The time to synchronize on both engines, from the same start, on one random graph of each kind and degree.

python checks/sync_engines.py
"""

import itertools
from functools import partial

import pnneuron as pn
from pnneuron.analysis.phase import SYNC_THRESHOLD, has_synchronized
from pnneuron.topology import KINDS

if __name__ == "__main__":
    until = partial(has_synchronized, threshold=SYNC_THRESHOLD)
    for kind, k in itertools.product(KINDS, (4, 6)):
        network = pn.williams_network(pn.ring_graph(kind, 100, k, 1, seed=1), seed=1)
        runs = (pn.simulate(network, engine, until=until) for engine in ("neuron", "fast"))
        truth, fast = (pn.sync_time(*pn.kuramoto(result.spikes)) for result in runs)
        found = f"{truth:8.3f} ms on NEURON, fast {fast / truth - 1:+.3%}" if truth and fast else f"{truth}, {fast}"
        print(f"{kind:20} K = {k}: {found}", flush=True)
