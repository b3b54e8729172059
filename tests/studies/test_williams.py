import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.studies.williams.sweep import effect_table, graph_table, predict


@pytest.mark.parametrize("kind", ["directed-fixed-in", "undirected-variable"])
def test_the_engines_agree_from_the_same_start(kind):
    network = pn.williams_network(pn.ring_graph(kind, 40, 6, 1, seed=2), seed=2, duration=60)
    truth, fast = (pn.sync_time(*pn.kuramoto(pn.simulate(network, engine).spikes)) for engine in ("neuron", "fast"))
    assert 5 < truth < 60 and fast == pytest.approx(truth, rel=0.05)


def test_coupling_is_conductance_over_area():
    graph = pn.ring_graph("directed-fixed", 20)
    a, b = (pn.williams_network(graph, gc=5 * x, area=2000 * x, duration=20) for x in (1, 3))
    assert np.concatenate(pn.simulate(a, "fast").spikes) == pytest.approx(
        np.concatenate(pn.simulate(b, "fast").spikes), abs=1e-3
    )


def test_the_two_options_change_the_junctions(cli):
    line = "sync run --n 20 --duration 10 --engine fast --kind"
    directed = cli(f"{line} directed-fixed --junction rectifying --out a")
    plain, matched = cli(f"{line} undirected-fixed --out b"), cli(f"{line} undirected-fixed --match junctions --out c")
    assert [(x["junction"], x["junctions"]) for x in (directed, plain, matched)] == [
        ("rectifying", 80),
        ("ohmic", 40),
        ("ohmic", 80),
    ]
    assert plain["t_sync_ms"] is None


def test_the_summary_has_the_mean_conductance_and_area_of_a_varied_network(cli):
    line = "sync run --n 20 --duration 10 --engine fast --gc 4.1"
    assert cli(f"{line} --out a")["gc_ns"] == 4.1
    summary, network = cli(f"{line} --vary junction.g_max=0.5 --vary diameter=0.2 --out b"), pn.load("b/network.json")
    assert summary["gc_ns"] == pytest.approx(np.mean([gap.g_max for gap in network.junctions]))
    assert summary["area_um2"] == pytest.approx(np.mean([cell.sections[0].area for cell in network.cells]))


def test_a_run_too_short_to_tell_says_so(cli):
    assert any("is in ms" in x for x in cli("sync run --n 10 --duration 0.4 --engine fast --out a")["warnings"])


@pytest.mark.parametrize("kind", ["directed-variable", "undirected-fixed"])
def test_the_python_call_finds_the_graphs_spectrum_and_the_commands_time(cli, kind):
    graph = pn.ring_graph(kind, 20, 6)
    found = pn.run_sync(pn.williams_network(graph, duration=60), "fast")
    assert found.summary["lambda2"] == pytest.approx(abs(pn.laplacian_spectrum(graph)[1]))
    cli(f"simulate williams --kind {kind} --n 20 --k 6 --duration 60 --engine fast --out a")
    spikes = pd.read_csv("a/spikes.csv").groupby("cell")["time_ms"]
    assert found.summary["t_sync_ms"] == pytest.approx(pn.sync_time(*pn.kuramoto([x for _, x in spikes])))
    assert found.summary["t_sync_ms"] > 0 and found.summary["warnings"] == []


def test_a_cell_that_stops_firing_cuts_r_short_and_says_so():
    network = pn.Network([pn.shifman_cell()] * 2, synapses=[pn.Synapse(1, 20, 500, 100, -90)], threshold=-58)
    with pytest.warns(pn.ModelWarning, match="stopped firing"):
        found = pn.run_sync(network, "fast")
    assert found.tables["order"]["time_ms"].max() < 50 and found.summary["warnings"]


def test_a_sweep_counts_runs_that_never_synchronize_and_stopping_early_changes_no_time(cli):
    assert cli("sync sweep --preset paper --dry-run")["runs"] == 80_000
    model = "--n 30 --k 4 --duration 60 --engine fast --kind directed-fixed-in"
    summary = cli(f"sync sweep {model} --q 0,0.6,1 --replicates 12 --starts 2 --out a")
    runs, settings = pd.read_csv("a/results.csv"), pd.read_csv("a/settings.csv")
    assert (
        len(runs) == 72
        and summary["never_synchronized"] == runs["t_sync_ms"].isna().sum() == settings["never"].sum() > 9
    )
    assert runs["t_sync_ms"].max() < 60 and Path("a/report.html").read_text().count("<img") == 4
    first = runs[(runs["q"] == 1) & (runs["start"] == 0)].iloc[0]
    whole = cli(f"sync run {model} --q 1 --seed {first.seed} --out b")
    assert (whole["t_sync_ms"], whole["lambda2"]) == pytest.approx((first.t_sync_ms, first.lambda2))


def planted():
    rows = [
        (kind, 4, 1.0, graph, 100, speed * (1 + graph / 20), start, 50 / speed / (1 + graph / 20))
        for kind, speed in (("directed-fixed", 2), ("undirected-fixed", 1))
        for graph in range(15)
        for start in range(2)
    ]
    return graph_table(
        pd.DataFrame(rows, columns=["kind", "k", "q", "replicate", "cells", "lambda2", "start", "t_sync_ms"])
    )


def test_a_planted_effect():
    (row,) = effect_table(planted()).itertuples()
    assert "directed beats" in row.claim and row.low < row.ratio == pytest.approx(0.5) and row.high < 1


def test_without_scikit_learn_the_inverse_law_is_still_fitted(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    prediction = predict(planted(), [[1.0] * 90] * 30, 0)
    assert prediction.table.set_index("model").loc["C / λ2", "rmse_ms"] == pytest.approx(0, abs=1e-9)
    assert "pip install" in prediction.notes[0] and "[ml]" in prediction.notes[0]


def test_the_python_call_of_the_sweep_has_the_commands_tables_and_figures(tmp_path):
    spec = {"n": 12, "starts": 2, "duration": 60, "replicates": 2, "axes": {"kind": "directed-fixed", "k": 4, "q": 1}}
    result = pn.run_sync_sweep(spec, tmp_path / "a", engine="fast", workers=1)
    assert list(result.tables["graphs"]["t_sync_ms"]) == pytest.approx(
        list(pd.read_csv(tmp_path / "a/graphs.csv").t_sync_ms)
    )
    drawn = result.plot("figure4_speed").axes[0].lines[0].get_ydata()
    assert list(drawn) == pytest.approx([result.tables["results"]["t_sync_ms"].mean()])


def test_the_interval_of_a_ratio_allows_for_few_graphs():
    times = {"q": [1, 1, 0.1, 0.1], "t_sync_ms": [9, 11, 18, 22]}
    row = effect_table(pd.DataFrame({"kind": "directed-fixed", "k": 4, "starts": 1, "synchronized": 1, **times})).iloc[
        0
    ]
    assert row["high"] == pytest.approx(0.5 * np.exp(4.303 * 0.1 * 2**0.5), rel=1e-3)  # Student's t on 2 degrees


def test_replicates_differ_in_their_noise():
    def noise(seed):
        network = pn.williams_network(pn.ring_graph("directed-fixed", 4, 2, 0), seed, duration=2)
        probe = pn.Probe(0, "noise.i")
        return pn.simulate(network.replace(stimuli=[pn.CurrentNoise(0.01)]), "fast", probes=[probe]).signal(probe)

    assert np.array_equal(noise(1), noise(1)) and not np.allclose(noise(1), noise(2))
