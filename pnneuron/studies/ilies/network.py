"""The study's networks, with any parameter changed."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import networkx as nx

from pnneuron.engines import Solver
from pnneuron.errors import InputError, check_type
from pnneuron.model import Cell, Junction, Network, ilies
from pnneuron.model.parameters import OF_JUNCTIONS, parameter_names, with_parameters
from pnneuron.studies.ilies.calibration import calibrate
from pnneuron.topology import ilies_graph

MODEL: dict[str, Any] = {
    "pacemaker": ilies.PACEMAKER,
    "relay": ilies.RELAY,
    "junction": ilies.JUNCTION,
    "temperature": ilies.TEMPERATURE,
}
_LATER = re.compile(r"((pacemaker|relay)\.)?(v_init|threshold)|junction(\.(pacemaker|relay)){2}\.\w+")


def _pair(pacemaker: Cell, relay: Cell, junction: Junction) -> Network:
    """Return the smallest network that has each part of the model."""
    return Network((pacemaker, relay), ((0, 1),), (junction,), ("pacemaker", "relay"), temperature=ilies.TEMPERATURE)


PAIR = _pair(ilies.PACEMAKER, ilies.RELAY, ilies.JUNCTION)


def _is_calibrated(name: str) -> bool:
    """Tell a name of the model that is calibrated from one of the start, or of only some of the junctions."""
    return not _LATER.fullmatch(str(name))


PARAMETER_NAMES = sorted(filter(_is_calibrated, parameter_names(PAIR)))


def _model(pair: Network, values: Mapping[str, float]) -> dict[str, Any]:
    changed = with_parameters(pair, values)
    return dict(zip(MODEL, (*changed.cells, *changed.junctions, changed.temperature), strict=True))


@lru_cache(maxsize=1024)
def changed_model(changes: tuple[tuple[str, float], ...]) -> dict[str, Any]:
    """Return `MODEL` with parameters changed by dotted name."""
    return _model(PAIR, dict(changes))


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
    model = _model(pair, {name: x for name, x in values.items() if _is_calibrated(name)})
    if graph is None:
        graph = ilies_graph(n_pacemaker, n_relay, k_pp, k_pr, seed)
    elif not graph.is_directed() and model["junction"].kind != "ohmic":
        raise InputError("these junctions rectify, so the graph must be directed")
    found = calibrate(**model, engine=calibration_engine)
    options = {"v_init": found.v_init, "threshold": found.threshold, "temperature": model["temperature"]}
    cells = {name: model[name] for name in ("pacemaker", "relay")}
    network = Network.from_graph(
        graph, cells, model["junction"], duration=found.duration if duration is None else duration, seed=seed, **options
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
        if not isinstance(part, kind | None):
            raise InputError(f"{name} must be a {kind.__name__}, not a {type(part).__name__}")
    pacemaker, relay = pacemaker or ilies.PACEMAKER, relay or ilies.RELAY
    if junction is None:
        junction = replace(ilies.JUNCTION, pre=pacemaker.spike_site) if len(pacemaker.sections) == 1 else ilies.JUNCTION
    try:
        pacemaker.index(junction.pre), pacemaker.index(junction.post), relay.index(junction.post)
    except InputError as error:
        raise InputError(f"the junction sits on an {error}; or pass a junction with other sites") from None
    return pacemaker, relay, junction
