"""A user's NMODL means what it means in plain NEURON: its variables, its random numbers, its step and its start."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import constants

import pnneuron as pn
from pnneuron.engines.neuron.nmodl import adapting
from pnneuron.model import nmodl

pytestmark = pytest.mark.filterwarnings("error::pnneuron.errors.ModelWarning")

LEAK = """DEFINE N 4
NEURON { SUFFIX kl  USEION k WRITE ik  RANGE g, ek }
PARAMETER { g = 0.001 (S/cm2)  TOTAL = 3 (mM)  n = N  ek = -90 (mV)  ki = 0 }
ASSIGNED { v (mV)  ik (mA/cm2)  ko  STARTED[N] }
BREAKPOINT { ko = TOTAL + n + ki  ik = g*(v - ek) }
"""
POOL = """NEURON { SUFFIX pool  USEION k READ ik WRITE ko }
ASSIGNED { v (mV)  celsius (degC)  ik (mA/cm2)  rest (mV)  speed }
STATE { ko (mM) }
INITIAL { ko = 2.5  note(v)  speed = 2^((celsius - 27)/10) }
BREAKPOINT { SOLVE fill METHOD cnexp }
DERIVATIVE fill { ko' = speed*(10 - ko)/5 }
PROCEDURE note(u) { rest = u }
"""
HISS = """NEURON { SUFFIX hiss  %s }
ASSIGNED { x  sum }
INITIAL { x = 0  sum = 0 }
BREAKPOINT { SOLVE draw }
PROCEDURE draw() { x = %s  sum = sum + x }
"""
PULSE = """NEURON { POINT_PROCESS pulse  ELECTRODE_CURRENT i }
ASSIGNED { i (nA) }
BREAKPOINT { if (t > 3 && t < 3.2) { i = 1 } else { i = 0 } }
"""
PUMP = """NEURON { SUFFIX pump USEION ca READ cao WRITE cai NONSPECIFIC_CURRENT i }
ASSIGNED { v (mV) cao (mM) i (mA/cm2) }
STATE { cai (mM) }
INITIAL { cai = 1e-4 }
BREAKPOINT { SOLVE clear METHOD derivimplicit  i = 8e-8*(v - 13.3*log(cao/cai)) }
DERIVATIVE clear { cai' = 1e-6 - 1e-4*cai/(cai + 1e-4) }
"""


def holding(source, values=(), channel=None, cells=1, **options):
    channels = [channel or pn.Channel("leak", 0.001, -65)]
    soma = pn.Section("soma", 30, 30, channels, mechanisms=[pn.Mechanism("mine.mod", values, source=source)])
    return pn.Network([pn.Cell("c", [soma])] * cells, **{"duration": 5} | options)


def run(network, *variables, **options):
    probes = [pn.Probe(0, variable) for variable in variables]
    return pn.simulate(network, **{"segment_length": 15, "probes": probes, "keep_state": True} | options)


@pytest.mark.parametrize(("values", "ek"), [({}, -90), ({"ek": -50}, -50)])
def test_a_variable_that_the_file_does_not_read_from_its_ion_is_its_own(values, ek):
    v, ko, ours = run(holding(LEAK, values, pn.Channel("k", 0.001, -70), duration=20), "v", "kl.ko", "k.i").signals
    assert (v[-1], ko[-1], ours[-1]) == pytest.approx(((ek - 70) / 2, 7, 0.001 * (ek + 70) / 2), rel=1e-3)


def test_a_reading_that_is_not_neurons_is_refused_by_name(monkeypatch):
    network, right = holding(LEAK), nmodl.declarations(LEAK)
    adapting.load(network.cells[0].sections[0].mechanisms[0])
    wrong = replace(right, parameters={"g": 0.002, "mM": 0}, states=("a",), seen=right.seen - {"TOTAL"})
    monkeypatch.setattr(adapting, "_agreed", set())
    monkeypatch.setattr(pn.Mechanism, "declared", wrong)
    monkeypatch.setattr(adapting, "load_source", lambda *_: None)
    with pytest.raises(
        pn.InputError, match=r"g is 0.001 in NEURON, not 0.002; mM is no parameter.*a is no STATE.*TOTAL"
    ):
        adapting.load(network.cells[0].sections[0].mechanisms[0])


@pytest.fixture(params=[("", "normrand(0, 1)"), ("RANDOM stream", "random_normal(stream)")], ids=["normrand", "RANDOM"])
def hiss(request):
    if request.param[0] and pn.load_mechanisms().nrnversion(0).startswith("8"):
        pytest.skip("RANDOM came with NEURON 9")
    return HISS % request.param


def test_random_numbers_follow_the_seed_and_are_never_replayed(hiss):
    probes = [pn.Probe(cell, "hiss.x", pn.Site("soma", x)) for cell in (0, 1) for x in (0, 1)]
    first, again, other = (run(holding(hiss, cells=2, seed=seed), dt=0.01, probes=probes) for seed in (1, 1, 2))
    second = run(first.continuation(), dt=0.01, probes=probes)
    third = run(second.continuation(), dt=0.01, probes=probes)
    np.testing.assert_array_equal(first.signals, again.signals)
    rows = np.vstack([result.signals for result in (first, other, second, third)])
    assert rows.std(axis=1).min() > 0.6 and np.abs(np.corrcoef(rows) - np.eye(16)).max() < 0.3
    summed = run(holding(hiss), "hiss.sum", dt=0.01)
    assert run(summed.continuation(), "hiss.sum", dt=0.01).signals[0, 0] == pytest.approx(summed.signals[0, -1], abs=3)
    assert abs(summed.signals[0, -1]) > 6


def test_an_export_draws_the_same_numbers(hiss, run_export, tmp_path):
    network, probes = holding(hiss, seed=3), [pn.Probe(0, "hiss.sum", pn.Site("soma", 1))]
    pn.export_hoc(network, tmp_path, segment_length=15, dt=0.01, probes=probes)
    run_export(tmp_path)
    found = pd.read_csv(tmp_path / "signals.csv").to_numpy()[:, 1]
    # The export's signals are half a step off.
    assert (found[1:90] + found[:89]) / 2 == pytest.approx(
        run(network, dt=0.01, probes=probes).signals[0, 1:90], abs=1e-4
    )


def test_a_file_that_seeds_itself_is_pointed_out():
    with pytest.warns(pn.ModelWarning, match="calls set_seed itself"):
        adapting.usable(holding((HISS % ("", "exprand(1)")).replace("x = 0", "set_seed(4)")))


def test_a_file_that_goes_by_the_time_gets_a_fixed_step_or_a_warning():
    with pytest.warns(pn.ModelWarning, match="reads t without at_time, so the run takes a fixed step"):
        result = run(holding(PULSE), "v")
    rise = 1e5 / (np.pi * 900) * -np.expm1(-0.2)
    assert result.settings["dt"] == 0.0025 and result.signals.max() + 65 == pytest.approx(rise, abs=0.05)
    with pytest.warns(pn.ModelWarning, match="may go wrong without a fixed step"):
        run(holding(PULSE), atol=1e-5)
    with pytest.warns(pn.ModelWarning, match="t starts at 0 again"):
        run(result.continuation(), dt=0.01)


def test_a_step_that_a_file_brings_about_is_checked_at_the_sites_like_one_that_is_given():
    (soma,), site = holding(PULSE).cells[0].sections, pn.Site("dend", 0.5)
    cell = pn.Cell("c", [replace(soma, lumped=True), pn.Section("dend", 60, 1, soma.channels)])
    junction, ramp = pn.Junction("sigmoid", 30, pre=site, post=site), pn.CurrentClamp(0, pn.Waveform([0, 1], [0, 1]))
    network = pn.Network([cell, cell], [(0, 1)], [junction], stimuli=[ramp], duration=10)
    with pn.errors.collected_warnings():
        imposed, given = pn.simulate(network), pn.simulate(network, dt=0.0025)
    assert [warning.kind for warning in imposed.warnings] == ["solver", "step"]
    assert imposed.warnings[1:] == given.warnings and "dend(0.5)" in str(given.warnings[0])
    assert str(given.warnings[0]).endswith("use a smaller `dt`") and not imposed.final_state


def test_a_solver_failure_names_the_file_and_a_remedy_that_works():
    soma = pn.Section("soma", 70, 65, [pn.Channel("leak", 5e-5, -90)], lumped=True)
    soma = replace(soma, mechanisms=[pn.Mechanism("pump.mod", source=PUMP)])
    network = pn.Network([pn.Cell("c", [soma])], v_init=-90, duration=40)
    with pytest.raises(pn.WorkError, match=r"a state of pump\.mod .* `atol=1e-06`"):
        pn.simulate(network)
    assert run(network, "pump.cai", atol=1e-6).signals[0, -1] == pytest.approx(1e-4 / 99, rel=1e-2)


def test_a_continuation_derives_no_starting_value_again(tmp_path):
    names = ("pool.ki", "pool.ek", "pool.ko", "pool.rest", "pool.speed")
    warm = run(holding(POOL, channel=pn.Channel("k", 0.001, -80)), *names)
    network = pn.load(pn.save(warm, tmp_path / "warm.npz"), trust=True).continuation(temperature=17)
    ki, _, ko, rest, _ = warm.signals[:, -1]
    nernst = 1000 * constants.k * 290.15 / constants.e * np.log(ko / ki)
    cold = run(network, *names, segment_length=10)
    assert rest == -65 and cold.signals[:, 0] == pytest.approx([ki, nernst, ko, rest, 0.5], rel=1e-4)
    assert run(cold.continuation(temperature=32), "pool.ki").signals[0, 0] == pytest.approx(ki)
    with pytest.warns(pn.ModelWarning, match="reversal has changed by 5 mV"):
        moved = run(pn.with_parameters(network, {"k.reversal": -75}), "pool.ek")
    assert moved.signals[0, 0] == pytest.approx(nernst + 5, abs=0.01)
    # Release 0.2.0 kept the states alone.
    state = network.initial_state[0][0]
    assert (
        run(network.replace(initial_state=[[replace(state, others=state.others[:2])]]), "pool.ko").signals[0, 0] == ko
    )
