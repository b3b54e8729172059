"""The process's one NEURON session: whose turn it is, what else it holds, and its global settings."""

import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import MethodType
from typing import ClassVar

from pnneuron.engines.neuron.compiling.loading import available, load_mechanisms
from pnneuron.engines.run import Solver
from pnneuron.errors import InputError

# Python threads take turns.
TURN = threading.RLock()
_TABULATED = ("pn_hh_na", "pn_hh_k", "pn_hh_ina", "pn_hh_ik")
_STATES = (
    *("v", "m_pn_hh_na", "h_pn_hh_na", "n_pn_hh_k"),
    *(f"{gate}_pn_shifman_{ion}" for ion, gates in (("na", "mh"), ("k", "nq"), ("ca", "bg")) for gate in gates),
)


class Handler:
    """An FInitializeHandler that lasts as long as this object, and does not keep the owner of `action` alive."""

    FIRST, AFTER_TRANSFER, AFTER_INITIAL = 3, 0, 1
    ours: ClassVar["weakref.WeakSet[Handler]"] = weakref.WeakSet()
    # NEURON turns whatever a callback raises into a bare RuntimeError.
    refusal: ClassVar[Exception | None] = None

    def __init__(self, when: int, action: Callable[[], None]) -> None:
        self._handler = load_mechanisms().FInitializeHandler(when, weakly(action))
        Handler.ours.add(self)


def weakly(action: Callable[[], None]) -> Callable[[], None]:
    """Return a callback for NEURON, whose references Python's collector cannot see."""
    held = weakref.WeakMethod(action) if isinstance(action, MethodType) else lambda: action

    def call() -> None:
        try:
            if alive := held():
                alive()
        except InputError as error:
            Handler.refusal = InputError(str(error))
            raise

    return call


@contextmanager
def refusals() -> Iterator[None]:
    """Raise a callback's InputError as itself."""
    Handler.refusal = None
    try:
        yield
    except RuntimeError:
        if Handler.refusal is None:
            raise
        raise Handler.refusal from None


def is_occupied() -> bool:
    """Tell whether NEURON holds anything that a run would move, or that would act on a run."""
    h = load_mechanisms()
    handlers = h.List("FInitializeHandler").count() > len(Handler.ours)
    return handlers or h.List("NetCon").count() > 0 or next(iter(h.allsec()), None) is not None


def on_coreneuron() -> bool:
    """Tell whether ``psolve`` will hand the model to CoreNEURON."""
    return bool(getattr(getattr(sys.modules["neuron"], "coreneuron", None), "enable", False))


def refuse_local_steps() -> None:
    """With local steps a cell at rest leaps ahead, past whatever its partner does meanwhile."""
    cvode = load_mechanisms().CVode()
    if cvode.active() and cvode.use_local_dt():
        raise InputError("gap junctions need one time step for all cells; call h.CVode().use_local_dt(0)")


@contextmanager
def configured(solver: Solver, temperature: float, *, threads: bool = False, crossings: bool = False) -> Iterator[None]:
    """Set every global that a run depends on, and restore each afterwards.

    With `threads`, leave their number. With `crossings`, CVode goes back to where a threshold was crossed.
    """
    h = load_mechanisms()
    cvode = h.CVode()
    variables = {
        "t": 0.0,
        "dt": solver.dt or 0.025,
        "celsius": temperature,
        "secondorder": 2 if solver.dt else 0,
        **{f"usetable_{name}": 1 for name in _TABULATED if available(name)},
    }
    methods: list[tuple[Callable[..., float], float]] = [
        *([] if threads else [(h.ParallelContext().nthread, 1)]),
        (cvode.use_local_dt, 0),
        (cvode.use_daspk, 0),
        (cvode.atol, solver.atol or 1e-3),
        (cvode.rtol, 0),
        (cvode.stiff, 2),
        (cvode.maxorder, 5),
        (cvode.minstep, 0),
        (cvode.maxstep, 1e9),
        (cvode.jacobian, 0),
        (cvode.condition_order, 2 if crossings else 1),
        *((partial(cvode.atolscale, state), 1) for state in _STATES),
        (cvode.active, solver.dt is None),
    ]
    with ExitStack() as restore:
        for name, value in variables.items():
            restore.callback(setattr, h, name, getattr(h, name))
            setattr(h, name, value)
        for method, value in methods:
            if (before := method()) != value:
                restore.callback(method, before)
                method(value)
        yield
