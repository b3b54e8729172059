"""A series of sweeps: which files of a folder belong to it, and which sweeps are left out."""

import filecmp
import re
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeVar

from pnneuron.errors import InputError, unknown, warn
from pnneuron.io.text import PathLike, expanded, natural_key
from pnneuron.progress import Progress

T = TypeVar("T")
_COPY = re.compile(r"(.+?)(?: - Copy| copy)?(?: ?\(\d+\))?")


class Exclusions(NamedTuple):
    """Sweeps to leave out: by their numbers, counted from 1, or by the names of their files."""

    numbers: list[range]
    names: set[str]

    def cover(self, number: int, file: Path) -> bool:
        """Tell whether a sweep is left out."""
        return file.name in self.names or any(number in each for each in self.numbers)


def list_files(source: PathLike) -> list[Path]:
    """List a folder's visible files in natural order, so that 9 comes before 10; or the one file that is named."""
    path = Path(expanded(source))
    if not path.exists():
        raise InputError(f"{source} does not exist; name the folder that holds the sweeps")
    try:
        files = [f for f in path.iterdir() if not f.name.startswith((".", "~$"))] if path.is_dir() else [path]
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}") from error
    if not files:
        raise InputError(f"{source} is empty; name the folder that holds the sweeps")
    return sorted(files, key=lambda file: (natural_key(file.stem), file.name))


def parse_exclusions(given: Iterable[int | PathLike] | int | str, files: list[Path]) -> Exclusions:
    """Read items such as ``3``, ``"7-9,12"`` and ``"s4.abf"``."""
    found, names = Exclusions([], set()), [file.name for file in files]
    for item in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        for word in [str(item)] if Path(str(item)).name in names else map(str.strip, str(item).split(",")):
            named = {file.name for file in files if Path(word).name in (file.name, file.stem)}
            # A short number counts sweeps; pClamp's file names are long ones.
            if match := re.fullmatch(r"([1-9][0-9]{0,4})(?:-([1-9][0-9]{0,4}))?", word):
                low, high = sorted([int(match[1]), int(match[2] or match[1])])
                found.numbers.append(range(low, high + 1))
            elif named:
                found.names.update(named)
            elif word.lstrip("-").isdigit():
                raise InputError(f"`exclude` counts sweeps from 1, as washout.csv does; there is no sweep {word}")
            else:
                raise unknown("file in `exclude`", word, names)
    return found


def read_series(
    files: list[Path], read: Callable[[Path], list[T]], excluded: Exclusions, progress: bool
) -> tuple[list[tuple[Path, T | None]], dict[str, str]]:
    """Return each sweep with its file, or None for an excluded one that is damaged, and why others were skipped.

    A file that cannot be read is a stray unless it resembles the sweeps, since skipping one of those would
    shift the time of all that follow.
    """
    found: dict[Path, list[T]] = {}
    failed: dict[Path, InputError] = {}
    with Progress("sweeps", len(files), show=progress) as shown:
        for file in files:
            try:
                found[file] = read(file)
            except InputError as error:
                failed[file] = error
            shown.advance()
        return _series(files, found, failed, excluded)


def _series(
    files: list[Path], found: dict[Path, list[T]], failed: dict[Path, InputError], excluded: Exclusions
) -> tuple[list[tuple[Path, T | None]], dict[str, str]]:
    if not found:
        families = Counter(map(_family, files))
        raise failed[max(files, key=lambda file: (families[_family(file)], _size(file)))]
    skipped = _others(list(found))
    kept = [file for file in found if file.name not in skipped]
    sweeps: list[tuple[Path, T | None]] = []
    for file in files:
        if file in failed and not any(_resembles(file, other) for other in kept):
            skipped[file.name] = str(failed[file]).replace(str(file), "it").partition("; ")[0]
        elif file in failed and not excluded.cover(len(sweeps) + 1, file):
            raise InputError(f"{failed[file]}; or leave it out, keeping its time, with `exclude={file.name!r}`")
        elif file.name not in skipped:
            if file in failed and any(len(found[other]) > 1 for other in kept):
                warn(
                    "files",
                    f"{file.name} cannot be read and counts as one sweep, though other files hold several; if it held "
                    "more, the sweeps after it were later than their times say.",
                )
            sweeps += [(file, sweep) for sweep in found.get(file, [None])]
    if (last := max((each[-1] for each in excluded.numbers), default=0)) > len(sweeps):
        raise InputError(f"`exclude` names sweep {last}, but the sweeps run from 1 to {len(sweeps)}")
    return sweeps, skipped


def odd_names(files: Iterable[Path]) -> list[str]:
    """Return the names that stand outside a numbered series, and so may stand in the wrong place."""
    files = list(dict.fromkeys(files))
    families = Counter(map(_family, files))
    return [file.name for file in files if families[_family(file)] == 1] if max(families.values()) > 2 else []


def _family(file: Path) -> str:
    return re.sub(r"[0-9]+", "0", file.name.lower())


def _size(file: Path) -> int:
    return file.stat().st_size if file.is_file() else 0


def _resembles(file: Path, sweep: Path) -> bool:
    if file.suffix.lower() != sweep.suffix.lower():
        return False
    numbered = _family(sweep) != sweep.name.lower()
    return _family(file) == _family(sweep) or (not numbered and _size(sweep) < 2 * _size(file) < 4 * _size(sweep))


def _others(files: list[Path]) -> dict[str, str]:
    """Find the readable files that are copies, or of another kind than most. Plain text counts only if alone."""
    kinds = Counter(file.suffix.lower() for file in files)
    ranked = sorted(kinds, key=lambda kind: (kinds[kind], kind != ".txt"), reverse=True)
    series = [file for file in files if file.suffix.lower() == ranked[0]]
    stems, skipped = {file.stem for file in series}, {}
    families = {_family(Path(file.stem + ".x")) for file in series}
    for file in files:
        kind, original = file.suffix.lower(), _COPY.fullmatch(file.stem)
        if kind != ranked[0]:
            continues = file.stem not in stems and _family(Path(file.stem + ".x")) in families
            if continues or (kinds[kind] == len(series) and kind != ".txt" and file.stem not in stems):
                raise InputError(f"{file.parent} mixes {ranked[0]} and {kind} files of sweeps; make them all one kind")
            skipped[file.name] = f"the sweeps are {ranked[0]} files"
        elif original and original[1] != file.stem and original[1] in stems and _same(file, original[1]):
            skipped[file.name] = f"it is a copy of {original[1]}{file.suffix}"
    return skipped


def _same(file: Path, stem: str) -> bool:
    original = file.with_stem(stem)
    return original.exists() and filecmp.cmp(file, original, shallow=False)
