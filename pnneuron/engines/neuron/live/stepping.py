"""Run live sections one solver step at a time, so that Ctrl-C is always heard."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pnneuron.engines import checks
from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.engines.neuron.live.sampling import Sampler
from pnneuron.engines.neuron.live.session import TURN, configured, refusals
from pnneuron.engines.neuron.stimuli import Change, aligned
from pnneuron.engines.run import Run, Solver
from pnneuron.engines.signals import Tap
from pnneuron.errors import InputError, WorkError, collected_warnings, warn
from pnneuron.model import Result
from pnneuron.progress import Progress

if TYPE_CHECKING:
    from pnneuron.engines.neuron.live.build import LiveNetwork

_MAX_IDLE_STEPS = 10_000


def stepped(run: Run) -> Solver:
    """Return the run's solver, with a fixed step shortened to divide the duration."""
    return replace(run.solver, dt=run.steps()[1]) if run.solver.dt else run.solver


def run_shared(live: "LiveNetwork", run: Run, show: bool) -> Result:
    """Run a network that the user has built, along with whatever else NEURON holds."""
    h, whole = load_mechanisms(), all(live.cells)
    if not (whole or run.solver.dt):
        raise InputError("a network that is spread over ranks runs at a fixed step; give one, such as dt=0.001")
    with TURN, collected_warnings() as raised, Progress("simulating", run.network.duration, show=show) as progress:
        with configured(stepped(run), run.network.temperature, threads=True):
            result, end = run_live(live, run, progress.advance), h.t
        h.t = end
        for kind, message in (("units", checks.units(run.network)), ("threshold", checks.threshold(run, result))):
            if message:
                warn(kind, message)
    return replace(result, warnings=tuple(warn(warning.kind, str(warning)) for warning in raised))


def run_live(live: "LiveNetwork", run: Run, progress: Callable[[float], None]) -> Result:
    """Run sections that are already built, under NEURON's present settings."""
    h, sampler = load_mechanisms(), Sampler(run)
    grid = aligned(run.network, h.dt, run.network.duration) if run.solver.dt and live.player else None
    try:
        if live.player:
            live.player.grid = grid
        live.initialize()
        with refusals():
            end = _advance(live, run, sampler, progress, grid.changes() if grid else [])
    except WorkError:
        raise
    except RuntimeError as error:
        raise WorkError(f"NEURON failed at {h.t:.6g} ms: {' '.join(str(error).split())}") from error
    finally:
        if live.player:
            live.player.grid = None
            if grid and grid.damped:
                live.player.damp(False)
    progress(run.network.duration)
    traces, tapped = sampler.finish()
    state = live.state() if run.keep_state else ()
    if all(live.cells):
        return run.result(end, traces, state, tapped)
    for rows, cells in ((traces, run.recorded), (tapped, [tap.cell for tap in run.signals.taps])):
        rows[:] = np.reshape(live.gathered(rows, cells), rows.shape)
    result = run.result(end, traces, state, tapped)
    spikes, state = (tuple(live.gathered(x, range(len(x)))) for x in (result.spikes, result.final_state))
    return replace(result, spikes=spikes, final_state=state)


def _advance(
    live: "LiveNetwork",
    run: Run,
    sampler: Sampler,
    progress: Callable[[float], None],
    changes: list[Change],
) -> float:
    """Step to the end and return its time."""
    h = load_mechanisms()
    # Made after initializing, which may move the variables in memory.
    pointers, gathered, elsewhere = h.PtrVector(len(sampler.columns)), h.Vector(len(sampler.columns)), h.Vector(1)
    for i, tap in enumerate(sampler.columns):
        pointers.pset(i, _reference(live, tap) if live.cells[tap.cell] else elsewhere._ref_x[0])
    row, clock, gather, advance = gathered.as_numpy(), h._ref_t, pointers.gather, h.fadvance
    gather(gathered)
    sampler.add(0.0, row)
    t, shown, interval = 0.0, 0.0, min(max(0.1, run.network.duration / 1000), 1.0)
    idle, slack = 0, h.dt / 4 if run.solver.dt else 1e-9
    upcoming = [Change(np.inf, 0.0, False), *reversed(changes)]
    patience = _MAX_IDLE_STEPS + 2 * len(run.network.synapses)
    if not run.solver.dt:
        h.CVode().event(run.network.duration)
    for checkpoint in run.checkpoints():
        while t < checkpoint - slack:
            if t > upcoming[-1].time - slack:
                assert live.player is not None
                _, h.dt, damped = upcoming.pop()
                live.player.damp(damped)
                # A corner, lest the samples' spline ring on both sides of the jump.
                sampler.add(t, row)
            advance()
            before, t = t, clock[0]
            idle = 0 if t - before > 1e-12 else idle + 1
            if idle > patience:
                raise RuntimeError("time does not advance")
            gather(gathered)
            sampler.add(t, row)
            if t - shown > interval:
                progress(t - shown)
                shown = t
        if run.until and run.until(sampler.spikes()):
            break
    return t


def _reference(live: "LiveNetwork", tap: Tap) -> Any:
    """Return NEURON's pointer to what `tap` reads."""
    if tap.kind == "clamp":
        assert live.player is not None and tap.number is not None
        return live.player.points[tap.number]._ref_applied
    segment = live.segment(tap.cell, tap.site)
    if tap.kind == "own" and (cell := live.cells[tap.cell]):
        return cell.own[tap.site.section].pointer(tap.variable, segment)
    if tap.channel is None:
        return segment._ref_v
    mechanism = live.mechanisms[tap.cell][live.network.cells[tap.cell].index(tap.site)][tap.channel]
    return getattr(
        segment, f"_ref_{mechanism.variable('open' if tap.number is None else mechanism.states[tap.number])}"
    )
