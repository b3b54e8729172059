"""Run a network with its noise and without, and measure the CV at each stage, from lone pacemaker to output."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pnneuron.analysis.cycles import period_cv
from pnneuron.analysis.locking import phase_locking
from pnneuron.analysis.modulations import excursions
from pnneuron.analysis.precision import MIN_CYCLES, Precision, pooled_precision, precision
from pnneuron.analysis.rhythm import Rhythm, rhythm
from pnneuron.dynamics.settling import stretches
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, check_number, collected_warnings, warn
from pnneuron.model import ChannelNoise, CurrentNoise, Network, Poisson, Projection, Result, Site, VoltageClamp
from pnneuron.model.network import is_noisy, noiseless
from pnneuron.model.stimuli import Noise

FEWEST_CYCLES = 30
FLOOR_MARGIN = 5.0
_SETTLE_MS = (50.0, 400.0)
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


class Measured(NamedTuple):
    """A run's summary, the run with and without noise, and the precision of its output and its lone pacemakers."""

    summary: dict[str, Any]
    noisy: Clock
    quiet: Clock
    clocks: dict[str, Precision]


class _Alone(NamedTuple):
    """The lone pacemakers' median CV with noise and without, the SD of their frequencies, and their precision."""

    cv: float | None = None
    floor_cv: float | None = None
    frequency_sd: float | None = None
    pooled: Precision | None = None


def settling_time(network: Network) -> float:
    """Return the ms that a model gets to settle: the published ones are settled within their own durations."""
    return float(np.clip(network.duration, *_SETTLE_MS))


def with_noise(
    network: Network,
    sd: float | None,
    tau: float | None,
    shared: float | None,
    unitary: float | Mapping[str, float] | None,
    site: Site | None = None,
) -> Network:
    """Return the network with this noise in place of any of the same kind."""
    shape = {name: value for name, value in (("tau", tau), ("shared", shared)) if value is not None}
    if shape and sd is None:
        raise InputError(f"`noise_{next(iter(shape))}` describes current noise; give its SD with `current_noise`")
    added: list[Noise] = []
    if sd is not None:
        added.append(CurrentNoise(check_number("`current_noise`", sd, at_least=0), site=site, **shape))  # type: ignore[arg-type]
    if unitary is not None:
        named = isinstance(unitary, Mapping)
        added.append(ChannelNoise(unitary if named else check_number("`channel_noise`", unitary, at_least=0)))
    kept = [each for each in network.stimuli if type(each) not in map(type, added)]
    return network.replace(stimuli=[*kept, *added])


def measured(
    network: Network, solver: Solver, settle: float, cycles: int | None, *, with_isolated: bool, progress: bool = False
) -> Measured:
    """Run a network that has its noise, and summarize it."""
    if not is_noisy(network):
        warn("floor", "the model has no noise, so its CVs are only the floor; give `channel_noise` or `current_noise`")
    noisy, quiet = noisy_and_quiet(network, solver, settle, cycles, progress=progress)
    alone = _isolated(network, solver, cycles, noisy, quiet) if with_isolated else _Alone()
    cvs = noisy.stages() | {"isolated_pacemaker": alone.cv}
    floors = quiet.stages() | {"isolated_pacemaker": alone.floor_cv}
    clocks = {"isolated pacemaker": alone.pooled} if alone.pooled else {}
    output = {f"output_{name}": None for name in Precision.MEASURES}
    if noisy.output is not None:
        clocks["output"] = precision(noisy.output)
        output = clocks["output"].summary("output_")
    _warn_of_modulations(noisy, clocks.get("output"))
    if is_noisy(network):
        warn_of_floor(cvs, floors, solver, quiet)
    summary = {
        "locked": noisy.rhythm.locked,
        "reason": noisy.rhythm.reason or None,
        "frequency_hz": noisy.rhythm.frequency,
        "isolated_frequency_sd_hz": alone.frequency_sd,
        "isolated_pacemaker_cv": cvs["isolated_pacemaker"],
        "isolated_pacemaker_accumulating_cv": alone.pooled.accumulating_cv if alone.pooled else None,
        "pacemaker_cv": cvs["pacemaker"],
        "relay_cv": cvs["relay"],
        **output,
        "output_cells": len(noisy.output_cells),
        "modulations": clocks["output"].modulations if "output" in clocks else None,
        "floor_cv": floors["output"] or quiet.median_cv(list(range(len(network)))),
        **{f"{name}_floor_cv": floors[name] for name in ("isolated_pacemaker", "pacemaker", "relay")},
        "cycles": int(np.median([len(train) - 1 for train in noisy.trains if len(train)] or 0)),
        "settle_ms": settle,
        "duration_ms": noisy.result.duration,
        "noise_seed": network.seed,
    }
    return Measured(summary, noisy, quiet, clocks)


def _warn_of_modulations(noisy: Clock, output: Precision | None) -> None:
    """Warn if the cells' plain CVs include chirps, rises or falls."""
    network = noisy.result.network
    if output and (output.modulations or output.falls):
        where = "the output, whose measures leave them out"
    elif network.synapses and any(excursions(train)[0] for train in noisy.trains):
        where = "some cells"
    else:
        return
    warn(
        "modulations",
        f"there are chirps, rises or falls in {where}. The CVs of cells and the floors include them; run the "
        "model without its inputs, or let `settle` cover them",
    )


def _isolated(network: Network, solver: Solver, cycles: int | None, noisy: Clock, quiet: Clock) -> _Alone:
    """Measure lone pacemakers, if they fire. Without junctions, the network's own runs are theirs."""
    if not pacemakers(network):
        return _Alone()
    if network.edges:
        try:
            noisy, quiet = noisy_and_quiet(isolated(network), solver, noisy.start, cycles)
        except InputError as error:
            warn("isolated", f"the isolated pacemakers were not measured: {error}")
            return _Alone()
    cells = pacemakers(noisy.result.network)
    rates = noisy.rhythm.frequencies[cells][noisy.rhythm.firing[cells]]
    spread = float(rates.std(ddof=1)) if len(rates) > 1 else None
    return _Alone(noisy.median_cv(cells), quiet.median_cv(cells), spread, noisy.pooled(cells))
