"""A user's table: its rows in blocks, and typed access to its columns whose errors name the line.

Pandas parses a large table; cells are split here only where it finds a flaw.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnneuron.encoding import UNDECODABLE
from pnneuron.errors import InputError, unknown
from pnneuron.io.text import parsing

Row = tuple[int, list[str]]  # a line number and its cells
Cells = tuple[str, ...]

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "<na>", "null", "none"])
COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
# In characters: a body that is split without pandas, and one block of a larger one.
SMALL = 200_000
BLOCK = 4_000_000
# Before pandas 3.1, the exact parser takes twice as long as the usual one, which may miss a number's last binary digit.
_EXACT = 10_000_000
_SAMPLE = 200_000  # characters, from which a large table's decimal mark is told
_ONE_COLUMN = "\x1f"
NUMBER = re.compile(r"[-+−]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+−]?[0-9]+)?")
# 1,234 and 1.234 are each a fraction in one country and a thousand and more in another.
_GROUPED = r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_BOOLEANS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0", "1,0"], 1.0)
_BOOLEANS |= dict.fromkeys(["false", "f", "no", "n", "0", "0.0", "0,0"], 0.0)

Column = str | int


@dataclass(frozen=True)
class Block:
    """Some rows: the line of each, a function that gives their cells, and the columns known to be numbers."""

    lines: Sequence[int]
    rows: Callable[[], list[Cells]]
    numbers: Mapping[int, NDArray[Any]] = field(default_factory=dict)


def split(source: str, text: str, delimiter: str, first_line: int) -> Iterator[Row]:
    """Split text into rows of cells as they are asked for, passing over the blank ones."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter or _ONE_COLUMN, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if "".join(cells).strip():
                # An open quote swallows the rows below it, unseen if its column is never read.
                if reader.line_num > done + 1 and cells[-1].endswith("\n") and text.count('"') % 2:
                    raise csv.Error
                yield first_line + done, cells
            done = reader.line_num
    except csv.Error:
        raise InputError(f"{source}, line {first_line + done}: a cell does not end; close its quotation mark") from None


def _from_rows(source: str, rows: Iterable[Row], width: int) -> Block:
    """Collect the data rows; one of another width would put values under the wrong names."""
    lines, body = [], []
    for line, cells in rows:
        if "#" in cells[0] and COMMENT.match(cells[0]):
            continue
        if len(cells) != width:
            if len(cells) < width or "".join(cells[width:]).strip():
                raise InputError(
                    f"{source}, line {line}: expected {width} cells but found {len(cells)}; "
                    "give every row one cell for each column, or delete the row"
                )
            cells = cells[:width]
        lines.append(line)
        body.append(tuple(cells))  # the garbage collector skips tuples of text, which halves the time
    return Block(lines, lambda: body)


@dataclass(frozen=True)
class _Body:
    """How the rows of a large table are written."""

    source: str
    delimiter: str
    width: int
    decimal: str

    def blocks(self, text: str, start: int, line: int) -> Iterator[Block]:
        """Cut `text`, from the character `start` in line `line`, into blocks of whole rows."""
        # One block's cells are kept, so that a table of one block is split only once.
        cells = lru_cache(maxsize=1)(self._split)
        while start < len(text):
            end = _end_of_row(text, start, start + BLOCK)
            piece = text[start:end]
            count = piece.count("\n") + (not piece.endswith("\n"))
            lines: Any = range(line, line + count)
            numbers = self._parse(piece, count, exact=len(text) < _EXACT)
            if numbers is None:
                block, tidy = cells(piece, line), io.StringIO()
                csv.writer(tidy, delimiter=self.delimiter or _ONE_COLUMN, lineterminator="\n").writerows(block.rows())
                lines = np.array(block.lines, dtype=int)
                numbers = self._parse(tidy.getvalue(), len(lines), exact=len(text) < _EXACT)
            if len(lines) or (end == len(text)):
                yield Block(lines, lambda piece=piece, line=line: cells(piece, line).rows(), numbers or {})  # type: ignore[misc]
            start, line = end, line + count

    def _split(self, text: str, line: int) -> Block:
        return _from_rows(self.source, split(self.source, text, self.delimiter, line), self.width)

    def _parse(self, text: str, count: int, *, exact: bool) -> dict[int, NDArray[Any]] | None:
        """Return the columns of numbers, or None unless the text is `count` rows, all of the table's width."""
        import pandas as pd  # slow to import, and small tables do without

        if "#" in text and re.search(r'(?m)^[\s"]*#', text):
            return None
        inexact_by_default = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        try:
            frame = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=self.delimiter or _ONE_COLUMN,
                decimal=self.decimal,
                header=None,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=["", "NA", "NaN", "nan"],
                **({"float_precision": "round_trip"} if exact and inexact_by_default else {}),
                low_memory=False,
            )
        except (ValueError, OverflowError):
            return None
        if len(frame) != count or frame.shape[1] < self.width:
            return None
        gaps = frame.isna().to_numpy()
        if gaps.any():
            # Pandas fills up a short row, and keeps one of empty cells.
            full = text.count(self.delimiter or _ONE_COLUMN) == count * (frame.shape[1] - 1)
            if not full or '"' in text or self.delimiter == " " or gaps.all(axis=1).any():
                return None
        if not gaps[:, self.width :].all():
            return None
        columns = {i: column.to_numpy() for i, (_, column) in zip(range(self.width), frame.items(), strict=False)}
        return {i: values for i, values in columns.items() if values.dtype in (np.int64, np.float64)}


def _end_of_row(text: str, start: int, near: int) -> int:
    """Return the first end of a line after `near` that is outside quotation marks, if one is close."""
    first = end = text.find("\n", near) + 1 or len(text)
    quotes = text.count('"', start, end) if text.find('"', start, end) >= 0 else 0
    while quotes % 2 and end < min(len(text), first + csv.field_size_limit()):
        start, end = end, text.find("\n", end) + 1 or len(text)
        quotes += text.count('"', start, end)
    return first if quotes % 2 else end


def as_number(cell: str) -> float:
    """Read a cell that matches `NUMBER`, in which a comma is the decimal mark."""
    return float(cell.replace(",", ".").replace("−", "-"))


def column_key(name: str) -> str:
    """Reduce a column name to what is compared: no case, and spaces or hyphens like underscores."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def _decimal_marks(rows: Iterable[Sequence[str]]) -> set[str]:
    """Return the marks that some cell uses in a way no thousands separator is used."""
    cells = "\n".join(map("\n".join, rows))
    plain = rf"(?m)^ *(?!{_GROUPED} *$)[-+−]?[0-9]*[%s][0-9]+(?:[eE][-+]?[0-9]+)? *$"
    return {mark for mark in ".," if mark in cells and re.search(plain % mark, cells)}


@dataclass(frozen=True, repr=False)
class Table:
    """The cells of a table. A column is given by its name, in any letter case, or by its position."""

    source: str  # the file, as messages name it
    columns: list[str]  # empty strings where there is no header
    blocks: list[Block]
    preamble: list[list[str]]  # the rows above the header
    delimiter: str  # empty for a workbook or a single column
    marks: set[str]  # the decimal marks that the file is seen to use
    sheet: str = ""

    def __len__(self) -> int:
        return sum(len(block.lines) for block in self.blocks)

    def __contains__(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.columns)

    def __iter__(self) -> Iterator[Cells]:
        return (row for block in self.blocks for row in block.rows())

    @property
    def lines(self) -> list[int]:
        """The line of the file on which each row starts."""
        return [int(line) for block in self.blocks for line in block.lines]

    def line(self, row: int) -> int:
        """Return the line of the file on which the row at position `row` starts."""
        for block in self.blocks:
            if row < len(block.lines):
                return int(block.lines[row])
            row -= len(block.lines)
        raise IndexError(row)

    def error(self, row: int, message: str) -> InputError:
        """Build the error for the row at position `row`, naming the file and the line."""
        return InputError(f"{self.source}, line {self.line(row)}: {message}")

    def is_numeric(self, column: Column) -> bool:
        """Tell whether a number is among the column's first cells."""
        block, position = self.blocks[0], self._position(column)
        if position in block.numbers:
            return bool(np.isfinite(block.numbers[position][:20]).any())
        return any(NUMBER.fullmatch(row[position].strip()) for row in block.rows()[:20])

    def text(self, column: Column, *, missing: bool = False) -> list[str]:
        """Return trimmed text; with `missing`, cells may be empty."""
        return [cell for block in self.blocks for cell in self._part(block, column).text(missing)]

    def numbers(self, column: Column, *, missing: bool = False) -> NDArray[np.float64]:
        """Return finite numbers; with `missing`, empty cells and the likes of NA become NaN."""
        parts = []
        for block in self.blocks:
            values = self._parsed(block, column, missing)
            parts.append(self._part(block, column).numbers(missing) if values is None else values)
        return np.concatenate(parts, dtype=float)

    def integers(self, column: Column, *, missing: bool = False) -> NDArray[Any]:
        """Return whole numbers as int64, or with `missing` as floats that may be NaN."""
        parts = []
        for block in self.blocks:
            values = self._parsed(block, column, missing)
            if values is None or values.dtype.kind != "i" or missing:
                values = self._part(block, column).integers(missing)
            parts.append(values)
        return np.concatenate(parts)

    def booleans(self, column: Column, *, missing: bool = False) -> NDArray[Any]:
        """Return true/false, yes/no or 1/0 as bool, or with `missing` as the floats 1, 0 and NaN."""
        return np.concatenate([self._part(block, column).booleans(missing) for block in self.blocks])

    def is_decimal(self, mark: str) -> bool:
        """Tell whether `mark` is surely this file's decimal mark, and so no thousands separator."""
        if mark == "." and self.delimiter != ";":
            return "," not in self.marks
        return self.marks == {mark}

    def _position(self, column: Column) -> int:
        if not isinstance(column, str):
            return column
        found = [i for i, name in enumerate(self.columns) if column_key(name) == column_key(column)]
        if not found:
            raise InputError(f"{self.source}: {unknown('column', column, filter(None, self.columns))}")
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named {column!r}; keep one")
        return found[0]

    def _parsed(self, block: Block, column: Column, missing: bool) -> NDArray[Any] | None:
        """Return what pandas made of a column, if there is nothing in it to question."""
        values = block.numbers.get(self._position(column))
        if values is None or values.dtype.kind == "i":
            return values
        sound = not np.isinf(values).any() if missing else np.isfinite(values).all()
        return values if sound and self.is_decimal("," if self.marks == {","} else ".") else None

    def _part(self, block: Block, column: Column) -> "_Part":
        position = self._position(column)
        name = " ".join(self.columns[position].split()) or str(position + 1)
        return _Part(self, name, [row[position].strip() for row in block.rows()], block.lines)


def rows_table(source: str, columns: list[str], rows: Iterable[Row], delimiter: str = "") -> Table:
    """Make a table of rows that are already split into cells."""
    block = _from_rows(source, rows, len(columns))
    return Table(source, columns, [block], [], delimiter, _decimal_marks(block.rows()))


def text_table(source: str, columns: list[str], text: str, delimiter: str, line: int = 1, start: int = 0) -> Table:
    """Make a table of `text` from the character `start` on, which is in line `line` of its file."""
    if len(text) - start <= SMALL:
        return rows_table(source, columns, split(source, text[start:], delimiter, line), delimiter)
    sample = text[start : start + _SAMPLE].rpartition("\n")[0]
    rows = csv.reader(sample.split("\n"), delimiter=delimiter or _ONE_COLUMN, skipinitialspace=True)
    with parsing(source, "a table"):
        marks = _decimal_marks(row for row in rows if row and not COMMENT.match(row[0]))
    body = _Body(source, delimiter, len(columns), "," if marks == {","} else ".")
    return Table(source, columns, list(body.blocks(text, start, line)), [], delimiter, marks)


@dataclass(frozen=True)
class _Part:
    """The cells of one column in one block, read one by one so that an error can name its cell."""

    table: Table
    name: str
    cells: list[str]
    lines: Sequence[int]

    def text(self, missing: bool) -> list[str]:
        for row, cell in enumerate(self.cells):
            if UNDECODABLE in cell:
                raise self._bad(row, "is in an unknown encoding; save the file as UTF-8")
            if not cell and not missing:
                raise self._bad(row, "is missing; fill it in or delete the row")
        # OutputFolder.write_csv puts an apostrophe before text that looks like a formula.
        cells = [re.sub(r"^'(?=\s*[-+=@])", "", cell) if cell[:1] == "'" else cell for cell in self.cells]
        # An accent may be a character of its own, which would make two names of one.
        return [unicodedata.normalize("NFC", cell) for cell in cells]

    def numbers(self, missing: bool) -> NDArray[np.float64]:
        cells, joined = self.cells, "\n".join(self.cells)
        for mark in ".,":
            if mark in joined and not self.table.is_decimal(mark):
                self._refuse_grouped(mark)
        if "," in joined or "−" in joined:
            cells = [cell.replace(",", ".").replace("−", "-") for cell in cells]
        if "_" not in joined:  # float() would take 1_0 for ten
            with suppress(ValueError):
                values = np.array(cells, dtype=float)
                if np.isfinite(values).all():
                    return values
        values = np.array([float(cell) if NUMBER.fullmatch(cell) else np.nan for cell in cells])
        self._check_gaps(values, missing, "is not a finite number; write it like 1234.5")
        return values

    def integers(self, missing: bool) -> NDArray[Any]:
        # Digits alone are read exactly, since a seed can be too long for a float.
        if not missing and all(cell.isascii() and cell.isdigit() for cell in self.cells):
            with suppress(OverflowError, ValueError):
                return np.array([int(cell) for cell in self.cells], dtype=np.int64)
        if self.table.delimiter == "\t" and "." not in self.table.marks:
            self._refuse_grouped(".")
        values = self.numbers(missing)
        if (inexact := (values % 1 > 0) | (np.abs(values) >= 2**53)).any():
            row = int(inexact.argmax())
            cause = "is not a whole number" if values[row] % 1 else "is too large to be read exactly"
            raise self._bad(row, f"{cause}; correct it")
        return values if missing else values.astype(np.int64)

    def booleans(self, missing: bool) -> NDArray[Any]:
        values = np.array([_BOOLEANS.get(cell.lower(), np.nan) for cell in self.cells])
        self._check_gaps(values, missing, "is neither true nor false; write true or false")
        return values if missing else values.astype(bool)

    def _bad(self, row: int, problem: str) -> InputError:
        cell = repr(self.cells[row][:40]) if self.cells[row] else "the value"
        return InputError(f"{self.table.source}, line {self.lines[row]}: {cell} in column {self.name} {problem}")

    def _check_gaps(self, values: NDArray[np.float64], missing: bool, problem: str) -> None:
        """Refuse the first cell that gave no value, unless it is marked as missing and may be."""
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if self.cells[row].lower() not in MISSING:
                raise self._bad(row, problem)
            if not missing:
                raise self._bad(row, "is missing; fill it in or delete the row")

    def _refuse_grouped(self, mark: str) -> None:
        grouped = re.compile(_GROUPED)
        for row, cell in enumerate(self.cells):
            if mark in cell and grouped.fullmatch(cell):
                whole, fraction = cell.replace(mark, ""), cell + "0"
                raise self._bad(row, f"is ambiguous; write {whole} or {fraction}, whichever you mean")
