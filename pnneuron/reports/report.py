"""The self-contained HTML report."""

import base64
import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron.reports.style import rendered

_DIGITS = {"se": 2, "paper_se": 2, "p": 2, "p_adjusted": 2, "t": 3, "beta": 3, "SD": 3, "ratio": 3, "low": 3, "high": 3}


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


def render_report(
    title: str, sections: Sequence[Section], findings: Sequence[str], alerts: Sequence[str]
) -> dict[str, bytes]:
    """Return ``report.html`` by its name."""
    return {"report.html": Report(findings, sections, title, alerts).html()}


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
