"""The sweep over kinds of graph: its presets, and what one job does. A job is one graph with all its starts."""

import itertools
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from pnneuron.analysis.phase import SYNC_THRESHOLD, has_synchronized, kuramoto, sync_time
from pnneuron.engines import simulate
from pnneuron.errors import check_count, check_number
from pnneuron.io.text import expanded
from pnneuron.model import shifman
from pnneuron.stats.predictors import EIGENVALUE_COUNTS
from pnneuron.studies.williams import network as model
from pnneuron.sweeps.engine import SOLVER_SETTINGS, seconds, solver_of, with_solver
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Job
from pnneuron.topology import KINDS, MAX_NODES, check_ring, laplacian_spectrum

AXES: dict[str, type] = {"kind": str, "k": int, "q": float}
R_STEP_MS = 4.0
_MODEL = {"fit": "i", "junction": "one-way", "gc": model.GC_NS, "area": model.AREA_UM2, "duration": model.DURATION_MS}
_DEFAULTS: dict[str, Any] = {"starts": 20, "n": 100, "match": "entries", "threshold": SYNC_THRESHOLD, **_MODEL}
SETTINGS = {**SOLVER_SETTINGS, **{name: type(value) for name, value in _DEFAULTS.items()}}
_FEW = {"kind": KINDS, "k": (4, 6), "q": (0.2, 0.5, 1.0)}
PRESETS = {
    "quick": Spec(_FEW, 2, settings=_DEFAULTS | {"starts": 2, "duration": 200.0}),
    "paper": Spec(_FEW | {"q": tuple(i / 20 for i in range(1, 21))}, 20, settings=_DEFAULTS),
}
DEFAULTS = Spec(_FEW, settings=_DEFAULTS)


def check(spec: Spec) -> Spec:
    """Refuse at once what every job would fail on."""
    spec = with_solver(spec)
    settings, axes = dict(spec.settings), spec.axes
    check_count("starts", settings["starts"], at_least=1, at_most=10_000)
    check_count("n", settings["n"], at_most=MAX_NODES)
    check_number("threshold", settings["threshold"], above=0, at_most=1)
    for kind, k, q in itertools.product(axes["kind"], axes["k"], (axes["q"][0], axes["q"][-1])):
        check_ring(kind, settings["n"], model.degree(kind, k, settings["match"]), q)
    if settings["fit"] not in shifman.FITS:
        # Workers elsewhere start in other folders.
        settings["fit"] = str(Path(expanded(settings["fit"])).absolute())
    model.williams_network(nx.path_graph(2), **{name: settings[name] for name in _MODEL})
    return Spec(axes, spec.replicates, spec.seed, settings)


def run_job(settings: Mapping[str, Any], job: Job) -> dict[str, Any]:
    """Time one graph from each start, stopping each run once it has synchronized."""
    graph = model.study_graph(n=settings["n"], seed=job.seed, match=settings["match"], **job.parameters)
    network = model.williams_network(graph, job.seed, **{name: settings[name] for name in _MODEL})
    solver, until = solver_of(settings), partial(has_synchronized, threshold=settings["threshold"])
    times, course = [], []
    for start in range(settings["starts"]):
        time, r = kuramoto(simulate(model.random_start(network, job.seed, start), solver, until=until).spikes)
        times.append(sync_time(time, r, settings["threshold"]))
        if start == 0 and len(time):
            course = np.interp(np.arange(0, time[-1] + R_STEP_MS, R_STEP_MS), time, r).round(3).tolist()
    eigenvalues = laplacian_spectrum(graph)[1 : max(EIGENVALUE_COUNTS) + 1]
    return {
        "cells": len(graph),
        "lambda2": round(float(abs(eigenvalues[0])), 9),
        "real_parts": eigenvalues.real.round(6).tolist(),
        "t_sync_ms": times,
        "r": course,
    }


def job_seconds(settings: Mapping[str, Any], values: Mapping[str, Any]) -> float:
    """Estimate a job's time."""
    solver, usual = solver_of(settings), min(settings["duration"], 30 + 160 / values["k"] / (values["q"] + 0.02))
    # These cells are slow, so CVode takes a fifth of the steps that it does for the other studies.
    usual *= 1 if solver.dt else 0.2
    return float(settings["starts"] * seconds(solver, usual, settings["n"], settings["n"] * values["k"] / 2))
