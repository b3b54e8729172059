import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from pnneuron.errors import InputError, ModelWarning
from pnneuron.io.recordings import series
from pnneuron.io.recordings.reader import read_recording

T = np.arange(50) * 0.1
V = -60 + 10 * np.sin(T * 3)


def assert_is_trace(recording, voltage=V):
    np.testing.assert_allclose(recording.time, T, atol=1e-9)
    np.testing.assert_allclose(recording.voltage, voltage)


@pytest.fixture
def table(tmp_path):
    def table(columns, **options):
        pd.DataFrame(columns).to_csv(tmp_path / "r.csv", **{"index": False} | options)
        return tmp_path / "r.csv"

    return table


@pytest.mark.parametrize(
    "columns",
    [
        {"t(ms)": T, "Vm(mV)": V},
        {"Time [s]": T / 1e3, "Potential [V]": V / 1e3},
        {"VM_MV": V, "TIME_MS": T},
        {"t/µs": T * 1e3, "I (pA)": V + 5, "comment": "fine", "U/µV": V * 1e3},
        {"t": T, "V": V},
        {"time": T / 1e3, "current": V + 5, "voltage": V / 1e3},
        {("Time", "s"): T / 1e3, ("Ch1", "pA"): V + 5, ("Ch2", "V"): V / 1e3},
    ],
)
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ",", "index": True}, {"sep": "\t"}])
def test_tables(table, columns, options):
    assert_is_trace(read_recording(table(columns, **options)))


@pytest.mark.parametrize("seed", range(10))
def test_any_rate_units_and_orientation_come_back(seed):
    rng = np.random.default_rng(seed)
    rate, voltage = rng.uniform(1e3, 2e5), rng.uniform(-80, 30, 200)
    time_unit, per_ms = [("s", 1e-3), ("ms", 1), ("us", 1e3)][rng.integers(3)]
    voltage_unit, per_mv = [("V", 1e-3), ("mV", 1)][rng.integers(2)]
    array = np.array([(5 + np.arange(200) * 1000 / rate) * per_ms, voltage * per_mv])
    for options in [{"time_unit": time_unit}, {"rate": rate}]:
        read = read_recording(array.T if seed % 2 else array, voltage_unit=voltage_unit, **options)
        assert (read.rate, read.start, read.assumed) == (pytest.approx(rate), pytest.approx(5), ())
        np.testing.assert_allclose(read.voltage, voltage)


def test_inferred_units_are_reported(table):
    read = read_recording(table({"a": T, "b": V}, header=False))
    assert_is_trace(read)
    assert len(read.assumed) == 2


def test_a_current_is_known_by_a_note_or_by_the_units_of_its_array(tmp_path):
    np.savetxt(tmp_path / "r.txt", np.c_[T, V], header="Units: pA\ntime signal")
    for source in [tmp_path / "r.txt", pd.DataFrame({"x (pA)": V}), V * pytest.importorskip("quantities").pA]:
        with pytest.raises(InputError, match="in pA"):
            read_recording(source, rate=1e4)


def test_rounded_time_stamps(table):
    path = table({"t (ms)": (np.arange(301) / 30).round(2), "v (mV)": -60})
    assert read_recording(path).rate == pytest.approx(30_000)


def test_sweeps_of_unequal_length(table):
    path = table({"t (ms)": T, "Sweep 1 (mV)": V, "Sweep 2 (mV)": np.r_[V[:40] + 2, [np.nan] * 10]})
    assert_is_trace(read_recording(path, sweep=0))
    read = read_recording(path, average=True)
    assert [len(sweep) for sweep in read.sweeps] == [50, 40]
    np.testing.assert_allclose(read.voltage, V[:40] + 1)


def test_axon_text_file(tmp_path):
    head = (
        'ATF\t1.0\n2\t5\n"Comment=27 °C"\n"Signals="\t"IN 0"\t"IN 1"\t"IN 0"\t"IN 1"\n'
        '"Time (s)"\t"Trace #1 (mV)"\t"Trace #1 (mV)"\t"Trace #2 (mV)"\t"Trace #2 (mV)"'
    )
    values = np.c_[T / 1e3, V, V + 1, V + 2, V + 3]
    np.savetxt(tmp_path / "r.atf", values, delimiter="\t", header=head, comments="", encoding="cp1252")
    assert_is_trace(read_recording(tmp_path / "r.atf", channel=0, sweep=1), V + 2)
    assert_is_trace(read_recording(tmp_path / "r.atf", channel="in 1", average=True), V + 2)


def test_binary_formats(tmp_path):
    pytest.importorskip("openpyxl")
    pd.DataFrame({"t (ms)": T, "v (mV)": V}).to_excel(tmp_path / "a.xlsx")
    np.save(tmp_path / "a.npy", np.c_[T, V])
    np.savez(tmp_path / "a.npz", v=V, t=T)
    np.savez(tmp_path / "b.npz", trace=V, dt_ms=0.1)
    savemat(tmp_path / "a.mat", {"data": {"values": V / 1e3, "Fs": 1e4, "units": "V"}})
    savemat(tmp_path / "b.mat", {"data": np.c_[T, V]}, format="4")
    np.savetxt(tmp_path / "a.txt", np.c_[T, V], header="t v")
    for path in tmp_path.iterdir():
        assert_is_trace(read_recording(path))


def test_mat_v73(tmp_path):
    path = tmp_path / "r.mat"
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        file["cell/trace"], file["cell/fs"] = [V, V + 1], [[1e4]]
        file["cell/units"] = np.uint16([[ord("m")], [ord("V")]])
        file["cell/units"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    read = read_recording(path, sweep=1)
    assert_is_trace(read, V + 1)
    assert not read.assumed


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"v": V}, {}, "`rate`"),
        ({"t": T / 100, "v": V}, {}, "`time_unit`"),
        ({"t": T, "v": V / 100}, {}, "`voltage_unit`"),
        ({"t": T, "x (pA)": V}, {"voltage_unit": "mV"}, "in pA, so it is not a membrane potential"),
        ({"t": T, "Im": V}, {"calibrated": False}, "named as a current"),
        ({"t": T, "v (V)": V}, {}, "no membrane potential"),
        ({"t": T, "v (mV)": V / 1e3}, {}, "no membrane potential"),
        ({"t (ms)": T, "v": V}, {"time_unit": "s"}, "states ms but `time_unit` says s"),
        ({"t (ms)": T, "v": V}, {"rate": 2e4}, "10000 Hz but `rate` says 20000"),
        ({"t": T, "v": V}, {"voltage_unit": "pA"}, "unknown `voltage_unit`"),
        ({"t": T, "v": V}, {"rate": 0}, "`rate` must be above 0"),
        ({"t": T, "v1": V, "v2": V}, {}, "`sweep`, from 0 to 1"),
        ({"t": T, "v": V}, {"sweep": 1}, "`sweep`, from 0 to 0"),
        ({"t": T, "v": V}, {"sweep": 0, "average": True}, "one of the two"),
        ({"t": T, "soma (mV)": V, "axon (mV)": V}, {}, "`channel`: 0 = 'soma"),
        ({"t": T, "v": V}, {"channel": 3}, "no channel 3"),
        ({"t": np.delete(T, 25), "v": V[1:]}, {}, "line 27: the samples are not evenly spaced"),
        ({"t": np.r_[T[:25], T[:25]], "v": V}, {}, "line 27: time does not increase"),
        ({"t": T, "v": np.r_[V[:3], np.nan, V[4:]]}, {}, "line 5: the potential is missing"),
        ({"t": [f"{t} ms" for t in T], "v": V}, {"rate": 1e4}, "without units"),
        ({"t": T}, {}, "no signal"),
        ({"t": T[:1], "v": V[:1]}, {}, "fewer than two samples"),
    ],
)
def test_doubt_gets_a_message(table, columns, options, message):
    with pytest.raises(InputError, match=message):
        read_recording(table(columns), **options)


@pytest.mark.parametrize("array", [[], 3.0, np.zeros((3, 3, 3)), ["a", "b"], [[1, 2], [3]], V * 1j])
def test_unusable_arrays(array):
    with pytest.raises(InputError, match="the recording"):
        read_recording(array, rate=1e4)


def test_pickles_and_damaged_files_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    np.savez(tmp_path / "a.npz", v=np.array([{}], dtype=object))
    (tmp_path / "a.mat").write_bytes(b"MATLAB 5.0 MAT-file")
    (tmp_path / "a.abf").write_bytes(b"ABF2 and no more")
    (tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"cannot be read as|extra"):
            read_recording(path, rate=1e4)


def test_pclamp_files(recordings):
    pytest.importorskip("neo")
    for name, count, first in [("17o05027_ic_ramp", 2, -48.004), ("File_axon_5", 9, -71.051)]:
        read = read_recording(recordings / f"axon/{name}.abf", average=True)
        assert (len(read.sweeps), read.rate) == (count, pytest.approx(20_000))
        assert read.sweeps[0][0] == pytest.approx(first, abs=1e-3)
    with pytest.raises(InputError, match="in pA"):
        read_recording(recordings / "axon/2020_06_16_0000.abf", sweep=0)


def test_shifman_recordings(recordings):
    for name in ["brown_target", "brown_cell21", "black_expt25_cell1_file016", "black_expt28_cell1_file010"]:
        path = recordings / f"shifman2020/{name}.csv"
        read = read_recording(path)
        np.testing.assert_allclose(np.c_[read.time, read.voltage], np.loadtxt(path, delimiter=",", skiprows=1))
    path = recordings / "shifman2020/washout/18814000.mat"
    read = read_recording(path, rate=1e5, calibrated=False)
    assert (len(read.voltage), read.dt) == (100_000, 0.01)
    with pytest.raises(InputError, match="`voltage_unit`"):
        read_recording(path, rate=1e5)


@pytest.mark.parametrize(("word", "choice"), [("Sweep", "sweep"), ("cell", "channel"), ("Sheet", "sweep")])
def test_sheets_with_one_header_are_sweeps_or_channels(tmp_path, word, choice):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "r.xlsx") as writer:
        for i in (1, 2):
            columns = {"t (ms)": [0, 0.1, 0.2], "Vm (mV)": [-70, -60, -50 + i]}
            pd.DataFrame(columns).to_excel(writer, sheet_name=f"{word} {i}", index=False)
        pd.DataFrame({"spikes": [3, 4]}).to_excel(writer, sheet_name="counts", index=False)
    with pytest.raises(InputError, match=f"`{choice}`"):
        read_recording(tmp_path / "r.xlsx")
    second = read_recording(tmp_path / "r.xlsx", **{choice: 1})
    assert second.voltage.tolist() == [-70, -60, -48]
    assert second.assumed == (f"the sheet '{word} 1' was read, and these were not: 'counts'",)


@pytest.mark.parametrize("pairs", [1, 2, 5])
def test_unnamed_potentials_and_currents_are_not_averaged(pairs):
    wave = np.sin(np.arange(100))
    with pytest.raises(InputError, match="their ranges are unlike"):
        read_recording(np.array([-55 + 15 * wave, -40 + 100 * wave] * pairs), rate=20000, average=True)


@pytest.mark.parametrize(("first", "second", "choice"), [("cell", "channel", "channel"), ("sweep", "trial", "sweep")])
def test_every_column_that_says_whose_a_row_is_counts(table, first, second, choice):
    counting, voltage = np.repeat([1, 2], len(V)), np.r_[V, V + 5]
    for one, other in ((counting, 0), (0, counting), (counting, counting)):
        columns = {first: one, second: other, "v (mV)": voltage}
        for source in (table(columns), pd.DataFrame(columns)):
            assert_is_trace(read_recording(source, rate=1e4, **{choice: 1}), V + 5)


def test_a_damaged_file_among_files_of_several_sweeps_is_warned_of(tmp_path):
    files = [tmp_path / f"s{i}.abf" for i in (1, 2, 3)]

    def read(file):
        if file == files[1]:
            raise InputError("damaged")
        return ["first", "second"]

    with pytest.warns(ModelWarning, match="s2.abf cannot be read and counts as one sweep"):
        series.read_series(files, read, series.parse_exclusions("s2.abf", files), progress=False)
