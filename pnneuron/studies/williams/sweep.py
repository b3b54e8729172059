"""``pnneuron sync sweep``: the paper's figures 3 to 6."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pnneuron.io.text import PathLike
from pnneuron.reports.report import Section
from pnneuron.reports.results import StudyResult
from pnneuron.studies.shifman.cell import shifman_cell
from pnneuron.studies.williams import plan
from pnneuron.studies.williams import sweep_figures as plots
from pnneuron.studies.williams.effects import effect_table, graph_table, setting_table
from pnneuron.studies.williams.prediction import Prediction, predict
from pnneuron.sweeps.runner import call_study
from pnneuron.sweeps.study import Findings, Results, Study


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


def findings(results: Results) -> Findings:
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
    courses = [(np.arange(len(each["r"])) * plan.R_STEP_MS, each["r"]) for each in data]
    figures: dict[str, Any] = {
        "figure3_synchronizability": (
            partial(plots.synchronizability_figure, graphs, courses, settings),
            "Figure 3. Above, r(t) from each graph's first start, until it synchronized. Below, the graphs that "
            "synchronized from 95% of their starts, and the starts that did so on 95% of the graphs; degrees pooled.",
        ),
        "figure4_speed": (
            partial(plots.speed_figure, settings),
            f"Figure 4. The mean and SD, over n = {spec.replicates:,} graphs, of each graph's mean time. "
            "Hollow: over 5% never synchronized.",
        ),
        "figure5_spectra": (
            partial(plots.spectrum_figure, graphs, real_parts),
            "Figure 5. The real parts of the Laplacian's eigenvalues, in order of magnitude (mean and SD), and λ2.",
        ),
    }
    sections = [
        Section("Effects", [claims], tables={"The paper's effects": effects} if len(effects) else {}),
        Section("Figures", figures=figures),
        _prediction_section(graphs, prediction),
        Section("Table", tables={"By kind, degree and randomness": settings}, folded=True),
    ]
    tables = {"graphs": graphs, "settings": settings, "effects": effects, "prediction": prediction.table}
    notes = {"notes": prediction.notes} if prediction.notes else {}
    summary = {"runs": len(runs), "never_synchronized": never, **notes}
    return Findings([counted, *_fastest(graphs)], sections, {k: x for k, x in tables.items() if len(x)}, summary)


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
            partial(plots.prediction_figure, graphs, prediction.curves, prediction.table),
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
    model=lambda settings: shifman_cell(settings["fit"]),
    cost=plan.job_seconds,
    columns=("cells", "lambda2"),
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
    return StudyResult(*call_study(SYNCHRONIZATION, spec, out, preset, {"engine": engine}, **options))
