"""Tables from a sweep: each graph's and each setting's mean time, the paper's effects, and the predictions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pnneuron.errors import InputError
from pnneuron.stats import predictors

_SYNCHRONIZABLE = 0.95
_PLATEAU_Q = 0.5
_SETTING = ["kind", "k", "q"]
# The paper's claims, each as the mean time of one kind of graph over another's.
_CONTRASTS = (
    ("directed beats undirected, fixed degree", "directed-fixed", "undirected-fixed"),
    ("directed beats undirected, variable degree", "directed-variable", "undirected-variable"),
    ("fixed in-degree helps directed graphs", "directed-fixed-in", "directed-variable"),
    ("fixed out-degree adds nothing (ratio 1)", "directed-fixed", "directed-fixed-in"),
    ("fixed degree does not help undirected graphs (ratio 1)", "undirected-fixed", "undirected-variable"),
)


def graph_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row per graph. Its time is the mean over the starts that synchronized."""
    graphs = runs.groupby([*_SETTING, "replicate"], sort=False).agg(
        cells=("cells", "first"),
        lambda2=("lambda2", "first"),
        starts=("start", "size"),
        synchronized=("t_sync_ms", "count"),
        t_sync_ms=("t_sync_ms", "mean"),
    )
    return graphs.assign(synchronizable=graphs["synchronized"] >= _SYNCHRONIZABLE * graphs["starts"]).reset_index()


def setting_table(runs: pd.DataFrame, graphs: pd.DataFrame) -> pd.DataFrame:
    """Return a row per kind, degree and randomness, with the runs that never synchronized counted."""
    table = graphs.groupby(_SETTING, sort=False).agg(
        graphs=("replicate", "size"),
        runs=("starts", "sum"),
        never=("synchronized", "sum"),
        synchronizable_graphs=("synchronizable", "mean"),
        t_sync_ms=("t_sync_ms", "mean"),
        t_sync_sd_ms=("t_sync_ms", "std"),
        lambda2=("lambda2", "mean"),
    )
    table["never"] = table["runs"] - table["never"]
    by_start = runs["synchronized"].astype(float).groupby([runs[name] for name in (*_SETTING, "start")]).mean()
    table["synchronizable_starts"] = (by_start >= _SYNCHRONIZABLE).groupby(level=_SETTING).mean()
    return table.reset_index()


def _ratio(claim: str, k: object, a: pd.DataFrame, b: pd.DataFrame) -> list[dict[str, object]]:
    """Compare two sets of graphs, with a 95% interval from the standard errors of their means."""
    x, y = a["t_sync_ms"].dropna(), b["t_sync_ms"].dropna()
    if min(len(x), len(y)) < 2:
        return []
    ratio, error = x.mean() / y.mean(), np.hypot(x.sem() / x.mean(), y.sem() / y.mean())
    margin = np.exp(stdtrit(len(x) + len(y) - 2, 0.975) * error)
    never = [int((side["starts"] - side["synchronized"]).sum()) for side in (a, b)]
    row = {"claim": claim, "k": str(k), "t_sync_ms": x.mean(), "against_ms": y.mean(), "ratio": ratio}
    return [row | {"low": ratio / margin, "high": ratio * margin, "never": never[0], "against_never": never[1]}]


def effect_table(graphs: pd.DataFrame) -> pd.DataFrame:
    """Test each claim that the sweep covers. Kinds and degrees are compared at q from 0.5 up."""
    rows, random = [], graphs[graphs["q"] >= _PLATEAU_Q]
    for k, group in graphs.groupby("k"):
        high = group["q"] >= _PLATEAU_Q
        rows += _ratio("randomness speeds synchronization (q from 0.5, against below)", k, group[high], group[~high])
        for claim, *kinds in _CONTRASTS:
            rows += _ratio(claim, k, *(group[high & (group["kind"] == kind)] for kind in kinds))
    low, top = graphs["k"].min(), graphs["k"].max()
    if low < top:
        rows += _ratio("higher K is faster", f"{top} against {low}", *(random[random["k"] == k] for k in (top, low)))
    return pd.DataFrame(rows)


class Prediction(NamedTuple):
    """The held-out errors, the fitted curves over λ2 for each degree, and what could not be done."""

    table: pd.DataFrame
    curves: dict[int, pd.DataFrame]
    notes: list[str]


def predict(graphs: pd.DataFrame, real_parts: list[list[float]], seed: int) -> Prediction:
    """Fit on the graphs that synchronized from every start: the mean of any other is biased low."""
    widest = max(count for count in predictors.EIGENVALUE_COUNTS if count <= np.median(graphs["cells"]) - 1)
    usable = (graphs["synchronized"] == graphs["starts"]) & (graphs["cells"] > widest)
    rows, curves, notes = [], {}, []
    for k in sorted(set(graphs["k"])):
        group = graphs[usable & (graphs["k"] == k)]
        if len(group) < predictors.MIN_GRAPHS:
            notes.append(f"K = {k} has {len(group)} usable graphs, and a prediction needs {predictors.MIN_GRAPHS}.")
            continue
        times, x = group["t_sync_ms"].to_numpy(), np.array([real_parts[i][:widest] for i in group.index])
        x[:, 0] = group["lambda2"]
        train, test = predictors.split_graphs(len(group), seed)
        constant = predictors.inverse_constant(x[train, 0], times[train])
        grid = np.linspace(x[:, 0].min(), x[:, 0].max(), 200)
        curves[k] = pd.DataFrame({"lambda2": grid, "C / λ2": constant / grid})
        predicted = {"mean": np.full(len(test), times[train].mean()), "C / λ2": constant / x[test, 0]}
        try:
            for count in (count for count in predictors.EIGENVALUE_COUNTS if count <= widest):
                network = predictors.fit_network(x[train, :count], times[train], seed)
                predicted[f"network on {count}"] = network(x[test, :count])
                if count == 1:
                    curves[k]["network on λ2"] = network(grid[:, None])
        except InputError as missing:
            notes.append(f"The neural networks were not fitted: {missing}")
        sizes = {"c_ms": constant, "training_graphs": len(train), "held_out_graphs": len(test)}
        for name, values in predicted.items():
            low, high = predictors.rmse_interval(values, times[test], seed)
            error = predictors.rmse(values, times[test])
            rows.append({"k": k, "model": name, "rmse_ms": error, **sizes, "rmse_low_ms": low, "rmse_high_ms": high})
    return Prediction(pd.DataFrame(rows), curves, list(dict.fromkeys(notes)))
