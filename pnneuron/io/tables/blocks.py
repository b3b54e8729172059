"""The body of a table, in blocks. Pandas parses a large one; cells are split here only where it finds a flaw."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError

Row = tuple[int, list[str]]  # a line number and its cells
Cells = tuple[str, ...]

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "<na>", "null", "none"])
COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
# In characters: a body that is split without pandas, and one block of a larger one.
SMALL = 200_000
BLOCK = 4_000_000
# Before pandas 3.1, the exact parser takes twice as long as the usual one, which may miss a number's last binary digit.
_EXACT = 10_000_000
_ONE_COLUMN = "\x1f"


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


def from_rows(source: str, rows: Iterable[Row], width: int) -> Block:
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
class Body:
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
        return from_rows(self.source, split(self.source, text, self.delimiter, line), self.width)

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
