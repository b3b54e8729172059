"""The tables and the figure of docs/apteronotus.md.

python checks/apteronotus.py models      our model and the published networks against the fish, and the figure
python checks/apteronotus.py neuron      its frequency, spike and blocks on NEURON at 1 µm
python checks/apteronotus.py ensemble    each member's precision, and what would tell the members apart
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pnneuron as pn
from pnneuron.analysis.spikes import Shape
from pnneuron.reports.style import BLUE, GREEN, GREY, VERMILION
from pnneuron.studies.apteronotus import ensemble
from pnneuron.studies.assays.fish import DRUGS, SCORED

FIGURE = Path(__file__).resolve().parents[1] / "docs/figures/apteronotus.png"
SEED = 1
AXON = pn.Probe(0, "v", pn.Site("axon"))


def models() -> None:
    """Score our model and the three published networks."""
    networks = {
        "ours": pn.apteronotus_network(SEED),
        "Ilieş": pn.ilies_network(86, 20, 7, 7, calibration_engine="fast"),
        "Lucas": pn.lucas_network(pp=0.15, gc=15),
        "Williams": pn.williams_network(pn.ring_graph("directed-fixed-in", 100, 4, 1)),
    }
    found = {name: pn.assay(network, only=SCORED) for name, network in networks.items()}
    for name, each in found.items():
        print(f"\n{name}: {each.summary['agrees']} of 14")
        print(each.tables["assay"][["assay", "model", "verdict", "note"]].to_string(float_format="{:.3g}".format))
    print(found["ours"].tables["criteria"].to_string(float_format="{:.3g}".format))
    verdicts = pd.DataFrame({name: each.tables["assay"].set_index("assay")["verdict"] for name, each in found.items()})
    draw(networks["ours"], verdicts).savefig(FIGURE, dpi=120)


def draw(network: pn.Network, verdicts: pd.DataFrame) -> plt.Figure:
    """Draw our model's spikes, and every model's verdicts."""
    pn.use_style()
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained", width_ratios=(5, 4))
    relay = int(network.members("relay")[0])
    result = pn.simulate(network, "fast", duration=40, record=[0, relay], probes=[AXON])
    late = result.time > 36
    for v, color, label in (
        (result.signal(AXON), GREY, "pacemaker's axon"),
        (result.trace(0), BLUE, "its soma"),
        (result.trace(relay), GREEN, "a relay's soma"),
    ):
        left.plot(result.time[late] - 36, v[late], color=color, label=label)
    control = DRUGS["na"].control
    left.errorbar(
        4.15, control.trough_mv + 15, control.amplitude_mv / 2, color=VERMILION, capsize=3, label="the fish's soma"
    )
    left.set(xlabel="time (ms)", ylabel="potential (mV)")
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, columnspacing=0.8, handlelength=1.2, borderaxespad=0)
    styles = {"agrees": ("o", BLUE), "differs": ("x", VERMILION), "does not apply": ("_", GREY)}
    for verdict, (marker, color) in styles.items():
        rows, columns = np.nonzero(verdicts.to_numpy() == verdict)
        right.plot(columns, rows, marker, color=color, ms=6, ls="", label=verdict)
    right.set_xticks(range(4), [f"{name}\n{(verdicts[name] == 'agrees').sum()}" for name in verdicts])
    right.set_yticks(range(len(verdicts)), verdicts.index)
    right.set(xlabel="assays met, of 14", xlim=(-0.5, 3.5), ylim=(len(verdicts) - 0.5, -0.5))
    right.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, columnspacing=0.6, handletextpad=0, borderaxespad=0)
    return figure


def neuron() -> None:
    """Run the whole network on both engines: as it is, and under each block at which the assay compares spikes."""
    network = pn.apteronotus_network(SEED)
    curves = pn.assay(network, only=["na_block", "k_block"]).tables["curves"].query("common_rhythm")
    conditions = {"control": []}
    for ion, drug in DRUGS.items():
        curve = curves[curves["assay"] == f"{ion}_block"]
        shapes = curve[[f"spike_{name}" for name in Shape._fields]].to_numpy()
        at = drug.changes(curve["frequency_hz"].to_numpy(), shapes)["at"]
        level = np.interp(at, range(len(curve)), curve["level"])
        ramp = pn.Waveform([2, 12], [1, 1 - level])
        conditions[f"{ion} {level:.0%} blocked"] = [pn.Schedule(f"{ion}.g_max", ramp, relative=True)]
    rows = {}
    for label, stimuli in conditions.items():
        for engine in ("fast", "neuron"):
            result = pn.simulate(network.replace(stimuli=stimuli), engine, duration=50, record="pacemaker")
            rows[label, engine] = pn.rhythm(result, (35, 50)).cells.iloc[:87][["frequency_hz", *Shape._fields]].median()
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))


def measurements(network: pn.Network) -> dict[str, float]:
    """Return a member's precision, and what it predicts for some measurements that nobody has made."""
    noisy = pn.run_precision(network.replace(stimuli=[pn.ChannelNoise()]), cycles=2000).summary
    found = {name: noisy[name] for name in ("isolated_pacemaker_cv", "pacemaker_cv", "relay_cv", "output_cv")}
    found["unitary conductance, pS"] = network.cells[0].sections[0].channels[0].unitary
    relay = int(network.members("relay")[0])
    control = pn.simulate(network, "fast", duration=40, record=[relay], probes=[AXON])
    found["axon's spike, mV"] = np.ptp(control.signal(AXON)[-500:])
    found["relay's spike, mV"] = np.ptp(control.trace(relay)[-500:])
    uncoupled = pn.simulate(pn.with_parameters(network, {"junction.g_max": 0}), "fast", record=True, duration=60)
    cells = pn.rhythm(uncoupled, (30, 60)).cells.groupby("population")["frequency_hz"].median()
    found |= {f"uncoupled {name}, Hz": rate for name, rate in cells.items()}
    for name, cell in (("pacemaker", 0), ("relay", relay)):
        stimuli = [pn.Schedule("na.g_max", 0.0), pn.CurrentClamp(cell, pn.Waveform.step(50, None, -0.1))]
        v = pn.simulate(network.replace(stimuli=stimuli), "fast", record=[cell], record_step=1).trace(cell)
        found[f"{name}'s input resistance under TTX, MΩ"] = (v[49] - v[-1]) / 0.1
    return found


def members() -> None:
    """Tabulate every member, with the ratio of the largest value to the least."""
    count = len(ensemble())
    table = pd.DataFrame({i: measurements(pn.apteronotus_network(SEED, member=i)) for i in range(count)}, dtype=float)
    print(table.assign(ratio=table.max(axis=1) / table.min(axis=1)).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pn.ModelWarning)
    parts = {"models": models, "neuron": neuron, "ensemble": members}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
