import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import pnneuron as pn
from pnneuron.errors import collected_warnings, warn, warnings_so_far


def test_a_warning_points_at_the_callers_line_and_keeps_its_kind_in_a_pickle():
    with pytest.warns(pn.ModelWarning, match="too long") as said:
        warning = warn("step", "too long")
    assert said[0].filename == __file__
    assert pickle.loads(pickle.dumps(warning)).kind == "step"


def test_the_innermost_collector_of_this_thread_takes_each_warning_once():
    with collected_warnings() as outer:
        with collected_warnings() as inner:
            warn("step", "a")
            warn("step", "a")
        warn("units", "b")
        with pytest.warns(pn.ModelWarning), ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "step", "elsewhere").result()
        assert warnings_so_far() == ["b"]
    assert [[w.kind for w in found] for found in (outer, inner)] == [["units"], ["step"]]


@pytest.mark.parametrize(("pass_on", "raised"), [("none", ""), ("all", "abcd"), ("first", "acd")])
def test_collected_warnings_are_passed_on_as_asked(pass_on, raised):
    with collected_warnings() as outer, collected_warnings(pass_on, ignore=["threshold"]):
        for kind, message in zip(["step", "step", "units", "units", "threshold"], "abcde", strict=True):
            warn(kind, message)
    assert "".join(map(str, outer)) == raised
