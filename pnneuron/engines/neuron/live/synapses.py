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
from pnneuron.model.synapses import arrivals, opened

# Poisson events are queued this many ms at a time, so that memory does not grow with the run.
_WINDOW_MS = 100.0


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
        self._ranks, self._shortest = ranks, math.inf
        self._wire_sources(ranks)
        self._random = [i for i in pooled if contacts[i].poisson]
        self._drawn = 0.0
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

    def _wire_sources(self, ranks: int) -> None:
        """Split each delay in two: the detector needs a step to place the crossing, and ranks one to exchange it."""
        context, reached = self._h.ParallelContext(), {}  # type: ignore[var-annotated]
        for i, contact in enumerate(self._contacts):
            for cell in contact.sources:
                reached.setdefault((cell, contact.delay / 2), []).append(i)
        for (cell, half), contacts in reached.items():
            source = self._point(synapses.detector(self._network, cell, half))
            self._kept.append(source)
            self._shortest = min(self._shortest, 2 * half)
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
        self._queue([i for i in self._links if not self._contacts[i].poisson], -np.inf, np.inf)
        self._drawn = 0.0
        if self._random:
            # CoreNEURON calls no Python during a run.
            self._draw(-np.inf, self._network.duration if on_coreneuron() else _WINDOW_MS)

    def _draw(self, start: float, stop: float) -> None:
        self._queue(self._random, start, stop)
        self._drawn = stop
        if not on_coreneuron():
            self._h.CVode().event(stop - _WINDOW_MS / 2, weakly(self._draw_next))

    def _draw_next(self) -> None:
        self._draw(self._drawn, self._drawn + _WINDOW_MS)

    def _queue(self, chosen: list[int], start: float, stop: float) -> None:
        network, links = self._network, [self._links[i] for i in chosen]
        events = arrivals([self._contacts[i] for i in chosen], network.seed, network.elapsed, start, stop)
        for time, i in zip(events.time.tolist(), events.contact.tolist(), strict=True):
            if time >= 0:
                links[i].event(time)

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
        self._contacts = ()
        for made in (self._handlers, self._kept, self._links, self._random, self._receptors, self._alphas):
            made.clear()
