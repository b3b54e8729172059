"""An Ilieş network on Arbor, for engines.py: Arbor's own hh, and the sigmoid junction as a mechanism."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import arbor
import numpy as np
from arbor import units
from common import timed

import pnneuron as pn
from pnneuron.analysis.firing import firing

JUNCTION = """
NEURON {
    JUNCTION_PROCESS rectifier
    NONSPECIFIC_CURRENT i
    RANGE side
}
PARAMETER { side = 1 }
INITIAL {}
BREAKPOINT {
    i = (0.0005 + 0.0095/(1 + exp(side*(v - v_peer)/8)))*(v - v_peer)
}
"""


@functools.cache
def catalogue() -> arbor.catalogue:
    folder = Path(tempfile.mkdtemp())
    (folder / "rectifier.mod").write_text(JUNCTION)
    builder = Path(sys.executable).with_name("arbor-build-catalogue")
    # The builder runs on the first Python of the path, which must be this one.
    environment = os.environ | {"PATH": f"{builder.parent}{os.pathsep}{os.environ['PATH']}"}
    command = [builder, "gap", ".", "--prefix", Path(arbor.__file__).parent]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    loaded = arbor.load_catalogue(str(folder / "gap-catalogue.so"))
    shutil.rmtree(folder)
    return loaded


def cable_cell(cell: pn.Cell, threshold: float) -> arbor.cable_cell:
    tree, decor, parent, x = arbor.segment_tree(), arbor.decor(), arbor.mnpos, 0.0
    for tag, section in enumerate(cell.sections, 1):
        ends = (arbor.mpoint(at, 0, 0, section.diameter / 2) for at in (x, x + section.length))
        parent, x = tree.append(parent, *ends, tag), x + section.length
        na, k, leak = section.channels
        hh = arbor.density("hh", gnabar=na.g_max, gkbar=k.g_max, gl=leak.g_max, el=leak.reversal)
        decor.paint(f"(tag {tag})", hh)
        decor.paint(f"(tag {tag})", rL=section.resistivity * units.Ohm * units.cm)
    decor.place("(location 0 1)", arbor.junction("rectifier", side=-1), "pre")
    decor.place("(location 0 0)", arbor.junction("rectifier", side=1), "post")
    decor.place("(on-components 0.5 (tag 1))", arbor.threshold_detector(threshold * units.mV), "spikes")
    # One volume for the soma, and three for the axon, of which the last is short so that the junction is at the tip.
    soma = cell.sections[0].length / x
    cuts = " ".join(f"(location 0 {soma + share * (1 - soma)})" for share in (0, 0.45, 0.9))
    return arbor.cable_cell(tree, decor, arbor.label_dict(), arbor.cv_policy_explicit(f"(join {cuts})"))


class Recipe(arbor.recipe):
    def __init__(self, network: pn.Network) -> None:
        super().__init__()
        self.network = network

    def num_cells(self) -> int:
        return len(self.network)

    def cell_kind(self, gid: int) -> arbor.cell_kind:
        return arbor.cell_kind.cable

    def cell_description(self, gid: int) -> arbor.cable_cell:
        return cable_cell(self.network.cells[gid], self.network.threshold)

    def gap_junctions_on(self, gid: int) -> list[arbor.gap_junction_connection]:
        inward = [((pre, "pre"), "post") for pre, post in self.network.edges if post == gid]
        outward = [((post, "post"), "pre") for pre, post in self.network.edges if pre == gid]
        return [arbor.gap_junction_connection(peer, local, 1) for peer, local in inward + outward]

    def global_properties(self, kind: arbor.cell_kind) -> arbor.cable_global_properties:
        properties = arbor.neuron_cable_properties()
        kelvin = (self.network.temperature + 273.15) * units.Kelvin
        properties.set_property(Vm=self.network.v_init * units.mV, tempK=kelvin)
        for ion, channel in zip(("na", "k"), self.network.cells[0].sections[0].channels, strict=False):
            properties.set_ion(ion, rev_pot=channel.reversal * units.mV)
        properties.catalogue.extend(catalogue(), "")
        return properties


def arbor_run(network: pn.Network, dt: float) -> tuple[float, np.ndarray]:
    """Return the processor time of a run on one thread, and each cell's frequency."""
    simulation = arbor.simulation(Recipe(network), arbor.context(threads=1))
    simulation.record(arbor.spike_recording.local)
    seconds, _ = timed(lambda: simulation.run(network.duration * units.ms, dt * units.ms))
    spikes = simulation.spikes()
    trains = [np.sort(spikes["time"][spikes["source"]["gid"] == gid]) for gid in range(len(network))]
    return seconds, firing(trains, network.duration).frequency
