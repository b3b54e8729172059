import pickle

import networkx as nx
import numpy as np
import pytest

import pnneuron as pn
from pnneuron.model import ilies, lucas
from pnneuron.model.channels import slowest

CELLS = {"pacemaker": ilies.PACEMAKER, "relay": ilies.RELAY}
PAIR = {"cells": [ilies.PACEMAKER, ilies.RELAY], "edges": [(0, 1)], "junctions": [ilies.JUNCTION]}


def test_a_graph_with_any_labels_names_or_carries_its_cells_and_junctions():
    graph = nx.DiGraph()
    graph.add_node("b", cell="relay")
    graph.add_node("a", cell=ilies.PACEMAKER, population="driver")
    graph.add_edge("a", "b", weight=0.5)
    graph.add_edge("b", "a", junction=pn.Junction("ohmic", 3))
    network = pn.Network.from_graph(graph, CELLS, ilies.JUNCTION)
    assert network.cells == (ilies.RELAY, ilies.PACEMAKER)
    assert network.populations == ("relay", "driver")
    assert dict(zip(network.edges, ((j.g_max, j.g_min) for j in network.junctions), strict=True)) == {
        (1, 0): (5, 0.25),
        (0, 1): (3, 0),
    }
    assert repr(network) == "<Network: 1 relay + 1 driver cells, 2 junctions, 100 ms>"


def test_numbered_nodes_keep_their_numbers():
    network = pn.Network.from_graph(nx.DiGraph([(2, 0), (1, 2)]), ilies.PACEMAKER, ilies.JUNCTION)
    assert set(network.edges) == {(2, 0), (1, 2)}


def test_an_undirected_graph_cannot_rectify():
    with pytest.raises(pn.InputError, match="only ohmic"):
        pn.Network.from_graph(nx.path_graph(2), ilies.PACEMAKER, ilies.JUNCTION)


def test_a_network_is_a_value():
    network = pn.Network(**PAIR)
    copy = pickle.loads(pickle.dumps(pn.Network(**PAIR | {"edges": np.array([[0, 1]])})))
    assert copy == network and hash(copy) == hash(network)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [(0, 2)]}, "from 0 to 1"),
        ({"edges": [(-1, 0)]}, "from 0 to 1"),
        ({"edges": [(1, 1)]}, "two different cells"),
        ({"edges": [(0, 1.5)]}, "whole cell numbers"),
        ({"junctions": []}, "as many junctions"),
        ({"junctions": [pn.Junction("ohmic", 1, pre=pn.Site("axn"))]}, "did you mean 'axon'"),
        ({"duration": float("nan")}, "finite"),
        ({"threshold": [0.0]}, "1 entries for 2 cells"),
        ({"threshold": {0: -20, 1: -30}}, "not a dict"),
        ({"threshold": {-20, -30}}, "not a set"),
        ({"synapses": [pn.Synapse(2, 0, 1)]}, "Synapse targets .* no cell 2"),
        ({"initial_state": [[pn.SectionState([0], [0.5])] * 2] * 2}, "needs 3 gate values"),
        ({"cells": [ilies.RELAY] * 100_001}, "100,000"),
    ],
)
def test_bad_networks_are_refused(change, message):
    with pytest.raises(pn.InputError, match=message):
        pn.Network(**PAIR | change)


def test_a_short_name_sets_every_match_and_the_narrower_name_wins(parameter_values):
    before = parameter_values(ilies.RELAY)
    after = parameter_values(pn.with_parameters(ilies.RELAY, {"soma.k.reversal": -80, "k.reversal": -70}))
    assert {name: x for name, x in after.items() if x != before[name]} == {
        "soma.k.reversal": -80,
        "axon.k.reversal": -70,
    }


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"k.reversl": 0}, "did you mean 'k.reversal'"),
        ({"reversal": 0}, "unknown parameter"),
        ({"soma.length": -1}, "soma: length must be above 0"),
        ({"soma.rate_factor": 2, "na.rate_factor": 3}, "both set"),
    ],
)
def test_bad_parameters_are_refused(values, message):
    with pytest.raises(pn.InputError, match=message):
        pn.with_parameters(ilies.RELAY, values)


def test_the_lucas_cells_have_the_stated_axial_conductances():
    for cell, microsiemens in ((lucas.PACEMAKER, 4.5), (lucas.RELAY, 0.75)):
        halves = [s.resistivity * (s.length / 2 * 1e-4) / (np.pi * (s.diameter / 2 * 1e-4) ** 2) for s in cell.sections]
        assert 1e6 / sum(halves) == pytest.approx(microsiemens)


def test_a_sigmoid_gates_longest_time_constant_is_that_of_its_kinetics():
    rng, v = np.random.default_rng(0), np.linspace(-120, 80, 20_001)
    for centre, above, below in rng.uniform([-200, 0.1, 0.1], [150, 40, 40], (50, 3)):
        gate = pn.SigmoidGate("x", 1, True, -50, 5, 3, centre, above, below, q10=2)
        assert slowest(gate, 20) == pytest.approx(gate.kinetics(v, 20)[1].max(), rel=1e-4)


def test_a_graph_may_number_its_populations_and_its_options_are_checked():
    graph, gap = nx.DiGraph([(0, 1)]), ilies.JUNCTION
    nx.set_node_attributes(graph, 7, "population")
    assert pn.Network.from_graph(graph, {7: ilies.RELAY}, gap).cells == (ilies.RELAY,) * 2
    for cells, options, message in [
        ({8: ilies.RELAY}, {}, "choose from: 8"),
        ({7: "relay"}, {}, "must be a Cell"),
        (ilies.RELAY, {"duraton": 5}, "did you mean 'duration'"),
        (ilies.RELAY, {"edges": []}, "the graph gives"),
    ]:
        with pytest.raises(pn.InputError, match=message):
            pn.Network.from_graph(graph, cells, gap, **options)
