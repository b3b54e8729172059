"""One restart of a fit: CMA-ES and polishes by least squares in turn, with a journal from which it resumes."""

import itertools
import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from pnneuron.errors import InputError, warn
from pnneuron.fitting.problem import FAILED, Failure, Problem, slopes

JOURNAL_VERSION = 1
# If so many candidates are all refused in the same words, no choice of parameters will help.
HOPELESS = 100
# Candidates before a heat's first polish, for each parameter and unit of its spread. A narrow start needs few.
_FIRST_STRETCH = 200
_POLISH_STEPS, _LAST_POLISH_STEPS = 80, 30
# A polish ends once so many steps have lowered the cost by less than this share.
_PATIENCE, _LEAST_GAIN = 5, 0.005
_FEW = 8
# With few parameters a polish that is not done soon only crawls, and evolving is quicker.
_STEPS_PER_PARAMETER = 2
_NEAR, _FAR, _MAX_DOUBLINGS = 0.1, 0.25, 4
# Two candidates whose costs and whose scores both differ by less are one optimum.
_SAME_COST, _SAME_SCORE = 0.1, 1e-3
_OPTIONS = {"bounds": [0, 1], "tolx": 1e-4, "tolfun": 1e-5, "maxiter": np.inf, "seed": np.nan, "verbose": -9}
# It would otherwise take options from a file of a certain name in the working folder.
_OPTIONS["signals_filename"] = ""

# A generation or a polish: a `key` to what was tried, the `scores`, the `best` point and whether it `met` all targets,
# the `failures`, the `count` of candidates and how many had been `used` by its end.
Entry = dict[str, Any]
_FIELDS = {"key", "scores", "best", "met", "failures", "count", "used"}


@dataclass(frozen=True)
class Plan:
    """How to search. Restart i begins at ``starts[i]``, where that is given and not NaN, and otherwise at random."""

    seed: int
    population: int
    spread: float
    starts: tuple[tuple[float, ...], ...]


def read_journal(path: Path, start: int = 0) -> tuple[list[Entry], int]:
    """Return a journal's whole entries from the byte `start` on, and where to go on reading."""
    entries, text = [], b""
    with suppress(OSError), path.open("rb") as file:
        file.seek(start)
        text = file.read()
    whole = text[: text.rfind(b"\n") + 1]
    for line in whole.splitlines():
        with suppress(ValueError, KeyError, TypeError):  # A torn line, whose work then runs again.
            entry = json.loads(line)
            if entry["version"] == JOURNAL_VERSION and set(entry) >= _FIELDS:
                entries.append(entry)
    return entries, start + len(whole)


def _append(path: Path, entry: Entry) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        with path.open("a", encoding="utf-8") as file:
            file.write(f"\n{json.dumps(entry)}\n")
    except OSError as error:
        warn("journal", f"A worker cannot write {path} ({error.strerror}), so a restart that is killed begins again.")


def _strategy(start: np.ndarray, spread: float, population: int, rng: np.random.Generator) -> Any:
    import cma  # It takes seconds, which a caller who only resumes or reads a fit is spared.

    # Its own seed would set NumPy's global generator.
    options = _OPTIONS | {"popsize": population, "randn": lambda *shape: rng.standard_normal(shape)}
    # It does not search a line, so one parameter gets a second, idle axis.
    return cma.CMAEvolutionStrategy(np.resize(start, max(len(start), 2)), spread, options)


class _Best(NamedTuple):
    score: float
    point: np.ndarray
    met: bool = False

    @classmethod
    def of(cls, entry: Entry) -> "_Best":
        return cls(min(entry["scores"]), np.array(entry["best"]), entry["met"])

    def equals(self, other: "_Best") -> bool:
        if max(self.score, other.score) >= FAILED:
            return False
        costs = np.expm1([self.score, other.score])
        return bool(abs(self.score - other.score) < _SAME_SCORE and np.ptp(costs) < _SAME_COST)

    def or_better(self, other: "_Best") -> "_Best":
        return other if other.score < self.score else self


class Search:
    """One restart. A run with more evaluations begins as a shorter one does, so a journal serves any budget."""

    def __init__(
        self, problem: Problem, plan: Plan, restart: int, journal: Path | None, report: Callable[[Entry], None] | None
    ) -> None:
        self._problem, self._plan, self._restart, self._journal, self._report = problem, plan, restart, journal, report
        self._rng, self._size = np.random.default_rng([plan.seed, restart]), int(problem.space.free.sum())
        self._known = {entry["key"]: entry for entry in read_journal(journal)[0]} if journal else {}
        self._best, self._converged, self._used = _Best(np.inf, np.full(self._size, 0.5)), False, 0
        self._failures: Counter[str] = Counter()
        self._failed: list[Failure] = []
        self._history: list[tuple[int, float]] = []

    def run(self, evaluations: int) -> dict[str, Any]:
        """Search with at most so many candidates, and return what was found as JSON data."""
        # Threads would make sums, and so the result, depend on the machine's number of cores.
        with threadpool_limits(1):
            for strategy in self._heats():
                if not self._heat(strategy, evaluations) or self._finished:
                    break
        found = {"point": self._best.point.tolist(), "evaluations": self._used, "failures": dict(self._failures)}
        history = [*self._history, (self._used, self._best.score)]
        return found | {"converged": self._converged or not self._best.score, "history": history}

    @property
    def _finished(self) -> bool:
        return not self._best.score or (self._converged and self._best.met)

    def _heats(self) -> Iterator[Any]:
        """Yield a strategy from the restart's own start, and then by turns near the best and from anywhere."""
        plan, doublings = self._plan, 0
        given = np.array(plan.starts[self._restart] if self._restart < len(plan.starts) else np.nan)
        for heat in itertools.count():
            start, spread = self._rng.uniform(0.2, 0.8, self._size), max(plan.spread, _FAR)
            if not heat:
                start, spread = np.where(np.isnan(given), start, given), plan.spread
            elif heat % 2 and self._best.score < FAILED:
                start, spread = self._best.point, min(plan.spread, _NEAR)
            strategy = _strategy(start, spread, plan.population * 2**doublings, self._rng)
            yield strategy
            # Where a population has settled for too little, a larger one sees past more local optima.
            doublings = min(doublings + bool(strategy.stop()), _MAX_DOUBLINGS)

    def _heat(self, strategy: Any, evaluations: int) -> bool:
        """Evolve in ever longer stretches, polishing after each, and return whether any evaluations are left.

        Many parameters evolve slowly. If a polish halves their cost, the problem is smooth, and another start is worth
        more than going on.
        """
        room = evaluations - min(evaluations // 5, _LAST_POLISH_STEPS * (_secants(self._size) + 1))
        stretch = _FIRST_STRETCH * self._size * strategy.sigma0
        own = polished = _Best(np.inf, self._best.point)
        for doublings in itertools.count():
            rival, before, end = self._best, own, self._used + stretch * 2**doublings
            while self._used < end and self._best.score and not strategy.stop():
                if self._used and self._used + strategy.popsize > room:
                    self._polish(own if own.score < polished.score else self._best, strategy, evaluations)
                    return False
                own = own.or_better(self._generation(strategy))
            if own is not before:
                polished = self._polish(own, strategy, evaluations)
                self._converged |= polished.equals(rival)
            self._converged |= bool(strategy.stop()) and polished.score <= self._best.score < FAILED
            smooth = self._size > _FEW and polished.score < own.score - np.log(2)
            if self._finished or strategy.stop() or smooth:
                break
        return True

    def _recalled(self, what: str, work: Callable[[], Entry]) -> Entry:
        """Take a piece of work from the journal, or else do it and write it there.

        Another machine's arithmetic may lead to other points, and so to keys that the journal does not have.
        """
        key = f"{self._used} {what}"
        if (entry := self._known.get(key)) is None:
            entry = {"version": JOURNAL_VERSION, "key": key, **work()}
            entry["used"] = self._used + entry["count"]
            if self._journal:
                _append(self._journal, entry)
        self._used, found = entry["used"], _Best.of(entry)
        self._failures.update(entry["failures"])
        if found.score < self._best.score:
            self._converged &= found.equals(self._best)
            self._best = found
            self._history.append((self._used, found.score))
        if self._report:
            self._report(entry)
        return entry

    def _generation(self, strategy: Any) -> _Best:
        asked = strategy.ask()
        points = np.array(asked)[:, : self._size]
        entry = self._recalled(f"generation {len(points)} {points.sum():.7f}", partial(self._tried, points))
        strategy.tell(asked, entry["scores"])
        return _Best.of(entry)

    def _tried(self, points: np.ndarray) -> Entry:
        found = [(x.score, x.failure, x.met) for x in self._problem.outcomes(points)]
        scores, failures = [score for score, _, _ in found], [failure for _, failure, _ in found if failure]
        self._failed = [*self._failed, *failures] if len(failures) == len(points) and self._best.score >= FAILED else []
        if len(self._failed) >= HOPELESS and len(set(self._failed)) == 1 and failures[0].suspect:
            raise InputError(failures[0].reason)
        best = int(np.argmin(scores))
        entry = {"scores": scores, "best": points[best].tolist(), "met": found[best][2], "count": len(points)}
        return entry | {"failures": Counter(failure.kind for failure in failures)}

    def _polish(self, start: _Best, strategy: Any, evaluations: int) -> _Best:
        rounds = min(
            (evaluations - self._used) // (_secants(self._size) + 1),
            _POLISH_STEPS,
            _STEPS_PER_PARAMETER * self._size + 4,
        )
        if rounds < 2 or not 0 < start.score < FAILED:
            return start
        work = partial(_polished, self._problem, start, float(np.median(strategy.stds[: self._size])), rounds)
        return _Best.of(self._recalled(f"polish {rounds} {start.point.sum():.7f}", work))


def _secants(size: int) -> int:
    """Return the candidates that a Jacobian takes. Both sides of a few parameters fit in the engine's spare lanes."""
    return 2 * size if size <= _FEW else size


class _Stalled(Exception):
    """Ends a polish. Older versions of SciPy take no callback."""


def _polished(problem: Problem, best: _Best, scale: float, rounds: int) -> Entry:
    """Go downhill by least squares. Only a better candidate replaces the best, so a rough cost does no harm."""
    size, last, count = len(best.point), np.empty(0), 0
    costs: list[float] = []
    steps = np.clip(scale / 10, 1e-5, 3e-3) * np.eye(size)

    def residuals(point: np.ndarray) -> np.ndarray:
        nonlocal best, last, count
        (outcome,), count = problem.outcomes(point[None]), count + 1
        best = best.or_better(_Best(outcome.score, point.copy(), outcome.met))
        if outcome.failure or (last.size and last.shape != outcome.residuals.shape):
            return np.full(max(len(last), 1), np.inf)
        last = outcome.residuals
        return last

    def jacobian(point: np.ndarray) -> np.ndarray:
        nonlocal count
        costs.append(np.expm1(best.score))
        if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - costs[-1] < _LEAST_GAIN * (costs[-1] + _SAME_SCORE):
            raise _Stalled
        count += _secants(size)
        return slopes(problem, point, last, steps, central=_secants(size) > size)

    with np.errstate(all="ignore"), suppress(_Stalled):
        # It refuses to start from a failure, which a step off a bound may be.
        inside = best.point.clip(1e-9, 1 - 1e-9)
        if np.isfinite(residuals(inside)).all():
            least_squares(residuals, inside, jacobian, (0, 1), xtol=1e-6, ftol=1e-7, max_nfev=rounds - 1)
    return {"scores": [best.score], "best": best.point.tolist(), "met": best.met, "count": count, "failures": {}}
