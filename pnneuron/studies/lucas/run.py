"""``pnneuron chirp run``: one network's chirp, and the paper's figures 5 to 7."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pnneuron.analysis.chirp import RECOVERED_PHASE
from pnneuron.dynamics.settling import WATCH_MS, Settled, Trial, settle
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, check_number, collected_warnings, spelled
from pnneuron.model import Network, Result
from pnneuron.model.fields import Cells
from pnneuron.model.plausibility import check_nanosiemens
from pnneuron.model.synapses import Contact
from pnneuron.reports.activity import frequency_lines
from pnneuron.reports.results import StudyResult, Summary, listing_warnings
from pnneuron.reports.style import BLUE, GREEN, GREY, VERMILION, legend_above, panels, styled
from pnneuron.stats.anova import rank_anova
from pnneuron.studies.lucas.network import CELLS
from pnneuron.studies.lucas.plan import (
    GSYN_NS,
    METRICS,
    RELAYS,
    TARGETS,
    check_stimulus,
    stimulate,
    summarize,
    targeted,
)

# Coupling and wirings at which nearly all networks of the study's cells lock; docs/chirps.md has the counts.
SETTINGS_THAT_LOCK = ("`pp=0.15` `gc=15`", '`wiring="moortgat"`')
_QUANTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
POPULATIONS = {"pacemaker": BLUE, "relay": VERMILION}
_COLORS = POPULATIONS | {"stimulated relay": GREEN}
_SHOWN_CYCLES = 12


@listing_warnings
@collected_warnings("first", ignore=["threshold", "duration"])
def run_chirp(
    network: Network,
    engine: str | Solver = "neuron",
    *,
    gsyn: float = GSYN_NS,
    targets: Cells = TARGETS,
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
    targets : int, str or a sequence
        How many relays are stimulated; or which cells, as a name or a list for `Network.select`.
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
    cells, others = targeted(network, targets), _compared(network, compare)
    for strength, chosen in ((gsyn, cells), *others.values()):
        check_stimulus(check_nanosiemens("gsyn", strength), min(len(chosen), RELAYS), phases)
    settled = settle(network, engine, progress=progress)
    trials = stimulate(settled, gsyn, cells, phases, traced=(0, phases // 2), progress=progress)
    summary = summarize(settled, trials)
    for population in CELLS:
        summary[population] = {metric: summary.pop(f"{population}_{metric}") for metric in METRICS}
    summary |= {"gsyn_ns": gsyn, "targets": len(cells), "phases": phases, **settled.solver.describe()}
    if not summary["locked"]:
        return _not_locked(settled, summary)
    stimuli = {_label(gsyn, len(cells)): trials}
    for label, (strength, chosen) in others.items():
        stimuli[label] = stimulate(settled, strength, chosen, phases, progress=progress)
    return _locked(summary, trials, cells, stimuli)


def _compared(network: Network, compare: Any) -> dict[str, tuple[float, tuple[int, ...]]]:
    """Return the strength and the cells of each other stimulus, by its label."""
    try:
        pairs = [(strength, targets) for strength, targets in compare]
    except (TypeError, ValueError):
        raise InputError(f"`compare` lists pairs (gsyn, targets), such as [(50, 15)], not {compare!r}") from None
    return {_label(check_number("gsyn", g), targets): (g, targeted(network, targets)) for g, targets in pairs}


def _label(gsyn: float, targets: Cells) -> str:
    return f"{gsyn:g} nS on {targets} relays" if isinstance(targets, Number) else f"{gsyn:g} nS on {targets}"


def _locked(
    summary: Summary, trials: list[Trial], cells: Sequence[int], stimuli: Mapping[str, list[Trial]]
) -> StudyResult:
    """Tabulate and draw the trials of the stimulus on `cells`, and compare all `stimuli`."""
    resetting, changes = _resetting(trials), _phase_changes(trials)
    resetting["stimulated"] = resetting["cell"].isin(cells)
    tests = [
        rank_anova(resetting[name], resetting["phase"], resetting["population"]).assign(outcome=name)
        for name in ("t1", "t2", "t3")
    ]
    tables = {
        "resetting": resetting,
        "phase_changes": _quartile_table(changes),
        "anova": pd.concat(tests)[["outcome", "term", "df", "f", "p"]],
    }
    shown = {
        f"stimulus at phase {i / len(trials):.2g}": trial for i, trial in enumerate(trials) if trial.result.recorded
    }
    figures = {
        "frequency": partial(frequency_figure, shown),
        "figure5_traces": partial(response_figure, shown),
        "figure6_resetting": partial(resetting_figure, resetting),
        "figure7_phase_changes": partial(phase_change_figure, changes),
        "figure6_7_strengths": partial(
            strengths_figure,
            {name: _resetting(each) for name, each in stimuli.items()},
            {name: _phase_changes(each) for name, each in stimuli.items()},
        ),
    }
    return StudyResult(summary, tables, figures)


def _not_locked(settled: Settled, summary: Summary) -> StudyResult:
    # This run only serves the figure.
    with collected_warnings():
        result = simulate(settled.baseline.continuation(duration=WATCH_MS), settled.solver, record=True)
    figures = {"figure5_traces": partial(unlocked_figure, result)}
    return StudyResult(summary | advice(settled), {}, figures)


def advice(settled: Settled) -> Summary:
    """Return, for a network of this study's cells that does not lock, the settings that do."""
    if settled.locked or set(settled.baseline.network.distinct_cells[0]) != set(CELLS.values()):
        return {}
    settings = spelled(" or with ".join(SETTINGS_THAT_LOCK))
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


def _groups(result: Result, stimulus: tuple[Contact, ...] = ()) -> list[str]:
    targets = {synapse.cell for synapse in stimulus}
    return ["stimulated relay" if i in targets else name for i, name in enumerate(result.network.populations)]


def _draw_traces(axes: np.ndarray, result: Result, groups: list[str]) -> None:
    """Give each population a panel of its own, so that neither hides the other."""
    for ax, population in zip(axes, POPULATIONS, strict=True):
        for cell in result.network.members(population)[::-1]:
            ax.plot(result.time, result.trace(cell), color=_COLORS[groups[cell]], lw=0.5, label=groups[cell])
        ax.set_ylabel("potential (mV)")
        legend_above(ax)


def _draw_stimulus(ax: Axes, title: str, trial: Trial, cycles: int) -> tuple[Contact, ...]:
    """Draw the conductance on each stimulated cell, from three cycles before it, and return the synapses."""
    onset, period, time = trial.response.stimulus, trial.response.period, trial.result.time
    synapses = tuple(synapse for synapse in trial.result.network.targets.synapses if synapse.onset == onset)
    if synapses:
        ax.plot(time, synapses[0].weight * synapses[0].receptor.conductance(time - onset), color="black")
    ax.set(title=title, ylabel="synapse (nS)", xlim=(onset - 3 * period, onset + cycles * period))
    return synapses


@styled
def response_figure(trials: Mapping[str, Trial]) -> Figure:
    """Draw the synapse's conductance, the pacemakers and the relays, a column for each trial."""
    figure, axes = panels(3, len(trials), (6, 2), sharex="col", sharey="row", height_ratios=(1, 2.2, 2.2))
    for column, (title, trial) in zip(axes.T, trials.items(), strict=True):
        _draw_traces(column[1:], trial.result, _groups(trial.result, _draw_stimulus(column[0], title, trial, 7)))
        column[-1].set_xlabel("time (ms)")
    return figure


@styled
def unlocked_figure(result: Result) -> Figure:
    """Draw the pacemakers and the relays of a network that was not stimulated."""
    figure, axes = panels(2, 1, (10, 2.4), sharex=True, sharey=True)
    _draw_traces(axes[:, 0], result, _groups(result))
    axes[0, 0].set_title("not locked, so not stimulated", loc="left")
    axes[1, 0].set(xlabel="time (ms)", xlim=(0, result.duration))
    return figure


@styled
def frequency_figure(trials: Mapping[str, Trial]) -> Figure:
    """Draw the chirp itself: each cell's instantaneous frequency below the synapse's conductance."""
    figure, axes = panels(2, len(trials), (5.2, 2.2), sharex="col", sharey="row", height_ratios=(1, 3))
    for (above, below), (title, trial) in zip(axes.T, trials.items(), strict=True):
        groups = _groups(trial.result, _draw_stimulus(above, title, trial, _SHOWN_CYCLES))
        frequency_lines(below, trial.result.spikes, groups, _COLORS)
    return figure


@styled
def resetting_figure(resetting: pd.DataFrame) -> Figure:
    """Draw T1 to T3 against stimulus phase: each cell, and the mean for each stimulus."""
    figure, axes = panels(3, 2, (4.4, 2.3), sharex=True, sharey="row")
    for column, (population, color) in zip(axes.T, POPULATIONS.items(), strict=True):
        cells = resetting[resetting["population"] == population]
        means = _mean_by_stimulus(cells)
        for k, ax in enumerate(column, 1):
            for stimulated, rows in cells.groupby("stimulated"):
                label = f"stimulated {population}" if stimulated else population
                ax.plot(rows["phase"], rows[f"t{k}"], ".", ms=3, color=GREEN if stimulated else color, label=label)
            ax.plot(means["phase"], means[f"t{k}"], color="black", label="mean")
            ax.axhline(k, color=GREY, lw=0.6, ls=":")
            ax.set_ylabel(f"T{k} / T0")
        legend_above(column[0])
        column[-1].set(xlabel="stimulus phase (cycles)", xlim=(0, 1))
    return figure


@styled
def phase_change_figure(changes: Mapping[str, np.ndarray]) -> Figure:
    """Draw Δφ by cycle for each type of pair: its distribution, and the median of its size."""
    figure, axes = panels(2, 1, (8.5, 2.8), sharex=True)
    boxes, medians = axes[:, 0]
    for i, ((kind, values), color) in enumerate(zip(changes.items(), (BLUE, GREEN, VERMILION), strict=False)):
        columns = [x[~np.isnan(x)] for x in values.T[:_SHOWN_CYCLES]]
        cycles = np.arange(1, len(columns) + 1)
        boxes.boxplot(
            columns,
            positions=cycles + 0.26 * (i - 1),
            widths=0.22,
            showfliers=False,
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": color, "linewidth": 0.6},
            medianprops={"color": "black"},
        )
        medians.plot(
            cycles, [np.median(np.abs(x)) if len(x) else np.nan for x in columns], "o-", color=color, label=kind
        )
    medians.axhline(RECOVERED_PHASE, color=GREY, ls="--", lw=0.8, label="recovered below")
    boxes.set_ylabel("Δφ (cycles)")
    medians.set(xlabel="cycle after the stimulus", ylabel="median |Δφ| (cycles)", xticks=cycles)
    legend_above(medians)
    return figure


@styled
def strengths_figure(resetting: Mapping[str, pd.DataFrame], changes: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """Compare stimuli: mean T1 and T2 against phase, and the span of Δφ by cycle, as in figures 6C, 6D and 7B."""
    figure, axes = panels(3, 2, (4.4, 2.3), sharey="row")
    for column, population in zip(axes.T, POPULATIONS, strict=True):
        for label, table in resetting.items():
            means = _mean_by_stimulus(table[table["population"] == population])
            for k, ax in enumerate(column[:2], 1):
                ax.plot(means["phase"], means[f"t{k}"], "o-", label=label)
                ax.set(xlabel="stimulus phase (cycles)", ylabel=f"mean T{k} / T0", xlim=(0, 1))
            pairs = pd.DataFrame(changes[label][f"{population}-{population}"][:, :_SHOWN_CYCLES])
            column[2].plot(pairs.columns + 1, 4 * (pairs.quantile(0.75) - pairs.quantile(0.25)), "o-")
        column[0].set_title(f"{population} cells")
        column[2].set(xlabel="cycle after the stimulus", ylabel="span of Δφ (cycles)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _mean_by_stimulus(cells: pd.DataFrame) -> pd.DataFrame:
    """Average over the cells of each stimulus. One that falls inside their volley has phases near both 0 and 1."""
    turns = np.exp(2j * np.pi * cells["phase"]).groupby(cells["trial"]).mean()
    means = cells.groupby("trial")[["t1", "t2", "t3"]].mean()
    return means.assign(phase=np.angle(turns) / (2 * np.pi) % 1).sort_values("phase")
