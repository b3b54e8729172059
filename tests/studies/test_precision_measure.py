"""``precision measure``, on discharges whose noise is planted and on real ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pnneuron as pn
from pnneuron.analysis import discharge as module
from pnneuron.errors import collected_warnings

RATE, C = 20000, 3e-4


def cycle_times(hz=800.0, c=C, n=5000, seed=0, drift=0.0):
    """In seconds."""
    return (np.cumsum(1 + c * np.random.default_rng(seed).normal(size=n) + np.linspace(0, drift, n)) - 2) / hz


def discharge(harmonics=(1, 0.5, 0.25, 0.1), noise=0.02, hum=0.1, mains=50, seconds=5, **clock):
    time, times = np.arange(round(seconds * RATE)) / RATE, cycle_times(**clock)
    phase = 2 * np.pi * np.interp(time, times, np.arange(len(times)))
    wave = sum(size * np.sin(k * phase + k) for k, size in enumerate(harmonics, 1))
    hums = sum(hum / k * np.sin(2 * np.pi * k * mains * time) for k in (1, 3, 5))
    return wave + hums + noise * np.random.default_rng(1).normal(size=len(time))


def measure(v, **options):
    return pn.measure_precision(v, rate=RATE, **options).summary


@pytest.mark.parametrize(
    "case", [{}, {"hz": 427.0, "mains": 60, "seed": 2}, {"harmonics": (0.4, 1, 0.3)}, {"hz": 953.0, "drift": 0.01}]
)
def test_the_planted_clock_is_found_under_harmonics_hum_and_noise(case):
    found = measure(discharge(**case))
    assert found["accumulating_cv"] == pytest.approx(C, rel=0.15)
    assert found["frequency_hz"] == pytest.approx(case.get("hz", 800), rel=case.get("drift", 1e-4))
    assert found["cv"] > 2 * C and found["cv_upper_bound"] and "instrument" in found["note"]
    assert not (found["upper_bound"] or found["several_fish"] or found["warnings"])


def test_a_clean_recording_gives_the_cv_of_the_clock_itself():
    # Between two planted times the phase is a straight line, which smooths the intervals by up to √2.
    found = measure(discharge(noise=0, hum=0))
    assert C / np.sqrt(2) < found["cv"] < 1.03 * C and not found["cv_upper_bound"]


def test_noise_that_hides_the_clock_gives_a_bound():
    with pytest.warns(pn.ModelWarning, match="upper bound"):
        found = measure(discharge(c=1e-5, noise=0.2, seconds=1))
    assert found["upper_bound"] and 1e-5 < found["accumulating_cv"] < found["cv"] / 10


@pytest.mark.parametrize(("hz", "size"), [(803.0, 0.3), (700.0, 0.1), (990.0, 0.9)])
def test_a_second_fish_is_flagged(hz, size):
    with pytest.warns(pn.ModelWarning) as caught:
        found = measure(discharge() + size * discharge(hz=hz, seed=3, hum=0))
    assert "several fish" in str(caught[0].message) and found["several_fish"] and found["upper_bound"]
    assert found["other_frequencies_hz"] == pytest.approx([hz], abs=0.5)


def test_the_weaker_of_two_fish_can_be_chosen():
    with pytest.warns(pn.ModelWarning, match="several fish"):
        found = measure(discharge(hz=1700.0, n=9000) + 0.3 * discharge((1,), hz=430.0, hum=0), frequency=432)
    assert found["frequency_hz"] == pytest.approx(430, abs=0.1)


def test_a_dropout_and_the_seams_of_blocks_leave_no_mark(monkeypatch):
    v = discharge()
    v[40000:43000] = 0.02 * np.random.default_rng(5).normal(size=3000)
    whole = measure(v)
    assert whole["breaks"] == 1 and whole["accumulating_cv"] == pytest.approx(C, rel=0.15)
    monkeypatch.setattr(module, "_BLOCK", 7001)
    parts = measure(v)
    assert [parts[name] for name in ("cycles", "cv", "accumulating_cv")] == pytest.approx(
        [whole[name] for name in ("cycles", "cv", "accumulating_cv")], rel=1e-3
    )


@pytest.mark.parametrize("v", [discharge((0,)), np.zeros(9000), discharge(seconds=0.03), np.arange(3.0)])
def test_a_trace_without_a_rhythm_is_refused(v):
    with pytest.raises(pn.InputError, match="no steady rhythm"):
        measure(v)


def test_the_command_takes_the_loudest_channel_and_reads_back_its_own_cycles(cli, tmp_path):
    soundfile = pytest.importorskip("soundfile")
    soundfile.write("fish.wav", np.column_stack([discharge((0,), hum=0), 0.4 * discharge()]), RATE)
    found = cli("precision measure fish.wav --out a")
    assert found["accumulating_cv"] == pytest.approx(C, rel=0.15) and "channel 1" in found["assumed"][-1]
    assert {path.name for path in (tmp_path / "a").iterdir()} == {
        *("summary.json", "cycles.csv", "allan.csv", "modulations.csv", "precision.png")
    }
    assert (tmp_path / "a" / "modulations.csv").read_text().split() == [
        "sweep,kind,time_ms,size_hz,duration_ms,complete"
    ]
    assert cli("precision measure a/cycles.csv --events --out b")["cv"] == pytest.approx(found["cv"], rel=1e-3)
    assert "leave out --events" in cli("precision measure fish.wav --events --out c", fails=2)
    assert "no steady rhythm" in cli("precision measure fish.wav --channel 0 --out c", fails=2)
    assert not (tmp_path / "c").exists()


def test_chirps_and_a_rise_in_a_sound_file_are_listed_drawn_and_left_out(cli, tmp_path):
    soundfile = pytest.importorskip("soundfile")
    planted = np.array([(1000, 40, 15), (2000, 180, 15), (3000, 650, 25), (4500, 10, 200)])
    ms, rng = np.arange(6 * RATE) * 1000 / RATE, np.random.default_rng(0)
    added = sum(size * 0.5 ** (4 * ((ms - at) / width) ** 2) for at, size, width in planted)
    cycles = np.cumsum(800 + added) / RATE
    phase = 2 * np.pi * (cycles + np.interp(cycles, np.arange(5000), np.cumsum(rng.normal(0, C, 5000))))
    wave = (1 - added / 1000) * sum(0.5**k * np.sin(k * phase + k) for k in (1, 2, 3))
    soundfile.write("fish.wav", wave + rng.normal(0, 0.005, len(ms)), RATE)
    found = cli("precision measure fish.wav --out a")
    assert [found[name] for name in ("modulations", "chirps", "rises", "falls")] == [4, 3, 1, 0]
    assert found["accumulating_cv"] == pytest.approx(C, rel=0.15) and not found["warnings"]
    table = pd.read_csv(tmp_path / "a" / "modulations.csv")
    np.testing.assert_allclose(table["time_ms"], planted[:, 0], atol=15)
    np.testing.assert_allclose(table[["size_hz", "duration_ms"]], planted[:, 1:], rtol=0.1)
    course = pn.measure_precision("fish.wav").figures["precision"]().axes[0]
    marks = np.concatenate([line.get_xydata() for line in course.lines[1:]])
    np.testing.assert_allclose(marks, np.column_stack([planted[:, 0] / 1000, 800 + planted[:, 1]]), rtol=0.03)


def test_one_small_chirp_on_a_sampling_grid_leaves_the_clock_its_precision():
    found = pn.measure_precision(Path(__file__).parents[1] / "data" / "small_chirp.txt", events=True).summary
    assert found["accumulating_cv"] == pytest.approx(2e-4, rel=0.15) and not found["upper_bound"]
    assert (found["modulations"], found["chirps"]) == (1, 1)


def test_sweeps_are_pooled(tmp_path):
    sweeps = {f"sweep {k}": discharge(hz=420.0 + k, seconds=1, seed=k) for k in range(6)}
    found = measure(pd.DataFrame(sweeps))
    assert found["sweeps"] == 6 and found["accumulating_cv"] == pytest.approx(C, rel=0.2)
    assert measure(pd.DataFrame(sweeps), sweep=5)["frequency_hz"] == pytest.approx(425, abs=0.05)


SHAPES = {
    "one phase": lambda x: np.exp(-(x**2) / 2),
    "two phases": lambda x: -1.65 * x * np.exp(-(x**2) / 2),
    "four phases": lambda x: np.sin(2.5 * x + 0.5) * np.exp(-(x**2) / 4),
}


def pulse_times(hz=32.3, cv=0.01, seed=0, seconds=6):
    """In seconds."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.gamma(cv**-2, cv**2 / hz, round(2 * hz * seconds))) + rng.uniform(0, 1 / hz)
    return times[times < seconds - 0.02]


def pulses(times, shape="two phases", ms=0.3, seconds=6, noise=0.005, hum=0.0):
    time = np.arange(seconds * RATE) / RATE
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, time)]
    v = SHAPES[shape]((time - nearest) * 1000 / ms) + hum * np.sin(120 * np.pi * time)
    return v + noise * np.random.default_rng(1).normal(size=len(time))


def quietly(v, **options):
    with collected_warnings():
        return measure(v, **options)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("hz", "cv", "case"),
    [
        (32.3, 0.002, {}),
        (9.0, 0.02, {"ms": 0.8}),
        (60.0, 0.01, {"hum": 0.5, "noise": 0.03}),
        (110.0, 0.005, {"ms": 0.15}),
        (21.0, 0.1, {}),
    ],
)
def test_a_pulse_fish_is_one_fish_at_its_pulse_rate(shape, hz, cv, case):
    times = pulse_times(hz, cv)
    found = quietly(pulses(times, shape, **case))
    assert found["frequency_hz"] == pytest.approx(1 / np.diff(times).mean(), rel=2e-3) and not found["several_fish"]
    assert found["cv"] == pytest.approx(pn.period_cv(times), rel=0.15)


def test_a_pulse_fish_may_turn_speed_up_and_cross_the_seams_of_blocks(monkeypatch):
    monkeypatch.setattr(module, "_PULSE_BLOCK", 25_000)
    times = pulse_times(40, 0.003) ** 0.9 * 6**0.1
    found = quietly(pulses(times) * np.cos(np.linspace(0, 2.5, 6 * RATE)) + pulses(times + 99))
    assert found["frequency_hz"] == pytest.approx(1 / np.diff(times).mean(), rel=0.02) and not found["several_fish"]


def test_an_irregular_pulse_fish_has_its_mean_rate():
    times = pulse_times(15, 0.7)
    times = times[np.diff(times, prepend=0) > 0.012]
    found = quietly(pulses(times, ms=0.1))
    assert found["frequency_hz"] == pytest.approx(1 / np.diff(times).mean(), rel=0.02) and not found["several_fish"]


@pytest.mark.parametrize(
    ("hz", "size"), [(41.0, 0.5), (27.0, 0.1), (33.5, 0.6), (45.0, 0.95), (70.0, 0.3), (11.0, 0.5)]
)
def test_a_second_pulse_fish_is_flagged(hz, size):
    v = pulses(pulse_times()) + size * pulses(pulse_times(hz, seed=5), noise=0)
    with pytest.warns(pn.ModelWarning) as caught:
        found = measure(v)
    assert "several fish" in str(caught[0].message) and found["several_fish"] and found["upper_bound"]
    assert [found["frequency_hz"], *found["other_frequencies_hz"]] == pytest.approx([32.3, hz], rel=0.02)
    assert quietly(v, frequency=hz)["frequency_hz"] == pytest.approx(hz, rel=0.02)


def test_other_company_of_a_pulse_fish_is_flagged():
    wave = np.sin(2 * np.pi * 777 * np.arange(6 * RATE) / RATE)
    for size in (0.08, 0.15):
        found = quietly(pulses(pulse_times()) + size * wave)
        assert sorted([found["frequency_hz"], *found["other_frequencies_hz"]]) == pytest.approx([32.3, 777], rel=0.01)
    found = quietly(pulses(pulse_times(15, 0.4)) + 0.5 * pulses(pulse_times(12, 0.4, seed=3)))
    assert found["several_fish"] and found["frequency_hz"] is None


def test_clicks_on_a_wave_are_no_pulse_fish():
    found = quietly(discharge() + 12 * pulses(pulse_times(10, 0.8), ms=0.05, seconds=5, noise=0))
    assert found["frequency_hz"] == pytest.approx(800, rel=1e-3) and not found["several_fish"]


TIMES = cycle_times(n=300)
TWO_CELLS = pd.DataFrame({"cell": np.repeat([0, 4], 300), "time_ms": np.append(2000 * TIMES, 1000 * TIMES)})


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("t.npy", lambda path: np.save(path, TIMES), {}),
        ("t.txt", lambda path: np.savetxt(path, 1000 * TIMES), {}),
        ("t.csv", lambda path: np.savetxt(path, TIMES[None], delimiter=","), {}),
        ("t.csv", lambda path: pd.DataFrame({"t (µs)": 1e6 * TIMES}).to_csv(path, sep=";", decimal=","), {}),
        ("t.txt", lambda path: np.savetxt(path, 1e6 * TIMES), {"time_unit": "us"}),
        ("t.mat", lambda path: savemat(path, {"eod": TIMES, "rate": 20000, "fish": "a"}), {}),
        ("t.npz", lambda path: np.savez(path, a=2 * TIMES, b=TIMES), {"channel": "b"}),
        ("spikes.csv", lambda path: TWO_CELLS.to_csv(path, index=False), {"channel": 4}),
    ],
)
def test_lists_of_times_are_read_as_labs_keep_them(tmp_path, name, write, options):
    write(tmp_path / name)
    found = pn.measure_precision(tmp_path / name, events=True, **options).summary
    assert found["frequency_hz"] == pytest.approx(800, rel=1e-4)
    assert found["cv"] == pytest.approx(pn.period_cv(TIMES))


def test_a_list_in_doubt_is_refused(cli):
    TWO_CELLS.to_csv("spikes.csv", index=False)
    np.save("us.npy", 1e6 * TIMES)
    np.save("intervals.npy", np.diff(TIMES))
    np.save("two.npy", [TIMES, TIMES])
    for line, message in {
        "spikes.csv --events": "choose one with --channel",
        "us.npy --events": "give --time-unit",
        "us.npy": "give --events",
        "us.npy --events --rate 1000": "no --frequency",
        "intervals.npy --events": "add them up",
        "two.npy --events": "--channel, one of: 0, 1",
    }.items():
        assert message in cli(f"precision measure {line} --out a", fails=2)


def test_real_recordings(recordings):
    with pytest.warns(pn.ModelWarning, match="upper bound"):
        one = pn.measure_precision(recordings / "eod" / "one-fish.wav").summary
    assert one["frequency_hz"] == pytest.approx(824, abs=0.5) and not one["several_fish"]
    assert one["accumulating_cv"] < 4.3e-4 < one["cv"] and one["cv_upper_bound"]
    with pytest.warns(pn.ModelWarning):
        assert pn.measure_precision(recordings / "eod" / "many-fish.wav").summary["several_fish"]
    cell = pn.measure_precision(recordings / "shifman2020" / "washout" / "18814000.mat", rate=1e5).summary
    assert cell["frequency_hz"] == pytest.approx(428, abs=1) and cell["accumulating_cv"] < 4.4e-4 < cell["cv"] / 4


def test_a_sweep_keeps_its_number_when_an_earlier_one_is_left_out():
    noise = np.random.default_rng(0).normal(0, 1, 8000)
    recording = pn.read_recording(20 * np.sin(2 * np.pi * 0.035 * np.arange(8000)) - 50, rate=20_000)
    with pytest.warns(pn.ModelWarning):
        found = pn.measure_precision(replace(recording, sweeps=(noise - 50, recording.voltage + noise / 100)))
    assert set(found.tables["cycles"]["sweep"]) == {1}
