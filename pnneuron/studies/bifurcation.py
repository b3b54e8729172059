"""The bifurcation diagram of a cell: its equilibria, and the rhythms that it settles into."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron.dynamics.compartments import Compartments, smooth
from pnneuron.dynamics.equilibria import Fold, Held, Hopf, equilibria
from pnneuron.dynamics.settling import REST_MV, Stretch, tightened, until_settled
from pnneuron.engines import Solver, checks
from pnneuron.errors import InputError, ModelWarning, check_count, check_number, collected_warnings, warn
from pnneuron.model import Cell, Network, Site
from pnneuron.model.cells import CellState
from pnneuron.model.network import as_lone_cell
from pnneuron.model.parameters import Parameters
from pnneuron.progress import Progress
from pnneuron.reports.results import StudyLike, StudyResult
from pnneuron.reports.style import BLUE, GREEN, GREY, ORANGE, VERMILION, panels, styled

_KICK_MV, _SAMPLE_MS = 0.5, 0.005
# Potentials and gates. Each point of a branch takes all the eigenvalues of a matrix this size.
_MAX_VARIABLES = 500
_CYCLE_COLUMNS = ["direction", "value", "v_min_mv", "v_max_mv", "frequency_hz", "settled"]


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(StudyLike):
    """What `bifurcation` found. Like a `StudyResult` it has a ``summary`` and ``tables``, and can `plot` and `save`.

    Attributes
    ----------
    equilibria : DataFrame
        ``branch``, ``value``, ``v_mv`` and ``stable``, in order along each branch.
    hopf : list
        Each with ``value``, ``v_mv``, ``frequency_hz``, the first ``lyapunov`` coefficient and ``kind``.
    folds : list
        Each with ``value`` and ``v_mv``.
    cycles : DataFrame
        What the cell settles into, swept in each ``direction``: ``value``, ``v_min_mv``, ``v_max_mv``,
        ``frequency_hz`` (0 at rest), and whether it ``settled`` within 20 s.
    parameter, unit : str
    span : (float, float)
    solver : Solver
    warnings : tuple of ModelWarning
    """

    equilibria: pd.DataFrame
    hopf: list[Hopf]
    folds: list[Fold]
    cycles: pd.DataFrame
    parameter: str = "value"
    unit: str = ""
    span: tuple[float, ...] = ()
    solver: Solver | None = None
    warnings: tuple[ModelWarning, ...] = ()

    @property
    def bistable(self) -> list[float]:
        """The values at which the two sweeps settled more than 1 mV apart: the hysteresis."""
        both = self.cycles[self.cycles["settled"].astype(bool)].groupby("value")[["v_min_mv", "v_max_mv"]]
        apart = (both.max() - both.min()).max(axis=1)
        return [float(value) for value in apart.index[apart > 1]]

    def _study(self) -> StudyResult:
        summary = {
            "parameter": self.parameter,
            "unit": self.unit,
            "range": list(self.span),
            "hopf": [point._asdict() for point in self.hopf],
            "folds": [point._asdict() for point in self.folds],
            "hysteresis": [min(self.bistable), max(self.bistable)] if self.bistable else None,
            "unsettled": int((~self.cycles["settled"].astype(bool)).sum()),
            **(tightened(self.solver).describe() if self.solver else {}),
            "warnings": [str(warning) for warning in self.warnings],
        }
        label = f"{self.parameter} ({self.unit})" if self.unit else self.parameter
        figures = {"figure3_bifurcation": partial(bifurcation_figure, self, label)}
        return StudyResult(summary, {"equilibria": self.equilibria, "cycles": self.cycles}, figures)

    def __repr__(self) -> str:
        points = [f"{x.kind} Hopf at {x.value:.5g}" for x in self.hopf] + [f"fold at {x.value:.5g}" for x in self.folds]
        return f"<Diagram: {', '.join(points) or 'no bifurcation'}>"


def default_range(cell: Cell, parameter: str, temperature: float) -> tuple[float, float]:
    """Return a range around the parameter's value that is wide for its kind."""
    if parameter == "temperature":
        return temperature - 15, temperature + 15
    chosen = Parameters(cell, [parameter])
    dotted, value = chosen.dotted[0], float(chosen.values[0])
    if dotted.endswith("na.reversal"):
        return min(-60.0, value - 20), max(40.0, value + 10)
    if dotted.endswith(("reversal", "theta_inf", "theta_tau")):
        return value - 30, value + 30
    if dotted.endswith("bias"):
        reach = cell.sections[0].area * 1e-3  # 100 µA/cm²
        return value - reach, value + reach
    return (0.0, 2 * value or 1.0) if dotted.endswith("g_max") else (value / 4, 2 * value)


def settled_cell(network: Network, solver: Solver, start: CellState | None = None) -> Stretch:
    """Run one cell until it has settled. Every oscillation counts, since those at a Hopf point start from nothing."""
    begun = network.replace(initial_state=[start] if start else [])
    return until_settled(begun, solver, smallest=REST_MV, step=_SAMPLE_MS)


def bifurcation(
    cell: Cell | Network,
    parameter: str | Callable[[float], Cell],
    low: float | None = None,
    high: float | None = None,
    *,
    steps: int = 41,
    temperature: float | None = None,
    engine: str | Solver = "neuron",
    progress: bool = False,
) -> Diagram:
    """Follow a cell's equilibria and rhythm over a parameter.

    Hodgkin-Huxley gates use their exact rates here, not their tables.

    Parameters
    ----------
    cell : Cell, or a Network of one
        Of any sections, with up to 500 potentials and gates in all. A lone section is taken as one compartment.
        Potentials are those at which spikes are read, the far end of the first section.
    parameter : str or callable
        A dotted name, such as ``na.reversal`` or ``bias``; a name of Shifman et al., in their units, such as
        ``e_na`` or ``g_k`` (mS/cm²); ``temperature``; or a function from a value to a cell. A name gives the same
        value to every section that it covers, so ``soma.bias`` is a current into the soma alone.
    low, high : float, optional
        By default a wide range around the parameter's value.
    steps : int
        The number of values at which to simulate, downwards and then upwards; 0 for equilibria only.
    temperature : float, optional
        °C; by default the network's, or 27.
    engine : {"neuron", "fast"} or Solver
        The equilibria are on the mesh of its ``segment_length``, or else on the fast engine's own.
    progress : bool
    """
    lone = as_lone_cell(cell, "bifurcation", temperature)
    if not (isinstance(parameter, str) or callable(parameter)):
        raise InputError(f"`parameter` is a name or a function that builds a cell, not a {type(parameter).__name__}")
    cell, temperature = lone.cells[0], lone.temperature
    low, high = _checked_range(smooth(cell), parameter, low, high, temperature)
    values = np.linspace(low, high, check_count("steps", steps, at_most=2000))
    solver = Solver.of(engine)
    # Raised before the work, which such a slip may well make fail.
    with collected_warnings("all") as slips:
        at = _varied(smooth(cell), parameter, low, high, temperature)
        _warn_of_range(at, low, high)
    with collected_warnings("all") as doubts:
        table, hopf, folds = _equilibria(at, low, high, solver, progress)
        cycles = _cycles(at, values, solver, progress)
    name, unit = "value", ""
    if isinstance(parameter, str):
        name, unit = parameter, "°C" if parameter == "temperature" else Parameters(cell, [parameter]).units[0]
    return Diagram(table, hopf, folds, cycles, name, unit, (low, high), solver, tuple(dict.fromkeys(slips + doubts)))


def _warn_of_range(at: Callable[[float], Network], low: float, high: float) -> None:
    # A swept value may pass through any size, so only a slip that holds over the range is one.
    slips = [checks.units(at(low + share * (high - low))) for share in (1 / 3, 2 / 3)]
    if slips[0] and slips[1]:
        warn("units", slips[1])
    if beyond := checks.conversion(at(low)) or checks.conversion(at(high)):
        warn("conversion", beyond)


def _equilibria(
    at: Callable[[float], Network], low: float, high: float, solver: Solver, progress: bool
) -> tuple[pd.DataFrame, list[Hopf], list[Fold]]:
    """Follow the branches of equilibria, and find their bifurcations."""
    # A section keeps the node for its bias while that passes through zero.
    biased = {Site(section.name) for end in (low, high) for section in at(end).cells[0].sections if section.bias}

    def family(value: float, finer: int = 1) -> Held:
        system = Compartments(at(value), solver.segment_length, biased, finer)
        if finer == 1 and len(system.mass) > _MAX_VARIABLES:
            name = at(value).cells[0].name
            raise InputError(
                f"cell {name!r} has {len(system.mass):,} potentials and gates, and a bifurcation diagram takes "
                f"{_MAX_VARIABLES}; use fewer sections, or give the engine a longer `segment_length`"
            )
        return Held(system)

    branches, hopf, folds = equilibria(family, lambda value: family(value, 3), low, high, progress)
    rows = [(i, *point) for i, branch in enumerate(branches) for point in zip(*branch, strict=True)]
    return pd.DataFrame(rows, columns=["branch", "value", "v_mv", "stable"]), hopf, folds


def _varied(
    cell: Cell, parameter: str | Callable[[float], Cell], low: float, high: float, temperature: float
) -> Callable[[float], Network]:
    """Return a function from a value to a network of that one cell."""
    network = Network((cell,), temperature=temperature)
    chosen = None if callable(parameter) or parameter == "temperature" else Parameters(cell, [parameter])
    if chosen:
        chosen.warn_of_slips([max(low, high, key=abs)])

    def at(value: float) -> Network:
        value = float(min(max(value, low), high))
        if callable(parameter):
            return network.replace(cells=[smooth(parameter(value))])
        return network.replace(cells=[chosen.changed([value])]) if chosen else network.replace(temperature=value)

    return at


def _cycles(at: Callable[[float], Network], values: np.ndarray, solver: Solver, show: bool) -> pd.DataFrame:
    """Simulate each value from where the last one ended, downwards and then upwards."""
    rows, start = [], None
    with Progress("rhythms", 2 * len(values), show=show) as progress, collected_warnings("first", ignore=["units"]):
        for direction, ordered in (("down", values[::-1]), ("up", values)):
            for value in ordered:
                found = settled_cell(at(value), solver, start)
                v, start = found.result.traces[0], found.result.final_state[0]
                rows.append((direction, value, v.min(), v.max(), found.rhythm.frequency, found.settled))
                if not found.rhythm.frequency:
                    # To leave an unstable rest, also where like branches would swing against each other.
                    start = tuple(replace(s, v=tuple(np.add(s.v, _KICK_MV / i))) for i, s in enumerate(start, 1))
                progress.advance()
    return pd.DataFrame(rows, columns=_CYCLE_COLUMNS)


def _checked_range(
    cell: Cell, parameter: str | Callable[[float], Cell], low: float | None, high: float | None, temperature: float
) -> tuple[float, float]:
    if low is None or high is None:
        if callable(parameter):
            raise InputError("a function has no default range; give low and high")
        usual = default_range(cell, parameter, temperature)
        low, high = usual[0] if low is None else low, usual[1] if high is None else high
    low = check_number("the bottom of the range", low)
    return low, check_number("the top of the range", high, above=low)


@styled
def bifurcation_figure(diagram: Diagram, label: str) -> Figure:
    """Draw the orbit diagram and the frequency, with both directions of the sweep."""
    figure, axes = panels(1, 2, (5.2, 3.8), sharex=True)
    (orbit, frequency), cycles = axes[0], diagram.cycles
    for _, branch in diagram.equilibria.groupby("branch"):
        stable = branch["stable"].astype(bool)
        orbit.plot(branch["value"], branch["v_mv"].where(stable), color=VERMILION, label="stable rest")
        orbit.plot(branch["value"], branch["v_mv"].mask(stable), "--", color="black", label="unstable rest")
    for direction, marker, color, size in (("down", "o", GREEN, 5), ("up", "x", BLUE, 4)):
        rows = cycles[(cycles["direction"] == direction) & cycles["settled"].astype(bool)]
        firing, style = rows[rows["frequency_hz"] > 0], {"color": color, "ms": size, "fillstyle": "none"}
        for extreme in ("v_min_mv", "v_max_mv"):
            orbit.plot(firing["value"], firing[extreme], marker, **style)
        frequency.plot(rows["value"], rows["frequency_hz"], marker, label=f"rhythm, swept {direction}", **style)
    for hopf in diagram.hopf:
        orbit.plot(hopf.value, hopf.v_mv, "D", color=ORANGE, ms=6, label=f"Hopf, {hopf.kind}")
        frequency.plot([hopf.value] * 2, [0, hopf.frequency_hz], "D:", color=ORANGE, markevery=[1], ms=6)
    for fold in diagram.folds:
        orbit.plot(fold.value, fold.v_mv, "s", color=GREY, label="fold")
    orbit.set(xlabel=label, ylabel="potential (mV)")
    frequency.set(xlabel=label, ylabel="frequency (Hz)")
    # Both panels' entries, each once. Above one panel they would not fit.
    entries = {line.get_label(): line for ax in axes[0] for line in ax.get_legend_handles_labels()[0]}
    figure.legend(handles=list(entries.values()), loc="outside upper center", ncols=4)
    return figure
