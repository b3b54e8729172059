"""``pnneuron cell fit``: the cell's 44 parameters from a recording, within bounds that can reach it."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import qmc

from pnneuron.analysis.spikes import SMALLEST_MV
from pnneuron.dynamics.settling import until_settled
from pnneuron.engines import Solver, attempt, simulate
from pnneuron.errors import (
    InputError,
    ModelWarning,
    WorkError,
    check_count,
    check_number,
    check_type,
    collected_warnings,
    unknown,
    warn,
)
from pnneuron.fitting.cycles import Cycles, aligned, two_cycles
from pnneuron.fitting.problem import checked_bounds
from pnneuron.fitting.run import fit
from pnneuron.fitting.targets import COMPARED_CYCLES, SETTLING_CYCLES, Target
from pnneuron.fitting.uncertainty import AT_BOUND
from pnneuron.io.models import to_bytes
from pnneuron.io.output import OutputFolder
from pnneuron.io.recordings.reader import Recording
from pnneuron.io.tables.reader import read_table
from pnneuron.io.text import PathLike
from pnneuron.model import Cell, Network, Result, shifman
from pnneuron.reports.results import StudyLike, StudyResult, Summary
from pnneuron.reports.style import GREY, ORANGE, legend_above, panels, styled

EVALUATIONS = 160_000
MAX_PERIOD_MS = 25.0
_POPULATION, _FEWEST = 32, 512
# A search can settle on a poor kind of spike, or on a rhythm that does not last. So a fit is the best of a few.
_MOST_SEARCHES, _SEARCH_EVALUATIONS = 4, 30_000
# Below any recording's noise, so that the search uses all its evaluations.
_TOLERANCE_MV = 0.01
_STEPS_PER_CYCLE, _SAMPLES_PER_CYCLE, _MAX_DT_MS = 300, 100, 0.01
_FREQUENCY_MISS = 0.05
Bounds = Mapping[str, tuple[float, float]]
_PROBES = 1024
_MARGIN_MV = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Fit(StudyLike):
    """What `fit_cell` found. Like a `StudyResult` it has a ``summary`` and ``tables``, and can `plot` and `save`.

    Attributes
    ----------
    cell : Cell
    rms_mv : float
        The error of its settled rhythm on NEURON.
    frequency_hz : float
    settled : bool
        Whether that rhythm had settled within 20 s.
    parameters : DataFrame
        Each one's ``value``, ``unit`` and bounds, whether it is ``at_bound`` (within 1% of its range), and its
        value in each restart, with their ``spread`` as a share of the range.
    overlay : DataFrame
        ``time_ms``, ``recording_mv`` and ``model_mv``.
    restart_rms_mv : list of float
    start_ms : float
        Where in the recording the two fitted cycles begin.
    warnings : tuple of ModelWarning
    """

    cell: Cell
    rms_mv: float
    frequency_hz: float
    settled: bool
    parameters: pd.DataFrame
    overlay: pd.DataFrame
    restart_rms_mv: list[float]
    start_ms: float = 0.0
    warnings: tuple[ModelWarning, ...] = ()

    def _study(self) -> StudyResult:
        table = self.parameters
        summary = {
            "rms_mv": self.rms_mv,
            "rms_percent": 100 * self.rms_mv / float(np.ptp(self.overlay["recording_mv"])),
            "frequency_hz": self.frequency_hz,
            "settled": self.settled,
            "at_bound": table.loc[table["at_bound"], "parameter"].tolist(),
            "fitted_from_ms": self.start_ms,
            "warnings": [str(warning) for warning in self.warnings],
        }
        figures = {"overlay": partial(fit_figure, self.overlay)}
        if "spread" in table:
            summary["restart_rms_mv"] = self.restart_rms_mv
            summary["median_spread"] = float(np.nan_to_num(table["spread"].median()))
            figures["spread"] = partial(spread_figure, table)
        tables = {"parameters": table, "overlay": self.overlay}
        return StudyResult(summary, tables, figures, {"cell.json": to_bytes(self.cell)})

    def __repr__(self) -> str:
        return f"<Fit: {self.rms_mv:.3g} mV RMS on NEURON, {self.frequency_hz:.1f} Hz>"


def _cycles(recording: Recording, offset: float) -> Cycles:
    if not isinstance(recording, Recording) or not recording.calibrated:
        raise InputError("a fit takes a calibrated Recording, from read_recording")
    try:
        target = two_cycles(recording.sweeps, recording.dt)
    except InputError as error:
        raise InputError(f"{recording.source}: {error}") from None
    if not 0.2 <= target.period <= MAX_PERIOD_MS:
        raise InputError(
            f"{recording.source} repeats at {1000 / target.period:.3g} Hz, and a pacemaker's fit takes "
            f"{1000 / MAX_PERIOD_MS:g} to 5000 Hz; check the sweep and the unit of time"
        )
    return target._replace(v=target.v + check_number("offset", offset))


def fit_cell(
    recording: Recording,
    *,
    offset: float | None = None,
    bounds: PathLike | Mapping[str, tuple[float, float]] | None = None,
    seed: int = 0,
    evaluations: int = EVALUATIONS,
    restarts: int = 1,
    workers: int | None = None,
    progress: bool = True,
    on_improvement: Callable[[Cell, float], object] | None = None,
) -> Fit:
    """Fit the cell of Shifman et al. to two cycles of a recording, and check the winner on NEURON.

    A good waveform does not pin down 44 parameters: use `restarts` to see how far they spread.

    Parameters
    ----------
    recording : Recording
        From `read_recording`. Several sweeps are aligned at a peak and averaged.
    offset : float, optional
        mV added to the recording. Without it, a recording that the bounds cannot reach is refused.
    bounds : path or mapping, optional
        Replaces the paper's (lower, upper) for the parameters that it names.
    seed : int
        The same seed gives the same fit, on any number of workers.
    evaluations : int
        About how many cells to try in each restart.
    restarts : int
    workers : int, optional
        By default all the cores allowed, up to four for each restart.
    progress : bool
    on_improvement : callable, optional
        Called with each new best cell and its error on the fast engine, so that an interrupt loses nothing.
    """
    check_type("`on_improvement`", on_improvement, Callable | None, "a function")
    cycles, limits = _cycles(recording, offset or 0.0), read_bounds(bounds)
    solver = Solver("fast", dt=min(cycles.period / _STEPS_PER_CYCLE, _MAX_DT_MS))
    evaluations = check_count("evaluations", evaluations, at_least=_FEWEST)
    restarts = check_count("restarts", restarts, at_least=1, at_most=1000)
    searches = min(max(evaluations // _SEARCH_EVALUATIONS, 1), _MOST_SEARCHES)
    # Raised before the search, which takes minutes.
    with collected_warnings("all") as early:
        check_reach(limits, cycles, solver, offset)
    search = {"seed": seed, "evaluations": evaluations // searches, "restarts": restarts * searches}
    with collected_warnings("all") as late:
        found = _searched(cycles, limits, on_improvement, engine=solver, workers=workers, progress=progress, **search)
        checks = [_check_on_neuron(values, cycles) for values in found]
        kept = [min(checks[first : first + searches], key=_error) for first in range(0, len(checks), searches)]
        best = min(kept, key=_error)
        _warn_of(best, 1000 / cycles.period)
    return Fit(
        shifman.cell_from_values(best.values),
        best.rms_mv,
        best.frequency_hz,
        best.settled,
        _parameter_table(limits, best.values, [check.values for check in kept]),
        pd.DataFrame({"time_ms": cycles.time, "recording_mv": cycles.v, "model_mv": best.v}),
        [check.rms_mv for check in kept],
        recording.start + float(cycles.start),
        (*early, *late),
    )


def _searched(
    cycles: Cycles, bounds: Bounds, on_improvement: Callable[[Cell, float], object] | None, **options: Any
) -> list[dict[str, float]]:
    """Return the values that each search ends with, in the order of the searches. `options` are those of `fit`."""

    def improved(values: dict[str, float], cost: float) -> None:
        if on_improvement:
            on_improvement(shifman.cell_from_values(values), _TOLERANCE_MV * float(np.sqrt(cost / len(cycles.v))))

    # What counts is the error on NEURON, which is checked afterwards.
    with collected_warnings("all", ignore=["fit", "step", "units"]) as warned:
        fitted = fit(
            partial(_candidate, cycles.period),
            bounds,
            Target("v", cycles, _TOLERANCE_MV, align="peak"),
            check=None,
            record_step=cycles.period / _SAMPLES_PER_CYCLE,
            population=_POPULATION,
            on_improvement=improved,
            **options,
        )
    if fitted.summary["failed"]:
        raise WorkError(next(str(warning) for warning in warned if warning.kind == "failed"))
    return fitted.tables["restarts"].sort_values("restart")[list(bounds)].to_dict("records")


def _candidate(period: float, values: Mapping[str, float]) -> Network:
    return Network((shifman.cell_from_values(values),), duration=(SETTLING_CYCLES + COMPARED_CYCLES) * period)


class _Check(NamedTuple):
    """The settled rhythm on NEURON of the cell with these `values`, at the recording's times."""

    values: dict[str, float]
    v: np.ndarray
    rms_mv: float
    frequency_hz: float
    settled: bool


def _error(check: _Check) -> float:
    return check.rms_mv


def _check_on_neuron(values: dict[str, float], cycles: Cycles) -> _Check:
    """Run the cell on NEURON until its rhythm has settled, which may take far longer than the search allows it."""
    with collected_warnings():  # about thresholds and durations, which the comparison does not use
        found = until_settled(Network((shifman.cell_from_values(values),)), Solver("neuron"))
        network = found.result.continuation(duration=COMPARED_CYCLES * cycles.period)
        result = simulate(network, atol=1e-6, record=True, record_step=cycles.period / 2000)
    v = aligned(result.time, result.traces[0], cycles)
    return _Check(values, v, float(np.sqrt(np.mean((v - cycles.v) ** 2))), found.rhythm.frequency, found.settled)


def _warn_of(check: _Check, recorded_hz: float) -> None:
    remedy = "try more `evaluations`, `restarts` or another `seed`"
    if not check.settled:
        warn("unsettled", f"The fitted cell's rhythm is still changing after 20 s on NEURON; {remedy}.")
    if abs(check.frequency_hz - recorded_hz) > _FREQUENCY_MISS * recorded_hz:
        rates = f"{check.frequency_hz:.4g} Hz on NEURON, but the recording at {recorded_hz:.4g} Hz"
        warn("fit", f"The fitted cell settles at {rates}; {remedy}.")


def _parameter_table(bounds: Bounds, best: dict[str, float], found: list[dict[str, float]]) -> pd.DataFrame:
    rows = [(name, best[name], shifman.UNITS[name], *bounds[name]) for name in bounds]
    table = pd.DataFrame(rows, columns=["parameter", "value", "unit", "lower", "upper"])
    width = table["upper"] - table["lower"]
    table["at_bound"] = np.minimum(table["value"] - table["lower"], table["upper"] - table["value"]) < AT_BOUND * width
    if len(found) == 1:
        return table
    restarts = pd.DataFrame({f"restart_{i}": list(values.values()) for i, values in enumerate(found, 1)})
    return table.assign(spread=(restarts.max(axis=1) - restarts.min(axis=1)) / width).join(restarts)


def run_fit(recording: Recording, folder: OutputFolder, **options: Any) -> Summary:
    """Fit a recording, keeping the best cell so far in ``cell.json``, and write the tables and figures."""
    for assumption in recording.assumed:
        print(f"pnneuron: {assumption}", file=sys.stderr)
    kept = []

    def keep(cell: Cell, error: float) -> None:
        kept.append(folder.write_bytes("cell.json", to_bytes(cell)))
        folder.write_json("summary.json", {"finished": False, "rms_mv": None, "search_error_mv": error})

    try:
        found = fit_cell(recording, on_improvement=keep, **options)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"stopped; the best cell so far is in {kept[-1]}" if kept else "") from None
    summary = {
        "finished": True,
        **found.summary,
        "recording": recording.source,
        **recording.summary(),
        "offset_mv": options.get("offset", 0.0),
        "seed": options.get("seed", 0),
        "evaluations": options.get("evaluations", EVALUATIONS),
        "cell": str(folder.write_bytes("cell.json", to_bytes(found.cell))),
    }
    return StudyResult(summary, found.tables, found.figures).save(folder)


def read_bounds(source: PathLike | Bounds | None) -> Bounds:
    """Return the paper's bounds, with those that a mapping, or a table of parameter, lower and upper, replaces."""
    bounds = dict(shifman.BOUNDS)
    if source is None or isinstance(source, Mapping):
        return bounds | {name: _checked(name, pair) for name, pair in (source or {}).items()}
    table = read_table(source, ["parameter", "lower", "upper"])
    if not len(table):
        raise InputError(f"{source} has a header but no bounds")
    names = [name.lower() for name in table.text("parameter")]
    for row, (name, low, high) in enumerate(zip(names, table.numbers("lower"), table.numbers("upper"), strict=True)):
        if name in names[:row]:
            raise table.error(row, f"{name} is listed twice; keep one")
        try:
            bounds[name] = _checked(name, (low, high))
        except InputError as error:
            raise table.error(row, str(error)) from None
    return bounds


def _checked(name: str, pair: Any) -> tuple[float, float]:
    if name not in shifman.BOUNDS:
        raise unknown("parameter", name, shifman.BOUNDS)
    low, high = checked_bounds(name, pair)
    try:
        shifman.cell_from_values(shifman.FITS["i"] | {name: low})
    except InputError as error:
        raise InputError(f"the lower bound of {name} makes no cell: {error}") from None
    return low, high


def check_reach(bounds: Bounds, cycles: Cycles, solver: Solver, offset: float | None) -> None:
    """Compare the recording's trough with those of cells drawn from the bounds. A given offset only warns."""
    lows, highs = np.array(list(bounds.values())).T
    drawn = lows + (highs - lows) * qmc.LatinHypercube(len(bounds), seed=0).random(_PROBES)
    networks = [_candidate(cycles.period, dict(zip(bounds, values, strict=True))) for values in drawn.tolist()]
    results = attempt(networks, solver, record=True, record_step=cycles.period / _SAMPLES_PER_CYCLE)
    late = [x.traces[0, SETTLING_CYCLES * _SAMPLES_PER_CYCLE :] for x in results if isinstance(x, Result)]
    troughs, trough = [v.min() for v in late if np.ptp(v) > SMALLEST_MV], cycles.v.min()
    if not len(troughs):
        raise InputError(f"none of {_PROBES} cells drawn from the bounds oscillates; widen the bounds")
    low, high = np.percentile(troughs, [1, 99])
    if low - _MARGIN_MV <= trough <= high + _MARGIN_MV:
        return
    suggested = 5 * round(((offset or 0) + float(np.median(troughs)) - trough) / 5)
    message = (
        f"the recording's trough is at {trough:.0f} mV, but cells within the bounds have theirs from "
        f"{low:.0f} to {high:.0f} mV; try `offset={suggested}`"
    )
    if offset is None:
        raise InputError(f"{message}, or `offset=0` to fit it as it is")
    warn("offset", message)


@styled
def fit_figure(overlay: pd.DataFrame) -> Figure:
    """Draw the fitted cell over the recording, and their difference."""
    figure, axes = panels(2, 1, (7, 2.3), sharex=True, height_ratios=(3, 1))
    top, bottom = axes[:, 0]
    top.plot(overlay["time_ms"], overlay["recording_mv"], ".", color=ORANGE, label="recording")
    top.plot(overlay["time_ms"], overlay["model_mv"], color="black", lw=1, label="model, on NEURON")
    top.set_ylabel("potential (mV)")
    legend_above(top)
    bottom.plot(overlay["time_ms"], overlay["model_mv"] - overlay["recording_mv"])
    bottom.axhline(0, color=GREY, lw=0.6)
    bottom.set(xlabel="time from a peak (ms)", ylabel="error (mV)")
    return figure


@styled
def spread_figure(table: pd.DataFrame) -> Figure:
    """Draw where each restart left each parameter between its bounds."""
    figure, axes = panels(1, 1, (10, 3.8))
    ax = axes[0, 0]
    for column in table.columns[table.columns.str.startswith("restart_")]:
        ax.plot(100 * (table[column] - table["lower"]) / (table["upper"] - table["lower"]), "o")
    ax.set_xticks(table.index, table["parameter"], rotation=90)
    ax.set(ylabel="position between the bounds (%)", ylim=(-3, 103))
    ax.grid(axis="x", alpha=0.3)
    return figure
