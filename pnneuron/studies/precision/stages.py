"""The CV at each stage of a noisy network, from the lone pacemaker to the output."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pnneuron.analysis.modulations import excursions
from pnneuron.analysis.precision import Precision, precision
from pnneuron.engines import Solver
from pnneuron.errors import InputError, check_number, warn
from pnneuron.model import ChannelNoise, CurrentNoise, Network, Site
from pnneuron.model.network import is_noisy
from pnneuron.model.stimuli import Noise
from pnneuron.studies.precision import clock

FEWEST_CYCLES = 30
_SETTLE_MS = (50.0, 400.0)


class Measured(NamedTuple):
    """A run's summary, the run with and without noise, and the precision of its output and its lone pacemakers."""

    summary: dict[str, Any]
    noisy: clock.Clock
    quiet: clock.Clock
    clocks: dict[str, Precision]


def settling_time(network: Network) -> float:
    """Return the ms that a model gets to settle: the published ones are settled within their own durations."""
    return float(np.clip(network.duration, *_SETTLE_MS))


def with_noise(
    network: Network,
    sd: float | None,
    tau: float | None,
    shared: float | None,
    unitary: float | Mapping[str, float] | None,
    site: Site | None = None,
) -> Network:
    """Return the network with this noise in place of any of the same kind."""
    shape = {name: value for name, value in (("tau", tau), ("shared", shared)) if value is not None}
    if shape and sd is None:
        raise InputError(f"`noise_{next(iter(shape))}` describes current noise; give its SD with `current_noise`")
    added: list[Noise] = []
    if sd is not None:
        added.append(CurrentNoise(check_number("`current_noise`", sd, at_least=0), site=site, **shape))  # type: ignore[arg-type]
    if unitary is not None:
        named = isinstance(unitary, Mapping)
        added.append(ChannelNoise(unitary if named else check_number("`channel_noise`", unitary, at_least=0)))
    kept = [each for each in network.stimuli if type(each) not in map(type, added)]
    return network.replace(stimuli=[*kept, *added])


def measured(
    network: Network, solver: Solver, settle: float, cycles: int | None, *, with_isolated: bool, progress: bool = False
) -> Measured:
    """Run a network that has its noise, and summarize it."""
    noisy, quiet = clock.noisy_and_quiet(network, solver, settle, cycles, progress=progress)
    cvs, floors, clocks = noisy.stages(), quiet.stages(), {}
    cvs["isolated_pacemaker"] = floors["isolated_pacemaker"] = None
    spread = None
    if with_isolated and (pair := _isolated(network, solver, cycles, noisy, quiet)):
        cells = clock.pacemakers(pair[0].result.network)
        rates = pair[0].rhythm.frequencies[cells][pair[0].rhythm.frequencies[cells] > 0]
        spread = float(rates.std(ddof=1)) if len(rates) > 1 else None
        cvs["isolated_pacemaker"], floors["isolated_pacemaker"] = (each.median_cv(cells) for each in pair)
        if alone := pair[0].pooled(cells):
            clocks["isolated pacemaker"] = alone
    output = {f"output_{name}": None for name in Precision.MEASURES}
    if noisy.output is not None:
        clocks["output"] = precision(noisy.output)
        output = clocks["output"].summary("output_")
    _warn_of_modulations(noisy, clocks.get("output"))
    if is_noisy(network):
        clock.warn_of_floor(cvs, floors, solver, quiet)
    alone = clocks.get("isolated pacemaker")
    summary = {
        "locked": noisy.rhythm.locked,
        "reason": noisy.rhythm.reason or None,
        "frequency_hz": noisy.rhythm.frequency,
        "isolated_frequency_sd_hz": spread,
        "isolated_pacemaker_cv": cvs["isolated_pacemaker"],
        "isolated_pacemaker_accumulating_cv": alone.accumulating_cv if alone else None,
        "pacemaker_cv": cvs["pacemaker"],
        "relay_cv": cvs["relay"],
        **output,
        "output_cells": len(noisy.output_cells),
        "modulations": clocks["output"].modulations if "output" in clocks else None,
        "floor_cv": floors["output"] or quiet.median_cv(list(range(len(network)))),
        **{f"{name}_floor_cv": floors[name] for name in ("isolated_pacemaker", "pacemaker", "relay")},
        "cycles": int(np.median([len(train) - 1 for train in noisy.trains if len(train)] or 0)),
        "settle_ms": settle,
        "duration_ms": noisy.result.duration,
        "noise_seed": network.seed,
    }
    return Measured(summary, noisy, quiet, clocks)


def _warn_of_modulations(noisy: clock.Clock, output: Precision | None) -> None:
    """Warn if the cells' plain CVs include chirps, rises or falls."""
    network = noisy.result.network
    if output and (output.modulations or output.falls):
        where = "the output, whose measures leave them out"
    elif network.synapses and any(excursions(train)[0] for train in noisy.trains):
        where = "some cells"
    else:
        return
    warn(
        "modulations",
        f"there are chirps, rises or falls in {where}. The CVs of cells and the floors include them; run the "
        "model without its inputs, or let `settle` cover them",
    )


def _isolated(
    network: Network, solver: Solver, cycles: int | None, noisy: clock.Clock, quiet: clock.Clock
) -> tuple[clock.Clock, clock.Clock] | None:
    """Return the runs of lone pacemakers, with noise and without, if they fire."""
    if not clock.pacemakers(network):
        return None
    if not network.edges:
        return noisy, quiet
    try:
        return clock.noisy_and_quiet(clock.isolated(network), solver, noisy.start, cycles)
    except InputError as error:
        warn("isolated", f"the isolated pacemakers were not measured: {error}")
        return None
