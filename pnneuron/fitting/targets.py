"""`Target`: what to read from a run, and how far that is from what is wanted."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pnneuron.analysis.locking import gated
from pnneuron.analysis.rhythm import Rhythm, rhythm
from pnneuron.analysis.spikes import Shape
from pnneuron.analysis.trains import checked_window
from pnneuron.arrays import as_floats
from pnneuron.errors import InputError, check_number, unknown, warn
from pnneuron.fitting.cycles import Cycles, aligned, two_cycles
from pnneuron.io.recordings.reader import Recording
from pnneuron.model import Network, Probe, Result, fields

COLUMNS = ("frequency_hz", *Shape._fields, "firing", "locked", "spikes")
_UNITS = {"frequency_hz": "Hz", "trough_mv": "mV", "amplitude_mv": "mV", "width_ms": "ms", "v": "mV"}
_UNITS |= {"rise_mv_per_ms": "mV/ms", "fall_mv_per_ms": "mV/ms"}
# A free rhythm gets this many of the recording's cycles to settle, and is compared within the rest.
SETTLING_CYCLES, COMPARED_CYCLES = 10, 5
_UNSETTLED_WEIGHT = 2.0
# Noise whose SD is the tolerance leaves an RMS a little above it as often as below.
_ARRAY_ALLOWANCE = 1.2
_MARGIN = 0.1

Experiment = Callable[[Network], Network | Sequence[Network]]
Rhythms = dict[tuple[int, Any], Rhythm]


class Unmeasured(ArithmeticError):
    """A run does not show what a target reads."""


class Misshapen(InputError):
    """A measure has another shape than its value: by a slip, or as the times of too many spikes have."""

    def __init__(self, label: str, model: np.ndarray, wanted: np.ndarray) -> None:
        super().__init__(
            f"{label} gives the shape {model.shape}, and its value has {wanted.shape}; for a trace, match the "
            "`record_step` and the duration, or give its `time`"
        )
        self.excess = abs(model.size - wanted.size) / (model.size + wanted.size)


class Reading(NamedTuple):
    """What a target read, after any free `offset` and `scale`, and its `residuals` in tolerances."""

    model: np.ndarray
    residuals: np.ndarray
    offset: float = 0.0
    scale: float = 1.0

    @property
    def miss(self) -> float:
        """The distance in tolerances: signed for a number, the RMS for an array, and NaN if nothing was wanted."""
        if self.residuals.size < 2:
            return float(self.residuals[0]) if self.residuals.size else np.nan
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def met(self) -> bool:
        """Whether the model is within the tolerance."""
        return abs(self.miss) <= (1 if self.residuals.size == 1 else _ARRAY_ALLOWANCE)


@dataclass(frozen=True, eq=False, repr=False)
class Target(fields.Part):
    """Something to measure in a model, and the value that it should have.

    Parameters
    ----------
    measure : str, Probe, callable or Recording
        A column of `Rhythm.cells`, such as ``frequency_hz``; ``v``, the potential; a `Probe`, such as of a clamp's
        current; or a function of a `Result` that gives a number or an array. A `Recording` is short for ``v`` with
        that recording as the value.
    value : float, array or Recording, optional
        A held-out target needs none.
    tolerance : float or array, optional
        The standard error of the value, or of each of its samples. With a `range`, how far inside it the search aims:
        by default a tenth of its width, or of its one end.
    range : (low, high), optional
        In place of a value. One end may be None.
    experiment : callable, optional
        Takes the model as a `Network`, and returns the network to run. If it returns a list, a function gets the list
        of results, and any other measure gives a value or a row for each. Targets with the same one share its runs.
    held_out : bool
        Keep it out of the search, and report it as a prediction.
    name : str, optional
    cells : int, str or a sequence of them, optional
        The cells to record; by default all. A column gives its median over those that fire, or for ``firing``,
        ``locked`` and ``spikes`` its mean. A value with an entry for each cell is compared cell by cell.
    window : (float, float), optional
        ms. For a column, by default the second half of the run, or for ``spikes`` all of it. For a trace, all of it.
    probes : sequence of Probe
        Those that a function reads.
    time : array, optional
        When the samples of a trace were taken, ms. By default the recording's times, or else the run's.
    align : {"phase", "peak"}, optional
        The trace is a free rhythm. Two of its cycles are compared with the model's settled rhythm, shifted to where
        they match best, or so that their peaks coincide. True means ``phase``.
    free_offset, free_scale : bool
        Add to an array, or multiply it by, whatever number makes it match best.

    Examples
    --------
    >>> import pnneuron as pn
    >>> pn.Target("frequency_hz", 700, 5)
    <Target frequency_hz: 700 ± 5>
    >>> pn.Target("width_ms", range=(None, 0.4), held_out=True)
    <Target width_ms: at most 0.4, held out>
    """

    measure: Any
    value: Any = None
    tolerance: Any = None
    _: KW_ONLY
    range: tuple[float | None, float | None] | None = None
    experiment: Experiment | None = None
    held_out: bool = False
    name: str = ""
    cells: Any = None
    window: Sequence[float | None] | None = None
    probes: tuple[Probe, ...] = ()
    time: Any = None
    align: str | bool | None = None
    free_offset: bool = False
    free_scale: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.measure, Recording):
            if self.value is not None and self.tolerance is not None:
                raise InputError("a recording is its own value; give it only a `tolerance`")
            tolerance = self.tolerance if self.value is None else self.value
            self.__dict__.update(measure="v", value=self.measure, tolerance=tolerance)
        if isinstance(self.measure, str) and self.measure not in (*COLUMNS, "v"):
            raise unknown("measure", self.measure, (*COLUMNS, "v"))
        if not (isinstance(self.measure, str | Probe) or callable(self.measure)):
            kind = type(self.measure).__name__
            raise InputError(f"a measure is a column of rhythm, a Probe or a function of a Result, not a {kind}")
        if not (self.experiment is None or callable(self.experiment)):
            kind = type(self.experiment).__name__
            raise InputError(f"an `experiment` is a function from a Network to a Network, not a {kind}")
        for field, expected in (("held_out", bool), ("free_offset", bool), ("free_scale", bool), ("name", str)):
            fields.instance(self, field, expected)
        fields.items(self, "probes", Probe)
        if self.cells is not None:
            fields.cells(self, "cells", bare=True)
        if self.window is not None:
            self.__dict__["window"] = tuple(None if np.isinf(x) else x for x in checked_window(self.window))
        self._check_options()
        self._check_goal()

    def _check_options(self) -> None:
        if self.align not in (None, False, True, "phase", "peak"):
            raise unknown("alignment", self.align, ("phase", "peak"))
        if not self.is_trace and (self.align or self.time is not None or isinstance(self.value, Recording)):
            raise InputError('a Recording, `time` and `align` go with a trace; make the measure "v" or a Probe')
        if self.window is not None and callable(self.measure):
            raise InputError("a function gets the whole run, so it takes no `window`; cut the result in the function")
        if isinstance(self.value, Recording) and not (self.value.calibrated or (self.free_offset and self.free_scale)):
            raise InputError(f"{self.value.source} has no scale; pass `free_offset=True` and `free_scale=True`")
        if (self.free_offset or self.free_scale) and (self.wanted is None or self.wanted.size < 3):
            raise InputError("a free offset or scale would match any number; they need a value of three or more")

    def _check_goal(self) -> None:
        if self.range is not None and self.value is not None:
            raise InputError("a target has a value or a `range`, not both")
        if self.range is not None:
            low, high = self.ends
            if self.tolerance is not None:
                fields.number(self, "tolerance", above=0, at_most=(high - low) / 2)
            elif self._margin == 0:
                raise InputError("a range that only ends at 0 has no scale; give it a `tolerance`")
        elif self.wanted is not None:
            if self.tolerance is None:
                raise InputError(f"the target {self.label} needs a `tolerance`, or in place of its value a `range`")
            if not self.wanted.size or not np.isfinite(self.wanted).all():
                raise InputError(f"the value of {self.label} is empty or not finite; leave out what was not measured")
            self.__dict__["tolerance"] = tolerance = as_floats("tolerance", self.tolerance, self.unit or None)
            if not (np.isfinite(tolerance) & (tolerance > 0)).all() or tolerance.shape not in ((), self.wanted.shape):
                raise InputError(f"the tolerance of {self.label} must be above 0: one number, or one for each value")
        elif self.align:
            raise InputError("`align` needs a recording to align with")

    @property
    def label(self) -> str:
        """Its `name`, or else its measure's."""
        if self.name or isinstance(self.measure, str):
            return self.name or self.measure
        if isinstance(self.measure, Probe):
            return self.measure.label
        return getattr(self.measure, "__name__", "function").replace("<lambda>", "function")

    @property
    def unit(self) -> str:
        """The measure's unit, where that is known."""
        if isinstance(self.measure, Probe):
            return self.measure.unit
        return _UNITS.get(self.measure, "") if isinstance(self.measure, str) else ""

    @property
    def is_trace(self) -> bool:
        """Whether the measure is a signal in time."""
        return isinstance(self.measure, Probe) or self.measure == "v"

    @property
    def has_goal(self) -> bool:
        """Whether it has a value or a range."""
        return self.value is not None or self.range is not None

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The ends of the range, of which one may be infinite."""
        if not isinstance(self.range, tuple | list) or len(self.range) != 2:
            raise InputError(f"a `range` is a pair such as (600, 1000) or (600, None), not {self.range!r}")
        pairs = zip(self.range, (-np.inf, np.inf), strict=True)
        low, high = (side if end in (None, side) else check_number("an end of a range", end) for end, side in pairs)
        if low >= high or (np.isinf(low) and np.isinf(high)):
            raise InputError(f"a `range` runs from low to high and has at least one end, unlike {self.range!r}")
        return low, high

    @property
    def _margin(self) -> float:
        low, high = self.ends
        return self.tolerance or _MARGIN * (high - low if np.isfinite(high - low) else min(abs(low), abs(high)))

    @cached_property
    def _samples(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The times, if any are given, and the values at them, both within the window."""
        time, value = self.time, self.value
        if isinstance(value, Cycles):
            return value.time, value.v
        if isinstance(value, Recording):
            time, value = value.time if time is None else time, value.voltage
        value = None if value is None else as_floats("value", value, self.unit or None)
        if time is None:
            return None, value
        time = as_floats("time", time, "ms")
        if time.ndim != 1 or not (np.diff(time) > 0).all() or (value is not None and value.shape[-1:] != time.shape):
            raise InputError(f"the `time` of {self.label} must rise, with one entry for each sample of its value")
        start, end = checked_window(self.window)
        if not (inside := (time >= start) & (time <= end)).any():
            raise InputError(f"the `window` of {self.label} holds none of its samples")
        return time[inside], None if value is None else value[..., inside]

    @cached_property
    def cycles(self) -> Cycles:
        """The two cycles with which a free rhythm is compared."""
        if isinstance(self.value, Cycles):
            return self.value
        time, value = self._samples
        if isinstance(self.value, Recording) and self.window is None:
            sweeps, step = self.value.sweeps, self.value.dt
        elif time is None or value is None or value.ndim != 1 or len(time) < 3 or np.ptp(np.diff(time)) > 1e-6:
            raise InputError("`align` needs a Recording, or one trace with an evenly spaced `time`")
        else:
            sweeps, step = (value,), time[1] - time[0]
        # Spikes are told from ripple by their size in mV, which a free scale leaves open.
        factor = 100 / (np.ptp(sweeps[0]) or 1) if self.free_scale else 1.0
        found = two_cycles([factor * v for v in sweeps] if self.free_scale else sweeps, step)
        return found._replace(v=found.v / factor)

    @property
    def wanted(self) -> np.ndarray | None:
        """The value as an array."""
        return self.cycles.v if self.align and self.value is not None else self._samples[1]

    @property
    def times(self) -> np.ndarray | None:
        """When the samples of `wanted` were taken, if that was given."""
        return self.cycles.time if self.align else self._samples[0]

    @cached_property
    def duration(self) -> float:
        """How long a run must be to cover the data, ms."""
        if self.align:
            return (SETTLING_CYCLES + COMPARED_CYCLES) * self.cycles.period
        return 0.0 if self.times is None else float(self.times[-1])

    @property
    def goal(self) -> str:
        """The value and tolerance, or the range, in a few words."""
        if self.range is not None:
            low, high = self.ends
            if np.isfinite(high - low):
                return f"{low:.4g} to {high:.4g}"
            return f"at least {low:.4g}" if np.isfinite(low) else f"at most {high:.4g}"
        if self.wanted is None:
            return "no value"
        value = f"{self.wanted.item():.6g}" if self.wanted.size == 1 else f"{self.wanted.size:,} values"
        return f"{value} ± {np.mean(self.tolerance):.3g}"

    def __repr__(self) -> str:
        return f"<Target {self.label}: {self.goal}{', held out' if self.held_out else ''}>"

    def read(self, results: Result | list[Result], rhythms: Rhythms) -> Reading:
        """Measure an experiment's runs. `rhythms` keeps what other targets can use too."""
        if callable(self.measure):
            found = self.measure(results)
            if found is None:
                raise Unmeasured("the function returned None")
            model = as_floats(f"what {self.label} returns", found, None, masked_as_nan=True)
        else:
            runs = results if isinstance(results, list) else [results]
            rows = [self._trace(run) if self.is_trace else self._column(run, rhythms, len(runs)) for run in runs]
            model = np.array(rows) if isinstance(results, list) else np.asarray(rows[0])
        if not model.size or not np.isfinite(model).all():
            raise Unmeasured("its measure is empty or not finite")
        reading = self._compared(model)
        if self.measure == "frequency_hz" and self.has_goal and not model.any() and not reading.met:
            raise Unmeasured("no cell fires")
        if self.align:
            drift = max(map(self._drift, runs)) * reading.scale / np.mean(self.tolerance)
            extra = _UNSETTLED_WEIGHT * np.sqrt(model.size) * drift
            return reading._replace(residuals=np.append(reading.residuals, extra))
        return reading

    def _column(self, result: Result, rhythms: Rhythms, runs: int) -> np.ndarray | float:
        window = self.window or (None if self.measure == "spikes" else (result.duration / 2, None))
        if (id(result), window) not in rhythms:
            rhythms[id(result), window] = rhythm(result, window)
        found, cells = rhythms[id(result), window], list(result.network.select(self.cells))
        shares = {"firing": found.firing, "locked": found.locked_cells, "spikes": list(map(len, found.spikes))}
        columns = {"frequency_hz": found.frequencies, **shares, **found.shapes}
        if self.measure not in columns:
            raise Unmeasured("the samples miss the spikes; lower `record_step`")
        values = np.asarray(columns[self.measure], float)[cells]
        if self.wanted is not None and self.wanted.size == runs * len(cells) > runs:
            return values
        if self.measure in shares:
            return float(values.mean())
        if found.firing[cells].any():
            if silent := int((gated(result.network) & ~found.firing)[cells].sum()):
                remedy = 'add Target("firing", 1, 0.01), or name the `cells`'
                warn("silent", f"{self.label} leaves out {silent} of {len(cells)} cells, which do not fire; {remedy}")
            return float(np.median(values[found.firing[cells]]))
        if self.measure != "frequency_hz":
            raise Unmeasured("no cell fires")
        return 0.0

    def _signal(self, result: Result) -> np.ndarray:
        if isinstance(self.measure, Probe):
            return result.signal(self.measure)
        if len(cells := result.network.select(self.cells)) > 1:
            raise InputError(f"{self.label} is the trace of one cell, and there are {len(cells)}; name it in `cells`")
        return result.trace(cells[0])

    def _trace(self, result: Result) -> np.ndarray:
        time, signal = result.time, self._signal(result)
        if self.align:
            late = np.searchsorted(time, result.duration - COMPARED_CYCLES * self.cycles.period)
            if len(time) - late < 20 * COMPARED_CYCLES:
                raise InputError(f"the rhythm of {self.label} needs a `record_step` under a twentieth of its period")
            return aligned(time[late:], signal[late:], self.cycles, shift=self.align != "peak")
        if self.times is None:
            start, end = checked_window(self.window)
            return signal[np.searchsorted(time, start - 1e-9) : np.searchsorted(time, end + 1e-9)]
        if self.times[0] < 0:
            raise InputError(f"{self.label} starts at {self.times[0]:g} ms, before the run; give it a `window`")
        return np.interp(self.times, time, signal)

    def _drift(self, result: Result) -> float:
        """Return how much a free rhythm's swing still changes, so that a dying one does not pass for the recording."""
        starts = result.duration - COMPARED_CYCLES * self.cycles.period * np.array([2, 1])
        (early, late), signal = np.searchsorted(result.time, starts), self._signal(result)
        return float(np.ptp(signal[late:]) - np.ptp(signal[early:late]))

    def _compared(self, model: np.ndarray) -> Reading:
        if self.range is not None:
            inside = np.clip(model, self.ends[0] + self._margin, self.ends[1] - self._margin)
            misses = ((model - inside) / self._margin).ravel()
            # Every element must be in the range, so the worst one stands for all.
            return Reading(model, misses[[np.abs(misses).argmax()]])
        if (wanted := self.wanted) is None:
            return Reading(model, np.empty(0))
        if model.squeeze().shape != wanted.squeeze().shape:
            raise Misshapen(self.label, model, wanted)
        model, offset, scale = model.reshape(wanted.shape), 0.0, 1.0
        if self.free_offset or self.free_scale:
            offset, scale = self._calibration(model, wanted)
            model = offset + scale * model
        return Reading(model, ((model - wanted) / self.tolerance).ravel(), offset, scale)

    def _calibration(self, model: np.ndarray, wanted: np.ndarray) -> tuple[float, float]:
        """Return the offset and the scale that match best. The scale never turns a trace over."""
        weights = np.broadcast_to(self.tolerance, wanted.shape) ** -2.0
        centre, level = (np.average(x, weights=weights) if self.free_offset else 0.0 for x in (model, wanted))
        scale = 1.0
        if self.free_scale:
            power = np.sum(weights * (model - centre) ** 2)
            scale = max(np.sum(weights * (model - centre) * (wanted - level)) / power, 0.0) if power else 0.0
        return float(level - scale * centre), float(scale)


def labelled(targets: Sequence[Target]) -> list[str]:
    """Return each target's label, with its position added to any that several share."""
    labels = [target.label for target in targets]
    return [f"{label} #{i}" if labels.count(label) > 1 else label for i, label in enumerate(labels)]
