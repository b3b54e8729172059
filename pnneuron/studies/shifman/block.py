"""``pnneuron cell block``: the spike under progressive Na and K block, the paper's figure 4."""

import itertools
from functools import partial

import numpy as np
import pandas as pd

from pnneuron.analysis.waveform import spike_shape
from pnneuron.dynamics.names import changed, value_of
from pnneuron.dynamics.rhythm import Rhythm, settled_rhythm, tightened
from pnneuron.dynamics.system import point_cell
from pnneuron.engines import Solver
from pnneuron.errors import InputError, collected_warnings, warn
from pnneuron.model import Cell
from pnneuron.progress import Progress
from pnneuron.reports.results import StudyResult, Summary, listing_warnings
from pnneuron.studies.shifman.figures import block_figure

# The changes that Smith and Zakon (2000) measured under each blocker, as Shifman et al. use them.
MEASURED = {
    "na": {"amplitude": -0.300, "rise_rate": -0.459, "fall_rate": -0.405},
    "k": {"amplitude": -0.548, "rise_rate": -0.723, "fall_rate": -0.610},
}
_LEVELS = np.arange(50) / 50
_HALVINGS = 5
_SHOWN_LEVELS = (0.0, 0.2, 0.4, 0.6)


def _series(cell: Cell, ion: str, solver: Solver, temperature: float, progress: Progress) -> dict[float, Rhythm]:
    """Deepen the block step by step, each from the last one's rhythm, until the cell stops."""
    full, rhythm = value_of(cell, f"g_{ion}"), settled_rhythm(cell, solver, None, temperature)
    if not rhythm.frequency:
        raise InputError("this cell does not fire even without a block; choose another")
    rhythms = {0.0: rhythm}

    def fires(level: float, last: float) -> bool:
        blocked = changed(cell, {f"g_{ion}": (1 - level) * full})
        with collected_warnings("first", ignore=["units"]):
            rhythms[level] = settled_rhythm(blocked, solver, rhythms[last].state, temperature)
        return bool(rhythms[level].frequency)

    for last, level in itertools.pairwise(_LEVELS.tolist()):
        progress.advance()
        if not fires(level, last):
            break
    progress.advance(len(_LEVELS) - len(rhythms) + 1)
    # A spike can go from large to nothing within one step, and then the levels sought lie inside that step.
    full_size = spike_shape(rhythm.time, rhythm.v)
    for _ in range(0 if rhythms[level].frequency else _HALVINGS):
        size, middle = spike_shape(rhythms[last].time, rhythms[last].v), (last + level) / 2
        if all(size[name] <= full_size[name] * (1 + change) for name, change in MEASURED[ion].items()):
            break
        last, level = (middle, level) if fires(middle, last) else (last, middle)
    return dict(sorted(rhythms.items()))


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
        Of one section, with channels named ``na`` and ``k``, such as a `shifman_cell`.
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
    solver = Solver.of(engine)
    with Progress("block", 2 * len(_LEVELS), show=progress) as shown, collected_warnings("first"):
        series = {ion: _series(point_cell(cell), ion, solver, temperature, shown) for ion in MEASURED}
    table = pd.DataFrame(
        {"channel": ion, "block": level, "frequency_hz": rhythm.frequency}
        | {name: x * bool(rhythm.frequency) for name, x in spike_shape(rhythm.time, rhythm.v).items()}
        | {"settled": rhythm.settled}
        for ion, rhythms in series.items()
        for level, rhythm in rhythms.items()
    )
    summary: Summary = {}
    for ion, changes in MEASURED.items():
        levels = {name: equivalent_level(table[table["channel"] == ion], name, x) for name, x in changes.items()}
        found = [level for level in levels.values() if level is not None]
        spread = {"mean": float(np.mean(found)), "sd": float(np.std(found))} if found else {"mean": None, "sd": None}
        summary[ion] = levels | spread
    traces = {
        ion: {level: (rhythm.time, rhythm.v) for level, rhythm in rhythms.items() if level in _SHOWN_LEVELS}
        for ion, rhythms in series.items()
    }
    figures = {"figure4_block": partial(block_figure, table, traces, summary, MEASURED)}
    return StudyResult(summary | tightened(solver).describe(), {"block": table}, figures)
