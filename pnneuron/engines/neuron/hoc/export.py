"""Write a network as a folder of hoc and NMODL that NEURON runs with no Python."""

import itertools
from collections.abc import Iterable

from pnneuron._version import __version__
from pnneuron.engines.neuron.compiling.shipped import mechanism_sources
from pnneuron.engines.neuron.hoc import hoc_experiment
from pnneuron.engines.neuron.hoc.hoc_model import HocModel
from pnneuron.engines.neuron.hoc.hoc_own import HocOwn
from pnneuron.engines.neuron.nmodl import own_source
from pnneuron.engines.run import Run, Solver, check_segments
from pnneuron.model import Network, Probe
from pnneuron.model.probes import reading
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
| `init.hoc` | the solver's settings and the run |
| `model.hoc` | the cells, their junctions and their synapses |
| `junction.hoc`, `spikes.hoc` | wiring and spike detection |
{rows}| `*.mod` | the channels, junctions, synapses and clamps |

pnneuron's own cells follow Ilieş and Zupanc (2022), Lucas et al. (2019) and Shifman et al. (2020).
Cite the one you use.
"""
_OPTIONAL = {
    "experiment.hoc": "reading and playing waveforms, and recording signals",
    "own.hoc": "the mechanisms of the model's author, whose files are not pnneuron's and do not begin with `pn_`",
    "stimuli.hoc": "clamps, schedules and noise; their `waveform*.dat` are made for this solver and duration",
    "probes.hoc": "what is written to `signals.csv`; at a fixed step, gates and currents are off by half a step",
    "steps.dat": "around a voltage clamp's jumps: times, each with the step from then on, and 1 for backward Euler",
    "gates.dat": "the kinetics of gates that are given by samples",
    "state.hoc": "the state to start from",
}
_LOADED = ("junction.hoc", "spikes.hoc", "experiment.hoc", "model.hoc", "own.hoc", "stimuli.hoc", "probes.hoc")


def export_files(
    network: Network, solver: Solver, probes: Iterable[Probe] = (), record_step: float = 0.01
) -> dict[str, str]:
    """Return the text of each file of the folder, by name. Its run writes the `probes` to signals.csv."""
    run = Run(network, solver, record_step=record_step, probes=probes)
    length, dt = run.solver.segment_length, run.steps()[1] if run.solver.dt else None
    assert length is not None
    check_segments(sum(section.segments(length) for cell in network.cells for section in cell.sections))
    model, readings = HocModel(network, length), [reading(network, probe) for probe in run.signals.probes]
    files = {"model.hoc": _text(itertools.chain(model.lines(), hoc_experiment.synapses(model, readings)))}
    own = HocOwn(model)
    if own.mechanisms:
        files["own.hoc"] = _text(own.lines())
    if not dt:
        own_source.refuse_variable_step(own.mechanisms)
    if network.stimuli:
        files |= hoc_experiment.stimulus_files(model, dt)
    if readings:
        files["probes.hoc"] = _text(hoc_experiment.probes(model, own, readings, record_step))
    if model.sampled:
        files["gates.dat"] = hoc_experiment.data_file(model.tables.samples)
    copied = ["junction.hoc", "spikes.hoc", *["experiment.hoc"] * (len(files) > 1)]
    files |= {name: (sources("hoc") / name).read_text("utf-8") for name in copied}
    if network.initial_state:
        files["state.hoc"] = _text(itertools.chain(model.state(), own.state()))
    files["init.hoc"] = _INIT.format(
        network=network,
        loads="\n".join(f'{{ load_file("{name}") }}' for name in _LOADED if name in files),
        solver=f"secondorder = 2\ndt = {dt!r}"
        if dt
        else f"{{ cvode_active(1) }}\n{{ cvode.atol({run.solver.atol!r}) }}",
        start=_FROM_STATE if network.initial_state else f"{{ finitialize({network.v_init!r}) }}",
        run=_UNEVEN_RUN if "steps.dat" in files else _RUN,
        last=len(network) - 1,
        signals='{ signals.write("signals.csv") }\n' * bool(readings),
    )
    rows = "".join(f"| `{name}` | {holds} |\n" for name, holds in _OPTIONAL.items() if name in files)
    files["README.md"] = _README.format(
        cells=len(network), junctions=len(network.edges), duration=network.duration, version=__version__, rows=rows
    )
    return files | mechanism_sources() | own.files | {f"{name}.mod": text for name, text in model.sources.items()}


def _text(lines: Iterable[str]) -> str:
    return "\n".join(lines) + "\n"
