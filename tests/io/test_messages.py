"""The readers name Python's arguments to Python, and flags to the command line."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.io.tables import MissingColumnError, read_table

T = np.arange(20_000) / 20
V = -60 + 10 * np.sin(2 * np.pi * 0.4 * T)


def test_no_reader_spells_a_flag():
    for file in (Path(pn.__file__).parent / "io").rglob("*.py"):
        assert file.name == "models.py" or not re.search(r"--[a-z]{2}", file.read_text("utf-8")), file


def test_an_error_in_both_spellings(cli):
    pd.DataFrame({"t (ms)": T, "v1": V, "v2": V}).to_csv("pair.csv", index=False)
    with pytest.raises(pn.InputError, match="with `channel`, or with `sweep`") as caught:
        pn.measure_precision("pair.csv")
    assert caught.value.arguments == ("channel", "sweep")
    assert "with --channel, or with --sweep" in cli("precision measure pair.csv --out a", fails=2)
    assert "or take all with --as-sweeps" in cli("cell washout pair.csv --interval 1 --out a", fails=2)


def test_what_was_assumed_in_both_spellings(cli):
    pd.DataFrame({"t": T, "v": V}).to_csv("one.csv", index=False)
    assert pn.read_recording("one.csv").assumed[0].endswith("state it with `time_unit`")
    assert cli("precision measure one.csv --out a")["assumed"][0].endswith("state it with --time-unit")
    np.savetxt("times.txt", np.arange(100) * 1.25 + np.random.default_rng(0).normal(0, 1e-3, 100))
    assert pn.measure_precision("times.txt", events=True).summary["assumed"][0].endswith("`time_unit`")
    assert cli("precision measure times.txt --events --out b")["assumed"][0].endswith("--time-unit")


def test_a_graph_in_both_spellings(cli):
    Path("edges.csv").write_text("pre,post\n1,2\n2,3\n")
    assert "give `first_cell=0`" in pn.read_graph("edges.csv").graph["assumed"]
    line = "simulate ilies --graph edges.csv --engine fast --duration 5 --out a"
    assert "give --np, the number" in cli(line, fails=2)
    assert "give --first-cell 0 or --first-cell 1" in cli(line, "--np", 3, "--nr", 2, fails=2)
    assert cli(line, "--np", 2)["graph"]["assumed"][0].endswith("give --first-cell 0")


def test_a_missing_column_is_an_error_of_its_own_kind(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n")
    with pytest.raises(MissingColumnError, match="no column status"):
        read_table(tmp_path / "a.csv", ["a", "status"])
