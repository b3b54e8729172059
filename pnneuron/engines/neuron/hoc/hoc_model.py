"""A network's cells, junctions and state, written in hoc."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from pnneuron.engines.neuron import gated
from pnneuron.engines.neuron.mechanisms import CellKind, halfgap_parameters, network_mechanisms, state_variables
from pnneuron.model import Network, Site


def comment(text: str) -> str:
    """Quote a user's text so that it cannot leave its one-line comment."""
    return f"// {json.dumps(text[:40])}"


def on(cell: object, section: str) -> str:
    """Name a section of a cell."""
    return f"cell[{cell}].{_name(section)}"


def assignments(values: Mapping[str, Any], prefix: str = "", suffix: str = "") -> str:
    """Write ``name = value`` for each, on one line."""
    return "  ".join(
        f"{prefix}{'del' if name == 'delay' else name}{suffix} = {float(x)!r}" for name, x in values.items()
    )


def _name(section: str) -> str:
    """Keep a section's name clear of hoc's own words."""
    return section if section in ("soma", "axon") else f"sec_{section}"


class HocModel:
    """A network on a mesh. `sources` is the NMODL that it needs beyond mod/, by mechanism."""

    def __init__(self, network: Network, segment_length: float) -> None:
        self.network, self.length, self.tables = network, segment_length, gated.GateTables()
        self._kinds, self._index = network_mechanisms(network, self.tables)
        self.mechanisms = [self._kinds[which].mechanisms for which in self._index]
        used = [mechanism for kind in self._kinds for inserted in kind.mechanisms for mechanism in inserted]
        self.sources = {mechanism.name: mechanism.source for mechanism in used if mechanism.source}
        self.sampled = list(dict.fromkeys(mechanism.name for mechanism in used if mechanism.reads_samples))

    def middle(self, cell: int, site: Site) -> float:
        """Return the position of the middle of the site's segment."""
        description = self.network.cells[cell]
        count = description.sections[description.index(site)].segments(self.length)
        return (site.segment(count) + 0.5) / count

    def lines(self) -> Iterator[str]:
        """Yield the cells, their spike detectors and their junctions."""
        network = self.network
        for number, kind in enumerate(self._kinds):
            yield from self._template(number, kind)
        if self.sampled:
            yield "// The gates that are given by samples.\nobjref gate_samples"
            yield 'gate_samples = pn_read("gates.dat")'
        for name in self.sampled:
            yield f"{{ table_samples_{name}(&gate_samples.x[0], gate_samples.size(), 0, gate_samples.size() - 1) }}"
        yield f"objref cell[{len(network)}], spikes[{len(network)}]"
        for i, (which, threshold) in enumerate(zip(self._index, network.thresholds.tolist(), strict=True)):
            detector = f"spikes[{i}] = new PnSpikes({threshold!r}, {int(network.spike_time == 'peak')})"
            yield f"cell[{i}] = new Cell{which}()  {comment(network.populations[i])}"
            yield f"{on(i, network.cells[i].spike_site.section)} {detector}"
            if network.initial_state and (peak := network.initial_state[i][0].peak):
                yield f"{{ spikes[{i}].resume({int(peak.rising)}, {peak.extreme!r}) }}"
            yield from self._seeds(i)
        junctions, which_junction = network.distinct_junctions
        for number, junction in enumerate(junctions):
            values = ", ".join(map(repr, halfgap_parameters(junction).values()))
            yield f"\n// wire{number}(pre cell, post cell): a {junction.kind} junction"
            yield f"proc wire{number}() {{ localobj pre, post"
            yield f"    {on('$1', junction.pre.section)} pre = new SectionRef()"
            yield f"    {on('$2', junction.post.section)} post = new SectionRef()"
            yield f"    pn_wire(pre, {junction.pre.position!r}, post, {junction.post.position!r}, {values})\n}}"
        for number, (pre, post) in zip(which_junction, network.edges, strict=True):
            yield f"wire{number}({pre}, {post})"

    def _template(self, number: int, kind: CellKind) -> Iterator[str]:
        cell = kind.cell
        names = [_name(section.name) for section in cell.sections]
        yield from (comment(cell.name), f"begintemplate Cell{number}", "external pn_inside")
        yield from (f"public {name}" for name in names)
        yield from (f"create {name}" for name in names)
        yield f"objref bias[{len(names)}]"
        # A procedure for each section, since hoc limits the length of one.
        for i, (name, section, joint) in enumerate(zip(names, cell.sections, cell.joints, strict=True)):
            cable = {"L": section.length, "diam": section.diameter, "nseg": section.segments(self.length)}
            yield f"\nproc make_{name}() {{\n    {name} {{"
            yield f"        {assignments(cable | {'Ra': section.resistivity, 'cm': section.capacitance})}"
            for mechanism in kind.mechanisms[i]:
                yield f"        insert {mechanism.name}"
                for key, value in mechanism.parameters.items():
                    yield f"        {assignments({mechanism.variable(key): value})}"
            if section.bias:
                yield f"        bias[{i}] = new IClamp(pn_inside(0.5))"
                yield f"        {assignments({'delay': 0, 'dur': 1e12, 'amp': section.bias}, f'bias[{i}].')}"
            yield "    }"
            if joint is not None:
                count = cell.sections[cell.index(joint)].segments(self.length)
                position = joint.position if joint.position in (0, 1) else (joint.segment(count) + 0.5) / count
                yield f"    connect {name}(0), {_name(joint.section)}({position!r})"
            yield "}"
        yield "\nproc init() {"
        yield from (f"    make_{name}()" for name in names)
        yield from ("}", f"endtemplate Cell{number}", "")

    def _seeds(self, cell: int) -> Iterator[str]:
        for section, channel in self.network.targets.unitary.get(cell, ()):
            described, mechanism = self.network.cells[cell].sections[section], self.mechanisms[cell][section][channel]
            starts = gated.noise_starts(self.network, cell, section, channel, described.segments(self.length))
            yield from _by_segment(on(cell, described.name), {mechanism.variable(key): x for key, x in starts.items()})

    def state(self) -> Iterator[str]:
        """Yield the network's initial state."""
        network = self.network
        yield "// The starting potential and gates of every segment."
        for i, (cell, states) in enumerate(zip(network.cells, network.initial_state, strict=True)):
            for section, state, inserted in zip(cell.sections, states, self.mechanisms[i], strict=True):
                rows = state.on_mesh(section, section.segments(self.length), network.temperature).tolist()
                start = f"v(0) = {rows[0][0]!r}  " * (section is cell.sections[0])
                yield f"{on(i, section.name)} {{ {start}v(1) = {rows[0][-1]!r} }}"
                yield from _by_segment(on(i, section.name), dict(zip(state_variables(inserted), rows, strict=True)))


def _by_segment(section: str, rows: Mapping[str, Any]) -> Iterator[str]:
    columns = list(zip(*rows.values(), strict=True))
    for j, column in enumerate(columns):
        values = assignments(dict(zip(rows, column, strict=True)), suffix=f"({(j + 0.5) / len(columns)!r})")
        yield f"{section} {{ {values} }}"
