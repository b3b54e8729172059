"""Our own model of the nucleus: the wiring, and the fitted ensemble that ``apteronotus.csv`` holds."""

import csv
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from statistics import NormalDist

import networkx as nx
import numpy as np

from pnneuron.errors import check_count
from pnneuron.model import Network, apteronotus
from pnneuron.model.apteronotus import PACEMAKERS, RELAYS, TO_PACEMAKERS, TO_RELAYS, Values
from pnneuron.model.parameters import with_parameters
from pnneuron.topology import empty_nucleus, ring_graph

DURATION_MS, START_MV = 100.0, -65.0
# Cells come in this many equally common kinds, so that a network holds few descriptions.
_KINDS = 9


def nucleus_graph(seed: int, pacemakers: int = PACEMAKERS, relays: int = RELAYS) -> nx.DiGraph:
    """Draw a graph in which every pacemaker makes and gets as many contacts, and the relays get theirs evenly."""
    graph, rng = empty_nucleus(pacemakers, relays), np.random.default_rng([check_count("seed", seed), 1])
    graph.add_edges_from(ring_graph("directed-fixed", pacemakers, TO_PACEMAKERS, 1, seed).edges)
    contacts = np.zeros(relays)
    for cell in rng.permutation(pacemakers).tolist():
        chosen = np.argsort(contacts + rng.random(relays))[:TO_RELAYS]
        contacts[chosen] += 1
        graph.add_edges_from((cell, pacemakers + relay) for relay in chosen.tolist())
    return graph


def draws(count: int) -> np.ndarray:
    """Return `count` evenly spaced quantiles of the normal distribution, scaled to an SD of 1."""
    kinds = min(count, _KINDS)
    found = np.array([NormalDist().inv_cdf((i + 0.5) / kinds) for i in range(kinds)])
    return np.resize(found / (found.std() or 1), count)


def wired(values: Values, graph: nx.DiGraph, seed: int) -> Network:
    """Return the network of these parameters on a graph whose nodes have a population, and edges perhaps a weight."""
    kinetics, rng = apteronotus.gates(values), np.random.default_rng([seed, 2])
    populations = [population for _, population in graph.nodes(data="population")]
    drawn = [x for name in dict.fromkeys(populations) for x in rng.permutation(draws(populations.count(name))).tolist()]
    kinds = list(zip(populations, drawn, strict=True))
    cells = {kind: apteronotus.cell(values, kinetics, *kind) for kind in set(kinds)}
    ends = [(populations[post], weight) for _, post, weight in graph.edges(data="weight", default=1)]
    junctions = {end: apteronotus.junction(values, *end) for end in set(ends)}
    return Network(
        tuple(cells[kind] for kind in kinds),
        tuple(graph.edges),
        tuple(junctions[end] for end in ends),
        duration=DURATION_MS,
        v_init=START_MV,
        seed=seed,
    )


@cache
def ensemble() -> list[dict[str, float]]:
    """Return the parameters of each member, the best first."""
    rows = list(csv.DictReader(Path(__file__).with_name("apteronotus.csv").read_text("utf-8").splitlines()))
    members = [name for name in rows[0] if name.startswith("member_")]
    return [{row["parameter"]: float(row[member]) for row in rows} for member in members]


def apteronotus_network(seed: int = 0, *, member: int = 0, parameters: Mapping[str, float] | None = None) -> Network:
    """Return the model of the nucleus that was fitted to the fish: 87 pacemakers and 20 relays at 27 °C.

    Parameters
    ----------
    seed : int
        Draws the graph, which cell has which density of K channels, and any noise.
    member : int
        Of the fitted ensemble, counted from 0, the best. What the members disagree on, the data do not fix.
    parameters : mapping of str to float, optional
        As in `with_parameters`.

    Examples
    --------
    >>> import pnneuron as pn
    >>> len(pn.apteronotus_network(seed=1))
    107
    """
    values = ensemble()[check_count("member", member, at_most=len(ensemble()) - 1)]
    network = wired(values, nucleus_graph(seed), seed)
    thresholds = [values[f"{population}_threshold"] for population in network.populations]
    return with_parameters(network.replace(threshold=thresholds), parameters or {})
