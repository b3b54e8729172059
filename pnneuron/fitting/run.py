"""`fit`: check the problem, run its restarts, and examine the winner."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

from pnneuron.engines import Solver, attempt, simulate
from pnneuron.errors import (
    InputError,
    WorkError,
    check_count,
    check_number,
    check_type,
    collected_warnings,
    unknown,
    warn,
)
from pnneuron.fitting.problem import Bench, Failure, Family, Outcome, Problem, Space, built, candidate, solver_for
from pnneuron.fitting.report import Findings, Fitted, fitted
from pnneuron.fitting.restarts import run_restarts
from pnneuron.fitting.search import Plan
from pnneuron.fitting.targets import Reading, Target, labelled
from pnneuron.fitting.uncertainty import Z95, intervals
from pnneuron.io.output import OutputFolder
from pnneuron.io.text import PathLike
from pnneuron.model import Network
from pnneuron.reports.results import StudyResult
from pnneuron.reports.style import check_format
from pnneuron.sweeps.function import FileFunction, where
from pnneuron.sweeps.jobs import RunOptions

MAX_PARAMETERS = 500
_EVALUATIONS_PER_PARAMETER = 450
_LISTED = 5


def fit(
    model: Any,
    bounds: Mapping[str, tuple[float, float]],
    targets: Target | Sequence[Target],
    *,
    seed: int = 0,
    evaluations: int | None = None,
    restarts: int = 1,
    engine: str | Solver | None = None,
    check: str | Solver | None = "neuron",
    record_step: float = 0.01,
    start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    spread: float = 0.25,
    population: int | None = None,
    out: PathLike | None = None,
    figure_format: str = "png",
    on_improvement: Callable[[dict[str, float], float], object] | None = None,
    **options: Any,
) -> Fitted:
    """Find the parameters with which a model meets some targets, and say how well the targets fix them.

    Parameters
    ----------
    model : Cell, Network or callable
        A function takes the parameters by name, or in one dict, and returns a cell or a network.
    bounds : mapping of str to (low, high)
        By the names that `with_parameters` takes. Equal bounds fix a parameter. A size with a lower bound above 0 is
        searched by its logarithm, and so is any such parameter of a function.
    targets : Target or sequence of Target
    seed : int
        The same seed gives the same fit, on any number of workers.
    evaluations : int, optional
        The most candidates to try in each restart; by default 450 for each free parameter.
    restarts : int
        Independent searches. They run side by side, and show whether other parameters fit as well.
    engine : {"fast", "neuron"} or Solver, optional
        For the search. By default the fast engine, or NEURON for a model with a `Mechanism`.
    check : {"neuron"}, Solver or None
        Runs the winner again, unless the search was on NEURON with no other `Solver` given here.
    record_step : float
        The time between the samples that targets read, ms.
    start : mapping, or sequence of mappings, optional
        Values from which the first restart begins, or each in turn. By default the first begins from the model's own.
    spread : float
        The SD of the first candidates, as a share of the bounds.
    population : int, optional
        Candidates in each generation.
    out : path, optional
        A folder for the search and the report. The same call resumes it, or with more `evaluations` or `restarts`
        goes further.
    figure_format : {"png", "pdf", "svg"}
    on_improvement : callable, optional
        Called with the parameters and the cost of each new best.
    **options
        As in `run_sweep`: ``workers``, ``progress``, ``scheduler``, ``mpi``, ``executor``, ``timeout``,
        ``retry_failed`` and ``allow_changed``. With ``shard=(i, n)`` only some restarts run, and only their counts
        come back.

    Returns
    -------
    StudyResult
        With the best ``parameters``, their ``model``, and the ``ensemble`` of restarts that are about as good. Its
        tables are ``targets``, ``parameters``, ``correlations``, ``restarts``, ``convergence`` and ``curves``.

    Warns
    -----
    ModelWarning
        If the best model misses a target, or does so on NEURON.

    Examples
    --------
    >>> import pnneuron as pn
    >>> target = pn.Target("frequency_hz", 700, 5)
    >>> fitted = pn.fit(pn.ilies.PACEMAKER, {"k.reversal": (-70, -55)}, target, check=None, progress=False)
    >>> round(fitted.tables["targets"]["model"][0])
    700
    """
    check_type("`on_improvement`", on_improvement, Callable | None, "a function")
    check_format(figure_format)
    run, targets = _run_options(options, out), _checked(targets)
    problem = _problem(model, bounds, targets, engine, record_step)
    plan = _plan(problem, seed, population, spread, start)
    if evaluations is None:
        evaluations = max(_EVALUATIONS_PER_PARAMETER * int(problem.space.free.sum()), plan.population)
    evaluations = check_count("evaluations", evaluations, at_least=plan.population, at_most=10**8)
    restarts = check_count("restarts", restarts, at_least=1, at_most=10_000)
    truth = None if check is None or check == problem.bench.solver.engine else Solver.of(check)
    with collected_warnings("all") as warned:
        found, counts = run_restarts(problem, plan, restarts, evaluations, out, run, on_improvement)
        if run.shard:
            return StudyResult(counts)  # type: ignore[return-value]
        with threadpool_limits(1):
            findings = _examined(problem, targets, found, truth)
        _warn_of_misses(findings)
    result = fitted(findings, {"seed": plan.seed, "failed": counts["failed"]}, [str(each) for each in warned])
    if out is not None:
        result.save(OutputFolder(out, overwrite=True, figure_format=figure_format))
    return result


class _FileProblem(FileFunction):
    kinds = (Callable, Mapping)
    what = "problem"


def problem_from(target: str) -> dict[str, Any]:
    """Return the arguments of `fit` that ``FILE.py:PROBLEM`` holds, or that it returns."""
    problem = _FileProblem.named(target).__wrapped__
    try:
        problem = problem() if callable(problem) else problem
    except Exception as error:
        raise InputError(f"{target} cannot be made: {type(error).__name__}: {error} {where(error)}") from error
    if not isinstance(problem, Mapping) or not {"model", "bounds", "targets"} <= problem.keys():
        raise InputError(f"{target} must give a dict of the arguments of fit, among them model, bounds and targets")
    return dict(problem)


def _run_options(options: dict[str, Any], out: PathLike | None) -> RunOptions:
    if FileFunction.loading:
        raise InputError('the file starts a fit itself; put that under `if __name__ == "__main__":`')
    run = RunOptions.of(options, "argument of fit:", fit.__kwdefaults__ or ())
    if out is not None:
        OutputFolder(out, overwrite=True)
    elif options.get("shard"):
        raise InputError("a `shard` needs the folder `out`, which all shards share")
    return run


def _checked(targets: Any) -> tuple[Target, ...]:
    listed = tuple(targets) if isinstance(targets, list | tuple) else (targets,)
    for target in listed:
        if not isinstance(target, Target):
            example = 'Target("frequency_hz", 700, 5)'
            raise InputError(f"targets is a list of Target, such as {example}, and not of {type(target).__name__}")
        if not (target.has_goal or target.held_out):
            raise InputError(f"the target {target.label} needs a value and a tolerance, or a `range`")
    if all(target.held_out for target in listed):
        raise InputError("a fit needs at least one target that is not held out")
    return listed


def _problem(model: Any, bounds: Any, targets: tuple[Target, ...], engine: Any, record_step: float) -> Problem:
    if not isinstance(bounds, Mapping) or not 0 < len(bounds) <= MAX_PARAMETERS:
        example = '{"na.g_max": (0.01, 2)}'
        raise InputError(f"bounds maps 1 to {MAX_PARAMETERS} names to (low, high), as in {example}")
    family = Family(model, tuple(bounds))
    space = Space.of(family, bounds)
    if not space.free.any():
        raise InputError("every parameter has equal bounds, so nothing is left to fit")
    step, held = check_number("record_step", record_step, at_least=1e-6), tuple(x for x in targets if x.held_out)
    with collected_warnings():
        middle = built(family, space.values(np.full(space.free.sum(), 0.5)).tolist())
        solver = solver_for(engine, middle)
        # A slip in a held-out target would otherwise show only once the search is over, and lose it.
        Bench(held, solver, step).outcomes([middle])
    return Problem(family, space, Bench(tuple(x for x in targets if not x.held_out), solver, step))


def _plan(problem: Problem, seed: int, population: int | None, width: float, start: Any) -> Plan:
    family, space = problem.family, problem.space
    if population is None:
        # The usual size, rounded up to lanes of the fast engine that would otherwise run empty.
        population = 8 * math.ceil((4 + int(3 * math.log(space.free.sum()))) / 8)
    starts = []
    if start is None and family.parameters:
        values = family.parameters.values
        starts.append(np.where((space.low <= values) & (values <= space.high), values, np.nan))
    elif start is not None:
        starts = [_start(problem, given) for given in (start if isinstance(start, list | tuple) else [start])]
    return Plan(
        check_count("seed", seed),
        check_count("population", population, at_least=6, at_most=100_000),
        check_number("spread", width, at_least=1e-4, at_most=0.33),
        tuple(tuple(space.point(values).tolist()) for values in starts),
    )


def _start(problem: Problem, given: Any) -> np.ndarray:
    """Return each parameter's value in one start, or NaN where that leaves it open."""
    names, space = problem.family.names, problem.space
    if not isinstance(given, Mapping):
        raise InputError(f'`start` gives values by name, such as {{"na.g_max": 0.1}}, and not {given!r}')
    values = np.full(len(names), np.nan)
    for name, value in given.items():
        if name not in names:
            raise unknown("parameter in `start`:", name, names)
        i = names.index(name)
        values[i] = check_number(f"the start of {name}", value, at_least=space.low[i], at_most=space.high[i])
    return values


def _examined(
    problem: Problem, targets: tuple[Target, ...], found: dict[int, dict[str, Any]], truth: Solver | None
) -> Findings:
    """Rank the restarts, measure every target in each, and take the winner's intervals and its check."""
    points = np.array([each["point"] for each in found.values()])
    outcomes = list(problem.outcomes(points))
    order = np.argsort([outcome.score for outcome in outcomes], kind="stable")
    best, size = outcomes[order[0]], points.shape[1]
    if best.failure and best.failure.kind in ("refused", "diverged"):
        raise InputError(f"no candidate within the bounds could be run and measured: {best.failure.reason}")
    # A misfit shows that the tolerances are too small to tell restarts apart by.
    misfit = max(1.0, best.cost / max(len(best.residuals) - size, 1))
    excess = np.array([np.inf if each.failure else (each.cost - best.cost) / misfit for each in outcomes])
    good = (excess <= chi2.ppf(0.95, size)) & np.array([each.met or not best.met for each in outcomes])
    with collected_warnings():
        networks = [built(problem.family, values) for values in problem.space.values(points[order]).tolist()]
        others = _measured(problem.bench, targets, networks[1:], attempt)
    # Targets find spikes in the traces, so a threshold that misses them does no harm.
    with collected_warnings("first", ignore=["threshold"]):
        winner = _measured(problem.bench, targets, networks[:1], _heeded)
    return Findings(
        problem,
        targets,
        {list(found)[i]: list(found.values())[i] | {"cost": outcomes[i].cost, "good": bool(good[i])} for i in order},
        [*winner, *others],
        _checked_on(truth, problem.bench, targets, candidate(networks[0])),
        intervals(problem, points[order[0]], best, points[excess <= Z95**2]),
        "the fast engine" if truth and truth.engine == "fast" else "NEURON",
    )


def _heeded(networks: list[Network], solver: Solver, **options: Any) -> list[Any]:
    """Run with the warnings of `simulate` or, if a run fails, as `attempt` does."""
    try:
        return simulate(networks, solver, **options)
    except (InputError, WorkError):
        return attempt(networks, solver, **options)


def _measured(bench: Bench, targets: tuple[Target, ...], networks: list[Any], run: Any) -> list[Outcome]:
    """Read all targets. Those held out have runs of their own, so they change nothing about the others."""
    held = dataclasses.replace(bench, targets=tuple(target for target in targets if target.held_out))
    merged = []
    for fitted_to, predicted in zip(bench.outcomes(networks, run), held.outcomes(networks, run), strict=True):
        readings = {False: iter(fitted_to.readings), True: iter(predicted.readings)}
        merged.append(Outcome([next(readings[target.held_out]) for target in targets]))
    return merged


def _checked_on(truth: Solver | None, bench: Bench, targets: tuple[Target, ...], network: Network) -> Outcome | None:
    if truth is None:
        return None
    with collected_warnings():
        return _measured(dataclasses.replace(bench, solver=truth), targets, [network], attempt)[0]


def _warn_of_misses(findings: Findings) -> None:
    missed, lost, moved = [], [], []
    checks = findings.check.readings if findings.check else [None] * len(findings.targets)
    rows = zip(labelled(findings.targets), findings.targets, findings.outcomes[0].readings, checks, strict=True)
    for label, target, reading, checked in rows:
        if target.held_out:
            if isinstance(reading, Failure):
                lost.append(_missed(label, reading))
        elif isinstance(reading, Failure) or not reading.met:
            missed.append(_missed(label, reading))
        if checked is None or isinstance(reading, Failure):
            continue
        if isinstance(checked, Failure) or (reading.met and not checked.met):
            moved.append(_missed(label, checked))
    for found, kind, opening, remedy in (
        (missed, "fit", "The best model misses", "try more `evaluations` or `restarts`, or wider bounds"),
        (lost, "fit", "There is no prediction for", "look at that experiment on the fitted model"),
        (
            moved,
            "check",
            f"In its check on {findings.checker} the best model misses",
            "give `engine` a Solver with a smaller dt",
        ),
    ):
        if found:
            more = f", and {len(found) - _LISTED} more" if len(found) > _LISTED else ""
            warn(kind, f"{opening} {', '.join(found[:_LISTED])}{more}; {remedy}.")


def _missed(label: str, reading: Reading | Failure) -> str:
    if isinstance(reading, Failure):
        return f"{label} ({reading.kind}: {reading.reason})"
    return f"{label} by {abs(reading.miss):.3g} tolerances"
