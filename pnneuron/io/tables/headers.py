"""Where the header of a table is, among its first rows."""

import re
from collections.abc import Callable, Sequence

from pnneuron.io.tables.blocks import COMMENT, MISSING
from pnneuron.io.tables.columns import NUMBER, column_key

Head = list[list[str]]  # the first rows, as trimmed cells
Header = tuple[int, list[str]]  # the position of the first data row, and the names of the columns
Finder = Callable[[Head, str], Header | None]  # given the head and its delimiter


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that end a row."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def as_header(cells: list[str], delimiter: str) -> list[str]:
    """Remove the comment sign that NumPy writes before a header."""
    first = cells[0].lstrip("# ")
    return trimmed(cells[1:] if cells[0] == "#" and delimiter == " " else [first, *cells[1:]])


def named_header(head: Head, delimiter: str, required: Sequence[str]) -> Header | None:
    """Find the first row that has all the required names."""
    wanted = set(map(column_key, required))
    for position, cells in enumerate(head):
        header = as_header(cells, delimiter)
        if wanted <= set(map(column_key, header)):
            return position + 1, header
    return None


def header_above_numbers(head: Head, delimiter: str) -> Header | None:
    """Find the first row of numbers, and the names above it if there are any."""
    numeric = [[bool(NUMBER.fullmatch(cell)) for cell in cells if cell.lower() not in MISSING] for cells in head]
    leads = [bool(NUMBER.fullmatch(cells[0])) for cells in head]
    for position, cells in enumerate(head):
        if (len(cells) < 2 and delimiter) or COMMENT.match(cells[0]):
            continue
        if delimiter == " " and any(re.search("[\t;|,]", c) and not NUMBER.fullmatch(c) for c in cells):
            continue  # the spaces are inside cells, as in "0.1 ms,-70"
        # A row may start with a label, unless the next one does not: then this is a header like "cell,0,1".
        labelled = 2 * sum(numeric[position]) > len(numeric[position]) and leads[position + 1 :][:1] != [True]
        if leads[position] or labelled:
            width = max(len(trimmed(row)) for row in head[position : position + 5])
            start = position
            while start and _is_damaged_data(head[:start], width):
                start -= 1
            above = as_header(head[start - 1], delimiter) if start else []
            is_header = len(above) > 1 or len(above) == width
            return start, above if is_header else [""] * width
    return None


def _is_damaged_data(rows: Head, width: int) -> bool:
    """Tell whether the last of `rows` is data with a bad first cell, which must not pass for the header."""
    numbers = [cell for cell in rows[-1] if NUMBER.fullmatch(cell)]
    if not numbers or len(trimmed(rows[-1])) != width:
        return False
    # A header may number its columns, but has no fractions and no other header above it.
    return not all(map(str.isdigit, numbers)) or (len(rows) > 1 and len(trimmed(rows[-2])) == width > 2)
