"""Figures of phase responses and interaction functions."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pnneuron.reports.style import BLUE, GREY, VERMILION, axes_or_new, colors, legend_above, literal, panels, styled

if TYPE_CHECKING:
    from pnneuron.studies.phase.pairs import Interaction
    from pnneuron.studies.phase.response import PhaseResponse


def _by_population(ax: Axes, response: "PhaseResponse", rows: np.ndarray) -> None:
    network = response.network
    thin: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.6} if len(network) > 12 else {}
    for name, color in colors(network.populations).items():
        ax.plot(response.phase, rows[network.members(name)].T, color=color, label=literal(name), **thin)
    ax.set_xlim(0, 1)


@styled
def plot_curves(response: "PhaseResponse", ax: Axes | None = None) -> Axes:
    """Draw each cell's curve."""
    ax = axes_or_new(ax, (5, 3))
    ax.axhline(0, color=GREY, linewidth=0.6)
    _by_population(ax, response, response.advance)
    ax.set(xlabel="phase (cycles)", ylabel="advance (ms/pC)")
    legend_above(ax)
    return ax


@styled
def curves_figure(response: "PhaseResponse") -> Figure:
    """Draw the curves above the potentials."""
    figure, axes = panels(2, 1, (5.5, 2.4), sharex=True)
    plot_curves(response, axes[0, 0]).set_xlabel("")
    _by_population(axes[1, 0], response, response.potential)
    axes[1, 0].set(xlabel=f"phase (cycles of {response.period:.4g} ms)", ylabel="potential (mV)")
    return figure


@styled
def influence_figure(response: "PhaseResponse") -> Figure:
    """Draw who sets the rhythm: each cell's influence, by its number and by when it fires."""
    figure, ((by_cell, by_phase),) = panels(1, 2, (3.8, 2.8), sharey=True)
    network, centred = response.network, (response.spike_phase + 0.5) % 1 - 0.5
    for name, color in colors(network.populations).items():
        own = network.members(name)
        by_cell.bar(own, response.influence[own], color=color, label=literal(name))
        by_phase.plot(centred[own], response.influence[own], "o", color=color)
    by_cell.set(xlabel="cell", ylabel="influence on the rhythm (share)")
    by_cell.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_phase.set_xlabel("phase of the cell's spike (cycles)")
    by_phase.xaxis.set_major_locator(MaxNLocator(5))
    legend_above(by_cell)
    return figure


@styled
def plot_interaction(pair: "Interaction", ax: Axes | None = None) -> Axes:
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
    junction = f"{pair.junction.kind}, {pair.junction.g_max:.3g} nS" + " (too strong)" * (not pair.weak)
    ax.set_title(literal(f"{pair.pre} {'↔' if pair.mutual else '→'} {pair.post}: {junction}"), pad=22)
    ax.set(xlim=(-0.5, 0.5), xlabel="lag of post behind pre (cycles)", ylabel="change in frequency (Hz)")
    legend_above(ax)
    return ax


@styled
def interactions_figure(pairs: Sequence["Interaction"]) -> Figure:
    """Draw a panel for each pair."""
    columns = min(len(pairs), 2)
    figure, axes = panels(math.ceil(len(pairs) / columns), columns, (4.8, 3.3))
    for pair, ax in zip(pairs, axes.flat, strict=False):
        plot_interaction(pair, ax)
    for ax in axes.flat[len(pairs) :]:
        ax.set_axis_off()
    return figure
