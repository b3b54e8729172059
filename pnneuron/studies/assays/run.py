"""``pnneuron assay``: run the assays on one network, and report what they find beside the fish."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pnneuron.dynamics.settling import settle
from pnneuron.engines import Solver
from pnneuron.errors import InputError, collected_warnings, unknown, warnings_so_far
from pnneuron.io.models import to_bytes
from pnneuron.model import Network
from pnneuron.progress import Progress
from pnneuron.reports.results import Report, Section, StudyResult, Summary, listing_warnings
from pnneuron.reports.style import BLUE, GREY, panels, styled
from pnneuron.studies.assays.catalogue import ASSAYS, Assay
from pnneuron.studies.assays.preparation import Finding, NotApplicable, Preparation
from pnneuron.studies.lucas.run import advice

AGREES, DIFFERS, NOT_APPLICABLE = "agrees", "differs", "does not apply"


@listing_warnings
def assay(
    network: Network, engine: str | Solver = "fast", *, only: Iterable[str] | None = None, progress: bool = False
) -> StudyResult:
    """Repeat on a network the experiments that were done on the fish, as ``pnneuron assay`` does.

    Parameters
    ----------
    network : Network
        With no stimuli of its own. It first runs for its duration, to settle. The assays know the populations
        ``pacemaker`` and ``relay`` and the channels ``na``, ``k`` and ``ca`` by these names.
    engine : {"fast", "neuron"}
    only : iterable of str, optional
        Some of ``temperature``, ``coupling``, ``injection``, ``phase_spread``, ``chirp_recovery``, ``na_block``,
        ``k_block``, ``ca_block``, ``sex_difference`` and ``precision``. By default all.
    progress : bool

    Returns
    -------
    StudyResult
        The table ``assay`` has the ``model``'s value beside the ``fish``'s, a ``verdict``, a ``note`` and the
        ``source``. An assay that does not apply says why in its note. ``curves`` has the frequency at each level.
    """
    names = _checked(network, only)
    findings: dict[str, Finding] = {}
    rows = []
    # The assays read cycles from the potentials, for times of their own choosing.
    with (
        collected_warnings("first", ignore=["threshold", "duration"]),
        Progress("assays", len(names), show=progress) as shown,
    ):
        preparation = Preparation(settle(network, engine))
        for name in names:
            try:
                with collected_warnings("first", ignore=["units"]):
                    findings[name] = ASSAYS[name].run(preparation)
                rows.append(_row(name, findings[name], _verdict(ASSAYS[name], findings[name])))
            except NotApplicable as reason:
                rows.append(_row(name, Finding(None, str(reason)), NOT_APPLICABLE))
            shown.advance(note=name)
    table, settled = pd.DataFrame(rows).astype({"model": float, "fish": float}), preparation.settled
    summary = {
        "cells": len(network),
        "junctions": len(network.edges),
        "frequency_hz": settled.frequency,
        "locked": settled.locked,
        **advice(settled),
        **{row["assay"]: {key: row[key] for key in ("model", "fish", "verdict", "note")} for row in rows},
        **settled.solver.describe(),
    }
    curves = {name: found.curve for name, found in findings.items() if found.curve is not None}
    tables = {"assay": table} | ({"curves": pd.concat(curves, names=["assay"]).reset_index(0)} if curves else {})
    figures = {"curves": partial(assay_figure, curves)} if curves else {}
    files = {"network.json": to_bytes(network), "report.html": report(summary, table, curves)}
    return StudyResult(summary, tables, figures, files)


def _checked(network: Network, only: Iterable[str] | None) -> list[str]:
    if not isinstance(network, Network):
        raise InputError(f"assay takes a Network, not a {type(network).__name__}; for one cell, pass Network([cell])")
    if kinds := sorted({type(stimulus).__name__ for stimulus in (*network.stimuli, *network.synapses)}):
        raise InputError(
            f"the assays bring their own stimuli, and this network has a {' and a '.join(kinds)}; "
            "remove them with network.replace(stimuli=(), synapses=())"
        )
    names = list(ASSAYS if only is None else [only] if isinstance(only, str) else dict.fromkeys(only))
    for name in names or [""]:
        if name not in ASSAYS:
            raise unknown("assay", name, ASSAYS)
    return names


def _verdict(assay: Assay, found: Finding) -> str:
    low, high = assay.agrees
    return AGREES if found.holds and found.value is not None and low <= found.value <= high else DIFFERS


def _row(name: str, found: Finding, verdict: str) -> dict[str, Any]:
    assay = ASSAYS[name]
    low, high = assay.agrees
    return {
        "assay": name,
        "measure": assay.measure,
        "model": found.value,
        "fish": assay.fish,
        "unit": assay.unit,
        "verdict": verdict,
        "agrees_from": low,
        "agrees_to": high if math.isfinite(high) else None,
        "note": found.note,
        "in_the_fish": assay.seen,
        "source": assay.source,
    }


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
    return Report(findings, sections, "A model against the fish", warnings_so_far()).html()
