"""Which NMODL mechanism, with which parameters, stands for each part of a model."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from pnneuron.engines.neuron import gated
from pnneuron.engines.neuron.compiling.shipped import ion_form, mechanism_sources
from pnneuron.engines.neuron.nmodl.ions import check_schedules
from pnneuron.model import Cell, Channel, Gate, HHGate, Junction, Network, SigmoidGate, Synapse
from pnneuron.model.channels import warming
from pnneuron.model.connections import JUNCTION_KINDS
from pnneuron.model.mechanisms import ions_of

_HH = {(("m", 3), ("h", 1)): "pn_hh_na", (("n", 4),): "pn_hh_k"}
_SHIFMAN = {
    (("m", 1, True), ("h", 1, False)): "pn_shifman_na",
    (("n", 2, True), ("q", 2, False)): "pn_shifman_k",
    (("b", 2, True), ("g", 2, False)): "pn_shifman_ca",
}


class Mechanism(NamedTuple):
    """A density mechanism, its RANGE parameters, and its states in the order of the channel's gates.

    `source` is its NMODL, unless we ship it. `ion` is the one that it carries, if any.
    """

    name: str
    parameters: dict[str, float]
    states: tuple[str, ...]
    source: str = ""
    ion: str = ""

    @property
    def reads_samples(self) -> bool:
        """Whether it is generated, and so reads `gated.GateTables`."""
        return "FUNCTION_TABLE" in self.source

    def variable(self, name: str) -> str:
        """Return the name in a segment of one of the mechanism's variables."""
        return f"e{self.ion}" if self.ion and name == "e" else f"{name}_{self.name}"


class CellKind(NamedTuple):
    """A cell, with the mechanism of each channel of each of its sections."""

    cell: Cell
    mechanisms: list[list[Mechanism]]


def network_mechanisms(network: Network, tables: gated.GateTables) -> tuple[list[CellKind], list[int]]:
    """Return the kinds of cell, which differ in description or in channel noise, and each cell's index among them."""
    check_schedules(network)
    cells, which = network.distinct_cells
    numbers: dict[tuple[int, tuple[Any, ...]], int] = {}
    index = [
        numbers.setdefault((kind, tuple(network.targets.unitary.get(i, {}).items())), len(numbers))
        for i, kind in enumerate(which.tolist())
    ]
    return [
        CellKind(cells[kind], _cell_mechanisms(cells[kind], network.temperature, tables, dict(unitary)))
        for kind, unitary in numbers
    ], index


def _cell_mechanisms(
    cell: Cell, temperature: float, tables: gated.GateTables, unitary: Mapping[tuple[int, int], float]
) -> list[list[Mechanism]]:
    found: list[list[Mechanism]] = []
    for i, section in enumerate(cell.sections):
        found.append([])
        for j, channel in enumerate(section.channels):
            # A section takes each mechanism once.
            taken = {mechanism.name for mechanism in found[i]}
            mechanism = None if (i, j) in unitary else _shipped(channel, temperature)
            if mechanism is None or mechanism.name in taken:
                mechanism = _generated(channel, temperature, tables, taken, unitary.get((i, j), 0))
            found[i].append(mechanism)
        if ions := ions_of(section):
            found[i] = [
                _carrying(m, c.name) if c.name in ions else m for m, c in zip(found[i], section.channels, strict=True)
            ]
    return found


def _carrying(mechanism: Mechanism, ion: str) -> Mechanism:
    """Return the ion form of a channel. The section's ion has the reversal potential."""
    name, source = _ion_form(mechanism.name, mechanism.source, ion)
    parameters = {key: value for key, value in mechanism.parameters.items() if key != "e"}
    return Mechanism(name, parameters, mechanism.states, source, ion)


@cache
def _ion_form(plain: str, source: str, ion: str) -> tuple[str, str]:
    shipped = mechanism_sources()
    name, text = ion_form(source or shipped[f"{plain}.mod"], ion)
    return name, "" if f"{name}.mod" in shipped else text


def state_variables(mechanisms: list[Mechanism]) -> list[str]:
    """Return the names in a segment of the rows of a `SectionState`."""
    return ["v", *(mechanism.variable(state) for mechanism in mechanisms for state in mechanism.states)]


def _speed(gate: Gate, temperature: float) -> float:
    return warming(gate, temperature) * (gate.rate_factor if isinstance(gate, HHGate) else 1)


def _shipped(channel: Channel, temperature: float) -> Mechanism | None:
    values = {"gmax": channel.g_max, "e": channel.reversal}
    states = tuple(gate.name for gate in channel.gates)
    hh = [gate for gate in channel.gates if isinstance(gate, HHGate)]
    sigmoid = [gate for gate in channel.gates if isinstance(gate, SigmoidGate)]
    name = None
    if not channel.gates:
        name = "pn_leak"
    elif len(hh) == len(states) and len({(_speed(gate, temperature), gate.tabulated) for gate in hh}) == 1:
        name = _HH.get(tuple((gate.name, gate.power) for gate in hh))  # type: ignore[arg-type]
        # The mod files have the squid's Q10 built in.
        extra = warming(hh[0], temperature) / warming(HHGate("m"), temperature)
        values |= {"rate_factor": hh[0].rate_factor * extra, "tabulated": float(hh[0].tabulated)}
    elif len(sigmoid) == len(states):
        name = _SHIFMAN.get(tuple((g.name, g.power, g.activating) for g in sigmoid))  # type: ignore[arg-type]
        values |= {f"{g.name}_{key}": getattr(g, key) for g in sigmoid for key in gated.SIGMOID_FIELDS}
        values |= {f"{g.name}_tau_scale": g.tau_scale / warming(g, temperature) for g in sigmoid}
    return Mechanism(name, values, states) if name else None


def _generated(
    channel: Channel, temperature: float, tables: gated.GateTables, taken: set[str], unitary: float
) -> Mechanism:
    powers = tuple(gate.power for gate in channel.gates)
    family = gated.family(powers, bool(unitary))
    name = f"{family}_{sum(other.startswith(f'{family}_') for other in taken)}"
    values = {"gmax": channel.g_max, "e": channel.reversal} | ({"unitary": unitary} if unitary else {})
    for i, gate in enumerate(channel.gates):
        own = {"power": gate.power, "speed": _speed(gate, temperature), **tables.parameters(gate)}
        values |= {f"x{i}_{key}": value for key, value in own.items()}
    return Mechanism(
        name, values, tuple(f"x{i}" for i in range(len(powers))), gated.source(name, powers, bool(unitary))
    )


def halfgap_parameters(junction: Junction) -> dict[str, float]:
    """Return the parameters that both halves of a junction share."""
    kind = JUNCTION_KINDS.index(junction.kind)
    return {"kind": kind, "gmax": junction.g_max, "gmin": junction.g_min, "slope": junction.slope}


def alpha_parameters(synapse: Synapse) -> dict[str, float]:
    """Return the parameters of a synapse's `pn_alpha`, which are also the weights of an event for `pn_alpha_train`."""
    return {"onset": synapse.onset, "tau": synapse.tau, "gmax": synapse.g_max, "e": synapse.reversal}
