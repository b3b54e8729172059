"""A model in words, equations and tables, for the methods section of a paper."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pnneuron.model import HHGate, Network, SigmoidGate, Site, TableGate, fields, ilies, lucas
from pnneuron.model.parameters import parameter_table

_LISTED = 50
_GATES = {
    HHGate: "the rates of Hodgkin and Huxley (1952), as NEURON's `hh` has them, times `rate_factor`",
    SigmoidGate: (
        "`x_inf = 1 / (1 + exp(∓(V - theta_inf) / sigma_inf))`, with the minus for one that activates, and "
        "`tau = tau_scale / (exp((V - theta_tau) / sigma1_tau) + exp(-(V - theta_tau) / sigma2_tau))`"
    ),
    TableGate: "straight lines between samples of `x_inf` and `tau`, which `gates.dat` holds",
}
_JUNCTIONS = {
    "sigmoid": "`g = g_min + (g_max - g_min) / (1 + exp(-(V_pre - V_post) / slope))`",
    "rectifying": "`g = g_max` while `V_pre > V_post`, and otherwise 0",
    "ohmic": "`g = g_max`",
    "one-way": "`g = g_max`, but the pre cell loses nothing",
}
_SYNAPSES = (
    "An event adds a conductance that is a difference of two exponentials, of the time constants `rise` and `decay`, "
    "and peaks at its weight; with one time constant it is the alpha function. `magnesium` multiplies it by "
    "`1 / (1 + magnesium / 3.57 * exp(-0.062 * V))`."
)
_ILIES, _LUCAS, _SHIFMAN = "Ilieş and Zupanc (2022)", "Lucas et al. (2019)", "Shifman et al. (2020)"
_SOURCES = {
    HHGate: "Hodgkin and Huxley (1952), for the gates",
    SigmoidGate: f"{_SHIFMAN}, for the form of the gates",
    "sigmoid": f"{_ILIES}, for the sigmoid junction",
    "rectifying": f"{_LUCAS}, for the rectifying junction",
    "one-way": "Williams, Shifman and Lewis, for the one-way junction",
}


def methods(network: Network, settings: Mapping[str, Any]) -> str:
    """Describe a network, and the solver that `settings` give, in Markdown."""
    parameters = parameter_table(network)[["name", "value", "unit", "lowest", "highest"]].to_numpy()
    rows = [(*row[:3], "" if row[3] == row[4] else f"{row[3]:.6g} to {row[4]:.6g}") for row in parameters]
    parts = {
        "Cells": _cells(network),
        "Wiring": _wiring(network),
        "Stimuli and synapses": _inputs(network),
        "Parameters": [
            "Where cells or junctions differ, the value is their mean.",
            _table("name value unit range", rows),
        ],
        "The run": [_run(network, settings)],
        "What to cite": ["\n".join(f"- {source}" for source in _sources(network, settings))],
    }
    return "# The model\n" + "".join(f"\n## {name}\n\n" + "\n\n".join(text) + "\n" for name, text in parts.items())


def _plain(item: object) -> str:
    """Keep a user's text from being read as Markdown or HTML."""
    text = f"{item:.6g}" if isinstance(item, float) else " ".join(str(item).split())
    return re.sub(r"([\\`*<>\[\]|&])", r"\\\1", text)


def _table(heads: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [heads.split(), ["---"] * len(heads.split()), *(map(_plain, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _gate_kinds(network: Network) -> list[type]:
    sections = (section for cell in network.distinct_cells[0] for section in cell.sections)
    return list(dict.fromkeys(type(gate) for section in sections for gate in section.gates))


def _cells(network: Network) -> Iterator[str]:
    counts = ", ".join(f"{count:,} {_plain(name)}" for name, count in Counter(network.populations).items())
    yield (
        f"The model has these cells: {counts}. Each is a tree of cylinders that obeys the cable equation. A channel's "
        "outward current density is `g_max * (product of its gates) * (V - reversal)`."
    )
    cells, kinds = network.distinct_cells
    rows: dict[tuple[str, ...], None] = {}
    for population, kind in dict.fromkeys(zip(network.populations, kinds.tolist(), strict=True)):
        for section, joint in zip(cells[kind].sections, cells[kind].joints, strict=True):
            currents = [_current(channel) for channel in section.channels]
            currents += [f"{mechanism.name}, from its mod file" for mechanism in section.mechanisms]
            form = "one compartment" if section.lumped else "cable"
            rows[population, section.name, form, _place(joint) if joint else "", "; ".join(currents)] = None
    yield _table("population section form parent channels", rows)
    if kinds_of_gate := _gate_kinds(network):
        yield "A gate obeys `dx/dt = (x_inf - x) / tau * q10 ^ ((temperature - reference_temperature) / 10)`."
        yield from (f"Each {kind.__name__} has {_GATES[kind]}." for kind in kinds_of_gate)


def _current(channel: Any) -> str:
    gates = (
        f"{gate.name}^{gate.power} ({type(gate).__name__}{'' if getattr(gate, 'activating', 1) else ', inactivating'})"
        for gate in channel.gates
    )
    single = f", {channel.unitary:.6g} pS a channel" if channel.unitary else ""
    return f"{channel.name}: {' '.join(gates) or 'no gates'}{single}"


def _place(site: Site) -> str:
    return f"{site.section}({site.position:g})"


def _wiring(network: Network) -> Iterator[str]:
    if not network.edges:
        yield "There are no gap junctions."
        return
    ends = zip(network.edges, network.junctions, strict=True)
    counts = Counter(
        (f"{network.populations[pre]} {_place(gap.pre)}", f"{network.populations[post]} {_place(gap.post)}", gap.kind)
        for (pre, post), gap in ends
    )
    yield "A gap junction carries `g * (V_pre - V_post)` from its pre to its post cell. `model.hoc` lists the pairs."
    yield _table("pre post kind junctions", ((*key, count) for key, count in counts.items()))
    yield from (f"Where it is {kind}, {_JUNCTIONS[kind]}." for kind in dict.fromkeys(key[2] for key in counts))


def _inputs(network: Network) -> Iterator[str]:
    inputs = [*network.stimuli, *network.synapses]
    lines = [f"- {_plain(_part(each))}" for each in inputs[:_LISTED]]
    lines += [f"- and {len(inputs) - _LISTED:,} more"] if len(inputs) > _LISTED else []
    yield "\n".join(lines) or "There are none."
    if network.stimuli:
        yield "A waveform is given by its times in ms and then its values, with straight lines between them."
    if network.synapses:
        yield _SYNAPSES


def _part(part: Any) -> str:
    """Spell out a stimulus or a synapse, with the unit of each number."""
    units, words = {name: x.unit for name, x in fields.declared(part).items()}, []
    units["waveform"] = getattr(part, "quantity", fields.Quantity("", "linear")).unit
    for field in dataclasses.fields(part):
        if field.repr and (value := getattr(part, field.name)) is not None:
            text = _place(value) if isinstance(value, Site) else _part(value) if _has_numbers(value) else str(value)
            words.append(
                f"{field.name} {text[:200]}{'...' if len(text) > 200 else ''} {units.get(field.name, '')}".strip()
            )
    return f"{type(part).__name__} ({', '.join(words)})"


def _has_numbers(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and bool(fields.declared(value))


def _run(network: Network, settings: Mapping[str, Any]) -> str:
    start = (
        "a saved state" if network.initial_state else f"{network.v_init:.6g} mV, with the gates at their steady state"
    )
    solver = f"CVode at an absolute tolerance of {settings['atol']:g}" if settings["atol"] else ""
    solver = solver or f"Crank-Nicolson steps of {settings['dt']:g} ms"
    levels = " to ".join(dict.fromkeys(f"{level:.6g}" for level in (min(network.thresholds), max(network.thresholds))))
    spike = "a maximum above" if network.spike_time == "peak" else "an upward crossing of"
    return (
        f"It runs for {network.duration:g} ms at {network.temperature:g} °C, from {start}. NEURON integrates it by "
        f"{solver}, on segments of at most {settings['segment_length']:g} µm. A spike is {spike} {levels} mV at the "
        f"far end of a cell's first section. Anything random has the seed {network.seed}."
    )


def _sources(network: Network, settings: Mapping[str, Any]) -> Iterator[str]:
    yield f"pnneuron {settings['pnneuron']}, and NEURON (Hines and Carnevale 1997)"
    for paper, model in ((_ILIES, ilies), (_LUCAS, lucas)):
        if {model.PACEMAKER, model.RELAY} & set(network.distinct_cells[0]):
            yield f"{paper}, for the cells"
    kinds: list[Any] = [*_gate_kinds(network), *dict.fromkeys(gap.kind for gap in network.junctions)]
    yield from (_SOURCES[kind] for kind in kinds if kind in _SOURCES)
    yield "the source of any cell that you changed or brought yourself"
