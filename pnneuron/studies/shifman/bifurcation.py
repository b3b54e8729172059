"""``pnneuron cell bifurcation``: the paper's figure 3B and C, over any parameter."""

from collections.abc import Sequence
from functools import partial

from pnneuron.dynamics.bifurcation import bifurcation, default_range
from pnneuron.dynamics.names import unit
from pnneuron.dynamics.rhythm import tightened
from pnneuron.engines import Solver
from pnneuron.model import Cell
from pnneuron.reports.results import StudyResult
from pnneuron.studies.shifman.figures import bifurcation_figure

_TEMPERATURE = 27.0


def run_bifurcation(
    cell: Cell, parameter: str, span: Sequence[float] | None, steps: int, solver: Solver
) -> StudyResult:
    """Return the diagram's tables, figure and summary."""
    low, high = span or default_range(cell, parameter, _TEMPERATURE)
    found = bifurcation(cell, parameter, low, high, steps=steps, temperature=_TEMPERATURE, engine=solver, progress=True)
    summary = {
        "parameter": parameter,
        "unit": unit(parameter),
        "range": [low, high],
        "hopf": [point._asdict() for point in found.hopf],
        "folds": [point._asdict() for point in found.folds],
        "hysteresis": [min(found.bistable), max(found.bistable)] if found.bistable else None,
        "unsettled": int((~found.cycles["settled"].astype(bool)).sum()),
        **tightened(solver).describe(),
    }
    figures = {"figure3_bifurcation": partial(bifurcation_figure, found, f"{parameter} ({unit(parameter)})")}
    return StudyResult(summary, {"equilibria": found.equilibria, "cycles": found.cycles}, figures)
