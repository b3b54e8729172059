import dataclasses
import math
import sys

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.model import ilies
from pnneuron.model.parameters import Parameters

STEP = pn.Waveform.step(1, 2, -20, baseline=-60)
NETWORK = pn.Network(
    [ilies.PACEMAKER, ilies.PACEMAKER, ilies.RELAY, ilies.RELAY],
    [(0, 1), (0, 2), (2, 3), (3, 1)],
    [ilies.JUNCTION, ilies.JUNCTION, pn.Junction("ohmic", 3), pn.Junction("ohmic", 4)],
    synapses=[pn.Synapse("relay", 1, 5), pn.Synapse(0, 2, 6)],
    stimuli=[pn.CurrentClamp(0, 0.1), pn.VoltageClamp(1, STEP), pn.CurrentNoise(0.01), pn.ChannelNoise({"k": 20})],
)


@pytest.mark.parametrize(
    "values",
    [
        {"relay.k.reversal": -60, "soma.k.reversal": -64},
        {"junction.g_max": 0, "junction.pacemaker.relay.g_max": 7, "v_init": -70},
    ],
)
def test_the_builder_and_with_parameters_follow_one_rule(values):
    built = pn.ilies_network(4, 2, 1, 1, parameters=values, calibration_engine="fast")
    changed = pn.with_parameters(pn.ilies_network(4, 2, 1, 1, calibration_engine="fast"), values)
    assert (built.cells, built.junctions) == (changed.cells, changed.junctions)
    assert built.v_init == values.get("v_init", built.v_init)


def test_a_population_wins_and_says_so_if_a_narrower_name_is_lost(parameter_values):
    found = parameter_values(pn.with_parameters(NETWORK, {"relay.k.reversal": -60, "soma.k.reversal": -64}))
    names = [f"{cell}.{section}.k.reversal" for cell in ("pacemaker", "relay") for section in ("soma", "axon")]
    assert [found[name] for name in names] == [-64, -61, -60, -60]
    with pytest.warns(pn.ModelWarning, match="overrides all of soma.k.reversal"):
        pn.with_parameters(pn.Network([ilies.RELAY]), {"relay.k.reversal": -60, "soma.k.reversal": -64})


def test_a_junction_goes_by_the_populations_that_it_joins():
    changed = pn.with_parameters(NETWORK, {"junction.g_max": 1, "junction.pacemaker.relay.g_max": 2})
    assert [junction.g_max for junction in changed.junctions] == [1, 2, 1, 2]
    varied = pn.vary(NETWORK, {"junction.relay.relay.g_max": 0.1})
    assert [a == b for a, b in zip(varied.junctions, NETWORK.junctions, strict=True)] == [True, True, False, True]
    cut = NETWORK.replace(stimuli=[pn.Schedule("junction.relay.pacemaker.g_max", 0)])
    assert [target.edge for target in cut.targets.scheduled] == [3]


def test_names_reach_synapses_and_stimuli():
    values = {"synapse.tau": 3, "clamp.0.amplitude": 2, "clamp.1.amplitude": 20, "noise.sd": 1, "noise.k.unitary": 9}
    changed = pn.with_parameters(NETWORK, values)
    assert {synapse.tau for synapse in changed.synapses} == {3}
    assert changed.stimuli == (
        pn.CurrentClamp(0, 2),
        pn.VoltageClamp(1, pn.Waveform.step(1, 2, 20, baseline=-60)),
        pn.CurrentNoise(1),
        pn.ChannelNoise({"k": 9}),
    )


def test_names_reach_the_start_of_each_population():
    quiet = NETWORK.replace(stimuli=(), synapses=(), duration=5)
    changed = pn.with_parameters(quiet, {"v_init": -70, "relay.v_init": -55, "relay.threshold": 0})
    assert pn.simulate(changed, "fast", record=True).traces[:, 0] == pytest.approx([-70, -70, -55, -55], abs=0.01)
    assert changed.threshold == (-10, -10, 0, 0)
    assert pn.with_parameters(changed, {"v_init": -65, "threshold": -10}) == quiet
    assert len({state[0].v for state in pn.vary(quiet, {"v_init": 5}).initial_state}) == 4
    with pytest.raises(pn.InputError, match="no effect"):
        pn.with_parameters(pn.simulate(quiet, "fast", keep_state=True).continuation(), {"v_init": -60})


def test_every_listed_name_reads_its_value_back():
    table = pn.parameter_table(NETWORK)
    chosen = Parameters(NETWORK, table["name"])
    assert chosen.units == tuple(table["unit"])
    same = table[table["lowest"] == table["highest"]]
    assert Parameters(NETWORK, same["name"]).values.tolist() == same["value"].tolist()
    assert pn.with_parameters(NETWORK, dict(zip(same["name"], same["value"], strict=True))) == NETWORK


def test_names_are_resolved_once_with_their_units_bounds_and_scales():
    cell = pn.shifman_cell()
    chosen = Parameters(cell, ["g_na", "k.reversal", "m.q10", "bias"])
    assert chosen.values == pytest.approx([63.13484, -80.87, 1, 0], abs=0.01)
    assert (chosen.units, chosen.scales) == (("mS/cm²", "mV", "×", "nA"), ("log", "level", "log", "linear"))
    assert chosen.bounds[:3].tolist() == [[0, math.inf], [-math.inf, math.inf], [0.01, 100]]
    na, k, ca, _ = chosen.changed([50, -70, 2, 0]).sections[0].channels
    assert (na.g_max, k.reversal, na.gates[0].q10) == (0.05, -70, 2) and ca is cell.sections[0].channels[2]


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (ilies.RELAY, "g_ca", "Shifman et al. for ca.g_max"),
        (NETWORK, "relay.g_na", "'relay.na.g_max'"),
        (ilies.RELAY, "temperature", "belongs to the Network"),
        (pn.Network([ilies.RELAY]), "synapse.g_max", "no synapse"),
        (NETWORK, "clamp.amplitude", "different units"),
        (NETWORK, "junction.relays.relay.g_max", "did you mean 'junction.relay.relay.g_max'"),
        (NETWORK, 3, "dotted name"),
        ("cell", "bias", "not a str"),
    ],
)
def test_hints_name_the_right_thing(model, name, message):
    with pytest.raises(pn.InputError, match=message):
        pn.with_parameters(model, {name: 1})


@pytest.mark.parametrize(
    "call",
    [
        lambda cell: pn.with_parameters(cell, {"k.g_max": 0.1} | {f"{s.name}.length": 4 for s in cell.sections}),
        lambda cell: pn.vary(pn.Network([cell]), {"k.g_max": 0.1}),
        pn.parameter_table,
    ],
)
def test_the_work_is_linear_in_the_sections(call):
    def calls(sections):
        channels, events = ilies.RELAY.sections[0].channels, []
        cell = pn.Cell("c", [pn.Section(f"dend{i}", 5, 1, channels) for i in range(sections)])
        sys.setprofile(lambda *_: events.append(None))
        try:
            call(cell)
        finally:
            sys.setprofile(None)
        return len(events)

    assert calls(200) < 10.5 * calls(20)


def test_relative_schedules_multiply_and_shifts_add():
    down, up = pn.Waveform([0, 10], [1, 0]), pn.Waveform([2, 5, 5, 20], [1, 2, 0.5, 3])
    stimuli = [pn.Schedule(name, w, relative=True) for name in ("soma.k.g_max", "soma.k.reversal") for w in (down, up)]
    g_max, reversal = pn.Network([ilies.RELAY], stimuli=stimuli).targets.scheduled
    time = np.r_[np.linspace(-1, 21, 997), 5]
    assert g_max.scale * g_max.waveform(time) == pytest.approx(0.16 * down(time) * up(time), abs=1e-6)
    assert reversal.offset + reversal.waveform(time) == pytest.approx(-61 + down(time) + up(time))


def test_a_junction_is_cut_by_the_first_of_two_lesions():
    cuts = [pn.Schedule("junction.g_max", pn.Waveform([t, t], [1, 0]), c, True) for c, t in [(0, 2), (1, 4)]]
    network = NETWORK.replace(stimuli=cuts, duration=6)
    result = pn.simulate(network, "fast", probes=[pn.Probe(1, "junction.i", index=i) for i in (0, 3)])
    assert [result.time[np.flatnonzero(signal)[-1]] for signal in result.signals] == pytest.approx([2, 4], abs=0.011)


@pytest.mark.parametrize(
    "name", ["na.g_max", "relay.soma.length", "junction.g_max", "synapse.g_max", "clamp.0.amplitude", "temperature"]
)
@pytest.mark.parametrize("stimuli", [[], [pn.Schedule("na.g_max", 0.5, relative=True)]])
def test_a_changed_network_is_as_if_made_anew(name, stimuli):
    network = NETWORK.replace(stimuli=[*NETWORK.stimuli[:3], *stimuli])
    chosen = Parameters(network, [name])
    changed = chosen.changed(chosen.values * 0.9)
    anew = dataclasses.replace(changed)
    assert changed == anew != network and changed.targets == anew.targets
    assert changed.junction_sites == anew.junction_sites
    assert changed.distinct_cells[0] == anew.distinct_cells[0]
    assert changed.distinct_junctions[0] == anew.distinct_junctions[0]


def test_a_loop_over_values_checks_and_warns_at_every_turn():
    names = {"pacemaker.k.g_max": 0.1, "soma.k.g_max": 0.2}
    lone = pn.Network([ilies.PACEMAKER])
    for _ in range(2):
        with pytest.warns(pn.ModelWarning, match="overrides all"):
            pn.with_parameters(lone, names)
    with pytest.raises(pn.InputError, match="soma: k: g_max must be at least 0"), pytest.warns(pn.ModelWarning):
        pn.with_parameters(lone, dict.fromkeys(names, -1))
    assert pn.with_parameters(lone, {"k.g_max": 1}).cells != pn.with_parameters(NETWORK, {"k.g_max": 1}).cells


def test_shifting_a_mean_keeps_the_differences():
    network = pn.vary(NETWORK, {"k.g_max": 0.1, "k.reversal": 2}, seed=1)
    chosen = Parameters(network, ["g_k", "k.reversal", "bias", "threshold"])
    assert chosen.shifted(chosen.values) == network
    wanted = chosen.values * [1.5, 1, 1, 1] + [0, 4, 0.1, -3]
    moved = chosen.shifted(wanted)
    assert Parameters(moved, chosen.names).values == pytest.approx(wanted)
    for before, after in zip(network.cells, moved.cells, strict=True):
        for old, new in zip(before.sections, after.sections, strict=True):
            (old_k,), (new_k,) = ([x for x in section.channels if x.name == "k"] for section in (old, new))
            assert (new_k.g_max, new_k.reversal) == pytest.approx((1.5 * old_k.g_max, old_k.reversal + 4))
