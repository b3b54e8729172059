"""The figures of a recorded cell: its fit and its wash-out."""

import pandas as pd
from matplotlib.figure import Figure

from pnneuron.reports.style import GREEN, GREY, ORANGE, VERMILION, legend_above, panels, styled


@styled
def fit_figure(overlay: pd.DataFrame) -> Figure:
    """Draw the fitted cell over the recording, and their difference."""
    figure, axes = panels(2, 1, (7, 2.3), sharex=True, height_ratios=(3, 1))
    top, bottom = axes[:, 0]
    top.plot(overlay["time_ms"], overlay["recording_mv"], ".", color=ORANGE, label="recording")
    top.plot(overlay["time_ms"], overlay["model_mv"], color="black", lw=1, label="model, on NEURON")
    top.set_ylabel("potential (mV)")
    legend_above(top)
    bottom.plot(overlay["time_ms"], overlay["model_mv"] - overlay["recording_mv"])
    bottom.axhline(0, color=GREY, lw=0.6)
    bottom.set(xlabel="time from a peak (ms)", ylabel="error (mV)")
    return figure


@styled
def spread_figure(table: pd.DataFrame) -> Figure:
    """Draw where each restart left each parameter between its bounds."""
    figure, axes = panels(1, 1, (10, 3.8))
    ax = axes[0, 0]
    for column in table.columns[table.columns.str.startswith("restart_")]:
        ax.plot(100 * (table[column] - table["lower"]) / (table["upper"] - table["lower"]), "o")
    ax.set_xticks(table.index, table["parameter"], rotation=90)
    ax.set(ylabel="position between the bounds (%)", ylim=(-3, 103))
    ax.grid(axis="x", alpha=0.3)
    return figure


@styled
def washout_figure(table: pd.DataFrame) -> Figure:
    """Draw each sweep's frequency against time, and time relative to the stop."""
    figure, axes = panels(1, 1, (6.5, 3.6))
    ax = axes[0, 0]
    firing, stopped = (table[table["state"] == state] for state in ("firing", "stopped"))
    ax.plot(firing["time_s"], firing["frequency_hz"], "o-", color=GREEN, label="firing")
    for state, marker, label in (("noisy", "x", "noisy, left out"), ("excluded", "+", "excluded")):
        if len(rows := table[table["state"] == state]):
            ax.plot(rows["time_s"], rows["dominant_hz"], marker, color=GREY, label=label)
    if len(stopped):
        stop = stopped["time_s"].iloc[0]
        ax.plot(
            stopped["time_s"], stopped["frequency_hz"], "s-", color=VERMILION, label="stopped, by the authors' rule"
        )
        ax.axvline(stop, color=GREY, ls=":")
        ax.secondary_xaxis("top", functions=(lambda t: t / stop, lambda x: x * stop)).set_xlabel("time / time of stop")
    # Results that were pickled by earlier releases have no such column.
    if "rhythm_hz" in table and len(faint := stopped.dropna(subset="rhythm_hz")):
        ax.plot(faint["time_s"], faint["rhythm_hz"], "o", color=GREEN, mfc="none", label="rhythm in a shrunken signal")
    ax.set(xlabel="time (s)", ylabel="frequency (Hz)")
    ax.legend()
    return figure
