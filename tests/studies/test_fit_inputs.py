import numpy as np
import pytest

import pnneuron as pn
from pnneuron.model import shifman
from pnneuron.studies.shifman.fit import read_bounds


def test_a_table_of_bounds_replaces_those_that_it_names(tmp_path):
    (tmp_path / "b.csv").write_text("Parameter;Lower;Upper\nG_Na;40,5;60\n")
    assert read_bounds(tmp_path / "b.csv") == dict(shifman.BOUNDS) | {"g_na": (40.5, 60)}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "no bounds"),
        ("g_na,1,2\ng_na,1,3", "line 3: g_na is listed twice"),
        ("g_nq,1,2", "line 2: .*did you mean"),
        ("g_na,2,1", "line 2: .*at least 2"),
        ("g_na,-1,1", "line 2: .*makes no cell"),
    ],
)
def test_bad_bounds_name_their_line(tmp_path, rows, message):
    (tmp_path / "b.csv").write_text(f"parameter,lower,upper\n{rows}\n")
    with pytest.raises(pn.InputError, match=message):
        read_bounds(tmp_path / "b.csv")


@pytest.mark.parametrize(("rate", "calibrated", "message"), [(500, True, "unit of time"), (20000, False, "calibrated")])
def test_a_fit_refuses_a_wrong_time_base_and_values_on_no_scale(rate, calibrated, message):
    v = -55 + 15 * np.sin(2 * np.pi * np.arange(600) / 50)
    with pytest.raises(pn.InputError, match=message):
        pn.fit_cell(pn.read_recording(v, rate=rate, calibrated=calibrated))


@pytest.mark.parametrize("pair", [5, (1, 2, 3), None])
def test_bounds_by_name_are_pairs(pair):
    with pytest.raises(pn.InputError, match="g_na are a pair"):
        read_bounds({"g_na": pair})
