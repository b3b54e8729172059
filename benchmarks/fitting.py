"""How well and how quickly `fit` searches, on one core.

    python benchmarks/fitting.py neuroptimus          the Hodgkin-Huxley case of Mohácsi et al. (2024), ten seeds
    python benchmarks/fitting.py shifman FOLDER       `fit_cell` on the four recordings of Shifman et al., three seeds

The second runs on any release that is on the path, and 0.2.0's search is differential evolution.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from common import timed

import pnneuron as pn

TRUTH = {"na.g_max": 0.12, "k.g_max": 0.036, "leak.g_max": 0.0003}
BOUNDS = {"na.g_max": (0.001, 1), "k.g_max": (0.001, 1), "leak.g_max": (1e-5, 1e-3)}
DT_MS, AROUND_SPIKE_MS = 0.025, 2.5
RECORDINGS = {
    "brown_target": 0,
    "black_expt25_cell1_file016": 0,
    "brown_cell21": -20,
    "black_expt28_cell1_file010": -30,
}


def neuroptimus_targets(recorded: pn.Result) -> list:
    """Return their four errors: the trace away from spikes, the count, the peaks and the width."""

    def away_from_spikes(result: pn.Result) -> np.ndarray:
        errors = result.traces[0] - recorded.traces[0]
        for time in np.r_[result.spikes[0], recorded.spikes[0]].tolist():
            errors[max(int((time - AROUND_SPIKE_MS) / DT_MS), 0) : int((time + AROUND_SPIKE_MS) / DT_MS)] = 0
        return errors

    def count(result: pn.Result) -> int:
        return len(result.spikes[0])

    def spikes(result: pn.Result) -> np.ndarray:
        """Return the first samples of each spike. A run without one fails here, and is graded as silent."""
        first = (result.spikes[0] / DT_MS).astype(int)
        return result.traces[0].take(first[:, None] + np.arange(200), mode="clip")

    def peak(result: pn.Result) -> float:
        return spikes(result).max(axis=1).mean()

    def width(result: pn.Result) -> float:
        return np.clip(spikes(result) / 5 + 2, 0, 1).sum(axis=1).mean() * DT_MS

    # Each tolerance is a thousandth of the size by which they divide that error. The trace's counts as its mean square.
    swing, samples = np.ptp(recorded.traces[0]), len(recorded.time)
    sizes = {count: 2 * count(recorded) + 1, peak: swing, width: width(recorded)}
    features = [pn.Target(measure, measure(recorded), 1e-3 * size) for measure, size in sizes.items()]
    return [pn.Target(away_from_spikes, np.zeros(samples), 1e-3 * swing * np.sqrt(samples)), *features]


def neuroptimus() -> None:
    """Recover three conductances, starting from no knowledge of them."""
    cell = pn.Cell("hh", [pn.Section("soma", 100, 10, pn.hh_channels(), lumped=True)])
    step = pn.CurrentClamp(0, pn.Waveform.step(200, 700, 0.3))
    network, solver = pn.Network([cell], temperature=6.3, duration=1000, stimuli=[step]), pn.Solver("fast", dt=DT_MS)
    recorded = pn.simulate(pn.with_parameters(network, TRUTH), solver, record=True, record_step=DT_MS)
    options = {"engine": solver, "record_step": DT_MS, "start": {}, "progress": False}
    targets, good = neuroptimus_targets(recorded), 0
    pn.fit(network, BOUNDS, targets, evaluations=16, **options)  # Imports and compiling are not counted.
    print(f"{len(recorded.spikes[0])} spikes\nseed  worst error  evaluations  seconds")
    for seed in range(10):
        seconds, fitted = timed(lambda seed=seed: pn.fit(network, BOUNDS, targets, seed=seed, **options))
        error = max(abs(fitted.parameters[name] / value - 1) for name, value in TRUTH.items())
        good += error < 1e-3 and fitted.summary["evaluations"] < 1500 and seconds < 5
        print(f"{seed:4}  {error:11.4%}  {fitted.summary['evaluations']:11}  {seconds:7.1f}")
    print(f"{good} of 10 within 0.1%, in under 1,500 evaluations and 5 s")


def shifman(folder: Path, seeds: list[int]) -> None:
    """Print each fit's error on NEURON."""
    for seed in seeds:
        for name, offset in RECORDINGS.items():
            options = {"offset": offset, "seed": seed, "workers": 1, "progress": False}
            recording = pn.read_recording(folder / f"{name}.csv")
            seconds, found = timed(lambda recording=recording, options=options: pn.fit_cell(recording, **options))
            print(f"{pn.__version__}  {name:28} seed {seed}  {found.rms_mv:.3f} mV  {seconds:4.0f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["neuroptimus"]:
        neuroptimus()
    elif sys.argv[1:2] == ["shifman"] and len(sys.argv) > 2:
        shifman(Path(sys.argv[2]), [int(seed) for seed in sys.argv[3:]] or [0, 1, 2])
    else:
        sys.exit(__doc__)
