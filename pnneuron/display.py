"""How things show in a notebook and in `help`."""

import html
import inspect
import numbers
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

_ROWS, _LETTERS = 20, 300
_CELL_STYLE = "text-align: left; padding-right: 1em"


def html_table(caption: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return the first rows of a table as HTML, under a repr as its `caption`. All text stays text."""

    def line(tag: str, items: Sequence[object]) -> str:
        cells = (f'<{tag} style="{_CELL_STYLE}">{html.escape(_short(item))}</{tag}>' for item in items)
        return f"<tr>{''.join(cells)}</tr>"

    listed = list(rows)
    if len(listed) > _ROWS:
        listed[_ROWS:] = [(f"and {len(listed) - _ROWS:,} more",)]
    body = line("th", heads) + "".join(line("td", row) for row in listed)
    return f"<p><b>{html.escape(caption.removeprefix('<').removesuffix('>'))}</b></p><table>{body}</table>"


def _short(item: object) -> str:
    is_fraction = isinstance(item, numbers.Real) and not isinstance(item, numbers.Integral)
    return f"{item:.5g}" if is_fraction else str(item)[:_LETTERS]


def hide_annotations(public: Any) -> None:
    """Leave the types out of the signatures that `help` shows. Python spells them out; docstrings have them."""
    members = vars(public).values() if isinstance(public, type) else [public]
    for function in (getattr(member, "__func__", member) for member in members):
        if inspect.isfunction(function):
            with suppress(ValueError):
                signature = inspect.signature(function)
                plain = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
                function.__signature__ = inspect.Signature(plain)  # type: ignore[attr-defined]
