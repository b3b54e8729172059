"""Phase responses against simulation, symmetry and known values. checks/phase_response.py has the longer runs."""

import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pnneuron as pn
from pnneuron.dynamics import orbit, periodic

ROOT = Path(__file__).parents[2]
check = SimpleNamespace(**runpy.run_path(str(ROOT / "checks/phase_response.py")))
PACEMAKER, TIP = pn.ilies.PACEMAKER, pn.Site("axon", 1)
pytestmark = pytest.mark.filterwarnings("error::pnneuron.errors.ModelWarning")


@cache
def response(name="Ilieş pacemaker"):
    return pn.phase_response(check.CELLS[name])


def pair(junction, post=PACEMAKER, **options):
    return pn.Network([PACEMAKER, post], [(0, 1)], [junction], threshold=check.THRESHOLD_MV, **options)


def slowed(hz):
    return check.biased(PACEMAKER, -hz / response().frequency / response().mean[0])


@cache
def trio():
    """Unlike cells, and every kind of junction."""
    junctions = [pn.ilies.JUNCTION, pn.Junction("rectifying", 8, pre=TIP), pn.Junction("one-way", 6)]
    network = pn.Network([PACEMAKER] * 3, [(0, 1), (1, 2), (2, 0), (0, 2)], [*junctions, pn.Junction("ohmic", 3)])
    return pn.phase_response(pn.vary(network, {"k.g_max": 0.1, "m.rate_factor": 0.01}, seed=1))


@pytest.mark.parametrize(
    ("name", "hz", "peak", "trough", "mean"),
    [
        ("Ilieş pacemaker", 783.36, (0.923, 0.75), (-0.060, 0.43), 0.2177),
        ("Ilieş relay", 694.36, (0.246, 0.74), (-0.020, 0.42), 0.0596),
    ],
)
def test_the_ilies_curves_are_those_of_an_independent_program(name, hz, peak, trough, mean):
    row = response(name).cells().iloc[0]
    assert response(name).frequency == pytest.approx(hz, abs=0.2)
    assert (row.peak_ms_per_pc, row.trough_ms_per_pc) == pytest.approx((peak[0], trough[0]), abs=0.005 * peak[0])
    assert (row.peak_phase, row.trough_phase) == pytest.approx((peak[1], trough[1]), abs=0.01)
    assert row.mean_ms_per_pc == pytest.approx(mean, rel=0.002)
    assert response(name).potential[0, 0] == pytest.approx(check.THRESHOLD_MV, abs=0.01)


@pytest.mark.parametrize("name", check.CELLS)
def test_the_mean_is_the_sensitivity_to_bias(name):
    assert response(name).mean[0] == pytest.approx(check.bias_sensitivity(check.CELLS[name]), rel=0.002)


def test_a_site_on_a_branched_dendrite():
    leak = [pn.Channel("leak", 3e-4, -65)]
    parents = {"trunk": pn.Site("soma", 0), "left": "trunk", "right": "trunk"}
    dendrites = [pn.Section(name, 80, 1, leak, parent=parent) for name, parent in parents.items()]
    site = pn.Site("right", 0.9)
    found = pn.phase_response(pn.Cell("tree", [*PACEMAKER.sections, *dendrites]), site)
    assert found.mean[0] == pytest.approx(check.bias_sensitivity(found.network, 0, site), rel=0.002)
    assert np.ptp(found.advance) < np.ptp(response().advance) / 2


def test_pulses_on_neuron_agree_in_a_cell_and_in_a_network():
    phases = np.array([0.43, 0.9, 0.62])
    assert np.abs(check.pulse_errors(response(), 0, phases, segment_length=8)).max() < 0.01
    network = pn.phase_response(check.small_network())
    assert np.abs(check.pulse_errors(network, 1, phases[2:], 0.01, segment_length=8, atol=1e-6)).max() < 0.02


def test_neuron_finds_the_same_rhythm():
    found = pn.phase_response(check.CELLS["Shifman, fit i"], engine="neuron")
    assert found.advance == pytest.approx(response("Shifman, fit i").advance, abs=1e-3)


def test_each_curve_of_a_network_has_its_own_cells_sensitivity():
    expected = [check.bias_sensitivity(trio().network, cell, current=0.005) for cell in range(3)]
    assert trio().mean == pytest.approx(expected, abs=0.003 * max(expected))


def test_iterating_on_the_junctions_of_a_large_network_changes_nothing(monkeypatch):
    expected = trio().advance
    monkeypatch.setattr(periodic, "_MAX_FILL", 0)
    assert pn.phase_response(trio().network).advance == pytest.approx(expected, abs=1e-6)


def test_a_one_way_junction_leaves_the_rhythm_to_its_source_and_twins_share_it():
    led = pn.phase_response(pair(pn.Junction("one-way", 3), slowed(2)))
    assert led.influence == pytest.approx([1, 0], abs=led.error)
    assert led.advance == pytest.approx(np.outer([1, 0], response().advance), abs=led.error)
    twins = pn.phase_response(pair(pn.Junction("ohmic", 1)))
    assert twins.advance == pytest.approx(np.outer([0.5, 0.5], response().advance), abs=1e-3)


@pytest.mark.parametrize(
    "stimulus",
    [
        pn.CurrentClamp(0, pn.Waveform.step(-5, None, 0.3), TIP),
        pn.VoltageClamp(0, -70, resistance=50),
        pn.Schedule("k.reversal", -62),
        pn.Schedule("na.g_max", 0.9, relative=True),
    ],
    ids=lambda stimulus: type(stimulus).__name__,
)
def test_constant_stimuli_are_honoured(stimulus):
    network = pn.Network([PACEMAKER], stimuli=[stimulus])
    expected = check.late_frequency(pn.simulate(network, "fast", dt=0.001).spikes[0])
    assert abs(expected - response().frequency) > 5
    assert pn.phase_response(network).frequency == pytest.approx(expected, abs=0.1)


def adapting(g_max, tau):
    slow = pn.Channel("slow", g_max, -80, [pn.SigmoidGate("w", 1, True, -20, 5, tau, -50, 1e4, 1e4)])
    soma = pn.Section("soma", 30, 30, [*pn.hh_channels(), slow], bias=0.6)
    return pn.Network([pn.Cell("adapting", [soma])], temperature=6.3)


@pytest.mark.parametrize(("g_max", "tau", "spikes"), [(0.002, 2000, 1), (0.02, 200, 2)], ids=["slow gate", "bursts"])
def test_the_curve_is_that_of_the_rhythm_at_last(g_max, tau, spikes):
    network = adapting(g_max, tau)
    runs = [network.replace(stimuli=[pn.CurrentClamp(0, x)], duration=12_000) for x in (0.002, -0.002)]
    high, low = (check.late_frequency(pn.simulate(run, "fast").spikes[0][::spikes]) for run in runs)
    found = pn.phase_response(network)
    assert found.frequency == pytest.approx((high + low) / 2, rel=1e-3)
    assert found.mean[0] == pytest.approx(np.log(high / low) / 0.004, rel=0.02)


def test_phase_0_is_the_networks_spike_or_else_the_middle_of_the_swing():
    cell = pn.shifman_cell()
    (v,) = pn.phase_response(cell).potential
    assert v[0] == pytest.approx((v.min() + v.max()) / 2, abs=0.02) and v[1] > v[0]
    assert pn.phase_response(pn.Network([cell], spike_time="peak", threshold=-60)).potential.argmax() == 0
    with pytest.raises(pn.InputError, match="never crosses the threshold of 0 mV"):
        pn.phase_response(cell, threshold=0)


def test_twins_bear_the_detuning_that_simulated_pairs_do():
    ohmic = response().interaction(pn.Junction("ohmic", 1))
    assert ohmic.locking_range == pytest.approx((-9.78, 9.78), abs=0.02)
    assert ohmic.stable_lags() == (0,) and ohmic.stable_lags(10) == ()
    for found in (ohmic, response().interaction(pn.ilies.JUNCTION.scaled(0.1), mutual=True)):
        assert check.locking_edge(response(), found, 1, bias=True) == pytest.approx(found.locking_range[1], rel=0.05)


@pytest.mark.parametrize("kind", ["ohmic", "one-way", "rectifying", "sigmoid"])
def test_the_stable_lag_and_the_common_frequency_are_those_of_a_simulated_pair(kind):
    junction, post = pn.Junction(kind, 1, pre=TIP), slowed(3)
    found = response().interaction(junction, pn.phase_response(check.lone(post)))
    first, second = pn.simulate(pair(junction, post), "fast", duration=1000, dt=0.002).spikes
    lag = (second[-1] - first[-1]) / (first[-1] - first[-2]) % 1
    assert found.detuning == pytest.approx(3, abs=0.05)
    assert min(abs(lag - x) for x in found.stable_lags()) < 0.006
    shift = np.interp(lag, found.lag, found.pre_shift)
    assert check.late_frequency(first) == pytest.approx(response().frequency + shift, abs=0.15)


def test_a_strong_junction_or_noise_is_said_to_be():
    with pytest.warns(pn.ModelWarning, match="sigmoid junction of 10 nS .* too strong .* up to about 2"):
        assert not response().interaction(pn.ilies.JUNCTION).weak
    with pytest.warns(pn.ModelWarning, match="weak noise"):
        response().accumulating_cv(pn.CurrentNoise(10))
    with pytest.warns(pn.ModelWarning, match="too weak to hold the cells together"):
        pn.phase_response(pair(pn.Junction("ohmic", 0.1))).accumulating_cv(pn.CurrentNoise(0.1))


def test_an_interaction_is_saved_with_its_warning_and_its_summary_can_still_be_called(tmp_path):
    with pytest.warns(pn.ModelWarning) as caught:
        found = response().interaction(pn.ilies.JUNCTION)
    assert found.summary == found.summary() == pn.Interaction.summary(found)
    assert found.save(tmp_path) == found.summary | {"warnings": [str(caught[0].message)]}
    assert pd.read_csv(tmp_path / "interaction.csv")["pull_hz"].to_numpy() == pytest.approx(found.pull)


def test_plot_takes_the_names_that_figures_lists():
    for found in (trio(), response().interaction(pn.Junction("ohmic", 1))):
        assert all(found.plot(name).axes for name in found.figures)


def test_noise_in_one_cell():
    assert response().accumulating_cv(pn.CurrentNoise(0.01, 0.1)) == pytest.approx(1.42e-3, rel=0.005)
    # Slow noise is a wandering bias, and fast noise is white.
    (curve,), period = response().advance, response().period
    for tau, power in ((1000, curve.mean() ** 2), (0.001, (curve**2).mean())):
        expected = 1e-4 * np.sqrt(2 * tau * power / period)
        assert response().accumulating_cv(pn.CurrentNoise(1e-4, tau)) == pytest.approx(expected, rel=1e-3)
    at_tip = pn.phase_response(PACEMAKER, TIP).accumulating_cv(pn.CurrentNoise(0.01, site=TIP))
    assert response().accumulating_cv(pn.CurrentNoise(0.01, site=TIP)) == pytest.approx(at_tip, rel=1e-3)


@pytest.mark.parametrize(
    "noise", [pn.CurrentNoise(0.01, shared=0.5), pn.ChannelNoise({"na": 20, "k": 5}, cells=[0, 1])]
)
def test_the_accumulating_cv_of_a_network_is_that_of_a_noisy_run(noise):
    measured = check.noisy_cv(trio().network, noise, 8000, trio().period).accumulating_cv
    assert trio().accumulating_cv(noise) == pytest.approx(measured, rel=0.1)


def test_the_reference_network(reference):
    network, cells = reference("86-20-7-7")
    found = pn.phase_response(network.replace(stimuli=[pn.CurrentNoise(0.01, 0.1)]))
    assert found.frequency == pytest.approx(cells["frequency_hz"].median(), abs=0.2)
    assert found.accumulating_cv() == pytest.approx(1.45e-4, rel=0.15)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (check.lone(pn.lucas.RELAY, temperature=6.3), r"the cell 'relay' does not fire at 6.3 °C.* -70.2 mV"),
        (pn.shifman_cell("i", {"e_na": -12.6}), "'shifman' does not fire"),
        (pn.Cell("bare", [pn.Section("soma", 9, 9)]), "'bare' does not fire"),
        (pn.Network([PACEMAKER] * 2), r"does not lock: no chain of junctions lets cell 0 .* cell 1"),
        (pn.Network([PACEMAKER] * 3, [(0, 2), (1, 2)], [pn.Junction("one-way", 5)] * 2), "no chain of junctions"),
        (pair(pn.Junction("ohmic", 5), stimuli=[pn.Schedule("junction.g_max", 0)]), "no chain of junctions"),
        (pair(pn.Junction("ohmic", 1), pn.ilies.RELAY), r"does not lock: .*cell 1 \(relay\) fires at 69"),
        (pair(pn.Junction("ohmic", 1), check.biased(PACEMAKER, 0.061)), "does not lock"),
        (pair(pn.Junction("ohmic", 1), pn.lucas.RELAY), r"cell 1 \(relay\) does not fire"),
        (
            pn.Network([PACEMAKER], stimuli=[pn.CurrentClamp(0, pn.Waveform.step(5, 9, 1))]),
            "0, a CurrentClamp, changes",
        ),
        (pn.Network([PACEMAKER], synapses=[pn.Synapse(0, 5, 1)]), "synapse 0, on cell 0"),
        ("ilies", "takes a Cell or a Network"),
    ],
)
def test_what_has_no_phase_response_is_refused_by_name(model, message):
    with pytest.raises(pn.InputError, match=message):
        pn.phase_response(model)


def test_a_users_mechanism_is_refused_by_name():
    soma = replace(PACEMAKER.sections[0], mechanisms=[pn.Mechanism(ROOT / "mod/pn_leak.mod", name="mine")])
    with pytest.raises(pn.InputError, match="NMODL mechanism 'mine' in odd's soma"):
        pn.phase_response(pn.Cell("odd", [soma]))


def test_an_unstable_rhythm_that_symmetry_hides_is_refused():
    # A dendrite delays what each twin gets from the other, until their being in step is unstable.
    dendrite = pn.Section("dend", 120, 2, [pn.Channel("leak", 1e-4, -60)], parent=pn.Site("soma", 0))
    cell, far = pn.Cell("twin", [*PACEMAKER.sections, dendrite]), pn.Site("dend", 1)
    junction = pn.Junction("ohmic", 5, pre=far, post=far)
    assert pn.phase_response(cell).interaction(junction.scaled(0.1)).stable_lags() == (0.5,)
    with pytest.raises(pn.InputError, match="is not stable"):
        pn.phase_response(pn.Network([cell] * 2, [(0, 1), (1, 0)], [junction] * 2))


def test_doubtful_curves_come_with_a_warning(monkeypatch):
    with pytest.warns(pn.ModelWarning, match="no potential across them"):
        pn.phase_response(pair(pn.Junction("rectifying", 5)))
    with pytest.warns(pn.ModelWarning, match="edge of stability"):
        pn.phase_response(pair(pn.Junction("ohmic", 0.001)))
    monkeypatch.setattr(orbit, "TOLERANCE", 1e-5)
    monkeypatch.setattr(orbit, "_MAX_STEPS", 320)
    with pytest.warns(pn.ModelWarning, match="uncertain by"):
        assert pn.phase_response(PACEMAKER).warnings


def test_a_passive_cell_is_a_load_and_need_not_fire():
    load = pn.Cell("glia", [pn.Section("soma", 10, 10, [pn.Channel("leak", 1e-4, -70)])])
    found = pn.phase_response(pair(pn.Junction("ohmic", 5), load))
    assert np.isnan(found.spike_phase[1])
    assert found.mean[1] == pytest.approx(check.bias_sensitivity(found.network, 1), rel=0.005)


def test_the_command_on_a_cell(cli):
    summary = cli("phase shifman --current-noise 0.01 --pair one-way --pair-g 0.5 --out out")
    prc, interaction = (pd.read_csv(f"out/{name}.csv") for name in ("prc", "interaction"))
    expected = response("Shifman, fit i")
    assert list(prc) == ["cell", "phase", "advance_ms_per_pc"]
    assert prc["advance_ms_per_pc"].to_numpy() == pytest.approx(expected.advance[0], abs=1e-4)
    assert summary["accumulating_cv"] == pytest.approx(expected.accumulating_cv(pn.CurrentNoise(0.01)), rel=1e-4)
    assert summary["interactions"][0]["locking_range_hz"][1] == pytest.approx(interaction["pull_hz"].max())
    assert not interaction["pre_shift_hz"].any() and summary["warnings"] == []
    assert Path("out/prc.png").exists() and Path("out/interaction.png").exists()


def test_the_command_on_a_network_says_which_pairs_it_cannot_predict(cli):
    cells = [pn.lucas.PACEMAKER, pn.lucas.PACEMAKER, pn.lucas.RELAY]
    junctions = [pn.Junction("ohmic", 20), *[pn.Junction("rectifying", 60, pre=pn.Site("axon"))] * 2]
    pn.save(pn.Network(cells, [(0, 1), (0, 2), (1, 2)], junctions, temperature=6.3, v_init=-70), "three.json")
    summary = cli("phase three.json --site axon --out out")
    assert sum(summary["influence"].values()) == pytest.approx(1)
    assert "pacemaker to relay: by itself, the cell 'relay' does not fire" in summary["interactions_left_out"][0]
    assert "too strong" in summary["warnings"][0] and not summary["interactions"][0]["weak"]
    assert set(pd.read_csv("out/prc.csv")["cell"]) == {0, 1, 2} and Path("out/influence.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [("--site axon", "axon"), ("--site soma:x", "--site"), ("--noise-tau 1", "SD"), ("--set g_na=0", "does not fire")],
)
def test_the_command_refuses_and_writes_nothing(cli, options, message):
    assert message in cli(f"phase shifman {options} --out out", fails=2)
    assert not list(Path().glob("out/*"))
