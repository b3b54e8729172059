"""The study's networks: Shifman cells on any graph, each started somewhere on its limit cycle."""

import math
from functools import lru_cache

import networkx as nx
import numpy as np
from scipy.integrate import solve_ivp

from pnneuron.analysis.cycles import crossings
from pnneuron.dynamics.compartments import Compartments, smooth
from pnneuron.dynamics.settling import until_settled
from pnneuron.engines import Solver
from pnneuron.errors import InputError, WorkError, check_count, check_number, check_type, collected_warnings, unknown
from pnneuron.io.text import PathLike
from pnneuron.model import Cell, Junction, Network, SectionState, Site, shifman
from pnneuron.model.parameters import with_parameters
from pnneuron.model.plausibility import check_nanosiemens
from pnneuron.studies.shifman.cell import shifman_cell
from pnneuron.topology import ring_graph

AREA_UM2 = math.pi * shifman.DIAMETER**2
GC_NS, DURATION_MS = 5.0, 400.0
JUNCTIONS = ("one-way", "rectifying")
MATCHES = ("entries", "junctions")
_TEMPERATURE = 27.0
_CYCLE_POINTS, _CYCLES, _SMALLEST_MV = 2048, 4, 1.0


@lru_cache(maxsize=8)
def _cycle(cell: Cell) -> list[SectionState]:
    """Return states evenly spaced in time around the cell's rhythm, from the middle of its rise."""
    network = Network((_point(cell),), temperature=_TEMPERATURE)
    with collected_warnings():
        found = until_settled(network, Solver("fast"), smallest=_SMALLEST_MV)
    if not (found.rhythm.frequency and found.settled):
        raise InputError("the isolated cell does not oscillate steadily, so it has no limit cycle to start on")
    # SciPy integrates the last cycles, so that no engine is favoured.
    system, (state,) = Compartments(network), found.result.final_state[0]
    time = np.linspace(0, 1000 * _CYCLES / found.rhythm.frequency, 20_000)
    options = {"method": "LSODA", "dense_output": True, "rtol": 1e-7, "atol": 1e-9}
    solution = solve_ivp(
        lambda _, y: system.force(y[None])[0] / system.mass, time[[0, -1]], state.v + state.gates, **options
    )
    if not solution.success:
        raise WorkError(f"the isolated cell could not be integrated: {solution.message}")
    v = solution.sol(time)[0]
    onsets = crossings(time, v, (v.min() + v.max()) / 2)
    states = solution.sol(np.linspace(onsets[-2], onsets[-1], _CYCLE_POINTS, endpoint=False))
    return [SectionState.from_mesh(y[:, None]) for y in states.T]


def _point(cell: Cell) -> Cell:
    if len(cell.sections) > 1:
        raise InputError(f"this study takes a Cell of one section, and {cell.name!r} has {len(cell.sections)}")
    return smooth(cell)


def random_start(network: Network, seed: int, start: int = 0) -> Network:
    """Put each cell at a uniformly random phase of the isolated limit cycle."""
    # Streams of their own, since the same seed draws the graph.
    rng = np.random.default_rng([check_count("seed", seed), 2, start])
    cycle = _cycle(network.cells[0])
    return network.replace(initial_state=[(cycle[i],) for i in rng.integers(len(cycle), size=len(network))])


def degree(kind: str, k: int, match: str) -> int:
    """Return the degree of a graph that has as many matrix entries, or junctions, as a directed one of degree `k`."""
    if match not in MATCHES:
        raise unknown("match", match, MATCHES)
    return 2 * k if match == "junctions" and kind.startswith("undirected") else k


def study_graph(kind: str, n: int, k: int, q: float, seed: int, match: str) -> nx.Graph:
    """Draw one of the study's graphs."""
    graph = ring_graph(kind, n, degree(kind, k, match), q, seed)
    if len(graph) < 2:
        raise InputError("no two cells of this graph reach each other; raise k or choose another seed")
    return graph


def williams_network(
    graph: nx.Graph,
    seed: int = 0,
    *,
    fit: PathLike | Cell = "i",
    junction: str = "one-way",
    gc: float = GC_NS,
    area: float = AREA_UM2,
    duration: float = DURATION_MS,
) -> Network:
    """Build a network of Williams et al., from a random start. Its spike times are peaks.

    Parameters
    ----------
    graph : networkx.Graph or DiGraph
        Such as a `ring_graph`. The edges of an undirected graph are ohmic.
    seed : int
        Chooses each cell's starting point on the isolated limit cycle, and draws any noise that is added.
    fit : {"i", "ii", "iii", "iv"}, path or Cell
    junction : {"one-way", "rectifying"}
        For a directed graph: the paper's, which only the target feels, or one that conserves current.
    gc : float
        nS.
    area : float
        Of each cell, µm². The paper gives none; the default is that of a 30 µm sphere.
    duration : float
        ms.
    """
    check_type("`graph`", graph, nx.Graph, "a NetworkX graph")
    if junction not in JUNCTIONS:
        raise unknown("junction", junction, JUNCTIONS)
    size = math.sqrt(check_number("area", area, above=0) / math.pi)
    cell = with_parameters(_point(shifman_cell(fit)), {"length": size, "diameter": size})
    kind, site = junction if graph.is_directed() else "ohmic", Site(cell.sections[0].name)
    gap = Junction(kind, check_nanosiemens("gc", gc), pre=site, post=site)
    # Cells pulled every way at once fire small spikes, so any maximum above the isolated trough counts.
    options = {"threshold": min(state.v[0] for state in _cycle(cell)), "spike_time": "peak", "duration": duration}
    return random_start(Network.from_graph(graph, cell, gap, temperature=_TEMPERATURE, seed=seed, **options), seed)
