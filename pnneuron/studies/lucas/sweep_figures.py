"""Figures 8 and 9 of Lucas et al."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from pnneuron.reports.grid import label_counts, wilson
from pnneuron.reports.style import GREY, legend_above, panels, styled
from pnneuron.studies.lucas.figures import POPULATIONS

_METRICS = {
    "fm": "FM: shortest cycle (T0)",
    "am": "AM: peak span of Δφ (cycles)",
    "duration_cycles": "duration (cycles)",
}
_DENSITY = "P:P connectivity (%)"


def _series(table: pd.DataFrame, keys: Sequence[str]) -> dict[str, pd.DataFrame]:
    return {
        ", ".join(f"g_c {x:g} nS" if name == "gc" else f"{name} {x:g}" for name, x in zip(keys, key, strict=True)): rows
        for key, rows in table.groupby(list(keys))
    }


@styled
def metrics_figure(table: pd.DataFrame, keys: Sequence[str]) -> Figure:
    """Draw the chirp metrics against density, a column for each value of `keys`, up to eight."""
    series = dict(list(_series(table, keys).items())[:8])
    figure, axes = panels(3, len(series), (3.4, 2.3), sharex=True, sharey="row")
    for column, (title, rows) in zip(axes.T, series.items(), strict=True):
        for ax, metric in zip(column, _METRICS, strict=True):
            for population, color in POPULATIONS.items():
                name = f"{population}_{metric}"
                ax.errorbar(100 * rows["pp"], rows[name], rows[f"{name}_sd"], fmt="o-", color=color, label=population)
            if not rows["recovered"].any():
                ax.text(0.5, 0.5, "no network recovered", ha="center", color=GREY, transform=ax.transAxes)
        column[0].set_title(title, pad=14)
        label_counts(column[0], list(100 * rows["pp"]), list(rows["recovered"]))
        column[-1].set(xlabel=_DENSITY, xlim=(0, 105 * table["pp"].max() + 1))
    for ax, label in zip(axes[:, 0], _METRICS.values(), strict=True):
        ax.set_ylabel(label)
    figure.legend(*axes[0, -1].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


@styled
def recovery_figure(table: pd.DataFrame, keys: Sequence[str]) -> Figure:
    """Draw the shares of networks that lock and that recover against density."""
    figure, axes = panels(1, 2, (4.4, 3.2), sharey=True)
    for ax, outcome in zip(axes[0], ("locked", "recovered"), strict=True):
        for label, rows in _series(table, keys).items():
            share = rows[outcome] / rows["networks"]
            margins = [100 * (bound - share).abs() for bound in wilson(share, rows["networks"])]
            ax.errorbar(100 * rows["pp"], 100 * share, margins, fmt="o-", elinewidth=0.7, capsize=2, label=label)
        ax.set(xlabel=_DENSITY, ylabel=f"networks {outcome} (%)", ylim=(-3, 103))
    low, high = table["networks"].min(), table["networks"].max()
    axes[0, 0].set_title(f"n = {low:,}" + (" each" if low == high else f" to {high:,}"), fontsize=7, color=GREY)
    legend_above(ax)
    return figure
