"""The sheets of an xlsx workbook: their cells through openpyxl, and a glance at their size without it."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable

from pnneuron.extras import require
from pnneuron.io import formats
from pnneuron.io.tables.blocks import Row
from pnneuron.io.text import PathLike, check_size, parsing, read_bytes

Sheets = dict[str, list[Row]]

_HEAD_BYTES = 50_000


def read_sheets(path: PathLike) -> Sheets:
    """Return the rows of each visible sheet that has any, by its name."""
    openpyxl = require("openpyxl", "recordings")
    with parsing(path, formats.XLSX):
        data = io.BytesIO(read_bytes(path))
        _check_unpacked(path, zipfile.ZipFile(data))
        book, sheets = openpyxl.load_workbook(data, read_only=True, data_only=True), {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            if sheet.sheet_state == "visible" and (rows := _rows(sheet.iter_rows(values_only=True))):
                sheets[sheet.title] = rows
    return sheets


def _rows(sheet: Iterable[tuple[object, ...]]) -> list[Row]:
    """Make the rows text of one width, without blank ones or a blank margin."""
    rows = [
        (line, ["" if value is None else str(value) for value in values])
        for line, values in enumerate(sheet, 1)
        if any(value is not None and str(value).strip() for value in values)
    ]
    width = max((len(cells) for _, cells in rows), default=0)
    margin = next((i for i in range(width) if any(any(cells[i : i + 1]) for _, cells in rows)), 0)
    return [(line, cells[margin:] + [""] * (width - len(cells))) for line, cells in rows]


def unread(sheets: Sheets, read: list[str]) -> list[str]:
    """Return a sentence on the sheets that were not read, if there are any."""
    others = [repr(name) for name in sheets if name not in read]
    return [f"the sheet {read[0]!r} was read, and these were not: {', '.join(others)}"] if others else []


def sizes(path: PathLike, choose: Callable[[list[str]], Iterable[int] | None]) -> list[tuple[int, int]]:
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
            header = [_text(words[int(_text(x))] if b't="s"' in kind else x) for _, kind, x in found]
        except (ValueError, IndexError):
            break  # XML of another shape, which openpyxl will read
        if chosen := choose(header):
            letters = b"|".join(found[i][0] for i in chosen)
            return len(set(re.findall(rb'<c r="(?:%s)[0-9]+"[^>/]*>(?:<\w+>)+([^<]+)' % letters, xml[row.end() :])))
    return 0


def _text(xml: bytes) -> str:
    return re.sub(rb"<[^>]*>", b"", xml).decode(errors="replace").strip()


def _check_unpacked(path: PathLike, archive: zipfile.ZipFile) -> None:
    check_size(path, sum(member.file_size for member in archive.infolist()))
