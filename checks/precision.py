"""The long checks of docs/precision.md. Run ``python checks/precision.py PART``.

table       CVs against an independent prototype's, at the default step and at half of it
engines     the same current noise on both engines
intervals   how often the 95% intervals hold a planted value
discharges  a planted accumulating CV, from a synthetic recording of ten minutes at 50 kHz
recordings  the real ones, in the folder that PNNEURON_SHARED names
"""

import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pnneuron as pn
from pnneuron.engines import Solver

ROOT = Path(__file__).resolve().parents[1]
PROTOCOL = {"v_init": -60.6886, "threshold": -10.2303, "duration": 143.0}
NAMES = ["isolated_pacemaker_cv", "isolated_pacemaker_accumulating_cv", "lone_relay_cv", "pacemaker_cv", "relay_cv"]
NAMES += ["output_cv", "output_accumulating_cv"]
PROTOTYPE = {
    ("current_noise", 0.01): [1.32e-3, 1.48e-3, 3.5e-4, 9.6e-4, 1.76e-4, 1.13e-4, 1.45e-4],
    ("channel_noise", 20): [3.6e-3, 3.5e-3, 2.0e-3, 2.95e-3, 6.9e-4, 3.4e-4, 4.3e-4],
}


def reference(name):
    cells, edges = (pd.read_csv(ROOT / "tests/data/networks" / f"{name}.{part}.csv") for part in ("cells", "edges"))
    made = [pn.ilies.PACEMAKER if kind == "pacemaker" else pn.ilies.RELAY for kind in cells["population"]]
    return pn.Network(made, edges.to_numpy(), [pn.ilies.JUNCTION] * len(edges), **PROTOCOL)


def table():
    for (kind, size), expected in PROTOTYPE.items():
        columns = {"prototype": expected}
        for dt in (0.005, 0.0025):
            options = {"engine": Solver("fast", dt=dt), kind: size}
            found = pn.run_precision(reference("86-20-7-7"), cycles=8000, **options).summary
            relays = pn.run_precision(pn.Network([pn.ilies.RELAY] * 8, **PROTOCOL), cycles=2000, **options).summary
            columns[f"dt {dt}"] = [(found | {"lone_relay_cv": relays["relay_cv"]})[name] for name in NAMES]
        print(f"\n{kind} {size}\n{pd.DataFrame(columns, NAMES).to_string(float_format='{:.2e}'.format)}")


def engines():
    network, options = reference("16-5-7-3"), {"current_noise": 0.01, "cycles": 300, "isolated": False}
    solvers = {"NEURON": Solver("neuron", 8), "fast": Solver("fast"), "fast, 1 µs": Solver("fast", dt=0.001)}
    found = {name: pn.run_precision(network, solver, **options).summary for name, solver in solvers.items()}
    print(pd.DataFrame(found).loc[[*NAMES[3:], "floor_cv"]].astype(float).to_string(float_format="{:.3e}".format))


def intervals():
    n, c, rng = 3000, 3e-4, np.random.default_rng(0)
    cases = {
        "no jitter": (0, 0, 0),
        "jitter 30 times the clock's": (1e-2, 0, 0),
        "jitter with a memory": (3e-3, 0.8, 0),
        "a ramp of 2%": (5e-4, 0, np.linspace(0, 0.02, n)),
        "a wave of 0.5%": (5e-4, 0, 0.005 * np.sin(np.linspace(1, 15, n))),
    }
    for case, (j, memory, drift) in cases.items():
        jitters = j * lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(300, n)))
        found = [pn.precision(times) for times in np.cumsum(1 + drift + rng.normal(0, c, (300, n)), axis=1) + jitters]
        print(f"{case:30}", end="")
        for name, truth in {"cv": np.sqrt(c**2 + 2 * j**2 * (1 - memory)), "jitter": j, "accumulating_cv": c}.items():
            low, high = np.transpose([getattr(each, f"{name}_interval") for each in found])
            print(f"  {name} {np.mean((low <= truth) & (truth <= high)):.0%}", end="")
        print()


def discharges():
    rate, hz, rng = 50_000, 800.0, np.random.default_rng(0)
    times, v = (np.cumsum(rng.normal(1, 3e-4, 500_000)) - 2) / hz, np.empty(600 * rate, np.float32)
    for second in range(600):
        t = second + np.arange(rate) / rate
        near = slice(max(round((second - 1) * hz), 0), round((second + 2) * hz))
        phase = 2 * np.pi * np.interp(t, times[near], np.arange(near.start, near.stop))
        wave = sum(0.5**k * np.sin((k + 1) * phase + k) for k in range(4)) + 0.1 * np.sin(2 * np.pi * 50 * t)
        v[second * rate : (second + 1) * rate] = wave + rng.normal(0, 0.02, rate)
    for seconds in (5, 600):
        start, found = time.process_time(), pn.measure_precision(v[: seconds * rate], rate=rate).summary
        cost = f"{time.process_time() - start:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
        print(f"{seconds} s: planted 3e-4, found {found['accumulating_cv']:.3e}; cv {found['cv']:.2e} ({cost})")


def recordings():
    folder, rows = Path(os.environ.get("PNNEURON_SHARED", ROOT.parent / "shared")) / "recordings", {}
    for path in sorted((folder / "eod").iterdir()):
        measured = pn.measure_precision(path, events=path.suffix == ".npy")
        rows[path.name] = measured.summary
        for kind, found in measured.tables["modulations"].groupby("kind"):
            size, duration = found[["size_hz", "duration_ms"]].median()
            print(f"{path.name}: {len(found)} of the kind {kind}, typically {size:.0f} Hz for {duration:.0f} ms")
    for path in sorted((folder / "shifman2020" / "washout").iterdir())[:25]:
        rows[path.name] = pn.measure_precision(path, rate=1e5).summary
    shown = ["frequency_hz", "cv", "jitter", "accumulating_cv", "upper_bound", "several_fish"]
    print(pd.DataFrame(rows.values(), rows)[shown].to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, engines, intervals, discharges, recordings)}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", pn.ModelWarning)
    parts[sys.argv[1]]()
