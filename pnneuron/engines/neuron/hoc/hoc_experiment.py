"""A network's synapses, stimuli and probes, written in hoc."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pnneuron.engines.neuron import stimuli
from pnneuron.engines.neuron.hoc.hoc_model import HocModel, assignments, on
from pnneuron.engines.neuron.hoc.hoc_own import HocOwn
from pnneuron.engines.neuron.live.synapses import trains
from pnneuron.engines.neuron.mechanisms import alpha_parameters
from pnneuron.engines.neuron.stimuli import Drive, Target
from pnneuron.errors import InputError
from pnneuron.model import Site, noise
from pnneuron.model.probes import Reading

MAX_NUMBERS = 30_000_000
# Up to this many, each synapse is a pn_alpha of its own, which is easier to edit.
_FEW_SYNAPSES = 100

_QUEUE = """\
objref events, queuer
events = new List()
// add_event(train, onset, tau, gmax, e)
proc add_event() { localobj event, nobody
    event = new NetCon(nobody, $o1)
    event.weight[0] = $2  event.weight[1] = $3  event.weight[2] = $4  event.weight[3] = $5
    events.append(event)
}
proc queue_events() { local i
    for i = 0, events.count() - 1 { events.o(i).event(events.o(i).weight[0]*(events.o(i).weight[0] > 0)) }
}
queuer = new FInitializeHandler("queue_events()")"""


def data_file(*columns: Sequence[float] | np.ndarray) -> str:
    """Return what ``pn_read`` reads: each column as its length and then its numbers."""
    return "".join(
        "\n".join(map(repr, [len(column), *np.asarray(column, float).tolist()])) + "\n" for column in columns
    )


def _new(model: HocModel, name: str, kind: str, cell: int, site: Site, values: dict[str, float]) -> Iterator[str]:
    yield f"{on(cell, site.section)} {name} = new {kind}({model.middle(cell, site)!r})"
    if values:
        yield f"{{ {assignments(values, f'{name}.')} }}"


def synapses(model: HocModel, readings: Sequence[Reading]) -> Iterator[str]:
    """Yield the synapses. Many become trains, but for those that a probe reads."""
    listed = model.network.synapses
    probed = {source for reading in readings if reading.kind == "synapse.i" for source in reading.sources}
    own = set(range(len(listed))) if len(listed) <= _FEW_SYNAPSES else probed
    if own:
        yield f"\nobjref synapse[{len(listed)}]"
    for i in sorted(own):
        yield from _new(model, f"synapse[{i}]", "pn_alpha", listed[i].cell, listed[i].site, alpha_parameters(listed[i]))
    if dealt := trains([synapse for i, synapse in enumerate(listed) if i not in own], model.network.duration):
        yield f"\nobjref train[{len(dealt)}]\n{_QUEUE}"
    for i, train in enumerate(dealt):
        yield from _new(model, f"train[{i}]", "pn_alpha_train", train[0].cell, train[0].site, {})
        yield from (f"add_event(train[{i}], {', '.join(map(repr, alpha_parameters(x).values()))})" for x in train)


def stimulus_files(model: HocModel, dt: float | None) -> dict[str, str]:
    """Return stimuli.hoc and the waveforms that it plays, made for the fixed step `dt` or for CVode."""
    network = model.network
    stimuli.require_fixed_step(network, dt)
    numbers = sum(2 * noise.SAMPLES_PER_TAU * network.duration / x.noise.tau for x in network.targets.noisy)
    if numbers > MAX_NUMBERS:
        raise InputError(
            f"the current noise would be exported as {numbers:,.0f} numbers, over the limit of {MAX_NUMBERS:,}; "
            "export a shorter run, or noise in fewer cells"
        )
    lines, files = (
        ["// Clamps, schedules and noise. Each waveform's file holds times, values and where CVode stops."],
        {},
    )
    grid = stimuli.aligned(network, dt, network.duration) if dt else None
    if grid and (grid.moved or grid.damped):
        files["steps.dat"] = data_file(np.ravel(grid.changes()))
    if points := stimuli.points(network):
        lines.append(f"objref point[{len(points)}]")
    for i, point in enumerate(points):
        lines += _new(model, f"point[{i}]", *point)
    drives = list(stimuli.drives(network, model.mechanisms.__getitem__, dt).items())
    for number, noisy in enumerate(network.targets.noisy, len(network.targets.electrodes)):
        drives.append((Drive(noise.current(network, noisy)), [Target("point", number, "amp")]))
    if drives:
        lines.append(f"objref waveform[{len(drives)}]")
    for i, (drive, targets) in enumerate(drives):
        files[f"waveform{i}.dat"] = data_file(*stimuli.table(drive, grid, network.duration))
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


def probes(model: HocModel, own: HocOwn, readings: Sequence[Reading], step: float) -> Iterator[str]:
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
            if reading.kind == "own":
                variable = own.variable(probe.cell, reading.site, probe.variable)
            yield f"{on(probe.cell, reading.site.section)} {{ signals.add(1).record(&{variable}) }}"
        for source in reading.sources:
            name, sign = _point_current(model, reading, source)
            yield f"{{ {name}.get_loc()  signals.add({sign}).record(&{name}.i)  pop_section() }}"


def _variable(model: HocModel, reading: Reading) -> str:
    if reading.channel is None:
        return "v"
    cell = reading.probe.cell
    mechanism = model.mechanisms[cell][model.network.cells[cell].index(reading.site)][reading.channel]
    return mechanism.variable("i" if reading.gate is None else mechanism.states[reading.gate])


def _point_current(model: HocModel, reading: Reading, source: int) -> tuple[str, int]:
    """Return the point process, and the sign that makes its current one into the cell."""
    if reading.kind == "junction.i":
        return _half(source, model.network.edges[source].index(reading.probe.cell)), -1
    if reading.kind == "synapse.i":
        return f"synapse[{source}]", -1
    return f"point[{source + (reading.kind == 'noise.i') * len(model.network.targets.electrodes)}]", 1
