"""``pnneuron stats``: the GLMs and the report of a results file."""

import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from pnneuron.errors import InputError, warn
from pnneuron.io.output import OutputFolder
from pnneuron.io.tables import MISSING, NUMBER, MissingColumnError, Table, column_key, read_table
from pnneuron.io.text import PathLike
from pnneuron.reports.results import StudyResult
from pnneuron.stats.glm import Predictors
from pnneuron.sweeps.outcomes import general_findings, numeric_outcomes, recognised
from pnneuron.sweeps.runner import report_results
from pnneuron.sweeps.store import Manifest, grid_records, read_manifest
from pnneuron.sweeps.study import BOOKKEEPING, Outcome, Results, Study

# Among words, "none" is a control and "Na" an ion.
_NO_WORD = {"", "NA", "N/A", "#N/A", "NaN", "nan"}


def sweep_of(path: PathLike) -> Manifest | None:
    """Return the manifest of the sweep whose ``results.csv`` this is, if it lies in one."""
    home = Path(path).parent
    return read_manifest(home) if Path(path).name == "results.csv" and (home / "manifest.json").is_file() else None


def is_other_sweep(path: PathLike, axes: Sequence[str]) -> bool:
    """Tell whether a table has a sweep's own columns, and none of a study's `axes`."""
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
    file = read_table(path, [*predictors, *outcomes] or ["replicate"])
    if not len(file):
        raise InputError(f"{path} has a header but no results")
    spelt = {column_key(name): name for name in file.columns if name}
    predictors, outcomes = ([spelt[column_key(x)] for x in dict.fromkeys(xs)] for xs in (predictors, outcomes))
    axes = file.columns[: file.columns.index(spelt["replicate"])] if "replicate" in file else []
    predictors = predictors or [name for name in axes if name and name not in outcomes]
    if not predictors:
        raise InputError(f"{path} is not a sweep's table, so name its columns in `predictors`")
    for name in set(predictors) & set(outcomes):
        raise InputError(f"{name!r} is both a predictor and an outcome; keep one")
    table = _read(file, predictors, outcomes)
    outcomes = outcomes or numeric_outcomes(table, [*predictors, *axes])
    if not outcomes:
        raise InputError(f"{path} has no other column of numbers or booleans to take for an outcome")
    done = table[table["status"] == "ok"]
    Predictors.of(done[predictors].dropna())  # Too many terms are the user's to mend, before anything is written.
    for name in predictors:
        if not pd.api.types.is_numeric_dtype(done[name]):
            _check_spellings(done[name])
    if {"seed", "start"} <= set(done) and done["seed"].duplicated().any():
        warn(
            "replicates", "Rows that share a seed are not independent, so these p-values are too small; use graphs.csv."
        )
    study = Study(
        "a table",
        lambda settings, job: {},  # Its jobs are done.
        outcomes={name: declared.get(name, each) for name, each in recognised(done, outcomes, predictors).items()},
        title=f"Statistics of {Path(path).name}",
        findings=lambda results: general_findings(results.done, predictors, results.outcomes),
    )
    return report_again(study, path, table, folder)


def _read(file: Table, predictors: Sequence[str], outcomes: Sequence[str]) -> pd.DataFrame:
    """Read the columns that are named and, where they can be read, the others."""
    columns = {}
    for name in filter(None, file.columns):
        try:
            columns[column_key(name) if column_key(name) in BOOKKEEPING else name] = _column(file, name, outcomes)
        except InputError:
            if name in predictors or name in outcomes or not outcomes:
                raise
    table = pd.DataFrame(columns)
    for name in {*predictors, *outcomes} - set(table):
        table[name] = table[column_key(name)]
    # Another program's table may have a "status" that means something else.
    marks = table["status"].astype(str).str.lower() if "status" in table else pd.Series("ok", table.index)
    if marks.isin(["ok", "error", "crashed", "timeout"]).any():
        return table.assign(status=marks)
    if "status" in (*predictors, *outcomes):
        raise InputError("a column named 'status' is taken for a sweep's own; rename it")
    return table.assign(status="ok")


def _column(file: Table, name: str, outcomes: Sequence[str]) -> pd.Series:
    cells = file.text(name, missing=True)
    filled = [cell.lower() for cell in cells if cell.lower() not in MISSING]
    if filled and set(filled) <= {"true", "false", "yes", "no"}:
        return pd.Series(file.booleans(name, missing=True)).astype("boolean")
    # One mistyped number is an error that names its line, not a reason to take the column for words.
    if name in outcomes or 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in filled) >= len(filled):
        values = pd.Series(file.numbers(name, missing=True))
        return values.astype("int64") if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
    return pd.Series(
        [None if cell in _NO_WORD else unicodedata.normalize("NFKC", cell) for cell in cells], dtype=object
    )


def _check_spellings(words: pd.Series) -> None:
    first: dict[str, str] = {}
    for word in words.dropna().unique():
        if (other := first.setdefault(word.casefold().rstrip("."), word)) != word:
            warn(
                "spelling",
                f"{words.name} has both {other!r} and {word!r}, fitted as two groups; spell one group alike.",
            )
