from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.cli import build_parser, models
from pnneuron.engines import Solver
from pnneuron.errors import collected_warnings
from pnneuron.model import ilies
from pnneuron.studies.lucas.network import CELLS, wired
from pnneuron.topology import lucas_graph


def test_a_dense_strong_network_locks_and_recovers(cli):
    summary = cli("chirp run --pp 0.15 --gc 15 --phases 4 --compare 50:15 --engine fast --out a")
    assert summary["locked"] and summary["recovered"] and summary["frequency_hz"] == pytest.approx(583, abs=3)
    assert 4 <= summary["relay"]["duration_cycles"] <= 6.5
    assert summary["relay"]["fm"] < summary["pacemaker"]["fm"] < 1
    assert len(pd.read_csv("a/resetting.csv")) == 4 * 150 and len(list(Path("a").glob("*.png"))) == 5
    assert cli("simulate lucas --pp 0.15 --gc 15 --engine fast --out b")["network_frequency"] == pytest.approx(
        summary["frequency_hz"], abs=0.05
    )


def test_an_unlocked_network_is_reported_and_not_measured(cli):
    summary = cli("chirp run --pp 0.15 --gc 5 --engine fast --out a")
    assert (summary["locked"], summary["recovered"], summary["relay"]["fm"]) == (False, None, None)
    assert "once a cycle" in summary["not_locked_because"]


def test_the_default_network_names_settings_that_lock(cli):
    summary = cli("chirp run --engine fast --out a")
    assert not summary["locked"] and not summary["warnings"]
    for settings in ("--pp 0.15 --gc 15", "--wiring moortgat"):
        network = models.lucas(build_parser().parse_args(f"chirp run {settings} --out b".split()))
        assert settings in summary["advice"] and pn.settle(network, "fast").locked


def test_the_python_call_takes_another_models_network_and_draws_the_synapse_on_its_own_axis():
    network = pn.ilies_network(6, 2, 5, 2, duration=30, calibration_engine="fast")
    with pytest.raises(pn.InputError, match="at most 2"):
        pn.run_chirp(network, "fast")
    with pytest.raises(pn.InputError, match="`compare` lists pairs"):
        pn.run_chirp(network, "fast", targets=1, compare=(50, 1))
    found = pn.run_chirp(network, "fast", gsyn=40, targets=1, phases=2, compare=iter([(20, [6, 7])]))
    (legend,) = found.figures["figure6_7_strengths"]().legends
    assert [text.get_text() for text in legend.get_texts()] == ["40 nS on 1 relays", "20 nS on [6, 7]"]
    assert found.summary["warnings"] == [] and found.tables["resetting"]["stimulated"].sum() == 2
    synapse, _, pacemakers, _, relays, _ = found.figures["figure5_traces"]().axes
    assert "nS" in synapse.get_ylabel() and synapse.lines[0].get_ydata().max() == pytest.approx(40, rel=1e-4)
    assert (len(pacemakers.lines), len(relays.lines)) == (6, 2)
    frequencies = [line.get_ydata() for line in found.figures["frequency"]().axes[2].lines]
    assert [x[0] for x in frequencies] == pytest.approx([found.summary["frequency_hz"]] * 8, abs=0.1)


def test_a_mean_resetting_curve_has_a_point_for_each_stimulus_over_all_its_cells():
    network = pn.ilies_network(16, 5, 7, 3, seed=1, calibration_engine="fast", duration=100)
    found = pn.run_chirp(network, "fast", phases=4, targets=3)
    curves = [ax.lines[0].get_ydata() for ax in found.figures["figure6_7_strengths"]().axes[:4]]
    relays = found.tables["resetting"].query("population == 'relay'").groupby("trial")["t1"].mean()
    assert [len(curve) for curve in curves] == [4] * 4 and sorted(curves[1]) == pytest.approx(sorted(relays))


def test_a_step_too_coarse_for_the_settled_rhythm_is_named_once():
    network = pn.Network([pn.shifman_cell()], duration=20)
    with pytest.warns(pn.ModelWarning, match="too coarse") as found:
        pn.settle(network, Solver("fast", dt=0.2))
    assert len(found) == 1


def test_the_engines_agree_on_rhythm_and_resetting():
    # A tenth of the nucleus, with as many junctions on each cell.
    junctions = {"axosomatic": pn.Junction("rectifying", 15, pre=pn.Site("axon")), "somatic": pn.Junction("ohmic", 15)}
    graph = lucas_graph(1, 1, 0.6, 1, n_pacemaker=12, n_relay=3)
    network = pn.Network.from_graph(graph, CELLS, junctions, temperature=6.3, v_init=-70, duration=40)
    truth, fast = (pn.settle(network, engine) for engine in ("neuron", "fast"))
    assert truth.locked and fast.frequency == pytest.approx(truth.frequency, abs=0.5)
    a, b = (x.stimulate([12, 13], phase=0.3).response.resetting()[["t1", "t2", "t3"]] for x in (truth, fast))
    assert a["t3"].max() < 2.95 and (a - b).abs().max().max() < 0.01


@pytest.mark.parametrize("phase", [0.1, 0.5, 0.95])
def test_any_network_is_stimulated_at_the_phase_asked_for(phase):
    network = pn.Network.from_graph(nx.path_graph(2), ilies.PACEMAKER, pn.Junction("ohmic", 20), duration=20)
    settled = pn.settle(network, "fast")
    table = settled.stimulate([0], 0, phase=phase).response.resetting()
    assert list(table["phase"]) == pytest.approx([phase] * 2, abs=1e-3)
    assert list(table["t3"]) == pytest.approx([3, 3], abs=1e-3)
    assert settled.stimulate([0], time=2.5).result.network.synapses[0].onset == 2.5


def test_moortgats_wiring_has_nothing_leaving_a_relay():
    pre, post = wired("moortgat").edge_array.T
    assert pre.max() < 120 and (post >= 120).sum() == pytest.approx(0.35 * 3600, rel=0.1)


def test_a_sweep_counts_unlocked_networks_and_keeps_them_out_of_the_means(cli):
    assert cli("chirp sweep --preset paper --dry-run")["jobs"] == 2700
    summary = cli("chirp sweep --pp 0.15 --gc 5,15 --replicates 2 --phases 1 --engine fast --out a")
    table = pd.read_csv("a/settings.csv")
    assert (summary["done"], list(table["locked"]), list(table["relay_fm"].isna())) == (4, [0, 2], [True, False])
    assert Path("a/report.html").read_text().count("<img") == 2


def test_run_chirp_takes_a_count_of_relays_or_any_selection():
    network = pn.ilies_network(8, 3, 7, 3, calibration_engine="fast")
    for targets, cells in ((2, [8, 9]), ("relay", [8, 9, 10]), ([10], [10])):
        table = pn.run_chirp(network, "fast", gsyn=20, targets=targets, phases=2).tables["resetting"]
        assert sorted(set(table.loc[table["stimulated"], "cell"])) == cells


def test_a_cell_that_swings_widely_in_an_unlocked_network_gets_a_threshold_within_its_swing():
    network = pn.lucas_network(seed=2)
    with collected_warnings():
        late = pn.simulate(network, "fast", record=True).traces[:, -2000:]
    wide = np.ptp(late, axis=1) > 20
    assert wide.sum() > 30 and (network.thresholds[wide] < late[wide].max(axis=1)).all()
