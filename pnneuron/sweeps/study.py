"""A study, the one description of a sweep; its jobs, their seeds and their records."""

from __future__ import annotations

import hashlib
import heapq
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from pnneuron.errors import InputError, unknown
from pnneuron.sweeps.spec import Spec, resolve_spec

if TYPE_CHECKING:
    import pandas as pd

    from pnneuron.reports.results import StudyResult

MAX_JOBS = 5_000_000
BOOKKEEPING = ("replicate", "seed", "status", "reason")
# Spreadsheets show longer numbers as 1.2E+11, and save them to CSV as shown.
_SEED_LIMIT = 10**11

Settings = Mapping[str, Any]
Parameters = Mapping[str, Any]
JobKey = tuple[tuple[tuple[str, Any], ...], int]


@dataclass(frozen=True, slots=True)
class Job:
    """One replicate, from 0, of one combination of the axes. Its seed depends on those and the base seed alone."""

    parameters: Parameters
    replicate: int
    seed: int

    @property
    def key(self) -> JobKey:
        """What tells this job from the others of its folder."""
        return tuple(sorted(self.parameters.items())), self.replicate


@dataclass(frozen=True, slots=True)
class Record:
    """How one job ended: ``ok``, ``error``, ``crashed`` or ``timeout``, with the first warning of each kind."""

    job: Job
    status: str
    reason: str
    seconds: float
    data: Mapping[str, Any]
    warnings: Mapping[str, str] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether the job succeeded."""
        return self.status == "ok"


class Count(NamedTuple):
    """The size of a sweep: its `jobs`, the infeasible combinations `skipped`, and `seconds` on one core."""

    jobs: int
    skipped: int
    seconds: float


class Outcome(NamedTuple):
    """How to read a column of results.

    A `share` is true or false, or a fraction of 1. The outcome is undefined where any of the columns `rates` is
    0 Hz, since silent cells would pass for slow and perfectly precise.
    """

    share: bool = False
    rates: tuple[str, ...] = ()


class Results(NamedTuple):
    """What a study draws its findings from. A file read without its sweep has no `spec` and no `records`."""

    table: pd.DataFrame
    outcomes: Mapping[str, Outcome] = {}
    spec: Spec | None = None
    records: Sequence[Record] = ()

    @property
    def done(self) -> pd.DataFrame:
        """The rows of the jobs that succeeded."""
        return succeeded(self.table)


def succeeded(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows whose ``status`` is ``ok``, or all if there is no such column."""
    return table[table["status"] == "ok"] if "status" in table else table


@dataclass(frozen=True)
class Audit:
    """How to rerun a sample of a sweep's jobs on NEURON, and judge them.

    Of the `columns` that its `job` returns, ``X_neuron`` is set beside the sweep's ``X``. `agrees` judges that table,
    and the report says "3 of 4 jobs rerun `reference` agree: `rule`".
    """

    job: Callable[[Settings, Job], Mapping[str, Any]]
    columns: Sequence[str]
    agrees: Callable[[pd.DataFrame], pd.Series]
    rule: str
    reference: str = "on NEURON at 1 µm"


@dataclass(frozen=True)
class Study:
    """All that is known of a sweep but its spec. `jobs.run_jobs` runs it, and `runner.run_study` reports it too.

    Attributes
    ----------
    name
        In the manifest, so it may never change.
    job
        ``job(settings, job)`` returns JSON data, in which None marks an undefined value and a NaN fails the job.
        Workers import its module, so keep figures and GLMs out of that.
    axes, settings
        The names that a spec may give, each with its type.
    defaults, presets
        What fills the gaps of a spec. With no spec and no axis given, the preset ``quick`` does.
    check
        Refuses at once what every job would fail on, and returns the spec.
    feasible
        ``feasible(settings, parameters)`` tells whether a combination can be run. The others are counted.
    cost
        ``cost(settings, parameters)`` estimates a job's seconds. Shards divide the jobs by it, so it is the same on
        every machine.
    only
        Jobs to run in place of the grid's.
    prepare
        Called with the settings before the first job: here, and then in each worker outside the time limit.
    watch
        Called here about twice a second while jobs run.
    identity, source
        From the settings, JSON data that describe the model; and digests of a user's code. A folder refuses others.
    released_source
        Gives those digests in each way that release 0.2.0 may have made them, for its folders.
    outcomes
        The results that go into ``results.csv``; by default all.
    table
        Reshapes that table of jobs, if a row is to be something else.
    title, findings
        Of the report. The runner adds missing jobs, warnings, the audit, settings and versions to the findings.
    runs_per_job
        The setting, if any, that counts the runs in a job.
    """

    name: str
    job: Callable[[Settings, Job], Mapping[str, Any]]
    axes: Mapping[str, type] = field(default_factory=dict)
    settings: Mapping[str, type] = field(default_factory=dict)
    defaults: Spec = field(default_factory=lambda: Spec({}))
    presets: Mapping[str, Spec] = field(default_factory=dict)
    check: Callable[[Spec], Spec] = lambda spec: spec
    feasible: Callable[[Settings, Parameters], bool] = lambda settings, parameters: True
    cost: Callable[[Settings, Parameters], float] | None = None
    only: tuple[Job, ...] | None = None
    prepare: Callable[[Settings], object] | None = None
    watch: Callable[[], None] = lambda: None
    identity: Callable[[Settings], Mapping[str, Any]] = lambda settings: {}
    source: Mapping[str, str] = field(default_factory=dict)
    released_source: Callable[[], Sequence[Mapping[str, str]]] = lambda: [{}]
    outcomes: Mapping[str, Outcome] = field(default_factory=dict)
    table: Callable[[Results], pd.DataFrame] = lambda results: results.table
    title: str = ""
    findings: Callable[[Results], StudyResult] | None = None
    runs_per_job: str | None = None
    audit: Audit | None = None

    def spec(self, source: Any = None, preset: str | None = None, overrides: Settings | None = None) -> Spec:
        """Lay a spec, as a file or a mapping, and then flags over a preset or the defaults."""
        if preset is not None and preset not in list(self.presets):
            raise unknown("preset", preset, self.presets)
        bare = source is None and all((overrides or {}).get(name) is None for name in self.axes)
        below = self.presets.get(preset or ("quick" if bare else ""), self.defaults)
        resolve = partial(resolve_spec, axis_names=self.axes, setting_names=self.settings)
        spec = resolve(below, source, overrides)
        if "segment_length" in below.settings and spec.settings.get("engine") == "fast":
            # A preset's coarse mesh is there to spare NEURON.
            spec = resolve(replace(below, settings={**below.settings, "segment_length": None}), source, overrides)
        return self.check(spec)

    def seconds(self, spec: Spec, parameters: Parameters) -> float:
        """Estimate a job's time. Jobs of unknown cost count alike."""
        return 1.0 if self.cost is None else float(self.cost(spec.settings, parameters))

    def count(self, spec: Spec) -> Count:
        """Count the jobs and estimate their time, without listing them."""
        if self.only is not None:
            return Count(len(self.only), 0, sum(self.seconds(spec, job.parameters) for job in self.only))
        combinations, seconds = 0, 0.0
        for parameters in self._combinations(spec):
            combinations += 1
            seconds += self.seconds(spec, parameters)
        skipped = math.prod(map(len, spec.axes.values())) - combinations
        if not combinations:
            raise InputError(f"no combination of the axes is feasible ({skipped:,} skipped); change their values")
        return Count(combinations * spec.replicates, skipped, seconds * spec.replicates)

    def jobs(self, spec: Spec) -> list[Job]:
        """List the jobs in canonical order: the last axis varies fastest, and the replicate faster still."""
        if self.only is not None:
            return list(self.only)
        jobs = []
        for parameters in self._combinations(spec):
            whole = {name: int(v) if isinstance(v, float) and v.is_integer() else v for name, v in parameters.items()}
            stem = json.dumps([spec.seed, whole], sort_keys=True)
            for replicate in range(spec.replicates):
                jobs.append(Job(parameters, replicate, _digest(f"{stem} {replicate}") % _SEED_LIMIT))
        return jobs

    def _combinations(self, spec: Spec) -> Iterator[Parameters]:
        span = math.prod(map(len, spec.axes.values())) * spec.replicates
        if span > MAX_JOBS:
            raise InputError(
                f"the grid spans {span:,} jobs and the limit is {MAX_JOBS:,}; give fewer values or replicates"
            )
        grid = (dict(zip(spec.axes, values, strict=True)) for values in itertools.product(*spec.axes.values()))
        return filter(partial(self.feasible, spec.settings), grid)


def sample_jobs(jobs: Iterable[Job], count: int) -> tuple[Job, ...]:
    """Draw up to `count` jobs at random by their seeds; a larger draw begins with the smaller one."""
    # Hashed again, or the draw would favour small seeds.
    return tuple(heapq.nsmallest(count, jobs, key=lambda job: _digest(f"sample {job.seed}")))


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big")
