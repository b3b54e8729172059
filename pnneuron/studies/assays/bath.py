"""Assays that change the bath: its temperature, a blocker, or its potassium."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from pnneuron.model import Network
from pnneuron.model.plausibility import warms
from pnneuron.studies.assays.preparation import Finding, NotApplicable, Observation, Preparation

COOL, USUAL, WARM = 18.0, 27.0, 32.0
MALE_HZ, FEMALE_HZ = 880.0, 740.0
# RT/F at 27 °C. The largest shift tried doubles or halves the potassium outside.
_NERNST_MV = 25.86
_SHIFTS_MV = (0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 18)
_BLOCKS = np.arange(1, 51) / 50

Series = Iterable[tuple[float, Observation]]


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
