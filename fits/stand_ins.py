"""Short runs that stand in for the assays during a search, as targets for `pnneuron.fit`.

An assay takes seconds, and a search tries many thousands of models. So here a drug comes as one slow ramp rather than
in steps, noise runs for 150 cycles, and the network may be a few cells with the whole one's load. Every verdict is
still the assay's own.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import NamedTuple

import networkx as nx
import numpy as np

import pnneuron as pn
from pnneuron.analysis.cycles import crossings
from pnneuron.analysis.rhythm import least_spike
from pnneuron.analysis.spikes import cycle_shapes
from pnneuron.model.apteronotus import PACEMAKERS, RELAYS, TO_PACEMAKERS, TO_RELAYS
from pnneuron.studies.assays import fish
from pnneuron.studies.assays.preparation import UNITARY_PS

STEP_MS = 0.01
SETTLE_MS, NOISY_MS = 16.0, 200.0
DEGREES = np.array([fish.COOL, 22.5, fish.USUAL, fish.WARM])
CURRENTS_NA, STRONG_NA = (10.0, -10.0), -25.0
SODIUM_MV = -100.0
CHIRPS_NS = (40.0, 130.0, 400.0)
# The search aims this share of a range's width inside it, which leaves room for what a stand-in gets wrong.
MARGIN = 0.35
# A rhythm has ended once it swings by less than this share of its control.
_ENDED = 0.1
# The whole network's phases spread about this much more than those of a few cells that all touch each other.
_COMPLETE = 1.8
_FEW = 7

Values = dict[str, float]


class Effort(NamedTuple):
    """How near the stand-ins come to the assays. A slower ramp costs more, and is nearer.

    In low sodium a rhythm counts as over once a cycle loses the share `dying` of its amplitude. The first fit was not
    `thorough`: it read the coupling from one run, took 20 pS for every channel, and let a relay's spike fade.
    """

    ramp_ms: float
    dying: float = 0.03
    thorough: bool = True


class Train:
    """The cycles of one cell of a run that reads spikes as peaks, for as long as they last."""

    def __init__(self, result: pn.Result, cell: int = 0, start: float = SETTLE_MS - 6) -> None:
        self.v, peaks = result.trace(cell), result.spikes[cell]
        peaks = peaks[(peaks > start) & (peaks < result.duration - 0.1)]
        if len(peaks) < 3:
            raise ValueError("the cell does not fire")
        shapes = cycle_shapes(self.v, STEP_MS, peaks)
        # A shoulder may have a peak of its own, and the rhythm may die away.
        weak = np.flatnonzero(shapes[:, 1] < max(_ENDED * shapes[0, 1], 2))
        count = weak[0] if len(weak) else len(shapes)
        if count < 2:
            raise ValueError("the cell does not go on firing")
        self.peaks, self.shapes = peaks[: count + 1], shapes[:count]
        self.frequencies = 1000 / np.diff(self.peaks)

    @property
    def frequency(self) -> float:
        """Over the last cycles, Hz."""
        return float(self.frequencies[-4:].mean())

    @property
    def shape(self) -> np.ndarray:
        """Over the last cycles."""
        return self.shapes[-4:].mean(axis=0)

    def onsets(self) -> np.ndarray:
        """Return when the potential rises through its mean, as the assays take a phase."""
        first, last = (self.peaks[[0, -1]] / STEP_MS).astype(int)
        v = self.v[first:last]
        return crossings(STEP_MS * np.arange(first, last), v, v.mean(), 0.3 * v.std())


def _steady(network: pn.Network, duration: float = SETTLE_MS + 6, **changes: object) -> pn.Network:
    return network.replace(spike_time="peak", threshold=-100, duration=duration, **changes)


def _ramp(parameter: str, start: float, end: float, length: float, network: pn.Network) -> pn.Network:
    ramp = pn.Waveform([0, SETTLE_MS, SETTLE_MS + length], [start, start, end])
    return _steady(network, SETTLE_MS + length, stimuli=[pn.Schedule(parameter, ramp, relative=True)])


def _wrapped(cycles: np.ndarray) -> np.ndarray:
    return (cycles + 0.5) % 1 - 0.5


def _phases(trains: list[Train]) -> np.ndarray:
    """Return how far each cell's last onset is behind the first one's, in cycles."""
    onsets = np.array([train.onsets()[-1] for train in trains])
    return _wrapped((onsets - onsets[0]) * trains[0].frequency / 1000)


def _populations(network: pn.Network) -> tuple[list[int], list[int]]:
    return tuple([i for i, x in enumerate(network.populations) if x == name] for name in ("pacemaker", "relay"))


def few(pacemakers: int, relays: int) -> nx.DiGraph:
    """Return a few cells that all touch each other, each with as much input as in the whole network."""
    graph, cells = nx.DiGraph(), range(pacemakers)
    graph.add_nodes_from(cells, population="pacemaker")
    graph.add_nodes_from(range(pacemakers, pacemakers + relays), population="relay")
    graph.add_edges_from(((i, j) for i in cells for j in cells if i != j), weight=TO_PACEMAKERS / (pacemakers - 1))
    to_relays = ((i, pacemakers + j) for i in cells for j in range(relays))
    graph.add_edges_from(to_relays, weight=PACEMAKERS * TO_RELAYS / RELAYS / pacemakers)
    return graph


def on_few(experiment: Callable, network: pn.Network) -> pn.Network | list[pn.Network]:
    """Do an experiment on four of a network's pacemakers, the usual one first, and its usual relay."""
    if len(network) <= _FEW:
        return experiment(network)
    pacemakers, relays = (
        sorted((network.cells[i] for i in cells), key=lambda cell: cell.sections[2].channels[1].g_max)
        for cells in _populations(network)
    )
    cells = [*(pacemakers[int(share * len(pacemakers))] for share in (0.5, 0.15, 0.85, 0.5)), relays[len(relays) // 2]]
    into = {network.populations[post]: gap for (_, post), gap in zip(network.edges, network.junctions, strict=True)}
    graph = few(4, 1)
    gaps = [into[graph.nodes[post]["population"]].scaled(weight) for _, post, weight in graph.edges(data="weight")]
    return experiment(pn.Network(cells, list(graph.edges), gaps, v_init=network.v_init))


def warmed(network: pn.Network) -> list[pn.Network]:
    """Run at four temperatures. The third is the control."""
    return [_steady(network, (SETTLE_MS + 6) * (1.5 if x < 25 else 1), temperature=float(x)) for x in DEGREES]


def read_warmed(*results: pn.Result) -> Values:
    """Read the curve against temperature, and the control among its runs."""
    leads = [Train(result) for result in results]
    degrees = np.arange(fish.COOL, fish.WARM + 1)
    curve = np.polyval(np.polyfit(DEGREES, [lead.frequency for lead in leads], 2), degrees)
    found = {f"temperature {name}": x for name, x in fish.warming(degrees, curve).items()}
    return found | read_control(results[2]) | {"locked": max(map(_unsteadiness, results, leads))}


def read_control(control: pn.Result) -> Values:
    """Read the frequency, the spike and the phases."""
    pacemakers, relays = _populations(control.network)
    trains = [Train(control, cell) for cell in (*pacemakers, *relays)]
    shape = np.mean([train.shape for train in trains[: len(pacemakers)]], axis=0)
    found = {f"spike {name}": x for name, x in zip(fish.FEATURES, shape, strict=True)}
    phases = _phases(trains)
    spread = 100 * phases[: len(pacemakers)].std() * (_COMPLETE if len(pacemakers) <= 5 else 1)
    found |= {"frequency frequency": trains[0].frequency, "phase_spread spread": math.log(spread + 1e-3)}
    if relays:
        lags = fish.lags(phases[: len(pacemakers)], phases[len(pacemakers) :])
        found |= {f"relay_lag {name}": x for name, x in lags.items()}
        found["relay spike"] = min(train.shape[1] for train in trains[len(pacemakers) :]) / shape[1]
    return found


def _unsteadiness(result: pn.Result, lead: Train) -> float:
    """Return how far the last cycles are from repeating: in the first cell, and in the others against it."""
    slips = [abs(lead.frequency * np.diff(x[-5:]).mean() / 1000 - 1) if len(x) > 5 else 1 for x in result.spikes[1:]]
    uneven = np.ptp(lead.frequencies[-4:]) / lead.frequency + abs(lead.shapes[-1, 1] / lead.shapes[-2, 1] - 1)
    ended = max((result.duration - lead.peaks[-1]) * lead.frequency / 1000 - 2, 0)
    return math.log(1e-3 + max(slips) + uneven / 3 + ended)


def _in_step(result: pn.Result, peaks: np.ndarray) -> int:
    """Return for how many of the first cell's peaks all other cells keep count with it."""
    slipped = np.zeros(len(peaks), bool)
    for train in result.spikes[1:]:
        counted = np.interp(peaks, train, np.arange(len(train))) if len(train) > 1 else np.zeros(len(peaks))
        slipped |= np.abs(counted - counted[0] - np.arange(len(peaks))) > 0.6
    return int(slipped.argmax()) if slipped.any() else len(peaks)


def _relayed(result: pn.Result, train: Train) -> int:
    """Return for how many of the first cell's cycles the relays swing by more than its echo."""
    _, relays = _populations(result.network)
    swings = [cycle_shapes(result.trace(cell), STEP_MS, train.peaks)[:, 1] for cell in relays[:1]]
    faint = (np.array(swings) < 1.1 * least_spike(train.shapes[:, 1])).any(axis=0)
    return int(faint.argmax()) if faint.any() else len(train.peaks)


def _series(effort: Effort, result: pn.Result) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the frequencies and shapes along a ramp, the control first, and the share of the ramp that it survives."""
    train = Train(result)
    first = max(int(np.searchsorted(train.peaks, SETTLE_MS)) - 1, 1)
    # Cells that were never in step are the fault of another target.
    common = _in_step(result, train.peaks)
    if effort.thorough and "relay" in result.network.populations:
        common = min(common, _relayed(result, train))
    rows = np.c_[train.frequencies, train.shapes][: max(common, first + 3)]
    if len(rows) < first + 3:
        raise ValueError("the cell stops at once")
    # Samples catch each spike's extremes a little differently.
    rows = np.r_[rows[:first][-3:].mean(axis=0)[None], (rows[first:-2] + rows[first + 1 : -1] + rows[first + 2 :]) / 3]
    return rows[:, 0], rows[:, 1:], (train.peaks[-1] - SETTLE_MS) / (result.duration - SETTLE_MS)


def _before_dying(amplitudes: np.ndarray, loss: float) -> int:
    """Return the number of cycles before one loses over this share of its amplitude, as a damped swing does."""
    dying = np.flatnonzero(amplitudes[1:] < (1 - loss) * amplitudes[:-1])
    return max(int(dying[0]) + 1, 2) if len(dying) else len(amplitudes)


def read_block(effort: Effort, ion: str, result: pn.Result) -> Values:
    """Read a ramp of a blocker."""
    rates, shapes, survives = _series(effort, result)
    drug = fish.DRUGS[ion]
    # As a rhythm fades, a ramp carries it past levels at which it would not last.
    lasting = np.flatnonzero(shapes[:, 1] > 0.3 * shapes[0, 1])[-1] + 1
    if ion == "k":
        lasting = min(lasting, _before_dying(shapes[:, 1], 0.06))
    rates, shapes = rates[:lasting], shapes[:lasting]
    changes = 100 * (rates / rates[0] - 1)
    found = drug.changes(rates, shapes) | {"early amplitude": fish.early_amplitude(rates, shapes[:, 1])}
    # Leaving out the start grades a cell that only slows under K block, too.
    found |= {"frequency": changes[len(changes) // 4 :].max() if drug.percent > 0 else changes.min(), "stops": survives}
    return {f"{ion}_block {name}": x for name, x in found.items()}


def read_sodium(effort: Effort, result: pn.Result) -> Values:
    """Read a ramp of E_Na."""
    rates, shapes, survives = _series(effort, result)
    rates = rates[: _before_dying(shapes[:, 1], effort.dying)]
    return {"low_sodium share": rates.min() / rates[0], "low_sodium stops": survives}


def clamped(network: pn.Network) -> pn.Network:
    """Block Na, let the cells rest, and then pass a small current into the first."""
    step = pn.CurrentClamp(0, pn.Waveform.step(15, None, 1.0))
    return network.replace(stimuli=[pn.Schedule("na.g_max", 0.0), step], duration=30)


def read_clamped(result: pn.Result) -> Values:
    """Read the coupling coefficient, which is right only if the cells have come to rest by the step."""
    return _coupling(result.network, result.traces[:, -1] - result.traces[:, round(14.9 / STEP_MS)])


def clamped_twice(network: pn.Network) -> list[pn.Network]:
    """Block Na, and run with and without a current into the first cell. Slow gates then drift alike in both."""
    steps = (pn.CurrentClamp(0, pn.Waveform.step(15, None, current)) for current in (0, 3))
    return [network.replace(stimuli=[pn.Schedule("na.g_max", 0.0), step], duration=30) for step in steps]


def read_clamped_twice(control: pn.Result, result: pn.Result) -> Values:
    """Read the coupling coefficient."""
    return _coupling(result.network, result.traces[:, -1] - control.traces[:, -1])


def _coupling(network: pn.Network, changes: np.ndarray) -> Values:
    """Return the coefficient of one of the whole network's junctions, from each cell's change of potential."""
    fed = [post for pre, post in network.edges if pre == 0 and network.populations[post] == "pacemaker"]
    # A junction back from the fed cell doubles the coupling, and the whole network has hardly any.
    mutual = np.mean([(post, 0) in network.edges for post in fed])
    coefficient = np.sum(changes[fed]) / TO_PACEMAKERS / changes[0] / (1 + mutual)
    return {"coupling coefficient": math.log(max(coefficient, 1e-6))}


def injected(network: pn.Network) -> list[pn.Network]:
    """Pass no current into the first cell, and then 10 nA of either sign."""
    steps = (pn.Waveform.step(4, None, current) for current in (0, *CURRENTS_NA))
    return [_steady(network, SETTLE_MS + 14, stimuli=[pn.CurrentClamp(0, step)]) for step in steps]


def _disturbance(control: pn.Result, result: pn.Result) -> tuple[float, float, float]:
    """Return the injected cell's change of period, as the whole network would have it, and of phase and amplitude."""
    pacemakers, _ = _populations(control.network)
    usual, own, other = Train(control), Train(result), Train(result, pacemakers[-1])
    slip = np.abs(own.frequencies[-8:] / other.frequency - 1).mean()
    shared = abs(other.frequency / usual.frequency - 1) * len(pacemakers) / PACEMAKERS
    shift = abs(_wrapped(_phases([other, own])[1] - _phases([Train(control, pacemakers[-1]), usual])[1]))
    return slip + shared, shift, 100 * abs(own.shape[1] / usual.shape[1] - 1)


def read_injected(control: pn.Result, *results: pn.Result) -> Values:
    """Read ±10 nA."""
    period, shift, amplitude = np.max([_disturbance(control, result) for result in results], axis=0)
    return {"injection period": period, "injection phase shift": shift, "injection amplitude": amplitude}


def read_injected_and_control(control: pn.Result, *results: pn.Result) -> Values:
    """Read all that depends on the wiring from the injections' runs."""
    found = read_control(control) | read_injected(control, *results)
    return found | {"settled": _unsteadiness(control, Train(control))}


def injected_strongly(network: pn.Network) -> pn.Network:
    """Pass the strong current into the first cell, once the rhythm has settled."""
    clamp = pn.CurrentClamp(0, pn.Waveform.step(SETTLE_MS, None, STRONG_NA))
    return network.replace(stimuli=[clamp], duration=SETTLE_MS + 14)


def read_strong(result: pn.Result) -> Values:
    """Read the change of amplitude, as a multiple of what counts as a disturbance."""
    usual, late = (np.ptp(result.trace(0)[abs(result.time - end + 2) < 2]) for end in (SETTLE_MS, result.duration))
    return {"strong_injection current": 100 * abs(late / usual - 1) / fish.SLIGHT_PERCENT}


def noisy(unitary: float | None, network: pn.Network) -> pn.Network:
    """Add channel noise. Every candidate draws the same, so their CVs differ smoothly."""
    return network.replace(stimuli=[pn.ChannelNoise(unitary)], duration=SETTLE_MS + NOISY_MS)


def read_noisy(result: pn.Result) -> Values:
    """Read the CVs. The output averages independent noise, so it scales as the root of the number of cells."""
    (pacemakers, relays), late = _populations(result.network), result.time > SETTLE_MS

    def intervals(cell: int) -> np.ndarray:
        v = result.trace(cell)[late]
        found = np.diff(crossings(result.time[late], v, (v.min() + v.max()) / 2, 0.1 * np.ptp(v)))
        if len(found) < 20:
            raise ValueError("the cell does not go on firing")
        return found / found.mean()

    relayed = [intervals(cell) for cell in relays]
    output = np.mean([x[: min(map(len, relayed))] for x in relayed], axis=0).std() * math.sqrt(
        len(pacemakers) / PACEMAKERS
    )
    cell = np.median([intervals(cell).std() for cell in pacemakers[:5]])
    return {"precision cv": math.log(output), "cell_precision cv": math.log(cell)}


def chirped(network: pn.Network) -> list[pn.Network]:
    """Excite the relays at three strengths. The first run is the control."""
    synapses = (pn.Synapse("relay", SETTLE_MS, g_max) for g_max in (0, *CHIRPS_NS))
    return [_steady(network, SETTLE_MS + 20, synapses=[synapse]) for synapse in synapses]


def read_chirped(control: pn.Result, *results: pn.Result) -> Values:
    """Read the second spike's advance and the time out of step, at the strength that gives the relays' advance."""
    (pacemakers, relays), period = _populations(control.network), 1000 / Train(control).frequency
    # The assay stimulates at every phase, which puts a second spike one and a half periods later on average.
    second, following = SETTLE_MS + 1.5 * period, SETTLE_MS + period * np.arange(0.5, 11, 0.25)

    def advance(result: pn.Result, cell: int, when: np.ndarray) -> np.ndarray:
        level = control.trace(cell)[round(SETTLE_MS / STEP_MS) :].mean()
        usual, moved = (crossings(x.time, x.trace(cell), level) for x in (control, result))
        usual = usual[usual > SETTLE_MS - period][:-1]
        nearest = moved[np.abs(moved - usual[:, None]).argmin(axis=1)]
        return np.interp(when, usual, np.unwrap((usual - nearest) / period, period=1))

    times = np.r_[second, following]
    rows = [[advance(result, cell, times) for cell in (relays[0], pacemakers[0])] for result in results]
    rows = np.r_[np.zeros((1, 2, len(times))), rows]
    reached = np.maximum.accumulate(rows[:, 0, 0])
    relay, pacemaker = np.apply_along_axis(lambda x: np.interp(2 - fish.RELAY_T2, reached, x), 0, rows)
    apart = np.maximum.accumulate(np.abs(relay - pacemaker)[:0:-1])
    last = np.interp(0.01, apart, (following[::-1] - SETTLE_MS) / period)
    return {
        "chirp_recovery cycles": last,
        "chirp_recovery relay t2": 2 - relay[0],
        "chirp_recovery pacemaker t2": 2 - pacemaker[0],
    }


def _log(low: float, high: float) -> tuple[float, float, float]:
    return math.log(low), math.log(high), MARGIN * math.log(high / low)


# Where a stand-in measures something else than its assay, or a range is open or reaches far: its ends and its margin.
_GOALS: dict[str, tuple[float | None, float | None, float]] = {
    "locked": (None, math.log(0.006), 0.6),
    "phase_spread spread": _log(1, 4),
    "temperature bend": (None, 3, 1),
    "na_block frequency": (None, -28, 5),
    "na_block early amplitude": (-10, None, 3),
    "na_block trough": (-20.2, 0, 1.5),
    "na_block stops": (None, 0.95, 0.05),
    "coupling coefficient": _log(0.01, 0.04),
    "injection period": (None, 0.02, 0.015),
    "injection phase shift": (0.005, 0.17, 0.03),
    "injection amplitude": (None, fish.SLIGHT_PERCENT - 1, 4),
    "precision cv": _log(fish.EOD_CV / 2, 2 * fish.EOD_CV),
    "k_block frequency": (18, None, 5),
    "k_block trough": (0, 17.4, 1.5),
    "k_block stops": (None, 0.95, 0.05),
    "low_sodium share": (None, 0.52, 0.07),
    "low_sodium stops": (None, 0.95, 0.05),
    "chirp_recovery pacemaker t2": (1.887, 1.998, 0.004),
    "relay_lag beyond pacemakers": (0, None, 0.03),
    "cell_precision cv": (None, math.log(4 * fish.EOD_CV), 0.2),
    "strong_injection current": (1, None, 0.2),
}
_RENAMED = {"injection current": "injection period", "temperature lasts": "locked"}


def _readers(effort: Effort) -> dict[str, tuple[Callable, Callable]]:
    """Return the experiment and the reader of each assay."""

    def small(experiment: Callable) -> Callable:
        """Spare the cells of an experiment that hardly depends on the wiring. The first fit had only a few."""
        return partial(on_few, experiment) if effort.thorough else experiment

    def ramp(parameter: str, start: float, end: float) -> Callable:
        return small(partial(_ramp, parameter, start, end, effort.ramp_ms))

    warmth = small(warmed), read_warmed
    noise = small(partial(noisy, None if effort.thorough else UNITARY_PS)), read_noisy
    injection = injected, read_injected_and_control if effort.thorough else read_injected
    control = ("frequency", "spike", "phase_spread", "relay_lag", "relay", "settled")
    return dict.fromkeys(control, injection if effort.thorough else warmth) | {
        "temperature": warmth,
        "locked": warmth,
        "na_block": (ramp("na.g_max", 1, 0), partial(read_block, effort, "na")),
        "k_block": (ramp("k.g_max", 1, 0), partial(read_block, effort, "k")),
        "low_sodium": (ramp("na.reversal", 0, SODIUM_MV), partial(read_sodium, effort)),
        "coupling": (clamped_twice, read_clamped_twice) if effort.thorough else (clamped, read_clamped),
        "injection": injection,
        "strong_injection": (injected_strongly, read_strong),
        "precision": noise,
        "cell_precision": noise,
        "chirp_recovery": (small(chirped), read_chirped),
    }


@lru_cache(maxsize=1)
def _read(reader: Callable[..., Values], *results: pn.Result) -> Values | ValueError:
    try:
        return reader(*results)
    except (ValueError, IndexError) as error:
        return ValueError(str(error))


def measure(reader: Callable[..., Values], name: str, results: pn.Result | list[pn.Result]) -> float:
    """Pick one of the things that a reader finds. Targets that share a run share its reading too."""
    found = _read(reader, *(results if isinstance(results, list) else [results]))
    if isinstance(found, ValueError):
        raise ValueError(str(found))
    return found[name]


def targets(assays: Iterable[str], effort: Effort) -> list[pn.Target]:
    """Return a target for each criterion of some assays."""
    criteria = {f"{assay} {name}": x for assay in assays for name, x in fish.ASSAYS[assay].criteria.items()}
    goals = {_RENAMED.get(name, name): (x.low, x.high, MARGIN * (x.high - x.low)) for name, x in criteria.items()}
    # An assay takes a swing of under half the pacemakers' for an echo of theirs, and such a relay has no lag.
    goals |= {"relay spike": (0.6, None, 0.1)} if "relay_lag" in assays else {}
    goals |= {"settled": _GOALS["locked"]} if effort.thorough else {}
    readers, found = _readers(effort), []
    for name, goal in goals.items():
        experiment, reader = readers[name.partition(" ")[0]]
        low, high, margin = _GOALS.get(name, goal)
        measured = partial(measure, reader, name)
        found.append(pn.Target(measured, range=(low, high), tolerance=margin, experiment=experiment, name=name))
    return found
