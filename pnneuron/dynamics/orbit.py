"""The periodic orbit of a cell or locked network, and its adjoint, which is its phase response everywhere.

From the two follows how fast weak noise makes the phase diffuse.
"""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from pnneuron.analysis.cycles import crossings
from pnneuron.analysis.locking import separate_parts
from pnneuron.dynamics.compartments import Compartments, opening
from pnneuron.dynamics.periodic import Linearized, NotSolved
from pnneuron.dynamics.settling import Steady, named, periodic_states
from pnneuron.engines import Solver, simulate
from pnneuron.engines.run import FAST_DT_MS
from pnneuron.errors import InputError, WorkError, collected_warnings, warn
from pnneuron.model import CurrentNoise, Network, Site
from pnneuron.model.parameters import with_parameters
from pnneuron.model.stimuli import Clamp, Noise
from pnneuron.model.targets import Targets
from pnneuron.progress import Progress

# Of the peak: the most that halving the steps may change a curve. The finer curve is some ten times closer.
TOLERANCE = 0.01
_FIRST_STEPS, _MAX_STEPS = 160, 12_000
_MAX_VALUES = 12_000_000
_NEWTON_STEPS, _ATTEMPTS = 14, 3
# As shares of each variable's range.
_LOST, _LARGEST_CORRECTION, _CONVERGED = 30.0, 0.3, 2e-4
_FINE = 2**14
_CORNER_MV, _COLLAPSED_MV = 0.05, 0.5
# A multiplier is known to a few times the error in that of a shift in time, which may be small by chance.
_RESOLVED, _LEAST_DRIFT = 3, 3e-5


@dataclass(frozen=True, eq=False)
class Orbit:
    """One cycle, a row per step. `time` and `shares` are each step's end and length, as shares of the period."""

    system: Compartments
    steady: Steady
    period: float
    time: np.ndarray
    shares: np.ndarray
    states: np.ndarray
    adjoint: np.ndarray
    multiplier: float = np.nan
    drift: float = np.nan  # how far that of a shift in time is from 1, as it should be
    error: float = np.nan

    def at(self, values: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Interpolate a quantity that has a row per step."""
        return CubicSpline(np.r_[self.time, self.time[0] + 1], np.r_[values, values[:1]], bc_type="periodic")(time)

    def nodes(self, site: Site | None) -> list[int]:
        """Return each cell's node at `site`, by default the middle of its first section."""
        cells = self.system.network.cells
        return [self.system.node(i, site or Site(cell.sections[0].name)) for i, cell in enumerate(cells)]

    @cached_property
    def potentials(self) -> np.ndarray:
        """Each cell's potential where its spikes are read, a column per cell."""
        return self.states[:, [self.system.node(i, c.spike_site) for i, c in enumerate(self.system.network.cells)]]

    @cached_property
    def points(self) -> int:
        """The number of evenly spaced phases that resolve the cycle."""
        return int(np.clip(2 ** np.ceil(np.log2(0.25 / self.shares.min())), 256, _FINE))

    def influence(self) -> np.ndarray:
        """Return the share of a small shift in time of each cell alone that the whole rhythm keeps. They sum to 1."""
        kept = np.bincount(self.system.cell, self.shares @ (self.adjoint * self.system.force(self.states)))
        return kept / kept.sum()

    def spike_time(self, cell: int, threshold: float | None) -> float:
        """Return when a cell rises through `threshold`, or peaks if that is None; in a burst, for the first time."""
        time = np.linspace(0, 1, 4 * _FINE + 1)
        v = self.at(self.potentials[:, cell], time)
        middle = (v.min() + v.max()) / 2
        found = crossings(time, v, middle if threshold is None else threshold)
        first = found[np.argmax(np.diff(found, prepend=found[-1] - 1))]
        if threshold is None:
            after = np.roll(v[:-1], -int(np.searchsorted(time, first)))
            first += (np.argmax(after[: np.argmax(after < middle)]) + 0.5) * time[1]
        return float(first % 1)


def autonomous(network: Network) -> Network:
    """Return the network without noise and schedules. Refuse what would keep it from one rhythm of its own."""
    for cell in network.distinct_cells[0]:
        for section in cell.sections:
            for mechanism in section.mechanisms:
                raise InputError(
                    f"a phase response needs the cell's equations, and those of the NMODL mechanism {mechanism.name!r} "
                    f"in {cell.name}'s {section.name} are closed to it; describe that current as a Channel, with a "
                    "TableGate if need be"
                )
    for i, stimulus in enumerate(network.stimuli):
        if not isinstance(stimulus, Noise):
            waveform = stimulus.waveform
            if np.ptp(np.r_[waveform(0.0), waveform.values[waveform.times > 0]]):
                raise InputError(
                    f"stimulus {i}, a {type(stimulus).__name__}, changes with time, and a phase response is that of a "
                    "steady rhythm; give it a constant value, or leave it out"
                )
    for contact in network.targets.synapses:
        if not contact.is_over:
            kind = type(network.synapses[contact.number]).__name__
            raise InputError(
                f"synapse {contact.number}, on cell {contact.cell}, is a {kind} "
                "that still acts, and a phase response is that of a rhythm without synaptic input; leave the synapses "
                "out, or pass the continuation of a run in which they have ended"
            )
    clamps = [stimulus for stimulus in network.stimuli if isinstance(stimulus, Clamp)]
    quiet = network.replace(synapses=(), stimuli=clamps, **_as_scheduled(network))
    if len(parts := separate_parts(quiet)) > 1:
        raise InputError(
            f"the network does not lock: no chain of junctions lets {named(quiet, parts[:1])} act on "
            f"{named(quiet, parts[1:2])} or the reverse; join them, or take each part by itself"
        )
    return quiet


def _as_scheduled(network: Network) -> dict[str, list]:
    """Return the cells and junctions with the values that constant schedules give them."""
    cells, junctions = list(network.cells), list(network.junctions)
    for target in network.targets.scheduled:
        value = float(target.offset + target.scale * target.waveform(0.0))
        if target.edge is not None:
            junctions[target.edge] = with_parameters(junctions[target.edge], {"g_max": value})
        elif target.cell is not None and target.section is not None:
            section = cells[target.cell].sections[target.section]
            owner = (
                section.name if target.channel is None else f"{section.name}.{section.channels[target.channel].name}"
            )
            cells[target.cell] = with_parameters(cells[target.cell], {f"{owner}.{target.field}": value})
    return {"cells": cells, "junctions": junctions}


def find_orbit(network: Network, solver: Solver, sites: Collection[Site], show: bool) -> Orbit:
    """Let the engine find the rhythm, then solve for it and its adjoint. Each of `sites` gets a node."""
    quiet = autonomous(network)
    system = Compartments(quiet, solver.segment_length, sites)
    if system.size * 2 * _FIRST_STEPS > _MAX_VALUES:
        raise InputError(
            f"{len(system.mass):,} potentials and gates with {len(network.edges):,} junctions are too many "
            f"for a phase response, which takes {_MAX_VALUES // (2 * _FIRST_STEPS):,} of each; use fewer cells or a "
            "longer `segment_length`"
        )
    orbit = None
    with collected_warnings("first", ignore=["threshold", "duration"]):
        for steady in itertools.islice(periodic_states(quiet, solver, show), _ATTEMPTS):
            with Progress("phase response", 3, show=show) as progress:
                orbit = _solved(system, steady, solver, progress)
            if orbit and orbit.multiplier < 1 + _RESOLVED * orbit.drift:
                _say_doubts(orbit)
                return orbit
    if orbit:
        raise InputError(
            f"the network does not lock: its rhythm of {1000 / orbit.period:.1f} Hz is not stable, since a disturbance "
            f"grows by a factor of {orbit.multiplier:.4g} a cycle. Like cells that start alike stay in step all the "
            "same; start them apart, with initial_state"
        )
    subject = "the network does not lock" if len(network) > 1 else f"{named(network, [0])} does not fire steadily"
    raise InputError(
        f"{subject}: it looks regular at {1000 / steady.period:.1f} Hz, but no periodic solution was found. It may "
        "be drifting or fading slowly, which a longer duration will show, or too sensitive for a linear response"
    )


def remeshed(orbit: Orbit, solver: Solver, sites: Collection[Site]) -> Orbit:
    """Return the same orbit with a node at each of `sites`."""
    system = Compartments(orbit.system.network, solver.segment_length, sites)
    if system.cables == orbit.system.cables:
        return orbit
    with collected_warnings("first", ignore=["threshold", "duration", "step", "units"]):
        found = _solved(system, orbit.steady, solver, Progress("", 0))
    if found is None:
        raise WorkError(
            "the rhythm was lost on a mesh with a node at this site; give phase_response a `segment_length`"
        )
    return found


def _solved(system: Compartments, steady: Steady, solver: Solver, progress: Progress) -> Orbit | None:
    """Solve from one cycle of the engine's, with ever more steps until the phase response stands still."""
    samples = int(np.clip(steady.period / FAST_DT_MS, 400, _MAX_VALUES / len(system.mass)))
    step = steady.period / samples
    cycle = simulate(steady.network, solver, duration=steady.period, probes=system.probes, record_step=step)
    time, signals = np.arange(samples) / samples, cycle.signals.T[:samples]
    clock = _clock(signals[:, : system.nodes])
    guess = Orbit(system, steady, steady.period, time, time, signals, signals)
    steps, most = _FIRST_STEPS * steady.spikes, min(_MAX_STEPS, _MAX_VALUES // system.size)
    coarse = None
    while steps <= most:
        try:
            orbit, linear = _newton(coarse or guess, clock, steps)
            if coarse:
                nodes = slice(system.nodes)
                change = orbit.at(orbit.adjoint[:, nodes], coarse.time) - coarse.adjoint[:, nodes]
                error = float(np.abs(change).max() / np.abs(orbit.adjoint[:, nodes]).max())
                if error <= TOLERANCE or 2 * steps > most:
                    progress.advance(note="stability")
                    multiplier, shift = linear.multipliers(orbit.adjoint)
                    progress.advance()
                    return replace(orbit, multiplier=multiplier, drift=max(abs(shift - 1), _LEAST_DRIFT), error=error)
            else:
                progress.advance(note="refining")
            coarse = orbit
            del linear
        except NotSolved:
            # Steps as short as the engine's were not the cause.
            if steps > max(steady.period / FAST_DT_MS, _FIRST_STEPS):
                break
        steps *= 2
    return None


def _clock(v: np.ndarray) -> CubicSpline:
    """Return the time, less the share of the steps gone by, such that steps crowd where a potential moves fast."""
    speed = np.abs(np.diff(v, axis=0, append=v[-1:])).max(axis=1)
    # The root serves what is slow beside a spike but fast beside a long period.
    gone = np.r_[0, np.cumsum(1 + speed / speed.mean() / 2 + np.sqrt(speed) / np.sqrt(speed).mean())]
    even = np.linspace(0, 1, _FINE + 1)
    ahead = np.interp(even, gone / gone[-1], np.linspace(0, 1, len(gone))) - even
    # Backward differences keep their order only if the steps change smoothly.
    smooth = gaussian_filter1d(ahead[:-1], _FINE / 70, mode="wrap", truncate=6)
    return CubicSpline(even, np.r_[smooth, smooth[0]], bc_type="periodic")


def _newton(guess: Orbit, clock: CubicSpline, steps: int) -> tuple[Orbit, Linearized]:
    system, even = guess.system, np.arange(steps) / steps
    time, shares = even + clock(even), (1 + clock(even, 1)) / steps
    y, period = guess.at(guess.states, time), guess.period
    for _ in range(_NEWTON_STEPS):
        with np.errstate(all="ignore"):
            linear = Linearized(system, y, period, shares)
            change, stretch = linear.correction()
        size = max(float(np.abs(change / system.scale).max()), 3 * abs(stretch))
        share = min(1, _LARGEST_CORRECTION / max(size, _CONVERGED))
        y, period = y + share * change, period * (1 + share * stretch)
        if size > _LOST or np.ptp(y[:, : system.nodes], axis=0).max() < _COLLAPSED_MV:
            break
        if size < _CONVERGED:
            return Orbit(system, guess.steady, period, time, shares, y, linear.adjoint()), linear
        del linear  # its factors are most of the memory
    raise NotSolved


def _say_doubts(orbit: Orbit) -> None:
    if orbit.error > TOLERANCE:
        warn(
            "phase",
            f"the phase response is uncertain by {orbit.error:.1%} of its peak, which is how much it changed when the "
            f"steps were doubled to {len(orbit.time):,} a cycle; the rhythm is probably at the edge of its stability, "
            "or very sensitive during a long pause",
        )
    if 1 - orbit.multiplier < _RESOLVED * orbit.drift:
        warn(
            "phase",
            f"the rhythm is too near the edge of stability to tell on which side it lies: {orbit.multiplier:.5f} of a "
            "disturbance is left after each cycle. A pulse reaches these advances only after thousands of cycles, if "
            "at all; the likely cause is a very weak junction or a very slow gate",
        )
    if abs(orbit.period / orbit.steady.period - 1) > 0.01:
        warn(
            "phase",
            f"the phase response is that of the settled rhythm, {1000 / orbit.period:.1f} Hz, but the engine ran at "
            f"{1000 / orbit.steady.period:.1f} Hz; either a slow gate needs a longer duration, or dt is too coarse",
        )
    for links in orbit.system.links:
        across = np.abs(orbit.states[:, links.pre] - orbit.states[:, links.post]).max(axis=0)
        if links.junction.kind == "rectifying" and (count := int(((across < _CORNER_MV) & (links.gated > 0)).sum())):
            warn(
                "phase",
                f"{count:,} rectifying junction(s) have no potential across them, so they answer a positive and a "
                "negative charge differently and no one curve holds for both. These curves take them as half open; "
                "their sum over the cells is unaffected",
            )


def accumulating_cv(orbit: Orbit, targets: Targets) -> float:
    """Return the accumulating CV of the intervals under the noise among `targets`, whose sources are independent."""
    variance = _channel_variance(orbit, targets.unitary) if targets.unitary else 0.0
    for _, group in itertools.groupby(targets.noisy, lambda noisy: noisy.number):
        cells = list(group)
        variance += _current_variance(orbit, cells[0].noise, [orbit.system.node(c.cell, c.site) for c in cells])
    return math.sqrt(variance * orbit.steady.spikes) / orbit.period


def _current_variance(orbit: Orbit, noise: CurrentNoise, nodes: list[int]) -> float:
    """Return the variance (ms²) that a cycle adds: each harmonic of the curves takes up the noise at its frequency."""
    count = 2 * orbit.points
    harmonics = np.fft.fft(orbit.at(orbit.adjoint[:, nodes], np.arange(count) / count), axis=0) / count
    separate, common = (np.abs(harmonics) ** 2).sum(axis=1), np.abs(harmonics.sum(axis=1)) ** 2
    angular = 2 * np.pi * np.fft.fftfreq(count, orbit.period / count)
    spectrum = 2 * noise.sd**2 * noise.tau / (1 + (angular * noise.tau) ** 2)
    return orbit.period * float(spectrum @ ((1 - noise.shared) * separate + noise.shared * common))


def _channel_variance(orbit: Orbit, unitary: dict[int, dict[tuple[int, int], float]]) -> float:
    """Return the variance (ms²) that a cycle adds.

    A channel's open fraction strays in independent modes, one for each choice of its subunits (see `ChannelNoise`).
    A mode of variance W that advances the rhythm at the rate b, and has u still to give, adds 2 W b u.
    """
    system, variance = orbit.system, 0.0
    (v, x), rates = np.hsplit(orbit.states, [system.nodes]), system.rates(orbit.states)
    steps = orbit.period * np.diff(orbit.time, append=orbit.time[0] + 1)
    for group in system.channels:
        single = np.array([unitary.get(cell, {}).get((section, k), 0.0) for cell, section, k in group.places]) * 1e-6
        if not single.any():
            continue
        push = orbit.adjoint[:, group.node] * (group.reversal - v[:, group.node])
        for mode in itertools.islice(itertools.product(*(range(power + 1) for power in group.powers)), 1, None):
            gain = push * opening(x, group.gates, np.subtract(group.powers, mode))
            spread = opening(x * (1 - x), group.gates, mode) * math.prod(map(math.comb, group.powers, mode))
            rate = np.sum([k * rates[:, gate] for k, gate in zip(mode, group.gates, strict=True)], axis=0)
            each = orbit.shares @ (spread * gain * _still_to_give(gain, rate, steps))
            variance += 2 * orbit.period * float(each @ (single * group.g_max))
    return variance


def _still_to_give(gain: np.ndarray, rate: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the periodic solution of ``-du/dt = gain - rate * u``, by the trapezoid rule."""
    half = steps[:, None] / 2
    keep = (1 - half * np.roll(rate, -1, axis=0)) / (1 + half * rate)
    add = half * (gain + np.roll(gain, -1, axis=0)) / (1 + half * rate)
    u = np.zeros((len(gain) + 1, gain.shape[1]))
    for k in reversed(range(len(gain))):
        u[k] = keep[k] * u[k + 1] + add[k]
    left = np.cumprod(keep[::-1], axis=0)[::-1]
    return u[:-1] + left * u[0] / (1 - left[0])
