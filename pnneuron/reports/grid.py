"""An outcome against the axes of any grid, with intervals and n."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import stdtrit

from pnneuron.reports.style import BLUE, COLORMAP, GREY, literal, panels, styled, wrapped_panels

_MAX_TICKS, _MAX_LEVELS, _MAX_DOTS, _COLUMNS = 11, 30, 2000, 4
_Z, _LEAST_FILLED = 1.96, 0.5


def wilson(share: Any, n: Any) -> tuple[Any, Any]:
    """Return Wilson's 95% interval of a share of `n`, which is not empty at 0 or 1."""
    centre, half = share + _Z**2 / (2 * n), _Z * np.sqrt(share * (1 - share) / n + (_Z / (2 * n)) ** 2)
    low, high = ((centre + sign * half) / (1 + _Z**2 / n) for sign in (-1, 1))
    return np.minimum(low, share), np.maximum(high, share)


def means(results: pd.DataFrame, axis: str, outcome: str, *, share: bool = False, exact: bool = False) -> pd.DataFrame:
    """Return an outcome's ``mean``, ``n`` and 95% interval, ``low`` to ``high``, at each value of an axis.

    `exact` results are no sample, so they have no interval. That of an outcome of one sign stops at 0.
    """
    values, ordered = results[outcome].astype(float), pd.api.types.is_numeric_dtype(results[axis])
    table = values.groupby(results[axis], sort=ordered).agg(mean="mean", n="count", sem="sem")
    if exact:
        return table.assign(low=np.nan, high=np.nan)
    if share and values.dropna().isin([0, 1]).all():
        low, high = wilson(table["mean"], table["n"])
    else:
        half = stdtrit(table["n"] - 1, 0.975) * table["sem"]
        least, most = 0 if values.min() >= 0 else None, 0 if values.max() <= 0 else None
        low, high = (x.clip(least, 1 if share else most) for x in (table["mean"] - half, table["mean"] + half))
    return table.assign(low=low, high=high)


def is_exact(results: pd.DataFrame, axes: Sequence[str], outcome: str) -> bool:
    """Tell whether no setting of the axes gave two different results, so that nothing shows any chance in them."""
    return bool(results.groupby(list(axes))[outcome].nunique().max() <= 1)


def label_levels(axis: Any, levels: Sequence[Any], label: str) -> None:
    """Name the values of an axis that are drawn at 0, 1, 2, ..."""
    words = isinstance(levels[0], str | bool | np.bool_)
    shown = range(0, len(levels), math.ceil(len(levels) / (_MAX_LEVELS if words else _MAX_TICKS)))
    labels = [literal(str(levels[i]))[:30] if words else f"{levels[i]:.5g}" for i in shown]
    axis.set_ticks(shown, labels, fontsize=7.5)
    axis.set_label_text(literal(label))
    if axis.axis_name == "x" and sum(map(len, labels)) > (28 if words else 20):
        axis.set_tick_params(rotation=60)


def label_counts(ax: Axes, positions: Sequence[float], counts: Sequence[int]) -> None:
    """Write each group's n above a panel, or one n if they are all the same."""
    if len(set(counts)) == 1 or len(counts) > _MAX_TICKS + 4:
        text = f"{min(counts):,} each" if len(set(counts)) == 1 else f"{min(counts):,} to {max(counts):,}"
        ax.set_title(f"n = {text}", loc="right", fontsize=7, color=GREY)
        return
    upright = 90 if sum(len(str(n)) + 1 for n in counts) > 26 else 0
    style: dict[str, Any] = {"fontsize": 6.5, "color": GREY, "va": "bottom"}
    ax.text(0, 1.02, "n ", ha="right", transform=ax.transAxes, **style)
    for x, n in zip(positions, counts, strict=True):
        ax.text(x, 1.02, str(n), ha="center", rotation=upright, transform=ax.get_xaxis_transform(), **style)


def share_bars(
    ax: Axes, results: pd.DataFrame, axis: str, outcome: str, label: str, color: str = BLUE, exact: bool = False
) -> None:
    """Draw a share, in percent, at each value of an axis."""
    table = means(results, axis, outcome, share=True, exact=exact)
    ax.bar(range(len(table)), 100 * table["mean"], color=color, yerr=100 * _margins(table), error_kw={"lw": 0.9})
    ax.set_ylim(0, 100)
    label_levels(ax.xaxis, table.index, label)
    label_counts(ax, range(len(table)), list(table["n"]))


def _margins(table: pd.DataFrame) -> np.ndarray:
    return np.array([table["mean"] - table["low"], table["high"] - table["mean"]]).clip(min=0)


@styled
def outcome_figure(results: pd.DataFrame, varying: Sequence[str], outcome: str, share: bool) -> Figure:
    """Draw an outcome against each axis: bars for a share, and otherwise the results and their means."""
    figure, axes = wrapped_panels(len(varying), _COLUMNS, (3.1, 2.7))
    exact = is_exact(results, varying, outcome)
    for ax, axis in zip(axes.ravel(), varying, strict=False):
        rows = results[results[axis].notna()]
        if share and rows[axis].nunique() <= _MAX_LEVELS:
            share_bars(ax, rows, axis, outcome, axis, exact=exact)
        else:
            _dots(ax, rows, axis, outcome, share, exact)
    for ax in axes.ravel()[1 : len(varying)]:
        ax.sharey(axes[0, 0])
    for ax in axes[:, 0]:
        ax.set_ylabel(f"{literal(outcome)} (%)" if share else literal(outcome))
    return figure


def _dots(ax: Axes, results: pd.DataFrame, axis: str, outcome: str, share: bool, exact: bool) -> None:
    table, scale = means(results, axis, outcome, share=share, exact=exact), 100 if share else 1
    numeric = pd.api.types.is_numeric_dtype(results[axis]) and not pd.api.types.is_bool_dtype(results[axis])
    x = table.index.to_numpy(float) if numeric else np.arange(len(table))
    some = results.sample(min(len(results), _MAX_DOTS), random_state=0)
    at = x[table.index.get_indexer(some[axis])]
    ax.plot(at, scale * some[outcome].astype(float), ".", color=GREY, alpha=0.45, mew=0, ms=5)
    if len(table) <= _MAX_LEVELS or table["n"].median() > 1:
        ax.errorbar(x, scale * table["mean"], scale * _margins(table), fmt="o-" if numeric else "o", capsize=2)
        label_counts(ax, list(x), list(table["n"]))
    if numeric:
        ax.set(xlabel=literal(axis), xscale="log" if x[0] > 0 and x[-1] / x[0] >= 30 else "linear")
    else:
        label_levels(ax.xaxis, table.index, axis)
        ax.set_xlim(-0.5, len(table) - 0.5)


def has_map(results: pd.DataFrame, varying: Sequence[str]) -> bool:
    """Tell whether the results lie on a grid of two axes. Values that were drawn at random do not."""
    filled = len(results[list(varying)].drop_duplicates()) / max(math.prod(results[list(varying)].nunique()), 1)
    return len(varying) == 2 and filled > _LEAST_FILLED


@styled
def map_figure(results: pd.DataFrame, varying: Sequence[str], outcome: str, share: bool) -> Figure:
    """Draw an outcome's mean over two axes as a heat map, in which a setting without a result is grey."""
    figure, axes = panels(1, 1, (4.6, 3.5))
    ax, (x, y) = axes[0, 0], varying
    table = results[outcome].astype(float).groupby([results[y], results[x]]).mean().unstack() * (100 if share else 1)
    colors = colormaps[COLORMAP].with_extremes(bad="lightgrey")
    image = ax.imshow(table, colors, origin="lower", aspect="auto", clim=(0, 100) if share else None)
    label_levels(ax.xaxis, table.columns, x)
    label_levels(ax.yaxis, table.index, y)
    ax.figure.colorbar(image, ax=ax, label=literal(outcome) + (" (%)" if share else ""))
    return figure
