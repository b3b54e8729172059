"""Values that can be run, but look as if they were given in another unit."""

from collections.abc import Iterator

from pnneuron.errors import check_number, warn
from pnneuron.model.cells import Cell, Section
from pnneuron.model.channels import Gate, SigmoidGate, TableGate
from pnneuron.model.network import Network
from pnneuron.model.stimuli import VoltageClamp

_VOLTS = "looks like volts; potentials are in mV"
_SECONDS = "looks like seconds; times are in ms"
# In mV/ms, over a whole cell. A spike rises at a few hundred.
_FASTEST_CHARGING = 1000.0
_FASTEST_NOISE = 100.0


def slips(network: Network) -> list[str]:
    """Return a sentence on each value that is far outside what membranes have."""
    found = [slip for cell in network.distinct_cells[0] for slip in _of_cell(cell)]
    if not network.initial_state and _in_volts(network.v_init):
        found.append(f"v_init = {network.v_init:g} {_VOLTS}")
    if isinstance(network.threshold, float) and _in_volts(network.threshold):
        found.append(f"threshold = {network.threshold:g} {_VOLTS}")
    if network.temperature > 50:
        found.append(f"temperature = {network.temperature:g} looks like Fahrenheit; it is in °C")
    for junction in network.distinct_junctions[0]:
        found += _in_siemens("junction.g_max", junction.g_max)
        if junction.kind == "sigmoid" and _in_volts(junction.slope):
            found.append(f"junction.slope = {junction.slope:g} {_VOLTS}")
    for weight, receptor in dict.fromkeys((contact.weight, contact.receptor) for contact in network.targets.synapses):
        found += _in_siemens("a synapse's weight", weight)
        if receptor.decay < 0.02 or receptor.rise < 0.01:
            found.append(f"a synapse's time constant of {receptor.rise:g} {_SECONDS}")
        if _in_volts(receptor.reversal):
            found.append(f"a synapse's reversal = {receptor.reversal:g} {_VOLTS}")
        if 0 < receptor.magnesium < 0.005 or receptor.magnesium > 100:
            found.append(f"magnesium = {receptor.magnesium:g} looks like another unit; it is in mM")
    return list(dict.fromkeys([*found, *_of_stimuli(network)]))


def check_nanosiemens(name: str, value: float) -> float:
    """Return a junction's or a synapse's conductance, with a warning if it looks like NEURON's own unit."""
    value = check_number(name, value, at_least=0)
    if 1e-6 <= value < 0.1:
        warn("units", f"{name} = {value:g} looks like µS; it is in nS, so {value:g} µS would be {1000 * value:g}")
    return value


def warms(network: Network) -> bool:
    """Tell whether anything in the network may depend on its temperature."""
    sections = [section for cell in network.distinct_cells[0] for section in cell.sections]
    return any(s.mechanisms or any(gate.q10 != 1 for gate in s.gates) for s in sections)


def _in_volts(value: float) -> bool:
    return 0 < abs(value) < 0.15


def _in_siemens(name: str, value: float) -> list[str]:
    return [f"{name} = {value:g} looks like siemens; it is in nS"] if 0 < value < 1e-6 else []


def _too_dense(g_max: float, gated: bool) -> bool:
    return g_max > (10 if gated else 0.08)


def _of_current(what: str, current: float, cell: Cell, fastest: float = _FASTEST_CHARGING) -> Iterator[str]:
    """Doubt a current in nA that would charge the whole cell at over `fastest` mV/ms, or that is next to nothing."""
    if current and abs(current) / cell.whole_capacitance > fastest:
        yield f"{what} {current:g} looks like pA; currents are in nA"
    elif 0 < abs(current) < 1e-6:
        yield f"{what} {current:g} looks like amperes; currents are in nA"


def _of_cell(cell: Cell) -> Iterator[str]:
    for section in cell.sections:
        for slip in _of_section(section):
            yield f"{section.name}.{slip}"
        yield from _of_current(f"{section.name}.bias =", section.bias, cell)
    if (length := cell.sections[0].length) < 0.1:
        yield f"{cell.sections[0].name}.length = {length:g} looks like mm, cm or m; lengths are in µm"


def _of_section(section: Section) -> Iterator[str]:
    if not 0.09 <= section.diameter <= 2000:
        yield f"diameter = {section.diameter:g} looks like another unit; lengths are in µm"
    if not 0.02 <= section.capacitance <= 20:
        yield f"capacitance = {section.capacitance:g} looks like another unit; it is in µF/cm²"
    if section.resistivity <= 5 and not section.lumped:
        yield f"resistivity = {section.resistivity:g} looks like Ω·m or kΩ·cm; it is in Ω·cm"
    for channel in section.channels:
        if _too_dense(channel.g_max, bool(channel.gates)):
            yield f"{channel.name}.g_max = {channel.g_max:g} looks like mS/cm²; it is in S/cm²"
        if _in_volts(channel.reversal):
            yield f"{channel.name}.reversal = {channel.reversal:g} {_VOLTS}"
        for gate in channel.gates:
            for slip in _of_gate(gate):
                yield f"{channel.name}.{gate.name}.{slip}"


def _of_gate(gate: Gate) -> list[str]:
    found = []
    if isinstance(gate, SigmoidGate):
        levels = ("theta_inf", "sigma_inf", "theta_tau", "sigma1_tau", "sigma2_tau")
        found += [f"{name} = {getattr(gate, name):g} {_VOLTS}" for name in levels if _in_volts(getattr(gate, name))]
        if gate.tau_scale < 0.01:
            found.append(f"tau_scale = {gate.tau_scale:g} {_SECONDS}")
    elif isinstance(gate, TableGate):
        if gate.v_max - gate.v_min < 0.5:
            found.append(f"v_min = {gate.v_min:g} {_VOLTS}")
        # `channel_from_mod` names so the factors that follow the potential at once.
        if max(gate.tau) < 0.01 and gate.name != "instant":
            found.append(f"tau, at most {max(gate.tau):g}, {_SECONDS}")
    return found


def _of_stimuli(network: Network) -> Iterator[str]:
    targets, cells = network.targets, network.cells
    for _, clamp, _ in targets.electrodes:
        most = clamp.waveform.largest
        if isinstance(clamp, VoltageClamp):
            if _in_volts(most):
                yield f"the voltage clamp's command, at most {most:g}, {_VOLTS}"
            if clamp.resistance >= 1e4:
                yield f"the voltage clamp's resistance = {clamp.resistance:g} looks like ohms; it is in MΩ"
        else:
            yield from _of_current("the current clamp's", most, cells[clamp.cell])
    for noisy in targets.noisy:
        yield from _of_current("the current noise's sd =", noisy.noise.sd, cells[noisy.cell], _FASTEST_NOISE)
    for unitary in {x for channels in targets.unitary.values() for x in channels.values() if x < 0.1}:
        yield f"a unitary conductance of {unitary:g} looks like nS or S; it is in pS"
    for target in targets.scheduled:
        most = target.scale * target.waveform.largest
        if target.cell is None or target.section is None:
            yield from _in_siemens("the scheduled junction.g_max", most)
        elif target.channel is None:
            yield from _of_current("the scheduled bias of", most, cells[target.cell])
        elif target.field == "reversal":
            if not target.offset and _in_volts(most):
                yield f"the scheduled reversal potential, at most {most:g}, {_VOLTS}"
        elif _too_dense(most, bool(cells[target.cell].sections[target.section].channels[target.channel].gates)):
            yield f"the scheduled g_max of {most:g} looks like mS/cm²; it is in S/cm²"
