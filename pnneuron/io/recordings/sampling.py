"""When the samples of a sweep were taken, from what its file and the user say."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError
from pnneuron.io.recordings import units
from pnneuron.io.recordings.signals import Sweep


def sample_error(source: str, sweep: Sweep, sample: int, message: str) -> InputError:
    """Build the error for one sample, naming its line if it has one."""
    place = f"line {sweep.line(sample)}" if sweep.line else f"sample {sample}"
    return InputError(f"{source}, {place}: {message}")


def time_base(
    source: str, sweep: Sweep, length: int, option: str | None, rate: float | None, assumed: list[str]
) -> tuple[float, float]:
    """Return the time of the first of `length` samples, and their interval, in ms."""
    clock = sweep.clock
    unit = units.stated_unit(source, clock.unit, option, "--time-unit", units.TO_MS)
    for value in (clock.rate, clock.step):
        if value is not None and not 1e-12 < value < 1e12:
            raise InputError(f"{source} states a sampling rate or interval of {value:g}; export it again")
    known = clock.rate or rate
    if clock.time is not None:
        start, step = _uniform(source, sweep, clock.time, length)
    elif clock.step is not None:
        start, step = clock.start, clock.step
    elif known is not None:
        start, step, unit = 1000 * clock.delay, 1000 / known, "ms"
    else:
        raise InputError(f"{source} has no times; give the sampling rate in Hz with --rate")
    scale = units.TO_MS[unit] if unit else _unstated_scale(source, step, known, assumed)
    start, dt = start * scale, step * scale
    if not (math.isfinite(start) and 1e-9 < dt < 1e15):
        raise InputError(f"{source} has samples {dt:g} ms apart from {start:g} ms; check its times and their unit")
    if rate is not None and not math.isclose(rate * dt, 1000, rel_tol=0.01):
        raise InputError(f"{source} is sampled at {1000 / dt:g} Hz but --rate says {rate:g}; drop --rate")
    if clock.rate is not None and not math.isclose(clock.rate * dt, 1000, rel_tol=0.01):
        raise InputError(f"{source} states {clock.rate:g} Hz but its times say {1000 / dt:g} Hz; correct one")
    return start, dt


def _unstated_scale(source: str, step: float, rate: float | None, assumed: list[str]) -> float:
    """Return the ms in one unit of times that state none."""
    if rate:
        # They may also be sample numbers, which step by 1.
        scales = [*([1000 / rate] if step == 1 else []), *(units.TO_MS[unit] for unit in ("s", "ms", "us"))]
        return min(scales, key=lambda scale: abs(math.log(step) + math.log(scale) + math.log(rate / 1000)))
    if not (unit := units.evident_time_unit(step)):
        raise InputError(f"{source}: time steps of {step:g} have no unit; give --time-unit s, ms or us")
    assumed.append(f"time taken to be in {unit}; state it with --time-unit")
    return units.TO_MS[unit]


def _uniform(source: str, sweep: Sweep, time: NDArray[Any], length: int) -> tuple[float, float]:
    """Return the start and the step of evenly spaced times."""
    if len(time) < length:
        raise InputError(f"{source} has {len(time):,} times for {length:,} samples; make them match")
    time = np.asarray(time[:length], dtype=float)
    if not (known := np.abs(time) < 1e100).all():
        raise sample_error(source, sweep, int(known.argmin()), "the time is missing; fill it in")
    steps = np.diff(time)
    if steps.min() <= 0:
        mend = "write more decimals, or give each sweep its own column"
        raise sample_error(source, sweep, int((steps <= 0).argmax()) + 1, f"time does not increase; {mend}")
    step = float(time[-1] - time[0]) / (length - 1)
    widest = steps.max()
    steps -= step
    worst = int(max(steps.argmax(), steps.argmin(), key=lambda i: abs(steps[i])))
    drift = np.cumsum(steps, out=steps)
    # Rounded time stamps stray less than this from the grid; one lost sample strays more.
    if max(drift.max(), -drift.min()) > 0.3 * step or widest > 1.45 * step:
        mend = "resample them or cut out the gap"
        raise sample_error(source, sweep, worst + 1, f"the samples are not evenly spaced; {mend}")
    return float(time[0]), step
