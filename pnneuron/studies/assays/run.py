"""``pnneuron assay``: run the assays on one network, and set what they find beside the fish."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import pandas as pd

from pnneuron.dynamics.settling import settle
from pnneuron.engines import Solver
from pnneuron.errors import InputError, collected_warnings, unknown
from pnneuron.io.models import to_bytes
from pnneuron.model import Network
from pnneuron.progress import Progress
from pnneuron.reports.results import StudyResult, listing_warnings
from pnneuron.studies.assays.catalogue import ASSAYS, Assay
from pnneuron.studies.assays.preparation import Finding, NotApplicable, Preparation
from pnneuron.studies.assays.report import AGREES, DIFFERS, NOT_APPLICABLE, assay_figure, report
from pnneuron.studies.lucas.run import advice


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
    if own := sorted({type(stimulus).__name__ for stimulus in (*network.stimuli, *network.synapses)}):
        raise InputError(
            f"the assays bring their own stimuli, and this network has a {' and a '.join(own)}; "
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
