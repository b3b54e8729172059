"""A network's stimuli in NEURON's terms: point processes, and tables for ``Vector.play``. Live or exported."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pnneuron.engines.neuron.mechanisms import CellKind
from pnneuron.engines.sites import reached_capacitance
from pnneuron.errors import InputError
from pnneuron.model import Network, Site, VoltageClamp, Waveform
from pnneuron.model.targets import Scheduled
from pnneuron.model.waveform import centroid

ALWAYS_ON = {"delay": 0.0, "dur": 1e12}
# The steps after a jump's own that are damped, and how far apart such stretches are at least.
_DAMPED, _UNDAMPED = (1, 2, 3), 20


class Point(NamedTuple):
    """A point process of the mechanism `kind`."""

    kind: str
    cell: int
    site: Site
    parameters: dict[str, float]


class Target(NamedTuple):
    """A `variable` of the ``point`` or the ``edge`` with this `number`, or throughout a `section` of that ``cell``."""

    owner: str
    number: int
    variable: str
    section: str = ""


class Drive(NamedTuple):
    """``offset + scale * waveform``. `rate` is how quickly the potential follows a voltage clamp, per ms."""

    waveform: Waveform
    offset: float = 0.0
    scale: float = 1.0
    rate: float | None = None


class Table(NamedTuple):
    """What to play, and the indices of the `times` at which CVode must start afresh: all, and the jumps alone."""

    times: np.ndarray
    values: np.ndarray
    stops: np.ndarray
    jumps: np.ndarray


class Change(NamedTuple):
    """From `time` on, steps are `dt` long, and backward Euler if `damped`."""

    time: float
    dt: float
    damped: bool


class Grid(NamedTuple):
    """Fixed steps of `dt`, but for the ends that are `moved`: from a step's number to the time at which it starts.

    Those that are `damped` are backward Euler, and the rest Crank-Nicolson.
    """

    dt: float
    moved: Mapping[int, float] = {}
    damped: frozenset[int] = frozenset()

    def starts(self, steps: np.ndarray) -> np.ndarray:
        """Return when each of the steps starts."""
        found, moved = steps * self.dt, np.isin(steps, list(self.moved))
        found[moved] = [self.moved[step] for step in steps[moved]]
        return found

    def changes(self) -> list[Change]:
        """Return each time at which the kind of step changes."""
        uneven = {step + offset for step in self.moved for offset in (-1, 0, 1)}
        steps = sorted(uneven | self.damped | {step + 1 for step in self.damped})
        starts, ends = (self.starts(np.array(steps, float) + offset) for offset in (0, 1))
        found = [Change(0.0, self.dt, False)]
        for step, start, dt in zip(steps, starts.tolist(), (ends - starts).tolist(), strict=True):
            # NEURON heeds a change of secondorder only along with one of dt, however small.
            found.append(Change(start, math.nextafter(dt, 0) if dt == found[-1].dt else dt, step in self.damped))
        return found[1:]


def aligned(network: Network, dt: float, end: float) -> Grid:
    """Return steps for Crank-Nicolson that put the jumps of each quick voltage clamp half a step after a step's start.

    NEURON keeps its gates half a step ahead of the potential. They would otherwise meet a jump up to half a step early
    or late, which is an error of first order. A clamp that takes half a step to charge the cell needs none of this.
    """
    wanted = []
    for number, (_, clamp, _) in enumerate(network.targets.electrodes):
        if isinstance(clamp, VoltageClamp) and (lag := 1 / _clamp_rate(network, number, dt)) < dt / 2:
            wanted += (clamp.waveform.jumps + lag - dt / 2).tolist()
    moved: dict[int, float] = {}
    for time in sorted(wanted):
        step = math.ceil(time / dt - 0.5 - 1e-6)
        if 0 < step < end / dt - 0.5 and step - 1 not in moved:
            moved.setdefault(step, time)
    return Grid(dt, moved, _damped(network, dt, end))


def _damped(network: Network, dt: float, end: float) -> frozenset[int]:
    """Return the steps that follow the start and the jumps of a voltage clamp that charges a cable within a step.

    Such a jump sets a fine mesh ringing under Crank-Nicolson, for tens of steps and by many times the clamp's true
    current. A few steps of backward Euler end that, and leave the run of second order.
    """
    times = []
    for number, (_, clamp, _) in enumerate(network.targets.electrodes):
        first, *others = network.cells[clamp.cell].sections
        quick = isinstance(clamp, VoltageClamp) and _clamp_rate(network, number, dt) * dt > 1
        if quick and (others or not first.lumped):
            times += [0.0, *(time for time in clamp.waveform.jumps.tolist() if 0 < time < end)]
    kept: list[int] = []
    for step in sorted(math.floor(time / dt + 1e-6) for time in times):
        if not kept or step >= kept[-1] + _UNDAMPED:
            kept.append(step)
    return frozenset(step + offset for step in kept for offset in _DAMPED)


def points(network: Network) -> list[Point]:
    """Return a point for each of the network's electrodes, then each noisy cell, then each scheduled bias."""
    targets = network.targets
    found = [
        Point("pn_vclamp", clamp.cell, site, {"rs": clamp.resistance})
        if isinstance(clamp, VoltageClamp)
        else Point("IClamp", clamp.cell, site, ALWAYS_ON)
        for _, clamp, site in targets.electrodes
    ]
    found += [Point("IClamp", noisy.cell, noisy.site, ALWAYS_ON) for noisy in targets.noisy]
    for target in targets.scheduled:
        if target.field == "bias" and target.cell is not None and target.section is not None:
            site = Site(network.cells[target.cell].sections[target.section].name)
            found.append(Point("IClamp", target.cell, site, ALWAYS_ON))
    return found


def drives(network: Network, kinds: Sequence[CellKind], centred_dt: float | None) -> dict[Drive, list[Target]]:
    """Return what each waveform moves. `centred_dt` is the step of Crank-Nicolson, if that is the solver."""
    found: dict[Drive, list[Target]] = {}
    for number, (_, clamp, _) in enumerate(network.targets.electrodes):
        if isinstance(clamp, VoltageClamp):
            rate = _clamp_rate(network, number, centred_dt) if centred_dt else 0.0
            found.setdefault(Drive(clamp.waveform, rate=rate), []).append(Target("point", number, "vc"))
        else:
            found.setdefault(Drive(clamp.waveform), []).append(Target("point", number, "amp"))
    bias = len(network.targets.electrodes) + len(network.targets.noisy)
    for scheduled in network.targets.scheduled:
        drive = Drive(scheduled.waveform, scheduled.offset, scheduled.scale)
        if scheduled.edge is not None:
            target = Target("edge", scheduled.edge, "gmax")
            if (lowered := _g_min(scheduled, network.junctions[scheduled.edge].g_min)) is not None:
                found.setdefault(Drive(lowered), []).append(Target("edge", scheduled.edge, "gmin"))
        else:
            assert scheduled.cell is not None and scheduled.section is not None
            section = network.cells[scheduled.cell].sections[scheduled.section]
            if scheduled.channel is None:
                # The section keeps its own bias, and this point makes up the difference.
                drive, target = drive._replace(offset=drive.offset - section.bias), Target("point", bias, "amp")
                bias += 1
            else:
                mechanism = kinds[scheduled.cell].mechanisms[scheduled.section][scheduled.channel]
                variable = mechanism.variable({"g_max": "gmax", "reversal": "e"}[scheduled.field])
                target = Target("cell", scheduled.cell, variable, section.name)
        found.setdefault(drive, []).append(target)
    return found


def gain(drive: Drive, centred_dt: float | None) -> float:
    """Return the `pn_vclamp` gain with which a step charges a passive compartment exactly."""
    return 2 * float(centroid((drive.rate or 0) * centred_dt)) if centred_dt else 1.0


def _clamp_rate(network: Network, number: int, dt: float) -> float:
    """Return 1/RC, for the capacitance of as much of the section as a step can charge."""
    _, clamp, site = network.targets.electrodes[number]
    assert isinstance(clamp, VoltageClamp)
    return 1 / (clamp.resistance * reached_capacitance(network.cells[clamp.cell], site, dt))


def _g_min(g_max: Scheduled, g_min: float) -> Waveform | None:
    """Return the lesser of a junction's `g_min` and its scheduled g_max, unless that is always the first."""
    times, above = g_max.waveform.times, g_max.offset + g_max.scale * g_max.waveform.values - g_min
    if above.min() >= 0:
        return None
    i = np.flatnonzero((above[:-1] * above[1:] < 0) & (np.diff(times) > 0))
    crossings = times[i] + np.diff(times)[i] * above[i] / (above[i] - above[i + 1])
    return Waveform(np.insert(times, i + 1, crossings), g_min + np.insert(np.minimum(above, 0), i + 1, 0))


def table(drive: Drive, grid: Grid | None, end: float = math.inf) -> Table:
    """Return what to play from 0 to `end` ms, on a `grid` of fixed steps or for CVode."""
    waveform, dt = drive.waveform, grid.dt if grid else 0.0
    kept = slice(np.searchsorted(waveform.times, 0, "right"), np.searchsorted(waveform.times, end + dt) + 1)
    times = np.r_[0, waveform.times[kept]]
    if grid:
        # A step takes the mean over its length. That is the value at its middle, but for steps that hold a corner.
        steps = np.unique(np.unique(np.floor(times / dt))[:, None] + np.arange(-2, 3))[2:]
        edges = np.union1d(steps, steps + 1)
        times = (grid.starts(steps) + grid.starts(steps + 1)) / 2
        values = waveform.mean(grid.starts(edges), drive.rate or 0)[np.searchsorted(edges, steps)]
        stops = jumps = np.empty(0, int)
    else:
        values = np.r_[waveform(0), waveform.values[kept]]
    # NEURON carries the last slope on for ever.
    times, values = np.r_[times, times[-1] + 1], np.r_[values, values[-1]]
    if not grid:
        stops, jumps = _stops(times, values, every_corner=drive.rate is not None)
    return Table(times, drive.offset + drive.scale * values, stops, jumps)


def _stops(times: np.ndarray, values: np.ndarray, every_corner: bool) -> tuple[np.ndarray, np.ndarray]:
    """CVode cannot miss anything between two turning points. A voltage clamp's current feels each corner, though."""
    widths, rises = np.diff(times), np.diff(values)
    slopes = np.divide(rises, widths, out=np.zeros(len(widths)), where=widths > 0)
    corners = ~np.isclose(slopes[:-1], slopes[1:], 1e-9, 0) if every_corner else np.diff(np.sign(slopes)) != 0
    jumps = np.flatnonzero(widths == 0)
    return np.setdiff1d(np.union1d(np.flatnonzero(corners) + 1, jumps), jumps + 1), jumps


def require_fixed_step(network: Network, dt: float | None) -> None:
    """Refuse channel noise under CVode."""
    if network.targets.unitary and not dt:
        raise InputError(
            "on NEURON, ChannelNoise needs a fixed step; give one, such as `dt=0.005`, or use the fast engine"
        )
