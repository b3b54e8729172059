"""Our own model: its anatomy, and that the fit's stand-ins and its recorded results hold."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.fitting.problem import Bench
from pnneuron.studies.apteronotus import nucleus_graph, wired

FITS = Path(__file__).parents[2] / "fits"
VALUES = pd.read_csv(FITS / "members.csv").iloc[1].to_dict()


@pytest.mark.parametrize("seed", range(3))
def test_the_anatomy_is_the_measured_one(seed):
    network = wired(VALUES, nucleus_graph(seed), seed)
    assert network.populations == ("pacemaker",) * 87 + ("relay",) * 20
    sizes = {(cell.name, s.name, s.length, s.diameter) for cell in network.cells for s in cell.sections[:2]}
    assert sizes == {
        *[("pacemaker", "soma", 32, 32), ("pacemaker", "initial", 42, 5)],
        *[("relay", "soma", 76, 76), ("relay", "initial", 35, 6)],
    }
    pre, post = network.edge_array.T
    assert len(set(network.edges)) == len(pre) and pre.max() < 87
    assert set(np.bincount(pre[post < 87])) == set(np.bincount(post[post < 87])) == {4}
    assert set(np.bincount(pre[post >= 87])) == {2} and set(np.bincount(post)[87:]) == {8, 9}
    assert set(network.edges) != set(nucleus_graph(seed + 1).edges)


def test_the_stand_ins_read_what_the_assays_recorded(monkeypatch):
    monkeypatch.syspath_prepend(str(FITS))
    script, stand_ins = map(importlib.import_module, ("apteronotus", "stand_ins"))
    network, recorded = wired(VALUES, nucleus_graph(0), 0), pd.read_csv(FITS / "predictions.csv").iloc[1]
    targets = tuple(stand_ins.targets(script.FITTED))
    (outcome,) = Bench(targets, script.SEARCH["engine"]).outcomes([network])
    read = {target.name: reading.model.item() for target, reading in zip(targets, outcome.readings, strict=True)}
    for name in ("frequency frequency", "temperature q10", "spike amplitude", "spike width", "injection amplitude"):
        assert read[name] == pytest.approx(recorded[name], rel=0.05)
    for name in ("coupling coefficient", "phase_spread spread", "precision cv"):
        assert np.exp(read[name]) == pytest.approx(recorded[name], rel=0.2)
    found = pn.assay(network, only=["frequency", "spike", "phase_spread"]).summary
    assert found["agrees"] == 3 and found["spike"]["model"] == pytest.approx(recorded["spike amplitude"], rel=1e-3)
