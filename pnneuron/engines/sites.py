"""Whether a fixed step serves at the sites where currents enter, which a check of the rhythm does not see.

Crank-Nicolson rings where something acts on a small capacitance within a step. Where that may be so, a few short
stretches are run with the step and with a quarter of it: the start, the most sudden change of each stimulus, and the
continuation of the run, in which an instability has had the longest to grow.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from pnneuron.engines.run import FAST_DT_MS, Check, Run
from pnneuron.errors import InputError, WorkError
from pnneuron.model import Cell, Network, Probe, Result, Site, VoltageClamp
from pnneuron.model.mechanisms import mechanisms_in
from pnneuron.model.stimuli import Noise

# Of a signal's range in a stretch, or of this many mV or nA if that is more.
_TOLERANCE, _LEAST_RANGE = 0.02, {"mV": 1.0, "nA": 0.01}
# No step follows the first moments after a sudden change, and these are not compared.
TRANSIENT_MS = 0.03
_STRETCH_MS, _STRETCH_STEPS, _WHOLE_STRETCHES = 1.0, 40, 5
_FINER, _MAX_SITES, _MAX_EVENTS = 4, 48, 3
# The share of a site's charge that its junctions may move in a step, below which no model that was tried goes wrong.
_JUNCTION_LOAD = {"fast": 2.0, "neuron": 0.005}
# A corner is sudden if a step misses a command by this many mV, or any other waveform by this share of its range.
_SUDDEN_MV, _SUDDEN_SHARE = 0.1, 0.25


def sudden_changes(stimulus: object, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return when a stimulus jumps, or turns a corner too sharp for steps of `dt`, and by how much in one step."""
    if (waveform := getattr(stimulus, "waveform", None)) is None:
        return np.empty(0), np.empty(0)
    times, values = waveform.times, waveform.values
    gaps, rises = times[1:] - times[:-1], values[1:] - values[:-1]
    per_step = np.concatenate([[0.0], rises * dt / np.maximum(gaps, dt), [0.0]])
    bends = np.abs(per_step[1:] - per_step[:-1])
    least = _SUDDEN_MV if isinstance(stimulus, VoltageClamp) else _SUDDEN_SHARE * np.ptp(values)
    sudden, jumps = bends > least, (gaps == 0) & (rises != 0)
    sudden[1:] |= jumps
    sudden[:-1] |= jumps
    return times[sudden], bends[sudden]


def reached_capacitance(cell: Cell, site: Site, dt: float) -> float:
    """Return the capacitance (nF) of as much of the site's section as one step can charge."""
    section = cell.sections[cell.index(site)]
    if section.lumped:
        return section.whole_capacitance
    reach = math.sqrt(dt / (2 * section.resistance * section.whole_capacitance))
    share = reach * (math.tanh(site.position / reach) + math.tanh((1 - site.position) / reach))
    return section.whole_capacitance * share


def largest_conductances(network: Network) -> np.ndarray:
    """Return each junction's largest conductance over the run, nS."""
    junctions, which = network.distinct_junctions
    g_max = np.array([junction.g_max for junction in junctions])[which]
    for target in network.targets.scheduled:
        if target.edge is not None:
            g_max[target.edge] = target.scale * target.waveform.largest
    return g_max


def doubtful_probes(run: Run) -> list[Probe]:
    """Return probes of the sites at which the run's step may not serve; none for the published models."""
    network, dt = run.network, run.solver.dt
    if not dt:
        return []
    # The fast engine takes sudden changes in substeps, which serve for currents unless its step is coarse.
    coarse = run.solver.engine == "neuron" or dt > 2 * FAST_DT_MS
    clamp_probed = {network.select_one(probe.cell) for probe in run.signals.probes if probe.variable == "clamp.i"}
    found = []
    for number, clamp, site in network.targets.electrodes:
        if isinstance(clamp, VoltageClamp):
            found.append(Probe(clamp.cell, "v", site))
            if clamp.cell in clamp_probed:
                found.append(Probe(clamp.cell, "clamp.i", index=number))
        elif coarse and _is_cable(network.cells[clamp.cell]) and len(sudden_changes(clamp, dt)[0]):
            found.append(Probe(clamp.cell, "v", site))
    if coarse:
        synapses = network.targets.synapses
        found += [
            Probe(x.cell, "v", x.site)
            for x in synapses
            if x.receptor.rise < 20 * dt and _is_cable(network.cells[x.cell])
        ]
    found += _loaded_sites(network, dt, _JUNCTION_LOAD["neuron" if coarse else "fast"])
    return list(dict.fromkeys(found))[:_MAX_SITES]


def _is_cable(cell: Cell) -> bool:
    return len(cell.sections) > 1 or not cell.sections[0].lumped


def _loaded_sites(network: Network, dt: float, limit: float) -> list[Probe]:
    """Return the sites whose junctions move more than `limit` of their charge in a step, the most loaded first."""
    if not network.edges:
        return []
    (cells, kinds), g_max = network.distinct_cells, largest_conductances(network) / 1000
    busiest = np.bincount(network.edge_array.ravel(), np.repeat(g_max, 2)).max()
    reached = {(kind, site): reached_capacitance(cells[kind], site, dt) for kind, site in network.junction_sites}
    if busiest * dt <= limit * min(reached.values()):
        return []
    loads: Counter[tuple[int, Site]] = Counter()
    for edge, junction, g in zip(network.edges, network.junctions, g_max.tolist(), strict=True):
        for cell, site in zip(edge, (junction.pre, junction.post), strict=True):
            if _is_cable(network.cells[cell]):
                loads[cell, site] += g * dt / reached[kinds[cell], site]
    return [Probe(cell, "v", site) for (cell, site), load in loads.most_common(_MAX_SITES) if load > limit]


def step(run: Run, result: Result, probes: list[Probe]) -> Check:
    """Compare the run's step with a finer one at `probes` and at its own. `result` must hold the final state."""
    dt = run.steps()[1]
    probes = list(dict.fromkeys([*probes, *(x for x in run.signals.probes[:_MAX_SITES] if x.variable == "v")]))
    renumbered = [_among_noiseless(probe, run.network) for probe in probes]
    for network, when in _stretches(result, dt):
        try:
            coarse = yield Run(network, replace(run.solver, dt=dt), (), dt, probes=renumbered)
            fine = yield Run(network, replace(run.solver, dt=max(dt / _FINER, 1e-5)), (), dt, probes=renumbered)
        except (InputError, WorkError):
            return f"the step dt = {dt:.3g} ms is unstable {when}; {_remedy(run)}"
        errors, shares = _errors(coarse, fine, dt)
        if shares.max() > _TOLERANCE:
            probe = probes[worst := int(np.argmax(shares))]
            return (
                f"the step dt = {dt:.3g} ms is too coarse for {probe.label}: {when} it differs by {errors[worst]:.2g} "
                f"{probe.unit} ({shares[worst]:.0%} of its range) from a run with a quarter of the step; {_remedy(run)}"
            )
    return None


def without_noise(network: Network) -> Network:
    """Return the network without its noise, whose draws depend on the step."""
    return network.replace(stimuli=[stimulus for stimulus in network.stimuli if not isinstance(stimulus, Noise)])


def _among_noiseless(probe: Probe, network: Network) -> Probe:
    """Return the probe that reads the same clamp in `without_noise`, where the stimuli after a noise move up."""
    if probe.index is None:
        return probe
    noises = sum(isinstance(stimulus, Noise) for stimulus in network.stimuli[: probe.index])
    return replace(probe, index=probe.index - noises)


def _remedy(run: Run) -> str:
    # The fast engine takes no NMODL, and a file may need the fixed step.
    if any(mechanisms_in(run.network.distinct_cells[0])):
        return "use a smaller `dt`"
    if run.solver.engine == "neuron":
        return "leave `dt` out for CVode, or use the fast engine"
    return "use a smaller `dt`, or NEURON with CVode"


def _stretches(result: Result, dt: float) -> Iterator[tuple[Network, str]]:
    """Yield short runs without noise, and words for when they are."""
    steps = max(round(_STRETCH_MS / dt), _STRETCH_STEPS)
    result = replace(result, network=without_noise(result.network))
    if result.duration <= _WHOLE_STRETCHES * steps * dt:
        yield result.network.replace(duration=result.duration), "in this run"
        return
    events = [(contact.weight, contact.onset) for contact in result.network.targets.synapses]
    times = [max(events)[1]] if events else []
    for stimulus in result.network.stimuli:
        at, sizes = sudden_changes(stimulus, dt)
        inside = (at > 0) & (at < result.duration)
        times += at[inside][np.argsort(-sizes[inside], kind="stable")[:1]].tolist()
    # The cells start as the run did, since their capacitance matters and their state little.
    for start in sorted({0, *[max(math.floor(time / dt) - steps // 4, 0) for time in times][:_MAX_EVENTS]}):
        later = replace(result, duration=start * dt).continuation(initial_state=result.network.initial_state)
        yield later.replace(duration=steps * dt), f"around {(start + steps // 4) * dt:.4g} ms"
    yield result.continuation(duration=steps * dt), "at the end of the run"


def _errors(coarse: Result, fine: Result, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each signal lies outside the finer one within a step either way, also as a share of its range."""
    sudden = np.sort(np.concatenate([[0.0], *(sudden_changes(x, dt)[0] for x in fine.network.stimuli)]))
    since = fine.time - sudden[np.searchsorted(sudden, fine.time + 2 * dt) - 1]
    # Samples of a command can follow each other so closely that every moment is a transient.
    kept = since > max(TRANSIENT_MS, 2 * dt)
    kept = kept if kept.any() else fine.time >= 0
    low, high = (extreme(fine.signals, 3, axis=1) for extreme in (minimum_filter1d, maximum_filter1d))
    errors = np.maximum(low - coarse.signals, coarse.signals - high)[:, kept].max(axis=1)
    ranges = np.maximum(np.ptp(fine.signals[:, kept], axis=1), [_LEAST_RANGE[probe.unit] for probe in fine.probes])
    return errors, errors / ranges
