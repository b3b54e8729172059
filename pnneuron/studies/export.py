"""Publish a model as a folder that NEURON runs with no Python."""

from collections.abc import Iterable
from pathlib import Path

from pnneuron.engines import Solver, checks
from pnneuron.engines.neuron.hoc import export_files
from pnneuron.engines.neuron.nmodl.adapting import fit_solver
from pnneuron.errors import warn
from pnneuron.io.output import OutputFolder
from pnneuron.io.text import PathLike
from pnneuron.model import Cell, Network, Probe
from pnneuron.model.network import as_network
from pnneuron.reports.methods import methods


def export_hoc(
    network: Cell | Network,
    folder: PathLike,
    *,
    segment_length: float | None = None,
    dt: float | None = None,
    atol: float | None = None,
    probes: Iterable[Probe] = (),
    record_step: float = 0.01,
    overwrite: bool = False,
) -> list[Path]:
    """Write a network, with its stimuli, as hoc and NMODL, and return the files.

    In the folder, ``nrnivmodl && nrniv init.hoc`` writes ``spikes.csv``, and ``signals.csv`` if there are probes.
    ``METHODS.md`` describes the model for a paper.

    Parameters
    ----------
    network : Cell or Network
    folder : path
    segment_length, dt, atol, probes, record_step
        As in `simulate` on NEURON.
    overwrite : bool
        Accept a folder that is not empty.
    """
    network = as_network(network, "export_hoc")
    out = OutputFolder(folder, overwrite=overwrite)
    # No run of ours will look for these.
    if slips := checks.units(network):
        warn("units", slips)
    if outside := checks.conversion(network):
        warn("conversion", outside)
    solver = Solver("neuron", segment_length, dt, atol)
    files = export_files(network, solver, probes, record_step)
    files["METHODS.md"] = methods(network, fit_solver(network, solver.resolved()).describe())
    return [out.write_text(name, text) for name, text in files.items()]
