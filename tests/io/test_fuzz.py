"""Any bytes give a result or an InputError, and pandas's reading of a large table is that of a small one."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pnneuron.errors import InputError
from pnneuron.io.graphs.reader import read_graph
from pnneuron.io.recordings import units
from pnneuron.io.recordings.reader import read_recording
from pnneuron.io.tables.reader import read_table

seeded = settings(max_examples=150, derandomize=True, database=None, deadline=None)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NUMBERS = ["0", "1", "2", "-70", "-65.5", "0.1", "0,5", "1,234", "1.234", " 3", "+4", "1e3", '"5"']
ODD = [
    "",
    " ",
    "NA",
    "nan",
    "inf",
    "1e999",
    "1e308",
    "-1e19",
    "1e",
    "1_0",
    "−1",
    "#",
    "#N/A",
    '"',
    '"a\nb"',
    "a",
    "P1",
    "True",
    "٣",
]
NAMES = [
    "t (ms)",
    "time",
    "Vm (mV)",
    "v1",
    "v2",
    "sweep",
    "cell",
    "pre",
    "post",
    "weight",
    "type",
    "s",
    "mV",
    "{}",
    "pp",
]
SAMPLES = [
    b"title\nt (ms),Vm (mV)\n0,-70\n0.1,-60.5\n0.2,-65\n",
    b"sweep;t;v\n1;0;-70\n1;0,1;-60\n2;0;-70\n2;0,1;-61\n",
    b"Interval=\t0.001 s\nChannelTitle=\tVm\nUnitName=\tmV\n0\t-70\n0.001\t-60\t#* on\n0.002\t-65\n",
    b'"CHANNEL"\t"1"\n"Waveform"\n""\n"Vm"\n"mV"\t1000\n"START"\t0\t0.001\n-70\n-60\n"GAP"\t1\n-70\n-61\n',
    b'ATF\t1.0\n1\t2\n"Signals="\t"IN 0"\n"Time (s)"\t"Trace #1 (mV)"\n0\t-70\n1\t-60\n',
    b"-70," * 40 + b"-60\n",
    b"Source,Target,Type,Weight\n1,2,Directed,0.5\n2,3,Directed,1\n",
    b",a,b,c\na,,1,\nb,2,,1\nc,,,\n",
    b"0 1 {'weight': 2}\n1 2 {}\n",
    b"1 pp 2 3\n4\n",
    b'<graphml><graph><node id="a"/><node id="b"/><edge source="a" target="b"/></graph></graphml>',
]


@st.composite
def grids(draw, words=(*NUMBERS * 3, *ODD, *NAMES), header=True):
    width, delimiter = draw(st.integers(1, 4)), draw(st.sampled_from(",;\t "))
    ragged = st.lists(st.sampled_from(words), max_size=5)
    even = st.lists(st.sampled_from(words), min_size=width, max_size=width)
    rows = draw(st.lists(st.one_of(*[even] * 9, ragged), max_size=8))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=width, max_size=width)) if header else list("abcd"[:width])
    return "\n".join(map(delimiter.join, [names, *rows][draw(st.booleans()) and header :])).encode()


@st.composite
def damaged(draw):
    data = bytearray(draw(st.sampled_from(SAMPLES)))
    for _ in range(draw(st.integers(0, 3))):
        at, piece = draw(st.integers(0, len(data))), draw(st.sampled_from([*'\n\t\0,;"#-0', *ODD]))
        data[at : at + draw(st.integers(0, 12))] = piece.encode()
    return bytes(data)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


def columns(path, required=()):
    """Return all that can be had of a table, with each error in its place."""
    table, found = read_table(path, required), []
    for i in range(len(table.columns)):
        for access in (table.numbers, table.integers, table.booleans, table.text):
            for missing in (False, True):
                try:
                    found.append(list(access(i, missing=missing)))
                except InputError as error:
                    assert "\n" not in str(error)
                    found.append("refused")
    return table.lines, found


@settings(seeded, max_examples=400)
@given(st.one_of(st.binary(max_size=80), grids(), damaged()))
def test_any_bytes_give_a_result_or_an_input_error(path, data):
    path.write_bytes(data)
    with suppress(InputError):
        columns(path)
    with suppress(InputError):
        graph = read_graph(path, n_pacemaker=1)
        assert all(pre != post and 0 <= weight < np.inf for pre, post, weight in graph.edges(data="weight", default=1))
    for options in ({"average": True}, {"rate": 1e3, "channel": 0, "calibrated": False}):
        with suppress(InputError):
            recording = read_recording(path, **options)
            assert np.isfinite(recording.voltage).all() and 0 < recording.dt < np.inf


@seeded
@given(grids((*NUMBERS * 6, *ODD), header=False), st.sampled_from([1, 20, 1000]))
def test_pandas_reads_what_the_exact_reader_does(path, data, block):
    path.write_bytes(data + b"\n")
    found = []
    for small in (10**6, 0):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("pnneuron.io.tables.table.SMALL", small)
            patch.setattr("pnneuron.io.tables.table.BLOCK", block)
            try:
                found.append(columns(path, ["a"]))
            except InputError:
                found.append("refused")
    np.testing.assert_equal(*found)


@seeded
@given(st.one_of(st.text(max_size=30), st.text("()[] /_.,µumVsAptie10x", max_size=12)))
@example("V.t")
def test_any_label_has_a_unit_or_none(label):
    unit = units.label_unit(label)
    assert not (units.is_time(label) and units.is_voltage(label, unit))
    with suppress(InputError):
        assert units.stated_unit("file", unit, label, "`voltage_unit`", units.TO_MV) in units.TO_MV


@seeded
@given(
    st.sampled_from(["Vm", "IN 0", "soma 2", "Trace #1"]),
    st.sampled_from(["{} ({})", "{}[{}]", "{}/{}", "{}_{}", "{} ( {} )"]),
    st.sampled_from([("mV", "mV"), ("millivolts", "mV"), ("µV", "uV"), ("μV", "uV"), ("Volt", "V"), ("pA", "pA")]),
)
def test_a_unit_is_found_however_it_is_written(name, form, spelling):
    assert units.label_unit(form.format(name, spelling[0])) == spelling[1]
