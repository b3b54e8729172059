"""``pnneuron sync run``: one network from one start, and the paper's figure 2."""

from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron.analysis.phase import SYNC_THRESHOLD, kuramoto, sync_time
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, check_number, warn
from pnneuron.io.models import to_bytes
from pnneuron.model import Network, Result
from pnneuron.reports.activity import plot_raster, plot_traces
from pnneuron.reports.results import StudyResult, listing_warnings, spike_table
from pnneuron.reports.style import GREY, VERMILION, panels, styled
from pnneuron.topology import laplacian_spectrum

_TRACED = 100
_MIN_CYCLES = 10


@listing_warnings
def run_sync(
    network: Network, engine: str | Solver = "neuron", *, threshold: float = SYNC_THRESHOLD, progress: bool = False
) -> StudyResult:
    """Time how long a network takes to synchronize, as ``pnneuron sync run`` does.

    Parameters
    ----------
    network : Network
        Such as a `williams_network`, which starts at random phases.
    engine : {"neuron", "fast"}
    threshold : float
        The value of Kuramoto's r that counts as synchronized.
    progress : bool

    Returns
    -------
    StudyResult
        The summary has ``t_sync_ms`` (None if never), ``final_r`` and ``lambda2``, which is that of the graph of
        junctions, whatever their conductances. The tables are ``spikes``, ``order`` and ``spectrum``.
    """
    check_number("threshold", threshold, above=0, at_most=1)
    if not isinstance(network, Network) or len(network) < 2:
        raise InputError("run_sync takes a Network of at least two cells; see williams_network")
    spectrum = laplacian_spectrum(_graph(network))
    result = simulate(network, engine, record=range(min(len(network), _TRACED)), record_step=0.05, progress=progress)
    time, r = kuramoto(result.spikes)
    reached = sync_time(time, r, threshold)
    _check_span(result, time, reached)
    summary = {
        "t_sync_ms": reached,
        "lambda2": float(abs(spectrum[1])),
        "final_r": float(r[-1]) if len(r) else None,
        "threshold": threshold,
        "cells": len(network),
        "junctions": len(network.edges),
        "duration_ms": network.duration,
        **result.settings,
    }
    tables = {
        "spikes": spike_table(result),
        "order": pd.DataFrame({"time_ms": time, "r": r}),
        "spectrum": pd.DataFrame({"real": spectrum.real, "imaginary": spectrum.imag}),
    }
    figures = {"figure2_sync": partial(run_figure, result, time, r, threshold, reached)}
    return StudyResult(summary, tables, figures, {"network.json": to_bytes(network)})


def _graph(network: Network) -> nx.Graph:
    """Return the graph of junctions, in which an ohmic one acts both ways."""
    ohmic = [edge for edge, gap in zip(network.edges, network.junctions, strict=True) if gap.kind == "ohmic"]
    graph = nx.empty_graph(len(network), nx.Graph if len(ohmic) == len(network.edges) else nx.DiGraph)
    graph.add_edges_from([*network.edges, *(edge[::-1] for edge in ohmic)])
    return graph


def _check_span(result: Result, time: np.ndarray, reached: float | None) -> None:
    """Warn if r, which needs every cell to fire, covers too little of the run to stand for it."""
    cycles = max(map(len, result.spikes))
    if cycles < _MIN_CYCLES and reached is None:
        warn(
            "duration",
            f"No cell fired {_MIN_CYCLES} times in {result.duration:g} ms, too few to tell whether the network "
            "synchronizes. The duration is in ms: lengthen it, or check that the cells fire.",
        )
    elif not len(time) or time[-1] < result.duration * (1 - 5 / cycles):
        span = f"ends at {time[-1]:.4g} ms" if len(time) else "has no value"
        warn(
            "silent",
            f"A cell stopped firing, and r needs the phase of every cell, so it {span} in a run of "
            f"{result.duration:g} ms. Look at the spikes, and at the coupling and the spike threshold.",
        )


@styled
def run_figure(result: Result, time: np.ndarray, r: np.ndarray, threshold: float, reached: float | None) -> Figure:
    """Draw the potentials, the spikes and r(t), to a little past synchronization."""
    figure, axes = panels(3, 1, (10, 2.3), sharex=True)
    traces, raster, order = axes[:, 0]
    window = (0, result.duration if reached is None else min(max(1.5 * reached, 20), result.duration))
    plot_traces(result, window=window, ax=traces)
    plot_raster(result, window=window, ax=raster)
    for line in traces.lines:
        line.set(linewidth=0.4, alpha=0.5)
    for ax in (traces, raster):
        ax.get_legend().remove()
        ax.set_xlabel("")
    order.plot(time, r)
    order.axhline(threshold, color=GREY, ls="--", lw=0.8, label=f"threshold {threshold:g}")
    if reached is not None:
        order.axvline(reached, color=VERMILION, label=f"synchronized at {reached:.1f} ms")
    order.set(xlabel="time (ms)", ylabel="Kuramoto r", ylim=(0, 1.05))
    order.legend(loc="lower right")
    return figure
