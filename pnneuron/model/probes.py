"""What is read from a run besides its spikes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pnneuron.errors import InputError, unknown
from pnneuron.model import fields
from pnneuron.model.cells import Section, Site
from pnneuron.model.network import Network

# Currents that enter a cell at a point, and what `Probe.index` counts for each.
POINT_CURRENTS = {"junction.i": "edges", "clamp.i": "stimuli", "synapse.i": "synapses", "noise.i": "stimuli"}


@dataclass(frozen=True)
class Probe(fields.Part):
    """One quantity to record in one cell. Pass probes to `simulate`, and read each with `Result.signal`.

    Parameters
    ----------
    cell : int or str
        Its number or its name.
    variable : str
        ``v``, the potential in mV. For a channel such as ``na``: a gate, ``na.m``, and ``na.i``, its outward
        current in mA/cm². ``junction.i``, ``clamp.i``, ``synapse.i`` or ``noise.i``: the current into the cell, nA.
        For a `Mechanism` named ``space``, any of its `Mechanism.variables`, such as ``space.ko``.
        Where a name could mean two things, as for a gate named ``i``, write ``gate.na.i`` or ``current.na.i``.
    site : Site, optional
        By default where spikes are read, or for a current in nA the whole cell.
    index : int, optional
        For a current in nA, the one junction, synapse or stimulus to read: its position in the network's
        `edges`, `synapses` or `stimuli`. By default the sum of all of that kind on the cell, or at the `site`.
    """

    cell: Any
    variable: str = "v"
    site: Site | None = None
    index: int | None = None

    def __post_init__(self) -> None:
        fields.cells(self, "cell", bare=True)
        fields.instance(self, "variable", str)
        fields.optional(self, "site", Site)
        if self.index is not None:
            fields.count(self, "index")
            if self.variable not in POINT_CURRENTS:
                raise InputError(f"a probe's index goes with {', '.join(POINT_CURRENTS)}, not with {self.variable}")

    @property
    def unit(self) -> str:
        """The signal's unit; empty for a gate. For the variable of a `Mechanism`, see `unit_in`."""
        if self.variable in POINT_CURRENTS:
            return "nA"
        if self.variable.startswith("gate.") and self.variable.count(".") == 2:
            return ""
        return "mV" if self.variable == "v" else "mA/cm²" if self.variable.endswith(".i") else ""

    def unit_in(self, network: Network) -> str:
        """Return the signal's unit in a network, whose mechanisms state the units of their own variables."""
        found, cell = reading(network, self), network.cells[network.select_one(self.cell)]
        name, _, variable = self.variable.partition(".")
        for mechanism in cell.sections[cell.index(found.site)].mechanisms:
            if found.kind == "mechanism" and mechanism.name == name:
                return mechanism.unit(variable)
        return "mA/cm²" if found.kind == "current" else self.unit

    @property
    def label(self) -> str:
        """The probe in a few words, for a legend or a column."""
        index = "" if self.index is None else f"[{self.index}]"
        site = f" at {self.site.section}({self.site.position:g})" if self.site else ""
        return f"cell {self.cell} {self.variable}{index}{site}"


class Reading(NamedTuple):
    """What a probe reads. `kind` is ``v``, ``gate``, ``current``, ``mechanism`` or a key of `POINT_CURRENTS`.

    `sources` are summed. They count in `Network.edges`, or the `synapses`, `electrodes` or `noisy` of
    `Network.targets`. The `probe` has its cell by number.
    """

    probe: Probe
    kind: str
    site: Site
    channel: int | None = None
    gate: int | None = None
    sources: tuple[int, ...] = ()


def reading(network: Network, probe: Probe) -> Reading:
    """Find what a probe reads, and refuse one that names something that is not there."""
    if not isinstance(probe, Probe):
        raise InputError(f"probes must hold Probe items, not {type(probe).__name__}")
    probe = replace(probe, cell=network.select_one(probe.cell))
    cell = network.cells[probe.cell]
    site = probe.site or cell.spike_site
    section = cell.sections[cell.index(site)]
    known: dict[str, list[Reading]] = defaultdict(list, v=[Reading(probe, "v", site)])
    for name, found in _of_channels(probe, site, section):
        known[name].append(found)
        known[f"{found.kind}.{name}"].append(found)
    known |= {f"{m.name}.{x}": [Reading(probe, "mechanism", site)] for m in section.mechanisms for x in m.variables}
    meanings = known.get(probe.variable, []) if probe.index is None else []
    if probe.variable in POINT_CURRENTS and (not meanings or _point_currents(network, probe)):
        meanings = [*meanings, Reading(probe, probe.variable, site, sources=_sources(network, probe))]
    if not meanings:
        raise unknown(
            f"variable in the {section.name} of cell {probe.cell}:", probe.variable, [*known, *POINT_CURRENTS]
        )
    if len(meanings) > 1:
        ways = [
            f"an `index` for one of the network's {POINT_CURRENTS[x.kind]}"
            if x.sources
            else f"{x.kind}.{probe.variable}"
            for x in meanings
        ]
        raise InputError(f"{probe.variable} has several meanings in cell {probe.cell}; give {' or '.join(ways)}")
    return meanings[0]


def _of_channels(probe: Probe, site: Site, section: Section) -> Iterator[tuple[str, Reading]]:
    for i, channel in enumerate(section.channels):
        for j, gate in enumerate(channel.gates):
            yield f"{channel.name}.{gate.name}", Reading(probe, "gate", site, i, j)
        yield f"{channel.name}.i", Reading(probe, "current", site, i)


def _point_currents(network: Network, probe: Probe) -> list[tuple[int, int, Site]]:
    """Return those of the cell: the position among its kind, the number that `Probe.index` goes by, and the site."""
    cell, targets = probe.cell, network.targets
    if probe.variable == "junction.i":
        edges, ends = (x.tolist() for x in np.nonzero(network.edge_array == cell))
        return [(i, i, getattr(network.junctions[i], ("pre", "post")[end])) for i, end in zip(edges, ends, strict=True)]
    if probe.variable == "synapse.i":
        return [(i, s.number, s.site) for i, s in enumerate(targets.synapses) if s.cell == cell]
    if probe.variable == "clamp.i":
        return [(i, e.number, e.site) for i, e in enumerate(targets.electrodes) if e.clamp.cell == cell]
    return [(i, noisy.number, noisy.site) for i, noisy in enumerate(targets.noisy) if noisy.cell == cell]


def _sources(network: Network, probe: Probe) -> tuple[int, ...]:
    found = _point_currents(network, probe)
    chosen = tuple(i for i, index, site in found if probe.index in (None, index) and probe.site in (None, site))
    if not chosen:
        there = ", ".join(f"{index} at {site.section}({site.position:g})" for _, index, site in found[:6])
        what, listing = probe.variable.partition(".")[0], POINT_CURRENTS[probe.variable]
        has = f"those it has are numbered, in the network's {listing}: {there}" if found else f"the cell has no {what}"
        raise InputError(f"the probe of {probe.label} finds nothing to read; {has}")
    return chosen
