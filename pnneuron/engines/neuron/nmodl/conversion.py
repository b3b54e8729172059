"""Turn the NMODL of a voltage-gated channel into a `Channel` of tables, by measuring it on NEURON."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pnneuron.engines.neuron.apart import alone
from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.engines.neuron.live.session import configured
from pnneuron.engines.neuron.nmodl.inserting import Inserted, Keeper
from pnneuron.engines.run import Solver
from pnneuron.errors import InputError, check_number, check_type, collected_warnings, unknown, warn
from pnneuron.model import Channel, Network, Section, TableGate, nmodl
from pnneuron.model.channels import MAX_POWER
from pnneuron.model.mechanisms import Mechanism

# Whole millivolts are samples, so the corners of a file's own TABLE are kept.
_GRID = np.linspace(-150, 100, 1001)
# Just off the samples, since many files divide 0 by 0 at a round potential.
_HELD = _GRID + 1e-6
_PROBE_DT = 1e-5
_INSTANT_MS = 1e-5
_TOLERANCE = 0.01
_TEMPERATURES = np.arange(0, 50.1, 2.5)
# A state may be in per cent. Scaled from much more, it would drown in CVode's tolerance.
_LARGEST_STATE = 150


class _Misfit(Exception):
    """Why a file is not a product of independent gates."""


def channel_from_mod(
    file: str | os.PathLike[str] | Mechanism,
    parameters: Mapping[str, float] | None = None,
    *,
    current: str | None = None,
    name: str | None = None,
    temperature: float | None = None,
) -> Channel:
    """Turn an NMODL file of a voltage-gated channel into a `Channel` of `TableGate`, which both engines run.

    NEURON evaluates the kinetics from -150 to 100 mV. The channel is then checked against the file under voltage
    steps, to 1% of the current.

    Parameters
    ----------
    file : path or Mechanism
    parameters : mapping of str to float, optional
        As in `Mechanism`, with the reversal potential of its ion, such as ``ek``.
    current : str, optional
        Which one, if the file has several: ``"ina"``, ``"ik"`` or ``"il"`` of NEURON's ``hh.mod``.
    name : str, optional
        By default the file's SUFFIX, or for one of several currents ``na``, ``k`` and so on.
    temperature : float, optional
        °C; by default 27. If the file's rates follow a Q10 and nothing else in it depends on temperature, the gates
        take that Q10. `Channel.temperature_range` keeps where the channel was found to hold, and a run outside warns.

    Raises
    ------
    InputError
        If the current is not ``g_max * product(gate ** power) * (v - reversal)``. The message names what does not fit.
    """
    check_type("`parameters`", parameters, Mapping | None, "a mapping of names to numbers")
    mechanism = file if isinstance(file, Mechanism) else Mechanism(file)
    mechanism = mechanism.replace(**{str(key): value for key, value in (parameters or {}).items()})
    mechanism.check_usable()
    celsius = check_number("temperature", Network.temperature if temperature is None else temperature)
    try:
        if misfits := list(_declared_misfits(mechanism)):
            raise _Misfit("; ".join(misfits))
        chosen, default_name = _current(mechanism, current)
        channel = alone(_convert, mechanism, chosen, celsius)
    except _Misfit as error:
        raise InputError(
            f"{mechanism.file} is not an ordinary voltage-gated channel: {error}. "
            "It can still run on NEURON, as a Mechanism"
        ) from None
    if channel.temperature_range == (celsius, celsius) and temperature is None:
        warn(
            "temperature",
            f"{mechanism.file} depends on temperature by more than a Q10 of its rates, so this channel holds at "
            f"{celsius:g} °C only; pass the network's temperature to channel_from_mod.",
        )
    return replace(channel, name=name or default_name)


def _current(mechanism: Mechanism, wanted: str | None) -> tuple[str, str]:
    """Return the variable of the current, and a name for its channel."""
    declared = mechanism.declared
    found = [f"i{name}" for name, ion in declared.ions.items() if f"i{name}" in ion.writes]
    found += declared.listed["NONSPECIFIC_CURRENT"] + declared.listed["ELECTRODE_CURRENT"]
    if not found:
        raise _Misfit("it writes no current")
    if wanted is None and len(found) > 1:
        raise InputError(f"{mechanism.file} has the currents {', '.join(found)}; convert each, with `current`")
    chosen = found[0] if wanted is None else wanted
    if f"i{wanted}" in found:
        chosen = f"i{wanted}"
    if chosen not in found:
        raise unknown(f"current of {mechanism.file}:", wanted, found)
    if len(found) == 1:
        return chosen, mechanism.name
    return chosen, chosen.removeprefix("i").lstrip("_0123456789") or chosen


def _declared_misfits(mechanism: Mechanism) -> Iterator[str]:
    declared, code = mechanism.declared, nmodl.skeleton(mechanism.source)
    if mechanism.is_point:
        yield "it is a point process"
    for block in nmodl.blocks(code, "KINETIC"):
        yield f"it is a kinetic scheme (KINETIC {block.name})"
    for name, ion in declared.ions.items():
        word = {"ca": "calcium", "k": "potassium", "na": "sodium"}.get(name, name)
        if others := ion.reads - {f"e{name}"}:
            yield f"it depends on {word} (it reads {', '.join(sorted(others))})"
        if others := ion.writes - {f"i{name}"}:
            yield f"it changes {word} (it writes {', '.join(sorted(others))})"
    # A PROCEDURE's arguments and LOCALs may have any name, so only declared variables count.
    outside = {x for block in nmodl.blocks(code, "PARAMETER", "ASSIGNED") for x in nmodl.names(block.body)}
    routines = nmodl.blocks(code, "BREAKPOINT", "INITIAL", "DERIVATIVE", "PROCEDURE", "FUNCTION")
    used = {x for block in routines for x in nmodl.names(block.body)}
    for name in sorted(outside & used & {"diam", "area"}):
        yield f"it depends on the section's size ({name})"
    if mechanism.behaviour.timed:
        yield "it depends on time (t)"
    if mechanism.behaviour.draws or mechanism.behaviour.unseeded:
        yield "it draws random numbers"


class _Bench:
    """A mechanism alone on patches of membrane, each held at a potential. Arrays have a column for each patch."""

    def __init__(self, mechanism: Mechanism, current: str, patches: int) -> None:
        h = self._h = load_mechanisms()
        live = self.live = h.Section()
        # No current can move such a capacitance, nor pass from patch to patch: an ideal clamp.
        live.nseg, live.cm, live.Ra = patches, 1e30, 1e30
        self._inserted = Inserted(live, Section("patch", 1, 1, mechanisms=(mechanism,)), h.celsius)
        self._names = [f"{mechanism.name}.{name}" for name in (current, *mechanism.declared.states)]
        self._sign = -1 if current in mechanism.declared.listed["ELECTRODE_CURRENT"] else 1

    def start(self, v: np.ndarray, dt: float, temperature: float) -> None:
        """Run the INITIAL block at the potentials `v`."""
        self._h.dt, self._h.celsius = dt, temperature
        self.hold(v)
        self._h.finitialize()

    def hold(self, v: np.ndarray) -> None:
        """Step to the potentials `v`."""
        for segment, value in zip(self.live, v.tolist(), strict=True):
            segment.v = value

    def advance(self, steps: int = 1) -> None:
        """Take fixed steps."""
        for _ in range(steps):
            self._h.fadvance()

    def _read(self, name: str) -> list[float]:
        return [self._inserted.pointer(name, segment)[0] for segment in self.live]

    def states(self) -> np.ndarray:
        """Return a row for each STATE."""
        return np.array([self._read(name) for name in self._names[1:]]).reshape(-1, self.live.nseg)

    def set_states(self, values: np.ndarray) -> None:
        """Give each state one value in all patches."""
        self._inserted.restore(
            {name: [x] * self.live.nseg for name, x in zip(self._names[1:], values.tolist(), strict=True)}
        )

    def current(self) -> np.ndarray:
        """Return the outward current at the present states, mA/cm²."""
        self._h.fcurrent()
        return self._sign * np.array(self._read(self._names[0]))

    def ion_value(self, name: str) -> float:
        """Return a variable of an ion, such as ``ek``."""
        self._inserted.check_start()
        return float(getattr(self.live(0.5), name))


@contextmanager
def _bench(mechanism: Mechanism, current: str, patches: int) -> Iterator[_Bench]:
    """Set up the patches in a session that holds no other sections, and take them down again."""
    h = load_mechanisms()
    with configured(Solver(dt=0.001), 27.0), closing(Keeper([mechanism])):
        # At second order NEURON moves an ion's current by half a step.
        h.secondorder = 0
        made = _Bench(mechanism, current, patches)
        try:
            yield made
        finally:
            h.delete_section(sec=made.live)


class _Measured(NamedTuple):
    """At each potential: each state's kinetics, and the current with every state at 1."""

    steady: np.ndarray
    tau: np.ndarray
    full: np.ndarray
    temperature: float


def _convert(mechanism: Mechanism, current: str, temperature: float) -> Channel:
    """Return the channel, with the temperatures and reversal potentials at which it holds."""
    states = mechanism.declared.states
    with _bench(mechanism, current, len(_GRID)) as patches, np.errstate(all="ignore"):
        measured = _measure(patches, len(states), temperature)
        if not np.isfinite(measured.full).all():
            raise _Misfit(f"{current} is not finite at {_GRID[~np.isfinite(measured.full)][0]:g} mV")
        if not measured.full.any():
            raise InputError(
                f"{current} of {mechanism.file} is 0 everywhere; give its conductance among the parameters"
            )
        reads = {name: patches.ion_value(name) for name in mechanism.declared.listed["READ"] if name[1:] == current[1:]}
        stated = [x for name, x in mechanism.values.items() if name == f"e{current[1:]}" and name not in reads]
        reversal, conductance = _driving(measured.full, [*reads.values(), *stated])
        powers = {i: power for i, name in enumerate(states) if (power := _power(patches, measured, i, name))}
        _check_independent(patches, measured, powers, states)
        others = [_measure(patches, len(states), temperature + change) for change in (-7, 10)]
        q10s = {i: _q10(measured, others, i) for i in powers}
        temperatures = _temperature_range(patches, measured, q10s, temperature)
    # A gate that opens beyond 1 hands the excess to g_max.
    scales = {i: top if (top := float(measured.steady[i].max())) > 1 + 1e-3 else 1.0 for i in powers}
    gates = [_gate(states[i], powers[i], measured.steady[i] / scales[i], measured.tau[i]) for i in powers]
    gates = [replace(g, q10=q10s[i], reference_temperature=temperature) for g, i in zip(gates, powers, strict=True)]
    g_max = float(conductance.max())
    if np.ptp(conductance) > 1e-6 * g_max:
        gates.append(_gate("instant", 1, conductance / g_max, np.full(len(_GRID), _INSTANT_MS)))
    g_max *= math.prod(scales[i] ** powers[i] for i in powers)
    channel = Channel("converted", float(f"{g_max:.12g}"), reversal, tuple(gates), temperatures)
    _check_under_clamp(mechanism, current, channel, scales, temperature)
    setters = [name for name, x in (mechanism.values | reads).items() if x and abs(x - reversal) < 1e-6]
    if any(_shapes_gates(mechanism, current, name, channel, measured, list(powers)) for name in setters):
        return replace(channel, reversal_range=(reversal, reversal))
    return channel


def _temperature_range(
    patches: _Bench, measured: _Measured, q10s: Mapping[int, float], temperature: float
) -> tuple[float, float]:
    """Go down and up from `temperature` for as long as the Q10s account for all that changes."""
    ends = []
    for trials in (_TEMPERATURES[temperature > _TEMPERATURES][::-1], _TEMPERATURES[temperature < _TEMPERATURES]):
        ends.append(temperature)
        for trial in trials.tolist():
            other = _measure(patches, len(measured.tau), trial)
            factors = {i: q10 ** ((trial - temperature) / 10) for i, q10 in q10s.items()}
            if not np.allclose(other.full, measured.full, 1e-6, 0):
                break
            if not all(_same_gate(measured, other, i, factor) for i, factor in factors.items()):
                break
            ends[-1] = trial
    return ends[0], ends[1]


def _shapes_gates(
    mechanism: Mechanism, current: str, name: str, channel: Channel, measured: _Measured, rows: list[int]
) -> bool:
    """Tell whether the parameter `name` is the reversal potential and also shapes the conductance, as in a Kir."""
    reversal = channel.reversal + 10
    with collected_warnings(), _bench(mechanism.replace(**{name: reversal}), current, len(_GRID)) as patches:
        other = _measure(patches, len(measured.tau), measured.temperature)
    if np.allclose(other.full, measured.full, 1e-6, 0):
        return False
    same = np.allclose(other.full * (_HELD - channel.reversal), measured.full * (_HELD - reversal), 1e-2, 0)
    return not (same and all(_same_gate(measured, other, i, 1.0) for i in rows))


def _after_step(patches: _Bench, start: np.ndarray) -> np.ndarray:
    patches.set_states(start)
    patches.advance()
    return patches.states()


def _measure(patches: _Bench, states: int, temperature: float) -> _Measured:
    """In a short step a gate goes a share 1 - exp(-dt / tau) of the way to its steady state, from 0 as from 1."""
    patches.start(_HELD, _PROBE_DT, temperature)
    rise, fall = _after_step(patches, np.zeros(states)), 1 - _after_step(patches, np.ones(states))
    share = rise + fall
    patches.set_states(np.ones(states))
    # A gate that does not move at some potential has no steady state there, and any will do.
    tau = np.where(share < 0, -1, np.clip(-_PROBE_DT / np.log1p(-np.clip(share, 1e-15, 1)), 1e-7, None))
    return _Measured(np.where(share == 0, patches.states() / 2, rise / share), tau, patches.current(), temperature)


def _driving(full: np.ndarray, known: list[float]) -> tuple[float, np.ndarray]:
    """Split the current into a reversal potential and a conductance at each potential."""
    slope, offset = np.polyfit(_HELD, full, 1)
    linear = np.abs(slope * _HELD + offset - full).max() < 1e-9 * np.abs(full).max()
    crossings = np.flatnonzero((full[:-1] < 0) & (full[1:] >= 0))
    candidates = [-offset / slope] if linear else known + [_root(full, i) for i in crossings[:1]]
    for reversal in candidates:
        clear = np.abs(_HELD - reversal) > (0.5 if reversal not in known else 0.01)
        conductance = np.interp(_HELD, _HELD[clear], full[clear] / (_HELD[clear] - reversal))
        if np.isfinite(reversal) and conductance.min() >= 0:
            return round(float(reversal), 9), conductance
    raise _Misfit("its current is not a conductance times (v - reversal)")


def _root(values: np.ndarray, i: int) -> float:
    around = slice(max(i - 1, 0), i + 3)
    roots = np.roots(np.polyfit(_HELD[around] - _HELD[i], values[around], 2))
    return float(_HELD[i] + roots[np.abs(roots).argmin()].real)


def _power(patches: _Bench, measured: _Measured, index: int, name: str) -> int:
    """Return the power of a state in the current; 0 if it belongs to another of the file's currents."""
    found, at = [], np.abs(measured.full).argmax()
    for value in (0.5, 0.2):
        patches.set_states(np.where(np.arange(len(measured.tau)) == index, value, 1.0))
        found.append(np.log(patches.current()[at] / measured.full[at]) / np.log(value))
    if not (np.allclose(found, np.round(found[0]), 0, 1e-6) and -0.5 < found[0] < MAX_POWER + 0.5):
        raise _Misfit(f"its current is not proportional to a whole power, up to {MAX_POWER}, of the state {name}")
    return round(found[0])


def _check_independent(patches: _Bench, measured: _Measured, powers: Mapping[int, int], names: tuple[str, ...]) -> None:
    start = 0.2 + 0.6 * (np.arange(len(names)) * 0.618 % 1)
    moved = _after_step(patches, start) - start[:, None]
    share = -np.expm1(-_PROBE_DT / measured.tau)
    right = np.abs(moved - (measured.steady - start[:, None]) * share) <= 1e-3 * share + 1e-14
    for i in powers:
        if not np.isfinite(moved[i]).all():
            raise _Misfit(f"the rates of {names[i]} are not finite at {_GRID[~np.isfinite(moved[i])][0]:g} mV")
        relaxes = (measured.tau[i] > 0) & (measured.steady[i] > -1e-3) & (measured.steady[i] < _LARGEST_STATE)
        if not relaxes.all():
            at = _GRID[~relaxes][0]
            raise _Misfit(f"at {at:g} mV the state {names[i]} does not relax to a value from 0 to {_LARGEST_STATE}")
        if not right[i].all():
            raise _Misfit(f"the state {names[i]} depends on another state, or does not relax exponentially")
        if not moved[i].any():
            raise _Misfit(f"the state {names[i]} never moves")


def _sound(tau: np.ndarray) -> np.ndarray:
    """Return where a time constant is neither too short nor too long to be measured."""
    return (tau > 100 * _PROBE_DT) & (tau < 1e5)


def _same_gate(measured: _Measured, other: _Measured, index: int, speed: float) -> bool:
    """Tell whether a state in `other` differs by nothing but a factor, `speed`, on its rates."""
    tau, measurable = measured.tau[index], np.maximum(measured.tau[index], other.tau[index]) < 1e5
    sound = _sound(tau) & _sound(other.tau[index])
    same_steady = np.allclose(other.steady[index][measurable], measured.steady[index][measurable], 0, 1e-4)
    return same_steady and np.allclose(other.tau[index][sound] * speed, tau[sound], 3e-3, 2 * _PROBE_DT * max(speed, 1))


def _q10(measured: _Measured, others: list[_Measured], index: int) -> float:
    """Return the Q10 of a state if that is all that temperature does to it, or else 1. `others` ends 10 °C up."""
    sound = _sound(measured.tau[index])
    q10 = float(f"{np.median((measured.tau[index] / others[1].tau[index])[sound]):.4g}") if sound.any() else 1.0
    speeds = (q10 ** ((other.temperature - measured.temperature) / 10) for other in others)
    same = 0.01 <= q10 <= 100 and all(
        _same_gate(measured, x, index, speed) for x, speed in zip(others, speeds, strict=True)
    )
    return q10 if same else 1.0


def _gate(name: str, power: int, steady: np.ndarray, tau: np.ndarray) -> TableGate:
    label = re.sub(r"\W", "", name).lstrip("_")
    return TableGate(label, power, _GRID[0], _GRID[-1], steady.clip(0, 1).tolist(), tau.tolist())


def _check_under_clamp(
    mechanism: Mechanism, current: str, channel: Channel, scales: Mapping[int, float], temperature: float
) -> None:
    """Compare NEURON's current from the file with the closed form from the tables, through steps and their tails."""
    holds, tests = (x.ravel() for x in np.meshgrid([-100.1, -70.1, -30.1], np.arange(-119.9, 70, 7.13)))
    phases = (tests, holds)
    kinetics = [np.array([g.kinetics(v, temperature) for g in channel.gates]).reshape(-1, 2, len(v)) for v in phases]
    powers = np.array([gate.power for gate in channel.gates]).reshape(-1, 1)
    explicit = re.search(r"METHOD\s+(euler|runge)", nmodl.skeleton(mechanism.source))
    slow = [gate.kinetics(tests, temperature)[1].min() for gate in channel.gates if gate.name != "instant"]
    errors, largest = [], 0.0
    with _bench(mechanism, current, len(tests)) as patches:
        # Each time scale has its own step, short enough for NEURON's inexact methods from the first sample on.
        for dt in (dt for dt in 2e-4 * 5.0 ** np.arange(6) if not explicit or dt < min(slow, default=1) or dt == 2e-4):
            patches.start(holds, dt, temperature)
            found = patches.states()
            gates = np.vstack([*(found[i] / scale for i, scale in scales.items()), kinetics[1][len(scales) :, 0]])
            at_rest = np.allclose(gates, kinetics[1][:, 0], 0, _TOLERANCE)
            for v, (steady, tau) in zip(phases, (x.swapaxes(0, 1) for x in kinetics), strict=True):
                patches.hold(v)
                for _ in range(4):
                    patches.advance(250)
                    gates = steady + (gates - steady) * np.exp(-250 * dt / tau)
                    theirs = patches.current()
                    error = np.abs(channel.g_max * np.prod(gates**powers, axis=0) * (v - channel.reversal) - theirs)
                    errors.append((np.nan_to_num(error, nan=np.inf).max(), v[error.argmax()]))
                    largest = max(largest, np.nanmax(np.abs(theirs)))
    worst, at = max(errors)
    if worst > _TOLERANCE * largest:
        raise _Misfit(
            f"under a step to {at:.0f} mV its current is {worst / largest:.1%} from that of its gates. It may keep "
            "a state outside its STATE block, or be too steep for 0.25 mV tables"
        )
    if not at_rest:
        warn(
            "start",
            f"{mechanism.file} does not start its gates at their steady state, and a Channel does; "
            "discard the start of a run, or give the network an initial_state.",
        )
