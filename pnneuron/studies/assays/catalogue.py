"""Each assay's protocol. `fish.py` has what they are compared with."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np

from pnneuron.analysis.chirp import RECOVERED_PHASE, ChirpResponse
from pnneuron.engines import simulate
from pnneuron.model import Network, Schedule, VoltageClamp, Waveform
from pnneuron.model.plausibility import warms
from pnneuron.studies.assays import fish
from pnneuron.studies.assays.fish import COOL, USUAL, WARM
from pnneuron.studies.assays.preparation import NOISY_CYCLES, Finding, NotApplicable, Observation, Preparation, evenly

MALE_HZ, FEMALE_HZ = 880.0, 740.0
# RT/F at 27 °C. The largest shift tried doubles or halves the potassium outside.
_NERNST_MV = 25.86
_SHIFTS_MV = (0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 18)
_BLOCKS = np.arange(1, 51) / 50
# The last of these leaves under 1% of the sodium outside.
_SODIUM_MV, _FINER = -4.0 * np.arange(1, 31), 8

Series = Iterable[tuple[float, Observation]]

CURRENTS_NA = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_STRONG_NA = (*CURRENTS_NA, 15.0, 20.0, 25.0, 50.0)
_STEP_MV, _REST_MS = 5.0, 100.0
_CLAMPED, _INJECTED, _PHASES = 8, 3, 4
_CHIRPS_NS, _HALVINGS = 10.0 * 3.0 ** np.arange(8), 4


def _while_common(series: Series) -> Iterator[tuple[float, Observation]]:
    return itertools.takewhile(lambda step: step[1].common, series)


def _until_stopped(series: Series) -> Iterator[tuple[float, Observation]]:
    for step in series:
        yield step
        if not step[1].frequency:
            return


def frequency(preparation: Preparation) -> Finding:
    """Read the common rhythm's frequency."""
    preparation.require_rhythm()
    return Finding({"frequency": preparation.baseline.frequency}, "")


def spike(preparation: Preparation) -> Finding:
    """Measure the pacemakers' median spike."""
    preparation.require_rhythm()
    shape = preparation.spike(preparation.baseline)
    if np.isnan(shape.amplitude_mv):
        raise NotApplicable("No pacemaker shares the network's rhythm.")
    return Finding(
        dict(zip(fish.FEATURES, shape, strict=True)), f"From {shape.trough_mv:.0f} mV, {shape.width_ms:.2f} ms wide."
    )


def temperature(preparation: Preparation) -> Finding:
    """Cool to 18 °C and warm to 32 °C, a degree at a time, and take the Q10 between the ends."""
    preparation.require_rhythm()
    network = preparation.network
    if not warms(network):
        raise NotApplicable("No gate of this model depends on temperature. Give them a q10 to try one.")
    # A model may fold its warmth into its rates, and then its temperature is only nominal.
    start = network.temperature if COOL <= network.temperature <= WARM else USUAL

    def change(state: Network, _: float, level: float) -> Network:
        return state.replace(temperature=network.temperature + level - start)

    series = [(start, preparation.baseline)]
    for end in (COOL, WARM):
        series += _while_common(
            preparation.steps(np.linspace(start, end, math.ceil(abs(end - start)) + 1)[1:], change, start)
        )
    curve = preparation.curve(series)
    (low, slow), (high, fast) = curve[["level", "frequency_hz"]].iloc[[0, -1]].to_numpy()
    if high == low:
        return Finding({"lasts": False}, "The common rhythm is lost within a degree, either way.", curve)
    note = f"{slow:.0f} Hz at {low:g} °C and {fast:.0f} Hz at {high:g} °C."
    ends = (("below", low, COOL), ("above", high, WARM))
    if lost := [f"{side} {reached:g}" for side, reached, end in ends if reached != end]:
        note += f" The common rhythm is lost {' and '.join(lost)} °C."
    if start != network.temperature:
        note += f" The model's {network.temperature:g} °C is taken to stand for {USUAL:g} °C."
    found = fish.warming(curve["level"].to_numpy(), curve["frequency_hz"].to_numpy())
    return Finding(found | {"lasts": not lost}, note, curve)


def block(preparation: Preparation, channel: str, direction: int) -> Finding:
    """Wash a blocker in by steps of 2%, and find the largest change of the common rhythm's frequency, in %.

    In the fish the frequency moves in `direction`. Where it has moved as far, the spikes are compared.
    """
    preparation.require_channel(channel)
    preparation.require_rhythm()
    steps = preparation.steps(_BLOCKS, preparation.scheduled(f"{channel}.g_max", lambda x: 1 - x), 0)
    series = [(0.0, preparation.baseline), *_until_stopped(steps)]
    common = list(_while_common(series))
    levels, rates = np.array([(level, seen.frequency) for level, seen in common]).T
    changes, stopped = 100 * (rates / rates[0] - 1), not series[-1][1].frequency
    # A drug may first move the rhythm one way, and then the other as the spikes fail.
    peak = int(np.argmax(direction * changes if (direction * changes).max() >= 1 else np.abs(changes)))
    values = {"frequency": changes[peak], "stops": stopped}
    notes = [f"{changes[peak]:+.1f}% at {levels[peak]:.0%} block."]
    shapes = np.array([preparation.spike(seen) for _, seen in common])
    known = ~np.isnan(shapes).any(axis=1)
    if channel in fish.DRUGS and known[0]:
        values |= fish.DRUGS[channel].changes(rates[known], shapes[known])
        values["early amplitude"] = fish.early_amplitude(rates[known], shapes[known, 1])
        values["level"] = np.interp(values.pop("at"), range(known.sum()), levels[known])
        notes.append(f"The spikes are compared at {values['level']:.0%}.")
    firing = series[:-1] if stopped else series
    if len(common) < len(firing):
        notes.append(f"The common rhythm is lost at {series[len(levels)][0]:.0%}.")
    notes.append(f"It stops at {series[-1][0]:.0%}." if stopped else "It still fires under full block.")
    return Finding(values, " ".join([*notes, *preparation.beyond_reach]), preparation.curve(series))


def low_sodium(preparation: Preparation) -> Finding:
    """Lower E_Na by steps of 4 mV, and the last one again by 0.5 mV, and find the slowest common rhythm."""
    preparation.require_channel("na")
    preparation.require_rhythm()
    change = preparation.scheduled("na.reversal", float)
    series = [(0.0, preparation.baseline), *_until_stopped(preparation.steps(_SODIUM_MV, change, 0))]
    common, stopped = list(_while_common(series)), not series[-1][1].frequency
    if rest := series[len(common) :]:
        last, state = common[-1]
        common += _while_common(preparation.steps(np.linspace(last, rest[0][0], _FINER + 1)[1:-1], change, last, state))
    level, slowest = min(common, key=lambda step: step[1].frequency)
    note = f"{slowest.frequency:.0f} Hz at {level:g} mV. "
    note += f"It has stopped at {series[-1][0]:g} mV." if stopped else "It never stops."
    values = {"share": slowest.frequency / preparation.baseline.frequency, "stops": stopped}
    return Finding(values, " ".join([note, *preparation.beyond_reach]), preparation.curve([*common, *rest]))


def sex_difference(preparation: Preparation) -> Finding:
    """Find the shift of E_K that raises the frequency as from the female's to the male's, around the model's own."""
    preparation.require_channel("k")
    preparation.require_rhythm()
    usual, wanted = preparation.baseline.frequency, math.log(MALE_HZ / FEMALE_HZ)
    series = [(0.0, preparation.baseline)]
    for sign in (-1, 1):
        steps = preparation.steps([sign * x for x in _SHIFTS_MV], preparation.scheduled("k.reversal", float), 0)
        for step in _while_common(steps):
            series.append(step)
            if abs(math.log(step[1].frequency / usual)) >= wanted:
                break
    curve = preparation.curve(series)
    shifts, logs = _monotone(curve["level"].to_numpy(), np.log(curve["frequency_hz"].to_numpy() / usual))
    if np.ptp(logs) < wanted:
        reach = f"{usual * math.exp(logs[0]):.0f} to {usual * math.exp(logs[-1]):.0f} Hz"
        note = f"Shifts of {curve['level'].min():+g} to {curve['level'].max():+g} mV keep a common rhythm"
        return Finding({}, f"{note}, and give only {reach}: not the fish's 19%.", curve)
    low = np.clip(-wanted / 2, logs[0], logs[-1] - wanted)
    shift = float(np.diff(np.interp([low, low + wanted], logs, shifts))[0])
    reach = f"{usual * math.exp(low):.0f} to {usual * math.exp(low + wanted):.0f} Hz"
    note = f"From {reach}, with {math.expm1(shift / _NERNST_MV):+.0%} potassium outside."
    return Finding({"shift": shift}, " ".join([note, *preparation.beyond_reach]), curve)


def _monotone(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stretch over which `y` only rises, or only falls, that spans the most of it, in order of `y`."""
    rising = np.diff(y) > 0
    turns = [0, *(np.flatnonzero(np.diff(rising)) + 1), len(y) - 1]
    start, end = max(itertools.pairwise(turns), key=lambda ends: abs(y[ends[1]] - y[ends[0]]))
    order = start + np.argsort(y[start : end + 1])
    return x[order], y[order]


def _require_junctions(network: Network) -> None:
    if not any(junction.g_max for junction in network.distinct_junctions[0]):
        raise NotApplicable("The model has no coupled cells.")


def coupling_coefficient(preparation: Preparation) -> Finding:
    """Block the Na channels, raise one cell by 5 mV, and see what share of that reaches the cells that it feeds."""
    _require_junctions(preparation.network)
    preparation.require_channel("na")

    def potentials(network: Network) -> tuple[np.ndarray, Network]:
        result = simulate(network, preparation.solver, record=True, record_step=0.1, keep_state=True)
        late = result.traces[:, result.time > 0.9 * _REST_MS]
        if np.ptp(late, axis=1).max() > 0.01:
            raise NotApplicable("The cells do not come to rest with their Na channels blocked.")
        return late.mean(axis=1), result.continuation()

    blocked = preparation.network.replace(stimuli=[Schedule("na.g_max", Waveform([0], [0]))], duration=_REST_MS)
    rest, quiet = potentials(blocked)
    pairs = quiet.edge_array[[junction.g_max > 0 for junction in quiet.junctions]]
    among_pacemakers = np.isin(pairs, preparation.pacemakers).all(axis=1)
    pre, post = (pairs[among_pacemakers] if among_pacemakers.any() else pairs).T
    ratios: list[float] = []
    for cell in evenly(np.unique(pre), _CLAMPED):
        clamp = VoltageClamp(cell, Waveform([0, 1], [rest[cell], rest[cell] + _STEP_MV]))
        change = potentials(quiet.replace(stimuli=[*quiet.stimuli, clamp]))[0] - rest
        ratios.extend(change[post[pre == cell]] / change[cell])
    note = f"The median of {len(ratios)} pairs, from {min(ratios):.2g} to {max(ratios):.2g}, with Na blocked."
    return Finding({"coefficient": float(np.median(ratios))}, note)


def _cells_to_inject(preparation: Preparation) -> list[int]:
    _require_junctions(preparation.network)
    preparation.require_rhythm()
    pacemakers = preparation.pacemakers[preparation.baseline.in_step[preparation.pacemakers]]
    if not len(pacemakers):
        raise NotApplicable("No pacemaker shares the network's rhythm.")
    return evenly(pacemakers, _INJECTED)


def current_injection(preparation: Preparation) -> Finding:
    """Find the largest steady current, of either sign, that leaves an injected pacemaker's period within 1%."""
    cells = _cells_to_inject(preparation)
    current, shift, amplitude = sorted(_borne(preparation, cell) for cell in cells)[(len(cells) - 1) // 2]
    note = f"The median of {len(cells)} cells. "
    if not current:
        return Finding({"current": 0}, f"{note}Even {CURRENTS_NA[0]:g} nA changes the period.")
    note += f"±{current:g} nA moves the phase by up to {shift:.2g} cycle"
    note += "." if current == CURRENTS_NA[-1] else "; the next current changes the period."
    return Finding({"current": current, "phase shift": shift, "amplitude": amplitude}, note)


def _borne(preparation: Preparation, cell: int) -> tuple[float, float, float]:
    """Return the largest current under which `cell` keeps its period, and its changes of phase and amplitude."""
    borne = (0.0, 0.0, 0.0)
    for current in CURRENTS_NA:
        both = [preparation.injected(cell, sign * current) for sign in (1, -1)]
        if not all(each.keeps for each in both):
            break
        borne = current, max(each.shift for each in both), max(each.amplitude for each in both)
    return borne


def strong_injection(preparation: Preparation) -> Finding:
    """Find the least hyperpolarizing current that changes a pacemaker's period, or its amplitude by over a fifth."""

    def least(cell: int) -> float:
        tried = ((current, preparation.injected(cell, -current)) for current in _STRONG_NA)
        return next((x for x, seen in tried if not seen.keeps or seen.amplitude > fish.SLIGHT_PERCENT), math.inf)

    cells = _cells_to_inject(preparation)
    current, cell = sorted((least(cell), cell) for cell in cells)[(len(cells) - 1) // 2]
    if math.isinf(current):
        return Finding({}, f"Even {_STRONG_NA[-1]:g} nA does not disturb a cell.")
    seen = preparation.injected(cell, -current)
    effect = f"amplitude by {seen.amplitude:.0f}%" if seen.keeps else "period"
    return Finding({"current": current}, f"The median of {len(cells)} cells. It changes the {effect}.")


def phase_spread(preparation: Preparation) -> Finding:
    """Measure the standard deviation of the pacemakers' phases, in % of the period."""
    _require_junctions(preparation.network)
    preparation.require_rhythm()
    turns = np.exp(2j * np.pi * preparation.baseline.phases[preparation.pacemakers])
    turns = turns[~np.isnan(turns)]
    if len(turns) < 2:
        raise NotApplicable("The model has fewer than two pacemakers in step.")
    phases = 100 * np.angle(turns * turns.mean().conjugate()) / (2 * np.pi)
    # Beyond these digits it is the interpolation of the onsets.
    spread = round(float(phases.std(ddof=1)), 3)
    return Finding({"spread": spread}, f"The SD over {len(turns)} cells, which span {np.ptp(phases):.1f}%.")


def _relays(network: Network) -> np.ndarray:
    if "relay" not in network.populations or len(set(network.populations)) < 2:
        raise NotApplicable("This needs pacemakers and relay cells, and the model does not have both.")
    return network.members("relay")


def relay_lag(preparation: Preparation) -> Finding:
    """Measure the lags between pacemakers and relays, beside those among pacemakers."""
    relays = _relays(preparation.network)
    preparation.require_rhythm()
    known = preparation.baseline.phases
    phases = [known[cells][~np.isnan(known[cells])] for cells in (preparation.pacemakers, relays)]
    if not all(map(len, phases)):
        return Finding({}, "The relays and the pacemakers are not in step.")
    return Finding(fish.lags(*phases), f"Of {len(phases[0]) * len(phases[1]):,} pairs.")


def _first_enough(second_spike: Callable[[float], float]) -> tuple[float, float] | None:
    """Return a stimulus that advances the second spike less than in the fish, and the next that does so enough."""

    def climb(ladder: np.ndarray) -> tuple[float, float] | None:
        return next((pair for pair in itertools.pairwise([0, *ladder]) if second_spike(pair[1]) <= fish.RELAY_T2), None)

    # A strong one holds the relays above threshold, so all that serve may lie between two rungs.
    return climb(_CHIRPS_NS) or climb(min(_CHIRPS_NS, key=second_spike) * 3 ** (np.arange(_FINER) / _FINER))


def chirp_recovery(preparation: Preparation) -> Finding:
    """Excite the relays until their second spike comes as early as the fish's, and count the cycles out of step."""
    relays, settled = _relays(preparation.network), preparation.settled
    if not settled.locked:
        raise NotApplicable(f"The network is not locked: {settled.rhythm.reason}.")

    def chirps(g_max: float) -> list[ChirpResponse]:
        found = [settled.stimulate(relays, g_max, phase=phase / _PHASES).response for phase in range(_PHASES)]
        if not found[0].locked:
            raise NotApplicable(f"The network does not stay locked: {found[0].reason}.")
        return found

    def second_spike(responses: list[ChirpResponse], cells: np.ndarray) -> float:
        # A skipped spike counts as late.
        return float(np.median([each.resetting()["t2"].fillna(3).to_numpy()[cells] for each in responses]))

    bracket = _first_enough(cache(lambda g_max: second_spike(chirps(g_max), relays)))
    if bracket is None:
        return Finding({}, f"No stimulus up to {_CHIRPS_NS[-1]:,.0f} nS advances the relays as in the fish.")
    weak, strong = bracket
    for _ in range(_HALVINGS):
        middle = (weak + strong) / 2
        weak, strong = (weak, middle) if second_spike(chirps(middle), relays) <= fish.RELAY_T2 else (middle, strong)
    g_max = (weak + strong) / 2
    responses, note = chirps(g_max), f"{g_max:.0f} nS on each relay."
    values = {
        "relay t2": second_spike(responses, relays),
        "pacemaker t2": second_spike(responses, preparation.pacemakers),
    }
    apart = np.array([np.max(list(each.desynchrony().values()), axis=0) >= RECOVERED_PHASE for each in responses])
    if apart[:, -1].any():
        return Finding(values, f"{note} It has not recovered after {apart.shape[1]} cycles.")
    last = (apart * np.arange(1, apart.shape[1] + 1)).max(axis=1)
    return Finding(values | {"cycles": float(last.mean())}, note)


def precision(preparation: Preparation) -> Finding:
    """Give every gated channel its noise, and measure the CV of the output's period."""
    found, output = preparation.noisy, "the relays" if "relay" in preparation.network.populations else "all cells"
    if found["output_cv"] is None:
        return Finding({}, f"The noise breaks the rhythm: {found['reason']}.")
    singles = " and ".join(f"{x:.3g}" for x in sorted(set(preparation.unitary.values())))
    note = f"The mean spike time of {output}, over {NOISY_CYCLES:,} cycles, with channels of {singles} pS."
    floor = f"Without noise the solver gives {found['floor_cv']:.1g}."
    return Finding({"cv": found["output_cv"]}, " ".join([note, floor, *preparation.beyond_reach]))


def cell_precision(preparation: Preparation) -> Finding:
    """Measure the median CV of the pacemakers' periods, within the network, in the run of `precision`."""
    if (cv := preparation.noisy["pacemaker_cv"]) is None:
        raise NotApplicable("No pacemaker fires.")
    return Finding({"cv": cv}, " ".join([f"{cv / fish.EOD_CV:.1f} times the discharge's.", *preparation.beyond_reach]))


PROTOCOLS: dict[str, Callable[[Preparation], Finding]] = {
    "frequency": frequency,
    "temperature": temperature,
    "spike": spike,
    "na_block": partial(block, channel="na", direction=-1),
    "coupling": coupling_coefficient,
    "injection": current_injection,
    "phase_spread": phase_spread,
    "precision": precision,
    "k_block": partial(block, channel="k", direction=1),
    "low_sodium": low_sodium,
    "chirp_recovery": chirp_recovery,
    "relay_lag": relay_lag,
    "cell_precision": cell_precision,
    "strong_injection": strong_injection,
    "ca_block": partial(block, channel="ca", direction=-1),
    "sex_difference": sex_difference,
}
