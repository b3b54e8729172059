"""Run a network for many cycles with its noise and for some without, and measure both."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pnneuron.analysis.cycles import period_cv
from pnneuron.analysis.locking import phase_locking
from pnneuron.analysis.precision import MIN_CYCLES, Precision, pooled_precision
from pnneuron.analysis.rhythm import Rhythm, rhythm
from pnneuron.dynamics.settling import stretches
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, collected_warnings, warn
from pnneuron.model import Network, Poisson, Projection, Result, VoltageClamp
from pnneuron.model.network import noiseless

FLOOR_MARGIN = 5.0
_FLOOR_CYCLES = 300
_ISOLATED_CELLS = 8
_PILOT_MS = 50.0


@dataclass(frozen=True, eq=False)
class Clock:
    """A run, read from `start` ms on."""

    result: Result
    start: float

    @cached_property
    def rhythm(self) -> Rhythm:
        """Each cell's spikes and frequency, and whether all keep in step."""
        # The run has raised its own warnings.
        with collected_warnings():
            return rhythm(self.result, (self.start, None))

    @property
    def trains(self) -> tuple[np.ndarray, ...]:
        """Each cell's spikes."""
        return self.rhythm.spikes

    @cached_property
    def cvs(self) -> np.ndarray:
        """Each cell's CV, or NaN if it hardly fires."""
        return np.array([period_cv(train) if len(train) > MIN_CYCLES else np.nan for train in self.trains])

    @cached_property
    def output_cells(self) -> np.ndarray:
        """The spike times, by cell and cycle, of the relays that fire once a cycle; without relays, of any cells."""
        cells = relays(self.result.network) or range(len(self.trains))
        times = phase_locking([self.trains[i] for i in cells], self.start, self.result.duration).times
        times = times[~np.isnan(times).any(axis=1)]
        return times if 2 * len(times) > len(cells) and times.shape[1] > MIN_CYCLES else times[:0]

    @property
    def output(self) -> np.ndarray | None:
        """Their mean in each cycle; None unless they are the majority."""
        return self.output_cells.mean(axis=0) if len(self.output_cells) else None

    def median_cv(self, cells: list[int]) -> float | None:
        """Return the median CV of those of `cells` that fire."""
        known = self.cvs[cells][~np.isnan(self.cvs[cells])]
        return float(np.median(known)) if len(known) else None

    def stages(self) -> dict[str, float | None]:
        """Return the plain CV of the pacemakers, the relays and the output."""
        network, output = self.result.network, self.output
        cells = {"pacemaker": self.median_cv(pacemakers(network)), "relay": self.median_cv(relays(network))}
        return cells | {"output": None if output is None else period_cv(output)}

    def pooled(self, cells: list[int]) -> Precision | None:
        """Return the precision of cells taken together, if they are clocks."""
        try:
            with collected_warnings():
                return pooled_precision([self.trains[i] for i in cells if len(self.trains[i]) > MIN_CYCLES])
        except InputError:
            return None


class SilenceError(InputError):
    """No cell fires without noise."""


def relays(network: Network) -> list[int]:
    """Return the cells of the population ``relay``."""
    return [i for i, name in enumerate(network.populations) if name == "relay"]


def pacemakers(network: Network) -> list[int]:
    """Return the cells of the population ``pacemaker``, or without one all but the relays."""
    named = [i for i, name in enumerate(network.populations) if name == "pacemaker"]
    return named or [i for i, name in enumerate(network.populations) if name != "relay"]


def noisy_and_quiet(
    network: Network, solver: Solver, settle: float, cycles: int | None, *, progress: bool = False
) -> tuple[Clock, Clock]:
    """Run for `cycles` after settling, or with None for the network's duration; and the same start without noise."""
    quiet = noiseless(network)
    period, reading = _pilot(quiet, solver, settle)
    # The first and the last cycle are cut by the ends of the run, and noise may slow the rhythm a little.
    duration = network.duration if cycles is None else settle + (1.002 * cycles + 4) * period
    if duration < settle + 1.5 * MIN_CYCLES * period:
        raise InputError(
            f"a run of {duration:g} ms leaves under {1.5 * MIN_CYCLES:.0f} cycles after {settle:g} ms of settling; "
            "lengthen it, or give `cycles`"
        )
    # The noisy run raises whichever warnings apply to both.
    with collected_warnings():
        floor = simulate(quiet.replace(**reading), solver, duration=min(duration, settle + _FLOOR_CYCLES * period))
    noisy = simulate(network.replace(**reading), solver, duration=duration, progress=progress)
    return Clock(noisy, settle), Clock(floor, settle)


def _pilot(quiet: Network, solver: Solver, settle: float) -> tuple[float, dict[str, Any]]:
    """Return the period, and how to read spikes: by the network's thresholds where they serve, or at mid-height."""
    half = max(settle, _PILOT_MS) / 2
    with collected_warnings() as said:
        found = next(stretches(quiet.replace(duration=half), solver, half))
    if not found.rhythm.frequency:
        why = str(said[0]) if said else "check its parameters"
        raise SilenceError(f"without noise no cell of this model keeps firing, so it has no period; {why}")
    crossed = np.array([len(train) for train in found.result.spikes])
    missed = found.rhythm.firing & (crossed < np.array([len(train) for train in found.rhythm.spikes]) - 1)
    # Noise makes false peaks.
    replaced = missed | (quiet.spike_time == "peak")
    levels = np.where(replaced, found.thresholds(), quiet.thresholds).tolist()
    return 1000 / found.rhythm.frequency, {"spike_time": "crossing", "threshold": levels} if replaced.any() else {}


def isolated(network: Network) -> Network:
    """Return the first few pacemakers with no junctions, with their noise, schedules and current clamps."""
    stimuli = [each for each in network.stimuli if not isinstance(each, VoltageClamp)]
    random = [each for each in network.synapses if isinstance(each, Projection) and isinstance(each.source, Poisson)]
    return network.replace(stimuli=stimuli, synapses=random).subset(
        pacemakers(network)[:_ISOLATED_CELLS], junctions=False
    )


def warn_of_floor(cvs: dict[str, float | None], floors: dict[str, float | None], solver: Solver, quiet: Clock) -> None:
    """Warn of each CV that is within five times its value without noise."""
    near = [
        f"{name.replace('_', ' ')} {cv:.2g} against {floor:.2g}"
        for name, cv in cvs.items()
        if cv is not None and (floor := floors[name]) is not None and cv <= FLOOR_MARGIN * floor
    ]
    if not near:
        return
    finer = "a smaller `dt`" if solver.resolved().dt else "a smaller `atol`"
    cause = f"the solver's floor, or the start, shows in them; use more noise, {finer} or a longer `settle`"
    if quiet.result.network.stimuli or quiet.result.network.synapses:
        cause = f"if a stimulus changes the rhythm, that counts as the floor; if not, {cause}"
    if len(quiet.trains) > 1 and not quiet.rhythm.locked:
        cause = "this network is not locked without noise either, so part of that may be its own"
    warn("floor", f"CVs are within {FLOOR_MARGIN:g} times those without noise ({'; '.join(near)}): {cause}")
