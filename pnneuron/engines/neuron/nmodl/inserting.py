"""Users' mechanisms in sections: how their ions start, whether reversal potentials move, and the live objects.

The channel that is named for such an ion carries it, and its `reversal` keeps its meaning wherever it can.
"""

import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import constants

from pnneuron.engines.mesh import segment_middle
from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.engines.neuron.live.session import Handler
from pnneuron.engines.neuron.nmodl import adapting
from pnneuron.errors import InputError, WorkError, warn
from pnneuron.model import Network, Section, SectionState, Site, nmodl
from pnneuron.model.mechanisms import Mechanism, ions_of, kept_names, state_names, writers
from pnneuron.model.nmodl import ion_variables

# NEURON's defaults: the reversal potential (mV), the inner and outer concentrations (mM), and the valence.
_DEFAULTS = {"na": (50.0, 10.0, 140.0, 1), "k": (-77.0, 54.4, 2.5, 1), "ca": (132.4579341637009, 5e-5, 2.0, 2)}
_TOLERANCE_MV = 0.5


class Ion(NamedTuple):
    """One ion in one section."""

    name: str
    start: dict[str, float]
    """The reversal potential and both concentrations before the INITIAL blocks, by their names in NEURON."""
    style: tuple[int, int, int, int, int] | None
    """The arguments of NEURON's ``ion_style``."""
    moving: bool
    """Whether the reversal potential is computed during the run."""
    expected: float | None
    """The reversal potential that the user will assume at the start, if it may turn out otherwise."""
    reversal: float = 0.0
    """That of the channel that carries it, if there is one."""


def section_ions(section: Section, temperature: float, state: SectionState | None = None) -> list[Ion]:
    """Return the ions that the section's mechanisms use, in a run that goes on from `state`."""
    rows = state.others_on_mesh(1)[:, 0].tolist() if state and state.others else []
    earlier = dict(zip(_row_names(section), rows, strict=False))
    return [_ion(section, name, temperature, earlier) for name in ions_of(section.mechanisms)]


def _row_names(section: Section) -> list[str]:
    return state_names(section.mechanisms) + kept_names(section.mechanisms)


def state_rows(section: Section, state: SectionState, segments: int) -> dict[str, list[float]]:
    """Return the value in each segment of the mechanisms' variables that `state` holds."""
    rows = zip(_row_names(section), state.others_on_mesh(segments).tolist(), strict=False)
    return {name: row for name, row in rows if "." in name}


def generator_seed(network: Network, rank: int = 0) -> int:
    """Return where the generator behind ``normrand`` starts. A continuation draws anew."""
    return int(np.random.SeedSequence([network.seed, round(network.elapsed * 1e6), rank]).generate_state(1)[0])


def stream_ids(network: Network, cell: int, section: Section) -> Iterator[tuple[Mechanism, str, int, int]]:
    """Yield each RANDOM variable of a section with its first two ids. The third is the segment's number."""
    for mechanism in section.mechanisms:
        for name in mechanism.declared.listed["RANDOM"]:
            place = f"{section.name}.{mechanism.name}.{name}".encode()
            sequence = np.random.SeedSequence([network.seed, round(network.elapsed * 1e6), cell, *place])
            first, second = sequence.generate_state(2).tolist()
            yield mechanism, name, first, second


def _ion(section: Section, name: str, temperature: float, earlier: Mapping[str, float]) -> Ion:
    e, inside, outside, _ = ion_variables(name)
    users = [m for m in section.mechanisms if name in m.declared.ions]
    given = {key: x for m in users for key, x in m.ion_values.items() if key in (e, inside, outside)}
    *usual, valence = _DEFAULTS.get(name, (0.0, 1.0, 1.0, users[0].declared.ions[name].valence or 1))
    reversal = next((channel.reversal for channel in section.channels if channel.name == name), None)
    start = dict(zip((e, inside, outside), usual, strict=True)) | ({} if reversal is None else {e: reversal}) | given
    written = {key for key in (inside, outside) if writers(section.mechanisms, key)}
    if writers(section.mechanisms, e):
        return Ion(name, start, None, True, None)
    if reversal is None:
        reads = any(m.declared.ions[name].reads & {inside, outside} for m in users)
        nernst = e not in given and bool(written or reads or given)
    else:
        # A fitted calcium reversal is far below any Nernst potential, so it takes a stated cao to set it free.
        nernst = e not in given and bool(written) and (name != "ca" or outside in written | given.keys())
    # NEURON's own reset of concentrations, the last flag, would take them from globals that all sections share.
    style = (3 if written else 1, 2 if nernst else 1, int(nernst), int(nernst and bool(written)), 0)
    free = {inside, outside} - written - given.keys()
    if not (nernst and reversal is not None and free):
        return Ion(name, start, style, bool(style[3]), reversal, reversal or 0.0)
    slope = 1000 * constants.R * (temperature + constants.zero_Celsius) / (valence * constants.e * constants.N_A)
    derived, other, sign = (inside, outside, -1) if inside in free else (outside, inside, 1)
    base, shift = start[other], reversal
    if derived in earlier:
        # A concentration stays as it is when the temperature or the other concentration changes.
        base, shift = earlier[derived], reversal - earlier[f"reversal of {name}"]
        if abs(shift) > 1e-9:
            warn("ions", f"{section.name}.{name}.reversal has changed by {shift:g} mV, so {derived} jumps to match.")
    start[derived] = base * math.exp(sign * max(-50, min(shift / slope, 50)))
    return Ion(name, start, style, bool(style[3]), None if written <= given.keys() else reversal, reversal)


def check_schedules(network: Network) -> None:
    """Refuse a schedule on a reversal potential that NEURON computes."""
    for target in network.targets.scheduled:
        if target.field == "reversal":
            assert target.cell is not None and target.section is not None and target.channel is not None
            section = network.cells[target.cell].sections[target.section]
            name = section.channels[target.channel].name
            if name in ions_of(section.mechanisms) and _ion(section, name, network.temperature, {}).moving:
                raise InputError(
                    f"a Schedule cannot move {section.name}.{name}.reversal, which follows the concentrations; "
                    f"to take it out of their hands, give e{name} among the mechanism's parameters"
                )


def _check_start(section: Section, ion: Ion, found: dict[str, float]) -> None:
    """Warn if the ion's variables after the INITIAL blocks, `found`, are not what the model seems to say."""
    e, inside, outside, current = ion_variables(ion.name)
    if ion.expected is not None and abs(found[e] - ion.expected) > _TOLERANCE_MV:
        warn(
            "ions",
            f"{section.name}.{ion.name}.reversal is {ion.expected:g} mV, but {e} starts at {found[e]:.1f} mV, with "
            f"{inside} {found[inside]:.4g} and {outside} {found[outside]:.4g} mM. Among the mechanism's parameters, "
            f"give only the value of the changing concentration at which that reversal holds, or make them agree.",
        )
    if any(channel.name == ion.name for channel in section.channels):
        return
    uncarried = not writers(section.mechanisms, current) and any(channel.gates for channel in section.channels)
    for mechanism in section.mechanisms:
        if uncarried and current in mechanism.declared.ions.get(ion.name, nmodl.Ion()).reads:
            warn(
                "ions",
                f"{mechanism.file} reads {current}, which nothing in section {section.name!r} carries; "
                f"a channel carries the ion if it is named {ion.name!r}.",
            )
        stated = mechanism.declared.ignored.get(e)
        if stated is not None and e not in mechanism.ion_values and abs(stated - found[e]) > _TOLERANCE_MV:
            warn(
                "ions",
                f"{mechanism.file} says {e} = {stated:g}, which NEURON ignores for an ion: it is {found[e]:.1f} mV. "
                f"Give {e} among the mechanism's parameters.",
            )


class Inserted:
    """The `Section.mechanisms` of one live section. They must be loaded. `points` holds the point processes."""

    def __init__(self, live: Any, section: Section, temperature: float, state: SectionState | None = None) -> None:
        h = load_mechanisms()
        self._live, self.section = live, section
        self._ions = section_ions(section, temperature, state)
        self.points: dict[str, Any] = {}
        self._locate = cache(partial(adapting.locate, section))
        for mechanism in section.mechanisms:
            if mechanism.is_point:
                segment = live(segment_middle(Site(position=mechanism.position), live.nseg))
                owner = self.points[mechanism.name] = getattr(h, mechanism.suffix)(segment)
            else:
                owner = live.insert(mechanism.suffix)
            for name, value in adapting.range_values(mechanism).items():
                setattr(owner, name if mechanism.is_point else f"{name}_{mechanism.suffix}", value)
        for ion in self._ions:
            if ion.style:
                h.ion_style(f"{ion.name}_ion", *ion.style, sec=live)
            for name, value in ion.start.items():
                setattr(live, name, value)
        self._moved = {
            name: x for ion in self._ions for name, x in ion.start.items() if writers(section.mechanisms, name)
        }

    def reset(self) -> None:
        """Put what an earlier run has moved back to its start."""
        for name, value in self._moved.items():
            setattr(self._live, name, value)

    def seed(self, network: Network, cell: int) -> None:
        """Give each RANDOM variable in each segment a stream of its own."""
        for mechanism, name, first, second in stream_ids(network, cell, self.section):
            holders = [getattr(segment, mechanism.suffix) for segment in self._live if not mechanism.is_point]
            for third, holder in enumerate(holders or [self.points[mechanism.name]]):
                getattr(holder, name).set_ids(first, second, third).set_seq(0)

    def check_start(self) -> None:
        """Warn if the INITIAL blocks have left an ion elsewhere than the model seems to say."""
        for ion in self._ions:
            _check_start(self.section, ion, {name: getattr(self._live(0.5), name) for name in ion.start})

    def pointer(self, dotted: str, segment: Any) -> Any:
        """Return NEURON's pointer to a variable such as ``space.ko`` in one of the section's segments."""
        mechanism, variable, index = self._locate(dotted)
        if mechanism is None:
            owner = segment
        else:
            owner = self.points[mechanism.name] if mechanism.is_point else getattr(segment, mechanism.suffix)
        found = getattr(owner, f"_ref_{variable}")
        return found if index is None else found[index]

    def state(self) -> list[float]:
        """Return the present values, fit for `SectionState.others`."""
        reversals = {f"reversal of {ion.name}": ion.reversal for ion in self._ions}
        values = []
        for name in _row_names(self.section):
            row = [reversals[name] if name in reversals else self.pointer(name, at)[0] for at in self._live]
            if not np.isfinite(row).all():
                raise WorkError(f"{self.section.name}.{name} is not finite; check the parameters, and `dt` or `atol`")
            values += row
        return values

    def restore(self, rows: Mapping[str, Sequence[float]]) -> None:
        """Set variables by their dotted names, from a value for each segment."""
        for name, row in rows.items():
            for segment, value in zip(self._live, row, strict=True):
                self.pointer(name, segment)[0] = value


class Keeper:
    """Loads `mechanisms`, sets their GLOBALs, and at ``finitialize`` starts and seeds the `sections` afresh."""

    _alive: ClassVar["weakref.WeakSet[Keeper]"] = weakref.WeakSet()

    def __init__(self, mechanisms: Sequence[Mechanism], network: Network | None = None) -> None:
        h, self._mechanisms, self._network = load_mechanisms(), mechanisms, network
        # Each with the number of its cell.
        self.sections: list[tuple[int, Inserted]] = []
        # Other live networks share each GLOBAL with this one.
        shared = adapting.shared_values([*mechanisms, *(m for other in self._alive for m in other._mechanisms)])
        for mechanism in {m.suffix: m for m in mechanisms}.values():
            adapting.load(mechanism)
        for name, value in shared.items():
            setattr(h, name, value)
        self._epochs = adapting.epochs(mechanisms)
        # A table may depend on what an INITIAL block computes, so it is filled both before and after those.
        self._handlers = [Handler(Handler.FIRST, self._start), Handler(Handler.AFTER_INITIAL, self._age_tables)]
        self._alive.add(self)

    def _start(self) -> None:
        h = load_mechanisms()
        if h.CVode().active():
            adapting.check_variable_step(self._mechanisms)
        if self._network and adapting.needs_seeder(self._mechanisms):
            h.start_pn_seed(generator_seed(self._network, int(h.ParallelContext().id())))
        for cell, section in self.sections:
            section.reset()
            if self._network:
                section.seed(self._network, cell)
        self._age_tables()

    def _age_tables(self) -> None:
        h = load_mechanisms()
        for name in self._epochs:
            setattr(h, name, getattr(h, name) + 1)

    def close(self) -> None:
        """Let go of NEURON now, whoever still refers to this."""
        self._alive.discard(self)
        self._handlers.clear()
        for _, section in self.sections:
            section.points.clear()
