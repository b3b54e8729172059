"""Run a network on NEURON, touching nothing of the user's."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pnneuron.engines.neuron.apart import alone
from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.engines.neuron.live.build import built, run_live, stepped
from pnneuron.engines.neuron.live.session import configured
from pnneuron.engines.neuron.nmodl.adapting import fit_solver
from pnneuron.engines.neuron.stimuli import require_fixed_step
from pnneuron.engines.run import Outcome, Run
from pnneuron.engines.watch import Watch
from pnneuron.errors import InputError, WorkError
from pnneuron.model import Result
from pnneuron.progress import Progress


def prepare() -> None:
    """Compile and load the mechanisms."""
    load_mechanisms()


def choose_step(run: Run) -> None:
    """Give the run a fixed step if a user's mechanism needs one. Call this before `integrate`."""
    run.solver = fit_solver(run.network, run.solver)


def integrate(run: Run, progress: Progress) -> Result:
    """Build the network, run it, and leave NEURON as it was."""
    require_fixed_step(run.network, run.solver.dt)
    # The user's function need not pickle.
    sent, until = copy.copy(run), run.until
    sent.until = None
    callbacks = {"until": lambda spikes: bool(until(spikes))} if until else {}
    result, run.watch = alone(_integrate, sent, advance=progress.advance, **callbacks)
    return replace(result, network=run.network)


def integrate_all(runs: Sequence[Run], progress: Progress) -> Iterator[tuple[Run, Outcome]]:
    """Yield each run with its outcome."""
    for run in runs:
        try:
            choose_step(run)
            yield run, integrate(run, progress)
        except (InputError, WorkError) as error:
            yield run, error


def _integrate(
    run: Run, advance: Callable[[float], None], until: Callable[..., bool] | None = None
) -> tuple[Result, Watch]:
    run.until, length = until, run.solver.segment_length
    assert length is not None
    settings = configured(stepped(run), run.network.temperature, crossings=bool(run.network.targets.sources))
    with settings, built(run.network, length, private=True) as live:
        return run_live(live, run, advance), run.watch
