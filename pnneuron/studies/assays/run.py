"""``pnneuron assay``: run the assays on one network, and report what they find beside the fish."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pnneuron.dynamics.settling import settle
from pnneuron.engines import Solver
from pnneuron.errors import InputError, check_type, collected_warnings, unknown, warnings_so_far
from pnneuron.io.models import to_bytes
from pnneuron.model import Cell, Network
from pnneuron.model.network import as_network
from pnneuron.progress import Progress
from pnneuron.reports.results import Report, Section, StudyResult, Summary, listing_warnings
from pnneuron.reports.style import BLUE, GREY, VERMILION, legend_above, panels, styled
from pnneuron.studies.assays import fish
from pnneuron.studies.assays.catalogue import PROTOCOLS
from pnneuron.studies.assays.fish import ASSAYS, SCORED
from pnneuron.studies.assays.preparation import Finding, NotApplicable, Preparation
from pnneuron.studies.lucas.run import advice

AGREES, DIFFERS, NOT_APPLICABLE, NOT_SCORED = "agrees", "differs", "does not apply", "not scored"


@listing_warnings
def assay(
    network: Cell | Network, engine: str | Solver = "fast", *, only: Iterable[str] | None = None, progress: bool = False
) -> StudyResult:
    """Repeat on a network the experiments that were done on the fish, as ``pnneuron assay`` does.

    Parameters
    ----------
    network : Cell or Network
        With no stimuli of its own. It first runs for its duration, to settle. The assays know the populations
        ``pacemaker`` and ``relay`` and the channels ``na``, ``k`` and ``ca`` by these names.
    engine : {"fast", "neuron"}
    only : iterable of str, optional
        Some of ``frequency``, ``temperature``, ``spike``, ``na_block``, ``coupling``, ``injection``, ``phase_spread``,
        ``precision``, ``k_block``, ``low_sodium``, ``chirp_recovery``, ``relay_lag``, ``cell_precision`` and
        ``strong_injection``, and of ``ca_block`` and ``sex_difference``, which are not scored. By default all.
    progress : bool

    Returns
    -------
    StudyResult
        The table ``assay`` has the ``model``'s value beside the ``fish``'s, a ``verdict``, a ``note`` and the
        ``source``. An assay that does not apply says why in its note. One agrees if all its ``criteria`` do, which
        have a table of their own. ``curves`` has the frequency and the spike at each level.
    """
    network = as_network(network, "assay")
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
                    findings[name] = PROTOCOLS[name](preparation)
                rows.append(_row(name, findings[name], _verdict(name, findings[name])))
            except NotApplicable as reason:
                rows.append(_row(name, Finding({}, str(reason)), NOT_APPLICABLE))
            shown.advance(note=name)
    table, settled = pd.DataFrame(rows).astype({"model": float, "fish": float}), preparation.settled
    summary = {
        "cells": len(network),
        "junctions": len(network.edges),
        "frequency_hz": settled.frequency,
        "locked": settled.locked,
        **advice(settled),
        "agrees": int((table["verdict"] == AGREES).sum()),
        "scored": sum(name in SCORED for name in names),
        **{row["assay"]: {key: row[key] for key in ("model", "fish", "verdict", "note")} for row in rows},
        **settled.solver.describe(),
    }
    curves = {name: found.curve for name, found in findings.items() if found.curve is not None}
    tables = {"assay": table, "criteria": _criteria(findings)}
    if curves:
        tables["curves"] = pd.concat(curves, names=["assay"]).reset_index(0)
    compared = {name: found.values["level"] for name, found in findings.items() if "level" in found.values}
    figures = {"curves": partial(assay_figure, curves, compared)} if curves else {}
    files = {"network.json": to_bytes(network), "report.html": report(summary, tables, figures)}
    return StudyResult(summary, tables, figures, files)


def _checked(network: Network, only: Iterable[str] | None) -> list[str]:
    if kinds := sorted({type(stimulus).__name__ for stimulus in (*network.stimuli, *network.synapses)}):
        raise InputError(
            f"the assays bring their own stimuli, and this network has a {' and a '.join(kinds)}; "
            "remove them with network.replace(stimuli=(), synapses=())"
        )
    check_type("`only`", only, Iterable | None, "a list of assays")
    names = list(ASSAYS if only is None else [only] if isinstance(only, str) else dict.fromkeys(only))
    for name in names or [""]:
        if name not in list(ASSAYS):
            raise unknown("assay", name, ASSAYS)
    return names


def _failing(name: str, found: Finding) -> list[str]:
    return [key for key, criterion in ASSAYS[name].criteria.items() if not criterion.holds(found.values.get(key))]


def _verdict(name: str, found: Finding) -> str:
    if name not in SCORED:
        return NOT_SCORED
    return DIFFERS if _failing(name, found) else AGREES


def _compared(value: float | None, criterion: fish.Criterion) -> dict[str, Any]:
    return {"model": None if value is None else float(value), "fish": criterion.fish, "unit": criterion.unit}


def _range(criterion: fish.Criterion) -> dict[str, float | None]:
    return {"agrees_from": criterion.low, "agrees_to": criterion.high if math.isfinite(criterion.high) else None}


def _row(name: str, found: Finding, verdict: str) -> dict[str, Any]:
    assay = ASSAYS[name]
    first, criterion = next(iter(assay.criteria.items()))
    note = found.note
    if verdict == DIFFERS and len(assay.criteria) > 1:
        note += f" It misses: {', '.join(_failing(name, found))}."
    return {
        "assay": name,
        "measure": assay.measure,
        **_compared(found.values.get(first), criterion),
        "verdict": verdict,
        **_range(criterion),
        "note": note.strip(),
        "in_the_fish": assay.seen,
        "source": assay.source,
        "read": assay.read,
        "why": assay.why,
    }


def _criteria(findings: Mapping[str, Finding]) -> pd.DataFrame:
    rows = [
        {"assay": name, "criterion": key, **_compared(found.values.get(key), criterion), **_range(criterion)}
        | {"agrees": criterion.holds(found.values.get(key))}
        for name, found in findings.items()
        for key, criterion in (ASSAYS[name].criteria.items() if name in SCORED else ())
    ]
    columns = ["assay", "criterion", "model", "fish", "unit", "agrees_from", "agrees_to", "agrees"]
    return pd.DataFrame(rows, columns=columns).astype({"model": float, "fish": float, "agrees_to": float})


@styled
def assay_figure(curves: Mapping[str, pd.DataFrame], compared: Mapping[str, float] | None = None) -> Figure:
    """Draw the frequency and the spikes' size at each level of each assay that changes the bath, and the fish's."""
    figure, axes = panels(2, len(curves), (3.2 if len(curves) < 4 else 2.2, 2.4), sharex="col")
    for column, (name, curve) in zip(axes.T, curves.items(), strict=True):
        apart = curve[~curve["common_rhythm"]]
        # The curves that earlier releases pickled have only the swing of all cells.
        sizes = curve.get("spike_amplitude_mv", curve["amplitude_mv"]).fillna(curve["amplitude_mv"])
        for ax, values in zip(column, (curve["frequency_hz"], sizes), strict=True):
            ax.plot(curve["level"], values.where(curve["common_rhythm"]), "o-", color=BLUE, ms=3, label="model")
            ax.plot(apart["level"], values[apart.index], "x", color=GREY)
        _draw_fish(column[0], column[1], name, curve, (compared or {}).get(name))
        column[-1].set(xlabel=ASSAYS[name].level, ylim=(0, 1.08 * max(sizes.max(), 30)))
    axes[0, 0].set_ylabel("median frequency (Hz)")
    axes[1, 0].set_ylabel("pacemakers' spike (mV)")
    legend_above(axes[0, 0])
    return figure


def _draw_fish(top: Axes, bottom: Axes, name: str, curve: pd.DataFrame, level: float | None) -> None:
    """Mark what the fish does, relative to the model's own frequency and spike."""
    style: Any = {"color": VERMILION, "label": "fish", "zorder": 3}
    control = curve.loc[curve["level"].abs().idxmin()]
    if name == "temperature":
        ends, ratio = np.array([fish.COOL, fish.WARM]), fish.Q10 ** ((fish.WARM - fish.COOL) / 10)
        middle = np.interp(ends.mean(), curve["level"], curve["frequency_hz"])
        top.plot(ends, 2 * middle / (1 + ratio) * np.array([1, ratio]), "--", **style)
    elif name == "low_sodium":
        top.axhspan(*control["frequency_hz"] * np.sort(fish.LOW_SODIUM)[[0, -1]], alpha=0.2, lw=0, **style)
    elif level is not None:
        drug = fish.DRUGS[name.removesuffix("_block")]
        top.plot(level, control["frequency_hz"] * (1 + drug.percent / 100), "D", ms=6, **style)
        sizes = np.cumsum([drug.control.amplitude_mv, drug.change.amplitude_mv])
        bottom.plot([0, level], sizes, "D", ms=6, **style)


def report(summary: Summary, tables: Mapping[str, pd.DataFrame], figures: Mapping[str, Any]) -> bytes:
    """Return ``report.html``."""
    table, scored = tables["assay"], tables["assay"]["assay"].isin(SCORED)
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
        if names := table.loc[scored & (table["verdict"] == verdict), "assay"].tolist():
            findings.append(f"It {words} {len(names)} of {scored.sum()}: {', '.join(names)}.")
    units = table["unit"].map(lambda unit: unit if unit.startswith("%") else f" {unit}".rstrip())
    values = ["" if math.isnan(x) else f"{x:.3g}{unit}" for x, unit in zip(table["model"], units, strict=True)]
    beside = table[["assay", "measure"]].assign(
        model=values, fish=table["in_the_fish"], verdict=table["verdict"], note=table["note"]
    )
    sections = [Section("The model and the fish", tables={"Each assay": beside, "Each criterion": tables["criteria"]})]
    if figures:
        caption = (
            "The network at each level. A cross marks one at which the cells have no common rhythm. The fish's "
            "frequencies are scaled to the model's, and its blocks are drawn at the level at which spikes are compared."
        )
        sections.append(Section("Temperature, blockers and ions", figures={"curves": (figures["curves"], caption)}))
    settings = {name: summary[name] for name in ("engine", "dt", "atol", "segment_length", "pnneuron") if summary[name]}
    about = ", ".join(f"{name} {value}" for name, value in settings.items())
    reasons = {"What counts as agreeing": table[["assay", "why", "source", "read"]]}
    sections.append(Section("Sources and verdicts", [f"Run with {about}."], tables=reasons))
    return Report(findings, sections, "A model against the fish", warnings_so_far()).html()
