"""``pnneuron sync sweep``: the tables, effects and predictions, and figures 3 to 6 of Williams et al."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import stdtrit

from pnneuron.analysis.trains import padded
from pnneuron.errors import InputError
from pnneuron.io.text import PathLike
from pnneuron.reports.results import Report, Section, StudyResult
from pnneuron.reports.style import BLUE, COLORMAP, colors, panels, styled
from pnneuron.stats import predictors
from pnneuron.studies.shifman.cell import shifman_cell
from pnneuron.studies.williams import plan
from pnneuron.sweeps.engine import model_identity, prepare_engine
from pnneuron.sweeps.runner import call_study
from pnneuron.sweeps.study import Outcome, Results, Study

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
_RANDOMNESS, _TIME, _ORDER = "randomness q", "time to synchronize (ms)", "Kuramoto r"
_MAX_COURSES = 100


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
    counted = graphs.assign(never=graphs["starts"] - graphs["synchronized"])
    table = counted.groupby(_SETTING, sort=False).agg(
        graphs=("replicate", "size"),
        runs=("starts", "sum"),
        never=("never", "sum"),
        synchronizable_graphs=("synchronizable", "mean"),
        t_sync_ms=("t_sync_ms", "mean"),
        t_sync_sd_ms=("t_sync_ms", "std"),
        lambda2=("lambda2", "mean"),
    )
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
        by_q.figure.colorbar(dots, ax=by_q, label=_RANDOMNESS)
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


def run_table(results: Results) -> pd.DataFrame:
    """Return a row per run, with no time if it never synchronized, and a single row for a failed job."""
    jobs, times = results.table, [record.data["t_sync_ms"] if record.ok else [None] for record in results.records]
    runs = jobs.loc[jobs.index.repeat([len(each) for each in times])]
    ok, t_sync = runs["status"] == "ok", np.array([t for each in times for t in each], dtype=float)
    runs = runs.drop(columns="reason").assign(
        start=runs.groupby(level=0).cumcount().astype("Int64").where(ok),
        synchronized=pd.Series(~np.isnan(t_sync), runs.index, "boolean").where(ok),
        t_sync_ms=t_sync,
        reason=runs["reason"],
    )
    return runs.reset_index(drop=True)


def findings(results: Results) -> StudyResult:
    """Tabulate the runs, test the paper's effects, fit the predictors and draw the figures."""
    runs, spec, data = results.done, results.spec, [record.data for record in results.records if record.ok]
    assert spec is not None
    graphs, real_parts = graph_table(runs), [each["real_parts"] for each in data]
    settings, effects = setting_table(runs, graphs), effect_table(graphs)
    prediction, never = predict(graphs, real_parts, spec.seed), int(settings["never"].sum())
    counted = (
        f"{len(runs) - never:,} of {len(runs):,} runs on {len(graphs):,} graphs reached r = "
        f"{spec.settings['threshold']:g} within {spec.settings['duration']:g} ms."
    )
    if never:
        counted += " The others are left out of every mean time, which is therefore too short wherever they are many."
    claims = (
        "Each of the paper's claims is a ratio of mean times over graphs, with its 95% interval; under 1 is faster. "
        "Kinds and degrees are compared at q of 0.5 and more. The figure numbers are those of Williams et al."
    )
    sections = [
        Section("Effects", [claims], tables={"The paper's effects": effects} if len(effects) else {}),
        _figure_section(graphs, settings, data, spec.replicates),
        _prediction_section(graphs, prediction),
        Section("Table", tables={"By kind, degree and randomness": settings}, folded=True),
    ]
    tables = {"graphs": graphs, "settings": settings, "effects": effects, "prediction": prediction.table}
    notes = {"notes": prediction.notes} if prediction.notes else {}
    summary = {"runs": len(runs), "never_synchronized": never, **notes}
    report = Report([counted, *_fastest(graphs)], sections)
    return StudyResult(summary, {name: table for name, table in tables.items() if len(table)}, report=report)


def _figure_section(
    graphs: pd.DataFrame, settings: pd.DataFrame, data: Sequence[Mapping[str, Any]], replicates: int
) -> Section:
    courses = [(np.arange(len(each["r"])) * plan.R_STEP_MS, each["r"]) for each in data]
    figures: dict[str, Any] = {
        "figure3_synchronizability": (
            partial(synchronizability_figure, graphs, courses, settings),
            "Figure 3. Above, r(t) from each graph's first start, until it synchronized. Below, the graphs that "
            "synchronized from 95% of their starts, and the starts that did so on 95% of the graphs; degrees pooled.",
        ),
        "figure4_speed": (
            partial(speed_figure, settings),
            f"Figure 4. The mean and SD, over n = {replicates:,} graphs, of each graph's mean time. "
            "Hollow: over 5% never synchronized.",
        ),
        "figure5_spectra": (
            partial(spectrum_figure, graphs, [each["real_parts"] for each in data]),
            "Figure 5. The real parts of the Laplacian's eigenvalues, in order of magnitude (mean and SD), and λ2.",
        ),
    }
    return Section("Figures", figures=figures)


def _fastest(graphs: pd.DataFrame) -> list[str]:
    q, sentences = graphs["q"].max(), []
    for k, rows in graphs[graphs["q"] == q].dropna(subset="t_sync_ms").groupby("k"):
        times = rows.groupby("kind")["t_sync_ms"].mean().sort_values()
        listed = ", ".join(f"{time:.0f} ms on {kind}" for kind, time in times.items())
        sentences.append(f"At q = {q:g} and K = {k}, the mean time was {listed} graphs.")
    return sentences[:3]


def _prediction_section(graphs: pd.DataFrame, prediction: Prediction) -> Section:
    method = (
        "Each model is fitted to the mean times of graphs that synchronized from every start, and tested on a fifth of "
        "those graphs, held out. λ2 is the magnitude of the smallest non-zero eigenvalue; the networks on 20 and 90 "
        "eigenvalues also get the real parts of the next ones."
    )
    section = Section("Prediction", [method], warning=" ".join(prediction.notes))
    if prediction.curves:
        section.figures["figure6_prediction"] = (
            partial(prediction_figure, graphs, prediction.curves, prediction.table),
            "Figure 6. Time against λ2, and each model's error on the n held-out graphs, with a 95% interval.",
        )
        section.tables["Held-out error"] = prediction.table
    return section


SYNCHRONIZATION = Study(
    name="williams",
    title="Topology and the speed of synchronization",
    axes=plan.AXES,
    job=plan.run_job,
    findings=findings,
    settings=plan.SETTINGS,
    defaults=plan.DEFAULTS,
    presets=plan.PRESETS,
    check=plan.check,
    prepare=prepare_engine,
    identity=lambda settings: model_identity(shifman_cell(settings["fit"])),
    cost=plan.job_seconds,
    outcomes={"cells": Outcome(), "lambda2": Outcome()},
    table=run_table,
    runs_per_job="starts",
)


def run_sync_sweep(
    spec: PathLike | Mapping[str, Any] | None,
    out: PathLike,
    *,
    preset: str | None = None,
    engine: str | None = None,
    **options: Any,
) -> StudyResult:
    """Run or resume ``pnneuron sync sweep``. The result has the command's tables, and `plot`.

    The arguments are those of `run_grid`, with a spec such as ``{"starts": 5, "axes": {"k": 4, "q": [0.5, 1]}}``.
    """
    return call_study(SYNCHRONIZATION, spec, out, preset, {"engine": engine}, **options)
