"""Where each stimulus of a network acts. Resolving them checks them, and engines read the result.

A network does that as it is made, so this module cannot import it, and takes it as ``Any``.
"""

import operator
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, TypeVar

from pnneuron.errors import InputError, unknown
from pnneuron.model import parameters, shifman
from pnneuron.model.cells import Cell, Site
from pnneuron.model.connections import Synapse
from pnneuron.model.stimuli import ChannelNoise, Clamp, CurrentNoise, Schedule, Stimulus
from pnneuron.model.waveform import Waveform

# With fewer in a cell, the count of open channels is far from Gaussian.
MIN_CHANNELS = 100
_MOVABLE = ("g_max", "reversal", "bias")

T = TypeVar("T", bound=Stimulus | Synapse)
U = TypeVar("U", bound=Clamp | Synapse)


class Electrode(NamedTuple):
    """A clamp on one cell, by number, with its position in `Network.stimuli` and its site made explicit."""

    number: int
    clamp: Clamp
    site: Site


class Scheduled(NamedTuple):
    """One parameter whose value is ``offset + scale * waveform(t)``, in its own unit.

    It is the `field` of a channel, the bias of a section (`channel` is None), or the g_max of an `edge` (the three
    positions are None). A sigmoid junction's g_min never exceeds its g_max.
    """

    waveform: Waveform
    offset: float
    scale: float
    field: str
    cell: int | None = None
    section: int | None = None
    channel: int | None = None
    edge: int | None = None


class NoisyCell(NamedTuple):
    """The current noise into one cell. `number` counts the network's stimuli, and `stream` its `CurrentNoise`."""

    number: int
    noise: CurrentNoise
    stream: int
    cell: int
    site: Site


class Targets(NamedTuple):
    """All of a network's stimuli and synapses, cell by cell.

    `unitary` gives pS by cell, and by position of the section and of its channel. Each of `synapses` is on one cell,
    by number, and `synapse_numbers` has its position in `Network.synapses`.
    """

    electrodes: list[Electrode]
    scheduled: list[Scheduled]
    noisy: list[NoisyCell]
    unitary: dict[int, dict[tuple[int, int], float]]
    # Earlier releases pickled the first four alone.
    synapses: Sequence[Synapse] = ()
    synapse_numbers: Sequence[int] = ()


def resolve(network: Any) -> Targets:
    """Find what each stimulus acts on, and refuse one that names something that is not there."""
    synapses = [(each, i) for i, synapse in enumerate(network.synapses) for each in _on_each_cell(network, synapse)]
    found, stream = Targets([], [], [], {}, [each for each, _ in synapses], [i for _, i in synapses]), 0
    for synapse in found.synapses:
        network.cells[synapse.cell].index(synapse.site)
    moved: dict[tuple[Any, ...], list[tuple[Scheduled, bool]]] = defaultdict(list)
    for number, stimulus in enumerate(network.stimuli):
        cells = _cells(network, stimulus)
        if isinstance(stimulus, Clamp):
            for clamp in _on_each_cell(network, stimulus):
                found.electrodes.append(Electrode(number, clamp, _site(network.cells[clamp.cell], clamp.site)))
        elif isinstance(stimulus, Schedule):
            for target in _scheduled(network, stimulus, cells):
                moved[target[3:]].append((target, stimulus.relative))
        elif isinstance(stimulus, CurrentNoise):
            sites = {i: _site(network.cells[i], stimulus.site) for i in cells}
            found.noisy.extend(NoisyCell(number, stimulus, stream, i, site) for i, site in sites.items())
            stream += 1
        else:
            _add_unitary(network, stimulus, cells, found.unitary)
    joint: dict[tuple[int, ...], Waveform] = {}
    found.scheduled.extend(_together(schedules, joint) for schedules in moved.values())
    return found


def _together(schedules: list[tuple[Scheduled, bool]], joint: dict[tuple[int, ...], Waveform]) -> Scheduled:
    """Join one parameter's schedules, each with whether it is relative. `joint` keeps the waveforms made so far."""
    target = schedules[0][0]
    if len(schedules) == 1:
        return target
    if not all(relative for _, relative in schedules):
        owner = f"cell {target.cell}" if target.edge is None else f"junction {target.edge}"
        raise InputError(
            f"two schedules move the same {target.field} of {owner}; give both `relative=True`, so that their factors "
            "multiply or their shifts add"
        )
    waveforms, shifts = [each.waveform for each, _ in schedules], target.field == "reversal"
    key = (shifts, *map(id, waveforms))
    if key not in joint:
        joint[key] = reduce(operator.add if shifts else operator.mul, waveforms)
    return target._replace(waveform=joint[key])


def _cells(network: Any, stimulus: Stimulus | Synapse) -> tuple[int, ...]:
    try:
        return network.select(stimulus.cell if isinstance(stimulus, Clamp | Synapse) else stimulus.cells)
    except InputError as error:
        raise InputError(f"a {type(stimulus).__name__} targets cells that it cannot find: {error}") from None


def _on_each_cell(network: Any, stimulus: U) -> list[U]:
    return [stimulus if stimulus.cell == i else replace(stimulus, cell=i) for i in _cells(network, stimulus)]


def restricted(network: Any, stimulus: T, numbers: Mapping[int, int], edges: Container[int]) -> T | None:
    """Return the stimulus for a part of the network: the cells that have new `numbers`, and some `edges`."""
    kept = [i for i in _cells(network, stimulus) if i in numbers]
    if isinstance(stimulus, Schedule):
        moved = _scheduled(network, stimulus, _cells(network, stimulus))
        if not any(target.cell in numbers or target.edge in edges for target in moved):
            return None
    elif isinstance(stimulus, ChannelNoise):
        names = _gated_channels(network, kept)
        if not names:
            return None
        if isinstance(stimulus.unitary, tuple):
            if not (unitary := [pair for pair in stimulus.unitary if pair[0] in names]):
                return None
            stimulus = replace(stimulus, unitary=unitary)
    if not kept:
        return None
    if isinstance(stimulus, Clamp | Synapse):
        return replace(stimulus, cell=sorted(numbers[i] for i in kept))
    return stimulus if stimulus.cells is None else replace(stimulus, cells=sorted(numbers[i] for i in kept))


def _site(cell: Cell, site: Site | None) -> Site:
    site = site or Site(cell.sections[0].name)
    cell.index(site)
    return site


def _scheduled(network: Any, schedule: Schedule, cells: Sequence[int]) -> Iterator[Scheduled]:
    name, field = schedule.parameter, schedule.field
    claims = parameters.reach(network, [name], list(cells))[name]
    if field not in _MOVABLE or any(claim.group.holder == "synapses" for claim in claims):
        raise InputError(
            f"a Schedule cannot move {name}; it moves a channel's g_max or reversal, a bias, or "
            "junction.g_max. For others, change the parameter between a run and its continuation"
        )
    if not claims:
        raise InputError(f"the schedule of {name} has nothing to move, since its cells have no junctions")
    place = {cell: i for i, cell in enumerate(cells)}
    members = [(i, claim) for claim in claims for i in claim.group.members]
    of_junctions = claims[0].group.holder == "junctions"
    for i, claim in sorted(members, key=lambda pair: pair[0] if of_junctions else place[pair[0]]):
        for address in claim.addresses:
            path = dict(address.path)
            if "mechanisms" in path:
                raise InputError(f"a Schedule cannot move {address.name}, which is not a parameter of a Channel")
            if not schedule.relative:
                offset, scale = 0.0, shifman.translated(name).factor
            else:
                offset, scale = (address.value, 1.0) if field == "reversal" else (0.0, address.value)
            where = (None, None, None, i) if of_junctions else (i, path["sections"], path.get("channels"), None)
            yield Scheduled(schedule.waveform, offset, scale, field, *where)


def _gated_channels(network: Any, cells: Sequence[int]) -> dict[str, None]:
    kinds, which = network.distinct_cells
    return {
        name: None
        for kind in {int(which[i]) for i in cells}
        for section in kinds[kind].sections
        for channel in section.channels
        if channel.gates
        for name in (channel.name, f"{section.name}.{channel.name}")
    }


def _add_unitary(
    network: Any, noise: ChannelNoise, cells: Sequence[int], found: dict[int, dict[tuple[int, int], float]]
) -> None:
    (kinds, which), names = network.distinct_cells, _gated_channels(network, cells)
    if not names:
        raise InputError("ChannelNoise needs a gated channel, and its cells have none")
    wanted = dict(noise.unitary) if isinstance(noise.unitary, tuple) else dict.fromkeys(names, noise.unitary)
    for name in wanted.keys() - names.keys():
        raise unknown("gated channel", name, names)
    by_kind = {kind: _unitary(kinds[kind], wanted) for kind in {int(which[i]) for i in cells}}
    for i in cells:
        channels = by_kind[int(which[i])]
        if channels.keys() & found.get(i, {}).keys():
            raise InputError(f"two ChannelNoise act on the same channel of cell {i}; keep one")
        if channels:
            found[i] = found.get(i, {}) | channels


def _unitary(cell: Cell, wanted: dict[str, float]) -> dict[tuple[int, int], float]:
    found: dict[tuple[int, int], float] = {}
    counts: dict[str, float] = {}
    for i, section in enumerate(cell.sections):
        for j, channel in enumerate(section.channels):
            unitary = wanted.get(f"{section.name}.{channel.name}", wanted.get(channel.name))
            if unitary and channel.gates:
                found[i, j] = unitary
                counts[channel.name] = counts.get(channel.name, 0) + section.conductance(channel.g_max) * 1e6 / unitary
    for name, count in counts.items():
        if 0 < count < MIN_CHANNELS:
            raise InputError(
                f"cell {cell.name!r} would have {count:.3g} {name} channels, and the Gaussian form of channel noise "
                f"needs at least {MIN_CHANNELS}; lower the unitary conductance, which is in pS, or leave {name} out"
            )
    return found
