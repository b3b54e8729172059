"""A user's table as text cells, with typed access whose errors name the line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnneuron.encoding import UNDECODABLE
from pnneuron.errors import InputError, unknown
from pnneuron.io.tables.blocks import MISSING, Block, Cells

NUMBER = re.compile(r"[-+−]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+−]?[0-9]+)?")
# 1,234 and 1.234 are each a fraction in one country and a thousand and more in another.
_GROUPED = r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_BOOLEANS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0", "1,0"], 1.0)
_BOOLEANS |= dict.fromkeys(["false", "f", "no", "n", "0", "0.0", "0,0"], 0.0)

Column = str | int


def column_key(name: str) -> str:
    """Reduce a column name to what is compared: no case, and spaces or hyphens like underscores."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def decimal_marks(rows: Iterable[Sequence[str]]) -> set[str]:
    """Return the marks that some cell uses in a way no thousands separator is used."""
    cells = "\n".join(map("\n".join, rows))
    plain = rf"(?m)^ *(?!{_GROUPED} *$)[-+−]?[0-9]*[%s][0-9]+(?:[eE][-+]?[0-9]+)? *$"
    return {mark for mark in ".," if mark in cells and re.search(plain % mark, cells)}


@dataclass(frozen=True, repr=False)
class Table:
    """The cells of a table. A column is given by its name, in any letter case, or by its position.

    Attributes
    ----------
    source : str
        The file, as messages name it.
    columns : list of str
        The header as written; empty strings where there is none.
    blocks : list of Block
        The rows, in stretches that are small enough to split into cells.
    preamble : list of list of str
        The rows above the header.
    delimiter : str
        Empty for a workbook or a single column.
    marks : set of str
        The decimal marks that the file is seen to use.
    sheet : str
        Its name, in a workbook.
    """

    source: str
    columns: list[str]
    blocks: list[Block]
    preamble: list[list[str]]
    delimiter: str
    marks: set[str]
    sheet: str = ""

    def __len__(self) -> int:
        return sum(len(block.lines) for block in self.blocks)

    def __contains__(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.columns)

    def __iter__(self) -> Iterator[Cells]:
        return (row for block in self.blocks for row in block.rows())

    @property
    def rows(self) -> list[Cells]:
        """Every row as text, which for a large table takes many times the file's size."""
        return list(self)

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
        return [re.sub(r"^'(?=\s*[-+=@])", "", cell) if cell[:1] == "'" else cell for cell in self.cells]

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
        for row in np.flatnonzero((values % 1 > 0) | (np.abs(values) >= 2**53)):
            cause = "is not a whole number" if values[row] % 1 else "is too large to be read exactly"
            raise self._bad(int(row), f"{cause}; correct it")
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
