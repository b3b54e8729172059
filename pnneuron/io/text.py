"""Opening and decoding users' files."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pnneuron.encoding import UNDECODABLE, decode
from pnneuron.errors import InputError, check_type

PathLike = str | os.PathLike[str]

MAX_BYTES = 200_000_000


def expanded(path: PathLike) -> str:
    """Read a leading ``~`` as a shell would, since a notebook has none to do it."""
    check_type("a path", path, str | os.PathLike, "text or a Path")
    if "\0" in os.fsdecode(path):
        raise InputError(f"the path {os.fspath(path)!r} has a null character; in Python write a backslash as \\\\")
    return os.path.expanduser(path)  # noqa: PTH111 - Path's own raises on a name such as ~draft


def read_bytes(path: PathLike, *, first: int | None = None) -> bytes:
    """Read a file of at most `MAX_BYTES`, or the `first` bytes of any file."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        if file.exists() and not file.is_file():
            raise InputError(f"{path} is not a regular file; save the data to a file and name that")
        if first is None:
            check_size(path, file.stat().st_size)
        with file.open("rb") as stream:
            return stream.read(first)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error


def check_size(path: PathLike, n_bytes: int, limit: int | None = None) -> None:
    """Refuse a file that is, or unpacks to, more than `limit`, by default `MAX_BYTES`."""
    limit = MAX_BYTES if limit is None else limit
    if n_bytes > limit:
        raise InputError(
            f"{path} holds {n_bytes / 1e6:,.0f} MB, past the limit of {limit / 1e6:,.0f} MB; "
            "save the part you need as a smaller file"
        )


def natural_key(name: str) -> list[tuple[str, int, str]]:
    """Order names as people do: 9 before 10, whatever the letter case."""
    pieces = re.findall(r"([^0-9]*)([0-9]*)", name.casefold())
    return [(text, len(digits.lstrip("0")), digits.lstrip("0")) for text, digits in pieces]


def read_text(path: PathLike, *, strict: bool = True) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Other bytes are refused, or unless `strict` become `UNDECODABLE`."""
    text = decode(read_bytes(path))
    if "\0" in text:
        raise InputError(f"{path} is not a text file; export it as text in UTF-8")
    if strict and UNDECODABLE in text:
        line = text.count("\n", 0, text.index(UNDECODABLE)) + 1
        raise InputError(f"{path}, line {line}: the text is in an unknown encoding; save the file as UTF-8")
    return text


@contextmanager
def parsing(path: PathLike, kind: str) -> Iterator[None]:
    """Turn a format library's failure into an InputError: on a damaged file they raise almost anything.

    Their warnings and logs, about styles, schemas and quirks that the readers here deal with, are kept quiet.
    """
    levels = {logger: logger.level for logger in map(logging.getLogger, ("neo", "igor2"))}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:150] or type(error).__name__
        raise InputError(f"{path} cannot be read as {kind} ({cause}); export it again") from error
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
