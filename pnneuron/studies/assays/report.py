"""The report of ``pnneuron assay``, and its figure."""

import math
from collections.abc import Mapping
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from pnneuron.errors import warnings_so_far
from pnneuron.reports.report import Section, render_report
from pnneuron.reports.results import Summary
from pnneuron.reports.style import BLUE, GREY, panels, styled
from pnneuron.studies.assays.catalogue import ASSAYS

AGREES, DIFFERS, NOT_APPLICABLE = "agrees", "differs", "does not apply"


@styled
def assay_figure(curves: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw the frequency and the spikes' size at each level of each assay that changes the bath."""
    figure, axes = panels(2, len(curves), (3.2 if len(curves) < 4 else 2.4, 2.4), sharex="col")
    for column, (name, curve) in zip(axes.T, curves.items(), strict=True):
        apart = curve[~curve["common_rhythm"]]
        for ax, values in zip(column, ("frequency_hz", "amplitude_mv"), strict=True):
            ax.plot(curve["level"], curve[values].where(curve["common_rhythm"]), "o-", color=BLUE, ms=3)
            ax.plot(apart["level"], apart[values], "x", color=GREY)
        column[-1].set(xlabel=ASSAYS[name].level, ylim=(0, 1.08 * curve["amplitude_mv"].max()))
    axes[0, 0].set_ylabel("median frequency (Hz)")
    axes[1, 0].set_ylabel("median amplitude (mV)")
    return figure


def report(summary: Summary, table: pd.DataFrame, curves: Mapping[str, pd.DataFrame]) -> bytes:
    """Return ``report.html``."""
    cells, frequency = summary["cells"], summary["frequency_hz"]
    model = "This cell" if cells == 1 else f"This network of {cells:,} cells"
    rhythm = f"fires at {frequency:.0f} Hz" if frequency else "is silent"
    if frequency and not summary["locked"]:
        rhythm += ", but is not locked"
    findings = [f"{model} {rhythm}. {summary.get('advice', '')}".strip()]
    for verdict, words in (
        (AGREES, "agrees with the fish on"),
        (DIFFERS, "differs on"),
        (NOT_APPLICABLE, "cannot be tested on"),
    ):
        if names := table.loc[table["verdict"] == verdict, "assay"].tolist():
            findings.append(f"It {words} {len(names)} of {len(table)}: {', '.join(names)}.")
    units = table["unit"].map(lambda unit: unit if unit.startswith("%") else f" {unit}".rstrip())
    values = ["" if math.isnan(x) else f"{x:.3g}{unit}" for x, unit in zip(table["model"], units, strict=True)]
    beside = table[["assay", "measure"]].assign(
        model=values, fish=table["in_the_fish"], verdict=table["verdict"], note=table["note"]
    )
    ranges = table[["measure", "agrees_from", "agrees_to", "unit", "source"]]
    rule = (
        "A value that the source gives as approximate agrees within a factor of two, and the Q10 within a quarter; a "
        "bound must be kept. The rhythm must also last, or stop, as in the fish. The shift of E_K has not been "
        "measured, and agrees if it takes at most a doubling of the potassium outside."
    )
    sections = [Section("The model and the fish", tables={"Each assay": beside})]
    if curves:
        caption = "The network at each level. A cross marks a level at which the cells have no common rhythm."
        sections.append(
            Section("Temperature, blockers and potassium", figures={"curves": (partial(assay_figure, curves), caption)})
        )
    settings = {name: summary[name] for name in ("engine", "dt", "atol", "segment_length", "pnneuron") if summary[name]}
    about = ", ".join(f"{name} {value}" for name, value in settings.items())
    sections.append(
        Section("Sources and verdicts", [rule, f"Run with {about}."], tables={"What counts as agreeing": ranges})
    )
    return render_report("A model against the fish", sections, findings=findings, alerts=warnings_so_far())[
        "report.html"
    ]
