"""Spike times and evenly spaced signals from values at the solver's uneven steps."""

import numpy as np
from scipy.interpolate import PPoly
from scipy.linalg import solve_banded

from pnneuron.engines.run import Run
from pnneuron.engines.signals import Tap
from pnneuron.engines.watch import WINDOWS
from pnneuron.errors import WorkError
from pnneuron.model import VoltageClamp
from pnneuron.model.mechanisms import mechanisms_in

_OVERLAP = 3
_LEAP = 3


class Sampler:
    """Takes rows of `columns`: each cell's potential at its spike site, the recorded ones, then the probes' taps."""

    def __init__(self, run: Run) -> None:
        self._run, self._cells = run, len(run.network)
        self._dt = run.steps()[1] if run.solver.dt else 0.0
        self.columns = [Tap("v", i, cell.spike_site) for i, cell in enumerate(run.network.cells)]
        self.columns += [Tap("v", i, site) for i, site in zip(run.recorded, run.sites, strict=True)]
        # Under CVode a clamp's current follows from the potential, and so jumps exactly when its command does.
        self.columns += [
            Tap("v", tap.cell, tap.site) if tap.kind == "clamp" and not self._dt else tap for tap in run.signals.taps
        ]
        # After a fixed step the gates are half a step ahead, and a clamp's current is that of half a step ago.
        kinds = np.array([tap.kind for tap in self.columns[self._cells :]], str)
        self._ahead = np.select([kinds == "v", kinds == "clamp"], [0, -self._dt / 2], self._dt / 2)
        self._t = np.empty(max(16, min(1000, 200_000 // len(self.columns))))
        self._v = np.empty((len(self._t), len(self.columns)))
        self._rows = self._read = self._sampled = 0
        self._samples = np.empty((len(kinds), len(run.time)))
        self._last = -np.inf
        self._corner = False

    def add(self, t: float, row: np.ndarray) -> None:
        """Take the values after one step. A step of no length has delivered an event, which may make a corner."""
        if t - self._last <= 1e-13 * (1 + t):
            self._corner = self._rows > 1
            return
        if not self._rows:
            self._run.watch.add_potentials(t, row[: self._cells])
        elif self._corner:
            self._corner = False
            self._t[self._rows], self._v[self._rows] = self._last, self._v[self._rows - 1]
            self._rows += 1
        self._t[self._rows] = self._last = t
        self._v[self._rows] = row
        self._rows += 1
        if self._rows >= len(self._t) - 1:
            self._flush()

    def spikes(self) -> list[np.ndarray]:
        """Return each cell's spike times so far."""
        self._flush()
        return self._run.watch.spikes()

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a row for each recorded cell, and a row for each tap."""
        self._flush(last=True)
        run = self._run
        traces, tapped = np.split(self._samples, [len(run.recorded)])
        for tap, row in zip(run.signals.taps, tapped, strict=True):
            if tap.kind == "clamp" and tap.number is not None and not self._dt:
                clamp, kept = run.network.targets.electrodes[tap.number].clamp, slice(self._sampled)
                assert isinstance(clamp, VoltageClamp)
                row[kept] = (clamp.waveform(run.time[kept]) - row[kept]) / clamp.resistance
        return traces, tapped

    def _flush(self, last: bool = False) -> None:
        t, v, time = self._t[: self._rows], self._v[: self._rows], self._run.time
        if not (np.all(np.abs(v[:, : self._cells]) < 1e6) and np.isfinite(v).all()):
            raise WorkError(f"a potential diverged on NEURON before {t[-1]:.4g} ms; {likely_cause(self._run)}")
        if self._rows < 2 or (self._rows == self._read + 1 and not last):
            return
        curve, slopes = spline(t, v)
        if self._rows > self._read + 1:
            new, cells = slice(self._read, None), slice(self._cells)
            self._watch(t[new], v[new, cells], slopes[new, cells], curve.c[:, new, cells])
        end = t[-1] + (max(1e-9, self._dt / 4) if last else -self._dt / 2)
        due = slice(self._sampled, max(self._sampled, int(np.searchsorted(time, end))))
        self._samples[:, due] = curve(time[due])[:, self._cells :].T
        for i in np.flatnonzero(self._ahead):
            self._samples[i, due] = self._staggered(t, v[:, self._cells + i], self._ahead[i], time[due])
        self._sampled = due.stop
        kept = min(_OVERLAP, self._rows)
        self._t[:kept], self._v[:kept] = t[-kept:].copy(), v[-kept:].copy()
        self._rows, self._read = kept, kept - 1

    def _staggered(self, t: np.ndarray, y: np.ndarray, ahead: float, time: np.ndarray) -> np.ndarray:
        """Join the values by straight lines, which do not ring beside a clamp's brief capacitive current."""
        if t[0] == 0 and ahead < 0:
            t, y = t[1:], y[1:]
        if len(t) < 2:
            return np.full(len(time), y[0])
        # Gates that start at their steady state stand still for the first half step.
        first = y[0] if ahead > 0 and not self._run.network.initial_state else 2 * y[0] - y[1]
        return np.interp(time - ahead, np.r_[t[0] - self._dt, t, t[-1] + self._dt], np.r_[first, y, 2 * y[-1] - y[-2]])

    def _watch(self, t: np.ndarray, v: np.ndarray, slopes: np.ndarray, cubic: np.ndarray) -> None:
        """Pass on the spikes and the ranges of the steps not yet read."""
        watch, network, width = self._run.watch, self._run.network, np.diff(t)
        window = np.searchsorted(WINDOWS[:-1], t / network.duration)
        for i in range(window[0], window[-1] + 1):
            watch.low[i] = np.minimum(watch.low[i], v[window == i].min(axis=0, initial=np.inf))
            watch.high[i] = np.maximum(watch.high[i], v[window == i].max(axis=0, initial=-np.inf))
        watch.steepest = np.maximum(watch.steepest, np.abs(np.diff(v, axis=0)).max(axis=0))
        if watch.peaks:
            rising = slopes > 0
            step, cell = np.nonzero(rising[:-1] != rising[1:])
            slope = cubic[:3, step, cell] * np.array([[3], [2], [1]])
            offset = _root(slope * np.where(rising[step, cell], -1, 1), width[step])
            watch.add_turns(cell, t[step] + offset, np.polyval(cubic[:, step, cell], offset))
            watch.add_potentials(t[-1], v[-1])
        else:
            step, cell = np.nonzero((v[:-1] < network.thresholds) & (v[1:] >= network.thresholds))
            above = cubic[:, step, cell]
            above[3] -= network.thresholds[cell]
            watch.add_spikes(cell, t[step] + _root(above, width[step]))


def likely_cause(run: Run) -> str:
    """Say why the solver may have failed, and what to try."""
    network, solver = run.network, run.solver
    named = ", ".join(sorted({str(m.file) for m in mechanisms_in(network.distinct_cells[0])}))
    if solver.dt:
        cause = "a junction on a thin section" if network.edges else "a quick gate"
        return f"check the parameters and the step: {named or cause} may need a smaller `dt`, or none"
    cause = "a parameter may be far out of range"
    if named:
        cause = f"a state of {named} that is as small as the tolerance, such as a concentration, may have crossed 0"
    return f"{cause}; try `atol={max((solver.atol or 0) / 100, 1e-12):g}`, or a fixed step such as `dt=0.0025`"


def _root(polynomials: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return where each polynomial rises through 0 between 0 and its width, by bisection."""
    if not len(widths):
        return widths
    low, high = np.zeros(len(widths)), widths
    for _ in range(30):
        middle = (low + high) / 2
        before = np.polyval(polynomials, middle) < 0
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


def spline(t: np.ndarray, y: np.ndarray) -> tuple[PPoly, np.ndarray]:
    """Return the not-a-knot spline through the columns of `y`, and its slopes at `t`.

    A time that is given twice is a corner, and the pieces on its two sides know nothing of each other. A smooth
    spline would carry the steep start after a stimulus's jump back into the long step before it.
    """
    width = np.diff(t)
    safe = np.where(width > 0, width, 1.0)[:, None]
    chord = np.diff(y, axis=0) / safe
    # The two steps on each side of every sample, of no width beyond its piece.
    w, m = np.pad(width, 3), np.pad(chord, ((3, 3), (0, 0)))
    i = np.arange(len(t)) + 3
    lower, middle, upper = w[i].copy(), 2 * (w[i - 1] + w[i]), w[i - 1].copy()
    known = 3 * (w[i, None] * m[i - 1] + w[i - 1, None] * m[i])
    for ends, inward, outward, offsets in (
        (np.flatnonzero(w[i - 1] == 0), upper, lower, (0, 1, 2)),
        (np.flatnonzero((w[i] == 0) & (w[i - 1] > 0)), lower, upper, (-1, -2, -3)),
    ):
        near, second, third = (ends + 3 + offset for offset in offsets)
        a, b = w[near, None], w[second, None] * (w[near, None] > 0)
        cubic = (b > 0) & (w[third, None] > 0)
        both = np.where(cubic, a + b, 1.0)
        # A piece of two steps is a parabola, and of one a line.
        middle[ends] = np.where(cubic, b, 1.0)[:, 0]
        inward[ends], outward[ends] = np.where(cubic, both, b > 0)[:, 0], 0
        not_a_knot = ((a + 2 * both) * b * m[near] + a * a * m[second]) / both
        known[ends] = np.where(cubic, not_a_knot, (1 + (b > 0)) * m[near])
    # Where the steps lengthen quickly, the slope comes from the long ones, lest they magnify the short ones' noise.
    leaps = np.flatnonzero((w[i] > _LEAP * w[i - 1]) & (w[i - 1] > 0) & (w[i + 1] > 0))
    lower[leaps], middle[leaps], upper[leaps], j = 0, 1, 0, leaps + 3
    known[leaps] = m[j] - (m[j + 1] - m[j]) * (w[j] / (w[j] + w[j + 1]))[:, None]
    bands = np.array([np.roll(upper, 1), middle, np.roll(lower, -1)])
    slopes = solve_banded((1, 1), bands, known, check_finite=False)
    excess = (slopes[:-1] + slopes[1:] - 2 * chord) / safe
    coefficients = np.stack([excess / safe, (chord - slopes[:-1]) / safe - excess, slopes[:-1], y[:-1]])
    return PPoly.construct_fast(coefficients, t.copy()), slopes
