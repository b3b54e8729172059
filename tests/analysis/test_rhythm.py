"""`rhythm`, on traces whose spikes are known in closed form and on the cells that other measures got wrong."""

import numpy as np
import pytest
from scipy.signal import lfilter

import pnneuron as pn
from pnneuron.io.recordings import Recording

pytestmark = pytest.mark.filterwarnings("error::pnneuron.ModelWarning")
# The steepest slope of a Gaussian, times its width at half height, over its height.
STEEPEST = np.sqrt(8 * np.log(2) / np.e)


def bumps(times, sizes, width, end, step):
    time = np.arange(0, end, step)
    v = np.full(len(time), -65.0)
    for at, size in zip(times, np.broadcast_to(sizes, len(times)), strict=True):
        near = slice(max(int((at - 5 * width) / step), 0), int((at + 5 * width) / step))
        v[near] += size * np.exp(-4 * np.log(2) * ((time[near] - at) / width) ** 2)
    return v


def recording(v, step, **more):
    return Recording("made", v, (v,), step, **more)


def noise(seed, count, sd, memory=0.0):
    return sd * lfilter([np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(seed).normal(size=count))


def driven(current, cell=pn.ilies.PACEMAKER, **more):
    return pn.Network([cell], stimuli=[pn.CurrentClamp(0, current)], **more)


@pytest.mark.parametrize("sd", [0, 0.05])
@pytest.mark.parametrize("size", [5, 120])
@pytest.mark.parametrize("frequency", [5, 70, 780, 2000])
def test_frequency_and_shape_over_the_whole_range(frequency, size, sd):
    period, cycles = 1000 / frequency, 10 if frequency == 5 else 40
    width = min(0.3 * period, 1.0)
    step = width / 20
    v = bumps((np.arange(cycles) + 0.5) * period, size, width, cycles * period, step)
    found = pn.rhythm(recording(v + noise(0, len(v), sd * size), step))
    (cell,) = found.cells.itertuples()
    assert found.locked and cell.firing and cell.spikes == cycles
    assert found.frequency == pytest.approx(frequency, rel=1e-3)
    assert cell.trough_mv == pytest.approx(-65, abs=(0.002 + sd / 2) * size)
    assert (cell.amplitude_mv, cell.width_ms) == pytest.approx((size, width), rel=0.005 + sd)
    assert (cell.rise_mv_per_ms, cell.fall_mv_per_ms) == pytest.approx([STEEPEST * size / width] * 2, rel=0.01 + 2 * sd)


@pytest.mark.parametrize("memory", [0, 0.9, 0.99])
@pytest.mark.parametrize("seed", range(4))
def test_noise_alone_does_not_fire(seed, memory):
    found = pn.rhythm(recording(noise(seed, 10_000, 1.2, memory) - 65, 0.01))
    assert (found.frequency, found.locked, found.reason) == (0, False, "no cell fires")


def test_noise_that_could_hide_spikes_is_a_warning():
    with pytest.warns(pn.ModelWarning, match="taken for noise"):
        assert not pn.rhythm(recording(noise(0, 10_000, 3, 0.9) - 65, 0.01)).frequency


@pytest.mark.parametrize("seed", range(5))
def test_any_window_gives_the_same_rhythm(seed):
    rng, times = np.random.default_rng(seed), 2.0 * np.arange(200) + 0.7
    source = recording(bumps(times, 30, 0.5, 400, 0.02), 0.02, start=1000)
    start = rng.uniform(1000, 1350)
    window = start, start + rng.uniform(5, 45)
    for found in (pn.rhythm(source, window), pn.rhythm(times + 999.75, window)):
        assert found.frequency == pytest.approx(500, rel=1e-4)
        assert len(found.spikes[0]) == ((times + 999.75 >= window[0]) & (times + 999.75 <= window[1])).sum()


def test_spikes_that_shrink_or_ride_on_a_moving_baseline_all_count():
    times = 2.0 * np.arange(100) + 1
    fading = bumps(times, np.geomspace(120, 5, 100), 0.5, 200, 0.02)
    sudden = bumps(times, np.where(times < 60, 100, 6), 0.5, 200, 0.02)
    riding = bumps(times, 6, 0.5, 200, 0.02) + 20 * np.sin(np.linspace(0, np.pi, 10_000))
    for v in (fading, sudden, riding):
        assert pn.rhythm(recording(v, 0.02)).cells["spikes"][0] == 100


def test_bumps_between_spikes_and_irregular_spikes():
    skipping = bumps(2.0 * np.arange(100) + 1, np.tile([90, 12], 50), 0.5, 200, 0.02)
    assert pn.rhythm(recording(skipping, 0.02)).frequency == pytest.approx(250, rel=1e-3)
    times = np.cumsum(3 + np.random.default_rng(0).exponential(10, 30))
    v = bumps(times, 8, 0.5, times[-1] + 2, 0.02)
    found = pn.rhythm(recording(v + noise(1, len(v), 0.3), 0.02))
    assert found.spikes[0] == pytest.approx(times - 0.25, abs=0.1) and found.firing[0] and not found.locked


@pytest.mark.parametrize("record", [True, False])
def test_a_cell_that_stops_or_starts_in_mid_run(record):
    stops, starts = (pn.Waveform([50, 50], values) for values in ([0, -8], [-8, 0]))
    network = pn.Network([pn.ilies.PACEMAKER] * 2, stimuli=[pn.CurrentClamp(0, stops), pn.CurrentClamp(1, starts)])
    result = pn.simulate(network, "fast", record=record)
    whole, early, late = (pn.rhythm(result, window) for window in (None, (5, 45), (55, None)))
    assert whole.frequencies == pytest.approx([0, 783.4], abs=0.6) and "cell 0 having stopped at 4" in whole.reason
    assert early.frequencies == pytest.approx([783.4, 0], abs=0.3)
    assert late.frequencies == pytest.approx([0, 783.4], abs=0.3)
    assert ("amplitude_mv" in late.cells) == record


def test_a_cell_in_depolarization_block_has_no_frequency():
    result = pn.simulate(driven(12), "fast")
    assert not pn.rhythm(result).frequency and not pn.rhythm(pn.simulate(driven(12), "fast", record=True)).frequency
    for summary in (pn.firing_summary, pn.network_summary):
        with pytest.warns(pn.ModelWarning, match="1149 Hz of cell 0 is the median over 2"):
            summary(result)


def test_traces_need_no_threshold_and_without_them_a_missed_one_is_said():
    with pytest.warns(pn.ModelWarning, match="only its first"):
        traced, plain = (pn.simulate(driven(9.2), "fast", record=record) for record in (True, False))
    crossing = pn.simulate(driven(9.2, threshold=-36), "fast").spikes[0]
    assert pn.rhythm(traced, (50, 100)).frequency == pytest.approx(1000 / np.diff(crossing[-40:]).mean(), rel=1e-4)
    with pytest.warns(pn.ModelWarning, match="record=True"):
        assert not pn.rhythm(plain).frequency


def test_the_shape_is_that_of_the_trace(engine):
    result = pn.simulate(pn.Network([pn.shifman_cell()], threshold=-58), engine, record=True)
    (cell,) = pn.rhythm(result, (70, 100)).cells.itertuples()
    v = result.traces[0, 7000:]
    rate = np.gradient(v, 0.01)
    expected = (330.89, -71.63, 25.78, rate.max(), -rate.min())
    found = (cell.frequency_hz, cell.trough_mv, cell.amplitude_mv, cell.rise_mv_per_ms, cell.fall_mv_per_ms)
    assert found == pytest.approx(expected, rel=3e-3)
    assert cell.width_ms == pytest.approx((v > -71.63 + 25.78 / 2)[:2720].mean() * 1000 / 330.89, rel=0.01)


def test_samples_too_coarse_for_the_spikes_leave_the_engines():
    result = pn.simulate(driven(0), "fast", record=True, record_step=1)
    with pytest.warns(pn.ModelWarning, match="record_step"):
        assert pn.rhythm(result).frequency == pytest.approx(783.4, abs=0.5)


def test_what_a_junction_passes_on_is_no_spike():
    dull = pn.with_parameters(pn.ilies.PACEMAKER, {"na.g_max": 0})
    result = pn.simulate(
        pn.Network([pn.ilies.PACEMAKER, dull], [(0, 1)], [pn.Junction("ohmic", 30)]), "fast", record=True
    )
    assert 5 < np.ptp(result.traces[1, 5000:]) < 15
    assert pn.rhythm(result).firing.tolist() == [True, False]


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("record", [False, True])
def test_the_reference_networks_lock_or_do_not(reference, record, noisy):
    stimuli = [pn.ChannelNoise(20)] if noisy else []
    for name, locked in (("16-5-7-3", True), ("16-7-1-1", False)):
        network, cells = reference(name)
        found = pn.rhythm(pn.simulate(network.replace(stimuli=stimuli), "fast", record=record), (50, None))
        assert found.locked == locked and found.firing.all()
        assert found.frequency == pytest.approx(cells["frequency_hz"].median(), abs=1)


@pytest.mark.parametrize(
    "apart",
    [
        {"junctions": [pn.Junction("ohmic", 0)]},
        {"edges": (), "junctions": ()},
        {"stimuli": [pn.Schedule("junction.g_max", 0)]},
    ],
)
def test_like_cells_that_nothing_joins_are_not_locked(apart):
    twins = pn.Network([pn.ilies.PACEMAKER] * 2, [(0, 1)], [pn.Junction("ohmic", 5)], duration=40)
    assert pn.rhythm(pn.simulate(twins, "fast")).locked
    result = pn.simulate(twins.replace(**apart), "fast")
    assert "no junction joins" in pn.rhythm(result).reason and not pn.settle(result.network, "fast").locked
    with pytest.warns(pn.ModelWarning, match="count as synchronized"):
        assert pn.network_summary(result)["synchronized"]
    with pytest.warns(pn.ModelWarning, match="not locked"):
        assert not pn.run_precision(result.network, channel_noise=5, cycles=60, isolated=False).summary["locked"]


def test_cells_a_fifth_of_a_hertz_apart_are_not_locked():
    trains = [np.arange(60) * 1000 / frequency for frequency in (780, 780.2)]
    assert "drift" in pn.rhythm(trains).reason and not pn.phase_locking(trains)
    with pytest.warns(pn.ModelWarning, match="but are not locked"):
        assert pn.chirp_response(trains, 40).locked


def test_bursts_have_their_mean_rate_and_can_lock():
    bursts = (50.0 * np.arange(12)[:, None] + [0, 3, 7]).ravel()
    found = pn.rhythm([bursts, bursts[1:] + 0.5], (0, 590))
    assert found.locked and found.frequencies == pytest.approx([60, 60])


@pytest.mark.parametrize("current", [0.3, 0.2])
def test_every_call_gives_a_slow_cell_its_frequency(current):
    cell = pn.Cell("hh", [pn.Section("soma", 30, 30, pn.hh_channels(rate_factor=0.1), bias=current, lumped=True)])
    network = pn.Network([cell], temperature=6.3, duration=2000)
    expected = 1000 / np.diff(pn.simulate(network, "fast").spikes[0][-3:]).mean()
    assert 5 < expected < 12
    short = network.replace(duration=100)
    assert pn.settle(short, "fast").frequency == pytest.approx(expected, rel=1e-3)
    assert pn.assay(short, only="coupling").summary["frequency_hz"] == pytest.approx(expected, rel=1e-3)


def test_a_resting_cell_has_no_onsets_and_noise_is_a_warning():
    result = pn.simulate(driven(14), "fast", record=True)
    assert not len(pn.cycle_onsets(result.time[8000:], result.traces[0, 8000:]))
    with pytest.warns(pn.ModelWarning, match="not its cycles"):
        pn.cycle_onsets(result.time, noise(0, len(result.time), 1, 0.9) - 65)


def test_the_papers_verdict_does_not_depend_on_when_the_spikes_begin():
    train = np.cumsum(1000 / np.linspace(776.8, 776.4, 77))
    assert all(pn.network_summary([train + start] * 3)["synchronized"] for start in (0, 500))
    assert pn.network_summary([train + 500] * 3, duration=600)["synchronized"]
    longer = np.r_[np.arange(0, 500, 2.0), train + 500]
    assert pn.firing_summary([longer], window=(500, 600))["frequency_hz"][0] == pytest.approx(776.6, abs=0.01)


@pytest.mark.parametrize(
    ("name", "frequency"),
    [
        ("brown_target", 331),
        ("black_expt25_cell1_file016", 423),
        ("brown_cell21", 253),
        ("black_expt28_cell1_file010", 395),
    ],
)
def test_recorded_pacemakers(recordings, name, frequency):
    source = pn.read_recording(recordings / "shifman2020" / f"{name}.csv")
    (cell,) = pn.rhythm(source).cells.itertuples()
    assert cell.frequency_hz == pytest.approx(frequency, rel=0.04)
    assert cell.amplitude_mv == pytest.approx(np.ptp(source.voltage), rel=0.25)


@pytest.mark.parametrize(
    ("source", "window", "message"),
    [
        (pn.ilies.PACEMAKER, None, "not a Cell"),
        ([[1, 3, 2]], None, "increasing"),
        ([1.0, 2.0], (5, 1), "forwards"),
        ([1.0, 2.0], 5, "a start and an end"),
        (recording(np.zeros(100), 0.1), (5, 20), "0 to 9.9 ms"),
    ],
)
def test_bad_input_is_refused(source, window, message):
    with pytest.raises(pn.InputError, match=message):
        pn.rhythm(source, window)


def test_doubtful_input_is_a_warning():
    with pytest.warns(pn.ModelWarning, match="seconds"):
        pn.rhythm(np.arange(50) / 780)
    with pytest.warns(pn.ModelWarning, match="under two of its spikes"):
        assert not pn.rhythm(np.arange(10) * 200.0, (450, 700)).frequency


def test_a_probe_of_the_potential_serves_as_a_trace_and_a_clamps_command_is_doubted():
    lone = pn.Network([pn.ilies.PACEMAKER], threshold=90, duration=30)
    with pytest.warns(pn.ModelWarning, match="never crosses"):
        result = pn.simulate(lone, "fast", probes=[pn.Probe(0, "na.m"), pn.Probe("pacemaker")])
    assert pn.rhythm(result, (15, None)).frequency == pytest.approx(783, abs=2)
    clamped = lone.replace(stimuli=[pn.VoltageClamp(0, pn.Waveform.train(2, 1, 5, 5, 50, baseline=-70))])
    with pytest.warns(pn.ModelWarning, match="may be the command"):
        pn.rhythm(pn.simulate(clamped, "fast", record=True))


def test_each_cycle_of_a_growing_cosine_has_its_own_shape():
    from pnneuron.analysis.spikes import cycle_shapes

    time = np.arange(0, 10, 0.001)
    height = np.select([time < 4, time < 8], [20, 30], 40)
    shapes = cycle_shapes(-40 + height / 2 * (np.cos(np.pi * time) - 1), 0.001, np.array([2.0, 4, 6, 8]))
    expected = [(-40 - size, size, 1, np.pi * size / 2, np.pi * size / 2) for size in (20, 30, 30)]
    assert shapes == pytest.approx(np.array(expected), rel=2e-3)
