"""Print, as JSON, a sample of each study's numbers from whichever pnneuron is imported.

studies.json holds what release 0.2.0 printed.
"""

import json
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import pnneuron as pn

NETWORKS = Path(__file__).parents[1] / "data" / "networks"


def columns(table, *names):
    return {name: table[name].astype(float).tolist() for name in names}


def locked_network():
    return pn.ilies_network(16, 5, 7, 3, seed=1, calibration_engine="fast")


def swept(run, spec):
    with tempfile.TemporaryDirectory() as folder:
        run(spec, folder, engine="fast", workers=1, progress=False)
        return pd.read_csv(Path(folder, "results.csv"))


def reference_networks():
    found = {}
    for name in ("3-2-1-1", "16-5-7-3", "86-20-7-7"):
        edges = pd.read_csv(NETWORKS / f"{name}.edges.csv").to_numpy()
        pacemakers, relays = map(int, name.split("-")[:2])
        cells = [pn.ilies.PACEMAKER] * pacemakers + [pn.ilies.RELAY] * relays
        protocol = {"duration": 143.0296, "v_init": -60.6886, "threshold": -10.2303}
        result = pn.simulate(pn.Network(cells, edges, [pn.ilies.JUNCTION] * len(edges), **protocol), "fast")
        for reading in ("resolved", "as_published"):
            summary = pn.network_summary(result, reading)
            kept = ("synchronized", "pacemaker_frequency", "relay_frequency")
            found[f"{name} {reading}"] = [float(summary[key]) for key in kept]
    return found


def size_and_density():
    network = locked_network()
    table = swept(pn.run_grid, {"axes": {"np": [10, 24], "nr": 5, "npp": 7, "npr": [3, 5]}})
    return {
        "calibration": [network.v_init, network.threshold, network.duration],
        **columns(table, "seed", "synchronized", "network_frequency", "network_frequency_as_published"),
    }


def fitted_cell():
    diagram = pn.bifurcation(pn.shifman_cell(), "e_na", -20, 20, steps=3, engine="fast")
    block = pn.run_block(pn.shifman_cell(), "fast").summary
    return {
        "hopf": [[point.value, point.frequency_hz] for point in diagram.hopf],
        **columns(diagram.cycles, "frequency_hz", "v_min_mv", "v_max_mv"),
        **{ion: [block[ion][name] for name in ("amplitude", "rise_rate", "fall_rate")] for ion in ("na", "k")},
    }


def chirps():
    table = swept(pn.run_chirp_sweep, {"phases": 2, "replicates": 2, "axes": {"pp": 0.15, "gc": 15}})
    return columns(table, "seed", "locked", "frequency_hz", "relay_fm", "relay_duration_cycles")


def synchronization():
    axes = {"kind": ["directed-fixed-in", "undirected-fixed"], "k": 6, "q": 1.0}
    return columns(swept(pn.run_sync_sweep, {"n": 30, "starts": 2, "axes": axes}), "seed", "t_sync_ms")


def precision():
    # In 0.2.0 a builder left the seed of the noise at 0.
    summary = pn.run_precision(locked_network().replace(seed=0), current_noise=0.01, cycles=300).summary
    names = ("locked", "frequency_hz", "isolated_pacemaker_cv", "pacemaker_cv", "relay_cv", "output_cv")
    return {name: float(summary[name]) for name in names}


def phase_response():
    response = pn.phase_response(pn.ilies.PACEMAKER, threshold=-10.23)
    return {
        "curve": [response.frequency, response.advance.max(), response.advance.min(), response.mean[0]],
        "locking_range": response.interaction(pn.Junction("ohmic", 1)).locking_range,
        "accumulating_cv": response.accumulating_cv(pn.ChannelNoise(20)),
    }


def assays():
    # chirp_recovery is left out: its stimulus was corrected, as docs/upgrading.md says.
    names = ["temperature", "coupling", "injection", "phase_spread", "na_block", "k_block"]
    table = pn.assay(locked_network(), only=names).tables["assay"].dropna(subset="model")
    return dict(zip(table["assay"], table["model"], strict=True))


STUDIES = (
    reference_networks,
    size_and_density,
    fitted_cell,
    chirps,
    synchronization,
    precision,
    phase_response,
    assays,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", pn.ModelWarning)
    print(json.dumps({study.__name__: study() for study in STUDIES}, indent=1))
