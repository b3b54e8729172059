"""Users' own mechanisms in live NEURON sections."""

import weakref
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.engines.neuron.live.session import Handler
from pnneuron.engines.neuron.nmodl import own_source
from pnneuron.engines.neuron.nmodl.ions import check_start, section_ions
from pnneuron.errors import WorkError
from pnneuron.model import Section, Site
from pnneuron.model.mechanisms import Mechanism, state_names, writers


class OwnMechanisms:
    """The `Section.mechanisms` of one live section. They must be loaded. `points` holds the point processes."""

    def __init__(self, live: Any, section: Section, temperature: float) -> None:
        h = load_mechanisms()
        self._live, self.section = live, section
        self._ions = section_ions(section, temperature)
        self.points: dict[str, Any] = {}
        for mechanism in section.mechanisms:
            if mechanism.is_point:
                segment = live((Site(position=mechanism.position).segment(live.nseg) + 0.5) / live.nseg)
                owner = self.points[mechanism.name] = getattr(h, mechanism.suffix)(segment)
            else:
                owner = live.insert(mechanism.suffix)
            for name, value in own_source.range_values(mechanism).items():
                setattr(owner, name if mechanism.is_point else f"{name}_{mechanism.suffix}", value)
        for ion in self._ions:
            if ion.style:
                h.ion_style(f"{ion.name}_ion", *ion.style, sec=live)
            for name, value in ion.start.items():
                setattr(live, name, value)
        self._moved = {name: x for ion in self._ions for name, x in ion.start.items() if writers(section, name)}

    def reset(self) -> None:
        """Put what an earlier run has moved back to its start."""
        for name, value in self._moved.items():
            setattr(self._live, name, value)

    def check_start(self) -> None:
        """Warn if the INITIAL blocks have left an ion elsewhere than the model seems to say."""
        for ion in self._ions:
            check_start(self.section, ion, {name: getattr(self._live(0.5), name) for name in ion.start})

    def pointer(self, dotted: str, segment: Any) -> Any:
        """Return NEURON's pointer to a variable such as ``space.ko`` in one of the section's segments."""
        mechanism, variable, index = own_source.locate(self.section, dotted)
        if mechanism is None:
            owner = segment
        else:
            owner = self.points[mechanism.name] if mechanism.is_point else getattr(segment, mechanism.suffix)
        found = getattr(owner, f"_ref_{variable}")
        return found if index is None else found[index]

    def state(self) -> list[float]:
        """Return the present values, fit for `SectionState.others`."""
        rows = {name: [self.pointer(name, at)[0] for at in self._live] for name in state_names(self.section)}
        for name in (name for name, row in rows.items() if not np.isfinite(row).all()):
            raise WorkError(f"{self.section.name}.{name} is not finite; check the parameters and the step")
        return [value for row in rows.values() for value in row]

    def restore(self, rows: np.ndarray) -> None:
        """Set the states from a row for each, with a column for each segment. Without rows, leave them."""
        for name, row in zip(state_names(self.section), rows, strict=False):
            for segment, value in zip(self._live, row, strict=True):
                self.pointer(name, segment)[0] = value


class Keeper:
    """Loads `mechanisms`, sets their GLOBALs, and starts the `sections` that have them afresh at ``finitialize``."""

    _alive: ClassVar["weakref.WeakSet[Keeper]"] = weakref.WeakSet()

    def __init__(self, mechanisms: Sequence[Mechanism]) -> None:
        h, self._mechanisms = load_mechanisms(), mechanisms
        self.sections: list[OwnMechanisms] = []
        # Other live networks share each GLOBAL with this one.
        shared = own_source.shared_values([*mechanisms, *(m for other in self._alive for m in other._mechanisms)])
        for mechanism in {m.suffix: m for m in mechanisms}.values():
            own_source.load(mechanism)
        for name, value in shared.items():
            setattr(h, name, value)
        self._epochs = own_source.epochs(mechanisms)
        # A table may depend on what an INITIAL block computes, so it is filled both before and after those.
        self._handlers = [Handler(Handler.FIRST, self._start), Handler(Handler.AFTER_INITIAL, self._age_tables)]
        self._alive.add(self)

    def _start(self) -> None:
        if load_mechanisms().CVode().active():
            own_source.refuse_variable_step(self._mechanisms)
        for section in self.sections:
            section.reset()
        self._age_tables()

    def _age_tables(self) -> None:
        h = load_mechanisms()
        for name in self._epochs:
            setattr(h, name, getattr(h, name) + 1)

    def close(self) -> None:
        """Let go of NEURON now, whoever still refers to this."""
        self._alive.discard(self)
        self._handlers.clear()
        for section in self.sections:
            section.points.clear()
