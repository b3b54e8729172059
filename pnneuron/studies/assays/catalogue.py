"""Each assay: its protocol, what was measured in the fish, and the values that count as agreeing with it."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pnneuron.analysis.chirp import RECOVERED_PHASE
from pnneuron.engines import simulate
from pnneuron.errors import InputError
from pnneuron.model import CurrentClamp, Network, Schedule, VoltageClamp, Waveform
from pnneuron.model.plausibility import warms
from pnneuron.studies.assays.preparation import SAME_FREQUENCY, Finding, NotApplicable, Observation, Preparation, evenly
from pnneuron.studies.lucas.plan import GSYN_NS
from pnneuron.studies.precision.run import run_precision

COOL, USUAL, WARM = 18.0, 27.0, 32.0
MALE_HZ, FEMALE_HZ = 880.0, 740.0
# RT/F at 27 °C. The largest shift tried doubles or halves the potassium outside.
_NERNST_MV = 25.86
_SHIFTS_MV = (0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 18)
_BLOCKS = np.arange(1, 51) / 50

Series = Iterable[tuple[float, Observation]]

CURRENTS_NA = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_STEP_MV, _REST_MS = 5.0, 100.0
_UNITARY_PS, _CYCLES = 20.0, 2000
# Cycles per cycle by which a cell may drift against the others and still count as locked.
_SLIP = 0.001
_CLAMPED, _INJECTED, _PHASES = 8, 3, 4

_MOORTGAT = "Moortgat, Bullock and Sejnowski (2000), J Neurophysiol 83"
_SMITH = "Smith and Zakon (2000), J Neurobiol"


def _while_common(series: Series) -> Iterator[tuple[float, Observation]]:
    return itertools.takewhile(lambda step: step[1].common, series)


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
        return Finding(None, "The common rhythm is lost within a degree, either way.", curve, holds=False)
    note = f"{slow:.0f} Hz at {low:g} °C and {fast:.0f} Hz at {high:g} °C."
    ends = (("below", low, COOL), ("above", high, WARM))
    if lost := [f"{side} {reached:g}" for side, reached, end in ends if reached != end]:
        note += f" The common rhythm is lost {' and '.join(lost)} °C."
    if start != network.temperature:
        note += f" The model's {network.temperature:g} °C is taken to stand for {USUAL:g} °C."
    return Finding((fast / slow) ** (10 / (high - low)), note, curve, holds=not lost)


def block(preparation: Preparation, channel: str, *, stops: bool, direction: int) -> Finding:
    """Wash a blocker in by steps of 2%, and find the largest change of the common rhythm's frequency, in %.

    In the fish the frequency moves in `direction`, and then the nucleus `stops` or does not.
    """
    preparation.require_channel(channel)
    preparation.require_rhythm()
    series = [(0.0, preparation.baseline)]
    for step in preparation.steps(_BLOCKS, preparation.scheduled(f"{channel}.g_max", lambda x: 1 - x), 0):
        series.append(step)
        if not step[1].frequency:
            break
    levels, rates = np.array([(level, seen.frequency) for level, seen in _while_common(series)]).T
    changes, stopped = 100 * (rates / rates[0] - 1), not series[-1][1].frequency
    # A drug may first move the rhythm one way, and then the other as the spikes fail.
    peak = int(np.argmax(direction * changes if (direction * changes).max() >= 1 else np.abs(changes)))
    notes = [f"{changes[peak]:+.1f}% at {levels[peak]:.0%} block."]
    if len(levels) < len(series) - stopped:
        notes.append(f"The common rhythm is lost at {series[len(levels)][0]:.0%}.")
    notes.append(f"It stops at {series[-1][0]:.0%}." if stopped else "It still fires under full block.")
    notes += preparation.beyond_reach
    return Finding(float(changes[peak]), " ".join(notes), preparation.curve(series), holds=stopped == stops)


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
        return Finding(None, f"{note}, and give only {reach}: not the fish's 19%.", curve, holds=False)
    low = np.clip(-wanted / 2, logs[0], logs[-1] - wanted)
    shift = float(np.diff(np.interp([low, low + wanted], logs, shifts))[0])
    reach = f"{usual * math.exp(low):.0f} to {usual * math.exp(low + wanted):.0f} Hz"
    note = f"From {reach}, with {math.expm1(shift / _NERNST_MV):+.0%} potassium outside."
    return Finding(shift, " ".join([note, *preparation.beyond_reach]), curve)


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
    return Finding(float(np.median(ratios)), note)


def current_injection(preparation: Preparation) -> Finding:
    """Find the largest steady current, of either sign, that leaves an injected pacemaker's period within 1%."""
    _require_junctions(preparation.network)
    preparation.require_rhythm()
    pacemakers = preparation.pacemakers
    cells = evenly(pacemakers[preparation.baseline.in_step[pacemakers]], _INJECTED)
    if not cells:
        raise NotApplicable("No pacemaker shares the network's rhythm.")
    current, shift = sorted(_borne(preparation, cell) for cell in cells)[(len(cells) - 1) // 2]
    note = f"The median of {len(cells)} cells. "
    if current:
        note += f"±{current:g} nA moves the phase by up to {shift:.2g} cycle"
        note += "." if current == CURRENTS_NA[-1] else "; the next current changes the period."
    else:
        note += f"Even {CURRENTS_NA[0]:g} nA changes the period."
    return Finding(current, note)


def _borne(preparation: Preparation, cell: int) -> tuple[float, float]:
    """Return the largest current under which `cell` keeps its period and the network's, and its shift of phase."""
    baseline, borne = preparation.baseline, (0.0, 0.0)
    for current in CURRENTS_NA:
        shifts = []
        for sign in (1, -1):
            clamp = CurrentClamp(cell, Waveform.step(0, None, sign * current))
            seen = preparation.observe(preparation.network.replace(stimuli=[clamp]))
            frequency = seen.frequencies[cell]
            follows = seen.in_step[cell] and abs(frequency / seen.frequency - 1) <= _SLIP
            if not follows or abs(frequency / baseline.frequency - 1) > SAME_FREQUENCY:
                return borne
            shifts.append(abs((seen.phases[cell] - baseline.phases[cell] + 0.5) % 1 - 0.5))
        borne = current, max(shifts)
    return borne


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
    return Finding(spread, f"The SD over {len(turns)} cells, which span {np.ptp(phases):.1f}%.")


def chirp_recovery(preparation: Preparation) -> Finding:
    """Excite half of the relays at four phases, and count the cycles until every type of pair is back in step."""
    network, settled = preparation.network, preparation.settled
    if "relay" not in network.populations:
        raise NotApplicable("A chirp enters through the relay cells, and the model has none.")
    if not settled.locked:
        raise NotApplicable(f"The network is not locked: {settled.rhythm.reason}.")
    if len(network) < 2:
        raise NotApplicable("One cell has no other to fall out of step with.")
    relays = network.members("relay")
    targets, cycles, shortest = relays[: (len(relays) + 1) // 2], [], []
    for phase in np.arange(_PHASES) / _PHASES:
        response = settled.stimulate(targets, GSYN_NS, phase=float(phase)).response
        if not response.locked:
            raise NotApplicable(f"The network does not stay locked: {response.reason}.")
        apart = np.max(list(response.desynchrony().values()), axis=0) >= RECOVERED_PHASE
        if apart[-1]:
            return Finding(None, f"It has not recovered after {len(apart)} cycles.", holds=False)
        cycles.append(np.flatnonzero(apart)[-1] + 2 if apart.any() else 0)
        shortest.append(response.metrics("relay")["fm"] or np.nan)
    note = f"{GSYN_NS:g} nS on {len(targets)} of {len(relays)} relays; their shortest cycle is {np.mean(shortest):.2f}"
    return Finding(float(np.mean(cycles)), f"{note} of the period.")


def precision(preparation: Preparation) -> Finding:
    """Give every gated channel a unitary conductance of 20 pS, and measure the CV of the output's period."""
    preparation.require_rhythm()
    try:
        run = run_precision(
            preparation.network, preparation.solver, channel_noise=_UNITARY_PS, cycles=_CYCLES, isolated=False
        )
    except InputError as error:
        raise NotApplicable(f"Channel noise cannot be run: {error}.") from None
    found, output = run.summary, "the relays" if "relay" in preparation.network.populations else "all cells"
    if found["output_cv"] is None:
        return Finding(None, f"The noise breaks the rhythm: {found['reason']}.", holds=False)
    note = f"The mean spike time of {output}, over {_CYCLES:,} cycles."
    floor = f"Without noise the solver gives {found['floor_cv']:.1g}."
    return Finding(found["output_cv"], " ".join([note, floor, *preparation.beyond_reach]))


class Assay(NamedTuple):
    """An experiment. `fish` is in `unit`, where the source gives one number; `seen` is the finding in words."""

    run: Callable[[Preparation], Finding]
    measure: str
    unit: str
    fish: float | None
    seen: str
    agrees: tuple[float, float]
    source: str
    level: str = ""  # what the protocol steps through, if it draws a curve


# A value given as "about" agrees within a factor of two, and the Q10, which was measured closely, within a quarter.
ASSAYS = {
    "temperature": Assay(
        temperature,
        "Q10 of the frequency, 18 to 32 °C",
        "",
        1.62,
        "1.62",
        (1.62 / 1.25, 1.62 * 1.25),
        "Dunlap, Smith and Yekta (2000)",
        "temperature (°C)",
    ),
    "coupling": Assay(coupling_coefficient, "coupling coefficient", "", 0.02, "about 0.02", (0.01, 0.04), _MOORTGAT),
    "injection": Assay(
        current_injection,
        "current into one cell that leaves its period",
        "nA",
        10,
        "up to 10 nA shifts only the phase",
        (10, math.inf),
        _MOORTGAT,
    ),
    "phase_spread": Assay(
        phase_spread,
        "spread of phase among pacemakers",
        "% of the period",
        2,
        "about 2%",
        (1, 4),
        "as cited by Shifman et al. (2020)",
    ),
    "chirp_recovery": Assay(
        chirp_recovery,
        "recovery from a chirp",
        "cycles",
        5,
        "within 5 cycles",
        (0, 5),
        "Lucas et al. (2019)",
    ),
    "na_block": Assay(
        partial(block, channel="na", direction=-1, stops=True),
        "change of frequency under Na block",
        "%",
        None,
        "slower, then stops (TTX)",
        (-100, -1),
        _SMITH,
        "Na channels blocked",
    ),
    "k_block": Assay(
        partial(block, channel="k", direction=1, stops=True),
        "change of frequency under K block",
        "%",
        20,
        "about 20% faster, then stops (4-AP)",
        (10, 40),
        _SMITH,
        "K channels blocked",
    ),
    "ca_block": Assay(
        partial(block, channel="ca", direction=-1, stops=False),
        "change of frequency under Ca block",
        "%",
        -17.5,
        "15 to 20% slower (Ni or Cd, both unspecific)",
        (-40, -7.5),
        _SMITH,
        "Ca channels blocked",
    ),
    # 18 mV doubles the potassium outside.
    "sex_difference": Assay(
        sex_difference,
        "shift of E_K that gives the sex difference",
        "mV",
        None,
        "males 880 Hz, females 740 Hz; the shift is not measured",
        (-18, 18),
        "Zupanc (2017)",
        "shift of E_K (mV)",
    ),
    "precision": Assay(
        precision,
        "CV of the output's period, with channel noise of 20 pS",
        "",
        2e-4,
        "down to 2e-4",
        (1e-4, 4e-4),
        "Moortgat et al. (1998), as cited by Lucas et al. (2019)",
    ),
}
