"""``pnneuron chirp run``: one network, and the paper's figures 5 to 7."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from pnneuron.dynamics.settling import WATCH_MS, Settled, Trial, settle
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, check_count, collected_warnings
from pnneuron.model import Network
from pnneuron.model.plausibility import check_nanosiemens
from pnneuron.reports.results import StudyResult, Summary, listing_warnings
from pnneuron.stats.anova import rank_anova
from pnneuron.studies.lucas import figures as plots
from pnneuron.studies.lucas.measure import GSYN_NS, METRICS, TARGETS, check_stimulus, stimulate, summarize
from pnneuron.studies.lucas.network import CELLS

# Coupling and wirings at which nearly all networks of the study's cells lock; docs/chirps.md has the counts.
SETTINGS_THAT_LOCK = ("--pp 0.15 --gc 15", "--wiring moortgat")
_QUANTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}


@listing_warnings
@collected_warnings("first", ignore=["threshold", "duration"])
def run_chirp(
    network: Network,
    engine: str | Solver = "neuron",
    *,
    gsyn: float = GSYN_NS,
    targets: int = TARGETS,
    phases: int = 10,
    compare: Sequence[tuple[float, int]] = (),
    progress: bool = False,
) -> StudyResult:
    """Settle a network and stimulate its relays at evenly spaced phases, as ``pnneuron chirp run`` does.

    Parameters
    ----------
    network : Network
        With the populations ``pacemaker`` and ``relay``, such as a `lucas_network`. For others, use `settle`.
    engine : {"neuron", "fast"}
    gsyn : float
        The peak of each synapse's conductance, nS.
    targets : int
        How many relays are stimulated.
    phases : int
    compare : sequence of (float, int)
        Other stimuli, as (gsyn, targets), to draw beside this one.
    progress : bool

    Returns
    -------
    StudyResult
        The tables are ``resetting``, ``phase_changes`` and ``anova``. A network that is not ``locked`` is not
        stimulated, and has none.
    """
    if not isinstance(network, Network) or set(network.populations) != set(CELLS):
        raise InputError("run_chirp takes a Network of the populations pacemaker and relay; for any other, use settle")
    for strength, cells in ((gsyn, targets), *compare):
        check_stimulus(check_nanosiemens("gsyn", strength), cells, phases)
        check_count("targets", cells, at_most=len(network.members("relay")))
    settled = settle(network, engine, progress=progress)
    trials = stimulate(settled, gsyn, targets, phases, traced=(0, phases // 2), progress=progress)
    summary = summarize(settled, trials)
    for population in CELLS:
        summary[population] = {metric: summary.pop(f"{population}_{metric}") for metric in METRICS}
    summary |= {"gsyn_ns": gsyn, "targets": targets, "phases": phases, **settled.solver.describe()}
    if not summary["locked"]:
        return _not_locked(settled, summary)
    stimuli = {(gsyn, targets): trials} | {
        (g, n): stimulate(settled, g, n, phases, progress=progress) for g, n in compare
    }
    resetting, changes = _resetting(trials), _phase_changes(trials)
    resetting["stimulated"] = resetting["cell"].isin(network.members("relay")[:targets])
    tests = [
        rank_anova(resetting[name], resetting["phase"], resetting["population"]).assign(outcome=name)
        for name in ("t1", "t2", "t3")
    ]
    tables = {
        "resetting": resetting,
        "phase_changes": _quartile_table(changes),
        "anova": pd.concat(tests)[["outcome", "term", "df", "f", "p"]],
    }
    shown = {f"stimulus at phase {i / phases:.2g}": trial for i, trial in enumerate(trials) if trial.result.recorded}
    named = {f"{g:g} nS on {n} relays": each for (g, n), each in stimuli.items()}
    figures = {
        "frequency": partial(plots.frequency_figure, shown),
        "figure5_traces": partial(plots.response_figure, shown),
        "figure6_resetting": partial(plots.resetting_figure, resetting),
        "figure7_phase_changes": partial(plots.phase_change_figure, changes),
        "figure6_7_strengths": partial(
            plots.strengths_figure,
            {name: _resetting(each) for name, each in named.items()},
            {name: _phase_changes(each) for name, each in named.items()},
        ),
    }
    return StudyResult(summary, tables, figures)


def _not_locked(settled: Settled, summary: Summary) -> StudyResult:
    # This run only serves the figure.
    with collected_warnings():
        result = simulate(settled.baseline.continuation(duration=WATCH_MS), settled.solver, record=True)
    figures = {"figure5_traces": partial(plots.unlocked_figure, result)}
    return StudyResult(summary | advice(settled), {}, figures)


def advice(settled: Settled) -> Summary:
    """Return, for a network of this study's cells that does not lock, the settings that do."""
    if settled.locked or set(settled.baseline.network.distinct_cells[0]) != set(CELLS.values()):
        return {}
    settings = " or with ".join(SETTINGS_THAT_LOCK)
    return {"advice": f"Networks lock with {settings}, but not at the paper's own 7% and 10 nS."}


def _resetting(trials: list[Trial]) -> pd.DataFrame:
    tables = [trial.response.resetting().assign(trial=i) for i, trial in enumerate(trials)]
    return pd.concat(tables, ignore_index=True)


def _phase_changes(trials: list[Trial]) -> dict[str, np.ndarray]:
    """Pool Δφ over the trials. A pair of like cells has no order, so it counts both ways round."""
    each = [trial.response.phase_changes() for trial in trials]
    pooled = {kind: np.concatenate([changes[kind] for changes in each]) for kind in each[0]}
    return {f"{a}-{b}": np.concatenate([x, -x]) if a == b else x for (a, b), x in pooled.items()}


def _quartile_table(changes: dict[str, np.ndarray]) -> pd.DataFrame:
    tables = []
    for kind, values in changes.items():
        frame = pd.DataFrame(values)
        columns = {name: frame.quantile(q) for name, q in _QUANTILES.items()}
        columns |= {"median_abs": frame.abs().median(), "skipped_fraction": frame.isna().mean()}
        tables.append(pd.DataFrame({"pair": kind, "cycle": frame.columns + 1, **columns}))
    return pd.concat(tables)
