"""A network's synapses as live point processes, and the events that are queued for them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from pnneuron.engines.neuron import synapses
from pnneuron.engines.neuron.compiling.loading import available, load_mechanisms, require
from pnneuron.engines.neuron.live.cells import point
from pnneuron.engines.neuron.live.session import Handler, on_coreneuron, weakly
from pnneuron.engines.neuron.stimuli import Point
from pnneuron.errors import InputError
from pnneuron.model import Network, Site
from pnneuron.model.synapses import Contact, Events, arrivals, opened

# Poisson events are queued this many ms at a time, so that memory does not grow with the run.
_WINDOW_MS = 100.0
# Under CVode they are announced in batches of at most this many ms, and of this share of the quickest decay.
_BATCH_MS, _BATCH_SHARE = 0.5, 0.25
_NO_EVENTS = Events(np.empty(0), np.empty(0, np.intp))


class LiveSynapses(Sequence[Any]):
    """The point process of each synapse on each of its cells; None for a cell on another rank.

    That of a `Synapse` is a `pn_alpha` of its own. Where there are many, each is made when it is first asked for.
    `segment` gives None for a cell on another rank, and every rank must make this object.
    """

    _next_gid: ClassVar[int] = 2**31 - 1

    def __init__(self, network: Network, segment: Callable[[int, Site], Any], ranks: int, private: bool) -> None:
        self._h, self._network, self._segment = load_mechanisms(), network, segment
        self._contacts = contacts = network.targets.synapses
        self._shorthands = set(synapses.shorthands(network))
        self._alphas: dict[int, Any] = {}
        if (len(self._shorthands) <= synapses.FEW and not private) or not available("pn_synapse"):
            self._alphas = {i: self._point(synapses.alpha(contacts[i])) for i in sorted(self._shorthands)}
        pooled = [i for i, x in enumerate(contacts) if i not in self._alphas and segment(x.cell, x.site) is not None]
        # Kinetics that a user can reach must not be replaced by another pool's.
        lasting = {place for place, i in enumerate(pooled) if not private and i not in self._shorthands}
        described, serving, weights = synapses.receptors([contacts[i] for i in pooled], lasting=lasting)
        points = [self._point(each) for each in described]
        self._receptors = {i: points[number] for i, number in zip(pooled, serving, strict=True)}
        self._weights = dict(zip(pooled, weights, strict=True))
        self._links = {i: self._weighted(self._h.NetCon(None, self._receptors[i]), i) for i in pooled}
        self._kept: list[Any] = []
        self._ranks, self._shortest = ranks, min((x.delay for x in contacts if x.sources), default=math.inf)
        self._wire_sources()
        random = [i for i in pooled if contacts[i].poisson]
        links = [self._links[i] for i in random]
        self._random = _RandomEvents(network, [contacts[i] for i in random], links) if random else None
        self._handlers = [Handler(Handler.FIRST, self._check_step), Handler(Handler.AFTER_INITIAL, self._start)]

    def _point(self, described: Point) -> Any:
        require(described.kind)
        segment = self._segment(described.cell, described.site)
        return None if segment is None else point(described.kind, segment, described.parameters)

    def _weighted(self, link: Any, contact: int, delay: float = 1e9) -> Any:
        """Set a NetCon up. Without a source its delay does nothing, but a short one would hold threads back."""
        link.delay = delay
        for i, value in enumerate(self._weights[contact]):
            link.weight[i] = value
        return link

    def _wire_sources(self) -> None:
        """Split each delay in two: the detector needs a step to place the crossing, and ranks one to exchange it."""
        context, ranks, reached = self._h.ParallelContext(), self._ranks, synapses.by_source(self._contacts)
        for (cell, delay), contacts in reached.items():
            half = delay / 2
            source = self._point(synapses.detector(self._network, cell, half))
            self._kept.append(source)
            if ranks > 1:
                LiveSynapses._next_gid -= 1
                if source is not None:
                    context.set_gid2node(self._next_gid, context.id())
                    context.cell(self._next_gid, self._h.NetCon(source, None))
            for i in filter(self._receptors.__contains__, contacts):
                target = self._receptors[i]
                link = context.gid_connect(self._next_gid, target) if ranks > 1 else self._h.NetCon(source, target)
                self._kept.append(self._weighted(link, i, half))
        if reached and ranks > 1:
            context.set_maxstep(10)

    def _check_step(self) -> None:
        spread = self._ranks > 1 or self._h.ParallelContext().nthread() > 1 or on_coreneuron()
        if spread and self._shortest < 4 * self._h.dt:
            raise InputError(
                "on several threads or ranks, and on CoreNEURON, a synapse from a cell needs a delay of four steps, "
                f"not {self._shortest:g} ms at dt = {self._h.dt:g} ms; lengthen the delay, or use one thread"
            )

    def _start(self) -> None:
        timed = [i for i in self._links if not self._contacts[i].poisson]
        events = arrivals([self._contacts[i] for i in timed], 0, 0.0, -np.inf, np.inf)
        _queue(events, [self._links[i] for i in timed])
        if self._random:
            self._random.start()

    def _detach(self, i: int) -> None:
        """Give a `Synapse` its own point, and take it out of the shared one, with what it has opened there so far."""
        contact = self._contacts[i]
        self._alphas[i] = self._point(synapses.alpha(contact))
        if (shared := self._receptors.get(i)) is None:
            return
        self._links[i].weight[0], tau, size = 0, contact.receptor.decay, contact.weight * contact.receptor.gain
        if contact.onset < 0:
            shared.g0 -= size * opened(-contact.onset, tau, tau)
            shared.a0 -= size * math.exp(contact.onset / tau)
        if (age := shared.latest - contact.onset) >= 0:
            shared.g_latest -= size * opened(age, tau, tau)
            shared.a_latest -= size * math.exp(-age / tau)

    def __len__(self) -> int:
        return len(self._contacts)

    def __getitem__(self, index: Any) -> Any:
        i = range(len(self))[index]
        if isinstance(i, range):
            return [self[each] for each in i]
        if i in self._shorthands and i not in self._alphas:
            self._detach(i)
        return self._alphas[i] if i in self._alphas else self._receptors.get(i)

    def clear(self) -> None:
        """Remove everything from NEURON."""
        self._contacts, self._random = (), None
        for made in (self._handlers, self._kept, self._links, self._receptors, self._alphas):
            made.clear()


def _queue(events: Events, links: list[Any]) -> None:
    for time, i in zip(events.time.tolist(), events.contact.tolist(), strict=True):
        if time >= 0:
            links[i].event(time)


class _RandomEvents:
    """The events of the contacts with a Poisson source, drawn as the run goes on."""

    def __init__(self, network: Network, contacts: list[Contact], links: list[Any]) -> None:
        self._h, self._network, self._contacts, self._links = load_mechanisms(), network, contacts, links
        self._batch = min(_BATCH_MS, _BATCH_SHARE * min(contact.receptor.decay for contact in contacts))
        self._drawn, self._waiting = -np.inf, _NO_EVENTS

    def start(self) -> None:
        self._drawn, self._waiting = -np.inf, _NO_EVENTS
        if on_coreneuron():
            # It calls no Python during a run.
            _queue(self._draw(self._network.duration), self._links)
        elif self._h.CVode().active():
            self._announce()
        else:
            self._queue_window()

    def _draw(self, stop: float) -> Events:
        start, self._drawn = self._drawn, stop
        return arrivals(self._contacts, self._network.seed, self._network.elapsed, start, stop)

    def _queue_window(self) -> None:
        _queue(self._draw(max(self._drawn, 0) + _WINDOW_MS), self._links)
        self._h.CVode().event(self._drawn - _WINDOW_MS / 2, weakly(self._queue_window))

    def _announce(self) -> None:
        """Tell the synapses of a batch of events, so that CVode starts afresh once for all of them."""
        now = self._h.t
        if self._drawn < now + self._batch:
            times, contacts = map(np.concatenate, zip(self._waiting, self._draw(now + _WINDOW_MS), strict=True))
            order = np.argsort(times, kind="stable")
            self._waiting = Events(times[order], contacts[order])
        times, contacts = self._waiting
        count = np.searchsorted(times, now + self._batch)
        for time, i in zip(times[:count].tolist(), contacts[:count].tolist(), strict=True):
            if not self._links[i].syn().expect(time, self._contacts[i].weight):
                self._links[i].event(time)
        self._waiting = Events(times[count:], contacts[count:])
        self._h.CVode().event(min([self._drawn, *times[count : count + 1]]), weakly(self._announce))
