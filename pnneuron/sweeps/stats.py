"""``pnneuron stats``: the GLMs and the report of a results file."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from pnneuron.errors import InputError, warn
from pnneuron.io.output import OutputFolder, defused
from pnneuron.io.tables import MISSING, NUMBER, MissingColumnError, Table, column_key, read_table
from pnneuron.io.text import PathLike, read_bytes
from pnneuron.reports.results import StudyResult
from pnneuron.stats.glm import Predictors
from pnneuron.sweeps.outcomes import general_findings, numeric_outcomes, recognised
from pnneuron.sweeps.runner import report_results
from pnneuron.sweeps.store import MANIFEST, Manifest, grid_records, read_manifest
from pnneuron.sweeps.study import BOOKKEEPING, Outcome, Results, Study, succeeded

# Among words, "none" is a control and "Na" an ion.
_NO_WORD = {"", "NA", "N/A", "#N/A", "NaN", "nan"}
_STATUSES = ("ok", "error", "crashed", "timeout")
# As pandas or a spreadsheet writes a number. Neither writes 007 or 1e3.
_WRITTEN_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+][0-9]{2,3})?")


def sweep_of(path: PathLike) -> Manifest | None:
    """Return the manifest of the sweep whose ``results.csv`` this is, if it lies in one."""
    home = Path(path).parent
    return read_manifest(home) if Path(path).name == "results.csv" and (home / MANIFEST).is_file() else None


def is_other_sweep(path: PathLike, axes: Sequence[str]) -> bool:
    """Tell whether a table has a sweep's own columns, and none of a study's `axes`."""
    if (written := _as_written(path)) is not None:
        return written.keys().isdisjoint(axes)
    try:
        return not any(map(read_table(path, ["replicate", "status"]).__contains__, axes))
    except MissingColumnError:
        return False


def report_again(study: Study, path: PathLike, table: pd.DataFrame, folder: OutputFolder) -> StudyResult:
    """Write the report of a table that was read from `path`. If that lies in its sweep, report the sweep too."""
    results, home = Results(table, study.outcomes), None
    if manifest := sweep_of(path):
        home = Path(path).parent
        results = Results(table, study.outcomes, manifest.spec, grid_records(home))
    summary = {"jobs": len(table), "done": len(results.done)}
    return report_results(study, results, folder, summary, {"read from": path}, home)


def report_any(
    path: PathLike,
    folder: OutputFolder,
    predictors: Sequence[str],
    outcomes: Sequence[str],
    declared: Mapping[str, Outcome],
) -> StudyResult:
    """Fit and draw outcomes against predictors. By default those are a sweep's axes, and these all other numbers."""
    table, predictors, outcomes = _read_any(path, predictors, outcomes)
    done = succeeded(table)
    if {"seed", "start"} <= set(done) and done["seed"].duplicated().any():
        warn(
            "replicates", "Rows that share a seed are not independent, so these p-values are too small; use graphs.csv."
        )
    study = Study(
        "a table",
        lambda settings, job: {},  # Its jobs are done.
        outcomes={name: declared.get(name, each) for name, each in recognised(done, outcomes, predictors).items()},
        title=f"Statistics of {Path(path).name}",
        findings=lambda results: general_findings(results.table, predictors, results.outcomes),
    )
    return report_again(study, path, table, folder)


def _read_any(
    path: PathLike, predictors: Sequence[str], outcomes: Sequence[str]
) -> tuple[pd.DataFrame, Sequence[str], Sequence[str]]:
    """Return a file's table, with its predictors and outcomes as it spells them."""
    file = _as_written(path) or read_table(path, [*predictors, *outcomes] or ["replicate"])
    if not len(file):
        raise InputError(f"{path} has a header but no results")
    columns = file.columns if isinstance(file, Table) else list(file)
    predictors, outcomes = ([_spelt(path, x, columns) for x in dict.fromkeys(xs)] for xs in (predictors, outcomes))
    keys = [column_key(name) for name in columns]
    axes = columns[: keys.index("replicate")] if "replicate" in keys else []
    predictors = predictors or [name for name in axes if name and name not in outcomes]
    if not predictors:
        raise InputError(f"{path} is not a sweep's table, so name its columns in `predictors`")
    if both := set(predictors) & set(outcomes):
        raise InputError(f"{min(both)!r} is both a predictor and an outcome; keep one")
    if not isinstance(file, Table):
        table = _read_exactly(path, file, axes, outcomes)
    else:
        table = _read(file, predictors, outcomes, axes if {"seed", "status"} <= set(keys) else [])
    outcomes = outcomes or numeric_outcomes(table, [*predictors, *axes])
    if not outcomes:
        raise InputError(f"{path} has no other column of numbers or booleans to take for an outcome")
    done = succeeded(table)
    # Too many terms are the user's to mend, before anything is written.
    Predictors.of(done[predictors].dropna(), table[predictors])
    for name in predictors:
        if isinstance(file, Table) and not pd.api.types.is_numeric_dtype(done[name]):
            _check_spellings(done[name])
    return table, predictors, outcomes


def _spelt(path: PathLike, name: str, columns: Sequence[str]) -> str:
    for column in sorted(columns, key=lambda column: column != name):
        if column_key(column) == column_key(name):
            return column
    raise MissingColumnError(f"{path}: the header has no column {name}; add or rename it")


def _as_written(path: PathLike) -> dict[str, Sequence[str]] | None:
    """Return the cells of each column, untrimmed, if a file is laid out as a sweep writes it."""
    try:
        if b"replicate,seed,status," not in read_bytes(path, first=100_000):
            return None
        header, *rows = csv.reader(io.StringIO(read_bytes(path).decode("utf-8-sig"), newline=""), strict=True)
        columns: dict[str, Sequence[str]] = dict(zip(map(_unescaped, header), zip(*rows, strict=True), strict=True))
    except (ValueError, csv.Error):
        return None
    laid_out = len(columns) == len(header) and header[-1] == "reason" and set(BOOKKEEPING) <= set(columns)
    return columns if laid_out and set(columns["status"]) <= set(_STATUSES) else None


def _read_exactly(
    path: PathLike, columns: Mapping[str, Sequence[str]], axes: Sequence[str], outcomes: Sequence[str]
) -> pd.DataFrame:
    """Read a sweep's table. Beside its records, they tell text from numbers; elsewhere the spelling does."""
    records = grid_records(Path(path).parent, data=True) if sweep_of(path) else []
    jobs = {(str(x.job.seed), str(x.job.replicate)): {**x.data, **x.job.parameters} for x in records}
    rows = [jobs.get(key, {}) for key in zip(columns["seed"], columns["replicate"], strict=True)]
    table = {}
    for name, cells in columns.items():
        known = [row.get(name) for row in rows]
        is_text = any(isinstance(x, str) for x in known)
        values = None if is_text else _values(cells, gaps=name not in axes)
        if values is None and name in outcomes:
            raise InputError(f"{path}: the outcome {name} holds text; take it as a predictor, or mend its cells")
        if values is None:
            if not is_text:
                _check_stray_text(path, name, cells, recorded=any(isinstance(x, int | float) for x in known))
            # Writing may give two texts one spelling, which the job's record tells apart.
            texts = [
                x if isinstance(x, str) and defused(x) == cell else _unescaped(cell)
                for x, cell in zip(known, cells, strict=True)
            ]
            values = pd.Series([x if x or name in axes else None for x in texts], dtype=object)
        table[name] = values
    return pd.DataFrame(table)


def _values(cells: Sequence[str], *, gaps: bool) -> pd.Series | None:
    """Read cells that a program wrote as booleans or numbers, or return None if they are text."""
    filled = {cell for cell in cells if not (gaps and cell.lower() in MISSING)}
    if filled and (filled <= {"True", "False"} or filled <= {"TRUE", "FALSE"}):
        return pd.Series([cell[0] == "T" if cell in filled else None for cell in cells], dtype="boolean")
    if not all(map(_WRITTEN_NUMBER.fullmatch, filled)) or (not gaps and len(set(map(float, filled))) < len(filled)):
        return None
    if all(cell in filled and cell.lstrip("-").isdigit() and len(cell) < 19 for cell in cells):
        return pd.Series([int(cell) for cell in cells])
    return pd.Series([float(cell) if cell in filled else None for cell in cells], dtype=float)


def _check_stray_text(path: PathLike, name: str, cells: Sequence[str], *, recorded: bool) -> None:
    """Refuse text among what was `recorded` as numbers, and warn of it among cells that are mostly numbers."""
    filled = [cell for cell in cells if cell]
    texts = [cell for cell in cells if not (_WRITTEN_NUMBER.fullmatch(cell) or cell in ("True", "False"))]
    stray = f"{path}: the column {name} has {max(texts or cells)!r} among its numbers"
    if recorded:
        raise InputError(f"{stray}; mend that cell")
    if 2 * len([cell for cell in texts if cell]) < len(filled):
        warn("spelling", f"{stray}, so all of it is read as text. If that is a slip, mend the cell.")


def _unescaped(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and defused(cell[1:]) == cell else cell


def _read(file: Table, predictors: Sequence[str], outcomes: Sequence[str], axes: Sequence[str]) -> pd.DataFrame:
    """Read the columns that are named and, where they can be read, the others. NA is a word in a sweep's `axes`."""
    columns = {}
    for name in filter(None, file.columns):
        try:
            key = column_key(name) if column_key(name) in BOOKKEEPING else name
            columns[key] = _column(file, name, outcomes, gaps=name not in axes)
        except InputError:
            if name in predictors or name in outcomes or not outcomes:
                raise
    table = pd.DataFrame(columns)
    for name in {*predictors, *outcomes} - set(table):
        table[name] = table[column_key(name)]
    # Another program's table may have a "status" that means something else.
    marks = table["status"].astype(str).str.lower() if "status" in table else pd.Series("ok", table.index)
    if marks.isin(_STATUSES).any():
        return table.assign(status=marks)
    if "status" in (*predictors, *outcomes):
        raise InputError("a column named 'status' is taken for a sweep's own; rename it")
    return table.assign(status="ok")


def _column(file: Table, name: str, outcomes: Sequence[str], *, gaps: bool) -> pd.Series:
    cells = file.text(name, missing=True)
    filled = [cell.lower() for cell in cells if cell.lower() not in MISSING]
    if filled and set(filled) <= {"true", "false", "yes", "no"}:
        return pd.Series(file.booleans(name, missing=True)).astype("boolean")
    # One mistyped number is an error that names its line, not a reason to take the column for words.
    numeric = 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in filled) >= len(filled)
    if name in outcomes or (numeric and (filled or gaps)):
        values = pd.Series(file.numbers(name, missing=True))
        return values.astype("int64") if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
    absent = _NO_WORD if gaps else {""}
    return pd.Series([None if cell in absent else unicodedata.normalize("NFKC", cell) for cell in cells], dtype=object)


def _check_spellings(words: pd.Series) -> None:
    first: dict[str, str] = {}
    for word in words.dropna().unique():
        if (other := first.setdefault(word.casefold().rstrip("."), word)) != word:
            warn(
                "spelling",
                f"{words.name} has both {other!r} and {word!r}, fitted as two groups; spell one group alike.",
            )
