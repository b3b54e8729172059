"""Precision and locking, on clocks whose noise is planted."""

import numpy as np
import pytest
from scipy.signal import lfilter

import pnneuron as pn
from pnneuron.analysis.locking import phase_locking
from pnneuron.analysis.precision import pooled_precision, precision

C, J = 3e-4, 6e-4


def remembering(rng, shape, memory):
    """Noise of unit variance whose neighbours correlate by `memory`."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape))


def clock(seed, n=6000, c=C, j=J, memory=0.0, drift=0.0):
    rng = np.random.default_rng(seed)
    return 1.25 * (np.cumsum(1 + drift + c * rng.normal(size=n)) + j * remembering(rng, n, memory))


def assert_planted(found):
    assert found.resolved
    assert found.accumulating_cv == pytest.approx(C, rel=0.12)
    assert found.jitter == pytest.approx(J, rel=0.08)
    assert found.cv == pytest.approx(np.sqrt(C**2 + 2 * J**2), rel=0.04)


def test_a_clean_train_has_the_plain_cv_in_any_unit():
    times = clock(0)
    found = precision(times)
    assert_planted(found)
    assert found.cv == pytest.approx(pn.period_cv(times), rel=1e-9)
    assert (found.cycles, found.missed, found.extra, found.breaks, found.drift) == (5999, 0, 0, 0, 0)
    assert found.period == pytest.approx(1.25, rel=1e-4)
    assert precision(times / 1000 + 7).accumulating_cv == pytest.approx(found.accumulating_cv, rel=1e-4)


@pytest.mark.parametrize(("j", "memory"), [(0, 0), (1e-3, 0), (2e-3, 0.7)])
def test_the_intervals_cover_the_truth_and_are_no_wider_than_need_be(j, memory):
    found = [precision(clock(seed, 1500, j=j, memory=memory)) for seed in range(60)]
    truths = {"cv": np.sqrt(C**2 + 2 * j**2 * (1 - memory)), "jitter": j, "accumulating_cv": C}
    for name, truth in truths.items():
        low, high = np.transpose([getattr(each, f"{name}_interval") for each in found])
        assert np.mean((low <= truth) & (truth <= high)) >= 0.85, name
        assert not truth or np.median(high - low) < 6 * np.std([getattr(each, name) for each in found]), name


def test_intervals_that_persist_accumulate_more_than_their_cv_and_are_no_drift():
    found = precision(np.cumsum(1 + C * remembering(np.random.default_rng(1), 20000, 0.8)))
    assert found.accumulating_cv == pytest.approx(3 * C, rel=0.12)
    assert (found.cv, found.drift) == (pytest.approx(C, rel=0.05), 0)


def test_the_allan_deviation_is_that_of_allantools():
    allantools = pytest.importorskip("allantools")
    times = clock(2, drift=np.linspace(0, 1e-3, 6000))
    found = precision(times)
    phase = times / found.period - np.arange(len(times))
    lags, expected, *_ = allantools.oadev(phase, data_type="phase", taus=found.allan["cycles"].to_numpy(float))
    assert lags.tolist() == [2**k for k in range(11)]
    np.testing.assert_allclose(found.allan["deviation"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "drift",
    [
        np.linspace(0, 0.03, 6000),
        0.004 * np.sin(np.linspace(1, 15, 6000)),
        0.02 * np.exp(-np.linspace(0, 4, 6000)),
        1e-5 * np.cumsum(np.random.default_rng(9).normal(size=6000)),
    ],
    ids=["ramp", "wave", "settling", "random walk"],
)
def test_drift_is_measured_apart(drift):
    found = precision(clock(3, drift=drift))
    assert_planted(found)
    assert found.drift == pytest.approx(drift.std(), rel=0.05)


def test_missed_and_extra_cycles_are_counted_and_bridged():
    times = clock(4)
    extra = times[[700, 2500, 4100]] + [0.03, 0.6, 1.2]
    found = precision(np.sort([*np.delete(times, [1000, 3000, 3001]), *extra]))
    assert_planted(found)
    assert (found.missed, found.extra, found.breaks) == (3, 3, 0)


@pytest.mark.parametrize("change", [[0.6], [137.3], [-0.05] * 12], ids=["jump", "pause", "chirp"])
def test_nothing_is_compared_across_a_break(change):
    drift = np.zeros(6000)
    drift[2000 : 2000 + len(change)] = change
    found = precision(clock(5, drift=drift))
    assert_planted(found)
    assert found.breaks == 1


def test_many_lost_cycles_are_a_warning():
    times = clock(6)
    with pytest.warns(pn.ModelWarning, match="are regular cycles"):
        found = precision(times[np.random.default_rng(0).random(6000) > 0.05])
    assert found.accumulating_cv == pytest.approx(C, rel=0.2)


@pytest.mark.parametrize("times", [clock(7, 500, c=2e-5, j=1e-2), np.round(clock(7, 500, c=2e-5) * 20.13) / 20.13])
def test_a_clock_hidden_by_jitter_or_sampling_gets_a_bound(times):
    found = precision(times)
    assert not found.resolved and "accumulating_cv <" in repr(found)
    assert found.accumulating_cv_interval[0] == 0 and 2e-5 < found.accumulating_cv_interval[1] < found.cv / 5


def test_a_perfect_clock_has_no_noise():
    assert max(precision(np.arange(100)).summary()["accumulating_cv_interval"]) < 1e-12


def test_trains_at_different_frequencies_pool():
    assert_planted(pooled_precision([clock(seed, 600) * (1 + seed) for seed in range(12)]))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (range(10), "at least 21"),
        ([1.25] * 50, "add them up"),
        ([*range(30), np.nan], "time 31 is not a number"),
        (np.ones((2, 50)), "one list"),
        ([[1, 2], [3]], "one cell's times"),
        (np.cumsum([1, 1, 5] * 30), "not those of a clock"),
    ],
)
def test_what_is_no_train_is_refused(times, message):
    with pytest.raises(pn.InputError, match=message):
        precision(times)


def network(cycles, cells=20):
    """Cells at any phase of a noisy common clock, each pulled back to its place over ten cycles."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1, (cells, 1)) + 0.01 * remembering(rng, (cells, cycles), 0.9)
    return list(np.cumsum(1 + 0.003 * rng.normal(size=cycles)) + places)


@pytest.mark.parametrize("cycles", [60, 3000])
def test_noisy_cells_that_keep_their_places_are_locked(cycles):
    found = phase_locking(network(cycles), 5, cycles - 5)
    assert found.locked and found.locked_cells.all()
    assert found.times.shape[1] >= cycles - 13 and np.ptp(found.times, axis=0).max() < 1.1


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda t: np.delete(t, 400), "once a cycle"),
        (lambda t: np.sort([*t, t[400] + 0.1]), "once a cycle"),
        (lambda t: t[:700], "once a cycle"),
        (lambda t: t[:0], "once a cycle"),
        (lambda t: t[::2], "once a cycle"),
        (lambda t: t * 1.002, "once a cycle"),
        (lambda t: t * 1.0004, "drift"),
    ],
)
def test_the_one_cell_out_of_step_is_named(spoil, reason):
    trains = network(1000)
    trains[3] = spoil(trains[3])
    found = phase_locking(trains, 5, 995)
    assert not found and found.reason.startswith("1 of 20") and reason in found.reason
    assert np.flatnonzero(~found.locked_cells).tolist() == [3]


def test_free_cells_of_one_frequency_are_not_locked_though_none_slips():
    found = phase_locking([clock(seed, 1000, c=2e-3, j=0) for seed in range(20)])
    assert not np.isnan(found.times).any() and "drift" in found.reason


def test_a_network_that_stops_or_never_fires_is_not_locked():
    assert phase_locking(network(100)) and not phase_locking(network(100), end=150)
    assert "no cell fires" in phase_locking([[], [1.0]]).reason


@pytest.mark.parametrize(("frequency", "cycles"), [(800.3, 800), (801, 200), (816, 200), (800.03, 5000)])
def test_a_period_that_nearly_fits_the_samples_gives_a_bound(frequency, cycles):
    times = np.cumsum(1000 / frequency * (1 + 2e-4 * np.random.default_rng(0).normal(size=cycles)))
    found = precision(np.round(times * 20) / 20)
    low, high = found.accumulating_cv_interval
    assert not found.resolved and low <= 2e-4 <= high
