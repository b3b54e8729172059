"""A fit's restarts as jobs: workers, kills, going further, and the command."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.fitting.run import problem_from

PROBLEM = """
import os
import time

import pnneuron as pn


def frequency(result):
    with open(os.environ["TALLY"], "a") as tally:
        tally.write(".")
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return pn.rhythm(result, (15, 30)).frequency


PROBLEM = {
    "model": pn.Network([pn.shifman_cell()], duration=30),
    "bounds": {"g_na": (40, 80), "g_k": (40, 80)},
    "targets": [pn.Target(frequency, 320, 1), pn.Target("amplitude_mv", 25, 1)],
    "check": None,
    "evaluations": 160,
    "population": 16,
}
"""
pytestmark = pytest.mark.filterwarnings("ignore::pnneuron.ModelWarning")


@pytest.fixture
def tally(tmp_path, monkeypatch):
    """Write the problem, and return a function that counts the candidates measured since it was last called."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TALLY", str(tmp_path / "tally"))
    Path("mine.py").write_text(PROBLEM)

    def count():
        found = len(Path("tally").read_text()) if Path("tally").exists() else 0
        Path("tally").write_text("")
        return found

    return count


def test_workers_and_going_further_change_nothing(cli, tally):
    whole = pn.fit(**problem_from("mine.py:PROBLEM") | {"evaluations": 320}, restarts=2, workers=1, progress=False)
    at_once = tally()
    cli("fit mine.py:PROBLEM --restarts 2 --workers 2 --out a")
    tally()
    summary = cli("fit mine.py:PROBLEM --restarts 2 --evaluations 320 --workers 2 --out a")
    assert tally() <= at_once - 2 * 100
    assert summary["parameters"] == whole.parameters
    assert pd.read_csv("a/restarts.csv")["g_k"].tolist() == pytest.approx(whole.tables["restarts"]["g_k"].tolist())
    assert cli("status a")["done"] == 2 and Path("a/report.html").exists()

    Path("mine.py").write_text(PROBLEM.replace("(40, 80)}", "(40, 90)}"))
    assert "bounds.g_k[1] was 80.0, is now 90.0" in cli("fit mine.py:PROBLEM --out a", fails=2)
    Path("mine.py").write_text(PROBLEM.replace("(15, 30)", "(10, 30)"))
    assert "(in frequency)" in cli("fit mine.py:PROBLEM --out a", fails=2)
    Path("mine.py").write_text(PROBLEM.replace("25, 1)]", '25, 1), pn.Target("width_ms", held_out=True)]'))
    assert cli("fit mine.py:PROBLEM --restarts 2 --evaluations 320 --out a")["parameters"] == whole.parameters
    assert tally() < 30


def test_a_killed_fit_resumes_from_its_journal(cli, tally, monkeypatch):
    whole = pn.fit(**problem_from("mine.py:PROBLEM"), progress=False)
    at_once = tally()
    with monkeypatch.context() as slowed:
        slowed.setenv("PAUSE", "0.02")
        process = subprocess.Popen([sys.executable, "-m", "pnneuron", "fit", "mine.py:PROBLEM", "--out", "a"])
    try:
        while sum(path.read_text().count("}\n") for path in Path("a/journals").glob("*")) < 3:
            assert process.poll() is None
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    (journal,) = Path("a/journals").glob("*")
    journal.write_text(journal.read_text() + '{"version": 1, "gener')
    time.sleep(0.6)
    tally()
    assert cli("fit mine.py:PROBLEM --out a")["parameters"] == whole.parameters
    assert tally() <= at_once - 3 * 16 + 1


def test_a_problem_keeps_its_figure_format_unless_the_flag_is_given(cli, tally):
    Path("mine.py").write_text(f"{PROBLEM}PROBLEM |= dict(figure_format='svg', evaluations=16)")
    cli("fit mine.py:PROBLEM --workers 1 --out a")
    assert [path.name for path in Path("a").glob("targets.[sp]*")] == ["targets.svg"]
    cli("fit mine.py:PROBLEM --workers 1 --figure-format png --out a")
    assert Path("a/targets.png").exists()


def test_a_journal_of_version_1_is_replayed_only_as_far_as_it_matches(tmp_path, tally):
    from pnneuron.fitting.run import _plan, _problem
    from pnneuron.fitting.search import Search

    given = problem_from("mine.py:PROBLEM")
    problem = _problem(given["model"], given["bounds"], tuple(given["targets"]), None, 0.01)
    plan, journal = _plan(problem, 0, 16, 0.25, None), tmp_path / "journal.jsonl"
    shutil.copy(Path(__file__).with_name("journal-1.jsonl"), journal)
    replayed = Search(problem, plan, 0, journal, None).run(40)
    assert replayed["evaluations"] == 32 and tally() == 0
    first, second = (json.loads(line) for line in journal.read_text().split("\n") if line)
    journal.write_text(f"{json.dumps(first)}\n{json.dumps(second | {'key': '16 generation 16 0.0'})}\n")
    assert Search(problem, plan, 0, journal, None).run(40)["point"] == pytest.approx(replayed["point"])
    assert tally() == 16


@pytest.mark.parametrize(
    ("text", "target", "message"),
    [
        (PROBLEM, "mine.py", "FILE.py:PROBLEM"),
        (PROBLEM, "mine.py:problem", "unknown problem"),
        ("PROBLEM = {'model': 1}", "mine.py:PROBLEM", "model, bounds and targets"),
        ("def PROBLEM():\n    return 1 / 0", "mine.py:PROBLEM", "line 2"),
        (PROBLEM + "pn.fit(**PROBLEM)", "mine.py:PROBLEM", "starts a fit itself"),
        (
            PROBLEM.replace("25, 1)", "25, 1, cells=3)").replace('os.environ["TALLY"]', "os.devnull"),
            "mine.py:PROBLEM",
            "no cell 3",
        ),
    ],
    ids=range(6),
)
def test_a_bad_problem_is_refused(cli, text, target, message):
    Path("mine.py").write_text(text)
    assert message in cli(f"fit {target} --out a", fails=2) and not Path("a").exists()
