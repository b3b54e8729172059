"""From probes to the few raw quantities that an engine records, and from those to the probes' signals."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pnneuron.model import CurrentClamp, Network, Probe, Site, noise
from pnneuron.model.probes import Reading, reading
from pnneuron.model.synapses import Pools, arrivals
from pnneuron.model.targets import Scheduled


class Tap(NamedTuple):
    """A quantity that an engine records.

    `kind` is ``v``; ``gate``, that `number` of a `channel` (both counted within the site's section); ``open``, the
    open fraction of a `channel` that has channel noise; ``mechanism``, the `variable` of a user's mechanism, such
    as ``space.ko``; or ``clamp``, the current in nA into the cell from the
    voltage clamp that is that `number` of ``Network.targets.electrodes``.
    """

    kind: str
    cell: int
    site: Site
    channel: int | None = None
    number: int | None = None
    variable: str = ""


Read = Callable[[Tap], np.ndarray]


class Signals:
    """The probes of a run, checked against its network, and the `taps` that they need."""

    def __init__(self, network: Network, probes: Sequence[Probe]) -> None:
        self._network = network
        self._spikes: Sequence[np.ndarray] = ()
        self._readings = [reading(network, probe) for probe in probes]
        self.probes = tuple(probes)
        # Working each signal out at no times shows what it reads.
        wanted: dict[Tap, np.ndarray] = {}
        for each in self._readings:
            self._signal(each, np.empty(0), lambda tap: wanted.setdefault(tap, np.empty(0)))
        self.taps = list(wanted)

    def from_taps(self, time: np.ndarray, tapped: np.ndarray, spikes: Sequence[np.ndarray]) -> np.ndarray:
        """Return a row per probe, given a row per tap and each cell's spikes."""
        if not self.probes:
            return np.empty((0, len(time)))
        self._spikes = spikes
        rows = dict(zip(self.taps, tapped, strict=True))
        signals = np.empty((len(self.probes), len(time)))
        for signal, each in zip(signals, self._readings, strict=True):
            signal[:] = self._signal(each, time, rows.__getitem__)
        return signals

    def _signal(self, what: Reading, time: np.ndarray, read: Read) -> np.ndarray:
        cell = what.probe.cell
        if what.kind in ("v", "gate"):
            return read(Tap(what.kind, cell, what.site, what.channel, what.gate))
        if what.kind == "mechanism":
            return read(Tap("mechanism", cell, what.site, variable=what.probe.variable))
        if what.kind == "current":
            return self._channel(what, time, read)
        if what.kind == "synapse.i":
            return self._synapses(what, time, read)
        current = {"junction.i": self._junction, "clamp.i": self._clamp, "noise.i": self._noise}[what.kind]
        return sum((current(cell, source, time, read) for source in what.sources), np.zeros(len(time)))

    @cached_property
    def _scheduled(self) -> dict[tuple[object, ...], Scheduled]:
        return {(x.field, x.cell, x.section, x.channel, x.edge): x for x in self._network.targets.scheduled}

    def _value(self, fixed: float, time: np.ndarray, *key: object) -> np.ndarray | float:
        target = self._scheduled.get(key)
        return fixed if target is None else target.offset + target.scale * target.waveform(time)

    def _channel(self, what: Reading, time: np.ndarray, read: Read) -> np.ndarray:
        assert what.channel is not None
        number, site = what.probe.cell, what.site
        cell = self._network.cells[number]
        section = cell.index(site)
        channel = cell.sections[section].channels[what.channel]
        g_max, reversal = (
            self._value(getattr(channel, field), time, field, number, section, what.channel, None)
            for field in ("g_max", "reversal")
        )
        if any(channel.name in mechanism.declared.ions for mechanism in cell.sections[section].mechanisms):
            reversal = read(Tap("mechanism", number, site, variable=f"e{channel.name}"))
        if (section, what.channel) in self._network.targets.unitary.get(number, ()):
            factors = [read(Tap("open", number, site, what.channel))]
        else:
            factors = [read(Tap("gate", number, site, what.channel, i)) ** x.power for i, x in enumerate(channel.gates)]
        return g_max * np.prod(factors, axis=0) * (read(Tap("v", number, site)) - reversal)

    def _junction(self, cell: int, edge: int, time: np.ndarray, read: Read) -> np.ndarray:
        (pre, post), junction = self._network.edges[edge], self._network.junctions[edge]
        difference = read(Tap("v", pre, junction.pre)) - read(Tap("v", post, junction.post))
        g_max = self._value(junction.g_max, time, "g_max", None, None, None, edge)
        into_pre = 0 if junction.kind == "one-way" else -1
        sign = 1 if cell == post else into_pre
        return sign * junction.conductance(difference, g_max) * difference / 1000

    def _synapses(self, what: Reading, time: np.ndarray, read: Read) -> np.ndarray:
        network = self._network
        pools = Pools([network.targets.synapses[number] for number in what.sources])
        potentials, current = [read(Tap("v", x.cell, x.site)) for x in pools.first], np.zeros(len(time))
        if len(time):
            events = arrivals(pools.contacts, network.seed, network.elapsed, -np.inf, network.duration, self._spikes)
            for contact, v, g in zip(pools.first, potentials, pools.conductances(events, time), strict=True):
                current += g * contact.receptor.unblocked(v) * (contact.receptor.reversal - v) / 1000
        return current

    def _clamp(self, cell: int, number: int, time: np.ndarray, read: Read) -> np.ndarray:
        _, clamp, site = self._network.targets.electrodes[number]
        return clamp.waveform(time) if isinstance(clamp, CurrentClamp) else read(Tap("clamp", cell, site, None, number))

    def _noise(self, cell: int, number: int, time: np.ndarray, read: Read) -> np.ndarray:
        end = float(time[-1]) if len(time) else 0.0
        return noise.current(self._network, self._network.targets.noisy[number], 0, end)(time)
