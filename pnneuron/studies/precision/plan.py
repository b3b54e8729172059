"""The sweep of precision: its axes, its presets, and what one job does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pnneuron.engines import Solver
from pnneuron.engines.run import FAST_DT_MS
from pnneuron.errors import InputError, check_count, check_number, unknown, warn
from pnneuron.model import Junction, Network, Site, ilies, lucas
from pnneuron.model.variation import vary
from pnneuron.studies.precision.clock import FEWEST_CYCLES, SilenceError, measured, with_noise
from pnneuron.studies.shifman.cell import shifman_cell
from pnneuron.sweeps.engine import SOLVER_SETTINGS, seconds, solver_of, with_solver
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Job
from pnneuron.topology import check_size, ilies_graph, is_feasible

STRUCTURE = {"np": 86, "nr": 20, "npp": 7, "npr": 7}
REFERENCE: dict[str, Any] = {
    **STRUCTURE,
    **{"coupling": 1.0, "heterogeneity": 0.0, "channel_noise": 20.0, "current_noise": 0.0, "cells": "ilies"},
}
AXES = {name: type(value) for name, value in REFERENCE.items()}
_SETTINGS = {"engine": "fast", "cycles": 1000, "series": "", "varied": "k.g_max", "noise_tau": 0.1, "noise_shared": 0.0}
SETTINGS = SOLVER_SETTINGS | {name: type(value) for name, value in _SETTINGS.items()}
STAGES = ("isolated_pacemaker_cv", "pacemaker_cv", "relay_cv", "output_cv", "output_accumulating_cv")
COLUMNS = ("locked", "locked_cells", "frequency_hz", "isolated_frequency_sd_hz", *STAGES, "floor_cv")

_SHIFMAN = shifman_cell("i")
# Each model's pacemaker, relay and junction. Its thresholds, like those of peaks, come from a run without noise.
MODELS = {
    "ilies": (ilies.PACEMAKER, ilies.RELAY, ilies.JUNCTION, ilies.TEMPERATURE),
    "lucas": (lucas.PACEMAKER, lucas.RELAY, Junction("rectifying", 15, pre=Site("axon")), lucas.TEMPERATURE),
    "shifman": (_SHIFMAN, _SHIFMAN, Junction("ohmic", 5), 27.0),
}
_SETTLE_MS, _PERIOD_MS, _AUDIT_CYCLES, _AUDIT_SEGMENT_UM = 150.0, 1.3, 200, 16.0

DEFAULTS = Spec({name: (REFERENCE[name],) for name in STRUCTURE}, settings=_SETTINGS)
PRESETS = {
    "quick": Spec(
        {"np": (12, 24, 48), "nr": (8,), "npp": (7,), "npr": (5,), "channel_noise": (5, 20)},
        2,
        settings=_SETTINGS | {"cycles": 300},
    ),
    "full": Spec(
        {
            "np": (11, 22, 43, 86, 172, 344, 688),
            "nr": (7, 20, 80),
            "npp": (0, 1, 2, 3, 7, 21),
            "npr": (1, 3, 7, 20),
            "coupling": (0.03, 0.1, 0.3, 1, 3),
            "heterogeneity": (0, 0.05, 0.1, 0.2, 0.3, 0.5),
            "channel_noise": (5, 10, 20),
            "current_noise": (0, 0.002),
            "cells": tuple(MODELS),
        },
        2,
        settings=_SETTINGS
        | {"cycles": 2000, "noise_shared": 1.0}
        | {"series": "np*nr,np*current_noise,npp,npr,coupling,heterogeneity,channel_noise*cells"},
    ),
}


def series_of(settings: Mapping[str, Any]) -> list[list[str]]:
    """Return the groups of axes that vary together; none for the whole grid."""
    groups = [[name.strip() for name in group.split("*")] for group in settings["series"].split(",") if group.strip()]
    if strange := [name for group in groups for name in group if name not in AXES]:
        raise unknown("axis in series", strange[0], AXES)
    return groups


def feasible(settings: Mapping[str, Any], values: Mapping[str, Any]) -> bool:
    """Tell whether a combination can be wired, and belongs to one of the series."""
    moved, series = {name for name, value in values.items() if value != REFERENCE[name]}, series_of(settings)
    return is_feasible(*(values[name] for name in STRUCTURE)) and (not series or any(map(moved.issubset, series)))


def check(spec: Spec) -> Spec:
    """Refuse at once what every job would fail on."""
    spec = with_solver(spec)
    check_count("cycles", spec.settings["cycles"], at_least=FEWEST_CYCLES)
    if strange := [name for name in spec.axes.get("cells", ()) if name not in MODELS]:
        raise unknown("cells", strange[0], MODELS)
    for name in spec.axes.keys() - {"cells"}:
        check_number(name, min(spec.axes[name]), at_least=1 if name in ("np", "nr") else 0)  # type: ignore[type-var]
    n_pacemaker, n_relay, k_pp, k_pr = (max(spec.axes[name]) for name in STRUCTURE)
    check_size(n_pacemaker + n_relay, n_pacemaker * (min(k_pp, n_pacemaker) + min(k_pr, n_relay)))
    if series := series_of(spec.settings):
        listed = {name for group in series for name in group}
        for name, values in spec.axes.items():
            at_rest = REFERENCE[name] in values or all(name in group for group in series)
            if not at_rest or (len(values) > 1 and name not in listed):
                raise InputError(f"with series, {name} must be in one of them and take its default, {REFERENCE[name]}")
    for cells in spec.axes.get("cells", ["ilies"]):
        largest = {name: max(values) for name, values in spec.axes.items()}
        job_network(spec.settings, largest | dict.fromkeys(STRUCTURE, 1) | {"np": 2, "cells": cells}, 0)
    return spec


def _filled(values: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the axes left out. Whoever gives only current noise wants no other."""
    return REFERENCE | ({"channel_noise": 0.0} if "current_noise" in values else {}) | dict(values)


def job_network(settings: Mapping[str, Any], values: Mapping[str, Any], seed: int) -> Network:
    """Build a job's network, on the graph of Ilieş and Zupanc whatever its cells."""
    values = _filled(values)
    pacemaker, relay, junction, temperature = MODELS[values["cells"]]
    graph = ilies_graph(*(values[name] for name in STRUCTURE), seed)  # type: ignore[call-arg]
    start: dict[str, Any] = {"v_init": -60.69, "threshold": -10.23}
    if values["cells"] != "ilies":
        start = {"v_init": -70.0, "threshold": -55.0, "spike_time": "peak"}
    cells, junction = {"pacemaker": pacemaker, "relay": relay}, junction.scaled(values["coupling"])
    network = Network.from_graph(graph, cells, junction, temperature=temperature, seed=seed, **start)
    network = vary(network, {settings["varied"]: values["heterogeneity"]}, seed)
    if values["current_noise"]:
        network = with_noise(network, values["current_noise"], settings["noise_tau"], settings["noise_shared"], None)
    return with_noise(network, None, None, None, values["channel_noise"] or None)


def _measure(network: Network, solver: Solver, cycles: int, *, with_isolated: bool) -> dict[str, Any]:
    try:
        found = measured(network, solver, _SETTLE_MS, cycles, with_isolated=with_isolated)
    except SilenceError as error:
        warn("silent", str(error))
        return dict.fromkeys(COLUMNS) | {"locked": False, "locked_cells": 0.0}
    summary = found.summary | {"locked_cells": float(found.noisy.rhythm.locked_cells.mean())}
    return {name: summary[name] for name in COLUMNS}


def run_job(settings: Mapping[str, Any], job: Job) -> dict[str, Any]:
    """Run one network with noise and without."""
    network = job_network(settings, job.parameters, job.seed)
    return _measure(network, solver_of(settings), settings["cycles"], with_isolated=True)


def audit_job(settings: Mapping[str, Any], job: Job) -> dict[str, Any]:
    """Run a job's first cycles on NEURON and on the sweep's engine."""
    network, cycles = job_network(settings, job.parameters, job.seed), min(settings["cycles"], _AUDIT_CYCLES)
    neuron = Solver("neuron", _AUDIT_SEGMENT_UM, dt=FAST_DT_MS if _filled(job.parameters)["channel_noise"] else None)
    truth, swept = (_measure(network, each, cycles, with_isolated=False) for each in (neuron, solver_of(settings)))
    found = {"locked_neuron": truth["locked"], "same_locking": truth["locked"] == swept["locked"]}
    for name, trains in (("pacemaker_cv", job.parameters["np"] / 3), ("output_cv", 1)):
        found[f"{name}_neuron"] = truth[name]
        found[f"{name}_error"] = swept[name] / truth[name] - 1 if swept[name] and truth[name] else None
        # Even the same current meets the two at different phases, once their frequencies' small difference adds up.
        found[f"{name}_tolerance"] = 0.03 + 3 / np.sqrt(cycles * max(trains, 1))
    return found


def job_seconds(settings: Mapping[str, Any], values: Mapping[str, Any]) -> float:
    """Estimate a job's time: that of its noisy run, its lone pacemakers, and the shorter runs without noise."""
    values = _filled(values)
    solver, noisy = solver_of(settings), _SETTLE_MS + _PERIOD_MS * settings["cycles"]
    cells, junctions = values["np"] + values["nr"] + 8, values["np"] * (values["npp"] + values["npr"])
    solver = replace(solver, segment_length=solver.segment_length or _AUDIT_SEGMENT_UM)
    return seconds(solver, noisy * (2 if values["channel_noise"] else 1.2) + 700, cells, junctions, 80 * cells)
