from dataclasses import dataclass, field, replace

import pytest

import pnneuron as pn
from pnneuron.studies.precision.plan import MODELS
from pnneuron.sweeps.engine import model_identity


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


@dataclass(frozen=True)
class LaterJunction(pn.Junction):
    delay: float = 0.0
    tags: tuple = field(default_factory=tuple)


def precision_models(**changes):
    pacemaker, relay, junction, temperature = MODELS["ilies"]
    return MODELS | {"ilies": (pacemaker, relay, LaterJunction(**vars(junction) | changes), temperature)}


def test_the_precision_sweeps_models_keep_their_released_identity_until_they_change():
    released = {"form": "47e7334c096f"}
    assert model_identity(MODELS) == model_identity(precision_models()) == released
    changed = [model_identity(precision_models(**x)) for x in ({"delay": 1.0}, {"g_max": 9}, {"pre": pn.Site()})]
    assert released not in changed and changed[1]["ilies.2.g_max"] == 9


def test_a_part_that_cannot_be_taken_apart_is_not_known_by_its_repr():
    with pytest.raises(TypeError, match="cells, which is a list"):
        model_identity({"cells": [pn.ilies.RELAY]})
