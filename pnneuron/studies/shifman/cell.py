"""The study's cell: a published fit or a saved one, with parameters changed by the paper's names."""

from collections.abc import Mapping
from pathlib import Path

from pnneuron.errors import InputError
from pnneuron.io.models import load
from pnneuron.io.text import PathLike, expanded
from pnneuron.model import Cell, Network, shifman
from pnneuron.model.mechanisms import refuse
from pnneuron.model.network import as_lone_cell
from pnneuron.model.parameters import with_parameters

_DURATION_MS = 200.0
# Every published fit's spike passes through this.
_THRESHOLD_MV = -58.0


def shifman_cell(fit: PathLike | Cell | Network = "i", parameters: Mapping[str, float] | None = None) -> Cell:
    """Return the pacemaker cell of Shifman et al. (2020), as a sphere of 30 µm.

    Parameters
    ----------
    fit : {"i", "ii", "iii", "iv"}, path or Cell
        A published fit, or the ``cell.json`` of your own.
    parameters : mapping of str to float, optional
        By the paper's names and in its units (``g_ca`` in mS/cm², ``e_na``, ``m_theta_inf``), or by dotted name.
    """
    if isinstance(fit, Cell | Network):
        cell = as_lone_cell(fit, "shifman_cell").cells[0]
    elif expanded(fit) in shifman.FITS:
        cell = shifman.cell_from_values(shifman.FITS[str(fit)])
    elif (path := Path(expanded(fit))).exists():
        cell = load(path / "cell.json" if path.is_dir() else path, Cell)
    else:
        raise InputError(f"the fit {str(fit)!r} is neither one of {', '.join(shifman.FITS)} nor a saved cell's file")
    return with_parameters(cell, parameters or {})


def single_cell(cell: Cell) -> Network:
    """Return a network of this cell alone, long enough for its rhythm to settle."""
    refuse([cell], "the model shifman")
    return Network((cell,), duration=_DURATION_MS, threshold=_THRESHOLD_MV)
