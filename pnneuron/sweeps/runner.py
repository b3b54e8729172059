"""The one runner: a study and a spec in; records, ``results.csv``, tables and the report out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import pandas as pd

from pnneuron.engines import prepare
from pnneuron.errors import InputError, check_count, unknown
from pnneuron.io.output import OutputFolder
from pnneuron.io.text import PathLike
from pnneuron.reports.style import check_format
from pnneuron.sweeps import Record, RunOptions, Spec, count_jobs, locked_sweep, run_sweep, sample_jobs
from pnneuron.sweeps.report import Report, clock, job_warnings, write_report
from pnneuron.sweeps.study import Findings, Results, Study


def run_study(
    study: Study, spec: Spec, out: PathLike, options: RunOptions, audit: int = 0, figure_format: str = "png"
) -> Report:
    """Run or resume a sweep and, unless it is one shard of it, audit `audit` jobs and write everything."""
    check_format(figure_format)
    if check_count("audit", audit) and options.shard:
        raise InputError("a shard cannot be audited; pass --audit to the last run, the one without --shard")
    if audit and study.audit is None:
        raise InputError("this sweep has no audit; to check it, run a few of its jobs on NEURON in another folder")
    if not str(out):
        raise InputError("the output folder has an empty name; give it one")
    with locked_sweep(study.plan(spec), out, options) as outcome:
        results = Results(job_table(outcome.records, study.columns), spec, outcome.records)
        if outcome.records:  # A shard may have none.
            results = results._replace(table=study.table(results))
        summary: dict[str, Any] = {
            "jobs": len(outcome.records),
            **{name: getattr(outcome, name) for name in ("done", "failed", "left", "ran")},
            "skipped_combinations": outcome.skipped,
            "wall_seconds": round(outcome.wall_seconds, 1),
        }
        summary |= {name: x for name, x in spec.settings.items() if name not in summary}
        if options.shard is not None:
            return Report(summary | {"warnings": job_warnings(outcome.records)}, {"results": results.table}, {})
        folder = OutputFolder(out, overwrite=True, figure_format=figure_format)
        folder.write_csv("results.csv", results.table)
        if audit:
            summary["audit_failed"] = _run_audit(study, spec, outcome.records, folder, options, audit)
        findings = study.findings(results) if outcome.done else Findings(["No job succeeded."])
        facts = {"infeasible combinations skipped": outcome.skipped, "wall time": clock(outcome.wall_seconds)}
        return write_report(folder, study.title, findings, results, summary, facts, study.audit, folder.path)


def call_study(
    study: Study, source: Any, out: PathLike, preset: str | None, overrides: Mapping[str, Any], **options: Any
) -> Report:
    """Do for a Python call what the study's command does. `options` may hold ``audit`` and ``figure_format``."""
    rest = {name: options.pop(name) for name in ("audit", "figure_format") if name in options}
    known = [field.name for field in fields(RunOptions)]
    for name in options.keys() - known:
        raise unknown("option", name, [*known, "figure_format", *overrides])
    run = RunOptions(**options)
    return run_study(study, study.spec(source, preset, overrides), out, run, **rest)


def dry_run(study: Study, spec: Spec, options: RunOptions) -> dict[str, Any]:
    """Count a spec's jobs and, if the study knows their cost, estimate their time."""
    count, workers = count_jobs(study.plan(spec)), options.local_workers
    summary: dict[str, Any] = {"runs": count.jobs * spec.settings[study.runs_per_job]} if study.runs_per_job else {}
    summary |= {"jobs": count.jobs, "skipped_combinations": count.skipped, "workers": workers}
    if study.cost is not None:
        wall = count.seconds / min(workers * (options.shard[1] if options.shard else 1), count.jobs)
        summary |= {"estimated_core_seconds": round(count.seconds, 1), "estimated_time": clock(wall)}
    return summary | {name: x for name, x in spec.settings.items() if name not in summary}


def job_table(records: Sequence[Record], columns: Iterable[str] | None = None) -> pd.DataFrame:
    """Return a row per job: its parameters, replicate, seed and status, the `columns` of its data, a reason."""
    names = list(dict.fromkeys(name for record in records for name in record.data) if columns is None else columns)
    rows = [
        {
            **record.job.parameters,
            "replicate": record.job.replicate,
            "seed": record.job.seed,
            "status": record.status,
            **{name: record.data.get(name) for name in names},
            "reason": record.reason,
        }
        for record in records
    ]
    table = pd.DataFrame(rows)
    for name in names if rows else ():
        if table[name].isna().all():
            table[name] = float("nan")
        elif table[name].dtype == object and pd.api.types.infer_dtype(table[name]) == "boolean":
            table[name] = table[name].astype("boolean")
    return table


def _run_audit(
    study: Study, spec: Spec, records: Sequence[Record], folder: OutputFolder, options: RunOptions, count: int
) -> int:
    """Audit `count` finished jobs, write ``audit.csv``, and return how many reruns failed."""
    finished = {record.job.key: record for record in records if record.ok}
    jobs = sample_jobs((record.job for record in finished.values()), count)
    if not jobs or study.audit is None:
        return 0
    plan = replace(study, name=f"{study.name} audit", job=study.audit.job).plan(spec)
    if study.cost is not None:
        on_neuron = {**spec.settings, "engine": "neuron", "segment_length": None, "dt": None, "atol": None}
        plan = replace(plan, cost=partial(study.cost, on_neuron))
    plan = replace(plan, only=jobs, prepare=partial(prepare, "neuron"), warm_up=partial(prepare, "neuron"))
    # A timeout that suits the sweep would end every one of these.
    audited = run_sweep(plan, folder.path / "audit", replace(options, timeout=None))
    table = job_table(audited.records, study.audit.columns)
    swept = [finished[job.key].data for job in jobs]
    for name in study.audit.columns:
        if name.endswith("_neuron") and (own := name.removesuffix("_neuron")) in swept[0] and own not in table:
            table.insert(table.columns.get_loc(name), own, [data[own] for data in swept])
    agrees = study.audit.agrees(table).astype("boolean").fillna(False) & (table["status"] == "ok")
    table.insert(len(table.columns) - 1, "agrees", agrees.astype(bool))
    folder.write_csv("audit.csv", table)
    return audited.failed
