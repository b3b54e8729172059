"""A study as one frozen value, and the spec and the plan that it gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from pnneuron.engines import prepare
from pnneuron.errors import unknown
from pnneuron.sweeps import Job, Plan, Record, Spec, resolve_spec
from pnneuron.sweeps.engine import solver_of, with_solver
from pnneuron.sweeps.identity import model_identity
from pnneuron.sweeps.machine import installed_versions

if TYPE_CHECKING:
    import pandas as pd

    from pnneuron.reports.report import Section

Settings = Mapping[str, Any]
Parameters = Mapping[str, Any]
_PACKAGES = ("pnneuron", "python", "neuron", "numba", "numpy", "scipy", "networkx", "pandas", "statsmodels")


class Results(NamedTuple):
    """What a study draws its findings from. A file read without its sweep has no `spec` and no `records`."""

    table: pd.DataFrame
    spec: Spec | None = None
    records: Sequence[Record] = ()

    @property
    def done(self) -> pd.DataFrame:
        """The rows of the jobs that succeeded."""
        return self.table[self.table["status"] == "ok"]


@dataclass(frozen=True)
class Findings:
    """What a study makes of its results.

    Attributes
    ----------
    sentences
        They open the report.
    sections
        The rest of the report. The runner adds missing jobs, warnings, the audit, settings and versions.
    tables
        Each is written as ``NAME.csv``.
    summary
        Added to ``summary.json``.
    """

    sentences: Sequence[str] = ()
    sections: Sequence[Section] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    summary: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Audit:
    """How to rerun a sample of a sweep's jobs on NEURON, and judge them.

    Attributes
    ----------
    job
        Called like the study's own. A result named ``X_neuron`` is set beside the sweep's ``X``.
    columns
        The names of its results.
    agrees
        From the table of those columns, whether each job agrees.
    rule
        That test in words, to follow "3 of 4 jobs rerun on NEURON at 1 µm agree:".
    reference
        How the jobs are rerun, in that sentence.
    """

    job: Callable[[Settings, Job], Mapping[str, Any]]
    columns: Sequence[str]
    agrees: Callable[[pd.DataFrame], pd.Series]
    rule: str
    reference: str = "on NEURON at 1 µm"


@dataclass(frozen=True)
class Study:
    """All that `run_study` and ``cli.sweeps.add_study`` need to know of a sweep.

    Attributes
    ----------
    name
        In the manifest, so it may never change.
    title
        Of the report.
    axes, settings
        The names that a spec may give, each with its type.
    job
        ``job(settings, job)`` returns JSON data. Workers import its module, so keep figures and GLMs out of that.
    findings
        Called once the jobs are done, unless none succeeded.
    defaults, presets
        What fills the gaps of a spec. With no spec and no axis given, the preset ``quick`` does.
    check
        Refuses at once what every job would fail on, and returns the spec.
    model
        From the settings, the cells and junctions that they stand for. A folder refuses another model. A study
        with a model has `SOLVER_SETTINGS` among its settings, and its engine is compiled before the first job.
    source
        Digests of a user's code, recorded in place of a model.
    cost
        ``cost(settings, parameters)`` estimates a job's seconds, the same on every machine.
    feasible
        Whether a combination of the axes can be run. The others are skipped and counted.
    columns
        The results that go into ``results.csv``; by default all.
    table
        Reshapes that table of jobs, if a row is to be something else.
    runs_per_job
        The setting, if any, that counts the runs in a job.
    audit
        What ``--audit`` does.
    """

    name: str
    title: str
    axes: Mapping[str, type]
    job: Callable[[Settings, Job], Mapping[str, Any]]
    findings: Callable[[Results], Findings]
    settings: Mapping[str, type] = field(default_factory=dict)
    defaults: Spec = field(default_factory=lambda: Spec({}))
    presets: Mapping[str, Spec] = field(default_factory=dict)
    check: Callable[[Spec], Spec] = lambda spec: spec
    model: Callable[[Settings], Any] | None = None
    source: Mapping[str, str] | None = None
    cost: Callable[[Settings, Parameters], float] | None = None
    feasible: Callable[[Parameters], bool] = lambda parameters: True
    columns: Sequence[str] | None = None
    table: Callable[[Results], pd.DataFrame] = lambda results: results.table
    runs_per_job: str | None = None
    audit: Audit | None = None

    def spec(self, source: Any = None, preset: str | None = None, overrides: Settings | None = None) -> Spec:
        """Lay a spec, as a file or a mapping, and then flags over a preset or the defaults."""
        if preset is not None and preset not in self.presets:
            raise unknown("preset", preset, self.presets)
        bare = source is None and all((overrides or {}).get(name) is None for name in self.axes)
        below = self.presets.get(preset or ("quick" if bare else ""), self.defaults)
        resolve = partial(resolve_spec, axis_names=self.axes, setting_names=self.settings)
        spec = resolve(below, source, overrides)
        if self.model is None:
            return self.check(spec)
        if "segment_length" in below.settings and solver_of(spec.settings).engine == "fast":
            # A preset's coarse mesh is there to spare NEURON.
            spec = resolve(replace(below, settings={**below.settings, "segment_length": None}), source, overrides)
        return self.check(with_solver(spec))

    def plan(self, spec: Spec) -> Plan:
        """Return the jobs of a spec, ready to count or run."""
        settings, versions = dict(spec.settings), installed_versions(_PACKAGES)
        plan = Plan(self.name, spec, partial(self.job, settings), self.feasible, versions=versions)
        if self.cost is not None:
            plan = replace(plan, cost=partial(self.cost, settings))
        if self.model is not None:
            engine = partial(prepare, settings["engine"])
            return replace(plan, identity=model_identity(self.model(settings)), prepare=engine, warm_up=engine)
        return replace(plan, source=self.source or {})
