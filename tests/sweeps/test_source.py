import importlib
import itertools
import json
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import pytest

import pnneuron as pn
from pnneuron.errors import collected_warnings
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


PRELUDE = """
import argparse, array, collections, dataclasses, datetime, decimal, enum, functools, math, operator, random, re, types
import networkx as nx, numpy as np, pandas as pd, pnneuron as pn
from scipy import interpolate, sparse, stats

class Slots:
    __slots__ = ("a", "__b")
    def __init__(self, a, b=0):
        self.a, self.__b = a, b
    def __call__(self):
        return self.a

class Forgetful:
    def __init__(self, a):
        self.a = a
    def __getstate__(self):
        return {}

def scaled(factor):
    return lambda x: factor * x

def ring(n, odd):
    nodes = [Slots(i) for i in range(n)]
    for i, node in enumerate(nodes):
        node._Slots__b = {nodes[i - 1], nodes[(i + 1) % n]}
    nodes[-1].a = odd
    return set(nodes)

def chain(depth, end):
    for _ in range(depth):
        end = [end]
    return end
"""
# Each is an expression with N in it, or statements that end in one.
VALUES = [
    "types.SimpleNamespace(inner=argparse.Namespace(scale=N))",
    "slice(N, None)",
    "sparse.csr_matrix(np.diag([N, 3]))",
    "sparse.lil_array(np.eye(2) * N)",
    "interpolate.CubicSpline([0, 1, 2], [0, N, 0])",
    "interpolate.interp1d([0, 1], [0, N])",
    "interpolate.UnivariateSpline(range(5), [0, 1, N, 0, 1])",
    "interpolate.RectBivariateSpline(range(4), range(4), N * np.eye(4))",
    "interpolate.RegularGridInterpolator([[0, 1]], [0, N])",
    "stats.norm(N)",
    "Slots(0, N)",
    "Slots(N).__call__",
    "Forgetful(N)",
    "np.vectorize(lambda x: N * x)",
    "np.vectorize(abs, otypes=[[int, float][N - 1]])",
    "functools.cache(scaled(N))",
    "functools.singledispatch(scaled(N))",
    "np.errstate(all='ignore')(scaled(N))",
    "np.random.default_rng(N)",
    "random.Random(N).gauss",
    "[np.random.normal, random.gauss, [np.random.rand, np.random.randn][N - 1]]",
    "[np.sin, np.cos][N - 1]",
    "[math.sin, math.cos][N - 1]",
    "[math, np][N - 1]",
    "operator.itemgetter(N)",
    "re.compile('a{N}')",
    "enum.Enum('Drug', {'TTX': N, 'TEA': 3})",
    "enum.Flag('Drug', ['TTX', 'TEA'])(N)",
    "class C:\n    _hidden = N\nC",
    "class C:\n    @staticmethod\n    def _f():\n        return N\nC()",
    "class C:\n    @functools.cached_property\n    def f(self):\n        return N\nC()",
    "@dataclasses.dataclass\nclass C:\n    a: list = dataclasses.field(default_factory=lambda: [N])\nC",
    "@dataclasses.dataclass\nclass C:\n    a: int = 0\nc = C(); c.later = N\nc",
    "def f():\n    return f.gain\nf.gain = N\nf",
    "collections.namedtuple('P', ['ab', 'ba'][N - 1].replace('', ' ').split())(5, 6)",
    "collections.defaultdict(lambda: N)",
    "collections.deque([N])",
    "dict([('a', 0), ('b', 0)][:: 3 - 2 * N])",
    "{'up': scaled(N), 'down': scaled(3 - N)}",
    "f, g = scaled(5), scaled(6)\n[f, g, [f, g][N - 1]]",
    "[bytearray([N]), array.array('d', [0])]",
    "[datetime.timedelta(N), decimal.Decimal(1)]",
    "np.zeros(2, ['int64', 'float64'][N - 1])",
    "np.ma.array([1, 2], mask=[N - 1, 0])",
    "np.array([(N, 0.5)], np.dtype('i1,f8', align=True))",
    "pd.DataFrame({'a': [Slots(N)], 'b': pd.Categorical(['x'])})",
    "pd.Series([1, 2], pd.MultiIndex.from_tuples([(0, 0), (0, N)]))",
    "nx.Graph([('a', 'b')], gain=N)",
    "pn.Network([pn.ilies.RELAY], stimuli=[pn.CurrentClamp(0, pn.Waveform.step(1, 2, N))])",
    "pn.CurrentClamp(0, 0.5) if N == 1 else pn.VoltageClamp(0, 0.5)",
    "[frozenset('abcdef'), {('x', N), ('y', 0)}]",
    "ring(6, 10 + N)",
    "chain(5000, N)",
]


def job_using(value, n):
    *statements, last = re.sub(r"\bN\b", str(n), value).split("\n")
    return "\n".join([PRELUDE, *statements, f"VALUE = {last}", "def job():\n    return VALUE"])


def digests_of(text):
    scope = {"__name__": "__main__"}
    exec(text, scope)
    with collected_warnings() as warned:
        found = digests(scope["job"])
    assert not warned
    return found


@pytest.mark.parametrize("value", VALUES)
def test_a_change_inside_any_kind_of_value_counts(value):
    assert digests_of(job_using(value, 1)) == digests_of(job_using(value, 1)) != digests_of(job_using(value, 2))


def test_every_process_has_the_same_digests(python, tmp_path):
    texts = [job_using(value, 1) for value in VALUES]
    (tmp_path / "texts.json").write_text(json.dumps(texts))
    code = """
        import json
        from pnneuron.sweeps.source import digests
        for text in json.load(open("texts.json")):
            exec(text, scope := {"__name__": "__main__"})
            print(json.dumps(digests(scope["job"])))
    """
    theirs = map(json.loads, python(code, PYTHONHASHSEED="7").splitlines())
    assert dict(zip(VALUES, theirs, strict=True)) == dict(zip(VALUES, map(digests_of, texts), strict=True))


@pytest.mark.parametrize(
    ("value", "use"),
    [
        ("np.vectorize(scaled(2))", "VALUE([1])"),
        ("functools.cache(scaled(2))", "VALUE(1)"),
        ("functools.singledispatch(scaled(2))", "VALUE(1)"),
        ("sparse.csr_matrix(([1, 2], [1, 0], [0, 2]))", "VALUE.sum_duplicates()"),
        ("nx.path_graph(3)", "VALUE.degree, VALUE.edges, VALUE.adj"),
        ("stats.norm(2)", "VALUE.rvs()"),
        ("pd.DataFrame({'a': [1.0]}).assign(b=2.0)", "VALUE['a'], VALUE.values"),
        ("pn.Network([pn.ilies.RELAY])", "VALUE.distinct_cells"),
        ("Slots(1)", "import copy; copy.copy(VALUE)"),
    ],
)
def test_using_a_value_does_not_change_it(value, use):
    assert digests_of(job_using(value, 1)) == digests_of(f"{job_using(value, 1)}\n{use}")


def test_what_cannot_be_read_is_named():
    settings = {"draws": (x for x in range(3))}

    def job():
        return settings, importlib.import_module("math")

    with pytest.warns(pn.ModelWarning, match="settings, since it holds a generator.*through import_module"):
        digests(job)


LAB = {
    "lab/__init__.py": "from .constants import Q10",
    "lab/constants.py": "Q10 = 1",
    "lab/cells.py": "def cell():\n    from .more.deep import gates",
    "lab/more/deep/gates.py": "import lab_extra",
    "lab_extra.py": "POWER = 1",
    "lab/unused.py": "X = 1",
    "lab/jobs.py": "def relative():\n    from . import cells",
}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in LAB.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    yield tmp_path
    for name in [name for name in sys.modules if name.partition(".")[0] == "lab"]:
        del sys.modules[name]


@pytest.mark.parametrize("statement", ["from lab import cells", "import lab.cells", "from lab.cells import cell", None])
def test_modules_imported_inside_a_function_count_with_all_that_they_import(lab, statement):
    exec(f"def job():\n    {statement}" if statement else "from lab.jobs import relative as job", scope := {})
    for name in ("lab/constants.py", "lab/cells.py", "lab/more/deep/gates.py", "lab_extra.py", "lab/unused.py"):
        before = digests(scope["job"])
        (lab / name).write_text(LAB[name] + "\nMORE = 2")
        assert (digests(scope["job"]) == before) == (name == "lab/unused.py"), name


def test_a_module_counts_whole_where_it_is_handed_on_and_an_edit_counts_before_it_is_loaded(lab):
    exec("from lab import constants\ndef job(name):\n    return getattr(constants, name)", scope := {})
    exec("import lab.constants\ndef job():\n    return lab.constants.Q10", direct := {})
    before = [digests(each["job"]) for each in (scope, direct)]
    (lab / "lab/constants.py").write_text("Q10 = 22")
    for each, old in zip((scope, direct), before, strict=True):
        with pytest.warns(pn.ModelWarning, match="constants.py was edited after it was imported"):
            assert digests(each["job"]) != old
    importlib.reload(scope["constants"])
    assert digests(scope["job"]) != before[0] and digests(direct["job"]) != before[1]


def test_a_function_is_not_known_by_a_text_that_was_edited_after_it_was_defined(tmp_path):
    file = tmp_path / "script.py"
    file.write_text("def job():\n    return 1")
    old = runpy.run_path(str(file))["job"]
    file.write_text("def job():\n    return 22")
    assert digests(old) != digests(runpy.run_path(str(file))["job"])
