"""Lists of cycle times, however their cells are written and whatever unit their arrays carry."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pnneuron as pn

MS = np.cumsum(np.random.default_rng(0).normal(1.33, 0.005, 40)).round(3)
HZ = 1000 / np.diff(MS).mean()


def measured(source, **options):
    with pn.errors.collected_warnings():
        return pn.measure_precision(source, events=True, **options).summary


def table(tmp_path, header, row):
    path = tmp_path / "times.csv"
    path.write_text("\n".join([header, *(row(i, t) for i, t in enumerate(MS, 1))]), "utf-8")
    return path


@pytest.mark.parametrize(
    ("header", "row", "factor"),
    [
        ("cycle,time", lambda i, t: f"{i},{t:.3f} ms", 1),
        ("cycle,when", lambda i, t: f"{i},{t:.3f}s", 1e-3),
        ("time;n", lambda i, t: f"{t:.4f} ms;{i}".replace(".", ","), 1),
        ("", lambda i, t: f"{t * 1000:.0f} µs", 1),
        ("time", lambda i, t: f"{t:.3f} ms" if i < 20 else f"{t / 1000:.6f} s", 1),
        ("", lambda i, t: f"{i} {t:.3f} ms", 1),
        ("time,unit", lambda i, t: f"{t:.3f},s", 1e-3),
        ("eod,fish", lambda i, t: f"{t:.3f},fish 1", 1),
        ("cell,time_ms", lambda i, t: f"P1,{t:.3f}", 1),
        ("# cycle time_s", lambda i, t: f"{i}\t{t:.3f}", 1e-3),
        ("time_ms,size", lambda i, t: f"{t:.3f},{1 if i < 30 else 'clipped'}", 1),
    ],
)
def test_the_times_are_taken_in_their_unit_and_never_a_counter(tmp_path, header, row, factor):
    assert measured(table(tmp_path, header, row))["frequency_hz"] == pytest.approx(HZ * factor)


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("cycle,time", lambda i, t: f"{i},00:00:{t:06.3f}", "line 2: '00:00:01.331' is no time"),
        ("sample,stamp", lambda i, t: f"{27 * i},00:{t:06.3f}", "`channel`, one of: sample, stamp"),
        ("cycle,time", lambda i, t: f"{i},{t:.3f} mV", "is no time"),
        ("cycle,time", lambda i, t: f"{i},{t:.3f}" + (" ms" if i > 5 else ""), "line 7"),
        ("cycle,time", lambda i, t: f"{i if i < 40 else 'Total'},{t:.3f}", "line 41: 'Total'"),
        ("cycle,fish", lambda i, t: f"{i},A", "counts 1, 2, 3"),
        ("cell,time_ms", lambda i, t: f"P{i % 2},{t:.3f}", "cells P0 to P1"),
        ("cell,time_ms", lambda i, t: f"{1000001 + i % 2},{t:.3f}", "cells 1000001 to 1000002"),
        ("time_ms,site", lambda i, t: f"{t:.3f},S", "time_ms is in ms, but the next one says s"),
    ],
)
def test_what_may_not_be_the_times_is_refused(tmp_path, header, row, message):
    with pytest.raises(pn.InputError, match=message):
        measured(table(tmp_path, header, row))


def test_a_variable_may_state_the_unit_and_others_do_not_block_the_chosen_one(tmp_path):
    np.savez(tmp_path / "t.npz", times=MS, units="s", notes=np.array([{}]), video=np.zeros((3, 3, 3)))
    assert measured(tmp_path / "t.npz")["frequency_hz"] == pytest.approx(HZ / 1000)
    with pytest.raises(pn.InputError, match="notes cannot be read"):
        measured(tmp_path / "t.npz", channel="notes")


def test_arrays_keep_their_units_and_masks():
    neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")
    spans = pd.to_timedelta(MS, "s")
    frame = pd.DataFrame({"cell": "P1", "population": "pacemaker", "time (ms)": spans})
    for source in (neo.SpikeTrain(MS, 99, "s"), list(MS * pq.s), spans, spans.to_numpy(), frame):
        found = measured(source)
        assert found["frequency_hz"] == pytest.approx(HZ / 1000) and not found["assumed"]
    assert measured(MS * pq.s, time_unit="s")["frequency_hz"] == pytest.approx(HZ / 1000)
    for source, options in ((MS * pq.mV, {}), (MS * pq.s, {"time_unit": "ms"}), (np.ma.masked_equal(MS, MS[9]), {})):
        with pytest.raises(pn.InputError):
            measured(source, **options)


def test_a_flawed_row_and_an_empty_frame_are_refused(tmp_path):
    (tmp_path / "row.csv").write_text("1;1,234;2;3")
    with pytest.raises(pn.InputError, match="'1,234' in column 2 is ambiguous"):
        measured(tmp_path / "row.csv")
    with pytest.raises(pn.InputError, match="the list of times"):
        measured(pd.DataFrame({"cell": [], "time_ms": []}), channel=1)


@pytest.mark.parametrize("cells", [["P0", "P1"], [0, 1]])
def test_the_spikes_of_two_cells_among_variables_are_not_merged(tmp_path, cells):
    spikes = {"time_ms": np.c_[MS, MS + 0.6].ravel(), "cell": np.tile(cells, len(MS))}
    np.savez(tmp_path / "plain.npz", **spikes)
    savemat(tmp_path / "plain.mat", spikes)
    savemat(tmp_path / "struct.mat", {"spikes": spikes})
    for path in tmp_path.iterdir():
        with pytest.raises(pn.InputError, match=f"cells {cells[0]} to {cells[1]}"):
            measured(path)
        assert measured(path, channel=cells[1])["frequency_hz"] == pytest.approx(HZ)


def test_a_list_of_the_cells_names_is_no_cell_for_each_time(tmp_path):
    np.savez(tmp_path / "t.npz", cell=["near", "far"], near=MS, far=2 * MS)
    assert measured(tmp_path / "t.npz", channel="near")["frequency_hz"] == pytest.approx(HZ)


def test_a_struct_of_several_cells_beside_another_struct_is_refused(tmp_path):
    spikes = {"time_ms": np.c_[MS, MS + 0.6].ravel(), "cell": np.tile([0, 1], len(MS))}
    savemat(tmp_path / "t.mat", {"spikes": spikes, "eod": {"time_ms": MS}})
    with pytest.raises(pn.InputError, match="save spikes by itself"):
        measured(tmp_path / "t.mat", channel="spikes.time_ms")
    assert measured(tmp_path / "t.mat", channel="eod.time_ms")["frequency_hz"] == pytest.approx(HZ)
