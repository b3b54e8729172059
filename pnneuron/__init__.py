"""Models of the pacemaker nucleus of weakly electric fish, on NEURON. docs/api.md lists what is public."""

import lazy_loader

from pnneuron import _moved

_moved.install()

# The names are in __init__.pyi. Each is imported at first use, so that `pnneuron --help` loads nothing heavy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
