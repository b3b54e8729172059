"""What a study gives back, its self-contained HTML report, and how both are written to a folder."""

import base64
import itertools
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pnneuron.display import html_table
from pnneuron.errors import InputError, collected_warnings, unknown, warnings_so_far
from pnneuron.io.output import OutputFolder
from pnneuron.io.text import PathLike
from pnneuron.model import Result
from pnneuron.reports.embedding import draw_into, restyle
from pnneuron.reports.style import check_format, on_screen, rendered

_DIGITS = {"se": 2, "paper_se": 2, "p": 2, "p_adjusted": 2, "t": 3, "beta": 3, "SD": 3, "ratio": 3, "low": 3, "high": 3}
Summary = dict[str, Any]
P = ParamSpec("P")


@dataclass
class Section:
    """A heading over paragraphs, figures (by file name: a function that draws it, and a caption) and tables.

    Neighbours that have one heading and each a `reading` are one section, in which a switch shows one of them.
    """

    heading: str
    text: list[str] = field(default_factory=list)
    figures: dict[str, tuple[Callable[[], Figure], str]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warning: str = ""
    folded: bool = False
    reading: str = ""


@dataclass(frozen=True)
class Report:
    """A page that opens with its `sentences` and any `alerts`."""

    sentences: Sequence[str] = ()
    sections: Sequence[Section] = ()
    title: str = ""
    alerts: Sequence[str] = ()

    @property
    def figures(self) -> dict[str, Callable[[], Figure]]:
        """The functions that draw its figures, by file name."""
        return {name: draw for section in self.sections for name, (draw, _) in section.figures.items()}

    def html(self, drawn: Mapping[str, bytes] | None = None) -> bytes:
        """Return ``report.html``. `drawn` holds those of its figures that are PNG already."""
        images = {name: (drawn or {}).get(name) or rendered(draw(), "png") for name, draw in self.figures.items()}
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
        environment.filters["cell"] = _cell
        html = environment.from_string(Path(__file__).with_name("report.jinja").read_text("utf-8")).render(
            title=self.title,
            findings=self.sentences,
            alerts=self.alerts,
            chapters=[list(parts) for _, parts in itertools.groupby(self.sections, lambda section: section.heading)],
            readings=list(dict.fromkeys(section.reading for section in self.sections if section.reading)),
            images={name: base64.b64encode(image).decode() for name, image in images.items()},
        )
        return html.encode(errors="backslashreplace")


def digits(value: float, significant: int = 4) -> str:
    """Round to significant digits, keeping whole numbers under a million whole."""
    if 10 ** (significant - 1) <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.{significant}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def _cell(value: object, column: str) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    if column in ("p", "p_adjusted") and number < 1e-4:
        return "< 0.0001"
    if column == "odds_ratio" and 0 < abs(number - 1) < 0.01:
        return f"{number:.{min(1 - int(np.floor(np.log10(abs(number - 1)))), 12)}f}"
    # A number that is short already was given, not measured: a value of an axis.
    return f"{number:g}" if float(f"{number:.5g}") == number else digits(number, _DIGITS.get(column, 4))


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

    def plot(
        self, name: str | None = None, *, ax: Axes | Iterable[Axes] | None = None, panel: int = 0, **style: Any
    ) -> Figure:
        """Draw one of the `figures`, by default the first, and return the figure.

        Parameters
        ----------
        name : str, optional
        ax : Axes or a list of them, optional
            Draw into these, one panel each, and not into a new pyplot figure.
        panel : int
            The first panel to draw into `ax`, counted from 0 along the rows.
        **style
            Matplotlib's keywords for the lines, bars and images, such as ``color``, ``lw`` and ``cmap``.
        """
        if not self.figures:
            raise InputError("this result has no figures; its summary says what was found")
        if name is not None and name not in list(self.figures):
            raise unknown("figure", name, self.figures)
        draw = self.figures[name or next(iter(self.figures))]
        if ax is not None:
            return draw_into(draw, ax, panel, style)
        figure = draw()
        restyle(figure.axes, style)
        return on_screen(figure)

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

    def _repr_html_(self) -> str:
        return self._as_html(repr(self))

    def _as_html(self, caption: str) -> str:
        rows = [(name, x) for name, x in self.summary.items() if isinstance(x, str | numbers.Number)]
        return html_table(
            caption, ("summary", ""), [*rows, *(("warning", x) for x in self.summary.get("warnings", ()))]
        )


class StudyLike(ABC):
    """Gives a result of another class the `summary`, `tables`, `plot` and `save` of a `StudyResult`."""

    @abstractmethod
    def _study(self) -> StudyResult: ...

    @property
    def summary(self) -> Summary:
        """As in ``summary.json``."""
        return self._study().summary

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """By the names of their CSV files."""
        return self._study().tables

    @property
    def figures(self) -> Mapping[str, Callable[[], Figure]]:
        """Its keys are the names that `plot` takes."""
        return self._study().figures

    def plot(
        self, name: str | None = None, *, ax: Axes | Iterable[Axes] | None = None, panel: int = 0, **style: Any
    ) -> Figure:
        """As `StudyResult.plot`."""
        return self._study().plot(name, ax=ax, panel=panel, **style)

    def save(self, out: PathLike | OutputFolder, *, overwrite: bool = False, figure_format: str = "png") -> Summary:
        """As `StudyResult.save`."""
        return self._study().save(out, overwrite=overwrite, figure_format=figure_format)

    def _repr_html_(self) -> str:
        return self._study()._as_html(repr(self))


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
