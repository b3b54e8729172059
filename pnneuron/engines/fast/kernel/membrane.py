"""Gates, channels and the cable equation."""

from typing import Any

import numpy as np

from pnneuron.engines.fast import DENSITY, GROUP, LANES
from pnneuron.engines.fast.arrays import END, Cables, Channels, Gates
from pnneuron.engines.fast.kernel.jit import inlined
from pnneuron.engines.fast.kernel.lanes import less, load, maximum, minimum, root, splat, store
from pnneuron.engines.fast.kernel.reads import find_entries, interpolate, stepped

_ALL = 2**LANES - 1
_DENSITY = float(DENSITY)
# Unsigned, as in `arrays.numbers`.
_ONE = np.uint64(1)


@inlined
def locate(c: Cables, g: Gates) -> bool:
    """Find each group's entries, never outside the tables, even for a NaN. Return whether none had to be held."""
    low, high, outside = splat(g.low), splat(g.high), splat(0.0)
    for group in range(len(g.node)):
        wanted = load(c.v, g.node[group]) * _DENSITY
        position = minimum(maximum(wanted, low), high)
        outside = outside + (wanted - position) * (wanted - position)
        store(g.fraction, group, find_entries(position, g.table_start, g.entry, group))
    return bool(less(outside, 1e-30) == _ALL)


@inlined
def _add(values: Any, residuals: Any, row: int, change: Any) -> Any:
    """Add to a row, carrying what rounding loses over to the next time."""
    before, change = load(values, row), change + load(residuals, row)
    after = before + change
    store(values, row, after)
    store(residuals, row, change - (after - before))
    return after


@inlined
def _move(g: Gates, gate: int, steady: Any, share: Any) -> None:
    store(g.share, gate, share)
    _add(g.x, g.residual, gate, (steady - load(g.x, gate)) * share)


@inlined
def _step_group(g: Gates, group: int, size: int, moving: float) -> None:
    """With a constant `size`, the compiler unrolls the loop and drops the shuffles of absent gates."""
    x = stepped(g.table, g.entry, g.fraction, group, g.x, moving)
    for i in range(size):
        store(g.x, GROUP * group + i, x[i])


@inlined
def _passive(c: Cables, node: int, v: Any) -> Any:
    return load(c.drive, node) - load(c.leak, node) * v + load(c.damping, node) * (load(c.v_ahead, node) - v)


@inlined
def currents(c: Cables, g: Gates, channels: Channels, moving: float) -> None:
    """Step the gates, and start each node's equation from its membrane currents."""
    values = channels.values
    for i in range(channels.classic):
        m, h, n, _ = stepped(g.table, g.entry, g.fraction, i, g.x, moving)
        store(g.x, GROUP * i, m)
        store(g.x, GROUP * i + 1, h)
        store(g.x, GROUP * i + 2, n)
        first, second = load(values, 4 * i) * h * (m * m * m), load(values, 4 * i + 2) * ((n * n) * (n * n))
        node = channels.node[i]
        v = load(c.v, node)
        current = _passive(c, node, v) + first * (load(values, 4 * i + 1) - v) + second * (load(values, 4 * i + 3) - v)
        store(c.diagonal, node, load(c.shunt, node) + first + second)
        store(c.current, node, current)
    for group in range(max(channels.classic, 0), len(g.node)):
        if g.careful[group]:
            kinetics = interpolate(g.table, g.entry, g.fraction, group)
            for i in range(GROUP):
                _move(g, GROUP * group + i, kinetics[i], kinetics[GROUP + i] * moving)
        elif g.size[group] <= 2:
            _step_group(g, group, 2, moving)
        else:
            _step_group(g, group, GROUP, moving)
    factor = np.uint64(0)
    for i in range(max(channels.classic, 0), len(channels.node)):
        node = channels.node[i]
        v = load(c.v, node)
        diagonal, current = load(c.shunt, node), _passive(c, node, v)
        for channel in range(channels.channel_start[i], channels.channel_start[i + 1]):
            conductance = load(values, 2 * channel)
            # A loop of unknown length, which the compiler does not unroll.
            while channels.factors[factor] != END:
                conductance = conductance * load(g.x, channels.factors[factor])
                factor += _ONE
            factor += _ONE
            diagonal = diagonal + conductance
            current = current + conductance * (load(values, 2 * channel + 1) - v)
        store(c.diagonal, node, diagonal)
        store(c.current, node, current)


@inlined
def _finish(c: Cables, node: int, change: Any) -> None:
    store(c.current, node, change)
    whole = load(c.gain, node) * change
    store(c.v_ahead, node, _add(c.v, c.residual, node, whole) + 0.5 * whole)


@inlined
def solve(c: Cables) -> None:
    """Solve each cable for the change in its mean over the step, which is left in `current`, and take the step.

    The elimination folds each node into its parent as a load. Unlike the textbook form it subtracts no large,
    nearly equal terms, so float32 serves on the finest mesh.
    """
    blocks = max(c.blocks, 0)
    for node in range(len(c.parent) - 1, blocks - 1, -1):
        parent, axial = c.parent[node], load(c.axial, node)
        diagonal, current = load(c.diagonal, node), load(c.current, node)
        inverse = 1.0 / (axial + diagonal)
        passed, drop = axial * inverse, load(c.v, node) - load(c.v, parent)
        store(c.diagonal, node, passed)
        store(c.current, node, current * inverse - passed * drop)
        store(c.current, parent, load(c.current, parent) + passed * (current + diagonal * drop))
        store(c.diagonal, parent, load(c.diagonal, parent) + passed * diagonal)
    for node in range(blocks):
        _finish(c, node, load(c.current, node) / load(c.diagonal, node))
    for node in range(blocks, len(c.parent)):
        _finish(c, node, load(c.current, node) + load(c.diagonal, node) * load(c.current, c.parent[node]))


@inlined
def relax(c: Cables, g: Gates, fully: bool) -> None:
    """Move the gates to their steady state, or by half a step towards it."""
    locate(c, g)
    for group in range(len(g.node)):
        kinetics = interpolate(g.table, g.entry, g.fraction, group)
        for i in range(GROUP):
            steady, share, gate = kinetics[i], kinetics[GROUP + i], GROUP * group + i
            if fully:
                store(g.x, gate, steady)
                store(g.residual, gate, splat(0.0))
            else:
                _move(g, gate, steady, share / (1.0 + root(maximum(1.0 - share, 0.0))))
