"""Current noise and channel noise as the kernel takes them."""

import itertools
import math
from collections import defaultdict
from functools import lru_cache

import numpy as np

from pnneuron.engines.fast import LANES
from pnneuron.engines.fast.arrays import ChannelNoise, CurrentNoise, Gates, numbers, rows, starts, zeros
from pnneuron.engines.fast.layout import Layout
from pnneuron.errors import InputError
from pnneuron.model import noise
from pnneuron.model.channels import slowest

_MAX_MODES = 1024
# A slower gate changes a mode's variance by less in a step than float32 resolves to 1%.
_SLOWEST_STEPS = 200_000


def current_noise(layout: Layout) -> CurrentNoise:
    """Return the currents of `model.noise`, each source early enough to have forgotten its start by time 0."""
    sources: dict[tuple[float, float], dict[tuple[int, int], np.ndarray]] = defaultdict(dict)
    for network, first in zip(layout.networks, layout.offsets, strict=False):
        for stream, group in itertools.groupby(network.targets.noisy, lambda target: target.stream):
            targets = list(group)
            own, cells = targets[0].noise, np.array([target.cell for target in targets])
            places = layout.places(first + cells, [target.site for target in targets], np.arange(len(cells)))
            keys = noise.keys(network.seed, stream, [*cells, noise.COMMON]).tolist()
            kicks = [own.sd * noise.KICK * math.sqrt(share) for share in (1 - own.shared, own.shared)]
            source = sources[own.tau / noise.SAMPLES_PER_TAU, network.elapsed]
            for place, key in zip(places.tolist(), keys, strict=False):
                row = source.setdefault((stream, place // LANES), np.zeros((4, LANES)))
                row[:, place % LANES] = key, keys[-1], *kicks
    ordered = [(node, source[stream, node]) for source in sources.values() for stream, node in sorted(source)]
    values = np.array([row for _, row in ordered]).reshape(-1, 4, LANES)
    spacing, elapsed = np.ascontiguousarray(np.array(list(sources), float).reshape(-1, 2).T)
    return CurrentNoise(
        spacing,
        elapsed,
        sample=np.floor(elapsed / spacing).astype(np.int64) - noise.WARM_UP - 2,
        row_start=starts([len(source) for source in sources.values()]),
        shared=values[:, 3].sum(axis=1) > 0,
        node=numbers([node for node, _ in ordered]),
        keys=rows(values[:, :2], np.uint32),
        kicks=rows(values[:, 2:]),
        values=zeros(2 * len(ordered)),
    )


@lru_cache(maxsize=64)
def _modes(powers: tuple[int, ...]) -> tuple[list[int], list[float]]:
    """Return a channel's outer modes, and the weight of each of its modes, the first gate's count running fastest."""
    if math.prod(power + 1 for power in powers) > _MAX_MODES:
        raise InputError(f"gates with the powers {powers} have more than {_MAX_MODES} modes of channel noise")
    outer, weights = [], []
    for counts in itertools.product(*(range(power + 1) for power in powers[1:])):
        shifts = itertools.accumulate(powers[1:], initial=0)
        outer.append(sum((2**count - 1) << shift for count, shift in zip(counts, shifts, strict=False)))
        ways = math.prod(map(math.comb, powers[1:], counts))
        weights += [math.sqrt(ways * math.comb(powers[0], count)) for count in range(powers[0] + 1)]
    return outer, weights


def noisy_channels(layout: Layout) -> list[tuple[int, int]]:
    """Return the row of the node of each noisy channel, and its position among that node's channels."""
    return [(row, i) for row in layout.order for i, noisy in enumerate(layout.membranes[row].noisy) if noisy]


def channel_noise(layout: Layout, gates: Gates, dt: float) -> ChannelNoise:
    """Return the modes of every noisy channel. The first step draws them from their stationary distribution."""
    noisy = noisy_channels(layout)
    channel = [layout.first_channel[row] + i for row, i in noisy]
    modes = [_modes(layout.membranes[row].powers[i]) for row, i in noisy]
    unitary = keys = np.zeros((0, LANES))
    if noisy:
        _check_speed(layout, dt)
        unitary = layout.stacked("channels", layout.channel_rows, 3)[2].reshape(-1, LANES)[channel] * 1e-6
        cells = np.concatenate([noise.keys(n.seed, f"channels {n.elapsed}", range(len(n))) for n in layout.networks])
        # Counted within the cell, so that they do not depend on what shares its block.
        within = {row: i for own in layout.channel_rows for i, row in enumerate(own)}
        labels = noise.counted(np.array([within[row] for row in channel]))
        keys = noise.mixed(cells[layout.filled[[layout.node_block[row] for row, _ in noisy]]] + labels[:, None])
    weights = [weight for _, own in modes for weight in own]
    gate_rows = len(gates.power) if noisy else 0
    return ChannelNoise(
        node=numbers([row for row, _ in noisy]),
        channel=numbers(channel),
        unitary=rows(unitary),
        keys=rows(keys, np.uint32),
        outer_start=starts([len(outer) for outer, _ in modes]),
        outer=np.array([mask for outer, _ in modes for mask in outer], np.int64),
        mode_start=starts([len(own) for _, own in modes]),
        modes=zeros(len(weights)),
        weights=np.array(weights, np.float32),
        variance=zeros(gate_rows),
        kept=zeros(gate_rows),
        excess=zeros(len(noisy)),
    )


def _check_speed(layout: Layout, dt: float) -> None:
    for network in layout.networks:
        for cell, channels in network.targets.unitary.items():
            for section, channel in channels:
                for gate in network.cells[cell].sections[section].channels[channel].gates:
                    if slowest(gate, network.temperature) > _SLOWEST_STEPS * dt:
                        raise InputError(
                            f"gate {gate.name!r} is too slow for channel noise, which takes time constants up to "
                            f"{_SLOWEST_STEPS * dt:g} ms at this step; leave its channel out, or raise dt"
                        )
