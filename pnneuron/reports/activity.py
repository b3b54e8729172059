"""Rasters, traces and frequencies of one run."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from pnneuron.analysis.rhythm import Rhythm
from pnneuron.analysis.trains import Window, as_trains, checked_window, own_populations
from pnneuron.errors import InputError, check_count, check_type
from pnneuron.io.recordings import Recording
from pnneuron.model import Probe, Result
from pnneuron.model.fields import Cells, cell_words
from pnneuron.reports.style import PALETTE, axes_or_new, colors, inches, keywords, legend_above, literal, panels, styled

_WINDOW_MS = 20
# From one spike of a raster to the next.
_LEAST_GAP_PT, _USUAL_GAP_PT = 2.0, 5.0
_INCHES_PER_LETTER = 0.07
_AXES = {
    "mV": "potential (mV)",
    "nA": "current into the cell (nA)",
    "mA/cm²": "outward current (mA/cm²)",
    "": "gate or state",
}


@styled
def plot_raster(
    result: Result | Rhythm | Sequence[ArrayLike],
    *,
    window: tuple[float, float] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw each cell's spikes, coloured by population, and return the axes.

    Parameters
    ----------
    result : Result, Rhythm or sequence of arrays
        Or each cell's spike times in ms.
    window : (float, float), optional
        The times to show, ms. By default all or, if the spikes would run together, as many at the end as stay apart.
    ax : Axes, optional
    **style
        Matplotlib's keywords for the marks, such as ``color``, ``lw`` and ``alpha``.
    """
    trains, groups = _trains(result)
    start, end = _window(window, _span(result, trains))
    ax, times = axes_or_new(ax), np.concatenate(trains)
    intervals = [np.median(np.diff(train)) for train in trains if len(train) > 2]
    points = 72 * inches(ax)[0] * (np.median(intervals) if intervals else np.inf)
    if window is None and points / (end - start) < _LEAST_GAP_PT:
        end = times.max()
        start = max(end - points / _USUAL_GAP_PT, start)
    width = float(np.clip(points / (end - start) / 3, 0.3, 1))
    cells = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    for group, color in colors(groups).items():
        shown = (times >= start) & (times <= end) & (np.array(groups) == group)[cells]
        marks = keywords({"color": color, "lw": width, "label": literal(group)}, style, LineCollection)
        ax.vlines(times[shown], cells[shown] - 0.45, cells[shown] + 0.45, **marks)
    ax.set(xlabel="time (ms)", ylabel="cell", xlim=(start, end), ylim=(-0.6, len(trains) - 0.4))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    legend_above(ax)
    return ax


def _trains(source: Any) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """Return each cell's spike times, and the group whose colour it gets."""
    trains = as_trains(source)
    numbered = tuple(f"cell {i}" if len(trains) <= len(PALETTE) else "cells" for i in range(len(trains)))
    return trains, own_populations(source) or numbered


@styled
def plot_traces(
    result: Result | Recording,
    cells: Cells | Iterable[Probe] | None = None,
    *,
    probes: Iterable[Probe] | None = None,
    window: tuple[float, float] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Overlay recorded potentials, coloured by population, and the signals of probes. Return the axes.

    Signals of different units get a panel each, stacked in the place of the axes, which become the top one.

    Parameters
    ----------
    result : Result or Recording
    cells : int, str or a sequence of them, optional
        As in `Network.select`. Of a population, those that were recorded.
    probes : iterable of Probe, optional
        With neither `cells` nor `probes`, everything that was recorded is drawn.
    window : (float, float), optional
        The times to show, ms.
    ax : Axes, optional
    **style
        Matplotlib's keywords for the lines.
    """
    if isinstance(result, Recording):
        if cells is not None or probes is not None:
            raise InputError("a Recording is one trace, so it takes no `cells` or `probes`")
        return _plot_recording(result, window, ax, style)
    check_type("`result`", result, Result, "a Result or a Recording")
    check_type("`probes`", probes, Iterable | None, "a list of Probe")
    if not result.recorded and not result.probes:
        raise InputError("this result has no traces; pass record=True or probes=[...] to simulate")
    lines: dict[str, list[tuple[np.ndarray, str, str | None]]] = defaultdict(list)
    populations, palette = result.network.populations, colors(result.network.populations)
    if cells is None and probes is None:
        cells, probes = result.recorded, result.probes
    for item in [*_traced(result, cells), *(() if probes is None else probes)]:
        if isinstance(item, Probe):
            signal, unit = result.signal(item), item.unit_in(result.network)
            # A variable of a user's mechanism is named by its unit alone, since its sign is theirs.
            label = _AXES.get(unit, unit) if unit == item.unit else unit or "no unit"
            lines[literal(label)].append((signal, item.label, None))
        else:
            lines[_AXES["mV"]].append((result.trace(item), populations[item], palette[populations[item]]))
    start, end = _window(window, (0, result.duration))
    ax = axes_or_new(ax, (7, 1 + 2 * max(len(lines), 1)))
    shown = (result.time >= start) & (result.time <= end)
    for panel, (label, drawn) in zip(_stacked(ax, len(lines)), lines.items() or [(_AXES["mV"], [])], strict=True):
        taken = {color for _, _, color in drawn}
        free = itertools.cycle([color for color in (*PALETTE, "black") if color not in taken])
        for values, name, color in drawn:
            line = keywords({"color": color or next(free), "lw": 0.9, "label": literal(name)}, style)
            panel.plot(result.time[shown], values[shown], **line)
        # In a low panel only the unit fits, and the legend says what it is of.
        fits = len(label) * _INCHES_PER_LETTER < inches(panel)[1]
        panel.set(
            ylabel=label if fits else label.rpartition("(")[2].removesuffix(")").removesuffix(" or state"),
            xlim=(start, end),
        )
        legend_above(panel)
    panel.set_xlabel("time (ms)")
    return ax


def _plot_recording(recording: Recording, window: Any, ax: Axes | None, style: Mapping[str, Any]) -> Axes:
    time = recording.time
    start, end = _window(window, (time[0], time[-1]))
    ax, shown = axes_or_new(ax), (time >= start) & (time <= end)
    ax.plot(
        time[shown], recording.voltage[shown], **keywords({"color": "black", "lw": 0.9, "label": "recording"}, style)
    )
    ax.set(xlabel="time (ms)", ylabel=_AXES["mV"] if recording.calibrated else "signal (no scale)", xlim=(start, end))
    legend_above(ax)
    return ax


def _window(window: Any, whole: Window) -> Window:
    """Return the times to show. Those of `whole` stand for an end that is None, and the others may lie beyond it."""
    start, end = checked_window(window)
    return checked_window((whole[0] if np.isinf(start) else start, whole[1] if np.isinf(end) else end))


def _span(source: Any, trains: Sequence[np.ndarray]) -> Window:
    """Return the time of a run or of a rhythm, or that up to the last of some spikes."""
    if isinstance(source, Rhythm):
        return source.window
    return 0, source.duration if isinstance(source, Result) else np.concatenate(trains).max(initial=1)


def _traced(result: Result, cells: Cells | Iterable[Probe] | None) -> Iterator[int | Probe]:
    """Yield the cells to draw, and the probes that stand among them."""
    if cells is None:
        return
    for item in cells if isinstance(cells, Iterable) and not isinstance(cells, str) else [cells]:
        if isinstance(item, Probe):
            yield item
        else:
            chosen = result.network.select(item)
            yield from [i for i in chosen if i in result.recorded] or chosen


def _stacked(ax: Axes, count: int) -> list[Axes]:
    """Split the place of `ax` into `count` panels over one time axis, with `ax` on top."""
    if count <= 1:
        return [ax]
    place = ax.get_subplotspec()
    if place is None:
        raise InputError("signals of several units need a subplot to divide; pass probes of one unit to these axes")
    grid = place.subgridspec(count, 1)
    ax.set_subplotspec(grid[0])
    stack = [ax, *(ax.figure.add_subplot(grid[i], sharex=ax) for i in range(1, count))]
    for panel in stack[:-1]:
        panel.tick_params(labelbottom=False)
    return stack


@styled
def plot_frequency(
    result: Result | Rhythm | Sequence[ArrayLike],
    cells: Cells | None = None,
    *,
    window: tuple[float, float] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw each cell's instantaneous frequency, 1/ISI at the middle of each interval, and return the axes.

    Parameters
    ----------
    result : Result, Rhythm or sequence of arrays
        Or each cell's spike times in ms, such as the `cycle_onsets` of a recording.
    cells : int, str or a sequence of them, optional
        As in `Network.select`; by default all.
    window : (float, float), optional
        The times to show, ms.
    ax : Axes, optional
    **style
        Matplotlib's keywords for the lines.
    """
    trains, groups = _trains(result)
    if window is not None or isinstance(result, Result):
        window = _window(window, _span(result, trains))
    if isinstance(result, Result):
        chosen = result.network.select(cells)
    else:
        words = range(len(trains)) if cells is None else cell_words(cells)
        chosen = tuple(check_count("a cell", i, at_most=len(trains) - 1) for i in words)
    ax = axes_or_new(ax)
    frequency_lines(ax, [trains[i] for i in chosen], [groups[i] for i in chosen], colors(groups), window, **style)
    return ax


def frequency_lines(
    ax: Axes,
    trains: Sequence[np.ndarray],
    groups: Sequence[str],
    palette: Mapping[str, str],
    window: tuple[float, float] | None = None,
    **style: Any,
) -> None:
    """Draw a line of 1/ISI for each train, in the colour of its group."""
    start, end = window or (-np.inf, np.inf)
    for train, group in zip(trains, groups, strict=True):
        time, rate = (train[1:] + train[:-1]) / 2, 1000 / np.diff(train)
        # Only what is in the window sets the scale.
        shown = (train[1:] >= start) & (train[:-1] <= end)
        ours = {"marker": ".", "color": palette[group], "lw": 0.7, "ms": 2.5, "label": literal(group)}
        ax.plot(time[shown], rate[shown], **keywords(ours, style))
    ax.set(xlabel="time (ms)", ylabel="frequency (Hz)")
    if window:
        ax.set_xlim(window)
    legend_above(ax)


def run_figures(result: Result) -> dict[str, Callable[[], Figure]]:
    """Return what draws the raster and the traces, at both ends of the run, and the frequency throughout."""
    return {
        "raster": partial(_both_ends, plot_raster, result),
        "traces": partial(_both_ends, plot_traces, result),
        "frequency": partial(_throughout, result),
    }


@styled
def _throughout(result: Result) -> Figure:
    figure, axes = panels(1, 1, (8, 3.2))
    plot_frequency(result, result.recorded, ax=axes[0, 0])
    return figure


@styled
def _both_ends(plot: Callable[..., Axes], result: Result) -> Figure:
    width = min(_WINDOW_MS, result.duration / 2)
    figure, axes = panels(1, 2, (5, 3.4), sharey=True)
    for ax, window in zip(axes[0], ((0, width), (result.duration - width, result.duration)), strict=True):
        plot(result, window=window, ax=ax)
    return figure
