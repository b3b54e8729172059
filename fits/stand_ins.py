"""Short runs that stand in for the first eight assays during a search, as targets for `pnneuron.fit`.

An assay takes seconds, and a search tries many thousands of models. So here a drug comes as one slow ramp rather than
in steps, noise runs for 200 ms, and the network may be a few cells with the whole one's load. Every verdict is still
the assay's own.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial

import numpy as np

import pnneuron as pn
from pnneuron.analysis.cycles import crossings
from pnneuron.analysis.spikes import cycle_shapes
from pnneuron.model.apteronotus import PACEMAKERS, TO_PACEMAKERS
from pnneuron.studies.assays import fish

STEP_MS = 0.01
SETTLE_MS, RAMP_MS, NOISY_MS = 16.0, 100.0, 200.0
DEGREES = np.array([fish.COOL, 22.5, fish.USUAL, fish.WARM])
CURRENTS_NA = (10.0, -10.0)
# The search aims this share of a range's width inside it, which leaves room for what a stand-in gets wrong.
MARGIN = 0.35
# A rhythm has ended once it swings by less than this share of its control.
_ENDED = 0.1
# The whole network's phases spread about this much more than those of a few cells that all touch each other.
_COMPLETE = 1.8

Values = dict[str, float]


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


def _ramp(parameter: str, start: float, end: float, network: pn.Network) -> pn.Network:
    ramp = pn.Waveform([0, SETTLE_MS, SETTLE_MS + RAMP_MS], [start, start, end])
    return _steady(network, SETTLE_MS + RAMP_MS, stimuli=[pn.Schedule(parameter, ramp, relative=True)])


def _wrapped(cycles: np.ndarray) -> np.ndarray:
    return (cycles + 0.5) % 1 - 0.5


def _phases(trains: list[Train]) -> np.ndarray:
    """Return how far each cell's last onset is behind the first one's, in cycles."""
    onsets = np.array([train.onsets()[-1] for train in trains])
    return _wrapped((onsets - onsets[0]) * trains[0].frequency / 1000)


def _populations(network: pn.Network) -> tuple[list[int], list[int]]:
    return tuple([i for i, x in enumerate(network.populations) if x == name] for name in ("pacemaker", "relay"))


def warmed(network: pn.Network) -> list[pn.Network]:
    """Run at four temperatures. The third is the control."""
    return [_steady(network, (SETTLE_MS + 6) * (1.5 if x < 25 else 1), temperature=float(x)) for x in DEGREES]


def read_warmed(*results: pn.Result) -> Values:
    """Read the frequency, the spike, the phases and the curve against temperature."""
    control, (pacemakers, relays) = results[2], _populations(results[2].network)
    trains = [Train(control, cell) for cell in (*pacemakers, *relays)]
    leads = [Train(result) for result in results]
    rates = np.array([lead.frequency for lead in leads])
    degrees = np.arange(fish.COOL, fish.WARM + 1)
    curve = np.polyval(np.polyfit(DEGREES, rates, 2), degrees)
    found = {f"temperature {name}": x for name, x in fish.warming(degrees, curve).items()}
    shape = np.mean([train.shape for train in trains[: len(pacemakers)]], axis=0)
    found |= {f"spike {name}": x for name, x in zip(fish.FEATURES, shape, strict=True)}
    phases = _phases(trains)
    spread = 100 * phases[: len(pacemakers)].std() * (_COMPLETE if len(pacemakers) <= 5 else 1)
    found |= {"frequency frequency": rates[2], "phase_spread spread": math.log(spread + 1e-3)}
    return found | {"locked": max(map(_unsteadiness, results, leads))}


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


def _series(result: pn.Result) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the frequencies and shapes along a ramp, the control first, and the share of the ramp that it survives."""
    train = Train(result)
    first = max(int(np.searchsorted(train.peaks, SETTLE_MS)) - 1, 1)
    # Cells that were never in step are the fault of another target.
    rows = np.c_[train.frequencies, train.shapes][: max(_in_step(result, train.peaks), first + 3)]
    if len(rows) < first + 3:
        raise ValueError("the cell stops at once")
    # Samples catch each spike's extremes a little differently.
    rows = np.r_[rows[:first][-3:].mean(axis=0)[None], (rows[first:-2] + rows[first + 1 : -1] + rows[first + 2 :]) / 3]
    return rows[:, 0], rows[:, 1:], (train.peaks[-1] - SETTLE_MS) / RAMP_MS


def read_block(ion: str, result: pn.Result) -> Values:
    """Read a ramp of a blocker."""
    rates, shapes, survives = _series(result)
    drug = fish.DRUGS[ion]
    # As a rhythm fades, a ramp carries it past levels at which it would not last.
    lasting = np.flatnonzero(shapes[:, 1] > 0.3 * shapes[0, 1])[-1] + 1
    rates, shapes = rates[:lasting], shapes[:lasting]
    changes = 100 * (rates / rates[0] - 1)
    found = drug.changes(rates, shapes) | {"early amplitude": fish.early_amplitude(rates, shapes[:, 1])}
    found |= {"frequency": changes.min(), "stops": survives}
    return {f"{ion}_block {name}": x for name, x in found.items()}


def clamped(network: pn.Network) -> pn.Network:
    """Block Na, let the cells rest, and then pass a small current into the first."""
    step = pn.CurrentClamp(0, pn.Waveform.step(15, None, 1.0))
    return network.replace(stimuli=[pn.Schedule("na.g_max", 0.0), step], duration=30)


def read_clamped(result: pn.Result) -> Values:
    """Read the coupling coefficient of one of the whole network's junctions."""
    (pacemakers, _), network = _populations(result.network), result.network
    fed = [post for pre, post in network.edges if pre == 0 and post in pacemakers]
    before = round(14.9 / STEP_MS)
    changes = [result.trace(cell)[-1] - result.trace(cell)[before] for cell in (0, *fed)]
    # A junction back from the fed cell doubles the coupling, and the whole network has hardly any.
    mutual = np.mean([(post, 0) in network.edges for post in fed])
    coefficient = np.sum(changes[1:]) / TO_PACEMAKERS / changes[0] / (1 + mutual)
    return {"coupling coefficient": math.log(max(coefficient, 1e-6))}


def injected(currents: tuple[float, ...], network: pn.Network) -> list[pn.Network]:
    """Pass no current into the first cell, and then each of these."""
    steps = (pn.Waveform.step(4, None, current) for current in (0, *currents))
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


def noisy(network: pn.Network) -> pn.Network:
    """Add channel noise. Every candidate draws the same, so their CVs differ smoothly."""
    return network.replace(stimuli=[pn.ChannelNoise(20)], duration=SETTLE_MS + NOISY_MS)


def read_noisy(result: pn.Result) -> Values:
    """Read the output's CV. It averages independent noise, so it scales as the root of the number of cells."""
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
    return {"precision cv": math.log(output)}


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
}
_RENAMED = {"injection current": "injection period", "temperature lasts": "locked"}
_READ_BY: dict[str, tuple[Callable, Callable]] = {
    "na_block": (partial(_ramp, "na.g_max", 1, 0), partial(read_block, "na")),
    "coupling": (clamped, read_clamped),
    "injection": (partial(injected, CURRENTS_NA), read_injected),
    "precision": (noisy, read_noisy),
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


def _target(name: str, criterion: fish.Criterion | None) -> pn.Target:
    experiment, reader = _READ_BY.get(name.partition(" ")[0], (warmed, read_warmed))
    low, high, margin = _GOALS.get(name) or (criterion.low, criterion.high, MARGIN * (criterion.high - criterion.low))
    measured = partial(measure, reader, name)
    return pn.Target(measured, range=(low, high), tolerance=margin, experiment=experiment, name=name)


def targets(assays: Iterable[str]) -> list[pn.Target]:
    """Return a target for each criterion of some assays."""
    criteria = {f"{assay} {name}": x for assay in assays for name, x in fish.ASSAYS[assay].criteria.items()}
    criteria = {_RENAMED.get(name, name): criterion for name, criterion in criteria.items()}
    return [_target(name, criterion) for name, criterion in criteria.items()]
