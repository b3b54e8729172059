"""Score the three published networks against the fish: the table of docs/assays.md."""

import warnings

import pnneuron as pn
from pnneuron.studies.assays.fish import SCORED

if __name__ == "__main__":
    warnings.simplefilter("ignore", pn.ModelWarning)
    networks = {
        "Ilieş": pn.ilies_network(86, 20, 7, 7, calibration_engine="fast"),
        "Lucas": pn.lucas_network(pp=0.15, gc=15),
        "Williams": pn.williams_network(pn.ring_graph("directed-fixed-in", 100, 4, 1)),
    }
    for name, network in networks.items():
        found = pn.assay(network, only=SCORED)
        print(f"\n{name}: {found.summary['agrees']} of 14")
        table = found.tables["assay"][["assay", "model", "verdict", "note"]]
        print(table.to_string(float_format="{:.3g}".format), flush=True)
