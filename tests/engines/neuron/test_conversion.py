import importlib.util
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pnneuron as pn

FILES = Path(__file__).parents[2] / "data" / "nmodl"
HH = Path(importlib.util.find_spec("neuron").origin).parent / ".data" / "share" / "modfile" / "hh.mod"
V = np.linspace(-99.7, 60, 57)
pytestmark = pytest.mark.filterwarnings("error::pnneuron.errors.ModelWarning")


@pytest.mark.skipif(not HH.exists(), reason="this NEURON has no copy of hh.mod")
def test_neurons_hh_becomes_our_channels_at_any_temperature_and_fires_alike_on_the_fast_engine():
    with pytest.raises(pn.InputError, match="has the currents ina, ik, il"):
        pn.channel_from_mod(HH)
    converted = [pn.channel_from_mod(HH, current=current) for current in ("ina", "k", "il")]
    ours = pn.hh_channels(tabulated="\n        TABLE" in HH.read_text())
    assert [channel.name for channel in converted] == ["na", "k", "l"]
    for made, known in zip(converted, ours, strict=True):
        assert (made.g_max, made.reversal) == pytest.approx((known.g_max, known.reversal))
        assert [(g.name, g.power) for g in made.gates] == [(g.name, g.power) for g in known.gates]
        for gate, truth in zip(made.gates, known.gates, strict=True):
            assert np.array(gate.kinetics(V, 12)) == pytest.approx(np.array(truth.kinetics(V, 12)), rel=1e-3)
    soma = pn.Section("soma", 20, 20, converted, bias=0.2, lumped=True)
    tables, nmodl = (
        pn.simulate(pn.Network([pn.Cell("hh", [section])], temperature=10, duration=50), engine).spikes[0]
        for section, engine in ((soma, "fast"), (replace(soma, channels=(), mechanisms=[pn.Mechanism(HH)]), "neuron"))
    )
    assert len(nmodl) > 4 and tables == pytest.approx(nmodl, abs=0.05)


@pytest.mark.parametrize("half", [-30, -45])
def test_a_file_that_steps_its_own_state_from_a_table(half):
    channel = pn.channel_from_mod(FILES / "kdr.mod", {"ek": -85, "half": half})
    (gate,), steady = channel.gates, 1 / (1 + np.exp((half - V) / 9))
    assert (channel.name, channel.g_max, channel.reversal, gate.power, gate.q10) == ("kdr", 0.003, -85, 2, 2.3)
    assert np.array(gate.kinetics(V, 23)) == pytest.approx(np.array([steady, 1 + 4 * steady]), rel=1e-3)


def test_a_reversal_that_neuron_ignores_is_pointed_out():
    with pytest.warns(pn.ModelWarning, match="says ek = -90, which NEURON ignores"):
        assert pn.channel_from_mod(FILES / "kdr.mod").reversal == -77


def test_rates_with_an_unguarded_singularity_and_an_implicit_method():
    channel = pn.channel_from_mod(FILES / "mixed.mod", current="ih")
    alpha, beta = 0.005 * (V + 100) / np.expm1((V + 100) / 12), 0.2 * np.exp(V / 33)
    assert (channel.g_max, channel.reversal, len(channel.gates)) == pytest.approx((0.002, -43, 1))
    expected = np.array([alpha, np.ones_like(V)]) / (alpha + beta)
    assert np.array(channel.gates[0].kinetics(V, 5)) == pytest.approx(expected, rel=1e-3)


def test_a_gate_without_a_state_and_a_conductance_that_depends_on_temperature():
    with pytest.warns(pn.ModelWarning, match="holds at 27 °C only"):
        pn.channel_from_mod(FILES / "mixed.mod", current="ip")
    channel = pn.channel_from_mod(FILES / "mixed.mod", current="ip", temperature=13.5)
    assert (channel.g_max, channel.reversal) == pytest.approx((0.0005, 55.1), rel=1e-5)
    assert [gate.name for gate in channel.gates] == ["s", "instant"]
    assert channel.gates[1].kinetics(V, 13.5)[0] == pytest.approx(1 / (1 + np.exp(-(V + 50) / 5)), rel=1e-3)


def test_a_parameter_that_is_no_name_is_refused():
    with pytest.raises(pn.InputError, match="unknown parameter"):
        pn.channel_from_mod(FILES / "kdr.mod", {1: 2})


GATE = """NEURON {{ SUFFIX odd {ions} NONSPECIFIC_CURRENT i }}
ASSIGNED {{ v i {assigned} }}
STATE {{ m h }}
INITIAL {{ m = 0.5  h = 0.5 }}
BREAKPOINT {{ SOLVE gates METHOD {method}  i = 0.001*m*h*v{factor} }}
{gates}
"""
PLAIN = {"ions": "", "assigned": "", "method": "cnexp", "factor": ""}
PLAIN["gates"] = "DERIVATIVE gates { m' = 0.5 - m  h' = 0.5 - h }"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ions": "USEION ca READ cai", "factor": "*cai"}, r"depends on calcium \(it reads cai\)"),
        ({"method": "sparse", "gates": "KINETIC gates { ~ m <-> h (1, 2) }"}, "kinetic scheme"),
        ({"factor": "*exp(-t)"}, "depends on time"),
        ({"assigned": "diam", "factor": "/diam"}, "the section's size"),
        ({"gates": "DERIVATIVE gates { m' = h - m  h' = 0.5 - h }"}, "the state m depends on another state"),
        (
            {"assigned": "used", "factor": "/(1 + used)"}
            | {"gates": PLAIN["gates"] + "\nAFTER SOLVE { if (dt > 1e-4) { used = used + dt/500 } }"},
            "under a step to .* mV its current is",
        ),
    ],
)
def test_what_does_not_fit_is_refused_by_name(changes, message):
    with pytest.raises(pn.InputError, match=message):
        pn.channel_from_mod(pn.Mechanism("odd.mod", source=GATE.format(**PLAIN | changes)))


def test_a_sum_of_components_and_a_missing_conductance_are_refused():
    with pytest.raises(pn.InputError, match=r"whole power.*of the state q"):
        pn.channel_from_mod(FILES / "mixed.mod", current="isum")
    with pytest.raises(pn.InputError, match="give its conductance"):
        pn.channel_from_mod(FILES / "mixed.mod", {"gh": 0}, current="ih")


SHAPED = """NEURON { SUFFIX shaped  USEION k READ ek WRITE ik }
PARAMETER { gbar = 0.01 (S/cm2)  q10 = 1  hot = 99 (degC)  follows = 0  top = 1 }
ASSIGNED { v (mV)  ek (mV)  ik (mA/cm2)  celsius (degC) }
STATE { n }
INITIAL { n = steady(v) }
BREAKPOINT { SOLVE gate METHOD cnexp  ik = q10^((celsius - 23)/10)*gbar*n*n*(v - ek) }
DERIVATIVE gate { n' = pow(2.3, (celsius - 23)/10)*(steady(v) - n)/2 }
FUNCTION steady(v) {
    steady = top/(1 + exp(-(v + 30 - follows*(ek + 80))/10))
    if (celsius > hot) { steady = steady/2 }
}
"""


def shaped(**values):
    return pn.Mechanism("shaped.mod", {"ek": -80} | values, source=SHAPED)


def held(part, v=0, **options):
    soma = pn.Section(
        "soma", 10, 10, **{"channels" if isinstance(part, pn.Channel) else "mechanisms": [part]}, lumped=True
    )
    return pn.Network([pn.Cell("c", [soma])], duration=8, v_init=v, stimuli=[pn.VoltageClamp(0, v)], **options)


def test_a_gate_that_opens_beyond_one_is_scaled():
    channel = pn.channel_from_mod(shaped(top=1.3))
    ours, theirs = (
        pn.simulate(held(x, temperature=17), probes=[pn.Probe(0, "clamp.i")]) for x in (channel, shaped(top=1.3))
    )
    assert channel.g_max == pytest.approx(0.0169, rel=1e-4) and channel.reversal_range == ()
    assert ours.signals[0, -1] == pytest.approx(theirs.signals[0, -1], rel=1e-3)


@pytest.mark.parametrize(
    ("values", "changes", "message"),
    [
        ({"q10": 2.3}, {"temperature": 17}, "at 27 °C only, not at 17"),
        ({"hot": 41}, {"temperature": 42}, "from 0 to 40 °C, not at 42"),
        ({"follows": 1}, {"shaped.reversal": -70}, "at -80 mV of reversal only, not at -70"),
        ({}, {"v": 120}, "from -150 to 100 mV, not at 120"),
    ],
)
def test_a_converted_channel_remembers_where_it_holds(values, changes, message, engine, tmp_path):
    channel = pn.channel_from_mod(shaped(**values), temperature=27)
    assert not pn.simulate(held(channel), engine).warnings
    network = held(channel, **changes) if "v" in changes else pn.with_parameters(held(channel), changes)
    with pytest.warns(pn.ModelWarning, match=message):
        pn.simulate(pn.load(pn.save(network, tmp_path / "network.json")), engine)
