import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.analysis import spectrum
from pnneuron.errors import ModelWarning
from pnneuron.fitting import cycles

T = np.arange(800) / 4000
SERIES = [{400: 5}, {340: 5}, {280: 5}, {}, {}]


def trace(lines, t=T, hum=60):
    noise = np.random.default_rng(0).normal(-60, 0.02, len(t))
    return noise + sum(amplitude * np.sin(2 * np.pi * f * t) for f, amplitude in ({hum: 1} | lines).items())


def write(folder, series=SERIES, names=("Vm (mV)",)):
    folder.mkdir(exist_ok=True)
    for i, lines in enumerate(series, 1):
        columns = {name: trace({500: 5} if k else lines) for k, name in enumerate(names)}
        pd.DataFrame({"Time (s)": T} | columns).to_csv(folder / f"s{i}.csv", index=False)
    return folder


def ending(result):
    return result.summary["last_frequency_hz"], result.summary["stop_time_s"]


def test_the_threshold_is_a_ratio_of_amplitudes(tmp_path):
    with pytest.warns(ModelWarning, match="goes on to 220 Hz at sweep 3"):
        result = pn.run_washout(write(tmp_path, [{400: 5}, {280: 1.6}, {220: 1.35}, {}]), 20)
    assert ending(result) == pytest.approx((280, 40))
    assert result.tables["washout"]["snr"].tolist() == pytest.approx([5, 1.6, 1.35, 1], rel=0.01)
    assert [result.summary[name] for name in ("channel", "rate_hz", "unit")] == ["Vm (mV)", 4000, "mV"]
    assert result.plot().axes[0].lines[0].get_ydata().tolist() == pytest.approx([400, 280])


@pytest.mark.parametrize(
    ("lines", "frequency"),
    [
        ({200: 5, 400: 5.5}, 200),
        ({203.3: 1.5, 406.6: 5}, 203.3),
        ({140: 2, 280: 3, 420: 5}, 140),
        ({110: 1, 220: 2, 330: 3, 440: 4, 550: 5}, 110),
        ({200: 0.1, 400: 5}, 400),
        ({150: 3, 400: 5}, 400),
        ({180: 2, 370: 5}, 370),
        ({250: 5}, 250),
    ],
)
@pytest.mark.parametrize("seconds", [0.2, 1])
def test_a_harmonic_is_no_jump_in_frequency(lines, frequency, seconds):
    found = spectrum.dominant(trace(lines, np.arange(4000 * seconds) / 4000, hum=60.2), 4000, 60)
    assert found.frequency == pytest.approx(frequency, abs=0.3 / seconds) and not (found.weak or found.near_mains)


def test_a_rhythm_is_followed_into_a_shrunken_signal(tmp_path):
    faint = [{263: 0.05, 526: 0.08}, {}, {217: 0.05}, {104: 0.05, 208: 0.1}, {}]
    with pytest.warns(ModelWarning, match="sweep 3 is the last that fires.* 104 Hz at sweep 7"):
        result = pn.run_washout(write(tmp_path, SERIES[:3] + faint), 20)
    assert ending(result) == pytest.approx((280, 60)) and result.summary["last_rhythm_time_s"] == 120
    expected = [400, 340, 280, 263, np.nan, 217, 104, np.nan]
    assert result.tables["washout"]["rhythm_hz"].tolist() == pytest.approx(expected, abs=0.5, nan_ok=True)
    drawn = {line.get_label(): line.get_xdata().tolist() for line in result.plot().axes[0].lines[:2]}
    assert drawn["firing"] == [0, 20, 40] and result.plot().axes[0].lines[-1].get_xdata().tolist() == [60, 100, 120]
    assert pn.run_washout(tmp_path, 20, exclude="4-7").summary["last_rhythm_sweep"] == 3


@pytest.mark.parametrize("mains", [50, 60])
@pytest.mark.parametrize("seconds", [0.2, 1, 4])
def test_noise_hum_and_a_line_of_the_rig_are_no_rhythm(tmp_path, mains, seconds):
    rng, t = np.random.default_rng(mains), np.arange(4000 * seconds) / 4000
    sweeps = []
    for lines in [*SERIES[:3], *[{}] * 30]:
        hum = mains + rng.uniform(-0.2, 0.2)
        harmonics = {k * hum: rng.uniform(0, 0.3) for k in range(2, 9)} if not lines else {}
        noise = rng.normal(0, 0.05, len(t)) + np.cumsum(rng.normal(0, 0.005, len(t)))
        sweeps.append(trace(lines | harmonics | {222: 0.2}, t, hum) + noise)
    np.save(tmp_path / "a.npy", sweeps)
    summary = pn.run_washout(tmp_path / "a.npy", 20, rate=4000, mains=mains).summary
    assert summary["last_rhythm_sweep"] == summary["last_firing_sweep"] == 3 and not summary["warnings"]


def test_the_rhythm_of_the_real_washout_outlasts_the_authors_rule(recordings):
    with pytest.warns(ModelWarning, match="sweep 25 is the last that fires, but the rhythm goes on to 167 Hz"):
        result = pn.run_washout(recordings / "shifman2020/washout", 20, rate=1e5)
    names = ("last_firing_sweep", "last_frequency_hz", "stop_time_s", "last_rhythm_sweep")
    assert [result.summary[name] for name in names] == [25, 227, 500, 38]
    rhythm = result.tables["washout"]["rhythm_hz"]
    assert (
        rhythm[[25, 26, 27, 37]].tolist() == pytest.approx([223, 219, 212, 167], abs=1)
        and rhythm[7:].dropna().is_monotonic_decreasing
    )


@pytest.mark.parametrize("names", [("Channel 1 (mV)", "Channel 2 (mV)"), ("Vm1", "Vm2")])
def test_two_channels_are_not_two_sweeps(tmp_path, names):
    with pytest.raises(pn.InputError, match="`channel`"):
        pn.run_washout(write(tmp_path, names=names), 20)
    assert ending(pn.run_washout(tmp_path, 20, channel=0)) == pytest.approx((280, 60))


def test_one_file_of_sweeps(tmp_path):
    np.save(tmp_path / "a.npy", [trace(lines) for lines in SERIES])
    result = pn.run_washout(tmp_path / "a.npy", 20, rate=4000)
    assert ending(result) == (280, 60) and "taken to be sweeps" in result.summary["assumed"][0]
    shutil.copy(tmp_path / "a.npy", tmp_path / "b.npy")
    with pytest.raises(pn.InputError, match="`as_sweeps=True`"):
        pn.run_washout(tmp_path, 20, rate=4000)
    assert ending(pn.run_washout(tmp_path, 20, rate=4000, as_sweeps=True)) == (280, 160)


def test_excluded_sweeps_keep_their_time(cli):
    write(Path("sweeps"), [*SERIES, {700: 5}, {}])
    Path("sweeps/s2.csv").write_text("")
    line = "cell washout sweeps --interval 20 --out a"
    assert "--exclude s2.csv" in cli(line, fails=2)
    for wrong in ("0", "8", "s9.csv"):
        assert "--exclude" in cli(f"{line} --exclude 2,{wrong}", fails=2)
    summary = cli(f"{line} --exclude s2.csv --exclude 6-7")
    assert (summary["stop_time_s"], summary["excluded_sweeps"]) == (60, [2, 6, 7])
    assert summary == json.loads(Path("a/summary.json").read_text()) and summary["warnings"] == []
    assert pd.read_csv("a/washout.csv")["state"].tolist()[:4] == ["firing", "excluded", "firing", "stopped"]


def test_stray_files_are_skipped_with_a_note(tmp_path):
    write(tmp_path)
    strays = {"notes.csv": b"sweep,Na (mM)\n1,124\n2,60\n", "README": b"cell 3", "Thumbs.db": b"\xd0\xcf\x11\xe0"}
    for name, content in strays.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "old").mkdir()
    copies = [shutil.copy(tmp_path / "s1.csv", tmp_path / name).name for name in ("s1 - Copy.csv", "s1.txt")]
    with pytest.warns(ModelWarning, match="was skipped"):
        result = pn.run_washout(tmp_path, 20)
    assert ending(result) == pytest.approx((280, 60))
    assert set(result.summary["skipped_files"]) == {*strays, *copies, "old"} and len(result.summary["warnings"]) == 6
    shutil.copy(tmp_path / "s1.csv", tmp_path / "s6.txt")
    with pytest.raises(pn.InputError, match="mixes"):
        pn.run_washout(tmp_path, 20)


def test_long_recordings_are_taken_in_pieces(monkeypatch):
    monkeypatch.setattr(spectrum, "_MAX_PIECE", 4000)
    monkeypatch.setattr(cycles, "_WINDOW", 4000)
    t = np.arange(40_000) / 4000
    v = np.where(t < 3, trace({}, t), trace({250: 10}, t))
    assert spectrum.dominant(v, 4000, 60)[:2] == pytest.approx((250, 10 * 0.7**0.5), rel=0.01)
    target = cycles.two_cycles([v], 0.25)
    assert target.period == 4 and 3000 < target.start < 3020
