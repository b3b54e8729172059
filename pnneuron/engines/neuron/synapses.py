"""A network's synapses in NEURON's terms: `pn_synapse` points, and the NetCons that reach them. Live or exported."""

import heapq
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from pnneuron.engines.neuron.stimuli import Point
from pnneuron.model import Network, Site, Synapse
from pnneuron.model.synapses import LIFETIME, Contact, Pools, arrivals

# Up to this many, each Synapse that a user can reach is a pn_alpha of its own, which is easier to edit.
FEW = 100
_ALWAYS = (-np.inf, np.inf)


def shorthands(network: Network) -> list[int]:
    """Return which of the network's contacts come from a `Synapse`."""
    contacts = network.targets.synapses
    return [i for i, contact in enumerate(contacts) if isinstance(network.synapses[contact.number], Synapse)]


def alpha(contact: Contact) -> Point:
    """Return the `pn_alpha` that stands for a `Synapse` on one cell."""
    receptor = contact.receptor
    values = {"onset": contact.onset, "tau": receptor.decay, "gmax": contact.weight, "e": receptor.reversal}
    return Point("pn_alpha", contact.cell, contact.site, values)


def detector(network: Network, cell: int, wait: float) -> Point:
    """Return the `pn_crossing` that sends an event `wait` ms after each of a cell's spikes."""
    values = {"level": float(network.thresholds[cell]), "wait": wait}
    return Point("pn_crossing", cell, network.cells[cell].spike_site, values)


def by_source(contacts: Sequence[Contact]) -> dict[tuple[int, float], list[int]]:
    """Return the contacts that each cell reaches after each delay. One `detector` serves each such group."""
    reached = defaultdict(list)
    for i, contact in enumerate(contacts):
        for cell in contact.sources:
            reached[cell, contact.delay].append(i)
    return reached


class Receptors(NamedTuple):
    """Some `pn_synapse` points; and for each contact the point that serves it, and the weights of its NetCon."""

    points: list[Point]
    serving: list[int]
    weights: list[tuple[float, ...]]


def receptors(contacts: Sequence[Contact], separate: Container[int] = (), lasting: Container[int] = ()) -> Receptors:
    """Return as few points as can serve the contacts, since every step visits every point.

    The contacts that are `separate` share theirs with no other, and those `lasting` with none of other kinetics.
    """
    lifetimes = [_ALWAYS if i in separate or i in lasting else _lifetime(x) for i, x in enumerate(contacts)]
    serving = _dealt(contacts, Pools(contacts, separate).pool.tolist(), lifetimes)
    timed = arrivals([contact._replace(poisson=None) for contact in contacts], 0, 0.0, -np.inf, 0.0)
    g, a = (
        np.bincount(np.array(serving, np.intp), x).tolist()
        for x in Pools(contacts, range(len(contacts))).state(timed, 0.0)
    )
    served: list[list[int]] = [[] for _ in g]
    for i, number in enumerate(serving):
        served[number].append(i)
    points, changing = [], []
    for number, members in enumerate(served):
        # Of those that are not over by the start, the one that begins first.
        first = contacts[min(members, key=lambda i: (lifetimes[i][1] <= 0, lifetimes[i][0]))]
        values = dict(zip(("rise", "decay", "e"), _kinetics(first), strict=True))
        values |= {"mg": first.receptor.magnesium, "g0": g[number], "a0": a[number]}
        points.append(Point("pn_synapse", first.cell, first.site, values))
        changing.append(any(contacts[i].receptor != first.receptor for i in members))
    weights = [
        (x.weight, *(_kinetics(x) if changing[n] else (0, 0, 0))) for x, n in zip(contacts, serving, strict=True)
    ]
    return Receptors(points, serving, weights)


def _dealt(contacts: Sequence[Contact], pools: list[int], lifetimes: list[tuple[float, float]]) -> list[int]:
    """Give each contact a point. One serves a pool, and is free for another at its site while the first is closed."""
    serving, ends = [0] * len(contacts), list[float]()
    point_of: dict[int, int] = {}
    pool_of: dict[int, int] = {}
    queues: dict[tuple[int, Site, float], list[tuple[float, int]]] = defaultdict(list)
    for i in sorted(range(len(contacts)), key=lifetimes.__getitem__):
        contact, pool, (begin, end) = contacts[i], pools[i], lifetimes[i]
        queue = queues[contact.cell, contact.site, contact.receptor.magnesium]
        # An entry is out of date if its point has got a later end since.
        while queue and queue[0][0] != ends[queue[0][1]]:
            heapq.heappop(queue)
        if pool not in point_of:
            if queue and queue[0][0] <= begin:
                free = heapq.heappop(queue)[1]
                del point_of[pool_of[free]]
            else:
                free = len(ends)
                ends.append(-np.inf)
            point_of[pool], pool_of[free] = free, pool
        serving[i] = number = point_of[pool]
        if end > ends[number]:
            ends[number] = end
            heapq.heappush(queue, (end, number))
    return serving


def _kinetics(contact: Contact) -> tuple[float, float, float]:
    return contact.receptor.rise, contact.receptor.decay, contact.receptor.reversal


def _lifetime(contact: Contact) -> tuple[float, float]:
    """Return between which times a contact may conduct."""
    if contact.poisson or contact.sources or contact.carried or not contact.times:
        return _ALWAYS
    return contact.onset, contact.times[-1] + contact.delay + LIFETIME * contact.receptor.decay
