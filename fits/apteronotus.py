"""Fit a model of the nucleus to eight assays, and predict the other six. The same command resumes it.

    python fits/apteronotus.py out/apteronotus

Each stage is a call of `pnneuron.fit`, with a folder and a report of its own, and every verdict comes from
`pnneuron.assay`. It writes members.csv and predictions.csv, which this folder holds too.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import stand_ins

import pnneuron as pn
from pnneuron.model.apteronotus import PACEMAKERS, RELAYS, TO_PACEMAKERS, TO_RELAYS
from pnneuron.studies.apteronotus import nucleus_graph, wired
from pnneuron.studies.assays.fish import FITTED, SCORED

Values = dict[str, float]


def _gate(name: str, *bounds: tuple[float, float]) -> dict:
    fields = ("theta_inf", "sigma_inf", "tau_scale", "theta_tau", "sigma1_tau", "sigma2_tau")
    return {f"{name}_{field}": pair for field, pair in zip(fields, bounds, strict=True)}


# In S/cm², mV, ms, µm and nS. Densities reach those of nodes of Ranvier, and leaks those of auditory brainstem cells.
OF_CELL = {
    **{"g_na": (0.03, 5), "g_k": (0.02, 3), "e_na": (20, 60), "e_k": (-100, -70)},
    **{"q10_na": (1.3, 3.5), "q10_k": (1.3, 3.5), "spread_k": (0.03, 0.3)},
    **_gate("m", (-65, -30), (5, 15), (0.02, 1), (-80, -30), (8, 80), (8, 60)),
    **_gate("h", (-80, -40), (4, 12), (0.2, 15), (-85, -40), (6, 60), (6, 40)),
    **_gate("n", (-65, -15), (6, 22), (0.2, 15), (-70, -30), (6, 80), (10, 60)),
    **_gate("q", (-55, 40), (5, 15), (0.1, 20), (-55, -20), (10, 60), (10, 40)),
    **{"axon_g_leak": (3e-4, 0.05), "axon_e_leak": (-90, -45), "axon_diameter": (5, 20)},
    **{"pacemaker_axon_length": (20, 500), "pacemaker_dendrite_length": (10, 300)},
    **{"pacemaker_g_leak": (3e-4, 0.05), "pacemaker_e_leak": (-90, -50)},
    **{"pacemaker_junction": (2, 500), "junction_floor": (0.02, 1)},
}
OF_RELAY = {
    **{"relay_density": (0.2, 3), "relay_axon_length": (20, 1000), "relay_dendrite_length": (100, 1500)},
    **{"relay_g_leak": (1e-4, 0.03), "relay_e_leak": (-90, -50), "relay_junction": (2, 500)},
}
# Each section's share of the channels' densities, and the number of starts.
STRUCTURES = {
    "axon": ({"soma_share": (0, 0), "initial_share": (0, 0), "axon_share": (1, 1)}, 4),
    "both": ({"soma_share": (0.003, 0.3), "initial_share": (0, 0), "axon_share": (1, 1)}, 2),
    "soma": ({"soma_share": (0.03, 1), "initial_share": (1, 1), "axon_share": (0, 0)}, 4),
}
SEARCH = {"engine": pn.Solver("fast", dt=stand_ins.STEP_MS), "check": None}


def few(pacemakers: int, relays: int) -> nx.DiGraph:
    """Return a few cells that all touch each other, each with as much input as in the whole network."""
    graph, cells = nx.DiGraph(), range(pacemakers)
    graph.add_nodes_from(cells, population="pacemaker")
    graph.add_nodes_from(range(pacemakers, pacemakers + relays), population="relay")
    graph.add_edges_from(((i, j) for i in cells for j in cells if i != j), weight=TO_PACEMAKERS / (pacemakers - 1))
    to_relays = ((i, pacemakers + j) for i in cells for j in range(relays))
    graph.add_edges_from(to_relays, weight=PACEMAKERS * TO_RELAYS / RELAYS / pacemakers)
    return graph


def network(graph: nx.DiGraph, values: Values) -> pn.Network:
    """Build a candidate."""
    return wired(values, graph, 0)


def stage(out: Path, graph: nx.DiGraph, bounds: dict, assays: list[str], **options: object) -> list[Values]:
    """Run one stage, and return the parameters of each restart in the order of their starts."""
    print(out, file=sys.stderr)
    fitted = pn.fit(partial(network, graph), bounds, stand_ins.targets(assays), out=out, **SEARCH, **options)
    return fitted.tables["restarts"].sort_values("restart")[list(bounds)].to_dict("records")


def with_relay(cell: Values) -> Values:
    """Start the relay as a pacemaker with a larger soma and strong input."""
    guess = {"relay_density": 1, "relay_dendrite_length": 200, "relay_junction": 1.5 * cell["pacemaker_junction"]}
    guess |= {"relay_axon_length": cell["pacemaker_axon_length"], "relay_e_leak": cell["pacemaker_e_leak"]}
    guess |= {"relay_g_leak": cell["pacemaker_g_leak"] / 4}
    return cell | {name: float(np.clip(value, *OF_RELAY[name])) for name, value in guess.items()}


def first_fit(out: Path) -> list[tuple[str, Values]]:
    """Fit the eight assays from ten starts: a pair of cells, and then five pacemakers with two relays."""
    members, of_cells = [], ["frequency", "temperature", "spike", "na_block", "coupling", "phase_spread"]
    for name, (shares, starts) in STRUCTURES.items():
        bounds, folder = OF_CELL | shares, out / f"eight-{name}"
        cells = stage(folder / "pair", few(2, 0), bounds, of_cells, evaluations=2500, restarts=starts, spread=0.2)
        options = {"evaluations": 1500, "restarts": starts, "start": list(map(with_relay, cells)), "spread": 0.05}
        members += [(name, x) for x in stage(folder / "few", few(5, 2), bounds | OF_RELAY, list(FITTED), **options)]
    return members


def assayed(members: list[Values], member: int, graph: int) -> dict:
    """Run the fourteen assays on the whole network of one member."""
    found = pn.assay(wired(members[member], nucleus_graph(graph), graph), only=SCORED)
    criteria = found.tables["criteria"].dropna(subset="model")
    values = dict(zip(criteria["assay"] + " " + criteria["criterion"], criteria["model"], strict=True))
    return {name: found.summary[name]["verdict"] == "agrees" for name in SCORED} | values


def scores(out: Path, members: list[tuple[str, Values]], graphs: list[int]) -> pd.DataFrame:
    """Return a row for each member on each graph: its verdicts, and the value of every criterion."""
    axes = {"member": list(range(len(members))), "graph": graphs}
    table = pn.run_sweep(partial(assayed, [values for _, values in members]), axes, out)
    table.insert(1, "structure", [members[i][0] for i in table["member"]])
    return table.drop(columns=["replicate", "seed", "status", "reason"])


def main(out: Path) -> None:
    """Run or resume everything, and write the members' parameters and their scores."""
    first = first_fit(out)
    members = pd.DataFrame([{"structure": name, **values} for name, values in first])
    members.rename_axis("member").to_csv(out / "members.csv")
    scores(out / "eight-assays", first, [0]).to_csv(out / "predictions.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    # Each stage's report says what it misses.
    warnings.simplefilter("ignore", pn.ModelWarning)
    main(Path(sys.argv[1]))
