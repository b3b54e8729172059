"""The one style of all figures: Okabe and Ito's colour-blind-safe palette, and viridis for magnitudes."""

import functools
import io
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pnneuron.errors import unknown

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
    """Return a figure that needs no display, and its 2-D array of panels of `size` inches each."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (7, 3)) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure, which a notebook shows."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def on_screen(figure: Figure) -> Figure:
    """Hand a figure from `panels` to pyplot, so that a notebook or ``plt.show()`` shows it."""
    import matplotlib.pyplot as plt

    return plt.figure(FigureClass=lambda *_, **__: figure)  # type: ignore[arg-type]


def check_format(figure_format: str) -> None:
    """Refuse a format that `rendered` does not write."""
    if figure_format not in _METADATA:
        raise unknown("figure format", figure_format, _METADATA)


@styled
def rendered(figure: Figure, figure_format: str = "png") -> bytes:
    """Return a figure as a PNG, PDF or SVG file."""
    check_format(figure_format)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=figure_format, dpi=110, metadata=_METADATA[figure_format])
    return buffer.getvalue()


def legend_above(ax: Axes) -> None:
    """Put a legend in one row above the axes, with each label once."""
    handles, labels = ax.get_legend_handles_labels()
    once = dict(list(dict(zip(labels, handles, strict=True)).items())[:6])
    if once:
        ax.legend(once.values(), once, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(once), borderaxespad=0)


def colors(names: Iterable[str]) -> dict[str, str]:
    """Give each name a colour, in order of first appearance."""
    return {name: PALETTE[i % len(PALETTE)] for i, name in enumerate(dict.fromkeys(names))}


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
