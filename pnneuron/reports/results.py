"""What a study gives back, and how it is written to a folder."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron.errors import InputError, collected_warnings, unknown, warnings_so_far
from pnneuron.io.output import OutputFolder
from pnneuron.io.text import PathLike
from pnneuron.model import Result
from pnneuron.reports.report import Report
from pnneuron.reports.style import check_format, on_screen, rendered

Summary = dict[str, Any]
P = ParamSpec("P")


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult:
    """What a study found: all that its command writes.

    Attributes
    ----------
    summary : dict
        As in ``summary.json``.
    tables : mapping of str to DataFrame
        By the names of their CSV files.
    figures : mapping
        Its keys are the names that `plot` takes.
    files : mapping of str to bytes
        Anything else that `save` writes, such as ``network.json``.
    report : Report or None
        What `save` writes as ``report.html``.
    """

    summary: Summary
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    figures: Mapping[str, Callable[[], Figure]] = field(default_factory=dict)
    files: Mapping[str, bytes] = field(default_factory=dict)
    report: Report | None = field(default=None, kw_only=True)

    def plot(self, name: str | None = None) -> Figure:
        """Draw one of the `figures`, by default the first, as a pyplot figure, and return it."""
        if not self.figures:
            raise InputError("this result has no figures; its summary says what was found")
        if name is not None and name not in self.figures:
            raise unknown("figure", name, self.figures)
        return on_screen(self.figures[name or next(iter(self.figures))]())

    def save(self, out: PathLike | OutputFolder, *, overwrite: bool = False, figure_format: str = "png") -> Summary:
        """Write the files that the command writes, ``summary.json`` last, and return the summary.

        Parameters
        ----------
        out : path
            A new or empty folder.
        overwrite : bool
            Accept a folder that is not empty, and replace files of the same name.
        figure_format : {"png", "pdf", "svg"}
        """
        if not isinstance(out, OutputFolder):
            out = OutputFolder(out, overwrite=overwrite, figure_format=figure_format)
        return write_result(self, out)

    def __repr__(self) -> str:
        tables, figures = (", ".join(names) or "none" for names in (self.tables, self.figures))
        return f"<StudyResult: a summary; tables {tables}; figures {figures}>"


def listing_warnings(run: Callable[P, StudyResult]) -> Callable[P, StudyResult]:
    """Make a study's Python call list its warnings in its summary, besides raising them."""

    @wraps(run)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> StudyResult:
        with collected_warnings("all") as found:
            result = run(*args, **kwargs)
        result.summary["warnings"] = [str(each) for each in found]
        return result

    return wrapper


def write_result(result: StudyResult, folder: OutputFolder, figures_in: str = "") -> Summary:
    """Write a result's files, tables, figures and report and, last, the summary, which is returned."""
    suffix, drawn = folder.figure_format, {}
    check_format(suffix)
    for name, data in result.files.items():
        folder.write_bytes(name, data)
    for name, table in result.tables.items():
        folder.write_csv(f"{name}.csv", table)
    for name, draw in result.figures.items():
        drawn[name] = rendered(draw(), suffix)
        folder.write_bytes(f"{figures_in}{name}.{suffix}", drawn[name])
    if result.report is not None:
        folder.write_bytes("report.html", result.report.html(drawn if suffix == "png" else None))
    summary = result.summary | {"warnings": [*dict.fromkeys([*result.summary.get("warnings", ()), *warnings_so_far()])]}
    folder.write_json("summary.json", summary)
    return summary


def spike_table(result: Result) -> pd.DataFrame:
    """Return the columns of ``spikes.csv``."""
    cells = np.repeat(np.arange(len(result.spikes)), [len(train) for train in result.spikes])
    return pd.DataFrame({"cell": cells, "time_ms": np.concatenate(result.spikes).round(8)})
