"""Clamps and schedules. These are few, so they go one by one. `row` counts the steps of the stretch."""

from pnneuron.engines.fast.arrays import Cables, Channels, Driven, Drives
from pnneuron.engines.fast.kernel.jit import inlined


@inlined
def value(d: Drives, driven: Driven, i: int, row: int) -> float:
    """Return the value of one driven thing."""
    return float(driven.offset[i] + driven.scale[i] * d.signals[row, driven.signal[i]])


@inlined
def changed(d: Drives, row: int) -> bool:
    """Return whether any signal differs from the step before."""
    found = row == 0
    for i in range(0 if found else d.signals.shape[1]):
        found |= d.signals[row, i] != d.signals[row - 1, i]
    return found


@inlined
def move_parameters(c: Cables, channels: Channels, d: Drives, row: int) -> None:
    """Set the scheduled conductances and reversal potentials, and add electrodes and scheduled biases to the drive."""
    if (len(d.parameters.place) or len(d.currents.place)) and changed(d, row):
        for i in range(len(d.parameters.place)):
            channels.values[d.parameters.place[i]] = value(d, d.parameters, i, row)
        for i in range(len(d.currents.place)):
            c.drive[d.currents.place[i]] = d.undriven[i]
        for i in range(len(d.currents.place)):
            c.drive[d.currents.place[i]] += value(d, d.currents, i, row)


@inlined
def clamps(c: Cables, d: Drives, row: int) -> None:
    """Add the currents of the voltage clamps."""
    for i in range(len(d.commands.place)):
        place, lead = d.commands.place[i], d.signals[row, d.commands.signal[i] + 1]
        c.diagonal[place] += d.conductance[i]
        c.current[place] += d.conductance[i] * (value(d, d.commands, i, row) - c.v[place]) - d.inertia[i] * lead


@inlined
def lead(c: Cables, d: Drives, row: int) -> None:
    """After the step, add each voltage clamp's lead."""
    for i in range(len(d.commands.place)):
        place, lead = d.commands.place[i], d.signals[row, d.commands.signal[i] + 1]
        c.v[place] += lead
        c.v_ahead[place] += 1.5 * lead
