"""The model cell's spike, and channel block: figures 2 and 4 of Shifman et al.

These are ``pnneuron simulate shifman`` and ``cell block``.
"""

import itertools
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pnneuron.analysis.rhythm import rhythm
from pnneuron.dynamics.compartments import Compartments, smooth
from pnneuron.dynamics.settling import REST_MV, Stretch, stretches, tightened
from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, check_number, collected_warnings, warn
from pnneuron.model import Cell, Network
from pnneuron.model.network import as_lone_cell
from pnneuron.model.parameters import Parameters, parameter_names, with_parameters
from pnneuron.progress import Progress
from pnneuron.reports.results import StudyResult, Summary, listing_warnings, spike_table
from pnneuron.reports.style import BLUE, COLORMAP, GREY, VERMILION, legend_above, panels, styled
from pnneuron.studies.bifurcation import settled_cell

_STEP_MS = 0.005
_SHOWN_MS = 8.0
_MIN_DURATION_MS = 20.0
# The change in amplitude from the second half of a run to what follows it that counts as unsettled.
_DRIFT = 0.05
_GATING_MV = np.linspace(-120, 20, 281)
# The changes that Smith and Zakon (2000) measured under each blocker, as Shifman et al. use them.
MEASURED = {
    "na": {"amplitude": -0.300, "rise_rate": -0.459, "fall_rate": -0.405},
    "k": {"amplitude": -0.548, "rise_rate": -0.723, "fall_rate": -0.610},
}
_FEATURES = {"amplitude": "amplitude_mv", "rise_rate": "rise_mv_per_ms", "fall_rate": "fall_mv_per_ms"}
_LEVELS = np.arange(50) / 50
_HALVINGS = 5
_SHOWN_LEVELS = (0.0, 0.2, 0.4, 0.6)
_TIME, _POTENTIAL = "time (ms)", "potential (mV)"
_FEATURE_LABELS = {
    "amplitude": "amplitude (mV)",
    "rise_rate": "peak rise rate (mV/ms)",
    "fall_rate": "peak fall rate (mV/ms)",
}
_IONS = {"na": ("Na", BLUE), "k": ("K", VERMILION)}


def _currents(network: Network, time: np.ndarray, v: np.ndarray) -> dict[str, np.ndarray]:
    """Return each channel's outward current, µA/cm², in the patch of the first section that has the potential `v`."""
    section = network.cells[0].sections[0]
    system = Compartments(Network((smooth(Cell("patch", (section,))),), temperature=network.temperature))
    states, currents = system.clamped(time, v[:, None]), {}
    for group in system.channels:
        for (_, _, channel), inward in zip(group.places, system.inward(states, group).T, strict=True):
            currents[channel] = -inward * 1000 / section.conductance(1.0)
    return {f"i_{channel.name}_ua_cm2": currents[i] for i, channel in enumerate(section.channels)}


def _trace(network: Network, solver: Solver, label: str = "The cell") -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """Run the cell. Return its trace with the currents, its spikes, and the rhythm of the second half."""
    result = simulate(network, solver, record=True, record_step=_STEP_MS, keep_state=True, progress=True)
    time, v, half = result.time, result.traces[0], network.duration / 2
    with collected_warnings():
        found = rhythm(result, (half, None), smallest=REST_MV)
        later = next(stretches(result.continuation(duration=half / 4), solver, smallest=REST_MV))
    shape, late = {name: float(np.nan_to_num(x[0])) for name, x in found.shapes.items()}, v[time >= half]
    if not np.allclose([shape["amplitude_mv"], np.ptp(late)], later.amplitudes[0], rtol=_DRIFT, atol=REST_MV):
        warn(
            "duration",
            f"{label} has not settled into a rhythm or to rest in {network.duration:g} ms, so its frequency and "
            "range may not last. Give a longer `duration`.",
        )
    summary = {
        "frequency_hz": found.frequency,
        "v_min_mv": float(late.min()),
        "v_max_mv": float(late.max()),
        "rise_rate_mv_per_ms": shape["rise_mv_per_ms"],
        "fall_rate_mv_per_ms": shape["fall_mv_per_ms"],
    }
    trace = pd.DataFrame({"time_ms": time, "v_mv": v, **_currents(network, time, v)})
    return trace.round(6), spike_table(result), summary


def _from_peak(trace: pd.DataFrame) -> pd.DataFrame:
    """Cut the last cycles so that a peak lies at 0 ms."""
    time = trace["time_ms"]
    window = trace[time.between(time.iloc[-1] - 3 * _SHOWN_MS, max(time.iloc[-1] - _SHOWN_MS, 0))]
    shifted = trace.assign(time_ms=time - time[window["v_mv"].idxmax()])
    return shifted[shifted["time_ms"].between(-1, _SHOWN_MS - 1)]


def run_cell(network: Network, solver: Solver) -> StudyResult:
    """Run one cell, and again with its calcium current blocked, as in the paper's figure 2."""
    check_number("the duration, to measure a rhythm,", network.duration, at_least=_MIN_DURATION_MS)
    cell = network.cells[0]
    gates = smooth(cell).sections[0].gates
    trace, spikes, summary = _trace(network, solver)
    shown = {"full model": _from_peak(trace)}
    if "ca.g_max" in parameter_names(cell):
        without = network.replace(cells=[with_parameters(cell, {"ca.g_max": 0})])
        # The spikes of this run are not used.
        with collected_warnings("first", ignore=["threshold"]):
            blocked, _, found = _trace(without, solver, "With Ca blocked, the cell")
        shown["Ca blocked"], summary["frequency_ca_blocked_hz"] = _from_peak(blocked), found["frequency_hz"]
    gating = {"v_mv": _GATING_MV}
    for gate in gates:
        gating[f"{gate.name}_inf"], gating[f"{gate.name}_tau_ms"] = gate.kinetics(_GATING_MV, network.temperature)
    tables = {"trace": trace, "spikes": spikes, "gating": pd.DataFrame(gating)}
    figures = {
        "trace": partial(trace_figure, trace),
        "figure2_currents": partial(currents_figure, shown),
        "gating": partial(gating_figure, tables["gating"]),
    }
    return StudyResult(summary | {"duration_ms": network.duration, **solver.describe()}, tables, figures)


def _features(run: Stretch) -> dict[str, float]:
    """Return the size of the spike, or zeros if there is none."""
    return {name: float(np.nan_to_num(run.rhythm.shapes[column][0])) for name, column in _FEATURES.items()}


def _conductances(cell: Cell, ion: str) -> Parameters[Cell]:
    """Return the channel's density in each section that has it."""
    names = [f"{s.name}.{ion}.g_max" for s in cell.sections if any(channel.name == ion for channel in s.channels)]
    if not names:
        raise InputError(f"cell {cell.name!r} has no channel named {ion!r} to block")
    return Parameters(cell, names)


def _series(network: Network, ion: str, solver: Solver, progress: Progress) -> dict[float, Stretch]:
    """Deepen the block step by step, each from the last one's rhythm, until the cell stops."""
    conductances, runs = _conductances(network.cells[0], ion), {0.0: settled_cell(network, solver)}
    if not runs[0.0].rhythm.frequency:
        raise InputError("this cell does not fire even without a block; choose another, or check its `temperature`")

    def fires(level: float, last: float) -> bool:
        blocked = network.replace(cells=[conductances.changed((1 - level) * conductances.values)])
        with collected_warnings("first", ignore=["units"]):
            runs[level] = settled_cell(blocked, solver, runs[last].result.final_state[0])
        return bool(runs[level].rhythm.frequency)

    for last, level in itertools.pairwise(_LEVELS.tolist()):
        progress.advance()
        if not fires(level, last):
            break
    progress.advance(len(_LEVELS) - len(runs) + 1)
    # A spike can go from large to nothing within one step, and then the levels sought lie inside that step.
    full_size = _features(runs[0.0])
    for _ in range(_HALVINGS):
        size, middle = _features(runs[last]), (last + level) / 2
        if runs[level].rhythm.frequency:
            break
        if all(size[name] <= full_size[name] * (1 + change) for name, change in MEASURED[ion].items()):
            break
        last, level = (middle, level) if fires(middle, last) else (last, middle)
    return dict(sorted(runs.items()))


def equivalent_level(rows: pd.DataFrame, feature: str, change: float) -> float | None:
    """Return the first level of one channel's block at which a feature has fallen by `change`, if it ever does."""
    wanted = rows[feature].iloc[0] * (1 + change)
    past = np.flatnonzero(rows[feature] <= wanted)
    if not len(past):
        return None
    around = rows.iloc[[past[0], past[0] - 1]]
    if not (around["frequency_hz"].all() and around["settled"].all()):
        warn(
            "block",
            f"Under {rows['channel'].iloc[0].capitalize()} block this cell stops, or never settles, before its spike "
            f"has shrunk as much as in the fish. Read a level near {around['block'].mean():.2f} as where it stops.",
        )
    return float(np.interp(wanted, around[feature], around["block"]))


@listing_warnings
def run_block(
    cell: Cell | Network, engine: str | Solver = "neuron", *, temperature: float | None = None, progress: bool = False
) -> StudyResult:
    """Block a cell's Na and then its K channels in steps of 2%, as ``pnneuron cell block`` does.

    Parameters
    ----------
    cell : Cell, or a Network of one
        With channels named ``na`` and ``k``, such as a `shifman_cell`. Each section loses the same share of its own.
        A lone section is taken as one compartment.
    engine : {"neuron", "fast"}
    temperature : float, optional
        °C; by default the network's, or 27.
    progress : bool

    Returns
    -------
    StudyResult
        The table ``block`` has the spike's features at each level. The summary has, under ``na`` and ``k``,
        the levels at which they have changed as much as in the cells of Smith and Zakon (2000).
    """
    solver, network = Solver.of(engine), as_lone_cell(cell, "run_block", temperature)
    network = network.replace(cells=[smooth(network.cells[0])])
    with Progress("block", 2 * len(_LEVELS), show=progress) as shown, collected_warnings("first"):
        series = {ion: _series(network, ion, solver, shown) for ion in MEASURED}
    table = pd.DataFrame(
        {"channel": ion, "block": level, "frequency_hz": run.rhythm.frequency, **_features(run), "settled": run.settled}
        for ion, runs in series.items()
        for level, run in runs.items()
    )
    summary: Summary = {}
    for ion, changes in MEASURED.items():
        levels = {name: equivalent_level(table[table["channel"] == ion], name, x) for name, x in changes.items()}
        found = [level for level in levels.values() if level is not None]
        spread = {"mean": float(np.mean(found)), "sd": float(np.std(found))} if found else {"mean": None, "sd": None}
        summary[ion] = levels | spread
    traces = {
        ion: {level: (run.result.time, run.result.traces[0]) for level, run in runs.items() if level in _SHOWN_LEVELS}
        for ion, runs in series.items()
    }
    figures = {"figure4_block": partial(block_figure, table, traces, summary, MEASURED)}
    return StudyResult(summary | tightened(solver).describe(), {"block": table}, figures)


@styled
def trace_figure(trace: pd.DataFrame) -> Figure:
    """Draw the start and the end of a run."""
    figure, axes = panels(1, 2, (4.6, 2.8), sharey=True)
    time = trace["time_ms"]
    for ax, shown in zip(axes[0], (time <= 20, time >= time.iloc[-1] - 20), strict=True):
        ax.plot(time[shown], trace["v_mv"][shown])
        ax.set(xlabel=_TIME, ylabel=_POTENTIAL)
    return figure


@styled
def currents_figure(traces: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw each model's spike above the currents that make it."""
    figure, axes = panels(2, len(traces), (4.6, 2.7), sharex=True, sharey="row")
    for (top, bottom), (title, trace) in zip(axes.T, traces.items(), strict=True):
        top.plot(trace["time_ms"], trace["v_mv"], color="black")
        top.set(title=title, ylabel=_POTENTIAL)
        for column in trace.columns[2:]:
            name = column.removeprefix("i_").removesuffix("_ua_cm2").capitalize()
            (line,) = bottom.plot(trace["time_ms"], trace[column], label=name)
            if name == "Ca":
                bottom.plot(trace["time_ms"], 10 * trace[column], "--", color=line.get_color(), label="Ca × 10")
        bottom.set(xlabel="time from a peak (ms)", ylabel="outward current (µA/cm²)")
        legend_above(bottom)
    return figure


@styled
def gating_figure(gating: pd.DataFrame) -> Figure:
    """Draw each gate's steady state and time constant."""
    figure, axes = panels(1, 2, (4.6, 3.2))
    for ax, suffix, label in zip(axes[0], ("_inf", "_tau_ms"), ("steady state", "time constant (ms)"), strict=True):
        for column in gating.columns[gating.columns.str.endswith(suffix)]:
            ax.plot(gating["v_mv"], gating[column], label=column.removesuffix(suffix))
        ax.set(xlabel=_POTENTIAL, ylabel=label)
        legend_above(ax)
    return figure


@styled
def block_figure(
    table: pd.DataFrame,
    traces: Mapping[str, Mapping[float, tuple[np.ndarray, np.ndarray]]],
    levels: Mapping[str, Mapping[str, float | None]],
    measured: Mapping[str, Mapping[str, float]],
) -> Figure:
    """Draw spikes under each block, and their features, with a dot where each has changed as was `measured`."""
    figure, (above, below) = panels(2, 3, (3.4, 2.9))
    above[1].sharey(above[0])
    for ax, (ion, shown) in zip(above, traces.items(), strict=False):
        for level, (time, v) in shown.items():
            peak = time[np.argmax(v[: len(v) // 2])]
            ax.plot(time - peak, v, color=colormaps[COLORMAP](level * 1.4), label=f"{level:.0%}")
        ax.set(xlim=(0, 10), xlabel="time from a peak (ms)", ylabel=_POTENTIAL)
        ax.set_title(f"{_IONS[ion][0]} block", loc="left")
        legend_above(ax)
    for ax, (feature, label) in zip(below, _FEATURE_LABELS.items(), strict=True):
        for ion, (name, color) in _IONS.items():
            rows, match = table[table["channel"] == ion], levels[ion][feature]
            ax.plot(rows["block"], rows[feature], color=color, label=f"{name} block")
            if match is not None:
                dot, left = (match, np.interp(match, rows["block"], rows[feature])), ion == "k"
                ax.plot(*dot, "o", color=color, ms=7)
                note = f"{measured[ion][feature]:.0%} at {match:.2f}".replace("-", "−")
                place = {"xytext": (-7 if left else 7, 0), "ha": "right" if left else "left", "va": "center"}
                ax.annotate(note, dot, textcoords="offset points", color=color, **place)
        ax.set(xlabel="fraction blocked", ylabel=label, xlim=(0, 1))
    dots = Line2D([], [], color=GREY, marker="o", ms=7, ls="")
    handles, labels = ax.get_legend_handles_labels()
    meaning = "the block that changes the model\nas much as the drug changed the\nfish's cells (Smith and Zakon 2000)"
    above[-1].set_axis_off()
    above[-1].legend([*handles, dots], [*labels, meaning], loc="lower left")
    return figure
