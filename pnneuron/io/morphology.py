"""Reconstructed cells, from SWC files."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pnneuron.errors import InputError, unknown
from pnneuron.extras import require
from pnneuron.io.text import PathLike, expanded, read_text
from pnneuron.model import Cell, Channel, Section, Site

KINDS = ("soma", "axon", "dend", "apic")
MAX_POINTS = 1_000_000
# A cylinder ends where the diameters in it differ by this factor, once it is this many µm long.
_TAPER, _SHORTEST_UM = 1.05, 4.0
_COLUMNS = "number, type, x, y, z, radius and parent"


def read_morphology(
    path: PathLike,
    channels: Sequence[Channel] | Mapping[str, Sequence[Channel]] = (),
    *,
    resistivity: float = 100.0,
    capacitance: float = 1.0,
    name: str | None = None,
) -> Cell:
    """Read an SWC file, in µm, as a cell. This needs the ``morphology`` extra.

    The soma is one cylinder, ``soma``, with the branches joined to its middle. A branch is cut where it tapers into
    cylinders that keep its area and axial resistance: ``dend0``, ``dend0_1``, ... They are numbered depth first,
    and named ``axon``, ``dend`` or ``apic`` by their type; any other type is a ``dend``.

    Parameters
    ----------
    path : path
    channels : sequence of Channel, or mapping
        Those of every section, or by ``soma``, ``axon``, ``dend`` and ``apic``.
    resistivity, capacitance : float
        Ω·cm and µF/cm².
    name : str, optional
        By default the file's.
    """
    by_kind = dict(channels) if isinstance(channels, Mapping) else dict.fromkeys(KINDS, channels)
    for kind in by_kind.keys() - set(KINDS):
        raise unknown("kind of section", kind, KINDS)
    morphology, table = _parsed(expanded(path))

    def section(label: str, kind: str, shape: tuple[float, float], parent: str | Site | None) -> Section:
        if by_kind and kind not in by_kind:
            raise InputError(f"{path} has sections of the kind {kind!r}; give their channels too, or () for none")
        return Section(label, *shape, tuple(by_kind.get(kind, ())), resistivity, capacitance, parent=parent)

    sections, counts = [section("soma", "soma", _soma(path, table), None)], Counter[str]()
    ends: dict[int, str | Site] = {}
    for branch in morphology.iter():
        kind = {2: "axon", 4: "apic"}.get(int(branch.type), "dend")
        parent = Site("soma") if branch.is_root else ends[branch.parent.id]
        for i, shape in enumerate(_cylinders(branch.points, branch.diameters)):
            label = f"{kind}{counts[kind]}_{i}" if i else f"{kind}{counts[kind]}"
            sections.append(section(label, kind, shape, parent))
            parent = label
        ends[branch.id], counts[kind] = parent, counts[kind] + 1
    return Cell(Path(path).stem if name is None else name, tuple(sections))


def _parsed(path: PathLike) -> tuple[Any, np.ndarray]:
    """Return MorphIO's tree, and the file's numbers: MorphIO does not keep how the soma's points are joined."""
    morphio = require("morphio", "morphology")
    if Path(path).suffix.lower() in (".asc", ".h5", ".hoc", ".nml", ".xml"):
        raise InputError(f"{path} is not an SWC file, the one kind that is read; convert it to SWC")
    lines = [line.partition("#")[0].replace(",", " ").split() for line in read_text(path, strict=False).split("\n")]
    if len(lines) > MAX_POINTS:
        raise InputError(f"{path} has more than {MAX_POINTS:,} points; resample it")
    for number, line in enumerate(lines, 1):
        try:
            usable = not line or (len(line) == 7 and all(math.isfinite(float(word)) for word in line))
        except ValueError:
            usable = False
        if not usable:
            raise InputError(f"{path}, line {number}: an SWC line is seven numbers, {_COLUMNS}")
        if line and float(line[5]) <= 0:
            raise InputError(f"{path}, line {number}: a radius of {line[5]} lets no current pass; give it one")
    roots = [line[1] for line in lines if line and float(line[6]) < 0]
    if len(roots) != 1 or float(roots[0]) != 1:
        raise InputError(f"{path} must be one tree that starts at a soma, a point of type 1 whose parent is -1")
    text = "\n".join(" ".join(word.removesuffix(".0") for word in line) for line in lines) + "\n"
    try:
        options = morphio.Option.allow_unifurcated_section_change
        tree = morphio.Morphology(text, "swc", options, morphio.WarningHandlerCollector())
    except (morphio.MorphioError, ValueError, IndexError) as error:
        message = re.sub(r"\x1b\[[0-9;]*m|:error", "", str(error)).replace("$STRING$:", "line ")
        raise InputError(f"{path}: {' '.join(message.split())}") from None
    return tree, np.array([line for line in lines if line], float)


def _soma(path: PathLike, table: np.ndarray) -> tuple[float, float]:
    """A soma of one point is a sphere, and any other its cones; those of NeuroMorpho's three have a sphere's area."""
    points = {row[0]: row for row in table[table[:, 1] == 1]}
    pairs = np.array([(row, points[row[6]]) for row in points.values() if row[6] in points]).reshape(-1, 2, 7)
    lengths = np.linalg.norm(pairs[:, 0, 2:5] - pairs[:, 1, 2:5], axis=1)
    first, *_, last = [*points.values()] * 2
    if not lengths.any():
        return 2 * first[5], 2 * first[5]
    if len(points) > 3 and np.linalg.norm(first[2:5] - last[2:5]) < lengths.sum() / 4:
        raise InputError(f"{path} gives its soma as an outline, which has no one area; make it a single point")
    return _equivalent(lengths, *2 * pairs[:, :, 5].T)


def _equivalent(lengths: np.ndarray, near: np.ndarray, far: np.ndarray) -> tuple[float, float]:
    """Return the length and diameter of the cylinder with the area and the axial resistance of these cones."""
    area = ((near + far) / 2 * np.hypot(lengths, (near - far) / 2)).sum()
    diameter = (area / (lengths / (near * far)).sum()) ** (1 / 3)
    return float(area / diameter), float(diameter)


def _cylinders(points: np.ndarray, diameters: np.ndarray) -> Iterator[tuple[float, float]]:
    cones: list[tuple[float, float, float]] = []
    lengths = np.linalg.norm(np.diff(points.astype(float), axis=0), axis=1)
    for length, near, far in zip(lengths.tolist(), diameters[:-1].tolist(), diameters[1:].tolist(), strict=True):
        count = max(1, min(math.ceil(abs(math.log(far / near, _TAPER))), int(length / _SHORTEST_UM)))
        cones += [(length / count, *(near + (far - near) * k / count for k in (i, i + 1))) for i in range(count)]  # type: ignore[misc]
    start, length, left, low, high = 0, 0.0, float(lengths.sum()), math.inf, 0.0
    for i, (step, *ends) in enumerate(cones):
        low, high = min(low, *ends), max(high, *ends)
        if high > _TAPER * low and min(length, left) >= _SHORTEST_UM:
            yield _equivalent(*np.array(cones[start:i]).T)
            start, length, low, high = i, 0.0, min(ends), max(ends)
        length, left = length + step, left - step
    if length:
        yield _equivalent(*np.array(cones[start:]).T)
