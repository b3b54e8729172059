"""Where each stimulus of a network acts. Resolving them checks them, and engines read the result."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from pnneuron.errors import InputError, unknown
from pnneuron.model import parameters
from pnneuron.model.cells import Cell, Site
from pnneuron.model.connections import Synapse
from pnneuron.model.stimuli import ChannelNoise, Clamp, CurrentNoise, Schedule, Stimulus
from pnneuron.model.waveform import Waveform

if TYPE_CHECKING:
    from pnneuron.model.network import Network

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


def resolve(network: "Network") -> Targets:
    """Find what each stimulus acts on, and refuse one that names something that is not there."""
    synapses = [(each, i) for i, synapse in enumerate(network.synapses) for each in _on_each_cell(network, synapse)]
    found, stream = Targets([], [], [], {}, [each for each, _ in synapses], [i for _, i in synapses]), 0
    for synapse in found.synapses:
        network.cells[synapse.cell].index(synapse.site)
    for number, stimulus in enumerate(network.stimuli):
        cells = _cells(network, stimulus)
        if isinstance(stimulus, Clamp):
            for clamp in _on_each_cell(network, stimulus):
                found.electrodes.append(Electrode(number, clamp, _site(network.cells[clamp.cell], clamp.site)))
        elif isinstance(stimulus, Schedule):
            found.scheduled.extend(_scheduled(network, stimulus, cells))
        elif isinstance(stimulus, CurrentNoise):
            sites = {i: _site(network.cells[i], stimulus.site) for i in cells}
            found.noisy.extend(NoisyCell(number, stimulus, stream, i, site) for i, site in sites.items())
            stream += 1
        else:
            _add_unitary(network, stimulus, cells, found.unitary)
    for (field, cell, _, _, edge), count in Counter(target[3:] for target in found.scheduled).items():
        if count > 1:
            owner = f"cell {cell}" if edge is None else f"junction {edge}"
            raise InputError(f"two schedules move the same {field} of {owner}; join their waveforms into one")
    return found


def _cells(network: "Network", stimulus: Stimulus | Synapse) -> tuple[int, ...]:
    try:
        return network.select(stimulus.cell if isinstance(stimulus, Clamp | Synapse) else stimulus.cells)
    except InputError as error:
        raise InputError(f"a {type(stimulus).__name__} targets cells that it cannot find: {error}") from None


def _on_each_cell(network: "Network", stimulus: U) -> list[U]:
    return [stimulus if stimulus.cell == i else replace(stimulus, cell=i) for i in _cells(network, stimulus)]


def restricted(network: "Network", stimulus: T, numbers: Mapping[int, int], edges: Sequence[int]) -> T | None:
    """Return the stimulus for a part of the network: the cells that have new `numbers`, and some `edges`."""
    kept = [i for i in _cells(network, stimulus) if i in numbers]
    if isinstance(stimulus, Schedule):
        covered = parameters.covered(network, stimulus.parameter, _cells(network, stimulus))
        if covered.cells.keys().isdisjoint(kept) and set(covered.edges).isdisjoint(edges):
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


def _scheduled(network: "Network", schedule: Schedule, cells: Sequence[int]) -> Iterator[Scheduled]:
    def target(own: float, **where: int | None) -> Scheduled:
        offset, scale = (0, 1) if not schedule.relative else (own, 1) if schedule.field == "reversal" else (0, own)
        return Scheduled(schedule.waveform, offset, scale, schedule.field, **where)

    covered = parameters.covered(network, schedule.parameter, cells)
    if schedule.field not in _MOVABLE:
        raise InputError(
            f"a Schedule cannot move {schedule.parameter}; it moves a channel's g_max or reversal, a bias, or "
            "junction.g_max. For others, change the parameter between a run and its continuation"
        )
    if not (covered.cells or covered.edges):
        raise InputError(f"the schedule of {schedule.parameter} has nothing to move, since its cells have no junctions")
    for edge in covered.edges:
        yield target(network.junctions[edge].g_max, edge=edge)
    for number, names in covered.cells.items():
        cell = network.cells[number]
        for name in names:
            head, *middle, _ = name.split(".")
            section = cell.index(Site(head))
            channels = {channel.name: i for i, channel in enumerate(cell.sections[section].channels)}
            if middle and middle[0] not in channels:
                raise InputError(f"a Schedule cannot move {name}, which is not a parameter of a Channel")
            channel = channels[middle[0]] if middle else None
            owner = cell.sections[section] if channel is None else cell.sections[section].channels[channel]
            yield target(getattr(owner, schedule.field), cell=number, section=section, channel=channel)


def _gated_channels(network: "Network", cells: Sequence[int]) -> dict[str, None]:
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
    network: "Network", noise: ChannelNoise, cells: Sequence[int], found: dict[int, dict[tuple[int, int], float]]
) -> None:
    (kinds, which), names = network.distinct_cells, _gated_channels(network, cells)
    if not names:
        raise InputError("ChannelNoise needs a gated channel, and its cells have none")
    wanted = dict(noise.unitary) if isinstance(noise.unitary, tuple) else dict.fromkeys(names, noise.unitary)
    for name in wanted.keys() - names.keys():
        raise unknown("gated channel", name, names)
    by_kind = {kind: _unitary(kinds[kind], wanted) for kind in {int(which[i]) for i in cells}}
    for i in cells:
        own = by_kind[int(which[i])]
        if own.keys() & found.get(i, {}).keys():
            raise InputError(f"two ChannelNoise act on the same channel of cell {i}; keep one")
        if own:
            found[i] = found.get(i, {}) | own


def _unitary(cell: Cell, wanted: dict[str, float]) -> dict[tuple[int, int], float]:
    found: dict[tuple[int, int], float] = {}
    counts: dict[str, float] = {}
    for i, section in enumerate(cell.sections):
        for j, channel in enumerate(section.channels):
            unitary = wanted.get(f"{section.name}.{channel.name}", wanted.get(channel.name))
            if unitary and channel.gates:
                found[i, j] = unitary
                # 1 S/cm² on 1 µm² is 10,000 pS.
                counts[channel.name] = counts.get(channel.name, 0) + channel.g_max * section.area * 1e4 / unitary
    for name, count in counts.items():
        if 0 < count < MIN_CHANNELS:
            raise InputError(
                f"cell {cell.name!r} would have {count:.3g} {name} channels, and the Gaussian form of channel noise "
                f"needs at least {MIN_CHANNELS}; lower the unitary conductance, which is in pS, or leave {name} out"
            )
    return found
