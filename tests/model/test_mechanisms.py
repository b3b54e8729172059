import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.model import nmodl
from pnneuron.model.parameters import Parameters

FILES = Path(__file__).parents[1] / "data" / "nmodl"
SPACE, POOL, KDR = (pn.Mechanism(FILES / name) for name in ("kspace.mod", "capool.mod", "kdr.mod"))


def holding(*mechanisms, cells=1):
    soma = pn.Section("soma", 20, 20, pn.hh_channels(), mechanisms=mechanisms)
    return pn.Network([pn.Cell("mine", [soma])] * cells)


def test_a_file_gives_its_parameters_units_and_variables():
    assert (KDR.name, KDR.values, KDR.unit("gbar")) == ("kdr", {"gbar": 30, "half": -30, "shift": 0}, "pS/um2")
    assert POOL.variables == ("sensor[0]", "sensor[1]", "influx", "eca", "cai", "cao", "ica")
    assert pn.Mechanism(FILES / "kspace.mod", {"ki": 140, "tau": 1}).values == SPACE.values | {"tau": 1, "ki": 140}


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("latin-1", "\r"), ("utf-16", "\n")])
def test_a_file_may_be_saved_as_any_editor_does(encoding, newline, tmp_path):
    (tmp_path / "capool.mod").write_text(POOL.source, encoding, newline=newline)
    assert pn.Mechanism(tmp_path / "capool.mod") == POOL


def test_lines_are_traced_through_an_include():
    lines = KDR.source.split("\n")
    for file in ("kdr.mod", "kdr_rates.inc"):
        for number, line in enumerate((FILES / file).read_text().splitlines(), 1):
            if lines.count(line) == 1:
                assert nmodl.origin(KDR.source, "kdr.mod", lines.index(line) + 1) == f"{file}, line {number}"


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("", {}, "defines no mechanism"),
        ("\0\1", {}, "not an NMODL file"),
        ('INCLUDE "gone.inc"', {}, r"gone.inc, which mine.mod includes"),
        ('INCLUDE "mine.mod"', {}, "includes itself"),
        ("NEURON { SUFFIX a\n POINTER x }", {}, "mine.mod, line 2: a Section takes no POINTER"),
        (SPACE.source, {"widht": 1}, "did you mean 'width'"),
        (SPACE.source, {"tau": float("nan")}, "tau must be finite"),
        (SPACE.source, {"ko": 0}, "ko must be above 0"),
    ],
    ids=range(8),
)
def test_a_bad_file_or_parameter_is_named(text, values, message, tmp_path):
    (tmp_path / "mine.mod").write_text(text)
    with pytest.raises(pn.InputError, match=message):
        pn.Mechanism(tmp_path / "mine.mod", values)


@pytest.mark.parametrize(
    ("mechanisms", "message"),
    [
        ([replace(SPACE, name="k")], "distinct names"),
        ([KDR, replace(KDR, name="other")], "stands twice"),
        ([SPACE, pn.Mechanism("b.mod", source=SPACE.source.replace("SUFFIX space", "SUFFIX b"))], "both write ko"),
        ([SPACE.replace(ek=-70), KDR.replace(ek=-80)], "share ek"),
    ],
)
def test_the_mechanisms_of_a_section_must_agree(mechanisms, message):
    with pytest.raises(pn.InputError, match=message):
        holding(*mechanisms)


def test_dotted_names_reach_a_mechanism_only_through_its_name(parameter_values):
    network = holding(SPACE, POOL)
    before = parameter_values(network)
    changed = parameter_values(pn.with_parameters(network, {"soma.diameter": 30, "space.tau": 7}))
    moved = {name: x for name, x in changed.items() if x != before[name]}
    assert moved == {"mine.soma.diameter": 30, "mine.soma.space.tau": 7}
    assert Parameters(network, ["mine.soma.space.bath"]).units == ("mM",)


def test_vary_shifts_potentials_and_scales_the_rest():
    varied = pn.vary(holding(KDR, cells=400), {"kdr.half": 3, "kdr.gbar": 0.1}, seed=1)
    half, gbar = np.array([[c.sections[0].mechanisms[0].values[x] for c in varied.cells] for x in ("half", "gbar")])
    assert (half.mean(), half.std(), gbar.mean(), gbar.std()) == pytest.approx((-30, 3, 30, 3), abs=0.4)
    with pytest.raises(pn.InputError, match="is 0 in every cell"):
        pn.vary(holding(KDR), {"kdr.shift": 0.1})


def test_a_saved_model_holds_its_code_and_cannot_vouch_for_it(tmp_path):
    shutil.copytree(FILES, tmp_path / "files")
    network = holding(pn.Mechanism(tmp_path / "files" / "kdr.mod", {"gbar": 2}))
    path = pn.save(network, tmp_path / "network.json")
    shutil.rmtree(tmp_path / "files")
    assert pn.load(path) == network and str(tmp_path) not in path.read_text()
    pn.load(path, trust=True).cells[0].sections[0].mechanisms[0].check_usable()
    changed = pickle.loads(pickle.dumps(pn.with_parameters(pn.load(path), {"kdr.gbar": 3})))
    with pytest.raises(pn.InputError, match=r"kdr.mod came with a saved file.*trust=True"):
        changed.cells[0].sections[0].mechanisms[0].check_usable()
    for change, message in [
        ({"trusted": True}, "unknown Mechanism field"),
        ({"source": "", "file": str(FILES / "kdr.mod")}, "lacks its 'source'"),
        ({"source": (FILES / "kdr.mod").read_text()}, "takes no INCLUDE"),
    ]:
        data = json.loads(pn.save(network, path, overwrite=True).read_text())
        data["cells"]["descriptions"][0]["sections"][0]["mechanisms"][0] |= change
        path.write_text(json.dumps(data))
        with pytest.raises(pn.InputError, match=message):
            pn.load(path)


def test_declarations_are_read_word_by_word():
    found = nmodl.declarations("""DEFINE N 2
        NEURON { SUFFIX a  USEION cl READ ecl VALENCE -1  USEION cl WRITE icl REPRESENTS CHEBI:17996  RANGE n }
        PARAMETER { TOTBUF = 3 (mM) <0, 1e9>  n = N  WITHIN = - 1.e-3  ecl = -70  cli = 0  FROMAGE }
        STATE { a FROM -1 TO N START 0.5 (1/ms)  TOTAL[N]  STARTED <1e-6> }""")
    assert found.parameters == {"TOTBUF": 3, "n": 2, "WITHIN": -1e-3, "cli": 0, "FROMAGE": 0}
    assert found.states == ("a", "TOTAL[0]", "TOTAL[1]", "STARTED") and found.units["a"] == "1/ms"
    assert found.ions == {"cl": ({"ecl"}, {"icl"}, -1)} and found.shared == ("ecl", "clo", "icl")


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("BREAKPOINT { SOLVE d METHOD cnexp } DERIVATIVE d { LOCAL a, t  t = 1  f(t)  m' = -m/t }", ""),
        ("BREAKPOINT { at_time(2)  x = t } NET_RECEIVE (w) { y = t + normrand(0, 1) }", ""),
        ("BREAKPOINT { g(1) } PROCEDURE g(t) { TABLE x DEPEND dt FROM 0 TO 1 WITH 9  x = t  x = x/2 }", ""),
        ("BREAKPOINT { x = g() } FUNCTION g() { g = sin(t) }", "reads t without"),
        ("INITIAL { x = exp(-dt) }", "reads dt"),
        ("BEFORE BREAKPOINT { x = poisrand(2) }", "draws random"),
        ("BREAKPOINT { VERBATIM x = drand48(); ENDVERBATIM }", "draws random"),
        ("BREAKPOINT { SOLVE d METHOD euler } DERIVATIVE d { m' = -m }", "uses METHOD euler"),
        ("BREAKPOINT { SOLVE d METHOD cnexp } DERIVATIVE d { if (m < 0) { m = 0 } m' = -1 }", "sets the state m"),
        ("AFTER SOLVE { y = 1  x = x + y }", "updates x"),
        ("AFTER SOLVE { y = x + 1  x = y }", "updates x"),
        ("BREAKPOINT { SOLVE k METHOD sparse } KINETIC k { x = 2*y ~ m << (x) }", ""),
    ],
)
def test_what_needs_a_fixed_step_is_recognised(code, reason):
    found = nmodl.behaviour("NEURON { SUFFIX a } ASSIGNED { x y } STATE { m } PROCEDURE f(dt) { y = dt } " + code)
    assert found.fixed_step.startswith(reason) and bool(found.fixed_step) == bool(reason)


@pytest.mark.parametrize(
    "unit",
    ["STATE ", "STATE { ", "a (", "a < ", "a ", "{", "}", "1", " ", "a=b ", "USEION k READ ", "DEFINE N ", "a[9999] "],
)
@pytest.mark.parametrize("block", ["", "NEURON {", "STATE {", "INITIAL {"])
def test_any_long_text_is_read_or_refused(block, unit):
    """In a time that grew as the square of the length, the first of these alone would take minutes."""
    text = f"NEURON {{ SUFFIX a }} {block}{unit * (50_000 // len(unit))}"
    try:
        assert not pn.Mechanism("a.mod", source=text).behaviour.draws
    except pn.InputError as error:
        assert "too many variables" in str(error)
