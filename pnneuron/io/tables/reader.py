"""The one reader of users' tables: it finds the delimiter, the header and the rows."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pnneuron.errors import InputError
from pnneuron.io import formats
from pnneuron.io.tables import blocks
from pnneuron.io.tables.blocks import Row
from pnneuron.io.tables.columns import Table, column_key, decimal_marks
from pnneuron.io.tables.headers import Finder, Head, header_above_numbers, named_header
from pnneuron.io.tables.workbooks import Sheets, read_sheets
from pnneuron.io.text import PathLike, expanded, parsing, read_text

__all__ = ["Table", "read_table"]

# A comma can also be a decimal mark and a space padding, so they are tried last.
DELIMITERS = "\t;|, "
_HEAD_ROWS = 200
_HEAD_CELLS = 20_000
_SAMPLE = 200_000  # characters, from which a large table's decimal mark is told


class _Reading(NamedTuple):
    """One way to split a file: text at one delimiter, or a sheet."""

    delimiter: str
    head: list[Row]
    body: str | list[Row]
    sheet: str = ""


def read_table(path: PathLike, required: Sequence[str] = ()) -> Table:
    """Read delimited text, an Axon text file or an xlsx workbook.

    Titles above the header, blank rows and comments are passed over.

    Parameters
    ----------
    path : path
    required : sequence of str
        The header is the first row with all these names. Without any, the table must be mostly numbers, and
        the header, which may then be absent, is the row above them.

    Returns
    -------
    Table
    """
    finder: Finder = partial(named_header, required=required) if required else header_above_numbers
    kind = formats.identify(path := expanded(path))
    if kind not in (formats.TEXT, formats.XLSX):
        raise formats.not_read(path, kind, "a table", "CSV or other delimited text, and xlsx")
    text = read_text(path, strict=False) if kind == formats.TEXT else read_sheets(path)
    return find_table(path, text, [finder], required)


def find_table(
    path: PathLike,
    text: str | Sheets,
    finders: Sequence[Finder],
    required: Sequence[str] = (),
    delimiters: str = DELIMITERS,
) -> Table:
    """Read text, or one of a workbook's sheets, under the header that the first successful finder sees."""
    seen: list[_Reading] = []
    if isinstance(text, str):
        unseen = _splittings(path, text, delimiters)
    else:
        unseen = (_Reading("", _head(rows), rows, name) for name, rows in text.items())
    for finder in finders:
        for reading in itertools.chain(list(seen), unseen):
            if not any(reading is each for each in seen):
                seen.append(reading)
            if found := finder(_stripped(reading.head), reading.delimiter):
                return _table(str(path), reading, *found)
    raise _no_table(path, [row for reading in seen for row in reading.head], required)


def rows_table(source: str, columns: list[str], rows: Iterable[Row], delimiter: str = "") -> Table:
    """Make a table of rows that are already split into cells."""
    block = blocks.from_rows(source, rows, len(columns))
    return Table(source, columns, [block], [], delimiter, decimal_marks(block.rows()))


def text_table(source: str, columns: list[str], text: str, delimiter: str, line: int = 1, start: int = 0) -> Table:
    """Make a table of `text` from the character `start` on, which is in line `line` of its file."""
    if len(text) - start <= blocks.SMALL:
        return rows_table(source, columns, blocks.split(source, text[start:], delimiter, line), delimiter)
    sample = text[start : start + _SAMPLE].rpartition("\n")[0]
    rows = csv.reader(sample.split("\n"), delimiter=delimiter or "\x1f", skipinitialspace=True)
    with parsing(source, "a table"):
        marks = decimal_marks(row for row in rows if row and not blocks.COMMENT.match(row[0]))
    body = blocks.Body(source, delimiter, len(columns), "," if marks == {","} else ".")
    return Table(source, columns, list(body.blocks(text, start, line)), [], delimiter, marks)


def _stripped(rows: list[Row]) -> Head:
    return [[cell.strip() for cell in cells] for _, cells in rows]


def _head(rows: Iterable[Row]) -> list[Row]:
    """Take the rows among which the header is sought: fewer if they are very wide."""
    head, cells = [], 0
    for row in itertools.islice(rows, _HEAD_ROWS):
        head.append(row)
        cells += len(row[1])
        if cells > _HEAD_CELLS and len(head) > 20:
            break
    return head


def _splittings(path: PathLike, text: str, delimiters: str) -> Iterator[_Reading]:
    """Offer the text split at each delimiter that it may use, and last as a single column."""
    start = text[:1_000_000]
    # The second line of an Axon text file holds two counts, which would pass for data.
    skip = 2 if re.match(r"ATF\s+1", start) else 0
    for delimiter in [*filter(start.__contains__, delimiters), ""]:
        rows = blocks.split(str(path), text, delimiter, 1)
        yield _Reading(delimiter, _head(row for row in rows if row[0] > skip), text)


def _table(source: str, reading: _Reading, start: int, header: list[str]) -> Table:
    delimiter, head, body, sheet = reading
    preamble = _stripped(head[: start - 1 if any(header) else start])
    if not isinstance(body, str):
        table = rows_table(source, header, body[start:])
    elif start == len(head) < _HEAD_ROWS and sum(len(cells) for _, cells in head) <= _HEAD_CELLS:
        table = rows_table(source, header, [], delimiter)
    else:
        line, offset = head[start][0] if start < len(head) else head[-1][0] + 1, 0
        for _ in range(line - 1):
            offset = body.find("\n", offset) + 1 or len(body)
        # R's write.table quotes a name for each row, and gives that column no place in the header.
        if any(header) and body.startswith('"', offset) and {len(c) for _, c in head[start:]} == {len(header) + 1}:
            named = len({cells[0] for _, cells in head[start:]}) == len(head) - start
            header = ["", *header] if named and head[start][1][-1].strip() and delimiter != "," else header
        table = text_table(source, header, body, delimiter, line, offset)
    return replace(table, preamble=preamble, sheet=sheet)


def _no_table(path: PathLike, rows: list[Row], required: Sequence[str]) -> InputError:
    if not rows:
        return InputError(f"{path} is empty; check that it is the right file")
    if not required:
        return InputError(f"{path} has no rows of numbers; put plain numbers, without units, in its cells")

    def absent(row: Row) -> list[str]:
        names = set(map(column_key, row[1]))
        return [name for name in required if column_key(name) not in names]

    best = min(rows, key=lambda row: (len(absent(row)), row[0]))
    names = ", ".join(absent(best)[:8])
    return InputError(f"{path}, line {best[0]}: the header has no column {names}; add or rename it")
