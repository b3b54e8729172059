"""Build a `Network` into live NEURON sections, junctions and stimuli."""

import math
from collections.abc import Iterable
from typing import Any

from pnneuron.engines.neuron.compiling.loading import available, load_mechanisms
from pnneuron.engines.neuron.live import doubts, stepping
from pnneuron.engines.neuron.live.cells import GENERATED, LiveCell, point
from pnneuron.engines.neuron.live.junctions import connect
from pnneuron.engines.neuron.live.playing import Player
from pnneuron.engines.neuron.live.session import TURN, Handler, refusals
from pnneuron.engines.neuron.live.synapses import Trains
from pnneuron.engines.neuron.live.transfers import Transfers
from pnneuron.engines.neuron.mechanisms import Mechanism, alpha_parameters, network_mechanisms
from pnneuron.engines.neuron.nmodl import own_source
from pnneuron.engines.neuron.nmodl.own import Keeper
from pnneuron.engines.run import NEURON_SEGMENT_UM, Run, Solver, check_segments
from pnneuron.errors import InputError, check_count, check_number
from pnneuron.model import Network, Probe, Result, Site
from pnneuron.model.cells import CellState

__all__ = ["LiveNetwork", "build", "connect"]

_MAX_NSEG = 32766


class LiveNetwork:
    """A `Network` as live NEURON objects, to extend and run yourself. Made by `build`.

    Attributes
    ----------
    network : Network
    sections : list of dict
        Each cell's NEURON sections by name: ``live.sections[0]["soma"]``. Empty for a cell on another rank.
    junctions : list of pairs
        The pre and post half of each edge; None for one on another rank.
    synapses : list
        The `pn_alpha` of each synapse; None for one on another rank.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.sections: list[dict[str, Any]] = []
        self.junctions: list[tuple[Any, Any]] = []
        self.synapses: list[Any] = []
        self.cells: list[LiveCell | None] = []
        self.mechanisms: list[list[list[Mechanism]]] = []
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
        if own := own_source.usable(network):
            self._keeper = Keeper(own)
        # A transfer is quicker than following a pointer. Among ranks it would have to be made by all at once.
        if parallel or (private and network.edges and context.nhost() == 1 and available("pn_gap")):
            self._transfers = Transfers(watched=not private)
        kinds, index = network_mechanisms(network, GENERATED.tables())
        GENERATED.load(mechanism for kind in kinds for inserted in kind.mechanisms for mechanism in inserted)
        for number, which in enumerate(index):
            cell = (
                LiveCell(number, *kinds[which], segment_length, network.temperature) if number % ranks == rank else None
            )
            if cell and self._keeper:
                self._keeper.sections += cell.own.values()
            self.cells.append(cell)
            self.sections.append(cell.sections if cell else {})
            self.mechanisms.append(kinds[which].mechanisms)
        if self._transfers:
            self.junctions = self._transfers.junctions
            self._transfers.wire(network, self._here)
        else:
            for (pre, post), junction in zip(network.edges, network.junctions, strict=True):
                self.junctions.append(connect(self._here(pre, junction.pre), self._here(post, junction.post), junction))
        self._add_stimuli(private)
        if not private:
            self._doubting = True
            self._kept.append(Handler(Handler.FIRST, self._doubt))

    def _add_stimuli(self, private: bool) -> None:
        network = self.network
        if private and network.synapses and available("pn_alpha_train"):
            self._kept.append(Trains(network.synapses, network.duration, self._here))
        else:
            for synapse in network.synapses:
                target = self._here(synapse.cell, synapse.site)
                self.synapses.append(None if target is None else point("pn_alpha", target, alpha_parameters(synapse)))
        if network.stimuli:
            self.player = Player(self, network.duration if private else math.inf)

    def _here(self, cell: int, site: Site) -> Any:
        live = self.cells[cell]
        return live and live.segment(site)

    def _doubt(self) -> None:
        if self._doubting:
            doubts.warn_of_settings(self.network)

    def _check_open(self) -> None:
        if not self.cells:
            raise InputError("this live network is closed; build it again")

    def segment(self, cell: int, site: Site | None = None) -> Any:
        """Return the NEURON segment at `site` on `cell`; by default where its spikes are read."""
        self._check_open()
        check_count("cell", cell, at_least=-len(self.cells), at_most=len(self.cells) - 1)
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
            for own in self._keeper.sections if self._keeper else ():
                own.check_start()
            return
        for section in h.allsec():
            for segment in section.allseg():
                segment.v = network.v_init
        # Potentials are transferred while NEURON initializes, and gates are then set to their steady state.
        self._restore()
        h.finitialize()
        self._restore()
        h.CVode().re_init() if h.CVode().active() else h.fcurrent()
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
        record: bool | Iterable[int] = False,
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
        return stepping.run_shared(self, run, progress)

    def state(self) -> tuple[CellState, ...]:
        """Return the present state, fit for `Network.initial_state`. Every rank must call this."""
        self._check_open()
        return tuple(self.gathered([cell and cell.state() for cell in self.cells], range(len(self.cells))))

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

    def __enter__(self) -> "LiveNetwork":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def build(network: Network, segment_length: float = NEURON_SEGMENT_UM, *, parallel: bool = False) -> LiveNetwork:
    """Build a network into live NEURON sections, with its stimuli, changing no global setting.

    Call ``live.run()``; or choose a solver, and call ``live.initialize()`` and your own ``h.continuerun``. The
    sections last until ``live.close()``, the end of a ``with`` block, or the last reference to them.

    Parameters
    ----------
    network : Network
    segment_length : float
        The longest segment, µm.
    parallel : bool
        Wire the junctions through ParallelContext, as threads and CoreNEURON need, and deal the cells out to its
        MPI ranks in turn. Every rank must make the same call. Such a network lasts until it is closed.
    """
    if not isinstance(network, Network):
        raise InputError(f"build takes a Network, not a {type(network).__name__}")
    return built(network, check_number("segment_length", segment_length, above=0), parallel=parallel)


def built(network: Network, segment_length: float, *, parallel: bool = False, private: bool = False) -> LiveNetwork:
    """Build a network. A `private` one, which no user can reach, goes without guards and lasts for one run."""
    counts = [section.segments(segment_length) for cell in network.cells for section in cell.sections]
    check_segments(sum(counts))
    if max(counts) > _MAX_NSEG:
        raise InputError(f"NEURON allows {_MAX_NSEG} segments a section, not {max(counts)}; raise the segment length")
    with TURN:
        live = LiveNetwork(network)
        try:
            live._build(segment_length, parallel, private)
        except BaseException:
            live.close()
            raise
    return live
