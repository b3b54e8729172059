"""``pnneuron simulate shifman``: the trace, the currents behind it, and the gating curves."""

from functools import partial

import numpy as np
import pandas as pd

from pnneuron.analysis.rhythm import rhythm
from pnneuron.dynamics.compartments import Compartments, smooth
from pnneuron.dynamics.settling import REST_MV, stretches
from pnneuron.engines import Solver, simulate
from pnneuron.errors import check_number, collected_warnings, warn
from pnneuron.model import Cell, Network
from pnneuron.model.parameters import parameter_names, with_parameters
from pnneuron.reports.results import StudyResult, Summary, spike_table
from pnneuron.studies.shifman import figures as plots

_STEP_MS = 0.005
_SHOWN_MS = 8.0
_MIN_DURATION_MS = 20.0
# The change in amplitude from the second half of a run to what follows it that counts as unsettled.
_DRIFT = 0.05
_GATING_MV = np.linspace(-120, 20, 281)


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
        "trace": partial(plots.trace_figure, trace),
        "figure2_currents": partial(plots.currents_figure, shown),
        "gating": partial(plots.gating_figure, tables["gating"]),
    }
    return StudyResult(summary | {"duration_ms": network.duration, **solver.describe()}, tables, figures)
