"""What every report says beside a study's findings: missing jobs, warnings, the audit, settings and versions."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from pnneuron.errors import warn, warnings_so_far
from pnneuron.io.output import OutputFolder
from pnneuron.io.tables.reader import read_table
from pnneuron.reports.report import Section, render_report
from pnneuron.sweeps import Record
from pnneuron.sweeps.study import Audit, Findings, Results

_LISTED = 20


class Report(NamedTuple):
    """What a sweep wrote: its summary, its tables (``results`` first) and a way to draw each figure again."""

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Callable[[], Figure]]


def write_report(
    folder: OutputFolder,
    title: str,
    findings: Findings,
    results: Results,
    summary: Mapping[str, Any],
    facts: Mapping[str, Any],
    audit: Audit | None = None,
    home: Path | None = None,
) -> Report:
    """Write a study's tables, its report and, last, ``summary.json``. `home` is the sweep's own folder, if known."""
    versions = _version_table(results.records)
    missing, alerts = _missing_section(results.table, summary["jobs"]), job_warnings(results.records)
    alerts = list(dict.fromkeys([*alerts, *_mixtures(versions), *warnings_so_far()]))
    sections, tables = [*findings.sections, *missing], dict(findings.tables)
    warned = _warning_table(results.records)
    if len(warned) or (folder.path / "warnings.csv").exists():
        tables["warnings"] = warned
    if len(warned):
        kinds = warned.groupby("kind", sort=False)["message"].agg(jobs="size", first_message="first").reset_index()
        sections.append(Section("Warnings", ["warnings.csv names the jobs."], tables={"By kind": kinds}))
    if audit is not None:
        sections.append(_audit_section(audit, home))
    sections.append(_settings_section(results, facts, versions))
    for name, table in tables.items():
        folder.write_csv(f"{name}.csv", table)
    opening = [*(section.warning for section in missing), *alerts]
    for name, data in render_report(title, sections, folder.figure_format, findings.sentences, opening).items():
        folder.write_bytes(name, data)
    if missing:
        alerts.insert(0, str(warn("failed", missing[0].warning)))
    summary = {**summary, **findings.summary, "warnings": alerts, "report": str(folder.path / "report.html")}
    folder.write_json("summary.json", summary)
    figures = {name: draw for section in sections for name, (draw, _) in section.figures.items()}
    return Report(summary, {"results": results.table, **tables}, figures)


def job_warnings(records: Sequence[Record]) -> list[str]:
    """Raise one `ModelWarning` for each kind that the jobs raised, with their number, and return the messages."""
    kinds = defaultdict(list)
    for record in records:
        for kind, message in record.warnings.items():
            kinds[kind].append(message)
    return [
        str(warn(kind, f"{len(messages):,} of {len(records):,} jobs warned ({kind}). The first: {messages[0]}"))
        for kind, messages in kinds.items()
    ]


def clock(seconds: float) -> str:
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
    columns = [*table.columns[: table.columns.get_loc("status") + 1], *{"reason"} & set(table)]
    first = failed["reason"].iloc[0] if "reason" in table else failed["status"].iloc[0]
    warning = (
        f"{len(failed):,} of {jobs:,} jobs failed and are missing from every figure and fit; "
        f"--retry-failed (retry_failed=True) tries them again. The first: {first}"
    )
    return [Section("Missing jobs", warning=warning, tables={"The first": failed[columns][:_LISTED]})]


def _version_table(records: Sequence[Record]) -> pd.DataFrame:
    counts = Counter(pair for record in records if record.ok for pair in record.versions.items())
    table = pd.DataFrame([(*pair, jobs) for pair, jobs in counts.items()], columns=["package", "version", "jobs"])
    return table.sort_values("package", kind="stable")


def _mixtures(versions: pd.DataFrame) -> list[str]:
    mixed = [
        f"{package} "
        + " and ".join(f"{row.version} ({row.jobs:,} job{'s' * (row.jobs > 1)})" for row in rows.itertuples())
        for package, rows in versions.groupby("package")
        if len(rows) > 1
    ]
    remedy = "Results may differ between them; for one version throughout, run the sweep in a new folder."
    return (
        [str(warn("versions", f"These jobs ran under mixed versions: {'; '.join(mixed)}. {remedy}"))] if mixed else []
    )


def _audit_section(audit: Audit, home: Path | None) -> Section:
    if home is None:
        return Section("Audit", warning="These results are not audited: they were read without their sweep.")
    if not (home / "audit.csv").is_file():
        return Section("Audit", warning=f"This run is not audited. --audit N reruns N of its jobs {audit.reference}.")
    agree = read_table(home / "audit.csv", ["agrees"]).booleans("agrees")
    verdict = f"{agree.sum()} of {len(agree)} jobs rerun {audit.reference} agree: {audit.rule}"
    shown = pd.read_csv(home / "audit.csv").dropna(axis="columns", how="all")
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
