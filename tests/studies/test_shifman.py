import json
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pnneuron as pn


def record(path, offset=0.0):
    """Save 20 ms of fit iii, with noise, in seconds and volts."""
    result = pn.simulate(pn.Network([pn.shifman_cell("iii")]), "fast", record=True, record_step=0.02)
    v = result.traces[0, -1000:] + offset + np.random.default_rng(0).normal(0, 0.1, 1000)
    pd.DataFrame({"t (s)": np.arange(1000) * 2e-5, "Vm (V)": v / 1000}).to_csv(path, index=False)


def test_simulate_gives_the_frequency_and_currents_that_sum_to_the_slope(cli, engine):
    summary = cli(f"simulate shifman --fit i --engine {engine} --out a")
    assert (summary["frequency_hz"], summary["frequency_ca_blocked_hz"]) == pytest.approx((330.89, 328.21), rel=1e-3)
    trace = pd.read_csv("a/trace.csv")[1000:]
    assert np.abs(np.gradient(trace["v_mv"], 0.005) + trace.filter(like="i_").sum(axis=1))[1:-1].max() < 0.5
    assert cli("simulate shifman --set e_na=-20 --out b")["frequency_hz"] == 0


def test_bifurcation_in_the_papers_units(cli):
    summary = cli("cell bifurcation --parameter g_na --range 10 60 --steps 3 --engine fast --out a")
    (hopf,) = summary["hopf"]
    assert summary["unit"] == "mS/cm²" and hopf["kind"] == "supercritical" and summary["hysteresis"] is None
    for factor, fires in ((0.97, False), (1.03, True)):
        run = cli(f"simulate shifman --set g_na={hopf['value'] * factor} --duration 1000 --engine fast --out b{factor}")
        assert (run["frequency_hz"] > 0) == fires


def test_the_equivalent_block_levels(cli):
    summary = cli("cell block --engine fast --out a")
    found = [summary[ion][name] for ion in ("na", "k") for name in ("amplitude", "rise_rate", "fall_rate")]
    assert found == pytest.approx([0.653, 0.520, 0.606, 0.541, 0.554, 0.540], abs=0.002)


def test_a_fit_is_repeatable_checked_on_neuron_and_loads_anywhere(cli):
    record("cell.csv")
    Path("bounds.csv").write_text("Parameter;Lower;Upper\ng_ca;2,0;2,0\n")
    line = "cell fit cell.csv --bounds bounds.csv --evaluations 4000 --restarts 2 --seed 3"
    summary = cli(f"{line} --workers 1 --out a")
    cli(f"{line} --workers 2 --out b")
    assert Path("a/cell.json").read_text() == Path("b/cell.json").read_text()
    overlay, table = pd.read_csv("a/overlay.csv"), pd.read_csv("a/parameters.csv")
    assert np.sqrt(np.mean((overlay["model_mv"] - overlay["recording_mv"]) ** 2)) == pytest.approx(summary["rms_mv"])
    assert summary["rms_mv"] == min(summary["restart_rms_mv"]) < 2.5 and summary["median_spread"] > 0.05
    assert table["value"].between(table["lower"], table["upper"]).all() and table["value"][2] == 2
    assert cli("simulate shifman --fit a/cell.json --out c")["frequency_hz"] == pytest.approx(253.15, rel=0.03)
    assert cli("sync run --kind directed-fixed --n 10 --fit a --duration 30 --engine fast --out d")["cells"] == 10


def test_an_interrupted_fit_keeps_its_best(tmp_path):
    record(tmp_path / "cell.csv")
    command = [sys.executable, "-m", "pnneuron", "cell", "fit", "cell.csv", "--evaluations", "10000000", "--out", "a"]
    # A background job starts with SIGINT ignored, and its children inherit that.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=heed)
    try:
        while not (tmp_path / "a/summary.json").exists():
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert "best cell so far" in process.communicate(timeout=60)[1] and process.returncode == 130
    finally:
        process.kill()
    assert json.loads((tmp_path / "a/summary.json").read_text())["finished"] is False
    assert len(pn.shifman_cell(tmp_path / "a").sections[0].gates) == 6


def test_recordings_out_of_reach_or_without_rhythm_are_refused(cli):
    record("high.csv", offset=40)
    assert "try --offset -" in cli("cell fit high.csv --workers 1 --out a", fails=2)
    np.save("noise.npy", np.random.default_rng(0).normal(-60, 1, 2000))
    assert "no rhythm" in cli("cell fit noise.npy --rate 10000 --voltage-unit mV --out a", fails=2)
    assert not Path("a").exists()


def test_a_real_recording_is_fitted_better_than_in_the_paper(recordings):
    recording = pn.read_recording(recordings / "shifman2020/brown_cell21.csv")
    with pytest.raises(pn.InputError, match="`offset=-30`"):
        pn.fit_cell(recording, workers=1)
    assert pn.fit_cell(recording, offset=-20, evaluations=20_000, workers=1).rms_mv < 1.30


def test_a_washout_in_natural_order(cli):
    Path("sweeps").mkdir()
    t = np.arange(5000) / 5000
    for i, frequency in enumerate([430, 420, 410, 402, 390, 380, 370, 340, 330, 0, 0], 1):
        savemat(f"sweeps/s{i}.mat", {"recording": 4 * np.sin(2 * np.pi * frequency * t) + np.sin(100 * np.pi * t)})
    summary = cli("cell washout sweeps --rate 5000 --interval 10 --mains 50 --out a")
    assert [summary[name] for name in ("last_frequency_hz", "stop_time_s", "noisy_sweeps")] == [330, 90, 1]


def test_the_real_washout(cli, recordings):
    summary = cli("cell washout --rate 100000 --interval 20 --out a", recordings / "shifman2020/washout")
    assert [summary[name] for name in ("first_frequency_hz", "last_frequency_hz", "last_firing_sweep")] == [
        428,
        227,
        25,
    ]
