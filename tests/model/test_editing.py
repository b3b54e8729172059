"""Changing a model's parts, its graph, and joining the runs that continue each other."""

import dataclasses

import numpy as np
import pytest

import pnneuron as pn

CELL, GAP = pn.ilies.PACEMAKER, pn.Junction("ohmic", 20)
SHUNT = pn.Channel("shunt", 1e-3, -70)
CLAMP = pn.CurrentClamp(2, pn.Waveform.step(1, 12, 0.2))
NETWORK = pn.Network(
    [CELL, CELL, pn.ilies.RELAY],
    [(1, 2), (0, 1), (1, 2)],
    [GAP, GAP.scaled(2), pn.ilies.JUNCTION],
    stimuli=[CLAMP],
    threshold=[-10, -11, -12],
    names=list("abc"),
    duration=10,
    seed=3,
)


def continued():
    return pn.simulate(NETWORK, "fast", keep_state=True).continuation()


def test_every_part_can_replace_a_field_and_checks_it():
    parts = (getattr(pn, name) for name in pn.__all__)
    frozen = [x for x in parts if dataclasses.is_dataclass(x) and x.__module__.startswith("pnneuron.model")]
    assert [x.__name__ for x in frozen if not hasattr(x, "replace")] == ["Result"]
    assert GAP.replace(g_max=5) == pn.Junction("ohmic", 5)
    assert CLAMP.waveform.replace(values=[0, 2, 2, 0]) == pn.Waveform.step(1, 12, 2)
    with pytest.raises(pn.InputError, match="did you mean 'g_max'"):
        GAP.replace(gmax=5)
    with pytest.raises(pn.InputError, match="at least 0"):
        GAP.replace(g_max=-5)


def test_a_channel_is_added_replaced_and_removed():
    added = CELL.with_channel(SHUNT, "axon")
    assert [x.channels[-1].name for x in added.sections] == ["leak", "shunt"]
    assert added.without_channel("shunt") == CELL
    assert added.with_channel(SHUNT.replace(g_max=2e-3), ["axon"]) == pn.with_parameters(added, {"shunt.g_max": 2e-3})
    for wrong in (lambda: added.without_channel("shunt", "soma"), lambda: CELL.with_channel(SHUNT, "axxon")):
        with pytest.raises(pn.InputError, match="unknown"):
            wrong()


def test_a_network_s_channels_change_in_the_cells_chosen_and_a_run_goes_on():
    start = continued()
    changed = start.with_channel(SHUNT, cells="relay")
    assert ["shunt" in cell.channel_names for cell in changed.cells] == [False, False, True]
    assert changed.without_channel("shunt") == start
    blocked = start.without_channel("na")
    assert [x.v for x in blocked.initial_state[0]] == [x.v for x in start.initial_state[0]]
    assert not any(map(len, pn.simulate(blocked.replace(threshold=30), "fast").spikes))


def test_cells_are_added_and_removed():
    start = continued()
    larger = start.with_cells([CELL], [(0, 3)], GAP, population="extra", threshold=-5)
    assert larger.select("extra") == (3,) and larger.edges[-1] == (0, 3) and larger.threshold[-1] == -5
    assert larger.without_cells("extra") == start and len(pn.simulate(larger, "fast").spikes[3]) > 3
    assert NETWORK.without_cells("a").stimuli[0].cell == 1
    with pytest.raises(pn.InputError, match="need a `junction`"):
        start.with_cells(CELL, [(0, 3)])


def test_to_graph_is_the_inverse_of_from_graph():
    for network in (NETWORK, continued(), pn.Network([CELL]), NETWORK.subset([1, 0])):
        again = pn.Network.from_graph(network.to_graph())
        assert again == network and again.names == network.names


def test_an_edited_graph_keeps_each_cell_s_own_values_and_never_moves_a_stimulus_quietly():
    graph = NETWORK.to_graph()
    graph.remove_node(0)
    with pytest.raises(pn.InputError, match="numbers, which have changed"):
        pn.Network.from_graph(graph)
    assert pn.Network.from_graph(graph, stimuli=()) == NETWORK.replace(stimuli=()).subset([1, 2])


def test_joined_runs_are_the_run_of_their_whole_duration():
    options = {"record": [0, 2], "probes": [pn.Probe(1, "v")], "keep_state": True}
    parts = [pn.simulate(NETWORK, "fast", **options)]
    for duration in (5, 7):
        parts.append(pn.simulate(parts[-1].continuation(duration=duration), "fast", **options))
    joined, whole = parts[0].join(*parts[1:]), pn.simulate(NETWORK, "fast", duration=22, **options)
    assert joined.network == whole.network and joined.time == pytest.approx(whole.time)
    assert np.concatenate(joined.spikes) == pytest.approx(np.concatenate(whole.spikes), abs=2e-3)
    assert np.abs(np.r_[joined.traces, joined.signals] - np.r_[whole.traces, whole.signals]).max() < 1
    assert joined.continuation().stimuli == whole.continuation().stimuli
    with pytest.raises(pn.InputError, match="continue each other"):
        parts[0].join(parts[2])
    with pytest.raises(pn.InputError, match="one `record_step`"):
        parts[0].join(pn.simulate(parts[0].continuation(), "fast", record_step=0.1, **options))
    other = pn.simulate(parts[0].continuation(temperature=20), "fast", **options)
    assert not parts[0].join(other).final_state
