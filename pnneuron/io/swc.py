"""The points of an SWC file as one tree in µm, and the stretches between them as NEURON's Import3d takes them."""

import io
import re
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError, warn
from pnneuron.io import formats
from pnneuron.io.arrays import Floats
from pnneuron.io.tables.table import NUMBER, Table, as_number, text_table
from pnneuron.io.text import PathLike, read_text

SOMA = 1
MAX_POINTS = 1_000_000
_COLUMNS = ["number", "type", "x", "y", "z", "radius", "parent"]
_HEADER = re.compile(r"\S+ \S+ x\S* y\S* z\S* r\S* p\S*", re.I)
_TO_UM = {
    r"nm|nanomet(er|re)s?": 1e-3,
    r"[uµμ]m|microns?|micromet(er|re)s?": 1.0,
    r"mm|millimet(er|re)s?": 1e3,
    r"m|met(er|re)s?": 1e6,
}
_STATED_UNIT = re.compile(r"""(?im)#.*?(?:\bunits?\b["']?[ \t]*(?:[:=]|are\b|in\b)|\bcoordinates (?:are )?in\b)(.*)""")
_HEAD = 100_000  # characters, among which the unit is sought


@dataclass(frozen=True)
class Points:
    """The points of a tree. The root is first, and `parents` holds the position of each one's parent."""

    source: str
    numbers: NDArray[np.int64]
    lines: NDArray[np.int64]
    types: NDArray[np.int64]
    places: Floats
    radii: Floats  # NaN where the file marks one as unknown
    parents: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.numbers)

    def named(self, points: Any) -> str:
        """Name some points, given by their positions, as the file does."""
        names = [f"{self.numbers[i]} (line {self.lines[i]})" for i in points[:3]]
        more = f" and {len(points) - 3:,} more" if len(points) > 3 else ""
        return ("point " if len(points) == 1 else "points ") + ", ".join(names) + more

    @cached_property
    def lengths(self) -> Floats:
        """The distance from each point to its parent; 0 for the root."""
        lengths = np.linalg.norm(self.places - self.places[np.maximum(self.parents, 0)], axis=1)
        return np.where(lengths < 1e-9, 0, lengths)

    @cached_property
    def children(self) -> list[list[int]]:
        """The children of each point, in the order of their lines."""
        found: list[list[int]] = [[] for _ in range(len(self))]
        order = np.argsort(self.lines)
        for point, parent in zip(order.tolist(), self.parents[order].tolist(), strict=True):
            if parent >= 0:
                found[parent].append(point)
        return found

    def reordered(self, order: Any) -> "Points":
        """Return the same tree with its points in another order."""
        arrays: dict[str, Any] = {field.name: getattr(self, field.name)[order] for field in fields(self)[1:]}
        arrays["parents"] = np.where(arrays["parents"] < 0, -1, np.argsort(order)[arrays["parents"]])
        return replace(self, **arrays)


class Stretches(NamedTuple):
    """What Import3d makes of the stretch from each point to its parent."""

    bare: NDArray[np.bool_]  # it is a wire, with neither membrane nor resistance
    even: NDArray[np.bool_]  # it leaves a soma, and so has the point's radius throughout
    at_soma: NDArray[np.bool_]  # it forks from a stem's first point, and is joined where that stem is
    root_is_sphere: bool


def read_swc(path: PathLike, scale: float | None) -> tuple[Points, Stretches]:
    """Read a file whose unit is `scale` µm; by default the one that it states, or 1."""
    if formats.identify(path) != formats.TEXT or Path(path).suffix.lower() in (".asc", ".hoc"):
        raise InputError(f"{path} is not an SWC file, the one kind that is read; convert it to SWC")
    text = read_text(path, strict=False)
    if text.count("\n") >= MAX_POINTS and sum(1 for _ in re.finditer(r"(?m)^[ \t]*[^#\s]", text)) > MAX_POINTS:
        raise InputError(f"{path} has more than {MAX_POINTS:,} points; resample it")
    stated = scale or _stated_scale(path, text[:_HEAD])
    points = _in_order(_points(_table(str(path), text), stated or 1.0))
    if stated is None:
        _warn_of_size(points)
    ends = _section_ends(points)
    strays = np.flatnonzero(~ends[:-1] & (points.parents[1:] != np.arange(len(points) - 1)))
    if len(strays := strays[1:] if _is_three_point_soma(points) else strays):
        warn(
            "morphology",
            f"{path}: the branch from {points.named(strays)} does not go on at the next point. The cell is the "
            "file's tree; NEURON's Import3d would join the two, and so give another area and input resistance",
        )
        points = points.reordered(_depth_first(points, 0))
        ends = _section_ends(points)
    return points, _stretches(points, ends)


def _table(source: str, text: str) -> Table:
    """Reduce each line to its first seven cells, whatever separates them."""
    tidy, started, widths = io.StringIO(), False, set()
    for number, match in enumerate(re.finditer(r"([^#\n]*).*\n?", text), 1):
        line = match[1].replace(";", " ").replace('"', " ")
        cells = line.split()
        # Among cells that are already apart, a comma is a decimal mark.
        if "," in line and (len(cells) < 7 or cells[0].endswith(",") or cells[1].startswith(",")):
            cells = [cell.strip() for cell in line.rstrip(", \t").split(",")] if line.strip(", \t") else []
            widths |= {len(cells)} - {0}
        if not started and _HEADER.fullmatch(" ".join(cells[:7])):
            cells = []
        if cells and (len(cells) < 7 or not all(cells[:7]) or not NUMBER.fullmatch(cells[0]) or len(widths) > 1):
            raise InputError(
                f"{source}, line {number}: an SWC line is seven numbers: {', '.join(_COLUMNS)}; "
                "correct it, or start it with # if it is a comment"
            )
        started = started or bool(cells)
        tidy.write(" ".join(cells[:7]) + "\n")
    if not started:
        raise InputError(f"{source} has no points; it must be one tree, in lines of seven numbers")
    return text_table(source, _COLUMNS, tidy.getvalue().rstrip("\n"), " ")


def _stated_scale(path: PathLike, head: str) -> float | None:
    """Return the µm in the unit that a comment states, as in ``"units": "8 nanometer"`` or ``units: nm``."""
    if (factors := re.search(r"(?m)^#\s*SCALE((?:[ \t]+[0-9.]+){3})", head)) and re.search(r"[2-9]|0\.", factors[1]):
        warn(
            "units",
            f"{path} states SCALE{factors[1]}, which was taken to be applied already, as Import3d takes it; "
            "`scale` gives the µm in one unit of the file",
        )
    if not (stated := _STATED_UNIT.search(head)):
        return None
    words = re.match(rf"""[\s"']*({NUMBER.pattern})? ?([^\W\d]+)""", stated[1].removeprefix(" in"))
    if words and words[2].lower() in ("dimensionless", "none", "null"):
        return None
    for spelling, micrometres in _TO_UM.items():
        if words and re.fullmatch(spelling, words[2], re.I) and (count := as_number(words[1] or "1")):
            return count * micrometres
    raise InputError(
        f"{path} states the unit {stated[1].strip()[:40]!r}; give the µm in one unit of the file as `scale`"
    )


def _warn_of_size(points: Points) -> None:
    """Connectomes come in nm or in voxels, and often do not say so."""
    radii, thin = points.radii[points.radii > 0], points.radii[(points.radii > 0) & (points.types != SOMA)]
    if len(radii) and (not 0.05 < radii.max() < 100 or (len(thin) and np.median(thin) >= 10)):
        warn(
            "units",
            f"{points.source} states no unit and was read in µm, but radii of {radii.min():.3g} to {radii.max():.3g} "
            "are unlike a neuron's; give the µm in one unit of the file, as in `scale=0.001` for nm or `scale=1`",
        )


def _points(table: Table, scale: float) -> Points:
    """Read the columns in the order of the points' numbers, and find each point's parent."""
    numbers = table.integers("number")
    order = np.argsort(numbers, kind="stable")
    numbers, wanted = numbers[order], table.integers("parent")[order]
    if (repeated := np.diff(numbers) == 0).any():
        i = repeated.argmax()
        raise table.error(order[i + 1], f"point {numbers[i]} is also in line {table.line(order[i])}; renumber one")
    parents = np.where(wanted < 0, -1, np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1))
    if (orphans := (wanted >= 0) & (numbers[parents] != wanted)).any():
        i = orphans.argmax()
        raise table.error(order[i], f"the parent {wanted[i]} is no point of the file; name one, or -1 for the root")
    places = np.column_stack([table.numbers(axis) for axis in "xyz"])[order] * scale
    radii = table.numbers("radius", missing=True)[order] * scale
    if (huge := (np.abs(places).max(axis=1) > 1e12) | (radii > 1e12)).any():
        i = huge.argmax()
        raise table.error(order[i], "this point is too far away or too wide to be a cell's; correct it, or `scale`")
    radii = np.where(radii < 0, np.nan, np.where(radii < 1e-4, 0, radii))
    return Points(
        table.source, numbers, np.array(table.lines)[order], table.integers("type")[order], places, radii, parents
    )


def _in_order(points: Points) -> Points:
    """Refuse what is not one tree, and put each point after its parent."""
    roots = np.flatnonzero(points.parents < 0)
    if len(roots) > 1:
        raise InputError(
            f"{points.source} must be one tree, but has {len(roots):,} roots: {points.named(roots)}; "
            "give all but one a parent, or delete their pieces"
        )
    if (points.parents < np.arange(len(points))).all():
        return points
    order = _depth_first(points, int(roots[0])) if len(roots) else []
    if len(order) == len(points):
        return points.reordered(order)
    point, path = int(np.setdiff1d(np.arange(len(points)), order)[0]), dict[int, int]()
    while point not in path:
        path[point] = len(path)
        point = int(points.parents[point])
    raise InputError(
        f"{points.source} must be one tree, but has a loop of parents: {points.named(list(path)[path[point] :])}; "
        "give one of them a parent outside the loop, or -1 if it is the root"
    )


def _depth_first(points: Points, root: int) -> list[int]:
    """List the points that `root` leads to, each branch unbroken and the soma's own points first."""
    order, waiting, types = [], [root], points.types.tolist()
    while waiting:
        order.append(waiting.pop())
        waiting += sorted(points.children[order[-1]], key=lambda point: types[point] != SOMA)[::-1]
    return order


def _is_three_point_soma(points: Points) -> bool:
    """Tell NeuroMorpho's way of writing a sphere: its centre, and a point one radius to either side."""
    if np.flatnonzero(points.types == SOMA).tolist() != [0, 1, 2] or np.isin(points.parents, (1, 2)).any():
        return False
    radius = points.radii[0]
    return bool((points.radii[1:3] == radius).all() and abs(points.lengths[1:3].sum() - 2 * radius) < 0.02 * radius)


def _soma_children(points: Points) -> NDArray[np.int64]:
    """Count, for each point of a soma, its children that are so too."""
    soma, parents = points.types == SOMA, points.parents[1:]
    return np.bincount(parents[soma[1:] & soma[parents]], minlength=len(points))


def _after_fork(points: Points) -> NDArray[np.bool_]:
    """Mark the later branches from a stem's first point or a bare root, which Import3d joins to a section's start."""
    soma, parents = points.types == SOMA, points.parents
    on_stem = (parents > 1) & soma[parents[parents]]
    return (parents != np.arange(len(points)) - 1) & ~soma[parents] & (on_stem | (parents == 0))


def _section_ends(points: Points) -> NDArray[np.bool_]:
    """Mark the points at which Import3d ends a section. It goes by the order of the points, as well as the tree."""
    types, parents, count = points.types, points.parents, len(points)
    followed = np.append(parents[1:] == np.arange(count - 1), False)
    same = np.append(types[1:] == types[:-1], False)
    ends = ~(followed & same & (np.bincount(parents[1:], minlength=count) == 1))
    for point in np.flatnonzero(_after_fork(points)).tolist():
        ends[parents[point]] = types[point] != types[parents[point]]
    unbranched = (_soma_children(points) == 1) | (np.arange(count) == 0)
    ends[followed & same & (types == SOMA) & unbranched] = False
    if _is_three_point_soma(points):
        ends[1] = False
    return ends


def _stretches(points: Points, ends: NDArray[np.bool_]) -> Stretches:
    """Apply the rules of Import3d's read_swc.hoc for the first stretch of each section."""
    parents, starts = points.parents, np.append(True, ends[:-1])
    section = np.cumsum(starts) - 1
    in_soma, sizes = (points.types[starts] == SOMA)[section], np.bincount(section)[section]
    three = _is_three_point_soma(points)
    sphere = three or bool(ends[0])
    stem = starts & (parents >= 0) & in_soma[parents] & ~in_soma
    at_fork = _soma_children(points)[parents] > 1
    from_root = sizes > 1 if sphere else at_fork
    bare = stem & np.where(parents == 0, from_root, (sizes > 1) & (at_fork | ~ends[parents]))
    if len(lost := np.flatnonzero(bare & ~np.isin(np.arange(len(points)), parents))):
        warn(
            "morphology",
            f"{points.source}: a neurite of the single {points.named(lost)} on this soma has no membrane, as in "
            "NEURON's Import3d; to keep it, give it a first point on the soma's surface",
        )
    bare |= starts & (sizes == 1) & (points.lengths == 0)
    bare[: 3 if three else 1] = True
    return Stretches(bare, stem, _after_fork(points) & (parents > 0), sphere)
