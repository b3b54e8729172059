"""A drawing of a network's cells and junctions."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from numpy.typing import ArrayLike

from pnneuron.arrays import as_floats
from pnneuron.errors import InputError, unknown
from pnneuron.model import Cell, Network
from pnneuron.model.network import as_network
from pnneuron.reports.style import GREY, axes_or_new, colors, inches, keywords, legend_above, literal, styled

_LAYOUTS = ("circle", "spring")
_MAX_NUMBERED, _MAX_ARROWS, _MAX_JUNCTIONS = 40, 500, 50_000
_POINTS, _FULL_INCHES = 13, 3.5


@styled
def plot_network(
    network: Cell | Network,
    *,
    layout: str | Mapping[int, ArrayLike] | ArrayLike = "circle",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the cells, coloured by population, and the junctions between them, and return the axes.

    An ohmic junction is grey. Any other has the colour of its pre cell and, up to 500 junctions, an arrow
    towards its post cell. A line's width follows the conductance. Up to 40 cells are numbered, and fewer in a
    small panel.

    Parameters
    ----------
    network : Cell or Network
    layout : {"circle", "spring"}, or each cell's (x, y)
        The circle keeps each population together, in the order of the cells' numbers.
    ax : Axes, optional
    **style
        Matplotlib's keywords for the cells' dots, such as ``s``, ``marker`` and ``alpha``.
    """
    network = as_network(network, "plot_network")
    if len(network.edges) > _MAX_JUNCTIONS:
        raise InputError(f"plot_network draws up to {_MAX_JUNCTIONS:,} junctions, not {len(network.edges):,}")
    places, palette, ax = _places(network, layout), colors(network.populations), axes_or_new(ax, (5, 5.2))
    if network.edges:
        _draw_junctions(ax, network, places, palette, inwards=isinstance(layout, str) and layout == "circle")
    scale = min(min(inches(ax)) / _FULL_INCHES, 1) ** 2
    numbered = len(network) <= _MAX_NUMBERED * np.sqrt(scale) / (1 if scale == 1 else 2)
    size = 170 if numbered else max(3, min(60, 3500 * scale / len(network)))
    for name, color in palette.items():
        ours = {"s": size, "marker": "o", "color": color, "linewidth": 0, "zorder": 3, "label": literal(name)}
        x, y = places[network.members(name)].T
        ax.scatter(x, y, **keywords(ours, style, PathCollection))
    if numbered:
        for cell, (x, y) in enumerate(places):
            ax.text(x, y, str(cell), color="white", fontsize=7, ha="center", va="center_baseline")
    ax.set_aspect("equal")
    ax.set_axis_off()
    legend_above(ax)
    return ax


def _places(network: Network, layout: str | Mapping[int, ArrayLike] | ArrayLike) -> np.ndarray:
    if isinstance(layout, str):
        if layout not in _LAYOUTS:
            raise unknown("layout", layout, _LAYOUTS)
        if layout == "circle":
            order = np.concatenate([network.members(name) for name in dict.fromkeys(network.populations)])
            angles = 2 * np.pi * np.argsort(order) / len(network)
            return np.column_stack([np.sin(angles), np.cos(angles)])
        graph = nx.empty_graph(len(network))
        graph.add_edges_from(network.edges)
        layout = nx.spring_layout(graph, seed=0)
    try:
        given = [layout[i] for i in range(len(network))] if isinstance(layout, Mapping) else layout
        places = as_floats("the layout", given, "µm")
    except (KeyError, TypeError, ValueError):
        places = np.empty(0)
    if places.shape != (len(network), 2) or not np.isfinite(places).all():
        raise InputError(f"the layout needs one (x, y) for each of the cells 0 to {len(network) - 1}")
    return places


def _draw_junctions(ax: Axes, network: Network, places: np.ndarray, palette: Mapping[str, str], inwards: bool) -> None:
    """Draw each junction as an arc, so that the two directions between a pair of cells stay apart."""
    pre, post = places[network.edge_array.T]
    chord = post - pre
    bend = (pre + post) / 2 + 0.08 * chord[:, ::-1] * (1, -1)
    if inwards:
        # Junctions between neighbours would hide along the rim.
        bend *= 0.85 - 0.25 * np.hypot(*chord.T)[:, None]
    t = np.linspace(0, 1, _POINTS)[:, None, None]
    arcs = ((1 - t) ** 2 * pre + 2 * t * (1 - t) * bend + t**2 * post).swapaxes(0, 1)
    directed = np.array([junction.kind != "ohmic" for junction in network.junctions])
    shades = np.where(directed, [palette[network.populations[cell]] for cell, _ in network.edges], GREY)
    g = np.array([junction.g_max for junction in network.junctions])
    faint = float(np.clip(12 / np.sqrt(len(arcs)), 0.05, 0.8))
    widths = (0.2 + 1.1 * faint) * g / (g.max() or 1)
    ax.add_collection(LineCollection(list(arcs), colors=shades.tolist(), linewidths=widths, alpha=faint))
    if directed.any() and len(arcs) <= _MAX_ARROWS:
        middle, step = arcs[directed, 9], arcs[directed, 10] - arcs[directed, 8]
        along = step / np.maximum(np.hypot(*step.T), 1e-12)[:, None]
        head: dict[str, Any] = {
            "units": "inches",
            "scale": 12,
            "width": 0.016,
            "headwidth": 4,
            "headlength": 5.2,
            "pivot": "mid",
        }
        ax.quiver(*middle.T, *along.T, color=shades[directed].tolist(), **head)
