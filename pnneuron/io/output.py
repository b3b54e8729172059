"""The folder that a command writes its results into."""

from __future__ import annotations

import contextlib
import json
import os
import re
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pnneuron.encoding import json_default
from pnneuron.errors import InputError, WorkError
from pnneuron.io.text import PathLike, expanded

if TYPE_CHECKING:
    import pandas as pd

# Text that a spreadsheet would evaluate. A plain signed number is harmless.
_FORMULA = re.compile(r"(?![-+]\d+\.?\d*(?:[eE][-+]?\d+)?\Z)\s*[-+=@]")


class OutputFolder:
    """A folder that is checked before the work starts and created by the first write.

    Every writer replaces its file atomically and returns the file's path. Names may have a subfolder. With
    `overwrite` the folder need not be empty: files of the same name are replaced, and others stay.
    """

    def __init__(self, path: PathLike, *, overwrite: bool = False, figure_format: str = "png") -> None:
        if not expanded(path):
            raise InputError("the output folder has an empty name; give it one")
        self.path, self.figure_format = Path(expanded(path)), figure_format
        try:
            self._check(overwrite)
        except OSError as error:
            raise InputError(f"cannot write to {path}: {error.strerror}; choose another folder") from error

    def _check(self, overwrite: bool) -> None:
        candidates = (self.path, *self.path.absolute().parents)
        nearest = next(folder for folder in candidates if folder.is_symlink() or folder.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, not a folder; choose another output folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"cannot write to {nearest}: permission denied; choose another output folder")
        if nearest == self.path and not overwrite and any(nearest.iterdir()):
            raise InputError(f"{self.path} is not empty; choose another folder or pass `overwrite=True`")

    def write_bytes(self, name: str, data: bytes) -> Path:
        """Write `data`; a failure, such as a full disk, is a WorkError and leaves an older file whole."""
        if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).name:
            raise InputError(f"{name!r} does not name a file inside {self.path}")
        target = self.path / name
        # Not tempfile, whose files only their owner may read.
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
        except OSError as error:
            raise WorkError(f"cannot write {target}: {error.strerror}") from error
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
        return target

    def write_text(self, name: str, text: str) -> Path:
        """Write `text` in UTF-8."""
        return self.write_bytes(name, text.encode("utf-8", errors="backslashreplace"))

    def write_json(self, name: str, data: object) -> Path:
        """Write `data`, which may hold NumPy values and paths, as `to_json` spells it."""
        return self.write_text(name, to_json(data) + "\n")

    def write_csv(self, name: str, table: pd.DataFrame) -> Path:
        """Write `table` without its index; text that would be a formula gets a leading apostrophe."""
        safe = table.rename(columns=defused)
        for position, dtype in enumerate(safe.dtypes):
            if dtype.kind not in "biuf":
                cells = [defused(cell) for cell in safe.iloc[:, position]]
                safe.isetitem(position, np.fromiter(cells, dtype=object))
        return self.write_text(name, safe.to_csv(index=False, lineterminator="\n"))


def to_json(data: object) -> str:
    """Spell `data` as strict JSON; NaN and infinity, which other programs reject, are a WorkError."""
    try:
        return json.dumps(data, indent=2, ensure_ascii=False, allow_nan=False, default=json_default)
    except ValueError as error:
        raise WorkError(f"a result cannot be written as JSON: {error}") from error


def defused(cell: object) -> object:
    """Return a cell as `OutputFolder.write_csv` writes it: text that would be a formula gets an apostrophe."""
    if not isinstance(cell, str):
        return cell
    # Before Python 3.13 the csv module leaves a lone carriage return unquoted, which would start a new row.
    text = cell.replace("\r\n", "\n").replace("\r", "\n")
    return "'" + text if _FORMULA.match(text) else text
