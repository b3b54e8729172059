"""``pnneuron chirp sweep``: figures 8 and 9 of Lucas et al."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pnneuron.io.text import PathLike
from pnneuron.model import Network, lucas
from pnneuron.reports.grid import label_counts, wilson
from pnneuron.reports.results import Report, Section, StudyResult
from pnneuron.reports.style import GREY, legend_above, panels, styled
from pnneuron.studies.lucas import plan
from pnneuron.studies.lucas.network import CELLS, REST_MV
from pnneuron.studies.lucas.plan import METRICS, RESPONSE_COLUMNS
from pnneuron.studies.lucas.run import POPULATIONS
from pnneuron.sweeps.engine import model_identity, precision_floor, prepare_engine
from pnneuron.sweeps.outcomes import without_silent
from pnneuron.sweeps.runner import call_study
from pnneuron.sweeps.study import Outcome, Results, Study

_METRICS = {
    "fm": "FM: shortest cycle (T0)",
    "am": "AM: peak span of Δφ (cycles)",
    "duration_cycles": "duration (cycles)",
}
_DENSITY = "P:P connectivity (%)"
_RHYTHM = [f"{population}_{name}" for name in ("frequency_hz", "cv") for population in CELLS]
_OUTCOMES = {
    "locked": Outcome(share=True),
    "locked_cells": Outcome(),
    "frequency_hz": Outcome(rates=("frequency_hz",)),
    **{name: Outcome(rates=(name.partition("_")[0] + "_frequency_hz",)) for name in _RHYTHM},
    **{name: Outcome(share=name == "recovered") for name in RESPONSE_COLUMNS},
}
_CHIRP = [f"{population}_{metric}" for population in CELLS for metric in METRICS]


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


def _setting(rows: pd.DataFrame) -> dict[str, float]:
    recovered = rows[rows["recovered"].astype(float) == 1]
    return {
        "networks": len(rows),
        "locked": int(rows["locked"].sum()),
        "recovered": len(recovered),
        **rows[["locked_cells", *_RHYTHM]].median(),
        **recovered[_CHIRP].mean(),
        **recovered[_CHIRP].std().add_suffix("_sd"),
    }


def findings(results: Results) -> StudyResult:
    """Count the networks that lock and recover at each setting, and average the chirps of those that do."""
    done = without_silent(results.done, results.outcomes)
    axes = [name for name in plan.AXES if name in done]
    table = pd.DataFrame([dict(zip(axes, key, strict=True)) | _setting(rows) for key, rows in done.groupby(axes)])
    counts = {name: int(table[name].sum()) for name in ("locked", "recovered")}
    sentences = [
        f"Of {len(done):,} networks, {counts['locked']:,} were locked one to one before the stimulus. Only those were "
        f"stimulated, and {counts['recovered']:,} of them recovered."
    ]
    if counts["recovered"]:
        mean = done.loc[done["recovered"].astype(float) == 1, _CHIRP].mean()
        sentences.append(
            f"In those, the relays' shortest cycle was on average {mean['relay_fm']:.2f} of the usual one, and their "
            f"chirp lasted {mean['relay_duration_cycles']:.1f} cycles."
        )
    lone = Network((lucas.PACEMAKER,), temperature=lucas.TEMPERATURE, v_init=REST_MV, threshold=-30)
    floor, summary = precision_floor(lone, results.spec)
    method = (
        "A network has recovered if, at every phase, the median |Δφ| of each type of pair was under 0.01 from the "
        "tenth cycle on. The figure numbers are those of Lucas et al. (2019)."
    )
    series = [name for name in axes[1:] if name == "gc" or table[name].nunique() > 1]
    figures: dict[str, Any] = {
        "figure8_chirps": (
            partial(metrics_figure, table, series),
            "Figure 8. Chirp FM, AM and duration of the n networks that recovered: mean and SD, of up to eight series.",
        ),
        "figure9_recovery": (
            partial(recovery_figure, table, series),
            "Figure 9. Networks that were locked, and that also recovered, as a share of all, with 95% intervals.",
        ),
    }
    rhythm = table[[*axes, "networks", "locked", "recovered", "locked_cells", *_RHYTHM]]
    tables = {
        "Rhythm before the stimulus (medians over the networks that fire)": rhythm,
        "Chirps (means over the networks that recovered)": table.loc[table["recovered"] > 0, [*axes, *_CHIRP]],
    }
    sections = [Section("Method", [method, floor]), Section("Figures", [], figures), Section("Tables", tables=tables)]
    return StudyResult(counts | summary, {"settings": table}, report=Report(sentences, sections))


CHIRPS = Study(
    name="lucas",
    title="Chirps and recovery in the pacemaker nucleus",
    axes=plan.AXES,
    job=plan.run_job,
    findings=findings,
    settings=plan.SETTINGS,
    defaults=plan.DEFAULTS,
    presets=plan.PRESETS,
    check=plan.check,
    prepare=prepare_engine,
    identity=lambda settings: model_identity(CELLS),
    cost=plan.job_seconds,
    outcomes=_OUTCOMES,
)


def run_chirp_sweep(
    spec: PathLike | Mapping[str, Any] | None,
    out: PathLike,
    *,
    preset: str | None = None,
    engine: str | None = None,
    **options: Any,
) -> StudyResult:
    """Run or resume ``pnneuron chirp sweep``. The result has the tables ``results`` and ``settings``, and `plot`.

    The arguments are those of `run_grid`, with a spec such as ``{"phases": 2, "axes": {"pp": [0.1, 0.2], "gc": 15}}``.
    """
    return call_study(CHIRPS, spec, out, preset, {"engine": engine}, **options)
