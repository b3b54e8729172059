"""Pickle one of everything that the public calls return, from whichever pnneuron is imported."""

import pickle
import warnings
from pathlib import Path

import numpy as np

import pnneuron as pn


def since_first_release():
    network = pn.ilies_network(6, 2, 5, 2, seed=1, calibration_engine="fast", duration=40)
    settled = pn.settle(network, "fast")
    np.savetxt("trace.csv", np.c_[np.arange(400) / 20, np.sin(np.arange(400) / 5) - 60], delimiter=",")
    return {
        "network": network,
        "result": pn.simulate(network, "fast", record=[0], keep_state=True),
        "settled": settled,
        "trial": settled.stimulate([6], phase=0.5),
        "diagram": pn.bifurcation(pn.shifman_cell(), "na.reversal", -20, 0, steps=0),
        "recording": pn.read_recording("trace.csv", time_unit="ms", voltage_unit="mV"),
    }


def since_second_release(network):
    stimuli = [
        pn.CurrentClamp(0, pn.Waveform.step(5, 10, 0.1)),
        pn.VoltageClamp(7, -60),
        pn.Schedule("na.g_max", pn.Waveform([0, 20], [1, 0.9]), [1, 2], relative=True),
        pn.CurrentNoise(0.01),
        pn.ChannelNoise(20, [3]),
    ]
    driven = network.replace(stimuli=stimuli, synapses=[pn.Synapse(6, 3, 20)])
    times = np.cumsum(np.random.default_rng(0).normal(1.3, 0.001, 300))
    response = pn.phase_response(pn.ilies.PACEMAKER)
    grid = {"cycles": 40, "axes": {"np": [8, 12], "nr": 2, "npp": 7, "npr": 2}}
    return {
        "driven": pn.simulate(driven, "fast", probes=[pn.Probe(0, "clamp.i")], keep_state=True),
        "precision": pn.precision(times),
        "locking": pn.phase_locking([times, times + 0.1]),
        "response": response,
        "interaction": response.interaction(pn.Junction("ohmic", 1)),
        "study phase": pn.run_phase(pn.ilies.PACEMAKER),
        "study assay": pn.assay(network, only="temperature"),
        "study block": pn.run_block(pn.shifman_cell(), "fast"),
        "study chirp": pn.run_chirp(network, "fast", targets=1, phases=3),
        "study sync": pn.run_sync(pn.williams_network(pn.ring_graph("directed-fixed", 8, 4, 1), duration=60), "fast"),
        "study precision": pn.run_precision(network, channel_noise=20, cycles=40),
        "study measure": pn.measure_precision(times, events=True),
        "study sweep": pn.run_precision_sweep(grid, "sweep", workers=1, progress=False),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    made = since_first_release()
    if pn.__version__ != "0.1.0":
        made |= since_second_release(made["network"])
    Path("all.pickle").write_bytes(pickle.dumps(made))
