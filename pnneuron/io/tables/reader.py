"""The one reader of users' tables, in text or a workbook: it finds the delimiter, the header and the rows."""

import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pnneuron.errors import InputError
from pnneuron.extras import require
from pnneuron.io import formats
from pnneuron.io.tables.table import COMMENT, MISSING, NUMBER, Row, Table, column_key, rows_table, split, text_table
from pnneuron.io.text import PathLike, check_size, expanded, parsing, read_bytes, read_text

# A comma can also be a decimal mark and a space padding, so they are tried last.
DELIMITERS = "\t;|, "
_HEAD_ROWS = 200
_HEAD_CELLS = 20_000
Head = list[list[str]]  # the first rows, as trimmed cells
Header = tuple[int, list[str]]  # the position of the first data row, and the names of the columns
Finder = Callable[[Head, str], Header | None]  # given the head and its delimiter
Sheets = dict[str, list[Row]]

_HEAD_BYTES = 50_000


class MissingColumnError(InputError):
    """No row of a table names all the columns that are required."""


class NoNumbersError(InputError):
    """A table that needs no header has no row of numbers either."""


class _Reading(NamedTuple):
    """One way to split a file: text at one delimiter, or a sheet."""

    delimiter: str
    head: list[Row]
    body: str | list[Row]
    sheet: str = ""


def read_table(path: PathLike, required: Sequence[str] = ()) -> Table:
    """Read text or xlsx under the first row with all `required` names; without any, the row above the numbers."""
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
        rows = split(str(path), text, delimiter, 1)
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
        return NoNumbersError(f"{path} has no rows of numbers; put plain numbers, without units, in its cells")

    def absent(row: Row) -> list[str]:
        names = set(map(column_key, row[1]))
        return [name for name in required if column_key(name) not in names]

    best = min(rows, key=lambda row: (len(absent(row)), row[0]))
    names = ", ".join(absent(best)[:8])
    return MissingColumnError(f"{path}, line {best[0]}: the header has no column {names}; add or rename it")


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that end a row."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def as_header(cells: list[str], delimiter: str, width: int = 0) -> list[str]:
    """Remove the comment sign that NumPy writes before a header, and split one that is typed unlike its rows."""
    first = cells[0].lstrip("# ")
    header = trimmed(cells[1:] if cells[0] == "#" and delimiter == " " else [first, *cells[1:]])
    if delimiter == " ":
        header = [name.rstrip(",;") for name in header]
    return (_other_cells(header[0], width) or header) if len(header) == 1 else header


def _other_cells(cell: str, count: int) -> list[str]:
    """Return the `count` cells that another delimiter makes of one, if any does. A unit stays with its name."""
    splits = (re.split(pattern, cell) for pattern in (r"\s*[\t;|,]\s*", r" +(?![ (\[])"))
    return next((cells for cells in splits if len(cells) == count > 1), [])


def headers(head: Head, delimiter: str) -> Iterator[Header]:
    """Offer each row as the header, unless the row below it shows that the table has another delimiter."""
    for position, cells in enumerate(head):
        below = next((row for row in head[position + 1 :] if not COMMENT.match(row[0])), [])
        header = as_header(cells, delimiter, len(below))
        if len(below) != 1 or not _other_cells(below[0], len(header)):
            yield position + 1, header


def named_header(head: Head, delimiter: str, required: Sequence[str]) -> Header | None:
    """Find the first row that has all the required names."""
    wanted = set(map(column_key, required))
    return next((found for found in headers(head, delimiter) if wanted <= set(map(column_key, found[1]))), None)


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


def read_sheets(path: PathLike) -> Sheets:
    """Return the rows of each visible sheet that has any, by its name."""
    openpyxl = require("openpyxl", "recordings")
    with parsing(path, formats.XLSX):
        data = io.BytesIO(read_bytes(path))
        _check_unpacked(path, zipfile.ZipFile(data))
        book, sheets = openpyxl.load_workbook(data, read_only=True, data_only=True), {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            if sheet.sheet_state == "visible" and (rows := _sheet_rows(sheet.iter_rows(values_only=True))):
                sheets[sheet.title] = rows
    return sheets


def _sheet_rows(sheet: Iterable[tuple[object, ...]]) -> list[Row]:
    """Make the rows text of one width, without blank ones or a blank margin."""
    rows = [
        (line, ["" if value is None else str(value) for value in values])
        for line, values in enumerate(sheet, 1)
        if any(value is not None and str(value).strip() for value in values)
    ]
    width = max((len(cells) for _, cells in rows), default=0)
    margin = next((i for i in range(width) if any(any(cells[i : i + 1]) for _, cells in rows)), 0)
    return [(line, cells[margin:] + [""] * (width - len(cells))) for line, cells in rows]


def unread_sheets(sheets: Sheets, read: list[str]) -> list[str]:
    """Return a sentence on the sheets that were not read, if there are any."""
    others = [repr(name) for name in sheets if name not in read]
    return [f"the sheet {read[0]!r} was read, and these were not: {', '.join(others)}"] if others else []


def sheet_sizes(path: PathLike, choose: Callable[[list[str]], Iterable[int] | None]) -> list[tuple[int, int]]:
    """Count each sheet's values other than 0, and the distinct values in the columns that `choose` picks from a header.

    Looking at the XML takes a hundredth of the time of reading it.
    """
    with parsing(path, formats.XLSX), zipfile.ZipFile(path) as archive:
        _check_unpacked(path, archive)
        names = archive.namelist()
        shared = archive.read("xl/sharedStrings.xml") if "xl/sharedStrings.xml" in names else b""
        words, found = shared.split(b"</si>"), []
        for xml in (archive.read(name) for name in names if name.startswith("xl/worksheets/sheet")):
            found.append((xml.count(b"<v>") - xml.count(b"<v>0</v>"), _distinct(xml, words, choose)))
    return found


def _distinct(xml: bytes, words: list[bytes], choose: Callable[[list[str]], Iterable[int] | None]) -> int:
    cell = rb'(?s)<c r="(%s)[0-9]+"([^>/]*)>(.*?)</c>'
    for row in re.finditer(rb"(?s)<row.*?</row>", xml[:_HEAD_BYTES]):
        found = re.findall(cell % b"[A-Z]+", row[0])
        try:
            header = [_xml_text(words[int(_xml_text(x))] if b't="s"' in kind else x) for _, kind, x in found]
        except (ValueError, IndexError):
            break  # XML of another shape, which openpyxl will read
        if chosen := choose(header):
            letters = b"|".join(found[i][0] for i in chosen)
            return len(set(re.findall(rb'<c r="(?:%s)[0-9]+"[^>/]*>(?:<\w+>)+([^<]+)' % letters, xml[row.end() :])))
    return 0


def _xml_text(xml: bytes) -> str:
    return re.sub(rb"<[^>]*>", b"", xml).decode(errors="replace").strip()


def _check_unpacked(path: PathLike, archive: zipfile.ZipFile) -> None:
    check_size(path, sum(member.file_size for member in archive.infolist()))
