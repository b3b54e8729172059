"""Synapses that spikes drive: what they are, their kinetics, and the events that reach them."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, exprel

from pnneuron.arrays import as_floats
from pnneuron.errors import InputError, warn
from pnneuron.model import fields
from pnneuron.model.cells import Site
from pnneuron.model.waveform import Waveform, as_waveform

# Jahr and Stevens (1990).
MAGNESIUM_MM, BLOCK_PER_MV = 3.57, 0.062
# After this many decay times a conductance is under 1e-19 of its peak.
LIFETIME = 50.0
MAX_EVENTS, _MAX_RATE_HZ = 50_000_000, 1e6
_NEGLIGIBLE = 1e-9
# Poisson events are drawn for stretches of this many ms, which are the same however a run is cut.
_TILE_MS = 100.0


@dataclass(frozen=True)
class Receptor(fields.Part):
    """A conductance that is a difference of two exponentials, scaled so that one event peaks at its weight.

    Parameters
    ----------
    rise, decay : float
        Time constants, ms. Equal ones give the alpha function.
    reversal : float
        mV.
    magnesium : float
        mM outside. It multiplies the conductance by ``1 / (1 + magnesium / 3.57 * exp(-0.062 * v))``, as for NMDA.
    """

    rise: float = fields.quantity("ms", "log", above=0)
    decay: float = fields.quantity("ms", "log", above=0)
    reversal: float = fields.quantity("mV", "level", 0.0)
    magnesium: float = fields.quantity("mM", "log", 0.0, at_least=0)

    def __post_init__(self) -> None:
        fields.check(self)
        if self.rise > self.decay:
            raise InputError(
                f"a receptor's rise ({self.rise:g} ms) cannot be slower than its decay ({self.decay:g} ms)"
            )

    @property
    def time_to_peak(self) -> float:
        """How long after an event its conductance peaks, ms."""
        excess = self.decay / self.rise - 1
        return self.decay * math.log1p(excess) / excess if excess else self.decay

    def conductance(self, time: ArrayLike) -> np.ndarray:
        """Return the conductance `time` ms after one event, as a share of its peak, without the block."""
        return self.gain * opened(np.maximum(as_floats("`time`", time, "ms"), 0), self.rise, self.decay)

    def unblocked(self, v: ArrayLike) -> np.ndarray:
        """Return the share of the conductance that magnesium leaves open at `v` mV."""
        offset = math.log(self.magnesium / MAGNESIUM_MM) if self.magnesium else -math.inf
        return expit(BLOCK_PER_MV * as_floats("`v`", v, "mV") - offset)

    @cached_property
    def gain(self) -> float:
        """How fast the conductance starts to rise after an event, in peaks per ms."""
        return 1 / float(opened(self.time_to_peak, self.rise, self.decay))


def opened(age: Any, rise: Any, decay: Any) -> Any:
    """Return g at `age`, from g = 0 and a = 1, under ``a' = -a / rise`` and ``g' = a - g / decay``.

    That is the difference of the exponentials, in a form that stays exact as the time constants meet.
    """
    return age * np.exp(-age / decay) * exprel(age / decay - age / rise)


@dataclass(frozen=True)
class Poisson(fields.Part):
    """Events at random times, drawn from the network's `seed`. Each target cell gets a train of its own.

    Parameters
    ----------
    rate : float or Waveform
        Hz.
    start, stop : float, optional
        ms; by default the whole run.
    """

    rate: Any = fields.quantity("Hz", "log", at_least=0)  # noqa: RUF009
    start: float = fields.quantity("ms", "level", 0.0)
    stop: Any = fields.quantity("ms", "level", None)  # noqa: RUF009

    def __post_init__(self) -> None:
        if not isinstance(self.rate, Waveform):
            fields.number(self, "rate")
        rate = as_waveform(self.rate)
        rate.check_unit("Hz", "a Poisson rate")
        if rate.values.min() < 0 or rate.largest > _MAX_RATE_HZ:
            found = rate.values.min() if rate.values.min() < 0 else rate.largest
            raise InputError(f"a Poisson rate must be from 0 to {_MAX_RATE_HZ:,.0f} Hz, not {found:g}")
        fields.number(self, "start")
        if self.stop is not None:
            fields.number(self, "stop", at_least=self.start)

    def shifted(self, delay: float) -> "Poisson":
        """Return the process `delay` ms later."""
        rate = self.rate.shifted(delay) if isinstance(self.rate, Waveform) else self.rate
        return Poisson(rate, self.start + delay, None if self.stop is None else self.stop + delay)


@dataclass(frozen=True)
class Carried:
    """What a run left at one `cell`: the conductance (nS), the `a` of `opened` that feeds it, and events in flight."""

    cell: int
    conductance: float
    rising: float
    arrivals: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        fields.count(self, "cell")
        fields.number(self, "conductance", at_least=0)
        fields.number(self, "rising", at_least=0)
        fields.numbers(self, "arrivals", at_least=0)


@dataclass(frozen=True)
class Projection(fields.Part):
    """Synapses from one source onto some cells, for `Network.synapses`.

    Parameters
    ----------
    source : sequence of float, Poisson, int or str
        A list of numbers is times in ms. One whole number, or names of cells or populations, is cells, whose every
        upward crossing of their threshold is an event. Each of several cells reaches every target but itself.
    targets : int, str or a sequence of them
        As in `Network.select`.
    receptor : Receptor
    weight : float
        The peak conductance of one event, nS.
    delay : float
        From each event to its arrival, ms.
    site : Site, optional
        By default the middle of each target's first section.
    carried : tuple
        Open conductances and events in flight. `Result.continuation` sets it.
    """

    source: Any
    targets: Any
    receptor: Receptor
    weight: float = fields.quantity("nS", "log", at_least=0)
    delay: float = fields.quantity("ms", "linear", 0.0, at_least=0)
    site: Site | None = None
    _: KW_ONLY
    carried: tuple[Carried, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        self.__dict__["source"] = _source(self.source)
        fields.cells(self, "targets", bare=True)
        fields.instance(self, "receptor", Receptor)
        fields.check(self)
        fields.optional(self, "site", Site)
        fields.items(self, "carried", Carried)

    @property
    def from_cells(self) -> bool:
        """Whether its source is cells of the network."""
        first = self.source[0] if isinstance(self.source, tuple) and self.source else self.source
        return isinstance(first, int | str)


def _source(given: Any) -> Poisson | int | str | tuple[str, ...] | tuple[float, ...]:
    if isinstance(given, Poisson):
        return given
    if isinstance(given, Integral | str):
        return fields.cell_words(given)[0]  # type: ignore[arg-type]
    if isinstance(given, Mapping | bytes) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise InputError(
            f"a source is a list of times such as [20.0], a Poisson, or a cell by its number or name; not {given!r}"
        )
    listed: Any = given if hasattr(given, "shape") else list(given)
    if len(listed) and all(isinstance(word, str) for word in listed):
        return tuple(map(str, listed))
    times = as_floats("a source's times", listed, "ms")
    if times.ndim != 1 or not np.isfinite(times).all():
        raise InputError(
            "a source's times must be one list of finite numbers; give each cell's train its own Projection"
        )
    whole = isinstance(given, range) or (isinstance(given, np.ndarray) and given.dtype.kind in "iu")
    if whole and len(times) > 1 and (np.diff(times) == 1).all():
        warn(
            "names",
            f"the source {times[0]:g} to {times[-1]:g} is taken for times in ms; for cells give their population",
        )
    return tuple(np.sort(times).tolist())


class Contact(NamedTuple):
    """A projection, or a `Synapse`, on one cell. `number` is its position in `Network.synapses`.

    Its events are at `times`, from `poisson`, or the crossings of the cells `sources`. `stream` counts the cell's
    Poisson inputs.
    """

    number: int
    cell: int
    site: Site
    receptor: Receptor
    weight: float
    delay: float = 0.0
    times: tuple[float, ...] = ()
    poisson: Poisson | None = None
    stream: int = 0
    sources: tuple[int, ...] = ()
    carried: Carried | None = None

    @property
    def onset(self) -> float:
        """The earliest time at which a new event may arrive, ms."""
        return self.delay + (self.times[0] if self.times else self.poisson.start if self.poisson else 0.0)

    @property
    def is_over(self) -> bool:
        """Whether it has no conductance left, and will get none."""
        drawing = self.poisson and (self.poisson.stop is None or self.poisson.stop > 0)
        timed = self.times and self.times[-1] + self.delay > -LIFETIME / 2 * self.receptor.decay
        return not (self.carried or (self.weight and (drawing or timed or self.sources)))


class Events(NamedTuple):
    """When events arrive, ms, and at which of some contacts."""

    time: np.ndarray
    contact: np.ndarray


def arrivals(
    contacts: Sequence[Contact],
    seed: int,
    elapsed: float,
    start: float,
    stop: float,
    spikes: Sequence[np.ndarray] | None = None,
) -> Events:
    """Return the arrivals of the events that set out from `start` up to `stop` ms, in no order.

    Those in flight from an earlier run count as having set out before 0. Events from cells need the run's `spikes`.
    """
    times: list[float] = []
    owners: list[int] = []
    parts, random = [], defaultdict(list)
    for i, contact in enumerate(contacts):
        due = [time + contact.delay for time in contact.times if start <= time < stop]
        if contact.carried and start < 0:
            due += contact.carried.arrivals
        times += due
        owners += [i] * len(due)
        if contact.poisson:
            random[contact.poisson, contact.delay].append(i)
        if spikes is not None:
            for cell in contact.sources:
                sent = spikes[cell][spikes[cell] < stop] + contact.delay
                parts.append(Events(sent, np.full(len(sent), i)))
    for (poisson, delay), members in random.items():
        keys = np.array([_key(seed, contacts[i]) for i in members], np.uint64)
        drawn, trains = _poisson_events(poisson, keys, elapsed, max(start, 0), stop)
        parts.append(Events(drawn + delay, np.array(members)[trains]))
    return Events(*map(np.concatenate, zip(Events(np.array(times), np.array(owners, np.intp)), *parts, strict=True)))


def check_events(contacts: Sequence[Contact], duration: float) -> None:
    """Refuse more events than memory would hold."""
    count = float(sum(len(contact.times) for contact in contacts))
    for contact in contacts:
        if poisson := contact.poisson:
            end = duration if poisson.stop is None else min(poisson.stop, duration)
            count += as_waveform(poisson.rate).largest * max(end - max(poisson.start, 0), 0) / 1000
    if count > MAX_EVENTS:
        raise InputError(
            f"up to {count:.3g} synaptic events exceed the limit of {MAX_EVENTS:,}; rates are in Hz, and a long run "
            "can be cut into continuations"
        )


def _key(seed: int, contact: Contact) -> int:
    return int.from_bytes(
        hashlib.sha256(f"{seed} poisson {contact.stream} {contact.cell}".encode()).digest()[:8], "little"
    )


def _mixed(words: np.ndarray) -> np.ndarray:
    """Scramble 64-bit words, with the finalizer of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return words ^ words >> np.uint64(31)


def _poisson_events(poisson: Poisson, keys: np.ndarray, elapsed: float, start: float, stop: float) -> Events:
    """Draw a train for each key.

    A key fixes points that are scattered evenly over time and rate, and those under the rate are the events. So they
    do not depend on where a run is cut, and a higher rate only adds to them.
    """
    rate, found = as_waveform(poisson.rate), [Events(np.empty(0), np.empty(0, np.intp))]
    start, stop = max(start, poisson.start), stop if poisson.stop is None else min(stop, poisson.stop)
    if start >= stop:
        return found[0]
    for tile in range(math.floor((elapsed + start) / _TILE_MS), math.ceil((elapsed + stop) / _TILE_MS)):
        first = tile * _TILE_MS - elapsed
        ends = np.clip([first, first + _TILE_MS], start, stop)
        inside = rate.values[np.searchsorted(rate.times, ends[0]) : np.searchsorted(rate.times, ends[1], "right")]
        expected = np.r_[rate(ends), inside].max() * _TILE_MS / 1000
        # A tile has more points than this once in 1e13.
        counters = np.arange(math.ceil(expected + 7.5 * math.sqrt(expected) + 12), dtype=np.uint64)
        words = _mixed(_mixed(keys + np.uint64(tile))[:, None] + counters * np.uint64(0x9E3779B97F4A7C15))
        gaps, places = (((words >> np.uint64(shift)).astype(np.uint32) + 0.5) / 2**32 for shift in (0, 32))
        heights, times = np.cumsum(-np.log(gaps), axis=1) * (1000 / _TILE_MS), first + places * _TILE_MS
        under = heights < (poisson.rate if isinstance(poisson.rate, float) else rate(times))
        kept = under & (times >= start) & (times < stop)
        found.append(Events(times[kept], np.nonzero(kept)[0]))
    return Events(*map(np.concatenate, zip(*found, strict=True)))


class Pools:
    """Contacts with one receptor at one site, whose conductances add up, so that one pair of numbers follows them all.

    Attributes
    ----------
    first : list of Contact
        One of each pool, for its cell, site and receptor.
    pool, weight : array
        Of each contact. Those that are `separate` share their pool with no other.
    """

    def __init__(self, contacts: Sequence[Contact], separate: Container[int] = ()) -> None:
        self.contacts, numbers = contacts, {}  # type: ignore[var-annotated]
        keys = [i if i in separate else (x.cell, x.site, x.receptor) for i, x in enumerate(contacts)]
        self.pool = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.intp)
        self.first = [contacts[i] for i in np.unique(self.pool, return_index=True)[1]]
        self.weight = np.array([contact.weight for contact in contacts])
        kinetics = [(x.receptor.rise, x.receptor.decay, x.receptor.gain) for x in self.first]
        self.rise, self.decay, self.gain = np.reshape(kinetics, (-1, 3)).T

    def state(self, events: Events, time: float) -> np.ndarray:
        """Return two rows, each pool's conductance and what feeds it, from the events that arrive before `time`."""
        count, past = len(self.first), events.time < time
        carried = [(x.carried.conductance, x.carried.rising) if x.carried else (0, 0) for x in self.contacts]
        g, a = (np.bincount(self.pool, column, count) for column in np.reshape(carried, (-1, 2)).T)
        g, a = g * np.exp(-time / self.decay) + a * opened(time, self.rise, self.decay), a * np.exp(-time / self.rise)
        pool, age = self.pool[events.contact[past]], time - events.time[past]
        size, rise = self.weight[events.contact[past]] * self.gain[pool], self.rise[pool]
        added = size * opened(age, rise, self.decay[pool]), size * np.exp(-age / rise)
        return np.array([g, a]) + [np.bincount(pool, each, count) for each in added]

    def conductances(self, events: Events, time: np.ndarray) -> Iterable[np.ndarray]:
        """Yield each pool's conductance (nS) at evenly spaced times from 0."""
        from scipy.signal import lfilter

        step, pools = time[1] if len(time) > 1 else 1.0, self.pool[events.contact]
        for pool, (g, a) in enumerate(self.state(events, 0.0).T):
            chosen = (pools == pool) & (events.time >= 0) & (events.time <= time[-1])
            sample, rise, decay = np.searchsorted(time, events.time[chosen]), self.rise[pool], self.decay[pool]
            age, size = time[sample] - events.time[chosen], self.weight[events.contact[chosen]] * self.gain[pool]
            # Each event joins at the next sample, as it is by then. Between samples the equations are solved exactly.
            kicks = np.bincount(np.r_[0, sample], np.r_[a, size * np.exp(-age / rise)], len(time))
            rising = lfilter([1], [1, -math.exp(-step / rise)], kicks)
            kicks = np.bincount(np.r_[0, sample], np.r_[g, size * opened(age, rise, decay)], len(time))
            yield lfilter([1], [1, -math.exp(-step / decay)], kicks + np.r_[0, rising[:-1]] * opened(step, rise, decay))


def continued(projection: Projection, contacts: Sequence[Contact], events: Events, end: float) -> Projection:
    """Return a projection as it stands at `end` ms, given its contacts and the `arrivals` of all earlier events."""
    flying = defaultdict(list)
    for time, i in zip(*(column[events.time >= end].tolist() for column in events), strict=True):
        flying[i].append(time - end)
    states = Pools(contacts, range(len(contacts))).state(events, end).T.tolist()
    carried = [
        Carried(x.cell, g, a, tuple(sorted(flying[i])))
        for i, (x, (g, a)) in enumerate(zip(contacts, states, strict=True))
    ]
    source = projection.source
    if isinstance(source, Poisson):
        source = source.shifted(-end)
    elif not projection.from_cells:
        source = [time - end for time in source if time >= end]
    return replace(
        projection,
        source=source,
        carried=tuple(x for x in carried if max(x.conductance, x.rising) > _NEGLIGIBLE or x.arrivals),
    )
