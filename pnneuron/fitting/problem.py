"""A model's free parameters, and the score of many candidates at once."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pnneuron.analysis.spikes import SMALLEST_MV
from pnneuron.engines import Solver, attempt
from pnneuron.errors import InputError, WorkError, check_number, collected_warnings
from pnneuron.fitting.targets import Misshapen, Reading, Rhythms, Target
from pnneuron.model import Cell, Network, Probe, Result
from pnneuron.model.mechanisms import mechanisms_in
from pnneuron.model.network import as_network
from pnneuron.model.parameters import Parameters
from pnneuron.sweeps.function import where

FAILURES = ("silent", "unmeasured", "diverged", "refused")
# The logarithm of any finite cost is less, so a candidate with fewer failures always ranks first.
FAILED = 1000.0
_AT_ONCE = 64
_NEAR_THRESHOLD_MV = -55.0

Model = Cell | Network
Runner = Callable[..., Sequence[Result | InputError | WorkError]]


def candidate(model: Any) -> Network:
    """Return what a family has built as a network."""
    if not isinstance(model, Cell | Network):
        raise InputError(f"the model's function returned a {type(model).__name__}, not a Cell or a Network")
    return as_network(model, "fit")


@dataclass(frozen=True, eq=False)
class Family:
    """The models that some named parameters make: of a cell, of a network, or by a function."""

    model: Any
    names: tuple[str, ...]
    shifted: bool = False
    """Where a name covers numbers that differ, move their mean rather than make them equal."""

    def __post_init__(self) -> None:
        if not (isinstance(self.model, Cell | Network) or callable(self.model)):
            kind = type(self.model).__name__
            raise InputError(f"the model is a Cell, a Network or a function that builds one, not a {kind}")
        self.__dict__["resolved"] = None if callable(self.model) else Parameters(self.model, self.names)

    @property
    def parameters(self) -> Parameters[Any] | None:
        """The names as they were resolved; None for a function."""
        return self.__dict__["resolved"]

    @property
    def units(self) -> tuple[str, ...]:
        """The unit of each parameter, where that is known."""
        return self.parameters.units if self.parameters else ("",) * len(self.names)

    @cached_property
    def _by_keyword(self) -> bool:
        signature = inspect.signature(self.model)
        try:
            signature.bind(**dict.fromkeys(self.names))
        except TypeError as error:
            if len(signature.parameters) != 1:
                wanted = "it must take each parameter by name, or all in one dict"
                raise InputError(f"the model's function cannot be called ({error}); {wanted}") from None
            return False
        return True

    def build(self, values: Sequence[float]) -> Model:
        """Return the model with a value for each name."""
        if self.parameters:
            return self.parameters.shifted(values) if self.shifted else self.parameters.changed(values)
        named = dict(zip(self.names, values, strict=True))
        return self.model(**named) if self._by_keyword else self.model(named)


def checked_bounds(name: str, pair: Any, least: float = -np.inf, most: float = np.inf) -> tuple[float, float]:
    """Return a parameter's lower and upper bound, which must be in order and within its own limits."""
    if not isinstance(pair, tuple | list | np.ndarray) or np.shape(pair) != (2,):
        raise InputError(f"the bounds of {name} are a pair (low, high), not {pair!r}")
    low = check_number(f"the lower bound of {name}", pair[0], at_least=least)
    return low, check_number(f"the upper bound of {name}", pair[1], at_least=low, at_most=most)


@dataclass(frozen=True, eq=False)
class Space:
    """Maps the unit cube, which has an axis for each parameter whose bounds differ, to values."""

    low: np.ndarray
    high: np.ndarray
    log: np.ndarray

    @classmethod
    def of(cls, family: Family, bounds: Mapping[str, Any]) -> "Space":
        """Check the bounds, and give each positive size a logarithmic axis."""
        limits = family.parameters.bounds if family.parameters else [(-np.inf, np.inf)] * len(bounds)
        pairs = [checked_bounds(name, pair, *limit) for (name, pair), limit in zip(bounds.items(), limits, strict=True)]
        lows, highs = np.array(pairs).T
        sizes = np.array(family.parameters.scales) == "log" if family.parameters else True
        return cls(lows, highs, sizes & (lows > 0))

    @cached_property
    def free(self) -> np.ndarray:
        """Which parameters have an axis."""
        return self.low < self.high

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.log, np.log(np.where(self.log, values, 1)), values)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return every parameter's value at a point, or at each row of points."""
        shares = np.zeros((*np.shape(points)[:-1], len(self.low)))
        shares[..., self.free] = points
        warped = self._warped(self.low) + shares * (self._warped(self.high) - self._warped(self.low))
        return np.clip(np.where(self.log, np.exp(np.where(self.log, warped, 0)), warped), self.low, self.high)

    def point(self, values: np.ndarray) -> np.ndarray:
        """Return the point of the cube that is nearest to some values. A NaN stays one."""
        low, high, warped = (
            self._warped(x)[self.free] for x in (self.low, self.high, values.clip(self.low, self.high))
        )
        return (warped - low) / (high - low)


class Failure(NamedTuple):
    """Why a target has no reading: one of `FAILURES`, and a `grade` that is lower the nearer it is to having one.

    If it is `suspect`, the cause may be a slip in the problem that no candidate escapes.
    """

    kind: str
    reason: str
    grade: float
    suspect: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """What each target found in one candidate."""

    readings: list[Reading | Failure]

    @cached_property
    def failure(self) -> Failure | None:
        """The worst failure, if any."""
        return max((x for x in self.readings if isinstance(x, Failure)), key=lambda x: x.grade, default=None)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Those of all readings, end to end."""
        return np.concatenate([[], *(x.residuals for x in self.readings if isinstance(x, Reading))])

    @property
    def cost(self) -> float:
        """The sum of the squared residuals."""
        return min(float(self.residuals @ self.residuals), 1e300)

    @property
    def score(self) -> float:
        """What the search lowers: the failures first, and then the logarithm of the cost."""
        return FAILED * sum(1 + x.grade for x in self.readings if isinstance(x, Failure)) + float(np.log1p(self.cost))

    @property
    def met(self) -> bool:
        """Whether every target is met."""
        return all(isinstance(x, Reading) and x.met for x in self.readings)


@dataclass(frozen=True, eq=False)
class Bench:
    """Runs the experiments of some targets on models, each once, and reads the targets."""

    targets: tuple[Target, ...]
    solver: Solver
    record_step: float = 0.01

    @cached_property
    def _sharing(self) -> list[list[int]]:
        experiments = [target.experiment for target in self.targets]
        firsts = [experiments.index(experiment) for experiment in experiments]
        return [[i for i, first in enumerate(firsts) if first == each] for each in dict.fromkeys(firsts)]

    def outcomes(self, models: Sequence[Network | Failure], run: Runner = attempt) -> list[Outcome]:
        """Return what the targets find in each model. One that fails loses no other."""
        found: list[dict[int, Reading | Failure]] = [{} for _ in models]
        for numbers in self._sharing:
            targets = [self.targets[i] for i in numbers]
            prepared = [_prepared(model, targets) for model in models]
            results = iter(self._results([x for each in prepared for x in _listed(each)], targets, run))
            for readings, networks in zip(found, prepared, strict=True):
                runs = [next(results) for _ in _listed(networks)]
                readings.update(zip(numbers, _readings(targets, networks, runs), strict=True))
        return [Outcome([readings[i] for i in range(len(self.targets))]) for readings in found]

    def _results(self, networks: list[Network], targets: list[Target], run: Runner) -> Sequence[Any]:
        probes = [x for target in targets for x in (*target.probes, target.measure) if isinstance(x, Probe)]
        chosen = [target.cells for target in targets if not isinstance(target.measure, Probe)]
        record: Any = True
        if None not in chosen:
            record = list(
                dict.fromkeys(x for cells in chosen for x in (cells if isinstance(cells, tuple) else [cells]))
            )
        options = {"record": record, "record_step": self.record_step, "probes": list(dict.fromkeys(probes))}
        return run(networks, self.solver, **options) if networks else []


def _listed(networks: Network | list[Network] | Failure) -> list[Network]:
    return [] if isinstance(networks, Failure) else networks if isinstance(networks, list) else [networks]


def _prepared(model: Network | Failure, targets: list[Target]) -> Network | list[Network] | Failure:
    """Return what the targets' experiment makes of a model, lengthened if need be to cover their data."""
    if isinstance(model, Failure):
        return model
    try:
        made = targets[0].experiment(model) if targets[0].experiment else model
    except InputError as error:
        return _failure(error)
    networks: list[Any] = list(made) if isinstance(made, list | tuple) else [made]
    if not networks or not all(isinstance(each, Network) for each in networks):
        raise InputError(f"the experiment of {targets[0].label} must return a Network or a list of them, not {made!r}")
    least = max(target.duration for target in targets)
    networks = [each if each.duration >= least else each.replace(duration=least) for each in networks]
    return networks if isinstance(made, list | tuple) else networks[0]


def _failure(error: Exception) -> Failure:
    if isinstance(error, Misshapen):
        # It has something to show, so it is ahead of most silent candidates.
        return Failure("unmeasured", str(error), error.excess / 10, suspect=True)
    if isinstance(error, InputError):
        return Failure("refused", str(error), 3, suspect=True)
    return Failure("diverged", str(error), 2)


def _readings(targets: list[Target], networks: Any, runs: list[Any]) -> Iterator[Reading | Failure]:
    errors = [networks] if isinstance(networks, Failure) else [_failure(x) for x in runs if isinstance(x, Exception)]
    rhythms: Rhythms = {}
    for target in targets:
        try:
            yield errors[0] if errors else target.read(runs if isinstance(networks, list) else runs[0], rhythms)
        except InputError as error:
            yield _failure(error)
        # What a function does on a run without spikes. Any other error is a slip in it, and ends the fit.
        except (ArithmeticError, IndexError, ValueError) as error:
            swings, grades = zip(*map(_quietness, runs), strict=True)
            kind = "silent" if min(swings) < SMALLEST_MV else "unmeasured"
            yield Failure(kind, f"{error} {where(error)}".strip(), float(np.mean(grades)))


def _quietness(result: Result) -> tuple[float, float]:
    """Return a run's late swing, and a grade from 0 to 1 that falls as it swings more or rests nearer to threshold."""
    late = result.traces[:, len(result.time) // 2 :]
    if not late.size:
        return np.inf, 1.0
    swing, distance = np.ptp(late, axis=1).max(), np.abs(late.mean(axis=1) - _NEAR_THRESHOLD_MV).min()
    return swing, np.clip(np.log10(100 / (swing + 1e-3)), 0, 5) / 10 + distance / (distance + 30) / 2


@dataclass(frozen=True, eq=False)
class Problem:
    """What a search needs. It holds no held-out target."""

    family: Family
    space: Space
    bench: Bench

    def named(self, point: np.ndarray) -> dict[str, float]:
        """Return the parameters at a point of the unit cube."""
        return dict(zip(self.family.names, self.space.values(point).tolist(), strict=True))

    def outcomes(self, points: np.ndarray) -> Iterator[Outcome]:
        """Try the candidate at each point. Most are absurd and none is a result, so their warnings are dropped."""
        values = self.space.values(points).tolist()
        for first in range(0, len(values), _AT_ONCE):
            with collected_warnings(), np.errstate(all="ignore"):
                found = self.bench.outcomes([built(self.family, x) for x in values[first : first + _AT_ONCE]])
            yield from found


def built(family: Family, values: Sequence[float]) -> Network | Failure:
    """Return a candidate as a network, or why there is none."""
    try:
        return candidate(family.build(values))
    except InputError as error:
        return _failure(error)


def solver_for(engine: str | Solver | None, model: Network | Failure) -> Solver:
    """Return the engine that was asked for, or else the fast one if it can run the model."""
    if engine is not None:
        return Solver.of(engine)
    return Solver("neuron" if isinstance(model, Network) and any(mechanisms_in(model.distinct_cells[0])) else "fast")


def slopes(
    problem: Problem, centre: np.ndarray, residuals: np.ndarray, steps: np.ndarray, *, central: bool = True
) -> np.ndarray:
    """Return the residuals' Jacobian from secants along the rows of `steps`. An end that fails is the centre."""
    if central:
        # A secant that would pass a bound is moved inside whole, since cutting it would turn it.
        middles = np.clip(centre, np.abs(steps), 1 - np.abs(steps))
        points = np.r_[middles + steps, middles - steps]
    else:
        points = np.r_[np.where(centre + steps > 1, centre - steps, centre + steps), [centre] * len(steps)]
    ends = np.tile(residuals, (len(points), 1))
    for i, outcome in enumerate(problem.outcomes(points if central else points[: len(steps)])):
        usable = not outcome.failure and outcome.residuals.shape == residuals.shape
        points[i], ends[i] = (points[i], outcome.residuals) if usable else (centre, residuals)
    ahead, behind = slice(len(steps)), slice(len(steps), None)
    return (np.linalg.pinv(points[ahead] - points[behind], rcond=1e-10) @ (ends[ahead] - ends[behind])).T
