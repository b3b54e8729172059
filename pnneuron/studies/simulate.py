"""``pnneuron simulate``: any network's cells, spikes, figures and summary."""

import numpy as np

from pnneuron.analysis.firing import firing_summary, network_summary
from pnneuron.engines import Solver, simulate
from pnneuron.io.models import to_bytes
from pnneuron.model import Network
from pnneuron.reports.activity import run_figures
from pnneuron.reports.results import StudyResult, spike_table

_TRACES_PER_POPULATION = 3
_MAX_TRACES = 12


def run_network(network: Network, solver: Solver, seed: int = 0) -> StudyResult:
    """Run any network for its cells, spikes, figures and summary. `seed` is for the published reading."""
    groups = [network.members(name)[:_TRACES_PER_POPULATION] for name in dict.fromkeys(network.populations)]
    clamped = [electrode.clamp.cell for electrode in network.targets.electrodes][:_TRACES_PER_POPULATION]
    traced = list(dict.fromkeys([*clamped, *np.concatenate(groups).tolist()]))[:_MAX_TRACES]
    result = simulate(network, solver, record=traced, progress=True)
    summary = {
        **network_summary(result),
        **{f"{name}_as_published": x for name, x in network_summary(result, "as_published", seed).items()},
        "cells": len(network),
        "junctions": len(network.edges),
        "duration_ms": result.duration,
        "v_init_mv": network.v_init,
        "threshold_mv": network.threshold if isinstance(network.threshold, float) else None,
        "seed": seed,
        **result.settings,
    }
    cells = firing_summary(result)
    tables = {"cells": cells.assign(name=network.names) if network.names else cells, "spikes": spike_table(result)}
    return StudyResult(summary, tables, run_figures(result), {"network.json": to_bytes(network)})
