"""What a file or an array states is honoured, and what cannot be read matters only if it is wanted."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pnneuron as pn
from pnneuron.io.tables import read_table

T = np.arange(400) / 20
V = -60 + 10 * np.sin(2 * np.pi * 0.4 * T)


def rows(*columns, between="\t"):
    return "".join(between.join(f"{x:.10g}" for x in row) + "\n" for row in zip(*columns, strict=True))


def assert_is_the_trace(recording):
    assert recording.voltage == pytest.approx(V) and recording.rate == pytest.approx(20_000)


@pytest.mark.parametrize("encoding", ["cp1252", "cp1250", "cp1251", "mac_roman", "utf-8", "twice"])
@pytest.mark.parametrize("header", ["Interval=\t50 µs\nChannelTitle=\tVm\nRange=\t500.0 µV\n", "t (s)\tVm (µV)\n"])
def test_microvolts_in_a_code_page(tmp_path, header, encoding):
    text = header + rows(T / 1000, V * 1000)
    (tmp_path / "a.txt").write_bytes(
        text.encode().decode("cp1252").encode() if encoding == "twice" else text.encode(encoding)
    )
    assert_is_the_trace(pn.read_recording(tmp_path / "a.txt"))


@pytest.mark.parametrize("unit", [b"\xe6V", b"?V"])
def test_a_lost_prefix_is_not_advised_to_be_milli(tmp_path, unit):
    (tmp_path / "a.txt").write_bytes(b"t (ms)\tVm (%s)\n" % unit + rows(T, V * 1000).encode())
    with pytest.raises(pn.InputError, match=r"`scale=0\.001` for µV"):
        pn.read_recording(tmp_path / "a.txt")
    assert_is_the_trace(pn.read_recording(tmp_path / "a.txt", scale=0.001))


def test_another_variable_does_not_block_the_chosen_one(tmp_path):
    others = {"movie": np.ones((3, 3, 3, 3)), "cube": np.ones((5, 5, 5))}
    savemat(tmp_path / "a.mat", {"v_mV": V, "fs": 2e4, **others})
    np.savez(tmp_path / "a.npz", v_mV=V, fs=2e4, notes=np.array([{}]), **others)
    with pytest.importorskip("h5py").File(tmp_path / "b.mat", "w", userblock_size=512) as file:
        letters = {"labels": np.full((2, 3, 4), 65, "u2"), "damaged": np.full((2, 2), 0.5)}
        for name, value in {"v_mV": V[None], "fs": [[2e4]], **others, **letters}.items():
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = b"char" if name in letters else b"double"
    with (tmp_path / "b.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    for name in ("a.mat", "a.npz", "b.mat"):
        assert_is_the_trace(recording := pn.read_recording(tmp_path / name, channel="v_mV"))
        assert any("movie cannot be read" in sentence for sentence in recording.assumed)
        with pytest.raises(pn.InputError, match=r"shape \(3, 3, 3, 3\)"):
            pn.read_recording(tmp_path / name, channel="movie")
    np.savez(tmp_path / "a.npz", v=V, fs=2e4, units=np.array(["mV"], object))
    with pytest.raises(pn.InputError, match="units cannot be read"):
        pn.read_recording(tmp_path / "a.npz")


def test_another_column_does_not_block_the_chosen_one(tmp_path):
    pd.DataFrame({"t (ms)": T, "soma (mV)": V, "axon (mV)": [*V[:-1], "overload"]}).to_csv(tmp_path / "a.csv")
    assert_is_the_trace(pn.read_recording(tmp_path / "a.csv", channel="soma"))
    with pytest.raises(pn.InputError, match="line 401: 'overload'"):
        pn.read_recording(tmp_path / "a.csv", channel="axon")


@pytest.mark.parametrize("between", ["\t", " ", ",", ";"])
@pytest.mark.parametrize("typed", [" ", "   ", "\t", ", ", ";"])
def test_a_header_may_be_typed_with_another_delimiter_than_its_rows(tmp_path, typed, between):
    path = tmp_path / "a.csv"
    for first, second in ("AB", "01"):
        path.write_text(
            f"post{typed}pre\n" + f"{first},{second}\n{second},{'C' if first == 'A' else 2}\n".replace(",", between)
        )
        assert [f"{pre}{post}" for pre, post in pn.read_graph(path).edges] in (["BA", "CB"], ["10", "21"])
    assert read_table(path, ["pre"]).integers("pre").tolist() == [1, 2]
    path.write_text(f"# t_ms{typed}v_uV\n" + rows(T, 1000 * V, between=between))
    assert_is_the_trace(pn.read_recording(path))


@pytest.mark.parametrize("numbers", [(None, None, None), (None, 7, None)])
def test_sweeps_of_nwb_come_in_the_order_of_their_times(tmp_path, numbers):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("a", "b", datetime.datetime(2020, 1, 1, tzinfo=datetime.timezone.utc))
    electrode = file.create_icephys_electrode(name="e", description="x", device=file.create_device(name="d"))
    clocks = {"baseline": {"timestamps": T / 1000}, "after": {"timestamps": 9 + T / 1000}}
    clocks["during"] = {"starting_time": 5.0, "rate": 2e4}
    for (name, clock), number in zip(clocks.items(), numbers, strict=True):
        about = {"name": name, "electrode": electrode, "sweep_number": number and np.uint32(number)}
        file.add_acquisition(pynwb.icephys.CurrentClampSeries(data=V / 1000, gain=1.0, **about, **clock))
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    assert [pn.read_recording(tmp_path / "a.nwb", sweep=i).start for i in range(3)] == [0, 5000, 9000]


def test_arrays_keep_their_units_and_times():
    neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")
    signal = neo.AnalogSignal(V * 1000, "uV", sampling_rate=20 * pq.kHz)
    assert_is_the_trace(pn.read_recording(signal))
    assert_is_the_trace(pn.read_recording([signal, signal.rescale("V")], average=True))
    assert_is_the_trace(pn.read_recording(neo.IrregularlySampledSignal(T / 1000 * pq.s, V * pq.mV)))
    assert_is_the_trace(pn.read_recording(list(V * 1000 * pq.uV), rate=2e4))
    assert_is_the_trace(pn.read_recording(pd.DataFrame({"t (s)": pd.to_timedelta(T, "ms"), "v": V})))
    uneven = neo.IrregularlySampledSignal(T**2 * pq.ms, V * pq.mV)
    slower = neo.AnalogSignal(V, "mV", sampling_rate=10 * pq.kHz)
    for source in (uneven, [signal, slower], list(V * pq.pA), neo.SpikeTrain(T, 99, "ms"), np.ma.masked_less(V, -69.9)):
        with pytest.raises(pn.InputError):
            pn.read_recording(source, rate=2e4, average=True)


def test_an_accent_makes_one_name_however_it_is_stored(tmp_path):
    (tmp_path / "a.csv").write_text("pre,post\nr\u00e9,b\nb,re\u0301\n", "utf-8")
    (tmp_path / "b.csv").write_text(",b,re\u0301\nb,0,1\nre\u0301,1,0\n", "utf-8")
    assert set(pn.read_graph(tmp_path / "a.csv")) == set(pn.read_graph(tmp_path / "b.csv")) == {"b", "r\u00e9"}


def test_a_matrix_with_a_unit_or_a_mask_is_refused():
    pq, matrix = pytest.importorskip("quantities"), np.roll(np.eye(4), 1, axis=0)
    for source in (matrix * pq.nS, list(matrix * pq.nS), np.ma.array(matrix, mask=matrix * [1, 0, 0, 0])):
        with pytest.raises(pn.InputError, match=r"plain numbers|not finite"):
            pn.read_graph(source)
