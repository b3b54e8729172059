"""Many synapses as events into a few `pn_alpha_train`, so that a step costs nothing for those not under way."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.engines.neuron.live.cells import point
from pnneuron.engines.neuron.live.session import Handler
from pnneuron.engines.neuron.mechanisms import alpha_parameters
from pnneuron.model import Site, Synapse

# After this many time constants a conductance is a 1e-19th of its peak, and pn_alpha's is 0.
_LIFE = 50


def trains(synapses: Sequence[Synapse], duration: float) -> list[list[Synapse]]:
    """Deal the synapses that act within `duration` ms to as few trains as can carry them.

    A train sits at one site. It sums synapses of one tau and reversal, and is free for others once those are over.
    """
    found: list[list[Synapse]] = []
    current: dict[tuple[int, Site, float, float], int] = {}
    ends: dict[tuple[int, Site], list[tuple[float, int, int]]] = defaultdict(list)
    for synapse in sorted(synapses, key=lambda synapse: synapse.onset):
        if not -_LIFE * synapse.tau < synapse.onset < duration:
            continue
        queue = ends[synapse.cell, synapse.site]
        # An entry is out of date if its train has grown since.
        while queue and queue[0][2] != len(found[queue[0][1]]):
            heapq.heappop(queue)
        if _kind(synapse) not in current:
            if queue and queue[0][0] <= synapse.onset:
                free = heapq.heappop(queue)[1]
                del current[_kind(found[free][-1])]
            else:
                free = len(found)
                found.append([])
            current[_kind(synapse)] = free
        number = current[_kind(synapse)]
        found[number].append(synapse)
        heapq.heappush(queue, (synapse.onset + _LIFE * synapse.tau, number, len(found[number])))
    return found


def _kind(synapse: Synapse) -> tuple[int, Site, float, float]:
    return synapse.cell, synapse.site, synapse.tau, synapse.reversal


class Trains:
    """The live trains of a network, whose events are queued at every ``finitialize``."""

    def __init__(self, synapses: Sequence[Synapse], duration: float, segment: Callable[[int, Site], Any]) -> None:
        h = load_mechanisms()
        self._points, self._events = [], []
        for train in trains(synapses, duration):
            self._points.append(point("pn_alpha_train", segment(train[0].cell, train[0].site), {}))
            for synapse in train:
                self._events.append(h.NetCon(None, self._points[-1]))
                for i, value in enumerate(alpha_parameters(synapse).values()):
                    self._events[-1].weight[i] = value
        self._handler = Handler(Handler.AFTER_INITIAL, self._queue)

    def _queue(self) -> None:
        for event in self._events:
            event.event(max(event.weight[0], 0))
