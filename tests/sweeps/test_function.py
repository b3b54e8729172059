import dataclasses
import json
import runpy
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.sweeps.function import call
from pnneuron.sweeps.study import Job

pytestmark = pytest.mark.usefixtures("unrendered")
JOBS = """
import random
from functools import cache

SLOPE = 2

@cache
def offset(kind):
    return {"ring": 0, "<b>star": 5}[kind]

def job(seed, g, kind="ring", on=False, scale=1):
    noise = random.Random(seed).gauss(0, 0.1)
    return {"y": scale * (SLOPE * g + offset(kind) + noise), "high": noise > 0, "g": g, "word": "=1+1", "no": None}
"""


def notebook(text=JOBS):
    """Define a function as a notebook does, in no module that a worker could import."""
    Path("cell.py").write_text(text.replace("@cache", ""))
    return runpy.run_path("cell.py")["job"]


def sweep(function, axes, out="out", **options):
    return pn.run_sweep(function, axes, out, workers=1, progress=False, **options)


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


def test_from_a_function_to_its_glm_and_figures(cli):
    axes = {"g": np.array([4, 1, 2]), "kind": ["ring", "<b>star"], "on": (x for x in (False, True))}
    table = sweep(notebook(), axes, replicates=3, figure_format="svg")
    assert list(table) == ["g", "kind", "on", "replicate", "seed", "status", "y", "high", "word", "no", "reason"]
    assert len(table) == table["seed"].nunique() == 36 and (table["g"].dtype, table["on"].dtype) == (int, bool)
    glm = pd.read_csv("out/glm.csv").query("outcome == 'y'").set_index("term")
    assert list(glm.loc[["g", "kind[<b>star]", "on"], "beta"]) == pytest.approx([2, 5, 0], abs=0.1)
    assert list(glm["beta"]) == pytest.approx(
        list(pn.fit_glm(table[["g", "kind", "on"]], table["y"], "normal")["beta"])
    )
    html = Path("out/report.html").read_text()
    assert html.index("rises with g (") < html.index("Contents") and "<b>star" not in html and html.count("<img") == 2
    assert "n = 12 each</text>" in Path("out/figures/high.svg").read_text()
    assert "'=1+1" in Path("out/results.csv").read_text() and cli("status out")["done"] == 36
    cli("stats out/results.csv --outcomes y --out again")
    assert list(pd.read_csv("again/glm.csv")["beta"]) == pytest.approx(list(glm["beta"]))


def test_the_command_and_the_call_share_a_folder_that_resumes_extends_and_shards(cli):
    Path("my jobs.py").write_text(JOBS)
    Path("spec.toml").write_text("replicates = 2\nscale = 10\n[axes]\ng = { start = 1, stop = 3, steps = 2 }\n")
    line = "sweep 'my jobs.py:job' spec.toml --workers 1 --out out"
    assert cli(line, "--dry-run")["jobs"] == 4
    assert cli(line, "--shard", "1/2")["left"] == 2 and cli(line)["ran"] == 2
    before = pd.read_csv("out/results.csv")
    Path("my jobs.py").write_text("# Only a comment.\n" + JOBS)
    job = runpy.run_path("my jobs.py")["job"]
    assert list(sweep(job, {"g": [1, 3]}, replicates=2, settings={"scale": 10})["y"]) == pytest.approx(list(before.y))
    assert list(before["y"]) == pytest.approx([20, 20, 60, 60], abs=4) and summary()["ran"] == 0
    assert cli(line, "--replicates", 3)["ran"] == 2
    assert "did you mean 'job'" in cli(line.replace(":job", ":jobs"), fails=2)
    Path("my jobs.py").write_text(JOBS.replace("SLOPE = 2", "SLOPE = 3"))
    assert "source has changed since out was made (in SLOPE)" in cli(line, fails=2)
    (mixture,) = cli(line, "--allow-changed", "--replicates", 4)["warnings"]
    assert "mixed versions: your function" in mixture and "(6 jobs)" in mixture and "(2 jobs)" in mixture


def test_a_function_that_never_worked_may_be_mended_in_its_folder():
    with pytest.warns(pn.ModelWarning, match=r"2 of 2 jobs failed.*NameError.*in job, line 12"):
        assert set(sweep(notebook(JOBS.replace(".gauss(0", ".gauss(zero")), {"g": [1, 2]})["status"]) == {"error"}
    assert set(sweep(notebook(), {"g": [1, 2]})["status"]) == {"ok"}
    with pytest.raises(pn.InputError, match=r"has changed.*allow_changed"):
        sweep(notebook(JOBS.replace("0.1", "0.2")), {"g": [1, 2]})


def test_warnings_are_counted_by_kind_and_kept_for_later_reports(cli):
    def job(g):
        if g > 1:
            pn.errors.warn("step", f"The step is too coarse for {g}.")
        return {"y": g**2}

    for _ in range(2):
        with pytest.warns(pn.ModelWarning, match="2 of 3 jobs warned") as caught:
            sweep(job, {"g": [1, 2, 3]})
        assert caught[0].message.kind == "step" and summary()["warnings"] == [str(caught[0].message)]
    assert list(pd.read_csv("out/warnings.csv")["g"]) == [2, 3]
    assert "2 of 3 jobs warned (step)" in Path("out/report.html").read_text()
    assert cli("stats out/results.csv --out again")["warnings"] == summary()["warnings"]


def test_a_notebook_may_use_neurons_h():
    from neuron import h

    assert list(sweep(lambda x: {"y": h.sqrt(x)}, {"x": 9})["y"]) == [3]


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ({"g": [1], "kinds": ["a"]}, {}, "did you mean 'kind'"),
        ({"kind": ["a"]}, {}, "missing a required argument: 'g'"),
        ({"g": [1], "seed": [1, 2]}, {}, "its own 'seed'"),
        ({"g": [1, "a"]}, {}, "mixes"),
        ({"g": [1, None]}, {}, "NoneType"),
        ({"g": [1, np.nan]}, {}, "finite"),
        ({"g": []}, {}, "empty"),
        ([1, 2], {}, "must map names"),
        ({"g": 1}, {"settings": {"g": 2}}, "both an axis and a setting"),
        ({"g": 1}, {"replicate": 2}, "did you mean 'replicates'"),
        ({"g": 1}, {"figure_format": "gif"}, "figure format"),
    ],
)
def test_bad_input_is_refused_before_a_folder_is_made(axes, options, message):
    with pytest.raises(pn.InputError, match=message):
        sweep(notebook(), axes, **options)
    assert not Path("out").exists()


def test_what_cannot_reach_a_worker_is_named():
    lock = threading.Lock()
    with pytest.raises(pn.InputError, match=r"cannot be sent.*lock"):
        sweep(lambda g: {"y": lock.locked()}, {"g": 1})


def doubled(g):
    return 2 * g


def test_a_bare_number_from_a_module_that_workers_cannot_import():
    assert list(sweep(doubled, {"g": [1, 2]})["value"]) == [2, 4]


def test_a_shard_with_no_job_is_no_error(cli):
    assert cli("sync sweep --kind directed-fixed --k 4 --q 1 --engine fast --shard 2/2 --out a")["jobs"] == 0


def test_the_command_runs_on_mpi_ranks():
    mpiexec = Path(sys.executable).with_name("mpiexec")
    if not mpiexec.exists():
        pytest.skip("needs the mpich package")
    Path("neighbour.py").write_text("POWER = 0.5")
    Path("jobs.py").write_text("from neuron import h\nimport neighbour\njob = lambda g: h.sqrt(g) ** neighbour.POWER")
    Path("spec.toml").write_text("[axes]\ng = 81")
    line = "-m mpi4py.futures -m pnneuron sweep jobs.py:job spec.toml --mpi --out out"
    subprocess.run([mpiexec, "-n", "2", sys.executable, *line.split()], check=True, timeout=240)
    assert list(pd.read_csv("out/results.csv")["value"]) == [3]


def test_wrapped_helpers_of_a_script_reach_the_workers(python):
    code = """
        import functools, numpy as np, pnneuron as pn

        @functools.cache
        def fibonacci(n):
            return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

        @functools.singledispatch
        def size(x):
            return 0

        size.register(int, lambda x: 100)
        typed = functools.lru_cache(2, typed=True)(lambda x: 1000 * isinstance(x, int))
        tens = np.vectorize(lambda x: 10 * x)
        tens([1])

        class Cell:
            @functools.cached_property
            def area(self):
                return self.width()

            @functools.lru_cache
            def width(self):
                return 0.5

        def job(g):
            return {"y": fibonacci(g) + size(g) + typed(1.0 * g) + typed(g) + tens([g])[0] + Cell().area}

        print(*pn.run_sweep(job, {"g": 60}, "out", workers=1, progress=False)["y"])
    """
    assert float(python(code)) == 1548008755920 + 100 + 1000 + 600 + 0.5


def test_a_folder_of_release_2_resumes_refuses_what_it_did_and_then_knows_more(cli):
    shutil.copytree(Path(__file__).parent / "data" / "function-format-1", ".", dirs_exist_ok=True)
    line, text = "sweep jobs.py:job spec.toml --workers 1 --out sweep", Path("jobs.py").read_text()
    Path("jobs.py").write_text(text.replace("OFFSET = 1", "OFFSET = 2"))
    assert "(in OFFSET)" in cli(line, fails=2)
    Path("jobs.py").write_text(text)
    for ran in (1, 0):
        resumed = cli(line)
        assert resumed["ran"] == ran and "your function" not in str(resumed["warnings"])
    assert list(pd.read_csv("sweep/results.csv")["y"]) == [3, 5]
    Path("jobs.py").write_text(text.replace("scale=2", "scale=50"))
    assert "(in CONFIG)" in cli(line, fails=2)


def test_a_folder_of_format_2_resumes(cli):
    for version in (1, 2):
        shutil.copytree(Path(__file__).parent / "data" / f"function-format-{version}", f"v{version}")
    assert cli("sweep v1/jobs.py:job v1/spec.toml --workers 1 --out v2/sweep")["ran"] == 1


def test_deep_nesting_is_refused_wherever_it_comes_in(cli):
    endless, deep = {}, []
    endless["a"] = endless
    for _ in range(5000):
        deep = [deep]
    for axes in ({"g": endless}, {"g": deep}, deep):
        with pytest.raises(pn.InputError, match=r"nested|must map"):
            sweep(doubled, axes)
    for text in ("x = " + "[" * 5000 + "]" * 5000, "x = " + "{a=" * 5000 + "1" + "}" * 5000, "a." * 2000 + "a = 1"):
        Path("spec.toml").write_text(text)
        assert "nested over" in cli("grid spec.toml --dry-run", fails=2)
    sweep(doubled, {"g": 1})
    with next(Path("out/records").iterdir()).open("a") as records:
        records.write("[" * 100_000)
    assert cli("status out")["done"] == 1
    stored = Path("out/manifest.json").read_text()
    for text in ("[" * 100_000, stored.replace('"identity": {}', '"identity": ' + '{"a":' * 600 + "1" + "}" * 600)):
        Path("out/manifest.json").write_text(text)
        assert "damaged" in cli("status out", fails=2)


def test_an_axis_with_units_is_refused():
    for values in (np.array([1, 2], "m8[ns]"), [np.timedelta64(1, "ns")]):
        with pytest.raises(pn.InputError, match="axis 'g'"):
            sweep(doubled, {"g": values})


def test_a_name_may_start_with_a_tilde(cli):
    Path("~draft.py").write_text(JOBS)
    Path("~draft.toml").write_text("[axes]\ng = 1")
    line = "sweep ~draft.py:job ~draft.toml --workers 1 --out ~draft"
    assert (cli(line)["ran"], cli(line)["ran"], cli("status ~draft")["done"]) == (1, 0, 1)


def test_a_result_may_have_slots_but_no_name_twice():
    slotted = dataclasses.make_dataclass("Found", ["y"], slots=True)
    assert call(lambda: slotted(1), False, {}, Job({}, 0, 0)) == {"y": 1}
    with pytest.raises(ValueError, match=r"two results have the name 'a\.b'"):
        call(lambda: {"a": {"b": 1}, "a.b": 2}, False, {}, Job({}, 0, 0))


def test_a_shard_says_why_its_jobs_failed():
    with pytest.warns(pn.ModelWarning, match="1 of 2 jobs failed.*ZeroDivisionError"):
        sweep(lambda g: 1 / g, {"g": [0, 1]}, shard=(1, 1))
