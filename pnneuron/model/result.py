"""What a run gives back, the same from every engine."""

import html
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pnneuron.display import html_table
from pnneuron.errors import InputError, ModelWarning, check_type
from pnneuron.model.cells import CellState
from pnneuron.model.connections import Synapse
from pnneuron.model.network import Network, is_random
from pnneuron.model.probes import Probe
from pnneuron.model.stimuli import after
from pnneuron.model.synapses import Projection, arrivals, continued

_SAME_SPIKE_MS = 1e-3


class _CopiedWhenRead:
    """A field that may be given a read-only array which others hold too. Whoever reads it gets the owner's own copy."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __set__(self, owner: object, array: np.ndarray) -> None:
        owner.__dict__[self._name] = array

    def __get__(self, owner: object, _: type) -> np.ndarray:
        if owner is None:
            raise AttributeError(f"{self._name} has no default")
        array = owner.__dict__[self._name]
        if isinstance(array, np.ndarray) and not array.flags.writeable:
            array = owner.__dict__[self._name] = array.copy()
        return array


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The spikes and traces of one run.

    Attributes
    ----------
    network : Network
    spikes : tuple of arrays
        Each cell's interpolated spike times, ms.
    duration : float
        The time simulated, ms: the network's, unless the run was stopped early.
    settings : mapping
        The engine, its version and its numerical settings.
    recorded : tuple of int
        The cells whose potential was recorded.
    time : array
        Evenly spaced sample times, ms.
    traces : array
        One row of potentials (mV) per recorded cell.
    final_state : tuple
        The state at the end, if it was asked for.
    warnings : tuple of ModelWarning
        Why this result may not be the model's.
    probes : tuple of Probe
    signals : array
        One row per probe, at `time`.
    """

    network: Network
    spikes: tuple[np.ndarray, ...]
    duration: float
    settings: Mapping[str, Any]
    recorded: tuple[int, ...]
    time: np.ndarray = _CopiedWhenRead()  # type: ignore[assignment]
    traces: np.ndarray  # type: ignore[misc]
    final_state: tuple[CellState, ...] = ()
    warnings: tuple[ModelWarning, ...] = ()
    probes: tuple[Probe, ...] = ()
    signals: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A result that release 0.1.0 pickled has no signals.
        self.__dict__.update({"signals": np.empty((0, 0)), **state})

    def trace(self, cell: int | str) -> np.ndarray:
        """Return the potential at `time` of one `cell`, by its number or name, mV."""
        number = cell if isinstance(cell, float) else self.network.select_one(cell)
        if number not in self.recorded:
            raise InputError(f"cell {cell} was not recorded; pass record=[{number}] or record=True to simulate")
        return self.traces[self.recorded.index(number)]

    def signal(self, probe: Probe) -> np.ndarray:
        """Return what `probe` read at `time`, in ``probe.unit``."""
        if probe in self.probes:
            return self.signals[self.probes.index(probe)]
        select = self.network.select
        for other, signal in zip(self.probes, self.signals, strict=True):
            alike = isinstance(probe, Probe) and replace(other, cell=probe.cell) == probe
            if alike and select(other.cell) == select(probe.cell):
                return signal
        raise InputError(f"{probe!r} was not recorded; pass it to simulate in probes=[...]")

    def continuation(self, **changes: Any) -> Network:
        """Return a network that starts, at its time 0, where this run ended. Its inputs and noise go on."""
        if not self.final_state:
            raise InputError("this result holds no final state; pass keep_state=True to simulate")
        synapses = tuple(self._continued_synapses())
        stimuli = after(self.network.stimuli, self.duration)
        elapsed = self.network.elapsed + (self.duration if is_random(self.network) else 0)
        carried = {"synapses": synapses, "stimuli": stimuli, "elapsed": elapsed}
        return self.network.replace(**{"initial_state": self.final_state, **carried, **changes})

    def join(self, *later: "Result") -> "Result":
        """Return one result of this run and those that continue it, each from the `continuation` of the one before.

        Its `network` is the first run's. If a later one changed more than the duration, no one network describes
        the whole, so the joined result cannot be continued; continue the last part instead.
        """
        for each in later:
            check_type("what is joined", each, Result, "a Result")
        parts = [self, *later]
        for before, part in itertools.pairwise(parts):
            _check_seam(before, part)
        if not later:
            return self
        starts = list(itertools.accumulate((part.duration for part in parts), initial=0.0))
        spikes = (
            _one_train([part.spikes[cell] + start for part, start in zip(parts, starts, strict=False)])
            for cell in range(len(self.spikes))
        )
        # A continuation's first sample is the last one of the run before.
        traces, signals = (
            np.hstack([getattr(self, name), *(getattr(part, name)[:, 1:] for part in later)])
            for name in ("traces", "signals")
        )
        unchanged = all(b.network == a.continuation(duration=b.network.duration) for a, b in itertools.pairwise(parts))
        return replace(
            self,
            network=self.network.replace(duration=starts[-1]),
            spikes=tuple(spikes),
            duration=starts[-1],
            time=np.concatenate(
                [self.time, *(x.time[1:] + start for x, start in zip(later, starts[1:], strict=False))]
            ),
            traces=traces,
            signals=signals,
            final_state=later[-1].final_state if unchanged else (),
            warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        )

    def _continued_synapses(self) -> Iterator[Projection | Synapse]:
        network, end = self.network, self.duration
        for number, group in itertools.groupby(network.targets.synapses, lambda contact: contact.number):
            synapse, contacts = network.synapses[number], list(group)
            if isinstance(synapse, Synapse):
                yield replace(synapse, onset=synapse.onset - end)
            else:
                events = arrivals(contacts, network.seed, network.elapsed, -np.inf, end, self.spikes)
                yield continued(synapse, contacts, events, end)

    def __repr__(self) -> str:
        more = "".join(f", {len(x)} {name}" for name in ("probes", "warnings") if (x := getattr(self, name)))
        return (
            f"<Result: {sum(map(len, self.spikes))} spikes from {len(self.spikes)} cells in {self.duration:.4g} ms, "
            f"{len(self.recorded)} traces{more}, engine {self.settings['engine']}>"
        )

    def _repr_html_(self) -> str:
        rows: list[tuple[object, ...]] = []
        for name in dict.fromkeys(self.network.populations):
            members = self.network.members(name).tolist()
            counts = [len(self.spikes[i]) for i in members]
            rows.append((name, len(members), min(counts), max(counts), len(set(members) & set(self.recorded))))
        table = html_table(repr(self), ("population", "cells", "fewest spikes", "most spikes", "traces"), rows)
        return table + "".join(f"<p>Warning: {html.escape(str(warning))}</p>" for warning in self.warnings)


def _check_seam(before: Result, after: Result) -> None:
    if not before.final_state or after.network.initial_state != before.final_state:
        raise InputError("only runs that continue each other can be joined, in order; see Result.continuation")
    if (before.recorded, before.probes) != (after.recorded, after.probes):
        raise InputError("runs that are joined need the same `record` and `probes`")
    if len(before.time) or len(after.time):
        steps = [part.time[1] if len(part.time) > 1 else np.nan for part in (before, after)]
        if steps[0] != steps[1] or not np.isclose(before.time[-1], before.duration, rtol=1e-9):
            raise InputError("runs that are joined need one `record_step`, of which each duration is a multiple")


def _one_train(parts: list[np.ndarray]) -> np.ndarray:
    """Put trains end to end. A cell that is caught on its threshold at a seam may be seen crossing it twice."""
    train = parts[0]
    for part in parts[1:]:
        train = np.concatenate([train, part[part > train[-1] + _SAME_SPIKE_MS] if len(train) else part])
    return train
