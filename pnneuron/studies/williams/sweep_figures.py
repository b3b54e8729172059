"""Figures 3 to 6 of Williams et al."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pnneuron.analysis.alignment import padded
from pnneuron.reports.style import BLUE, COLORMAP, colors, panels, styled

_RANDOMNESS, _TIME, _ORDER = "randomness q", "time to synchronize (ms)", "Kuramoto r"
_MAX_COURSES = 100


def _legend_on_top(figure: Figure, ax: Axes) -> None:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5, fontsize=8)


@styled
def synchronizability_figure(
    graphs: pd.DataFrame, courses: Sequence[tuple[np.ndarray, Sequence[float]]], settings: pd.DataFrame
) -> Figure:
    """Draw r(t) at the lowest randomness and near 0.2, and the shares that synchronize against randomness."""
    figure, axes = panels(2, 2, (4.8, 3))
    palette, levels = colors(graphs["kind"]), np.unique(graphs["q"])
    others = levels[1:] if len(levels) > 1 else levels
    for ax, q in zip(axes[0], (levels[0], others[np.abs(others - 0.2).argmin()]), strict=True):
        shown = graphs[graphs["q"] == q]
        for i, kind in shown["kind"][:: max(1, len(shown) // _MAX_COURSES)].items():
            ax.plot(*courses[i], color=palette[kind], lw=0.6, alpha=0.7)
        ax.set(title=f"q = {q:g}", xlabel="time (ms)", ylabel=_ORDER, ylim=(0, 1.02))
    for ax, what in zip(axes[1], ("graphs", "starts"), strict=True):
        for kind, rows in settings.groupby("kind", sort=False):
            ax.plot(100 * rows.groupby("q")[f"synchronizable_{what}"].mean(), "o-", color=palette[kind], label=kind)
        ax.set(xlabel=_RANDOMNESS, ylabel=f"synchronizing {what} (%)", ylim=(-3, 103))
    _legend_on_top(figure, ax)
    return figure


@styled
def speed_figure(settings: pd.DataFrame) -> Figure:
    """Draw the time to synchronize against randomness, a panel for each degree."""
    figure, axes = panels(1, max(settings["k"].nunique(), 2), (4.8, 3.8), sharey=True)
    palette = colors(settings["kind"])
    for ax, (k, group) in zip(axes[0], settings.groupby("k"), strict=False):
        for kind, rows in group.groupby("kind", sort=False):
            style = {"color": palette[kind], "elinewidth": 0.6, "label": kind}
            ax.errorbar(rows["q"], rows["t_sync_ms"], rows["t_sync_sd_ms"], fmt="o-", **style)
            biased = rows[rows["never"] > 0.05 * rows["runs"]]
            ax.plot(biased["q"], biased["t_sync_ms"], "o", color=palette[kind], mfc="white", ms=5, zorder=3)
        ax.set(title=f"K = {k}", xlabel=_RANDOMNESS, ylabel=_TIME)
    ax.set_ylim(bottom=0)
    axes[0, -1].set_visible(settings["k"].nunique() > 1)
    _legend_on_top(figure, ax)
    return figure


@styled
def spectrum_figure(graphs: pd.DataFrame, real_parts: Sequence[np.ndarray]) -> Figure:
    """Draw the mean spectrum and the distribution of λ2 by kind, by randomness and by degree."""
    figure, axes = panels(2, 3, (3.7, 2.9), sharey="row")
    spectra, levels = pd.DataFrame(padded(real_parts)), np.unique(graphs["q"])
    some = graphs[graphs["q"].isin(np.quantile(levels, [0, 0.2, 0.5, 1], method="nearest"))]
    bins = np.linspace(0, graphs["lambda2"].max() * 1.02, 40)
    for (above, below), name, shown in zip(axes.T, ("kind", "q", "k"), (graphs, some, graphs), strict=True):
        palette = colors(shown[name])
        for level, rows in shown.groupby(name, sort=False):
            color = colormaps[COLORMAP](0.85 * level) if name == "q" else palette[level]
            mean, sd = spectra.loc[rows.index].mean(), spectra.loc[rows.index].std()
            above.plot(mean.index + 2, mean, color=color, label=level if name == "kind" else f"{name} = {level:g}")
            above.fill_between(mean.index + 2, mean - sd, mean + sd, color=color, alpha=0.12, lw=0)
            below.hist(rows["lambda2"], bins, weights=np.full(len(rows), 100 / len(rows)), histtype="step", color=color)
        above.set(xlabel="rank by magnitude", ylabel="real part of the eigenvalue")
        above.legend(fontsize=7.5, loc="upper left")
        below.set(xlabel="λ2", ylabel="graphs (%)")
    return figure


@styled
def prediction_figure(graphs: pd.DataFrame, curves: Mapping[int, pd.DataFrame], errors: pd.DataFrame) -> Figure:
    """Draw time against λ2, coloured by kind and by randomness, and the error of each model; a row per degree."""
    figure, axes = panels(len(curves), 3, (3.8, 3.1))
    palette = colors(graphs["kind"])
    for (by_kind, by_q, bars), (k, curve) in zip(axes, curves.items(), strict=True):
        shown = graphs[(graphs["k"] == k) & (graphs["synchronized"] == graphs["starts"])]
        for kind, rows in shown.groupby("kind", sort=False):
            by_kind.scatter(rows["lambda2"], rows["t_sync_ms"], 5, color=palette[kind], label=kind)
        dots = by_q.scatter(shown["lambda2"], shown["t_sync_ms"], 5, shown["q"], cmap=COLORMAP, vmin=0, vmax=1)
        figure.colorbar(dots, ax=by_q, label=_RANDOMNESS)
        for ax in (by_kind, by_q):
            for name, style in zip(curve.columns[1:], ("-", "--"), strict=False):
                ax.plot(curve["lambda2"], curve[name], style, color="black", lw=1, label=name if ax is by_q else None)
            ax.set(title=f"K = {k}", xlabel="λ2", ylabel=_TIME, ylim=(0, 1.05 * shown["t_sync_ms"].max()))
        by_q.legend(fontsize=8)
        rows = errors[errors["k"] == k]
        margins = [(rows[bound] - rows["rmse_ms"]).abs() for bound in ("rmse_low_ms", "rmse_high_ms")]
        bars.barh(rows["model"], rows["rmse_ms"], xerr=margins, color=BLUE, error_kw={"lw": 0.9})
        bars.set(title=f"K = {k}, n = {rows['held_out_graphs'].iloc[0]}", xlabel="held-out RMSE (ms)")
        bars.invert_yaxis()
    _legend_on_top(figure, by_kind)
    return figure
