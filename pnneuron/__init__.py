"""Models of the pacemaker nucleus of weakly electric fish, on NEURON. docs/api.md lists what is public."""

import lazy_loader

from pnneuron import _moved, display

_moved.install()

# The names are in __init__.pyi. Each is imported at first use, so that `pnneuron --help` loads nothing heavy.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    display.hide_annotations(public := _load(name))
    globals()[name] = public
    return public
