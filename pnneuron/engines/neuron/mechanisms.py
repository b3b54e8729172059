"""Which NMODL mechanism, with which parameters, stands for each channel, junction and synapse of a model.

A channel that mod/ does not have gets a generated file: any gates, with or without channel noise. Every number in it is
a RANGE parameter, so one compiled file serves all cells, however their kinetics differ.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pnneuron.engines.neuron.compiling.shipped import ion_form, mechanism_sources
from pnneuron.engines.neuron.nmodl.inserting import check_schedules
from pnneuron.model import Cell, Channel, Gate, HHGate, Junction, Network, SigmoidGate, TableGate
from pnneuron.model.channels import warming
from pnneuron.model.connections import JUNCTION_KINDS
from pnneuron.model.mechanisms import ions_of

_HH = {(("m", 3), ("h", 1)): "pn_hh_na", (("n", 4),): "pn_hh_k"}
_SHIFMAN = {
    (("m", 1, True), ("h", 1, False)): "pn_shifman_na",
    (("n", 2, True), ("q", 2, False)): "pn_shifman_k",
    (("b", 2, True), ("g", 2, False)): "pn_shifman_ca",
}
_SIGMOID_FIELDS = ("theta_inf", "sigma_inf", "tau_scale", "theta_tau", "sigma1_tau", "sigma2_tau")
# The moduli and factors of L'Ecuyer's (1988) combined generator, whose products are exact in doubles.
_GENERATOR = ((2147483563, 40014), (2147483399, 40692))
_TABLE_FIELDS = ("first", "count", "v_min", "per_mv")

_FILE = """\
TITLE A gated channel, written by pnneuron

COMMENT
i = gmax (product of each gate x to its power) (v - e). A gate whose sign is 1 or
-1 is a sigmoid that opens or closes with depolarization. With the sign 0 it reads
samples: count steady states from first on, and after them count time constants.
Its rates are multiplied by its speed. NEURON keeps the fraction between two samples
in the table itself, so threads must take turns at it.
ENDCOMMENT

NEURON {{
    THREADSAFE
    SUFFIX {name}
    NONSPECIFIC_CURRENT i
    RANGE gmax, e, g
{ranges}
}}

UNITSOFF

PARAMETER {{
    gmax = 0 (S/cm2)
    e = 0 (mV)
{parameters}
}}

ASSIGNED {{
    v (mV)
    i (mA/cm2)
    g (S/cm2)
{assigned}
}}

STATE {{ {states} }}

FUNCTION_TABLE samples(index)

BREAKPOINT {{
    SOLVE states METHOD cnexp
    CONDUCTANCE g
    g = {conductance}
    i = g*(v - e)
}}

INITIAL {{
    rates(v)
{initial}
}}

DERIVATIVE states {{
    rates(v)
{derivatives}
}}

PROCEDURE rates(u) {{
    LOCAL at
{rates}
}}
"""
_RATES = """\
    if (X_power == 0) {
        X_inf = 1
        X_tau = 1
    } else if (X_sign == 0) {
        at = (u - X_v_min)*X_per_mv
        if (!(at > 0)) { at = 0 }
        if (at > X_count - 1) { at = X_count - 1 }
        PROTECT X_inf = samples(X_first + at)
        PROTECT X_tau = samples(X_first + X_count + at)/X_speed
    } else {
        X_inf = 1/(1 + exp(X_sign*(X_theta_inf - u)/X_sigma_inf))
        X_tau = X_tau_scale/X_speed/(exp((X_theta_tau - u)/X_sigma2_tau) + exp((u - X_theta_tau)/X_sigma1_tau))
    }"""
_NOISE = """
COMMENT
Channel noise, at a fixed step only. The open fraction gains one Gaussian mode for
each way to pick subunits of the gates, which gives it the mean and covariance of
the Markov chain. The modes are those of one channel; unitary (pS) scales them.
ENDCOMMENT

BEFORE BREAKPOINT {{ opening() }}

: memory is 0 in the first step, which draws the modes afresh.
AFTER SOLVE {{
    LOCAL decay, variance, {locals}
{lines}
    memory = 1
    opening()
}}

: 1 S/cm2 on 1 um2 is 10,000 pS.
PROCEDURE opening() {{
    open = {mean}
    if (gmax > 0) {{ open = open + excess*sqrt(unitary/(1e4*gmax*area)) }}
}}

FUNCTION kick(variance) {{
    LOCAL u
{draws}
    u = (seed0 - seed1)/{modulus}
    if (u < 0) {{ u = u + 1 }}
    if (variance > 0) {{ kick = sqrt(12*variance)*(u - 0.5) }} else {{ kick = 0 }}
}}
"""


class ChannelMechanism(NamedTuple):
    """A density mechanism, its RANGE parameters, and its states in the order of the channel's gates.

    `source` is its NMODL, unless we ship it. `ion` is the one that it carries, if any.
    """

    name: str
    parameters: dict[str, float]
    states: tuple[str, ...]
    source: str = ""
    ion: str = ""

    @property
    def reads_samples(self) -> bool:
        """Whether it is generated, and so reads `GateTables`."""
        return "FUNCTION_TABLE" in self.source

    def variable(self, name: str) -> str:
        """Return the name in a segment of one of the mechanism's variables."""
        return f"e{self.ion}" if self.ion and name == "e" else f"{name}_{self.name}"


class CellKind(NamedTuple):
    """A cell, with the mechanism of each channel of each of its sections."""

    cell: Cell
    mechanisms: list[list[ChannelMechanism]]


class GateTables:
    """The samples of tabulated gates, end to end, each table once."""

    def __init__(self) -> None:
        self._placed: dict[Hashable, dict[str, float]] = {}
        self.samples: list[float] = [0.0, 0.0]

    def parameters(self, gate: Gate) -> dict[str, float]:
        """Return the parameters of a gate's kinetics at its reference temperature, adding its table if it has one."""
        if isinstance(gate, SigmoidGate):
            return {"sign": 1 if gate.activating else -1} | {key: getattr(gate, key) for key in _SIGMOID_FIELDS}
        table = _hh_table(gate.name, gate.tabulated) if isinstance(gate, HHGate) else gate
        # Hashing samples is slow, and the few tables of HH gates are always the same objects.
        key = id(table) if isinstance(gate, HHGate) else (table.v_min, table.v_max, table.steady, table.tau)
        if key not in self._placed:
            count = len(table.tau)
            place = (len(self.samples), count, table.v_min, (count - 1) / (table.v_max - table.v_min))
            self._placed[key] = dict(zip(_TABLE_FIELDS, place, strict=True))
            self.samples += [*table.steady, *table.tau]
        return self._placed[key]


@cache
def _hh_table(name: str, tabulated: bool) -> TableGate:
    """Tabulated rates are exact on hh's own grid; the others are good to a part in a million on a finer one."""
    edge, count = (100, 201) if tabulated else (200, 8001)
    steady, tau = HHGate(name, tabulated=tabulated).kinetics(np.linspace(-edge, edge, count), 6.3)
    return TableGate(name, 1, -edge, edge, steady.tolist(), tau.tolist())


def network_mechanisms(network: Network, tables: GateTables) -> tuple[list[CellKind], list[int]]:
    """Return the kinds of cell, which differ in description or in channel noise, and each cell's index among them."""
    check_schedules(network)
    cells, which = network.distinct_cells
    numbers: dict[tuple[int, tuple[Any, ...]], int] = {}
    index = [
        numbers.setdefault((kind, tuple(network.targets.unitary.get(i, {}).items())), len(numbers))
        for i, kind in enumerate(which.tolist())
    ]
    return [
        CellKind(cells[kind], _cell_mechanisms(cells[kind], network.temperature, tables, dict(unitary)))
        for kind, unitary in numbers
    ], index


def _cell_mechanisms(
    cell: Cell, temperature: float, tables: GateTables, unitary: Mapping[tuple[int, int], float]
) -> list[list[ChannelMechanism]]:
    found: list[list[ChannelMechanism]] = []
    for i, section in enumerate(cell.sections):
        found.append([])
        for j, channel in enumerate(section.channels):
            # A section takes each mechanism once.
            taken = {mechanism.name for mechanism in found[i]}
            mechanism = None if (i, j) in unitary else _shipped(channel, temperature)
            if mechanism is None or mechanism.name in taken:
                mechanism = _generated(channel, temperature, tables, taken, unitary.get((i, j), 0))
            found[i].append(mechanism)
        if ions := ions_of(section.mechanisms):
            found[i] = [
                _carrying(m, c.name) if c.name in ions else m for m, c in zip(found[i], section.channels, strict=True)
            ]
    return found


def _carrying(mechanism: ChannelMechanism, ion: str) -> ChannelMechanism:
    """Return the ion form of a channel. The section's ion has the reversal potential."""
    name, source = _ion_form(mechanism.name, mechanism.source, ion)
    parameters = {key: value for key, value in mechanism.parameters.items() if key != "e"}
    return ChannelMechanism(name, parameters, mechanism.states, source, ion)


@cache
def _ion_form(plain: str, source: str, ion: str) -> tuple[str, str]:
    shipped = mechanism_sources()
    name, text = ion_form(source or shipped[f"{plain}.mod"], ion)
    return name, "" if f"{name}.mod" in shipped else text


def state_variables(mechanisms: list[ChannelMechanism]) -> list[str]:
    """Return the names in a segment of the rows of a `SectionState`."""
    return ["v", *(mechanism.variable(state) for mechanism in mechanisms for state in mechanism.states)]


def _speed(gate: Gate, temperature: float) -> float:
    return warming(gate, temperature) * (gate.rate_factor if isinstance(gate, HHGate) else 1)


def _shipped(channel: Channel, temperature: float) -> ChannelMechanism | None:
    values = {"gmax": channel.g_max, "e": channel.reversal}
    states = tuple(gate.name for gate in channel.gates)
    hh = [gate for gate in channel.gates if isinstance(gate, HHGate)]
    sigmoid = [gate for gate in channel.gates if isinstance(gate, SigmoidGate)]
    name = None
    if not channel.gates:
        name = "pn_leak"
    elif len(hh) == len(states) and len({(_speed(gate, temperature), gate.tabulated) for gate in hh}) == 1:
        name = _HH.get(tuple((gate.name, gate.power) for gate in hh))  # type: ignore[arg-type]
        # The mod files have the squid's Q10 built in.
        extra = warming(hh[0], temperature) / warming(HHGate("m"), temperature)
        values |= {"rate_factor": hh[0].rate_factor * extra, "tabulated": float(hh[0].tabulated)}
    elif len(sigmoid) == len(states):
        name = _SHIFMAN.get(tuple((g.name, g.power, g.activating) for g in sigmoid))  # type: ignore[arg-type]
        values |= {f"{g.name}_{key}": getattr(g, key) for g in sigmoid for key in _SIGMOID_FIELDS}
        values |= {f"{g.name}_tau_scale": g.tau_scale / warming(g, temperature) for g in sigmoid}
    return ChannelMechanism(name, values, states) if name else None


def _generated(
    channel: Channel, temperature: float, tables: GateTables, taken: set[str], unitary: float
) -> ChannelMechanism:
    powers = tuple(gate.power for gate in channel.gates)
    # A file with room for two gates serves fewer, to save compiling.
    family = f"pn_noisy{''.join(map(str, powers))}" if unitary else f"pn_gated{max(2, len(powers))}"
    name = f"{family}_{sum(other.startswith(f'{family}_') for other in taken)}"
    values = {"gmax": channel.g_max, "e": channel.reversal} | ({"unitary": unitary} if unitary else {})
    for i, gate in enumerate(channel.gates):
        settings = {"power": gate.power, "speed": _speed(gate, temperature), **tables.parameters(gate)}
        values |= {f"x{i}_{key}": value for key, value in settings.items()}
    return ChannelMechanism(
        name, values, tuple(f"x{i}" for i in range(len(powers))), _source(name, powers, bool(unitary))
    )


def halfgap_parameters(junction: Junction) -> dict[str, float]:
    """Return the parameters that both halves of a junction share."""
    kind = JUNCTION_KINDS.index(junction.kind)
    return {"kind": kind, "gmax": junction.g_max, "gmin": junction.g_min, "slope": junction.slope}


@cache
def _source(name: str, powers: tuple[int, ...], noisy: bool) -> str:
    """Return the NMODL of the mechanism `name`, whose states are x0, x1, ..."""
    gates = [f"x{i}" for i in range(len(powers) if noisy else max(2, len(powers)))]
    settings = [[f"{x}_{key}" for key in ("power", "speed", "sign", *_TABLE_FIELDS)] for x in gates]
    settings += [[f"{x}_{key}" for key in _SIGMOID_FIELDS] for x in gates]
    kept = [[f"{x}_inf", f"{x}_tau"] for x in gates]
    initial = [f"{x} = {x}_inf" for x in gates]
    conductance, noise = "gmax*" + "*".join(f"{x}^{x}_power" for x in gates), ""
    provided = ["area (um2)"] if noisy else []
    if noisy:
        modes = [mode for mode in itertools.product(*(range(power + 1) for power in powers)) if any(mode)]
        settings.append(["unitary", "start0", "start1"])
        kept += [
            ["seed0", "seed1", "open", "excess", "memory"],
            *([f"mode{k}", f"variance{k}"] for k in range(len(modes))),
        ]
        initial += ["seed0 = start0", "seed1 = start1", "memory = 0", "excess = 0"]
        conductance, noise = "gmax*open", _noise(gates, powers, modes)
    text = _FILE.format(
        name=name,
        ranges=_lines(f"RANGE {', '.join(row)}" for row in settings + kept),
        parameters=_lines(f"{key} = 0" for row in settings for key in row),
        assigned=_lines(key for row in (provided, *kept) for key in row),
        states=" ".join(gates),
        conductance=conductance,
        initial=_lines(initial),
        derivatives=_lines(f"{x}' = ({x}_inf - {x})/{x}_tau" for x in gates),
        rates="\n".join(_RATES.replace("X", x) for x in gates),
    )
    return text + noise


def noise_starts(network: Network, cell: int, section: int, channel: int, segments: int) -> dict[str, list[int]]:
    """Return where each segment's generator starts. No other cell has a say, and a continuation draws anew."""
    generator = np.random.default_rng([network.seed, cell, section, channel, round(network.elapsed * 1e6)])
    return {f"start{i}": generator.integers(1, modulus, segments).tolist() for i, (modulus, _) in enumerate(_GENERATOR)}


def _noise(gates: list[str], powers: Sequence[int], modes: list[tuple[int, ...]]) -> str:
    def product(first: str, suffix: str, counts: Sequence[int]) -> str:
        return "*".join([first, *(x + suffix for x, count in zip(gates, counts, strict=True) for _ in range(count))])

    lines = ["excess = 0"]
    for x in gates:
        lines += [f"{x}_kept = memory*exp(-dt/{x}_tau)", f"{x}_spread = {x}*(1 - {x})"]
    for k, mode in enumerate(modes):
        rest = [power - count for power, count in zip(powers, mode, strict=True)]
        lines += [
            f"decay = {product('1', '_kept', mode)}",
            f"variance = {product(str(math.prod(map(math.comb, powers, mode))), '_spread', mode)}",
            f"mode{k} = decay*mode{k} + kick(variance - decay*decay*variance{k})",
            f"variance{k} = variance",
            f"excess = excess + {product(f'mode{k}', '', rest)}",
        ]
    draws = (
        f"seed{i} = {factor}*seed{i} - {modulus}*floor({factor}*seed{i}/{modulus})"
        for i, (modulus, factor) in enumerate(_GENERATOR)
    )
    names = ", ".join(f"{x}_{key}" for x in gates for key in ("kept", "spread"))
    mean, modulus = product("1", "", powers), _GENERATOR[0][0]
    return _NOISE.format(locals=names, lines=_lines(lines), mean=mean, draws=_lines(draws), modulus=modulus)


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(f"    {line}" for line in lines)
