from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.engines import Solver
from pnneuron.studies.assays import run
from pnneuron.studies.assays.catalogue import _first_enough
from pnneuron.studies.assays.fish import ASSAYS, DRUGS, SCORED, warming

ILIES = {"v_init": -60, "duration": 30}


@pytest.fixture
def measure(monkeypatch):
    """Return one assay's row, without the time that a report takes."""
    monkeypatch.setattr(run, "report", lambda *_: b"")
    return lambda network, name, engine="fast": pn.assay(network, engine, only=[name]).tables["assay"].iloc[0]


def frequency(network, **changes):
    spikes = pn.simulate(pn.with_parameters(network, changes), "fast", duration=120).spikes[0]
    return 1000 / np.diff(spikes[-10:]).mean()


def test_q10_is_that_of_two_plain_runs(measure):
    alone = pn.Network([pn.ilies.PACEMAKER], **ILIES)
    found = measure(alone, "temperature")
    plain = (frequency(alone, temperature=32) / frequency(alone, temperature=18)) ** (10 / 14)
    assert found["model"] == pytest.approx(plain, rel=1e-3) and found["model"] == pytest.approx(2.48, abs=0.03)
    assert found["verdict"] == "differs"


def test_a_nominal_temperature_stands_for_the_fishs(measure):
    # The same kinetics, written as a factor on the rates at 6.3 °C.
    folded = pn.with_parameters(pn.Network([pn.ilies.PACEMAKER], temperature=6.3, **ILIES), {"rate_factor": 3**2.07})
    assert measure(folded, "temperature")["model"] == pytest.approx(2.48, abs=0.03)


@pytest.mark.parametrize("kind", ["ohmic", "rectifying"])
def test_the_coupling_coefficient_is_a_voltage_divider(measure, kind):
    # The Na channels must be blocked for the leak, of 100 nS, to be all that is left.
    channels = [pn.Channel("leak", 0.001, -70), pn.Channel("na", 0.001, 50)]
    cell = pn.Cell("passive", [pn.Section("soma", 100, 100 / np.pi, channels, lumped=True)])
    found = measure(pn.Network([cell] * 2, [(0, 1)], [pn.Junction(kind, 2)], duration=10), "coupling")
    assert found["model"] == pytest.approx(2 / 102, rel=2e-3) and found["verdict"] == "agrees"


def test_the_current_that_a_cell_bears_is_the_last_that_moves_its_period_by_under_1_percent(measure):
    network = pn.Network.from_graph(nx.complete_graph(8), pn.ilies.PACEMAKER, pn.Junction("ohmic", 3), **ILIES)

    def moved(current):
        clamped = network.replace(stimuli=[pn.CurrentClamp(0, current)])
        return abs(frequency(clamped) / frequency(network) - 1)

    found = measure(network, "injection")
    assert found["model"] == 0.1 and max(moved(0.1), moved(-0.1)) < 0.01 < moved(0.2)


def test_the_spread_of_phases_is_that_of_the_spike_times(measure):
    biased = [pn.with_parameters(pn.ilies.PACEMAKER, {"soma.bias": x}) for x in (-0.1, 0, 0.1)]
    network = pn.Network(biased, [(0, 1), (1, 2)], [pn.Junction("ohmic", 10)] * 2, **ILIES)
    spikes = pn.simulate(network, "fast", duration=100).spikes
    nearest = [train[np.argmin(abs(train - spikes[1][-3]))] for train in spikes]
    plain = 100 * np.std(nearest, ddof=1) * frequency(network) / 1000
    assert plain > 1 and measure(network, "phase_spread")["model"] == pytest.approx(plain, rel=0.05)


@pytest.fixture(scope="module")
def small():
    """A small network of Ilieş and Zupanc, and all that the assays find in it."""
    network = pn.ilies_network(6, 2, 5, 2, duration=40, calibration_engine="fast")
    return network, pn.assay(network, only=SCORED)


def missed(found, name):
    criteria = found.tables["criteria"].query("assay == @name and not agrees")
    assert found.summary[name]["verdict"] == ("differs" if len(criteria) else "agrees")
    return set(criteria["criterion"])


@pytest.mark.parametrize(
    ("name", "criteria"),
    [
        ("temperature", {"q10", "bend"}),
        ("spike", {"amplitude", "width", "rise", "fall"}),
        ("na_block", {"amplitude", "width", "fall"}),
        ("coupling", {"coefficient"}),
        ("injection", {"current"}),
        ("phase_spread", {"spread"}),
        ("precision", {"cv"}),
        ("k_block", {"frequency", "amplitude", "width", "rise", "fall"}),
        ("low_sodium", {"share"}),
        ("chirp_recovery", {"cycles"}),
        ("cell_precision", {"cv"}),
        ("strong_injection", {"current"}),
    ],
)
def test_squid_channels_fail(small, name, criteria):
    assert missed(small[1], name) >= criteria


def test_huge_slow_cells_fail_although_they_bear_any_current(monkeypatch):
    monkeypatch.setattr(run, "report", lambda *_: b"")
    cell = pn.with_parameters(pn.shifman_cell("iv"), {"length": 3000, "diameter": 3000})
    graph = nx.complete_graph(4)
    nx.set_node_attributes(graph, {i: "relay" if i == 3 else "pacemaker" for i in graph}, "population")
    network = pn.Network.from_graph(graph, cell, pn.Junction("ohmic", 1e5), threshold=-55)
    found = pn.assay(network, only=["frequency", "injection", "relay_lag", "strong_injection"])
    assert found.summary["injection"]["model"] == 10 and missed(found, "injection") == {"phase shift"}
    assert found.summary["agrees"] == 0 and "lag" in missed(found, "relay_lag")
    assert missed(found, "frequency") and missed(found, "strong_injection")


def test_an_exponential_with_the_fishs_q10_is_not_linear():
    degrees, bend = np.arange(18.0, 33), ASSAYS["temperature"].criteria["bend"]
    curved, straight = (
        warming(degrees, f) for f in (1.62 ** (degrees / 10), 1 + (1.62**1.4 - 1) * (degrees - 18) / 14)
    )
    assert curved["q10"] == pytest.approx(1.62) == straight["q10"]
    assert not bend.holds(curved["bend"]) and bend.holds(straight["bend"])


@pytest.mark.parametrize("drug", DRUGS.values())
def test_one_level_of_a_drug_must_give_all_six_changes(drug):
    levels = np.linspace(0, 1.3, 12)
    rates, shapes = 700 * (1 + levels * drug.percent / 100), np.add(drug.control, np.outer(levels, drug.change))
    found = drug.changes(rates, shapes)
    assert [found[name] for name in drug.criteria] == pytest.approx([x.fish for x in drug.criteria.values()])
    # The same spikes, but only at a level at which the frequency has moved twice as far.
    early = drug.changes(2 * rates - 700, shapes)
    assert not drug.criteria["amplitude"].holds(early["amplitude"])


def test_the_chirp_is_scaled_to_the_measured_advance(small):
    network, found = small
    g_max = float(found.summary["chirp_recovery"]["note"].split()[0])
    settled = pn.settle(network, "fast")
    trials = [settled.stimulate("relay", g_max, phase=phase / 4).response for phase in range(4)]
    second = [trial.resetting().query("population == 'relay'")["t2"] for trial in trials]
    assert np.median(second) == pytest.approx(1.92, abs=0.01)


def test_the_lag_of_the_relays_is_that_of_their_onsets(small):
    network, found = small
    result = pn.simulate(network, "fast", record=True, duration=80)
    late = result.time > 60
    onsets = [pn.cycle_onsets(result.time[late], v[late]) for v in result.traces]
    period = np.diff(onsets[0]).mean()
    lags = [abs(((onsets[r][3] - onsets[p][3]) / period + 0.5) % 1 - 0.5) for p in range(6) for r in (6, 7)]
    assert found.summary["relay_lag"]["model"] == pytest.approx(np.percentile(lags, 90), abs=0.003)


def test_low_sodium_ends_at_the_hopf_point():
    found = pn.assay(pn.Network([pn.shifman_cell()]), only="low_sodium").summary["low_sodium"]
    assert found["model"] == pytest.approx(256.8 / 330.89, abs=0.01) and found["verdict"] == "differs"


@pytest.mark.parametrize(("fit", "name", "change"), [("iii", "k_block", 34), ("i", "ca_block", -0.81)])
def test_blockers_change_the_fitted_cells_as_a_prototype_found(measure, fit, name, change):
    assert measure(pn.Network([pn.shifman_cell(fit)]), name)["model"] == pytest.approx(change, rel=0.02)


def test_a_dying_rhythm_is_not_counted_as_the_fastest(measure):
    cell = pn.shifman_cell()
    (hopf,) = pn.bifurcation(cell, "g_k", 10, 59, steps=0).hopf
    curve = pn.assay(pn.Network([cell]), only="k_block").tables["curves"]
    assert 0 < 1 - hopf.value / 59.26557 - curve.loc[curve["common_rhythm"], "level"].max() < 0.03


def test_the_shift_of_potassium_gives_the_fishs_ratio(measure):
    alone = pn.Network([pn.ilies.PACEMAKER], **ILIES)
    shift = measure(alone, "sex_difference")["model"]
    female, male = (frequency(alone, **{"k.reversal": -61 + sign * shift / 2}) for sign in (-1, 1))
    assert male / female == pytest.approx(880 / 740, abs=0.003)


def test_the_precision_of_a_lone_pacemaker(measure):
    assert measure(pn.Network([pn.ilies.PACEMAKER], **ILIES), "precision")["model"] == pytest.approx(3.6e-3, rel=0.1)


def test_the_command_sets_the_fish_beside_the_model_and_says_what_does_not_apply(cli):
    summary = cli("assay shifman --figure-format svg --out a")
    table, report = pd.read_csv("a/assay.csv").set_index("assay"), Path("a/report.html").read_text()
    assert list(table.index) == list(ASSAYS) and table["source"].notna().all() and summary["warnings"] == []
    skipped = table[table["verdict"] == "does not apply"]
    needs_others = ["coupling", "injection", "phase_spread", "chirp_recovery", "relay_lag", "strong_injection"]
    assert list(skipped.index) == ["temperature", *needs_others] and summary["scored"] == 14
    assert skipped["model"].isna().all() and all(note in report for note in skipped["note"])
    assert [summary[name]["verdict"] for name in ("frequency", "ca_block")] == ["differs", "not scored"]
    assert Path("a/curves.svg").exists() and "Smith and Zakon" in report


def test_a_network_with_no_common_rhythm_or_none_at_all(measure):
    assert "no common rhythm" in measure(pn.Network([pn.ilies.PACEMAKER, pn.ilies.RELAY], **ILIES), "na_block")["note"]
    silent = pn.assay(pn.Network([pn.lucas.RELAY], temperature=6.3, duration=10)).tables["assay"]
    assert set(silent["verdict"]) == {"does not apply"}


def test_stimuli_and_unknown_assays_are_refused_by_name():
    alone = pn.Network([pn.ilies.PACEMAKER])
    with pytest.raises(pn.InputError, match="CurrentClamp"):
        pn.assay(alone.replace(stimuli=[pn.CurrentClamp(0, 1)]))
    with pytest.raises(pn.InputError, match="did you mean 'k_block'"):
        pn.assay(alone, only=["kblock"])


def test_the_engines_agree_on_a_branched_cell(measure):
    dendrite = pn.Section("dend", 100, 2, [pn.Channel("leak", 1e-4, -70)], parent="soma")
    tree = pn.Cell("pacemaker", [*pn.ilies.PACEMAKER.sections, dendrite])
    pair = pn.Network([tree] * 2, [(0, 1), (1, 0)], [pn.ilies.JUNCTION] * 2, **ILIES)
    for name in ("coupling", "sex_difference"):
        truth = measure(pair, name, Solver("neuron", segment_length=10))["model"]
        assert measure(pair, name)["model"] == pytest.approx(truth, rel=0.01)


def test_a_chirp_is_found_although_only_stimuli_between_two_rungs_serve():
    weak, strong = _first_enough(lambda g_max: 2 - g_max / 1300 if g_max < 250 else 3)
    assert 90 <= weak < 1300 * 0.08 <= strong < 250
    assert _first_enough(lambda g_max: 1.95) is None
