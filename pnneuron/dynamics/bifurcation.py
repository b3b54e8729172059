"""The bifurcation diagram of a single-compartment cell over any of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pnneuron.dynamics.equilibria import Fold, Hopf, equilibria
from pnneuron.dynamics.names import changed, resolve, value_of, warn_of_slip
from pnneuron.dynamics.rhythm import settled_rhythm
from pnneuron.dynamics.system import System, point_cell
from pnneuron.engines import Solver, checks
from pnneuron.errors import InputError, check_count, check_number, collected_warnings, warn
from pnneuron.model import Cell, Network
from pnneuron.progress import Progress

_KICK_MV = 0.5
_CYCLE_COLUMNS = ["direction", "value", "v_min_mv", "v_max_mv", "frequency_hz", "settled"]


@dataclass(frozen=True, repr=False, eq=False)
class Diagram:
    """What `bifurcation` found.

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
    """

    equilibria: pd.DataFrame
    hopf: list[Hopf]
    folds: list[Fold]
    cycles: pd.DataFrame

    @property
    def bistable(self) -> list[float]:
        """The values at which the two sweeps settled more than 1 mV apart: the hysteresis."""
        both = self.cycles[self.cycles["settled"].astype(bool)].groupby("value")[["v_min_mv", "v_max_mv"]]
        apart = (both.max() - both.min()).max(axis=1)
        return [float(value) for value in apart.index[apart > 1]]

    def __repr__(self) -> str:
        points = [f"{x.kind} Hopf at {x.value:.5g}" for x in self.hopf] + [f"fold at {x.value:.5g}" for x in self.folds]
        return f"<Diagram: {', '.join(points) or 'no bifurcation'}>"


def default_range(cell: Cell, parameter: str, temperature: float) -> tuple[float, float]:
    """Return a range around the parameter's value that is wide for its kind."""
    if parameter == "temperature":
        return temperature - 15, temperature + 15
    dotted, value = resolve(cell, parameter)[0], value_of(cell, parameter)
    if dotted.endswith("na.reversal"):
        return min(-60.0, value - 20), max(40.0, value + 10)
    if dotted.endswith(("reversal", "theta_inf", "theta_tau")):
        return value - 30, value + 30
    if dotted.endswith("bias"):
        reach = cell.sections[0].area * 1e-3  # 100 µA/cm²
        return value - reach, value + reach
    return (0.0, 2 * value or 1.0) if dotted.endswith("g_max") else (value / 4, 2 * value)


def bifurcation(
    cell: Cell,
    parameter: str | Callable[[float], Cell],
    low: float | None = None,
    high: float | None = None,
    *,
    steps: int = 41,
    temperature: float = 27.0,
    engine: str | Solver = "neuron",
    progress: bool = False,
) -> Diagram:
    """Follow a cell's equilibria and rhythm over a parameter.

    Hodgkin-Huxley gates use their exact rates here, not their tables.

    Parameters
    ----------
    cell : Cell
        Of one section, taken as one compartment.
    parameter : str or callable
        A dotted name, such as ``na.reversal`` or ``bias``; a name of Shifman et al., in their units, such as
        ``e_na`` or ``g_k`` (mS/cm²); ``temperature``; or a function from a value to a cell.
    low, high : float, optional
        By default a wide range around the parameter's value.
    steps : int
        The number of values at which to simulate, downwards and then upwards; 0 for equilibria only.
    temperature : float
        °C.
    engine : {"neuron", "fast"}
    progress : bool
    """
    point_cell(cell)
    low, high = _checked_range(cell, parameter, low, high, temperature)
    values = np.linspace(low, high, check_count("steps", steps, at_most=2000))
    solver = Solver.of(engine)

    def at(value: float) -> tuple[Cell, float]:
        value = float(np.clip(value, low, high))
        if parameter == "temperature":
            return point_cell(cell), value
        return point_cell(parameter(value) if callable(parameter) else changed(cell, {parameter: value})), temperature

    # A swept value may pass through any size, so only a slip that holds over the range is one.
    slips = [checks.units(Network((at(low + share * (high - low))[0],))) for share in (1 / 3, 2 / 3)]
    if slips[0] and slips[1]:
        warn("units", slips[1])
    branches, hopf, folds = equilibria(lambda value: System(*at(value)), low, high)
    rows = [(i, *point) for i, branch in enumerate(branches) for point in zip(*branch, strict=True)]
    cycles, start = [], None
    with Progress("rhythms", 2 * steps, show=progress) as shown, collected_warnings("first", ignore=["units"]):
        for direction, ordered in (("down", values[::-1]), ("up", values)):
            for value in ordered:
                varied, celsius = at(value)
                rhythm = settled_rhythm(varied, solver, start, celsius)
                cycles.append((direction, value, rhythm.v.min(), rhythm.v.max(), rhythm.frequency, rhythm.settled))
                start = rhythm.kicked(_KICK_MV)
                shown.advance()
    table = pd.DataFrame(rows, columns=["branch", "value", "v_mv", "stable"])
    return Diagram(table, hopf, folds, pd.DataFrame(cycles, columns=_CYCLE_COLUMNS))


def _checked_range(
    cell: Cell, parameter: str | Callable[[float], Cell], low: float | None, high: float | None, temperature: float
) -> tuple[float, float]:
    if low is None or high is None:
        if callable(parameter):
            raise InputError("a function has no default range; give low and high")
        usual = default_range(cell, parameter, temperature)
        low, high = usual[0] if low is None else low, usual[1] if high is None else high
    low = check_number("the bottom of the range", low)
    high = check_number("the top of the range", high, above=low)
    if isinstance(parameter, str) and parameter != "temperature":
        warn_of_slip(parameter, max(low, high, key=abs), value_of(cell, parameter))
    return low, high
