"""The synapses of a layout's networks, as the kernel takes them."""

from collections import Counter
from functools import cache

import numpy as np

from pnneuron.engines.fast import LANES, arrays
from pnneuron.engines.fast.arrays import Synapses, numbers, rows, starts
from pnneuron.engines.fast.layout import Layout
from pnneuron.model.synapses import LIFETIME, MAGNESIUM_MM, Contact, Events, Pools, arrivals

# There is room in flight for a spike of every source in this many ms.
_CLOSEST_SPIKES_MS = 0.1


def synapses(layout: Layout) -> Synapses:
    """Give each pool of receptors a lane of its compartment, in the first row that has that lane free."""
    if not any(network.synapses for network in layout.networks):
        return _none()
    pools, events = _pooled(layout)
    node, place = _places(layout, pools)
    state = pools.state(events, 0.0) / 1000
    values = _values(pools, state, place, len(node))
    until = np.full(len(node), -1.0)
    np.maximum.at(until, place // LANES, np.where(state.any(axis=0), LIFETIME * pools.decay, -1))
    active = np.argsort(until < 0, kind="stable")

    place, size = place[pools.pool], pools.weight * pools.gain[pools.pool] / 1000
    order = np.argsort(events.time, kind="stable")[np.count_nonzero(events.time < 0) :]
    links = sorted((cell, i) for i, contact in enumerate(pools.contacts) for cell in contact.sources)
    source, link = np.array(links, np.intp).reshape(-1, 2).T
    delay = np.array([contact.delay for contact in pools.contacts])[link]
    room = int((np.minimum(delay, layout.networks[0].duration) / _CLOSEST_SPIKES_MS + 2).sum())
    return Synapses(
        node=numbers(node),
        values=rows(values),
        blocked=np.asarray(values[:, arrays.MAGNESIUM].any(axis=1)),
        step=np.zeros(len(node)),
        until=until,
        active=active,
        time=events.time[order],
        place=place[events.contact[order]],
        size=size[events.contact[order]],
        link_start=starts(np.bincount(source, minlength=layout.offsets[-1])),
        delay=delay,
        link_place=place[link],
        link_size=size[link],
        due=np.empty(room),
        due_link=np.empty(room, np.intp),
        counts=np.array([np.count_nonzero(until >= 0), 0, 0, 0]),
        clock=np.zeros(1),
    )


def _pooled(layout: Layout) -> tuple[Pools, Events]:
    """Return the contacts of all networks, with their cells numbered as in the layout, and their known events."""
    contacts: list[Contact] = []
    parts = []
    for network, first in zip(layout.networks, layout.offsets, strict=False):
        time, contact = arrivals(network.targets.synapses, network.seed, network.elapsed, -np.inf, network.duration)
        parts.append(Events(time, contact + len(contacts)))
        contacts += [
            x._replace(cell=first + x.cell, sources=tuple(first + cell for cell in x.sources))
            for x in network.targets.synapses
        ]
    return Pools(contacts), Events(*map(np.concatenate, zip(*parts, strict=True)))


def _values(pools: Pools, state: np.ndarray, place: np.ndarray, count: int) -> np.ndarray:
    """Return `Synapses.values` for `count` rows, with each pool's state and kinetics at its `place`."""
    values = np.zeros((count, arrays.SYNAPSE_ROWS, LANES))
    values[:, [arrays.RISE, arrays.DECAY]] = 1
    receptors = np.array([(x.receptor.reversal, x.receptor.magnesium / MAGNESIUM_MM) for x in pools.first]).T
    columns = [arrays.OPEN, arrays.RISING, arrays.RISE, arrays.DECAY, arrays.REVERSAL, arrays.MAGNESIUM]
    for column, each in zip(columns, (*state, pools.rise, pools.decay, *receptors), strict=True):
        values[place // LANES, column, place % LANES] = each
    return values


def _places(layout: Layout, pools: Pools) -> tuple[np.ndarray, np.ndarray]:
    """Return the node of each row, and each pool's place among the rows."""
    cells, sites = np.array([x.cell for x in pools.first]), [x.site for x in pools.first]
    at, taken = layout.places(cells, sites, np.arange(len(cells))), Counter[int]()
    slot = np.empty(len(at), np.intp)
    for i, place in enumerate(at.tolist()):
        slot[i] = taken[place]
        taken[place] += 1
    keys, row = np.unique(slot * len(layout.parent) + at // LANES, return_inverse=True)
    return keys % len(layout.parent), row * LANES + at % LANES


@cache
def _none() -> Synapses:
    whole = dict.fromkeys(("active", "place", "link_place", "due_link"), np.empty(0, np.intp))
    other = {"node": numbers([]), "link_start": numbers([]), "values": arrays.zeros(0), "blocked": np.empty(0, bool)}
    return Synapses(**dict.fromkeys(Synapses._fields, np.empty(0)) | whole | other | {"counts": np.zeros(4, np.int64)})
