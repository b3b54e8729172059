"""Put the panels of a study's figure into a caller's axes, at their size and in the caller's style."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from pnneuron.errors import check_count, check_type
from pnneuron.reports.style import (
    SMALL_PT,
    checked_keywords,
    inches,
    inches_of,
    is_narrow,
    legend_above,
    lent,
    room_above,
    wrapped,
)

_TITLES: Any = ("center", "left")


def draw_into(draw: Callable[[], Figure], ax: Axes | Iterable[Axes], panel: int, style: Mapping[str, Any]) -> Any:
    """Draw a figure's panels from number `panel` on into the caller's axes, and return the caller's figure."""
    given = list(np.ravel(np.array(ax, object)))
    for each in given or [None]:
        check_type("`ax`", each, Axes, "Matplotlib's axes, or a list of them")
    grids: list[np.ndarray] = []
    theirs = [artist for each in given for artist in each.get_children()]
    titles = [{side: each.get_title(side) for side in _TITLES} for each in given]
    token = lent.set((given, check_count("`panel`", panel), grids))
    try:
        whole = draw()
    finally:
        lent.reset(token)
    # A panel may have left its labels to its neighbours, and its legend to the figure.
    for (row, column), each in np.ndenumerate(grids[0]):
        if each in given:
            each.set_xlabel(each.get_xlabel() or grids[0][-1, column].get_xlabel())
            each.set_ylabel(each.get_ylabel() or grids[0][row, 0].get_ylabel())
            if whole.legends:
                legend_above(each)
    for each, own in zip(given, titles, strict=True):
        _fit_words(each, own)
    restyle(given, style, theirs)
    return given[0].figure


def _fit_words(ax: Axes, titles: Mapping[Any, str]) -> None:
    """Make a panel's words fit if it is narrow. Our titles go above it with the legend; the caller's `titles` stay."""
    (width, height), legend = inches(ax), ax.get_legend()
    if not is_narrow(ax):
        return
    headings = []
    for side, title in titles.items():
        if ax.get_title(side) != title:
            headings.append(ax.get_title(side))
            ax.set_title(title, loc=side)
    if legend:
        labels = [text.get_text() for text in legend.get_texts()]
        heading = ": ".join(filter(None, [*headings, legend.get_title().get_text()]))
        legend_above(ax, dict(zip(labels, legend.legend_handles, strict=True)), heading)
    elif headings:
        ax.set_title(wrapped(": ".join(headings), room_above(ax)), loc="right", fontsize=SMALL_PT)
    for label, length in ((ax.xaxis.label, width), (ax.yaxis.label, height)):
        label.set_text(wrapped(label.get_text(), 1.1 * length, float(label.get_fontsize())))
    if isinstance(ax.xaxis.get_major_locator(), FixedLocator):
        ticks = [tick.get_text() for tick in ax.get_xticklabels()]
        if sum(inches_of(tick, SMALL_PT) for tick in ticks) > room_above(ax):
            for tick in ax.get_xticklabels():
                tick.set(rotation=45, ha="right", rotation_mode="anchor")
        ax.tick_params(axis="x", labelsize=SMALL_PT)


def restyle(axes: Sequence[Axes], style: Mapping[str, Any], spared: Collection[Artist] = ()) -> None:
    """Set a caller's Matplotlib keywords on the data in some panels. Each line, bar or image takes those it knows."""
    if not style:
        return
    drawn = [artist for ax in axes for artist in _data_in(ax) if artist not in spared]
    style = checked_keywords(style, set(map(type, drawn)))
    # A legend holds copies of what it names.
    labels = {artist.get_label() for artist in drawn}
    for legend in filter(None, [*(ax.get_legend() for ax in axes), *axes[0].figure.legends]):
        pairs = zip(legend.legend_handles, legend.get_texts(), strict=True)
        drawn += [handle for handle, text in pairs if handle and text.get_text() in labels]
    for artist in drawn:
        artist.set(**{name: value for name, value in style.items() if hasattr(artist, f"set_{name}")})
    if "label" in style:
        for ax in axes:
            legend_above(ax)


def _data_in(ax: Axes) -> list[Artist]:
    """Return a panel's lines, dots, bars and images. Guides that span it, bands and a colour bar's parts are none."""
    if ax.get_label() == "<colorbar>":
        return []
    lines = [line for line in ax.lines if line.get_transform() == ax.transData]
    bars = [bar for container in ax.containers if isinstance(container, BarContainer) for bar in container]
    return [*lines, *bars, *ax.images, *(x for x in ax.collections if not isinstance(x, PolyCollection))]
