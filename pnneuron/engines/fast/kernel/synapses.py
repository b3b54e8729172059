"""Synaptic conductances at the middle of each step. Their equations are solved exactly, from each event's own time."""

import math
from typing import Any

from pnneuron.engines.fast import LANES
from pnneuron.engines.fast.arrays import (
    ACTIVE,
    DECAY,
    DELIVERED,
    FED,
    FLYING,
    LOST,
    MAGNESIUM,
    OPEN,
    OPEN_LOST,
    REVERSAL,
    RISE,
    RISING,
    RISING_LOST,
    SYNAPSE_ROWS,
    Cables,
    Readout,
    Synapses,
)
from pnneuron.engines.fast.kernel.jit import inlined
from pnneuron.engines.fast.kernel.lanes import load, maximum, minimum, splat, store
from pnneuron.model.synapses import BLOCK_PER_MV, LIFETIME

# Values decay no further, since arithmetic on numbers near the smallest float32 is slow.
_TINY = 1e-30


@inlined
def _at(place: int, row: int) -> int:
    """Return where one of the values of the pool at `place` lies."""
    return (place // LANES * SYNAPSE_ROWS + row) * LANES + place % LANES


@inlined
def _opened(age: float, rise: float, decay: float) -> float:
    """As `model.synapses.opened`."""
    x = age / rise - age / decay
    return age * math.exp(-age / decay) * (-math.expm1(-x) / x if x else 1.0)


@inlined
def _set_step(s: Synapses, row: int, step: float) -> None:
    s.step[row] = step
    for place in range(row * LANES, (row + 1) * LANES):
        rise, decay = float(s.values[_at(place, RISE)]), float(s.values[_at(place, DECAY)])
        s.values[_at(place, OPEN_LOST)] = -math.expm1(-step / decay)
        s.values[_at(place, RISING_LOST)] = -math.expm1(-step / rise)
        s.values[_at(place, FED)] = _opened(step, rise, decay)


@inlined
def _arrive(s: Synapses, place: int, size: float, time: float, now: float) -> None:
    """Add an event as it is by `now`, and make its row active."""
    rise, decay, row = float(s.values[_at(place, RISE)]), float(s.values[_at(place, DECAY)]), place // LANES
    s.values[_at(place, OPEN)] += size * _opened(now - time, rise, decay)
    s.values[_at(place, RISING)] += size * math.exp((time - now) / rise)
    if s.until[row] < 0:
        # In order, so that a cell's conductances add up alike whatever the other lanes hold.
        i = s.counts[ACTIVE]
        while i and s.active[i - 1] > row:
            s.active[i], i = s.active[i - 1], i - 1
        s.active[i] = row
        s.counts[ACTIVE] += 1
    s.until[row] = max(s.until[row], now + LIFETIME * decay)


@inlined
def _block(v: Any) -> Any:
    """Return exp(-0.062 v), as the sixteenth power of a Taylor series: to 1e-5 within ±120 mV."""
    x, series = minimum(maximum(v, -200.0), 200.0) * (-BLOCK_PER_MV / 16), splat(1.0)
    for order in range(7, 0, -1):
        series = 1.0 + series * x * (1 / order)
    for _ in range(4):
        series = series * series
    return series


@inlined
def currents(c: Cables, s: Synapses, now: float) -> None:
    """Bring the pools up to `now`, and add their conductances to their compartments."""
    if not len(s.node):
        return
    step, kept, values = now - s.clock[0], 0, s.values
    s.clock[0] = now
    for i in range(s.counts[ACTIVE]):
        row = s.active[i]
        if abs(s.step[row] - step) > 1e-6 * step:
            _set_step(s, row, step)
        first = row * SYNAPSE_ROWS
        g, a = load(values, first + OPEN), load(values, first + RISING)
        g = g + (a * load(values, first + FED) - g * load(values, first + OPEN_LOST))
        store(values, first + OPEN, maximum(g, _TINY))
        store(values, first + RISING, maximum(a - a * load(values, first + RISING_LOST), _TINY))
        if s.until[row] < now:
            s.until[row] = -1.0
        else:
            s.active[kept] = row
            kept += 1
    s.counts[ACTIVE] = kept
    event = s.counts[DELIVERED]
    while event < len(s.time) and s.time[event] <= now:
        _arrive(s, s.place[event], s.size[event], s.time[event], now)
        event += 1
    s.counts[DELIVERED] = event
    while s.counts[FLYING] and s.due[0] <= now:
        _arrive(s, s.link_place[s.due_link[0]], s.link_size[s.due_link[0]], s.due[0], now)
        _pop(s)
    for i in range(s.counts[ACTIVE]):
        first, node = s.active[i] * SYNAPSE_ROWS, s.node[s.active[i]]
        g = load(values, first + OPEN)
        if s.blocked[s.active[i]]:
            # At the potential extrapolated to the middle of the step, which keeps the second order.
            g = g / (1.0 + load(values, first + MAGNESIUM) * _block(load(c.v_ahead, node)))
        store(c.diagonal, node, load(c.diagonal, node) + g)
        store(c.current, node, load(c.current, node) + g * (load(values, first + REVERSAL) - load(c.v, node)))


@inlined
def send(s: Synapses, r: Readout, first: int, last: int) -> None:
    """Put the spikes from `first` up to `last` in flight, along each link of their cells."""
    for spike in range(first, last if len(s.delay) else first):
        cell = r.event_cell[spike]
        for link in range(s.link_start[cell], s.link_start[cell + 1]):
            if s.counts[FLYING] == len(s.due):
                s.counts[LOST] += 1
            else:
                _push(s, r.event_time[spike] + s.delay[link], link)


@inlined
def _push(s: Synapses, time: float, link: int) -> None:
    i = s.counts[FLYING]
    s.counts[FLYING] += 1
    while i and s.due[(i - 1) // 2] > time:
        parent = (i - 1) // 2
        s.due[i], s.due_link[i], i = s.due[parent], s.due_link[parent], parent
    s.due[i], s.due_link[i] = time, link


@inlined
def _pop(s: Synapses) -> None:
    s.counts[FLYING] -= 1
    count, i = s.counts[FLYING], 0
    while 2 * i + 1 < count:
        child = 2 * i + 1
        if child + 1 < count and s.due[child + 1] < s.due[child]:
            child += 1
        if s.due[count] <= s.due[child]:
            break
        s.due[i], s.due_link[i], i = s.due[child], s.due_link[child], child
    s.due[i], s.due_link[i] = s.due[count], s.due_link[count]
