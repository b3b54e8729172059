"""``pnneuron grid``: figures 3 to 7 of Ilieş and Zupanc, for any axes."""

import itertools
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron.io.text import PathLike
from pnneuron.model import Network, ilies
from pnneuron.model.parameters import Parameters
from pnneuron.reports.grid import label_counts, label_levels, share_bars
from pnneuron.reports.results import Report, Section, StudyResult
from pnneuron.reports.style import BLUE, COLORMAP, GREY, PALETTE, panels, styled
from pnneuron.studies.ilies import plan
from pnneuron.studies.ilies.network import MODEL, PAIR
from pnneuron.studies.ilies.plan import GROUPS, SUFFIXES, VARY
from pnneuron.studies.ilies.tables import OUTCOMES, comparison, glm_tables, is_paper_grid, varying_axes
from pnneuron.sweeps.engine import SOLVER_SETTINGS, model_identity, precision_floor, prepare_engine
from pnneuron.sweeps.outcomes import GLM_METHOD, effects, glm_section, silent, without_silent
from pnneuron.sweeps.runner import call_study
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Audit, Results, Study
from pnneuron.topology import is_feasible

_LABELS = {
    "np": "pacemaker cells, np",
    "nr": "relay cells, nr",
    "npp": "P→P per pacemaker, npp",
    "npr": "P→R per pacemaker, npr",
}
# An IQR can be 0, which a logarithmic axis cannot show.
LOG_FLOOR_HZ = 1e-3
_FLOOR = f" Values under {LOG_FLOOR_HZ} Hz are drawn at that floor."
_METRIC_FIGURES = (
    (4, "frequency", "frequency (Hz)", "box", "Median firing frequency."),
    (5, "between_iqr", "between-cell IQR (Hz)", "log", "Spread of frequency between cells." + _FLOOR),
    (6, "within_iqr", "within-cell IQR (Hz)", "log", "Spread of frequency from cycle to cycle." + _FLOOR),
    (7, "stable", "stable cells (%)", "share", "Cells that keep firing with no trend in frequency."),
)
_READINGS = {
    "resolved": "Spike times are interpolated. A trend counts if p < 0.01 and moves the frequency by 1 Hz or more.",
    "as_published": "Each spike is made 0 to 3 µs late, as in the paper, and any trend with p < 0.01 counts.",
}
_LOCKED_HZ, _MEDIAN_HZ = 0.5, 1.0


def findings(results: Results) -> StudyResult:
    """Fit the GLMs, draw the figures and, on the paper's grid, compare with the paper."""
    done, glm = without_silent(results.done, OUTCOMES), glm_tables(results.table)
    readings = {reading: suffix for reading, suffix in SUFFIXES.items() if "synchronized" + suffix in done}
    floor, floors = precision_floor(Network((ilies.PACEMAKER,), v_init=-60.69), results.spec)
    overview = pd.DataFrame([_overview(done, reading, suffix) for reading, suffix in readings.items()])
    text = [
        "A network is synchronized if all its cells are stable and their frequencies span 1 Hz or less. The model and "
        f"the figure numbers are those of Ilieş and Zupanc (2022), who used NEURON at 1 µm. {_method(results.spec)}",
        floor,
    ]
    sections, tables = [Section("Overview", text, tables={"Over all networks": overview})], {"glm": glm}
    sections += [_figure_section(done, reading, suffix) for reading, suffix in readings.items()]
    sections += [glm_section(glm[glm["reading"] == x], GLM_METHOD, x.replace("_", " ")) for x in readings]
    sentences = _sentences(results.done, done, glm[glm["reading"] == "resolved"])
    if is_paper_grid(results.table):
        tables["comparison"] = comparison(glm)
        sections.append(_comparison_section(tables["comparison"]))
        sentences.append(f"Against the paper's coefficients, as published: {sections[-1].text[-1]}")
    shares = {f"synchronized_fraction{s}": done["synchronized" + s].astype(float).mean() for s in readings.values()}
    summary = {name: None if pd.isna(x) else float(x) for name, x in shares.items()} | floors
    return StudyResult(summary, tables, report=Report(sentences, sections))


def _method(spec: Spec | None) -> str:
    if spec is None:
        return ""
    settings = spec.settings
    mesh = f"segments of up to {settings['segment_length']:g} µm" if "segment_length" in settings else "its own mesh"
    span = f"{settings['duration']:g} ms" if "duration" in settings else "100 periods"
    return f"Each network here ran on the {settings.get('engine')} engine with {mesh}, for {span}."


def _sentences(raw: pd.DataFrame, done: pd.DataFrame, glm: pd.DataFrame) -> list[str]:
    count = int(done["synchronized"].astype(float).sum())
    opening = f"{count:,} of {len(done):,} networks synchronized ({count / len(done):.0%}), with spike times resolved."
    if "network_frequency" in done and done["network_frequency"].notna().any():
        low, middle, high = done["network_frequency"].quantile([0, 0.5, 1])
        opening += f" Frequencies run from {low:.1f} to {high:.1f} Hz, with a median of {middle:.1f}."
    if quiet := silent(raw, OUTCOMES["network_frequency"]).sum():
        opening += (
            f" In {quiet:,}, the pacemakers or the relays were silent, so those frequencies and IQRs are left out."
        )
    if "synchronized_as_published" in done:
        differ = (done["synchronized"] != done["synchronized_as_published"]).astype(float).sum()
        opening += f" Reading the spikes as published changes the verdict of {differ:,.0f}."
    subjects = {"synchronized": "Synchrony", "network_frequency": "The network's frequency, in Hz,"}
    return [opening, *(effects(glm, *each) for each in subjects.items() if varying_axes(done) and each[0] in done)]


def _overview(done: pd.DataFrame, reading: str, suffix: str) -> dict[str, object]:
    def values(outcome: str) -> pd.Series:
        return done.get(outcome + suffix, pd.Series(index=done.index, dtype=float)).astype(float)

    return {
        "reading": reading,
        "synchronized (%)": 100 * values("synchronized").mean(),
        "stable cells (%)": 100 * values("network_stable").mean(),
        **{f"median {group} frequency (Hz)": values(f"{group}_frequency").median() for group in GROUPS[:2]},
        "median pacemaker within-cell IQR (Hz)": values("pacemaker_within_iqr").median(),
        "the same, if synchronized": values("pacemaker_within_iqr")[values("synchronized") == 1].median(),
        "median pacemaker between-cell IQR (Hz)": values("pacemaker_between_iqr").median(),
    }


def _label(axis: str) -> str:
    if axis in _LABELS:
        return _LABELS[axis]
    name = axis.removeprefix(VARY)
    parameter = Parameters(PAIR, [name])
    if name == axis:
        return f"{name} ({parameter.units[0]})"
    return f"SD of {name} ({parameter.units[0] if parameter.scales[0] == 'level' else 'fraction'})"


def _figure_section(done: pd.DataFrame, reading: str, suffix: str) -> Section:
    text = f"{_READINGS[reading]} Bars have 95% intervals; n counts networks."
    section = Section("Figures", [text], reading=reading.replace("_", " "))
    labels = {axis: _label(axis) for axis in varying_axes(done) or ["np"]}
    section.figures[f"figure3_synchronized{suffix}"] = (
        partial(synchrony_figure, done, labels, "synchronized" + suffix),
        "Figure 3. Synchronized networks against each axis and each pair. White cells have no network.",
    )
    for number, metric, quantity, kind, caption in _METRIC_FIGURES:
        outcomes = {group: name for group in GROUPS if (name := f"{group}_{metric}{suffix}") in done}
        if outcomes:
            draw = partial(metric_figure, done, labels, outcomes, quantity, kind)
            section.figures[f"figure{number}_{metric}{suffix}"] = draw, f"Figure {number}. {caption}"
    return section


def _comparison_section(table: pd.DataFrame) -> Section:
    counts = table.groupby("table").agg(
        sum=("agrees", "sum"), size=("agrees", "size"), resolved=("resolved_agrees", "sum")
    )
    text = [
        "The published coefficients beside this run's. One agrees if our as-published value is within 3 published "
        "standard errors or 5% of it.",
        "; ".join(
            f"Table {n}: {agree} of {size} agree ({other} resolved)" for n, agree, size, other in counts.itertuples()
        )
        + ".",
    ]
    groups = table.groupby(["table", "outcome"], sort=False)
    tables = {f"Table {number}, {outcome}": rows.iloc[:, 2:] for (number, outcome), rows in groups}
    return Section("Against the paper", text, tables=tables, folded=True)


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
        beside = spare or below[-1]
        beside.figure.colorbar(image, cax=spare, ax=None if spare else beside, label="synchronized (%)")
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


def _agrees(audit: pd.DataFrame) -> pd.Series:
    every_cell, most_cells = audit["max_error_hz"] <= _LOCKED_HZ, audit["median_error_hz"] < _MEDIAN_HZ
    close = every_cell.where(audit["locked_neuron"].astype(float) == 1, most_cells)
    return close & (audit["synchronized"].astype(float) == audit["synchronized_neuron"].astype(float))


def _with_engine(results: Results) -> pd.DataFrame:
    return results.table.assign(engine=results.spec.settings["engine"] if results.spec else None)


GRID = Study(
    name="ilies",
    title="Size and density of the pacemaker nucleus",
    axes=plan.AXES,
    job=plan.run_job,
    findings=findings,
    settings={**SOLVER_SETTINGS, "duration": float},
    defaults=plan.DEFAULTS,
    presets=plan.PRESETS,
    check=plan.check,
    prepare=prepare_engine,
    identity=lambda settings: model_identity(MODEL),
    cost=plan.job_seconds,
    feasible=lambda settings, values: is_feasible(*(values[name] for name in plan.STRUCTURE)),
    outcomes=OUTCOMES,
    table=_with_engine,
    audit=Audit(
        plan.audit_job,
        ("synchronized_neuron", "network_frequency_neuron", "locked_neuron", "median_error_hz", "max_error_hz"),
        _agrees,
        f"the same verdict, and every cell within {_LOCKED_HZ} Hz if the network is locked, "
        f"or else a median error under {_MEDIAN_HZ:g} Hz.",
    ),
)


def run_grid(
    spec: PathLike | Mapping[str, Any] | None,
    out: PathLike,
    *,
    preset: str | None = None,
    engine: str | None = None,
    audit: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Run or resume a size and density grid, as ``python -m pnneuron.grid`` does, and return its results.

    Parameters
    ----------
    spec : path, mapping or None
        A TOML spec, or a mapping of the same shape: ``{"replicates": 2, "axes": {"np": [10, 20]}}``.
    out : path
        The folder for the records, ``results.csv``, ``glm.csv`` and ``report.html``.
    preset : {"quick", "paper"}, optional
        Gives whatever the spec does not.
    engine : {"neuron", "fast"}, optional
        Overrides the spec's.
    audit : int
        Rerun this many jobs on NEURON at 1 µm.
    **options
        ``workers``, ``timeout``, ``retry_failed``, ``shard=(i, n)``, ``scheduler``, ``progress``,
        ``figure_format``, or an ``executor`` from `concurrent.futures`.

    Returns
    -------
    DataFrame
        A row per job. Failed jobs raise nothing: check the ``status`` column.
    """
    return call_study(GRID, spec, out, preset, {"engine": engine}, audit=audit, **options).tables["results"]
