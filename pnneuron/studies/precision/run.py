"""``pnneuron precision run``: the precision of any model under noise, from the lone cell to the output."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from pnneuron.engines import Solver
from pnneuron.errors import InputError, check_count, check_number, warn
from pnneuron.io.models import to_bytes
from pnneuron.model import Cell, Network
from pnneuron.model.network import as_network
from pnneuron.reports.results import StudyResult, listing_warnings, spike_table
from pnneuron.studies.precision.clock import FEWEST_CYCLES, Measured, measured, settling_time, with_noise
from pnneuron.studies.precision.figures import run_figure

CYCLES = 4000


@listing_warnings
def run_precision(
    network: Cell | Network,
    engine: str | Solver = "fast",
    *,
    current_noise: float | None = None,
    noise_tau: float | None = None,
    noise_shared: float | None = None,
    channel_noise: float | Mapping[str, float] | None = None,
    cycles: int | None = None,
    duration: float | None = None,
    settle: float | None = None,
    noise_seed: int | None = None,
    isolated: bool = True,
    progress: bool = False,
) -> StudyResult:
    """Run a network with noise, and measure the precision of its cells and of its output beside the solver's floor.

    The output is the mean of the relays' spike times in each cycle, or of all cells' if there are no relays.
    Those that do not fire once a cycle are left out of it, and if most are, there is none.

    Parameters
    ----------
    network : Cell or Network
        Its own noise is kept, unless an argument gives another of that kind. Spikes that it reads as peaks are read
        as crossings of mid-height, since noise makes false peaks.
    engine : {"fast", "neuron"} or Solver
    current_noise, noise_tau, noise_shared : float, optional
        The ``sd`` (nA), ``tau`` (ms) and ``shared`` of a `CurrentNoise` into every cell.
    channel_noise : float or mapping of str to float, optional
        The unitary conductance of every gated channel, or of those named, pS.
    cycles : int, optional
        How many to measure; by default 4,000.
    duration : float, optional
        In place of `cycles`, the length of the whole run, ms.
    settle : float, optional
        The ms to leave out at the start; by default the network's duration, kept between 50 and 400.
    noise_seed : int, optional
        By default the network's ``seed``.
    isolated : bool
        Also run up to eight of the pacemakers without their junctions.
    progress : bool

    Returns
    -------
    StudyResult
        Its summary has ``locked``, the medians ``isolated_pacemaker_cv``, ``pacemaker_cv`` and ``relay_cv``,
        ``output_cv``, ``output_accumulating_cv``, and ``floor_cv``: the output's CV without noise. ``modulations``
        counts the chirps and rises that the output's measures leave out. What does not apply is None.
        Its tables are ``cells``, ``spikes``, ``output`` and ``allan``.
    """
    network = as_network(network, "run_precision")
    if cycles is not None and duration is not None:
        raise InputError("`cycles` and `duration` both set the length of the run; keep one")
    network = with_noise(network, current_noise, noise_tau, noise_shared, channel_noise)
    if noise_seed is not None:
        network = network.replace(seed=check_count("`noise_seed`", noise_seed))
    settle = settling_time(network) if settle is None else check_number("`settle`", settle, at_least=0)
    if duration is None:
        cycles = check_count("`cycles`", CYCLES if cycles is None else cycles, at_least=FEWEST_CYCLES)
    else:
        network = network.replace(duration=duration)
    found = measured(network, Solver.of(engine), settle, cycles, with_isolated=isolated, progress=progress)
    if not found.summary["locked"]:
        count = found.summary["output_cells"]
        output = f"the output is the mean of the {count} that fire once a cycle" if count else "there is no output"
        warn("locking", f"the cells are not locked ({found.summary['reason']}), so they are no one clock; {output}")
    tables = _tables(found)
    figure = partial(run_figure, tables["cells"], found.clocks, found.summary["floor_cv"])
    files = {"network.json": to_bytes(found.noisy.result.network)}
    return StudyResult(found.summary | dict(found.noisy.result.settings), tables, {"precision": figure}, files)


def _tables(found: Measured) -> dict[str, pd.DataFrame]:
    noisy, network = found.noisy, found.noisy.result.network
    cells = {
        "cell": range(len(network)),
        "population": network.populations,
        "frequency_hz": noisy.rhythm.frequencies,
        "cv": noisy.cvs,
        "floor_cv": found.quiet.cvs,
        "locked": noisy.rhythm.locked_cells,
    }
    tables = {"cells": pd.DataFrame(cells), "spikes": spike_table(noisy.result)}
    if noisy.output is not None:
        tables |= {"output": pd.DataFrame({"time_ms": noisy.output}), "allan": found.clocks["output"].allan}
    return tables
