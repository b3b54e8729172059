"""Write a network as a folder of hoc and NMODL that NEURON runs with no Python."""

import itertools
import json
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pnneuron._version import __version__
from pnneuron.engines.mesh import check_neuron_mesh, segment_middle
from pnneuron.engines.neuron import stimuli, synapses
from pnneuron.engines.neuron.compiling.shipped import mechanism_sources
from pnneuron.engines.neuron.mechanisms import (
    CellKind,
    GateTables,
    halfgap_parameters,
    network_mechanisms,
    noise_starts,
    state_variables,
)
from pnneuron.engines.neuron.nmodl import adapting
from pnneuron.engines.neuron.nmodl.inserting import generator_seed, section_ions, state_rows, stream_ids
from pnneuron.engines.neuron.stimuli import Drive, Target
from pnneuron.engines.run import Run, Solver
from pnneuron.errors import InputError
from pnneuron.model import Network, Probe, Section, SectionState, Site, noise
from pnneuron.model.probes import Reading
from pnneuron.model.probes import reading as reading_of
from pnneuron.model.synapses import arrivals
from pnneuron.paths import sources

_INIT = """\
// Runs the model, writes spikes.csv and exits. Compile the mechanisms first, with nrnivmodl.
{{ load_file("stdrun.hoc") }}
{loads}

celsius = {network.temperature!r}
tstop = {network.duration!r}
{solver}
{start}
{run}
forall for (x, 0) if (!(abs(v(x)) < 1e6)) {{ printf("a potential diverged in %s\\n", secname())  quit(1) }}

objref out, found
out = new File()
if (!out.wopen("spikes.csv")) {{ printf("cannot write spikes.csv\\n")  quit(1) }}
{{ out.printf("cell,time_ms\\n") }}
for i = 0, {last} {{
    found = spikes[i].times()
    for j = 0, found.size() - 1 {{ if (found.x[j] <= tstop) {{ out.printf("%d,%.8f\\n", i, found.x[j]) }} }}
}}
{{ out.close() }}
{signals}quit()
"""
_FROM_STATE = """\
// The state is set before finitialize for the potentials' sake, and after it for the gates'.
{ xopen("state.hoc") }
{ finitialize() }
{ xopen("state.hoc") }
if (cvode.active()) { cvode.re_init() } else { fcurrent() }
{ frecord_init() }"""
_RUN = "if (cvode.active()) { cvode.solve(tstop) } else { while (t < tstop - dt/2) { fadvance() } }"
_UNEVEN_RUN = """\
objref steps, clamps
clamps = new List("pn_vclamp")
steps = pn_read("steps.dat")
usual = dt
for (i = 0; i < steps.size(); i += 3) {
    while (t < steps.x[i] - usual/4 && t < tstop - usual/4) { fadvance() }
    dt = steps.x[i + 1]
    secondorder = 2 - 2*steps.x[i + 2]
    for j = 0, clamps.count() - 1 { clamps.o(j).weight = 1 - steps.x[i + 2]/2 }
}
while (t < tstop - usual/4) { fadvance() }"""
_README = """\
# A model of the pacemaker nucleus of weakly electric fish

{cells} cell(s) and {junctions} gap junction(s), run for {duration:g} ms. Exported by pnneuron {version}, whose own
files are under the MIT licence. It needs NEURON 8.2 or later, and no Python:

    nrnivmodl
    nrniv init.hoc

That writes `spikes.csv`, replacing any that is there, with the columns `cell` and `time_ms`, and exits.

| file | holds |
|---|---|
| `METHODS.md` | the model in equations and tables, and what to cite |
| `init.hoc` | the solver's settings and the run |
| `model.hoc` | the cells, their junctions and their synapses |
| `junction.hoc`, `spikes.hoc` | wiring and spike detection |
{rows}| `*.mod` | the channels, junctions, synapses and clamps |
"""
_OPTIONAL = {
    "experiment.hoc": "reading and playing waveforms, and recording signals",
    "own.hoc": "the author's own mechanisms, whose files are not pnneuron's and begin with neither `pn_` nor `ch_`",
    "stimuli.hoc": "clamps, schedules and noise; their `waveform*.dat` are made for this solver and duration",
    "probes.hoc": "what is written to `signals.csv`; at a fixed step, gates and currents are off by half a step",
    "steps.dat": "around a voltage clamp's jumps: times, each with the step from then on, and 1 for backward Euler",
    "events.dat": "the timed and random synaptic events of this duration: their times, and the link that each takes",
    "gates.dat": "the kinetics of gates that are given by samples",
    "state.hoc": "the state to start from",
}
_LOADED = ("junction.hoc", "spikes.hoc", "experiment.hoc", "model.hoc", "own.hoc", "stimuli.hoc", "probes.hoc")
MAX_NUMBERS = 30_000_000
_LONGEST_NAME = 30

_LINKS = """\
objref links, queuer, event_file, event_times, event_links, nobody
links = new List()
// link(source, receptor, weight, rise, decay, e)
proc link() { localobj made
    made = new NetCon($o1, $o2)
    made.delay = 0  made.weight[0] = $3  made.weight[1] = $4  made.weight[2] = $5  made.weight[3] = $6
    links.append(made)
}
event_file = pn_open("events.dat")
event_times = pn_column(event_file)
event_links = pn_column(event_file)
proc queue_events() { local i
    for i = 0, event_times.size() - 1 { links.o(event_links.x[i]).event(event_times.x[i]) }
}
queuer = new FInitializeHandler("queue_events()")"""


def export_files(
    network: Network, solver: Solver, probes: Iterable[Probe] = (), record_step: float = 0.01
) -> dict[str, str]:
    """Return the text of each file of the folder, by name. Its run writes the `probes` to signals.csv."""
    run = Run(network, solver, record_step=record_step, probes=probes)
    run.solver = adapting.fit_solver(network, run.solver)
    length, dt = run.solver.segment_length, run.steps()[1] if run.solver.dt else None
    assert length is not None
    check_neuron_mesh(network, length)
    model, readings = HocModel(network, length), [reading_of(network, probe) for probe in run.signals.probes]
    inputs = HocSynapses(model, readings)
    files = {"model.hoc": _text(itertools.chain(model.lines(), inputs.lines()))} | inputs.files()
    inserted = HocInserted(model)
    if inserted.mechanisms:
        files["own.hoc"] = _text(inserted.lines())
    if not dt:
        adapting.check_variable_step(inserted.mechanisms)
    if network.stimuli:
        files |= _stimulus_files(model, dt)
    if readings:
        files["probes.hoc"] = _text(_probes(model, inserted, inputs, readings, record_step))
    if model.sampled:
        files["gates.dat"] = _data_file(model.tables.samples)
    copied = ["junction.hoc", "spikes.hoc", "experiment.hoc"] if len(files) > 1 else ["junction.hoc", "spikes.hoc"]
    files |= {name: (sources("hoc") / name).read_text("utf-8") for name in copied}
    if network.initial_state:
        files["state.hoc"] = _text(itertools.chain(model.state(), inserted.state()))
    files["init.hoc"] = _init(run, dt, files)
    rows = "".join(f"| `{name}` | {holds} |\n" for name, holds in _OPTIONAL.items() if name in files)
    files["README.md"] = _README.format(
        cells=len(network), junctions=len(network.edges), duration=network.duration, version=__version__, rows=rows
    )
    words = {word for name, text in files.items() if name.endswith(".hoc") for word in re.findall(r"\bpn_\w+", text)}
    files |= {name: text for name, text in mechanism_sources().items() if name.removesuffix(".mod") in words}
    files |= {f"{name}.mod": text for name, text in model.sources.items()}
    return _renamed(files, model.channel_names()) | inserted.files


def _init(run: Run, dt: float | None, files: Container[str]) -> str:
    """Return init.hoc, which loads the other `files` and runs at the fixed step `dt` or with CVode."""
    network = run.network
    if dt:
        solver = f"secondorder = 2\ndt = {dt!r}"
    else:
        solver = f"{{ cvode_active(1) }}\n{{ cvode.atol({run.solver.atol!r}) }}"
        if network.targets.sources:
            solver += "\n{ cvode.condition_order(2) }"
    return _INIT.format(
        network=network,
        loads="\n".join(f'{{ load_file("{name}") }}' for name in _LOADED if name in files),
        solver=solver,
        start=_FROM_STATE if network.initial_state else f"{{ finitialize({network.v_init!r}) }}",
        run=_UNEVEN_RUN if "steps.dat" in files else _RUN,
        last=len(network) - 1,
        signals='{ signals.write("signals.csv") }\n' if "probes.hoc" in files else "",
    )


def _renamed(files: dict[str, str], names: Mapping[str, str]) -> dict[str, str]:
    """Give mechanisms other names, in the code and in the names of their files."""
    if not names:
        return files
    old = re.compile(f"(?:{'|'.join(sorted(names, key=len, reverse=True))})(?!\\d)")
    rename = partial(old.sub, lambda found: names[found[0]])
    return {rename(name): text if name.endswith(".dat") else rename(text) for name, text in files.items()}


def _text(lines: Iterable[str]) -> str:
    return "\n".join(lines) + "\n"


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
        self.network, self.length, self.tables = network, segment_length, GateTables()
        self._distinct, self._index = network_mechanisms(network, self.tables)
        self.kinds = [self._distinct[which] for which in self._index]
        used = [mechanism for kind in self._distinct for inserted in kind.mechanisms for mechanism in inserted]
        self.sources = {mechanism.name: mechanism.source for mechanism in used if mechanism.source}
        self.sampled = list(dict.fromkeys(mechanism.name for mechanism in used if mechanism.reads_samples))

    def channel_names(self) -> dict[str, str]:
        """Return a name for each generated mechanism, after the channels that it serves: ``ch_kdr`` for ``kdr``."""
        served: dict[str, dict[str, None]] = {name: {} for name in self.sources}
        for kind in self._distinct:
            for section, inserted in zip(kind.cell.sections, kind.mechanisms, strict=True):
                for channel, mechanism in zip(section.channels, inserted, strict=True):
                    if mechanism.name in served:
                        served[mechanism.name][channel.name] = None
        names: dict[str, str] = {}
        for old, channels in served.items():
            name = "_".join(["ch", *channels])[:_LONGEST_NAME]
            # Some file systems do not tell upper from lower case.
            while name.lower() in map(str.lower, names.values()):
                name += "_b"
            names[old] = name
        return names

    def middle(self, cell: int, site: Site) -> float:
        """Return the position of the middle of the site's segment."""
        description = self.network.cells[cell]
        count = description.sections[description.index(site)].segments(self.length)
        return segment_middle(site, count)

    def lines(self) -> Iterator[str]:
        """Yield the cells, their spike detectors and their junctions."""
        network = self.network
        for number, kind in enumerate(self._distinct):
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
                yield f"        {assignments(stimuli.ALWAYS_ON | {'amp': section.bias}, f'bias[{i}].')}"
            yield "    }"
            if joint is not None:
                count = cell.sections[cell.index(joint)].segments(self.length)
                position = joint.position if joint.position in (0, 1) else segment_middle(joint, count)
                yield f"    connect {name}(0), {_name(joint.section)}({position!r})"
            yield "}"
        yield "\nproc init() {"
        yield from (f"    make_{name}()" for name in names)
        yield from ("}", f"endtemplate Cell{number}", "")

    def _seeds(self, cell: int) -> Iterator[str]:
        for section, channel in self.network.targets.unitary.get(cell, ()):
            described = self.network.cells[cell].sections[section]
            mechanism = self.kinds[cell].mechanisms[section][channel]
            starts = noise_starts(self.network, cell, section, channel, described.segments(self.length))
            yield from _by_segment(on(cell, described.name), {mechanism.variable(key): x for key, x in starts.items()})

    def state(self) -> Iterator[str]:
        """Yield the network's initial state."""
        network = self.network
        yield "// The starting potential and gates of every segment."
        for i, (cell, states) in enumerate(zip(network.cells, network.initial_state, strict=True)):
            for section, state, inserted in zip(cell.sections, states, self.kinds[i].mechanisms, strict=True):
                rows = state.on_mesh(section, section.segments(self.length), network.temperature).tolist()
                start = f"v(0) = {rows[0][0]!r}  " if section is cell.sections[0] else ""
                yield f"{on(i, section.name)} {{ {start}v(1) = {rows[0][-1]!r} }}"
                yield from _by_segment(on(i, section.name), dict(zip(state_variables(inserted), rows, strict=True)))


def _by_segment(section: str, rows: Mapping[str, Any]) -> Iterator[str]:
    columns = list(zip(*rows.values(), strict=True))
    for j, column in enumerate(columns):
        values = assignments(dict(zip(rows, column, strict=True)), suffix=f"({(j + 0.5) / len(columns)!r})")
        yield f"{section} {{ {values} }}"


class HocInserted:
    """The `Section.mechanisms` of an exported network. `files` is their NMODL, by file name."""

    def __init__(self, model: HocModel) -> None:
        self._model, self._network = model, model.network
        self.mechanisms = adapting.usable(model.network)
        self.files = {f"{m.suffix}.mod": adapting.adapted(m) for m in self.mechanisms}
        if adapting.needs_seeder(self.mechanisms):
            self.files["pn_seed.mod"] = adapting.SEEDER[1]
        self._sections = [(i, s) for i, cell in enumerate(model.network.cells) for s in cell.sections if s.mechanisms]
        points = [(i, s.name, m.name) for i, s in self._sections for m in s.mechanisms if m.is_point]
        self._points = {key: f"own_point[{number}]" for number, key in enumerate(points)}

    def lines(self) -> Iterator[str]:
        """Yield own.hoc, which adds the mechanisms to the cells."""
        yield "// The model's own mechanisms. Each is named for its SUFFIX and a digest of its code."
        if self._points:
            yield f"objref own_point[{len(self._points)}]"
        yield from (assignments({name: x}) for name, x in adapting.shared_values(self.mechanisms).items())
        if epochs := adapting.epochs(self.mechanisms):
            yield "// Their tables are filled again after the INITIAL blocks.\nobjref own_tables"
            yield f'own_tables = new FInitializeHandler("{{ {"  ".join(f"{name} += 1" for name in epochs)} }}")'
        if "pn_seed.mod" in self.files:
            yield f'objref seeder\nseeder = new FInitializeHandler(3, "start_pn_seed({generator_seed(self._network)})")'
        for i, section in self._sections:
            here = on(i, section.name)
            for mechanism in section.mechanisms:
                yield f"\n{comment(str(mechanism.file))}"
                values = adapting.range_values(mechanism)
                if point := self._points.get((i, section.name, mechanism.name)):
                    middle = self._model.middle(i, Site(section.name, mechanism.position))
                    yield f"{here} {point} = new {mechanism.suffix}({middle!r})"
                    yield from (f"{point}.{name} = {x!r}" for name, x in values.items())
                else:
                    yield f"{here} insert {mechanism.suffix}"
                    yield from (f"{here} {name}_{mechanism.suffix} = {x!r}" for name, x in values.items())
            for mechanism, name, first, second in stream_ids(self._network, i, section):
                if point := self._points.get((i, section.name, mechanism.name)):
                    yield f"{{ {point}.{name}.set_ids({first}, {second}, 0).set_seq(0) }}"
                else:
                    stream = f"{name}_{mechanism.suffix}(x)"
                    yield f"{here} for (x, 0) {{ {stream}.set_ids({first}, {second}, int(x*nseg)).set_seq(0) }}"
            for ion in section_ions(section, self._network.temperature, self._start(i, section)):
                style = f'ion_style("{ion.name}_ion", {", ".join(map(str, ion.style))})  ' if ion.style else ""
                yield f"{here} {{ {style}{assignments(ion.start)} }}"

    def _start(self, cell: int, section: Section) -> SectionState | None:
        states = self._network.initial_state
        return states[cell][self._network.cells[cell].index(Site(section.name))] if states else None

    def variable(self, cell: int, site: Site, dotted: str) -> str:
        """Return hoc's name for a variable such as ``space.ko``, where the site's section is the current one."""
        description = self._network.cells[cell]
        mechanism, name, index = adapting.locate(description.sections[description.index(site)], dotted)
        element = "" if index is None else f"[{index}]"
        if mechanism and mechanism.is_point:
            return f"{self._points[cell, site.section, mechanism.name]}.{name}{element}"
        return f"{name}{f'_{mechanism.suffix}' if mechanism else ''}{element}({self._model.middle(cell, site)!r})"

    def state(self) -> Iterator[str]:
        """Yield the mechanisms' part of the network's initial state."""
        for i, section in self._sections:
            state, count = self._start(i, section), section.segments(self._model.length)
            assert state is not None
            for name, row in state_rows(section, state, count).items():
                for j, value in enumerate(row):
                    target = self.variable(i, Site(section.name, (j + 0.5) / count), name)
                    yield f"{on(i, section.name)} {{ {target} = {value!r} }}"


def _data_file(*columns: Sequence[float] | np.ndarray) -> str:
    """Return what ``pn_read`` reads: each column as its length and then its numbers."""
    return "".join(
        "\n".join(map(repr, [len(column), *np.asarray(column, float).tolist()])) + "\n" for column in columns
    )


def _new(model: HocModel, name: str, kind: str, cell: int, site: Site, values: dict[str, float]) -> Iterator[str]:
    yield f"{on(cell, site.section)} {name} = new {kind}({model.middle(cell, site)!r})"
    if values:
        yield f"{{ {assignments(values, f'{name}.')} }}"


class HocSynapses:
    """The synapses of an exported network. `names` has the point process of each contact.

    A `Synapse` is a `pn_alpha` if there are few, or if a probe reads it. A probed contact shares its point with none.
    """

    def __init__(self, model: HocModel, readings: Sequence[Reading]) -> None:
        self._model, self._contacts = model, model.network.targets.synapses
        probed = {source for reading in readings if reading.kind == "synapse.i" for source in reading.sources}
        shorthands = synapses.shorthands(model.network)
        self._alphas = [i for i in shorthands if i in probed or len(shorthands) <= synapses.FEW]
        self.names = {i: f"synapse[{i}]" for i in self._alphas}
        pooled = [i for i in range(len(self._contacts)) if i not in self.names]
        self._pooled = [self._contacts[i] for i in pooled]
        separate = {position for position, i in enumerate(pooled) if i in probed}
        self._points, self._serving, self._weights = synapses.receptors(self._pooled, separate)
        self.names |= {i: f"receptor[{number}]" for i, number in zip(pooled, self._serving, strict=True)}

    def lines(self) -> Iterator[str]:
        """Yield the point processes, then a link for each contact's events, then those from cells."""
        model = self._model
        if self._alphas:
            yield f"\nobjref synapse[{len(self._contacts)}]"
        for i in self._alphas:
            yield from _new(model, self.names[i], *synapses.alpha(self._contacts[i]))
        if self._points:
            yield f"\nobjref receptor[{len(self._points)}]\n{_LINKS}"
        for number, point in enumerate(self._points):
            yield from _new(model, f"receptor[{number}]", *point)
        ends = [
            f"receptor[{number}], {', '.join(map(repr, weights))}"
            for number, weights in zip(self._serving, self._weights, strict=True)
        ]
        yield from (f"link(nobody, {end})" for end in ends)
        reached = synapses.by_source(self._pooled)
        if reached:
            yield f"objref crossing[{len(reached)}]"
        for number, ((cell, delay), targets) in enumerate(reached.items()):
            yield from _new(model, f"crossing[{number}]", *synapses.detector(model.network, cell, delay))
            yield from (f"link(crossing[{number}], {ends[i]})" for i in targets)

    def files(self) -> dict[str, str]:
        """Return events.dat, if there are links."""
        network = self._model.network
        times, links = arrivals(self._pooled, network.seed, network.elapsed, -np.inf, network.duration)
        if 2 * len(times) > MAX_NUMBERS:
            raise InputError(f"{len(times):,} synaptic events are over the limit of {MAX_NUMBERS // 2:,} for an export")
        return {"events.dat": _data_file(times[times >= 0], links[times >= 0])} if self._points else {}


def _stimulus_files(model: HocModel, dt: float | None) -> dict[str, str]:
    """Return stimuli.hoc and the waveforms that it plays, made for the fixed step `dt` or for CVode."""
    network = model.network
    stimuli.require_fixed_step(network, dt)
    numbers = sum(2 * noise.SAMPLES_PER_TAU * network.duration / x.noise.tau for x in network.targets.noisy)
    if numbers > MAX_NUMBERS:
        raise InputError(
            f"the current noise would be exported as {numbers:,.0f} numbers, over the limit of {MAX_NUMBERS:,}; "
            "export a shorter run, or noise in fewer cells"
        )
    lines = ["// Clamps, schedules and noise. Each waveform's file holds times, values and where CVode stops."]
    files = {}
    grid = stimuli.aligned(network, dt, network.duration) if dt else None
    if grid and (grid.moved or grid.damped):
        files["steps.dat"] = _data_file(np.ravel(grid.changes()))
    if points := stimuli.points(network):
        lines.append(f"objref point[{len(points)}]")
    for i, point in enumerate(points):
        lines += _new(model, f"point[{i}]", *point)
    drives = list(stimuli.drives(network, model.kinds, dt).items())
    for number, noisy in enumerate(network.targets.noisy, len(network.targets.electrodes)):
        drives.append((Drive(noise.current(network, noisy)), [Target("point", number, "amp")]))
    if drives:
        lines.append(f"objref waveform[{len(drives)}]")
    for i, (drive, targets) in enumerate(drives):
        files[f"waveform{i}.dat"] = _data_file(*stimuli.table(drive, grid, network.duration))
        lines.append(f'\nwaveform[{i}] = new PnWaveform("waveform{i}.dat")')
        for owner, number, variable, section in targets:
            if owner == "cell":
                lines.append(f"{on(number, section)} for (x, 0) {{ {_play(i, f'{variable}(x)')} }}")
                continue
            for name in [f"point[{number}]"] if owner == "point" else [_half(number, end) for end in (0, 1)]:
                lines.append(f"{{ {name}.get_loc()  {_play(i, f'{name}.{variable}')}  pop_section() }}")
            if drive.rate is not None:
                lines.append(f"{{ point[{number}].gain = {stimuli.gain(drive, dt)!r} }}")
    return {"stimuli.hoc": "\n".join(lines) + "\n", **files}


def _play(number: int, variable: str) -> str:
    return f"waveform[{number}].values.play(&{variable}, waveform[{number}].times, waveform[{number}].events())"


def _half(edge: int, end: int) -> str:
    return f"pn_halves.o({2 * edge + end})"


def _probes(
    model: HocModel, inserted: HocInserted, inputs: HocSynapses, readings: Sequence[Reading], step: float
) -> Iterator[str]:
    """Yield probes.hoc, in which `signals` sums NEURON's own variables for each probe."""
    yield f"objref signals\nsignals = new PnSignals({step!r})"
    for reading in readings:
        probe = reading.probe
        unit = probe.unit_in(model.network)
        heading = f"{probe.label} ({unit})" if unit else probe.label
        # hoc reads ASCII, and a unit in a user's mod file may be any text.
        heading = re.sub(r"[^\w ()\[\]./+-]", "_", heading.replace("²", "2").replace("µ", "u"), flags=re.ASCII)
        yield f'\n{{ signals.column("{heading}") }}'
        if not reading.sources:
            variable = f"{_variable(model, reading)}({model.middle(probe.cell, reading.site)!r})"
            if reading.kind == "mechanism":
                variable = inserted.variable(probe.cell, reading.site, probe.variable)
            yield f"{on(probe.cell, reading.site.section)} {{ signals.add(1).record(&{variable}) }}"
        for source in reading.sources:
            name, sign = _point_current(model, inputs, reading, source)
            yield f"{{ {name}.get_loc()  signals.add({sign}).record(&{name}.i)  pop_section() }}"


def _variable(model: HocModel, reading: Reading) -> str:
    if reading.channel is None:
        return "v"
    cell = reading.probe.cell
    mechanism = model.kinds[cell].mechanisms[model.network.cells[cell].index(reading.site)][reading.channel]
    return mechanism.variable("i" if reading.gate is None else mechanism.states[reading.gate])


def _point_current(model: HocModel, inputs: HocSynapses, reading: Reading, source: int) -> tuple[str, int]:
    """Return the point process, and the sign that makes its current one into the cell."""
    if reading.kind == "junction.i":
        return _half(source, model.network.edges[source].index(reading.probe.cell)), -1
    if reading.kind == "synapse.i":
        return inputs.names[source], -1
    first = len(model.network.targets.electrodes) if reading.kind == "noise.i" else 0
    return f"point[{first + source}]", 1
