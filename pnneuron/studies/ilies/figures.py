"""Figures 3 to 7 of Ilieş and Zupanc, for any axes."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron.reports.grid import label_counts, label_levels, share_bars
from pnneuron.reports.style import BLUE, COLORMAP, GREY, PALETTE, panels, styled

# An IQR can be 0, which a logarithmic axis cannot show.
LOG_FLOOR_HZ = 1e-3


@styled
def synchrony_figure(results: pd.DataFrame, labels: Mapping[str, str], outcome: str) -> Figure:
    """Draw the share of synchronized networks against each axis and each pair of axes."""
    pairs = list(itertools.combinations(labels, 2))
    columns = len(labels)
    figure, axes = panels(1 + math.ceil(len(pairs) / columns), columns, (2.9, 2.7))
    for ax, (axis, label) in zip(axes[0], labels.items(), strict=True):
        share_bars(ax, results, axis, outcome, label, BLUE)
        ax.set_ylabel("synchronized (%)")
    below = axes[1:].ravel()
    for ax, (x, y) in zip(below, pairs, strict=False):
        share = 100 * results.groupby([y, x])[outcome].mean().astype(float).unstack()
        image = ax.imshow(share, origin="lower", aspect="auto", vmin=0, vmax=100, cmap=COLORMAP)
        label_levels(ax.xaxis, share.columns, labels[x])
        label_levels(ax.yaxis, share.index, labels[y])
    for ax in below[len(pairs) :]:
        ax.set_axis_off()
    if pairs:
        spare = below[len(pairs)].inset_axes((0, 0, 0.07, 1)) if len(below) > len(pairs) else None
        figure.colorbar(image, cax=spare, ax=None if spare else below[-1], label="synchronized (%)")
    return figure


@styled
def metric_figure(
    results: pd.DataFrame, labels: Mapping[str, str], outcomes: Mapping[str, str], quantity: str, kind: str
) -> Figure:
    """Draw a row per outcome and a column per axis: ``box`` or ``log`` box plots, or ``share`` bars."""
    figure, axes = panels(len(outcomes), len(labels), (2.9, 2.5), sharey="row")
    for row, (title, outcome), color in zip(axes, outcomes.items(), PALETTE, strict=False):
        for ax, (axis, label) in zip(row, labels.items(), strict=True):
            if kind == "share":
                share_bars(ax, results, axis, outcome, label, color)
                continue
            groups = {level: values.dropna().to_numpy(float) for level, values in results.groupby(axis)[outcome]}
            ax.boxplot(
                [np.maximum(values, LOG_FLOOR_HZ) if kind == "log" else values for values in groups.values()],
                positions=range(len(groups)),
                widths=0.65,
                patch_artist=True,
                boxprops={"facecolor": color, "linewidth": 0.6},
                medianprops={"color": "black"},
                flierprops={"marker": ".", "markersize": 2, "markerfacecolor": GREY, "markeredgewidth": 0},
            )
            ax.set_yscale("log" if kind == "log" and results[outcome].notna().any() else "linear")
            label_counts(ax, range(len(groups)), [len(values) for values in groups.values()])
            label_levels(ax.xaxis, list(groups), label)
        row[0].set_ylabel(f"{title}\n{quantity}")
    return figure
