"""Until its callers have switched to `model.parameters` and `model.plausibility`."""

from pnneuron.errors import warn
from pnneuron.model import Cell, ilies, shifman
from pnneuron.model.parameters import Parameters
from pnneuron.model.plausibility import check_nanosiemens, warms  # noqa: F401


def resolve(cell: Cell, name: str) -> tuple[str, float]:
    return Parameters(cell, [name]).dotted[0], shifman.translated(name).factor


def unit(name: str) -> str:
    cell = ilies.RELAY if name.endswith("rate_factor") else shifman.cell_from_values(shifman.FITS["i"])
    return shifman.UNITS.get(name) or {x.rpartition(".")[2]: u for x, u in _units(cell)}.get(
        name.rpartition(".")[2], "mV"
    )


def _units(cell: Cell) -> list[tuple[str, str]]:
    from pnneuron.model.parameters import addresses

    return [(x.name, x.quantity.unit) for x in addresses(cell)]


def value_of(cell: Cell, name: str) -> float:
    return float(Parameters(cell, [name]).values[0])


def changed(cell: Cell, values: dict[str, float]) -> Cell:
    return Parameters(cell, values).changed(values.values())


def warn_of_slip(name: str, value: float, usual: float) -> None:
    if shifman.UNITS.get(name) == "mS/cm²" and 0 < value < usual / 150:
        warn("units", f"{name} = {value:g} looks like S/cm²; it is in mS/cm², and was {usual:.4g}")
