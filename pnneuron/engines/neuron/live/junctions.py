"""Junctions within one thread: two `pn_halfgap`, each pointing at the other's potential."""

from functools import cache
from typing import Any

from pnneuron.engines.neuron.compiling.loading import load_mechanisms
from pnneuron.engines.neuron.live.cells import point, segment_at
from pnneuron.engines.neuron.live.session import Handler, refuse_local_steps
from pnneuron.engines.neuron.mechanisms import halfgap_parameters
from pnneuron.errors import InputError
from pnneuron.model import Junction, Site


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
