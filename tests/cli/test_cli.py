import argparse
import shlex
from pathlib import Path

import pytest

from pnneuron.cli import build_parser, main
from pnneuron.engines.neuron.compiling.shipped import mechanism_sources


def parsers(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from parsers(child)


@pytest.mark.parametrize("parser", list(parsers(build_parser())), ids=lambda parser: parser.prog)
def test_every_help_has_an_example_that_parses(parser):
    example = parser.format_help().split("example:")[1].replace("python -m pnneuron.", "pnneuron ")
    assert callable(build_parser().parse_args(shlex.split(example)[1:]).handler)


def test_importing_and_help_load_nothing_heavy(python):
    loaded = python("import sys, pnneuron, pnneuron.cli; pnneuron.cli.build_parser(); print(*sys.modules)").split()
    assert not {"numpy", "neuron", "numba", "matplotlib", "statsmodels", "pandas"} & set(loaded)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate ilies --np 3 --nr 2 --npp 3 --npr 1", "npp must be below np"),
        ("simulate ilies --np 3 --nr 2 --npp 1", "--npp with --npr"),
        ("simulate ilies --np 3 --nr 2 --edges missing.csv", "missing.csv"),
        ("simulate ilies --np 3 --nr 2 --npp 1 --npr 1 --seed -1", "seed must be at least 0"),
        ("simulate ilies --np 3 --nr 2 --npp 1 --npr 1 --duration nan", "finite"),
        ("simulate ilies --np 1000000 --nr 2 --npp 1 --npr 1", "past the limit"),
        ("simulate ilias", "did you mean 'ilies'"),
        ("simulate missing.json", "missing.json"),
        ("simulate shifman --set g_nq=1", "did you mean 'g_na'"),
        ("simulate shifman --set g_na", "NAME=NUMBER"),
        ("simulate shifman --fit v", "neither"),
        ("simulate lucas --pp 15", "0.15 for 15%"),
        ("export shifman --engine fast", "runs on NEURON"),
        ("grid --np 3,x", "whole number"),
        ("grid --np 200000", "past the limit"),
        ("grid --replicates 100000000", "limit"),
        ("grid --duration -1", "above 0"),
        ("grid --shard 1/2 --audit 1", "cannot be audited"),
        ("grid --replicats 2", "unrecognized"),
        ("cell bifurcation --range 5 1", "must be above"),
        ("cell washout nowhere --interval 1", "does not exist"),
        ("chirp run --targets 31", "at most 30"),
        ("chirp sweep --pp 7", "0.15 for 15%"),
        ("sync run --kind directed --k 4", "unknown kind"),
        ("sync sweep --k 5", "even"),
        ("sync sweep --area 0", "area must be above 0"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(cli, line, message):
    assert message in cli(f"{line} --out out", fails=2) and not any(Path().iterdir())


def test_a_spec_with_a_misspelt_or_impossible_parameter(cli):
    for text, message in (
        ("k.reversl = [1]", "did you mean 'k.reversal'"),
        ("junction.g_max = [-1, 1]", "at least 0"),
    ):
        Path("spec.toml").write_text(f"[axes]\n{text}\n")
        assert message in cli("grid spec.toml --out out", fails=2)


def test_files_are_handed_over_and_never_overwritten_unasked(cli):
    assert cli("mechanisms --copy mod")["files"] == list(mechanism_sources())
    assert "pn_halfgap.mod" not in cli("mechanisms --copy core --coreneuron")["files"]
    Path("mod/pn_leak.mod").write_text("mine")
    assert "--overwrite" in cli("mechanisms --copy mod", fails=2) and Path("mod/pn_leak.mod").read_text() == "mine"
    assert {"init.hoc", "README.md", "pn_halfgap.mod"} <= set(cli("export shifman --out model")["files"])


def test_without_json_a_summary_is_a_line_for_each_entry(cli, capsys):
    assert main(["export", "shifman", "--out", "out"]) == 0
    lines = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines())
    assert (lines["cells"], lines["warnings"]) == ("1", "none")
    assert set(lines["files"].split("; ")) == {file.name for file in Path("out").iterdir()}


def test_a_fit_needs_a_folder_with_a_name(cli):
    assert "required: --out" in cli("fit mine.py:PROBLEM --out ''", fails=2)
