"""`phase_response` and what it returns: the curves, the interaction of two cells, and their figures."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pnneuron.dynamics.orbit import Orbit, accumulating_cv, find_orbit, remeshed
from pnneuron.engines import Solver
from pnneuron.errors import InputError, ModelWarning, check_number, collected_warnings, warn
from pnneuron.model import Cell, Junction, Network, Site
from pnneuron.model.network import as_network
from pnneuron.model.stimuli import Noise
from pnneuron.reports.embedding import restyle
from pnneuron.reports.results import StudyLike, StudyResult, Summary
from pnneuron.reports.style import (
    BLUE,
    GREY,
    VERMILION,
    axes_or_new,
    colors,
    is_narrow,
    legend_above,
    literal,
    panels,
    styled,
    wrapped_panels,
)

# Up to this strength the locking range is within about 5% of that of simulated pairs: checks/phase_response.py.
WEAK = 0.025
_MAX_LAGS = 1024
_LABELS = ("pre", "post", "junction", "g_max_ns", "pre_site", "post_site")
COLUMNS = (*_LABELS, "lag", "pre_shift_hz", "post_shift_hz", "pull_hz")
# In cycles: the most by which noise may move the rhythm in one cycle, and the cells against each other.
_WEAK_NOISE, _HELD = 0.03, 0.05


class _CallableSummary(Summary):
    def __call__(self) -> Summary:
        return dict(self)


class _MethodOrAttribute:
    """Lets a summary be read as every study's is, and also be called, as release 0.2.0 had that of an `Interaction`."""

    def __init__(self, method: Callable[[Any], Summary]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self._method if instance is None else _CallableSummary(self._method(instance))


@dataclass(frozen=True, repr=False, eq=False)
class Interaction(StudyLike):
    """What a junction does to two cells, if it is weak. Made by `PhaseResponse.interaction`.

    Like a `StudyResult` it has a ``summary`` and ``tables``, and can `plot` and `save`.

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

    @_MethodOrAttribute
    def summary(self) -> Summary:
        """Return the pair and its predictions, as ``summary.json`` lists them. The parentheses may be left out."""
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

    def _study(self) -> StudyResult:
        summary = self.summary | {"warnings": [] if self.weak else [self._too_strong()]}
        figures = {"interaction": partial(interactions_figure, [self])}
        return StudyResult(summary, {"interaction": self.table()}, figures)

    def _too_strong(self) -> str:
        kind, g_max = self.junction.kind, self.junction.g_max
        return (
            f"the {kind} junction of {g_max:.3g} nS from {self.pre} to {self.post} is too strong for the theory of "
            f"weak coupling, which holds here up to about {g_max * WEAK / self.strength:.2g} nS; take its lags and "
            "locking range as rough, and simulate the pair. Phase response curves are unaffected"
        )

    @styled
    def plot(self, ax: Axes | str | None = None, **style: Any) -> Any:  # type: ignore[override]
        """Draw the interaction functions and the stable lags, and return the axes.

        `style` takes Matplotlib's keywords. Given the name of one of the `figures`, do as `StudyResult.plot` does.
        """
        if isinstance(ax, str):
            return super().plot(ax, **style)
        ax = axes_or_new(ax, (5, 3.4))
        theirs = ax.get_children()
        order = np.roll(np.arange(len(self.lag)), len(self.lag) // 2)
        lag = (self.lag[order] + 0.5) % 1 - 0.5
        ax.plot(lag, self.pre_shift[order], color=BLUE, linewidth=0.9, label="pre")
        ax.plot(lag, self.post_shift[order], color=VERMILION, linewidth=0.9, label="post")
        ax.plot(lag, self.pull[order], color="black", label="post − pre")
        ax.axhline(self.detuning, color=GREY, linewidth=0.8, linestyle="--", label="detuning")
        stable = (np.array(self.stable_lags()) + 0.5) % 1 - 0.5
        ax.plot(stable, np.full(len(stable), self.detuning), "o", color="black", markersize=6)
        junction = f"{self.junction.kind}, {self.junction.g_max:.3g} nS{'' if self.weak else ' (too strong)'}"
        if not is_narrow(ax):
            ax.set_title(literal(f"{self.pre} {'↔' if self.mutual else '→'} {self.post}: {junction}"), pad=34)
        ax.set(xlim=(-0.5, 0.5), xlabel="lag of post behind pre (cycles)", ylabel="change in frequency (Hz)")
        legend_above(ax)
        restyle([ax], style, theirs)
        return ax

    def _label(self) -> dict[str, Any]:
        junction = self.junction
        sites = _spelled(junction.pre), _spelled(junction.post)
        return dict(zip(_LABELS, (self.pre, self.post, junction.kind, junction.g_max, *sites), strict=True))

    def __repr__(self) -> str:
        low, high = self.locking_range
        lags = ", ".join(f"{lag:.3f}" for lag in self.stable_lags()) or "none"
        return f"<Interaction of {self.pre} and {self.post}: locks from {low:.3g} to {high:.3g} Hz; stable lags {lags}>"


def _spelled(site: Site) -> str:
    return f"{site.section}:{site.position:g}"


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
    return shifts, float(pushes.max())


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
        warn("coupling", found._too_strong())
    return found


@styled
def interactions_figure(pairs: Sequence[Interaction]) -> Figure:
    """Draw a panel for each pair."""
    figure, axes = wrapped_panels(len(pairs), 2, (4.8, 3.3))
    for pair, ax in zip(pairs, axes.flat, strict=False):
        pair.plot(ax)
    return figure


class PhaseResponse(StudyLike):
    """The phase response curves of a cell or a locked network. Made by `phase_response`.

    Like a `StudyResult` it has a ``summary`` and ``tables``, and can `save`.

    Attributes
    ----------
    network : Network
    site : Site or None
        Where the charge enters; None for the middle of each cell's first section.
    phase : array
        Evenly spaced from 0 up to 1, and common to all cells. 0 is the spike of the first cell that fires.
    advance : array
        A row per cell: by how much a brief charge at each phase brings all later spikes forward, ms/pC.
    potential : array
        A row per cell, where its spikes are read, mV.
    period, frequency : float
        ms and Hz. For a cell that fires in bursts, those of the bursts.
    spike_phase : array
        When each cell fires; NaN for a cell without gates.
    influence : array
        The share of a small shift in time of each cell alone that the whole rhythm keeps. They sum to 1.
    multiplier : float
        The share of the slowest disturbance that is left after a cycle. The advance is what remains once it is gone.
    error : float
        How much halving the time steps changed the curves, as a share of their peak.
    warnings : tuple of ModelWarning
    """

    def __init__(self, network: Network, site: Site | None, solver: Solver, orbit: Orbit) -> None:
        self.network, self.site, self._solver, self._orbit = network, site, solver, orbit
        self.period, self.frequency = orbit.period, 1000 / orbit.period
        self.multiplier, self.error, self.influence = orbit.multiplier, orbit.error, orbit.influence()
        self.warnings: tuple[ModelWarning, ...] = ()
        firing = orbit.steady.firing
        times = np.array([_spike_time(network, orbit, i) for i in firing])
        self.spike_phase = np.full(len(network), np.nan)
        self.spike_phase[firing] = (times - times[0]).round(6) % 1
        self.phase = np.arange(orbit.points) / orbit.points
        self.advance = orbit.at(orbit.adjoint[:, orbit.nodes(site)], times[0] + self.phase).T
        self.potential = orbit.at(orbit.potentials, times[0] + self.phase).T

    @property
    def mean(self) -> np.ndarray:
        """Each curve's mean, ms/pC, which is the relative change in frequency per nA of steady current there."""
        return self.advance.mean(axis=1)

    def table(self) -> pd.DataFrame:
        """Return ``prc.csv``: the columns ``cell``, ``phase`` and ``advance_ms_per_pc``."""
        cell, phase = np.meshgrid(np.arange(len(self.network)), self.phase, indexing="ij")
        return pd.DataFrame({"cell": cell.ravel(), "phase": phase.ravel(), "advance_ms_per_pc": self.advance.ravel()})

    def cells(self) -> pd.DataFrame:
        """Return ``cells.csv``: each cell's spike phase and influence, and the mean, peak and trough of its curve."""
        network = self.network
        columns: dict[str, Any] = {"cell": range(len(network))} | ({"name": network.names} if network.names else {})
        columns |= {"population": network.populations, "spike_phase": self.spike_phase, "influence": self.influence}
        columns["mean_ms_per_pc"] = self.mean
        for name, at in (("peak", self.advance.argmax(axis=1)), ("trough", self.advance.argmin(axis=1))):
            columns |= {f"{name}_ms_per_pc": self.advance[range(len(network)), at], f"{name}_phase": self.phase[at]}
        return pd.DataFrame(columns)

    def _study(self) -> StudyResult:
        network, cells = self.network, self.cells()
        summary = {
            "cells": len(network),
            "junctions": len(network.edges),
            "site": _spelled(self.site) if self.site else None,
            "frequency_hz": self.frequency,
            "peak_ms_per_pc": float(self.advance.max()),
            "trough_ms_per_pc": float(self.advance.min()),
            "mean_ms_per_pc": float(self.mean.sum()),
            "leading_cell": int(self.influence.argmax()),
            "influence": cells.groupby("population", sort=False)["influence"].sum().to_dict(),
            "multiplier": self.multiplier,
            "error": self.error,
            "warnings": [str(warning) for warning in self.warnings],
        }
        figures = {"prc": partial(curves_figure, self)}
        if len(network) > 1:
            figures["influence"] = partial(influence_figure, self)
        return StudyResult(summary, {"prc": self.table(), "cells": cells}, figures)

    @styled
    def plot(self, ax: Axes | str | None = None, **style: Any) -> Any:  # type: ignore[override]
        """Draw the curves, coloured by population, and return the axes.

        `style` takes Matplotlib's keywords. Given the name of one of the `figures`, do as `StudyResult.plot` does.
        """
        if isinstance(ax, str):
            return super().plot(ax, **style)
        ax = axes_or_new(ax, (5, 3))
        theirs = ax.get_children()
        ax.axhline(0, color=GREY, linewidth=0.6)
        _by_population(ax, self, self.advance)
        ax.set(xlabel="phase (cycles)", ylabel="advance (ms/pC)")
        legend_above(ax)
        restyle([ax], style, theirs)
        return ax

    def interaction(
        self, junction: Junction, other: "PhaseResponse | None" = None, *, mutual: bool = False
    ) -> Interaction:
        """Predict what a weak junction from this cell to another does: its stable lags and its locking range.

        Parameters
        ----------
        junction : Junction
            Of any kind, between any sites.
        other : PhaseResponse, optional
            That of the post cell; by default a twin of this one.
        mutual : bool
            Add a second such junction, the other way.

        Warns
        -----
        ModelWarning
            If the junction is too strong for the theory.
        """
        other = self if other is None else other
        if not isinstance(junction, Junction) or not isinstance(other, PhaseResponse):
            raise InputError("interaction takes a Junction and, for a post cell unlike this one, its phase_response")
        if len(self.network) > 1 or len(other.network) > 1:
            raise InputError("an interaction is between two single cells; for those of a network, use isolated(cell)")
        if self.network.temperature != other.network.temperature:
            temperatures = " and ".join(f"{side.network.temperature:g}" for side in (self, other))
            raise InputError(f"the two cells are at {temperatures} °C; a pair has one temperature")
        both = [junction.pre, junction.post]
        if other is self:
            pre = post = self._side(both)
        else:
            pre, post = self._side(both if mutual else both[:1]), other._side(both if mutual else both[1:])
        return interact(pre, post, junction, bool(mutual))

    def isolated(self, cell: int | str) -> "PhaseResponse":
        """Return the phase response of one cell, by its number, its name or a population of one, without junctions."""
        network = self._orbit.steady.network.replace(spike_time=self.network.spike_time)
        return phase_response(network.subset(self.network.select_one(cell), junctions=False), self.site, self._solver)

    def accumulating_cv(self, noise: Noise | Iterable[Noise] | None = None) -> float:
        """Predict the accumulating CV, as `precision` measures it, that weak noise will cause.

        Parameters
        ----------
        noise : CurrentNoise, ChannelNoise or several, optional
            By default the noise among the network's stimuli.
        """
        if noise is None:
            sources = [stimulus for stimulus in self.network.stimuli if isinstance(stimulus, Noise)]
        else:
            sources = list(noise) if isinstance(noise, Iterable) else [noise]
        if not sources or not all(isinstance(source, Noise) for source in sources):
            raise InputError("accumulating_cv needs a CurrentNoise or a ChannelNoise, here or among the stimuli")
        targets = self._orbit.system.network.replace(stimuli=sources).targets
        cv = accumulating_cv(self._meshed({noisy.site for noisy in targets.noisy}), targets)
        if cv > _WEAK_NOISE:
            warn(
                "noise",
                f"an accumulating CV of {cv:.2g} is too large for the theory of weak noise, which holds up to about "
                f"{_WEAK_NOISE}; check the noise's units (nA, pS), or measure it on a noisy run",
            )
        elif len(self.network) > 1 and self._lag_sd(cv) > _HELD:
            warn(
                "noise",
                "the junctions are probably too weak to hold the cells together in this noise, and the predicted "
                "accumulating CV is that of a network that stays locked; measure it on a noisy run",
            )
        return cv

    def _lag_sd(self, cv: float) -> float:
        """Estimate how far the cells stray from each other: one cell's noise, gathered by the slowest mode."""
        single = cv / min(1.0, float(np.linalg.norm(self.influence)))
        return single / max(1 - self.multiplier**2, 1e-12) ** 0.5

    def _meshed(self, sites: Iterable[Site]) -> Orbit:
        return remeshed(self._orbit, self._solver, {*sites, *_sites(self.network, self.site)})

    def _side(self, sites: list[Site]) -> Side:
        for site in sites:
            self.network.cells[0].index(site)
        orbit = self._meshed(sites)
        return Side(orbit, _spike_time(self.network, orbit, 0))

    def __repr__(self) -> str:
        return (
            f"<PhaseResponse of {len(self.network)} cell(s) at {self.frequency:.1f} Hz: "
            f"from {self.advance.min():.3g} to {self.advance.max():.3g} ms/pC>"
        )


def phase_response(
    model: Cell | Network,
    site: Site | None = None,
    engine: str | Solver = "fast",
    *,
    temperature: float | None = None,
    threshold: float | None = None,
    segment_length: float | None = None,
    progress: bool = False,
) -> PhaseResponse:
    """Find by how much a brief, small charge advances the rhythm, for each phase and each cell.

    The engine runs the model until it has settled. The curves are the adjoint of its equations around that cycle.

    Parameters
    ----------
    model : Cell or Network
        Its clamps and schedules must be constant. Its noise is kept for `PhaseResponse.accumulating_cv`.
    site : Site, optional
        Where the charge enters each cell; by default the middle of its first section.
    engine : {"fast", "neuron"}
    temperature : float, optional
        °C; by default the network's, or 27 for a cell.
    threshold : float, optional
        The potential whose upward crossing is phase 0, mV. By default phase 0 is the spike as the network defines
        it (-10 mV for a cell), or the middle of the swing if the potential never crosses that threshold.
    segment_length : float, optional
        The longest compartment, µm; by default the fast engine's own mesh.
    progress : bool
        Show progress on standard error.

    Raises
    ------
    InputError
        If a cell does not fire, the network does not lock, a stimulus changes with time, or a section has an NMODL
        mechanism.
    """
    if not isinstance(site, Site | None):
        raise InputError(f"site must be a Site, such as Site('axon', 1), not {site!r}")
    network = as_network(model, "phase_response")
    if temperature is not None:
        network = network.replace(temperature=temperature)
    if threshold is not None:
        network = network.replace(threshold=check_number("threshold", threshold), spike_time="crossing")
    for cell in network.distinct_cells[0]:
        cell.index(site or cell.spike_site)
    solver = Solver.of(engine).changed(segment_length, None, None)
    with collected_warnings("all") as found:
        orbit = find_orbit(network, solver, _sites(network, site), progress)
    first = orbit.potentials[:, orbit.steady.firing[0]]
    if threshold is not None and not first.min() < threshold < first.max():
        swing = f"{first.min():.1f} and {first.max():.1f} mV"
        raise InputError(f"the potential swings between {swing} and never crosses the threshold of {threshold:g} mV")
    response = PhaseResponse(network, site, solver, orbit)
    response.warnings = tuple(found)
    return response


def _sites(network: Network, site: Site | None) -> set[Site]:
    return {site or Site(cell.sections[0].name) for cell in network.distinct_cells[0]}


def _spike_time(network: Network, orbit: Orbit, cell: int) -> float:
    v, level = orbit.potentials[:, cell], network.thresholds[cell]
    if network.spike_time == "peak":
        return orbit.spike_time(cell, None)
    return orbit.spike_time(cell, level if v.min() < level < v.max() else (v.min() + v.max()) / 2)


def _by_population(ax: Axes, response: PhaseResponse, rows: np.ndarray) -> None:
    network = response.network
    thin: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.6} if len(network) > 12 else {}
    for name, color in colors(network.populations).items():
        ax.plot(response.phase, rows[network.members(name)].T, color=color, label=literal(name), **thin)
    ax.set_xlim(0, 1)


@styled
def curves_figure(response: PhaseResponse) -> Figure:
    """Draw the curves above the potentials."""
    figure, axes = panels(2, 1, (5.5, 2.4), sharex=True)
    response.plot(axes[0, 0]).set_xlabel("")
    _by_population(axes[1, 0], response, response.potential)
    axes[1, 0].set(xlabel=f"phase (cycles of {response.period:.4g} ms)", ylabel="potential (mV)")
    return figure


@styled
def influence_figure(response: PhaseResponse) -> Figure:
    """Draw who sets the rhythm: each cell's influence, by its number and by when it fires."""
    figure, ((by_cell, by_phase),) = panels(1, 2, (3.8, 2.8), sharey=True)
    network, centred = response.network, (response.spike_phase + 0.5) % 1 - 0.5
    for name, color in colors(network.populations).items():
        members = network.members(name)
        by_cell.bar(members, response.influence[members], color=color, label=literal(name))
        by_phase.plot(centred[members], response.influence[members], "o", color=color)
    by_cell.set(xlabel="cell", ylabel="influence on the rhythm (share)")
    by_cell.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_phase.set_xlabel("phase of the cell's spike (cycles)")
    by_phase.xaxis.set_major_locator(MaxNLocator(5))
    legend_above(by_cell)
    return figure
