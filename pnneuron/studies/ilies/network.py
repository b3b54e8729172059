"""The study's networks, with any parameter changed, and the preliminary run that calibrates them."""

import contextlib
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from pnneuron.analysis.cycles import crossings
from pnneuron.analysis.rhythm import rhythm
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, WorkError, check_type, collected_warnings
from pnneuron.io.models import to_bytes
from pnneuron.io.output import OutputFolder
from pnneuron.model import Cell, Junction, Network, ilies
from pnneuron.model.parameters import OF_JUNCTIONS, parameter_names, with_parameters
from pnneuron.paths import cache_dir
from pnneuron.topology import ilies_graph

MODEL: dict[str, Any] = {
    "pacemaker": ilies.PACEMAKER,
    "relay": ilies.RELAY,
    "junction": ilies.JUNCTION,
    "temperature": ilies.TEMPERATURE,
}
_SOLVERS = {"neuron": Solver("neuron", atol=1e-5), "fast": Solver("fast", dt=0.001)}
_PERIODS = 100
# A threshold stays this far above cells that are silent.
_CLEAR_MV = 10.0
# Cells too slow to fire a few times in the paper's run get a longer one.
_PAPER_MS, _LONGEST_MS, _FEWEST_SPIKES = 100.0, 1000.0, 4
_LATER = re.compile(r"((pacemaker|relay)\.)?(v_init|threshold)|junction(\.(pacemaker|relay)){2}\.\w+")


def _pair(pacemaker: Cell, relay: Cell, junction: Junction) -> Network:
    """Return the smallest network that has each part of the model."""
    return Network((pacemaker, relay), ((0, 1),), (junction,), ("pacemaker", "relay"), temperature=ilies.TEMPERATURE)


PAIR = _pair(ilies.PACEMAKER, ilies.RELAY, ilies.JUNCTION)


def _is_calibrated(name: str) -> bool:
    """Tell a name of the model that is calibrated from one of the start, or of only some of the junctions."""
    return not _LATER.fullmatch(str(name))


PARAMETER_NAMES = sorted(filter(_is_calibrated, parameter_names(PAIR)))


class Calibration(NamedTuple):
    """The fields of a `Network` that the calibration run sets, in mV and ms."""

    v_init: float
    threshold: float
    duration: float
    relay_threshold: float  # the same, unless the two cells' spikes have little in common


@lru_cache(maxsize=1024)
def calibrate(pacemaker: Cell, relay: Cell, junction: Junction, temperature: float, engine: str) -> Calibration:
    """Run one pacemaker driving one relay for 100 ms, unless the per-user cache has the answer."""
    pair = Network((pacemaker, relay), ((0, 1),), (junction,), temperature=temperature, duration=_PAPER_MS, v_init=-60)
    solver = _SOLVERS[Solver(engine).engine]
    key = hashlib.sha256(to_bytes(pair) + json.dumps(solver.describe()).encode()).hexdigest()[:24]
    path = cache_dir() / "calibrations" / f"{key}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return Calibration(*map(float, json.loads(path.read_text("utf-8"))))
    try:
        # What is doubtful about these cells is said when their network runs.
        with collected_warnings():
            calibration = _measure(pair, solver)
    except WorkError as error:
        if solver.engine != "neuron":
            raise
        raise WorkError(
            f"{error}. This was the calibration of ilies_network, which runs on NEURON; on the fast engine only that "
            'needs a compiler and a writable cache, and calibration_engine="fast" does without both'
        ) from error
    # Without a cache it is only slower.
    with contextlib.suppress(InputError, WorkError):
        OutputFolder(path.parent, overwrite=True).write_json(path.name, calibration)
    return calibration


def _measure(pair: Network, solver: Solver) -> Calibration:
    """Apply the paper's rules to the cells that fire. It has none for silent cells, which sweeps can reach."""
    result = simulate(pair, solver, record=True, record_step=pair.duration / 100_000)
    settled = result.traces[:, result.time > pair.duration / 3]
    low, high = settled.min(axis=1), settled.max(axis=1)
    found = rhythm(result, (pair.duration / 3, None))
    firing = found.firing
    threshold = (low + high)[firing].mean() / 2 if firing.any() else high.max() + _CLEAR_MV
    # The paper's one threshold can miss the spikes of cells that are not the paper's.
    margin, levels = (high - low) / 20, np.full(2, threshold)
    if (firing & ((threshold < low + margin) | (threshold > high - margin))).any():
        levels = (low + high) / 2
    trains = [crossings(result.time, v, level) for v, level in zip(result.traces[firing], levels[firing], strict=True)]
    slow = np.array([len(train) == 1 for train in found.spikes])
    if pair.duration < _LONGEST_MS and (slow.any() or any(len(train) < _FEWEST_SPIKES for train in trains)):
        return _measure(pair.replace(duration=_LONGEST_MS), solver)
    periods = [1 / np.median(1 / np.diff(train)) for train in trains if len(train) > 1]
    duration = _PERIODS * max(periods) if periods else _PAPER_MS
    return Calibration(*(round(float(x), 4) for x in (low.mean(), levels[0], duration, levels[1])))


def ilies_network(
    n_pacemaker: int = 86,
    n_relay: int = 20,
    k_pp: int = 7,
    k_pr: int = 7,
    seed: int = 0,
    *,
    graph: nx.DiGraph | None = None,
    parameters: Mapping[str, float] | None = None,
    duration: float | None = None,
    calibration_engine: str = "neuron",
    pacemaker: Cell | None = None,
    relay: Cell | None = None,
    junction: Junction | None = None,
) -> Network:
    """Build a network of Ilieş and Zupanc (2022), with its start, threshold and duration calibrated.

    Parameters
    ----------
    n_pacemaker, n_relay : int
    k_pp, k_pr : int
        The mean number of junctions from a pacemaker to pacemakers, and to relays.
    seed : int
        Draws the graph, and any noise that is added to the network.
    graph : networkx.DiGraph, optional
        Wire this graph instead. Each node's ``population`` is ``pacemaker`` or ``relay``.
    parameters : mapping of str to float, optional
        As in `with_parameters`, such as ``k.reversal``, ``relay.axon.length``, ``junction.g_max`` or ``temperature``.
    duration : float, optional
        ms; by default 100 periods of the slower cell.
    calibration_engine : {"neuron", "fast"}
        The engine of the calibration run, which is done once for each set of parameters.
    pacemaker, relay : Cell, optional
    junction : Junction, optional
        Your own, in place of the published ones. If no one threshold suits both cells, each gets its own.
    """
    check_type("`parameters`", parameters, Mapping | None, "a mapping of names to numbers")
    check_type("`graph`", graph, nx.Graph | None, "a NetworkX graph")
    Solver.of(calibration_engine)
    pair, values = _pair(*_parts(pacemaker, relay, junction)), dict(parameters or {})
    changed = with_parameters(pair, {name: x for name, x in values.items() if _is_calibrated(name)})
    (pacemaker, relay), (junction,) = changed.cells, changed.junctions
    if graph is None:
        graph = ilies_graph(n_pacemaker, n_relay, k_pp, k_pr, seed)
    elif not graph.is_directed() and junction.kind != "ohmic":
        raise InputError("these junctions rectify, so the graph must be directed")
    found = calibrate(pacemaker, relay, junction, changed.temperature, calibration_engine)
    options = {"v_init": found.v_init, "threshold": found.threshold, "temperature": changed.temperature}
    cells = {"pacemaker": pacemaker, "relay": relay}
    network = Network.from_graph(
        graph, cells, junction, duration=found.duration if duration is None else duration, seed=seed, **options
    )
    if found.relay_threshold != found.threshold:
        levels = [found.relay_threshold if x == "relay" else found.threshold for x in network.populations]
        network = network.replace(threshold=levels)
    if all(map(_is_calibrated, values)):
        return network
    # The names of all junctions and those of some must meet in one call, as in any other network.
    later = {name: x for name, x in values.items() if name in OF_JUNCTIONS or not _is_calibrated(name)}
    return with_parameters(network.replace(junctions=pair.junctions * len(network.edges)), later)


def _parts(pacemaker: Cell | None, relay: Cell | None, junction: Junction | None) -> tuple[Cell, Cell, Junction]:
    """Fill in the published parts. Their junction moves to the one section of a pacemaker that has no axon."""
    for name, part, kind in (("pacemaker", pacemaker, Cell), ("relay", relay, Cell), ("junction", junction, Junction)):
        check_type(f"`{name}`", part, kind | None, f"a {kind.__name__}")
    pacemaker, relay = pacemaker or ilies.PACEMAKER, relay or ilies.RELAY
    if junction is None:
        junction = replace(ilies.JUNCTION, pre=pacemaker.spike_site) if len(pacemaker.sections) == 1 else ilies.JUNCTION
    try:
        for cell, site in ((pacemaker, junction.pre), (pacemaker, junction.post), (relay, junction.post)):
            cell.index(site)
    except InputError as error:
        raise InputError(f"the junction sits on an {error}; or pass a junction with other sites") from None
    return pacemaker, relay, junction
