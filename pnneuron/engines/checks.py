"""Reasons to doubt that a run's result is the model's. Each check ends in a message, or None."""

import statistics
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pnneuron.analysis.locking import gated
from pnneuron.analysis.rhythm import least_spike
from pnneuron.analysis.spikes import SMALLEST_MV
from pnneuron.engines.run import FAST_DT_MS, Check, Run, Solver
from pnneuron.engines.sites import largest_conductances, without_noise
from pnneuron.engines.watch import Watch
from pnneuron.errors import InputError, WorkError
from pnneuron.model import Channel, Network, Result, TableGate, VoltageClamp, Waveform
from pnneuron.model.channels import slowest
from pnneuron.model.mechanisms import writers
from pnneuron.model.network import is_noisy
from pnneuron.model.plausibility import slips
from pnneuron.model.stimuli import Noise

Spikes = Sequence[np.ndarray]
_LISTED = 3
_SLACK = 0.01
_SHORTEST_MS = 5.0
_UNDRIVEN_MS = 100.0
# A frequency that is off by 1% must be caught, and the error is itself an estimate.
_TOLERANCE = 0.008
_FINE_MS = 2 * FAST_DT_MS
_CYCLES, _QUIET_MS, _REFINEMENTS = 12, 40.0, 8


def units(network: Network) -> str | None:
    """Look for values in the wrong unit."""
    found = slips(network)
    more = f"; and {len(found) - _LISTED} more like these" if len(found) > _LISTED else ""
    return f"check the units: {'; '.join(found[:_LISTED])}{more}" if found else None


def duration(network: Network) -> str | None:
    """Look for a run, from rest and with nothing done to it, that is over before any rhythm shows."""
    if network.duration >= _SHORTEST_MS or network.initial_state or network.synapses or network.targets.electrodes:
        return None
    if not gated(network).any():
        return None
    seconds = f", so {network.duration:g} seconds would be {network.duration * 1000:g}"
    return f"a run of {network.duration:g} ms is too short to judge a rhythm; the duration is in ms{seconds}"


def conversion(network: Network, watch: Watch | None = None) -> str | None:
    """Name the converted channels that meet a temperature, reversal or potential at which they may not hold."""
    channels = (x for cell in network.distinct_cells[0] for section in cell.sections for x in section.channels)
    if not any(channel.temperature_range or channel.reversal_range for channel in channels):
        return None
    found = list(dict.fromkeys([*_settings_beyond(network), *(_potentials_beyond(network, watch) if watch else ())]))
    if not found:
        return None
    return f"{'; '.join(found[:_LISTED])}; convert it again with channel_from_mod, or run its file as a Mechanism"


def _beyond(channel: Channel, ends: tuple[float, ...], value: float, unit: str) -> Iterator[str]:
    if ends and not ends[0] - _SLACK <= value <= ends[1] + _SLACK:
        where = f"at {ends[0]:g} {unit} only" if ends[0] == ends[1] else f"from {ends[0]:g} to {ends[1]:g} {unit}"
        yield f"the channel {channel.name!r} is known to hold {where}, not at {value:g}"


def _settings_beyond(network: Network) -> Iterator[str]:
    for section in (section for cell in network.distinct_cells[0] for section in cell.sections):
        for channel in section.channels:
            yield from _beyond(channel, channel.temperature_range, network.temperature, "°C")
            if not channel.reversal_range:
                continue
            name = channel.name
            given = [x for m in section.mechanisms for key, x in m.ion_values.items() if key == f"e{name}"]
            yield from _beyond(channel, channel.reversal_range, [*given, channel.reversal][0], "mV of reversal")
            if not given and any(writers(section.mechanisms, key) for key in (f"e{name}", f"{name}i", f"{name}o")):
                yield f"the gates of the channel {name!r} hold at one reversal potential, which a mechanism moves"
    for target in network.targets.scheduled:
        if target.field == "reversal":
            assert target.cell is not None and target.section is not None and target.channel is not None
            channel = network.cells[target.cell].sections[target.section].channels[target.channel]
            for value in (target.waveform.values.min(), target.waveform.values.max()):
                reversal = target.offset + target.scale * value
                yield from _beyond(channel, channel.reversal_range, reversal, "mV of reversal")


def _potentials_beyond(network: Network, watch: Watch) -> Iterator[str]:
    """A table is constant beyond its ends, and the file's rates are not."""
    cells, which = network.distinct_cells
    for kind, cell in enumerate(cells):
        for channel in (x for section in cell.sections for x in section.channels if x.temperature_range):
            reached = np.r_[watch.low[:, which == kind].min(), watch.high[:, which == kind].max()]
            for gate in (gate for gate in channel.gates if isinstance(gate, TableGate)):
                for v in reached[np.isfinite(reached)].round().tolist():
                    yield from _beyond(channel, (gate.v_min, gate.v_max), v, "mV")


def _false_peaks(result: Result) -> str | None:
    """Look for peaks of the noise that count as spikes."""
    network = result.network
    if network.spike_time != "peak" or not is_noisy(network):
        return None
    trains = (np.diff(train) for train in result.spikes if len(train) > 2)
    if not any(intervals.min() < np.quantile(intervals, 0.9) * 0.6 for intervals in trains):
        return None
    return (
        'noise seems to make false peaks, which count as spikes; use spike_time="crossing" with a threshold '
        "half way up the spike"
    )


def threshold(run: Run, result: Result) -> Check:
    """Look for cells that go on oscillating in the second half of the run, but give no spikes; or for false peaks.

    What a stimulus does to a cell, or to its neighbours, is no rhythm. So a driven network's cells are named only if
    they also oscillate in a run with the stimuli held still.
    """
    if message := _false_peaks(result):
        return message
    missed = _missed(run, result)
    if missed and (still := _held_still(run.network)) is not None:
        again = Run(still, run.solver)
        try:
            undriven = _missed(again, (yield again))
        except (InputError, WorkError):
            undriven = {}
        missed = {cell: swing for cell, swing in missed.items() if cell in undriven}
    if not missed:
        return None
    cell, (bottom, top) = next(iter(missed.items()))
    others = f" (as do {len(missed) - 1} more)" if len(missed) > 1 else ""
    level, train = f"its threshold of {run.network.thresholds[cell]:.4g} mV", result.spikes[cell]
    effect = f"never crosses {level}, so it counts as silent"
    if len(train):
        effect = f"after {train[-1]:.3g} ms never crosses {level}, so only its first {len(train)} spike(s) are counted"
    return (
        f"cell {cell} oscillates between {bottom:.0f} and {top:.0f} mV{others} and {effect}; if these are its spikes, "
        f"use a threshold of {(bottom + top) / 2:.0f} mV"
    )


def _missed(run: Run, result: Result) -> dict[int, tuple[float, float]]:
    """Return the range of each cell that swings through both of the last two quarters, clear of its threshold."""
    network = run.network
    silent = [i for i, train in enumerate(result.spikes) if not len(train) or train[-1] < result.duration / 2]
    # In a moment, the two flanks of one spike would pass for a rhythm.
    if not silent or result.duration < max(network.duration, _SHORTEST_MS):
        return {}
    low, high = ((ranges[1], ranges[2]) for ranges in (run.watch.low, run.watch.high))
    bottom, top = np.maximum(*low), np.minimum(*high)
    if (top - bottom).max() < SMALLEST_MV:
        return {}
    neighbours, pairs = np.zeros(len(network)), network.edge_array
    np.maximum.at(neighbours, pairs.ravel(), (top - bottom)[pairs[:, ::-1].ravel()])
    least = np.maximum(least_spike(neighbours), SMALLEST_MV)
    swings = (top - bottom >= least) & (top - bottom >= (np.maximum(*high) - np.minimum(*low)) / 2)
    swings &= gated(network) & ~((bottom < network.thresholds) & (network.thresholds < top))
    return {i: (bottom[i], top[i]) for i in silent if swings[i]}


def _held_still(network: Network) -> Network | None:
    """Return a brief run with no noise or synapses, and each waveform at its late mean; None if nothing drives it."""
    shaped = [stimulus for stimulus in network.stimuli if not isinstance(stimulus, Noise)]
    if len(shaped) == len(network.stimuli) and not network.synapses and not _onsets(network):
        return None
    late = [network.duration / 2, network.duration]
    stimuli = [replace(stimulus, waveform=Waveform([0], stimulus.waveform.mean(late))) for stimulus in shaped]
    return network.replace(stimuli=stimuli, synapses=(), duration=min(network.duration, _UNDRIVEN_MS))


def _onsets(network: Network) -> list[float]:
    """Return when each waveform that changes starts to, and each synapse's onset."""
    found = [contact.onset for contact in network.targets.synapses]
    for stimulus in network.stimuli:
        if not isinstance(stimulus, Noise):
            times, values = stimulus.waveform.times, stimulus.waveform.values
            if (first := (values != values[0]).argmax()) > 0:
                found.append(float(times[first - 1]))
    return found


def step(run: Run, result: Result) -> Check:
    """Where a setting may be too coarse, run the first cycles again with finer ones and compare the frequencies."""
    suspects = _suspects(run, result)
    if not suspects or not gated(run.network).any():
        return None
    for setting, factor, order in suspects:
        if message := (yield from _refined(run, result, setting, factor, order)):
            return message
    return None


def _first_cycles(run: Run, result: Result) -> float:
    """Return how long to run again, ms."""
    # A train that ends early gets the time for as many cycles more, in which a finer step may keep it going.
    if ends := [
        train[_CYCLES] if len(train) > _CYCLES else min(result.duration, train[-1] + _CYCLES * np.diff(train).max())
        for train in result.spikes
        if len(train) > 2
    ]:
        return float(statistics.median(ends))
    # A coarse step may have silenced the very spikes that a late stimulus should evoke.
    onsets = _onsets(run.network) if (run.solver.dt or 0) > _FINE_MS else []
    return min(result.duration, max(min(onsets, default=0), 0) + _QUIET_MS)


def _suspects(run: Run, result: Result) -> list[tuple[str, int, int]]:
    """Return each setting in doubt, with the factor by which to refine it and the order of its error."""
    solver, found = run.solver, []
    if solver.dt:
        period = min(((t[-1] - t[0]) / (len(t) - 1) for t in result.spikes if len(t) > 2), default=np.inf)
        # Inside these bounds no model that was tried is off by more than 0.4%. A silent cell shows nothing to go by.
        coarse = period < 80 * solver.dt or (solver.dt > _FINE_MS and min(map(len, result.spikes)) < _CYCLES)
        # On NEURON a junction lags by half a step, which is an error of first order.
        lagging = solver.engine == "neuron" and coupling(run.network, solver.dt) > 0.005
        # So does a gate that is quicker than the step, on either engine.
        lagging = lagging or (period < 1500 * solver.dt and _has_instant_gate(run.network, solver.dt))
        if coarse or lagging or _is_steep(run) or coupling(run.network, solver.dt) > 0.25:
            found.append(("dt", 2, 1 if lagging else 2))
    elif solver.atol and solver.atol > 1e-3:
        found.append(("atol", 10, 1))
    if length := solver.segment_length:
        sections = (s for cell in run.network.distinct_cells[0] for s in cell.sections if not s.lumped)
        if any(s.resistance * s.whole_capacitance / s.segments(length) ** 2 > 0.02 for s in sections):
            found.append(("segment_length", 3, 2))
    return found


def _is_steep(run: Run) -> bool:
    """Tell whether any cell takes a quarter of its swing in one step."""
    watch = run.watch
    swings = (max(high) - min(low) for high, low in zip(watch.high.T.tolist(), watch.low.T.tolist(), strict=True))
    pairs = enumerate(zip(watch.steepest.tolist(), swings, strict=True))
    steep = {cell for cell, (most, swing) in pairs if swing > SMALLEST_MV and most > 0.25 * swing}
    # A command's jump is steep at any step.
    return bool(steep - {x.clamp.cell for x in run.network.targets.electrodes if isinstance(x.clamp, VoltageClamp)})


def _has_instant_gate(network: Network, dt: float) -> bool:
    gates = (gate for cell in network.distinct_cells[0] for section in cell.sections for gate in section.gates)
    return any(slowest(gate, network.temperature) < dt for gate in gates)


def coupling(network: Network, dt: float) -> float:
    """Return the largest share of a cell's charge that its junctions can move in one step."""
    if not network.edges:
        return 0.0
    cells, kinds = network.distinct_cells
    capacitance = np.array([cell.whole_capacitance for cell in cells])[kinds]
    load = np.bincount(network.edge_array.ravel(), np.repeat(largest_conductances(network), 2) / 1000, len(network))
    return float((load / capacitance).max()) * dt


def _start(network: Network, solver: Solver, end: float) -> Generator[Run, Result, Spikes]:
    """Ask for a run up to `end` ms. On the fast engine it keeps its steps, so that those of any length share lanes."""
    run = Run(network if solver.engine == "fast" else network.replace(duration=end), solver)
    run.needed = end
    return _until((yield run).spikes, end)


def _until(spikes: Spikes, end: float) -> Spikes:
    return [train[train <= end] for train in spikes]


def _alike(coarse: Spikes, fine: Spikes) -> bool:
    """Tell whether neither run has a rhythm, or both have the same spikes."""
    if max(map(len, [*coarse, *fine])) <= 2:
        return True
    same_counts = list(map(len, coarse)) == list(map(len, fine))
    return same_counts and _Rhythm(coarse).against(_Rhythm(fine))[1] < _TOLERANCE / 2


@lru_cache(maxsize=64)
def _with_setting(solver: Solver, setting: str, value: Any) -> Solver:
    return replace(solver, **{setting: value})


def _refined(run: Run, result: Result, setting: str, factor: int, order: int) -> Check:
    """Refine one setting until the frequencies stand still, and say how far the first were from them."""
    network, solver, value, end = run.network, run.solver, getattr(run.solver, setting), _first_cycles(run, result)
    if setting == "segment_length":
        value = min(value, max(s.length for cell in network.distinct_cells[0] for s in cell.sections))
    if any(isinstance(stimulus, Noise) for stimulus in network.stimuli):
        network = without_noise(network)
        start = yield from _start(network, solver, end)
    else:
        start = _until(result.spikes, end)
    if setting == "dt" and value > factor * _FINE_MS and max(map(len, start)) < _CYCLES:
        # A few spikes are never regular enough to vouch for a coarse step, so try the longest that can be trusted.
        with suppress(InputError, WorkError):
            if _alike(start, (yield from _start(network, _with_setting(solver, "dt", _FINE_MS), end))):
                return None
    first = fine = _Rhythm(start)
    for _ in range(_REFINEMENTS):
        try:
            finer = yield from _start(network, _with_setting(solver, setting, value / factor), end)
        except (InputError, WorkError):
            break
        coarse, fine, value = fine, _Rhythm(finer), value / factor
        # Two coarse steps may agree only in that both stagger the rhythm, or both silence it.
        trusted = setting != "dt" or value <= _FINE_MS or (fine.firing.any() and fine.regular[fine.firing].all())
        if trusted and coarse.against(fine)[1] < _TOLERANCE / 2:
            break
    cell, error = first.against(fine)
    left = (value / getattr(solver, setting)) ** order
    if error <= _TOLERANCE * (1 - left):
        return None
    coupled = setting == "dt" and coupling(network, solver.dt or 0) > error / 4 and cell in network.edge_array
    cause = " or its junctions' coupling" if coupled else ""
    unevenly = " unevenly" if first.cv[cell] > fine.cv[cell] + _TOLERANCE else ""
    unit = {"dt": " ms", "segment_length": " µm"}.get(setting, "")
    named = {"dt": "the step dt", "atol": "the tolerance atol"}.get(setting, setting)
    cvode = ", or leave dt out for CVode" if setting == "dt" and solver.engine == "neuron" else ""
    return (
        f"{named} = {getattr(solver, setting):g}{unit} is too coarse for this rhythm{cause}: "
        f"over the first {end:.3g} ms cell {cell} fires{unevenly} at {first.frequency[cell]:.1f} Hz, "
        f"against {fine.frequency[cell]:.1f} Hz with {setting} = {value:.2g}{unit}; use that or less{cvode}"
    )


class _Rhythm:
    """Each cell's frequency after its first few spikes, and whether it is regular."""

    def __init__(self, spikes: Spikes) -> None:
        intervals = [np.diff(train[len(train) // 3 :]) for train in spikes]
        self.counts = np.array([len(train) for train in spikes])
        self.firing = self.counts > 2
        self.frequency = np.array([1000 / statistics.median(x.tolist()) if len(x) else 0.0 for x in intervals])
        self.mean = np.array([x.mean() if len(x) else np.nan for x in intervals])
        self.cv = np.array([x.std() / x.mean() if len(x) > 1 else np.nan for x in intervals])
        self.regular = self.cv < 0.02

    def against(self, truth: "_Rhythm") -> tuple[int, float]:
        """Return the worst cell and its relative error, beyond what the rhythm's own irregularity explains."""
        larger = np.maximum(self.frequency, truth.frequency)
        signed = (self.frequency - truth.frequency) / np.where(truth.frequency, truth.frequency, larger + 1e-9)
        # A coarse step can also make a regular rhythm stagger around about the right frequency.
        errors = np.fmax.reduce([np.abs(signed), np.abs(truth.mean / self.mean - 1), (self.cv - truth.cv) / 2])
        errors = np.where(truth.regular, errors - truth.cv, 0)
        compared = self.firing | truth.firing
        irregular = np.flatnonzero(compared & ~truth.regular)
        if 2 * len(irregular) > compared.sum():
            # Irregular cells magnify any difference, so only a shift that they share counts.
            middle = irregular[np.argsort(signed[irregular])[len(irregular) // 2]]
            scatter = np.nan_to_num(truth.cv[irregular]).mean() / np.sqrt(len(irregular))
            errors[:] = 0
            errors[middle] = abs(signed[middle]) - 2 * scatter
            # But no irregularity explains half as many spikes again.
            fewer, more = sorted([self.counts[irregular].sum(), truth.counts[irregular].sum()])
            if more > 1.5 * fewer + 2 * len(irregular):
                errors[middle] = 1 - fewer / more
        worst = int(np.argmax(errors))
        return worst, float(errors[worst])
