"""``pnneuron cell block``: the spike under progressive Na and K block, the paper's figure 4."""

import itertools
from functools import partial

import numpy as np
import pandas as pd

from pnneuron.dynamics.bifurcation import settled_cell
from pnneuron.dynamics.compartments import smooth
from pnneuron.dynamics.settling import Stretch, tightened
from pnneuron.engines import Solver
from pnneuron.errors import InputError, collected_warnings, warn
from pnneuron.model import Cell, Network
from pnneuron.model.parameters import Parameters
from pnneuron.progress import Progress
from pnneuron.reports.results import StudyResult, Summary, listing_warnings
from pnneuron.studies.shifman.figures import block_figure

# The changes that Smith and Zakon (2000) measured under each blocker, as Shifman et al. use them.
MEASURED = {
    "na": {"amplitude": -0.300, "rise_rate": -0.459, "fall_rate": -0.405},
    "k": {"amplitude": -0.548, "rise_rate": -0.723, "fall_rate": -0.610},
}
_FEATURES = {"amplitude": "amplitude_mv", "rise_rate": "rise_mv_per_ms", "fall_rate": "fall_mv_per_ms"}
_LEVELS = np.arange(50) / 50
_HALVINGS = 5
_SHOWN_LEVELS = (0.0, 0.2, 0.4, 0.6)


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
    for _ in range(0 if runs[level].rhythm.frequency else _HALVINGS):
        size, middle = _features(runs[last]), (last + level) / 2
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
    cell: Cell, engine: str | Solver = "neuron", *, temperature: float = 27.0, progress: bool = False
) -> StudyResult:
    """Block a cell's Na and then its K channels in steps of 2%, as ``pnneuron cell block`` does.

    Parameters
    ----------
    cell : Cell
        With channels named ``na`` and ``k``, such as a `shifman_cell`. Each section loses the same share of its own.
        A lone section is taken as one compartment.
    engine : {"neuron", "fast"}
    temperature : float
        °C.
    progress : bool

    Returns
    -------
    StudyResult
        The table ``block`` has the spike's features at each level. The summary has, under ``na`` and ``k``,
        the levels at which they have changed as much as in the cells of Smith and Zakon (2000).
    """
    solver, network = Solver.of(engine), Network((smooth(cell),), temperature=temperature)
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
