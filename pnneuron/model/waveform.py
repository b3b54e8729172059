"""A quantity over time, which serves every stimulus."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from pnneuron.arrays import UnitError, as_floats
from pnneuron.errors import InputError, check_count, check_number, unknown
from pnneuron.model import fields

MAX_SAMPLES = 50_000_000
# Straight lines between this many samples lose 1.3e-5 of a sine's amplitude.
_SAMPLES_PER_CYCLE = 512
# The product of two ramps is a parabola, which straight lines follow to this share of its size.
_PRODUCT_TOLERANCE = 1e-6
# A waveform of up to this many samples is a step of a recipe by itself.
FEW_SAMPLES = 64
_MAX_STEPS = 200

# The calls that make a waveform, each a word and its arguments. docs/file-formats.md lists them.
Recipe = tuple[tuple[Any, ...], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Waveform(fields.Part):
    """Straight lines between samples, and constant before the first and after the last.

    A time that is given twice is a jump, and at that time the waveform has its new value. Call it with times to
    read it. Waveforms add, subtract and multiply, with each other and with numbers.

    Parameters
    ----------
    times : sequence of float
        ms from the start of the run, in order.
    values : sequence of float
        In the unit of what the waveform drives. Quantities, such as Neo's, are converted to ms and to nA, mV or nS.
    """

    times: np.ndarray
    values: np.ndarray
    # The unit to which the values were converted, if they came with one.
    _unit = cast(str | None, None)
    _recipe = cast(Recipe, ())

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        times, (values, unit) = _samples("times", times, "ms"), _values(values)
        if len(times) != len(values):
            raise InputError(f"a waveform needs one value per time, not {len(values):,} for {len(times):,}")
        gaps = np.diff(times)
        if (gaps < 0).any():
            i = int(np.argmax(gaps < 0))
            raise InputError(f"a waveform's times must be in order, but {times[i + 1]:g} follows {times[i]:g}")
        if ((gaps[1:] == 0) & (gaps[:-1] == 0)).any():
            raise InputError("a waveform takes a time at most twice, for the two sides of a jump")
        self.__dict__.update(times=times, values=values)
        self._made(unit)

    @classmethod
    def step(cls, start: float, stop: float | None, amplitude: float, *, baseline: float = 0.0) -> "Waveform":
        """Return `amplitude` from `start` to `stop` ms, or for ever if `stop` is None, and otherwise `baseline`."""
        start = check_number("start", start)
        if stop is None:
            return cls([start, start], [baseline, amplitude])
        stop = check_number("stop", stop, above=start)
        return cls([start, start, stop, stop], [baseline, amplitude, amplitude, baseline])

    @classmethod
    def train(
        cls, start: float, width: float, period: float, count: int, amplitude: float, *, baseline: float = 0.0
    ) -> "Waveform":
        """Return `count` pulses of `amplitude`, each `width` ms long, one every `period` ms from `start`."""
        period = check_number("a train's period", period, above=check_number("width", width, above=0))
        count = check_count("count", count, at_least=1, at_most=MAX_SAMPLES // 4)
        start, width = check_number("start", start), float(width)
        check_number("the end of a train", start + period * count)
        onsets = start + period * np.arange(count)
        times = onsets[:, None] + [0, 0, width, width]
        pulse, unit = _values([baseline, amplitude, amplitude, baseline])
        return cls(times.ravel(), np.tile(pulse, count))._made(
            unit, (("train", start, width, period, count, *pulse[1::2].tolist()),)
        )

    @classmethod
    def sine(
        cls, start: float, stop: float, frequency: float, amplitude: float, *, baseline: float = 0.0, phase: float = 0.0
    ) -> "Waveform":
        """Return a sine of `frequency` Hz around `baseline` from `start` to `stop` ms. `phase` is in cycles."""
        start, frequency = check_number("start", start), check_number("frequency", frequency, above=0)
        stop, amplitude = check_number("stop", stop, above=start), check_number("amplitude", amplitude)
        baseline, phase = check_number("baseline", baseline), check_number("phase", phase, at_least=-1e9, at_most=1e9)
        cycles, count = frequency * (stop - start) / 1000, _sine_samples(start, stop, frequency)
        swing = np.sin(2 * np.pi * (np.linspace(0, cycles, count) + phase)).round(12)
        made = cls(np.r_[start, np.linspace(start, stop, count), stop], baseline + amplitude * np.r_[0, swing, 0])
        return made._made(None, (("sine", start, stop, frequency, amplitude, baseline, phase),))

    @classmethod
    def sampled(cls, values: ArrayLike, rate: float, *, start: float = 0.0) -> "Waveform":
        """Return `values`, taken `rate` times a second from `start` ms on."""
        values, unit = _values(values)
        step = 1000 / check_number("rate", as_floats("rate", rate, "Hz").tolist(), at_least=1e-9)
        start = check_number("start", as_floats("start", start, "ms").tolist())
        return cls(start + step * np.arange(len(values)), values)._made(unit)

    def _made(self, unit: str | None, recipe: Recipe = ()) -> "Waveform":
        """Note what the samples of a new waveform do not tell."""
        if unit:
            self.__dict__["_unit"] = unit
        if len(self.times) > FEW_SAMPLES and 0 < _steps(recipe) <= _MAX_STEPS:
            self.__dict__["_recipe"] = recipe
        return self

    def _then(self, *step: Any) -> Recipe:
        """Return the recipe with one more step. Any number of shifts in a row are one."""
        recipe = _recipe_of(self)
        if recipe and recipe[-1][0] == step[0] == "shifted":
            return (*recipe[:-1], (*recipe[-1], *step[1:]))
        return (*recipe, step) if recipe else ()

    def check_unit(self, unit: str, user: str) -> None:
        """Refuse to serve `user`, which takes `unit`, if the values came as quantities of another kind."""
        if self._unit not in (None, unit):
            raise UnitError(f"{user} takes a waveform in {unit}, not one in {self._unit}")

    def __call__(self, time: ArrayLike, *, before: bool = False) -> np.ndarray:
        """Return the values at `time`; with `before`, those just before it, which differ at a jump."""
        time = as_floats("time", time, "ms")
        following = np.searchsorted(self.times, time, side="left" if before else "right")
        left, right = np.maximum(following - 1, 0), np.minimum(following, len(self.times) - 1)
        width = self.times[right] - self.times[left]
        share = np.divide(time - self.times[left], width, out=np.zeros(time.shape), where=width > 0)
        return self.values[left] + share * (self.values[right] - self.values[left])

    @property
    def recipe(self) -> Recipe:
        """The calls that make a long waveform again, sample for sample; empty if they are not known."""
        return self._recipe

    @cached_property
    def jumps(self) -> np.ndarray:
        """The times at which the value jumps, ms."""
        return self.times[1:][(np.diff(self.times) == 0) & (np.diff(self.values) != 0)]

    @cached_property
    def largest(self) -> float:
        """The largest magnitude."""
        return float(np.abs(self.values).max())

    @cached_property
    def amplitude(self) -> float:
        """The value that is furthest from the first."""
        return float(self.values[np.argmax(np.abs(self.values - self.values[0]))])

    def with_amplitude(self, amplitude: float) -> "Waveform":
        """Return the waveform stretched, around its first value, to another `amplitude`."""
        first, amplitude = self.values[0], check_number("amplitude", amplitude)
        if amplitude == self.amplitude:
            return self
        if len(self.values) == 1:
            return Waveform(self.times, [amplitude])._made(self._unit)
        if self.amplitude == first:
            raise InputError("a flat waveform has no shape to give an amplitude to; build it with another amplitude")
        values = first + (self.values - first) / (self.amplitude - first) * (amplitude - first)
        return Waveform(self.times, values)._made(self._unit, self._then("amplitude", amplitude))

    def mean(self, edges: ArrayLike, rate: float = 0.0) -> np.ndarray:
        """Return the exact mean between each two of the increasing times `edges`.

        With a `rate` (per ms), the mean is weighted by ``exp(-rate * (end - t))``.
        """
        edges = as_floats("edges", edges, "ms")
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise InputError("`edges` must be two or more increasing times")
        inner = self.times[np.searchsorted(self.times, edges[0]) : np.searchsorted(self.times, edges[-1])]
        cuts = np.union1d(edges, inner)
        first, last, width = self(cuts[:-1]), self(cuts[1:], before=True), np.diff(cuts)
        interval = np.searchsorted(edges, cuts[:-1], side="right") - 1
        weight = width * exprel(-rate * width) * np.exp(-rate * (edges[interval + 1] - cuts[1:]))
        pieces = first + (last - first) * centroid(rate * width)
        return np.bincount(interval, weight * pieces) / np.bincount(interval, weight)

    def shifted(self, delay: float) -> "Waveform":
        """Return the waveform `delay` ms later."""
        return self._shifted(check_number("delay", delay))

    def _shifted(self, *delays: float) -> "Waveform":
        times = self.times.copy()
        for delay in delays:
            times += delay
        # Rounding may bring two jumps to one time, which leaves one from the first value to the last.
        inner = np.flatnonzero(times[:-2] == times[2:]) + 1
        moved = Waveform(np.delete(times, inner), np.delete(self.values, inner))
        return moved._made(self._unit, self._then("shifted", *delays))

    def _combined(self, other: "Waveform", operation: Callable[..., np.ndarray], times: np.ndarray) -> "Waveform":
        before, after = (operation(self(times, before=side), other(times, before=side)) for side in (True, False))
        kept = np.column_stack([np.isin(times, np.r_[self.jumps, other.jumps]), np.ones(len(times), bool)])
        return Waveform(np.repeat(times, 2)[kept.ravel()], np.column_stack([before, after])[kept])

    def __add__(self, other: "Waveform | float") -> "Waveform":
        other = as_waveform(other)
        other.check_unit(self._unit or other._unit or "", "this sum")
        total, added = self._combined(other, np.add, np.union1d(self.times, other.times)), _recipe_of(other)
        return total._made(self._unit or other._unit, self._then("plus", added) if added else ())

    def __mul__(self, factor: "Waveform | float") -> "Waveform":
        if not isinstance(factor, Waveform):
            factor = check_number("a waveform's factor", factor)
            return Waveform(self.times, self.values * factor)._made(self._unit, self._then("times", factor))
        times = np.union1d(self.times, factor.times)
        rises = [(each(times[1:], before=True) - each(times[:-1])) / (each.largest or 1) for each in (self, factor)]
        # One straight line misses the parabola by a quarter of the product of the rises, and n lines by 1/n² of that.
        pieces = np.ceil(np.sqrt(np.abs(rises[0] * rises[1]) / 4 / _PRODUCT_TOLERANCE)).clip(1).astype(int)
        ends = np.r_[0, np.cumsum(pieces)]
        check_count("a waveform's number of samples", ends[-1], at_most=MAX_SAMPLES)
        product = self._combined(factor, np.multiply, np.unique(np.interp(np.arange(ends[-1] + 1), ends, times)))
        # A plain factor keeps the other's unit. What two units make, such as nS times mV, is the user's to scale.
        return product if self._unit and factor._unit else product._made(self._unit or factor._unit)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Waveform":
        return self * -1

    def __sub__(self, other: "Waveform | float") -> "Waveform":
        return self + -as_waveform(other)

    def __rsub__(self, other: float) -> "Waveform":
        return -self + other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Waveform) and all(
            map(np.array_equal, (self.times, self.values), (other.times, other.values))
        )

    def __hash__(self) -> int:
        stride = len(self.times) // 16 + 1
        return hash((*self.times[::stride].tolist(), *self.values[::stride].tolist()))

    def __reduce__(self) -> tuple[Any, ...]:
        noted = {name: self.__dict__[name] for name in ("_unit", "_recipe") if name in self.__dict__}
        return Waveform, (self.times, self.values), noted or None

    def __repr__(self) -> str:
        if len(self.times) <= 8:
            return f"Waveform({self.times.tolist()}, {self.values.tolist()})"
        return f"<Waveform: {len(self.times):,} samples from {self.times[0]:g} to {self.times[-1]:g} ms>"


def _sine_samples(start: float, stop: float, frequency: float) -> int:
    cycles, most = frequency * (stop - start) / 1000, (MAX_SAMPLES - 3) // _SAMPLES_PER_CYCLE
    if not cycles <= most:
        raise InputError(f"a sine has at most {most:,} cycles, not {cycles:.3g}; end it with the run")
    return math.ceil(max(cycles, 1) * _SAMPLES_PER_CYCLE) + 1


def _recipe_of(waveform: Waveform) -> Recipe:
    if len(waveform.times) > FEW_SAMPLES:
        return waveform._recipe
    return (("samples", tuple(waveform.times.tolist()), tuple(waveform.values.tolist())),)


def _steps(recipe: Recipe) -> int:
    return sum(1 + _steps(step[1]) if step[0] == "plus" else 1 for step in recipe)


def recipe_size(recipe: Recipe) -> tuple[int, int]:
    """Return the most samples that a recipe's waveform may have, and the most that are made on the way to it."""
    (kind, *given), *later = recipe
    if kind == "sine":
        size = _sine_samples(*(check_number("a sine's argument", x) for x in given[:3])) + 2
    elif kind in ("train", "samples"):
        size = 4 * check_count("count", given[3]) if kind == "train" else len(given[0])
    else:
        raise unknown("start of a waveform's recipe", kind, ("sine", "train", "samples"))
    work = size
    for kind, *given in later:
        if kind == "plus":
            more, effort = recipe_size(*given)
            size, work = size + more, work + effort
        # Each further shift is one pass over the times, where making a waveform takes some thirty.
        work += size + size * len(given) // 30
    return size, work


def from_recipe(recipe: Recipe) -> Waveform:
    """Make the waveform of a recipe, whose `recipe_size` is known to be tolerable."""
    (kind, *given), *later = recipe
    if kind == "sine":
        waveform = Waveform.sine(*given[:4], **dict(zip(("baseline", "phase"), given[4:], strict=True)))
    elif kind == "train":
        waveform = Waveform.train(*given[:5], **dict(zip(("baseline",), given[5:], strict=True)))
    else:
        waveform = Waveform(*given)
    for kind, *given in later:
        if kind == "plus":
            waveform += from_recipe(*given)
        elif kind == "shifted":
            waveform = waveform._shifted(*(check_number("delay", x) for x in given))
        elif kind == "times":
            waveform *= check_number("a waveform's factor", *given)
        elif kind == "amplitude":
            waveform = waveform.with_amplitude(check_number("amplitude", *given))
        else:
            raise unknown("step of a waveform's recipe", kind, ("plus", "shifted", "times", "amplitude"))
    return waveform


def centroid(growth: ArrayLike) -> np.ndarray:
    """Return the mean of x from 0 to 1 under the weight ``exp(growth * x)``."""
    z = np.maximum(growth, 1e-4)
    return np.where(z > 1e-4, -1 / np.expm1(-z) - 1 / z, 0.5)


def as_waveform(value: "Waveform | float") -> Waveform:
    """Return a waveform as it is, and a number as a constant one."""
    if isinstance(value, Waveform):
        return value
    if not np.isscalar(value):
        raise InputError(f"a stimulus takes a Waveform or a number, not a {type(value).__name__}; see Waveform.sampled")
    return Waveform([0.0], [check_number("a constant waveform", value)])


def _samples(name: str, given: ArrayLike, unit: str | None) -> np.ndarray:
    """Return a read-only copy, if it is a row of finite numbers."""
    if isinstance(given, range):
        check_count("a waveform's number of samples", len(given[: MAX_SAMPLES + 1]), at_most=MAX_SAMPLES)
    array = as_floats(f"a waveform's {name}", given, unit)
    if array.ndim != 1 or not array.size:
        raise InputError(f"a waveform's {name} must be a sequence of numbers, at least one")
    check_count("a waveform's number of samples", len(array), at_most=MAX_SAMPLES)
    if not np.isfinite(array).all():
        raise InputError(f"a waveform's {name} must be finite, but number {np.argmin(np.isfinite(array))} is not")
    array = array.copy()
    array.flags.writeable = False
    return array


def _values(given: ArrayLike) -> tuple[np.ndarray, str | None]:
    """Return a waveform's values and, if they came with a unit, the one of ours to which they were converted."""
    for unit in (None, "nA", "mV", "nS"):
        with suppress(UnitError):
            return _samples("values", given, unit), unit
    raise UnitError("a waveform's values must be currents, potentials, conductances or plain numbers")
