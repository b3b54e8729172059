"""``pnneuron simulate shifman``: the trace, the currents behind it, and the gating curves."""

from functools import partial

import numpy as np
import pandas as pd

from pnneuron.analysis.cycles import crossings
from pnneuron.analysis.waveform import spike_shape
from pnneuron.dynamics.rhythm import SILENT_MV
from pnneuron.dynamics.system import System
from pnneuron.engines import Solver, simulate
from pnneuron.errors import check_number, collected_warnings, warn
from pnneuron.model import Network
from pnneuron.model.parameters import parameter_names, with_parameters
from pnneuron.reports.results import StudyResult, Summary, spike_table
from pnneuron.studies.shifman import figures as plots

_STEP_MS = 0.005
_SHOWN_MS = 8.0
_MIN_DURATION_MS = 20.0
# The change in amplitude over the second half of a run that counts as unsettled.
_DRIFT = 0.05
_GATING_MV = np.linspace(-120, 20, 281)


def _trace(network: Network, solver: Solver, label: str = "The cell") -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """Run the cell. Return its trace with the currents, its spikes, and the rhythm of the second half."""
    result = simulate(network, solver, record=True, record_step=_STEP_MS, progress=True)
    system, time, v = System(network.cells[0], network.temperature), result.time, result.traces[0]
    currents = {f"i_{name}_ua_cm2": x for name, x in system.currents(system.clamped(time, v)).items()}
    late = slice(len(time) // 2, None)
    low, high = float(v[late].min()), float(v[late].max())
    onsets = crossings(time[late], v[late], (low + high) / 2)
    last = float(np.ptp(v[time >= onsets[-2]])) if len(onsets) > 1 else 0.0
    # A damped ringing still crosses its middle.
    sustained = last > max(SILENT_MV, (high - low) / 2)
    first = float(np.ptp(v[late][time[late] <= onsets[1]])) if sustained else 0.0
    if high - low > SILENT_MV and not (sustained and abs(last / first - 1) < _DRIFT):
        warn(
            "duration",
            f"{label} has not settled into a rhythm or to rest in {network.duration:g} ms, so its frequency and "
            "range may not last. Give a longer --duration.",
        )
    shape = spike_shape(time[late], v[late])
    rhythm = {
        "frequency_hz": 1000 / float(np.diff(onsets).mean()) if sustained else 0.0,
        "v_min_mv": low,
        "v_max_mv": high,
        "rise_rate_mv_per_ms": shape["rise_rate"],
        "fall_rate_mv_per_ms": shape["fall_rate"],
    }
    return pd.DataFrame({"time_ms": time, "v_mv": v, **currents}).round(6), spike_table(result), rhythm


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
    gates = System(cell, network.temperature).gates
    trace, spikes, summary = _trace(network, solver)
    shown = {"full model": _from_peak(trace)}
    if "ca.g_max" in parameter_names(cell):
        without = network.replace(cells=[with_parameters(cell, {"ca.g_max": 0})])
        # The spikes of this run are not used.
        with collected_warnings("first", ignore=["threshold"]):
            blocked, _, rhythm = _trace(without, solver, "With Ca blocked, the cell")
        shown["Ca blocked"], summary["frequency_ca_blocked_hz"] = _from_peak(blocked), rhythm["frequency_hz"]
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
