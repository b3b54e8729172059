"""The study's networks."""

import numpy as np

from pnneuron.dynamics.settling import mean_thresholds
from pnneuron.engines import simulate
from pnneuron.engines.run import FAST_DT_MS
from pnneuron.errors import collected_warnings, unknown
from pnneuron.model import Junction, Network, Site, lucas
from pnneuron.model.plausibility import check_nanosiemens
from pnneuron.topology import lucas_graph

WIRINGS = {
    "lucas": {"pp": 0.07, "pr": 0.10, "rp": 0.06, "rr": 0.23},
    "moortgat": {"pp": 0.07, "pr": 0.35, "rp": 0.0, "rr": 0.0},
}
CELLS = {"pacemaker": lucas.PACEMAKER, "relay": lucas.RELAY}
REST_MV = -70.0
SETTLE_MS = 150.0


def wired(wiring: str = "lucas", gc: float = 10.0, seed: int = 0, **probabilities: float) -> Network:
    """Build a network at rest, with no thresholds chosen yet."""
    if wiring not in list(WIRINGS):
        raise unknown("wiring", wiring, WIRINGS)
    junctions = {
        "axosomatic": Junction("rectifying", check_nanosiemens("gc", gc), pre=Site("axon")),
        "somatic": Junction("ohmic", gc),
    }
    graph = lucas_graph(**(WIRINGS[wiring] | probabilities), seed=seed)  # type: ignore[arg-type]
    return Network.from_graph(
        graph, CELLS, junctions, temperature=lucas.TEMPERATURE, v_init=REST_MV, duration=SETTLE_MS, seed=seed
    )


def lucas_network(
    pp: float | None = None,
    gc: float = 10.0,
    seed: int = 0,
    *,
    pr: float | None = None,
    rp: float | None = None,
    rr: float | None = None,
    wiring: str = "lucas",
) -> Network:
    """Build a network of Lucas et al. (2019): 120 pacemaker and 30 relay cells, at rest.

    These spikes can shrink below any fixed threshold, so each cell's is its mean potential, taken from a
    short run on the fast engine.

    Parameters
    ----------
    pp, pr, rp, rr : float, optional
        The probability of a junction: pacemaker to pacemaker, pacemaker to relay and relay to pacemaker
        (axon to soma, fully rectifying), and between two relays (soma to soma, ohmic).
    gc : float
        The conductance of each, nS.
    seed : int
        Draws the graph, and any noise that is added to the network.
    wiring : {"lucas", "moortgat"}
        Gives the probabilities left out: 7, 10, 6 and 23%, or 7, 35, 0 and 0%.
    """
    given = {name: p for name, p in (("pp", pp), ("pr", pr), ("rp", rp), ("rr", rr)) if p is not None}
    return with_mean_thresholds(wired(wiring, gc, seed, **given))


def with_mean_thresholds(network: Network) -> Network:
    """Set each cell's threshold to its mean potential in a run on the fast engine."""
    # Short enough for the busiest cell's junctions, even if it is the smallest cell: 40 pF.
    conductances = np.repeat([junction.g_max for junction in network.junctions], 2)
    busiest = np.bincount(network.edge_array.ravel(), conductances, minlength=1).max()
    # The user's own run will raise whichever of these warnings are about it.
    with collected_warnings():
        pilot = simulate(network, "fast", dt=min(FAST_DT_MS, 15 / max(busiest, 1)), record=True, record_step=0.02)
    return network.replace(threshold=mean_thresholds(pilot))
