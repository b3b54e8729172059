"""Gated channels. Each gate gives its steady state and time constant at a voltage."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, exprel

from pnneuron.arrays import as_floats
from pnneuron.errors import InputError, check_number, unknown
from pnneuron.model import fields

MAX_POWER = 8
_REACHED_MV = -120.0, 80.0
_HH_TABLE_MV = np.arange(-100.0, 101.0)


@dataclass(frozen=True)
class HHGate(fields.Part):
    """A gate of Hodgkin and Huxley's squid axon, as NEURON's ``hh`` has it.

    Parameters
    ----------
    name : {"m", "h", "n"}
    power : int
    rate_factor : float
        Multiplies both rates.
    tabulated : bool
        Interpolate in 1 mV steps from -100 to 100 mV, as ``hh`` does. False gives the exact rates.
    q10, reference_temperature : float
        The rates grow by the factor `q10` for every 10 °C above `reference_temperature`.
    """

    name: str
    power: int = 1
    rate_factor: float = fields.quantity("×", "log", 1.0, above=0)
    tabulated: bool = True
    q10: float = fields.quantity("×", "log", 3.0, at_least=0.01, at_most=100)
    reference_temperature: float = fields.quantity("°C", "level", 6.3, at_least=-20, at_most=100)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in ("m", "h", "n"):
            raise unknown("Hodgkin-Huxley gate", self.name, "mhn")
        fields.count(self, "power", at_least=1, at_most=MAX_POWER)
        fields.instance(self, "tabulated", bool)
        fields.check(self)

    def kinetics(self, v: ArrayLike, temperature: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the steady state and the time constant (ms) at `v` (mV) and `temperature` (°C)."""
        v = as_floats("v", v, "mV")
        alpha, beta = self._rates(_HH_TABLE_MV if self.tabulated else v)
        steady, tau = alpha / (alpha + beta), 1 / (alpha + beta)
        if self.tabulated:
            steady, tau = np.interp(v, _HH_TABLE_MV, steady), np.interp(v, _HH_TABLE_MV, tau)
        return steady, tau / (self.rate_factor * warming(self, temperature))

    def _rates(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.name == "m":
            return 1 / exprel(-(v + 40) / 10), 4 * np.exp(-(v + 65) / 18)
        if self.name == "h":
            return 0.07 * np.exp(-(v + 65) / 20), expit((v + 35) / 10)
        return 0.1 / exprel(-(v + 55) / 10), 0.125 * np.exp(-(v + 65) / 80)


@dataclass(frozen=True)
class SigmoidGate(fields.Part):
    """A gate in the form of Shifman et al. (2020). By default it is the same at every temperature.

    Parameters
    ----------
    name : str
    power : int
    activating : bool
        Whether the gate opens, or closes, with depolarization.
    theta_inf, sigma_inf : float
        Midpoint and width of the steady state, mV.
    tau_scale : float
        Twice the time constant at `theta_tau`, ms.
    theta_tau, sigma1_tau, sigma2_tau : float
        Centre of the time constant's bell, and its widths above and below the centre, mV.
    q10, reference_temperature : float
        The rates grow by the factor `q10` for every 10 °C above `reference_temperature`.
    """

    name: str
    power: int
    activating: bool
    theta_inf: float = fields.quantity("mV", "level")
    sigma_inf: float = fields.quantity("mV", "log", above=0)
    tau_scale: float = fields.quantity("ms", "log", above=0)
    theta_tau: float = fields.quantity("mV", "level")
    sigma1_tau: float = fields.quantity("mV", "log", above=0)
    sigma2_tau: float = fields.quantity("mV", "log", above=0)
    q10: float = fields.quantity("×", "log", 1.0, at_least=0.01, at_most=100)
    reference_temperature: float = fields.quantity("°C", "level", 27.0, at_least=-20, at_most=100)

    def __post_init__(self) -> None:
        fields.identifier(self, "name")
        fields.count(self, "power", at_least=1, at_most=MAX_POWER)
        fields.instance(self, "activating", bool)
        fields.check(self)

    def kinetics(self, v: ArrayLike, temperature: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the steady state and the time constant (ms) at `v` (mV) and `temperature` (°C)."""
        v = as_floats("v", v, "mV")
        sign = 1 if self.activating else -1
        offset = v - self.theta_tau
        # Far from its centre a narrow gate overflows, to the right limit.
        with np.errstate(over="ignore"):
            rate = np.exp(offset / -self.sigma2_tau) + np.exp(offset / self.sigma1_tau)
            steady = 1 / (1 + np.exp((self.theta_inf - v) * (sign / self.sigma_inf)))
        return steady, self.tau_scale / warming(self, temperature) / rate


@dataclass(frozen=True, repr=False)
class TableGate(fields.Part):
    """Any gate, from samples of its kinetics: linear between them, constant beyond them.

    Parameters
    ----------
    name : str
    power : int
    v_min, v_max : float
        The potentials of the first and last sample, mV. The samples are evenly spaced.
    steady : sequence of float
    tau : sequence of float
        Time constants in ms.
    q10, reference_temperature : float
        The rates grow by the factor `q10` for every 10 °C above `reference_temperature`.
    """

    name: str
    power: int
    v_min: float = fields.quantity("mV", "level")
    v_max: float = fields.quantity("mV", "level")
    steady: tuple[float, ...]  # type: ignore[misc]
    tau: tuple[float, ...]  # type: ignore[misc]
    q10: float = fields.quantity("×", "log", 1.0, at_least=0.01, at_most=100)
    reference_temperature: float = fields.quantity("°C", "level", 27.0, at_least=-20, at_most=100)

    def __post_init__(self) -> None:
        fields.identifier(self, "name")
        fields.count(self, "power", at_least=1, at_most=MAX_POWER)
        fields.check(self)
        fields.number(self, "v_max", above=self.v_min)
        fields.numbers(self, "steady", at_least=0, at_most=1)
        fields.numbers(self, "tau", above=0)
        if not len(self.steady) == len(self.tau) >= 2:
            raise InputError(f"gate {self.name!r} needs as many steady states as time constants, at least two")

    def kinetics(self, v: ArrayLike, temperature: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the steady state and the time constant (ms) at `v` (mV) and `temperature` (°C)."""
        v, grid = as_floats("v", v, "mV"), np.linspace(self.v_min, self.v_max, len(self.tau))
        return np.interp(v, grid, self.steady), np.interp(v, grid, self.tau) / warming(self, temperature)

    def __repr__(self) -> str:
        return f"<TableGate {self.name}^{self.power}: {len(self.tau)} samples from {self.v_min:g} to {self.v_max:g} mV>"


Gate = HHGate | SigmoidGate | TableGate


def warming(gate: Gate, temperature: float) -> float:
    """Return the factor on a gate's rates at `temperature`."""
    return gate.q10 ** ((check_number("temperature", temperature) - gate.reference_temperature) / 10)


@lru_cache(maxsize=256)
def slowest(gate: Gate, temperature: float) -> float:
    """Return the gate's longest time constant at the potentials that cells reach, ms."""
    low, high = _REACHED_MV
    if not isinstance(gate, SigmoidGate):
        return float(gate.kinetics(np.arange(low, high + 1, 2), temperature)[1].max())
    # In closed form, since every candidate of a fit has such gates of its own.
    above, below = gate.sigma1_tau, gate.sigma2_tau
    summit = (math.log(above) - math.log(below)) / (1 / above + 1 / below)
    offset = min(max(summit, low - gate.theta_tau), high - gate.theta_tau)
    return gate.tau_scale / warming(gate, temperature) * math.exp(-np.logaddexp(offset / above, -offset / below))


@dataclass(frozen=True)
class Channel(fields.Part):
    """The current ``g_max * product(gate ** power) * (v - reversal)``. With no gates it is a leak.

    Parameters
    ----------
    name : str
    g_max : float
        S/cm².
    reversal : float
        mV.
    gates : sequence of HHGate, SigmoidGate or TableGate
    temperature_range, reversal_range : (low, high), optional
        Where the channel is known to hold, in °C and mV, as `channel_from_mod` found. A run outside warns.
    unitary : float, optional
        The conductance of one channel, pS, for `ChannelNoise` and the assays. It adds no noise by itself.
    """

    name: str
    g_max: float = fields.quantity("S/cm²", "log", at_least=0)
    reversal: float = fields.quantity("mV", "level")
    gates: tuple[Gate, ...] = ()
    temperature_range: tuple[float, ...] = field(default=(), repr=False)
    reversal_range: tuple[float, ...] = field(default=(), repr=False)
    unitary: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        fields.identifier(self, "name")
        fields.check(self)
        if self.unitary is not None:
            fields.number(self, "unitary", above=0)
        fields.items(self, "gates", HHGate, SigmoidGate, TableGate)
        fields.distinct_names(self, "gates")
        for name in ("temperature_range", "reversal_range"):
            if getattr(self, name) != ():
                fields.numbers(self, name)
            if (ends := getattr(self, name)) and (len(ends) != 2 or ends[0] > ends[1]):
                raise InputError(f"{name} must be empty or (low, high), not {ends}")


def hh_channels(
    g_max: tuple[float, float, float] = (0.12, 0.036, 0.0003),
    reversal: tuple[float, float, float] = (50.0, -77.0, -54.3),
    *,
    rate_factor: float = 1.0,
    tabulated: bool = True,
) -> tuple[Channel, ...]:
    """Return the Hodgkin-Huxley channels ``na``, ``k`` and ``leak``; by default those of NEURON's ``hh``.

    Parameters
    ----------
    g_max, reversal : three floats
        In the order Na, K, leak; S/cm² and mV.
    rate_factor, tabulated
        As in `HHGate`.
    """
    for name, values in (("g_max", g_max), ("reversal", reversal)):
        if np.shape(values) != (3,):
            raise InputError(f"`{name}` takes three numbers, for Na, K and the leak, not {values!r}")
    m, h, n = (HHGate(name, power, rate_factor, tabulated) for name, power in (("m", 3), ("h", 1), ("n", 4)))
    return tuple(map(Channel, ("na", "k", "leak"), g_max, reversal, ((m, h), (n,), ())))
