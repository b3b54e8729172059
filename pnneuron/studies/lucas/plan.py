"""The study's experiment, the same stimulus at evenly spaced phases; and its sweep over density and coupling."""

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

from pnneuron.dynamics.settling import Settled, Trial, settle
from pnneuron.errors import check_count, check_number, unknown
from pnneuron.model import Network
from pnneuron.model.fields import Cells
from pnneuron.progress import Progress
from pnneuron.studies.lucas.network import CELLS, SETTLE_MS, WIRINGS, wired
from pnneuron.sweeps.engine import SOLVER_SETTINGS, seconds, solver_of, with_solver
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Job
from pnneuron.topology import check_probability

METRICS = ("fm", "am", "duration_cycles")
RESPONSE_COLUMNS = (
    *("recovered", "recovered_fraction", "skipped_spikes", "extra_spikes"),
    *(f"{population}_{metric}" for population in CELLS for metric in METRICS),
)
GSYN_NS, TARGETS, RELAYS = 90.0, 15, 30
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


def check_stimulus(gsyn: float, targets: int, phases: int) -> None:
    """Refuse a stimulus before the network is settled."""
    check_number("gsyn", gsyn, at_least=0)
    check_count("targets", targets, at_most=RELAYS)
    check_count("phases", phases, at_least=1, at_most=200)


def targeted(network: Network, targets: Cells) -> tuple[int, ...]:
    """Return the first relays if `targets` is a count, and otherwise the cells that it selects."""
    if not isinstance(targets, Number):
        return network.select(targets)
    relays = network.members("relay")
    return tuple(relays[: check_count("targets", targets, at_most=len(relays))])


def stimulate(
    settled: Settled, gsyn: float, targets: Cells, phases: int, *, traced: Sequence[int] = (), progress: bool = False
) -> list[Trial]:
    """Stimulate the targets at each phase, recording the `traced` trials. An unlocked network gets none."""
    if not settled.locked:
        return []
    cells, trials = targeted(settled.baseline.network, targets), []
    with Progress("stimuli", phases, show=progress) as shown:
        for i in range(phases):
            trials.append(settled.stimulate(cells, gsyn, phase=i / phases, record=i in traced))
            shown.advance(note=f"{i + 1} of {phases}")
    return trials


def summarize(settled: Settled, trials: Sequence[Trial]) -> dict[str, Any]:
    """Describe the rhythm, and average the chirp metrics over the phases. They are None unless it was locked."""
    summary = settled.describe() | dict.fromkeys(RESPONSE_COLUMNS)
    responses = [trial.response for trial in trials]
    lost = next((response.reason for response in responses if not response.locked), None)
    if lost:
        return summary | {"locked": False, "not_locked_because": lost}
    if not responses:
        return summary
    recovered = [response.recovered for response in responses]
    slips = sum(response.resetting()[["skipped", "extra"]].sum() for response in responses)
    summary |= {"recovered": all(recovered), "recovered_fraction": float(np.mean(recovered))}
    summary |= {"skipped_spikes": int(slips["skipped"]), "extra_spikes": int(slips["extra"])}  # type: ignore[index]
    for population in CELLS:
        measured = [response.metrics(population) for response in responses]
        for metric in METRICS:
            values: list[Any] = [each[metric] for each in measured]
            summary[f"{population}_{metric}"] = None if None in values else float(np.mean(values))
    return summary


def check(spec: Spec) -> Spec:
    """Refuse at once what every job would fail on."""
    spec = with_solver(spec)
    for name, values in spec.axes.items():
        for value in values:
            if name == "gc":
                check_number(name, value, at_least=0)
            else:
                check_probability(name, value)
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
