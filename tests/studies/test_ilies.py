import json
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.studies.ilies import network as model
from pnneuron.studies.ilies import tables
from pnneuron.studies.ilies.grid import findings
from pnneuron.studies.ilies.network import MODEL
from pnneuron.studies.ilies.plan import PAPER_AXES
from pnneuron.sweeps.study import Results

ROOT = Path(__file__).parents[2]
TINY = "grid --np 3,4 --nr 2 --npp 1,3 --npr 1 --duration 20 --engine fast --workers 1 --out grid"


@pytest.fixture(autouse=True)
def unrendered(monkeypatch, request):
    """Most of a tiny grid's time goes into drawing its figures."""
    if "report" not in request.node.name:
        monkeypatch.setattr("pnneuron.studies.ilies.grid._figure_section", lambda *_: pn.reports.results.Section(""))


def test_calibration(engine):
    network = pn.ilies_network(3, 2, 1, 1, calibration_engine=engine)
    assert (network.v_init, network.threshold) == pytest.approx((-60.69, -10.23), abs=0.005)
    assert network.duration == pytest.approx(143.0, abs=0.05)


def test_calibration_runs_once_for_each_set_of_parameters(tmp_path, monkeypatch):
    monkeypatch.setenv("PNNEURON_CACHE", str(tmp_path))
    runs, real = [], model.simulate
    monkeypatch.setattr(model, "simulate", lambda *args, **kwargs: runs.append(1) or real(*args, **kwargs))
    found = [model.calibrate.__wrapped__(**MODEL | {"temperature": x}, engine="fast") for x in (24.0, 24.0, 20.0)]
    assert len(runs) == 2 and found[0] == found[1] and found[2].duration > found[0].duration


def test_silent_cells_are_a_result():
    network = pn.ilies_network(3, 2, 1, 1, parameters={"na.g_max": 0.001}, calibration_engine="fast")
    summary = pn.network_summary(pn.simulate(network, "fast"))
    assert (summary["network_frequency"], summary["synchronized"]) == (0, False)


def test_simulate_writes_its_contract_and_takes_graphs_in_every_form(cli, engine):
    edges = ROOT / "tests/data/networks/3-2-1-1.edges.csv"
    options = f"--duration 15 --segment-length 10 --engine {engine}"
    summary = cli(f"simulate ilies --np 3 --nr 2 {options} --out a --edges", edges)
    assert summary == json.loads(Path("a/summary.json").read_text()) and summary["synchronized"] is False
    assert list(pd.read_csv("a/cells.csv")) == ["cell", "population", "frequency_hz", "iqr_hz", "stable"]
    assert list(pd.read_csv("a/spikes.csv")) == ["cell", "time_ms"]
    assert {"raster.png", "traces.png"} <= {file.name for file in Path("a").iterdir()}
    graph = pn.read_graph(edges)
    np.savetxt("matrix.csv", nx.to_numpy_array(graph), delimiter=",")
    nx.set_node_attributes(graph, dict(enumerate(["pacemaker"] * 3 + ["relay"] * 2)), "population")
    nx.write_graphml(graph, "graph.graphml")
    for i, source in enumerate(("a/network.json", "ilies --graph graph.graphml", "ilies --np 3 --graph matrix.csv")):
        cli(f"simulate {source} {options} --out b{i}")
        assert Path(f"b{i}/spikes.csv").read_text() == Path("a/spikes.csv").read_text()


def test_dry_runs(cli):
    summary = cli("grid --preset paper --dry-run --out grid")
    assert (summary["jobs"], summary["skipped_combinations"]) == (26_400, 2211) and not any(Path().iterdir())
    quick = cli("grid --preset quick --dry-run")
    assert (quick["jobs"], quick["engine"], quick["segment_length"]) == (81, "neuron", 16)


def test_a_grid_on_neuron_with_its_report_and_the_same_tables_from_a_spreadsheet(cli):
    line = "grid --np 3,4 --nr 2,3 --npp 1,3 --npr 1 --replicates 2 --duration 15 --segment-length 20 --out grid"
    assert cli(line)["skipped_combinations"] == 2
    results, glm = pd.read_csv("grid/results.csv"), pd.read_csv("grid/glm.csv")
    assert list(results)[:33] == ["np", "nr", "npp", "npr", "replicate", "seed", "status", *tables.OUTCOMES]
    assert len(results) == 12 and results["pacemaker_frequency"].between(770, 800).all()
    assert list(glm)[:4] == ["reading", "outcome", "term", "beta"] and set(glm["reading"]) == {
        "resolved",
        "as_published",
    }
    squares = glm[glm["term"] == "np^2"]
    assert squares["beta"].isna().all() and squares["note"].notna().all()
    assert len(list(Path("grid/figures").iterdir())) == 10 == Path("grid/report.html").read_text().count("<img")
    results.rename(columns=str.upper).to_csv("saved.csv", sep=";", decimal=",", encoding="utf-16")
    pn.glm_tables(tables.read_results("saved.csv")).to_csv("again.csv", index=False)
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), glm)


def test_a_grid_resumes_extends_and_refuses_another_model(cli):
    assert cli(TINY)["ran"] == 3 and cli(TINY)["ran"] == 0
    before = pd.read_csv("grid/results.csv")
    assert cli(TINY, "--replicates", 2, "--np", "2,3,4")["ran"] == 5
    assert len(pd.read_csv("grid/results.csv").merge(before)) == 3
    assert "seed" in cli(TINY, "--seed", 1, fails=2) and "engine" in cli(TINY, "--engine", "neuron", fails=2)
    status = cli("status grid")
    assert (status["done"], status["left"], status["running"]) == (8, 0, False)
    job = before.iloc[-1]
    alone = cli(f"simulate ilies --np 4 --nr 2 --npp 3 --npr 1 --seed {job.seed} --duration 20 --engine fast --out one")
    assert [alone[name] for name in tables.OUTCOMES] == pytest.approx(list(job[list(tables.OUTCOMES)]))


def test_workers_shards_executors_and_mpi_give_identical_rows(cli):
    cli(TINY)
    cli(TINY, "--workers", 2, "--out", "two")
    for shard in ("1/2", "2/2"):
        cli(TINY, "--shard", shard, "--out", "shards")
    assert not Path("shards/results.csv").exists() and cli(TINY, "--out", "shards")["ran"] == 0
    spec = {"duration": 20, "axes": {"np": [3, 4], "nr": 2, "npp": [1, 3], "npr": 1}}
    with ThreadPoolExecutor(2) as pool:
        assert len(pn.run_grid(spec, "threads", engine="fast", executor=pool)) == 3
    mpi = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m", "mpi4py.futures", "-m"]
    subprocess.run([*mpi, "pnneuron.grid", *shlex.split(TINY)[1:-4], "--mpi", "--out", "mpi"], check=True, timeout=300)
    assert len({Path(x, "results.csv").read_text() for x in ("grid", "two", "shards", "threads", "mpi")}) == 1


def test_a_finished_sweep_is_audited_and_says_so(cli):
    cli(TINY)
    assert "not audited" in Path("grid/report.html").read_text()
    assert cli(TINY, "--audit", 2)["ran"] == 0
    audit = pd.read_csv("grid/audit.csv")
    assert len(audit) == 2 and audit["median_error_hz"].between(1e-3, 1).all()
    cli(TINY)
    assert f"{audit['agrees'].sum()} of 2 jobs rerun" in Path("grid/report.html").read_text()


def test_failed_jobs_exit_1_and_the_report_counts_them(cli):
    line = "grid --np 3 --nr 2 --npp 1 --npr 1 --duration 50 --out grid"
    assert "1 job(s) failed" in cli(line, "--timeout", 0.01, fails=1)
    assert list(pd.read_csv("grid/results.csv")["status"]) == ["timeout"]
    assert "1 of 1 jobs failed" in Path("grid/report.html").read_text()
    assert cli(line, "--retry-failed")["done"] == 1


def test_a_script_with_no_main_guard_sweeps_a_dotted_parameter(python, tmp_path):
    (tmp_path / "spec.toml").write_text(
        'engine = "fast"\nduration = 20\nreplicates = 2\n[axes]\nnp = 4\nnr = 2\nnpp = 1\nnpr = 1\n'
        "k.reversal = { start = -63, stop = -60, steps = 3 }\n"
    )
    # As one shard, it draws no report.
    script = "import pnneuron as pn\ntable = pn.run_grid('spec.toml', 'grid', shard=(1, 1))\n"
    script += "pn.glm_tables(table).to_csv('glm.csv')\nprint(len(table))"
    (tmp_path / "script.py").write_text(script)
    assert python("import runpy; runpy.run_path('script.py', run_name='__main__')").split() == ["6"]
    glm = pd.read_csv(tmp_path / "glm.csv").set_index(["reading", "outcome", "term"]).sort_index()
    assert list(glm.loc["resolved", "pacemaker_frequency"].index) == ["k.reversal", "k.reversal^2"]
    assert glm.loc[("resolved", "pacemaker_frequency", "k.reversal"), "t"] > 10


def test_the_published_coefficients_planted_in_the_papers_grid_are_recovered_and_compared():
    grid = pd.MultiIndex.from_product(PAPER_AXES.values(), names=list(PAPER_AXES)).to_frame(index=False)
    grid = grid[(grid["npp"] < grid["np"]) & (grid["npr"] <= grid["nr"])].reset_index(drop=True)
    centred, published = grid - grid.mean(), pd.read_csv(Path(tables.__file__).with_name("published-glm.csv"))
    rows = published[published["outcome"] == "relay_frequency"]
    factors = [[term[:-2]] * 2 if term.endswith("^2") else term.split(":") for term in rows["term"]]
    planted = 750 + sum(beta * centred[names].prod(axis=1) for beta, names in zip(rows["beta"], factors, strict=True))
    noisy = planted + np.random.default_rng(0).normal(0, 1, len(grid))
    results = grid.assign(status="ok", synchronized=True, relay_frequency=noisy, relay_frequency_as_published=noisy)
    table = findings(Results(results)).tables["comparison"]
    assert list(table.loc[table["agrees"], "outcome"]) == ["relay_frequency"] * 19
    assert "comparison" not in findings(Results(results[results["np"] < 200])).tables


def test_spreads_and_the_uncoupled_control_are_axes(cli):
    axes = {"np": 6, "nr": 2, "npp": 2, "npr": 1, "junction.g_max": [0, 10], "vary": {"k.g_max": [0, 0.1]}}
    results = pn.run_grid({"duration": 40, "axes": axes}, "grid", engine="fast", workers=1)
    table = results.set_index(["junction.g_max", "vary.k.g_max"])
    assert table.loc[(0, 0), "pacemaker_frequency"] == pytest.approx(783.4, abs=1)
    assert table.loc[(0, 0), "pacemaker_between_iqr"] < 1e-3 < 5 < table.loc[(0, 0.1), "pacemaker_between_iqr"]
    seed = int(table.loc[(10, 0.1), "seed"])
    network = pn.vary(
        pn.ilies_network(6, 2, 2, 1, seed, duration=40, calibration_engine="fast"), {"k.g_max": 0.1}, seed
    )
    assert (
        pn.network_summary(pn.simulate(network, "fast"))["relay_frequency"] == table.loc[(10, 0.1), "relay_frequency"]
    )
    wider = pn.run_grid({"duration": 40, "axes": axes | {"vary": {"k.g_max": [0, 0.05, 0.1]}}}, "grid", engine="fast")
    assert len(wider.merge(results)) == 4
    with pytest.raises(pn.InputError, match="fraction of its value"):
        pn.run_grid({"axes": {"vary.k.g_max": [10]}}, "other")
