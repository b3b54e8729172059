"""The bounds of a fit, and whether a recording lies within their reach."""

from collections.abc import Mapping

import numpy as np

from pnneuron import fitting
from pnneuron.errors import InputError, check_number, unknown, warn
from pnneuron.io.tables.reader import read_table
from pnneuron.io.text import PathLike
from pnneuron.model import shifman

Bounds = Mapping[str, tuple[float, float]]
_PROBES = 1024
_MARGIN_MV = 2.0


def read_bounds(source: PathLike | Bounds | None) -> Bounds:
    """Return the paper's bounds, with those that a mapping, or a table of parameter, lower and upper, replaces."""
    bounds = dict(shifman.BOUNDS)
    if source is None or isinstance(source, Mapping):
        return bounds | {name: _checked(name, *pair) for name, pair in (source or {}).items()}
    table = read_table(source, ["parameter", "lower", "upper"])
    if not len(table):
        raise InputError(f"{source} has a header but no bounds")
    names = [name.lower() for name in table.text("parameter")]
    for row, (name, low, high) in enumerate(zip(names, table.numbers("lower"), table.numbers("upper"), strict=True)):
        if name in names[:row]:
            raise table.error(row, f"{name} is listed twice; keep one")
        try:
            bounds[name] = _checked(name, low, high)
        except InputError as error:
            raise table.error(row, str(error)) from None
    return bounds


def _checked(name: str, low: float, high: float) -> tuple[float, float]:
    if name not in shifman.BOUNDS:
        raise unknown("parameter", name, shifman.BOUNDS)
    low = check_number(f"the lower bound of {name}", low)
    high = check_number(f"the upper bound of {name}", high, at_least=low)
    try:
        shifman.cell_from_values(shifman.FITS["i"] | {name: low})
    except InputError as error:
        raise InputError(f"the lower bound of {name} makes no cell: {error}") from None
    return low, high


def check_reach(problem: fitting.Problem, apply: fitting.Mapper, offset: float | None) -> None:
    """Compare the recording's trough with those of cells drawn from the bounds. A given offset only warns."""
    troughs, trough = apply(problem.troughs, fitting.sample(problem, _PROBES, 0)), problem.target.v.min()
    if not len(troughs):
        raise InputError(f"none of {_PROBES} cells drawn from the bounds oscillates; widen the bounds")
    low, high = np.percentile(troughs, [1, 99])
    if low - _MARGIN_MV <= trough <= high + _MARGIN_MV:
        return
    suggested = 5 * round(((offset or 0) + float(np.median(troughs)) - trough) / 5)
    message = (
        f"the recording's trough is at {trough:.0f} mV, but cells within the bounds have theirs from "
        f"{low:.0f} to {high:.0f} mV; try `offset={suggested}`"
    )
    if offset is None:
        raise InputError(f"{message}, or `offset=0` to fit it as it is")
    warn("offset", message)
