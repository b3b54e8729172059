"""The grid: its presets, its axes, and what one job does."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pnneuron.analysis.firing import READINGS, firing, network_summary
from pnneuron.engines import simulate
from pnneuron.errors import InputError, check_count, check_number, warn
from pnneuron.model import Network
from pnneuron.model.network import MAX_DURATION_MS
from pnneuron.model.parameters import with_parameters
from pnneuron.model.variation import vary
from pnneuron.studies.ilies.network import PAIR, PARAMETER_NAMES, ilies_network
from pnneuron.sweeps.engine import seconds, solver_of, with_solver
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Job
from pnneuron.topology import check_size

STRUCTURE = ("np", "nr", "npp", "npr")
VARY = "vary."
AXES: dict[str, type] = {
    **dict.fromkeys(STRUCTURE, int),
    **dict.fromkeys(PARAMETER_NAMES, float),
    **{VARY + name: float for name in PARAMETER_NAMES if name != "temperature"},
}
GROUPS = ("pacemaker", "relay", "network")
SUFFIXES = dict(zip(READINGS, ("", "_as_published"), strict=True))

_SMALL = {"np": (6, 12, 24), "nr": (5, 8, 12), "npp": (1, 3, 5), "npr": (1, 3, 5)}
_DENSITIES = (1, 3, 5, 7, 9, 11, 13)
PAPER_AXES = {
    "np": (3, 4, 6, 10, 16, 24, 37, 56, 86, 131, 200),
    "nr": (2, 3, 5, 7, 12, 20, 31, 50, 80),
    "npp": _DENSITIES,
    "npr": _DENSITIES,
}
DEFAULTS = Spec(_SMALL)
PRESETS = {
    "quick": Spec(_SMALL, settings={"duration": 100.0, "segment_length": 16.0}),
    "paper": Spec(PAPER_AXES, replicates=10),
}
_USUAL_DURATION_MS = 143.0


def check(spec: Spec) -> Spec:
    """Refuse at once what every job, or the largest, would fail on."""
    spec = with_solver(spec)
    axes = spec.axes
    for name, least in zip(STRUCTURE, (1, 1, 0, 0), strict=True):
        check_count(name, axes[name][0], at_least=least)
    n_pacemaker, n_relay, k_pp, k_pr = (axes[name][-1] for name in STRUCTURE)
    check_size(n_pacemaker + n_relay, n_pacemaker * (min(k_pp, n_pacemaker) + min(k_pr, n_relay)))
    if "duration" in spec.settings:
        check_number("duration", spec.settings["duration"], above=0, at_most=MAX_DURATION_MS)
    dotted = [name for name in axes if name not in STRUCTURE]
    if len(dotted) > 8:
        raise InputError(f"a grid varies at most 8 model parameters, not {len(dotted)}")
    for corner in itertools.product(*({axes[name][0], axes[name][-1]} for name in dotted)):
        changes, spreads = _changes(dict(zip(dotted, corner, strict=True)))
        vary(with_parameters(PAIR, changes), spreads)
    return spec


def _changes(values: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, float]]:
    """Split a job's axes into the parameters that it sets and the spreads that it draws."""
    changes = {name: x for name, x in values.items() if name not in STRUCTURE and not name.startswith(VARY)}
    return changes, {name.removeprefix(VARY): x for name, x in values.items() if name.startswith(VARY)}


def job_network(settings: Mapping[str, Any], job: Job) -> Network:
    """Build a job's network. It is calibrated for the mean cells, before they are varied."""
    changes, spreads = _changes(job.parameters)
    network = ilies_network(
        *(job.parameters[name] for name in STRUCTURE),
        job.seed,  # type: ignore[misc]
        parameters=changes,
        duration=settings.get("duration"),
        calibration_engine=settings["engine"],
    )
    return vary(network, spreads, job.seed) if spreads else network


def run_job(settings: Mapping[str, Any], job: Job) -> dict[str, Any]:
    """Simulate one network and measure it in both readings."""
    result = simulate(job_network(settings, job), solver_of(settings))
    if silent := sum(len(train) < 2 for train in result.spikes):
        warn("silent", f"{silent} of {len(result.spikes)} cells do not fire, and count as 0 Hz in the medians.")
    return {
        name + suffix: value
        for reading, suffix in SUFFIXES.items()
        for name, value in network_summary(result, reading, job.seed).items()
    }


def audit_job(settings: Mapping[str, Any], job: Job) -> dict[str, Any]:
    """Simulate a job's network on NEURON at its defaults, and compare it with the sweep's engine cell by cell."""
    network = job_network(settings, job)
    truth, swept = simulate(network, "neuron"), simulate(network, solver_of(settings))
    cells = firing(truth.spikes, truth.duration)
    errors = np.abs(firing(swept.spikes, swept.duration).frequency - cells.frequency)
    return {
        "synchronized_neuron": cells.synchronized,
        "network_frequency_neuron": float(np.median(cells.frequency)),
        "locked_neuron": cells.locked,
        "median_error_hz": float(np.median(errors)),
        "max_error_hz": float(errors.max()),
    }


def job_seconds(settings: Mapping[str, Any], values: Mapping[str, Any]) -> float:
    """Estimate a job's time."""
    n_pacemaker, n_relay, duration = values["np"], values["nr"], settings.get("duration", _USUAL_DURATION_MS)
    junctions = n_pacemaker * (values["npp"] + values["npr"])
    return seconds(solver_of(settings), duration, n_pacemaker + n_relay, junctions, 74 * n_pacemaker + 111 * n_relay)
