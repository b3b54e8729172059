"""Whether a run stays where its converted channels are known to hold."""

from collections.abc import Iterator

import numpy as np

from pnneuron.engines.watch import Watch
from pnneuron.model import Channel, Network, TableGate
from pnneuron.model.mechanisms import writers

_LISTED = 3
_SLACK = 0.01


def outside(network: Network, watch: Watch | None = None) -> str | None:
    """Name the channels that are used at a temperature, reversal potential or potential where they may not hold."""
    channels = (x for cell in network.distinct_cells[0] for section in cell.sections for x in section.channels)
    if not any(channel.temperature_range or channel.reversal_range for channel in channels):
        return None
    found = list(dict.fromkeys([*_of_settings(network), *(_of_potentials(network, watch) if watch else ())]))
    if not found:
        return None
    return f"{'; '.join(found[:_LISTED])}; convert it again with channel_from_mod, or run its file as a Mechanism"


def _beyond(channel: Channel, ends: tuple[float, ...], value: float, unit: str) -> Iterator[str]:
    if ends and not ends[0] - _SLACK <= value <= ends[1] + _SLACK:
        where = f"at {ends[0]:g} {unit} only" if ends[0] == ends[1] else f"from {ends[0]:g} to {ends[1]:g} {unit}"
        yield f"the channel {channel.name!r} is known to hold {where}, not at {value:g}"


def _of_settings(network: Network) -> Iterator[str]:
    for section in (section for cell in network.distinct_cells[0] for section in cell.sections):
        for channel in section.channels:
            yield from _beyond(channel, channel.temperature_range, network.temperature, "°C")
            if not channel.reversal_range:
                continue
            name = channel.name
            given = [x for m in section.mechanisms for key, x in m.ion_values.items() if key == f"e{name}"]
            yield from _beyond(channel, channel.reversal_range, [*given, channel.reversal][0], "mV of reversal")
            if not given and any(writers(section.mechanisms, key) for key in (f"e{name}", f"{name}i", f"{name}o")):
                yield f"the gates of the channel {name!r} hold at one reversal potential, which a mechanism moves"
    for target in network.targets.scheduled:
        if target.field == "reversal" and None not in (target.cell, target.section, target.channel):
            channel = network.cells[target.cell or 0].sections[target.section or 0].channels[target.channel or 0]
            for value in (target.waveform.values.min(), target.waveform.values.max()) if channel.reversal_range else ():
                yield from _beyond(
                    channel, channel.reversal_range, target.offset + target.scale * value, "mV of reversal"
                )


def _of_potentials(network: Network, watch: Watch) -> Iterator[str]:
    """A table is constant beyond its ends, and the file's rates are not."""
    cells, which = network.distinct_cells
    for kind, cell in enumerate(cells):
        for channel in (x for section in cell.sections for x in section.channels if x.temperature_range):
            reached = np.r_[watch.low[:, which == kind].min(), watch.high[:, which == kind].max()]
            for gate in (gate for gate in channel.gates if isinstance(gate, TableGate)):
                for v in reached[np.isfinite(reached)].round().tolist():
                    yield from _beyond(channel, (gate.v_min, gate.v_max), v, "mV")
