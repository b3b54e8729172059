"""Let Python read the Hodgkin-Huxley rates as GLOBALs: ``h.exact_pn_hh_na(v)``, and then ``h.minf_pn_hh_na``.

The files declare them RANGE, as CoreNEURON requires, and NEURON lets no name be both. Without a ``setdata`` it then
refuses the call, or in 8.2 crashes, and it never reads a RANGE variable from ``h``. So those names are answered here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from pnneuron.model import HHGate

_GATES = {"pn_hh_na": "mh", "pn_hh_k": "n"}
_GLOBAL = 5  # What name_declared calls one.


class _Rates:
    """One mechanism's rates. They go to the segment that ``setdata`` chose, or else, like a GLOBAL, to all."""

    def __init__(self, h: Any, mechanism: str) -> None:
        self._h, self._mechanism, self._setdata = h, mechanism, getattr(h, f"setdata_{mechanism}")
        # By name, since a reference would keep the user's section alive.
        self._chosen = ("", 0.5)
        self._latest = {f"{gate}{rate}_{mechanism}": 0.0 for gate in _GATES[mechanism] for rate in ("inf", "tau")}
        self.attributes: dict[str, Callable[[], Any]] = {name: partial(self._read, name) for name in self._latest}
        self.attributes[f"setdata_{mechanism}"] = lambda: self._choose
        self.attributes[f"exact_{mechanism}"] = lambda: partial(self._compute, False)
        self.attributes[f"lookup_{mechanism}"] = lambda: partial(self._compute, True)

    def _choose(self, x: Any, **section: Any) -> float:
        done = self._setdata(x, **section)
        segment = x if hasattr(x, "sec") else section.get("sec", self._h.cas())(x)
        self._chosen = segment.sec.hoc_internal_name(), segment.x
        return done

    def _places(self) -> list[Any]:
        holding = [section for section in self._h.allsec() if section.has_membrane(self._mechanism)]
        name, x = self._chosen
        chosen = [section(x) for section in holding if section.hoc_internal_name() == name]
        return chosen or [segment for section in holding for segment in section]

    def _compute(self, from_table: bool, v: float, **_: Any) -> float:
        tabulated = from_table and bool(getattr(self._h, f"usetable_{self._mechanism}"))
        gates = [HHGate(name, tabulated=tabulated) for name in _GATES[self._mechanism]]
        values = [float(x) for gate in gates for x in gate.kinetics(v, self._h.celsius)]
        self._latest = dict(zip(self._latest, values, strict=True))
        for segment in self._places():
            for name, value in self._latest.items():
                setattr(segment, name, value)
        return 1.0

    def _read(self, name: str) -> float:
        """A run leaves its rates in the segments. One that is newer than both the run and the call holds 0."""
        return next((getattr(segment, name) for segment in self._places()[-1:]), 0.0) or self._latest[name]


def install(h: Any) -> None:
    """Answer on `h` for the mechanisms whose rates are RANGE. Those of release 0.1.0 have true GLOBALs."""
    ours: dict[str, Callable[[], Any]] = {}
    for mechanism, gates in _GATES.items():
        if h.name_declared(f"{gates[0]}inf_{mechanism}") not in (0, _GLOBAL):
            ours |= _Rates(h, mechanism).attributes
    # NEURON looks among hoc's names before a class's attributes, and the class of h cannot be exchanged.
    hoc_object: Any = type(h)
    usual = hoc_object.__getattribute__
    hoc_object.__getattribute__ = lambda self, name: ours[name]() if self is h and name in ours else usual(self, name)
