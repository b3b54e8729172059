"""Where each stimulus of a network acts. Resolving them checks them, and engines read the result.

A network does that as it is made, so this module cannot import it, and takes it as ``Any``.
"""

import operator
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from typing import Any, NamedTuple

from pnneuron.errors import InputError, check_known
from pnneuron.model import fields, parameters, shifman
from pnneuron.model.cells import Cell, Site
from pnneuron.model.connections import Synapse
from pnneuron.model.stimuli import ChannelNoise, Clamp, CurrentNoise, Schedule, Stimulus
from pnneuron.model.synapses import Contact, Poisson, Projection, Receptor, check_events
from pnneuron.model.waveform import Waveform

# With fewer in a cell, the count of open channels is far from Gaussian.
MIN_CHANNELS = 100
_MOVABLE = ("g_max", "reversal", "bias")

Input = Stimulus | Synapse | Projection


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

    `unitary` gives pS by cell, and by position of the section and of its channel.
    """

    electrodes: list[Electrode]
    scheduled: list[Scheduled]
    noisy: list[NoisyCell]
    unitary: dict[int, dict[tuple[int, int], float]]
    # Earlier releases pickled the first four alone.
    synapses: Sequence[Contact] = ()

    @property
    def sources(self) -> list[int]:
        """The cells whose spikes drive synapses."""
        return sorted({cell for contact in self.synapses for cell in contact.sources})


def resolve(network: Any) -> Targets:
    """Find what each stimulus acts on, and refuse one that names something that is not there."""
    found, stream = Targets([], [], [], {}, list(_contacts(network))), 0
    check_events(found.synapses, network.duration)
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


def _contacts(network: Any) -> Iterator[Contact]:
    alpha, streams = cache(Receptor), Counter[int]()
    for number, synapse in enumerate(network.synapses):
        if isinstance(synapse, Synapse):
            receptor = alpha(synapse.tau, synapse.tau, synapse.reversal)
            for cell in _cells(network, synapse):
                site = _site(network.cells[cell], synapse.site)
                yield Contact(number, cell, site, receptor, synapse.g_max, times=(synapse.onset,))
            continue
        sources, carried = _sources(network, synapse), {each.cell: each for each in synapse.carried}
        for cell in _cells(network, synapse):
            site = _site(network.cells[cell], synapse.site)
            contact = Contact(
                number, cell, site, synapse.receptor, synapse.weight, synapse.delay, carried=carried.get(cell)
            )
            if sources:
                yield contact._replace(sources=tuple(i for i in sources if i != cell or len(sources) == 1))
            elif isinstance(synapse.source, Poisson):
                yield contact._replace(poisson=synapse.source, stream=streams[cell])
                streams[cell] += 1
            else:
                yield contact._replace(times=synapse.source)


def _sources(network: Any, projection: Projection) -> tuple[int, ...]:
    if not projection.from_cells:
        return ()
    if network.spike_time != "crossing":
        raise InputError(
            'a cell drives synapses by crossing its threshold, so its network needs `spike_time="crossing"`'
        )
    try:
        return network.select(projection.source)
    except InputError as error:
        raise InputError(f"a Projection cannot find its source: {error}; times go in a list") from None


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


def _cells(network: Any, stimulus: Input) -> tuple[int, ...]:
    try:
        if isinstance(stimulus, Projection):
            return network.select(stimulus.targets)
        return network.select(stimulus.cell if isinstance(stimulus, Clamp | Synapse) else stimulus.cells)
    except InputError as error:
        raise InputError(f"a {type(stimulus).__name__} targets cells that it cannot find: {error}") from None


def _on_each_cell(network: Any, stimulus: Clamp) -> list[Clamp]:
    return [stimulus if stimulus.cell == i else replace(stimulus, cell=i) for i in _cells(network, stimulus)]


def restricted(network: Any, stimulus: Input, numbers: Mapping[int, int], edges: Container[int]) -> list[Input]:
    """Return what is left of a stimulus in a part of the network: the cells with new `numbers`, and some `edges`."""
    kept = [i for i in _cells(network, stimulus) if i in numbers]
    if not kept:
        return []
    cells = sorted(numbers[i] for i in kept)
    if isinstance(stimulus, Projection):
        return [*_restricted_projection(network, stimulus, numbers, cells)]
    if isinstance(stimulus, Clamp | Synapse):
        return [replace(stimulus, cell=cells)]
    if isinstance(stimulus, Schedule):
        moved = _scheduled(network, stimulus, _cells(network, stimulus))
        if not any(target.cell in numbers or target.edge in edges for target in moved):
            return []
    elif isinstance(stimulus, ChannelNoise):
        names = _gated_channels(network, kept)
        if not names:
            return []
        if isinstance(stimulus.unitary, tuple):
            if not (unitary := [pair for pair in stimulus.unitary if pair[0] in names]):
                return []
            stimulus = replace(stimulus, unitary=unitary)
    return [stimulus if stimulus.cells is None else replace(stimulus, cells=cells)]


def _restricted_projection(
    network: Any, projection: Projection, numbers: Mapping[int, int], targets: list[int]
) -> list[Projection]:
    """Renumber a projection. Sources that are cut off leave an empty list of times."""
    carried = tuple(replace(each, cell=numbers[each.cell]) for each in projection.carried if each.cell in numbers)

    def onto(cells: list[int], source: Any) -> Projection:
        return replace(projection, source=source, targets=cells, carried=carried)

    source, sources = projection.source, _sources(network, projection)
    if not sources:
        return [onto(targets, source)]
    if isinstance(source, int):
        return [onto(targets, numbers.get(source, ()))]
    words = [word for word in fields.cell_words(source) if any(i in numbers for i in network.select(word))]
    left = [numbers[i] for i in sources if i in numbers]
    if len(sources) > 1 and len(left) == 1 and left[0] in targets:
        # One of several sources does not reach itself, but a lone one would.
        others = [cell for cell in targets if cell not in left]
        return [onto(others, words), onto(left, ())] if others else [onto(left, ())]
    return [onto(targets, words)]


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
    check_known("gated channel", wanted, names)
    by_kind = {kind: _unitary(kinds[kind], wanted) for kind in {int(which[i]) for i in cells}}
    for i in cells:
        channels = by_kind[int(which[i])]
        if channels.keys() & found.get(i, {}).keys():
            raise InputError(f"two ChannelNoise act on the same channel of cell {i}; keep one")
        if channels:
            found[i] = found.get(i, {}) | channels


def _unitary(cell: Cell, wanted: dict[str, Any]) -> dict[tuple[int, int], float]:
    found: dict[tuple[int, int], float] = {}
    counts: dict[str, float] = {}
    for i, section in enumerate(cell.sections):
        for j, channel in enumerate(section.channels):
            unitary = wanted.get(f"{section.name}.{channel.name}", wanted.get(channel.name, 0))
            if channel.gates and unitary is None and (unitary := channel.unitary) is None:
                raise InputError(f"{section.name}.{channel.name} states no unitary conductance; give ChannelNoise one")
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
