"""The one style of all figures: Okabe and Ito's colour-blind-safe palette, and viridis for magnitudes."""

import functools
import io
import math
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PolyCollection
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator

from pnneuron.errors import InputError, check_count, check_known, check_type, unknown

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
BLUE, VERMILION, GREEN, ORANGE = PALETTE[:4]
GREY = "#707070"
COLORMAP = "viridis"

_SETTINGS: Any = {
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    # Text stays text, in TrueType, so that a drawing program can edit it.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "pnneuron",
}
# Without dates and versions, the same figure is the same file.
_METADATA: dict[str, dict[str, Any]] = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}

_LETTER_INCHES, _NARROW_INCHES, _LEFT_BY_LAYOUT = 0.2, 1.7, 0.85
_SMALL_PT, _EMS_PER_LETTER = 7, 0.6
_TITLES: Any = ("center", "left")
# The caller's axes, the number of the first panel that they replace, and the grid that they then lie in.
_lent: ContextVar[tuple[list[Axes], int, list[np.ndarray]] | None] = ContextVar("lent", default=None)

P = ParamSpec("P")
R = TypeVar("R")


def use_style() -> None:
    """Make pnneuron's colour-blind-safe style Matplotlib's default, for figures of your own beside ours."""
    mpl.rcParams.update(_SETTINGS)


def styled(draw: Callable[P, R]) -> Callable[P, R]:
    """Draw in the style, leaving the user's own Matplotlib settings alone."""

    @functools.wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # Not rc_context: a notebook's first figure turns interactive mode on, and undoing that hides all later ones.
        before: Any = {name: mpl.rcParams[name] for name in _SETTINGS}
        use_style()
        try:
            return draw(*args, **kwargs)
        finally:
            mpl.rcParams.update(before)

    return wrapper


def panels(rows: int, columns: int, size: tuple[float, float] = (3.4, 2.6), **shared: Any) -> tuple[Figure, np.ndarray]:
    """Return a figure that needs no display, and its 2-D array of panels of `size` inches each.

    Within `draw_into`, the caller's axes stand in the places of some.
    """
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    if lent := _lent.get():
        given, first, grids = lent
        if first + len(given) > axes.size:
            raise InputError(f"this figure has {axes.size} panels, counted from 0; give fewer axes, or a lower `panel`")
        axes.flat[first : first + len(given)] = given
        grids.append(axes)
    return figure, axes


def wrapped_panels(count: int, most_columns: int, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    """Return `count` `panels` in as many rows as they need. The rest of the last row is blank."""
    columns = min(count, most_columns)
    figure, axes = panels(math.ceil(count / columns), columns, size)
    for ax in axes.flat[count:]:
        ax.set_axis_off()
    return figure, axes


def draw_into(draw: Callable[[], Figure], ax: Axes | Iterable[Axes], panel: int, style: Mapping[str, Any]) -> Any:
    """Draw a figure's panels from number `panel` on into the caller's axes, and return the caller's figure."""
    given = list(np.ravel(np.array(ax, object)))
    for each in given or [None]:
        check_type("`ax`", each, Axes, "Matplotlib's axes, or a list of them")
    grids: list[np.ndarray] = []
    theirs = [artist for each in given for artist in each.get_children()]
    titles = [{side: each.get_title(side) for side in _TITLES} for each in given]
    token = _lent.set((given, check_count("`panel`", panel), grids))
    try:
        whole = draw()
    finally:
        _lent.reset(token)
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
        ax.set_title(_wrapped(": ".join(headings), _room_above(ax)), loc="right", fontsize=_SMALL_PT)
    for label, length in ((ax.xaxis.label, width), (ax.yaxis.label, height)):
        label.set_text(_wrapped(label.get_text(), 1.1 * length, float(label.get_fontsize())))
    if isinstance(ax.xaxis.get_major_locator(), FixedLocator):
        ticks = [tick.get_text() for tick in ax.get_xticklabels()]
        if sum(_inches_of(tick, _SMALL_PT) for tick in ticks) > _room_above(ax):
            for tick in ax.get_xticklabels():
                tick.set(rotation=45, ha="right", rotation_mode="anchor")
        ax.tick_params(axis="x", labelsize=_SMALL_PT)


def is_narrow(ax: Axes) -> bool:
    """Tell whether a panel has too little room for words of the usual size, as one of three across a page has."""
    return _room_above(ax) < _NARROW_INCHES


def _room_above(ax: Axes) -> float:
    return _LEFT_BY_LAYOUT * inches(ax)[0] - _LETTER_INCHES


def _inches_of(text: str, size: float) -> float:
    return _EMS_PER_LETTER * max(map(len, text.split("\n"))) * size / 72


def _wrapped(text: str, room: float, size: float = _SMALL_PT) -> str:
    return textwrap.fill(text, max(int(room / _inches_of("m", size)), 12), break_long_words=False)


def restyle(axes: Sequence[Axes], style: Mapping[str, Any], spared: Collection[Artist] = ()) -> None:
    """Set a caller's Matplotlib keywords on the data in some panels. Each line, bar or image takes those it knows."""
    if not style:
        return
    drawn = [artist for ax in axes for artist in _data_in(ax) if artist not in spared]
    check_known("argument or Matplotlib keyword", style, sorted({name for x in drawn for name in _settings(x)}))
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


def _settings(artist: object) -> list[str]:
    return [name.removeprefix("set_") for name in dir(artist) if name.startswith("set_")]


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (7, 3)) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure, which a notebook shows."""
    check_type("`ax`", ax, Axes | None, "Matplotlib's axes")
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def keywords(ours: Mapping[str, Any], theirs: Mapping[str, Any], artist: type = Line2D) -> dict[str, Any]:
    """Lay a caller's Matplotlib keywords over ours. Either may use short names such as ``lw``."""
    theirs = {"color" if name == "c" else name: value for name, value in theirs.items()}
    check_known("argument or Matplotlib keyword", theirs, [*_settings(artist), *ours])
    return normalize_kwargs(dict(ours), artist) | normalize_kwargs(dict(theirs), artist)


def inches(ax: Axes) -> tuple[float, float]:
    """Return the width and the height that a panel has before its figure is laid out."""
    box = ax.get_window_extent()
    return box.width / ax.figure.dpi, box.height / ax.figure.dpi


def on_screen(figure: Figure) -> Figure:
    """Hand a figure from `panels` to pyplot, so that a notebook or ``plt.show()`` shows it."""
    import matplotlib.pyplot as plt

    return plt.figure(FigureClass=lambda *_, **__: figure)  # type: ignore[arg-type]


def check_format(figure_format: str) -> None:
    """Refuse a format that `rendered` does not write."""
    if figure_format not in list(_METADATA):
        raise unknown("figure format", figure_format, _METADATA)


@styled
def rendered(figure: Figure, figure_format: str = "png") -> bytes:
    """Return a figure as a PNG, PDF or SVG file."""
    check_format(figure_format)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=figure_format, dpi=110, metadata=_METADATA[figure_format])
    return buffer.getvalue()


def legend_above(ax: Axes, entries: Mapping[str, Any] | None = None, title: str = "") -> None:
    """Put a legend above the axes, by default with each label once. It leaves the left corner free for a letter."""
    handles, labels = ax.get_legend_handles_labels()
    once = dict(list((entries or dict(zip(labels, handles, strict=True))).items())[:6])
    if not once:
        return
    room, size = _room_above(ax), mpl.rcParams["font.size"]
    style: dict[str, Any] = {}
    if is_narrow(ax):
        size, once = min(size, _SMALL_PT), {_wrapped(label, room): handle for label, handle in once.items()}
        style = {"fontsize": size, "handlelength": 1, "handletextpad": 0.4, "columnspacing": 0.8, "labelspacing": 0.2}
        style |= {"title": _wrapped(title, room), "title_fontsize": size}
    # The handle with its gaps, in ems.
    widths = [_inches_of(label, size) + (2 if style else 4.5) * size / 72 for label in once]
    columns = len(once) if sum(widths) <= room else max(int(room / max(widths)), 1)
    ax.legend(once.values(), once, loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, borderaxespad=0, **style)


def colors(names: Iterable[str]) -> dict[str, str]:
    """Give each name a colour, in order of first appearance."""
    return {name: PALETTE[i % len(PALETTE)] for i, name in enumerate(dict.fromkeys(names))}


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
