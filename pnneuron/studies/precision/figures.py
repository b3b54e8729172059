"""The figures of a measured clock, a simulated one, and a sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from pnneuron.analysis.precision import Precision
from pnneuron.reports.style import BLUE, GREEN, GREY, VERMILION, colors, literal, panels, styled
from pnneuron.studies.assays.fish import EOD_CV

_POINTS = 400
_STAGES = {
    "isolated_pacemaker_cv": "lone pacemaker",
    "pacemaker_cv": "pacemakers",
    "relay_cv": "relays",
    "output_cv": "output",
}
_AXES = {
    **{"np": "pacemakers", "nr": "relays", "cells": "cells", "coupling": "junction conductance (×)"},
    **{"npp": "junctions from a pacemaker to pacemakers", "npr": "junctions from a pacemaker to relays"},
    **{"heterogeneity": "heterogeneity", "channel_noise": "single channel (pS)", "current_noise": "current noise (nA)"},
}


def mark_fish(ax: Axes) -> None:
    """Draw the fish's CV as a line."""
    ax.axhline(EOD_CV, color=GREY, linestyle="--", linewidth=1, label="the fish")


def _allan(ax: Axes, clocks: Mapping[str, Precision]) -> None:
    """Draw each Allan deviation, with the line that its accumulating CV alone would give."""
    for (name, found), color in zip(clocks.items(), colors(clocks).values(), strict=True):
        cycles = found.allan["cycles"]
        value = found.accumulating_cv if found.resolved else found.accumulating_cv_interval[1]
        label = f"{literal(name)} {'' if found.resolved else 'at most '}{value:.2e}"
        ax.loglog(cycles, found.allan["deviation"].clip(lower=1e-17), "o-", color=color)
        ax.loglog(cycles, value / np.sqrt(cycles), ":", color=color, label=label)
    # Whole decades, since the labels between them would run together.
    low, high = np.log10(ax.get_ylim())
    ax.set(xlabel="cycles averaged", ylabel="Allan deviation", ylim=(10 ** np.floor(low), 10 ** np.ceil(high)))
    ax.tick_params(which="minor", labelleft=False, labelbottom=False)
    ax.legend(fontsize=8)


def _mark_modulations(ax: Axes, modulations: pd.DataFrame, times: np.ndarray) -> None:
    """Draw a stem up to each peak, which the averaged frequency does not reach."""
    for kind, rows in modulations.groupby("kind"):
        color, marker = (VERMILION, "v") if kind == "chirp" else (GREEN, "o")
        feet = []
        for time, duration in zip(rows["time_ms"], rows["duration_ms"], strict=True):
            end = max(int(np.searchsorted(times, time - 1.25 * duration)), 8)
            before = np.diff(times[max(end - 24, 0) : end + 1])
            feet.append(1000 / before[before < 1.25 * np.median(before)].mean())
        peaks = feet + rows["size_hz"]
        ax.vlines(rows["time_ms"] / 1000, feet, peaks, color=color, linewidth=0.5, zorder=1)
        ax.plot(rows["time_ms"] / 1000, peaks, marker, color=color, label=f"{kind}s: {len(rows):,}")
    ax.legend(fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


@styled
def clock_figure(times: np.ndarray, found: Precision, modulations: pd.DataFrame | None = None) -> Figure:
    """Draw a recorded clock's frequency over time with its chirps and rises, and its Allan deviation."""
    figure, ((course, allan),) = panels(1, 2, (4.2, 3))
    intervals, size = np.diff(times), max(len(times) // _POINTS, 1)
    intervals[np.abs(intervals / np.median(intervals) - 1) > 0.5] = np.nan
    starts = np.arange(0, len(intervals) - size + 1, size)
    means = intervals[: len(starts) * size].reshape(-1, size).mean(axis=1)
    course.plot(times[starts] / 1000, 1000 / means, color=BLUE, linewidth=0.8)
    course.set(xlabel="time (s)", ylabel=f"frequency (Hz), over {size} cycles" if size > 1 else "frequency (Hz)")
    if modulations is not None and len(modulations):
        _mark_modulations(course, modulations, times)
    _allan(allan, {"accumulating CV": found})
    return figure


@styled
def run_figure(cells: pd.DataFrame, clocks: Mapping[str, Precision], floor: float | None) -> Figure:
    """Draw the CV of each cell, of the output and of the solver, and the Allan deviations."""
    figure, ((stages, allan),) = panels(1, 2, (4.4, 3.2))
    groups = {name: [found.cv] for name, found in clocks.items() if name != "output"}
    groups |= {str(name): cvs.dropna().tolist() for name, cvs in cells.groupby("population", sort=False)["cv"]}
    groups |= {"output": [clocks["output"].cv]} if "output" in clocks else {}
    for x, values in enumerate(groups.values()):
        stages.plot(x + np.linspace(-0.25, 0.25, len(values) + 2)[1:-1], values, "o", color=BLUE, alpha=0.7)
    mark_fish(stages)
    if floor:
        stages.axhline(floor, color="black", linestyle=":", linewidth=1, label="the solver's floor")
    stages.set_xticks(range(len(groups)), [literal(name).replace(" ", "\n") for name in groups])
    stages.set(yscale="log", ylabel="CV of the period", xlim=(-0.5, len(groups) - 0.5))
    stages.legend(fontsize=8)
    if clocks:
        _allan(allan, clocks)
        allan.get_legend().set_title("accumulating CV", prop={"size": 8})
    else:
        allan.set_axis_off()
    return figure


@styled
def series_figure(table: pd.DataFrame, x: str, by: str | None, reference: Mapping[str, Any]) -> Figure:
    """Draw a sweep's CVs against `x`: each stage's, and the output's at each value of `by`."""
    figure, ((stages, outputs),) = panels(1, 2, (4.4, 3.5), sharex=True)
    groups = dict(list(table.groupby(by))) if by else {None: table}
    shown = reference[by] if by and reference[by] in groups else next(iter(groups))
    for column, label in _STAGES.items():
        stages.plot(groups[shown][x], groups[shown][column], "o-", label=label)
    for (key, rows), color in zip(groups.items(), colors(map(str, groups)).values(), strict=True):
        outputs.plot(rows[x], rows["output_cv"], "o-", color=color, label=_named(by, key) if by else "CV")
        outputs.plot(rows[x], rows["output_accumulating_cv"], ".:", color=color)
    outputs.plot([], [], ".:", color=GREY if by else BLUE, label="accumulating CV")
    for ax, title in ((stages, "Each stage" + (f", with {_named(by, shown)}" if by else "")), (outputs, "The output")):
        mark_fish(ax)
        ax.set(title=title, yscale="log", xlabel=_AXES[x], ylabel="CV of the period")
        ax.legend(fontsize=7.5, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, columnspacing=1)
        _ticks(ax, table[x])
    return figure


def _named(axis: str, value: Any) -> str:
    unit = {"channel_noise": "pS", "current_noise": "nA", "np": "pacemakers", "nr": "relays", "cells": "cells"}
    text = value if isinstance(value, str) else f"{value:g}"
    return f"{text} {unit[axis]}" if axis in unit else f"{axis} {text}"


def _ticks(ax: Axes, values: pd.Series) -> None:
    """Label the values that were run, and round CVs in plain numbers."""
    levels = values.unique()
    if pd.api.types.is_numeric_dtype(values) and values.min() > 0:
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
    if pd.api.types.is_numeric_dtype(values) and len(levels) <= 10:
        ax.set_xticks(levels, [f"{level:g}" for level in levels])
    low, high = ax.get_ylim()
    ticks = [tick for power in range(-9, 1) for k in (1, 2, 5) if low <= (tick := k * 10.0**power) <= high]
    if 2 <= len(ticks) <= 10:
        ax.set_yticks(ticks, [f"{tick:.0e}".replace("e-0", "e-") for tick in ticks])
        ax.yaxis.set_minor_locator(NullLocator())
