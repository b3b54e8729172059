"""``pnneuron cell bifurcation``: the paper's figure 3B and C, over any parameter."""

from collections.abc import Sequence
from functools import partial

from pnneuron.dynamics.bifurcation import bifurcation, default_range
from pnneuron.dynamics.settling import tightened
from pnneuron.engines import Solver
from pnneuron.model import Cell
from pnneuron.model.parameters import Parameters
from pnneuron.reports.results import StudyResult
from pnneuron.studies.shifman.figures import bifurcation_figure


def run_bifurcation(
    cell: Cell, parameter: str, span: Sequence[float] | None, steps: int, solver: Solver, temperature: float = 27.0
) -> StudyResult:
    """Return the diagram's tables, figure and summary."""
    low, high = span or default_range(cell, parameter, temperature)
    found = bifurcation(cell, parameter, low, high, steps=steps, temperature=temperature, engine=solver, progress=True)
    unit = "°C" if parameter == "temperature" else Parameters(cell, [parameter]).units[0]
    summary = {
        "parameter": parameter,
        "unit": unit,
        "range": [low, high],
        "hopf": [point._asdict() for point in found.hopf],
        "folds": [point._asdict() for point in found.folds],
        "hysteresis": [min(found.bistable), max(found.bistable)] if found.bistable else None,
        "unsettled": int((~found.cycles["settled"].astype(bool)).sum()),
        **tightened(solver).describe(),
    }
    figures = {"figure3_bifurcation": partial(bifurcation_figure, found, f"{parameter} ({unit})")}
    return StudyResult(summary, {"equilibria": found.equilibria, "cycles": found.cycles}, figures)
