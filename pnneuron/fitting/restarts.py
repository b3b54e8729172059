"""A fit's restarts: in this process if nothing else is asked for, and otherwise as the jobs of a sweep."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pnneuron.engines import prepare
from pnneuron.errors import WorkError, collected_warnings, warn
from pnneuron.fitting.problem import FAILED, Problem
from pnneuron.fitting.search import HOPELESS, Entry, Plan, Search, read_journal
from pnneuron.fitting.targets import labelled
from pnneuron.io.text import PathLike
from pnneuron.progress import Progress
from pnneuron.sweeps.jobs import RunOptions, run_jobs
from pnneuron.sweeps.source import digests, short_digest
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Job, Settings, Study

Improved = Callable[[dict[str, float], float], object]


class _Follower:
    """Turns the generations of all restarts into progress, and tells the caller of each new best."""

    def __init__(self, problem: Problem, shown: Progress, evaluations: int, improved: Improved | None) -> None:
        self._problem, self._shown, self._evaluations, self._improved = problem, shown, evaluations, improved
        self._best = np.inf
        self._used: dict[int, int] = {}
        self._read: dict[int, int] = {}

    def hear(self, restart: int, entry: Entry) -> None:
        if entry["used"] > self._evaluations:
            return  # An earlier run went further.
        score = min(entry["scores"])
        if score < min(self._best, FAILED):
            self._best = score
            if self._improved:
                self._improved(self._problem.named(np.array(entry["best"])), float(np.expm1(score)))
        note = f"cost {np.expm1(self._best):.4g}" if self._best < FAILED else "no candidate works yet"
        self._shown.advance(max(entry["used"] - self._used.get(restart, 0), 0), note)
        self._used[restart] = max(entry["used"], self._used.get(restart, 0))

    def read(self, journals: list[Path]) -> None:
        for restart, path in enumerate(journals):
            entries, self._read[restart] = read_journal(path, self._read.get(restart, 0))
            for entry in entries:
                self.hear(restart, entry)


def run_restarts(
    problem: Problem,
    plan: Plan,
    restarts: int,
    evaluations: int,
    out: PathLike | None,
    options: RunOptions,
    improved: Improved | None,
) -> tuple[dict[int, dict[str, Any]], dict[str, Any]]:
    """Return what each restart found, and the counts of the jobs."""
    elsewhere = options.scheduler or options.mpi or options.executor or options.timeout
    prepare(problem.bench.solver.engine)
    with Progress("fitting", restarts * evaluations, show=options.progress) as shown, ExitStack() as cleanup:
        follower = _Follower(problem, shown, evaluations, improved)
        if out is None and not elsewhere and min(restarts, options.local_workers) == 1:
            searches = (Search(problem, plan, i, None, partial(follower.hear, i)) for i in range(restarts))
            found, counts = {i: search.run(evaluations) for i, search in enumerate(searches)}, {"failed": 0}
        else:
            _try_here(problem, plan)
            with collected_warnings("none" if out is None else "all"):
                source = digests(partial(_job, problem, plan))
            folder = cleanup.enter_context(tempfile.TemporaryDirectory()) if out is None else out
            found, counts = _as_jobs(problem, plan, restarts, evaluations, Path(folder), options, source, follower)
        shown.advance(restarts * evaluations)
    return found, counts


def _try_here(problem: Problem, plan: Plan) -> None:
    """Let a slip in the problem show here, before it leaves a folder of failed jobs."""
    (middle,) = problem.outcomes(np.full((1, problem.space.free.sum()), 0.5))
    if middle.failure and middle.failure.suspect:
        Search(problem, plan, 0, None, None).run(2 * (HOPELESS + plan.population))


def _job(problem: Problem, plan: Plan, journals: list[Path], _: Settings, job: Job) -> dict[str, Any]:
    return Search(problem, plan, job.replicate, journals[job.replicate], None).run(job.parameters["evaluations"])


def _as_jobs(
    problem: Problem,
    plan: Plan,
    restarts: int,
    evaluations: int,
    folder: Path,
    options: RunOptions,
    source: dict[str, str],
    follower: _Follower,
) -> tuple[dict[int, dict[str, Any]], dict[str, Any]]:
    # A journal holds scores, which mean nothing once the problem has changed.
    stem = folder.expanduser().absolute() / "journals" / short_digest(ascii(source).encode())
    journals = [stem.with_name(f"{stem.name}-{i}.jsonl") for i in range(restarts)]
    study = Study(
        name="fit",
        job=partial(_job, problem, plan, journals),
        axes={"evaluations": int},
        watch=partial(follower.read, journals),
        identity=lambda _: _identity(problem, plan),
        source=source,
    )
    spec = Spec({"evaluations": (evaluations,)}, restarts, plan.seed)
    quiet = replace(options, progress=False)
    with run_jobs(study, spec, folder, quiet) as (records, counts):
        failed = [record for record in records if not record.ok]
        for kind, message in {x: y for record in records for x, y in record.warnings.items()}.items():
            warn(kind, message)
    if failed and len(failed) == len(records):
        raise WorkError(f"every restart failed; the first with {failed[0].reason}")
    if failed:
        again = "`retry_failed=True` tries them again"
        warn("failed", f"{len(failed)} of {len(records)} restarts failed; {again}. The first: {failed[0].reason}")
    return {record.job.replicate: dict(record.data) for record in records if record.ok}, counts


def _identity(problem: Problem, plan: Plan) -> dict[str, Any]:
    """Describe what a folder's restarts share, in terms by which a refusal can name the difference."""
    space, bench = problem.space, problem.bench
    return {
        "bounds": dict(zip(problem.family.names, np.c_[space.low, space.high].tolist(), strict=True)),
        "targets": {label: target.goal for label, target in zip(labelled(bench.targets), bench.targets, strict=True)},
        **vars(bench.solver.resolved()),
        "record_step": bench.record_step,
        "population": plan.population,
        "spread": plan.spread,
    }
