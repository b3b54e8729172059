"""The jobs of a sweep: their seeds, their number, and how shards divide them."""

import hashlib
import heapq
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pnneuron.errors import InputError, check_count
from pnneuron.sweeps.spec import Spec

MAX_JOBS = 5_000_000
# Spreadsheets show longer numbers as 1.2E+11, and save them to CSV as shown.
_SEED_LIMIT = 10**11

Parameters = Mapping[str, Any]
JobKey = tuple[tuple[tuple[str, Any], ...], int]


@dataclass(frozen=True, slots=True)
class Job:
    """One replicate of one combination of parameters.

    Attributes
    ----------
    parameters
        One value for each axis.
    replicate
        Counted from 0.
    seed
        Below 10**11; it depends on the base seed, the parameters and the replicate alone.
    """

    parameters: Parameters
    replicate: int
    seed: int

    @property
    def key(self) -> JobKey:
        """What tells this job from the others of its folder."""
        return tuple(sorted(self.parameters.items())), self.replicate


@dataclass(frozen=True)
class Plan:
    """A study's sweep, ready to count or run.

    Attributes
    ----------
    study
        The study's name.
    spec
        The grid.
    run
        Does one job in a worker process and returns JSON data. None marks an undefined value; a NaN fails
        the job.
    feasible
        Whether a combination can be run. The others are skipped and counted.
    cost
        The estimated seconds of one job. Shards divide the jobs by it, so it must be the same on every
        machine.
    identity
        JSON data describing the model and the engine. A folder refuses a plan whose study, seed, settings,
        axis names or identity differ from its own.
    versions
        Recorded with the results. A folder accepts others, and each record keeps its own.
    prepare
        Called once in this process before the first job, if there is one to do.
    warm_up
        Called in each worker before its first job, outside the time limit: its machine may have to compile again.
    only
        Jobs to run in place of the grid's, such as a `sample_jobs` of another sweep.
    source
        Digests, by name, of a user's code. A folder with results refuses others, unless the run allows it.
    """

    study: str
    spec: Spec
    run: Callable[[Job], Mapping[str, Any]]
    feasible: Callable[[Parameters], bool] = lambda parameters: True
    cost: Callable[[Parameters], float] = lambda parameters: 1.0
    identity: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    prepare: Callable[[], object] | None = None
    warm_up: Callable[[], object] | None = None
    only: Sequence[Job] | None = None
    source: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Count:
    """The size of a plan: its `jobs`, the infeasible combinations `skipped`, and `seconds` on one core."""

    jobs: int
    skipped: int
    seconds: float


def count_jobs(plan: Plan) -> Count:
    """Count a plan's jobs and estimate their time, without listing them.

    Raises
    ------
    InputError
        If the grid spans more than `MAX_JOBS` jobs, or none is feasible.
    """
    if plan.only is not None:
        return Count(len(plan.only), 0, sum(plan.cost(job.parameters) for job in plan.only))
    combinations, seconds = 0, 0.0
    for parameters in _feasible(plan):
        combinations += 1
        seconds += plan.cost(parameters)
    skipped = _grid_size(plan.spec) - combinations
    if not combinations:
        raise InputError(f"no combination of the axes is feasible ({skipped:,} skipped); change their values")
    return Count(combinations * plan.spec.replicates, skipped, seconds * plan.spec.replicates)


def sample_jobs(jobs: Iterable[Job], count: int) -> tuple[Job, ...]:
    """Draw up to `count` jobs at random by their seeds; a larger draw begins with the smaller one."""
    count = check_count("the number of jobs to draw", count)
    # Hashed again, or the draw would favour small seeds.
    return tuple(heapq.nsmallest(count, jobs, key=lambda job: _digest(f"sample {job.seed}")))


def list_jobs(plan: Plan) -> list[Job]:
    """List the jobs in canonical order: the last axis varies fastest, and the replicate faster still."""
    if plan.only is not None:
        return list(plan.only)
    jobs = []
    for parameters in _feasible(plan):
        whole = {name: int(v) if isinstance(v, float) and v.is_integer() else v for name, v in parameters.items()}
        stem = json.dumps([plan.spec.seed, whole], sort_keys=True)
        for replicate in range(plan.spec.replicates):
            jobs.append(Job(parameters, replicate, _digest(f"{stem} {replicate}") % _SEED_LIMIT))
    return jobs


def share_of(jobs: Sequence[Job], plan: Plan, shard: tuple[int, int]) -> list[Job]:
    """Deal the jobs, dearest first, each to the shard with the least work, and return one shard's."""
    index, shards = shard
    costs = [plan.cost(job.parameters) for job in jobs]
    loads = [(0.0, 0, number) for number in range(1, min(shards, len(jobs)) + 1)]
    mine = []
    for position in sorted(range(len(jobs)), key=costs.__getitem__, reverse=True):
        load, dealt, number = loads[0]
        heapq.heapreplace(loads, (load + costs[position], dealt + 1, number))
        if number == index:
            mine.append(position)
    return [jobs[position] for position in sorted(mine)]


def _grid_size(spec: Spec) -> int:
    return math.prod(len(values) for values in spec.axes.values())


def _feasible(plan: Plan) -> Iterator[Parameters]:
    axes = plan.spec.axes
    span = _grid_size(plan.spec) * plan.spec.replicates
    if span > MAX_JOBS:
        raise InputError(f"the grid spans {span:,} jobs and the limit is {MAX_JOBS:,}; give fewer values or replicates")
    grid = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    return filter(plan.feasible, grid)


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big")
