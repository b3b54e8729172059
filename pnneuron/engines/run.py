"""What every engine is asked to do: the numerical settings and the request for one run."""

import importlib.metadata
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from pnneuron._version import __version__
from pnneuron.engines.signals import Signals
from pnneuron.engines.watch import Watch
from pnneuron.errors import InputError, WorkError, check_number, unknown
from pnneuron.model import Network, Probe, Result, Site, fields
from pnneuron.model.cells import CellState

ENGINES = ("neuron", "fast")
NEURON_SEGMENT_UM = 1.0
NEURON_ATOL = 1e-4
FAST_DT_MS = 0.005
MAX_SAMPLES = 500_000_000
UNTIL_INTERVAL_MS = 10.0
# What became of one run among many.
Outcome = Result | InputError | WorkError


@dataclass(frozen=True)
class Solver(fields.Part):
    """An engine and its numerical settings, for any call that takes an ``engine``.

    Parameters
    ----------
    engine : {"neuron", "fast"}
    segment_length, dt, atol : float, optional
        As in `simulate`; by default the engine's own.
    """

    engine: str = "neuron"
    segment_length: float | None = None
    dt: float | None = None
    atol: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.engine, str) or self.engine not in ENGINES:
            raise unknown("engine", self.engine, ENGINES)
        for name, bounds in (
            ("segment_length", {"at_least": 0.01}),
            ("dt", {"at_least": 1e-5, "at_most": 1.0}),
            ("atol", {"at_least": 1e-12, "at_most": 0.1}),
        ):
            if getattr(self, name) is not None:
                fields.number(self, name, **bounds)
        if self.atol is not None and (self.engine == "fast" or self.dt is not None):
            raise InputError("atol is CVode's tolerance: it goes with neither the fast engine nor a fixed dt")

    @classmethod
    def of(cls, engine: "str | Solver") -> "Solver":
        """Return `engine` itself, or the engine of that name with its defaults."""
        return engine if isinstance(engine, Solver) else cls(engine)

    def changed(self, segment_length: float | None, dt: float | None, atol: float | None) -> "Solver":
        """Return a copy with the settings that are not None."""
        given = {"segment_length": segment_length, "dt": dt, "atol": atol}
        return replace(self, **{name: x for name, x in given.items() if x is not None})  # type: ignore[arg-type]

    def resolved(self) -> "Solver":
        """Return a copy with the engine's defaults filled in. The fast engine's own mesh stays None."""
        return _resolved(self)

    def describe(self) -> dict[str, Any]:
        """Return the resolved settings and the versions behind them, as JSON data."""
        backend = "neuron" if self.engine == "neuron" else "numba"
        return vars(self.resolved()) | {"pnneuron": __version__, backend: package_version(backend)}


@lru_cache(maxsize=64)
def _resolved(solver: Solver) -> Solver:
    if solver.engine == "fast":
        return replace(solver, dt=solver.dt or FAST_DT_MS)
    atol = None if solver.dt else solver.atol or NEURON_ATOL
    return replace(solver, segment_length=solver.segment_length or NEURON_SEGMENT_UM, atol=atol)


@cache
def package_version(name: str) -> str:
    """Return the installed version of a package, without importing it."""
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


class Run:
    """The checked arguments of `simulate`."""

    def __init__(
        self,
        network: Network,
        solver: Solver,
        recorded: bool | fields.Cells = False,
        record_step: float = 1.0,
        record_site: Site | None = None,
        keep_state: bool = False,
        until: Callable[[Sequence[np.ndarray]], bool] | None = None,
        probes: Iterable[Probe] = (),
    ) -> None:
        if recorded is None:
            raise InputError("record takes True, False or cells, not None")
        if not isinstance(probes, Iterable):
            raise InputError(f"probes takes a list of Probe, not {probes!r}")
        if not isinstance(record_site, Site | None):
            raise InputError(f"record_site must be a Site, not {record_site!r}")
        if until is not None and not callable(until):
            raise InputError(f"until takes a function of the spike times, not {until!r}; for a time, give duration")
        self.network, self.solver = network, solver.resolved()
        self.keep_state, self.until = keep_state, until
        # The fast engine may end the run at any time after this one.
        self.needed = network.duration
        if isinstance(recorded, bool | np.bool_):
            self.recorded = network.select() if recorded else ()
        else:
            self.recorded = network.select(recorded, repeats=True)
        self.sites = spike_sites = [network.cells[i].spike_site for i in self.recorded]
        if record_site:
            self.sites = [record_site] * len(self.recorded)
            for cell in self.recorded:
                network.cells[cell].index(record_site)
        self.at_spike_sites = self.sites == spike_sites
        self.signals, self.watch = Signals(network, list(probes)), Watch(network, self.solver.atol)
        rows = len(self.recorded) + len(self.signals.probes) + len(self.signals.taps)
        step = check_number("record_step", record_step, at_least=1e-6)
        samples = math.floor(network.duration / step + 1e-9) + 1 if rows else 0
        if samples * rows > MAX_SAMPLES:
            raise InputError(
                f"{samples * rows:,} trace samples exceed the limit of {MAX_SAMPLES:,}; "
                "record fewer cells or raise record_step"
            )
        self.samples, self._record_step = samples, step

    @cached_property
    def time(self) -> np.ndarray:
        """The times of the samples, ms."""
        return np.arange(self.samples) * self._record_step

    def steps(self) -> tuple[int, float]:
        """Return the number and length of fixed steps: `dt`, shortened if need be to divide the duration."""
        assert self.solver.dt is not None
        count = max(1, math.ceil(self.network.duration / self.solver.dt - 1e-6))
        return count, self.network.duration / count

    def checkpoints(self) -> Iterator[float]:
        """Yield the times at which to ask `until`, and last the end of the run."""
        if self.until is not None:
            for i in range(1, math.ceil(self.network.duration / UNTIL_INTERVAL_MS - 1e-6)):
                yield i * UNTIL_INTERVAL_MS
        yield self.network.duration

    def result(
        self,
        end: float,
        traces: np.ndarray,
        state: tuple[CellState, ...],
        tapped: np.ndarray,
        gather: Callable[[Sequence[Any]], Iterable[Any]] = tuple,
    ) -> Result:
        """Assemble the result of a run that ended at `end` ms. `tapped` has a row for each of ``signals.taps``.

        Among ranks, `gather` takes one item a cell and gives each as it is on the rank that holds the cell.
        """
        end = self.network.duration if math.isclose(end, self.network.duration, rel_tol=1e-9) else end
        peaks = self.watch.close()
        if self.watch.peaks:
            state = tuple((replace(cell[0], peak=peak), *cell[1:]) for cell, peak in zip(state, peaks, strict=False))
        kept = self.time.searchsorted(end + 1e-9)
        time = self.time[:kept]
        spikes, state = tuple(gather(self.watch.spikes())), tuple(gather(state))
        signals = self.signals.from_taps(time, tapped[:, :kept], spikes)
        if signals.size and not np.isfinite(signals).all():
            raise WorkError("a probe's signal is not finite; check the parameters and the step")
        return Result(
            self.network,
            spikes,
            end,
            self.solver.describe(),
            self.recorded,
            time,
            traces[:, :kept],
            state,
            probes=self.signals.probes,
            signals=signals,
        )


# A check yields each run that it needs, and is sent its result or thrown its error. It returns a message, or None.
Check = Generator[Run, Result, str | None]


def concluded(checks: Sequence[Check], rerun_all: Callable[[Sequence[Run]], Sequence[Outcome]]) -> list[str | None]:
    """Return each check's message. They go on side by side, so that the runs which they need can share lanes."""
    messages: dict[Check, str | None] = {}
    answers: dict[Check, Any] = dict.fromkeys(checks)
    while answers:
        asked = {}
        for check, answer in answers.items():
            try:
                asked[check] = check.throw(answer) if isinstance(answer, Exception) else check.send(answer)
            except StopIteration as ended:
                messages[check] = ended.value
        answers = dict(zip(asked, rerun_all(list(asked.values())), strict=True)) if asked else {}
    return [messages[check] for check in checks]


def sample_alike(runs: Sequence[Run], *, private: bool) -> None:
    """Give runs with one `record_step` one array of times, since fresh memory costs as much as a small network's steps.

    If they are to be `private`, each result copies its own when they are first read.
    """
    if len(runs) > 1:
        longest = max(runs, key=lambda run: run.samples).time
        longest.flags.writeable = not private
        for run in runs:
            run.time = longest[: run.samples]


def succeeded(outcome: Outcome) -> Result:
    """Return a run's result, or raise its error."""
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
