"""``--set``, ``--vary`` and ``parameters``, on every model."""

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.cli import build_parser, models
from pnneuron.studies.lucas.network import wired

MODELS = ["ilies --np 4 --nr 2 --npp 2 --npr 1", "shifman", "lucas --pp 0.15", "williams --n 8", "saved.json"]


def network(line):
    return models.network(build_parser().parse_args(f"simulate {line} --engine fast --duration 9 --out a".split()))


@pytest.fixture(autouse=True)
def _saved(cli):
    pn.save(pn.Network([pn.ilies.PACEMAKER] * 2, [(0, 1)], [pn.ilies.JUNCTION]), "saved.json")


@pytest.mark.parametrize("model", MODELS)
def test_vary_draws_as_python_does_after_set(model):
    plain = network(f"{model} --seed 3 --set k.reversal=-82")
    varied = network(f"{model} --seed 3 --set k.reversal=-82 --vary k.reversal=1 --vary k.g_max=0.1")
    assert {section.channels[1].reversal for cell in plain.cells for section in cell.sections} == {-82}
    assert varied.cells == pn.vary(plain, {"k.reversal": 1, "k.g_max": 0.1}, seed=3).cells != plain.cells


@pytest.mark.parametrize("model", MODELS)
def test_every_parameter_listed_can_be_set_to_its_value(cli, model):
    listed = cli(f"parameters {model}")
    flags = " ".join(f"--set {name}={row['value']}" for name, row in listed.items())
    assert cli(f"parameters {model} {flags}") == listed and listed["temperature"]["unit"] == "°C"
    assert list(pn.parameter_table(network(model))["value"]) == [row["value"] for row in listed.values()]


def test_the_list_has_values_in_their_units_and_the_papers(cli):
    ilies = cli("parameters ilies --set junction.g_max=4")
    assert [ilies[name][key] for name in ("relay.soma.na.g_max", "junction.g_max") for key in ("value", "unit")] == [
        *(0.9, "S/cm²"),
        *(4, "nS"),
    ]
    row = pn.parameter_table(pn.shifman_cell()).set_index("paper_name").loc["g_na"]
    assert (row["name"], row["paper_value"], row["paper_unit"]) == ("soma.na.g_max", pytest.approx(63.13484), "mS/cm²")
    drawn = cli("parameters williams --vary e_k=2")["shifman.soma.k.reversal"]
    assert drawn["value"] == pytest.approx(-80.87, abs=0.6) and 6 < drawn["highest"] - drawn["lowest"] < 14


def test_a_size_that_is_set_is_not_undone_by_the_area():
    assert {cell.sections[0].length for cell in network("williams --n 8 --set length=50").cells} == {50}


def test_lucass_thresholds_are_those_of_the_changed_cells():
    plain, changed = (network(f"lucas --pp 0.15 --gc 15 {flag}").thresholds for flag in ("", "--set k.reversal=-85"))
    assert np.median(changed - plain) < -1


def test_an_export_has_the_drawn_cells(cli, tmp_path):
    for name, flag in (("a", ""), ("b", "--vary junction.g_max=0.2")):
        cli(f"export saved.json {flag} --out {name}")
    a, b = ({file.name: file.read_text() for file in (tmp_path / name).iterdir()} for name in "ab")
    drawn = pn.vary(pn.load("saved.json"), {"junction.g_max": 0.2}).junctions[0].g_max
    assert [f"{drawn:.10g}"[:6] in "".join(files.values()) for files in (a, b)] == [False, True]


def test_a_files_cells_keep_their_names_and_the_summary_says_what_was_read(cli, tmp_path):
    (tmp_path / "edges.csv").write_text("source,target,weight\nP1,P2,2\nP2,P1,1\nP2,R1,0.5\n")
    for flag in ("edges", "graph"):
        read = cli(f"simulate ilies --np 2 --{flag} edges.csv --duration 20 --engine fast --out {flag}")["graph"]
        assert (read["cells"], read["junctions"], read["weights"]) == ({"pacemaker": 2, "relay": 1}, 3, [0.5, 2])
        assert list(pd.read_csv(f"{flag}/cells.csv")["name"]) == ["P1", "P2", "R1"]


def test_an_export_warns_of_a_slip(cli):
    assert "looks like volts" in cli("export saved.json --set k.reversal=-0.061 --out a")["warnings"][0]


def test_a_users_nmodl_is_listed_in_its_units_and_is_trusted_only_on_request(cli, tmp_path):
    (tmp_path / "shunt.mod").write_text(
        "NEURON { SUFFIX shunt NONSPECIFIC_CURRENT i RANGE g }\nPARAMETER { g = 0.001 (S/cm2) }\n"
        "ASSIGNED { v (mV) i (mA/cm2) }\nBREAKPOINT { i = g * v }\n"
    )
    cell = pn.Cell("mine", [pn.Section("soma", 20, 20, mechanisms=[pn.Mechanism("shunt.mod")])])
    pn.save(pn.Network([cell]), "mine.json")
    assert cli("parameters mine.json")["mine.soma.shunt.g"]["unit"].startswith("S/cm")
    loaded = (network(f"mine.json {flag}").cells[0].sections[0].mechanisms[0] for flag in ("", "--trust"))
    assert [mechanism.trusted for mechanism in loaded] == [False, True]
    with pytest.raises(pn.InputError, match="shunt"):
        pn.bifurcation(cell, "bias")


def test_the_seed_of_a_model_also_draws_its_noise(cli):
    builders = (pn.ilies_network(4, 2, 2, 1, seed=3, calibration_engine="fast"), wired(seed=3))
    assert [built.seed for built in builders] == [3, 3]
    pn.save(pn.Network([pn.ilies.RELAY], stimuli=[pn.CurrentNoise(0.01)], seed=7, duration=20), "noisy.json")
    for out, flag, seed in (("a", "", 7), ("b", "--seed 0", 0), ("c", "--seed 4", 4)):
        cli(f"simulate noisy.json --engine fast --out {out} {flag}")
        assert pn.load(f"{out}/network.json").seed == seed


@pytest.mark.parametrize(("command", "study"), [("phase", "phase"), ("precision run", "precision")])
def test_every_study_says_what_was_assumed_of_a_graph(cli, tmp_path, monkeypatch, command, study):
    found = pn.StudyResult({"interactions": []})
    monkeypatch.setattr(f"pnneuron.studies.{study}.run.run_{study}", lambda *_, **__: found)
    (tmp_path / "edges.csv").write_text("pre,post\n1,2\n2,3\n")
    assert "numbered from 1" in cli(f"{command} ilies --np 2 --graph edges.csv --out a")["graph"]["assumed"][0]
