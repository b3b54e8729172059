"""Our own model: its anatomy, what it is said to agree with, and that the fit's script still reads it."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.fitting.problem import Bench
from pnneuron.studies.apteronotus import ensemble, nucleus_graph, wired

FITS = Path(__file__).parents[2] / "fits"


@pytest.mark.parametrize("seed", range(3))
def test_the_anatomy_is_the_measured_one(seed):
    network = pn.apteronotus_network(seed)
    assert network.populations == ("pacemaker",) * 87 + ("relay",) * 20 and network.seed == seed
    sizes = {(cell.name, s.name, s.length, s.diameter) for cell in network.cells for s in cell.sections[:2]}
    assert sizes == {
        *[("pacemaker", "soma", 32, 32), ("pacemaker", "initial", 42, 5)],
        *[("relay", "soma", 76, 76), ("relay", "initial", 35, 6)],
    }
    pre, post = network.edge_array.T
    assert len(set(network.edges)) == len(pre) and pre.max() < 87
    assert set(np.bincount(pre[post < 87])) == set(np.bincount(post[post < 87])) == {4}
    assert set(np.bincount(pre[post >= 87])) == {2} and set(np.bincount(post)[87:]) == {8, 9}
    assert network == pn.apteronotus_network(seed) != pn.apteronotus_network(seed + 1)


@pytest.mark.parametrize("member", range(len(ensemble())))
def test_each_member_is_locked_and_its_thresholds_find_its_spikes(member, tmp_path):
    network = pn.apteronotus_network(7, member=member)
    result = pn.simulate(network, "fast")
    found = pn.rhythm(result, (60, 100))
    assert found.locked and 600 < found.frequency < 1000 and not result.warnings
    pn.save(network, tmp_path / "network.json")
    assert pn.load(tmp_path / "network.json") == network


def test_the_quick_assays_agree_on_a_graph_that_the_fit_did_not_use():
    names = ["frequency", "spike", "phase_spread", "relay_lag"]
    assert pn.assay(pn.apteronotus_network(8), only=names).summary["agrees"] == len(names)


def test_neuron_gives_the_same_spike():
    values = ensemble()[0]
    small = wired(values, nucleus_graph(0, 5, 2), 0).replace(duration=22, threshold=values["pacemaker_threshold"])
    fast, truth = (pn.rhythm(pn.simulate(small, x, record=True), (6, 22)).cells[:5] for x in ("fast", "neuron"))
    for name in ("frequency_hz", "amplitude_mv", "width_ms"):
        assert fast[name].to_numpy() == pytest.approx(truth[name].to_numpy(), rel=0.01)


def test_it_is_a_model_of_every_command(cli):
    summary = cli("simulate apteronotus --member 1 --seed 2 --set k.reversal=-85 --engine fast --duration 30 --out a")
    expected = pn.apteronotus_network(2, member=1, parameters={"k.reversal": -85})
    assert summary["cells"] == 107 and pn.load("a/network.json") == expected.replace(duration=30)
    assert cli("export apteronotus --out b")["junctions"] == 87 * 6
    assert "at most" in cli("parameters apteronotus --member 99", fails=2)


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(str(FITS))
    return importlib.import_module("apteronotus")


def read(script, targets, network):
    (outcome,) = Bench(tuple(targets), script.SEARCH["engine"]).outcomes([network])
    found = {target.name: reading.model.item() for target, reading in zip(targets, outcome.readings, strict=True)}
    return {name: np.exp(x) if name.endswith(script.LOGARITHMS) else x for name, x in found.items()}


def test_the_first_fit_s_stand_ins_read_what_its_assays_recorded(script):
    values, recorded = (pd.read_csv(FITS / name).iloc[1] for name in ("members.csv", "predictions.csv"))
    targets = script.stand_ins.targets(script.FITTED, script.FIRST_EFFORT)
    found = read(script, targets, wired(values.to_dict(), nucleus_graph(0), 0))
    for name in ("frequency frequency", "temperature q10", "spike amplitude", "spike width", "injection amplitude"):
        assert found[name] == pytest.approx(recorded[name], rel=0.05)
    for name in ("coupling coefficient", "phase_spread spread", "precision cv"):
        assert found[name] == pytest.approx(recorded[name], rel=0.2)


def test_the_shipped_members_are_those_that_were_scored_and_lie_within_the_bounds(script):
    scores = pd.read_csv(FITS / "scores.csv").query("graph == 0")
    targets = script.kept(["frequency", "temperature", "spike", "relay_lag"], ("temperature bend",))
    for values, (_, recorded) in zip(ensemble(), scores.iterrows(), strict=True):
        assert all(low <= values[name] <= high for name, (low, high) in script.OF_ALL.items())
        found = read(script, targets, wired(values, nucleus_graph(0), 0))
        for name in ("frequency frequency", "temperature q10", "spike amplitude", "spike width", "relay_lag lag"):
            assert found[name] == pytest.approx(recorded[name], rel=0.03)
