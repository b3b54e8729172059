from dataclasses import dataclass, replace

import pytest

import pnneuron as pn
from pnneuron.sweeps.identity import model_identity


@dataclass(frozen=True)
class LaterGate(pn.HHGate):
    shift: float = 0.0
    label: str = "plain"


def cell(gate):
    return pn.Cell("cell", [pn.Section("soma", 10, 10, [pn.Channel("k", 0.1, -70, [gate])])])


def test_a_later_field_changes_the_identity_only_when_it_is_used():
    released = model_identity(cell(pn.HHGate("n", 4)))
    assert model_identity(cell(LaterGate("n", 4))) == released
    assert model_identity(cell(LaterGate("n", 4, shift=2.0))) == released | {"soma.k.n.shift": 2.0}
    assert model_identity(cell(LaterGate("n", 4, label="other")))["form"] != released["form"]


@pytest.mark.parametrize("change", [{"power": 2}, {"tau": (1, 3)}, {"v_max": 10}, {"name": "x"}])
def test_every_part_of_a_model_counts(change):
    gate = pn.TableGate("w", 1, -80, 0, (0, 1), (1, 2))
    assert model_identity(cell(replace(gate, **change))) != model_identity(cell(gate))
