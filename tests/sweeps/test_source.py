import itertools
import runpy
import sys
from functools import partial
from pathlib import Path

import pytest

import pnneuron as pn
from pnneuron.sweeps.source import digests

FILES = {
    "jobs.py": '''
import dataclasses
import numpy as np
import networkx as nx
import pnneuron as pn
import helpers_of_mine

CELL = pn.with_parameters(pn.ilies.RELAY, {"k.reversal": -62})
GRAPH, TIMES, NAMES = nx.path_graph(3), np.arange(2000.0), {"a", "b", "c"}
mean = "unrelated"

@dataclasses.dataclass
class Rule:
    limit: float
    def holds(self, x):
        return x < self.limit

RULE = Rule(0.25)

def make(factor):
    def job(seed, g=7):
        """First words."""
        import later_of_mine  # a remark
        x = helpers_of_mine.scale(TIMES.mean()) * factor
        return {"y": [RULE.holds(x), CELL, len(GRAPH), NAMES, "channel.mod", lambda: 11]}
    return job

job = make(13)
''',
    "helpers_of_mine.py": "GAIN = 17\ndef scale(x):\n    return x * GAIN\ndef unused():\n    return 19\n",
    "later_of_mine.py": "VALUE = 23\n",
    "channel.mod": "NEURON { SUFFIX mine } : a note\nPARAMETER { gbar = 29 }\n",
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    numbers = itertools.count()

    def read(old="", new=""):
        folder = tmp_path / str(next(numbers))
        folder.mkdir()
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            Path(folder, name).write_text(text.replace(old, new))
        monkeypatch.syspath_prepend(folder)
        try:
            return digests(runpy.run_path(str(folder / "jobs.py"))["job"])
        finally:
            del sys.modules["helpers_of_mine"]

    return read


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("g=7", "g=8", "job"),
        ("lambda: 11", "lambda: 12", "job"),
        ("make(13)", "make(14)", "factor"),
        ("-62", "-63", "CELL"),
        ("path_graph", "cycle_graph", "GRAPH"),
        ("arange(2000.0)", "arange(2000.0) * (np.arange(2000) != 1000)", "TIMES"),
        ("0.25", "0.5", "RULE"),
        ("x < self", "x > self", "holds"),
        ("x * GAIN", "x / GAIN", "scale"),
        ("= 17", "= 18", "GAIN"),
        ("= 23", "= 24", "later_of_mine.py"),
        ("= 29", "= 30", "channel.mod"),
    ],
)
def test_a_change_to_anything_that_the_function_uses_is_named(read, old, new, name):
    assert {key for key, _ in read().items() ^ read(old, new).items()} == {name}


@pytest.mark.parametrize(
    ("old", "new"),
    [("a remark", "b"), ("First words", "Others"), ("unrelated", "x"), ("return 19", "return 0"), ("a note", "b")],
)
def test_comments_and_what_it_does_not_use_change_nothing(read, old, new):
    assert read() == read(old, new)


def test_mod_files_are_found_however_their_paths_are_put_together(tmp_path):
    file = tmp_path / "leak.mod"

    def joined():
        return tmp_path / "leak.mod"

    def spelt(name):
        return f"{tmp_path}/{name}.mod"

    found = []
    for value in (1, 2):
        file.write_text(f"NEURON {{ SUFFIX leak }} PARAMETER {{ g = {value} }}")
        mechanism = pn.Mechanism(file)
        ways = (joined,), (spelt,), (len, {"file": [str(file)]}), (partial(print, mechanism),)
        found.append([digests(*way) for way in ways])
    assert all(before != after for before, after in zip(*found, strict=True))
