"""The compiled time step: staggered Crank-Nicolson, with gates half a step ahead of the potentials."""

import numpy as np

from pnneuron.engines import watch
from pnneuron.engines.fast import GROUP
from pnneuron.engines.fast.arrays import RECENT, Cables, Gates, Model
from pnneuron.engines.fast.kernel import junctions, membrane, noise, readout, stimuli, synapses
from pnneuron.engines.fast.kernel.jit import entry

sift = entry(watch.sift)


@entry
def advance(m: Model, dt: float, tick: int, fresh: int, step: int, last: int, sample: int) -> tuple[int, int, int]:
    """Step from `step` to `last`, or until the buffer of events is full or a potential leaves the tables.

    At step `fresh` the gates are already half a step ahead, and the potentials have no history. A step is `tick`
    substeps long. Returns the step and the sample reached, and the number of events.
    """
    count, first = 0, step
    while step < last and count + len(m.readout.cell) <= len(m.readout.event_cell):
        if not membrane.locate(m.cables, m.gates):
            break
        junctions.flow(m.cables, m.coupling, m.drives, step - first)
        stimuli.move_parameters(m.cables, m.channels, m.drives, step - first)
        membrane.currents(m.cables, m.gates, m.channels, 0.0 if step == fresh else 1.0)
        junctions.collect(m.cables, m.coupling)
        synapses.currents(m.cables, m.synapses, (step + 0.5) * dt)
        stimuli.clamps(m.cables, m.drives, step - first)
        noise.currents(m.cables, m.current_noise, step * dt, dt)
        noise.channels(m.cables, m.gates, m.channels, m.channel_noise, step * tick)
        readout.clamp_offsets(m.cables, m.drives, m.taps, step - first)
        membrane.solve(m.cables)
        stimuli.lead(m.cables, m.drives, step - first)
        seen, count = count, readout.events(m.cables, m.readout, step, step == fresh, dt, count)
        synapses.send(m.synapses, m.readout, seen, count)
        sample = readout.sample(m.readout, step, step == fresh, dt, sample)
        readout.tap(m.cables, m.gates, m.channel_noise, m.drives, m.taps, step - first)
        step += 1
    readout.copy_out(m.readout, sample - sample % RECENT, sample)
    return step, sample, count


@entry
def relax(c: Cables, g: Gates, fully: bool) -> None:
    """Move the gates towards their steady state at the present potentials: all the way, or by half a step."""
    membrane.relax(c, g, fully)


@entry
def tabulate(table: np.ndarray, i: int, steady: np.ndarray, tau: np.ndarray, dt: float) -> None:
    """Enter gate `i` in its group's table: the steady states, the shares of the way to them in `dt`, and the slopes."""
    before = 0.0
    for k in range(len(table)):
        # The trapezoid rule lags a moving steady state by exactly tau. The exponential 1 - exp(-dt / tau),
        # though exact at a fixed potential, lags by more, and slows the rhythm.
        share = min(dt / (tau[k] + dt / 2), 1.0)
        table[k, i], table[k, GROUP + i] = steady[k], share
        if k:
            table[k - 1, 2 * GROUP + i], table[k - 1, 3 * GROUP + i] = steady[k] - steady[k - 1], share - before
        before = share
