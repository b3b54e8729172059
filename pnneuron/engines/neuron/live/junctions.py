"""Gap junctions in live sections.

Within one thread a junction is two `pn_halfgap`, each pointing at the other's potential. Across threads and MPI ranks
it is two `pn_gap`, fed by ParallelContext's transfers.
"""

import math
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

from pnneuron.engines.neuron.compiling.loading import load_mechanisms, require
from pnneuron.engines.neuron.live.cells import point, segment_at
from pnneuron.engines.neuron.live.session import Handler, refuse_local_steps, weakly
from pnneuron.engines.neuron.mechanisms import halfgap_parameters
from pnneuron.errors import InputError
from pnneuron.model import Junction, Network, Site

# Users count their source ids up from 0. Ours go down from the largest that every NEURON takes.
_FIRST_ID = 2**31 - 1
_UNWIRED_MV = 12345.0
_ONLY_TRANSFERS = 3
_BROKEN = (
    "a segment that held a junction of a parallel network is gone, through a deleted section or a lower nseg, and "
    "NEURON's transfers had to be cleared; close the network and build it again, with the segment_length you want"
)


def connect(pre: Any, post: Any, junction: Junction) -> tuple[Any, Any]:
    """Join two NEURON segments by a gap junction, and return its pre and post half.

    NEURON removes a half that nothing refers to, so keep the pair. The halves find each other again at every
    ``finitialize``, so ``nseg`` may change between runs. A half that has lost its partner is an error.

    Parameters
    ----------
    pre, post : nrn.Segment
        Such as ``soma(0.5)``. The ends 0 and 1 stand for the first and last segment.
    junction : Junction
        Its own `pre` and `post` sites are not used.
    """
    if not (hasattr(pre, "sec") and hasattr(post, "sec")):
        raise InputError("connect takes two segments, such as soma(0.5), not sections")
    if not isinstance(junction, Junction):
        raise InputError(f"connect takes a Junction, such as Junction('ohmic', 10), not {junction!r}")
    h = load_mechanisms()
    pre, post = (segment_at(end.sec, Site(position=end.x)) for end in (pre, post))
    halves = halves_of("pn_halfgap", pre, post, junction)
    halves[0]._ref_vgap, halves[1]._ref_vgap = post._ref_v, pre._ref_v
    _guard()
    # The half-gap of release 0.1.0, from a user's compiled folder, has no pair.
    if hasattr(h, "pairs_pn_halfgap"):
        h.pairs_pn_halfgap += 1
        halves[0].pair, halves[1].pair = -h.pairs_pn_halfgap, h.pairs_pn_halfgap
    return halves


def halves_of(kind: str, pre: Any, post: Any, junction: Junction) -> tuple[Any, Any]:
    """Return the pre and post half, unwired; None in place of a half whose segment is None."""
    values = halfgap_parameters(junction)
    first, second = (
        None if end is None else point(kind, end, values | {"side": side}) for end, side in ((pre, -1), (post, 1))
    )
    return first, second


@cache
def _guard() -> Handler:
    return Handler(Handler.FIRST, _rewire)


def _rewire() -> None:
    """Point each half at the segment where its partner is now."""
    h = load_mechanisms()
    halves = [half for half in h.List("pn_halfgap") if half.has_loc()]
    if halves:
        refuse_local_steps()
    if not hasattr(h, "pairs_pn_halfgap"):
        return
    paired = {half.pair: half for half in halves if half.pair}
    for pair, half in paired.items():
        if -pair not in paired:
            raise InputError(
                f"the half-gap at {half.get_segment()} has lost its partner, whose section or object was deleted; "
                "keep both halves that connect returned, or delete both"
            )
        half._ref_vgap = paired[-pair].get_segment()._ref_v


class Transfers:
    """The junctions of one network. `junctions` holds each edge's halves, with None for one on another rank.

    Sections that a user can change must be `watched`.
    """

    _next_id = _FIRST_ID
    _open: ClassVar[list["Transfers"]] = []
    # Sections and halves of closed networks that the table may still name.
    _left: ClassVar[list[tuple[list[Any], list[Any]]]] = []

    def __init__(self, *, watched: bool) -> None:
        require("pn_gap")
        self._h = load_mechanisms()
        self._context = self._h.ParallelContext()
        self.junctions: list[tuple[Any, Any]] = []
        self._halves: list[Any] = []
        self._sources: list[Any] = []
        self._meshes: dict[Any, int] = {}
        self._watchers: list[Any] = []
        self._broken, self._watched = False, watched
        if Transfers._left and not self._context.allreduce(self._others_remain(), 1):
            self._sweep()
        self._handlers = [Handler(Handler.FIRST, self._unwire), Handler(Handler.AFTER_TRANSFER, self._check)]
        Transfers._open.append(self)

    def wire(self, network: Network, segment: Callable[[int, Site], Any]) -> None:
        """Make the halves on this rank. `segment` gives None for a cell on another. Every rank must call this."""
        ids: dict[tuple[int, Site], int] = {}
        for edge, junction in zip(network.edges, network.junctions, strict=True):
            ends = list(zip(edge, (junction.pre, junction.post), strict=True))
            segments = [segment(*end) for end in ends]
            for end, here in zip(ends, segments, strict=True):
                if end not in ids:
                    ids[end] = self._source(here)
            self.junctions.append(halves_of("pn_gap", segments[0], segments[1], junction))
            for half, partner in zip(self.junctions[-1], reversed(ends), strict=True):
                if half is not None:
                    self._halves.append(half)
                    self._context.target_var(half, half._ref_vgap, ids[partner])
        if ids:
            self._context.setup_transfer()
        if self._watched:
            self._watch()

    def _source(self, segment: Any) -> int:
        Transfers._next_id -= 1
        if segment is not None:
            self._sources.append(segment)
            self._meshes[segment.sec] = segment.sec.nseg
            self._context.source_var(segment._ref_v, Transfers._next_id, sec=segment.sec)
        return Transfers._next_id

    def _watch(self) -> None:
        """Hear at once of a segment's end, which NEURON tells only by dropping the callback of a NetCon on it."""
        for segment in {(segment.sec, segment.x): segment for segment in self._sources}.values():
            # A NetCon on v would share the user's threshold, and NEURON 8.2 can overlook one on cm.
            watcher = self._h.NetCon(segment._ref_i_cap, None, sec=segment.sec)
            watcher.threshold = math.inf
            watcher.record(_OnDrop(self._break))
            self._watchers.append(watcher)

    def _break(self) -> None:
        if self._watchers and not self._broken:
            self._clear()
            cvode = self._h.CVode()
            cvode.event(self._h.t + (1e-9 if cvode.active() else self._h.dt), weakly(self._check))

    def _clear(self) -> None:
        self._context.gid_clear(_ONLY_TRANSFERS)
        for network in Transfers._open:
            network._broken = True

    def _unwire(self) -> None:
        if self._halves and not self._watchers and not self._is_whole():
            self._clear()
        if self._broken:
            raise InputError(_BROKEN)
        if self._halves:
            refuse_local_steps()
            self._halves[0].vgap = _UNWIRED_MV
        # CoreNEURON takes no NetCon that watches anything but a potential, and 8.2 would move what they watch.
        moving = self._h.nrnversion(0).startswith("8") and self._h.CVode().cache_efficient()
        if moving or "neuron.coreneuron" in sys.modules:
            self._unwatch()

    def _is_whole(self) -> bool:
        present = set(self._h.allsec())
        return all(section in present and section.nseg == nseg for section, nseg in self._meshes.items())

    def _check(self) -> None:
        if self._broken and self._halves:
            raise InputError(_BROKEN)
        if self._halves and self._halves[0].vgap == _UNWIRED_MV:
            raise InputError("gid_clear has removed the junctions of a parallel network; close it and build it again")

    def _unwatch(self) -> None:
        watchers, self._watchers = self._watchers, []
        watchers.clear()

    def close(self, sections: list[Any]) -> list[Any]:
        """Take the junctions out, and return those of the network's `sections` that may be deleted now."""
        if not self._watchers and not self._is_whole():
            self._clear()
        self._unwatch()
        self._handlers.clear()
        Transfers._open.remove(self)
        halves, self._halves = self._halves, []
        named = set() if self._broken else set(self._meshes)
        self._sources.clear()
        self._meshes.clear()
        # Ranks must clear together, which the next parallel build sees to.
        if self._context.nhost() == 1 and not self._others_remain(len(sections)):
            self._sweep()
            return sections
        # The user's own transfers may be in the table, so ours stay too, between bare sections.
        if named:
            for half in halves:
                half.gmax = half.gmin = 0
            Transfers._left.append((list(named), halves))
        for section in named:
            self._h.disconnect(sec=section)
            for name in [mechanism.name() for mechanism in section(0.5) if not mechanism.is_ion()]:
                section.uninsert(name)
        return [section for section in sections if section not in named]

    def _others_remain(self, besides: int = 0) -> bool:
        """Without sections other than ours, nobody else can have a transfer."""
        ours = sum(len(sections) for sections, _ in Transfers._left)
        return bool(Transfers._open) or sum(1 for _ in self._h.allsec()) > ours + besides

    def _sweep(self) -> None:
        self._context.gid_clear(_ONLY_TRANSFERS)
        Transfers._next_id = _FIRST_ID
        while Transfers._left:
            for section in Transfers._left.pop()[0]:
                self._h.delete_section(sec=section)


class _OnDrop:
    """A callback that does nothing when called, and calls `action` when dropped."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def __call__(self) -> None:
        pass

    def __del__(self) -> None:
        self._action()
