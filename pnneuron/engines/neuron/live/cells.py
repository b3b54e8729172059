"""One `Cell` as live NEURON sections."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pnneuron.engines.mesh import segment_middle
from pnneuron.engines.neuron.compiling.loading import load_mechanisms, load_source, require
from pnneuron.engines.neuron.mechanisms import CellKind, ChannelMechanism, GateTables, noise_starts, state_variables
from pnneuron.engines.neuron.nmodl.inserting import Inserted, state_rows
from pnneuron.engines.neuron.stimuli import ALWAYS_ON
from pnneuron.model import Network, SectionState, Site
from pnneuron.model.cells import CellState


class Generated:
    """The generated mechanisms that NEURON holds, and the one Vector of samples that they all read."""

    def __init__(self) -> None:
        self._tables = GateTables()
        self._names: set[str] = set()
        self._samples: Any = None

    def tables(self) -> GateTables:
        """Return the tables to add to. They start afresh once no section is left to read them."""
        if next(iter(load_mechanisms().allsec()), None) is None:
            self._tables = GateTables()
        return self._tables

    def load(self, mechanisms: Iterable[ChannelMechanism]) -> None:
        """Compile those of `mechanisms` that NEURON lacks, and hand all of them the tables."""
        h, named = load_mechanisms(), {m.name: m for m in mechanisms}
        for name, mechanism in named.items():
            # One by one, so that the cache serves any combination.
            if mechanism.source:
                load_source(name, mechanism.source)
            else:
                require(name)
        if not (reading := {name for name, mechanism in named.items() if mechanism.reads_samples}):
            return
        self._names |= reading
        samples = h.Vector(self._tables.samples)
        for name in self._names:
            getattr(h, f"table_samples_{name}")(samples._ref_x[0], len(samples), 0, len(samples) - 1)
        self._samples = samples


GENERATED = Generated()


def segment_at(section: Any, site: Site) -> Any:
    """Return the segment of a NEURON section that holds the position of `site`."""
    return section(segment_middle(site, section.nseg))


def point(kind: str, segment: Any, values: Mapping[str, float]) -> Any:
    """Return a new point process with its parameters set."""
    process = getattr(load_mechanisms(), kind)(segment)
    for name, value in values.items():
        setattr(process, name, value)
    return process


class LiveCell:
    """A cell's `sections` by name, and the `mechanisms` of each in the order of its channels.

    `inserted` has the users' mechanisms of each section that has any.
    """

    def __init__(self, number: int, kind: CellKind, segment_length: float, network: Network) -> None:
        h = load_mechanisms()
        self.cell, self.mechanisms = cell, mechanisms = kind
        self.sections: dict[str, Any] = {}
        self.biases: list[Any] = []
        self.inserted: dict[str, Inserted] = {}
        states = network.initial_state[number] if network.initial_state else [None for _ in cell.sections]
        for section, channels, joint, state in zip(cell.sections, mechanisms, cell.joints, states, strict=True):
            live = self.sections[section.name] = h.Section(name=f"cell{number}_{section.name}")
            live.L, live.diam = section.length, section.diameter
            live.Ra, live.cm = section.resistivity, section.capacitance
            # New segments copy the first, which is quicker than setting each.
            for mechanism in channels:
                live.insert(mechanism.name)
                for name, value in mechanism.parameters.items():
                    setattr(live, mechanism.variable(name), value)
            live.nseg = section.segments(segment_length)
            if section.mechanisms:
                self.inserted[section.name] = Inserted(live, section, network.temperature, state)
            if joint is not None:
                parent = self.sections[joint.section]
                live.connect(parent(joint.position) if joint.position in (0, 1) else segment_at(parent, joint))
            if section.bias:
                self.biases.append(point("IClamp", segment_at(live, Site()), ALWAYS_ON | {"amp": section.bias}))

    def segment(self, site: Site) -> Any:
        """Return the NEURON segment at `site`."""
        return segment_at(self.sections[self.cell.sections[self.cell.index(site)].name], site)

    def seed(self, network: Network, number: int) -> None:
        """Give each segment's channel noise its own random numbers."""
        for section, channel in network.targets.unitary.get(number, ()):
            live = self.sections[self.cell.sections[section].name]
            for name, starts in noise_starts(network, number, section, channel, live.nseg).items():
                for segment, start in zip(live, starts, strict=True):
                    setattr(segment, self.mechanisms[section][channel].variable(name), start)

    def restore(self, state: CellState, temperature: float) -> None:
        """Set the potential and the gates of every segment."""
        for section, kept, channels in zip(self.cell.sections, state, self.mechanisms, strict=True):
            live = self.sections[section.name]
            rows = kept.on_mesh(section, live.nseg, temperature)
            live(1).v = rows[0, -1]
            if section is self.cell.sections[0]:
                live(0).v = rows[0, 0]
            for name, row in zip(state_variables(channels), rows, strict=True):
                for segment, value in zip(live, row, strict=True):
                    setattr(segment, name, value)
            if section.mechanisms:
                self.inserted[section.name].restore(state_rows(section, kept, live.nseg))

    def state(self) -> CellState:
        """Return the potential and the gates of every segment."""
        states = []
        for section, channels in zip(self.cell.sections, self.mechanisms, strict=True):
            rows = [[getattr(at, name) for at in self.sections[section.name]] for name in state_variables(channels)]
            others = self.inserted[section.name].state() if section.mechanisms else ()
            states.append(SectionState.from_mesh(np.array(rows), others))
        return tuple(states)
