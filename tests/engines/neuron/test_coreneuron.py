from pathlib import Path

import pytest

import pnneuron as pn
from pnneuron.engines.neuron.compiling.compiler import scratch_folder
from pnneuron.engines.neuron.compiling.shipped import mechanism_sources

RUN = """
import numpy as np
import pnneuron as pn
h = pn.load_mechanisms()
from neuron import coreneuron

network = pn.ilies_network(4, 2, 2, 2, seed=1, duration=12)
kinds = [pn.ilies.JUNCTION, *(pn.Junction(kind, 10) for kind in ("rectifying", "ohmic", "one-way"))]
network = network.replace(
    junctions=[kinds[i % 4] for i in range(len(network.edges))],
    stimuli=[pn.CurrentNoise(0.05, cells=[0]), pn.Schedule("k.reversal", pn.Waveform([2, 9], [-61, -63]), cells=[1])],
    synapses=[
        pn.Projection(0, "relay", pn.Receptor(0.2, 2), 30, delay=0.5),
        pn.Projection(pn.Poisson(1000), [1, 2], pn.Receptor(1, 9, magnesium=1), 5),
        pn.Projection([-0.5, 3.0011], 3, pn.Receptor(0.5, 0.5), 20),
    ],
)
pc, runs = h.ParallelContext(), []
h.dt, h.secondorder, coreneuron.verbose = 0.002, 2, 0
h.CVode().cache_efficient(1)
expected = pn.simulate(network, dt=h.dt, segment_length=16).spikes
coreneuron.enable = True
with pn.build(network, 16, parallel=True) as live:
    for cell, threshold in enumerate(network.thresholds):
        segment = live.segment(cell)
        detector = h.NetCon(segment._ref_v, None, sec=segment.sec)
        detector.threshold = threshold
        pc.set_gid2node(cell, 0)
        pc.cell(cell, detector)
    times, cells = h.Vector(), h.Vector()
    pc.spike_record(-1, times, cells)
    pc.set_maxstep(10)
    live.initialize()
    pc.psolve(network.duration)
for cell, train in enumerate(expected):
    # CoreNEURON gives the end of the step in which the threshold was crossed.
    found = times.as_numpy()[cells.as_numpy() == cell]
    assert len(train) > 5 and np.allclose(found, np.ceil(train / h.dt) * h.dt, rtol=0, atol=1e-6), (found, train)
print("libcorenrnmech" in open("/proc/self/maps").read())
"""


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the test looks in /proc for CoreNEURON's library")
def test_a_network_gives_the_same_spikes_on_coreneuron(tool, python):
    if pn.load_mechanisms().nrnversion(0).startswith("8"):
        pytest.skip("one build for CoreNEURON is enough, and it takes half a minute")
    with scratch_folder() as folder:
        for name in ("pn_hh_na", "pn_hh_k", "pn_leak", "pn_gap", "pn_synapse", "pn_crossing"):
            (folder / f"{name}.mod").write_text(mechanism_sources(coreneuron=True)[f"{name}.mod"])
        tool(folder, "nrnivmodl", "-coreneuron")
        assert python(RUN, cwd=folder).split()[-1] == "True"
