"""The cells and junctions of our own model of the nucleus, from its fitted parameters.

The somata and initial segments have their measured sizes, as Ilieş and Zupanc (2022) cite them. The axon beyond and the
dendrites were not measured, so each is one compartment of fitted size.
"""

import math
from collections.abc import Mapping

from pnneuron.model.cells import Cell, Section, Site
from pnneuron.model.channels import Channel, SigmoidGate
from pnneuron.model.connections import Junction

Values = Mapping[str, float]

PACEMAKERS, RELAYS = 87, 20
# The pacemakers and the relays on which each pacemaker's axon ends. Dye reaches 1 to 5 and 1 to 3.
TO_PACEMAKERS, TO_RELAYS = 4, 2
# The soma's diameter, and the initial segment's length and diameter, µm.
SIZES = {"pacemaker": (32, 42, 5), "relay": (76, 35, 6)}
_DENDRITE_UM = {"pacemaker": 6, "relay": 15}
_GATES = {"na": {"m": (3, True), "h": (1, False)}, "k": {"n": (2, True), "q": (1, False)}}
_KINETICS = ("theta_inf", "sigma_inf", "tau_scale", "theta_tau", "sigma1_tau", "sigma2_tau")


def gates(values: Values) -> dict[str, tuple[SigmoidGate, ...]]:
    """Return each channel's gates, which all cells share."""

    def gate(ion: str, name: str, power: int, activating: bool) -> SigmoidGate:
        kinetics = {field: values[f"{name}_{field}"] for field in _KINETICS}
        return SigmoidGate(name, power, activating, q10=values[f"q10_{ion}"], **kinetics)

    return {ion: tuple(gate(ion, name, *form) for name, form in forms.items()) for ion, forms in _GATES.items()}


def cell(values: Values, kinetics: Mapping[str, tuple[SigmoidGate, ...]], population: str, draw: float = 0) -> Cell:
    """Return a pacemaker or a relay whose K channels are `draw` standard deviations from the usual density."""
    soma, length, diameter = SIZES[population]
    of_all = values["relay_density"] if population == "relay" else 1.0
    densities = {"na": of_all * values["g_na"], "k": of_all * values["g_k"] * math.exp(values["spread_k"] * draw)}

    def active(*shares: float) -> list[Channel]:
        return [
            Channel(ion, share * g, values[f"e_{ion}"], kinetics[ion], unitary=values.get("unitary"))
            for (ion, g), share in zip(densities.items(), shares, strict=True)
            if share
        ]

    in_soma, in_initial, in_axon = (values[f"{part}_share"] for part in ("soma", "initial", "axon"))
    leak = Channel("leak", values[f"{population}_g_leak"], values[f"{population}_e_leak"])
    axonal = Channel("leak", values["axon_g_leak"], values["axon_e_leak"])
    axon, dendrite = (values[f"{population}_{part}_length"] for part in ("axon", "dendrite"))
    sections = (
        Section("soma", soma, soma, (*active(in_soma, values.get("soma_k_share", in_soma)), leak)),
        Section("initial", length, diameter, (*active(in_initial, in_initial), axonal)),
        Section("axon", axon, values["axon_diameter"], (*active(in_axon, in_axon), axonal), lumped=True),
        Section("dendrite", dendrite, _DENDRITE_UM[population], (leak,), lumped=True, parent=Site("soma", 0)),
    )
    return Cell(population, sections)


def junction(values: Values, population: str, weight: float = 1) -> Junction:
    """Return the junction from a pacemaker's axon to the soma of a cell of `population`."""
    g_max = weight * values[f"{population}_junction"]
    return Junction("sigmoid", g_max, g_max * values["junction_floor"], pre=Site("axon"), post=Site("soma"))
