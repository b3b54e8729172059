"""The one style of all figures: Okabe and Ito's colour-blind-safe palette, and viridis for magnitudes."""

import functools
import io
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pnneuron.errors import InputError, check_known, check_type, unknown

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
SMALL_PT, _EMS_PER_LETTER = 7, 0.6
# The caller's axes, the number of the first panel that they replace, and the grid that they then lie in.
lent: ContextVar[tuple[list[Axes], int, list[np.ndarray]] | None] = ContextVar("lent", default=None)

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

    Within `embedding.draw_into`, the caller's axes stand in the places of some.
    """
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    if borrowed := lent.get():
        given, first, grids = borrowed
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


def is_narrow(ax: Axes) -> bool:
    """Tell whether a panel has too little room for words of the usual size, as one of three across a page has."""
    return room_above(ax) < _NARROW_INCHES


def room_above(ax: Axes) -> float:
    """Return the width in inches that is left above a panel beside its letter."""
    return _LEFT_BY_LAYOUT * inches(ax)[0] - _LETTER_INCHES


def inches_of(text: str, size: float) -> float:
    """Estimate the width of a text of `size` points."""
    return _EMS_PER_LETTER * max(map(len, text.split("\n"))) * size / 72


def wrapped(text: str, room: float, size: float = SMALL_PT) -> str:
    """Break a text into lines of about `room` inches."""
    return textwrap.fill(text, max(int(room / inches_of("m", size)), 12), break_long_words=False)


def checked_keywords(given: Mapping[str, Any], kinds: Iterable[type], also: Iterable[str] = ()) -> dict[str, Any]:
    """Return a caller's Matplotlib keywords, each of which some of the `kinds` of artist must take."""
    known = {name.removeprefix("set_") for kind in kinds for name in dir(kind) if name.startswith("set_")}
    spelled = {"color" if name == "c" else name: value for name, value in given.items()}
    check_known("argument or Matplotlib keyword", spelled, sorted(known.union(also)))
    return spelled


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (7, 3)) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure, which a notebook shows."""
    check_type("`ax`", ax, Axes | None, "Matplotlib's axes")
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def keywords(ours: Mapping[str, Any], theirs: Mapping[str, Any], artist: type = Line2D) -> dict[str, Any]:
    """Lay a caller's Matplotlib keywords over ours. Either may use short names such as ``lw``."""
    return normalize_kwargs(dict(ours), artist) | normalize_kwargs(checked_keywords(theirs, [artist], ours), artist)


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
    room, size = room_above(ax), mpl.rcParams["font.size"]
    style: dict[str, Any] = {}
    if is_narrow(ax):
        size, once = min(size, SMALL_PT), {wrapped(label, room): handle for label, handle in once.items()}
        style = {"fontsize": size, "handlelength": 1, "handletextpad": 0.4, "columnspacing": 0.8, "labelspacing": 0.2}
        style |= {"title": wrapped(title, room), "title_fontsize": size}
    # The handle with its gaps, in ems.
    widths = [inches_of(label, size) + (2 if style else 4.5) * size / 72 for label in once]
    columns = len(once) if sum(widths) <= room else max(int(room / max(widths)), 1)
    ax.legend(once.values(), once, loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, borderaxespad=0, **style)


def colors(names: Iterable[str]) -> dict[str, str]:
    """Give each name a colour, in order of first appearance."""
    return {name: PALETTE[i % len(PALETTE)] for i, name in enumerate(dict.fromkeys(names))}


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
