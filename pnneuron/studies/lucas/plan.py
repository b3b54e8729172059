"""The sweep over density and coupling: its presets, and what one job does."""

from collections.abc import Mapping
from typing import Any

from pnneuron.dynamics.settling import settle
from pnneuron.errors import check_number, unknown
from pnneuron.studies.lucas.measure import GSYN_NS, TARGETS, check_stimulus, stimulate, summarize
from pnneuron.studies.lucas.network import SETTLE_MS, WIRINGS, wired
from pnneuron.sweeps.engine import SOLVER_SETTINGS, seconds, solver_of, with_solver
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Job
from pnneuron.topology import check_probability

AXES: dict[str, type] = dict.fromkeys(("pp", "gc", "pr", "rp", "rr"), float)
SETTINGS = {**SOLVER_SETTINGS, "wiring": str, "gsyn": float, "targets": int, "phases": int}
_STIMULUS = {"wiring": "lucas", "gsyn": GSYN_NS, "targets": TARGETS, "phases": 4}
PRESETS = {
    "quick": Spec({"pp": (0.07, 0.15), "gc": (10, 15)}, 2, settings=_STIMULUS | {"phases": 2}),
    "paper": Spec(
        {"pp": (0.02, 0.04, 0.07, 0.10, 0.15, 0.20, 0.25, 0.30, 0.40), "gc": (5, 10, 15)}, 100, settings=_STIMULUS
    ),
}
DEFAULTS = Spec(PRESETS["quick"].axes, settings=_STIMULUS)


def check(spec: Spec) -> Spec:
    """Refuse at once what every job would fail on."""
    spec = with_solver(spec)
    for name, values in spec.axes.items():
        for value in values:
            check_number(name, value, at_least=0) if name == "gc" else check_probability(name, value)
    check_stimulus(*(spec.settings[name] for name in ("gsyn", "targets", "phases")))
    if spec.settings["wiring"] not in WIRINGS:
        raise unknown("wiring", spec.settings["wiring"], WIRINGS)
    return spec


def run_job(settings: Mapping[str, Any], job: Job) -> dict[str, Any]:
    """Settle one network and, if it locks, stimulate it."""
    settled = settle(wired(settings["wiring"], seed=job.seed, **job.parameters), solver_of(settings))
    return summarize(settled, stimulate(settled, settings["gsyn"], settings["targets"], settings["phases"]))


def job_seconds(settings: Mapping[str, Any], values: Mapping[str, Any]) -> float:
    """Estimate a job's time."""
    p, duration = WIRINGS[settings["wiring"]] | dict(values), SETTLE_MS + 65 + 45 * settings["phases"]
    return seconds(solver_of(settings), duration, 300, 14280 * p["pp"] + 3600 * (p["pr"] + p["rp"]) + 435 * p["rr"])
