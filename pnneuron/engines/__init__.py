"""Engines turn a `Network` into a `Result`. NEURON is the default and the truth."""

import gc
import importlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType
from typing import Any, overload

import numpy as np

from pnneuron.engines import checks, sites
from pnneuron.engines.run import Check, Outcome, Run, Solver, concluded, sample_alike, succeeded
from pnneuron.errors import InputError, ModelWarning, collected_warnings, warn
from pnneuron.model import Cell, Network, Probe, Result, Site
from pnneuron.model.fields import Cells
from pnneuron.model.network import as_network
from pnneuron.progress import Progress, untimed

__all__ = ["Solver", "prepare", "simulate"]
_YOUNG_OBJECTS = 100_000


@overload
def simulate(network: Cell | Network, engine: str | Solver = ..., **options: Any) -> Result: ...
@overload
def simulate(network: Sequence[Cell | Network], engine: str | Solver = ..., **options: Any) -> list[Result]: ...
def simulate(  # type: ignore[misc]
    network: Cell | Network | Sequence[Cell | Network],
    engine: str | Solver = "neuron",
    *,
    duration: float | None = None,
    segment_length: float | None = None,
    dt: float | None = None,
    atol: float | None = None,
    record: bool | Cells = False,
    record_step: float = 0.01,
    record_site: Site | None = None,
    keep_state: bool = False,
    until: Callable[[Sequence[np.ndarray]], bool] | None = None,
    progress: bool = False,
    probes: Iterable[Probe] = (),
) -> Result | list[Result]:
    """Run a network, or each of a list of them.

    Parameters
    ----------
    network : Cell, Network or a list of them
        A list gives a list of results, each identical to that network's own run. On the fast engine, small networks
        of one duration whose waveforms jump at the same times share its lanes, so sixteen cost little more than one.
    engine : {"neuron", "fast"}
    duration : float, optional
        ms; by default the network's.
    segment_length : float, optional
        The longest segment, µm. By default 1 on NEURON; the fast engine chooses its own mesh.
    dt : float, optional
        A fixed time step, ms. By default NEURON uses CVode and the fast engine 0.005.
    atol : float, optional
        CVode's absolute tolerance, on NEURON only.
    record : bool, or cells
        The cells whose potential to record, by number, name or population; True for all.
    record_step : float
        The time between samples, ms.
    record_site : Site, optional
        Where to record; by default where spikes are read.
    keep_state : bool
        Keep the final state, for `Result.continuation`.
    until : callable, optional
        Called with each cell's spike times every 10 ms. The run ends once it returns True.
    progress : bool
        Show progress on standard error.
    probes : iterable of Probe
        What else to record, every `record_step`; see `Result.signal`.

    Warns
    -----
    ModelWarning
        If the result is probably not the model's. `Result.warnings` keeps these.

    Raises
    ------
    InputError
        If the engine cannot run the model with these settings.
    WorkError
        If the solver fails or a potential stops being finite.
    """
    given = network if isinstance(network, list | tuple) else [network]
    networks = [as_network(each, "simulate") for each in given]
    solver = Solver.of(engine).changed(segment_length, dt, atol)
    record, probes = (list(x) if isinstance(x, Iterator) else x for x in (record, probes))  # type: ignore[assignment]
    networks = [each if duration is None else each.replace(duration=duration) for each in networks]
    with _seldom_collecting():
        runs = [Run(each, solver, record, record_step, record_site, keep_state, until, probes) for each in networks]
        sample_alike(runs, private=True)
        results = _checked(runs, solver, progress)
        del runs
    return results if isinstance(network, list | tuple) else results[0]


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Spare a list's short-lived objects from aging, for which Python would search all its objects for cycles."""
    young, *older = gc.get_threshold()
    # A threshold of 0 means that the user has turned collection off.
    gc.set_threshold(max(young, _YOUNG_OBJECTS) if young else 0, *older)
    try:
        yield
    finally:
        gc.set_threshold(young, *older)


def _checked(runs: list[Run], solver: Solver, progress: bool) -> list[Result]:
    # Said before the run, which such a slip may well make fail or last for ever.
    said = [_said({"units": checks.units(run.network), "duration": checks.duration(run.network)}) for run in runs]
    wanted = [run.keep_state for run in runs]
    module, doubted, results = _module(solver), [], []
    with Progress("simulating", sum(run.network.duration for run in runs), show=progress) as shown:
        if solver.engine == "fast":
            doubted = [prepare_site_check(run) for run in runs]
            found = {run: succeeded(outcome) for run, outcome in module.integrate_all(runs, shown)}
            results = [found[run] for run in runs]
        else:
            for run, warnings in zip(runs, said, strict=True):
                with collected_warnings("all") as raised:
                    module.choose_step(run)
                    doubted.append(prepare_site_check(run))
                    results.append(module.integrate(run, shown))
                warnings += raised
    steps = concluded(list(map(_step, runs, results, doubted)), rerun_all)
    thresholds = concluded(list(map(checks.threshold, runs, results)), rerun_all)
    for i, (run, result) in enumerate(zip(runs, results, strict=True)):
        doubts = {"step": steps[i], "threshold": thresholds[i], "conversion": checks.conversion(run.network, run.watch)}
        if (warnings := said[i] + _said(doubts)) or doubted[i]:
            results[i] = replace(result, warnings=tuple(warnings), final_state=result.final_state if wanted[i] else ())
    return results


def prepare_site_check(run: Run) -> list[Probe]:
    """Return the probes for `sites.step`, and have the run keep the state that it needs. The step must be final."""
    doubted = sites.doubtful_probes(run)
    run.keep_state = run.keep_state or bool(doubted)
    return doubted


def _step(run: Run, result: Result, doubted: list[Probe]) -> Check:
    message = yield from checks.step(run, result)
    return (yield from sites.step(run, result, doubted)) if doubted and not message else message


def _said(messages: Mapping[str, str | None]) -> list[ModelWarning]:
    return [warn(kind, message) for kind, message in messages.items() if message]


@_seldom_collecting()
def attempt(
    networks: Sequence[Network],
    solver: Solver,
    *,
    record: bool | Cells = False,
    record_step: float = 0.01,
    record_site: Site | None = None,
    keep_state: bool = False,
    probes: Sequence[Probe] = (),
) -> list[Outcome]:
    """Run as `simulate` does, but with no checks, warnings or progress. A network that fails gets its error.

    The results share one array of sample times.
    """
    requests: list[Run | InputError] = []
    with collected_warnings():
        for network in networks:
            try:
                requests.append(Run(network, solver, record, record_step, record_site, keep_state, None, probes))
            except InputError as error:
                requests.append(error)
    runs = [request for request in requests if isinstance(request, Run)]
    sample_alike(runs, private=False)
    outcomes = iter(rerun_all(runs))
    return [next(outcomes) if isinstance(request, Run) else request for request in requests]


def rerun_all(runs: Sequence[Run]) -> list[Outcome]:
    """Return the outcome of each run, with no checks, warnings or progress. All are on one engine."""
    if not runs:
        return []
    with collected_warnings():
        found = dict(_module(runs[0].solver).integrate_all(runs, Progress("", 0)))
    return [found[run] for run in runs]


def _module(solver: Solver) -> ModuleType:
    with untimed():
        return importlib.import_module(f"{__name__}.{solver.engine}.integrate")


def prepare(engine: str) -> None:
    """Compile what `engine` needs, so that a missing compiler stops a batch before its first job."""
    _module(Solver(engine)).prepare()
