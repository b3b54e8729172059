import numpy as np
import pytest
from scipy import stats

import pnneuron as pn
from pnneuron.analysis.firing import firing


def train(frequency, drift=0.0, duration=150):
    """Spikes whose rate moves linearly by `drift` Hz over the run."""
    time = np.linspace(0, duration, 30_001)
    cycles = (frequency * time + drift * time**2 / (2 * duration)) / 1000
    return np.interp(np.arange(0.5, cycles[-1]), cycles, time)


def test_frequency_precision_and_trend_match_numpy_and_scipy():
    rng = np.random.default_rng(0)
    trains = [np.cumsum(rng.normal(np.linspace(1.3, 1.3 + rng.normal(0, 0.01), n), 0.01)) for n in range(90, 130)]
    trains = [x - x[-1] + 150 for x in trains]
    found = firing(trains, 150)
    for i, spikes in enumerate(trains):
        rates, late = 1000 / np.diff(spikes), spikes[:-1] >= 50
        fit = stats.linregress(spikes[1:][late], rates[late])
        assert (found.frequency[i], found.iqr[i]) == pytest.approx((np.median(rates), stats.iqr(rates)))
        assert found.stable[i] == (fit.pvalue >= 0.01 or abs(fit.slope) * 100 < 1)
    assert 5 < found.stable.sum() < 35


def test_silent_stopped_and_drifting_cells_are_not_stable():
    trains = [np.empty(0), np.array([3.0]), train(800)[:-2], train(800, drift=2), train(800, drift=1), train(800)]
    found = firing(trains, 150)
    assert list(found.frequency[:2]) == [0, 0]
    assert list(found.stable) == [False, False, False, False, True, True]
    assert not firing(trains[:2], 150).synchronized


def test_synchronized_means_within_one_hertz():
    assert firing([train(800), train(800.9)], 150).synchronized
    assert not firing([train(800), train(801.1)], 150).synchronized


def test_the_published_reading_has_the_papers_precision_floor():
    # Two uniform delays of 0 to 3 µs differ with an IQR of 3 (2 - √2) µs.
    trains = [train(783)] * 200
    found = firing(trains, 150, "as_published", seed=1)
    assert np.median(found.iqr) == pytest.approx(0.783**2 * 3 * (2 - np.sqrt(2)), rel=0.04)
    assert np.array_equal(found.iqr, firing(trains, 150, "as_published", seed=1).iqr)
    assert not np.array_equal(found.iqr, firing(trains, 150, "as_published", seed=2).iqr)


def test_the_four_metrics_by_population():
    network = pn.Network([pn.shifman_cell()] * 5, populations=["a"] * 3 + ["b"] * 2)
    spikes = (*map(train, (700, 710, 740, 800)), np.empty(0))
    summary = pn.network_summary(pn.Result(network, spikes, 150, {}, (), np.empty(0), np.empty((0, 0))))
    expected = {"a_frequency": 710, "a_between_iqr": 20, "a_stable": 1, "b_stable": 0.5, "network_frequency": 710}
    assert {name: summary[name] for name in expected} == pytest.approx(expected, abs=1e-3)
    assert summary["a_within_iqr"] < 1e-3 and summary["synchronized"] is False


@pytest.mark.parametrize("populations", ["relay", 5, dict.fromkeys(range(5), "relay"), ["relay"] * 4])
def test_populations_are_a_name_for_each_cell(populations):
    trains = [train(800)] * 5
    with pytest.raises(pn.InputError, match="populations"):
        pn.firing_summary(trains, populations=populations)
    with pytest.raises(pn.InputError, match="populations"):
        pn.chirp_response(trains, 50, populations)
