"""How often do a fit's 95% intervals hold the truth? Plant three parameters of a firing cell, and add noise.

python checks/fit_intervals.py [DRAWS]
"""

import sys
import warnings

import numpy as np
from scipy.signal import lfilter

import pnneuron as pn

TRUTH = {"na.g_max": 0.12, "k.g_max": 0.036, "leak.reversal": -54.3}
BOUNDS = {"na.g_max": (0.03, 0.5), "k.g_max": (0.01, 0.2), "leak.reversal": (-75, -40)}
CELL = pn.Cell("hh", [pn.Section("soma", 100, 10, pn.hh_channels(), lumped=True)])
NETWORK = pn.Network([CELL], temperature=16, duration=20, stimuli=[pn.CurrentClamp(0, pn.Waveform.step(5, None, 0.4))])
OPTIONS = {"record_step": 0.05, "check": None, "progress": False}
FEATURES = {"frequency_hz": 1.0, "amplitude_mv": 1.0, "trough_mv": 0.1, "rise_mv_per_ms": 5.0}


def longer(network: pn.Network) -> pn.Network:
    """Leave time for a rhythm."""
    return network.replace(duration=60)


def main(draws: int) -> None:
    """Print the share of intervals that hold the planted value, for three kinds of data."""
    trace = pn.simulate(NETWORK, "fast", record=True, record_step=0.05).trace(0)
    measured = pn.rhythm(pn.simulate(longer(NETWORK), "fast", record=True, record_step=0.05), (30, None)).cells.iloc[0]
    rng = np.random.default_rng(0)

    def noisy(correlation: float) -> list:
        noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(0, 1, len(trace) + 100))[100:]
        return [pn.Target("v", trace + noise, 1)]

    def features() -> list:
        return [pn.Target(name, rng.normal(measured[name], sd), sd, experiment=longer) for name, sd in FEATURES.items()]

    kinds = {"a trace, white noise": lambda: noisy(0), "a trace, correlated noise": lambda: noisy(0.9)}
    for label, targets in (kinds | {"four features of a rhythm": features}).items():
        held, missed = [], 0
        for seed in range(draws):
            fitted = pn.fit(NETWORK, BOUNDS, targets(), seed=seed, **OPTIONS)
            table, missed = fitted.tables["parameters"], missed + (fitted.summary["cost"] > 2 * len(trace))
            held.append((table["low_95"] <= list(TRUTH.values())) & (table["high_95"] >= list(TRUTH.values())))
        each = ", ".join(f"{name} {share:.0%}" for name, share in zip(TRUTH, np.mean(held, axis=0), strict=True))
        print(f"{label:28} {np.mean(held):.1%} of {np.size(held)}  ({each}); {missed} far off", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
