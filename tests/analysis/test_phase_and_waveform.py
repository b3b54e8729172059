import numpy as np
import pytest

import pnneuron as pn
from pnneuron.analysis.spectrum import dominant
from pnneuron.fitting.cycles import find_peaks, two_cycles


@pytest.mark.parametrize(("lags", "r"), [([0, 0, 0], 1), ([0, 1 / 3, 2 / 3], 0), ([0, 0.25], np.sqrt(0.5))])
def test_r_of_fixed_lags(lags, r):
    assert pn.kuramoto([3 * (np.arange(10) + lag) for lag in lags])[1] == pytest.approx(r, abs=1e-6)


def test_the_time_at_which_two_converging_cells_synchronize():
    # The second cell lags by 0.4 - t/100 cycles, and r is the cosine of half the angle between them.
    cycles = np.arange(1, 14)
    time, r = pn.kuramoto([3.0 * cycles, (cycles + 0.4) / (1 / 3 + 0.01)])
    assert pn.sync_time(time, r) == pytest.approx(100 * (0.4 - np.arccos(0.975) / np.pi), abs=0.005)
    assert pn.sync_time(time[:50], r[:50]) is None
    assert pn.sync_time(*pn.kuramoto([[1.0, 2.0], []])) is None


def spiky(noise, seed=0, shift=0.0):
    time = np.arange(0, 30, 0.01)
    wave = 25 * np.exp(2 * np.cos(2 * np.pi * (time - 1 - shift) / 2.5) - 2) - 70
    return wave + np.random.default_rng(seed).normal(0, noise, len(time))


def test_peaks_are_found_through_noise():
    assert find_peaks(spiky(2)) == pytest.approx(100 + 250 * np.arange(12), abs=10)


def test_averaging_aligns_the_sweeps_first():
    clean = two_cycles([spiky(0)], 0.01)
    average = two_cycles([spiky(0.5, seed, shift=seed / 10) for seed in range(10)], 0.01)
    assert (clean.start, clean.period) == pytest.approx((6, 2.5))
    assert np.std(average.v - clean.v[: len(average.v)]) < 0.35


@pytest.mark.parametrize("kind", ["flat", "noise", "drift", "step", "walk"])
def test_a_trace_with_no_rhythm_is_refused(kind):
    noise = np.random.default_rng(1).normal(0, 1, 3000)
    v = {"flat": 0 * noise, "noise": noise, "drift": np.linspace(0, 9, 3000), "step": np.arange(3000) // 1000 % 2}
    with pytest.raises(pn.InputError, match=r"no rhythm|whole spikes"):
        two_cycles([v.get(kind, noise.cumsum()) - 60.0], 0.01)


@pytest.mark.parametrize(
    ("frequency", "size", "hum", "mains", "verdict"),
    [
        (428, 5, 1, 60, (False, False)),
        (428, 1.2, 1, 60, (True, False)),
        (403, 5, 1, 50, (False, True)),
        (403, 5, 1, 60, (False, False)),
    ],
)
def test_the_noise_rules(frequency, size, hum, mains, verdict):
    time = np.arange(10_000) / 10_000
    found = dominant(size * np.sin(2 * np.pi * frequency * time) + hum * np.sin(2 * np.pi * mains * time), 1e4, mains)
    assert (found.frequency, found.snr) == pytest.approx((frequency, size))
    assert (found.weak, found.near_mains) == verdict


def test_noise_alone_is_no_rhythm_even_without_mains():
    assert dominant(np.random.default_rng(0).normal(size=100_000), 1e5, 60).weak
