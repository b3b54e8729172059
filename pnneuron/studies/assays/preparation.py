"""A settled network, and the two things that assays do with it: watch its rhythm, and change something by steps."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pnneuron.analysis.cycles import crossings, cycle_mean
from pnneuron.analysis.spikes import Shape
from pnneuron.dynamics.settling import Settled, Stretch, stretches
from pnneuron.errors import InputError
from pnneuron.model import CurrentClamp, Network, Result, Schedule, Waveform
from pnneuron.studies.precision.clock import pacemakers
from pnneuron.studies.precision.run import run_precision

# In cycles of the undisturbed rhythm: a change is made, given time to act, and measured.
RAMP_CYCLES, WAIT_CYCLES, WINDOW_CYCLES = 5, 40, 20
SAME_FREQUENCY = 0.01
# The cells have a common rhythm if this share of them fire at the same frequency.
QUORUM = 0.9
# A cell has stopped when its swing is under this share of its undisturbed one.
_STOPPED = 0.1
_FADING, _PATIENCE_CYCLES = 0.98, 600
_SAMPLES_PER_CYCLE = 100
SPIKE_COLUMNS = [f"spike_{name}" for name in Shape._fields]
UNITARY_PS, NOISY_CYCLES = 20.0, 2000
# Cycles per cycle by which a cell may drift against the others and still count as locked.
_SLIP = 0.001


class NotApplicable(Exception):
    """An assay cannot be done on this network. The message says why, in a sentence."""


class Finding(NamedTuple):
    """What an assay measured, by the names of its criteria. One that is missing could not be measured."""

    values: Mapping[str, float]
    note: str
    curve: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Observation:
    """Each cell's frequency (Hz; 0 if it has stopped) and swing (mV) at the end of a run, and its `Shape`."""

    result: Result
    frequencies: np.ndarray
    swings: np.ndarray
    fading: bool
    shapes: np.ndarray

    @classmethod
    def of(cls, stretch: Stretch, least: np.ndarray | float = 0.0) -> "Observation":
        """Read a stretch, in which a cell that swings by less than `least` counts as stopped."""
        before, swings = (np.ptp(half, axis=1) for half in np.array_split(stretch.result.traces, 2, axis=1))
        fading = bool(np.median(swings) < _FADING * np.median(before))
        shapes = np.array([stretch.rhythm.shapes.get(name, np.full(len(swings), np.nan)) for name in Shape._fields]).T
        return cls(stretch.result, np.where(swings > least, stretch.rhythm.frequencies, 0), swings, fading, shapes)

    @property
    def frequency(self) -> float:
        """The median frequency; 0 if most cells have stopped."""
        return float(np.quantile(self.frequencies, 0.5, method="lower"))

    @property
    def in_step(self) -> np.ndarray:
        """Which cells fire at that frequency."""
        return (self.frequencies > 0) & (np.abs(self.frequencies - self.frequency) <= SAME_FREQUENCY * self.frequency)

    @property
    def common(self) -> bool:
        """Whether the cells have a common rhythm."""
        return bool(self.in_step.mean() >= QUORUM)

    @cached_property
    def phases(self) -> np.ndarray:
        """How far each cell in step lags their mean onset, in cycles; NaN for the others."""
        time, turns = self.result.time, np.full(len(self.frequencies), np.nan, complex)
        for cell in np.flatnonzero(self.in_step):
            v = self.result.traces[cell]
            onsets = crossings(time, v, cycle_mean(time, v), 0.3 * v.std())
            turns[cell] = np.exp(2j * np.pi * onsets * self.frequency / 1000).mean()
        return np.angle(turns * np.nanmean(turns).conjugate()) / (2 * np.pi)


class Injected(NamedTuple):
    """Whether a cell under a current `keeps` the network's period, and its change of phase and of amplitude (%)."""

    keeps: bool
    shift: float
    amplitude: float


class Preparation:
    """A network in its settled state, from which every assay starts."""

    def __init__(self, settled: Settled) -> None:
        self.settled, self.solver = settled, settled.solver
        self.network, self.period = settled.baseline.continuation(), settled.rhythm.period
        self._sections = [section for cell in self.network.distinct_cells[0] for section in cell.sections]
        self._injected: dict[tuple[int, float], Injected] = {}

    @cached_property
    def baseline(self) -> Observation:
        """The undisturbed rhythm."""
        if np.isnan(self.period):
            raise NotApplicable("The network does not fire.")
        return Observation.of(next(self._stretches(self.network)))

    def require_rhythm(self) -> None:
        """Give up unless the cells have a common rhythm, as the fish's do."""
        if not self.baseline.common:
            agreeing = f"{self.baseline.in_step.sum()} of {len(self.network)} cells fire within 1% of their median"
            raise NotApplicable(f"The network has no common rhythm: {agreeing} frequency.")

    def require_channel(self, name: str) -> None:
        """Give up unless some cell has an open channel of this name."""
        if not any(each.name == name and each.g_max for section in self._sections for each in section.channels):
            raise NotApplicable(f"No cell has a channel named {name}.")

    @property
    def beyond_reach(self) -> list[str]:
        """A sentence on the user's own mechanisms, if there are any: only a `Channel` takes a drug or noise."""
        names = dict.fromkeys(mechanism.name for section in self._sections for mechanism in section.mechanisms)
        return [f"The NMODL of {', '.join(names)} was left as it is."] if names else []

    @property
    def pacemakers(self) -> np.ndarray:
        """The population of that name, or else all cells but the relays, or else all."""
        return np.array(pacemakers(self.network) or self.network.select())

    def spike(self, seen: Observation) -> Shape:
        """Return the median spike of the pacemakers that are in step; NaN if none is."""
        shapes = seen.shapes[self.pacemakers[seen.in_step[self.pacemakers]]]
        shapes = shapes[~np.isnan(shapes).any(axis=1)]
        return Shape(*(np.median(shapes, axis=0).tolist() if len(shapes) else [np.nan] * len(Shape._fields)))

    def injected(self, cell: int, current: float) -> Injected:
        """Pass a steady current into one cell, nA."""
        if (cell, current) not in self._injected:
            baseline, clamp = self.baseline, CurrentClamp(cell, Waveform.step(0, None, current))
            seen = self.observe(self.network.replace(stimuli=[clamp]))
            frequency = seen.frequencies[cell]
            follows = seen.in_step[cell] and abs(frequency / seen.frequency - 1) <= _SLIP
            keeps = bool(follows and abs(frequency / baseline.frequency - 1) <= SAME_FREQUENCY)
            shift = abs((seen.phases[cell] - baseline.phases[cell] + 0.5) % 1 - 0.5) if keeps else np.nan
            amplitude = 100 * abs(seen.swings[cell] / baseline.swings[cell] - 1)
            self._injected[cell, current] = Injected(keeps, float(shift), float(amplitude))
        return self._injected[cell, current]

    @cached_property
    def unitary(self) -> dict[str, float]:
        """The conductance in pS of one of each section's gated channels: what it states, or else the usual one."""
        found: dict[str, float] = {}
        for section in self._sections:
            for channel in (channel for channel in section.channels if channel.gates):
                name, single = f"{section.name}.{channel.name}", channel.unitary or UNITARY_PS
                if found.setdefault(name, single) != single:
                    raise NotApplicable(f"The cells differ in the unitary conductance of {name}.")
        if not found:
            raise NotApplicable("No cell has a gated channel.")
        return found

    @cached_property
    def noisy(self) -> dict[str, Any]:
        """The summary of a long run in which every gated channel has noise."""
        self.require_rhythm()
        options: Any = {"channel_noise": self.unitary, "cycles": NOISY_CYCLES, "isolated": False}
        try:
            return run_precision(self.network, self.solver, **options).summary
        except InputError as error:
            raise NotApplicable(f"Channel noise cannot be run: {error}.") from None

    def observe(self, network: Network) -> Observation:
        """Run `network` for long enough to answer a change, and measure it."""
        for stretch in self._stretches(network):
            seen = Observation.of(stretch, _STOPPED * self.baseline.swings)
            # Next to a bifurcation a rhythm takes hundreds of cycles to die.
            if not (seen.frequency and seen.fading) or stretch.elapsed >= _PATIENCE_CYCLES * self.period:
                break
        return seen

    def _stretches(self, network: Network) -> Iterator[Stretch]:
        start, length = network.replace(duration=WAIT_CYCLES * self.period), WINDOW_CYCLES * self.period
        return stretches(start, self.solver, length, step=self.period / _SAMPLES_PER_CYCLE)

    def steps(
        self,
        levels: Iterable[float],
        change: Callable[[Network, float, float], Network],
        rest: float,
        start: Observation | None = None,
    ) -> Iterator[tuple[float, Observation]]:
        """Go from the level `rest`, and the state `start` if given, through `levels`, each from the last one's state.

        `change` takes a network, the last level and the next.
        """
        network = start.result.continuation() if start else self.network
        for level in levels:
            seen = self.observe(change(network, rest, level))
            yield level, seen
            network, rest = seen.result.continuation(), level

    def scheduled(self, parameter: str, value: Callable[[float], float]) -> Callable[[Network, float, float], Network]:
        """Return the change for `steps` that washes a factor on, or a shift of, `parameter` in."""

        def change(network: Network, last: float, level: float) -> Network:
            ramp = Waveform([0, RAMP_CYCLES * self.period], [value(last), value(level)])
            return network.replace(stimuli=[Schedule(parameter, ramp, relative=True)])

        return change

    def curve(self, series: Sequence[tuple[float, Observation]]) -> pd.DataFrame:
        """Tabulate observations by level, in order."""
        rows = [(level, seen.frequency, float(np.median(seen.swings)), seen.common) for level, seen in series]
        table = pd.DataFrame(rows, columns=["level", "frequency_hz", "amplitude_mv", "common_rhythm"])
        table[SPIKE_COLUMNS] = np.array([self.spike(seen) for _, seen in series])
        return table.sort_values("level", ignore_index=True)


def evenly(cells: Sequence[int] | np.ndarray, most: int) -> list[int]:
    """Pick up to `most` cells, spread over the list."""
    return [int(cells[i]) for i in np.unique(np.linspace(0, len(cells) - 1, most).round().astype(int))]
