"""Users' own mechanisms, written in hoc. `own` does the same to live sections."""

from collections.abc import Iterator

from pnneuron.engines.neuron.hoc.hoc_model import HocModel, assignments, comment, on
from pnneuron.engines.neuron.nmodl import own_source
from pnneuron.engines.neuron.nmodl.ions import section_ions
from pnneuron.model import Site
from pnneuron.model.mechanisms import state_names


class HocOwn:
    """The `Section.mechanisms` of an exported network. `files` is their NMODL, by file name."""

    def __init__(self, model: HocModel) -> None:
        self._model, self._network = model, model.network
        self.mechanisms = own_source.usable(model.network)
        self.files = {f"{m.suffix}.mod": own_source.adapted(m) for m in self.mechanisms}
        self._sections = [(i, s) for i, cell in enumerate(model.network.cells) for s in cell.sections if s.mechanisms]
        points = [(i, s.name, m.name) for i, s in self._sections for m in s.mechanisms if m.is_point]
        self._points = {key: f"own_point[{number}]" for number, key in enumerate(points)}

    def lines(self) -> Iterator[str]:
        """Yield own.hoc, which adds the mechanisms to the cells."""
        yield "// The model's own mechanisms. Each is named for its SUFFIX and a digest of its code."
        if self._points:
            yield f"objref own_point[{len(self._points)}]"
        yield from (assignments({name: x}) for name, x in own_source.shared_values(self.mechanisms).items())
        if epochs := own_source.epochs(self.mechanisms):
            yield "// Their tables are filled again after the INITIAL blocks.\nobjref own_tables"
            yield f'own_tables = new FInitializeHandler("{{ {"  ".join(f"{name} += 1" for name in epochs)} }}")'
        for i, section in self._sections:
            here = on(i, section.name)
            for mechanism in section.mechanisms:
                yield f"\n{comment(str(mechanism.file))}"
                values = own_source.range_values(mechanism)
                if point := self._points.get((i, section.name, mechanism.name)):
                    middle = self._model.middle(i, Site(section.name, mechanism.position))
                    yield f"{here} {point} = new {mechanism.suffix}({middle!r})"
                    yield from (f"{point}.{name} = {x!r}" for name, x in values.items())
                else:
                    yield f"{here} insert {mechanism.suffix}"
                    yield from (f"{here} {name}_{mechanism.suffix} = {x!r}" for name, x in values.items())
            for ion in section_ions(section, self._network.temperature):
                style = f'ion_style("{ion.name}_ion", {", ".join(map(str, ion.style))})  ' if ion.style else ""
                yield f"{here} {{ {style}{assignments(ion.start)} }}"

    def variable(self, cell: int, site: Site, dotted: str) -> str:
        """Return hoc's name for a variable such as ``space.ko``, where the site's section is the current one."""
        description = self._network.cells[cell]
        mechanism, name, index = own_source.locate(description.sections[description.index(site)], dotted)
        element = "" if index is None else f"[{index}]"
        if mechanism and mechanism.is_point:
            return f"{self._points[cell, site.section, mechanism.name]}.{name}{element}"
        return f"{name}{f'_{mechanism.suffix}' if mechanism else ''}{element}({self._model.middle(cell, site)!r})"

    def state(self) -> Iterator[str]:
        """Yield the mechanisms' part of the network's initial state."""
        for i, section in self._sections:
            state = self._network.initial_state[i][self._network.cells[i].index(Site(section.name))]
            count = section.segments(self._model.length)
            for name, row in zip(state_names(section), state.others_on_mesh(count).tolist(), strict=False):
                for j, value in enumerate(row):
                    target = self.variable(i, Site(section.name, (j + 0.5) / count), name)
                    yield f"{on(i, section.name)} {{ {target} = {value!r} }}"
