"""The figures of the model cell: its spike, its bifurcations and channel block."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pnneuron.dynamics.bifurcation import Diagram
from pnneuron.reports.style import BLUE, COLORMAP, GREEN, GREY, ORANGE, VERMILION, legend_above, panels, styled

_TIME, _POTENTIAL = "time (ms)", "potential (mV)"
_FEATURES = {
    "amplitude": "amplitude (mV)",
    "rise_rate": "peak rise rate (mV/ms)",
    "fall_rate": "peak fall rate (mV/ms)",
}
_IONS = {"na": ("Na", BLUE), "k": ("K", VERMILION)}


@styled
def trace_figure(trace: pd.DataFrame) -> Figure:
    """Draw the start and the end of a run."""
    figure, axes = panels(1, 2, (4.6, 2.8), sharey=True)
    time = trace["time_ms"]
    for ax, shown in zip(axes[0], (time <= 20, time >= time.iloc[-1] - 20), strict=True):
        ax.plot(time[shown], trace["v_mv"][shown])
        ax.set(xlabel=_TIME, ylabel=_POTENTIAL)
    return figure


@styled
def currents_figure(traces: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw each model's spike above the currents that make it."""
    figure, axes = panels(2, len(traces), (4.6, 2.7), sharex=True, sharey="row")
    for (top, bottom), (title, trace) in zip(axes.T, traces.items(), strict=True):
        top.plot(trace["time_ms"], trace["v_mv"], color="black")
        top.set(title=title, ylabel=_POTENTIAL)
        for column in trace.columns[2:]:
            name = column.removeprefix("i_").removesuffix("_ua_cm2").capitalize()
            (line,) = bottom.plot(trace["time_ms"], trace[column], label=name)
            if name == "Ca":
                bottom.plot(trace["time_ms"], 10 * trace[column], "--", color=line.get_color(), label="Ca × 10")
        bottom.set(xlabel="time from a peak (ms)", ylabel="outward current (µA/cm²)")
        legend_above(bottom)
    return figure


@styled
def gating_figure(gating: pd.DataFrame) -> Figure:
    """Draw each gate's steady state and time constant."""
    figure, axes = panels(1, 2, (4.6, 3.2))
    for ax, suffix, label in zip(axes[0], ("_inf", "_tau_ms"), ("steady state", "time constant (ms)"), strict=True):
        for column in gating.columns[gating.columns.str.endswith(suffix)]:
            ax.plot(gating["v_mv"], gating[column], label=column.removesuffix(suffix))
        ax.set(xlabel=_POTENTIAL, ylabel=label)
        legend_above(ax)
    return figure


@styled
def bifurcation_figure(diagram: Diagram, label: str) -> Figure:
    """Draw the orbit diagram and the frequency, with both directions of the sweep."""
    figure, axes = panels(1, 2, (5.2, 3.8), sharex=True)
    (orbit, frequency), cycles = axes[0], diagram.cycles
    for _, branch in diagram.equilibria.groupby("branch"):
        stable = branch["stable"].astype(bool)
        orbit.plot(branch["value"], branch["v_mv"].where(stable), color=VERMILION, label="stable rest")
        orbit.plot(branch["value"], branch["v_mv"].mask(stable), "--", color="black", label="unstable rest")
    for direction, marker, color, size in (("down", "o", GREEN, 5), ("up", "x", BLUE, 4)):
        rows = cycles[(cycles["direction"] == direction) & cycles["settled"].astype(bool)]
        firing, style = rows[rows["frequency_hz"] > 0], {"color": color, "ms": size, "fillstyle": "none"}
        for extreme in ("v_min_mv", "v_max_mv"):
            orbit.plot(firing["value"], firing[extreme], marker, **style)
        frequency.plot(rows["value"], rows["frequency_hz"], marker, label=f"rhythm, swept {direction}", **style)
    for hopf in diagram.hopf:
        orbit.plot(hopf.value, hopf.v_mv, "D", color=ORANGE, ms=6, label=f"Hopf, {hopf.kind}")
        frequency.plot([hopf.value] * 2, [0, hopf.frequency_hz], "D:", color=ORANGE, markevery=[1], ms=6)
    for fold in diagram.folds:
        orbit.plot(fold.value, fold.v_mv, "s", color=GREY, label="fold")
    orbit.set(xlabel=label, ylabel=_POTENTIAL)
    frequency.set(xlabel=label, ylabel="frequency (Hz)")
    # Both panels' entries, each once. Above one panel they would not fit.
    entries = {line.get_label(): line for ax in axes[0] for line in ax.get_legend_handles_labels()[0]}
    figure.legend(handles=list(entries.values()), loc="outside upper center", ncols=4)
    return figure


@styled
def block_figure(
    table: pd.DataFrame,
    traces: Mapping[str, Mapping[float, tuple[np.ndarray, np.ndarray]]],
    levels: Mapping[str, Mapping[str, float | None]],
    measured: Mapping[str, Mapping[str, float]],
) -> Figure:
    """Draw spikes under each block, and their features, with a dot where each has changed as was `measured`."""
    figure = Figure(figsize=(10, 5.8), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    above, below = (figure.add_subfigure(grid[i]) for i in range(2))
    for ax, (ion, shown) in zip(above.subplots(1, 2, sharey=True), traces.items(), strict=True):
        for level, (time, v) in shown.items():
            peak = time[np.argmax(v[: len(v) // 2])]
            ax.plot(time - peak, v, color=colormaps[COLORMAP](level * 1.4), label=f"{level:.0%}")
        ax.set(xlim=(0, 10), xlabel="time from a peak (ms)", ylabel=_POTENTIAL)
        ax.set_title(f"{_IONS[ion][0]} block", loc="left")
        legend_above(ax)
    for ax, (feature, label) in zip(below.subplots(1, 3), _FEATURES.items(), strict=True):
        for ion, (name, color) in _IONS.items():
            rows, match = table[table["channel"] == ion], levels[ion][feature]
            ax.plot(rows["block"], rows[feature], color=color, label=f"{name} block")
            if match is not None:
                dot, left = (match, np.interp(match, rows["block"], rows[feature])), ion == "k"
                ax.plot(*dot, "o", color=color, ms=7)
                note = f"{measured[ion][feature]:.0%} at {match:.2f}".replace("-", "−")
                place = {"xytext": (-7 if left else 7, 0), "ha": "right" if left else "left", "va": "center"}
                ax.annotate(note, dot, textcoords="offset points", color=color, **place)
        ax.set(xlabel="fraction blocked", ylabel=label, xlim=(0, 1))
    dots = Line2D([], [], color=GREY, marker="o", ms=7, ls="")
    handles, labels = ax.get_legend_handles_labels()
    meaning = "the block that changes the model as much as the drug changed the fish's cells (Smith and Zakon 2000)"
    below.legend([*handles, dots], [*labels, meaning], loc="outside lower center", ncols=3)
    return figure
