"""Chirps and rises, planted in clocks, evoked in a model, and recorded."""

from contextlib import suppress

import numpy as np
import pytest
from scipy import signal
from scipy.signal import lfilter

import pnneuron as pn
from pnneuron.analysis import modulations as module
from pnneuron.analysis.modulations import modulations
from pnneuron.analysis.precision import precision
from pnneuron.errors import collected_warnings

C = 2e-4
COLUMNS = ["kind", "time_ms", "size_hz", "duration_ms", "complete"]
timings = pytest.mark.parametrize("timing", ["clean", "grid", "jitter"])


def bell(at, size, width):
    return lambda t: size * 0.5 ** (4 * ((t - at) / width) ** 2)


def abrupt(at, size, width):
    return lambda t: size * np.interp(t, [at - width / 5, at], [0, 1]) * 0.5 ** (np.maximum(t - at, 0) / (0.9 * width))


def clock(ms, *added, timing="clean", hz=753.0, c=C, seed=0):
    """The times at which the integral of the frequency completes each cycle."""
    t, rng = np.arange(0, ms, 0.1), np.random.default_rng(seed)
    phase = np.cumsum(hz + sum((each(t) for each in added), np.zeros(len(t)))) * 1e-4
    times = np.interp(np.cumsum(rng.normal(1, c, int(phase[-1]) - 1)), phase, t)
    return {"clean": times, "grid": np.round(times * 20) / 20, "jitter": rng.normal(times, 0.014)}[timing]


@timings
@pytest.mark.parametrize(
    ("ms", "events"),
    [
        (2000, [("chirp", bell, 700, 20, 15), ("chirp", bell, 1500, 180, 20)]),
        (1000, [("chirp", bell, 500, 650, 25)]),
        (1000, [("chirp", bell, at, 80, 12) for at in range(100, 950, 50)]),
        (1000, [("chirp", bell, 22, 90, 12), ("chirp", bell, 980, 90, 12)]),
        (4000, [("chirp", bell, 1460, 100, 12), ("rise", abrupt, 1500, 15, 500), ("chirp", bell, 1800, 60, 12)]),
        (3000, [("rise", abrupt, 300, 15, 400), ("rise", bell, 2500, 20, 60)]),
        (25000, [("rise", bell, 12000, 4, 5000)]),
    ],
    ids=["small", "large", "train", "ends", "on a rise", "rises", "slow"],
)
def test_planted_events_are_measured(ms, events, timing):
    found = modulations(clock(ms, *(shape(*values) for _, shape, *values in events), timing=timing))
    kinds, _, at, size, width = zip(*events, strict=True)
    assert list(found) == COLUMNS and tuple(found["kind"]) == kinds and found["complete"].all()
    assert (abs(found["time_ms"] - np.array(at)) < 0.4 * np.array(width)).all()
    np.testing.assert_allclose(found[["size_hz", "duration_ms"]].T, [size, width], 0.1 if timing == "clean" else 0.3)


@timings
def test_a_large_chirp_is_one_though_cycles_are_missed_in_it(timing):
    times = clock(1000, bell(500, 650, 25), timing=timing)
    core = np.flatnonzero(abs(times - 500) < 12)
    (some,), (hole,) = (modulations(np.delete(times, lost)).itertuples() for lost in (core[::4], core[8:-8]))
    assert (some.size_hz, some.duration_ms) == pytest.approx((650, 25), rel=0.15)
    assert hole.kind == "chirp" and 450 < hole.size_hz < 700 and precision(np.delete(times, core[8:-8])).cv < 0.02


def test_a_rise_that_the_end_cuts_off_is_marked():
    (found,) = modulations(clock(3000, abrupt(2700, 15, 600))).itertuples()
    assert not found.complete and found.size_hz == pytest.approx(15, rel=0.05) and found.duration_ms < 400


@timings
@pytest.mark.parametrize(
    "added",
    [
        lambda t: t / 200,
        lambda t: 6 * np.sin(t / 400),
        lambda t: 0.03 * np.cumsum(np.random.default_rng(1).normal(size=len(t))),
        lambda t: lfilter([1], [1, -0.9], np.random.default_rng(2).normal(size=len(t))),
        lambda t: 30 * np.exp(-t / 15) * np.cos(t / 5 + 3),
    ],
    ids=["ramp", "wave", "random walk", "noise", "start-up"],
)
def test_drift_noise_and_a_start_up_are_no_events(added, timing):
    found = modulations(clock(8000, added, timing=timing))
    assert found.empty and list(found) == COLUMNS


@timings
@pytest.mark.parametrize("hz", [753.0, 800.02, 800.0, 784.3])
def test_faults_of_detection_and_aliasing_are_no_events(hz, timing):
    times, rng = clock(8000, hz=hz, timing=timing), np.random.default_rng(3)
    times[1000] -= 0.2
    times[3000:] += 40.4
    extra = times[rng.choice(len(times), 40)] + rng.uniform(0.05, 1.2, 40)
    assert modulations(np.sort([times[0] - 0.4, *times[rng.random(len(times)) > 0.01], *extra])).empty


def test_a_fall_is_a_warning_and_is_left_out_of_precision():
    times = clock(6000, bell(2000, -20, 50))
    with pytest.warns(pn.ModelWarning, match=r"falls.* (19|20).* Hz, at (1,99|2,00)\d ms"):
        assert modulations(times).empty
    found = precision(times)
    assert (found.modulations, found.falls) == (0, 1) and found.accumulating_cv == pytest.approx(C, rel=0.1)


@timings
@pytest.mark.parametrize("added", [lambda t: 10.0 * (t > 900), bell(2000, 100, 15)], ids=["step", "half a chirp"])
def test_what_cannot_be_left_out_is_a_warning_and_makes_precision_a_bound(added, timing):
    times = clock(2000, added, timing=timing)
    with pytest.warns(pn.ModelWarning, match="not listed"):
        assert modulations(times).empty
    with pytest.warns(pn.ModelWarning, match="upper bounds"):
        found = precision(times)
    assert found.excursion and not found.resolved and found.accumulating_cv_interval[1] > C


@pytest.mark.parametrize("unit", [1, 1e-3, 1e3])
def test_precision_leaves_them_out_in_any_unit(unit):
    found = precision(unit * clock(10000, bell(1000, 30, 15), bell(3000, 650, 25), abrupt(6000, 8, 300)))
    assert (found.modulations, found.falls, found.missed, found.extra, found.resolved) == (3, 0, 0, 0, True)
    assert (found.cv, found.accumulating_cv) == pytest.approx((C, C), rel=0.1)


def test_a_brief_chirp_without_noise_is_found_at_any_size():
    for size in np.geomspace(5, 300, 40):
        found = modulations(clock(100, abrupt(60, size, 6), c=0))
        assert found["size_hz"].tolist() == pytest.approx([0.9 * size], rel=0.12)


def test_the_peaks_of_a_ragged_chirp_are_one():
    ragged = [bell(100, 150, 3), bell(108, 200, 3), bell(116, 160, 3), bell(124, 40, 3)]
    found = modulations(clock(300, *ragged, bell(200, 100, 3), bell(220, 100, 3), c=0))
    assert found["time_ms"].tolist() == pytest.approx([108, 200, 220], abs=1)
    assert found.loc[0, ["size_hz", "duration_ms"]].tolist() == pytest.approx([200, 19], rel=0.12)


def test_a_smaller_size_can_be_asked_for():
    times = clock(1000, bell(400, 0.5, 100), c=0)
    assert modulations(times).empty
    assert modulations(times, min_size=0.1)["size_hz"].tolist() == pytest.approx([0.5], rel=0.05)


def test_units_are_kept_and_seconds_are_a_warning():
    times = clock(1000, bell(500, 80, 15))
    with pytest.warns(pn.ModelWarning, match="seconds"):
        modulations(times / 1000)
    seconds = times / 1000 * pytest.importorskip("quantities").s
    assert modulations(seconds)["time_ms"].tolist() == pytest.approx([500], abs=1)
    assert precision(seconds).period == pytest.approx(1000 / 753, rel=1e-3)


@pytest.mark.parametrize("times", [[], range(10), np.cumsum(np.random.default_rng(0).exponential(size=500))])
def test_what_is_no_clock_is_refused(times):
    with pytest.raises(pn.InputError, match="regular cycles"):
        modulations(times)


def test_the_cost_is_linear(monkeypatch):
    work, smoothed = [], module._smoothed
    monkeypatch.setattr(module, "_smoothed", lambda values, width: work.append(len(values)) or smoothed(values, width))
    one, totals = np.diff(clock(1000, bell(500, 80, 15))), []
    for copies in (4, 32):
        assert len(modulations(np.cumsum(np.tile(one, copies)))) == copies
        totals.append(sum(work) + sum(len(each.means) for each in module._averages(np.tile(one, copies))))
        work.clear()
    assert totals[1] < 8.5 * totals[0]


def test_a_model_chirps_only_with_its_synapse_and_run_precision_says_so():
    network = pn.ilies_network(16, 5, 7, 3, duration=110, calibration_engine="fast")
    assert pn.modulations(pn.simulate(network, "fast")).empty
    network = network.replace(synapses=[pn.Synapse("relay", 80, 90, 1.83)])
    result = pn.simulate(network, "fast")
    found = modulations(result).set_index("cell").loc[network.members("relay")]
    assert len(found) == 5 and (found["kind"] == "chirp").all() and found["time_ms"].between(80, 85).all()
    for cell, size in found["size_hz"].items():
        rates = 1000 / np.diff(result.spikes[cell])
        assert size == pytest.approx(rates.max() - rates[40], rel=0.02)
    with pytest.warns(pn.ModelWarning) as caught:
        run = pn.run_precision(network, channel_noise=5, cycles=200, settle=40, isolated=False).summary
    assert any("chirps" in str(each.message) for each in caught)
    assert run["modulations"] == 1 and run["output_cv"] < 1e-3 < run["relay_cv"]


def test_real_fish(recordings):
    def times(name):
        return 1000 * np.load(recordings / "eod" / f"{name}-cycle-times.npy")

    assert all(modulations(times(name)).empty for name in ("2010-11-08-al", "2012-06-27-ah", "2012-12-13-af"))
    three = modulations(times("2012-12-20-ae"))
    assert three["time_ms"].tolist() == pytest.approx([12345, 14615, 17005], abs=15) and set(three["kind"]) == {"chirp"}
    assert 1.2e-4 < precision(times("2012-12-20-ae")).accumulating_cv < 1.7e-4
    many = modulations(times("2018-06-25-ad"))
    assert sum(many["size_hz"] > 25) == 56 and set(many["kind"]) == {"chirp"}
    (rise,) = modulations(times("2018-01-12-af")).itertuples()
    assert (rise.kind, rise.time_ms, rise.size_hz) == ("rise", pytest.approx(23900, abs=50), pytest.approx(8, abs=1.5))


def test_any_increasing_times_give_a_table_or_a_refusal():
    rng = np.random.default_rng(0)
    for _ in range(150):
        count = int(rng.choice([21, 23, 30, 60, 300]))
        intervals = 1.25 * np.exp(rng.normal(0, rng.choice([0, 1e-3, 0.03, 0.1]), count))
        for start in rng.integers(0, count, rng.integers(0, 5)):
            intervals[start : start + rng.integers(1, 15)] *= rng.choice([0.1, 0.5, 0.9, 1.1, 2, 1000])
        times = np.cumsum(intervals)
        times = np.unique(np.round(times * 20) / 20) if rng.random() < 0.5 else times
        with collected_warnings(), suppress(pn.InputError):
            found = modulations(times)
            assert found["time_ms"].between(times[0], times[-1]).all()
            assert (found[["size_hz", "duration_ms"]] > 0).all(axis=None)


@pytest.mark.parametrize(("memory", "sd"), [(3, 0.03), (20, 0.01), (20, 0.03)])
def test_a_model_with_strong_coloured_noise_has_no_modulations_and_keeps_its_cv(memory, sd):
    kept = np.exp(-1 / memory)
    noise = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(1).normal(size=5000))[1000:]
    found = precision(np.cumsum(1.25 * (1 + sd * noise)))
    assert (found.modulations, found.falls) == (0, 0) and found.cv == pytest.approx(sd, rel=0.15)
