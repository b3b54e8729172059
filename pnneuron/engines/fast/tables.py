"""The potentials that the gates' tables cover, and the kinetics there."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pnneuron.engines.fast import DENSITY
from pnneuron.errors import InputError
from pnneuron.model import Gate, Network, VoltageClamp

LIMIT_MV = 1000
MAX_ENTRIES = 2**26
_MARGIN_MV = 10
# The most that a steady state may change between entries: a sigmoid of 0.6 mV.
_STEEPEST = 0.1


class Span(NamedTuple):
    """The potentials that the tables cover, mV."""

    low: int
    high: int

    @property
    def entries(self) -> int:
        """The number of entries in each table."""
        return (self.high - self.low) * DENSITY + 1

    def widened(self) -> "Span":
        """Return a span three times as wide, within the limit."""
        width = self.high - self.low
        return Span(max(self.low - width, -LIMIT_MV), min(self.high + width, LIMIT_MV))


def likely_span(networks: Iterable[Network]) -> Span:
    """Return the span of the reversal, command and starting potentials, which only a current can leave."""
    levels: list[float] = []
    for network in networks:
        levels += [c.reversal for cell in network.distinct_cells[0] for s in cell.sections for c in s.channels]
        levels += [contact.receptor.reversal for contact in network.targets.synapses]
        levels += [v for states in network.initial_state for state in states for v in state.v] or [network.v_init]
        for clamp in network.stimuli:
            if isinstance(clamp, VoltageClamp):
                levels += [clamp.waveform.values.min(), clamp.waveform.values.max()]
    low, high = math.floor(min(levels) / 10) * 10 - _MARGIN_MV, math.ceil(max(levels) / 10) * 10 + _MARGIN_MV
    if low < -LIMIT_MV or high > LIMIT_MV:
        raise InputError(f"the fast engine takes reversal, command and starting potentials within ±{LIMIT_MV - 10} mV")
    return Span(low, high)


@lru_cache(maxsize=256)
def kinetics(gate: Gate, temperature: float, span: Span) -> tuple[np.ndarray, np.ndarray]:
    """Return a gate's steady state and time constant at each entry of the tables."""
    steady, tau = gate.kinetics(_potentials(span), temperature)
    if not np.abs(steady[1:] - steady[:-1]).max() <= _STEEPEST:
        raise InputError(f"gate {gate.name!r} is too steep for the fast engine's {1 / DENSITY} mV tables; use NEURON")
    return steady, tau


@lru_cache(maxsize=4)
def _potentials(span: Span) -> np.ndarray:
    return np.arange(span.entries) / DENSITY + span.low
