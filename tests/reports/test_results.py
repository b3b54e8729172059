import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.errors import collected_warnings, warn
from pnneuron.reports.results import StudyResult
from pnneuron.reports.style import panels


def draw():
    figure, axes = panels(1, 1)
    axes[0, 0].set_xlabel("a label")
    return figure


RESULT = StudyResult({"x": 1}, {"t": pd.DataFrame({"a": [1]})}, {"f": draw}, {"note.txt": b"kept"})


def test_text_in_vector_figures_can_be_edited_and_the_files_repeat(tmp_path):
    for name in ("svg", "pdf"):
        for copy in "ab":
            RESULT.save(tmp_path / copy, overwrite=True, figure_format=name)
        assert (tmp_path / f"a/f.{name}").read_bytes() == (tmp_path / f"b/f.{name}").read_bytes()
    assert re.search("<text[^>]*>a label</text>", (tmp_path / "a/f.svg").read_text())
    pdf = (tmp_path / "a/f.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_an_unknown_format_writes_nothing(tmp_path):
    with pytest.raises(pn.InputError, match="png"):
        RESULT.save(tmp_path / "a", figure_format="jpg")
    assert not (tmp_path / "a").exists()


def test_the_summary_lists_the_warnings(tmp_path):
    with collected_warnings():
        warn("step", "The step is too long.")
        RESULT.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text()) == {"x": 1, "warnings": ["The step is too long."]}
    assert {file.name for file in tmp_path.iterdir()} == {"summary.json", "t.csv", "f.png", "note.txt"}


def test_a_plot_is_a_pyplot_figure():
    figure = RESULT.plot()
    assert plt.gcf() is figure and figure.axes[0].get_xlabel() == "a label"
    plt.close(figure)
    with pytest.raises(pn.InputError, match="unknown figure"):
        RESULT.plot("g")


def test_a_command_draws_in_the_format_asked_for(cli):
    cli("simulate shifman --duration 40 --engine fast --figure-format svg --out a")
    assert len(list(Path("a").glob("*.svg"))) == 3 and not list(Path("a").glob("*.png"))
