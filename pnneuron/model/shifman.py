"""The pacemaker cell of Shifman et al. (2020).

shifman-parameters.csv holds the four fits and the fitting bounds from the paper's supplementary tables,
under the paper's names and in its units (conductances in mS/cm²).
"""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from pnneuron.model.cells import Cell, Section
from pnneuron.model.channels import Channel, SigmoidGate

DIAMETER = 30.0
_CHANNELS = {"na": ("mh", 1), "k": ("nq", 2), "ca": ("bg", 2), "leak": ("", 0)}
_GATE_FIELDS = ("theta_inf", "sigma_inf", "tau_scale", "theta_tau", "sigma1_tau", "sigma2_tau")
_ROWS = list(csv.DictReader(Path(__file__).with_name("shifman-parameters.csv").read_text("utf-8").splitlines()))

UNITS = {row["parameter"]: row["unit"].replace("cm2", "cm²") for row in _ROWS}
BOUNDS = {row["parameter"]: (float(row["lower"]), float(row["upper"])) for row in _ROWS}
FITS = {fit: {row["parameter"]: float(row[fit]) for row in _ROWS} for fit in ("i", "ii", "iii", "iv")}


def cell_from_values(values: Mapping[str, float], diameter: float = DIAMETER) -> Cell:
    """Build the cell from all 44 parameters, as a sphere of `diameter` µm."""
    channels = []
    for ion, (names, power) in _CHANNELS.items():
        gates = [
            SigmoidGate(name, power, name == names[0], *(values[f"{name}_{field}"] for field in _GATE_FIELDS))
            for name in names
        ]
        channels.append(Channel(ion, values[f"g_{ion}"] / 1000, values[f"e_{ion}"], tuple(gates)))
    return Cell("shifman", (Section("soma", diameter, diameter, tuple(channels), lumped=True),))


class Translation(NamedTuple):
    """A name as a `dotted` one, the `factor` from its unit to the model's, and that `unit` if it is the paper's."""

    dotted: str
    factor: float = 1.0
    unit: str = ""


def translated(name: str) -> Translation:
    """Translate a parameter's name in the paper. Any other name stays as it is."""
    if name not in UNITS:
        return Translation(name)
    head, tail = name.split("_", 1)
    if tail not in _CHANNELS:
        return Translation(f"{head}.{tail}", 1.0, UNITS[name])
    if head == "g":
        return Translation(f"{tail}.g_max", 1e-3, UNITS[name])
    return Translation(f"{tail}.reversal", 1.0, UNITS[name])
