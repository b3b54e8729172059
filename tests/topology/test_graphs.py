from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pnneuron as pn
from pnneuron.topology import KINDS, ilies_graph, lucas_graph

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


@seeded
@given(st.integers(1, 12), st.integers(1, 6), st.integers(0, 10**11), st.data())
def test_ilies_graphs_have_exact_counts(n_pacemaker, n_relay, seed, data):
    k_pp, k_pr = data.draw(st.integers(0, n_pacemaker - 1)), data.draw(st.integers(0, n_relay))
    graph = ilies_graph(n_pacemaker, n_relay, k_pp, k_pr, seed)
    kinds = Counter((graph.nodes[a]["population"], graph.nodes[b]["population"]) for a, b in graph.edges)
    assert kinds == Counter({("pacemaker",) * 2: n_pacemaker * k_pp, ("pacemaker", "relay"): n_pacemaker * k_pr})
    assert nx.number_of_selfloops(graph) == 0
    assert list(graph.edges) == list(ilies_graph(n_pacemaker, n_relay, k_pp, k_pr, seed).edges)


def test_every_ilies_pair_is_equally_likely():
    counts = Counter(edge for seed in range(1500) for edge in ilies_graph(4, 3, 1, 1, seed).edges)
    assert len(counts) == 24
    assert np.allclose(list(counts.values()), 500, atol=4 * np.sqrt(1500 * 2 / 9))


def test_lucas_graphs_have_their_probabilities():
    counts = Counter()
    for seed in range(20):
        for a, b, kind in lucas_graph(0.07, 0.10, 0.06, 0.23, seed).edges(data="junction"):
            counts[a >= 120, b >= 120] += 1
            assert (kind == "somatic") == (a >= 120 and b >= 120) and a != b
    pairs = {(False, False): 14280, (False, True): 3600, (True, False): 3600, (True, True): 435}
    assert [counts[kind] / n / 20 for kind, n in pairs.items()] == pytest.approx([0.07, 0.10, 0.06, 0.23], rel=0.06)


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(n=st.integers(3, 30), q=st.floats(0, 1), seed=st.integers(0, 2**40), data=st.data())
def test_ring_invariants(kind, n, q, seed, data):
    k = 2 * data.draw(st.integers(1, (n - 1) // 2))
    graph, directed = pn.ring_graph(kind, n, k, q, seed, reduce=False), kind.startswith("directed")
    assert graph.is_directed() == directed and nx.number_of_selfloops(graph) == 0
    assert graph.number_of_edges() == (n * k if directed else n * k // 2)
    both = graph.to_directed()
    if "fixed" in kind:
        assert {d for _, d in both.in_degree} == {k}
    if kind.endswith("fixed"):
        assert {d for _, d in both.out_degree} == {k}
    reduced = pn.ring_graph(kind, n, k, q, seed).to_directed()
    assert nx.is_strongly_connected(reduced) and list(reduced) == list(range(len(reduced)))
    assert len(reduced) == max(map(len, nx.strongly_connected_components(both)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("q", [0, 0.3, 1])
def test_a_share_q_of_the_edges_leaves_the_lattice(kind, q):
    graph = pn.ring_graph(kind, 400, 4, q, 1, reduce=False)
    assert np.mean([min((a - b) % 400, (b - a) % 400) > 2 for a, b in graph.edges]) == pytest.approx(q, abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_the_lattice_spectrum_has_its_closed_form(kind):
    modes = 2 * np.pi * np.arange(50) / 50
    expected = np.sort(6 - 2 * sum(np.cos(step * modes) for step in (1, 2, 3)))
    assert pn.laplacian_spectrum(pn.ring_graph(kind, 50, 6, 0)) == pytest.approx(expected, abs=1e-9)


def test_a_directed_spectrum_is_complex_and_uses_in_degrees():
    assert abs(pn.laplacian_spectrum(nx.cycle_graph(8, nx.DiGraph))[1]) == pytest.approx(2 * np.sin(np.pi / 8))
    assert pn.laplacian_spectrum(nx.DiGraph([(0, 1), (0, 2), (0, 3)])) == pytest.approx([0, 1, 1, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ilies_graph(3, 2, 3, 1), "infeasible"),
        (lambda: ilies_graph(10**9, 2, 1, 1), "past the limit"),
        (lambda: lucas_graph(15, 0, 0, 0), "0.15 for 15%"),
        (lambda: pn.ring_graph("directed-fixed", k=3), "even"),
        (lambda: pn.ring_graph("directd-fixed"), "did you mean"),
    ],
)
def test_bad_graphs_are_refused(make, message):
    with pytest.raises(pn.InputError, match=message):
        make()


def test_the_spectrum_of_a_networks_graph_counts_ohmic_junctions_both_ways():
    ring = nx.cycle_graph(8)
    network = pn.Network.from_graph(ring, pn.ilies.PACEMAKER, pn.Junction("ohmic", 5))
    assert pn.laplacian_spectrum(network.to_graph()) == pytest.approx(pn.laplacian_spectrum(ring), abs=1e-9)
    with pytest.raises(pn.InputError, match="weight must be finite"):
        pn.laplacian_spectrum(nx.Graph([(0, 1, {"weight": np.nan})]))
