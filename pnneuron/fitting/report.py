"""What a fit found, as tables, figures and a report."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron.fitting.problem import FAILED, FAILURES, Failure, Model, Outcome, Problem
from pnneuron.fitting.targets import Reading, Target, labelled
from pnneuron.fitting.uncertainty import AT_BOUND, Spread
from pnneuron.io.models import to_bytes
from pnneuron.reports.results import Report, Section, StudyResult, Summary
from pnneuron.reports.style import BLUE, GREY, ORANGE, VERMILION, legend_above, literal, panels, styled, wrapped_panels

_CURVES, _NAMED, _STRONG = 12, 12, 0.95


class Findings(NamedTuple):
    """A finished fit. `restarts`, by number, and their `outcomes` for all `targets` are in order, the best first."""

    problem: Problem
    targets: tuple[Target, ...]
    restarts: dict[int, dict[str, Any]]
    outcomes: list[Outcome]
    check: Outcome | None
    spread: Spread
    checker: str
    """The engine of the `check`, in words."""


@dataclass(frozen=True, repr=False, eq=False)
class Fitted(StudyResult):
    """What `fit` found: a `StudyResult` with the best model.

    Attributes
    ----------
    parameters : dict of str to float
    model : Cell or Network
    ensemble : list of dict
        The parameters of each restart that fits about as well as the best, which is the first.
    """

    parameters: dict[str, float] = field(kw_only=True)
    model: Model = field(kw_only=True)
    ensemble: list[dict[str, float]] = field(kw_only=True)

    def __repr__(self) -> str:
        met = f"{self.summary['targets_met']} of {self.summary['targets']} targets met"
        return f"<Fitted: {met}, cost {self.summary['cost']:.4g}; tables {', '.join(self.tables)}>"


def fitted(findings: Findings, facts: Summary, warnings: list[str]) -> Fitted:
    """Assemble the result."""
    problem, restarts = findings.problem, list(findings.restarts.values())
    ensemble = [problem.named(np.array(x["point"])) for x in restarts if x["good"] or x is restarts[0]]
    free = np.array(problem.family.names)[problem.space.free]
    correlations = pd.DataFrame(findings.spread.correlations, columns=free)
    correlations.insert(0, "parameter", free, allow_duplicates=True)
    tables = {
        "targets": _target_table(findings),
        "parameters": _parameter_table(findings),
        "correlations": correlations,
        "restarts": _restart_table(findings),
        "convergence": _convergence_table(findings),
        "curves": _curve_table(findings),
    }
    fitted_to, parameters = tables["targets"].query("not held_out"), tables["parameters"]
    held_out = tables["targets"].query("held_out")
    failures = sum((Counter(each["failures"]) for each in restarts), Counter[str]())
    summary = {
        "cost": restarts[0]["cost"],
        "targets": len(fitted_to),
        "targets_met": int(fitted_to["met"].sum()),
        "missed": fitted_to.loc[~fitted_to["met"], "target"].tolist(),
        "predictions": {row.target: None if pd.isna(row.model) else row.model for row in held_out.itertuples()},
        "parameters": ensemble[0],
        "at_bound": parameters.loc[parameters["at_bound"], "parameter"].tolist(),
        "not_determined": parameters.loc[~parameters["determined"], "parameter"].tolist(),
        "converged": restarts[0]["converged"],
        "checked": findings.check is not None,
        "restarts": len(restarts),
        "good_restarts": len(ensemble),
        "evaluations": sum(each["evaluations"] for each in restarts),
        "failed_candidates": {kind: failures[kind] for kind in FAILURES},
        **facts,
        **problem.bench.solver.describe(),
        "warnings": warnings,
    }
    page = Report(_sentences(summary, tables), _sections(findings, tables), "A fit", warnings)
    model = problem.family.build(list(ensemble[0].values()))
    best = {"parameters": ensemble[0], "model": model, "ensemble": ensemble}
    return Fitted(summary, tables, page.figures, {"model.json": to_bytes(model)}, report=page, **best)  # type: ignore[arg-type]


def _number(reading: Reading | Failure | None) -> float:
    return float(reading.model.item()) if isinstance(reading, Reading) and reading.model.size == 1 else np.nan


def _miss(reading: Reading | Failure) -> float:
    return reading.miss if isinstance(reading, Reading) else np.nan


def _target_table(findings: Findings) -> pd.DataFrame:
    good = [x for x, restart in zip(findings.outcomes, findings.restarts.values(), strict=True) if restart["good"]]
    rows = []
    for i, (label, target) in enumerate(zip(labelled(findings.targets), findings.targets, strict=True)):
        reading, wanted = findings.outcomes[0].readings[i], target.wanted
        row = {"target": label, "held_out": target.held_out, "goal": target.goal, "unit": target.unit}
        row["value"] = wanted.item() if wanted is not None and wanted.size == 1 else np.nan
        row |= {"model": _number(reading), "miss": _miss(reading)}
        row["met"] = isinstance(reading, Reading) and reading.met if target.has_goal else None
        if findings.check:
            row |= {"check": _number(findings.check.readings[i]), "check_miss": _miss(findings.check.readings[i])}
        if len(good) > 1:
            values = pd.Series([_number(outcome.readings[i]) for outcome in good])
            row |= {"ensemble_low": values.min(), "ensemble_high": values.max()}
        if isinstance(reading, Reading) and (target.free_offset or target.free_scale):
            row |= {"offset": reading.offset, "scale": reading.scale}
        rows.append(row | {"note": reading.reason if isinstance(reading, Failure) else ""})
    return pd.DataFrame(rows).astype({"met": "boolean"})


def _parameter_table(findings: Findings) -> pd.DataFrame:
    family, space, spread = findings.problem.family, findings.problem.space, findings.spread
    point = np.array(next(iter(findings.restarts.values()))["point"])
    at_bound, determined = np.zeros(len(space.free), bool), np.ones(len(space.free), bool)
    at_bound[space.free], determined[space.free] = np.minimum(point, 1 - point) < AT_BOUND, spread.determined
    return pd.DataFrame(
        {
            "parameter": family.names,
            "value": space.values(point),
            "unit": family.units,
            "low_95": space.values(spread.low),
            "high_95": space.values(spread.high),
            "lower": space.low,
            "upper": space.high,
            "logarithmic": space.log,
            "at_bound": at_bound,
            "determined": determined,
        }
    )


def _restart_table(findings: Findings) -> pd.DataFrame:
    """Tabulate each restart's parameters and, under ``miss`` and ``model``, what it gives for each target."""
    labels, rows = labelled(findings.targets), []
    for (number, found), outcome in zip(findings.restarts.items(), findings.outcomes, strict=True):
        row = {"restart": number} | {name: found[name] for name in ("cost", "good", "converged", "evaluations")}
        named = findings.problem.named(np.array(found["point"]))
        row |= {f"parameter {name}" if name in row else name: value for name, value in named.items()}
        for label, reading in zip(labels, outcome.readings, strict=True):
            row |= {f"model {label}": _number(reading), f"miss {label}": _miss(reading)}
        rows.append(row)
    return pd.DataFrame(rows).dropna(axis="columns", how="all")


def _convergence_table(findings: Findings) -> pd.DataFrame:
    steps = [(number, *step) for number, found in findings.restarts.items() for step in found["history"]]
    rows = [(number, used, np.expm1(score)) for number, used, score in steps if score < FAILED]
    return pd.DataFrame(rows, columns=["restart", "evaluations", "cost"])


def _curve_table(findings: Findings) -> pd.DataFrame:
    """Tabulate the data and the model of each target that is an array, against time in ms or else by position."""
    parts = []
    rows = zip(labelled(findings.targets), findings.targets, findings.outcomes[0].readings, strict=True)
    for label, target, reading in rows:
        if isinstance(reading, Reading) and reading.model.size > 1:
            model = reading.model.reshape(-1, reading.model.shape[-1])
            row, sample = np.indices(model.shape).reshape(2, -1)
            first = (target.window[0] or 0) if target.window else 0
            usual = first + sample * findings.problem.bench.record_step if target.is_trace else np.nan
            time = usual if target.times is None else target.times[sample]
            data = np.nan if target.wanted is None else target.wanted.ravel()
            columns = {"row": row, "sample": sample, "time_ms": time, "data": data, "model": model.ravel()}
            parts.append(pd.DataFrame({"target": label, **columns}))
    empty = pd.DataFrame(columns=["target", "row", "sample", "time_ms", "data", "model"])
    return pd.concat(parts, ignore_index=True) if parts else empty


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


def _sentences(summary: Summary, tables: dict[str, pd.DataFrame]) -> list[str]:
    missed = f" It misses {_listed(summary['missed'])}." if summary["missed"] else ""
    found = [f"The best model meets {summary['targets_met']} of the {summary['targets']} fitted targets.{missed}"]
    if len(held := tables["targets"].query("held_out").dropna(subset="met")):
        found.append(f"Of the {len(held)} held out, which the search never saw, it predicts {held['met'].sum()}.")
    if summary["not_determined"]:
        found.append(f"The data do not determine {_listed(summary['not_determined'])}: other values fit as well.")
    if summary["at_bound"]:
        found.append(f"At a bound, and so set by it rather than by the data: {_listed(summary['at_bound'])}.")
    if not summary["not_determined"] and not summary["at_bound"]:
        found.append("The data narrow down every parameter, and none is at a bound.")
    names, matrix = tables["correlations"].iloc[:, 0], tables["correlations"].iloc[:, 1:].to_numpy()
    if pairs := [f"{names[i]} with {names[j]}" for i, j in np.argwhere(np.triu(np.abs(matrix) > _STRONG, 1))]:
        found.append(f"These trade off, with a correlation beyond ±{_STRONG}: {_listed(pairs)}.")
    if not summary["converged"]:
        found.append("The search was still moving when its evaluations ran out, so a better model may exist.")
    failures = ", ".join(f"{count:,} {kind}" for kind, count in summary["failed_candidates"].items() if count)
    tried = f"{summary['evaluations']:,} candidates were tried" + (f" ({failures})" if failures else "")
    good = f"{summary['good_restarts']} of {summary['restarts']} restarts fit about equally well"
    return [*found, f"{tried}, and {good if summary['restarts'] > 1 else 'one restart cannot show other answers'}."]


def _sections(findings: Findings, tables: dict[str, pd.DataFrame]) -> list[Section]:
    targets, curves, space = tables["targets"], tables["curves"], findings.problem.space
    shown = targets.drop(columns="value").replace("", np.nan).dropna(axis="columns", how="all")
    caption = "Each target's miss. Within the grey band it is met. An array's miss is its RMS."
    figures: dict[str, Any] = {"targets": (partial(miss_figure, targets, findings.checker), caption)}
    if len(curves):
        units = dict(zip(targets["target"], targets["unit"], strict=True))
        held = set(targets.loc[targets["held_out"], "target"])
        figures = {"curves": (partial(curve_figure, curves, units, held), "The data and the best model."), **figures}
    parts = {name: shown[shown["held_out"] == held] for name, held in (("Fitted", False), ("Predicted", True))}
    parts = {name: part.drop(columns="held_out") for name, part in parts.items() if len(part)}
    points = np.array([each["point"] for each in findings.restarts.values() if each["good"]] or np.empty((0, 0)))
    free = tables["parameters"][space.free]
    best = np.array(next(iter(findings.restarts.values()))["point"])
    draw = partial(spread_figure, free["parameter"].tolist(), best, findings.spread, points)
    caption = "Left: the best value, its 95% interval and the other good restarts. Right: the correlations."
    method = (
        "The intervals take each tolerance as a standard error, or the misfit where that is larger, and allow for "
        "correlated residuals. They are linear about the best model, and widened to hold restarts that fit as well."
    )
    searched: dict[str, Any] = {
        "convergence": (partial(convergence_figure, tables["convergence"]), "The best cost of each restart.")
    }
    restarts = tables["restarts"][["restart", "cost", "good", "converged", "evaluations"]]
    reading = "A miss is in tolerances."
    if findings.check:
        reading += f" The check is the same model on {findings.checker}."
    return [
        Section("Data against model", [reading], figures, parts),
        Section("Parameters", [method], {"parameters": (draw, caption)}, {"Parameters": tables["parameters"]}),
        Section("The search", ["The cost is the sum of the squared misses."], searched, {"Restarts": restarts}),
    ]


@styled
def curve_figure(curves: pd.DataFrame, units: dict[str, str], held_out: set[str]) -> Figure:
    """Draw the data and the model of each target that is an array."""
    groups = list(curves.groupby("target", sort=False))[:_CURVES]
    figure, axes = wrapped_panels(len(groups), 2, (7.2 / min(len(groups), 2), 2.4))
    for ax, (label, curve) in zip(axes.flat, groups, strict=False):
        x = "time_ms" if curve["time_ms"].notna().all() else "sample"
        for _, row in curve.groupby("row"):
            ax.plot(row[x], row["data"], ".", color=ORANGE, ms=5 if len(row) < 100 else 1.5, label="data")
            ax.plot(row[x], row["model"], color="black", lw=1, label="model")
        title = literal(label) + (" (predicted)" if label in held_out else "")
        ax.set(xlabel="time (ms)" if x == "time_ms" else "element", ylabel=units[label])
        ax.set_title(title, loc="left")
    legend_above(axes[0, -1])
    return figure


@styled
def miss_figure(targets: pd.DataFrame, checker: str) -> Figure:
    """Draw each target's miss, with the fitted ones apart from the predicted."""
    figure, axes = panels(1, 1, (7.2, 1.1 + 0.22 * len(targets)))
    ax, rows = axes[0, 0], targets.sort_values("held_out", kind="stable", ignore_index=True)
    ax.axvspan(-1, 1, color=GREY, alpha=0.15, lw=0)
    for held, color, label in ((False, BLUE, "fitted"), (True, VERMILION, "predicted")):
        if len(part := rows[rows["held_out"] == held]):
            ax.plot(part["miss"], part.index, "o", color=color, ms=6, label=label)
    if "check_miss" in rows:
        ax.plot(rows["check_miss"], rows.index, "x", color="black", label=f"on {checker}")
    for row in rows.index[rows["note"] != ""]:
        ax.text(0, row, "not measurable", ha="center", va="center", color=GREY)
    reach = 1.5 * np.nanmax([2, *rows.filter(like="miss").abs().max()])
    ax.set_xscale("symlog", linthresh=2)
    ticks = [x for size in (1, *10 ** np.arange(1, np.log10(reach))) for x in (-size, size)]
    ax.set_xticks([0, *ticks], [f"{x:g}" for x in (0, *ticks)])
    ax.set_yticks(rows.index, map(literal, rows["target"]))
    ax.set(xlabel="miss (tolerances)", xlim=(-reach, reach), ylim=(len(rows) - 0.5, -0.5))
    legend_above(ax)
    return figure


@styled
def spread_figure(names: list[str], best: np.ndarray, spread: Spread, good: np.ndarray) -> Figure:
    """Draw where each parameter lies between its bounds, and the correlations."""
    upright_names = 0.07 * max(map(len, names)) if len(names) <= _NAMED else 0
    figure, axes = panels(1, 2, (3.6, max(2.4, 1 + 0.16 * len(names)) + upright_names), sharey=True)
    (left, right), rows = axes[0], np.arange(len(names))
    left.hlines(
        rows, 100 * spread.low, 100 * spread.high, color=np.where(spread.determined, BLUE, GREY), lw=3, alpha=0.5
    )
    for point in good[1:]:
        left.plot(100 * point, rows, "|", color=VERMILION)
    left.plot(100 * best, rows, "o", color="black")
    left.set(xlabel="position between the bounds (%)", xlim=(-3, 103))
    image = right.imshow(spread.correlations, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for ax in (left, right):
        ax.set_yticks(rows, map(literal, names))
        ax.set_ylim(len(names) - 0.5, -0.5)
    if len(names) <= _NAMED:
        right.set_xticks(rows, map(literal, names))
    else:
        right.set_xticks([])
    right.tick_params(axis="x", labelrotation=90)
    right.figure.colorbar(image, ax=right, label="correlation")
    return figure


@styled
def convergence_figure(convergence: pd.DataFrame) -> Figure:
    """Draw each restart's best cost against the candidates tried, the best restart in colour."""
    figure, axes = panels(1, 1, (7.2, 2.6))
    ax = axes[0, 0]
    for rank, (_, steps) in enumerate(convergence.groupby("restart", sort=False)):
        style = {"color": GREY, "lw": 0.8} if rank else {"color": BLUE, "zorder": 3}
        ax.step(steps["evaluations"], steps["cost"].clip(lower=1e-6), ".-", where="post", ms=2, **style)
    ax.set(xlabel="candidates tried", ylabel="cost", yscale="log" if len(convergence) else "linear")
    return figure
