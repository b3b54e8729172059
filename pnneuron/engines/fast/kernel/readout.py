"""Spikes, traces and taps."""

import math
from typing import Any

from llvmlite import ir
from numba import types

from pnneuron.engines.fast import LANES
from pnneuron.engines.fast.arrays import RECENT, Cables, ChannelNoise, Drives, Gates, Readout, Taps
from pnneuron.engines.fast.kernel.jit import inlined
from pnneuron.engines.fast.kernel.lanes import less, load, maximum, minimum, operation, row_at, spread, store
from pnneuron.engines.fast.kernel.stimuli import value


@inlined
def _parabola(r: Readout, place: int, fresh: bool) -> tuple[float, float, float]:
    """Return the value, slope and curvature, at the start of the last step, through the last three potentials."""
    v, before, earlier = float(r.history[place]), float(r.history[place + LANES]), float(r.history[place + 2 * LANES])
    curvature = 0.0 if fresh else (v - before) / 2 - (before - earlier) / 2
    return before, v - before - curvature, curvature


@inlined
def events(c: Cables, r: Readout, step: int, fresh: bool, dt: float, count: int) -> int:
    """Follow the potentials at the spike sites, and list their crossings or turning points."""
    for block in range(len(r.node)):
        row = 3 * block
        v, before = load(c.v, r.node[block]), load(r.history, row)
        # Read before anything is stored, or LLVM updates them by masked stores, which are slow on AMD's processors.
        low, high, steepest = load(r.ranges, row), load(r.ranges, row + 1), load(r.ranges, row + 2)
        store(r.history, row + 2, load(r.history, row + 1))
        store(r.history, row + 1, before)
        store(r.history, row, v)
        store(r.ranges, row, minimum(v, low))
        store(r.ranges, row + 1, maximum(v, high))
        store(r.ranges, row + 2, maximum(v - before, steepest))
        if r.peaks:
            rising = r.rising[block]
            found = (rising & less(v, before)) | (~rising & less(before, v))
            r.rising[block] = rising ^ found
        else:
            found = less(before, load(r.threshold, block)) & ~less(v, load(r.threshold, block))
        lane = 0
        while found:
            if found & 1 and r.cell[block * LANES + lane] >= 0:
                start, slope, curvature = _parabola(r, row * LANES + lane, fresh)
                if r.peaks:
                    offset = -slope / (2 * curvature) if curvature else 0.0
                else:
                    rise = r.threshold[block * LANES + lane] - start
                    offset = 2 * rise / (slope + math.sqrt(max(slope * slope + 4 * curvature * rise, 0.0)))
                r.event_cell[count], r.event_time[count] = r.cell[block * LANES + lane], (step + offset) * dt
                r.event_value[count] = start + slope * offset / 2
                count += 1
            found >>= 1
            lane += 1
    return count


@operation(types.none)
def _store_sample(builder: Any, data: Any, row: Any, start: Any, last: Any, previous: Any, offset: Any) -> None:
    """Write a row of the parabolas that `_parabola` gives, from the `last` and the `previous` change.

    It is in float64, and so is the `offset`, which comes in a tuple for that. Builders take thresholds from traces, and
    a sweep's folder notices their last digit.
    """
    doubles = ir.VectorType(ir.DoubleType(), LANES)
    start, last, previous = (builder.fpext(x, doubles) for x in (start, last, previous))
    offset = spread(builder, builder.extract_value(offset, 0))
    curvature = builder.fmul(builder.fsub(last, previous), ir.Constant(doubles, [0.5] * LANES))
    slope = builder.fadd(builder.fsub(last, curvature), builder.fmul(offset, curvature))
    builder.store(builder.fadd(start, builder.fmul(offset, slope)), row_at(builder, data, row, doubles), align=8)


@inlined
def sample(r: Readout, step: int, fresh: bool, dt: float, sample: int) -> int:
    """Interpolate the samples that fall in this step, on the parabola through the last three potentials."""
    while sample < len(r.time) and r.time[sample] <= (step + 1) * dt + 1e-9:
        offset, slot = r.time[sample] / dt - step, sample % RECENT
        for i in range(len(r.traced)):
            row = 3 * r.traced[i]
            v, before, earlier = load(r.history, row), load(r.history, row + 1), load(r.history, row + 2)
            last = v - before
            _store_sample(r.recent, i * RECENT + slot, before, last, last if fresh else before - earlier, (offset,))
        sample += 1
        if slot == RECENT - 1:
            copy_out(r, sample - RECENT, sample)
    return sample


@inlined
def copy_out(r: Readout, first: int, last: int) -> None:
    """Put the recent samples in the traces."""
    for i in range(len(r.place)):
        trace, recent = r.traces[i, first:last], r.recent[r.place[i] :]
        for slot in range(len(trace)):
            trace[slot] = recent[slot * LANES]


@inlined
def clamp_offsets(c: Cables, d: Drives, t: Taps, row: int) -> None:
    """Before the step, note how far each voltage clamp is from its command."""
    first = len(t.v) + len(t.gate) + len(t.excess)
    for i in range(len(d.commands.place)):
        t.values[row, first + i] = value(d, d.commands, i, row) - c.v[d.commands.place[i]]


@inlined
def tap(c: Cables, g: Gates, n: ChannelNoise, d: Drives, t: Taps, row: int) -> None:
    """After the step, copy out the taps, and each voltage clamp's mean current."""
    if not t.values.shape[1]:
        return
    for i in range(len(t.v)):
        t.values[row, i] = c.v[t.v[i]]
    for i in range(len(t.gate)):
        t.values[row, len(t.v) + i] = g.x[t.gate[i]]
    for i in range(len(t.excess)):
        t.values[row, len(t.v) + len(t.gate) + i] = n.excess[t.excess[i]]
    first = len(t.v) + len(t.gate) + len(t.excess)
    for i in range(len(d.commands.place)):
        t.values[row, first + i] = d.conductance[i] * (t.values[row, first + i] - c.current[d.commands.place[i]])
