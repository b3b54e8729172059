"""Publish a model as a folder that NEURON runs with no Python."""

from collections.abc import Iterable
from pathlib import Path

from pnneuron.engines import Solver, checks, validity
from pnneuron.engines.neuron.hoc.export import export_files
from pnneuron.errors import InputError, warn
from pnneuron.io.output import OutputFolder
from pnneuron.io.text import PathLike
from pnneuron.model import Network, Probe


def export_hoc(
    network: Network,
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

    Parameters
    ----------
    network : Network
    folder : path
    segment_length, dt, atol, probes, record_step
        As in `simulate` on NEURON.
    overwrite : bool
        Accept a folder that is not empty.
    """
    if not isinstance(network, Network):
        raise InputError(f"export_hoc takes a Network, not a {type(network).__name__}")
    out = OutputFolder(folder, overwrite=overwrite)
    # No run of ours will look for these.
    if slips := checks.units(network):
        warn("units", slips)
    if outside := validity.outside(network):
        warn("conversion", outside)
    files = export_files(network, Solver("neuron", segment_length, dt, atol), probes, record_step)
    return [out.write_text(name, text) for name, text in files.items()]
