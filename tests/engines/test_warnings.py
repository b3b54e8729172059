"""No wrong number without a warning, and no warning without a cause."""

import re
from dataclasses import replace

import numpy as np
import pytest

import pnneuron as pn
from pnneuron.engines.fast import integrate
from pnneuron.engines.fast.layout import Layout
from pnneuron.errors import collected_warnings
from pnneuron.model import ilies

LONE = pn.Network([ilies.PACEMAKER], duration=30)
pytestmark = pytest.mark.filterwarnings("error::pnneuron.ModelWarning")


def frequency(result, cell=0):
    return 1000 / np.diff(result.spikes[cell][5:]).mean()


def warned(kind, match, network, *args, **options):
    with pytest.warns(pn.ModelWarning) as said:
        result = pn.simulate(network, *args, **options)
    assert [x.message for x in said] == list(result.warnings)
    (message,) = (str(warning) for warning in result.warnings if warning.kind == kind)
    assert re.search(match, message), message
    return result, message


@pytest.mark.parametrize("dt", [0.04, 0.05, 0.1, 0.5])
def test_a_coarse_step_warns_with_a_step_that_serves(engine, dt):
    _, message = warned("step", "too coarse", LONE, engine, dt=dt, segment_length=16)
    finer = float(re.search(r"with dt = ([\d.e-]+)", message)[1])
    assert frequency(pn.simulate(LONE, engine, dt=finer, segment_length=16)) == pytest.approx(783.4, rel=0.005)


@pytest.mark.parametrize("seed", range(6))
def test_the_warning_comes_exactly_where_the_frequency_is_off(seed):
    rng = np.random.default_rng(seed)
    cell, level = [(ilies.RELAY, -10), (pn.shifman_cell("iv"), -58), (ilies.PACEMAKER, -10)][seed % 3]
    network = pn.Network([cell], threshold=level, temperature=rng.uniform(20, 31), duration=80)
    truth = frequency(pn.simulate(network, "fast", dt=0.002))
    for dt in rng.uniform(0.01, 0.08, 8):
        with pn.errors.collected_warnings():
            result = pn.simulate(network, "fast", dt=dt)
        error = np.abs(np.array([frequency(result), pn.firing_summary(result)["frequency_hz"][0]]) / truth - 1).max()
        assert 0.004 < error < 0.01 or bool(result.warnings) == (error >= 0.01), (dt, error)


def test_junctions_that_lag_at_a_fixed_step_on_neuron_warn():
    twins = pn.Network([ilies.PACEMAKER] * 3, [(0, 1)], [pn.Junction("ohmic", 10_000)], duration=15)
    warned("step", "coupling", twins, dt=0.005, segment_length=50)


def test_a_coarse_mesh_warns_and_a_loose_tolerance_that_serves_does_not():
    assert frequency(pn.simulate(LONE, atol=0.03, segment_length=50)) == pytest.approx(783.4, rel=0.005)
    long = pn.with_parameters(LONE, {"axon.length": 600, "axon.diameter": 8})
    warned("step", "segment_length", long, "fast", segment_length=600)


@pytest.mark.parametrize("threshold", [-10, -90])
def test_a_cell_that_misses_its_threshold_warns_with_one_that_serves(engine, threshold):
    network = pn.Network([pn.shifman_cell("i")], duration=60, threshold=threshold)
    _, message = warned("threshold", "between -72 and -46", network, engine)
    better = float(re.search(r"use a threshold of (\S+)", message)[1])
    assert frequency(pn.simulate(network.replace(threshold=better), engine)) == pytest.approx(330.9, abs=0.5)


@pytest.mark.parametrize(
    ("values", "match"),
    [
        ({"k.reversal": -0.061}, "volts"),
        ({"soma.na.g_max": 1300}, "mS/cm²"),
        ({"leak.g_max": 0.1}, "mS/cm²"),
        ({"soma.bias": 200}, "pA"),
        ({"capacitance": 0.01}, "µF/cm²"),
        ({"soma.diameter": 0.032}, "µm"),
        ({"temperature": 80}, "Fahrenheit"),
    ],
)
def test_a_slip_of_units_is_named(values, match):
    warned("units", match, pn.with_parameters(LONE.replace(duration=5), values), segment_length=50)


@pytest.mark.parametrize(
    ("stimulus", "match"),
    [(pn.VoltageClamp(0, -0.06), "volts"), (pn.CurrentNoise(10), "pA"), (pn.Schedule("k.reversal", -0.06), "volts")],
)
def test_a_slip_in_a_stimulus_is_named(stimulus, match):
    warned("units", match, LONE.replace(stimuli=[stimulus]), "fast")


def test_a_run_too_short_to_judge_warns_and_calls_no_cell_stable(tmp_path):
    result, _ = warned("duration", "in ms", LONE, "fast", duration=2)
    assert not pn.firing_summary(result)["stable"].any()
    assert pn.load(pn.save(result, tmp_path / "short.npz")).warnings == result.warnings
    slow = pn.simulate(pn.Network([pn.shifman_cell("iii")], threshold=-58, duration=20), "fast")
    with pytest.warns(pn.ModelWarning, match="too short"):
        pn.network_summary(slow)


def test_the_published_models_and_cells_at_rest_raise_none():
    ring = pn.ring_graph("directed-fixed", seed=1)
    published = [pn.ilies_network(calibration_engine="fast"), pn.lucas_network(), pn.williams_network(ring)]
    published += [pn.Network([pn.shifman_cell(fit)], threshold=-58) for fit in ("i", "ii", "iii", "iv")]
    for result in pn.simulate([*published, pn.with_parameters(LONE, {"k.reversal": -75})], "fast"):
        with collected_warnings() as said:
            pn.network_summary(result)
        # At the paper's own 10 nS, most of the 120 pacemakers of Lucas et al. stop within 30 ms.
        assert not result.warnings and [x.kind for x in said] == (["stopped"] if len(result.spikes) == 150 else [])


def test_false_peaks_from_noise_warn():
    network = pn.Network([pn.shifman_cell()], threshold=-72, spike_time="peak", stimuli=[pn.CurrentNoise(0.3)])
    warned("threshold", "false peaks", network, "fast")
    assert not pn.simulate(network.replace(stimuli=[pn.CurrentNoise(0.001)]), "fast").warnings


def test_a_chaotic_network_is_not_blamed_on_the_step():
    network = pn.lucas_network(0.07, 10, seed=1).replace(threshold=-40)
    with pn.errors.collected_warnings():
        chaotic = pn.simulate(network, "fast", keep_state=True).continuation(duration=40)
        result = pn.simulate(chaotic, "fast", dt=0.0125)
    assert np.median([pn.period_cv(train) for train in result.spikes if len(train) > 2]) > 0.02
    assert "step" not in [warning.kind for warning in result.warnings]


SQUID = pn.Cell("squid", [pn.Section("soma", 20, 20, pn.hh_channels(), lumped=True)])
DULL = pn.with_parameters(SQUID, {"na.g_max": 0.005, "k.g_max": 0.005})


@pytest.mark.parametrize(
    "drive",
    [
        {"stimuli": [pn.CurrentNoise(0.05, 1)]},
        {"stimuli": [pn.VoltageClamp(0, pn.Waveform.train(5, 10, 20, 5, -90, baseline=-65))]},
        {"stimuli": [pn.Schedule("bias", pn.Waveform.sine(0, 100, 50, 0.1), cells=[0])]},
        {"synapses": [pn.Synapse(0, onset, 30, reversal=-90) for onset in range(5, 100, 15)]},
    ],
)
def test_a_swing_that_a_stimulus_drives_in_a_neighbour_is_no_rhythm(engine, drive):
    pair = pn.Network([DULL] * 2, [(0, 1)], [pn.Junction("ohmic", 20)], temperature=6.3, **drive)
    result = pn.simulate(pair, engine, record=[1])
    assert np.ptp(result.traces[0, 7500:]) > 5
    assert not result.warnings


@pytest.mark.parametrize(
    "drive",
    [
        {"stimuli": [pn.CurrentClamp(0, pn.Waveform.step(5, 10, 0.01))]},
        {"stimuli": [pn.CurrentNoise(0.001)]},
        {"synapses": [pn.Synapse(0, 50, 1)]},
    ],
)
def test_a_stimulus_does_not_hide_a_missed_threshold(engine, drive):
    warned("threshold", "never crosses", pn.Network([pn.shifman_cell("i")], duration=60, **drive), engine)


def test_a_step_that_silences_the_answer_to_a_late_stimulus_warns():
    late = pn.CurrentClamp(0, pn.Waveform.step(100, None, 0.2))
    network = pn.Network([SQUID], temperature=20, duration=160, stimuli=[late])
    assert len(pn.simulate(network, "fast").spikes[0]) > 10
    result, _ = warned("step", "too coarse", network, "fast", dt=1)
    assert len(result.spikes[0]) < 3


def test_a_gate_that_is_quicker_than_the_step_warns_where_its_lag_tells(engine):
    soma = pn.shifman_cell().sections[0]
    na, *others = soma.channels
    steady = na.gates[0].kinetics(np.linspace(-100, 50, 601), 27)[0]
    instant = pn.TableGate("instant", 1, -100, 50, steady, np.full(601, 1e-5))
    cell = pn.Cell("quick", [replace(soma, channels=[replace(na, gates=[instant, na.gates[1]]), *others])])
    network = pn.Network([cell], threshold=-58, duration=60)
    result, _ = warned("step", "too coarse", network, engine, dt=0.01)
    assert frequency(result) < 0.99 * frequency(pn.simulate(network, engine, dt=0.001))


def test_spurious_spikes_warn_though_a_stimulus_makes_the_true_rhythm_uneven():
    cell = pn.Cell("hh", [pn.Section("soma", 100, 10, pn.hh_channels((0.304, 0.0169, 0.000126)), lumped=True)])
    step = pn.CurrentClamp(0, pn.Waveform.step(100, None, 0.3))
    network = pn.Network([cell], temperature=6.3, duration=200, stimuli=[step])
    result, _ = warned("step", "too coarse", network, "fast", dt=0.5)
    assert len(result.spikes[0]) > 1.5 * len(pn.simulate(network, "fast").spikes[0])


def test_the_checks_of_a_list_share_lanes_and_give_each_result_its_own_warnings(monkeypatch):
    batches = []

    def counted(networks, *settings):
        batches.append(len(networks))
        return Layout(networks, *settings)

    currents = np.linspace(-0.02, 0.3, 24)
    steps = [pn.CurrentClamp(0, pn.Waveform.step(10, None, current)) for current in currents]
    networks = [pn.Network([SQUID], temperature=20, duration=160, stimuli=[step]) for step in steps]
    with collected_warnings():
        alone = [pn.simulate(network, "fast", dt=0.16).warnings for network in networks]
        monkeypatch.setattr(integrate, "Layout", counted)
        assert [result.warnings for result in pn.simulate(networks, "fast", dt=0.16)] == alone
    assert 3 < sum(map(bool, alone)) < 21
    assert sum(batches) > 2 * len(networks) and len(batches) < len(networks) / 2
