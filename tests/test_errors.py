import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import pnneuron as pn
from pnneuron.errors import collected_warnings, spelled, spelled_as, warn, warnings_so_far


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


def test_an_error_names_arguments_to_python_and_flags_to_a_command(cli):
    with pytest.raises(pn.InputError, match="`cycles` and `duration` both set") as raised:
        pn.run_precision(pn.Network([pn.ilies.PACEMAKER]), cycles=50, duration=100)
    assert raised.value.arguments == ("cycles", "duration")
    assert "--cycles and --duration both set" in cli("precision run shifman --cycles 50 --duration 9 --out a", fails=2)
    with spelled_as({"time_unit": "--time-unit", "trust": "--trust"}):
        assert spelled('`time_unit="ms"`, `trust=True` or `other`') == "--time-unit ms, --trust or `other`"
