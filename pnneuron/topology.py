"""Seeded NetworkX generators, and Laplacian spectra.

In a nucleus the pacemakers come first, and each node has a ``population``. The rings are those of Williams et al.
"""

from typing import Any

import networkx as nx
import numpy as np

from pnneuron.errors import InputError, check_count, check_number, check_type, unknown
from pnneuron.limits import MAX_CELLS, MAX_JUNCTIONS

KINDS = ("directed-fixed", "directed-fixed-in", "directed-variable", "undirected-fixed", "undirected-variable")
# Enough that an edge keeps its old ends no more often than by chance.
_SWAPS_PER_EDGE = 20

Edge = tuple[int, int]
MAX_NODES = 5000


def empty_nucleus(n_pacemaker: int, n_relay: int, edges: float = 0) -> nx.DiGraph:
    """Return the cells of a nucleus with no edges yet, if they and the `edges` to come are within the limits."""
    n_pacemaker = check_count("the number of pacemaker cells", n_pacemaker, at_least=1)
    n_relay = check_count("the number of relay cells", n_relay, at_least=1)
    check_size(n_pacemaker + n_relay, edges)
    graph = nx.DiGraph()
    graph.add_nodes_from(range(n_pacemaker), population="pacemaker")
    graph.add_nodes_from(range(n_pacemaker, n_pacemaker + n_relay), population="relay")
    return graph


def check_size(nodes: int, edges: float) -> None:
    """Refuse a graph that no engine would take, before building it."""
    if nodes > MAX_CELLS or edges > MAX_JUNCTIONS:
        raise InputError(
            f"{nodes:,} cells with {edges:,.0f} junctions are past the limit of {MAX_CELLS:,} cells "
            f"and {MAX_JUNCTIONS:,} junctions; ask for a smaller network"
        )


def is_feasible(n_pacemaker: int, n_relay: int, k_pp: int, k_pr: int) -> bool:
    """Tell whether there are enough distinct pairs for `ilies_graph`."""
    return k_pp < n_pacemaker and k_pr <= n_relay


def _pairs(rng: np.random.Generator, pre: range, post: range, count: int) -> list[tuple[int, int]]:
    """Draw `count` distinct ordered pairs uniformly, none of a cell with itself."""
    same = pre == post
    width = len(post) - 1 if same else len(post)
    rows, columns = np.divmod(np.sort(rng.choice(len(pre) * width, count, replace=False)), max(width, 1))
    if same:
        columns[columns >= rows] += 1
    return list(zip((rows + pre.start).tolist(), (columns + post.start).tolist(), strict=True))


def ilies_graph(n_pacemaker: int, n_relay: int, k_pp: int, k_pr: int, seed: int = 0) -> nx.DiGraph:
    """Draw the graph of Ilieş and Zupanc (2022).

    Parameters
    ----------
    n_pacemaker, n_relay : int
    k_pp, k_pr : int
        There are exactly ``n_pacemaker * k_pp`` edges among pacemakers and ``n_pacemaker * k_pr`` from
        pacemakers to relays, each set uniform, with no self-loops and no doubles.
    seed : int
    """
    per_cell = check_count("npp", k_pp) + check_count("npr", k_pr)
    graph = empty_nucleus(n_pacemaker, n_relay, check_count("np", n_pacemaker, at_least=1) * per_cell)
    if not is_feasible(n_pacemaker, n_relay, k_pp, k_pr):
        raise InputError(
            f"np={n_pacemaker}, nr={n_relay}, npp={k_pp}, npr={k_pr} is infeasible: "
            "npp must be below np, and npr at most nr"
        )
    rng = np.random.default_rng(check_count("seed", seed))
    pacemakers, relays = range(n_pacemaker), range(n_pacemaker, len(graph))
    graph.add_edges_from(_pairs(rng, pacemakers, pacemakers, n_pacemaker * k_pp))
    graph.add_edges_from(_pairs(rng, pacemakers, relays, n_pacemaker * k_pr))
    return graph


def lucas_graph(
    pp: float, pr: float, rp: float, rr: float, seed: int = 0, n_pacemaker: int = 120, n_relay: int = 30
) -> nx.DiGraph:
    """Draw the graph of Lucas et al. (2019).

    Parameters
    ----------
    pp, pr, rp : float
        The probability of each directed edge: pacemaker to pacemaker, to relay, and relay to pacemaker.
        These edges have ``junction="axosomatic"``.
    rr : float
        The probability that two relays are joined, by one edge with ``junction="somatic"``.
    seed, n_pacemaker, n_relay : int
    """
    for name, p in (("pp", pp), ("pr", pr), ("rp", rp), ("rr", rr)):
        check_probability(name, p)
    graph = empty_nucleus(n_pacemaker, n_relay)
    check_size(len(graph), n_pacemaker**2 * pp + n_pacemaker * n_relay * (pr + rp) + n_relay**2 * rr / 2)
    rng = np.random.default_rng(check_count("seed", seed))
    pacemakers, relays = range(n_pacemaker), range(n_pacemaker, len(graph))

    def draw(pre: range, post: range, p: float) -> list[tuple[int, int]]:
        partners = len(post) - 1 if pre == post else len(post)
        return _pairs(rng, pre, post, int(rng.binomial(len(pre) * partners, p)))

    for pre, post, p in ((pacemakers, pacemakers, pp), (pacemakers, relays, pr), (relays, pacemakers, rp)):
        graph.add_edges_from(draw(pre, post, p), junction="axosomatic")
    graph.add_edges_from(((a, b) for a, b in draw(relays, relays, rr) if a < b), junction="somatic")
    return graph


def check_probability(name: str, value: float) -> None:
    """Refuse a number outside 0 to 1, such as a percentage."""
    if not 0 <= check_number(name, value) <= 1:
        raise InputError(f"{name} is a probability from 0 to 1, such as 0.15 for 15%, not {value:g}")


def check_ring(kind: str, n: int, k: int, q: float) -> None:
    """Refuse arguments that `ring_graph` cannot use."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    check_probability("q", q)
    check_size(check_count("n", n, at_least=3), n * check_count("k", k, at_least=2))
    if k % 2 or k >= n:
        raise InputError(f"the degree must be even and below the {n} cells, not {k}")


def ring_graph(kind: str, n: int = 100, k: int = 4, q: float = 1.0, seed: int = 0, *, reduce: bool = True) -> nx.Graph:
    """Join each of `n` nodes on a ring to its `k` nearest, then rewire each edge with probability `q`.

    There are no self-loops or doubled edges, and the number of edges is kept.

    Parameters
    ----------
    kind : str
        ``directed-fixed`` keeps every in- and out-degree, ``directed-fixed-in`` every in-degree, and
        ``undirected-fixed`` every degree. ``directed-variable`` and ``undirected-variable`` keep none.
    n, k, q, seed
    reduce : bool
        Keep only the largest strongly connected component, renumbered from 0 in ring order.

    Returns
    -------
    networkx.DiGraph or networkx.Graph
    """
    check_ring(kind, n, k, q)
    rng, directed = np.random.default_rng(check_count("seed", seed)), kind.startswith("directed")
    steps = [step for step in range(-(k // 2) if directed else 0, k // 2 + 1) if step]
    lattice = [(i, (i + step) % n) for i in range(n) for step in steps]
    moved = [edge for edge, draw in zip(lattice, rng.random(len(lattice)), strict=True) if draw < q]
    graph = nx.empty_graph(n, create_using=nx.DiGraph if directed else nx.Graph)
    graph.add_edges_from(lattice)
    if kind.endswith("fixed"):
        _swap_ends(graph, moved, rng)
    else:
        graph.remove_edges_from(moved)
        for _, post in moved:
            _add_edge(graph, post if kind.endswith("fixed-in") else None, rng)
    components = nx.strongly_connected_components(graph) if directed else nx.connected_components(graph)
    number = {node: i for i, node in enumerate(sorted(max(components, key=len) if reduce else graph))}
    result = nx.empty_graph(len(number), create_using=type(graph))
    result.add_edges_from(sorted((number[a], number[b]) for a, b in graph.edges if a in number and b in number))
    return result


def _add_edge(graph: nx.Graph, post: int | None, rng: np.random.Generator) -> None:
    """Add an edge, uniform among those that are absent. One was removed for it, so there is always one."""
    for _ in range(20):
        a, b = rng.integers(len(graph), size=2).tolist()
        b = b if post is None else post
        if a != b and not graph.has_edge(a, b):
            graph.add_edge(a, b)
            return
    # A dense graph: list the free pairs instead of guessing.
    free = [(a, b) for b in (graph if post is None else [post]) for a in graph if a != b and not graph.has_edge(a, b)]
    graph.add_edge(*free[rng.integers(len(free))])


def _swap_ends(graph: nx.Graph, edges: list[Edge], rng: np.random.Generator) -> None:
    """Shuffle which ends of `edges` belong together, by swaps that keep the graph simple and every degree."""
    directed, present = graph.is_directed(), set(graph.edges)
    if not directed:
        present |= {(b, a) for a, b in present}
    graph.remove_edges_from(edges)
    attempts = _SWAPS_PER_EDGE * len(edges)
    for i, j, flip in rng.integers((len(edges) or 1, len(edges) or 1, 2), size=(attempts, 3)).tolist():
        (a, b), (c, d) = edges[i], edges[j][::-1] if flip and not directed else edges[j]
        if a != d and c != b and (a, d) not in present and (c, b) not in present:
            present -= {(a, b), (c, d)} if directed else {(a, b), (c, d), (b, a), (d, c)}
            present |= {(a, d), (c, b)} if directed else {(a, d), (c, b), (d, a), (b, c)}
            edges[i], edges[j] = (a, d), (c, b)
    graph.add_edges_from(edges)


def _adjacency(graph: nx.Graph) -> np.ndarray:
    """Return the weight with which each row's node acts on each column's."""
    edges = list(graph.edges(data=True))
    for _, _, data in edges:
        check_number("an edge's weight", data.get("weight", 1.0))
    weights = nx.to_numpy_array(graph)
    if graph.is_directed():
        number = {node: i for i, node in enumerate(graph)}
        for pre, post, data in edges:
            if getattr(data.get("junction"), "kind", None) == "ohmic":
                weights[number[post], number[pre]] += data.get("weight", 1.0)
    return weights


def laplacian_spectrum(graph: Any) -> np.ndarray:
    """Return the eigenvalues of ``L = D_in - A``, complex for a directed graph, in order of magnitude.

    The first is 0. λ2, here and in Williams et al., is the magnitude of the second: ``abs(spectrum[1])``.
    A `Network` stands for its `to_graph`, in which an edge with an ohmic ``junction`` counts in both directions.
    """
    graph = graph.to_graph() if hasattr(type(graph), "to_graph") else graph
    check_type("`graph`", graph, nx.Graph, "a NetworkX graph or a Network")
    if not 0 < len(graph) <= MAX_NODES:
        raise InputError(f"the full spectrum takes a graph of 1 to {MAX_NODES:,} nodes, not {len(graph):,}")
    inputs = _adjacency(graph).T
    laplacian = np.diag(inputs.sum(axis=1)) - inputs
    values = np.linalg.eigvals(laplacian).astype(complex) if graph.is_directed() else np.linalg.eigvalsh(laplacian)
    return values[np.lexsort((values.imag, np.abs(values)))]
