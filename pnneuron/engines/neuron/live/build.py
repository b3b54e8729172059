"""Build a `Network` into live NEURON sections, and run them one solver step at a time, so that Ctrl-C is heard."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from pnneuron.engines import checks, prepare_site_check, rerun_all, sites
from pnneuron.engines.mesh import check_neuron_mesh
from pnneuron.engines.neuron.compiling.loading import available, load_mechanisms
from pnneuron.engines.neuron.live.cells import GENERATED, LiveCell
from pnneuron.engines.neuron.live.junctions import Transfers, connect
from pnneuron.engines.neuron.live.playing import Player
from pnneuron.engines.neuron.live.sampling import Sampler, likely_cause
from pnneuron.engines.neuron.live.session import TURN, Handler, configured, refusals
from pnneuron.engines.neuron.live.synapses import LiveSynapses
from pnneuron.engines.neuron.mechanisms import network_mechanisms
from pnneuron.engines.neuron.nmodl import adapting
from pnneuron.engines.neuron.nmodl.inserting import Keeper
from pnneuron.engines.neuron.stimuli import Change, aligned
from pnneuron.engines.run import NEURON_SEGMENT_UM, Run, Solver, concluded
from pnneuron.engines.signals import Tap
from pnneuron.errors import InputError, WorkError, check_number, check_type, collected_warnings, warn
from pnneuron.model import Cell, Network, Probe, Result, Site
from pnneuron.model.cells import CellState
from pnneuron.model.channels import slowest
from pnneuron.model.fields import Cells
from pnneuron.model.network import as_network
from pnneuron.progress import Progress

__all__ = ["LiveNetwork", "build", "connect"]

_MAX_IDLE_STEPS = 10_000
_TOLERANCE = 0.01
_NEURON_CELSIUS = 6.3
# The error in frequency is at most these factors times dt/tau, or its square, for the quickest gate's longest tau.
# Shifman's cell gives the first, and the pacemaker of Ilieş and Zupanc the second.
_FIRST_ORDER, _SECOND_ORDER = 0.25, 0.045


class LiveNetwork:
    """A `Network` as live NEURON objects, to extend and run yourself. Made by `build`.

    Attributes
    ----------
    network : Network
    sections : list of dict
        Each cell's NEURON sections by name: ``live.sections[0]["soma"]``. Empty for a cell on another rank.
    junctions : list of pairs
        The pre and post half of each edge; None for one on another rank.
    synapses : sequence
        The `pn_alpha` of each `Synapse`, and for each target of a `Projection` a `pn_synapse`, which those with one
        receptor and site share. None for one on another rank.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.sections: list[dict[str, Any]] = []
        self.junctions: list[tuple[Any, Any]] = []
        self.synapses: list[Any] | LiveSynapses = []
        self.cells: list[LiveCell | None] = []
        self.player: Player | None = None
        self._transfers: Transfers | None = None
        self._keeper: Keeper | None = None
        self._kept: list[object] = []
        self._segment_length = NEURON_SEGMENT_UM
        self._doubting = False
        self._h = load_mechanisms()

    def _build(self, segment_length: float, parallel: bool, private: bool) -> None:
        network, self._segment_length = self.network, segment_length
        context = self._h.ParallelContext()
        rank, ranks = (int(context.id()), int(context.nhost())) if parallel else (0, 1)
        if ranks > len(network):
            raise InputError(f"{len(network)} cells cannot be spread over {ranks} ranks; start fewer")
        if usable := adapting.usable(network):
            self._keeper = Keeper(usable, network)
        # A transfer is quicker than following a pointer. Among ranks it would have to be made by all at once.
        if parallel or (private and network.edges and context.nhost() == 1 and available("pn_gap")):
            self._transfers = Transfers(watched=not private)
        kinds, index = network_mechanisms(network, GENERATED.tables())
        GENERATED.load(mechanism for kind in kinds for inserted in kind.mechanisms for mechanism in inserted)
        for number, which in enumerate(index):
            cell = LiveCell(number, kinds[which], segment_length, network) if number % ranks == rank else None
            if cell and self._keeper:
                self._keeper.sections += [(number, inserted) for inserted in cell.inserted.values()]
            self.cells.append(cell)
            self.sections.append(cell.sections if cell else {})
        if self._transfers:
            self.junctions = self._transfers.junctions
            self._transfers.wire(network, self._here)
        else:
            for (pre, post), junction in zip(network.edges, network.junctions, strict=True):
                self.junctions.append(connect(self._here(pre, junction.pre), self._here(post, junction.post), junction))
        if network.synapses:
            self.synapses = LiveSynapses(network, partial(_segment, self.cells), ranks, private)
        if network.stimuli:
            each, end = [kinds[which] for which in index], network.duration if private else math.inf
            self.player = Player(network, self.cells, self.junctions, each, end)
        if not private:
            self._doubting = True
            self._kept.append(Handler(Handler.FIRST, self._doubt))

    def _here(self, cell: int, site: Site) -> Any:
        return _segment(self.cells, cell, site)

    def _doubt(self) -> None:
        if self._doubting:
            _warn_of_settings(self.network)

    def _check_open(self) -> None:
        if not self.cells:
            raise InputError("this live network is closed; build it again")

    def segment(self, cell: int | str, site: Site | None = None) -> Any:
        """Return the NEURON segment at `site` on `cell`, a number or a name; by default where its spikes are read."""
        self._check_open()
        check_type("`site`", site, Site | None, 'a Site, such as Site("soma", 0.5)')
        if isinstance(cell, Integral) and -len(self.cells) <= int(cell) < 0:
            cell = len(self.cells) + int(cell)
        cell = self.network.select_one(cell)
        if self.cells[cell] is None:
            raise InputError(f"cell {cell} is on another rank; those on this one have entries in live.sections")
        return self._here(cell, site or self.network.cells[cell].spike_site)

    def initialize(self) -> None:
        """Set ``h.celsius``, and start NEURON from the network's potential or initial state.

        Warns
        -----
        ModelWarning
            If NEURON's present step is too coarse for the network, as its default is for a pacemaker.
        """
        self._check_open()
        self._h.celsius = self.network.temperature
        # Asked here, since a warning from within NEURON's callback points at no line of the user's.
        self._doubt()
        doubting, self._doubting = self._doubting, False
        try:
            with refusals():
                self._start()
        finally:
            self._doubting = doubting

    def _start(self) -> None:
        h, network = self._h, self.network
        if not network.initial_state:
            h.finitialize(network.v_init)
            if self._keeper:
                for _, inserted in self._keeper.sections:
                    inserted.check_start()
            return
        for section in h.allsec():
            for segment in section.allseg():
                segment.v = network.v_init
        # Potentials are transferred while NEURON initializes, and gates are then set to their steady state.
        self._restore()
        h.finitialize()
        self._restore()
        if h.CVode().active():
            h.CVode().re_init()
        else:
            h.fcurrent()
        h.frecord_init()

    def _restore(self) -> None:
        for cell, state in zip(self.cells, self.network.initial_state, strict=True):
            if cell:
                cell.restore(state, self.network.temperature)

    def run(
        self,
        duration: float | None = None,
        *,
        dt: float | None = None,
        atol: float | None = None,
        record: bool | Cells = False,
        record_step: float = 0.01,
        record_site: Site | None = None,
        keep_state: bool = False,
        probes: Iterable[Probe] = (),
        progress: bool = False,
    ) -> Result:
        """Initialize and run all that NEURON holds, your own sections too, with the solver that `simulate` uses.

        The arguments are those of `simulate`. NEURON's settings are put back afterwards. A network that is spread
        over ranks needs a `dt`; every rank must call this, and each gets the whole result.
        """
        self._check_open()
        network = self.network if duration is None else self.network.replace(duration=duration)
        solver = Solver("neuron", self._segment_length, dt, atol)
        run = Run(network, solver, record, record_step, record_site, keep_state, None, probes)
        return _run_shared(self, run, progress)

    def state(self) -> tuple[CellState, ...]:
        """Return the present state, fit for `Network.initial_state`. Every rank must call this."""
        self._check_open()
        return tuple(self.gathered([cell.state() if cell else None for cell in self.cells], range(len(self.cells))))

    def gathered(self, items: Iterable[Any], cells: Iterable[int]) -> list[Any]:
        """Return each of `items` as it is on the rank that holds its cell."""
        if all(self.cells):
            return list(items)
        mine = [item if self.cells[cell] else None for item, cell in zip(items, cells, strict=True)]
        everyone = self._h.ParallelContext().py_allgather(mine)
        return [next(item for item in offers if item is not None) for offers in zip(*everyone, strict=True)]

    def close(self) -> None:
        """Remove the sections from NEURON now, whoever still refers to them."""
        with TURN:
            present = set(self._h.allsec())
            sections = [section for named in self.sections for section in named.values() if section in present]
            self.player = None
            self._kept.clear()
            if self._keeper:
                self._keeper.close()
            if self._transfers:
                sections, self._transfers = self._transfers.close(sections), None
            for made in (self.junctions, self.synapses, self.cells, self.sections):
                made.clear()
            for section in reversed(sections):
                self._h.delete_section(sec=section)

    def __repr__(self) -> str:
        return f"<Live{repr(self.network)[1:]}"

    def __enter__(self) -> "LiveNetwork":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _segment(cells: list[LiveCell | None], cell: int, site: Site) -> Any:
    live = cells[cell]
    return live.segment(site) if live else None


def build(network: Cell | Network, segment_length: float = NEURON_SEGMENT_UM, *, parallel: bool = False) -> LiveNetwork:
    """Build a network into live NEURON sections, with its stimuli, changing no global setting.

    Call ``live.run()``; or choose a solver, and call ``live.initialize()`` and your own ``h.continuerun``. The
    sections last until ``live.close()``, the end of a ``with`` block, or the last reference to them.

    Parameters
    ----------
    network : Cell or Network
    segment_length : float
        The longest segment, µm.
    parallel : bool
        Wire the junctions through ParallelContext, as threads and CoreNEURON need, and deal the cells out to its
        MPI ranks in turn. Every rank must make the same call. Such a network lasts until it is closed.
    """
    network = as_network(network, "build")
    return built(network, check_number("segment_length", segment_length, above=0), parallel=parallel)


def built(network: Network, segment_length: float, *, parallel: bool = False, private: bool = False) -> LiveNetwork:
    """Build a network. A `private` one, which no user can reach, goes without guards and lasts for one run."""
    check_neuron_mesh(network, segment_length)
    with TURN:
        live = LiveNetwork(network)
        try:
            live._build(segment_length, parallel, private)
        except BaseException:
            live.close()
            raise
    return live


def stepped(run: Run) -> Solver:
    """Return the run's solver, with a fixed step shortened to divide the duration."""
    return replace(run.solver, dt=run.steps()[1]) if run.solver.dt else run.solver


def _run_shared(live: LiveNetwork, run: Run, show: bool) -> Result:
    """Run a network that the user has built, along with whatever else NEURON holds."""
    h, whole = load_mechanisms(), all(live.cells)
    if not (whole or run.solver.dt):
        raise InputError("a network that is spread over ranks runs at a fixed step; give one, such as `dt=0.001`")
    with TURN, collected_warnings() as raised, Progress("simulating", run.network.duration, show=show) as progress:
        run.solver = adapting.fit_solver(run.network, run.solver)
        wanted = run.keep_state
        doubted = prepare_site_check(run) if whole else []
        crossings = bool(run.network.targets.sources)
        with configured(stepped(run), run.network.temperature, threads=True, crossings=crossings):
            result, end = run_live(live, run, progress.advance), h.t
        h.t = end
        # A run with the stimuli held still would lack what the user has added, so it could tell nothing.
        (threshold,) = concluded([checks.threshold(run, result)], lambda _: [WorkError("it cannot be repeated")])
        (step,) = concluded([sites.step(run, result, doubted)], rerun_all) if doubted else [None]
        units, conversion = checks.units(run.network), checks.conversion(run.network, run.watch)
        for kind, message in {"units": units, "threshold": threshold, "step": step, "conversion": conversion}.items():
            if message:
                warn(kind, message)
    warnings = tuple(warn(warning.kind, str(warning)) for warning in raised)
    return replace(result, warnings=warnings, final_state=result.final_state if wanted else ())


def run_live(live: LiveNetwork, run: Run, progress: Callable[[float], None]) -> Result:
    """Run sections that are already built, under NEURON's present settings."""
    h, sampler = load_mechanisms(), Sampler(run)
    grid = aligned(run.network, h.dt, run.network.duration) if run.solver.dt and live.player else None
    try:
        if live.player:
            live.player.grid = grid
        with _explaining_failures(run):
            live.initialize()
        end = _advance(live, run, sampler, progress, grid.changes() if grid else [])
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
    return run.result(end, traces, state, tapped, lambda items: live.gathered(items, range(len(items))))


@contextmanager
def _explaining_failures(run: Run) -> Iterator[None]:
    """Raise a failure within NEURON as a `WorkError` that says what to try."""
    try:
        with refusals():
            yield
    except WorkError:
        raise
    except RuntimeError as error:
        said = " ".join(str(error).rpartition("hoc_execerror:")[2].split())
        raise WorkError(f"NEURON failed at {load_mechanisms().t:.6g} ms ({said}); {likely_cause(run)}") from error


def _advance(
    live: LiveNetwork, run: Run, sampler: Sampler, progress: Callable[[float], None], changes: list[Change]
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
    # Each event may take a step of no length.
    patience = _MAX_IDLE_STEPS + 2 * sum(1 + len(x.sources) for x in run.network.targets.synapses)
    if not run.solver.dt:
        h.CVode().event(run.network.duration)
    for checkpoint in run.checkpoints():
        with _explaining_failures(run):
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


def _reference(live: LiveNetwork, tap: Tap) -> Any:
    """Return NEURON's pointer to what `tap` reads."""
    if tap.kind == "clamp":
        assert live.player is not None and tap.number is not None
        return live.player.points[tap.number]._ref_applied
    cell = live.cells[tap.cell]
    assert cell is not None
    segment = cell.segment(tap.site)
    if tap.kind == "mechanism":
        return cell.inserted[tap.site.section].pointer(tap.variable, segment)
    if tap.channel is None:
        return segment._ref_v
    mechanism = cell.mechanisms[cell.cell.index(tap.site)][tap.channel]
    name = mechanism.variable("open" if tap.number is None else mechanism.states[tap.number])
    return getattr(segment, f"_ref_{name}")


def _warn_of_settings(network: Network) -> None:
    """Look at NEURON's present temperature and fixed step."""
    h = load_mechanisms()
    gates = {gate for cell in network.distinct_cells[0] for section in cell.sections for gate in section.gates}
    if h.celsius == _NEURON_CELSIUS != network.temperature and any(gate.q10 != 1 for gate in gates):
        warn(
            "temperature",
            f"h.celsius is at NEURON's default of {h.celsius:g}, not the network's {network.temperature:g} °C; "
            "start it with live.initialize() or live.run()",
        )
    if h.CVode().active() or not gates:
        return
    quickest = min(slowest(gate, network.temperature) for gate in gates)
    ratio = h.dt / quickest
    # A junction lags by up to a step, which slows its cells as more capacitance would.
    error = (_SECOND_ORDER * ratio**2 if h.secondorder else _FIRST_ORDER * ratio) + checks.coupling(network, h.dt) / 4
    if error > _TOLERANCE:
        warn(
            "step",
            f"NEURON's fixed step dt = {h.dt:g} ms is too coarse for this network, and its frequencies may be off by "
            f"1% or more; use live.run(), or call h.CVode().active(1) and h.CVode().atol(1e-4) first, "
            f"or set h.dt to {0.8 * h.dt * _TOLERANCE / error:.2g} or less",
        )
