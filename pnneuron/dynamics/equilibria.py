"""A cell's equilibria over any of its parameters, with their Hopf and fold points.

Hold the node at which spikes are read at a potential, and let the gates and the other nodes come to rest. Equilibria
are where that takes no current: the zero contour of the current over the parameter and the potential. A contour
follows folds and finds separate branches, with no starting guess.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import contourpy
import numpy as np
from scipy import linalg, optimize

from pnneuron.dynamics.compartments import Compartments
from pnneuron.errors import InputError, WorkError, warn
from pnneuron.model import TableGate
from pnneuron.progress import Progress

_VALUES = 201
_POTENTIALS, _STEP_MV = np.linspace(-150, 100, 2501, retstep=True)
_NEWTON_STEPS, _LARGEST_STEP_MV, _CONVERGED_MV = 100, 25.0, 1e-4
_HALVINGS = 24
_LOOSE = "a part of the cell is so far from the first section, electrically, that it may rest at several potentials"
_LOST = f"the equilibria cannot be followed: {_LOOSE}; narrow the range, or simulate the cell"


class Branch(NamedTuple):
    """Equilibria in order along a curve."""

    value: np.ndarray
    v: np.ndarray
    stable: np.ndarray


class Hopf(NamedTuple):
    """A Hopf point. It is supercritical if its first Lyapunov coefficient is negative."""

    value: float
    v_mv: float
    frequency_hz: float
    lyapunov: float | None
    kind: str


class Fold(NamedTuple):
    """A point where the branch turns back."""

    value: float
    v_mv: float


class Held:
    """One cell's equations, with the node at which spikes are read held at a potential.

    Branch points have no capacitance and follow their neighbours at once, so the states here leave them out.
    """

    def __init__(self, system: Compartments) -> None:
        self.system, cable = system, system.cables[0]
        self.node = system.node(0, system.network.cells[0].spike_site)
        # Each node with its parent and the conductance between them; and each node's to all its neighbours.
        self._tree = list(zip(range(system.nodes), cable.parent, cable.axial, strict=True))[1:]
        self._load = np.array(cable.axial) + np.bincount(np.array(cable.parent[1:], int), cable.axial[1:], system.nodes)
        self._kept, self._bare = np.flatnonzero(system.mass), np.flatnonzero(system.mass == 0)
        self.scale = system.scale[self._kept]

    def _membrane(self, v: np.ndarray) -> np.ndarray:
        return self.system.membrane(self.system.steady(v))

    def _solve(self, slopes: np.ndarray, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes of potential that take up an excess current, and the pivots, from the tips inwards."""
        pivots, change = (self._load - slopes).T.copy(), excess.T.copy()
        pivots[self.node] = np.inf
        for i, parent, g in reversed(self._tree):
            pivots[parent] -= g * g / pivots[i]
            change[parent] += g * change[i] / pivots[i]
        change /= pivots
        for i, parent, g in self._tree:
            change[i] += g * change[parent] / pivots[i]
        return change.T, pivots

    def _rest(self, held: np.ndarray, membrane: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return all potentials for each held one, by Newton's method, and the current left at the held node."""
        v = np.tile(held[:, None], self.system.nodes)
        for _ in range(_NEWTON_STEPS):
            current = membrane(v)
            excess = current + self.system.linked(v)
            if not self._tree:
                return v, excess[:, 0]
            change, _ = self._solve((membrane(v + 1e-4) - current) / 1e-4, excess)
            largest = np.abs(change).max(axis=1, keepdims=True)
            if largest.max() < _CONVERGED_MV:
                return v + change, (excess + self.system.linked(change))[:, self.node]
            v = v + change / np.maximum(1, largest / (_LARGEST_STEP_MV + np.ptp(v, axis=1, keepdims=True) / 4))
        raise InputError(_LOST)

    def current(self, v: float) -> float:
        """Return the current that flows into the node while it is held at `v`, nA."""
        return float(self._rest(np.array([v]), self._membrane)[1][0])

    def curve(self) -> tuple[np.ndarray, bool]:
        """Return that current at all the potentials, and whether the other nodes are sure to have one rest only."""
        table = self._membrane(np.tile(_POTENTIALS[:, None], self.system.nodes))
        if not self._tree:
            return table[:, 0], True
        slopes, nodes = np.diff(table, axis=0) / _STEP_MV, np.arange(self.system.nodes)

        def interpolated(v: np.ndarray) -> np.ndarray:
            row = np.clip((v - _POTENTIALS[0]) / _STEP_MV, 0, len(slopes) - 1).astype(int)
            return table[row, nodes] + slopes[row, nodes] * (v - _POTENTIALS[row])

        # They have if the cytoplasm outweighs the membrane even with every node at its most regenerative.
        _, pivots = self._solve(slopes.max(axis=0, keepdims=True), table[:1])
        return self._rest(_POTENTIALS, interpolated)[1], bool((pivots > 0).all())

    def state(self, v: float) -> np.ndarray:
        """Return the state at rest with the node held at `v`."""
        return self.system.steady(self._rest(np.array([v]), self._membrane)[0])[0, self._kept]

    def rhs(self, y: np.ndarray) -> np.ndarray:
        """Return dy/dt, a row per state."""
        system, bare = self.system, self._bare
        full = np.zeros((len(y), len(system.mass)))
        full[:, self._kept] = y
        # No two branch points are neighbours.
        full[:, bare] = system.linked(full)[:, bare] / self._load[bare]
        return system.force(full)[:, self._kept] / system.mass[self._kept]

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """Return the Jacobian at one state, by central differences."""
        steps = 4e-6 * self.scale
        ahead, behind = np.split(self.rhs(y + np.vstack([np.diag(steps), -np.diag(steps)])), 2)
        return (ahead - behind).T / (2 * steps)

    def unstable(self, v: float) -> int:
        """Return the number of modes that grow from the equilibrium at `v`."""
        return int((np.linalg.eigvals(self.jacobian(self.state(v))).real >= 0).sum())


Family = Callable[[float], Held]


def equilibria(
    family: Family, finer: Family, low: float, high: float, show: bool
) -> tuple[list[Branch], list[Hopf], list[Fold]]:
    """Find every equilibrium between -150 and 100 mV from `low` to `high`, and check them on a `finer` mesh."""
    values, family = np.linspace(low, high, _VALUES), cache(family)
    # Meshed first, so that a cell too large at either end is refused at once.
    coarse = family(low).system.nodes + family(high).system.nodes < finer(low).system.nodes + finer(high).system.nodes
    currents, sure = np.empty((_VALUES, len(_POTENTIALS))), np.empty(_VALUES, bool)
    with Progress("equilibria", _VALUES, show=show) as progress:
        for i, value in enumerate(values):
            currents[i], sure[i] = family(value).curve()
            progress.advance()
    if not currents.any():
        raise InputError("the cell has no currents, so every potential is an equilibrium")
    if not sure.all():
        doubtful = values[~sure]
        warn("bifurcation", f"from {doubtful[0]:.4g} to {doubtful[-1]:.4g}, branches may be missing: {_LOOSE}")
    lines = contourpy.contour_generator(values, _POTENTIALS, currents.T, line_type="Separate").lines(0.0)
    curves = [np.asarray(line) for line in lines]
    found: list[Hopf | Fold] = []
    branches, unit = [], np.array([values[1] - values[0], _STEP_MV])
    with Progress("stability", sum(len(line) for line in curves), show=show) as progress:
        for points in curves:
            unstable = np.empty(len(points), int)
            for i, (value, v) in enumerate(points):
                # A loose part that jumps from one rest to another changes the current's sign with no zero between.
                if not sure.all() and _on_branch(family, points, i, unit) is None:
                    raise InputError(_LOST)
                unstable[i] = family(value).unstable(v)
                progress.advance()
            branches.append(Branch(points[:, 0], points[:, 1], unstable == 0))
            found += _bifurcations(family, points, np.flatnonzero(np.diff(unstable)), unit)
            if coarse:
                _check_mesh(finer, points, unstable, unit)
    return branches, sorted(x for x in found if isinstance(x, Hopf)), sorted(x for x in found if isinstance(x, Fold))


def _check_mesh(finer: Family, points: np.ndarray, unstable: np.ndarray, unit: np.ndarray) -> None:
    """Warn unless a finer mesh has the branch too, as stable: at a few places, and to each side of a bifurcation."""
    changes, last = np.flatnonzero(np.diff(unstable)), len(points) - 1
    for i in sorted({*np.linspace(3, last - 3, 7).astype(int), *(changes - 3), *(changes + 4)}):
        if 3 <= i <= last - 3 and not np.ptp(unstable[i - 3 : i + 4]):
            found = _on_branch(finer, points, i, unit)
            if found is None or finer(found[0]).unstable(found[1]) != unstable[i]:
                mend = "give the engine a shorter `segment_length`"
                warn("bifurcation", f"near {points[i, 0]:.4g} the diagram changes on a finer mesh; {mend}")
                return


def _bifurcations(family: Family, points: np.ndarray, changes: np.ndarray, unit: np.ndarray) -> Iterator[Hopf | Fold]:
    """Find by bisection where the number of growing modes changes, as it did after each point in `changes`."""

    @cache
    def at(place: float) -> tuple[float, float, int]:
        found = _on_branch(family, points, place, unit)
        if found is None:
            raise _unresolved(points[int(place), 0])
        return *found, family(found[0]).unstable(found[1])

    def between(start: float, end: float) -> Iterator[Hopf | Fold]:
        (value, v, before), after = at(start), at(end)[2]
        if before != after and end - start > 2**-_HALVINGS:
            yield from between(start, (start + end) / 2)
            yield from between((start + end) / 2, end)
        elif before != after:
            yield _classified(family(value), value, v, min(before, after), abs(after - before))

    # The contour is only near the branch, so a change may truly lie a step to either side.
    around = [range(max(i - 1, 0), min(i + 2, len(points) - 1)) for i in changes]
    for steps in around:
        if all(at(i)[2] == at(i + 1)[2] for i in steps):
            raise _unresolved(points[steps[0], 0])
    for i in set().union(*around):
        yield from between(i, i + 1)


def _unresolved(value: float) -> WorkError:
    return WorkError(f"a bifurcation near {value:.4g} could not be resolved; narrow the range, or shift it")


def _on_branch(family: Family, points: np.ndarray, place: float, unit: np.ndarray) -> tuple[float, float] | None:
    """Return the true equilibrium, if within a `unit` of a place on the contour, which may be between two points."""
    start = np.array([np.interp(place, np.arange(len(points)), column) for column in points.T])
    near = points[max(int(place) - 1, 0) : int(place) + 3]
    along = (near[-1] - near[0]) / unit
    normal = np.array([-along[1], along[0]]) / np.hypot(*along) * unit

    def current(shift: float) -> float:
        value, v = start + shift * normal
        return family(value).current(v)

    try:
        shift = optimize.newton(current, 0.0, x1=1e-3, tol=1e-8)
    except RuntimeError:
        return None
    value, v = (start + shift * normal).tolist()
    return (value, v) if abs(shift) <= 1 else None


def _classified(system: Held, value: float, v: float, growing: int, crossing: int) -> Hopf | Fold:
    """Name the point at which `crossing` more modes join the `growing` ones."""
    y = system.state(v)
    eigenvalues, left, right = linalg.eig(system.jacobian(y), left=True)
    i = max(np.argsort(-eigenvalues.real)[growing : growing + crossing], key=lambda i: eigenvalues[i].imag)
    omega = float(eigenvalues[i].imag)
    if crossing == 1 or omega <= 0:
        return Fold(value, v)
    gates = [gate for section in system.system.network.cells[0].sections for gate in section.gates]
    # Straight lines between samples have no second derivative, and the formula is for one pair of modes.
    if crossing > 2 or any(isinstance(gate, TableGate) for gate in gates):
        return Hopf(value, v, 500 * omega / np.pi, None, "unknown")
    coefficient = lyapunov(system, y, omega, right[:, i], left[:, i])
    return Hopf(value, v, 500 * omega / np.pi, coefficient, "supercritical" if coefficient < 0 else "subcritical")


def lyapunov(system: Held, y: np.ndarray, omega: float, q: np.ndarray, p: np.ndarray) -> float:
    """Return the first Lyapunov coefficient, by the projection formula, with the eigenvector `q` of length 1."""
    a = system.jacobian(y)
    q = q / np.linalg.norm(q)
    p = p / np.vdot(p, q).conjugate()

    def form(*vectors: np.ndarray) -> np.ndarray:
        total = np.zeros(len(y), complex)
        for parts in itertools.product((0, 1), repeat=len(vectors)):
            real = [x.imag if part else x.real for x, part in zip(vectors, parts, strict=True)]
            total += 1j ** sum(parts) * _derivative(system, y, real)
        return total

    mean = linalg.solve(a, form(q, q.conj()))
    harmonic = linalg.solve(2j * omega * np.eye(len(y)) - a, form(q, q))
    terms = form(q, q, q.conj()) - 2 * form(q, mean) + form(q.conj(), harmonic)
    return float(np.vdot(p, terms).real / (2 * omega))


def _derivative(system: Held, y: np.ndarray, directions: list[np.ndarray]) -> np.ndarray:
    """Differentiate the right-hand side once along each direction, by central differences."""
    sizes = np.array([np.abs(x / system.scale).max() for x in directions])
    if not sizes.all():
        return np.zeros(len(y))
    steps = 4e-4 / sizes
    signs = np.array(list(itertools.product((1, -1), repeat=len(directions))))
    return signs.prod(axis=1) @ system.rhs(y + signs * steps @ np.array(directions)) / np.prod(2 * steps)
