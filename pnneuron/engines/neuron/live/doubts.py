"""Warn before a live run whose settings, being the user's, are not fit for the network."""

from pnneuron.engines.checks import coupling
from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.errors import warn
from pnneuron.model import Network
from pnneuron.model.channels import slowest

_TOLERANCE = 0.01
_NEURON_CELSIUS = 6.3
# The error in frequency is at most these factors times dt/tau, or its square, for the quickest gate's longest tau.
# Shifman's cell gives the first, and the pacemaker of Ilieş and Zupanc the second.
_FIRST_ORDER, _SECOND_ORDER = 0.25, 0.045


def warn_of_settings(network: Network) -> None:
    """Look at NEURON's present temperature and fixed step."""
    h = load_mechanisms()
    gates = {gate for cell in network.distinct_cells[0] for section in cell.sections for gate in section.gates}
    if h.celsius == _NEURON_CELSIUS != network.temperature and any(gate.q10 != 1 for gate in gates):
        warn(
            "temperature",
            f"h.celsius is at NEURON's default of {h.celsius:g}, not the network's {network.temperature:g} °C; "
            "start it with live.initialize() or live.run()",
        )
    if h.CVode().active() or not gates:
        return
    quickest = min(slowest(gate, network.temperature) for gate in gates)
    ratio = h.dt / quickest
    # A junction lags by up to a step, which slows its cells as more capacitance would.
    error = (_SECOND_ORDER * ratio**2 if h.secondorder else _FIRST_ORDER * ratio) + coupling(network, h.dt) / 4
    if error > _TOLERANCE:
        warn(
            "step",
            f"NEURON's fixed step dt = {h.dt:g} ms is too coarse for this network, and its frequencies may be off by "
            f"1% or more; use live.run(), or call h.CVode().active(1) and h.CVode().atol(1e-4) first, "
            f"or set h.dt to {0.8 * h.dt * _TOLERANCE / error:.2g} or less",
        )
