"""The figures on chirps and rises in docs/precision.md. Run ``python checks/modulations.py``.

It plants events in clocks of 600 to 1,000 Hz, and prints the smallest that is found in 9 trials of 10, the errors of
size and duration, and the false events in clocks that have none.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pnneuron as pn

RNG = np.random.default_rng(0)
TRIALS = 10
SIZES_HZ = (3, 5, 7, 10, 15, 20, 30, 50, 180, 650)
# Each event's shape, and its width at half height in ms.
EVENTS = [("bell", 4), ("bell", 8), ("bell", 15), ("bell", 25), ("abrupt", 50), ("abrupt", 500), ("bell", 3000)]
SHAPES = {
    "bell": lambda x: 0.5 ** (4 * x**2),
    "abrupt": lambda x: np.where(x < 0, np.clip(1 + x / 0.2, 0, 1), 0.5 ** (np.abs(x) / 0.9)),
}
TIMINGS = {
    "clean": lambda times: times,
    "20 kHz": lambda times: np.round(times * 20) / 20,
    "jitter, CV 0.015": lambda times: times + RNG.normal(0, 0.015 / np.sqrt(2) * np.diff(times).mean(), len(times)),
}


def clock(ms, added=np.zeros_like, cv=2e-4):
    """Return the times at which a phase that runs `added(t)` Hz fast completes each cycle."""
    t = np.arange(0, ms, 0.25)
    phase = np.cumsum(RNG.uniform(600, 1000) + added(t)) * 0.25e-3
    return np.interp(np.cumsum(RNG.normal(1, cv, int(phase[-1]) - 2)), phase, t)


def trial(timing, shape, width, size):
    """Return the relative errors of size and duration, or NaN unless just the one event is found."""
    ms = max(1000, 7 * width)
    peak = ms * RNG.uniform(0.3, 0.5)
    found = pn.modulations(timing(clock(ms, lambda t: size * SHAPES[shape]((t - peak) / width))))
    if len(found) != 1 or abs(found["time_ms"][0] - peak) > width / 2:
        return np.nan, np.nan
    return found["size_hz"][0] / size - 1, found["duration_ms"][0] / width - 1


def planted():
    rows = {}
    for name, timing in TIMINGS.items():
        for shape, width in EVENTS:
            sizes = [size for size in SIZES_HZ if (shape == "bell" and width < 50) or size <= 20]
            errors = np.array([[trial(timing, shape, width, size) for _ in range(TRIALS)] for size in sizes])
            missed = np.isnan(errors[:, :, 0]).mean(axis=1) > 0.1
            first = np.flatnonzero(np.append(True, missed))[-1]
            row = {"smallest Hz": np.append(sizes, np.nan)[first]}
            for what, values in zip(("size", "duration"), 100 * errors[first:].reshape(-1, 2).T, strict=True):
                row |= {
                    f"{what}: median %": np.nanmedian(values),
                    f"{what}: 95% within": np.nanquantile(abs(values), 0.95),
                }
            rows[name, f"{shape} {width} ms"] = row
    print(pd.DataFrame(rows).T.to_string(float_format="{:.0f}".format))


def faulty(times):
    """Miss one cycle in 200, add as many, and begin with a stray interval."""
    extra = RNG.uniform(times[0], times[-1], len(times) // 200) + 1e-3
    return np.unique([times[0] - 0.4, *times[RNG.random(len(times)) > 0.005], *extra])


def false_events(count=20_000, trials=4):
    def noise(sd, memory=0.0):
        return sd * lfilter([1], [1, -memory], RNG.normal(size=count))

    def periods(change):
        return np.cumsum(1 + noise(2e-4) + change) * RNG.uniform(1, 1.67)

    # So that this part gives the same when it is called alone.
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state
    ramp = np.linspace(0, 1, count)
    cases = {
        "steady": lambda timing: timing(periods(0)),
        "a CV of 4e-3": lambda timing: timing(periods(noise(4e-3))),
        "periods that persist": lambda timing: timing(periods(noise(1e-3, 0.95))),
        "a random walk of 1.4%": lambda timing: timing(periods(noise(1e-4, 1))),
        "a ramp of 5%": lambda timing: timing(periods(0.05 * ramp)),
        "a wave of 1%": lambda timing: timing(periods(0.01 * np.sin(RNG.uniform(10, 60) * ramp + RNG.uniform(0, 7)))),
        "missed and extra cycles": lambda timing: faulty(timing(periods(0))),
    }
    rows, minutes = {}, 0.0
    for case, make in cases.items():
        trains = {name: [make(timing) for _ in range(trials)] for name, timing in TIMINGS.items()}
        rows[case] = {name: sum(len(pn.modulations(train)) for train in each) for name, each in trains.items()}
        minutes += sum(np.ptp(train) for each in trains.values() for train in each) / 60_000
    print(f"\nFalse events, in {minutes:.0f} minutes altogether\n{pd.DataFrame(rows).T}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pn.ModelWarning)
    planted()
    false_events()
