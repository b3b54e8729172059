"""Reconstructed cells: the tree of an SWC file, as cylinders."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnneuron.errors import InputError, check_number, check_type, unknown, warn
from pnneuron.io.arrays import Floats
from pnneuron.io.swc import MAX_POINTS, SOMA, Points, Stretches, read_swc
from pnneuron.io.text import PathLike, expanded
from pnneuron.model import Cell, Channel, Section, Site

_KINDS = {SOMA: "soma", 2: "axon", 3: "dend", 4: "apic"}
# A cylinder ends where the diameters in it differ by this factor, once it is this many µm long.
_TAPER, _SHORTEST_UM = 1.05, 4.0
# One that tapers strongly is halved while its membrane lies so unevenly along its resistance that a leak would tell.
_STRONG_TAPER, _UNEVEN, _MAX_HALVINGS = 3.0, 2e-3, 6
_LEAK = 1e-5  # µS/µm², which is 1 mS/cm²
_TOLERANCE = 0.01
_MAX_CONES = 2 * MAX_POINTS


class _Cone(NamedTuple):
    """A stretch of membrane: its length and its two diameters, µm."""

    length: float
    near: float
    far: float

    @property
    def area(self) -> float:
        return math.pi * (self.near + self.far) / 2 * math.hypot(self.length, (self.near - self.far) / 2)

    @property
    def resistance(self) -> float:
        """MΩ, at 100 Ω·cm."""
        return 4 * self.length / (math.pi * self.near * self.far)

    def part(self, start: float, stop: float) -> "_Cone":
        """Return the part between two shares of the length."""
        change = self.far - self.near
        return _Cone(self.length * (stop - start), self.near + change * start, self.near + change * stop)


class _Piece(NamedTuple):
    """A section without its membrane's properties."""

    name: str
    kind: str
    shape: _Cone
    parent: str | Site | None


def read_morphology(
    path: PathLike,
    channels: Sequence[Channel] | Mapping[str, Sequence[Channel]] = (),
    *,
    resistivity: float = 100.0,
    capacitance: float = 1.0,
    name: str | None = None,
    scale: float | None = None,
    radius: float | None = None,
) -> Cell:
    """Read an SWC file as a cell, with the area and input resistance that NEURON's Import3d gives it.

    The soma is one cylinder, ``soma``, and comes first wherever the file has it. A branch is cut where it tapers into
    cylinders that keep its area and axial resistance: ``dend0``, ``dend0_1``, ... They are numbered depth first,
    and named ``axon``, ``dend`` or ``apic`` by their type; any other type is a ``dend``. A warning names whatever
    makes the cell differ from Import3d's by more than 1%.

    Parameters
    ----------
    path : path
    channels : sequence of Channel, or mapping
        Those of every section, or by ``soma``, ``axon``, ``dend`` and ``apic``.
    resistivity, capacitance : float
        Ω·cm and µF/cm².
    name : str, optional
        By default the file's.
    scale : float, optional
        The µm in one unit of the file. By default what a comment such as ``# units: nm`` states, or else 1.
    radius : float, optional
        µm, for the points of neurites whose radius is 0 or unknown. By default each takes its neighbour's.
    """
    by_kind = _channels_by_kind(channels)
    scale = None if scale is None else check_number("`scale`", scale, above=0)
    radius = None if radius is None else check_number("`radius`", radius, above=0)
    points, stretches = read_swc(expanded(path), scale)
    soma = _soma_points(points)
    cones = _cones(points, stretches, _known_radii(points, soma, radius))
    pieces = _pieces(points, stretches, cones, soma)
    _check_area(points, stretches, pieces, filled=radius is not None)
    if lacking := {piece.kind for piece in pieces} - by_kind.keys():
        raise InputError(f"{path} has sections of the kind {min(lacking)!r}; give their channels too, or () for none")
    if isinstance(channels, Mapping) and channels:
        _warn_of_other_types(points)
    membranes = {kind: (listed, resistivity, capacitance) for kind, listed in by_kind.items()}
    sections = [Section(x.name, x.shape.length, x.shape.near, *membranes[x.kind], parent=x.parent) for x in pieces]
    return Cell(Path(path).stem if name is None else name, tuple(sections))


def _channels_by_kind(channels: Iterable[Any]) -> dict[str, tuple[Channel, ...]]:
    """Return the channels of each kind of section. A generator can be read only once, so each becomes a tuple."""
    check_type("`channels`", channels, Iterable, "a list of Channel, or one for each kind of section")
    if not (isinstance(channels, Mapping) and channels):
        return dict.fromkeys(_KINDS.values(), tuple(channels))
    for kind, listed in channels.items():
        if kind not in _KINDS.values():
            raise unknown("kind of section", kind, _KINDS.values())
        check_type(f"the `channels` of {kind}", listed, Iterable, "a list of Channel")
    return {kind: tuple(listed) for kind, listed in channels.items()}


def _soma_points(points: Points) -> list[int]:
    """Return the joined points of type 1, in order: those at the root, or else those around the widest."""
    groups: dict[int, list[int]] = {}
    for point in np.flatnonzero(points.types == SOMA).tolist():
        groups[point] = groups.get(int(points.parents[point]), [])
        groups[point].append(point)
    if not groups:
        warn("morphology", f"{points.source} has no soma, a point of type 1, so the cell starts at {points.named([0])}")
        return []
    soma = groups.get(0) or groups[max(groups, key=lambda point: np.nan_to_num(points.radii[point]))]
    if apart := sorted(groups.keys() - set(soma)):
        warn(
            "morphology",
            f"{points.source}: type 1 is also given to {points.named(apart)}, apart from the soma. The sections there "
            "are soma0, soma1, ..., with the soma's channels; if they are neurites, change their type",
        )
    return soma


def _known_radii(points: Points, soma: list[int], given: float | None) -> Floats:
    """Give a radius to each point of a neurite that has none, since no current would pass it."""
    radii, parents = np.nan_to_num(points.radii), points.parents
    neurite = ~np.isin(np.arange(len(points)), soma)
    lacking = neurite & (radii == 0)
    if given is not None or not lacking.any():
        return np.where(lacking, given or 0, radii)
    if not radii[neurite].any():
        raise InputError(
            f"{points.source} gives its neurites no radius, so no current passes; give one in µm as `radius`"
        )
    # A tip may come to a point.
    tips = lacking & (points.radii == 0) & ~np.isin(np.arange(len(points)), parents) & (neurite & ~lacking)[parents]
    radii[tips] = radii[parents[tips]] / 200
    others, usual = np.flatnonzero(lacking & ~tips), np.median(radii[neurite & ~lacking])
    for point in others[::-1].tolist():
        radii[point] = max((radii[child] for child in points.children[point]), default=0)
    for point in others.tolist():
        inherited = radii[parents[point]] if point and neurite[parents[point]] else 0
        radii[point] = inherited or radii[point] or usual
    if len(others):
        warn(
            "morphology",
            f"{points.source} has no radius at {points.named(others)}, where NEURON's Import3d would let no current "
            "pass. The neighbouring radius was taken, which changes the area and input resistance; or give `radius`",
        )
    return radii


def _cones(points: Points, stretches: Stretches, radii: Floats) -> list[_Cone | None]:
    """Return the membrane from each point's parent to itself, where there is any; for the root, its sphere."""
    near = np.where(
        stretches.even | (radii[points.parents] == 0) & (points.types != SOMA), radii, radii[points.parents]
    )
    # Single precision decides where 0.2 and 0.21 differ by the factor of a taper, and so holds the sections' names.
    starts, ends = ((2 * each).astype(np.float32).tolist() for each in (near, radii))
    rows = zip(points.lengths.tolist(), starts, ends, stretches.bare.tolist(), strict=True)
    cones = [None if bare else _Cone(length, first, last) for length, first, last, bare in rows]
    _check_count(points, sum(_parts(cone) for cone in cones if cone))
    if stretches.root_is_sphere:
        cones[0] = _sphere(radii[0])
    return cones


def _check_count(points: Points, count: int) -> None:
    if count > _MAX_CONES:
        raise InputError(f"{points.source} takes more than {_MAX_CONES:,} cylinders; resample it, or check `scale`")


def _sphere(radius: float) -> _Cone:
    return _Cone(2 * float(radius), 2 * float(radius), 2 * float(radius))


def _pieces(points: Points, stretches: Stretches, cones: list[_Cone | None], soma: list[int]) -> list[_Piece]:
    """Walk the branches outward from the soma, depth first. A stretch goes by the point at its end in the file."""
    pieces, counts, types = [], Counter[str](), points.types.tolist()
    joints: dict[int, str | Site | None] = {0: None}
    if soma:
        pieces.append(_Piece("soma", "soma", _soma_shape(points, cones, soma), None))
        joints = dict(_soma_joints(points, stretches, soma))
    elif cones[0]:
        kind = _KINDS.get(types[0], "dend")
        pieces.append(_Piece(f"{kind}0", kind, cones[0], None))
        joints, counts[kind] = {0: Site(f"{kind}0", 0)}, 1
    stems = [(near, far, joint) for near, joint in joints.items() for far in _around(points, near) if far not in joints]
    waiting = sorted(stems, key=lambda stem: -points.lines[stem[1]])
    while waiting:
        near, far, parent = waiting.pop()
        number, branch, near, far = _branch(points, cones, types, near, far)
        kind = _KINDS.get(number, "dend")
        if parent is None and pieces:  # without a soma, the first section starts at the root
            parent = Site(pieces[0].name, 0)
        base = parent
        for i, shape in enumerate(_cylinders(branch)):
            label = f"{kind}{counts[kind]}_{i}" if i else f"{kind}{counts[kind]}"
            pieces.append(_Piece(label, kind, shape, parent))
            parent = label
            _check_count(points, len(pieces))
        counts[kind] += 1
        for beyond in reversed(_around(points, far)):
            if beyond != near:
                waiting.append((far, beyond, base if beyond > far > near and stretches.at_soma[beyond] else parent))
    if not pieces:
        raise InputError(f"{points.source} has no membrane: all its points are at one place; check that it is whole")
    if len(soma) > 1 or (soma and soma[0]):
        _check_compact(points.source, pieces, [cone for point in soma if point and (cone := cones[point])])
    return pieces


def _around(points: Points, point: int) -> list[int]:
    return [int(points.parents[point]), *points.children[point]] if point else points.children[0]


def _branch(
    points: Points, cones: list[_Cone | None], types: list[int], near: int, far: int
) -> tuple[int, list[_Cone], int, int]:
    """Follow a stretch to the next fork, tip or change of type. Return the type, the cones and the last stretch."""
    number, branch = types[max(near, far)], []
    while True:
        if cone := cones[max(near, far)]:  # a point comes after its parent
            branch.append(cone if far > near else _Cone(cone.length, cone.far, cone.near))
        if far == 0 and cones[0]:
            branch.append(cones[0])
        beyond = [point for point in _around(points, far) if point != near]
        if len(beyond) != 1 or types[max(far, beyond[0])] != number:
            return number, branch, near, far
        near, far = far, beyond[0]


def _soma_shape(points: Points, cones: list[_Cone | None], soma: list[int]) -> _Cone:
    """A soma of one point is a sphere, and any other its cones."""
    parts = [cone for point in soma if point and (cone := cones[point])]
    if points.parents[soma[0]] == 0 and cones[0]:
        parts.insert(0, cones[0])
    length, area, places = sum(x.length for x in parts), sum(x.area for x in parts), points.places[soma]
    widest = np.nan_to_num(points.radii[soma]).max()
    around = _sphere(np.linalg.norm(places - places.mean(axis=0), axis=1).mean())
    unbranched = (points.parents[soma[1:]] == soma[:-1]).all()
    if len(soma) > 3 and unbranched and np.linalg.norm(places[0] - places[-1]) < length / 4:
        taken = f"a tube along it of {area:,.0f} µm², as in NEURON's Import3d" if widest else "a sphere of that size"
        warn(
            "morphology",
            f"{points.source} gives its soma as an outline, about a sphere of {around.area:,.0f} µm², and it was read "
            f"as {taken}; to choose its area, make it a single point",
        )
        if not widest and around.area > 1e-6:
            return around
    if not widest:
        raise InputError(f"{points.source}: the soma, {points.named(soma)}, has no radius; give it one in the file")
    if not (length and area):
        return _sphere(widest)
    if len(soma) == 1:
        warn(
            "morphology",
            f"{points.source}: the soma, {points.named(soma)}, is not the root. As in NEURON's Import3d it is the cone "
            f"from its parent, of {area:,.0f} µm²; make it the root for a sphere of {_sphere(widest).area:,.0f} µm²",
        )
    if all(cone.near and cone.far for cone in parts):
        return _equivalent(parts)
    return _Cone(length, area / (math.pi * length), area / (math.pi * length))


def _soma_joints(points: Points, stretches: Stretches, soma: list[int]) -> dict[int, Site]:
    """Say where on the soma's cylinder each of its points lies: at an end of an unbranched one, or else midway."""
    members = [int(points.parents[soma[0]]), *soma] if soma[0] else soma
    joints = dict.fromkeys(members, Site("soma"))
    ends = [point for point in members if sum(other in joints for other in _around(points, point)) == 1]
    if len(ends) == 2 and not stretches.bare[soma].all():
        joints |= {ends[0]: Site("soma", 0), ends[1]: Site("soma", 1)}
    return joints


def _equivalent(cones: Sequence[_Cone]) -> _Cone:
    """Return the cylinder with the area and the axial resistance of these cones."""
    area = sum(cone.area for cone in cones)
    diameter = (4 * area / (math.pi**2 * sum(cone.resistance for cone in cones))) ** (1 / 3)
    return _Cone(area / (math.pi * diameter), diameter, diameter)


def _parts(cone: _Cone) -> int:
    if not (cone.near and cone.far):
        return 1
    return max(1, min(math.ceil(abs(math.log(cone.far / cone.near, _TAPER))), int(cone.length / _SHORTEST_UM)))


def _cylinders(branch: list[_Cone]) -> Iterator[_Cone]:
    """Cut a branch where it tapers."""
    cones = [cone.part(i / count, (i + 1) / count) for cone in branch for count in [_parts(cone)] for i in range(count)]
    start, length, left, low, high = 0, 0.0, sum(cone.length for cone in branch), math.inf, 0.0
    for i, (step, *ends) in enumerate(cones):
        low, high = min(low, *ends), max(high, *ends)
        if high > _TAPER * low and min(length, left) >= _SHORTEST_UM:
            yield from _even_cylinders(cones[start:i])
            start, length, low, high = i, 0.0, min(ends), max(ends)
        length, left = length + step, left - step
    if length:
        yield from _even_cylinders(cones[start:])


def _even_cylinders(cones: list[_Cone]) -> Iterator[_Cone]:
    """Yield one cylinder, or several where a swelling lies beside a neck."""
    waiting = [(cones, 0)]
    while waiting:
        cones, halvings = waiting.pop()
        length = sum(cone.length for cone in cones)
        widths = [width for cone in cones for width in (cone.near, cone.far)]
        if halvings == _MAX_HALVINGS or max(widths) < _STRONG_TAPER * min(widths) or _unevenness(cones) < _UNEVEN:
            yield _equivalent(cones)
            continue
        i, before = 0, 0.0
        while before + cones[i].length < length / 2:
            i, before = i + 1, before + cones[i].length
        share = (length / 2 - before) / cones[i].length
        first, second = [*cones[:i], cones[i].part(0, share)], [cones[i].part(share, 1), *cones[i + 1 :]]
        waiting += [(second, halvings + 1), (first, halvings + 1)]


def _unevenness(cones: list[_Cone]) -> float:
    """Return by what share a leak's current would err, if the membrane lay evenly along the resistance."""
    area = resistance = moment = 0.0
    for cone in cones:
        moment += cone.area * (resistance + cone.resistance * cone.far / (cone.near + cone.far))
        area, resistance = area + cone.area, resistance + cone.resistance
    return _LEAK * abs(moment - area * resistance / 2)


def _check_area(points: Points, stretches: Stretches, pieces: list[_Piece], *, filled: bool) -> None:
    """Hold the cylinders against the file's own numbers, as Import3d adds them up."""
    radii = np.nan_to_num(points.radii)
    near = np.where(stretches.even, radii, radii[points.parents])
    stated = (np.pi * (near + radii) * np.hypot(points.lengths, near - radii))[~stretches.bare].sum()
    stated += _sphere(radii[0]).area if stretches.root_is_sphere else 0
    found = sum(piece.shape.area for piece in pieces)
    if abs(found - stated) <= _TOLERANCE * stated or (filled and not radii.all()):
        return
    if not radii.all():
        cause = "some points have no radius"
    elif points.types[0] == SOMA and stretches.root_is_sphere and (points.types[~stretches.bare] == SOMA).any():
        cause = "the soma's points do not follow one another, so Import3d counts a sphere as well as their cones"
    else:
        cause = "some points are at the very place of their parents"
    warn(
        "morphology", f"{points.source} was given {found:,.0f} µm², and NEURON's Import3d gives {stated:,.0f}: {cause}"
    )


def _check_compact(source: str, pieces: list[_Piece], soma: list[_Cone]) -> None:
    """Warn of a soma whose shape matters to the input resistance, so that one cylinder cannot stand for it."""
    if len(soma) < 2 and all(cone.near == cone.far for cone in soma):
        return
    loads: dict[str, float] = {}
    for name, _, shape, parent in reversed(pieces[1:]):
        length = math.sqrt(_LEAK * shape.area * shape.resistance)  # in length constants
        endless, load, share = length / shape.resistance, loads.pop(name, 0.0), math.tanh(length)
        joint = parent.section if isinstance(parent, Site) else str(parent)
        loads[joint] = loads.get(joint, 0.0) + endless * (load + endless * share) / (endless + load * share)
    within = pieces[0].shape.resistance / 4 * (loads.get("soma", 0.0) + _LEAK * pieces[0].shape.area)
    if within > _TOLERANCE:
        warn(
            "morphology",
            f"{source}: the soma is narrow in places, and is read as one cylinder. At a leak of 1 mS/cm², the input "
            f"resistance may differ by {within:.0%} from that of NEURON's Import3d",
        )


def _warn_of_other_types(points: Points) -> None:
    """Some programs mark forks and tips as types 5 and 6, whatever neurite they are on."""
    others = (
        ~np.isin(points.types, list(_KINDS)) & np.isin(points.types[points.parents], (2, 4)) & (points.parents >= 0)
    )
    if others.any():
        warn(
            "morphology",
            f"{points.source}: an axon or apical dendrite goes on with another type at "
            f"{points.named(np.flatnonzero(others))}, which gets a dend's channels; else correct its type",
        )
