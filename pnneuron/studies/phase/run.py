"""All that ``pnneuron phase`` writes: the curves, the interaction of each kind of pair, and the predicted CV."""

from collections import defaultdict
from functools import cache, partial

import pandas as pd

from pnneuron.dynamics.orbit import autonomous
from pnneuron.engines import Solver
from pnneuron.errors import InputError
from pnneuron.io.models import to_bytes
from pnneuron.model import Cell, Junction, Network, Site
from pnneuron.model.stimuli import Noise
from pnneuron.reports.results import StudyResult, listing_warnings
from pnneuron.studies.phase.response import (
    COLUMNS,
    Interaction,
    PhaseResponse,
    interactions_figure,
    phase_response,
)

_MAX_PAIRS = 8
_TWIN_NS = 1.0


@listing_warnings
def run_phase(
    model: Cell | Network,
    site: Site | None = None,
    engine: str | Solver = "fast",
    *,
    junction: Junction | None = None,
    progress: bool = False,
) -> StudyResult:
    """Do what ``pnneuron phase`` does, and return its tables, figures and summary.

    Parameters
    ----------
    model, site, engine, progress
        As in `phase_response`. If the network has noise, the summary has the accumulating CV that it will cause.
    junction : Junction, optional
        Join a twin to a cell of each population by this junction. By default the pairs are those that the network's
        own junctions join, or twins with 1 nS between their somata if it has none.
    """
    if not isinstance(junction, Junction | None):
        raise InputError(f"junction must be a Junction, not {junction!r}")
    response = phase_response(model, site, engine, progress=progress)
    network = response.network
    pairs, left_out = _pairs(response, junction)
    noisy = any(isinstance(stimulus, Noise) for stimulus in network.stimuli)
    summary = {
        **response.summary,
        "accumulating_cv": response.accumulating_cv() if noisy else None,
        "interactions": [pair.summary() for pair in pairs],
        "interactions_left_out": left_out,
        **Solver.of(engine).describe(),
    }
    interaction = (
        pd.concat([pair.table() for pair in pairs], ignore_index=True) if pairs else pd.DataFrame(columns=COLUMNS)
    )
    drawn = dict(response.figures)
    if pairs:
        drawn["interaction"] = partial(interactions_figure, pairs)
    tables = {**response.tables, "interaction": interaction}
    return StudyResult(summary, tables, drawn, {"network.json": to_bytes(network)})


def _pairs(response: PhaseResponse, junction: Junction | None) -> tuple[list[Interaction], list[str]]:
    """Return the interaction of each kind of pair, and why there is none for the others."""

    @cache
    def isolated(cell: int) -> PhaseResponse | str:
        try:
            return response.isolated(cell) if len(response.network) > 1 else response
        except InputError as refusal:
            return str(refusal)

    network = autonomous(response.network)
    wanted = _twins(network, junction) if junction or not network.edges else _typical(network)
    # Like cells share one curve, unless a clamp sets them apart.
    clamped = {electrode.clamp.cell for electrode in network.targets.electrodes}
    first: dict[tuple, int] = {}
    pairs, left_out = [], []
    for *ends, chosen in wanted[:_MAX_PAIRS]:
        keys = [(network.cells[i], network.populations[i], i if i in clamped else None) for i in ends]
        pre, post = (isolated(first.setdefault(key, i)) for key, i in zip(keys, ends, strict=True))
        if isinstance(pre, str) or isinstance(post, str):
            names = " to ".join(network.populations[i] for i in ends)
            left_out.append(f"{names}: by itself, {pre if isinstance(pre, str) else post}")
        else:
            pairs.append(pre.interaction(chosen, post))
    if len(wanted) > _MAX_PAIRS:
        left_out.append(f"{len(wanted) - _MAX_PAIRS:,} rarer kinds of pair; PhaseResponse.interaction takes any")
    return pairs, left_out


def _twins(network: Network, junction: Junction | None) -> list[tuple[int, int, Junction]]:
    found = []
    for name in dict.fromkeys(network.populations):
        cell = int(network.members(name)[0])
        soma = Site(network.cells[cell].sections[0].name)
        found.append((cell, cell, junction or Junction("ohmic", _TWIN_NS, pre=soma, post=soma)))
    return found


def _typical(network: Network) -> list[tuple[int, int, Junction]]:
    """Return the junction of median conductance among those of one kind, sites and populations; commonest first."""
    groups = defaultdict(list)
    for (pre, post), j in zip(network.edges, network.junctions, strict=True):
        if j.g_max:
            groups[network.populations[pre], network.populations[post], j.kind, j.pre, j.post].append((pre, post, j))
    ordered = sorted(groups.values(), key=len, reverse=True)
    return [sorted(group, key=lambda edge: edge[2].g_max)[len(group) // 2] for group in ordered]
