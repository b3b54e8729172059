"""``pnneuron cell fit``: the cell's 44 parameters from a recording, within bounds that can reach it."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron import fitting
from pnneuron.errors import InputError, check_count, check_number, unknown, warn
from pnneuron.fitting import Target, two_cycles
from pnneuron.io.models import to_bytes
from pnneuron.io.output import OutputFolder
from pnneuron.io.recordings.reader import Recording
from pnneuron.io.tables.reader import read_table
from pnneuron.io.text import PathLike
from pnneuron.model import Cell, shifman
from pnneuron.progress import Progress
from pnneuron.reports.results import StudyResult, Summary
from pnneuron.reports.style import on_screen
from pnneuron.studies.shifman.recorded_figures import fit_figure, spread_figure
from pnneuron.sweeps.machine import usable_cores

EVALUATIONS = 160_000
MAX_PERIOD_MS = 25.0
_AT_BOUND = 0.01
_FREQUENCY_MISS = 0.05
Bounds = Mapping[str, tuple[float, float]]
_PROBES = 1024
_MARGIN_MV = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What `fit_cell` found.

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
    """

    cell: Cell
    rms_mv: float
    frequency_hz: float
    settled: bool
    parameters: pd.DataFrame
    overlay: pd.DataFrame
    restart_rms_mv: list[float]
    start_ms: float = 0.0

    def plot(self) -> Figure:
        """Draw the fitted cell over the recording, as a pyplot figure, and return it."""
        return on_screen(fit_figure(self.overlay))

    def __repr__(self) -> str:
        return f"<Fit: {self.rms_mv:.3g} mV RMS on NEURON, {self.frequency_hz:.1f} Hz>"


def _target(recording: Recording, offset: float) -> Target:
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
        By default all the cores allowed, up to four.
    progress : bool
    on_improvement : callable, optional
        Called with each new best cell and its error on the fast engine, so that an interrupt loses nothing.
    """
    problem = fitting.Problem(_target(recording, offset or 0.0), read_bounds(bounds), shifman.cell_from_values)
    evaluations = check_count("evaluations", evaluations, at_least=2 * fitting.POPULATION, at_most=10**8)
    generations = evaluations // fitting.POPULATION - 1
    seeds = [[check_count("seed", seed), i] for i in range(check_count("restarts", restarts, at_least=1, at_most=1000))]
    best = np.inf

    def report(values: dict[str, float], error: float) -> None:
        nonlocal best
        if error < best and on_improvement:
            on_improvement(problem.make_cell(values), error)
        best = min(best, error)
        shown.advance(note=f"best {best:.3f} mV")

    with fitting.batched(usable_cores() if workers is None else check_count("workers", workers, at_least=1)) as apply:
        check_reach(problem, apply, offset)
        with Progress("fitting", generations * restarts, show=progress) as shown:
            found = [fitting.search(problem, apply, each, generations, report) for each in seeds]
    checks = [fitting.check_on_neuron(problem.make_cell(values), problem.target) for values in found]
    errors = [check.rms_mv for check in checks]
    values, check = found[np.argmin(errors)], checks[np.argmin(errors)]
    overlay = pd.DataFrame({"time_ms": problem.target.time, "recording_mv": problem.target.v, "model_mv": check.v})
    table = _parameter_table(problem.bounds, values, found)
    _warn_of(check, 1000 / problem.target.period)
    cell, start = problem.make_cell(values), recording.start + float(problem.target.start)
    return Fit(cell, check.rms_mv, check.frequency_hz, check.settled, table, overlay, errors, start)


def _warn_of(check: fitting.Check, recorded_hz: float) -> None:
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
    table["at_bound"] = np.minimum(table["value"] - table["lower"], table["upper"] - table["value"]) < _AT_BOUND * width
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
        fit = fit_cell(recording, on_improvement=keep, **options)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"stopped; the best cell so far is in {kept[-1]}" if kept else "") from None
    table, amplitude = fit.parameters, float(np.ptp(fit.overlay["recording_mv"]))
    summary = {
        "finished": True,
        "rms_mv": fit.rms_mv,
        "rms_percent": 100 * fit.rms_mv / amplitude,
        "frequency_hz": fit.frequency_hz,
        "settled": fit.settled,
        "at_bound": table.loc[table["at_bound"], "parameter"].tolist(),
        "recording": recording.source,
        **recording.summary(),
        "fitted_from_ms": fit.start_ms,
        "offset_mv": options.get("offset", 0.0),
        "seed": options.get("seed", 0),
        "evaluations": options.get("evaluations", EVALUATIONS),
        "cell": str(folder.write_bytes("cell.json", to_bytes(fit.cell))),
    }
    figures = {"overlay": partial(fit_figure, fit.overlay)}
    if "spread" in table:
        summary |= {
            "restart_rms_mv": fit.restart_rms_mv,
            "median_spread": float(np.nan_to_num(table["spread"].median())),
        }
        figures["spread"] = partial(spread_figure, table)
    return StudyResult(summary, {"parameters": table, "overlay": fit.overlay}, figures).save(folder)


def read_bounds(source: PathLike | Bounds | None) -> Bounds:
    """Return the paper's bounds, with those that a mapping, or a table of parameter, lower and upper, replaces."""
    bounds = dict(shifman.BOUNDS)
    if source is None or isinstance(source, Mapping):
        return bounds | {name: _checked(name, *pair) for name, pair in (source or {}).items()}
    table = read_table(source, ["parameter", "lower", "upper"])
    if not len(table):
        raise InputError(f"{source} has a header but no bounds")
    names = [name.lower() for name in table.text("parameter")]
    for row, (name, low, high) in enumerate(zip(names, table.numbers("lower"), table.numbers("upper"), strict=True)):
        if name in names[:row]:
            raise table.error(row, f"{name} is listed twice; keep one")
        try:
            bounds[name] = _checked(name, low, high)
        except InputError as error:
            raise table.error(row, str(error)) from None
    return bounds


def _checked(name: str, low: float, high: float) -> tuple[float, float]:
    if name not in shifman.BOUNDS:
        raise unknown("parameter", name, shifman.BOUNDS)
    low = check_number(f"the lower bound of {name}", low)
    high = check_number(f"the upper bound of {name}", high, at_least=low)
    try:
        shifman.cell_from_values(shifman.FITS["i"] | {name: low})
    except InputError as error:
        raise InputError(f"the lower bound of {name} makes no cell: {error}") from None
    return low, high


def check_reach(problem: fitting.Problem, apply: fitting.Mapper, offset: float | None) -> None:
    """Compare the recording's trough with those of cells drawn from the bounds. A given offset only warns."""
    troughs, trough = apply(problem.troughs, fitting.sample(problem, _PROBES, 0)), problem.target.v.min()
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
