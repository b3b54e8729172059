"""The one runner: a study and a spec in; records, ``results.csv``, tables and the report out."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from pnneuron.engines import prepare
from pnneuron.errors import InputError, check_count, spelled, warn, warnings_so_far
from pnneuron.io.output import OutputFolder
from pnneuron.io.tables import read_table
from pnneuron.io.text import PathLike
from pnneuron.reports.results import Report, Section, StudyResult, write_result
from pnneuron.reports.style import check_format
from pnneuron.sweeps.jobs import RunOptions, run_jobs
from pnneuron.sweeps.spec import Spec
from pnneuron.sweeps.study import Audit, Record, Results, Study, sample_jobs

_LISTED = 20


def run_study(
    study: Study, spec: Spec, out: PathLike, options: RunOptions, audit: int = 0, figure_format: str = "png"
) -> StudyResult:
    """Run or resume a sweep and, unless it is one shard of it, audit `audit` jobs and write everything."""
    check_format(figure_format)
    if check_count("audit", audit) and options.shard:
        raise InputError("a shard cannot be audited; pass `audit` to the last run, the one without `shard`")
    if audit and study.audit is None:
        raise InputError("this sweep has no audit; to check it, run a few of its jobs on NEURON in another folder")
    if not str(out):
        raise InputError("the output folder has an empty name; give it one")
    with run_jobs(study, spec, out, options) as (records, counts):
        results = Results(job_table(records, study.outcomes), study.outcomes, spec, records)
        if records:  # A shard may have none.
            results = results._replace(table=study.table(results))
        summary = counts | {name: x for name, x in spec.settings.items() if name not in counts}
        if options.shard is not None:
            missing = _missing_section(results.table, len(records)) if records else []
            alerts = [*(str(warn("failed", section.warning)) for section in missing), *_job_warnings(records)]
            return StudyResult(summary | {"warnings": alerts}, {"results": results.table})
        folder = OutputFolder(out, overwrite=True, figure_format=figure_format)
        folder.write_csv("results.csv", results.table)  # At once, since the audit may take hours.
        if audit:
            summary["audit_failed"] = _run_audit(study, spec, records, folder, options, audit)
        facts = {
            "infeasible combinations skipped": counts["skipped_combinations"],
            "wall time": _clock(counts["wall_seconds"]),
        }
        return report_results(study, results, folder, summary, facts, folder.path)


def call_study(
    study: Study, source: Any, out: PathLike, preset: str | None, overrides: Mapping[str, Any], **options: Any
) -> StudyResult:
    """Do for a Python call what the study's command does. `options` may hold ``audit`` and ``figure_format``."""
    rest = {name: options.pop(name) for name in ("audit", "figure_format") if name in options}
    run = RunOptions.of(options, "option", ["figure_format", *overrides])
    return run_study(study, study.spec(source, preset, overrides), out, run, **rest)


def dry_run(study: Study, spec: Spec, options: RunOptions) -> dict[str, Any]:
    """Count a spec's jobs and, if the study knows their cost, estimate their time."""
    count, workers = study.count(spec), options.local_workers
    summary: dict[str, Any] = {"runs": count.jobs * spec.settings[study.runs_per_job]} if study.runs_per_job else {}
    summary |= {"jobs": count.jobs, "skipped_combinations": count.skipped, "workers": workers}
    if study.cost is not None:
        wall = count.seconds / min(workers * (options.shard[1] if options.shard else 1), count.jobs)
        summary |= {"estimated_core_seconds": round(count.seconds, 1), "estimated_time": _clock(wall)}
    return summary | {name: x for name, x in spec.settings.items() if name not in summary}


def job_table(records: Sequence[Record], columns: Collection[str]) -> pd.DataFrame:
    """Return a row per job: its parameters, replicate, seed and status, the `columns` of its data, a reason."""
    names = list(columns or dict.fromkeys(name for record in records for name in record.data))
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
    on_neuron = {**spec.settings, "engine": "neuron", "segment_length": None, "dt": None, "atol": None}
    rerun = replace(
        study,
        name=f"{study.name} audit",
        job=study.audit.job,
        only=jobs,
        cost=lambda _, parameters: study.cost(on_neuron, parameters) if study.cost else 1.0,
        prepare=lambda _: prepare("neuron"),
    )
    # A timeout that suits the sweep would end every one of these.
    with run_jobs(rerun, spec, folder.path / "audit", replace(options, timeout=None)) as (audited, counts):
        table = job_table(audited, study.audit.columns)
    swept = [finished[job.key].data for job in jobs]
    for name in study.audit.columns:
        if name.endswith("_neuron") and (plain := name.removesuffix("_neuron")) in swept[0] and plain not in table:
            table.insert(table.columns.get_loc(name), plain, [data[plain] for data in swept])
    agrees = study.audit.agrees(table).astype("boolean").fillna(False) & (table["status"] == "ok")
    table.insert(len(table.columns) - 1, "agrees", agrees.astype(bool))
    folder.write_csv("audit.csv", table)
    return int(counts["failed"])


def report_results(
    study: Study,
    results: Results,
    folder: OutputFolder,
    summary: Mapping[str, Any],
    facts: Mapping[str, Any],
    home: Path | None,
) -> StudyResult:
    """Write a study's findings, with what every sweep's report says. `home` is the sweep's folder, if known."""
    found = StudyResult({}, report=Report([] if len(results.done) else ["No job succeeded."]))
    if study.findings is not None and len(results.done):
        found = study.findings(results)
    page, tables, versions = found.report or Report(), dict(found.tables), _version_table(results.records)
    missing, alerts = _missing_section(results.table, summary["jobs"]), _job_warnings(results.records)
    alerts = list(dict.fromkeys([*alerts, *_mixtures(versions), *warnings_so_far()]))
    sections, warned = [*page.sections, *missing], _warning_table(results.records)
    if len(warned) or (folder.path / "warnings.csv").exists():
        tables["warnings"] = warned
    if len(warned):
        kinds = warned.groupby("kind", sort=False)["message"].agg(jobs="size", first_message="first").reset_index()
        sections.append(Section("Warnings", ["warnings.csv names the jobs."], tables={"By kind": kinds}))
    if study.audit is not None:
        sections.append(_audit_section(study.audit, home))
    sections.append(_settings_section(results, facts, versions))
    if missing:
        alerts.insert(0, str(warn("failed", missing[0].warning)))
    page = Report(page.sentences, sections, study.title, alerts)
    whole = {**summary, **found.summary, "warnings": alerts, "report": str(folder.path / "report.html")}
    result = StudyResult(whole, tables, page.figures, report=page)
    write_result(result, folder, "figures/")
    return replace(result, tables={"results": results.table, **tables})


def _job_warnings(records: Sequence[Record]) -> list[str]:
    """Raise one `ModelWarning` for each kind that the jobs raised, with their number, and return the messages."""
    kinds = defaultdict(list)
    for record in records:
        for kind, message in record.warnings.items():
            kinds[kind].append(message)
    return [
        str(warn(kind, f"{len(messages):,} of {len(records):,} jobs warned ({kind}). The first: {messages[0]}"))
        for kind, messages in kinds.items()
    ]


def _clock(seconds: float) -> str:
    """Spell a time as hours, minutes and seconds."""
    return str(timedelta(seconds=round(seconds))) if seconds < 1e9 else "decades"


def _warning_table(records: Sequence[Record]) -> pd.DataFrame:
    rows = [
        (*record.job.parameters.values(), record.job.replicate, record.job.seed, kind, message)
        for record in records
        for kind, message in record.warnings.items()
    ]
    axes = records[0].job.parameters if records else ()
    # An axis may be called "kind" too.
    names = [f"{name}_axis" if name in ("kind", "message") else name for name in axes]
    return pd.DataFrame(rows, columns=[*names, "replicate", "seed", "kind", "message"])


def _missing_section(table: pd.DataFrame, jobs: int) -> list[Section]:
    failed = table[table["status"] != "ok"]
    if failed.empty:
        return []
    columns = list(table.columns[: table.columns.get_loc("status") + 1])
    if "reason" in table:
        columns.append("reason")
    first = failed[columns[-1]].iloc[0]
    warning = spelled(
        f"{len(failed):,} of {jobs:,} jobs failed and are missing from every figure and fit; "
        f"`retry_failed=True` tries them again. The first: {first}"
    )
    return [Section("Missing jobs", warning=warning, tables={"The first": failed[columns][:_LISTED]})]


def _version_table(records: Sequence[Record]) -> pd.DataFrame:
    counts = Counter(pair for record in records if record.ok for pair in record.versions.items())
    table = pd.DataFrame([(*pair, jobs) for pair, jobs in counts.items()], columns=["package", "version", "jobs"])
    return table.sort_values("package", kind="stable")


def _mixtures(versions: pd.DataFrame) -> list[str]:
    mixed = [
        f"{package} "
        + " and ".join(f"{row.version} ({row.jobs:,} job{'s' if row.jobs > 1 else ''})" for row in rows.itertuples())
        for package, rows in versions.groupby("package")
        if len(rows) > 1
    ]
    if not mixed:
        return []
    remedy = "Results may differ between them; for one version throughout, run the sweep in a new folder."
    return [str(warn("versions", f"These jobs ran under mixed versions: {'; '.join(mixed)}. {remedy}"))]


def _audit_section(audit: Audit, home: Path | None) -> Section:
    if home is None:
        return Section("Audit", warning="These results are not audited: they were read without their sweep.")
    if not (home / "audit.csv").is_file():
        return Section(
            "Audit", warning=spelled(f"This run is not audited. `audit=N` reruns N of its jobs {audit.reference}.")
        )
    agree = read_table(home / "audit.csv", ["agrees"]).booleans("agrees")
    verdict = f"{agree.sum()} of {len(agree)} jobs rerun {audit.reference} agree: {audit.rule}"
    shown = pd.read_csv(home / "audit.csv", keep_default_na=False, na_values=[""]).dropna(axis="columns", how="all")
    tables = {"Audited jobs": shown.rename(columns=lambda name: name.replace("_", " "))}
    return Section("Audit", [verdict], tables=tables) if agree.all() else Section("Audit", [], {}, tables, verdict)


def _settings_section(results: Results, facts: Mapping[str, Any], versions: pd.DataFrame) -> Section:
    rows, spec = list(facts.items()), results.spec
    if spec is not None:
        axes = [(name, ", ".join(map(str, values))) for name, values in spec.axes.items()]
        rows = [*axes, ("replicates", spec.replicates), ("seed", spec.seed), *spec.settings.items(), *rows]
    tables = {"Settings": pd.DataFrame([(name, str(x)) for name, x in rows], columns=["setting", "value"])}
    if spec is None:
        return Section("Settings and versions", ["The results file does not record them."], tables=tables)
    units = "The models' lengths are in µm, and their times in ms."
    return Section("Settings and versions", [units], tables=tables | {"Versions": versions})
