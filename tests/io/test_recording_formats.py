"""Each format, written by its own library where one writes it, and else imitated from its description."""

import datetime
import logging
import struct

import numpy as np
import pytest
from scipy.io import savemat

import pnneuron as pn
from pnneuron.errors import InputError

read = pn.read_recording
T = np.arange(512) / 20  # ms, at 20 kHz
V = -70 + 30 * np.exp(3 * (np.cos(2 * np.pi * 0.4 * T) - 1))
CURRENT = -40 + 100 * np.sin(2 * np.pi * 0.4 * T)


def assert_is(recording, voltage=V, rate=20_000, start=0):
    assert (recording.rate, recording.start) == pytest.approx((rate, start))
    np.testing.assert_allclose(recording.voltage, voltage, atol=0.011)


def counts(*columns):
    """Interleave channels as 16-bit integers, a hundred to the unit."""
    return np.round(np.column_stack(columns) * 100).astype("<i2").tobytes()


def write_abf(path, sweeps, units):
    """Imitate version 1 with its short header and no table of sweeps."""
    head, data = bytearray(2048), b"".join(counts(*sweep) for sweep in sweeps)
    struct.pack_into("<4sfhihi", head, 0, b"ABF ", 1.3, 5, len(data) // 2, 0, len(sweeps))
    struct.pack_into("<i", head, 40, 4)
    struct.pack_into("<hf", head, 120, len(units), 50 / len(units))
    struct.pack_into("<f4xi", head, 244, 327.68, 32768)
    for offset in (730, 922, 1050):
        struct.pack_into("<16f", head, offset, *[1] * 16)
    for i, unit in enumerate(units):
        struct.pack_into("8s", head, 602 + 8 * i, unit.encode().ljust(8))
    path.write_bytes((head + data).ljust(6144, b"\0"))
    return path


def test_an_old_abf_has_its_sweeps_and_logs_nothing(tmp_path, caplog):
    pytest.importorskip("neo")
    sweeps = [[CURRENT.copy(), V + i] for i in range(3)]
    sweeps[1][0][104] = 0.01  # lies where a longer header would switch the telegraphed gain on
    sweeps[1][1][104] = 0.01
    with caplog.at_level(logging.WARNING):
        assert_is(read(write_abf(tmp_path / "a.abf", sweeps, ["pA", "mV"]), sweep=2), V + 2)
    assert not caplog.records


def test_a_wrong_label_is_overridden_only_by_a_scale(tmp_path):
    pytest.importorskip("neo")
    path = write_abf(tmp_path / "a.abf", [[V]], ["pA"])
    with pytest.raises(InputError, match=r"is in pA.*`scale=1`"):
        read(path, voltage_unit="mV")
    assert_is(read(path, scale=1))
    with pytest.raises(InputError, match="check `scale`"):
        read(path, scale=20)


@pytest.mark.parametrize(("kind", "subtype"), [("WAV", "PCM_16"), ("WAV", "FLOAT"), ("RF64", "PCM_24"), ("FLAC", None)])
def test_sound(tmp_path, kind, subtype):
    path = tmp_path / "eod"
    pytest.importorskip("soundfile").write(path, np.c_[V / 200, V / 100], 20_000, subtype, format=kind)
    assert_is(read(path, channel=1, scale=100))
    np.testing.assert_allclose(read(path, channel=0, calibrated=False).voltage, V / 200, atol=1e-4)
    with pytest.raises(InputError, match="several channels"):
        read(path, average=True, calibrated=False)
    with pytest.raises(InputError, match="no scale of potential"):
        read(path, channel=0)


def test_a_field_recording(recordings):
    pytest.importorskip("soundfile")
    eod = read(recordings / "eod/one-fish.wav", channel=0, calibrated=False)
    assert np.abs(np.fft.rfft(eod.voltage[:32_000])).argmax() == pytest.approx(824, abs=2) and eod.rate == 32_000


def test_nwb(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("pair", "id", datetime.datetime(2020, 1, 1, tzinfo=datetime.timezone.utc))
    amplifier = file.create_device("amplifier")
    for cell, name in enumerate(["left", "right"]):
        common = {"electrode": file.create_icephys_electrode(name=name, description="", device=amplifier), "gain": 10.0}
        for sweep in (10, 9):
            data = np.round((V + 60 + cell + sweep) * 100).astype("i2")
            timing = {"rate": 2e4, "starting_time": float(sweep), "sweep_number": np.uint32(sweep)}
            scaling = {"data": data, "conversion": 1e-5, "offset": -0.06}
            file.add_acquisition(pynwb.icephys.CurrentClampSeries(name=f"{name}{sweep}", **scaling, **timing, **common))
    file.add_stimulus(pynwb.icephys.VoltageClampStimulusSeries(name="command", data=V / 1e3, rate=2e4, **common))
    file.add_acquisition(pynwb.icephys.VoltageClampSeries(name="i", data=CURRENT * 1e-12, rate=2e4, **common))
    file.add_acquisition(pynwb.TimeSeries(name="both", data=np.c_[V, V + 3], unit="mV", timestamps=T / 1e3))
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    assert_is(read(tmp_path / "a.nwb", channel="right", sweep=1), V + 11, start=10_000)
    assert_is(read(tmp_path / "a.nwb", channel="left", average=True), V + 9.5, start=9000)
    assert_is(read(tmp_path / "a.nwb", channel="both channel 1"), V + 3)
    with pytest.raises(InputError, match="several channels") as error:
        read(tmp_path / "a.nwb", average=True)
    assert "command" not in str(error.value)


def test_nix_and_signals_from_neo(tmp_path):
    neo, pq, _ = (pytest.importorskip(name) for name in ("neo", "quantities", "nixio"))
    block = neo.Block()
    for sweep in range(2):
        timing = {"sampling_rate": 20 * pq.kHz, "t_start": sweep * pq.s}
        pair = neo.AnalogSignal((np.c_[V, V + 5] + sweep) / 1e3, "V", name="Vm", **timing)
        block.segments.append(neo.Segment())
        block.segments[-1].analogsignals.extend([neo.AnalogSignal(CURRENT, "pA", name="Im", **timing), pair])
        block.segments[-1].spiketrains.append(neo.SpikeTrain([1, 2] * pq.ms, t_stop=9))
    with neo.io.NixIO(str(tmp_path / "a.nix"), "ow") as writer:
        writer.write_block(block)
    assert_is(read(tmp_path / "a.nix", channel=2, sweep=1), V + 6, start=1000)
    assert_is(read(tmp_path / "a.nix", channel="Vm", average=True), V + 0.5)
    assert_is(read(pair, channel=1), V + 6, start=1000)
    with pytest.raises(InputError, match="several channels"):
        read(pair, average=True)


def test_nix_with_a_calibration(tmp_path):
    nixio = pytest.importorskip("nixio")
    with nixio.File.open(str(tmp_path / "a.h5"), nixio.FileMode.Overwrite) as file:
        data = np.round((V + 60) * 100).astype("i2")
        array = file.create_block("cell", "session").create_data_array("V-1", "sampled", data=data, unit="mV")
        array.polynom_coefficients = [-60, 0.01]
        array.append_sampled_dimension(0.05, unit="ms")
    assert_is(read(tmp_path / "a.h5"))


def test_spike2(tmp_path):
    pytest.importorskip("neo")
    data = bytearray(1024 + 4 * 2048)
    struct.pack_into("<h10s8xhh6xh", data, 0, 6, b"(C) CED 87", 1, 1, 2)
    struct.pack_into("<d", data, 44, 1e-6)
    for i, (title, unit, values, ticks) in enumerate([(b"Im", b"pA", CURRENT[::2], 100), (b"Vm", b"mV", V + 60, 50)]):
        at, first = 512 + 140 * i, 1024 + 4096 * i
        struct.pack_into("<iih", data, at + 6, first, first + 2048, 2)
        struct.pack_into("<i2x10p4xBxff6p", data, at + 102, ticks, title, 1, 65.536, -60, unit)
        for block, start in enumerate((0, 1_000_000)):  # with a pause between them
            head = struct.pack("<4i2h", -1, first + 2048, start, start + ticks * (len(values) - 1), i, len(values))
            body = head + counts(values + block)
            data[first + 2048 * block : first + 2048 * block + len(body)] = body
    (tmp_path / "a").write_bytes(data)
    assert_is(read(tmp_path / "a", sweep=1), V + 1, start=1000)


def test_winwcp_records_keep_their_own_range_and_rate(tmp_path):
    pytest.importorskip("neo")
    header = "VER=8 NC=2 NR=2 NBH=2 NBA=2 NBD=4 ADCMAX=1000 YN0=Im YU0=pA YG0=1 YO0=1 YN1=Vm YU1=mV YG1=0,5 YO1=0 "
    data = header.replace(" ", "\r\n").encode().ljust(1024, b"\0")
    for status, interval, vmax in [(b"REJECTED", 5e-5, 5), (b"ACCEPTED", 1e-4, 10)]:
        data += struct.pack("<8s12x3f", status, interval, 1, vmax).ljust(1024, b"\0") + counts(V * 5 / vmax, CURRENT)
    (tmp_path / "a").write_bytes(data)
    assert_is(read(tmp_path / "a", sweep=0))
    assert_is(read(tmp_path / "a", sweep=1), rate=10_000)
    assert "sweep 0 is marked as rejected" in read(tmp_path / "a", sweep=0).assumed[0]
    with pytest.raises(InputError, match="differ in their sampling rate"):
        read(tmp_path / "a", average=True)


def igor_wave(name, values, unit, step, time_unit):
    """Imitate a binary wave of version 5."""
    head = bytearray(64 + 320)
    struct.pack_into("<h2xi", head, 0, 5, 320 + 4 * len(values))
    struct.pack_into("<ih", head, 64 + 12, len(values), 2)
    struct.pack_into("<h32s8xi12xd56x4s4s", head, 64 + 26, 1, name, len(values), step, unit, time_unit)
    return bytes(head) + values.astype("<f4").tobytes()


def test_igor(tmp_path):
    pytest.importorskip("igor2")
    (tmp_path / "a.ibw").write_bytes(igor_wave(b"w", V / 1e3, b"V", 0.05, b"ms"))
    assert_is(read(tmp_path / "a.ibw"))
    (tmp_path / "b.ibw").write_bytes(igor_wave(b"w", V, b"", 1, b""))
    with pytest.raises(InputError, match="`rate`"):
        read(tmp_path / "b.ibw")
    waves = [igor_wave(b"sweep%d" % i, V + i, b"mV", 5e-5, b"s") for i in (10, 9)]
    waves.append(igor_wave(b"sweep11", CURRENT, b"pA", 5e-5, b"s"))
    (tmp_path / "a.pxp").write_bytes(b"".join(struct.pack("<Hhi", 3, 0, len(wave)) + wave for wave in waves))
    assert_is(read(tmp_path / "a.pxp", sweep=1), V + 10)


def cells(*items):
    return np.fromiter(items, object)


def spike2(title, unit, values, **more):
    return {"title": title, "units": unit, "values": values, "interval": 5e-5, "scale": 0.01, "offset": -60} | more


LABCHART = {
    "data": np.round(np.r_[V + 60, V + 65, V + 61] * 100).astype("i2"),
    "datastart": [[1, 1025], [513, -1]],
    "dataend": [[512, 1536], [1024, -1]],
    "samplerate": [[2e4, 2e4], [2e4, 0]],
    "titles": ["Pacemaker", "Relay    "],
    "unittext": ["V ", "mV"],
    "unittextmap": [[1, 2], [2, -1]],
    "scaleunits": [[1e-5, 0.01], [0.01, 0]],
    "scaleoffset": [[-6000, -6000], [-6000, 0]],
}
CUBE = np.stack([np.c_[CURRENT, V + i] for i in range(3)], axis=2)
MATLAB = [
    ({"a_Ch1": spike2("Im", "pA", CURRENT), "a_Ch2": spike2("Vm", "mV", V)}, {"average": True}, 0),
    ({"a_Ch1": spike2("Vm", "mV", V), "a_Ch2": spike2("Vm", "mV", V + 1)}, {"channel": 1, "average": True}, 1),
    ({"a": spike2("Vm", "mV", np.round(V * 100 + 6000).astype("i2")), "b": {"title": "key", "times": T}}, {}, 0),
    (LABCHART, {"channel": "relay"}, 5),
    (LABCHART, {"channel": 0, "sweep": 1}, 1),
    (LABCHART, {"channel": 0, "average": True}, 0.5),
    ({"d": CUBE, "si": 50.0}, {"channel": 1, "sweep": 2}, 2),
    ({"d": CUBE, "si": 50.0, "h": {"recChUnits": cells("pA", "mV")}}, {"average": True}, 1),
    ({"d": CUBE[:, 1:], "si": 50.0}, {"sweep": 1}, 1),
    ({"d": CUBE[:, :, 0], "si": 50.0}, {"channel": 1, "average": True}, 0),
    ({"x": CUBE.T, "fs": 2e4}, {"channel": 1, "sweep": 2}, 2),
    ({"sweeps": cells(V, V + 1), "fs": 2e4}, {"sweep": 1}, 1),
    ({"data": np.c_[CURRENT, V], "units": cells("pA", "mV"), "fs": 2e4}, {"average": True}, 0),
    ({"a1": {"y": V, "units": "mV", "fs": 2e4}, "a2": {"y": CURRENT, "units": "pA", "fs": 1e4}}, {"average": True}, 0),
    ({"a": CURRENT, "a_units": "pA", "b": V, "b_units": "mV", "info": {"fs": 2e4}}, {}, 0),
    ({"v": np.round(V * 100).astype("i2"), "Scale": 0.01, "fs": 2e4}, {}, 0),
    ({"v": V * 10, "gain": 10, "fs": 2e4}, {"scale": 0.1}, 0),
    ({"t1": T * 2, "v1": V, "t2": T, "v2": V + 1}, {"sweep": 1}, 1),
    ({"sweep10": V + 10, "sweep9": V + 9, "dt_ms": 0.05}, {"sweep": 0}, 9),
    ({"s": np.array([(V, 1e4), (V + 1, 2e4)], [("v", object), ("fs", object)])}, {"sweep": 1}, 1),
]


@pytest.mark.parametrize(("variables", "options", "shift"), MATLAB)
def test_matlab(tmp_path, variables, options, shift):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    assert_is(read(tmp_path / "a.mat", **options), V + shift)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"v": V * 10, "gain": 10, "fs": 2e4, "units": "mV"}, "gain = 10, which may or may not apply"),
        ({"cell1": V, "cell2": V, "fs": 2e4}, "several channels"),
        ({"data": cells(V, CURRENT), "fs": 2e4}, "sweeps or channels"),
        ({"data": np.c_[V, CURRENT], "fs": 2e4}, "sweeps or channels"),
        ({"data": np.c_[V, V], "fs": [1e4, 2e4]}, "several values of fs"),
        ({"t": T, "time_units": "ms", "v": V, "fs": 1e4}, "states 10000 Hz but its times say 20000"),
        (LABCHART | {"dataend": [[512, 9999], [1024, -1]]}, "outside data"),
    ],
)
def test_matlab_in_doubt(tmp_path, variables, message):
    savemat(tmp_path / "a.mat", variables)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.mat", average=True)


def test_a_damaged_type_in_a_mat_file_does_not_reach_scipy(tmp_path):
    savemat(tmp_path / "a.mat", {"v": V})
    data = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(data.replace(struct.pack("<II", 9, V.nbytes), struct.pack("<II", 99, V.nbytes)))
    with pytest.raises(InputError, match="unknown type 99"):
        read(tmp_path / "a.mat")


def test_cells_in_a_v73_mat_file(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        references = [[file.create_dataset(f"#refs#/{i}", data=[V + i]).ref] for i in range(2)]
        file.create_dataset("sweeps", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
        file["fs"] = [[2e4]]
    with pytest.raises(InputError, match="HDF5 file of unknown layout"):
        read(tmp_path / "a.mat", sweep=1)
    with (tmp_path / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_is(read(tmp_path / "a.mat", sweep=1), V + 1)
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["more"] = h5py.ExternalLink("other.h5", "/")
    with pytest.raises(InputError, match="in another file"):
        read(tmp_path / "a.mat", sweep=1)


def lines(*columns, between="\t"):
    return "".join(between.join(f"{x:.6g}" for x in row) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parametrize("mark", ".,")
def test_labchart_text(tmp_path, mark):
    head = "Interval=\t5e-05 s\nTimeFormat=\tStartOfBlock\nChannelTitle=\tIm\tVm\nRange=\t2.000 V\t{}\n"
    first = head.format("200.0 mV") + "UnitName=\tpA\t*\n" + lines(T / 1e3, CURRENT, V).replace("\n", "\t#* on\n", 3)
    text = first + head.format("2.000 V") + "UnitName=\tpA\tV\n" + lines(CURRENT, (V + 1) / 1e3)
    (tmp_path / "a.txt").write_text(text.replace(".", mark))
    for sweep in range(2):
        assert_is(read(tmp_path / "a.txt", sweep=sweep), V + sweep)


def test_spike2_text(tmp_path):
    head = '\n"CHANNEL"\t"{}"\n"Waveform"\n"No comment"\n"{}"\n"{}"\t30000\n"START"\t0.00000\t0.00003\n'
    text = '"INFORMATION"\n"a.smr"\n' + head.format(1, "Im", "pA") + lines(CURRENT) + head.format(2, "Vm", "mV")
    text += lines(V) + '"GAP"\t2.00000\n' + lines(V + 1) + '\n"CHANNEL"\t"31"\n"Marker"\n""\n"Keyboard"\n\n1.5\t"a"\n'
    (tmp_path / "a.txt").write_text(text)
    assert_is(read(tmp_path / "a.txt", sweep=0), rate=30_000)
    assert_is(read(tmp_path / "a.txt", sweep=1), V + 1, rate=30_000, start=2000)


def row(values, between=","):
    return between.join(f"{x:.6g}" for x in values) + "\n"


TEXTS = {
    "a row": (row(V), {"rate": 2e4}, 0),
    "a row with a title": ("run 3" + ";" * 511 + "\n" + row(V, ";").replace(".", ","), {"rate": 2e4}, 0),
    "counts": ("t\ttrace\n" + lines(T, np.round(V * -100)), {"scale": -0.01}, 0),
    "rows": ("run 3\n" + row(T, " ") + row(V, " ") + row(V + 1, " "), {"sweep": 1}, 1),
    "named rows": (f"t (ms),{row(T)}Im (pA),{row(CURRENT)}Vm (mV),{row(V)}", {}, 0),
    "decimal commas": ("Vm (mV)\n" + lines(V).replace(".", ","), {"rate": 2e4}, 0),
    "notes": ("# Sampling rate: 20 kHz\n# Units: uV\n" + lines(V * 1e3), {}, 0),
    "a title as wide as the header": ("# cell\nt v\n" + lines(T, V, between=" "), {}, 0),
    "minutes": ("Time (min)\tVm\n" + lines(T / 6e4, V), {}, 0),
    "two clocks": ("t1 (ms)\tv1\tt2 (ms)\tv2\n" + lines(T * 2, V, T, V + 1), {"channel": 1}, 1),
    "channels": ("t\tCh 1 (mV)\tCh 2 (mV)\n" + lines(T, V, V + 1), {"channel": 0, "average": True}, 0),
    "a pair": ("t\tVm1 (mV)\tVm2 (mV)\n" + lines(T, V, V + 1), {"channel": "vm1", "average": True}, 0),
    "both": ("t\ta_1_sweep1\ta_2_sweep1\ta_1_sweep2\n" + lines(T, V, V + 9, V + 2), {"channel": 0, "average": True}, 1),
    "long": ("sweep\tt\tv\n" + lines(T * 0 + 1, T, V) + lines(T * 0 + 2, T, V + 1), {"sweep": 1}, 1),
    "long cells": ("cell\tt\tv\n" + lines(T * 0, T, V) + lines(T * 0 + 1, T, V + 1), {"channel": 1}, 1),
}


@pytest.mark.parametrize("layout", TEXTS)
def test_layouts_of_text(tmp_path, layout):
    text, options, shift = TEXTS[layout]
    (tmp_path / "a.txt").write_text(text)
    assert_is(read(tmp_path / "a.txt", **options), V + shift)


@pytest.mark.parametrize("name", ["Channel {} (mV)", "IN {}", "cell_{}", "AI{}", "Vm Ch{}", "{} Vm", "Trace_{}_1"])
def test_numbered_channels_are_not_averaged(tmp_path, name):
    (tmp_path / "a.txt").write_text(f"t\t{name.format(1)}\t{name.format(2)}\n" + lines(T, V, V + 1))
    with pytest.raises(InputError, match="several channels"):
        read(tmp_path / "a.txt", average=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"t (ms),Vm (0.1 mV)\n0,-70\n1,-60\n", r"is in 0\.1 mV.*`scale=1`"),
        (b"t (10 ms),Vm\n0,-70\n0.1,-60\n", "states the unit '10 ms'"),
        (b"t (\xe6s),Vm\n0,-70\n0.1,-60\n", "states the unit"),
        (b"-70,," + b"-60," * 40, "line 2: the potential is missing"),
        (b"DAT2\0\0\0\0", "HEKA.*NWB"),
        (b"\x80\x04\x95", "pickle"),
        (b"OggS\0\2", "compressed sound.*WAV"),
        (b'{"v": [1, 2]}', "is JSON"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.csv")


def test_limits_come_before_loading(tmp_path, monkeypatch):
    savemat(tmp_path / "a.mat", {"s": {"v": np.zeros(200_000)}}, do_compression=True)
    monkeypatch.setattr("pnneuron.io.arrays.MAX_ARRAY_BYTES", 1_000_000)
    with pytest.raises(InputError, match="holds 2 MB, past the limit"):
        read(tmp_path / "a.mat")
    with pytest.raises(InputError, match="10,000,000,000 samples, past the limit"):
        read(np.broadcast_to(np.int8(0), 10**10), rate=1e4)


def test_a_paired_recording_gives_a_chirp_response(tmp_path):
    t = np.arange(4000) / 20
    advance = 0.2 * np.clip((t - 100) / 2, 0, 1)
    pair = [-60 + 10 * np.sin(2 * np.pi * (0.4 * t + advance - lag)) for lag in (0, 0.1)]
    (tmp_path / "pair.txt").write_text("t (ms)\tVm1 (mV)\tVm2 (mV)\n" + lines(t, *pair))
    traces = [read(tmp_path / "pair.txt", channel=i) for i in range(2)]
    onsets = [pn.cycle_onsets(each.time, each.voltage, before=100) for each in traces]
    response = pn.chirp_response(onsets, 100, ["pacemaker", "relay"])
    assert np.diff(response.baseline.lags).item() == pytest.approx(0.25, abs=0.002)
    assert response.resetting()["t3"].tolist() == pytest.approx([2.8, 2.8], abs=0.002)
