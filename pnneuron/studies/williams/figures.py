"""The figure of one network's run, the paper's figure 2."""

import numpy as np
from matplotlib.figure import Figure

from pnneuron.model import Result
from pnneuron.reports.activity import plot_raster, plot_traces
from pnneuron.reports.style import GREY, VERMILION, panels, styled


@styled
def run_figure(result: Result, time: np.ndarray, r: np.ndarray, threshold: float, reached: float | None) -> Figure:
    """Draw the potentials, the spikes and r(t), to a little past synchronization."""
    figure, axes = panels(3, 1, (10, 2.3), sharex=True)
    traces, raster, order = axes[:, 0]
    window = (0, result.duration if reached is None else min(max(1.5 * reached, 20), result.duration))
    plot_traces(result, window=window, ax=traces)
    plot_raster(result, window=window, ax=raster)
    for line in traces.lines:
        line.set(linewidth=0.4, alpha=0.5)
    for ax in (traces, raster):
        ax.get_legend().remove()
        ax.set_xlabel("")
    order.plot(time, r)
    order.axhline(threshold, color=GREY, ls="--", lw=0.8, label=f"threshold {threshold:g}")
    if reached is not None:
        order.axvline(reached, color=VERMILION, label=f"synchronized at {reached:.1f} ms")
    order.set(xlabel="time (ms)", ylabel="Kuramoto r", ylim=(0, 1.05))
    order.legend(loc="lower right")
    return figure
