import pickle

import numpy as np
import pytest
import quantities as pq
from scipy.integrate import quad
from scipy.stats import kurtosis

import pnneuron as pn
from pnneuron.model import ilies, noise
from pnneuron.model.probes import reading

PAIR = pn.Network([ilies.PACEMAKER, ilies.RELAY], [(0, 1)], [ilies.JUNCTION])
STEP = pn.Waveform([10, 10, 30, 30], [0, 1, 1, 0])


def test_a_waveform_is_linear_between_samples_constant_beyond_and_new_at_a_jump():
    wave = pn.Waveform([0, 2, 2, 4], [1, 3, -1, 0])
    assert wave([-5, 1, 2, 3, 9]).tolist() == [1, 2, -1, -0.5, 0]
    assert wave(2, before=True) == 3 and wave.jumps.tolist() == [2]
    assert pickle.loads(pickle.dumps(wave)) == wave and hash(wave.shifted(1).shifted(-1)) == hash(wave)


def test_the_constructors():
    assert pn.Waveform.step(10, 30, 1) == STEP
    assert pn.Waveform.train(1, 0.5, 2, 3, 4)([0.9, 1, 1.5, 5.2, 7.2]).tolist() == [0, 4, 0, 4, 0]
    time = np.linspace(5, 24.99, 997)
    sine = pn.Waveform.sine(5, 25, 130, 2, baseline=-60, phase=0.25)
    assert sine(time) == pytest.approx(-60 + 2 * np.cos(2 * np.pi * 0.13 * (time - 5)), abs=1e-4)
    assert sine([0, 30]).tolist() == [-60, -60]
    assert pn.Waveform.sampled([1, 3, 2], 20_000, start=1)([1.025, 1.1]) == pytest.approx([2, 2])


@pytest.mark.parametrize("seed", range(5))
def test_sums_and_means_of_random_waveforms(seed):
    rng = np.random.default_rng(seed)
    a, b = (pn.Waveform(np.sort(rng.uniform(0, 10, 6)).repeat(rng.integers(1, 3, 6))[:6], rng.random(6)) for _ in "ab")
    time, edges = np.r_[rng.uniform(-1, 11, 50), a.times], np.linspace(-1, 11, 6)
    assert (2 * a + b + 1)(time) == pytest.approx(2 * a(time) + b(time) + 1)
    for rate in (0, 1.5):
        for start, end, mean in zip(edges, edges[1:], a.mean(edges, rate), strict=False):
            top, bottom = (
                quad(lambda t, f=f, e=end, r=rate: f(t) * np.exp(r * (t - e)), start, end, points=a.times)[0]
                for f in (a, np.ones_like)
            )
            assert mean == pytest.approx(top / bottom)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [([1, 0], [0, 0], "in order"), ([0, 0, 0], [1, 2, 3], "twice"), ([0], [np.nan], "finite"), ([], [], "at least")],
)
def test_bad_waveforms_are_refused(times, values, message):
    with pytest.raises(pn.InputError, match=message):
        pn.Waveform(times, values)


@pytest.mark.parametrize(
    ("stimuli", "message"),
    [
        ([pn.CurrentClamp(2, STEP)], "from 0 to 1"),
        ([pn.VoltageClamp(0, -60, site=pn.Site("axn"))], "did you mean 'axon'"),
        ([pn.Schedule("k.reversl", -60)], "did you mean 'k.reversal'"),
        ([pn.Schedule("relay.k.reversal", -60, cells=[0])], "unknown parameter"),
        ([pn.Schedule("soma.length", 3)], "cannot move"),
        ([pn.Schedule("temperature", 3)], "cannot move"),
        ([pn.Schedule("k.g_max", 0), pn.Schedule("soma.k.g_max", 0, [1])], "two schedules"),
        ([pn.Schedule("junction.slope", 3)], "cannot move"),
        ([pn.ChannelNoise({"nav": 20})], "did you mean 'na'"),
        ([pn.ChannelNoise({"leak": 20})], "unknown gated channel"),
        ([pn.ChannelNoise({"k": 1e5})], "at least 100"),
        ([pn.Synapse(0, 1, 1)], "must hold"),
    ],
)
def test_a_stimulus_on_something_that_is_not_there_is_refused(stimuli, message):
    with pytest.raises(pn.InputError, match=message):
        PAIR.replace(stimuli=stimuli)


@pytest.mark.parametrize(
    ("probe", "message"),
    [
        (pn.Probe(2), "from 0 to 1"),
        (pn.Probe(0, "na.mm"), "did you mean 'na.m'"),
        (pn.Probe(0, "v", pn.Site("dend")), "unknown section"),
        (pn.Probe(0, "clamp.i"), "has no clamp"),
        (pn.Probe(0, "junction.i", index=3), "0 at axon"),
    ],
)
def test_a_probe_on_something_that_is_not_there_is_refused(probe, message):
    with pytest.raises(pn.InputError, match=message):
        reading(PAIR, probe)


def currents(network):
    return [noise.current(network, target) for target in network.targets.noisy]


def test_current_noise_is_an_ornstein_uhlenbeck_process_with_the_shared_correlation():
    network = PAIR.replace(stimuli=[pn.CurrentNoise(0.02, 0.1, shared=0.3)], duration=10_000)
    a, b = (wave.values for wave in currents(network))
    assert (a.std(), b.std()) == pytest.approx((0.02, 0.02), rel=0.01) and abs(a.mean()) < 3e-4
    lagged = [np.corrcoef(a[:-lag], a[lag:])[0, 1] for lag in (1, 10, 30, 100)]
    assert lagged == pytest.approx(np.exp(-np.array([0.1, 1, 3, 10])), abs=0.012)
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(0.3, abs=0.012) and abs(kurtosis(a)) < 0.08


def test_a_cells_noise_depends_on_the_seed_and_the_time_alone():
    network, time = PAIR.replace(stimuli=[pn.CurrentNoise(1)], seed=3), np.linspace(0, 20, 77)
    whole = currents(network)[1]
    assert currents(network.replace(stimuli=[pn.CurrentNoise(1, cells=[1])])) == [whole]
    assert currents(network.replace(elapsed=33.333))[1](time) == pytest.approx(whole(time + 33.333), abs=1e-6)
    assert abs(np.corrcoef(currents(network.replace(seed=4))[1].values, whole.values)[0, 1]) < 0.15


def test_vary_draws_relative_and_absolute_spreads_cell_by_cell():
    n = 1500
    network = pn.Network([ilies.PACEMAKER] * n, [(i, i + 1) for i in range(n - 1)], [ilies.JUNCTION] * (n - 1))
    varied = pn.vary(network, {"k.g_max": 0.3, "soma.k.reversal": 2, "junction.g_max": 0.2}, seed=1)
    soma, axon = (np.array([cell.sections[i].channels[1].g_max for cell in varied.cells]) for i in (0, 1))
    level = np.array([cell.sections[0].channels[1].reversal for cell in varied.cells])
    assert (soma.mean(), soma.std()) == pytest.approx((0.16, 0.048), rel=0.07) and axon == pytest.approx(soma / 8)
    assert (level.mean(), level.std()) == pytest.approx((-61, 2), abs=0.15)
    assert abs(np.corrcoef(soma, level)[0, 1]) < 0.1
    assert np.std([junction.g_max for junction in varied.junctions]) == pytest.approx(2, rel=0.1)
    fewer = pn.vary(pn.Network([ilies.PACEMAKER] * 3), {"k.g_max": 0.3}, seed=1)
    assert [cell.sections[0].channels[1].g_max for cell in fewer.cells] == soma[:3].tolist()
    assert pn.vary(network, {"k.g_max": 0}) == network


@pytest.mark.parametrize(
    ("spreads", "message"),
    [
        ({"k.gmax": 0.1}, "did you mean"),
        ({"k.g_max": 10}, "fraction"),
        ({"bias": 0.1}, "is 0"),
        ({"temperature": 1}, "one"),
    ],
)
def test_bad_spreads_are_refused(spreads, message):
    with pytest.raises(pn.InputError, match=message):
        pn.vary(PAIR, spreads)


def test_a_network_takes_dotted_names_and_no_coupling_is_allowed(parameter_values):
    values = {"k.reversal": -70, "relay.k.reversal": -63, "junction.g_max": 0, "temperature": 20}
    changed = parameter_values(pn.with_parameters(PAIR, values))
    assert [changed[f"{name}.axon.k.reversal"] for name in ("pacemaker", "relay")] == [-70, -63]
    assert [changed[name] for name in ("junction.g_max", "junction.g_min", "temperature")] == [0, 0, 20]


@pytest.mark.parametrize(
    "gate", [pn.HHGate("m"), pn.shifman_cell().sections[0].gates[0], pn.TableGate("w", 1, -80, 0, [0, 1], [1, 2])]
)
def test_every_kind_of_gate_takes_a_q10(gate):
    warmed = pn.with_parameters(pn.Channel("c", 1, 0, [gate]), {"q10": 2, "reference_temperature": 20}).gates[0]
    steady, tau = gate.kinetics([-60.0, -20.0], gate.reference_temperature)
    assert np.array(warmed.kinetics([-60.0, -20.0], 30)) == pytest.approx(np.array([steady, tau / 2]))


def test_a_parent_must_come_first():
    with pytest.raises(pn.InputError, match="must come before"):
        pn.Cell("loop", [pn.Section("soma", 1, 1), pn.Section("a", 1, 1, parent="b"), pn.Section("b", 1, 1)])


def test_a_schedule_of_junctions_that_are_not_there_is_refused():
    third = pn.Schedule("junction.g_max", 5, cells=[2])
    with pytest.raises(pn.InputError, match="no junctions"):
        pn.Network([pn.ilies.RELAY] * 3, [(0, 1)], [pn.Junction("ohmic", 1)], stimuli=[third])


def test_waveforms_subtract_and_jumps_that_rounding_joins_become_one():
    first, second = pn.Waveform.step(0.1, 0.3, 1), pn.Waveform.step(0.1 + 0.2, 2, 3)
    assert (5 - (first - second) - 1)([0, 0.2, 1]).tolist() == [4, 3, 7]
    later = (first + second).shifted(-100)
    assert (later(-99.7, before=True), later(-99.7), len(later.jumps)) == (1, 3, 3)


def test_a_waveform_converts_quantities_and_serves_only_what_takes_them():
    recorded = pn.Waveform(np.array([0.01, 0.01, 0.03, 0.03]) * pq.s, np.array([0.0, 5, 5, 0]) * pq.pA)
    for waveform in (
        recorded,
        STEP * recorded,
        pn.Waveform.step(10, 30, 5 * pq.pA),
        2 * pn.Waveform.train(0, 20, 50, 2, 2.5 * pq.pA).shifted(10) + 0,
        pn.Waveform.sampled([0, 5, 0] * pq.pA, 0.1 * pq.kHz, start=0.01 * pq.s),
    ):
        assert pn.CurrentClamp(0, waveform).waveform([9, 20, 31] * pq.ms) == pytest.approx([0, 0.005, 0])
        with pytest.raises(pn.InputError, match="in mV, not one in nA"):
            pn.VoltageClamp(0, waveform)
    gate = pn.HHGate("m")
    assert gate.kinetics(-0.04 * pq.V, 6.3)[0] == pytest.approx(gate.kinetics(-40, 6.3)[0])


@pytest.mark.parametrize(
    "call",
    [
        lambda: pn.Waveform([0, 1] * pq.mV, [0, 1]),
        lambda: pn.Waveform([0, 1], [0, 1] * pq.s),
        lambda: pn.Waveform([0, 1], np.ma.array([0, 1], mask=[0, 1])),
        lambda: pn.Waveform.sine(0, 1 * pq.s, 10, 1),
        lambda: STEP.with_amplitude(5 * pq.pA),
        lambda: pn.VoltageClamp(0, pn.Waveform([0], [5] * pq.pA).with_amplitude(2)),
        lambda: pn.Waveform([0], [1] * pq.pA) + pn.Waveform([0], [1] * pq.mV),
        lambda: pn.Channel("leak", 0.001, -0.065 * pq.V),
        lambda: pn.SectionState([-0.065] * pq.V),
        lambda: PAIR.replace(threshold=-0.01 * pq.V),
        lambda: PAIR.select([1] * pq.s),
        lambda: pn.with_parameters(PAIR, {"k.reversal": -0.06 * pq.V}),
    ],
)
def test_no_unit_and_no_mask_is_dropped(call):
    with pytest.raises(pn.InputError):
        call()


def holding(channel, gate, **options):
    gates = [pn.TableGate(gate, 1, -100, 0, [0, 1], [4, 4])]
    cell = pn.Cell("c", [pn.Section("soma", 30, 30, [pn.Channel(channel, 0.001, -80, gates)], lumped=True)])
    return pn.Network([cell] * 2, stimuli=[pn.VoltageClamp(0, -20)], duration=2, **options)


@pytest.mark.parametrize("engine", ["fast", "neuron"])
def test_a_gate_named_i_is_told_from_its_channels_current(engine):
    probes = [pn.Probe(0, "gate.a.i"), pn.Probe(0, "current.a.i")]
    opened = 0.8 - 0.45 * np.exp(-0.5)
    signals = pn.simulate(holding("a", "i"), engine, probes=probes).signals
    assert signals[:, -1] == pytest.approx([opened, 0.06 * opened], rel=0.005)
    assert [probe.unit for probe in probes] == ["", "mA/cm²"]
    with pytest.raises(pn.InputError, match=r"gate\.a\.i or current\.a\.i"):
        reading(holding("a", "i"), pn.Probe(0, "a.i"))


def test_a_channel_with_one_of_our_names_is_told_from_ours(parameter_values):
    network = holding("clamp", "w")
    with pytest.raises(pn.InputError, match=r"current\.clamp\.i or an `index`"):
        reading(network, pn.Probe(0, "clamp.i"))
    assert [p.unit_in(network) for p in (pn.Probe(0, "clamp.i", index=0), pn.Probe(1, "clamp.i"))] == ["nA", "mA/cm²"]
    alone = holding("junction", "w")
    assert parameter_values(pn.with_parameters(alone, {"junction.g_max": 2}))["c.soma.junction.g_max"] == 2
    joined = alone.replace(edges=[(0, 1)], junctions=[pn.Junction("ohmic", 1)])
    with pytest.warns(pn.ModelWarning, match="c.soma.junction.g_max or junction.c.c.g_max"):
        assert pn.with_parameters(joined, {"junction.g_max": 2}).cells == joined.cells
    with pytest.warns(pn.ModelWarning, match="population's name"):
        pn.with_parameters(PAIR.replace(populations=["axon", "relay"]), {"axon.k.reversal": -70})


@pytest.mark.parametrize(
    "call",
    [
        lambda: pn.Waveform.sine(0, 1e300, 1e300, 1),
        lambda: pn.Waveform.sine(-1e308, 1e308, 1, 1),
        lambda: pn.Waveform.train(0, 1, 1e308, 5, 1),
        lambda: pn.Waveform.sampled([1, 2], 1e-320),
        lambda: pn.Waveform(range(10**12), range(10**12)),
        lambda: pn.Section("soma", 1e300, 1),
        lambda: pn.Section("soma", 1, 1e-300),
        lambda: pn.CurrentNoise(1, cells=range(10**30)),
        lambda: PAIR.replace(elapsed=1e300),
    ],
)
def test_what_is_endless_is_refused(call):
    with pytest.raises(pn.InputError):
        call()


@pytest.mark.parametrize("source", [{0: [20.0]}, b"relay", STEP])
def test_what_is_no_list_of_times_is_no_source(source):
    with pytest.raises(pn.InputError, match="a source is"):
        pn.Projection(source, 1, pn.Receptor(1, 2), 1)


@pytest.mark.parametrize("edges", [3, [], [3, 0], [0, 1, 1, 3]])
def test_a_mean_needs_increasing_edges(edges):
    with pytest.raises(pn.InputError, match="increasing"):
        STEP.mean(edges)
