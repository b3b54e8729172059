"""The interaction function of two cells, and the locking that it predicts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pnneuron.dynamics.orbit import Orbit
from pnneuron.errors import check_number, warn
from pnneuron.model import Junction, Site
from pnneuron.reports.style import BLUE, GREY, VERMILION, axes_or_new, legend_above, literal, panels, styled

# Up to this strength the locking range is within about 5% of that of simulated pairs: checks/phase_response.py.
WEAK = 0.025
_MAX_LAGS = 1024
_LABELS = ("pre", "post", "junction", "g_max_ns", "pre_site", "post_site")
COLUMNS = (*_LABELS, "lag", "pre_shift_hz", "post_shift_hz", "pull_hz")


@dataclass(frozen=True, repr=False, eq=False)
class Interaction:
    """What a junction does to two cells, if it is weak. Made by `PhaseResponse.interaction`.

    The lag is how far the post cell's phase is behind the pre cell's, in cycles, and the detuning is the pre cell's
    own frequency less the post cell's. The lag grows at the rate ``detuning - pull``.

    Attributes
    ----------
    pre, post : str
        The names of the cells.
    junction : Junction
    mutual : bool
        Whether a second such junction runs from the post cell to the pre cell.
    lag : array
        Evenly spaced from 0 up to 1.
    pre_shift, post_shift : array
        The change in each cell's frequency at each lag, Hz: the interaction functions.
    detuning : float
        That of these two cells, Hz.
    strength : float
        How far the junction is from weak: the theory holds up to 0.025.
    """

    pre: str
    post: str
    junction: Junction
    mutual: bool
    lag: np.ndarray
    pre_shift: np.ndarray
    post_shift: np.ndarray
    detuning: float
    strength: float

    @property
    def pull(self) -> np.ndarray:
        """The detuning that the junction makes up for at each lag, Hz."""
        return self.post_shift - self.pre_shift

    @property
    def locking_range(self) -> tuple[float, float]:
        """The least and the greatest detuning at which the pair locks, Hz."""
        return float(self.pull.min()), float(self.pull.max())

    @property
    def weak(self) -> bool:
        """Whether the junction is weak enough for these predictions."""
        return self.strength <= WEAK

    def stable_lags(self, detuning: float | None = None) -> tuple[float, ...]:
        """Return the lags at which the pair locks, at its own detuning or at this one (Hz); none if it slips."""
        return _rising_zeros(self.pull - (self.detuning if detuning is None else check_number("detuning", detuning)))

    def summary(self) -> dict[str, Any]:
        """Return the pair and its predictions, as ``summary.json`` lists them."""
        return self._label() | {
            "detuning_hz": self.detuning,
            "locking_range_hz": self.locking_range,
            "stable_lags": self.stable_lags(),
            "stable_lags_without_detuning": self.stable_lags(0),
            "strength": self.strength,
            "weak": self.weak,
        }

    def table(self) -> pd.DataFrame:
        """Return the rows of ``interaction.csv``."""
        values = (*self._label().values(), self.lag, self.pre_shift, self.post_shift, self.pull)
        return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the interaction functions and the stable lags, and return the axes."""
        return plot_interaction(self, ax)

    def _label(self) -> dict[str, Any]:
        junction = self.junction
        sites = (f"{site.section}:{site.position:g}" for site in (junction.pre, junction.post))
        return dict(zip(_LABELS, (self.pre, self.post, junction.kind, junction.g_max, *sites), strict=True))

    def __repr__(self) -> str:
        low, high = self.locking_range
        lags = ", ".join(f"{lag:.3f}" for lag in self.stable_lags()) or "none"
        return f"<Interaction of {self.pre} and {self.post}: locks from {low:.3g} to {high:.3g} Hz; stable lags {lags}>"


class Side(NamedTuple):
    """One cell of a pair: its orbit, and the time of its phase 0 as a share of the period."""

    orbit: Orbit
    origin: float

    def sampled(self, site: Site, points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the potential and the phase response at a site, at evenly spaced phases."""
        orbit, node = self.orbit, self.orbit.system.node(0, site)
        time = self.origin + np.arange(points) / points
        return orbit.at(orbit.states[:, node], time), orbit.at(orbit.adjoint[:, node], time)


def _frequency_shifts(pre: Side, post: Side, junction: Junction, mutual: bool) -> tuple[np.ndarray, float]:
    """Return the relative change in each cell's frequency, with `post` held at evenly spaced lags behind `pre`.

    Also return the push: the phase, in cycles, by which the junction moves a cell back and forth within one cycle.
    """
    points = 2 * max(pre.orbit.points, post.orbit.points)
    stride = max(1, points // _MAX_LAGS)
    shifts, pushes = np.zeros((2, 2, points // stride))
    for source, target in [(0, 1), (1, 0)] if mutual else [(0, 1)]:
        v_source, z_source = (pre, post)[source].sampled(junction.pre, points)
        v_target, z_target = (pre, post)[target].sampled(junction.post, points)
        for i in range(points // stride):
            ahead = -i * stride if source == 0 else i * stride
            across = np.roll(v_source, ahead) - v_target
            current = junction.conductance(across) * across / 1000
            felt = {target: z_target * current}
            if junction.kind != "one-way":
                felt[source] = -np.roll(z_source, ahead) * current
            for cell, rate in felt.items():
                shifts[cell, i] += rate.mean()
                pushes[cell, i] += np.abs(rate).mean()
    return (shifts, float(pushes.max()))


def _rising_zeros(curve: np.ndarray) -> tuple[float, ...]:
    """Return the lags, from 0 up to 1, at which a periodic curve rises through zero."""
    following = np.roll(curve, -1)
    before = np.flatnonzero((curve <= 0) & (following > 0))
    lags = (before + curve[before] / (curve[before] - following[before])) / len(curve)
    return tuple(sorted((lags.round(5) % 1).tolist()))


def interact(pre: Side, post: Side, junction: Junction, mutual: bool) -> Interaction:
    """Average the junction over both cells' cycles, and say if it is too strong for that."""
    shifts, push = _frequency_shifts(pre, post, junction, mutual)
    names = [side.orbit.system.network.populations[0] for side in (pre, post)]
    f_pre, f_post = (1000 / side.orbit.period for side in (pre, post))
    # A cell that recovers slowly gathers what many cycles do to it.
    strength = push / (1 - max(pre.orbit.multiplier, post.orbit.multiplier))
    lag = np.arange(len(shifts[0])) / len(shifts[0])
    found = Interaction(
        names[0], names[1], junction, mutual, lag, f_pre * shifts[0], f_post * shifts[1], f_pre - f_post, strength
    )
    if not found.weak:
        warn(
            "coupling",
            f"the {junction.kind} junction of {junction.g_max:.3g} nS from {found.pre} to {found.post} is too strong "
            f"for the theory of weak coupling, which holds here up to about {junction.g_max * WEAK / strength:.2g} nS; "
            "take its lags and locking range as rough, and simulate the pair. Phase response curves are unaffected",
        )
    return found


@styled
def plot_interaction(pair: Interaction, ax: Axes | None = None) -> Axes:
    """Draw each cell's shift and their difference, with a dot at each stable lag."""
    ax = axes_or_new(ax, (5, 3.4))
    order = np.roll(np.arange(len(pair.lag)), len(pair.lag) // 2)
    lag = (pair.lag[order] + 0.5) % 1 - 0.5
    ax.plot(lag, pair.pre_shift[order], color=BLUE, linewidth=0.9, label="pre")
    ax.plot(lag, pair.post_shift[order], color=VERMILION, linewidth=0.9, label="post")
    ax.plot(lag, pair.pull[order], color="black", label="post − pre")
    ax.axhline(pair.detuning, color=GREY, linewidth=0.8, linestyle="--", label="detuning")
    stable = (np.array(pair.stable_lags()) + 0.5) % 1 - 0.5
    ax.plot(stable, np.full(len(stable), pair.detuning), "o", color="black", markersize=6)
    junction = f"{pair.junction.kind}, {pair.junction.g_max:.3g} nS{'' if pair.weak else ' (too strong)'}"
    ax.set_title(literal(f"{pair.pre} {'↔' if pair.mutual else '→'} {pair.post}: {junction}"), pad=22)
    ax.set(xlim=(-0.5, 0.5), xlabel="lag of post behind pre (cycles)", ylabel="change in frequency (Hz)")
    legend_above(ax)
    return ax


@styled
def interactions_figure(pairs: Sequence[Interaction]) -> Figure:
    """Draw a panel for each pair."""
    columns = min(len(pairs), 2)
    figure, axes = panels(math.ceil(len(pairs) / columns), columns, (4.8, 3.3))
    for pair, ax in zip(pairs, axes.flat, strict=False):
        plot_interaction(pair, ax)
    for ax in axes.flat[len(pairs) :]:
        ax.set_axis_off()
    return figure
